"""Read the top of a table: its separator, its header, and the facts that the header states.

``find_layout`` tries each separator on the first lines. It looks for the row of column names, for
rows of notes below that, such as the units, and for the first line of data. ``TextHeader`` searches
the same lines with a dialect's patterns, for facts such as the site and its position.

Lines count from 0 here, except in messages and in ``header_line``. The argument ``file`` is the
file's name, for messages.
"""

import csv
import math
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
from xneon.io.text._cells import (
    DATE,
    MISSING_MARKERS,
    fold_name,
    is_formula_error,
    is_number,
    is_word,
    parse_number,
)
from xneon.meaning.dialects._apply import TableDialect, first_line_with
from xneon.meaning.dialects._schema import compile_with_time_limit

# The cells of one line.
Row = list[str]

# In the order in which they are tried.
SEPARATORS = "\t;,| "
# So many lines may stand above the names.
HEAD_LINES = 200
# And so many more are looked at, for the names and the first rows below them.
_LINES_BELOW = 24
# So many cells of the rows below a header are enough to tell notes from data.
_SAMPLED_CELLS, _FEWEST_SAMPLED_ROWS = 50_000, 12
# A logger says who it is within so many rows.
_LOGGER_LINES = 5
_MOST_NOTE_ROWS = 3

LONGEST_LINE = 2**20
MOST_LINES_IN_A_CELL = 20
_MOST_COLUMNS = 16_384
_LONGEST_NAME = 500
# The time that dask takes to plan a computation grows with the square of the variables in it.
_MOST_LAZY_COLUMNS = 1000

_TIME_NAME = re.compile(r"(start|position)?(time|date|datum|year).*")
# Units that look like numbers, such as 1 and 1e-6.
_NUMERIC_UNIT = re.compile(r"1(\.?0?[eE]-\d+)?")
_ENDS_IN_QUOTED_CELL = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSES_QUOTED_CELL = re.compile(r'([^"]|"")*"\s*([\t;,| ]|$)')
# How a legend goes on after the name that it explains.
_EXPLANATION_FOLLOWS = re.compile(r"\s*[=:]\s|\s-\s")

# The keys of a dialect's [header] that give a position: the coordinate's name, and its quantity.
_POSITION_KEYS = {
    "latitude": ("latitude", LATITUDE),
    "longitude": ("longitude", LONGITUDE),
    "altitude": ("altitude", ALTITUDE),
    "ground_altitude": ("altitude", GROUND_ALTITUDE),
}
_PER_COLUMN_KEYS = ("column_missing", "column_scales", "column_offsets")
# Any other key becomes a global attribute.
_READER_KEYS = (*_POSITION_KEYS, *_PER_COLUMN_KEYS, "names", "missing", "utc_offset", "date")
_NUMBER_AND_HEMISPHERE = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))\W*([SW]\b)?")
# So many characters of each line are searched for a fact, unless that has an item for each column.
_LONGEST_SEARCHED = 2000


@dataclass(frozen=True)
class TableLayout:
    """How a table is laid out."""

    separator: str
    names: Row
    notes: dict[str, Row]  # the rows between the names and the data: "units" and "processing"
    logger: Row  # a line above the names, that identifies the logger; or empty
    first_data_line: int  # from 0

    @property
    def may_be_lazy(self) -> bool:
        """Tell whether the table has few enough columns for each to be a dask array."""
        return len(self.names) <= _MOST_LAZY_COLUMNS


def split_line(line: str, separator: str) -> Row:
    """Split one line into its cells, without quotes or padding. A malformed line is one cell."""
    if separator == " ":
        line = line.replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def join_quoted_lines(lines: list[str], file: str) -> list[str]:
    """Join the lines that a quoted cell spans, in place, and return the list.

    The first of those lines gets all their text and the others are emptied, so that each line keeps
    its number. A file with a line that is too long for a table is refused.
    """
    longest = max(lines, key=len)
    if len(longest) > LONGEST_LINE:
        raise NoTable(
            f"{file}, line {lines.index(longest) + 1} has {len(longest):,} characters, and xneon's "
            f"limit is {LONGEST_LINE:,}. Check that it is a table, with a line for each row."
        )
    for first, line in enumerate(lines):
        if not line.count('"') % 2:
            continue
        later_lines = range(first + 1, min(len(lines), first + MOST_LINES_IN_A_CELL))
        last = next((n for n in later_lines if lines[n].count('"') % 2), None)
        if last and _ENDS_IN_QUOTED_CELL.search(line) and _CLOSES_QUOTED_CELL.match(lines[last]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines


def has_open_quote(line: str) -> bool:
    """Tell whether a line ends within a quoted cell. An inch mark in a plain cell opens none."""
    return bool(line.count('"') % 2 and _ENDS_IN_QUOTED_CELL.search(line))


def sampled_rows(lines: list[str], separator: str, first: int) -> dict[int, Row]:
    """Split the lines that may hold a header and its first rows, from the line ``first`` on.

    Return the rows that are not blank, by line number. Sampling stops early in a wide table.
    """
    rows: dict[int, Row] = {}
    cell_count = 0
    for number, line in enumerate(lines[first : first + HEAD_LINES + _LINES_BELOW], first):
        row = split_line(line, separator)
        if any(row):
            rows[number] = row
            cell_count += _count_filled(row)
        if cell_count > _SAMPLED_CELLS and len(rows) > _FEWEST_SAMPLED_ROWS:
            break
    return rows


def find_layout(lines: list[str], file: str, dialect: TableDialect) -> TableLayout:
    """Find the layout of the table that begins with these lines, or refuse the file."""
    table = dialect.table
    if not any(map(str.strip, lines)):
        raise NoData(f"{file} is empty. Export or download it again.")
    if table.get("header_line", 0) > len(lines):
        raise InputError(
            f"{file} ends before line {table['header_line']}, which should be its header. Check "
            + option("header_line")
            + "."
        )
    check_names_are_near(lines, file, dialect)
    # Excel's way to state the separator is a first line such as sep=;
    hint = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    separators = hint[1] if hint else SEPARATORS
    if "names" in table:
        layout = _layout_with_given_names(lines, file, separators, table, dialect.top)
    else:
        layout = _layout_with_own_names(lines, file, separators, table, dialect.top)
    check_limits(layout.names, file)
    return layout


def check_limits(names: Row, file: str) -> None:
    """Refuse a file that has too many columns, or a column whose name is too long."""
    if len(names) > _MOST_COLUMNS:
        raise InputError(
            f"{file} has {len(names):,} columns, and xneon's limit is {_MOST_COLUMNS:,}. Save it "
            "with a row for each time, or as netCDF."
        )
    longest = max(names, key=len, default="")
    if len(longest) > _LONGEST_NAME:
        raise InputError(
            f"{file}: the name of column {names.index(longest) + 1} has {len(longest):,} "
            f"characters, and xneon's limit is {_LONGEST_NAME}. Shorten it."
        )


def check_names_are_near(lines: list[str], file: str, dialect: TableDialect) -> None:
    """Refuse a table whose column names lie below the first ``HEAD_LINES`` lines.

    Only those lines are searched for the names, so the notes above the names would be read as the
    table. To detect this, a row from the end of the file serves as an example of the data. The
    names are expected just above the first row that resembles it.
    """
    limit = dialect.top + HEAD_LINES
    if len(lines) <= limit or "names" in dialect.table or dialect.table.get("header_line"):
        return
    separator, example = _last_row_of_values(lines)
    if not example:
        return
    rows = (split_line(line, separator) for line in lines)
    first_data_line = next(number for number, row in enumerate(rows) if _is_like(row, example))
    if first_data_line <= limit:
        return
    # If the top lines are mostly values, they are the table, and the last rows only a summary.
    top_rows = list(filter(any, (split_line(line, separator) for line in lines[:limit])))
    if 2 * sum(map(_is_mostly_values, top_rows)) > len(top_rows):
        return
    # Take the topmost well-filled row among the rows without values just above the data.
    names_line = None
    for number in reversed(range(first_data_line - _MOST_NOTE_ROWS - 1, first_data_line)):
        row = split_line(lines[number], separator)
        if not _has_no_values(row):
            break
        if 2 * _count_filled(row) > len(example):
            names_line = number
    if names_line is not None and names_line > limit:
        raise InputError(
            f"{file} has over {HEAD_LINES} lines above its column names, which is beyond xneon's "
            f"limit; its data begin in line {first_data_line + 1}. Give the line of the names with "
            + option("header_line")
            + "."
        )


def _last_row_of_values(lines: list[str]) -> tuple[str, Row]:
    """Return a separator and the widest row of values among the last three lines.

    The very last line alone would not do, since it may be cut short. Return ``("", [])`` if no
    separator gives a row of values.
    """
    last_lines = list(islice(filter(str.strip, reversed(lines)), 3))
    for separator in SEPARATORS:
        rows = [split_line(line, separator) for line in last_lines]
        if with_values := [row for row in rows if len(row) > 1 and _may_be_data(row)]:
            return separator, max(with_values, key=len)
    return "", []


def _layout_with_given_names(
    lines: list[str], file: str, separators: str, table: Table, top: int
) -> TableLayout:
    """Find the separator and the first line of data of a table whose names are given.

    The separator is the first of ``separators`` that splits most rows of values into a cell for
    each name. The data begin below ``header_line``, or else at the first such row from the line
    ``top`` on. If no separator fits, the error names the widest of the last sampled rows.
    """
    names = table["names"]
    fewest_cells = len(names) // 2 + 1 if table.get("short_lines") else len(names)
    widths_and_lines = []
    for separator in separators:
        rows = sampled_rows(lines, separator, table.get("header_line", top))
        data_rows = {n: row for n, row in rows.items() if _may_be_data(row) and row[0][:1] != "#"}
        fitting_lines = [
            n
            for n, row in data_rows.items()
            if len(row) >= fewest_cells and not any(row[len(names) :])
        ]
        if 2 * len(fitting_lines) > len(data_rows):
            first = min(data_rows) if "header_line" in table else fitting_lines[0]
            return TableLayout(separator, names, notes={}, logger=[], first_data_line=first)
        widths_and_lines += [(len(row), n) for n, row in list(data_rows.items())[-3:]]
    if not widths_and_lines:
        raise NoData(f"{file} has no rows of data. Export it again.")
    width, line = max(widths_and_lines)
    raise InputError(
        f"{file}, line {line + 1} has {width} cells, but there are {len(names)} names. "
        "Give one name for each column."
    )


def _layout_with_own_names(
    lines: list[str], file: str, separators: str, table: Table, top: int
) -> TableLayout:
    """Find the layout of a table that has a row of names, at ``header_line`` or from ``top`` on.

    The separator is the first that gives a header with data below it. Failing that, the table may
    have a header only, or a single column.
    """
    names_line = table["header_line"] - 1 if table.get("header_line") else None
    first = top if names_line is None else max(names_line - _LOGGER_LINES, 0)
    header_only_layout = None
    for separator in separators:
        rows = sampled_rows(lines, separator, first)
        logger = _pop_logger_row(rows, table)
        layout = _layout_of_rows(rows, logger, separator, table, names_line)
        if layout is None:
            continue
        if max(rows) >= layout.first_data_line:
            return layout
        header_only_layout = header_only_layout or layout
    if header_only_layout:
        return header_only_layout
    # No separator gives a table, so try a single column: a name with only numbers below it.
    start = names_line or 0
    header, *cells = lines[start : start + HEAD_LINES]
    if is_word(header) and all(cell in MISSING_MARKERS or is_number(cell) for cell in cells):
        names = split_line(header, "\t")
        return TableLayout("\t", names, notes={}, logger=[], first_data_line=start + 1)
    where = f"its first {HEAD_LINES} lines" if names_line is None else f"line {names_line + 1}"
    raise NoTable(
        f"{file} has no row of column names in {where}. A table needs one above the data, with "
        "the columns separated by commas, semicolons or tabs. Say where it is with "
        + option("header_line")
        + ", or give the names with "
        + option("names")
        + "."
    )


def _pop_logger_row(rows: dict[int, Row], table: Table) -> Row:
    """Remove the row that identifies the logger from ``rows``, and return it, or else ``[]``.

    It is one of the first rows, and has a cell equal to the dialect's ``logger_line``, such as
    TOA5. If several rows do, all are removed and the last is returned.
    """
    logger: Row = []
    if marker := table.get("logger_line", "").upper():
        for line, row in list(rows.items())[:_LOGGER_LINES]:
            if marker in (cell.upper() for cell in row):
                logger = rows.pop(line)
    return logger


def _layout_of_rows(
    rows: dict[int, Row], logger: Row, separator: str, table: Table, names_line: int | None
) -> TableLayout | None:
    """Work out a table's layout from its first rows, or return None if they are not a table.

    ``rows`` are the cells by line number, as ``separator`` splits them. ``logger`` is the row that
    identifies the logger, if any. If ``names_line`` is None, the column names are searched for.
    """
    if names_line is None:
        names_line = _find_names_line(rows)
    if names_line is None or len(rows.get(names_line, ())) < 2:
        return None
    lines_below = [n for n, row in rows.items() if n > names_line and row[0][:2] not in ("# ", "#")]
    rows_below = [rows[line] for line in lines_below]
    if rows_below:
        usual_width, _ = Counter(map(len, rows_below)).most_common(1)[0]
        if usual_width < 2:
            return None
    names = [rows[names_line][0].lstrip("# "), *rows[names_line][1:]]
    # The dialect lists the rows of notes, such as units, that follow the names. A file that has
    # lost its logger's line may have lost those rows too, so the list is then ignored.
    declared_notes = table.get("rows") if logger or not table.get("logger_line") else None
    note_count = _count_note_rows(names, rows_below, declared_notes)
    note_rows = rows_below[:note_count]
    if _has_row_numbers(names, rows_below[note_count:]):
        names = ["", *names]
        note_rows = [["", *note] for note in note_rows]
    last_header_line = lines_below[note_count - 1] if note_count else names_line
    notes_by_role = dict(zip(table.get("rows") or ["units"], note_rows, strict=False))
    return TableLayout(separator, names, notes_by_role, logger, last_header_line + 1)


def _find_names_line(rows: dict[int, Row]) -> int | None:
    """Return the line of the column names, or None if no row looks like them.

    It is the first row that names a time column, or else the fullest row of words above the data.
    The lines of a legend are skipped. So are rows with at most half as many filled cells as the
    fullest of the last 20 rows.
    """
    most_cells = max(map(_count_filled, list(rows.values())[-20:]), default=0)
    fewest_cells = max(2, most_cells // 2 + 1)
    wide_rows = {line: row for line, row in rows.items() if _count_filled(row) >= fewest_cells}
    legend_lines = _legend_lines(wide_rows)
    candidates: list[int] = []
    among_data = False
    for line, row in wide_rows.items():
        if line in legend_lines:
            continue
        has_date = _has_date(row)
        only_words = not has_date and not any(map(is_number, row))
        # A title can be mistaken for the names, so that the lines below it seem to be data. A row
        # of words right above a row with a date can then still be the names.
        above_dates = only_words and _has_date(wide_rows.get(line + 1, []))
        if not has_date and _names_a_time(row) and (above_dates or not among_data):
            return line
        if only_words and not among_data:
            candidates.append(line)
        elif candidates and not _has_no_values(row):
            among_data = True
    return max(candidates, key=lambda line: _count_filled(rows[line]), default=None)


def _legend_lines(rows: dict[int, Row]) -> set[int]:
    """Find the lines of a legend, in which each line explains one of the column names below it.

    Such a line begins with the name, as in ``T = temperature, in degC`` or ``T,temperature,degC``.
    If there is a legend, all lines above the names that begin with a word count as part of it.
    """
    first_words = {}
    for line, row in rows.items():
        word = _EXPLANATION_FOLLOWS.split(row[0].lstrip("# "))[0].strip()
        if is_word(word):
            first_words[line] = word
    for names_line, row in reversed(rows.items()):
        if names_line not in first_words or any(map(is_number, row)) or _has_date(row):
            continue
        names = {cell.lstrip("# ") for cell in row}
        lines_above = [line for line in first_words if line < names_line and rows[line] != row]
        explaining_lines = [line for line in lines_above if first_words[line] in names]
        # A single such line may be the header itself, above its units, unless it has a = or a :.
        spelt_out = any(_EXPLANATION_FOLLOWS.search(rows[line][0]) for line in explaining_lines)
        if spelt_out or len({first_words[line] for line in explaining_lines}) > 1:
            return set(lines_above)
    return set()


def _count_note_rows(names: Row, rows: list[Row], declared: Sequence[str] | None) -> int:
    """Count how many of the ``rows`` below the names are notes, such as units, and not data.

    ``declared`` lists the rows of notes, if the dialect knows them. Otherwise a note is a row that
    has no values, and has words or dashes in columns where the rows below it have values.
    """
    if len(rows) <= _MOST_NOTE_ROWS and _names_a_time(names) and all(map(_has_no_values, rows)):
        return len(rows)  # The file has a header, and no data.
    if declared is not None:
        return min(len(declared), len(rows))
    if not names[0]:
        # An unnamed first column has R's row numbers, and R numbers the row of units too.
        rows = [row[1:] for row in rows]
    count = 0
    for row in rows[:_MOST_NOTE_ROWS]:
        columns_with_values = {
            column
            for later_row in rows[count + 1 :]
            for column, cell in enumerate(later_row)
            if cell not in MISSING_MARKERS and not is_word(cell)
        }
        cells = [cell for column, cell in enumerate(row) if column in columns_with_values]
        cells = [cell for cell in cells if not is_formula_error(cell)]
        has_words = any(is_word(cell) or cell in ("-", "--") for cell in cells)
        if not (has_words and _has_no_values(row)):
            break
        count += 1
    return count


def _has_row_numbers(names: Row, data: list[Row]) -> bool:
    """Tell whether the rows begin with a number that has no name, as from R's ``write.table``."""
    if not data or not all(len(row) == len(names) + 1 and row[0].isdigit() for row in data):
        return False
    # The extra cell could also come from a trailing separator, and the digits could be a label or a
    # date. So some last cell must be filled, the numbers must all differ, and the first must be
    # shorter than a date such as 20240131.
    return (
        any(row[-1] for row in data)
        and len({row[0] for row in data}) == len(data)
        and len(data[0][0]) < 8
    )


def _count_filled(row: Row) -> int:
    """Count the cells of a row that are not empty."""
    return sum(map(bool, row))


def _has_date(row: Row) -> bool:
    """Tell whether some cell of a row begins with a date."""
    return any(map(DATE.match, row))


def _names_a_time(row: Row) -> bool:
    """Tell whether some cell of a row could be the name of a time, a date or a year."""
    return any(_TIME_NAME.fullmatch(fold_name(cell)) for cell in row)


def _has_no_values(row: Row) -> bool:
    """Tell whether a row has only words, missing-value markers and units such as 1e-6."""
    return all(
        cell in MISSING_MARKERS or is_word(cell) or _NUMERIC_UNIT.fullmatch(cell) for cell in row
    )


def _may_be_data(row: Row) -> bool:
    """Tell whether a row has a date, or more than one number for every two words."""
    return _has_date(row) or 2 * sum(map(is_number, row)) > sum(map(is_word, row))


def _is_mostly_values(row: Row) -> bool:
    """Tell whether a row has at least two filled cells, of which fewer than half are words."""
    return _count_filled(row) > max(2 * sum(map(is_word, row)), 1)


def _is_like(row: Row, example: Row) -> bool:
    """Tell whether a row could be data of the same table as an example row."""
    return (
        len(row) == len(example)
        and _may_be_data(row)
        and sum(map(is_word, row)) <= sum(map(is_word, example))
    )


class TextHeader:
    """The lines above a table's data, in which the patterns of a dialect's ``[header]`` find facts.

    ``lines`` are the file's first lines, and ``beside`` is the text of another file that holds more
    of the header. The file's name is searched too, as a last line.

    Attributes
    ----------
    names_line
        The line of the column names, from 1, if the dialect or the caller states it; else None.
        If it is None, the first ``HEAD_LINES`` lines are searched.
    """

    def __init__(
        self, lines: Sequence[str], file_name: str, dialect: TableDialect, beside: str = ""
    ) -> None:
        # macOS may store an accent apart from its letter.
        self._file_name = unicodedata.normalize("NFC", file_name)
        self._patterns = dialect.header
        self.names_line = _stated_names_line(dialect.table.get("header_line"), lines)
        searched = [*lines[: self.names_line or HEAD_LINES], *beside.split("\n"), self._file_name]
        # A spreadsheet quotes these lines, and pads them with separators.
        self._lines = [line.replace('"', "").strip().rstrip(",;\t ") for line in searched]

    def find_all(self, key: str, site: str = "") -> list[str]:
        """Search the header with the dialect's pattern for ``key``, such as "latitude".

        Return a text for each line that matches: the pattern's groups, joined by spaces. ``site``
        takes the place of ``{site}`` in the pattern. In place of a pattern, the dialect may have
        the number of a line, which is then returned whole.
        """
        pattern = self._patterns.get(key)
        if not isinstance(pattern, str):
            return self._lines[pattern - 1 : pattern] if pattern else []
        # Long lines are cut, unless the fact is a list with an item for each column.
        max_length = None if key in (*_PER_COLUMN_KEYS, "names") else _LONGEST_SEARCHED
        lines = [line[:max_length] for line in self._lines]
        expression = pattern.replace("{site}", re.escape(site))
        compiled = compile_with_time_limit(pattern, lines, expression=expression)
        matches = filter(None, map(compiled.search, lines))
        return [" ".join(filter(None, match.groups())).strip() for match in matches]

    def find(self, key: str, site: str = "") -> str:
        """Return the first result of ``find_all``, or "" if the header does not state the fact."""
        return next(iter(self.find_all(key, site)), "")

    @property
    def attrs(self) -> dict[str, str]:
        """Return the facts that become global attributes."""
        facts = {key: self.find(key) for key in self._patterns if key not in _READER_KEYS}
        return {key: value for key, value in facts.items() if value}

    @property
    def first_day(self) -> np.datetime64 | None:
        """Return the day on which the table begins, or None if the header states no valid one."""
        digits = re.findall(r"\d{1,4}", self.find("date"))
        try:
            year, month, day = map(int, digits[:3])
            return np.datetime64(f"{year:04}-{month:02}-{day:02}")
        except ValueError:
            return None

    def complete_table(self, table: Table) -> Table:
        """Copy a dialect's ``[table]``, and add what this file's header states.

        That may be missing-value markers, the column names and the number of the header line.
        """
        completed = {key: value for key, value in table.items() if key != "header_line"}
        completed["missing"] = [*table.get("missing", ()), *self.find_all("missing")]
        if "names" not in table and (names := _split_list(self.find("names"))):
            completed["names"] = names
        if self.names_line is not None:
            completed["header_line"] = self.names_line
        return completed

    def numbers_by_column(self, key: str, count: int) -> dict[int, float]:
        """Read a list with a number for each of ``count`` columns, such as their scales.

        The list may leave out the first column, which is the time. Columns for which it has a
        missing-value marker are left out of the result.
        """
        items = _split_list(self.find(key))
        values = [parse_number(item.replace(",", "."), ".") for item in items]
        if items and (len(items) not in (count, count - 1) or None in values):
            raise InputError(
                f"{self._file_name}: its header should list a number for each of its {count} "
                f"columns ({key}), but has {' '.join(items)!r:.80}. Mend that line."
            )
        return {
            column: value
            for column, value in enumerate(values, start=count - len(items))
            if value is not None and not math.isnan(value)
        }

    def legend(self, pattern: str) -> dict[str, dict[str, Any]]:
        """Return the named groups of ``pattern`` in each line of a legend, by column name."""
        lines = [line[:_LONGEST_SEARCHED] for line in self._lines]
        legend = {}
        for match in map(compile_with_time_limit(pattern, lines).search, lines):
            if match and match["name"]:
                groups = {key: text.strip() for key, text in match.groupdict().items() if text}
                legend[groups["name"]] = groups
        return legend

    def with_position(self, ds: xr.Dataset, site: str = "") -> xr.Dataset:
        """Add the latitude, longitude and altitude that the header states, as scalar coordinates.

        A value is left out if it is implausible, or if the table has a column of that name.
        """
        coords: dict[str, xr.Variable] = {}
        for key, (name, quantity) in _POSITION_KEYS.items():
            if name in ds.variables:
                continue
            stated = _NUMBER_AND_HEMISPHERE.match(self.find(key, site))
            if stated is None:
                continue
            number, south_or_west = stated.groups()
            value = float(number.replace(",", "."))
            if south_or_west:
                value = -abs(value)
            # Loggers write -999 or -9999 for a position that was never set.
            if quantity.plausible[0] <= value <= quantity.plausible[1] and value != -999:
                attrs = {"standard_name": quantity.standard_names[0], "units": quantity.si}
                coords[name] = xr.Variable((), value, attrs)
        return ds.assign_coords(coords) if coords else ds


def _stated_names_line(header_line: int | str | None, lines: Sequence[str]) -> int | None:
    """Return the line of the column names, from 1, as ``header_line`` gives it; else None.

    ``header_line`` is a number or a pattern. If the pattern's first group captures digits, they are
    the line number. Otherwise the line that matches is itself the line of the names.
    """
    if not isinstance(header_line, str):
        return header_line
    line = first_line_with(header_line, lines)
    if line is None:
        return None
    match = compile_with_time_limit(header_line, [lines[line]]).search(lines[line])
    if match and match.groups() and match[1] and match[1].isdecimal():
        # At most nine digits are read, however many the file has.
        return int(match[1][:9])
    return line + 1


def _split_list(text: str) -> list[str]:
    """Split a list in a header at white space, and at semicolons or, if it has none, at commas."""
    return [item for item in re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text) if item]
