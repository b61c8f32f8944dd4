"""The heat that the soil above a plate stores."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.catalog._quantities import (
    ICE_BY_MASS,
    SOIL_WATER_BY_MASS,
)
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._describe import Estimate, Level
from xneon.physics import _soil
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.quality._reading_times import time_axis
from xneon.shf.surface._composition import Soil, held_mass, soil_properties, volumetric_capacity
from xneon.shf.surface._thermometers import Profile
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.uncertainty._engine import FlagOf, propagate
from xneon.uncertainty._other_times import HALF_A_DAY, OtherTime
from xneon.uncertainty._plan import ModelResult
from xneon.units._parsing import Unit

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
