"""Place readings in the slots of a regular grid, and take statistics over windows of slots.

The tests see a series as equally spaced slots, of which some are empty. There are two ways to get
those. ``GridSlots`` are NEON's: they are fixed in time, and each takes the first reading within it.
``OwnSlots`` follow the readings: each has its own, and empty ones fill the gaps.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._steps import PackedStamps

# NEON's shortest window.
_FEWEST_FOR_BETA = 6


class SlotWindows:
    """Window ``k`` has the slots from ``edges[k]`` to before the next edge. It may have none.

    ``durations`` are those of the slots, as integers. They are left out if all are equal.
    """

    def __init__(self, edges: Array, durations: Array | None = None) -> None:
        self.edges, self.durations = edges, durations
        self.sizes = np.diff(edges)
        is_even = len(self.sizes) and (self.sizes == self.sizes[0]).all()
        self._size = int(self.sizes[0]) if is_even else 0

    def reduced(self, function: np.ufunc, values: Array, initial: Any, dtype: Any = None) -> Array:
        """Reduce the slots of each window with a function such as ``np.maximum``."""
        if self._size:
            rows = values.reshape(-1, self._size)
            found: Array = function.reduce(rows, axis=1, dtype=dtype, initial=initial)
            return found
        found = np.full(len(self.sizes), initial, dtype or values.dtype)
        filled = self.sizes > 0
        if filled.any():
            own = function.reduceat(values, self.edges[:-1][filled], dtype=dtype)
            found[filled] = function(own, initial)
        return found

    def time_marked(self, marks: Array) -> Array:
        """Return how long the marked slots of each window last, in the unit of ``time_in_all``."""
        if self.durations is None:
            return self.reduced(np.add, marks, 0, np.int32)
        return self.reduced(np.add, np.where(marks, self.durations, 0), 0)

    def time_in_all(self) -> Array:
        """Return how long all the slots of each window last."""
        return self.sizes if self.durations is None else self.reduced(np.add, self.durations, 0)

    def of_slots(self, slots: Array) -> Array:
        """Return the window of each of some slots."""
        return self.edges.searchsorted(slots, "right") - 1


class Statistics(NamedTuple):
    """Figures over each window's present readings."""

    number: Array
    mean: Array
    minimum: Array
    maximum: Array
    variance: Array
    # The number of equally weighted readings whose mean would be as certain.
    worth: Array

    @property
    def standard_error(self) -> Array:
        error: Array = np.sqrt(self.variance) / np.sqrt(np.maximum(self.worth, 1))
        return error


def statistics(values: Array, windows: SlotWindows) -> Statistics:
    """Return the figures of each window. Readings of one duration give the plain ones."""
    durations = np.empty(0, np.int64) if windows.durations is None else windows.durations
    return Statistics(*_statistics(values, windows.edges, durations))


@jit
def _statistics(
    values: Array, edges: Array, durations: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    windows, weighted = len(edges) - 1, len(durations) > 0
    counts = np.zeros(windows, np.int32)
    figures = np.full((5, windows), np.nan)
    for window in range(windows):
        first, stop = edges[window], edges[window + 1]
        readings, spans = values[first:stop], durations[first:stop]
        count, low, high = 0, np.inf, -np.inf
        # Sums run from the first reading, since the spread of a pressure is 1e-5 of its size. That
        # reading has the weight 1.
        origin = unit = total = squares = weights = squared_weights = 0.0
        for slot in range(len(readings)):
            value = readings[slot]
            if not np.isnan(value):
                if count == 0:
                    origin, unit = value, float(spans[slot]) if weighted else 1.0
                weight = spans[slot] / unit if weighted else 1.0
                count, total = count + 1, total + weight * (value - origin)
                weights, squared_weights = weights + weight, squared_weights + weight * weight
                low, high = min(low, value), max(high, value)
        if count == 0:
            continue
        shift = total / weights
        for slot in range(len(readings)):
            if not np.isnan(readings[slot]):
                weight = spans[slot] / unit if weighted else 1.0
                squares += weight * (readings[slot] - origin - shift) ** 2
        counts[window] = count
        figures[0, window], figures[1, window], figures[2, window] = origin + shift, low, high
        figures[4, window] = weights * weights / squared_weights
        if count > 1:
            figures[3, window] = squares / (weights - squared_weights / weights)
    return counts, figures[0], figures[1], figures[2], figures[3], figures[4]


def any_is(flags: Sequence[Array], outcome: int) -> Array:
    found: Array = flags[0] == outcome
    for more in flags[1:]:
        found |= more == outcome
    return found


def quality(
    flags: Mapping[str, Array],
    alpha_set: Sequence[str],
    beta_set: Sequence[str],
    windows: SlotWindows,
    *,
    as_neon: bool,
) -> dict[str, Array]:
    """The metrics in percent, along (flag, outcome, window), and alpha, beta and the final flag."""
    failed, unknown = (
        np.stack([windows.time_marked(flag == outcome) for flag in flags.values()])
        for outcome in (1, -1)
    )
    missing = any_is([flags["null"], flags["gap"]], 1)
    alpha = windows.time_marked(any_is([flags[name] for name in alpha_set], 1))
    beta = windows.time_marked(any_is([flags[name] for name in beta_set], -1) & ~missing)
    # A window between two slow readings has no slot, and nothing in it could be tested.
    is_empty = windows.sizes == 0
    whole, unknown = windows.time_in_all() + is_empty, unknown + is_empty
    # In a window of a few slow readings, one that has no neighbours would raise the flag.
    counted = beta if as_neon else np.where(windows.sizes >= _FEWEST_FOR_BETA, beta, 0)
    # 2 alpha + beta >= 20 %, in integers, so that no rounding decides a tie.
    is_flagged = (5 * (2 * alpha.astype(np.int64) + counted) >= whole) | is_empty
    return {
        "quality_metrics": np.stack([whole - failed - unknown, failed, unknown], 1) / whole * 100,
        "alpha": alpha / whole * 100,
        "beta": beta / whole * 100,
        "flag": is_flagged.view(np.int8),
    }


def any_in_window(flags: Array, windows: SlotWindows) -> Array:
    """1 if any flag of the window is, -1 if none could be evaluated, and else 0."""
    return windows.reduced(np.maximum, flags, -1)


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
