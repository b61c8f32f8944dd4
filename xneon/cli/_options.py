"""Read the options that several commands share: files, folders, and how inputs are read."""

import argparse
import filecmp
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError, first_few, warn
from xneon.io._archive import files_under
from xneon.io._formats import expanded
from xneon.io._open import open_dataset
from xneon.io._write import replacing
from xneon.meaning.dialects._apply import DialectArgument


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


_AS_THEY_ARE = (
    *("start", "end", "utc_offset", "period", "time", "time_format", "dayfirst"),
    *("decimal", "encoding", "header_line", "missing"),
)


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="files, folders or patterns"
    )


def add_reading_arguments(parser: argparse.ArgumentParser, *, result_units: bool = True) -> None:
    group = parser.add_argument_group("reading")
    also = "; with no NAME=, the units of the result" if result_units else ""
    group.add_argument(
        "--units",
        action="append",
        default=[],
        metavar="[NAME=]UNIT" if result_units else "NAME=UNIT",
        help=f"the units of an input variable, as in TA=degC{also}. May be repeated",
    )
    group.add_argument(
        "--dialect",
        help="what the producer's files mean: a built-in dialect's name, a TOML file or a folder "
        "of them; 'false' turns recognition off",
    )
    group.add_argument("--period", help="which table of a NEON download: 30min (default) or 1min")
    group.add_argument("--start", metavar="TIME", help="the first time to keep")
    group.add_argument("--end", metavar="TIME", help="the first time not to keep")
    for option, metavar, summary in (
        ("--exclude", "PATTERN", "files or folders to leave out, such as '*Status*'"),
        ("--rename", "OLD=NEW", "a new name for a variable"),
        ("--time", "COLUMN", "a table's time column, if it is not found"),
        ("--missing", "MARK", "another mark for a gap in a table, such as -999"),
    ):
        group.add_argument(
            option, action="append", default=[], metavar=metavar, help=f"{summary}. May be repeated"
        )
    group.add_argument(
        "--utc-offset", metavar="OFFSET", help="how far the clock is ahead of UTC, such as +01:00"
    )
    group.add_argument(
        "--time-format", metavar="FORMAT", help="such as '%%d.%%m.%%y %%H:%%M', or only ymd or dmy"
    )
    group.add_argument(
        "--header-line", type=int, metavar="N", help="the line with a table's names, from 1"
    )
    group.add_argument("--names", metavar="A,B,...", help="a name for each column of a table")
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is the first of February, where a table does not show it",
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark"
    )
    group.add_argument("--encoding", help="a table's code page, such as cp1251")


def result_units(args: argparse.Namespace) -> str | None:
    return next((text for text in reversed(args.units) if "=" not in text), None)


def read(
    paths: Sequence[Path], args: argparse.Namespace, ignored: Sequence[str] = ()
) -> xr.Dataset:
    if wrong := [text for text in args.rename if "=" not in text]:
        raise InputError(f"--rename {wrong[0]} needs both names, as in --rename OLD=NEW.")
    dialect: DialectArgument = False if str(args.dialect).lower() == "false" else args.dialect
    return open_dataset(
        paths,
        dialect=dialect,
        units=_pairs(args.units),
        rename=_pairs(args.rename),
        exclude=[*args.exclude, *ignored],
        names=args.names and [name.strip() for name in args.names.split(",")],
        **{key: getattr(args, key) for key in _AS_THEY_ARE},
    )


def _pairs(texts: list[str]) -> dict[str, str]:
    pairs = (text.rpartition("=") for text in texts if "=" in text)
    return {name.strip(): value.strip() for name, _, value in pairs}
