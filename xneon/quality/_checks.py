"""Test single readings: null, gap, range, step, consistency, spike and persistence.

Rounded readings often repeat, and then move on by one step. Those of a stuck sensor repeat too, but
in few spells.

The scan restarts after each stuck stretch, so no overlap between chunks is long enough. Instead it
hands the stretch that is still open from one chunk to the next. Only a chunk's opening waits for
that: after the first jump between two readings, the past no longer matters.

A first pass surveys each block. From the surveys, each block gets its ``BlockContext``: all that
the tests need to know of the rest of the stretch.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality._slots import any_is
from xneon.quality._thresholds import Limits


def null_flags(values: Array) -> Array:
    return np.isnan(values).view(np.int8)


def range_flags(values: Array, low: float, high: float) -> Array:
    flags: Array = ((values < low) | (values > high)).view(np.int8) - null_flags(values)
    return flags


@jit
def gap_flags(values: Array, slots: Array, least: int) -> Array:
    """Fail runs of ``least`` missing readings or more. A break in ``slots`` ends a run."""
    flags = np.zeros(len(values), np.int8)
    run = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            run = 0
            continue
        run = run + 1 if run and slots[i] == slots[i - 1] + 1 else 1
        if run == least:
            flags[i + 1 - run : i] = 1
        if run >= least:
            flags[i] = 1
    return flags


@jit
def step_flags(values: Array, slots: Array, most: float) -> Array:
    """Fail both sides of a jump between readings in neighbouring slots."""
    flags = np.empty(len(values), np.int8)
    before = -1
    for i in range(len(values)):
        after = -1
        if i + 1 < len(values) and slots[i + 1] == slots[i] + 1:
            jump = abs(values[i + 1] - values[i])
            if not np.isnan(jump):
                after = 1 if jump > most else 0
        flags[i] = max(before, after)
        before = after
    return flags


def median_of(replicates: Sequence[Array]) -> Array:
    """Of those that are present in each slot. One alone has nothing to agree with."""
    ordered = np.sort(np.stack(replicates), axis=0)
    count = np.count_nonzero(~np.isnan(ordered), axis=0)
    middle = np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]), axis=0)
    return np.where(count > 1, (middle[0] + middle[1]) / 2, np.nan)


def consistency_flags(values: Array, median: Array, most: float) -> Array:
    distance = abs(values - median)
    # Rounded readings often lie on the limit, which passes.
    beyond = distance > most + 1e-12 * abs(values)
    return np.where(np.isnan(distance), -1, beyond).astype(np.int8)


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


# The leading 16 bits of a float give 16 bins to each doubling.
_OTHER_BITS = 48
_LEAST_SHARE, _LIVELY_SHARE = 0.02, 0.35


class Changes(NamedTuple):
    """Of so many ``pairs`` of readings, the ``total`` that differ, and those that end a repetition.

    The last are counted by their size.
    """

    pairs: int
    total: int
    after_repeats: Counter[int]

    @classmethod
    def of(cls, values: Array) -> Self:
        """Those that lead to the third reading, or a later one."""
        sizes = abs(np.diff(values))
        changed = sizes[1:] > 0
        bins = sizes[1:][changed & (sizes[:-1] == 0)].view(np.int64) >> _OTHER_BITS
        found, counts = np.unique(bins, return_counts=True)
        counted = Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        return cls(int(np.count_nonzero(sizes[1:] >= 0)), int(np.count_nonzero(changed)), counted)

    @classmethod
    def added(cls, parts: Iterable[Self]) -> Self:
        pairs, total, counts = 0, 0, Counter[int]()
        for part in parts:
            pairs, total = pairs + part.pairs, total + part.total
            counts.update(part.after_repeats)
        return cls(pairs, total, counts)

    @property
    def lively(self) -> bool:
        """Whether noise keeps the readings moving, however they are rounded."""
        return self.total > _LIVELY_SHARE * self.pairs


def resolution_of(changes: Changes, coarsest: float) -> float:
    """The median change after a repetition; 0 if the readings do not look rounded."""
    _, total, counts = changes
    if not counts or counts.total() < _LEAST_SHARE * total:
        return 0.0
    bins = np.array(sorted(counts), np.int64)
    running = np.cumsum([counts[each] for each in bins.tolist()])
    quantiles = bins[np.searchsorted(running, running[-1] * np.array([0.05, 0.5]))]
    small, usual = (quantiles << _OTHER_BITS).view(np.float64).tolist()
    # One alone may be a spike, unless it is as small as a usual logger's step.
    enough = counts.total() > 1 or usual <= coarsest / 10 < math.inf
    # Slow readings often move on by several steps.
    return float(min(usual, coarsest)) if enough and small <= coarsest else 0.0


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


# A spike is flagged, but stays in the data.
BLANKING = ("range", "step", "persistence")


@dataclass
class GriddedReadings:
    """One block on the regular grid, before the tests.

    ``rows`` are the raw rows that the slots took, and ``raw`` their values. Slots that are ``cut``
    are no part of the series: they pass the null and gap tests, and the others skip over them.
    ``calibration`` numbers the calibration of each slot, in the way of its sensor.
    """

    values: Array
    rows: Array
    raw: Array
    calibration: Array
    flags: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Array] = field(default_factory=dict)
    cut: Array | None = None

    def part(self, slots: slice) -> "GriddedReadings":
        """Return some of its slots, with all that the six tests need."""
        cut = None if self.cut is None else self.cut[slots]
        return GriddedReadings(
            self.values[slots], self.rows[slots], self.raw[slots], np.empty(0), cut=cut
        )


class Excerpt(NamedTuple):
    """Successive values of a series, and their slots."""

    values: Array
    slots: Array

    @classmethod
    def of(cls, series: GriddedReadings, slots: range) -> "Excerpt":
        whole = cls(series.values, np.arange(slots.start, slots.stop))
        return whole if series.cut is None else whole.part(~series.cut)

    @classmethod
    def join(cls, *parts: "Excerpt") -> "Excerpt":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def part(self, index: slice | Array) -> "Excerpt":
        return Excerpt(self.values[index].copy(), self.slots[index].copy())


_NOTHING = Excerpt(np.empty(0), np.empty(0, np.int64))


class BlockSummary(NamedTuple):
    """A block's two ends, and counts that tell whether its readings are what they should be."""

    head: Excerpt
    tail: Excerpt
    tested: int
    in_range: int
    changes: Changes

    @classmethod
    def of(cls, excerpt: Excerpt, limits: Limits) -> "BlockSummary":
        flags = range_flags(excerpt.values, limits.low, limits.high)
        return cls(
            excerpt.part(slice(limits.reach)),
            excerpt.part(slice(-limits.reach, None)),
            int(np.count_nonzero(flags != -1)),
            int(np.count_nonzero(flags == 0)),
            Changes.of(excerpt.values),
        )


class BlockContext(NamedTuple):
    """The readings on each side of a block, its position, and what the whole series shows."""

    before: Excerpt
    after: Excerpt
    offset: int
    verdicts: Array
    limits: Limits


def surroundings(
    surveys: Sequence[BlockSummary], scans: Sequence[Scan], limits: Limits
) -> list[BlockContext]:
    before = list(_nearest((each.tail for each in surveys), limits.reach, forward=True))
    seams = (
        Changes.of(np.concatenate([earlier.values[-2:], survey.head.values[:2]]))
        for earlier, survey in zip(before, surveys, strict=True)
    )
    changes = Changes.added(chain((survey.changes for survey in surveys), seams))
    if limits.resolution is None:
        limits = limits._replace(resolution=resolution_of(changes, limits.coarsest))
    verdicts = all_verdicts(scans, limits, lively=changes.lively)
    ends = [scan.length for scan in scans]
    starts = [0, *ends[:-1]]
    firsts, lasts = np.searchsorted(verdicts[:, 1], starts), np.searchsorted(verdicts[:, 0], ends)
    after = list(_nearest((each.head for each in surveys[::-1]), limits.reach, forward=False))
    return [
        BlockContext(earlier, later, start, verdicts[first:last], limits)
        for earlier, later, start, first, last in zip(
            before, after[::-1], starts, firsts, lasts, strict=True
        )
    ]


def _nearest(ends: Iterable[Excerpt], reach: int, *, forward: bool) -> Iterator[Excerpt]:
    """For each block in turn, the nearest readings of the blocks passed, however short they are."""
    passed = _NOTHING
    for end in ends:
        yield passed
        if forward:
            passed = Excerpt.join(passed, end).part(slice(-reach, None))
        else:
            passed = Excerpt.join(end, passed).part(slice(reach))


def judge(
    series: GriddedReadings, slots: range, around: BlockContext
) -> tuple[Array, dict[str, Array]]:
    """A block's values with the failed ones blanked, and the flags of the six tests."""
    own, limits = Excerpt.of(series, slots), around.limits
    wide = Excerpt.join(around.before, own, around.after)
    margin = len(around.before.values)
    inner = slice(margin, margin + len(own.values))
    flags = {
        "null": null_flags(own.values),
        "gap": gap_flags(wide.values, wide.slots, limits.gap)[inner],
        "range": range_flags(own.values, limits.low, limits.high),
        "step": step_flags(wide.values, wide.slots, limits.step)[inner],
        "persistence": persistence_flags(own.values, around.offset, around.verdicts),
        "spike": spike_flags(wide.values, around.offset - margin, limits)[inner],
    }
    if series.cut is not None:
        for test, of_uncut in list(flags.items()):
            flags[test] = np.full(len(slots), 0 if test in ("null", "gap") else -1, np.int8)
            flags[test][~series.cut] = of_uncut
    failed = any_is([flags[test] for test in BLANKING], 1)
    blanked = failed if series.cut is None else failed | series.cut
    return np.where(blanked, np.nan, series.values), flags
