"""Define the accessor ``Dataset.baro``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xneon._dask import methods_explain_query_planning
from xneon._errors import check_choice
from xneon.baro import _models
from xneon.baro._reduction import (
    ColumnTemperature,
    TemperatureArgument,
    altitude_coordinates,
    find_weather,
    reduce_pressure,
    with_weather_flags,
)
from xneon.catalog._attributes import hints_of, kind_of
from xneon.catalog._quantities import (
    ALTIMETER_SETTING,
    HEIGHT,
    PRESSURE,
    SEA_LEVEL_PRESSURE,
    STATION_PRESSURE,
    WIND_SPEED,
)
from xneon.inputs._air import HumidityArgument
from xneon.inputs._altitude import find_altitude, find_latitude, find_target
from xneon.inputs._call import Argument, Inputs
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.physics._saturation import Phase
from xneon.uncertainty._engine import propagate

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta

    from xneon.baro._calibration import Calibration
    from xneon.inputs._call import Argument
    from xneon.outputs._describe import Level
    from xneon.quality._thresholds import Instant, Thresholds


class RawReadings:
    """The methods of ``ds.baro`` that start from a barometer's raw readings."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def screen(
        self,
        variable: str | xr.DataArray | None = None,
        *,
        calibration: Calibration | Sequence[Calibration] | None = None,
        thresholds: Thresholds | Mapping[str, Any] | None = None,
        replicates: str | Sequence[str] | None = None,
        altitude: Argument | None = None,
        sample_period: str | timedelta | None = "10s",
        regularize: Literal["first_valid", "first"] = "first_valid",
        start: Instant | None = None,
        end: Instant | None = None,
        uncertainty: Level = "expanded",
        name: str = "air_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """Calibrate raw readings, put them on a regular grid, and test each (NEON.DOC.000653).

        Readings that fail the range, step or persistence test are blanked. Spikes are only flagged.

        Args:
            variable: The raw pressure. By default it is found by its standard name or its name.
            calibration: One calibration or several, each with its time of validity.
            thresholds: The limits that are to differ from xneon's defaults.
            replicates: For ``consistency_max``, a dimension of barometers or a list of the other
                variables. By default, the one dimension that is not of time, sites or heights.
            altitude: The barometer's, which sets the default range. By default the Dataset's.
            sample_period: The time between readings, and the length of the grid's slots. With None
                it is told from the time stamps, for each stretch that has a rate of its own.
            regularize: A slot takes its first reading that is not missing, or else its ``"first"``.
            start: The grid's first time. By default, the slot of the first reading.
            end: The time before which the grid ends.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result, and the stem of its companions' names.
            units: The units of the result. By default, the input's.

        Returns:
            ``air_pressure`` and its uncertainty on the grid. ``air_pressure_<test>_flag``
            is 0 (pass), 1 (fail) or -1 (not evaluated) for the tests ``null``, ``gap``, ``range``,
            ``step``, ``persistence`` and ``spike``, and with a calibration for
            ``expired_calibration`` and ``suspect_calibration``. ``air_pressure_flag`` sums them up.

        Example:
            >>> import numpy as np, xarray as xr, xneon
            >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(10, "s")
            >>> raw = xr.Dataset({"p": ("time", [83.5, 83.51, 83.5, 0], {"units": "kPa"})})
            >>> raw.assign_coords(time=time).baro.screen("p").air_pressure_step_flag.values
            array([0, 0, 1, 1], dtype=int8)
        """
        from xneon.baro._quality_control import station_pressure
        from xneon.quality._grid import Timing

        timing = Timing(sample_period, regularize, start, end)
        tests = (thresholds, replicates, altitude)
        return station_pressure(
            self._ds, variable, calibration, tests, timing, uncertainty, name, units
        )

    def process(
        self,
        variable: str | xr.DataArray | None = None,
        *,
        period: str | timedelta = "30min",
        origin: Literal["midnight", "first"] = "midnight",
        calibration: Calibration | Sequence[Calibration] | None = None,
        thresholds: Thresholds | Mapping[str, Any] | None = None,
        replicates: str | Sequence[str] | None = None,
        altitude: Argument | None = None,
        sample_period: str | timedelta | None = "10s",
        regularize: Literal["first_valid", "first"] = "first_valid",
        start: Instant | None = None,
        end: Instant | None = None,
        uncertainty: Level = "expanded",
        name: str = "air_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """Screen raw readings, and sum them up over windows of time (NEON.DOC.000653).

        The grid is filled up to whole windows. The other arguments are those of :meth:`screen`.

        Args:
            period: The length of a window: a multiple of ``sample_period``.
            origin: Windows count from midnight on the data's own clock, or from the minute of the
                ``"first"`` reading.

        Returns:
            The mean ``air_pressure``, labelled by each window's start, with ``_minimum``,
            ``_maximum``, ``_variance``, ``_count``, ``_standard_error``, the uncertainties
            (Eq. 17 to 19), ``_quality_metrics``, ``_alpha`` and ``_beta`` in percent, and the final
            ``_flag``.

        Example:
            >>> import numpy as np, xarray as xr, xneon
            >>> time = np.datetime64("2024-05-01") + np.arange(9) * np.timedelta64(10, "s")
            >>> raw = xr.Dataset({"p": ("time", np.linspace(83.5, 83.6, 9), {"units": "kPa"})})
            >>> raw.assign_coords(time=time).baro.process(period="1min").air_pressure_count.values
            array([6, 3], dtype=int32)
        """
        from xneon.baro._quality_control import station_pressure
        from xneon.quality._grid import Timing

        timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
        tests = (thresholds, replicates, altitude)
        return station_pressure(
            self._ds, variable, calibration, tests, timing, uncertainty, name, units
        )


_DOCUMENT = "NEON.DOC.000653 B"


@methods_explain_query_planning
class BaroAccessor(RawReadings):
    """Barometric pressure: quality control, and reduction to sea level or any altitude.

    Every method returns a new Dataset, which is lazy if an input is. An input is a variable's
    name, a DataArray, a pint quantity or a string such as ``"83.5 kPa"``; left out, it is looked
    for by its standard name and then by well-known names.
    """

    def sea_level(
        self,
        *,
        pressure: Argument | None = None,
        temperature: TemperatureArgument = None,
        humidity: HumidityArgument = None,
        altitude: Argument | None = None,
        altitude_uncertainty: Argument | None = None,
        latitude: Argument | None = None,
        sensor_dim: str | None = None,
        over: Phase | None = None,
        column_temperature: ColumnTemperature = "current",
        uncertainty: Level = "expanded",
        name: str = "sea_level_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """Reduce station pressure to sea level (NEON.DOC.000653, Eq. 11).

        ``p0 = p exp(z g / (Rd (T + a z / 2 + Ch e)))``. The lapse rates ``a`` and ``Ch`` are
        uncertain by 20 %, which is always part of the result's uncertainty.

        Args:
            pressure: The station pressure.
            temperature: The air temperature, or a list of which the first present is used.
            humidity: Any kind of humidity, or False to reduce through dry air.
            altitude: The barometer's altitude; a plain number is in metres.
            altitude_uncertainty: Its standard uncertainty.
            latitude: A plain number is in degrees.
            sensor_dim: A dimension of redundant sensors in order of preference, by default
                ``"hygrometer"``. The first with no flag is used, else the first with both values.
            over: The phase of a relative humidity or deficit that has none of its own.
            column_temperature: ``"12h"`` puts the mean of the temperatures now and 12 hours before
                in place of ``T``, which takes most of the daily cycle out of the result.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result, which its companions follow.
            units: The units of the result; by default those of the pressure.

        Example:
            >>> import xarray as xr, xneon
            >>> result = xr.Dataset().baro.sea_level(
            ...     pressure="83.5 kPa",
            ...     temperature="12 degC",
            ...     humidity="2 degC",
            ...     altitude=1656,
            ...     latitude=40.8,
            ... )
            >>> round(float(result.sea_level_pressure), 4)
            101.3747
        """
        inputs = Inputs(self._ds)
        station = inputs.get(pressure, STATION_PRESSURE, "pressure")
        weather = find_weather(
            inputs, temperature, humidity, sensor_dim, over, column=column_temperature
        )
        arguments = {
            "pressure": station,
            "altitude": find_altitude(inputs, station, altitude, altitude_uncertainty),
            "latitude": find_latitude(inputs, latitude),
        }
        description = Description(
            name,
            result_unit(units, station.unit, PRESSURE),
            "air pressure reduced to sea level",
            weather.method(f"{_DOCUMENT}, Eq. 11"),
            "air_pressure_at_mean_sea_level",
        )
        variables = reduce_pressure(description, arguments, weather, uncertainty)
        return assemble(inputs, variables, "baro.sea_level")

    def at_altitude(
        self,
        target: Argument,
        *,
        target_uncertainty: Argument | None = None,
        method: Literal["wmo", "neon"] = "wmo",
        pressure: Argument | None = None,
        temperature: TemperatureArgument = None,
        humidity: HumidityArgument = None,
        altitude: Argument | None = None,
        altitude_uncertainty: Argument | None = None,
        latitude: Argument | None = None,
        sensor_dim: str | None = None,
        over: Phase | None = None,
        uncertainty: Level = "expanded",
        name: str = "air_pressure_at_altitude",
        units: str | None = None,
    ) -> xr.Dataset:
        """The pressure at another altitude: a soil plot, a water surface or a level of the tower.

        The other arguments are those of :meth:`sea_level`. The result has the target as its
        coordinate ``<name>_altitude``.

        Args:
            target: The altitude above sea level, which may have dimensions of its own. A variable
                of the Dataset with the standard name ``height`` is added to the ground's altitude.
            target_uncertainty: Its standard uncertainty.
            method: ``"wmo"`` has the layer's thickness in the lapse term (Eq. 4); ``"neon"`` has
                the barometer's altitude there, as Eq. 11 is printed.
        """
        check_choice("method", method, ("wmo", "neon"))
        inputs = Inputs(self._ds)
        station = inputs.get(pressure, STATION_PRESSURE, "pressure")
        weather = find_weather(inputs, temperature, humidity, sensor_dim, over)
        arguments = {
            "pressure": station,
            "altitude": find_altitude(inputs, station, altitude, altitude_uncertainty),
            "latitude": find_latitude(inputs, latitude),
            "target": (parts := find_target(inputs, target, target_uncertainty)),
        }
        description = Description(
            name,
            result_unit(units, station.unit, PRESSURE),
            "air pressure at the target altitude",
            weather.method(f"{_DOCUMENT}, Eq. {4 if method == 'wmo' else 11} ({method})"),
            "air_pressure",
        )
        target_attrs = parts[0].attrs
        called_a_height = kind_of(target_attrs) is HEIGHT or HEIGHT.key in hints_of(target_attrs)
        doubtful = len(parts) == 1 and called_a_height
        variables = reduce_pressure(
            description, arguments, weather, uncertainty, method=method, doubtful_target=doubtful
        )
        coords = altitude_coordinates(parts, name, uncertainty)
        return assemble(inputs, variables, "baro.at_altitude", coords=coords)

    def from_sea_level(
        self,
        *,
        pressure: Argument | None = None,
        temperature: TemperatureArgument = None,
        humidity: HumidityArgument = None,
        altitude: Argument | None = None,
        altitude_uncertainty: Argument | None = None,
        latitude: Argument | None = None,
        sensor_dim: str | None = None,
        over: Phase | None = None,
        column_temperature: ColumnTemperature = "current",
        uncertainty: Level = "expanded",
        name: str = "air_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """Station pressure from sea-level pressure: the exact inverse of :meth:`sea_level`.

        ``pressure`` is the sea-level pressure. All else describes the station, as it does there.
        """
        inputs = Inputs(self._ds)
        reduced = inputs.get(pressure, SEA_LEVEL_PRESSURE, "pressure")
        weather = find_weather(
            inputs, temperature, humidity, sensor_dim, over, column=column_temperature
        )
        arguments = {
            "pressure": reduced,
            "altitude": find_altitude(inputs, reduced, altitude, altitude_uncertainty),
            "latitude": find_latitude(inputs, latitude),
        }
        description = Description(
            name,
            result_unit(units, reduced.unit, PRESSURE),
            "air pressure at the station",
            weather.method(f"inverse of {_DOCUMENT}, Eq. 11"),
            "air_pressure",
        )
        variables = reduce_pressure(description, arguments, weather, uncertainty, inverse=True)
        return assemble(inputs, variables, "baro.from_sea_level")

    def altimeter(
        self,
        *,
        pressure: Argument | None = None,
        altitude: Argument | None = None,
        altitude_uncertainty: Argument | None = None,
        uncertainty: Level = "expanded",
        name: str = "altimeter_setting",
        units: str | None = None,
    ) -> xr.Dataset:
        """The altimeter setting (QNH): sea-level pressure in the ICAO standard atmosphere.

        The arguments are those of :meth:`sea_level`. No measured temperature takes part.
        """
        inputs = Inputs(self._ds)
        station = inputs.get(pressure, STATION_PRESSURE, "pressure")
        arguments = {
            "pressure": station,
            "altitude": find_altitude(inputs, station, altitude, altitude_uncertainty),
        }
        unit = result_unit(units, station.unit, PRESSURE)
        description = Description(name, unit, "altimeter setting (QNH)", "ICAO standard atmosphere")
        estimate = propagate(_models.altimeter, arguments, unit, uncertainty)
        return assemble(inputs, describe(description, estimate), "baro.altimeter")

    def from_altimeter(
        self,
        *,
        pressure: Argument | None = None,
        altitude: Argument | None = None,
        altitude_uncertainty: Argument | None = None,
        uncertainty: Level = "expanded",
        name: str = "air_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """Station pressure from the altimeter setting: the exact inverse of :meth:`altimeter`.

        ``pressure`` is the altimeter setting (QNH), and ``altitude`` the station's.
        """
        inputs = Inputs(self._ds)
        setting = inputs.get(pressure, ALTIMETER_SETTING, "pressure")
        arguments = {
            "pressure": setting,
            "altitude": find_altitude(inputs, setting, altitude, altitude_uncertainty),
        }
        description = Description(
            name,
            result_unit(units, setting.unit, PRESSURE),
            "air pressure at the station",
            "inverse of the altimeter setting, ICAO standard atmosphere",
            "air_pressure",
        )
        estimate = propagate(_models.from_altimeter, arguments, description.unit, uncertainty)
        return assemble(inputs, describe(description, estimate), "baro.from_altimeter")

    def dynamic_pressure(
        self,
        *,
        wind_speed: Argument | None = None,
        pressure: Argument | None = None,
        temperature: TemperatureArgument = None,
        humidity: HumidityArgument = None,
        sensor_dim: str | None = None,
        over: Phase | None = None,
        uncertainty: Level = "expanded",
        name: str = "dynamic_pressure",
        units: str | None = None,
    ) -> xr.Dataset:
        """The bound on the error that wind causes: ``rho u^2 / 2`` (Eq. 15), by default in Pa.

        The other arguments are those of :meth:`sea_level`. Where there is no humidity the air is
        taken as dry, which is denser and so keeps the result a bound.
        """
        inputs = Inputs(self._ds)
        arguments = {
            "wind_speed": inputs.get(wind_speed, WIND_SPEED, "wind_speed"),
            "pressure": inputs.get(pressure, STATION_PRESSURE, "pressure"),
        }
        weather = find_weather(inputs, temperature, humidity, sensor_dim, over, or_dry=True)
        description = Description(
            name,
            result_unit(units, PRESSURE.unit, PRESSURE),
            "dynamic pressure of the wind",
            weather.method(f"{_DOCUMENT}, Eq. 15"),
        )
        estimate = propagate(
            _models.dynamic_pressure,
            arguments | weather.arguments,
            description.unit,
            uncertainty,
            options=weather.options,
        )
        variables = with_weather_flags(description, estimate, weather)
        return assemble(inputs, variables, "baro.dynamic_pressure")


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("baro")(BaroAccessor)
