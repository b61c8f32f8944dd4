"""Reads the numbers in thresholds, calibrations and plates, which may differ between sensors."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import wraps
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pint
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon.timeaxis._clock import SECOND, Clock, written_times
from xneon.timeaxis._windows import read_duration
from xneon.units._parsing import Unit, parse_amount, parse_unit
from xneon.units._pint_arrays import plain

T = TypeVar("T")

# A plain number, a string with units, a pint quantity, or a DataArray along sites or sensors.
Amount: TypeAlias = "float | str | pint.Quantity[Any] | xr.DataArray"
Duration: TypeAlias = "Amount | datetime.timedelta | np.timedelta64"
Instant: TypeAlias = "str | datetime.date | np.datetime64"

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
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdigit():
        return float(value)
    return read_duration(value, name) / SECOND


def instants(value: object, name: str, default: int, clock: Clock) -> xr.DataArray:
    """Return what a clock shows at a time that is given for each sensor, in microseconds."""
    if not isinstance(value, xr.DataArray):
        return xr.DataArray(clock.microseconds(value, name, default))
    items = written_times(loaded(value))
    times = np.array([clock.microseconds(item, name, default) for item in items.flat], np.int64)
    return xr.DataArray(times.reshape(items.shape), value.coords, value.dims)


def loaded(setting: xr.DataArray) -> xr.DataArray:
    """A setting's few values are read at once, even from a file that was opened with chunks."""
    return setting.compute(scheduler="synchronous")


def require(setting: xr.DataArray, name: str, test: Callable[[Any], Any], rule: str) -> None:
    """Refuse a setting unless all its values pass a test."""
    wrong = setting.values[~np.asarray(test(setting.values), bool)]
    if wrong.size:
        raise InputError(f"{name} is {wrong[0]}, but must be {rule}.")
