"""Prints to a console or a pipe whose code page lacks some characters."""

import io
import sys
from collections.abc import Iterator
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
