"""Run a step once for each era of a site's history, and splice the results along time.

An era is a period in which a step's arguments are constant, as between two swaps of a sensor. Eras
are known by their index in the step's list. The file has the running of a step, then the splicing,
and then the record of when each source of a spliced uncertainty budget is active.
"""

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
from xneon.batch._step_arguments import keeps_timestamps, parameters, run_call
from xneon.batch._time_grids import reindex_times
from xneon.companions._budgets import SEAL, budget_seal, label_strings
from xneon.companions._flags import blank_of
from xneon.companions._links import ancillary_names
from xneon.companions._sources import ROLE
from xneon.io._parts import as_index
from xneon.io.join._blocks import CHUNK_VALUES
from xneon.io.join._results import budget_dims, fit_results_of_periods
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import Clock, dated_dims

# A result may depend on the values of half a day before and after, so each era's input includes
# this margin.
_MARGIN = np.timedelta64(13, "h")
_CALLS_WITHOUT_MARGIN = ("set_uncertainty", "average", "shf.calibrations")
# The key under which a spliced uncertainty budget has its `_SourceSpans`. They are kept in the
# variable's encoding, so any arithmetic on the budget drops them.
_SOURCE_SPANS = "source_spans"


class _EraLayout(NamedTuple):
    """How a step's eras, the periods with constant arguments, divide the rows of its input.

    Attributes
    ----------
    starts : numpy.ndarray
        When each era but the first starts, in microseconds on the data's clock.
    row_eras : dict
        For each dimension of dates, the index of each row's era.
    eras_with_rows : list of int
        The indices of the eras that have rows, in order.
    """

    starts: Array
    row_eras: dict[str, Array]
    eras_with_rows: list[int]


class _SourceSpans(NamedTuple):
    """For each source in an uncertainty budget, the time span of the eras that have that source."""

    source_dim: Hashable
    time_dim: str
    first_times: Array
    last_times: Array


def run_step(step: RecipeStep, ds: xr.Dataset) -> xr.Dataset:
    """Run a step on a Dataset, with the arguments that hold at each time.

    The step runs once for each era, a period in which its arguments stay the same, and the results
    are spliced along time. Where no row of the site table covers the times, the results are
    missing, with a warning. If no row covers any of the times, the input is refused.
    """
    if len(step.eras) == 1:
        return run_call(step.call, ds, step.arguments)
    layout = _lay_out(step.eras, ds)
    covered_eras = [
        era_index for era_index in layout.eras_with_rows if step.eras[era_index].content is not None
    ]
    if not covered_eras:
        raise InputError(
            "No row of the site table covers the times of this input. Check the dates."
        )
    if len(layout.eras_with_rows) == 1:
        return run_call(step.call, ds, step.eras[covered_eras[0]].content or {})

    pieces = []
    for era_index in layout.eras_with_rows:
        # An era with no arguments borrows the nearest era's, only to learn its result's times.
        nearest_covered = covered_eras[np.abs(np.array(covered_eras) - era_index).argmin()]
        piece = _run_era(step.call, step.eras[nearest_covered].content or {}, ds, layout, era_index)
        pieces.append(piece if era_index == nearest_covered else _blank_uncovered(piece))
    spliced = _splice(pieces, ds, dated_dims(pieces[0])[0])
    if dims := dated_dims(spliced):
        _flag_windows_with_a_change(spliced, dims[0], _era_starts(step.eras, spliced, dims[0]))
    return spliced


def era_indices(eras: Sequence[Era[Any]], ds: xr.Dataset, dim: str) -> Array:
    """Return, for each row along ``dim``, the index of the period in ``eras`` that it lies in.

    A row that stands for an averaging window counts by the window's middle.
    """
    return _row_eras(_era_starts(eras, ds, dim), ds, dim)


def _lay_out(eras: Sequence[Era[Table]], ds: xr.Dataset) -> _EraLayout:
    """Find the era (period of constant arguments) of each row. Refuse an input without dates."""
    dims = dated_dims(ds)
    if not dims:
        raise InputError(
            "Its arguments change with the date, but its input has no dates. Give one row."
        )
    starts = {dim: _era_starts(eras, ds, dim) for dim in dims}
    row_eras = {dim: _row_eras(starts[dim], ds, dim) for dim in dims}
    eras_with_rows = np.unique(np.concatenate(list(row_eras.values()))).tolist()
    return _EraLayout(starts[dims[0]], row_eras, eras_with_rows)


def _era_starts(eras: Sequence[Era[Any]], ds: xr.Dataset, dim: str) -> Array:
    """Return the times at which the site's settings change, in microseconds on the data's clock.

    The first era has no start, so there is one time fewer than there are eras.
    """
    clock = Clock.of(ds.variables[dim])
    return np.array([clock.microseconds(era.start, "start", 0) for era in eras if era.start], int)


def _row_eras(starts: Array, ds: xr.Dataset, dim: str) -> Array:
    """Return the index of each row's era, given the times at which the later eras start.

    ``starts`` is from ``_era_starts``. An averaging window is in the era of its middle, and a row
    with no timestamp is in the last era.
    """
    axis = TimeAxis.of(ds, dim)
    dtype = np.min_scalar_type(len(starts))
    if axis.has_spans:
        begins, ends = axis.spans()
        indices = np.searchsorted(starts, begins + (ends - begins) // 2, "right").astype(dtype)
    else:
        # Raw readings are many, so their timestamps are searched rather than copied.
        row_counts = np.diff([0, *axis.rows_from(starts), len(axis)])
        indices = np.repeat(np.arange(len(row_counts), dtype=dtype), row_counts)
    # The axis is sorted by time. Go back to the Dataset's own order of rows.
    return axis.as_stored(indices, len(starts))


def _run_era(
    call: str, arguments: Table, ds: xr.Dataset, layout: _EraLayout, era_index: int
) -> xr.Dataset:
    """Run a call on one era (period of constant arguments), and return that era's result.

    Most calls also see a margin of rows around the era, which is cut from the result again. Calls
    that take raw readings get no margin, since an old plate's calibration says nothing about the
    new plate. Nor do the ``_CALLS_WITHOUT_MARGIN``.
    """
    masks = {dim: row_eras == era_index for dim, row_eras in layout.row_eras.items()}
    # Only `screen` and `process` have a parameter `start`.
    takes_raw_readings = "start" in parameters(call)
    if takes_raw_readings:
        if not keeps_timestamps(call, arguments):
            arguments = arguments | _grid_limits(arguments, ds, layout, era_index)
    elif call not in _CALLS_WITHOUT_MARGIN:
        masks = {dim: _with_margin(mask, ds[dim].to_numpy()) for dim, mask in masks.items()}

    result = run_call(call, _drop_inactive_sources(_select_rows(ds, masks)), arguments)
    if call == "set_uncertainty":
        result = _with_companions_along_time(result, np.ravel(arguments["variable"]).tolist())
    dims = dated_dims(result)
    if not dims:
        raise InputError(
            "Its arguments change with the date, but its result has no time axis. Give them in "
            "[sites], or leave this step out."
        )
    # These calls had no margin, and made a time axis of their own, so nothing is cut.
    if takes_raw_readings or call == "average":
        return result
    return _select_rows(
        result, {dim: _row_eras(layout.starts, result, dim) == era_index for dim in dims}
    )


def _select_rows(ds: xr.Dataset, masks: dict[str, Array]) -> xr.Dataset:
    """Select the rows where each dimension's mask is true, by a slice where that is possible."""
    return ds.isel({dim: as_index(np.flatnonzero(mask)) for dim, mask in masks.items()})


def _with_margin(mask: Array, times: Array) -> Array:
    """Widen a mask of rows to include all times within ``_MARGIN`` of its first and last time."""
    if not mask.any():
        return mask
    widened: Array = (times >= times[mask].min() - _MARGIN) & (times <= times[mask].max() + _MARGIN)
    return widened


def _grid_limits(arguments: Table, ds: xr.Dataset, layout: _EraLayout, era_index: int) -> Table:
    """Return the ``start`` and ``end`` that make an era's time grid meet its neighbours' grids.

    Without these arguments, the result would lack the windows between one era's last reading and
    the next era's first. The first era gets no ``start`` and the last no ``end``. A ``start`` or
    ``end`` in ``arguments`` is used where it gives a shorter span.
    """
    clock = Clock.of(ds.variables[next(iter(layout.row_eras))])
    limits = {}
    if era_index != layout.eras_with_rows[0]:
        # `layout.starts` lacks the first era, so era i starts at `starts[i - 1]`.
        start = layout.starts[era_index - 1]
        limits["start"] = max(start, clock.microseconds(arguments.get("start"), "start", start))
    if era_index != layout.eras_with_rows[-1]:
        next_era_index = layout.eras_with_rows[bisect_right(layout.eras_with_rows, era_index)]
        end = layout.starts[next_era_index - 1]
        limits["end"] = min(end, clock.microseconds(arguments.get("end"), "end", end))
    return {key: np.datetime64(int(time), "us") for key, time in limits.items()}


def _with_companions_along_time(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Select variables with their uncertainties and flags, and give all of these a time axis.

    A constant uncertainty is broadcast along time, since the next era may declare another value.
    """
    companions = [
        companion
        for name in names
        for companion in ancillary_names(ds[name].attrs, ds.variables)
        if companion in ds.variables
    ]
    selected = ds[[*names, *companions]]
    dims = dated_dims(selected)
    if not dims:
        return selected
    dim = dims[0]
    for name in companions:
        companion = selected.variables[name]
        # The labels of the sources of uncertainty need no time axis.
        if dim in companion.dims or companion.attrs.get(ROLE) == "source":
            continue
        broadcast = companion.set_dims({**companion.sizes, dim: selected.sizes[dim]})
        if selected[names[0]].chunks:
            broadcast = broadcast.chunk({dim: selected[names[0]].chunksizes[dim]})
        selected[name] = broadcast
    return selected


def _blank_uncovered(era_result: xr.Dataset) -> xr.Dataset:
    """Warn that the site table has no row for a result's times, and blank that result.

    The returned Dataset has the times of ``era_result``, with all values missing and flagged.
    """
    dim = dated_dims(era_result)[0]
    if era_result.sizes[dim]:
        times = era_result.indexes[dim]
        warn(
            f"No row of the site table covers the times from {times.min()} to {times.max()}, so "
            "the results that need one are missing there. Add a row, or widen the dates of one."
        )
    # Drop all rows, so that reindexing fills each of them in as missing.
    return reindex_times(era_result.isel({dim: slice(0)}), dim, like=era_result)


def _flag_windows_with_a_change(ds: xr.Dataset, dim: str, starts: Array) -> None:
    """Set the flags, in place, of each averaging window within which the site's settings change.

    Such a window's value is right for neither the old nor the new settings. ``starts`` has the
    times of the changes. Rows that are instants rather than windows are left alone.
    """
    axis = TimeAxis.of(ds, dim)
    if not axis.has_spans:
        return
    begins, ends = axis.spans()
    # True where a change lies strictly between a window's beginning and its end.
    has_change = np.searchsorted(starts, begins, "right") < np.searchsorted(starts, ends)
    has_change = axis.as_stored(has_change, False)
    if not has_change.any():
        return
    for name, variable in ds.data_vars.variables.items():
        if variable.attrs.get(ROLE) == "flag" and dim in variable.dims:
            flagged = variable.where(~xr.Variable(dim, has_change), variable.dtype.type(1))
            ds[name] = variable.copy(data=flagged.data)


def _splice(pieces: list[xr.Dataset], step_input: xr.Dataset, dim: str) -> xr.Dataset:
    """Concatenate along ``dim`` the results (``pieces``) that a step gave for consecutive periods.

    A variable that has no time axis, but differs between the pieces, is given a time axis.
    ``step_input`` is the Dataset that the step ran on, and is needed only for its dask graph.
    """
    disjoint = _without_overlap(pieces, dim)
    aligned = fit_results_of_periods(disjoint)
    variables: dict[Hashable, xr.Variable] = {}
    lazy_variables = []
    for name in dict.fromkeys(name for piece in aligned for name in piece.variables):
        versions = [piece.variables[name] for piece in aligned if name in piece.variables]
        first = versions[0]
        is_constant = (
            dim not in first.dims
            and len(versions) == len(aligned)
            and all(_is_same_without_computing(first, version) for version in versions)
        )
        if is_constant:
            variables[name] = first
        else:
            variables[name] = _concatenate(aligned, name, first, dim)
            if variables[name].chunks is not None:
                lazy_variables.append(variables[name])
    _merge_short_chunks(lazy_variables, dim)
    _merge_graph_layers(lazy_variables, step_input)

    coord_names = dict.fromkeys(name for piece in aligned for name in piece.coords)
    coords = {name: variables.pop(name) for name in coord_names}
    spliced = xr.Dataset(variables, coords, aligned[0].attrs)
    _record_source_spans(spliced, disjoint, dim)
    return spliced


def _without_overlap(pieces: list[xr.Dataset], dim: str) -> list[xr.Dataset]:
    """Drop from each era's result the times that the next result has too, and drop empty results.

    A window within which an era starts is in the results of both eras. If all results are empty,
    the first is kept.
    """
    trimmed = [
        _select_rows(piece, {dim: ~piece.indexes[dim].isin(following.indexes[dim])})
        for piece, following in pairwise(pieces)
    ]
    trimmed.append(pieces[-1])
    return [piece for piece in trimmed if piece.sizes[dim]] or trimmed[:1]


def _is_same_without_computing(first: xr.Variable, second: xr.Variable) -> bool:
    """Tell whether two variables are equal. Lazy variables must be the same dask array."""
    if first.chunks is not None and second.chunks is not None:
        return bool(first.data.name == second.data.name)
    return first.chunks is None and second.chunks is None and first.equals(second)


def _concatenate(
    pieces: list[xr.Dataset], name: Hashable, template: xr.Variable, dim: str
) -> xr.Variable:
    """Concatenate the variable ``name`` of several Datasets along time.

    Where a Dataset lacks the variable, it is filled with NaN, or with what a flag or a count holds
    when there are no data. ``template`` gives the other dimensions, the attributes and the
    encoding.
    """
    fill_value = blank_of(template)
    blank = xr.Variable((), np.nan if fill_value is None else fill_value)
    parts = []
    for piece in pieces:
        sizes = {**template.sizes, dim: piece.sizes[dim]}
        parts.append(piece.variables.get(name, blank).set_dims(sizes).to_base_variable())
    joined = xr.Variable.concat(parts, dim)
    return xr.Variable(joined.dims, joined.data, template.attrs, template.encoding)


def _merge_short_chunks(variables: list[xr.Variable], dim: str) -> None:
    """Rechunk, in place, each lazy variable that has over twice the chunks it needs along ``dim``.

    Splicing many short periods leaves many small chunks, and a later step would have a task for
    each chunk and each source of uncertainty.
    """
    values_per_row = max(
        (math.prod(variable.shape) // max(variable.sizes[dim], 1) for variable in variables),
        default=1,
    )
    rows_per_chunk = max(CHUNK_VALUES // max(values_per_row, 1), 1)
    for variable in variables:
        chunks_needed = math.ceil(variable.sizes[dim] / rows_per_chunk)
        if len(variable.chunksizes[dim]) > 2 * chunks_needed:
            variable.data = variable.chunk({dim: rows_per_chunk}).data


def _merge_graph_layers(variables: list[xr.Variable], step_input: xr.Dataset) -> None:
    """Put the tasks of all eras into one layer of the variables' dask graph, in place.

    dask is slow on a graph of many layers. The layers of ``step_input`` stay separate, since they
    know which columns of a text file can be parsed together.
    """
    input_layers = getattr(step_input.__dask_graph__(), "layers", {})
    merged = with_merged_layers([variable.data for variable in variables], input_layers, "eras")
    for variable, array in zip(variables, merged, strict=True):
        variable.data = array


def _record_source_spans(spliced: xr.Dataset, pieces: list[xr.Dataset], time_dim: str) -> None:
    """Note in the encoding of each uncertainty budget at which times each source is active.

    ``pieces`` are the results of the single eras, which were joined into ``spliced``.
    ``_drop_inactive_sources`` reads the note.
    """
    for source_dim in budget_dims(spliced):
        spans = _find_source_spans(spliced, pieces, source_dim, time_dim)
        if spans is None:
            continue
        for variable in spliced.data_vars.variables.values():
            if source_dim in variable.dims and SEAL in variable.attrs:
                variable.encoding = variable.encoding | {_SOURCE_SPANS: spans}


def _find_source_spans(
    spliced: xr.Dataset, pieces: list[xr.Dataset], source_dim: Hashable, time_dim: str
) -> _SourceSpans | None:
    """Find, for each source of uncertainty, the first and last time of the pieces that have it.

    ``pieces`` are the results of the single eras, which were joined into ``spliced``. Return None
    if some source along ``source_dim`` of ``spliced`` is in no piece.
    """
    first_times: dict[str, Any] = {}
    last_times: dict[str, Any] = {}
    for piece in pieces:
        if source_dim in budget_dims(piece) and piece.sizes[time_dim]:
            first = piece.indexes[time_dim].min()
            last = piece.indexes[time_dim].max()
            for identity in label_strings(piece.variables[f"{source_dim}_identity"]):
                first_times[identity] = min(first_times.get(identity, first), first)
                last_times[identity] = max(last_times.get(identity, last), last)
    identities = label_strings(spliced.variables[f"{source_dim}_identity"])
    if any(identity not in first_times for identity in identities):
        return None
    return _SourceSpans(
        source_dim,
        time_dim,
        first_times=np.array([first_times[identity] for identity in identities], "M8[ns]"),
        last_times=np.array([last_times[identity] for identity in identities], "M8[ns]"),
    )


def _drop_inactive_sources(era_rows: xr.Dataset) -> xr.Dataset:
    """Drop from each uncertainty budget the sources that are 0 at all times of a Dataset.

    ``era_rows`` has the rows of one era, a period of constant arguments. A budget that an earlier
    step spliced has the sources of all eras, and a later step would otherwise handle all of them in
    each era. A budget with no active source is left as it is.
    """
    for name, budget in list(era_rows.data_vars.variables.items()):
        spans: _SourceSpans | None = budget.encoding.get(_SOURCE_SPANS)
        if spans is None or not budget.sizes.get(spans.time_dim):
            continue
        times = era_rows[spans.time_dim].to_numpy()
        is_active = (spans.first_times <= times.max()) & (spans.last_times >= times.min())
        if not is_active.any() or is_active.all():
            continue
        # The spans hold only while the budget has all the sources that it was spliced with.
        if len(is_active) == budget.sizes[spans.source_dim]:
            era_rows = era_rows.isel({spans.source_dim: np.flatnonzero(is_active)})
            # Renew the hash by which a budget shows that it has lost no source.
            era_rows.variables[name].attrs[SEAL] = budget_seal(
                label_strings(era_rows.variables[spans.source_dim])
            )
            era_rows.variables[name].encoding = {}
    return era_rows
