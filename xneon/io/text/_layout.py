"""Read the top of a table: its separator, its header, and the facts that the header states."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError, NoData, NoTable
from xneon._remedies import option
from xneon._user_files import Table
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.io.text import _cells
from xneon.io.text._cells import DATE, GAPS, fold, is_formula_error, is_number, is_word
from xneon.meaning.dialects._apply import TableDialect, line_with
from xneon.meaning.dialects._schema import compiled_for

# So many lines may stand above the names.
HEAD_LINES = 200
# And so many more are looked at, for the names and the first rows below them.
_LINES_BELOW = 24
MOST_COLUMNS = 16_384
# The time that dask takes to plan a computation grows with the square of the variables in it.
_MOST_LAZY_COLUMNS = 1000
LONGEST_NAME = 500
LONGEST_LINE = 2**20
SEPARATORS = "\t;,| "
_TIME_WORD = re.compile(r"(start|position)?(time|date|datum|year).*")
_NUMERIC_UNIT = re.compile(r"1(\.?0?[eE]-\d+)?")
_OPENS = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSES = re.compile(r'([^"]|"")*"\s*([\t;,| ]|$)')
MOST_LINES_IN_A_CELL = 20
_LOGGER_LINES = 5
_MOST_NOTES = 3
# How a legend goes on after the name that it explains.
_EXPLAINS = re.compile(r"\s*[=:]\s|\s-\s")
# So many cells of the rows below a header are enough to tell notes from data.
_SAMPLED_CELLS, _FEWEST_SAMPLED = 50_000, 12

Row = list[str]


@dataclass(frozen=True)
class TableLayout:
    """How a table is laid out. Lines count from 0."""

    separator: str
    names: Row
    notes: dict[str, Row]  # the rows between the names and the data: "units" and "processing"
    logger: Row  # a line above the names, on which a logger says who it is
    first_data_line: int

    @property
    def may_be_lazy(self) -> bool:
        return len(self.names) <= _MOST_LAZY_COLUMNS


def split(line: str, separator: str) -> Row:
    """The cells of one line, without padding."""
    line = line.replace("\t", " ") if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def logical_lines(lines: list[str], name: str) -> list[str]:
    """Lines that a quoted cell spans are joined in the first, and the rest emptied, in place."""
    if len(longest := max(lines, key=len)) > LONGEST_LINE:
        raise NoTable(
            f"{name}, line {lines.index(longest) + 1} has {len(longest):,} characters, and xneon's "
            f"limit is {LONGEST_LINE:,}. Check that it is a table, with a line for each row."
        )
    for first in (n for n, line in enumerate(lines) if line.count('"') % 2):
        last = first
        while last + 1 < min(len(lines), first + MOST_LINES_IN_A_CELL):
            last += 1
            if lines[last].count('"') % 2:
                if _OPENS.search(lines[first]) and _CLOSES.match(lines[last]):
                    joined = " ".join(lines[first : last + 1])
                    lines[first : last + 1] = [joined] + [""] * (last - first)
                break
    return lines


def has_open_quote(line: str) -> bool:
    """Whether a line ends within a quoted cell. An inch mark in a plain cell opens none."""
    return bool(line.count('"') % 2 and _OPENS.search(line))


def find_layout(lines: list[str], name: str, dialect: TableDialect) -> TableLayout:
    """The layout of the table that begins with these lines."""
    table = dialect.table
    if not any(map(str.strip, lines)):
        raise NoData(f"{name} is empty. Export or download it again.")
    if table.get("header_line", 0) > len(lines):
        raise InputError(
            f"{name} ends before line {table['header_line']}, which should be its header. Check "
            + option("header_line")
            + "."
        )
    check_names_are_near(lines, name, dialect)
    hint = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    separators = hint[1] if hint else SEPARATORS
    find = _under_given_names if "names" in table else _under_own_names
    layout = find(lines, name, separators, table, dialect.top)
    check_limits(layout.names, name)
    return layout


def check_limits(names: Row, name: str) -> None:
    if len(names) > MOST_COLUMNS:
        raise InputError(
            f"{name} has {len(names):,} columns, and xneon's limit is {MOST_COLUMNS:,}. Save it "
            "with a row for each time, or as netCDF."
        )
    if len(longest := max(names, key=len, default="")) > LONGEST_NAME:
        raise InputError(
            f"{name}: the name of column {names.index(longest) + 1} has {len(longest):,} "
            f"characters, and xneon's limit is {LONGEST_NAME}. Shorten it."
        )


def check_names_are_near(lines: list[str], name: str, dialect: TableDialect) -> None:
    """Refuse a table whose names lie below the lines that are searched for them.

    The notes above them would be read as a table. So the rows at the file's end show what its data
    look like, and those are followed up to their names.
    """
    limit = dialect.top + HEAD_LINES
    if len(lines) <= limit or "names" in dialect.table or dialect.table.get("header_line"):
        return
    separator, model = _last_row_of_values(lines)
    if not model:
        return
    rows = (split(line, separator) for line in lines)
    first = next(number for number, row in enumerate(rows) if _is_like(row, model))
    if first <= limit:
        return
    # Below a table, a few rows of another shape are a summary.
    head = [row for line in lines[:limit] if any(row := split(line, separator))]
    if 2 * sum(map(_is_mostly_values, head)) > len(head):
        return
    names = None
    for number in range(first - 1, first - 2 - _MOST_NOTES, -1):
        row = split(lines[number], separator)
        if _is_note(row) and 2 * _filled(row) > len(model):
            names = number
        elif any(row) and not _is_note(row):
            break
    if names is not None and names > limit:
        raise InputError(
            f"{name} has over {HEAD_LINES} lines above its column names, which is beyond xneon's "
            f"limit; its data begin in line {first + 1}. Give the line of the names with "
            + option("header_line")
            + "."
        )


def _last_row_of_values(lines: list[str]) -> tuple[str, Row]:
    """Return a separator and the cells of one of the last lines. The very last may be cut short."""
    last = list(islice(filter(str.strip, reversed(lines)), 3))
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in last]
        if found := [row for row in rows if len(row) > 1 and _holds_values(row)]:
            return separator, max(found, key=len)
    return "", []


def _is_mostly_values(row: Row) -> bool:
    return _filled(row) > max(2 * sum(map(is_word, row)), 1)


def _is_like(row: Row, model: Row) -> bool:
    """Whether a row could be data of the same table as the model."""
    return (
        len(row) == len(model)
        and _holds_values(row)
        and sum(map(is_word, row)) <= sum(map(is_word, model))
    )


def sampled_rows(lines: list[str], separator: str, first: int) -> dict[int, Row]:
    """The cells of some lines, by line. Of a wide table, a few rows are enough."""
    rows: dict[int, Row] = {}
    cells = 0
    for number, line in enumerate(lines[first : first + HEAD_LINES + _LINES_BELOW], first):
        if any(row := split(line, separator)):
            rows[number] = row
            cells += _filled(row)
        if cells > _SAMPLED_CELLS and len(rows) > _FEWEST_SAMPLED:
            break
    return rows


def _under_own_names(
    lines: list[str], name: str, separators: str, table: Table, top: int
) -> TableLayout:
    header = table["header_line"] - 1 if table.get("header_line") else None
    first = top if header is None else max(header - _LOGGER_LINES, 0)
    without_data = None
    for separator in separators:
        rows = sampled_rows(lines, separator, first)
        if layout := _layout(rows, separator, table, header):
            if max(rows) >= layout.first_data_line:
                return layout
            without_data = without_data or layout
    head = lines[header or 0 :][:HEAD_LINES]
    if is_word(head[0]) and all(cell in GAPS or is_number(cell) for cell in head[1:]):
        return without_data or TableLayout("\t", split(head[0], "\t"), {}, [], (header or 0) + 1)
    if without_data:
        return without_data
    where = f"its first {HEAD_LINES} lines" if header is None else f"line {header + 1}"
    raise NoTable(
        f"{name} has no row of column names in {where}. A table needs one above the data, with "
        "the columns separated by commas, semicolons or tabs. Say where it is with "
        + option("header_line")
        + ", or give the names with "
        + option("names")
        + "."
    )


def _under_given_names(
    lines: list[str], name: str, separators: str, table: Table, top: int
) -> TableLayout:
    """The data begin below `header_line`, else at the first row of values that is wide enough."""
    names, widest = table["names"], (0, 0)
    fewest = len(names) // 2 + 1 if table.get("short_lines") else len(names)
    for separator in separators:
        rows = sampled_rows(lines, separator, table.get("header_line", top))
        data = {n: row for n, row in rows.items() if _holds_values(row) and row[0][:1] != "#"}
        fitting = [
            n for n, row in data.items() if fewest <= len(row) and _has_no_extra_cells(row, names)
        ]
        if 2 * len(fitting) > len(data):
            first = next(iter(data)) if "header_line" in table else fitting[0]
            return TableLayout(separator, names, {}, [], first)
        widest = max([widest, *((len(row), n) for n, row in list(data.items())[-3:])])
    if not widest[0]:
        raise NoData(f"{name} has no rows of data. Export it again.")
    raise InputError(
        f"{name}, line {widest[1] + 1} has {widest[0]} cells, but there are {len(names)} names. "
        "Give one name for each column."
    )


def _has_no_extra_cells(row: Row, names: Row) -> bool:
    return not any(row[len(names) :])


def _holds_values(row: Row) -> bool:
    return any(map(DATE.match, row)) or 2 * sum(map(is_number, row)) > sum(map(is_word, row))


def _layout(
    rows: dict[int, Row], separator: str, table: Table, header: int | None
) -> TableLayout | None:
    logger: Row = []
    marker = table.get("logger_line", "").upper()
    for line, row in list(rows.items())[:_LOGGER_LINES] if marker else ():
        if marker in (cell.upper() for cell in row):
            logger = rows.pop(line)
    declared = table.get("rows") if logger or not marker else None
    header = _find_header_line(rows) if header is None else header
    if header is None or len(rows.get(header, ())) < 2:
        return None
    below = [line for line in rows if line > header and rows[line][0][:2] not in ("# ", "#")]
    widths = Counter(len(rows[line]) for line in below)
    if below and widths.most_common(1)[0][0] < 2:
        return None
    data = [rows[line] for line in below]
    names = [rows[header][0].lstrip("# "), *rows[header][1:]]
    # R numbers the rows of units too.
    unnumbered = data if names[0] else [row[1:] for row in data]
    count = _count_notes(unnumbered) if declared is None else min(len(declared), len(data))
    if len(data) <= _MOST_NOTES and _names_a_time(names) and all(map(_is_note, data)):
        count = len(data)
    notes = data[:count]
    if _has_row_names(names, data[count:]):
        names, notes = ["", *names], [["", *note] for note in notes]
    first = below[count - 1] + 1 if count else header + 1
    return TableLayout(
        separator,
        names,
        dict(zip(table.get("rows") or ["units"], notes, strict=False)),
        logger,
        first,
    )


def _find_header_line(rows: dict[int, Row]) -> int | None:
    """The row that names a time column, else the fullest row of words above the data."""
    full = max((_filled(row) for row in list(rows.values())[-20:]), default=0)
    wide = {line: row for line, row in rows.items() if _filled(row) >= max(2, full / 2 + 0.1)}
    legend = _legend(wide)
    candidates: list[int] = []
    among_data = False
    for line, row in wide.items():
        if line in legend:
            continue
        dated = any(DATE.match(cell) for cell in row)
        wordy = not dated and not any(map(is_number, row))
        # Below a title that looked like a header, only dates show where the real one is.
        proven = wordy and any(DATE.match(cell) for cell in wide.get(line + 1, ()))
        if not dated and _names_a_time(row) and (proven or not among_data):
            return line
        if wordy and not among_data:
            candidates.append(line)
        elif candidates and not _is_note(row):
            among_data = True
    return max(candidates, key=lambda line: _filled(rows[line]), default=None)


def _names_a_time(row: Row) -> bool:
    return any(_TIME_WORD.fullmatch(fold(cell)) for cell in row)


def _legend(rows: dict[int, Row]) -> set[int]:
    """The lines that each explain one name of a row further down."""
    subjects = {line: _EXPLAINS.split(row[0].lstrip("# "))[0].strip() for line, row in rows.items()}
    subjects = {line: word for line, word in subjects.items() if is_word(word)}
    for header, row in reversed(rows.items()):
        if header not in subjects or any(map(is_number, row)) or any(map(DATE.match, row)):
            continue
        names = {cell.lstrip("# ") for cell in row}
        above = [line for line in subjects if line < header and rows[line] != row]
        legend = {line for line in above if subjects[line] in names}
        # One such line may be the header itself, above its units.
        spelt_out = any(_EXPLAINS.search(rows[line][0]) for line in legend)
        if spelt_out or len({subjects[line] for line in legend}) > 1:
            return set(above)
    return set()


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_note(row: Row) -> bool:
    return all(
        cell in GAPS or is_word(cell) or _NUMERIC_UNIT.fullmatch(cell) is not None for cell in row
    )


def _count_notes(rows: list[Row]) -> int:
    """How many rows at the top have words, or dashes, where the rows below have values."""
    count = 0
    for row in rows[:_MOST_NOTES]:
        valued = {
            column
            for later in rows[count + 1 :]
            for column, cell in enumerate(later)
            if cell not in GAPS and not is_word(cell)
        }
        cells = [cell for column, cell in enumerate(row) if column in valued]
        cells = [cell for cell in cells if not is_formula_error(cell)]
        if not _is_note(row) or not any(is_word(cell) or cell in ("-", "--") for cell in cells):
            break
        count += 1
    return count


def _has_row_names(names: Row, data: list[Row]) -> bool:
    """R's `write.table` numbers the rows in a column that the header leaves out."""
    if not data or not all(len(row) == len(names) + 1 and row[0].isdigit() for row in data):
        return False
    return (
        any(row[-1] for row in data)
        and len({row[0] for row in data}) == len(data)
        and len(data[0][0]) < 8
    )


_POSITION = {
    "latitude": ("latitude", LATITUDE),
    "longitude": ("longitude", LONGITUDE),
    "altitude": ("altitude", ALTITUDE),
    "ground_altitude": ("altitude", GROUND_ALTITUDE),
}
_BY_COLUMN = ("column_missing", "column_scales", "column_offsets")
_FOR_THE_READER = (*_POSITION, *_BY_COLUMN, "names", "missing", "utc_offset", "date")
_AMOUNT = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))\W*([SW]\b)?")
_LONGEST_SEARCHED = 2000


class TextHeader:
    """`beside` is the text of a file that holds more of the header."""

    def __init__(
        self, lines: Sequence[str], file_name: str, dialect: TableDialect, beside: str = ""
    ) -> None:
        # macOS may store an accent apart from its letter.
        file_name = unicodedata.normalize("NFC", file_name)
        self._name, self._patterns = file_name, dialect.header
        self.line = _stated_header_line(dialect.table.get("header_line"), lines)
        # A spreadsheet quotes these lines, and pads them with separators.
        self._lines = [
            line.replace('"', "").strip().rstrip(",;\t ")
            for line in (*lines[: self.line or HEAD_LINES], *beside.split("\n"), file_name)
        ]

    def all(self, key: str, site: str = "") -> list[str]:
        pattern = self._patterns.get(key)
        if not isinstance(pattern, str):
            return self._lines[pattern - 1 : pattern] if pattern else []
        longest = None if key in (*_BY_COLUMN, "names") else _LONGEST_SEARCHED
        lines = [line[:longest] for line in self._lines]
        expression = pattern.replace("{site}", re.escape(site))
        found = filter(None, map(compiled_for(pattern, lines, expression=expression).search, lines))
        return [" ".join(filter(None, match.groups())).strip() for match in found]

    def first(self, key: str, site: str = "") -> str:
        return next(iter(self.all(key, site)), "")

    @property
    def attrs(self) -> dict[str, str]:
        """The facts that become global attributes."""
        keys = (key for key in self._patterns if key not in _FOR_THE_READER)
        return {key: value for key in keys if (value := self.first(key))}

    def table_keys(self, table: Table) -> Table:
        """A dialect's `[table]`, with what this file says for itself."""
        keys = {key: value for key, value in table.items() if key != "header_line"}
        keys["missing"] = [*table.get("missing", ()), *self.all("missing")]
        if "names" not in table and (names := _items(self.first("names"))):
            keys["names"] = names
        return keys if self.line is None else keys | {"header_line": self.line}

    @property
    def day(self) -> np.datetime64 | None:
        """The day on which the table begins."""
        digits = re.findall(r"\d{1,4}", self.first("date"))
        try:
            year, month, day = map(int, digits[:3])
            return np.datetime64(f"{year:04}-{month:02}-{day:02}")
        except ValueError:
            return None

    def by_column(self, key: str, count: int) -> dict[int, float]:
        """A list with a number for each column. It may leave out the first, which is the time."""
        items = _items(self.first(key))
        values = [_cells.number(item.replace(",", "."), ".") for item in items]
        if items and (len(items) not in (count, count - 1) or None in values):
            raise InputError(
                f"{self._name}: its header should list a number for each of its {count} columns "
                f"({key}), but has {' '.join(items)!r:.80}. Mend that line."
            )
        return {n: v for n, v in enumerate(values, count - len(items)) if v is not None and v == v}

    def legend(self, pattern: str) -> dict[str, dict[str, Any]]:
        """What the lines above the header say of each column, by its name."""
        lines = [line[:_LONGEST_SEARCHED] for line in self._lines]
        found = filter(None, map(compiled_for(pattern, lines).search, lines))
        return {
            match["name"].strip(): {k: v.strip() for k, v in match.groupdict().items() if v}
            for match in found
            if match["name"]
        }

    def with_position(self, ds: xr.Dataset, site: str = "") -> xr.Dataset:
        """With the stated position as coordinates, but for those that the table has as columns."""
        coords: dict[str, xr.Variable] = {}
        for key, (name, kind) in _POSITION.items():
            if name not in ds.variables and (found := _AMOUNT.match(self.first(key, site))):
                value = float(found[1].replace(",", "."))
                value = -abs(value) if found[2] else value
                # Loggers write -999 or -9999 where they have not been told.
                if kind.plausible[0] <= value <= kind.plausible[1] and value != -999:
                    attrs = {"standard_name": kind.standard_names[0], "units": kind.si}
                    coords[name] = xr.Variable((), value, attrs)
        return ds.assign_coords(coords) if coords else ds


def _stated_header_line(stated: int | str | None, lines: Sequence[str]) -> int | None:
    """From 1. A pattern finds the line itself or, with a group, its number."""
    if not isinstance(stated, str):
        return stated
    if (line := line_with(stated, lines)) is None:
        return None
    found = compiled_for(stated, [lines[line]]).search(lines[line])
    digits = (found[1] or "") if found and found.groups() else ""
    return int(digits[:9]) if digits.isdecimal() else line + 1


def _items(text: str) -> list[str]:
    return [item for item in re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text) if item]
