"""What quality control needs from an instrument, and a way for it to get its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.compiler._derivatives import gradient
from xneon.compiler._program import Program, Runner, interpret
from xneon.compiler._trace import Trace as Trace
from xneon.quality._slots import SlotBlock, at_rows
from xneon.quality._windows import SlotWindows, Statistics
from xneon.quality.checks._in_blocks import GriddedReadings
from xneon.quality.graph._graph import Readings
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

    ``flags`` and ``extras`` name and describe what their ``GriddedReadings`` hold. Of the flags, ``alpha``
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
