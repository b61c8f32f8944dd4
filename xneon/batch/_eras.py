"""Run a step once for each era of a site's history, and join the results along time."""

import math
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._dask import with_merged_layers
from xneon._errors import InputError, warn
from xneon._typing import Array
from xneon._user_files import Table
from xneon.batch._recipe import RecipeStep
from xneon.batch._site_table import Era
from xneon.batch._step_arguments import call, keeps_stamps, parameters
from xneon.batch._time_grids import stretched
from xneon.companions._budgets import SEAL, label_strings, seal
from xneon.companions._flags import blank_of
from xneon.companions._links import ancillary_names
from xneon.companions._sources import ROLE
from xneon.io._parts import as_index
from xneon.io.join._blocks import CHUNK_VALUES
from xneon.io.join._results import budget_dims, of_periods
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import Clock, dated_dims

# In the encoding of a spliced budget, which any arithmetic on it drops.
_SPANS = "source_spans"


class _Spans(NamedTuple):
    """For each source along `dim`, the first and last time at which it is not simply 0."""

    dim: Hashable
    time_dim: str
    firsts: Array
    lasts: Array


def splice(pieces: list[xr.Dataset], source: xr.Dataset, dim: str) -> xr.Dataset:
    """Join the results that were made from `source`, along their time dimension.

    What has no time axis, but differs between the pieces, gets one.
    """
    # A window that holds a change is in both pieces.
    for number, (one, other) in enumerate(pairwise(list(pieces))):
        pieces[number] = one.isel(
            {dim: as_index(np.flatnonzero(~one.indexes[dim].isin(other.indexes[dim])))}
        )
    unfitted = [piece for piece in pieces if piece.sizes[dim]] or pieces[:1]
    pieces = of_periods(unfitted)
    variables: dict[Hashable, xr.Variable] = {}
    lazy = []
    for name in dict.fromkeys(name for piece in pieces for name in piece.variables):
        own = [piece.variables.get(name) for piece in pieces]
        first = next(variable for variable in own if variable is not None)
        if dim not in first.dims and all(v is not None and _is_same(first, v) for v in own):
            variables[name] = first
            continue
        parts, blank = [], xr.Variable((), np.nan if (code := blank_of(first)) is None else code)
        for piece, variable in zip(pieces, own, strict=True):
            sizes = {**first.sizes, dim: piece.sizes[dim]}
            parts.append((blank if variable is None else variable).set_dims(sizes))
        joined = xr.Variable.concat([part.to_base_variable() for part in parts], dim)
        variables[name] = xr.Variable(joined.dims, joined.data, first.attrs, first.encoding)
        if joined.chunks is not None:
            lazy.append(variables[name])
    _merge_short_chunks(lazy, dim)
    _merge_layers(lazy, source)
    coords = {
        name: variables.pop(name) for piece in pieces for name in piece.coords if name in variables
    }
    spliced = xr.Dataset(variables, coords, pieces[0].attrs)
    _note_spans(spliced, unfitted, dim)
    return spliced


def _merge_short_chunks(spliced: list[xr.Variable], dim: str) -> None:
    """Join the chunks of short eras, in place. A later step has a task for each and each source."""
    widest = max((math.prod(v.shape) // max(v.sizes[dim], 1) for v in spliced), default=1)
    rows = max(CHUNK_VALUES // max(widest, 1), 1)
    for variable in spliced:
        if len(variable.chunksizes[dim]) > 2 * math.ceil(variable.sizes[dim] / rows):
            variable.data = variable.chunk({dim: rows}).data


def _merge_layers(spliced: list[xr.Variable], source: xr.Dataset) -> None:
    """Put the tasks of all eras into one layer of the variables' graph, in place.

    The source's layers stay, since they know which columns of a text can be parsed together.
    """
    of_source = getattr(source.__dask_graph__(), "layers", {})
    merged = with_merged_layers([variable.data for variable in spliced], of_source, "eras")
    for variable, array in zip(spliced, merged, strict=True):
        variable.data = array


def _is_same(one: xr.Variable, other: xr.Variable) -> bool:
    """Lazy values are not computed to tell."""
    if one.chunks is not None and other.chunks is not None:
        return bool(one.data.name == other.data.name)
    return one.chunks is None and other.chunks is None and one.equals(other)


def _note_spans(spliced: xr.Dataset, pieces: list[xr.Dataset], time_dim: str) -> None:
    """Record with each budget when its sources act, from the pieces that have them."""
    for dim in budget_dims(spliced):
        firsts: dict[str, Any] = {}
        lasts: dict[str, Any] = {}
        for piece in pieces:
            if dim in budget_dims(piece) and piece.sizes[time_dim]:
                times = piece.indexes[time_dim]
                first, last = times.min(), times.max()
                for identity in label_strings(piece.variables[f"{dim}_identity"]):
                    firsts[identity] = min(firsts.get(identity, first), first)
                    lasts[identity] = max(lasts.get(identity, last), last)
        identities = label_strings(spliced.variables[f"{dim}_identity"])
        if not firsts.keys() >= set(identities):
            continue
        ends = (np.array([end[each] for each in identities], "M8[ns]") for end in (firsts, lasts))
        spans = _Spans(dim, time_dim, *ends)
        for budget in spliced.data_vars.variables.values():
            if dim in budget.dims and SEAL in budget.attrs:
                budget.encoding = budget.encoding | {_SPANS: spans}


def without_absent_sources(era: xr.Dataset) -> xr.Dataset:
    """Return an era's rows without those sources of a spliced budget that are 0 in all of them.

    Else a later step would handle the sources of all eras in each.
    """
    for name, budget in list(era.data_vars.variables.items()):
        spans = budget.encoding.get(_SPANS)
        if spans is None or not budget.sizes.get(spans.time_dim):
            continue
        times = era[spans.time_dim].to_numpy()
        acting = np.flatnonzero((spans.firsts <= times.max()) & (spans.lasts >= times.min()))
        if 0 < len(acting) < len(spans.firsts) == budget.sizes[spans.dim]:
            era = era.isel({spans.dim: acting})
            era.variables[name].attrs[SEAL] = seal(label_strings(era.variables[spans.dim]))
            era.variables[name].encoding = {}
    return era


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
