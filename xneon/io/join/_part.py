"""One file's share of a Dataset: its variables, its times, and whose they are."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import xarray as xr

from xneon._errors import first_few
from xneon._typing import Array
from xneon.io.join._timeline import Positions, picked
from xneon.timeaxis._axis import first_label
from xneon.timeaxis._clock import UTC_OFFSET
from xneon.timeaxis._dimensions import holds_times
from xneon.timeaxis._labels import Label, bounds_of
from xneon.timeaxis._stored import times_of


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
