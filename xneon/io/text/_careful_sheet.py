"""A sheet that is read line by line and cell by cell, and so makes sense of anything."""

import csv
import io
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError, NoData
from xneon._toml_files import Table
from xneon.io.text import _cells
from xneon.io.text._data_lines import DataLines, data_lines, unclosed_quote, without_skipped
from xneon.io.text._layout import TableLayout, find_layout, logical_lines
from xneon.io.text._sheet import Sheet
from xneon.meaning.dialects._choice import TableDialect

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
            "Pass decimal='.' or decimal=',', or save it with one decimal mark and no grouping."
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
