"""What the description of a mean keeps of its variable's."""

from typing import Any

from xneon.inputs._operand import Operand
from xneon.meaning._attributes import (
    DESCRIPTIONS,
    DIALECT,
    GIVEN_DIALECT,
    NAME_READ,
    PLACE,
    POSITION,
    PREFERRED,
    stated,
)
from xneon.meaning._lineage import MEAN_OF, method_behind
from xneon.meaning.companions._lookup import is_difference
from xneon.sources._attributes import DEFLECTION_SHARE

# What a variable still is once it is averaged or cleaned.
_MEANING = (
    *("quantity", "gas", "molar_mass", "saturation_phase"),
    *(DIALECT, GIVEN_DIALECT, PLACE, POSITION, PREFERRED),
)
_OF_ITS_UNCERTAINTY = ("assumed_exact", "assumed_independent", DEFLECTION_SHARE)


def long_name(operand: Operand) -> str:
    return next((str(operand.attrs[k]) for k in DESCRIPTIONS if k in operand.attrs), operand.name)


def kept_meaning(
    operand: Operand, *, same_name: bool = False, replaces: bool = False
) -> dict[str, Any]:
    """What was only inferred is not handed down as a fact, but the name that it rests on is.

    A result that ``replaces`` the variable under another name has to say it all itself.
    """
    own = operand.attrs if replaces and not same_name else stated(operand.attrs)
    attrs = {key: own[key] for key in _MEANING if key in own}
    if same_name and (read := operand.attrs.get(NAME_READ, operand.name)) != operand.name:
        attrs[NAME_READ] = read
    if operand.unit.air and operand.unit.basis:
        attrs.setdefault("quantity", f"{operand.unit.air}_{operand.unit.basis}_fraction")
    if operand.unit.is_temperature and is_difference(operand.name, operand.attrs):
        attrs["units_metadata"] = "temperature: difference"
    return attrs


def inherited_attrs(operand: Operand, *, same_name: bool) -> dict[str, Any]:
    attrs = kept_meaning(operand, same_name=same_name)
    attrs |= {key: operand.attrs[key] for key in _OF_ITS_UNCERTAINTY if key in operand.attrs}
    if method := method_behind(operand.attrs):
        attrs[MEAN_OF] = method
    return attrs
