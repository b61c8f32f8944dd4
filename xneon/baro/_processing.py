"""Wires a barometer's readings, calibrations and thresholds to quality control."""

from functools import partial
from typing import Any

import xarray as xr

from xneon._warn import warn
from xneon.baro._barometer import Barometer
from xneon.baro._certificate import as_calibrations, read_fields
from xneon.baro._possible_range import RANGE_ADVICE, pressure_defaults
from xneon.catalog._quantities import STATION_PRESSURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.meaning._lineage import CLEANED
from xneon.outputs._describe import Description, Level, result_unit
from xneon.outputs._inherited import inherited_attrs
from xneon.quality._control import SCREENING, QualityControl
from xneon.quality._instrument import Instrument, Uncalibrated
from xneon.quality._reading_times import clock_of
from xneon.quality._regular_grid import Timing
from xneon.quality.checks._limits import Rules
from xneon.timeaxis._clock import time_text
from xneon.units._parsing import parse_unit

_FLAGS = {
    "expired_calibration": "no calibration is valid",
    "suspect_calibration": "the calibration is suspect",
}


def station_pressure(
    ds: xr.Dataset,
    variable: str | xr.DataArray | None,
    calibration: object,
    tests: "tuple[object, object, Argument | None]",
    timing: Timing,
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """The result of ``screen`` or, if ``timing`` has a period, of ``process``.

    ``tests`` are the arguments ``thresholds``, ``replicates`` and ``altitude``.
    """
    inputs = Inputs(ds)
    raw = inputs.get(variable, STATION_PRESSURE, "variable")
    windowed = timing.period is not None
    description = Description(
        name,
        result_unit(units, raw.unit, STATION_PRESSURE),
        "station pressure",
        f"NEON.DOC.000653 B, section 5: calibration, {SCREENING}",
        "air_pressure",
        inherited_attrs(raw, same_errors=False),
        CLEANED,
    )
    thresholds, replicates, altitude = tests
    defaults = pressure_defaults(inputs, raw, altitude)
    rules = Rules(thresholds, replicates, defaults, parse_unit("kPa"), raw.unit)
    certificates = [read_fields(each, clock_of(raw)) for each in as_calibrations(calibration)]
    control = QualityControl(inputs, raw, timing, rules, certificates)
    instrument = Instrument(raw.unit)
    barometers: list[Any] = control.sensors.each(lambda _: Uncalibrated(), {})
    if certificates:
        barometers = _calibrated(control, certificates)
        known = ["measurement_uncertainty", *(["mean_uncertainty"] if windowed else [])]
        uncertain = any(each[key].notnull().any() for each in certificates for key in known)
        instrument = Instrument(
            raw.unit,
            _FLAGS,
            alpha=["suspect_calibration"],
            terms=["calibration"] * uncertain + ["drift"] * any("drift" in c for c in certificates),
            settings=[setting for each in certificates for setting in each.values()],
        )
    sensors = control.graph.given("barometers", barometers)
    call = "baro.process" if windowed else "baro.screen"
    return control.result(
        instrument, sensors, description, uncertainty, call, range_advice=RANGE_ADVICE
    )


def _calibrated(
    control: QualityControl, certificates: list[dict[str, xr.DataArray]]
) -> list[Barometer]:
    kilopascals = control.raw.unit.scale / parse_unit("kPa").scale
    by_sensor = zip(*(control.sensors.each(dict, each) for each in certificates), strict=True)
    barometers = list(map(partial(Barometer.of, kilopascals=kilopascals), by_sensor))
    if rows := control.grid.rows:
        last = control.grid.times.stamp(rows[-1])
        if not all(barometer.has_calibration(last) for barometer in barometers):
            warn(
                f"A barometer in {control.raw.name!r} has no calibration that starts before its "
                f"last reading, at {time_text(last)}, so all its values are missing. Check start=."
            )
    return barometers
