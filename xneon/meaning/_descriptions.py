"""Read what a variable's description says: its long name, or a standard name that is not CF's.

A description settles what a variable is only if it says nothing else, apart from where and how it
was measured. But one telling word is enough to speak against a name.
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
    kind_of,
    standard_name_of,
    stated,
)
from xneon.catalog._gases import H2O, read_standard_name
from xneon.catalog._quantities import (
    ALTITUDE,
    ALTITUDES,
    DIRECTION,
    GAS_KINDS,
    GROUND_ALTITUDE,
    HEIGHT,
    OTHER_KINDS,
    TEMPERATURE,
    Kind,
    names,
)
from xneon.meaning._gas_identity import quantities_in
from xneon.meaning._names import SAYS_NOTHING, NameReading, amount_in, read_name, read_whole
from xneon.meaning._place import is_length, is_place_word, place_in, position_in, words_of
from xneon.units._parsing import Unit

_LONGEST_READ = 400
# What follows one of these tells how a value came about, and may name anything.
_ASIDES = frozenset(
    names(
        "from above below not using by with for over under near after calculated computed derived"
        " corrected based"
    )
)
# These begin another part, as punctuation does.
_JOINTS = frozenset(names("at in inside of to"))
_FILLER = frozenset(
    names(
        "the a mean average averaged avg daily hourly monthly minute instantaneous measured merged"
        " observed default ambient sensor instrument level boom port starboard species atmosphere"
        " gps north east 4xdaily scalar"
    )
)
_SPELLINGS = {"vapour": "vapor", "msl": "sea", "sealevel": "sea", "mslp": "sea"}
# Alone, these could be of water, snow or anything.
_TOO_LITTLE = frozenset(
    names("temperature temp pressure press pres height depth humidity water mixing ratio")
)
_SPELT_OUT = 7
# A shorter name, such as ts, means different things to different people.
TELLING_NAME = 3
_SCREEN = ("1.5m", "2m")
_SPAN = re.compile(r"\d ?(?:c?m ?)?(?:[-\N{EN DASH}]|to|and) ?-?[\d.]+ ?c?m\b")
_DIRECTIONS = names("direction dir wd azimuth heading bearing course yaw")


class DescriptionReading(NamedTuple):
    """``parts`` holds the telling words of each part, the subject's first."""

    reading: NameReading = SAYS_NOTHING
    parts: tuple[frozenset[str], ...] = ()
    place: str = ""
    position: str = ""

    def denies(self, kind: Kind) -> bool:
        """ "Pressure at sea level" is no air pressure, but "Pressure at Sea Point" is one."""
        if not self.parts or not kind.unless:
            return False
        subject, *others = self.parts
        if subject == {"air", "temperature"}:
            others = []
        unless = set(kind.unless)
        return bool(subject & unless) or any(part <= unless for part in others)


def descriptions_of(attrs: Attrs) -> list[str]:
    foreign = () if standard_name_of(attrs) else ("standard_name",)
    return [str(attrs[key]) for key in (*DESCRIPTIONS, *foreign) if key in attrs]


@lru_cache(maxsize=16_384)
def read_description(text: str, units: str | None) -> DescriptionReading:
    parts = _parts(text[:_LONGEST_READ])
    words = [word for part in parts for word in part]
    telling = [_telling(part) for part in parts]
    place = place_in(["", *words])
    position = position_in([word for word in words if not word.isdecimal() and len(word) > 1])
    core = [word for part in telling for word in part]
    if core in (["temperature"], ["temp"]) and (position in _SCREEN or place in (CELL, HUT)):
        reading = NameReading(TEMPERATURE)
    else:
        reading = _settled(core, words, units)
    # "Surface" says what where it comes first, as in "surface soil heat flux".
    telling[0] += [word for word in parts[0] if word == "surface"]
    return DescriptionReading(
        reading, tuple(map(frozenset, filter(None, telling))), place, position
    )


class Verdict(NamedTuple):
    """What a name and its descriptions say together.

    The description has ``overruled`` the name, or else it ``allows`` only some amounts of a gas.
    """

    reading: NameReading
    overruled: bool = False
    allows: frozenset[str] | None = None


def beside_descriptions(
    name: str, named: NameReading, described: list[DescriptionReading], unit: Unit | None
) -> Verdict:
    fitting = quantities_in(unit) if unit else frozenset(GAS_KINDS)
    settled = next((each.reading for each in described if _fits(each.reading, unit, fitting)), None)
    if settled and _says_more(name, named, settled):
        return Verdict(named)
    possible = (named.quantities or fitting) & fitting
    kinds = [named.kind] if named.kind else [GAS_KINDS[quantity] for quantity in possible]
    denied = any(all(map(each.denies, kinds)) for each in described if kinds)
    if settled and (denied or settled[:2] != named[:2] or not (named.kind or named.plain)):
        return Verdict(settled, overruled=True)
    if denied and (named.kind or named.gas):
        return Verdict(named._replace(kind=None, plain=False))
    if named.kind:
        return Verdict(named)
    if settled and settled.quantities:
        # A short name is a symbol, which people use for several quantities.
        if len(name) < _SPELT_OUT and not possible & settled.quantities:
            return Verdict(settled, overruled=True)
        return Verdict(named, allows=settled.quantities)
    # A description that says more than what it is may still name a gas, or tell wet from dry.
    gases = {each.reading.gas for each in described} - {None, H2O}
    if not named.gas and len(gases) == 1:
        named = named._replace(gas=gases.pop())
    narrowed = (possible & (each.reading.quantities or frozenset()) for each in described)
    undecided = all(quantity.endswith("fraction") for quantity in possible)
    return Verdict(
        named, allows=next((q for q in narrowed if undecided and q and q < possible), None)
    )


def _fits(reading: NameReading, unit: Unit | None, fitting: frozenset[str]) -> bool:
    """Whether a description settles what a variable is, and its units do not object."""
    if reading.kind:
        return unit is None or reading.kind.accepts(unit)
    return reading.plain and bool((reading.quantities or fitting) & fitting)


def _says_more(name: str, named: NameReading, settled: NameReading) -> bool:
    """ "Air pressure" is no word against slp, and arithmetic leaves "air temperature" on a Tdew."""
    if settled.kind is None:
        return named.plain and named.gas != settled.gas and len(name) > 1
    if {named.kind, settled.kind} == {ALTITUDE, GROUND_ALTITUDE}:
        return True
    particular = named.kind is not None and not named.kind.vague and len(name) >= TELLING_NAME
    return settled.kind.vague and (particular or named.plain)


def _parts(text: str) -> list[list[str]]:
    parts: list[list[str]] = []
    for clause in re.split(r"[(),;:\[\]]| [-\N{EN DASH}] ", text):
        parts.append([])
        for word in words_of(clause):
            if word in _ASIDES and any(map(_telling, parts)):
                return parts
            if word in _JOINTS:
                parts.append([])
            elif word not in _ASIDES:
                parts[-1].append(_SPELLINGS.get(word, word))
    return parts


def _telling(words: list[str]) -> list[str]:
    return [word for word in words if word not in _FILLER and not is_place_word(word)]


def _settled(core: list[str], words: list[str], units: str | None) -> NameReading:
    if kind := _BY_WORDS.get(_bag(words)) or _BY_WORDS.get(frozenset(core)):
        return NameReading(kind)
    if _TOO_LITTLE.issuperset(core) or len("".join(core)) < 2:
        return SAYS_NOTHING
    phrase = "_".join(core)
    reading = read_whole(phrase, units)
    if reading.gas != H2O:
        # Of a trace gas, people say "mixing ratio" for any fraction.
        reading = reading._replace(quantities=amount_in(phrase.replace("mixing_", ""), units)[1])
    return reading._replace(kind=None, aside=False)


def _bag(words: list[str]) -> frozenset[str]:
    return frozenset(_telling(words)).union(word for word in words if word == "surface")


_BY_WORDS = {
    bag: kind
    for kind in OTHER_KINDS.values()
    for phrase in (*kind.names, *kind.described_as)
    if (bag := _bag([word for part in _parts(phrase) for word in part]))
    if not bag <= _TOO_LITTLE and len("".join(bag)) > 4
}


def is_direction(name: str, attrs: Attrs) -> bool:
    """Whether an angle says that it runs round the compass."""
    texts = (
        str(attrs.get(NAME_READ, name)),
        str(attrs.get("standard_name", "")),
        *descriptions_of(attrs),
    )
    words = {word for text in texts for word in words_of(text[:_LONGEST_READ])}
    return kind_of(attrs) is DIRECTION or any(word.endswith(_DIRECTIONS) for word in words)


def stated_level(attrs: Attrs) -> str:
    """The one height or depth that a name or a description gives, as in "5cm". A span is none."""
    texts = [text[:_LONGEST_READ] for text in descriptions_of(attrs)]
    if any(map(_SPAN.search, texts)):
        return ""
    positions = [str(attrs.get(POSITION, "")), *(read_description(t, None).position for t in texts)]
    return next(filter(is_length, positions), "")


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


_ALTITUDES = {kind.key for kind in ALTITUDES}


def speaks_against(attrs: Attrs, kind: Kind) -> str:
    """What an annotated variable says against being of a kind; nothing if it may be one."""
    own, guessed = kind_of(attrs), attrs.get(EVIDENCE) in GUESSES
    if not kind.unless or (own and _may_serve(own, kind)):
        return ""
    if (name := standard_name_of(stated(attrs))) and not own:
        is_amount = kind.key in GAS_KINDS and read_standard_name(name) is not None
        return "" if is_amount else f"its standard name is {name!r}"
    if own and not guessed:
        return f"its attributes say that it is the {own.label}"
    if not guessed and "quantity" in stated(attrs):
        return "" if kind.key in GAS_KINDS else f"its quantity is {attrs['quantity']!r}"
    for text in descriptions_of(stated(attrs)):
        description = read_description(text, _units(attrs))
        other = description.reading.kind
        # A vague description has lost to the name, or else it has made the variable's own kind.
        heeded = other and (other is own or not guessed)
        if description.denies(kind) or (other and heeded and not _may_serve(other, kind)):
            return f"it is described as {text!r:.100}"
    if own and not own.vague and len(attrs.get(NAME_READ, "")) >= TELLING_NAME:
        return f"its name is that of the {own.label}"
    if not own and guessed and kind.key not in GAS_KINDS and attrs.get("quantity") in GAS_KINDS:
        return f"its name is that of the {GAS_KINDS[attrs['quantity']].label}"
    return ""


def passed_over(attrs: Attrs, name: str, kind: Kind) -> str:
    """What speaks against a variable that has a well-known name of a kind, if anything does."""
    named = read_name(name, _units(attrs)).kind
    return speaks_against(attrs, kind) if named and named.key == kind.key else ""


def _units(attrs: Attrs) -> str | None:
    return None if (units := attrs.get("units")) is None else str(units)


def _may_serve(own: Kind, wanted: Kind) -> bool:
    return own.key == wanted.key or {own.key, wanted.key} <= _ALTITUDES
