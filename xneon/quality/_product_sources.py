"""Names the sources of a product's uncertainty, and has the engine combine them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import PARAMETER, Operand, parameter
from xneon.outputs._describe import Estimate, Level, check_level
from xneon.quality._regular_grid import Grid
from xneon.sources._component import Component, DeferredArray
from xneon.sources._labels import scalar_coordinates
from xneon.sources._source import Source, digest
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import parse_unit


def calibration_source(
    raw: Operand, dims: Sequence[Hashable], settings: Sequence[xr.DataArray]
) -> Source:
    """Equal settings are one calibration in any call. Sensors with their own are independent."""
    own = {dim for setting in settings for dim in setting.dims}
    scalars = {} if raw.dataset is None else scalar_coordinates(raw.dataset)
    return Source(
        digest([setting.values.tolist() for setting in settings]),
        raw.name,
        fixed=tuple(sorted(scalars.items())),
        dims=tuple(map(str, dims)),
        separate=tuple(str(dim) for dim in dims if dim in own),
    )


def carried(component: Component, amount: DeferredArray) -> Component:
    """A source of the raw input on the new grid, where degrees of freedom by row do not fit."""
    if component.degrees_of_freedom.arrays:
        return Component(component.source, amount)
    return Component(component.source, amount, component.degrees_of_freedom)


def scatter(
    sensor: Source, grid: Grid, error: xr.Variable, count: xr.Variable, *, alone: bool
) -> Component:
    """The standard error. If it is the one term (``alone``), one reading has no uncertainty."""
    dims, period = (*sensor.dims, grid.times.dim), grid.period
    assert period is not None
    source = replace(
        sensor,
        origin=digest(sensor.origin, period.frequency or period.length),
        part="standard error",
        dims=dims,
        correlation="random",
        separate=dims,
    )
    amount = DeferredArray(_standard_error, (error, count), (np.nan if alone else 0.0,))
    return Component(source, amount, DeferredArray(_freedom, (count,)))


def estimate_of(
    inputs: Inputs, value: xr.Variable, components: Sequence[Component], level: Level
) -> Estimate:
    """A value with the uncertainty of its components, which are in the value's own unit."""
    estimate = Estimate(value)
    if check_level(level) != "none" and components:
        operand = replace(parameter("value", value), components=tuple(components))
        estimate = propagate(_itself, {"value": operand}, parse_unit("1"), level)
    names = [operand.name for operand in inputs.operands if operand.kind is not PARAMETER]
    return replace(estimate, value=value, inputs=names)


def _itself(value: Any) -> Any:
    return value


def _standard_error(error: Any, count: Any, of_one: float) -> Any:
    return np.where(count > 1, error, of_one)


def _freedom(count: Any) -> Any:
    return np.maximum(count - 1, 1)
