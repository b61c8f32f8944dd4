"""Turn an instrument's raw readings into the arrays of a screened series or a window product."""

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
from xneon.compiler._trace import Trace as Trace
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import ValueLimits
from xneon.quality import _slots as windows
from xneon.quality._checks import (
    BlockContext,
    BlockSummary,
    Excerpt,
    GriddedReadings,
    Opened,
    Scan,
    consistency_flags,
    judge,
    median_of,
    range_flags,
    scan_alone,
    scan_on,
    surroundings,
)
from xneon.quality._graph import InputSeries, Node, Readings, SensorGraph
from xneon.quality._grid import Grid
from xneon.quality._slots import SlotBlock, SlotWindows, Statistics, at_rows, joined
from xneon.quality._thresholds import Limits
from xneon.units._parsing import Unit


class Sensor(Protocol):
    """One sensor with its calibrations. Terms are contributions to the standard uncertainty."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        """Calibrate the raw readings, and put them on the grid."""

    def slope(self, series: GriddedReadings) -> Array | float:
        """The derivative of each value by its raw reading."""

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        """For each slot."""

    def mean_terms(
        self, series: GriddedReadings, kept: Array, figures: Statistics, windows: SlotWindows
    ) -> dict[str, Array]:
        """For the mean of each window, the standard error aside."""


@dataclass(frozen=True)
class Instrument:
    """What the sensors of one call have in common.

    ``flags`` and ``extras`` name and describe what their ``GriddedReadings`` hold.
    Of the flags, ``alpha``
    and ``beta`` count towards the final flag, and ``in_windows`` are reported for windows too.
    ``terms`` name their sources of uncertainty, which ``settings`` determine.
    """

    unit: Unit
    flags: Mapping[str, str] = field(default_factory=dict)
    alpha: Sequence[str] = ()
    beta: Sequence[str] = ()
    in_windows: Sequence[str] = ()
    extras: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    terms: Sequence[str] = ()
    settings: Sequence[xr.DataArray] = ()


def derivatives(model: Callable[..., Any], by: Sequence[str], **values: Any) -> dict[str, Array]:
    """The partial derivatives of a model at 1-D arrays or numbers, as the engine derives them.

    They are never compiled, so that the size of a block cannot change a single bit.
    """
    arrays = np.broadcast_arrays(*values.values())
    found = np.empty((len(by), len(arrays[0])))
    _gradient(model, tuple(by), tuple(values))(arrays, list(found))
    return dict(zip(by, found, strict=True))


@cache
def _gradient(model: Callable[..., Any], by: tuple[str, ...], names: tuple[str, ...]) -> Runner:
    graph = Trace()
    arguments = {name: graph.variable(graph.input(slot)) for slot, name in enumerate(names)}
    partials = gradient(model(**arguments), [arguments[name] for name in by])
    return interpret(Program(dict(zip(by, map(graph.lift, partials), strict=True)), {}, [], []))


class Uncalibrated:
    """A sensor whose readings are taken as they are."""

    def convert(self, readings: Readings, block: SlotBlock) -> GriddedReadings:
        rows = block.rows(*readings)
        values = at_rows(readings.values, rows)
        return GriddedReadings(values, rows, values, np.empty(0, np.int64))

    def slope(self, series: GriddedReadings) -> float:
        return 1.0

    def reading_terms(self, series: GriddedReadings) -> dict[str, Array]:
        return {}

    def mean_terms(self, *_: Any) -> dict[str, Array]:
        return {}


# The flag that tells where the raw input's own flags object.
INPUT_FLAG = "input"
CONSISTENCY = "consistency"
# A warning is given if more than this share of the readings find their slot taken.
_CROWDED = 0.2


@dataclass(frozen=True)
class Cleaner:
    """Turns fill values into missing readings."""

    name: str
    limits: ValueLimits
    report: Reporter

    @classmethod
    def of(cls, raw: Operand) -> "Cleaner":
        assert raw.limits is not None
        return cls(raw.name, raw.limits, Reporter())

    def __call__(self, readings: Readings) -> Readings:
        return Readings(readings.stamps, self.limits.without_fills(readings.values, self.report))


@dataclass(frozen=True)
class TaskSettings:
    """What the tasks of one call have in common.

    Beside the values, the input may have ``flagged`` readings and sources of uncertainty of its
    own; ``random`` says of each whether it is. Its replicates lie along ``replicate_dim``, or else
    are the last ``replicates`` of the streams. With ``keeps_stamps``, empty slots are left out.
    """

    clean: Cleaner
    units: str
    keeps_stamps: bool
    alpha: Sequence[str]
    beta: Sequence[str]
    in_windows: Sequence[str]
    uncertain: bool
    flagged: bool
    random: Sequence[bool]
    doubt_rate: bool
    replicate_dim: Hashable | None
    replicates: int
    range_advice: str


class _Glance(NamedTuple):
    """What the first pass keeps of a block. Of its ``readings``, some are ``placed`` in a slot.

    It has a survey for each of the block's sections, by the number of the stretch.
    """

    surveys: dict[int, BlockSummary]
    readings: int
    placed: int


def run(
    graph: SensorGraph,
    grid: Grid,
    job: TaskSettings,
    streams: Sequence[InputSeries],
    sensors: Node,
    limits: Node,
    *,
    wait: bool,
) -> tuple[list[Node], list[SlotBlock]]:
    """Each block's results by name. ``streams`` are the values, then their flag and uncertainties.

    Each sensor's ``limits`` are a list with an item for each stretch. With ``wait``, no reading
    starts before the sensors' calibrations have been worked out.
    """
    blocks = grid.blocks(streams[0].chunks)
    spans = [block.source_rows for block in blocks]
    first_pass = graph.read(streams[0], spans, sensors if wait else None)
    glances: list[Node] = []
    scans: list[Node] = []
    for block, readings in zip(blocks, first_pass, strict=True):
        seen = graph.apply("survey", partial(_survey, job, block), readings, sensors, limits)
        glances.append(graph.apply("glance", operator.itemgetter(0), seen))
        scans.append(graph.apply("persistence", _scan, seen, limits, *scans[-1:]))
    whole = graph.apply("surroundings", partial(_surroundings, job), glances, scans, limits)
    second_pass = zip(*(graph.read(stream, spans, whole) for stream in streams), strict=True)
    results = []
    for number, (block, inputs) in enumerate(zip(blocks, second_pass, strict=True)):
        around = graph.apply("around", operator.itemgetter(number), whole)
        if job.replicate_dim is None:
            screen = partial(_screen, job, block)
            results.append(graph.apply("screen", screen, sensors, around, *inputs))
            continue
        judged = graph.apply("judge", partial(_judged, job, block), sensors, around, *inputs)
        median = graph.across("median", _median, judged, job.replicate_dim)
        results.append(graph.apply("screen", partial(_finish, job, block), sensors, judged, median))
    return results, blocks


def _survey(
    job: TaskSettings,
    block: SlotBlock,
    readings: Readings,
    sensor: Sensor,
    limits: Sequence[Limits],
) -> tuple[_Glance, dict[int, Opened]]:
    readings = job.clean(readings)
    series = sensor.convert(readings, block)
    surveys, opened = {}, {}
    for section in block.sections:
        excerpt = Excerpt.of(series.part(section.slots), section.numbers)
        surveys[section.stretch] = BlockSummary.of(excerpt, limits[section.stretch])
        opened[section.stretch] = scan_alone(excerpt.values, limits[section.stretch])
    stamps = readings.stamps[~np.isnan(readings.values)]
    distinct = int(np.count_nonzero(stamps[1:] != stamps[:-1])) + bool(len(stamps))
    return _Glance(surveys, distinct, int((~np.isnan(series.raw)).sum())), opened


def _scan(
    seen: tuple[_Glance, dict[int, Opened]],
    limits: Sequence[Limits],
    earlier: dict[int, Scan] | None = None,
) -> dict[int, Scan]:
    """Carry the persistence test through a block. It starts afresh with each stretch."""
    earlier = earlier or {}
    return {n: scan_on(earlier.get(n, Scan()), own, limits[n]) for n, own in seen[1].items()}


def _surroundings(
    job: TaskSettings,
    glances: Sequence[_Glance],
    scans: Sequence[dict[int, Scan]],
    limits: Sequence[Limits],
) -> list[dict[int, BlockContext]]:
    """Return the surroundings of each block's sections, by the number of their stretch."""
    _warn_of_losses(job, glances, limits[0])
    blocks_of: dict[int, list[int]] = defaultdict(list)
    for block, glance in enumerate(glances):
        for stretch in glance.surveys:
            blocks_of[stretch].append(block)
    found: list[dict[int, BlockContext]] = [{} for _ in glances]
    for stretch, blocks in blocks_of.items():
        surveys = [glances[block].surveys[stretch] for block in blocks]
        own = surroundings(surveys, [scans[block][stretch] for block in blocks], limits[stretch])
        for block, around in zip(blocks, own, strict=True):
            found[block][stretch] = around
    return found


def _warn_of_losses(job: TaskSettings, glances: Sequence[_Glance], limits: Limits) -> None:
    surveys = [survey for glance in glances for survey in glance.surveys.values()]
    readings = sum(glance.readings for glance in glances)
    placed = sum(glance.placed for glance in glances)
    name, report = job.clean.name, job.clean.report
    if sum(each.in_range for each in surveys) < sum(each.tested for each in surveys) / 2:
        report(
            f"Most readings of a series in {name!r} are outside the range {limits.low:g} to "
            f"{limits.high:g} {job.units}, and are blanked. Check {job.range_advice}, or set "
            "range_min and range_max in thresholds=."
        )
    if job.doubt_rate and readings - placed > max(10, _CROWDED * readings):
        report(
            f"Over {_CROWDED:.0%} of the readings of {name!r} are left out, as each slot of "
            "sample_period takes only its first. Check sample_period; if the time stamps jitter "
            "around the slots' edges, round them first."
        )


class _Judged(NamedTuple):
    """A block after its own tests. ``companions`` are its other streams, on the grid."""

    stamps: Array
    series: GriddedReadings
    kept: Array
    flags: dict[str, Array]
    companions: list[Array]
    limits: Limits

    @property
    def voice(self) -> Array:
        """Its readings as they count towards the replicates' median."""
        objected = self.flags.get(INPUT_FLAG)
        return self.kept if objected is None else np.where(objected == 1, np.nan, self.kept)


def _judged(
    job: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    around: dict[int, BlockContext],
    readings: Readings,
    *companions: Readings,
) -> _Judged:
    series = sensor.convert(job.clean(readings), block)
    verdicts = [judge(series.part(s.slots), s.numbers, around[s.stretch]) for s in block.sections]
    kept = joined([values for values, _ in verdicts])
    flags = {test: joined([of_tests[test] for _, of_tests in verdicts]) for test in TESTS}
    flags |= series.flags
    own = [at_rows(companion.values, series.rows) for companion in companions]
    if job.flagged:
        flags[INPUT_FLAG] = np.where(np.isnan(series.raw), -1, own.pop(0) != 0).astype(np.int8)
    # The limits that are still needed do not depend on the rate.
    limits = around[block.sections[0].stretch].limits
    return _Judged(readings.stamps, series, kept, flags, own, limits)


def _median(replicates: list[_Judged]) -> Array:
    return median_of([each.voice for each in replicates])


def _screen(job: TaskSettings, block: SlotBlock, sensor: Sensor, *inputs: Any) -> dict[str, Array]:
    judged = _judged(job, block, sensor, *inputs)
    if not job.replicates:
        return _finish(job, block, sensor, judged)
    low, high, others = judged.limits.low, judged.limits.high, judged.companions[-job.replicates :]
    in_range = [np.where(range_flags(each, low, high) == 1, np.nan, each) for each in others]
    return _finish(job, block, sensor, judged, median_of([judged.voice, *in_range]))


def _finish(
    job: TaskSettings,
    block: SlotBlock,
    sensor: Sensor,
    judged: _Judged,
    median: Array | None = None,
) -> dict[str, Array]:
    series, kept, own = judged.series, judged.kept, judged.companions[: len(job.random)]
    flags = judged.flags
    if median is not None:
        flags = flags | {CONSISTENCY: consistency_flags(kept, median, judged.limits.consistency)}
    slope = sensor.slope(series) if own else 1.0
    carried = [np.where(np.isnan(kept), np.nan, amount * slope) for amount in own]
    if block.window_starts is not None:
        in_windows = block.windows(judged.stamps)
        return _window_product(job, sensor, judged._replace(flags=flags), carried, in_windows)
    failed = windows.any_is([flags[name] for name in (*TESTS, *job.alpha)], 1) | np.isnan(kept)
    terms = sensor.reading_terms(series) if job.uncertain else {}
    fields = {
        "value": kept,
        "flag": failed.view(np.int8),
        **{f"{name}_flag": flag for name, flag in flags.items()},
        **series.extras,
        **{f"term {name}": term for name, term in (*terms.items(), *enumerate(carried))},
    }
    if job.keeps_stamps and len(kept) > block.length:
        return {name: values[series.rows >= 0] for name, values in fields.items()}
    return fields


def _window_product(
    job: TaskSettings,
    sensor: Sensor,
    judged: _Judged,
    carried: list[Array],
    in_windows: windows.SlotWindows,
) -> dict[str, Array]:
    _, series, kept, flags, _, limits = judged
    figures = windows.statistics(kept, in_windows)
    terms = sensor.mean_terms(series, kept, figures, in_windows) if job.uncertain else {}
    for number, (term, random) in enumerate(zip(carried, job.random, strict=True)):
        spread = windows.statistics(term, in_windows)
        mean = np.where(spread.number == figures.number, spread.mean, np.nan)
        # The scatter of two or more readings holds their random errors already.
        terms[str(number)] = np.where(figures.number > 1, 0.0, mean) if random else mean
    return {
        "value": figures.mean,
        "minimum": figures.minimum,
        "maximum": figures.maximum,
        "variance": figures.variance,
        "count": figures.number,
        "standard_error": figures.standard_error,
        **windows.quality(
            flags, (*TESTS, *job.alpha), (*TESTS, *job.beta), in_windows, as_neon=limits.as_neon
        ),
        **{
            f"{name}_flag": windows.any_in_window(flags[name], in_windows)
            for name in job.in_windows
        },
        **{f"term {name}": term for name, term in terms.items()},
    }
