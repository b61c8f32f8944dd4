"""A plate's three raw streams, and the passes over them that find its calibrations."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._warn import warn
from xneon.catalog._quantities import CURRENT_VOLTAGE, HEATER_STATE, PLATE_VOLTAGE
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand
from xneon.quality._pipeline import Cleaner
from xneon.quality._reading_times import ReadingTimes, time_index
from xneon.quality.graph._graph import InputSeries, Node, SensorGraph
from xneon.shf._heater import TOLERANCE, Cadence, runs
from xneon.shf._selfcalibration import CalibrationSchedule, calibrate, near_instants
from xneon.timeaxis._clock import EARLIEST, SECOND, duration_text
from xneon.units._parsing import parse_unit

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
