"""Place one block of readings in slots, and take statistics over windows of slots.

The tests see a series as equally spaced *slots*, of which some are empty. There are two ways to get
those. ``GridSlots`` are NEON's: they are fixed in time, and each takes the first reading within it.
``OwnSlots`` follow the readings: each reading has its own, and empty ones fill the gaps. Both have
the methods ``rows``, ``times`` and ``durations``, which take the timestamps of the block's
readings. All times are in microseconds.

The first half of the file is about slots, and the second about windows.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._steps import PackedStamps

# Beta counts towards the final flag in windows of so many slots, which NEON's shortest has.
_FEWEST_FOR_BETA = 6


# Slots


class GridSlots(NamedTuple):
    """A fixed grid of ``length`` slots, each ``step`` long, from the time ``start`` on.

    A slot takes its first reading or, with ``first_valid``, its first that is not missing.
    """

    step: int
    start: int
    length: int
    first_valid: bool

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row that each slot takes, or -1 for an empty slot."""
        usable = ~np.isnan(values) if self.first_valid else np.ones(len(values), bool)
        return _first_rows(stamps, usable, self.start, self.step, self.length)

    def times(self, stamps: Array) -> Array:
        """Return the start of each slot."""
        return self.start + self.step * np.arange(self.length)

    def durations(self, stamps: Array) -> Array:
        """Return how long each slot lasts."""
        return np.full(self.length, self.step)


@jit
def _first_rows(stamps: Array, usable: Array, start: int, step: int, length: int) -> Array:
    """Return the first usable row in each slot of a fixed grid, or -1. ``stamps`` are sorted."""
    rows = np.full(length, -1, np.int64)
    slot = -1
    slot_end = start
    for row in range(len(stamps)):
        if usable[row] and stamps[row] >= slot_end:
            # Most readings fall into the very next slot, which spares a division.
            slot = slot + 1 if stamps[row] < slot_end + step else (stamps[row] - start) // step
            if slot >= length:
                break
            rows[slot] = row
            slot_end = start + (slot + 1) * step
    return rows


class _EmptySlots(NamedTuple):
    """The empty slots before each reading of a block, and after the last.

    ``counts`` has how many lie in each of those places, and ``first_times`` the time of the first.
    """

    counts: Array
    first_times: Array

    def rows(self) -> Array:
        """Return the row of each slot, empty or not: a reading's number, or -1."""
        readings = np.arange(len(self.counts) - 1)
        if not self.counts.any():
            return readings
        rows = np.full(len(readings) + self.counts.sum(), -1)
        rows[readings + self.counts[:-1].cumsum()] = readings
        return rows


class OwnSlots(NamedTuple):
    """A slot for each reading, and empty slots that are ``step`` apart in the gaps.

    Empty slots lie only from the time ``since`` to before ``until``. ``neighbours`` are the times
    of the reading before the block and of the one after it. ``spans`` are the durations of all the
    readings, those two included.
    """

    step: int
    since: int
    until: int
    neighbours: tuple[int, int]
    spans: RunLengths
    labelled_by_end: bool

    def count_slots(self, stamps: Array) -> int:
        """Count the slots, empty or not."""
        return len(stamps) + int(self._empty_slots(stamps).counts.sum())

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row that each slot takes, or -1 for an empty slot."""
        return self._empty_slots(stamps).rows()

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot, which is its reading's timestamp if it has one."""
        empty = self._empty_slots(stamps)
        counts = empty.counts
        if not counts.any():
            return stamps
        rows = empty.rows()
        times = at_rows(stamps, rows, 0)
        place_in_gap = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        times[rows < 0] = np.repeat(empty.first_times, counts) + self.step * place_in_gap
        return times

    def durations(self, stamps: Array) -> Array:
        """Return how long each slot lasts: as long as its reading, or one step if it is empty."""
        reading_durations = self.spans.unpacked(len(stamps) + 2)[1:-1]
        return at_rows(reading_durations, self._empty_slots(stamps).rows(), self.step)

    def _empty_slots(self, stamps: Array) -> _EmptySlots:
        """Fill each gap of more than half a step with empty slots."""
        times = np.concatenate([self.neighbours[:1], stamps, self.neighbours[1:]]).astype(np.int64)
        spans = np.maximum(self.spans.unpacked(len(times)), self.step)
        unfilled = np.diff(times) - (spans[1:] if self.labelled_by_end else spans[:-1])
        gaps = np.flatnonzero(2 * unfilled > self.step)
        # The empty slots of a gap are from ``first`` to ``last`` steps after the reading before it.
        first = np.maximum(-((times[gaps] - self.since) // self.step), 1)
        last = np.minimum(
            (self.until - 1 - times[gaps]) // self.step,
            (unfilled[gaps] + self.step // 2) // self.step,
        )
        counts = np.zeros(len(unfilled), np.int64)
        counts[gaps] = np.maximum(last - first + 1, 0)
        times[gaps] += first * self.step
        return _EmptySlots(counts, first_times=times[:-1])


class StretchSection(NamedTuple):
    """The part of a block that belongs to one stretch, which is a run of readings at one rate.

    ``stretch`` is the number of that stretch. ``rows`` count from the block's first row, and
    ``slots`` from its first slot. ``offset`` is the number of the first slot within the stretch.
    """

    stretch: int
    layout: GridSlots | OwnSlots
    rows: slice
    slots: slice
    offset: int

    @property
    def slots_in_stretch(self) -> range:
        """Return the numbers of the section's slots, counted from the start of its stretch."""
        return range(self.offset, self.offset + self.slots.stop - self.slots.start)


class SlotBlock(NamedTuple):
    """The slots that one task works on. Its methods take the readings of ``source_rows``.

    Attributes
    ----------
    sections : tuple of StretchSection
        The slots, with a section for each rate.
    source_rows : range
        The rows of the whole series that the slots may take.
    length : int
        The number of results: of windows, of slots, or of readings that keep their timestamps.
    window_starts : PackedStamps or None
        The earliest time that belongs to each window, or None if the call has no windows.
    weighted : bool
        Whether the series has slots of different durations.
    """

    sections: tuple[StretchSection, ...]
    source_rows: range
    length: int
    window_starts: PackedStamps | None
    weighted: bool

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the row of the block's readings that each slot takes, or -1 for an empty slot."""
        parts = []
        for section in self.sections:
            rows = section.layout.rows(stamps[section.rows], values[section.rows])
            if section.rows.start:
                rows = np.where(rows < 0, -1, rows + section.rows.start)
            parts.append(rows)
        return concatenated(parts)

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot."""
        return concatenated([part.layout.times(stamps[part.rows]) for part in self.sections])

    def windows(self, stamps: Array) -> "SlotWindows":
        """Sort the block's slots into its windows."""
        assert self.window_starts is not None
        times = self.times(stamps)
        edges = np.append(times.searchsorted(self.window_starts.unpack()), len(times))
        edges[0] = 0
        if not self.weighted:
            return SlotWindows(edges)
        durations = [part.layout.durations(stamps[part.rows]) for part in self.sections]
        return SlotWindows(edges, concatenated(durations))


def concatenated(parts: list[Array]) -> Array:
    """Join arrays, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def at_rows(values: Array, rows: Array, empty: float = np.nan) -> Array:
    """Return ``values[rows]``, but with ``empty`` where a row is -1, as for an empty slot."""
    taken: Array = np.append(values, np.array(empty, values.dtype))[rows]
    return taken


def era_numbers(times: Array, starts: Array) -> Array:
    """Return, for each time, the index of the last of ``starts`` that is not later.

    Both arrays are sorted, and no time may be before the first start.
    """
    firsts = np.searchsorted(times, starts)
    return np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(times)))


# Windows


class SlotWindows:
    """The slots of a block, sorted into windows.

    Window ``k`` has the ``sizes[k]`` slots from ``edges[k]`` on, which may be none. ``durations``
    are those of the slots, as integers, or None if all are equal.
    """

    def __init__(self, edges: Array, durations: Array | None = None) -> None:
        self.edges = edges
        self.durations = durations
        self.sizes = np.diff(edges)
        all_equal = len(self.sizes) > 0 and (self.sizes == self.sizes[0]).all()
        self._common_size = int(self.sizes[0]) if all_equal else 0

    def reduced(self, function: np.ufunc, values: Array, initial: Any, dtype: Any = None) -> Array:
        """Reduce the values of each window's slots with a function such as ``np.maximum``.

        Each reduction includes ``initial``, which is thus the result for a window with no slot.
        """
        if self._common_size:
            by_window = values.reshape(-1, self._common_size)
            results: Array = function.reduce(by_window, axis=1, dtype=dtype, initial=initial)
            return results
        results = np.full(len(self.sizes), initial, dtype or values.dtype)
        has_slots = self.sizes > 0
        if has_slots.any():
            reduced = function.reduceat(values, self.edges[:-1][has_slots], dtype=dtype)
            results[has_slots] = function(reduced, initial)
        return results

    def total_time(self) -> Array:
        """Return how long all the slots of each window last. Slots of equal duration count 1."""
        return self.sizes if self.durations is None else self.reduced(np.add, self.durations, 0)

    def time_where(self, mask: Array) -> Array:
        """Return how long the marked slots of each window last, in the unit of ``total_time``."""
        if self.durations is None:
            return self.reduced(np.add, mask, 0, np.int32)
        return self.reduced(np.add, np.where(mask, self.durations, 0), 0)

    def window_numbers(self, slots: Array) -> Array:
        """Return the number of the window that each of some slots is in."""
        return self.edges.searchsorted(slots, "right") - 1


class Statistics(NamedTuple):
    """The statistics of each window's present readings, of which there are ``number``.

    ``effective_number`` is how many equally weighted readings would give a mean as certain. The
    ``variance`` is NaN for fewer than two readings, and all but ``number`` are NaN for none.
    """

    number: Array
    mean: Array
    minimum: Array
    maximum: Array
    variance: Array
    effective_number: Array

    @property
    def standard_error(self) -> Array:
        """Return the standard error of each mean."""
        error: Array = np.sqrt(self.variance) / np.sqrt(np.maximum(self.effective_number, 1))
        return error


def window_statistics(values: Array, windows: SlotWindows) -> Statistics:
    """Compute the statistics of each window, with each slot's value weighted by its duration."""
    durations = np.empty(0, np.int64) if windows.durations is None else windows.durations
    return Statistics(*_weighted_statistics(values, windows.edges, durations))


@jit
def _weighted_statistics(
    values: Array, edges: Array, durations: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Compute the fields of ``Statistics``, in order. With no ``durations``, all weights are 1."""
    windows = len(edges) - 1
    weighted = len(durations) > 0
    counts = np.zeros(windows, np.int32)
    means = np.full(windows, np.nan)
    minima = np.full(windows, np.nan)
    maxima = np.full(windows, np.nan)
    variances = np.full(windows, np.nan)
    effective_counts = np.full(windows, np.nan)
    for window in range(windows):
        first, stop = edges[window], edges[window + 1]
        readings, spans = values[first:stop], durations[first:stop]
        count = 0
        low, high = np.inf, -np.inf
        # Sums run from the first reading, since the spread of a pressure is 1e-5 of its size. That
        # reading has the weight 1.
        origin = first_span = 0.0
        total = weights = squared_weights = 0.0
        for slot in range(len(readings)):
            value = readings[slot]
            if not np.isnan(value):
                if count == 0:
                    origin = value
                    first_span = float(spans[slot]) if weighted else 1.0
                weight = spans[slot] / first_span if weighted else 1.0
                count += 1
                total += weight * (value - origin)
                weights += weight
                squared_weights += weight * weight
                low, high = min(low, value), max(high, value)
        if count == 0:
            continue
        shift = total / weights
        squares = 0.0
        for slot in range(len(readings)):
            if not np.isnan(readings[slot]):
                weight = spans[slot] / first_span if weighted else 1.0
                squares += weight * (readings[slot] - origin - shift) ** 2
        counts[window] = count
        means[window] = origin + shift
        minima[window], maxima[window] = low, high
        effective_counts[window] = weights * weights / squared_weights
        if count > 1:
            variances[window] = squares / (weights - squared_weights / weights)
    return counts, means, minima, maxima, variances, effective_counts


def quality_metrics(
    flags: Mapping[str, Array],
    alpha_set: Sequence[str],
    beta_set: Sequence[str],
    windows: SlotWindows,
    *,
    as_neon: bool,
) -> dict[str, Array]:
    """Sum up the flags of each window's slots, as NEON's quality metrics and final flag.

    The result has these arrays. All but the last are in percent of the window's time.

    - "quality_metrics": pass, fail and not evaluated, along (flag, outcome, window).
    - "alpha": the slots in which a flag of ``alpha_set`` is 1.
    - "beta": the slots with a reading in which a flag of ``beta_set`` is -1.
    - "flag": 1 if twice alpha and beta make 20 % or more, or if the window has no slot. Beta is
      left out of this in a window of few slots, unless ``as_neon``.
    """
    failed = np.stack([windows.time_where(flag == 1) for flag in flags.values()])
    untested = np.stack([windows.time_where(flag == -1) for flag in flags.values()])
    missing = any_flag_is([flags["null"], flags["gap"]], 1)
    alpha = windows.time_where(any_flag_is([flags[name] for name in alpha_set], 1))
    beta = windows.time_where(any_flag_is([flags[name] for name in beta_set], -1) & ~missing)
    # A window between two slow readings has no slot. It counts as one that could not be tested.
    is_empty = windows.sizes == 0
    total = windows.total_time() + is_empty
    untested = untested + is_empty
    # In a window of a few slow readings, one that has no neighbours would raise the flag.
    counted_beta = beta if as_neon else np.where(windows.sizes >= _FEWEST_FOR_BETA, beta, 0)
    # 2 alpha + beta >= 20 %, in integers, so that no rounding decides a tie.
    is_flagged = (5 * (2 * alpha.astype(np.int64) + counted_beta) >= total) | is_empty
    passed = total - failed - untested
    return {
        "quality_metrics": np.stack([passed, failed, untested], 1) / total * 100,
        "alpha": alpha / total * 100,
        "beta": beta / total * 100,
        "flag": is_flagged.view(np.int8),
    }


def any_flag_is(flags: Sequence[Array], outcome: int) -> Array:
    """Mark the slots in which at least one of several arrays of flags has an outcome."""
    mask: Array = flags[0] == outcome
    for other in flags[1:]:
        mask |= other == outcome
    return mask


def worst_flags(flags: Array, windows: SlotWindows) -> Array:
    """Return a flag for each window: 1 if any slot failed, -1 if none was evaluated, and else 0."""
    return windows.reduced(np.maximum, flags, -1)
