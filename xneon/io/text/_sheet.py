"""Delimited text as columns, each of which can be taken as text or as numbers."""

import io
import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError, check_choice
from xneon._warn import warn
from xneon.io.text import _cells
from xneon.io.text._layout import find_layout, has_open_quote, logical_lines, split
from xneon.meaning.dialects._choice import TableDialect

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?\s*([,;\t]|$))|```")

# pandas rounds decimals correctly by default from 3.1 on, and has deprecated the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class Sheet:
    """The rows of a table. Columns are addressed by position.

    `is_text` picks, by name, the columns whose cells must stay as they are written.
    """

    def __init__(
        self,
        text: str,
        name: str,
        is_text: Callable[[str], bool],
        decimal: str | None = None,
        dialect: TableDialect | None = None,
    ) -> None:
        if decimal is not None:
            check_choice("decimal", decimal, ".,")
        self.name = name
        self._decimal = decimal
        lines = logical_lines(text)
        self.layout = find_layout(lines, name, dialect)
        self.names = self.layout.names
        self.cut_line: int | None = None  # the number of a last line that stops short
        self._body = self._clean(lines)
        self._frame = self._parse([n for n, label in enumerate(self.names) if is_text(label)])
        if self._frame.empty:
            raise InputError(f"{name} has column names but no rows of data. Export it again.")

    def __len__(self) -> int:
        return len(self._frame)

    def where(self, row: int, column: int) -> str:
        """A cell's place, for messages."""
        line = self._frame.index[row] + self.layout.first_data_line + 1
        return f"{self.name}, line {line}, column {self.names[column]!r}"

    def text(self, column: int) -> "pd.Series[str]":
        """A column's cells, without padding."""
        cells = self._frame[column]
        if self._is_parsed(column):
            cells = self._frame_as_text[column]
        return cells.fillna("").astype(str).str.strip().reset_index(drop=True)

    def first_cell(self, column: int) -> str:
        """A column's first cell that is not empty."""
        cells = self._frame[column].dropna()
        return str(cells.iloc[0]).strip() if len(cells) else ""

    def numbers(self, column: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """A column's values, NaN where missing, and where its cells are not numbers."""
        if self._is_parsed(column) and "," not in self._file_marks:
            values = self._frame[column].to_numpy(np.float64, copy=True)
            wrong = np.zeros(len(self), bool)
        else:
            codes, distinct = pd.factorize(self.text(column))
            cells = [_cells.plain(cell) for cell in distinct]
            mark = self._decimal_mark(cells, column, codes)
            parsed = [_cells.number(cell, mark) for cell in cells]
            values = np.array(parsed, np.float64)[codes]
            wrong = np.array([value is None for value in parsed])[codes]
        values[(values == _cells.MISSING_NUMBER) | np.isinf(values)] = np.nan
        return values, wrong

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
                if 2 * len(numeric) > len(cells):
                    marks |= _cells.decimal_marks(numeric)
        return marks

    def _decimal_mark(self, cells: list[str], column: int, codes: NDArray[np.intp]) -> str:
        if self._decimal:
            return self._decimal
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

    def _clean(self, lines: list[str]) -> bytes:
        """The data lines. What is not data is blanked, so that line numbers stay true."""
        first, separator = self.layout.first_data_line, self.layout.separator
        # Files that were joined end to end repeat their header.
        header = {line for line in lines[:first] if line}
        body, short = lines[first:], []
        width = max((n for n, name in enumerate(self.names) if name), default=0) + 1
        for n, line in enumerate(body):
            if line in header or not line.strip(separator + ' \t"') or _COMMENT.match(line):
                body[n] = ""
            elif has_open_quote(line):
                if n < len(body) - 1:
                    raise InputError(
                        f"{self.name}, line {first + n + 1} has a quotation mark that is not "
                        "closed. Mend or remove that line."
                    )
                short.append(n)
            elif line.count(separator) != len(self.names) - 1:
                cells = split(line, separator)
                if len(cells) < width:
                    short.append(n)
                elif any(cells[len(self.names) :]):
                    raise InputError(
                        f"{self.name}, line {first + n + 1} has {len(cells)} cells, but the "
                        f"header has {len(self.names)}. Mend that line; if the numbers have "
                        "decimal commas, save the table with semicolons between the columns."
                    )
        if short and short[-1] == len(body) - 1:
            self.cut_line = first + short.pop() + 1
            body.pop()
        if short:
            warn(
                f"{self.name} has {len(short)} line(s) with fewer cells than the header, the "
                f"first at line {first + short[0] + 1}. Their last columns were taken as "
                "missing. Check that these lines were not cut."
            )
        return "\n".join(body).encode()

    def _parse(self, text_columns: list[int]) -> pd.DataFrame:
        if not self._body.strip():
            return pd.DataFrame()
        return self._read(dict.fromkeys(text_columns, str)).dropna(how="all")

    def _read(self, dtype: type[str] | dict[int, type[str]]) -> pd.DataFrame:
        columns = range(len(self.names))
        text = dtype if isinstance(dtype, dict) else columns
        gaps = {n: [""] if n in text else list(_cells.GAPS) for n in columns}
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
        return frame.iloc[1:].set_axis(frame.index[:-1])
