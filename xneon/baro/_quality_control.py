"""Connect a barometer's readings, calibrations and thresholds to quality control."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError, warn
from xneon._typing import Array
from xneon.baro._calibration import as_calibrations, read_fields
from xneon.catalog._attributes import CLEANED
from xneon.catalog._quantities import STATION_PRESSURE
from xneon.inputs._call import Argument, Inputs
from xneon.outputs._describe import Description, Level, result_unit
from xneon.outputs._inherited import inherited_attrs
from xneon.physics._pressure import calibrated_pressure
from xneon.quality._checks import GriddedReadings
from xneon.quality._control import SCREENING, QualityControl
from xneon.quality._graph import Readings
from xneon.quality._grid import Timing, clock_of
from xneon.quality._pipeline import Instrument, Uncalibrated, derivatives
from xneon.quality._slots import SlotBlock, SlotWindows, Statistics, at_rows, eras_of, statistics
from xneon.quality._thresholds import RANGE_ADVICE, Rules, pressure_defaults
from xneon.timeaxis._clock import DAY, EARLIEST, LATEST, time_text
from xneon.units._parsing import parse_unit

_NONE = -1
_YEAR = 365.25 * DAY


@dataclass(frozen=True)
class Barometer:
    """A barometer's eras: from each of ``starts``, one calibration holds, or none.

    ``fields`` has that calibration's numbers for each era, in the readings' unit, and one row more
    for the index -1, which stands for an empty slot.
    """

    starts: Array
    fields: Mapping[str, Array]

    @classmethod
    def of(cls, calibrations: Sequence[Mapping[str, Any]], kilopascals: float) -> Self:
        """``kilopascals`` is the size of the readings' unit."""
        own = [c for c in calibrations if not np.isnan([c["c0"], c["c1"], c["c2"]]).any()]
        starts = sorted({EARLIEST, *(c[edge] for c in own for edge in ("start", "end"))} - {LATEST})
        eras = [_in_force(own, start) for start in starts]

        def column(name: str, missing: float = np.nan) -> Array:
            return np.array([*((c or {}).get(name, missing) for c, _ in eras), missing])

        single, mean = column("measurement_uncertainty"), column("mean_uncertainty")
        suspect = column("suspect", -1)
        fields = {
            "c0": column("c0") / kilopascals,
            "c1": column("c1"),
            "c2": column("c2") * kilopascals,
            "single": single / kilopascals,
            "mean": np.where(np.isnan(mean), single, mean) / kilopascals,
            "expired": np.array([*(expired for _, expired in eras), -1], np.int8),
            "suspect": np.where(np.isnan(column("c1")), -1, suspect != 0).astype(np.int8),
        }
        if any("drift" in c for c in calibrations):
            fields |= {
                "drift": np.nan_to_num(column("drift")) / kilopascals,
                "start": column("start"),
            }
        return cls(np.array(starts), fields)

    def has_calibration(self, time: int) -> bool:
        return not np.isnan(self.fields["c1"][np.searchsorted(self.starts, time, "right") - 1])

    def _coefficients(self, eras: Array) -> dict[str, Array]:
        return {name: self.fields[name][eras] for name in ("c0", "c1", "c2")}

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        stamps, raw = readings
        eras = eras_of(stamps, self.starts)
        calibrated = calibrated_pressure(raw, **self._coefficients(eras))
        rows = block.rows(stamps, calibrated)
        if len(stamps) and not self.has_calibration(stamps[0]):
            # A reading from before the first calibration is missing, but its flags say why.
            rows = np.where(rows < 0, block.rows(stamps, raw), rows)
        eras = at_rows(eras, rows, _NONE)
        flags = {f"{name}_calibration": self.fields[name][eras] for name in ("expired", "suspect")}
        extras = {}
        if "drift" in self.fields:
            years = (at_rows(stamps, rows, 0) - self.fields["start"][eras]) / _YEAR
            extras["drift"] = self.fields["drift"][eras] * years
        return GriddedReadings(
            at_rows(calibrated, rows), rows, at_rows(raw, rows), eras, flags, extras
        )

    def slope(self, series: GriddedReadings) -> Array:
        coefficients = self._coefficients(series.calibration)
        found = derivatives(calibrated_pressure, ["reading"], reading=series.raw, **coefficients)
        return found["reading"]

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        return {"calibration": self.fields["single"][series.calibration], **series.extras}

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """The largest uncertainty of the calibrations in a window, or that of its one reading."""
        eras = series.calibration
        in_use = np.where(np.isnan(series.values), 0.0, self.fields["mean"][eras])
        term = windows.reduced(np.maximum, in_use, 0.0)
        if (alone := figures.number == 1).any():
            single = np.where(np.isnan(kept), 0.0, self.fields["single"][eras])
            term[alone] = windows.reduced(np.maximum, single, 0.0)[alone]
        terms = {"calibration": term}
        if (drift := series.extras.get("drift")) is not None:
            terms["drift"] = statistics(np.where(np.isnan(kept), np.nan, drift), windows).mean
        return terms


def _in_force(
    calibrations: Sequence[Mapping[str, Any]], time: int
) -> tuple[Mapping[str, Any] | None, bool]:
    """The newest valid calibration, else the one that expired last; and whether it is not valid."""
    begun = [c for c in calibrations if c["start"] <= time]
    valid = [c for c in begun if time < c["end"]]
    if not begun:
        return None, True
    rank = ("certificate", "start") if valid else ("end", "certificate", "start")
    best = max([c[key] for key in rank] for c in valid or begun)
    chosen, *rivals = (c for c in valid or begun if [c[key] for key in rank] == best)
    for rival in rivals:
        if not np.array_equal(list(rival.values()), list(chosen.values()), equal_nan=True):
            since = "" if time == EARLIEST else f" from {time_text(time)}"
            raise InputError(
                f"Two different calibrations apply to one barometer{since}, with the same start "
                "and certificate number. Give the newer one the higher certificate=, or a start=."
            )
    return chosen, not valid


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
