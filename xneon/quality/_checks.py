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
block and scans it for *stuck spells*, which are runs of readings that hardly change. From those,
``block_contexts`` gives each block all that the tests need to know of the rest of the series. In
the second pass, ``run_tests`` flags each block.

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

    ``slots`` has each reading's index on the time grid. A break in those indices ends a run.
    """
    flags = np.zeros(len(values), np.int8)
    run_length = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            run_length = 0
            continue
        run_length = run_length + 1 if run_length and slots[i] == slots[i - 1] + 1 else 1
        if run_length == gap_points:
            flags[i + 1 - run_length : i] = 1
        if run_length >= gap_points:
            flags[i] = 1
    return flags


def range_flags(values: Array, low: float, high: float) -> Array:
    """Fail the readings below ``low`` or above ``high``. A missing reading gets -1."""
    # Both comparisons are false for NaN, so subtracting its null flag gives -1.
    flags: Array = ((values < low) | (values > high)).view(np.int8) - _null_flags(values)
    return flags


@jit
def _step_flags(values: Array, slots: Array, step_max: float) -> Array:
    """Fail both sides of a jump of more than ``step_max`` between neighbouring slots.

    ``slots`` has each reading's index on the time grid. A reading gets -1 (not evaluated) if it is
    missing, or if both its neighbours are missing.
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
    """Return the median of the replicate sensors at each time, ignoring missing values.

    The median is NaN where fewer than two sensors have a value, since one sensor alone has nothing
    to agree with.
    """
    # NaN sorts last, so the first ``count`` items at each time are the values.
    ordered = np.sort(np.stack(replicates), axis=0)
    count = np.count_nonzero(~np.isnan(ordered), axis=0)
    middle = np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]), axis=0)
    return np.where(count > 1, (middle[0] + middle[1]) / 2, np.nan)


def consistency_flags(values: Array, median: Array, consistency_max: float) -> Array:
    """Fail the readings that are more than ``consistency_max`` from the replicates' median.

    A reading gets -1 (not evaluated) if it or the median is NaN.
    """
    distance = abs(values - median)
    # Rounded readings often lie exactly on the limit, and must pass despite floating-point error.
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

    Method A judges a reading by the window centred on it, and method B by the votes of all windows
    that hold it. A reading gets -1 if it is missing, or if no window with enough readings judges
    it. A long run of outliers is a real feature, and passes.

    ``offset`` is the position of the first value in the whole series. Method B counts its windows
    from the start of that series, so that the flags do not depend on how it is cut into blocks.
    """
    half_window = limits.spike_half_window
    if len(values) <= 2 * half_window:
        return np.full(len(values), -1, np.int8)
    stride = limits.spike_step if limits.spike_by_vote else 1
    fewest_present = max(
        float(_FEWEST_FOR_MAD), (1 - limits.spike_missing_fraction) * (2 * half_window + 1)
    )
    medians, tolerances, largest_deviations = _rolling_medians(
        values, half_window, -offset % stride, stride, fewest_present, limits.spike_mad
    )
    # Where most of a window is one value, the median absolute deviation is 0, although rounding can
    # hide a spread of up to half the logger's resolution.
    rounding_tolerance = 0.0
    if limits.spike_heeds_resolution:
        rounding_tolerance = limits.spike_mad * (limits.resolution or 0.0) / 2
    if least_tolerance := max(rounding_tolerance, limits.spike_min):
        np.maximum(tolerances, least_tolerance, out=tolerances)
    if limits.spike_by_vote:
        flags = _flags_by_vote(
            values, medians, tolerances, largest_deviations, half_window, limits.spike_vote_fraction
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
    """Return the median, tolerance and largest deviation of the window around each reading.

    A window has ``half`` readings on each side of its centre. Its tolerance is ``multiplier`` times
    its median absolute deviation (MAD), scaled to a standard deviation. Only the windows that start
    at ``first``, ``first + stride`` and so on are used, and only if at least ``fewest`` of their
    readings are present. At other centres the median and the tolerance are NaN, and the largest
    deviation is not set.

    The window's readings are kept sorted. The half of the readings that are nearest to the median
    then lie side by side, and the farthest reading of that half gives the MAD without a second
    sort.
    """
    size = 2 * half + 1
    medians = np.full(len(values), np.nan)
    tolerances = np.full(len(values), np.nan)
    largest_deviations = np.empty(len(values))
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
        near_count = (count + 1) // 2
        median = (ordered[near_count - 1] + ordered[count // 2]) / 2
        near = min(near, count - near_count)
        while near > 0 and median - ordered[near - 1] <= ordered[near - 1 + near_count] - median:
            near -= 1
        while (
            near < count - near_count
            and median - ordered[near] > ordered[near + near_count] - median
        ):
            near += 1
        mad = max(median - ordered[near], ordered[near + near_count - 1] - median)
        if count % 2 == 0:
            # The median of an even number of deviations also takes in the next larger one.
            below = median - ordered[near - 1] if near > 0 else np.inf
            above = ordered[near + near_count] - median if near + near_count < count else np.inf
            mad = (mad + min(below, above)) / 2
        if count >= 10:
            factor = count / (count - 0.8)
        else:
            factor = _SMALL_SAMPLE_FACTORS[count - _FEWEST_FOR_MAD]
        medians[i - half] = median
        tolerances[i - half] = _MAD_TO_SIGMA * mad * factor * multiplier
        largest_deviations[i - half] = max(median - ordered[0], ordered[count - 1] - median)
    return medians, tolerances, largest_deviations


@jit
def _exchange(ordered: Array, count: int, leaving: float, entering: float) -> int:
    """Replace ``leaving`` by ``entering`` in the sorted ``ordered[:count]``, in place.

    If either reading is NaN, the other is only added or only removed. Return the new count.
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
    values: Array,
    medians: Array,
    tolerances: Array,
    largest_deviations: Array,
    half: int,
    fraction: float,
) -> Array:
    """Flag spikes by method B, in which each usable window votes on all its readings.

    A reading fails if at least ``fraction`` of its votes call it an outlier. It gets -1 if it is
    missing or has no vote. ``medians``, ``tolerances`` and ``largest_deviations`` describe the
    window around each reading, which has ``half`` readings on each side. The median of an unusable
    window is NaN.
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
        if largest_deviations[centre] > tolerance:
            for j in range(np.uint64(centre - half), np.uint64(centre + half + 1)):
                outlier_votes[j] += abs(values[j] - median) > tolerance
    flags = np.empty(len(values), np.int8)
    vote_count = 0
    for i in range(len(values)):
        vote_count += vote_changes[i]
        flags[i] = (
            -1
            if vote_count == 0 or np.isnan(values[i])
            else outlier_votes[i] / vote_count >= fraction
        )
    return flags


@jit
def _pass_long_runs(flags: Array, spike_run: int) -> None:
    """Reset each run of ``spike_run`` or more failures to 0, in place, as it is a real feature."""
    run_length = 0
    for i in range(len(flags)):
        run_length = run_length + 1 if flags[i] == 1 else 0
        if run_length == spike_run:
            flags[i + 1 - run_length : i] = 0
        if run_length >= spike_run:
            flags[i] = 0


# The logger's resolution

# The sizes of changes are binned by the leading 16 bits of their floats, which gives 16 bins to
# each doubling.
_DROPPED_BITS = 48
# In a rounded series, at least this fraction of the changes follow two equal readings.
_LEAST_FRACTION_AFTER_REPEATS = 0.02
# A series is noisy if more than this fraction of its readings differ from the one before.
_NOISY_FRACTION = 0.35


class ChangeCounts(NamedTuple):
    """How often a series changes from one reading to the next, which shows if it is rounded.

    ``pair_count`` counts the pairs of neighbouring readings that are both present, and
    ``changed_count`` the pairs whose readings differ. ``after_repeats`` is a histogram of the sizes
    of the changes that follow two equal readings.
    """

    pair_count: int
    changed_count: int
    after_repeats: Counter[int]

    @classmethod
    def of(cls, values: Array) -> Self:
        """Count the changes between neighbouring values.

        The first pair is not counted. It only shows whether the next change follows equal readings.
        """
        sizes = abs(np.diff(values))
        is_change = sizes[1:] > 0
        follows_repeat = sizes[:-1] == 0
        # The leading bits of a float give logarithmic bins.
        bins = sizes[1:][is_change & follows_repeat].view(np.int64) >> _DROPPED_BITS
        distinct_bins, counts = np.unique(bins, return_counts=True)
        return cls(
            pair_count=int(np.count_nonzero(sizes[1:] >= 0)),
            changed_count=int(np.count_nonzero(is_change)),
            after_repeats=Counter(dict(zip(distinct_bins.tolist(), counts.tolist(), strict=True))),
        )

    @classmethod
    def added(cls, parts: Iterable[Self]) -> Self:
        """Add up the counts of several parts of a series."""
        pair_count = changed_count = 0
        after_repeats = Counter[int]()
        for part in parts:
            pair_count += part.pair_count
            changed_count += part.changed_count
            after_repeats.update(part.after_repeats)
        return cls(pair_count, changed_count, after_repeats)

    @property
    def is_noisy(self) -> bool:
        """Tell whether noise keeps the readings moving, however they are rounded."""
        return self.changed_count > _NOISY_FRACTION * self.pair_count


def _estimate_resolution(changes: ChangeCounts, coarsest: float) -> float:
    """Estimate the logger's resolution, the step to which it rounds its readings.

    Rounded readings often repeat, and then move on by one step. So the estimate is the median size
    of the changes that follow two equal readings. A stuck sensor repeats its readings too, but few
    changes follow those repeats. The answer is at most ``coarsest``, and is 0 if the series does
    not look rounded.
    """
    counts = changes.after_repeats
    if not counts or counts.total() < _LEAST_FRACTION_AFTER_REPEATS * changes.changed_count:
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

# The columns of a table of stuck spells: the first and the last position of a spell, its flag, its
# last value, and the size of the jump that ends it. The jump is NaN if an outage ends the spell.
_FIRST, _LAST, _FLAG, _LAST_VALUE, _JUMP = range(5)
_SPELL_COLUMNS = 5

# After unchanging readings, a sound sensor moves by a step or two of its resolution. A stuck sensor
# jumps to the true value.
_STEPS_OF_A_JUMP = 2.5
# Between slow readings, the weather itself can jump, by up to this many such steps.
_MOST_NATURAL_STEPS = 10
# At a value where the variable rests, it may stay unchanged this many times as long as elsewhere.
_RESTING_FACTOR = 28
# A noisy sensor never stays unchanged for this many readings, unless it is in the sluggish soil.
# There, ``Stillness.longest`` is more than ``_SLUGGISH_FACTOR`` times ``Limits.stuck_after``.
_TOO_LONG_FOR_NOISE = 100
_SLUGGISH_FACTOR = 6


class PersistenceScan(NamedTuple):
    """The state, at the end of a block, of the search for stuck spells.

    A stuck spell is a run of readings that hardly change. Where a spell begins depends on where the
    previous spell ended, so no overlap between blocks would be long enough. Instead, the scan hands
    the spell that is still open from one block to the next.

    Attributes
    ----------
    spells : numpy.ndarray
        The table of the long spells that ended in this block.
    open_positions, open_values : numpy.ndarray
        The present readings of the open spell. Positions count from the series' start.
    length, present_count : int
        The number of slots of the time grid since the series' start, and how many have a reading.
    """

    spells: Array = np.empty((0, _SPELL_COLUMNS))
    open_positions: Array = np.empty(0, np.int64)
    open_values: Array = np.empty(0)
    length: int = 0
    present_count: int = 0


class PartialScan(NamedTuple):
    """The part of a block's scan for stuck spells that needs nothing from the earlier blocks.

    A jump between two readings ends any spell, so the scan after the block's first jump does not
    depend on the past. ``opening`` has the block's values up to and including the first value after
    that jump. These must wait for the earlier blocks. ``rest`` is the scan from that value on. If
    the block has no jump, ``opening`` has all its values and ``rest`` is None.
    """

    opening: Array
    rest: PersistenceScan | None


def start_scan(values: Array, limits: Limits) -> PartialScan:
    """Scan a block for stuck spells, as far as that can be done without the earlier blocks.

    A stuck spell is a run of readings that hardly change. A jump ends any spell, so the values
    after the first jump are scanned here. The values before it are kept for ``finish_scan``.
    """
    is_jump = abs(np.diff(values)) >= limits.persistence_change
    if not is_jump.any():
        return PartialScan(values, None)
    after_jump = int(is_jump.argmax()) + 1
    rest = _continue_scan(PersistenceScan(), values[after_jump:], limits)
    return PartialScan(values[: after_jump + 1].copy(), rest)


def finish_scan(earlier: PersistenceScan, block: PartialScan, limits: Limits) -> PersistenceScan:
    """Complete a block's scan for stuck spells, given the scan at the previous block's end."""
    scan = _continue_scan(earlier, block.opening, limits)
    rest = block.rest
    if rest is None:
        return scan
    # Positions in ``rest`` count from the last value of ``opening``, which is thus in both scans.
    offset = scan.length - 1
    later_spells = rest.spells.copy()
    later_spells[:, [_FIRST, _LAST]] += offset
    return PersistenceScan(
        spells=np.concatenate([scan.spells, later_spells]),
        open_positions=rest.open_positions + offset,
        open_values=rest.open_values,
        length=offset + rest.length,
        present_count=scan.present_count - 1 + rest.present_count,
    )


def _continue_scan(earlier: PersistenceScan, new_values: Array, limits: Limits) -> PersistenceScan:
    """Continue the ``earlier`` scan for stuck spells (runs of hardly changing readings).

    The result lists only the spells that end among ``new_values``. A ``persistence_change`` of 0
    turns the test off, and the values are then only counted.
    """
    present_indices = np.flatnonzero(~np.isnan(new_values))
    length = earlier.length + len(new_values)
    present_count = earlier.present_count + len(present_indices)
    if limits.persistence_change <= 0:
        return PersistenceScan(length=length, present_count=present_count)
    positions = np.concatenate([earlier.open_positions, present_indices + earlier.length])
    values = np.concatenate([earlier.open_values, new_values[present_indices]])
    spells, open_start = _find_stuck_spells(
        positions, values, limits.persistence_change, limits.stuck_after, limits.gap_points
    )
    positions, values = positions[open_start:], values[open_start:]
    if len(values) and positions[-1] - positions[0] >= limits.stuck_after:
        # The open spell is long enough already, so only its ends and its extremes still matter.
        needed_indices = np.unique([0, values.argmin(), values.argmax(), len(values) - 1])
        positions, values = positions[needed_indices], values[needed_indices]
    return PersistenceScan(spells, positions.copy(), values.copy(), length, present_count)


@jit
def _find_stuck_spells(
    positions: Array, values: Array, change: float, stuck_after: int, gap_points: int
) -> tuple[Array, int]:
    """Find the long spells in which the readings move by less than ``change``.

    ``values`` has no NaN, and ``positions`` has each value's index on the time grid. A spell's
    first reading is its *anchor*. The spell is long if the reading that ends it comes
    ``stuck_after`` or more positions after the anchor. It gets the flag 1, or -1 if it has only one
    reading. The jump that ends it is NaN if ``gap_points`` or more missing readings hide that jump.

    Return the table of the long spells, and the index of the anchor of the spell that is still open
    at the end.

    Two queues hold the indices of the readings that may yet become the open spell's maximum and
    minimum, so each reading is visited a fixed number of times. A queue's head is the extreme.
    """
    count = len(values)
    span = positions[-1] - positions[0] if count else 0
    spells = np.empty((min(count, span // stuck_after), _SPELL_COLUMNS))
    spell_count = anchor = 0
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
                spells[spell_count, _FIRST] = positions[anchor]
                spells[spell_count, _LAST] = positions[i - 1]
                spells[spell_count, _FLAG] = 1 if i - anchor > 1 else -1
                spells[spell_count, _LAST_VALUE] = values[i - 1]
                jump_is_seen = positions[i] - positions[i - 1] <= gap_points
                spells[spell_count, _JUMP] = (
                    abs(values[i] - values[i - 1]) if jump_is_seen else np.nan
                )
                spell_count += 1
                anchor = i
                highs_head, lows_head = highs_end - 1, lows_end - 1
            elif highs[highs_head] < lows[lows_head]:
                # The sensor is moving, so begin again after the earlier of the two extremes.
                anchor = highs[highs_head] + 1
                highs_head += 1
            else:
                anchor = lows[lows_head] + 1
                lows_head += 1
    return spells[:spell_count].copy(), anchor


def _flagged_spells(scans: Sequence[PersistenceScan], limits: Limits, *, is_noisy: bool) -> Array:
    """Return the stuck spells of a whole series that do not pass, given its blocks' scans.

    A stuck spell is a run of readings that hardly change. The result has a row of three integers
    for each spell, in time order: the first position, the last position, and the flag, which is 1
    (fail) or -1 (not evaluated). A series of fewer than two readings is one spell with the flag -1.
    """
    final = scans[-1]
    if final.present_count < 2:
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
    """Mark the stuck spells that neither the logger's rounding nor the variable's nature explains.

    ``spells`` is a table of runs of readings that hardly change. A spell is unexplained if it is
    too long for a sound sensor, or if it ends with a jump. If an outage hides its end, it is
    unexplained unless the series is coarsely rounded. Only the length counts where the variable can
    jump by nature, as from saturation. ``limits.resolution`` must have been filled in.
    """
    stillness = limits.stillness
    resolution = limits.resolution or 0.0
    shows_small_changes = resolution < limits.persistence_change
    if stillness is None or (stillness.change_given and shows_small_changes):
        # The caller's own ``persistence_seconds`` or ``persistence_change`` allows no excuse.
        return np.ones(len(spells), bool)
    length = spells[:, _LAST] - spells[:, _FIRST] + 1
    jump = spells[:, _JUMP]

    # A spell may last longer if the rounding is coarse, or at a value where the variable rests.
    is_resting = _is_between(spells[:, _LAST_VALUE], *stillness.rests_between)
    coarseness = max(1.0, 10 * resolution / limits.coarsest_resolution)
    failing_length = stillness.longest * coarseness * np.where(is_resting, _RESTING_FACTOR, 1)
    least_length_for_noise = max(_TOO_LONG_FOR_NOISE, stillness.longest / _SLUGGISH_FACTOR)
    if is_noisy and limits.stuck_after >= least_length_for_noise:
        # Noise would have moved a sound sensor within ``stuck_after`` readings.
        failing_length = np.where(is_resting, failing_length, limits.stuck_after)

    is_saturated = _is_between(spells[:, _LAST_VALUE], *stillness.saturates_between)
    may_jump = is_saturated | (stillness.jumps_from_any_value and resolution > 0)
    natural_jump = min(limits.spike_min / 3, _MOST_NATURAL_STEPS * resolution)
    least_jump = max(limits.persistence_change, _STEPS_OF_A_JUMP * resolution, natural_jump)
    ends_with_jump = (length >= limits.stuck_after) & (jump >= least_jump)
    # Where a spell's end is not seen, only coarse rounding can excuse it.
    ends_unseen = np.isnan(jump) & shows_small_changes
    unexplained: Array = (length >= failing_length) | ((ends_with_jump | ends_unseen) & ~may_jump)
    return unexplained


def _is_between(values: Array, low: float, high: float) -> Array:
    """Mark the values from ``low`` to ``high``, both included."""
    return (values >= low) & (values <= high)


def _persistence_flags(values: Array, offset: int, spells: Array) -> Array:
    """Give each reading of a block the flag of the stuck spell that it lies in, or else 0.

    Each row of ``spells`` has a spell's first position in the series, its last position and its
    flag. ``offset`` is the block's position in the series. A missing reading gets -1.
    """
    flags = np.zeros(len(values), np.int8)
    for first, last, flag in spells.tolist():
        flags[max(first - offset, 0) : last + 1 - offset] = flag
    flags[np.isnan(values)] = -1
    return flags


# Testing a series block by block


@dataclass
class GriddedReadings:
    """One block of a sensor's readings on the time grid, before the tests.

    Every array has an item for each slot of the grid.

    Attributes
    ----------
    values : numpy.ndarray
        The calibrated values, which are NaN in an empty slot.
    rows : numpy.ndarray
        The row of the block's raw readings that the slot took, or -1.
    raw : numpy.ndarray
        The value before calibration.
    calibration : numpy.ndarray
        The index of the calibration that applies, in the sensor's own numbering. The array is empty
        for a sensor without calibrations.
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
        """Return a slice of the time grid's slots, without the calibrations, flags and extras."""
        cut = None if self.cut is None else self.cut[slots]
        return GriddedReadings(
            self.values[slots], self.rows[slots], self.raw[slots], np.empty(0), cut=cut
        )


class Excerpt(NamedTuple):
    """Successive ``values`` as the tests see them, with their indices on the time grid, ``slots``.

    The indices have a break where slots were cut out of the series, as while a plate is heated.
    """

    values: Array
    slots: Array

    @classmethod
    def of(cls, series: GriddedReadings, slots: range) -> "Excerpt":
        """Take a block's values, without the slots of the time grid that ``series.cut`` marks.

        ``slots`` has the grid indices of all the block's values, cut or not.
        """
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
    """The few facts about a block of readings that are kept from the first pass.

    ``head`` and ``tail`` are the block's first and last values, as many as can affect the flags of
    a neighbouring block. ``present_count`` counts the readings that are not missing, and
    ``in_range_count`` the readings that pass the range test.
    """

    head: Excerpt
    tail: Excerpt
    present_count: int
    in_range_count: int
    changes: ChangeCounts

    @classmethod
    def of(cls, block: Excerpt, limits: Limits) -> "BlockSummary":
        """Summarise the values of a block."""
        flags = range_flags(block.values, limits.range_min, limits.range_max)
        return cls(
            head=block.part(slice(limits.reach)),
            tail=block.part(slice(-limits.reach, None)),
            present_count=int(np.count_nonzero(flags != -1)),
            in_range_count=int(np.count_nonzero(flags == 0)),
            changes=ChangeCounts.of(block.values),
        )


class BlockContext(NamedTuple):
    """All that the tests of a block need to know of the rest of the series.

    ``before`` and ``after`` are the values on each side of the block, and ``offset`` is its
    position in the series. ``spells`` are the rows of ``_flagged_spells``, the stuck spells, that
    reach into the block. ``limits`` have the logger's resolution filled in.
    """

    before: Excerpt
    after: Excerpt
    offset: int
    spells: Array
    limits: Limits


def block_contexts(
    summaries: Sequence[BlockSummary], scans: Sequence[PersistenceScan], limits: Limits
) -> list[BlockContext]:
    """Work out what the tests of each block need to know of the rest of the series.

    ``summaries`` and ``scans`` come from the first pass, with an item for each block. Each context
    has the values around its block, the stuck spells that reach into the block, and the logger's
    resolution, which is estimated from the whole series unless ``limits`` has it.
    """
    before, after = _neighbouring_values(summaries, limits.reach)
    # A block's own counts lack the changes that lead to its first two values.
    changes_at_block_starts = [
        ChangeCounts.of(np.concatenate([earlier.values[-2:], summary.head.values[:2]]))
        for earlier, summary in zip(before, summaries, strict=True)
    ]
    changes = ChangeCounts.added(
        [summary.changes for summary in summaries] + changes_at_block_starts
    )
    if limits.resolution is None:
        resolution = _estimate_resolution(changes, limits.coarsest_resolution)
        limits = limits._replace(resolution=resolution)
    spells = _flagged_spells(scans, limits, is_noisy=changes.is_noisy)
    ends = [scan.length for scan in scans]
    starts = [0, *ends[:-1]]
    first_spell_indices = np.searchsorted(spells[:, _LAST], starts)
    stop_spell_indices = np.searchsorted(spells[:, _FIRST], ends)
    return [
        BlockContext(
            before[n],
            after[n],
            start,
            spells[first_spell_indices[n] : stop_spell_indices[n]],
            limits,
        )
        for n, start in enumerate(starts)
    ]


def _neighbouring_values(
    summaries: Sequence[BlockSummary], reach: int
) -> tuple[list[Excerpt], list[Excerpt]]:
    """Return the ``reach`` values before each block, and the ``reach`` values after each block.

    Where the blocks are short, the values come from several blocks. There are fewer values at the
    ends of the series.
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
    """A block's values, with NaN where the tests blanked them, and each test's flags by name."""

    kept_values: Array
    flags: dict[str, Array]


def run_tests(series: GriddedReadings, slots: range, context: BlockContext) -> FlaggedReadings:
    """Run the six tests on a block of readings, and return its flags and its remaining values.

    ``slots`` has the block's indices on the time grid of the whole series. Values that fail the
    range, step or persistence test become NaN, and so do the values that ``series.cut`` marks.
    """
    limits = context.limits
    block = Excerpt.of(series, slots)
    padded = Excerpt.join(context.before, block, context.after)
    padding_length = len(context.before.values)
    own_values = slice(padding_length, padding_length + len(block.values))
    flags = {
        "null": _null_flags(block.values),
        "gap": _gap_flags(padded.values, padded.slots, limits.gap_points)[own_values],
        "range": range_flags(block.values, limits.range_min, limits.range_max),
        "step": _step_flags(padded.values, padded.slots, limits.step_max)[own_values],
        "persistence": _persistence_flags(block.values, context.offset, context.spells),
        "spike": _spike_flags(padded.values, context.offset - padding_length, limits)[own_values],
    }
    if series.cut is not None:
        # The tests skipped the cut slots. These pass the null and gap tests, and get -1 otherwise.
        for test, uncut_flags in list(flags.items()):
            flags[test] = np.full(len(slots), 0 if test in ("null", "gap") else -1, np.int8)
            flags[test][~series.cut] = uncut_flags
    has_failed = any_flag_is([flags[test] for test in _BLANKING_TESTS], 1)
    is_blanked = has_failed if series.cut is None else has_failed | series.cut
    return FlaggedReadings(np.where(is_blanked, np.nan, series.values), flags)
