"""Logger and spreadsheet tables as Datasets."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._text_files import read_text
from xneon._toml_files import Table
from xneon._typing import Array
from xneon._warn import warn
from xneon.io.text._cells import fold, plain, unprotect
from xneon.io.text._layout import HEAD_LINES
from xneon.io.text._long_table import is_label_name, to_grid
from xneon.io.text._sheet import Sheet
from xneon.io.text._time_columns import (
    TimeColumns,
    find_times,
    has_zone,
    is_time_name,
    with_windows,
)
from xneon.meaning._annotate import annotated
from xneon.meaning.dialects._choice import DialectArgument, Dialects

# `T(1)` is an element of a logger's array, not T in units of 1.
_WITH_UNITS = re.compile(
    r"(.+?)(?:\s*\[(.*)\]|\s*[(\uff08](?![\d,]+[)\uff09])(.*)[)\uff09]|\s+\((1)\))", re.DOTALL
)
_UNIT_SUFFIX = re.compile(
    r".+[_ ](Pa|hPa|kPa|mbar|(?-i:K)|degC|degF|ppm|ppb)"
    r"|.*(?:altitude|elevation|height|depth)[_ ](m)",
    re.IGNORECASE,
)
_HEAD_CHARACTERS = 2**20
_ROW_NAMES = re.compile(r"|X|\.\.\.1|Unnamed: 0")


def open_table(
    path: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dialect: DialectArgument = None,
) -> xr.Dataset:
    """Read a Campbell TOA5 table, EddyPro full output or a plain CSV file.

    Units come from a units row, or from a header such as ``TA (degC)``. They are kept as
    written, and checked only when a column is used. ``NAN``, ``NA`` and -9999 are missing.

    Args:
        path: The file.
        units: Units by column name. They replace those in the file.
        time: The name of the time column, where it is not found by itself.
        dayfirst: Whether ``01/02/2024`` is the first of February, where the file does not show it.
        decimal: The decimal mark, ``"."`` or ``","``, where the file does not show it.
        encoding: The code page of a file that is neither Unicode nor Western European.
        dialect: How its producer lays a table out, and what the columns mean: see
            :func:`annotate`. With one, the result is annotated.

    Returns:
        One variable for each column, along ``time``. A column such as ``site`` or ``height``
        that tells the rows of one time apart becomes a dimension too. Times that have a zone
        are converted to UTC; the others stay as written.
    """
    dialects = Dialects.of(dialect)
    ds, relabelled = read_table(
        Path(path).expanduser(),
        dialects,
        units,
        time=time,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
    )
    return annotated(ds, dialects, relabelled) if dialects.users else ds


def read_table(
    path: Path,
    dialects: Dialects,
    units: Mapping[str, str] | None = None,
    *,
    time: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """A table as it is written, and the names of the columns that `units` has relabelled."""
    text = read_text(path, encoding)
    dialect = dialects.for_table(text[:_HEAD_CHARACTERS].split("\n")[:HEAD_LINES])
    stamps = dialect.time.get("columns", []) if time is None else [time]
    sheet = Sheet(
        text,
        str(path),
        lambda header: is_time_name(header) or is_label_name(header) or header in stamps,
        decimal,
        dialect,
    )
    del text
    if sheet.cut_line:
        warn(f"{path} ends in the middle of line {sheet.cut_line}, which was left out.")
    names, found_units = _names_and_units(sheet)
    relabelled = {_column_named(n, names, sheet, "units="): u for n, u in (units or {}).items()}
    found_units = [relabelled.get(column, unit) for column, unit in enumerate(found_units)]
    asked_by = "The dialect's time.columns" if time is None else "time="
    chosen = [_column_named(name, names, sheet, asked_by) for name in stamps]
    timing = find_times(sheet, found_units, chosen, dayfirst)
    if timing and "label" in dialect.time:
        timing = with_windows(timing, dialect.time["label"])

    variables: dict[str, xr.Variable] = {}
    doubts: list[str] = []
    for column, name in enumerate(names):
        if timing and column in timing.used:
            continue
        values = _values(sheet, column, doubts)
        if _is_padding(sheet.names[column], column, values):
            continue
        if timing and name in ("time", "time_start", "time_end", "time_bounds"):
            name = f"{name}_column"
        attrs = _attributes(sheet, column, found_units[column], dialect.table)
        variables[name] = xr.Variable("row", values, attrs)
    if doubts:
        more = f" So it is in {len(doubts) - 1} more column(s)." if len(doubts) > 1 else ""
        warn(f"{doubts[0]} is not a number, and was taken as missing.{more}")

    logger = zip(dialect.table.get("logger_fields", ()), sheet.layout.logger[1:], strict=False)
    ds = xr.Dataset(variables, attrs=dict(logger) | dialect.attrs)
    leading = [name for name in names[: min(timing.used)] if name in ds] if timing else []
    ds = to_grid(_with_times(ds, timing, sheet) if timing else ds, leading, str(path))
    if timing and "utc_offset" in dialect.time and not has_zone(sheet, timing):
        ds["time"].attrs["utc_offset"] = dialect.time["utc_offset"]
    for stored in (ds.encoding, *(variable.encoding for variable in ds.variables.values())):
        stored["source"] = str(path.absolute())
    return ds, [names[column] for column in relabelled]


def _names_and_units(sheet: Sheet) -> tuple[list[str], list[str]]:
    headers = [unprotect(header) for header in sheet.names]
    notes = sheet.layout.notes.get("units", [])
    names, units = [], []
    for column, header in enumerate(headers):
        name, unit = header, ""
        if column < len(notes) and notes[column] not in ("", "-", "--"):
            unit = notes[column]
        elif not sheet.layout.logger and (match := _WITH_UNITS.fullmatch(header)):
            name, unit = match[1], match[2] or match[3] or match[4] or ""
        elif match := _UNIT_SUFFIX.fullmatch(header):
            unit = match[1] or match[2].lower()
        names.append(name or f"column_{column + 1}")
        units.append(unit.strip())
    repeated = {name for name, count in Counter(names).items() if count > 1}
    names = [h if name in repeated else name for name, h in zip(names, headers, strict=True)]
    seen: Counter[str] = Counter()
    renamed = []
    for column, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            names[column] = f"{name}_column_{column + 1}"
            renamed.append(repr(names[column]))
    if renamed:
        warn(f"{sheet.name} repeats column names. The repeats are now {', '.join(renamed)}.")
    return names, units


def _column_named(name: str, names: list[str], sheet: Sheet, argument: str) -> int:
    for known in (names, sheet.names):
        if name in known:
            return known.index(name)
    alike = [column for column, known in enumerate(names) if fold(known) == fold(name)]
    if len(alike) != 1:
        raise InputError(
            f"{argument} names {name!r}, which is not a column of {sheet.name}. "
            f"{suggestion(name, names)}"
        )
    return alike[0]


def _values(sheet: Sheet, column: int, doubts: list[str]) -> Array:
    """A column as numbers, unless it holds labels or mostly text."""
    if not is_label_name(sheet.names[column]):
        values, wrong = sheet.numbers(column)
        if not wrong.any():
            return values
        cells = sheet.text(column)
        if wrong.sum() <= np.isfinite(values).sum():
            row = int(wrong.argmax())
            doubts.append(f"{sheet.where(row, column)}: {plain(cells[row])!r}")
            return values
    codes, labels = pd.factorize(sheet.text(column))
    return np.array([unprotect(label) for label in labels], object)[codes]


def _is_padding(header: str, column: int, values: Array) -> bool:
    """Whether a column is only the row numbers of R or pandas, or a trailing separator."""
    if values.dtype.kind != "f":
        return False
    if not header and np.isnan(values).all():
        return True
    counts = bool(np.all(np.diff(values) > 0) and np.all(values % 1 == 0))
    unnamed = not header or (_ROW_NAMES.fullmatch(header) is not None and values[0] <= 1)
    return column < 2 and unnamed and counts


def _attributes(sheet: Sheet, column: int, units: str, table: Table) -> dict[str, str]:
    attrs = {"units": units} if units else {}
    processing = "".join(sheet.layout.notes.get("processing", [])[column : column + 1]).lower()
    for word, method in table.get("cell_methods", {}).items():
        if word.lower() == processing:
            attrs["cell_methods"] = f"time: {method}"
    return attrs


def _with_times(ds: xr.Dataset, timing: TimeColumns, sheet: Sheet) -> xr.Dataset:
    timeless = np.isnat(timing.times)
    if timeless.all():
        raise InputError(f"{sheet.where(0, timing.used[0])} has no times. Pass time=.")
    outside = (timing.times < np.datetime64("1678")) | (timing.times >= np.datetime64("2262"))
    if outside.any():
        place = sheet.where(int(outside.argmax()), timing.used[0])
        raise InputError(f"{place}: the year is not between 1678 and 2261. Mend that line.")
    ds = ds.assign_coords(time=("row", timing.times.astype("datetime64[ns]")))
    if timing.ends is not None:
        starts = timing.times if timing.starts is None else timing.starts
        ds = ds.assign_coords(
            time_start=("row", starts.astype("datetime64[ns]")),
            time_end=("row", timing.ends.astype("datetime64[ns]")),
        )
    if timeless.any():
        warn(
            f"{sheet.where(int(timeless.argmax()), timing.used[0])} is empty. "
            f"The {timeless.sum()} row(s) without a time were left out."
        )
    return ds.isel(row=~timeless) if timeless.any() else ds
