"""Define the commands that work on a user's files: sea-level, convert, inspect and reprocess.

Each command has a function that adds its arguments to a parser, and one that runs it and returns
the exit status. The summary that sea-level and convert print comes last in this file.
"""

import argparse
import glob
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xneon._console import text_table
from xneon._errors import InputError
from xneon._remedies import reworded
from xneon._user_files import expand_home
from xneon.catalog._gases import SYNONYMS, Gas
from xneon.catalog._quantities import GAS_KINDS
from xneon.cli._advice import command_wording
from xneon.cli._options import (
    add_inputs,
    add_reading_arguments,
    one_file,
    open_inputs,
    result_units,
)
from xneon.companions._sources import label_text, partial_results, partial_sentence
from xneon.inspection._inspect import inspect, report_text
from xneon.io._write import check_output, write_result
from xneon.outputs._describe import LEVELS
from xneon.physics._saturation import FORMULAS, PHASES
from xneon.timeaxis._clock import time_dims

_VALUE_HELP = "a variable's name, or a constant such as {!r}"
# The options that sea-level and convert both pass on as keyword arguments.
_SHARED_KEYWORDS = ("pressure", "temperature", "humidity", "over", "uncertainty", "name")
_WORDS_FOR_DRY_AIR = ("false", "none", "dry")
# With more sites or sensors than this, the summary has one row for them all.
_MOST_ROWS = 50
# The titles of the summary's columns of uncertainty, and the suffixes of their variables.
_UNCERTAINTY_COLUMNS = {"mean u": "uncertainty", "mean U95": "expanded_uncertainty"}


def add_sea_level_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon sea-level``."""
    add_inputs(parser)
    _add_shared_arguments(parser)
    parser.add_argument(
        "--temperature",
        action="append",
        help=_VALUE_HELP.format("12 degC") + "; if repeated, the first present is used",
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


def run_sea_level(args: argparse.Namespace) -> int:
    """Reduce the inputs' pressure to sea level, and write or summarise the result."""
    keywords = _given_keywords(
        args, "altitude", "altitude_uncertainty", "latitude", "sensor_dim", "column_temperature"
    )
    with _check_output_and_open_inputs(args) as ds:
        _write_or_summarise(ds.baro.sea_level(**keywords), args)
    return 0


def add_convert_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon convert``."""
    add_inputs(parser)
    parser.add_argument("variable", metavar="VARIABLE", help="the variable to convert")
    parser.add_argument("to", metavar="TO", help=", ".join([*GAS_KINDS, *SYNONYMS]))
    _add_shared_arguments(parser)
    parser.add_argument("--temperature", help=_VALUE_HELP.format("12 degC"))
    parser.add_argument("--source", help="the variable's own quantity, if its file does not say")
    parser.add_argument("--gas", help="a formula or name, such as CO2")
    parser.add_argument("--molar-mass", type=float, help="in g mol-1, for a gas not built in")
    parser.add_argument("--saturation-pressure", help=_VALUE_HELP.format("2339 Pa"))
    parser.add_argument("--surface-temperature", help="a leaf's, for the leaf-to-air deficit")
    parser.add_argument("--formula", choices=FORMULAS, help="for saturation (default: buck1981)")


def run_convert(args: argparse.Namespace) -> int:
    """Convert a variable of the inputs to another quantity, and write or summarise the result."""
    keywords = _given_keywords(
        args, "source", "gas", "saturation_pressure", "surface_temperature", "formula"
    )
    if args.molar_mass is not None:
        if args.gas is None:
            raise InputError("--molar-mass needs the name of the gas: add --gas NAME.")
        keywords["gas"] = Gas(args.gas, args.molar_mass)
    with _check_output_and_open_inputs(args) as ds:
        _write_or_summarise(ds.tgas.convert(args.variable, args.to, **keywords), args)
    return 0


def _add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that sea-level and convert have in common."""
    parser.add_argument(
        "-o",
        "--output",
        type=expand_home,
        help="a .nc or .csv file; without it a summary is printed",
    )
    parser.add_argument("--pressure", help=_VALUE_HELP.format("83.5 kPa"))
    parser.add_argument(
        "--humidity", help=_VALUE_HELP.format("60 percent") + "; 'false' stands for dry air"
    )
    parser.add_argument("--over", choices=PHASES, help="the phase that saturation refers to")
    parser.add_argument("--uncertainty", choices=LEVELS, default="expanded")
    parser.add_argument("--name", help="the name of the result")
    add_reading_arguments(parser)


def _given_keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the options that the user gave as keyword arguments for the computation.

    These are ``names``, the ``_SHARED_KEYWORDS`` and the result's ``units``.
    """
    keywords = {name: getattr(args, name) for name in (*_SHARED_KEYWORDS, *names)}
    keywords["units"] = result_units(args)
    if args.humidity is not None and args.humidity.lower() in _WORDS_FOR_DRY_AIR:
        keywords["humidity"] = False
    return {name: value for name, value in keywords.items() if value is not None}


def _check_output_and_open_inputs(args: argparse.Namespace) -> xr.Dataset:
    """Check that the file of --output may be written, and open the inputs.

    If an earlier run left that file in an input folder, it is not read as an input.
    """
    if args.output is None:
        return open_inputs(args)
    output_files = check_output(args.output, args.inputs)
    return open_inputs(args, also_exclude=[glob.escape(str(file)) for file in output_files])


def _write_or_summarise(result: xr.Dataset, args: argparse.Namespace) -> None:
    """Write a result into the file that --output names, or else print its summary."""
    if args.output is None:
        print(result_summary(result))
    else:
        write_result(result, args.output, inputs=args.inputs)
        print(f"Wrote {args.output}", *_partial_uncertainty_notes(result), sep="\n")


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon inspect``."""
    add_inputs(parser)
    add_reading_arguments(parser, has_result=False)


def run_inspect(args: argparse.Namespace) -> int:
    """Print the report of ``xneon.inspect`` on the inputs, with its advice as options."""
    units = result_units(args)
    if units is not None:
        raise InputError(f"--units {units} names no variable. Write it as in --units TA=degC.")
    with open_inputs(args) as ds:
        print(report_text(inspect(ds), partial(reworded, wording=command_wording)))
    return 0


def add_reprocess_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``xneon reprocess``."""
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
    """Run a recipe. The exit status is 1 if any input failed."""
    # Imported here, so that the other commands start without the machinery of recipes.
    from xneon.batch._run import reprocess

    report = reprocess(
        args.recipe,
        client=args.scheduler,
        workers=args.workers,
        dry_run=args.dry_run,
        force=args.force,
        verify=args.verify,
    )
    return 1 if (report["status"] == "failed").any() else 0


def result_summary(result: xr.Dataset) -> str:
    """Describe a result's first variable: how it was made, and a table of its statistics."""
    name = str(next(iter(result.data_vars)))
    attrs = result[name].attrs
    table = _statistics_table(result, name)
    lines = [f"{name} ({attrs['units']})"]
    for key in ("method", "inputs", "assumed_exact", "assumed_pressure"):
        if key in attrs:
            lines.append(f"  {key.replace('_', ' ')}: {attrs[key]}")
    return "\n".join([*lines, "", table, *_partial_uncertainty_notes(result)])


def _partial_uncertainty_notes(result: xr.Dataset) -> list[str]:
    """Return a sentence for each variable whose uncertainty omits some input's uncertainty."""
    return [partial_sentence(name, omitted) for name, omitted in partial_results(result).items()]


def _statistics_table(result: xr.Dataset, name: str) -> str:
    """Lay out the statistics of a variable as text, with a row for each site or sensor."""
    row_dim = _row_dim(result, name)
    columns = _statistics(result, name, [dim for dim in result[name].dims if dim != row_dim])
    computed = xr.Dataset(columns).reset_coords(drop=True).compute()
    labels = [label_text(label) for label in result[row_dim].values] if row_dim else [""]
    rows = [[str(row_dim or ""), *columns]]
    for index, label in enumerate(labels):
        row = [label]
        for title in columns:
            digits = 3 if title in _UNCERTAINTY_COLUMNS else 6
            row.append(_number_text(np.atleast_1d(computed[title].values)[index], digits))
        rows.append(row)
    return text_table(rows, numeric_from=1)


def _row_dim(result: xr.Dataset, name: str) -> Hashable | None:
    """Return the dimension whose labels get a row each, or None for a summary of one row.

    It is the variable's first dimension that has labels and is not time. The result is None if that
    dimension is the variable's only dimension, or has more than ``_MOST_ROWS`` labels.
    """
    array = result[name]
    dims_of_time = time_dims(result, array.dims)
    labelled_dims = [dim for dim in array.dims if dim not in dims_of_time and dim in result.indexes]
    if not labelled_dims or array.ndim < 2 or array.sizes[labelled_dims[0]] > _MOST_ROWS:
        return None
    return labelled_dims[0]


def _statistics(result: xr.Dataset, name: str, dims: Sequence[Hashable]) -> dict[str, xr.DataArray]:
    """Return a variable's statistics over ``dims``, by their titles. Lazy data stay lazy."""
    array = result[name]
    is_present = array.notnull()
    columns = {
        "values": is_present.sum(dims),
        "missing": (~is_present).sum(dims),
        "flagged": (is_present & (result[f"{name}_flag"] == 1)).sum(dims),
        "mean": _mean(array, dims),
        "minimum": _min_or_max(array.fillna(np.inf), xr.DataArray.min, dims),
        "maximum": _min_or_max(array.fillna(-np.inf), xr.DataArray.max, dims),
    }
    for title, suffix in _UNCERTAINTY_COLUMNS.items():
        if f"{name}_{suffix}" in result:
            columns[title] = _mean(result[f"{name}_{suffix}"], dims)
    return columns


def _mean(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Return the mean over ``dims``. Where all values are missing it is NaN, with no warning."""
    count = array.count(dims)
    return array.sum(dims) / count.where(count > 0)


def _min_or_max(
    array: xr.DataArray, reduce: Callable[..., xr.DataArray], dims: Sequence[Hashable]
) -> xr.DataArray:
    """Take the minimum or maximum over ``dims`` with ``reduce``. An empty array gives NaN."""
    # The sum only gives the NaN the right shape.
    return reduce(array, dims) if array.size else array.sum(dims) * np.nan


def _number_text(value: np.generic, digits: int) -> str:
    """Write an integer in full, a float to ``digits`` significant digits, and NaN or inf as -."""
    if isinstance(value, np.integer):
        return str(value)
    number = float(value)
    return f"{number:.{digits}g}" if np.isfinite(number) else "-"
