"""Decodes users' text files, however Excel, Windows or R saved them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from xneon._errors import InputError, NoTable
from xneon._warn import warn

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"PK\x03\x04": "a zip or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"\x1f\x8b": "a gzip file",
    b'"TOB': "a binary Campbell table",
    b"%PDF": "a PDF document",
}
# Beyond this many lines, a text whose lines are nearly empty is refused.
FREE_LINES = 1_000_000
SHORTEST_MEAN_LINE = 6
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19\x1b-\x1f]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
# The signs in units have the same bytes in all the European code pages.
_UNIT_SIGNS = re.compile("[°µ²³±·\xa0]")


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_bytes(path: Path, size: int = -1) -> bytes:
    """A file's content, or its first `size` bytes."""
    with opened(path) as file:
        return file.read(size)


def read_text(path: Path) -> str:
    """A file's text, as `decode` gives it, but without zero bytes."""
    return decode(read_bytes(path), str(path)).replace("\0", "")


def decode(data: bytes, name: str, encoding: str | None = None, numbers: Sequence[int] = ()) -> str:
    """Text with composed accents and one kind of line end.

    `name` is for messages, and so are the lines' `numbers`, if these are not all of a file's.
    """
    if data.startswith(tuple(_BINARY)):
        raise not_text(data, name)
    lines = max(data.count(b"\n"), data.count(b"\r"))
    if has_only_short_lines(lines, len(data)):
        raise InputError(
            f"{name} has {lines:,} lines that are empty, or nearly so, which is beyond xneon's "
            "limit. Check that it is the right file, and remove its empty lines."
        )
    encoding = _marked_encoding(data) or encoding
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, name, numbers)
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is not known. Try 'cp1252'.") from error
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} text ({error}). Save it again as UTF-8."
        ) from error
    if not text.isascii():
        # Files that were joined end to end have a byte-order mark at each seam.
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def has_only_short_lines(lines: int, size: int) -> bool:
    return lines > max(FREE_LINES, size / SHORTEST_MEAN_LINE)


def not_text(head: bytes, name: str) -> NoTable:
    kinds = (kind for start, kind in _BINARY.items() if head.startswith(start))
    return NoTable(
        f"{name} is {next(kinds, 'in an unknown binary format')}, not text. Save or convert it to "
        "a text file."
    )


def skim(data: bytes) -> str:
    """The ASCII in a file's first bytes, to tell what it holds without judging it."""
    return data.replace(b"\0", b"").decode("ascii", "ignore")


def is_binary(head: bytes) -> bool:
    """Whether a file's first bytes are no text in any encoding. Zero bytes may be damage."""
    if head.startswith(tuple(_BINARY)):
        return True
    controls = len(_CONTROLS.findall(head))
    return not _marked_encoding(head) and 50 * controls > len(head.replace(b"\0", b"")) + 50


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:16:2], data[1:16:2]
    if len(odd) == 8 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 8 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _decode_unmarked(data: bytes, name: str, numbers: Sequence[int]) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    guesses = []

    def western(match: re.Match[str]) -> str:
        letters = match[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        if not _UNIT_SIGNS.fullmatch(letters):
            guesses.append((match.start(), letters))
        return letters

    decoded = _NOT_UTF8.sub(western, text)
    if guesses:
        offset, letters = guesses[0]
        line = text.count("\n", 0, offset) + 1
        line = numbers[line - 1] if numbers else line
        warn(
            f"{name} is not UTF-8, so it was read in the Western European code page (cp1252), "
            f"which gives {letters[:20]!r} in line {line}. If that is wrong, save the file as "
            "UTF-8 or, for a table, pass encoding=."
        )
    return decoded
