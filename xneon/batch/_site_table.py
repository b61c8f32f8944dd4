"""Read a site table, which has a row for each input or for each period of a site's history.

The header of a column says what its cells are for: their *address*, such as an argument of a step.
The dates of a site's rows divide its history into *eras*, in each of which the values are constant.
The file has the reading of the table, then the addresses of columns, and then the eras.
"""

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

from xneon._errors import InputError, first_few, message_of, suggestion, warn, within
from xneon._remedies import Option, remedies_in
from xneon._user_files import Table, comparable_name, known_keys, known_name
from xneon.batch._step_arguments import (
    EVERY_STEP,
    POSITION,
    POSITIONS,
    READ,
    READ_OPTIONS,
    Address,
    WrittenStep,
    calls_by_target,
    is_array,
    parameters,
    path_text,
    table_entries,
)
from xneon.catalog._quantities import ALTITUDE, Kind
from xneon.io._archive import walk
from xneon.io._options import Options
from xneon.io.text._cells import MISSING_MARKERS, fold_name, is_formula_error, unprotect
from xneon.io.text._columns import match_name_and_units, may_be_padding, names_and_units
from xneon.io.text._open_sheet import SheetOpener
from xneon.io.text._rows import ZONED_TIME
from xneon.io.text._sheet import Sheet
from xneon.io.text._times import TimeHints, parse_times
from xneon.meaning._site import is_site_name, position_kind_named, read_position
from xneon.units._parsing import parse_unit

T = TypeVar("T")
U = TypeVar("U")

# The dimension of an argument that holds one value for each era.
ERA_DIM = "era"

# The options that a recipe can give for reading the site table itself.
_TABLE_OPTIONS = ("dayfirst", "decimal", "encoding", "header_line")
# The options for reading an input that a header can name without "read." in front.
_BARE_READ_OPTIONS = ("utc_offset", "dialect")
# The headers of the columns of dates, as `fold_name` writes them. An earlier one is preferred.
_START_HEADERS = ("start", "startdate", "starttime", "validfrom", "from", "since", "date")
_END_HEADERS = ("end", "enddate", "endtime", "validto", "validuntil", "until")
# What people write in place of a date for a period that has not ended.
_WORDS_FOR_NO_DATE = ("present", "now", "today", "ongoing", "current", "open")
# What R makes of a header such as "altitude (m)": "altitude..m.".
_HEADER_FROM_R = re.compile(r"(.+)\.\.(\w+)\.")
# A longer label cannot name a file. It is not read as a number, since Python refuses to convert
# thousands of digits.
_LONGEST_FILE_NAME = 255
# How alike a header and an argument must be, from 0 to 1, for an error or for a warning.
_ALIKE_FOR_ERROR = 0.87
_ALIKE_FOR_WARNING = 0.7
_DAY = pd.Timedelta("1D")
_MINUTE = pd.Timedelta("1min")


@dataclass
class SiteRow:
    """One row of a site table.

    Attributes
    ----------
    place : str
        The file and the line, for messages.
    start, end : pandas.Timestamp or None
        The period in which the row holds. None leaves that side open.
    cells : dict
        The value of each cell that is not blank, by its address: the setting that the cell is for,
        such as ``("shf.process", "plate", "sensitivity")``.
    error : str
        What is wrong with the row, or empty. An error fails only the input that the row is for.
    """

    place: str
    start: pd.Timestamp | None = None
    end: pd.Timestamp | None = None
    cells: dict[Address, Any] = field(default_factory=dict)
    error: str = ""


class SiteTable(NamedTuple):
    """A site table: its file's name, each input's rows, and lines for the run's summary."""

    name: str
    rows: Mapping[str, list[SiteRow]]
    notes: list[str]


def read_site_table(
    value: object, folder: Path, input_names: list[str], steps: Sequence[WrittenStep]
) -> SiteTable:
    """Read a site table and assign its rows to the inputs. Rows for no input get a warning.

    ``value`` is the recipe's ``site_table``: a path relative to ``folder``, or a table with
    ``path`` and options for reading that file.
    """
    options: Table = {}
    if isinstance(value, Mapping):
        options = known_keys(value, ["path", *_TABLE_OPTIONS], "entry")
        options.pop("path", None)
    path = site_table_path(value, folder)
    try:
        # False turns off the recognition of producers' formats (dialects).
        sheet = _open_sheet(path, Options.of(False, **options))
        reader = _TableReader(sheet, _ColumnAddresses(steps), TimeHints.of(options.get("dayfirst")))
        rows = reader.read_rows()
    except InputError as error:
        raise InputError(_with_table_option(message_of(error), path.name)) from None

    inputs = _InputNames(input_names)
    rows_by_input = defaultdict(list)
    unknown_sites = []
    for label, row in zip(reader.site_labels(inputs), rows, strict=True):
        if name := inputs.find(label):
            rows_by_input[name].append(row)
        elif label or row.cells:
            unknown_sites.append(label or f"a blank one in {row.place}")
    if unknown_sites:
        without_row = [name for name in input_names if name not in rows_by_input]
        hint = f" No row is for {first_few(without_row)}." if without_row else ""
        listed = ", ".join(dict.fromkeys(unknown_sites))
        warn(f"{path.name} has rows for sites that are no input, and are not used: {listed}.{hint}")
    return SiteTable(path.name, rows_by_input, reader.notes)


def site_table_path(value: object, folder: Path) -> Path:
    """Return the file that a recipe's ``site_table`` names, as a path or under the key ``path``."""
    if isinstance(value, Mapping):
        value = next((path for key, path in value.items() if comparable_name(key) == "path"), None)
    return folder / path_text(value, "site_table")


def _open_sheet(path: Path, options: Options) -> Sheet:
    """Open a site table's file as a sheet of cells."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the table's file.")
    # The lambda keeps the cells of every column as they are written.
    return SheetOpener(options, lambda _: True).open(next(walk(path))).sheet


def _with_table_option(message: str, file_name: str) -> str:
    """If a message advises an option for reading, add how to give that for the site table."""
    for remedy in remedies_in(message):
        if isinstance(remedy, Option) and remedy.name in _TABLE_OPTIONS:
            entry = f'site_table = {{ path = "{file_name}", {remedy.name} = ... }}'
            return message + f" For this table, write {entry}."
    return message


class _InputNames:
    """An index of the inputs' names, for finding quickly which input a row's site label names."""

    def __init__(self, input_names: list[str]) -> None:
        self._names_by_key: dict[str | int, list[str]] = defaultdict(list)
        for name in input_names:
            self._names_by_key[comparable_name(name)].append(name)
            if name.isdecimal():
                self._names_by_key[int(name)].append(name)

    def find(self, label: str) -> str | None:
        """Return the name of the input that a row's label names, or None unless exactly one fits.

        Letter case does not count, nor do the leading zeros that a spreadsheet drops from a number.
        """
        names = self._names_by_key.get(comparable_name(label), [])
        if not names and label.isdecimal() and len(label) <= _LONGEST_FILE_NAME:
            names = self._names_by_key.get(int(label), [])
        return names[0] if len(names) == 1 else None


class _TableReader:
    """A reader of the cells of one site table. It leaves lines for the summary in ``notes``."""

    def __init__(self, sheet: Sheet, addresses: "_ColumnAddresses", hints: TimeHints) -> None:
        self._sheet = sheet
        self._addresses = addresses
        self._time_hints = hints
        self._headers, self._units = names_and_units(sheet, {})
        for column, header in enumerate(self._headers):
            if from_r := _HEADER_FROM_R.fullmatch(header):
                self._headers[column], self._units[column] = from_r.groups()
            elif name_and_units := match_name_and_units(header):
                # `names_and_units` leaves the units in a header whose name alone would repeat
                # another column's. Take only the name here.
                self._headers[column] = name_and_units[1]
        self._site_columns = [
            column for column, header in enumerate(self._headers) if is_site_name(header)
        ]
        if not self._site_columns:
            raise InputError(
                f"{sheet.name} has no column site, which names each row's input. "
                f"{suggestion('site', self._headers)}"
            )
        self.notes: list[str] = []

    def site_labels(self, inputs: _InputNames) -> list[str]:
        """Return the label of each row's site.

        If several columns could name the site, such as ``site_id`` and ``site_name``, the column
        whose labels match the most inputs is used.
        """

        def count_matches(labels: list[str]) -> int:
            return sum(1 for label in set(labels) if inputs.find(label))

        candidates = [
            [unprotect(cell) for cell in self._sheet.text(column)] for column in self._site_columns
        ]
        return max(candidates, key=count_matches)

    def read_rows(self) -> list[SiteRow]:
        """Read the dates and cells of every row, and report the columns that are not used."""
        sheet = self._sheet
        if sheet.cut_line:
            raise InputError(
                f"{sheet.name} ends in the middle of line {sheet.cut_line}. Save it again."
            )
        start_column, end_column = self._date_columns()
        starts = self._read_dates(start_column, is_end=False)
        ends = self._read_dates(end_column, is_end=True)
        rows = [
            SiteRow(f"{Path(sheet.name).name}, line {line}", start, end)
            for line, start, end in zip(sheet.lines, starts, ends, strict=True)
        ]
        value_headers = {
            column: header
            for column, header in enumerate(self._headers)
            if column not in (start_column, end_column, *self._site_columns)
        }
        # A column's addresses are the settings that it gives, such as an argument of a step.
        addresses = self._addresses.of_columns(value_headers)
        for column in (start_column, end_column, *addresses):
            if column is not None:
                self._fail_rows_with_formula_errors(rows, column)
        for column, column_addresses in addresses.items():
            for address in column_addresses:
                self._fill_cells(rows, column, address)
        self._report_unused([column for column in value_headers if column not in addresses])
        return rows

    def _date_columns(self) -> tuple[int | None, int | None]:
        """Return the indices of the columns of start and end dates. An absent column is None."""
        headers = [fold_name(header) for header in self._headers]

        def first_of(names: Iterable[str]) -> int | None:
            return next((headers.index(name) for name in names if name in headers), None)

        # Without a column "from", a column "to" is the argument of tgas.convert.
        end_headers = (*_END_HEADERS, "to") if "from" in headers else _END_HEADERS
        return first_of(_START_HEADERS), first_of(end_headers)

    def _read_dates(self, column: int | None, *, is_end: bool) -> list[pd.Timestamp | None]:
        """Read a column of dates, with None for each row that has no date.

        If ``column`` is None, no row has a date. A bare year means 1 January of that year or, with
        ``is_end``, of the next year. A date with a time zone comes back in UTC.
        """
        if column is None:
            return [None] * len(self._sheet)

        def date_of_year(year: re.Match[str]) -> str:
            return f"{int(year[0]) + 1 if is_end else int(year[0])}-01-01"

        cells = self._sheet.text(column)
        is_error = np.array([is_formula_error(cell) for cell in cells], bool)
        is_blank = (
            cells.isin(MISSING_MARKERS) | cells.str.lower().isin(_WORDS_FOR_NO_DATE) | is_error
        )
        cells = cells.mask(is_blank, "").str.replace(r"^(19|20)\d\d$", date_of_year, regex=True)
        times = parse_times(cells, lambda row: self._sheet.where(row, column), self._time_hints)
        dates: list[pd.Timestamp | None] = []
        for time, cell in zip(times, cells, strict=True):
            if np.isnat(time):
                dates.append(None)
            else:
                dates.append(
                    pd.Timestamp(time, tz="UTC" if re.fullmatch(ZONED_TIME, cell) else None)
                )
        return dates

    def _fail_rows_with_formula_errors(self, rows: list[SiteRow], column: int) -> None:
        """Set the ``error`` of each row that has a spreadsheet error, such as #REF!, in a column.

        In a table of data, such a cell is a missing value. In a site table, a missing value would
        silently let an earlier row's value or the recipe's value apply.
        """
        for index, (row, cell) in enumerate(zip(rows, self._sheet.text(column), strict=True)):
            if is_formula_error(cell) and not row.error:
                row.error = (
                    f"{self._sheet.where(index, column)}: {cell} is a spreadsheet's error. Mend "
                    "that formula, or empty the cell, and save the table again."
                )

    def _fill_cells(self, rows: list[SiteRow], column: int, address: Address) -> None:
        """Store a column's values in each row's ``cells``, and skip blank cells.

        They are stored under ``address``, the setting that the column is for. An altitude, latitude
        or longitude becomes text such as ``"1656.0 m"``. If it cannot be read, the row gets an
        ``error``.
        """
        numbers, is_text = self._sheet.numbers(column)
        kind = _position_kind(address)
        units = self._units[column].lower() if kind else self._units[column]
        for index, (row, cell) in enumerate(zip(rows, self._sheet.text(column), strict=True)):
            if np.isnan(numbers[index]) and not is_text[index]:
                continue
            value = _cell_value(cell, None if is_text[index] else float(numbers[index]), units)
            if kind:
                # A step's argument may also be the name of a variable.
                may_be_name = address[0] != POSITION and cell[:1].isalpha()
                if position := read_position(value, units, kind):
                    value = " ".join(map(str, position))
                elif not may_be_name and not row.error:
                    row.error = (
                        f"{self._sheet.where(index, column)}: {cell!r} is no {kind.label}. Write "
                        f"a number in {kind.plain_units}, or give its units in the header."
                    )
            row.cells[address] = value

    def _report_unused(self, columns: list[int]) -> None:
        """List the unused columns in ``notes``, and warn of headers that look like arguments.

        A spreadsheet may well have columns for other purposes, so only a column with numbers gets a
        warning. Columns with no header, or of row numbers, are ignored.
        """
        columns = [column for column in columns if not may_be_padding(self._sheet.names[column])]
        for column in columns:
            header = self._headers[column]
            likely_header = self._addresses.similar_header(header)
            if likely_header and not np.isnan(self._sheet.numbers(column)[0]).all():
                warn(
                    f"{self._sheet.name}: no step takes {header!r}. Did you mean {likely_header!r}?"
                )
        if columns:
            headers = ", ".join(self._headers[column] for column in columns)
            self.notes.append(
                f"Columns of {Path(self._sheet.name).name} that are not used: {headers}."
            )


def _cell_value(cell: str, number: float | None, units: str) -> Any:
    """Return the value that a recipe would hold for a cell. ``number`` is None if it is text."""
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if number is None:
        return unprotect(cell)
    if units:
        return f"{number!r} {units}"
    return int(number) if number.is_integer() else number


class _ColumnAddresses:
    """The rules that say what a site table's columns are for, given one recipe's steps.

    The answer is an address: a tuple that names a setting, such as ``("baro.sea_level",
    "altitude")``.
    """

    def __init__(self, steps: Sequence[WrittenStep]) -> None:
        self._calls = calls_by_target(steps)
        arguments = dict.fromkeys(name for step in steps for name in parameters(step.call))
        # In a table of sites, a column "name" holds the site's name, and not the argument `name`.
        self._arguments = [name for name in arguments if name != "name"]

    def of_columns(self, headers: Mapping[int, str]) -> dict[int, list[Address]]:
        """Map the index of each used column to its addresses, the settings that the column gives.

        Two columns for the same setting are refused. If no column has the sensor's altitude, the
        column of the ground's altitude also gives the steps their ``altitude``.
        """
        addresses = {}
        for column, header in headers.items():
            with within(f"the column {header!r}"):
                addresses[column] = self._of_header(header)
        has_altitude = any(
            (POSITION, "altitude") in column_addresses for column_addresses in addresses.values()
        )
        if not has_altitude and "altitude" in self._arguments:
            for column_addresses in addresses.values():
                if (POSITION, "surface_altitude") in column_addresses:
                    column_addresses.append((EVERY_STEP, "altitude"))

        first_columns: dict[Address, int] = {}
        for column, column_addresses in addresses.items():
            for address in column_addresses:
                first_column = first_columns.setdefault(address, column)
                if first_column != column:
                    raise InputError(
                        f"The columns {headers[first_column]!r} and {headers[column]!r} both give "
                        f"{address[-1]}. Remove or rename one."
                    )
        return {
            column: column_addresses
            for column, column_addresses in addresses.items()
            if column_addresses
        }

    def _of_header(self, header: str) -> list[Address]:
        """Return the addresses (settings) that a header names, or [] if it is not for xneon.

        A header is a coordinate of the site's position, ``read.<option>``, ``<call or
        id>.<argument>``, an argument of any step, or one of the ``_BARE_READ_OPTIONS``. A
        coordinate has a second address if it is also an argument. A header that is very nearly an
        argument's name is refused as a misspelling.
        """
        parts = [part.strip().strip('"') for part in header.rstrip(".").split(".")]
        if kind := position_kind_named(".".join(parts)):
            name = next(name for name in POSITIONS if POSITIONS[name] is kind)
            if name in self._arguments:
                return [(POSITION, name), (EVERY_STEP, name)]
            return [(POSITION, name)]
        words = [_as_identifier(part) for part in parts]
        if words[0] == READ and len(words) > 1:
            return [(READ, known_name(words[1], READ_OPTIONS, "option for reading"), *parts[2:])]
        targets = {_as_identifier(target): target for target in self._calls}
        # A call such as baro.sea_level takes two words. A call such as average, or an id, takes
        # one.
        for word_count in (2, 1):
            target = targets.get(".".join(words[:word_count]))
            if target and len(words) > word_count:
                call = self._calls[target]
                argument = known_name(words[word_count], parameters(call), f"argument of {call}")
                return [(target, argument, *_checked_entries(argument, parts[word_count + 1 :]))]
        if words[0] in self._arguments:
            return [(EVERY_STEP, words[0], *_checked_entries(words[0], parts[1:]))]
        if len(words) == 1 and words[0] in _BARE_READ_OPTIONS:
            return [(READ, words[0])]
        if likely_argument := _closest_match(words[0], self._arguments, _ALIKE_FOR_ERROR):
            raise InputError(
                f"It is no argument of a step. Did you mean {likely_argument!r}? If not, rename it."
            )
        return []

    def similar_header(self, header: str) -> str | None:
        """Return the argument, or ``argument.entry``, that an unused header resembles, if any."""
        headers_by_word: dict[str, str] = {}
        for argument in self._arguments:
            headers_by_word |= {entry: f"{argument}.{entry}" for entry in table_entries(argument)}
        headers_by_word |= {argument: argument for argument in self._arguments}
        last_word = _as_identifier(header.rpartition(".")[2])
        closest_word = _closest_match(last_word, headers_by_word, _ALIKE_FOR_WARNING)
        return headers_by_word[closest_word] if closest_word else None


def _position_kind(address: Address) -> Kind | None:
    """Return the quantity if a column's setting is an altitude, latitude or longitude, else None.

    ``address`` names the setting: first what it is for, such as a step, and then the argument.
    """
    return POSITIONS.get(address[1]) if len(address) == 2 and address[0] != READ else None


def _as_identifier(text: str) -> str:
    """Spell part of a header like an argument's name: in lower case, with _ for space and dash."""
    return re.sub(r"[\s-]+", "_", comparable_name(text))


def _closest_match(word: str, known: Iterable[str], cutoff: float) -> str | None:
    """Return the known word that is most like ``word``, if their similarity reaches ``cutoff``."""
    matches = get_close_matches(word[:100], list(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def _checked_entries(argument: str, entries: list[str]) -> list[str]:
    """Check and return the parts of a header that follow the name of an argument.

    In ``plate.sensitivity``, ``entries`` is ``["sensitivity"]``. If the argument is a table with
    fixed keys, the first entry must be one of those keys, and comes back in the key's spelling.
    """
    known = table_entries(argument)
    if not entries or not known:
        return entries
    return [known_name(_as_identifier(entries[0]), known, f"entry of {argument}"), *entries[1:]]


class Era(NamedTuple, Generic[T]):
    """A period in which a site's settings stay the same. It lasts until the next era starts.

    In a list of eras, the first has the ``start`` None. ``content`` is what holds during the era,
    such as a step's arguments, or None if no row of the site table covers the era.
    """

    start: pd.Timestamp | None
    content: T | None


def site_history(rows: Sequence[SiteRow]) -> list[Era[dict[Address, Any]]]:
    """Turn one site's rows into consecutive periods (eras), each with the cells that hold in it.

    A blank cell leaves a value as it was. A row without dates holds at the times that no dated row
    covers. If there is no such row, the eras at those times have the content None. Rows that are
    faulty or contradict each other are refused.
    """
    for row in rows:
        if row.error:
            raise InputError(row.error)
    dates = [date for row in rows for date in (row.start, row.end) if date]
    if len({date.tz is None for date in dates}) > 1:
        raise InputError(
            f"{rows[0].place}: only some of this site's dates have a zone. Write all alike."
        )
    undated = [row for row in rows if not (row.start or row.end)]
    _refuse_contradictions(undated)
    default_cells = _merged_cells(undated) if undated else None

    # The rows that have only an end come first.
    dated = [row for row in rows if row.start or row.end]
    dated.sort(key=lambda row: (row.start is not None, row.start or row.end))
    for _, simultaneous in groupby(dated, lambda row: (row.start, row.start or row.end)):
        _refuse_contradictions(list(simultaneous))

    eras = [Era(None, default_cells)]
    cells = default_cells or {}
    for row, next_row in zip_longest(dated, dated[1:]):
        start = row.start or eras[-1].start
        end = _effective_end(row, next_row)
        # After a time that no row covers, continue from the cells of the last dated row.
        cells = (eras[-1].content or cells) | row.cells
        # The previous era would have no length, so this row's era replaces it.
        if eras[-1].start == start:
            eras.pop()
        eras.append(Era(start, cells))
        # Unless the next row begins at once, the undated rows hold again after this row's end.
        if end and (next_row is None or next_row.start != end):
            eras.append(Era(end, default_cells))
    return eras


def _merged_cells(rows: Sequence[SiteRow]) -> dict[Address, Any]:
    """Return the cells of several rows together. A later row wins."""
    return {address: value for row in rows for address, value in row.cells.items()}


def _refuse_contradictions(rows: Sequence[SiteRow]) -> None:
    """Refuse rows for the same time if they give different values for the same setting."""
    last_values = _merged_cells(rows)
    for row in rows:
        for address, value in row.cells.items():
            if value != last_values[address]:
                raise InputError(
                    f"{row.place} and a later row give different values of "
                    f"{'.'.join(address[1:])} for the same time. Give each its date in a column "
                    "start, or remove one."
                )


def _effective_end(row: SiteRow, next_row: SiteRow | None) -> pd.Timestamp | None:
    """Check a row's end, and return the time at which the row ceases to hold, or None for no end.

    People often write the last day or minute that is included, such as 31 May before a row that
    starts on 1 June. Such an end is moved to the next row's start, so that no time is left out.
    """
    if row.start and row.end and row.end <= row.start:
        raise InputError(f"{row.place}: the end is not after the start. Correct one of them.")
    if row.end is None or next_row is None or next_row.start is None or next_row.start == row.start:
        return row.end
    gap = next_row.start - row.end
    if gap < pd.Timedelta(0):
        raise InputError(
            f"{row.place} ends after {next_row.place} begins. Correct one of the dates."
        )
    is_inclusive = gap <= _MINUTE or (gap == _DAY and row.end == row.end.normalize())
    return next_row.start if is_inclusive else row.end


def map_eras(eras: Sequence[Era[T]], function: Callable[[T], U]) -> list[Era[U]]:
    """Apply a function to the content of each period (era), unless the content is None.

    Consecutive eras whose new contents are equal are merged into one era.
    """
    mapped = [Era(start, None if content is None else function(content)) for start, content in eras]
    return [next(equal_eras) for _, equal_eras in groupby(mapped, lambda era: repr(era.content))]


def era_contents(eras: Sequence[Era[T]]) -> list[T]:
    """Return what holds in each period (era), and skip the periods that no row covers."""
    return [era.content for era in eras if era.content is not None]


def merge_barometer_eras(call: str, eras: list[Era[Table]]) -> list[Era[Table]]:
    """Merge the periods (eras) of a barometer's step that differ only in altitude or calibration.

    ``baro.screen`` and ``baro.process`` can take all altitudes and dated calibrations at once, and
    their quality tests then run across the changes. The eras of other calls stay as they are.
    """
    if len(eras) == 1 or call not in ("baro.screen", "baro.process"):
        return eras
    for_all_eras: Table = {}
    altitudes = [
        read_position(values.get("altitude"), "", ALTITUDE) for values in era_contents(eras)
    ]
    if len(set(altitudes)) > 1 and all(altitudes):
        # The altitude only sets the limits of the range test. Given several altitudes, that test
        # allows any pressure that is plausible at one of them.
        metres = [number * parse_unit(units).scale for number, units in filter(None, altitudes)]
        for_all_eras["altitude"] = {"dim": ERA_DIM, "values": metres, "units": "m"}

    calibrations = map_eras(eras, lambda values: values.get("calibration") or None)
    has_zone = any(era.start is not None and era.start.tz for era in eras)
    is_always_calibrated = all(values.get("calibration") for values in era_contents(eras))
    if len(era_contents(calibrations)) > 1 and is_always_calibrated and not has_zone:
        for_all_eras["calibration"] = _dated_calibrations(calibrations)
    # `map_eras` merges the eras that this has made equal.
    return map_eras(eras, lambda values: values | for_all_eras)


def _dated_calibrations(eras: Sequence[Era[Any]]) -> list[Any]:
    """Gather the calibrations of all periods (eras) into one list.

    A calibration that is a table of coefficients gets its era's ``start`` and ``end``, unless it
    has its own. Any other calibration, such as a file's path, stays as it is.
    """
    ends = [*(era.start for era in eras[1:]), None]
    calibrations = []
    for (start, content), end in zip(eras, ends, strict=True):
        if content is None:
            continue
        for calibration in content if isinstance(content, list) else [content]:
            if isinstance(calibration, Mapping) and not is_array(calibration):
                calibration = {"start": start, "end": end, **calibration}
            calibrations.append(calibration)
    return calibrations
