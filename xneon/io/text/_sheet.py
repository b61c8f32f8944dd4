"""Read delimited text as columns, line by line and cell by cell."""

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
from xneon.io.text._layout import TableLayout, find_layout, has_open_quote, logical_lines, split
from xneon.io.text._stored import Body, StoredColumn
from xneon.io.text._times import TimeHints, Times, parse_times
from xneon.meaning.dialects._apply import TableDialect
from xneon.meaning.dialects._schema import compiled_for

Values: TypeAlias = Array | StoredColumn


class PlainRows(NamedTuple):
    """Rows that hold a time and else only numbers. Files of one `kind` have the same header."""

    kind: Hashable
    times: Times
    body: Body


class Sheet(ABC):
    """The rows of a table. Columns are addressed by position.

    `lines` has the number of each row's line, and `cut_line` that of a last line that stops short.
    """

    name: str
    layout: TableLayout
    lines: NDArray[np.int64]
    cut_line: int | None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return self.layout.names

    def where(self, row: int, column: int) -> str:
        """A cell's place, for messages."""
        return f"{self.name}, line {self.lines[row]}, column {self.names[column]!r}"

    @abstractmethod
    def text(self, column: int) -> "pd.Series[str]":
        """A column's cells, without padding. Its gaps are empty, unless it holds labels."""

    def cell(self, row: int, column: int) -> str:
        return self.text(column)[row]

    @abstractmethod
    def first_cell(self, column: int) -> str:
        """A column's first cell that is not empty."""

    @abstractmethod
    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values of a column, or of a `part` of its cells, and where those are not numbers."""

    def values(self, column: int) -> tuple[Values, Array]:
        """A column's numbers, which may be read only later, and the rows that hold none."""
        values, wrong = self.numbers(column)
        return values, np.flatnonzero(wrong)

    def plain_rows(self) -> PlainRows | None:
        """Its rows, if they are that plain and their numbers are still in the file."""
        return None

    def times(self, column: int, hints: TimeHints) -> Times:
        return parse_times(self.text(column), lambda row: self.where(row, column), hints)


# Short lines may stand for this many cells, beyond those that the file's size accounts for.
FREE_CELLS = 10_000_000

# A few zero bytes after a word fill a text of fixed width.
_PADDING = re.compile(r'(?<=[^\W\d])\x00{1,64}(?=["\t,; ]|$)')
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?\s*([,;\t]|$))|```")


class DataLines(NamedTuple):
    """The lines, their numbers from 1, and the number of a last one that stops short."""

    text: bytes
    numbers: list[int]
    cut: int | None


def without_skipped(lines: list[str], table: Table, total: int) -> tuple[list[str], set[int]]:
    """The lines without zero bytes or the blocks that a dialect skips, and which had such bytes.

    The file has `total` lines.
    """
    with_zeros = [n for n, line in enumerate(lines) if "\0" in line]
    zeroed = {n for n in with_zeros if "\0" in _PADDING.sub("", lines[n])}
    for n in with_zeros:
        lines[n] = lines[n].replace("\0", "")
    if "skip_between" in table:
        begin, end = (compiled_for(pattern, lines) for pattern in table["skip_between"])
        skipping = False
        for n, line in enumerate(lines):
            if skipping or begin.search(line):
                lines[n], skipping = "", not end.search(line)
    # On most lines, they are part of how the file was written.
    return lines, zeroed if 2 * len(zeroed) <= total else set()


def data_lines(
    lines: list[str],
    numbers: Sequence[int],
    layout: TableLayout,
    table: Table,
    name: str,
    zeroed: set[int],
) -> DataLines:
    """`lines` are the header and any others of a file, with their `numbers`."""
    first, separator, names = layout.first_data_line, layout.separator, layout.names
    # Files that were joined end to end repeat their header.
    header = {line for line in lines[:first] if line}
    width = max((n for n, label in enumerate(names) if label), default=0) + 1
    kept, short, spliced = [], [], []
    for n in range(first, len(lines)):
        line = lines[n]
        if line in header or not line.strip(separator + ' \t"') or _COMMENT.match(line):
            continue
        if n in zeroed:
            spliced.append(n)
            continue
        if has_open_quote(line):
            if n < len(lines) - 1:
                raise unclosed_quote(name, numbers[n])
            short.append(n)
        elif line.count(separator) != len(names) - 1:
            cells = split(line, separator)
            if len(cells) < width:
                short.append(n)
            elif any(cells[len(names) :]):
                raise InputError(
                    f"{name}, line {numbers[n]} has {len(cells)} cells, but the header has "
                    f"{len(names)}. Mend that line; if the numbers have decimal commas, save the "
                    "table with semicolons between the columns."
                )
        kept.append(n)
    if table.get("short_lines"):
        usual = min((len(split(lines[n], separator)) for n in short[:2]), default=0)
        short = [n for n in short if len(split(lines[n], separator)) < usual]
    cut = numbers[kept.pop()] if short and short[-1] == len(lines) - 1 else None
    short = short[:-1] if cut else short
    _warn_of([numbers[n] for n in short], [numbers[n] for n in spliced], name)
    text = "\n".join(lines[n] for n in kept)
    if len(kept) * len(names) > FREE_CELLS + len(text):
        raise InputError(
            f"{name} has {len(names):,} columns, but its {len(kept):,} lines are far too short "
            "for them. Check that its header and its data belong together."
        )
    text = text.replace("\t", " ") if separator == " " else text
    return DataLines(text.encode(), [numbers[n] for n in kept], cut)


def unclosed_quote(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line} has a quotation mark that is not closed. Mend or remove that line."
    )


def _warn_of(short: list[int], spliced: list[int], name: str) -> None:
    if short:
        warn(
            f"{name} has {len(short)} line(s) with fewer cells than the header, the first at line "
            f"{short[0]}. Their last columns were taken as missing. Check that these lines "
            "were not cut."
        )
    if spliced:
        warn(
            f"{name} has zero bytes in {len(spliced)} line(s), the first at line {spliced[0]}, "
            "as after a power cut or on a failing card. They were left out, since each may hold "
            "the ends of two records. Collect the file again, if the logger still has the data."
        )


# pandas rounds decimals correctly by default from 3.1 on, and has deprecated the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def careful_sheet(
    text: str,
    name: str,
    labels_in: Callable[[TableLayout], Collection[int]],
    decimal: str | None,
    dialect: TableDialect,
) -> "CarefulSheet":
    """A whole file's."""
    lines = logical_lines(text.split("\n"), name)
    lines, zeroed = without_skipped(lines, dialect.table, len(lines))
    layout = find_layout(lines, name, dialect)
    body = data_lines(lines, range(1, len(lines) + 1), layout, dialect.table, name, zeroed)
    sheet = CarefulSheet(body, layout, name, labels_in(layout), decimal, dialect.table)
    if not len(sheet):
        raise NoData(f"{name} has column names but no rows of data. Export it again.")
    return sheet


class CarefulSheet(Sheet):
    """The cells of the columns of `labels` stay as they are written."""

    def __init__(
        self,
        body: DataLines,
        layout: TableLayout,
        name: str,
        labels: Collection[int],
        decimal: str | None,
        table: Table,
    ) -> None:
        self.name, self.layout, self._labels, self._decimal = name, layout, labels, decimal
        self._gaps, self._codes = _cells.gap_words(table), _cells.missing_codes(table)
        self._body, self._lines, self.cut_line = body
        self.lines = np.empty(0, np.int64)
        if self._body.strip():
            self._frame = self._read(dict.fromkeys(labels, str)).dropna(how="all")
            self.lines = self._frame.index.to_numpy()
        for column, cells in table.get("skip_rows", {}).items():
            if column in self.names and len(self):
                self._keep(~self.text(self.names.index(column)).isin(cells).to_numpy())

    def _keep(self, rows: NDArray[np.bool_]) -> None:
        self._frame, self.lines = self._frame[rows], self.lines[rows]
        self.__dict__.pop("_frame_as_text", None)
        if self._frame.empty:
            raise NoData(f"{self.name} has only rows that its dialect skips. Export it again.")

    def text(self, column: int) -> "pd.Series[str]":
        if not len(self):
            return pd.Series([], dtype="str")
        cells = (self._frame_as_text if self._is_parsed(column) else self._frame)[column]
        return cells.fillna("").astype(str).str.strip().reset_index(drop=True)

    def first_cell(self, column: int) -> str:
        cells = self._frame[column].dropna()
        return str(cells.iloc[0]).strip() if len(cells) else ""

    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        if part is None and self._is_parsed(column) and "," not in self._file_marks:
            values = self._frame[column].to_numpy(np.float64, copy=True)
            wrong = np.zeros(len(self), bool)
        else:
            codes, distinct = pd.factorize(self.text(column) if part is None else part)
            cells = ["" if cell in self._gaps else _cells.plain(cell) for cell in distinct]
            mark = self._decimal_mark(cells, column, codes)
            parsed = [_cells.number(cell, mark) if mark else _nan_if_gap(cell) for cell in cells]
            values = np.array(parsed, np.float64)[codes]
            wrong = np.array([value is None for value in parsed])[codes]
        return _cells.blank_codes(values, self._codes), wrong

    def _is_parsed(self, column: int) -> bool:
        return self._frame[column].dtype.kind in "fiub"

    @cached_property
    def _file_marks(self) -> set[str]:
        """The decimal marks that the columns with commas or other oddities prove."""
        if self._decimal:
            return {self._decimal}
        marks: set[str] = set()
        for column in range(len(self.names)):
            if not self._is_parsed(column):
                cells = self._frame[column].dropna().iloc[:2000].astype(str).unique()
                numeric = [cell for cell in map(_cells.plain, cells) if _cells.is_number(cell)]
                if 2 * len(numeric) > len(cells) and not self._has_lists(numeric):
                    marks |= _cells.decimal_marks(numeric)
        return marks

    def _has_lists(self, cells: list[str]) -> bool:
        """Whether a column's commas part two things, such as a value and its code.

        Where commas also part the columns, and those have decimal points, they do.
        """
        if any(map(_cells.is_padded, cells)):
            return True
        among_commas = self.layout.separator == "," and _cells.decimal_marks(cells) == {","}
        return among_commas and "." in self._parsed_marks

    def _decimal_mark(self, cells: list[str], column: int, codes: NDArray[np.intp]) -> str:
        """There is none if the cells are no numbers at all."""
        if self._decimal:
            return self._decimal
        with_commas = sum("," in cell for cell in cells)
        if 2 * with_commas > len(cells) - 1 and self._has_lists(cells):
            return ""
        own = _cells.decimal_marks(cells)
        if len(own) == 1:
            return own.pop()
        marked = [n for n, cell in enumerate(cells) if _cells.is_number(cell) and "," in cell]
        if not own and not marked and "," not in self._file_marks:
            return "."
        marks = own or self._file_marks | self._parsed_marks
        if not marks and self.layout.separator == ";":
            return ","
        if len(marks) == 1:
            return next(iter(marks))
        marked += [n for n, cell in enumerate(cells) if _cells.is_number(cell) and "." in cell]
        if not marked:
            return "."
        raise InputError(
            f"{self.where(int(np.argmax(codes == marked[0])), column)}: the file does not show "
            f"whether the mark in {cells[marked[0]]!r} is a decimal mark or groups thousands. "
            "Pass "
            + option("decimal", ".")
            + " or "
            + option("decimal", ",")
            + ", or save it with one decimal mark and no grouping."
        )

    @cached_property
    def _parsed_marks(self) -> set[str]:
        columns = [n for n in range(len(self.names)) if self._is_parsed(n)]
        return _cells.decimal_marks(cell for n in columns for cell in self.text(n).iloc[:2000])

    @cached_property
    def _frame_as_text(self) -> pd.DataFrame:
        return self._read(str).loc[self._frame.index]

    def _read(self, dtype: type[str] | dict[int, type[str]]) -> pd.DataFrame:
        columns = range(len(self.names))
        gaps = {n: [""] if n in self._labels else list(self._gaps) for n in columns}
        # A first row of full width tells pandas how many columns there are.
        ruler = self.layout.separator.join(['""'] * len(columns)) + "\n"
        try:
            frame: pd.DataFrame = pd.read_csv(  # type: ignore[call-overload]
                io.BytesIO(ruler.encode() + self._body),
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
        if len(frame) != len(self._lines) + 1:
            raise unclosed_quote(self.name, self._lines[self._first_to_run_on()])
        return frame.iloc[1:].set_axis(self._lines)

    def _first_to_run_on(self) -> int:
        """The row whose stray quotation marks make it take in the next line."""
        lines = self._body.decode().split("\n")
        rows = csv.reader(lines, delimiter=self.layout.separator, skipinitialspace=True)
        with suppress(csv.Error):
            return next((n for n, _ in enumerate(rows) if rows.line_num > n + 1), 0)
        return 0


def _nan_if_gap(cell: str) -> float | None:
    return np.nan if cell in _cells.GAPS else None
