"""The options that say how input files are read."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError
from xneon.io._open import open_dataset
from xneon.meaning.dialects._choice import DialectArgument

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
