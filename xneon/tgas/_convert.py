"""Converts one variable to another measure of its gas."""

from dataclasses import replace

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._gases import (
    GAS_NAMES,
    H2O,
    SYNONYMS,
    WATER_ONLY,
    Gas,
    find_quantity,
    slug,
    standard_name,
)
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import GAS_KINDS, SURFACE_DEFICIT, SURFACE_TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import PhaseChoice, phase_of
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.meaning._gas_identity import Identity
from xneon.meaning._lineage import Lineage
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics._gas import SATURATION_QUANTITIES, SATURATION_TEMPERATURES
from xneon.tgas import _models
from xneon.tgas._air import AirArguments, evaluate
from xneon.units._parsing import parse_unit

_FROM_FROST = (
    "There are values below freezing, and a frost point or an ice bulb does not say whether the "
    '{} is wanted over water or ice. Ice was taken there (over="auto"), but NEON and most '
    'instruments give it over water. Pass over="water", or over="auto" to confirm.'
)


def gas_attrs(gas: Gas, quantity: str | None) -> dict[str, object]:
    """The attributes by which a later call knows what a result is."""
    attrs: dict[str, object] = {"gas": gas.name}
    if quantity:
        attrs["quantity"] = quantity
    if GAS_NAMES.get(slug(gas.name)) != gas:
        attrs["molar_mass"] = float(gas.molar_mass)
    return attrs


def convert(
    inputs: Inputs,
    located: LocatedVariable,
    identity: Identity,
    to: str,
    air: AirArguments,
    level: Level,
    name: str | None,
    units: str | None,
    *,
    skip_metadata_check: bool = True,
    surface_temperature: "Argument | None" = None,
) -> dict[str, xr.Variable]:
    """The variables of one conversion. ``skip_metadata_check`` is whether ``identity`` is the caller's word."""
    gas, source = identity
    target = find_quantity(to, "to")
    of_water = to in WATER_ONLY
    if of_water and gas != H2O:
        instead = f"Use {target!r}" if to in SYNONYMS else "Choose a fraction or a density"
        raise InputError(f"to={to!r} is for water, but {located.name!r} is {gas.name}. {instead}.")
    amount = inputs.read(located, amount_of(gas, source), skip_metadata_check=skip_metadata_check)
    kind = GAS_KINDS[target]
    unit = result_unit(units, parse_unit(kind.usual_units[0]), kind)
    if unit.air and not target.startswith(unit.air):
        raise InputError(f"units={units!r} are per {unit.air} air, which {to!r} is not.")
    if gas == H2O and unit.has("ppt"):
        raise InputError("units='ppt' is unclear for water. Use 'mmol mol-1' or 'pmol mol-1'.")

    attrs = gas_attrs(gas, target)
    moisture, phase = None, PhaseChoice()
    if gas == H2O:
        moisture = _models.Moisture(source, phase_of(amount, source, air.over), air.formula)
        phase = _result_phase(amount, source, target, air.over)
        # A guess is recorded where the result depends on it, but not handed down as a fact.
        if target in SATURATION_QUANTITIES:
            attrs["saturation_phase"] = phase.over
        elif source in SATURATION_QUANTITIES and not moisture.phase.doubt:
            attrs["saturation_phase"] = moisture.phase.over
    description = Description(
        name if name is not None else to if of_water else f"{slug(gas.name)}_{to}",
        unit,
        to.replace("_", " ").replace("vapor", "vapour") if of_water else f"{gas.name} {kind.label}",
        f"NEON.DOC.000852 B, from {source}",
        standard_name(gas, target),
        attrs,
        Lineage(converted=True, converted_from=source),
    )
    arguments = {"amount": amount}
    if surface_temperature is not None:
        description = _at_a_surface(description, to)
        arguments["surface_temperature"] = inputs.get(
            surface_temperature, SURFACE_TEMPERATURE, "surface_temperature"
        )
    options = {
        "source": source,
        "target": target,
        "molar_mass": None if gas == H2O else gas.molar_mass / 1000,
        "phase": phase,
    }
    return evaluate(
        inputs,
        _models.conversion,
        description,
        level,
        air,
        arguments=arguments,
        options=options,
        moisture=moisture,
        # A humidity is held against its saturation instead.
        kind=None if {source, target} & set(SATURATION_QUANTITIES) else amount_of(gas, target),
    )


def _result_phase(amount: Operand, source: str, target: str, over: str | None) -> PhaseChoice:
    """``over``, else the input's own phase, so that there and back is the same both ways."""
    own = amount.attrs.get("saturation_phase")
    if over is not None or (own == "mixed" and target in SATURATION_TEMPERATURES):
        return phase_of(None, target, over)
    phase = phase_of(amount, target, None)
    if source not in SATURATION_QUANTITIES:
        # It has the phase of what it was converted from.
        earlier = Lineage.of(amount.attrs).converted_from
        source = earlier if earlier in SATURATION_TEMPERATURES else source
    from_frost = own in ("ice", "auto") and source in SATURATION_TEMPERATURES
    if from_frost and target in SATURATION_QUANTITIES and target != source:
        return PhaseChoice("auto", _FROM_FROST.format(GAS_KINDS[target].label))
    return phase


def _at_a_surface(deficit: Description, to: str) -> Description:
    """It is no humidity of the air, and must not be taken for one later."""
    if to != "vapor_pressure_deficit":
        raise InputError(
            f"surface_temperature= is for to='vapor_pressure_deficit', and not for to={to!r}."
        )
    attrs = {"quantity": SURFACE_DEFICIT.key, "saturation_phase": deficit.attrs["saturation_phase"]}
    return replace(deficit, long_name=SURFACE_DEFICIT.label, standard_name=None, attrs=attrs)
