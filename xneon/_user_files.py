"""Find and read the files that users write: their paths, their text encodings and their TOML."""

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


def from_home(given: str | os.PathLike[str]) -> Path:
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


def matching(pattern: str | os.PathLike[str], folder: Path = Path()) -> list[Path]:
    """Return the existing paths that a name or a pattern stands for, relative to a folder."""
    written = str(from_home(pattern))
    # macOS may store an accent apart from its letter.
    spellings = [written, *(unicodedata.normalize(form, written) for form in ("NFC", "NFD"))]
    for text in dict.fromkeys(spellings):
        # Path.exists raises for a name that is too long.
        if os.path.exists(folder / text):  # noqa: PTH110
            return [folder / text]
        if found := glob.glob(text, root_dir=folder, recursive=True):  # noqa: PTH207
            # The order is part of a recipe's hash, so it must not depend on the separator.
            found.sort(key=lambda name: name.replace(os.sep, "/"))
            return [folder / name for name in found]
    return []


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
        raise InputError(option("encoding", encoding) + " is not known. Try 'cp1252'.") from error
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
            "UTF-8 or, for a table, pass " + option("encoding") + "."
        )
    return decoded


Table: TypeAlias = dict[str, Any]

_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0\u2212", '"""\'\' -')


def read_toml(path: Path) -> Table:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        with suppress(ValueError, RecursionError):
            return tomllib.loads(_retyped(text))
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(f"{path} is not valid TOML: {error}. {_remedy(line)}") from error
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} is nested too deeply, or has too long a number. Mend it."
        ) from None


def _retyped(text: str) -> str:
    text = re.sub(r"(?m)^```.*$", "", text.translate(_TYPOGRAPHY))
    return re.sub(r"(?mi)=\s*(true|false)\s*$", lambda match: match[0].lower(), text)


def _remedy(line: str) -> str:
    if "\\" in line:
        return f"In {line}, write / in place of each backslash."
    if re.search(r"=\s*-?\d+,\d", line):
        return f"In {line}, write a decimal point, and no comma between thousands."
    return f'Mend {line or "its end"}; text needs quotes, as in to = "dew_point".'


def comparable(name: str) -> str:
    """A name without its case and padding, and with accents as every system would store them."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def known_name(given: object, known: Iterable[str], what: str) -> str:
    """The known name that is meant, in whatever letter case."""
    names = list(known)
    for name in names:
        if isinstance(given, str) and comparable(name) == comparable(given):
            return name
    raise InputError(f"{given!r} is no " + what + f". {suggestion(given, names)}")


def known_keys(table: object, known: Iterable[str], what: str) -> Table:
    """A table whose keys are all among the known ones."""
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} must be a table, each of whose keys is an {what}.")
    names = list(known)
    found = {known_name(key, names, what): value for key, value in table.items()}
    if len(found) < len(table):
        raise InputError(f"Two of {list(table)} are the same {what}. Remove one.")
    return found
