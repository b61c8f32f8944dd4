"""Read a site table, which has a row for each input or for each period of a site's history."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from xneon._errors import InputError, first_few, suggestion, warn, within
from xneon._user_files import Table, comparable, known_keys, known_name
from xneon.batch._step_arguments import (
    EVERY_STEP,
    POSITION,
    POSITIONS,
    READ,
    READ_OPTIONS,
    Address,
    WrittenStep,
    calls_by_target,
    fields_of,
    is_array,
    parameters,
    path_text,
)
from xneon.catalog._quantities import ALTITUDE, Kind
from xneon.io._archive import walk
from xneon.io._options import Options
from xneon.io.text._cells import GAPS, fold, is_formula_error, unprotect
from xneon.io.text._columns import may_be_padding, names_and_units, with_units
from xneon.io.text._open_sheet import Sheets
from xneon.io.text._rows import ZONED
from xneon.io.text._sheet import Sheet
from xneon.io.text._times import TimeHints, parse_times
from xneon.meaning._site import is_site_name, position_named, read_position
from xneon.units._parsing import parse_unit

# Options for reading that a column can name without "read".
_OF_A_SITE = ("utc_offset", "dialect")
# In a table of sites, this is a site's.
_NO_ARGUMENT = "name"


class Addresses:
    """What the columns of a site table can be for, given a recipe's steps."""

    def __init__(self, steps: Sequence[WrittenStep]) -> None:
        self._calls = calls_by_target(steps)
        arguments = (name for step in steps for name in parameters(step.call))
        self._arguments = [name for name in dict.fromkeys(arguments) if name != _NO_ARGUMENT]

    def of_columns(self, headers: Mapping[int, str]) -> dict[int, list[Address]]:
        """A position is also an argument. Without an altitude, the ground's serves as that."""
        found = {}
        for column, header in headers.items():
            with within(f"the column {header!r}"):
                found[column] = self._of(header)
        if not any((POSITION, "altitude") in own for own in found.values()):
            for own in (own for own in found.values() if (POSITION, "surface_altitude") in own):
                own += [(EVERY_STEP, "altitude")] * ("altitude" in self._arguments)
        firsts: dict[Address, int] = {}
        for column, address in ((n, address) for n, own in found.items() for address in own):
            if (first := firsts.setdefault(address, column)) != column:
                raise InputError(
                    f"The columns {headers[first]!r} and {headers[column]!r} both give "
                    f"{address[-1]}. Remove or rename one."
                )
        return {column: own for column, own in found.items() if own}

    def _of(self, header: str) -> list[Address]:
        parts = [part.strip().strip('"') for part in header.rstrip(".").split(".")]
        if kind := position_named(".".join(parts)):
            name = next(name for name, each in POSITIONS.items() if each is kind)
            return [(POSITION, name), *[(EVERY_STEP, name)] * (name in self._arguments)]
        words = [_word(part) for part in parts]
        if words[0] == READ and parts[1:]:
            return [(READ, known_name(words[1], READ_OPTIONS, "option for reading"), *parts[2:])]
        targets = {_word(target): target for target in self._calls}
        for count in (2, 1):
            if (target := targets.get(".".join(words[:count]))) and words[count:]:
                call = self._calls[target]
                argument = known_name(words[count], parameters(call), f"argument of {call}")
                return [(target, *_entries(argument, parts[count + 1 :]))]
        if words[0] in self._arguments:
            return [(EVERY_STEP, *_entries(words[0], parts[1:]))]
        if len(words) == 1 and words[0] in _OF_A_SITE:
            return [(READ, words[0])]
        if meant := _near(words[0], self._arguments, 0.87):
            raise InputError(
                f"It is no argument of a step. Did you mean {meant!r}? If not, rename it."
            )
        return []

    def doubt(self, header: str) -> str:
        """Advice, if a column that is for nothing looks as if it were meant for a step."""
        entries = {
            entry: f"{name}.{entry}" for name in self._arguments for entry in fields_of(name)
        }
        known = entries | {name: name for name in self._arguments}
        if meant := _near(_word(header.rpartition(".")[2]), known, 0.7):
            return f"Did you mean {known[meant]!r}?"
        return ""

    @staticmethod
    def position_kind(address: Address) -> Kind | None:
        return POSITIONS.get(address[1]) if len(address) == 2 and address[0] != READ else None


def _word(text: str) -> str:
    return re.sub(r"[\s-]+", "_", comparable(text))


def _near(word: str, known: Iterable[str], cutoff: float) -> str:
    return next(iter(get_close_matches(word[:100], list(known), 1, cutoff)), "")


def _entries(argument: str, parts: list[str]) -> list[str]:
    if parts and (known := fields_of(argument)):
        parts = [known_name(_word(parts[0]), known, f"entry of {argument}"), *parts[1:]]
    return [argument, *parts]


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


T = TypeVar("T")
U = TypeVar("U")
ERA = "era"
_DAY, _MINUTE = pd.Timedelta("1D"), pd.Timedelta("1min")


class Era(NamedTuple, Generic[T]):
    """It lasts until the next begins; the first has no `start`. None is what no row covers."""

    start: pd.Timestamp | None
    content: T | None


def history(rows: Sequence[SiteRow]) -> list[Era[dict[Address, Any]]]:
    """A blank cell leaves a value as it was. A row without dates holds where no other does."""
    if faulty := [row.error for row in rows if row.error]:
        raise InputError(faulty[0])
    if len({date.tz is None for row in rows for date in (row.start, row.end) if date}) > 1:
        raise InputError(
            f"{rows[0].place}: only some of this site's dates have a zone. Write all alike."
        )
    undated = [row for row in rows if not (row.start or row.end)]
    _refuse_twins(undated)
    usual = _cells_of(undated) if undated else None
    dated = sorted(
        (row for row in rows if row.start or row.end),
        key=lambda r: (r.start is not None, r.start or r.end),
    )
    for _, twins in groupby(dated, lambda row: (row.start, row.start or row.end)):
        _refuse_twins(list(twins))
    eras, cells = [Era(None, usual)], usual or {}
    for row, later in zip_longest(dated, dated[1:]):
        start, end = row.start or eras[-1].start, _end_of(row, later)
        cells = (eras[-1].content or cells) | row.cells
        if eras[-1].start == start:
            eras.pop()
        eras.append(Era(start, cells))
        if end and not (later and later.start == end):
            eras.append(Era(end, usual))
    return eras


def _cells_of(rows: Sequence[SiteRow]) -> dict[Address, Any]:
    return {address: value for row in rows for address, value in row.cells.items()}


def _refuse_twins(rows: Sequence[SiteRow]) -> None:
    cells = _cells_of(rows)
    for row in rows:
        for address in (address for address in row.cells if row.cells[address] != cells[address]):
            raise InputError(
                f"{row.place} and a later row give different values of {'.'.join(address[1:])} for "
                "the same time. Give each its date in a column start, or remove one."
            )


def _end_of(row: SiteRow, later: SiteRow | None) -> pd.Timestamp | None:
    """One that is written as the last day or minute before the next row's start leaves no gap."""
    if row.start and row.end and row.end <= row.start:
        raise InputError(f"{row.place}: the end is not after the start. Correct one of them.")
    if row.end is None or later is None or later.start is None or later.start == row.start:
        return row.end
    gap = later.start - row.end
    if gap < pd.Timedelta(0):
        raise InputError(f"{row.place} ends after {later.place} begins. Correct one of the dates.")
    closes = gap <= _MINUTE or (gap == _DAY and row.end == row.end.normalize())
    return later.start if closes else row.end


def mapped(eras: Sequence[Era[T]], function: Callable[[T], U]) -> list[Era[U]]:
    """Neighbours that become equal are one."""
    found = [Era(start, None if own is None else function(own)) for start, own in eras]
    return [next(run) for _, run in groupby(found, lambda era: repr(era.content))]


def contents(eras: Sequence[Era[T]]) -> list[T]:
    return [era.content for era in eras if era.content is not None]


def with_own_dates(call: str, eras: list[Era[Table]]) -> list[Era[Table]]:
    """A barometer's tests take a history themselves, and so can see across its changes."""
    if len(eras) == 1 or call not in ("baro.screen", "baro.process"):
        return eras
    common: Table = {}
    places = [read_position(values.get("altitude"), "", ALTITUDE) for values in contents(eras)]
    if len(set(places)) > 1 and all(places):
        # It only sets the range, which is then what any of them allows.
        metres = [number * parse_unit(units).scale for number, units in filter(None, places)]
        common["altitude"] = {"dim": ERA, "values": metres, "units": "m"}
    certificates = mapped(eras, lambda values: values.get("calibration") or None)
    tables = contents(certificates)
    zoned = any(era.start is not None and era.start.tz for era in eras)
    is_whole = all(values.get("calibration") for values in contents(eras))
    if len(tables) > 1 and is_whole and not zoned:
        ends = [*(era.start for era in certificates[1:]), None]
        common["calibration"] = [
            {"start": start, "end": end, **each}
            if isinstance(each, Mapping) and not is_array(each)
            else each
            for (start, own), end in zip(certificates, ends, strict=True)
            for each in (own if isinstance(own, list) else [own] if own else [])
        ]
    return mapped(eras, lambda values: values | common)
