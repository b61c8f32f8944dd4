"""The first pass over a table's lines: which are odd, and what the others hold."""

import re

import numpy as np
import pyarrow as pa

from xneon._typing import Array
from xneon.io.text._cells import missing_codes
from xneon.io.text._layout import LONGEST_LINE, split
from xneon.io.text._times import ENDS_IN_OFFSET
from xneon.io.text.bulk._block import TextBlock
from xneon.io.text.bulk._body import Source, Span, blocks_of
from xneon.io.text.bulk._scanner import NUMBER
from xneon.io.text.bulk._shape import NotPlain, Shape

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
