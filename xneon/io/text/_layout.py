"""Finds the separator, the header and the first row of data at the top of a table."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from xneon._errors import InputError
from xneon._toml_files import Table
from xneon.io.text._cells import DATE, GAPS, fold, is_number, is_word
from xneon.meaning.dialects._choice import TableDialect

HEAD_LINES = 200
_SEPARATORS = "\t;,| "
_TIME_WORD = re.compile(r"(start|position)?(time|date|datum|year).*")
_NUMERIC_UNIT = re.compile(r"1(\.?0?[eE]-\d+)?")
_OPENS = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSES = re.compile(r'([^"]|"")*"\s*([\t;,| ]|$)')
_LONGEST_CELL = 20

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """How a table is laid out. Lines count from 0."""

    separator: str
    names: Row
    notes: dict[str, Row]  # the rows between the names and the data: "units" and "processing"
    logger: Row  # a line above the names, on which a logger says who it is
    first_data_line: int


def split(line: str, separator: str) -> Row:
    """The cells of one line, without padding."""
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def logical_lines(text: str) -> list[str]:
    """The lines. Those that a quoted cell spans are joined in the first, and the rest emptied."""
    lines = text.split("\n")
    for first in (n for n, line in enumerate(lines) if line.count('"') % 2):
        last = first
        while last + 1 < min(len(lines), first + _LONGEST_CELL):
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


def find_layout(lines: list[str], name: str, dialect: TableDialect | None = None) -> Layout:
    """The layout of the table that begins with these lines."""
    head = lines[:HEAD_LINES]
    table, top = (dialect.table, dialect.top) if dialect else ({}, 0)
    if not any(line.strip() for line in head):
        raise InputError(f"{name} is empty. Export or download it again.")
    hint = re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0], re.IGNORECASE)
    without_data = None
    for separator in hint[1] if hint else _SEPARATORS:
        rows = {
            n: row for n, line in enumerate(head[top:], top) if any(row := split(line, separator))
        }
        if layout := _layout(rows, separator, table):
            if max(rows) >= layout.first_data_line:
                return layout
            without_data = without_data or layout
    if is_word(head[0]) and all(cell in GAPS or is_number(cell) for cell in head[1:]):
        return without_data or Layout("\t", split(head[0], "\t"), {}, [], 1)
    if without_data:
        return without_data
    raise InputError(
        f"{name} has no row of column names in its first {HEAD_LINES} lines. A table needs one "
        "above the data, with the columns separated by commas, semicolons or tabs."
    )


def _layout(rows: dict[int, Row], separator: str, table: Table) -> Layout | None:
    logger: Row = []
    marker = table.get("logger_line", "").upper()
    for line, row in list(rows.items())[:5] if marker else ():
        if marker in (cell.upper() for cell in row):
            logger = rows.pop(line)
    declared = table.get("rows") if logger or not marker else None
    header = _header_line(rows)
    if header is None:
        return None
    below = [line for line in rows if line > header and not rows[line][0].startswith("# ")]
    widths = Counter(len(rows[line]) for line in below)
    if below and widths.most_common(1)[0][0] < 2:
        return None
    data = [rows[line] for line in below]
    count = _count_notes(data) if declared is None else min(len(declared), len(data))
    names = [rows[header][0].lstrip("# "), *rows[header][1:]]
    notes = data[:count]
    if _has_row_names(names, data[count:]):
        names, notes = ["", *names], [["", *note] for note in notes]
    first = below[count - 1] + 1 if count else header + 1
    return Layout(
        separator, names, dict(zip(declared or ["units"], notes, strict=False)), logger, first
    )


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _header_line(rows: dict[int, Row]) -> int | None:
    """The row that names a time column, else the fullest row of words above the data."""
    full = max((_filled(row) for row in list(rows.values())[-20:]), default=0)
    candidates: list[int] = []
    for line, row in rows.items():
        if _filled(row) < max(2, full / 2 + 0.1):
            continue
        dated = any(DATE.match(cell) for cell in row)
        if not dated and any(_TIME_WORD.fullmatch(fold(cell)) for cell in row):
            return line
        if not dated and not any(map(is_number, row)):
            candidates.append(line)
        elif candidates and not _is_note(row):
            break
    return max(candidates, key=lambda line: _filled(rows[line]), default=None)


def _is_note(row: Row) -> bool:
    return all(
        cell in GAPS or is_word(cell) or _NUMERIC_UNIT.fullmatch(cell) is not None for cell in row
    )


def _count_notes(rows: list[Row]) -> int:
    """How many rows at the top have words, or dashes, where the rows below have values."""
    count = 0
    for row in rows[:3]:
        valued = {
            column
            for later in rows[count + 1 :]
            for column, cell in enumerate(later)
            if cell not in GAPS and not is_word(cell)
        }
        cells = [cell for column, cell in enumerate(row) if column in valued]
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
        and (int(data[0][0]) < 10**7)
    )
