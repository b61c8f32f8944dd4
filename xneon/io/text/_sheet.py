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
    """The rows of a table that has one column of times, and otherwise only numbers.

    ``body`` reads the numbers from the file on demand. ``kind`` is a key that is equal for files
    that have the same header and are read in the same way.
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
        """Return a column's stripped cells. Missing-value markers become "", except in labels."""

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
        """Return a column's values, and a mask of the cells that are text and not numbers.

        Text, missing-value markers and codes such as -9999 become NaN, but only text is in the
        mask. ``part`` has a piece of text from each cell, which is read in place of the whole cell.
        """

    def values(self, column: int) -> tuple[Values, Array]:
        """Return a column's numbers, possibly still in the file, and the rows that hold text."""
        values, is_word = self.numbers(column)
        return values, np.flatnonzero(is_word)

    def plain_rows(self) -> PlainRows | None:
        """Return the times and unread numbers, if the table holds nothing else.

        Only a sheet that leaves its numbers in the file can do so. Others return None.
        """
        return None

    def times(self, column: int, hints: TimeHints) -> Times:
        """Read a column as naive times: in UTC if the cells state a zone, and NaT if missing."""
        return parse_times(self.text(column), lambda row: self.where(row, column), hints)


def careful_sheet(
    text: str,
    file: str,
    labels_in: Callable[[TableLayout], Collection[int]],
    decimal: str | None,
    dialect: TableDialect,
) -> "CarefulSheet":
    """Parse the whole text of the file ``file``, line by line.

    ``labels_in`` picks the columns whose cells stay as they are written, once the header is known.
    ``decimal`` is the decimal mark, or None if the cells are to show it.
    """
    lines = join_quoted_lines(text.split("\n"), file)
    damaged = clean_lines(lines, dialect.table, len(lines))
    layout = find_layout(lines, file, dialect)
    body = select_data_lines(lines, range(1, len(lines) + 1), layout, dialect.table, file, damaged)
    sheet = CarefulSheet(body, layout, file, labels_in(layout), decimal, dialect.table)
    if not len(sheet):
        raise NoData(f"{file} has column names but no rows of data. Export it again.")
    return sheet


def clean_lines(lines: list[str], table: Table, lines_in_file: int) -> set[int]:
    """Remove zero bytes from the lines, and empty those that a dialect skips, all in place.

    Return the indices of the lines that zero bytes have damaged. Zero bytes that pad a word to a
    fixed width do not count as damage. If over half of the file's lines seem damaged, the file was
    written that way, and the result is empty.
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
    line_numbers: Sequence[int],
    layout: TableLayout,
    table: Table,
    file: str,
    damaged: set[int],
) -> DataLines:
    """Keep the lines that hold data, warn of short and damaged ones, and refuse malformed ones.

    ``lines`` are the file's header lines, followed by all or some of its other lines.
    ``line_numbers`` has the number of each line in the file. ``damaged`` has the indices of the
    lines that had zero bytes. A last line that lacks cells is left out, and reported as
    ``cut_line``.
    """
    separator, column_count = layout.separator, len(layout.names)
    # These are lists of indices into `lines`.
    kept, short, dropped = _sort_lines(lines, line_numbers, layout, file, damaged)
    if table.get("short_lines"):
        # In this format all lines may lack their last cells. So a line counts as short only if it
        # has fewer cells than each of the first two lines that lack some.
        usual_width = min((len(split_line(lines[n], separator)) for n in short[:2]), default=0)
        short = [n for n in short if len(split_line(lines[n], separator)) < usual_width]
    cut_line = None
    # A short line with no newline after it was cut off, so it is left out.
    if short and short[-1] == len(lines) - 1:
        short.pop()
        cut_line = line_numbers[kept.pop()]
    _warn_of_faulty_lines(
        [line_numbers[n] for n in short], [line_numbers[n] for n in dropped], file
    )
    text = "\n".join(lines[n] for n in kept)
    if len(kept) * column_count > _FREE_CELLS + len(text):
        raise InputError(
            f"{file} has {column_count:,} columns, but its {len(kept):,} lines are far too short "
            "for them. Check that its header and its data belong together."
        )
    if separator == " ":
        text = text.replace("\t", " ")
    return DataLines(text.encode(), [line_numbers[n] for n in kept], cut_line)


class _SortedLines(NamedTuple):
    """The indices of the lines below a header, by what becomes of them."""

    kept: list[int]
    short: list[int]  # the kept lines that lack some cells
    dropped: list[int]  # the damaged lines that would otherwise be data


def _sort_lines(
    lines: list[str],
    line_numbers: Sequence[int],
    layout: TableLayout,
    file: str,
    damaged: set[int],
) -> _SortedLines:
    """Classify the lines below a header as kept, as kept but short of cells, or as dropped.

    ``line_numbers`` has the number of each line in the file, for messages. ``damaged`` has the
    indices of the lines that had zero bytes, which are dropped. Blank lines, comments and repeats
    of the header are skipped. A line with too many cells is refused. So is a line with an unclosed
    quotation, unless it is the very last line, which counts as short.
    """
    first, separator, names = layout.first_data_line, layout.separator, layout.names
    # Files that were joined end to end repeat their header.
    header_lines = {line for line in lines[:first] if line}
    # Unnamed columns at the end are caused by trailing separators, and a line may lack them.
    fewest_cells = max((n for n, label in enumerate(names) if label), default=0) + 1
    kept, short, dropped = [], [], []
    for n in range(first, len(lines)):
        line = lines[n]
        if line in header_lines or not line.strip(separator + ' \t"') or _COMMENT.match(line):
            continue
        if n in damaged:
            dropped.append(n)
            continue
        if has_open_quote(line):
            if n < len(lines) - 1:
                raise _unclosed_quote_error(file, line_numbers[n])
            short.append(n)
        elif line.count(separator) != len(names) - 1:
            cells = split_line(line, separator)
            if len(cells) < fewest_cells:
                short.append(n)
            elif any(cells[len(names) :]):
                raise InputError(
                    f"{file}, line {line_numbers[n]} has {len(cells)} cells, but the header has "
                    f"{len(names)}. Mend that line; if the numbers have decimal commas, save the "
                    "table with semicolons between the columns."
                )
        kept.append(n)
    return _SortedLines(kept, short, dropped)


def _unclosed_quote_error(file: str, line: int) -> InputError:
    """Make the error for a line in which a quotation mark is not closed."""
    return InputError(
        f"{file}, line {line} has a quotation mark that is not closed. Mend or remove that line."
    )


def _warn_of_faulty_lines(short: list[int], damaged: list[int], file: str) -> None:
    """Warn about the ``short`` lines, which lack cells, and the lines ``damaged`` by zero bytes.

    Both lists hold line numbers.
    """
    if short:
        warn(
            f"{file} has {len(short)} line(s) with fewer cells than the header, the first at line "
            f"{short[0]}. Their last columns were taken as missing. Check that these lines "
            "were not cut."
        )
    if damaged:
        warn(
            f"{file} has zero bytes in {len(damaged)} line(s), the first at line {damaged[0]}, "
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
        self._missing_markers = _cells.missing_markers(table)
        self._missing_codes = _cells.missing_codes(table)
        self.lines = np.empty(0, np.int64)
        if body.text.strip():
            self._frame = self._read_frame(dict.fromkeys(labels, str)).dropna(how="all")
            self.lines = self._frame.index.to_numpy()
        for header, skipped_cells in table.get("skip_rows", {}).items():
            if header in self.names and len(self):
                self._keep_rows(~self.text(self.names.index(header)).isin(skipped_cells).to_numpy())

    def text(self, column: int) -> "pd.Series[str]":
        """Return a column's stripped cells. Missing-value markers become "", except in labels."""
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
        """Return a column's values, and a mask of the cells that are text and not numbers.

        ``part`` has a piece of text from each cell, which is read in place of the whole cell.
        """
        # The numbers that pandas has parsed are used, unless the file has decimal commas. There a
        # point may group thousands, so the column is parsed again from its text.
        if part is None and self._is_parsed(column) and "," not in self._marks_of_unparsed:
            values = self._frame[column].to_numpy(np.float64, copy=True)
            is_word = np.zeros(len(self), bool)
        else:
            cell_of_row, distinct_cells = pd.factorize(self.text(column) if part is None else part)
            cells = [
                "" if cell in self._missing_markers else _cells.normalize_cell(cell)
                for cell in distinct_cells
            ]
            if mark := self._decimal_mark(cells, column, cell_of_row):
                parsed = [_cells.parse_number(cell, mark) for cell in cells]
            else:
                # The commas in this column are not decimal marks, so all its filled cells are text.
                parsed = [np.nan if cell in _cells.MISSING_MARKERS else None for cell in cells]
            values = np.array(parsed, np.float64)[cell_of_row]
            is_word = np.array([value is None for value in parsed])[cell_of_row]
        return _cells.blank_codes(values, self._missing_codes), is_word

    def _keep_rows(self, is_kept: NDArray[np.bool_]) -> None:
        """Keep the rows where ``is_kept`` is true, and refuse the table if no row is left."""
        self._frame = self._frame[is_kept]
        self.lines = self.lines[is_kept]
        # Clear the cached property, which still has the dropped rows.
        self.__dict__.pop("_frame_as_text", None)
        if self._frame.empty:
            raise NoData(f"{self.name} has only rows that its dialect skips. Export it again.")

    def _is_parsed(self, column: int) -> bool:
        """Tell whether pandas has read a column as numbers or truth values."""
        return self._frame[column].dtype.kind in "fiub"

    def _decimal_mark(self, cells: list[str], column: int, cell_of_row: NDArray[np.intp]) -> str:
        """Choose a column's decimal mark, or return "" if its commas show that it holds no numbers.

        The first of these that settles it is used: the mark that the caller gave, the column's own
        cells (``1,5`` proves the comma), the other columns, and a semicolon as the separator, which
        implies the comma. If the mark matters and is still unknown, the file is refused. ``cells``
        are the column's distinct cells, and ``cell_of_row`` has each row's index into them.
        """
        if self._decimal:
            return self._decimal
        comma_cell_count = sum("," in cell for cell in cells)
        if 2 * comma_cell_count >= len(cells) and self._commas_separate_values(cells):
            return ""
        proven_marks = _cells.proven_decimal_marks(cells)
        if len(proven_marks) == 1:
            return proven_marks.pop()
        doubtful_indices = [
            n for n, cell in enumerate(cells) if _cells.is_number(cell) and "," in cell
        ]
        if not proven_marks and not doubtful_indices and "," not in self._marks_of_unparsed:
            return "."
        marks = proven_marks or (self._marks_of_unparsed | self._marks_of_parsed)
        if not marks and self.layout.separator == ";":
            return ","
        if len(marks) == 1:
            return next(iter(marks))
        doubtful_indices += [
            n for n, cell in enumerate(cells) if _cells.is_number(cell) and "." in cell
        ]
        if not doubtful_indices:
            return "."
        row = int(np.argmax(cell_of_row == doubtful_indices[0]))
        raise InputError(
            f"{self.where(row, column)}: the file does not show whether the mark in "
            f"{cells[doubtful_indices[0]]!r} is a decimal mark or groups thousands. Pass "
            + option("decimal", ".")
            + " or "
            + option("decimal", ",")
            + ", or save it with one decimal mark and no grouping."
        )

    def _commas_separate_values(self, cells: list[str]) -> bool:
        """Tell whether a column's commas separate two things, such as a value and a code.

        They do if a cell is like 0020,1. They also do if the cells seem to have decimal commas, but
        the file is comma-separated and other columns have decimal points.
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
        """Return the decimal marks proven by the columns that pandas left as text.

        Only columns that are mostly numbers count. If the caller gave a mark, return just that
        mark.
        """
        if self._decimal:
            return {self._decimal}
        marks: set[str] = set()
        for column in range(len(self.names)):
            if self._is_parsed(column):
                continue
            first_cells = self._frame[column].dropna().iloc[:_CELLS_SEARCHED_FOR_MARKS]
            cells = first_cells.astype(str).unique()
            numeric = list(filter(_cells.is_number, map(_cells.normalize_cell, cells)))
            if 2 * len(numeric) > len(cells) and not self._commas_separate_values(numeric):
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
        """Split the lines into a frame, indexed by line number. ``dtype`` goes to ``read_csv``."""
        columns = range(len(self.names))
        markers = {n: [""] if n in self._labels else list(self._missing_markers) for n in columns}
        # A first row of full width tells pandas how many columns there are.
        dummy_row = self.layout.separator.join(['""'] * len(columns)) + "\n"
        try:
            frame: pd.DataFrame = pd.read_csv(  # type: ignore[call-overload]
                io.BytesIO(dummy_row.encode() + self._body.text),
                sep=self.layout.separator,
                header=None,
                usecols=columns,
                dtype=dtype,
                na_values=markers,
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
        # With the dummy row there is one row more than lines, unless a quotation has joined lines.
        if len(frame) != len(line_numbers) + 1:
            raise _unclosed_quote_error(self.name, line_numbers[self._first_row_to_run_on()])
        return frame.iloc[1:].set_axis(line_numbers)

    def _first_row_to_run_on(self) -> int:
        """Return the first row whose unclosed quotation runs into the next line, or else 0."""
        lines = self._body.text.decode().split("\n")
        reader = csv.reader(lines, delimiter=self.layout.separator, skipinitialspace=True)
        with suppress(csv.Error):
            for row, _ in enumerate(reader):
                if reader.line_num > row + 1:
                    return row
        return 0
