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
# Timestamps that scatter within this share of a step around round times are meant to be those.
_SCATTER_SHARE = 0.1
# Bounds that are stored as floats differ in length by so little: a share, and at most a time.
_ROUNDED_SHARE, _ROUNDED_AT_MOST = 0.02, 60 * SECOND
# So many steps, and such a share of them, show that a station reports at routine times.
_FEWEST_ROUTINE, _ROUTINE_SHARE = 6, 0.2


class TimeAxis:
    """The timestamps of one dimension. Times and durations are whole microseconds on its clock.

    Rows count in the order of time, without those that have no timestamp. The *stored* rows are
    those of the index as it was given. A sorted axis is not copied, so inside the class its times
    stay *ticks*: integers in the index' own unit.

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
        """Sort an index, unless it is sorted already."""
        self.index = index
        self.label = label
        self.clock = clock or Clock()
        self.unit: str = getattr(index, "unit", "us")
        self._tick_ns = _NANOSECONDS_PER_UNIT[self.unit]
        self._ticks_per_second = 10**9 // self._tick_ns
        self._bounds = bounds
        ticks = np.asarray(index.asi8)
        is_sorted = index.is_monotonic_increasing and not (ticks[:1] == _NAT).any()
        if bounds is not None and bounds.labelled_by_end is not None:
            # Rows with both labels can only be put in order by their starts.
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

        ``index`` stands in for the Dataset's own index. With ``instants``, the bounds and the label
        are ignored, so that each row is taken at its timestamp.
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
            ends = [axis.stamp(0), axis.stamp(-1)]
            axis.label = label_without_bounds(ds, dim, ends, axis.finest_step())
        return axis

    # Rows and their timestamps

    def __len__(self) -> int:
        return len(self._ticks)

    @property
    def unstamped(self) -> int:
        """Count the stored rows that have no timestamp."""
        return len(self.index) - len(self)

    def _in_microseconds(self, ticks: Any) -> Any:
        """Convert one number of ticks, or an array of them, to the nearest microsecond."""
        return (ticks + 500) // 1000 if self._tick_ns == 1 else ticks * (self._tick_ns // 1000)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the timestamps of some rows."""
        ticks: Array = self._ticks[rows]
        return ticks if self._tick_ns == 1000 else self._in_microseconds(ticks)

    def stamp(self, row: int) -> int:
        """Return the timestamp of one row."""
        return int(self._in_microseconds(int(self._ticks[row])))

    def rows_from(self, times: Array) -> Array:
        """Return the first row at or after each of some sorted times, or ``len(self)`` if none."""
        # For each time, find the least tick that would be converted to it or to a later time.
        if self._tick_ns == 1:
            limit = np.iinfo(np.int64).max // 1000
            ticks = np.clip(times, -limit + 1, limit) * 1000 - 500
        else:
            ticks = -(-times // (self._tick_ns // 1000))
        step = even_step(self._ticks) if len(ticks) > 1000 else 0
        if not step:
            return np.asarray(self._ticks.searchsorted(ticks))
        # On an even axis, computing the rows and checking them spares a search its trips to memory.
        rows: Array = np.clip(-((self._ticks[0] - ticks) // step), 1, len(self) - 1)
        wrong = (self._ticks[rows] < ticks) | (self._ticks[rows - 1] >= ticks)
        rows[wrong] = self._ticks.searchsorted(ticks[wrong])
        return rows

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time, or ``len(self)`` if there is none."""
        return int(self.rows_from(np.array([time]))[0])

    def stored(self, rows: Array) -> Array:
        """Return the positions of some rows in the stored index."""
        return rows if self.order is None else self.order[rows]

    def as_stored(self, values: Array, unstamped: int) -> Array:
        """Put a value for each row in the stored order. Rows with no time get ``unstamped``."""
        if self.order is None:
            return values
        stored = np.full(len(self.index), unstamped, values.dtype)
        stored[self.order] = values
        return stored

    def rows_before(self, lag: int, largest_miss: int) -> int | Array:
        """Find, for each stored row, the stored row that is ``lag`` microseconds before it.

        A negative lag looks ahead. The row found may be off by ``largest_miss``, but not by half a
        step. For an even axis the answer is one number: by how many rows to shift. For any other it
        is an array of rows, with -1 where there is none.
        """
        if len(self) < 2:
            # This shift leaves no row with a partner.
            return len(self.index)
        stamps = self.stamps(slice(None))
        step = self.stretches[0].step
        if self.order is None and step and lag % step == 0 and (np.diff(stamps) == step).all():
            return lag // step
        distinct, first_rows = np.unique(stamps, return_index=True)
        wanted = stamps - lag
        nearest = pd.Index(distinct).get_indexer(pd.Index(wanted), "nearest")
        tolerance = np.minimum(largest_miss, 0.499 * self.steps.at(first_rows[nearest]))
        is_near = abs(distinct[nearest] - wanted) <= tolerance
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
        """Return the step of each row's stretch, with one run for each stretch."""
        firsts = np.array([stretch.rows.start for stretch in self.stretches])
        return RunLengths(firsts, np.array([stretch.step for stretch in self.stretches]))

    def usual_step(self) -> int:
        """Return the commonest step of the whole axis, or 0 if it has none."""
        return int(self._in_microseconds(usual_step(self._ticks, self._ticks_per_second).length))

    def regular_step(self) -> int:
        """Return the commonest step if the timestamps keep to it exactly, and else 0."""
        return int(self._in_microseconds(regular_step(self._ticks, self._ticks_per_second)))

    def finest_step(self) -> int:
        """Return the shortest step between two distinct timestamps, or 0 if there are no two."""
        return int(self._in_microseconds(finest_step(self._ticks)))

    def stated_step(self) -> int:
        """Return the step by the bounds or by the index' frequency, or 0 if neither tells it."""
        if self._bounds is not None:
            return int(np.median(self._bounds.lengths.at(sampled_rows(len(self.index)))))
        if isinstance(self.index, pd.DatetimeIndex) and self.index.freq is not None and len(self):
            first = self.index[0]
            return round((first + self.index.freq - first).total_seconds() * SECOND)
        return 0

    def first_gap(self, rows: range, longest: int) -> int | None:
        """Return the first of some rows whose step to the next is over ``longest``, or None."""
        row = first_gap(self._ticks[rows.start : rows.stop], longest * 1000 // self._tick_ns)
        return None if row is None else rows.start + row

    def steps_without_gaps(self) -> Array | int:
        """Return the time from the middle of each row to that of the next, or NaN across a gap.

        For an even axis the answer is one number.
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

        With no label, a timestamp is the middle of its span if it has bounds, and else the start.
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

        That is the length of its bounds, else of its months in the calendar, and else the step of
        its stretch. The rows of a regular series all count for one step, also if their bounds are
        shorter.
        """
        if self._bounds is not None:
            lengths = self._bounds.lengths
            rounding = min(_ROUNDED_SHARE * lengths.values.max(), _ROUNDED_AT_MOST)
            if np.ptp(lengths.values) <= rounding:
                step = self.stretches[0].step if len(self.stretches) == 1 else 0
                return RunLengths.of(np.array([step or self.stated_step()]))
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

        No span reaches into that of its neighbour. Return None if the timestamps are too uneven to
        show the spans.
        """
        if even_step(self._ticks) or self._month_lengths() is not None:
            return self.durations
        for stretch in self.stretches:
            ticks = self._ticks[stretch.rows.start : stretch.rows.stop]
            if not regular_step(ticks, self._ticks_per_second):
                return None
        steps = np.diff(self.stamps(slice(None)))
        room = np.insert(steps, 0, LATEST) if self.label == "end" else np.append(steps, LATEST)
        return RunLengths.of(np.minimum(self.steps.unpacked(len(self)), room))

    def _durations_by_steps(self, rows: range) -> RunLengths:
        """Return the durations of some rows: each has the step of its stretch, or less.

        It has less where special reports share a routine step, and where the next stretch begins
        early.
        """
        # A row's step leads to the next row, or from the row before if it is labelled by its end.
        first = rows.start - 1 if self.label == "end" else rows.start
        steps = np.diff(self.stamps(slice(max(first, 0), first + len(rows) + 1)))
        usual = self.steps.within(rows)
        if len(self.stretches) == 1 and not _has_special_reports(steps, usual.values[0]):
            return RunLengths(np.array([rows.start]), usual.values)
        durations = usual.unpacked(len(rows))
        # The row at the series' end, or at its start, has no step of its own. This is a view.
        with_step = durations[1:] if first < 0 else durations[: len(steps)]
        is_short = _steps_of_special_reports(steps, with_step)
        # The step from one stretch to the next can be of any length.
        seams = self.steps.firsts[1:] - 1 - max(first, 0)
        seams = seams[(seams >= 0) & (seams < len(steps))]
        at_seams = steps[seams]
        is_short[seams] |= (at_seams > 0) & (at_seams * SIMILAR_STEP_FACTOR < with_step[seams])
        with_step[is_short] = steps[is_short]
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
        # July, August and September are evenly spaced too, but so is any series of 30 days.
        if even_step(self._ticks) and len(set(times.day)) > 1:
            return None
        if self.label == "end":
            times = times - pd.Timedelta(seconds=1).to_pytimedelta()
        # Months are numbered from January of the year 0.
        months = 12 * np.asarray(times.year) + np.asarray(times.month) - 1
        if np.any(np.diff(months) % months_per_row) or not np.diff(months).all():
            return None
        # A timestamp late in its month marks the last month of a quarter or a year.
        if np.all(np.asarray(times.day) >= 28):
            months = months - months_per_row + 1
        template = times[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)

        def starts_of(numbers: Array) -> Array:
            dates = [template.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()]
            return in_microseconds(type(times)(dates))

        lengths: Array = starts_of(months + months_per_row) - starts_of(months)
        return lengths

    def label_attrs(self, longest: float = 0) -> dict[str, Any]:
        """Return the attributes that keep the axis' label known after its bounds are dropped.

        ``longest`` is the longest span of a row. By default the timestamps tell it.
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
        """Return the earliest timestamp that belongs to a window, for windows that start at limits.

        That is not always the limit itself. A row that is labelled by its end belongs to the window
        before its timestamp. Timestamps that scatter around round times belong where those do.
        """
        by_end = self.label == "end"
        scatters: Array = self._scatters.values
        if not scatters.any():
            return limits + 1 if by_end else limits
        # The scatter of one stretch must not take in the rows of its neighbour.
        if by_end:
            lasts = self.stamps(np.array([stretch.rows[-1] for stretch in self.stretches]))
            which = np.minimum(lasts.searchsorted(limits), len(lasts) - 1)
            latest: Array = np.minimum(limits + scatters[which], np.maximum(lasts[which], limits))
            latest[limits > lasts[-1]] += scatters[-1]
            return latest + 1
        firsts = self.stamps(self.steps.firsts)
        which = np.maximum(firsts.searchsorted(limits, "right") - 1, 0)
        earliest: Array = np.maximum(limits - scatters[which], np.minimum(firsts[which], limits))
        earliest[limits < firsts[0]] -= scatters[0]
        return earliest

    def time_in_window(self, row: int) -> int:
        """Return a time that lies in the window which a row belongs to, whatever the period.

        That is the row's timestamp, moved for its label and its scatter as in ``earliest_stamps``.
        """
        scatter = int(self._scatters.at(np.array([row]))[0])
        return self.stamp(row) - scatter - 1 if self.label == "end" else self.stamp(row) + scatter

    @cached_property
    def _scatters(self) -> RunLengths:
        """Return how far each row's timestamp may be from a round time: a run for each stretch."""
        scatters = [self._scatter_of(stretch) for stretch in self.stretches]
        return RunLengths(self.steps.firsts, np.array(scatters))

    def _scatter_of(self, stretch: Stretch) -> int:
        """Return how far a stretch's timestamps may be from the round times that they aim at.

        That is 0 if the timestamps are exact, or do not scatter around round times.
        """
        if not stretch.jitters or DAY % stretch.step:
            return 0
        stamps = self.stamps(stretch.rows.start + sampled_rows(len(stretch.rows)))
        offsets = (stamps + stretch.step // 2) % stretch.step - stretch.step // 2
        allowed = round(_SCATTER_SHARE * stretch.step)
        # A logger that always stamps a little before the full minute means the minute that ends.
        if abs(offsets).max() > allowed or (self.label != "end" and offsets.max() < 0):
            return 0
        return allowed


def _has_special_reports(steps: Array, usual: Array | int) -> bool:
    """Tell whether some steps are short, although many are exactly the usual one.

    That is so at a station which makes special reports between its routine ones.
    """
    routine = np.count_nonzero(steps == usual)
    is_routine = routine >= max(_FEWEST_ROUTINE, len(steps) * _ROUTINE_SHARE)
    return bool(is_routine and (steps < usual).any())


def _steps_of_special_reports(steps: Array, usual: Array) -> Array:
    """Mark the short steps that together make whole usual ones, in a series that keeps to those.

    That is how special reports lie between a station's routine ones.
    """
    if not _has_special_reports(steps, usual):
        return np.zeros(len(steps), bool)
    firsts, is_short = RunLengths.of((steps > 0) & (steps < usual))
    is_whole = np.add.reduceat(steps, firsts) % usual[firsts] == 0
    return RunLengths(firsts, is_short & is_whole).unpacked(len(steps))


def date_index(times: Array) -> Any:
    """Return an index of some dates, in any calendar, with no copy."""
    return pd.DatetimeIndex(times, copy=False) if times.dtype.kind == "M" else xr.CFTimeIndex(times)


def write_label(ds: xr.Dataset, dim: Hashable, label: Label, longest: float = 0) -> None:
    """State an axis' label in the attributes of a Dataset, which is changed in place.

    ``longest`` is the longest span of a row, in microseconds. By default the timestamps tell it.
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
    """Write the labels that a Dataset's bounds show into its attributes, in place.

    An axis is left alone if it states a label already, or if its bounds are lazy.
    """
    for dim in ds.dims:
        bounds = find_bounds_name(ds, dim)
        if bounds is None or ds.variables[bounds].chunks or stated_label(ds, dim):
            continue
        if has_dates(ds.indexes.get(dim)):
            write_label(ds, dim, first_label(ds, dim))


def first_label(ds: xr.Dataset, dim: Hashable, times: Array | None = None) -> Label:
    """Return the label that the bounds of an axis' first row show, or else the one that is stated.

    ``times`` are the timestamps, where the Dataset has no index of them.
    """
    index = ds.indexes[dim] if times is None else date_index(times)
    if bounds := read_bounds(ds, dim, index[:1]):
        return bounds.label
    return TimeAxis.of(ds, dim, index).label if stated_label(ds, dim) else ""
