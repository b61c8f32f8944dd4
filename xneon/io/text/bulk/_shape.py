"""What the lines below a header are like, as its first rows show."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from xneon._toml_files import Table
from xneon.io.text import _cells
from xneon.io.text._layout import SEPARATORS, TableLayout, sampled_rows
from xneon.io.text.bulk._block import Pattern, TextBlock
from xneon.io.text.bulk._scanner import LABEL, LONGEST_GAP, NUMBER, TEXT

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
