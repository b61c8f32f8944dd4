"""Read the plain lines of a table in bulk, and only the columns that are wanted.

The bulk reader gives what the careful reader of ``_sheet`` would, bit for bit, or else raises
``NotPlain``. It has these parts, from the bottom up:

- ``TableShape`` guesses from the first rows what a plain line is like: its ``LinePattern``.
- ``TextBlock`` scans about 2 MiB of lines with ``_scanner``, and converts cells with pyarrow.
- ``_LineSurvey`` passes through the file once, and collects its odd lines, texts and times.
- ``BulkBody`` reads columns of numbers from the file again, whenever they are needed.
- ``BulkSheet`` hands the odd lines to the careful reader, and merges its rows with the plain ones.

Here lines count from 0, at the first line below the header. A row is a line that holds data.
"""

import io
import re
import zlib
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._typing import Array
from xneon._user_files import Table, decode_text, has_only_short_lines, open_for_reading
from xneon.io.text import _cells
from xneon.io.text._layout import (
    LONGEST_LINE,
    MOST_LINES_IN_A_CELL,
    SEPARATORS,
    TableLayout,
    sampled_rows,
    split_line,
)
from xneon.io.text._scanner import (
    LABEL,
    LONGEST_GAP,
    NUMBER,
    TEXT,
    WINDOW,
    classify_lines,
    find_cells,
    gather_cells,
)
from xneon.io.text._sheet import (
    CarefulSheet,
    PlainRows,
    Sheet,
    Values,
    clean_lines,
    select_data_lines,
)
from xneon.io.text._stored import RowNumbers, StoredColumn, as_array, split_at_edges
from xneon.io.text._times import ENDS_IN_OFFSET, TimeHints, Times

# A file on disk, or the content of one from an archive.
Source: TypeAlias = Path | bytes

# Small enough for the processor's cache, and large enough for a day of slow readings.
_BLOCK_BYTES = 2**21
_CELLS_AT_ONCE = 2**14
_SAMPLED_LINES = 50
# With more odd lines than this share and this number together, the pattern is probably wrong.
_MOST_ODD_SHARE, _FREE_ODD_LINES = 0.25, 100
_CHECKSUM_PAGE_BYTES = 2**12

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DATE_LENGTH = len("2024-01-31")
_FIRST_COLON = "2024-01-31 13:30".index(":")


class NotPlain(Exception):
    """Only the careful reader, with the whole file before it, can tell what the file holds."""


class LinePattern(NamedTuple):
    """What a plain line of a table is like."""

    separator: str
    decimal_mark: str
    kinds: bytes  # for each column, NUMBER, TEXT or LABEL
    gaps: tuple[int, ...]  # the short ASCII words for a gap, each packed into one integer


@dataclass(frozen=True)
class TableShape:
    """All that the bulk reader must know of a table. Files with the same header can share it."""

    header: bytes  # all that stands above the data
    layout: TableLayout
    table: Table  # the dialect's [table]
    labels: Collection[int]  # the columns whose cells stay as they are written
    pattern: LinePattern
    mark_is_given: bool  # the caller has stated the decimal mark

    @classmethod
    def guess(
        cls,
        head: bytes,
        lines: list[str],
        layout: TableLayout,
        table: Table,
        labels: Collection[int],
        decimal: str | None,
    ) -> "TableShape":
        """Guess a table's shape from its first rows, or raise ``NotPlain`` if it needs care.

        ``head`` is the start of the file, and ``lines`` is the same as text. ``decimal`` is the
        decimal mark, if the caller has given it.
        """
        if layout.separator not in SEPARATORS or "skip_between" in table or table.get("skip_rows"):
            raise NotPlain
        pattern = _guess_pattern(lines, layout, table, labels, decimal)
        header_lines = layout.first_data_line
        below_header = head.split(b"\n", header_lines)[-1]
        header = head[: len(head) - len(below_header)]
        # The careful reader skips a line that repeats one of the header's, so none may look plain.
        if header_lines:
            scanned_header = TextBlock("\n".join([*lines[:header_lines], ""]).encode(), pattern)
            if len(scanned_header.odd_lines) < header_lines:
                raise NotPlain
        return cls(header, layout, table, labels, pattern, decimal is not None)

    def fits(self, head: bytes) -> bool:
        """Tell whether the start of another file has this header, and then a plain line."""
        line_end = head.find(b"\n", len(self.header)) + 1
        if not (self.header and line_end and head.startswith(self.header)):
            return False
        # Except between semicolons, each file must show for itself what its commas mean.
        guessed_comma = self.pattern.decimal_mark == "," and not self.mark_is_given
        if guessed_comma and self.layout.separator != ";":
            return False
        return not len(TextBlock(head[len(self.header) : line_end], self.pattern).odd_lines)


def _guess_pattern(
    lines: list[str],
    layout: TableLayout,
    table: Table,
    labels: Collection[int],
    decimal: str | None,
) -> LinePattern:
    """Guess the kind of each column, and the decimal mark, from the first full rows of a table."""
    first, width = layout.first_data_line, len(layout.names)
    rows = sampled_rows(lines[: first + _SAMPLED_LINES], layout.separator, first).values()
    full_rows = [row[:width] for row in rows if len(row) >= width]
    if not full_rows or not width:
        raise NotPlain
    gaps = _cells.gap_words(table)
    kinds = []
    all_numbers = []
    for column, cells in enumerate(zip(*full_rows, strict=True)):
        numbers = list(filter(_cells.is_number, cells))
        if column in labels:
            kinds.append(LABEL)
        elif 2 * len(numbers) >= sum(cell not in gaps for cell in cells):
            kinds.append(NUMBER)
            all_numbers += numbers
        else:
            kinds.append(TEXT)
    mark = decimal or _guess_decimal_mark(all_numbers, layout.separator)
    short_gaps = [word for word in gaps if len(word) <= LONGEST_GAP and word.isascii()]
    packed_gaps = sorted(int.from_bytes(word.encode()) for word in short_gaps)
    return LinePattern(layout.separator, mark, bytes(kinds), tuple(packed_gaps))


def _guess_decimal_mark(numbers: list[str], separator: str) -> str:
    """Return the comma if it alone is proven, or if semicolons imply it, and else the point."""
    proven = _cells.proven_decimal_marks(numbers)
    implied = not proven and separator == ";" and any("," in cell for cell in numbers)
    return "," if proven == {","} or implied else "."


class TextBlock:
    """Some whole lines of a table, scanned so that any column can be taken from them quickly.

    Each column that it returns has an item for each line, which is blank if the line is odd.
    """

    def __init__(self, content: bytes, pattern: LinePattern) -> None:
        self.content = content
        self.pattern = pattern
        self.ends_in_newline = content.endswith(b"\n")
        padding = bytes(WINDOW) if self.ends_in_newline else b"\n" + bytes(WINDOW)
        self._data = np.frombuffer(content + padding, np.uint8)
        separator, mark = ord(pattern.separator), ord(pattern.decimal_mark)
        cells = np.empty(len(self._data), np.int32)
        cell_count, line_count, self.has_lone_return = find_cells(
            self._data, separator, mark, cells
        )
        self._cells = cells[:cell_count]
        # For each line, the position of its newline, and its first cell or -1 if it is odd.
        self._line_ends, self._first_cells = np.empty((2, line_count), np.int32)
        classify_lines(
            self._data,
            self._cells,
            np.frombuffer(pattern.kinds, np.uint8),
            separator,
            mark,
            np.array(pattern.gaps, np.int64),
            self._line_ends,
            self._first_cells,
        )

    def __len__(self) -> int:
        return len(self._first_cells)

    @property
    def odd_lines(self) -> Array:
        """Return the numbers of the lines that are not plain, counted within the block."""
        return np.flatnonzero(self._first_cells < 0)

    @property
    def checksum(self) -> int:
        """Return a checksum of the content, by which a later change of the file is noticed.

        A CRC of all bytes would be slow. So the content is seen as a matrix of 64-bit words, with a
        row for each page, and the CRC is of the sums of its rows and columns, and of the remainder.
        """
        whole_pages = len(self.content) // _CHECKSUM_PAGE_BYTES * _CHECKSUM_PAGE_BYTES
        words = self._data[:whole_pages].view(np.uint64).reshape(-1, _CHECKSUM_PAGE_BYTES // 8)
        sums = words.sum(0).tobytes() + words.sum(1).tobytes()
        return zlib.crc32(sums + self.content[whole_pages:])

    @property
    def longest_line_length(self) -> int:
        return int(np.diff(self._line_ends, prepend=-1).max()) - 1

    def first_plain_line(self) -> str:
        """Return the text of the first plain line, without its line end."""
        plain_lines = np.flatnonzero(self._first_cells >= 0)
        return self.lines(plain_lines[:1])[0].decode().rstrip("\r\n")

    def lines(self, numbers: Array) -> list[bytes]:
        """Return the lines that have these numbers, each with its line end if it has one."""
        starts = np.where(numbers > 0, self._line_ends[numbers - 1] + 1, 0).tolist()
        stops = (self._line_ends[numbers] + 1).tolist()
        return [self.content[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def numbers(self, columns: Sequence[int], codes: Sequence[float]) -> Iterator[Array]:
        """Yield each column's values, with NaN for gaps, odd lines and the missing ``codes``."""
        # Short columns are converted together, which spares calls.
        at_once = _CELLS_AT_ONCE // len(self) + 1
        for start in range(0, len(columns), at_once):
            cells = self._gather(
                columns[start : start + at_once], b"nan", self.pattern.decimal_mark
            )
            values = np.array(cells.cast(pa.float64()).to_numpy())
            yield from _cells.blank_codes(values, codes).reshape(-1, len(self))

    def text(self, column: int) -> pa.Array:
        """Return a column's cells as strings, without leading spaces or quotes."""
        # The copy frees the room that was set aside for the cells.
        return pa.concat_arrays([self._gather([column], b"", ".").cast(pa.large_string())])

    def iso_times(self, column: int, *, zoned: bool) -> Array | None:
        """Read a column of times as ``_parse_iso_times`` does, or return None if it cannot."""
        return _parse_iso_times(self._gather([column], b"", self.pattern.decimal_mark), zoned=zoned)

    def _gather(self, columns: Sequence[int], gap: bytes, mark: str) -> pa.Array:
        """Return the cells of some columns, one column after another, as one array of strings.

        ``gap`` stands for each gap and each cell of an odd line, and a point for each ``mark``.
        """
        count = len(self) * len(columns)
        offsets = np.empty(count + 1, np.int32)
        # The same column may be asked for twice.
        repeats = len(columns) - len(set(columns))
        characters = np.empty(len(self._data) * (1 + repeats) + len(gap) * count, np.uint8)
        gather_cells(
            self._data,
            self._cells,
            self._first_cells,
            np.array(columns, np.int64),
            np.frombuffer(gap, np.uint8),
            offsets,
            characters,
        )
        characters = characters[: offsets[-1]]
        if mark != ".":
            is_mark = (characters == ord(mark)).view(np.uint8)
            characters += is_mark * np.uint8(ord(".") - ord(mark))
        return pa.StringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(characters))


def _parse_iso_times(cells: pa.StringArray, *, zoned: bool) -> Array | None:
    """Read times such as 2024-01-31 13:30, or return None if some cell is neither that nor empty.

    Empty cells become NaT. With ``zoned``, all times must have a zone, and come back in UTC.
    Without it, none may have one.
    """
    _, offsets_buffer, characters = cells.buffers()
    offsets = np.frombuffer(offsets_buffer, np.int32, len(cells) + 1)
    lengths = np.diff(offsets)
    if not lengths.all():
        not_null = pa.py_buffer(np.packbits(lengths > 0, bitorder="little"))
        cells = pa.StringArray.from_buffers(len(cells), offsets_buffer, characters, not_null)
    try:
        times = cells.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return None
    # Arrow also takes an hour without its minutes, which is what a line that was cut may have.
    colons = offsets[:-1][lengths > _DATE_LENGTH] + _FIRST_COLON
    if len(colons):
        found = np.frombuffer(characters, np.uint8).take(colons, mode="clip")
        if np.any(found != ord(":")):
            return None
    return np.asarray(times.to_numpy(zero_copy_only=False))


# A file of one block, or two that are compared, are scanned once for all their columns.
_recent_blocks: deque[TextBlock] = deque(maxlen=2)


def _scan(content: bytes, pattern: LinePattern) -> TextBlock:
    """Scan some lines, unless they are those of one of the last two blocks."""
    # Another thread may add to the deque, so the loop needs a copy.
    for block in _recent_blocks.copy():
        if block.content == content and block.pattern == pattern:
            return block
    block = TextBlock(content, pattern)
    _recent_blocks.append(block)
    return block


@contextmanager
def _stream(source: Source) -> Iterator[IO[bytes]]:
    """Open a path, or bytes in memory, as a binary file."""
    with open_for_reading(source) if isinstance(source, Path) else io.BytesIO(source) as file:
        yield file


def _read_blocks(source: Source, start: int, pattern: LinePattern) -> Iterator[TextBlock]:
    """Scan a file from the byte ``start`` on, in blocks that end where a line does."""
    with _stream(source) as file:
        file.seek(start)
        while content := file.read(_BLOCK_BYTES):
            if not content.endswith(b"\n"):
                content += file.readline(2 * LONGEST_LINE)
            yield _scan(content, pattern)


class _BlockSpan(NamedTuple):
    """Where a block is in its file, in bytes, and the checksum of what it held.

    A checksum, unlike the file's date, lets a logger go on adding to the file.
    """

    start: int
    size: int
    checksum: int


class _LineSurvey:
    """What one pass through the lines below a header finds. It raises ``NotPlain`` where it must.

    With ``lazily``, the numbers are only checked, and not kept.

    Attributes
    ----------
    size
        The number of bytes that have been read, with those of the header.
    spans, edges
        Where each block is in the file; and its first line, followed by the number of all lines.
    odd_lines, odd_contents
        The number of each odd line, and its bytes.
    first_plain_row
        The cells of the first plain line.
    numbers, times, texts
        By column, an item for each line, which is blank if the line is odd. Times and texts are
        lists with an array for each block. A column of ISO times in which some other cell turns
        up is in none of the three.
    zoned
        The columns of times that state a zone.
    """

    def __init__(self, source: Source, shape: TableShape, *, lazily: bool) -> None:
        self._shape = shape
        self._lazily = lazily
        self.missing_codes = _cells.missing_codes(shape.table)
        self._file_size = len(source) if isinstance(source, bytes) else source.stat().st_size
        self.size = len(shape.header)
        self.spans: list[_BlockSpan] = []
        self.edges = [0]
        self.odd_lines: list[int] = []
        self.odd_contents: list[bytes] = []
        self.first_plain_row: list[str] = []
        self.numbers: dict[int, Array] = {}
        self.times: dict[int, list[Array]] = {}
        self.texts: dict[int, list[pa.Array]] = {}
        self.zoned: set[int] = set()
        begins_a_line = True
        for block in _read_blocks(source, self.size, shape.pattern):
            too_long = not begins_a_line or block.longest_line_length > LONGEST_LINE
            if too_long or block.has_lone_return:
                raise NotPlain
            self._add_block(block)
            begins_a_line = block.ends_in_newline
        if not self.spans:
            raise NotPlain
        for values in self.numbers.values():
            values.resize(self.line_count, refcheck=False)

    @property
    def line_count(self) -> int:
        return self.edges[-1]

    def _add_block(self, block: TextBlock) -> None:
        """Take in the next block, unless too many of the lines so far are odd."""
        lines = slice(self.line_count, self.line_count + len(block))
        odd = block.odd_lines
        too_many = len(self.odd_lines) + len(odd) > _MOST_ODD_SHARE * lines.stop + _FREE_ODD_LINES
        if too_many or len(odd) == lines.stop:
            raise NotPlain
        self.odd_lines += (odd + lines.start).tolist()
        self.odd_contents += block.lines(odd)
        self.spans.append(_BlockSpan(self.size, len(block.content), block.checksum))
        self.edges.append(lines.stop)
        self.size += len(block.content)
        if lines.start == 0:
            self._start_columns(block)
        self._extend_columns(block, lines)

    def _start_columns(self, first_block: TextBlock) -> None:
        """Decide by the first plain line which columns are kept as numbers, times or texts."""
        pattern = self._shape.pattern
        self.first_plain_row = split_line(first_block.first_plain_line(), pattern.separator)
        for column, kind in enumerate(pattern.kinds):
            if kind == NUMBER:
                if not self._lazily:
                    self.numbers[column] = np.empty(self._expected_line_count())
            elif _ISO_DATE.match(self.first_plain_row[column]):
                self.times[column] = []
                if re.search(ENDS_IN_OFFSET, self.first_plain_row[column]):
                    self.zoned.add(column)
            else:
                self.texts[column] = []

    def _extend_columns(self, block: TextBlock, lines: slice) -> None:
        """Add the cells of a block, which holds these ``lines``, to the columns that are kept."""
        from_block = block.numbers(list(self.numbers), self.missing_codes)
        for values, new_values in zip(self.numbers.values(), from_block, strict=True):
            if len(values) < lines.stop:
                values.resize(self._expected_line_count(), refcheck=False)
            values[lines] = new_values
        for column, texts in self.texts.items():
            texts.append(block.text(column))
        for column in list(self.times):
            times = block.iso_times(column, zoned=column in self.zoned)
            if times is None:
                del self.times[column]
            else:
                self.times[column].append(times)

    def _expected_line_count(self) -> int:
        """Estimate the number of all lines from those so far, with 5 % to spare for the rest."""
        unread_per_read = max(self._file_size - self.size, 0) / (
            self.size - len(self._shape.header)
        )
        return int(self.line_count * (1 + 1.05 * unread_per_read))


@dataclass(frozen=True, eq=False)
class BulkBody:
    """The rows of a surveyed file, whose numbers can be read from it again at any time.

    Attributes
    ----------
    missing_codes
        The numbers that mark a gap.
    spans, edges
        Where each block is in the file; and its first line, followed by the number of all lines.
    skipped_lines
        The lines that are no rows, such as comments.
    odd_lines, odd_values
        The odd lines that are rows, and their numbers from the careful reader, by column and line.
    """

    source: Source
    pattern: LinePattern
    missing_codes: Sequence[float]
    spans: list[_BlockSpan]
    edges: list[int]
    skipped_lines: Array
    odd_lines: Array
    odd_values: Array

    def __len__(self) -> int:
        return self.edges[-1] - len(self.skipped_lines)

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        """Return an array of floats for each of the ``columns``, with a value for each row."""
        arrays = [np.empty(len(rows)) for _ in columns]
        for number, positions, lines in split_at_edges(self._lines_of(rows), self.edges):
            from_block = self.block(number).numbers(columns, self.missing_codes)
            wanted = slice(lines.start, lines.stop) if isinstance(lines, range) else lines
            # Which of the odd lines lie in this block.
            odd = slice(*np.searchsorted(self.odd_lines, self.edges[number : number + 2]))
            for column, array, values in zip(columns, arrays, from_block, strict=True):
                if odd.stop > odd.start:
                    values[self.odd_lines[odd] - self.edges[number]] = self.odd_values[column, odd]
                array[positions] = values[wanted]
        return arrays

    def block(self, number: int) -> TextBlock:
        """Read and scan one block again, and refuse it if it has changed since the survey."""
        span = self.spans[number]
        with _stream(self.source) as file:
            file.seek(span.start)
            content = file.read(span.size)
        if len(content) == span.size:
            block = _scan(content, self.pattern)
            if block.checksum == span.checksum:
                return block
        raise InputError(f"{self.source!s} has changed since it was opened. Open it again.")

    def _lines_of(self, rows: RowNumbers) -> RowNumbers:
        """Return the line of each row: its own number, plus that of the skipped lines above it."""
        if not len(self.skipped_lines):
            return rows
        rows = as_array(rows)
        rows_above_skipped = self.skipped_lines - np.arange(len(self.skipped_lines))
        lines: Array = rows + np.searchsorted(rows_above_skipped, rows, "right")
        return lines


class BulkSheet(Sheet):
    """A table whose plain lines are read in bulk, and whose odd lines by the careful reader.

    It raises ``NotPlain`` if the odd lines could bear on how the others are read. With ``lazily``,
    the numbers stay in the file until they are used.
    """

    def __init__(
        self, source: Source, name: str, shape: TableShape, encoding: str | None, *, lazily: bool
    ) -> None:
        self.name = name
        self.layout = shape.layout
        self._shape = shape
        self._lazily = lazily
        # What a message calls the first line below the header, since messages count from 1.
        self._first_line = shape.layout.first_data_line + 1
        self._survey = survey = _LineSurvey(source, shape, lazily=lazily)
        if has_only_short_lines(survey.line_count + self._first_line, survey.size):
            raise NotPlain
        self._odd_sheet = self._read_odd_lines(encoding)
        self.cut_line = self._odd_sheet.cut_line

        odd_lines = self._odd_sheet.lines - self._first_line
        skipped = np.empty(0, np.intp)
        if survey.odd_lines:
            skipped = np.setdiff1d(survey.odd_lines, odd_lines).astype(np.intp)
        self.lines = np.arange(self._first_line, self._first_line + survey.line_count)
        if len(skipped):
            self.lines = np.delete(self.lines, skipped)
        # Where each row of the odd sheet is among all rows.
        self._odd_rows = np.searchsorted(self.lines, self._odd_sheet.lines)
        odd_values, self._odd_cell_is_word = self._read_odd_numbers()
        self._body = BulkBody(
            source=source,
            pattern=shape.pattern,
            missing_codes=survey.missing_codes,
            spans=survey.spans,
            edges=survey.edges,
            skipped_lines=skipped,
            odd_lines=odd_lines,
            odd_values=odd_values,
        )
        for column, kind in enumerate(shape.pattern.kinds):
            if kind != NUMBER and column not in survey.times:
                self._check_decimal_marks(self._text_by_line(column))

    def text(self, column: int) -> "pd.Series[str]":
        """Return a column's cells, without padding. Its gaps are empty, unless it holds labels."""
        cells = self._text_by_line(column)
        if column not in self._shape.labels:
            gaps = pa.array(_cells.gap_words(self._shape.table), pa.large_string())
            cells = pc.if_else(pc.is_in(cells, gaps), pa.scalar("", pa.large_string()), cells)
        cells = pc.ascii_rtrim(cells, " ")
        if self._survey.odd_lines:
            # Arrow's arrays cannot be changed, so the odd cells are appended and then picked.
            appended = len(cells) + np.arange(len(self._odd_sheet))
            order = self._merge_into_rows(np.arange(len(cells)), appended)
            odd_cells = pa.array(self._odd_sheet.text(column).to_numpy(object), pa.large_string())
            cells = pa.chunked_array([*cells.chunks, odd_cells]).take(order)
        return pd.Series(cells, dtype="str")

    def cell(self, row: int, column: int) -> str:
        """Return the text of one cell. That of an odd line costs no pass through the file."""
        odd_row = int(np.searchsorted(self._odd_rows, row))
        if odd_row < len(self._odd_rows) and self._odd_rows[odd_row] == row:
            return self._odd_sheet.cell(odd_row, column)
        return super().cell(row, column)

    def first_cell(self, column: int) -> str:
        """Return a column's first cell that is not empty, or "" if it has none."""
        if len(self._odd_rows) and self._odd_rows[0] == 0:
            cell = self._odd_sheet.cell(0, column)
        else:
            cell = self._survey.first_plain_row[column]
        if cell in _cells.gap_words(self._shape.table):
            cells = self.text(column)
            return str(cells[(cells != "").argmax()])
        return cell

    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return the values of a column or of a ``part`` of each cell, and which are no numbers."""
        if part is not None:
            return self._odd_sheet.numbers(column, part)
        if self._shape.pattern.kinds[column] != NUMBER:
            return self._odd_sheet.numbers(column, self.text(column))
        is_word = np.zeros(len(self), bool)
        is_word[self._odd_rows] = self._odd_cell_is_word[column]
        values, _ = self.values(column)
        return values[:], is_word

    def values(self, column: int) -> tuple[Values, Array]:
        """Return a column's numbers, which may still be in the file, and the rows with words."""
        if self._shape.pattern.kinds[column] != NUMBER:
            return super().values(column)
        values: Values = StoredColumn(self._body, column)
        if column in self._survey.numbers:
            # The caller takes the array over. A second call reads the file again.
            by_line = self._survey.numbers.pop(column)
            values = self._merge_into_rows(by_line, self._body.odd_values[column])
        rows_with_words = self._odd_rows[self._odd_cell_is_word[column]]
        return (values if self._lazily else values[:]), rows_with_words

    def plain_rows(self) -> PlainRows | None:
        """Return the rows if they are lazy, and hold one ISO time and else only numbers."""
        shape = self._shape
        others = [column for column, kind in enumerate(shape.pattern.kinds) if kind != NUMBER]
        if not self._lazily or not shape.header or len(others) != 1 or self._odd_cell_is_word.any():
            return None
        kind = shape.header, shape.pattern, tuple(self._survey.zoned), repr(shape.table)
        times = self._iso_times(others[0])
        return None if times is None else PlainRows(kind, times, self._body)

    def times(self, column: int, hints: TimeHints) -> Times:
        """Read a column as times. Those in ISO 8601 were read in the survey already."""
        times = None if hints.formats else self._iso_times(column)
        return super().times(column, hints) if times is None else times

    def _read_odd_lines(self, encoding: str | None) -> CarefulSheet:
        """Give the careful reader the header and the odd lines, under their numbers in the file."""
        shape, survey, first = self._shape, self._survey, self._first_line
        # The number that the empty line after a final newline has.
        end_line = first + survey.line_count
        content = b"".join([shape.header, *survey.odd_contents])
        numbers = [*range(1, first), *(first + line for line in survey.odd_lines)]
        if content[-1:] in (b"", b"\n"):
            numbers.append(end_line)
        try:
            lines = decode_text(content, self.name, encoding, numbers).split("\n")
        except InputError as error:
            raise NotPlain from error
        if len(lines) != len(numbers):
            raise NotPlain
        # A quoted cell may span plain lines.
        unpaired = [n for n, line in zip(numbers, lines, strict=True) if line.count('"') % 2]
        if np.any(np.diff(unpaired) < MOST_LINES_IN_A_CELL):
            raise NotPlain
        damaged = clean_lines(lines, shape.table, end_line)
        body = select_data_lines(lines, numbers, self.layout, shape.table, self.name, damaged)
        mark = shape.pattern.decimal_mark
        try:
            return CarefulSheet(body, self.layout, self.name, shape.labels, mark, shape.table)
        except InputError as error:
            raise NotPlain from error

    def _read_odd_numbers(self) -> tuple[Array, Array]:
        """Return the numbers of the odd rows, and which cells are words, by column and odd row."""
        values = np.full((len(self.names), len(self._odd_sheet)), np.nan)
        is_word = np.zeros(values.shape, bool)
        if len(self._odd_sheet):
            for column, kind in enumerate(self._shape.pattern.kinds):
                self._check_decimal_marks(pa.array(self._odd_sheet.text(column)))
                if kind == NUMBER:
                    values[column], is_word[column] = self._odd_sheet.numbers(column)
        return values, is_word

    def _check_decimal_marks(self, cells: pa.Array | pa.ChunkedArray) -> None:
        """Raise ``NotPlain`` if some cell speaks against the decimal mark that was guessed.

        A number with the other mark, or one like 0020,1, bears on how all numbers are read.
        """
        if self._shape.mark_is_given:
            return
        other_mark = "." if self._shape.pattern.decimal_mark == "," else ","
        # A quick search for cells that are no times, and have that mark, zeros or more than ASCII.
        suspect = rf"^[^:]*([{other_mark}]|0\d+,|[^ -~])[^:]*$"
        for found in pc.unique(cells.filter(pc.match_substring_regex(cells, suspect))):
            cell = _cells.normalize_cell(found.as_py())
            if _cells.is_number(cell) and (other_mark in cell or _cells.is_zero_padded(cell)):
                raise NotPlain

    def _text_by_line(self, column: int) -> pa.ChunkedArray:
        """Return a column's cell in each line, or "" for an odd one. It may read the file again."""
        texts = self._survey.texts
        if column not in texts:
            blocks = map(self._body.block, range(len(self._body.spans)))
            texts[column] = [block.text(column) for block in blocks]
        return pa.chunked_array(texts[column])

    def _merge_into_rows(self, by_line: Array, by_odd_row: Array) -> Array:
        """Write the odd rows' items into an array by line, and return it without skipped lines."""
        by_line[self._body.odd_lines] = by_odd_row
        skipped = self._body.skipped_lines
        return np.delete(by_line, skipped) if len(skipped) else by_line

    def _iso_times(self, column: int) -> Times | None:
        """Return the time of each row, or None unless all rows have an ISO time or a blank."""
        survey = self._survey
        if column not in survey.times:
            return None
        odd_times: Array | None = np.empty(0, "datetime64[us]")
        if len(self._odd_sheet):
            cells = self._odd_sheet.text(column).str.replace(",", ".").to_numpy(object)
            odd_times = _parse_iso_times(pa.array(cells, pa.string()), zoned=column in survey.zoned)
        if odd_times is None:
            return None
        return self._merge_into_rows(np.concatenate(survey.times[column]), odd_times)
