"""Read where a variable was measured from the words of its name or its description.

A *place* is one of ``PLACES``, such as the soil or an analyser's cell. A *position* tells several
sensors at one place apart: it is a height such as "10m", numbers such as "1_2_1", or "top".
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

from xneon.catalog._attributes import ALOFT, CELL, HUT, SOIL, SURFACE
from xneon.catalog._quantities import word_list

# The words for each place, the most particular place first.
_PLACE_WORDS = {
    CELL: word_list("cell cavity"),
    HUT: word_list("hut enclosure cabinet indoor indoors room internal logger panel box"),
    SOIL: word_list("soil"),
    SURFACE: word_list("surface sfc screen"),
}
_PLACE_OF_WORD = {word: place for place, words in _PLACE_WORDS.items() for word in words}
# Beside these words, a cell or a box is one of a model's grid.
_GRID_WORDS = frozenset(word_list("grid center centre centers centres face faces edge edges"))
# Names that models give to what they have at the ground or at screen level.
_SURFACE_NAMES = frozenset(
    word_list(
        "ps sp psfc psurf t2m 2t t2 tas d2m 2d tdps q2 q2m huss sh2 r2 rh2 rh2m hurs si10 sfcwind"
        " phis"
    )
)
# Names that models give to what they have on their levels only.
_MODEL_LEVEL_NAMES = word_list("hus hur qvapor")
_POSITION_WORDS = {
    **dict.fromkeys(word_list("top upper u"), "top"),
    **dict.fromkeys(word_list("mid middle"), "middle"),
    **dict.fromkeys(word_list("bottom bot lower l"), "bottom"),
}
_LENGTH = re.compile(r"(\d{1,4}(?:\.\d{1,3})?)(c?m)")
_PRESSURE_LEVEL = re.compile(r"\d{1,4}(?:hpa|mb)")
# Up to this height, a sensor counts as being at the surface.
_HIGHEST_SCREEN = 10.0  # m
# Probes this close in height measure the same air.
_SAME_HEIGHT = 2.0  # m
# A longer number in a name is an instrument's model, as in co2_7500.
_MOST_POSITION_DIGITS = 2


def words_of(text: str) -> list[str]:
    """Split a text into lower-case words. A number keeps its unit, so "2 metre" becomes "2m"."""
    text = text.lower().replace("_", " ").replace("reference height", "screen")
    text = re.sub(r"(?<=\d)[ -]?(?:metres?|meters?|m)\b", "m", text)
    text = re.sub(r"(?<=\d) (?=(?:cm|hpa|mb)\b)", "", text)
    return re.findall(r"\d+\.\d+[a-z]*|[^\W_]+", text)


def place_in(words: Sequence[str]) -> str:
    """Return the place of measurement that some words name, such as "soil", or an empty string.

    Of several places, the most specific is taken. A pressure level means aloft, and a height of up
    to 10 m means the surface. A model's short name, such as t2m, counts only as the first word.
    """
    if any(map(_is_pressure_level, words)) or (len(words) == 1 and words[0] in _MODEL_LEVEL_NAMES):
        return ALOFT
    named_places = {_PLACE_OF_WORD[word] for word in words if word in _PLACE_OF_WORD}
    if not _GRID_WORDS.isdisjoint(words):
        # Here "cell" or "box" belongs to a model's grid, and not to an instrument.
        named_places -= {CELL, HUT}
    for place in _PLACE_WORDS:
        if place in named_places:
            return place
    if words and words[0] in _SURFACE_NAMES:
        return SURFACE
    # A length in cm is more likely a depth.
    heights = [_metres(word) for word in words if not word.endswith("cm")]
    return SURFACE if any(height <= _HIGHEST_SCREEN for height in heights) else ""


def position_in(words: Sequence[str]) -> str:
    """Return the sensor position that some words give, such as "1_2_1", "10m" or "top", or ""."""
    labels = []
    for word in filter(_is_position, words):
        if word.isdecimal():
            labels.append(word.lstrip("0") or "0")
        else:
            labels.append(_POSITION_WORDS.get(word, word))
    return "_".join(labels)


@lru_cache(maxsize=4096)
def positions_differ(first: str, second: str) -> bool:
    """Tell whether two sensor positions, such as "10m", "1_2_1" or "top", are known to differ.

    The answer is False if either is empty, or if they follow different schemes, as "10m" and "top"
    do. Heights within ``_SAME_HEIGHT`` of each other count as the same position.
    """
    if not first or not second or first == second:
        return False
    if is_length(first) and is_length(second):
        return abs(_metres(first) - _metres(second)) > _SAME_HEIGHT
    first_parts, second_parts = first.split("_"), second.split("_")
    parts = first_parts + second_parts
    if all(part.isdecimal() and len(part) <= _MOST_POSITION_DIGITS for part in parts):
        # Flux networks number a position as horizontal_vertical_replicate. Replicates are at the
        # same spot, so only the first two numbers are compared.
        return len(first_parts) == len(second_parts) and first_parts[:2] != second_parts[:2]
    return first.isalpha() and second.isalpha()


def is_place_word(word: str) -> bool:
    """Tell whether a word only says where something was measured, as "cell" and "2m" do.

    "Soil" is not such a word, because it also says what was measured.
    """
    names_a_place = word in _PLACE_OF_WORD and word != SOIL
    return names_a_place or _is_position(word) or _is_pressure_level(word)


def is_length(word: str) -> bool:
    """Tell whether a word is a height or a depth, such as "2m" or "5cm"."""
    return _LENGTH.fullmatch(word) is not None


def _is_position(word: str) -> bool:
    """Tell whether a word can be part of a sensor's position: a number, a length, "top", etc."""
    return word in _POSITION_WORDS or word.isdecimal() or is_length(word)


def _is_pressure_level(word: str) -> bool:
    """Tell whether a word stands for a pressure level, as "850hpa" does."""
    return word == "isobaric" or _PRESSURE_LEVEL.fullmatch(word) is not None


def _metres(word: str) -> float:
    """Return the metres in a word such as "2m" or "5cm", or infinity if the word is no length."""
    match = _LENGTH.fullmatch(word)
    if not match:
        return math.inf
    number, unit = match.groups()
    return float(number) / 100 if unit == "cm" else float(number)
