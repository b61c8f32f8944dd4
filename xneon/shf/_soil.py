"""Find what is known of the soil above a plate: its composition, water and thermometers."""

from collections.abc import Hashable, Sequence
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
from xneon.meaning._axes import belongs_to, is_profile_axis
from xneon.meaning._descriptions import stated_level
from xneon.physics import _soil
from xneon.physics._constants import Values
from xneon.quality._grid import time_index

# The sensors of one plot, from the top.
PLOT_LEVEL = "soil_level"
_DEPTH = "sensor_depth"


def in_own_plot(inputs: Inputs, sensors: LocatedVariable, kind: Kind) -> LocatedVariable:
    """A variable along the plates and `PLOT_LEVEL`, if labels tell the plots. Else as it is.

    The plate is the first of the inputs.
    """
    of_plate = inputs.operands[0].dataset
    dim, plates = _labels_of(sensors.dataset, kind), _labels_of(of_plate, SOIL_HEAT_FLUX)
    if (
        sensors.dataset is None
        or dim is None
        or not {*sensors.dataset[dim].dims} <= {*sensors.variable.dims}
    ):
        return sensors
    ds = _with_own_depth(sensors.dataset, dim)
    if of_plate is not None and plates is not None:
        picks = _picks(inputs, of_plate.variables[plates], ds.variables[dim], dim, kind)
        if ds.variables[dim].dims:
            ds = _regrouped(ds, dim, picks, of_plate[plates])
    elif ds.sizes.get(dim) and len(set(_plots(ds.variables[dim]))) > 1:
        raise InputError(
            f"{sensors.name!r} is from several soil plots, and nothing says in which the plate is. "
            f"Select the sensors of one plot along {dim!r}."
        )
    return sensors.in_other(ds)


def shallowest(probes: LocatedVariable) -> LocatedVariable:
    """Of each plot's probes, the one that is nearest to the surface."""
    ds = probes.dataset
    if ds is None or PLOT_LEVEL not in ds.dims:
        return probes
    chosen: Any = xr.Variable((), 0)
    if _DEPTH in ds.variables:
        chosen = read_now(ds.variables[_DEPTH]).fillna(np.inf).argmin(PLOT_LEVEL)
    ds = ds.drop_vars(_DEPTH, errors="ignore")
    first, *others = np.unique(chosen.values)
    result = ds.isel({PLOT_LEVEL: first})
    for name, variable in ds.variables.items():
        for level in others if PLOT_LEVEL in variable.dims else ():
            other = variable.isel({PLOT_LEVEL: level})
            result[name] = _where(chosen != level, result.variables[name], other)
    return probes.in_other(result)


def _labels_of(ds: xr.Dataset | None, kind: Kind) -> str | None:
    coordinates = () if ds is None else ds.coords.variables.items()
    return next((str(n) for n, v in coordinates if v.attrs.get(BY_PLOT) == kind.key), None)


def _plots(labels: xr.Variable) -> Array:
    return np.array([label_text(label).partition(".")[0] for label in labels.values.ravel()])


def _with_own_depth(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """Other sensors' depths are dropped. One that is above the ground has none."""
    own = ds.variables.get(f"{dim}_depth")
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("depth")])
    if own is None:
        return ds
    depth = _where(own >= 0, own, np.nan)
    depth.attrs = own.attrs | {"standard_name": "depth"}
    return ds.assign_coords({_DEPTH: depth})


def _picks(inputs: Inputs, plates: xr.Variable, labels: xr.Variable, dim: str, kind: Kind) -> Array:
    """For each plate, the numbers of its plot's sensors, and -1 where another plot has more."""
    texts = [label_text(label) for label in labels.values.ravel()]
    own = [
        sorted(np.flatnonzero(_plots(labels) == p), key=texts.__getitem__) for p in _plots(plates)
    ]
    lacking = [label_text(n) for n, found in zip(plates.values.flat, own, strict=True) if not found]
    if lacking and not labels.dims:
        inputs.report(
            f"The {kind.label} of {texts[0]} is used for the plate {first_few(lacking)}, which is "
            f"in another plot. To pair each plate with its own, leave {dim!r} unselected."
        )
    elif len(lacking) == len(own):
        raise InputError(
            f"No {kind.label} is from the plot of the plate {first_few(lacking)}. Add that plot's "
            f"files, or choose a sensor of another with ds.sel({dim}={texts[0]!r})."
        )
    elif lacking:
        inputs.report(
            f"The plot of the plate {first_few(lacking)} has no {kind.label}, so its surface flux "
            "is missing. Add that plot's files, or select the other plates."
        )
    most = max(map(len, own))
    return np.array([found + [-1] * (most - len(found)) for found in own])


def _regrouped(ds: xr.Dataset, dim: str, picks: Array, plates: xr.DataArray) -> xr.Dataset:
    def regrouped(variable: xr.Variable) -> xr.Variable:
        blank = blank_of(variable)
        rows = []
        for row in picks:
            piece = variable.isel({dim: row})
            if (row < 0).any():
                piece = _where(
                    xr.Variable(dim, row >= 0), piece, np.nan if blank is None else blank
                )
            rows.append(
                xr.Variable([PLOT_LEVEL if d == dim else d for d in piece.dims], piece.data)
            )
        stacked = xr.Variable.concat(rows, plates.dims[0]) if plates.dims else rows[0]
        order = [
            n for d in variable.dims for n in ((*plates.dims, PLOT_LEVEL) if d == dim else (d,))
        ]
        return xr.Variable(order, stacked.transpose(*order).data, variable.attrs, variable.encoding)

    moved = {n: v for n, v in ds.variables.items() if dim in v.dims and v.dtype.kind in "biuf"}
    rest = ds.drop_dims([dim, plates.name], errors="ignore")
    rest = rest.assign_coords({plates.name: plates.variable})
    rest = rest.assign({name: regrouped(variable) for name, variable in moved.items()})
    return rest.set_coords([name for name in moved if name in ds.coords])


def _where(condition: xr.Variable, variable: xr.Variable, other: Any) -> xr.Variable:
    chosen: xr.Variable = variable.where(condition, other)
    chosen.attrs, chosen.encoding = variable.attrs, variable.encoding
    return chosen


_SPECIFIC_HEATS = {
    name: parameter(f"specific_heat_of_{name}", value, value * relative)
    for name, (value, relative) in _soil.SPECIFIC_HEATS.items()
}


class Soil(NamedTuple):
    """The arguments that give the heat capacity."""

    heat_capacity: "Argument | None"
    bulk_density: "Argument | None"
    water_content: "Argument | None"
    specific_heat: "Argument | None"
    organic_fraction: "Argument | None"
    ice_content: "Argument | None"


def held_mass(
    name: str, content: Values, soil: dict[str, Values], by_mass: frozenset[str]
) -> Values:
    """Of water or ice, in a cubic metre of soil."""
    own = _soil.ICE_DENSITY if name == "ice" else _soil.WATER_DENSITY
    return content * (soil["bulk_density"] if name in by_mass else own)


def volumetric_capacity(soil: dict[str, Values], by_mass: frozenset[str]) -> Values:
    """By volume. The air in the soil adds next to none."""
    if "heat_capacity" in soil:
        return soil["heat_capacity"]
    solids = soil["minerals_heat"]
    if "organic" in soil:
        solids = _soil.dry_specific_heat(soil["organic"], solids, soil["organic_matter_heat"])
    held = (name for name in ("water", "ice") if name in soil)
    wet = sum(held_mass(name, soil[name], soil, by_mass) * soil[f"{name}_heat"] for name in held)
    return soil["bulk_density"] * solids + wet


def soil_properties(inputs: Inputs, soil: Soil) -> dict[str, Operand]:
    """The heat capacity, or what it follows from; and the ice."""
    parts = (soil.bulk_density, soil.water_content, soil.specific_heat, soil.organic_fraction)
    found: dict[str, Operand] = {}
    if all(argument is None for argument in parts):
        if capacity := inputs.optional(soil.heat_capacity, HEAT_CAPACITY, "heat_capacity"):
            found["heat_capacity"] = capacity
    elif soil.heat_capacity is not None:
        raise InputError(
            "Pass heat_capacity=, or what it follows from (bulk_density=, water_content= and so "
            "on), but not both."
        )
    found = found or _constituents(inputs, soil)
    if soil.ice_content is not None:
        found["ice"] = _content(inputs, soil.ice_content, "ice_content", ICE, ICE_BY_MASS)
        if "bulk_density" in found:
            found["ice_heat"] = _SPECIFIC_HEATS["ice"]
        elif found["ice"].kind is ICE_BY_MASS:
            raise InputError("An ice_content by mass needs bulk_density=. Give it by volume.")
    return found


def _constituents(inputs: Inputs, soil: Soil) -> dict[str, Operand]:
    density = inputs.optional(soil.bulk_density, BULK_DENSITY, "bulk_density")
    water = soil.water_content
    water = inputs.find(SOIL_WATER, "water_content") if water is None else water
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
    found["water"] = _content(inputs, water, "water_content", SOIL_WATER, SOIL_WATER_BY_MASS)
    return found | {"water_heat": _SPECIFIC_HEATS["water"]}


def _content(
    inputs: Inputs, given: Argument, argument: str, by_volume: Kind, by_mass: Kind
) -> Operand:
    located = shallowest(in_own_plot(inputs, inputs.locate(given, argument), SOIL_WATER))
    return inputs.read(located, by_mass if is_by_mass(located.variable.attrs) else by_volume)


Several: TypeAlias = "Argument | Sequence[Argument] | None"

THERMOMETER_DEPTH = replace(DEPTH, label="depth of the thermometer")
_ARGUMENT = "soil_temperature"
# A depth that is stored in 32 bits is off by less.
_SAME_DEPTH = 1e-6  # m


class Thermometer(NamedTuple):
    """Its layer is ``fixed`` + ``share`` x the plate's depth thick. ``depth`` may not be known."""

    temperature: Operand
    depth: xr.Variable | None
    fixed: xr.Variable
    share: xr.Variable
    # Its place in a profile.
    number: int = 0


class Profile(NamedTuple):
    """The thermometers that count, and the dimension that they were taken from, if any."""

    thermometers: list[Thermometer]
    dim: Hashable | None = None


def read_temperatures(inputs: Inputs, given: Several) -> list[Operand]:
    if not (listed := _listed(given)):
        raise InputError("soil_temperature= is an empty list. Name at least one variable.")
    temperatures = []
    for each in listed:
        if (chosen := inputs.find(SOIL_TEMPERATURE, _ARGUMENT) if each is None else each) is None:
            raise inputs.search.missing(SOIL_TEMPERATURE, _ARGUMENT)
        located = in_own_plot(inputs, inputs.locate(chosen, _ARGUMENT), SOIL_TEMPERATURE)
        temperatures.append(
            inputs.read(located, SOIL_TEMPERATURE, skip_metadata_check=each is None)
        )
    return temperatures


def profile_of(
    inputs: Inputs, temperatures: list[Operand], given: Several, plate: Operand, depth: Operand
) -> Profile:
    """``given`` are the thermometers' depths, and ``depth`` is the plate's."""
    first, of_plate = temperatures[0], {*plate.dims, *depth.dims}
    listed = [] if given is None else [_read_depth(inputs, each) for each in _listed(given)]
    own: Sequence[Operand | None] = listed or [
        _own_depth(inputs, each, depth) for each in temperatures
    ]
    dim = _profile_dim(first, own, of_plate) if len(temperatures) == 1 else None
    depths = [None if each is None else _metres(each) for each in own]
    if dim is not None:
        temperatures = inputs.along(first, dim)
        if len(depths) == 1 and depths[0] is not None and dim in depths[0].dims:
            depths = [depths[0].isel({dim: index}) for index in range(len(temperatures))]
    known = [each for each in depths if each is not None]
    if len(temperatures) == 1 and not known:
        whole = Thermometer(temperatures[0], None, xr.Variable((), 0.0), xr.Variable((), 1.0))
        return Profile([whole], dim)
    if len(known) != len(temperatures):
        along = f", along {dim!r}" if dim else ""
        raise InputError(
            f"There are {len(temperatures)} soil temperatures ({first.name!r}{along}), and depths "
            f"for {len(known)}. Pass thermometer_depth= one for each, as in ['2 cm', '6 cm']."
        )
    return Profile(
        _with_layers(inputs, temperatures, known, _metres(depth), chosen=dim != PLOT_LEVEL), dim
    )


def _listed(given: Several) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _read_depth(inputs: Inputs, given: Argument) -> Operand:
    return inputs.get(given, THERMOMETER_DEPTH, "thermometer_depth", skip_metadata_check=True)


def _metres(depth: Operand) -> xr.Variable:
    metres: xr.Variable = abs(read_now(depth.values).astype(np.float64) * depth.unit.scale)
    return metres


def _own_depth(inputs: Inputs, temperature: Operand, of_plate: Operand) -> Operand | None:
    """From a coordinate, unless that is the plate's; else from its name or description."""
    dataset, reader = temperature.dataset, inputs.fork()
    for name, coordinate in dataset.coords.variables.items() if dataset is not None else ():
        assert dataset is not None
        is_depth = kind_of(coordinate.attrs) is DEPTH or DEPTH.key in hints_of(coordinate.attrs)
        is_axis = coordinate.dims == (name,) and is_profile_axis(dataset, name)
        its_own = set(coordinate.dims) <= set(temperature.dims) and "plate" not in str(name).lower()
        is_number = coordinate.dtype.kind == "f" or "units" in coordinate.attrs
        if not ((is_depth or is_axis) and its_own and is_number):
            continue
        if not belongs_to(dataset, str(name), temperature.values):
            continue
        found = _read_depth(reader, dataset[name])
        # A Dataset gives a coordinate to all its variables, whichever it came with.
        shared = name in inputs.ds.variables and inputs.ds.variables[name].dims == found.dims
        same = set(found.dims) <= set(of_plate.dims) and not (
            (abs(_metres(found) - _metres(of_plate)) > _SAME_DEPTH).any()
        )
        if not (shared and same):
            return found
    level = stated_level(temperature.attrs)
    return _read_depth(reader, level) if level else None


def _profile_dim(
    temperature: Operand, depths: Sequence[Operand | None], of_plate: set[Hashable]
) -> Hashable | None:
    others = [dim for dim in temperature.dims if dim not in of_plate]
    dataset = temperature.dataset
    axes = [dim for dim in others if dataset is not None and is_profile_axis(dataset, dim)]
    axes = axes or [dim for dim in others if depths[0] is not None and dim in depths[0].dims]
    if not axes and len(depths) > 1:
        time, _ = time_index(temperature)
        axes = [d for d in others if d != time and temperature.values.sizes[d] == len(depths)]
    if len(axes) > 1:
        raise InputError(
            f"The depths of {temperature.name!r} run along {axes}, and the plate's flux along none "
            "of these. Select the thermometers of one profile."
        )
    return next(iter(axes), None)


def _with_layers(
    inputs: Inputs,
    temperatures: list[Operand],
    depths: list[xr.Variable],
    plate: xr.Variable,
    *,
    chosen: bool,
) -> list[Thermometer]:
    """Each stands for the soil that is nearer to it than to another.

    Unless they were ``chosen`` for this, some are expected to lie below the plate.
    """
    shallowest: Any = reduce(np.fmin, list[Any](depths))
    too_deep = [depth >= plate - _SAME_DEPTH for depth in depths]
    used = [d.where(~deep | (d == shallowest)) for d, deep in zip(depths, too_deep, strict=True)]
    thermometers = []
    for index, (temperature, depth) in enumerate(zip(temperatures, used, strict=True)):
        if depth.isnull().all():
            continue
        top = (reduce(np.fmax, [other.where(other < depth) for other in used]) + depth) / 2
        bottom = (reduce(np.fmin, [other.where(other > depth) for other in used]) + depth) / 2
        ties = sum((other == depth).astype(float) for other in used)
        part: Any = (1 / np.maximum(ties, 1)) * depth.notnull()
        fixed, share = (bottom.fillna(0) - top.fillna(0)) * part, bottom.isnull() * part
        # Where none has a depth, the storage is not known.
        fixed = fixed.where(shallowest.notnull())
        thermometers.append(Thermometer(temperature, depth.fillna(0), fixed, share, index))
    if not thermometers:
        raise InputError(
            f"The depths of {temperatures[0].name!r} are all missing. Pass thermometer_depth=."
        )
    deep = [
        f"{t.name!r} at {100 * float(d.where(is_deep).min()):.4g} cm"
        for t, d, is_deep in zip(temperatures, depths, too_deep, strict=True)
        if is_deep.any()
    ]
    none_above = (shallowest >= plate - _SAME_DEPTH).any()
    if deep and (chosen or none_above):
        outcome = (
            "With none above, the shallowest is used: the storage is then too small, and late"
            if none_above
            else "Only those above it are used"
        )
        more = f" (and {len(deep) - 1} more)" if deep[1:] else ""
        inputs.report(
            f"{deep[0]}{more} is at or below the plate. {outcome}. Pass soil_temperature= those "
            "above the plate, or correct depth= or thermometer_depth=."
        )
    return thermometers
