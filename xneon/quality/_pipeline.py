"""Turn an instrument's raw readings into the arrays of a screened series or of window means.

The file begins with what an instrument provides: an ``Instrument`` for the whole call, and a
``Sensor`` for each series. ``add_tasks`` then builds the graph, and the rest are its tasks, each of
which works on one block of one sensor. The first pass surveys the blocks. The second calibrates
them again, tests them, and returns their *fields*: a dict of arrays along time.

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
# The name of the flag that is 1 where a reading is far from those of its replicates.
CONSISTENCY_FLAG = "consistency"
# A warning is given if more than this share of the readings find their slot taken.
_CROWDED_SHARE = 0.2


@dataclass(frozen=True)
class Instrument:
    """What the sensors of one call have in common.

    Attributes
    ----------
    unit : Unit
        The unit of the calibrated values, in which they are tested.
    flags : mapping of str
        The names of the flags in the sensors' ``GriddedReadings``, and what each says.
    alpha, beta : sequence of str
        Those flags that count towards the final flag, beside the six tests: ``alpha`` where they
        are 1, and ``beta`` where they are -1.
    in_windows : sequence of str
        Those flags that ``process`` also reports for each window.
    extras : mapping of mapping
        The names of the extras in the ``GriddedReadings`` that ``screen`` returns, and their attrs.
    terms : sequence of str
        The names of the sensors' terms of uncertainty.
    settings : sequence of xarray.DataArray
        The settings that identify a calibration. Calls with equal ones share its errors.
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
        """Calibrate a block's raw readings, and put them in its slots."""

    def slope(self, series: GriddedReadings) -> Array | float:
        """Return the derivative of each calibrated value by its raw reading."""

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """Return the terms of uncertainty of each slot's value, by name."""

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """Return the terms of uncertainty of each window's mean, but for the standard error.

        ``kept`` are the values that the tests did not blank, and ``figures`` their statistics.
        """


class Uncalibrated:
    """A ``Sensor`` whose readings are taken as they are, and which adds no uncertainty."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Put a block's raw readings in its slots."""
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
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """Return no terms of uncertainty for the means."""
        return {}


def derivatives(model: Callable[..., Any], by: Sequence[str], **values: Any) -> dict[str, Array]:
    """Return the partial derivatives of ``model(**values)`` by the arguments that ``by`` names.

    The values are numbers or 1-D arrays, and at least one is an array. The derivatives are derived
    from the model's code. They are never compiled, so that a block's size cannot change any bit.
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

    That function takes a list of input arrays, and a list of output arrays which it fills.
    """
    trace = Trace()
    arguments = {name: trace.variable(trace.input(slot)) for slot, name in enumerate(names)}
    partials = gradient(model(**arguments), [arguments[name] for name in by])
    outputs = dict(zip(by, map(trace.lift, partials), strict=True))
    return interpret(Program(outputs, {}, [], []))


@dataclass(frozen=True)
class FillRemover:
    """A function that turns fill values, such as -9999, in the input ``name`` into NaN.

    ``limits`` know which values those are, and ``report`` warns of them once in a call.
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


def term_field(term: str | int) -> str:
    """Name the field of a term: an instrument's by its name, or the raw input's by its number."""
    return f"term {term}"


@dataclass(frozen=True)
class TaskSettings:
    """What the tasks of one call have in common.

    The tasks read the raw values, and then *companion* streams in this order: the input's flag if
    it has one, each of its own sources of uncertainty, and the replicates that are other variables.

    Attributes
    ----------
    clean : Cleaner
        Removes the fill values, and gives the call's warnings.
    units, range_advice : str
        The units of the values, and what to check, for the warning that most are out of range.
    keeps_stamps : bool
        Whether the result has the readings' own timestamps, and so leaves out the empty slots.
    alpha, beta, in_windows : sequence of str
        The names of flags, as in ``Instrument``.
    has_sensor_terms : bool
        Whether the sensors' terms of uncertainty are wanted.
    has_input_flag : bool
        Whether the raw input has flags of its own.
    source_is_random : sequence of bool
        For each of the raw input's sources of uncertainty, whether it is random.
    warns_of_crowding : bool
        Whether to warn if many readings find their slot taken.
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
    source_is_random: Sequence[bool]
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
    """Add both passes over the readings to a graph. Return each block's fields, and the blocks.

    ``streams`` are the raw values and then their companions. For each sensor, ``sensors`` has its
    ``Sensor`` and ``limits`` a list of ``Limits``, with an item for each stretch. With ``wait``, no
    reading starts before the sensors' calibrations have been worked out.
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
        earlier_scan = scans[-1:]
        scans.append(graph.apply("persistence", _finish_scans, survey, limits, *earlier_scan))
    contexts = graph.apply("surroundings", partial(_contexts, settings), tallies, scans, limits)

    second_pass = zip(*(graph.read(stream, spans, contexts) for stream in streams), strict=True)
    results = []
    for number, (block, inputs) in enumerate(zip(blocks, second_pass, strict=True)):
        context = graph.apply("around", operator.itemgetter(number), contexts)
        if settings.replicate_dim is None:
            screen = partial(_screen_block, settings, block)
            results.append(graph.apply("screen", screen, sensors, context, *inputs))
        else:
            # The sensors along the dimension must all be tested before any can be compared.
            test = partial(_test_block, settings, block)
            tested = graph.apply("judge", test, sensors, context, *inputs)
            median = graph.across("median", _median_of_sensors, tested, settings.replicate_dim)
            to_fields = partial(_block_fields, settings, block)
            results.append(graph.apply("screen", to_fields, sensors, tested, median))
    return results, blocks


# The first pass. Each stretch is tested as a series of its own, so the dicts are by its number.


class _BlockTally(NamedTuple):
    """The small part of a block's survey, which is kept until all blocks have been seen.

    ``readings`` counts the distinct times that have a value, and ``placed`` the slots that took
    one.
    """

    summaries: dict[int, BlockSummary]
    readings: int
    placed: int


class _BlockSurvey(NamedTuple):
    """What the first pass finds in a block, with the ``scans`` for still spells yet to finish."""

    tally: _BlockTally
    scans: dict[int, PartialScan]


def _survey(
    settings: TaskSettings,
    block: SlotBlock,
    readings: Readings,
    sensor: Sensor,
    limits: Sequence[Limits],
) -> _BlockSurvey:
    """Calibrate a block's readings, summarise each section, and start its scan for still spells."""
    readings = settings.clean(readings)
    series = sensor.convert(readings, block)
    summaries, scans = {}, {}
    for section in block.sections:
        excerpt = Excerpt.of(series.part(section.slots), section.slots_in_stretch)
        summaries[section.stretch] = BlockSummary.of(excerpt, limits[section.stretch])
        scans[section.stretch] = start_scan(excerpt.values, limits[section.stretch])
    stamps = readings.stamps[~np.isnan(readings.values)]
    distinct = len(stamps) - int(np.count_nonzero(stamps[1:] == stamps[:-1]))
    placed = int((~np.isnan(series.raw)).sum())
    return _BlockSurvey(_BlockTally(summaries, distinct, placed), scans)


def _finish_scans(
    survey: _BlockSurvey,
    limits: Sequence[Limits],
    earlier: dict[int, PersistenceScan] | None = None,
) -> dict[int, PersistenceScan]:
    """Carry the scans of the block before through this block. A new stretch starts afresh."""
    earlier = earlier or {}
    return {
        stretch: finish_scan(earlier.get(stretch, PersistenceScan()), scan, limits[stretch])
        for stretch, scan in survey.scans.items()
    }


def _contexts(
    settings: TaskSettings,
    tallies: Sequence[_BlockTally],
    scans: Sequence[dict[int, PersistenceScan]],
    limits: Sequence[Limits],
) -> list[dict[int, BlockContext]]:
    """End the first pass: warn of lost readings, and return each block's contexts by stretch."""
    _warn_of_losses(settings, tallies, limits[0])
    blocks_of_stretch: dict[int, list[int]] = defaultdict(list)
    for block, tally in enumerate(tallies):
        for stretch in tally.summaries:
            blocks_of_stretch[stretch].append(block)
    by_block: list[dict[int, BlockContext]] = [{} for _ in tallies]
    for stretch, blocks in blocks_of_stretch.items():
        contexts = block_contexts(
            [tallies[block].summaries[stretch] for block in blocks],
            [scans[block][stretch] for block in blocks],
            limits[stretch],
        )
        for block, context in zip(blocks, contexts, strict=True):
            by_block[block][stretch] = context
    return by_block


def _warn_of_losses(settings: TaskSettings, tallies: Sequence[_BlockTally], limits: Limits) -> None:
    """Warn if most of a sensor's readings are out of range, or if many find their slot taken."""
    name, report = settings.clean.name, settings.clean.report
    summaries = [summary for tally in tallies for summary in tally.summaries.values()]
    present = sum(summary.present for summary in summaries)
    in_range = sum(summary.in_range for summary in summaries)
    if in_range < present / 2:
        report(
            f"Most readings of a series in {name!r} are outside the range {limits.range_min:g} to "
            f"{limits.range_max:g} {settings.units}, and are blanked. Check "
            f"{settings.range_advice}, or set range_min and range_max in thresholds=."
        )
    readings = sum(tally.readings for tally in tallies)
    left_out = readings - sum(tally.placed for tally in tallies)
    if settings.warns_of_crowding and left_out > max(10, _CROWDED_SHARE * readings):
        report(
            f"Over {_CROWDED_SHARE:.0%} of the readings of {name!r} are left out, as each slot of "
            "sample_period takes only its first. Check sample_period; if the time stamps jitter "
            "around the slots' edges, round them first."
        )


# The second pass


class _TestedBlock(NamedTuple):
    """One sensor's block after the six tests. All arrays but ``stamps`` are along its slots.

    Attributes
    ----------
    stamps : numpy.ndarray
        The timestamps of the raw readings.
    series : GriddedReadings
        The block before the tests.
    kept : numpy.ndarray
        The values, with the failed ones blanked.
    flags : dict of numpy.ndarray
        The flags of the tests, the sensor and the raw input, by name.
    input_terms, replicates : list of numpy.ndarray
        The raw input's own uncertainties in its unit, and the replicates that are other variables.
    limits : Limits
        Those of the first section. The limits that are still needed do not depend on the rate.
    """

    stamps: Array
    series: GriddedReadings
    kept: Array
    flags: dict[str, Array]
    input_terms: list[Array]
    replicates: list[Array]
    limits: Limits

    @property
    def trusted(self) -> Array:
        """Return the kept values that the input does not flag, for the replicates' median."""
        input_flag = self.flags.get(INPUT_FLAG)
        return self.kept if input_flag is None else np.where(input_flag == 1, np.nan, self.kept)


def _screen_block(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    contexts: dict[int, BlockContext],
    readings: Readings,
    *companions: Readings,
) -> dict[str, Array]:
    """Test a block and return its fields, where its replicates, if any, are other variables."""
    tested = _test_block(settings, block, sensor, contexts, readings, *companions)
    if not tested.replicates:
        return _block_fields(settings, block, sensor, tested)
    low, high = tested.limits.range_min, tested.limits.range_max
    in_range = [
        np.where(range_flags(replicate, low, high) == 1, np.nan, replicate)
        for replicate in tested.replicates
    ]
    median = median_of_replicates([tested.trusted, *in_range])
    return _block_fields(settings, block, sensor, tested, median)


def _test_block(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    contexts: dict[int, BlockContext],
    readings: Readings,
    *companions: Readings,
) -> _TestedBlock:
    """Calibrate a block's readings, run the six tests, and put the companions in the same slots."""
    series = sensor.convert(settings.clean(readings), block)
    sections = [
        run_tests(series.part(section.slots), section.slots_in_stretch, contexts[section.stretch])
        for section in block.sections
    ]
    flags = {test: concatenated([section.flags[test] for section in sections]) for test in TESTS}
    flags |= series.flags
    in_slots = [at_rows(companion.values, series.rows) for companion in companions]
    if settings.has_input_flag:
        is_flagged = in_slots.pop(0) != 0
        flags[INPUT_FLAG] = np.where(np.isnan(series.raw), -1, is_flagged).astype(np.int8)
    source_count = len(settings.source_is_random)
    return _TestedBlock(
        stamps=readings.stamps,
        series=series,
        kept=concatenated([section.kept for section in sections]),
        flags=flags,
        input_terms=in_slots[:source_count],
        replicates=in_slots[source_count:],
        limits=contexts[block.sections[0].stretch].limits,
    )


def _median_of_sensors(replicates: list[_TestedBlock]) -> Array:
    """Return the median, in each slot, of the sensors along the dimension of replicates."""
    return median_of_replicates([replicate.trusted for replicate in replicates])


def _block_fields(
    settings: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    tested: _TestedBlock,
    median: Array | None = None,
) -> dict[str, Array]:
    """Return a tested block's fields: for each window if there are windows, else for each slot.

    ``median`` is that of the replicates, or None if there is no test of consistency.
    """
    if median is not None:
        consistency = consistency_flags(tested.kept, median, tested.limits.consistency_max)
        tested = tested._replace(flags=tested.flags | {CONSISTENCY_FLAG: consistency})
    calibrated_terms = []
    if tested.input_terms:
        slope = sensor.slope(tested.series)
        is_blank = np.isnan(tested.kept)
        calibrated_terms = [np.where(is_blank, np.nan, term * slope) for term in tested.input_terms]
    if block.window_starts is not None:
        windows = block.windows(tested.stamps)
        return _window_fields(settings, sensor, tested, calibrated_terms, windows)
    fields = _slot_fields(settings, sensor, tested, calibrated_terms)
    if settings.keeps_stamps and len(tested.kept) > block.length:
        has_reading = tested.series.rows >= 0
        return {name: values[has_reading] for name, values in fields.items()}
    return fields


def _slot_fields(
    settings: TaskSettings, sensor: Sensor, tested: _TestedBlock, input_terms: list[Array]
) -> dict[str, Array]:
    """Return the fields of ``screen``. ``input_terms`` are the raw input's, after calibration."""
    counted_flags = [tested.flags[name] for name in (*TESTS, *settings.alpha)]
    failed = any_flag_is(counted_flags, 1) | np.isnan(tested.kept)
    sensor_terms = sensor.reading_terms(tested.series) if settings.has_sensor_terms else {}
    return {
        "value": tested.kept,
        "flag": failed.view(np.int8),
        **{f"{name}_flag": flag for name, flag in tested.flags.items()},
        **tested.series.extras,
        **{term_field(name): term for name, term in sensor_terms.items()},
        **{term_field(number): term for number, term in enumerate(input_terms)},
    }


def _window_fields(
    settings: TaskSettings,
    sensor: Sensor,
    tested: _TestedBlock,
    input_terms: list[Array],
    windows: SlotWindows,
) -> dict[str, Array]:
    """Return the fields of ``process``. ``input_terms`` are the raw input's, after calibration."""
    figures = window_statistics(tested.kept, windows)
    fields = {
        "value": figures.mean,
        "minimum": figures.minimum,
        "maximum": figures.maximum,
        "variance": figures.variance,
        "count": figures.number,
        "standard_error": figures.standard_error,
    }
    fields |= quality_metrics(
        tested.flags,
        alpha_set=(*TESTS, *settings.alpha),
        beta_set=(*TESTS, *settings.beta),
        windows=windows,
        as_neon=tested.limits.as_neon,
    )
    for name in settings.in_windows:
        fields[f"{name}_flag"] = worst_flags(tested.flags[name], windows)
    if settings.has_sensor_terms:
        for name, term in sensor.mean_terms(tested.series, tested.kept, figures, windows).items():
            fields[term_field(name)] = term
    for number, term in enumerate(input_terms):
        of_term = window_statistics(term, windows)
        # The mean's term is not known if that of any of its readings is missing.
        mean_term = np.where(of_term.number == figures.number, of_term.mean, np.nan)
        if settings.source_is_random[number]:
            # The scatter of two or more readings holds their random errors already.
            mean_term = np.where(figures.number > 1, 0.0, mean_term)
        fields[term_field(number)] = mean_term
    return fields
