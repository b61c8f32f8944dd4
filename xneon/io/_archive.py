"""Walk through folders, nested zips and gzip files, in place and within limits on their size."""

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
# All that an archive holds, nested ones and their contents included, may unpack to this many bytes,
# plus this many times its size.
FREE_BYTES = 256 * 2**20
_MOST_EXPANSION = 200
# Each entry counts as so many bytes more, since empty entries cost time too.
_BYTES_PER_ENTRY = 4096
_GZIP_BYTES_AT_ONCE = 2**24

# What zipfile and gzip raise for a damaged file.
_DAMAGE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP_SIGNATURE = b"\x1f\x8b"
# These entries make a zip a document: Microsoft Office's, or OpenDocument's.
_DOCUMENT_ENTRIES = frozenset({"[Content_Types].xml", "mimetype"})
# In lower case, since Windows and a logger's card take any.
_SYSTEM_FILE_NAMES = frozenset(
    {".ds_store", "__macosx", "icon\r"}
    | {"thumbs.db", "desktop.ini", "$recycle.bin", "system volume information"}
)


@dataclass(frozen=True)
class InputFile:
    """A file that a walk has found, on disk or in an archive.

    Attributes
    ----------
    name
        The file's name, without the ``.gz`` of a compressed one.
    place
        Its path for messages, which leads through any archives.
    read
        ``read(n)`` returns the first ``n`` bytes, or all for -1. It works during the walk only.
    beside
        ``beside(suffix)`` returns the content of the file with the same stem and that suffix, or
        ``b""`` if there is no such file. It too works during the walk only.
    path
        Where the file is on disk, or None if it has to be unpacked.
    in_zip
        Whether the file is in a zip.
    """

    name: str
    place: str
    read: Callable[[int], bytes]
    beside: Callable[[str], bytes]
    path: Path | None = None
    in_zip: bool = False


def is_hidden(name: str) -> bool:
    """Tell whether a file or folder is hidden, or is left behind by a system or an editor."""
    return name.startswith(".") or is_system_file(name)


def is_system_file(name: str) -> bool:
    """Tell whether a file is one that Windows, macOS or Office leaves in any folder."""
    return name.startswith(("._", "~$")) or name.lower() in _SYSTEM_FILE_NAMES


def without_system_files(paths: list[Path]) -> list[Path]:
    """Drop files such as ``Thumbs.db`` from a list of paths, unless that would leave it empty."""
    return [path for path in paths if not is_system_file(path.name)] or paths


def files_under(folder: Path) -> list[Path]:
    """List the files in a folder and its subfolders, sorted, without the hidden ones."""
    return sorted(
        path
        for path in folder.rglob("*")
        if not any(map(is_hidden, path.relative_to(folder).parts)) and not path.is_dir()
    )


def walk(path: Path) -> Iterator[InputFile]:
    """Yield every file at or below a path. For an archive, yield the files in it instead."""
    if not path.exists():
        raise InputError(f"Cannot read {path}: it does not exist. Check the path.")
    for file in files_under(path) if path.is_dir() else [path]:
        member = InputFile(
            name=file.name,
            place=str(file),
            read=partial(read_bytes, file),
            beside=partial(_read_sibling, file),
            path=file,
        )
        yield from _Unpacker(file).members(member, depth=1)


def _read_sibling(file: Path, suffix: str) -> bytes:
    """Read the file that has the same stem and this suffix. Return ``b""`` if it is absent."""
    sibling = file.with_name(file.stem + suffix)
    return read_bytes(sibling) if sibling.is_file() else b""


class _Unpacker:
    """An unpacker for one file on disk. All archives nested in the file share one size limit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unpacked_bytes = 0

    @cached_property
    def _most_bytes(self) -> int:
        return FREE_BYTES + _MOST_EXPANSION * self._path.stat().st_size

    def members(self, member: InputFile, depth: int) -> Iterator[InputFile]:
        """Yield the files in ``member`` if it is a zip or gzip file, and else ``member`` itself.

        ``depth`` is 1 for a file on disk, and one more for each archive around the file.
        """
        first_bytes = member.read(4)
        is_zip = first_bytes.startswith(_ZIP_SIGNATURES) or member.name.lower().endswith(".zip")
        if not first_bytes or not (is_zip or first_bytes.startswith(_GZIP_SIGNATURE)):
            yield member
            return
        if depth > MOST_NESTING:
            raise self._limit_error(f"has archives nested more than {MOST_NESTING} deep")
        file = member.path or io.BytesIO(member.read(-1))
        if is_zip:
            yield from self._zip_members(file, member, depth)
        else:
            yield from self.members(self._gzip_member(file, member), depth + 1)

    def _zip_members(
        self, file: Path | IO[bytes], member: InputFile, depth: int
    ) -> Iterator[InputFile]:
        """Yield the files in a zip, sorted. An office document is a zip too, but stays whole."""
        try:
            archive = zipfile.ZipFile(file)
        except _DAMAGE_ERRORS as error:
            raise _damage_error(member.place, error) from error
        with archive:
            entries = {
                PurePosixPath(entry.filename.replace("\\", "/")): entry
                for entry in sorted(archive.infolist(), key=lambda entry: entry.filename)
                # Windows PowerShell ends a folder's name with a backslash.
                if not entry.filename.endswith(("/", "\\"))
            }
            if not _DOCUMENT_ENTRIES.isdisjoint(map(str, entries)):
                yield member
                return
            # zipfile never gives more than an entry declares, so those sizes can be trusted.
            self._count_unpacked([entry.file_size for entry in archive.infolist()])

            def read(path: PurePosixPath, size: int) -> bytes:
                return _read_entry(archive, entries[path], f"{member.place}/{path}", size)

            def read_sibling(path: PurePosixPath, suffix: str) -> bytes:
                sibling = path.parent / (path.stem + suffix)
                return read(sibling, -1) if sibling in entries else b""

            for path in entries:
                if path.parts and not any(map(is_hidden, path.parts)):
                    inner = InputFile(
                        name=path.name,
                        place=f"{member.place}/{path}",
                        read=partial(read, path),
                        beside=partial(read_sibling, path),
                        in_zip=True,
                    )
                    yield from self.members(inner, depth + 1)

    def _gzip_member(self, file: Path | IO[bytes], member: InputFile) -> InputFile:
        """Return the one file in a gzip file, which is unpacked whenever it is read."""

        def read(size: int) -> bytes:
            if not isinstance(file, Path):
                file.seek(0)
            pieces: list[bytes] = []
            try:
                with gzip.open(file) as stream:
                    if size >= 0:
                        return stream.read(size)
                    # The size is known only once all is unpacked, so it is checked on the way.
                    while piece := stream.read(_GZIP_BYTES_AT_ONCE):
                        self._count_unpacked(
                            [len(piece)], earlier_bytes=_GZIP_BYTES_AT_ONCE * len(pieces)
                        )
                        pieces.append(piece)
            except InputError:
                raise
            except _DAMAGE_ERRORS as error:
                raise _damage_error(member.place, error) from error
            return b"".join(pieces)

        name = member.name[:-3] if member.name.lower().endswith(".gz") else member.name
        return replace(member, name=name, read=read, path=None)

    def _count_unpacked(self, sizes: list[int], earlier_bytes: int = 0) -> None:
        """Add the sizes of some files to the total, and refuse the archive if it is too large.

        For a file that is counted piece by piece, ``earlier_bytes`` is its size before this piece.
        """
        self._unpacked_bytes += sum(sizes) + _BYTES_PER_ENTRY * len(sizes)
        if earlier_bytes + max(sizes, default=0) > MOST_BYTES_PER_FILE:
            raise self._limit_error(f"holds a file of more than {MOST_BYTES_PER_FILE >> 30} GiB")
        if self._unpacked_bytes > self._most_bytes:
            raise self._limit_error(
                f"unpacks to more than {self._most_bytes >> 20} MiB "
                f"({FREE_BYTES >> 20} MiB plus {_MOST_EXPANSION} times its size)"
            )

    def _limit_error(self, excess: str) -> InputError:
        """Make the error for an archive beyond a limit. ``excess`` follows the archive's path."""
        return InputError(
            f"{self._path} {excess}, which is beyond xneon's limit. If you trust it, unpack it and "
            "pass the folder."
        )


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, place: str, size: int) -> bytes:
    """Read the first ``size`` bytes of a file in a zip, or all for a negative ``size``."""
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks the other kinds without a bound on the size.
        raise InputError(f"{place} is not compressed in zip's usual way. Unpack the zip first.")
    try:
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1 if size < 0 else size)
    except _DAMAGE_ERRORS as error:
        raise _damage_error(place, error) from error


def _damage_error(place: str, error: Exception) -> InputError:
    """Make the error for an archive, or a file in one, that cannot be unpacked."""
    return InputError(
        f"{place} cannot be unzipped ({error}). It may be truncated or damaged: download it again."
    )
