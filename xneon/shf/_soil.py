"""Read what is known of the soil above a plate: its heat capacity, and its thermometers.

The first part reads the soil's composition and computes its heat capacity. The second divides the
soil into one layer for each thermometer. The third serves both: where a Dataset has the sensors of
several soil plots, as NEON's do, it pairs each plate with the sensors of its own plot.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._dask import read_now
from xneon._errors import InputError, first_few
from xneon._typing import Array
from xneon.catalog._attributes import BY_PLOT, hints_of, is_by_mass, kind_of
from xneon.catalog._quantities import (
    BULK_DENSITY,
    DEPTH,
    HEAT_CAPACITY,
    ICE,
    ICE_BY_MASS,
    ORGANIC_FRACTION,
    SOIL_HEAT_FLUX,
    SOIL_TEMPERATURE,
    SOIL_WATER,
    SOIL_WATER_BY_MASS,
    SPECIFIC_HEAT,
    Kind,
)
from xneon.companions._flags import blank_of
from xneon.companions._sources import label_text
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import LocatedVariable, Operand, parameter
from xneon.meaning._axes import coordinate_applies_to, is_profile_axis
from xneon.meaning._descriptions import stated_level
from xneon.physics._constants import Values
from xneon.physics._soil import ICE_DENSITY, SPECIFIC_HEATS, WATER_DENSITY, dry_specific_heat
from xneon.quality._grid import time_index

OneOrSeveral: TypeAlias = "Argument | Sequence[Argument] | None"

_SPECIFIC_HEATS = {
    name: parameter(f"specific_heat_of_{name}", heat.value, heat.value * heat.relative_uncertainty)
    for name, heat in SPECIFIC_HEATS.items()
}
_THERMOMETER_DEPTH = replace(DEPTH, label="depth of the thermometer")
# Two depths count as the same within this distance, which covers the rounding of 32-bit floats.
_SAME_DEPTH = 1e-6  # m
# The dimension along the sensors of one plot, from the top, and the coordinate of their depths.
_PLOT_LEVEL = "soil_level"
_SENSOR_DEPTH = "sensor_depth"


# The heat capacity


class SoilArguments(NamedTuple):
    """The arguments of ``surface_flux`` that describe the soil, as they were given."""

    heat_capacity: "Argument | None"
    bulk_density: "Argument | None"
    water_content: "Argument | None"
    specific_heat: "Argument | None"
    organic_fraction: "Argument | None"
    ice_content: "Argument | None"


def read_soil_properties(inputs: Inputs, soil: SoilArguments) -> dict[str, Operand]:
    """Read the soil's heat capacity, or the properties that it follows from, and any ice content.

    The result has either the key ``heat_capacity``, or the keys of ``_read_constituents``. With an
    ice content it also has the key ``ice``. If the heat capacity is to be computed, the ice's
    specific heat is added as ``ice_heat``.
    """
    constituents = (
        soil.bulk_density,
        soil.water_content,
        soil.specific_heat,
        soil.organic_fraction,
    )
    capacity = None
    if all(argument is None for argument in constituents):
        capacity = inputs.optional(soil.heat_capacity, HEAT_CAPACITY, "heat_capacity")
    elif soil.heat_capacity is not None:
        raise InputError(
            "Pass heat_capacity=, or what it follows from (bulk_density=, water_content= and so "
            "on), but not both."
        )
    if capacity is None:
        properties = _read_constituents(inputs, soil)
    else:
        properties = {"heat_capacity": capacity}
    if soil.ice_content is not None:
        properties["ice"] = _read_content(inputs, soil.ice_content, "ice_content", ICE, ICE_BY_MASS)
        if "bulk_density" in properties:
            properties["ice_heat"] = _SPECIFIC_HEATS["ice"]
        elif properties["ice"].kind is ICE_BY_MASS:
            raise InputError("An ice_content by mass needs bulk_density=. Give it by volume.")
    return properties


def _read_constituents(inputs: Inputs, soil: SoilArguments) -> dict[str, Operand]:
    """Read what the soil is made of, and add the specific heats.

    The keys are ``bulk_density``, ``minerals_heat``, ``water`` and ``water_heat``, and with an
    organic fraction also ``organic`` and ``organic_matter_heat``.
    """
    density = inputs.optional(soil.bulk_density, BULK_DENSITY, "bulk_density")
    water = soil.water_content
    if water is None:
        water = inputs.find(SOIL_WATER, "water_content")
    if density is None or water is None:
        raise InputError(
            "The soil's heat capacity is needed. Pass heat_capacity=, as in '2.1 MJ m-3 K-1', or "
            "both bulk_density= and water_content=."
        )
    found = {"bulk_density": density, "minerals_heat": _SPECIFIC_HEATS["minerals"]}
    if soil.specific_heat is not None:
        if soil.organic_fraction is not None:
            raise InputError("specific_heat= is that of all the dry soil. Drop organic_fraction=.")
        found["minerals_heat"] = inputs.get(soil.specific_heat, SPECIFIC_HEAT, "specific_heat")
    if soil.organic_fraction is not None:
        found["organic"] = inputs.get(soil.organic_fraction, ORGANIC_FRACTION, "organic_fraction")
        found["organic_matter_heat"] = _SPECIFIC_HEATS["organic_matter"]
    found["water"] = _read_content(inputs, water, "water_content", SOIL_WATER, SOIL_WATER_BY_MASS)
    found["water_heat"] = _SPECIFIC_HEATS["water"]
    return found


def _read_content(
    inputs: Inputs, given: Argument, argument: str, by_volume: Kind, by_mass: Kind
) -> Operand:
    """Read the soil's content of water or ice, by volume or by mass as its attributes tell.

    ``by_volume`` and ``by_mass`` are the kinds of quantity for these two cases. If the variable
    holds the probes of several soil plots, each plate gets the shallowest probe of its own plot.
    """
    probes = _in_plates_plot(inputs, inputs.locate(given, argument), SOIL_WATER)
    located = _shallowest_probe(probes)
    return inputs.read(located, by_mass if is_by_mass(located.variable.attrs) else by_volume)


def volumetric_capacity(soil: Mapping[str, Values], by_mass: frozenset[str]) -> Values:
    """Compute the soil's heat capacity, in J m-3 K-1. The air in the soil is negligible.

    ``soil`` holds the values of ``read_soil_properties``. ``by_mass`` contains ``"water"`` or
    ``"ice"`` if that content is a fraction of the dry mass rather than of the volume.
    """
    if "heat_capacity" in soil:
        return soil["heat_capacity"]
    solids_specific_heat = soil["minerals_heat"]
    if "organic" in soil:
        solids_specific_heat = dry_specific_heat(
            soil["organic"], solids_specific_heat, soil["organic_matter_heat"]
        )
    water_and_ice_capacity = sum(
        mass_per_volume(name, soil[name], soil, by_mass) * soil[f"{name}_heat"]
        for name in ("water", "ice")
        if name in soil
    )
    return soil["bulk_density"] * solids_specific_heat + water_and_ice_capacity


def mass_per_volume(
    name: str, content: Values, soil: Mapping[str, Values], by_mass: frozenset[str]
) -> Values:
    """Convert a content of ``"water"`` or ``"ice"`` to kg per m3 of soil.

    If ``name`` is in ``by_mass``, the content is a fraction of the dry mass, and ``soil`` gives the
    bulk density. Otherwise the content is a fraction of the volume.
    """
    if name in by_mass:
        return content * soil["bulk_density"]
    return content * (ICE_DENSITY if name == "ice" else WATER_DENSITY)


# The thermometers and their layers


class Thermometer(NamedTuple):
    """One thermometer, and the layer of soil that it stands for.

    The layer is ``fixed_thickness + plate_depth_weight * plate_depth`` m thick. The weight is 0
    except for the lowest layer, which ends at the plate. Written in this form, the thickness
    inherits the uncertainty of the plate's depth.

    ``depth`` is the thermometer's depth in m, or None if that is not known. ``profile_index`` is
    the thermometer's index among all thermometers, including those that are not used.
    """

    temperature: Operand
    depth: xr.Variable | None
    fixed_thickness: xr.Variable
    plate_depth_weight: xr.Variable
    profile_index: int = 0


class Profile(NamedTuple):
    """The thermometers that are used, and the dimension of depths that they came from, if any."""

    thermometers: list[Thermometer]
    dim: Hashable | None = None


def read_temperatures(inputs: Inputs, given: OneOrSeveral) -> list[Operand]:
    """Read each soil temperature that is given. If none is given, search the Dataset for one."""
    listed = _as_list(given)
    if not listed:
        raise InputError("soil_temperature= is an empty list. Name at least one variable.")
    temperatures = []
    for entry in listed:
        must_search = entry is None
        chosen = inputs.find(SOIL_TEMPERATURE, "soil_temperature") if must_search else entry
        if chosen is None:
            raise inputs.search.missing_error(SOIL_TEMPERATURE, "soil_temperature")
        located = inputs.locate(chosen, "soil_temperature")
        located = _in_plates_plot(inputs, located, SOIL_TEMPERATURE)
        temperatures.append(inputs.read(located, SOIL_TEMPERATURE, skip_metadata_check=must_search))
    return temperatures


def build_profile(
    inputs: Inputs,
    temperatures: list[Operand],
    given_depths: OneOrSeveral,
    flux: Operand,
    plate_depth: Operand,
) -> Profile:
    """Find the depth of each thermometer, and the layer above the plate that it stands for.

    A single variable along a dimension of depths is split into one thermometer for each depth. A
    lone thermometer of unknown depth stands for all the soil above the plate.
    """
    first_temperature = temperatures[0]
    depth_inputs = _read_thermometer_depths(inputs, temperatures, given_depths, plate_depth)
    dim = None
    if len(temperatures) == 1:
        dim = _profile_dim(
            first_temperature, depth_inputs, plate_dims={*flux.dims, *plate_depth.dims}
        )
    depths = [_in_metres(depth) for depth in depth_inputs if depth is not None]
    if dim is not None:
        temperatures = inputs.along(first_temperature, dim)
        if len(depths) == 1 and dim in depths[0].dims:
            depths = [depths[0].isel({dim: index}) for index in range(len(temperatures))]

    if len(temperatures) == 1 and not depths:
        lone = Thermometer(
            temperatures[0],
            depth=None,
            fixed_thickness=xr.Variable((), 0.0),
            plate_depth_weight=xr.Variable((), 1.0),
        )
        return Profile([lone], dim)
    if len(depths) != len(temperatures):
        along = f", along {dim!r}" if dim else ""
        raise InputError(
            f"There are {len(temperatures)} soil temperatures ({first_temperature.name!r}{along}), "
            f"and depths for {len(depths)}. Pass thermometer_depth= one for each, as in "
            "['2 cm', '6 cm']."
        )
    # A thermometer that is deeper than this is at or below the plate.
    depth_limit = _in_metres(plate_depth) - _SAME_DEPTH
    thermometers = _divide_into_layers(temperatures, depths, depth_limit)
    _warn_if_too_deep(inputs, temperatures, depths, depth_limit, whole_plot=dim == _PLOT_LEVEL)
    return Profile(thermometers, dim)


def _as_list(given: OneOrSeveral) -> Sequence[Any]:
    """Return a list or a tuple as it is, and wrap anything else, even None, in a list."""
    return given if isinstance(given, list | tuple) else [given]


def _in_metres(depth: Operand) -> xr.Variable:
    """Return a depth as a positive number of metres. A lazy depth is computed at once."""
    metres: xr.Variable = abs(read_now(depth.values).astype(np.float64) * depth.unit.scale)
    return metres


def _read_depth(inputs: Inputs, given: Argument) -> Operand:
    """Read the depth of a thermometer, or of a profile of them."""
    return inputs.get(given, _THERMOMETER_DEPTH, "thermometer_depth", skip_metadata_check=True)


def _read_thermometer_depths(
    inputs: Inputs, temperatures: list[Operand], given: OneOrSeveral, plate_depth: Operand
) -> Sequence[Operand | None]:
    """Read the thermometers' depths if they are given, or else find the depth of each temperature.

    An entry of the result is None if that temperature's depth cannot be found.
    """
    if given is not None and _as_list(given):
        return [_read_depth(inputs, depth) for depth in _as_list(given)]
    return [_find_depth(inputs, temperature, plate_depth) for temperature in temperatures]


def _find_depth(inputs: Inputs, temperature: Operand, plate_depth: Operand) -> Operand | None:
    """Find a temperature's depth in a coordinate, or else in its name or description.

    Return None if neither gives a depth.
    """
    # Candidates are read in a fork, so that they do not become inputs of the call.
    forked_inputs = inputs.fork()
    for coordinate in _depth_coordinates(temperature):
        depth = _read_depth(forked_inputs, coordinate)
        # xarray attaches a coordinate to all of a Dataset's variables, whichever it came with. So a
        # coordinate that the whole Dataset has, and that equals the plate's depth, is taken to
        # describe the plate and not the thermometer.
        dataset_variable = inputs.ds.variables.get(coordinate.name)
        is_shared = dataset_variable is not None and dataset_variable.dims == depth.dims
        equals_plate_depth = _is_same_depth(depth, plate_depth)
        if not (is_shared and equals_plate_depth):
            return depth
    stated_depth = stated_level(temperature.attrs)
    return _read_depth(forked_inputs, stated_depth) if stated_depth else None


def _depth_coordinates(temperature: Operand) -> Iterator[xr.DataArray]:
    """Yield the numeric coordinates that may hold a temperature's depth.

    A coordinate must be a depth or a vertical axis, must not have "plate" in its name, and must
    have no dimension that the temperature lacks.
    """
    dataset = temperature.dataset
    if dataset is None:
        return
    for name, coordinate in dataset.coords.variables.items():
        is_depth = kind_of(coordinate.attrs) is DEPTH or DEPTH.key in hints_of(coordinate.attrs)
        is_axis = coordinate.dims == (name,) and is_profile_axis(dataset, name)
        is_number = coordinate.dtype.kind == "f" or "units" in coordinate.attrs
        if not (is_depth or is_axis) or not is_number or "plate" in str(name).lower():
            continue
        has_no_other_dims = set(coordinate.dims).issubset(temperature.dims)
        if has_no_other_dims and coordinate_applies_to(dataset, str(name), temperature.values):
            yield dataset[name]


def _is_same_depth(depth: Operand, plate_depth: Operand) -> bool:
    """Tell whether a depth has only the plate's dimensions, and equals the plate's depth.

    A position at which either depth is NaN does not count as a difference.
    """
    if not set(depth.dims).issubset(plate_depth.dims):
        return False
    return not (abs(_in_metres(depth) - _in_metres(plate_depth)) > _SAME_DEPTH).any()


def _profile_dim(
    temperature: Operand, depths: Sequence[Operand | None], plate_dims: set[Hashable]
) -> Hashable | None:
    """Find the dimension along which one variable holds several thermometers, if there is one.

    The plate's own dimensions are ruled out. A vertical axis is preferred, then a dimension of the
    thermometers' depth, and then a dimension that is as long as the list of ``depths``. It is an
    error if several dimensions fit equally well.
    """
    candidates = [dim for dim in temperature.dims if dim not in plate_dims]
    axes = []
    if temperature.dataset is not None:
        axes = [dim for dim in candidates if is_profile_axis(temperature.dataset, dim)]
    if not axes and depths[0] is not None:
        axes = [dim for dim in candidates if dim in depths[0].dims]
    if not axes and len(depths) > 1:
        time_dim, _ = time_index(temperature)
        sizes = temperature.values.sizes
        axes = [dim for dim in candidates if dim != time_dim and sizes[dim] == len(depths)]
    if len(axes) > 1:
        raise InputError(
            f"The depths of {temperature.name!r} run along {axes}, and the plate's flux along none "
            "of these. Select the thermometers of one profile."
        )
    return axes[0] if axes else None


def _divide_into_layers(
    temperatures: list[Operand], depths: list[xr.Variable], limit: xr.Variable
) -> list[Thermometer]:
    """Give each thermometer the soil above the plate that is nearer to it than to another.

    A thermometer at the depth ``limit`` or deeper is at or below the plate, and is used only if it
    is the shallowest. Depths may vary from site to site, so a layer is empty at the sites where its
    thermometer is not used. A thermometer that is used nowhere is left out.
    """
    shallowest = _least(depths)
    used_depths = [depth.where(~(depth >= limit) | (depth == shallowest)) for depth in depths]
    thermometers = []
    for index, (temperature, depth) in enumerate(zip(temperatures, used_depths, strict=True)):
        if depth.isnull().all():
            continue
        # A layer ends halfway to the next thermometer. ``top`` is NaN where the layer starts at the
        # surface, and ``bottom`` is NaN where it reaches the plate.
        next_above = _greatest([other.where(other < depth) for other in used_depths])
        next_below = _least([other.where(other > depth) for other in used_depths])
        top = (next_above + depth) / 2
        bottom = (next_below + depth) / 2
        # Thermometers at the same depth split their layer equally.
        count_at_this_depth = sum((other == depth).astype(float) for other in used_depths)
        weight: Any = (1 / np.maximum(count_at_this_depth, 1)) * depth.notnull()
        # Where the layer reaches the plate, this is just minus its top. The plate's depth is added
        # later, through ``plate_depth_weight``.
        fixed_thickness = (bottom.fillna(0) - top.fillna(0)) * weight
        thermometer = Thermometer(
            temperature,
            depth=depth.fillna(0),
            # Where no thermometer has a depth, the storage is not known.
            fixed_thickness=fixed_thickness.where(shallowest.notnull()),
            plate_depth_weight=bottom.isnull() * weight,
            profile_index=index,
        )
        thermometers.append(thermometer)
    if not thermometers:
        raise InputError(
            f"The depths of {temperatures[0].name!r} are all missing. Pass thermometer_depth=."
        )
    return thermometers


def _least(depths: Sequence[Any]) -> Any:
    """Return the least of several depths, element by element, ignoring NaN."""
    return reduce(np.fmin, depths)


def _greatest(depths: Sequence[Any]) -> Any:
    """Return the greatest of several depths, element by element, ignoring NaN."""
    return reduce(np.fmax, depths)


def _warn_if_too_deep(
    inputs: Inputs,
    temperatures: list[Operand],
    depths: list[xr.Variable],
    limit: xr.Variable,
    *,
    whole_plot: bool,
) -> None:
    """Warn of thermometers at the depth ``limit`` or deeper, which are not above the plate.

    ``whole_plot`` says that these are all the thermometers of a soil plot, some of which are
    expected to be deeper. The warning is then given only if a plate has no thermometer above it.
    """
    deep_labels = []
    for temperature, depth in zip(temperatures, depths, strict=True):
        is_deep = depth >= limit
        if is_deep.any():
            centimetres = 100 * float(depth.where(is_deep).min())
            deep_labels.append(f"{temperature.name!r} at {centimetres:.4g} cm")
    none_above = (_least(depths) >= limit).any()
    if not deep_labels or (whole_plot and not none_above):
        return
    if none_above:
        outcome = "With none above, the shallowest is used: the storage is then too small, and late"
    else:
        outcome = "Only those above it are used"
    more = f" (and {len(deep_labels) - 1} more)" if len(deep_labels) > 1 else ""
    inputs.report(
        f"{deep_labels[0]}{more} is at or below the plate. {outcome}. Pass soil_temperature= those "
        "above the plate, or correct depth= or thermometer_depth=."
    )


# The sensors of each plate's own plot


def _in_plates_plot(inputs: Inputs, sensors: LocatedVariable, kind: Kind) -> LocatedVariable:
    """Regroup a variable of sensors, so that each plate has the sensors of its own soil plot.

    Such sensors and plates have labels of the form "plot.level". The result then lies along the
    plates and ``_PLOT_LEVEL``. The plate's flux must be the first input that was read.

    The variable is not regrouped if it has no such labels, or if the user has selected a single
    sensor. If only the plates lack labels, the sensors must all be from one plot.
    """
    plates_ds = inputs.operands[0].dataset
    sensor_dim = _plot_coordinate(sensors.dataset, kind)
    plate_dim = _plot_coordinate(plates_ds, SOIL_HEAT_FLUX)
    if sensors.dataset is None or sensor_dim is None:
        return sensors
    if not set(sensors.dataset[sensor_dim].dims).issubset(sensors.variable.dims):
        return sensors
    ds = _with_sensor_depth(sensors.dataset, sensor_dim)
    labels = ds.variables[sensor_dim]
    if plates_ds is not None and plate_dim is not None:
        indices = _sensor_indices(inputs, plates_ds.variables[plate_dim], labels, sensor_dim, kind)
        # A scalar label means that one sensor was selected. It serves every plate, so the indices
        # are not used, and the call above only warns of plates in other plots.
        if labels.dims:
            ds = _regroup_by_plate(ds, sensor_dim, indices, plates_ds[plate_dim])
    elif ds.sizes.get(sensor_dim) and len(set(_plots_of(labels))) > 1:
        raise InputError(
            f"{sensors.name!r} is from several soil plots, and nothing says in which the plate is. "
            f"Select the sensors of one plot along {sensor_dim!r}."
        )
    return sensors.in_other(ds)


def _plot_coordinate(ds: xr.Dataset | None, kind: Kind) -> str | None:
    """Return the name of the coordinate that has "plot.level" labels for a ``kind`` of sensor.

    The result is None if the Dataset has no such coordinate.
    """
    if ds is None:
        return None
    for name, coordinate in ds.coords.variables.items():
        if coordinate.attrs.get(BY_PLOT) == kind.key:
            return str(name)
    return None


def _plots_of(labels: xr.Variable) -> Array:
    """Return the plot of each label of the form "plot.level"."""
    return np.array([label_text(label).partition(".")[0] for label in labels.values.ravel()])


def _with_sensor_depth(ds: xr.Dataset, sensor_dim: str) -> xr.Dataset:
    """Replace all coordinates of depth by one, ``_SENSOR_DEPTH``, for the sensors on a dimension.

    The new coordinate comes from ``<sensor_dim>_depth``, and is left out if that does not exist. It
    is NaN for a sensor that is above the ground.
    """
    stated_depth = ds.variables.get(f"{sensor_dim}_depth")
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("depth")])
    if stated_depth is None:
        return ds
    depth = _where(stated_depth >= 0, stated_depth, np.nan)
    depth.attrs = stated_depth.attrs | {"standard_name": "depth"}
    return ds.assign_coords({_SENSOR_DEPTH: depth})


def _sensor_indices(
    inputs: Inputs, plates: xr.Variable, sensors: xr.Variable, sensor_dim: str, kind: Kind
) -> Array:
    """Return a table with a row for each plate, which lists the sensors in that plate's soil plot.

    ``plates`` and ``sensors`` hold labels of the form "plot.level". A row has indices into
    ``sensors``, sorted by the sensors' labels, and is padded with -1 to the length of the longest
    row.

    A plate whose plot has no sensor causes a warning. If no plate has a sensor in its plot, that is
    an error. The exception is a single sensor that the user has selected, so that ``sensors`` is a
    scalar: the caller then ignores the table and uses that sensor for every plate.
    """
    sensor_labels = [label_text(label) for label in sensors.values.ravel()]
    sensor_plots = _plots_of(sensors)
    rows = []
    unpaired = []  # the labels of the plates whose plot has no sensor
    for label, plot in zip(plates.values.flat, _plots_of(plates), strict=True):
        row = sorted(np.flatnonzero(sensor_plots == plot), key=lambda index: sensor_labels[index])
        rows.append(row)
        if not row:
            unpaired.append(label_text(label))
    one_sensor_is_selected = not sensors.dims
    if unpaired and one_sensor_is_selected:
        inputs.report(
            f"The {kind.label} of {sensor_labels[0]} is used for the plate {first_few(unpaired)}, "
            f"which is in another plot. To pair each plate with its own, leave {sensor_dim!r} "
            "unselected."
        )
    elif len(unpaired) == len(rows):
        raise InputError(
            f"No {kind.label} is from the plot of the plate {first_few(unpaired)}. Add that plot's "
            f"files, or choose a sensor of another with ds.sel({sensor_dim}={sensor_labels[0]!r})."
        )
    elif unpaired:
        inputs.report(
            f"The plot of the plate {first_few(unpaired)} has no {kind.label}, so its surface flux "
            "is missing. Add that plot's files, or select the other plates."
        )
    width = max(map(len, rows))
    return np.array([row + [-1] * (width - len(row)) for row in rows])


def _regroup_by_plate(
    ds: xr.Dataset, sensor_dim: str, indices: Array, plates: xr.DataArray
) -> xr.Dataset:
    """Replace the sensors' dimension by two: the plates, and ``_PLOT_LEVEL`` within each plot.

    ``indices`` has a row for each plate, with the indices of the sensors in its plot, or -1 as
    padding. Variables along the sensors are dropped unless they are numeric.
    """
    regrouped = {
        name: _regroup_variable(variable, sensor_dim, indices, plates.dims)
        for name, variable in ds.variables.items()
        if sensor_dim in variable.dims and variable.dtype.kind in "biuf"
    }
    result = ds.drop_dims([sensor_dim, plates.name], errors="ignore")
    result = result.assign_coords({plates.name: plates.variable}).assign(regrouped)
    return result.set_coords([name for name in regrouped if name in ds.coords])


def _regroup_variable(
    variable: xr.Variable, sensor_dim: str, indices: Array, plate_dims: tuple[Hashable, ...]
) -> xr.Variable:
    """Gather each plate's sensors from one variable, along the plates and ``_PLOT_LEVEL``.

    ``indices`` has a row of sensor indices for each plate. An index of -1 is padding, which gets
    NaN, or in a flag or a count the value that stands for no data.
    """
    blank = blank_of(variable)
    by_plate = []
    for row in indices:
        selected = variable.isel({sensor_dim: row})
        if (row < 0).any():
            exists = xr.Variable(sensor_dim, row >= 0)
            selected = _where(exists, selected, np.nan if blank is None else blank)
        dims = [_PLOT_LEVEL if dim == sensor_dim else dim for dim in selected.dims]
        by_plate.append(xr.Variable(dims, selected.data))
    stacked = xr.Variable.concat(by_plate, plate_dims[0]) if plate_dims else by_plate[0]
    axis = variable.dims.index(sensor_dim)
    order = (*variable.dims[:axis], *plate_dims, _PLOT_LEVEL, *variable.dims[axis + 1 :])
    return xr.Variable(order, stacked.transpose(*order).data, variable.attrs, variable.encoding)


def _shallowest_probe(probes: LocatedVariable) -> LocatedVariable:
    """Select each plot's probe nearest to the surface, or its first probe if none has a depth.

    A variable that was not regrouped by plot is returned as it is.
    """
    ds = probes.dataset
    if ds is None or _PLOT_LEVEL not in ds.dims:
        return probes
    chosen_levels: Any = xr.Variable((), 0)
    if _SENSOR_DEPTH in ds.variables:
        chosen_levels = read_now(ds.variables[_SENSOR_DEPTH]).fillna(np.inf).argmin(_PLOT_LEVEL)
    ds = ds.drop_vars(_SENSOR_DEPTH, errors="ignore")
    # Take one level for all plots, and then overwrite the plots whose shallowest probe is at
    # another.
    first_level, *other_levels = np.unique(chosen_levels.values)
    result = ds.isel({_PLOT_LEVEL: first_level})
    for name, variable in ds.variables.items():
        if _PLOT_LEVEL not in variable.dims:
            continue
        for level in other_levels:
            at_level = variable.isel({_PLOT_LEVEL: level})
            result[name] = _where(chosen_levels != level, result.variables[name], at_level)
    return probes.in_other(result)


def _where(condition: xr.Variable, variable: xr.Variable, other: Any) -> xr.Variable:
    """Return ``variable.where(condition, other)``, with the variable's attributes and encoding."""
    result: xr.Variable = variable.where(condition, other)
    result.attrs = variable.attrs
    result.encoding = variable.encoding
    return result
