"""Compute the heat flux at the surface: the plate's flux plus the heat that the soil stores.

The storage is propagated first, with its whole budget. It then enters the sum as an input like any
other. The file has ``surface_flux`` itself, then the storage and its model, and last the check of
the direction in which the plate's flux is positive.
"""

import re
from collections.abc import Callable, Hashable, Sequence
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
from xneon.companions._read import excess_over_parts
from xneon.companions._sources import Component, DeferredArray
from xneon.inputs._call import Argument, Inputs, with_uncertainty
from xneon.inputs._operand import PARAMETER, Operand, parameter
from xneon.inputs._value_checks import ValueLimits
from xneon.meaning._axes import coordinate_applies_to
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
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.physics._soil import DAILY_FREQUENCY, heat_storage, latent_storage, sampling_errors
from xneon.quality._grid import time_axis, time_index
from xneon.shf._soil import (
    OneOrSeveral,
    Profile,
    SoilArguments,
    Thermometer,
    build_profile,
    mass_per_volume,
    read_soil_properties,
    read_temperatures,
    volumetric_capacity,
)
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.uncertainty._engine import HALF_A_DAY, FlagOf, TimeShift, propagate
from xneon.uncertainty._plan import ModelResult
from xneon.units._parsing import Unit

# The companion that each of the levels "standard", "expanded" and "budget" adds.
_ADDED_BY_LEVEL = ("uncertainty", "expanded_uncertainty", "budget")

# The standard uncertainty of a thermometer's stated depth.
_DEPTH_UNCERTAINTY = 0.005  # m
# That of an unknown depth, as a share of the plate's. The layer's middle half is then the 95 %
# interval.
_UNKNOWN_DEPTH_UNCERTAINTY = 0.125
# The names in a budget of the two results of ``sampling_errors``.
_SAMPLING_SOURCES = ("place in the layer", "curvature of the profile")

_DIRECTION_REMEDY = "Pass positive='up' or positive='down'."
# The direction of a flux is judged only from this many times, and by a correlation this strong.
_FEWEST_TIMES = 24
_CLEARLY_OPPOSED = -0.7


class LayerArguments(NamedTuple):
    """The arguments of ``surface_flux`` on the plate's depth and the thermometers above it."""

    depth: "Argument | None"
    depth_uncertainty: "Argument | None"
    soil_temperature: OneOrSeveral
    thermometer_depth: OneOrSeveral
    layer_mean: bool


def surface_flux(
    ds: xr.Dataset,
    given_flux: "Argument | None",
    layer: LayerArguments,
    soil: SoilArguments,
    *,
    positive: str | None,
    level: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """Compute the result of ``ds.shf.surface_flux``."""
    inputs = Inputs(ds)
    flux = inputs.get(given_flux, SOIL_HEAT_FLUX, "flux")
    temperatures = read_temperatures(inputs, layer.soil_temperature)
    depth = _read_plate_depth(inputs, layer.depth, flux)
    profile = build_profile(inputs, temperatures, layer.thermometer_depth, flux, depth)
    depth = with_uncertainty(inputs, depth, layer.depth_uncertainty, "depth_uncertainty")
    unit = result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX)

    # The sum needs the storage's budget, even if the caller wants less.
    storage_level: Level = "none" if check_level(level) == "none" else "budget"
    storage = _propagate_storage(
        inputs, profile, depth, soil, unit, storage_level, layer_mean=layer.layer_mean
    )
    flux, upward = _settle_direction(flux, positive, profile.thermometers[0].temperature)
    total = _propagate_sum(inputs, flux, storage, unit, level, upward=upward)
    for unwanted in _ADDED_BY_LEVEL[LEVELS.index(level) :]:
        storage.companions.pop(unwanted, None)

    method = "heat capacity x depth x centred difference of the soil temperature in time"
    if soil.ice_content is not None:
        method += ", and the latent heat of the ice"
    storage_description = Description(
        name="soil_heat_storage" if name == "surface_soil_heat_flux" else f"{name}_storage",
        unit=unit,
        long_name="rate of heat storage in the soil above the plate",
        method=method,
    )
    total_description = Description(
        name=name,
        unit=unit,
        long_name="soil heat flux at the surface, positive downward",
        method=f"plate flux + {method}",
        standard_name=SURFACE_HEAT_FLUX.standard_names[0],
    )
    variables = describe(storage_description, storage) | describe(total_description, total)
    return assemble(inputs, variables, "shf.surface_flux")


def _read_plate_depth(inputs: Inputs, given: "Argument | None", flux: Operand) -> Operand:
    """Read the plate's depth as given, or else find one that belongs to its flux.

    A depth along a dimension that the flux lacks is that of other sensors, such as thermometers.
    """
    if given is not None:
        return inputs.get(given, DEPTH, "depth")
    # A flux that was selected at one plate has that plate's depth.
    ds = flux.dataset if flux.dataset is not None and inputs.owns(flux) else inputs.ds

    def fits_flux(name: str) -> bool:
        return set(ds.variables[name].dims) <= set(flux.dims) and coordinate_applies_to(
            ds, name, flux.values
        )

    if found := inputs.find(DEPTH, "depth", fits_flux):
        return inputs.read(inputs.peek(found).in_other(ds), DEPTH)
    other = inputs.find(DEPTH, "depth")
    if other is None:
        raise inputs.search.missing(DEPTH, "depth")
    raise InputError(
        f"{other!r} is not the depth of the plate {flux.name!r}, but of other sensors. Pass "
        "depth=, in metres."
    )


def _propagate_sum(
    inputs: Inputs, flux: Operand, storage: Estimate, unit: Unit, level: Level, *, upward: bool
) -> Estimate:
    """Add the storage to the plate's flux. The sum also records what went into the storage."""
    arguments = {"flux": flux, "storage": _storage_as_input(storage, unit, inputs)}
    total = propagate(
        _sum_model, arguments, unit, level, options={"upward": upward}, kind=SURFACE_HEAT_FLUX
    )
    total.inputs = [*total.inputs, *storage.inputs]
    total.exact = [*total.exact, *storage.exact]
    total.independent = storage.independent
    total.ancestors |= storage.ancestors
    return total


def _sum_model(flux: Values, storage: Values, upward: bool) -> Values:
    """Return the downward flux at the surface, from a plate's flux that may be positive upward."""
    return (-flux if upward else flux) + storage


def _storage_as_input(storage: Estimate, unit: Unit, inputs: Inputs) -> Operand:
    """Turn the storage and its budget into an input of the sum.

    In this way the storage's own inputs are read, and warned of, only once.
    """
    budget = storage.companions.get("budget", ())
    components = [
        Component(source, DeferredArray.of(amount, unit.scale), DeferredArray.of(freedom))
        for source, amount, freedom in zip(
            storage.sources, budget, storage.source_freedom, strict=True
        )
    ]
    # Unlisted sources have no row in a budget, so what the total has beyond its rows is added.
    unlisted = [
        component.source
        for operand in inputs.operands
        for component in operand.components
        if component.source.unlisted
    ]
    if unlisted and components:
        total = DeferredArray.of(storage.companions["uncertainty"], unit.scale)
        rest = DeferredArray.combined(excess_over_parts, total, *(row.amount for row in components))
        components.append(Component(unlisted[0].branch("storage"), rest))
    return Operand(
        "storage",
        storage.value,
        unit,
        PARAMETER,
        components=tuple(components),
        flags=(storage.companions["flag"],),
        omitted=tuple(storage.omitted),
        random_step=storage.random_step,
    )


# The storage


class _SoilLayer(NamedTuple):
    """The inputs for one thermometer's layer: operands, which reach the model as their values.

    The engine passes on only tuples, so a field that may be absent is a tuple that may be empty.

    Attributes
    ----------
    fixed_thickness, depth_share
        The extent of the layer, as in ``Thermometer``.
    depth
        The thermometer's depth, if it is known.
    earlier, now, later
        The temperature one step earlier, now and one step later.
    flags
        Whether each of these three is flagged.
    half_days
        The temperatures 12 hours earlier and later, if sampling errors are wanted.
    properties
        The values of ``read_soil_properties``, in the order of their names.
    ice
        The ice content one step earlier and one step later, if it is given.
    """

    fixed_thickness: Any
    depth_share: Any
    depth: Sequence[Any]
    earlier: Any
    now: Any
    later: Any
    flags: Sequence[Any]
    half_days: Sequence[Any]
    properties: Sequence[Any]
    ice: Sequence[Any]


class _LayerTerms(NamedTuple):
    """What one layer adds to the sums over all layers.

    The first three are in W m-2: the storage by warming, that by thawing, and that by warming
    a quarter of a day earlier. The moments are the layer's thickness times the thermometer's offset
    from halfway down to the plate, and times the square of that offset.
    """

    sensible: Values
    latent: Values
    lagged: Values
    first_moment: Values
    second_moment: Values


def _propagate_storage(
    inputs: Inputs,
    profile: Profile,
    plate_depth: Operand,
    soil: SoilArguments,
    unit: Unit,
    level: Level,
    *,
    layer_mean: bool,
) -> Estimate:
    """Read the soil's properties, and compute the rate at which the soil stores heat.

    With ``layer_mean``, the thermometers miss nothing of the soil, so there are no sampling errors.
    """
    first = profile.thermometers[0].temperature
    time_dim, times = time_axis(first)
    seconds = _seconds_between_neighbours(first.name, time_dim, times)
    half_days = []
    unit_errors = []
    if not layer_mean and level != "none":
        for shift in (HALF_A_DAY, -HALF_A_DAY):
            half_days.append(TimeShift.before(times, time_dim, shift, ""))
        separate = [str(dim) for dim in first.dims if dim != time_dim]
        for part in _SAMPLING_SOURCES:
            source = first.source("xneon", separate=separate, part=part)
            unit_errors.append(parameter(part, 0.0, 1.0, source))

    properties = read_soil_properties(inputs, soil)
    # A property along the profile's dimension has a value for each thermometer's layer.
    by_layer = {
        name: _split_along(inputs, operand, profile.dim)
        for name, operand in properties.items()
        if profile.dim is not None and profile.dim in operand.dims
    }
    layers = []
    for thermometer in profile.thermometers:
        of_this_layer = {name: slices[thermometer.position] for name, slices in by_layer.items()}
        layers.append(_layer_inputs(thermometer, properties | of_this_layer, time_dim, half_days))

    arguments = {
        "layers": tuple(layers),
        "seconds": parameter("seconds", seconds),
        "plate_depth": plate_depth,
        "unit_errors": tuple(unit_errors),
    }
    mass_kinds = (SOIL_WATER_BY_MASS, ICE_BY_MASS)
    by_mass = frozenset(name for name, operand in properties.items() if operand.kind in mass_kinds)
    options: dict[str, Hashable] = {"property_names": tuple(properties), "by_mass": by_mass}
    storage = propagate(
        _storage_model, arguments, unit, level, options=options, report=inputs.report
    )
    # The present temperature went in as exact, but the same variable's earlier and later did not.
    temperatures = [thermometer.temperature for thermometer in profile.thermometers]
    uncertain = {temperature.name for temperature in temperatures if temperature.components}
    storage.exact = [name for name in storage.exact if name not in uncertain]
    return storage


def _seconds_between_neighbours(name: str, dim: str, times: TimeAxis) -> xr.Variable:
    """Return the seconds from the row before each row to the one after it, or NaN beside a gap."""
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


def _split_along(inputs: Inputs, operand: Operand, dim: Hashable) -> list[Operand]:
    """Split an input into slices along a dimension. An error that all share stays one source."""
    slices = []
    for piece in inputs.along(operand, dim):
        components = []
        for of_piece, of_whole in zip(piece.components, operand.components, strict=True):
            is_shared = dim not in of_whole.source.separate
            components.append(replace(of_piece, source=of_whole.source) if is_shared else of_piece)
        slices.append(replace(piece, components=tuple(components)))
    return slices


def _layer_inputs(
    thermometer: Thermometer,
    properties: dict[str, Operand],
    time_dim: str,
    half_days: Sequence[TimeShift],
) -> _SoilLayer:
    """Gather the operands of one layer, at all the times that the model looks at."""
    step_before = TimeShift("earlier", time_dim, 1)
    step_after = TimeShift("later", time_dim, -1)
    temperature = thermometer.temperature
    earlier = step_before.of(temperature)
    # The centred difference does not use the present temperature, so its error does not count.
    now = temperature.exact()
    later = step_after.of(temperature)
    ice = properties.get("ice")
    return _SoilLayer(
        fixed_thickness=parameter("layer", thermometer.fixed_thickness),
        depth_share=parameter("layer", thermometer.depth_share),
        depth=() if thermometer.depth is None else (parameter("layer", thermometer.depth),),
        earlier=earlier,
        now=now,
        later=later,
        flags=(FlagOf(earlier), FlagOf(now), FlagOf(later)),
        half_days=tuple(shift.of(replace(now, flags=())) for shift in half_days),
        properties=tuple(properties.values()),
        ice=() if ice is None else (step_before.of(ice), step_after.of(ice)),
    )


def _storage_model(
    *,
    layers: Sequence[Any],
    seconds: Values,
    plate_depth: Values,
    unit_errors: Sequence[Values],
    property_names: tuple[str, ...],
    by_mass: frozenset[str],
) -> ModelResult:
    """Compute the rate at which all layers together store heat, in W m-2.

    Each of ``layers`` has the fields of a ``_SoilLayer``. ``seconds`` is the time from the earlier
    to the later temperature. ``unit_errors`` is empty, or holds an error of 0 with an uncertainty
    of 1 for each of ``_SAMPLING_SOURCES``.
    """
    plate_depth = abs(plate_depth)
    layers = [_SoilLayer(*fields) for fields in layers]
    flagged: Values = False
    terms_by_layer = []
    for layer in layers:
        soil = dict(zip(property_names, layer.properties, strict=True))
        terms = _layer_terms(layer, soil, by_mass, plate_depth, seconds)
        # Where a thermometer is not used, even its missing values and flags must not count.
        unused = (layer.fixed_thickness == 0) & (layer.depth_share == 0)
        terms_by_layer.append([np.where(unused, 0.0, term) for term in terms])
        # Without an ice content, the latent heat of frozen soil would be missed.
        may_freeze = False if layer.ice else layer.now <= ZERO_CELSIUS + 1e-6
        flagged |= ~unused & (layer.flags[0] | layer.flags[1] | layer.flags[2] | may_freeze)

    # Only a lone thermometer can lack a depth.
    has_depths = bool(layers[-1].depth)
    placing = _DEPTH_UNCERTAINTY if has_depths else _UNKNOWN_DEPTH_UNCERTAINTY * plate_depth
    total = _LayerTerms(*(sum(term) for term in zip(*terms_by_layer, strict=True)))
    # A plate at the surface has no layer to miss.
    per_depth = np.where(plate_depth == 0, 0.0, 1 / plate_depth)
    # The tiny constant keeps the root's derivative finite at 0.
    offset = np.sqrt((total.first_moment * per_depth) ** 2 + placing**2 + 1e-30)
    missed_spread = plate_depth**2 / 12 - total.second_moment * per_depth
    sizes = sampling_errors(total.sensible, total.lagged, offset, missed_spread)
    error = sum(size * unit_error for size, unit_error in zip(sizes, unit_errors, strict=False))
    return ModelResult(total.sensible + total.latent, error=error, flagged=flagged)


def _layer_terms(
    layer: _SoilLayer,
    soil: dict[str, Values],
    by_mass: frozenset[str],
    plate_depth: Values,
    seconds: Values,
) -> _LayerTerms:
    """Compute one layer's storage, and what the estimate of the sampling errors needs of it."""
    thickness = layer.fixed_thickness + layer.depth_share * plate_depth
    capacity = volumetric_capacity(soil, by_mass)
    sensible = heat_storage(capacity, thickness, layer.later - layer.earlier, seconds)
    latent = 0.0
    if layer.ice:
        ice_before, ice_after = layer.ice
        ice_gain = mass_per_volume("ice", ice_after - ice_before, soil, by_mass)
        latent = latent_storage(thickness, ice_gain, seconds)
    lagged = 0.0
    if layer.half_days:
        # Half a day apart, a daily wave lies as far above its mean as below. Its height above the
        # mean, times its frequency, is its rate of warming a quarter of a day earlier.
        before, after = layer.half_days
        opposite = np.where(np.isnan(before), np.where(np.isnan(after), layer.now, after), before)
        above_mean = (layer.now - opposite) / 2
        lagged = heat_storage(capacity, thickness, above_mean, 1 / DAILY_FREQUENCY)
    offset = layer.depth[0] - plate_depth / 2 if layer.depth else 0.0
    return _LayerTerms(
        sensible=np.where(np.isnan(layer.now), np.nan, sensible),
        latent=latent,
        lagged=lagged,
        first_moment=offset * thickness,
        second_moment=offset**2 * thickness,
    )


# The direction of the plate's flux


def _settle_direction(
    flux: Operand, positive: str | None, temperature: Operand
) -> tuple[Operand, bool]:
    """Return the flux, and whether it is positive upward by ``positive`` or by its attributes.

    If neither says, it is taken as downward. The flux that is returned then warns, when its values
    are computed, if they run against the soil's temperature.
    """
    if positive is not None:
        check_choice("positive", positive, ("down", "up"))
        return flux, positive == "up"
    stated = f"{flux.attrs.get('standard_name', '')} {flux.attrs.get('positive', '')}".lower()
    if word := re.search(r"(?<![a-z])(up|down)(ward)?(?![a-z])", stated):
        return flux, word[1] == "up"
    taken = f"{flux.name!r} is taken as positive downward, but"
    if SOIL_HEAT_FLUX.telling_word in hints_of(flux.attrs):
        warn(f"{taken} its description says 'upward'. {_DIRECTION_REMEDY}")
    elif set(temperature.dims) <= set(flux.dims):
        time_dim, _ = time_index(temperature)
        check = partial(
            _check_direction,
            axis=flux.dims.index(time_dim) - len(flux.dims),
            flux_limits=flux.limits,
            temperature_limits=temperature.limits,
            report=partial(Reporter(), f"{taken} it falls as the soil warms. {_DIRECTION_REMEDY}"),
        )
        values = xr.apply_ufunc(
            check, flux.values, temperature.values, dask="parallelized", output_dtypes=[float]
        )
        flux = replace(flux, values=values)
    return flux, False


def _check_direction(
    flux: Array,
    temperature: Array,
    *,
    axis: int,
    flux_limits: ValueLimits | None,
    temperature_limits: ValueLimits | None,
    report: Callable[[], None],
) -> Array:
    """Call ``report`` if a chunk of the flux looks positive upward. Return the flux as float64.

    Heat that flows down leads the temperature by an eighth of a cycle. So along the time ``axis``
    it goes both with the temperature and with the warming, and each correlation is near 0.7. A
    thermometer that is deeper than the plate, or slower, shifts that towards the warming alone.
    """
    if flux.shape[axis] >= _FEWEST_TIMES:
        assert flux_limits is not None and temperature_limits is not None
        # One fill value would swamp a correlation. The kernel warns of it.
        fluxes, temperatures = np.broadcast_arrays(
            flux_limits.without_fills(flux), temperature_limits.without_fills(temperature)
        )
        fluxes = np.moveaxis(fluxes, axis, -1)[..., 1:-1]
        temperatures = np.moveaxis(temperatures, axis, -1)
        with_temperature = _correlation(fluxes, temperatures[..., 1:-1])
        with_warming = _correlation(fluxes, temperatures[..., 2:] - temperatures[..., :-2])
        if np.any((with_temperature + with_warming < -1) | (with_warming < _CLEARLY_OPPOSED)):
            report()
    return flux.astype(np.float64, copy=False)


def _correlation(first: Array, second: Array) -> Array:
    """Return Pearson's correlation along the last axis, or NaN where there are too few pairs."""
    paired = np.isfinite(first) & np.isfinite(second)
    count = paired.sum(axis=-1, keepdims=True)

    def anomaly(values: Array) -> Array:
        mean = values.sum(axis=-1, where=paired, keepdims=True) / count
        return np.where(paired, values - mean, 0)

    with np.errstate(all="ignore"):
        x, y = anomaly(first), anomaly(second)
        correlation = (x * y).sum(axis=-1) / np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
    # The centred difference has cost the first and the last time.
    return np.where(count[..., 0] >= _FEWEST_TIMES - 2, correlation, np.nan)
