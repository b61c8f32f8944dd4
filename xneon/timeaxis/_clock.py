"""Recognise time axes, read their offset from UTC, and read times as people write them.

Timestamps stay on the clock that the logger had. A time that names a zone is put on that clock, and
one that names none is on it already.
"""

import re
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xneon._errors import InputError
from xneon._remedies import Message, Option, option
from xneon._typing import Array


def holds_times(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates: NumPy's, zone-aware ones or cftime's."""
    if variable.dtype == object and variable.chunks is None and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return isinstance(variable.dtype, pd.DatetimeTZDtype) or variable.dtype.kind == "M"


def has_dates(index: Any) -> bool:
    """Tell whether an index is one of dates, in any calendar."""
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def time_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[str]:
    """Return those of ``dims`` that are time axes, by their values, attributes or name."""
    return [str(dim) for dim in dims if _is_time(dim, ds.variables.get(dim))]


def dated_dims(ds: xr.Dataset) -> list[str]:
    """Return the time axes that have dates in the standard calendar."""
    dims = time_dims(ds, ds.dims)
    return [dim for dim in dims if dim in ds.variables and ds.variables[dim].dtype.kind == "M"]


def _is_time(name: Hashable, coordinate: xr.Variable | None) -> bool:
    if str(name).lower() == "time":
        return True
    if coordinate is None:
        return False
    if holds_times(coordinate):
        return True
    attrs, criteria = coordinate.attrs, coordinate_criteria["T"].items()
    return any(str(attrs[key]) in values for key, values in criteria if key in attrs)


# Times are whole microseconds since 1970.
SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EARLIEST, LATEST = -(2**62), 2**62
FARTHEST_FROM_UTC = 14 * HOUR

# On a time axis: how far its clock is ahead of UTC, as in "+01:00".
UTC_OFFSET = "utc_offset"
UTC = "+00:00"

_OFFSET = re.compile(
    r"(?:UTC|GMT|Z)? ?(?:([-+]?)(\d\d?)(?::?([0-5]\d)|[.,](\d+))?)?", re.IGNORECASE
)
# R turns the sign of an offset into a dot, so digits without one say nothing.
_IN_A_NAME = re.compile(
    r"(?i)(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d|[.,](?:50?|75)\b)?|(?![a-z]|[\W_]*\d))"
)


class Clock(NamedTuple):
    """The clock of a time axis. One whose ``offset`` is not known is taken to be on UTC.

    An axis that has a ``zone`` holds its times in UTC.
    """

    offset: str = ""
    zone: Any = None

    @classmethod
    def of(cls, coordinate: xr.Variable) -> "Clock":
        """Read the clock of a time coordinate."""
        if isinstance(coordinate.dtype, pd.DatetimeTZDtype):
            return cls(UTC, coordinate.dtype.tz)
        return cls(str(coordinate.attrs.get(UTC_OFFSET, "")))

    @property
    def name(self) -> str:
        """Return "UTC" or a name such as "UTC+01:00", or nothing if the offset is not known."""
        return self.offset and f"UTC{read_offset(self.offset)}".removesuffix(UTC)

    def shows(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return what the clock shows at a time, with no zone."""
        if time.tz is None and self.zone is not None:
            try:
                time = time.tz_localize(self.zone)
            except ValueError:
                raise InputError(
                    f"{time} is no single time in {self.zone}, whose clocks change then. Write it "
                    "with its offset, as in '2024-05-01T12:00+02:00'."
                ) from None
        if time.tz is None:
            return time
        return time.tz_convert(None) + as_duration(read_offset(self.offset or UTC))

    def microseconds(self, given: object, name: str, default: int) -> int:
        """Read a time, and return what the clock shows then. ``default`` stands for none."""
        time = read_time(given, name)
        if time is None:
            return default
        return int(self.shows(time).as_unit("us").asm8.view(np.int64))


def read_time(given: Any, name: str) -> pd.Timestamp | None:
    """Read one time, with its zone if it names one. Return None if it is left blank."""
    if isinstance(given, xr.DataArray) and given.ndim == 0:
        given = written_times(given.compute(scheduler="synchronous"))[()]
    if given is None or (isinstance(given, float) and np.isnan(given)):
        return None
    try:
        if isinstance(given, Real) and not isinstance(given, np.datetime64):
            raise TypeError
        time = pd.Timestamp(str(given) if isinstance(given, str) else given)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            Message(Option(name, f"{given!r:.60}"))
            + " is no time. Write a single time, like '2024-01-31 13:30' or '2024-01-31T13:30Z'."
        ) from None
    return None if pd.isna(time) else time


def written_times(times: xr.DataArray) -> Array:
    """Return the values of an array of times, without losing their zone."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        return np.asarray(pd.DatetimeIndex(times.variable.data), object).reshape(times.shape)
    return times.values


def in_microseconds(times: Any) -> Array:
    """Return an index or an array of dates, in any calendar, as whole microseconds since 1970."""
    values = np.asarray(times.values if isinstance(times, pd.Index) else times)
    if values.dtype == object:
        return np.asarray(xr.CFTimeIndex(values.ravel()).asi8).reshape(values.shape)
    return values.astype("M8[us]", copy=False).view(np.int64)


def time_text(time: int) -> str:
    """Write a time for a message."""
    return str(np.datetime64(int(time), "us")).removesuffix(".000000")


def duration_text(length: float) -> str:
    """Write a duration for a message, in a form that can be passed as an argument."""
    return f"{length / SECOND:.10g}s"


def read_offset(written: object, place: str | None = None) -> str:
    """An offset such as ``"+1"``, ``-5.5`` or ``"GMT+02:00"`` in the form ``"+01:00"``."""
    text = str(written).strip()
    if text and (found := _OFFSET.fullmatch(text)):
        fraction = float(f"0.{found[4] or 0}")
        minutes = 60 * int(found[2] or 0) + int(found[3] or 0) + round(60 * fraction)
        if minutes * 60 * SECOND <= FARTHEST_FROM_UTC:
            return in_words(-minutes if found[1] == "-" else minutes)
    subject = option("utc_offset", written) if place is None else place + repr(written)
    raise InputError(subject + " is no offset from UTC. Write it like '+01:00' or '-5'.")


def in_words(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def offset_in_name(header: str) -> str:
    """The offset in a header such as `Time (UTC)` or `Date Time, GMT+02:00`, if there is one."""
    found = _IN_A_NAME.search(header)
    return read_offset(found[0], f"In the column's name {header!r}, ") if found else ""


def as_duration(offset: str) -> np.timedelta64:
    hours, minutes = map(int, offset[1:].split(":"))
    return np.timedelta64((60 * hours + minutes) * (-1 if offset[0] == "-" else 1), "m")
