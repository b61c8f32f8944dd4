"""Joins files along time, as dask arrays whose chunks ignore the files' boundaries."""

import math
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import Reporter, warn
from xneon.catalog._limits import any_quantity
from xneon.inputs._value_checks import Screen
from xneon.io._netcdf import file_state
from xneon.meaning._attributes import VALID
from xneon.meaning._axes import holds_times
from xneon.units._parsing import try_unit, unit_as_found
from xneon.units._pint_arrays import PACKING
from xneon.units._stored_times import evident_times

CHUNK_VALUES = 2**19
# Attributes that say what a variable's numbers mean.
_MEANING = ("units", "saturation_phase", "coverage_factor", "flag_meanings")
# What the choice and the screening of an input need to know of how it was stored.
_AS_STORED = ("source", "coordinates", "dtype", "_Unsigned", *PACKING)
_Reader: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class _Span:
    """The steps of one file that are used, from `skip` on."""

    part: xr.Dataset
    skip: int
    times: Array


def time_axes(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions that are labelled by dates, the longest first."""
    axes = [n for n, v in ds.variables.items() if v.dims == (n,) and holds_times(v[:1])]
    return sorted(axes, key=lambda axis: (axis != "time", -ds.sizes[axis]))


def join(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """One Dataset from one site's files, each of which names itself in `encoding["source"]`."""
    axes = list(dict.fromkeys(axis for part in parts for axis in time_axes(part)))
    if len(parts) > 1 and (timeless := [part for part in parts if not time_axes(part)]):
        raise InputError(
            f"{_name(timeless[0])} has no time axis, so it cannot be joined to the other files. "
            "Process it on its own."
        )
    spans = {axis: _spans([p for p in parts if axis in p.variables], axis) for axis in axes}
    if axes:
        order = {id(span.part): n for n, span in enumerate(spans[axes[0]])}
        parts = sorted(parts, key=lambda part: order.get(id(part), len(order)))
    token = tokenize([_fingerprint(part) for part in parts])
    variables: dict[Hashable, xr.Variable] = {}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        holders = [part for part in parts if name in part.variables]
        first = holders[0].variables[name]
        axis = next((dim for dim in first.dims if dim in spans), None)
        _check_alike(name, holders, axis)
        if name == axis:
            variables[name] = _time_axis(first, spans[axis], len(holders) > 1)
        elif axis is None and all(first.equals(p.variables[name]) for p in holders[1:]):
            variables[name] = first if first.dims == (name,) else _whole(first, token, name)
        elif first.dims == (name,):
            raise InputError(
                f"The files of {_name(holders[0])} disagree along {name!r}, so they cannot be "
                "joined along time. Process them separately."
            )
        else:
            # A constant that differs between files, like a moved sensor's height, varies in time.
            along = axes[0] if axis is None else axis
            variables[name] = _joined(name, first, along, spans[along], token)
    coords = {name for part in parts for name in part.coords}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    ds = xr.Dataset(data, {n: v for n, v in variables.items() if n in coords}, parts[0].attrs)
    ds.encoding["source"] = _name(parts[0])
    return ds


def _name(part: xr.Dataset) -> str:
    return str(part.encoding["source"])


def _fingerprint(part: xr.Dataset) -> object:
    # A table's values depend on the options that it was read with, too.
    in_memory = all(variable._in_memory for variable in part.variables.values())
    return uuid.uuid4().hex if in_memory else (_name(part), file_state(Path(_name(part))))


def _spans(parts: list[xr.Dataset], axis: Hashable) -> list[_Span]:
    spans = [_Span(part, 0, times_of(part.variables[axis])) for part in parts]
    spans = [span for span in spans if len(span.times)] or spans[:1]
    if len(spans) == 1:
        return spans
    if len({type(span.times[0]) for span in spans}) > 1:
        raise InputError(
            f"The files of {_name(parts[0])} have different calendars. Process them separately."
        )
    spans.sort(key=lambda span: span.times[0])
    kept = spans[:1]
    overlaps = []
    for span in spans[1:]:
        before = kept[-1]
        early = int(np.sum(span.times <= before.times[-1]))
        repeated = bool(early) and np.isin(span.times[:early], before.times).all()
        if 2 * early > len(span.times) and early > 1 and not _repeats(before, span, axis, early):
            raise InputError(
                f"{_name(before.part)} and {_name(span.part)} cover the same times with different "
                "values, so they cannot be joined along time. If they are two sites or two "
                "versions, process them separately."
            )
        skip = early if repeated else 0
        if skip and not _repeats(before, span, axis, skip):
            overlaps.append(f"{_name(span.part)} repeats {skip} time(s) of {_name(before.part)}")
        if skip < len(span.times):
            kept.append(_Span(span.part, skip, span.times[skip:]))
    if overlaps:
        warn(
            f"{overlaps[0]} with other values ({len(overlaps)} file(s) do so). The values of the "
            "earlier file are used."
        )
    return kept


def times_of(variable: xr.Variable) -> Array:
    """A time axis, decoded piece by piece, because decoding needs several times its size."""
    times = np.empty(variable.size, variable.dtype)
    for start in range(0, variable.size, CHUNK_VALUES):
        times[start : start + CHUNK_VALUES] = variable[start : start + CHUNK_VALUES].values
    if times.dtype.kind == "M" and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
        return np.asarray(evident_times(pd.DatetimeIndex(times, copy=False), variable.encoding))
    return times


def _repeats(before: _Span, span: _Span, axis: Hashable, count: int) -> bool:
    """Whether the first steps of a file are a copy of steps in the file before."""
    start = before.skip + int(np.argmax(before.times == span.times[0]))
    earlier = before.part.variables
    return all(
        variable.isel({axis: slice(count)}).equals(
            earlier[name].isel({axis: slice(start, start + count)})
        )
        for name, variable in span.part.variables.items()
        if axis in variable.dims and name in earlier
    )


def _check_alike(name: Hashable, holders: list[xr.Dataset], axis: Hashable) -> None:
    first = holders[0].variables[name]
    for part in holders[1:]:
        other = part.variables[name]
        facts = {key: (first.attrs.get(key), other.attrs.get(key)) for key in _MEANING}
        facts["dimensions"] = tuple(  # type: ignore[assignment]
            [(dim, None if dim == axis else size) for dim, size in variable.sizes.items()]
            for variable in (first, other)
        )
        for key, (mine, theirs) in facts.items():
            if str(mine) != str(theirs) and not (key == "units" and _same_unit(mine, theirs)):
                raise InputError(
                    f"{name!r} has the {key} {mine!r} in {_name(holders[0])} but {theirs!r} in "
                    f"{_name(part)}. Make them agree, or process the files separately."
                )


def _same_unit(one: object, other: object) -> bool:
    mine, theirs = try_unit(one), try_unit(other)
    if mine is None or theirs is None or not mine.fits(theirs):
        return False
    return math.isclose(mine.scale, theirs.scale) and mine.offset == theirs.offset


def _time_axis(first: xr.Variable, spans: list[_Span], several: bool) -> xr.Variable:
    times = np.concatenate([span.times for span in spans]) if len(spans) > 1 else spans[0].times
    # One file's units, such as seconds since its own midnight, may not suit the others.
    dropped = ("units", "dtype") if several else ()
    encoding = {key: value for key, value in first.encoding.items() if key not in dropped}
    # Given a plain array, pandas would copy it for the index.
    index = pd.DatetimeIndex(times, copy=False) if times.dtype.kind == "M" else times
    return xr.IndexVariable(first.dims, index, first.attrs, encoding)


def _whole(variable: xr.Variable, token: str, name: Hashable) -> xr.Variable:
    """A variable without a time axis: in memory if it is small."""
    if variable.size <= CHUNK_VALUES:
        return variable.compute()
    dim = variable.dims[0]
    return _chunked(variable, [variable], dim, f"read-{name}-{token}", [_as_stored])


def _joined(
    name: Hashable, first: xr.Variable, axis: Hashable, spans: list[_Span], token: str
) -> xr.Variable:
    pieces = []
    for span in spans:
        variable = span.part.variables.get(name)
        if variable is None:
            blank = {"M": np.datetime64("NaT", "ns"), "O": "", "S": b""}.get(first.dtype.kind)
            variable = xr.Variable((), np.float32("nan") if blank is None else blank)
        if axis in variable.dims:
            pieces.append(variable.isel({axis: slice(span.skip, None)}))
        else:
            sizes = {**first.sizes, axis: len(span.times)}
            pieces.append(variable.set_dims(sizes))
    like, readers = _with_own_limits(str(name), first, [s.part.variables.get(name) for s in spans])
    return _chunked(like, pieces, axis, f"read-{name}-{token}", readers)


def _with_own_limits(
    name: str, first: xr.Variable, variables: list[xr.Variable | None]
) -> tuple[xr.Variable, list[_Reader]]:
    """Files may differ in their valid range or their packing. Each is then held to its own."""
    unit = unit_as_found(first.attrs.get("units"))
    kind = any_quantity(unit)
    screens = [v if v is None else Screen.of(name, v, unit, kind) for v in variables]
    alike = len({screen.declared for screen in screens if screen}) < 2
    if alike or first.dtype.kind != "f":
        return first, [_as_stored] * len(variables)
    attrs = {key: value for key, value in first.attrs.items() if key not in VALID}
    source = {key: value for key, value in first.encoding.items() if key == "source"}
    report = Reporter()
    readers: list[_Reader] = [
        partial(s.without_fills, report=report) if s else _as_stored for s in screens
    ]
    return xr.Variable((), 0, attrs, source), readers


def _as_stored(values: Array) -> Array:
    return values


def _chunked(
    like: xr.Variable, pieces: list[xr.Variable], dim: Hashable, key: str, readers: list[_Reader]
) -> xr.Variable:
    dims, axis = pieces[0].dims, pieces[0].get_axis_num(dim)
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    if dtype.kind in "OSU" and len({piece.dtype.kind in "OSU" for piece in pieces}) > 1:
        dtype = np.dtype(object)
    starts = np.cumsum([0, *(piece.shape[axis] for piece in pieces)]).tolist()
    across = math.prod(size for other, size in pieces[0].sizes.items() if other != dim)
    # A power of two, so that the chunks of wide and of narrow variables nest.
    step = 2 ** int(math.log2(max(CHUNK_VALUES // max(across, 1), 1)))
    edges = [*range(0, max(starts[-1], 1), step), starts[-1]]
    graph = {}
    for number, (low, high) in enumerate(pairwise(edges)):
        first = int(np.searchsorted(starts[:-1], low, "right")) - 1
        last = max(int(np.searchsorted(starts, high, "left")), first + 1)
        cuts = [(pieces[n], max(low - starts[n], 0), high - starts[n]) for n in range(first, last)]
        block = (key, *(number if n == axis else 0 for n in range(len(dims))))
        graph[block] = Task(block, _Block(cuts, dim, dtype, readers[first:last]))
    chunks = [tuple(np.diff(edges).tolist()) if d == dim else (pieces[0].sizes[d],) for d in dims]
    data = da.Array(graph, key, chunks, meta=np.empty((0,) * len(dims), dtype))
    kept = _AS_STORED if dtype.kind in "iuf" else ("source",)
    encoding = {name: value for name, value in like.encoding.items() if name in kept}
    return xr.Variable(dims, data, like.attrs, encoding)


class _Block:
    """Reads one chunk, from as many files as it spans."""

    def __init__(
        self,
        cuts: list[tuple[xr.Variable, int, int]],
        dim: Hashable,
        dtype: np.dtype[Any],
        readers: list[_Reader],
    ) -> None:
        self._pieces = [piece.isel({dim: slice(low, high)}) for piece, low, high in cuts]
        self._axis, self._dtype = self._pieces[0].get_axis_num(dim), dtype
        self._readers = readers

    def __call__(self) -> Array:
        arrays = [
            np.asarray(read(piece.values), self._dtype)
            for read, piece in zip(self._readers, self._pieces, strict=True)
        ]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, self._axis)
