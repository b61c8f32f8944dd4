"""Use the netCDF library one thread at a time, and read lazily without keeping files open."""

import ctypes
import locale
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr

from xneon._errors import InputError, NoData, NoTable
from xneon._internals import XARRAY_NETCDF_LOCK, ReadLater, decoded_without_indexes
from xneon._typing import Array
from xneon.inputs._netcdf3_length import check_length

_LONGEST_PATH = 2**15


@contextmanager
def library() -> Iterator[None]:
    """The library crashes when two threads use it, even on different files."""
    with XARRAY_NETCDF_LOCK:
        yield


def open_file(
    path: Path, mode: Literal["r", "r+", "w"], content: bytes | None = None
) -> netCDF4.Dataset:
    """For use within `library`. On Windows it takes a path's bytes to be in the old code page."""
    if content is not None:
        return netCDF4.Dataset("in-memory.nc", mode, memory=content)
    if str(path).isascii():
        return netCDF4.Dataset(path, mode)
    # What Python cannot open either has another cause. And a short name needs its file to exist.
    with path.open(f"{mode}b") as file:
        if mode == "w":
            file.write(bytes(4096))
    for name, encoding in _spellings(path):
        with suppress(FileNotFoundError, PermissionError, UnicodeError):
            return netCDF4.Dataset(name, mode, encoding=encoding)
    odd = next(letter for letter in str(path) if not letter.isascii())
    raise InputError(
        f"The netCDF library cannot open {path if mode == 'r' else path.parent}, because of the "
        f"{odd!r} in that path; on Windows it may fail for any character outside ASCII. Use a "
        "folder and a name of plain ASCII letters, without accents."
    )


def _spellings(path: Path) -> Iterator[tuple[str, str | None]]:
    if sys.platform == "win32":
        # Drives may have a second name for each file, in ASCII.
        short = ctypes.create_unicode_buffer(_LONGEST_PATH)
        with suppress(AttributeError, OSError):
            ctypes.windll.kernel32.GetShortPathNameW(str(path), short, _LONGEST_PATH)
        if short.value and short.value.isascii():
            yield short.value, None
        yield str(path), locale.getencoding()
    yield str(path), None


_READ_AT_ONCE = 4096
# Deflate packs about a thousand bytes into one at best.
FREE_VALUES, MOST_VALUES_PER_BYTE = 2**25, 1000


@contextmanager
def _opened(path: Path, content: bytes | None = None) -> Iterator[netCDF4.Dataset]:
    try:
        with library(), open_file(path, "r", content) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            yield file
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (OSError, RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not netCDF "
            f"({getattr(error, 'strerror', None) or error}). Copy or download it again."
        ) from error


class _NetcdfVariable(ReadLater):
    """A variable in a file, which is opened anew for each read."""

    def __init__(self, path: Path, variable: "netCDF4.Variable[Any]") -> None:
        self._path, self._name, self._state = path, variable.name, file_state(path)
        self.shape, self.dtype = variable.shape, np.dtype(variable.dtype).newbyteorder("=")

    def read(self, key: tuple[Any, ...]) -> Array:
        with _opened(self._path) as file:
            if file_state(self._path) != self._state:
                raise InputError(f"{self._path} changed while it was being read. Run again.")
            return np.asarray(file.variables[self._name][key], self.dtype)


def file_state(path: Path) -> tuple[int, int]:
    """A file's size and the time of its last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def check_declared(sizes: Mapping[Any, int], stored: int, name: str) -> None:
    """Refuse variables, by their number of values, that `stored` bytes cannot hold."""
    for variable, size in sizes.items():
        if size > FREE_VALUES + MOST_VALUES_PER_BYTE * stored:
            raise InputError(
                f"{name} declares {size:,} values of {variable!r} in {stored:,} bytes, which is "
                "beyond xneon's limit. It was probably never written to its end: make it again."
            )


def open_netcdf(path: Path, content: bytes | None = None) -> xr.Dataset:
    """A file's decoded variables. Large ones are not read until they are indexed.

    A file in an archive has no `path` that could be read later, and gives its `content`.
    """
    path = path.absolute()
    if content is not None:
        check_length(path, content)
    with _opened(path, content) as file:
        sizes = {name: math.prod(stored.shape) for name, stored in file.variables.items()}
        check_declared(sizes, file_state(path)[0] if content is None else len(content), str(path))
        variables = {
            name: _variable(path, stored, lazily=content is None)
            for name, stored in file.variables.items()
            if stored.dtype is str or not isinstance(stored.datatype, _NOT_NUMBERS)
        }
        attrs, groups = dict(file.__dict__), list(file.groups)
    if content is None:
        check_length(path)
    if not variables:
        where = f" outside its groups ({', '.join(groups)})" if groups else ""
        raise (NoTable if groups else NoData)(
            f"{path} has no variables{where}. Save those you need at the top level."
        )
    # Without indexes, so that a long time axis is not read yet.
    axes = {name: variables.pop(name) for name, v in list(variables.items()) if v.dims == (name,)}
    raw = xr.Dataset(variables, xr.Coordinates(axes, indexes={}), attrs)
    try:
        ds = _decode(raw)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{path} does not follow the CF conventions: {str(error).split('. Try')[0]}. "
            "Correct that attribute."
        ) from error
    ds.encoding["source"] = str(path)
    return ds


_NOT_NUMBERS = (netCDF4.CompoundType, netCDF4.VLType)


def _variable(path: Path, stored: "netCDF4.Variable[Any]", *, lazily: bool) -> xr.Variable:
    data: Any
    if stored.dtype is str:
        data = np.array(stored[...], object)
    elif stored.size <= _READ_AT_ONCE or not lazily:
        data = np.asarray(stored[...], np.dtype(stored.dtype).newbyteorder("="))
    else:
        data = _NetcdfVariable(path, stored).as_data()
    return xr.Variable(stored.dimensions, data, dict(stored.__dict__), {"source": str(path)})


def _decode(raw: xr.Dataset) -> xr.Dataset:
    variables, attrs, names = decoded_without_indexes(raw)
    names |= {v.attrs["bounds"] for v in variables.values() if "bounds" in v.attrs}
    coords = {n: v for n, v in variables.items() if n in names or v.dims == (n,)}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs)
