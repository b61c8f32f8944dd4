"""Recognise time axes, read their offset from UTC, and read times as people write them.

Timestamps stay on the clock that the logger had. A time that names a zone is put on that clock, and
one that names none is on it already. Within xneon, a time is a whole number of microseconds since
1970 on that clock, and a duration is a number of microseconds.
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

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# These times stand for "no start" and "no end".
EARLIEST, LATEST = -(2**62), 2**62
FARTHEST_FROM_UTC = 14 * HOUR

# The attribute of a time axis that says how far its clock is ahead of UTC, as in "+01:00".
UTC_OFFSET = "utc_offset"
UTC = "+00:00"

_OFFSET = re.compile(
    r"(?:UTC|GMT|Z)? ?"
    r"(?:(?P<sign>[-+]?)(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)|[.,](?P<decimals>\d+))?)?",
    re.IGNORECASE,
)
# R turns the sign of an offset into a dot, so digits without a sign say nothing.
_OFFSET_IN_A_NAME = re.compile(
    r"(?i)(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d|[.,](?:50?|75)\b)?|(?![a-z]|[\W_]*\d))"
)


def holds_times(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates: ``datetime64``, zone-aware dates or cftime dates.

    An array of objects is judged by its first item, and only if it is in memory.
    """
    if variable.dtype == object and variable.chunks is None and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return isinstance(variable.dtype, pd.DatetimeTZDtype) or variable.dtype.kind == "M"


def has_dates(index: Any) -> bool:
    """Tell whether an index holds dates, in any calendar."""
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def time_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[str]:
    """Return the dimensions among ``dims`` that are time axes, by values, attributes or name."""
    return [str(dim) for dim in dims if _is_time_dim(dim, ds.variables.get(dim))]


def dated_dims(ds: xr.Dataset) -> list[str]:
    """Return a Dataset's time axes that have dates in the standard calendar."""
    dims = time_dims(ds, ds.dims)
    return [dim for dim in dims if dim in ds.variables and ds.variables[dim].dtype.kind == "M"]


def _is_time_dim(name: Hashable, coordinate: xr.Variable | None) -> bool:
    """Tell whether a dimension is named "time", has dates, or has CF's attributes of time."""
    if str(name).lower() == "time":
        return True
    if coordinate is None:
        return False
    if holds_times(coordinate):
        return True
    attrs = coordinate.attrs
    criteria = coordinate_criteria["T"]
    return any(str(attrs[key]) in values for key, values in criteria.items() if key in attrs)


class Clock(NamedTuple):
    """The clock that the timestamps of a time axis are on.

    ``offset`` is how far the clock is ahead of UTC, as in "+01:00". It is empty if that is not
    known, and the clock is then taken to be on UTC. ``zone`` is the time zone of a zone-aware axis,
    which holds its times in UTC. It is None for any other axis.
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
        """Return "UTC" or a name such as "UTC+01:00", or "" if the offset is not known."""
        if not self.offset:
            return ""
        return f"UTC{read_offset(self.offset)}".removesuffix(UTC)

    def time_shown(self, time: pd.Timestamp) -> pd.Timestamp:
        """Convert a time to what this clock shows at that moment, as a timestamp with no zone.

        A ``time`` without a zone is taken to be in the zone of a zone-aware axis. For any other
        axis it is on this clock already, and comes back unchanged.
        """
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
        return time.tz_convert(None) + offset_as_duration(read_offset(self.offset or UTC))

    def microseconds(self, given: object, name: str, default: int) -> int:
        """Read the argument ``name`` as a time on this clock, in microseconds since 1970.

        Return ``default`` if the argument is left blank.
        """
        time = read_time(given, name)
        if time is None:
            return default
        return int(self.time_shown(time).as_unit("us").asm8.view(np.int64))


def read_time(given: Any, name: str) -> pd.Timestamp | None:
    """Read the argument ``name`` as one time, with its zone if it names one.

    Return None if it is left blank: None, NaN or NaT. A number is refused, as it has no unit.
    """
    if isinstance(given, xr.DataArray) and given.ndim == 0:
        given = values_with_zone(given.compute(scheduler="synchronous"))[()]
    if given is None or (isinstance(given, float) and np.isnan(given)):
        return None
    try:
        if isinstance(given, Real) and not isinstance(given, np.datetime64):
            raise TypeError
        # pandas refuses NumPy's subclass of str.
        time = pd.Timestamp(str(given) if isinstance(given, str) else given)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            Message(Option(name, f"{given!r:.60}"))
            + " is no time. Write a single time, like '2024-01-31 13:30' or '2024-01-31T13:30Z'."
        ) from None
    return None if pd.isna(time) else time


def values_with_zone(times: xr.DataArray) -> Array:
    """Return the values of an array of times. Zone-aware times come as objects with their zone."""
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
    """Write microseconds since 1970 as an ISO 8601 time, such as "2024-05-01T12:00:00"."""
    return str(np.datetime64(int(time), "us")).removesuffix(".000000")


def duration_text(length: float) -> str:
    """Write a duration in microseconds as text that can be passed as an argument, such as "10s"."""
    return f"{length / SECOND:.10g}s"


def read_offset(written: object, place: str | None = None) -> str:
    """Read an offset from UTC such as "+1", -5.5 or "GMT+02:00", and return it like "+01:00".

    ``place`` begins the message of an error, and says where the offset was written. With None, the
    message names the argument ``utc_offset``.
    """
    text = str(written).strip()
    match = _OFFSET.fullmatch(text) if text else None
    if match:
        fraction_of_hour = float(f"0.{match['decimals'] or 0}")
        minutes = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
        minutes += round(60 * fraction_of_hour)
        if minutes * 60 * SECOND <= FARTHEST_FROM_UTC:
            return offset_text(-minutes if match["sign"] == "-" else minutes)
    subject = option("utc_offset", written) if place is None else place + repr(written)
    raise InputError(subject + " is no offset from UTC. Write it like '+01:00' or '-5'.")


def offset_text(minutes: int) -> str:
    """Write an offset from UTC, given in minutes, in the form "+01:00"."""
    sign = "-" if minutes < 0 else "+"
    hours, rest = divmod(abs(minutes), 60)
    return f"{sign}{hours:02}:{rest:02}"


def offset_in_name(header: str) -> str:
    """Return the offset from UTC in a column's name, like "+02:00", or "" if it has none.

    Examples of such names are "Time (UTC)" and "Date Time, GMT+02:00".
    """
    match = _OFFSET_IN_A_NAME.search(header)
    return read_offset(match[0], f"In the column's name {header!r}, ") if match else ""


def offset_as_duration(offset: str) -> np.timedelta64:
    """Convert an offset from UTC in the form "+01:00" to a signed duration."""
    hours, minutes = map(int, offset[1:].split(":"))
    sign = -1 if offset[0] == "-" else 1
    return np.timedelta64(sign * (60 * hours + minutes), "m")
