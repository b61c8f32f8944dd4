"""The heater's state over time, and its pulses, from the stream at its own time stamps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xneon._errors import InputError
from xneon._typing import Array
from xneon.quality.graph._graph import Readings
from xneon.timeaxis._clock import EARLIEST, LATEST, SECOND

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
