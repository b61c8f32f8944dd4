"""Work with dask: read the few lazy values that shape a result, and build graphs by hand.

dask's own array functions would make tasks for each window of time, or keep a whole series in
memory. So xneon lays some graphs out itself, and this module turns them into arrays.

None of that works under dask's experimental "query planning", whose arrays cannot yet be stored or
made from a graph. xneon then gives one clear message.
"""

import inspect
import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import clone_key, tokenize
from dask.core import flatten, get, get_dependencies, istask
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from xneon._errors import InputError
from xneon._internals import chunk_template
from xneon._typing import Array

P = ParamSpec("P")
T = TypeVar("T")
# For each axis, the length of each chunk along it.
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

_MESSAGE = (
    "This needs parts of dask that its experimental array.query-planning still lacks. Switch that "
    "off before dask.array is first imported: put DASK_ARRAY__QUERY_PLANNING=False in the "
    "environment, or remove the setting from dask's configuration."
)


def read_now(variable: xr.Variable) -> xr.Variable:
    """Compute a variable in this thread, unless it has been persisted on a cluster."""
    if variable.chunks is None:
        return variable
    if "distributed" in sys.modules:
        import distributed

        if distributed.futures_of(variable.data):
            return variable.compute()
    return variable.compute(scheduler="synchronous")


def plans_queries() -> bool:
    """Tell whether ``array.query-planning`` was on when dask.array was imported."""
    return da.Array is not da.core.Array


def refuse_query_planning() -> None:
    """Raise the error if it is on. Call this before making an array from a graph of tasks."""
    if plans_queries():
        raise InputError(_MESSAGE)


def explains_query_planning(call: Callable[P, T]) -> Callable[P, T]:
    """Make a public call raise the error in place of dask's bare NotImplementedError."""
    if not plans_queries():
        return call

    @wraps(call)
    def explaining(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return call(*arguments, **keywords)
        except NotImplementedError as error:
            raise InputError(_MESSAGE) from error

    return explaining


def methods_explain_query_planning(accessor: type[T]) -> type[T]:
    """Do the same for each public method of an accessor, the inherited ones too."""
    if not plans_queries():
        return accessor
    for name, method in inspect.getmembers(accessor, inspect.isfunction):
        if not name.startswith("_"):
            setattr(accessor, name, explains_query_planning(method))
    return accessor


def as_dask_array(array: Any) -> Any:
    """Wrap an array in memory as one chunk, so that it goes into a graph only once."""
    return array if isinstance(array, da.Array) else da.from_array(array, chunks=-1)


def array_from_tasks(
    name: str,
    tasks: Mapping[Any, GraphNode],
    chunks: Chunks,
    dtype: Any,
    *,
    graph: HighLevelGraph | None = None,
    needs: Iterable[str] = (),
) -> Any:
    """Make a dask array from one task for each chunk, under the keys ``(name, *chunk_index)``.

    The tasks may use the results of an earlier ``graph``, whose layers they list in ``needs``.
    """
    layers: dict[str, Any] = {} if graph is None else dict(graph.layers)
    dependencies = {} if graph is None else dict(graph.dependencies)
    layers[name] = MaterializedLayer(tasks)
    dependencies[name] = set(needs)
    empty = np.empty((0,) * len(chunks), dtype)
    # Under dask's query planning, da.Array is another class, which takes no tasks.
    return da.core.Array(HighLevelGraph(layers, dependencies), name, chunks, meta=empty)


def graph_of_layer(name: str, layer: Layer) -> HighLevelGraph:
    """Make a graph of one layer that needs no other."""
    return HighLevelGraph({name: layer}, {name: set()})


def array_of_views(data: Array, chunks: tuple[Any, ...], name: str) -> Any:
    """Make a dask array whose chunks are views of ``data``. ``from_array`` would copy it."""
    chunks = da.core.normalize_chunks(chunks, data.shape)
    keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
    spans = da.core.slices_from_chunks(chunks)
    tasks = {key: DataNode(key, data[span]) for key, span in zip(keys, spans, strict=True)}
    return array_from_tasks(name, tasks, chunks, data.dtype)


def map_along_axis(
    name: str,
    functions: Sequence[Callable[..., Array]],
    arrays: Sequence[Any],
    chunks: Chunks,
    axis: int,
) -> Any:
    """Make a float array by calling the n-th function for the n-th chunk along ``axis``.

    A function gets a chunk of each of the arrays, which broadcast as in NumPy.
    """
    tasks: dict[Any, GraphNode] = {}
    for index in np.ndindex(*map(len, chunks)):
        blocks = [TaskRef(_broadcast_key(array, index)) for array in arrays]
        tasks[name, *index] = Task((name, *index), functions[index[axis]], *blocks)
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    needs = [layer for array in arrays for layer in array.__dask_layers__()]
    return array_from_tasks(name, tasks, chunks, np.float64, graph=graph, needs=needs)


def _broadcast_key(array: Any, index: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the key of the array's chunk that broadcasts to the result's chunk at ``index``."""
    own_index = zip(index[len(index) - array.ndim :], array.numblocks, strict=True)
    return array.name, *(min(number, count - 1) for number, count in own_index)


class Output(NamedTuple):
    """One of the arrays that a function returns. With ``rows``, it has one more axis in front."""

    dtype: type
    rows: int = 0


def map_with_outputs(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Any],
    ndim: int,
    outputs: Sequence[Output],
) -> list[Any]:
    """Call a function once for each chunk, and make a dask array of each array that it returns."""
    index = tuple(range(ndim))
    arrays_and_indexes: list[Any] = []
    for array in map(as_dask_array, arrays):
        arrays_and_indexes += [array, index[: array.ndim]]
    token = tokenize(function, *arrays_and_indexes)
    packed = da.blockwise(
        function, index, *arrays_and_indexes, name=f"xneon-{token}", meta=np.empty((0,) * ndim)
    )
    results = []
    for position, output in enumerate(outputs):
        new_axes = {ndim: output.rows} if output.rows else {}
        unpacked = da.blockwise(
            operator.itemgetter(position),
            (*new_axes, *index),
            packed,
            index,
            new_axes=new_axes,
            name=f"xneon-result-{position}-{token}",
            meta=np.empty((0,) * (ndim + len(new_axes)), output.dtype),
        )
        results.append(unpacked)
    return results


def with_merged_layers(arrays: Sequence[Any], keep: Iterable[str], label: str) -> list[Any]:
    """Return the same arrays, with all the layers between those to ``keep`` and the last in one.

    dask goes through every key for each layer, so many layers cost the square of their number.
    """
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    kept = graph.layers.keys() & set(keep)
    last = {array.name for array in arrays} - kept
    tasks: dict[Any, Any] = {}
    for name, layer in graph.layers.items():
        if name not in kept and name not in last:
            tasks.update(layer)
    middle = f"xneon-{label}-{tokenize(sorted(last))}"
    layers = {name: graph.layers[name] for name in kept | last} | {middle: tasks}
    needs = {name: graph.dependencies[name] for name in kept}
    needs |= {name: {middle} for name in last} | {middle: kept}
    merged = HighLevelGraph(layers, needs)
    return [da.Array(merged, each.name, each.chunks, meta=chunk_template(each)) for each in arrays]


def copy_that_waits(array: Any, gate: Any) -> tuple[str, dict[Any, Any]]:
    """Copy an array's tasks under new keys, so that they run again once the task ``gate`` is done.

    Returns the copy's name and tasks. An array that is data in the graph, or is held on a cluster,
    keeps its name and needs no tasks. ``dask.graph_manipulation.bind`` is meant for this job, but
    does not rename the keys inside a ``Task``.
    """
    chunk_keys = set(flatten(array.__dask_keys__()))
    original = dict(array.dask.cull(chunk_keys))
    tasks = {}
    for key in original:
        if (task := _as_task(original, key)) is not None:
            tasks[key] = task
    if chunk_keys.isdisjoint(tasks):
        return str(array.name), {}

    new_keys = {key: clone_key(key, gate) for key in original if key in tasks or key in chunk_keys}
    copy = {key: data for key, data in original.items() if key not in tasks}
    for key, new_key in new_keys.items():
        if key not in tasks:
            copy[new_key] = Task(new_key, first_of_two, TaskRef(key), TaskRef(gate))
            continue
        renamed_needs = {old: new_keys[old] for old in tasks[key].dependencies if old in new_keys}
        renamed = tasks[key].substitute(renamed_needs, key=new_key)
        if renamed_needs:
            # It waits for other copied tasks, and so for the gate.
            copy[new_key] = renamed
        else:
            copy[new_key] = Task(new_key, first_of_two, renamed, TaskRef(gate))
    return str(clone_key(array.name, gate)), copy


def first_of_two(value: Any, _: Any) -> Any:
    """Return the first argument. As a task, this waits for the second."""
    return value


def _as_task(graph: Mapping[Any, Any], key: Any) -> GraphNode | None:
    """Return a graph's entry as a task whose dependencies can be renamed, or None if it is data."""
    entry = graph[key]
    needed = list(get_dependencies(graph, key))
    if isinstance(entry, DataNode) or needed == [key]:
        return None
    if isinstance(entry, GraphNode):
        return entry
    if not (needed or istask(entry)):
        return None
    return Task(key, partial(_run_tuple_task, key, entry, needed), *map(TaskRef, needed))


def _run_tuple_task(key: Any, entry: Any, needed: list[Any], *values: Any) -> Any:
    """Have dask run a task that is a tuple, its older form, so its rules are not repeated here."""
    given = {name: DataNode(name, value) for name, value in zip(needed, values, strict=True)}
    return get({**given, key: entry}, [key])[0]


class GraphBuilder:
    """A graph that is built task by task, in named layers, on top of some dask arrays."""

    def __init__(self) -> None:
        self._tasks: dict[str, dict[Any, Any]] = defaultdict(dict)
        self._needs: dict[str, set[str]] = defaultdict(set)
        self._inputs: list[HighLevelGraph] = []

    @property
    def layer_count(self) -> int:
        return len(self._tasks)

    def add_input(self, array: Any) -> None:
        """Let the tasks use the chunks of a dask array."""
        self._inputs.append(array.dask)

    def add_task(self, key: tuple[Any, ...], function: Callable[..., Any], *arguments: Any) -> None:
        """Add a task to the layer with whose name its key begins."""
        self._tasks[key[0]][key] = Task(key, function, *arguments)

    def add_data(self, key: tuple[Any, ...], value: object) -> None:
        """Add a value that is known already to the layer with whose name its key begins."""
        self._tasks[key[0]][key] = DataNode(key, value)

    def add_needs(self, layer: str, others: Iterable[str]) -> None:
        """Note that the tasks of a layer use the results of other layers."""
        self._needs[layer].update(other for other in others if other != layer)

    def add_copy(self, array: Any, gate: tuple[Any, ...]) -> str:
        """Add an array that is computed anew after the task ``gate``, and return its name."""
        name, tasks = copy_that_waits(array, gate)
        if tasks:
            self._needs[name].add(gate[0])
            self._tasks[name].update(tasks)
        else:
            self.add_input(array)
        return name

    def graph(self, token: str) -> HighLevelGraph:
        """Return the graph as it stands. ``token`` is a hash of all that has gone into it."""
        layers, needs = {}, {}
        for name, tasks in self._tasks.items():
            finished = self.finished_name(name, token)
            layers[finished] = MaterializedLayer(tasks)
            needs[finished] = {self.finished_name(other, token) for other in self._needs[name]}
        return HighLevelGraph.merge(HighLevelGraph(layers, needs), *self._inputs)

    def finished_name(self, layer: str, token: str) -> str:
        """Return a layer's name in ``graph``. dask would merge two layers that only began alike."""
        return f"{layer}-{token}" if layer in self._tasks else layer
