"""Define the error and the warning for bad input, and deliver each warning once."""

import inspect
import re
import sys
import threading
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

_LONGEST_WORD = 300
_LONGEST_LINE = 1200
_FEW = 3
_LONG_RUN = re.compile(rf"(?<!\S)\S{{{_LONGEST_WORD},}}|(?<! ) {{100,}}")


def cut_short(message: str) -> str:
    """A message without the bulk of any endless name, cell or number that it quotes."""
    if len(message) < _LONGEST_WORD:
        return message
    message = _LONG_RUN.sub(lambda run: f"{run[0][:40]}...{run[0][-40:]}", message)
    return "\n".join(
        line if len(line) <= _LONGEST_LINE else f"{line[:400]} ... {line[-300:]}"
        for line in message.split("\n")
    )


class InputError(ValueError):
    """Input that xneon cannot use. The message names the cause and the remedy."""

    __module__ = "xneon"

    def __init__(self, *args: object) -> None:
        super().__init__(*(cut_short(each) if isinstance(each, str) else each for each in args))


class NoData(InputError):
    """A file that is empty, or has only a header. Among others, it is skipped."""


class NoTable(InputError):
    """A file that holds something else than data. In a folder, it may well be a note."""


class InputWarning(UserWarning):
    """Input that xneon can use, but that is probably not what was meant."""

    __module__ = "xneon"


def suggestion(word: object, known: Iterable[object], most: int = 20) -> str:
    """A sentence that names the nearest known word, or else lists the choices."""
    names = [str(name) for name in known]
    by_folded = {name.casefold(): name for name in names}
    if nearest := get_close_matches(str(word)[:_LONGEST_WORD].casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    more = ", ..." if len(names) > most else ""
    return f"Choose from: {', '.join(names[:most])}{more}." if names else "There are none."


def first_few(names: Sequence[str], separator: str = ", ", most: int = _FEW) -> str:
    """The first names of a list for a message, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more


def check_choice(argument: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not among an argument's choices."""
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Begin the message of an error with the file, table or key that it is in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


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
