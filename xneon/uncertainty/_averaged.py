"""Reads the variable of a mean, which can be of any kind or of none that xneon knows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from xneon._errors import InputError
from xneon.catalog._kind import Kind
from xneon.catalog._limits import amount_of, any_quantity
from xneon.catalog._quantities import ALTITUDES, DEPTH, DIRECTION, HEIGHT, LATITUDE, LONGITUDE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import (
    DESCRIPTIONS,
    DIALECT,
    EVIDENCE,
    GIVEN_DIALECT,
    NAME_READ,
    PLACE,
    POSITION,
    PREFERRED,
    kind_of,
    stated,
)
from xneon.meaning._companions import is_difference
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._lineage import MEAN_OF, method_behind
from xneon.physics._gas import MOST_SATURATION
from xneon.units._parsing import Unit, unit_as_found

# What a mean still is.
_KEPT = (
    *("quantity", "gas", "molar_mass", "saturation_phase", "assumed_exact", "assumed_independent"),
    *(DIALECT, GIVEN_DIALECT, PLACE, POSITION, PREFERRED),
)
# Their limits are those of a barometer or a plate, and say nothing of other things of that name.
_ANY_VALUE = (*ALTITUDES, HEIGHT, DEPTH, LONGITUDE)


def read_averaged(inputs: Inputs, variable: Argument) -> Operand:
    """It is screened as its kind, if that is known. A difference has no zero point."""
    located = inputs.locate(variable, "variable")
    unit = unit_as_found(located.variable.attrs.get("units"))
    if kind_of(located.variable.attrs) is LATITUDE and unit == DIRECTION.unit:
        unit = LATITUDE.unit
    if difference := is_difference(located.name, located.variable.attrs):
        unit = replace(unit, offset=0.0)
    operand = inputs.read(located, any_quantity(unit), unit)
    kind = None if difference or located.holder is None else _known_kind(located, unit)
    if kind is None or located.holder is None:
        return operand
    here = inputs.placed(located, kind)
    over_water = operand.attrs.get("saturation_phase", "water") == "water"
    if kind.key == "relative_humidity" and over_water and not here.is_aloft:
        kind = replace(kind, plausible=(kind.plausible[0], MOST_SATURATION))
    # It may be an anomaly that has kept its variable's attributes, so every value is kept.
    return replace(
        operand, screen=inputs.screen(located, replace(kind, positive=False), unit, here)
    )


def _known_kind(located: LocatedVariable, unit: Unit) -> Kind | None:
    attrs = located.variable.attrs
    kind = kind_of(attrs)
    if EVIDENCE in attrs and "units" in attrs and (gas := held_gas(attrs)):
        with suppress(InputError):
            # Wet or dry makes no difference to the limits.
            kind = amount_of(gas, max(located.quantities()))
            kind = amount_of(gas, located.identify(gas=gas).quantity)
    return kind if kind and kind not in _ANY_VALUE and kind.accepts(unit) else None


def long_name(operand: Operand) -> str:
    return next((str(operand.attrs[k]) for k in DESCRIPTIONS if k in operand.attrs), operand.name)


def inherited_attrs(operand: Operand, *, same_name: bool) -> dict[str, Any]:
    """What was only inferred is not handed down as a fact, but the name that it rests on is."""
    own = stated(operand.attrs)
    attrs = {key: own[key] for key in _KEPT if key in own}
    if same_name and (read := operand.attrs.get(NAME_READ, operand.name)) != operand.name:
        attrs[NAME_READ] = read
    if operand.unit.air and operand.unit.basis:
        attrs.setdefault("quantity", f"{operand.unit.air}_{operand.unit.basis}_fraction")
    if method := method_behind(operand.attrs):
        attrs[MEAN_OF] = method
    if operand.unit.is_temperature and is_difference(operand.name, operand.attrs):
        attrs["units_metadata"] = "temperature: difference"
    return attrs
