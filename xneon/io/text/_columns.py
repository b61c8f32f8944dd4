"""Gives a table's columns their names, their units and their values."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import numpy as np
import pandas as pd

from xneon._toml_files import Table
from xneon._typing import Array
from xneon._warn import warn
from xneon.io.text._cells import blank_codes, plain, unprotect
from xneon.io.text._header import TextHeader
from xneon.io.text._long_table import is_label_name
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._stored import StoredColumn
from xneon.meaning.dialects._patterns import compiled_for
from xneon.meaning.dialects._schema import fits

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
                "say so with missing=."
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
