"""Give a table's columns their names, units and values, and make dimensions of its labels.

The file has three parts. ``names_and_units`` takes the headers apart. ``ColumnReader`` reads each
column as numbers or as text. ``to_grid`` turns a Dataset along ``row`` into one along ``time`` and
any labels, such as ``site``, that tell the rows of one time apart.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon._user_files import Table
from xneon.io._parts import blank_for, is_strictly_increasing
from xneon.io.text._cells import blank_codes, fold_name, normalize_cell, unprotect
from xneon.io.text._layout import TextHeader
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._stored import StoredColumn, load_stored
from xneon.meaning._site import SPELT_OUT_SITE_NAME, is_site_name, is_spelt_out
from xneon.meaning.dialects._schema import compile_with_time_limit, fits_wildcards

# A name, and units in brackets or in parentheses, including full-width East Asian parentheses.
# `T(1)` is an element of a logger's array, and only `T (1)` is T in units of 1.
_WITH_UNITS = re.compile(
    r"(.*?\S)(?:\s*\[(.*)\]|\s*[(\uff08](?![\d,]+[)\uff09])(.*)[)\uff09]|\s+\((1)\))", re.DOTALL
)
_UNIT_SUFFIX = re.compile(
    r".+[_ ](Pa|hPa|kPa|mbar|(?-i:K)|degC|degF|ppm|ppb)"
    r"|.*(?:altitude|elevation|height|depth)[_ ](m)",
    re.IGNORECASE,
)
# What R and pandas call a column of row numbers, if anything.
_PADDING_HEADER = re.compile(r"|X|\.\.\.1|Unnamed: 0")
_LABEL_NAME = re.compile(rf"{SPELT_OUT_SITE_NAME.pattern}|plot|plate|hygrometer|sensor|location")
_LEVEL_NAME = re.compile(r"height|depth|level")
_WINDOW_EDGES = ("time_start", "time_end")
# A grid may have so many cells, beyond ten for each cell of the table.
_FREE_GRID_CELLS = 200_000_000
_MOST_KEYS_TRIED = 30


def names_and_units(sheet: Sheet, table: Table) -> tuple[list[str], list[str]]:
    """Return a distinct name for each column of a sheet, and its units, or "" if it has none.

    Units come from the row below the names, or else from the header, as in ``TA (degC)`` or
    ``PA_kPa``. The pattern ``units_in_names`` of a dialect's ``table`` overrules both.
    """
    headers = [unprotect(header) for header in sheet.names]
    units_row = sheet.layout.notes.get("units", [])
    units_pattern = (
        compile_with_time_limit(table["units_in_names"], headers)
        if "units_in_names" in table
        else None
    )
    names, units = [], []
    for column, header in enumerate(headers):
        name, unit = header, ""
        if column < len(units_row) and units_row[column] not in ("", "-", "--"):
            unit = units_row[column]
        # Brackets are not searched for units if the file has a logger's line, as TOA5 files do.
        elif not sheet.layout.logger and (match := match_name_and_units(header)):
            name, unit = match[1], _first_filled(match.groups("")[1:])
        elif match := _UNIT_SUFFIX.fullmatch(header):
            unit = match[1] or match[2].lower()
        if units_pattern is not None:
            match = units_pattern.search(header)
            unit = _first_filled(match.groups("")) if match else ""
        names.append(name or f"column_{column + 1}")
        units.append(unit.strip())
    # Columns that would get the same name keep their whole headers, with the units.
    counts = Counter(names)
    names = [headers[n] if counts[name] > 1 else name for n, name in enumerate(names)]

    def have_equal_cells(column: int, other: int) -> bool:
        return sheet.text(column).equals(sheet.text(other))

    return distinct_names(names, sheet.name, have_equal_cells), units


def _first_filled(groups: tuple[str, ...]) -> str:
    """Return the first of a match's groups that is not empty, or "" if all are."""
    return next(filter(None, groups), "")


def match_name_and_units(header: str) -> re.Match[str] | None:
    """Match a header such as ``TA (degC)``. Group 1 is the name, and a later group the units."""
    # The test of the last character spares most headers the slower pattern.
    return _WITH_UNITS.fullmatch(header) if header.endswith(("]", ")", "\uff09")) else None


def distinct_names(names: list[str], file: str, are_equal: Callable[[int, int], bool]) -> list[str]:
    """Add the column number to each name that repeats an earlier name, as in ``p_column_3``.

    This warns, unless ``are_equal`` finds that each such column is a copy of the first column of
    that name. ``file`` is the file's name, for the warning.
    """
    first_column: dict[str, int] = {}
    repeating_columns = []
    new_names = list(names)
    for column, name in enumerate(names):
        if name in first_column:
            repeating_columns.append(column)
            new_names[column] = f"{name}_column_{column + 1}"
        else:
            first_column[name] = column
    if not all(are_equal(first_column[names[column]], column) for column in repeating_columns):
        renamed = ", ".join(repr(new_names[column]) for column in repeating_columns[:20])
        warn(f"{file} repeats column names. The repeats are now {renamed}.")
    return new_names


def is_label_name(header: str) -> bool:
    """Tell whether a column of this name holds labels, which are text even if written in digits."""
    return _LABEL_NAME.fullmatch(fold_name(header)) is not None


def may_be_padding(header: str) -> bool:
    """Tell whether a header is empty, or is what R or pandas call a column of row numbers."""
    return _PADDING_HEADER.fullmatch(header) is not None


class ColumnReader:
    """The reader of the values in a table's columns, by the dialect's ``[table]`` and the header.

    It remembers the first cell of text in each column of numbers, to give one warning for all.
    """

    def __init__(self, sheet: Sheet, table: Table, header: TextHeader) -> None:
        self._sheet = sheet
        self._table = table
        # Unnamed columns at the end are caused by trailing separators, and are not counted.
        column_count = max((n for n, name in enumerate(sheet.names, 1) if name), default=0)
        self._missing_codes = header.numbers_by_column("column_missing", column_count)
        self._scales = header.numbers_by_column("column_scales", column_count)
        self._offsets = header.numbers_by_column("column_offsets", column_count)
        self._stray_words: list[str] = []

    def read(self, column: int, name: str) -> Iterator[tuple[str, Values]]:
        """Yield the name and the values of each variable that a column becomes.

        Most columns become one variable. A column that is only row numbers or a trailing separator
        is skipped. A column becomes several variables if the dialect's ``parts`` has a pattern that
        splits its cells. If several patterns apply to the name, the last is used.
        """
        parts = self._table.get("parts", {})
        if patterns := [pattern for key, pattern in parts.items() if fits_wildcards(name, key)]:
            yield from self._read_parts(column, name, patterns[-1])
            return
        values = self._read_whole(column)
        if not _is_padding(self._sheet.names[column], column, values):
            yield name, values

    def warn_of_stray_words(self) -> None:
        """Warn once about the text that ``read`` has found in columns of numbers, if any."""
        if not self._stray_words:
            return
        first, *others = self._stray_words
        more = f" So it is in {len(others)} more column(s)." if others else ""
        warn(
            f"{first} is not a number, and was taken as missing.{more} If it marks a gap, "
            "say so with " + option("missing") + "."
        )

    def _read_whole(self, column: int) -> Values:
        """Read a column as numbers or as text, without splitting its cells.

        It is text if its name is a label's, such as ``site``, or if it has more words than numbers.
        A column that the dialect lists under ``codes`` is text if it has any word. Otherwise words
        become NaN, and the first is noted for a warning.
        """
        sheet = self._sheet
        header = sheet.names[column]
        if not is_label_name(header):
            values, word_rows = sheet.values(column)
            if not len(word_rows):
                return self._as_header_says(column, values)
            holds_codes = any(
                fits_wildcards(header, pattern) for pattern in self._table.get("codes", ())
            )
            if not holds_codes and _has_numbers(values, at_least=len(word_rows)):
                self._note_stray_word(word_rows[0], column, sheet.cell(word_rows[0], column))
                return self._as_header_says(column, values)
        label_of_row, labels = pd.factorize(sheet.text(column))
        return np.array([unprotect(label) for label in labels], object)[label_of_row]

    def _read_parts(self, column: int, name: str, pattern: str) -> Iterator[tuple[str, Values]]:
        """Yield a variable for each named group of the pattern that a column's cells follow.

        The group ``value`` keeps the column's name, and is the whole cell where the pattern does
        not match. Any other group becomes ``<name>_<group>``, which is text if the group's name
        ends in ``flag``, and else numbers.
        """
        cells = self._sheet.text(column)
        anchored = compile_with_time_limit(
            pattern, cells.unique().tolist(), expression=f"^(?:{pattern})$"
        )
        parts = cells.str.extract(anchored.pattern)
        yield name, self._part_as_numbers(column, parts["value"].fillna(cells))
        for group in anchored.groupindex:
            if group.endswith("flag"):
                yield f"{name}_{group}", parts[group].fillna("").to_numpy(object)
            elif group != "value":
                yield f"{name}_{group}", self._part_as_numbers(column, parts[group].fillna(""))

    def _part_as_numbers(self, column: int, part: "pd.Series[str]") -> Array:
        """Parse ``part``, a piece of each cell, as numbers. Note the first that is not a number."""
        values, is_word = self._sheet.numbers(column, part)
        if is_word.any():
            row = int(is_word.argmax())
            self._note_stray_word(row, column, part[row])
        return values

    def _note_stray_word(self, row: int, column: int, cell: str) -> None:
        """Remember a cell that should have been a number, and its place, for the warning."""
        self._stray_words.append(f"{self._sheet.where(row, column)}: {normalize_cell(cell)!r:.80}")

    def _as_header_says(self, column: int, values: Values) -> Values:
        """Apply the missing-value code, scale and offset that the header gives this column."""
        missing_code = self._missing_codes.get(column)
        scale = self._scales.get(column, 1)
        offset = self._offsets.get(column, 0)
        if missing_code is None and scale == 1 and offset == 0:
            return values
        rescale = partial(_rescale, missing_code, scale, offset)
        if isinstance(values, StoredColumn):
            return StoredColumn(values.body, values.number, rescale)
        return rescale(values)


def _rescale(missing_code: float | None, scale: float, offset: float, values: Array) -> Array:
    """Set values equal to ``missing_code`` to NaN, and return ``values * scale + offset``."""
    if missing_code is not None:
        values = blank_codes(values, [missing_code])
    if scale == 1 and offset == 0:
        return values
    # In the SMET format, a scale of 0 marks the whole column as missing.
    return values * (np.nan if scale == 0 else scale) + offset


def _has_numbers(values: Values, at_least: int) -> bool:
    """Tell whether a column has ``at_least`` finite values, reading no more of it than needed."""
    step = max(2 * at_least, 1000)
    count = 0
    for start in range(0, len(values), step):
        count += int(np.isfinite(values[start : start + step]).sum())
        if count >= at_least:
            return True
    return False


def _is_padding(header: str, column: int, values: Values) -> bool:
    """Tell whether a column is only the row numbers of R or pandas, or a trailing separator."""
    if values.dtype.kind != "f" or not may_be_padding(header):
        return False
    numbers = values[:]
    if not header and np.isnan(numbers).all():
        return True
    counts_up = bool(np.all(np.diff(numbers) > 0) and np.all(numbers % 1 == 0))
    # Row numbers are in one of the first two columns. Under a name such as `X`, they must also
    # start at 1 or below.
    return column < 2 and (not header or numbers[0] <= 1) and counts_up


def to_grid(ds: xr.Dataset, leading: list[str], name: str) -> xr.Dataset:
    """Replace the dimension ``row`` by ``time`` and by the labels that tell the rows apart.

    ``leading`` names the columns to the left of the time, which may be labels even if they are
    numbers. ``name`` is the file's name, for messages. A table with no time gets a column of unique
    labels as its dimension, or else keeps ``row``.
    """
    if "time" not in ds.coords:
        return _along_labels(load_stored(ds))
    keys = _find_keys(ds, leading)
    if keys == ["time"]:
        return along_time(ds)
    return _describe_time(_unstack(load_stored(ds), keys, name))


def along_time(ds: xr.Dataset) -> xr.Dataset:
    """Make each row a step of the dimension ``time``, even if some rows share their time."""
    return _describe_time(ds.swap_dims(row="time"))


def _along_labels(ds: xr.Dataset) -> xr.Dataset:
    """Replace ``row`` by the first column of labels that are all different, if there is one."""
    for name in map(str, ds.data_vars):
        if is_label_name(name) and pd.Index(ds.variables[name].values).is_unique:
            return ds.set_coords(name).swap_dims(row=name)
    return ds


def _describe_time(ds: xr.Dataset) -> xr.Dataset:
    """Give the time its CF attributes, and make ``time_bounds`` of the windows' starts and ends."""
    ds.variables["time"].attrs.update(standard_name="time", long_name="time", axis="T")
    if "time_end" in ds.coords:
        edges = [ds[edge].to_numpy().reshape(-1, ds.sizes["time"]) for edge in _WINDOW_EDGES]
        # If the table has a dimension such as `site`, each site has its own edges, or NaT. The
        # latest start and the latest end are used.
        bounds = np.stack([np.fmax.reduce(edge) for edge in edges], axis=1)
        ds = ds.drop_vars(_WINDOW_EDGES).assign_coords(time_bounds=(("time", "bounds"), bounds))
        ds["time"].attrs["bounds"] = "time_bounds"
    return ds


def _is_key_name(name: str) -> bool:
    """Tell whether a column's name, such as ``site`` or ``depth``, suggests a dimension."""
    is_level = _LEVEL_NAME.fullmatch(fold_name(name)) is not None
    return is_label_name(name) or is_site_name(name) or is_level


def _find_keys(ds: xr.Dataset, leading: list[str]) -> list[str]:
    """Find the key columns, which tell the rows apart and become dimensions. ``time`` is last.

    A column such as ``site`` is always tried first. Other columns are added, from left to right,
    while some rows still agree in all keys. ``leading`` names the columns to the left of the time.
    Only ``time`` is returned if the keys that were found would make a poor grid.
    """
    # A column whose name only abbreviates "site" is an ordinary candidate, and becomes a dimension
    # only if it tells rows apart.
    site_columns = [name for name in map(str, ds.data_vars) if is_spelt_out(name)]
    keys = [*site_columns[:1], "time"]
    if not site_columns and is_strictly_increasing(ds.variables["time"].values):
        return keys
    candidates = _candidate_keys(ds, keys, leading)
    frame = pd.DataFrame({name: ds.variables[name].values for name in (*keys, *candidates)})
    distinct_count = len(frame.drop_duplicates(keys))
    for name in candidates:
        if distinct_count == len(frame):
            break
        count_with_column = len(frame.drop_duplicates([name, *keys]))
        # A true dimension fills over half of the grid that it would span. A record number or a
        # remark only sets a few rows apart.
        fills_a_grid = 2 * count_with_column > distinct_count * frame[name].nunique()
        if (
            count_with_column > distinct_count
            and (_is_key_name(name) or fills_a_grid)
            and (frame[name].notna() & (frame[name] != "")).all()
        ):
            keys.insert(-1, name)
            distinct_count = count_with_column
    label_keys = keys[:-1]
    # Columns that are only guessed to be labels must tell three quarters of the rows apart.
    if not any(map(_is_key_name, label_keys)) and 4 * distinct_count < 3 * len(frame):
        return ["time"]
    # The times of a single site may repeat, which they could not in a grid.
    if frame[label_keys].nunique().prod() == 1 and distinct_count < len(frame):
        return ["time"]
    return keys


def _candidate_keys(ds: xr.Dataset, keys: list[str], leading: list[str]) -> list[str]:
    """List the columns other than ``keys`` that could become dimensions, in the table's order.

    They are the ``leading`` columns, which lie left of the time, the columns of text, and columns
    with a name such as ``site`` or ``depth``. If there are too many, columns with such a name are
    preferred.
    """
    names = list(map(str, ds.data_vars))
    candidates = [
        name
        for name in names
        if name not in keys
        and (name in leading or ds.variables[name].dtype == object or _is_key_name(name))
    ]
    candidates.sort(key=_is_key_name, reverse=True)
    return sorted(candidates[:_MOST_KEYS_TRIED], key=names.index)


def _unstack(ds: xr.Dataset, keys: list[str], file: str) -> xr.Dataset:
    """Spread the rows over a grid with a dimension for each of the columns ``keys``.

    Grid cells without a row are missing. Times are sorted, and labels keep the order in which they
    first appear. A huge and nearly empty grid is refused, and so are two different rows for the
    same grid cell.
    """
    positions, labels = {}, {}
    for key in keys:
        positions[key], labels[key] = pd.factorize(ds.variables[key].values, sort=key == "time")
        if labels[key].dtype == object:
            _warn_of_lookalikes(key, labels[key].tolist(), file)
    shape = tuple(len(labels[key]) for key in keys)
    if math.prod(shape) * len(ds.data_vars) > _FREE_GRID_CELLS + 10 * ds.sizes["row"] * len(ds):
        raise InputError(
            f"{file} would be a nearly empty grid of {' by '.join(map(str, shape))} along "
            f"{', '.join(keys)}. Split it into one file for each {keys[0]}."
        )
    cell_of_row = np.ravel_multi_index([positions[key] for key in keys], shape)
    rows = pd.DataFrame({str(name): ds.variables[name].values for name in ds.variables})
    clashes = pd.Index(cell_of_row).duplicated() & ~rows.duplicated().to_numpy()
    if clashes.any():
        place = ", ".join(f"{key} {rows[key][int(clashes.argmax())]}" for key in keys)
        raise InputError(f"{file} has different rows for {place}. Remove one of them.")
    variables = {}
    for name, variable in ds.variables.items():
        if name not in keys:
            grid = np.full(shape, blank_for(variable.dtype), variable.dtype)
            grid.reshape(-1)[cell_of_row] = variable.to_numpy()
            variables[name] = xr.Variable(keys, grid, variable.attrs)
    coords = {key: (key, labels[key], ds[key].attrs) for key in keys}
    return xr.Dataset(variables, coords, ds.attrs).set_coords([*ds.coords])


def _warn_of_lookalikes(column: str, labels: list[str], file: str) -> None:
    """Warn of the first two labels that differ only in case, typography or a final dot."""
    spellings: dict[str, str] = {}
    for label in labels:
        first = spellings.setdefault(normalize_cell(label).casefold().rstrip("."), label)
        if first != label:
            warn(
                f"{file} has both {first!r} and {label!r} in the column {column!r}, and they are "
                "kept apart. If they are one, spell them alike."
            )
            return


def warn_of_repeats(times: Array, name: str) -> bool:
    """Warn if over a quarter of a file's rows repeat an earlier time, and tell whether they do."""
    if is_strictly_increasing(times):
        return False
    is_repeat = pd.Index(times).duplicated()
    if 4 * is_repeat.sum() <= len(is_repeat):
        return False
    warn(
        f"{name}: {is_repeat.sum()} of {len(is_repeat)} rows repeat a time, the first "
        f"{pd.Timestamp(times[is_repeat][0])}. If a spreadsheet has dropped the seconds, use "
        "the original file; if the rows are from several places, add a column 'site'."
    )
    return True
