"""Read one table, text or binary, apply its dialect, and split its rows by site.

``read_table`` gives the rows along the dimension ``row``. ``table_parts`` lays them along time, as
one ``FilePart`` for each site.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, NoData
from xneon._remedies import option
from xneon._typing import Array
from xneon.catalog._attributes import CELL, PLACE
from xneon.companions._sources import label_text
from xneon.io._archive import InputFile
from xneon.io._campbell import is_tob, read_tob
from xneon.io._formats import with_source
from xneon.io._options import Options, Relabelling
from xneon.io._parts import FilePart, as_positions, is_strictly_increasing
from xneon.io.text._cells import blank_codes, missing_codes
from xneon.io.text._columns import along_time, distinct_names, to_grid
from xneon.io.text._layout import TextHeader, check_limits
from xneon.io.text._open_sheet import OpenSheet, SheetOpener
from xneon.io.text._rows import (
    TableRows,
    column_variable,
    name_beside_time,
    read_text_rows,
    table_attrs,
)
from xneon.io.text._stored import load_stored, stored_slice_in
from xneon.meaning._annotate import apply_table_dialect
from xneon.meaning._site import SITE, SiteNames
from xneon.meaning.dialects._apply import dialect_label
from xneon.timeaxis._labels import Label
from xneon.units._parsing import LONGEST_UNIT

# A density that differs from the open air's by more than this fraction is that of an analyser's
# cell.
_OPEN_AIR_TOLERANCE = 1e-3


def open_if_text(member: InputFile, sheets: SheetOpener) -> OpenSheet | None:
    """Open a text table, to give its cells and its header. Return None for a binary table."""
    return None if is_tob(member.read(8)) else sheets.open(member)


def read_table(
    member: InputFile, opened: OpenSheet | None, options: Options, relabelling: Relabelling
) -> TableRows:
    """Read a table's rows, and apply the caller's names and units and the producer's dialect.

    ``opened`` is what ``open_if_text`` gave for the ``member``, so None for a binary table.
    """
    rows = _binary_rows(member, options) if opened is None else read_text_rows(opened, options)
    source = str(Path(member.place).absolute())
    ds = relabelling.apply(with_source(rows.ds, source), rows.by_header)
    _check_units_length(ds, member.place)
    dialect = rows.dialect.recognised
    if dialect and dialect.variables:
        ds = apply_table_dialect(ds, dialect, relabelling.names_with_given_units)
        # Only columns that are still plain, unparsed text stay lazy.
        for variable in ds.variables.values():
            if not stored_slice_in(variable):
                variable.load()
    # `ambient_if` names the columns that show whether a gas density was measured in the open air.
    for density, (molar_volume, fraction) in rows.dialect.table.get("ambient_if", {}).items():
        _mark_densities_of_a_cell(ds, density, molar_volume, fraction)
    ds.attrs |= options.dialects.record(dialect)
    rows.ds = ds
    return rows


def _binary_rows(member: InputFile, options: Options) -> TableRows:
    """Read a Campbell binary table into memory, as the rows that its TOA5 text would give."""
    table = read_tob(member.read(-1), member.place)
    check_limits(table.names, member.place)
    if not any(map(len, table.columns)):
        raise NoData(f"{member.place} has a header but no records. Collect it again.")
    header_lines = [",".join(table.logger), ",".join(table.names)]
    dialect = options.for_table(header_lines)
    # Columns with the same name are never taken for copies, so a repeated name always warns.
    names = distinct_names(
        [name_beside_time(name) for name in table.names], member.place, are_equal=lambda *_: False
    )
    codes = missing_codes(dialect.table)
    with np.errstate(over="ignore"):
        # Add each missing-value marker as a float32 too, which holds -99.9 as -99.90000153.
        codes = list({*codes, *np.array(codes, np.float32).tolist()})
    variables = {}
    for name, values, units, processing in zip(
        names, table.columns, table.units, table.processing, strict=True
    ):
        if values.dtype.kind == "f":
            blank_codes(values, codes)
        variables[name] = column_variable(values, units, processing, dialect.table)
    header = TextHeader(header_lines, member.name, dialect)
    coords = {} if table.times is None else {"time": ("row", table.times)}
    ds = xr.Dataset(variables, coords, table_attrs(table.logger, dialect, header))
    return TableRows(ds, dialect, header, offset=dialect.time.get("utc_offset", ""))


def _check_units_length(ds: xr.Dataset, place: str) -> None:
    """Refuse a variable whose unit is too long to be parsed."""
    for name, variable in ds.variables.items():
        length = len(str(variable.attrs.get("units", "")))
        if length > LONGEST_UNIT:
            raise InputError(
                f"{place}: the unit of {name!r} has {length:,} characters, and xneon's limit is "
                f"{LONGEST_UNIT}. Shorten it, or replace it with " + option("units") + "."
            )


def _mark_densities_of_a_cell(
    ds: xr.Dataset, density_pattern: str, molar_volume_name: str, fraction_pattern: str
) -> None:
    """Mark, in place, the gas densities measured in an analyser's cell rather than in open air.

    In the open air, a density times the air's molar volume is the mole fraction. A density that
    does not fit this is marked. The patterns name the columns, with ``*`` for the gas, as in
    ``"*_density"``.
    """
    prefix, _, suffix = density_pattern.partition("*")
    for density_name in map(str, ds.data_vars):
        gas = density_name.removeprefix(prefix).removesuffix(suffix)
        if density_pattern.replace("*", gas) != density_name:
            continue
        names = [density_name, molar_volume_name, fraction_pattern.replace("*", gas)]
        if not all(name in ds and ds.variables[name].dtype.kind == "f" for name in names):
            continue
        columns = load_stored(ds[names]).variables
        density, molar_volume, fraction = (columns[name].values for name in names)
        # The units may differ by any prefix, so the ratio is compared with a power of 1000.
        with np.errstate(all="ignore"):
            power = np.log(density * molar_volume / fraction) / np.log(1000)
        power = power[np.isfinite(power)]
        mismatch = abs(power - np.round(power)) * np.log(1000)
        if len(mismatch) and np.median(mismatch) > _OPEN_AIR_TOLERANCE:
            ds.variables[density_name].attrs[PLACE] = CELL


def table_label(rows: TableRows) -> Label:
    """Return whether a table's timestamps mark the "start" or the "end" of its averages.

    Return "" if the rows are not known to be averages.
    """
    if "time" not in rows.ds:
        return ""
    return dialect_label(rows.dialect.time, rows.dialect.table, rows.ds)


def table_parts(rows: TableRows, name: str) -> Iterator[FilePart]:
    """Yield one ``FilePart`` for each site in a table, along time and without duplicated rows.

    ``name`` is the file's path, as messages give it.
    """
    ds = rows.ds
    if rows.ends is not None:  # The table gives the end of each average as well as its start.
        ends = ("row", rows.ends.astype(ds["time"].dtype))
        ds = ds.assign_coords(time_start=ds["time"].variable, time_end=ends)
    table_name = ds.attrs.get("logger_table") or getattr(rows.dialect.recognised, "name", "")
    label = table_label(rows)
    station = SiteNames.of(ds.attrs).station
    for site, site_ds, row_numbers in _split_by_site(ds, rows.dialect.table.get("site_column")):
        has_time = "time" in site_ds.coords
        if has_time:
            is_kept = ~_find_duplicated_rows(site_ds)
            if not is_kept.all():
                site_ds = site_ds.isel(row=is_kept)
                row_numbers = row_numbers[is_kept]
        allows_repeated_times = has_time and bool(rows.dialect.time.get("repeats"))
        if allows_repeated_times:
            site_ds = along_time(site_ds)
        else:
            # Columns such as `height`, which tell the rows of one time apart, become dimensions.
            # `leading` names the columns left of the time, which may be labels even if numeric.
            leading = [column for column in rows.leading if column in site_ds]
            site_ds = to_grid(site_ds, leading, name)
        site_ds = rows.header.with_position(site_ds, site)
        site_ds.encoding = ds.encoding
        # On a grid, such as one of time and height, a step of time comes from several lines.
        is_grid = any(variable.ndim > 1 for variable in site_ds.data_vars.variables.values())
        lines = None if is_grid or rows.lines is None else as_positions(rows.lines[row_numbers])
        yield FilePart.from_dataset(
            site_ds,
            name,
            is_table=True,
            is_lazy=rows.is_lazy,
            site=site,
            station=station,
            table_name=table_name,
            label=label,
            utc_offset=rows.offset,
            times_state_zone=rows.zoned,
            allows_repeated_times=allows_repeated_times,
            lines=lines,
        )


def _split_by_site(
    ds: xr.Dataset, site_column: str | None
) -> Iterator[tuple[str, xr.Dataset, Array]]:
    """Yield each site's name, a Dataset of its rows, and the numbers of those rows in the table.

    A table without the ``site_column``, or without times, is all of one site.
    """
    if site_column not in ds or "time" not in ds.coords:
        yield SiteNames.of(ds.attrs).site, ds, np.arange(ds.sizes.get("row", 0))
        return
    ds = load_stored(ds)
    labels = ds[site_column].to_numpy()
    for label, rows in pd.Series(labels).groupby(labels, dropna=False).indices.items():
        site = f"{label:.0f}" if isinstance(label, float) else label_text(label)
        site_ds = ds.drop_vars([site_column]).isel(row=rows)
        yield site, site_ds.assign_coords({SITE: site}), np.asarray(rows)


def _find_duplicated_rows(ds: xr.Dataset) -> Array:
    """Return a mask of the rows that only repeat an earlier one, as in two appended downloads.

    If timestamps also repeat with other values, the table may have lost its seconds. Then equal
    rows can be separate readings, and no row is marked.
    """
    is_copy = np.zeros(ds.sizes["row"], bool)
    if is_strictly_increasing(ds.variables["time"].values):
        return is_copy
    times = pd.Index(ds.variables["time"].values)
    has_repeated_time = times.duplicated(keep=False)
    if has_repeated_time.any():
        variables = load_stored(ds.isel(row=has_repeated_time)).variables
        columns = {name: variable.values for name, variable in variables.items() if variable.dims}
        is_copy[has_repeated_time] = pd.DataFrame(columns).duplicated().to_numpy()
    return is_copy if times[~is_copy].is_unique else np.zeros_like(is_copy)
