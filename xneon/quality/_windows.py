"""Statistics and quality metrics over windows of slots, in which each counts for its duration."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit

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
