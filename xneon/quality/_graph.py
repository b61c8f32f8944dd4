"""Run functions of one sensor's series over every sensor, with dask tasks that follow the chunks.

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


class Sensors:
    """Lays the sensors out in ``groups``, one for each chunk along their dimensions."""

    def __init__(
        self,
        inputs: Inputs,
        streams: Sequence[Operand],
        settings: Sequence[Mapping[str, xr.DataArray]],
        whole: Hashable | None = None,
    ) -> None:
        """The dimension ``whole`` is not split."""
        self.sizes: dict[Hashable, int] = {}
        chunks: dict[Hashable, tuple[int, ...]] = {}
        for operand in streams:
            time, _ = time_index(operand)
            self.sizes |= {dim: n for dim, n in operand.values.sizes.items() if dim != time}
            chunks = {**operand.values.chunksizes, **chunks}
        for name, setting in (item for group in settings for item in group.items()):
            if setting.dims:
                self._admit(inputs, name, setting)
        self.dims = tuple(self.sizes)
        chunks.pop(whole, None)
        self.chunks = tuple(chunks.get(dim, (size,)) for dim, size in self.sizes.items())
        self.groups = list(product(*(range(len(sizes)) for sizes in self.chunks)))
        self._spans = [list(pairwise(accumulate(sizes, initial=0))) for sizes in self.chunks]

    def _admit(self, inputs: Inputs, name: str, setting: xr.DataArray) -> None:
        dataset = setting.coords.to_dataset()
        if along := time_dims(dataset, setting.dims):
            raise InputError(
                f"{name} varies along {along[0]!r}, but may only differ between sensors. Process "
                "each period by itself, with " + option("start") + " and " + option("end") + "."
            )
        inputs.add(replace(parameter(name, setting.variable), dataset=dataset))
        self.sizes.update(setting.sizes)

    def each(
        self, build: Callable[[dict[str, Any]], T], values: Mapping[str, xr.DataArray]
    ) -> list[T]:
        """An object for each sensor, in C order, from the settings' values for that sensor."""
        if not any(setting.dims for setting in values.values()):
            shared = build({name: setting.item() for name, setting in values.items()})
            return [shared] * math.prod(self.sizes.values())
        variables: list[Any] = [setting.variable for setting in values.values()]
        columns = [each.set_dims(self.sizes).values.ravel().tolist() for each in variables]
        return [build(dict(zip(values, row, strict=True))) for row in zip(*columns, strict=True)]

    def shape(self, group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sizes[index] for sizes, index in zip(self.chunks, group, strict=True))

    def members(self, group: tuple[int, ...]) -> list[int]:
        """The numbers of a group's sensors, in C order."""
        numbers = np.zeros((), np.int64)
        for size, spans, index in zip(self.sizes.values(), self._spans, group, strict=True):
            numbers = numbers[..., None] * size + np.arange(*spans[index])
        return numbers.ravel().tolist()


# Data in memory go through the same graph, in pieces that fit the processor's cache.
_EAGER_CHUNK = 2**17


class Readings(NamedTuple):
    """One sensor's raw values in time order, with their stamps in microseconds."""

    stamps: Array
    values: Array


class Node(NamedTuple):
    """A step's result: in each group of sensors, a list with an item for each sensor."""

    layer: str
    number: int
    token: str


class InputSeries(NamedTuple):
    """An input, with the sensors' dimensions and then time, and its time axis."""

    array: Any
    times: ReadingTimes

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self.array.chunks[-1])

    def chunk_rows(self) -> list[range]:
        """As many rows, in time order, as each chunk has."""
        edges = np.minimum(np.cumsum([0, *self.chunks]), len(self.times)).tolist()
        return [range(*pair) for pair in pairwise(edges)]


class _Token:
    """Stands for all that has gone into a graph so far, so that equal calls get equal keys."""

    def __init__(self, *, by_content: bool) -> None:
        """Nothing is gained by hashing data in memory, so their token is random."""
        self._by_content = by_content
        self.text = "" if by_content else uuid.uuid4().hex
        # Most arguments are the same for every chunk. Holding them keeps their ids from reuse.
        self._known: dict[int, tuple[object, str]] = {}

    def add(self, *facts: object) -> None:
        if self._by_content:
            self.text = digest(self.text, *map(self._of, facts))

    def _of(self, fact: object) -> object:
        if isinstance(fact, Node):
            return fact.token
        if isinstance(fact, partial):
            return [self._of(part) for part in (fact.func, fact.keywords, *fact.args)]
        if id(fact) not in self._known:
            self._known[id(fact)] = fact, tokenize(fact)
        return self._known[id(fact)][1]


class SensorGraph:
    def __init__(self, sensors: Sensors, readings: xr.Variable) -> None:
        """``readings`` are the main input."""
        self.sensors = sensors
        self.lazy = False
        self._token = _Token(by_content=readings.chunks is not None)
        self._token.add(sensors.dims, sensors.chunks)
        self._numbers = count()
        self._layers: dict[str, str] = {}
        self._sizes: dict[str, int] = defaultdict(int)
        self._builder = GraphBuilder()

    def stream(
        self, variable: xr.Variable, times: ReadingTimes, like: InputSeries | None = None
    ) -> InputSeries:
        """Lay a variable out for reading. With ``like``, it may lack the time dimension."""
        dims: tuple[Hashable, ...] = (*self.sensors.dims, times.dim)
        own = variable.transpose(*(dim for dim in dims if dim in variable.dims))
        data = own.data[tuple(slice(None) if dim in own.dims else None for dim in dims)]
        shape = (*self.sensors.sizes.values(), data.shape[-1] if like is None else sum(like.chunks))
        if variable.chunks is None:
            chunks = (*self.sensors.chunks, _EAGER_CHUNK if like is None else like.chunks)
            self._token.add(data, shape, chunks)
            name = f"xneon-input-{self._token.text}-{next(self._numbers)}"
            return InputSeries(array_of_views(np.broadcast_to(data, shape), chunks, name), times)
        refuse_query_planning()
        self.lazy = True
        in_time = data.chunks[-1] if like is None else like.chunks
        return InputSeries(
            da.broadcast_to(data, shape).rechunk((*self.sensors.chunks, in_time)), times
        )

    def given(self, label: str, items: Sequence[Any]) -> Node:
        """Objects that are known now, one for each sensor."""
        node = self._node(label, *items)
        for group in self.sensors.groups:
            members = [items[number] for number in self.sensors.members(group)]
            self._builder.add_data((*node, *group), members)
        return node

    def apply(
        self, label: str, function: Callable[..., Any], *arguments: Node | list[Node]
    ) -> Node:
        """Call a function for each sensor. A list of nodes arrives as a tuple of their items."""
        node = self._node(label, function, *arguments)
        for argument in arguments:
            parts = [argument] if isinstance(argument, Node) else argument
            self._builder.add_needs(node.layer, [part.layer for part in parts])
        for group in self.sensors.groups:
            references = [
                TaskRef((*argument, *group))
                if isinstance(argument, Node)
                else Task(None, _regroup, List(*(TaskRef((*part, *group)) for part in argument)))
                for argument in arguments
            ]
            self._add(node, group, _for_each_sensor, function, *references)
        return node

    def across(
        self, label: str, function: Callable[[list[Any]], Any], of: Node, dim: Hashable
    ) -> Node:
        """Each sensor gets the function of all the items along a dimension, which is one chunk."""
        node, axis = self._node(label, function, of, dim), self.sensors.dims.index(dim)
        self._builder.add_needs(node.layer, [of.layer])
        for group in self.sensors.groups:
            along = partial(_along_axis, function, self.sensors.shape(group), axis)
            self._add(node, group, along, TaskRef((*of, *group)))
        return node

    def read(
        self, stream: InputSeries, spans: Sequence[range], after: Node | None = None
    ) -> list[Node]:
        """``Readings`` for each span of rows. ``after`` starts a new pass when it is done."""
        label = f"read-{self._builder.layer_count}"
        name = stream.array.name
        if after is None:
            self._builder.add_input(stream.array)
        else:
            name = self._copy(stream.array, after, label)
        edges = np.cumsum([0, *stream.chunks])
        nodes = []
        for rows in spans:
            pieces, shuffle = _pieces(rows, stream.times.axis.order, edges)
            gather = partial(_gather, stream.times.packed(rows), list(pieces.values()), shuffle)
            nodes.append(node := self._node(label, name, list(pieces), gather))
            self._builder.add_needs(node.layer, [name])
            for group in self.sensors.groups:
                chunks = List(*(TaskRef((name, *group, chunk)) for chunk in pieces))
                self._add(node, group, gather, math.prod(self.sensors.shape(group)), chunks)
        return nodes

    def _copy(self, array: Any, after: Node, label: str) -> str:
        """An array's tasks under new keys, waiting for a node.

        Under its old keys dask would keep every chunk from the first pass until the last.
        """
        gate = self._node(f"{label}-after", after)
        waits = List(*(TaskRef((*after, *group)) for group in self.sensors.groups))
        self._add(gate, (), first_of_two, None, waits)
        self._builder.add_needs(gate.layer, [after.layer])
        return self._builder.add_copy(array, tuple(gate))

    def evened(
        self, nodes: list[Node], lengths: Sequence[int]
    ) -> tuple[list[Node], tuple[int, ...]]:
        """The same fields in blocks of one length, as Zarr needs.

        The blocks pass through one chain. Else dask jumps about, and holds ever more of the input.
        """
        if not self.lazy or is_even(lengths):
            return nodes, tuple(lengths)
        edges = np.cumsum([0, *lengths])
        size = max(int(np.median(lengths)), -(-int(edges[-1]) // (2 * len(lengths))), 1)
        even: list[Node] = []
        held: list[Node] = []
        start = 0
        for node, low, high in zip(nodes, edges, edges[1:], strict=False):
            # What earlier blocks left over, then this one.
            held = [self.apply("carry", partial(_carry, low - start, high - low), node, *held)]
            held_from = start
            while start + size <= high or start < high == edges[-1]:
                rows = slice(start - held_from, start - held_from + size)
                even.append(self.apply("even", partial(_cut, rows), *held))
                start += size
        return even, tuple(min(size, int(edges[-1]) - n) for n in range(0, edges[-1], size))

    def array(
        self,
        nodes: Sequence[Node],
        field: str,
        lengths: tuple[int, ...],
        dtype: Any,
        leading: tuple[int, ...] = (),
    ) -> Any:
        """One field of the nodes' items, along ``leading`` axes, the sensors and time."""
        token = digest(self._token.text, field, nodes[0], len(nodes), lengths, dtype, leading)
        name = f"xneon-{field.replace(' ', '-')}-{token}"
        tasks = {}
        for number, (node, length) in enumerate(zip(nodes, lengths, strict=True)):
            for group in self.sensors.groups:
                key = (name, *(0,) * len(leading), *group, number)
                stack = partial(_stack, field, dtype, leading, self.sensors.shape(group), length)
                tasks[key] = Task(key, stack, TaskRef((*node, *group)))
        graph = self._builder.graph(self._token.text)
        layer = self._builder.finished_name(nodes[0].layer, self._token.text)
        chunks = (*((size,) for size in leading), *self.sensors.chunks, lengths)
        return array_from_tasks(name, tasks, chunks, dtype, graph=graph, needs=[layer])

    def finish(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """The arrays as they are if an input is lazy, and else computed in this thread."""
        if self.lazy:
            return arrays
        (computed,) = compute(arrays, scheduler="synchronous", optimize_graph=False)
        return dict(computed)

    def compute(self, node: Node) -> list[Any]:
        """A node's item for each sensor, now."""
        graph = self._builder.graph(self._token.text)
        layer = self._builder.finished_name(node.layer, self._token.text)
        parts = [Delayed((*node, *group), graph, layer=layer) for group in self.sensors.groups]
        results = compute(*parts, scheduler=None if self.lazy else "synchronous")
        items: dict[int, Any] = {}
        for group, result in zip(self.sensors.groups, results, strict=True):
            items.update(zip(self.sensors.members(group), result, strict=True))
        return [items[number] for number in sorted(items)]

    def _node(self, label: str, *facts: object) -> Node:
        """A new node. The ``facts`` must hold all that its tasks depend on."""
        self._token.add(label, *facts)
        layer = self._layers.setdefault(label, f"xneon-{label}-{self._token.text}")
        self._sizes[layer] += 1
        return Node(layer, self._sizes[layer] - 1, self._token.text)

    def _add(self, node: Node, group: tuple[int, ...], *call: Any) -> None:
        self._builder.add_task((*node, *group), *call)


def _pieces(rows: range, order: Array | None, edges: Array) -> tuple[dict[int, Any], Array | None]:
    """What to take from each chunk, and how to put that in time order if it is not."""
    if not rows:
        return {}, None
    if order is not None:
        stored = order[rows.start : rows.stop]
        if (np.diff(stored) != 1).any():
            ascending = np.sort(stored)
            cuts = pairwise(np.searchsorted(ascending, edges))
            narrow = np.min_scalar_type(edges[-1])
            pieces = {
                chunk: (ascending[low:high] - edges[chunk]).astype(narrow)
                for chunk, (low, high) in enumerate(cuts)
                if high > low
            }
            return pieces, np.searchsorted(ascending, stored).astype(narrow)
        rows = range(stored[0], stored[-1] + 1)
    first, last = (np.searchsorted(edges, [rows[0], rows[-1]], "right") - 1).tolist()
    return {
        chunk: slice(max(0, rows.start - edges[chunk]), rows.stop - edges[chunk])
        for chunk in range(first, last + 1)
    }, None


def _gather(
    packed: PackedStamps, takes: list[Any], shuffle: Array | None, sensors: int, chunks: list[Array]
) -> list[Readings]:
    stamps = packed.unpack()
    parts = [np.asarray(chunk)[..., take] for chunk, take in zip(chunks, takes, strict=True)]
    values = np.concatenate(parts, axis=-1, dtype=np.float64) if parts else np.empty(0)
    values = values.reshape(sensors, len(stamps))
    return [Readings(stamps, series if shuffle is None else series[shuffle]) for series in values]


def _for_each_sensor(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    return [function(*items) for items in zip(*arguments, strict=True)]


def _along_axis(
    function: Callable[[list[Any]], Any], shape: tuple[int, ...], axis: int, items: list[Any]
) -> list[Any]:
    results: dict[int, Any] = {}
    lines = np.moveaxis(np.arange(len(items)).reshape(shape), axis, -1).reshape(-1, shape[axis])
    for line in lines.tolist():
        results |= dict.fromkeys(line, function([items[number] for number in line]))
    return [results[number] for number in range(len(items))]


def _regroup(lists: list[list[Any]]) -> list[tuple[Any, ...]]:
    return list(zip(*lists, strict=True))


def _carry(
    left: int, length: int, fields: dict[str, Array], earlier: dict[str, Array] | None = None
) -> dict[str, Array]:
    carried = {}
    for name, values in fields.items():
        own = np.broadcast_to(values, (*np.shape(values)[:-1], length))
        carried[name] = (
            np.concatenate([earlier[name][..., -left:], own], -1) if earlier and left else own
        )
    return carried


def _cut(rows: slice, fields: dict[str, Array]) -> dict[str, Array]:
    return {name: values[..., rows] for name, values in fields.items()}


def _stack(
    field: str,
    dtype: Any,
    leading: tuple[int, ...],
    shape: tuple[int, ...],
    length: int,
    items: list[dict[str, Array]],
) -> Array:
    stacked = np.empty((*leading, len(items), length), dtype)
    for number, item in enumerate(items):
        stacked[..., number, :] = item[field]
    return stacked.reshape(*leading, *shape, length)
