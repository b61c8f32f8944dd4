"""Give a table's columns their names, units and values, and make dimensions of its labels."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon._user_files import Table
from xneon.io._parts import blank_for, rises
from xneon.io.text._cells import blank_codes, fold, plain, unprotect
from xneon.io.text._layout import TextHeader
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._stored import StoredColumn, loaded
from xneon.meaning._site import SPELT_OUT, is_site_name, is_spelt_out
from xneon.meaning.dialects._schema import compiled_for, fits

_LABEL = re.compile(rf"{SPELT_OUT.pattern}|plot|plate|hygrometer|sensor|location")
_LEVEL = re.compile(r"height|depth|level")
_EDGES = ("time_start", "time_end")
MOST_CELLS = 200_000_000
_MOST_KEYS_TRIED = 30


def is_label_name(header: str) -> bool:
    """Whether a column of this name holds labels, which are text even if written in digits."""
    return _LABEL.fullmatch(fold(header)) is not None


def to_grid(ds: xr.Dataset, leading: list[str], name: str) -> xr.Dataset:
    """Replace the dimension `row`. `leading` names the columns to the left of the time."""
    if "time" not in ds.coords:
        return _without_time(loaded(ds))
    keys = _keys(ds, leading)
    return along_time(ds) if keys == ["time"] else _described(_unstack(loaded(ds), keys, name))


def along_time(ds: xr.Dataset) -> xr.Dataset:
    """Each row as a step of time, even if some share theirs."""
    return _described(ds.swap_dims(row="time"))


def _described(ds: xr.Dataset) -> xr.Dataset:
    ds.variables["time"].attrs.update(standard_name="time", long_name="time", axis="T")
    if "time_end" in ds.coords:
        edges = [ds[edge].to_numpy().reshape(-1, ds.sizes["time"]) for edge in _EDGES]
        bounds = np.stack([np.fmax.reduce(edge) for edge in edges], axis=1)
        ds = ds.drop_vars(_EDGES).assign_coords(time_bounds=(("time", "bounds"), bounds))
        ds["time"].attrs["bounds"] = "time_bounds"
    return ds


def _without_time(ds: xr.Dataset) -> xr.Dataset:
    for name in map(str, ds.data_vars):
        if is_label_name(name) and pd.Index(ds.variables[name].values).is_unique:
            return ds.set_coords(name).swap_dims(row=name)
    return ds


def _is_named_key(name: str) -> bool:
    return is_label_name(name) or is_site_name(name) or _LEVEL.fullmatch(fold(name)) is not None


def _keys(ds: xr.Dataset, leading: list[str]) -> list[str]:
    """The columns that tell the rows apart, with time last."""
    names = list(map(str, ds.data_vars))
    # A column with a mere abbreviation becomes a dimension only where it tells rows apart.
    sites = [name for name in names if is_spelt_out(name)][:1]
    keys = [*sites, "time"]
    if not sites and rises(ds.variables["time"].values):
        return keys
    others = [
        name
        for name in names
        if name not in sites
        and (name in leading or ds.variables[name].dtype == object or _is_named_key(name))
    ]
    others = sorted(others, key=lambda name: not _is_named_key(name))[:_MOST_KEYS_TRIED]
    others.sort(key=names.index)
    frame = pd.DataFrame({name: ds.variables[name].values for name in (*keys, *others)})
    distinct = len(frame.drop_duplicates(keys))
    for name in others:
        if distinct == len(frame):
            break
        more = len(frame.drop_duplicates([name, *keys]))
        # A dimension multiplies the rows; a record number or a remark only sets a few apart.
        named = _is_named_key(name)
        dense = 2 * more > distinct * frame[name].nunique()
        if (
            more > distinct
            and (named or dense)
            and (frame[name].notna() & (frame[name] != "")).all()
        ):
            keys.insert(-1, name)
            distinct = more
    guessed = [key for key in keys[:-1] if not _is_named_key(key)]
    if guessed and len(guessed) == len(keys) - 1 and 4 * distinct < 3 * len(frame):
        return ["time"]
    if frame[keys[:-1]].nunique().prod() == 1 and distinct < len(frame):
        return ["time"]
    return keys


def _unstack(ds: xr.Dataset, keys: list[str], name: str) -> xr.Dataset:
    factors = [pd.factorize(ds.variables[key].values, sort=key == "time") for key in keys]
    for key, (_, labels) in zip(keys, factors, strict=True):
        if labels.dtype == object:
            _warn_of_lookalikes(key, labels.tolist(), name)
    shape = tuple(len(labels) for _, labels in factors)
    if math.prod(shape) * len(ds.data_vars) > MOST_CELLS + 10 * ds.sizes["row"] * len(ds):
        raise InputError(
            f"{name} would be a nearly empty grid of {' by '.join(map(str, shape))} along "
            f"{', '.join(keys)}. Split it into one file for each {keys[0]}."
        )
    cells = np.ravel_multi_index([codes for codes, _ in factors], shape)
    rows = pd.DataFrame({str(key): ds.variables[key].values for key in ds.variables})
    clashes = pd.Index(cells).duplicated() & ~rows.duplicated().to_numpy()
    if clashes.any():
        place = ", ".join(f"{key} {rows[key][int(clashes.argmax())]}" for key in keys)
        raise InputError(f"{name} has different rows for {place}. Remove one of them.")
    variables = {}
    for column, variable in ds.variables.items():
        if column not in keys:
            grid = np.full(shape, blank_for(variable.dtype), variable.dtype)
            grid.reshape(-1)[cells] = variable.to_numpy()
            variables[column] = xr.Variable(keys, grid, variable.attrs)
    coords = {key: (key, factors[n][1], ds[key].attrs) for n, key in enumerate(keys)}
    return xr.Dataset(variables, coords, ds.attrs).set_coords([*ds.coords])


def _warn_of_lookalikes(key: str, labels: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(plain(label).casefold().rstrip("."), label)
        if first != label:
            warn(
                f"{name} has both {first!r} and {label!r} in the column {key!r}, and they are kept "
                "apart. If they are one, spell them alike."
            )
            return


def warn_of_repeats(times: Array, name: str) -> bool:
    """Whether so many rows share their time that it has warned."""
    if rises(times):
        return False
    repeats = pd.Index(times).duplicated()
    if many := bool(4 * repeats.sum() > len(repeats)):
        warn(
            f"{name}: {repeats.sum()} of {len(repeats)} rows repeat a time, the first "
            f"{pd.Timestamp(times[repeats][0])}. If a spreadsheet has dropped the seconds, use "
            "the original file; if the rows are from several places, add a column 'site'."
        )
    return many


# `T(1)` is an element of a logger's array, not T in units of 1.
_WITH_UNITS = re.compile(
    r"(.*?\S)(?:\s*\[(.*)\]|\s*[(\uff08](?![\d,]+[)\uff09])(.*)[)\uff09]|\s+\((1)\))", re.DOTALL
)
_UNIT_SUFFIX = re.compile(
    r".+[_ ](Pa|hPa|kPa|mbar|(?-i:K)|degC|degF|ppm|ppb)"
    r"|.*(?:altitude|elevation|height|depth)[_ ](m)",
    re.IGNORECASE,
)
_ROW_NAMES = re.compile(r"|X|\.\.\.1|Unnamed: 0")


def names_and_units(sheet: Sheet, table: Table) -> tuple[list[str], list[str]]:
    headers = [unprotect(header) for header in sheet.names]
    notes = sheet.layout.notes.get("units", [])
    in_names = compiled_for(table["units_in_names"], headers) if "units_in_names" in table else None
    names, units = [], []
    for column, header in enumerate(headers):
        name, unit = header, ""
        if column < len(notes) and notes[column] not in ("", "-", "--"):
            unit = notes[column]
        elif not sheet.layout.logger and (match := with_units(header)):
            name, unit = match[1], match[2] or match[3] or match[4] or ""
        elif match := _UNIT_SUFFIX.fullmatch(header):
            unit = match[1] or match[2].lower()
        if in_names is not None:
            found = in_names.search(header)
            unit = next(filter(None, found.groups()), "") if found else ""
        names.append(name or f"column_{column + 1}")
        units.append(unit.strip())
    repeated = {name for name, count in Counter(names).items() if count > 1}
    names = [h if name in repeated else name for name, h in zip(names, headers, strict=True)]
    return distinct_names(
        names, sheet.name, lambda a, b: sheet.text(a).equals(sheet.text(b))
    ), units


def with_units(header: str) -> re.Match[str] | None:
    return _WITH_UNITS.fullmatch(header) if header.endswith(("]", ")", "\uff09")) else None


def distinct_names(names: list[str], file: str, are_equal: Callable[[int, int], bool]) -> list[str]:
    """A column that only repeats another needs no warning."""
    firsts = {name: column for column, name in reversed(list(enumerate(names)))}
    repeats = [column for column, name in enumerate(names) if firsts[name] != column]
    distinct = list(names)
    for column in repeats:
        distinct[column] = f"{names[column]}_column_{column + 1}"
    if not all(are_equal(firsts[names[column]], column) for column in repeats):
        renamed = ", ".join(repr(distinct[column]) for column in repeats[:20])
        warn(f"{file} repeats column names. The repeats are now {renamed}.")
    return distinct


class Columns:
    """Reads the values of a sheet's columns, and remembers the cells that were no numbers."""

    def __init__(self, sheet: Sheet, table: Table, header: TextHeader) -> None:
        self._sheet, self._table = sheet, table
        count = max((n for n, name in enumerate(sheet.names, 1) if name), default=0)
        self._missing, self._scales, self._offsets = (
            header.by_column(f"column_{key}", count) for key in ("missing", "scales", "offsets")
        )
        self._doubts: list[str] = []

    def read(self, column: int, name: str) -> Iterator[tuple[str, Values]]:
        """A column's variable, or one for each part of its cells. Padding has none."""
        patterns = [p for key, p in self._table.get("parts", {}).items() if fits(name, key)]
        if not patterns:
            values = self._values(column)
            if not _is_padding(self._sheet.names[column], column, values):
                yield name, values
            return
        cells = self._sheet.text(column)
        pattern = patterns[-1]
        whole = compiled_for(pattern, cells.unique().tolist(), expression=f"^(?:{pattern})$")
        parts = cells.str.extract(whole.pattern)
        yield name, self._numbers(column, parts["value"].fillna(cells))
        for part in whole.groupindex:
            if part.endswith("flag"):
                yield f"{name}_{part}", parts[part].fillna("").to_numpy(object)
            elif part != "value":
                yield f"{name}_{part}", self._numbers(column, parts[part].fillna(""))

    def warn_of_doubts(self) -> None:
        if doubts := self._doubts:
            more = f" So it is in {len(doubts) - 1} more column(s)." if len(doubts) > 1 else ""
            warn(
                f"{doubts[0]} is not a number, and was taken as missing.{more} If it marks a gap, "
                "say so with " + option("missing") + "."
            )

    def _numbers(self, column: int, cells: "pd.Series[str]") -> Array:
        values, wrong = self._sheet.numbers(column, cells)
        if wrong.any():
            self._doubt(row := int(wrong.argmax()), column, cells[row])
        return values

    def _doubt(self, row: int, column: int, cell: str) -> None:
        self._doubts.append(f"{self._sheet.where(row, column)}: {plain(cell)!r:.80}")

    def _values(self, column: int) -> Values:
        """A column as numbers, unless it holds labels or mostly text."""
        sheet = self._sheet
        header = sheet.names[column]
        if not is_label_name(header):
            values, words = sheet.values(column)
            if not len(words):
                return self._as_meant(column, values)
            is_code = any(fits(header, pattern) for pattern in self._table.get("codes", ()))
            if not is_code and _has_numbers(values, len(words)):
                self._doubt(words[0], column, sheet.cell(words[0], column))
                return self._as_meant(column, values)
        codes, labels = pd.factorize(sheet.text(column))
        return np.array([unprotect(label) for label in labels], object)[codes]

    def _as_meant(self, column: int, values: Values) -> Values:
        """With the mark, the scale and the offset that the header gives this column."""
        facts = self._missing.get(column), self._scales.get(column, 1), self._offsets.get(column, 0)
        if facts == (None, 1, 0):
            return values
        if isinstance(values, StoredColumn):
            return StoredColumn(values.body, values.number, partial(_rescaled, *facts))
        return _rescaled(*facts, values)


def _rescaled(missing: float | None, scale: float, offset: float, values: Array) -> Array:
    values = values if missing is None else blank_codes(values, [missing])
    # A scale of 0 is how SMET blanks a column.
    return values if (scale, offset) == (1, 0) else values * (scale or np.nan) + offset


def _has_numbers(values: Values, least: int) -> bool:
    """No more is read than it takes to tell."""
    step = max(2 * least, 1000)
    counts = (np.isfinite(values[n : n + step]).sum() for n in range(0, len(values), step))
    return any(total >= least for total in accumulate(counts))


def may_be_padding(header: str) -> bool:
    return _ROW_NAMES.fullmatch(header) is not None


def _is_padding(header: str, column: int, values: Values) -> bool:
    """Whether a column is only the row numbers of R or pandas, or a trailing separator."""
    if values.dtype.kind != "f" or not may_be_padding(header):
        return False
    numbers = values[:]
    if not header and np.isnan(numbers).all():
        return True
    counts = bool(np.all(np.diff(numbers) > 0) and np.all(numbers % 1 == 0))
    return column < 2 and (not header or numbers[0] <= 1) and counts
