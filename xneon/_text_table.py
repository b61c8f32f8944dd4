"""Aligned columns of text for a terminal."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """A control character in a file's text is shown, not sent to the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]


def text_table(rows: Sequence[Sequence[str]], *, numeric_from: int | None = None) -> str:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    right = len(widths) if numeric_from is None else numeric_from
    lines = (
        "  ".join(
            cell.rjust(width) if column >= right else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)
