"""What the soil above a plate is made of, and the heat capacity that follows."""

from typing import NamedTuple

from xneon._errors import InputError
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import (
    BULK_DENSITY,
    HEAT_CAPACITY,
    ICE,
    ICE_BY_MASS,
    ORGANIC_FRACTION,
    SOIL_WATER,
    SOIL_WATER_BY_MASS,
    SPECIFIC_HEAT,
)
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.meaning._attributes import is_by_mass
from xneon.physics import _soil
from xneon.physics._constants import Values
from xneon.shf.surface._plots import in_own_plot, shallowest

_SPECIFIC_HEATS = {
    name: parameter(f"specific_heat_of_{name}", value, value * relative)
    for name, (value, relative) in _soil.SPECIFIC_HEATS.items()
}


class Soil(NamedTuple):
    """The arguments that give the heat capacity."""

    heat_capacity: "Argument | None"
    bulk_density: "Argument | None"
    water_content: "Argument | None"
    specific_heat: "Argument | None"
    organic_fraction: "Argument | None"
    ice_content: "Argument | None"


def held_mass(
    name: str, content: Values, soil: dict[str, Values], by_mass: frozenset[str]
) -> Values:
    """Of water or ice, in a cubic metre of soil."""
    own = _soil.ICE_DENSITY if name == "ice" else _soil.WATER_DENSITY
    return content * (soil["bulk_density"] if name in by_mass else own)


def volumetric_capacity(soil: dict[str, Values], by_mass: frozenset[str]) -> Values:
    """By volume. The air in the soil adds next to none."""
    if "heat_capacity" in soil:
        return soil["heat_capacity"]
    solids = soil["minerals_heat"]
    if "organic" in soil:
        solids = _soil.dry_specific_heat(soil["organic"], solids, soil["organic_matter_heat"])
    held = (name for name in ("water", "ice") if name in soil)
    wet = sum(held_mass(name, soil[name], soil, by_mass) * soil[f"{name}_heat"] for name in held)
    return soil["bulk_density"] * solids + wet


def soil_properties(inputs: Inputs, soil: Soil) -> dict[str, Operand]:
    """The heat capacity, or what it follows from; and the ice."""
    parts = (soil.bulk_density, soil.water_content, soil.specific_heat, soil.organic_fraction)
    found: dict[str, Operand] = {}
    if all(argument is None for argument in parts):
        if capacity := inputs.optional(soil.heat_capacity, HEAT_CAPACITY, "heat_capacity"):
            found["heat_capacity"] = capacity
    elif soil.heat_capacity is not None:
        raise InputError(
            "Pass heat_capacity=, or what it follows from (bulk_density=, water_content= and so "
            "on), but not both."
        )
    found = found or _constituents(inputs, soil)
    if soil.ice_content is not None:
        found["ice"] = _content(inputs, soil.ice_content, "ice_content", ICE, ICE_BY_MASS)
        if "bulk_density" in found:
            found["ice_heat"] = _SPECIFIC_HEATS["ice"]
        elif found["ice"].kind is ICE_BY_MASS:
            raise InputError("An ice_content by mass needs bulk_density=. Give it by volume.")
    return found


def _constituents(inputs: Inputs, soil: Soil) -> dict[str, Operand]:
    density = inputs.optional(soil.bulk_density, BULK_DENSITY, "bulk_density")
    water = soil.water_content
    water = inputs.find(SOIL_WATER, "water_content") if water is None else water
    if density is None or water is None:
        raise InputError(
            "The soil's heat capacity is needed. Pass heat_capacity=, as in '2.1 MJ m-3 K-1', or "
            "both bulk_density= and water_content=."
        )
    found = {"bulk_density": density, "minerals_heat": _SPECIFIC_HEATS["minerals"]}
    if soil.specific_heat is not None:
        if soil.organic_fraction is not None:
            raise InputError("specific_heat= is that of all the dry soil. Drop organic_fraction=.")
        found["minerals_heat"] = inputs.get(soil.specific_heat, SPECIFIC_HEAT, "specific_heat")
    if soil.organic_fraction is not None:
        found["organic"] = inputs.get(soil.organic_fraction, ORGANIC_FRACTION, "organic_fraction")
        found["organic_matter_heat"] = _SPECIFIC_HEATS["organic_matter"]
    found["water"] = _content(inputs, water, "water_content", SOIL_WATER, SOIL_WATER_BY_MASS)
    return found | {"water_heat": _SPECIFIC_HEATS["water"]}


def _content(
    inputs: Inputs, given: Argument, argument: str, by_volume: Kind, by_mass: Kind
) -> Operand:
    located = shallowest(in_own_plot(inputs, inputs.locate(given, argument), SOIL_WATER))
    return inputs.read(located, by_mass if is_by_mass(located.variable.attrs) else by_volume)
