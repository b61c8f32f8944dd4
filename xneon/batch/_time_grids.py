"""Describe the time grids that a recipe's results lie on, and put other variables on them."""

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
from xneon.timeaxis._labels import find_bounds_name
from xneon.timeaxis._windows import Period, Windows, axis_for_windows, is_too_coarse, read_period


@dataclass(frozen=True)
class ResultGrid:
    """The time grid of a step's result: rows of one ``period`` along the dimension ``dim``.

    If ``windowed``, each row is a mean over a window. Otherwise the rows are quality-screened
    readings, and ``period`` is their usual time step. ``dim`` and ``period`` are None for a result
    that has no time axis.
    """

    dim: str | None
    period: Period | None
    windowed: bool

    @classmethod
    def of(cls, result: xr.Dataset, period: Any, *, windowed: bool) -> "ResultGrid":
        """Describe the time grid that a step's result lies on.

        ``period`` is the argument that the step was given. If it is None, the usual step between
        the result's timestamps is used.
        """
        dims = time_dims(result, result.dims)
        if not dims:
            return cls(None, None, windowed=True)
        if period is None:
            # A single timestamp has no step. It fits a grid of any period, so take a second.
            step = TimeAxis(result.indexes[dims[0]]).usual_step() or SECOND
            period = np.timedelta64(step, "us")
        return cls(dims[0], read_period(period), windowed)

    def lines_up_with(self, ds: xr.Dataset, other: "ResultGrid", other_ds: xr.Dataset) -> bool:
        """Tell whether two grids are the same, though their data may cover different times.

        ``ds`` lies on this grid, and ``other_ds`` on ``other``. For a period of fixed length, their
        first times must be a whole number of periods apart.
        """
        if self.period is None or other.period is None:
            return self.dim == other.dim
        if self.windowed != other.windowed or self.period.frequency != other.period.frequency:
            return False
        if self.period.frequency:
            # Periods of the calendar, such as months, always begin at the same times.
            return True
        if self.period.length != other.period.length:
            return False
        # Slice rather than index, since a time axis may be empty.
        first = ds.indexes[self.dim][:1]
        other_first = other_ds.indexes[other.dim][:1]
        if not len(first) or not len(other_first):
            return True
        shift = in_microseconds(first) - in_microseconds(other_first)
        return not np.any(shift % self.period.length)


def rename_time_dim(ds: xr.Dataset, old: str | None, new: str | None) -> xr.Dataset:
    """Rename a time dimension, also in the name of its bounds and in ``cell_methods``.

    If ``old`` or ``new`` is None, the Dataset is returned unchanged.
    """
    if old == new or old is None or new is None:
        return ds
    ds = ds.rename({old: new}).copy()
    if bounds := find_bounds_name(ds, new):
        ds = ds.rename({bounds: f"{new}_bounds"})
        ds[new].attrs["bounds"] = f"{new}_bounds"
    for variable in ds.data_vars.values():
        if "cell_methods" in variable.attrs:
            variable.attrs["cell_methods"] = variable.cell_methods.replace(f"{old}:", f"{new}:")
    return ds


def reindex_times(ds: xr.Dataset, dim: str, like: xr.Dataset) -> xr.Dataset:
    """Put a Dataset on the times and time bounds that ``like`` has along ``dim``.

    In the new rows, values are missing, flags are raised and counts are 0.
    """
    if dim not in ds.dims or ds.indexes[dim].equals(like.indexes[dim]):
        return ds
    reindexed = ds.reindex({dim: like.indexes[dim]}, fill_value=blanks(ds))
    names = _time_and_bounds(like, dim)
    axis = {name: variable for name, variable in like.coords.variables.items() if name in names}
    return reindexed.assign_coords(axis)


def union_of_times(first: xr.Dataset, second: xr.Dataset, dim: str) -> xr.Dataset:
    """Return a Dataset of only the sorted times, with their bounds, that either Dataset has."""
    axes = [ds.reset_coords()[_time_and_bounds(ds, dim)] for ds in (first, second)]
    union = xr.concat(axes, dim, data_vars="minimal").drop_duplicates(dim).sortby(dim)
    return union.set_coords(_time_and_bounds(first, dim))


def _time_and_bounds(ds: xr.Dataset, dim: str) -> list[Hashable]:
    """Return the names of a time coordinate and of its bounds, as far as the Dataset has them."""
    return [name for name in (dim, find_bounds_name(ds, dim)) if name in ds.variables]


def placeholder_for_mean(
    variable: xr.Variable, time_dim: str, grid: ResultGrid, like: xr.Dataset
) -> xr.Variable:
    """Make a lazy variable of NaN that looks like a variable's mean on a grid, but costs nothing.

    ``time_dim`` is the variable's own time dimension, and ``like`` has the grid's times. The dask
    array has a unique name, so the graph of a result shows whether a step has used the placeholder.
    """
    sizes: dict[Hashable, int] = {}
    for dim, size in variable.sizes.items():
        if dim != time_dim:
            sizes[dim] = size
        elif grid.dim:
            sizes[grid.dim] = like.sizes[grid.dim]
    data = da.full(tuple(sizes.values()), np.nan, chunks=-1, name=f"stand-in-{id(variable)}")
    # These attributes name uncertainties and flags, which the placeholder does not have.
    links_to_companions = ("ancillary_variables", COMPONENTS)
    attrs = {key: value for key, value in variable.attrs.items() if key not in links_to_companions}
    return xr.Variable(tuple(sizes), data, attrs)


def mean_on_grid(
    source: xr.Dataset, name: str, time_dim: str, grid: ResultGrid, like: xr.Dataset, level: Level
) -> xr.Dataset:
    """Average a variable of ``source`` along ``time_dim`` onto a grid, whose times ``like`` has.

    The returned Dataset has the mean with its flags and uncertainties. ``level`` says how much
    detail of the uncertainty is included. If the grid has no time dimension, the mean is over all
    times.
    """
    attrs = source.variables[name].attrs
    source = source.copy()
    # A variable without units is averaged as a pure number.
    source.variables[name].attrs = {"units": "1", **attrs}
    if grid.dim is None:
        mean = average(source, name, dim=time_dim, uncertainty=level)
    else:
        mean = _window_means(source, name, time_dim, grid, like, level)
    # Restore the units as they were written, which may say more than their UDUNITS form.
    mean_attrs = {key: value for key, value in mean[name].attrs.items() if key != "units"}
    if "units" in attrs:
        mean_attrs["units"] = attrs["units"]
    mean[name].attrs = mean_attrs
    return mean.set_coords(name) if name in source.coords else mean


def _window_means(
    source: xr.Dataset, name: str, time_dim: str, grid: ResultGrid, like: xr.Dataset, level: Level
) -> xr.Dataset:
    """Average the variable ``name`` of ``source`` into each row of a time grid.

    ``like`` has the grid's times, and ``level`` says how much detail of the uncertainty is
    included. A variable that is coarser than the grid, or does not overlap it in time, is refused.
    """
    assert grid.dim is not None
    assert grid.period is not None
    other_time_dims = [dim for dim in time_dims(source, source.dims) if dim != time_dim]
    source = rename_time_dim(source.drop_dims(other_time_dims), time_dim, grid.dim)
    # On a grid of screened readings, each value counts at its timestamp, even if that timestamp
    # marks the start or the end of an interval.
    axis = axis_for_windows(source, grid.dim, instants=not grid.windowed)
    _refuse_coarser(axis, name, grid.period)
    target = TimeAxis.of(like, grid.dim, instants=not grid.windowed)
    if not len(axis) or not len(target):
        windows = Windows.of(axis, grid.period)
    else:
        starts, ends = target.spans()
        if len(target) == 1 and not grid.windowed:
            # A single reading has no time step from which its slot of the grid gets a length.
            ends = starts + grid.period.length
        if axis.stamp(-1) < starts[0] or axis.time_in_window(0) >= ends[-1]:
            raise InputError(
                f"{name!r} runs from {axis.index.min()} to {axis.index.max()}, and has no window "
                f"in common with the results from {target.index[0]} to {target.index[-1]}. Check "
                "its times."
            )
        period = grid.period.frequency or to_offset(pd.Timedelta(grid.period.length, "us")).freqstr
        windows = Windows.over(axis, starts, ends, period)
    mean = average_in_windows(source, name, grid.dim, windows, level)
    return reindex_times(mean, grid.dim, like).drop_vars(f"{grid.dim}_bounds", errors="ignore")


def _refuse_coarser(axis: TimeAxis, name: str, period: Period) -> None:
    """Refuse to average a variable into windows that are shorter than its own time step."""
    if is_too_coarse(axis, period):
        finest = int(axis.steps.values.min())
        raise InputError(
            f"{name!r} has a value every {finest / SECOND:g} s, which is coarser than the run's "
            f"grid of {period.length / SECOND:g} s. Choose a longer period, or move this step "
            "before the one that changed the grid."
        )
