"""The time grids that a recipe's results lie on, and means of finer variables on them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from xneon._errors import InputError
from xneon.companions._budgets import COMPONENTS
from xneon.companions._flags import blanks
from xneon.outputs._describe import Level
from xneon.reductions._average import average, average_in_windows
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND, in_microseconds, time_dims
from xneon.timeaxis._labels import bounds_of
from xneon.timeaxis._windows import Period, Windows, axis_for_windows, is_too_coarse, read_period


@dataclass(frozen=True)
class ResultGrid:
    """Slots or windows of `period` along `dim`. Both are None once time is averaged away.

    The `period` of screened readings is their usual step.
    """

    dim: str | None
    period: Period | None
    windowed: bool

    @classmethod
    def of(cls, result: xr.Dataset, period: Any, method: str) -> "ResultGrid":
        dims = time_dims(result, result.dims)
        if not dims:
            return cls(None, None, True)
        if period is None:
            # A series of one slot has no step, and lies on a grid of any.
            step = TimeAxis(result.indexes[dims[0]]).usual_step() or SECOND
            period = np.timedelta64(step, "us")
        return cls(dims[0], read_period(period), method != "screen")

    def continues(self, own: xr.Dataset, other: "ResultGrid", theirs: xr.Dataset) -> bool:
        """Whether another result is on this grid, though perhaps on another stretch of it."""
        if self.period is None or other.period is None:
            return self.dim == other.dim
        if self.windowed != other.windowed or self.period.frequency != other.period.frequency:
            return False
        if self.period.frequency:
            return True
        if self.period.length != other.period.length:
            return False
        mine, others = own.indexes[self.dim][:1], theirs.indexes[other.dim][:1]
        if not len(mine) or not len(others):
            return True
        return not np.any((in_microseconds(mine) - in_microseconds(others)) % self.period.length)


def on_time_dim(result: xr.Dataset, old: str | None, new: str | None) -> xr.Dataset:
    """A Dataset with its time dimension, and the bounds of that, under another name."""
    if old == new or old is None or new is None:
        return result
    result = result.rename({old: new}).copy()
    if bounds := bounds_of(result, new):
        result = result.rename({bounds: f"{new}_bounds"})
        result[new].attrs["bounds"] = f"{new}_bounds"
    for variable in result.data_vars.values():
        if "cell_methods" in variable.attrs:
            variable.attrs["cell_methods"] = variable.cell_methods.replace(f"{old}:", f"{new}:")
    return result


def stretched(ds: xr.Dataset, dim: str, like: xr.Dataset) -> xr.Dataset:
    """A Dataset on the times of another: missing, flagged and of no count where it had none."""
    if dim not in ds.dims or ds.indexes[dim].equals(like.indexes[dim]):
        return ds
    wider = ds.reindex({dim: like.indexes[dim]}, fill_value=blanks(ds))
    along = {name: c for name, c in like.coords.variables.items() if name in _axis_names(like, dim)}
    return wider.assign_coords(along)


def union(one: xr.Dataset, other: xr.Dataset, dim: str) -> xr.Dataset:
    """The times, with their bounds, that either has."""
    axes = [ds.reset_coords()[_axis_names(ds, dim)] for ds in (one, other)]
    both = xr.concat(axes, dim, data_vars="minimal").drop_duplicates(dim).sortby(dim)
    return both.set_coords(_axis_names(one, dim))


def _axis_names(ds: xr.Dataset, dim: str) -> list[Hashable]:
    return [name for name in (dim, bounds_of(ds, dim)) if name in ds.variables]


def stand_in(variable: xr.Variable, along: str, grid: ResultGrid, on: xr.Dataset) -> xr.Variable:
    """What a finer variable's mean would look like, at no cost."""
    sizes = {
        grid.dim if dim == along else dim: on.sizes[grid.dim] if dim == along else size
        for dim, size in variable.sizes.items()
        if dim != along or grid.dim
    }
    data = da.full(tuple(sizes.values()), np.nan, chunks=-1, name=f"stand-in-{id(variable)}")
    links = ("ancillary_variables", COMPONENTS)
    attrs = {key: value for key, value in variable.attrs.items() if key not in links}
    return xr.Variable(tuple(sizes), data, attrs)


def mean_on(
    source: xr.Dataset, name: str, along: str, grid: ResultGrid, on: xr.Dataset, level: Level
) -> xr.Dataset:
    """A variable of `source`, averaged along its time dimension onto the grid of `on`."""
    attrs = source.variables[name].attrs
    source = source.copy()
    source.variables[name].attrs = {"units": "1", **attrs}
    if grid.dim is None:
        mean = average(source, name, dim=along, uncertainty=level)
    else:
        mean = _window_means(source, name, along, grid, on, level)
    # The units stay as they were written, which may say more than their UDUNITS form.
    kept = {key: value for key, value in mean[name].attrs.items() if key != "units"}
    mean[name].attrs = kept | {key: attrs[key] for key in ("units",) if key in attrs}
    return mean.set_coords(name) if name in source.coords else mean


def _window_means(
    source: xr.Dataset, name: str, along: str, grid: ResultGrid, on: xr.Dataset, level: Level
) -> xr.Dataset:
    assert grid.dim is not None
    assert grid.period is not None
    others = [dim for dim in time_dims(source, source.dims) if dim != along]
    source = on_time_dim(source.drop_dims(others), along, grid.dim)
    # Screened readings lie at their timestamps, whichever end of a span those mark.
    axis = axis_for_windows(source, grid.dim, instants=not grid.windowed)
    _refuse_coarser(axis, name, grid.period)
    target = TimeAxis.of(on, grid.dim, instants=not grid.windowed)
    if not len(axis) or not len(target):
        windows = Windows.of(axis, grid.period)
    else:
        starts, ends = target.spans()
        if len(target) == 1 and not grid.windowed:
            ends = starts + grid.period.length
        if axis.stamp(-1) < starts[0] or axis.counts_as(0) >= ends[-1]:
            raise InputError(
                f"{name!r} runs from {axis.index.min()} to {axis.index.max()}, and has no window "
                f"in common with the results from {target.index[0]} to {target.index[-1]}. Check "
                "its times."
            )
        period = grid.period.frequency or to_offset(pd.Timedelta(grid.period.length, "us")).freqstr
        windows = Windows.over(axis, starts, ends, period)
    mean = average_in_windows(source, name, grid.dim, windows, level)
    return stretched(mean, grid.dim, on).drop_vars(f"{grid.dim}_bounds", errors="ignore")


def _refuse_coarser(axis: TimeAxis, name: str, period: Period) -> None:
    if is_too_coarse(axis, period):
        finest = int(axis.steps.values.min())
        raise InputError(
            f"{name!r} has a value every {finest / SECOND:g} s, which is coarser than the run's "
            f"grid of {period.length / SECOND:g} s. Choose a longer period, or move this step "
            "before the one that changed the grid."
        )
