"""Read one table, text or binary, apply its dialect, and split its rows by site."""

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
from xneon.io._archive import Member
from xneon.io._campbell import is_tob, read_tob
from xneon.io._formats import with_source
from xneon.io._options import Options, Relabelling
from xneon.io._parts import FilePart, compact, rises
from xneon.io.text._cells import blank_codes, missing_codes
from xneon.io.text._columns import along_time, distinct_names, to_grid
from xneon.io.text._layout import TextHeader, check_limits
from xneon.io.text._open_sheet import OpenSheet, Sheets
from xneon.io.text._rows import TableRows, described, free_name, table_attrs, text_rows
from xneon.io.text._stored import loaded, stored_in
from xneon.meaning._annotate import in_dialect
from xneon.meaning._site import SITE, SiteNames
from xneon.meaning.dialects._apply import dialect_label
from xneon.timeaxis._labels import Label
from xneon.units._parsing import LONGEST_UNIT

# A density that is further than this from the open air's is that of an analyser's cell.
_SAME_AIR = 1e-3


def open_text(member: Member, sheets: Sheets) -> OpenSheet | None:
    """None for a binary table."""
    return None if is_tob(member.read(8)) else sheets.open(member)


def read_table(
    member: Member, opened: OpenSheet | None, options: Options, relabelling: Relabelling
) -> TableRows:
    rows = _binary_rows(member, options) if opened is None else text_rows(opened, options)
    source = str(Path(member.place).absolute())
    ds = relabelling.apply(with_source(rows.ds, source), rows.by_header)
    _check_units_length(ds, member.place)
    if (dialect := rows.dialect.recognised) and dialect.variables:
        ds = in_dialect(ds, dialect, relabelling.fixed)
        for variable in ds.variables.values():
            if not stored_in(variable):
                variable.load()
    for density, (volume, fraction) in rows.dialect.table.get("ambient_if", {}).items():
        _mark_cell(ds, density, volume, fraction)
    ds.attrs |= options.dialects.record(dialect)
    rows.ds = ds
    return rows


def _check_units_length(ds: xr.Dataset, place: str) -> None:
    for name, variable in ds.variables.items():
        if (length := len(str(variable.attrs.get("units", "")))) > LONGEST_UNIT:
            raise InputError(
                f"{place}: the unit of {name!r} has {length:,} characters, and xneon's limit is "
                f"{LONGEST_UNIT}. Shorten it, or replace it with " + option("units") + "."
            )


def label_of(rows: TableRows) -> Label:
    """Return the end by which a table's rows are labelled, if they are averages."""
    return (
        dialect_label(rows.dialect.time, rows.dialect.table, rows.ds) if "time" in rows.ds else ""
    )


def _binary_rows(member: Member, options: Options) -> TableRows:
    table = read_tob(member.read(-1), member.place)
    check_limits(table.names, member.place)
    if not any(map(len, table.columns)):
        raise NoData(f"{member.place} has a header but no records. Collect it again.")
    head = [",".join(table.logger), ",".join(table.names)]
    dialect = options.for_table(head)
    names = distinct_names(
        [free_name(name) for name in table.names], member.place, lambda *_: False
    )
    variables, gaps = {}, missing_codes(dialect.table)
    with np.errstate(over="ignore"):
        # A field of four bytes holds -99.9 as -99.90000153.
        gaps = list({*gaps, *np.array(gaps, np.float32).tolist()})
    for name, values, *notes in zip(
        names, table.columns, table.units, table.processing, strict=True
    ):
        if values.dtype.kind == "f":
            blank_codes(values, gaps)
        variables[name] = described(values, notes[0], notes[1], dialect.table)
    header = TextHeader(head, member.name, dialect)
    coords = {} if table.times is None else {"time": ("row", table.times)}
    ds = xr.Dataset(variables, coords, table_attrs(table.logger, dialect, header))
    return TableRows(ds, dialect, header, offset=dialect.time.get("utc_offset", ""))


def _mark_cell(ds: xr.Dataset, density: str, volume: str, fraction: str) -> None:
    """In the open air, a density times the molar volume is the mole fraction, but for a prefix."""
    start, _, end = density.partition("*")
    for name in map(str, ds.data_vars):
        gas = name.removeprefix(start).removesuffix(end)
        names = [name, volume, fraction.replace("*", gas)]
        if density.replace("*", gas) == name and all(
            n in ds and ds.variables[n].dtype.kind == "f" for n in names
        ):
            read = loaded(ds[names])
            own, molar_volume, expected = (read.variables[n].values for n in names)
            with np.errstate(all="ignore"):
                thousands = np.log(own * molar_volume / expected) / np.log(1000)
            thousands = thousands[np.isfinite(thousands)]
            apart = abs(thousands - np.round(thousands)) * np.log(1000)
            if len(apart) and np.median(apart) > _SAME_AIR:
                ds.variables[name].attrs[PLACE] = CELL


def table_parts(rows: TableRows, name: str) -> Iterator[FilePart]:
    ds, time = rows.ds, rows.dialect.time
    if rows.ends is not None:
        ends = ("row", rows.ends.astype(ds["time"].dtype))
        ds = ds.assign_coords(time_start=ds["time"].variable, time_end=ends)
    table = ds.attrs.get("logger_table") or getattr(rows.dialect.recognised, "name", "")
    facts = {"label": label_of(rows), "offset": rows.offset, "zoned": rows.zoned}
    facts |= {"station": SiteNames.of(ds.attrs).station, "table": table, "is_lazy": rows.is_lazy}
    for site, own, chosen in _sites(ds, rows.dialect.table.get("site_column")):
        if "time" in own.coords:
            kept = ~_copies(own)
            own, chosen = (own, chosen) if kept.all() else (own.isel(row=kept), chosen[kept])
        leading = [column for column in rows.leading if column in own]
        repeats = time.get("repeats") and "time" in own.coords
        own = along_time(own) if repeats else to_grid(own, leading, name)
        own = rows.header.with_position(own, site)
        own.encoding = ds.encoding
        plain = all(v.ndim < 2 for n, v in own.variables.items() if n not in own.coords)
        lines = compact(rows.lines[chosen]) if plain and rows.lines is not None else None
        yield FilePart.of(
            own, name, is_table=True, site=site, repeats=bool(repeats), lines=lines, **facts
        )


def _sites(ds: xr.Dataset, column: str | None) -> Iterator[tuple[str, xr.Dataset, Array]]:
    """Each site's name, its rows, and which of the table's those are."""
    if column not in ds or "time" not in ds.coords:
        yield SiteNames.of(ds.attrs).site, ds, np.arange(ds.sizes.get("row", 0))
        return
    ds = loaded(ds)
    values = ds[column].to_numpy()
    for label, chosen in pd.Series(values).groupby(values, dropna=False).indices.items():
        site = f"{label:.0f}" if isinstance(label, float) else label_text(label)
        own = ds.drop_vars([column]).isel(row=chosen)
        yield site, own.assign_coords({SITE: site}), np.asarray(chosen)


def _copies(ds: xr.Dataset) -> Array:
    """The rows that only repeat an earlier one, as where two downloads were appended.

    Where times repeat with other values too, the seconds may be lost, and all rows count.
    """
    copies = np.zeros(ds.sizes["row"], bool)
    if rises(ds.variables["time"].values):
        return copies
    times = pd.Index(ds.variables["time"].values)
    if (doubled := times.duplicated(keep=False)).any():
        rows = loaded(ds.isel(row=doubled)).variables
        frame = pd.DataFrame({name: v.values for name, v in rows.items() if v.dims})
        copies[doubled] = frame.duplicated().to_numpy()
    return copies if times[~copies].is_unique else np.zeros_like(copies)
