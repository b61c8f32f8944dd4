"""Reduce a pressure to another altitude: read the station's inputs, and run the model on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon._remedies import option
from xneon.baro import _models
from xneon.catalog._attributes import AT_BAROMETER, hints_of, kind_of
from xneon.catalog._quantities import ALTITUDE, HEIGHT, TEMPERATURE, Kind
from xneon.companions._flags import flag_attrs
from xneon.companions._sources import SAME_AS, DeferredArray
from xneon.inputs._air import (
    HumidityArgument,
    PhaseChoice,
    expect_humidity,
    find_humidity,
    phase_of,
)
from xneon.inputs._altitude import find_altitude, find_latitude
from xneon.inputs._call import Argument, Inputs, check_one_grid
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._describe import Description, Estimate, Level, companion_attrs, describe
from xneon.physics._pressure import LAPSE_RATE, LAPSE_RELATIVE_UNCERTAINTY, VAPOR_LAPSE_RATE
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import time_dims
from xneon.uncertainty._engine import HALF_A_DAY, FlagOf, TimeShift, propagate
from xneon.units._parsing import Unit

TemperatureArgument: TypeAlias = "Argument | Sequence[Argument] | None"
ColumnTemperature = Literal["current", "12h"]

_TEMPERATURE_LAPSE_RATE = parameter(
    "temperature_lapse_rate", LAPSE_RATE, LAPSE_RATE * LAPSE_RELATIVE_UNCERTAINTY
)
_VAPOR_LAPSE_RATE = parameter(
    "vapor_pressure_lapse_rate", VAPOR_LAPSE_RATE, VAPOR_LAPSE_RATE * LAPSE_RELATIVE_UNCERTAINTY
)


class SensorInputs(NamedTuple):
    """One sensor's temperatures in order of preference, and its humidity unless the air is dry.

    Each operand comes with its flag, because the model chooses a sensor by the flags.
    """

    temperatures: tuple[tuple[Operand, FlagOf], ...]
    humidities: tuple[tuple[Operand, FlagOf], ...]

    @classmethod
    def of(cls, temperatures: Sequence[Operand], humidities: Sequence[Operand] = ()) -> Self:
        """Pair each of a sensor's operands with its flag."""
        return cls(
            tuple((operand, FlagOf(operand)) for operand in temperatures),
            tuple((operand, FlagOf(operand)) for operand in humidities),
        )


@dataclass(frozen=True)
class Weather:
    """The temperature and the humidity at a barometer.

    Attributes
    ----------
    sensors
        The inputs of each sensor, in order of preference.
    sensor_dim
        The dimension that the sensors lie along, or None if there is no such dimension.
    quantity, phase
        Which measure the humidity is (None for dry air), and the phase that it refers to.
    earlier
        The sensors' temperatures 12 hours before, if the column's temperature needs them.
    """

    sensors: tuple[SensorInputs, ...]
    sensor_dim: str | None
    quantity: str | None
    phase: PhaseChoice
    earlier: tuple[SensorInputs, ...] | None

    @property
    def arguments(self) -> dict[str, Any]:
        """The operands that a model takes for its ``_StationAir``."""
        return {"sensors": self.sensors, "earlier": self.earlier}

    @property
    def options(self) -> dict[str, Any]:
        """The settings that a model takes for its ``_StationAir``."""
        redundant = self.sensor_dim is not None
        return {"quantity": self.quantity, "phase": self.phase, "redundant": redundant}

    def method(self, equation: str) -> str:
        """Write a result's attribute ``method``: the equation, and any assumptions about air."""
        method = equation
        if self.earlier is not None:
            method += "; mean of the temperatures now and 12 h before"
        if self.quantity is None:
            method += "; dry air"
        return method


class Station(NamedTuple):
    """The inputs of a pressure reduction. The operands in ``altitude`` are to be added up."""

    pressure: Operand
    weather: Weather
    altitude: tuple[Operand, ...]
    latitude: Operand


def read_station(
    inputs: Inputs,
    kind: Kind,
    *,
    pressure: "Argument | None",
    temperature: TemperatureArgument,
    humidity: HumidityArgument,
    altitude: "Argument | None",
    altitude_uncertainty: "Argument | None",
    latitude: "Argument | None",
    sensor_dim: str | None,
    over: str | None,
    column_temperature: ColumnTemperature = "current",
) -> Station:
    """Read the arguments of ``sea_level``, and search for those that are None.

    ``kind`` says whether ``pressure`` is a station pressure or a sea-level pressure. The pressure
    is read first, so that the other inputs are sought at its place.
    """
    barometer = inputs.get(pressure, kind, "pressure")
    weather = read_weather(
        inputs, temperature, humidity, sensor_dim, over, column_temperature=column_temperature
    )
    return Station(
        barometer,
        weather,
        find_altitude(inputs, barometer, altitude, altitude_uncertainty),
        find_latitude(inputs, latitude),
    )


def reduce_pressure(
    station: Station,
    unit: Unit,
    level: Level,
    *,
    target: tuple[Operand, ...] | None = None,
    method: str = "wmo",
    inverse: bool = False,
) -> Estimate:
    """Compute the pressure at a ``target`` altitude, by default sea level, with its uncertainty.

    If ``inverse``, ``station.pressure`` is the pressure at sea level, and the result is the
    pressure at the station. ``level`` is the user's argument ``uncertainty``.
    """
    weather = station.weather
    arguments = {
        "pressure": station.pressure,
        "altitude": station.altitude,
        "latitude": station.latitude,
        "target": target,
        **weather.arguments,
        "lapse_rate": _TEMPERATURE_LAPSE_RATE,
        # In dry air this rate has no effect, and must not appear in the budget.
        "vapor_lapse_rate": None if weather.quantity is None else _VAPOR_LAPSE_RATE,
    }
    options = {
        "method": method,
        "inverse": inverse,
        "target_may_be_height": target is not None and _may_be_height(target),
        **weather.options,
    }
    return propagate(_models.reduction, arguments, unit, level, options=options)


def _may_be_height(target: tuple[Operand, ...]) -> bool:
    """Tell whether a target altitude may really be a height above the ground.

    It may if it is called a height, and the ground's altitude is not among the operands to add up.
    """
    attrs = target[0].attrs
    return len(target) == 1 and (kind_of(attrs) is HEIGHT or HEIGHT.key in hints_of(attrs))


# Reading the temperature and the humidity


def read_weather(
    inputs: Inputs,
    temperature: TemperatureArgument,
    humidity: HumidityArgument,
    sensor_dim: str | None,
    over: str | None,
    *,
    or_dry: bool = False,
    column_temperature: ColumnTemperature = "current",
) -> Weather:
    """Read the temperature and the humidity, and split them by sensor.

    With ``or_dry``, the air is taken as dry if the Dataset has no humidity.
    """
    check_choice("column_temperature", column_temperature, ("current", "12h"))
    choices: Sequence[Any] = temperature if isinstance(temperature, list | tuple) else [temperature]
    if not choices:
        raise InputError(option("temperature") + " is an empty list. Name at least one variable.")
    expect_humidity(inputs, humidity)
    temperatures = [inputs.get(choice, TEMPERATURE, "temperature") for choice in choices]
    if temperature is None and (preferred := _thermometer_at_barometer(inputs, temperatures[0])):
        temperatures.insert(0, preferred)
    found_humidity = find_humidity(inputs, humidity, first="dew_point", or_dry=or_dry)
    humidities = [found_humidity.operand] if found_humidity else []
    check_one_grid(inputs.operands)

    dim_of_sensors, sensor_count = _sensor_axis([*temperatures, *humidities], sensor_dim)
    temperatures_by_sensor = _by_sensor(inputs, temperatures, dim_of_sensors, sensor_count)
    humidities_by_sensor = _by_sensor(inputs, humidities, dim_of_sensors, sensor_count)
    sensors = tuple(map(SensorInputs.of, temperatures_by_sensor, humidities_by_sensor))
    if found_humidity and found_humidity.quantity != "dew_point":
        phase = phase_of(found_humidity.operand, found_humidity.quantity, over)
    else:
        # Dry air has no phase, and the dew point's formula (Eq. 10) is the same for any phase. The
        # call only checks `over`.
        phase = phase_of(None, "", over)

    earlier = None
    if column_temperature == "12h":
        shifts = [_half_a_day_before(inputs, operand) for operand in temperatures]
        earlier = tuple(
            SensorInputs.of([shift.of(now) for shift, now in zip(shifts, sensor, strict=True)])
            for sensor in temperatures_by_sensor
        )
    return Weather(
        sensors, dim_of_sensors, found_humidity.quantity if found_humidity else None, phase, earlier
    )


def _thermometer_at_barometer(inputs: Inputs, usual: Operand) -> Operand | None:
    """Read the thermometer that the data's producer prefers for reducing the pressure.

    Its variable names a dimension and a label in the attribute ``AT_BAROMETER``. Return None if
    there is no such variable other than ``usual``, the temperature that the search found.
    """
    for name, variable in inputs.search.candidates.items():
        dim, _, label = str(variable.attrs.get(AT_BAROMETER, "")).partition(" ")
        if name != usual.name and dim in inputs.ds.coords and label in inputs.ds[dim].values:
            ds = inputs.ds.sel({dim: label}) if dim in inputs.ds.dims else inputs.ds
            return inputs.read(inputs.peek(name).in_other(ds.drop_vars(dim)), TEMPERATURE)
    return None


def _sensor_axis(operands: list[Operand], sensor_dim: str | None) -> tuple[str | None, int]:
    """Return the dimension of redundant sensors and its length, or None and 1 if there is none.

    The dimension is ``sensor_dim``, or else "hygrometer" if an operand has that dimension.
    """
    dims = {dim for operand in operands for dim in operand.dims}
    if sensor_dim is not None and sensor_dim not in dims:
        raise InputError(
            option("sensor_dim", sensor_dim)
            + " is no dimension of the temperature or the humidity. "
            + suggestion(sensor_dim, dims)
        )
    dim = sensor_dim or ("hygrometer" if "hygrometer" in dims else None)
    count = max(operand.values.sizes.get(dim, 1) for operand in operands)
    # The result holds the chosen sensor's index as an int8.
    if not 0 < count <= np.iinfo(np.int8).max:
        raise InputError(f"{dim!r} has {count} sensors. Select between 1 and 127 of them.")
    return dim, count


def _by_sensor(
    inputs: Inputs, operands: list[Operand], dim: str | None, count: int
) -> list[list[Operand]]:
    """Split operands along ``dim``, and return a list of operands for each of ``count`` sensors.

    An operand that lacks ``dim`` serves all sensors.
    """
    slices = [
        inputs.along(operand, dim) if dim in operand.dims else [operand] * count
        for operand in operands
    ]
    return [
        [operand_slices[sensor_index] for operand_slices in slices] for sensor_index in range(count)
    ]


def _half_a_day_before(inputs: Inputs, temperature: Operand) -> TimeShift:
    """Find for each time of a temperature the row that lies 12 hours before it."""
    label = "12 h before"
    dataset = temperature.dataset
    if dataset is None:
        # A constant is the same at any time.
        return TimeShift(label, "", 0)
    dims = time_dims(dataset, temperature.dims)
    index = dataset.indexes.get(dims[0]) if len(dims) == 1 else None
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        raise InputError(
            option("column_temperature", "12h")
            + f" needs {temperature.name!r} along one dimension of dates. Reduce the whole series "
            + ("and select afterwards, or pass the mean as " + option("temperature") + ".")
        )
    shift = TimeShift.before(TimeAxis(index), dims[0], HALF_A_DAY, label)
    if len(index) and not shift.finds_any_row(len(index)):
        inputs.report(
            f"No time of {temperature.name!r} has another 12 hours before it, so nothing can be "
            "reduced with it. Give a longer series, or use "
            + option("column_temperature", "current")
            + "."
        )
    return shift


# Describing the result


def describe_with_weather(
    description: Description, estimate: Estimate, weather: Weather
) -> dict[str, xr.Variable]:
    """Make a result's variables, with flags for its temperature and its humidity.

    With redundant sensors, there is also the index of the sensor that was used.
    """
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
    parts: tuple[Operand, ...], result_name: str, level: Level
) -> dict[str, xr.Variable]:
    """Make the coordinate ``<result_name>_altitude``, in m, by adding up the operands ``parts``.

    If ``level`` is "budget" and the altitude has exactly one source of error, its uncertainty
    becomes a coordinate too. A later reduction then knows that one error moves both the altitude
    and the pressure.
    """
    lengths = [DeferredArray.of(part.values, part.unit.scale).variable() for part in parts]
    total = sum(lengths[1:], lengths[0])
    name = f"{result_name}_altitude"
    long_name = f"altitude of {result_name}"
    attrs = {"long_name": long_name, "units": "m", "standard_name": "altitude", "positive": "up"}
    coordinates = {name: xr.Variable(total.dims, total.data, attrs)}
    components = [
        component
        for part in parts
        for component in part.components
        if not component.source.unlisted
    ]
    if level == "budget" and len(components) == 1:
        amount = abs(components[0].amount.variable())
        attrs = companion_attrs("uncertainty", Description(name, ALTITUDE.unit, long_name, ""))
        attrs[SAME_AS] = components[0].source.identity
        coordinates[f"{name}_uncertainty"] = xr.Variable(amount.dims, amount.data, attrs)
    return coordinates
