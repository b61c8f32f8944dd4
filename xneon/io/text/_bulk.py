"""Read the plain lines of a table in bulk, and only the columns that are wanted.

The bulk reader gives what the careful reader of ``_sheet`` would, bit for bit, or else raises
``NotPlain``. It has these parts, from the bottom up:

- ``TableShape`` guesses from the first rows what a plain line is like: its ``LinePattern``.
- ``TextBlock`` scans about 2 MiB of lines with ``_scanner``, and converts cells with pyarrow.
- ``_LineSurvey`` passes through the file once, and collects its irregular lines, texts and times.
- ``BulkBody`` reads columns of numbers from the file again, whenever they are needed.
- ``BulkSheet`` hands the irregular lines to the careful reader, and merges the rows of both.

A line is plain if it has a cell for each column, in printable ASCII, and only numbers or
missing-value markers in the columns of numbers. Any other line is irregular.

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
    LONGEST_MARKER,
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
# With more irregular lines than this fraction plus this number, the pattern is probably wrong.
_MOST_IRREGULAR_FRACTION, _FREE_IRREGULAR_LINES = 0.25, 100
_CHECKSUM_PAGE_BYTES = 2**12

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DATE_LENGTH = len("2024-01-31")
_FIRST_COLON = "2024-01-31 13:30".index(":")


class NotPlain(Exception):
    """The bulk reader cannot be sure of this file, so the line-by-line reader must read it."""


class LinePattern(NamedTuple):
    """What a line of a table must be like to count as plain, and so to be read in bulk."""

    separator: str
    decimal_mark: str
    kinds: bytes  # for each column, NUMBER, TEXT or LABEL
    markers: tuple[int, ...]  # the short ASCII missing-value markers, each packed into an integer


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
        """Guess a table's shape, or raise ``NotPlain`` if the table cannot be read in bulk.

        ``head`` is the start of the file, and ``lines`` is the same as text. ``table`` is the
        dialect's ``[table]``, and ``labels`` are the columns that stay text. ``decimal`` is the
        decimal mark, if the caller has given it.
        """
        if layout.separator not in SEPARATORS or "skip_between" in table or table.get("skip_rows"):
            raise NotPlain
        pattern = _guess_pattern(lines, layout, table, labels, decimal)
        header_line_count = layout.first_data_line
        below_header = head.split(b"\n", header_line_count)[-1]
        header = head[: len(head) - len(below_header)]
        # The careful reader skips a line of data that repeats a header line. It sees only the
        # irregular lines, so every header line must scan as irregular.
        if header_line_count:
            scanned_header = TextBlock(
                "\n".join([*lines[:header_line_count], ""]).encode(), pattern
            )
            if len(scanned_header.irregular_lines) < header_line_count:
                raise NotPlain
        return cls(header, layout, table, labels, pattern, decimal is not None)

    def fits(self, head: bytes) -> bool:
        """Tell whether the start of another file has this header, and then a plain line."""
        line_end = head.find(b"\n", len(self.header)) + 1
        if not (self.header and line_end and head.startswith(self.header)):
            return False
        # A decimal comma that was guessed from one file carries over to another only if semicolons
        # separate the columns. Otherwise each file must prove what its commas mean.
        guessed_comma = self.pattern.decimal_mark == "," and not self.mark_is_given
        if guessed_comma and self.layout.separator != ";":
            return False
        return not len(TextBlock(head[len(self.header) : line_end], self.pattern).irregular_lines)


def _guess_pattern(
    lines: list[str],
    layout: TableLayout,
    table: Table,
    labels: Collection[int],
    decimal: str | None,
) -> LinePattern:
    """Guess the decimal mark, and whether each column holds numbers, text or labels.

    The guess rests on the first rows that have all their cells. A column holds numbers if at least
    half of its cells that are not missing are numbers. Raise ``NotPlain`` if there is no such row.
    """
    first_data_line, column_count = layout.first_data_line, len(layout.names)
    rows = sampled_rows(
        lines[: first_data_line + _SAMPLED_LINES], layout.separator, first_data_line
    ).values()
    full_rows = [row[:column_count] for row in rows if len(row) >= column_count]
    if not full_rows or not column_count:
        raise NotPlain
    markers = _cells.missing_markers(table)
    kinds = []
    all_numbers = []
    for column, cells in enumerate(zip(*full_rows, strict=True)):
        numbers = list(filter(_cells.is_number, cells))
        if column in labels:
            kinds.append(LABEL)
        elif 2 * len(numbers) >= sum(cell not in markers for cell in cells):
            kinds.append(NUMBER)
            all_numbers += numbers
        else:
            kinds.append(TEXT)
    mark = decimal or _guess_decimal_mark(all_numbers, layout.separator)
    short_markers = [word for word in markers if len(word) <= LONGEST_MARKER and word.isascii()]
    packed_markers = sorted(int.from_bytes(word.encode()) for word in short_markers)
    return LinePattern(layout.separator, mark, bytes(kinds), tuple(packed_markers))


def _guess_decimal_mark(numbers: list[str], separator: str) -> str:
    """Guess the decimal mark of some cells that hold numbers. The default is the point.

    It is the comma if a cell such as ``1,5`` proves the comma and no cell proves the point. It is
    also the comma if no cell proves either mark, but the numbers have commas and semicolons
    separate the columns.
    """
    proven_marks = _cells.proven_decimal_marks(numbers)
    comma_is_implied = (
        not proven_marks and separator == ";" and any("," in cell for cell in numbers)
    )
    return "," if proven_marks == {","} or comma_is_implied else "."


class TextBlock:
    """Some whole lines of a table, scanned so that any column can be taken from them quickly.

    Each column that it returns has an item for each line. The item is blank if the line is
    irregular, which means that it does not fit the ``pattern``.
    """

    def __init__(self, content: bytes, pattern: LinePattern) -> None:
        self.content = content
        self.pattern = pattern
        self.ends_in_newline = content.endswith(b"\n")
        # The scanner needs a final newline, and reads up to `WINDOW` bytes beyond the text.
        padding = bytes(WINDOW) if self.ends_in_newline else b"\n" + bytes(WINDOW)
        self._data = np.frombuffer(content + padding, np.uint8)
        separator, mark = ord(pattern.separator), ord(pattern.decimal_mark)
        cells = np.empty(len(self._data), np.int32)
        cell_count, line_count, self.has_lone_return = find_cells(
            self._data, separator, mark, cells
        )
        self._cells = cells[:cell_count]
        # For each line, the position of its newline, and the index of its first cell, or -1 if the
        # line is irregular.
        self._line_ends, self._first_cells = np.empty((2, line_count), np.int32)
        classify_lines(
            self._data,
            self._cells,
            np.frombuffer(pattern.kinds, np.uint8),
            separator,
            mark,
            np.array(pattern.markers, np.int64),
            self._line_ends,
            self._first_cells,
        )

    def __len__(self) -> int:
        return len(self._first_cells)

    @property
    def irregular_lines(self) -> Array:
        """Return the numbers of the lines that are not plain, counted within the block."""
        return np.flatnonzero(self._first_cells < 0)

    @property
    def checksum(self) -> int:
        """Return a checksum of the content, by which a later change of the file is noticed.

        A CRC of all bytes would be slow. So the content is seen as a matrix of 64-bit words, with a
        row for each page, and the CRC is of the sums of its rows and columns, and of the remainder.
        """
        paged_size = len(self.content) // _CHECKSUM_PAGE_BYTES * _CHECKSUM_PAGE_BYTES
        words = self._data[:paged_size].view(np.uint64).reshape(-1, _CHECKSUM_PAGE_BYTES // 8)
        sums = words.sum(0).tobytes() + words.sum(1).tobytes()
        return zlib.crc32(sums + self.content[paged_size:])

    @property
    def longest_line_length(self) -> int:
        return int(np.diff(self._line_ends, prepend=-1).max()) - 1

    def first_plain_line(self) -> str:
        """Return the text of the first plain line, without its line end."""
        plain_lines = np.flatnonzero(self._first_cells >= 0)
        return self.lines(plain_lines[:1])[0].decode().rstrip("\r\n")

    def lines(self, line_numbers: Array) -> list[bytes]:
        """Return the lines that have these numbers, each with its line end if it has one."""
        starts = np.where(line_numbers > 0, self._line_ends[line_numbers - 1] + 1, 0).tolist()
        stops = (self._line_ends[line_numbers] + 1).tolist()
        return [self.content[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def numbers(self, columns: Sequence[int], codes: Sequence[float]) -> Iterator[Array]:
        """Yield each column as floats, with a value for each line.

        Missing values, the missing-value ``codes`` and the cells of irregular lines are NaN.
        """
        # Short columns are converted together, which spares calls.
        columns_at_once = _CELLS_AT_ONCE // len(self) + 1
        for start in range(0, len(columns), columns_at_once):
            cells = self._gather(
                columns[start : start + columns_at_once], b"nan", self.pattern.decimal_mark
            )
            values = np.array(cells.cast(pa.float64()).to_numpy())
            yield from _cells.blank_codes(values, codes).reshape(-1, len(self))

    def text(self, column: int) -> pa.Array:
        """Return a column's cells as strings, without leading spaces or quotes."""
        # `concat_arrays` makes a copy, which frees the oversized buffer of `_gather`.
        return pa.concat_arrays([self._gather([column], b"", ".").cast(pa.large_string())])

    def iso_times(self, column: int, *, zoned: bool) -> Array | None:
        """Read a column of times as ``_parse_iso_times`` does, or return None if it cannot."""
        return _parse_iso_times(self._gather([column], b"", self.pattern.decimal_mark), zoned=zoned)

    def _gather(self, columns: Sequence[int], filler: bytes, mark: str) -> pa.Array:
        """Return the cells of some columns, one column after another, as one array of strings.

        ``filler`` takes the place of each missing number, and of each cell of an irregular line.
        The decimal ``mark`` is replaced by a point.
        """
        cell_count = len(self) * len(columns)
        offsets = np.empty(cell_count + 1, np.int32)
        # The same column may be asked for twice.
        repeat_count = len(columns) - len(set(columns))
        characters = np.empty(
            len(self._data) * (1 + repeat_count) + len(filler) * cell_count, np.uint8
        )
        gather_cells(
            self._data,
            self._cells,
            self._first_cells,
            np.array(columns, np.int64),
            np.frombuffer(filler, np.uint8),
            offsets,
            characters,
        )
        characters = characters[: offsets[-1]]
        if mark != ".":
            is_mark = (characters == ord(mark)).view(np.uint8)
            # Adding the difference of the two character codes turns each mark into a point.
            characters += is_mark * np.uint8(ord(".") - ord(mark))
        return pa.StringArray.from_buffers(
            cell_count, pa.py_buffer(offsets), pa.py_buffer(characters)
        )


def _parse_iso_times(cells: pa.StringArray, *, zoned: bool) -> Array | None:
    """Read times such as 2024-01-31 13:30, or return None if some cell is neither that nor empty.

    Empty cells become NaT. With ``zoned``, every timestamp must state a time zone, and is converted
    to UTC. Without ``zoned``, no timestamp may state a zone.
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
    # Arrow also accepts an hour without minutes, as in a line that was cut short. So each cell that
    # is longer than a date must have its first colon.
    colon_positions = offsets[:-1][lengths > _DATE_LENGTH] + _FIRST_COLON
    if len(colon_positions):
        expected_colons = np.frombuffer(characters, np.uint8).take(colon_positions, mode="clip")
        if np.any(expected_colons != ord(":")):
            return None
    return np.asarray(times.to_numpy(zero_copy_only=False))


# A file of one block, or two that are compared, are scanned once for all their columns.
_recent_blocks: deque[TextBlock] = deque(maxlen=2)


def _scan(content: bytes, pattern: LinePattern) -> TextBlock:
    """Scan some lines into a ``TextBlock``, or reuse one of the last two if it has these lines."""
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
    """Scan a file from the byte ``start`` on, in blocks that end where a line does.

    A block ends within a line only if that line is far too long, or is the last and has no newline.
    """
    with _stream(source) as file:
        file.seek(start)
        while content := file.read(_BLOCK_BYTES):
            if not content.endswith(b"\n"):
                content += file.readline(2 * LONGEST_LINE)
            yield _scan(content, pattern)


class _BlockSpan(NamedTuple):
    """Where a block of lines is in its file, in bytes, and the checksum of what it held.

    Changes are detected by the checksum and not by the file's date, so that a logger may go on
    appending to the file.
    """

    start: int
    size: int
    checksum: int


class _LineSurvey:
    """What one pass through the lines below a header finds.

    The file is read in blocks of about 2 MiB. With ``lazily``, the numbers are only checked, and
    not kept. ``NotPlain`` is raised if there are no lines, if a line is too long or has a lone
    carriage return, or if too many lines are irregular and so do not fit the ``shape``.

    Attributes
    ----------
    size
        The number of bytes that have been read, including the header.
    spans
        Where each block is in the file.
    edges
        The first line of each block, followed by the number of all lines.
    irregular_lines, irregular_contents
        The number of each irregular line, and its bytes.
    first_plain_row
        The cells of the first plain line.
    numbers, times, texts
        By column, an item for each line, which is blank if the line is irregular. Times and texts
        are lists with an array for each block. If a column of ISO times turns out to hold any
        other cell, it is dropped from ``times``, and is not added to ``texts``.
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
        self.irregular_lines: list[int] = []
        self.irregular_contents: list[bytes] = []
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
        # The arrays were allocated for an estimated number of lines.
        for values in self.numbers.values():
            values.resize(self.line_count, refcheck=False)

    @property
    def line_count(self) -> int:
        return self.edges[-1]

    def _add_block(self, block: TextBlock) -> None:
        """Add the next block of lines, or raise ``NotPlain`` if too many so far are irregular."""
        lines = slice(self.line_count, self.line_count + len(block))
        irregular = block.irregular_lines
        irregular_count = len(self.irregular_lines) + len(irregular)
        too_many = irregular_count > _MOST_IRREGULAR_FRACTION * lines.stop + _FREE_IRREGULAR_LINES
        first_block_has_no_plain_line = len(irregular) == lines.stop
        if too_many or first_block_has_no_plain_line:
            raise NotPlain
        self.irregular_lines += (irregular + lines.start).tolist()
        self.irregular_contents += block.lines(irregular)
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
        """Add the cells of a block, which holds these ``lines``, to the columns that are kept.

        A column of ISO times is dropped if the block has any other cell in it.
        """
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
        """Extrapolate the file's line count from the bytes read, with 5 % extra for the rest."""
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
        The numbers that mark a missing value.
    spans
        Where each block of lines is in the file.
    edges
        The first line of each block, followed by the number of all lines.
    skipped_lines
        The lines that hold no data, such as comments.
    odd_lines
        The irregular lines that hold data. The bulk reader cannot parse them.
    odd_values
        The values that the careful reader found in those lines, by column and then by line.
    """

    source: Source
    pattern: LinePattern
    missing_codes: Sequence[float]
    spans: list[_BlockSpan]
    edges: list[int]
    skipped_lines: Array
    irregular_lines: Array
    irregular_values: Array

    def __len__(self) -> int:
        return self.edges[-1] - len(self.skipped_lines)

    def read(self, columns: Sequence[int], rows: RowNumbers) -> list[Array]:
        """Return an array of floats for each of the ``columns``, with a value for each row."""
        arrays = [np.empty(len(rows)) for _ in columns]
        for block_index, positions, lines in split_at_edges(self._lines_of(rows), self.edges):
            from_block = self.block(block_index).numbers(columns, self.missing_codes)
            wanted = slice(lines.start, lines.stop) if isinstance(lines, range) else lines
            # The irregular lines in this block. The scan leaves them NaN, so their values from the
            # careful reader are filled in.
            block_edges = self.edges[block_index : block_index + 2]
            irregular = slice(*np.searchsorted(self.irregular_lines, block_edges))
            for column, array, values in zip(columns, arrays, from_block, strict=True):
                if irregular.stop > irregular.start:
                    lines_in_block = self.irregular_lines[irregular] - self.edges[block_index]
                    values[lines_in_block] = self.irregular_values[column, irregular]
                array[positions] = values[wanted]
        return arrays

    def block(self, block_index: int) -> TextBlock:
        """Read and scan a block of lines again. Refuse it if it has changed since opening."""
        span = self.spans[block_index]
        with _stream(self.source) as file:
            file.seek(span.start)
            content = file.read(span.size)
        if len(content) == span.size:
            block = _scan(content, self.pattern)
            if block.checksum == span.checksum:
                return block
        raise InputError(f"{self.source!s} has changed since it was opened. Open it again.")

    def _lines_of(self, rows: RowNumbers) -> RowNumbers:
        """Return the line of each row: its row number plus the count of skipped lines above it."""
        if not len(self.skipped_lines):
            return rows
        rows = as_array(rows)
        rows_above_skipped = self.skipped_lines - np.arange(len(self.skipped_lines))
        lines: Array = rows + np.searchsorted(rows_above_skipped, rows, "right")
        return lines


class BulkSheet(Sheet):
    """A table whose plain lines are read in bulk, and its irregular lines by the careful reader.

    It raises ``NotPlain`` if the irregular lines could affect how the other lines are read. With
    ``lazily``, the numbers stay in the file until they are used.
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
        # The careful reader refuses a file of nearly empty lines, and says why.
        if has_only_short_lines(survey.line_count + self._first_line, survey.size):
            raise NotPlain
        self._irregular_sheet = self._read_irregular_lines(encoding)
        self.cut_line = self._irregular_sheet.cut_line

        irregular_lines = self._irregular_sheet.lines - self._first_line
        skipped = np.empty(0, np.intp)
        if survey.irregular_lines:
            skipped = np.setdiff1d(survey.irregular_lines, irregular_lines).astype(np.intp)
        self.lines = np.arange(self._first_line, self._first_line + survey.line_count)
        if len(skipped):
            self.lines = np.delete(self.lines, skipped)
        # The row number, in the whole table, of each row that came from an irregular line.
        self._irregular_rows = np.searchsorted(self.lines, self._irregular_sheet.lines)
        irregular_values, self._irregular_cell_is_word = self._read_irregular_numbers()
        self._body = BulkBody(
            source=source,
            pattern=shape.pattern,
            missing_codes=survey.missing_codes,
            spans=survey.spans,
            edges=survey.edges,
            skipped_lines=skipped,
            irregular_lines=irregular_lines,
            irregular_values=irregular_values,
        )
        # A number in a column of text can also contradict the decimal mark that was guessed.
        for column, kind in enumerate(shape.pattern.kinds):
            if kind != NUMBER and column not in survey.times:
                self._check_decimal_marks(self._text_by_line(column))

    def text(self, column: int) -> "pd.Series[str]":
        """Return a column's stripped cells. Missing-value markers become "", except in labels."""
        cells = self._text_by_line(column)
        if column not in self._shape.labels:
            markers = pa.array(_cells.missing_markers(self._shape.table), pa.large_string())
            cells = pc.if_else(pc.is_in(cells, markers), pa.scalar("", pa.large_string()), cells)
        cells = pc.ascii_rtrim(cells, " ")
        if self._survey.irregular_lines:
            # Arrow's arrays cannot be changed. So the cells of the irregular rows are appended, and
            # `take` then puts all cells in the order of the rows.
            appended_indices = len(cells) + np.arange(len(self._irregular_sheet))
            order = self._merge_into_rows(np.arange(len(cells)), appended_indices)
            irregular_cells = pa.array(
                self._irregular_sheet.text(column).to_numpy(object), pa.large_string()
            )
            cells = pa.chunked_array([*cells.chunks, irregular_cells]).take(order)
        return pd.Series(cells, dtype="str")

    def cell(self, row: int, column: int) -> str:
        """Return the text of one cell. The cells of irregular lines are in memory already."""
        irregular_index = int(np.searchsorted(self._irregular_rows, row))
        if (
            irregular_index < len(self._irregular_rows)
            and self._irregular_rows[irregular_index] == row
        ):
            return self._irregular_sheet.cell(irregular_index, column)
        return super().cell(row, column)

    def first_cell(self, column: int) -> str:
        """Return a column's first cell that is not empty, or "" if it has none."""
        if len(self._irregular_rows) and self._irregular_rows[0] == 0:
            cell = self._irregular_sheet.cell(0, column)
        else:
            cell = self._survey.first_plain_row[column]
        # Only if the first row has a missing value is the whole column read.
        if cell in _cells.missing_markers(self._shape.table):
            cells = self.text(column)
            return str(cells[(cells != "").argmax()])
        return cell

    def numbers(
        self, column: int, part: "pd.Series[str] | None" = None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return a column's values, and a mask of the cells that are text and not numbers.

        ``part`` has a piece of text from each cell, which is read in place of the whole cell.
        """
        # The careful sheet of the irregular lines parses any cells that it is given.
        if part is not None:
            return self._irregular_sheet.numbers(column, part)
        if self._shape.pattern.kinds[column] != NUMBER:
            return self._irregular_sheet.numbers(column, self.text(column))
        is_word = np.zeros(len(self), bool)
        is_word[self._irregular_rows] = self._irregular_cell_is_word[column]
        values, _ = self.values(column)
        # Indexing reads a column that is still in the file.
        return values[:], is_word

    def values(self, column: int) -> tuple[Values, Array]:
        """Return a column's numbers, possibly still in the file, and the rows that hold text."""
        if self._shape.pattern.kinds[column] != NUMBER:
            return super().values(column)
        values: Values = StoredColumn(self._body, column)
        if column in self._survey.numbers:
            # The caller takes the array over. A second call reads the file again.
            by_line = self._survey.numbers.pop(column)
            values = self._merge_into_rows(by_line, self._body.irregular_values[column])
        rows_with_words = self._irregular_rows[self._irregular_cell_is_word[column]]
        return (values if self._lazily else values[:]), rows_with_words

    def plain_rows(self) -> PlainRows | None:
        """Return the table's times and unread numbers, if that is all that it holds; else None.

        The sheet must be lazy and have a header, one column of ISO times, and otherwise only
        numbers or missing values.
        """
        shape = self._shape
        non_numeric = [column for column, kind in enumerate(shape.pattern.kinds) if kind != NUMBER]
        if (
            not self._lazily
            or not shape.header
            or len(non_numeric) != 1
            or self._irregular_cell_is_word.any()
        ):
            return None
        kind = shape.header, shape.pattern, tuple(self._survey.zoned), repr(shape.table)
        times = self._iso_times(non_numeric[0])
        return None if times is None else PlainRows(kind, times, self._body)

    def times(self, column: int, hints: TimeHints) -> Times:
        """Read a column as times. ISO 8601 times were parsed when the file was opened."""
        times = None if hints.formats else self._iso_times(column)
        return super().times(column, hints) if times is None else times

    def _read_irregular_lines(self, encoding: str | None) -> CarefulSheet:
        """Parse the header and the irregular lines with the careful, line-by-line reader.

        The lines keep their line numbers in the file, for messages. Raise ``NotPlain`` if they
        cannot be read apart from the other lines.
        """
        shape, survey, first_line = self._shape, self._survey, self._first_line
        # The number that the empty line after a final newline has.
        end_line = first_line + survey.line_count
        content = b"".join([shape.header, *survey.irregular_contents])
        line_numbers = [
            *range(1, first_line),
            *(first_line + line for line in survey.irregular_lines),
        ]
        if content[-1:] in (b"", b"\n"):
            line_numbers.append(end_line)
        try:
            lines = decode_text(content, self.name, encoding, line_numbers).split("\n")
        except InputError as error:
            raise NotPlain from error
        # Decoding has found other line ends than the scanner did.
        if len(lines) != len(line_numbers):
            raise NotPlain
        # Two nearby lines with an unpaired quotation mark may enclose one quoted cell, which would
        # include the plain lines between them.
        lines_with_open_quote = [
            n for n, line in zip(line_numbers, lines, strict=True) if line.count('"') % 2
        ]
        if np.any(np.diff(lines_with_open_quote) < MOST_LINES_IN_A_CELL):
            raise NotPlain
        damaged = clean_lines(lines, shape.table, end_line)
        body = select_data_lines(lines, line_numbers, self.layout, shape.table, self.name, damaged)
        mark = shape.pattern.decimal_mark
        try:
            return CarefulSheet(body, self.layout, self.name, shape.labels, mark, shape.table)
        except InputError as error:
            raise NotPlain from error

    def _read_irregular_numbers(self) -> tuple[Array, Array]:
        """Return the values in the irregular rows, and a mask of their cells that are text.

        Both are indexed by column and then by irregular row. Columns that are not numeric are NaN
        and False. Raise ``NotPlain`` if a cell contradicts the decimal mark that was guessed.
        """
        values = np.full((len(self.names), len(self._irregular_sheet)), np.nan)
        is_word = np.zeros(values.shape, bool)
        if len(self._irregular_sheet):
            for column, kind in enumerate(self._shape.pattern.kinds):
                self._check_decimal_marks(pa.array(self._irregular_sheet.text(column)))
                if kind == NUMBER:
                    values[column], is_word[column] = self._irregular_sheet.numbers(column)
        return values, is_word

    def _check_decimal_marks(self, cells: pa.Array | pa.ChunkedArray) -> None:
        """Raise ``NotPlain`` if any cell contradicts the decimal mark that was guessed.

        A number with the other mark affects how all numbers of the file are read. So does a cell
        such as 0020,1, whose comma separates a value from a code.
        """
        if self._shape.mark_is_given:
            return
        other_mark = "." if self._shape.pattern.decimal_mark == "," else ","
        # Quickly preselect the cells that have no colon, and so are not times, and that have the
        # other mark, a leading zero before a comma, or a character beyond ASCII.
        suspect_pattern = rf"^[^:]*([{other_mark}]|0\d+,|[^ -~])[^:]*$"
        for found in pc.unique(cells.filter(pc.match_substring_regex(cells, suspect_pattern))):
            cell = _cells.normalize_cell(found.as_py())
            if _cells.is_number(cell) and (other_mark in cell or _cells.is_zero_padded(cell)):
                raise NotPlain

    def _text_by_line(self, column: int) -> pa.ChunkedArray:
        """Return a column's cell in each line, or "" for an irregular line.

        A column that was not kept as text is read from the file again, and then kept.
        """
        texts = self._survey.texts
        if column not in texts:
            blocks = map(self._body.block, range(len(self._body.spans)))
            texts[column] = [block.text(column) for block in blocks]
        return pa.chunked_array(texts[column])

    def _merge_into_rows(self, by_line: Array, by_irregular_row: Array) -> Array:
        """Turn an array with an item for each line into an array with an item for each row.

        The items of the irregular rows are written into ``by_line``, in place. Lines that hold no
        data, such as comments, are left out of the result.
        """
        by_line[self._body.irregular_lines] = by_irregular_row
        skipped = self._body.skipped_lines
        return np.delete(by_line, skipped) if len(skipped) else by_line

    def _iso_times(self, column: int) -> Times | None:
        """Return the time of each row, or None unless all rows have an ISO time or a blank."""
        survey = self._survey
        if column not in survey.times:
            return None
        irregular_times: Array | None = np.empty(0, "datetime64[us]")
        if len(self._irregular_sheet):
            cells = self._irregular_sheet.text(column).str.replace(",", ".").to_numpy(object)
            irregular_times = _parse_iso_times(
                pa.array(cells, pa.string()), zoned=column in survey.zoned
            )
        if irregular_times is None:
            return None
        return self._merge_into_rows(np.concatenate(survey.times[column]), irregular_times)
