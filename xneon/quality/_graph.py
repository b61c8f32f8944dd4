"""Run functions of one sensor's series over every sensor, with dask tasks that follow the chunks.

A *sensor* is one position along all the dimensions but time. The sensors of one chunk along those
dimensions are a *group*, which one task works on: its result is a list with an item for each of
them. A ``Node`` stands for one such step in all the groups, so that the code which builds a
``SensorGraph`` can be written as if there were a single sensor.

Some flags depend on readings any distance away. So the input is read in passes: each pass keeps a
small summary of every chunk, and the next one starts when those are in. No pass holds the series.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, count, pairwise, product
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, tokenize
from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef

from xneon._dask import (
    GraphBuilder,
    array_from_tasks,
    array_of_views,
    first_of_two,
    refuse_query_planning,
)
from xneon._errors import InputError
from xneon._remedies import option
from xneon._typing import Array
from xneon.companions._sources import digest
from xneon.inputs._call import Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._assemble import is_even
from xneon.quality._grid import ReadingTimes, time_index
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._steps import PackedStamps

T = TypeVar("T")

# Data in memory go through the same graph, in pieces that fit the processor's cache.
_EAGER_CHUNK = 2**17


class Sensors:
    """The sensors of one call, which are numbered in C order, and their split into groups.

    Attributes
    ----------
    dims, sizes
        The dimensions along which the sensors lie, and the size of each.
    chunks : tuple of tuple of int
        For each of those dimensions, the length of each chunk along it.
    groups : list of tuple of int
        Each group, as the number of its chunk along each dimension.
    """

    def __init__(
        self,
        inputs: Inputs,
        streams: Sequence[Operand],
        settings: Sequence[Mapping[str, xr.DataArray]],
        unsplit_dim: Hashable | None = None,
    ) -> None:
        """Take the dimensions of the raw ``streams`` but time, and those of the ``settings``.

        The groups follow the streams' chunks, but the dimension ``unsplit_dim`` is never split.
        """
        self.sizes: dict[Hashable, int] = {}
        chunks: dict[Hashable, tuple[int, ...]] = {}
        for operand in streams:
            time, _ = time_index(operand)
            self.sizes |= {dim: size for dim, size in operand.values.sizes.items() if dim != time}
            # Where the streams are chunked differently, the first one decides.
            chunks = {**operand.values.chunksizes, **chunks}
        for named_settings in settings:
            for name, setting in named_settings.items():
                if setting.dims:
                    self._add_setting(inputs, name, setting)
        self.dims = tuple(self.sizes)
        chunks.pop(unsplit_dim, None)
        self.chunks = tuple(chunks.get(dim, (size,)) for dim, size in self.sizes.items())
        self.groups = list(product(*(range(len(lengths)) for lengths in self.chunks)))
        self._chunk_edges = [list(accumulate(lengths, initial=0)) for lengths in self.chunks]

    def _add_setting(self, inputs: Inputs, name: str, setting: xr.DataArray) -> None:
        """Add a setting's dimensions to the sensors', and the setting to the call's inputs."""
        dataset = setting.coords.to_dataset()
        if along := time_dims(dataset, setting.dims):
            raise InputError(
                f"{name} varies along {along[0]!r}, but may only differ between sensors. Process "
                "each period by itself, with " + option("start") + " and " + option("end") + "."
            )
        inputs.add(replace(parameter(name, setting.variable), dataset=dataset))
        self.sizes.update(setting.sizes)

    def build_for_each(
        self, build: Callable[[dict[str, Any]], T], values: Mapping[str, xr.DataArray]
    ) -> list[T]:
        """Build an object for each sensor, from a dict of that sensor's ``values`` of the settings.

        If no setting differs between the sensors, they all share one object.
        """
        if not any(setting.dims for setting in values.values()):
            shared = build({name: setting.item() for name, setting in values.items()})
            return [shared] * math.prod(self.sizes.values())
        variables: list[Any] = [setting.variable for setting in values.values()]
        columns = [variable.set_dims(self.sizes).values.ravel().tolist() for variable in variables]
        return [build(dict(zip(values, row, strict=True))) for row in zip(*columns, strict=True)]

    def shape(self, group: tuple[int, ...]) -> tuple[int, ...]:
        """Return how many sensors a group has along each dimension."""
        return tuple(lengths[chunk] for lengths, chunk in zip(self.chunks, group, strict=True))

    def members(self, group: tuple[int, ...]) -> list[int]:
        """Return the numbers of a group's sensors, in C order."""
        numbers = np.zeros((), np.int64)
        for size, edges, chunk in zip(self.sizes.values(), self._chunk_edges, group, strict=True):
            numbers = numbers[..., None] * size + np.arange(edges[chunk], edges[chunk + 1])
        return numbers.ravel().tolist()


class Readings(NamedTuple):
    """Some of one sensor's raw values in time order, with their timestamps in microseconds."""

    stamps: Array
    values: Array


class Node(NamedTuple):
    """One step of a ``SensorGraph``, whose result is an item for each sensor.

    The key of its task for a group is ``(*node, *group)``. Steps with the same label share a
    ``layer``, in which they have a ``number``. ``token`` is a hash of all that the step depends on.
    """

    layer: str
    number: int
    token: str


class InputSeries(NamedTuple):
    """An input as a dask array, with the sensors' dimensions and then time, and its times."""

    array: Any
    times: ReadingTimes

    @property
    def chunks(self) -> tuple[int, ...]:
        """Return the length of each chunk along time."""
        return tuple(self.array.chunks[-1])

    def chunk_rows(self) -> list[range]:
        """Split the rows, in time order, into ranges that are as long as the chunks."""
        edges = np.minimum(np.cumsum([0, *self.chunks]), len(self.times)).tolist()
        return [range(first, stop) for first, stop in pairwise(edges)]


class _Token:
    """A hash, ``text``, of all that has gone into a graph so far, so equal calls get equal keys.

    Without ``by_content`` it is random, since nothing is gained by hashing data in memory.
    """

    def __init__(self, *, by_content: bool) -> None:
        self._by_content = by_content
        self.text = "" if by_content else uuid.uuid4().hex
        # Most arguments are the same for every chunk. Holding them keeps their ids from reuse.
        self._by_id: dict[int, tuple[object, str]] = {}

    def add(self, *facts: object) -> None:
        """Make the hash depend on some more objects."""
        if self._by_content:
            self.text = digest(self.text, *map(self._token_of, facts))

    def _token_of(self, fact: object) -> object:
        """Return dask's token of an object, or a list of them for the parts of a ``partial``."""
        if isinstance(fact, Node):
            return fact.token
        if isinstance(fact, partial):
            return [self._token_of(part) for part in (fact.func, fact.keywords, *fact.args)]
        if id(fact) not in self._by_id:
            self._by_id[id(fact)] = fact, tokenize(fact)
        _, token = self._by_id[id(fact)]
        return token


class SensorGraph:
    """The dask graph of one call, to which each step is added for all the sensors at once.

    Inputs enter through ``stream`` and ``read``, and known objects through ``given``. ``apply`` and
    ``across`` add steps. Results leave through ``array`` and ``finish``, or through ``compute``.
    ``lazy`` tells whether any input so far is a dask array. A step's ``label`` names its tasks.
    """

    def __init__(self, sensors: Sensors, readings: xr.Variable) -> None:
        """Start an empty graph. Its keys follow its content if the main input is lazy."""
        self.sensors = sensors
        self.lazy = False
        self._token = _Token(by_content=readings.chunks is not None)
        self._token.add(sensors.dims, sensors.chunks)
        self._input_numbers = count()
        self._layer_of_label: dict[str, str] = {}
        self._nodes_in_layer: dict[str, int] = defaultdict(int)
        self._builder = GraphBuilder()

    def stream(
        self, variable: xr.Variable, times: ReadingTimes, like: InputSeries | None = None
    ) -> InputSeries:
        """Broadcast a variable to all the sensors, and chunk it by their groups, ready to be read.

        With ``like``, the variable gets that series' chunks in time, and may lack time itself.
        """
        dims: tuple[Hashable, ...] = (*self.sensors.dims, times.dim)
        ordered = variable.transpose(*(dim for dim in dims if dim in variable.dims))
        data = ordered.data[tuple(slice(None) if dim in ordered.dims else None for dim in dims)]
        length = data.shape[-1] if like is None else sum(like.chunks)
        shape = (*self.sensors.sizes.values(), length)
        if variable.chunks is None:
            chunks = (*self.sensors.chunks, _EAGER_CHUNK if like is None else like.chunks)
            self._token.add(data, shape, chunks)
            name = f"xneon-input-{self._token.text}-{next(self._input_numbers)}"
            return InputSeries(array_of_views(np.broadcast_to(data, shape), chunks, name), times)
        refuse_query_planning()
        self.lazy = True
        time_chunks = data.chunks[-1] if like is None else like.chunks
        array = da.broadcast_to(data, shape).rechunk((*self.sensors.chunks, time_chunks))
        return InputSeries(array, times)

    def read(
        self, stream: InputSeries, spans: Sequence[range], after: Node | None = None
    ) -> list[Node]:
        """Return a node of ``Readings`` for each span of a stream's rows, counted in time order.

        With ``after``, this is a new pass over the input, which starts when that node is done.
        """
        label = f"read-{self._builder.layer_count}"
        if after is None:
            name = stream.array.name
            self._builder.add_input(stream.array)
        else:
            name = self._add_copy_that_waits(stream.array, after, label)
        chunk_edges = np.cumsum([0, *stream.chunks])
        nodes = []
        for rows in spans:
            selections, time_order = _locate_rows(rows, stream.times.axis.order, chunk_edges)
            stamps = stream.times.packed(rows)
            gather = partial(_gather_readings, stamps, list(selections.values()), time_order)
            node = self._new_node(label, name, list(selections), gather)
            self._builder.add_needs(node.layer, [name])
            for group in self.sensors.groups:
                chunks = List(*(TaskRef((name, *group, chunk)) for chunk in selections))
                self._add_task(node, group, gather, math.prod(self.sensors.shape(group)), chunks)
            nodes.append(node)
        return nodes

    def _add_copy_that_waits(self, array: Any, after: Node, label: str) -> str:
        """Add an array's tasks under new keys, to run once a node is done. Return the copy's name.

        Under the old keys, dask would keep every chunk from the first pass until the last.
        """
        gate = self._new_node(f"{label}-after", after)
        in_all_groups = List(*(TaskRef((*after, *group)) for group in self.sensors.groups))
        self._add_task(gate, (), first_of_two, None, in_all_groups)
        self._builder.add_needs(gate.layer, [after.layer])
        return self._builder.add_copy(array, tuple(gate))

    def given(self, label: str, items: Sequence[Any]) -> Node:
        """Make a node of objects that are known already, one for each sensor."""
        node = self._new_node(label, *items)
        for group in self.sensors.groups:
            members = [items[number] for number in self.sensors.members(group)]
            self._builder.add_data((*node, *group), members)
        return node

    def apply(
        self, label: str, function: Callable[..., Any], *arguments: Node | list[Node]
    ) -> Node:
        """Add a step that calls a function for each sensor, with that sensor's item of each node.

        For an argument that is a list of nodes, the function gets a tuple of their items.
        """
        node = self._new_node(label, function, *arguments)
        for argument in arguments:
            needed = [argument] if isinstance(argument, Node) else argument
            self._builder.add_needs(node.layer, [earlier.layer for earlier in needed])
        for group in self.sensors.groups:
            references = [_reference(argument, group) for argument in arguments]
            self._add_task(node, group, _for_each_sensor, function, *references)
        return node

    def across(
        self, label: str, function: Callable[[list[Any]], Any], items: Node, dim: Hashable
    ) -> Node:
        """Add a step that combines the items of the sensors along ``dim``, which must be one chunk.

        The function gets the list of those items, and each of those sensors gets its result.
        """
        node = self._new_node(label, function, items, dim)
        axis = self.sensors.dims.index(dim)
        self._builder.add_needs(node.layer, [items.layer])
        for group in self.sensors.groups:
            combine = partial(_combine_along_axis, function, self.sensors.shape(group), axis)
            self._add_task(node, group, combine, TaskRef((*items, *group)))
        return node

    def in_even_blocks(
        self, nodes: list[Node], lengths: Sequence[int]
    ) -> tuple[list[Node], tuple[int, ...]]:
        """Cut lazy results anew into blocks of one length, but for the last, as Zarr needs.

        The items of the ``nodes`` are dicts of arrays, with so many ``lengths`` along time. Return
        the new nodes and their lengths. The blocks pass through one chain of tasks. Otherwise dask
        jumps about, and holds ever more of the input.
        """
        if not self.lazy or is_even(lengths):
            return nodes, tuple(lengths)
        edges = np.cumsum([0, *lengths])
        total = int(edges[-1])
        # Take the usual length, but make no more than twice as many blocks as there were.
        size = max(int(np.median(lengths)), -(-total // (2 * len(lengths))), 1)
        even: list[Node] = []
        buffer = None
        start = 0
        for node, (low, high) in zip(nodes, pairwise(edges), strict=True):
            # The buffer has the rows from ``start`` on: what earlier blocks left, and this block.
            extend = partial(_after_leftovers, low - start, high - low)
            if buffer is None:
                buffer = self.apply("carry", extend, node)
            else:
                buffer = self.apply("carry", extend, node, buffer)
            buffer_start = start
            while start + size <= high or start < high == total:
                rows = slice(start - buffer_start, start - buffer_start + size)
                even.append(self.apply("even", partial(_take_rows, rows), buffer))
                start += size
        return even, tuple(min(size, total - first) for first in range(0, total, size))

    def array(
        self,
        nodes: Sequence[Node],
        field: str,
        lengths: tuple[int, ...],
        dtype: Any,
        leading: tuple[int, ...] = (),
    ) -> Any:
        """Make a dask array of one field of the nodes' items, which are dicts of arrays.

        Each node is a chunk in time, of its item of ``lengths``. The array's axes are those of the
        shape ``leading``, then the sensors', and then time.
        """
        token = digest(self._token.text, field, nodes[0], len(nodes), lengths, dtype, leading)
        name = f"xneon-{field.replace(' ', '-')}-{token}"
        leading_index = (0,) * len(leading)
        tasks = {}
        for number, (node, length) in enumerate(zip(nodes, lengths, strict=True)):
            for group in self.sensors.groups:
                key = (name, *leading_index, *group, number)
                shape = self.sensors.shape(group)
                stack = partial(_stack_field, field, dtype, leading, shape, length)
                tasks[key] = Task(key, stack, TaskRef((*node, *group)))
        graph = self._builder.graph(self._token.text)
        layer = self._builder.finished_name(nodes[0].layer, self._token.text)
        chunks = (*((size,) for size in leading), *self.sensors.chunks, lengths)
        return array_from_tasks(name, tasks, chunks, dtype, graph=graph, needs=[layer])

    def finish(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return dask arrays as they are if an input is lazy, and else computed in this thread."""
        if self.lazy:
            return arrays
        (computed,) = compute(arrays, scheduler="synchronous", optimize_graph=False)
        return dict(computed)

    def compute(self, node: Node) -> list[Any]:
        """Compute a node at once, and return its item for each sensor."""
        graph = self._builder.graph(self._token.text)
        layer = self._builder.finished_name(node.layer, self._token.text)
        parts = [Delayed((*node, *group), graph, layer=layer) for group in self.sensors.groups]
        results = compute(*parts, scheduler=None if self.lazy else "synchronous")
        items: dict[int, Any] = {}
        for group, result in zip(self.sensors.groups, results, strict=True):
            items.update(zip(self.sensors.members(group), result, strict=True))
        return [items[number] for number in sorted(items)]

    def _new_node(self, label: str, *facts: object) -> Node:
        """Make a node that has no tasks yet. ``facts`` must hold all that its tasks depend on."""
        self._token.add(label, *facts)
        layer = self._layer_of_label.setdefault(label, f"xneon-{label}-{self._token.text}")
        number = self._nodes_in_layer[layer]
        self._nodes_in_layer[layer] += 1
        return Node(layer, number, self._token.text)

    def _add_task(
        self, node: Node, group: tuple[int, ...], function: Callable[..., Any], *arguments: Any
    ) -> None:
        """Add a node's task for one group of sensors."""
        self._builder.add_task((*node, *group), function, *arguments)


def _reference(argument: Node | list[Node], group: tuple[int, ...]) -> Any:
    """Refer, in a task, to a group's items of a node, or to tuples of its items of several."""
    if isinstance(argument, Node):
        return TaskRef((*argument, *group))
    return Task(None, _by_sensor, List(*(TaskRef((*node, *group)) for node in argument)))


def _locate_rows(
    rows: range, order: Array | None, chunk_edges: Array
) -> tuple[dict[int, Any], Array | None]:
    """Find where some rows, which count in time order, are stored among an input's chunks.

    ``order`` has the stored row of each row, or is None for a sorted input. Return the slice or the
    indices to take from each chunk, by the chunk's number. The second result has the indices that
    put what was taken in time order, or is None if it is in order already.
    """
    if not rows:
        return {}, None
    if order is not None:
        stored = order[rows.start : rows.stop]
        if (np.diff(stored) != 1).any():
            return _locate_scattered_rows(stored, chunk_edges)
        rows = range(stored[0], stored[-1] + 1)
    first, last = (np.searchsorted(chunk_edges, [rows[0], rows[-1]], "right") - 1).tolist()
    selections = {
        chunk: slice(max(0, rows.start - chunk_edges[chunk]), rows.stop - chunk_edges[chunk])
        for chunk in range(first, last + 1)
    }
    return selections, None


def _locate_scattered_rows(stored: Array, chunk_edges: Array) -> tuple[dict[int, Any], Array]:
    """Return the results of ``_locate_rows`` for stored rows that do not follow one another."""
    ascending = np.sort(stored)
    # The indices travel in the tasks, so they are kept small.
    index_type = np.min_scalar_type(chunk_edges[-1])
    selections = {}
    for chunk, (low, high) in enumerate(pairwise(np.searchsorted(ascending, chunk_edges))):
        if high > low:
            selections[chunk] = (ascending[low:high] - chunk_edges[chunk]).astype(index_type)
    return selections, np.searchsorted(ascending, stored).astype(index_type)


# The functions below run in the tasks.


def _gather_readings(
    packed: PackedStamps,
    selections: list[Any],
    time_order: Array | None,
    sensor_count: int,
    chunks: list[Array],
) -> list[Readings]:
    """Take the rows that ``_locate_rows`` found from their chunks, as each sensor's readings."""
    stamps = packed.unpack()
    parts = [np.asarray(chunk)[..., rows] for chunk, rows in zip(chunks, selections, strict=True)]
    values = np.concatenate(parts, axis=-1, dtype=np.float64) if parts else np.empty(0)
    by_sensor = values.reshape(sensor_count, len(stamps))
    if time_order is None:
        return [Readings(stamps, series) for series in by_sensor]
    return [Readings(stamps, series[time_order]) for series in by_sensor]


def _for_each_sensor(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Call a function for each sensor of a group. Each argument has an item for each sensor."""
    return [function(*items) for items in zip(*arguments, strict=True)]


def _by_sensor(by_node: list[list[Any]]) -> list[tuple[Any, ...]]:
    """Turn a list of items for each node into a tuple of items for each sensor."""
    return list(zip(*by_node, strict=True))


def _combine_along_axis(
    function: Callable[[list[Any]], Any], shape: tuple[int, ...], axis: int, items: list[Any]
) -> list[Any]:
    """Call a function on the items of each line of sensors along an axis of a group's ``shape``.

    Return a list in which each sensor has the result of its line.
    """
    numbers = np.arange(len(items)).reshape(shape)
    lines = np.moveaxis(numbers, axis, -1).reshape(-1, shape[axis])
    results: dict[int, Any] = {}
    for line in lines.tolist():
        results |= dict.fromkeys(line, function([items[number] for number in line]))
    return [results[number] for number in range(len(items))]


def _after_leftovers(
    leftover: int, length: int, fields: dict[str, Array], earlier: dict[str, Array] | None = None
) -> dict[str, Array]:
    """Append a block's fields, of ``length`` rows, to the last ``leftover`` rows of ``earlier``."""
    extended = {}
    for name, values in fields.items():
        rows = np.broadcast_to(values, (*np.shape(values)[:-1], length))
        if earlier and leftover:
            rows = np.concatenate([earlier[name][..., -leftover:], rows], -1)
        extended[name] = rows
    return extended


def _take_rows(rows: slice, fields: dict[str, Array]) -> dict[str, Array]:
    """Return some rows in time of each field."""
    return {name: values[..., rows] for name, values in fields.items()}


def _stack_field(
    field: str,
    dtype: Any,
    leading: tuple[int, ...],
    group_shape: tuple[int, ...],
    length: int,
    items: list[dict[str, Array]],
) -> Array:
    """Stack one field of each sensor's item into a chunk of the array of ``SensorGraph.array``."""
    stacked = np.empty((*leading, len(items), length), dtype)
    for number, item in enumerate(items):
        stacked[..., number, :] = item[field]
    return stacked.reshape(*leading, *group_shape, length)
