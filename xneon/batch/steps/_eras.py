"""Runs a step whose arguments change with a site's history, once for each era."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._toml_files import Table
from xneon._typing import Array
from xneon._warn import warn
from xneon.batch.recipe._calls import call, keeps_stamps, parameters
from xneon.batch.recipe._history import Era
from xneon.batch.recipe._load import RecipeStep
from xneon.batch.steps._splice import splice, without_absent_sources
from xneon.batch.steps._time_grids import stretched
from xneon.io.join._timeline import as_index
from xneon.meaning.companions._lookup import ancillary_names
from xneon.sources._source import ROLE
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import Clock
from xneon.timeaxis._dimensions import dated_dims

# A result may depend on the values of half a day before and after.
_REACH = np.timedelta64(13, "h")


class _EraLayout(NamedTuple):
    """When each era but the first starts, each row's era by dimension, and the eras with rows."""

    starts: Array
    numbers: dict[str, Array]
    present: list[int]


def run_step(step: RecipeStep, ds: xr.Dataset) -> xr.Dataset:
    if len(step.eras) == 1:
        return call(step.call, ds, step.arguments)
    dims = dated_dims(ds)
    if not dims:
        raise InputError(
            "Its arguments change with the date, but its input has no dates. Give one row."
        )
    starts = {dim: _starts(step.eras, ds, dim) for dim in dims}
    numbers = {dim: _numbers(starts[dim], ds, dim) for dim in dims}
    present = np.unique(np.concatenate(list(numbers.values()))).tolist()
    covered = np.array([n for n in present if step.eras[n].content is not None])
    if not covered.size:
        raise InputError(
            "No row of the site table covers the times of this input. Check the dates."
        )
    if len(present) == 1:
        return call(step.call, ds, step.eras[present[0]].content or {})
    history = _EraLayout(starts[dims[0]], numbers, present)
    pieces = []
    for number in present:
        nearest = int(covered[np.abs(covered - number).argmin()])
        piece = _of_era(step, number, step.eras[nearest].content or {}, ds, history)
        pieces.append(piece if number == nearest else _blank(piece))
    spliced = splice(pieces, ds, dated_dims(pieces[0])[0])
    for dim in dated_dims(spliced)[:1]:
        _flag_changes(spliced, dim, _starts(step.eras, spliced, dim))
    return spliced


def era_numbers(eras: Sequence[Era[Any]], ds: xr.Dataset, dim: str) -> Array:
    """The era of each time: for a window, that of its middle."""
    return _numbers(_starts(eras, ds, dim), ds, dim)


def _numbers(starts: Array, ds: xr.Dataset, dim: str) -> Array:
    axis, narrow = TimeAxis.of(ds, dim), np.min_scalar_type(len(starts))
    if axis.has_spans:
        firsts, ends = axis.spans()
        numbers = np.searchsorted(starts, firsts + (ends - firsts) // 2, "right").astype(narrow)
    else:
        # Raw readings are many, so their timestamps are searched rather than copied.
        rows = np.diff([0, *axis.rows_from(starts), len(axis)])
        numbers = np.repeat(np.arange(len(rows), dtype=narrow), rows)
    return axis.as_stored(numbers, len(starts))


def _starts(eras: Sequence[Era[Any]], ds: xr.Dataset, dim: str) -> Array:
    """Return the times at which the site's settings change, in microseconds on the data's clock."""
    clock = Clock.of(ds.variables[dim])
    return np.array([clock.microseconds(era.start, "start", 0) for era in eras if era.start], int)


def _of_era(
    step: RecipeStep, number: int, arguments: Table, ds: xr.Dataset, history: _EraLayout
) -> xr.Dataset:
    """Raw readings are processed apart: an old plate's calibration says nothing of the new one."""
    starts, numbers, present = history
    rows = {dim: own == number for dim, own in numbers.items()}
    is_raw = "start" in parameters(step.call)
    makes_a_grid = is_raw and not keeps_stamps(step.call, arguments)
    if makes_a_grid:
        # So that no window between two eras is lacking.
        limits = {}
        if number != present[0]:
            limits["start"] = starts[number - 1]
        if number != present[-1]:
            limits["end"] = starts[present[bisect_right(present, number)] - 1]
        clock = Clock.of(ds.variables[next(iter(numbers))])
        arguments = arguments | _narrowed(limits, arguments, clock)
    elif not is_raw and step.call not in ("set_uncertainty", "average", "shf.calibrations"):
        for dim, own in rows.items():
            times = ds[dim].to_numpy()
            if own.any():
                rows[dim] = (times >= times[own].min() - _REACH) & (
                    times <= times[own].max() + _REACH
                )
    own_rows = ds.isel({d: as_index(np.flatnonzero(r)) for d, r in rows.items()})
    result = call(step.call, without_absent_sources(own_rows), arguments)
    if step.call == "set_uncertainty":
        result = _declared(result, np.ravel(arguments["variable"]).tolist())
    if not (dims := dated_dims(result)):
        raise InputError(
            "Its arguments change with the date, but its result has no time axis. Give them in "
            "[sites], or leave this step out."
        )
    if is_raw or step.call == "average":
        return result
    inside = {dim: _numbers(starts, result, dim) == number for dim in dims}
    return result.isel({dim: as_index(np.flatnonzero(own)) for dim, own in inside.items()})


def _narrowed(limits: Table, arguments: Table, clock: Clock) -> Table:
    """The step's own start or end counts where it is the narrower."""
    narrowed = {}
    for key, time in limits.items():
        own = clock.microseconds(arguments.get(key), key, time)
        narrowed[key] = np.datetime64(
            int(max(time, own) if key == "start" else min(time, own)), "us"
        )
    return narrowed


def _declared(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The variables and their companions, which from now on vary in time."""
    listed = [
        c
        for name in names
        for c in ancillary_names(ds[name].attrs, ds.variables)
        if c in ds.variables
    ]
    own = ds[[*names, *listed]]
    dims = dated_dims(own)[:1]
    for name in (name for name in listed if dims and dims[0] not in own[name].dims):
        if own[name].attrs.get(ROLE) != "source":
            wide = own.variables[name].set_dims({**own[name].sizes, dims[0]: own.sizes[dims[0]]})
            own[name] = (
                wide.chunk({dims[0]: own[names[0]].chunksizes[dims[0]]})
                if own[names[0]].chunks
                else wide
            )
    return own


def _blank(piece: xr.Dataset) -> xr.Dataset:
    dim = dated_dims(piece)[0]
    if piece.sizes[dim]:
        times = piece.indexes[dim]
        warn(
            f"No row of the site table covers the times from {times.min()} to {times.max()}, so "
            "the results that need one are missing there. Add a row, or widen the dates of one."
        )
    return stretched(piece.isel({dim: slice(0)}), dim, piece)


def _flag_changes(ds: xr.Dataset, dim: str, starts: Array) -> None:
    """A window that holds a change is right for neither era."""
    axis = TimeAxis.of(ds, dim)
    if not axis.has_spans:
        return
    firsts, ends = axis.spans()
    within = np.searchsorted(starts, firsts, "right") < np.searchsorted(starts, ends)
    within = axis.as_stored(within, False)
    for name, variable in ds.data_vars.variables.items() if within.any() else ():
        if variable.attrs.get(ROLE) == "flag" and dim in variable.dims:
            flagged = variable.where(~xr.Variable(dim, within), variable.dtype.type(1))
            ds[name] = variable.copy(data=flagged.data)
