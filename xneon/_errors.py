"""The error and the warning that bad or doubtful input gives."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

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
