"""The files and folders that a command is given."""

import argparse
from pathlib import Path

from xneon._errors import InputError, first_few
from xneon.io._formats import expanded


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
