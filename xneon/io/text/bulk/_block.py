"""A megabyte or two of whole lines, whose plain cells Arrow turns into numbers, times and text."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xneon._typing import Array
from xneon.io.text.bulk._scanner import WINDOW, column_spans, find_cells, judge_lines

_DATE_LENGTH, _FIRST_COLON = len("2024-01-31"), "2024-01-31 13:30".index(":")


class Pattern(NamedTuple):
    """What a plain line is like: `kinds` has a byte for each column."""

    separator: str
    mark: str
    kinds: bytes
    gaps: tuple[int, ...]


class Block:
    """Each result has an item for each line, which is blank if the line is odd."""

    def __init__(self, lines: bytes, pattern: Pattern) -> None:
        self.content, self.pattern = lines, pattern
        self.closed = lines.endswith(b"\n")
        self._data = data = np.frombuffer(lines + (b"\n"[self.closed :] + bytes(WINDOW)), np.uint8)
        mark, cells = ord(pattern.mark), np.empty(len(data), np.int32)
        count, length, self.has_lone_return = find_cells(data, ord(pattern.separator), mark, cells)
        self._cells = cells[:count]
        self._ends, self._firsts = np.empty((2, length), np.int32)
        kinds, gaps = np.frombuffer(pattern.kinds, np.uint8), np.array(pattern.gaps, np.int64)
        judge_lines(data, self._cells, kinds, mark, gaps, self._ends, self._firsts)
        self._with_points = data
        if pattern.mark != ".":
            self._with_points = data + (data == mark).view(np.uint8) * np.uint8(ord(".") - mark)

    def __len__(self) -> int:
        return len(self._firsts)

    @property
    def odd(self) -> Array:
        return np.flatnonzero(self._firsts < 0)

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

    def numbers(self, column: int) -> Array:
        cells, held = self._cells_of(column, self._with_points)
        parsed = cells.cast(pa.float64())
        values = np.frombuffer(parsed.buffers()[1], np.float64, len(cells))[::2].copy()
        np.putmask(values, ~held, np.nan)
        return values

    def text(self, column: int) -> pa.Array:
        cells = self._cells_of(column, self._data)[0].take(np.arange(0, 2 * len(self), 2))
        return pc.ascii_rtrim(cells, " ").fill_null("").cast(pa.large_string())

    def iso_times(self, column: int, *, zoned: bool) -> Array | None:
        return iso_times(*self._cells_of(column, self._with_points), zoned=zoned, step=2)

    def _cells_of(self, column: int, data: Array) -> tuple[pa.Array, Array]:
        """The cells in place, with a null for what lies between two; and which are filled."""
        spans = np.empty(2 * len(self), np.int32)
        column_spans(self._data, self._cells, self._firsts, column, spans)
        held = spans[1::2] > spans[::2]
        valid = np.packbits(held.view(np.uint8).astype("<u2").view(np.uint8), bitorder="little")
        buffers = [pa.py_buffer(array) for array in (valid, spans, data)]
        return pa.Array.from_buffers(pa.string(), len(spans) - 1, buffers), held


def iso_times(cells: pa.Array, held: Array, *, zoned: bool, step: int = 1) -> Array | None:
    """Every `step`-th cell as a time, if all that are `held` are like 2024-01-31 13:30."""
    try:
        times = cells.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return None
    # Arrow also takes an hour without its minutes, which is what a line that was cut may have.
    _, offsets, letters = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1)
    starts, stops = edges[:-1:step], edges[1::step]
    colons = starts[stops - starts > _DATE_LENGTH] + _FIRST_COLON
    if len(colons) and np.any(
        np.frombuffer(letters, np.uint8).take(colons, mode="clip") != ord(":")
    ):
        return None
    ticks = np.frombuffer(times.buffers()[1], "datetime64[us]", len(cells))[::step]
    return np.where(held, ticks, np.datetime64("NaT", "us"))
