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
# A time grid may have ``_FREE_SLOTS`` slots, about a year at 1 Hz, and more for each reading.
_FREE_SLOTS = 40_000_000
_MOST_SLOTS_PER_READING = 1000
# An outage is cut into blocks of this many slots, or of twice the largest chunk if that is more.
_LARGEST_BLOCK = 2**20
# A slower rate is worth a warning if it lasts for this many rows, or for half the series.
_LASTING_ROWS = 128


def time_index(operand: Operand) -> tuple[str, pd.DatetimeIndex]:
    """Return an input's time dimension, and its timestamps in the stored order.

    Refuse the input unless it has exactly one time dimension, with dates in the real calendar.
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
    """Return the name of an input's time dimension, and its ``TimeAxis``.

    With ``instants``, each row is taken at its timestamp, even if bounds or attributes say that the
    row stands for a span of time.
    """
    dim, index = time_index(operand)
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    return dim, TimeAxis.of(dataset, dim, index, instants=instants)


def on_same_times(first: Operand, second: Operand) -> bool:
    """Tell whether two inputs have the same timestamps, in the same stored order."""
    return time_index(first)[1].equals(time_index(second)[1])


def clock_of(operand: Operand) -> Clock:
    """Return the clock of an input's timestamps: their offset from UTC, or their time zone."""
    dim, _ = time_index(operand)
    if operand.dataset is None or dim not in operand.dataset.variables:
        return Clock()
    return Clock.of(operand.dataset.variables[dim])


class ReadingTimes:
    """The times of the readings of the input ``name``, in microseconds. Rows are in time order."""

    def __init__(self, name: str, dim: str, axis: TimeAxis, *, within_spans: bool = False) -> None:
        """Take the times from an axis, and warn of readings that have no timestamp.

        With ``within_spans``, a timestamp that marks the end of its reading's span is moved a
        microsecond earlier, so that the reading falls into the window that it was measured in.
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
        """Return an input's timestamps as instants, even if its rows stand for spans of time.

        That suits readings that are matched in time with other readings, such as a heater's with
        its plate's. If ``like`` has the same timestamps, ``like`` is returned, which saves reading
        them again.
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
        """Return the earliest reading time that belongs to the window that starts at each limit."""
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
        """Collect the arguments of ``process``. Refuse a ``period`` that is invalid or None."""
        read_period(period)
        return cls(sample_period, regularize, start, end, period, origin)

    @property
    def follows_readings(self) -> bool:
        """Tell whether the time grid has a slot for each reading, rather than being regular."""
        if self.sample_period is not None or self.regularize != "first_valid":
            return False
        if self.period is not None:
            return True
        return self.may_keep_stamps and self.start is None and self.end is None


class _Segment(NamedTuple):
    """The part of the time grid for one stretch, which is a run of readings at one rate.

    ``rows`` are the readings to be tested. The grid's slots are ``step`` apart, and lie from the
    time ``since`` to before ``until``.
    """

    rows: range
    step: int
    since: int
    until: int

    def clipped(self, row: int) -> int:
        """Move a row into the range from the segment's first row to one past its last."""
        return min(max(row, self.rows.start), self.rows.stop)


class _SegmentPart(NamedTuple):
    """The part of a segment (the time grid at one logging rate) that lies in one block.

    ``layout`` places the slots in time, and ``rows`` are the readings that the slots may take.
    """

    layout: GridSlots | OwnSlots
    rows: range
    slot_count: int


class Grid:
    """The time grid of a whole series: its slots, and the averaging windows over those slots.

    In the methods, a ``start`` of ``EARLIEST`` or an ``end`` of ``LATEST`` means that the caller
    did not set that argument.

    Attributes
    ----------
    times : ReadingTimes
        The times of all the readings.
    rows : range
        The rows from the caller's ``start`` to before ``end``, which are to be tested.
    follows_readings : bool
        Whether each reading has a slot of its own, rather than a slot of a regular grid.
    period : Period or None
        The length of a window, or None if the call has no windows.
    limits : numpy.ndarray
        The start of each window, and the end of the last.
    """

    def __init__(self, times: ReadingTimes, timing: Timing) -> None:
        """Check the caller's arguments, and lay out the windows and the slots of the grid.

        The grid has one segment for each stretch, which is a run of readings at one rate.
        """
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
            # The grid is filled up to whole windows.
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
        """Return the step of the grid for each stretch, which is a run of readings at one rate."""
        return [segment.step for segment in self._segments]

    def starts(self) -> Array:
        """Return the start of each window or, without windows, of each slot of the regular grid."""
        if self.windowed:
            return self.limits[:-1]
        return np.concatenate(
            [np.arange(segment.since, segment.until, segment.step) for segment in self._segments]
        )

    # Laying out the whole series

    def _find_stretches(self) -> list[Stretch]:
        """Split the series into stretches, which are runs of readings at one rate.

        If ``sample_period`` is given, the whole series is one stretch with that step. Refuse a
        ``period`` that does not fit the steps, and a series that is too short to show its rate.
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
            finest_step = min(stretch.step for stretch in stretches)
            raise InputError(
                option("period", timing.period)
                + f" is no multiple of sample_period, since {times.name!r} has a reading every "
                f"{duration_text(finest_step)}. Choose a longer period."
            )
        return stretches

    def _window_limits(self, period: Period, start: int, end: int) -> Array:
        """Return the start of each averaging window, and the end of the last window.

        The windows cover ``start`` to ``end``. Where either is not set, the first or the last
        reading takes its place. They count from midnight or, with ``origin="first"``, from the
        whole minute in which the series begins.
        """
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
            # The first timestamp marks the end of a span, so the series begins before it.
            span_starts, _ = times.axis.spans(rows[:1])
            first = int(span_starts[0])
        whole_minute = first - first % (60 * SECOND)
        return np.arange(whole_minute, last + period.length + 1, period.length)

    def _segments_on_grid(self, stretches: list[Stretch], start: int, end: int) -> list[_Segment]:
        """Lay out a regular time grid for each stretch, a run of readings at one rate.

        Each of these segments lasts until the next begins. Its slots count from midnight, except
        that the first segment's slots count from ``start`` if that is set.
        """
        times = self.times
        starts: list[int] = []
        for index, stretch in enumerate(stretches):
            if index == 0 and start != EARLIEST:
                starts.append(start)
                continue
            first_time = times.stamp(stretch.rows[0])
            on_grid = first_time - first_time % DAY % stretch.step
            # A slot cannot begin before the last reading of the stretch before.
            overlaps = index > 0 and on_grid <= times.stamp(stretch.rows[0] - 1)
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
        """Lay out a time grid with a slot for each reading, in one segment for each stretch.

        A stretch is a run of readings at one rate. A gap between two stretches goes to the stretch
        with the shorter step, whose empty slots can fill the gap more exactly. The gap excludes the
        time that a reading itself lasts: one step of the earlier stretch, or one step of the later
        stretch if timestamps mark the ends of their spans.
        """
        times = self.times
        by_end = times.axis.label == "end"
        segments = []
        for index, stretch in enumerate(stretches):
            rows, step = stretch.rows, stretch.step
            since = times.stamp(rows[0])
            until = times.stamp(rows[-1]) + 1
            if index == 0:
                if start != EARLIEST:
                    since = min(since, start)
            elif step < stretches[index - 1].step:
                reading_duration = step if by_end else stretches[index - 1].step
                since = min(since, times.stamp(rows[0] - 1) + reading_duration - step // 2)
            if index == len(stretches) - 1:
                if end != LATEST:
                    until = max(until, end)
            elif step <= stretches[index + 1].step:
                reading_duration = stretches[index + 1].step if by_end else step
                until = max(until, times.stamp(rows[-1] + 1) - reading_duration + step // 2)
            segments.append(_Segment(rows, step, since, until))
        return segments

    # Checks

    def _refuse_empty_spans(self, start: int, end: int) -> None:
        """Refuse a series that has no reading for over a year, as a stray timestamp would cause.

        The limit is ten years if the caller set both ``start`` and ``end``.
        """
        axis, rows = self.times.axis, self.rows
        is_bounded = start > EARLIEST and end < LATEST
        days = _MOST_EMPTY_DAYS_IF_BOUNDED if is_bounded else _MOST_EMPTY_DAYS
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
                if not is_bounded:
                    message += f" With both, up to {_MOST_EMPTY_DAYS_IF_BOUNDED} days may be empty."
                raise InputError(message)

    def _refuse_too_many_slots(self, stretches: list[Stretch], start: int, end: int) -> None:
        """Refuse a time grid with vastly more slots than readings, as a wrong rate would cause."""
        times, rows = self.times, self.rows
        if start == EARLIEST:
            start = times.stamp(rows[0])
        if end == LATEST:
            end = times.stamp(rows[-1]) + 1
        rate_changes = [times.stamp(stretch.rows[0]) for stretch in stretches[1:]]
        lengths = np.diff([start, *rate_changes, end])
        steps = [stretch.step for stretch in stretches]
        slot_count = int((-(-lengths // steps)).sum())
        if self.period:
            slot_count = max(slot_count, self.period.length // min(steps))
        if slot_count > _FREE_SLOTS + _MOST_SLOTS_PER_READING * len(rows):
            sample_period = self._timing.sample_period or duration_text(min(steps))
            raise InputError(
                f"sample_period={sample_period!r} would put the {len(rows):,} readings of "
                f"{times.name!r} on a grid of {slot_count:,} slots, which is beyond xneon's limit. "
                "Check sample_period, or choose a shorter span with "
                + option("start")
                + " and "
                + option("end")
                + "."
            )

    def rate_warning(self, *, finer_axis: bool = False) -> str | None:
        """Return a warning if the readings, anywhere, are not the given ``sample_period`` apart.

        Return None if they are, or if no ``sample_period`` is given. ``finer_axis`` says that the
        time axis is shared with a faster input, so that closer timestamps are no reason to warn.
        """
        if self._timing.sample_period is None or len(self.rows) < 2:
            return None
        given_step = self._segments[0].step
        for stretch in _stretches_within(self.times.axis.stretches, self.rows):
            # A few steps tell the rate only roughly.
            leeway = min(0.45, max(0.08, 2 / np.sqrt(len(stretch.rows))))
            is_faster = 0 < stretch.step < given_step * (1 - leeway) and not finer_axis
            # A busy logger skips every other reading for a while, so a slower rate must last.
            is_lasting = len(stretch.rows) >= min(_LASTING_ROWS, len(self.rows) / 2)
            is_slower = is_lasting and stretch.step > given_step * (1 + leeway)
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
                f"{duration_text(given_step)}, so {loss}. {remedy}"
            )
        return None

    # Cutting the series into blocks

    def blocks(self, chunks: tuple[int, ...]) -> list[SlotBlock]:
        """Cut the time grid into blocks of whole slots and windows, one block for each dask task.

        The cuts are near the ends of the input's ``chunks``, and within any long outage.
        """
        has_unequal_slots = len(self._segments) > 1
        if self.follows_readings and len(self.times.axis.durations.values) > 1:
            has_unequal_slots = True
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
            blocks.append(SlotBlock(sections, rows, length, window_starts, has_unequal_slots))
        return blocks

    def _cut_times(self, chunks: tuple[int, ...]) -> list[int]:
        """Return the times at which the second and each later block begin.

        A block begins with each of the input's ``chunks``, and wherever the previous block would
        get too many slots of the time grid, as in a long outage.
        """
        first_rows = np.cumsum(chunks[:-1], dtype=np.int64)
        is_tested = (first_rows > self.rows.start) & (first_rows < self.rows.stop)
        chunk_starts = self.times.stamps(first_rows[is_tested])
        most_slots = max(_LARGEST_BLOCK, 2 * max(chunks))
        cuts = []
        for segment in self._segments:
            cuts_in_segment = chunk_starts[
                (chunk_starts >= segment.since) & (chunk_starts < segment.until)
            ]
            if not self.follows_readings:
                # Move each cut back to the start of its slot.
                cuts_in_segment = cuts_in_segment - (cuts_in_segment - segment.since) % segment.step
            cuts += cuts_in_segment.tolist()
            longest_block = most_slots * segment.step
            for since, until in pairwise([segment.since, *cuts_in_segment.tolist(), segment.until]):
                cuts += range(since + longest_block, until, longest_block)
        if self.windowed:
            # Move each cut back to the start of its window.
            starts = self._window_starts[:-1]
            cuts = starts[np.maximum(starts.searchsorted(cuts, "right") - 1, 0)].tolist()
        return sorted(cut for cut in set(cuts) if cut > self._segments[0].since)

    def _sections_between(
        self, since: int, until: int, slots_so_far: list[int]
    ) -> tuple[tuple[StretchSection, ...], range]:
        """Lay out the block from ``since`` to before ``until``. Return its sections and its rows.

        A section is the block's part of one segment, the time grid at one logging rate. Sections
        without slots are dropped, but one section is always returned. ``slots_so_far`` counts each
        segment's slots in the earlier blocks, and is updated in place.
        """
        segments = self._segments
        first = bisect_right(segments, since, key=lambda segment: segment.until)
        first = min(first, len(segments) - 1)
        stop = max(bisect_left(segments, until, key=lambda segment: segment.since), first + 1)
        lay_out = self._part_on_readings if self.follows_readings else self._part_on_grid
        parts = {index: lay_out(segments[index], since, until) for index in range(first, stop)}
        used_indices = [index for index, part in parts.items() if part.slot_count] or [first]
        rows = range(parts[used_indices[0]].rows.start, parts[used_indices[-1]].rows.stop)
        sections = []
        first_slot = 0
        for index in used_indices:
            part = parts[index]
            section = StretchSection(
                stretch_index=index,
                layout=part.layout,
                rows=slice(part.rows.start - rows.start, part.rows.stop - rows.start),
                slots=slice(first_slot, first_slot + part.slot_count),
                offset=slots_so_far[index],
            )
            sections.append(section)
            first_slot += part.slot_count
            slots_so_far[index] += part.slot_count
        return tuple(sections), rows

    def _rows_between(self, segment: _Segment, since: int, until: int) -> range:
        """Return a segment's rows from the time ``since`` to before ``until``."""
        first, stop = self.times.row_from(since), self.times.row_from(until)
        return range(segment.clipped(first), segment.clipped(stop))

    def _part_on_grid(self, segment: _Segment, since: int, until: int) -> _SegmentPart:
        """Lay out the slots of a segment's regular time grid that start between two times."""
        step = segment.step
        since, until = max(since, segment.since), min(until, segment.until)
        # Round the start up to the next slot, and the count up to whole slots.
        start = since + (segment.since - since) % step
        slot_count = max(-((start - until) // step), 0)
        slots = GridSlots(
            step, start, slot_count, first_valid=self._timing.regularize == "first_valid"
        )
        return _SegmentPart(
            slots, self._rows_between(segment, start, start + slot_count * step), slot_count
        )

    def _part_on_readings(self, segment: _Segment, since: int, until: int) -> _SegmentPart:
        """Lay out a segment's time grid between two times, with a slot for each reading.

        Empty slots fill the gaps between the readings.
        """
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
        """Return the times of the last reading before ``rows`` and of the first reading after.

        Where the segment (the time grid at one logging rate) has no such reading, a time is made
        up. It lies a whole number of steps from the segment's first or last reading, and outside
        the segment, so that empty slots fill the segment to its end.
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
        """Return the durations of the reading before ``rows``, of those rows, and of the next one.

        A neighbour that lies outside the segment (the time grid at one logging rate) is taken to
        last one step.
        """
        durations = self.times.axis.durations
        neighbours = [rows.start - 1, rows.stop]
        clipped_neighbours = np.clip(neighbours, segment.rows.start, segment.rows.stop - 1)
        neighbour_durations = np.where(
            clipped_neighbours == neighbours, durations.at(clipped_neighbours), segment.step
        )
        row_durations = durations.within(rows)
        return RunLengths(
            np.concatenate([[0], row_durations.firsts + 1, [len(rows) + 1]]),
            np.concatenate(
                [neighbour_durations[:1], row_durations.values, neighbour_durations[1:]]
            ),
        )


def _stretches_within(stretches: list[Stretch], rows: range) -> list[Stretch]:
    """Clip stretches (runs of readings at one rate) to a range of rows, and drop the empty ones.

    If none is left, return the first stretch with ``rows`` as its rows, so that there is a step.
    """
    parts = []
    for stretch in stretches:
        common_rows = range(max(stretch.rows.start, rows.start), min(stretch.rows.stop, rows.stop))
        if common_rows:
            parts.append(stretch._replace(rows=common_rows))
    return parts or [stretches[0]._replace(rows=rows)]
