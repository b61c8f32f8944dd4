"""The time grids that a recipe's results lie on, and means of finer variables on them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon.meaning._axes import time_dims
from xneon.outputs._describe import Level
from xneon.outputs._flags import blanks
from xneon.quality._settings import microseconds
from xneon.sources._obsarray import COMPONENTS
from xneon.uncertainty.means._average import average

_CALENDAR_PERIODS = ("W", "M", "Q", "Y", "SM", "B")


@dataclass(frozen=True)
class ResultGrid:
    """Slots or windows of `period` along `dim`. Both are None once time is averaged away."""

    dim: str | None
    period: Any
    windowed: bool

    @classmethod
    def of(cls, result: xr.Dataset, period: Any, method: str) -> "ResultGrid":
        dims = time_dims(result, result.dims)
        if not dims:
            return cls(None, None, True)
        return cls(dims[0], period, method != "screen")

    @property
    def step(self) -> pd.Timedelta | None:
        """The length of a window, unless it is a month, a week or another of the calendar's."""
        if str(self.period).lstrip("0123456789 ").startswith(_CALENDAR_PERIODS):
            return None
        return pd.Timedelta(microseconds(self.period, "period"), "us")

    def continues(self, own: xr.Dataset, other: "ResultGrid", theirs: xr.Dataset) -> bool:
        """Whether another result is on this grid, though perhaps on another stretch of it."""
        if self.dim is None or other.dim is None:
            return self.dim == other.dim
        if (self.windowed, self.step or self.period) != (
            other.windowed,
            other.step or other.period,
        ):
            return False
        mine, others = own.indexes[self.dim], theirs.indexes[other.dim]
        if self.step is None or not len(mine) or not len(others):
            return True
        return bool(pd.Timedelta(mine[0] - others[0]) % self.step == pd.Timedelta(0))


def on_time_dim(result: xr.Dataset, old: str | None, new: str | None) -> xr.Dataset:
    """A Dataset with its time dimension, and the bounds of that, under another name."""
    if old == new or old is None or new is None:
        return result
    result = result.rename({old: new}).copy()
    if (bounds := result[new].attrs.get("bounds")) in result.variables:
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
    return [name for name in (dim, ds[dim].attrs.get("bounds")) if name in ds.variables]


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
    starts, step, shift = on.indexes[grid.dim], grid.step, pd.Timedelta(0)
    times: Any = source.indexes[along]
    if step is not None and isinstance(starts, pd.DatetimeIndex) and len(starts):
        _refuse_coarser(times, name, step)
        # `average` counts its windows from the midnight before the first reading.
        shift = (starts[0] - times.min().normalize()) % step
    others = [dim for dim in time_dims(source, source.dims) if dim != along]
    source = on_time_dim(source.drop_dims(others), along, grid.dim)
    bounds = str(source[grid.dim].attrs.get("bounds"))
    if bounds in source.variables and not grid.windowed:
        source = source.drop_vars(bounds)
    if shift:
        moved = {
            name: source.variables[name].copy(data=source[name].data - shift.to_timedelta64())
            for name in (grid.dim, bounds)
            if name in source.variables
        }
        source = source.assign_coords(moved)
    period = grid.period if step is None else pd.tseries.frequencies.to_offset(step).freqstr
    mean = average(source, name, period=period, dim=grid.dim, uncertainty=level)
    if shift:
        mean = mean.assign_coords({grid.dim: mean.indexes[grid.dim] + shift})
    found = mean.indexes[grid.dim]
    if len(starts) and not found.isin(starts).any():
        raise InputError(
            f"{name!r} runs from {times.min()} to {times.max()}, and has no window in common with "
            f"the results from {starts[0]} to {starts[-1]}. Check its times."
        )
    return stretched(mean, grid.dim, on).drop_vars(f"{grid.dim}_bounds", errors="ignore")


def _refuse_coarser(times: "pd.Index[Any]", name: str, step: pd.Timedelta) -> None:
    steps = np.abs(np.diff(times[:10_000].to_numpy()))
    if len(steps) and (usual := pd.Timedelta(np.median(steps))) > 1.5 * step:
        raise InputError(
            f"{name!r} has a value every {usual.total_seconds():g} s, which is coarser than the "
            f"run's grid of {step.total_seconds():g} s. Choose a longer period, or move this step "
            "before the one that changed the grid."
        )
