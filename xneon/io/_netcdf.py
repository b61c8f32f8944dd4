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

# A variable with no more values than this is read when its file is opened.
_READ_AT_ONCE = 4096
# A variable may declare `_FREE_VALUES` values, plus `_MOST_VALUES_PER_BYTE` for each stored byte.
# Deflate packs about a thousand bytes into one at best.
_FREE_VALUES = 2**25
_MOST_VALUES_PER_BYTE = 1000
# Variables of these types are passed over, unless they hold strings.
_UNSUPPORTED_TYPES = (netCDF4.CompoundType, netCDF4.VLType)
_LONGEST_WINDOWS_PATH = 2**15


def open_netcdf(path: Path, content: bytes | None = None) -> xr.Dataset:
    """Open a netCDF file with its variables decoded. Large variables are read only when used.

    For a file in an archive, pass its bytes as ``content``. It is then read at once, and ``path``
    only names it. A truncated file is refused.
    """
    path = path.absolute()
    if content is not None:
        check_length(path, content)
    with _open_for_reading(path, content) as file:
        sizes = {name: math.prod(stored.shape) for name, stored in file.variables.items()}
        stored_bytes = file_state(path)[0] if content is None else len(content)
        check_declared_sizes(sizes, stored_bytes, str(path))
        variables = {
            name: _raw_variable(path, stored, lazily=content is None)
            for name, stored in file.variables.items()
            if stored.dtype is str or not isinstance(stored.datatype, _UNSUPPORTED_TYPES)
        }
        attrs = dict(file.__dict__)
        groups = list(file.groups)
    if content is None:
        check_length(path)
    if not variables:
        advice = "Save those you need at the top level."
        if groups:
            names = ", ".join(groups)
            raise NoTable(f"{path} has no variables outside its groups ({names}). {advice}")
        raise NoData(f"{path} has no variables. {advice}")
    axes = {name: variable for name, variable in variables.items() if variable.dims == (name,)}
    data = {name: variable for name, variable in variables.items() if name not in axes}
    # Without indexes, so that a long time axis is not read yet.
    raw = xr.Dataset(data, xr.Coordinates(axes, indexes={}), attrs)
    try:
        ds = _decode(raw)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"{path} does not follow the CF conventions: {str(error).split('. Try')[0]}. "
            "Correct that attribute."
        ) from error
    ds.encoding["source"] = str(path)
    return ds


def _raw_variable(path: Path, stored: "netCDF4.Variable[Any]", *, lazily: bool) -> xr.Variable:
    """Wrap an open file's variable, undecoded. Text and small variables are never left lazy."""
    data: Any
    if stored.dtype is str:
        data = np.array(stored[...], object)
    elif stored.size <= _READ_AT_ONCE or not lazily:
        data = np.asarray(stored[...], np.dtype(stored.dtype).newbyteorder("="))
    else:
        data = _NetcdfVariable(path, stored).as_data()
    return xr.Variable(stored.dimensions, data, dict(stored.__dict__), {"source": str(path)})


def _decode(raw: xr.Dataset) -> xr.Dataset:
    """Decode a Dataset by the CF conventions, with bounds as coordinates, and with no indexes."""
    variables, attrs, coord_names = decoded_without_indexes(raw)
    for name, variable in variables.items():
        if variable.dims == (name,):
            coord_names.add(name)
        if "bounds" in variable.attrs:
            coord_names.add(variable.attrs["bounds"])
    coords = {name: variable for name, variable in variables.items() if name in coord_names}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    return xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs)


class _NetcdfVariable(ReadLater):
    """A lazy variable in a netCDF file. The file is opened anew for each read."""

    def __init__(self, path: Path, variable: "netCDF4.Variable[Any]") -> None:
        self._path = path
        self._name = variable.name
        self._state = file_state(path)
        self.shape = variable.shape
        self.dtype = np.dtype(variable.dtype).newbyteorder("=")

    def read(self, key: tuple[Any, ...]) -> Array:
        """Read the stored values at a key, and refuse if the file has changed meanwhile."""
        with _open_for_reading(self._path) as file:
            if file_state(self._path) != self._state:
                raise InputError(f"{self._path} changed while it was being read. Run again.")
            return np.asarray(file.variables[self._name][key], self.dtype)


def file_state(path: Path) -> tuple[int, int]:
    """Return a file's size in bytes, and the time of its last change in nanoseconds."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def check_declared_sizes(sizes: Mapping[Any, int], stored_bytes: int, place: str) -> None:
    """Refuse a file if any of its ``sizes``, in values, is more than its bytes could hold."""
    for name, size in sizes.items():
        if size > _FREE_VALUES + _MOST_VALUES_PER_BYTE * stored_bytes:
            raise InputError(
                f"{place} declares {size:,} values of {name!r} in {stored_bytes:,} bytes, which is "
                "beyond xneon's limit. It was probably never written to its end: make it again."
            )


# Access to the library


@contextmanager
def netcdf_lock() -> Iterator[None]:
    """Hold the lock for the netCDF library, which crashes if two threads use it on any files."""
    with XARRAY_NETCDF_LOCK:
        yield


@contextmanager
def _open_for_reading(path: Path, content: bytes | None = None) -> Iterator[netCDF4.Dataset]:
    """Open a file under the lock, to read its values as stored. Failures become an InputError."""
    try:
        with netcdf_lock(), open_netcdf_file(path, "r", content) as file:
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


def open_netcdf_file(
    path: Path, mode: Literal["r", "r+", "w"], content: bytes | None = None
) -> netCDF4.Dataset:
    """Open a file, or its ``content``, with the netCDF library. The caller must hold the lock.

    On Windows the library takes a path's bytes to be in the old code page. So a path with other
    characters than ASCII is tried in several spellings.
    """
    if content is not None:
        return netCDF4.Dataset("in-memory.nc", mode, memory=content)
    if str(path).isascii():
        return netCDF4.Dataset(path, mode)
    # Open the file with Python first. If that fails too, the spelling is not the cause. It also
    # creates a new file, which must exist before Windows can give its short name.
    with path.open(f"{mode}b") as file:
        if mode == "w":
            file.write(bytes(4096))
    for name, encoding in _path_spellings(path):
        with suppress(FileNotFoundError, PermissionError, UnicodeError):
            return netCDF4.Dataset(name, mode, encoding=encoding)
    culprit = next(letter for letter in str(path) if not letter.isascii())
    raise InputError(
        f"The netCDF library cannot open {path if mode == 'r' else path.parent}, because of the "
        f"{culprit!r} in that path; on Windows it may fail for any character outside ASCII. Use a "
        "folder and a name of plain ASCII letters, without accents."
    )


def _path_spellings(path: Path) -> Iterator[tuple[str, str | None]]:
    """Yield the names to try for a path, each with its encoding, or None for the default one."""
    if sys.platform == "win32":
        # Drives may have a second name for each file, in ASCII.
        short = ctypes.create_unicode_buffer(_LONGEST_WINDOWS_PATH)
        with suppress(AttributeError, OSError):
            ctypes.windll.kernel32.GetShortPathNameW(str(path), short, _LONGEST_WINDOWS_PATH)
        if short.value and short.value.isascii():
            yield short.value, None
        yield str(path), locale.getencoding()
    yield str(path), None
