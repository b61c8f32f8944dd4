"""The options that say how input files are read."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xneon.io._open import open_input
from xneon.meaning.dialects._choice import DialectArgument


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
    group.add_argument(
        "--period", default="30min", help="which table of a NEON download: 30min (default) or 1min"
    )
    group.add_argument("--time", metavar="COLUMN", help="a table's time column, if it is not found")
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


def read(paths: Sequence[Path], args: argparse.Namespace) -> xr.Dataset:
    pairs = (text.rpartition("=") for text in args.units if "=" in text)
    units = {name.strip(): unit.strip() for name, _, unit in pairs}
    options = {key: getattr(args, key) for key in ("time", "dayfirst", "decimal", "encoding")}
    given = {key: value for key, value in options.items() if value is not None}
    dialect: DialectArgument = False if str(args.dialect).lower() == "false" else args.dialect
    return open_input(paths, units=units or None, period=args.period, dialect=dialect, **given)
