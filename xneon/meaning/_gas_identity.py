"""Decides which gas a variable holds, and as which quantity."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from xneon._errors import InputError
from xneon.catalog._gases import (
    GAS_NAMES,
    H2O,
    KINDS,
    WATER_ONLY,
    Gas,
    find_gas,
    find_quantity,
    read_standard_name,
    slug,
)
from xneon.inputs._call_inputs import LocatedVariable
from xneon.physics._gas import SATURATION_QUANTITIES
from xneon.units._parsing import Unit

_FRACTIONS = frozenset(quantity for quantity in KINDS if quantity.endswith("fraction"))
_NEITHER_WET_NOR_DRY = KINDS.keys() - _FRACTIONS - set(SATURATION_QUANTITIES)
# Names of water's quantities, which may be part of a longer name unless they are too short.
_WATER_WORDS = {
    "vapor_pressure_deficit": "vpd|deficit|vapou?r_pressure_deficit|saturation_deficit",
    "relative_humidity": "rh|relative_humidity|hurs?|relh|relhum|rel_hum|rhum|rh2m?",
    "dew_point": "(dew|frost)_?point(_temperature)?|t_?dew|dew_?temp|de?wpt|td|tdps?|dpt?|d2m|2d",
    "wet_mass_fraction": "specific_humidity|q|qv|q2m?|huss?|sh2?|spfh|qair|shum",
    "dry_mass_fraction": "humidity_mixing_ratio|qvapor",
    "partial_pressure": "(water_)?vapou?r_(partial_)?pressure|e|ea|vp",
    "mass_density": "absolute_humidity|(water_)?vapou?r_density|rho_?v|ah",
}
_TOO_SHORT_FOR_A_PART = frozenset({"q", "e", "ea", "sh", "ah", "dp", "2d", "td"})
_HINTS = {
    r"dry|(?<!volume_)mixing_ratio": "dry",
    r"wet|moist": "wet",
    r"vmr|volume|mole|molar": "mole",
    r"mmr|mass": "mass",
}
# The words that may stand beside a gas in the name of a plain measurement of it.
_PLAIN = re.compile(
    r"dry|wet|moist|mixing|ratio|volume|vmr|mmr|mole|molar|mass|number|fraction|frac|density"
    r"|conc|concentration|partial|pressure|air|in|of|gm"
)


class Identity(NamedTuple):
    gas: Gas
    quantity: str


class UnclearGas(InputError):
    """Nothing says which gas a variable holds, or two things disagree."""


class _Evidence(NamedTuple):
    """What one piece of metadata says. None is "nothing"."""

    what: str
    gas: str | None = None
    quantities: frozenset[str] | None = None


def _whole_words(pattern: str, name: str) -> re.Match[str] | None:
    return re.search(rf"(?:^|_)({pattern})(?=_|$)", name)


@lru_cache(maxsize=4096)
def _from_name(name: str) -> _Evidence:
    what, words = f"its name {name!r}", slug(name)
    core = re.sub(r"(_(\d+|avg|mean|smp))+$", "", words)
    named = [key for key in GAS_NAMES if _whole_words(key, words)]
    if core in ("mixing_ratio", "mr"):
        return _Evidence(what, "h2o", frozenset({"dry_mass_fraction", "dry_mole_fraction"}))
    if core in ("humidity", "hum"):
        return _Evidence(what, "h2o")
    gases = {GAS_NAMES[key].name for key in named}
    for quantity, pattern in _WATER_WORDS.items() if gases <= {"H2O"} else ():
        found = _whole_words(pattern, words)
        if found and (found[1] not in _TOO_SHORT_FOR_A_PART or found[1] == core):
            return _Evidence(what, "h2o", frozenset({quantity}))
    # Liquid water, ice and soil water are no gas.
    if _whole_words("liquid|ice|cloud|soil|rain|snow|content", words):
        gases = set()
    hints = [hint for pattern, hint in _HINTS.items() if _whole_words(pattern, words)]
    if "wet" in hints and not _whole_words("dry", words):
        hints = [hint for hint in hints if hint != "dry"]
    fractions = {quantity for quantity in _FRACTIONS if all(hint in quantity for hint in hints)}
    allowed = frozenset(fractions | _NEITHER_WET_NOR_DRY) if hints or gases else None
    return _Evidence(what, gases.pop() if len(gases) == 1 else None, allowed)


@lru_cache(maxsize=4096)
def plainly_named_gas(stem: str) -> Gas | None:
    """The gas of a variable whose name says that it is a gas's amount, and nothing besides."""
    words, gas = slug(stem), _from_name(stem).gas
    if gas is None:
        return None
    if words in ("mixing_ratio", "mr", "humidity", "hum") or any(
        re.fullmatch(p, words) for p in _WATER_WORDS.values()
    ):
        return H2O
    for key in sorted(GAS_NAMES, key=len, reverse=True):
        if found := _whole_words(key, words):
            rest = f"{words[: found.start()]}_{words[found.end() :]}".split("_")
            plain = all(_PLAIN.fullmatch(word) for word in rest if word)
            return GAS_NAMES[key] if plain else None
    return None


@lru_cache(maxsize=1024)
def _from_unit(unit: Unit) -> frozenset[str]:
    fitting = (quantity for quantity, kind in KINDS.items() if kind.accepts(unit))
    return frozenset(q for q in fitting if not unit.air or q.startswith(unit.air))


def _from_attributes(attrs: Mapping[Any, Any]) -> list[_Evidence]:
    evidence = []
    gas, quantity = attrs.get("gas"), attrs.get("quantity")
    if quantity is not None:
        known = frozenset({find_quantity(str(quantity), "the attribute quantity")})
        water = quantity in WATER_ONLY
        evidence.append(_Evidence(f"its quantity {quantity!r}", "h2o" if water else None, known))
    if gas is not None:
        evidence.append(_Evidence(f"its gas {gas!r}", str(gas)))
    if name := attrs.get("standard_name"):
        gas, quantity = read_standard_name(str(name)) or (None, None)
        quantities = frozenset([quantity] if quantity else [])
        evidence.append(_Evidence(f"its standard name {name!r}", gas, quantities))
    return evidence


def declared_gas(attrs: Mapping[Any, Any]) -> Gas | None:
    """The gas that a variable's attributes name, if it is built in or has its molar mass."""
    if "gas" in attrs and "molar_mass" in attrs:
        return Gas(str(attrs["gas"]), float(attrs["molar_mass"]))
    known = read_standard_name(str(attrs.get("standard_name", "")))
    if attrs.get("quantity") in WATER_ONLY:
        return H2O
    return GAS_NAMES.get(slug(str(attrs.get("gas", known[0] if known else ""))))


def candidates(located: LocatedVariable, *, as_humidity: bool = False) -> frozenset[str]:
    """The quantities that agree with all that a variable says of itself. A conflict is an error."""
    unit = located.unit("umol mol-1")
    allowed = _from_unit(unit)
    said = f"its units {located.variable.attrs['units']!r}"
    if not allowed:
        raise InputError(
            f"{located.name!r} is no amount of a gas, by {said}. Pass another variable, or correct "
            "its units (such as 'umol mol-1', 'g m-3' or 'percent')."
        )
    for evidence in _evidence(located):
        if evidence.quantities is None or (as_humidity and not evidence.quantities):
            continue
        if not allowed & evidence.quantities:
            raise InputError(
                f"For {located.name!r}, {evidence.what} contradicts {said}. {_remedy(as_humidity)} "
                f"By {said} it is {' or '.join(sorted(allowed))}."
            )
        if not allowed <= evidence.quantities:
            allowed, said = allowed & evidence.quantities, f"{said} with {evidence.what}"
    return allowed


def _evidence(located: LocatedVariable) -> list[_Evidence]:
    attrs = located.variable.attrs
    evidence = _from_attributes(attrs)
    # name= gives a result any name, so a name cannot contradict the attribute quantity.
    if located.holder is not None and "quantity" not in attrs:
        evidence.append(_from_name(located.name))
    return evidence


def _remedy(as_humidity: bool) -> str:
    if as_humidity:
        return "Say which it is in its attribute quantity, or convert it first with source=."
    return "Say which it is with source=."


def identify(
    located: LocatedVariable,
    source: str | None = None,
    gas: "str | Gas | None" = None,
    *,
    as_humidity: bool = False,
) -> Identity:
    """The gas and the quantity: as given, else from attributes, standard name, units and name."""
    quantity = None if source is None else find_quantity(source, "source")
    water_only = source in WATER_ONLY
    found = find_gas(gas) if gas is not None else H2O if water_only else gas_of(located)
    unit = located.unit("percent" if found == H2O else "umol mol-1")
    if found == H2O and unit.has("ppt"):
        raise InputError(
            f"{located.name!r} is water in 'ppt', which is 1e-12 to UDUNITS but 1e-3 to most "
            "loggers. Set its units to 'mmol mol-1' or 'pmol mol-1'."
        )
    if water_only and found != H2O:
        raise InputError(f"source={source!r} is for water only, but the gas is {found.name}.")
    if quantity is not None:
        return Identity(found, quantity)
    allowed = candidates(located, as_humidity=as_humidity)
    if found != H2O:
        allowed = allowed.difference(SATURATION_QUANTITIES) or allowed
    # Where nothing says otherwise, water in Pa is its partial pressure, and in percent it is RH.
    if "partial_pressure" in allowed:
        allowed = frozenset({"partial_pressure"})
    elif "relative_humidity" in allowed and unit.has("percent"):
        allowed = frozenset({"relative_humidity"})
    elif located.holder is None and unit.basis and found == H2O:
        allowed = frozenset(q for q in allowed if q.startswith(unit.air or "wet"))
    if len(allowed) > 1:
        open_points = [
            f"{one} or {other}"
            for one, other in (("mass", "mole"), ("wet", "dry"))
            if all(any(word in quantity for quantity in allowed) for word in (one, other))
        ]
        raise InputError(
            f"{located.name!r} could be {' or '.join(sorted(allowed))}: nothing in its units, "
            f"name or attributes says {', '.join(open_points) or 'which'}. {_remedy(as_humidity)}"
        )
    (quantity,) = allowed
    if quantity in SATURATION_QUANTITIES and found != H2O:
        raise InputError(f"{located.name!r} is a {quantity}, which {found.name} does not have.")
    return Identity(found, quantity)


def gas_of(located: LocatedVariable) -> Gas:
    """The gas that a variable's attributes, standard name and name agree on."""
    attrs = located.variable.attrs
    if "gas" in attrs and (gas := declared_gas(attrs)):
        return gas
    said = {find_gas(e.gas): e.what for e in _evidence(located) if e.gas is not None}
    if len(said) == 1:
        return next(iter(said))
    cause = (
        " but ".join(f"{what} says {gas.name}" for gas, what in said.items())
        or "neither its name nor its attributes tell"
    )
    raise UnclearGas(
        f"The gas in {located.name!r} is not clear: {cause}. Pass gas=, as in gas='CO2', or for "
        "a humidity source=, as in source='relative_humidity'."
    )
