"""Compute a plate's flux, flags and uncertainty, and connect the plate to quality control.

``plate_flux`` sets up a call of ``screen`` or ``process``. The classes here are the sensors that
quality control then asks, block by block, for fluxes and for the terms of their uncertainty. A term
is one source's signed contribution to the standard uncertainty, in W m-2. Equation numbers are
those of NEON.DOC.000814, revision D.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.catalog._attributes import Lineage
from xneon.catalog._quantities import SOIL_HEAT_FLUX
from xneon.companions._sources import DEFLECTION_SHARE
from xneon.inputs._call import DIVISORS, Inputs
from xneon.outputs._describe import Description, Level, result_unit
from xneon.physics._soil import heat_flux, logger_uncertainty
from xneon.quality._checks import GriddedReadings
from xneon.quality._control import SCREENING, QualityControl
from xneon.quality._graph import Readings
from xneon.quality._grid import Timing, on_same_times
from xneon.quality._pipeline import Instrument, derivatives
from xneon.quality._slots import SlotBlock, SlotWindows, Statistics, at_rows, era_numbers
from xneon.quality._thresholds import HEAT_FLUX_DEFAULTS, Rules
from xneon.shf._plate import PLAIN_ERRORS, SENSITIVITY_UNITS, PlateConstants, plate_settings
from xneon.shf._selfcalibration import ON, UNKNOWN, CalibrationHistory, Heating, PlateStreams
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND

# The flags of a self-calibrating plate, each with what it means when it is raised.
_PLATE_FLAGS = {
    "heater": "the heater is on",
    "calibration": "calibration period",
    "heater_quality": "the last pulse did not heat",
    "in_situ": "the factory sensitivity is in use",
}
# Table 2: the plate flags that count towards the final flag, beside the six quality tests.
_IN_FINAL_FLAG = ("calibration", "in_situ")
# The sources of uncertainty that come from the logger's voltage measurements.
_LOGGER_TERMS = ("voltage", "current voltage", "response")
# Calibrations are numbered from 0. This number means that the factory's sensitivity is in use.
_FACTORY = -1


def plate_flux(
    ds: xr.Dataset,
    plate: object,
    streams: PlateStreams,
    timing: Timing,
    *,
    thresholds: object,
    replicates: object,
    level: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """Compute the result of ``ds.shf.screen`` or, if ``timing`` has a period, of ``process``."""
    inputs = Inputs(ds)
    settings = plate_settings(plate)
    voltage = streams.read_voltage(inputs)
    heating = None if streams.heater is False else Heating.read(inputs, streams, settings)
    self_calibrating = heating is not None
    description = _flux_description(settings, name, units, self_calibrating=self_calibrating)

    rules = Rules(
        thresholds, replicates, HEAT_FLUX_DEFAULTS, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX.unit
    )
    control = QualityControl(inputs, voltage, timing, rules, [settings], heating or ())
    graph = control.graph
    # ``plates``, ``histories`` and ``sensors`` are nodes of the task graph, with a value for each
    # plate.
    plates = graph.given(
        "constants", control.sensors.build_for_each(PlateConstants.from_settings, settings)
    )
    if heating is None:
        sensors = graph.apply("plates", partial(_PlainPlate, voltage.unit.scale), plates)
    else:
        histories = heating.histories(graph, control.stream, control.clean, plates)
        build_sensor = partial(_SelfCalibratingPlate, voltage.unit.scale)
        sensors = graph.apply("plates", build_sensor, plates, histories)

    windowed = timing.period is not None
    result = control.result(
        _instrument(settings, self_calibrating=self_calibrating),
        sensors,
        description,
        level,
        "shf.process" if windowed else "shf.screen",
        # The calibrations take passes of their own over the input, which must finish first.
        wait=self_calibrating,
        # If the faster heater shares the time axis, closely spaced timestamps are expected.
        finer_axis=heating is not None and on_same_times(heating.state, voltage),
    )
    # Only ``screen`` returns the sensitivity, which takes the flux's name if that is not the
    # default.
    if windowed or name == "soil_heat_flux":
        return result
    return result.rename_vars(sensitivity=f"{name}_sensitivity")


def _flux_description(
    settings: Mapping[str, xr.DataArray], name: str, units: str | None, *, self_calibrating: bool
) -> Description:
    """Describe a plate's flux: its name, unit and attributes.

    A plain plate's flux also records the relative uncertainty that deflection gives it (the least,
    if the plates differ), so that ``correct_deflection`` can subtract that from a total
    uncertainty.
    """
    least_bound = float(settings["deflection_error"].min())
    attrs = {} if self_calibrating else {DEFLECTION_SHARE: least_bound / DIVISORS["rectangular"]}
    sensitivity_origin = "in-situ" if self_calibrating else "factory"
    return Description(
        name=name,
        unit=result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX),
        long_name="soil heat flux, positive downward",
        method=f"NEON.DOC.000814 D, section 5: {sensitivity_origin} sensitivity, {SCREENING}",
        standard_name="downward_heat_flux_in_soil",
        attrs=attrs,
        lineage=Lineage(supersedes=True, deflection_removed=self_calibrating),
    )


def _instrument(settings: Mapping[str, xr.DataArray], *, self_calibrating: bool) -> Instrument:
    """Tell quality control which flags, uncertainty terms and extra variables the plates give."""
    sensitivity_attrs = {
        "long_name": "sensitivity of the plate that is in use",
        "units": SENSITIVITY_UNITS,
    }
    plain = Instrument(
        SOIL_HEAT_FLUX.unit,
        extras={"sensitivity": sensitivity_attrs},
        terms=["calibration", *PLAIN_ERRORS],
        # Stored uncertainty budgets identify a calibration by a digest of just these settings.
        settings=[value for key, value in settings.items() if key not in PLAIN_ERRORS.values()],
    )
    if not self_calibrating:
        return plain
    return replace(
        plain,
        flags=_PLATE_FLAGS,
        alpha=_IN_FINAL_FLAG,
        beta=_IN_FINAL_FLAG,
        in_windows=list(_PLATE_FLAGS),
        terms=["calibration", *_LOGGER_TERMS],
    )


class _PlateSensor:
    """The base of the plain and the self-calibrating plate, as sensors for quality control.

    ``volts_per_unit`` turns a raw reading into V. An uncertainty term is one source's signed
    contribution to the flux's standard uncertainty, in W m-2.
    """

    def __init__(self, volts_per_unit: float, plate: PlateConstants) -> None:
        self._volts_per_unit = volts_per_unit
        self._plate = plate

    def slope(self, series: GriddedReadings) -> Array:
        """Return the derivative of each flux with respect to its raw reading."""
        return _flux_derivatives(series, slice(None))["voltage"] * self._volts_per_unit

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return the calibration's uncertainty term for each reading (Eq. 9), in W m-2.

        It keeps the sign of the flux, so that a mean over day and night has the right uncertainty.
        """
        return {"calibration": self._plate.u_a1 * series.values}

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return the calibration's uncertainty term for each window's mean (Eq. 26), in W m-2.

        A window with only one reading gets the relative uncertainty of a reading, ``u_a1``.
        """
        relative = np.where(statistics.number == 1, self._plate.u_a1, self._plate.u_a3)
        return {"calibration": relative * statistics.mean}


class _PlainPlate(_PlateSensor):
    """A plate with the factory's sensitivity, and the errors that self-calibration would remove."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Put the readings on a block of the regular time grid, and turn them into fluxes."""
        rows = block.rows(*readings)
        voltage = at_rows(readings.values, rows) * self._volts_per_unit
        sensitivity = np.full(len(rows), self._plate.sensitivity)
        flux = heat_flux(voltage, sensitivity)
        no_calibrations = np.empty(0)
        return GriddedReadings(
            flux, rows, voltage, no_calibrations, extras={"sensitivity": sensitivity}
        )

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return each reading's uncertainty terms: calibration, deflection and temperature."""
        return super().reading_terms(series) | self._plain_terms(series.values)

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return each window mean's uncertainty terms: calibration, deflection and temperature."""
        return super().mean_terms(series, kept_values, statistics, windows) | self._plain_terms(
            statistics.mean
        )

    def _plain_terms(self, flux: Array) -> dict[str, Array]:
        """Return the uncertainty terms of deflection and temperature, in W m-2.

        Each error has a rectangular distribution, whose bound is a fraction of the flux.
        """
        bounds = {term: getattr(self._plate, field) for term, field in PLAIN_ERRORS.items()}
        return {term: bound / DIVISORS["rectangular"] * flux for term, bound in bounds.items()}


class _SelfCalibratingPlate(_PlateSensor):
    """A plate that uses the sensitivity from its last calibration, if that calibration succeeded.

    A sensitivity holds from the end of its calibration until the end of the next calibration, or
    until it expires. At all other times the factory's sensitivity is used.
    """

    def __init__(
        self, volts_per_unit: float, plate: PlateConstants, history: CalibrationHistory
    ) -> None:
        super().__init__(volts_per_unit, plate)
        self._history = history
        ends = history.schedule.ends
        expiry = ends + round(plate.calibration_interval * SECOND)
        valid_until = np.minimum(expiry, np.append(ends[1:], LATEST))
        calibration_numbers = np.where(history.failed, _FACTORY, np.arange(len(ends)))
        # Each calibration switches the sensitivity twice: to its own number one microsecond after
        # it ends, and back to the factory's one microsecond after it stops being valid.
        switch_times = np.stack([ends, valid_until], axis=1) + 1
        switch_numbers = np.stack([calibration_numbers, np.full_like(ends, _FACTORY)], axis=1)
        self._switch_times = np.append(EARLIEST, switch_times)
        self._switch_numbers = np.append(_FACTORY, switch_numbers)
        # The logger's terms in the uncertainty of each calibration's sensitivity.
        self._terms_for_reading = history.logger_terms(plate, plate.u_v1)
        self._terms_for_mean = history.logger_terms(plate, plate.u_v3)

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Put the readings on a block of the regular time grid, with their fluxes and plate flags.

        Slots of the grid that are in a calibration period, or have the heater on, are marked as
        cut, so that they are blanked and the quality tests skip them.
        """
        history = self._history
        heater, pulses, ends = history.schedule
        rows = block.rows(*readings)
        voltage = at_rows(readings.values, rows) * self._volts_per_unit
        # A slot is judged at its reading's timestamp, since a pulse may begin between the start of
        # the slot and the reading. An empty slot is judged at its own time.
        is_empty = rows < 0
        times = np.where(is_empty, block.times(readings.stamps), at_rows(readings.stamps, rows, 0))

        state = _in_force_at(times, heater.starts, heater.states, initial=UNKNOWN)
        # A time is in a calibration period if the latest period to begin has not yet ended.
        in_period = times <= _in_force_at(times, pulses.on, ends, initial=EARLIEST)
        calibration_numbers = _in_force_at(
            times, self._switch_times, self._switch_numbers, initial=_FACTORY
        )
        sensitivity = at_rows(history.sensitivity, calibration_numbers, self._plate.sensitivity)
        flags = {
            "heater": state,
            "calibration": np.where(state == UNKNOWN, state, in_period),
            "heater_quality": _in_force_at(times, pulses.off, history.heater_quality, initial=0),
            "in_situ": (calibration_numbers == _FACTORY).view(np.int8),
        }
        flux = heat_flux(voltage, sensitivity)
        extras = {"sensitivity": sensitivity}
        is_cut = in_period | (state == ON)
        return GriddedReadings(flux, rows, voltage, calibration_numbers, flags, extras, is_cut)

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return each reading's uncertainty terms: calibration and logger (Eq. 20 to 23)."""
        logger = self._logger_terms(series, slice(None), for_mean=False)
        return super().reading_terms(series) | logger

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return each window mean's uncertainty terms: calibration and logger (Eq. 27 to 35).

        The logger's terms are taken at the window's most uncertain reading, and are NaN for an
        empty window. ``kept_values`` holds the fluxes that go into the means, and NaN in the other
        slots of the time grid.
        """
        candidate_slots = _slots_of_largest_flux(kept_values, series.calibration, windows)
        for_reading = self._logger_terms(series, candidate_slots, for_mean=False)
        for_mean = self._logger_terms(series, candidate_slots, for_mean=True)
        logger_variance = sum(term**2 for term in for_reading.values())
        variance = (self._plate.u_a1 * kept_values[candidate_slots]) ** 2 + logger_variance

        # Sorted by window and then by falling variance, each window's first candidate is its worst.
        window_numbers = windows.window_numbers(candidate_slots)
        order = np.lexsort((-variance, window_numbers))
        filled_windows, first_indices = np.unique(window_numbers[order], return_index=True)
        worst_indices = order[first_indices]
        has_one_reading = statistics.number[filled_windows] == 1

        terms = super().mean_terms(series, kept_values, statistics, windows)
        for name in _LOGGER_TERMS:
            terms[name] = np.full(len(statistics.mean), np.nan)
            terms[name][filled_windows] = np.where(
                has_one_reading, for_reading[name][worst_indices], for_mean[name][worst_indices]
            )
        return terms

    def _logger_terms(
        self, series: GriddedReadings, slots: slice | Array, *, for_mean: bool
    ) -> dict[str, Array]:
        """Return the logger's uncertainty terms at some slots of the time grid, in W m-2.

        They are 0 where the factory's sensitivity is in use. ``for_mean`` selects the logger's
        relative uncertainty for a mean, rather than for a single reading.
        """
        relative = self._plate.u_v3 if for_mean else self._plate.u_v1
        sensitivity_terms = self._terms_for_mean if for_mean else self._terms_for_reading
        flux_derivatives = _flux_derivatives(series, slots)
        calibration_numbers = series.calibration[slots]
        voltage_uncertainty = logger_uncertainty(
            series.raw[slots], relative, self._plate.voltage_offset
        )
        uses_factory = calibration_numbers == _FACTORY
        terms = {
            "voltage": np.where(
                uses_factory, 0.0, flux_derivatives["voltage"] * voltage_uncertainty
            )
        }
        for name, term in sensitivity_terms.items():
            terms[name] = flux_derivatives["sensitivity"] * at_rows(term, calibration_numbers, 0.0)
        return terms


def _in_force_at(times: Array, starts: Array, values: Array, *, initial: int) -> Array:
    """Return the value that is in force at each of the sorted ``times``.

    Each of ``values`` holds from its entry in ``starts`` until the next start. Before the first
    start, the value is ``initial``.
    """
    in_force: Array = np.insert(values, 0, initial)[era_numbers(times, np.append(EARLIEST, starts))]
    return in_force


def _flux_derivatives(series: GriddedReadings, slots: slice | Array) -> dict[str, Array]:
    """Return the flux's derivatives at some slots of the time grid.

    They are with respect to ``"voltage"`` and ``"sensitivity"``, which are the keys of the result.
    """
    values = {"voltage": series.raw[slots], "sensitivity": series.extras["sensitivity"][slots]}
    return derivatives(heat_flux, list(values), **values)


def _slots_of_largest_flux(kept_fluxes: Array, calibrations: Array, windows: SlotWindows) -> Array:
    """Find the slots of the time grid that may hold a window's most uncertain reading.

    The slots are divided into runs that have one window and one calibration. Within a run the
    uncertainty grows with the size of the flux, so the result is the slot of each run's largest
    absolute flux. ``kept_fluxes`` is NaN in slots that do not count, and ``calibrations`` has the
    number of each slot's calibration.
    """
    # A run starts where the calibration changes, and at the first slot of each window that has
    # slots. Prepending the first number keeps the differences as long as the input.
    is_run_start = np.diff(calibrations, prepend=calibrations[:1]) != 0
    is_run_start[windows.edges[:-1][windows.sizes > 0]] = True
    run_starts = np.flatnonzero(is_run_start)
    run_lengths = np.diff(run_starts, append=len(kept_fluxes))
    magnitudes = abs(kept_fluxes)
    largest = np.fmax.reduceat(magnitudes, run_starts)
    slots = np.flatnonzero(magnitudes == np.repeat(largest, run_lengths))
    # A steady flux ties in every slot, and the first of each run will do.
    _, first_indices = np.unique(np.searchsorted(run_starts, slots, "right"), return_index=True)
    chosen: Array = slots[first_indices]
    return chosen
