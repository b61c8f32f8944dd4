"""The resolution of stored times: what a file's floats have rounded, and what a writer needs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_SECONDS = {"sec": 1, "min": 60, "hou": 3600, "day": 86_400}
_UNITS = re.compile(r"\s*(sec|min|hou|day)\w* since (\d{1,4})-(\d\d?)-(\d\d?)")
_STEPS = (3600, 1800, 600, 300, 60, 1)  # s
# Producers reach their floats by sums, which lose more than the last bit.
_LEAST_TOLERANCE = 1e-3  # s
_SAMPLE = 1000


def evident_times(times: Any, encoding: Mapping[Any, Any]) -> Any:
    """An index on its round step, if all of it is as near to that as its floats allow.

    In float32, ten past midnight on the 14th is a tenth of a second off, either way.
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
    ends = np.array([times.min(), times.max()], "M8[s]")
    largest = (abs(ends - origin).max() / np.timedelta64(1, "s") + 86_400) / _SECONDS[units[1]]
    tolerance = max(
        2 * float(np.spacing(dtype.type(largest))) * _SECONDS[units[1]], _LEAST_TOLERANCE
    )
    limit = pd.Timedelta(seconds=tolerance)
    for step in (f"{seconds}s" for seconds in _STEPS if seconds > 4 * tolerance):
        if all(np.abs(part.round(step) - part).max() <= limit for part in (times[:_SAMPLE], times)):
            return times.round(step)
    return times


def exact_step(*variables: xr.Variable) -> str:
    """The longest of s, ms, us and ns in which these times can be written without loss."""
    if any(variable.chunks is not None for variable in variables):
        return "ns"
    arrays = [variable.values.ravel() for variable in variables]
    pieces = [a[start : start + 2**20] for a in arrays for start in range(0, len(a), 2**20)]
    for step in ("s", "ms", "us"):
        if all(np.all((p.astype(f"datetime64[{step}]") == p) | np.isnat(p)) for p in pieces):
            return step
    return "ns"
