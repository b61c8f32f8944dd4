"""Wrap what xneon needs of xarray, dask and pint that their public interfaces lack.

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

# The lock that xarray holds while the netCDF library reads or writes values. It is not re-entrant.
XARRAY_NETCDF_LOCK = NETCDF4_PYTHON_LOCK


def wrapped_array(variable: xr.Variable) -> Any:
    """Return the array that a variable wraps. Unlike ``data``, this reads nothing from a file."""
    return variable._data


def share_data(copy: xr.Variable, original: xr.Variable) -> xr.Variable:
    """Make a copied variable wrap the same array object as the original, and return the copy.

    Whatever either of the two later reads from a file is then in memory for both. An index variable
    is left as it is.
    """
    if not isinstance(original, xr.IndexVariable):
        copy._data = original._data
    return copy


def is_unread(variable: xr.Variable) -> bool:
    """Tell whether a variable's values are still in a file, with no dask array around them."""
    return variable.chunks is None and not variable._in_memory


def chunk_template(data: object) -> Any:
    """Return an empty array of the type of a dask array's chunks, or None for any other object."""
    return data._meta if isinstance(data, da.Array) else None


def registry_of(quantity: Any) -> Any:
    """Return the unit registry that a pint quantity belongs to."""
    return quantity._REGISTRY


class ReadLater(BackendArray):
    """An array in a file, of which xarray reads only the parts that are asked for.

    A subclass has a ``shape`` and a ``dtype``, and implements ``read``. It sets ``takes_arrays`` if
    ``read`` understands arrays of indices too, and not only slices and integers.
    """

    __slots__ = ()
    takes_arrays: ClassVar[bool] = False
    shape: tuple[int, ...]

    def read(self, key: tuple[Any, ...]) -> Array:
        """Read the values that ``key`` selects. It has one indexer for each dimension."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self.read((key,))
        levels = indexing.IndexingSupport
        support = levels.OUTER if self.takes_arrays else levels.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def as_data(self) -> Any:
        """Wrap this array so that an ``xr.Variable`` can hold and index it without reading."""
        return indexing.LazilyIndexedArray(self)


def read_later_in(variable: xr.Variable) -> tuple[ReadLater, tuple[Any, ...]] | None:
    """Return the ``ReadLater`` array behind a variable, and the indexers of the selected part.

    Return None if the variable's data did not come from ``ReadLater.as_data``.
    """
    data = wrapped_array(variable)
    array = getattr(data, "array", None)
    return (array, data.key.tuple) if isinstance(array, ReadLater) else None


def decoded_without_indexes(raw: xr.Dataset) -> tuple[Mapping[Any, Any], Any, set[Any]]:
    """Decode as ``xr.decode_cf`` does, but build no index, which would read each axis.

    Return the variables, the global attributes and the names of the coordinates.
    """
    return decode_cf_variables(raw.variables, raw.attrs, decode_timedelta=False)


def store_all_but_dask_arrays(
    ds: xr.Dataset, store: Any, encodings: Mapping[Hashable, Any]
) -> list[tuple[da.Array, Any]]:
    """Define all variables in an xarray store, and write the values that are in memory.

    Return what is left to write: each dask array, already encoded, with its target in the store.
    """
    unwritten = []

    class Writer:
        """A stand-in for xarray's ``ArrayWriter``, which leaves dask arrays to the caller."""

        def add(self, source: Any, target: Any, region: object = None) -> None:
            if isinstance(source, da.Array):
                unwritten.append((source, target))
            else:
                target[...] = source

    ds.dump_to_store(store, writer=Writer(), encoding=encodings)
    return unwritten


def target_variable_name(target: Any) -> str:
    """Return the name of the variable that a target in a netCDF store writes to."""
    return str(target.variable_name)
