"""Define the accessor ``Dataset.baro``.

Each reduction takes the same four steps: read the inputs, describe the result, compute it with its
uncertainty, and assemble the Dataset.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xneon._dask import methods_explain_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon._errors import check_choice
from xneon.baro import _models
from xneon.baro._reduction import (
    ColumnTemperature,
    TemperatureArgument,
    altitude_coordinates,
    describe_with_weather,
    read_station,
    read_weather,
    reduce_pressure,
)
from xneon.catalog._quantities import (
    ALTIMETER_SETTING,
    PRESSURE,
    SEA_LEVEL_PRESSURE,
    STATION_PRESSURE,
    WIND_SPEED,
)
from xneon.inputs._air import HumidityArgument
from xneon.inputs._altitude import find_altitude, find_target
from xneon.inputs._call import Argument, Inputs
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.physics._saturation import Phase
from xneon.uncertainty._engine import propagate

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta

    from xneon.baro._calibration import Calibration
    from xneon.quality._thresholds import Instant, Thresholds


_DOCUMENT = "NEON.DOC.000653 B"

_DOCSTRING_ENTRIES = {
    "pressure": """
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The station pressure: a variable's name, an array, or a value such as ``"83.5 kPa"``.
            By default it is found in the Dataset.
        """,
    "temperature": """
        temperature : str, xarray.DataArray, pint.Quantity or list of these, optional
            The air temperature at the station, such as ``"12 degC"``. From a list, the first value
            that is not missing is used at each time. By default it is found in the Dataset.
        """,
    "humidity": """
        humidity : str, xarray.DataArray, pint.Quantity or False, optional
            Any measure of the humidity at the station, such as a dew point or ``"60 percent"``.
            False means dry air. By default it is found in the Dataset, with a dew point preferred.
        """,
    "altitude": """
        altitude : str, float, xarray.DataArray or pint.Quantity, optional
            The barometer's altitude above sea level. A plain number is in metres. By default it is
            found among the Dataset's variables, coordinates and attributes.
        """,
    "altitude_uncertainty": """
        altitude_uncertainty : str, float, xarray.DataArray or pint.Quantity, optional
            The standard uncertainty of that altitude, which replaces any stored uncertainty. A
            plain number is in metres.
        """,
    "latitude": """
        latitude : str, float, xarray.DataArray or pint.Quantity, optional
            The station's latitude, which gravity depends on. A plain number is in degrees north.
            By default it is found in the Dataset.
        """,
    "sensor_dim": """
        sensor_dim : str, optional
            A dimension of redundant temperature and humidity sensors, in order of preference. At
            each time the first unflagged sensor is used, or else the first sensor that has both
            values. By default it is ``"hygrometer"``, if there is such a dimension.
        """,
    "over": """
        over : {"water", "ice", "auto", "mixed"}, optional
            Whether a relative humidity or a deficit refers to saturation over water or ice, if its
            variable does not say. By default it is ice below freezing, with a warning where that
            matters.
        """,
    "column_temperature": """
        column_temperature : {"current", "12h"}, default "current"
            ``"12h"`` gives the column of air below the station the mean of the temperatures now and
            12 hours before. That takes most of the daily cycle out of the result.
        """,
    "units": """
        units : str, optional
            The units of the result, such as ``"hPa"``. By default they are the pressure's units.
        """,
    "raw_variable": """
        variable : str or xarray.DataArray, optional
            The raw pressure. By default it is found in the Dataset.
        """,
    "calibration": """
        calibration : xneon.Calibration or list of xneon.Calibration, optional
            One calibration, or several with their times of validity. By default the readings are
            taken as they are.
        """,
    "range_altitude": """
        altitude : str, float, xarray.DataArray or pint.Quantity, optional
            The barometer's altitude, which sets the default limits of the range test. A plain
            number is in metres. By default it is found in the Dataset, if it is there.
        """,
    "weather_flags": """
        ``<name>_temperature_flag`` and ``<name>_humidity_flag`` are 1 where that input is missing
        or flagged. With redundant sensors, ``<name>_sensor`` is the index of the sensor used, or -1
        if no sensor had both values.
        """,
    "ICAO": """
        The ICAO standard atmosphere: 1013.25 hPa and 288.15 K at sea level, and 0.0065 K m-1.
        """,
}


@methods_explain_unsupported_dask_mode
class BaroAccessor:
    """Barometric pressure: quality control, and reduction to sea level or any altitude.

    Every Dataset has this accessor as ``ds.baro``, once xneon is imported. Each method returns a
    new Dataset, which is lazy if an input is.

    An input is a variable's name, a DataArray, a pint quantity or a string such as ``"83.5 kPa"``.
    If it is left out, it is looked for by its standard name and then by well-known names.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset whose accessor this is. xarray passes it.

    See Also
    --------
    inspect : Show which variable would serve as which input.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xr.Dataset({"pressure": ((), 835.0, {"units": "hPa"})})
    >>> round(float(ds.baro.altimeter(altitude=1656).altimeter_setting), 1)
    1019.7
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Reduce station pressure to sea level.

        Parameters
        ----------
        {pressure}
        {temperature}
        {humidity}
        {altitude}
        {altitude_uncertainty}
        {latitude}
        {sensor_dim}
        {over}
        {column_temperature}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``sea_level_pressure``, with its uncertainty and its ``_flag``.
            {weather_flags}

        Raises
        ------
        InputError
            If an input is not found, has no units, or could be one of several variables.

        See Also
        --------
        from_sea_level : The exact inverse.
        at_altitude : Reduce to any other altitude.
        altimeter : Reduce through the standard atmosphere, with no temperature.

        Notes
        -----
        This is Eq. 11 of the reference:

        .. math:: p_0 = p \exp\left(\frac{z\,g}{R_d\,(T + a\,z/2 + C_h\,e)}\right)

        Here p is the station pressure, z the altitude, g gravity, T the temperature and e the
        vapour pressure. Rd is 287.05 J kg-1 K-1. The lapse rates a = 0.0065 K m-1 and
        Ch = 1.2 K kPa-1 are each uncertain by 20 %, so even exact inputs give an uncertainty.

        References
        ----------
        {NEON_pressure}

        Examples
        --------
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
        station = read_station(
            inputs,
            STATION_PRESSURE,
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            altitude=altitude,
            altitude_uncertainty=altitude_uncertainty,
            latitude=latitude,
            sensor_dim=sensor_dim,
            over=over,
            column_temperature=column_temperature,
        )
        description = Description(
            name,
            result_unit(units, station.pressure.unit, PRESSURE),
            long_name="air pressure reduced to sea level",
            method=station.weather.method(f"{_DOCUMENT}, Eq. 11"),
            standard_name="air_pressure_at_mean_sea_level",
        )
        estimate = reduce_pressure(station, description.unit, uncertainty)
        variables = describe_with_weather(description, estimate, station.weather)
        return assemble(inputs, variables, "baro.sea_level")

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Reduce station pressure to another altitude, such as a soil plot's or a tower level's.

        Parameters
        ----------
        target : str, float, xarray.DataArray or pint.Quantity
            The altitude above sea level, which may have dimensions of its own. A plain number is in
            metres. A variable of the Dataset with the standard name ``height`` is added to the
            ground's altitude.
        target_uncertainty : str, float, xarray.DataArray or pint.Quantity, optional
            The standard uncertainty of the target. A plain number is in metres.
        method : {"wmo", "neon"}, default "wmo"
            ``"wmo"`` has the layer's thickness in the lapse term (Eq. 4). ``"neon"`` has the
            barometer's altitude there, as Eq. 11 is printed.
        {pressure}
        {temperature}
        {humidity}
        {altitude}
        {altitude_uncertainty}
        {latitude}
        {sensor_dim}
        {over}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``air_pressure_at_altitude``, with its uncertainty and its ``_flag``. The target is its
            coordinate ``<name>_altitude``, in m.
            {weather_flags}

        See Also
        --------
        sea_level : Reduce to sea level.

        Notes
        -----
        From the barometer at the altitude z to the target c:

        .. math:: p_c = p \exp\left(\frac{(z - c)\,g}{R_d\,(T + a\,(z - c)/2 + C_h\,e)}\right)

        Here p is the station pressure, g gravity, T the temperature and e the vapour pressure.
        Rd is 287.05 J kg-1 K-1. The lapse rates a = 0.0065 K m-1 and Ch = 1.2 K kPa-1 are each
        uncertain by 20 %.

        References
        ----------
        {NEON_pressure}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().baro.at_altitude(
        ...     1626,
        ...     pressure="83.5 kPa",
        ...     temperature="12 degC",
        ...     humidity="2 degC",
        ...     altitude=1656,
        ...     latitude=40.8,
        ... )
        >>> round(float(result.air_pressure_at_altitude), 2)
        83.8
        """
        check_choice("method", method, ("wmo", "neon"))
        inputs = Inputs(self._ds)
        station = read_station(
            inputs,
            STATION_PRESSURE,
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            altitude=altitude,
            altitude_uncertainty=altitude_uncertainty,
            latitude=latitude,
            sensor_dim=sensor_dim,
            over=over,
        )
        target_parts = find_target(inputs, target, target_uncertainty)
        equation = 4 if method == "wmo" else 11
        description = Description(
            name,
            result_unit(units, station.pressure.unit, PRESSURE),
            long_name="air pressure at the target altitude",
            method=station.weather.method(f"{_DOCUMENT}, Eq. {equation} ({method})"),
            standard_name="air_pressure",
        )
        estimate = reduce_pressure(
            station, description.unit, uncertainty, target=target_parts, method=method
        )
        variables = describe_with_weather(description, estimate, station.weather)
        coords = altitude_coordinates(target_parts, name, uncertainty)
        return assemble(inputs, variables, "baro.at_altitude", coords=coords)

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Compute station pressure from the pressure at sea level.

        Parameters
        ----------
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The pressure at sea level: a variable's name, an array, or a value such as
            ``"1013 hPa"``. By default it is found in the Dataset.
        {temperature}
        {humidity}
        {altitude}
        {altitude_uncertainty}
        {latitude}
        {sensor_dim}
        {over}
        {column_temperature}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``air_pressure`` at the station, with its uncertainty and its ``_flag``.
            {weather_flags}

        See Also
        --------
        sea_level : The reduction of which this is the exact inverse.

        Notes
        -----
        This solves Eq. 11 of the reference for the station pressure p:

        .. math:: p = p_0 \exp\left(-\frac{z\,g}{R_d\,(T + a\,z/2 + C_h\,e)}\right)

        Here z is the altitude, g gravity, T the temperature and e the vapour pressure. Rd is
        287.05 J kg-1 K-1, a is 0.0065 K m-1 and Ch is 1.2 K kPa-1. Where e itself depends on p, as
        it does for a mixing ratio, the equation is iterated.

        References
        ----------
        {NEON_pressure}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().baro.from_sea_level(
        ...     pressure="101.3747 kPa",
        ...     temperature="12 degC",
        ...     humidity="2 degC",
        ...     altitude=1656,
        ...     latitude=40.8,
        ... )
        >>> round(float(result.air_pressure), 3)
        83.5
        """
        inputs = Inputs(self._ds)
        station = read_station(
            inputs,
            SEA_LEVEL_PRESSURE,
            pressure=pressure,
            temperature=temperature,
            humidity=humidity,
            altitude=altitude,
            altitude_uncertainty=altitude_uncertainty,
            latitude=latitude,
            sensor_dim=sensor_dim,
            over=over,
            column_temperature=column_temperature,
        )
        description = Description(
            name,
            result_unit(units, station.pressure.unit, PRESSURE),
            long_name="air pressure at the station",
            method=station.weather.method(f"inverse of {_DOCUMENT}, Eq. 11"),
            standard_name="air_pressure",
        )
        estimate = reduce_pressure(station, description.unit, uncertainty, inverse=True)
        variables = describe_with_weather(description, estimate, station.weather)
        return assemble(inputs, variables, "baro.from_sea_level")

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Compute the altimeter setting (QNH), which needs no measured temperature.

        It is the station pressure reduced to sea level through the ICAO standard atmosphere.

        Parameters
        ----------
        {pressure}
        {altitude}
        {altitude_uncertainty}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``altimeter_setting`` and its ``_flag``, with its uncertainty if an input has one.

        See Also
        --------
        from_altimeter : The exact inverse.
        sea_level : Reduce with the measured temperature and humidity.

        Notes
        -----
        .. math:: \mathrm{QNH} = p_s \left[(p / p_s)^n + a\,z / T_s\right]^{1/n}

        Here p is the station pressure and z the altitude. ps, Ts and a are the standard
        atmosphere's pressure, temperature and lapse rate, and n = Rd a / g is 0.190263.

        References
        ----------
        {ICAO}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().baro.altimeter(pressure="835 hPa", altitude=1656)
        >>> round(float(result.altimeter_setting), 1)
        1019.7
        """
        inputs = Inputs(self._ds)
        station = inputs.get(pressure, STATION_PRESSURE, "pressure")
        arguments = {
            "pressure": station,
            "altitude": find_altitude(inputs, station, altitude, altitude_uncertainty),
        }
        description = Description(
            name,
            result_unit(units, station.unit, PRESSURE),
            long_name="altimeter setting (QNH)",
            method="ICAO standard atmosphere",
        )
        estimate = propagate(_models.altimeter, arguments, description.unit, uncertainty)
        return assemble(inputs, describe(description, estimate), "baro.altimeter")

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Compute station pressure from the altimeter setting (QNH).

        Parameters
        ----------
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The altimeter setting: a variable's name, an array, or a value such as ``"1020 hPa"``.
            By default it is found in the Dataset.
        {altitude}
        {altitude_uncertainty}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``air_pressure`` at the station and its ``_flag``, with its uncertainty if an input has
            one.

        See Also
        --------
        altimeter : The reduction of which this is the exact inverse.

        Notes
        -----
        .. math:: p = p_s \left[(\mathrm{QNH} / p_s)^n - a\,z / T_s\right]^{1/n}

        Here z is the altitude. ps, Ts and a are the standard atmosphere's pressure, temperature
        and lapse rate, and n = Rd a / g is 0.190263.

        References
        ----------
        {ICAO}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().baro.from_altimeter(pressure="1013.25 hPa", altitude=1000)
        >>> round(float(result.air_pressure), 1)
        898.7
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
            long_name="air pressure at the station",
            method="inverse of the altimeter setting, ICAO standard atmosphere",
            standard_name="air_pressure",
        )
        estimate = propagate(_models.from_altimeter, arguments, description.unit, uncertainty)
        return assemble(inputs, describe(description, estimate), "baro.from_altimeter")

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Compute the wind's dynamic pressure, which bounds the error that wind gives a barometer.

        If the Dataset has no humidity, the air is taken as dry. Dry air is denser than moist air,
        so the result is still an upper bound.

        Parameters
        ----------
        wind_speed : str, xarray.DataArray or pint.Quantity, optional
            The wind speed, such as ``"5 m s-1"``. By default it is found in the Dataset.
        {pressure}
        {temperature}
        {humidity}
        {sensor_dim}
        {over}
        {uncertainty}
        {name}
        units : str, optional
            The units of the result. By default they are Pa.

        Returns
        -------
        xarray.Dataset
            ``dynamic_pressure`` and its ``_flag``, with its uncertainty if an input has one.
            {weather_flags}

        See Also
        --------
        process : Test a barometer's readings, and take their means.

        Notes
        -----
        This is Eq. 15 of the reference, for the wind speed u and the density of the moist air:

        .. math:: q = \rho\,u^2 / 2

        References
        ----------
        {NEON_pressure}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> result = xr.Dataset().baro.dynamic_pressure(
        ...     wind_speed="10 m s-1", pressure="1013.25 hPa", temperature="15 degC"
        ... )
        >>> round(float(result.dynamic_pressure))
        61
        """
        inputs = Inputs(self._ds)
        wind = inputs.get(wind_speed, WIND_SPEED, "wind_speed")
        station = inputs.get(pressure, STATION_PRESSURE, "pressure")
        weather = read_weather(inputs, temperature, humidity, sensor_dim, over, or_dry=True)
        description = Description(
            name,
            result_unit(units, PRESSURE.unit, PRESSURE),
            long_name="dynamic pressure of the wind",
            method=weather.method(f"{_DOCUMENT}, Eq. 15"),
        )
        estimate = propagate(
            _models.dynamic_pressure,
            {"wind_speed": wind, "pressure": station, **weather.arguments},
            description.unit,
            uncertainty,
            options=weather.options,
        )
        variables = describe_with_weather(description, estimate, weather)
        return assemble(inputs, variables, "baro.dynamic_pressure")

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Calibrate raw readings, put them on a regular grid, and test each of them.

        Readings that fail the range, step or persistence test become NaN. Spikes are flagged but
        kept.

        Parameters
        ----------
        {raw_variable}
        {calibration}
        {thresholds}
        {replicates}
        {range_altitude}
        {sample_period}
        {regularize}
        {grid_start}
        {grid_end}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            ``air_pressure`` on the grid, with its uncertainty if the calibration or the readings
            have one. ``<name>_<test>_flag`` is 0 (pass), 1 (fail) or -1 (not evaluated) for the
            tests ``null``, ``gap``, ``range``, ``step``, ``persistence`` and ``spike``. There are
            such flags for ``expired_calibration`` and ``suspect_calibration`` with a calibration,
            for ``consistency`` if replicates are compared, and for ``input`` if the readings have
            flags of their own. ``<name>_flag`` is 1 where the value is missing, or where any of
            these flags but ``expired_calibration`` is 1.

        See Also
        --------
        process : Also take means over windows of time.
        xneon.screen : Test any other variable.

        Notes
        -----
        A calibration turns the raw reading x into the pressure by Eq. 1 of the reference:

        .. math:: p = c_2\,x^2 + c_1\,x + c_0

        References
        ----------
        {NEON_pressure}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(10, "s")
        >>> raw = xr.Dataset({"p": ("time", [83.5, 83.51, 83.5, 0], {"units": "kPa"})})
        >>> raw.assign_coords(time=time).baro.screen("p").air_pressure_step_flag.values
        array([0, 0, 1, 1], dtype=int8)
        """
        # Quality control loads Numba, which would slow `import xneon` down.
        from xneon.baro._quality_control import control_pressure
        from xneon.quality._grid import Timing

        timing = Timing(sample_period, regularize, start, end)
        return control_pressure(
            self._ds,
            variable,
            timing,
            calibration=calibration,
            thresholds=thresholds,
            replicates=replicates,
            altitude=altitude,
            uncertainty=uncertainty,
            name=name,
            units=units,
        )

    @fill_docstring(_DOCSTRING_ENTRIES)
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
        r"""Calibrate and test raw readings, and take their means over windows of time.

        Readings that fail the range, step or persistence test are left out of the mean. Spikes are
        counted but kept. The grid is filled up to whole windows.

        Parameters
        ----------
        {raw_variable}
        {period}
        {origin}
        {calibration}
        {thresholds}
        {replicates}
        {range_altitude}
        {sample_period}
        {regularize}
        {grid_start}
        {grid_end}
        {uncertainty}
        {name}
        {units}

        Returns
        -------
        xarray.Dataset
            The mean ``air_pressure``, labelled by each window's start. With it come
            ``<name>_minimum``, ``_maximum``, ``_variance``, ``_count``, ``_standard_error``, the
            uncertainties, and the final ``_flag``. ``_quality_metrics``, ``_alpha`` and ``_beta``
            are in percent. If replicates are compared, there is also a ``_consistency_flag``.

        See Also
        --------
        screen : Test the readings, and keep each of them.
        xneon.process : Do the same for any other variable.

        Notes
        -----
        The uncertainty of a mean of n readings with the standard deviation s combines their
        standard error with the calibration's ``mean_uncertainty`` (Eq. 17 to 19 of the reference):

        .. math:: u = \sqrt{s^2 / n + u_\mathrm{cal}^2}

        Any drift, and any systematic uncertainty of the raw readings, is added in quadrature. A
        window with only one reading takes the calibration's ``measurement_uncertainty`` in place of
        the two terms of this equation.

        Alpha is the percentage of a window's slots on the time grid that failed a test. Beta is the
        percentage with a reading that some test could not evaluate. A window is flagged if
        2 alpha + beta is 20 % or more. In a window of fewer than 6 slots, beta is left out of that
        sum unless ``spike_window`` is set.

        References
        ----------
        {NEON_pressure}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(9) * np.timedelta64(10, "s")
        >>> raw = xr.Dataset({"p": ("time", np.linspace(83.5, 83.6, 9), {"units": "kPa"})})
        >>> raw.assign_coords(time=time).baro.process(period="1min").air_pressure_count.values
        array([6, 3], dtype=int32)
        """
        # Quality control loads Numba, which would slow `import xneon` down.
        from xneon.baro._quality_control import control_pressure
        from xneon.quality._grid import Timing

        timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
        return control_pressure(
            self._ds,
            variable,
            timing,
            calibration=calibration,
            thresholds=thresholds,
            replicates=replicates,
            altitude=altitude,
            uncertainty=uncertainty,
            name=name,
            units=units,
        )


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("baro")(BaroAccessor)
