"""Define and interpret the options that several commands share: the inputs and their reading."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError, first_few
from xneon.io._formats import expand_paths
from xneon.io._open import open_dataset
from xneon.meaning.dialects._apply import DialectArgument

# The options that `open_dataset` takes just as argparse has parsed them.
_PASSED_UNCHANGED = (
    "start",
    "end",
    "utc_offset",
    "period",
    "time",
    "time_format",
    "dayfirst",
    "decimal",
    "encoding",
    "header_line",
    "missing",
)


def one_file(text: str) -> Path:
    """Return the one file that a name or a pattern stands for. This is a ``type`` for argparse."""
    paths = expand_paths([text])
    if len(paths) > 1:
        names = first_few([str(path) for path in paths])
        raise argparse.ArgumentTypeError(f"{text} matches {names}. Name one of them.")
    return paths[0]


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument that names a command's input files."""
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="files, folders or patterns"
    )


def add_reading_arguments(parser: argparse.ArgumentParser, *, has_result: bool = True) -> None:
    """Add the options of ``open_dataset``.

    ``has_result`` is for a command that computes a result, whose units --units can then also set.
    """
    group = parser.add_argument_group("reading")
    for_the_result = "; with no NAME=, the units of the result" if has_result else ""
    group.add_argument(
        "--units",
        action="append",
        default=[],
        metavar="[NAME=]UNIT" if has_result else "NAME=UNIT",
        help=f"the units of an input variable, as in TA=degC{for_the_result}. May be repeated",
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
    """Return the units of the result: the last --units that has no ``NAME=``, or None."""
    return next((text for text in reversed(args.units) if "=" not in text), None)


def open_inputs(args: argparse.Namespace, also_exclude: Sequence[str] = ()) -> xr.Dataset:
    """Open a command's inputs with its options. ``also_exclude`` adds patterns to --exclude."""
    for text in args.rename:
        if "=" not in text:
            raise InputError(f"--rename {text} needs both names, as in --rename OLD=NEW.")
    dialect: DialectArgument = False if str(args.dialect).lower() == "false" else args.dialect
    names = args.names
    if names:
        names = [name.strip() for name in names.split(",")]
    return open_dataset(
        args.inputs,
        dialect=dialect,
        units=_parse_pairs(args.units),
        rename=_parse_pairs(args.rename),
        exclude=[*args.exclude, *also_exclude],
        names=names,
        **{key: getattr(args, key) for key in _PASSED_UNCHANGED},
    )


def _parse_pairs(texts: list[str]) -> dict[str, str]:
    """Turn texts such as ``TA=degC`` into a dict, and skip those with no ``=``."""
    pairs = (text.rpartition("=") for text in texts if "=" in text)
    return {name.strip(): value.strip() for name, _, value in pairs}
