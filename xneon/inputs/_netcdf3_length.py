"""Check the length of a netCDF-3 file, since netCDF reads the lost end of a file as zeros."""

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
    """Refuse a variable that xarray read from a truncated netCDF-3 file.

    ``encoding`` is the variable's. A file that is remote, or no longer exists, is not checked.
    """
    source = encoding.get("source")
    if isinstance(source, str):
        with suppress(OSError):
            status = Path(source).stat()
            _check_once(source, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=256)
def _check_once(source: str, *state: int) -> None:
    """Check a file's length. ``state``, its size and modification time, is only the cache's key."""
    check_length(Path(source))


def check_length(path: Path, content: bytes | None = None) -> None:
    """Refuse a netCDF-3 file that is shorter than its header says. Files of other formats pass.

    If ``content`` is given, those bytes are checked, and ``path`` only names the file in messages.
    """
    with path.open("rb") if content is None else io.BytesIO(content) as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        actual_bytes = os.fstat(file.fileno()).st_size if content is None else len(content)
        try:
            needed_bytes = _Netcdf3Header(file, magic[3], actual_bytes).file_length()
        except (EOFError, KeyError, IndexError):
            raise InputError(
                f"{path} is truncated or damaged within its header. Copy or download it again."
            ) from None
    if actual_bytes < needed_bytes:
        raise InputError(
            f"{path} is truncated: it has {actual_bytes:,} bytes, but its header describes "
            f"{needed_bytes:,}. Copy or download it again."
        )


class _Netcdf3Header:
    """A reader of the header of a netCDF classic file, in version 1, 2 or 5 of that format."""

    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file = file
        self._size = size
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def file_length(self) -> int:
        """Read the header, and return how many bytes the file needs for all that it describes.

        A record is one step along the unlimited dimension. The variables along that dimension are
        stored interleaved, record by record.
        """
        record_count = self._count()
        # All bits are set while a file is being streamed, and its records are not yet counted.
        if record_count == 256**self._count_bytes - 1:
            record_count = 0
        dim_lengths = [self._dimension() for _ in self._items()]
        self._skip_attributes()
        variables = [self._variable(dim_lengths) for _ in self._items()]
        sizes_per_record = [size for _, size, has_records in variables if has_records]
        # A lone record variable is stored without padding.
        record_bytes = sum(
            sizes_per_record if len(sizes_per_record) == 1 else map(_padded, sizes_per_record)
        )
        ends = [
            begin + size + (record_bytes * (record_count - 1) if has_records else 0)
            for begin, size, has_records in variables
            if record_count or not has_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        """Read a dimension's entry, and return its length, which is 0 for the unlimited one."""
        self._skip(self._count())  # the name
        return self._count()

    def _variable(self, dim_lengths: list[int]) -> tuple[int, int, bool]:
        """Read a variable's entry. Return its data's offset and bytes, and whether it has records.

        A variable has records if it lies along the unlimited dimension, whose length in
        ``dim_lengths`` is 0. The bytes are then counted for one record.
        """
        self._skip(self._count())  # the name
        shape = [dim_lengths[self._count()] for _ in range(self._count())]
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
