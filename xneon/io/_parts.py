"""Hold what one file contributes to a Dataset, and place its rows among the times of all files.

Every reader ends in a ``FilePart``, and the package ``join`` makes one Dataset of the parts. The
functions below the class work on arrays of timestamps and on row positions. They avoid copies,
since a time axis may have many millions of steps.
"""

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
from xneon.timeaxis._labels import Label, find_bounds_name
from xneon.timeaxis._steps import load_times

# Increasing row or line numbers. Consecutive ones are a range, which takes no memory.
Positions: TypeAlias = range | Array

# The whole years that datetime64[ns] can hold lie between these.
EARLIEST, LATEST = np.array(["1678", "2262"], "datetime64[us]")

# It takes this many steps between timestamps to show that they are regular.
_FEWEST_STEPS = 3
_EMPTY_TEXT_BY_KIND = {"O": "", "U": "", "T": "", "S": b""}


class FileLines(NamedTuple):
    """A text table's name, and the line number of each of its rows."""

    name: str
    lines: Positions


@dataclass(eq=False)
class FilePart:
    """The data that one file holds for one site, with what is needed to join them to others.

    Attributes
    ----------
    ds
        The file's variables, which may be unread as yet.
    name
        The file's path, as messages give it.
    times
        The timestamps of each time dimension, the main dimension first. They override the time
        coordinates of ``ds``. The dict is empty if the file has no time axis.
    in_folder
        The file was found in a folder or a zip, rather than named by the caller.
    is_run_output
        The manifest of a run of ``reprocess`` lists the file.
    is_table
        The file is a text table, a Campbell binary table or a NEON download.
    is_lazy
        The file is a table whose numbers are to become dask arrays.
    state
        For a file that is read lazily, what identifies its content: its path, size and
        modification time.
    site
        A network's name for the site, or "".
    station
        A name that may change over a site's life, such as a logger's, or "".
    table_name
        Which of a logger's tables the file is from, or else the name of its producer's dialect.
    label
        Whether a timestamp marks the "start" or the "end" of an average. It is "" if that is not
        known, or if the values are not averages.
    utc_offset
        The offset of the timestamps, such as ``"+01:00"``, or "" if it is not known.
    times_state_zone
        The timestamps state their own zone, so no option can change their offset.
    allows_repeated_times
        Rows may share a timestamp, as a weather station's reports do.
    lines
        The line of text that each step of the main time axis is from, or None if not known.
    later_files
        The files with the same header whose rows follow the first file's. One part then stands
        for all these files, and no rows may be selected from it.
    """

    ds: xr.Dataset
    name: str
    times: dict[Hashable, Array]
    in_folder: bool = False
    is_run_output: bool = False
    is_table: bool = False
    is_lazy: bool = False
    state: object = None
    site: str = ""
    station: str = ""
    table_name: str = ""
    label: Label = ""
    utc_offset: str = ""
    times_state_zone: bool = False
    allows_repeated_times: bool = False
    lines: Positions | None = field(default=None, repr=False)
    later_files: Sequence[FileLines] = field(default=(), repr=False)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, name: str, **fields: Any) -> "FilePart":
        """Wrap a file's Dataset as a ``FilePart``, and load its timestamps.

        ``fields`` are further attributes of the class. A ``utc_offset`` among them wins over the
        offset on the Dataset's time axis. A ``label`` among them is used only if the Dataset shows
        no label.
        """
        times = {dim: load_times(ds.variables[dim]) for dim in _time_dims_main_first(ds)}
        part = cls(ds, name, times, **fields)
        if times:
            time_attrs = ds.variables[part.time_dim].attrs
            part.utc_offset = part.utc_offset or str(time_attrs.get(UTC_OFFSET, ""))
            part.label = first_label(ds, part.time_dim, part.timestamps) or part.label
        return part

    @property
    def time_dim(self) -> Hashable:
        """Return the name of the main time dimension. The part must have one."""
        return next(iter(self.times))

    @property
    def timestamps(self) -> Array:
        """Return the timestamps of the main time dimension."""
        return self.times[self.time_dim]

    @property
    def bounds_name(self) -> Hashable | None:
        """Return the name of the main time dimension's bounds, or None if there are none."""
        return find_bounds_name(self.ds, self.time_dim) if self.times else None

    @cached_property
    def numeric_names(self) -> frozenset[Hashable]:
        """Return the names of the data variables that hold numbers along a time dimension."""
        return frozenset(
            name
            for name, variable in self.ds.data_vars.variables.items()
            if variable.dtype.kind in "iuf" and self.times.keys() & variable.dims
        )

    @property
    def file_names(self) -> list[str]:
        """Return the names of all the files that this part stands for."""
        return [self.name, *(file.name for file in self.later_files)]

    @property
    def file_starts(self) -> list[int]:
        """Return the row at which each of the part's files begins."""
        later_lengths = [len(file.lines) for file in self.later_files]
        first_length = len(self.timestamps) - sum(later_lengths)
        return [0, *accumulate([first_length, *later_lengths])][:-1]

    def place_of(self, row: int) -> str:
        """Say for a message where a row is: in which file and, if that is known, on which line."""
        if self.lines is None:
            return self.name
        starts = self.file_starts
        index = bisect_right(starts, row) - 1
        file = (FileLines(self.name, self.lines), *self.later_files)[index]
        return f"{file.name}, line {file.lines[row - starts[index]]}"

    def select_rows(self, dim: Hashable, rows: slice | Array) -> "FilePart":
        """Return a part with only these rows of a time dimension, in the order given."""
        lines = self.lines
        if lines is not None and dim == self.time_dim:
            lines = select_positions(lines, rows)
        times = self.times | {dim: self.times[dim][rows]}
        return replace(self, ds=self.ds.isel({dim: rows}), times=times, lines=lines)


def _time_dims_main_first(ds: xr.Dataset) -> list[Hashable]:
    """List the dimensions that are labelled by dates: ``time`` first, and then the longest."""
    dims = [
        name
        for name, variable in ds.variables.items()
        if variable.dims == (name,) and holds_times(variable[:1])
    ]
    return sorted(dims, key=lambda dim: (dim != "time", -ds.sizes[dim]))


def name_files(parts: Iterable[FilePart]) -> str:
    """Name the first few files of some parts for a message, and say how many more there are."""
    return first_few(list(dict.fromkeys(name for part in parts for name in part.file_names)))


def blank_for(dtype: np.dtype[Any]) -> Any:
    """Return the missing-value marker for an array of this type: NaT, empty text or NaN.

    It is NaN for all numbers, although integers must become floats to hold it.
    """
    if dtype.kind in "Mm":
        return np.array("NaT", dtype)[()]
    return _EMPTY_TEXT_BY_KIND.get(dtype.kind, np.nan)


# Arrays of timestamps


def is_strictly_increasing(times: Array) -> bool:
    """Tell whether each timestamp is later than the one before."""
    return bool(np.all(times[1:] > times[:-1]))


def regular_step_of(times: Array) -> int | None:
    """Return the step of sorted timestamps in microseconds. None means irregular, or too few."""
    if len(times) <= _FEWEST_STEPS:
        return None
    return TimeAxis(date_index(times)).regular_step() or None


def union_of_times(arrays: Sequence[Array]) -> Array:
    """Return the sorted union of several sorted arrays of timestamps.

    A timestamp that one array repeats is repeated as often in the union.
    """
    # The union so far, in consecutive pieces. Only the pieces that a new array overlaps are copied.
    pieces: list[Array] = []
    for times in sorted((times for times in arrays if len(times)), key=lambda times: times[0]):
        overlapped: list[Array] = []
        while pieces and pieces[-1][-1] >= times[0]:
            last = pieces.pop()
            cut = int(np.searchsorted(last, times[0]))
            overlapped.insert(0, last[cut:])
            if cut:
                pieces.append(last[:cut])
        if overlapped:
            pieces += _merge_overlap(np.concatenate(overlapped), times)
        else:
            pieces.append(times)
    if not pieces:
        return arrays[0]
    return pieces[0] if len(pieces) == 1 else _concatenate_or_view(pieces)


def _merge_overlap(earlier: Array, later: Array) -> list[Array]:
    """Return the union of two sorted arrays of timestamps, as consecutive pieces.

    The arrays are merged only up to the time at which the first of them ends. The rest of the other
    array is returned as a view, so that a long file costs no copy.
    """
    later_end = int(np.searchsorted(later, earlier[-1], "right"))
    earlier_end = int(np.searchsorted(earlier, later[-1], "right"))
    merged, added = earlier[:earlier_end], later[:later_end]
    if not np.array_equal(merged, added):
        is_new = np.ones(len(added), bool)
        _, rows_in_added = shared_rows(merged, added)
        is_new[rows_in_added] = False
        merged = np.sort(np.concatenate([merged, added[is_new]]), kind="stable")
    return [piece for piece in (merged, earlier[earlier_end:], later[later_end:]) if len(piece)]


def _concatenate_or_view(pieces: list[Array]) -> Array:
    """Concatenate arrays, with no copy if they are views that lie end to end in one array."""
    base = pieces[0].base
    if isinstance(base, np.ndarray) and base.ndim == 1 and base.dtype == pieces[0].dtype:
        # Each piece must be the very memory that the next slice of `base` would be.
        first_index = (pieces[0].ctypes.data - base.ctypes.data) // base.itemsize
        edges = list(accumulate(map(len, pieces), initial=first_index))
        if all(
            piece.__array_interface__ == base[start:stop].__array_interface__
            for piece, (start, stop) in zip(pieces, pairwise(edges), strict=True)
        ):
            return base[first_index : edges[-1]]
    return np.concatenate(pieces)


def shared_rows(first: Array, second: Array) -> tuple[Array, Array]:
    """Find the timestamps that two sorted arrays share, and return their rows in each array.

    Repeats of a timestamp are paired in order: the first with the first, the second with the
    second.
    """
    if not len(first) or not len(second):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    start = np.searchsorted(second, first[0])
    stop = np.searchsorted(second, first[-1], "right")
    candidates = second[start:stop]
    # This is 0 for the first of equal timestamps, 1 for the second, and so on.
    repeat_number = np.arange(len(candidates)) - np.searchsorted(candidates, candidates)
    rows = np.searchsorted(first, candidates) + repeat_number
    matches = (rows < len(first)) & (first[np.minimum(rows, len(first) - 1)] == candidates)
    return rows[matches], start + np.flatnonzero(matches)


# Row positions


def positions_in_union(times: Array, union: Array) -> Positions:
    """Return where each of a file's sorted timestamps lies in a union that holds them all."""
    if len(times) in (0, len(union)):  # The file has no timestamps, or all of the union's.
        return range(len(times))
    first_row = int(np.searchsorted(union, times[0]))
    if np.array_equal(union[first_row : first_row + len(times)], times):
        return range(first_row, first_row + len(times))
    rows_in_union, _ = shared_rows(union, times)
    return rows_in_union


def as_positions(rows: Array) -> Positions:
    """Return increasing numbers as a range if they are consecutive, and else as they are."""
    index = as_index(rows)
    return range(index.start or 0, index.stop) if isinstance(index, slice) else rows


def as_index(rows: Positions) -> slice | Array:
    """Turn increasing row numbers into an index: a slice if they are consecutive, else an array.

    Files are read far quicker by a slice.
    """
    if not len(rows):
        return slice(0)
    if rows[-1] - rows[0] + 1 == len(rows):
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return np.asarray(rows)


def select_positions(positions: Positions, rows: slice | Array) -> Positions:
    """Return ``positions[rows]``, even though a ``range`` cannot be indexed by an array.

    In that case the range must have a step of 1.
    """
    if isinstance(rows, slice):
        return positions[rows]
    return positions.start + rows if isinstance(positions, range) else positions[rows]
