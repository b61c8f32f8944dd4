"""Define the accessor ``Dataset.shf``.

Each method imports its implementation when it is called, which keeps ``import xneon`` quick.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xneon._dask import methods_explain_unsupported_dask_mode
from xneon._docstrings import fill_docstring

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta

    from xneon.inputs._call import Argument
    from xneon.outputs._describe import Level
    from xneon.quality._thresholds import Instant, Thresholds
    from xneon.shf._plate import Plate

_SHF_ENTRIES = {
    "plate": """
        plate : xneon.Plate
            The constants of the plate and its logger.
        """,
    "voltage": """
        voltage : str or xarray.DataArray, default "voltage"
            The plate's output, in any unit of voltage.
        """,
    "heater": """
        heater : str, xarray.DataArray or False, default "heater"
            The heater's state, at least every 10 s: booleans, or 0 and 1 with NaN where it is
            missing. It may have a time axis of its own. False stands for a plain plate, which does
            not calibrate itself. It has the factory's sensitivity, and none of the four flags about
            heating and calibration.
        """,
    "current_voltage": """
        current_voltage : str or xarray.DataArray, default "current_voltage"
            The voltage over the resistor through which the heater's current flows. It may have a
            time axis of its own.
        """,
    "thresholds": """
        thresholds : xneon.Thresholds or dict, optional
            The limits of the tests, where they are to differ from xneon's defaults. Plain numbers
            are in W m-2.
        """,
    "sample_period": """
        sample_period : str, datetime.timedelta or None, default "10s"
            The time between two readings, which is the length of a slot of the regular time grid.
            With None it is found from the timestamps, separately for each period with its own
            sampling rate.
        """,
    "flux_name": """
        name : str, default "soil_heat_flux"
            The name of the result. The names of its companions begin with it.
        """,
    "flux_units": """
        units : str, optional
            The units of the flux. By default they are W m-2.
        """,
    "NEON_soil": """
        NEON Algorithm Theoretical Basis Document: TIS Soil Heat Flux. NEON.DOC.000814, revision D.
        """,
}


@methods_explain_unsupported_dask_mode
class ShfAccessor:
    """Compute the soil heat flux from self-calibrating or plain plates.

    Use it as ``ds.shf``. The methods follow NEON.DOC.000814, revision D, and a flux is positive
    downward. Each method returns a new Dataset, which is lazy if an input is. Only
    :meth:`calibrations` always computes at once.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset in which the inputs are found. It is never changed.

    See Also
    --------
    xneon.Plate : Hold the constants of a plate.
    xneon.Thresholds : Set the limits of the quality tests.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneon
    >>> time = np.datetime64("2024-05-01") + np.arange(2) * np.timedelta64(10, "s")
    >>> raw = xr.Dataset({"voltage": ("time", [1.2, 1.5], {"units": "mV"})}, {"time": time})
    >>> raw.shf.screen(xneon.Plate(60e-6), heater=False).soil_heat_flux.values
    array([20., 25.])
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @fill_docstring(_SHF_ENTRIES)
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
        r"""Find each heating pulse of a plate, and compute the calibration that it gives.

        This method computes at once even if its inputs are lazy, since the number of pulses is not
        known in advance.

        Parameters
        ----------
        {plate}
        {voltage}
        heater : str or xarray.DataArray, default "heater"
            The heater's state, at least every 10 s: booleans, or 0 and 1 with NaN where it is
            missing. It may have a time axis of its own.
        {current_voltage}
        {uncertainty}
        name : str, default "sensitivity"
            The name of the measured sensitivity. The names of its companions begin with it.
        units : str, optional
            The units of the sensitivity. By default they are V per W m-2.

        Returns
        -------
        xarray.Dataset
            A row for each pulse, along ``calibration``. A plate with fewer pulses than another has
            empty rows at the end.

            - ``start``, ``heater_off`` and ``end``: the times t0, t180 and tc.
            - ``voltage_start``, ``voltage_peak`` and ``voltage_end``: the plate's output at those
              times, in V.
            - ``current_voltage_peak`` and ``response``: :math:`V_{cur}` and :math:`V_a`, in V.
            - ``sensitivity``: as measured, even if the calibration failed, with its uncertainty
              and flag. ``factory_sensitivity`` is in the same units.
            - ``failed``, and the ``cause`` of a failure in words.
            - ``heater_quality_flag``: the pulse did not heat the plate (Eq. 6).
            - ``in_situ_flag``: the calibration failed (Eq. 7).

        Raises
        ------
        xneon.InputError
            If the plate has no ``film_resistance``, or the heater's state is not 0, 1 or missing.

        See Also
        --------
        screen : Apply the calibrations to each reading.
        xneon.Plate : Set the plate's constants and the limits on a calibration.

        Notes
        -----
        The heater comes on at :math:`t_0` and goes off at :math:`t_{180}`, and the plate has cooled
        by :math:`t_c`. The response is what the pulse adds to a straight baseline (Eq. 1):

        .. math::

            V_a = V(t_{180}) - V(t_0) - \left(V(t_c) - V(t_0)\right) \frac{t_{180} - t_0}{t_c - t_0}

        With the voltage :math:`V_{cur}` over the shunt :math:`R_r`, the film's resistance
        :math:`R_s` and the heated area :math:`A_s`, the sensitivity is (Eq. 2)

        .. math:: E_f = \frac{2 V_a R_r^2 A_s}{V_{cur}^2 R_s}.

        A calibration fails if the record starts or ends inside it, or if it lacks a reading or a
        current. It also fails if it overlaps another calibration, has a pulse that is more than 5 s
        too long or too short, or breaks one of the plate's limits ``a`` to ``d``.

        References
        ----------
        {NEON_soil}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> seconds = np.arange(0, 1800, 10)
        >>> heated = (seconds > 300) & (seconds <= 480)
        >>> raw = xr.Dataset(
        ...     {
        ...         "voltage": ("time", 1.0 + 8.56 * heated, {"units": "mV"}),
        ...         "heater": ("time", (seconds >= 300) & (seconds < 480)),
        ...         "current_voltage": ("time", 0.571 * heated, {"units": "V"}),
        ...     },
        ...     {"time": np.datetime64("2024-05-01") + seconds * np.timedelta64(1, "s")},
        ... )
        >>> plate = xneon.Plate(sensitivity=60e-6, film_resistance=100)
        >>> table = raw.shf.calibrations(plate, units="uV/(W m-2)")
        >>> round(table.sensitivity.item(), 1), table.failed.item()
        (51.0, False)
        """
        from xneon.shf._selfcalibration import PlateStreams, calibration_table

        streams = PlateStreams(voltage, heater, current_voltage)
        return calibration_table(
            self._ds, plate, streams, level=uncertainty, name=name, units=units
        )

    @fill_docstring(_SHF_ENTRIES)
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
        r"""Turn a plate's voltages into fluxes on a regular time grid, and test each flux.

        A calibration's sensitivity holds from its end until the end of the next, or until it
        expires. At other times, and after a failed calibration, the factory's sensitivity is used.
        Calibrations before ``start`` still count. Readings in a calibration period, or with the
        heater on, are dropped.

        Parameters
        ----------
        {plate}
        {voltage}
        {heater}
        {current_voltage}
        {thresholds}
        {replicates}
        {sample_period}
        {regularize}
        {grid_start}
        {grid_end}
        {uncertainty}
        {flux_name}
        {flux_units}

        Returns
        -------
        xarray.Dataset
            ``soil_heat_flux`` in W m-2, positive downward, with its uncertainty and these flags. A
            flag is 1 if it is raised, 0 if not, and -1 if that cannot be told.

            - ``_flag``: the final flag.
            - ``_null_flag``, ``_gap_flag``, ``_range_flag``, ``_step_flag``, ``_persistence_flag``
              and ``_spike_flag``: the six tests.
            - ``_heater_flag``: the heater is on.
            - ``_calibration_flag``: the reading is in a calibration period.
            - ``_heater_quality_flag``: the last pulse did not heat the plate.
            - ``_in_situ_flag``: the factory's sensitivity is in use.

            ``sensitivity`` is the sensitivity in use for each reading, in V per W m-2. With another
            ``name``, it is called ``<name>_sensitivity``.

        See Also
        --------
        process : Screen the readings, and average them over windows.
        calibrations : List the calibrations.
        xneon.screen : Test a flux that a logger has computed already.

        Notes
        -----
        The flux is the plate's voltage over the sensitivity in use (Eq. 3):

        .. math:: \varphi = \frac{V_s}{E_f}

        Its uncertainty (Eq. 9 to 24) includes the calibration's uncertainty, which is the fraction
        ``u_a1`` of the flux. Under an in-situ sensitivity, it also includes the logger's errors in
        the voltage, the current and the response. A plain plate has its ``deflection_error`` and
        ``temperature_error`` instead of the logger's errors.

        References
        ----------
        {NEON_soil}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(2) * np.timedelta64(10, "s")
        >>> raw = xr.Dataset({"voltage": ("time", [1.2, 1.5], {"units": "mV"})}, {"time": time})
        >>> raw.shf.screen(xneon.Plate(60e-6), heater=False).soil_heat_flux.values
        array([20., 25.])
        """
        from xneon.quality._grid import Timing
        from xneon.shf._flux import plate_flux
        from xneon.shf._selfcalibration import PlateStreams

        return plate_flux(
            self._ds,
            plate,
            PlateStreams(voltage, heater, current_voltage),
            Timing(sample_period, regularize, start, end),
            thresholds=thresholds,
            replicates=replicates,
            level=uncertainty,
            name=name,
            units=units,
        )

    @fill_docstring(_SHF_ENTRIES)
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
        r"""Turn a plate's voltages into tested fluxes, and average them over windows of time.

        The readings are calibrated and tested as by :meth:`screen`, on a grid that is extended to
        whole windows. Readings in a calibration period, or with the heater on, are dropped.

        Parameters
        ----------
        {plate}
        {period}
        {origin}
        {voltage}
        {heater}
        {current_voltage}
        {thresholds}
        {replicates}
        {sample_period}
        {regularize}
        {grid_start}
        {grid_end}
        {uncertainty}
        {flux_name}
        {flux_units}

        Returns
        -------
        xarray.Dataset
            A row for each window, labelled by its start. ``soil_heat_flux`` is the mean in W m-2,
            positive downward. It comes with its uncertainty and these variables.

            - ``_minimum``, ``_maximum``, ``_variance``, ``_standard_error`` and ``_count``: the
              statistics of the readings that are kept.
            - ``_quality_metrics``: the percentage of the window's time slots with each outcome of
              each test.
            - ``_alpha`` and ``_beta``: the percentage of slots that failed a test, and the
              percentage that could not be tested.
            - ``_flag``: the final flag.
            - ``_heater_flag``, ``_calibration_flag``, ``_heater_quality_flag`` and
              ``_in_situ_flag``: the flags of a self-calibrating plate. Each is 1 if it is raised
              for any reading of the window.

        See Also
        --------
        screen : Keep each reading.
        surface_flux : Add the heat that is stored above the plate.
        correct_deflection : Correct a plain plate for the soil's conductivity.

        Notes
        -----
        A window's flux is the mean over its :math:`n` readings that are kept (Eq. 3 to 5):

        .. math:: \bar\varphi = \frac{1}{n} \sum_{i=1}^n \frac{V_{s,i}}{E_{f,i}}

        Its uncertainty (Eq. 25 to 36) includes the standard error and the calibration's
        uncertainty, which is the fraction ``u_a3`` of the mean (``u_a1`` if the window has one
        reading). The logger's errors are taken at the window's most uncertain reading. A plain
        plate has its ``deflection_error`` and ``temperature_error`` instead of the logger's errors.

        References
        ----------
        {NEON_soil}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(12) * np.timedelta64(10, "s")
        >>> millivolts = np.linspace(1.2, 1.53, 12)
        >>> raw = xr.Dataset({"voltage": ("time", millivolts, {"units": "mV"})}, {"time": time})
        >>> product = raw.shf.process(xneon.Plate(60e-6), period="1min", heater=False)
        >>> product.soil_heat_flux.values.round(2)
        array([21.25, 24.25])
        """
        from xneon.quality._grid import Timing
        from xneon.shf._flux import plate_flux
        from xneon.shf._selfcalibration import PlateStreams

        return plate_flux(
            self._ds,
            plate,
            PlateStreams(voltage, heater, current_voltage),
            Timing.windowed(sample_period, regularize, start, end, period, origin),
            thresholds=thresholds,
            replicates=replicates,
            level=uncertainty,
            name=name,
            units=units,
        )

    @fill_docstring(_SHF_ENTRIES)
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
        r"""Correct a plain plate's flux for conducting heat better or worse than its soil.

        Parameters
        ----------
        flux : str, xarray.DataArray or pint.Quantity, optional
            The plate's flux: a variable's name, or a value such as ``"84 W m-2"``. By default it is
            found in the Dataset. The result keeps its sign.
        conductivity : str, xarray.DataArray, pint.Quantity or float, optional
            The thermal conductivity of the soil at the plate. A plain number is in W m-1 K-1. By
            default it is found in the Dataset.
        plate : xneon.Plate, dict or str
            The built-in ``"HFT3"``, or a plate with its ``thickness``, ``diameter``,
            ``conductivity`` and ``calibration_conductivity``. It must be given.
        {uncertainty}
        {flux_name}
        {flux_units}

        Returns
        -------
        xarray.Dataset
            ``soil_heat_flux`` in W m-2, with its uncertainty and flag. The conductivity's
            uncertainty replaces the part of the flux's uncertainty that allowed for deflection.

        Warns
        -----
        xneon.InputWarning
            If the flux is self-calibrated or corrected already.

        See Also
        --------
        process : Compute a plain plate's flux, with ``heater=False``.
        surface_flux : Add the heat that is stored above the plate.

        Notes
        -----
        In a medium of conductivity :math:`\lambda`, a plate of thickness :math:`h`, diameter
        :math:`d` and conductivity :math:`\lambda_p` carries this fraction of the medium's flux:

        .. math:: f(\lambda) = \frac{1}{1 - 1.92 \frac{h}{d} (1 - \lambda / \lambda_p)}

        The flux is multiplied by :math:`f(\lambda_{calibration}) / f(\lambda_{soil})`. The formula
        itself counts as exact, and poor contact with the soil is not modelled.

        References
        ----------
        Philip (1961), for the formula. The constants of the REBS HFT3 come from NCAR's ISFS
        software.

        {NEON_soil}

        Examples
        --------
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"G": ((), 84.4, {"units": "W m-2"})})
        >>> result = ds.shf.correct_deflection("G", conductivity=2, plate="HFT3")
        >>> round(float(result.soil_heat_flux), 1)
        100.0
        """
        from xneon.shf._plate import correct_deflection

        return correct_deflection(
            self._ds, flux, conductivity, plate, level=uncertainty, name=name, units=units
        )

    @fill_docstring(_SHF_ENTRIES)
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
        r"""Compute the flux at the surface, by adding the heat that is stored above a plate.

        The soil needs a ``heat_capacity``, or else a ``bulk_density`` and a ``water_content``. An
        input is a variable's name, or a value such as ``"8 +/- 0.5 cm"``.

        Parameters
        ----------
        flux : str, xarray.DataArray or pint.Quantity, optional
            The plate's flux. By default it is found in the Dataset.
        soil_temperature : str, xarray.DataArray or list, optional
            The temperature of the soil above the plate: one variable, a profile along depth, or a
            list of variables. Each thermometer stands for the soil that is nearer to it than to
            another. By default it is found in the Dataset.
        thermometer_depth : str, xarray.DataArray, float or list, optional
            The depth of each thermometer. By default it is taken from their coordinate, or else
            from their names or descriptions. A single thermometer needs none.
        layer_mean : bool, default False
            Whether the temperature is the layer's true mean, as in a soil model's output. Otherwise
            the uncertainty includes the error of sampling the layer at only a few depths.
        depth : str, xarray.DataArray, pint.Quantity or float, optional
            The depth of the plate, with either sign. A plain number is in m. By default it is found
            in the Dataset.
        depth_uncertainty : str, xarray.DataArray, pint.Quantity or float, optional
            The standard uncertainty of ``depth``.
        heat_capacity : str, xarray.DataArray, pint.Quantity or float, optional
            The heat capacity of the moist soil, by volume. A plain number is in J m-3 K-1. It is
            looked for in the Dataset unless one of the next four arguments is given.
        bulk_density : str, xarray.DataArray, pint.Quantity or float, optional
            The density of the dry soil. A plain number is in kg m-3. By default it is found in the
            Dataset, if there is no heat capacity.
        water_content : str, xarray.DataArray, pint.Quantity or float, optional
            The water's fraction of the soil's volume, unless its units (kg kg-1) or its long name
            (gravimetric) say that it is by mass. By default it is found in the Dataset, if there is
            no heat capacity.
        specific_heat : str, xarray.DataArray, pint.Quantity or float, optional
            The specific heat of all the dry soil. By default it is 840 J kg-1 K-1 for the minerals,
            and 1920 J kg-1 K-1 for any ``organic_fraction``.
        organic_fraction : str, xarray.DataArray or float, optional
            The fraction of organic matter in the dry soil's mass. By default there is none.
        ice_content : str, xarray.DataArray or float, optional
            The ice's fraction of the soil's volume, or of its dry mass as for ``water_content``.
            ``water_content`` is then the liquid alone. Without ``ice_content``, a layer at or below
            0 degC is flagged.
        positive : {"down", "up"}, optional
            The direction in which ``flux`` is positive. By default it is down, unless the flux's
            standard name or its attribute ``positive`` says otherwise.
        {uncertainty}
        name : str, default "surface_soil_heat_flux"
            The name of the result. With another name, the storage is called ``<name>_storage``.
        units : str, optional
            The units of both results. By default they are W m-2.

        Returns
        -------
        xarray.Dataset
            ``soil_heat_storage``, and ``surface_soil_heat_flux``, which is positive downward. Both
            are in W m-2, with their uncertainties and flags. They are NaN at both ends of the
            record, at a missing temperature, and on both sides of a missing temperature or a gap in
            time.

        Warns
        -----
        xneon.InputWarning
            If a thermometer is at or below the plate, or the flux seems to be positive upward.

        See Also
        --------
        process : Compute the plate's flux from its voltage.
        correct_deflection : Correct a plain plate for the soil's conductivity.

        Notes
        -----
        Each thermometer's layer has a thickness :math:`\Delta z`, a heat capacity :math:`C` and a
        mass of ice :math:`m` per volume. The plate's flux :math:`G` becomes

        .. math::

            G_0 = G + \sum_{layers} \Delta z
            \left(C \frac{\partial T}{\partial t} - L \frac{\partial m}{\partial t}\right),

        with :math:`L` = 3.34e5 J kg-1. The derivatives are centred differences between the times
        before and after. In SI units, with the bulk density :math:`\rho`, the organic fraction
        :math:`f` and the volume fractions :math:`\theta`,

        .. math::

            C = \rho \left(840 (1 - f) + 1920 f\right)
            + 4.18 \times 10^6 \theta_{water} + 1.9 \times 10^6 \theta_{ice}.

        Uncertainties are propagated as the GUM describes. The uncertainties of the specific heats,
        and of the storage that the thermometers miss, are xneon's own estimates.

        References
        ----------
        {GUM}

        Examples
        --------
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(3) * np.timedelta64(30, "m")
        >>> soil = ("time", [10.0, 10.9, 11.8], {"units": "degC"})
        >>> ds = xr.Dataset({"soil_temperature": soil}, {"time": time})
        >>> result = ds.shf.surface_flux(flux="20 W m-2", depth=0.08, heat_capacity=2e6)
        >>> result.surface_soil_heat_flux.values.round(6)
        array([ nan, 100.,  nan])
        """
        from xneon.shf._soil import SoilArguments
        from xneon.shf._surface import LayerArguments, surface_flux

        layer = LayerArguments(
            depth=depth,
            depth_uncertainty=depth_uncertainty,
            soil_temperature=soil_temperature,
            thermometer_depth=thermometer_depth,
            layer_mean=layer_mean,
        )
        soil = SoilArguments(
            heat_capacity=heat_capacity,
            bulk_density=bulk_density,
            water_content=water_content,
            specific_heat=specific_heat,
            organic_fraction=organic_fraction,
            ice_content=ice_content,
        )
        return surface_flux(
            self._ds,
            flux,
            layer,
            soil,
            positive=positive,
            level=uncertainty,
            name=name,
            units=units,
        )


# No decorator, since xarray's has no types and would hide the class from editors.
xr.register_dataset_accessor("shf")(ShfAccessor)
