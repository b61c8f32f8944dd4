"""What netCDF and Zarr share: a Dataset as it is stored, and the writing of its chunks."""

import math
import re
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xneon._dask_arrays import refuse_query_planning
from xneon._typing import Array
from xneon.io._backends import with_replaced
from xneon.meaning._axes import bounded_by
from xneon.meaning.companions._lookup import rename_links
from xneon.timeaxis._dimensions import holds_times
from xneon.timeaxis._stored import exact_step

_STEP_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class WriteTarget(Protocol):
    """A variable of a file that is being written."""

    def __setitem__(self, region: tuple[slice, ...], block: Array, /) -> None: ...


Targets: TypeAlias = list[tuple[da.Array, WriteTarget]]


def store_all(targets: Targets, scheduler: str) -> None:
    """Compute the arrays in this process, a few chunks at a time."""
    if targets:
        refuse_query_planning()
        arrays, variables = zip(*targets, strict=True)
        da.store(list(arrays), list(variables), lock=False, scheduler=scheduler)


def storable(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is not None and variable.dtype.kind in "MOSU":
            variable.load(scheduler="synchronous")
    ds = _with_counted_times(ds)
    # A table's column may be called `w/ts_cov` or `(z-d)/L`; a netCDF variable may not.
    names = {
        name: proper
        for name in ds.variables
        if (proper := re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(name))) != name
    }
    for variable in ds.variables.values() if names else ():
        rename_links(variable.attrs, names, ds.variables)
    return ds.rename(names)


def _with_counted_times(ds: xr.Dataset) -> xr.Dataset:
    """Times as whole steps since 1970. xarray's encoder needs several copies of a long axis."""
    bounded = bounded_by(ds)
    counted = {}
    for name, variable in ds.variables.items():
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "M":
            owner = bounded.get(name, name)
            edges = [key for key in bounded if bounded[key] == owner and key in ds.variables]
            step = exact_step(*(ds.variables[key] for key in (owner, *edges)))
            attrs = dict(variable.attrs)
            if name == owner:
                units = f"{_STEP_NAMES[step]} since 1970-01-01"
                attrs |= {"units": units, "calendar": "proleptic_gregorian"}
            if np.isnat(variable.values).any():
                attrs["_FillValue"] = np.iinfo(np.int64).min
            counts = variable.values.astype(f"datetime64[{step}]", copy=False).view(np.int64)
            counted[name] = xr.Variable(variable.dims, counts, attrs)
    return with_replaced(ds, counted)


def encodings_of(
    ds: xr.Dataset, packed: Callable[[xr.Variable], dict[str, Any]]
) -> dict[Hashable, dict[str, Any]]:
    """Built afresh, because packing that suited an input ruins a result.

    `packed` gives the chunks and the compression of an array of numbers.
    """
    bounded = bounded_by(ds)
    encodings: dict[Hashable, dict[str, Any]] = {}
    for name, variable in ds.variables.items():
        encoding = encodings[name] = {}
        if variable.dtype == object and holds_times(variable):
            encoding.update(units="seconds since 1970-01-01", dtype="float64")
        if (name in ds.dims or name in bounded) and "_FillValue" not in variable.attrs:
            encoding["_FillValue"] = None
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            encoding.update(packed(variable))
    return encodings


def stored_chunks(variable: xr.Variable, most: int) -> tuple[int, ...]:
    """Stored chunks no larger than the computed ones, halved along their longest side to fit."""
    sizes = [max(max(c), 1) for c in variable.chunks] if variable.chunks else list(variable.shape)
    while math.prod(sizes) > most:
        longest = sizes.index(max(sizes))
        sizes[longest] = math.ceil(sizes[longest] / 2)
    return tuple(sizes)
