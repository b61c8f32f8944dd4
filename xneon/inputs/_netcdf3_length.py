"""Check the length of a netCDF-3 file, whose library reads zeros beyond a cut."""

import io
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from xneon._errors import InputError

# Bytes per value, by the format's type code.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def check_source(encoding: Mapping[Any, Any]) -> None:
    """Check the file that xarray read a variable from, if that is a local one and still there."""
    if isinstance(source := encoding.get("source"), str):
        with suppress(OSError):
            status = Path(source).stat()
            _check_once(source, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=256)
def _check_once(source: str, *state: int) -> None:
    """Check a file, unless it has been checked in this ``state``: its size and its time."""
    check_length(Path(source))


def check_length(path: Path, content: bytes | None = None) -> None:
    """Refuse a netCDF-3 file that is shorter than its header says. Other files pass."""
    with path.open("rb") if content is None else io.BytesIO(content) as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        actual = os.fstat(file.fileno()).st_size if content is None else len(content)
        try:
            needed = _Netcdf3Header(file, magic[3], actual).file_length()
        except (EOFError, KeyError, IndexError):
            raise InputError(
                f"{path} is truncated or damaged within its header. Copy or download it again."
            ) from None
    if actual < needed:
        raise InputError(
            f"{path} is truncated: it has {actual:,} bytes, but its header describes {needed:,}. "
            "Copy or download it again."
        )


class _Netcdf3Header:
    """A reader of the header of a netCDF classic file, in version 1, 2 or 5 of that format."""

    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file = file
        self._size = size
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def file_length(self) -> int:
        """Read the header, and return how many bytes the file needs for all that it describes."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # still being streamed, so not yet counted
            records = 0
        lengths = [self._dimension() for _ in self._items()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._items()]
        per_record = [size for _, size, grows in variables if grows]
        # A lone record variable is stored without padding.
        stride = sum(per_record if len(per_record) == 1 else map(_padded, per_record))
        ends = [
            begin + size + (stride * (records - 1) if grows else 0)
            for begin, size, grows in variables
            if records or not grows
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        """Read a dimension, and return its length. That of the records is stored as 0."""
        self._skip(self._count())
        return self._count()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Read a variable. Return where its data begin, their bytes, and whether it has records.

        For a variable with records, the bytes are those of one record.
        """
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _SIZES[self._integer(4)] * math.prod(filter(None, shape))
        self._count()  # the stored size, which overflows for large variables
        return self._integer(self._offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        """Pass over a list of attributes, each of which is a name, a type and some values."""
        for _ in self._items():
            self._skip(self._count())
            self._skip(_SIZES[self._integer(4)] * self._count())

    def _items(self) -> range:
        """Read the start of a list, and return a range as long as the list."""
        self._integer(4)  # the list's tag
        return range(self._count())

    def _count(self) -> int:
        """Read a length or a number of items."""
        return self._integer(self._count_bytes)

    def _integer(self, size: int) -> int:
        """Read a big-endian integer of ``size`` bytes."""
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        """Pass over ``size`` bytes and their padding."""
        if size > self._size:
            raise EOFError
        self._file.seek(_padded(size), os.SEEK_CUR)


def _padded(size: int) -> int:
    """Round a number of bytes up to a multiple of four, as the format pads everything."""
    return size + -size % 4
