"""Join the files of one site or several on the union of their times."""

import math
import uuid
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xneon._errors import InputError, Reporter, warn
from xneon._internals import chunk_template, is_unread
from xneon._remedies import option
from xneon._typing import Array
from xneon.catalog._attributes import GOOD_CODES, GOOD_FROM, PLACE, VALID
from xneon.catalog._limits import any_quantity
from xneon.companions._flags import blank_of
from xneon.companions._sources import ORIGIN, RANDOM_STEP, text_labels
from xneon.inputs._value_checks import ValueLimits
from xneon.io._parts import FilePart, as_index, positions, united
from xneon.io.join import _blocks
from xneon.io.join._blocks import Canvas, Piece, Reader, TextReads, even_edges_at_files
from xneon.io.join._results import is_result_file
from xneon.io.join._series import Sites
from xneon.io.text._stored import stored_in
from xneon.outputs._inherited import joint_terms
from xneon.timeaxis._axis import date_index
from xneon.timeaxis._clock import UTC_OFFSET
from xneon.timeaxis._labels import bounds_name
from xneon.timeaxis._steps import evident_times, exact_step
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
                    "Give the right ones with " + option("units")
                    if key == "units" and None in (mine, theirs)
                    else "Make them agree"
                )
                raise InputError(
                    f"{name!r} has the {key} {mine!r} in {holders[0].name} but {theirs!r} in "
                    f"{part.name}. " + remedy + ", or open the files separately."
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


# Tables are joined in memory, unless the gaps between them would take more than they do.
_FREE_CELLS, _MOST_GROWTH = 10_000_000, 4


def join(sites: Sites, reading: object) -> xr.Dataset:
    """`reading` stands for all that the values depend on beside the files' content."""
    return _Join(sites, reading).dataset()


class _Join:
    def __init__(self, sites: Sites, reading: object) -> None:
        self._sites, self._several = sites, "" not in sites.parts
        self._parts = parts = [part for own in sites.parts.values() for part in own]
        self._site_of = {id(part): site for site, own in sites.parts.items() for part in own}
        axes = dict.fromkeys(axis for part in parts for axis in part.times)
        self._times = {a: united([p.times[a] for p in parts if a in p.times]) for a in axes}
        self._at = {
            (id(part), axis): positions(times, self._times[axis])
            for part in parts
            for axis, times in part.times.items()
        }
        self._bounds = {part.bounds for part in parts}
        self._covered: dict[tuple[Hashable, ...], bool] = {}
        self._reading = reading
        names = len({name for part in parts for name in part.ds.variables})
        cells = names * len(sites.parts) * max(map(len, self._times.values()), default=1)
        read = sum(variable.size for part in parts for variable in part.ds.variables.values())
        self._in_memory = (
            all(p.is_table for p in parts) and cells <= _FREE_CELLS + _MOST_GROWTH * read
        )
        self._edges: dict[Hashable, list[int]] = {}
        if all(p.is_table for p in parts) and any(p.is_lazy for p in parts):
            for axis, times in self._times.items():
                placed = ((p, self._at[id(p), axis]) for p in parts if len(p.times.get(axis, ())))
                starts = (int(at[row]) for part, at in placed for row in part.starts)
                self._edges[axis] = even_edges_at_files(starts, len(times), names)

    @cached_property
    def _token(self) -> str:
        """The same for the same content, read in the same way, so that dask can share the work."""
        parts = [
            (site, p.name, _content(p)) for site, own in self._sites.parts.items() for p in own
        ]
        return tokenize(parts, self._reading, _blocks.CHUNK_VALUES, self._edges)

    @cached_property
    def _reads(self) -> TextReads:
        return TextReads(f"parse-{self._token}")

    def dataset(self) -> xr.Dataset:
        holders = defaultdict(list)
        for part in self._parts:
            for name in part.ds.variables:
                holders[name].append(part)
        variables = {name: self._variable(name, held) for name, held in holders.items()}
        coords = {
            name: variables.pop(name)
            for p in self._parts
            for name in p.ds.coords
            if name in variables
        }
        if self._several:
            coords[self._sites.dim] = text_labels(str(self._sites.dim), self._sites.parts, "site")
        firsts = [own[0].ds.attrs for own in self._sites.parts.values()]
        attrs = {
            k: v for k, v in firsts[0].items() if all(str(a.get(k)) == str(v) for a in firsts[1:])
        }
        ds = xr.Dataset(
            variables,
            coords,
            attrs | joint_terms(p.ds.attrs for p in self._parts if is_result_file(p.ds)),
        )
        for axis in self._times:
            if (bounds := bounds_name(ds.variables[axis])) in self._bounds - {None}:
                _share_units(ds.variables[axis], ds.variables[bounds])
        ds.encoding["source"] = self._parts[0].ds.encoding.get("source", self._parts[0].name)
        return ds

    def _variable(self, name: Hashable, holders: list[FilePart]) -> xr.Variable:
        variables = [part.ds.variables[name] for part in holders]
        first = variables[0]
        if name in self._times:
            return self._time_axis(name, holders)
        check_alike(name, holders, list(self._times))
        axis = next((dim for v in variables for dim in v.dims if dim in self._times), None)
        if first.dims == (name,):
            if not all(first.equals(other) for other in variables[1:]):
                other = next(
                    p for p, v in zip(holders, variables, strict=True) if not first.equals(v)
                )
                raise InputError(
                    f"{holders[0].name} and {other.name} disagree along {name!r}, so they cannot "
                    "be joined. Open them separately."
                )
            return first
        by_site: dict[str, list[int]] = {site: [] for site in self._sites.parts}
        for number, part in enumerate(holders):
            by_site[self._site_of[id(part)]].append(number)
        if name in self._bounds:
            return self._along(name, holders, [list(range(len(holders)))], axis)
        steady = all(
            variables[own[0]].equals(variables[n])
            for own in by_site.values()
            for n in own[1:]
            if axis is None
        )
        if axis is None and steady:
            return self._constant(name, holders, list(by_site.values()))
        # A constant that differs between files, like a moved sensor's height, varies in time.
        return self._along(name, holders, list(by_site.values()), axis or next(iter(self._times)))

    def _time_axis(self, axis: Hashable, holders: list[FilePart]) -> xr.Variable:
        first, times = holders[0].ds.variables[axis], self._times[axis]
        # One file's units, such as seconds since its own midnight, may not suit the others.
        dropped = ("units", "dtype") if len(holders) > 1 else ()
        encoding = {key: value for key, value in first.encoding.items() if key not in dropped}
        attrs = {
            k: v
            for p in reversed(holders)
            for k, v in p.ds.variables[axis].attrs.items()
            if k != UTC_OFFSET
        }
        offsets = {part.offset for part in holders if part.offset or part.is_table}
        attrs |= {UTC_OFFSET: offsets.pop()} if len(offsets) == 1 and all(offsets) else {}
        return xr.IndexVariable(first.dims, date_index(times), attrs, encoding)

    def _constant(
        self, name: Hashable, holders: list[FilePart], by_site: list[list[int]]
    ) -> xr.Variable:
        """A variable without a time axis: in memory if it is small."""
        first = holders[0].ds.variables[name]
        small = first.size <= _blocks.CHUNK_VALUES or self._in_memory
        if small and not self._several:
            loaded = first.compute()
            loaded.attrs |= finest_random_step(name, holders)
            return loaded
        like = likeness(name, holders, with_gaps=not all(by_site))
        dim = first.dims[0] if first.dims else "scalar"
        sizes = dict(first.sizes) or {dim: 1}
        arrays = []
        for number, own in enumerate(by_site):
            pieces = [
                Piece(
                    _with_dims(holders[n].ds.variables[name], sizes),
                    range(sizes[dim]),
                    like.readers[n],
                )
                for n in own[:1]
            ]
            canvas = Canvas(sizes, dim, like.dtype, like.blank)
            array = canvas.filled(pieces) if small else self._chunked(canvas, pieces, name, number)
            arrays.append(array if first.dims else array[0, ...])
        return self._stacked(first.dims, arrays, like.attrs, like.encoding)

    def _along(
        self, name: Hashable, holders: list[FilePart], by_site: list[list[int]], axis: Hashable
    ) -> xr.Variable:
        variables = [part.ds.variables[name] for part in holders]
        widest = max(variables, key=lambda variable: variable.ndim)
        sizes = {d: len(self._times[d]) if d in self._times else n for d, n in widest.sizes.items()}
        sizes[axis] = len(self._times[axis])
        if any(
            len(self._at[id(p), d]) < sizes[d]
            for p in holders
            for d in p.times
            if d in sizes and d != axis
        ):
            raise InputError(
                f"{name!r} in {holders[0].name} lies along two time axes, so it cannot be joined. "
                "Open the files separately."
            )
        at = [self._at.get((id(part), axis), range(0)) for part in holders]
        whole = all(self._covers(tuple(id(holders[n]) for n in own), axis) for own in by_site)
        like = likeness(name, holders, with_gaps=not whole)
        arrays: list[Any] = []
        canvas = Canvas(sizes, axis, like.dtype, like.blank)
        at_once = self._in_memory and not any(map(stored_in, variables))
        # Small files are in memory, but must behave like large ones.
        lazy = axis in self._edges and like.dtype.kind == "f" and name not in holders[0].ds.coords
        for number, own in enumerate(by_site):
            pieces = [
                Piece(_with_dims(variables[n], sizes | {axis: len(at[n])}), at[n], like.readers[n])
                for n in own
            ]
            if not at_once:
                arrays.append(self._chunked(canvas, pieces, name, number))
            elif lazy:
                chunks, key = canvas.chunks(self._edges[axis]), self._key(name, number)
                arrays.append(da.from_array(canvas.filled(pieces), chunks, key))
            else:
                arrays.append(canvas.filled(pieces))
        if name in self._bounds:
            stored_as_floats = np.dtype(widest.encoding.get("dtype", int)).kind == "f"
            edges = _evident(arrays[0], widest.encoding) if stored_as_floats else arrays[0]
            return xr.Variable(tuple(sizes), edges, like.attrs, like.encoding)
        return self._stacked(tuple(sizes), arrays, like.attrs, like.encoding)

    def _covers(self, parts: tuple[int, ...], axis: Hashable) -> bool:
        """Whether some parts, between them, have every step."""
        if (key := (axis, *parts)) not in self._covered:
            covered = np.zeros(len(self._times[axis]), bool)
            for part in parts:
                covered[as_index(self._at.get((part, axis), range(0)))] = True
            self._covered[key] = bool(covered.all())
        return self._covered[key]

    def _key(self, name: Hashable, site: int) -> str:
        return f"read-{name}-{site}-{self._token}"

    def _chunked(self, canvas: Canvas, pieces: Sequence[Piece], name: Hashable, site: int) -> Any:
        edges = self._edges.get(canvas.dim) or canvas.even_edges()
        return canvas.chunked(pieces, self._key(name, site), edges, self._reads)

    def _stacked(self, dims: tuple[Hashable, ...], arrays: list[Any], *notes: Any) -> xr.Variable:
        if not self._several:
            return xr.Variable(dims, arrays[0], *notes)
        return xr.Variable((self._sites.dim, *dims), np.stack(arrays), *notes)


def _content(part: FilePart) -> object:
    """Return what tells a part's values from any others, without reading any."""
    if part.state:
        return part.state
    bodies: dict[int, str] = {}
    found: list[object] = []
    for name, variable in part.ds.variables.items():
        if stored := stored_in(variable):
            body = stored.column.body
            if id(body) not in bodies:
                bodies[id(body)] = tokenize(body)
            values: object = (
                bodies[id(body)],
                stored.column.number,
                stored.column.finish,
                stored.rows,
            )
        elif is_unread(variable):
            values = uuid.uuid4().hex
        else:
            values = variable.data
        found.append((name, variable.dims, variable.attrs, values))
    return found


def _with_dims(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """Unlike `set_dims`, this reads nothing of a variable that has them all."""
    if variable.ndim == len(sizes):
        return variable if variable.dims == tuple(sizes) else variable.transpose(*sizes)
    wider: xr.Variable = variable.set_dims(sizes)
    return wider


def _share_units(time: xr.Variable, bounds: xr.Variable) -> None:
    """Else xarray, when it writes them, warns or, if the bounds are lazy, fails."""
    if "units" not in time.encoding:
        whole = time.dtype.kind != "M" or exact_step(time) == "s"
        step, dtype = ("seconds", "float64") if whole else ("nanoseconds", "int64")
        time.encoding |= {"units": f"{step} since 1970-01-01", "dtype": dtype}
    bounds.encoding |= {
        key: time.encoding[key] for key in time.encoding.keys() & {"units", "dtype"}
    }


def _evident(bounds: Any, encoding: Mapping[Any, Any]) -> Any:
    """Bounds that are stored as floats are rounded as their times are."""
    if bounds.dtype.kind != "M":
        return bounds
    if isinstance(bounds, da.Array):
        return bounds.map_blocks(
            _evident, dict(encoding), dtype=bounds.dtype, meta=chunk_template(bounds)
        )
    rounded: Array = np.asarray(evident_times(pd.DatetimeIndex(bounds.ravel()), encoding))
    return rounded.reshape(bounds.shape)
