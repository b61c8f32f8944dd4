"""Delimited text as columns, each of which can be taken as text, as numbers or as times."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._typing import Array
from xneon.io.text._layout import TableLayout
from xneon.io.text._stored import Body, StoredColumn
from xneon.io.text._times import TimeHints, Times, parse_times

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
