"""Read what a variable's description says: its long name, or a standard name that is not CF's.

A description settles what a variable is only if it says nothing else, apart from where and how it
was measured. But one telling word is enough to speak against a name.

A description is split into phrases, at punctuation and at words such as "at" and "of". Its *telling
words* are those that are left without the fillers and the words for a place. They are compared with
the catalogue in any order.

The sections are reading one description, weighing descriptions against a name, directions and
heights, and objections to using a variable as some input.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from xneon.catalog._attributes import (
    CELL,
    DESCRIPTIONS,
    EVIDENCE,
    GUESSES,
    HUT,
    NAME_READ,
    POSITION,
    Attrs,
    attrs_as_stated,
    kind_of,
    standard_name_of,
)
from xneon.catalog._gases import H2O, read_standard_name
from xneon.catalog._quantities import (
    ALTITUDE,
    ALTITUDES,
    GAS_KINDS,
    GROUND_ALTITUDE,
    HEIGHT,
    OTHER_KINDS,
    TEMPERATURE,
    WIND_DIRECTION,
    Kind,
    word_list,
)
from xneon.meaning._gas_identity import quantities_in
from xneon.meaning._names import SAYS_NOTHING, NameReading, amount_in, read_name, read_whole_name
from xneon.meaning._place import is_length, is_place_word, place_in, position_in, words_of
from xneon.units._parsing import Unit

# Only this many characters of a description are read.
_LONGEST_READ = 400
# What follows one of these words tells how a value came about, and may name anything.
_STOP_WORDS = frozenset(
    word_list(
        "from above below not using by with for over under near after calculated computed derived"
        " corrected based"
    )
)
# These words begin another phrase, as punctuation does.
_PHRASE_BREAKS = frozenset(word_list("at in inside of to"))
_FILLERS = frozenset(
    word_list(
        "the a mean average averaged avg daily hourly monthly minute instantaneous measured merged"
        " observed default ambient sensor instrument level boom port starboard species atmosphere"
        " gps north east 4xdaily scalar"
    )
)
_SPELLINGS = {"vapour": "vapor", "msl": "sea", "sealevel": "sea", "mslp": "sea"}
# Alone, these words could be about water, snow or anything.
_TOO_VAGUE = frozenset(
    word_list("temperature temp pressure press pres height depth humidity water mixing ratio")
)
_SCREEN_HEIGHTS = ("1.5m", "2m")

# A shorter name is a symbol, which people use for several quantities of a gas.
_SHORTEST_SPELT_OUT_NAME = 7
# A shorter name, such as ts, means different things to different people.
_SHORTEST_TELLING_NAME = 3

_DIRECTION_WORDS = word_list("direction dir wd azimuth heading bearing course yaw")
# A range of heights or depths, such as "0-5 cm" or "2 m to 10 m".
_LAYER = re.compile(r"\d ?(?:c?m ?)?(?:[-\N{EN DASH}]|to|and) ?-?[\d.]+ ?c?m\b")
# What a height is counted from (its datum), and the kind that this makes it.
_DATUM_WORDS = {
    **dict.fromkeys(word_list("sea sealevel geoid"), ALTITUDE),
    **dict.fromkeys(word_list("ground surface terrain soil"), HEIGHT),
}
_DATUM_ABBREVIATIONS = {
    **dict.fromkeys(word_list("asl amsl msl masl mamsl"), ALTITUDE),
    **dict.fromkeys(word_list("agl magl"), HEIGHT),
}
_ALTITUDE_KEYS = {kind.key for kind in ALTITUDES}


# Reading one description


class DescriptionReading(NamedTuple):
    """What one description says of a variable.

    ``reading`` is what it says of the quantity, in the terms used for a name. ``phrases`` holds the
    telling words of each phrase that has any; the first is the subject. ``place`` and ``position``
    are empty if it gives none.
    """

    reading: NameReading = SAYS_NOTHING
    phrases: tuple[frozenset[str], ...] = ()
    place: str = ""
    position: str = ""

    def denies(self, kind: Kind) -> bool:
        """Tell whether the description says that the variable is not of a kind.

        One of the kind's ``unless`` words is enough in the subject, but a later phrase must have no
        other words. So "Pressure at sea level" is no air pressure, but "Pressure at Sea Point" is.
        """
        if not self.phrases or not kind.unless:
            return False
        subject, *later_phrases = self.phrases
        if subject == {"air", "temperature"}:
            later_phrases = []
        denying_words = set(kind.unless)
        if subject & denying_words:
            return True
        return any(phrase <= denying_words for phrase in later_phrases)


def descriptions_of(attrs: Attrs) -> list[str]:
    """Return a variable's descriptions. A standard name that is not CF's is one of them."""
    keys = DESCRIPTIONS if standard_name_of(attrs) else (*DESCRIPTIONS, "standard_name")
    return [str(attrs[key]) for key in keys if key in attrs]


@lru_cache(maxsize=16_384)
def read_description(text: str, units: str | None) -> DescriptionReading:
    """Read one description of a variable that has these units."""
    phrases = _split_phrases(text[:_LONGEST_READ])
    words = [word for phrase in phrases for word in phrase]
    # The empty first word keeps a description from being taken for a model's short name.
    place = place_in(["", *words])
    position = position_in([word for word in words if not word.isdecimal() and len(word) > 1])
    is_bare_temperature = _telling_words(words) in (["temperature"], ["temp"])
    if is_bare_temperature and (position in _SCREEN_HEIGHTS or place in (CELL, HUT)):
        reading = NameReading(TEMPERATURE)
    else:
        reading = _read_quantity(words, units)
    # In the first phrase, as in "surface soil heat flux", "surface" says what and not only where.
    telling = [_telling_set(phrases[0])]
    telling += [frozenset(_telling_words(phrase)) for phrase in phrases[1:]]
    return DescriptionReading(reading, tuple(filter(None, telling)), place, position)


def _split_phrases(text: str) -> list[list[str]]:
    """Split a description into phrases, each a list of words. There is at least one, maybe empty.

    The text is dropped from the first stop word on that follows any telling word.
    """
    phrases: list[list[str]] = []
    for clause in re.split(r"[(),;:\[\]]| [-\N{EN DASH}] ", text):
        phrases.append([])
        for word in words_of(clause):
            if word in _STOP_WORDS and any(map(_telling_words, phrases)):
                return phrases
            if word in _PHRASE_BREAKS:
                phrases.append([])
            elif word not in _STOP_WORDS:
                phrases[-1].append(_SPELLINGS.get(word, word))
    return phrases


def _telling_words(words: list[str]) -> list[str]:
    """Return the words that say what is measured: all but fillers and words for a place."""
    return [word for word in words if word not in _FILLERS and not is_place_word(word)]


def _telling_set(words: list[str]) -> frozenset[str]:
    """Return the telling words as a set, with "surface" counted among them."""
    telling = frozenset(_telling_words(words))
    return telling | {"surface"} if "surface" in words else telling


def _index_kinds_by_words() -> dict[frozenset[str], Kind]:
    """Map the telling words of each name and description in the catalogue to their kind.

    Those that are too vague, or as short as a symbol, are left out.
    """
    index = {}
    for kind in OTHER_KINDS.values():
        for text in (*kind.names, *kind.described_as):
            telling = _telling_set([word for phrase in _split_phrases(text) for word in phrase])
            if not telling <= _TOO_VAGUE and len("".join(telling)) > 4:
                index[telling] = kind
    return index


_KINDS_BY_WORDS = _index_kinds_by_words()


def _read_quantity(words: list[str], units: str | None) -> NameReading:
    """Find the kind, or else the amount of a gas, that the words of a description stand for."""
    telling = _telling_words(words)
    kind = _KINDS_BY_WORDS.get(_telling_set(words)) or _KINDS_BY_WORDS.get(frozenset(telling))
    if kind:
        return NameReading(kind)
    if _TOO_VAGUE.issuperset(telling) or len("".join(telling)) < 2:
        return SAYS_NOTHING
    as_name = "_".join(telling)
    reading = read_whole_name(as_name, units)
    if reading.gas != H2O:
        # Of a trace gas, people say "mixing ratio" for any fraction.
        _, quantities = amount_in(as_name.replace("mixing_", ""), units)
        reading = reading._replace(quantities=quantities)
    return reading._replace(kind=None, is_aside=False)


# Weighing descriptions against a name


class JointReading(NamedTuple):
    """What a variable's name and its descriptions say together.

    If ``by_description`` is true, the reading is that of a description, which overruled the name.
    ``allowed_quantities`` are those of a gas that a description leaves; None means any.
    """

    reading: NameReading
    by_description: bool = False
    allowed_quantities: frozenset[str] | None = None


def weigh_descriptions(
    name: str, by_name: NameReading, descriptions: list[DescriptionReading], unit: Unit | None
) -> JointReading:
    """Decide between what a variable's name says and what its descriptions say.

    The first description that settles the quantity, and fits the unit, overrules a name that says
    something else, unless the name says more. One that settles nothing can still deny the name's
    meaning, or add to it.
    """
    by_unit = quantities_in(unit) if unit else frozenset(GAS_KINDS)
    readings = [description.reading for description in descriptions]
    settled = next((reading for reading in readings if _settles(reading, unit, by_unit)), None)
    if settled and _name_says_more(name, by_name, settled):
        return JointReading(by_name)

    possible = (by_name.quantities or by_unit) & by_unit
    kinds = [by_name.kind] if by_name.kind else [GAS_KINDS[quantity] for quantity in possible]
    is_denied = _denies_all(descriptions, kinds)
    if settled:
        agrees = (settled.kind, settled.gas) == (by_name.kind, by_name.gas)
        if is_denied or not agrees or not by_name.is_known:
            return JointReading(settled, by_description=True)
    if is_denied and (by_name.kind or by_name.gas):
        return JointReading(by_name._replace(kind=None, is_plain_amount=False))
    if by_name.kind:
        return JointReading(by_name)
    if settled and settled.quantities:
        if len(name) < _SHORTEST_SPELT_OUT_NAME and not possible & settled.quantities:
            return JointReading(settled, by_description=True)
        return JointReading(by_name, allowed_quantities=settled.quantities)
    return _add_gas_details(by_name, readings, possible)


def _settles(reading: NameReading, unit: Unit | None, by_unit: frozenset[str]) -> bool:
    """Tell whether a description's reading says what a variable is, and its unit does not object.

    ``by_unit`` are the quantities of a gas that can be in that unit.
    """
    if reading.kind:
        return unit is None or reading.kind.accepts(unit)
    return reading.is_plain_amount and bool((reading.quantities or by_unit) & by_unit)


def _name_says_more(name: str, by_name: NameReading, by_description: NameReading) -> bool:
    """Tell whether a name is to be trusted over a description that settles the quantity.

    A description may be vaguer than the name, as "air pressure" is for slp. Or arithmetic may have
    left it there: "air temperature" on a Tdew, or the name of one gas on another.
    """
    if by_description.kind is None:
        return by_name.is_plain_amount and by_name.gas != by_description.gas and len(name) > 1
    if {by_name.kind, by_description.kind} == {ALTITUDE, GROUND_ALTITUDE}:
        return True
    is_particular = by_name.kind is not None and _is_telling_name(name, by_name.kind)
    return by_description.kind.vague and (is_particular or by_name.is_plain_amount)


def _is_telling_name(name: str, kind: Kind) -> bool:
    """Tell whether a well-known name of a kind is too particular to mean anything else."""
    return not kind.vague and len(name) >= _SHORTEST_TELLING_NAME


def _denies_all(descriptions: list[DescriptionReading], kinds: list[Kind]) -> bool:
    """Tell whether some description denies every one of the kinds. False if there are no kinds."""
    if not kinds:
        return False
    return any(all(map(description.denies, kinds)) for description in descriptions)


def _add_gas_details(
    by_name: NameReading, by_descriptions: list[NameReading], possible: frozenset[str]
) -> JointReading:
    """Take from descriptions that settle nothing a trace gas's name, and which fraction is meant.

    ``possible`` are the quantities that the variable's name and units leave.
    """
    trace_gases = {reading.gas for reading in by_descriptions} - {None, H2O}
    if not by_name.gas and len(trace_gases) == 1:
        by_name = by_name._replace(gas=trace_gases.pop())
    if all(quantity.endswith("fraction") for quantity in possible):
        for reading in by_descriptions:
            narrowed = possible & (reading.quantities or frozenset())
            if narrowed and narrowed != possible:
                return JointReading(by_name, allowed_quantities=narrowed)
    return JointReading(by_name)


# Directions and heights


def is_direction(name: str, attrs: Attrs) -> bool:
    """Tell whether an angle's kind, name or description says that it runs round the compass."""
    texts = (
        str(attrs.get(NAME_READ, name)),
        str(attrs.get("standard_name", "")),
        *descriptions_of(attrs),
    )
    words = {word for text in texts for word in words_of(text[:_LONGEST_READ])}
    return kind_of(attrs) is WIND_DIRECTION or any(
        word.endswith(_DIRECTION_WORDS) for word in words
    )


def stated_level(attrs: Attrs) -> str:
    """Return the height or depth that an annotated variable's name or description gives, as "5cm".

    The result is empty if there is none, or if a description gives a layer, such as "0-5 cm".
    """
    texts = [text[:_LONGEST_READ] for text in descriptions_of(attrs)]
    if any(map(_LAYER.search, texts)):
        return ""
    positions = [str(attrs.get(POSITION, ""))]
    positions += [read_description(text, None).position for text in texts]
    return next(filter(is_length, positions), "")


def kind_by_datum(kind: Kind | None, attrs: Attrs) -> Kind | None:
    """Return the kind that a height or an altitude has by what it is said to be counted from.

    "Above ground" makes it HEIGHT, and "above sea level" makes a height ALTITUDE. The result is
    None for other kinds, if the descriptions and units give no datum or both, or if they only
    confirm an altitude.
    """
    if kind not in (HEIGHT, ALTITUDE, GROUND_ALTITUDE):
        return None
    by_datum: set[Kind] = set()
    for text in (*descriptions_of(attrs), attrs.get("units", "")):
        by_datum.update(_datums_in(text))
    if len(by_datum) != 1 or (by_datum == {ALTITUDE} and kind is not HEIGHT):
        return None
    return by_datum.pop()


def _datums_in(text: str) -> list[Kind]:
    """Return ALTITUDE or HEIGHT for each datum in a text, such as "above ground" or "a.s.l."."""
    without_dots = re.sub(r"(?<=\b\w)\.", "", text)
    words = [word for word in words_of(without_dots) if word not in ("the", "mean", "local")]
    kinds = [_DATUM_ABBREVIATIONS[word] for word in words if word in _DATUM_ABBREVIATIONS]
    for before, word, after in zip(words, words[1:], [*words[2:], ""], strict=False):
        # "Above the sea floor" and "above the surface of the lake" count from something else.
        is_other_datum = after in ("floor", "bed", "of")
        if before in ("above", "over") and word in _DATUM_WORDS and not is_other_datum:
            kinds.append(_DATUM_WORDS[word])
    return kinds


# Objections to using a variable as some input


def reason_against(attrs: Attrs, kind: Kind) -> str:
    """Say why an annotated variable seems not to be of a kind, as a clause for a message.

    An example is "its standard name is 'wet_bulb_temperature'". The result is empty if the variable
    may be of that kind, and for any kind that has no ``unless`` words.
    """
    annotated_kind = kind_of(attrs)
    if not kind.unless or (annotated_kind and _may_serve_as(annotated_kind, kind)):
        return ""
    is_guess = attrs.get(EVIDENCE) in GUESSES
    wants_gas = kind.key in GAS_KINDS
    stated_attrs = attrs_as_stated(attrs)

    # What the attributes state decides, one way or the other.
    standard_name = standard_name_of(stated_attrs)
    if standard_name and not annotated_kind:
        is_amount = wants_gas and read_standard_name(standard_name) is not None
        return "" if is_amount else f"its standard name is {standard_name!r}"
    if annotated_kind and not is_guess:
        return f"its attributes say that it is the {annotated_kind.label}"
    if not is_guess and "quantity" in stated_attrs:
        return "" if wants_gas else f"its quantity is {attrs['quantity']!r}"

    for text in descriptions_of(stated_attrs):
        description = read_description(text, _units_in(attrs))
        described_kind = description.reading.kind
        if is_guess and described_kind is not annotated_kind:
            # This description has lost to the variable's name, so its kind does not count.
            described_kind = None
        if description.denies(kind) or (described_kind and not _may_serve_as(described_kind, kind)):
            return f"it is described as {text!r:.100}"

    if annotated_kind and _is_telling_name(attrs.get(NAME_READ, ""), annotated_kind):
        return f"its name is that of the {annotated_kind.label}"
    if not annotated_kind and is_guess and not wants_gas and attrs.get("quantity") in GAS_KINDS:
        return f"its name is that of the {GAS_KINDS[attrs['quantity']].label}"
    return ""


def reason_passed_over(attrs: Attrs, name: str, kind: Kind) -> str:
    """Say why a variable with a well-known name of a kind was not taken for that kind.

    The result is empty if it has no such name, or if nothing speaks against it.
    """
    named_kind = read_name(name, _units_in(attrs)).kind
    return reason_against(attrs, kind) if named_kind and named_kind.key == kind.key else ""


def _units_in(attrs: Attrs) -> str | None:
    """Return the attribute ``units`` as text, or None if there is none."""
    units = attrs.get("units")
    return None if units is None else str(units)


def _may_serve_as(actual: Kind, wanted: Kind) -> bool:
    """Tell whether two kinds are the same, or are both among those that give an altitude."""
    return actual.key == wanted.key or {actual.key, wanted.key} <= _ALTITUDE_KEYS
