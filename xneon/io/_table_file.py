"""Reads one table, text or binary, and gives it the meaning that its dialect knows."""

from pathlib import Path

import numpy as np
import xarray as xr

from xneon._errors import InputError, NoData
from xneon.io._archive import Member
from xneon.io._backends import with_source
from xneon.io._options import Options
from xneon.io._relabel import Relabelling
from xneon.io.campbell._tob import is_tob, read_tob
from xneon.io.text._cells import blank_codes, missing_codes
from xneon.io.text._columns import distinct_names
from xneon.io.text._header import TextHeader
from xneon.io.text._layout import check_limits
from xneon.io.text._rows import TableRows, described, free_name, table_attrs, text_rows
from xneon.io.text._sheets import OpenSheet, Sheets
from xneon.io.text._stored import loaded, stored_in
from xneon.meaning._annotate import in_dialect
from xneon.meaning._attributes import CELL, PLACE
from xneon.meaning.dialects._choice import dialect_label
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
                f"{LONGEST_UNIT}. Shorten it, or replace it with units=."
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
