"""Matches the names and paths in a recipe to those that exist."""

import glob
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from xneon._errors import InputError, suggestion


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


def known_keys(table: object, known: Iterable[str], what: str) -> dict[str, Any]:
    """A table whose keys are all among the known ones."""
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} must be a table, each of whose keys is an {what}.")
    names = list(known)
    found = {known_name(key, names, what): value for key, value in table.items()}
    if len(found) < len(table):
        raise InputError(f"Two of {list(table)} are the same {what}. Remove one.")
    return found


def path_text(given: object, key: str) -> str:
    """A path as a recipe gives it, whichever system that was written on."""
    text = str(given).strip() if isinstance(given, str | Path) else ""
    if not text:
        raise InputError(f"{key} = {given!r} must be a path in quotes.")
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(f"{key} = {text!r} holds a control character. Write / for each backslash.")
    return str(Path(text.replace("\\", "/")).expanduser())


def matches(given: object, folder: Path, key: str) -> list[Path]:
    """The paths that a pattern matches, relative to the recipe's folder. There must be some."""
    pattern = path_text(given, key)
    for form in ("NFC", "NFD"):
        text = unicodedata.normalize(form, pattern)
        if (folder / text).exists():
            return [folder / text]
        if found := sorted(glob.glob(text, root_dir=folder, recursive=True)):  # noqa: PTH207
            return [folder / name for name in found]
    raise InputError(
        f"{key} = {str(given)!r} matches nothing. Check the pattern; it is relative to {folder}."
    )
