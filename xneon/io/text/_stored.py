"""Columns that stay in their file until they are used."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import xarray as xr
from dask.base import tokenize

from xneon._internals import ReadLater, read_later_in
from xneon._typing import Array
from xneon.io._parts import picked

RowNumbers: TypeAlias = range | Array


class Body(Protocol):
    """The lines below a header."""

    def __len__(self) -> int: ...

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]: ...


class Chain:
    """The bodies of several files, one below another."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        self._bodies, self._edges = bodies, [0, *accumulate(map(len, bodies))]

    def __len__(self) -> int:
        return self._edges[-1]

    def __dask_tokenize__(self) -> object:
        return [tokenize(body) for body in self._bodies]

    def around(self, rows: range) -> tuple["Chain", range]:
        """Only the files that hold some rows, and where those are in them."""
        first, last = bisect_right(self._edges, rows[0]) - 1, bisect_right(self._edges, rows[-1])
        start = self._edges[first]
        return Chain(self._bodies[first:last]), range(rows.start - start, rows.stop - start)

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        arrays = [np.empty(len(rows)) for _ in columns]
        for number, into, own in by_stretch(rows, self._edges):
            for array, values in zip(arrays, self._bodies[number].read(columns, own), strict=True):
                array[into] = values
        return arrays


def by_stretch(
    rows: RowNumbers, edges: Sequence[int]
) -> Iterator[tuple[int, slice | Array, RowNumbers]]:
    """Each stretch between two edges that has some rows: which they are, and where in it."""
    if isinstance(rows, range) and rows.step == 1:
        for number in range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop)):
            low, high = max(edges[number], rows.start), min(edges[number + 1], rows.stop)
            if low < high:
                into = slice(low - rows.start, high - rows.start)
                yield number, into, range(low - edges[number], high - edges[number])
        return
    rows = as_array(rows)
    order = np.argsort(rows, kind="stable")
    cuts = np.searchsorted(rows[order], edges)
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        chosen = order[cuts[number] : cuts[number + 1]]
        yield number, chosen, rows[chosen] - edges[number]


def as_array(rows: RowNumbers) -> Array:
    return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


class StoredColumn(ReadLater):
    """A column of numbers. `finish` is applied to them as they are read."""

    __slots__ = ("body", "finish", "number", "shape")
    dtype = np.dtype(float)
    takes_arrays = True

    def __init__(
        self, body: Body, number: int, finish: Callable[[Array], Array] | None = None
    ) -> None:
        self.body, self.number, self.finish, self.shape = body, number, finish, (len(body),)

    def read(self, key: tuple[Any, ...]) -> Array:
        rows = range(len(self))[key[0]] if isinstance(key[0], slice) else np.atleast_1d(key[0])
        values = self.finished(self.body.read([self.number], rows)[0])
        return values[0, ...] if isinstance(key[0], int | np.integer) else values

    def finished(self, values: Array) -> Array:
        return self.finish(values) if self.finish else values


class ColumnSlice(NamedTuple):
    """Some rows of a column."""

    column: StoredColumn
    rows: RowNumbers

    @property
    def place(self) -> Hashable:
        """The same for all the columns of these rows."""
        rows = self.rows
        return id(self.column.body), rows if isinstance(rows, range) else rows.tobytes()


def stored_in(variable: xr.Variable) -> ColumnSlice | None:
    column, selected = read_later_in(variable) or (None, ())
    if not isinstance(column, StoredColumn) or variable.ndim != 1:
        return None
    rows = selected[0]
    return ColumnSlice(column, range(len(column))[rows] if isinstance(rows, slice) else rows)


def read_stored(
    ds: xr.Dataset, names: Iterable[Hashable], rows: slice | Array = slice(None)
) -> dict[Hashable, Array]:
    """Some rows of those variables that are stored columns, in one pass through each file."""
    together: dict[Hashable, dict[Hashable, ColumnSlice]] = defaultdict(dict)
    for name in names:
        if stored := stored_in(ds.variables[name]):
            together[stored.place][name] = stored
    found = {}
    for group in together.values():
        first, own = next(iter(group.values()))
        columns = [each.column.number for each in group.values()]
        arrays = first.body.read(columns, picked(own, rows))
        for (name, stored), values in zip(group.items(), arrays, strict=True):
            found[name] = stored.column.finished(values)
    return found


def loaded(ds: xr.Dataset) -> xr.Dataset:
    """With its stored columns in memory, which `load` would read one by one."""
    found = read_stored(ds, ds.variables)
    ds = ds.copy() if found else ds
    for name, values in found.items():
        ds.variables[name].data = values
    return ds
