"""The times that any file has, and where on them each file's rows lie."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np

from xneon._typing import Array
from xneon.timeaxis._axis import TimeAxis, date_index

# Rising positions. Those without a gap are a range, which takes no memory.
Positions: TypeAlias = range | Array

# The whole years that datetime64[ns] can hold lie between these.
EARLIEST, LATEST = np.array(["1678", "2262"], "datetime64[us]")

_FEWEST_STEPS = 3


def united(series: Sequence[Array]) -> Array:
    """The union of sorted times. One that a file repeats is there as often."""
    pieces: list[Array] = []
    for times in sorted((times for times in series if len(times)), key=lambda times: times[0]):
        tails: list[Array] = []
        while pieces and pieces[-1][-1] >= times[0]:
            last = pieces.pop()
            cut = int(np.searchsorted(last, times[0]))
            tails.insert(0, last[cut:])
            pieces += [last[:cut]] if cut else []
        pieces += _merged(np.concatenate(tails), times) if tails else [times]
    return _end_to_end(pieces) if len(pieces) > 1 else (pieces or series)[0]


def _end_to_end(pieces: list[Array]) -> Array:
    """With no copy, if they already lie so in one array."""
    whole = pieces[0].base
    if isinstance(whole, np.ndarray) and (whole.ndim, whole.dtype) == (1, pieces[0].dtype):
        first = (pieces[0].ctypes.data - whole.ctypes.data) // whole.itemsize
        edges = list(accumulate(map(len, pieces), initial=first))
        places = (whole[start:stop].__array_interface__ for start, stop in pairwise(edges))
        if all(p.__array_interface__ == place for p, place in zip(pieces, places, strict=True)):
            return whole[first : edges[-1]]
    return np.concatenate(pieces)


def _merged(tail: Array, times: Array) -> list[Array]:
    """Only where they overlap, so that a long file costs no copy."""
    own, theirs = (
        int(np.searchsorted(a, b[-1], "right")) for a, b in ((times, tail), (tail, times))
    )
    head, new = tail[:theirs], times[:own]
    if not np.array_equal(head, new):
        absent = np.ones(len(new), bool)
        absent[shared(head, new)[1]] = False
        head = np.sort(np.concatenate([head, new[absent]]), kind="stable")
    return [piece for piece in (head, tail[theirs:], times[own:]) if len(piece)]


def _repeat_number(times: Array) -> Array:
    """0 for the first of equal times, 1 for the second."""
    numbers: Array = np.arange(len(times)) - np.searchsorted(times, times)
    return numbers


def shared(one: Array, other: Array) -> tuple[Array, Array]:
    """The rows at which two sorted series have the same times."""
    if not len(one) or not len(other):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    low, high = np.searchsorted(other, one[0]), np.searchsorted(other, one[-1], "right")
    near = other[low:high]
    at = np.searchsorted(one, near) + _repeat_number(near)
    same = (at < len(one)) & (one[np.minimum(at, len(one) - 1)] == near)
    return at[same], low + np.flatnonzero(same)


def positions(times: Array, union: Array) -> Positions:
    if len(times) in (0, len(union)):
        return range(len(times))
    first = int(np.searchsorted(union, times[0]))
    if np.array_equal(union[first : first + len(times)], times):
        return range(first, first + len(times))
    return shared(union, times)[0]


def compact(rows: Array) -> Positions:
    index = as_index(rows)
    return range(index.start or 0, index.stop) if isinstance(index, slice) else rows


def picked(positions: Positions, rows: slice | Array) -> Positions:
    if isinstance(rows, slice):
        return positions[rows]
    return positions.start + rows if isinstance(positions, range) else positions[rows]


def as_index(rows: Positions) -> slice | Array:
    """A slice where one serves, since files are read far quicker by that."""
    if len(rows) and rows[-1] - rows[0] + 1 != len(rows):
        return np.asarray(rows)
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0)


def step_of(times: Array) -> int | None:
    """Return the step of sorted times in microseconds, if they are regular and enough to tell."""
    if len(times) <= _FEWEST_STEPS:
        return None
    return TimeAxis(date_index(times)).regular_step() or None


def rises(times: Array) -> bool:
    """Whether each time is later than the one before."""
    return bool(np.all(times[1:] > times[:-1]))
