"""Puts results and their coordinates together as a CF Dataset."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xneon._errors import InputError
from xneon._version import FORMAT_VERSION, FORMAT_WITH_PARTS, __version__
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._one_grid import aligned
from xneon.meaning.companions._lookup import part_names
from xneon.outputs._context import grid_mapping, labelling_variables
from xneon.outputs._coordinates import described_bounds, described_coordinate
from xneon.outputs._inherited import inherited_global_attrs, terms_of_use
from xneon.outputs._parts import with_contributions
from xneon.sources._source import PARTS, ROLE
from xneon.timeaxis._clock import UTC_OFFSET, Clock
from xneon.timeaxis._dimensions import time_dims
from xneon.timeaxis._labels import bounds_name
from xneon.units._pint_arrays import as_quantity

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
