"""Find the step between timestamps, also where it changes or where a file has rounded them.

The functions take sorted times as integers, in any unit, and answer in that unit. ``second`` is a
second in it. They look at a sample or at one piece at a time, so that none copies a long axis.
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
# A sample is so many runs of so many steps, spread over the series.
_SAMPLED_RUNS = _SAMPLED_STEPS = 64
# Steps that differ by less than this factor count towards one usual step.
NEAR = 1.1
# Jitter can make a step longer or shorter by this factor. A longer one holds a gap.
WIDEST_JITTER = 1.5
# So many equal steps in a row show that a logger has changed its rate. Among uneven steps, as when
# rows are lost at random, chance alone makes such runs, and it takes the larger number.
_RUN, _RUN_AMONG_UNEVEN = 6, 24
_EVEN_SHARE = 0.8
# Two steps are equal if their logarithms differ by less than a tolerance between these.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.03, 0.35
# Timestamps that were rounded for storing give steps that differ by less than this share.
_ROUNDING = 0.01
_ROUND_TIMES = (86_400, 3600, 300, 60, 5, 1, 0.1, 0.01, 0.001)  # s


class Stretch(NamedTuple):
    """Successive rows that were logged at one rate.

    ``step`` is 0 if the times tell none. ``jitters`` says that the steps are only near it.
    """

    rows: range
    step: int
    jitters: bool = False


class _StepRun(NamedTuple):
    """The steps from ``first`` to before ``stop``, which begin and end with equal ones."""

    first: int
    stop: int
    step: float


def pieces(length: int) -> Iterator[range]:
    """Split so many rows into pieces that are small enough to copy."""
    for first in range(0, length, ROWS_AT_ONCE):
        yield range(first, min(first + ROWS_AT_ONCE, length))


def sampled_rows(length: int) -> Array:
    """Return runs of successive rows from all over a series, or all rows of a short one."""
    if length <= _SAMPLED_RUNS * _SAMPLED_STEPS:
        return np.arange(max(length, 0))
    firsts = np.linspace(0, length - _SAMPLED_STEPS, _SAMPLED_RUNS).astype(np.intp)
    return (firsts[:, None] + np.arange(_SAMPLED_STEPS)).ravel()


def _sampled_steps(times: Array) -> Array:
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
    # Rows from all over a long series that lie exactly where they should speak for the others.
    rows = sampled_rows(len(times))
    return step if (times[rows] - times[0] == rows * step).all() else 0


def regular_step(times: Array, second: int) -> int:
    """Return the usual step if the times keep to it exactly, gaps aside, and else 0."""
    step, steps = usual_step(times, second)[0], _sampled_steps(times)
    if not step:
        return 0
    is_regular = 2 * np.count_nonzero(steps == step) > len(steps) or not np.any(steps % step)
    return step if is_regular else 0


def usual_step(times: Array, second: int) -> tuple[int, bool]:
    """Return the commonest step between distinct times, or 0, and whether the steps jitter."""
    steps = np.sort(_sampled_steps(times))
    if not len(steps):
        return 0, False
    lengths, counts = np.unique(steps, return_counts=True)
    # Where most rows are lost, many multiples of the step are about as common as it is.
    if 2 * counts[0] >= counts.max() and not np.any(lengths % lengths[0]):
        return int(lengths[0]), False
    firsts = steps.searchsorted(lengths / NEAR)
    stops = steps.searchsorted(lengths * NEAR, "right")
    best = np.argmax(stops - firsts)
    middle = steps[(firsts[best] + stops[best] - 1) // 2]
    near = steps[(steps * WIDEST_JITTER > middle) & (steps < middle * WIDEST_JITTER)]
    if 2 * np.count_nonzero(near == middle) > len(near):
        # The steps that differ much from it are those of special reports.
        nearest = near[abs(near - middle) < _ROUNDING * middle]
        if nearest[0] == nearest[-1]:
            return int(middle), bool(len(nearest) < 0.99 * len(near))
        near = nearest
    error = 3 * float(near.std()) / len(near) ** 0.5
    return _round_within(float(near.mean()), error, second), True


def _round_within(step: float, error: float, second: int) -> int:
    """Return the roundest time that is within the error of a step."""
    for seconds in _ROUND_TIMES:
        rounded = round(round(step / second / seconds) * seconds * second)
        if rounded and abs(rounded - step) <= error:
            return rounded
    return max(round(step), 1)


def finest_step(times: Array) -> int:
    """Return the least step that is not 0, or 0 if there is none."""
    least = even_step(times)
    if least:
        return least
    for rows in pieces(len(times) - 1):
        steps = np.diff(times[rows.start : rows.stop + 1])
        steps = steps[steps > 0]
        if len(steps) and (not least or steps.min() < least):
            least = int(steps.min())
    return least


def coarsest_step(times: Array) -> int:
    """Return the longest step that a sample of the times keeps up for some rows, or 0."""
    steps = _sampled_steps(times)
    if not len(steps):
        return 0
    runs = np.lib.stride_tricks.sliding_window_view(steps, min(_RUN, len(steps)))
    return int(runs.min(axis=1).max())


def first_gap(times: Array, longest: int) -> int | None:
    """Return the first row that is followed by a step of more than ``longest``."""
    for rows in pieces(len(times) - 1):
        own = times[rows.start : rows.stop + 1]
        if int(own[-1]) - int(own[0]) > longest:
            # Unsigned, since a step of centuries overflows in nanoseconds.
            too_long = np.diff(own).view(np.uint64) > longest
            if too_long.any():
                return rows.start + int(too_long.argmax())
    return None


def find_stretches(times: Array, second: int, *, labelled_by_end: bool = False) -> list[Stretch]:
    """Split sorted times into the stretches that have one rate each. There is at least one.

    A row between two rates goes with the step after it, or with the one before if it is labelled
    by its end.
    """
    if step := even_step(times):
        return [Stretch(range(len(times)), step)]
    tolerance = _tolerance(times)
    runs = [run for run in _runs(times, tolerance) if _is_no_chance(run, times, tolerance)]
    cuts = [
        _first_row_after_change(times, earlier, later, labelled_by_end)
        for earlier, later in pairwise(runs)
        if not _are_equal(earlier.step, later.step, tolerance)
    ]
    found: list[Stretch] = []
    for first, stop in pairwise([0, *cuts, len(times)]):
        step, jitters = usual_step(times[first:stop], second)
        if found and (not step or _are_equal(found[-1].step, step, tolerance)):
            earlier = found.pop()
            first, step, jitters = earlier.rows.start, earlier.step, earlier.jitters or jitters
        found.append(Stretch(range(first, stop), step, jitters))
    if len(found) == 1 and cuts:
        return [Stretch(range(len(times)), *usual_step(times, second))]
    return found


def _are_equal(one: float, other: float, tolerance: float) -> bool:
    return bool(one and other and abs(np.log(one / other)) < tolerance)


def _changes(steps: Array) -> Array:
    """Return how much each step differs from the one before, as the logarithm of their ratio."""
    with np.errstate(all="ignore"):
        changes: Array = abs(np.log(steps[1:] / steps[:-1]))
    return changes


def _tolerance(times: Array) -> float:
    """Return how much two steps of one rate may differ, by the jitter that the series shows."""
    changes = _changes(_sampled_steps(times))
    changes = changes[changes < np.log(WIDEST_JITTER)]
    jitter = float(np.median(changes)) if len(changes) else 0.0
    return min(max(4 * jitter, _LEAST_TOLERANCE), _MOST_TOLERANCE)


def _breaks(steps: Array, tolerance: float) -> Array:
    """Return the steps that differ from the one before. This is quicker than ``_changes``."""
    allowed = np.minimum(steps[1:], steps[:-1]).astype(np.float32) * np.float32(np.expm1(tolerance))
    return np.flatnonzero(abs(np.diff(steps)).astype(np.float32) >= allowed) + 1


def _runs(times: Array, tolerance: float) -> list[_StepRun]:
    """Find the runs of equal steps, and join those that follow one another at one rate."""
    found: list[_StepRun] = []
    for rows in pieces(len(times) - 1):
        own = times[rows.start : rows.stop + _RUN]
        edges = np.concatenate([[0], _breaks(np.diff(own), tolerance), [len(own) - 1]])
        is_long = np.diff(edges) >= _RUN
        firsts, stops = edges[:-1][is_long], edges[1:][is_long]
        if not len(firsts):
            continue
        steps = (own[stops] - own[firsts]) / (stops - firsts)
        changes = np.flatnonzero(_changes(steps) >= tolerance) + 1
        for low, high in pairwise([0, *changes.tolist(), len(firsts)]):
            first, stop = rows.start + int(firsts[low]), rows.start + int(stops[high - 1])
            step = float(steps[low:high].mean())
            if found and _are_equal(found[-1].step, step, tolerance):
                first = found.pop().first
            found.append(_StepRun(first, stop, step))
    return found


def _is_no_chance(run: _StepRun, times: Array, tolerance: float) -> bool:
    """Tell whether a run is long, or else has even steps on both sides."""
    if run.stop - run.first >= _RUN_AMONG_UNEVEN:
        return True
    before = times[max(run.first - _RUN_AMONG_UNEVEN, 0) : run.first + 1]
    after = times[run.stop : run.stop + _RUN_AMONG_UNEVEN + 1]
    changes = np.concatenate([_changes(np.diff(before)), _changes(np.diff(after))])
    # A change of rate may come with a gap, on either side.
    return bool(np.count_nonzero(changes < tolerance) + 2 >= _EVEN_SHARE * len(changes))


def _first_row_after_change(
    times: Array, earlier: _StepRun, later: _StepRun, labelled_by_end: bool
) -> int:
    """Cut between two runs so that the most steps lie on the side of their own rate."""
    first = min(earlier.stop, later.first)
    steps = np.diff(times[first : later.first + 1])
    with np.errstate(all="ignore"):
        to_earlier, to_later = (abs(np.log(steps / run.step)) for run in (earlier, later))
    is_near = np.minimum(to_earlier, to_later) < np.log(NEAR) * 2
    votes = np.where(is_near, np.where(to_earlier < to_later, 1, -1), 0)
    scores = np.concatenate([[0], np.cumsum(votes)])
    best = np.flatnonzero(scores == scores.max())
    return first + int(best[0] + 1 if labelled_by_end else best[-1])


_SECONDS = {"sec": 1, "min": 60, "hou": 3600, "day": 86_400}
_UNITS = re.compile(r"\s*(sec|min|hou|day)\w* since (\d{1,4})-(\d\d?)-(\d\d?)")
_STEPS = (3600, 1800, 600, 300, 60, 1)  # s
# Producers reach their floats by sums, which lose more than the last bit.
_LEAST_ROUNDING = 1e-3  # s
_DECODED_AT_ONCE = 2**19
_DECIMALS = range(2, 8)
_A_SECOND = np.timedelta64(1, "s")


class PackedStamps(NamedTuple):
    """Sorted timestamps as runs of equal steps. A regular series of any length is one run."""

    first: Array
    unit: int
    steps: Array
    repeats: Array

    @classmethod
    def pack(cls, stamps: Array) -> Self:
        """Pack timestamps that are integers."""
        steps = np.diff(stamps)
        starts = np.flatnonzero(np.concatenate([[True], steps[1:] != steps[:-1]])[: len(steps)])
        unit = max(1, int(np.gcd.reduce(steps[starts])))
        repeats = np.diff(starts, append=len(steps))
        return cls(stamps[:1].copy(), unit, _narrow(steps[starts] // unit), _narrow(repeats))

    def unpack(self) -> Array:
        """Return the timestamps."""
        steps = np.repeat(self.steps.astype(np.int64) * self.unit, self.repeats.astype(np.int64))
        return np.concatenate([self.first, steps]).cumsum()


def _narrow(counts: Array) -> Array:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def times_of(variable: xr.Variable) -> Array:
    """A time axis, decoded piece by piece, because decoding needs several times its size."""
    if isinstance(variable, xr.IndexVariable) and "dtype" not in variable.encoding:
        return np.asarray(variable.values)
    times = np.empty(variable.size, variable.dtype)
    for start in range(0, variable.size, _DECODED_AT_ONCE):
        times[start : start + _DECODED_AT_ONCE] = variable[start : start + _DECODED_AT_ONCE].values
    if times.dtype.kind == "M" and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
        return np.asarray(evident_times(pd.DatetimeIndex(times, copy=False), variable.encoding))
    return times


def evident_times(times: Any, encoding: Mapping[Any, Any]) -> Any:
    """Put an index on its round step, if all of it is as near to that as its floats allow.

    In float32, ten past midnight on the 14th is a tenth of a second off, either way. Days that are
    written with five decimals are up to 0.4 s off.
    """
    units = _UNITS.match(str(encoding.get("units", "")).lower())
    dtype = np.dtype(encoding.get("dtype", int))
    if not (isinstance(times, pd.DatetimeIndex) and len(times) and units and dtype.kind == "f"):
        return times
    if times.hasnans or times.tz:
        return times
    year, month, day = map(int, units.groups()[1:])
    origin = (
        np.datetime64(f"{year:04}-01", "M")
        + np.timedelta64(month - 1, "M")
        + np.timedelta64(day - 1, "D")
    )
    unit = _SECONDS[units[1]]
    ends = np.array([times.min(), times.max()], "M8[s]")
    largest = (abs(ends - origin).max() / _A_SECOND + 86_400) / unit
    of_floats = max(2 * float(np.spacing(dtype.type(largest))) * unit, _LEAST_ROUNDING)
    sample = times[sampled_rows(len(times))]
    for tolerance in (of_floats + _last_decimal(sample, unit, of_floats) / 2, of_floats):
        for step in (f"{seconds}s" for seconds in _STEPS if seconds > 4 * tolerance):
            if _farthest_from(step, sample) <= tolerance:
                farthest = _farthest_from(step, times)
                if farthest <= tolerance:
                    return times.round(step) if farthest else times
    return times


def _last_decimal(times: pd.DatetimeIndex, unit: int, tolerance: float) -> float:
    """Return the seconds that the last written decimal stands for, or 0 if there is no such."""
    seconds = (times.values - times.values[0]) / _A_SECOND
    for decimals in _DECIMALS:
        size = unit / 10**decimals
        is_multiple = abs(seconds - np.round(seconds / size) * size) <= 2 * tolerance
        if size > 20 * tolerance and is_multiple.all():
            # Times that keep one step exactly have not been rounded.
            is_rounded = np.any(np.isclose(abs(np.diff(seconds, 2)), size, rtol=0.2))
            return size if is_rounded else 0.0
    return 0.0


def _farthest_from(step: str, times: pd.DatetimeIndex) -> float:
    """Return how many seconds the times are at most from multiples of a step."""
    parts = (times[rows.start : rows.stop] for rows in pieces(len(times)))
    return float(
        max(abs(part.round(step).values - part.values).max() / _A_SECOND for part in parts)
    )


def exact_step(*variables: xr.Variable) -> str:
    """The longest of s, ms, us and ns in which these times can be written without loss."""
    if any(variable.chunks is not None for variable in variables):
        return "ns"
    arrays = [variable.values.ravel() for variable in variables]
    parts = [a[start : start + 2**20] for a in arrays for start in range(0, len(a), 2**20)]
    for step in ("s", "ms", "us"):
        if all(np.all((p.astype(f"datetime64[{step}]") == p) | np.isnat(p)) for p in parts):
            return step
    return "ns"
