"""Read what a variable's name says of its quantity, by the catalogue's word lists."""

import re
from functools import lru_cache
from typing import NamedTuple

from xneon.catalog._gases import GAS_NAMES, H2O, Gas, slug
from xneon.catalog._quantities import GAS_KINDS, OTHER_KINDS, Kind, names
from xneon.companions._links import SPREADS
from xneon.companions._sources import ROLES
from xneon.meaning._place import is_place_word, position_in, words_of
from xneon.physics._gas import SATURATION_QUANTITIES

_STATISTICS = (*names("minimum maximum variance min max accuracy_terms"), *SPREADS)
_ASIDE = tuple(f"_{suffix}" for suffix in (*ROLES, *_STATISTICS))
# What loggers and flux networks append to a name, beside numbers: TA_1_1_1, AirTC_Avg, TA_F.
_QUALIFIERS = names("avg mean smp f mds")

# A plot or a tower before a position, as in PA_CF1_1_1, with the 0x05 that stands for 0.05 m.
_LOCATION = re.compile(r"_([A-Z]{1,2}\d\d?)(?:_\d+x\d+(?=_\d)|(?=_\d+_\d))")

_LONGEST_READ = 200

_ANY_HUMIDITY = names("humidity hum")
_NOT_A_GAS = names("liquid ice cloud soil rain snow content sea")
_FRACTION_WORDS = {
    "dry": names("dry"),
    "wet": names("wet moist"),
    "mole": names("vmr volume mole molar"),
    "mass": names("mmr mass"),
}
# The words that may stand beside a gas in the name of a plain measurement of it.
_PLAIN_WORDS = names(
    "dry wet moist mixing ratio volume vmr mmr mole molar mass number fraction frac density conc"
    " concentration partial pressure air in of gm"
)
_FRACTIONS = frozenset(key for key in GAS_KINDS if key.endswith("fraction"))
_NEITHER_WET_NOR_DRY = GAS_KINDS.keys() - _FRACTIONS - set(SATURATION_QUANTITIES)
_KINDS_BY_NAME = {name: kind for kind in OTHER_KINDS.values() for name in kind.names}
_WATER_NAMES = {
    *_ANY_HUMIDITY,
    *(name for kind in GAS_KINDS.values() for name in (*kind.names, *kind.name_parts)),
}


class NameReading(NamedTuple):
    """None is "the name does not say".

    A ``plain`` name says that this is an amount of ``gas`` and nothing besides. One that is set
    ``aside`` is that of a companion or a statistic. A ``partial`` one is known only once it is
    split at its capitals, and the words for its place are left out.
    """

    kind: Kind | None = None
    gas: Gas | None = None
    quantities: frozenset[str] | None = None
    plain: bool = False
    aside: bool = False
    partial: bool = False


SAYS_NOTHING = NameReading()


@lru_cache(maxsize=16_384)
def read_name(name: str, units: str | None) -> NameReading:
    whole = read_whole(name, units)
    if whole.kind or whole.plain:
        return whole
    words = name_words(_LOCATION.sub(_without_location, name[:_LONGEST_READ]))
    rest = "_".join(word for word in words if not is_place_word(word))
    part = read_whole(rest, units) if rest != "_".join(words_of(name[:_LONGEST_READ])) else whole
    return part._replace(aside=whole.aside, partial=True) if part.kind or part.plain else whole


def _without_location(found: re.Match[str]) -> str:
    return found[0] if found[1].lower() in GAS_NAMES else ""


def name_words(name: str) -> list[str]:
    """CellTemp is two words, but AirTC and dewPt are read whole before it comes to this."""
    return words_of(re.sub(r"(?<=[A-Za-z][a-z]{2})(?=[A-Z][a-z])", "_", name[:_LONGEST_READ]))


def position_of(name: str, units: str | None) -> str:
    """Only a name that says what is measured has one: channel_1 and channel_2 may be one probe."""
    first, *others = name_words(name) or [""]
    stem = first.rstrip("0123456789")
    if not _is_known(first, units) and stem != first and _is_known(stem, units):
        return position_in([first.removeprefix(stem), *others])
    if _is_known(first, units) or read_name(name, units)[:2] != (None, None):
        return position_in([first, *others])
    return ""


def _is_known(word: str, units: str | None) -> bool:
    reading = read_whole(word, units)
    return reading.kind is not None or reading.plain


@lru_cache(maxsize=1024)
def read_whole(name: str, units: str | None) -> NameReading:
    stems = _stems(name, units)
    kind = next((_KINDS_BY_NAME[stem] for stem in stems if stem in _KINDS_BY_NAME), None)
    gas, quantities = amount_in(slug(name), units)
    plain = gas is not None and any(_is_plain(slug(stem)) for stem in stems)
    return NameReading(kind, gas, quantities, plain, name.lower().endswith(_ASIDE))


def _stems(name: str, units: str | None) -> tuple[str, str, str]:
    """A name in lower case: whole, and without its qualifiers or its own units (BP_kPa_Avg)."""
    words = re.sub(r"[\s.-]+", "_", name.strip().lower()).split("_")
    whole = "_".join(words)
    while len(words) > 1 and (words[-1].isdecimal() or words[-1] in _QUALIFIERS):
        words.pop()
    bare = "_".join(words)
    return whole, bare, bare.removesuffix(f"_{units}".lower())


def _has(name: str, *phrases: str) -> bool:
    """Whether a name holds one of some phrases, as whole words."""
    padded = f"_{name}_"
    return any(f"_{phrase}_" in padded for phrase in phrases)


def amount_in(name: str, units: str | None) -> tuple[Gas | None, frozenset[str] | None]:
    stems = set(_stems(name, units))
    if not stems.isdisjoint(_ANY_HUMIDITY):
        return H2O, None
    if keys := [key for key, kind in GAS_KINDS.items() if not stems.isdisjoint(kind.names)]:
        return H2O, frozenset(keys)
    gases = {gas for key, gas in GAS_NAMES.items() if key in name and _has(name, key)}
    for key, kind in GAS_KINDS.items() if gases <= {H2O} else ():
        if _has(name, *kind.name_parts):
            return H2O, frozenset({key})
    if _has(name, *_NOT_A_GAS):
        gases = set()
    traits = {trait for trait, words in _FRACTION_WORDS.items() if _has(name, *words)}
    # A mixing ratio is per dry air, but the usage for a volume mixing ratio differs.
    if "wet" not in traits and _has(name.replace("volume_mixing_ratio", ""), "mixing_ratio"):
        traits.add("dry")
    fractions = {key for key in _FRACTIONS if all(trait in key for trait in traits)}
    allowed = frozenset(fractions | _NEITHER_WET_NOR_DRY) if traits or gases else None
    return gases.pop() if len(gases) == 1 else None, allowed


def _is_plain(stem: str) -> bool:
    if stem in _WATER_NAMES:
        return True
    key = max((key for key in GAS_NAMES if _has(stem, key)), key=len, default=None)
    rest = f"_{stem}_".replace(f"_{key}_", "_", 1).split("_")
    return key is not None and all(word in _PLAIN_WORDS for word in rest if word)
