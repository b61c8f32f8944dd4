"""Read where a variable was measured from the words of its name or its description."""

import re
from collections.abc import Sequence
from functools import lru_cache

from xneon.catalog._attributes import ALOFT, CELL, HUT, SOIL, SURFACE
from xneon.catalog._quantities import names

_PLACE_WORDS = {
    CELL: names("cell cavity"),
    HUT: names("hut enclosure cabinet indoor indoors room internal logger panel box"),
    SOIL: names("soil"),
    SURFACE: names("surface sfc screen"),
}
_PLACE_OF = {word: place for place, words in _PLACE_WORDS.items() for word in words}
# Beside these, a cell or a box is a model's.
_OF_A_GRID = frozenset(names("grid center centre centers centres face faces edge edges"))
# Names that models give to what they have at the ground or at screen level.
_AT_THE_SURFACE = frozenset(
    names(
        "ps sp psfc psurf t2m 2t t2 tas d2m 2d tdps q2 q2m huss sh2 r2 rh2 rh2m hurs si10 sfcwind"
        " phis"
    )
)
# And to what they have on their levels only.
_ON_LEVELS = names("hus hur qvapor")
_POSITION_WORDS = {
    **dict.fromkeys(names("top upper u"), "top"),
    **dict.fromkeys(names("mid middle"), "middle"),
    **dict.fromkeys(names("bottom bot lower l"), "bottom"),
}
_HEIGHT = re.compile(r"(\d{1,4}(?:\.\d{1,3})?)(c?m)")
_PRESSURE_LEVEL = re.compile(r"\d{1,4}(?:hpa|mb)")
_HIGHEST_SCREEN = 10.0  # m
# Probes this close in height measure the same air.
_SAME_HEIGHT = 2.0  # m
# A longer number in a name is an instrument's model, as in co2_7500.
_MOST_DIGITS = 2


def words_of(text: str) -> list[str]:
    """In lower case. A number keeps its unit, as in "2m" for "2 metre"."""
    text = text.lower().replace("_", " ").replace("reference height", "screen")
    text = re.sub(r"(?<=\d)[ -]?(?:metres?|meters?|m)\b", "m", text)
    text = re.sub(r"(?<=\d) (?=(?:cm|hpa|mb)\b)", "", text)
    return re.findall(r"\d+\.\d+[a-z]*|[^\W_]+", text)


def is_place_word(word: str) -> bool:
    """Whether a word only says where. "Soil" also says what, so it is not one."""
    return (word in _PLACE_OF and word != SOIL) or _is_position(word) or _is_pressure_level(word)


def is_length(word: str) -> bool:
    return _HEIGHT.fullmatch(word) is not None


def _is_position(word: str) -> bool:
    return word in _POSITION_WORDS or word.isdecimal() or is_length(word)


def _is_pressure_level(word: str) -> bool:
    return word == "isobaric" or _PRESSURE_LEVEL.fullmatch(word) is not None


def place_in(words: Sequence[str]) -> str:
    """The most particular place that some words name."""
    named = {_PLACE_OF[word] for word in words if word in _PLACE_OF}
    if not _OF_A_GRID.isdisjoint(words):
        named -= {CELL, HUT}
    if any(map(_is_pressure_level, words)) or (len(words) == 1 and words[0] in _ON_LEVELS):
        return ALOFT
    low = any(word in _AT_THE_SURFACE for word in words[:1]) or any(
        _metres(word) <= _HIGHEST_SCREEN for word in words if not word.endswith("cm")
    )
    return next((place for place in _PLACE_WORDS if place in named), SURFACE if low else "")


def position_in(words: Sequence[str]) -> str:
    """Which of several sensors, as in "1_2_1", "10m" or "top"."""
    labels = [_POSITION_WORDS.get(word, word) for word in words if _is_position(word)]
    return "_".join(label.lstrip("0") or "0" if label.isdecimal() else label for label in labels)


def _metres(word: str) -> float:
    """Infinite if the word is no height."""
    found = _HEIGHT.fullmatch(word)
    return float(found[1]) / (100 if found[2] == "cm" else 1) if found else float("inf")


@lru_cache(maxsize=4096)
def apart(one: str, other: str) -> bool:
    """Whether two positions are known to differ. Those of two schemes cannot be compared."""
    if not one or not other or one == other:
        return False
    if _HEIGHT.fullmatch(one) and _HEIGHT.fullmatch(other):
        return abs(_metres(one) - _metres(other)) > _SAME_HEIGHT
    mine, theirs = one.split("_"), other.split("_")
    if all(part.isdecimal() and len(part) <= _MOST_DIGITS for part in mine + theirs):
        # In the flux networks' H_V_R, the last number tells apart sensors at one spot.
        return len(mine) == len(theirs) and mine[:2] != theirs[:2]
    return one.isalpha() and other.isalpha()
