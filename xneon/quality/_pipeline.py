"""Turn an instrument's raw readings into the arrays of a screened series or of window means.

The file begins with what an instrument provides: an ``Instrument`` for the whole call, and a
``Sensor`` for each series. ``add_tasks`` then builds the graph, and the rest are its tasks, each of
which works on one block of one sensor. The first pass surveys the blocks. The second calibrates
them again, tests them, and returns their output arrays: a dict of arrays along time, by name.

A *term* is one signed contribution to the standard uncertainty of a result.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xneon._errors import Reporter
from xneon._typing import Array
from xneon.companions._flags import TESTS
from xneon.compiler._program import Program, Runner, gradient, interpret
from xneon.compiler._trace import Trace
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import ValueLimits
from xneon.quality._checks import (
    BlockContext,
    BlockSummary,
    Excerpt,
    GriddedReadings,
    PartialScan,
    PersistenceScan,
    block_contexts,
    consistency_flags,
    finish_scan,
    median_of_replicates,
    range_flags,
    run_tests,
    start_scan,
)
from xneon.quality._graph import InputSeries, Node, Readings, SensorGraph
from xneon.quality._grid import Grid
from xneon.quality._slots import (
    SlotBlock,
    SlotWindows,
    Statistics,
    any_flag_is,
    at_rows,
    concatenated,
    quality_metrics,
    window_statistics,
    worst_flags,
)
from xneon.quality._thresholds import Limits
from xneon.units._parsing import Unit

# The name of the flag that is 1 where the raw input is flagged itself.
INPUT_FLAG = "input"
# The name of the flag that is 1 where a reading is far from the median of the replicates.
CONSISTENCY_FLAG = "consistency"
# A warning is given if more than this fraction of the readings are left out, because an earlier
# reading has taken their slot of the regular time grid.
_MOST_LEFT_OUT = 0.2


@dataclass(frozen=True)
class Instrument:
    """The properties that all sensors of one call to ``screen`` or ``process`` have in common.

    Attributes
    ----------
    unit : Unit
        The unit of the calibrated values, in which they are tested.
    flags : mapping of str
        The names of the flags in the sensors' ``GriddedReadings``, and what each says.
    alpha, beta : sequence of str
        The names of the flags that count towards the final flag, beside the six tests. A flag in
        ``alpha`` counts where it is 1 (failed), and a flag in ``beta`` where it is -1 (not
        evaluated).
    in_windows : sequence of str
        The names of the flags that ``process`` also reports for each window.
    extras : mapping of mapping
        The attributes of each array in ``GriddedReadings.extras`` that ``screen`` returns, by name.
    terms : sequence of str
        The names of the sensors' uncertainty terms, such as "calibration" and "drift".
    settings : sequence of xarray.DataArray
        The settings that identify a calibration. Calls with equal settings have the same
        calibration errors.
    """

    unit: Unit
    flags: Mapping[str, str] = field(default_factory=dict)
    alpha: Sequence[str] = ()
    beta: Sequence[str] = ()
    in_windows: Sequence[str] = ()
    extras: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    terms: Sequence[str] = ()
    settings: Sequence[xr.DataArray] = ()


class Sensor(Protocol):
    """One sensor with its calibrations, such as a barometer or a heat flux plate."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Calibrate the raw readings of a block, and put them in the slots of its time grid."""

    def slope(self, series: GriddedReadings) -> Array | float:
        """Return the derivative of each calibrated value with respect to its raw reading."""

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return the contributions to the standard uncertainty of each value, by name."""

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return the contributions to the standard uncertainty of each window's mean, by name.

        The standard error is not among them. ``kept_values`` holds the values, with NaN where the
        tests blanked them, and ``statistics`` holds their statistics for each window.
        """


class Uncalibrated:
    """A ``Sensor`` whose readings are taken as they are, and which adds no uncertainty."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Put the raw readings of a block in the slots of its time grid."""
        rows = block.rows(readings.stamps, readings.values)
        values = at_rows(readings.values, rows)
        return GriddedReadings(values, rows, raw=values, calibration=np.empty(0, np.int64))

    def slope(self, series: GriddedReadings) -> float:
        """Return 1, since a value is its raw reading."""
        return 1.0

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return no terms of uncertainty for the readings."""
        return {}

    def mean_terms(
        self,
        series: GriddedReadings,
        kept_values: Array,
        statistics: Statistics,
        windows: SlotWindows,
    ) -> dict[str, Array]:
        """Return no terms of uncertainty for the means."""
        return {}


def derivatives(model: Callable[..., Any], by: Sequence[str], **values: Any) -> dict[str, Array]:
    """Return the partial derivatives of ``model(**values)`` for the arguments named in ``by``.

    The values are numbers or 1-D arrays, and at least one is an array. The derivatives come from
    tracing the model's code. They are always interpreted and never compiled, so that the result is
    the same to the last bit for arrays of any length.
    """
    arrays = np.broadcast_arrays(*values.values())
    results = np.empty((len(by), len(arrays[0])))
    _gradient_runner(model, tuple(by), tuple(values))(arrays, list(results))
    return dict(zip(by, results, strict=True))


@cache
def _gradient_runner(
    model: Callable[..., Any], by: tuple[str, ...], names: tuple[str, ...]
) -> Runner:
    """Trace a model whose arguments are ``names``, and make a function of its derivatives.

    ``by`` names the arguments to differentiate by. The returned function takes a list of input
    arrays, and a list of output arrays which it fills.
    """
    trace = Trace()
    arguments = {name: trace.variable(trace.input(position)) for position, name in enumerate(names)}
    partials = gradient(model(**arguments), [arguments[name] for name in by])
    outputs = dict(zip(by, map(trace.lift, partials), strict=True))
    return interpret(Program(outputs, {}, [], []))


@dataclass(frozen=True)
class FillRemover:
    """A function that turns fill values, such as -9999, in the input ``name`` into NaN.

    ``limits`` says which values are fill values, and ``report`` warns of them once in a call.
    """

    name: str
    limits: ValueLimits
    report: Reporter

    @classmethod
    def of(cls, raw: Operand) -> "FillRemover":
        """Make the function for one raw input."""
        assert raw.limits is not None
        return cls(raw.name, raw.limits, Reporter())

    def __call__(self, readings: Readings) -> Readings:
        return Readings(readings.stamps, self.limits.without_fills(readings.values, self.report))


def uncertainty_term_key(term: str | int) -> str:
    """Return the key of an uncertainty term in the dict of output arrays.

    A term of the instrument is given by its name, and a term of the raw input by its index.
    """
    return f"term {term}"


@dataclass(frozen=True)
class TaskSettings:
    """The settings that all dask tasks of one call have in common.

    The tasks read the raw values, and then further series, the *companions*, in this order: the
    input's flag if it has one, each of its uncertainty components, and any replicate sensors that
    are stored as other variables.

    Attributes
    ----------
    clean : FillRemover
        Removes the fill values, and gives the call's warnings.
    units, range_advice : str
        The units of the values, and what to check, for the warning that most values are out of
        range.
    keeps_stamps : bool
        Whether the result has the readings' own timestamps, and so leaves out the empty slots.
    alpha, beta, in_windows : sequence of str
        The names of flags, as in ``Instrument``.
    has_sensor_terms : bool
        Whether the sensors' uncertainty terms are wanted.
    has_input_flag : bool
        Whether the raw input has flags of its own.
    component_is_random : sequence of bool
        For each of the raw input's uncertainty components, whether it is random.
    warns_of_crowding : bool
        Whether to warn if many readings are left out because their slot of the time grid is taken.
    replicate_dim : hashable or None
        The dimension along which the sensors are replicates, if there is one.
    """

    clean: FillRemover
    units: str
    range_advice: str
    keeps_stamps: bool
    alpha: Sequence[str]
    beta: Sequence[str]
    in_windows: Sequence[str]
    has_sensor_terms: bool
    has_input_flag: bool
    component_is_random: Sequence[bool]
    warns_of_crowding: bool
    replicate_dim: Hashable | None


def add_tasks(
    graph: SensorGraph,
    grid: Grid,
    settings: TaskSettings,
    streams: Sequence[InputSeries],
    sensors: Node,
    limits: Node,
    *,
    wait: bool,
) -> tuple[list[Node], list[SlotBlock]]:
    """Add the tasks of both passes over the readings to a graph.

    The series is cut into blocks, with one task for each. The first pass gathers what the tests
    need to know of the whole series, and the second pass tests each block. Return the node of each
    block's output arrays, and the blocks themselves.

    ``streams`` are the raw values and then the companion series that ``TaskSettings`` lists. For
    each sensor, the node ``sensors`` holds a ``Sensor``, and ``limits`` holds a list with the
    ``Limits`` of each stretch (a run of readings at one rate). With ``wait``, no input is read
    before the sensors' calibrations have been worked out.
    """
    blocks = grid.blocks(streams[0].chunks)
    spans = [block.source_rows for block in blocks]

    first_pass = graph.read(streams[0], spans, after=sensors if wait else None)
    tallies: list[Node] = []
    scans: list[Node] = []
    for block, readings in zip(blocks, first_pass, strict=True):
        survey = graph.apply("survey", partial(_survey, settings, block), readings, sensors, limits)
        # The tally is a task of its own, so that the rest of the survey can be freed.
        tallies.append(graph.apply("glance", operator.attrgetter("tally"), survey))
        # The scan for stuck spells goes on from the previous block. The first block has no such
        # scan.
        earlier_scan = scans[-1:]
        scans.append(graph.apply("persistence", _finish_scans, survey, limits, *earlier_scan))
    contexts = graph.apply("surroundings", partial(_contexts, settings), tallies, scans, limits)

    second_pass = zip(*(graph.read(stream, spans, contexts) for stream in streams), strict=True)
    results = []
    for block_index, (block, inputs) in enumerate(zip(blocks, second_pass, strict=True)):
        context = graph.apply("around", operator.itemgetter(block_index), contexts)
        if settings.replicate_dim is None:
            screen = partial(_screen_block, settings, block)
            results.append(graph.apply("screen", screen, sensors, context, *inputs))
        else:
            # The sensors along the dimension must all be tested before any can be compared.
            test = partial(_test_block, settings, block)
            tested = graph.apply("judge", test, sensors, context, *inputs)
            median = graph.across("median", _median_of_sensors, tested, settings.replicate_dim)
            to_outputs = partial(_block_outputs, settings, block)
            results.append(graph.apply("screen", to_outputs, sensors, tested, median))
    return results, blocks


# The first pass. Each stretch, a run of readings at one rate, is tested as a series of its own. So
# the keys of the dicts are the indices of the stretches.


class _BlockTally(NamedTuple):
    """The small part of a block's survey, which is kept until all blocks have been seen.

    ``summaries`` has a summary for each stretch (a run of readings at one rate), by its index.
    ``reading_count`` counts the distinct timestamps that have a value, and ``placed_count`` counts
    the readings that got a slot of the time grid.
    """

    summaries: dict[int, BlockSummary]
    reading_count: int
    placed_count: int


class _BlockSurvey(NamedTuple):
    """The results of the first pass over a block, with its unfinished scans for stuck spells."""

    tally: _BlockTally
    scans: dict[int, PartialScan]


def _survey(
    settings: TaskSettings,
    block: SlotBlock,
    readings: Readings,
    sensor: Sensor,
    limits: Sequence[Limits],
) -> _BlockSurvey:
    """Run the first pass over one block of a sensor's readings.

    The readings are calibrated and put on the time grid. Each section of the block (a part that was
    logged at one rate) is summarised, and scanned for stuck spells: runs of readings that hardly
    change. The scan can only be started here, since a spell may have begun in an earlier block.

    The result also counts the readings, and how many of them got a slot of the grid, so that
    ``_warn_of_losses`` can tell how many were left out.
    """
    readings = settings.clean(readings)
    series = sensor.convert(readings, block)
    summaries, scans = {}, {}
    for section in block.sections:
        to_test = Excerpt.of(series.part(section.slots), section.slots_in_stretch)
        section_limits = limits[section.stretch_index]
        summaries[section.stretch_index] = BlockSummary.of(to_test, section_limits)
        scans[section.stretch_index] = start_scan(to_test.values, section_limits)
    timestamps = readings.stamps[~np.isnan(readings.values)]
    # Readings that repeat a timestamp count once.
    reading_count = len(timestamps) - int(np.count_nonzero(timestamps[1:] == timestamps[:-1]))
    placed_count = int((~np.isnan(series.raw)).sum())
    return _BlockSurvey(_BlockTally(summaries, reading_count, placed_count), scans)


def _finish_scans(
    survey: _BlockSurvey,
    limits: Sequence[Limits],
    earlier: dict[int, PersistenceScan] | None = None,
) -> dict[int, PersistenceScan]:
    """Finish a block's scans for stuck spells, given the ``earlier`` scans of the previous block.

    There is one scan for each stretch, a run of readings at one rate. A stretch that begins in this
    block starts from an empty scan.
    """
    earlier = earlier or {}
    return {
        stretch_index: finish_scan(
            earlier.get(stretch_index, PersistenceScan()), scan, limits[stretch_index]
        )
        for stretch_index, scan in survey.scans.items()
    }


def _contexts(
    settings: TaskSettings,
    tallies: Sequence[_BlockTally],
    scans: Sequence[dict[int, PersistenceScan]],
    limits: Sequence[Limits],
) -> list[dict[int, BlockContext]]:
    """End the first pass, and return what the tests of each block need to know of the others.

    ``tallies`` and ``scans`` have an item for each block, and so has the result. Each item of the
    result holds a context for each stretch (a run of readings at one rate) that reaches into the
    block. This also warns if many readings are lost.
    """
    _warn_of_losses(settings, tallies, limits[0])
    blocks_of_stretch: dict[int, list[int]] = defaultdict(list)
    for block_index, tally in enumerate(tallies):
        for stretch_index in tally.summaries:
            blocks_of_stretch[stretch_index].append(block_index)
    by_block: list[dict[int, BlockContext]] = [{} for _ in tallies]
    for stretch_index, block_indices in blocks_of_stretch.items():
        contexts = block_contexts(
            [tallies[block_index].summaries[stretch_index] for block_index in block_indices],
            [scans[block_index][stretch_index] for block_index in block_indices],
            limits[stretch_index],
        )
        for block_index, context in zip(block_indices, contexts, strict=True):
            by_block[block_index][stretch_index] = context
    return by_block


def _warn_of_losses(settings: TaskSettings, tallies: Sequence[_BlockTally], limits: Limits) -> None:
    """Warn if most of a sensor's readings are out of range, or if many are left off the time grid.

    A reading is left off if an earlier reading has taken its slot of the grid.
    """
    name, report = settings.clean.name, settings.clean.report
    summaries = [summary for tally in tallies for summary in tally.summaries.values()]
    present_count = sum(summary.present_count for summary in summaries)
    in_range_count = sum(summary.in_range_count for summary in summaries)
    if in_range_count < present_count / 2:
        report(
            f"Most readings of a series in {name!r} are outside the range {limits.range_min:g} to "
            f"{limits.range_max:g} {settings.units}, and are blanked. Check "
            f"{settings.range_advice}, or set range_min and range_max in thresholds=."
        )
    reading_count = sum(tally.reading_count for tally in tallies)
    left_out_count = reading_count - sum(tally.placed_count for tally in tallies)
    if settings.warns_of_crowding and left_out_count > max(10, _MOST_LEFT_OUT * reading_count):
        report(
            f"Over {_MOST_LEFT_OUT:.0%} of the readings of {name!r} are left out, as each slot of "
            "sample_period takes only its first. Check sample_period; if the time stamps jitter "
            "around the slots' edges, round them first."
        )


# The second pass


class _TestedBlock(NamedTuple):
    """One block of a sensor's readings after the six tests.

    Every array but ``timestamps`` has an item for each slot of the block's time grid.

    Attributes
    ----------
    timestamps : numpy.ndarray
        The timestamps of the raw readings.
    series : GriddedReadings
        The block before the tests.
    kept_values : numpy.ndarray
        The calibrated values, with NaN where the tests blanked them.
    flags : dict of numpy.ndarray
        The flags of the tests, the sensor and the raw input, by name.
    input_uncertainties : list of numpy.ndarray
        The uncertainty components that the raw input came with, in the raw input's unit.
    replicates : list of numpy.ndarray
        The values of the replicate sensors that are stored as other variables.
    limits : Limits
        The thresholds at the block's first logging rate. The thresholds that are read from here are
        the same at every rate.
    """

    timestamps: Array
    series: GriddedReadings
    kept_values: Array
    flags: dict[str, Array]
    input_uncertainties: list[Array]
    replicates: list[Array]
    limits: Limits

    @property
    def trusted_values(self) -> Array:
        """Return the values for the replicates' median: NaN if blanked or flagged in the input."""
        input_flag = self.flags.get(INPUT_FLAG)
        values = self.kept_values
        return values if input_flag is None else np.where(input_flag == 1, np.nan, values)


def _screen_block(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    contexts: dict[int, BlockContext],
    readings: Readings,
    *companions: Readings,
) -> dict[str, Array]:
    """Test one block of a sensor's readings, and return its output arrays by name.

    Any replicate sensors are other variables here, and come among the ``companions``. They get only
    the range test before they enter the median that this sensor is compared with.
    """
    tested = _test_block(settings, block, sensor, contexts, readings, *companions)
    if not tested.replicates:
        return _block_outputs(settings, block, sensor, tested)
    low, high = tested.limits.range_min, tested.limits.range_max
    replicates_in_range = [
        np.where(range_flags(replicate, low, high) == 1, np.nan, replicate)
        for replicate in tested.replicates
    ]
    median = median_of_replicates([tested.trusted_values, *replicates_in_range])
    return _block_outputs(settings, block, sensor, tested, median)


def _test_block(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    contexts: dict[int, BlockContext],
    readings: Readings,
    *companions: Readings,
) -> _TestedBlock:
    """Calibrate a block's readings, put them on the time grid, and run the six tests.

    Each section of the block (a part that was logged at one rate) is tested by itself. The
    ``companions`` are put on the same grid. They are, in order, the input's flag if it has one, its
    uncertainty components, and the replicate sensors.
    """
    series = sensor.convert(settings.clean(readings), block)
    tested_sections = [
        run_tests(
            series.part(section.slots), section.slots_in_stretch, contexts[section.stretch_index]
        )
        for section in block.sections
    ]
    flags = {
        test: concatenated([section.flags[test] for section in tested_sections]) for test in TESTS
    }
    flags |= series.flags
    gridded_companions = [at_rows(companion.values, series.rows) for companion in companions]
    if settings.has_input_flag:
        is_flagged = gridded_companions.pop(0) != 0
        flags[INPUT_FLAG] = np.where(np.isnan(series.raw), -1, is_flagged).astype(np.int8)
    component_count = len(settings.component_is_random)
    return _TestedBlock(
        timestamps=readings.stamps,
        series=series,
        kept_values=concatenated([section.kept_values for section in tested_sections]),
        flags=flags,
        input_uncertainties=gridded_companions[:component_count],
        replicates=gridded_companions[component_count:],
        limits=contexts[block.sections[0].stretch_index].limits,
    )


def _median_of_sensors(replicates: list[_TestedBlock]) -> Array:
    """Return the median of the replicate sensors in each slot of the time grid."""
    return median_of_replicates([replicate.trusted_values for replicate in replicates])


def _block_outputs(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    tested: _TestedBlock,
    replicate_median: Array | None = None,
) -> dict[str, Array]:
    """Return the output arrays of one tested block of readings, by name.

    For ``process``, the arrays have an item for each averaging window. For ``screen``, they have an
    item for each slot of the time grid, or for each reading if the readings keep their timestamps.

    ``replicate_median`` is the median of the replicate sensors in each slot. If it is given, the
    test of consistency is run here.
    """
    if replicate_median is not None:
        consistency = consistency_flags(
            tested.kept_values, replicate_median, tested.limits.consistency_max
        )
        tested = tested._replace(flags=tested.flags | {CONSISTENCY_FLAG: consistency})
    input_uncertainties = []
    if tested.input_uncertainties:
        # Carry the uncertainty of the raw readings through the calibration.
        slope = sensor.slope(tested.series)
        is_blank = np.isnan(tested.kept_values)
        input_uncertainties = [
            np.where(is_blank, np.nan, uncertainty * slope)
            for uncertainty in tested.input_uncertainties
        ]
    if block.window_starts is not None:
        windows = block.windows(tested.timestamps)
        return _window_outputs(settings, sensor, tested, input_uncertainties, windows)
    outputs = _slot_outputs(settings, sensor, tested, input_uncertainties)
    if settings.keeps_stamps and len(tested.kept_values) > block.length:
        # There are more slots than readings, since empty slots fill the gaps for the tests. Drop
        # those slots, whose row is -1.
        has_reading = tested.series.rows >= 0
        return {name: values[has_reading] for name, values in outputs.items()}
    return outputs


def _slot_outputs(
    settings: TaskSettings, sensor: Sensor, tested: _TestedBlock, input_uncertainties: list[Array]
) -> dict[str, Array]:
    """Return the output arrays of ``screen`` by name, with an item for each slot of the time grid.

    ``input_uncertainties`` are the raw input's uncertainty components, in the calibrated unit.
    """
    counted_flags = [tested.flags[name] for name in (*TESTS, *settings.alpha)]
    is_flagged = any_flag_is(counted_flags, 1) | np.isnan(tested.kept_values)
    sensor_terms = sensor.reading_terms(tested.series) if settings.has_sensor_terms else {}
    return {
        "value": tested.kept_values,
        "flag": is_flagged.view(np.int8),
        **{f"{name}_flag": flag for name, flag in tested.flags.items()},
        **tested.series.extras,
        **{uncertainty_term_key(name): term for name, term in sensor_terms.items()},
        **{uncertainty_term_key(index): term for index, term in enumerate(input_uncertainties)},
    }


def _window_outputs(
    settings: TaskSettings,
    sensor: Sensor,
    tested: _TestedBlock,
    input_uncertainties: list[Array],
    windows: SlotWindows,
) -> dict[str, Array]:
    """Return the output arrays of ``process`` by name, with an item for each averaging window.

    ``input_uncertainties`` are the raw input's uncertainty components, in the calibrated unit.
    """
    statistics = window_statistics(tested.kept_values, windows)
    outputs = {
        "value": statistics.mean,
        "minimum": statistics.minimum,
        "maximum": statistics.maximum,
        "variance": statistics.variance,
        "count": statistics.number,
        "standard_error": statistics.standard_error,
    }
    outputs |= quality_metrics(
        tested.flags,
        alpha_set=(*TESTS, *settings.alpha),
        beta_set=(*TESTS, *settings.beta),
        windows=windows,
        as_neon=tested.limits.as_neon,
    )
    for name in settings.in_windows:
        outputs[f"{name}_flag"] = worst_flags(tested.flags[name], windows)
    if settings.has_sensor_terms:
        for name, term in sensor.mean_terms(
            tested.series, tested.kept_values, statistics, windows
        ).items():
            outputs[uncertainty_term_key(name)] = term
    for index, term in enumerate(input_uncertainties):
        term_statistics = window_statistics(term, windows)
        # The uncertainty of a mean is not known if any of its readings lacks an uncertainty.
        mean_term = np.where(
            term_statistics.number == statistics.number, term_statistics.mean, np.nan
        )
        if settings.component_is_random[index]:
            # The standard error of two or more readings includes their random errors already.
            mean_term = np.where(statistics.number > 1, 0.0, mean_term)
        outputs[uncertainty_term_key(index)] = mean_term
    return outputs
