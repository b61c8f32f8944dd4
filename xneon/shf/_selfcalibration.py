"""Works out each self-calibration of one plate (NEON.DOC.000814, section 5, steps 1 to 10)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.physics import _plate as physics
from xneon.quality._instrument import derivatives
from xneon.quality._pipeline import Cleaner
from xneon.quality.graph._graph import Readings
from xneon.shf._heater import TOLERANCE, Cadence, Heater, HeaterRuns, Pulses, heater_of, pulses
from xneon.shf._plate import Constants
from xneon.timeaxis._clock import SECOND

_PULSE_TOLERANCE = 5 * SECOND
_VOLTAGES = ("at_start", "at_peak", "at_end")


class CalibrationSchedule(NamedTuple):
    """A plate's heater record and pulses, and the end (tc) of each calibration period."""

    heater: Heater
    pulses: Pulses
    ends: Array

    @classmethod
    def of(
        cls, cadence: Cadence, chunks: Sequence[HeaterRuns], plate: Constants
    ) -> "CalibrationSchedule":
        heater = heater_of(chunks, cadence)
        found = pulses(heater, round(plate.pulse_duration * SECOND))
        return cls(heater, found, found.on + round(plate.calibration_period * SECOND))

    @property
    def instants(self) -> tuple[Array, Array, Array]:
        """t0, t180 and tc."""
        return self.pulses.on, self.pulses.off, self.ends


class CalibrationHistory(NamedTuple):
    """A plate's calibrations. ``causes`` is empty for those that succeeded."""

    schedule: CalibrationSchedule
    readings: dict[str, Array]
    response: Array
    sensitivity: Array
    heater_quality: Array
    causes: Array

    @property
    def failed(self) -> Array:
        failed: Array = self.causes != ""
        return failed

    def logger_terms(self, plate: Constants, relative: float) -> dict[str, Array]:
        """What the logger adds to each sensitivity's uncertainty (Eq. 11 to 15, 31 to 33)."""
        voltages = {name: self.readings[name] for name in _VOLTAGES}
        current = self.readings["current_voltage"]
        share = _heated_share(self.schedule)
        of_response = derivatives(physics.response, _VOLTAGES, **voltages, heated_share=share)
        of_sensitivity = derivatives(
            physics.in_situ_sensitivity,
            ["response", "current_voltage"],
            response=self.response,
            current_voltage=current,
            **_circuit(plate),
        )

        def logged(voltage: Array) -> Any:
            return physics.logger_uncertainty(voltage, relative, plate.voltage_offset)

        response = np.sqrt(sum((of_response[n] * logged(v)) ** 2 for n, v in voltages.items()))
        return {
            "current voltage": of_sensitivity["current_voltage"] * logged(current),
            "response": of_sensitivity["response"] * response,
        }


def near_instants(clean: Cleaner, readings: Readings, schedule: CalibrationSchedule) -> Readings:
    """The few readings of a chunk, in V, that a calibration may use."""
    stamps, values = clean(readings)
    instants = np.concatenate(schedule.instants)
    firsts = np.searchsorted(stamps, instants - TOLERANCE)
    stops = np.searchsorted(stamps, instants, "right")
    spans = [np.arange(firsts[i], stops[i]) for i in np.flatnonzero(stops > firsts)]
    rows = np.unique(np.concatenate([np.empty(0, np.int64), *spans]))
    rows = rows[~np.isnan(values[rows])]
    return Readings(stamps[rows], values[rows] * clean.limits.unit.scale)


def calibrate(
    last_stamp: int,
    schedule: CalibrationSchedule,
    voltage: Sequence[Readings],
    current: Sequence[Readings],
    plate: Constants,
) -> CalibrationHistory:
    """``last_stamp`` is where the record of the plate's voltage ends."""
    on, off, end = schedule.instants
    near = _joined(voltage)
    at_start, at_peak, at_end = (_latest(near, instants) for instants in (on, off, end))
    current_voltage = _heating_current(_joined(current), off)
    readings = dict(zip(_VOLTAGES, (at_start, at_peak, at_end), strict=True))
    response = physics.response(**readings, heated_share=_heated_share(schedule))
    with np.errstate(all="ignore"):
        sensitivity = physics.in_situ_sensitivity(response, current_voltage, **_circuit(plate))
    sensitivity[~np.isfinite(sensitivity)] = np.nan
    weak = physics.heater_failed(**readings, d=plate.d)
    overlaps = on[1:] <= np.maximum(end, off)[:-1]
    excess = off - on - round(plate.pulse_duration * SECOND)
    # The first that applies is the cause. The last five are Eq. 7.
    faults = {
        "record starts or ends inside it": schedule.pulses.at_edge
        | (end - TOLERANCE >= last_stamp),
        "heater data missing": schedule.pulses.unseen,
        "overlaps another calibration": (np.append(overlaps, False) | np.append(False, overlaps))[
            : len(on)
        ],
        "pulse too short": excess < -_PULSE_TOLERANCE,
        "pulse too long": excess > _PULSE_TOLERANCE,
        "voltage missing": np.isnan(response),
        "current missing": np.isnan(current_voltage),
        "heater did not heat": weak & ~(sensitivity >= plate.b * plate.sensitivity),
        "no current": np.isnan(sensitivity),
        "drift over the limit": weak | (abs(at_start - at_end) > plate.c * response),
        "sensitivity too high": sensitivity > plate.a * plate.sensitivity,
        "sensitivity too low": ~(sensitivity >= plate.b * plate.sensitivity),
    }
    return CalibrationHistory(
        schedule,
        readings | {"current_voltage": current_voltage},
        response,
        sensitivity,
        np.where(np.isnan(response), -1, weak).astype(np.int8),
        np.select(list(faults.values()), list(faults), ""),
    )


def _circuit(plate: Constants) -> dict[str, float]:
    return {"film": plate.film_resistance, "shunt": plate.shunt_resistance, "area": plate.area}


def _heated_share(schedule: CalibrationSchedule) -> Array:
    on, off, end = schedule.instants
    share: Array = (off - on) / (end - on)
    return share


def _joined(chunks: Sequence[Readings]) -> Readings:
    """Of readings with one stamp, the first counts."""
    stamps, values = (np.concatenate(arrays) for arrays in zip(*chunks, strict=True))
    stamps, rows = np.unique(stamps, return_index=True)
    return Readings(stamps, values[rows])


def _latest(readings: Readings, instants: Array) -> Array:
    """The last reading at each instant, or less than 10 s before it."""
    stops = np.searchsorted(readings.stamps, instants, "right")
    recent = stops > np.searchsorted(readings.stamps, instants - TOLERANCE, "right")
    return np.where(recent, np.append(np.nan, readings.values)[stops], np.nan)


def _heating_current(readings: Readings, off: Array) -> Array:
    """A logger that switches the heater off and then measures has no current at t180 itself."""
    latest, before = _latest(readings, off), _latest(readings, off - 1)
    return np.where(abs(latest) < abs(before) / 2, before, latest)
