"""Tells CF's standard names from the others that people put in that attribute."""

from functools import cache, lru_cache
from pathlib import Path

from xneon.catalog._gases import read_standard_name
from xneon.catalog._quantities import CATALOG

_OURS = frozenset(name for kind in CATALOG.values() for name in kind.standard_names)
_MODIFIERS = ("detection_minimum", "number_of_observations", "standard_error", "status_flag")


@cache
def cf_names() -> frozenset[str]:
    lines = Path(__file__).with_name("cf_standard_names.txt").read_text("utf-8").splitlines()
    return frozenset(line for line in lines if not line.startswith("#"))


@lru_cache(maxsize=4096)
def is_standard_name(text: str) -> bool:
    """With or without a modifier. One that is built on CF's pattern for a gas counts too."""
    name, _, modifier = text.partition(" ")
    if modifier.strip() not in ("", *_MODIFIERS):
        return False
    return name in _OURS or read_standard_name(name) is not None or name in cf_names()
