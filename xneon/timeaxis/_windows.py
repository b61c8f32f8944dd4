"""Reads periods, lays out their windows, and tells which window each row falls into."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pint
import xarray as xr

from xneon._errors import InputError
from xneon._remedies import option
from xneon._typing import Array
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import DAY, LATEST, SECOND, has_dates, in_microseconds
from xneon.timeaxis._steps import WIDEST_JITTER
from xneon.units._parsing import parse_unit

# More windows than this, and than rows, mean a stray timestamp rather than a record with gaps.
_MOST_WINDOWS = 5_000_000
# A window is labelled by its start, whichever end of the month or year the period names.
_STARTS = {"ME": "MS", "QE": "QS", "YE": "YS", "M": "MS", "Y": "YS"}
_ANY_MONDAY = pd.Timestamp(2001, 1, 1)
# Fewer rows than this may as well be what is left of a record.
_FEWEST_TO_SHOW_A_STEP = 4
# A rest that lacks only this share of a step counts as a whole one.
_SPARE = 0.1


class Period(NamedTuple):
    """A length of time in microseconds, and how it was written.

    Weeks, months and years have pandas' ``frequency``, which says where they begin. Their
    ``length`` is only that of one of them.
    """

    text: str
    length: int
    frequency: str = ""

    @property
    def is_fixed(self) -> bool:
        """Tell whether all its windows have one length."""
        return not self.frequency or self.frequency.lstrip("0123456789").startswith("W")


def read_period(given: object, name: str = "period") -> Period:
    """Read a period such as "30min", "120m", "1D" or "MS", a timedelta or a pint quantity."""
    period = _period_if_any(given)
    if period is not None:
        return period
    fault = "is no length of time" if isinstance(given, str) else "must be a length of time"
    raise InputError(
        option(name, given) + f" {fault}. Write it as in '10s', '30min', '1D' or 'MS'."
    )


def read_duration(given: object, name: str) -> int:
    """Read a period that must have a fixed length, and return that in microseconds."""
    period = _period_if_any(given)
    if period is None or not period.is_fixed:
        raise InputError(
            option(name, given)
            + " is no fixed length of time above 0. Write it as in '10s', '30min' or '1D'."
        )
    return period.length


def _period_if_any(given: object) -> Period | None:
    try:
        period = _period(given)
    except (ValueError, TypeError, OverflowError):
        return None
    return period if period and 0 < period.length < LATEST else None


def _period(given: Any) -> Period | None:
    if isinstance(given, pint.Quantity):
        unit = parse_unit(format(given.units, "D"))
        if not unit.fits(parse_unit("s")):
            return None
        return Period(str(given), round(float(given.magnitude) * unit.scale * SECOND))
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return _fixed(given, given)
    if isinstance(given, pd.DateOffset):
        return _of_offset(given, given)
    if not isinstance(given, str) or given.strip().replace(".", "", 1).isdigit():
        return None
    text = str(given).strip()
    word = text.lstrip("0123456789")
    try:
        offset = pd.tseries.frequencies.to_offset(text.removesuffix(word) + _STARTS.get(word, word))
    except ValueError:
        # A duration has more spellings than a frequency, such as "120m" and "2 hours".
        return _fixed(given, f"1{text}" if text.isalpha() else text)
    return _of_offset(given, offset)


def _fixed(given: object, duration: Any) -> Period:
    return Period(str(given), round(pd.Timedelta(duration) / pd.Timedelta(1, "us")))


def _of_offset(given: object, offset: Any) -> Period:
    period = _fixed(given, _ANY_MONDAY + offset * 2 - (_ANY_MONDAY + offset))
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return period
    return period._replace(frequency=offset.freqstr)


def window_limits(first: int, last: int, period: Period, calendar: str = "") -> Array:
    """Return the starts of the windows that hold two times and all between, and the last end.

    They count from the midnight before the first time, or from where the calendar says.
    """
    if not period.frequency:
        start = first - first % DAY % period.length
        return np.arange(start, last + period.length + 1, period.length)
    in_calendar: dict[str, Any] = {"unit": "us"}
    ends: Any = pd.DatetimeIndex(np.array([first, last], "M8[us]"))
    if calendar:
        in_calendar = {"calendar": calendar, "use_cftime": True}
        ends = _as_dates(np.array([first, last]), calendar)
    frequency = period.frequency
    one = xr.DataArray([0], {"time": ends[:1]}).resample(
        time=frequency, closed="left", label="left"
    )
    start = one.count().indexes["time"][0]
    count = len(xr.date_range(start, ends[1], freq=frequency, **in_calendar)) + 1
    return in_microseconds(xr.date_range(start, periods=count, freq=frequency, **in_calendar))


def as_dates(times: Array, axis: TimeAxis) -> Array:
    """Return times as dates like an axis' own, in its unit if that is fine enough, with no zone."""
    if isinstance(axis.index, xr.CFTimeIndex):
        dates: Array = _as_dates(times, axis.index.calendar).values
        return dates
    coarse = {"s": SECOND, "ms": 1000}.get(axis.unit)
    unit = "us" if coarse and np.any(times % coarse) else axis.unit
    return times.view("M8[us]").astype(f"M8[{unit}]", copy=False)


def _as_dates(times: Array, calendar: str) -> Any:
    origin = xr.date_range("1970-01-01", periods=1, calendar=calendar, use_cftime=True)[0]
    return xr.CFTimeIndex([origin + datetime.timedelta(microseconds=t) for t in times.tolist()])


@dataclass(frozen=True)
class Windows:
    """Window ``k`` runs from ``limits[k]`` to the next, and has the rows from ``edges[k]`` on.

    ``period`` is how the caller wrote their length.
    """

    axis: TimeAxis
    period: str
    limits: Array
    edges: Array

    @classmethod
    def between(cls, axis: TimeAxis, limits: Array, period: str) -> "Windows":
        """Sort an axis' rows into the windows between some limits, which must hold them all."""
        edges = axis.rows_from(axis.first_stamps(limits))
        edges[0], edges[-1] = 0, len(axis)
        return cls(axis, period, limits, edges)

    @classmethod
    def over(cls, axis: TimeAxis, starts: Array, ends: Array, period: str) -> "Windows":
        """Sort an axis' rows into given windows. The times around those make further ones."""
        ends = np.minimum(ends, np.append(starts[1:], LATEST))
        first, stop = axis.rows_from(axis.first_stamps(np.array([starts[0], ends[-1]])))
        limits = [starts, ends]
        if first > 0:
            limits.append(2 * starts[:1] - ends[:1])
        if stop < len(axis):
            limits.append(2 * ends[-1:] - starts[-1:])
        return cls.between(axis, np.unique(np.concatenate(limits)), period)

    @classmethod
    def of(cls, axis: TimeAxis, period: Period) -> "Windows":
        """Sort an axis' rows into the windows of a period."""
        if not len(axis):
            return cls(axis, period.text, np.zeros(1, np.int64), np.zeros(1, np.intp))
        first, last = axis.stamp(0), axis.stamp(-1)
        if (last - first) / period.length > max(_MOST_WINDOWS, 2 * len(axis)):
            ends = axis.index[axis.stored(np.array([0, -1]))]
            raise InputError(
                f"The times run from {ends[0]} to {ends[1]}, which makes millions of empty windows "
                f"of {period.text}. Drop the stray time stamp, or choose a longer period."
            )
        calendar = getattr(axis.index, "calendar", "")
        limits = window_limits(axis.counts_as(0), axis.counts_as(len(axis) - 1), period, calendar)
        return cls.between(axis, limits, period.text)


def window_bounds(limits: Array, axis: TimeAxis) -> Array:
    """Return the start and the end of each window between some limits, as dates."""
    dates = as_dates(limits, axis)
    return np.stack([dates[:-1], dates[1:]], axis=1)


def shortest_window(limits: Array) -> float:
    """Return the seconds of the shortest of the first dozen windows, which are a year of months.

    That is 0 if there is no window.
    """
    return float(min(np.diff(limits[:13]), default=0)) / SECOND


def axis_for_windows(ds: xr.Dataset, dim: str, *, instants: bool = False) -> TimeAxis:
    """Read a time axis, and refuse one whose rows cannot all be put into windows."""
    if not has_dates(ds.indexes.get(dim)):
        raise InputError(
            option("period")
            + f" needs dates along {dim!r}. Give it a time coordinate, or use dim=."
        )
    axis = TimeAxis.of(ds, dim, instants=instants)
    if axis.unstamped:
        raise InputError(f"{dim!r} has missing time stamps. Drop them first.")
    return axis


def is_too_coarse(axis: TimeAxis, period: Period) -> bool:
    """Tell whether even an axis' finest rate would leave many of a period's windows empty."""
    return bool(axis.steps.values.min() > WIDEST_JITTER * period.length)


def finest_steps(axis: TimeAxis, edges: Array) -> Array:
    """Return the shortest step of the stretches that reach into each window of rows."""
    firsts, steps = axis.steps
    found = axis.steps.at(edges[:-1])
    windows = edges.searchsorted(firsts[1:], "right") - 1
    np.minimum.at(found, windows, steps[1:])
    return found


def full_durations(axis: TimeAxis, windows: Windows | None) -> Array:
    """Return how long the rows of each window would last if none were absent.

    Without ``windows`` the whole axis is one. A rest that is shorter than a step is not absent.
    The unit is the longest duration of a row. It is NaN if nothing tells how long a row lasts.
    """
    durations = axis.durations
    if windows is None:
        if not durations.values.any():
            return np.array([float(len(axis))])
        edges = np.array([0, len(axis)])
        outer_row = durations.values[0 if axis.label == "end" else -1]
        lengths = np.array([axis.stamp(-1) - axis.stamp(0) + outer_row])
    else:
        edges, lengths = windows.edges, np.diff(windows.limits)
    longest = int(durations.values.max())
    if len(durations.values) == 1:
        # Few rows, or one in each window, may be what is left of a record.
        is_sparse = len(axis) < _FEWEST_TO_SHOW_A_STEP or not 0 < longest < lengths.min()
        stated = axis.stated_step() if is_sparse and windows is not None else 0
        step = min((each for each in (longest, stated) if each), default=np.nan)
        rows: Array = np.maximum(np.floor(lengths / step + _SPARE), np.maximum(np.diff(edges), 1))
        return rows
    present = np.diff(durations.sums_before(edges))
    steps = np.clip(finest_steps(axis, edges), durations.values.min(), longest)
    absent = np.maximum(np.floor((lengths - present) / steps + _SPARE), 0) * steps
    # Where the rate changes, the absent rows may be of either step.
    mixed = edges.searchsorted(axis.steps.firsts[1:], "right") - 1
    absent[mixed] = np.where(absent[mixed] > 0, (lengths - present)[mixed], 0)
    full: Array = np.maximum(present + absent, 1) / longest
    return full
