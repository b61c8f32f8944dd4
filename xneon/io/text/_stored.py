"""Leave a table's columns of numbers in their text file until they are used.

A ``Body`` can read any rows of any columns of a file. A ``StoredColumn`` presents one column of a
body as a lazy array, which an ``xarray.Variable`` can hold. Reading one column takes a pass through
the file, so ``read_stored`` and ``load_stored`` read all that are wanted together.
"""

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
from xneon.io._parts import select_positions

# The numbers of some rows, from 0. A range takes no memory.
RowNumbers: TypeAlias = range | Array


class Body(Protocol):
    """The rows of data below a table's header, which are read on demand."""

    def __len__(self) -> int: ...

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        """Return an array of floats for each of the ``columns``, with a value for each row."""


class BodyChain:
    """The rows of several files with the same columns, one file below another, read on demand."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        self._bodies = bodies
        self._edges = [0, *accumulate(map(len, bodies))]

    def __len__(self) -> int:
        return self._edges[-1]

    def __dask_tokenize__(self) -> object:
        return [tokenize(body) for body in self._bodies]

    def around(self, rows: range) -> tuple["BodyChain", range]:
        """Return a chain of just the files that hold these consecutive ``rows``.

        Also return the same rows, numbered from the start of the new chain.
        """
        first = bisect_right(self._edges, rows[0]) - 1
        stop = bisect_right(self._edges, rows[-1])
        offset = self._edges[first]
        return BodyChain(self._bodies[first:stop]), range(rows.start - offset, rows.stop - offset)

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        """Return an array of floats for each of the ``columns``, with a value for each row."""
        arrays = [np.empty(len(rows)) for _ in columns]
        for in_file in split_at_edges(rows, self._edges):
            from_file = self._bodies[in_file.stretch_index].read(columns, in_file.rows)
            for array, values in zip(arrays, from_file, strict=True):
                array[in_file.positions] = values
        return arrays


class RowsInStretch(NamedTuple):
    """The wanted rows that lie in one stretch of a table, such as a file or a block of lines."""

    stretch_index: int
    positions: slice | Array  # where these rows are among all the wanted rows
    rows: RowNumbers  # their numbers, counted from the start of the stretch


def split_at_edges(rows: RowNumbers, edges: Sequence[int]) -> Iterator[RowsInStretch]:
    """Group row numbers by the stretch of a table, such as a file, that holds each row.

    Stretch ``n`` has the rows from ``edges[n]`` to before ``edges[n + 1]``. The ``rows`` may be in
    any order. Stretches that hold no wanted row are left out.
    """
    if isinstance(rows, range) and rows.step == 1:
        for stretch_index in range(
            bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop)
        ):
            offset = edges[stretch_index]
            low, high = max(offset, rows.start), min(edges[stretch_index + 1], rows.stop)
            if low < high:
                positions = slice(low - rows.start, high - rows.start)
                yield RowsInStretch(stretch_index, positions, range(low - offset, high - offset))
        return
    rows = as_array(rows)
    order = np.argsort(rows, kind="stable")
    cuts = np.searchsorted(rows[order], edges)
    for stretch_index in np.flatnonzero(np.diff(cuts)).tolist():
        positions_in_stretch = order[cuts[stretch_index] : cuts[stretch_index + 1]]
        yield RowsInStretch(
            stretch_index, positions_in_stretch, rows[positions_in_stretch] - edges[stretch_index]
        )


def as_array(rows: RowNumbers) -> Array:
    """Return row numbers as an array, even if they are a range."""
    return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


class StoredColumn(ReadLater):
    """A lazy array of floats: one column of a text file, which ``body`` reads on demand.

    ``number`` is the column's index, from 0. ``finish`` is an optional function that is applied to
    the values as they are read, for example to rescale them.
    """

    __slots__ = ("body", "finish", "number", "shape")
    dtype = np.dtype(float)
    takes_arrays = True

    def __init__(
        self, body: Body, number: int, finish: Callable[[Array], Array] | None = None
    ) -> None:
        self.body = body
        self.number = number
        self.finish = finish
        self.shape = (len(body),)

    def read(self, key: tuple[Any, ...]) -> Array:
        """Read the rows that the one index in ``key`` selects: a slice, an array or an integer."""
        index = key[0]
        rows = range(len(self))[index] if isinstance(index, slice) else np.atleast_1d(index)
        values = self.finished(self.body.read([self.number], rows)[0])
        return values[0, ...] if isinstance(index, int | np.integer) else values

    def finished(self, values: Array) -> Array:
        """Apply ``finish``, if there is one, to values that were read from the body."""
        return self.finish(values) if self.finish else values


class ColumnSlice(NamedTuple):
    """Some rows of a column that is still in its text file."""

    column: StoredColumn
    rows: RowNumbers

    @property
    def place(self) -> Hashable:
        """Return a key that is equal for slices with the same rows of the same body."""
        rows = self.rows if isinstance(self.rows, range) else self.rows.tobytes()
        return id(self.column.body), rows


def stored_slice_in(variable: xr.Variable) -> ColumnSlice | None:
    """Return the unread text column behind a variable, with the rows that it selects.

    Return None for any other variable, such as one that is in memory.
    """
    column, selection = read_later_in(variable) or (None, ())
    if not isinstance(column, StoredColumn) or variable.ndim != 1:
        return None
    rows = selection[0]
    return ColumnSlice(column, range(len(column))[rows] if isinstance(rows, slice) else rows)


def read_stored(
    ds: xr.Dataset, names: Iterable[Hashable], rows: slice | Array = slice(None)
) -> dict[Hashable, Array]:
    """Read some rows of the named variables, in one pass through each file.

    Only variables that are still in their text file (``StoredColumn``) are in the result.
    """
    # Variables that select the same rows of the same files are read together.
    groups: dict[Hashable, dict[Hashable, ColumnSlice]] = defaultdict(dict)
    for name in names:
        if stored := stored_slice_in(ds.variables[name]):
            groups[stored.place][name] = stored
    values_by_name = {}
    for group in groups.values():
        first = next(iter(group.values()))
        columns = [stored.column.number for stored in group.values()]
        arrays = first.column.body.read(columns, select_positions(first.rows, rows))
        for (name, stored), values in zip(group.items(), arrays, strict=True):
            values_by_name[name] = stored.column.finished(values)
    return values_by_name


def load_stored(ds: xr.Dataset) -> xr.Dataset:
    """Return a Dataset in which the columns that were still in their text files are in memory.

    Each file is read once. ``Dataset.load`` would read it again for each column.
    """
    values_by_name = read_stored(ds, ds.variables)
    if not values_by_name:
        return ds
    ds = ds.copy()
    for name, values in values_by_name.items():
        ds.variables[name].data = values
    return ds
