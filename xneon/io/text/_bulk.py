"""Read the plain lines of a table in bulk, and only the columns that are wanted."""

import io
import re
import zlib
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._typing import Array
from xneon._user_files import Table, decode, has_only_short_lines, opened
from xneon.io.text import _cells
from xneon.io.text._cells import blank_codes, missing_codes
from xneon.io.text._layout import (
    LONGEST_LINE,
    MOST_LINES_IN_A_CELL,
    SEPARATORS,
    TableLayout,
    sampled_rows,
    split,
)
from xneon.io.text._scanner import (
    LABEL,
    LONGEST_GAP,
    NUMBER,
    TEXT,
    WINDOW,
    find_cells,
    gather,
    judge_lines,
)
from xneon.io.text._sheet import CarefulSheet, PlainRows, Sheet, Values, data_lines, without_skipped
from xneon.io.text._stored import RowNumbers, StoredColumn, as_array, by_stretch
from xneon.io.text._times import ENDS_IN_OFFSET, TimeHints, Times

_DATE_LENGTH, _FIRST_COLON = len("2024-01-31"), "2024-01-31 13:30".index(":")
_COLON = ord(":")
_CELLS_AT_ONCE = 2**14


class Pattern(NamedTuple):
    """What a plain line is like: `kinds` has a byte for each column."""

    separator: str
    mark: str
    kinds: bytes
    gaps: tuple[int, ...]


class TextBlock:
    """Each result has an item for each line, which is blank if the line is odd."""

    def __init__(self, lines: bytes, pattern: Pattern) -> None:
        self.content, self.pattern = lines, pattern
        self.closed = lines.endswith(b"\n")
        self._data = data = np.frombuffer(lines + (b"\n"[self.closed :] + bytes(WINDOW)), np.uint8)
        separator, mark = ord(pattern.separator), ord(pattern.mark)
        cells = np.empty(len(data), np.int32)
        count, length, self.has_lone_return = find_cells(data, separator, mark, cells)
        self._cells = cells[:count]
        self._ends, self._firsts = np.empty((2, length), np.int32)
        kinds, gaps = np.frombuffer(pattern.kinds, np.uint8), np.array(pattern.gaps, np.int64)
        judge_lines(data, self._cells, kinds, separator, mark, gaps, self._ends, self._firsts)

    def __len__(self) -> int:
        return len(self._firsts)

    @property
    def odd(self) -> Array:
        return np.flatnonzero(self._firsts < 0)

    @property
    def checksum(self) -> int:
        """Of the sums along the rows and columns of its words, since that is quick."""
        whole = len(self.content) // 2**12 * 2**12
        words = self._data[:whole].view(np.uint64).reshape(-1, 2**9)
        return zlib.crc32(words.sum(0).tobytes() + words.sum(1).tobytes() + self.content[whole:])

    @property
    def longest(self) -> int:
        return int(np.diff(self._ends, prepend=-1).max()) - 1

    def first_plain_line(self) -> str:
        return self.lines(np.flatnonzero(self._firsts >= 0)[:1])[0].decode().rstrip("\r\n")

    def lines(self, numbers: Array) -> list[bytes]:
        """Each with its end, if it has one."""
        starts = np.where(numbers > 0, self._ends[numbers - 1] + 1, 0).tolist()
        stops = (self._ends[numbers] + 1).tolist()
        return [self.content[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def numbers(self, columns: Sequence[int], codes: Sequence[float]) -> Iterator[Array]:
        """Short columns are converted together, which spares calls."""
        step = _CELLS_AT_ONCE // len(self) + 1
        for start in range(0, len(columns), step):
            cells = self._cells_of(columns[start : start + step], b"nan", self.pattern.mark)
            values = np.array(cells.cast(pa.float64()).to_numpy())
            yield from blank_codes(values, codes).reshape(-1, len(self))

    def text(self, column: int) -> pa.Array:
        # The copy frees the room that was set aside for it.
        return pa.concat_arrays([self._cells_of([column], b"", ".").cast(pa.large_string())])

    def iso_times(self, column: int, *, zoned: bool) -> Array | None:
        return iso_times(self._cells_of([column], b"", self.pattern.mark), zoned=zoned)

    def _cells_of(self, columns: Sequence[int], gap: bytes, mark: str) -> pa.Array:
        """With a point for each `mark`."""
        count = len(self) * len(columns)
        edges = np.empty(count + 1, np.int32)
        # The same column may be asked for twice.
        room = len(self._data) * (1 + len(columns) - len(set(columns))) + len(gap) * count
        letters, word = np.empty(room, np.uint8), np.frombuffer(gap, np.uint8)
        gather(
            self._data, self._cells, self._firsts, np.array(columns, np.int64), word, edges, letters
        )
        letters = letters[: edges[-1]]
        if mark != ".":
            letters += (letters == ord(mark)).view(np.uint8) * np.uint8(ord(".") - ord(mark))
        return pa.StringArray.from_buffers(count, pa.py_buffer(edges), pa.py_buffer(letters))


def iso_times(cells: pa.StringArray, *, zoned: bool) -> Array | None:
    """The times, if all the cells that are not empty are like 2024-01-31 13:30."""
    _, offsets, letters = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1)
    lengths = np.diff(edges)
    if not lengths.all():
        held = pa.py_buffer(np.packbits(lengths > 0, bitorder="little"))
        cells = pa.StringArray.from_buffers(len(cells), offsets, letters, held)
    try:
        times = cells.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return None
    # Arrow also takes an hour without its minutes, which is what a line that was cut may have.
    colons = edges[:-1][lengths > _DATE_LENGTH] + _FIRST_COLON
    if len(colons) and np.any(np.frombuffer(letters, np.uint8).take(colons, mode="clip") != _COLON):
        return None
    return np.asarray(times.to_numpy(zero_copy_only=False))


_SAMPLED_LINES = 50


class NotPlain(Exception):
    """Only the careful reader, with the whole file before it, can tell what this one holds."""


@dataclass(frozen=True)
class Shape:
    """`header` is all that stands above the data."""

    header: bytes
    layout: TableLayout
    table: Table
    labels: Collection[int]
    pattern: Pattern
    mark_is_given: bool

    @classmethod
    def of(
        cls,
        head: bytes,
        lines: list[str],
        layout: TableLayout,
        table: Table,
        labels: Collection[int],
        decimal: str | None,
    ) -> "Shape":
        """`lines` are the text of `head`."""
        if layout.separator not in SEPARATORS or "skip_between" in table or table.get("skip_rows"):
            raise NotPlain
        first, width = layout.first_data_line, len(layout.names)
        rows = sampled_rows(lines[: first + _SAMPLED_LINES], layout.separator, first).values()
        columns = list(zip(*(row[:width] for row in rows if len(row) >= width), strict=True))
        if not columns:
            raise NotPlain
        gaps = _cells.gap_words(table)
        numbers = [list(filter(_cells.is_number, cells)) for cells in columns]
        kinds = bytes(
            LABEL if n in labels else _kind(cells, len(numbers[n]), gaps)
            for n, cells in enumerate(columns)
        )
        numeric = [cell for n, own in enumerate(numbers) if kinds[n] == NUMBER for cell in own]
        mark = decimal or _mark(numeric, layout.separator)
        packed = (int.from_bytes(w.encode()) for w in gaps if len(w) <= LONGEST_GAP and w.isascii())
        pattern = Pattern(layout.separator, mark, kinds, tuple(sorted(packed)))
        header = head[: len(head) - len(head.split(b"\n", first)[-1])]
        # The careful reader skips the lines that repeat one of the header's.
        if first and len(TextBlock("\n".join([*lines[:first], ""]).encode(), pattern).odd) < first:
            raise NotPlain
        return cls(header, layout, table, labels, pattern, decimal is not None)

    def fits(self, head: bytes) -> bool:
        """Whether another file has this header, and goes on as this one does."""
        end = head.find(b"\n", len(self.header)) + 1
        if not (self.header and end and head.startswith(self.header)):
            return False
        # Between other separators, each file must show for itself what its commas mean.
        if self.pattern.mark == "," and self.layout.separator != ";" and not self.mark_is_given:
            return False
        return not len(TextBlock(head[len(self.header) : end], self.pattern).odd)


def _kind(cells: Sequence[str], numbers: int, gaps: Collection[str]) -> int:
    return NUMBER if 2 * numbers >= sum(cell not in gaps for cell in cells) else TEXT


def _mark(numbers: list[str], separator: str) -> str:
    proven = _cells.decimal_marks(numbers)
    implied = not proven and separator == ";" and any("," in cell for cell in numbers)
    return "," if proven == {","} or implied else "."


# Small enough for the processor's cache, and large enough for a day of slow readings.
BLOCK_BYTES = 2**21

Source: TypeAlias = Path | bytes

# A file of one block, or two that are compared, are scanned once for all their columns.
_recent: deque[TextBlock] = deque(maxlen=2)


class Span(NamedTuple):
    """Where a block is. A checksum, unlike a file's date, lets a logger go on adding to it."""

    start: int
    size: int
    checksum: int


@contextmanager
def _stream(source: Source) -> Iterator[IO[bytes]]:
    with opened(source) if isinstance(source, Path) else io.BytesIO(source) as file:
        yield file


def blocks_of(source: Source, start: int, pattern: Pattern) -> Iterator[TextBlock]:
    with _stream(source) as file:
        file.seek(start)
        while lines := file.read(BLOCK_BYTES):
            yield _scanned(
                lines if lines[-1:] == b"\n" else lines + file.readline(2 * LONGEST_LINE), pattern
            )


def _scanned(lines: bytes, pattern: Pattern) -> TextBlock:
    for block in _recent.copy():
        if block.content == lines and block.pattern == pattern:
            return block
    _recent.append(block := TextBlock(lines, pattern))
    return block


@dataclass(frozen=True, eq=False)
class BulkBody:
    """Lines count from the first below the header, and `edges` has each block's first.

    The lines that are `skipped` are no rows. Those that are `odd` have the `odd_values`, by column.
    """

    source: Source
    pattern: Pattern
    codes: Sequence[float]
    spans: list[Span]
    edges: list[int]
    skipped: Array
    odd: Array
    odd_values: Array

    def __len__(self) -> int:
        return self.edges[-1] - len(self.skipped)

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        arrays, lines = [np.empty(len(rows)) for _ in columns], rows
        if len(self.skipped):
            rows_before = self.skipped - np.arange(len(self.skipped))
            lines = as_array(rows) + np.searchsorted(rows_before, as_array(rows), "right")
        for number, into, own in by_stretch(lines, self.edges):
            block, wanted = (
                self.block(number),
                slice(own.start, own.stop) if isinstance(own, range) else own,
            )
            odd = slice(*np.searchsorted(self.odd, self.edges[number : number + 2]))
            for column, array, values in zip(
                columns, arrays, block.numbers(columns, self.codes), strict=True
            ):
                if odd.stop > odd.start:
                    values[self.odd[odd] - self.edges[number]] = self.odd_values[column, odd]
                array[into] = values[wanted]
        return arrays

    def block(self, number: int) -> TextBlock:
        span = self.spans[number]
        with _stream(self.source) as file:
            file.seek(span.start)
            lines = file.read(span.size)
        if (
            len(lines) < span.size
            or (block := _scanned(lines, self.pattern)).checksum != span.checksum
        ):
            raise InputError(f"{self.source!s} has changed since it was opened. Open it again.")
        return block


# With more odd lines than this, the pattern is probably not the table's.
_MOST_ODD, _FREE_ODD = 0.25, 100
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class LineSurvey:
    """`numbers`, `times` and `texts` have an item for each line, by column.

    With `lazily`, the numbers are only checked. Lines count from the first below the header.
    """

    def __init__(self, source: Source, shape: Shape, *, lazily: bool) -> None:
        self._shape, self._lazily, self.codes = shape, lazily, missing_codes(shape.table)
        self.size, self._end = (
            len(shape.header),
            len(source) if isinstance(source, bytes) else source.stat().st_size,
        )
        self.spans: list[Span] = []
        self.edges = [0]
        self.odd: list[int] = []
        self.odd_lines: list[bytes] = []
        self.first_plain: list[str] = []
        self.numbers: dict[int, Array] = {}
        self.times: dict[int, list[Array]] = {}
        self.texts: dict[int, list[pa.Array]] = {}
        self.zoned: set[int] = set()
        closed = True
        for block in blocks_of(source, self.size, shape.pattern):
            if not closed or block.has_lone_return or block.longest > LONGEST_LINE:
                raise NotPlain
            self._add(block)
            closed = block.closed
        if not self.spans:
            raise NotPlain
        for values in self.numbers.values():
            values.resize(self.edges[-1], refcheck=False)

    def _add(self, block: TextBlock) -> None:
        odd, lines = block.odd, slice(self.edges[-1], self.edges[-1] + len(block))
        if len(self.odd) + len(odd) > _MOST_ODD * lines.stop + _FREE_ODD or len(odd) == lines.stop:
            raise NotPlain
        self.odd += (odd + lines.start).tolist()
        self.odd_lines += block.lines(odd)
        self.spans.append(Span(self.size, len(block.content), block.checksum))
        self.edges.append(lines.stop)
        self.size += len(block.content)
        if not lines.start:
            self._sort_columns(block)
        found = block.numbers(list(self.numbers), self.codes)
        for values, more in zip(self.numbers.values(), found, strict=True):
            if len(values) < lines.stop:
                values.resize(self._expected_lines(), refcheck=False)
            values[lines] = more
        for column, held in self.texts.items():
            held.append(block.text(column))
        for column in list(self.times):
            if (times := block.iso_times(column, zoned=column in self.zoned)) is None:
                del self.times[column]
            else:
                self.times[column].append(times)

    def _expected_lines(self) -> int:
        left = max(self._end - self.size, 0) / (self.size - len(self._shape.header))
        return int(self.edges[-1] * (1 + 1.05 * left))

    def _sort_columns(self, block: TextBlock) -> None:
        self.first_plain = split(block.first_plain_line(), self._shape.pattern.separator)
        for column, kind in enumerate(self._shape.pattern.kinds):
            if kind == NUMBER:
                self.numbers |= {} if self._lazily else {column: np.empty(self._expected_lines())}
            elif _ISO_DATE.match(cell := self.first_plain[column]):
                self.times[column] = []
                self.zoned |= {column} if re.search(ENDS_IN_OFFSET, cell) else set()
            else:
                self.texts[column] = []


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
