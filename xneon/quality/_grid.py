"""Lay a whole series out in slots and windows, and cut it into blocks that follow its chunks.

Only the timestamps are read here, so no value is computed. ``ReadingTimes`` holds those, and
``Timing`` the caller's arguments. From the two, ``Grid`` makes a *segment* of slots for each rate
at which the series was logged, and then the blocks that ``_slots`` fills with readings. All times
and steps are in microseconds.
"""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, check_choice, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon.inputs._operand import Operand
from xneon.quality._slots import GridSlots, OwnSlots, SlotBlock, StretchSection
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import (
    DAY,
    EARLIEST,
    LATEST,
    SECOND,
    Clock,
    duration_text,
    holds_times,
    time_dims,
    time_text,
)
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._steps import PackedStamps, Stretch
from xneon.timeaxis._windows import (
    Period,
    is_too_coarse,
    read_duration,
    read_period,
    window_limits,
)

# The most days without a reading: by default, and if both start= and end= are given.
_MOST_EMPTY_DAYS = 366
_MOST_EMPTY_DAYS_IF_BOUNDED = 3660
# A grid may have so many slots, which is a year at 1 Hz, and so many more for each reading.
_FREE_SLOTS = 40_000_000
_MOST_SLOTS_PER_READING = 1000
# An outage is cut into blocks of so many slots, or of twice the largest chunk if that is more.
_LARGEST_BLOCK = 2**20
# A slower rate is worth a warning if it lasts for so many rows, or for half the series.
_LASTING_ROWS = 128


def time_index(operand: Operand) -> tuple[str, pd.DatetimeIndex]:
    """Return an input's time dimension, and its timestamps in the stored order.

    Refuse an input that has not exactly one time dimension, with dates in the real calendar.
    """
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    dims = time_dims(dataset, operand.dims)
    if len(dims) != 1:
        found = f"the time dimensions {dims}" if dims else "no time dimension"
        raise InputError(
            f"{operand.name!r} has {found}, but needs exactly one, with dates as its coordinate. "
            "If the dates are in another variable, use ds.swap_dims."
        )
    dim = dims[0]
    if operand.values.sizes[dim] == 0:
        return dim, pd.DatetimeIndex(np.empty(0, "M8[us]"))
    index = dataset.indexes.get(dim)
    if isinstance(index, pd.DatetimeIndex):
        return dim, index
    if isinstance(index, xr.CFTimeIndex):
        if index.calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise InputError(
                f"{dim!r} is in the calendar {index.calendar!r}, but readings need the real one. "
                "Use ds.convert_calendar('standard')."
            )
        return dim, index.to_datetimeindex(unsafe=True, time_unit="us")
    if index is not None and holds_times(dataset.variables[dim]):
        return dim, pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    raise InputError(
        f"{dim!r} holds no dates, which {operand.name!r} needs. Decode it with xarray.decode_cf, "
        "or assign a coordinate from pandas.to_datetime."
    )


def time_axis(operand: Operand, *, instants: bool = False) -> tuple[str, TimeAxis]:
    """Return an input's time dimension and its axis. ``instants`` ignores its bounds and label."""
    dim, index = time_index(operand)
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    return dim, TimeAxis.of(dataset, dim, index, instants=instants)


def on_same_times(first: Operand, second: Operand) -> bool:
    """Tell whether two inputs have the same timestamps, in the same stored order."""
    return time_index(first)[1].equals(time_index(second)[1])


def clock_of(operand: Operand) -> Clock:
    """Return the clock that an input's times are on."""
    dim, _ = time_index(operand)
    if operand.dataset is None or dim not in operand.dataset.variables:
        return Clock()
    return Clock.of(operand.dataset.variables[dim])


class ReadingTimes:
    """The times of the readings of the input ``name``. Rows count in the order of time."""

    def __init__(self, name: str, dim: str, axis: TimeAxis, *, within_spans: bool = False) -> None:
        """Take the times from an axis, and warn of readings that have none.

        With ``within_spans``, a reading that is labelled by its end is timed a microsecond earlier,
        so that it falls into the window that it was measured in.
        """
        self.name = name
        self.dim = dim
        self.axis = axis
        self._shift_back = 1 if within_spans and axis.label == "end" else 0
        self._packed: dict[tuple[int, int], PackedStamps] = {}
        if axis.unstamped:
            warn(f"{axis.unstamped} readings of {name!r} have no time stamp and are left out.")

    @classmethod
    def as_stamped(cls, operand: Operand, like: "ReadingTimes | None" = None) -> "ReadingTimes":
        """Return an input's times as they are stamped, whatever its bounds and its label say.

        That suits readings that are timed against others, as a heater's are. If ``like`` has the
        same timestamps, it is returned itself, which saves reading them again.
        """
        dim, index = time_index(operand)
        if like is not None and dim == like.dim and index.equals(like.axis.index):
            return like
        dim, axis = time_axis(operand, instants=True)
        return cls(operand.name, dim, axis)

    def __len__(self) -> int:
        return len(self.axis)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the times of some rows."""
        stamps = self.axis.stamps(rows)
        return stamps - self._shift_back if self._shift_back else stamps

    def stamp(self, row: int) -> int:
        """Return the time of one row."""
        return self.axis.stamp(row) - self._shift_back

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time."""
        return self.axis.row_from(time + self._shift_back)

    def window_starts(self, limits: Array) -> Array:
        """Return the earliest time that belongs to a window, for windows that start at limits."""
        return self.axis.earliest_stamps(limits) - self._shift_back

    def packed(self, rows: range) -> PackedStamps:
        """Return the times of some rows, packed small enough to be put in a task."""
        key = (rows.start, rows.stop)
        if key not in self._packed:
            self._packed[key] = PackedStamps.pack(self.stamps(slice(rows.start, rows.stop)))
        return self._packed[key]


class Timing(NamedTuple):
    """The arguments of ``screen`` or ``process`` that shape the grid, as they were given.

    ``period`` is None for ``screen``. With ``may_keep_stamps``, a screened series stays on its own
    timestamps unless one of the other arguments asks for a fixed grid.
    """

    sample_period: object
    regularize: str
    start: object
    end: object
    period: object = None
    origin: str = "midnight"
    may_keep_stamps: bool = False

    @classmethod
    def windowed(
        cls,
        sample_period: object,
        regularize: str,
        start: object,
        end: object,
        period: object,
        origin: str,
    ) -> "Timing":
        """Take the arguments of ``process``. A bad period is refused, and so is None."""
        read_period(period)
        return cls(sample_period, regularize, start, end, period, origin)

    @property
    def follows_readings(self) -> bool:
        """Tell whether each reading gets a slot of its own, rather than one of a fixed grid."""
        if self.sample_period is not None or self.regularize != "first_valid":
            return False
        if self.period is not None:
            return True
        return self.may_keep_stamps and self.start is None and self.end is None


class _Segment(NamedTuple):
    """The ``rows`` of one stretch that are to be tested, and the time that their slots cover.

    The slots are ``step`` apart, and lie from ``since`` to before ``until``.
    """

    rows: range
    step: int
    since: int
    until: int

    def clipped(self, row: int) -> int:
        """Move a row into the range from the segment's first row to one past its last."""
        return min(max(row, self.rows.start), self.rows.stop)


class _SegmentPart(NamedTuple):
    """A segment's slots between two times, the rows that they may take, and their number."""

    layout: GridSlots | OwnSlots
    rows: range
    slot_count: int


class Grid:
    """The slots of a whole series, and the windows over them.

    In the methods, a ``start`` of ``EARLIEST`` or an ``end`` of ``LATEST`` means that none is set.

    Attributes
    ----------
    times : ReadingTimes
        The times of all the readings.
    rows : range
        The rows from the caller's ``start`` to before ``end``, which are those to be tested.
    follows_readings : bool
        Whether each reading has a slot of its own, rather than one of a fixed grid.
    period : Period or None
        The length of a window, or None if the call has no windows.
    limits : numpy.ndarray
        The start of each window, and the end of the last.
    """

    def __init__(self, times: ReadingTimes, timing: Timing) -> None:
        """Check the caller's arguments, and lay out the windows and the segments."""
        check_choice("regularize", timing.regularize, ("first_valid", "first"))
        check_choice("origin", timing.origin, ("midnight", "first"))
        self.times = times
        self._timing = timing
        self.period = None if timing.period is None else read_period(timing.period)
        stretches = self._find_stretches()
        start = times.axis.clock.microseconds(timing.start, "start", EARLIEST)
        end = times.axis.clock.microseconds(timing.end, "end", LATEST)
        if end <= start:
            raise InputError(
                option("end", timing.end)
                + " must be later than "
                + option("start", timing.start)
                + "."
            )
        self.rows = range(times.row_from(start), times.row_from(end))
        self._refuse_empty_spans(start, end)
        stretches = _stretches_within(stretches, self.rows)
        self.follows_readings = timing.follows_readings and bool(self.rows)
        self.limits = self._window_starts = np.zeros(1, np.int64)
        if not self.rows and (start == EARLIEST or end == LATEST):
            # Nothing says where the grid begins and ends, so it has no slot.
            self._segments = [_Segment(self.rows, stretches[0].step, since=0, until=0)]
            return
        self._refuse_too_many_slots(stretches, start, end)
        if self.period is not None:
            self.limits = self._window_starts = self._window_limits(self.period, start, end)
            if self.follows_readings:
                self._window_starts = times.window_starts(self.limits)
            start, end = int(self._window_starts[0]), int(self._window_starts[-1])
        if self.follows_readings:
            self._segments = self._segments_on_readings(stretches, start, end)
        else:
            self._segments = self._segments_on_grid(stretches, start, end)

    @property
    def windowed(self) -> bool:
        """Tell whether the result has a row for each window."""
        return self.period is not None

    @property
    def keeps_stamps(self) -> bool:
        """Tell whether the result has a row for each reading, at its own timestamp."""
        return self.follows_readings and not self.windowed

    @property
    def steps(self) -> list[int]:
        """Return the time between the slots of each segment."""
        return [segment.step for segment in self._segments]

    def starts(self) -> Array:
        """Return the start of each window, or else of each slot of a fixed grid."""
        if self.windowed:
            return self.limits[:-1]
        return np.concatenate(
            [np.arange(segment.since, segment.until, segment.step) for segment in self._segments]
        )

    # Laying out the whole series

    def _find_stretches(self) -> list[Stretch]:
        """Return one stretch at ``sample_period`` if that is given, else those of the timestamps.

        Refuse a ``period`` that does not fit their rates.
        """
        timing, times, period = self._timing, self.times, self.period
        if timing.sample_period is not None:
            step = read_duration(timing.sample_period, "sample_period")
            # Months and years are made of whole days.
            if period and (period.length if period.is_fixed else DAY) % step:
                raise InputError(
                    option("period", timing.period)
                    + f" is no multiple of sample_period={timing.sample_period!r}. "
                    "Change one of them."
                )
            return [Stretch(range(len(times)), step)]
        stretches = times.axis.stretches
        if not stretches[0].step:
            raise InputError(
                f"{times.name!r} has fewer than two times, which tell no rate. Pass sample_period=."
            )
        if period and is_too_coarse(times.axis, period):
            finest = min(stretch.step for stretch in stretches)
            raise InputError(
                option("period", timing.period)
                + f" is no multiple of sample_period, since {times.name!r} has a reading every "
                f"{duration_text(finest)}. Choose a longer period."
            )
        return stretches

    def _window_limits(self, period: Period, start: int, end: int) -> Array:
        """Return the limits of the windows from ``start`` to ``end``, or else over the readings."""
        times, rows = self.times, self.rows
        time_of = times.axis.time_in_window if self.follows_readings else times.stamp
        first = time_of(rows[0]) if start == EARLIEST else start
        last = max(time_of(rows[-1]) if end == LATEST else end - 1, first)
        if self._timing.origin == "midnight":
            return window_limits(first, last, period)
        if not period.is_fixed:
            raise InputError(
                "origin='first' needs windows of one length, and "
                + option("period", period.text)
                + " follows the calendar. Leave origin= out."
            )
        if start == EARLIEST and times.axis.label == "end":
            span_starts, _ = times.axis.spans(rows[:1])
            first = int(span_starts[0])
        whole_minute = first - first % (60 * SECOND)
        return np.arange(whole_minute, last + period.length + 1, period.length)

    def _segments_on_grid(self, stretches: list[Stretch], start: int, end: int) -> list[_Segment]:
        """Make a segment of fixed slots for each stretch, which lasts until the next begins.

        The slots count from midnight, but those of the first stretch from ``start`` if it is set.
        """
        times = self.times
        starts: list[int] = []
        for number, stretch in enumerate(stretches):
            if number == 0 and start != EARLIEST:
                starts.append(start)
                continue
            first_time = times.stamp(stretch.rows[0])
            on_grid = first_time - first_time % DAY % stretch.step
            # A slot cannot begin before the last reading of the stretch before.
            overlaps = number > 0 and on_grid <= times.stamp(stretch.rows[0] - 1)
            starts.append(first_time if overlaps else on_grid)
        if end == LATEST:
            end = times.stamp(self.rows[-1]) + 1
        return [
            _Segment(stretch.rows, stretch.step, since, until)
            for stretch, (since, until) in zip(stretches, pairwise([*starts, end]), strict=True)
        ]

    def _segments_on_readings(
        self, stretches: list[Stretch], start: int, end: int
    ) -> list[_Segment]:
        """Make a segment for each stretch, in which each reading has a slot of its own.

        A gap between two stretches goes to the finer one, which can fill it more exactly. One step
        between them is no gap: that of the earlier row, or of the later if rows are labelled by
        their end.
        """
        times = self.times
        by_end = times.axis.label == "end"
        segments = []
        for number, stretch in enumerate(stretches):
            rows, step = stretch.rows, stretch.step
            since = times.stamp(rows[0])
            until = times.stamp(rows[-1]) + 1
            if number == 0:
                if start != EARLIEST:
                    since = min(since, start)
            elif step < stretches[number - 1].step:
                occupied = step if by_end else stretches[number - 1].step
                since = min(since, times.stamp(rows[0] - 1) + occupied - step // 2)
            if number == len(stretches) - 1:
                if end != LATEST:
                    until = max(until, end)
            elif step <= stretches[number + 1].step:
                occupied = stretches[number + 1].step if by_end else step
                until = max(until, times.stamp(rows[-1] + 1) - occupied + step // 2)
            segments.append(_Segment(rows, step, since, until))
        return segments

    # Checks

    def _refuse_empty_spans(self, start: int, end: int) -> None:
        """Refuse a series with no reading for over a year, as a stray timestamp would make it."""
        axis, rows = self.times.axis, self.rows
        bounded = start > EARLIEST and end < LATEST
        days = _MOST_EMPTY_DAYS_IF_BOUNDED if bounded else _MOST_EMPTY_DAYS
        if rows:
            empty_spans = [(start, axis.stamp(rows[0])), (axis.stamp(rows[-1]), end)]
        else:
            empty_spans = [(start, end)]
        row_before_gap = axis.first_gap(rows, days * DAY)
        if row_before_gap is not None:
            empty_spans.append((axis.stamp(row_before_gap), axis.stamp(row_before_gap + 1)))
        for since, until in empty_spans:
            if since > EARLIEST and until < LATEST and until - since > days * DAY:
                message = (
                    f"{self.times.name!r} has no reading between {time_text(since)} and "
                    f"{time_text(until)}, which is more than the {days} days that may be empty. "
                    "Leave out a stray time stamp with "
                )
                message += option("start") + " or " + option("end") + "."
                if not bounded:
                    message += f" With both, up to {_MOST_EMPTY_DAYS_IF_BOUNDED} days may be empty."
                raise InputError(message)

    def _refuse_too_many_slots(self, stretches: list[Stretch], start: int, end: int) -> None:
        """Refuse a grid with vastly more slots than readings, as a wrong rate would make it."""
        times, rows = self.times, self.rows
        if start == EARLIEST:
            start = times.stamp(rows[0])
        if end == LATEST:
            end = times.stamp(rows[-1]) + 1
        rate_changes = [times.stamp(stretch.rows[0]) for stretch in stretches[1:]]
        lengths = np.diff([start, *rate_changes, end])
        steps = [stretch.step for stretch in stretches]
        slots = int((-(-lengths // steps)).sum())
        if self.period:
            slots = max(slots, self.period.length // min(steps))
        if slots > _FREE_SLOTS + _MOST_SLOTS_PER_READING * len(rows):
            sample_period = self._timing.sample_period or duration_text(min(steps))
            raise InputError(
                f"sample_period={sample_period!r} would put the {len(rows):,} readings of "
                f"{times.name!r} on a grid of {slots:,} slots, which is beyond xneon's limit. "
                "Check sample_period, or choose a shorter span with "
                + option("start")
                + " and "
                + option("end")
                + "."
            )

    def rate_warning(self, *, finer_axis: bool = False) -> str | None:
        """Return a warning if the readings, anywhere, are not the given ``sample_period`` apart.

        Return None if they are, or if no ``sample_period`` is given. A ``finer_axis`` also serves a
        faster input, so its timestamps may well be closer.
        """
        if self._timing.sample_period is None or len(self.rows) < 2:
            return None
        given = self._segments[0].step
        for stretch in _stretches_within(self.times.axis.stretches, self.rows):
            # A few steps tell the rate only roughly.
            leeway = min(0.45, max(0.08, 2 / np.sqrt(len(stretch.rows))))
            is_faster = 0 < stretch.step < given * (1 - leeway) and not finer_axis
            # A logger that is busy skips every other reading for a while.
            lasts = len(stretch.rows) >= min(_LASTING_ROWS, len(self.rows) / 2)
            is_slower = lasts and stretch.step > given * (1 + leeway)
            if not (is_faster or is_slower):
                continue
            actual = duration_text(stretch.step)
            loss = "readings are left out" if is_faster else "slots stay empty and are flagged"
            remedy = f"If that is its rate, pass sample_period={actual!r}."
            if len(self.times.axis.stretches) > 1:
                remedy = (
                    "Its rate changes: with sample_period=None, each stretch has its own. In a "
                    'recipe, write "auto" for None.'
                )
            return (
                f"{self.times.name!r} has readings {actual} apart, but sample_period is "
                f"{duration_text(given)}, so {loss}. {remedy}"
            )
        return None

    # Cutting the series into blocks

    def blocks(self, chunks: tuple[int, ...]) -> list[SlotBlock]:
        """Cut the series into blocks of whole slots and windows, one for each task.

        The cuts are near the ends of the input's ``chunks``, and within any long outage.
        """
        weighted = len(self._segments) > 1
        if self.follows_readings and len(self.times.axis.durations.values) > 1:
            weighted = True
        slots_so_far = [0] * len(self._segments)
        blocks = []
        for since, until in pairwise([EARLIEST, *self._cut_times(chunks), LATEST]):
            sections, rows = self._sections_between(since, until, slots_so_far)
            window_starts = None
            if self.windowed:
                first, stop = self._window_starts[:-1].searchsorted([since, until])
                window_starts = PackedStamps.pack(self._window_starts[first:stop])
                length = int(stop - first)
            elif self.keeps_stamps:
                length = len(rows)
            else:
                length = sections[-1].slots.stop
            blocks.append(SlotBlock(sections, rows, length, window_starts, weighted))
        return blocks

    def _cut_times(self, chunks: tuple[int, ...]) -> list[int]:
        """Return the times at which the second and each later block begin."""
        first_rows = np.cumsum(chunks[:-1], dtype=np.int64)
        is_tested = (first_rows > self.rows.start) & (first_rows < self.rows.stop)
        chunk_starts = self.times.stamps(first_rows[is_tested])
        most_slots = max(_LARGEST_BLOCK, 2 * max(chunks))
        cuts = []
        for segment in self._segments:
            inside = chunk_starts[(chunk_starts >= segment.since) & (chunk_starts < segment.until)]
            if not self.follows_readings:
                # Move each cut back to the start of its slot.
                inside = inside - (inside - segment.since) % segment.step
            cuts += inside.tolist()
            longest_block = most_slots * segment.step
            for since, until in pairwise([segment.since, *inside.tolist(), segment.until]):
                cuts += range(since + longest_block, until, longest_block)
        if self.windowed:
            # Move each cut back to the start of its window.
            starts = self._window_starts[:-1]
            cuts = starts[np.maximum(starts.searchsorted(cuts, "right") - 1, 0)].tolist()
        return sorted(cut for cut in set(cuts) if cut > self._segments[0].since)

    def _sections_between(
        self, since: int, until: int, slots_so_far: list[int]
    ) -> tuple[tuple[StretchSection, ...], range]:
        """Return a block's sections, of which there is at least one, and the rows of them all.

        ``slots_so_far`` counts each segment's slots in the earlier blocks, and is updated in place.
        """
        segments = self._segments
        first = bisect_right(segments, since, key=lambda segment: segment.until)
        first = min(first, len(segments) - 1)
        stop = max(bisect_left(segments, until, key=lambda segment: segment.since), first + 1)
        lay_out = self._part_on_readings if self.follows_readings else self._part_on_grid
        parts = {number: lay_out(segments[number], since, until) for number in range(first, stop)}
        numbers = [number for number, part in parts.items() if part.slot_count] or [first]
        rows = range(parts[numbers[0]].rows.start, parts[numbers[-1]].rows.stop)
        sections = []
        first_slot = 0
        for number in numbers:
            part = parts[number]
            section = StretchSection(
                stretch=number,
                layout=part.layout,
                rows=slice(part.rows.start - rows.start, part.rows.stop - rows.start),
                slots=slice(first_slot, first_slot + part.slot_count),
                offset=slots_so_far[number],
            )
            sections.append(section)
            first_slot += part.slot_count
            slots_so_far[number] += part.slot_count
        return tuple(sections), rows

    def _rows_between(self, segment: _Segment, since: int, until: int) -> range:
        """Return a segment's rows from the time ``since`` to before ``until``."""
        first, stop = self.times.row_from(since), self.times.row_from(until)
        return range(segment.clipped(first), segment.clipped(stop))

    def _part_on_grid(self, segment: _Segment, since: int, until: int) -> _SegmentPart:
        """Lay out those of a segment's fixed slots that start between two times."""
        step = segment.step
        since, until = max(since, segment.since), min(until, segment.until)
        start = since + (segment.since - since) % step
        count = max(-((start - until) // step), 0)
        slots = GridSlots(step, start, count, first_valid=self._timing.regularize == "first_valid")
        return _SegmentPart(slots, self._rows_between(segment, start, start + count * step), count)

    def _part_on_readings(self, segment: _Segment, since: int, until: int) -> _SegmentPart:
        """Lay out a slot for each of a segment's readings between two times, and for the gaps."""
        rows = self._rows_between(segment, since, until)
        slots = OwnSlots(
            step=segment.step,
            since=max(since, segment.since),
            until=min(until, segment.until),
            neighbours=self._neighbour_times(segment, rows),
            spans=self._durations_with_neighbours(segment, rows),
            labelled_by_end=self.times.axis.label == "end",
        )
        stamps = self.times.stamps(slice(rows.start, rows.stop))
        return _SegmentPart(slots, rows, slots.count_slots(stamps))

    def _neighbour_times(self, segment: _Segment, rows: range) -> tuple[int, int]:
        """Return the times of the reading before some rows of a segment, and of the one after.

        At the segment's ends, a reading is imagined a whole number of steps beyond its slots.
        """
        times, step = self.times, segment.step
        if rows.start > segment.rows.start:
            before = times.stamp(rows.start - 1)
        else:
            first = times.stamp(segment.rows[0])
            before = first - step * (max(first - segment.since, 0) // step + 2)
        if rows.stop < segment.rows.stop:
            after = times.stamp(rows.stop)
        else:
            last = times.stamp(segment.rows[-1])
            after = last + step * (max(segment.until - last, 0) // step + 2)
        return before, after

    def _durations_with_neighbours(self, segment: _Segment, rows: range) -> RunLengths:
        """Return the durations of some rows of a segment, with one neighbour's on each side.

        An imagined neighbour, beyond the segment's end, lasts one step.
        """
        durations = self.times.axis.durations
        neighbours = [rows.start - 1, rows.stop]
        in_segment = np.clip(neighbours, segment.rows.start, segment.rows.stop - 1)
        outer = np.where(in_segment == neighbours, durations.at(in_segment), segment.step)
        inner = durations.within(rows)
        return RunLengths(
            np.concatenate([[0], inner.firsts + 1, [len(rows) + 1]]),
            np.concatenate([outer[:1], inner.values, outer[1:]]),
        )


def _stretches_within(stretches: list[Stretch], rows: range) -> list[Stretch]:
    """Return the parts of some stretches that lie in a range of rows. There is at least one."""
    parts = []
    for stretch in stretches:
        shared = range(max(stretch.rows.start, rows.start), min(stretch.rows.stop, rows.stop))
        if shared:
            parts.append(stretch._replace(rows=shared))
    return parts or [stretches[0]._replace(rows=rows)]
