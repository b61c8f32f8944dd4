"""The soil thermometers above a plate, and the layer that each stands for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._errors import InputError
from xneon.catalog._quantities import DEPTH, SOIL_TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import hints_of, kind_of
from xneon.meaning._axes import belongs_to, is_profile_axis
from xneon.meaning._descriptions import stated_level
from xneon.quality._reading_times import time_index
from xneon.shf.surface._plots import PLOT_LEVEL, in_own_plot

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
