"""Joins the results of a site's eras along time, at a cost in proportion to their number."""

import math
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xneon._internals import chunk_template
from xneon._typing import Array
from xneon.io.join._blocks import CHUNK_VALUES
from xneon.io.join._results import budget_dims, of_periods
from xneon.io.join._timeline import as_index
from xneon.outputs._flags import blank_of
from xneon.sources._stored_budget import SEAL, label_strings, seal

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

    dask goes through every key for each layer, so a layer for each era would cost their square.
    The source's layers stay, since they know which columns of a text can be parsed together.
    """
    graph = HighLevelGraph.merge(*(variable.data.dask for variable in spliced))
    of_source = graph.layers.keys() & getattr(source.__dask_graph__(), "layers", {}).keys()
    last = {variable.data.name for variable in spliced} - of_source
    tasks: dict[Any, Any] = {}
    for name, layer in graph.layers.items():
        if name not in of_source and name not in last:
            tasks.update(layer)
    eras = f"xneon-eras-{tokenize(sorted(last))}"
    layers = {name: graph.layers[name] for name in of_source | last} | {eras: tasks}
    needs = {name: graph.dependencies[name] for name in of_source}
    needs |= {name: {eras} for name in last} | {eras: of_source}
    merged = HighLevelGraph(layers, needs)
    for variable in spliced:
        array = variable.data
        variable.data = da.Array(merged, array.name, array.chunks, meta=chunk_template(array))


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
