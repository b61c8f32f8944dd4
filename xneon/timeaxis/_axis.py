"""One time axis in order: its stretches, and the span that each of its rows stands for."""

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
    bounds_of,
    label_attrs,
    label_without_bounds,
    labelled_times,
    read_bounds,
    stated_label,
    write_label_attrs,
)
from xneon.timeaxis._steps import (
    NEAR,
    WIDEST_JITTER,
    Stretch,
    coarsest_step,
    even_step,
    evident_times,
    find_stretches,
    finest_step,
    first_gap,
    pieces,
    regular_step,
    sampled_rows,
    usual_step,
)

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_MISSING = np.iinfo(np.int64).min
_MONTH = 30.436875 * DAY
# Timestamps that scatter within this share of a step around round times are meant to be those.
_SCATTER = 0.1
# Bounds that are stored as floats differ in length by so little: a share, and at most a time.
_ROUNDED_SHARE, _ROUNDED_AT_MOST = 0.02, 60 * SECOND
# So many steps, and such a share of them, show that a station reports at routine times.
_FEWEST_ROUTINE, _ROUTINE_SHARE = 6, 0.2


class TimeAxis:
    """The timestamps of one dimension. Times and durations are whole microseconds on its clock.

    Rows count in the order of time, without those that have no timestamp. ``order`` maps them to
    the stored rows, and is None if those are the same. A sorted axis is not copied.
    """

    def __init__(
        self,
        index: Any,
        label: Label = "",
        *,
        bounds: Bounds | None = None,
        clock: Clock | None = None,
    ) -> None:
        """Take an index of dates in any calendar, or one of time spans."""
        self.index, self.label, self.clock = index, label, clock or Clock()
        self.unit: str = getattr(index, "unit", "us")
        self._tick = _NANOSECONDS[self.unit]
        self._second = 10**9 // self._tick
        self._bounds = bounds
        ticks = np.asarray(index.asi8)
        is_sorted = index.is_monotonic_increasing and not (ticks[:1] == _MISSING).any()
        if bounds is not None and bounds.ends is not None:
            # Rows with both labels can only be put in order by their starts.
            lengths = bounds.lengths.unpacked(len(ticks)) * 1000 // self._tick
            ticks, is_sorted = ticks - np.where(bounds.ends, lengths, 0), False
        self.order: Array | None = None
        if not is_sorted:
            self.order = np.argsort(ticks, kind="stable")[np.count_nonzero(ticks == _MISSING) :]
            ticks = ticks[self.order]
        self._ticks: Array = ticks

    @classmethod
    def of(
        cls, ds: xr.Dataset, dim: Hashable, index: Any = None, *, instants: bool = False
    ) -> "TimeAxis":
        """Read a Dataset's axis. With ``instants``, its bounds and its label are ignored."""
        index = ds.indexes[dim] if index is None else index
        coordinate = ds.variables.get(dim)
        if coordinate is None:
            return cls(index)
        index, clock = evident_times(index, coordinate.encoding), Clock.of(coordinate)
        if instants:
            return cls(index, clock=clock)
        if bounds := read_bounds(ds, dim, index):
            return cls(index, bounds.label, bounds=bounds, clock=clock)
        axis = cls(index, clock=clock)
        if stated_label(ds, dim) and len(axis):
            ends = [axis.stamp(0), axis.stamp(-1)]
            axis.label = label_without_bounds(ds, dim, ends, axis.finest_step())
        return axis

    def __len__(self) -> int:
        return len(self._ticks)

    @property
    def unstamped(self) -> int:
        """Count the stored rows that have no timestamp."""
        return len(self.index) - len(self)

    def _in_microseconds(self, ticks: Any) -> Any:
        return (ticks + 500) // 1000 if self._tick == 1 else ticks * (self._tick // 1000)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the timestamps of some rows."""
        ticks: Array = self._ticks[rows]
        return ticks if self._tick == 1000 else self._in_microseconds(ticks)

    def stamp(self, row: int) -> int:
        """Return the timestamp of one row."""
        return int(self._in_microseconds(int(self._ticks[row])))

    def rows_from(self, times: Array) -> Array:
        """Return the first row at or after each of some sorted times."""
        if self._tick == 1:
            most = np.iinfo(np.int64).max // 1000
            ticks = np.clip(times, -most + 1, most) * 1000 - 500
        else:
            ticks = -(-times // (self._tick // 1000))
        if len(ticks) > 1000 and (step := even_step(self._ticks)):
            # This spares a search its trips to memory.
            rows: Array = np.clip(-((self._ticks[0] - ticks) // step), 1, len(self) - 1)
            wrong = (self._ticks[rows] < ticks) | (self._ticks[rows - 1] >= ticks)
            rows[wrong] = self._ticks.searchsorted(ticks[wrong])
            return rows
        return np.asarray(self._ticks.searchsorted(ticks))

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time."""
        return int(self.rows_from(np.array([time]))[0])

    def stored(self, rows: Array) -> Array:
        """Return where some rows are stored."""
        return rows if self.order is None else self.order[rows]

    def as_stored(self, values: Array, unstamped: int) -> Array:
        """Put a value for each row in the stored order. Rows with no time get ``unstamped``."""
        if self.order is None:
            return values
        stored = np.full(len(self.index), unstamped, values.dtype)
        stored[self.order] = values
        return stored

    @cached_property
    def stretches(self) -> list[Stretch]:
        """Return the stretches that have one rate each. There is at least one."""
        found = find_stretches(self._ticks, self._second, labelled_by_end=self.label == "end")
        return [each._replace(step=self._in_microseconds(each.step)) for each in found]

    @cached_property
    def steps(self) -> RunLengths:
        """Return the step of each row's stretch."""
        firsts = np.array([stretch.rows.start for stretch in self.stretches])
        return RunLengths(firsts, np.array([stretch.step for stretch in self.stretches]))

    def usual_step(self) -> int:
        """Return the commonest step of the whole axis, or 0 if it has none."""
        return int(self._in_microseconds(usual_step(self._ticks, self._second)[0]))

    def regular_step(self) -> int:
        """Return the commonest step if the timestamps keep to it exactly, and else 0."""
        return int(self._in_microseconds(regular_step(self._ticks, self._second)))

    def finest_step(self) -> int:
        """Return the least step between two distinct timestamps, or 0."""
        return int(self._in_microseconds(finest_step(self._ticks)))

    def first_gap(self, rows: range, longest: int) -> int | None:
        """Return the first of some rows that no other follows within ``longest``."""
        found = first_gap(self._ticks[rows.start : rows.stop], longest * 1000 // self._tick)
        return None if found is None else rows.start + found

    def stated_step(self) -> int:
        """Return the step by the bounds or by the index' frequency, or 0 if neither tells."""
        if self._bounds is not None:
            return int(np.median(self._bounds.lengths.at(sampled_rows(len(self.index)))))
        if isinstance(self.index, pd.DatetimeIndex) and self.index.freq is not None and len(self):
            first = self.index[0]
            return round((first + self.index.freq - first).total_seconds() * SECOND)
        return 0

    @cached_property
    def durations(self) -> RunLengths:
        """Return how long each row stands for. That is 0 if nothing tells.

        It is the length of its bounds, and else the step of its stretch. The rows of a regular
        series all stand for one step, also if their bounds are shorter.
        """
        if self._bounds is not None:
            lengths = self._bounds.lengths
            longest = lengths.values.max()
            is_one = np.ptp(lengths.values) <= min(_ROUNDED_SHARE * longest, _ROUNDED_AT_MOST)
            if is_one:
                step = self.stretches[0].step if len(self.stretches) == 1 else 0
                return RunLengths.of(np.array([step or self.stated_step()]))
            if lengths.values.all():
                return lengths if self.order is None else RunLengths.of(lengths.at(self.order))
        months = self._month_lengths()
        if months is not None:
            return RunLengths.of(months)
        if not self.stretches[0].step or even_step(self._ticks):
            return self.steps
        return RunLengths.joined([self._by_steps(rows) for rows in pieces(len(self))])

    def exact_lengths(self) -> RunLengths | None:
        """Return the lengths for bounds, or None if the timestamps are too uneven to show them.

        No span reaches into that of its neighbour.
        """
        if even_step(self._ticks) or self._month_lengths() is not None:
            return self.durations
        for rows, _, _ in self.stretches:
            if not regular_step(self._ticks[rows.start : rows.stop], self._second):
                return None
        steps = np.diff(self.stamps(slice(None)))
        room = np.insert(steps, 0, LATEST) if self.label == "end" else np.append(steps, LATEST)
        return RunLengths.of(np.minimum(self.steps.unpacked(len(self)), room))

    def _by_steps(self, rows: range) -> RunLengths:
        """Give each row its stretch's step, or less where rows share one."""
        first = rows.start - 1 if self.label == "end" else rows.start
        steps = np.diff(self.stamps(slice(max(first, 0), first + len(rows) + 1)))
        usual = self.steps.within(rows)
        if len(self.stretches) == 1 and not _has_extra_rows(steps, usual.values[0]):
            return RunLengths(np.array([rows.start]), usual.values)
        durations = usual.unpacked(len(rows))
        # The row at the series' end, or at its start, has no step of its own.
        own = durations[1:] if first < 0 else durations[: len(steps)]
        is_short = _split_steps(steps, own)
        # The step from one stretch to the next can be of any length.
        seams = self.steps.firsts[1:] - 1 - max(first, 0)
        seams = seams[(seams >= 0) & (seams < len(steps))]
        is_short[seams] |= (steps[seams] > 0) & (steps[seams] * NEAR < own[seams])
        own[is_short] = steps[is_short]
        return RunLengths.of(durations, rows.start)

    def _month_lengths(self) -> Array | None:
        """Return each row's duration if the rows are months, quarters or years of the calendar."""
        count = round(self.stretches[0].step / _MONTH)
        if not count or len(self.stretches) > 1 or isinstance(self.index, pd.TimedeltaIndex):
            return None
        if abs(self.stretches[0].step - count * _MONTH) > 3 * DAY:
            return None
        times = self.index[self.stored(np.arange(len(self)))]
        # July, August and September are evenly spaced too, but so is any series of 30 days.
        if even_step(self._ticks) and len(set(times.day)) > 1:
            return None
        if self.label == "end":
            times = times - pd.Timedelta(seconds=1).to_pytimedelta()
        numbers = 12 * np.asarray(times.year) + np.asarray(times.month) - 1
        if np.any(np.diff(numbers) % count) or not np.diff(numbers).all():
            return None
        # A timestamp late in its month marks the last month of a quarter or a year.
        if np.all(np.asarray(times.day) >= 28):
            numbers = numbers - count + 1
        start = times[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)

        def firsts(months: Array) -> Array:
            dates = [start.replace(year=n // 12, month=n % 12 + 1) for n in months.tolist()]
            return in_microseconds(type(times)(dates))

        lengths: Array = firsts(numbers + count) - firsts(numbers)
        return lengths

    def spans(self, rows: range | None = None) -> tuple[Array, Array]:
        """Return the start and the end of some rows' spans. With no label, a row starts its own."""
        rows = range(len(self)) if rows is None else rows
        stamps = self.stamps(slice(rows.start, rows.stop))
        if self._bounds is None:
            lengths = self.durations.within(rows).unpacked(len(rows))
        else:
            lengths = self._bounds.lengths.at(self.stored(np.arange(rows.start, rows.stop)))
        if self.label == "end":
            return stamps - lengths, stamps
        if self._bounds is not None and not self.label and self._bounds.ends is None:
            return stamps - lengths // 2, stamps + (lengths - lengths // 2)
        return stamps, stamps + lengths

    @property
    def has_spans(self) -> bool:
        """Tell whether the rows are known to stand for spans of time, rather than instants."""
        return bool(self.label) or self._bounds is not None

    def first_stamps(self, limits: Array) -> Array:
        """Return the earliest timestamp that belongs to the window from each of some limits on.

        A row that is labelled by its end belongs to the window before. Timestamps that scatter
        around round times belong where those times do.
        """
        by_end = self.label == "end"
        scatter: Array = self._scatters.values
        if not scatter.any():
            return limits + 1 if by_end else limits
        # The scatter of one stretch must not take in the rows of its neighbour.
        if by_end:
            lasts = self.stamps(np.array([stretch.rows[-1] for stretch in self.stretches]))
            number = np.minimum(lasts.searchsorted(limits), len(lasts) - 1)
            latest: Array = np.minimum(limits + scatter[number], np.maximum(lasts[number], limits))
            latest[limits > lasts[-1]] += scatter[-1]
            return latest + 1
        firsts = self.stamps(self.steps.firsts)
        number = np.maximum(firsts.searchsorted(limits, "right") - 1, 0)
        earliest: Array = np.maximum(limits - scatter[number], np.minimum(firsts[number], limits))
        earliest[limits < firsts[0]] -= scatter[0]
        return earliest

    def counts_as(self, row: int) -> int:
        """Return a time that lies in the window which a row belongs to, whatever the period."""
        scatter = int(self._scatters.at(np.array([row]))[0])
        return self.stamp(row) - scatter - 1 if self.label == "end" else self.stamp(row) + scatter

    @cached_property
    def _scatters(self) -> RunLengths:
        return RunLengths(
            self.steps.firsts, np.array([self._scatter(each) for each in self.stretches])
        )

    def _scatter(self, stretch: Stretch) -> int:
        """Return how far a stretch's timestamps may be from round times, if they scatter so."""
        if not stretch.jitters or DAY % stretch.step:
            return 0
        stamps = self.stamps(stretch.rows.start + sampled_rows(len(stretch.rows)))
        offsets = (stamps + stretch.step // 2) % stretch.step - stretch.step // 2
        most = round(_SCATTER * stretch.step)
        # A logger that always stamps a little before the full minute means the minute that ends.
        if abs(offsets).max() > most or (self.label != "end" and offsets.max() < 0):
            return 0
        return most

    def rows_before(self, lag: int, most_miss: int) -> int | Array:
        """Find the stored row that is ``lag`` before each, or later if that is negative.

        It may be off by ``most_miss``, but not by half a step. For an even axis the answer is a
        number of rows. Else it is a row for each, and -1 where there is none.
        """
        if len(self) < 2:
            return len(self.index)
        stamps = self.stamps(slice(None))
        step = self.stretches[0].step
        if self.order is None and step and lag % step == 0 and (np.diff(stamps) == step).all():
            return lag // step
        distinct, firsts = np.unique(stamps, return_index=True)
        nearest = pd.Index(distinct).get_indexer(pd.Index(stamps - lag), "nearest")
        most = np.minimum(most_miss, 0.499 * self.steps.at(firsts[nearest]))
        is_near = abs(distinct[nearest] - (stamps - lag)) <= most
        return self.as_stored(np.where(is_near, self.stored(firsts[nearest]), -1), -1)

    def steps_without_gaps(self) -> Array | int:
        """Return the time from the middle of each row to that of the next, or NaN across a gap.

        For an even axis it is one number.
        """
        if even_step(self._ticks):
            return self.stretches[0].step
        steps = np.diff(self.stamps(slice(None))).astype(float)
        durations = np.maximum(*(runs.unpacked(len(self)) for runs in (self.durations, self.steps)))
        is_gap = steps > WIDEST_JITTER * (durations[1:] if self.label == "end" else durations[:-1])
        if self.has_spans:
            starts, ends = self.spans()
            steps = np.diff(starts + (ends - starts) / 2)
        return np.where(is_gap, np.nan, steps)

    def label_attrs(self, longest: float = 0) -> dict[str, Any]:
        """Return the attributes with which the label outlasts the bounds.

        ``longest`` is the longest span of a row. By default the timestamps tell it.
        """
        if not self.label or not len(self):
            return {}
        attrs = label_attrs(
            self.label, longest or self._in_microseconds(coarsest_step(self._ticks))
        )
        if self.label == "end":
            attrs[LABELLED_TIMES] = labelled_times(self.stamp(0), self.stamp(-1))
        return attrs


def _has_extra_rows(steps: Array, usual: Array | int) -> bool:
    """Tell whether some steps are short, although many are exactly the usual one."""
    routine = np.count_nonzero(steps == usual)
    is_routine = routine >= max(_FEWEST_ROUTINE, len(steps) * _ROUTINE_SHARE)
    return bool(is_routine and (steps < usual).any())


def _split_steps(steps: Array, usual: Array) -> Array:
    """Mark the short steps that together make whole usual ones, in a series that keeps to those.

    That is how special reports lie between a station's routine ones.
    """
    if not _has_extra_rows(steps, usual):
        return np.zeros(len(steps), bool)
    firsts, in_run = RunLengths.of((steps > 0) & (steps < usual))
    is_whole = np.add.reduceat(steps, firsts) % usual[firsts] == 0
    return RunLengths(firsts, in_run & is_whole).unpacked(len(steps))


def write_label(ds: xr.Dataset, dim: Hashable, label: Label, longest: float = 0) -> None:
    """State an axis' label in the attributes of a Dataset, which is changed in place.

    ``longest`` is the longest span of a row. By default the timestamps tell it.
    """
    if not label or dim not in ds.variables:
        return
    attrs = label_attrs(label, longest)
    if has_dates(index := ds.indexes.get(dim)):
        attrs = TimeAxis(index, label).label_attrs(longest)
    write_label_attrs(ds, dim, attrs)


def keep_labels_of_bounds(ds: xr.Dataset) -> None:
    """State the labels that a Dataset's bounds show, in place, where none is stated yet."""
    for dim in ds.dims:
        bounds = bounds_of(ds, dim)
        if bounds is None or ds.variables[bounds].chunks or stated_label(ds, dim):
            continue
        if has_dates(ds.indexes.get(dim)):
            write_label(ds, dim, first_label(ds, dim))


def first_label(ds: xr.Dataset, dim: Hashable, times: Array | None = None) -> Label:
    """Return the label that an axis' first bounds show, or else the one that is stated.

    ``times`` are the timestamps, where the Dataset has no index of them.
    """
    index = ds.indexes[dim] if times is None else date_index(times)
    if bounds := read_bounds(ds, dim, index[:1]):
        return bounds.label
    return TimeAxis.of(ds, dim, index).label if stated_label(ds, dim) else ""


def date_index(times: Array) -> Any:
    """Return an index of some dates, in any calendar, with no copy."""
    return pd.DatetimeIndex(times, copy=False) if times.dtype.kind == "M" else xr.CFTimeIndex(times)
