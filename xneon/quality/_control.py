"""Run one call of ``screen`` or ``process``, for any variable or for an instrument.

``xneon.screen`` and ``xneon.process`` come first. They use ``QualityControl``, as the methods of
the same names in ``ds.baro`` and ``ds.shf`` do. The search for a sensor's replicates comes last.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon._errors import InputError, Reporter, suggestion, warn
from xneon._remedies import attribute
from xneon._typing import Array
from xneon.catalog._attributes import SOIL, Lineage, attrs_as_stated, is_by_mass
from xneon.catalog._quantities import PRESSURE, SOIL_WATER, SOIL_WATER_BY_MASS, Kind
from xneon.companions._flags import OUTCOMES, TESTS
from xneon.companions._links import is_difference
from xneon.companions._sources import Component
from xneon.inputs._call import Inputs, known_kind, may_be_over_ice, read_any
from xneon.inputs._operand import LocatedVariable, Operand
from xneon.inputs._value_checks import checked_values, refuse_negative
from xneon.meaning._descriptions import is_direction
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._site import lie_far_apart, site_dims
from xneon.outputs._describe import Description, Level, check_level, result_unit
from xneon.outputs._inherited import inherited_attrs, long_name
from xneon.physics._gas import MAX_SATURATION_RATIO_OVER_ICE
from xneon.quality._graph import Node, SensorGraph, Sensors
from xneon.quality._grid import Grid, ReadingTimes, Timing, time_axis, time_index
from xneon.quality._pipeline import (
    CONSISTENCY_FLAG,
    INPUT_FLAG,
    FillRemover,
    Instrument,
    TaskSettings,
    Uncalibrated,
    add_tasks,
    uncertainty_term_key,
)
from xneon.quality._product import QualityResult
from xneon.quality._thresholds import (
    NO_DEFAULTS,
    PRESSURE_RANGE_ADVICE,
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

# The words for the quality control in a result's attribute ``method``.
SCREENING = "plausibility tests, despiking"

_DOCSTRING_ENTRIES = {
    "ds_and_variable": """
        ds : xarray.Dataset
            The Dataset that holds the readings.
        variable : str or xarray.DataArray
            The readings to test, or their name. They need one time dimension with dates. Every
            other dimension is a set of separate sensors.
        """,
    "name_and_units": """
        name : str, optional
            The name of the result, with which the names of its flags and uncertainties begin. By
            default it is the variable's own.
        units : str, optional
            The units of the result. By default they are the variable's own.
        """,
    "warns": """
        InputWarning
            If readings are fill values or have no timestamp, if most are out of range, or if they
            come at another rate than ``sample_period``.
        """,
}


@explains_unsupported_dask_mode
@fill_docstring(_DOCSTRING_ENTRIES)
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
    r"""Test each reading of any variable with NEON's six quality tests.

    Readings that fail the range, step or persistence test are blanked. Spikes are only flagged.
    Temperatures, humidities, gases, pressure, wind speed and the soil's variables have default
    thresholds. Any other variable needs yours, with plain numbers in the variable's units.

    Each reading stays at its own timestamp, so the result aligns with the input. If a logger
    changed its rate, each part of the series is tested at its own rate. Any of ``sample_period``,
    ``regularize="first"``, ``start`` and ``end`` asks for a regular grid instead.

    Parameters
    ----------
    {ds_and_variable}
    {thresholds}
    {replicates}
    {sample_period}
    {regularize}
    {grid_start}
    {grid_end}
    {uncertainty}
    {name_and_units}

    Returns
    -------
    xarray.Dataset
        ``<name>`` has the readings that were kept, in ``units``, with the variable's uncertainty if
        it has one. ``<name>_<test>_flag`` is 0 (pass), 1 (fail) or -1 (not evaluated) for the tests
        ``null``, ``gap``, ``range``, ``step``, ``persistence`` and ``spike``. There is such a flag
        for ``consistency`` if replicates are compared, and for ``input`` if the variable has flags
        of its own. ``<name>_flag`` is 1 where the value is missing or any of those flags is 1.

    Raises
    ------
    InputError
        If the variable has neither default thresholds nor yours, if it has no dates, or if it has
        no reading for more than 366 days.

    Warns
    -----
    {warns}

    See Also
    --------
    process : Test the readings, and take their means over windows of time.
    Thresholds : The limits of the tests.
    BaroAccessor.screen : Calibrate and test the readings of a barometer.

    Notes
    -----
    A reading fails the null test if it is missing, and the gap test if it is one of ``gap_points``
    or more missing in a row. It fails the range test outside ``range_min`` to ``range_max``, and
    the step test if it differs from a neighbour by more than ``step_max``. It fails the persistence
    test in a spell of ``persistence_seconds`` or longer that moves by less than
    ``persistence_change``, unless rounding explains that. A reading :math:`x` is an outlier of the
    spike test if

    .. math:: |x - M| > 1.4826 \, b \, q \, \mathrm{MAD}

    where :math:`M` and MAD are the median and the median absolute deviation of the :math:`n`
    readings in a window, :math:`q` is ``spike_mad``, and :math:`b = n / (n - 0.8)` from 10 readings
    on. The distance must also exceed ``spike_min``, and :math:`q` half steps of the resolution.

    References
    ----------
    {NEON_pressure}

    Examples
    --------
    Both sides of a jump fail the step test.

    >>> import numpy as np, xarray as xr, xneon
    >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(1, "m")
    >>> raw = xr.Dataset({"TA": ("time", [9.1, 9.2, 9.1, 35], {"units": "degC"})}, {"time": time})
    >>> tested = xneon.screen(raw, "TA")
    >>> tested.TA.values
    array([9.1, 9.2, nan, nan])
    >>> tested.TA_step_flag.values
    array([0, 0, 1, 1], dtype=int8)
    """
    timing = Timing(sample_period, regularize, start, end, may_keep_stamps=True)
    return _control_any_variable(
        ds,
        variable,
        timing,
        thresholds=thresholds,
        replicates=replicates,
        uncertainty=uncertainty,
        name=name,
        units=units,
    )


@explains_unsupported_dask_mode
@fill_docstring(_DOCSTRING_ENTRIES)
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
    r"""Test the readings of any variable, and take their means over windows of time.

    The tests are those of :func:`screen`. Readings that fail the range, step or persistence test
    are left out of the mean. Spikes are counted but kept. Each reading is weighted by its duration.

    Temperatures, humidities, gases, pressure, wind speed and the soil's variables have default
    thresholds. Any other variable needs yours, with plain numbers in the variable's units.

    Parameters
    ----------
    {ds_and_variable}
    {period}
    {origin}
    {thresholds}
    {replicates}
    {sample_period}
    {regularize}
    {grid_start}
    {grid_end}
    {uncertainty}
    {name_and_units}

    Returns
    -------
    xarray.Dataset
        A row for each window, which is labelled by its start and has bounds. ``<name>`` is the mean
        in ``units``, with its uncertainty. ``<name>_minimum``, ``_maximum``, ``_variance``,
        ``_count`` and ``_standard_error`` are of the same readings. ``<name>_quality_metrics`` has
        the percent of the window with each outcome of each test. ``<name>_alpha`` is the percent
        that failed any test, and ``<name>_beta`` the percent with a reading that some test could
        not evaluate. ``<name>_flag`` is the final flag.

    Raises
    ------
    InputError
        If the variable has neither default thresholds nor yours, if it is a direction, if it has no
        dates or no reading for more than 366 days, or if ``period`` does not fit its rate.

    Warns
    -----
    {warns}

    See Also
    --------
    screen : Test each reading, and take no means.
    average : Take means without any tests.
    Thresholds : The limits of the tests.
    BaroAccessor.process : Calibrate, test and average the readings of a barometer.

    Notes
    -----
    The final flag is 1 if

    .. math:: 2 \alpha + \beta \ge 20 \, \%

    In a window of fewer than 6 slots of the time grid, :math:`\beta` is left out unless
    ``spike_window`` is set. Despiking by method A cannot judge half its window at each end of a
    series, so by default the first and the last half hour are flagged.

    For :math:`n` readings :math:`x_i` of equal duration, the standard error of the mean is

    .. math:: \sqrt{\frac{\sum_i (x_i - \bar{x})^2}{n (n - 1)}}

    Any uncertainty that the variable has is added in quadrature. Its random part is left out of a
    mean of two or more readings, whose standard error includes that part already.

    References
    ----------
    {NEON_pressure}

    Examples
    --------
    >>> import numpy as np, xarray as xr, xneon
    >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(15, "m")
    >>> raw = xr.Dataset({"RH": ("time", [60, 62, 63, 67], {"units": "%"})}, {"time": time})
    >>> xneon.process(raw, "RH").RH.values
    array([61., 65.])
    """
    timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
    return _control_any_variable(
        ds,
        variable,
        timing,
        thresholds=thresholds,
        replicates=replicates,
        uncertainty=uncertainty,
        name=name,
        units=units,
    )


def _control_any_variable(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    timing: Timing,
    *,
    thresholds: object,
    replicates: object,
    uncertainty: Level,
    name: str | None,
    units: str | None,
) -> xr.Dataset:
    """Return the result of ``screen`` or, if ``timing`` has a period, of ``process``."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"The first argument must be a Dataset, not a {type(ds).__name__}. For a DataArray, "
            "pass its .to_dataset() and its name."
        )
    inputs = Inputs(ds)
    located = inputs.locate(variable, "variable")
    raw = read_any(inputs, located)
    # A variable without dates is refused before anything is said of its thresholds.
    time_index(raw)
    windowed = timing.period is not None
    if windowed and is_angle(raw) and is_direction(raw.name, raw.attrs):
        raise InputError(
            f"{raw.name!r} is a direction, whose mean must go round the compass. Use xneon.screen, "
            "and then xneon.average."
        )
    # The defaults of a temperature do not suit a difference of two temperatures.
    holds_differences = is_difference(raw.name, raw.attrs)
    kind = None if holds_differences else known_kind(located, raw.unit)
    defaults = None if kind is None else _defaults_at_place(inputs, located, raw, kind)
    if defaults is None and not given_thresholds(thresholds):
        lacking = attribute("standard_name") if raw.unit.text else "units"
        raise InputError(
            f"xneon has no default thresholds for {raw.name!r}. Pass thresholds=, as in "
            "{'range_min': 0, 'range_max': 1500, 'step_max': 500}. If it is a temperature, a "
            "humidity, a gas, a pressure or of the soil, give it its " + lacking + " instead."
        )
    description = _describe_result(raw, name, units, difference=holds_differences)
    rules = Rules(
        thresholds, replicates, defaults or NO_DEFAULTS, plain_unit=raw.unit, data_unit=raw.unit
    )
    control = QualityControl(inputs, raw, timing, rules, settings=[])
    sensors = control.graph.given(
        "sensors", control.sensors.build_for_each(lambda _: Uncalibrated(), {})
    )
    return control.result(
        Instrument(raw.unit),
        sensors,
        description,
        uncertainty,
        "process" if windowed else "screen",
        range_advice=PRESSURE_RANGE_ADVICE if kind is PRESSURE else "its units",
    )


def _defaults_at_place(
    inputs: Inputs, located: LocatedVariable, raw: Operand, kind: Kind
) -> Defaults | None:
    """Return a variable's default thresholds, by its kind of quantity and where it is measured.

    Return None if xneon has no defaults for that kind.
    """
    placement = inputs.placed(located, kind)
    open_air = not (placement.enclosure or placement.is_aloft or placement.place == SOIL)
    if kind is PRESSURE and open_air:
        return pressure_defaults(inputs, raw, None)
    defaults = defaults_of(kind, held_gas(raw.attrs), open_air=open_air)
    if defaults is None:
        return None
    if kind.key == "relative_humidity" and may_be_over_ice(raw, placement):
        defaults = defaults._replace(range_max=100 * MAX_SATURATION_RATIO_OVER_ICE)
    if placement.is_aloft:
        # Aloft, the air can be thinner, drier and steadier than it ever is at a tower.
        range_min = 0 if kind is PRESSURE else defaults.range_min
        return defaults._replace(range_min=range_min, persistence_change=0)
    if kind is SOIL_WATER and is_by_mass(raw.attrs):
        return defaults._replace(range_max=SOIL_WATER_BY_MASS.plausible[1])
    return defaults


def _describe_result(
    raw: Operand, name: str | None, units: str | None, *, difference: bool
) -> Description:
    """Return the name, unit and attributes of a screened variable, based on the raw variable's.

    ``name`` and ``units`` are the caller's arguments. ``difference`` says that the values are
    differences, so that a unit such as degC is converted without its offset.
    """
    unit = result_unit(units, raw.unit, raw.kind)
    same_name = name in (None, raw.name)
    attrs = attrs_as_stated(raw.attrs) if same_name else raw.attrs
    return Description(
        raw.name if name is None else name,
        replace(unit, offset=0.0) if difference else unit,
        long_name(raw),
        SCREENING,
        attrs.get("standard_name"),
        inherited_attrs(raw, same_name=same_name, replaces=True),
        Lineage.of(raw.attrs).screened(),
    )


class QualityControl:
    """One call of ``screen`` or ``process``, which is carried out in three steps.

    First, creating this object lays out the time grid and starts the dask graph. Second, the caller
    adds a node to the graph that holds a ``Sensor`` for each sensor. Third, the caller passes that
    node to ``result``.

    Attributes
    ----------
    raw : Operand
        The readings that are to be tested.
    grid : Grid
        The time grid and the averaging windows of the readings.
    sensors : Sensors
        The sensors, which lie along all dimensions but time.
    graph : SensorGraph
        The tasks so far.
    stream : InputSeries
        The readings as an input of the graph.
    clean : FillRemover
        The function that removes fill values from the readings.
    """

    def __init__(
        self,
        inputs: Inputs,
        raw: Operand,
        timing: Timing,
        rules: Rules,
        settings: Sequence[Mapping[str, xr.DataArray]],
        others: Sequence[Operand] = (),
    ) -> None:
        """Read the timestamps and the thresholds, and find the sensors.

        ``settings`` describe the instrument, such as its calibrations, and may differ between
        sensors. ``others`` are further raw inputs, which may have time axes of their own.
        """
        self.inputs = inputs
        self.raw = raw
        # Inputs that are matched in time, such as a plate and its heater, are taken as instants.
        dim, axis = time_axis(raw, instants=bool(others))
        times = ReadingTimes(raw.name, dim, axis, within_spans=timing.period is not None)
        self.grid = Grid(times, timing)
        self._thresholds_by_step = {
            step: rules.settings(step / SECOND) for step in set(self.grid.steps)
        }
        # Only the thresholds' names and dimensions matter below, and any step gives the same ones.
        thresholds = self._thresholds_by_step[self.grid.steps[0]]
        self._replicates = None
        if "consistency_max" in thresholds:
            self._replicates = _find_replicates(inputs, raw, rules.replicates, rules.data_unit)
        elif rules.replicates is not None:
            raise InputError("replicates= needs a limit. Set consistency_max in thresholds=.")
        self._replicate_dim = None if self._replicates is None else self._replicates.dim
        self.sensors = Sensors(inputs, [raw, *others], [thresholds, *settings], self._replicate_dim)
        self.graph = SensorGraph(self.sensors, raw.values)
        self.stream = self.graph.stream(raw.values, self.grid.times)
        self.clean = FillRemover.of(raw)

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
        """Calibrate and test the readings, and return the Dataset of the call.

        Parameters
        ----------
        instrument : Instrument
            What the sensors have in common.
        sensors : Node
            The node of the graph that has each sensor's ``Sensor``.
        description : Description
            The name, unit and attributes of the result.
        level : Level
            How much of the uncertainty is wanted.
        call : str
            The name of the public function, such as "baro.screen".
        wait : bool
            Whether ``sensors`` takes passes of its own over the input, which must be done first.
        finer_axis : bool
            Whether the time axis also serves a faster input, so that close timestamps are expected.
        range_advice : str
            What the user should check if most readings are out of range.
        """
        grid, graph, raw = self.grid, self.graph, self.raw
        limits = graph.given("limits", self._limits(instrument.unit.text))
        rate_warning = grid.rate_warning(finer_axis=finer_axis)
        if rate_warning:
            warn(rate_warning)
        if check_level(level) == "none":
            raw = raw.exact()
            instrument = replace(instrument, terms=())
        companions = self._companions(raw)
        instrument = self._with_common_flags(instrument, raw)
        settings = TaskSettings(
            clean=self.clean,
            units=instrument.unit.text,
            range_advice=range_advice,
            keeps_stamps=grid.keeps_stamps,
            alpha=instrument.alpha,
            beta=instrument.beta,
            in_windows=instrument.in_windows,
            has_sensor_terms=bool(instrument.terms),
            has_input_flag=bool(raw.flags),
            component_is_random=[
                component.source.correlation == "random" for component in raw.components
            ],
            warns_of_crowding=rate_warning is None,
            replicate_dim=self._replicate_dim,
        )
        streams = [self.stream]
        streams += [graph.stream(companion, grid.times, self.stream) for companion in companions]
        nodes, blocks = add_tasks(graph, grid, settings, streams, sensors, limits, wait=wait)
        nodes, lengths = graph.in_even_blocks(nodes, [block.length for block in blocks])
        arrays = self._output_arrays(nodes, lengths, instrument, len(raw.components))
        variables = self._as_variables(graph.finish(arrays), description.name)
        if grid.windowed:
            description = replace(description, method=f"{description.method}, window statistics")
        outcome = QualityResult(
            self.inputs, raw, self.sensors.dims, grid, instrument, description, variables
        )
        return outcome.dataset(level, call)

    def _limits(self, units: str) -> list[list[Limits]]:
        """Return, for each sensor, a list with its thresholds for each stretch of the series.

        A stretch is a run of readings at one rate, and some thresholds depend on that rate.
        """
        by_step = {}
        for step, thresholds in self._thresholds_by_step.items():
            build = partial(Limits.of, sample_seconds=step / SECOND, units=units)
            by_step[step] = self.sensors.build_for_each(build, thresholds)
        by_stretch = [by_step[step] for step in self.grid.steps]
        return [list(sensor_limits) for sensor_limits in zip(*by_stretch, strict=True)]

    def _companions(self, raw: Operand) -> list[xr.Variable]:
        """Return the series that the tasks read beside the raw values.

        They are, in order: a mask of the input's flagged values if it has flags, its uncertainty
        components, and any replicate sensors that are other variables. Warnings about the input's
        uncertainty are given here, or when that uncertainty is computed.
        """
        companions = [self._uncertainty_in_raw_unit(component) for component in raw.components]
        for text, condition in raw.deferred_warnings:
            if condition.number is None:
                # The condition is an array or is lazy, so it is checked along with the first
                # uncertainty component.
                companions[0] = self._warn_when_computed(companions[0], text, condition.variable())
            else:
                self.inputs.report(text)
        if raw.flags:
            companions.insert(0, raw.flagged())
        if self._replicates is not None:
            companions += self._replicates.variables
        return companions

    def _uncertainty_in_raw_unit(self, component: Component) -> xr.Variable:
        """Return one uncertainty component of the raw input, converted from SI to the input's unit.

        If the component was read from a variable, computing it refuses negative values.
        """
        uncertainty = component.amount.variable() / self.raw.unit.scale
        if not component.read_from:
            return uncertainty
        checked: xr.Variable = xr.apply_ufunc(
            partial(refuse_negative, name=component.read_from[0]),
            uncertainty,
            dask="parallelized",
            output_dtypes=[float],
        )
        return checked

    def _warn_when_computed(
        self, uncertainty: xr.Variable, text: str, condition: xr.Variable
    ) -> xr.Variable:
        """Return the same uncertainty, whose computation warns if any ``condition`` is true."""
        watch = partial(_warn_where, self.inputs.report, text)
        watched: xr.Variable = xr.apply_ufunc(
            watch, uncertainty, condition, dask="parallelized", output_dtypes=[float]
        )
        return watched

    def _with_common_flags(self, instrument: Instrument, raw: Operand) -> Instrument:
        """Add the flag for a flagged raw input and the consistency flag, where each applies."""
        if raw.flags:
            instrument = replace(
                instrument,
                flags={**instrument.flags, INPUT_FLAG: "flags of the raw input"},
                alpha=(*instrument.alpha, INPUT_FLAG),
            )
        if self._replicates is not None:
            instrument = replace(
                instrument,
                flags={**instrument.flags, CONSISTENCY_FLAG: "consistency with the replicates"},
                alpha=(*instrument.alpha, CONSISTENCY_FLAG),
                in_windows=(*instrument.in_windows, CONSISTENCY_FLAG),
            )
        return instrument

    def _output_arrays(
        self,
        nodes: Sequence[Node],
        lengths: tuple[int, ...],
        instrument: Instrument,
        component_count: int,
    ) -> dict[str, Any]:
        """Make a dask array of each output that the blocks' ``nodes`` return, by the output's name.

        ``lengths`` has each block's length in time, and ``component_count`` is the number of the
        raw input's uncertainty components.
        """
        all_flags = [*TESTS, *instrument.flags]
        float_names = [
            "value",
            *map(uncertainty_term_key, instrument.terms),
            *map(uncertainty_term_key, range(component_count)),
        ]
        dtypes: dict[str, Any] = {}
        if self.grid.windowed:
            float_names += ["minimum", "maximum", "variance", "standard_error", "alpha", "beta"]
            dtypes["count"] = np.int32
            flag_names = instrument.in_windows
        else:
            float_names += instrument.extras
            flag_names = all_flags
        dtypes |= dict.fromkeys(float_names, np.float64)
        dtypes |= dict.fromkeys(["flag", *(f"{flag}_flag" for flag in flag_names)], np.int8)
        arrays = {
            name: self.graph.array(nodes, name, lengths, dtype) for name, dtype in dtypes.items()
        }
        if self.grid.windowed:
            leading = (len(all_flags), len(OUTCOMES))
            metrics = self.graph.array(nodes, "quality_metrics", lengths, np.float64, leading)
            arrays["quality_metrics"] = metrics
        return arrays

    def _as_variables(self, arrays: dict[str, Any], name: str) -> dict[str, xr.Variable]:
        """Wrap the output arrays of the result ``name`` as variables, transposed like ``raw``.

        If the readings keep their timestamps, they also go back from time order into the order in
        which the input stores them.
        """
        times = self.grid.times
        # Only the quality metrics have the first two dimensions.
        dims = (f"{name}_test", "outcome", *self.sensors.dims, times.dim)
        variables = {
            key: xr.Variable(dims[-array.ndim :], array).transpose(..., *self.raw.dims)
            for key, array in arrays.items()
        }
        if not self.grid.keeps_stamps or times.axis.order is None:
            return variables
        as_stored = {times.dim: np.argsort(times.axis.order)}
        return {key: variable.isel(as_stored) for key, variable in variables.items()}


def _warn_where(report: Reporter, text: str, uncertainty: Array, condition: Array) -> Array:
    """Warn if ``condition`` is true anywhere. Return ``uncertainty``, broadcast against it."""
    if np.any(condition):
        report(text)
    return np.broadcast_arrays(uncertainty, condition)[0]


@dataclass(frozen=True)
class _Replicates:
    """The sensors that the test of consistency compares with one another.

    They lie along the dimension ``dim``, or else are the tested variable and other ``variables``.
    The other variables are in the unit of the tests, and are NaN where they are flagged.
    """

    dim: Hashable | None = None
    variables: tuple[xr.Variable, ...] = ()


def _find_replicates(inputs: Inputs, raw: Operand, given: object, unit: Unit) -> _Replicates:
    """Find the replicate sensors that ``raw`` is compared with in the test of consistency.

    ``given`` is the argument ``replicates``: a dimension, or one or more variables, which are
    converted to ``unit``. If it is None, ``raw`` must have exactly one dimension whose sensors are
    near each other, and that dimension is used.
    """
    assert raw.dataset is not None
    if given is None:
        sensor_dims = site_dims(raw.dataset, raw.dims)
        nearby_dims = [dim for dim in sensor_dims if not lie_far_apart(raw.dataset, dim)]
        if len(nearby_dims) != 1:
            found = f"the dimensions {nearby_dims}" if nearby_dims else "no dimension of sensors"
            raise InputError(
                f"consistency_max needs replicates of {raw.name!r}, and it has {found}. Pass "
                "replicates= the name of a dimension, or a list of the other variables."
            )
        return _Replicates(dim=nearby_dims[0])
    if isinstance(given, str) and given in raw.dims:
        if time_dims(raw.dataset, [given]):
            raise InputError(f"replicates={given!r} is the time. Name a dimension of sensors.")
        return _Replicates(dim=given)
    if isinstance(given, str) and given not in inputs.ds.variables:
        known = [*raw.dims, *inputs.ds.data_vars]
        raise InputError(
            f"replicates={given!r} is no dimension of {raw.name!r}, nor a variable. "
            f"{suggestion(given, known)}"
        )
    listed = given if isinstance(given, list | tuple) else [given]
    others = [item for item in listed if not (isinstance(item, str) and item == raw.name)]
    if not others:
        raise InputError(f"replicates= names no variable other than {raw.name!r}. Add one.")
    return _Replicates(variables=tuple(_read_replicate(inputs, raw, item, unit) for item in others))


def _read_replicate(inputs: Inputs, raw: Operand, given: object, unit: Unit) -> xr.Variable:
    """Read a variable that is a replicate of ``raw``: in ``unit``, and NaN where it is flagged."""
    # Read it apart from the call's other inputs. It joins them once it has passed the check.
    reader = inputs.fork()
    replicate = read_any(reader, reader.locate(given, "replicates"))
    has_extra_dims = not set(replicate.dims) <= set(raw.dims)
    if not replicate.unit.fits(unit) or has_extra_dims:
        raise InputError(
            f"{replicate.name!r} ({replicate.unit.text!r}, along {list(replicate.dims)}) is no "
            f"replicate of {raw.name!r}. Pass variables in units such as {unit.text!r}, along its "
            "dimensions."
        )
    inputs.add(replicate)
    assert replicate.limits is not None
    values = checked_values(replicate.values, replicate.limits, inputs.report)
    if replicate.unit != unit:
        values = unit.from_si(replicate.unit.to_si(values))
    if not replicate.flags:
        return values
    unflagged: xr.Variable = values.where(~replicate.flagged())
    return unflagged
