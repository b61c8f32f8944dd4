"""Statistics and quality metrics over windows of a fixed number of slots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit

# NEON's shortest window.
_FEWEST_FOR_BETA = 6


class Statistics(NamedTuple):
    """Over each window's present readings."""

    number: Array
    mean: Array
    minimum: Array
    maximum: Array
    variance: Array

    @property
    def standard_error(self) -> Array:
        error: Array = np.sqrt(self.variance) / np.sqrt(np.maximum(self.number, 1))
        return error


def statistics(values: Array, size: int) -> Statistics:
    return Statistics(*_statistics(values, size))


@jit
def _statistics(values: Array, size: int) -> tuple[Array, Array, Array, Array, Array]:
    windows = len(values) // size
    counts = np.zeros(windows, np.int32)
    figures = np.full((4, windows), np.nan)
    for window in range(windows):
        readings = values[window * size : (window + 1) * size]
        count, low, high = 0, np.inf, -np.inf
        # Sums run from the first reading, since the spread of a pressure is 1e-5 of its size.
        origin = total = squares = 0.0
        for value in readings:
            if not np.isnan(value):
                origin = origin if count else value
                count, total = count + 1, total + (value - origin)
                low, high = min(low, value), max(high, value)
        if count == 0:
            continue
        shift = total / count
        for value in readings:
            if not np.isnan(value):
                squares += (value - origin - shift) ** 2
        counts[window] = count
        figures[0, window], figures[1, window], figures[2, window] = origin + shift, low, high
        if count > 1:
            figures[3, window] = squares / (count - 1)
    return counts, figures[0], figures[1], figures[2], figures[3]


def count_in_windows(marks: Array, size: int) -> Array:
    counts: Array = marks.reshape(-1, size).sum(axis=1, dtype=np.int32)
    return counts


def any_is(flags: Sequence[Array], outcome: int) -> Array:
    found: Array = flags[0] == outcome
    for more in flags[1:]:
        found |= more == outcome
    return found


def quality(
    flags: Mapping[str, Array],
    alpha_set: Sequence[str],
    beta_set: Sequence[str],
    size: int,
    *,
    as_neon: bool,
) -> dict[str, Array]:
    """The metrics in percent, along (flag, outcome, window), and alpha, beta and the final flag."""
    failed, unknown = (
        np.stack([count_in_windows(flag == outcome, size) for flag in flags.values()])
        for outcome in (1, -1)
    )
    missing = any_is([flags["null"], flags["gap"]], 1)
    alpha = count_in_windows(any_is([flags[name] for name in alpha_set], 1), size)
    beta = count_in_windows(any_is([flags[name] for name in beta_set], -1) & ~missing, size)
    # In a window of a few slow readings, one that has no neighbours would raise the flag.
    counted = beta if as_neon or size >= _FEWEST_FOR_BETA else 0
    return {
        "quality_metrics": np.stack([size - failed - unknown, failed, unknown], 1) / size * 100,
        "alpha": alpha / size * 100,
        "beta": beta / size * 100,
        # 2 alpha + beta >= 20 %, in counts, so that no rounding decides a tie.
        "flag": (5 * (2 * alpha.astype(np.int64) + counted) >= size).view(np.int8),
    }


def any_in_window(flags: Array, size: int) -> Array:
    """1 if any flag of the window is, -1 if none could be evaluated, and else 0."""
    highest: Array = flags.reshape(-1, size).max(axis=1, initial=-1)
    return highest
