"""Simulate a self-calibrating plate, with a known flux and a known sensitivity.

The simulation is written from the plate's physics rather than from the equations that process its
readings, so that it can check those.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xneon._errors import check_choice
from xneon._typing import Array
from xneon.shf._plate import SENSITIVITY_UNITS, Plate, PlateConstants, plate_settings

FACTORY_PLATE = Plate(sensitivity=60e-6, film_resistance=100)
# What can be made to go wrong with a calibration.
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

_SUPPLY_VOLTAGE = 12.0  # V
_RESPONSE_TIME = 25.0  # s
_VOLTAGE_STEP = 10  # s
_HEATER_STEP = 5  # s
_DAY = 86_400  # s
_FAULTY_DURATIONS = {"short_pulse": 120, "long_pulse": 240, "stuck_heater": 7200}  # s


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
    """Simulate raw streams as NEON logs them: the voltages every 10 s, and the heater every 5 s.

    Parameters
    ----------
    days
        The length of the record.
    plate
        The factory's constants and the schedule of pulses. Process the result with the same plate.
    sensitivity_ratio
        The ratio of the true sensitivity at the start to the factory's sensitivity.
    drift
        The true sensitivity's relative change in a day.
    noise
        The standard deviation of the noise: in V for the plate, and relative for the current.
    amplitude
        The amplitude of the flux's daily wave, in W m-2.
    first_pulse
        The seconds from the start to the first pulse.
    faults
        Maps the number of a pulse, counted from 0, to one of ``FAULTS``.
    start
        The first time, in UTC.
    seed
        The seed of the noise.

    Returns
    -------
    xarray.Dataset
        ``voltage``, ``current_voltage``, ``true_flux`` and ``true_sensitivity`` along ``time``, and
        ``heater`` along ``heater_time``.
    """
    faults = faults or {}
    for fault in faults.values():
        check_choice("faults", fault, FAULTS)
    settings = {name: setting.item() for name, setting in plate_settings(plate).items()}
    constants = PlateConstants.from_settings(settings)

    record = _TrueRecord(round(days * _DAY), constants, amplitude)
    pulse_starts = np.arange(first_pulse, days * _DAY, constants.calibration_interval)
    for number, pulse_start in enumerate(pulse_starts):
        record.add_calibration(pulse_start, faults.get(number, ""))

    sensitivity = constants.sensitivity * sensitivity_ratio * (1 + drift * record.time / _DAY)
    random = np.random.default_rng(seed)
    voltage_noise, current_noise = random.normal(0, noise, (2, len(record.time)))
    voltage = sensitivity * (record.flux + record.film_flux) + voltage_noise
    current_voltage = record.current_voltage * (1 + current_noise)

    def series(values: Array, units: str, title: str) -> xr.Variable:
        return xr.Variable("time", values, {"units": units, "long_name": f"simulated {title}"})

    variables = {
        "voltage": series(voltage, "V", "voltage of the plate"),
        "current_voltage": series(current_voltage, "V", "current-sensing voltage"),
        "true_flux": series(record.flux, "W m-2", "true soil heat flux, positive downward"),
        "true_sensitivity": series(sensitivity, SENSITIVITY_UNITS, "true sensitivity of the plate"),
        "heater": xr.Variable(
            "heater_time", record.heater, {"long_name": "simulated heater state"}
        ),
    }
    origin = np.datetime64(start, "us")
    second = np.timedelta64(1, "s")
    return xr.Dataset(
        variables,
        {
            "time": origin + record.time * second,
            "heater_time": origin + record.heater_time * second,
        },
        {"title": "Simulated soil heat flux plate", "source": "simulated by xneon, not measured"},
    )


class _TrueRecord:
    """What happens at the plate, free of noise. Times are in seconds from the start.

    Along ``time`` lie the soil's ``flux`` and the ``film_flux`` that the heater adds to it, both in
    W m-2, and the ``current_voltage``. The ``heater``'s state lies along ``heater_time``.
    """

    def __init__(self, seconds: int, plate: PlateConstants, amplitude: float) -> None:
        self._plate = plate
        self.time = np.arange(0, seconds, _VOLTAGE_STEP)
        self.heater_time = np.arange(0, seconds, _HEATER_STEP)
        phase = 2 * np.pi * (self.time / _DAY - 0.3)
        self.flux = amplitude * (np.sin(phase) - 0.25 * np.cos(2 * phase))
        self.film_flux = np.zeros(len(self.time))
        self.current_voltage = np.zeros(len(self.time))
        self.heater = np.zeros(len(self.heater_time))

    def add_calibration(self, on: float, fault: str) -> None:
        """Add a calibration whose heater comes on at the second ``on``.

        ``fault`` is one of ``FAULTS``, or ``""`` for a sound calibration.
        """
        if fault == "skipped":
            return
        off = on + _FAULTY_DURATIONS.get(fault, self._plate.pulse_duration)
        end = on + self._plate.calibration_period
        self._add_pulse(on, off, heats=fault != "dead_heater")
        missing_at = {"missing_start": on, "missing_peak": off, "missing_end": end}
        if fault in missing_at:
            instant = missing_at[fault]
            # NaN here makes the plate's voltage missing at that instant and for 15 s before it.
            self.film_flux[_rows_during(self.time, instant - 15, instant + 1)] = np.nan
        elif fault == "missing_current":
            self.current_voltage[_rows_during(self.time, on, off + 1)] = np.nan
        elif fault == "zero_current":
            self.current_voltage[_rows_during(self.time, on, off + 1)] = 0
        elif fault == "missing_heater":
            self.heater[_rows_during(self.heater_time, off - 60, off + 60)] = np.nan
        elif fault == "overlap":
            # A second pulse of the same length starts two minutes after the first has ended.
            self._add_pulse(off + 120, 2 * off - on + 120, heats=True)
        elif fault == "drift":
            # The sun breaks through while the plate cools, and is gone within two hours.
            rows = _rows_during(self.time, off, end + 7200)
            self.flux[rows] += np.interp(self.time[rows], [off, end, end + 7200], [0, 25, 0])

    def _add_pulse(self, on: float, off: float, *, heats: bool) -> None:
        """Record the heater as on between the seconds ``on`` and ``off``, and add its effects.

        If ``heats`` is false, the heater is recorded as on, but no current flows.
        """
        self.heater[_rows_during(self.heater_time, on, off)] = 1
        if not heats:
            return
        plate = self._plate
        amperes = _SUPPLY_VOLTAGE / (plate.film_resistance + plate.shunt_resistance)
        with_current = _rows_during(self.time, on + 1, off + 1)
        self.current_voltage[with_current] = amperes * plate.shunt_resistance
        # Half of the film's heat goes down through the plate, which follows with a lag.
        steady_flux = amperes**2 * plate.film_resistance / plate.area / 2
        rows = _rows_during(self.time, on, off + 40 * _RESPONSE_TIME)
        seconds_heated = np.minimum(self.time[rows], off) - on
        seconds_cooled = np.maximum(self.time[rows] - off, 0)
        rise = -np.expm1(-seconds_heated / _RESPONSE_TIME)
        self.film_flux[rows] += steady_flux * rise * np.exp(-seconds_cooled / _RESPONSE_TIME)


def _rows_during(times: Array, start: float, stop: float) -> slice:
    """Return the rows at which ``start <= times < stop``. ``times`` are sorted whole seconds."""
    return slice(*np.searchsorted(times, np.ceil([start, stop]).astype(np.int64)))
