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
    """Return a variable with its values in memory, computing them in this thread if it is lazy.

    A variable that has been persisted on a cluster is computed by the default scheduler instead.
    """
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
    """Raise an InputError if dask's experimental query planning is on.

    Call this before making an array from a graph of tasks, which query planning cannot do.
    """
    if plans_queries():
        raise InputError(_MESSAGE)


def explains_unsupported_dask_mode(call: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function so that it explains a failure under dask's query planning.

    If that experimental mode is on, dask's bare NotImplementedError becomes an InputError that says
    how to switch the mode off. Otherwise the function is returned unchanged.
    """
    if not plans_queries():
        return call

    @wraps(call)
    def explaining(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return call(*arguments, **keywords)
        except NotImplementedError as error:
            raise InputError(_MESSAGE) from error

    return explaining


def methods_explain_unsupported_dask_mode(accessor: type[T]) -> type[T]:
    """Apply ``explains_unsupported_dask_mode`` to each public method, inherited ones too."""
    if not plans_queries():
        return accessor
    for name, method in inspect.getmembers(accessor, inspect.isfunction):
        if not name.startswith("_"):
            setattr(accessor, name, explains_unsupported_dask_mode(method))
    return accessor


def as_dask_array(array: Any) -> Any:
    """Wrap an in-memory array as a dask array of one chunk. A dask array is returned as it is.

    With one chunk, the values go into a graph only once.
    """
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
    """Make a dask graph of a single layer, which depends on no other layer."""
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
    """Make a float dask array by calling the n-th function for the n-th chunk along ``axis``.

    A function gets one chunk of each of the dask ``arrays``, which broadcast as in NumPy. ``name``
    and ``chunks`` are the result's dask name and chunk lengths.
    """
    tasks: dict[Any, GraphNode] = {}
    for index in np.ndindex(*map(len, chunks)):
        input_chunks = [TaskRef(_broadcast_key(array, index)) for array in arrays]
        tasks[name, *index] = Task((name, *index), functions[index[axis]], *input_chunks)
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    needs = [layer for array in arrays for layer in array.__dask_layers__()]
    return array_from_tasks(name, tasks, chunks, np.float64, graph=graph, needs=needs)


def _broadcast_key(array: Any, index: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the key of the array's chunk that broadcasts to the result's chunk at ``index``.

    As in NumPy, the array's axes line up with the last axes of the result. Along an axis with only
    one chunk, that chunk serves every chunk of the result.
    """
    indices_and_counts = zip(index[len(index) - array.ndim :], array.numblocks, strict=True)
    return array.name, *(
        min(chunk_index, chunk_count - 1) for chunk_index, chunk_count in indices_and_counts
    )


class Output(NamedTuple):
    """A description of one of the arrays that the function in ``map_with_outputs`` returns.

    If ``rows`` is not zero, the array has an extra first axis of that length.
    """

    dtype: type
    rows: int = 0


def map_with_outputs(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Any],
    ndim: int,
    outputs: Sequence[Output],
) -> list[Any]:
    """Call a function once for each chunk, and make a dask array of each array that it returns.

    The function gets one chunk of each of the ``arrays``, and returns one array for each of the
    ``outputs``. The results have ``ndim`` axes, plus a first axis if their ``Output`` has ``rows``.
    """
    axes = tuple(range(ndim))
    arrays_and_axes: list[Any] = []
    for array in map(as_dask_array, arrays):
        arrays_and_axes += [array, axes[: array.ndim]]
    token = tokenize(function, *arrays_and_axes)
    # Each chunk of `packed` is the whole sequence of arrays that one call returns.
    packed = da.blockwise(
        function, axes, *arrays_and_axes, name=f"xneon-{token}", meta=np.empty((0,) * ndim)
    )
    results = []
    for position, output in enumerate(outputs):
        new_axes = {ndim: output.rows} if output.rows else {}
        unpacked = da.blockwise(
            operator.itemgetter(position),
            (*new_axes, *axes),
            packed,
            axes,
            new_axes=new_axes,
            name=f"xneon-result-{position}-{token}",
            meta=np.empty((0,) * (ndim + len(new_axes)), output.dtype),
        )
        results.append(unpacked)
    return results


def with_merged_layers(arrays: Sequence[Any], keep: Iterable[str], label: str) -> list[Any]:
    """Return the same dask arrays, with the intermediate layers of their graph merged into one.

    The layers named in ``keep`` and each array's final layer stay separate. ``label`` goes into the
    merged layer's name. dask goes through every key of the graph for each layer, so its work grows
    with the square of the number of layers.
    """
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    kept_names = graph.layers.keys() & set(keep)
    final_names = {array.name for array in arrays} - kept_names
    tasks: dict[Any, Any] = {}
    for name, layer in graph.layers.items():
        if name not in kept_names and name not in final_names:
            tasks.update(layer)
    merged_name = f"xneon-{label}-{tokenize(sorted(final_names))}"
    layers = {name: graph.layers[name] for name in kept_names | final_names} | {merged_name: tasks}
    dependencies = {name: graph.dependencies[name] for name in kept_names}
    dependencies |= {name: {merged_name} for name in final_names} | {merged_name: kept_names}
    merged = HighLevelGraph(layers, dependencies)
    return [
        da.Array(merged, array.name, array.chunks, meta=chunk_template(array)) for array in arrays
    ]


def copy_that_waits(array: Any, gate: Any) -> tuple[str, dict[Any, Any]]:
    """Copy an array's tasks under new keys, so that they run again once the task ``gate`` is done.

    Return the dask name of the copy, and its tasks. If the array's chunks are plain data in the
    graph, or are held on a cluster, there is nothing to run again: the array's own name comes back,
    with no tasks. ``dask.graph_manipulation.bind`` is meant for this job, but does not rename the
    keys inside a ``Task``.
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
            # This chunk is plain data, which is only passed on under its new key.
            copy[new_key] = Task(new_key, first_of_two, TaskRef(key), TaskRef(gate))
            continue
        renamed_needs = {old: new_keys[old] for old in tasks[key].dependencies if old in new_keys}
        renamed = tasks[key].substitute(renamed_needs, key=new_key)
        if renamed_needs:
            # This task depends on other copied tasks, so it already waits for the gate.
            copy[new_key] = renamed
        else:
            copy[new_key] = Task(new_key, first_of_two, renamed, TaskRef(gate))
    return str(clone_key(array.name, gate)), copy


def first_of_two(value: Any, _: Any) -> Any:
    """Return the first argument. As a dask task, this delays it until the second is computed."""
    return value


def _as_task(graph: Mapping[Any, Any], key: Any) -> GraphNode | None:
    """Return a graph's entry as a task whose dependencies can be renamed, or None if it is data.

    An entry that only refers to its own key counts as data too.
    """
    entry = graph[key]
    needed_keys = list(get_dependencies(graph, key))
    if isinstance(entry, DataNode) or needed_keys == [key]:
        return None
    if isinstance(entry, GraphNode):
        return entry
    if not (needed_keys or istask(entry)):
        return None
    # What is left is a task in dask's older form, such as a tuple.
    return Task(key, partial(_run_tuple_task, key, entry, needed_keys), *map(TaskRef, needed_keys))


def _run_tuple_task(key: Any, entry: Any, needed_keys: list[Any], *values: Any) -> Any:
    """Run a task that is written in dask's older form, a tuple, and return its result.

    ``values`` are the results of the keys in ``needed_keys``. dask itself evaluates the tuple, so
    that its rules for tuples are not repeated here.
    """
    given = {name: DataNode(name, value) for name, value in zip(needed_keys, values, strict=True)}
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
        """Add a task that calls ``function``. The first item of ``key`` names the task's layer."""
        self._tasks[key[0]][key] = Task(key, function, *arguments)

    def add_data(self, key: tuple[Any, ...], value: object) -> None:
        """Add a value that is already known. The first item of ``key`` names the value's layer."""
        self._tasks[key[0]][key] = DataNode(key, value)

    def add_needs(self, layer: str, others: Iterable[str]) -> None:
        """Note that the tasks of a layer use the results of other layers."""
        self._needs[layer].update(other for other in others if other != layer)

    def add_copy(self, array: Any, gate: tuple[Any, ...]) -> str:
        """Add a copy of a dask array that is computed again once the task ``gate`` is done.

        Return the copy's dask name. An array with no tasks to repeat is added as a plain input.
        """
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
        """Return the name that a layer has in the result of ``graph(token)``.

        A layer built here gets the token as a suffix. Otherwise dask would take two layers that
        began alike, but were given different tasks later, for one. An input's layer keeps its name.
        """
        return f"{layer}-{token}" if layer in self._tasks else layer
