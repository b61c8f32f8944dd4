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

# The variable that each of the levels "standard", "expanded" and "budget" adds to a result.
_ADDED_BY_LEVEL = ("uncertainty", "expanded_uncertainty", "budget")

# The standard uncertainty of a thermometer's stated depth.
_DEPTH_UNCERTAINTY = 0.005  # m
# The standard uncertainty of an unknown depth, as a fraction of the plate's depth. The layer's
# middle half is then the 95 % interval.
_UNKNOWN_DEPTH_UNCERTAINTY = 0.125
# The names, in an uncertainty budget, of the two results of ``sampling_errors``.
_SAMPLING_SOURCES = ("place in the layer", "curvature of the profile")

_DIRECTION_REMEDY = "Pass positive='up' or positive='down'."
# The direction of a flux is judged only from at least this many times, and only by a correlation at
# least this strong.
_FEWEST_TIMES = 24
_CLEARLY_OPPOSED = -0.7


class LayerArguments(NamedTuple):
    """The arguments of ``surface_flux`` about the plate's depth and the thermometers above it."""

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

    # The sum needs the storage's full uncertainty budget, even if the caller wants less detail.
    storage_level: Level = "none" if check_level(level) == "none" else "budget"
    storage = _propagate_storage(
        inputs, profile, depth, soil, unit, storage_level, layer_mean=layer.layer_mean
    )
    flux, upward = _settle_direction(flux, positive, profile.thermometers[0].temperature)
    total = _propagate_sum(inputs, flux, storage, unit, level, upward=upward)
    # Drop the storage's uncertainty variables that go beyond the level that the caller asked for.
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

    A depth along a dimension that the flux lacks belongs to other sensors, such as thermometers,
    and is refused.
    """
    if given is not None:
        return inputs.get(given, DEPTH, "depth")
    # If the flux was selected at one plate, read the depth from the same selection.
    ds = flux.dataset if flux.dataset is not None and inputs.owns(flux) else inputs.ds

    def fits_flux(name: str) -> bool:
        has_no_other_dims = set(ds.variables[name].dims).issubset(flux.dims)
        return has_no_other_dims and coordinate_applies_to(ds, name, flux.values)

    if depth_name := inputs.find(DEPTH, "depth", fits_flux):
        return inputs.read(inputs.peek(depth_name).in_other(ds), DEPTH)
    other_name = inputs.find(DEPTH, "depth")
    if other_name is None:
        raise inputs.search.missing_error(DEPTH, "depth")
    raise InputError(
        f"{other_name!r} is not the depth of the plate {flux.name!r}, but of other sensors. Pass "
        "depth=, in metres."
    )


def _propagate_sum(
    inputs: Inputs, flux: Operand, storage: Estimate, unit: Unit, level: Level, *, upward: bool
) -> Estimate:
    """Add the storage to the plate's flux, and propagate the uncertainty of both.

    The storage enters as a single input, so the record of its own inputs is copied to the sum.
    """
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
    """Turn the computed storage, with its uncertainty budget, into an input of the sum.

    In this way the storage's own inputs are read only once, and their warnings given only once.
    """
    budget = storage.companions.get("budget", ())
    components = [
        Component(
            source, DeferredArray.of(amount, unit.scale), DeferredArray.of(degrees_of_freedom)
        )
        for source, amount, degrees_of_freedom in zip(
            storage.sources, budget, storage.source_freedom, strict=True
        )
    ]
    # An unlisted source of uncertainty, which is 0 in sound data, has no row in the budget.
    # Whatever the total uncertainty has beyond the budget's rows is added as one more component.
    unlisted_sources = [
        component.source
        for operand in inputs.operands
        for component in operand.components
        if component.source.unlisted
    ]
    if unlisted_sources and components:
        total = DeferredArray.of(storage.companions["uncertainty"], unit.scale)
        remainder = DeferredArray.combined(
            excess_over_parts, total, *(row.amount for row in components)
        )
        components.append(Component(unlisted_sources[0].branch("storage"), remainder))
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
    """The inputs of the storage model for one thermometer's layer.

    The fields hold operands when the layer is built, and their values inside the model. The
    uncertainty engine passes on only tuples, so an optional field is a tuple that may be empty.

    Attributes
    ----------
    fixed_thickness, plate_depth_weight
        The layer is ``fixed_thickness + plate_depth_weight * plate_depth`` m thick.
    depth
        The thermometer's depth, if it is known.
    earlier, now, later
        The temperature one step earlier, now and one step later.
    flags
        Whether each of these three is flagged.
    half_days
        The temperatures 12 hours earlier and later, if sampling errors are wanted.
    properties
        The values of ``read_soil_properties``, in the order of the model's ``property_names``.
    ice
        The ice content one step earlier and one step later, if it is given.
    """

    fixed_thickness: Any
    plate_depth_weight: Any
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

    ``sensible`` is the storage by warming, ``latent`` is the storage by thawing, and ``lagged`` is
    the storage by warming a quarter of a day earlier, all in W m-2. The moments are the layer's
    thickness times the thermometer's offset from halfway down to the plate, and times the square of
    that offset.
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

    The uncertainty includes the errors of sampling the soil at only a few depths, unless
    ``layer_mean`` says that each temperature is its layer's true mean.
    """
    first_temperature = profile.thermometers[0].temperature
    time_dim, times = time_axis(first_temperature)
    seconds = _seconds_between_neighbours(first_temperature.name, time_dim, times)
    half_day_shifts = []
    unit_errors = []
    if not layer_mean and level != "none":
        for shift in (HALF_A_DAY, -HALF_A_DAY):
            half_day_shifts.append(TimeShift.before(times, time_dim, shift, ""))
        # Each sampling error is an input of 0 with an uncertainty of 1, which the model scales. It
        # is the same error at all times, but independent between sites or plates.
        independent_dims = [str(dim) for dim in first_temperature.dims if dim != time_dim]
        for source_name in _SAMPLING_SOURCES:
            source = first_temperature.source("xneon", separate=independent_dims, part=source_name)
            unit_errors.append(parameter(source_name, 0.0, 1.0, source))

    properties = read_soil_properties(inputs, soil)
    # A property along the profile's dimension has a value for each thermometer's layer.
    by_layer = {
        name: _split_along(inputs, operand, profile.dim)
        for name, operand in properties.items()
        if profile.dim is not None and profile.dim in operand.dims
    }
    layers = []
    for thermometer in profile.thermometers:
        layer_properties = {
            name: slices[thermometer.profile_index] for name, slices in by_layer.items()
        }
        layers.append(
            _layer_inputs(thermometer, properties | layer_properties, time_dim, half_day_shifts)
        )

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
    # ``storage.exact`` lists the inputs that had no uncertainty. The present temperature went in as
    # exact, but its earlier and later values did not, so take the variable off that list.
    temperatures = [thermometer.temperature for thermometer in profile.thermometers]
    uncertain_names = {temperature.name for temperature in temperatures if temperature.components}
    storage.exact = [name for name in storage.exact if name not in uncertain_names]
    return storage


def _seconds_between_neighbours(name: str, dim: str, times: TimeAxis) -> xr.Variable:
    """Return, for each row, the seconds from the previous row to the next row.

    The result is NaN beside a gap in time and at both ends. It is a single number if the times are
    evenly spaced, and a single NaN if there are fewer than three. ``name`` is for the error
    message.
    """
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
    """Split an input into its slices along a dimension.

    An error that is common to all slices keeps the whole input's source of uncertainty, so that it
    stays fully correlated between the slices.
    """
    slices = []
    for one_slice in inputs.along(operand, dim):
        components = []
        for slice_component, whole_component in zip(
            one_slice.components, operand.components, strict=True
        ):
            is_shared = dim not in whole_component.source.separate
            components.append(
                replace(slice_component, source=whole_component.source)
                if is_shared
                else slice_component
            )
        slices.append(replace(one_slice, components=tuple(components)))
    return slices


def _layer_inputs(
    thermometer: Thermometer,
    properties: dict[str, Operand],
    time_dim: str,
    half_days: Sequence[TimeShift],
) -> _SoilLayer:
    """Gather the inputs of one thermometer's layer, at all the times that the storage model uses.

    ``half_days`` are the shifts to 12 hours earlier and later, or empty without sampling errors.
    """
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
        plate_depth_weight=parameter("layer", thermometer.plate_depth_weight),
        depth=() if thermometer.depth is None else (parameter("layer", thermometer.depth),),
        earlier=earlier,
        now=now,
        later=later,
        flags=(FlagOf(earlier), FlagOf(now), FlagOf(later)),
        # These only set the size of the sampling errors, so their flags do not count.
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
    of 1 for each of the two errors of sampling the soil at only a few depths. ``property_names``
    names each layer's soil properties, and ``by_mass`` names the contents of water or ice that are
    by mass.
    """
    plate_depth = abs(plate_depth)
    layers = [_SoilLayer(*fields) for fields in layers]
    flagged: Values = False
    terms_by_layer = []
    for layer in layers:
        soil = dict(zip(property_names, layer.properties, strict=True))
        terms = _layer_terms(layer, soil, by_mass, plate_depth, seconds)
        # Where a thermometer is not used, even its missing values and flags must not count.
        is_unused = (layer.fixed_thickness == 0) & (layer.plate_depth_weight == 0)
        terms_by_layer.append([np.where(is_unused, 0.0, term) for term in terms])
        # Without an ice content, the latent heat of frozen soil would be missed.
        may_freeze = False if layer.ice else layer.now <= ZERO_CELSIUS + 1e-6
        flagged |= ~is_unused & (layer.flags[0] | layer.flags[1] | layer.flags[2] | may_freeze)

    # Only a lone thermometer can lack a depth.
    has_depths = bool(layers[-1].depth)
    depth_uncertainty = (
        _DEPTH_UNCERTAINTY if has_depths else _UNKNOWN_DEPTH_UNCERTAINTY * plate_depth
    )
    total = _LayerTerms(*(sum(term) for term in zip(*terms_by_layer, strict=True)))
    # A plate at the surface has no soil above it, and so no sampling error.
    inverse_depth = np.where(plate_depth == 0, 0.0, 1 / plate_depth)
    # The thermometers' mean offset from halfway down to the plate is combined with the uncertainty
    # of their depth. The tiny constant keeps the root's derivative finite at 0.
    offset = np.sqrt((total.first_moment * inverse_depth) ** 2 + depth_uncertainty**2 + 1e-30)
    # Over a uniform layer, the mean square distance from the middle is its thickness squared / 12.
    missed_spread = plate_depth**2 / 12 - total.second_moment * inverse_depth
    error_sizes = sampling_errors(total.sensible, total.lagged, offset, missed_spread)
    error = sum(
        size * unit_error for size, unit_error in zip(error_sizes, unit_errors, strict=False)
    )
    return ModelResult(total.sensible + total.latent, error=error, flagged=flagged)


def _layer_terms(
    layer: _SoilLayer,
    soil: dict[str, Values],
    by_mass: frozenset[str],
    plate_depth: Values,
    seconds: Values,
) -> _LayerTerms:
    """Compute one layer's heat storage, and the layer's part in estimating the sampling errors.

    The storage is NaN where the present temperature is missing, although the centred difference
    does not use that temperature.
    """
    thickness = layer.fixed_thickness + layer.plate_depth_weight * plate_depth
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
        # Prefer the earlier value, then the later one. With neither, the height comes out as 0.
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

    If neither says, the flux is taken as positive downward. There is a warning at once if its
    description says "upward". Otherwise, if the flux has all the temperature's dimensions, the
    returned flux carries a check: when its values are computed, it warns if they fall as the soil
    warms.
    """
    if positive is not None:
        check_choice("positive", positive, ("down", "up"))
        return flux, positive == "up"
    stated_text = f"{flux.attrs.get('standard_name', '')} {flux.attrs.get('positive', '')}".lower()
    if match := re.search(r"(?<![a-z])(up|down)(ward)?(?![a-z])", stated_text):
        return flux, match[1] == "up"
    message_start = f"{flux.name!r} is taken as positive downward, but"
    if SOIL_HEAT_FLUX.telling_word in hints_of(flux.attrs):
        warn(f"{message_start} its description says 'upward'. {_DIRECTION_REMEDY}")
    elif set(temperature.dims).issubset(flux.dims):
        time_dim, _ = time_index(temperature)
        check = partial(
            _check_direction,
            axis=flux.dims.index(time_dim) - len(flux.dims),  # counted from the end
            flux_limits=flux.limits,
            temperature_limits=temperature.limits,
            report=partial(
                Reporter(), f"{message_start} it falls as the soil warms. {_DIRECTION_REMEDY}"
            ),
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

    A downward flux leads the temperature by an eighth of a cycle. So along the time ``axis`` it
    correlates both with the temperature and with the rate of warming, each by about 0.7. With a
    thermometer that is deeper than the plate, or slower, the flux correlates more with the warming
    alone. An upward flux has the opposite signs.
    """
    if flux.shape[axis] >= _FEWEST_TIMES:
        assert flux_limits is not None and temperature_limits is not None
        # One fill value would swamp a correlation. The warning about fill values is given
        # elsewhere, when the result is evaluated.
        fluxes, temperatures = np.broadcast_arrays(
            flux_limits.without_fills(flux), temperature_limits.without_fills(temperature)
        )
        # The warming is a centred difference, which does not exist at the first and the last time.
        fluxes = np.moveaxis(fluxes, axis, -1)[..., 1:-1]
        temperatures = np.moveaxis(temperatures, axis, -1)
        with_temperature = _correlation(fluxes, temperatures[..., 1:-1])
        with_warming = _correlation(fluxes, temperatures[..., 2:] - temperatures[..., :-2])
        if np.any((with_temperature + with_warming < -1) | (with_warming < _CLEARLY_OPPOSED)):
            report()
    return flux.astype(np.float64, copy=False)


def _correlation(first: Array, second: Array) -> Array:
    """Return Pearson's correlation along the last axis, or NaN where there are too few pairs."""
    is_paired = np.isfinite(first) & np.isfinite(second)
    pair_count = is_paired.sum(axis=-1, keepdims=True)

    def anomaly(values: Array) -> Array:
        mean = values.sum(axis=-1, where=is_paired, keepdims=True) / pair_count
        return np.where(is_paired, values - mean, 0)

    with np.errstate(all="ignore"):
        x, y = anomaly(first), anomaly(second)
        correlation = (x * y).sum(axis=-1) / np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
    # The caller has cut off the first and the last time, so two pairs fewer are enough.
    return np.where(pair_count[..., 0] >= _FEWEST_TIMES - 2, correlation, np.nan)
