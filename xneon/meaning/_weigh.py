"""Weighs what one variable's attributes and name say of the quantity that it holds."""

import re
from contextlib import suppress
from functools import lru_cache

from xneon._errors import InputError
from xneon.catalog._gases import Gas, standard_name
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import CATALOG, GAS_KINDS, LATITUDE, LONGITUDE
from xneon.meaning._attributes import (
    ASIDE,
    DIALECT,
    EVIDENCE,
    EXACT_NAME,
    GIVEN_DIALECT,
    HINTS,
    IDENTITY,
    NAME_ONLY,
    Attrs,
    kind_of,
    standard_name_of,
)
from xneon.meaning._gas_identity import declared_gas, gas_of, identify, quantities_in
from xneon.meaning._names import NameReading, read_name
from xneon.units._parsing import try_unit

_DESCRIPTIONS = ("long_name", "comment")
_CONSULTED = (*IDENTITY, *_DESCRIPTIONS, "molar_mass", "cell_methods", DIALECT, GIVEN_DIALECT)
_STATISTIC = re.compile(r":\s*(minimum|maximum|variance|standard_deviation|range)")
_TOLD_BY_A_WORD = [kind for kind in CATALOG.values() if kind.telling_word]


def weigh(
    name: str, attrs: Attrs, units: str | None, *, aside: bool, is_dim: bool
) -> dict[str, str]:
    """The attributes to add. A variable that is set ``aside`` gets no evidence, so only hints."""
    said = tuple((key, str(attrs[key])) for key in _CONSULTED if key in attrs)
    return dict(_weigh(name, said, units, aside, is_dim))


@lru_cache(maxsize=16_384)
def _weigh(
    name: str, said: tuple[tuple[str, str], ...], units: str | None, aside: bool, is_dim: bool
) -> dict[str, str]:
    attrs = dict(said) if units is None else dict(said, units=units)
    reading = read_name(name, units)
    aside = aside or reading.aside or bool(_STATISTIC.search(attrs.get("cell_methods", "")))
    dialect = attrs.get(GIVEN_DIALECT) or attrs.get(DIALECT)
    unclaimed = not standard_name_of(attrs) and attrs.get("quantity") not in CATALOG
    try:
        gas = declared_gas(attrs)
    except ValueError:  # a molar mass that is none: for the call that uses this variable to report
        return {}

    if reading.kind and unclaimed and not (aside or dialect):
        inferred = {**_by_well_known_name(reading.kind, units), EVIDENCE: NAME_ONLY}
    else:
        inferred = _gas_hints(reading, attrs, gas, overruled=bool(dialect and not unclaimed))
        named = reading.gas if reading.plain and not (is_dim or standard_name_of(attrs)) else None
        kind = kind_of(attrs)
        declared = bool(kind or gas)
        if aside and declared:
            inferred[ASIDE] = "yes"
        elif not aside and (declared or named):
            if not kind and (held := gas or named):
                inferred = _as_amount_of(held, {**attrs, **inferred})
            own = "standard name" if standard_name_of(attrs) else "attributes"
            inferred[EVIDENCE] = dialect or (own if declared else NAME_ONLY)
    if EVIDENCE in inferred and name in _exact_names({**attrs, **inferred}):
        inferred[EXACT_NAME] = "yes"
    if words := _telling_words(attrs):
        inferred[HINTS] = " ".join([*inferred.get(HINTS, "").split(), *words])
    return inferred


def _by_well_known_name(kind: Kind, units: str | None) -> dict[str, str]:
    """A name counts only if the units fit. Else it is a hint, for the message that follows."""
    unit = try_unit(units)
    in_degrees = kind in (LATITUDE, LONGITUDE) and (not units or units.lower().startswith("deg"))
    if not (in_degrees or (unit and kind.accepts(unit))):
        return {HINTS: kind.key}
    if kind.standard_names and not kind.name_proves_less:
        return {"standard_name": kind.standard_names[0]}
    return {"quantity": kind.key}


def _gas_hints(
    reading: NameReading, attrs: Attrs, gas: Gas | None, *, overruled: bool
) -> dict[str, str]:
    """What a name says of a gas, as far as nothing stronger has spoken."""
    unit = try_unit(attrs.get("units"))
    fitting = quantities_in(unit) if unit else frozenset()
    # name= gives a result any name, so a name cannot contradict the attribute quantity.
    overruled = overruled or "quantity" in attrs
    words = []
    if reading.gas and (fitting or reading.plain) and not (overruled and (gas or kind_of(attrs))):
        words.append(reading.gas.name)
    if reading.quantities and fitting and not overruled:
        words += sorted(reading.quantities & fitting or reading.quantities)
    return {HINTS: " ".join(words)} if words else {}


def _as_amount_of(gas: Gas, attrs: Attrs) -> dict[str, str]:
    """The gas and the quantity as far as they are clear, and the hints on the rest."""
    hints = attrs.get(HINTS, "").split()
    settled = {}
    if (unit := try_unit(attrs.get("units"))) and quantities_in(unit):
        with suppress(InputError):
            settled["gas"] = gas_of("", attrs).name
            hints = [hint for hint in hints if hint in GAS_KINDS]
        with suppress(InputError):
            quantity = settled["quantity"] = identify("", attrs, gas=gas).quantity
            hints = [hint for hint in hints if hint not in GAS_KINDS]
            if not standard_name_of(attrs) and (cf_name := standard_name(gas, quantity)):
                settled["standard_name"] = cf_name
    inferred = {k: v for k, v in settled.items() if k == "standard_name" or k not in attrs}
    return {**inferred, HINTS: " ".join(hints)} if hints else inferred


def _exact_names(attrs: Attrs) -> tuple[str, ...]:
    kind = kind_of(attrs)
    return kind.standard_names if kind else (standard_name_of(attrs), attrs.get("quantity", ""))


def _telling_words(attrs: Attrs) -> list[str]:
    description = " ".join(attrs.get(key, "") for key in _DESCRIPTIONS).lower()
    unit = try_unit(attrs.get("units"))
    return [
        kind.telling_word
        for kind in _TOLD_BY_A_WORD
        if kind.telling_word in description and (unit is None or kind.accepts(unit))
    ]
