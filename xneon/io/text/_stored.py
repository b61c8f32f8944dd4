"""Columns that stay in their file until they are used."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xneon._typing import Array

RowNumbers: TypeAlias = range | Array


class Body(Protocol):
    """The lines below a header."""

    def __len__(self) -> int: ...

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]: ...


class StoredColumn(BackendArray):
    """A column of numbers. `finish` is applied to them as they are read."""

    __slots__ = ("body", "finish", "number", "shape")
    dtype = np.dtype(float)

    def __init__(
        self, body: Body, number: int, finish: Callable[[Array], Array] | None = None
    ) -> None:
        self.body, self.number, self.finish, self.shape = body, number, finish, (len(body),)

    def __getitem__(self, key: indexing.ExplicitIndexer | slice) -> Any:
        if isinstance(key, slice):
            return self._read((key,))
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        rows = range(len(self))[key[0]] if isinstance(key[0], slice) else np.atleast_1d(key[0])
        values = self.finished(self.body.read([self.number], rows)[0])
        return values[0, ...] if isinstance(key[0], int | np.integer) else values

    def finished(self, values: Array) -> Array:
        return self.finish(values) if self.finish else values

    def as_data(self) -> Any:
        """What an `xr.Variable` can hold and index without reading."""
        return indexing.LazilyIndexedArray(self)


class Stored(NamedTuple):
    """Some rows of a column."""

    column: StoredColumn
    rows: RowNumbers

    @property
    def place(self) -> Hashable:
        """The same for all the columns of these rows."""
        rows = self.rows
        return id(self.column.body), rows if isinstance(rows, range) else rows.tobytes()


def stored_in(variable: xr.Variable) -> Stored | None:
    data: Any = variable._data
    if not isinstance(getattr(data, "array", None), StoredColumn) or variable.ndim != 1:
        return None
    rows = data.key.tuple[0]
    return Stored(data.array, range(len(data.array))[rows] if isinstance(rows, slice) else rows)


def loaded(ds: xr.Dataset, names: Iterable[Hashable] | None = None) -> xr.Dataset:
    """With its stored columns in memory. Unlike `load`, this goes through each file once."""
    together: dict[Hashable, dict[Hashable, Stored]] = defaultdict(dict)
    for name in ds.variables if names is None else names:
        if stored := stored_in(ds.variables[name]):
            together[stored.place][name] = stored
    ds = ds.copy() if together else ds
    for group in together.values():
        first, rows = next(iter(group.values()))
        arrays = first.body.read([each.column.number for each in group.values()], rows)
        for (name, stored), values in zip(group.items(), arrays, strict=True):
            ds.variables[name].data = stored.column.finished(values)
    return ds
