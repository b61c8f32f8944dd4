"""A megabyte or two of whole lines, whose plain cells Arrow turns into numbers, times and text."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from xneon._typing import Array
from xneon.io.text._cells import blank_codes
from xneon.io.text.bulk._scanner import WINDOW, find_cells, gather, judge_lines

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
