"""Tells a height above the sea from one above the ground, by what its description and units say."""

import re

from xneon.catalog._kind import Kind, names
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, HEIGHT
from xneon.meaning._attributes import Attrs
from xneon.meaning._descriptions import descriptions_of
from xneon.meaning._place import words_of

_SHORT = {
    **dict.fromkeys(names("asl amsl msl masl mamsl"), ALTITUDE),
    "agl": HEIGHT,
    "magl": HEIGHT,
}
_FROM = {
    **dict.fromkeys(names("sea sealevel geoid"), ALTITUDE),
    **dict.fromkeys(names("ground surface terrain soil"), HEIGHT),
}
_BEFORE = frozenset(names("above over"))
_BETWEEN = frozenset(names("the mean local"))


def by_its_datum(kind: Kind | None, attrs: Attrs) -> Kind | None:
    """What a height or an altitude is by its zero, if that is said once and says more."""
    if kind not in (HEIGHT, ALTITUDE, GROUND_ALTITUDE):
        return None
    found = {
        each for text in (*descriptions_of(attrs), attrs.get("units", "")) for each in _datums(text)
    }
    if len(found) != 1 or (found == {ALTITUDE} and kind is not HEIGHT):
        return None
    return found.pop()


def _datums(text: str) -> list[Kind]:
    undotted = re.sub(r"(?<=\b\w)\.", "", text)
    words = [word for word in words_of(undotted) if word not in _BETWEEN]
    counted_from = [
        _FROM[zero]
        for before, zero, after in zip(words, words[1:], [*words[2:], ""], strict=False)
        if before in _BEFORE and zero in _FROM and after not in ("floor", "bed", "of")
    ]
    return [*counted_from, *(_SHORT[word] for word in words if word in _SHORT)]
