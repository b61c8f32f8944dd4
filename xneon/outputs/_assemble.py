"""Put results and their coordinates together as a CF Dataset."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._internals import share_data
from xneon._typing import Array
from xneon._version import FORMAT_VERSION, FORMAT_WITH_PARTS, __version__
from xneon.catalog._attributes import ASIDE, LABEL, kind_of, standard_name_of, stated
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, HEIGHT, LATITUDE, LONGITUDE, Kind
from xneon.companions._budgets import with_contributions
from xneon.companions._links import part_names
from xneon.companions._sources import PARTS, ROLE
from xneon.inputs._call import Inputs, aligned
from xneon.meaning._axes import TALLEST_TOWER
from xneon.meaning._site import labels_sites
from xneon.outputs._inherited import inherited_global_attrs, terms_of_use
from xneon.timeaxis._clock import UTC_OFFSET, Clock, holds_times, in_microseconds, time_dims
from xneon.timeaxis._labels import bounds_name, label_attrs
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import as_quantity, quantity_in

_TIME_KEYS = ("units", "calendar", "dtype")
_REFERENCES = ("bounds", "ancillary_variables", "formula_terms", "climatology")
_DEGREES = {kind.key: kind.si for kind in (LATITUDE, LONGITUDE)}
_DIRECTIONS = {"altitude": "up", "height": "up", "depth": "down"}
_FOOT_OF_A_TOWER = 100.0  # m


def described_coordinate(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """A copy with what CF asks of a coordinate, and no references to variables left behind."""
    described = coordinate.copy(deep=False)
    attrs = {
        key: value for key, value in stated(coordinate.attrs).items() if key not in _REFERENCES
    }
    is_index = coordinate.dims == (name,)
    described.encoding = {"_FillValue": None} if is_index else {}
    if holds_times(coordinate):
        if "units" in coordinate.encoding:
            described.encoding |= {k: v for k, v in coordinate.encoding.items() if k in _TIME_KEYS}
        if is_index:
            attrs.setdefault("standard_name", "time")
        # Its leap_seconds came after the version of CF that results declare.
        attrs.pop("units_metadata", None)
    elif coordinate.dtype.kind in "iuf" and quantity_in(coordinate) is None:
        kind = kind_of(coordinate.attrs)
        unproven = kind is HEIGHT and not standard_name_of(coordinate.attrs)
        if not unproven or (is_index and _begins_at_the_ground(coordinate)):
            _describe_position(kind, attrs)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", str(name))
    described.attrs = attrs
    return described


def _begins_at_the_ground(heights: xr.Variable) -> bool:
    """CF's height is above the ground, and one that is merely called so may be above the sea."""
    unit = try_unit(heights.attrs.get("units"))
    if unit is None or heights.chunks is not None or not heights.size:
        return False
    metres = heights.values * unit.scale
    return bool(0 <= metres.min() < _FOOT_OF_A_TOWER and metres.max() <= TALLEST_TOWER)


def _describe_position(kind: Kind | None, attrs: dict[Hashable, Any]) -> None:
    if kind is not None and kind.key in (*_DEGREES, *_DIRECTIONS):
        attrs.setdefault("standard_name", kind.standard_names[0])
    standard_name = attrs.get("standard_name")
    if standard_name in _DIRECTIONS:
        attrs.setdefault("positive", _DIRECTIONS[standard_name])
        if unit := try_unit(attrs.get("units")):
            attrs["units"] = unit.text
    elif standard_name in _DEGREES and str(attrs.get("units", "deg")).lower().startswith("deg"):
        attrs["units"] = _DEGREES[standard_name]


def described_bounds(bounds: xr.Variable, of: xr.Variable) -> xr.Variable:
    """Cell bounds, which take their attributes and their units from their coordinate."""
    described = bounds.copy(deep=False)
    described.attrs = {}
    if holds_times(of) and "units" not in of.encoding:
        of.encoding.update(units="seconds since 1970-01-01", dtype="float64")
    described.encoding = {**of.encoding, "_FillValue": None}
    return described


def window_coordinates(dim: str, edges: Array, **attrs: str) -> dict[str, xr.Variable]:
    """A time axis of the windows' starts, and its bounds. ``edges`` has a row for each window."""
    time = described_coordinate(dim, xr.IndexVariable(dim, edges[:, 0]))
    time.attrs.update(attrs, bounds=f"{dim}_bounds")
    if len(edges):
        # Of windows that differ in length, a dozen show the longest well enough.
        time.attrs.update(label_attrs("start", np.diff(in_microseconds(edges[:12])).max()))
    return {dim: time, f"{dim}_bounds": described_bounds(xr.Variable((dim, "bounds"), edges), time)}


_POSITIONS = (LATITUDE, LONGITUDE, ALTITUDE, GROUND_ALTITUDE)


def labelling_variables(
    ds: xr.Dataset, dims: set[Hashable], coords: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """The data variables that do a coordinate's work, as in a file of reports or of samples."""
    variables = {
        name: variable
        for name, variable in ds.variables.items()
        if name not in coords and ROLE not in variable.attrs and dims.issuperset(variable.dims)
    }
    labels = [
        name
        for name, each in variables.items()
        if labels_sites(name, each) or "cf_role" in each.attrs or _is_time(each, coords)
    ]
    # A position goes with them where it differs from one to the next, or where CF asks for it.
    along = {dim for name in labels for dim in variables[name].dims if dim not in ds.xindexes}
    if (is_feature := "featureType" in ds.attrs) or along:
        lacking = set(_POSITIONS).difference(kind_of(each.attrs) for each in coords.values())
        labels += [
            name
            for name, each in variables.items()
            if kind_of(each.attrs) in lacking and ASIDE not in each.attrs
            if is_feature or along.intersection(each.dims)
        ]
    return {
        name: share_data(described_coordinate(name, variables[name]), variables[name])
        for name in labels
    }


def _is_time(variable: xr.Variable, coords: Mapping[Hashable, xr.Variable]) -> bool:
    """Unless a coordinate has the times already."""
    said = "time" in (variable.attrs.get(LABEL), standard_name_of(variable.attrs))
    if variable.ndim > 1 or not (said or (variable.ndim and variable.dtype.kind == "M")):
        return False
    return not any(each.dims == variable.dims and holds_times(each) for each in coords.values())


def grid_mapping(ds: xr.Dataset, of: xr.Variable) -> tuple[str, dict[Hashable, xr.Variable]]:
    """A variable's ``grid_mapping`` and the variables that it names, if they are all there."""
    text = str(of.attrs.get("grid_mapping") or of.encoding.get("grid_mapping") or "")
    # In its long form it is "crs: x y other_crs: lat lon".
    named = re.findall(r"(\S+):", text) or text.split()
    if not all(name in ds.variables for name in named):
        return "", {}
    found = {name: ds.variables[name] for name in named}
    return text, {name: share_data(v.copy(deep=False), v) for name, v in found.items()}


CONVENTIONS = "CF-1.11"


def dataset_attrs(call: str, earlier: Mapping[Any, Any] | None = None) -> dict[str, Any]:
    """A result's global attributes. They hold no time stamp, so a rerun gives the same file."""
    earlier = earlier or {}
    history = f"xneon {__version__}: {call}"
    return {
        "Conventions": CONVENTIONS,
        "title": earlier.get("title") or f"Results of xneon: {call}",
        "history": f"{earlier['history']}\n{history}" if earlier.get("history") else history,
        "xneon_format": FORMAT_VERSION,
    } | terms_of_use(earlier)


def assemble(
    inputs: Inputs,
    variables: Mapping[str, xr.Variable],
    call: str,
    *,
    coords: Mapping[str, xr.Variable] | None = None,
    replaced: Collection[Hashable] = (),
) -> xr.Dataset:
    """The Dataset that a method returns.

    It has the inputs' coordinates, but for those along the ``replaced`` dimensions, and ``coords``.
    """
    budgeted = any(variable.attrs.get(ROLE) == "budget" for variable in variables.values())
    held = [(o.dataset, o.name) for o in inputs.operands if budgeted and o.dataset is not None]
    if in_parts := any(
        part_names(dataset, name, PARTS) for dataset, name in held if name in dataset
    ):
        times = {dim for dataset, _ in held for dim in time_dims(dataset, dataset.dims)}
        variables = with_contributions(variables, times)
    own: dict[Hashable, xr.Variable] = {
        name: v for name, v in variables.items() if v.attrs.get(ROLE) == "source"
    }
    own.update(coords or {})
    for dim in own.keys() & replaced if replaced else ():
        own[dim].attrs.update(_offset_attrs(inputs, dim))
    data: dict[Hashable, xr.Variable] = {
        name: variable if inputs.registry is None else as_quantity(variable, inputs.registry)
        for name, variable in variables.items()
        if name not in own
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    if clash := dims.intersection(data):
        raise InputError(
            f"The result cannot be named {clash.pop()!r}, like a dimension. Pass name=."
        )
    kept, indexes = _inherited(inputs, dims.difference(replaced), {*variables, *own})
    for name, coordinate in list(kept.items()):
        bounds = bounds_name(coordinate)
        kept[name] = described_coordinate(name, coordinate)
        if bounds in inputs.ds.variables and inputs.ds.variables.get(name) is coordinate:
            kept[name].attrs["bounds"] = bounds
            # merge refuses a name that is a coordinate on one side and data on the other.
            home = kept if bounds in inputs.ds.coords else data
            home[bounds] = described_bounds(inputs.ds.variables[bounds], kept[name])
    _add_context(inputs, data, kept, dims.difference(replaced), {*variables, *own})
    for group in (kept, own, data):
        group.update({name: _evenly_chunked(v) for name, v in group.items() if _is_lazy(v)})
    if inputs.registry is not None:
        for group in (kept, own, data):
            group.update(
                {k: as_quantity(v, inputs.registry) for k, v in group.items() if _is_lazy(v)}
            )
    attrs = dataset_attrs(call, inputs.ds.attrs)
    if in_parts:
        attrs["xneon_format"] = FORMAT_WITH_PARTS
    if inputs.ds.attrs:
        attrs |= inherited_global_attrs(inputs.ds, replaced, [d for d in replaced if d not in dims])
    result = xr.Dataset(data, xr.Coordinates(kept, indexes), attrs)
    return result.assign_coords(own) if own else result


def _offset_attrs(inputs: Inputs, dim: Hashable) -> dict[str, str]:
    """Return the attribute which says that new labels along a dimension are on the same clock."""
    holders = [operand.dataset for operand in inputs.operands if operand.dataset is not None]
    for dataset in (*holders, inputs.ds):
        if dim in dataset.variables and (offset := Clock.of(dataset.variables[dim]).offset):
            return {UTC_OFFSET: offset}
    return {}


def _add_context(
    inputs: Inputs,
    data: dict[Hashable, xr.Variable],
    coords: dict[Hashable, xr.Variable],
    dims: set[Hashable],
    taken: set[Hashable],
) -> None:
    """Data variables stay so: merge refuses a name that is a coordinate on one side only."""
    subject = next((operand for operand in inputs.operands if operand.dataset is not None), None)
    if subject is None or subject.dataset is None:
        return
    context = labelling_variables(subject.dataset, dims, coords)
    mapping, named = grid_mapping(subject.dataset, subject.values)
    if mapping:
        # xarray has it in the encoding if it has made a coordinate of it.
        decoded = "grid_mapping" not in subject.attrs
        for name in (name for name in taken if name in data and data[name].dims):
            (data[name].encoding if decoded else data[name].attrs)["grid_mapping"] = mapping
        coords.update({name: v for name, v in named.items() if name in coords})
    data.update({n: v for n, v in (context | named).items() if n not in (*taken, *coords, *data)})


def _is_lazy(variable: xr.Variable) -> bool:
    return variable.chunks is not None


def is_even(sizes: Sequence[int]) -> bool:
    """Zarr takes chunks of one size, with a shorter last one."""
    return len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0]


def _evenly_chunked(variable: xr.Variable) -> xr.Variable:
    uneven = {dim: max(sizes) for dim, sizes in variable.chunksizes.items() if not is_even(sizes)}
    return variable.chunk(uneven) if uneven else variable


def _inherited(
    inputs: Inputs, dims: set[Hashable], taken: set[Hashable]
) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, Any]]:
    """The coordinates of every input's Dataset that agrees with the input on their dimensions."""
    main = inputs.ds
    holders = {id(o.dataset): o.dataset for o in inputs.operands if o.dataset is not None}
    owners: dict[Hashable, xr.Dataset] = {}
    for operand in reversed(inputs.operands):
        for dim in operand.dims:
            if operand.dataset is not None and (dim in operand.dataset.coords or dim not in owners):
                owners[dim] = operand.dataset
    kept: dict[Hashable, xr.Variable] = {}
    indexes = {}
    for dataset in (holders or {0: main}).values():
        held = dataset.xindexes
        usable = {dim for dim in dims if aligned(dataset, owners.get(dim, dataset), dim)}
        for name, coordinate in dataset.coords.variables.items():
            if name in kept or name in taken or not usable.issuperset(coordinate.dims):
                continue
            # An input selected at one height does not put the whole result there.
            elsewhere = name in dims or (name in main.variables and main.variables[name].dims)
            if (elsewhere and not coordinate.dims) or coordinate.attrs.get(ROLE) == "source":
                continue
            kept[name] = coordinate
            if name in held:
                indexes[name] = held[name]
    return kept, indexes
