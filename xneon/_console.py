"""Print to a terminal: aligned columns, and characters that its code page lacks."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress


@contextmanager
def forgiving_console() -> Iterator[None]:
    """What cannot be printed, such as the 2 of CO2 as a subscript, is shown by its number."""
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    earlier = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in zip(streams, earlier, strict=True):
            # It flushes, which fails if the reader has gone.
            with suppress(OSError):
                stream.reconfigure(errors=errors)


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
