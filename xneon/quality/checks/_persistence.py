"""The persistence test: a scan for stretches in which a sensor does not move.

The scan restarts after each stuck stretch, so no overlap between chunks is long enough. Instead it
hands the stretch that is still open from one chunk to the next. Only a chunk's opening waits for
that: after the first jump between two readings, the past no longer matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality.checks._limits import Limits

# A sound sensor leaves a still spell by a step or two. A stuck one jumps to where the truth is.
_STEPS_OF_A_JUMP, _MOST_NATURAL_STEPS = 2.5, 10
_RESTS_LONGER = 28
# A lively sensor is never still for so many readings, unless it is in the sluggish soil.
_MANY_READINGS, _SLUGGISH = 100, 6


class Scan(NamedTuple):
    """The scan at the end of a chunk.

    ``verdicts`` has a row for each still spell: its first and last position, its flag, its last
    value, and the jump that ends it, unless an outage does. ``positions`` and ``values`` are the
    readings of the open stretch. The counts run from the series' start.
    """

    verdicts: Array = np.empty((0, 5))
    positions: Array = np.empty(0, np.int64)
    values: Array = np.empty(0)
    length: int = 0
    present: int = 0


class Opened(NamedTuple):
    """A chunk's readings up to its first jump, and the scan of the rest from the last of those."""

    opening: Array
    rest: Scan | None


def scan_alone(chunk: Array, limits: Limits) -> Opened:
    """The part of a chunk's scan that needs nothing from the chunks before."""
    jumps = abs(np.diff(chunk)) >= limits.change
    if not jumps.any():
        return Opened(chunk, None)
    landing = int(jumps.argmax()) + 1
    return Opened(chunk[: landing + 1].copy(), _continued(Scan(), chunk[landing:], limits))


def scan_on(earlier: Scan, chunk: Opened, limits: Limits) -> Scan:
    """Carry the scan through the next chunk."""
    scan, rest = _continued(earlier, chunk.opening, limits), chunk.rest
    if rest is None:
        return scan
    landing = scan.length - 1
    return Scan(
        np.concatenate([scan.verdicts, rest.verdicts + np.array([landing, landing, 0, 0, 0])]),
        rest.positions + landing,
        rest.values,
        landing + rest.length,
        scan.present - 1 + rest.present,
    )


def _continued(earlier: Scan, chunk: Array, limits: Limits) -> Scan:
    where = np.flatnonzero(~np.isnan(chunk))
    length, present = earlier.length + len(chunk), earlier.present + len(where)
    if limits.change <= 0:
        return Scan(length=length, present=present)
    positions = np.concatenate([earlier.positions, where + earlier.length])
    values = np.concatenate([earlier.values, chunk[where]])
    verdicts, anchor = _scan(positions, values, limits.change, limits.stuck_after, limits.gap)
    positions, values = positions[anchor:], values[anchor:]
    if len(values) and positions[-1] - positions[0] >= limits.stuck_after:
        # It has a verdict for certain, so only its ends and its extremes still matter.
        telling = np.unique([0, values.argmin(), values.argmax(), len(values) - 1])
        positions, values = positions[telling], values[telling]
    return Scan(verdicts, positions.copy(), values.copy(), length, present)


def all_verdicts(scans: Sequence[Scan], limits: Limits, *, lively: bool) -> Array:
    """The verdicts of a whole series, in order, with the stretch that is open at its end."""
    final = scans[-1]
    if final.present < 2:
        return np.array([[0, final.length, -1]])
    verdicts = [scan.verdicts for scan in scans]
    if len(final.positions):
        first, last = final.positions[[0, -1]]
        stuck = last - first >= limits.stuck_after
        if stuck or last < final.length - 1:
            verdicts.append(np.array([[first, last, 1 if stuck else -1, final.values[-1], np.nan]]))
    spells = np.concatenate(verdicts)
    return spells[_unexplained(spells, limits, lively), :3].astype(np.int64)


def _unexplained(spells: Array, limits: Limits, lively: bool) -> Array:
    """Which verdicts stand, now that the logger's resolution is known."""
    first, last, _, value, jump = spells.T
    stillness, step = limits.stillness, limits.resolution or 0.0
    if stillness is None or (stillness.change_given and step < limits.change):
        return np.ones(len(spells), bool)
    longest, *levels, sudden, _ = stillness
    resting, saturated = ((value >= low) & (value <= high) for low, high in levels)
    length, may_jump = last - first + 1, saturated | (sudden and step > 0)
    most = longest * max(1.0, 10 * step / limits.coarsest) * np.where(resting, _RESTS_LONGER, 1)
    if lively and limits.stuck_after >= max(_MANY_READINGS, longest / _SLUGGISH):
        most = np.where(resting, most, limits.stuck_after)
    # Between slow readings, the weather itself can jump.
    natural = min(limits.least_spike / 3, _MOST_NATURAL_STEPS * step)
    least = max(limits.change, _STEPS_OF_A_JUMP * step, natural)
    jumps = (length >= limits.stuck_after) & (jump >= least)
    # Where its end is not seen, only a logger's step can speak for it.
    unseen = np.isnan(jump) & (step < limits.change)
    unexplained: Array = (length >= most) | ((jumps | unseen) & ~may_jump)
    return unexplained


def persistence_flags(chunk: Array, offset: int, verdicts: Array) -> Array:
    """The flags of the chunk that starts at the position ``offset``."""
    flags = np.zeros(len(chunk), np.int8)
    for first, last, flag in verdicts.tolist():
        flags[max(first - offset, 0) : last + 1 - offset] = flag
    flags[np.isnan(chunk)] = -1
    return flags


@jit
def _scan(
    positions: Array, values: Array, change: float, stuck_after: int, gap: int
) -> tuple[Array, int]:
    """The verdicts on present readings, and the index at which the open stretch starts.

    Two queues hold the readings that may yet become the stretch's maximum and minimum, so each
    reading is visited a fixed number of times.
    """
    count = len(values)
    span = positions[-1] - positions[0] if count else 0
    verdicts = np.empty((min(count, span // stuck_after), 5))
    highs, lows = np.empty(count, np.int64), np.empty(count, np.int64)
    found = anchor = high = low = highs_end = lows_end = 0
    for i in range(count):
        while highs_end > high and values[highs[highs_end - 1]] <= values[i]:
            highs_end -= 1
        while lows_end > low and values[lows[lows_end - 1]] >= values[i]:
            lows_end -= 1
        highs[highs_end] = lows[lows_end] = i
        highs_end += 1
        lows_end += 1
        while values[highs[high]] - values[lows[low]] >= change:
            if positions[i] - positions[anchor] >= stuck_after:
                verdicts[found, 0] = positions[anchor]
                verdicts[found, 1] = positions[i - 1]
                verdicts[found, 2] = 1 if i - anchor > 1 else -1
                verdicts[found, 3] = values[i - 1]
                seen = positions[i] - positions[i - 1] <= gap
                verdicts[found, 4] = abs(values[i] - values[i - 1]) if seen else np.nan
                found += 1
                anchor, high, low = i, highs_end - 1, lows_end - 1
            elif highs[high] < lows[low]:
                anchor = highs[high] + 1
                high += 1
            else:
                anchor = lows[low] + 1
                low += 1
    return verdicts[:found].copy(), anchor
