"""The slots of one task: where each lies in time, and which reading it takes.

The tests see a series as equally spaced slots, of which some are empty. There are two ways to get
those. ``GridSlots`` are NEON's: they are fixed in time, and each takes the first reading within it.
``OwnSlots`` follow the readings: each has its own, and empty ones fill the gaps.
"""

from typing import NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality._windows import SlotWindows
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._stored import PackedStamps


class GridSlots(NamedTuple):
    """So many slots of ``step`` microseconds from ``start``."""

    step: int
    start: int
    length: int
    first_valid: bool

    def times(self, stamps: Array) -> Array:
        """Return the start of each slot."""
        return self.start + self.step * np.arange(self.length)

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row that each slot takes, or -1."""
        usable = ~np.isnan(values) if self.first_valid else np.ones(len(values), bool)
        return _first_rows(stamps, usable, self.start, self.step, self.length)

    def durations(self, stamps: Array) -> Array:
        """Return how long each slot lasts."""
        return np.full(self.length, self.step)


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


class OwnSlots(NamedTuple):
    """A slot for each reading, and empty ones in its gaps from ``since`` to before ``until``.

    ``neighbours`` are the times of the readings before and after these. ``spans`` are the
    durations of all of them, the neighbours included.
    """

    step: int
    since: int
    until: int
    neighbours: tuple[int, int]
    spans: RunLengths
    labelled_by_end: bool

    def _empty(self, stamps: Array) -> tuple[Array, Array]:
        """Return how many empty slots lie in each gap, and the time of the first."""
        known = np.concatenate([self.neighbours[:1], stamps, self.neighbours[1:]]).astype(np.int64)
        spans = np.maximum(self.spans.unpacked(len(known)), self.step)
        unfilled = np.diff(known) - (spans[1:] if self.labelled_by_end else spans[:-1])
        counts = np.zeros(len(unfilled), np.int64)
        gaps = np.flatnonzero(2 * unfilled > self.step)
        # The empty slots of a gap are 1, 2 and more steps after the reading before it.
        first = np.maximum(-((known[gaps] - self.since) // self.step), 1)
        last = np.minimum(
            (self.until - 1 - known[gaps]) // self.step,
            (unfilled[gaps] + self.step // 2) // self.step,
        )
        counts[gaps] = np.maximum(last - first + 1, 0)
        known[gaps] += first * self.step
        return counts, known[:-1]

    def number(self, stamps: Array) -> int:
        """Count the slots."""
        return len(stamps) + int(self._empty(stamps)[0].sum())

    def _rows(self, empty: Array) -> Array:
        readings = np.arange(len(empty) - 1)
        if not empty.any():
            return readings
        rows = np.full(len(readings) + empty.sum(), -1)
        rows[readings + empty[:-1].cumsum()] = readings
        return rows

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row that each slot takes, or -1."""
        return self._rows(self._empty(stamps)[0])

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot."""
        empty, firsts = self._empty(stamps)
        if not empty.any():
            return stamps
        rows = self._rows(empty)
        times = at_rows(stamps, rows, 0)
        earlier_in_gap = np.arange(empty.sum()) - np.repeat(empty.cumsum() - empty, empty)
        times[rows < 0] = np.repeat(firsts, empty) + self.step * earlier_in_gap
        return times

    def durations(self, stamps: Array) -> Array:
        """Return how long each slot lasts."""
        own = self.spans.unpacked(len(stamps) + 2)[1:-1]
        return at_rows(own, self._rows(self._empty(stamps)[0]), self.step)


class StretchSection(NamedTuple):
    """The part of one stretch that lies in a block.

    ``rows`` count from the block's first row, and ``slots`` from its first slot. ``offset`` is the
    number of the first slot within the stretch.
    """

    stretch: int
    layout: GridSlots | OwnSlots
    rows: slice
    slots: slice
    offset: int

    @property
    def numbers(self) -> range:
        """Return the numbers of its slots within the stretch."""
        return range(self.offset, self.offset + self.slots.stop - self.slots.start)


class SlotBlock(NamedTuple):
    """The slots that one task works on, and the rows of the series that they may take.

    ``length`` counts its results. With windows, ``window_starts`` has the earliest time of each,
    and ``weighted`` says whether the series has slots of different durations.
    """

    sections: tuple[StretchSection, ...]
    source_rows: range
    length: int
    window_starts: PackedStamps | None
    weighted: bool

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot."""
        return joined([each.layout.times(stamps[each.rows]) for each in self.sections])

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row that each slot takes, or -1."""
        found = []
        for section in self.sections:
            rows = section.layout.rows(stamps[section.rows], values[section.rows])
            if section.rows.start:
                rows = np.where(rows < 0, -1, rows + section.rows.start)
            found.append(rows)
        return joined(found)

    def windows(self, stamps: Array) -> SlotWindows:
        """Return which slots each window has."""
        assert self.window_starts is not None
        times = self.times(stamps)
        edges = np.append(times.searchsorted(self.window_starts.unpack()), len(times))
        edges[0] = 0
        if not self.weighted:
            return SlotWindows(edges)
        durations = [each.layout.durations(stamps[each.rows]) for each in self.sections]
        return SlotWindows(edges, joined(durations))


def joined(parts: list[Array]) -> Array:
    """Join arrays, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def at_rows(values: Array, rows: Array, empty: float = np.nan) -> Array:
    """Return the values that the slots take."""
    taken: Array = np.append(values, np.array(empty, values.dtype))[rows]
    return taken


def eras_of(times: Array, starts: Array) -> Array:
    """For sorted times, return the index of the last of ``starts`` that is not later."""
    firsts = np.searchsorted(times, starts)
    return np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(times)))
