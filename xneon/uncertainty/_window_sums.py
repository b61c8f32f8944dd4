"""Sums over windows, with one task for each chunk however many windows it holds."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._dask_arrays import refuse_query_planning
from xneon._typing import Array


class Summands(NamedTuple):
    """``sums(axis, edges, *arrays)`` has the ``terms`` first. The arrays broadcast to ``dims``."""

    sums: Callable[..., Array]
    terms: int
    dims: tuple[Hashable, ...]
    arrays: Sequence[Any]


def sum_windows(
    summands: Summands, dim: str, edges: Array, order: Array | None = None
) -> list[xr.Variable]:
    """Each term's sum between each two edges, once the values are put in ``order``."""
    dims, arrays, axis = summands.dims, summands.arrays, summands.dims.index(dim)
    length = np.broadcast_shapes(*(array.shape for array in arrays))[axis]
    if order is not None:
        index = (*[slice(None)] * axis, order)
        arrays = [a[index] if a.ndim and a.shape[axis] == length else a for a in arrays]
    if length and any(hasattr(array, "chunks") for array in arrays):
        sums = _lazy_sums(summands._replace(arrays=arrays), edges, axis)
    else:
        # An array with no values has nothing to compute.
        sums = summands.sums(axis, edges, *(_unless_lazy(array) for array in arrays))
    return [xr.Variable(dims, sums[term, ...]) for term in range(summands.terms)]


def sum_again(sums: Sequence[xr.Variable], dim: str, edges: Array) -> list[xr.Variable]:
    """The sums over longer windows, from those over their pieces."""
    arrays = [variable.data for variable in sums]
    return sum_windows(Summands(_stacked_sums, len(sums), sums[0].dims, arrays), dim, edges)


def _stacked_sums(axis: int, edges: Array, *arrays: Array) -> Array:
    return sums_between(axis + 1, edges, np.stack(arrays))


def _unless_lazy(array: Any) -> Array:
    return np.full(array.shape, np.nan) if hasattr(array, "chunks") else array


def windows_within(edges: Array, start: int, stop: int) -> tuple[slice, Array]:
    """The windows that reach into some positions, and their edges among those."""
    first, last = int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop))
    own = edges[first : last + 1] - start
    own[0], own[-1] = 0, stop - start
    return slice(first, last), own


def sums_between(axis: int, edges: Array, data: Array) -> Array:
    """The edges run from the first value to the last. NaN is not skipped."""
    filled = edges[1:] > edges[:-1]
    starts = edges[:-1] - edges[0]
    if filled.all():
        return np.add.reduceat(data, starts, axis)
    sums = np.zeros((*data.shape[:axis], len(filled), *data.shape[axis + 1 :]))
    if filled.any():
        into: tuple[Any, ...] = (*[slice(None)] * axis, filled)
        sums[into] = np.add.reduceat(data, starts[filled], axis)
    return sums


def _lazy_sums(summands: Summands, edges: Array, axis: int) -> Any:
    """Each chunk sums its own part of every window; then the parts of split windows are added."""
    import dask.array as da

    refuse_query_planning()
    index = tuple(range(len(summands.dims)))
    lazy = [a if isinstance(a, da.Array) else da.from_array(a, -1) for a in summands.arrays]
    chunks, lazy = da.unify_chunks(*(x for array in lazy for x in (array, index[: array.ndim])))
    cuts = np.cumsum([0, *chunks[axis]])
    pieces = np.union1d(edges, cuts)
    like = ((summands.terms,), *(chunks[n] for n in index))
    firsts = np.searchsorted(pieces, cuts)
    parts = _by_chunk(partial(summands.sums, axis), lazy, like, axis + 1, pieces, firsts)
    if len(edges) == 2:
        return parts.sum(axis + 1, keepdims=True)
    # Chunks of parts now end where windows do, so that each window is within one of them.
    part_edges = np.searchsorted(pieces, edges)
    # As many chunks as the input has, and all of one size.
    count = len(edges) - 1
    firsts = np.append(np.arange(0, count, -(-count // (len(cuts) - 1))), count)
    firsts = firsts[np.r_[True, np.diff(part_edges[firsts]) > 0]]
    firsts[-1] = len(edges) - 1
    parts = parts.rechunk({axis + 1: tuple(np.diff(part_edges[firsts]).tolist())})
    return _by_chunk(partial(sums_between, axis + 1), [parts], like, axis + 1, part_edges, firsts)


def _by_chunk(
    sums: Callable[..., Array],
    arrays: Sequence[Any],
    like: tuple[tuple[int, ...], ...],
    axis: int,
    edges: Array,
    firsts: Array,
) -> Any:
    """Chunk ``i`` along the axis holds exactly the groups from ``firsts[i]`` to ``firsts[i + 1]``.

    Its edges are part of its task. As tasks of their own, they would keep the values waiting.
    """
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    name = f"xneon-sums-{tokenize(sums, arrays, like, axis, edges, firsts)}"
    chunks = (*like[:axis], tuple(np.diff(firsts).tolist()), *like[axis + 1 :])
    own = [partial(sums, edges[start : stop + 1].copy()) for start, stop in pairwise(firsts)]
    tasks: dict[Any, Any] = {}
    for index in np.ndindex(*map(len, chunks)):
        blocks = [TaskRef(_key_of(array, index)) for array in arrays]
        tasks[name, *index] = Task((name, *index), own[index[axis]], *blocks)
    graph = HighLevelGraph.from_collections(name, tasks, arrays)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def _key_of(array: Any, index: tuple[int, ...]) -> tuple[Any, ...]:
    """The chunk that an index stands for, as the array broadcasts."""
    own = zip(index[len(index) - array.ndim :], array.numblocks, strict=True)
    return array.name, *(min(number, count - 1) for number, count in own)
