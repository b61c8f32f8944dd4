"""Matches the paths in a recipe to the files that exist."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from xneon._errors import InputError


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
    return str(Path(text.replace("\\", "/")).expanduser())


def matches(given: object, folder: Path, key: str) -> list[Path]:
    """The paths that a pattern matches, relative to the recipe's folder. There must be some."""
    pattern = path_text(given, key)
    for form in ("NFC", "NFD"):
        text = unicodedata.normalize(form, pattern)
        if (folder / text).exists():
            return [folder / text]
        if found := glob.glob(text, root_dir=folder, recursive=True):  # noqa: PTH207
            # The order is part of a recipe's hash, so it must not depend on the separator.
            found.sort(key=lambda name: name.replace(os.sep, "/"))
            return [folder / name for name in found]
    raise InputError(
        f"{key} = {str(given)!r} matches nothing. Check the pattern; it is relative to {folder}."
    )
