"""The heat flux at the surface: the plate's, plus what the soil above it stores."""

from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._quantities import (
    DEPTH,
    SOIL_HEAT_FLUX,
    SURFACE_HEAT_FLUX,
)
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import PARAMETER, Operand
from xneon.inputs.companions._stale import excess
from xneon.meaning._axes import belongs_to
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import (
    LEVELS,
    Description,
    Estimate,
    Level,
    check_level,
    describe,
    result_unit,
)
from xneon.physics._constants import Values
from xneon.quality._reading_times import time_index
from xneon.shf._direction import direction
from xneon.shf.surface._composition import Soil
from xneon.shf.surface._storage import storage
from xneon.shf.surface._thermometers import Several, profile_of, read_temperatures
from xneon.sources._component import Component, DeferredArray
from xneon.uncertainty._engine import propagate
from xneon.uncertainty.declare._amounts import with_uncertainty
from xneon.units._parsing import Unit

# The companion that each level of uncertainty adds.
_BY_LEVEL = ("uncertainty", "expanded_uncertainty", "budget")


def _surface(flux: Values, storage: Values, upward: bool) -> Values:
    return (-flux if upward else flux) + storage


class DepthArguments(NamedTuple):
    """The arguments that say where the plate and the thermometers are."""

    depth: "Argument | None"
    depth_uncertainty: "Argument | None"
    soil_temperature: Several
    thermometer_depth: Several
    layer_mean: bool


def surface_flux(
    ds: xr.Dataset,
    flux: "Argument | None",
    positive: str | None,
    layer: DepthArguments,
    soil: Soil,
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    inputs = Inputs(ds)
    plate = inputs.get(flux, SOIL_HEAT_FLUX, "flux")
    temperatures = read_temperatures(inputs, layer.soil_temperature)
    depth = _plate_depth(inputs, layer.depth, plate)
    profile = profile_of(inputs, temperatures, layer.thermometer_depth, plate, depth)
    depth = with_uncertainty(inputs, depth, layer.depth_uncertainty, "depth_uncertainty")
    unit = result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX)
    level: Level = "none" if check_level(uncertainty) == "none" else "budget"
    stored = storage(inputs, profile, depth, soil, unit, level, layer_mean=layer.layer_mean)
    temperature = profile.thermometers[0].temperature
    plate, upward = direction(plate, positive, temperature, time_index(temperature)[0])
    terms = {"flux": plate, "storage": _as_input(stored, unit, inputs)}
    total = propagate(
        _surface, terms, unit, uncertainty, options={"upward": upward}, kind=SURFACE_HEAT_FLUX
    )
    total.inputs, total.exact = [*total.inputs, *stored.inputs], [*total.exact, *stored.exact]
    total.independent, total.ancestors = stored.independent, total.ancestors | stored.ancestors
    for role in _BY_LEVEL[LEVELS.index(uncertainty) :]:
        stored.companions.pop(role, None)
    method = "heat capacity x depth x centred difference of the soil temperature in time"
    if soil.ice_content is not None:
        method += ", and the latent heat of the ice"
    above = Description(
        "soil_heat_storage" if name == "surface_soil_heat_flux" else f"{name}_storage",
        unit,
        "rate of heat storage in the soil above the plate",
        method,
    )
    surface = Description(
        name,
        unit,
        "soil heat flux at the surface, positive downward",
        f"plate flux + {method}",
        SURFACE_HEAT_FLUX.standard_names[0],
    )
    variables = describe(above, stored) | describe(surface, total)
    return assemble(inputs, variables, "shf.surface_flux")


def _as_input(stored: Estimate, unit: Unit, inputs: Inputs) -> Operand:
    """The storage with its budget, so that its inputs are read, and warned of, only once."""
    budget = stored.companions.get("budget", ())
    components = [
        Component(source, DeferredArray.of(amount, unit.scale), DeferredArray.of(freedom))
        for source, amount, freedom in zip(
            stored.sources, budget, stored.source_freedom, strict=True
        )
    ]
    unlisted = [c.source for each in inputs.operands for c in each.components if c.source.unlisted]
    if unlisted and components:
        total = DeferredArray.of(stored.companions["uncertainty"], unit.scale)
        rest = DeferredArray.combined(excess, total, *(c.amount for c in components))
        components.append(Component(unlisted[0].branch("storage"), rest))
    flags = (stored.companions["flag"],)
    operand = Operand("storage", stored.value, unit, PARAMETER, tuple(components), flags)
    return replace(operand, omitted=tuple(stored.omitted), random_step=stored.random_step)


def _plate_depth(inputs: Inputs, given: "Argument | None", plate: Operand) -> Operand:
    """Depths that the flux does not vary along are those of the thermometers."""

    # A flux that was selected at one plate has that plate's depth.
    own = plate.dataset if plate.dataset is not None and inputs.owns(plate) else inputs.ds

    def fits(name: str) -> bool:
        along = set(own.variables[name].dims)
        return along <= set(plate.dims) and belongs_to(own, name, plate.values)

    if given is None and (found := inputs.find(DEPTH, "depth", fits)):
        return inputs.read(inputs.peek(found).in_other(own), DEPTH)
    if given is None:
        if (other := inputs.find(DEPTH, "depth")) is None:
            raise inputs.search.missing(DEPTH, "depth")
        raise InputError(
            f"{other!r} is not the depth of the plate {plate.name!r}, but of other sensors. Pass "
            "depth=, in metres."
        )
    return inputs.get(given, DEPTH, "depth")
