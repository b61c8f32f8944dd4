"""Lay a whole series out in slots and windows, and cut it into blocks that follow its chunks."""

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


class ReadingTimes:
    """The times of one input's readings, in microseconds. Rows count in the order of time."""

    def __init__(self, name: str, dim: str, axis: TimeAxis, *, within_spans: bool = False) -> None:
        """With ``within_spans``, a reading that is labelled by its end is timed just before it."""
        self.name, self.dim, self.axis = name, dim, axis
        self._earlier = 1 if within_spans and axis.label == "end" else 0
        self._packed: dict[tuple[int, int], PackedStamps] = {}
        if axis.unstamped:
            warn(f"{axis.unstamped} readings of {name!r} have no time stamp and are left out.")

    @classmethod
    def of_stream(cls, operand: Operand, like: "ReadingTimes | None" = None) -> "ReadingTimes":
        """Take readings that are timed against others, as a heater's are, at their timestamps.

        If ``like`` has the same timestamps, its work is used again.
        """
        dim, index = time_index(operand)
        if like is not None and dim == like.dim and index.equals(like.axis.index):
            return like
        return cls(operand.name, *time_axis(operand, instants=True))

    def __len__(self) -> int:
        return len(self.axis)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the times of some rows."""
        stamps = self.axis.stamps(rows)
        return stamps - self._earlier if self._earlier else stamps

    def stamp(self, row: int) -> int:
        """Return the time of one row."""
        return self.axis.stamp(row) - self._earlier

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time."""
        return self.axis.row_from(time + self._earlier)

    def window_starts(self, limits: Array) -> Array:
        """Return the earliest time that belongs to the window from each of some limits on."""
        return self.axis.first_stamps(limits) - self._earlier

    def packed(self, rows: range) -> PackedStamps:
        """Return the times of some rows, small enough to be put in a task."""
        key = (rows.start, rows.stop)
        if key not in self._packed:
            self._packed[key] = PackedStamps.pack(self.stamps(slice(*key)))
        return self._packed[key]


def time_axis(operand: Operand, *, instants: bool = False) -> tuple[str, TimeAxis]:
    """Return an input's time dimension and its axis. With ``instants``, labels are ignored."""
    dim, index = time_index(operand)
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    return dim, TimeAxis.of(dataset, dim, index, instants=instants)


def on_same_times(one: Operand, other: Operand) -> bool:
    """Tell whether two inputs have the same timestamps, as those are stored."""
    return time_index(one)[1].equals(time_index(other)[1])


def clock_of(operand: Operand) -> Clock:
    """Return the clock that an input's times are on."""
    dim, _ = time_index(operand)
    if operand.dataset is None or dim not in operand.dataset.variables:
        return Clock()
    return Clock.of(operand.dataset.variables[dim])


def time_index(operand: Operand) -> tuple[str, pd.DatetimeIndex]:
    """An input's time dimension, and its stamps as they are stored."""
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


# The longest span without a reading, in days: unasked, and with both start= and end= given.
EMPTY_DAYS, EMPTY_DAYS_IF_ASKED = 366, 3660
# A year at 1 Hz is free.
FREE_SLOTS, MOST_SLOTS_PER_READING = 40_000_000, 1000
_LARGEST_BLOCK = 2**20
_LASTING_ROWS = 128


class Timing(NamedTuple):
    """The arguments that shape the grid, as they were given. ``screen`` has no ``period``.

    With ``may_keep_stamps``, a screened series stays on its timestamps unless a grid is asked for.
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
        """Take the arguments of ``process``, whose period cannot be None."""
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
    """The rows of one stretch that are to be tested. Its slots lie from ``since`` to ``until``."""

    rows: range
    step: int
    since: int
    until: int


class Grid:
    """The slots of a series, a segment for each of its rates, and the windows over them.

    ``limits`` are those of the windows, and ``period`` is None if there are none.
    """

    def __init__(self, times: ReadingTimes, timing: Timing) -> None:
        check_choice("regularize", timing.regularize, ("first_valid", "first"))
        check_choice("origin", timing.origin, ("midnight", "first"))
        self.times, self._timing = times, timing
        self.period = None if timing.period is None else read_period(timing.period)
        stretches = self._stretches()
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
        stretches = _within(stretches, self.rows)
        self.follows_readings = timing.follows_readings and bool(self.rows)
        self._refuse_too_many_slots(stretches, start, end)
        self.limits = self._window_starts = np.zeros(1, np.int64)
        if not self.rows and (start == EARLIEST or end == LATEST):
            self._segments = [_Segment(self.rows, stretches[0].step, 0, 0)]
            return
        if self.period is not None:
            self.limits = self._window_starts = self._limits(self.period, start, end)
            if self.follows_readings:
                self._window_starts = times.window_starts(self.limits)
            start, end = int(self._window_starts[0]), int(self._window_starts[-1])
        if self.follows_readings:
            self._segments = self._own_segments(stretches, start, end)
        else:
            self._segments = self._grid_segments(stretches, start, end)

    @property
    def windowed(self) -> bool:
        return self.period is not None

    @property
    def keeps_stamps(self) -> bool:
        """Tell whether the result has a row for each reading, at its own timestamp."""
        return self.follows_readings and not self.windowed

    @property
    def steps(self) -> list[int]:
        """Return the time between the slots of each segment."""
        return [segment.step for segment in self._segments]

    def _stretches(self) -> list[Stretch]:
        """Return the rates of the whole series: the one that is given, or those that it shows."""
        timing, times, period = self._timing, self.times, self.period
        if timing.sample_period is not None:
            step = read_duration(timing.sample_period, "sample_period")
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

    def _limits(self, period: Period, start: int, end: int) -> Array:
        times, rows = self.times, self.rows
        time_of = times.axis.counts_as if self.follows_readings else times.stamp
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
            first = int(times.axis.spans(rows[:1])[0][0])
        return np.arange(first - first % (60 * SECOND), last + period.length + 1, period.length)

    def _grid_segments(self, stretches: list[Stretch], start: int, end: int) -> list[_Segment]:
        """Count each stretch's slots from midnight, or the first one's from ``start``."""
        times = self.times
        starts: list[int] = []
        for rows, step, _ in stretches:
            if not starts and start != EARLIEST:
                starts.append(start)
                continue
            first = times.stamp(rows[0])
            on_grid = first - first % DAY % step
            # A slot cannot begin before the last reading of the stretch before.
            starts.append(first if starts and on_grid <= times.stamp(rows[0] - 1) else on_grid)
        end = times.stamp(self.rows[-1]) + 1 if end == LATEST else end
        spans = zip(stretches, pairwise([*starts, end]), strict=True)
        return [_Segment(stretch.rows, stretch.step, *span) for stretch, span in spans]

    def _own_segments(self, stretches: list[Stretch], start: int, end: int) -> list[_Segment]:
        """Give a gap between two stretches to the finer one, which can fill it more exactly."""
        times, by_end = self.times, self.times.axis.label == "end"
        segments = []
        for number, (rows, step, _) in enumerate(stretches):
            since, until = times.stamp(rows[0]), times.stamp(rows[-1]) + 1
            if number == 0:
                since = since if start == EARLIEST else min(since, start)
            elif step < (earlier := stretches[number - 1].step):
                taken = step if by_end else earlier
                since = min(since, times.stamp(rows[0] - 1) + taken - step // 2)
            if number == len(stretches) - 1:
                until = until if end == LATEST else max(until, end)
            elif step <= (later := stretches[number + 1].step):
                taken = later if by_end else step
                until = max(until, times.stamp(rows[-1] + 1) - taken + step // 2)
            segments.append(_Segment(rows, step, since, until))
        return segments

    def _refuse_empty_spans(self, start: int, end: int) -> None:
        times, rows = self.times, self.rows
        bounded = start > EARLIEST and end < LATEST
        days = EMPTY_DAYS_IF_ASKED if bounded else EMPTY_DAYS
        spans = [(start, end)]
        if rows:
            spans = [(start, times.axis.stamp(rows[0])), (times.axis.stamp(rows[-1]), end)]
        if (row := times.axis.first_gap(rows, days * DAY)) is not None:
            spans.append((times.axis.stamp(row), times.axis.stamp(row + 1)))
        for since, until in spans:
            if since > EARLIEST and until < LATEST and until - since > days * DAY:
                keep = (
                    "" if bounded else f" With both, up to {EMPTY_DAYS_IF_ASKED} days may be empty."
                )
                raise InputError(
                    f"{times.name!r} has no reading between {time_text(since)} and "
                    f"{time_text(until)}, which is more than the {days} days that may be empty. "
                    "Leave out a stray time stamp with "
                    + option("start")
                    + " or "
                    + option("end")
                    + f".{keep}"
                )

    def _refuse_too_many_slots(self, stretches: list[Stretch], start: int, end: int) -> None:
        times, rows = self.times, self.rows
        if not rows and (start == EARLIEST or end == LATEST):
            return
        first = times.stamp(rows[0]) if start == EARLIEST else start
        end = times.stamp(rows[-1]) + 1 if end == LATEST else end
        changes = [times.stamp(stretch.rows[0]) for stretch in stretches[1:]]
        lengths = np.diff([first, *changes, end])
        slots = int((-(-lengths // [stretch.step for stretch in stretches])).sum())
        finest = min(stretch.step for stretch in stretches)
        slots = max(slots, self.period.length // finest) if self.period else slots
        if slots > FREE_SLOTS + MOST_SLOTS_PER_READING * len(rows):
            given = self._timing.sample_period or duration_text(finest)
            raise InputError(
                f"sample_period={given!r} would put the {len(rows):,} readings of {times.name!r} "
                f"on a grid of {slots:,} slots, which is beyond xneon's limit. Check "
                "sample_period, or choose a shorter span with "
                + option("start")
                + " and "
                + option("end")
                + "."
            )

    def other_rate(self, *, finer_axis: bool = False) -> str | None:
        """Return a warning if the readings, anywhere, are not the given ``sample_period`` apart.

        A ``finer_axis`` also serves a faster stream, so its stamps may well be closer.
        """
        if self._timing.sample_period is None or len(self.rows) < 2:
            return None
        given = self._segments[0].step
        for rows, step, _ in _within(self.times.axis.stretches, self.rows):
            # A few steps tell the rate only roughly.
            leeway = min(0.45, max(0.08, 2 / np.sqrt(len(rows))))
            faster = 0 < step < given * (1 - leeway) and not finer_axis
            # A logger that is busy skips every other reading for a while.
            lasts = len(rows) >= min(_LASTING_ROWS, len(self.rows) / 2)
            if faster or (lasts and step > given * (1 + leeway)):
                loss = "readings are left out" if faster else "slots stay empty and are flagged"
                remedy = f"If that is its rate, pass sample_period={duration_text(step)!r}."
                if len(self.times.axis.stretches) > 1:
                    remedy = (
                        "Its rate changes: with sample_period=None, each stretch has its own. In a "
                        'recipe, write "auto" for None.'
                    )
                return (
                    f"{self.times.name!r} has readings {duration_text(step)} apart, but "
                    f"sample_period is {duration_text(given)}, so {loss}. {remedy}"
                )
        return None

    def blocks(self, chunks: tuple[int, ...]) -> list[SlotBlock]:
        """Cut the series into whole windows near the ends of its chunks, and within an outage."""
        weighted = len(self._segments) > 1
        if self.follows_readings and len(self.times.axis.durations.values) > 1:
            weighted = True
        counted = [0] * len(self._segments)
        blocks = []
        for low, high in pairwise([EARLIEST, *self._cuts(chunks), LATEST]):
            sections, rows = self._sections(low, high, counted)
            length = len(rows) if self.keeps_stamps else sections[-1].slots.stop
            window_starts = None
            if self.windowed:
                first, stop = self._window_starts[:-1].searchsorted([low, high])
                length = int(stop - first)
                window_starts = PackedStamps.pack(self._window_starts[first:stop])
            blocks.append(SlotBlock(sections, rows, length, window_starts, weighted))
        return blocks

    def _sections(
        self, low: int, high: int, counted: list[int]
    ) -> tuple[tuple[StretchSection, ...], range]:
        """Return the sections between two times, of which there is at least one, and their rows.

        ``counted`` has the number of each segment's slots so far, and is brought up to date.
        """
        segments = self._segments
        first = min(bisect_right(segments, low, key=lambda each: each.until), len(segments) - 1)
        stop = max(bisect_left(segments, high, key=lambda each: each.since), first + 1)
        parts = {number: self._layout(segments[number], low, high) for number in range(first, stop)}
        numbers = [number for number, (_, _, count) in parts.items() if count] or [first]
        rows = range(parts[numbers[0]][1].start, parts[numbers[-1]][1].stop)
        sections, slot = [], 0
        for number in numbers:
            layout, own, count = parts[number]
            within = slice(own.start - rows.start, own.stop - rows.start)
            sections.append(
                StretchSection(number, layout, within, slice(slot, slot + count), counted[number])
            )
            slot += count
            counted[number] += count
        return tuple(sections), rows

    def _cuts(self, chunks: tuple[int, ...]) -> list[int]:
        """Return the times at which the second and each later block begin."""
        firsts = np.cumsum(chunks[:-1], dtype=np.int64)
        at_chunks = self.times.stamps(
            firsts[(firsts > self.rows.start) & (firsts < self.rows.stop)]
        )
        most = max(_LARGEST_BLOCK, 2 * max(chunks))
        cuts = []
        for _, step, since, until in self._segments:
            own = at_chunks[(at_chunks >= since) & (at_chunks < until)]
            if not self.follows_readings:
                own = own - (own - since) % step
            cuts += own.tolist()
            for low, high in pairwise([since, *own.tolist(), until]):
                cuts += range(low + most * step, high, most * step)
        if self.windowed:
            starts = self._window_starts[:-1]
            cuts = starts[np.maximum(starts.searchsorted(cuts, "right") - 1, 0)].tolist()
        return sorted(cut for cut in set(cuts) if cut > self._segments[0].since)

    def _layout(
        self, segment: _Segment, low: int, high: int
    ) -> tuple[GridSlots | OwnSlots, range, int]:
        """Return a segment's slots between two times, the rows there, and the number of slots."""
        times, step = self.times, segment.step
        since, until = max(low, segment.since), min(high, segment.until)

        def rows_between(first: int, end: int) -> range:
            found = (times.row_from(time) for time in (first, end))
            return range(*(min(max(row, segment.rows.start), segment.rows.stop) for row in found))

        if not self.follows_readings:
            since += (segment.since - since) % step
            count = max(-((since - until) // step), 0)
            grid = GridSlots(step, since, count, self._timing.regularize == "first_valid")
            return grid, rows_between(since, since + count * step), count
        rows = rows_between(low, high)
        # At a segment's ends, readings are imagined a whole number of steps beyond its slots.
        first, last = times.stamp(segment.rows[0]), times.stamp(segment.rows[-1])
        before = first - step * (max(first - segment.since, 0) // step + 2)
        after = last + step * (max(segment.until - last, 0) // step + 2)
        if rows.start > segment.rows.start:
            before = times.stamp(rows.start - 1)
        if rows.stop < segment.rows.stop:
            after = times.stamp(rows.stop)
        wider = np.clip([rows.start - 1, rows.stop], segment.rows.start, segment.rows.stop - 1)
        durations = times.axis.durations
        outer = np.where(wider == [rows.start - 1, rows.stop], durations.at(wider), step)
        inner = durations.within(rows)
        spans = RunLengths(
            np.concatenate([[0], inner.firsts + 1, [len(rows) + 1]]),
            np.concatenate([outer[:1], inner.values, outer[1:]]),
        )
        own = OwnSlots(step, since, until, (before, after), spans, times.axis.label == "end")
        return own, rows, own.number(times.stamps(slice(rows.start, rows.stop)))

    def starts(self) -> Array:
        """Return the start of each window, or else of each slot of a fixed grid."""
        if self.windowed:
            return self.limits[:-1]
        slots = [np.arange(each.since, each.until, each.step) for each in self._segments]
        return np.concatenate(slots)


def _within(stretches: list[Stretch], rows: range) -> list[Stretch]:
    """Return the parts of some stretches that lie in a range of rows. There is at least one."""
    parts = [
        each._replace(rows=range(max(each.rows.start, rows.start), min(each.rows.stop, rows.stop)))
        for each in stretches
    ]
    return [part for part in parts if part.rows] or [stretches[0]._replace(rows=rows)]
