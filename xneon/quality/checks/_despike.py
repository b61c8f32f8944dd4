"""Despiking by the median and the median absolute deviation (MAD) of a sliding window."""

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality.checks._limits import Limits

_MAD_TO_SIGMA = 1.4826
_FEWEST = 4
# Corrects the MAD of 4 to 9 readings; n / (n - 0.8) does from 10 on.
_SMALL_SAMPLE = (1.363, 1.206, 1.200, 1.140, 1.129, 1.107)


def spike_flags(values: Array, offset: int, limits: Limits) -> Array:
    """The flags of the part of a series that starts at the position ``offset``."""
    half = limits.half_window
    if len(values) <= 2 * half:
        return np.full(len(values), -1, np.int8)
    stride = limits.stride if limits.by_vote else 1
    fewest = max(float(_FEWEST), (1 - limits.missing_share) * (2 * half + 1))
    median, width, farthest = _windows(values, half, -offset % stride, stride, fewest, limits.mad)
    # Where most of a window is one value, the MAD is 0, though the spread is up to half a step.
    rounding = limits.mad * (limits.resolution or 0.0) / 2 if limits.rounded_spikes else 0.0
    if least := max(rounding, limits.least_spike):
        np.maximum(width, least, out=width)
    if limits.by_vote:
        flags = _by_vote(values, median, width, farthest, half, limits.vote_share)
    else:
        flags = ((values < median - width) | (values > median + width)).view(np.int8)
        flags[np.isnan(values) | np.isnan(median)] = -1
    if limits.run > 1:
        _pass_long_runs(flags, limits.run)
    return flags


@jit
def _windows(
    values: Array, half: int, first: int, stride: int, fewest: float, multiplier: float
) -> tuple[Array, Array, Array]:
    """At each usable window's centre: its median, its half-width, and its largest deviation.

    The windows start at ``first``, ``first + stride`` and so on. Their present readings are kept
    sorted. The half of them nearest the median are then neighbours, and move little each time.
    """
    size = 2 * half + 1
    medians = np.full(len(values), np.nan)
    widths, farthest = np.empty(len(values)), np.empty(len(values))
    widths[:] = np.nan
    ordered = np.empty(size + 1)
    count = near = 0
    due = first + size - 1
    for i in range(len(values)):
        count = _exchange(ordered, count, values[i - size] if i >= size else np.nan, values[i])
        if i < due:
            continue
        due += stride
        if count < fewest:
            continue
        rank = (count + 1) // 2
        median = (ordered[rank - 1] + ordered[count // 2]) / 2
        near = min(near, count - rank)
        while near > 0 and median - ordered[near - 1] <= ordered[near - 1 + rank] - median:
            near -= 1
        while near < count - rank and median - ordered[near] > ordered[near + rank] - median:
            near += 1
        deviation = max(median - ordered[near], ordered[near + rank - 1] - median)
        if count % 2 == 0:
            below = median - ordered[near - 1] if near > 0 else np.inf
            above = ordered[near + rank] - median if near + rank < count else np.inf
            deviation = (deviation + min(below, above)) / 2
        factor = count / (count - 0.8) if count >= 10 else _SMALL_SAMPLE[count - _FEWEST]
        medians[i - half] = median
        widths[i - half] = _MAD_TO_SIGMA * deviation * factor * multiplier
        farthest[i - half] = max(median - ordered[0], ordered[count - 1] - median)
    return medians, widths, farthest


@jit
def _exchange(ordered: Array, count: int, leaving: float, entering: float) -> int:
    """Swap one reading for another among the first ``count``. Either may be missing."""
    if leaving == entering or (np.isnan(leaving) and np.isnan(entering)):
        return count
    hole = count if np.isnan(leaving) else _rank(ordered, count, leaving)
    place = count if np.isnan(entering) else _rank(ordered, count, entering)
    # Unsigned indices spare the loops a test for negative ones, so they compile to block moves.
    one = np.uint64(1)
    if place > hole:
        place -= 1
        for j in range(np.uint64(hole), np.uint64(place)):
            ordered[j] = ordered[np.uint64(j) + one]
    else:
        for step in range(np.uint64(hole - place)):
            k = np.uint64(hole) - np.uint64(step)
            ordered[k] = ordered[k - one]
    ordered[place] = entering
    return count + int(np.isnan(leaving)) - int(np.isnan(entering))


@jit
def _rank(ordered: Array, count: int, value: float) -> int:
    """How many of the first ``count`` are smaller. In a short stretch, counting beats a search."""
    low = 0
    while count > 32:
        half = count // 2
        beyond = ordered[np.uint64(low + half)] < value
        low, count = (low + half, count - half) if beyond else (low, half)
    smaller = 0
    for j in range(np.uint64(low), np.uint64(low + count)):
        smaller += ordered[j] < value
    return low + smaller


@jit
def _by_vote(
    values: Array, medians: Array, widths: Array, farthest: Array, half: int, share: float
) -> Array:
    """Method B: each usable window votes on all its readings."""
    against = np.zeros(len(values), np.int32)
    more_votes = np.zeros(len(values) + 1, np.int32)
    for centre in range(half, len(values) - half):
        median, width = medians[centre], widths[centre]
        if np.isnan(median):
            continue
        more_votes[centre - half] += 1
        more_votes[centre + half + 1] -= 1
        if farthest[centre] > width:
            for j in range(np.uint64(centre - half), np.uint64(centre + half + 1)):
                against[j] += abs(values[j] - median) > width
    flags = np.empty(len(values), np.int8)
    votes = 0
    for i in range(len(values)):
        votes += more_votes[i]
        flags[i] = -1 if votes == 0 or np.isnan(values[i]) else against[i] / votes >= share
    return flags


@jit
def _pass_long_runs(flags: Array, least: int) -> None:
    run = 0
    for i in range(len(flags)):
        run = run + 1 if flags[i] == 1 else 0
        if run == least:
            flags[i + 1 - run : i] = 0
        if run >= least:
            flags[i] = 0
