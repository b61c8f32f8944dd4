"""A sheet whose plain lines are read in bulk, and whose odd lines by the careful reader."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._text_files import decode, has_only_short_lines
from xneon._typing import Array
from xneon.io.text import _cells
from xneon.io.text._careful_sheet import CarefulSheet
from xneon.io.text._data_lines import data_lines, without_skipped
from xneon.io.text._layout import MOST_LINES_IN_A_CELL
from xneon.io.text._sheet import PlainRows, Sheet, Values
from xneon.io.text._stored import StoredColumn
from xneon.io.text._times import TimeHints, Times
from xneon.io.text.bulk._block import iso_times
from xneon.io.text.bulk._body import BulkBody, Source
from xneon.io.text.bulk._scanner import NUMBER
from xneon.io.text.bulk._shape import NotPlain, Shape
from xneon.io.text.bulk._survey import LineSurvey


class BulkSheet(Sheet):
    """It gives what the careful reader would, bit for bit, or else raises `NotPlain`.

    With `lazily`, the numbers stay in the file until they are used.
    """

    def __init__(
        self, source: Source, name: str, shape: Shape, encoding: str | None, *, lazily: bool
    ) -> None:
        self.name, self.layout, self._shape, self._lazily = name, shape.layout, shape, lazily
        self._survey = survey = LineSurvey(source, shape, lazily=lazily)
        if has_only_short_lines(survey.edges[-1] + self._first, survey.size):
            raise NotPlain
        self._odd = self._read_odd_lines(encoding)
        self.cut_line = self._odd.cut_line
        odd = self._odd.lines - self._first
        skipped = np.setdiff1d(survey.odd, odd).astype(np.intp) if survey.odd else odd
        self.lines = np.arange(self._first, self._first + survey.edges[-1])
        self.lines = np.delete(self.lines, skipped) if len(skipped) else self.lines
        self._odd_rows = np.searchsorted(self.lines, self._odd.lines)
        values = np.full((len(self.names), len(odd)), np.nan)
        self._words = np.zeros(values.shape, bool)
        for column, kind in enumerate(shape.pattern.kinds if len(odd) else ()):
            self._check_marks(pa.array(self._odd.text(column)))
            if kind == NUMBER:
                values[column], self._words[column] = self._odd.numbers(column)
        self._body = BulkBody(
            source, shape.pattern, survey.codes, survey.spans, survey.edges, skipped, odd, values
        )
        for column, kind in enumerate(shape.pattern.kinds):
            if kind != NUMBER and column not in survey.times:
                self._check_marks(self._plain_text(column))

    @property
    def _first(self) -> int:
        """The number of the first line below the header."""
        return self.layout.first_data_line + 1

    def _read_odd_lines(self, encoding: str | None) -> CarefulSheet:
        shape, survey = self._shape, self._survey
        numbers = [*range(1, self._first), *(line + self._first for line in survey.odd)]
        data = b"".join([shape.header, *survey.odd_lines])
        if data[-1:] in (b"", b"\n"):
            numbers.append(self._first + survey.edges[-1])
        try:
            lines = decode(data, self.name, encoding, numbers).split("\n")
        except InputError as error:
            raise NotPlain from error
        if len(lines) != len(numbers):
            raise NotPlain
        # A quoted cell may span plain lines.
        unpaired = [n for n, line in zip(numbers, lines, strict=True) if line.count('"') % 2]
        if np.any(np.diff(unpaired) < MOST_LINES_IN_A_CELL):
            raise NotPlain
        lines, zeroed = without_skipped(lines, shape.table, self._first + survey.edges[-1])
        body = data_lines(lines, numbers, self.layout, shape.table, self.name, zeroed)
        try:
            mark = shape.pattern.mark
            return CarefulSheet(body, self.layout, self.name, shape.labels, mark, shape.table)
        except InputError as error:
            raise NotPlain from error

    def _check_marks(self, cells: pa.Array | pa.ChunkedArray) -> None:
        """A number with the other mark bears on how all the file's numbers are read."""
        if not self._shape.mark_is_given:
            other = "." if self._shape.pattern.mark == "," else ","
            suspect = rf"^[^:]*([{other}]|0\d+,|[^ -~])[^:]*$"
            for cell in pc.unique(cells.filter(pc.match_substring_regex(cells, suspect))):
                cell = _cells.plain(cell.as_py())
                if _cells.is_number(cell) and (other in cell or _cells.is_padded(cell)):
                    raise NotPlain

    def _plain_text(self, column: int) -> pa.ChunkedArray:
        held = self._survey.texts
        if column not in held:
            blocks = map(self._body.block, range(len(self._body.spans)))
            held[column] = [block.text(column) for block in blocks]
        return pa.chunked_array(held[column])

    def _in_rows(self, by_line: Array, of_odd_rows: Any) -> Array:
        by_line[self._body.odd] = of_odd_rows
        return np.delete(by_line, self._body.skipped) if len(self._body.skipped) else by_line

    def text(self, column: int) -> "pd.Series[str]":
        cells = self._plain_text(column)
        if column not in self._shape.labels:
            gaps = pa.array(_cells.gap_words(self._shape.table), pa.large_string())
            cells = pc.if_else(pc.is_in(cells, gaps), pa.scalar("", pa.large_string()), cells)
        cells = pc.ascii_rtrim(cells, " ")
        if self._survey.odd:
            order = self._in_rows(np.arange(len(cells)), len(cells) + np.arange(len(self._odd)))
            odd = pa.array(self._odd.text(column).to_numpy(object), pa.large_string())
            cells = pa.chunked_array([*cells.chunks, odd]).take(order)
        return pd.Series(cells, dtype="str")

    def cell(self, row: int, column: int) -> str:
        odd = int(np.searchsorted(self._odd_rows, row))
        is_odd = row in self._odd_rows[odd : odd + 1]
        return self._odd.cell(odd, column) if is_odd else super().cell(row, column)

    def first_cell(self, column: int) -> str:
        cell = (
            self._odd.cell(0, column)
            if 0 in self._odd_rows[:1]
            else self._survey.first_plain[column]
        )
        if cell in _cells.gap_words(self._shape.table):
            cells = self.text(column)
            return str(cells[(cells != "").argmax()])
        return cell

    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        if part is not None or self._shape.pattern.kinds[column] != NUMBER:
            return self._odd.numbers(column, self.text(column) if part is None else part)
        wrong = np.zeros(len(self), bool)
        wrong[self._odd_rows] = self._words[column]
        return self.values(column)[0][:], wrong

    def values(self, column: int) -> tuple[Values, Array]:
        if self._shape.pattern.kinds[column] != NUMBER:
            return super().values(column)
        values: Values = StoredColumn(self._body, column)
        if column in self._survey.numbers:
            by_line = self._survey.numbers.pop(column)
            values = self._in_rows(by_line, self._body.odd_values[column])
        return values if self._lazily else values[:], self._odd_rows[self._words[column]]

    def plain_rows(self) -> PlainRows | None:
        shape = self._shape
        others = [column for column, kind in enumerate(shape.pattern.kinds) if kind != NUMBER]
        if not self._lazily or not shape.header or len(others) != 1 or self._words.any():
            return None
        kind = shape.header, shape.pattern, tuple(self._survey.zoned), repr(shape.table)
        times = self._iso_times(others[0])
        return None if times is None else PlainRows(kind, times, self._body)

    def times(self, column: int, hints: TimeHints) -> Times:
        times = None if hints.formats else self._iso_times(column)
        return super().times(column, hints) if times is None else times

    def _iso_times(self, column: int) -> Times | None:
        survey = self._survey
        if column not in survey.times:
            return None
        odd: Array | None = np.empty(0, "datetime64[us]")
        if len(self._odd):
            cells = self._odd.text(column).str.replace(",", ".").to_numpy(object)
            odd = iso_times(pa.array(cells, pa.string()), zoned=column in survey.zoned)
        return None if odd is None else self._in_rows(np.concatenate(survey.times[column]), odd)
