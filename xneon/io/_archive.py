"""Walks folders and nested zips, in place and within limits."""

import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from xneon._errors import InputError
from xneon._text_files import read_bytes

MOST_NESTING = 5
MOST_BYTES_PER_FILE = 8 * 2**30
# All that a zip holds, nested zips and their contents included, may unpack to this much.
FREE_BYTES = 256 * 2**20
MOST_EXPANSION = 200

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)


@dataclass(frozen=True)
class Member:
    """A file on disk or in a zip. `read` takes a size, or -1, and works during the walk only."""

    name: str
    place: str
    read: Callable[[int], bytes]


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one of those that systems and editors leave behind."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def files_under(folder: Path) -> list[Path]:
    """The files in a folder and its subfolders, in order, hidden ones aside."""
    return sorted(
        path
        for path in folder.rglob("*")
        if not any(map(is_hidden, path.relative_to(folder).parts)) and not path.is_dir()
    )


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" or (not path.suffix and read_bytes(path, 2) == b"PK")


def walk(path: Path) -> Iterator[Member]:
    """Every file at or below a path, with zips opened."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    for file in files_under(path) if path.is_dir() else [path]:
        if is_zip(file):
            yield from _Zip(file).members(file, str(file), 1)
        else:
            yield Member(file.name, str(file), partial(read_bytes, file))


class _Zip:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._limit = FREE_BYTES + MOST_EXPANSION * path.stat().st_size
        self._unpacked = 0

    def members(self, file: Path | IO[bytes], place: str, depth: int) -> Iterator[Member]:
        if depth > MOST_NESTING:
            raise self._beyond(f"has zips nested more than {MOST_NESTING} deep")
        try:
            archive = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise _damaged(place, error) from error
        with archive:
            entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
            # zipfile never gives more than an entry declares, so the declared sizes bind.
            self._count([entry.file_size for entry in entries])
            for entry in entries:
                parts = PurePosixPath(entry.filename.replace("\\", "/")).parts
                if entry.is_dir() or not parts or any(map(is_hidden, parts)):
                    continue
                inner = f"{place}/{'/'.join(parts)}"
                read = partial(_read, archive, entry, inner)
                if parts[-1].lower().endswith(".zip"):
                    yield from self.members(io.BytesIO(read(-1)), inner, depth + 1)
                else:
                    yield Member(parts[-1], inner, read)

    def _count(self, sizes: list[int]) -> None:
        # Empty entries cost time too.
        self._unpacked += sum(sizes) + 4096 * len(sizes)
        if max(sizes, default=0) > MOST_BYTES_PER_FILE:
            raise self._beyond(f"holds a file of more than {MOST_BYTES_PER_FILE >> 30} GiB")
        if self._unpacked > self._limit:
            raise self._beyond(
                f"unpacks to more than {self._limit >> 20} MiB "
                f"({FREE_BYTES >> 20} MiB plus {MOST_EXPANSION} times its size)"
            )

    def _beyond(self, what: str) -> InputError:
        return InputError(
            f"{self._path} {what}, which is beyond xneon's limit. If you trust it, unpack it and "
            "pass the folder."
        )


def _read(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, place: str, size: int) -> bytes:
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks these without a bound on the size.
        raise InputError(f"{place} is not compressed in zip's usual way. Unpack the zip first.")
    try:
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1 if size < 0 else size)
    except _DAMAGE as error:
        raise _damaged(place, error) from error


def _damaged(place: str, error: Exception) -> InputError:
    return InputError(
        f"{place} cannot be unzipped ({error}). It may be truncated or damaged: download it again."
    )
