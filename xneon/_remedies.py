"""Keep the remedy in a message as data, so that commands and recipes can use their own words.

In Python, an error says "Pass altitude=". On the command line it has to say "Pass --altitude". So
a message is put together with ``+`` from plain text and remedies::

    raise InputError("No altitude was found. Pass " + option("altitude") + ".")

The result is a ``Message``: a string in Python's words that still knows its parts. An f-string or
``str.join`` would make plain text of it, so messages are combined with ``+`` and ``joined`` only.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeAlias


@dataclass(frozen=True)
class Option:
    """A keyword argument. ``value`` is written as in Python, or is empty if none is proposed."""

    name: str
    value: str

    def __str__(self) -> str:
        return f"{self.name}={self.value}"


@dataclass(frozen=True)
class SetAttribute:
    """The advice to set a variable's attribute. ``value`` is None if xneon cannot propose one."""

    variable: str
    key: str
    value: str | None

    def __str__(self) -> str:
        target = f"ds[{self.variable!r}].attrs[{self.key!r}]"
        if self.value is None:
            return f"{target} to its own"
        return f"{target} = {self.value!r}"


@dataclass(frozen=True)
class NamedAttribute:
    """The words in a message that ask the user to set some attribute, such as "standard_name".

    They are marked because a user outside Python has to set attributes through a dialect file.
    """

    words: str

    def __str__(self) -> str:
        return self.words


@dataclass(frozen=True)
class Rename:
    """The advice to give a variable another name while its file is read."""

    old: str
    new: str

    def __str__(self) -> str:
        return f"rename={{{self.old!r}: {self.new!r}}}"


@dataclass(frozen=True)
class OwnGas:
    """The advice to describe a gas that xneon does not know, by its molar mass."""

    def __str__(self) -> str:
        return "xneon.Gas(name, molar_mass)"


Remedy: TypeAlias = Option | SetAttribute | NamedAttribute | Rename | OwnGas


class Message(str):
    """A string that remembers which of its ``parts`` are remedies.

    A remedy is a piece of advice, such as ``altitude=``, that is kept as data so that a command can
    reword it as ``--altitude``. ``+`` keeps the parts, but an f-string or ``str.join`` loses them.
    """

    parts: tuple[str | Remedy, ...]

    def __new__(cls, *parts: str | Remedy) -> Self:
        flat: list[str | Remedy] = []
        for part in parts:
            flat.extend(part.parts if isinstance(part, Message) else [part])
        message = super().__new__(cls, "".join(map(str, flat)))
        message.parts = tuple(flat)
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)


_NO_VALUE = object()


def option(name: str, value: object = _NO_VALUE) -> Message:
    """Mention a keyword argument: ``altitude=``, or with a value ``over='ice'``."""
    return Message(Option(name, "" if value is _NO_VALUE else repr(value)))


def set_attribute(variable: str, key: str, value: str | None = None) -> Message:
    """Mention setting an attribute: ``ds['T'].attrs['units'] = 'K'``, or ``... to its own``."""
    return Message(SetAttribute(variable, key, value))


def attribute(words: str) -> Message:
    """Mark the words by which a message asks for an attribute, such as ``"standard_name"``."""
    return Message(NamedAttribute(words))


def joined(separator: str, messages: Iterable[str]) -> Message:
    """Join messages as ``separator.join`` does, but keep their remedies (rewordable advice)."""
    parts: list[str] = []
    for message in messages:
        if parts:
            parts.append(separator)
        parts.append(message)
    return Message(*parts)


def remedies_in(message: str) -> list[Remedy]:
    """List the remedies in a message: its pieces of rewordable advice. Plain text has none."""
    return [part for part in Message(message).parts if not isinstance(part, str)]


def reworded(message: str, wording: Callable[[Remedy], str]) -> str:
    """Return a message as plain text, with each remedy (its advice) written by ``wording``."""
    parts = Message(message).parts
    return "".join(part if isinstance(part, str) else wording(part) for part in parts)
