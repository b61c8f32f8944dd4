"""Checks that inputs lie on one grid. Broadcasting would cross two of them in silence."""

from collections.abc import Hashable, Iterable
from itertools import combinations

import xarray as xr

from xneon._errors import InputError
from xneon.inputs._operand import Operand
from xneon.meaning._axes import is_vertical
from xneon.timeaxis._dimensions import time_dims
from xneon.timeaxis._stored import evident_times


def check_one_grid(operands: Iterable[Operand]) -> None:
    """The inputs may not be on levels and on half levels, or on two time axes."""
    shaped = [(o, o.dataset) for o in operands if o.dataset is not None and o.dims]
    if len({operand.dims for operand, _ in shaped}) < 2:
        return
    kinds = {
        "vertical grids": [{str(d) for d in o.dims if is_vertical(ds, d)} for o, ds in shaped],
        "time axes": [set(time_dims(ds, o.dims)) for o, ds in shaped],
    }
    for kind, grids in kinds.items():
        named = zip((operand.name for operand, _ in shaped), grids, strict=True)
        for (one, own), (other, theirs) in combinations(named, 2):
            if own - theirs and theirs - own:
                raise InputError(
                    f"{one!r} is on {sorted(own)} but {other!r} on {sorted(theirs)}: these are "
                    f"different {kind}. Interpolate or average one onto the other, and pass that."
                )


def aligned(one: xr.Dataset, other: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has the same length and the same labels, as far as both have them."""
    if one is other:
        return True
    if len({ds.sizes[dim] for ds in (one, other) if dim in ds.dims}) > 1:
        return False
    mine, theirs = one.indexes.get(dim), other.indexes.get(dim)
    if mine is None or theirs is None or mine.equals(theirs):
        return True
    mine, theirs = (
        evident_times(ds.indexes[dim], ds.variables[dim].encoding) for ds in (one, other)
    )
    return bool(mine.equals(theirs))


def check_aligned(one: Operand, other: Operand) -> None:
    """Refuse two inputs whose indexes disagree."""
    for dim in set(one.dims) & set(other.dims):
        same = one.values.sizes[dim] == other.values.sizes[dim]
        if same and one.dataset is not None and other.dataset is not None:
            same = aligned(one.dataset, other.dataset, dim)
        if not same:
            raise InputError(
                f"{one.name!r} and {other.name!r} disagree along {dim!r}, in their labels or "
                "their order. Put them on one index first, with reindex_like, sel or interp."
            )
