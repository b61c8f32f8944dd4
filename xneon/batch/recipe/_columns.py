"""Tells what each column of a site table is for."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from xneon._errors import InputError, within
from xneon._toml_files import comparable, known_name
from xneon.batch.recipe._arguments import fields_of
from xneon.batch.recipe._calls import parameters
from xneon.batch.recipe._overrides import (
    EVERY_STEP,
    POSITION,
    POSITIONS,
    READ,
    READ_OPTIONS,
    Address,
    WrittenStep,
    calls_by_target,
)
from xneon.catalog._kind import Kind
from xneon.meaning._site import position_named

# Options for reading that a column can name without "read".
_OF_A_SITE = ("utc_offset", "dialect")
# In a table of sites, this is a site's.
_NO_ARGUMENT = "name"


class Addresses:
    """What the columns of a site table can be for, given a recipe's steps."""

    def __init__(self, steps: Sequence[WrittenStep]) -> None:
        self._calls = calls_by_target(steps)
        arguments = (name for step in steps for name in parameters(step.call))
        self._arguments = [name for name in dict.fromkeys(arguments) if name != _NO_ARGUMENT]

    def of_columns(self, headers: Mapping[int, str]) -> dict[int, list[Address]]:
        """A position is also an argument. Without an altitude, the ground's serves as that."""
        found = {}
        for column, header in headers.items():
            with within(f"the column {header!r}"):
                found[column] = self._of(header)
        if not any((POSITION, "altitude") in own for own in found.values()):
            for own in (own for own in found.values() if (POSITION, "surface_altitude") in own):
                own += [(EVERY_STEP, "altitude")] * ("altitude" in self._arguments)
        firsts: dict[Address, int] = {}
        for column, address in ((n, address) for n, own in found.items() for address in own):
            if (first := firsts.setdefault(address, column)) != column:
                raise InputError(
                    f"The columns {headers[first]!r} and {headers[column]!r} both give "
                    f"{address[-1]}. Remove or rename one."
                )
        return {column: own for column, own in found.items() if own}

    def _of(self, header: str) -> list[Address]:
        parts = [part.strip().strip('"') for part in header.rstrip(".").split(".")]
        if kind := position_named(".".join(parts)):
            name = next(name for name, each in POSITIONS.items() if each is kind)
            return [(POSITION, name), *[(EVERY_STEP, name)] * (name in self._arguments)]
        words = [_word(part) for part in parts]
        if words[0] == READ and parts[1:]:
            return [(READ, known_name(words[1], READ_OPTIONS, "option for reading"), *parts[2:])]
        targets = {_word(target): target for target in self._calls}
        for count in (2, 1):
            if (target := targets.get(".".join(words[:count]))) and words[count:]:
                call = self._calls[target]
                argument = known_name(words[count], parameters(call), f"argument of {call}")
                return [(target, *_entries(argument, parts[count + 1 :]))]
        if words[0] in self._arguments:
            return [(EVERY_STEP, *_entries(words[0], parts[1:]))]
        if len(words) == 1 and words[0] in _OF_A_SITE:
            return [(READ, words[0])]
        if meant := _near(words[0], self._arguments, 0.87):
            raise InputError(
                f"It is no argument of a step. Did you mean {meant!r}? If not, rename it."
            )
        return []

    def doubt(self, header: str) -> str:
        """Advice, if a column that is for nothing looks as if it were meant for a step."""
        entries = {
            entry: f"{name}.{entry}" for name in self._arguments for entry in fields_of(name)
        }
        known = entries | {name: name for name in self._arguments}
        if meant := _near(_word(header.rpartition(".")[2]), known, 0.7):
            return f"Did you mean {known[meant]!r}?"
        return ""

    @staticmethod
    def position_kind(address: Address) -> Kind | None:
        return POSITIONS.get(address[1]) if len(address) == 2 and address[0] != READ else None


def _word(text: str) -> str:
    return re.sub(r"[\s-]+", "_", comparable(text))


def _near(word: str, known: Iterable[str], cutoff: float) -> str:
    return next(iter(get_close_matches(word[:100], list(known), 1, cutoff)), "")


def _entries(argument: str, parts: list[str]) -> list[str]:
    if parts and (known := fields_of(argument)):
        parts = [known_name(_word(parts[0]), known, f"entry of {argument}"), *parts[1:]]
    return [argument, *parts]
