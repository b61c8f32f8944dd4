"""Run one call of ``screen`` or ``process``, for an instrument or for any variable."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError, Reporter, suggestion, warn
from xneon._remedies import attribute
from xneon._typing import Array
from xneon.catalog._attributes import SOIL, Lineage, is_by_mass, stated
from xneon.catalog._quantities import PRESSURE, SOIL_WATER, SOIL_WATER_BY_MASS, Kind
from xneon.companions._flags import OUTCOMES, TESTS
from xneon.companions._links import is_difference
from xneon.companions._sources import Component
from xneon.inputs._call import Inputs, known_kind, may_be_over_ice, read_any
from xneon.inputs._operand import LocatedVariable, Operand
from xneon.inputs._value_checks import checked_in_si, not_negative
from xneon.meaning._descriptions import is_direction
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._site import lie_far_apart, site_dims
from xneon.outputs._describe import Description, Level, check_level, result_unit
from xneon.outputs._inherited import inherited_attrs, long_name
from xneon.physics._gas import MOST_SATURATION_OVER_ICE
from xneon.quality._graph import Node, SensorGraph, Sensors
from xneon.quality._grid import Grid, ReadingTimes, Timing, time_axis, time_index
from xneon.quality._pipeline import (
    CONSISTENCY,
    INPUT_FLAG,
    Cleaner,
    Instrument,
    TaskSettings,
    Uncalibrated,
    run,
)
from xneon.quality._product import QualityResult
from xneon.quality._thresholds import (
    NO_DEFAULTS,
    RANGE_ADVICE,
    Defaults,
    Instant,
    Limits,
    Rules,
    Thresholds,
    defaults_of,
    given_thresholds,
    pressure_defaults,
)
from xneon.reductions._mean import is_angle
from xneon.timeaxis._clock import SECOND, time_dims
from xneon.units._parsing import Unit


class Replicates(NamedTuple):
    """They lie along ``dim``, or else are ``others``: NaN where flagged, in the tested unit."""

    dim: Hashable | None = None
    others: tuple[xr.Variable, ...] = ()

    def __bool__(self) -> bool:
        return self.dim is not None or bool(self.others)


def find_replicates(
    inputs: Inputs, raw: Operand, given: object, unit: Unit, *, wanted: bool
) -> Replicates:
    """``wanted`` is whether there is a threshold for them."""
    if not wanted:
        if given is not None:
            raise InputError("replicates= needs a limit. Set consistency_max in thresholds=.")
        return Replicates()
    assert raw.dataset is not None
    if given is None:
        sensors = site_dims(raw.dataset, raw.dims)
        near = [dim for dim in sensors if not lie_far_apart(raw.dataset, dim)]
        if len(near) != 1:
            raise InputError(
                f"consistency_max needs replicates of {raw.name!r}, and it has "
                f"{f'the dimensions {near}' if near else 'no dimension of sensors'}. Pass "
                "replicates= the name of a dimension, or a list of the other variables."
            )
        return Replicates(near[0])
    if isinstance(given, str) and given in raw.dims:
        if time_dims(raw.dataset, [given]):
            raise InputError(f"replicates={given!r} is the time. Name a dimension of sensors.")
        return Replicates(given)
    if isinstance(given, str) and given not in inputs.ds.variables:
        known = [*raw.dims, *inputs.ds.data_vars]
        raise InputError(
            f"replicates={given!r} is no dimension of {raw.name!r}, nor a variable. "
            f"{suggestion(given, known)}"
        )
    listed = given if isinstance(given, list | tuple) else [given]
    names = [each for each in listed if not (isinstance(each, str) and each == raw.name)]
    if not names:
        raise InputError(f"replicates= names no variable other than {raw.name!r}. Add one.")
    return Replicates(others=tuple(_other(inputs, raw, each, unit) for each in names))


def _other(inputs: Inputs, raw: Operand, given: object, unit: Unit) -> xr.Variable:
    reader = inputs.fork()
    other = read_any(reader, reader.locate(given, "replicates"))
    if not other.unit.fits(unit) or not set(other.dims) <= set(raw.dims):
        raise InputError(
            f"{other.name!r} ({other.unit.text!r}, along {list(other.dims)}) is no replicate of "
            f"{raw.name!r}. Pass variables in units such as {unit.text!r}, along its dimensions."
        )
    inputs.add(other)
    assert other.limits is not None
    values = checked_in_si(other.values, other.limits, inputs.report)
    values = values if other.unit == unit else unit.from_si(other.unit.to_si(values))
    if not other.flags:
        return values
    unflagged: xr.Variable = values.where(~other.flagged())
    return unflagged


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


@explains_query_planning
def screen(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    *,
    thresholds: Thresholds | Mapping[str, Any] | None = None,
    replicates: str | Sequence[str] | None = None,
    sample_period: str | timedelta | None = None,
    regularize: Literal["first_valid", "first"] = "first_valid",
    start: "Instant | None" = None,
    end: "Instant | None" = None,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """Test each reading of any variable, as ``ds.baro.screen`` does.

    Each reading stays at its own timestamp, so the result aligns with the input, and each stretch
    of a logger that changed its rate is tested at that rate. Any of ``sample_period``,
    ``regularize``, ``start`` and ``end`` asks for a regular grid instead.

    Temperatures, humidities, gases, pressure, wind speed and the soil's variables have default
    thresholds. Any other variable needs yours.

    Args:
        ds: The Dataset.
        variable: What to test.
        thresholds: The limits that are to differ from the defaults. Plain numbers are in the
            variable's units.
        replicates: For ``consistency_max``, a dimension of sensors or a list of the other
            variables. By default, the one dimension that is not of time, sites or heights.
        sample_period: The length of the grid's slots. By default it is told from the timestamps.
        regularize: A slot takes its first reading that is not missing, or else its ``"first"``.
        start: The grid's first time. By default, the slot of the first reading.
        end: The time before which the grid ends.
        uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
        name: The name of the result. By default, the variable's own.
        units: The units of the result. By default, the variable's.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(1, "m")
        >>> raw = xr.Dataset({"TA": ("time", [9.1, 9.2, 9.1, 35], {"units": "degC"})})
        >>> xneon.screen(raw.assign_coords(time=time), "TA").TA.values
        array([9.1, 9.2, nan, nan])
    """
    timing = Timing(sample_period, regularize, start, end, may_keep_stamps=True)
    return _controlled(ds, variable, (thresholds, replicates), timing, uncertainty, name, units)


@explains_query_planning
def process(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    *,
    period: str | timedelta = "30min",
    origin: Literal["midnight", "first"] = "midnight",
    thresholds: Thresholds | Mapping[str, Any] | None = None,
    replicates: str | Sequence[str] | None = None,
    sample_period: str | timedelta | None = None,
    regularize: Literal["first_valid", "first"] = "first_valid",
    start: "Instant | None" = None,
    end: "Instant | None" = None,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """Screen any variable, and sum it up over windows of time, as ``ds.baro.process`` does.

    Each reading counts for its duration. The other arguments are those of :func:`screen`.

    Args:
        period: The length of a window, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). If
            ``sample_period`` is given, it must be a multiple of that.
        origin: Windows count from midnight on the data's own clock, or from the minute of the
            ``"first"`` reading.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(15, "m")
        >>> raw = xr.Dataset({"RH": ("time", [60, 62, 63, 67], {"units": "%"})}, {"time": time})
        >>> xneon.process(raw, "RH").RH.values
        array([61., 65.])
    """
    timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
    return _controlled(ds, variable, (thresholds, replicates), timing, uncertainty, name, units)


def _controlled(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    tests: tuple[object, object],
    timing: Timing,
    uncertainty: Level,
    name: str | None,
    units: str | None,
) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"The first argument must be a Dataset, not a {type(ds).__name__}. For a DataArray, "
            "pass its .to_dataset() and its name."
        )
    inputs, windowed = Inputs(ds), timing.period is not None
    located = inputs.locate(variable, "variable")
    raw = read_any(inputs, located)
    time_index(raw)
    if windowed and is_angle(raw) and is_direction(raw.name, raw.attrs):
        raise InputError(
            f"{raw.name!r} is a direction, whose mean must go round the compass. Use xneon.screen, "
            "and then xneon.average."
        )
    difference = is_difference(raw.name, raw.attrs)
    kind = None if difference else known_kind(located, raw.unit)
    defaults = kind and _defaults(inputs, located, raw, kind)
    if defaults is None and not given_thresholds(tests[0]):
        lacking = attribute("standard_name") if raw.unit.text else "units"
        raise InputError(
            f"xneon has no default thresholds for {raw.name!r}. Pass thresholds=, as in "
            "{'range_min': 0, 'range_max': 1500, 'step_max': 500}. If it is a temperature, a "
            "humidity, a gas, a pressure or of the soil, give it its " + lacking + " instead."
        )
    unit, same_name = result_unit(units, raw.unit, raw.kind), name in (None, raw.name)
    own = stated(raw.attrs) if same_name else raw.attrs
    description = Description(
        raw.name if name is None else name,
        replace(unit, offset=0.0) if difference else unit,
        long_name(raw),
        SCREENING,
        own.get("standard_name"),
        inherited_attrs(raw, same_name=same_name, replaces=True),
        Lineage.of(raw.attrs).screened(),
    )
    rules = Rules(*tests, defaults or NO_DEFAULTS, raw.unit, raw.unit)
    control = QualityControl(inputs, raw, timing, rules, [])
    sensors = control.graph.given("sensors", control.sensors.each(lambda _: Uncalibrated(), {}))
    return control.result(
        Instrument(raw.unit),
        sensors,
        description,
        uncertainty,
        "process" if windowed else "screen",
        range_advice=RANGE_ADVICE if kind is PRESSURE else "its units",
    )


def _defaults(
    inputs: Inputs, located: LocatedVariable, raw: Operand, kind: Kind
) -> Defaults | None:
    here = inputs.placed(located, kind)
    open_air = not (here.enclosure or here.is_aloft or here.place == SOIL)
    if kind is PRESSURE and open_air:
        return pressure_defaults(inputs, raw, None)
    defaults = defaults_of(kind, held_gas(raw.attrs), open_air=open_air)
    if defaults and kind.key == "relative_humidity" and may_be_over_ice(raw, here):
        defaults = defaults._replace(high=100 * MOST_SATURATION_OVER_ICE)
    if defaults and here.is_aloft:
        # Up there, the air can be thinner, drier and steadier than any that a tower knows.
        return defaults._replace(low=0 if kind is PRESSURE else defaults.low, change=0)
    if defaults and kind is SOIL_WATER and is_by_mass(raw.attrs):
        return defaults._replace(high=SOIL_WATER_BY_MASS.plausible[1])
    return defaults
