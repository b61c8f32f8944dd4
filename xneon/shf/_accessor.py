"""The ``ds.shf`` accessor."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xneon._dask import methods_explain_query_planning

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta

    from xneon.inputs._call import Argument
    from xneon.outputs._describe import Level
    from xneon.quality._thresholds import Instant, Thresholds
    from xneon.shf._plate import Plate


@methods_explain_query_planning
class ShfAccessor:
    """Soil heat flux from plates, self-calibrating or plain (NEON.DOC.000814). Down is positive."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def calibrations(
        self,
        plate: Plate,
        *,
        voltage: str | xr.DataArray = "voltage",
        heater: str | xr.DataArray = "heater",
        current_voltage: str | xr.DataArray = "current_voltage",
        uncertainty: Level = "expanded",
        name: str = "sensitivity",
        units: str | None = None,
    ) -> xr.Dataset:
        """Find each heating pulse, and work out its calibration (Eq. 1, 2, 6 and 7).

        This is the one method that computes at once: the number of pulses is not known before.

        Args:
            plate: The plate's constants.
            voltage: The plate's output, in any unit of voltage.
            heater: The heater's state: booleans, or 0 and 1 with NaN where it is missing. It may
                have a time axis of its own.
            current_voltage: The voltage over the current-sensing resistor.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the sensitivity, and the stem of its companions' names.
            units: The units of the sensitivity. By default, V per W m-2.

        Returns:
            Along ``calibration``: the times ``start``, ``heater_off`` and ``end``; the readings
            ``voltage_start``, ``voltage_peak``, ``voltage_end`` and ``current_voltage_peak``;
            ``response``; ``sensitivity`` as measured; ``failed`` and its ``cause``;
            ``heater_quality_flag`` and ``in_situ_flag``. A plate with fewer pulses than another
            has empty rows at the end.
        """
        from xneon.shf._selfcalibration import calibration_table

        streams = (voltage, heater, current_voltage)
        return calibration_table(self._ds, plate, streams, uncertainty, name, units)

    def screen(
        self,
        plate: Plate,
        *,
        voltage: str | xr.DataArray = "voltage",
        heater: str | xr.DataArray | Literal[False] = "heater",
        current_voltage: str | xr.DataArray = "current_voltage",
        thresholds: Thresholds | Mapping[str, Any] | None = None,
        replicates: str | Sequence[str] | None = None,
        sample_period: str | timedelta | None = "10s",
        regularize: Literal["first_valid", "first"] = "first_valid",
        start: Instant | None = None,
        end: Instant | None = None,
        uncertainty: Level = "expanded",
        name: str = "soil_heat_flux",
        units: str | None = None,
    ) -> xr.Dataset:
        """Turn voltages into fluxes on a regular grid, and test each (Eq. 3, 9 to 24).

        A calibration's sensitivity holds from its end until the next one's, or until it expires.
        Otherwise the factory's is used. Readings in a calibration period are dropped.

        Args:
            plate: The plate's constants.
            voltage: The plate's output, in any unit of voltage.
            heater: The heater's state, as in :meth:`calibrations`. False is a plain plate, with
                the factory's sensitivity and none of the four plate flags.
            current_voltage: The voltage over the current-sensing resistor.
            thresholds: The limits that are to differ from xneon's defaults, in W m-2.
            replicates: For ``consistency_max``, the dimension of plates, if there are several.
            sample_period: The time between readings, and the length of the grid's slots. With None
                it is told from the time stamps, for each stretch that has a rate of its own.
            regularize: A slot takes its first reading that is not missing, or else its ``"first"``.
            start: The grid's first time. Calibrations before it still count.
            end: The time before which the grid ends.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result, and the stem of its companions' names.
            units: The units of the result. By default, W m-2.

        Returns:
            ``soil_heat_flux`` with its uncertainty, the ``sensitivity`` in use, the flags of the
            six tests as in ``ds.baro.screen``, and ``soil_heat_flux_heater_flag``,
            ``_calibration_flag``, ``_heater_quality_flag`` and ``_in_situ_flag``.

        Example:
            >>> import numpy as np, xarray as xr, xneon
            >>> time = np.datetime64("2024-05-01") + np.arange(2) * np.timedelta64(10, "s")
            >>> raw = xr.Dataset({"voltage": ("time", [1.2, 1.5], {"units": "mV"})}, {"time": time})
            >>> raw.shf.screen(xneon.Plate(60e-6), heater=False).soil_heat_flux.values
            array([20., 25.])
        """
        from xneon.quality._grid import Timing
        from xneon.shf._flux import plate_flux

        streams = (voltage, heater, current_voltage)
        timing = Timing(sample_period, regularize, start, end)
        return plate_flux(
            self._ds, plate, streams, (thresholds, replicates), timing, uncertainty, name, units
        )

    def process(
        self,
        plate: Plate,
        *,
        period: str | timedelta = "30min",
        origin: Literal["midnight", "first"] = "midnight",
        voltage: str | xr.DataArray = "voltage",
        heater: str | xr.DataArray | Literal[False] = "heater",
        current_voltage: str | xr.DataArray = "current_voltage",
        thresholds: Thresholds | Mapping[str, Any] | None = None,
        replicates: str | Sequence[str] | None = None,
        sample_period: str | timedelta | None = "10s",
        regularize: Literal["first_valid", "first"] = "first_valid",
        start: Instant | None = None,
        end: Instant | None = None,
        uncertainty: Level = "expanded",
        name: str = "soil_heat_flux",
        units: str | None = None,
    ) -> xr.Dataset:
        """Screen a plate's readings, and sum them up over windows of time (Eq. 4, 5, 25 to 36).

        The grid is filled up to whole windows. The other arguments are those of :meth:`screen`.

        Args:
            period: The length of a window: a multiple of ``sample_period``.
            origin: Windows count from midnight on the data's own clock, or from the minute of the
                ``"first"`` reading.

        Returns:
            A window product as from ``ds.baro.process``, with the four plate flags. Each is 1 if
            it is for any reading of the window.
        """
        from xneon.quality._grid import Timing
        from xneon.shf._flux import plate_flux

        streams = (voltage, heater, current_voltage)
        timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
        return plate_flux(
            self._ds, plate, streams, (thresholds, replicates), timing, uncertainty, name, units
        )

    def correct_deflection(
        self,
        flux: Argument | None = None,
        *,
        conductivity: Argument | None = None,
        plate: Plate | Mapping[str, Any] | str | None = None,
        uncertainty: Level = "expanded",
        name: str = "soil_heat_flux",
        units: str | None = None,
    ) -> xr.Dataset:
        """Correct a plain plate for conducting heat better or worse than its soil (Philip 1961).

        The conductivity's uncertainty takes the place of the flux's own term for deflection.

        Args:
            flux: The plate's flux. The result has its sign.
            conductivity: The soil's, at the plate. A plain number is in W m-1 K-1.
            plate: ``"HFT3"``, or a Plate with its ``thickness``, ``diameter``, ``conductivity``
                and ``calibration_conductivity``.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result.
            units: The units of the result. By default, W m-2.

        Example:
            >>> import xarray as xr, xneon
            >>> ds = xr.Dataset({"G": ((), 84.4, {"units": "W m-2"})})
            >>> result = ds.shf.correct_deflection("G", conductivity=2, plate="HFT3")
            >>> round(float(result.soil_heat_flux), 1)
            100.0
        """
        from xneon.shf._plate import correct_deflection

        return correct_deflection(self._ds, flux, conductivity, plate, uncertainty, name, units)

    def surface_flux(
        self,
        *,
        flux: Argument | None = None,
        soil_temperature: Argument | Sequence[Argument] | None = None,
        thermometer_depth: Argument | Sequence[Argument] | None = None,
        layer_mean: bool = False,
        depth: Argument | None = None,
        depth_uncertainty: Argument | None = None,
        heat_capacity: Argument | None = None,
        bulk_density: Argument | None = None,
        water_content: Argument | None = None,
        specific_heat: Argument | None = None,
        organic_fraction: Argument | None = None,
        ice_content: Argument | None = None,
        positive: Literal["down", "up"] | None = None,
        uncertainty: Level = "expanded",
        name: str = "surface_soil_heat_flux",
        units: str | None = None,
    ) -> xr.Dataset:
        """Add the heat that the soil above a plate stores to the plate's flux.

        The storage is heat capacity x depth x dT/dt, from the times before and after. So it is NaN
        at both ends of the record, and on both sides of a gap. Inputs left out are looked for.

        Args:
            flux: The plate's flux.
            soil_temperature: That of the soil above the plate: one variable, a profile along
                depth, or a list. Several are weighed by the layers that they stand for.
            thermometer_depth: One for each. By default, their coordinate's.
            layer_mean: Whether the temperature is the layer's true mean, as a model's is. Else
                what the thermometers miss of it is part of the uncertainty.
            depth: Of the plate, with either sign. A plain number is in m.
            depth_uncertainty: Its standard uncertainty.
            heat_capacity: Of the moist soil, by volume. A plain number is in J m-3 K-1.
            bulk_density: Of the dry soil, in place of ``heat_capacity``; plain numbers in kg m-3.
            water_content: By volume, unless its units (kg kg-1) or its long name (gravimetric)
                say that it is by mass.
            specific_heat: Of the dry soil. By default 840 J kg-1 K-1, for minerals.
            organic_fraction: The share of organic matter in the dry soil's mass.
            ice_content: The ice's share of the volume; ``water_content`` is then the liquid's.
                Without it, a layer at or below 0 degC is flagged.
            positive: The direction in which ``flux`` is positive. By default down, unless its
                standard name or its attribute ``positive`` says otherwise.
            uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
            name: The name of the result. With another name, the storage is ``<name>_storage``.
            units: The units of the results. By default, W m-2.

        Returns:
            ``soil_heat_storage`` and ``surface_soil_heat_flux``, positive downward.

        Example:
            >>> import numpy as np, xarray as xr, xneon
            >>> time = np.datetime64("2024-05-01") + np.arange(3) * np.timedelta64(30, "m")
            >>> soil = ("time", [10.0, 10.9, 11.8], {"units": "degC"})
            >>> ds = xr.Dataset({"soil_temperature": soil}, {"time": time})
            >>> result = ds.shf.surface_flux(flux="20 W m-2", depth=0.08, heat_capacity=2e6)
            >>> result.surface_soil_heat_flux.values.round(6)
            array([ nan, 100.,  nan])
        """
        from xneon.shf._soil import Soil
        from xneon.shf._surface import DepthArguments, surface_flux

        soil = Soil(
            heat_capacity, bulk_density, water_content, specific_heat, organic_fraction, ice_content
        )
        layer = DepthArguments(
            depth, depth_uncertainty, soil_temperature, thermometer_depth, layer_mean
        )
        return surface_flux(self._ds, flux, positive, layer, soil, uncertainty, name, units)


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("shf")(ShfAccessor)
