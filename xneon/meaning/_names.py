"""Read what a variable's name says of its quantity, by the catalogue's word lists.

A name is first looked up whole, with and without the qualifiers that loggers append to it. If that
fails, it is split into words and looked up again without those that say where it was measured.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from xneon.catalog._gases import GAS_NAMES, H2O, Gas, slug
from xneon.catalog._quantities import GAS_KINDS, OTHER_KINDS, Kind, word_list
from xneon.companions._links import SPREADS
from xneon.companions._sources import ROLES
from xneon.meaning._place import is_place_word, position_in, words_of
from xneon.physics._gas import SATURATION_QUANTITIES

# Only this many characters of a name are split into words.
_LONGEST_READ = 200

_STATISTICS = (*word_list("minimum maximum variance min max accuracy_terms"), *SPREADS)
_ASIDE_SUFFIXES = tuple(f"_{suffix}" for suffix in (*ROLES, *_STATISTICS))
# What loggers and flux networks append to a name, beside numbers: TA_1_1_1, AirTC_Avg, TA_F.
_QUALIFIERS = word_list("avg mean smp f mds")
# A plot or a tower before a position, as in PA_CF1_1_1, with the 0x05 that stands for 0.05 m.
_PLOT_LABEL = re.compile(r"_([A-Z]{1,2}\d\d?)(?:_\d+x\d+(?=_\d)|(?=_\d+_\d))")

_ANY_HUMIDITY = word_list("humidity hum")
# Beside these words, "water" or another gas's name does not mean a gas in the air.
_NOT_A_GAS = word_list("liquid ice cloud soil rain snow content sea")
# Each part of the key of a fraction, such as "dry_mole_fraction", and the words that ask for it.
_FRACTION_WORDS = {
    "dry": word_list("dry"),
    "wet": word_list("wet moist"),
    "mole": word_list("vmr volume mole molar"),
    "mass": word_list("mmr mass"),
}
# The words that may stand beside a gas in the name of a plain measurement of it.
_AMOUNT_WORDS = word_list(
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
    """What a name, or a description, says of a variable. A field is None if it does not say.

    Attributes
    ----------
    kind : Kind or None
        The kind of quantity for which this is a well-known name. It is never an amount of a gas.
    gas : Gas or None
        The gas that the name mentions.
    quantities : frozenset of str or None
        The measures of a gas that the name allows, such as "dry_mole_fraction".
    is_plain_amount : bool
        The name says that the variable is an amount of the gas and nothing besides, as co2_dry does
        and co2_flux does not.
    is_aside : bool
        The name is for another variable's flag, uncertainty or statistic, as TA_flag or TA_max is.
    is_partial : bool
        The name was recognised only after it was split at its capitals and its words for a place
        were left out.
    """

    kind: Kind | None = None
    gas: Gas | None = None
    quantities: frozenset[str] | None = None
    is_plain_amount: bool = False
    is_aside: bool = False
    is_partial: bool = False

    @property
    def is_known(self) -> bool:
        """Whether the name says what the variable is, and does not merely mention a gas."""
        return self.kind is not None or self.is_plain_amount


SAYS_NOTHING = NameReading()


@lru_cache(maxsize=16_384)
def read_name(name: str, units: str | None) -> NameReading:
    """Read what a variable's name says of its quantity.

    The whole name is looked up first. If it is not known, it is looked up again without the words
    that say where it was measured, such as "2m" or "cell". ``units`` are the variable's units,
    which its name may repeat, as BP_kPa does.
    """
    whole_reading = read_whole_name(name, units)
    if whole_reading.is_known:
        return whole_reading
    beginning = name[:_LONGEST_READ]
    words = name_words(_PLOT_LABEL.sub(_drop_plot_label, beginning))
    name_without_place = "_".join(word for word in words if not is_place_word(word))
    # If nothing was split or dropped, there is no other form to look up.
    if name_without_place == "_".join(words_of(beginning)):
        return whole_reading
    partial_reading = read_whole_name(name_without_place, units)
    return (
        partial_reading._replace(is_aside=whole_reading.is_aside, is_partial=True)
        if partial_reading.is_known
        else whole_reading
    )


def _drop_plot_label(label: re.Match[str]) -> str:
    """Return the replacement for a plot's label in a name, such as the _CF1 in PA_CF1_1_1.

    The label is dropped, unless it is really the formula of a gas, as in X_CO2_1_1.
    """
    return label[0] if label[1].lower() in GAS_NAMES else ""


def name_words(name: str) -> list[str]:
    """Split a name into lower-case words, also at its capitals, so that CellTemp is two words.

    A name that the catalogue has as one word, such as dewPt, must be looked up whole before this.
    """
    return words_of(re.sub(r"(?<=[A-Za-z][a-z]{2})(?=[A-Z][a-z])", "_", name[:_LONGEST_READ]))


def position_in_name(name: str, units: str | None) -> str:
    """Return the sensor position in a name, such as "1_2_1" for TA_1_2_1 or "3" for TA3, or "".

    Only a name that says what is measured has a position, since channel_1 and channel_2 may belong
    to the same probe.
    """
    first, *others = name_words(name) or [""]
    if read_whole_name(first, units).is_known:
        return position_in([first, *others])
    stem = first.rstrip("0123456789")
    if stem != first and read_whole_name(stem, units).is_known:
        return position_in([first.removeprefix(stem), *others])
    reading = read_name(name, units)
    return position_in([first, *others]) if reading.kind or reading.gas else ""


@lru_cache(maxsize=1024)
def read_whole_name(name: str, units: str | None) -> NameReading:
    """Look a name up in the catalogue, as it is and without suffixes such as _Avg, _1 or _kPa."""
    stems = _stems(name, units)
    gas, quantities = amount_in(slug(name), units)
    return NameReading(
        kind=next((_KINDS_BY_NAME[stem] for stem in stems if stem in _KINDS_BY_NAME), None),
        gas=gas,
        quantities=quantities,
        is_plain_amount=gas is not None and any(_is_plain_amount(slug(stem)) for stem in stems),
        is_aside=name.lower().endswith(_ASIDE_SUFFIXES),
    )


def _stems(name: str, units: str | None) -> list[str]:
    """Return the three forms in which a name is looked up, in lower case.

    For BP_kPa_Avg they are the whole name, bp_kpa without the logger's suffixes, and bp without its
    units too.
    """
    words = re.sub(r"[\s.-]+", "_", name.strip().lower()).split("_")
    whole = "_".join(words)
    while len(words) > 1 and (words[-1].isdecimal() or words[-1] in _QUALIFIERS):
        words.pop()
    unqualified = "_".join(words)
    return [whole, unqualified, unqualified.removesuffix(f"_{units}".lower())]


def amount_in(name: str, units: str | None) -> tuple[Gas | None, frozenset[str] | None]:
    """Return the gas that a lower-case name mentions, and the measures that the name allows.

    The measures are catalogue keys, such as "dry_mole_fraction", or None if the name gives no hint
    of any. The gas is None if the name mentions no gas, or several gases.
    """
    stems = set(_stems(name, units))
    if not stems.isdisjoint(_ANY_HUMIDITY):
        return H2O, None
    if keys := [key for key, kind in GAS_KINDS.items() if not stems.isdisjoint(kind.names)]:
        return H2O, frozenset(keys)
    gases = {gas for key, gas in GAS_NAMES.items() if key in name and _has_phrase(name, key)}
    # If no gas other than water is mentioned, look for a humidity's name, such as "rh", within.
    if gases <= {H2O}:
        for key, kind in GAS_KINDS.items():
            if _has_phrase(name, *kind.name_parts):
                return H2O, frozenset({key})
    if _has_phrase(name, *_NOT_A_GAS):
        gases = set()
    traits = _traits_of_fraction(name)
    if not traits and not gases:
        return None, None
    fractions = {key for key in _FRACTIONS if all(trait in key for trait in traits)}
    only_gas = gases.pop() if len(gases) == 1 else None
    # Words such as "dry" only choose among fractions, so densities and pressures stay possible.
    return only_gas, frozenset(fractions | _NEITHER_WET_NOR_DRY)


def _traits_of_fraction(name: str) -> set[str]:
    """Find which of "dry", "wet", "mole" and "mass" a name says that a fraction is."""
    traits = {trait for trait, words in _FRACTION_WORDS.items() if _has_phrase(name, *words)}
    # A mixing ratio is per dry air, but "volume mixing ratio" is used for both wet and dry air.
    if "wet" not in traits and _has_phrase(name.replace("volume_mixing_ratio", ""), "mixing_ratio"):
        traits.add("dry")
    return traits


def _is_plain_amount(stem: str) -> bool:
    """Tell whether a name stands for an amount of a gas and nothing else.

    That is so for a humidity's name, and for the name of a gas with only words such as "dry" or
    "conc" beside it. So co2_dry is a plain amount, and co2_flux is not.
    """
    if stem in _WATER_NAMES:
        return True
    gas_name = max((key for key in GAS_NAMES if _has_phrase(stem, key)), key=len, default=None)
    if gas_name is None:
        return False
    other_words = f"_{stem}_".replace(f"_{gas_name}_", "_", 1).split("_")
    return all(word in _AMOUNT_WORDS for word in other_words if word)


def _has_phrase(name: str, *phrases: str) -> bool:
    """Tell whether a name holds one of some phrases, as whole words between underscores."""
    padded = f"_{name}_"
    return any(f"_{phrase}_" in padded for phrase in phrases)
