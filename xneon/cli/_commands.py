"""Define the commands that work on a user's files: sea-level, convert, inspect and reprocess."""

import argparse
import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xneon._console import text_table
from xneon._errors import InputError
from xneon._user_files import from_home
from xneon.catalog._gases import SYNONYMS, Gas
from xneon.catalog._quantities import GAS_KINDS
from xneon.cli._advice import in_options
from xneon.cli._options import add_inputs, add_reading_arguments, one_file, read, result_units
from xneon.companions._sources import label_text, partial_results, partial_sentence
from xneon.inspection._inspect import inspect
from xneon.io._write import check_output, write_result
from xneon.outputs._describe import LEVELS
from xneon.physics._saturation import FORMULAS, PHASES
from xneon.timeaxis._clock import time_dims

_MOST_ROWS = 50


def summary(result: xr.Dataset) -> str:
    """The statistics of the first variable, with a row for each site or sensor."""
    name = str(next(iter(result.data_vars)))
    value = result[name]
    others = [dim for dim in value.dims if dim not in time_dims(result, value.dims)]
    by = next((dim for dim in others if dim in result.indexes), None)
    if by is not None and (value.ndim < 2 or value.sizes[by] > _MOST_ROWS):
        by = None
    over = [dim for dim in value.dims if dim != by]
    present = value.notnull()
    columns = {
        "values": present.sum(over),
        "missing": (~present).sum(over),
        "flagged": (present & (result[f"{name}_flag"] == 1)).sum(over),
        "mean": _mean(value, over),
        "minimum": _extreme(value.fillna(np.inf), "min", over),
        "maximum": _extreme(value.fillna(-np.inf), "max", over),
    }
    for title, suffix in (("mean u", "uncertainty"), ("mean U95", "expanded_uncertainty")):
        if f"{name}_{suffix}" in result:
            columns[title] = _mean(result[f"{name}_{suffix}"], over)
    figures = xr.Dataset(columns).reset_coords(drop=True).compute()
    labels = [label_text(label) for label in result[by].values] if by else [""]
    rows = [[str(by or ""), *columns]]
    for index, label in enumerate(labels):
        cells = (np.atleast_1d(figures[title].values)[index] for title in columns)
        rows.append([label, *(_number(c, t) for c, t in zip(cells, columns, strict=True))])
    notes = [
        f"  {key.replace('_', ' ')}: {value.attrs[key]}"
        for key in ("method", "inputs", "assumed_exact", "assumed_pressure")
        if key in value.attrs
    ]
    table = text_table(rows, numeric_from=1)
    return "\n".join([f"{name} ({value.attrs['units']})", *notes, "", table, *if_partial(result)])


def if_partial(result: xr.Dataset) -> list[str]:
    return [partial_sentence(*each) for each in partial_results(result).items()]


def _mean(array: xr.DataArray, over: Sequence[object]) -> xr.DataArray:
    count = array.count(over)
    return array.sum(over) / count.where(count > 0)


def _extreme(filled: xr.DataArray, which: str, over: Sequence[object]) -> xr.DataArray:
    extreme: xr.DataArray = (
        getattr(filled, which)(over) if filled.size else filled.sum(over) * np.nan
    )
    return extreme


def _number(value: np.generic, title: str) -> str:
    if isinstance(value, np.integer):
        return str(value)
    number = float(value)
    return f"{number:.{3 if title.startswith('mean ') else 6}g}" if np.isfinite(number) else "-"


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


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_reading_arguments(parser, result_units=False)


def run_inspect(args: argparse.Namespace) -> int:
    if (text := result_units(args)) is not None:
        raise InputError(f"--units {text} names no variable. Write it as in --units TA=degC.")
    with read(args.inputs, args) as ds:
        print(in_options(str(inspect(ds)), args))
    return 0


def add_reprocess_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", type=one_file, metavar="RECIPE", help="a TOML file")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="the processes of the local cluster (default: one for each core)",
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="use this dask scheduler, not a local cluster"
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="check the recipe against every input's metadata, and write nothing",
    )
    parser.add_argument(
        "--force", action="store_true", help="also redo the outputs that are current"
    )
    parser.add_argument(
        "--verify",
        action="store_true",
        help="check the outputs against their checksums, and mark the damaged ones to be redone",
    )


def run_reprocess(args: argparse.Namespace) -> int:
    from xneon.batch._run import reprocess

    report = reprocess(
        args.recipe,
        client=args.scheduler,
        workers=args.workers,
        dry_run=args.dry_run,
        force=args.force,
        verify=args.verify,
    )
    return int((report["status"] == "failed").any())
