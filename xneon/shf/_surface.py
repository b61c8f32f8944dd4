"""Compute the heat flux at the surface: the plate's flux plus the heat that the soil stores."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, Reporter, check_choice, warn
from xneon._typing import Array
from xneon.catalog._attributes import hints_of
from xneon.catalog._quantities import (
    DEPTH,
    ICE_BY_MASS,
    SOIL_HEAT_FLUX,
    SOIL_WATER_BY_MASS,
    SURFACE_HEAT_FLUX,
)
from xneon.companions._read import excess
from xneon.companions._sources import Component, DeferredArray
from xneon.inputs._call import Argument, Inputs, with_uncertainty
from xneon.inputs._operand import PARAMETER, Operand, parameter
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
from xneon.physics import _soil
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.quality._grid import time_axis, time_index
from xneon.shf._soil import (
    Profile,
    Several,
    Soil,
    held_mass,
    profile_of,
    read_temperatures,
    soil_properties,
    volumetric_capacity,
)
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.uncertainty._engine import HALF_A_DAY, FlagOf, OtherTime, propagate
from xneon.uncertainty._plan import ModelResult
from xneon.units._parsing import Unit

_REMEDY = "Pass positive='up' or positive='down'."
_FEWEST = 24
_CLEARLY_AGAINST = -0.7


def direction(
    flux: Operand, positive: str | None, temperature: Operand, dim: str
) -> tuple[Operand, bool]:
    """The flux, and whether it is positive upward. If nothing says, its values are watched."""
    if positive is not None:
        check_choice("positive", positive, ("down", "up"))
        return flux, positive == "up"
    stated = f"{flux.attrs.get('standard_name', '')} {flux.attrs.get('positive', '')}".lower()
    if word := re.search(r"(?<![a-z])(up|down)(ward)?(?![a-z])", stated):
        return flux, word[1] == "up"
    taken = f"{flux.name!r} is taken as positive downward, but"
    if SOIL_HEAT_FLUX.telling_word in hints_of(flux.attrs):
        warn(f"{taken} its description says 'upward'. {_REMEDY}")
    elif set(temperature.dims) <= set(flux.dims):
        doubt = partial(Reporter(), f"{taken} it falls as the soil warms. {_REMEDY}")
        watch = partial(_watch, axis=flux.dims.index(dim) - len(flux.dims), doubt=doubt)
        limits = (flux.limits, temperature.limits)
        values = xr.apply_ufunc(
            partial(watch, limits=limits),
            flux.values,
            temperature.values,
            dask="parallelized",
            output_dtypes=[float],
        )
        flux = replace(flux, values=values)
    return flux, False


def _watch(flux: Array, temperature: Array, axis: int, doubt: Any, limits: Any) -> Array:
    """Heat that flows down leads the temperature by an eighth of a cycle.

    So it goes both with the temperature and with the warming: each correlation is near 0.7. A
    thermometer that is deeper than the plate, or slower, shifts that towards the warming alone.
    """
    if flux.shape[axis] >= _FEWEST:
        # One fill value would swamp a correlation. The kernel warns of it.
        usable = [
            screen.without_fills(values)
            for screen, values in zip(limits, (flux, temperature), strict=True)
        ]
        heat, warmth = (np.moveaxis(a, axis, -1) for a in np.broadcast_arrays(*usable))
        middle, warming = heat[..., 1:-1], warmth[..., 2:] - warmth[..., :-2]
        with_warmth, with_warming = (
            _correlation(middle, warmth[..., 1:-1]),
            _correlation(middle, warming),
        )
        if np.any((with_warmth + with_warming < -1) | (with_warming < _CLEARLY_AGAINST)):
            doubt()
    return flux.astype(np.float64, copy=False)


def _correlation(one: Array, other: Array) -> Array:
    """Along the last axis; NaN where there are too few pairs."""
    paired = np.isfinite(one) & np.isfinite(other)
    count = paired.sum(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        x, y = (
            np.where(paired, a - a.sum(axis=-1, where=paired, keepdims=True) / count, 0)
            for a in (one, other)
        )
        found = (x * y).sum(axis=-1) / np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
    return np.where(count[..., 0] >= _FEWEST - 2, found, np.nan)


# The standard uncertainty of a thermometer's depth: as it is stated, in m; and if it is not, as a
# share of the plate's. The middle half of the layer is then the 95 % interval.
_PLACING, _UNKNOWN_PLACING = 0.005, 0.125
_SAMPLING = ("place in the layer", "curvature of the profile")


def storage(
    inputs: Inputs,
    profile: Profile,
    depth: Operand,
    soil: Soil,
    unit: Unit,
    level: Level,
    *,
    layer_mean: bool,
) -> Estimate:
    """``depth`` is the plate's. With ``layer_mean``, the thermometers miss nothing of the layer."""
    first = profile.thermometers[0].temperature
    dim, times = time_axis(first)
    seconds = _spans(first.name, dim, times)
    earlier, later = OtherTime("earlier", dim, 1), OtherTime("later", dim, -1)
    sampled = not layer_mean and level != "none"
    half_days = [
        OtherTime.before(times, dim, sign * HALF_A_DAY, "") for sign in ((1, -1) if sampled else ())
    ]
    properties = soil_properties(inputs, soil)
    by_depth = {
        name: _by_layer(inputs, each, profile.dim)
        for name, each in properties.items()
        if profile.dim is not None and profile.dim in each.dims
    }
    layers = []
    for temperature, at, fixed, share, index in profile.thermometers:
        own = properties | {name: slices[index] for name, slices in by_depth.items()}
        around = (earlier.of(temperature), temperature.exact(), later.of(temperature))
        ice = own.get("ice")
        layer = _SoilLayer(
            tuple(parameter("layer", each) for each in (fixed, share, at) if each is not None),
            around,
            tuple(map(FlagOf, around)),
            tuple(each.of(replace(temperature.exact(), flags=())) for each in half_days),
            tuple(own.values()),
            () if ice is None else (earlier.of(ice), later.of(ice)),
        )
        layers.append(layer)
    separate = [str(each) for each in first.dims if each != dim]
    sources = (first.source("xneon", separate=separate, part=part) for part in _SAMPLING)
    arguments = {
        "layers": tuple(layers),
        "seconds": parameter("seconds", seconds),
        "depth": depth,
        "errors": tuple(parameter(each.part, 0.0, 1.0, each) for each in sources if sampled),
    }
    by_mass = (SOIL_WATER_BY_MASS, ICE_BY_MASS)
    options: dict[str, Any] = {
        "names": tuple(properties),
        "by_mass": frozenset(name for name, each in properties.items() if each.kind in by_mass),
    }
    stored = propagate(_storage, arguments, unit, level, options=options, report=inputs.report)
    uncertain = {t.temperature.name for t in profile.thermometers if t.temperature.components}
    stored.exact = [name for name in stored.exact if name not in uncertain]
    return stored


def _by_layer(inputs: Inputs, operand: Operand, dim: Hashable) -> list[Operand]:
    """An error that all depths share stays one source."""

    def shared(piece: Operand) -> Operand:
        pairs = zip(piece.components, operand.components, strict=True)
        kept = (a if dim in b.source.separate else replace(a, source=b.source) for a, b in pairs)
        return replace(piece, components=tuple(kept))

    return [shared(piece) for piece in inputs.along(operand, dim)]


class _SoilLayer(NamedTuple):
    """One thermometer's part of the soil, as the model takes it.

    ``extent`` is that of ``Thermometer``. ``temperatures`` are those one step earlier, now and one
    step later, and ``ice`` the first and last of these times. ``half_days`` are the temperatures
    12 hours earlier and later.
    """

    extent: Sequence[Any]
    temperatures: Sequence[Any]
    flags: Sequence[Any]
    half_days: Sequence[Any]
    properties: Sequence[Any]
    ice: Sequence[Any]


def _storage(
    *,
    layers: Sequence[Any],
    seconds: Values,
    depth: Values,
    errors: Sequence[Values],
    names: tuple[str, ...],
    by_mass: frozenset[str],
) -> ModelResult:
    """Each of the ``errors`` is 0, with an uncertainty of 1."""
    depth = abs(depth)
    flagged: Values = False
    terms = []
    for layer in map(_SoilLayer._make, layers):
        (fixed, share, *at), (earlier, now, later) = layer.extent, layer.temperatures
        thickness, soil = fixed + share * depth, dict(zip(names, layer.properties, strict=True))
        capacity = volumetric_capacity(soil, by_mass)
        sensible = _soil.heat_storage(capacity, thickness, later - earlier, seconds)
        latent, lagging = 0.0, 0.0
        if layer.ice:
            more_ice = held_mass("ice", layer.ice[1] - layer.ice[0], soil, by_mass)
            latent = _soil.latent_storage(thickness, more_ice, seconds)
        if layer.half_days:
            # Half a day apart, a daily wave lies as far above its mean as below.
            before, after = layer.half_days
            opposite = np.where(np.isnan(before), np.where(np.isnan(after), now, after), before)
            swing = (now - opposite) / 2
            lagging = _soil.heat_storage(capacity, thickness, swing, 1 / _soil.DAILY_FREQUENCY)
        offset = at[0] - depth / 2 if at else 0.0
        placing = _PLACING if at else _UNKNOWN_PLACING * depth
        sensible = np.where(np.isnan(now), np.nan, sensible)
        own = (sensible, latent, lagging, offset * thickness, offset**2 * thickness)
        unused = (fixed == 0) & (share == 0)
        terms.append([np.where(unused, 0.0, term) for term in own])
        frozen = not layer.ice and now <= ZERO_CELSIUS + 1e-6
        flagged |= ~unused & (layer.flags[0] | layer.flags[1] | layer.flags[2] | frozen)
    sensible, latent, lagging, moment, spread = (sum(each) for each in zip(*terms, strict=True))
    # A plate at the surface has no layer to miss.
    per_depth = np.where(depth == 0, 0.0, 1 / depth)
    offset = np.sqrt((moment * per_depth) ** 2 + placing**2 + 1e-30)
    missed = _soil.sampling_errors(sensible, lagging, offset, depth**2 / 12 - spread * per_depth)
    error = sum(size * unit_error for size, unit_error in zip(missed, errors, strict=False))
    return ModelResult(sensible + latent, error=error, flagged=flagged)


def _spans(name: str, dim: str, times: TimeAxis) -> xr.Variable:
    """Return the seconds from the row before each to the one after it, or NaN beside a gap."""
    if times.order is not None or not times.index.is_unique:
        raise InputError(
            f"The times of {name!r} are out of order, repeated or missing. Use "
            f"ds.sortby({dim!r}).drop_duplicates({dim!r})."
        )
    if len(times) < 3:
        return xr.Variable((), np.nan)
    steps = times.steps_without_gaps()
    if isinstance(steps, int):
        return xr.Variable((), 2 * steps / SECOND)
    return xr.Variable(dim, np.pad((steps[:-1] + steps[1:]) / SECOND, 1, constant_values=np.nan))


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
