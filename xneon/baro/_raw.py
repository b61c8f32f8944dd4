"""Raw barometer readings to screened series and window products."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta

    from xneon.baro._certificate import Calibration
    from xneon.inputs._call_inputs import Argument
    from xneon.outputs._describe import Level
    from xneon.quality._settings import Instant
    from xneon.quality._thresholds import Thresholds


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
        from xneon.baro._processing import station_pressure
        from xneon.quality._regular_grid import Timing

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
        from xneon.baro._processing import station_pressure
        from xneon.quality._regular_grid import Timing

        timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
        tests = (thresholds, replicates, altitude)
        return station_pressure(
            self._ds, variable, calibration, tests, timing, uncertainty, name, units
        )
