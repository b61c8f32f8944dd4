"""Reads the numbers of a table's lines, block by block, from its file or from memory."""

import io
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from xneon._errors import InputError
from xneon._text_files import opened
from xneon._typing import Array
from xneon.io.text._layout import LONGEST_LINE
from xneon.io.text._stored import RowNumbers, as_array, by_stretch
from xneon.io.text.bulk._block import Pattern, TextBlock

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
