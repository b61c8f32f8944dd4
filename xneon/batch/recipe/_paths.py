"""Matches the paths in a recipe to the files that exist."""

import re
from pathlib import Path

from xneon._errors import InputError
from xneon._paths import from_home, matching


def path_text(given: object, key: str) -> str:
    """A path as a recipe gives it, whichever system that was written on."""
    text = str(given).strip() if isinstance(given, str | Path) else ""
    if not text:
        raise InputError(f"{key} = {given!r} must be a path in quotes.")
    # Not the stripped text, since TOML reads "\results" as a carriage return and "esults".
    if re.search(r"[\x00-\x1f]", str(given).removesuffix("\n")):
        raise InputError(
            f"{key} = {str(given)!r} holds a control character. Write / for each backslash."
        )
    return str(from_home(text.replace("\\", "/")))


def matches(given: object, folder: Path, key: str) -> list[Path]:
    """The paths that a pattern matches, relative to the recipe's folder. There must be some."""
    if found := matching(path_text(given, key), folder):
        return found
    raise InputError(
        f"{key} = {str(given)!r} matches nothing. Check the pattern; it is relative to {folder}."
    )
