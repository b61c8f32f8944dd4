"""Expands the ``~`` and the patterns in a user's paths. Windows' shells do neither."""

import glob
import os
import unicodedata
from pathlib import Path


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
