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

# Data in memory go through the same graph, in chunks that fit the processor's cache.
_EAGER_CHUNK = 2**17


class Sensors:
    """The sensors of one call, which are numbered in C order, and their split into groups.

    A sensor is one position along all the dimensions but time. A group is the sensors of one dask
    chunk, which one task works on.

    Attributes
    ----------
    dims, sizes
        The dimensions along which the sensors lie, and the size of each.
    chunks : tuple of tuple of int
        For each of those dimensions, the length of each chunk along it.
    groups : list of tuple of int
        Each group, as the index of its chunk along each dimension.
    """

    def __init__(
        self,
        inputs: Inputs,
        streams: Sequence[Operand],
        settings: Sequence[Mapping[str, xr.DataArray]],
        unsplit_dim: Hashable | None = None,
    ) -> None:
        """Collect the dimensions, other than time, of the raw ``streams`` and the ``settings``.

        The groups follow the streams' chunks, but the dimension ``unsplit_dim`` is never split.
        """
        self.sizes: dict[Hashable, int] = {}
        chunks: dict[Hashable, tuple[int, ...]] = {}
        for operand in streams:
            time, _ = time_index(operand)
            self.sizes |= {dim: size for dim, size in operand.values.sizes.items() if dim != time}
            # Where the streams are chunked differently, the first stream decides.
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
        """Add a setting's dimensions to ``sizes``, and the setting itself to the call's inputs.

        Refuse a setting that varies in time.
        """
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
        """Call ``build`` for each sensor with a dict of its settings, and return the results.

        ``values`` holds the settings of all sensors, by name. If no setting differs between the
        sensors, ``build`` is called once and they all share the result.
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
        """Return the indices of a group's sensors among all sensors, flattened in C order."""
        flat_indices = np.zeros((), np.int64)
        for size, edges, chunk in zip(self.sizes.values(), self._chunk_edges, group, strict=True):
            flat_indices = flat_indices[..., None] * size + np.arange(
                edges[chunk], edges[chunk + 1]
            )
        return flat_indices.ravel().tolist()


class Readings(NamedTuple):
    """Some of one sensor's raw values in time order, with their timestamps in microseconds."""

    stamps: Array
    values: Array


class Node(NamedTuple):
    """One step of a ``SensorGraph``, whose result is an item for each sensor.

    The step has a task for each group of sensors, with the dask key ``(*node, *group)``. Steps with
    the same label share a ``layer`` of the graph, and ``number`` tells them apart. ``token`` is a
    hash of all that the step depends on.
    """

    layer: str
    number: int
    token: str


class InputSeries(NamedTuple):
    """An input as a dask ``array``, with time as its last axis, and its readings' ``times``."""

    array: Any
    times: ReadingTimes

    @property
    def chunks(self) -> tuple[int, ...]:
        """Return the length of each chunk along time."""
        return tuple(self.array.chunks[-1])

    def chunk_rows(self) -> list[range]:
        """Split the rows, in time order, into ranges that are as long as the chunks.

        Rows without a timestamp are not counted, so the last ranges may be shorter or empty.
        """
        edges = np.minimum(np.cumsum([0, *self.chunks]), len(self.times)).tolist()
        return [range(first, stop) for first, stop in pairwise(edges)]


class _Token:
    """A running hash of all that has gone into a graph, so that equal calls get equal dask keys.

    ``text`` is the current hash. Without ``by_content`` it is random, since nothing is gained by
    hashing data in memory.
    """

    def __init__(self, *, by_content: bool) -> None:
        self._by_content = by_content
        self.text = "" if by_content else uuid.uuid4().hex
        # Most arguments are the same for every chunk, so their tokens are cached by ``id``. The
        # cache holds each object too, so that Python cannot give its id to another object.
        self._by_id: dict[int, tuple[object, str]] = {}

    def add(self, *facts: object) -> None:
        """Make the hash depend on some more objects."""
        if self._by_content:
            self.text = digest(self.text, *map(self._token_of, facts))

    def _token_of(self, fact: object) -> object:
        """Return an object's dask token, or for a ``partial`` a list of its parts' tokens."""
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
        """Start an empty graph. Its keys hash its content if ``readings`` is lazy.

        For readings in memory, the keys are random.
        """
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
        """Make a variable an input of the graph: broadcast to all sensors, and chunked by group.

        With ``like``, the variable gets the time chunks of that series, and need not have a time
        dimension itself.
        """
        dims: tuple[Hashable, ...] = (*self.sensors.dims, times.dim)
        ordered = variable.transpose(*(dim for dim in dims if dim in variable.dims))
        # Insert an axis of length 1 for each dimension that the variable lacks.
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
        """Add tasks that read an input. Return a node of ``Readings`` for each range in ``spans``.

        The ranges count the rows in time order. With ``after``, this is a new pass over the input,
        which starts when the node ``after`` is done.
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
        """Copy an array's tasks under new keys, to run once the node ``after`` is done.

        Return the copy's name. Under the old keys, dask would keep every chunk in memory from the
        first pass until the last.
        """
        gate = self._new_node(f"{label}-after", after)
        in_all_groups = List(*(TaskRef((*after, *group)) for group in self.sensors.groups))
        # This single task returns None, and only serves to wait for all groups of sensors.
        self._add_task(gate, (), first_of_two, None, in_all_groups)
        self._builder.add_needs(gate.layer, [after.layer])
        return self._builder.add_copy(array, tuple(gate))

    def given(self, label: str, items: Sequence[Any]) -> Node:
        """Make a node of objects that are known already, one for each sensor."""
        node = self._new_node(label, *items)
        for group in self.sensors.groups:
            members = [items[index] for index in self.sensors.members(group)]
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

        ``function`` gets the list of those sensors' items. Its result becomes the new item of every
        one of those sensors.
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
        """Rechunk lazy results in time into blocks of equal length, as Zarr needs.

        Each of the ``nodes`` is a block of dicts of arrays, and ``lengths`` has each block's length
        in time. Return the new nodes and their lengths, of which the last may be shorter. Results
        that are not lazy, or are even already, come back unchanged.

        The blocks pass through one chain of tasks. Otherwise dask would compute them out of order,
        and hold ever more of the input in memory.
        """
        if not self.lazy or is_even(lengths):
            return nodes, tuple(lengths)
        edges = np.cumsum([0, *lengths])
        total = int(edges[-1])
        # Take the usual length, but make no more than twice as many blocks as there were.
        new_length = max(int(np.median(lengths)), -(-total // (2 * len(lengths))), 1)
        even_nodes: list[Node] = []
        buffer = None
        start = 0
        for node, (block_start, block_stop) in zip(nodes, pairwise(edges), strict=True):
            # The buffer has the rows from ``start`` on: what earlier blocks left, and this block.
            extend = partial(_after_leftovers, block_start - start, block_stop - block_start)
            if buffer is None:
                buffer = self.apply("carry", extend, node)
            else:
                buffer = self.apply("carry", extend, node, buffer)
            buffer_start = start
            # Cut off every full block. At the end of the series, a shorter rest is a block too.
            while start + new_length <= block_stop or start < block_stop == total:
                rows = slice(start - buffer_start, start - buffer_start + new_length)
                even_nodes.append(self.apply("even", partial(_take_rows, rows), buffer))
                start += new_length
        return even_nodes, tuple(
            min(new_length, total - first) for first in range(0, total, new_length)
        )

    def array(
        self,
        nodes: Sequence[Node],
        output_name: str,
        lengths: tuple[int, ...],
        dtype: Any,
        leading: tuple[int, ...] = (),
    ) -> Any:
        """Make a dask array from one entry of the dicts of arrays that the ``nodes`` return.

        ``output_name`` is the entry's key. Each node becomes one chunk in time, and ``lengths`` has
        the lengths of those chunks. The array's shape is ``leading``, then the sensors' sizes, and
        then time.
        """
        token = digest(self._token.text, output_name, nodes[0], len(nodes), lengths, dtype, leading)
        name = f"xneon-{output_name.replace(' ', '-')}-{token}"
        leading_index = (0,) * len(leading)
        tasks = {}
        for chunk_index, (node, length) in enumerate(zip(nodes, lengths, strict=True)):
            for group in self.sensors.groups:
                key = (name, *leading_index, *group, chunk_index)
                shape = self.sensors.shape(group)
                stack = partial(_stack_output, output_name, dtype, leading, shape, length)
                tasks[key] = Task(key, stack, TaskRef((*node, *group)))
        graph = self._builder.graph(self._token.text)
        layer = self._builder.finished_name(nodes[0].layer, self._token.text)
        chunks = (*((size,) for size in leading), *self.sensors.chunks, lengths)
        return array_from_tasks(name, tasks, chunks, dtype, graph=graph, needs=[layer])

    def finish(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return the arrays unchanged if any input is lazy. Else compute them in this thread."""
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
        return [items[index] for index in sorted(items)]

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
    """Return the task argument that stands for a node's result in one group of sensors.

    For a list of nodes, the task receives a tuple for each sensor, with an item from each node.
    """
    if isinstance(argument, Node):
        return TaskRef((*argument, *group))
    return Task(None, _by_sensor, List(*(TaskRef((*node, *group)) for node in argument)))


def _locate_rows(
    rows: range, order: Array | None, chunk_edges: Array
) -> tuple[dict[int, Any], Array | None]:
    """Find where some rows, which are counted in time order, are stored among an input's chunks.

    ``order`` has the stored position of each row, or is None for a sorted input. The first result
    maps the index of a chunk to the slice or the indices to take from that chunk. The second result
    has the indices that put the taken rows in time order, or is None if they are in order already.
    """
    if not rows:
        return {}, None
    if order is not None:
        stored_rows = order[rows.start : rows.stop]
        if (np.diff(stored_rows) != 1).any():
            return _locate_scattered_rows(stored_rows, chunk_edges)
        rows = range(stored_rows[0], stored_rows[-1] + 1)
    first_chunk, last_chunk = (
        np.searchsorted(chunk_edges, [rows[0], rows[-1]], "right") - 1
    ).tolist()
    selections = {
        chunk: slice(max(0, rows.start - chunk_edges[chunk]), rows.stop - chunk_edges[chunk])
        for chunk in range(first_chunk, last_chunk + 1)
    }
    return selections, None


def _locate_scattered_rows(stored_rows: Array, chunk_edges: Array) -> tuple[dict[int, Any], Array]:
    """Find the chunks of rows that are not stored one after another.

    ``stored_rows`` are the rows' stored positions, in time order. Return the indices to take from
    each chunk, by the chunk's index, and the indices that put the taken rows back in time order.
    """
    ascending = np.sort(stored_rows)
    # The indices travel in the tasks, so they are kept small.
    index_type = np.min_scalar_type(chunk_edges[-1])
    selections = {}
    for chunk, (low, high) in enumerate(pairwise(np.searchsorted(ascending, chunk_edges))):
        if high > low:
            selections[chunk] = (ascending[low:high] - chunk_edges[chunk]).astype(index_type)
    return selections, np.searchsorted(ascending, stored_rows).astype(index_type)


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
    """Transpose a list of items for each node into a tuple of items for each sensor."""
    return list(zip(*by_node, strict=True))


def _combine_along_axis(
    function: Callable[[list[Any]], Any], shape: tuple[int, ...], axis: int, items: list[Any]
) -> list[Any]:
    """Call a function on each line of sensors along one axis, such as each set of replicates.

    ``items`` has an item for each sensor, and is a flattened array of the given ``shape``. Return a
    list in the same order, in which each sensor has the result of its line.
    """
    indices = np.arange(len(items)).reshape(shape)
    lines = np.moveaxis(indices, axis, -1).reshape(-1, shape[axis])
    results: dict[int, Any] = {}
    for line in lines.tolist():
        results |= dict.fromkeys(line, function([items[index] for index in line]))
    return [results[index] for index in range(len(items))]


def _after_leftovers(
    leftover_count: int,
    length: int,
    outputs: dict[str, Array],
    earlier: dict[str, Array] | None = None,
) -> dict[str, Array]:
    """Put the last ``leftover_count`` rows of the ``earlier`` arrays before a block's ``outputs``.

    Both dicts hold arrays by name, with time as the last axis. ``length`` is the block's number of
    rows, to which its arrays are broadcast.
    """
    extended = {}
    for name, values in outputs.items():
        rows = np.broadcast_to(values, (*np.shape(values)[:-1], length))
        if earlier and leftover_count:
            rows = np.concatenate([earlier[name][..., -leftover_count:], rows], -1)
        extended[name] = rows
    return extended


def _take_rows(rows: slice, outputs: dict[str, Array]) -> dict[str, Array]:
    """Slice each output array along time, which is its last axis."""
    return {name: values[..., rows] for name, values in outputs.items()}


def _stack_output(
    output_name: str,
    dtype: Any,
    leading: tuple[int, ...],
    group_shape: tuple[int, ...],
    length: int,
    items: list[dict[str, Array]],
) -> Array:
    """Stack the array ``output_name`` of each sensor's dict into one chunk of a dask array.

    The chunk's shape is ``leading``, then ``group_shape``, and then ``length`` along time.
    """
    stacked = np.empty((*leading, len(items), length), dtype)
    for index, item in enumerate(items):
        stacked[..., index, :] = item[output_name]
    return stacked.reshape(*leading, *group_shape, length)
