"""Compose the models of ``.baro`` from the equations, for the uncertainty engine to trace.

A model is a function of SI numbers. The engine calls it once with stand-ins for the arrays, so it
chooses with ``np.where`` and never with ``if`` on its inputs. An altitude arrives as a sequence of
lengths that are to be added. Equation and table numbers are those of NEON.DOC.000653 B.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xneon.inputs._air import PhaseChoice
from xneon.physics import _pressure
from xneon.physics._constants import WATER_MOLAR_MASS, Values
from xneon.physics._gas import (
    QUANTITIES,
    Air,
    air_density,
    mask_impossible_vapor,
    temperature_of_saturation_formula,
)
from xneon.physics._saturation import is_frozen
from xneon.uncertainty._plan import (
    Implausible,
    ModelResult,
    implausible_dew_point,
    implausible_humidity,
    implausible_station_pressure,
)

# A value, and whether its input is flagged.
Reading: TypeAlias = tuple[Values, Values]
# For each sensor in order of preference: its temperatures in that order too, and its humidity. Dry
# air has no humidity.
Sensors: TypeAlias = Sequence[tuple[Sequence[Reading], Sequence[Reading]]]

# Each round of the inverse reduction's iteration gains more than two digits, even at 5000 m in
# saturated air.
_INVERSE_ROUNDS = 7
# No soil plot lies so far below its barometer.
_DEEPEST_PLOT = 100.0  # m
_HEIGHT_WARNING = (
    "The target is called a height, and lies far below the barometer. It was taken as an altitude "
    "above sea level; for heights above the ground, add the ground's altitude to it."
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
    target_may_be_height: bool = False,
    **weather: Any,
) -> ModelResult:
    """Reduce a pressure from the barometer to the target or, if ``inverse``, back again.

    This is the hypsometric equation, Eq. 11 of NEON.DOC.000653 B, in SI. ``altitude`` and
    ``target`` are each a sequence of lengths to add up, and an empty ``target`` is sea level. The
    lapse term has the layer's thickness if ``method`` is "wmo", and the barometer's altitude if it
    is "neon". ``target_may_be_height`` asks for a warning if the target lies far below the
    barometer. ``weather`` holds the arguments of ``_StationAir``.
    """
    station_air = _StationAir(**weather)
    station_altitude = sum(altitude)
    thickness = station_altitude - sum(target)
    gravity = _pressure.gravity(np.where(abs(latitude) <= 90, latitude, np.nan), station_altitude)

    def ratio(station_pressure: Values) -> Values:
        """Return the pressure at the target divided by the pressure at the station."""
        air = station_air.at(station_pressure)
        depth = station_altitude if method == "neon" else thickness
        virtual_temperature = _pressure.mean_virtual_temperature(
            station_air.column_temperature, air.vapor, depth, lapse_rate, vapor_lapse_rate
        )
        return _pressure.pressure_ratio(thickness, gravity, virtual_temperature)

    if not inverse:
        result = station_air.result(
            pressure * ratio(pressure), *implausible_station_pressure(pressure, station_altitude)
        )
        is_too_deep = thickness > _DEEPEST_PLOT if target_may_be_height else False
        warnings = {**result.deferred_warnings, _HEIGHT_WARNING: is_too_deep}
        return replace(result, deferred_warnings=warnings)

    # Most measures of humidity give a vapour pressure that depends on the pressure being sought, so
    # the equation is iterated.
    is_explicit = station_air.quantity in (None, "dew_point", "partial_pressure")
    estimate = pressure
    for _ in range(1 if is_explicit else _INVERSE_ROUNDS):
        estimate = pressure / ratio(estimate)
    return station_air.result(estimate)


def altimeter(*, pressure: Values, altitude: Sequence[Values]) -> ModelResult:
    """Compute the altimeter setting, and flag a station pressure that its altitude rules out."""
    station_altitude = sum(altitude)
    return ModelResult(
        _pressure.altimeter_setting(pressure, station_altitude),
        implausible=implausible_station_pressure(pressure, station_altitude),
    )


def from_altimeter(*, pressure: Values, altitude: Sequence[Values]) -> Values:
    """Compute the station pressure from the altimeter setting, by going up instead of down."""
    return _pressure.altimeter_setting(pressure, -sum(altitude))


def dynamic_pressure(*, pressure: Values, wind_speed: Values, **weather: Any) -> ModelResult:
    """Compute the wind's dynamic pressure, ``rho u^2 / 2``, in Pa.

    ``weather`` holds the arguments of ``_StationAir``, which gives the air's density.
    """
    station_air = _StationAir(**weather)
    density = air_density(station_air.at(pressure))
    return station_air.result(_pressure.dynamic_pressure(density, wind_speed))


class _AirSensor(NamedTuple):
    """One sensor's temperature and humidity, a flag for each, and the sensor's index, ``number``.

    A flag is true where its value is flagged or missing.
    """

    temperature: Values
    temperature_flag: Values
    humidity: Values
    humidity_flag: Values
    number: Values


class _StationAir:
    """The air at the station, as the preferred sensor measures it.

    Parameters
    ----------
    quantity, phase
        Which measure the humidity is (None for dry air), and the phase that it refers to.
    redundant
        Whether there is a dimension of sensors, from which a sensor is chosen at each time.
    earlier
        The same sensors 12 hours before. If given, the column of air below the station gets the
        mean of the present and the earlier temperature.
    """

    def __init__(
        self,
        sensors: Sensors,
        quantity: str | None,
        phase: PhaseChoice,
        redundant: bool,
        earlier: Sensors = (),
    ) -> None:
        self.quantity = quantity
        self.phase = phase
        now = _preferred_sensor(sensors, redundant)
        self.sensor = now
        self.column_temperature = now.temperature
        if earlier:
            # Only the column takes the mean. The humidity is converted at the present temperature.
            then = _preferred_sensor(earlier, redundant)
            self.column_temperature = (now.temperature + then.temperature) / 2
            self.sensor = now._replace(
                temperature_flag=now.temperature_flag | then.temperature_flag
            )
        self.deferred_warnings: dict[str, Values] = {}
        self.implausible: list[Implausible] = []

    def at(self, pressure: Values) -> Air:
        """Return the state of the station's air at a pressure.

        This also notes any implausible humidity, and any warning about ice, for ``result`` to
        return.
        """
        temperature = self.sensor.temperature
        humidity = self.sensor.humidity
        if self.quantity is None:
            # The humidity of dry air is 0, or NaN where no sensor has a temperature.
            vapor = humidity
        elif self.quantity == "dew_point":
            self.implausible = [implausible_dew_point(humidity, temperature)]
            vapor = _pressure.vapor_pressure_from_dew_point(humidity)
        else:
            air = Air(pressure, temperature, None, pressure, over=self.phase.over)
            vapor = QUANTITIES[self.quantity].to_partial(humidity, WATER_MOLAR_MASS, air)
            self.implausible = [
                implausible_humidity(humidity, self.quantity, replace(air, vapor=vapor))
            ]
            if self.phase.doubt:
                saturated_at = temperature_of_saturation_formula(self.quantity, humidity, air)
                self.deferred_warnings = {self.phase.doubt: is_frozen(saturated_at)}
        return Air(pressure, temperature, mask_impossible_vapor(vapor, pressure), pressure)

    def result(self, value: Values, *implausible: Implausible) -> ModelResult:
        """Return a model's value with this air's flags and warnings, and its sensor's index."""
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


def _preferred_sensor(sensors: Sensors, redundant: bool) -> _AirSensor:
    """Choose at each time the first unflagged sensor, else the first sensor with no missing value.

    That is Table 4-2 of NEON.DOC.000653 B. Where no sensor has both a temperature and a humidity,
    the values are NaN and the index is -1. Unless ``redundant``, there is only one sensor, which is
    returned as it is.
    """
    candidates = [
        _AirSensor(*_first_present(temperatures), *_first_present(humidities), index)
        for index, (temperatures, humidities) in enumerate(sensors)
    ]
    if not redundant:
        return candidates[0]
    is_complete = [~(np.isnan(each.temperature) | np.isnan(each.humidity)) for each in candidates]
    is_unflagged = [~(each.temperature_flag | each.humidity_flag) for each in candidates]
    chosen = _AirSensor(np.nan, True, np.nan, True, -1)
    # Go from the worst choice to the best, so that each overwrites the ones before it.
    for masks in (is_complete, is_unflagged):
        for sensor, is_usable in reversed(list(zip(candidates, masks, strict=True))):
            new_and_old = zip(sensor, chosen, strict=True)
            chosen = _AirSensor(*(np.where(is_usable, new, old) for new, old in new_and_old))
    return chosen


def _first_present(choices: Sequence[Reading]) -> Reading:
    """Return at each time the first value that is not missing, and whether it is flagged.

    Where all values are missing, the result is flagged. With no choices at all, as for the humidity
    of dry air, the value is 0 and is not flagged.
    """
    value, flag = choices[-1] if choices else (0.0, False)
    for better, better_flag in reversed(choices[:-1]):
        missing = np.isnan(better)
        value = np.where(missing, value, better)
        flag = np.where(missing, flag, better_flag)
    return value, flag | np.isnan(value)
