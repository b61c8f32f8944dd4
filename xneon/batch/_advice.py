"""Put the remedies of errors and warnings into the words of a recipe.

Outside Python, only a dialect can set a variable's attributes. The commands say that in the same
way as recipes do, so they share ``reword_message`` and ``dialect_wording``.
"""

import json
import re
from collections.abc import Callable

from xneon._errors import cut_short
from xneon._remedies import (
    NamedAttribute,
    Option,
    Remedy,
    Rename,
    SetAttribute,
    remedies_in,
    reworded,
)

# The options that belong in a recipe's table [read], and are not also arguments of a step.
_READING_OPTIONS = (
    "drop_strays",
    "exclude",
    "header_line",
    "missing",
    "names",
    "time_format",
    "utc_offset",
)
_BARE_TOML_KEY = re.compile(r"[A-Za-z0-9_-]+")


def in_a_recipe(message: str) -> str:
    """Return an error's or a warning's message, with its advice written in a recipe's syntax."""
    return reword_message(message, _recipe_wording, "write them as read.dialect.variables.NAME.KEY")


def _recipe_wording(remedy: Remedy) -> str:
    """Write a remedy (a fix that a message suggests) as the recipe's entry that carries it out."""
    match remedy:
        case Option("drop_strays", "False"):
            return "read.drop_strays=false"
        case Option(name) if name in _READING_OPTIONS:
            return f"read.{remedy}"
        case Rename(old, new):
            return f'read.rename.{_toml_key(old)} = "{new}"'
        case SetAttribute(variable, "units", None):
            return f"read.units.{_toml_key(variable)} to its own"
        case SetAttribute(variable, "units", units):
            return f'read.units.{_toml_key(variable)} = "{units}"'
    return dialect_wording(remedy)


def reword_message(message: str, wording: Callable[[Remedy], str], how_to_give_dialect: str) -> str:
    """Return a message as plain text of limited length, with its suggested fixes reworded.

    ``wording`` writes each suggested fix (remedy). If a message of one line asks the user to set an
    attribute, a sentence is added. It points to dialects, the files that describe a producer's
    format, and ends with ``how_to_give_dialect``.
    """
    text = cut_short(reworded(message, wording))
    if "\n" not in text and any(map(_needs_a_dialect, remedies_in(message))):
        return f"{text} A dialect sets such attributes: {how_to_give_dialect}."
    return text


def dialect_wording(remedy: Remedy) -> str:
    """Write a suggested fix that sets an attribute as a line for a dialect's TOML file.

    Any other fix keeps its default wording.
    """
    if isinstance(remedy, SetAttribute) and remedy.value is not None:
        key = f"variables.{_toml_key(remedy.variable)}.{remedy.key}"
        return f'{key} = "{remedy.value}" in a dialect'
    return str(remedy)


def _needs_a_dialect(remedy: Remedy) -> bool:
    """Tell whether a suggested fix needs an attribute that only a dialect file can set.

    That is any attribute but ``units``, for which there is an option.
    """
    if isinstance(remedy, SetAttribute):
        return remedy.key != "units"
    return isinstance(remedy, NamedAttribute)


def _toml_key(name: str) -> str:
    """Write a variable's name as one key of TOML, in quotes if it needs them."""
    return name if _BARE_TOML_KEY.fullmatch(name) else json.dumps(name, ensure_ascii=False)
