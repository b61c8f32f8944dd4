"""Join the files of one site or several on the union of their times.

``_Join`` builds the Dataset variable by variable. A variable is one of these:

- a time axis, which becomes the union of all the files' timestamps;
- another dimension's labels, which must be the same in all files;
- a constant of each site, such as its altitude;
- anything else, which is laid along time. ``_blocks`` makes that array, in memory or in chunks.

The later sections check that the files mean the same by a variable, and settle its attributes and
its type. Throughout, ``parts`` beside a variable's ``name`` are those that have the variable.
"""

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
from xneon.catalog._attributes import GOOD_CODES, GOOD_FROM, PLACE, VALID_RANGE_ATTRS
from xneon.catalog._limits import kind_for_unit
from xneon.companions._flags import blank_of
from xneon.companions._sources import ORIGIN, RANDOM_STEP, text_labels
from xneon.inputs._value_checks import ValueLimits
from xneon.io._parts import FilePart, Positions, as_index, positions_in_union, union_of_times
from xneon.io.join import _blocks
from xneon.io.join._blocks import (
    FilePiece,
    JoinedArray,
    TextParsingLayer,
    ValueCleaner,
    table_chunk_edges,
)
from xneon.io.join._results import is_result_file
from xneon.io.join._series import PartsBySite
from xneon.io.text._stored import stored_slice_in
from xneon.outputs._inherited import joint_terms
from xneon.timeaxis._axis import date_index
from xneon.timeaxis._clock import UTC_OFFSET
from xneon.timeaxis._labels import bounds_name
from xneon.timeaxis._steps import lossless_time_unit, round_float_times
from xneon.units._parsing import parse_unit_leniently, try_unit
from xneon.units._pint_arrays import PACKING

# Attributes that say what a variable's numbers mean.
_MEANING_ATTRS = (
    "units",
    "saturation_phase",
    "coverage_factor",
    "flag_meanings",
    GOOD_CODES,
    GOOD_FROM,
)
# Attributes that say how a source of uncertainty behaves.
_SOURCE_ATTRS = ("correlation", "separate_along", "degrees_of_freedom")
# What the choice of an input, and the check of its values, need to know of how it was stored.
_KEPT_ENCODING = ("source", "coordinates", "dtype", "_Unsigned", *PACKING)

# Tables are joined in memory, unless the gaps between them would make the result larger than this
# many cells, plus this many times their own.
_FREE_CELLS = 10_000_000
_MOST_GROWTH = 4


def join_parts(sites: PartsBySite, read_settings: object) -> xr.Dataset:
    """Join the files of all sites into one Dataset, on the union of their times.

    Where a site's files overlap, the earliest file's values win. ``read_settings`` is whatever the
    values depend on beside the files' content. It goes into the names of the dask arrays.
    """
    return _Join(sites, read_settings).dataset()


class _Join:
    """One join: the common time axes, where each part lies on them, and how they are chunked.

    A part is one file's data for one site.
    """

    def __init__(self, sites: PartsBySite, read_settings: object) -> None:
        self._sites = sites
        self._read_settings = read_settings
        self._has_site_dim = "" not in sites.parts
        self._parts = parts = sites.all_parts
        self._site_of = {part: site for site in sites.parts for part in sites.parts[site]}
        self._bounds_names = {part.bounds_name for part in parts} - {None}

        # The joined timestamps of each time dimension, and the rows that each part has in them.
        self._times = {
            dim: union_of_times([part.times[dim] for part in parts if dim in part.times])
            for dim in dict.fromkeys(dim for part in parts for dim in part.times)
        }
        self._positions = {
            (part, dim): positions_in_union(times, self._times[dim])
            for part in parts
            for dim, times in part.times.items()
        }
        self._coverage_cache: dict[tuple[Hashable, ...], bool] = {}

        only_tables = all(part.is_table for part in parts)
        variable_count = len({name for part in parts for name in part.ds.variables})
        self._fits_in_memory = only_tables and self._gaps_are_affordable(variable_count)
        # For lazy tables, the edges of the chunks along each time dimension.
        self._chunk_edges: dict[Hashable, list[int]] = {}
        if only_tables and any(part.is_lazy for part in parts):
            for dim, times in self._times.items():
                starts = self._file_starts(dim)
                self._chunk_edges[dim] = table_chunk_edges(starts, len(times), variable_count)

    def _gaps_are_affordable(self, variable_count: int) -> bool:
        """Tell whether the joined Dataset, gaps included, is not much larger than the files."""
        longest_axis = max(map(len, self._times.values()), default=1)
        joined_cells = variable_count * len(self._sites.parts) * longest_axis
        file_cells = sum(
            variable.size for part in self._parts for variable in part.ds.variables.values()
        )
        return joined_cells <= _FREE_CELLS + _MOST_GROWTH * file_cells

    def _file_starts(self, dim: Hashable) -> list[int]:
        """Return the rows of a joined time dimension at which a file begins."""
        return [
            int(self._positions[part, dim][row])
            for part in self._parts
            if len(part.times.get(dim, ()))
            for row in part.file_starts
        ]

    def _positions_of(self, part: FilePart, dim: Hashable) -> Positions:
        """Return a file's rows in a joined time dimension, which are empty if the file lacks it."""
        return self._positions.get((part, dim), range(0))

    def dataset(self) -> xr.Dataset:
        """Join every variable, and return the Dataset."""
        parts_by_name = defaultdict(list)
        for part in self._parts:
            for name in part.ds.variables:
                parts_by_name[name].append(part)
        variables = {name: self._variable(name, parts) for name, parts in parts_by_name.items()}
        coord_names = dict.fromkeys(name for part in self._parts for name in part.ds.coords)
        coords = {name: variables.pop(name) for name in coord_names}
        if self._has_site_dim:
            coords[self._sites.dim] = text_labels(str(self._sites.dim), self._sites.parts, "site")
        ds = xr.Dataset(variables, coords, self._global_attrs())
        for dim in self._times:
            bounds = bounds_name(ds.variables[dim])
            if bounds in self._bounds_names:
                _share_time_encoding(ds.variables[dim], ds.variables[bounds])
        first = self._parts[0]
        ds.encoding["source"] = first.ds.encoding.get("source", first.name)
        return ds

    def _global_attrs(self) -> dict[Any, Any]:
        """Return the attributes on which the sites' first files agree, plus all terms of use."""
        first, *others = [site_parts[0].ds.attrs for site_parts in self._sites.parts.values()]
        agreed = {
            key: value
            for key, value in first.items()
            if all(str(attrs.get(key)) == str(value) for attrs in others)
        }
        results = [part.ds for part in self._parts if is_result_file(part.ds)]
        return agreed | joint_terms(ds.attrs for ds in results)

    def _variable(self, name: Hashable, parts: list[FilePart]) -> xr.Variable:
        """Join the variable ``name`` from ``parts``, the files that have it.

        It may be a time axis, another dimension's labels, time bounds, a constant of each site, or
        a time series.
        """
        if name in self._times:
            return self._time_axis(name, parts)
        _check_same_meaning(name, parts, list(self._times))
        variables = [part.ds.variables[name] for part in parts]
        if variables[0].dims == (name,):
            return _common_labels(name, parts)
        all_dims = (dim for variable in variables for dim in variable.dims)
        time_dim = next((dim for dim in all_dims if dim in self._times), None)
        if name in self._bounds_names:
            return self._bounds(name, parts, time_dim)
        by_site: dict[str, list[FilePart]] = {site: [] for site in self._sites.parts}
        for part in parts:
            by_site[self._site_of[part]].append(part)
        site_groups = list(by_site.values())
        if time_dim is None and all(_is_same_in_all(name, group) for group in site_groups):
            return self._constant(name, parts, site_groups)
        # A constant that differs between files, like a moved sensor's height, varies in time.
        return self._time_series(name, parts, site_groups, time_dim or next(iter(self._times)))

    def _time_axis(self, dim: Hashable, parts: list[FilePart]) -> xr.Variable:
        """Make the coordinate of a time dimension. Earlier files' attributes win over later."""
        first = parts[0].ds.variables[dim]
        # One file's units, such as seconds since its own midnight, may not suit the others.
        dropped = ("units", "dtype") if len(parts) > 1 else ()
        encoding = {key: value for key, value in first.encoding.items() if key not in dropped}
        attrs: dict[Any, Any] = {}
        for part in reversed(parts):
            attrs.update(part.ds.variables[dim].attrs)
        attrs.pop(UTC_OFFSET, None)
        # A table without a UTC offset makes the joined offset unknown. Other files without an
        # offset are ignored.
        offsets = {part.utc_offset for part in parts if part.utc_offset or part.is_table}
        if len(offsets) == 1 and all(offsets):
            attrs[UTC_OFFSET] = offsets.pop()
        return xr.IndexVariable(first.dims, date_index(self._times[dim]), attrs, encoding)

    def _constant(
        self, name: Hashable, parts: list[FilePart], site_groups: list[list[FilePart]]
    ) -> xr.Variable:
        """Join a variable that has no time axis, taking it from each site's first file.

        ``parts`` are the files that have the variable. ``site_groups`` splits them by site, with an
        empty list for a site that lacks the variable. A small variable is loaded into memory.
        """
        first = parts[0].ds.variables[name]
        is_small = first.size <= _blocks.CHUNK_VALUES or self._fits_in_memory
        if is_small and not self._has_site_dim:
            loaded = first.compute()
            loaded.attrs |= _finest_random_step(name, parts)
            return loaded
        metadata = _joined_metadata(name, parts, has_gaps=not all(site_groups))
        # `JoinedArray` needs a dimension to join along, so a scalar gets a temporary dimension.
        dim = first.dims[0] if first.dims else "scalar"
        sizes = dict(first.sizes) or {dim: 1}
        target = JoinedArray(sizes, dim, metadata.dtype, metadata.blank)
        arrays = []
        for site_index, group in enumerate(site_groups):
            pieces = []
            if group:
                variable = _broadcast(group[0].ds.variables[name], sizes)
                pieces.append(FilePiece(variable, range(sizes[dim]), metadata.cleaners[group[0]]))
            if is_small:
                array = target.in_memory(pieces)
            else:
                array = self._in_chunks(target, pieces, name, site_index)
            arrays.append(array if first.dims else array[0, ...])
        return self._stack_sites(first.dims, arrays, metadata)

    def _time_series(
        self,
        name: Hashable,
        parts: list[FilePart],
        site_groups: list[list[FilePart]],
        dim: Hashable,
    ) -> xr.Variable:
        """Join a variable along the time dimension ``dim``, site by site."""
        dims, arrays, metadata = self._lay_along_time(name, parts, site_groups, dim)
        return self._stack_sites(dims, arrays, metadata)

    def _bounds(self, name: Hashable, parts: list[FilePart], dim: Hashable) -> xr.Variable:
        """Join the bounds of the time dimension ``dim`` into one array, which all sites share."""
        dims, (bounds,), metadata = self._lay_along_time(name, parts, [parts], dim)
        encoding = _with_most_dims(name, parts).encoding
        if np.dtype(encoding.get("dtype", int)).kind == "f":
            bounds = _round_bounds(bounds, encoding)
        return xr.Variable(dims, bounds, metadata.attrs, metadata.encoding)

    def _lay_along_time(
        self, name: Hashable, parts: list[FilePart], groups: list[list[FilePart]], dim: Hashable
    ) -> "_GroupArrays":
        """Join a variable along the time dimension ``dim``, into one array for each group of files.

        ``parts`` are all the files that have the variable. ``groups`` splits them by site, or is a
        single group for time bounds, which all sites share.
        """
        sizes = self._joined_sizes(name, parts, dim)
        has_gaps = not all(self._cover_every_step(group, dim) for group in groups)
        metadata = _joined_metadata(name, parts, has_gaps=has_gaps)
        target = JoinedArray(sizes, dim, metadata.dtype, metadata.blank)
        joins_in_memory = self._fits_in_memory and not any(
            stored_slice_in(part.ds.variables[name]) for part in parts
        )
        # A small text table is in memory already, but its numbers must become dask arrays, just as
        # a large table's numbers do.
        must_be_dask = (
            dim in self._chunk_edges
            and metadata.dtype.kind == "f"
            and name not in parts[0].ds.coords
        )
        arrays: list[Any] = []
        for group_index, group in enumerate(groups):
            pieces = []
            for part in group:
                positions = self._positions_of(part, dim)
                variable = _broadcast(part.ds.variables[name], sizes | {dim: len(positions)})
                pieces.append(FilePiece(variable, positions, metadata.cleaners[part]))
            if not joins_in_memory:
                arrays.append(self._in_chunks(target, pieces, name, group_index))
            elif must_be_dask:
                chunks = target.chunks(self._chunk_edges[dim])
                dask_name = self._dask_name(name, group_index)
                arrays.append(da.from_array(target.in_memory(pieces), chunks, dask_name))
            else:
                arrays.append(target.in_memory(pieces))
        return _GroupArrays(tuple(sizes), arrays, metadata)

    def _joined_sizes(
        self, name: Hashable, parts: list[FilePart], dim: Hashable
    ) -> dict[Hashable, int]:
        """Return a variable's sizes at one site, once joined along the time dimension ``dim``.

        It is refused if it would have to be joined along a second time dimension too.
        """
        sizes = dict(_with_most_dims(name, parts).sizes)
        for time_dim, times in self._times.items():
            if time_dim in sizes or time_dim == dim:
                sizes[time_dim] = len(times)
        if any(
            len(self._positions[part, other_dim]) < sizes[other_dim]
            for part in parts
            for other_dim in part.times
            if other_dim in sizes and other_dim != dim
        ):
            raise InputError(
                f"{name!r} in {parts[0].name} lies along two time axes, so it cannot be joined. "
                "Open the files separately."
            )
        return sizes

    def _cover_every_step(self, parts: list[FilePart], dim: Hashable) -> bool:
        """Tell whether these files, taken together, have every step of a joined time dimension."""
        key = (dim, *parts)
        if key not in self._coverage_cache:
            is_covered = np.zeros(len(self._times[dim]), bool)
            for part in parts:
                is_covered[as_index(self._positions_of(part, dim))] = True
            self._coverage_cache[key] = bool(is_covered.all())
        return self._coverage_cache[key]

    def _stack_sites(
        self, dims: tuple[Hashable, ...], arrays: list[Any], metadata: "_JoinedMetadata"
    ) -> xr.Variable:
        """Make a variable of each site's array, along the dimension of sites if there is one."""
        if not self._has_site_dim:
            return xr.Variable(dims, arrays[0], metadata.attrs, metadata.encoding)
        dims = (self._sites.dim, *dims)
        return xr.Variable(dims, np.stack(arrays), metadata.attrs, metadata.encoding)

    def _in_chunks(
        self, target: JoinedArray, pieces: Sequence[FilePiece], name: Hashable, site_index: int
    ) -> Any:
        """Make the dask array of one variable at one site."""
        edges = self._chunk_edges.get(target.dim) or target.even_edges()
        return target.in_chunks(pieces, self._dask_name(name, site_index), edges, self._text_layer)

    def _dask_name(self, name: Hashable, site_index: int) -> str:
        """Name the dask array of one variable at one site."""
        return f"read-{name}-{site_index}-{self._token}"

    @cached_property
    def _text_layer(self) -> TextParsingLayer:
        """Return the one layer of dask tasks that parses the text for all variables."""
        return TextParsingLayer(f"parse-{self._token}")

    @cached_property
    def _token(self) -> str:
        """Hash the files' content and how it is read, so that dask can share equal work."""
        parts = [(self._site_of[part], part.name, _content_identity(part)) for part in self._parts]
        return tokenize(parts, self._read_settings, _blocks.CHUNK_VALUES, self._chunk_edges)


def _content_identity(part: FilePart) -> object:
    """Return something to hash that identifies a file's values, without reading any from disk.

    That is the file's path, size and modification time if they are known, and else a description of
    each variable.
    """
    if part.state:
        return part.state
    body_tokens: dict[int, str] = {}
    identities: list[object] = []
    for name, variable in part.ds.variables.items():
        values: object
        if stored := stored_slice_in(variable):
            column = stored.column
            if id(column.body) not in body_tokens:
                body_tokens[id(column.body)] = tokenize(column.body)
            values = (body_tokens[id(column.body)], column.number, column.finish, stored.rows)
        elif is_unread(variable):
            # Nothing identifies these values, so they must never match any others.
            values = uuid.uuid4().hex
        else:
            values = variable.data
        identities.append((name, variable.dims, variable.attrs, values))
    return identities


def _common_labels(dim: Hashable, parts: Sequence[FilePart]) -> xr.Variable:
    """Return the coordinate of a dimension other than time, and refuse files that differ in it."""
    first = parts[0].ds.variables[dim]
    for part in parts[1:]:
        if not first.equals(part.ds.variables[dim]):
            raise InputError(
                f"{parts[0].name} and {part.name} disagree along {dim!r}, so they cannot "
                "be joined. Open them separately."
            )
    return first


def _is_same_in_all(name: Hashable, parts: Sequence[FilePart]) -> bool:
    """Tell whether a variable has the same values in all these files. For no files, it does."""
    return all(parts[0].ds.variables[name].equals(part.ds.variables[name]) for part in parts[1:])


def _with_most_dims(name: Hashable, parts: Sequence[FilePart]) -> xr.Variable:
    """Return the variable ``name`` from the first file in which it has the most dimensions."""
    return max((part.ds.variables[name] for part in parts), key=lambda variable: variable.ndim)


def _broadcast(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """Give a variable these dimensions, in this order.

    Unlike ``set_dims``, this reads nothing of a variable that has them all.
    """
    if variable.ndim == len(sizes):
        return variable if variable.dims == tuple(sizes) else variable.transpose(*sizes)
    wider: xr.Variable = variable.set_dims(sizes)
    return wider


def _share_time_encoding(time: xr.Variable, bounds: xr.Variable) -> None:
    """Give a time axis and its bounds the same units and type for storage, in place.

    Otherwise xarray warns when it writes them or, if the bounds are lazy, fails.
    """
    if "units" not in time.encoding:
        if time.dtype.kind != "M" or lossless_time_unit(time) == "s":
            time.encoding |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
        else:
            time.encoding |= {"units": "nanoseconds since 1970-01-01", "dtype": "int64"}
    bounds.encoding |= {
        key: time.encoding[key] for key in time.encoding.keys() & {"units", "dtype"}
    }


def _round_bounds(bounds: Any, encoding: Mapping[Any, Any]) -> Any:
    """Round time bounds that were stored as floats, to remove the floats' rounding errors.

    The time axis is rounded in the same way. ``encoding`` says how the bounds were stored.
    """
    if bounds.dtype.kind != "M":
        return bounds
    if isinstance(bounds, da.Array):
        return bounds.map_blocks(
            _round_bounds, dict(encoding), dtype=bounds.dtype, meta=chunk_template(bounds)
        )
    rounded: Array = np.asarray(round_float_times(pd.DatetimeIndex(bounds.ravel()), encoding))
    return rounded.reshape(bounds.shape)


# Whether the files mean the same by a variable


def _check_same_meaning(
    name: Hashable, parts: Sequence[FilePart], time_dims: Sequence[Hashable]
) -> None:
    """Refuse a variable whose units, shape or other ``_MEANING_ATTRS`` differ between files.

    The ``time_dims`` do not count for the shape: a constant in one file may vary in time in
    another.
    """
    first = parts[0].ds.variables[name]
    meaning = _meaning_as_text(first)
    if ORIGIN in first.attrs:  # The variable is a declared uncertainty.
        _warn_if_source_differs(name, parts)
    for part in parts[1:]:
        other = part.ds.variables[name]
        # Decide the usual case quickly: a column along the main time dimension, which is the first.
        is_column = other.dims == first.dims == tuple(part.times)[:1]
        if is_column and _meaning_as_text(other) == meaning:
            continue
        pairs = {key: (first.attrs.get(key), other.attrs.get(key)) for key in _MEANING_ATTRS}
        pairs["dimensions"] = (_sizes_without(first, time_dims), _sizes_without(other, time_dims))
        for key, (expected, found) in pairs.items():
            if str(expected) == str(found) or (key == "units" and _is_same_unit(expected, found)):
                continue
            remedy = "Make them agree"
            if key == "units" and None in (expected, found):
                remedy = "Give the right ones with " + option("units")
            raise InputError(
                f"{name!r} has the {key} {expected!r} in {parts[0].name} but {found!r} in "
                f"{part.name}. " + remedy + ", or open the files separately."
            )


def _meaning_as_text(variable: xr.Variable) -> dict[str, str]:
    """Return the attributes that say what a variable's numbers mean, as text to compare."""
    return {key: str(value) for key, value in variable.attrs.items() if key in _MEANING_ATTRS}


def _sizes_without(variable: xr.Variable, dims: Sequence[Hashable]) -> dict[Hashable, int]:
    """Return the sizes of a variable's dimensions other than these."""
    return {dim: size for dim, size in variable.sizes.items() if dim not in dims}


def _is_same_unit(first_spelling: object, second_spelling: object) -> bool:
    """Tell whether two spellings are one unit, as ``"hPa"`` and ``"mbar"`` are."""
    first, second = try_unit(first_spelling), try_unit(second_spelling)
    if first is None or second is None or not first.fits(second):
        return False
    return math.isclose(first.scale, second.scale) and first.offset == second.offset


def _warn_if_source_differs(name: Hashable, parts: Sequence[FilePart]) -> None:
    """Warn once if files describe the uncertainty ``name`` differently, as in its correlation."""
    first_attrs = parts[0].ds.variables[name].attrs
    for part, key in product(parts[1:], _SOURCE_ATTRS):
        expected, found = first_attrs.get(key), part.ds.variables[name].attrs.get(key)
        if str(found) != str(expected):
            warn(
                f"{name!r} has the {key} {expected} in {parts[0].name} but {found} in "
                f"{part.name}. The first is taken for all. Declare it alike, or under two names."
            )
            return


# The attributes and the type of a joined variable


class _JoinedMetadata(NamedTuple):
    """Everything about a joined variable except its values."""

    attrs: dict[Any, Any]
    encoding: dict[Any, Any]
    dtype: np.dtype[Any]
    # What is done to each part's values as they are read, so that these attributes hold for them.
    cleaners: dict[FilePart, ValueCleaner]
    # The missing-value marker, or None for the type's usual marker.
    blank: Any = None


class _GroupArrays(NamedTuple):
    """A variable's array for each group of files, with the dimensions and metadata they share."""

    dims: tuple[Hashable, ...]
    arrays: list[Any]
    metadata: _JoinedMetadata


def _joined_metadata(
    name: Hashable, parts: Sequence[FilePart], *, has_gaps: bool
) -> _JoinedMetadata:
    """Settle the attributes, encoding and type of a joined variable, mostly from the first file.

    ``has_gaps`` says that some elements of the joined variable are in no file.
    """
    variables = [part.ds.variables[name] for part in parts]
    first = variables[0]
    # A flag or a count of xneon's has its own missing-value marker, and so stays an integer.
    blank = blank_of(first) if is_result_file(parts[0].ds) else None
    dtype = _common_dtype(variables, needs_nan=has_gaps and blank is None)
    # Whether a gas density is from an analyser's cell is found from its values, which the first
    # file may lack. So the attribute is taken from any file that has it.
    places = [variable.attrs[PLACE] for variable in variables if PLACE in variable.attrs]
    attrs: dict[Any, Any] = {PLACE: places[-1]} if places else {}
    attrs |= first.attrs
    attrs |= _finest_random_step(name, parts)
    kept_keys = _KEPT_ENCODING if dtype.kind in "iuf" else ("source",)
    encoding = {key: value for key, value in first.encoding.items() if key in kept_keys}
    metadata = _JoinedMetadata(attrs, encoding, dtype, dict.fromkeys(parts, _unchanged), blank)
    # A stored type or packing, which the encoding holds, limits values as a valid range does.
    may_have_limits = any(
        variable.encoding.keys() - {"source"} or variable.attrs.keys() & VALID_RANGE_ATTRS
        for variable in variables
    )
    if may_have_limits and dtype.kind == "f":
        return _with_limits_per_file(name, parts, metadata)
    return metadata


def _common_dtype(variables: list[xr.Variable], *, needs_nan: bool) -> np.dtype[Any]:
    """Return a type that holds the values of all the variables, and NaN too if that is needed.

    Text or times that are mixed with anything else become objects.
    """
    dtypes = {variable.dtype for variable in variables}
    mixes_text = len({dtype.kind in "OSUT" for dtype in dtypes}) > 1
    mixes_times = len({dtype.kind in "Mm" for dtype in dtypes}) > 1
    if mixes_text or mixes_times:
        return np.dtype(object)
    if needs_nan and all(dtype.kind in "biu" for dtype in dtypes):
        return np.result_type(*dtypes, np.float32)
    return np.result_type(*dtypes)


def _finest_random_step(name: Hashable, parts: Sequence[FilePart]) -> dict[str, float]:
    """Return an uncertainty's attribute ``RANDOM_STEP``, with its smallest value in any file.

    It is the time between values whose random errors are independent. With any longer time, the
    values of a logger that has been sped up would look interpolated. The dict is empty if the first
    file lacks the attribute.
    """
    if RANDOM_STEP not in parts[0].ds.variables[name].attrs:
        return {}
    return {RANDOM_STEP: min(part.ds.variables[name].attrs.get(RANDOM_STEP, 0.0) for part in parts)}


def _with_limits_per_file(
    name: Hashable, parts: Sequence[FilePart], metadata: _JoinedMetadata
) -> _JoinedMetadata:
    """Return metadata by which each file's values are checked against that file's own limits.

    The limits are a variable's valid range and packing. If they differ between files, values
    outside a file's limits become NaN as they are read, and the joined variable declares no limits.
    If the files agree, ``metadata`` comes back as it is.
    """
    unit = parse_unit_leniently(metadata.attrs.get("units"))
    limits_by_part = {
        part: ValueLimits.of(str(name), part.ds.variables[name], unit, kind_for_unit(unit))
        for part in parts
    }
    if len({limits.declared for limits in limits_by_part.values()}) < 2:
        return metadata
    report = Reporter()
    return _JoinedMetadata(
        attrs={key: value for key, value in metadata.attrs.items() if key not in VALID_RANGE_ATTRS},
        encoding={key: value for key, value in metadata.encoding.items() if key == "source"},
        dtype=metadata.dtype,
        cleaners={
            part: partial(limits.without_fills, report=report)
            for part, limits in limits_by_part.items()
        },
    )


def _unchanged(values: Array) -> Array:
    """Return values as they are. This is the ``ValueCleaner`` for files that need no cleaning."""
    return values
