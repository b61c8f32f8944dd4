"""Reduce a pressure to another altitude: find the air around the barometer, and run the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon.baro import _models
from xneon.catalog._attributes import AT_BAROMETER
from xneon.catalog._quantities import ALTITUDE, TEMPERATURE
from xneon.companions._flags import flag_attrs
from xneon.companions._sources import SAME_AS, DeferredArray
from xneon.inputs._air import (
    HumidityArgument,
    PhaseChoice,
    expect_humidity,
    find_humidity,
    phase_of,
)
from xneon.inputs._call import Argument, Inputs, check_one_grid
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._describe import Description, Estimate, Level, companion_attrs, describe
from xneon.physics._pressure import LAPSE_RATE, LAPSE_RELATIVE_UNCERTAINTY, VAPOR_LAPSE_RATE
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import time_dims
from xneon.uncertainty._engine import HALF_A_DAY, FlagOf, OtherTime, propagate

TemperatureArgument: TypeAlias = "Argument | Sequence[Argument] | None"
ColumnTemperature = Literal["current", "12h"]


@dataclass(frozen=True)
class Weather:
    """Temperature and humidity, laid out as the arguments and options of a model."""

    arguments: dict[str, Any]
    options: dict[str, Any]
    sensor_dim: str | None

    @property
    def dry(self) -> bool:
        return self.options["quantity"] is None

    def method(self, equation: str) -> str:
        column = "; mean of the temperatures now and 12 h before" * ("earlier" in self.arguments)
        return f"{equation}{column}{'; dry air' * self.dry}"


def find_weather(
    inputs: Inputs,
    temperature: TemperatureArgument,
    humidity: HumidityArgument,
    sensor_dim: str | None,
    over: str | None,
    *,
    or_dry: bool = False,
    column: ColumnTemperature = "current",
) -> Weather:
    """Each sensor's values, in order of preference. ``or_dry`` is for a humidity that may lack."""
    check_choice("column_temperature", column, ("current", "12h"))
    choices: Sequence[Any] = temperature if isinstance(temperature, list | tuple) else [temperature]
    if not choices:
        raise InputError("temperature= is an empty list. Name at least one variable.")
    expect_humidity(inputs, humidity)
    temperatures = [inputs.get(choice, TEMPERATURE, "temperature") for choice in choices]
    if temperature is None:
        temperatures = _at_barometer(inputs, temperatures[0]) + temperatures
    found = find_humidity(inputs, humidity, first="dew_point", or_dry=or_dry)
    operands = [*temperatures, *([found.operand] if found else [])]
    check_one_grid(inputs.operands)

    dims = {dim for operand in operands for dim in operand.dims}
    if sensor_dim is not None and sensor_dim not in dims:
        raise InputError(
            f"sensor_dim={sensor_dim!r} is no dimension of the temperature or the humidity. "
            f"{suggestion(sensor_dim, dims)}"
        )
    dim = sensor_dim or ("hygrometer" if "hygrometer" in dims else None)
    count = max(operand.values.sizes.get(dim, 1) for operand in operands)
    if not 0 < count <= np.iinfo(np.int8).max:
        raise InputError(f"{dim!r} has {count} sensors. Select between 1 and 127 of them.")
    columns = [inputs.along(o, dim) if dim in o.dims else [o] * count for o in operands]
    sensors = tuple(
        (
            tuple((operand, FlagOf(operand)) for operand in row[: len(temperatures)]),
            tuple((operand, FlagOf(operand)) for operand in row[len(temperatures) :]),
        )
        for row in zip(*columns, strict=True)
    )
    # A dew point goes through Eq. 10, which knows no phase.
    phase = phase_of(None, "", over)
    if found and found.quantity != "dew_point":
        phase = phase_of(found.operand, found.quantity, over)
    options: dict[str, str | PhaseChoice | bool | None] = {
        "quantity": found.quantity if found else None,
        "phase": phase,
        "redundant": dim is not None,
    }
    arguments: dict[str, Any] = {"sensors": sensors}
    if column == "12h":
        shifts = [_half_a_day_before(operand, inputs) for operand in temperatures]
        rows = zip(*columns[: len(temperatures)], strict=True)
        earlier = ([s.of(o) for s, o in zip(shifts, row, strict=True)] for row in rows)
        arguments["earlier"] = tuple((tuple((o, FlagOf(o)) for o in row), ()) for row in earlier)
    return Weather(arguments, options, dim)


def _at_barometer(inputs: Inputs, usual: Operand) -> list[Operand]:
    """The thermometer that its producer reduces the pressure with, if it is not the usual one."""
    for name, variable in inputs.search.candidates.items():
        dim, _, label = str(variable.attrs.get(AT_BAROMETER, "")).partition(" ")
        if name != usual.name and dim in inputs.ds.coords and label in inputs.ds[dim].values:
            ds = inputs.ds.sel({dim: label}) if dim in inputs.ds.dims else inputs.ds
            return [inputs.read(inputs.peek(name).in_other(ds.drop_vars(dim)), TEMPERATURE)]
    return []


def _half_a_day_before(temperature: Operand, inputs: Inputs) -> OtherTime:
    """A constant is the same at any time."""
    label, dataset = "12 h before", temperature.dataset
    if dataset is None:
        return OtherTime(label, "", 0)
    dims = time_dims(dataset, temperature.dims)
    index = dataset.indexes.get(dims[0]) if len(dims) == 1 else None
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        raise InputError(
            f"column_temperature='12h' needs {temperature.name!r} along one dimension of dates. "
            "Reduce the whole series and select afterwards, or pass the mean as temperature=."
        )
    shift = OtherTime.before(TimeAxis(index), dims[0], HALF_A_DAY, label)
    if len(index) and not shift.finds_any(len(index)):
        inputs.report(
            f"No time of {temperature.name!r} has another 12 hours before it, so nothing can be "
            "reduced with it. Give a longer series, or use column_temperature='current'."
        )
    return shift


_LAPSE_RATES = {
    key: parameter(name, value, value * LAPSE_RELATIVE_UNCERTAINTY)
    for key, name, value in (
        ("lapse_rate", "temperature_lapse_rate", LAPSE_RATE),
        ("vapor_lapse_rate", "vapor_pressure_lapse_rate", VAPOR_LAPSE_RATE),
    )
}


def reduce_pressure(
    description: Description,
    arguments: Mapping[str, Any],
    weather: Weather,
    level: Level,
    **options: Any,
) -> dict[str, xr.Variable]:
    """The variables of a pressure at another altitude."""
    rates = {**_LAPSE_RATES, "vapor_lapse_rate": None} if weather.dry else _LAPSE_RATES
    estimate = propagate(
        _models.reduction,
        {**arguments, **weather.arguments, **rates},
        description.unit,
        level,
        options={**options, **weather.options},
    )
    return with_weather_flags(description, estimate, weather)


def with_weather_flags(
    description: Description, estimate: Estimate, weather: Weather
) -> dict[str, xr.Variable]:
    """A result with the flags of its temperature and humidity, and the sensor that gave them."""
    more = {}
    for what in ("temperature", "humidity"):
        more[f"{what}_flag"] = estimate.extras[f"{what}_flag"]
        more[f"{what}_flag"].attrs = flag_attrs(f"the {what} is missing or flagged")
    if weather.sensor_dim is not None:
        more["sensor"] = estimate.extras["sensor"]
        more["sensor"].attrs = {
            "long_name": f"index along {weather.sensor_dim} of the sensor used; -1 for none",
            "valid_min": np.int8(-1),
        }
    return describe(description, estimate, more)


def altitude_coordinates(
    parts: tuple[Operand, ...], of: str, level: Level
) -> dict[str, xr.Variable]:
    """The sum of some lengths as the coordinate that says where a pressure holds.

    Beside a budget it has its uncertainty, whose error moves it and the pressure together.
    """
    lengths = [DeferredArray.of(part.values, part.unit.scale).variable() for part in parts]
    total = sum(lengths[1:], lengths[0])
    name, title = f"{of}_altitude", f"altitude of {of}"
    attrs = {"long_name": title, "units": "m", "standard_name": "altitude", "positive": "up"}
    coordinates = {name: xr.Variable(total.dims, total.data, attrs)}
    components = [c for part in parts for c in part.components if not c.source.unlisted]
    if level == "budget" and len(components) == 1:
        amount = abs(components[0].amount.variable())
        attrs = companion_attrs("uncertainty", Description(name, ALTITUDE.unit, title, ""))
        attrs[SAME_AS] = components[0].source.identity
        coordinates[f"{name}_uncertainty"] = xr.Variable(amount.dims, amount.data, attrs)
    return coordinates
