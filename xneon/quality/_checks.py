"""Run the six quality tests on a series of equally spaced slots.

A flag is 0 (pass), 1 (fail) or -1 (not evaluated). A reading fails the test

- *null* if it is missing;
- *gap* if it is one of many missing readings in a row;
- *range* if it is below the lowest or above the highest value allowed;
- *step* if it differs too much from a neighbour;
- *persistence* if it is in a long spell of hardly any change, as from a stuck sensor;
- *spike* if it is far from the median of the readings around it.

A seventh test, *consistency*, compares replicate sensors and runs only on request.

A long series is tested block by block, in two passes. The first makes a ``BlockSummary`` of each
block and scans it for still spells. From those, ``block_contexts`` gives each block all that the
tests need to know of the rest of the series. In the second pass, ``run_tests`` flags each block.

The file has the simple tests, despiking, the logger's resolution, persistence, and then the blocks.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from xneon._typing import Array
from xneon.compiler._jit import jit
from xneon.quality._slots import any_flag_is
from xneon.quality._thresholds import Limits

# Readings that fail these tests are blanked. A spike is flagged, but stays in the data.
_BLANKING_TESTS = ("range", "step", "persistence")


# The simple tests


def _null_flags(values: Array) -> Array:
    """Fail the missing readings, and pass all others."""
    return np.isnan(values).view(np.int8)


@jit
def _gap_flags(values: Array, slots: Array, gap_points: int) -> Array:
    """Fail each run of ``gap_points`` or more missing readings, and pass all others.

    ``slots`` has the number of each reading's slot. A break in those numbers ends a run.
    """
    flags = np.zeros(len(values), np.int8)
    run = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            run = 0
            continue
        run = run + 1 if run and slots[i] == slots[i - 1] + 1 else 1
        if run == gap_points:
            flags[i + 1 - run : i] = 1
        if run >= gap_points:
            flags[i] = 1
    return flags


def range_flags(values: Array, low: float, high: float) -> Array:
    """Fail the readings below ``low`` or above ``high``. A missing reading gets -1."""
    flags: Array = ((values < low) | (values > high)).view(np.int8) - _null_flags(values)
    return flags


@jit
def _step_flags(values: Array, slots: Array, step_max: float) -> Array:
    """Fail both sides of a jump of more than ``step_max`` between neighbouring slots.

    ``slots`` has the number of each reading's slot. A reading gets -1 if it is missing, or if it
    has no neighbour that is present.
    """
    flags = np.empty(len(values), np.int8)
    flag_of_jump_before = -1
    for i in range(len(values)):
        flag_of_jump_after = -1
        if i + 1 < len(values) and slots[i + 1] == slots[i] + 1:
            jump = abs(values[i + 1] - values[i])
            if not np.isnan(jump):
                flag_of_jump_after = 1 if jump > step_max else 0
        flags[i] = max(flag_of_jump_before, flag_of_jump_after)
        flag_of_jump_before = flag_of_jump_after
    return flags


def median_of_replicates(replicates: Sequence[Array]) -> Array:
    """Return the median of the replicates that are present in each slot.

    It is NaN where fewer than two are, since one sensor alone has nothing to agree with.
    """
    ordered = np.sort(np.stack(replicates), axis=0)
    count = np.count_nonzero(~np.isnan(ordered), axis=0)
    middle = np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]), axis=0)
    return np.where(count > 1, (middle[0] + middle[1]) / 2, np.nan)


def consistency_flags(values: Array, median: Array, consistency_max: float) -> Array:
    """Fail the readings that are too far from their replicates' median. NaN in either gives -1."""
    distance = abs(values - median)
    # Rounded readings often lie on the limit, which passes.
    is_beyond = distance > consistency_max + 1e-12 * abs(values)
    return np.where(np.isnan(distance), -1, is_beyond).astype(np.int8)


# Despiking

# Scales the median absolute deviation (MAD) of a normal distribution to its standard deviation.
_MAD_TO_SIGMA = 1.4826
_FEWEST_FOR_MAD = 4
# These correct the MAD of 4 to 9 readings. From 10 readings on, n / (n - 0.8) does.
_SMALL_SAMPLE_FACTORS = (1.363, 1.206, 1.200, 1.140, 1.129, 1.107)


def _spike_flags(values: Array, offset: int, limits: Limits) -> Array:
    """Fail the readings that are far from the median of a window around them.

    A reading gets -1 if it is missing, or if no usable window judges it. ``offset`` is the position
    of the first value in the whole series, from whose start method B counts its windows.
    """
    half = limits.spike_half_window
    if len(values) <= 2 * half:
        return np.full(len(values), -1, np.int8)
    stride = limits.spike_step if limits.spike_by_vote else 1
    fewest = max(float(_FEWEST_FOR_MAD), (1 - limits.spike_missing_share) * (2 * half + 1))
    medians, tolerances, farthest = _rolling_medians(
        values, half, -offset % stride, stride, fewest, limits.spike_mad
    )
    # Where most of a window is one value, the MAD is 0, though the spread is up to half a step.
    rounding = 0.0
    if limits.spike_heeds_resolution:
        rounding = limits.spike_mad * (limits.resolution or 0.0) / 2
    if least_tolerance := max(rounding, limits.spike_min):
        np.maximum(tolerances, least_tolerance, out=tolerances)
    if limits.spike_by_vote:
        flags = _flags_by_vote(
            values, medians, tolerances, farthest, half, limits.spike_vote_fraction
        )
    else:
        flags = ((values < medians - tolerances) | (values > medians + tolerances)).view(np.int8)
        flags[np.isnan(values) | np.isnan(medians)] = -1
    if limits.spike_run > 1:
        _pass_long_runs(flags, limits.spike_run)
    return flags


@jit
def _rolling_medians(
    values: Array, half: int, first: int, stride: int, fewest: float, multiplier: float
) -> tuple[Array, Array, Array]:
    """Return the median, the tolerance and the largest deviation of the window around each reading.

    A window has ``half`` readings on each side of its centre, and its tolerance is ``multiplier``
    scaled MADs. Only the windows that start at ``first``, ``first + stride`` and so on are used,
    and only if at least ``fewest`` of their readings are present. At other centres the median and
    the tolerance are NaN, and the largest deviation is not set.

    The present readings of the window are kept sorted. The half of them that are nearest to the
    median are then neighbours, and the farthest of those gives the MAD without a second sort.
    """
    size = 2 * half + 1
    medians = np.full(len(values), np.nan)
    tolerances = np.full(len(values), np.nan)
    farthest = np.empty(len(values))
    ordered = np.empty(size + 1)
    count = 0
    # The nearer half is ordered[near : near + rank]. It moves little from one window to the next.
    near = 0
    next_end = first + size - 1
    for i in range(len(values)):
        leaving = values[i - size] if i >= size else np.nan
        count = _exchange(ordered, count, leaving, values[i])
        if i < next_end:
            continue
        next_end += stride
        if count < fewest:
            continue
        rank = (count + 1) // 2
        median = (ordered[rank - 1] + ordered[count // 2]) / 2
        near = min(near, count - rank)
        while near > 0 and median - ordered[near - 1] <= ordered[near - 1 + rank] - median:
            near -= 1
        while near < count - rank and median - ordered[near] > ordered[near + rank] - median:
            near += 1
        mad = max(median - ordered[near], ordered[near + rank - 1] - median)
        if count % 2 == 0:
            # The median of an even number of deviations also takes in the next larger one.
            below = median - ordered[near - 1] if near > 0 else np.inf
            above = ordered[near + rank] - median if near + rank < count else np.inf
            mad = (mad + min(below, above)) / 2
        if count >= 10:
            factor = count / (count - 0.8)
        else:
            factor = _SMALL_SAMPLE_FACTORS[count - _FEWEST_FOR_MAD]
        medians[i - half] = median
        tolerances[i - half] = _MAD_TO_SIGMA * mad * factor * multiplier
        farthest[i - half] = max(median - ordered[0], ordered[count - 1] - median)
    return medians, tolerances, farthest


@jit
def _exchange(ordered: Array, count: int, leaving: float, entering: float) -> int:
    """Replace one reading by another in the sorted ``ordered[:count]``, and return the new count.

    If either reading is NaN, the other is only added or only removed.
    """
    if leaving == entering or (np.isnan(leaving) and np.isnan(entering)):
        return count
    hole = count if np.isnan(leaving) else _count_smaller(ordered, count, leaving)
    place = count if np.isnan(entering) else _count_smaller(ordered, count, entering)
    # Unsigned indices spare the loops a test for negative ones, so they compile to block moves.
    one = np.uint64(1)
    if place > hole:
        place -= 1
        for j in range(np.uint64(hole), np.uint64(place)):
            ordered[j] = ordered[np.uint64(j) + one]
    else:
        for moved in range(np.uint64(hole - place)):
            k = np.uint64(hole) - np.uint64(moved)
            ordered[k] = ordered[k - one]
    ordered[place] = entering
    return count + int(np.isnan(leaving)) - int(np.isnan(entering))


@jit
def _count_smaller(ordered: Array, count: int, value: float) -> int:
    """Count the items of the sorted ``ordered[:count]`` that are smaller than a value."""
    low = 0
    # Among 32 items or fewer, counting is quicker than going on with the binary search.
    while count > 32:
        half = count // 2
        if ordered[np.uint64(low + half)] < value:
            low += half
            count -= half
        else:
            count = half
    smaller = 0
    for j in range(np.uint64(low), np.uint64(low + count)):
        smaller += ordered[j] < value
    return low + smaller


@jit
def _flags_by_vote(
    values: Array, medians: Array, tolerances: Array, farthest: Array, half: int, fraction: float
) -> Array:
    """Flag spikes by method B, in which each usable window votes on all its readings.

    A reading fails if at least ``fraction`` of its votes call it an outlier. It gets -1 if it is
    missing or has no vote. The three arrays of the windows come from ``_rolling_medians``.
    """
    outlier_votes = np.zeros(len(values), np.int32)
    # How many more windows vote on each reading than on the one before.
    vote_changes = np.zeros(len(values) + 1, np.int32)
    for centre in range(half, len(values) - half):
        median = medians[centre]
        tolerance = tolerances[centre]
        if np.isnan(median):
            continue
        vote_changes[centre - half] += 1
        vote_changes[centre + half + 1] -= 1
        if farthest[centre] > tolerance:
            for j in range(np.uint64(centre - half), np.uint64(centre + half + 1)):
                outlier_votes[j] += abs(values[j] - median) > tolerance
    flags = np.empty(len(values), np.int8)
    votes = 0
    for i in range(len(values)):
        votes += vote_changes[i]
        flags[i] = -1 if votes == 0 or np.isnan(values[i]) else outlier_votes[i] / votes >= fraction
    return flags


@jit
def _pass_long_runs(flags: Array, spike_run: int) -> None:
    """Reset each run of ``spike_run`` or more failures to 0, in place: it is a real feature."""
    run = 0
    for i in range(len(flags)):
        run = run + 1 if flags[i] == 1 else 0
        if run == spike_run:
            flags[i + 1 - run : i] = 0
        if run >= spike_run:
            flags[i] = 0


# The logger's resolution

# Sizes are binned by the leading 16 bits of their floats, which gives 16 bins to each doubling.
_DROPPED_BITS = 48
# In a rounded series, at least this share of the changes end a repetition.
_LEAST_SHARE_AFTER_REPEATS = 0.02
# A series is noisy if more than this share of its readings differ from the one before.
_NOISY_SHARE = 0.35


class ChangeCounts(NamedTuple):
    """How often a series changes from one reading to the next, which shows if it is rounded.

    Of so many ``pairs`` of neighbours that are both present, ``changed`` differ. ``after_repeats``
    counts the changes that follow two equal readings, by the bin of their size.
    """

    pairs: int
    changed: int
    after_repeats: Counter[int]

    @classmethod
    def of(cls, values: Array) -> Self:
        """Count the changes in some values. The first pair only serves to show a repetition."""
        sizes = abs(np.diff(values))
        is_change = sizes[1:] > 0
        follows_repeat = sizes[:-1] == 0
        bins = sizes[1:][is_change & follows_repeat].view(np.int64) >> _DROPPED_BITS
        distinct_bins, counts = np.unique(bins, return_counts=True)
        return cls(
            pairs=int(np.count_nonzero(sizes[1:] >= 0)),
            changed=int(np.count_nonzero(is_change)),
            after_repeats=Counter(dict(zip(distinct_bins.tolist(), counts.tolist(), strict=True))),
        )

    @classmethod
    def added(cls, parts: Iterable[Self]) -> Self:
        """Add up the counts of several parts of a series."""
        pairs = changed = 0
        after_repeats = Counter[int]()
        for part in parts:
            pairs += part.pairs
            changed += part.changed
            after_repeats.update(part.after_repeats)
        return cls(pairs, changed, after_repeats)

    @property
    def is_noisy(self) -> bool:
        """Tell whether noise keeps the readings moving, however they are rounded."""
        return self.changed > _NOISY_SHARE * self.pairs


def _estimate_resolution(changes: ChangeCounts, coarsest: float) -> float:
    """Estimate the logger's step as the median change that follows a repetition.

    Rounded readings often repeat, and then move on by one step. Those of a stuck sensor repeat too,
    but in few spells. The answer is at most ``coarsest``, and is 0 if the series does not look
    rounded.
    """
    counts = changes.after_repeats
    if not counts or counts.total() < _LEAST_SHARE_AFTER_REPEATS * changes.changed:
        return 0.0
    bins = np.array(sorted(counts), np.int64)
    cumulative = np.cumsum([counts[size_bin] for size_bin in bins.tolist()])
    quantile_bins = bins[np.searchsorted(cumulative, cumulative[-1] * np.array([0.05, 0.5]))]
    fifth_percentile, median = (quantile_bins << _DROPPED_BITS).view(np.float64).tolist()
    # A single such change may be a spike, unless it is as small as a usual logger's step.
    is_enough = counts.total() > 1 or median <= coarsest / 10 < math.inf
    # Slow readings often move on by several steps, so only the smallest changes must be one step.
    return float(min(median, coarsest)) if is_enough and fifth_percentile <= coarsest else 0.0


# Persistence

# The columns of a table of still spells: the first and the last position of a spell, its flag, its
# last value, and the size of the jump that ends it. The jump is NaN if an outage ends the spell.
_FIRST, _LAST, _FLAG, _LAST_VALUE, _JUMP = range(5)
_SPELL_COLUMNS = 5

# A sound sensor leaves a still spell by a step or two. A stuck one jumps to where the truth is.
_STEPS_OF_A_JUMP = 2.5
# Between slow readings, the weather itself can jump, by up to so many steps.
_MOST_NATURAL_STEPS = 10
# At a value where the variable rests, it may be still so many times as long as elsewhere.
_RESTING_FACTOR = 28
# A noisy sensor is never still for so many readings, unless it is in the sluggish soil. There the
# longest still time is more than ``_SLUGGISH_FACTOR`` times the time after which it may be stuck.
_TOO_STILL_FOR_NOISE = 100
_SLUGGISH_FACTOR = 6


class PersistenceScan(NamedTuple):
    """The state of the search for still spells, at the end of a block.

    The scan restarts after each still spell, so no overlap between blocks would be long enough.
    Instead, it hands the spell that is still open from one block to the next.

    Attributes
    ----------
    spells : numpy.ndarray
        The table of the long still spells that ended in this block.
    open_positions, open_values : numpy.ndarray
        The present readings of the open spell. Positions count from the series' start.
    length, present : int
        The number of slots since the series' start, and of those that have a reading.
    """

    spells: Array = np.empty((0, _SPELL_COLUMNS))
    open_positions: Array = np.empty(0, np.int64)
    open_values: Array = np.empty(0)
    length: int = 0
    present: int = 0


class PartialScan(NamedTuple):
    """The part of a block's scan that needs nothing from the blocks before it.

    After the first jump between two readings, the past no longer matters. ``opening`` has the
    block's values up to the one after that jump, which must wait for the earlier blocks. ``rest``
    is the scan from that value on, or None if the block has no jump.
    """

    opening: Array
    rest: PersistenceScan | None


def start_scan(values: Array, limits: Limits) -> PartialScan:
    """Scan a block for still spells, as far as that can be done without the blocks before it."""
    is_jump = abs(np.diff(values)) >= limits.persistence_change
    if not is_jump.any():
        return PartialScan(values, None)
    after_jump = int(is_jump.argmax()) + 1
    rest = _continue_scan(PersistenceScan(), values[after_jump:], limits)
    return PartialScan(values[: after_jump + 1].copy(), rest)


def finish_scan(earlier: PersistenceScan, block: PartialScan, limits: Limits) -> PersistenceScan:
    """Complete a block's scan, given the scan at the end of the block before."""
    scan = _continue_scan(earlier, block.opening, limits)
    rest = block.rest
    if rest is None:
        return scan
    # The rest has counted from the opening's last value, which is thus in both scans.
    offset = scan.length - 1
    later_spells = rest.spells.copy()
    later_spells[:, [_FIRST, _LAST]] += offset
    return PersistenceScan(
        spells=np.concatenate([scan.spells, later_spells]),
        open_positions=rest.open_positions + offset,
        open_values=rest.open_values,
        length=offset + rest.length,
        present=scan.present - 1 + rest.present,
    )


def _continue_scan(earlier: PersistenceScan, more: Array, limits: Limits) -> PersistenceScan:
    """Carry a scan through ``more`` values. The result has only the spells that end among those."""
    filled = np.flatnonzero(~np.isnan(more))
    length = earlier.length + len(more)
    present = earlier.present + len(filled)
    if limits.persistence_change <= 0:
        return PersistenceScan(length=length, present=present)
    positions = np.concatenate([earlier.open_positions, filled + earlier.length])
    values = np.concatenate([earlier.open_values, more[filled]])
    spells, anchor = _find_still_spells(
        positions, values, limits.persistence_change, limits.stuck_after, limits.gap_points
    )
    positions, values = positions[anchor:], values[anchor:]
    if len(values) and positions[-1] - positions[0] >= limits.stuck_after:
        # The open spell is long enough already, so only its ends and its extremes still matter.
        needed = np.unique([0, values.argmin(), values.argmax(), len(values) - 1])
        positions, values = positions[needed], values[needed]
    return PersistenceScan(spells, positions.copy(), values.copy(), length, present)


@jit
def _find_still_spells(
    positions: Array, values: Array, change: float, stuck_after: int, gap_points: int
) -> tuple[Array, int]:
    """Find the long spells in which present readings move by less than ``change``.

    A spell is long if the reading that ends it comes ``stuck_after`` or more positions after its
    first, the *anchor*. It gets the flag 1, or -1 if it has only one reading. Return the table of
    those spells, and the index of the anchor of the spell that is still open at the end.

    Two queues hold the indices of the readings that may yet become the open spell's maximum and
    minimum, so each reading is visited a fixed number of times. A queue's head is the extreme.
    """
    count = len(values)
    span = positions[-1] - positions[0] if count else 0
    spells = np.empty((min(count, span // stuck_after), _SPELL_COLUMNS))
    found = anchor = 0
    highs, lows = np.empty(count, np.int64), np.empty(count, np.int64)
    highs_head = highs_end = lows_head = lows_end = 0
    for i in range(count):
        while highs_end > highs_head and values[highs[highs_end - 1]] <= values[i]:
            highs_end -= 1
        while lows_end > lows_head and values[lows[lows_end - 1]] >= values[i]:
            lows_end -= 1
        highs[highs_end] = lows[lows_end] = i
        highs_end += 1
        lows_end += 1
        while values[highs[highs_head]] - values[lows[lows_head]] >= change:
            if positions[i] - positions[anchor] >= stuck_after:
                # This reading ends a long spell, and begins the next.
                spells[found, _FIRST] = positions[anchor]
                spells[found, _LAST] = positions[i - 1]
                spells[found, _FLAG] = 1 if i - anchor > 1 else -1
                spells[found, _LAST_VALUE] = values[i - 1]
                jump_is_seen = positions[i] - positions[i - 1] <= gap_points
                spells[found, _JUMP] = abs(values[i] - values[i - 1]) if jump_is_seen else np.nan
                found += 1
                anchor = i
                highs_head, lows_head = highs_end - 1, lows_end - 1
            elif highs[highs_head] < lows[lows_head]:
                # The sensor is moving, so begin again after the earlier of the two extremes.
                anchor = highs[highs_head] + 1
                highs_head += 1
            else:
                anchor = lows[lows_head] + 1
                lows_head += 1
    return spells[:found].copy(), anchor


def _flagged_spells(scans: Sequence[PersistenceScan], limits: Limits, *, is_noisy: bool) -> Array:
    """Return the spells of a whole series that do not pass, given the scans of all its blocks.

    They are in order, as rows of three integers: the first position, the last, and the flag.
    """
    final = scans[-1]
    if final.present < 2:
        return np.array([[0, final.length, -1]])
    tables = [scan.spells for scan in scans]
    if len(final.open_positions):
        first, last = final.open_positions[[0, -1]]
        is_long = last - first >= limits.stuck_after
        # A short last spell passes, unless the series ends in an outage that hides its length.
        if is_long or last < final.length - 1:
            flag = 1 if is_long else -1
            tables.append(np.array([[first, last, flag, final.open_values[-1], np.nan]]))
    spells = np.concatenate(tables)
    spells = spells[_is_unexplained(spells, limits, is_noisy=is_noisy)]
    return spells[:, [_FIRST, _LAST, _FLAG]].astype(np.int64)


def _is_unexplained(spells: Array, limits: Limits, *, is_noisy: bool) -> Array:
    """Mark the still spells that neither the logger's rounding nor the variable's nature explains.

    Such a spell is too long for a sound sensor, or ends with a jump, or ends unseen in a series
    that is not coarsely rounded. ``limits.resolution`` must be known by now.
    """
    stillness = limits.stillness
    resolution = limits.resolution or 0.0
    shows_small_changes = resolution < limits.persistence_change
    if stillness is None or (stillness.change_given and shows_small_changes):
        return np.ones(len(spells), bool)
    length = spells[:, _LAST] - spells[:, _FIRST] + 1
    jump = spells[:, _JUMP]

    is_resting = _is_between(spells[:, _LAST_VALUE], *stillness.rests_between)
    coarseness = max(1.0, 10 * resolution / limits.coarsest_resolution)
    too_long = stillness.longest * coarseness * np.where(is_resting, _RESTING_FACTOR, 1)
    least_for_noise = max(_TOO_STILL_FOR_NOISE, stillness.longest / _SLUGGISH_FACTOR)
    if is_noisy and limits.stuck_after >= least_for_noise:
        too_long = np.where(is_resting, too_long, limits.stuck_after)

    is_saturated = _is_between(spells[:, _LAST_VALUE], *stillness.saturates_between)
    may_jump = is_saturated | (stillness.jumps_from_any_value and resolution > 0)
    natural_jump = min(limits.spike_min / 3, _MOST_NATURAL_STEPS * resolution)
    least_jump = max(limits.persistence_change, _STEPS_OF_A_JUMP * resolution, natural_jump)
    ends_with_jump = (length >= limits.stuck_after) & (jump >= least_jump)
    # Where a spell's end is not seen, only coarse rounding can excuse it.
    ends_unseen = np.isnan(jump) & shows_small_changes
    unexplained: Array = (length >= too_long) | ((ends_with_jump | ends_unseen) & ~may_jump)
    return unexplained


def _is_between(values: Array, low: float, high: float) -> Array:
    """Mark the values from ``low`` to ``high``, both included."""
    return (values >= low) & (values <= high)


def _persistence_flags(values: Array, offset: int, spells: Array) -> Array:
    """Give a block's readings the flags of the ``_flagged_spells`` that reach into it.

    ``offset`` is the block's position in the series. A missing reading gets -1.
    """
    flags = np.zeros(len(values), np.int8)
    for first, last, flag in spells.tolist():
        flags[max(first - offset, 0) : last + 1 - offset] = flag
    flags[np.isnan(values)] = -1
    return flags


# Testing a series block by block


@dataclass
class GriddedReadings:
    """One sensor's block of readings before the tests, with an item for each slot in every array.

    Attributes
    ----------
    values : numpy.ndarray
        The calibrated values, which are NaN in an empty slot.
    rows : numpy.ndarray
        The row of the block's raw readings that the slot took, or -1.
    raw : numpy.ndarray
        The value before calibration.
    calibration : numpy.ndarray
        The number of the calibration that applies, in the sensor's own numbering. It is empty for a
        sensor that needs none.
    flags, extras : dict of numpy.ndarray
        The sensor's own flags, and its further values, by name.
    cut : numpy.ndarray or None
        Marks the slots that are no part of the series, as while a plate is heated. They are blanked
        and pass the null and gap tests, and the other tests skip over them.
    """

    values: Array
    rows: Array
    raw: Array
    calibration: Array
    flags: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Array] = field(default_factory=dict)
    cut: Array | None = None

    def part(self, slots: slice) -> "GriddedReadings":
        """Return some of the slots, without the calibrations, flags and extras."""
        cut = None if self.cut is None else self.cut[slots]
        return GriddedReadings(
            self.values[slots], self.rows[slots], self.raw[slots], np.empty(0), cut=cut
        )


class Excerpt(NamedTuple):
    """Successive values as the tests see them, and the numbers of their slots.

    The numbers have a break where slots were cut out.
    """

    values: Array
    slots: Array

    @classmethod
    def of(cls, series: GriddedReadings, slots: range) -> "Excerpt":
        """Take the values of a block that are not cut. ``slots`` numbers all the block's slots."""
        whole = cls(series.values, np.arange(slots.start, slots.stop))
        return whole if series.cut is None else whole.part(~series.cut)

    @classmethod
    def join(cls, *parts: "Excerpt") -> "Excerpt":
        """Join excerpts that follow one another."""
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.concatenate([part.slots for part in parts]))

    def part(self, index: slice | Array) -> "Excerpt":
        """Return a copy of some of the values, which does not keep the whole block in memory."""
        return Excerpt(self.values[index].copy(), self.slots[index].copy())


class BlockSummary(NamedTuple):
    """What the first pass keeps of a block.

    ``head`` and ``tail`` are as many of its first and last values as can sway a neighbour's flags.
    ``present`` counts its readings, and ``in_range`` those of them that pass the range test.
    """

    head: Excerpt
    tail: Excerpt
    present: int
    in_range: int
    changes: ChangeCounts

    @classmethod
    def of(cls, block: Excerpt, limits: Limits) -> "BlockSummary":
        """Summarise the values of a block."""
        flags = range_flags(block.values, limits.range_min, limits.range_max)
        return cls(
            head=block.part(slice(limits.reach)),
            tail=block.part(slice(-limits.reach, None)),
            present=int(np.count_nonzero(flags != -1)),
            in_range=int(np.count_nonzero(flags == 0)),
            changes=ChangeCounts.of(block.values),
        )


class BlockContext(NamedTuple):
    """All that the tests of a block need to know of the rest of the series.

    ``before`` and ``after`` are the values on each side of the block, and ``offset`` is its
    position in the series. ``spells`` are those of ``_flagged_spells`` that reach into it.
    ``limits`` have the resolution filled in.
    """

    before: Excerpt
    after: Excerpt
    offset: int
    spells: Array
    limits: Limits


def block_contexts(
    summaries: Sequence[BlockSummary], scans: Sequence[PersistenceScan], limits: Limits
) -> list[BlockContext]:
    """Work out the context of each block of a series, from the first pass over all of them."""
    before, after = _neighbouring_values(summaries, limits.reach)
    # A block's own counts lack the changes that lead to its first two values.
    at_seams = [
        ChangeCounts.of(np.concatenate([earlier.values[-2:], summary.head.values[:2]]))
        for earlier, summary in zip(before, summaries, strict=True)
    ]
    changes = ChangeCounts.added([summary.changes for summary in summaries] + at_seams)
    if limits.resolution is None:
        resolution = _estimate_resolution(changes, limits.coarsest_resolution)
        limits = limits._replace(resolution=resolution)
    spells = _flagged_spells(scans, limits, is_noisy=changes.is_noisy)
    ends = [scan.length for scan in scans]
    starts = [0, *ends[:-1]]
    first_spells = np.searchsorted(spells[:, _LAST], starts)
    stop_spells = np.searchsorted(spells[:, _FIRST], ends)
    return [
        BlockContext(before[n], after[n], start, spells[first_spells[n] : stop_spells[n]], limits)
        for n, start in enumerate(starts)
    ]


def _neighbouring_values(
    summaries: Sequence[BlockSummary], reach: int
) -> tuple[list[Excerpt], list[Excerpt]]:
    """Return the ``reach`` values before each block, and those after each.

    Where the blocks are short, the values come from several of them.
    """
    nothing = Excerpt(np.empty(0), np.empty(0, np.int64))
    before = [nothing]
    for summary in summaries[:-1]:
        before.append(Excerpt.join(before[-1], summary.tail).part(slice(-reach, None)))
    after = [nothing]
    for summary in reversed(summaries[1:]):
        after.append(Excerpt.join(summary.head, after[-1]).part(slice(reach)))
    return before, after[::-1]


class FlaggedReadings(NamedTuple):
    """A block's values with the failed ones blanked, and the flags of each test by its name."""

    kept: Array
    flags: dict[str, Array]


def run_tests(series: GriddedReadings, slots: range, context: BlockContext) -> FlaggedReadings:
    """Run the six tests on a block, whose slots have the numbers ``slots`` in their series."""
    limits = context.limits
    block = Excerpt.of(series, slots)
    padded = Excerpt.join(context.before, block, context.after)
    margin = len(context.before.values)
    inner = slice(margin, margin + len(block.values))
    flags = {
        "null": _null_flags(block.values),
        "gap": _gap_flags(padded.values, padded.slots, limits.gap_points)[inner],
        "range": range_flags(block.values, limits.range_min, limits.range_max),
        "step": _step_flags(padded.values, padded.slots, limits.step_max)[inner],
        "persistence": _persistence_flags(block.values, context.offset, context.spells),
        "spike": _spike_flags(padded.values, context.offset - margin, limits)[inner],
    }
    if series.cut is not None:
        for test, uncut_flags in list(flags.items()):
            flags[test] = np.full(len(slots), 0 if test in ("null", "gap") else -1, np.int8)
            flags[test][~series.cut] = uncut_flags
    failed = any_flag_is([flags[test] for test in _BLANKING_TESTS], 1)
    blanked = failed if series.cut is None else failed | series.cut
    return FlaggedReadings(np.where(blanked, np.nan, series.values), flags)
