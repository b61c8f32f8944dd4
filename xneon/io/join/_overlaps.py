"""Compares files on the stamps that they share."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.io.join._part import FilePart
from xneon.io.join._timeline import as_index, shared, step_of
from xneon.io.text._stored import read_stored
from xneon.timeaxis._clock import in_microseconds

# A logger's binary file and its text hold the same number to seven digits.
_SAME = 1e-6
_COMPARED_AT_ONCE = 2**21


class Overlap(NamedTuple):
    """Where two files that cover the same span disagree."""

    earlier: FilePart
    later: FilePart
    # The variables that differ, and the rows of the later file at which any does.
    names: list[Hashable]
    rows: Array
    # The rows of the later file that fall between the earlier one's, where that has no gap.
    between: Array
    # The numbers without a time axis that differ, such as an altitude.
    constants: list[Hashable]


def overlaps(parts: Sequence[FilePart], counters: Collection[str]) -> Iterator[Overlap]:
    """`parts` are in the order of their first times."""
    open_parts: list[FilePart] = []
    for part in parts:
        open_parts = [each for each in open_parts if _reaches(each, part)]
        for earlier in list(open_parts):
            found, covered = _compared(earlier, part, counters)
            if found.names or len(found.between) or found.constants:
                yield found
            # Downloads that each repeat all the earlier ones need only be compared in turn.
            if covered and earlier.along_time <= part.along_time and not found.names:
                open_parts.remove(earlier)
        open_parts.append(part)


def _reaches(earlier: FilePart, later: FilePart) -> bool:
    return bool(earlier.stamps[-1] >= later.stamps[0])


def _compared(
    earlier: FilePart, later: FilePart, counters: Collection[str]
) -> tuple[Overlap, bool]:
    names, rows = [], np.empty(0, np.intp)
    between, covered = rows, False
    for axis in (axis for axis in later.times if axis in earlier.times):
        theirs, own = shared(earlier.times[axis], later.times[axis])
        differs = np.zeros(len(own), bool)
        ones, others = earlier.ds.variables, later.ds.variables
        compared = [
            name
            for name in sorted(earlier.along_time & later.along_time if len(own) else (), key=str)
            if name not in counters and axis in ones[name].dims
            if _same_shape(ones[name], others[name], axis)
        ]
        unequal = set()
        for piece, name, found in _differing(earlier.ds, later.ds, compared, axis, theirs, own):
            differs[piece] |= found
            unequal |= {name} if found.any() else set()
        names += [name for name in compared if name in unequal]
        if axis == later.axis or not len(rows):
            rows = own[differs]
        if axis == later.axis == earlier.axis:
            between, covered = (
                _between(earlier.stamps, later.stamps, own),
                len(own) == len(earlier.stamps),
            )
    return Overlap(earlier, later, names, rows, between, _constants(earlier, later)), covered


def _constants(earlier: FilePart, later: FilePart) -> list[Hashable]:
    theirs = earlier.ds.variables
    return [
        name
        for name, own in later.ds.variables.items()
        if not own.dims and own.dtype.kind in "iuf" and name in theirs and not theirs[name].dims
        if not own.equals(theirs[name])
    ]


def _same_shape(one: xr.Variable, other: xr.Variable, axis: Hashable) -> bool:
    if one.dims != other.dims or one.ndim == 1:
        return one.dims == other.dims
    return {**one.sizes, axis: 0} == {**other.sizes, axis: 0}


def _differing(
    one: xr.Dataset,
    other: xr.Dataset,
    names: list[Hashable],
    axis: Hashable,
    theirs: Array,
    own: Array,
) -> Iterator[tuple[slice, Hashable, Array]]:
    """Where each variable differs, for some shared rows at a time. A gap differs from nothing."""
    if not names:
        return
    across = sum(one.variables[name].size for name in names) // one.sizes[axis]
    step = max(_COMPARED_AT_ONCE // max(across, 1), 1)
    for start in range(0, len(own), step):
        piece = slice(start, start + step)
        sides = [
            _rows_of(ds, names, axis, as_index(rows[piece]))
            for ds, rows in ((one, theirs), (other, own))
        ]
        for name, a, b in zip(names, *sides, strict=True):
            if not (a == b).all():
                packings = (
                    ds.variables[name].encoding.get("scale_factor", 0) for ds in (one, other)
                )
                close = np.isclose(a, b, _SAME, 0.75 * max(abs(float(step)) for step in packings))
                apart = ~(close | pd.isna(a) | pd.isna(b))
                yield piece, name, apart.reshape(len(apart), -1).any(axis=1)


def _rows_of(
    ds: xr.Dataset, names: list[Hashable], axis: Hashable, rows: slice | Array
) -> Iterator[Array]:
    stored = read_stored(ds, names, rows)
    for name in names:
        variable = ds.variables[name]
        yield (
            stored[name]
            if name in stored
            else np.moveaxis(variable.isel({axis: rows}).values, variable.get_axis_num(axis), 0)
        )


def _between(earlier: Array, later: Array, shared_rows: Array) -> Array:
    inside = np.arange(np.searchsorted(later, earlier[0]), np.searchsorted(later, earlier[-1]))
    inside = np.setdiff1d(inside, shared_rows, assume_unique=True)
    if not len(inside) or (step := step_of(earlier)) is None or step != step_of(later):
        return inside[:0]
    after = np.searchsorted(earlier, later[inside], "right")
    steps = in_microseconds(earlier[after]) - in_microseconds(earlier[after - 1])
    gapless: Array = inside[steps <= step]
    return gapless
