"""One plate's flux, flags and uncertainty, given its calibrations."""

import numpy as np

from xneon._typing import Array
from xneon.physics._plate import heat_flux, logger_uncertainty
from xneon.quality._instrument import derivatives
from xneon.quality._slots import SlotBlock, at_rows, eras_of
from xneon.quality._windows import SlotWindows, Statistics
from xneon.quality.checks._in_blocks import GriddedReadings
from xneon.quality.graph._graph import Readings
from xneon.shf._heater import ON, UNKNOWN
from xneon.shf._plate import PLAIN_ERRORS, Constants
from xneon.shf._selfcalibration import CalibrationHistory
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND
from xneon.uncertainty.declare._amounts import DIVISORS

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
