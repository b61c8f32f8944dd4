"""Read periods, lay out their windows, and tell which window each row falls into.

A *period* is the length of a window, such as "30min" or a month. The *limits* of successive windows
are their starts and the last one's end, in microseconds. Their *edges* are the same in rows.
"""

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

# More windows than this, and than twice the rows, mean a stray timestamp rather than gaps.
_MOST_WINDOWS = 5_000_000
# A window is labelled by its start, whichever end of the month or year the period names.
_START_FREQUENCIES = {"ME": "MS", "QE": "QS", "YE": "YS", "M": "MS", "Y": "YS"}
_ANY_MONDAY = pd.Timestamp(2001, 1, 1)
_DIGITS = "0123456789"
# Fewer rows than this do not show the step, as they may be the remains of a finer series.
_FEWEST_TO_SHOW_A_STEP = 4
# A remainder that lacks only this fraction of a step counts as a whole step.
_STEP_LEEWAY = 0.1


class Period(NamedTuple):
    """The length of a window: as ``text`` that the caller wrote, and as microseconds.

    Weeks, months and years also have pandas' ``frequency``, which says where they begin. For these,
    ``length`` is the length of one example, and other months or years may differ.
    """

    text: str
    length: int
    frequency: str = ""

    @property
    def is_fixed(self) -> bool:
        """Tell whether all windows of the period have one length, as weeks do and months do not."""
        return not self.frequency or self.frequency.lstrip(_DIGITS).startswith("W")


def read_period(given: object, name: str = "period") -> Period:
    """Read the argument ``name`` as a period: "30min", "1D", "MS", a timedelta or a quantity."""
    period = _try_period(given)
    if period is not None:
        return period
    fault = "is no length of time" if isinstance(given, str) else "must be a length of time"
    raise InputError(
        option(name, given) + f" {fault}. Write it as in '10s', '30min', '1D' or 'MS'."
    )


def read_duration(given: object, name: str) -> int:
    """Read the argument ``name`` as a period of fixed length, and return that in microseconds."""
    period = _try_period(given)
    if period is None or not period.is_fixed:
        raise InputError(
            option(name, given)
            + " is no fixed length of time above 0. Write it as in '10s', '30min' or '1D'."
        )
    return period.length


def is_plain_number(text: str) -> bool:
    """Tell whether text is a number with no sign and no unit, such as "600" or "0.5"."""
    return text.strip().replace(".", "", 1).isdigit()


def _try_period(given: object) -> Period | None:
    """Read a period, or return None if the value is no length of time above 0."""
    try:
        period = _parse_period(given)
    except (ValueError, TypeError, OverflowError):
        return None
    return period if period and 0 < period.length < LATEST else None


def _parse_period(given: Any) -> Period | None:
    """Convert a value to a period of any sign. A bad value gives None, or an error from pandas."""
    if isinstance(given, pint.Quantity):
        unit = parse_unit(format(given.units, "D"))
        if not unit.fits(parse_unit("s")):
            return None
        return Period(str(given), round(float(given.magnitude) * unit.scale * SECOND))
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return _period_of_duration(given, given)
    if isinstance(given, pd.DateOffset):
        return _period_of_offset(given, given)
    if not isinstance(given, str) or is_plain_number(given):
        return None
    text = str(given).strip()
    # Turn a frequency such as "3ME" (month ends) into "3MS" (month starts).
    word = text.lstrip(_DIGITS)
    frequency = text.removesuffix(word) + _START_FREQUENCIES.get(word, word)
    try:
        offset = pd.tseries.frequencies.to_offset(frequency)
    except ValueError:
        # A duration has more spellings than a frequency, such as "120m" and "2 hours".
        return _period_of_duration(given, f"1{text}" if text.isalpha() else text)
    return _period_of_offset(given, offset)


def _period_of_duration(given: object, duration: Any) -> Period:
    """Make a period from what ``pandas.Timedelta`` reads. ``given`` is what the caller wrote."""
    return Period(str(given), round(pd.Timedelta(duration) / pd.Timedelta(1, "us")))


def _period_of_offset(given: object, offset: Any) -> Period:
    """Make a period from a pandas offset. ``given`` is what the caller wrote."""
    # The first offset from a date may only reach the start of a window, so measure the second.
    period = _period_of_duration(given, _ANY_MONDAY + offset * 2 - (_ANY_MONDAY + offset))
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return period
    return period._replace(frequency=offset.freqstr)


def window_limits(first: int, last: int, period: Period, calendar: str = "") -> Array:
    """Return the limits of the windows that hold the times from ``first`` to ``last``.

    The limits are the start of each window and the end of the last. All times are in microseconds.
    The windows count from the midnight before ``first``, or are the calendar's weeks, months or
    years. ``calendar`` names the calendar of cftime dates, and is empty for ``datetime64``.
    """
    if not period.frequency:
        start = first - first % DAY % period.length
        return np.arange(start, last + period.length + 1, period.length)
    range_options: dict[str, Any] = {"freq": period.frequency}
    if calendar:
        range_options |= {"calendar": calendar, "use_cftime": True}
        first_and_last = _as_cftime_index(np.array([first, last]), calendar)
    else:
        range_options |= {"unit": "us"}
        first_and_last = pd.DatetimeIndex(np.array([first, last], "M8[us]"))
    # Resampling the first time alone finds the start of its window, in any calendar.
    first_window = xr.DataArray([0], {"time": first_and_last[:1]}).resample(
        time=period.frequency, closed="left", label="left"
    )
    start = first_window.count().indexes["time"][0]
    limit_count = len(xr.date_range(start, first_and_last[1], **range_options)) + 1
    return in_microseconds(xr.date_range(start, periods=limit_count, **range_options))


def window_bounds(limits: Array, axis: TimeAxis) -> Array:
    """Return the start and the end of each window between ``limits``, as dates like ``axis``."""
    dates = as_dates(limits, axis)
    return np.stack([dates[:-1], dates[1:]], axis=1)


def shortest_window(limits: Array) -> float:
    """Return the seconds of the shortest window between some limits, or 0 if there is no window.

    Only the first twelve windows are looked at, which for months are a whole year.
    """
    return float(min(np.diff(limits[:13]), default=0)) / SECOND


def as_dates(times: Array, axis: TimeAxis) -> Array:
    """Convert microseconds to dates with no zone, in an axis' calendar.

    The dates are in the axis' unit too, unless that is too coarse for them.
    """
    if isinstance(axis.index, xr.CFTimeIndex):
        dates: Array = _as_cftime_index(times, axis.index.calendar).values
        return dates
    coarse_tick = {"s": SECOND, "ms": 1000}.get(axis.unit)
    unit = "us" if coarse_tick and np.any(times % coarse_tick) else axis.unit
    return times.view("M8[us]").astype(f"M8[{unit}]", copy=False)


def _as_cftime_index(times: Array, calendar: str) -> Any:
    """Convert microseconds since 1970 to an index of cftime dates in a calendar."""
    origin = xr.date_range("1970-01-01", periods=1, calendar=calendar, use_cftime=True)[0]
    return xr.CFTimeIndex([origin + datetime.timedelta(microseconds=t) for t in times.tolist()])


@dataclass(frozen=True)
class Windows:
    """The rows of a time axis, sorted into successive windows.

    Window ``k`` runs from the time ``limits[k]`` to ``limits[k + 1]``, and has the rows from
    ``edges[k]`` to before ``edges[k + 1]``. ``period`` is how the caller wrote their length.
    """

    axis: TimeAxis
    period: str
    limits: Array
    edges: Array

    @classmethod
    def of(cls, axis: TimeAxis, period: Period) -> "Windows":
        """Sort an axis' rows into windows of one period, which cover its first to its last row.

        Refuse times that would make millions of empty windows.
        """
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
        limits = window_limits(
            axis.time_in_window(0), axis.time_in_window(len(axis) - 1), period, calendar
        )
        return cls.between(axis, limits, period.text)

    @classmethod
    def over(cls, axis: TimeAxis, starts: Array, ends: Array, period: str) -> "Windows":
        """Sort an axis' rows into windows with given starts and ends.

        A window that overlaps the next is cut short. A gap between two windows becomes a further
        window. One more window is added for any rows before the first window, and one for any rows
        after the last.
        """
        ends = np.minimum(ends, np.append(starts[1:], LATEST))
        first_row, stop_row = axis.rows_from(axis.earliest_stamps(np.array([starts[0], ends[-1]])))
        limits = [starts, ends]
        if first_row > 0:
            # The added window is as long as its neighbour, here and at the end.
            limits.append(2 * starts[:1] - ends[:1])
        if stop_row < len(axis):
            limits.append(2 * ends[-1:] - starts[-1:])
        return cls.between(axis, np.unique(np.concatenate(limits)), period)

    @classmethod
    def between(cls, axis: TimeAxis, limits: Array, period: str) -> "Windows":
        """Sort an axis' rows into the windows between some limits.

        A row beyond the outer limits goes into the first or the last window.
        """
        edges = axis.rows_from(axis.earliest_stamps(limits))
        edges[0], edges[-1] = 0, len(axis)
        return cls(axis, period, limits, edges)


def axis_for_windows(ds: xr.Dataset, dim: str, *, instants: bool = False) -> TimeAxis:
    """Read a time axis as ``TimeAxis.of`` does, but refuse it unless every row has a date."""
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
    """Return the shortest logging step in each window. ``edges`` are their limits in rows."""
    finest = axis.steps.at(edges[:-1])
    np.minimum.at(finest, _windows_with_new_rate(axis, edges), axis.steps.values[1:])
    return finest


def _windows_with_new_rate(axis: TimeAxis, edges: Array) -> Array:
    """Return the index of the window in which each change of logging rate falls.

    ``edges`` are the limits of the windows, in rows.
    """
    window_indices: Array = edges.searchsorted(axis.steps.firsts[1:], "right") - 1
    return window_indices


def full_durations(axis: TimeAxis, windows: Windows | None) -> Array:
    """Return how long the rows of each window would last together if no row were absent.

    The unit is the longest duration of a row, so for a regular series this is the number of rows
    in a full window. It is NaN if nothing tells how long a row lasts. A remainder that is shorter
    than a step does not count as an absent row. Without ``windows``, the whole axis is one window.
    """
    durations = axis.durations
    if windows is None:
        if not durations.values.any():
            return np.array([float(len(axis))])
        edges = np.array([0, len(axis)])
        # One row's span lies beyond the timestamps: the first row's or the last row's.
        overhang = durations.values[0 if axis.label == "end" else -1]
        window_lengths = np.array([axis.stamp(-1) - axis.stamp(0) + overhang])
    else:
        edges = windows.edges
        window_lengths = np.diff(windows.limits)
    longest_duration = int(durations.values.max())

    if len(durations.values) == 1:
        # All rows last equally long. But a few rows, or one row in each window, may be the remains
        # of a finer series, so a shorter step that the bounds or the index state is preferred.
        is_sparse = (
            len(axis) < _FEWEST_TO_SHOW_A_STEP or not 0 < longest_duration < window_lengths.min()
        )
        stated_step = axis.stated_step() if is_sparse and windows is not None else 0
        step = min((known for known in (longest_duration, stated_step) if known), default=np.nan)
        expected_rows = np.floor(window_lengths / step + _STEP_LEEWAY)
        row_counts: Array = np.maximum(expected_rows, np.maximum(np.diff(edges), 1))
        return row_counts

    present_time = np.diff(durations.sums_before(edges))
    unfilled_time = window_lengths - present_time
    steps = np.clip(finest_steps(axis, edges), durations.values.min(), longest_duration)
    absent_time = np.maximum(np.floor(unfilled_time / steps + _STEP_LEEWAY), 0) * steps
    # Where the rate changes, the absent rows may have either step, so the time is not rounded.
    mixed_rate_windows = _windows_with_new_rate(axis, edges)
    absent_time[mixed_rate_windows] = np.where(
        absent_time[mixed_rate_windows] > 0, unfilled_time[mixed_rate_windows], 0
    )
    full_lengths: Array = np.maximum(present_time + absent_time, 1) / longest_duration
    return full_lengths
