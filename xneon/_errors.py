"""Define the error and the warning for bad input, and deliver each warning once."""

import inspect
import pickle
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

from xneon._remedies import option

_LONGEST_WORD = 300
_LONGEST_LINE = 1200
_FEW = 3
_LONG_RUN = re.compile(rf"(?<!\S)\S{{{_LONGEST_WORD},}}|(?<! ) {{100,}}")


def cut_short(message: str) -> str:
    """Return a message as plain text, with the middle cut out of any very long word or line.

    Such words come from the names and cells that a message quotes. A very long run of spaces is
    shortened too.
    """
    message = str(message)
    if len(message) < _LONGEST_WORD:
        return message
    message = _LONG_RUN.sub(lambda run: f"{run[0][:40]}...{run[0][-40:]}", message)
    return "\n".join(
        line if len(line) <= _LONGEST_LINE else f"{line[:400]} ... {line[-300:]}"
        for line in message.split("\n")
    )


class _KeepsMessage(Exception):
    """An exception that shows a shortened message, and keeps the original for ``message_of``.

    The original may be a ``Message``, whose advice a command can reword for the command line.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(cut_short(each) if isinstance(each, str) else each for each in args))
        self._message = args[0] if len(args) == 1 else None


def message_of(error: object) -> str:
    """Return the message of any error or warning.

    For xneon's own errors and warnings this is the original, unshortened text. It may be a
    ``Message``, whose advice a command can reword for the command line.
    """
    if isinstance(error, _KeepsMessage) and isinstance(error._message, str):
        return error._message
    return str(error)


class InputError(_KeepsMessage, ValueError):
    """Input that xneon cannot use. The message names the cause and the remedy.

    Parameters
    ----------
    *args : object
        The message, as for any ``ValueError``.

    See Also
    --------
    InputWarning : Input that can be used, but is doubtful.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> try:
    ...     xr.Dataset().baro.altimeter(pressure="835 hPa")
    ... except xneon.InputError as error:
    ...     print("altitude=" in str(error))
    True
    """

    __module__ = "xneon"


class NoData(InputError):
    """A file that is empty, or has only a header. It is skipped if there are other files."""


class NoTable(InputError):
    """A file that holds something other than data, such as a note in a folder of tables."""


class InputWarning(_KeepsMessage, UserWarning):
    """Input that xneon can use, but that is probably not what was meant.

    A warning about the values of lazy data is given when they are computed.

    Parameters
    ----------
    *args : object
        The message, as for any ``UserWarning``.

    See Also
    --------
    InputError : Input that cannot be used.

    Examples
    --------
    To stop at the first doubt, turn these warnings into errors.

    >>> import warnings, xneon
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xneon.InputWarning)
    """

    __module__ = "xneon"


def suggestion(word: object, known: Iterable[object], most: int = 20) -> str:
    """Write a sentence that names the nearest known word, or else lists up to ``most`` choices."""
    names = [str(name) for name in known]
    by_folded = {name.casefold(): name for name in names}
    if nearest := get_close_matches(str(word)[:_LONGEST_WORD].casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    more = ", ..." if len(names) > most else ""
    return f"Choose from: {', '.join(names[:most])}{more}." if names else "There are none."


def first_few(names: Sequence[str], separator: str = ", ", most: int = _FEW) -> str:
    """Join the first ``most`` names for a message, and say how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more


def check_choice(argument: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not among an argument's choices."""
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise InputError(option(argument, value) + f" is not known. {suggestion(value, choices)}")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Prefix the message of any InputError in the ``with`` block with ``place``.

    ``place`` is the file, table or key in which the fault lies.
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: " + message_of(error)) from None


# While this is set, the graphs that are built log their workers' warnings as events of this topic.
EVENT_TOPIC: ContextVar[str | None] = ContextVar("xneon_event_topic", default=None)

_HELD: ContextVar[list[str] | None] = ContextVar("xneon_held_warnings", default=None)

_PACKAGE = str(Path(__file__).parent)
_REMEMBERED = 10_000
_said: OrderedDict[tuple[str, str], None] = OrderedDict()
_lock = threading.Lock()


def warn(message: str) -> None:
    """Issue an InputWarning that points at the user's line of code rather than at xneon's.

    Within ``held_warnings``, the message is only added to that context's list.
    """
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    _at_the_callers_line(InputWarning(message))


def warn_of_the_machine(message: str) -> None:
    """Issue a RuntimeWarning about a fault of this computer, rather than of the input.

    ``held_warnings`` does not hold this warning back.
    """
    _at_the_callers_line(RuntimeWarning(message))


def _at_the_callers_line(warning: Warning) -> None:
    """Issue a warning so that it points at the first line outside xneon."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of ``warn`` in a list during the ``with`` block, and issue no warning.

    The caller can issue the messages later, or drop them together with a result that it discards.
    """
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


class Reporter:
    """A callable that issues each warning only once, however many chunks of an array give it.

    One ``Reporter`` is made for a call of xneon, and travels with that call's dask tasks.
    """

    def __init__(self) -> None:
        self._call = uuid.uuid4().hex
        self._topic = EVENT_TOPIC.get()

    def __dask_tokenize__(self) -> object:
        """Leave the call's id out of dask's hash, so that two equal calls share their tasks.

        Calls whose warnings are logged under different event topics do not share tasks.
        """
        return type(self).__name__, self._topic

    def __call__(self, message: str, about: str = "") -> None:
        """Warn, unless this reporter has already given the same message.

        If ``about`` is given, all messages with the same ``about`` count as the same message.
        """
        with _lock:
            if (self._call, about or message) in _said:
                return
            _said[self._call, about or message] = None
            if len(_said) > _REMEMBERED:
                _said.popitem(last=False)
        if not self._forward(message):
            warn(message)

    def _forward(self, message: str) -> bool:
        """Send a warning from a dask worker to its client. Return False if not on a worker."""
        if "distributed" not in sys.modules:
            return False
        import distributed

        try:
            worker = distributed.get_worker()
        except ValueError:
            return False
        if self._topic:
            # An event holds only plain data, which would lose the message's remedies.
            worker.log_event(self._topic, pickle.dumps(message))
        else:
            distributed.warn(str(message), InputWarning)
        return True
