"""Finds the air around a barometer: the temperature and humidity of each sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon.catalog._quantities import TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import (
    HumidityArgument,
    PhaseChoice,
    expect_humidity,
    find_humidity,
    phase_of,
)
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import AT_BAROMETER
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._dimensions import time_dims
from xneon.uncertainty._engine import FlagOf
from xneon.uncertainty._other_times import HALF_A_DAY, OtherTime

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
