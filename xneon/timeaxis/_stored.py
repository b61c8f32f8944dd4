"""Times as they are stored: what a file's floats have rounded, and how to pack them small."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.timeaxis._steps import pieces, sampled_rows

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
