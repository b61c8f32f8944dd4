"""Collects the warnings of one input, while other threads work on other inputs."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from xneon._errors import InputWarning
from xneon._warn import EVENT_TOPIC

_heard: ContextVar[list[str] | None] = ContextVar("xneon_heard", default=None)
_lock = threading.Lock()
_listeners: list[object] = []
_installed = ExitStack()


@contextmanager
def listening(topic: str | None = None) -> Iterator[list[str]]:
    """A list that gets this thread's InputWarnings. Those of its tasks become events of `topic`."""
    messages: list[str] = []
    heard, events = _heard.set(messages), EVENT_TOPIC.set(topic)
    # The warnings module has one state for all threads: the first in sets it, the last resets it.
    with _lock:
        if not _listeners:
            _install()
        _listeners.append(messages)
    try:
        yield messages
    finally:
        with _lock:
            _listeners.pop()
            if not _listeners:
                _installed.close()
        _heard.reset(heard)
        EVENT_TOPIC.reset(events)


def _install() -> None:
    _installed.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", InputWarning)
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        messages = _heard.get()
        if messages is not None and issubclass(category, InputWarning):
            messages.append(str(message))
        else:
            show(message, category, *rest)

    warnings.showwarning = collect  # type: ignore[assignment]
