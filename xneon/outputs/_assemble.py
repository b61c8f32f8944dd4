"""Put results and their coordinates together as a CF Dataset.

``assemble`` is the last step of every method. It gives the result the coordinates of its inputs,
the variables that say when and where it is, and its global attributes.
"""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._internals import share_data, wrapped_array
from xneon._remedies import option
from xneon._typing import Array
from xneon._version import FORMAT_VERSION, FORMAT_WITH_PARTS, __version__
from xneon.catalog._attributes import ASIDE, LABEL_KIND, attrs_as_stated, kind_of, standard_name_of
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, HEIGHT, LATITUDE, LONGITUDE, Kind
from xneon.companions._budgets import with_contributions
from xneon.companions._links import part_names
from xneon.companions._sources import PARTS, ROLE
from xneon.inputs._call import Inputs, is_aligned
from xneon.meaning._axes import TALLEST_TOWER
from xneon.meaning._site import labels_sites
from xneon.outputs._inherited import inherited_global_attrs, terms_of_use
from xneon.timeaxis._clock import UTC_OFFSET, Clock, holds_times, in_microseconds, time_dims
from xneon.timeaxis._labels import bounds_name, label_attrs
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import as_quantity, pint_quantity_in

CONVENTIONS = "CF-1.11"

_TIME_ENCODING = ("units", "calendar", "dtype")
# The attributes that name other variables, which a result may not have.
_REFERENCES = ("bounds", "ancillary_variables", "formula_terms", "climatology")
# CF's units of latitude and longitude, and the direction of each vertical coordinate.
_DEGREES = {kind.key: kind.si for kind in (LATITUDE, LONGITUDE)}
_DIRECTIONS = {"altitude": "up", "height": "up", "depth": "down"}
_POSITIONS = (LATITUDE, LONGITUDE, ALTITUDE, GROUND_ALTITUDE)
# The lowest sensor of a tower is below this height.
_FOOT_OF_A_TOWER = 100.0  # m


def assemble(
    inputs: Inputs,
    variables: Mapping[str, xr.Variable],
    call: str,
    *,
    coords: Mapping[str, xr.Variable] | None = None,
    replaced: Collection[Hashable] = (),
) -> xr.Dataset:
    """Make the Dataset that a method returns.

    Parameters
    ----------
    variables
        The results with their uncertainties and flags, as ``describe`` makes them.
    call
        The method's name, for the attribute ``history``.
    coords
        New coordinates that the method has made.
    replaced
        The dimensions along which the inputs' coordinates no longer hold, such as time in a mean.
    """
    needs_row_variables = _keeps_parts(inputs, variables)
    if needs_row_variables:
        datasets = _input_datasets(inputs)
        times = {dim for dataset in datasets for dim in time_dims(dataset, dataset.dims)}
        variables = with_contributions(variables, times)

    new_coords: dict[Hashable, xr.Variable] = {
        name: variable
        for name, variable in variables.items()
        if variable.attrs.get(ROLE) == "source"
    }
    new_coords.update(coords or {})
    for dim in replaced:
        if dim in new_coords:
            new_coords[dim].attrs.update(_offset_attrs(inputs, dim))
    data: dict[Hashable, xr.Variable] = {
        name: variable if inputs.registry is None else as_quantity(variable, inputs.registry)
        for name, variable in variables.items()
        if name not in new_coords
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    if clashes := dims.intersection(data):
        raise InputError(
            f"The result cannot be named {clashes.pop()!r}, like a dimension. Pass "
            + option("name")
            + "."
        )

    kept_dims = dims.difference(replaced)
    taken_names: set[Hashable] = {*variables, *new_coords}
    kept_coords, indexes = _inherited_coordinates(inputs, kept_dims, taken_names)
    _describe_inherited(inputs.ds, kept_coords, data)
    _add_context(inputs, data, kept_coords, kept_dims, taken_names)
    for group in (kept_coords, new_coords, data):
        _finish_lazy_variables(group, inputs.registry)

    attrs = dataset_attrs(call, inputs.ds.attrs)
    if needs_row_variables:
        attrs["xneon_format"] = FORMAT_WITH_PARTS
    if inputs.ds.attrs:
        lost_dims = [dim for dim in replaced if dim not in dims]
        attrs |= inherited_global_attrs(inputs.ds, replaced, lost_dims)
    result = xr.Dataset(data, xr.Coordinates(kept_coords, indexes), attrs)
    return result.assign_coords(new_coords) if new_coords else result


def dataset_attrs(call: str, earlier: Mapping[Any, Any] | None = None) -> dict[str, Any]:
    """Return the global attributes of the result of the method ``call``.

    The title, history and terms of use carry over from ``earlier``, the input's global attributes.
    No timestamp is added, so that a rerun gives the same file.
    """
    earlier = earlier or {}
    history = f"xneon {__version__}: {call}"
    return {
        "Conventions": CONVENTIONS,
        "title": earlier.get("title") or f"Results of xneon: {call}",
        "history": f"{earlier['history']}\n{history}" if earlier.get("history") else history,
        "xneon_format": FORMAT_VERSION,
    } | terms_of_use(earlier)


def _input_datasets(inputs: Inputs) -> list[xr.Dataset]:
    """List the distinct Datasets that a call's operands are in, in the order of the operands."""
    datasets = [operand.dataset for operand in inputs.operands if operand.dataset is not None]
    return list({id(dataset): dataset for dataset in datasets}.values())


def _keeps_parts(inputs: Inputs, variables: Mapping[str, xr.Variable]) -> bool:
    """Tell whether a result gets a separate variable for each row of its uncertainty budget.

    It does if it has a budget, and an input stores its uncertainty as one variable for each source.
    """
    if not any(variable.attrs.get(ROLE) == "budget" for variable in variables.values()):
        return False
    for operand in inputs.operands:
        if operand.dataset is None or operand.name not in operand.dataset:
            continue
        if part_names(operand.dataset, operand.name, PARTS):
            return True
    return False


def _offset_attrs(inputs: Inputs, dim: Hashable) -> dict[str, str]:
    """Return the attribute with the UTC offset of the inputs' time axis ``dim``, if it has one."""
    for dataset in (*_input_datasets(inputs), inputs.ds):
        if dim in dataset.variables and (offset := Clock.of(dataset.variables[dim]).offset):
            return {UTC_OFFSET: offset}
    return {}


def _finish_lazy_variables(variables: dict[Hashable, xr.Variable], registry: Any) -> None:
    """Give each lazy variable even chunks, in place, as Zarr needs them.

    With a pint ``registry``, each also becomes a quantity, because xarray cannot compute a Dataset
    in which only some of the dask arrays are quantities.
    """
    for name, variable in variables.items():
        # Variable.chunks is slow enough to show in a small call, so a quicker test comes first.
        if not hasattr(wrapped_array(variable), "chunks") or variable.chunks is None:
            continue
        uneven = {
            dim: max(sizes) for dim, sizes in variable.chunksizes.items() if not is_even(sizes)
        }
        if uneven:
            variable = variable.chunk(uneven)
        variables[name] = variable if registry is None else as_quantity(variable, registry)


def is_even(sizes: Sequence[int]) -> bool:
    """Tell whether chunks are as Zarr needs them: of one size, but for a shorter last one."""
    return len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0]


# The coordinates that a result inherits


def _inherited_coordinates(
    inputs: Inputs, dims: set[Hashable], taken: set[Hashable]
) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, Any]]:
    """Collect the inputs' coordinates along the result's ``dims``, and their indexes.

    A coordinate is left out if its name is ``taken``. It is also left out if its Dataset has other
    labels along one of its dimensions than the result has.
    """
    # For each dimension, the Dataset of the first input that has labels along it. The loop runs
    # backwards, so that earlier inputs overwrite later ones.
    labelling_datasets: dict[Hashable, xr.Dataset] = {}
    for operand in reversed(inputs.operands):
        if operand.dataset is None:
            continue
        for dim in operand.dims:
            if dim in operand.dataset.coords or dim not in labelling_datasets:
                labelling_datasets[dim] = operand.dataset

    coordinates: dict[Hashable, xr.Variable] = {}
    indexes = {}
    all_variables = inputs.ds.variables
    for dataset in _input_datasets(inputs) or [inputs.ds]:
        dataset_indexes = dataset.xindexes
        usable_dims = {
            dim for dim in dims if is_aligned(dataset, labelling_datasets.get(dim, dataset), dim)
        }
        for name, coordinate in dataset.coords.variables.items():
            if name in coordinates or name in taken or not usable_dims.issuperset(coordinate.dims):
                continue
            # An input selected at one height does not put the whole result there.
            varies_elsewhere = name in dims or (name in all_variables and all_variables[name].dims)
            if (varies_elsewhere and not coordinate.dims) or coordinate.attrs.get(ROLE) == "source":
                continue
            coordinates[name] = coordinate
            if name in dataset_indexes:
                indexes[name] = dataset_indexes[name]
    return coordinates, indexes


def _describe_inherited(
    ds: xr.Dataset, coords: dict[Hashable, xr.Variable], data: dict[Hashable, xr.Variable]
) -> None:
    """Give inherited ``coords`` their CF attributes in place, and add their bounds from ``ds``.

    Bounds go into ``coords`` or into ``data``, the result's data variables, as ``ds`` has them.
    """
    for name, coordinate in list(coords.items()):
        bounds = bounds_name(coordinate)
        coords[name] = described_coordinate(name, coordinate)
        if bounds in ds.variables and ds.variables.get(name) is coordinate:
            coords[name].attrs["bounds"] = bounds
            # `xarray.merge` refuses a name that is a coordinate in one Dataset and data in another.
            group = coords if bounds in ds.coords else data
            group[bounds] = described_bounds(ds.variables[bounds], coords[name])


def described_coordinate(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """Copy a coordinate for a result, and add the attributes that CF asks for.

    Attributes that name other variables, such as ``bounds``, are dropped, since the result may lack
    those variables. Of the encoding, only a time's units, calendar and dtype are kept.
    """
    described = coordinate.copy(deep=False)
    attrs = {
        key: value
        for key, value in attrs_as_stated(coordinate.attrs).items()
        if key not in _REFERENCES
    }
    is_index = coordinate.dims == (name,)
    described.encoding = {"_FillValue": None} if is_index else {}
    if holds_times(coordinate):
        if "units" in coordinate.encoding:
            described.encoding |= {
                key: value for key, value in coordinate.encoding.items() if key in _TIME_ENCODING
            }
        if is_index:
            attrs.setdefault("standard_name", "time")
        # On a time, this attribute describes leap seconds, which came after the version of CF that
        # results declare.
        attrs.pop("units_metadata", None)
    elif coordinate.dtype.kind in "iuf" and pint_quantity_in(coordinate) is None:
        kind = kind_of(coordinate.attrs)
        # CF's "height" is above the ground, but a coordinate that merely has that name may be above
        # sea level. It gets the standard name only if its values suit a tower.
        is_merely_called_height = kind is HEIGHT and not standard_name_of(coordinate.attrs)
        if not is_merely_called_height or (is_index and _fit_a_tower(coordinate)):
            _describe_position(kind, attrs)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", str(name))
    described.attrs = attrs
    return described


def _fit_a_tower(heights: xr.Variable) -> bool:
    """Tell whether some heights begin near the ground and end no higher than a tower does."""
    unit = try_unit(heights.attrs.get("units"))
    if unit is None or heights.chunks is not None or not heights.size:
        return False
    metres = heights.values * unit.scale
    return bool(0 <= metres.min() < _FOOT_OF_A_TOWER and metres.max() <= TALLEST_TOWER)


def _describe_position(kind: Kind | None, attrs: dict[Hashable, Any]) -> None:
    """Complete the CF attributes of a latitude, longitude, altitude, height or depth, in place.

    Those are the standard name, the direction ``positive`` and the spelling of the units.
    """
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
    """Copy the cell bounds of the coordinate ``of``, so that both are stored in the same way.

    By CF, bounds have no attributes of their own. If ``of`` holds times and its encoding has no
    units, it is given some in place.
    """
    described = bounds.copy(deep=False)
    described.attrs = {}
    if holds_times(of) and "units" not in of.encoding:
        of.encoding.update(units="seconds since 1970-01-01", dtype="float64")
    described.encoding = {**of.encoding, "_FillValue": None}
    return described


def window_coordinates(dim: str, edges: Array, **attrs: str) -> dict[str, xr.Variable]:
    """Make a time axis that labels windows by their starts, and the axis's bounds.

    ``edges`` has a row for each window, with its start and its end.
    """
    time = described_coordinate(dim, xr.IndexVariable(dim, edges[:, 0]))
    time.attrs.update(attrs, bounds=f"{dim}_bounds")
    if len(edges):
        # The attributes state the longest window. Windows such as months differ in length, and the
        # first dozen show the longest well enough.
        time.attrs.update(label_attrs("start", np.diff(in_microseconds(edges[:12])).max()))
    return {dim: time, f"{dim}_bounds": described_bounds(xr.Variable((dim, "bounds"), edges), time)}


# The data variables that a result keeps, since they say when and where it is


def _add_context(
    inputs: Inputs,
    data: dict[Hashable, xr.Variable],
    coords: dict[Hashable, xr.Variable],
    dims: set[Hashable],
    taken: set[Hashable],
) -> None:
    """Add the variables that say when and where a result is to its ``data`` and ``coords``.

    They are the station names, times, positions and grid mapping of the first input that is a
    variable. ``dims`` are the result's dimensions, and ``taken`` the names of its own variables. A
    data variable is not made a coordinate, since ``xarray.merge`` would then refuse to merge the
    result with its input.
    """
    first_input = next(
        (operand for operand in inputs.operands if operand.dataset is not None), None
    )
    if first_input is None or first_input.dataset is None:
        return
    labels = _labelling_variables(first_input.dataset, dims, coords)
    mapping, mapping_variables = _grid_mapping(first_input.dataset, first_input.values)
    if mapping:
        for name in taken:
            if name not in data or not data[name].dims:
                continue
            # Put it where the input has it. xarray moves `grid_mapping` to the encoding when it
            # makes the mapping a coordinate.
            if "grid_mapping" in first_input.attrs:
                data[name].attrs["grid_mapping"] = mapping
            else:
                data[name].encoding["grid_mapping"] = mapping
        for name, variable in mapping_variables.items():
            if name in coords:
                coords[name] = variable
    for name, variable in (labels | mapping_variables).items():
        if name not in taken and name not in coords:
            data.setdefault(name, variable)


def _labelling_variables(
    ds: xr.Dataset, dims: set[Hashable], coords: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """Find the data variables that do a coordinate's work, as in a file of reports or of samples.

    They are the stations, times and positions along the result's ``dims`` that ``coords`` lack.
    """
    variables = {
        name: variable
        for name, variable in ds.variables.items()
        if name not in coords and ROLE not in variable.attrs and dims.issuperset(variable.dims)
    }
    label_names = [
        name
        for name, variable in variables.items()
        if labels_sites(name, variable)
        or "cf_role" in variable.attrs
        or _gives_the_times(variable, coords)
    ]
    # Also keep a latitude, longitude or altitude that varies along those labels, or that CF asks
    # for because the Dataset has a `featureType`.
    labelled_dims = {
        dim for name in label_names for dim in variables[name].dims if dim not in ds.xindexes
    }
    is_feature = "featureType" in ds.attrs
    if is_feature or labelled_dims:
        lacking_kinds = set(_POSITIONS).difference(
            kind_of(coord.attrs) for coord in coords.values()
        )
        for name, variable in variables.items():
            is_position = kind_of(variable.attrs) in lacking_kinds and ASIDE not in variable.attrs
            if is_position and (is_feature or labelled_dims.intersection(variable.dims)):
                label_names.append(name)
    return {
        name: share_data(described_coordinate(name, variables[name]), variables[name])
        for name in label_names
    }


def _gives_the_times(variable: xr.Variable, coords: Mapping[Hashable, xr.Variable]) -> bool:
    """Tell whether a data variable holds the rows' times, and no coordinate does so already."""
    is_called_time = "time" in (variable.attrs.get(LABEL_KIND), standard_name_of(variable.attrs))
    is_series_of_dates = variable.ndim == 1 and variable.dtype.kind == "M"
    if variable.ndim > 1 or not (is_called_time or is_series_of_dates):
        return False
    return not any(coord.dims == variable.dims and holds_times(coord) for coord in coords.values())


def _grid_mapping(ds: xr.Dataset, variable: xr.Variable) -> tuple[str, dict[Hashable, xr.Variable]]:
    """Return a variable's CF ``grid_mapping`` text, and the variables that the text names.

    Both are empty if there is no grid mapping, or if the Dataset lacks one of those variables.
    """
    text = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    # In its long form it is "crs: x y other_crs: lat lon".
    names = re.findall(r"(\S+):", text) or text.split()
    if not all(name in ds.variables for name in names):
        return "", {}
    originals = {name: ds.variables[name] for name in names}
    return text, {
        name: share_data(original.copy(deep=False), original)
        for name, original in originals.items()
    }
