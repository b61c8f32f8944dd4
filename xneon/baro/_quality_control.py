"""Connect a barometer's readings, calibrations and thresholds to quality control.

``quality`` does the work for any instrument. What is special to a barometer is that its calibration
changes with time. An *era* is a period in which the same calibration, or no calibration, applies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import option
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
from xneon.quality._slots import (
    SlotBlock,
    SlotWindows,
    Statistics,
    at_rows,
    era_numbers,
    window_statistics,
)
from xneon.quality._thresholds import PRESSURE_RANGE_ADVICE, Rules, pressure_defaults
from xneon.timeaxis._clock import DAY, EARLIEST, LATEST, time_text
from xneon.units._parsing import parse_unit

# The era index for a slot of the time grid that has no reading. It selects the last item of each
# array in `Barometer.fields`.
_NO_ERA = -1
_NOT_EVALUATED = -1
_YEAR = 365.25 * DAY
_CALIBRATION_FLAGS = {
    "expired_calibration": "no calibration is valid",
    "suspect_calibration": "the calibration is suspect",
}


def control_pressure(
    ds: xr.Dataset,
    variable: str | xr.DataArray | None,
    timing: Timing,
    *,
    calibration: object,
    thresholds: object,
    replicates: object,
    altitude: "Argument | None",
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """Do the work of ``baro.screen`` or, if ``timing`` has a period, of ``baro.process``."""
    inputs = Inputs(ds)
    raw = inputs.get(variable, STATION_PRESSURE, "variable")
    windowed = timing.period is not None
    description = Description(
        name,
        result_unit(units, raw.unit, STATION_PRESSURE),
        long_name="station pressure",
        method=f"NEON.DOC.000653 B, section 5: calibration, {SCREENING}",
        standard_name="air_pressure",
        attrs=inherited_attrs(raw, same_errors=False),
        lineage=CLEANED,
    )
    defaults = pressure_defaults(inputs, raw, altitude)
    rules = Rules(thresholds, replicates, defaults, parse_unit("kPa"), raw.unit)
    certificates = [read_fields(each, clock_of(raw)) for each in as_calibrations(calibration)]
    control = QualityControl(inputs, raw, timing, rules, certificates)

    barometers: list[Any]
    if certificates:
        barometers = _calibrated_barometers(control, certificates)
        instrument = Instrument(
            raw.unit,
            _CALIBRATION_FLAGS,
            alpha=["suspect_calibration"],
            terms=_uncertainty_terms(certificates, windowed=windowed),
            settings=[setting for certificate in certificates for setting in certificate.values()],
        )
    else:
        barometers = control.sensors.build_for_each(lambda _: Uncalibrated(), {})
        instrument = Instrument(raw.unit)
    sensors = control.graph.given("barometers", barometers)
    call = "baro.process" if windowed else "baro.screen"
    return control.result(
        instrument, sensors, description, uncertainty, call, range_advice=PRESSURE_RANGE_ADVICE
    )


def _uncertainty_terms(certificates: list[dict[str, xr.DataArray]], *, windowed: bool) -> list[str]:
    """List which of the uncertainties "calibration" and "drift" the certificates provide.

    ``windowed`` says that means are taken. Only then does a ``mean_uncertainty`` count.
    """
    keys = ["measurement_uncertainty"]
    if windowed:
        keys.append("mean_uncertainty")
    terms = []
    if any(certificate[key].notnull().any() for certificate in certificates for key in keys):
        terms.append("calibration")
    if any("drift" in certificate for certificate in certificates):
        terms.append("drift")
    return terms


def _calibrated_barometers(
    control: QualityControl, certificates: list[dict[str, xr.DataArray]]
) -> list["Barometer"]:
    """Make a ``Barometer`` for each sensor, and warn if one has no calibration for any reading."""
    kpa_per_unit = control.raw.unit.scale / parse_unit("kPa").scale
    # For each certificate, its numbers for each sensor.
    numbers = [control.sensors.build_for_each(dict, certificate) for certificate in certificates]
    barometers = [Barometer.of(of_sensor, kpa_per_unit) for of_sensor in zip(*numbers, strict=True)]
    if rows := control.grid.rows:
        last_time = control.grid.times.stamp(rows[-1])
        if not all(barometer.has_calibration(last_time) for barometer in barometers):
            warn(
                f"A barometer in {control.raw.name!r} has no calibration that starts before its "
                f"last reading, at {time_text(last_time)}, so all its values are missing. Check "
                + option("start")
                + "."
            )
    return barometers


@dataclass(frozen=True)
class Barometer:
    """One barometer and its calibrations, as the ``Sensor`` that quality control works with.

    Time is divided into eras, in each of which the same calibration applies.

    Attributes
    ----------
    starts
        The time at which each era begins, in microseconds.
    fields
        The calibrations' numbers by name, in the readings' unit. Each array has an item for each
        era, and a last item for ``_NO_ERA``. "single" is the uncertainty of one reading, and "mean"
        is the uncertainty of a mean.
    """

    starts: Array
    fields: Mapping[str, Array]

    @classmethod
    def of(cls, calibrations: Sequence[Mapping[str, Any]], kpa_per_unit: float) -> Self:
        """Make a barometer from its calibrations, whose numbers are in kPa.

        A new era, a period with one calibration, begins wherever a calibration starts or ends. A
        calibration with a NaN coefficient does not apply to this barometer. ``kpa_per_unit`` is the
        size of the readings' unit in kPa.
        """
        applicable = [
            calibration
            for calibration in calibrations
            if not np.isnan([calibration["c0"], calibration["c1"], calibration["c2"]]).any()
        ]
        edges = {calibration[edge] for calibration in applicable for edge in ("start", "end")}
        starts = sorted({EARLIEST, *edges} - {LATEST})
        in_force = [_calibration_at(applicable, start) for start in starts]

        def column(name: str, missing: float = np.nan) -> Array:
            """Return the number ``name`` for each era, and ``missing`` as the last item."""
            return np.array([*(era.calibration.get(name, missing) for era in in_force), missing])

        reading_uncertainty = column("measurement_uncertainty")
        mean_uncertainty = column("mean_uncertainty")
        is_suspect = column("suspect", _NOT_EVALUATED) != 0
        fields = {
            "c0": column("c0") / kpa_per_unit,
            "c1": column("c1"),
            "c2": column("c2") * kpa_per_unit,
            "single": reading_uncertainty / kpa_per_unit,
            "mean": np.where(np.isnan(mean_uncertainty), reading_uncertainty, mean_uncertainty)
            / kpa_per_unit,
            "expired": np.array([*(not era.is_valid for era in in_force), _NOT_EVALUATED], np.int8),
            "suspect": np.where(np.isnan(column("c1")), _NOT_EVALUATED, is_suspect).astype(np.int8),
        }
        if any("drift" in calibration for calibration in calibrations):
            fields["drift"] = np.nan_to_num(column("drift")) / kpa_per_unit
            fields["start"] = column("start")
        return cls(np.array(starts), fields)

    def has_calibration(self, time: int) -> bool:
        """Tell whether any calibration, even an expired one, applies at a time."""
        era_index = np.searchsorted(self.starts, time, "right") - 1
        return not np.isnan(self.fields["c1"][era_index])

    def _coefficients(self, era_indices: Array) -> dict[str, Array]:
        """Return the calibration polynomial's coefficients for each era (calibration period)."""
        return {name: self.fields[name][era_indices] for name in ("c0", "c1", "c2")}

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Calibrate raw readings, and put them into the slots of a block of the regular time grid.

        The result also has each slot's calibration flags and, if there is a drift, the uncertainty
        that the drift has reached.
        """
        timestamps, raw = readings
        era_indices = era_numbers(timestamps, self.starts)
        calibrated = calibrated_pressure(raw, **self._coefficients(era_indices))
        rows = block.rows(timestamps, calibrated)
        if len(timestamps) and not self.has_calibration(timestamps[0]):
            # A reading from before the first calibration becomes NaN. Let it take its slot (-1 is
            # an empty slot) all the same, so that the slot's flags say why the value is missing.
            rows = np.where(rows < 0, block.rows(timestamps, raw), rows)
        era_indices = at_rows(era_indices, rows, _NO_ERA)
        flags = {
            f"{name}_calibration": self.fields[name][era_indices] for name in ("expired", "suspect")
        }
        extras = {}
        if "drift" in self.fields:
            years = (at_rows(timestamps, rows, 0) - self.fields["start"][era_indices]) / _YEAR
            extras["drift"] = self.fields["drift"][era_indices] * years
        return GriddedReadings(
            at_rows(calibrated, rows), rows, at_rows(raw, rows), era_indices, flags, extras
        )

    def slope(self, series: GriddedReadings) -> Array:
        """Return the derivative of each calibrated pressure with respect to its raw reading."""
        coefficients = self._coefficients(series.calibration)
        slopes = derivatives(calibrated_pressure, ["reading"], reading=series.raw, **coefficients)
        return slopes["reading"]

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return each reading's standard uncertainties: "calibration" and any "drift"."""
        return {"calibration": self.fields["single"][series.calibration], **series.extras}

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return the standard uncertainties of each window's mean: "calibration" and any "drift".

        ``kept_values`` are the readings, with NaN for any that failed a test. A window with several
        calibrations takes the largest of their uncertainties. A window in which only one reading
        was kept takes the uncertainty of a reading, and not the uncertainty of a mean.
        """
        era_indices = series.calibration
        mean_uncertainties = np.where(
            np.isnan(series.values), 0.0, self.fields["mean"][era_indices]
        )
        calibration = windows.reduced(np.maximum, mean_uncertainties, 0.0)
        has_one_reading = statistics.number == 1
        if has_one_reading.any():
            reading_uncertainties = np.where(
                np.isnan(kept_values), 0.0, self.fields["single"][era_indices]
            )
            largest = windows.reduced(np.maximum, reading_uncertainties, 0.0)
            calibration[has_one_reading] = largest[has_one_reading]
        terms = {"calibration": calibration}
        if "drift" in series.extras:
            drift = np.where(np.isnan(kept_values), np.nan, series.extras["drift"])
            terms["drift"] = window_statistics(drift, windows).mean
        return terms


class _InForce(NamedTuple):
    """The calibration that applies in a period, and whether it is valid and not expired.

    ``calibration`` is empty before the first calibration starts.
    """

    calibration: Mapping[str, Any]
    is_valid: bool


def _calibration_at(calibrations: Sequence[Mapping[str, Any]], time: int) -> _InForce:
    """Choose the calibration that applies at a time.

    That is the valid calibration with the highest certificate number, and then with the latest
    start. If no calibration is valid, it is the one that expired last. A tie between different
    calibrations is an error.
    """
    begun = [calibration for calibration in calibrations if calibration["start"] <= time]
    if not begun:
        return _InForce({}, is_valid=False)
    valid = [calibration for calibration in begun if time < calibration["end"]]
    candidates = valid or begun
    keys = ("certificate", "start") if valid else ("end", "certificate", "start")

    def rank(calibration: Mapping[str, Any]) -> list[Any]:
        return [calibration[key] for key in keys]

    best = max(map(rank, candidates))
    chosen, *rivals = [calibration for calibration in candidates if rank(calibration) == best]
    for rival in rivals:
        if not np.array_equal(list(rival.values()), list(chosen.values()), equal_nan=True):
            since = "" if time == EARLIEST else f" from {time_text(time)}"
            raise InputError(
                f"Two different calibrations apply to one barometer{since}, with the same start "
                "and certificate number. Give the newer one the higher certificate=, or a "
                + option("start")
                + "."
            )
    return _InForce(chosen, is_valid=bool(valid))
