"""Print to a terminal: aligned columns, and characters that its code page lacks."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress


@contextmanager
def forgiving_console() -> Iterator[None]:
    """Let stdout and stderr print any character within the ``with`` block, and raise no error.

    A character that the terminal's code page lacks, such as the subscript 2 of CO2, is shown as a
    backslash and its code point.
    """
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    earlier_handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, handler in zip(streams, earlier_handlers, strict=True):
            # Reconfiguring flushes the stream, which fails if the reader of a pipe has gone.
            with suppress(OSError):
                stream.reconfigure(errors=handler)


def printable(text: str) -> str:
    """Escape the control characters in a text, so that a file cannot send them to the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]


def text_table(rows: Sequence[Sequence[str]], *, numeric_from: int | None = None) -> str:
    """Lay rows of cells out in aligned columns, indented by two spaces.

    The columns from index ``numeric_from`` on are aligned to the right, and the others to the left.
    """
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    first_numeric = len(widths) if numeric_from is None else numeric_from
    lines = []
    for row in rows:
        cells = [
            cell.rjust(width) if column >= first_numeric else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append(("  " + "  ".join(cells)).rstrip())
    return "\n".join(lines)
