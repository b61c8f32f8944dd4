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
    """What one description of a variable, such as its long name, says.

    ``reading`` is what the text says of the quantity, in the same form as for a variable's name.
    ``phrases`` holds a set of words for each phrase of the text, without fillers and words for a
    place. Phrases with no words left are dropped, and the first phrase is the subject. ``place``,
    such as "soil", and ``position``, such as "10m", are empty if the text does not give them.
    """

    reading: NameReading = SAYS_NOTHING
    phrases: tuple[frozenset[str], ...] = ()
    place: str = ""
    position: str = ""

    def denies(self, kind: Kind) -> bool:
        """Tell whether the description says that the variable is not this kind of quantity.

        ``kind.unless`` lists the words that rule the kind out. One such word is enough in the
        subject, the first phrase. A later phrase must consist only of such words. So "Pressure at
        sea level" is not air pressure, but "Pressure at Sea Point" is. If the subject is exactly
        "air temperature", later phrases are ignored.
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
    """Return the texts that describe a variable: ``long_name`` and ``description``, if present.

    A ``standard_name`` that is not in CF's table counts as a description too.
    """
    keys = DESCRIPTIONS if standard_name_of(attrs) else (*DESCRIPTIONS, "standard_name")
    return [str(attrs[key]) for key in keys if key in attrs]


@lru_cache(maxsize=16_384)
def read_description(text: str, units: str | None) -> DescriptionReading:
    """Read the quantity, place and position from a variable's description, such as its long name.

    ``units`` are the variable's units, which the text may repeat.
    """
    phrases = _split_phrases(text[:_LONGEST_READ])
    words = [word for phrase in phrases for word in phrase]
    # place_in reads a first word such as "t2m" as a model's short name. An empty first word turns
    # that off.
    place = place_in(["", *words])
    # Bare numbers and single letters are not read as a position in a description.
    position = position_in([word for word in words if not word.isdecimal() and len(word) > 1])
    # "Temperature" alone is too vague, but at screen height, in an analyser's cell or in a hut it
    # is the temperature of the air there.
    is_bare_temperature = _telling_words(words) in (["temperature"], ["temp"])
    if is_bare_temperature and (position in _SCREEN_HEIGHTS or place in (CELL, HUT)):
        reading = NameReading(TEMPERATURE)
    else:
        reading = _read_quantity(words, units)
    # "Surface" is kept in the first phrase, since in "surface soil heat flux" it says what is
    # measured and not only where.
    phrase_words = [_telling_set(phrases[0])]
    phrase_words += [frozenset(_telling_words(phrase)) for phrase in phrases[1:]]
    return DescriptionReading(reading, tuple(filter(None, phrase_words)), place, position)


def _split_phrases(text: str) -> list[list[str]]:
    """Split a description into phrases, at punctuation and at words such as "at" and "of".

    Each phrase is a list of words. There is at least one phrase, which may be empty. Once some word
    has said what is measured, a stop word such as "from" or "using" ends the reading, since the
    text after it may name anything.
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
    """Return the set of words that say what is measured, counting "surface" as such a word."""
    telling = frozenset(_telling_words(words))
    return telling | {"surface"} if "surface" in words else telling


def _index_kinds_by_words() -> dict[frozenset[str], Kind]:
    """Map the set of meaningful words in each catalogue name and description to its ``Kind``.

    Amounts of a gas are not included. Nor are sets of words that are too vague, such as "pressure",
    or as short as a symbol (four characters or fewer).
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
    """Find the kind of quantity, or else the amount of a gas, that a description's words name.

    If the words match no kind in the catalogue, they are joined and read like a variable's name.
    Only what that name says of a gas is kept.
    """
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

    If ``by_description`` is true, ``reading`` comes from a description that overruled the name.
    ``allowed_quantities`` are the measures of a gas, such as "dry_mole_fraction", that a
    description allows. None means that it allows any.
    """

    reading: NameReading
    by_description: bool = False
    allowed_quantities: frozenset[str] | None = None


def weigh_descriptions(
    name: str, by_name: NameReading, descriptions: list[DescriptionReading], unit: Unit | None
) -> JointReading:
    """Decide what a variable is, from what its name says and what its descriptions say.

    The first description that identifies the quantity, and fits the unit, overrules a name that
    says something else, unless the name is more specific. A description that identifies nothing can
    still rule out the name's meaning, or add details of a gas. In the code, a ``kind`` is a
    quantity other than a gas, and ``quantities`` are measures of a gas, such as
    "dry_mole_fraction".
    """
    quantities_by_unit = quantities_in(unit) if unit else frozenset(GAS_KINDS)
    readings = [description.reading for description in descriptions]
    decisive = next(
        (reading for reading in readings if _settles(reading, unit, quantities_by_unit)), None
    )
    if decisive and _name_says_more(name, by_name, decisive):
        return JointReading(by_name)

    possible_quantities = (by_name.quantities or quantities_by_unit) & quantities_by_unit
    kinds = (
        [by_name.kind]
        if by_name.kind
        else [GAS_KINDS[quantity] for quantity in possible_quantities]
    )
    is_denied = _denies_all(descriptions, kinds)
    if decisive:
        agrees = (decisive.kind, decisive.gas) == (by_name.kind, by_name.gas)
        if is_denied or not agrees or not by_name.is_known:
            return JointReading(decisive, by_description=True)
    if is_denied and (by_name.kind or by_name.gas):
        # A description rules out what the name says, and offers nothing in its place.
        return JointReading(by_name._replace(kind=None, is_plain_amount=False))
    if by_name.kind:
        return JointReading(by_name)
    if decisive and decisive.quantities:
        # Name and description agree on the gas. A short name is a symbol that people use for
        # several measures, so the description wins if the two have no measure in common.
        if len(name) < _SHORTEST_SPELT_OUT_NAME and not possible_quantities & decisive.quantities:
            return JointReading(decisive, by_description=True)
        return JointReading(by_name, allowed_quantities=decisive.quantities)
    return _add_gas_details(by_name, readings, possible_quantities)


def _settles(reading: NameReading, unit: Unit | None, quantities_by_unit: frozenset[str]) -> bool:
    """Tell whether a description's reading identifies a variable, and agrees with its unit.

    ``quantities_by_unit`` are the measures of a gas, such as "dry_mole_fraction", that the unit
    allows.
    """
    if reading.kind:
        return unit is None or reading.kind.accepts(unit)
    return reading.is_plain_amount and bool(
        (reading.quantities or quantities_by_unit) & quantities_by_unit
    )


def _name_says_more(name: str, by_name: NameReading, by_description: NameReading) -> bool:
    """Tell whether a variable's name is to be trusted over a description that identifies it.

    A description may be vaguer than the name, as "air pressure" is for slp. Or it may be left over
    from the variable that this one was computed from: "air temperature" on a Tdew, or the name of
    one gas on another gas.
    """
    if by_description.kind is None:
        # The description names a gas. A name for another gas wins, unless it is a single letter.
        return by_name.is_plain_amount and by_name.gas != by_description.gas and len(name) > 1
    if {by_name.kind, by_description.kind} == {ALTITUDE, GROUND_ALTITUDE}:
        return True
    name_is_specific = by_name.kind is not None and _is_telling_name(name, by_name.kind)
    return by_description.kind.vague and (name_is_specific or by_name.is_plain_amount)


def _is_telling_name(name: str, kind: Kind) -> bool:
    """Tell whether a well-known name for a quantity is too specific to mean anything else.

    It is, unless the name is very short or the kind's names are used loosely.
    """
    return not kind.vague and len(name) >= _SHORTEST_TELLING_NAME


def _denies_all(descriptions: list[DescriptionReading], kinds: list[Kind]) -> bool:
    """Tell whether one description rules out all these kinds of quantity. False for no kinds."""
    if not kinds:
        return False
    return any(all(map(description.denies, kinds)) for description in descriptions)


def _add_gas_details(
    by_name: NameReading, by_descriptions: list[NameReading], possible: frozenset[str]
) -> JointReading:
    """Complete the reading of a name with what inconclusive descriptions say of a gas.

    If the name mentions no gas and the descriptions mention exactly one trace gas, that gas is
    taken. ``possible`` are the measures of a gas that the variable's name and units allow. If they
    are all fractions, a description may narrow them down, for example to the dry fractions.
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
    """Tell whether an angle is a compass direction, by its kind, its name or its descriptions."""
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
    """Return HEIGHT or ALTITUDE by the datum that a variable's descriptions or units state.

    ``kind`` is what the variable has been taken for so far. "Above ground" gives HEIGHT, and "above
    sea level" turns a HEIGHT into ALTITUDE. The result is None if ``kind`` is no height or
    altitude, if the texts give neither datum or both, or if they only confirm an altitude.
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
    """List the datums in a text: HEIGHT for "above ground", ALTITUDE for "a.s.l.", and the like."""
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
    """Say why an annotated variable seems not to be this kind of quantity, for a message.

    The result is a clause, such as "its standard name is 'wet_bulb_temperature'". It is empty if
    the variable may be of that kind. It is always empty for a kind that has no ``unless`` words,
    the words by which a description rules a kind out.
    """
    annotated_kind = kind_of(attrs)
    if not kind.unless or (annotated_kind and _may_serve_as(annotated_kind, kind)):
        return ""
    is_guess = attrs.get(EVIDENCE) in GUESSES
    wants_gas = kind.key in GAS_KINDS
    stated_attrs = attrs_as_stated(attrs)

    # A stated standard name or quantity decides, for or against. Descriptions come next, and the
    # variable's name comes last.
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
            # annotate preferred the variable's name to this description, so the kind that the
            # description names does not count.
            described_kind = None
        if description.denies(kind) or (described_kind and not _may_serve_as(described_kind, kind)):
            return f"it is described as {text!r:.100}"

    if annotated_kind and _is_telling_name(attrs.get(NAME_READ, ""), annotated_kind):
        return f"its name is that of the {annotated_kind.label}"
    if not annotated_kind and is_guess and not wants_gas and attrs.get("quantity") in GAS_KINDS:
        return f"its name is that of the {GAS_KINDS[attrs['quantity']].label}"
    return ""


def reason_passed_over(attrs: Attrs, name: str, kind: Kind) -> str:
    """Say why a variable was not taken for a kind of quantity, although its name suggests it.

    The result is a clause for a message. It is empty if ``name`` is not a well-known name for
    ``kind``, or if nothing in ``attrs`` speaks against that kind.
    """
    named_kind = read_name(name, _units_in(attrs)).kind
    return reason_against(attrs, kind) if named_kind and named_kind.key == kind.key else ""


def _units_in(attrs: Attrs) -> str | None:
    """Return the attribute ``units`` as text, or None if there is none."""
    units = attrs.get("units")
    return None if units is None else str(units)


def _may_serve_as(actual: Kind, wanted: Kind) -> bool:
    """Tell whether two kinds of quantity are the same, or can both give an altitude."""
    return actual.key == wanted.key or {actual.key, wanted.key} <= _ALTITUDE_KEYS
