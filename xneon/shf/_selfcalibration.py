"""Find a plate's heating pulses, and compute the self-calibration that each gives.

Equation numbers are those of NEON.DOC.000814, revision D. The heater comes on at t0 and goes off at
t180, and the calibration period ends at tc. All times here are in microseconds.

A long record is never held whole. A first pass reduces each chunk of the heater's state to a few
runs, from which the pulses follow. A second pass picks the few voltages near each pulse's three
instants. ``Heating.histories`` builds the tasks of both, and the file follows their order. Its last
part lays the calibrations out as the table that ``ds.shf.calibrations`` returns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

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
from xneon.physics._soil import (
    heater_failed,
    in_situ_sensitivity,
    logger_uncertainty,
    pulse_response,
)
from xneon.quality._graph import InputSeries, Node, Readings, SensorGraph, Sensors
from xneon.quality._grid import ReadingTimes, time_index
from xneon.quality._pipeline import FillRemover, derivatives
from xneon.quality._product import calibration_source, combine_components, outcome_attrs
from xneon.shf._plate import PlateConstants, plate_settings
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND, duration_text
from xneon.units._parsing import parse_unit

# The states of the heater.
UNKNOWN, OFF, ON = -1, 0, 1
# A calibration's readings, and the heater's switching, must be known to within this time.
_TOLERANCE = 10 * SECOND
# A pulse may be this much shorter or longer than the plate's ``pulse_duration``.
_PULSE_TOLERANCE = 5 * SECOND


# The inputs


class PlateStreams(NamedTuple):
    """The arguments that name a plate's raw streams. ``heater`` is False for a plain plate."""

    voltage: str | xr.DataArray
    heater: str | xr.DataArray | Literal[False]
    current_voltage: str | xr.DataArray

    def read_voltage(self, inputs: Inputs) -> Operand:
        """Read the plate's output."""
        return inputs.read(inputs.locate(self.voltage, "voltage"), PLATE_VOLTAGE)


class Heating(NamedTuple):
    """The heater's state and the voltage over its shunt. Each may have a time axis of its own."""

    state: Operand
    current: Operand

    @classmethod
    def read(
        cls, inputs: Inputs, streams: PlateStreams, settings: Mapping[str, xr.DataArray]
    ) -> Self:
        """Read the heater's state and current, and check that the plate can calibrate itself.

        ``settings`` are the plate's constants, which must include the heater's resistance.
        """
        heater = streams.heater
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
        if (settings["film_resistance"].isnull() & settings["sensitivity"].notnull()).any():
            raise InputError(
                "A self-calibration needs the heater's resistance. Give the Plate the "
                "film_resistance on its certificate, or pass heater=False."
            )
        state = Operand(
            located.name, located.variable, parse_unit("1"), HEATER_STATE, dataset=located.dataset
        )
        # The current need not have the times of the plate's voltage. So it is read in a fork, which
        # does not align it with the other inputs. Only the pint registry, if any, is carried back.
        forked_inputs = inputs.fork()
        current = forked_inputs.read(
            forked_inputs.locate(streams.current_voltage, "current_voltage"), CURRENT_VOLTAGE
        )
        inputs.registry = inputs.registry or forked_inputs.registry
        inputs.add(_without_times(state))
        inputs.add(_without_times(current))
        return cls(state, current)

    def histories(
        self, graph: SensorGraph, voltage: InputSeries, voltage_cleaner: FillRemover, plates: Node
    ) -> Node:
        """Add the tasks that give each plate's ``CalibrationHistory``, and return their node.

        A first pass over the heater's state finds the pulses. A second pass picks the voltages near
        the start, the peak and the end of each calibration. ``plates`` is the node of each plate's
        ``PlateConstants``, and ``voltage_cleaner`` removes fill values from the plate's voltage.
        """
        times = voltage.times
        state = graph.stream(self.state.values, ReadingTimes.as_stamped(self.state, times))
        current = graph.stream(self.current.values, ReadingTimes.as_stamped(self.current, times))
        on_voltage_times = state.times.axis.index.equals(times.axis.index)
        cadence = _heater_cadence(self.state.name, state.times, on_voltage_times=on_voltage_times)

        find_runs = partial(_heater_runs, self.state.name, cadence)
        state_chunks = graph.read(state, state.chunk_rows())
        runs = [graph.apply("heater", find_runs, chunk) for chunk in state_chunks]
        schedule = graph.apply("schedule", partial(_schedule, cadence), runs, plates)

        def near_instants(stream: InputSeries, cleaner: FillRemover) -> list[Node]:
            chunks = graph.read(stream, stream.chunk_rows(), after=schedule)
            pick = partial(_readings_near_instants, cleaner)
            return [graph.apply("instants", pick, chunk, schedule) for chunk in chunks]

        calibrate = partial(_calibrate, times.stamp(-1) if len(times) else EARLIEST)
        currents = near_instants(current, FillRemover.of(self.current))
        voltages = near_instants(voltage, voltage_cleaner)
        return graph.apply("calibrate", calibrate, schedule, voltages, currents, plates)


def _without_times(operand: Operand) -> Operand:
    """Make a stand-in for an input, to be aligned with the others along all dimensions but time.

    Its values are zeros, and its time dimension has a name of its own and no coordinate.
    """
    time_dim, _ = time_index(operand)
    assert operand.dataset is not None
    dims = [f"time of {operand.name}" if str(dim) == time_dim else dim for dim in operand.dims]
    values = xr.Variable(dims, np.broadcast_to(0.0, operand.values.shape))
    return replace(operand, values=values, dataset=operand.dataset.drop_dims(time_dim))


# The first pass: when the heater was on


class _Cadence(NamedTuple):
    """How long a sample of the heater's state stays valid, in microseconds.

    A sample holds until the next sample if that comes within ``longest``. Otherwise it holds for
    the ``usual`` time between samples, and the state is unknown after that.
    """

    usual: int
    longest: int


class _HeaterRuns(NamedTuple):
    """Runs of samples in which the heater's state neither changes nor has a gap in time.

    ``first`` and ``last`` are the timestamps of each run's first and last sample.
    """

    first: Array
    last: Array
    states: Array


class HeaterRecord(NamedTuple):
    """The heater's state over all time: each of ``states`` holds from its entry in ``starts``.

    The first and the last state are ``UNKNOWN``, for the times before and after the record.
    """

    starts: Array
    states: Array


class Pulses(NamedTuple):
    """The times at which the heater came ``on`` and went ``off``, with an entry for each pulse.

    A pulse is ``at_edge`` if the record starts or ends inside it. It ``lacks_data`` if the state is
    unknown for more than 10 s, during the pulse or next to it.
    """

    on: Array
    off: Array
    at_edge: Array
    lacks_data: Array


class CalibrationSchedule(NamedTuple):
    """A plate's heater record and pulses, and the end (tc) of each pulse's calibration period."""

    heater: HeaterRecord
    pulses: Pulses
    ends: Array

    @property
    def instants(self) -> tuple[Array, Array, Array]:
        """Return each calibration's times of heater on (t0), heater off (t180) and end (tc)."""
        return self.pulses.on, self.pulses.off, self.ends

    @property
    def heated_fraction(self) -> Array:
        """Return the fraction of each calibration period for which the heater was on."""
        on, off, end = self.instants
        fraction: Array = (off - on) / (end - on)
        return fraction


def _heater_cadence(name: str, times: ReadingTimes, *, on_voltage_times: bool) -> _Cadence:
    """Find how long each sample of the heater's state holds, and warn if samples are too sparse.

    ``on_voltage_times`` is whether the heater has the same time axis as the plate's voltage.
    """
    usual = times.axis.usual_step() or 5 * SECOND
    if usual > 1.5 * _TOLERANCE:
        warn(
            f"{name!r} has samples {duration_text(usual)} apart, too far to time a pulse to "
            "5 s, so calibrations may fail. Give the heater's state at least every 10 s."
        )
    longest = 1.75 * usual
    if on_voltage_times:
        # On an axis that it shares with the voltage, the heater need not have a sample in each row.
        longest = max(longest, 1.2 * _TOLERANCE)
    return _Cadence(usual, int(longest))


def _heater_runs(name: str, cadence: _Cadence, readings: Readings) -> _HeaterRuns:
    """Reduce one chunk of the heater's state to runs of samples that have the same state.

    Both NaN and -1 are missing samples, and any other value but 0 and 1 is refused. A run also ends
    where the next known sample comes later than ``cadence.longest``.
    """
    is_known = (readings.values == ON) | (readings.values == OFF)
    other_values = readings.values[~is_known]
    bad_values = other_values[~np.isnan(other_values) & (other_values != UNKNOWN)]
    if bad_values.size:
        raise InputError(
            f"{name!r} holds {bad_values[0]:g}, but a heater must be 0 (off), 1 (on) or missing. "
            f"Recode it, as in heater=(ds[{name!r}] > 0).where(ds[{name!r}].notnull())."
        )
    timestamps = readings.stamps[is_known]
    states = readings.values[is_known].astype(np.int8)
    is_break = (np.diff(states) != 0) | (np.diff(timestamps) > cadence.longest)
    # For a chunk with no samples, the slices cut off the True that would mark a first or last
    # sample.
    is_first = np.append(True, is_break)[: len(timestamps)]
    is_last = np.append(is_break, True)[: len(timestamps)]
    return _HeaterRuns(timestamps[is_first], timestamps[is_last], states[is_first])


def _schedule(
    cadence: _Cadence, chunks: Sequence[_HeaterRuns], plate: PlateConstants
) -> CalibrationSchedule:
    """Find one plate's pulses and calibration periods, from the heater's runs in every chunk."""
    heater = _join_runs(chunks, cadence)
    pulses = _find_pulses(heater, round(plate.pulse_duration * SECOND))
    return CalibrationSchedule(heater, pulses, pulses.on + round(plate.calibration_period * SECOND))


def _join_runs(chunks: Sequence[_HeaterRuns], cadence: _Cadence) -> HeaterRecord:
    """Join the heater's runs from all chunks into one record of its state.

    The state is unknown before the first run, after the last, and wherever two runs are more than
    ``cadence.longest`` apart.
    """
    first_times = np.concatenate([chunk.first for chunk in chunks])
    last_times = np.concatenate([chunk.last for chunk in chunks])
    states = np.concatenate([chunk.states for chunk in chunks])
    indices_before_gaps = np.flatnonzero(
        np.append(first_times[1:], LATEST) - last_times > cadence.longest
    )
    starts = np.insert(
        first_times, indices_before_gaps + 1, last_times[indices_before_gaps] + cadence.usual
    )
    states = np.insert(states, indices_before_gaps + 1, UNKNOWN)
    return _without_repeats(np.insert(starts, 0, EARLIEST), np.insert(states, 0, UNKNOWN))


def _without_repeats(starts: Array, states: Array) -> HeaterRecord:
    """Make a record of the heater's state, keeping only the entries at which the state changes."""
    changed = np.insert(np.diff(states) != 0, 0, True)
    return HeaterRecord(starts[changed], states[changed])


def _find_pulses(heater: HeaterRecord, pulse_duration: int) -> Pulses:
    """Find the pulses, which are the spans of time in which the heater is on.

    A gap is a span in which the state is unknown. A gap shorter than ``pulse_duration`` cannot hide
    a whole pulse, so the state before it is taken to continue. But a pulse that touches a gap of
    more than 10 s is marked as lacking data.
    """
    ends = np.append(heater.starts[1:], LATEST)
    is_gap = heater.states == UNKNOWN
    is_kept = ~is_gap | (ends - pulse_duration >= heater.starts)
    starts, states = _without_repeats(heater.starts[is_kept], heater.states[is_kept])
    on_indices = np.flatnonzero(states == ON)
    on, off = starts[on_indices], starts[on_indices + 1]
    # The first and the last entry stand for the times outside the record, so a pulse next to either
    # may be cut off.
    at_edge = (on_indices == 1) | (on_indices == len(starts) - 2)

    is_long_gap = is_gap & (ends - _TOLERANCE > heater.starts)
    # A long gap touches a pulse if it has begun by the pulse's end, and has not ended before its
    # start.
    begun_gap_count = np.searchsorted(heater.starts[is_long_gap], off, "right")
    ended_gap_count = np.searchsorted(ends[is_long_gap], on)
    return Pulses(on, off, at_edge, lacks_data=begun_gap_count > ended_gap_count)


# The second pass: what each pulse measured


class PulseVoltages(NamedTuple):
    """The readings of each calibration, in V.

    The first three are the plate's voltage when the heater comes on (t0), when it goes off (t180)
    and when the plate has cooled (tc). ``current`` is the voltage over the shunt at t180.
    """

    at_start: Array
    at_peak: Array
    at_end: Array
    current: Array


class CalibrationHistory(NamedTuple):
    """All the calibrations of one plate. Each array has an entry for each pulse.

    Attributes
    ----------
    response, sensitivity
        The results of Eq. 1 in V, and of Eq. 2 in V per W m-2, even where the calibration failed.
    heater_quality
        1 if the pulse did not heat the plate (Eq. 6), 0 if it did, and -1 if a reading is missing.
    causes
        Why the calibration failed, or an empty text if it succeeded.
    """

    schedule: CalibrationSchedule
    voltages: PulseVoltages
    response: Array
    sensitivity: Array
    heater_quality: Array
    causes: Array

    @property
    def failed(self) -> Array:
        """Tell which calibrations failed."""
        failed: Array = self.causes != ""
        return failed

    def logger_terms(self, plate: PlateConstants, relative: float) -> dict[str, Array]:
        """Return what the logger contributes to each sensitivity's uncertainty, by source.

        These are Eq. 11 to 15 and 31 to 33, in V per W m-2. ``relative`` is the logger's relative
        uncertainty: the plate's ``u_v1`` for one reading, or its ``u_v3`` for a mean.
        """
        at_start, at_peak, at_end, current = self.voltages
        plate_voltages = {"at_start": at_start, "at_peak": at_peak, "at_end": at_end}
        response_derivatives = derivatives(
            pulse_response,
            list(plate_voltages),
            **plate_voltages,
            heated_fraction=self.schedule.heated_fraction,
        )
        sensitivity_derivatives = derivatives(
            in_situ_sensitivity,
            ["response", "current_voltage"],
            response=self.response,
            current_voltage=current,
            film_resistance=plate.film_resistance,
            shunt_resistance=plate.shunt_resistance,
            area=plate.area,
        )

        def uncertainty_of(voltage: Array) -> Any:
            return logger_uncertainty(voltage, relative, plate.voltage_offset)

        response_variance = sum(
            (response_derivatives[name] * uncertainty_of(voltage)) ** 2
            for name, voltage in plate_voltages.items()
        )
        return {
            "current voltage": sensitivity_derivatives["current_voltage"] * uncertainty_of(current),
            "response": sensitivity_derivatives["response"] * np.sqrt(response_variance),
        }


def _readings_near_instants(
    cleaner: FillRemover, readings: Readings, schedule: CalibrationSchedule
) -> Readings:
    """Pick the few readings of a chunk that a calibration may use, and convert them to V.

    They are the valid readings in the 10 s up to each calibration's start, peak and end.
    """
    timestamps, values = cleaner(readings)
    instants = np.concatenate(schedule.instants)
    first_rows = np.searchsorted(timestamps, instants - _TOLERANCE)
    stop_rows = np.searchsorted(timestamps, instants, "right")
    row_ranges = [
        np.arange(first_rows[i], stop_rows[i]) for i in np.flatnonzero(stop_rows > first_rows)
    ]
    # The empty array lets the concatenation work for a chunk with no such readings.
    rows = np.unique(np.concatenate([np.empty(0, np.int64), *row_ranges]))
    rows = rows[~np.isnan(values[rows])]
    return Readings(timestamps[rows], values[rows] * cleaner.limits.unit.scale)


def _calibrate(
    last_timestamp: int,
    schedule: CalibrationSchedule,
    voltage_chunks: Sequence[Readings],
    current_chunks: Sequence[Readings],
    plate: PlateConstants,
) -> CalibrationHistory:
    """Compute all of one plate's calibrations, and decide which of them failed and why.

    The chunks hold the readings near each calibration's start, peak and end. ``last_timestamp`` is
    the time at which the record of the plate's voltage ends.
    """
    pulses = schedule.pulses
    on, off, end = schedule.instants
    voltage = _concatenated(voltage_chunks)
    at_start = _reading_at(voltage, on)
    at_peak = _reading_at(voltage, off)
    at_end = _reading_at(voltage, end)
    current = _heating_current(_concatenated(current_chunks), off)

    response = pulse_response(at_start, at_peak, at_end, schedule.heated_fraction)
    with np.errstate(all="ignore"):
        sensitivity = in_situ_sensitivity(
            response, current, plate.film_resistance, plate.shunt_resistance, plate.area
        )
    sensitivity[~np.isfinite(sensitivity)] = np.nan

    weak_pulse = heater_failed(at_start, at_peak, at_end, plate.d)
    too_low_or_missing = ~(sensitivity >= plate.b * plate.sensitivity)
    extra_duration = off - on - round(plate.pulse_duration * SECOND)
    # The first fault that applies is reported as the cause. The last five are Eq. 7.
    faults = {
        "record starts or ends inside it": pulses.at_edge | (end - _TOLERANCE >= last_timestamp),
        "heater data missing": pulses.lacks_data,
        "overlaps another calibration": _overlapping(schedule),
        "pulse too short": extra_duration < -_PULSE_TOLERANCE,
        "pulse too long": extra_duration > _PULSE_TOLERANCE,
        "voltage missing": np.isnan(response),
        "current missing": np.isnan(current),
        "heater did not heat": weak_pulse & too_low_or_missing,
        "no current": np.isnan(sensitivity),
        "drift over the limit": weak_pulse | (abs(at_start - at_end) > plate.c * response),
        "sensitivity too high": sensitivity > plate.a * plate.sensitivity,
        "sensitivity too low": too_low_or_missing,
    }
    return CalibrationHistory(
        schedule=schedule,
        voltages=PulseVoltages(at_start, at_peak, at_end, current),
        response=response,
        sensitivity=sensitivity,
        heater_quality=np.where(np.isnan(response), -1, weak_pulse).astype(np.int8),
        causes=np.select(list(faults.values()), list(faults), ""),
    )


def _overlapping(schedule: CalibrationSchedule) -> Array:
    """Tell which calibrations overlap the one before them or the one after them."""
    on, off, end = schedule.instants
    next_is_early = on[1:] <= np.maximum(end, off)[:-1]
    overlapping = np.zeros(len(on), bool)
    overlapping[:-1] |= next_is_early
    overlapping[1:] |= next_is_early
    return overlapping


def _concatenated(chunks: Sequence[Readings]) -> Readings:
    """Join the readings of all chunks. If a timestamp repeats, its first reading is kept."""
    timestamps = np.concatenate([chunk.stamps for chunk in chunks])
    values = np.concatenate([chunk.values for chunk in chunks])
    timestamps, rows = np.unique(timestamps, return_index=True)
    return Readings(timestamps, values[rows])


def _reading_at(readings: Readings, instants: Array) -> Array:
    """Return the last reading at each instant or less than 10 s before it, or else NaN."""
    stop_rows = np.searchsorted(readings.stamps, instants, "right")
    is_recent = stop_rows > np.searchsorted(readings.stamps, instants - _TOLERANCE, "right")
    # With NaN put in front, the index ``stop_rows`` selects the reading just before that row.
    return np.where(is_recent, np.append(np.nan, readings.values)[stop_rows], np.nan)


def _heating_current(readings: Readings, off: Array) -> Array:
    """Return the voltage over the shunt at the end of each pulse, at the times ``off``.

    A logger that switches the heater off and then measures records no current at that very time. So
    the previous reading is taken where the current has fallen by more than half.
    """
    at_off = _reading_at(readings, off)
    before = _reading_at(readings, off - 1)  # one microsecond earlier
    return np.where(abs(at_off) < abs(before) / 2, before, at_off)


# The table of calibrations

_DIM = "calibration"
# The sources of a sensitivity's uncertainty.
_TERMS = ("calibration", "current voltage", "response")
_TIME_LONG_NAMES = {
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
# What fills the rows of a plate that has fewer calibrations than another, by NumPy's kind of data.
_PADDING = {"M": np.datetime64("NaT", "s"), "f": np.nan, "b": False, "i": -1, "O": ""}


def calibration_table(
    ds: xr.Dataset,
    plate: object,
    streams: PlateStreams,
    *,
    level: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """Compute the result of ``ds.shf.calibrations``."""
    inputs = Inputs(ds)
    settings = plate_settings(plate)
    if streams.heater is False:
        raise InputError("A plate with no heater has no calibrations. Use screen or process.")
    voltage = streams.read_voltage(inputs)
    heating = Heating.read(inputs, streams, settings)
    description = Description(
        name=name,
        unit=result_unit(units, PLATE_SENSITIVITY.unit, PLATE_SENSITIVITY),
        long_name="in-situ sensitivity of the plate",
        method="NEON.DOC.000814 D, Eq. 1 and 2",
        lineage=CLEANED,
    )
    sensors = Sensors(inputs, [voltage, *heating], [settings])
    table = _compute_table(sensors, voltage, heating, settings)

    scale = 1 / description.unit.scale
    source = calibration_source(voltage, sensors.dims, list(settings.values()))
    components = [
        Component(replace(source, part=term), DeferredArray.of(table[f"{term} term"], scale))
        for term in _TERMS
    ]
    estimate = combine_components(inputs, table["sensitivity"] * scale, components, level)
    # A plate with fewer calibrations than another has empty rows at the end, which are flagged.
    is_padding = table["start"].isnull()
    estimate.companions["flag"] = (table["failed"] | is_padding).astype(np.int8)

    factory_sensitivity = settings["sensitivity"].variable * scale
    factory_sensitivity.attrs = {"long_name": "factory sensitivity", "units": description.unit.text}
    variables = {
        **_describe_columns(table),
        **describe(description, estimate),
        "factory_sensitivity": factory_sensitivity,
    }
    calibration_numbers = np.arange(table["start"].sizes[_DIM], dtype=np.int32)
    coords = {
        _DIM: xr.Variable(_DIM, calibration_numbers, {"long_name": "number of the calibration"})
    }
    return assemble(inputs, variables, "shf.calibrations", coords=coords, replaced=[_DIM])


def _compute_table(
    sensors: Sensors, voltage: Operand, heating: Heating, settings: Mapping[str, xr.DataArray]
) -> dict[str, xr.Variable]:
    """Find and compute all plates' calibrations at once, and return the table's columns in SI."""
    graph = SensorGraph(sensors, voltage.values)
    constants = sensors.build_for_each(PlateConstants.from_settings, settings)
    stream = graph.stream(voltage.values, ReadingTimes.as_stamped(voltage))
    plates = graph.given("constants", constants)
    histories = graph.compute(heating.histories(graph, stream, FillRemover.of(voltage), plates))
    if not histories:
        raise InputError(f"{voltage.name!r} holds no plate: a dimension other than time is empty.")
    return _stack_plates(list(map(_plate_columns, histories, constants)), sensors)


def _plate_columns(history: CalibrationHistory, plate: PlateConstants) -> dict[str, Array]:
    """Return one plate's columns of the table of calibrations, in SI.

    For each source of the sensitivity's uncertainty, a column ``"<source> term"`` holds its signed
    contribution.
    """
    on, off, end = history.schedule.instants
    terms = history.logger_terms(plate, plate.u_v1)
    # This term is negative, since an error that raises the flux lowers the sensitivity.
    terms["calibration"] = -plate.u_a1 * history.sensitivity
    return {
        "start": on.astype("M8[us]"),
        "heater_off": off.astype("M8[us]"),
        "end": end.astype("M8[us]"),
        "voltage_start": history.voltages.at_start,
        "voltage_peak": history.voltages.at_peak,
        "voltage_end": history.voltages.at_end,
        "current_voltage_peak": history.voltages.current,
        "response": history.response,
        **{f"{source} term": term for source, term in terms.items()},
        "sensitivity": history.sensitivity,
        "failed": history.failed,
        "cause": history.causes.astype(object),
        "heater_quality_flag": history.heater_quality,
        "in_situ_flag": history.failed.astype(np.int8),
    }


def _stack_plates(plates: Sequence[dict[str, Array]], sensors: Sensors) -> dict[str, xr.Variable]:
    """Stack the columns of all plates into variables along the sensors' dimensions.

    A plate with fewer calibrations than another is padded with empty rows at the end.
    """
    length = max(len(columns["start"]) for columns in plates)
    shape = (*sensors.sizes.values(), length)
    table = {}
    for name, first_column in plates[0].items():
        data = np.full((len(plates), length), _PADDING[first_column.dtype.kind], first_column.dtype)
        for padded_column, columns in zip(data, plates, strict=True):
            padded_column[: len(columns[name])] = columns[name]
        table[name] = xr.Variable((*sensors.dims, _DIM), data.reshape(shape))
    return table


def _describe_columns(table: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Return the table's columns with their attributes.

    The sensitivity and its uncertainty terms are left out, since the caller describes them.
    """
    attrs_by_name = {
        **{name: {"long_name": title} for name, title in _TIME_LONG_NAMES.items()},
        **{name: {"long_name": title, "units": "V"} for name, title in _VOLTAGE_LONG_NAMES.items()},
        "failed": {"long_name": "whether the calibration failed"},
        "cause": {"long_name": "why the calibration failed"},
        "heater_quality_flag": outcome_attrs("the pulse did not heat (Eq. 6)"),
        "in_situ_flag": outcome_attrs("the calibration failed (Eq. 7)"),
    }
    return {
        name: xr.Variable(table[name].dims, table[name].data, attrs)
        for name, attrs in attrs_by_name.items()
    }
