"""Keeps a user's regular expression from hanging the reader.

A pattern with nested repeats can take years over one line, and Python cannot interrupt a search
from another thread. So each search is first tried in a helper process, which can be ended.
"""

import atexit
import os
import pickle
import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from xneon._errors import InputError

# A pattern has this long for one file, and a little more for each character of a large one.
SECONDS = 3.0
_SECONDS_PER_CHARACTER = 1e-6
_READY = b"."

# faulthandler's watchdog is no Python thread, so it can end the process in the middle of a search.
_HELPER = f"""
import faulthandler, pickle, re, sys
while True:
    sys.stdout.buffer.write({_READY!r})
    sys.stdout.buffer.flush()
    expression, texts, until_found, seconds = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(seconds, exit=True)
    search = re.compile(expression).search
    for text in texts:
        if search(text) and until_found:
            break
    faulthandler.cancel_dump_traceback_later()
"""


class UsersPattern(str):
    """A regular expression that knows its key in a dialect, and whether it has proved too slow."""

    key = ""
    is_too_slow = False


def trusted(value: Any) -> Any:
    """Return a dialect's tables with plain text for each pattern, so that none is tried first."""
    if isinstance(value, dict):
        return {key: trusted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [trusted(item) for item in value]
    return str(value) if isinstance(value, UsersPattern) else value


def compiled_for(
    pattern: str, texts: Sequence[str], *, expression: str = "", until_found: bool = False
) -> re.Pattern[str]:
    """Compile a dialect's pattern, or refuse it if searching these texts takes too long.

    `expression` is what the caller has made of the pattern, if it is not used as it is. With
    `until_found`, the caller stops at the first text that matches.
    """
    expression = expression or str(pattern)
    if isinstance(pattern, UsersPattern):
        # Else a folder of a thousand files would wait a thousand times.
        if not pattern.is_too_slow:
            pattern.is_too_slow = not _helper.finishes(expression, list(texts), until_found)
        if pattern.is_too_slow:
            raise InputError(
                f"The dialect's {pattern.key} = {str(pattern)!r:.80} takes over {SECONDS:g} s, "
                "which is xneon's limit. Write it without a repeat within a repeat: [\\w ]+ in "
                "place of (\\w+ ?)+, for example."
            )
    return re.compile(expression)


class _Helper:
    """The helper process. It is started when first needed, and ends when its input closes."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def finishes(self, expression: str, texts: list[str], until_found: bool) -> bool:
        """Tell whether the search ends in time. Where no process can start, assume that it does."""
        seconds = SECONDS + _SECONDS_PER_CHARACTER * sum(map(len, texts))
        with self._lock:
            finished = False
            try:
                if not self._is_running() and not self._start():
                    return True
                finished = self._answers(pickle.dumps((expression, texts, until_found, seconds)))
                return finished
            finally:
                # Also after an interrupt, whose late answer the next search would take for its own.
                if not finished:
                    self.end()

    def _is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _start(self) -> bool:
        self.end()
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-I", "-S", "-c", _HELPER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            return self._answers(b"")
        return False

    def _answers(self, request: bytes) -> bool:
        assert self._process and self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(request)
            self._process.stdin.flush()
        return self._process.stdout.read(1) == _READY

    def end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            # Leaving the block closes the pipes, and waits.
            with suppress(OSError), process:
                process.kill()


_helper = _Helper()
atexit.register(_helper.end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.forget)
