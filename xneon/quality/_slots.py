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

# Beta, the fraction of readings that could not be tested, counts towards the final flag only in
# windows of at least this many slots. NEON's shortest window has this many.
_FEWEST_FOR_BETA = 6


# Slots


class GridSlots(NamedTuple):
    """A regular time grid of ``length`` slots, each ``step`` long, from the time ``start`` on.

    A slot takes the first reading within it. With ``first_valid``, missing values are skipped.
    """

    step: int
    start: int
    length: int
    first_valid: bool

    def rows(self, stamps: Array, values: Array) -> Array:
        """Return the index of the reading that each slot takes, or -1 for an empty slot."""
        is_usable = ~np.isnan(values) if self.first_valid else np.ones(len(values), bool)
        return _first_rows(stamps, is_usable, self.start, self.step, self.length)

    def times(self, stamps: Array) -> Array:
        """Return the start of each slot."""
        return self.start + self.step * np.arange(self.length)

    def durations(self, stamps: Array) -> Array:
        """Return how long each slot lasts."""
        return np.full(self.length, self.step)


@jit
def _first_rows(timestamps: Array, is_usable: Array, start: int, step: int, length: int) -> Array:
    """Return the index of the first usable reading in each slot of a regular time grid.

    The grid has ``length`` slots of ``step`` from the time ``start`` on. An empty slot gets -1. The
    ``timestamps`` must be sorted.
    """
    rows = np.full(length, -1, np.int64)
    slot = -1
    slot_end = start
    for row in range(len(timestamps)):
        if is_usable[row] and timestamps[row] >= slot_end:
            # Most readings fall into the very next slot, which spares a division.
            slot = (
                slot + 1 if timestamps[row] < slot_end + step else (timestamps[row] - start) // step
            )
            if slot >= length:
                break
            rows[slot] = row
            slot_end = start + (slot + 1) * step
    return rows


class _EmptySlots(NamedTuple):
    """The empty slots of the time grid before each reading of a block, and after the last reading.

    Both arrays have an item for each of those places. ``counts`` is the number of empty slots
    there, and ``first_times`` is the time of the first empty slot.
    """

    counts: Array
    first_times: Array

    def rows(self) -> Array:
        """Return, for every slot, the index of its reading, or -1 if the slot is empty."""
        reading_indices = np.arange(len(self.counts) - 1)
        if not self.counts.any():
            return reading_indices
        rows = np.full(len(reading_indices) + self.counts.sum(), -1)
        rows[reading_indices + self.counts[:-1].cumsum()] = reading_indices
        return rows


class OwnSlots(NamedTuple):
    """A time grid with a slot for each reading, and empty slots ``step`` apart in the gaps.

    Empty slots lie only from the time ``since`` to before ``until``. ``neighbours`` are the times
    of the last reading before the block and of the first reading after it. ``spans`` are the
    durations of the block's readings and of those two neighbours. ``labelled_by_end`` says that a
    timestamp marks the end of its reading's duration.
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
        """Return the index of the reading that each slot takes, or -1 for an empty slot."""
        return self._empty_slots(stamps).rows()

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot. A slot with a reading has that reading's timestamp."""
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
        # ``spans`` includes a neighbour on each side of the block.
        reading_durations = self.spans.unpacked(len(stamps) + 2)[1:-1]
        return at_rows(reading_durations, self._empty_slots(stamps).rows(), self.step)

    def _empty_slots(self, stamps: Array) -> _EmptySlots:
        """Find the empty slots that fill each gap of more than half a step between readings."""
        times = np.concatenate([self.neighbours[:1], stamps, self.neighbours[1:]]).astype(np.int64)
        spans = np.maximum(self.spans.unpacked(len(times)), self.step)
        uncovered_times = np.diff(times) - (spans[1:] if self.labelled_by_end else spans[:-1])
        gap_indices = np.flatnonzero(2 * uncovered_times > self.step)
        # The empty slots of a gap lie ``first`` to ``last`` steps after the reading before the gap,
        # and only between ``since`` and ``until``.
        first = np.maximum(-((times[gap_indices] - self.since) // self.step), 1)
        last = np.minimum(
            (self.until - 1 - times[gap_indices]) // self.step,
            (uncovered_times[gap_indices] + self.step // 2) // self.step,
        )
        counts = np.zeros(len(uncovered_times), np.int64)
        counts[gap_indices] = np.maximum(last - first + 1, 0)
        times[gap_indices] += first * self.step
        return _EmptySlots(counts, first_times=times[:-1])


class StretchSection(NamedTuple):
    """The part of a block that belongs to one stretch, which is a run of readings at one rate.

    ``layout`` is the section's time grid. ``rows`` selects the section's readings from the block's
    readings, and ``slots`` selects its slots from the block's slots. ``offset`` is the number of
    slots of the same stretch that lie in earlier blocks.
    """

    stretch_index: int
    layout: GridSlots | OwnSlots
    rows: slice
    slots: slice
    offset: int

    @property
    def slots_in_stretch(self) -> range:
        """Return the indices of the section's slots, counted from the start of its stretch."""
        return range(self.offset, self.offset + self.slots.stop - self.slots.start)


class SlotBlock(NamedTuple):
    """The part of the time grid that one dask task works on.

    The methods take the timestamps and values of the readings in ``source_rows``.

    Attributes
    ----------
    sections : tuple of StretchSection
        The slots of the grid, with a section for each logging rate.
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
        """Return the index of the reading in each slot of the time grid, or -1 if it is empty."""
        parts = []
        for section in self.sections:
            rows = section.layout.rows(stamps[section.rows], values[section.rows])
            if section.rows.start:
                # Count from the block's first reading instead of the section's.
                rows = np.where(rows < 0, -1, rows + section.rows.start)
            parts.append(rows)
        return concatenated(parts)

    def times(self, stamps: Array) -> Array:
        """Return the time of each slot of the block's time grid."""
        return concatenated(
            [section.layout.times(stamps[section.rows]) for section in self.sections]
        )

    def windows(self, stamps: Array) -> "SlotWindows":
        """Sort the slots of the block's time grid into its averaging windows."""
        assert self.window_starts is not None
        times = self.times(stamps)
        edges = np.append(times.searchsorted(self.window_starts.unpack()), len(times))
        # Any slots before the start of the first window go into that window.
        edges[0] = 0
        if not self.weighted:
            return SlotWindows(edges)
        durations = [section.layout.durations(stamps[section.rows]) for section in self.sections]
        return SlotWindows(edges, concatenated(durations))


def concatenated(parts: list[Array]) -> Array:
    """Join arrays, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def at_rows(values: Array, rows: Array, empty: float = np.nan) -> Array:
    """Return ``values[rows]``, but with ``empty`` where a row is -1, as for an empty slot."""
    # The index -1 picks the appended item.
    taken: Array = np.append(values, np.array(empty, values.dtype))[rows]
    return taken


def era_numbers(times: Array, starts: Array) -> Array:
    """Return the index of the era, such as a calibration's period, that each time falls into.

    Era ``k`` lasts from ``starts[k]`` until the next start. Both arrays are sorted, and no time may
    be before the first start.
    """
    first_indices = np.searchsorted(times, starts)
    return np.repeat(np.arange(len(first_indices)), np.diff(first_indices, append=len(times)))


# Windows


class SlotWindows:
    """The slots of a block's time grid, sorted into averaging windows.

    Window ``k`` has the ``sizes[k]`` slots from ``edges[k]`` on, and may be empty. ``durations``
    says how long each slot lasts, as integers. It is None if all slots last equally long.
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
        """Return how long each window's slots last together, or their count if all are equal."""
        return self.sizes if self.durations is None else self.reduced(np.add, self.durations, 0)

    def time_where(self, mask: Array) -> Array:
        """Return how long the marked slots of each window last, in the unit of ``total_time``."""
        if self.durations is None:
            return self.reduced(np.add, mask, 0, np.int32)
        return self.reduced(np.add, np.where(mask, self.durations, 0), 0)

    def window_numbers(self, slots: Array) -> Array:
        """Return the index of the window that holds each slot, given the indices of some slots."""
        return self.edges.searchsorted(slots, "right") - 1


class Statistics(NamedTuple):
    """The statistics of the readings in each window. ``number`` counts the readings with a value.

    ``effective_number`` is how many equally weighted readings would give an equally certain mean.
    ``variance`` is NaN for fewer than two readings. In a window with no readings, all fields but
    ``number`` are NaN.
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
    """Compute the arrays of ``Statistics``, in order, with each value weighted by its duration.

    Window ``k`` is ``values[edges[k]:edges[k + 1]]``, and NaN is skipped. If ``durations`` is
    empty, all weights are 1.
    """
    window_count = len(edges) - 1
    weighted = len(durations) > 0
    counts = np.zeros(window_count, np.int32)
    means = np.full(window_count, np.nan)
    minima = np.full(window_count, np.nan)
    maxima = np.full(window_count, np.nan)
    variances = np.full(window_count, np.nan)
    effective_counts = np.full(window_count, np.nan)
    for window in range(window_count):
        first, stop = edges[window], edges[window + 1]
        readings, slot_durations = values[first:stop], durations[first:stop]
        count = 0
        low, high = np.inf, -np.inf
        # Sum the differences from the first reading, to keep precision: the spread of a pressure is
        # 1e-5 of its size. Weights are relative to that reading's duration.
        origin = first_duration = 0.0
        weighted_sum = weight_sum = squared_weight_sum = 0.0
        for slot in range(len(readings)):
            value = readings[slot]
            if not np.isnan(value):
                if count == 0:
                    origin = value
                    first_duration = float(slot_durations[slot]) if weighted else 1.0
                weight = slot_durations[slot] / first_duration if weighted else 1.0
                count += 1
                weighted_sum += weight * (value - origin)
                weight_sum += weight
                squared_weight_sum += weight * weight
                low, high = min(low, value), max(high, value)
        if count == 0:
            continue
        mean_from_origin = weighted_sum / weight_sum
        sum_of_squares = 0.0
        for slot in range(len(readings)):
            if not np.isnan(readings[slot]):
                weight = slot_durations[slot] / first_duration if weighted else 1.0
                sum_of_squares += weight * (readings[slot] - origin - mean_from_origin) ** 2
        counts[window] = count
        means[window] = origin + mean_from_origin
        minima[window], maxima[window] = low, high
        effective_counts[window] = weight_sum * weight_sum / squared_weight_sum
        if count > 1:
            variances[window] = sum_of_squares / (weight_sum - squared_weight_sum / weight_sum)
    return counts, means, minima, maxima, variances, effective_counts


def quality_metrics(
    flags: Mapping[str, Array],
    alpha_set: Sequence[str],
    beta_set: Sequence[str],
    windows: SlotWindows,
    *,
    as_neon: bool,
) -> dict[str, Array]:
    """Sum up the flags within each averaging window, as NEON's quality metrics and final flag.

    Each of the ``flags`` is 0 (pass), 1 (fail) or -1 (not evaluated) in each slot of the time grid.
    The result has these arrays. All but the last are in percent of the window's time.

    - "quality_metrics": pass, fail and not evaluated, along (flag, outcome, window).
    - "alpha": the slots in which a flag of ``alpha_set`` is 1.
    - "beta": the slots with a reading in which a flag of ``beta_set`` is -1.
    - "flag": 1 if 2 * alpha + beta is 20 % or more, or if the window has no slot. Beta is
      left out of this in a window of few slots, unless ``as_neon``.
    """
    failed_time = np.stack([windows.time_where(flag == 1) for flag in flags.values()])
    untested_time = np.stack([windows.time_where(flag == -1) for flag in flags.values()])
    is_missing = any_flag_is([flags["null"], flags["gap"]], 1)
    alpha = windows.time_where(any_flag_is([flags[name] for name in alpha_set], 1))
    beta = windows.time_where(any_flag_is([flags[name] for name in beta_set], -1) & ~is_missing)
    # A window between two slow readings has no slot. It counts as wholly untested.
    is_empty = windows.sizes == 0
    total_time = windows.total_time() + is_empty
    untested_time = untested_time + is_empty
    # In a window of a few slow readings, a single reading that cannot be tested, for lack of
    # neighbours, would raise the flag.
    counted_beta = beta if as_neon else np.where(windows.sizes >= _FEWEST_FOR_BETA, beta, 0)
    # 2 alpha + beta >= 20 %, in integers, so that no rounding decides a tie.
    is_flagged = (5 * (2 * alpha.astype(np.int64) + counted_beta) >= total_time) | is_empty
    passed_time = total_time - failed_time - untested_time
    return {
        "quality_metrics": np.stack([passed_time, failed_time, untested_time], 1)
        / total_time
        * 100,
        "alpha": alpha / total_time * 100,
        "beta": beta / total_time * 100,
        "flag": is_flagged.view(np.int8),
    }


def any_flag_is(flags: Sequence[Array], outcome: int) -> Array:
    """Return a mask of where at least one of several arrays of flags equals ``outcome``."""
    mask: Array = flags[0] == outcome
    for other in flags[1:]:
        mask |= other == outcome
    return mask


def worst_flags(flags: Array, windows: SlotWindows) -> Array:
    """Return a flag for each window: 1 if any flag in it is 1, -1 if all are -1, and else 0.

    A window with no slot of the time grid gets -1 (not evaluated) too.
    """
    return windows.reduced(np.maximum, flags, -1)
