"""Converts every gas of a Dataset to one of RTTOV's units."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon._warn import warn
from xneon.catalog._gases import (
    H2O,
    Gas,
    slug,
)
from xneon.catalog._quantities import GAS_KINDS
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._humidity import best_of, gas_variables
from xneon.inputs._located import LocatedVariable
from xneon.meaning._attributes import Rank, rank_of, stated
from xneon.meaning._gas_identity import Identity, UnclearGas
from xneon.outputs._describe import Level
from xneon.tgas._air import AirArguments
from xneon.tgas._convert import convert
from xneon.units._parsing import try_unit

GAS_UNITS = "gas_units"
# In the order of the numbers that RTTOV gives them, from 0.
_UNITS = {
    "ppmv_dry": ("dry_mole_fraction", "ppmv"),
    "kg_per_kg": ("wet_mass_fraction", "kg kg-1"),
    "ppmv_moist": ("wet_mole_fraction", "ppmv"),
}


def number_of(gas_units: object) -> int:
    """RTTOV's number for units that are given by it, or by name."""
    if isinstance(gas_units, str):
        check_choice(GAS_UNITS, gas_units, _UNITS)
        return list(_UNITS).index(gas_units)
    if (
        isinstance(gas_units, Integral)
        and not isinstance(gas_units, bool)
        and 0 <= int(gas_units) < len(_UNITS)
    ):
        return int(gas_units)
    known = ", ".join(f"{number} or {name!r}" for number, name in enumerate(_UNITS))
    raise InputError(f"gas_units={gas_units!r} is none of RTTOV's. Choose from: {known}.")


def to_rttov(
    inputs: Inputs,
    gas_units: int,
    sources: Mapping[str, str],
    prefix: str,
    air: AirArguments,
    level: Level,
) -> dict[str, xr.Variable]:
    """The variables of every gas that the Dataset holds."""
    to, units = list(_UNITS.values())[gas_units]
    gases = _every_gas(inputs, sources)
    if air.humidity is None and H2O in gases:
        located, identity = gases[H2O]
        if located.name in sources:
            labelled = inputs.ds[located.name].copy(deep=False)
            labelled.attrs = {**stated(labelled.attrs), "quantity": identity.quantity}
            labelled.attrs.pop("standard_name", None)
            air = replace(air, humidity=labelled)
    variables: dict[str, xr.Variable] = {}
    for gas, (located, identity) in gases.items():
        # Each gas finds the pressure and temperature that fit its own dimensions.
        own = inputs.fork()
        located = own.locate(located.name, "sources")
        name = f"{prefix}{slug(gas.name)}"
        variables |= convert(own, located, identity, to, air, level, name, units)
        variables[name].attrs[GAS_UNITS] = gas_units
        inputs.operands += own.operands
        inputs.registry = inputs.registry or own.registry
    return variables


def _every_gas(
    inputs: Inputs, sources: Mapping[str, str]
) -> dict[Gas, tuple[LocatedVariable, Identity]]:
    gases: dict[Gas, tuple[LocatedVariable, Identity]] = {}
    if not isinstance(sources, Mapping):
        raise InputError("sources= maps a variable to its quantity: {'o3': 'wet_mass_fraction'}.")
    for name, source in sources.items():
        if name not in inputs.ds.variables:
            raise InputError(f"sources= names {name!r}. {suggestion(name, inputs.ds.variables)}")
        try:
            identity = inputs.peek(name).identify(source)
        except UnclearGas:
            raise InputError(
                f"The gas in {name!r} is not clear. Set ds[{name!r}].attrs['gas'] = 'CO2'."
            ) from None
        if identity.gas in gases:
            raise InputError(f"sources= has two variables of {identity.gas.name}. Keep one.")
        gases[identity.gas] = inputs.peek(name), identity
    unclear: dict[Gas, str] = {}
    for gas, variables in gas_variables(inputs).items():
        if gas in gases:
            continue
        if found := best_of(inputs, gas, variables, "sources={{{!r}: QUANTITY}}", profile=True):
            gases[gas] = inputs.peek(found[0]), Identity(gas, found[1])
        elif amounts := [located.name for located in variables if _could_be_gas(located)]:
            unclear[gas] = amounts[0]
    if names := list(unclear.values()):
        message = (
            f"The quantity of {', '.join(map(repr, names))} is not clear (mass or mole, wet or "
            f"dry). Give the source of each, as in sources={{{names[0]!r}: 'dry_mole_fraction'}}."
        )
        certain = any(rank_of(inputs.ds[name].attrs) <= Rank.NAME_ONLY for name in names)
        if certain and not sources:
            raise InputError(message)
        warn(f"{message} Until then they are left out.")
    if not gases:
        raise InputError("No gas was found. Name the variables and their quantities in sources=.")
    return gases


def _could_be_gas(located: LocatedVariable) -> bool:
    unit = try_unit(located.variable.attrs.get("units"))
    return unit is None or any(unit.fits(kind.unit) for kind in GAS_KINDS.values())
