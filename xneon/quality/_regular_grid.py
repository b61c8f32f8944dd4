"""The regular grid: where it starts and ends, its blocks, and which reading each slot takes."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xneon._errors import InputError, check_choice
from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality._clock import Clock
from xneon.quality._settings import (
    DAY,
    EARLIEST,
    LATEST,
    SECOND,
    duration_text,
    instant,
    microseconds,
    time_text,
)

# The longest span without a reading, in days: unasked, and with both start= and end= given.
EMPTY_DAYS, EMPTY_DAYS_IF_ASKED = 366, 3660
# A year at 1 Hz is free.
FREE_SLOTS, MOST_SLOTS_PER_READING = 40_000_000, 1000
_LARGEST_BLOCK = 2**20


class Timing(NamedTuple):
    """The arguments that shape the grid, as they were given. ``screen`` has no ``period``."""

    sample_period: object
    regularize: str
    start: object
    end: object
    period: object = None
    origin: str = "midnight"

    @classmethod
    def windowed(cls, *arguments: Any) -> "Timing":
        timing = cls(*arguments)
        microseconds(timing.period, "period")
        return timing


class Block(NamedTuple):
    """The slots of the grid that one task works on."""

    start: int
    step: int
    slots: range
    first_valid: bool

    def times(self) -> Array:
        return self.start + self.step * np.arange(len(self.slots))

    def rows(self, stamps: Array, values: Array) -> Array:
        """The row that each slot takes, or -1."""
        usable = ~np.isnan(values) if self.first_valid else np.ones(len(values), bool)
        return _first_rows(stamps, usable, self.start, self.step, len(self.slots))


@jit
def _first_rows(stamps: Array, usable: Array, start: int, step: int, slots: int) -> Array:
    rows = np.full(slots, -1, np.int64)
    slot, end = -1, start
    for row in range(len(stamps)):
        if usable[row] and stamps[row] >= end:
            slot = slot + 1 if stamps[row] < end + step else (stamps[row] - start) // step
            if slot >= slots:
                break
            rows[slot], end = row, start + (slot + 1) * step
    return rows


def at_rows(values: Array, rows: Array, empty: float = np.nan) -> Array:
    """The values that the slots take."""
    taken: Array = np.append(values, np.array(empty, values.dtype))[rows]
    return taken


def eras_of(times: Array, starts: Array) -> Array:
    """For sorted times, the index of the last of ``starts`` that is not later. One must be."""
    firsts = np.searchsorted(times, starts)
    return np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(times)))


class Grid:
    """``length`` slots of ``step`` microseconds from ``start``, in windows of ``window`` slots."""

    def __init__(self, clock: Clock, timing: Timing) -> None:
        check_choice("regularize", timing.regularize, ("first_valid", "first"))
        check_choice("origin", timing.origin, ("midnight", "first"))
        self.clock, self.first_valid = clock, timing.regularize == "first_valid"
        if timing.sample_period is None:
            timing = timing._replace(sample_period=duration_text(clock.usual_step()))
        self.step = microseconds(timing.sample_period, "sample_period")
        self.windowed = timing.period is not None
        self.period = microseconds(timing.period, "period") if self.windowed else self.step
        self.window, rest = divmod(self.period, self.step)
        if rest:
            raise InputError(
                f"period={timing.period!r} is no multiple of sample_period="
                f"{timing.sample_period!r}. Change one of them."
            )
        start = instant(timing.start, "start", EARLIEST, clock.zone)
        end = instant(timing.end, "end", LATEST, clock.zone)
        if end <= start:
            raise InputError(f"end={timing.end!r} must be later than start={timing.start!r}.")
        self.rows = range(clock.row_from(start), clock.row_from(end))
        self._refuse_empty_spans(start, end)
        self.start, self.length = self._span(start, end, timing.origin)
        if self.length > FREE_SLOTS + MOST_SLOTS_PER_READING * len(self.rows):
            raise InputError(
                f"sample_period={timing.sample_period!r} would put the {len(self.rows):,} readings "
                f"of {clock.name!r} on a grid of {self.length:,} slots, which is beyond xneon's "
                "limit. Check sample_period, or choose a shorter span with start= and end=."
            )

    def _span(self, start: int, end: int, origin: str) -> tuple[int, int]:
        if not self.rows and (start == EARLIEST or end == LATEST):
            return 0, 0
        first = self.clock.stamp(self.rows[0]) if start == EARLIEST else start
        end = self.clock.stamp(self.rows[-1]) + 1 if end == LATEST else end
        if origin == "first":
            start = first - first % (60 * SECOND)
        elif self.windowed or start == EARLIEST:
            start = first - first % DAY % self.period
        return start, -((start - end) // self.period) * self.window

    def _refuse_empty_spans(self, start: int, end: int) -> None:
        clock, rows = self.clock, self.rows
        bounded = start > EARLIEST and end < LATEST
        days = EMPTY_DAYS_IF_ASKED if bounded else EMPTY_DAYS
        spans = [(start, end)]
        if rows:
            spans = [(start, clock.stamp(rows[0])), (clock.stamp(rows[-1]), end)]
        if (row := clock.before_gap(rows, days * DAY)) is not None:
            spans.append((clock.stamp(row), clock.stamp(row + 1)))
        for since, until in spans:
            if since > EARLIEST and until < LATEST and until - since > days * DAY:
                keep = (
                    "" if bounded else f" With both, up to {EMPTY_DAYS_IF_ASKED} days may be empty."
                )
                raise InputError(
                    f"{clock.name!r} has no reading between {time_text(since)} and "
                    f"{time_text(until)}, which is more than the {days} days that may be empty. "
                    f"Leave out a stray time stamp with start= or end=.{keep}"
                )

    def other_rate(self, *, finer_axis: bool = False) -> str | None:
        """A warning if the stamps, anywhere in the series, are not ``step`` apart.

        A ``finer_axis`` also serves a faster stream, so its stamps may well be closer.
        """
        for steps in self.clock.steps(self.rows):
            # Jitter moves the median of a few steps, and missing rows only ever lengthen steps.
            leeway = min(0.45, max(0.08, 2 / np.sqrt(len(steps))))
            usual = float(np.median(steps))
            faster = usual < self.step * (1 - leeway) and not finer_axis
            # Special reports may lie between the routine ones.
            faster &= bool(np.mean(abs(steps / self.step - 1) <= 0.01) < 0.25)
            if faster or np.quantile(steps, 0.25) > self.step * (1 + leeway):
                loss = "readings are left out" if faster else "slots stay empty and are flagged"
                return (
                    f"{self.clock.name!r} has readings {duration_text(usual)} apart, but "
                    f"sample_period is {duration_text(self.step)}, so {loss}. If that is its rate, "
                    f"pass sample_period={duration_text(usual)!r}."
                )
        return None

    def blocks(self, chunks: tuple[int, ...]) -> list[Block]:
        """Whole windows, cut near the ends of the input's chunks. An outage is cut up too."""
        firsts = np.cumsum(chunks[:-1], dtype=np.int64)
        firsts = firsts[(firsts > self.rows.start) & (firsts < self.rows.stop)]
        cuts = (self.clock.stamps(firsts) - self.start) // self.period * self.window
        most = max(1, max(_LARGEST_BLOCK, 2 * max(chunks)) // self.window) * self.window
        edges = sorted({0, *cuts.tolist(), self.length})
        starts = [slot for low, high in pairwise(edges) for slot in range(low, high, most)] or [0]
        return [
            Block(self.start + low * self.step, self.step, range(low, high), self.first_valid)
            for low, high in pairwise([*starts, self.length])
        ]

    def rows_of(self, block: Block) -> range:
        times = (block.start, block.start + len(block.slots) * self.step)
        low, high = (self.clock.row_from(time) for time in times)
        return range(max(low, self.rows.start), max(self.rows.start, min(high, self.rows.stop)))

    def labels(self) -> Array:
        """The start of each slot or window, in the input's unit of time if that is fine enough."""
        unit: str = self.clock.index.unit
        coarse = {"s": SECOND, "ms": 1000}.get(unit, 1)
        if self.start % coarse or self.period % coarse:
            unit = "us"
        first = np.datetime64(self.start, "us").astype(f"M8[{unit}]")
        step = np.timedelta64(self.period, "us").astype(f"m8[{unit}]")
        return np.arange(first, first + step * (self.length // self.window), step)
