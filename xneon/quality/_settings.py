"""Reads the numbers in thresholds, calibrations and plates, which may differ between sensors."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import wraps
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pint
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon.units._parsing import Unit, parse_amount, parse_unit
from xneon.units._pint_arrays import plain

T = TypeVar("T")

# A plain number, a string with units, a pint quantity, or a DataArray along sites or sensors.
Amount: TypeAlias = "float | str | pint.Quantity[Any] | xr.DataArray"
Duration: TypeAlias = "Amount | datetime.timedelta | np.timedelta64"
Instant: TypeAlias = "str | datetime.date | np.datetime64"

# Times are whole microseconds since 1970, UTC.
SECOND = 1_000_000
DAY = 86_400 * SECOND
EARLIEST, LATEST = -(2**62), 2**62
_OHM = re.compile("(k|kilo)?(?:[Oo]hms?|[\N{OHM SIGN}\N{GREEK CAPITAL LETTER OMEGA}])")


def check_names(of: type, names: Iterable[object]) -> None:
    """Refuse a name that is no field of a dataclass."""
    known = [field.name for field in fields(of)]
    for name in names:
        if name not in known:
            raise InputError(f"{of.__name__} has no field {name!r}. {suggestion(name, known)}")


def refusing_unknown_names(cls: type[T]) -> type[T]:
    """A dataclass whose misspelt fields give an InputError, with the nearest name."""
    initialise = cls.__init__

    @wraps(initialise)
    def checked(self: T, *values: Any, **named: Any) -> None:
        check_names(cls, named)
        initialise(self, *values, **named)

    cls.__init__ = checked  # type: ignore[method-assign, assignment]
    return cls


def amount(value: object, name: str, units: str) -> xr.DataArray:
    """A setting as floats in some units, which are those of plain numbers too."""
    if units == "ohm":
        array, text = _numbers(value, name)
        return array * _ohms(text, name)
    return in_unit(value, name, parse_unit(units), parse_unit(units))


def in_unit(
    value: object, name: str, of_plain: Unit, wanted: Unit, *, on_scale: bool = False
) -> xr.DataArray:
    """A setting as floats in a unit. Unless it is ``on_scale``, it is a difference."""
    array, text = _numbers(value, name)
    unit = of_plain if text in (None, of_plain.text) else parse_unit(text, name)
    if not unit.fits(wanted):
        raise InputError(
            f"{name} is in {text!r}. Give it in {of_plain.text!r}, or in a multiple of that."
        )
    zero = (unit.offset - wanted.offset) / wanted.scale if on_scale else 0.0
    if unit.scale == wanted.scale and not zero:
        return array
    # 0.29 kPa must be 290 Pa to the last bit, since a reading on a limit passes.
    rounded = np.vectorize(lambda number: float(f"{number:.15g}"), otypes=[float])
    values = array.values * unit.scale / wanted.scale
    return array.copy(data=np.round(values + zero, 10) if zero else rounded(values))


def _ohms(text: str | None, name: str) -> float:
    """Resistance is no unit of any variable, so the parser of units does not know it."""
    if not (match := _OHM.fullmatch((text or "ohm").strip())):
        raise InputError(f"{name} is in {text!r}. Give it in 'ohm'.")
    return 1e3 if match[1] else 1.0


def _numbers(value: object, name: str) -> tuple[xr.DataArray, str | None]:
    if isinstance(value, xr.DataArray):
        variable = plain(value.variable).compute(scheduler="synchronous")
        if variable.dtype.kind in "biuf":
            array = xr.DataArray(variable.values.astype(float), value.coords, value.dims)
            return array, variable.attrs.get("units")
    elif isinstance(value, pint.Quantity) and np.ndim(value.magnitude) == 0:
        return xr.DataArray(float(value.magnitude)), format(value.units, "D")
    elif isinstance(value, str) and (
        ohms := re.fullmatch(rf"\s*(\d+\.?\d*)\s*({_OHM.pattern})", value)
    ):
        return xr.DataArray(float(ohms[1])), ohms[2]
    elif isinstance(value, str) and (parsed := parse_amount(value, name)):
        return xr.DataArray(parsed[0]), None if parsed[1].text == "1" else parsed[1].text
    elif isinstance(value, Real | np.bool_):
        return xr.DataArray(float(value)), None
    raise InputError(
        f"{name}={value!r:.60} cannot be read. Give a number, a string with units or, for several "
        "sensors, a DataArray of numbers with named dimensions."
    )


def duration(value: object, name: str) -> xr.DataArray:
    """A length of time in seconds, which is also the unit of plain numbers."""
    if isinstance(value, xr.DataArray) and value.dtype.kind in "mOU":
        seconds = np.vectorize(lambda item: _seconds(item, name), otypes=[float])
        items = loaded(value).values
        data = items / np.timedelta64(1, "s") if items.dtype.kind == "m" else seconds(items)
        return xr.DataArray(data, value.coords, value.dims)
    if isinstance(value, str | datetime.timedelta | np.timedelta64):
        return xr.DataArray(_seconds(value, name))
    return amount(value, name, "s")


def _seconds(value: Any, name: str) -> float:
    try:
        if isinstance(value, str):
            value = str(value).strip()
            if _is_plain_number(value):
                return float(value)
            if value.endswith("MS"):  # month starts to resample, milliseconds to Timedelta
                raise ValueError
            value = f"1{value}" if value.isalpha() else value
        return float(pd.Timedelta(value) / pd.Timedelta(seconds=1))
    except ValueError:
        raise InputError(
            f"{name}={value!r} is no fixed length of time. Write it as in '10s', '30min' or '1D'."
        ) from None


def _is_plain_number(text: str) -> bool:
    return text.strip().replace(".", "", 1).isdigit()


def microseconds(value: object, name: str) -> int:
    """A period, which is the same for every sensor and must come with its unit."""
    is_text = isinstance(value, str) and not _is_plain_number(value)
    if is_text or isinstance(value, datetime.timedelta | np.timedelta64 | pint.Quantity):
        seconds = float(duration(value, name))
        if 0.5 < seconds * SECOND < LATEST:
            return round(seconds * SECOND)
    raise InputError(f"{name}={value!r} must be a length of time above 0, as in '10s' or '30min'.")


def instant(value: Any, name: str, default: int, zone: Any = None) -> int:
    """A time in microseconds. One that names no zone is in ``zone``, or else in UTC."""
    if value is None:
        return default
    if isinstance(value, xr.DataArray) and value.ndim == 0:
        value = loaded(value).values[()]
    try:
        if isinstance(value, float) and np.isnan(value):
            return default
        if isinstance(value, Real) and not isinstance(value, np.datetime64):
            raise TypeError
        stamp: Any = pd.Timestamp(str(value) if isinstance(value, str) else value)
        if stamp is pd.NaT:
            return default
        if stamp.tzinfo is None and zone is not None:
            stamp = stamp.tz_localize(zone)
    except (TypeError, ValueError):
        raise InputError(
            f"{name}={value!r:.60} is no single time. Write it as in '2024-05-01T12:00Z'."
        ) from None
    return int(stamp.as_unit("us").asm8.view(np.int64))


def instants(value: object, name: str, default: int) -> xr.DataArray:
    """A time for each sensor, in microseconds."""
    if not isinstance(value, xr.DataArray):
        return xr.DataArray(instant(value, name, default))
    items = loaded(value).values
    times = np.array([instant(item, name, default) for item in items.flat], np.int64)
    return xr.DataArray(times.reshape(items.shape), value.coords, value.dims)


def loaded(setting: xr.DataArray) -> xr.DataArray:
    """A setting's few values are read at once, even from a file that was opened with chunks."""
    return setting.compute(scheduler="synchronous")


def require(setting: xr.DataArray, name: str, test: Callable[[Any], Any], rule: str) -> None:
    """Refuse a setting unless all its values pass a test."""
    wrong = setting.values[~np.asarray(test(setting.values), bool)]
    if wrong.size:
        raise InputError(f"{name} is {wrong[0]}, but must be {rule}.")


def time_text(time: int) -> str:
    return str(np.datetime64(int(time), "us")).removesuffix(".000000")


def duration_text(length: float) -> str:
    return f"{length / SECOND:.10g}s"
