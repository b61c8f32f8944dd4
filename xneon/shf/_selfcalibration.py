"""Find a plate's heater pulses, and work out the self-calibration that each gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import InputError, warn
from xneon._typing import Array
from xneon.catalog._attributes import CLEANED
from xneon.catalog._quantities import (
    CURRENT_VOLTAGE,
    HEATER_STATE,
    PLATE_SENSITIVITY,
    PLATE_VOLTAGE,
)
from xneon.companions._sources import Component, DeferredArray
from xneon.inputs._call import Inputs
from xneon.inputs._operand import Operand
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.physics import _soil as physics
from xneon.quality._graph import InputSeries, Node, Readings, SensorGraph, Sensors
from xneon.quality._grid import ReadingTimes, time_index
from xneon.quality._pipeline import Cleaner, derivatives
from xneon.quality._product import calibration_source, estimate_of, outcome_attrs
from xneon.shf._plate import Constants, plate_settings
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND, duration_text
from xneon.units._parsing import parse_unit

UNKNOWN, OFF, ON = -1, 0, 1
# A calibration's readings, and the heater's switching, must be known to within this time.
TOLERANCE = 10 * SECOND


class Cadence(NamedTuple):
    """A sample holds until the next if that is within ``longest``, and else for ``usual``."""

    usual: int
    longest: int


class HeaterRuns(NamedTuple):
    """Unbroken runs of one state: the stamps of their first and last samples."""

    first: Array
    last: Array
    states: Array


class Heater(NamedTuple):
    """From each of ``starts``, the heater is in one state. The first and the last are unknown."""

    starts: Array
    states: Array


class Pulses(NamedTuple):
    """When the heater came on and went off, and whether that was seen."""

    on: Array
    off: Array
    at_edge: Array
    unseen: Array


def runs(name: str, cadence: Cadence, readings: Readings) -> HeaterRuns:
    """A chunk of the stream, in a few numbers. Like NaN, -1 is a missing sample."""
    known = (readings.values == ON) | (readings.values == OFF)
    others = readings.values[~known]
    if (odd := others[~np.isnan(others) & (others != UNKNOWN)]).size:
        raise InputError(
            f"{name!r} holds {odd[0]:g}, but a heater must be 0 (off), 1 (on) or missing. "
            f"Recode it, as in heater=(ds[{name!r}] > 0).where(ds[{name!r}].notnull())."
        )
    stamps, states = readings.stamps[known], readings.values[known].astype(np.int8)
    breaks = (np.diff(states) != 0) | (np.diff(stamps) > cadence.longest)
    first, last = (np.insert(breaks, at, True)[: len(stamps)] for at in (0, len(breaks)))
    return HeaterRuns(stamps[first], stamps[last], states[first])


def heater_of(chunks: Sequence[HeaterRuns], cadence: Cadence) -> Heater:
    first, last, states = (np.concatenate(arrays) for arrays in zip(*chunks, strict=True))
    lapses = np.flatnonzero(np.append(first[1:], LATEST) - last > cadence.longest)
    starts = np.insert(first, lapses + 1, last[lapses] + cadence.usual)
    states = np.insert(states, lapses + 1, UNKNOWN)
    return _changes(np.insert(starts, 0, EARLIEST), np.insert(states, 0, UNKNOWN))


def _changes(starts: Array, states: Array) -> Heater:
    changed = np.insert(np.diff(states) != 0, 0, True)
    return Heater(starts[changed], states[changed])


def pulses(heater: Heater, duration: int) -> Pulses:
    """A lapse too short to hide a whole pulse does not split one, but may make it ``unseen``."""
    ends = np.append(heater.starts[1:], LATEST)
    lapse = heater.states == UNKNOWN
    lasting = ~lapse | (ends - duration >= heater.starts)
    starts, states = _changes(heater.starts[lasting], heater.states[lasting])
    index = np.flatnonzero(states == ON)
    on, off = starts[index], starts[index + 1]
    long = lapse & (ends - TOLERANCE > heater.starts)
    touching = np.searchsorted(heater.starts[long], off, "right") - np.searchsorted(ends[long], on)
    return Pulses(on, off, (index == 1) | (index == len(starts) - 2), touching > 0)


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


Named: TypeAlias = str | xr.DataArray


def read_voltage(inputs: Inputs, voltage: Named) -> Operand:
    return inputs.read(inputs.locate(voltage, "voltage"), PLATE_VOLTAGE)


class Heating(NamedTuple):
    """The heater's state and current, each of which may have a time axis of its own."""

    state: Operand
    current: Operand

    @classmethod
    def read(
        cls, inputs: Inputs, heater: Named, current: Named, plate: dict[str, xr.DataArray]
    ) -> Self:
        is_name = isinstance(heater, str) and heater in inputs.ds.variables
        if not is_name and not isinstance(heater, xr.DataArray):
            raise InputError(
                f"There is no variable {heater!r:.40}. Pass heater= the name of its state, or "
                "heater=False to screen or process a plate that does not calibrate itself."
            )
        located = inputs.locate(heater, "heater")
        if located.variable.dtype.kind not in "biuf":
            raise InputError(
                f"{located.name!r} holds {located.variable.dtype} values. Give the heater's state "
                "as booleans, or as 0 and 1 with NaN where it is missing: .astype(float) does that."
            )
        if (plate["film_resistance"].isnull() & plate["sensitivity"].notnull()).any():
            raise InputError(
                "A self-calibration needs the heater's resistance. Give the Plate the "
                "film_resistance on its certificate, or pass heater=False."
            )
        state = Operand(
            located.name, located.variable, parse_unit("1"), HEATER_STATE, dataset=located.dataset
        )
        shunt = inputs.fork()
        heating = cls(state, shunt.read(shunt.locate(current, "current_voltage"), CURRENT_VOLTAGE))
        inputs.registry = inputs.registry or shunt.registry
        for operand in heating:
            inputs.add(_on_own_time(operand))
        return heating

    def histories(
        self, graph: SensorGraph, voltage: InputSeries, clean: Cleaner, plates: Node
    ) -> Node:
        """Each plate's ``History``: one pass finds the pulses, and a second their readings."""
        state, current = (
            graph.stream(operand.values, ReadingTimes.of_stream(operand, voltage.times))
            for operand in self
        )
        shared = state.times.axis.index.equals(voltage.times.axis.index)
        cadence = _cadence(self.state.name, state.times, shared=shared)
        summarise = partial(runs, self.state.name, cadence)
        chunks = [
            graph.apply("heater", summarise, r) for r in graph.read(state, state.chunk_rows())
        ]
        schedule = graph.apply("schedule", partial(CalibrationSchedule.of, cadence), chunks, plates)

        def near(stream: InputSeries, cleaner: Cleaner) -> list[Node]:
            readings = graph.read(stream, stream.chunk_rows(), after=schedule)
            pick = partial(near_instants, cleaner)
            return [graph.apply("instants", pick, chunk, schedule) for chunk in readings]

        times = voltage.times
        finish = partial(calibrate, times.stamp(-1) if len(times) else EARLIEST)
        of_current = near(current, Cleaner.of(self.current))
        return graph.apply("calibrate", finish, schedule, near(voltage, clean), of_current, plates)


def _on_own_time(operand: Operand) -> Operand:
    """A stand-in that is aligned with the other inputs along all dimensions but time."""
    dim, _ = time_index(operand)
    assert operand.dataset is not None
    own = {dim: f"time of {operand.name}"}
    dims = [own.get(str(name), name) for name in operand.dims]
    values = xr.Variable(dims, np.broadcast_to(0.0, operand.values.shape))
    return replace(operand, values=values, dataset=operand.dataset.drop_dims(dim))


def _cadence(name: str, times: ReadingTimes, *, shared: bool) -> Cadence:
    """On an axis shared with the voltage, the heater need not have a sample in every row."""
    usual = times.axis.usual_step() or 5 * SECOND
    if usual > 1.5 * TOLERANCE:
        warn(
            f"{name!r} has samples {duration_text(usual)} apart, too far to time a pulse to "
            "5 s, so calibrations may fail. Give the heater's state at least every 10 s."
        )
    return Cadence(usual, int(max(1.75 * usual, 1.2 * TOLERANCE * shared)))


_DIM = "calibration"
_TERMS = ("calibration", "current voltage", "response")
_TIMES = {
    "start": "time at which the heater came on (t0)",
    "heater_off": "time at which the heater went off (t180)",
    "end": "end of the calibration period (tc)",
}
_VOLTAGE_LONG_NAMES = {
    "voltage_start": "voltage of the plate at t0",
    "voltage_peak": "voltage of the plate at t180",
    "voltage_end": "voltage of the plate at tc",
    "current_voltage_peak": "voltage over the current-sensing resistor at t180",
    "response": "response of the plate to the pulse",
}
# What fills the rows of a plate that has fewer calibrations than another, by kind of data.
_PADDING = {"M": np.datetime64("NaT", "s"), "f": np.nan, "b": False, "i": -1, "O": ""}


def calibration_table(
    ds: xr.Dataset,
    plate: object,
    streams: tuple[Named, Named, Named],
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    inputs, settings = Inputs(ds), plate_settings(plate)
    voltage, heater, current = streams
    if heater is False:  # type: ignore[comparison-overlap]
        raise InputError("A plate with no heater has no calibrations. Use screen or process.")
    raw = read_voltage(inputs, voltage)
    heating = Heating.read(inputs, heater, current, settings)
    description = Description(
        name,
        result_unit(units, PLATE_SENSITIVITY.unit, PLATE_SENSITIVITY),
        "in-situ sensitivity of the plate",
        "NEON.DOC.000814 D, Eq. 1 and 2",
        lineage=CLEANED,
    )
    sensors = Sensors(inputs, [raw, *heating], [settings])
    graph, constants = SensorGraph(sensors, raw.values), sensors.each(Constants.of, settings)
    stream, clean = graph.stream(raw.values, ReadingTimes.of_stream(raw)), Cleaner.of(raw)
    plates = graph.given("constants", constants)
    histories = graph.compute(heating.histories(graph, stream, clean, plates))
    if not histories:
        raise InputError(f"{raw.name!r} holds no plate: a dimension other than time is empty.")
    table = _stacked(list(map(_columns, histories, constants)), sensors)

    scale = 1 / description.unit.scale
    source = calibration_source(raw, sensors.dims, list(settings.values()))
    components = [
        Component(replace(source, part=term), DeferredArray.of(table[f"{term} term"], scale))
        for term in _TERMS
    ]
    estimate = estimate_of(inputs, table["sensitivity"] * scale, components, uncertainty)
    estimate.companions["flag"] = (table["failed"] | table["start"].isnull()).astype(np.int8)
    factory = settings["sensitivity"].variable * scale
    factory.attrs = {"long_name": "factory sensitivity", "units": description.unit.text}
    variables = {
        **_described(table),
        **describe(description, estimate),
        "factory_sensitivity": factory,
    }
    numbers = np.arange(table["start"].sizes[_DIM], dtype=np.int32)
    coords = {_DIM: xr.Variable(_DIM, numbers, {"long_name": "number of the calibration"})}
    return assemble(inputs, variables, "shf.calibrations", coords=coords, replaced=[_DIM])


def _columns(history: CalibrationHistory, plate: Constants) -> dict[str, Array]:
    times = [instants.astype("M8[us]") for instants in history.schedule.instants]
    terms = history.logger_terms(plate, plate.u_v1)
    terms["calibration"] = -plate.u_a1 * history.sensitivity
    return {
        **dict(zip(_TIMES, times, strict=True)),
        **dict(
            zip(_VOLTAGE_LONG_NAMES, [*history.readings.values(), history.response], strict=True)
        ),
        **{f"{name} term": term for name, term in terms.items()},
        "sensitivity": history.sensitivity,
        "failed": history.failed,
        "cause": history.causes.astype(object),
        "heater_quality_flag": history.heater_quality,
        "in_situ_flag": history.failed.astype(np.int8),
    }


def _stacked(plates: Sequence[dict[str, Array]], sensors: Sensors) -> dict[str, xr.Variable]:
    rows = max(len(columns["start"]) for columns in plates)
    table = {}
    for name, first in plates[0].items():
        data = np.full((len(plates), rows), _PADDING[first.dtype.kind], first.dtype)
        for row, columns in zip(data, plates, strict=True):
            row[: len(columns[name])] = columns[name]
        shape = (*sensors.sizes.values(), rows)
        table[name] = xr.Variable((*sensors.dims, _DIM), data.reshape(shape))
    return table


def _described(table: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    attrs = {
        **{name: {"long_name": title} for name, title in _TIMES.items()},
        **{name: {"long_name": title, "units": "V"} for name, title in _VOLTAGE_LONG_NAMES.items()},
        "failed": {"long_name": "whether the calibration failed"},
        "cause": {"long_name": "why the calibration failed"},
        "heater_quality_flag": outcome_attrs("the pulse did not heat (Eq. 6)"),
        "in_situ_flag": outcome_attrs("the calibration failed (Eq. 7)"),
    }
    return {name: xr.Variable(table[name].dims, table[name].data, a) for name, a in attrs.items()}
