"""Hold each file's share of a Dataset, and place its rows among the times of all files."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import first_few
from xneon._typing import Array
from xneon.timeaxis._axis import TimeAxis, date_index, first_label
from xneon.timeaxis._clock import UTC_OFFSET, holds_times
from xneon.timeaxis._labels import Label, bounds_of
from xneon.timeaxis._steps import times_of

_BY_KIND = {"O": "", "U": "", "T": "", "S": b""}


def blank_for(dtype: np.dtype[Any]) -> Any:
    """NaN for all numbers, although whole ones must become floats to hold it."""
    return np.array("NaT", dtype)[()] if dtype.kind in "Mm" else _BY_KIND.get(dtype.kind, np.nan)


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


class File(NamedTuple):
    """A table, and the line of each of its rows."""

    name: str
    lines: Positions


@dataclass(eq=False)
class FilePart:
    """`times` has the stamps of each time axis, the main one first. `name` is for messages."""

    ds: xr.Dataset
    name: str
    times: dict[Hashable, Array]
    # It was in a folder or a zip, rather than named by the caller.
    found: bool = False
    # The manifest of a run lists it.
    of_a_run: bool = False
    is_table: bool = False
    # A table whose numbers are to be dask arrays.
    is_lazy: bool = False
    # What tells this content from any other, if it is read later.
    state: object = None
    # A network's name for the site; and a name that may change over a site's life, as a logger's.
    site: str = ""
    station: str = ""
    # Which of a logger's tables it is from, or else which producer's.
    table: str = ""
    # The end by which its averages are labelled, if any.
    label: Label = ""
    offset: str = ""
    zoned: bool = False
    # Its rows may share a time, as a station's reports do.
    repeats: bool = False
    # The line of each step of the main axis.
    lines: Positions | None = field(default=None, repr=False)
    # Where files that are alike follow the first, it stands for all. Its rows are never cut.
    later_files: Sequence[File] = field(default=(), repr=False)

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, **facts: Any) -> "FilePart":
        part = cls(
            ds, name, {axis: times_of(ds.variables[axis]) for axis in time_axes(ds)}, **facts
        )
        if part.times:
            part.offset = part.offset or str(ds.variables[part.axis].attrs.get(UTC_OFFSET, ""))
            part.label = first_label(ds, part.axis, part.stamps) or part.label
        return part

    @property
    def axis(self) -> Hashable:
        return next(iter(self.times))

    @property
    def stamps(self) -> Array:
        return self.times[self.axis]

    @property
    def bounds(self) -> Hashable | None:
        return bounds_of(self.ds, self.axis) if self.times else None

    @cached_property
    def along_time(self) -> frozenset[Hashable]:
        """The variables that hold numbers along a time axis."""
        variables = self.ds.data_vars.variables.items()
        return frozenset(
            name for name, v in variables if v.dtype.kind in "iuf" and self.times.keys() & v.dims
        )

    def place(self, row: int) -> str:
        if self.lines is None:
            return self.name
        number = bisect_right(starts := self.starts, row) - 1
        name, lines = (File(self.name, self.lines), *self.later_files)[number]
        return f"{name}, line {lines[row - starts[number]]}"

    @property
    def names(self) -> list[str]:
        return [self.name, *(file.name for file in self.later_files)]

    @property
    def starts(self) -> list[int]:
        """The first row of each of its files."""
        lengths = [len(file.lines) for file in self.later_files]
        return [0, *accumulate([len(self.stamps) - sum(lengths), *lengths])][:-1]

    def rows(self, axis: Hashable, rows: slice | Array) -> "FilePart":
        lines = self.lines if self.lines is None or axis != self.axis else picked(self.lines, rows)
        times = self.times | {axis: self.times[axis][rows]}
        return replace(self, ds=self.ds.isel({axis: rows}), times=times, lines=lines)


def listed(parts: Iterable[FilePart]) -> str:
    return first_few(list(dict.fromkeys(name for part in parts for name in part.names)))


def time_axes(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions that are labelled by dates, the longest first."""
    axes = [n for n, v in ds.variables.items() if v.dims == (n,) and holds_times(v[:1])]
    return sorted(axes, key=lambda axis: (axis != "time", -ds.sizes[axis]))
