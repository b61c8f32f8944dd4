"""One call of ``screen`` or ``process``, for any instrument."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon._warn import Reporter, warn
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import not_negative
from xneon.outputs._describe import Description, Level, check_level
from xneon.outputs._flags import OUTCOMES, TESTS
from xneon.quality._instrument import Instrument
from xneon.quality._pipeline import CONSISTENCY, INPUT_FLAG, Cleaner, TaskSettings, run
from xneon.quality._product import QualityResult
from xneon.quality._reading_times import ReadingTimes, time_axis
from xneon.quality._regular_grid import Grid, Timing
from xneon.quality._replicates import find_replicates
from xneon.quality.checks._limits import Limits, Rules
from xneon.quality.graph._graph import Node, SensorGraph
from xneon.quality.graph._sensors import Sensors
from xneon.sources._component import Component
from xneon.timeaxis._clock import SECOND

# How the method of a screened series is worded.
SCREENING = "plausibility tests, despiking"


class QualityControl:
    """Holds the grid and the graph, while the instrument adds its sensors to them."""

    def __init__(
        self,
        inputs: Inputs,
        raw: Operand,
        timing: Timing,
        rules: Rules,
        settings: Sequence[Mapping[str, xr.DataArray]],
        others: Sequence[Operand] = (),
    ) -> None:
        """``others`` are further raw inputs, which may have time axes of their own."""
        self.inputs, self.raw = inputs, raw
        # Streams that are timed against each other, as a heater's, stay on their stamps.
        dim, axis = time_axis(raw, instants=bool(others))
        times = ReadingTimes(raw.name, dim, axis, within_spans=timing.period is not None)
        self.grid = Grid(times, timing)
        self._by_step = {step: rules.settings(step / SECOND) for step in set(self.grid.steps)}
        thresholds = self._by_step[self.grid.steps[0]]
        self.replicates = find_replicates(
            inputs, raw, rules.replicates, rules.of_data, wanted="consistency_max" in thresholds
        )
        self.sensors = Sensors(inputs, [raw, *others], [thresholds, *settings], self.replicates.dim)
        self.graph = SensorGraph(self.sensors, raw.values)
        self.stream = self.graph.stream(raw.values, self.grid.times)
        self.clean = Cleaner.of(raw)

    def result(
        self,
        instrument: Instrument,
        sensors: Node,
        description: Description,
        level: Level,
        call: str,
        *,
        wait: bool = False,
        finer_axis: bool = False,
        range_advice: str = "its units and its calibration",
    ) -> xr.Dataset:
        """Screen the readings of ``sensors``, and describe the outcome."""
        grid, graph, raw = self.grid, self.graph, self.raw
        limits = graph.given("limits", self._limits(instrument.unit.text))
        if doubt := grid.other_rate(finer_axis=finer_axis):
            warn(doubt)
        if check_level(level) == "none":
            raw, instrument = raw.exact(), replace(instrument, terms=())
        companions = [self._amount(component) for component in raw.components]
        for text, test in raw.deferred_warnings:
            if test.number is None:
                companions[0] = self._watched(companions[0], text, test.variable())
            else:
                self.inputs.report(text)
        if raw.flags:
            companions.insert(0, raw.flagged())
            instrument = replace(
                instrument,
                flags={**instrument.flags, INPUT_FLAG: "flags of the raw input"},
                alpha=(*instrument.alpha, INPUT_FLAG),
            )
        if self.replicates:
            companions += self.replicates.others
            instrument = replace(
                instrument,
                flags={**instrument.flags, CONSISTENCY: "consistency with the replicates"},
                alpha=(*instrument.alpha, CONSISTENCY),
                in_windows=(*instrument.in_windows, CONSISTENCY),
            )
        job = TaskSettings(
            self.clean,
            instrument.unit.text,
            grid.keeps_stamps,
            instrument.alpha,
            instrument.beta,
            instrument.in_windows,
            uncertain=bool(instrument.terms),
            flagged=bool(raw.flags),
            random=[component.source.correlation == "random" for component in raw.components],
            doubt_rate=doubt is None,
            replicate_dim=self.replicates.dim,
            replicates=len(self.replicates.others),
            range_advice=range_advice,
        )
        streams = [self.stream, *(graph.stream(c, grid.times, self.stream) for c in companions)]
        nodes, blocks = run(graph, grid, job, streams, sensors, limits, wait=wait)
        terms = [*instrument.terms, *map(str, range(len(raw.components)))]
        nodes, lengths = graph.evened(nodes, [block.length for block in blocks])
        arrays = self._variables(nodes, lengths, instrument, terms, description.name)
        if grid.windowed:
            description = replace(description, method=f"{description.method}, window statistics")
        product = QualityResult(
            self.inputs, raw, self.sensors.dims, grid, instrument, description, arrays
        )
        return product.dataset(level, call)

    def _limits(self, units: str) -> list[list[Limits]]:
        """Return each sensor's limits for each stretch, at the rate of that."""
        by_step = {
            step: self.sensors.each(
                partial(Limits.of, sample_seconds=step / SECOND, units=units), own
            )
            for step, own in self._by_step.items()
        }
        return [list(own) for own in zip(*(by_step[step] for step in self.grid.steps), strict=True)]

    def _amount(self, component: Component) -> xr.Variable:
        """An input's own uncertainty, in its units."""
        amount = component.amount.variable() / self.raw.unit.scale
        if not component.read_from:
            return amount
        checked: xr.Variable = xr.apply_ufunc(
            partial(not_negative, name=component.read_from[0]),
            amount,
            dask="parallelized",
            output_dtypes=[float],
        )
        return checked

    def _watched(self, amount: xr.Variable, text: str, test: xr.Variable) -> xr.Variable:
        """The same amount, with a warning when it is computed, if the test holds anywhere."""
        watch = partial(_warn_where, self.inputs.report, text)
        watched: xr.Variable = xr.apply_ufunc(
            watch, amount, test, dask="parallelized", output_dtypes=[float]
        )
        return watched

    def _variables(
        self,
        nodes: Sequence[Node],
        lengths: tuple[int, ...],
        instrument: Instrument,
        terms: Sequence[str],
        name: str,
    ) -> dict[str, xr.Variable]:
        """The tasks' fields, with their dimensions in the input's order."""
        flags = [*TESTS, *instrument.flags]
        floats = ["value", *(f"term {term}" for term in terms)]
        dtypes: dict[str, Any] = {}
        if self.grid.windowed:
            floats += ["minimum", "maximum", "variance", "standard_error", "alpha", "beta"]
            dtypes["count"] = np.int32
        else:
            floats += instrument.extras
        shown = instrument.in_windows if self.grid.windowed else flags
        dtypes |= dict.fromkeys(floats, np.float64)
        dtypes |= dict.fromkeys(["flag", *(f"{flag}_flag" for flag in shown)], np.int8)
        arrays = {f: self.graph.array(nodes, f, lengths, dtype) for f, dtype in dtypes.items()}
        if self.grid.windowed:
            metrics = self.graph.array(
                nodes, "quality_metrics", lengths, np.float64, (len(flags), len(OUTCOMES))
            )
            arrays["quality_metrics"] = metrics
        dims = (f"{name}_test", "outcome", *self.sensors.dims, self.grid.times.dim)
        variables = {
            field: xr.Variable(dims[-array.ndim :], array).transpose(..., *self.raw.dims)
            for field, array in self.graph.finish(arrays).items()
        }
        times = self.grid.times
        if not self.grid.keeps_stamps or times.axis.order is None:
            return variables
        as_stored = {times.dim: np.argsort(times.axis.order)}
        return {field: variable.isel(as_stored) for field, variable in variables.items()}


def _warn_where(report: Reporter, text: str, amount: Array, test: Array) -> Array:
    if np.any(test):
        report(text)
    return np.broadcast_arrays(amount, test)[0]
