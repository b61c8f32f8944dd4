"""Opens whatever mix of files a command is given, as one Dataset."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon.io._formats import Format, input_files
from xneon.io._join import join, time_axes, times_of
from xneon.io._netcdf import open_netcdf
from xneon.io.neon._open_neon import open_neon
from xneon.io.text._cells import fold
from xneon.io.text._open_table import read_table
from xneon.meaning._annotate import annotate, annotated
from xneon.meaning._axes import bounded_by
from xneon.meaning._companions import UNCERTAINTIES, companion_names
from xneon.meaning.dialects._choice import DialectArgument, Dialects


def open_input(
    paths: Sequence[Path],
    *,
    units: Mapping[str, str] | None = None,
    period: str = "30min",
    dialect: "DialectArgument | Dialects" = None,
    **table_options: Any,
) -> xr.Dataset:
    """netCDF (lazily, in time chunks), NEON downloads and tables, joined along time.

    Files with different variables on the same times are merged. `units` replaces the units of
    variables, and `table_options` are those of `open_table`.
    """
    dialects = Dialects.of(dialect)
    files = input_files([Path(path) for path in paths])
    of_kind = {kind: [file for file in files if files[file] == kind] for kind in files.values()}
    if len(files) == 1 and "table" in of_kind:
        ds, relabelled = read_table(of_kind["table"][0], dialects, units, **table_options)
    else:
        ds, relabelled = _several(of_kind, dialects, units or {}, period, table_options)
    if dialects.users:
        return annotated(ds, dialects, relabelled)
    ds.attrs.update(dialects.record(None))
    return ds


def _several(
    of_kind: Mapping[Format, list[Path]],
    dialects: Dialects,
    units: Mapping[str, str],
    period: str,
    table_options: Mapping[str, Any],
) -> tuple[xr.Dataset, list[str]]:
    netcdf = [open_netcdf(file) for file in of_kind.get("netcdf", [])]
    tables = [read_table(file, dialects, **table_options)[0] for file in of_kind.get("table", [])]
    neon = []
    if "neon" in of_kind:
        options = {key: value for key, value in table_options.items() if key != "time"}
        neon.append(open_neon(of_kind["neon"], period=period, **options))
    relabelled = _set_units([*netcdf, *tables, *neon], units)
    series = _series([*netcdf, *tables], dialects.record_columns)
    return _merge([*map(join, series), *neon], dialects.record_columns), relabelled


def _set_units(parts: list[xr.Dataset], units: Mapping[str, str]) -> list[str]:
    """Returns the names of the variables that it has relabelled."""
    relabelled: dict[str, str] = {}
    known = list(dict.fromkeys(str(name) for part in parts for name in part.variables))
    for given, unit in units.items():
        names = [given] if given in known else [n for n in known if fold(n) == fold(given)]
        if len(names) != 1:
            raise InputError(
                f"Units are given for {given!r}, which the input lacks. {suggestion(given, known)}"
            )
        relabelled[names[0]] = unit
    for part in parts if relabelled else ():
        linked = annotate(part, False)
        for name in relabelled.keys() & part.variables.keys():
            attrs = part.variables[name].attrs
            roles, _ = companion_names(linked, name)
            uncertainties = {roles[role] for role in UNCERTAINTIES if role in roles}
            # A wrong label is as wrong on the variable's uncertainty.
            for other in uncertainties - relabelled.keys():
                theirs = part.variables[other].attrs
                if theirs.get("units") == attrs.get("units"):
                    theirs["units"] = relabelled[name]
            attrs["units"] = relabelled[name]
    return list(relabelled)


def _series(parts: list[xr.Dataset], counters: list[str]) -> list[list[xr.Dataset]]:
    """Files that share a measured variable follow one another; the others lie side by side."""
    groups: list[tuple[set[Hashable], list[xr.Dataset]]] = []
    for part in parts:
        axes = set(time_axes(part))
        names = {
            name
            for name, variable in part.data_vars.variables.items()
            if (not axes or axes & set(variable.dims))
            and variable.dtype.kind != "M"
            and name not in counters
        }
        related = [g for g in groups if g[0] & names and not _sisters(part, names, *g)]
        groups = [group for group in groups if not any(group is each for each in related)]
        names = names.union(*(known for known, _ in related))
        groups.append((names, [*(member for _, members in related for member in members), part]))
    return [members for _, members in groups]


def _sisters(
    part: xr.Dataset, names: set[Hashable], theirs: set[Hashable], members: list[xr.Dataset]
) -> bool:
    """Files of the same times that share little, such as a date, hold different instruments."""
    if 2 * len(names & theirs) >= min(len(names), len(theirs)) or not (axes := time_axes(part)):
        return False
    axis = axes[0]
    own = times_of(part.variables[axis])
    return any(
        axis in m.variables and np.array_equal(times_of(m.variables[axis]), own) for m in members
    )


def _merge(parts: list[xr.Dataset], counters: list[str]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    parts = [part.drop_vars(counters, errors="ignore") for part in parts]
    # Bounds that are stored as floats differ in their last bits.
    bounds = [name for name in bounded_by(parts[0]) if parts[0][name].dtype.kind == "M"]
    parts[1:] = [part.drop_vars(bounds, errors="ignore") for part in parts[1:]]
    try:
        return xr.merge(parts, join="exact", compat="no_conflicts", combine_attrs="override")
    except ValueError as error:
        names = ", ".join(str(part.encoding.get("source")) for part in parts[:4])
        raise InputError(
            f"{names} hold different variables, but their times or other coordinates disagree "
            f"({str(error).split('. ')[0]}). Put them on one grid, or process them separately."
        ) from error
