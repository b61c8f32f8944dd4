"""The models of ``.baro``, composed from the equations for the uncertainty engine to trace."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xneon.inputs._air import PhaseChoice
from xneon.physics import _pressure
from xneon.physics._constants import WATER, Values
from xneon.physics._gas import QUANTITIES, Air, air_density, possible_vapor, where_saturated
from xneon.physics._saturation import is_frozen
from xneon.uncertainty._plan import Implausible, ModelResult, of_dew_point, of_humidity, of_station

# Each round gains more than two digits, even at 5000 m in saturated air.
_INVERSE_ROUNDS = 7
_DEEPEST_PLOT = 100.0  # m
_HEIGHT_WARNING = (
    "The target is called a height, and lies far below the barometer. It was taken as an altitude "
    "above sea level; for heights above the ground, add the ground's altitude to it."
)


class _AirSensor(NamedTuple):
    temperature: Values
    temperature_flag: Values
    humidity: Values
    humidity_flag: Values
    number: Values


def _first_present(choices: Sequence[tuple[Values, Values]]) -> tuple[Values, Values]:
    """A value and whether it is flagged or missing. With no choices: 0, which is sound."""
    value, flag = choices[-1] if choices else (0.0, False)
    for other, other_flag in reversed(choices[:-1]):
        missing = np.isnan(other)
        value, flag = np.where(missing, value, other), np.where(missing, flag, other_flag)
    return value, flag | np.isnan(value)


def _preferred(sensors: Sequence[Any], redundant: bool) -> _AirSensor:
    """Table 4-2: the first complete sensor with no flag, else the first complete one."""
    read = [
        _AirSensor(*_first_present(temperatures), *_first_present(humidities), number)
        for number, (temperatures, humidities) in enumerate(sensors)
    ]
    if not redundant:
        return read[0]
    complete = [~(np.isnan(s.temperature) | np.isnan(s.humidity)) for s in read]
    sound = [~(s.temperature_flag | s.humidity_flag) for s in read]
    chosen = _AirSensor(np.nan, True, np.nan, True, -1)
    for usable, sensor in reversed(list(zip(sound + complete, read + read, strict=True))):
        chosen = _AirSensor(*(np.where(usable, *pair) for pair in zip(sensor, chosen, strict=True)))
    return chosen


class _StationAir:
    """The air at the station, as the preferred sensor has it."""

    def __init__(
        self,
        sensors: Sequence[Any],
        quantity: str | None,
        phase: PhaseChoice,
        redundant: bool,
        earlier: Sequence[Any] = (),
    ) -> None:
        self.sensor = now = _preferred(sensors, redundant)
        # The humidity stays with the temperature of its own time.
        self.column_temperature = now.temperature
        if earlier:
            then = _preferred(earlier, redundant)
            self.column_temperature = (now.temperature + then.temperature) / 2
            self.sensor = now._replace(
                temperature_flag=now.temperature_flag | then.temperature_flag
            )
        self.deferred_warnings: dict[str, Values] = {}
        self.quantity, self.phase = quantity, phase
        self.implausible: list[Implausible] = []

    def air(self, pressure: Values) -> Air:
        temperature, vapor = self.sensor.temperature, self.sensor.humidity
        if self.quantity == "dew_point":
            self.implausible = [of_dew_point(vapor, temperature)]
            vapor = _pressure.vapor_pressure_from_dew_point(vapor)
        elif self.quantity is not None:
            air = Air(pressure, temperature, None, pressure, over=self.phase.over)
            vapor = QUANTITIES[self.quantity].to_partial(vapor, WATER, air)
            state = of_humidity(self.sensor.humidity, self.quantity, replace(air, vapor=vapor))
            self.implausible = [state]
            if self.phase.doubt:
                saturated_at = where_saturated(self.quantity, self.sensor.humidity, air)
                self.deferred_warnings = {self.phase.doubt: is_frozen(saturated_at)}
        return Air(pressure, temperature, possible_vapor(vapor, pressure), pressure)

    def outcome(self, value: Values, *implausible: Implausible) -> ModelResult:
        sensor = self.sensor
        return ModelResult(
            value,
            flagged=sensor.temperature_flag | sensor.humidity_flag,
            deferred_warnings=self.deferred_warnings,
            implausible=[*implausible, *self.implausible],
            codes={
                "temperature_flag": sensor.temperature_flag,
                "humidity_flag": sensor.humidity_flag,
                "sensor": sensor.number,
            },
        )


def reduction(
    *,
    pressure: Values,
    altitude: Sequence[Values],
    target: Sequence[Values] = (),
    latitude: Values,
    lapse_rate: Values,
    vapor_lapse_rate: Values = 0.0,
    method: str = "wmo",
    inverse: bool = False,
    doubtful_target: bool = False,
    **weather: Any,
) -> ModelResult:
    """Eq. 11, from the barometer to the target or, if ``inverse``, back again."""
    surroundings = _StationAir(**weather)
    top = sum(altitude)
    thickness = top - sum(target)
    gravity = _pressure.gravity(np.where(abs(latitude) <= 90, latitude, np.nan), top)

    def ratio(station_pressure: Values) -> Values:
        air = surroundings.air(station_pressure)
        depth = top if method == "neon" else thickness
        virtual = _pressure.mean_virtual_temperature(
            surroundings.column_temperature, air.vapor, depth, lapse_rate, vapor_lapse_rate
        )
        return _pressure.pressure_ratio(thickness, gravity, virtual)

    if not inverse:
        outcome = surroundings.outcome(pressure * ratio(pressure), *of_station(pressure, top))
        doubt = {_HEIGHT_WARNING: doubtful_target and thickness > _DEEPEST_PLOT}
        return replace(outcome, deferred_warnings={**outcome.deferred_warnings, **doubt})
    # Most kinds of humidity give a vapour pressure that depends on the pressure being sought.
    explicit = surroundings.quantity in (None, "dew_point", "partial_pressure")
    station = pressure
    for _ in range(1 if explicit else _INVERSE_ROUNDS):
        station = pressure / ratio(station)
    return surroundings.outcome(station)


def altimeter(*, pressure: Values, altitude: Sequence[Values]) -> ModelResult:
    top = sum(altitude)
    return ModelResult(
        _pressure.altimeter_setting(pressure, top), implausible=of_station(pressure, top)
    )


def from_altimeter(*, pressure: Values, altitude: Sequence[Values]) -> Values:
    return _pressure.altimeter_setting(pressure, -sum(altitude))


def dynamic_pressure(*, pressure: Values, wind_speed: Values, **weather: Any) -> ModelResult:
    surroundings = _StationAir(**weather)
    density = air_density(surroundings.air(pressure))
    return surroundings.outcome(_pressure.dynamic_pressure(density, wind_speed))
