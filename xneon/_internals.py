"""What xneon needs of xarray, dask and pint that their public interfaces lack.

Each name has a test of its own, which tells at once what a new release of theirs has changed.
"""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import dask.array as da
import xarray as xr
from xarray.backends import BackendArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.conventions import decode_cf_variables
from xarray.core import indexing

from xneon._typing import Array

# xarray holds it while it reads or writes values with the netCDF library. It is not re-entrant.
XARRAY_NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def held_by(variable: xr.Variable) -> Any:
    """The object behind a variable. Unlike `data`, this reads nothing from a file."""
    return variable._data


def share_data(copy: xr.Variable, original: xr.Variable) -> xr.Variable:
    """The copy, which now has whatever is later read from a file in common with the original."""
    if not isinstance(original, xr.IndexVariable):
        copy._data = original._data
    return copy


def is_unread(variable: xr.Variable) -> bool:
    """Whether it is still in its file, with no dask array around it."""
    return variable.chunks is None and not variable._in_memory


def chunk_template(data: object) -> Any:
    """An empty array of the type of a dask array's chunks. None for anything else."""
    return data._meta if isinstance(data, da.Array) else None


def registry_of(quantity: Any) -> Any:
    return quantity._REGISTRY


class ReadLater(BackendArray):
    """An array that `read` gives piece by piece: by slices and numbers, or also by arrays."""

    __slots__ = ()
    takes_arrays: ClassVar[bool] = False
    shape: tuple[int, ...]

    def read(self, key: tuple[Any, ...]) -> Array:
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self.read((key,))
        kinds = indexing.IndexingSupport
        support = kinds.OUTER if self.takes_arrays else kinds.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def as_data(self) -> Any:
        """What an `xr.Variable` can hold and index without reading."""
        return indexing.LazilyIndexedArray(self)


def read_later_in(variable: xr.Variable) -> tuple[ReadLater, tuple[Any, ...]] | None:
    """The array that `as_data` gave a variable, and the part of it that is selected."""
    data = held_by(variable)
    array = getattr(data, "array", None)
    return (array, data.key.tuple) if isinstance(array, ReadLater) else None


def decoded_without_indexes(raw: xr.Dataset) -> tuple[Mapping[Any, Any], Any, set[Any]]:
    """The variables, attributes and coordinates' names of `xr.decode_cf`, with no axis read."""
    return decode_cf_variables(raw.variables, raw.attrs, decode_timedelta=False)


def stored_but_for_chunks(
    ds: xr.Dataset, store: Any, encodings: Mapping[Hashable, Any]
) -> list[tuple[da.Array, Any]]:
    """Write all that is in memory. Returns each encoded dask array, with the store's target."""
    left = []

    class Writer:
        def add(self, source: Any, target: Any, region: object = None) -> None:
            if isinstance(source, da.Array):
                left.append((source, target))
            else:
                target[...] = source

    ds.dump_to_store(store, writer=Writer(), encoding=encodings)
    return left


def name_of(target: Any) -> str:
    """The variable that a netCDF store's target writes to."""
    return str(target.variable_name)
