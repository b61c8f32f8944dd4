"""Put one time axis in order, and tell the span of time that each of its rows stands for.

``TimeAxis`` joins what ``_steps`` finds in the timestamps with what ``_labels`` reads from bounds
and attributes. The functions at the end of the file write an axis' label into a Dataset.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.timeaxis._clock import DAY, LATEST, SECOND, Clock, has_dates, in_microseconds
from xneon.timeaxis._labels import (
    LABELLED_TIMES,
    Bounds,
    Label,
    RunLengths,
    find_bounds_name,
    label_attrs,
    label_without_bounds,
    labelled_times,
    read_bounds,
    stated_label,
    write_label_attrs,
)
from xneon.timeaxis._steps import (
    SIMILAR_STEP_FACTOR,
    WIDEST_JITTER,
    Stretch,
    coarsest_step,
    even_step,
    find_stretches,
    finest_step,
    first_gap,
    pieces,
    regular_step,
    round_float_times,
    sampled_rows,
    usual_step,
)

_NANOSECONDS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_NAT = np.iinfo(np.int64).min
_MEAN_MONTH = 30.436875 * DAY
# Timestamps that scatter within this fraction of a step around round times stand for those times.
_SCATTER_FRACTION = 0.1
# Storing bounds as floats can change their lengths by this fraction, but by at most this time.
_ROUNDED_FRACTION, _ROUNDED_AT_MOST = 0.02, 60 * SECOND
# A station reports at routine times if this many steps, and this fraction, are the usual step.
_FEWEST_ROUTINE, _ROUTINE_FRACTION = 6, 0.2


class TimeAxis:
    """The timestamps of one dimension. Times and durations are whole microseconds on its clock.

    Rows are counted in time order, and rows without a timestamp are left out. A *stored* row is a
    position in the index as it was given. A sorted axis is not copied, so inside the class its
    times stay *ticks*: integers in the index' own unit.

    Attributes
    ----------
    index : pandas.Index
        The stored timestamps: dates in any calendar, or time spans.
    label : {"start", "end", ""}
        Which end of its span a timestamp marks, if that is known.
    unit : {"s", "ms", "us", "ns"}
        The unit of the index.
    order : numpy.ndarray or None
        The stored row of each row. It is None if the two are the same.
    """

    def __init__(
        self,
        index: Any,
        label: Label = "",
        *,
        bounds: Bounds | None = None,
        clock: Clock | None = None,
    ) -> None:
        """Take the timestamps from an index, and sort them unless they are sorted already.

        ``label`` says which end of its span a timestamp marks, if that is known.
        """
        self.index = index
        self.label = label
        self.clock = clock or Clock()
        self.unit: str = getattr(index, "unit", "us")
        self._tick_ns = _NANOSECONDS_PER_UNIT[self.unit]
        self._ticks_per_second = 10**9 // self._tick_ns
        self._bounds = bounds
        ticks = np.asarray(index.asi8)
        # NaT is the least integer, so in ascending ticks it can only come first.
        is_sorted = index.is_monotonic_increasing and not (ticks[:1] == _NAT).any()
        if bounds is not None and bounds.labelled_by_end is not None:
            # Some timestamps mark the start of their span and others the end. Move all to the
            # start, so that the rows can be put in order.
            lengths = bounds.lengths.unpacked(len(ticks)) * 1000 // self._tick_ns
            ticks = ticks - np.where(bounds.labelled_by_end, lengths, 0)
            is_sorted = False
        self.order: Array | None = None
        if not is_sorted:
            # NaT is the least integer, so the rows without a timestamp are sorted first.
            self.order = np.argsort(ticks, kind="stable")[np.count_nonzero(ticks == _NAT) :]
            ticks = ticks[self.order]
        self._ticks: Array = ticks

    @classmethod
    def of(
        cls, ds: xr.Dataset, dim: Hashable, index: Any = None, *, instants: bool = False
    ) -> "TimeAxis":
        """Read a Dataset's time axis, with its clock, its bounds and its label.

        The label says which end of its span a timestamp marks. ``index`` stands in for the
        Dataset's own index. With ``instants``, the bounds and the label are ignored, so that each
        row is taken at its timestamp.
        """
        index = ds.indexes[dim] if index is None else index
        coordinate = ds.variables.get(dim)
        if coordinate is None:
            return cls(index)
        index = round_float_times(index, coordinate.encoding)
        clock = Clock.of(coordinate)
        if instants:
            return cls(index, clock=clock)
        if bounds := read_bounds(ds, dim, index):
            return cls(index, bounds.label, bounds=bounds, clock=clock)
        axis = cls(index, clock=clock)
        if stated_label(ds, dim) and len(axis):
            first_and_last = [axis.stamp(0), axis.stamp(-1)]
            axis.label = label_without_bounds(ds, dim, first_and_last, axis.finest_step())
        return axis

    # Rows and their timestamps

    def __len__(self) -> int:
        return len(self._ticks)

    @property
    def unstamped(self) -> int:
        """Count the stored rows that have no timestamp."""
        return len(self.index) - len(self)

    def _in_microseconds(self, ticks: Any) -> Any:
        """Convert ticks, integers in the unit of the index, to the nearest whole microseconds."""
        return (ticks + 500) // 1000 if self._tick_ns == 1 else ticks * (self._tick_ns // 1000)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the timestamps of some rows."""
        ticks: Array = self._ticks[rows]
        return ticks if self._tick_ns == 1000 else self._in_microseconds(ticks)

    def stamp(self, row: int) -> int:
        """Return the timestamp of one row."""
        return int(self._in_microseconds(int(self._ticks[row])))

    def rows_from(self, times: Array) -> Array:
        """Return the first row at or after each of some sorted times, in microseconds.

        A time after the last row gets ``len(self)``.
        """
        # Convert each time to the unit of the index: the least tick that rounds to that time or
        # later.
        if self._tick_ns == 1:
            limit = np.iinfo(np.int64).max // 1000
            ticks = np.clip(times, -limit + 1, limit) * 1000 - 500
        else:
            ticks = -(-times // (self._tick_ns // 1000))
        step = even_step(self._ticks) if len(ticks) > 1000 else 0
        if not step:
            return np.asarray(self._ticks.searchsorted(ticks))
        # On an evenly spaced axis, computing the rows is quicker than a search. ``even_step`` looks
        # only at a sample, so the rows are checked, and any wrong row is searched for.
        rows: Array = np.clip(-((self._ticks[0] - ticks) // step), 1, len(self) - 1)
        is_wrong = (self._ticks[rows] < ticks) | (self._ticks[rows - 1] >= ticks)
        rows[is_wrong] = self._ticks.searchsorted(ticks[is_wrong])
        return rows

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time, or ``len(self)`` if there is none."""
        return int(self.rows_from(np.array([time]))[0])

    def stored(self, rows: Array) -> Array:
        """Convert rows that are counted in time order to their positions in the stored index."""
        return rows if self.order is None else self.order[rows]

    def as_stored(self, values: Array, unstamped: int) -> Array:
        """Rearrange a value for each row from time order into the order of the stored index.

        Stored rows that have no timestamp get the value ``unstamped``.
        """
        if self.order is None:
            return values
        stored = np.full(len(self.index), unstamped, values.dtype)
        stored[self.order] = values
        return stored

    def rows_before(self, lag: int, largest_miss: int) -> int | Array:
        """Find, for each stored row, the stored row that is ``lag`` microseconds before it.

        A negative lag looks ahead. The time of the row found may be off by up to ``largest_miss``,
        and always by less than half a step. If the axis is evenly spaced and the lag is whole
        steps, the answer is one number: by how many rows to shift. Otherwise it is an array of
        rows, with -1 where no row is near enough.
        """
        if len(self) < 2:
            # This shift leaves no row with a partner.
            return len(self.index)
        timestamps = self.stamps(slice(None))
        step = self.stretches[0].step
        if self.order is None and step and lag % step == 0 and (np.diff(timestamps) == step).all():
            return lag // step
        distinct_times, first_rows = np.unique(timestamps, return_index=True)
        wanted_times = timestamps - lag
        nearest = pd.Index(distinct_times).get_indexer(pd.Index(wanted_times), "nearest")
        tolerance = np.minimum(largest_miss, 0.499 * self.steps.at(first_rows[nearest]))
        is_near = abs(distinct_times[nearest] - wanted_times) <= tolerance
        return self.as_stored(np.where(is_near, self.stored(first_rows[nearest]), -1), -1)

    # Steps between rows

    @cached_property
    def stretches(self) -> list[Stretch]:
        """Return the runs of rows that were logged at one rate each. There is at least one."""
        in_ticks = find_stretches(
            self._ticks, self._ticks_per_second, labelled_by_end=self.label == "end"
        )
        return [stretch._replace(step=self._in_microseconds(stretch.step)) for stretch in in_ticks]

    @cached_property
    def steps(self) -> RunLengths:
        """Return the step at which each row was logged, with one run for each of ``stretches``."""
        firsts = np.array([stretch.rows.start for stretch in self.stretches])
        return RunLengths(firsts, np.array([stretch.step for stretch in self.stretches]))

    def usual_step(self) -> int:
        """Return the commonest step of the whole axis, or 0 if it has none."""
        return int(self._in_microseconds(usual_step(self._ticks, self._ticks_per_second).length))

    def regular_step(self) -> int:
        """Return the commonest step if the timestamps keep to it exactly, gaps aside, else 0."""
        return int(self._in_microseconds(regular_step(self._ticks, self._ticks_per_second)))

    def finest_step(self) -> int:
        """Return the shortest step between distinct timestamps, or 0 if they are all equal."""
        return int(self._in_microseconds(finest_step(self._ticks)))

    def stated_step(self) -> int:
        """Return the median length of the bounds, else the index' frequency as a step, else 0."""
        if self._bounds is not None:
            return int(np.median(self._bounds.lengths.at(sampled_rows(len(self.index)))))
        if isinstance(self.index, pd.DatetimeIndex) and self.index.freq is not None and len(self):
            first = self.index[0]
            return round((first + self.index.freq - first).total_seconds() * SECOND)
        return 0

    def first_gap(self, rows: range, longest: int) -> int | None:
        """Return the first of ``rows`` that is over ``longest`` before the next row, or None."""
        row = first_gap(self._ticks[rows.start : rows.stop], longest * 1000 // self._tick_ns)
        return None if row is None else rows.start + row

    def steps_without_gaps(self) -> Array | int:
        """Return the time from the middle of each row to that of the next, or NaN across a gap.

        For an evenly spaced axis the answer is one number.
        """
        if even_step(self._ticks):
            return self.stretches[0].step
        steps = np.diff(self.stamps(slice(None))).astype(float)
        expected = np.maximum(self.durations.unpacked(len(self)), self.steps.unpacked(len(self)))
        is_gap = steps > WIDEST_JITTER * (expected[1:] if self.label == "end" else expected[:-1])
        if self.has_spans:
            starts, ends = self.spans()
            steps = np.diff(starts + (ends - starts) / 2)
        return np.where(is_gap, np.nan, steps)

    # The span that each row stands for

    @property
    def has_spans(self) -> bool:
        """Tell whether the rows are known to stand for spans of time, rather than instants."""
        return bool(self.label) or self._bounds is not None

    def spans(self, rows: range | None = None) -> tuple[Array, Array]:
        """Return the starts and the ends of the spans of some rows, or by default of all.

        If it is not known which end a timestamp marks, the timestamp is taken as the middle of its
        span where the axis has bounds, and else as the start.
        """
        rows = range(len(self)) if rows is None else rows
        stamps = self.stamps(slice(rows.start, rows.stop))
        if self._bounds is None:
            lengths = self.durations.within(rows).unpacked(len(rows))
        else:
            lengths = self._bounds.lengths.at(self.stored(np.arange(rows.start, rows.stop)))
        if self.label == "end":
            return stamps - lengths, stamps
        if self._bounds is not None and not self.label and self._bounds.labelled_by_end is None:
            return stamps - lengths // 2, stamps + (lengths - lengths // 2)
        return stamps, stamps + lengths

    @cached_property
    def durations(self) -> RunLengths:
        """Return how long each row counts for in a mean, or 0 if nothing tells that.

        A row's duration is the length of its bounds. Without bounds it is the length of its
        calendar months if the rows are months, quarters or years, and else the step at which it was
        logged. If all bounds are equally long and there is one rate, each row counts for one step,
        even if its bounds are shorter.
        """
        if self._bounds is not None:
            lengths = self._bounds.lengths
            rounding = min(_ROUNDED_FRACTION * lengths.values.max(), _ROUNDED_AT_MOST)
            if np.ptp(lengths.values) <= rounding:
                step = self.stretches[0].step if len(self.stretches) == 1 else 0
                return RunLengths.of(np.array([step or self.stated_step()]))
            # Bounds of unequal length are used only if no length is 0.
            if lengths.values.all():
                return lengths if self.order is None else RunLengths.of(lengths.at(self.order))
        month_lengths = self._month_lengths()
        if month_lengths is not None:
            return RunLengths.of(month_lengths)
        if not self.stretches[0].step or even_step(self._ticks):
            return self.steps
        return RunLengths.joined([self._durations_by_steps(rows) for rows in pieces(len(self))])

    def lengths_for_bounds(self) -> RunLengths | None:
        """Return the length of each row's span, from which bounds can be made.

        No span overlaps the next. Return None if the timestamps are too uneven to
        show the spans.
        """
        if even_step(self._ticks) or self._month_lengths() is not None:
            return self.durations
        for stretch in self.stretches:
            ticks = self._ticks[stretch.rows.start : stretch.rows.stop]
            if not regular_step(ticks, self._ticks_per_second):
                return None
        steps = np.diff(self.stamps(slice(None)))
        time_to_neighbour = (
            np.insert(steps, 0, LATEST) if self.label == "end" else np.append(steps, LATEST)
        )
        return RunLengths.of(np.minimum(self.steps.unpacked(len(self)), time_to_neighbour))

    def _durations_by_steps(self, rows: range) -> RunLengths:
        """Return the durations of some rows, as the steps between their timestamps show them.

        A row lasts for the usual step of its stretch, a run of rows at one rate. It lasts less
        where a station's special reports divide a routine step, and where the next stretch begins
        early.
        """
        # A row's step leads to the next row, or from the row before if it is labelled by its end.
        first = rows.start - 1 if self.label == "end" else rows.start
        steps = np.diff(self.stamps(slice(max(first, 0), first + len(rows) + 1)))
        usual_steps = self.steps.within(rows)
        if len(self.stretches) == 1 and not _has_special_reports(steps, usual_steps.values[0]):
            return RunLengths(np.array([rows.start]), usual_steps.values)
        durations = usual_steps.unpacked(len(rows))
        # The last row of the series has no step, or the first row if timestamps mark ends. The
        # slice is a view, so writing to it changes ``durations``.
        durations_with_step = durations[1:] if first < 0 else durations[: len(steps)]
        is_short = _steps_of_special_reports(steps, durations_with_step)
        # The step from one stretch to the next can be of any length.
        rate_change_indices = self.steps.firsts[1:] - 1 - max(first, 0)
        rate_change_indices = rate_change_indices[
            (rate_change_indices >= 0) & (rate_change_indices < len(steps))
        ]
        steps_at_changes = steps[rate_change_indices]
        is_short[rate_change_indices] |= (steps_at_changes > 0) & (
            steps_at_changes * SIMILAR_STEP_FACTOR < durations_with_step[rate_change_indices]
        )
        durations_with_step[is_short] = steps[is_short]
        return RunLengths.of(durations, rows.start)

    def _month_lengths(self) -> Array | None:
        """Return each row's duration if the rows are months, quarters or years, and else None."""
        step = self.stretches[0].step
        months_per_row = round(step / _MEAN_MONTH)
        if not months_per_row or len(self.stretches) > 1:
            return None
        if isinstance(self.index, pd.TimedeltaIndex):
            return None
        if abs(step - months_per_row * _MEAN_MONTH) > 3 * DAY:
            return None
        times = self.index[self.stored(np.arange(len(self)))]
        # Months can be evenly spaced, as the starts of July, August and September are. But then
        # they keep one day of the month, unlike a series with a fixed step such as 30 days.
        if even_step(self._ticks) and len(set(times.day)) > 1:
            return None
        if self.label == "end":
            # A timestamp at midnight on the first ends the month before.
            times = times - pd.Timedelta(seconds=1).to_pytimedelta()
        # Months are numbered from January of the year 0.
        month_numbers = 12 * np.asarray(times.year) + np.asarray(times.month) - 1
        if np.any(np.diff(month_numbers) % months_per_row) or not np.diff(month_numbers).all():
            return None
        # A timestamp late in its month marks the last month of a quarter or a year.
        if np.all(np.asarray(times.day) >= 28):
            month_numbers = month_numbers - months_per_row + 1
        template = times[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)

        def starts_of(numbers: Array) -> Array:
            dates = [template.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()]
            return in_microseconds(type(times)(dates))

        lengths: Array = starts_of(month_numbers + months_per_row) - starts_of(month_numbers)
        return lengths

    def label_attrs(self, longest: float = 0) -> dict[str, Any]:
        """Return the attributes that say which end of its span a timestamp marks, if known.

        They keep this label known after the bounds are dropped. ``longest`` is the longest span of
        a row, in microseconds. By default it is estimated from the timestamps.
        """
        if not self.label or not len(self):
            return {}
        longest = longest or self._in_microseconds(coarsest_step(self._ticks))
        attrs = label_attrs(self.label, longest)
        if self.label == "end":
            attrs[LABELLED_TIMES] = labelled_times(self.stamp(0), self.stamp(-1))
        return attrs

    # The window that each row belongs to

    def earliest_stamps(self, limits: Array) -> Array:
        """Return the earliest timestamp that belongs to the window that starts at each limit.

        That is not always the limit itself. If timestamps mark the ends of their spans, a row that
        is exactly on a limit belongs to the previous window. A timestamp that scatters around a
        round time belongs to the same window as that round time.
        """
        by_end = self.label == "end"
        scatters: Array = self._scatters.values
        if not scatters.any():
            return limits + 1 if by_end else limits
        # Each stretch, a run of rows at one rate, has its own scatter. Moving a limit by that
        # scatter must not take in rows of the neighbouring stretch.
        if by_end:
            stretch_last_times = self.stamps(
                np.array([stretch.rows[-1] for stretch in self.stretches])
            )
            stretch_indices = np.minimum(
                stretch_last_times.searchsorted(limits), len(stretch_last_times) - 1
            )
            latest_in_previous: Array = np.minimum(
                limits + scatters[stretch_indices],
                np.maximum(stretch_last_times[stretch_indices], limits),
            )
            latest_in_previous[limits > stretch_last_times[-1]] += scatters[-1]
            return latest_in_previous + 1
        stretch_first_times = self.stamps(self.steps.firsts)
        stretch_indices = np.maximum(stretch_first_times.searchsorted(limits, "right") - 1, 0)
        earliest: Array = np.maximum(
            limits - scatters[stretch_indices],
            np.minimum(stretch_first_times[stretch_indices], limits),
        )
        earliest[limits < stretch_first_times[0]] -= scatters[0]
        return earliest

    def time_in_window(self, row: int) -> int:
        """Return a time that lies in the window which a row belongs to, whatever the period.

        This is the row's timestamp, moved forward by as much as it may scatter around a round time.
        A timestamp that marks the end of its span is moved back instead, to just before that end.
        """
        scatter = int(self._scatters.at(np.array([row]))[0])
        return self.stamp(row) - scatter - 1 if self.label == "end" else self.stamp(row) + scatter

    @cached_property
    def _scatters(self) -> RunLengths:
        """Return how far each row's timestamp may be from a round time, as one run per stretch."""
        scatters = [self._scatter_of(stretch) for stretch in self.stretches]
        return RunLengths(self.steps.firsts, np.array(scatters))

    def _scatter_of(self, stretch: Stretch) -> int:
        """Return how far the timestamps of a stretch may be from the round times that they aim at.

        A stretch is a run of rows at one rate, and its round times are the multiples of its step.
        The answer is 0 if the timestamps are exact, or do not scatter around round times.
        """
        if not stretch.jitters or DAY % stretch.step:
            return 0
        timestamps = self.stamps(stretch.rows.start + sampled_rows(len(stretch.rows)))
        offsets = (timestamps + stretch.step // 2) % stretch.step - stretch.step // 2
        allowed_offset = round(_SCATTER_FRACTION * stretch.step)
        # Timestamps that are always a little before the full minute belong to the minute that is
        # ending, so they are not moved.
        if abs(offsets).max() > allowed_offset or (self.label != "end" and offsets.max() < 0):
            return 0
        return allowed_offset


def _has_special_reports(steps: Array, usual: Array | int) -> bool:
    """Tell whether some steps are short, although many are exactly the usual one.

    That is so at a station which makes special reports between its routine ones.
    """
    routine_count = np.count_nonzero(steps == usual)
    is_routine = routine_count >= max(_FEWEST_ROUTINE, len(steps) * _ROUTINE_FRACTION)
    return bool(is_routine and (steps < usual).any())


def _steps_of_special_reports(steps: Array, usual: Array) -> Array:
    """Mark the short steps that come from special reports between a station's routine reports.

    These are the runs of short steps that add up to whole ``usual`` steps. Nothing is marked unless
    many steps are exactly the usual step.
    """
    if not _has_special_reports(steps, usual):
        return np.zeros(len(steps), bool)
    firsts, is_short = RunLengths.of((steps > 0) & (steps < usual))
    fills_whole_steps = np.add.reduceat(steps, firsts) % usual[firsts] == 0
    return RunLengths(firsts, is_short & fills_whole_steps).unpacked(len(steps))


def date_index(times: Array) -> Any:
    """Return an index of some dates, in any calendar, with no copy."""
    return pd.DatetimeIndex(times, copy=False) if times.dtype.kind == "M" else xr.CFTimeIndex(times)


def write_label(ds: xr.Dataset, dim: Hashable, label: Label, longest: float = 0) -> None:
    """Write into a Dataset's attributes which end of its span each timestamp of ``dim`` marks.

    The Dataset is changed in place. ``longest`` is the longest span of a row, in microseconds. By
    default it is estimated from the timestamps.
    """
    if not label or dim not in ds.variables:
        return
    index = ds.indexes.get(dim)
    if has_dates(index):
        attrs = TimeAxis(index, label).label_attrs(longest)
    else:
        attrs = label_attrs(label, longest)
    write_label_attrs(ds, dim, attrs)


def write_labels_from_bounds(ds: xr.Dataset) -> None:
    """Write into attributes which end of its bounds each time axis' timestamps mark, in place.

    An axis is left alone if its attributes state this label already, or if its bounds are lazy.
    """
    for dim in ds.dims:
        bounds_name = find_bounds_name(ds, dim)
        if bounds_name is None or ds.variables[bounds_name].chunks or stated_label(ds, dim):
            continue
        if has_dates(ds.indexes.get(dim)):
            write_label(ds, dim, first_label(ds, dim))


def first_label(ds: xr.Dataset, dim: Hashable, times: Array | None = None) -> Label:
    """Return which end of its span an axis' first timestamp marks: "start", "end", or "".

    The bounds of the first row decide. Without usable bounds, the attributes do. ``times`` are the
    timestamps, for a Dataset that has no index of them.
    """
    index = ds.indexes[dim] if times is None else date_index(times)
    if bounds := read_bounds(ds, dim, index[:1]):
        return bounds.label
    return TimeAxis.of(ds, dim, index).label if stated_label(ds, dim) else ""
