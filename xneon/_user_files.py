"""Find and read the files that users write, whichever system and editor they were written with.

The sections are paths, text encodings, TOML, and the check of the names and keys in a TOML table.
"""

import codecs
import glob
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from xneon._errors import InputError, NoTable, suggestion, warn
from xneon._remedies import option

# A TOML table, as tomllib returns it.
Table: TypeAlias = dict[str, Any]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of binary formats, with what a message calls each format.
_BINARY_SIGNATURES = {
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
_LINES_ALWAYS_ALLOWED = 1_000_000
_SHORTEST_MEAN_LINE = 6  # bytes
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19\x1b-\x1f]")
# What the error handler "surrogateescape" makes of bytes that are not UTF-8.
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
# The signs in units have the same bytes in all the European code pages.
_UNIT_SIGNS = re.compile("[°µ²³±·\xa0]")
# A word processor's quotes, no-break space and minus sign, and the ASCII that they stand for.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0\u2212", '"""\'\' -')


# Paths


def expand_home(given: str | os.PathLike[str]) -> Path:
    """Return the path with a home folder in place of a leading ``~`` or ``~user``.

    A name that only begins with a tilde, such as Excel's ``~$book.csv``, stays as it is.
    """
    path = Path(given)
    if not path.parts or not path.parts[0].startswith("~"):
        return path
    # Path.expanduser raises for an unknown user, and on Windows makes up a home for one.
    home = os.path.expanduser(path.parts[0])  # noqa: PTH111
    if path.parts[0] == "~" or os.path.isdir(home):  # noqa: PTH112
        return Path(home, *path.parts[1:])
    return path


def glob_paths(pattern: str | os.PathLike[str], folder: Path = Path()) -> list[Path]:
    """Return the existing paths that a name or a glob pattern stands for, relative to a folder.

    If a file has exactly this name, the name is not read as a pattern.
    """
    written = str(expand_home(pattern))
    # macOS may store an accent apart from its letter.
    spellings = [written, *(unicodedata.normalize(form, written) for form in ("NFC", "NFD"))]
    for text in dict.fromkeys(spellings):
        # Path.exists raises for a name that is too long.
        if os.path.exists(folder / text):  # noqa: PTH110
            return [folder / text]
        if found := glob.glob(text, root_dir=folder, recursive=True):  # noqa: PTH207
            # The order of the files goes into a recipe's hash, so it must not depend on the
            # system's path separator.
            found.sort(key=lambda name: name.replace(os.sep, "/"))
            return [folder / name for name in found]
    return []


@contextmanager
def open_for_reading(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to read its bytes. Any OSError within the block becomes an InputError."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Return a file's content, or its first ``size`` bytes."""
    with open_for_reading(path) as file:
        return file.read(size)


# Text encodings


def decode_text(
    data: bytes, name: str, encoding: str | None = None, line_numbers: Sequence[int] = ()
) -> str:
    """Decode a file's bytes into text with composed accents, and a newline as the only line end.

    Parameters
    ----------
    data : bytes
        The file's content, or some of its lines. A known binary format is refused.
    name : str
        What messages call the file.
    encoding : str, optional
        The user's choice, which a byte-order mark overrules. By default the bytes are read as
        UTF-8, and as cp1252 where they are not valid UTF-8.
    line_numbers : sequence of int, optional
        If ``data`` is only part of the file, the line number in the file of each of its lines.
    """
    if data.startswith(tuple(_BINARY_SIGNATURES)):
        raise not_text_error(data, name)
    line_count = max(data.count(b"\n"), data.count(b"\r"))
    if has_only_short_lines(line_count, len(data)):
        raise InputError(
            f"{name} has {line_count:,} lines that are empty, or nearly so, which is beyond "
            "xneon's limit. Check that it is the right file, and remove its empty lines."
        )
    encoding = _evident_encoding(data) or encoding
    try:
        text = (
            data.decode(encoding) if encoding else _decode_utf8_or_cp1252(data, name, line_numbers)
        )
    except LookupError as error:
        raise InputError(option("encoding", encoding) + " is not known. Try 'cp1252'.") from error
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} text ({error}). Save it again as UTF-8."
        ) from error
    if not text.isascii():
        # Files that were joined end to end have a byte-order mark at each seam.
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
    # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def has_only_short_lines(line_count: int, size: int) -> bool:
    """Tell whether a text of ``size`` bytes has so many nearly empty lines that it is refused."""
    return line_count > max(_LINES_ALWAYS_ALLOWED, size / _SHORTEST_MEAN_LINE)


def not_text_error(head: bytes, name: str) -> NoTable:
    """Make the error for a binary file. It names the format if the file's first bytes show it."""
    formats = (label for start, label in _BINARY_SIGNATURES.items() if head.startswith(start))
    description = next(formats, "in an unknown binary format")
    return NoTable(f"{name} is {description}, not text. Save or convert it to a text file.")


def ascii_in(data: bytes) -> str:
    """Return the ASCII characters in some bytes, to see what a file holds in any encoding."""
    return data.replace(b"\0", b"").decode("ascii", "ignore")


def is_binary(head: bytes) -> bool:
    """Tell whether a file's first bytes show that it is not text, in any encoding.

    That is so if they begin a known binary format, or if they hold more control characters than 2 %
    of the bytes plus one. Zero bytes are not counted, since a damaged text file has them too. Bytes
    with a byte-order mark, or with the zero bytes of UTF-16, are always text.
    """
    if head.startswith(tuple(_BINARY_SIGNATURES)):
        return True
    control_count = len(_CONTROL_BYTES.findall(head))
    return not _evident_encoding(head) and 50 * control_count > len(head.replace(b"\0", b"")) + 50


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zero bytes show, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even_bytes, odd_bytes = data[0:16:2], data[1:16:2]
    if len(odd_bytes) == 8 and all(even_bytes) and not any(odd_bytes):
        return "utf-16-le"
    if len(odd_bytes) == 8 and all(odd_bytes) and not any(even_bytes):
        return "utf-16-be"
    return None


def _decode_utf8_or_cp1252(data: bytes, name: str, line_numbers: Sequence[int]) -> str:
    """Decode bytes as UTF-8, and each run of bytes that is not valid UTF-8 as cp1252.

    The code page is a guess, so there is a warning, unless those runs are only symbols in units,
    such as the degree sign. The warning quotes the file's ``name`` and the line of the first guess.
    ``line_numbers``, if not empty, gives the number in the file of each line in ``data``.
    """
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    guesses = []

    def as_cp1252(run: re.Match[str]) -> str:
        letters = run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        if not _UNIT_SIGNS.fullmatch(letters):
            guesses.append((run.start(), letters))
        return letters

    decoded = _NOT_UTF8.sub(as_cp1252, text)
    if guesses:
        offset, letters = guesses[0]
        line_index = text.count("\n", 0, offset)
        line_number = line_numbers[line_index] if line_numbers else line_index + 1
        warn(
            f"{name} is not UTF-8, so it was read in the Western European code page (cp1252), "
            f"which gives {letters[:20]!r} in line {line_number}. If that is wrong, save the file "
            "as UTF-8 or, for a table, pass " + option("encoding") + "."
        )
    return decoded


# TOML


def read_toml(path: Path) -> Table:
    """Read a TOML file in any encoding, tolerating pasted curly quotes and Markdown fences."""
    text = decode_text(read_bytes(path), str(path)).replace("\0", "")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        with suppress(ValueError, RecursionError):
            return tomllib.loads(_mend_pasted_toml(text))
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(f"{path} is not valid TOML: {error}. {_advice_on_line(line)}") from error
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} is nested too deeply, or has too long a number. Mend it."
        ) from None


def _mend_pasted_toml(text: str) -> str:
    """Turn curly quotes and the like into ASCII, drop Markdown fences, and lower-case booleans."""
    text = re.sub(r"(?m)^```.*$", "", text.translate(_TYPOGRAPHY))
    return re.sub(r"(?mi)=\s*(true|false)\s*$", lambda match: match[0].lower(), text)


def _advice_on_line(line: str) -> str:
    """Say how to mend a line that is not valid TOML. An empty line stands for the file's end."""
    if "\\" in line:
        return f"In {line}, write / in place of each backslash."
    if re.search(r"=\s*-?\d+,\d", line):
        return f"In {line}, write a decimal point, and no comma between thousands."
    return f'Mend {line or "its end"}; text needs quotes, as in to = "dew_point".'


# Names and keys


def comparable_name(name: str) -> str:
    """Return a name without its letter case and padding, and with its accents composed."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def known_name(given: object, known: Iterable[str], what: str) -> str:
    """Return the name in ``known`` that equals ``given``, ignoring letter case and padding.

    If there is no such name, raise an InputError. ``what`` is what its message calls a known name,
    such as "built-in dialect".
    """
    names = list(known)
    for name in names:
        if isinstance(given, str) and comparable_name(name) == comparable_name(given):
            return name
    raise InputError(f"{given!r} is no " + what + f". {suggestion(given, names)}")


def known_keys(table: object, known: Iterable[str], what: str) -> Table:
    """Return a TOML table with each key spelt as in ``known``. Refuse an unknown or repeated key.

    Keys may be in any letter case. ``what`` is what messages call a key, such as "entry of a
    recipe".
    """
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} must be a table, each of whose keys is an {what}.")
    names = list(known)
    respelt = {known_name(key, names, what): value for key, value in table.items()}
    if len(respelt) < len(table):
        raise InputError(f"Two of {list(table)} are the same {what}. Remove one.")
    return respelt
