"""Define a ``Sheet``, a table of cells, and the careful reader, which makes one line by line.

The careful reader has every rule, warning and refusal for the lines of a table. ``careful_sheet``
cleans the lines, finds the header and selects the lines of data. ``CarefulSheet`` then splits those
with pandas, and finds out which decimal mark each column has.
"""

import csv
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError, NoData, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon._user_files import Table
from xneon.io.text import _cells
from xneon.io.text._layout import (
    TableLayout,
    find_layout,
    has_open_quote,
    join_quoted_lines,
    split_line,
)
from xneon.io.text._stored import Body, StoredColumn
from xneon.io.text._times import TimeHints, Times, parse_times
from xneon.meaning.dialects._apply import TableDialect
from xneon.meaning.dialects._schema import compile_with_time_limit

# A column's values, in memory or still in the file.
Values: TypeAlias = Array | StoredColumn

# Short lines may stand for this many cells, beyond those that the file's size accounts for.
_FREE_CELLS = 10_000_000
# So many cells of a column are searched for proof of the file's decimal mark.
_CELLS_SEARCHED_FOR_MARKS = 2000

# A few zero bytes after a word fill a text of fixed width.
_ZERO_PADDING = re.compile(r'(?<=[^\W\d])\x00{1,64}(?=["\t,; ]|$)')
# A line that begins with #, unless that is an error such as #N/A; or the fence of a block of code.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?\s*([,;\t]|$))|```")

# pandas rounds decimals correctly by default from 3.1 on, and has deprecated the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class PlainRows(NamedTuple):
    """The rows of a table that has one column of times, and else only numbers in its ``body``.

    Files whose ``kind`` is equal have the same header, and are read in the same way.
    """

    kind: Hashable
    times: Times
    body: Body


class Sheet(ABC):
    """The rows of data of one table. Rows and columns are addressed by their position, from 0.

    Attributes
    ----------
    name
        The file's path, for messages.
    lines
        The line of each row in the file, from 1.
    cut_line
        The number of the last line, if it stops short and was left out.
    """

    name: str
    layout: TableLayout
    lines: NDArray[np.int64]
    cut_line: int | None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        """Return the header of each column, as it is written."""
        return self.layout.names

    def where(self, row: int, column: int) -> str:
        """Name a cell's file, line and column, for messages."""
        return f"{self.name}, line {self.lines[row]}, column {self.names[column]!r}"

    @abstractmethod
    def text(self, column: int) -> "pd.Series[str]":
        """Return a column's cells, without padding. Its gaps are empty, unless it holds labels."""

    def cell(self, row: int, column: int) -> str:
        """Return the text of one cell."""
        return self.text(column)[row]

    @abstractmethod
    def first_cell(self, column: int) -> str:
        """Return a column's first cell that is not empty, or "" if it has none."""

    @abstractmethod
    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return a column's values, and a mask of the cells that are neither numbers nor gaps.

        Those cells, gaps and the codes for a gap are NaN. ``part`` is some text of each cell, which
        is read in place of the whole cell.
        """

    def values(self, column: int) -> tuple[Values, Array]:
        """Return a column's numbers, which may still be in the file, and the rows with words."""
        values, is_word = self.numbers(column)
        return values, np.flatnonzero(is_word)

    def plain_rows(self) -> PlainRows | None:
        """Return the rows if they hold only a time and numbers that are still in the file."""
        return None

    def times(self, column: int, hints: TimeHints) -> Times:
        """Read a column as naive times: in UTC if the cells state a zone, and NaT for a gap."""
        return parse_times(self.text(column), lambda row: self.where(row, column), hints)


def careful_sheet(
    text: str,
    name: str,
    labels_in: Callable[[TableLayout], Collection[int]],
    decimal: str | None,
    dialect: TableDialect,
) -> "CarefulSheet":
    """Parse the whole text of the file ``name``, line by line.

    ``labels_in`` picks the columns whose cells stay as they are written, once the header is known.
    ``decimal`` is the decimal mark, or None if the cells are to show it.
    """
    lines = join_quoted_lines(text.split("\n"), name)
    damaged = clean_lines(lines, dialect.table, len(lines))
    layout = find_layout(lines, name, dialect)
    body = select_data_lines(lines, range(1, len(lines) + 1), layout, dialect.table, name, damaged)
    sheet = CarefulSheet(body, layout, name, labels_in(layout), decimal, dialect.table)
    if not len(sheet):
        raise NoData(f"{name} has column names but no rows of data. Export it again.")
    return sheet


def clean_lines(lines: list[str], table: Table, lines_in_file: int) -> set[int]:
    """Remove zero bytes from the lines, and empty those that a dialect skips, all in place.

    Return the indices of the lines that zero bytes have damaged. Zeros that pad a word are no
    damage. Nor are any if over half of the file's lines have them: the file was written so.
    """
    with_zeros = [n for n, line in enumerate(lines) if "\0" in line]
    damaged = {n for n in with_zeros if "\0" in _ZERO_PADDING.sub("", lines[n])}
    for n in with_zeros:
        lines[n] = lines[n].replace("\0", "")
    if "skip_between" in table:
        begin, end = (compile_with_time_limit(pattern, lines) for pattern in table["skip_between"])
        skipping = False
        for n, line in enumerate(lines):
            if skipping or begin.search(line):
                lines[n] = ""
                skipping = not end.search(line)
    return damaged if 2 * len(damaged) <= lines_in_file else set()


class DataLines(NamedTuple):
    """The lines of a table that hold data."""

    text: bytes  # the lines, joined by newlines, in UTF-8
    numbers: list[int]  # the number of each line in its file, from 1
    cut_line: int | None  # the number of a last line that stops short, and was left out


def select_data_lines(
    lines: list[str],
    numbers: Sequence[int],
    layout: TableLayout,
    table: Table,
    name: str,
    damaged: set[int],
) -> DataLines:
    """Keep the lines that hold data, warn of short and damaged ones, and refuse malformed ones.

    ``lines`` are the header of the file ``name`` and any of its other lines, and ``numbers`` has
    the number of each in the file. ``damaged`` has the indices of those that had zero bytes.
    """
    separator, width = layout.separator, len(layout.names)
    kept, short, dropped = _sort_lines(lines, numbers, layout, name, damaged)
    if table.get("short_lines"):
        # All lines may lack their last cells. Only one with fewer than the first two is short.
        usual = min((len(split_line(lines[n], separator)) for n in short[:2]), default=0)
        short = [n for n in short if len(split_line(lines[n], separator)) < usual]
    cut_line = None
    if short and short[-1] == len(lines) - 1:
        short.pop()
        cut_line = numbers[kept.pop()]
    _warn_of_faulty_lines([numbers[n] for n in short], [numbers[n] for n in dropped], name)
    text = "\n".join(lines[n] for n in kept)
    if len(kept) * width > _FREE_CELLS + len(text):
        raise InputError(
            f"{name} has {width:,} columns, but its {len(kept):,} lines are far too short "
            "for them. Check that its header and its data belong together."
        )
    if separator == " ":
        text = text.replace("\t", " ")
    return DataLines(text.encode(), [numbers[n] for n in kept], cut_line)


class _SortedLines(NamedTuple):
    """The indices of the lines below a header, by what becomes of them."""

    kept: list[int]
    short: list[int]  # those of the kept lines that lack some cells
    dropped: list[int]  # the damaged lines that would else be data


def _sort_lines(
    lines: list[str], numbers: Sequence[int], layout: TableLayout, name: str, damaged: set[int]
) -> _SortedLines:
    """Sort the lines below a header, for ``select_data_lines``, which describes the arguments.

    Blank lines, comments and repeats of the header are passed over. A line with too many cells is
    refused, and so is one with an open quotation, unless it is the very last.
    """
    first, separator, names = layout.first_data_line, layout.separator, layout.names
    # Files that were joined end to end repeat their header.
    header = {line for line in lines[:first] if line}
    # Columns without a name at the end come of trailing separators, and a line may lack them.
    fewest_cells = max((n for n, label in enumerate(names) if label), default=0) + 1
    kept, short, dropped = [], [], []
    for n in range(first, len(lines)):
        line = lines[n]
        if line in header or not line.strip(separator + ' \t"') or _COMMENT.match(line):
            continue
        if n in damaged:
            dropped.append(n)
            continue
        if has_open_quote(line):
            if n < len(lines) - 1:
                raise _unclosed_quote_error(name, numbers[n])
            short.append(n)
        elif line.count(separator) != len(names) - 1:
            cells = split_line(line, separator)
            if len(cells) < fewest_cells:
                short.append(n)
            elif any(cells[len(names) :]):
                raise InputError(
                    f"{name}, line {numbers[n]} has {len(cells)} cells, but the header has "
                    f"{len(names)}. Mend that line; if the numbers have decimal commas, save the "
                    "table with semicolons between the columns."
                )
        kept.append(n)
    return _SortedLines(kept, short, dropped)


def _unclosed_quote_error(name: str, line: int) -> InputError:
    """Make the error for a line of the file ``name`` in which a quotation does not end."""
    return InputError(
        f"{name}, line {line} has a quotation mark that is not closed. Mend or remove that line."
    )


def _warn_of_faulty_lines(short: list[int], damaged: list[int], name: str) -> None:
    """Warn of the lines, given by number, that lack cells and of those that had zero bytes."""
    if short:
        warn(
            f"{name} has {len(short)} line(s) with fewer cells than the header, the first at line "
            f"{short[0]}. Their last columns were taken as missing. Check that these lines "
            "were not cut."
        )
    if damaged:
        warn(
            f"{name} has zero bytes in {len(damaged)} line(s), the first at line {damaged[0]}, "
            "as after a power cut or on a failing card. They were left out, since each may hold "
            "the ends of two records. Collect the file again, if the logger still has the data."
        )


class CarefulSheet(Sheet):
    """A table in memory, whose lines pandas has split into cells.

    pandas also parses the columns that hold only numbers with decimal points. All others are read
    here cell by cell. The cells of the columns in ``labels`` stay as they are written. ``decimal``
    is the decimal mark, or None if the cells are to show it.
    """

    def __init__(
        self,
        body: DataLines,
        layout: TableLayout,
        name: str,
        labels: Collection[int],
        decimal: str | None,
        table: Table,
    ) -> None:
        self.name = name
        self.layout = layout
        self.cut_line = body.cut_line
        self._body = body
        self._labels = labels
        self._decimal = decimal
        self._gap_words = _cells.gap_words(table)
        self._missing_codes = _cells.missing_codes(table)
        self.lines = np.empty(0, np.int64)
        if body.text.strip():
            self._frame = self._read_frame(dict.fromkeys(labels, str)).dropna(how="all")
            self.lines = self._frame.index.to_numpy()
        for header, skipped_cells in table.get("skip_rows", {}).items():
            if header in self.names and len(self):
                self._keep_rows(~self.text(self.names.index(header)).isin(skipped_cells).to_numpy())

    def text(self, column: int) -> "pd.Series[str]":
        """Return a column's cells, without padding. Its gaps are empty, unless it holds labels."""
        if not len(self):
            return pd.Series([], dtype="str")
        frame = self._frame_as_text if self._is_parsed(column) else self._frame
        return frame[column].fillna("").astype(str).str.strip().reset_index(drop=True)

    def first_cell(self, column: int) -> str:
        """Return a column's first cell that is not empty, or "" if it has none."""
        cells = self._frame[column].dropna()
        return str(cells.iloc[0]).strip() if len(cells) else ""

    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return the values of a column or of a ``part`` of each cell, and which are no numbers."""
        # In a file with decimal commas, the points that pandas has read may group thousands.
        if part is None and self._is_parsed(column) and "," not in self._marks_of_unparsed:
            values = self._frame[column].to_numpy(np.float64, copy=True)
            is_word = np.zeros(len(self), bool)
        else:
            cell_of_row, distinct = pd.factorize(self.text(column) if part is None else part)
            cells = [
                "" if cell in self._gap_words else _cells.normalize_cell(cell) for cell in distinct
            ]
            if mark := self._decimal_mark(cells, column, cell_of_row):
                parsed = [_cells.parse_number(cell, mark) for cell in cells]
            else:
                parsed = [np.nan if cell in _cells.GAPS else None for cell in cells]
            values = np.array(parsed, np.float64)[cell_of_row]
            is_word = np.array([value is None for value in parsed])[cell_of_row]
        return _cells.blank_codes(values, self._missing_codes), is_word

    def _keep_rows(self, kept: NDArray[np.bool_]) -> None:
        """Drop the rows that are not ``kept``, and refuse the table if that leaves none."""
        self._frame = self._frame[kept]
        self.lines = self.lines[kept]
        self.__dict__.pop("_frame_as_text", None)
        if self._frame.empty:
            raise NoData(f"{self.name} has only rows that its dialect skips. Export it again.")

    def _is_parsed(self, column: int) -> bool:
        """Tell whether pandas has read a column as numbers or truth values."""
        return self._frame[column].dtype.kind in "fiub"

    def _decimal_mark(self, cells: list[str], column: int, cell_of_row: NDArray[np.intp]) -> str:
        """Choose a column's decimal mark, or return "" if its commas show that it holds no numbers.

        The given mark counts first, then what the column's own cells prove, then what the other
        columns prove, and last a semicolon as the separator. If the mark matters and is still open,
        the file is refused. ``cells`` are the column's distinct cells, and ``cell_of_row`` tells
        which each row has.
        """
        if self._decimal:
            return self._decimal
        with_commas = sum("," in cell for cell in cells)
        if 2 * with_commas >= len(cells) and self._commas_part_values(cells):
            return ""
        proven = _cells.proven_decimal_marks(cells)
        if len(proven) == 1:
            return proven.pop()
        doubtful = [n for n, cell in enumerate(cells) if _cells.is_number(cell) and "," in cell]
        if not proven and not doubtful and "," not in self._marks_of_unparsed:
            return "."
        marks = proven or (self._marks_of_unparsed | self._marks_of_parsed)
        if not marks and self.layout.separator == ";":
            return ","
        if len(marks) == 1:
            return next(iter(marks))
        doubtful += [n for n, cell in enumerate(cells) if _cells.is_number(cell) and "." in cell]
        if not doubtful:
            return "."
        row = int(np.argmax(cell_of_row == doubtful[0]))
        raise InputError(
            f"{self.where(row, column)}: the file does not show whether the mark in "
            f"{cells[doubtful[0]]!r} is a decimal mark or groups thousands. Pass "
            + option("decimal", ".")
            + " or "
            + option("decimal", ",")
            + ", or save it with one decimal mark and no grouping."
        )

    def _commas_part_values(self, cells: list[str]) -> bool:
        """Tell whether the commas in a column's cells part two things, such as a value and a code.

        They do if a cell is like 0020,1. They also do where commas separate the columns too, and
        other columns have decimal points.
        """
        if any(map(_cells.is_zero_padded, cells)):
            return True
        return (
            self.layout.separator == ","
            and _cells.proven_decimal_marks(cells) == {","}
            and "." in self._marks_of_parsed
        )

    @cached_property
    def _marks_of_unparsed(self) -> set[str]:
        """Return the given decimal mark, or those proven by numbers that pandas left as text."""
        if self._decimal:
            return {self._decimal}
        marks: set[str] = set()
        for column in range(len(self.names)):
            if self._is_parsed(column):
                continue
            first_cells = self._frame[column].dropna().iloc[:_CELLS_SEARCHED_FOR_MARKS]
            cells = first_cells.astype(str).unique()
            numeric = list(filter(_cells.is_number, map(_cells.normalize_cell, cells)))
            if 2 * len(numeric) > len(cells) and not self._commas_part_values(numeric):
                marks |= _cells.proven_decimal_marks(numeric)
        return marks

    @cached_property
    def _marks_of_parsed(self) -> set[str]:
        """Return the decimal marks that are proven by the columns that pandas has parsed."""
        marks: set[str] = set()
        for column in filter(self._is_parsed, range(len(self.names))):
            marks |= _cells.proven_decimal_marks(self.text(column).iloc[:_CELLS_SEARCHED_FOR_MARKS])
        return marks

    @cached_property
    def _frame_as_text(self) -> pd.DataFrame:
        """Read the same rows again with every cell as text, to see how numbers were written."""
        return self._read_frame(str).loc[self._frame.index]

    def _read_frame(self, dtype: type[str] | dict[int, type[str]]) -> pd.DataFrame:
        """Split the lines into a frame whose index is the lines' numbers. ``dtype`` is pandas's."""
        columns = range(len(self.names))
        gaps = {n: [""] if n in self._labels else list(self._gap_words) for n in columns}
        # A first row of full width tells pandas how many columns there are.
        ruler = self.layout.separator.join(['""'] * len(columns)) + "\n"
        try:
            frame: pd.DataFrame = pd.read_csv(  # type: ignore[call-overload]
                io.BytesIO(ruler.encode() + self._body.text),
                sep=self.layout.separator,
                header=None,
                usecols=columns,
                dtype=dtype,
                na_values=gaps,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
                low_memory=False,
            )
        except ValueError as error:
            raise InputError(
                f"{self.name} is not a well-formed table ({str(error).strip()}). "
                "Look for a quotation mark that is not closed."
            ) from error
        line_numbers = self._body.numbers
        if len(frame) != len(line_numbers) + 1:
            raise _unclosed_quote_error(self.name, line_numbers[self._first_row_to_run_on()])
        return frame.iloc[1:].set_axis(line_numbers)

    def _first_row_to_run_on(self) -> int:
        """Find the first row whose stray quotation marks make it take in the next line; else 0."""
        lines = self._body.text.decode().split("\n")
        reader = csv.reader(lines, delimiter=self.layout.separator, skipinitialspace=True)
        with suppress(csv.Error):
            for row, _ in enumerate(reader):
                if reader.line_num > row + 1:
                    return row
        return 0
