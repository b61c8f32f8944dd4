"""A simulated self-calibrating plate, with a known flux and a known sensitivity.

It is written from the plate's physics rather than from the equations that process its readings,
so that it can check them.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xneon._errors import check_choice
from xneon._typing import Array
from xneon.shf._plate import SENSITIVITY_UNITS, Constants, Plate, plate_settings

FACTORY_PLATE = Plate(sensitivity=60e-6, film_resistance=100)
FAULTS = (
    "dead_heater",
    "short_pulse",
    "long_pulse",
    "stuck_heater",
    "overlap",
    "missing_start",
    "missing_peak",
    "missing_end",
    "missing_current",
    "missing_heater",
    "zero_current",
    "drift",
    "skipped",
)

_SUPPLY = 12.0  # V
_RESPONSE_TIME = 25.0  # s
_SAMPLE, _HEATER_SAMPLE, _DAY = 10, 5, 86_400  # s
_HEATED = {"short_pulse": 120, "long_pulse": 240, "stuck_heater": 7200}  # s


def simulate_plate(
    days: float = 3,
    *,
    plate: Plate = FACTORY_PLATE,
    sensitivity_ratio: float = 0.85,
    drift: float = 0.0,
    noise: float = 1e-6,
    amplitude: float = 40.0,
    first_pulse: int = 3900,
    faults: Mapping[int, str] | None = None,
    start: str = "2024-06-01",
    seed: int = 0,
) -> xr.Dataset:
    """Raw streams as NEON logs them: the voltages every 10 s, and the heater every 5 s.

    Args:
        days: The length of the record.
        plate: The factory's constants and the schedule. Process the result with the same.
        sensitivity_ratio: The true sensitivity at the start, over the factory's.
        drift: The true sensitivity's relative change in a day.
        noise: The standard deviation of the logger's noise, in V.
        amplitude: Of the flux's daily wave, in W m-2.
        first_pulse: Seconds from the start to the first pulse.
        faults: One of ``FAULTS`` for any pulse, by its number from 0.
        start: The first time, in UTC.
        seed: For the noise.

    Returns:
        ``voltage``, ``heater``, ``current_voltage``, ``true_flux`` and ``true_sensitivity``.
    """
    for fault in (faults or {}).values():
        check_choice("faults", fault, FAULTS)
    constants = Constants.of({name: s.item() for name, s in plate_settings(plate).items()})
    record = _Record(round(days * _DAY), constants, amplitude)
    pulses = np.arange(first_pulse, days * _DAY, constants.calibration_interval)
    for number, on in enumerate(pulses):
        record.calibrate(on, (faults or {}).get(number, ""))
    sensitivity = constants.sensitivity * sensitivity_ratio * (1 + drift * record.time / _DAY)
    errors = np.random.default_rng(seed).normal(0, noise, (2, len(record.time)))
    voltage = sensitivity * (record.flux + record.heat) + errors[0]
    columns = {
        "voltage": (voltage, "V", "voltage of the plate"),
        "current_voltage": (record.current * (1 + errors[1]), "V", "current-sensing voltage"),
        "true_flux": (record.flux, "W m-2", "true soil heat flux, positive downward"),
        "true_sensitivity": (sensitivity, SENSITIVITY_UNITS, "true sensitivity of the plate"),
    }
    origin, second = np.datetime64(start, "us"), np.timedelta64(1, "s")
    return xr.Dataset(
        {
            name: ("time", values, {"units": units, "long_name": f"simulated {title}"})
            for name, (values, units, title) in columns.items()
        }
        | {"heater": ("heater_time", record.heater, {"long_name": "simulated heater state"})},
        {"time": origin + record.time * second, "heater_time": origin + record.ticks * second},
        {"title": "Simulated soil heat flux plate", "source": "simulated by xneon, not measured"},
    )


class _Record:
    """The truth, in seconds from the start. ``heat`` is what the film adds to the plate's flux."""

    def __init__(self, seconds: int, plate: Constants, amplitude: float) -> None:
        self.plate = plate
        self.time, self.ticks = (np.arange(0, seconds, step) for step in (_SAMPLE, _HEATER_SAMPLE))
        phase = 2 * np.pi * (self.time / _DAY - 0.3)
        self.flux = amplitude * (np.sin(phase) - 0.25 * np.cos(2 * phase))
        self.heat, self.current = np.zeros((2, len(self.time)))
        self.heater = np.zeros(len(self.ticks))

    def calibrate(self, on: float, fault: str) -> None:
        if fault == "skipped":
            return
        off = on + _HEATED.get(fault, self.plate.pulse_duration)
        end = on + self.plate.calibration_period
        self._pulse(on, off, heats=fault != "dead_heater")
        instants = {"missing_start": on, "missing_peak": off, "missing_end": end}
        if fault in instants:
            self.heat[_during(self.time, instants[fault] - 15, instants[fault] + 1)] = np.nan
        elif fault in ("missing_current", "zero_current"):
            self.current[_during(self.time, on, off + 1)] = 0 if fault == "zero_current" else np.nan
        elif fault == "missing_heater":
            self.heater[_during(self.ticks, off - 60, off + 60)] = np.nan
        elif fault == "overlap":
            self._pulse(off + 120, 2 * off - on + 120, heats=True)
        elif fault == "drift":
            # The sun breaks through while the plate cools, and is gone within two hours.
            rows = _during(self.time, off, end + 7200)
            self.flux[rows] += np.interp(self.time[rows], [off, end, end + 7200], [0, 25, 0])

    def _pulse(self, on: float, off: float, *, heats: bool) -> None:
        self.heater[_during(self.ticks, on, off)] = 1
        if not heats:
            return
        plate = self.plate
        amperes = _SUPPLY / (plate.film_resistance + plate.shunt_resistance)
        self.current[_during(self.time, on + 1, off + 1)] = amperes * plate.shunt_resistance
        # Half of the film's heat goes down through the plate, which follows with a lag.
        steady = amperes**2 * plate.film_resistance / plate.area / 2
        rows = _during(self.time, on, off + 40 * _RESPONSE_TIME)
        heated, cooled = np.minimum(self.time[rows], off) - on, np.maximum(self.time[rows] - off, 0)
        self.heat[rows] -= (
            steady * np.expm1(-heated / _RESPONSE_TIME) * np.exp(-cooled / _RESPONSE_TIME)
        )


def _during(times: Array, start: float, stop: float) -> slice:
    return slice(*np.searchsorted(times, np.ceil([start, stop]).astype(np.int64)))
