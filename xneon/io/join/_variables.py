"""Makes one variable of those that several files have under one name."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import Reporter, warn
from xneon.catalog._limits import any_quantity
from xneon.inputs._value_checks import ValueLimits
from xneon.io.join._blocks import Reader
from xneon.io.join._part import FilePart
from xneon.io.join._results import is_result_file
from xneon.meaning._attributes import GOOD_CODES, GOOD_FROM, PLACE, VALID
from xneon.outputs._flags import blank_of
from xneon.sources._attributes import RANDOM_STEP
from xneon.sources._source import ORIGIN
from xneon.units._parsing import try_unit, unit_as_found
from xneon.units._pint_arrays import PACKING

# Attributes that say what a variable's numbers mean.
_MEANING = ("units", "saturation_phase", "coverage_factor", "flag_meanings", GOOD_CODES, GOOD_FROM)
# Those that say how an error behaves.
_OF_A_SOURCE = ("correlation", "separate_along", "degrees_of_freedom")
# What the choice and the screening of an input need to know of how it was stored.
_AS_STORED = ("source", "coordinates", "dtype", "_Unsigned", *PACKING)


class Likeness(NamedTuple):
    """What the joined variable is like, and what each file's values need to be like that."""

    attrs: dict[Any, Any]
    encoding: dict[Any, Any]
    dtype: np.dtype[Any]
    readers: list[Reader]
    blank: Any = None


def likeness(name: Hashable, holders: Sequence[FilePart], *, with_gaps: bool) -> Likeness:
    variables = [part.ds.variables[name] for part in holders]
    first, dtypes = variables[0], {variable.dtype for variable in variables}
    blank = blank_of(first) if is_result_file(holders[0].ds) else None
    is_text = {dtype.kind in "OSUT" for dtype in dtypes}
    if len(is_text) > 1 or len({dtype.kind in "Mm" for dtype in dtypes}) > 1:
        dtype = np.dtype(object)
    else:
        # A flag or a count of xneon's has a code for a gap, and so stays whole.
        whole_numbers = blank is None and all(dtype.kind in "biu" for dtype in dtypes)
        dtype = np.result_type(*dtypes, *([np.float32] if with_gaps and whole_numbers else []))
    kept = _AS_STORED if dtype.kind in "iuf" else ("source",)
    # A file with no values cannot show that they are a cell's.
    attrs = {k: v.attrs[k] for v in variables for k in v.attrs.keys() & {PLACE}} | first.attrs
    attrs |= finest_random_step(name, holders)
    encoding = {key: value for key, value in first.encoding.items() if key in kept}
    like = Likeness(attrs, encoding, dtype, [_as_stored] * len(variables), blank)
    limited = any(v.encoding.keys() - {"source"} or v.attrs.keys() & VALID for v in variables)
    return _with_own_limits(str(name), variables, like) if limited and dtype.kind == "f" else like


def finest_random_step(name: Hashable, holders: Sequence[FilePart]) -> dict[str, float]:
    """Or else the values of a logger that has been sped up would look interpolated."""
    if RANDOM_STEP not in holders[0].ds.variables[name].attrs:
        return {}
    return {RANDOM_STEP: min(p.ds.variables[name].attrs.get(RANDOM_STEP, 0.0) for p in holders)}


def _with_own_limits(name: str, variables: list[xr.Variable], like: Likeness) -> Likeness:
    """Files may differ in their valid range or their packing. Each is then held to its own."""
    unit = unit_as_found(like.attrs.get("units"))
    screens = [ValueLimits.of(name, variable, unit, any_quantity(unit)) for variable in variables]
    if len({screen.declared for screen in screens}) < 2:
        return like
    report = Reporter()
    return Likeness(
        {key: value for key, value in like.attrs.items() if key not in VALID},
        {key: value for key, value in like.encoding.items() if key == "source"},
        like.dtype,
        [partial(screen.without_fills, report=report) for screen in screens],
    )


def _as_stored(values: Array) -> Array:
    return values


def check_alike(name: Hashable, holders: Sequence[FilePart], axes: Sequence[Hashable]) -> None:
    """A constant in one file may have a time axis in another."""
    first = holders[0].ds.variables[name]
    meaning = _meaning(first)
    if ORIGIN in first.attrs:
        _check_source(name, holders)
    for part in holders[1:]:
        other = part.ds.variables[name]
        if other.dims == first.dims == (*part.times,)[:1] and _meaning(other) == meaning:
            continue
        facts: dict[str, Any] = {k: (first.attrs.get(k), other.attrs.get(k)) for k in _MEANING}
        facts["dimensions"] = tuple(
            {dim: size for dim, size in variable.sizes.items() if dim not in axes}
            for variable in (first, other)
        )
        for key, (mine, theirs) in facts.items():
            if str(mine) != str(theirs) and not (key == "units" and _same_unit(mine, theirs)):
                remedy = (
                    "Give the right ones with units="
                    if key == "units" and None in (mine, theirs)
                    else "Make them agree"
                )
                raise InputError(
                    f"{name!r} has the {key} {mine!r} in {holders[0].name} but {theirs!r} in "
                    f"{part.name}. {remedy}, or open the files separately."
                )


def _check_source(name: Hashable, holders: Sequence[FilePart]) -> None:
    first = holders[0].ds.variables[name].attrs
    for part, key in product(holders[1:], _OF_A_SOURCE):
        if str(theirs := part.ds.variables[name].attrs.get(key)) != str(first.get(key)):
            warn(
                f"{name!r} has the {key} {first.get(key)} in {holders[0].name} but {theirs} in "
                f"{part.name}. The first is taken for all. Declare it alike, or under two names."
            )
            return


def _meaning(variable: xr.Variable) -> dict[str, str]:
    return {key: str(value) for key, value in variable.attrs.items() if key in _MEANING}


def _same_unit(one: object, other: object) -> bool:
    mine, theirs = try_unit(one), try_unit(other)
    if mine is None or theirs is None or not mine.fits(theirs):
        return False
    return math.isclose(mine.scale, theirs.scale) and mine.offset == theirs.offset
