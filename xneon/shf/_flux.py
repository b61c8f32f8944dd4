"""Compute a plate's flux, flags and uncertainty, and connect the plate to quality control."""

from dataclasses import replace
from functools import partial
from typing import Literal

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
from xneon.quality._slots import SlotBlock, SlotWindows, Statistics, at_rows, eras_of
from xneon.quality._thresholds import HEAT_FLUX, Rules
from xneon.shf._plate import PLAIN_ERRORS, SENSITIVITY_UNITS, Constants, plate_settings
from xneon.shf._selfcalibration import ON, UNKNOWN, CalibrationHistory, Heating, Named, read_voltage
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND

LOGGER_TERMS = ("voltage", "current voltage", "response")
# Stands for the factory's sensitivity among the numbers of the calibrations.
_FACTORY = -1


class _CalibratedPlate:
    """A plate with the factory's sensitivity. ``volts`` is the size of its readings' unit."""

    def __init__(self, volts: float, plate: Constants) -> None:
        self.volts, self.plate = volts, plate

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        rows = block.rows(*readings)
        voltage = at_rows(readings.values, rows) * self.volts
        sensitivity = np.full(len(rows), self.plate.sensitivity)
        flux = heat_flux(voltage, sensitivity)
        return GriddedReadings(
            flux, rows, voltage, np.empty(0), extras={"sensitivity": sensitivity}
        )

    def slope(self, series: GriddedReadings) -> Array:
        return _derivatives(series, slice(None))["voltage"] * self.volts

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Eq. 9. A contribution keeps the sign of the flux, so that means over a day are right."""
        return {"calibration": self.plate.u_a1 * series.values}

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """Eq. 26."""
        relative = np.where(figures.number == 1, self.plate.u_a1, self.plate.u_a3)
        return {"calibration": relative * figures.mean}


class PlainPlate(_CalibratedPlate):
    """It has the errors that a self-calibration would remove, each within its bound."""

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        return super().reading_terms(series) | self._uncorrected(series.values)

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        return super().mean_terms(series, kept, figures, windows) | self._uncorrected(figures.mean)

    def _uncorrected(self, flux: Array) -> dict[str, Array]:
        bounds = {term: getattr(self.plate, field) for term, field in PLAIN_ERRORS.items()}
        return {term: bound / DIVISORS["rectangular"] * flux for term, bound in bounds.items()}


class SelfCalibratingPlate(_CalibratedPlate):
    """Each sensitivity holds from the end of its calibration until the next, or its expiry."""

    def __init__(self, volts: float, plate: Constants, history: CalibrationHistory) -> None:
        super().__init__(volts, plate)
        self.history = history
        ends = history.schedule.ends
        expiry = ends + round(plate.calibration_interval * SECOND)
        until = np.minimum(expiry, np.append(ends[1:], LATEST))
        numbers = np.where(history.failed, _FACTORY, np.arange(len(ends)))
        self._starts = np.append(EARLIEST, np.stack([ends, until], axis=1) + 1)
        self._numbers = np.append(_FACTORY, np.stack([numbers, np.full_like(ends, _FACTORY)], 1))
        self._single, self._mean = (
            history.logger_terms(plate, u) for u in (plate.u_v1, plate.u_v3)
        )

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        history, (heater, pulses, ends) = self.history, self.history.schedule
        rows = block.rows(*readings)
        voltage = at_rows(readings.values, rows) * self.volts
        # A reading is judged by its own time, which may be after a pulse began within its slot.
        times = np.where(rows < 0, block.times(readings.stamps), at_rows(readings.stamps, rows, 0))

        def held(starts: Array, values: Array, before: int) -> Array:
            taken: Array = np.insert(values, 0, before)[eras_of(times, np.append(EARLIEST, starts))]
            return taken

        state = held(heater.starts, heater.states, UNKNOWN)
        in_period = times <= held(pulses.on, ends, EARLIEST)
        numbers = held(self._starts, self._numbers, _FACTORY)
        sensitivity = at_rows(history.sensitivity, numbers, self.plate.sensitivity)
        flags = {
            "heater": state,
            "calibration": np.where(state == UNKNOWN, state, in_period),
            "heater_quality": held(pulses.off, history.heater_quality, 0),
            "in_situ": (numbers == _FACTORY).view(np.int8),
        }
        flux, extras = heat_flux(voltage, sensitivity), {"sensitivity": sensitivity}
        return GriddedReadings(
            flux, rows, voltage, numbers, flags, extras, in_period | (state == ON)
        )

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Eq. 20 to 23."""
        return super().reading_terms(series) | self._logger_terms(series, slice(None), mean=False)

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """Eq. 27 to 35: the logger's terms are those of the reading of greatest uncertainty."""
        slots = _largest_of_each_calibration(kept, series.calibration, windows)
        single = self._logger_terms(series, slots, mean=False)
        mean = self._logger_terms(series, slots, mean=True)
        variance = (self.plate.u_a1 * kept[slots]) ** 2 + sum(term**2 for term in single.values())
        of_slots = windows.of_slots(slots)
        order = np.lexsort((-variance, of_slots))
        filled, firsts = np.unique(of_slots[order], return_index=True)
        greatest, alone = order[firsts], figures.number[filled] == 1
        terms = super().mean_terms(series, kept, figures, windows)
        for name in LOGGER_TERMS:
            terms[name] = np.full(len(figures.mean), np.nan)
            terms[name][filled] = np.where(alone, single[name][greatest], mean[name][greatest])
        return terms

    def _logger_terms(
        self, series: GriddedReadings, slots: slice | Array, *, mean: bool
    ) -> dict[str, Array]:
        """They are zero where the factory's sensitivity is in use."""
        by, numbers = _derivatives(series, slots), series.calibration[slots]
        relative = self.plate.u_v3 if mean else self.plate.u_v1
        logged = logger_uncertainty(series.raw[slots], relative, self.plate.voltage_offset)
        return {"voltage": np.where(numbers == _FACTORY, 0.0, by["voltage"] * logged)} | {
            name: by["sensitivity"] * at_rows(term, numbers, 0.0)
            for name, term in (self._mean if mean else self._single).items()
        }


def _derivatives(series: GriddedReadings, slots: slice | Array) -> dict[str, Array]:
    values = {"voltage": series.raw[slots], "sensitivity": series.extras["sensitivity"][slots]}
    return derivatives(heat_flux, list(values), **values)


def _largest_of_each_calibration(kept: Array, numbers: Array, windows: SlotWindows) -> Array:
    """The slots that may have a window's greatest uncertainty.

    Under one calibration the uncertainty grows with the size of the flux, so only the largest
    flux of each calibration in each window need be looked at.
    """
    fresh = np.diff(numbers, prepend=numbers[:1]) != 0
    fresh[windows.edges[:-1][windows.sizes > 0]] = True
    starts = np.flatnonzero(fresh)
    sizes = abs(kept)
    largest = np.fmax.reduceat(sizes, starts)
    slots = np.flatnonzero(sizes == np.repeat(largest, np.diff(starts, append=len(kept))))
    # A steady flux ties in every slot; the first will do.
    first: Array = slots[np.unique(np.searchsorted(starts, slots, "right"), return_index=True)[1]]
    return first


FLAGS = {
    "heater": "the heater is on",
    "calibration": "calibration period",
    "heater_quality": "the last pulse did not heat",
    "in_situ": "the factory sensitivity is in use",
}
# Table 2: those that count towards the final flag, beside the six tests.
_IN_FINAL_FLAG = ("calibration", "in_situ")


def plate_flux(
    ds: xr.Dataset,
    plate: object,
    streams: tuple[Named, Named | Literal[False], Named],
    tests: tuple[object, object],
    timing: Timing,
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """The result of ``screen`` or, if ``timing`` has a period, of ``process``.

    ``tests`` are the arguments ``thresholds`` and ``replicates``.
    """
    inputs, settings = Inputs(ds), plate_settings(plate)
    voltage, heater, current = streams
    raw = read_voltage(inputs, voltage)
    heating = None if heater is False else Heating.read(inputs, heater, current, settings)
    windowed = timing.period is not None
    least_bound = float(settings["deflection_error"].min())
    description = Description(
        name,
        result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX),
        "soil heat flux, positive downward",
        f"NEON.DOC.000814 D, section 5: {'in-situ' if heating else 'factory'} sensitivity, "
        f"{SCREENING}",
        "downward_heat_flux_in_soil",
        {} if heating else {DEFLECTION_SHARE: least_bound / DIVISORS["rectangular"]},
        Lineage(supersedes=True, deflection_removed=heating is not None),
    )
    rules = Rules(*tests, HEAT_FLUX, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX.unit)
    control = QualityControl(inputs, raw, timing, rules, [settings], heating or ())
    graph = control.graph
    plates = graph.given("constants", control.sensors.each(Constants.of, settings))
    in_use = {"long_name": "sensitivity of the plate that is in use", "units": SENSITIVITY_UNITS}
    instrument = Instrument(
        SOIL_HEAT_FLUX.unit,
        extras={"sensitivity": in_use},
        terms=["calibration", *PLAIN_ERRORS],
        # Stored budgets know a plate's calibration by these alone.
        settings=[value for key, value in settings.items() if key not in PLAIN_ERRORS.values()],
    )
    if heating is None:
        sensors = graph.apply("plates", partial(PlainPlate, raw.unit.scale), plates)
    else:
        histories = heating.histories(graph, control.stream, control.clean, plates)
        build = partial(SelfCalibratingPlate, raw.unit.scale)
        sensors = graph.apply("plates", build, plates, histories)
        instrument = replace(
            instrument,
            flags=FLAGS,
            alpha=_IN_FINAL_FLAG,
            beta=_IN_FINAL_FLAG,
            in_windows=list(FLAGS),
            terms=["calibration", *LOGGER_TERMS],
        )
    result = control.result(
        instrument,
        sensors,
        description,
        uncertainty,
        "shf.process" if windowed else "shf.screen",
        wait=heating is not None,
        finer_axis=heating is not None and on_same_times(heating.state, raw),
    )
    if windowed or name == "soil_heat_flux":
        return result
    return result.rename_vars(sensitivity=f"{name}_sensitivity")
