"""Uses the netCDF library one thread at a time, and under names that it can open."""

import ctypes
import locale
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import netCDF4

from xneon._errors import InputError
from xneon._internals import XARRAY_NETCDF_LOCK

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
