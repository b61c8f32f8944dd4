"""Reads a variable that can be of any kind, or of none that xneon knows."""

from contextlib import suppress
from dataclasses import replace

from xneon._errors import InputError
from xneon.catalog._kind import Kind
from xneon.catalog._limits import amount_of, any_quantity
from xneon.catalog._quantities import ALTITUDES, DEPTH, DIRECTION, HEIGHT, LATITUDE, LONGITUDE
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.inputs._places import Placed
from xneon.meaning._attributes import EVIDENCE, kind_of
from xneon.meaning._gas_identity import held_gas
from xneon.meaning.companions._lookup import is_difference
from xneon.physics._gas import MOST_SATURATION
from xneon.units._parsing import Unit, unit_as_found

# Their limits are those of a barometer or a plate, and say nothing of other things of that name.
_ANY_VALUE = (*ALTITUDES, HEIGHT, DEPTH, LONGITUDE)


def read_any(inputs: Inputs, located: LocatedVariable) -> Operand:
    """It is screened as its kind, if that is known. A difference has no zero point."""
    unit = unit_as_found(located.variable.attrs.get("units"))
    if kind_of(located.variable.attrs) is LATITUDE and unit == DIRECTION.unit:
        unit = LATITUDE.unit
    if difference := is_difference(located.name, located.variable.attrs):
        unit = replace(unit, offset=0.0)
    operand = inputs.read(located, any_quantity(unit), unit)
    kind = None if difference or located.dataset is None else known_kind(located, unit)
    if kind is None:
        return operand
    here = inputs.placed(located, kind)
    if kind.key == "relative_humidity" and not may_be_over_ice(operand, here):
        kind = replace(kind, plausible=(kind.plausible[0], MOST_SATURATION))
    # It may be an anomaly that has kept its variable's attributes, so every value is kept.
    return replace(
        operand, limits=inputs.limits_of(located, replace(kind, positive=False), unit, here)
    )


def may_be_over_ice(humidity: Operand, here: Placed) -> bool:
    """If so, it can be far above saturation."""
    return here.is_aloft or humidity.attrs.get("saturation_phase", "water") != "water"


def known_kind(located: LocatedVariable, unit: Unit) -> Kind | None:
    attrs = located.variable.attrs
    kind = kind_of(attrs)
    if EVIDENCE in attrs and "units" in attrs and (gas := held_gas(attrs)):
        with suppress(InputError):
            # Wet or dry makes no difference to the limits.
            kind = amount_of(gas, max(located.quantities()))
            kind = amount_of(gas, located.identify(gas=gas).quantity)
    return kind if kind and kind not in _ANY_VALUE and kind.accepts(unit) else None
