"""``xneon sea-level`` and ``xneon convert``: an accessor method from files to a file."""

import argparse
import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xneon._errors import InputError
from xneon._paths import from_home
from xneon.catalog._gases import SYNONYMS, Gas
from xneon.catalog._quantities import GAS_KINDS
from xneon.cli._reading import add_inputs, add_reading_arguments, read, result_units
from xneon.cli._summary import if_partial, summary
from xneon.io.write._result_file import check_output, write_result
from xneon.outputs._describe import LEVELS
from xneon.physics._saturation import FORMULAS, PHASES

_VALUE = "a variable's name, or a constant such as {!r}"


def _add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=from_home, help="a .nc or .csv file; without it a summary is printed"
    )
    parser.add_argument("--pressure", help=_VALUE.format("83.5 kPa"))
    parser.add_argument(
        "--humidity", help=_VALUE.format("60 percent") + "; 'false' stands for dry air"
    )
    parser.add_argument("--over", choices=PHASES, help="the phase that saturation refers to")
    parser.add_argument("--uncertainty", choices=LEVELS, default="expanded")
    parser.add_argument("--name", help="the name of the result")
    add_reading_arguments(parser)


def add_sea_level_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    _add_shared_arguments(parser)
    parser.add_argument(
        "--temperature",
        action="append",
        help=_VALUE.format("12 degC") + "; if repeated, the first present is used",
    )
    parser.add_argument("--altitude", help="of the barometer: metres, or a variable's name")
    parser.add_argument("--altitude-uncertainty", help="its standard uncertainty, in metres")
    parser.add_argument("--latitude", help="degrees north, or a variable's name")
    parser.add_argument("--sensor-dim", help="a dimension of redundant sensors, best first")
    parser.add_argument(
        "--column-temperature",
        choices=("current", "12h"),
        help="12h takes the mean of the temperatures now and 12 hours before",
    )


def add_convert_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("variable", metavar="VARIABLE", help="the variable to convert")
    parser.add_argument("to", metavar="TO", help=", ".join([*GAS_KINDS, *SYNONYMS]))
    _add_shared_arguments(parser)
    parser.add_argument("--temperature", help=_VALUE.format("12 degC"))
    parser.add_argument("--source", help="the variable's own quantity, if its file does not say")
    parser.add_argument("--gas", help="a formula or name, such as CO2")
    parser.add_argument("--molar-mass", type=float, help="in g mol-1, for a gas not built in")
    parser.add_argument("--saturation-pressure", help=_VALUE.format("2339 Pa"))
    parser.add_argument("--surface-temperature", help="a leaf's, for the leaf-to-air deficit")
    parser.add_argument("--formula", choices=FORMULAS, help="for saturation (default: buck1981)")


def _keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    shared = ("pressure", "temperature", "humidity", "over", "uncertainty", "name")
    given = {name: getattr(args, name) for name in (*shared, *names)}
    given["units"] = result_units(args)
    if str(args.humidity or "").lower() in ("false", "none", "dry"):
        given["humidity"] = False
    return {name: value for name, value in given.items() if value is not None}


def run_sea_level(args: argparse.Namespace) -> int:
    position = ("altitude", "altitude_uncertainty", "latitude")
    keywords = _keywords(args, *position, "sensor_dim", "column_temperature")
    with _opened(args.inputs, args) as ds:
        return _deliver(ds.baro.sea_level(**keywords), args.output, args.inputs)


def run_convert(args: argparse.Namespace) -> int:
    keywords = _keywords(
        args, "source", "gas", "saturation_pressure", "surface_temperature", "formula"
    )
    if args.molar_mass is not None:
        if args.gas is None:
            raise InputError("--molar-mass needs the name of the gas: add --gas NAME.")
        keywords["gas"] = Gas(args.gas, args.molar_mass)
    with _opened(args.inputs, args) as ds:
        result = ds.tgas.convert(args.variable, args.to, **keywords)
        return _deliver(result, args.output, args.inputs)


def _opened(paths: Sequence[Path], args: argparse.Namespace) -> xr.Dataset:
    if args.output is None:
        return read(paths, args)
    return read(paths, args, [glob.escape(str(own)) for own in check_output(args.output, paths)])


def _deliver(result: xr.Dataset, output: Path | None, inputs: Sequence[Path]) -> int:
    if output is None:
        print(summary(result))
    else:
        write_result(result, output, inputs=inputs)
        print(f"Wrote {output}", *if_partial(result), sep="\n")
    return 0
