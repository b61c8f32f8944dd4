"""Delivers each InputWarning once, from this process or from a dask worker."""

import inspect
import sys
import threading
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from xneon._errors import InputWarning, cut_short

# While this is set, the graphs that are built log their workers' warnings as events of this topic.
EVENT_TOPIC: ContextVar[str | None] = ContextVar("xneon_event_topic", default=None)

_HELD: ContextVar[list[str] | None] = ContextVar("xneon_held_warnings", default=None)

_PACKAGE = str(Path(__file__).parent)
_REMEMBERED = 10_000
_said: OrderedDict[tuple[str, str], None] = OrderedDict()
_lock = threading.Lock()


def warn(message: str) -> None:
    """Warn now, and point at the caller's line rather than at xneon's."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    _at_the_callers_line(cut_short(message), InputWarning)


def warn_of_the_machine(message: str) -> None:
    """No input is at fault, so it is neither held back nor recorded with one."""
    _at_the_callers_line(message, RuntimeWarning)


def _at_the_callers_line(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects the warnings of a step, for a caller that may yet discard its result."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


class Reporter:
    """Travels with the tasks of one call, so that many chunks give one warning."""

    def __init__(self) -> None:
        self._call = uuid.uuid4().hex
        self._topic = EVENT_TOPIC.get()

    def __dask_tokenize__(self) -> object:
        """Two calls may share their tasks, unless their warnings go to different places."""
        return type(self).__name__, self._topic

    def __call__(self, message: str, about: str = "") -> None:
        """Of the messages ``about`` one thing, only the first is given."""
        with _lock:
            if (self._call, about or message) in _said:
                return
            _said[self._call, about or message] = None
            if len(_said) > _REMEMBERED:
                _said.popitem(last=False)
        if not self._forward(message):
            warn(message)

    def _forward(self, message: str) -> bool:
        if "distributed" not in sys.modules:
            return False
        import distributed

        try:
            worker = distributed.get_worker()
        except ValueError:
            return False
        if self._topic:
            worker.log_event(self._topic, message)
        else:
            distributed.warn(message, InputWarning)
        return True
