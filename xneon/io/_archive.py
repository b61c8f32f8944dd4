"""Walks folders, nested zips and gzip files, in place and within limits."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO

from xneon._errors import InputError
from xneon._user_files import read_bytes

MOST_NESTING = 5
MOST_BYTES_PER_FILE = 8 * 2**30
# All that an archive holds, nested ones and their contents included, may unpack to this much.
FREE_BYTES = 256 * 2**20
MOST_EXPANSION = 200

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)
_ZIP_STARTS, _GZIP_START = (b"PK\x03\x04", b"PK\x05\x06"), b"\x1f\x8b"
# These make a zip a document: Microsoft Office's, or OpenDocument's.
_OF_A_DOCUMENT = frozenset({"[Content_Types].xml", "mimetype"})
# In lower case, since Windows and a logger's card take any.
_OF_THE_SYSTEM = frozenset(
    {".ds_store", "__macosx", "icon\r"}
    | {"thumbs.db", "desktop.ini", "$recycle.bin", "system volume information"}
)


@dataclass(frozen=True)
class Member:
    """A file on disk, at `path`, or in an archive.

    `read` takes a size, or -1. `beside` gives the content of the file with the same stem and
    another suffix, or nothing. Both work during the walk only.
    """

    name: str
    place: str
    read: Callable[[int], bytes]
    beside: Callable[[str], bytes]
    path: Path | None = None
    in_zip: bool = False


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one of those that systems and editors leave behind."""
    return name.startswith(".") or is_litter(name)


def is_litter(name: str) -> bool:
    """Whether a file is one that Windows, macOS or Office leaves in any folder."""
    return name.startswith(("._", "~$")) or name.lower() in _OF_THE_SYSTEM


def without_litter(paths: list[Path]) -> list[Path]:
    """A pattern or a listing takes in the system's files too. Only alone are they meant."""
    return [path for path in paths if not is_litter(path.name)] or paths


def files_under(folder: Path) -> list[Path]:
    """The files in a folder and its subfolders, in order, hidden ones aside."""
    return sorted(
        path
        for path in folder.rglob("*")
        if not any(map(is_hidden, path.relative_to(folder).parts)) and not path.is_dir()
    )


def walk(path: Path) -> Iterator[Member]:
    """Every file at or below a path, with archives opened."""
    if not path.exists():
        raise InputError(f"Cannot read {path}: it does not exist. Check the path.")
    for file in files_under(path) if path.is_dir() else [path]:
        member = Member(
            file.name, str(file), partial(read_bytes, file), partial(_beside, file), file
        )
        yield from _Unpacking(file).members(member, 1)


def _beside(file: Path, suffix: str) -> bytes:
    other = file.with_name(file.stem + suffix)
    return read_bytes(other) if other.is_file() else b""


class _Unpacking:
    """Holds all that is in one file on disk to one limit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unpacked = 0

    @cached_property
    def _limit(self) -> int:
        return FREE_BYTES + MOST_EXPANSION * self._path.stat().st_size

    def members(self, member: Member, depth: int) -> Iterator[Member]:
        start = member.read(4)
        is_zip = start.startswith(_ZIP_STARTS) or member.name.lower().endswith(".zip")
        if not (is_zip or start.startswith(_GZIP_START)) or not start:
            yield member
            return
        if depth > MOST_NESTING:
            raise self._beyond(f"has archives nested more than {MOST_NESTING} deep")
        file = member.path or io.BytesIO(member.read(-1))
        for inner in (self._in_zip if is_zip else self._in_gzip)(file, member):
            yield from [inner] if inner is member else self.members(inner, depth + 1)

    def _in_zip(self, file: Path | IO[bytes], member: Member) -> Iterator[Member]:
        try:
            archive = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise _damaged(member.place, error) from error
        with archive:
            entries = {
                PurePosixPath(entry.filename.replace("\\", "/")): entry
                for entry in sorted(archive.infolist(), key=lambda entry: entry.filename)
                # Windows PowerShell ends a folder's name with a backslash.
                if not entry.filename.endswith(("/", "\\"))
            }
            if not _OF_A_DOCUMENT.isdisjoint(map(str, entries)):
                yield member
                return
            # zipfile never gives more than an entry declares, so the declared sizes bind.
            self._count([entry.file_size for entry in archive.infolist()])

            def read(path: PurePosixPath, size: int) -> bytes:
                return _read(archive, entries[path], f"{member.place}/{path}", size)

            def beside(path: PurePosixPath, suffix: str) -> bytes:
                other = path.parent / (path.stem + suffix)
                return read(other, -1) if other in entries else b""

            for path in entries:
                if path.parts and not any(map(is_hidden, path.parts)):
                    readers = partial(read, path), partial(beside, path)
                    yield Member(path.name, f"{member.place}/{path}", *readers, in_zip=True)

    def _in_gzip(self, file: Path | IO[bytes], member: Member) -> Iterator[Member]:
        def read(size: int) -> bytes:
            if not isinstance(file, Path):
                file.seek(0)
            pieces = []
            try:
                with gzip.open(file) as stream:
                    if size >= 0:
                        return stream.read(size)
                    # Its size is known only once it has been unpacked.
                    while piece := stream.read(2**24):
                        pieces.append(piece)
                        self._count([len(piece)], 2**24 * (len(pieces) - 1))
            except InputError:
                raise
            except _DAMAGE as error:
                raise _damaged(member.place, error) from error
            return b"".join(pieces)

        name = member.name[:-3] if member.name.lower().endswith(".gz") else member.name
        yield replace(member, name=name, read=read, path=None)

    def _count(self, sizes: list[int], earlier: int = 0) -> None:
        """`earlier` bytes of the same file have been counted already."""
        # Empty entries cost time too.
        self._unpacked += sum(sizes) + 4096 * len(sizes)
        if earlier + max(sizes, default=0) > MOST_BYTES_PER_FILE:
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
