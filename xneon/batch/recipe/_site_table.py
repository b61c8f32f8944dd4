"""Reads a site table: a row for each input, or for each period of its history."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xneon._errors import InputError, first_few, suggestion
from xneon._toml_files import comparable, known_keys
from xneon._warn import warn
from xneon.batch.recipe._columns import Addresses
from xneon.batch.recipe._overrides import POSITION, Address
from xneon.batch.recipe._paths import path_text
from xneon.io._archive import walk
from xneon.io._options import Options
from xneon.io.text._cells import GAPS, fold, is_formula_error, unprotect
from xneon.io.text._columns import may_be_padding, names_and_units, with_units
from xneon.io.text._sheet import Sheet
from xneon.io.text._sheets import Sheets
from xneon.io.text._time_columns import ZONED
from xneon.io.text._times import TimeHints, parse_times
from xneon.meaning._site import is_site_name, read_position

_OPTIONS = ("dayfirst", "decimal", "encoding", "header_line")
_STARTS = ("start", "startdate", "starttime", "validfrom", "from", "since", "date")
_ENDS = ("end", "enddate", "endtime", "validto", "validuntil", "until")
_OPEN = ("present", "now", "today", "ongoing", "current", "open")
# Of a file. Python refuses to read a number of thousands of digits.
_LONGEST_NAME = 255
# What R makes of "altitude (m)".
_MENDED_BY_R = re.compile(r"(.+)\.\.(\w+)\.")


@dataclass
class SiteRow:
    """`cells` has those that are not blank. A row with an `error` fails its input alone."""

    place: str
    start: pd.Timestamp | None = None
    end: pd.Timestamp | None = None
    cells: dict[Address, Any] = field(default_factory=dict)
    error: str = ""


class SiteTable(NamedTuple):
    """The rows by input, and what is to be said of the columns that no step takes."""

    name: str
    rows: Mapping[str, list[SiteRow]]
    notes: list[str]


def read_site_table(
    given: object, folder: Path, inputs: list[str], addresses: Addresses
) -> SiteTable:
    entries: dict[str, Any] = (
        known_keys(given, ["path", *_OPTIONS], "entry")
        if isinstance(given, Mapping)
        else {"path": given}
    )
    path = site_table_path(given, folder)
    entries.pop("path")
    try:
        sheet = _sheet(path, Options.of(False, **entries))
        reader = _TableReader(sheet, addresses, TimeHints.of(entries.get("dayfirst")))
        rows = reader.rows()
    except InputError as error:
        raise InputError(_with_options(str(error), path.name)) from None
    names = _InputNames(inputs)
    labels = reader.sites(names)
    by_input, strangers = defaultdict(list), []
    for label, row in zip(labels, rows, strict=True):
        row.error = _with_options(row.error, path.name)
        if name := names.find(label):
            by_input[name].append(row)
        elif label or row.cells:
            strangers.append(label or f"a blank one in {row.place}")
    if strangers:
        free = [name for name in inputs if name not in by_input]
        hint = f" No row is for {first_few(free)}." if free else ""
        listed = ", ".join(dict.fromkeys(strangers))
        warn(f"{path.name} has rows for sites that are no input, and are not used: {listed}.{hint}")
    return SiteTable(path.name, by_input, reader.notes)


def site_table_path(given: object, folder: Path) -> Path:
    entries = given if isinstance(given, Mapping) else {"path": given}
    named = (value for key, value in entries.items() if comparable(key) == "path")
    return folder / path_text(next(named, None), "site_table")


def _sheet(path: Path, options: Options) -> Sheet:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the table's file.")
    return Sheets(options, lambda _: True).open(next(walk(path))).sheet


def _with_options(message: str, name: str) -> str:
    if found := re.search(rf"\b({'|'.join(_OPTIONS)})=", message):
        return (
            f'{message} For this table, write site_table = {{ path = "{name}", {found[1]} = ... }}.'
        )
    return message


class _InputNames:
    """Finds the input that a row's label names, without comparing it with each."""

    def __init__(self, inputs: list[str]) -> None:
        self._alike: dict[str | int, list[str]] = defaultdict(list)
        for name in inputs:
            self._alike[comparable(name)].append(name)
            if name.isdecimal():
                self._alike[int(name)].append(name)

    def find(self, label: str) -> str | None:
        """In any letter case; or without the zeros that a spreadsheet takes from a number."""
        alike = self._alike.get(comparable(label), [])
        if not alike and label.isdecimal() and len(label) <= _LONGEST_NAME:
            alike = self._alike.get(int(label), [])
        return alike[0] if len(alike) == 1 else None


class _TableReader:
    def __init__(self, sheet: Sheet, addresses: Addresses, hints: TimeHints) -> None:
        self._sheet, self._addresses, self._hints = sheet, addresses, hints
        self._names, self._units = names_and_units(sheet, {})
        for column, name in enumerate(self._names):
            if mended := _MENDED_BY_R.fullmatch(name):
                self._names[column], self._units[column] = mended.groups()
            elif repeated := with_units(name):
                self._names[column] = repeated[1]
        self._sites = [n for n, name in enumerate(self._names) if is_site_name(name)]
        if not self._sites:
            raise InputError(
                f"{sheet.name} has no column site, which names each row's input. "
                f"{suggestion('site', self._names)}"
            )
        self.notes: list[str] = []

    def sites(self, inputs: _InputNames) -> list[str]:
        """Of several columns such as site_id and site_name, that which names the most inputs."""
        columns = [[unprotect(cell) for cell in self._sheet.text(n)] for n in self._sites]
        return max(columns, key=lambda cells: sum(bool(inputs.find(c)) for c in set(cells)))

    def rows(self) -> list[SiteRow]:
        sheet, keys = self._sheet, list(map(fold, self._names))
        if sheet.cut_line:
            raise InputError(
                f"{sheet.name} ends in the middle of line {sheet.cut_line}. Save it again."
            )
        rows = [SiteRow(f"{Path(sheet.name).name}, line {line}") for line in sheet.lines]
        start = next((keys.index(key) for key in _STARTS if key in keys), None)
        ends = (*_ENDS, "to") if "from" in keys else _ENDS
        end = next((keys.index(key) for key in ends if key in keys), None)
        for row, first, last in zip(rows, self._dates(start, 0), self._dates(end, 1), strict=True):
            row.start, row.end = first, last
        others = [n for n in range(len(keys)) if n not in (start, end, *self._sites)]
        found = self._addresses.of_columns({n: self._names[n] for n in others})
        for column in (start, end, *found):
            if column is not None:
                self._fail_for_formula_errors(rows, column)
        for column in others:
            for address in found.get(column, ()):
                self._fill(rows, column, address)
        self._account_for([n for n in others if n not in found])
        return rows

    def _fail_for_formula_errors(self, rows: list[SiteRow], column: int) -> None:
        """Among data such a cell is a gap. Here that would let another value take its place."""
        for number, (row, cell) in enumerate(zip(rows, self._sheet.text(column), strict=True)):
            if is_formula_error(cell) and not row.error:
                row.error = (
                    f"{self._sheet.where(number, column)}: {cell} is a spreadsheet's error. Mend "
                    "that formula, or empty the cell, and save the table again."
                )

    def _dates(self, column: int | None, years: int) -> list[pd.Timestamp | None]:
        """A mere year stands for the first day of so many `years` later."""
        if column is None:
            return [None] * len(self._sheet)
        cells = self._sheet.text(column)
        is_error = np.array([is_formula_error(cell) for cell in cells], bool)
        cells = cells.mask(cells.isin(GAPS) | cells.str.lower().isin(_OPEN) | is_error, "")
        cells = cells.str.replace(
            r"^(19|20)\d\d$", lambda year: f"{int(year[0]) + years}-01-01", regex=True
        )
        times = parse_times(cells, lambda row: self._sheet.where(row, column), self._hints)
        return [
            None
            if np.isnat(time)
            else pd.Timestamp(time, tz="UTC" if re.fullmatch(ZONED, cell) else None)
            for time, cell in zip(times, cells, strict=True)
        ]

    def _fill(self, rows: list[SiteRow], column: int, address: Address) -> None:
        numbers, words = self._sheet.numbers(column)
        kind = self._addresses.position_kind(address)
        units = self._units[column].lower() if kind else self._units[column]
        for number, (row, cell) in enumerate(zip(rows, self._sheet.text(column), strict=True)):
            if np.isnan(numbers[number]) and not words[number]:
                continue
            value: Any = unprotect(cell)
            if cell.lower() in ("true", "false"):
                value = cell.lower() == "true"
            elif not words[number]:
                value = float(numbers[number])
                value = (
                    f"{value!r} {units}" if units else int(value) if value.is_integer() else value
                )
            if kind:
                if place := read_position(value, units, kind):
                    value = " ".join(map(str, place))
                elif address[0] == POSITION or not cell[0].isalpha():
                    row.error = row.error or (
                        f"{self._sheet.where(number, column)}: {cell!r} is no {kind.label}. Write "
                        f"a number in {kind.plain_units}, or give its units in the header."
                    )
            row.cells[address] = value

    def _account_for(self, unused: list[int]) -> None:
        """A spreadsheet has columns of its own. Those of numbers may be meant for a step."""
        unused = [n for n in unused if not may_be_padding(self._sheet.names[n])]
        doubts = {n: self._addresses.doubt(self._names[n]) for n in unused}
        for column, doubt in doubts.items():
            if doubt and not np.isnan(self._sheet.numbers(column)[0]).all():
                warn(f"{self._sheet.name}: no step takes {self._names[column]!r}. {doubt}")
        if unused:
            names = ", ".join(self._names[n] for n in unused)
            self.notes.append(
                f"Columns of {Path(self._sheet.name).name} that are not used: {names}."
            )
