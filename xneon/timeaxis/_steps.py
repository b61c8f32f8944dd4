"""Find the step between timestamps, also where it changes or where a file has rounded them.

A *step* is the time from one timestamp to the next. A *stretch* is a run of rows that were logged
at one rate. The file has three parts: the steps of a series, its split into stretches, and the
storing of times (packed for a dask task, or rounded by a file).

The functions of the first two parts take sorted ``times`` as integers, in any unit, and answer in
that unit. ``second`` is the length of a second in it. They look at a sample or at one piece at a
time, so that none copies a long axis.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array

ROWS_AT_ONCE = 2**16
# A sample is ``_SAMPLED_RUNS`` runs of ``_SAMPLED_STEPS`` steps each, spread over the series.
_SAMPLED_RUNS = 64
_SAMPLED_STEPS = 64
# Steps that differ by less than this factor count towards one usual step.
SIMILAR_STEP_FACTOR = 1.1
# Jitter can make a step longer or shorter by this factor. A still longer step holds a gap.
WIDEST_JITTER = 1.5
# Timestamps that were rounded for storing give steps that differ by less than this fraction.
_ROUNDING_FRACTION = 0.01
# A step that jitters is rounded to a multiple of the first of these that fits.
_ROUND_TIMES = (86_400, 3600, 300, 60, 5, 1, 0.1, 0.01, 0.001)  # s

# This many equal steps in a row show that a logger has changed its rate. Among uneven steps, as
# when rows are lost at random, chance alone makes such runs, and it takes the larger number.
_SHORTEST_RUN = 6
_SHORTEST_RUN_AMONG_UNEVEN = 24
# Steps count as even if this fraction of them are equal to the step before.
_EVEN_FRACTION = 0.8
# Two steps are equal if their logarithms differ by less than a tolerance between these.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.03, 0.35

# CF's time units, such as "days since 2024-1-1", by the first three letters of the unit.
_CF_TIME_UNITS = re.compile(r"\s*(sec|min|hou|day)\w* since (\d{1,4})-(\d\d?)-(\d\d?)")
_SECONDS_PER_UNIT = {"sec": 1, "min": 60, "hou": 3600, "day": 86_400}
# Times that were stored as floats are rounded to the first of these that fits.
_ROUND_STEPS = (3600, 1800, 600, 300, 60, 1)  # s
# Producers reach their floats by sums, which lose more than the last bit.
_LEAST_FLOAT_ERROR = 1e-3  # s
# The numbers of decimals with which a producer may have written its times.
_WRITTEN_DECIMALS = range(2, 8)
_DECODED_AT_ONCE = 2**19
_CHECKED_AT_ONCE = 2**20
_ONE_SECOND = np.timedelta64(1, "s")


# The steps of a series


def pieces(length: int) -> Iterator[range]:
    """Split ``length`` rows into ranges that are small enough to copy."""
    for first in range(0, length, ROWS_AT_ONCE):
        yield range(first, min(first + ROWS_AT_ONCE, length))


def sampled_rows(length: int) -> Array:
    """Return the indices of a sample of ``length`` rows, in runs from all over the series.

    A short series is sampled whole.
    """
    if length <= _SAMPLED_RUNS * _SAMPLED_STEPS:
        return np.arange(max(length, 0))
    firsts = np.linspace(0, length - _SAMPLED_STEPS, _SAMPLED_RUNS).astype(np.intp)
    return (firsts[:, None] + np.arange(_SAMPLED_STEPS)).ravel()


def _sampled_steps(times: Array) -> Array:
    """Return a sample of the steps between sorted times, leaving out steps of length 0."""
    rows = sampled_rows(len(times) - 1)
    steps: Array = times[rows + 1] - times[rows]
    return steps[steps > 0]


def even_step(times: Array) -> int:
    """Return the step of times that are evenly spaced and have no gap, and else 0."""
    if len(times) < 2:
        return 0
    step = int(times[1]) - int(times[0])
    if int(times[-1]) - int(times[0]) != step * (len(times) - 1):
        return 0
    # If rows from all over a long series lie exactly where they should, the others are trusted to.
    rows = sampled_rows(len(times))
    return step if (times[rows] - times[0] == rows * step).all() else 0


def regular_step(times: Array, second: int) -> int:
    """Return the commonest step if sorted times keep to it exactly, gaps aside, and else 0.

    The times keep to it if most steps equal it, or if all steps are multiples of it. ``second`` is
    the length of a second in the unit of ``times``.
    """
    step = usual_step(times, second).length
    if not step:
        return 0
    steps = _sampled_steps(times)
    is_regular = 2 * np.count_nonzero(steps == step) > len(steps) or not np.any(steps % step)
    return step if is_regular else 0


class UsualStep(NamedTuple):
    """The commonest step of a series. ``jitters`` says that the actual steps are only near it."""

    length: int
    jitters: bool


def usual_step(times: Array, second: int) -> UsualStep:
    """Find the commonest step between sorted times. Its length is 0 if all times are equal.

    Where the steps jitter, the answer is the roundest duration that agrees with their mean.
    ``second`` is the length of a second in the unit of ``times``.
    """
    steps = np.sort(_sampled_steps(times))
    if not len(steps):
        return UsualStep(0, jitters=False)
    lengths, counts = np.unique(steps, return_counts=True)
    # Take the shortest step if all steps are multiples of it. It need not be the commonest: where
    # most rows are lost, many of its multiples are about as common.
    if 2 * counts[0] >= counts.max() and not np.any(lengths % lengths[0]):
        return UsualStep(int(lengths[0]), jitters=False)

    # Take the median of the largest cluster of similar steps.
    cluster_starts = steps.searchsorted(lengths / SIMILAR_STEP_FACTOR)
    cluster_stops = steps.searchsorted(lengths * SIMILAR_STEP_FACTOR, "right")
    largest_cluster = np.argmax(cluster_stops - cluster_starts)
    median = steps[(cluster_starts[largest_cluster] + cluster_stops[largest_cluster] - 1) // 2]
    near_steps = steps[(steps * WIDEST_JITTER > median) & (steps < median * WIDEST_JITTER)]
    if 2 * np.count_nonzero(near_steps == median) > len(near_steps):
        # Most steps are exactly the median. Steps that differ much from it come from a station's
        # special reports between its routine reports.
        nearest_steps = near_steps[abs(near_steps - median) < _ROUNDING_FRACTION * median]
        if nearest_steps[0] == nearest_steps[-1]:
            # The sorted steps near the median are all equal, so storing has not rounded them.
            return UsualStep(int(median), jitters=bool(len(nearest_steps) < 0.99 * len(near_steps)))
        near_steps = nearest_steps
    three_standard_errors = 3 * float(near_steps.std()) / len(near_steps) ** 0.5
    return UsualStep(
        _round_within(float(near_steps.mean()), three_standard_errors, second), jitters=True
    )


def _round_within(step: float, error: float, second: int) -> int:
    """Return the roundest duration that is within ``error`` of a step, or else the step itself.

    ``second`` is the length of a second in the unit of ``step``. The result is an integer above 0.
    """
    for seconds in _ROUND_TIMES:
        rounded = round(round(step / second / seconds) * seconds * second)
        if rounded and abs(rounded - step) <= error:
            return rounded
    return max(round(step), 1)


def finest_step(times: Array) -> int:
    """Return the shortest step between distinct sorted times, or 0 if all times are equal."""
    shortest = even_step(times)
    if shortest:
        return shortest
    for rows in pieces(len(times) - 1):
        steps = np.diff(times[rows.start : rows.stop + 1])
        steps = steps[steps > 0]
        if len(steps) and (not shortest or steps.min() < shortest):
            shortest = int(steps.min())
    return shortest


def coarsest_step(times: Array) -> int:
    """Return the longest step that a sample of the times keeps up for several rows, or 0.

    A single gap does not count, but a period of slower logging does.
    """
    steps = _sampled_steps(times)
    if not len(steps):
        return 0
    runs = np.lib.stride_tricks.sliding_window_view(steps, min(_SHORTEST_RUN, len(steps)))
    return int(runs.min(axis=1).max())


def first_gap(times: Array, longest: int) -> int | None:
    """Return the first row that is followed by a step of more than ``longest``, or None."""
    for rows in pieces(len(times) - 1):
        some_times = times[rows.start : rows.stop + 1]
        if int(some_times[-1]) - int(some_times[0]) > longest:
            # Unsigned, since a step of centuries overflows in nanoseconds.
            is_too_long = np.diff(some_times).view(np.uint64) > longest
            if is_too_long.any():
                return rows.start + int(is_too_long.argmax())
    return None


# The split into stretches


class Stretch(NamedTuple):
    """Successive rows that were logged at one rate.

    ``step`` is 0 if the rows have fewer than two distinct times. ``jitters`` says that the actual
    steps are only near ``step``.
    """

    rows: range
    step: int
    jitters: bool = False


class _StepRun(NamedTuple):
    """A run of steps, from the index ``first`` to before ``stop``, that show one logging rate.

    The run begins and ends with several steps of about ``step``. Uneven steps may lie between.
    """

    first: int
    stop: int
    step: float


def find_stretches(times: Array, second: int, *, labelled_by_end: bool = False) -> list[Stretch]:
    """Split sorted times into one or more stretches, which are runs of rows at one rate.

    A row between two rates goes with the step after it. With ``labelled_by_end``, where timestamps
    mark the ends of their spans, it goes with the step before it. ``second`` is the length of a
    second in the unit of ``times``.
    """
    if step := even_step(times):
        return [Stretch(range(len(times)), step)]
    tolerance = _step_tolerance(times)
    runs = [run for run in _find_runs(times, tolerance) if _is_significant(run, times, tolerance)]
    first_rows_of_new_rates = [
        _first_row_after_change(times, earlier, later, labelled_by_end)
        for earlier, later in pairwise(runs)
        if not _are_equal_steps(earlier.step, later.step, tolerance)
    ]
    stretches: list[Stretch] = []
    for first, stop in pairwise([0, *first_rows_of_new_rates, len(times)]):
        step, jitters = usual_step(times[first:stop], second)
        if stretches and (not step or _are_equal_steps(stretches[-1].step, step, tolerance)):
            # Taken as a whole, these rows show no new rate, so the last stretch goes on.
            last = stretches[-1]
            stretches[-1] = Stretch(
                range(last.rows.start, stop), last.step, last.jitters or jitters
            )
        else:
            stretches.append(Stretch(range(first, stop), step, jitters))
    if len(stretches) == 1 and first_rows_of_new_rates:
        # All parts were merged again, so estimate the step from all rows, not just the first part.
        step, jitters = usual_step(times, second)
        return [Stretch(range(len(times)), step, jitters)]
    return stretches


def _are_equal_steps(step: float, other: float, tolerance: float) -> bool:
    """Tell whether neither step is 0, and their logarithms differ by less than ``tolerance``."""
    return bool(step and other and abs(np.log(step / other)) < tolerance)


def _step_changes(steps: Array) -> Array:
    """Return how much each step differs from the previous step, as ``abs(log(ratio))``."""
    with np.errstate(all="ignore"):
        changes: Array = abs(np.log(steps[1:] / steps[:-1]))
    return changes


def _step_tolerance(times: Array) -> float:
    """Return how much the logarithms of two steps of one rate may differ, given the jitter."""
    changes = _step_changes(_sampled_steps(times))
    changes = changes[changes < np.log(WIDEST_JITTER)]
    jitter = float(np.median(changes)) if len(changes) else 0.0
    return min(max(4 * jitter, _LEAST_TOLERANCE), _MOST_TOLERANCE)


def _find_breaks(steps: Array, tolerance: float) -> Array:
    """Return the indices of the steps that differ from the previous step by ``tolerance`` or more.

    ``tolerance`` applies to the logarithm of the two steps' ratio. No logarithm is taken here,
    which makes this quicker than ``_step_changes``.
    """
    allowed = np.minimum(steps[1:], steps[:-1]).astype(np.float32) * np.float32(np.expm1(tolerance))
    return np.flatnonzero(abs(np.diff(steps)).astype(np.float32) >= allowed) + 1


def _find_runs(times: Array, tolerance: float) -> list[_StepRun]:
    """Find the long runs of equal steps in sorted times, and join successive runs at one rate.

    Two steps are equal if their logarithms differ by less than ``tolerance``.
    """
    runs: list[_StepRun] = []
    for rows in pieces(len(times) - 1):
        # The slices overlap, so that a run across the border between two slices is seen.
        some_times = times[rows.start : rows.stop + _SHORTEST_RUN]
        edges = np.concatenate(
            [[0], _find_breaks(np.diff(some_times), tolerance), [len(some_times) - 1]]
        )
        is_long = np.diff(edges) >= _SHORTEST_RUN
        firsts, stops = edges[:-1][is_long], edges[1:][is_long]
        if not len(firsts):
            continue
        mean_steps = (some_times[stops] - some_times[firsts]) / (stops - firsts)
        new_rate_indices = np.flatnonzero(_step_changes(mean_steps) >= tolerance) + 1
        for low, high in pairwise([0, *new_rate_indices.tolist(), len(firsts)]):
            first = rows.start + int(firsts[low])
            stop = rows.start + int(stops[high - 1])
            step = float(mean_steps[low:high].mean())
            if runs and _are_equal_steps(runs[-1].step, step, tolerance):
                first = runs.pop().first
            runs.append(_StepRun(first, stop, step))
    return runs


def _is_significant(run: _StepRun, times: Array, tolerance: float) -> bool:
    """Tell whether a run of equal steps is more than chance: it is long, or amid even steps."""
    if run.stop - run.first >= _SHORTEST_RUN_AMONG_UNEVEN:
        return True
    before = times[max(run.first - _SHORTEST_RUN_AMONG_UNEVEN, 0) : run.first + 1]
    after = times[run.stop : run.stop + _SHORTEST_RUN_AMONG_UNEVEN + 1]
    changes = np.concatenate([_step_changes(np.diff(before)), _step_changes(np.diff(after))])
    # Two uneven steps are forgiven, since a change of rate may come with a gap on either side.
    return bool(np.count_nonzero(changes < tolerance) + 2 >= _EVEN_FRACTION * len(changes))


def _first_row_after_change(
    times: Array, earlier: _StepRun, later: _StepRun, labelled_by_end: bool
) -> int:
    """Return the row between two runs of equal steps at which the later run's rate begins.

    The row is chosen so that the most steps between the runs lie on the side of their own rate.
    Among equally good rows the last is taken. With ``labelled_by_end``, a row goes with the step
    before it, so the row after the first of them is taken.
    """
    first = min(earlier.stop, later.first)
    steps = np.diff(times[first : later.first + 1])
    with np.errstate(all="ignore"):
        from_earlier = abs(np.log(steps / earlier.step))
        from_later = abs(np.log(steps / later.step))
    # A step votes +1 for the earlier rate and -1 for the later one. A gap has no vote.
    fits_a_rate = np.minimum(from_earlier, from_later) < np.log(SIMILAR_STEP_FACTOR) * 2
    votes = np.where(fits_a_rate, np.where(from_earlier < from_later, 1, -1), 0)
    scores = np.concatenate([[0], np.cumsum(votes)])
    best_cuts = np.flatnonzero(scores == scores.max())
    return first + int(best_cuts[0] + 1 if labelled_by_end else best_cuts[-1])


# The storing of times


class PackedStamps(NamedTuple):
    """Sorted timestamps as runs of equal steps. A regular series of any length is one run.

    ``first`` holds the first timestamp, and is empty if there is none. Run ``k`` has ``repeats[k]``
    steps of ``steps[k] * unit``.
    """

    first: Array
    unit: int
    steps: Array
    repeats: Array

    @classmethod
    def pack(cls, timestamps: Array) -> Self:
        """Pack sorted timestamps that are integers."""
        steps = np.diff(timestamps)
        # The slice leaves no run if there is no step.
        run_starts = np.flatnonzero(np.concatenate([[True], steps[1:] != steps[:-1]])[: len(steps)])
        unit = max(1, int(np.gcd.reduce(steps[run_starts])))
        repeats = np.diff(run_starts, append=len(steps))
        return cls(
            timestamps[:1].copy(), unit, _narrowed(steps[run_starts] // unit), _narrowed(repeats)
        )

    def unpack(self) -> Array:
        """Return the timestamps that were packed."""
        steps = np.repeat(self.steps.astype(np.int64) * self.unit, self.repeats.astype(np.int64))
        return np.concatenate([self.first, steps]).cumsum()


def _narrowed(counts: Array) -> Array:
    """Return integers of 0 or more in the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def load_times(variable: xr.Variable) -> Array:
    """Load the values of a time axis, and undo their rounding if the file stores them as floats.

    The axis is decoded in slices, because decoding needs several times the memory of its result.
    """
    if isinstance(variable, xr.IndexVariable) and "dtype" not in variable.encoding:
        return np.asarray(variable.values)
    times = np.empty(variable.size, variable.dtype)
    for start in range(0, variable.size, _DECODED_AT_ONCE):
        times[start : start + _DECODED_AT_ONCE] = variable[start : start + _DECODED_AT_ONCE].values
    if times.dtype.kind == "M" and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
        return np.asarray(round_float_times(pd.DatetimeIndex(times, copy=False), variable.encoding))
    return times


def round_float_times(times: Any, encoding: Mapping[Any, Any]) -> Any:
    """Round an index of times that a file stored as floats to the round times that were meant.

    In float32, ten past midnight on the 14th is a tenth of a second off, either way. Days that are
    written with five decimals are up to 0.4 s off. So the index is rounded to the longest round
    step, such as an hour or a minute, that moves no time by more than such an error. Any other
    index comes back as it is. ``encoding`` is the time variable's encoding, with its CF units and
    its stored dtype.
    """
    units = _CF_TIME_UNITS.match(str(encoding.get("units", "")).lower())
    dtype = np.dtype(encoding.get("dtype", int))
    if not (isinstance(times, pd.DatetimeIndex) and len(times) and units and dtype.kind == "f"):
        return times
    if times.hasnans or times.tz:
        return times
    unit_seconds = _SECONDS_PER_UNIT[units[1]]
    year, month, day = map(int, units.groups()[1:])
    origin = (
        np.datetime64(f"{year:04}-01", "M")
        + np.timedelta64(month - 1, "M")
        + np.timedelta64(day - 1, "D")
    )
    first_and_last = np.array([times.min(), times.max()], "M8[s]")
    # One day is added because the origin's time of day has not been read.
    largest_number = (abs(first_and_last - origin).max() / _ONE_SECOND + 86_400) / unit_seconds
    float_spacing = float(np.spacing(dtype.type(largest_number)))
    float_error = max(2 * float_spacing * unit_seconds, _LEAST_FLOAT_ERROR)
    sample = times[sampled_rows(len(times))]
    decimal_error = _seconds_of_last_decimal(sample, unit_seconds, float_error) / 2
    for tolerance in (float_error + decimal_error, float_error):
        steps = [f"{seconds}s" for seconds in _ROUND_STEPS if seconds > 4 * tolerance]
        for step in steps:
            if _largest_offset(sample, step) <= tolerance:
                largest_offset = _largest_offset(times, step)
                if largest_offset <= tolerance:
                    return times.round(step) if largest_offset else times
    return times


def _seconds_of_last_decimal(
    times: pd.DatetimeIndex, unit_seconds: int, float_error: float
) -> float:
    """Return the seconds that the last decimal stands for, if times were rounded to few decimals.

    For days with five decimals that is 0.864. It is 0 if the times show no such rounding.
    ``unit_seconds`` is the length of the file's time unit, and ``float_error`` is the error of
    storing a time as a float, both in seconds.
    """
    seconds = (times.values - times.values[0]) / _ONE_SECOND
    for decimals in _WRITTEN_DECIMALS:
        decimal_seconds = unit_seconds / 10**decimals
        is_multiple = (
            abs(seconds - np.round(seconds / decimal_seconds) * decimal_seconds) <= 2 * float_error
        )
        if decimal_seconds > 20 * float_error and is_multiple.all():
            # Times that keep one step exactly have not been rounded.
            is_rounded = np.any(np.isclose(abs(np.diff(seconds, 2)), decimal_seconds, rtol=0.2))
            return decimal_seconds if is_rounded else 0.0
    return 0.0


def _largest_offset(times: pd.DatetimeIndex, step: str) -> float:
    """Return the largest distance, in seconds, of any time from a multiple of a step like "60s"."""
    parts = (times[rows.start : rows.stop] for rows in pieces(len(times)))
    return float(
        max(abs(part.round(step).values - part.values).max() / _ONE_SECOND for part in parts)
    )


def lossless_time_unit(*variables: xr.Variable) -> str:
    """Return the longest of "s", "ms", "us" and "ns" in which these times are whole numbers.

    Lazy times are not computed, and so get "ns".
    """
    if any(variable.chunks is not None for variable in variables):
        return "ns"
    parts = []
    for variable in variables:
        times = variable.values.ravel()
        for start in range(0, len(times), _CHECKED_AT_ONCE):
            parts.append(times[start : start + _CHECKED_AT_ONCE])
    for unit in ("s", "ms", "us"):
        if all(np.all((part.astype(f"M8[{unit}]") == part) | np.isnat(part)) for part in parts):
            return unit
    return "ns"
