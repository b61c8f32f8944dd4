"""Runs the six tests on one stretch of a series, block by block, as if it were in one piece.

A first pass surveys each block. From the surveys, each block gets its ``BlockContext``: all that
the tests need to know of the rest of the stretch.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.quality._windows import any_is
from xneon.quality.checks._despike import spike_flags
from xneon.quality.checks._limits import Limits
from xneon.quality.checks._persistence import Scan, all_verdicts, persistence_flags
from xneon.quality.checks._plausibility import gap_flags, null_flags, range_flags, step_flags
from xneon.quality.checks._resolution import Changes, resolution_of

# A spike is flagged, but stays in the data.
BLANKING = ("range", "step", "persistence")


@dataclass
class GriddedReadings:
    """One block on the regular grid, before the tests.

    ``rows`` are the raw rows that the slots took, and ``raw`` their values. Slots that are ``cut``
    are no part of the series: they pass the null and gap tests, and the others skip over them.
    ``calibration`` numbers the calibration of each slot, in the way of its sensor.
    """

    values: Array
    rows: Array
    raw: Array
    calibration: Array
    flags: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Array] = field(default_factory=dict)
    cut: Array | None = None

    def part(self, slots: slice) -> "GriddedReadings":
        """Return some of its slots, with all that the six tests need."""
        cut = None if self.cut is None else self.cut[slots]
        return GriddedReadings(
            self.values[slots], self.rows[slots], self.raw[slots], np.empty(0), cut=cut
        )


class Excerpt(NamedTuple):
    """Successive values of a series, and their slots."""

    values: Array
    slots: Array

    @classmethod
    def of(cls, series: GriddedReadings, slots: range) -> "Excerpt":
        whole = cls(series.values, np.arange(slots.start, slots.stop))
        return whole if series.cut is None else whole.part(~series.cut)

    @classmethod
    def join(cls, *parts: "Excerpt") -> "Excerpt":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def part(self, index: slice | Array) -> "Excerpt":
        return Excerpt(self.values[index].copy(), self.slots[index].copy())


_NOTHING = Excerpt(np.empty(0), np.empty(0, np.int64))


class BlockSummary(NamedTuple):
    """A block's two ends, and counts that tell whether its readings are what they should be."""

    head: Excerpt
    tail: Excerpt
    tested: int
    in_range: int
    changes: Changes

    @classmethod
    def of(cls, excerpt: Excerpt, limits: Limits) -> "BlockSummary":
        flags = range_flags(excerpt.values, limits.low, limits.high)
        return cls(
            excerpt.part(slice(limits.reach)),
            excerpt.part(slice(-limits.reach, None)),
            int(np.count_nonzero(flags != -1)),
            int(np.count_nonzero(flags == 0)),
            Changes.of(excerpt.values),
        )


class BlockContext(NamedTuple):
    """The readings on each side of a block, its position, and what the whole series shows."""

    before: Excerpt
    after: Excerpt
    offset: int
    verdicts: Array
    limits: Limits


def surroundings(
    surveys: Sequence[BlockSummary], scans: Sequence[Scan], limits: Limits
) -> list[BlockContext]:
    before = list(_nearest((each.tail for each in surveys), limits.reach, forward=True))
    seams = (
        Changes.of(np.concatenate([earlier.values[-2:], survey.head.values[:2]]))
        for earlier, survey in zip(before, surveys, strict=True)
    )
    changes = Changes.added(chain((survey.changes for survey in surveys), seams))
    if limits.resolution is None:
        limits = limits._replace(resolution=resolution_of(changes, limits.coarsest))
    verdicts = all_verdicts(scans, limits, lively=changes.lively)
    ends = [scan.length for scan in scans]
    starts = [0, *ends[:-1]]
    firsts, lasts = np.searchsorted(verdicts[:, 1], starts), np.searchsorted(verdicts[:, 0], ends)
    after = list(_nearest((each.head for each in surveys[::-1]), limits.reach, forward=False))
    return [
        BlockContext(earlier, later, start, verdicts[first:last], limits)
        for earlier, later, start, first, last in zip(
            before, after[::-1], starts, firsts, lasts, strict=True
        )
    ]


def _nearest(ends: Iterable[Excerpt], reach: int, *, forward: bool) -> Iterator[Excerpt]:
    """For each block in turn, the nearest readings of the blocks passed, however short they are."""
    passed = _NOTHING
    for end in ends:
        yield passed
        if forward:
            passed = Excerpt.join(passed, end).part(slice(-reach, None))
        else:
            passed = Excerpt.join(end, passed).part(slice(reach))


def judge(
    series: GriddedReadings, slots: range, around: BlockContext
) -> tuple[Array, dict[str, Array]]:
    """A block's values with the failed ones blanked, and the flags of the six tests."""
    own, limits = Excerpt.of(series, slots), around.limits
    wide = Excerpt.join(around.before, own, around.after)
    margin = len(around.before.values)
    inner = slice(margin, margin + len(own.values))
    flags = {
        "null": null_flags(own.values),
        "gap": gap_flags(wide.values, wide.slots, limits.gap)[inner],
        "range": range_flags(own.values, limits.low, limits.high),
        "step": step_flags(wide.values, wide.slots, limits.step)[inner],
        "persistence": persistence_flags(own.values, around.offset, around.verdicts),
        "spike": spike_flags(wide.values, around.offset - margin, limits)[inner],
    }
    if series.cut is not None:
        for test, of_uncut in list(flags.items()):
            flags[test] = np.full(len(slots), 0 if test in ("null", "gap") else -1, np.int8)
            flags[test][~series.cut] = of_uncut
    failed = any_is([flags[test] for test in BLANKING], 1)
    blanked = failed if series.cut is None else failed | series.cut
    return np.where(blanked, np.nan, series.values), flags
