"""Reads users' TOML, also after a word processor or a web page has had it, and checks its keys."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from xneon._errors import InputError, suggestion
from xneon._text_files import read_text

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
    raise InputError(f"{given!r} is no {what}. {suggestion(given, names)}")


def known_keys(table: object, known: Iterable[str], what: str) -> Table:
    """A table whose keys are all among the known ones."""
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} must be a table, each of whose keys is an {what}.")
    names = list(known)
    found = {known_name(key, names, what): value for key, value in table.items()}
    if len(found) < len(table):
        raise InputError(f"Two of {list(table)} are the same {what}. Remove one.")
    return found
