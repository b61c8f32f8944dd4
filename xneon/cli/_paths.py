"""The files and folders that a command is given."""

import argparse
import filecmp
import os
import shutil
from pathlib import Path

from xneon._errors import InputError, first_few
from xneon._warn import warn
from xneon.io._archive import files_under
from xneon.io._formats import expanded
from xneon.io.write._atomic import replacing


def one_file(text: str) -> Path:
    """The file that a name or a pattern stands for."""
    first, *others = found = expanded([text])
    if others:
        names = first_few([str(path) for path in found])
        raise argparse.ArgumentTypeError(f"{text} matches {names}. Name one of them.")
    return first


def made_folder(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def copy_new_files(source: Path, folder: Path) -> list[str]:
    """Copy the files below `source` into a folder, without replacing anything that is there.

    A warning names each file that is kept although it differs. Returns the names of the others.
    """
    present, kept = [], []
    for file in files_under(source):
        name = file.relative_to(source)
        if _is_copied(file, folder / name):
            present.append(name.as_posix())
        else:
            kept.append(str(folder / name))
    if kept:
        warn(
            f"xneon kept {', '.join(kept)}: what is there differs from the simulated file, and "
            "may hold your own work. For a fresh one, move that away or name another folder."
        )
    return present


def _is_copied(file: Path, target: Path) -> bool:
    """Copy a file unless its name is taken. Tell whether the target now has its content."""
    if os.path.lexists(target):
        return target.is_file() and filecmp.cmp(file, target, shallow=False)
    if os.path.lexists(target.parent) and not target.parent.is_dir():
        return False
    target.parent.mkdir(exist_ok=True)
    with replacing(target) as temporary:
        shutil.copyfile(file, temporary)
    return True
