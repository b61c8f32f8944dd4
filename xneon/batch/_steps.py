"""Run a recipe's steps on one Dataset, and record in the output how it was made.

Steps such as ``process`` and ``average`` move their results to another time grid. So a run keeps
the variables of each grid in a *layer*, and one layer is current. Any other step works on the
current layer, and the variables that it needs from finer grids are averaged onto that. The output
is the results in the last layer. The second half of the file adds the site's name and position to
them, and the list of steps.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from xneon._dask import read_now
from xneon._errors import InputError, held_warnings, message_of
from xneon._internals import wrapped_array
from xneon._version import FORMAT_VERSION, FORMAT_WITH_PARTS
from xneon.batch._eras import era_numbers, run_step
from xneon.batch._recipe import Job, RecipeStep
from xneon.batch._site_table import ERA_DIM, Era, era_contents, map_eras
from xneon.batch._step_arguments import POSITIONS, keeps_timestamps, parameters, with_defaults
from xneon.batch._time_grids import (
    ResultGrid,
    mean_on_grid,
    placeholder_for_mean,
    reindex_times,
    rename_time_dim,
    union_of_times,
)
from xneon.catalog._attributes import is_result
from xneon.catalog._limits import FILL_CODES, LARGE_NEGATIVE, is_among
from xneon.catalog._quantities import STATION_PRESSURE, Kind
from xneon.companions._links import ancillary_names
from xneon.companions._sources import DECLARED, ORIGIN, PARTS, ROLE, ROLES, digest
from xneon.inputs._call import Inputs
from xneon.inputs._search import Search
from xneon.meaning._annotate import annotate
from xneon.meaning._site import is_site_dim, read_position, stated_position
from xneon.outputs._assemble import described_coordinate
from xneon.outputs._describe import Level
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import dated_dims, duration_text, time_dims
from xneon.timeaxis._labels import find_bounds_name
from xneon.units._parsing import parse_unit

# The attribute of an output that lists its steps, as JSON.
STEPS_ATTRIBUTE = "xneon_steps"


@dataclass(eq=False)
class _GridLayer:
    """The variables on one time grid.

    Attributes
    ----------
    ds : xarray.Dataset
        All that a step on this grid sees: inputs, and the results that have replaced some of them.
    grid : ResultGrid or None
        The grid. The input's layer has none until a step makes one that the input is on already.
    results : xarray.Dataset
        The results alone, which become the output if this layer is the last.
    """

    ds: xr.Dataset
    grid: ResultGrid | None = None
    results: xr.Dataset = field(default_factory=xr.Dataset)


def run_steps(ds: xr.Dataset, steps: Iterable[RecipeStep], input_name: str) -> xr.Dataset:
    """Run steps on an input, and return the results that are on the last time grid or on none.

    ``input_name`` tells the uncertainties that are declared for this input from another input's.
    """
    steps = list(steps)
    runner = _StepRunner(ds, has_fixed_grid=any(step.call.endswith(".screen") for step in steps))
    for number, step in enumerate(steps, 1):
        try:
            if step.call == "set_uncertainty":
                origin = digest(input_name, number, step.arguments["variable"])
                runner.declare_uncertainty(step, origin)
            else:
                runner.apply(step)
        except InputError as error:
            raise InputError(f"step {number} ({step.call}): " + message_of(error)) from error
    results = runner.current.results
    roles = (str(variable.attrs.get(ROLE)) for variable in results.variables.values())
    version = FORMAT_WITH_PARTS if any(role in PARTS for role in roles) else FORMAT_VERSION
    return results.assign_attrs(runner.attrs | {"xneon_format": version})


class _StepRunner:
    """The state of one input between two steps: its layers, of which one is ``current``.

    ``attrs`` are the global attributes of the latest result. ``has_fixed_grid`` says that the
    recipe has an accessor's ``screen``, which puts its readings on NEON's regular grid.
    """

    def __init__(self, ds: xr.Dataset, *, has_fixed_grid: bool) -> None:
        self._has_fixed_grid = has_fixed_grid
        self._input = _GridLayer(ds)
        self.current = self._input
        self.attrs: dict[Any, Any] = {}
        # In the order in which they were last current.
        self._layers = [self._input]
        # The layer that has the newest variable of each name.
        self._layer_of = dict.fromkeys(ds.variables, self._input)

    def declare_uncertainty(self, step: RecipeStep, origin: str) -> None:
        """Run ``set_uncertainty`` in the layer of its variables.

        ``origin`` identifies the errors in place of a random text, so a rerun writes the same file.
        """
        variable = step.arguments["variable"]
        names = [str(name) for name in variable] if isinstance(variable, list) else [str(variable)]
        layers = [self._layer_of[name] for name in names if name in self._layer_of]
        layer = layers[0] if layers else self.current
        layer.ds = _with_declared_uncertainty(layer.ds, step)
        for name in names:
            attrs = layer.ds.variables[f"{name}_uncertainty"].attrs
            if str(attrs.get(ORIGIN)).startswith(DECLARED):
                attrs[ORIGIN] = DECLARED + origin
            if name in layer.results:
                listed = ancillary_names(layer.ds.variables[name].attrs, layer.ds.variables)
                companions = [other for other in listed if other in layer.ds.variables]
                layer.results = _merge_result(layer.results, layer.ds[[name, *companions]])

    def apply(self, step: RecipeStep) -> None:
        """Run any other step, and add its result to the layer that is current afterwards."""
        arguments = with_defaults(step.call, step.arguments)
        method = step.call.rpartition(".")[2]
        source = self._layer_to_resample(method, arguments)
        if source is None:
            level: Level = "budget" if arguments.get("uncertainty") == "budget" else "expanded"
            result = self._run_on_current_grid(step, level)
        else:
            if self._has_fixed_grid and keeps_timestamps(step.call, step.arguments):
                step = _with_sample_period(step, source.ds)
            result = run_step(step, source.ds.assign_attrs(self.attrs))
            if method != "calibrations":
                windowed = method != "screen"
                period = arguments["period" if windowed else "sample_period"]
                grid = ResultGrid.of(result, period, windowed=windowed)
                result = self._switch_to_grid(result, grid)
        self.attrs = result.attrs
        layer = self.current
        layer.results = _merge_result(layer.results, result)
        layer.ds = _merge_result(layer.ds, result).assign_attrs(result.attrs)
        self._layer_of |= dict.fromkeys(result.data_vars, layer)

    def _layer_to_resample(self, method: str, arguments: dict[str, Any]) -> _GridLayer | None:
        """Return the layer that a step reads if it makes a time axis of its own, and else None.

        An average over time reads the newest version of its variable. Quality control and plate
        calibrations read the newest version that is still readings, and never means.
        """
        variable = arguments.get("variable") or arguments.get("voltage")
        if method == "average":
            layer = self._layer_of.get(variable, self.current)
            is_over_time = arguments["dim"] is None or time_dims(layer.ds, [arguments["dim"]])
            return layer if is_over_time else None
        if method not in ("screen", "process", "calibrations"):
            return None
        for layer in reversed(self._layers):
            if layer is self._input or (layer.grid and not layer.grid.windowed):
                name = variable or Inputs(layer.ds).find(STATION_PRESSURE, "variable")
                if name in layer.ds.variables:
                    return layer
        return self._input

    def _switch_to_grid(self, result: xr.Dataset, grid: ResultGrid) -> xr.Dataset:
        """Make the layer of a result's grid current, and return the result as it lies there.

        A layer that exists is widened to the times of both. Variables with no time axis come along.
        """
        previous = self.current
        layer = next((old for old in self._layers if _lies_on_layer(result, grid, old)), None)
        if layer is None:
            layer = _GridLayer(xr.Dataset(attrs=previous.ds.attrs), grid)
        else:
            self._layers.remove(layer)
        layer.grid = layer.grid or grid
        if layer.grid.dim in layer.ds.dims:
            dim = str(layer.grid.dim)
            result = rename_time_dim(result, grid.dim, dim)
            if not result.indexes[dim].equals(layer.ds.indexes[dim]):
                times = union_of_times(layer.ds, result, dim)
                layer.ds = reindex_times(layer.ds, dim, like=times)
                layer.results = reindex_times(layer.results, dim, like=times)
                result = reindex_times(result, dim, like=times)
        if layer is not previous:
            self._carry_constants(previous, layer)
        self._layers.append(layer)
        self.current = layer
        return result

    def _carry_constants(self, source: _GridLayer, target: _GridLayer) -> None:
        """Copy the variables and the results that have no time axis from one layer to another."""
        constants = _without_time(source.ds)
        constant_results = _without_time(source.results)
        target.ds = _merge_result(target.ds, constants)
        if names := list(constant_results.data_vars):
            target.results = _merge_result(target.results, constant_results[names])
        self._layer_of |= dict.fromkeys(constants.variables, target)

    def _run_on_current_grid(self, step: RecipeStep, level: Level) -> xr.Dataset:
        """Run a step on the current layer, with the means of what it needs from other grids.

        A trial with placeholders for the means shows which of them are worth making. ``level`` is
        how much uncertainty they get.
        """
        ds = self.current.ds
        grid = self.current.grid
        if grid is None:
            return run_step(step, ds)
        ds = ds.drop_dims([dim for dim in time_dims(ds, ds.dims) if dim != grid.dim])
        time_dim_of = self._possible_inputs(step)
        placeholders = {
            name: placeholder_for_mean(self._layer_of[name].ds.variables[name], time_dim, grid, ds)
            for name, time_dim in time_dim_of.items()
            if name not in ds.variables
        }
        trial = run_step(step, ds.assign(placeholders))
        graph = trial.__dask_graph__()
        used = [
            name for name in placeholders if graph and placeholders[name].data.name in graph.layers
        ]
        if not used:
            return trial
        for name in used:
            mean = mean_on_grid(self._layer_of[name].ds, name, time_dim_of[name], grid, ds, level)
            ds = _merge_result(ds, mean)
            del placeholders[name]
        return run_step(step, ds.assign(placeholders))

    def _possible_inputs(self, step: RecipeStep) -> dict[str, str]:
        """Find the numeric time series in any layer that a step may use, each with its dimension.

        These are the variables that its arguments name, and those that a search could choose.
        """
        named = _words_in_arguments(step)
        time_dim_of = {}
        for layer in self._layers:
            candidates = Search(annotate(layer.ds)).candidates
            for name, variable in layer.ds.variables.items():
                dims = time_dims(layer.ds, variable.dims)
                is_series = (
                    len(dims) == 1 and variable.dtype.kind in "iuf" and name not in layer.ds.dims
                )
                if not is_series or self._layer_of.get(name) is not layer:
                    continue
                if name in named or (
                    name in candidates and not self._is_superseded(name, variable)
                ):
                    time_dim_of[str(name)] = dims[0]
        return time_dim_of

    def _is_superseded(self, name: Hashable, variable: xr.Variable) -> bool:
        """Tell whether a current result is the same quantity as a variable, and was made from it.

        In a search for an input, raw readings would compete with such a result.
        """
        return any(
            f" {name} " in f" {result.attrs.get('inputs', '')} "
            and result.attrs.get("standard_name") == variable.attrs.get("standard_name", "")
            for result in self.current.results.data_vars.variables.values()
        )


def _words_in_arguments(step: RecipeStep) -> set[str]:
    """Collect the strings that could name variables: arguments, items of lists, keys of tables."""
    words: set[str] = set()
    for arguments in era_contents(step.eras):
        for value in arguments.values():
            items = value if isinstance(value, list | dict) else [value]
            words.update(item for item in items if isinstance(item, str))
    return words


def _with_declared_uncertainty(ds: xr.Dataset, step: RecipeStep) -> xr.Dataset:
    """Run a ``set_uncertainty`` step, and return the whole Dataset with the new uncertainty."""
    declared = run_step(step, ds)
    # Over several eras, only the declared variables and their companions come back.
    is_whole = declared.variables.keys() >= ds.data_vars.keys() or len(step.eras) == 1
    return declared if is_whole else _merge_result(ds, declared)


def _with_sample_period(step: RecipeStep, ds: xr.Dataset) -> RecipeStep:
    """Make a ``screen`` step put its readings on a grid, so that they can lie beside an accessor's.

    The step stays as it is unless its variable has one sampling rate throughout.
    """
    variable = ds.variables.get(step.arguments["variable"])
    dims = [] if variable is None else [dim for dim in dated_dims(ds) if dim in variable.dims]
    stretches = TimeAxis(ds.indexes[dims[0]]).stretches if dims else []
    if len(stretches) != 1 or not stretches[0].step:
        return step
    sample_period = {"sample_period": duration_text(stretches[0].step)}
    history = map_eras(step.history, lambda arguments: arguments | sample_period)
    return RecipeStep(step.call, step.arguments | sample_period, history)


def _lies_on_layer(result: xr.Dataset, grid: ResultGrid, layer: _GridLayer) -> bool:
    """Tell whether a result, whose own grid is ``grid``, lies on the grid of a layer."""
    if layer.grid is not None:
        return layer.grid.lines_up_with(layer.ds, grid, result)
    times = layer.ds.indexes.get(grid.dim)
    if times is None or not times.equals(result.indexes[grid.dim]):
        return False
    # The input fits if its readings were regular already, or its windows of this length already.
    input_bounds = find_bounds_name(layer.ds, grid.dim)
    result_bounds = find_bounds_name(result, grid.dim)
    if input_bounds is None or result_bounds is None:
        return not grid.windowed
    return bool((layer.ds[input_bounds].values == result[result_bounds].values).all())


def _without_time(ds: xr.Dataset) -> xr.Dataset:
    """Drop the variables that have a time axis, together with all their companions."""
    kept = ds.drop_dims(time_dims(ds, ds.dims))
    dropped = [name for name in ds.data_vars if name not in kept.variables]
    return kept.drop_vars(_companion_names(ds, dropped), errors="ignore")


def _companion_names(ds: xr.Dataset, names: Iterable[Hashable]) -> list[Hashable]:
    """List the names that the uncertainties, flags and budgets of some variables have or may have.

    Such companions would be stale beside another variable of the same name.
    """
    companions: list[Hashable] = []
    for name in names:
        listed = ancillary_names(ds.variables[name].attrs, ds.variables)
        companions += [other for other in listed if other.startswith(f"{name}_")]
        companions += [f"{name}_{role}" for role in ROLES]
        private_dims = {f"{name}_source", f"{name}_test", f"{name}_term"}
        companions += [
            other
            for other, variable in ds.variables.items()
            if private_dims.intersection(variable.dims)
        ]
    return companions


def _merge_result(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Add a result to a Dataset, in place of variables of the same names and their companions."""
    # A station or a position that a result only carries along has lost its companions there.
    result = result.drop_vars(
        [name for name in result.data_vars if _is_only_carried_along(name, result, ds)]
    )
    replaced = [name for name in result.data_vars if name in ds.variables]
    rest = ds.drop_vars([*replaced, *_companion_names(ds, replaced)], errors="ignore")
    rest = rest.drop_vars(
        [name for name in result.coords if name not in rest.dims], errors="ignore"
    )
    try:
        merged = xr.merge([result, rest], compat="override", join="exact")
    except ValueError as error:
        first_sentence = str(error).split(". ")[0]
        raise InputError(
            f"Its result does not fit the earlier variables ({first_sentence}). "
            "Give a dimension of another length another name."
        ) from error
    merged = merged[[*rest.data_vars, *result.data_vars, *merged.coords]]
    merged.attrs = dict(ds.attrs)
    return merged


def _is_only_carried_along(name: Hashable, result: xr.Dataset, ds: xr.Dataset) -> bool:
    """Tell whether a result's variable was not computed, but is the very data that ``ds`` has."""
    variable = result.variables[name]
    if is_result(variable.attrs) or ROLE in variable.attrs:
        return False
    return name in ds.variables and wrapped_array(variable) is wrapped_array(ds.variables[name])


def with_provenance(results: xr.Dataset, ds: xr.Dataset, job: Job) -> xr.Dataset:
    """Add the site's position and name to the results, and the list of steps as an attribute.

    The position is the recipe's, or else that of the input ``ds``. A position that cannot be read
    is left out silently. Results that name their own sites keep those names.
    """
    inputs = Inputs(ds)
    coords = {}
    for name, kind in POSITIONS.items():
        eras = _position_in_recipe(job, name)
        if name in results.dims or (name in results.variables and not eras):
            continue
        with suppress(InputError), held_warnings():
            if eras:
                position = _position_over_time(eras, kind, inputs, results)
            else:
                position = _position_in_input(kind, inputs)
            if position is not None and position.sizes.items() <= results.sizes.items():
                attrs = {"standard_name": name, "units": kind.si}
                variable = xr.Variable(position.dims, position.data, attrs)
                coords[name] = described_coordinate(name, variable)
    if "site" not in results.variables and "site" not in results.dims:
        coords["site"] = xr.Variable((), np.array(job.name, object), {"long_name": "site"})
    steps = json.dumps(_to_json([_describe_step(step) for step in job.steps]), ensure_ascii=False)
    return (
        results.drop_vars(coords, errors="ignore")
        .assign_coords(coords)
        .assign_attrs({STEPS_ATTRIBUTE: steps})
    )


def _position_in_recipe(job: Job, name: str) -> list[Era[Any]]:
    """Return a coordinate such as ``altitude`` in each era, or no eras if the recipe lacks it.

    The first step that is given the coordinate counts, and else the site table.
    """
    # Quality control comes last, since its range test needs no exact position.
    steps = sorted(job.steps, key=lambda step: "thresholds" in parameters(step.call))
    # A barometer's step may have the altitudes of all eras in one array, which has no dates.
    histories = [
        step.eras for step in steps if ERA_DIM not in getattr(step.arguments.get(name), "dims", ())
    ]
    for history in (*histories, job.position):
        eras = map_eras(history, lambda values: values.get(name))
        if era_contents(eras):
            return eras
    return []


def _position_over_time(
    eras: Sequence[Era[Any]], kind: Kind, inputs: Inputs, results: xr.Dataset
) -> xr.Variable | None:
    """Return the coordinate that the eras give: along time if it changes during the results.

    Return None if there are several eras but the results have no dates.
    """
    positions = [
        None if era.content is None else _read_coordinate(era.content, kind, inputs) for era in eras
    ]
    if len(eras) == 1:
        return positions[0]
    dims = dated_dims(results)
    if not dims:
        return None
    numbers = era_numbers(eras, results, dims[0])
    if numbers.size and (numbers == numbers[0]).all():
        return positions[int(numbers[0])]
    scalars = [
        np.nan if position is None or position.dims else float(position.values)
        for position in positions
    ]
    return xr.Variable(dims[0], np.array(scalars)[numbers])


def _position_in_input(kind: Kind, inputs: Inputs) -> xr.Variable | None:
    """Return a coordinate of the input, from a variable or a global attribute, or None."""
    if name := inputs.find(kind, kind.key):
        return _read_coordinate(name, kind, inputs)
    stated = stated_position(inputs.ds.attrs, kind)
    return _read_coordinate(f"{stated.value!r} {stated.units}", kind, inputs) if stated else None


def _read_coordinate(argument: Any, kind: Kind, inputs: Inputs) -> xr.Variable | None:
    """Read an altitude in metres or an angle in degrees, from a value or a variable's name.

    Fill values become NaN. Return None for what runs along times, levels or a grid, since that is
    no site's position.
    """
    is_angle = kind.si != "m"
    if is_angle and isinstance(argument, str):
        number_and_units = read_position(argument, "", kind)
        if number_and_units:
            number, units = number_and_units
            return _in_degrees(xr.Variable((), number), units, kind)
    located = inputs.locate(argument, kind.key)
    other_dims = [dim for dim in located.variable.dims if not is_site_dim(inputs.ds, dim)]
    if any(located.variable.sizes[dim] != 1 for dim in other_dims):
        return None
    by_site = located.variable.isel(dict.fromkeys(other_dims, 0))
    values: xr.Variable = read_now(by_site).astype(float)
    if is_angle:
        return _in_degrees(values, str(values.attrs.get("units", "")), kind)
    is_fill = is_among(values.values, FILL_CODES[FILL_CODES <= LARGE_NEGATIVE])
    return xr.Variable(values.dims, np.where(is_fill, np.nan, values)) * located.unit_as(kind).scale


def _in_degrees(angles: xr.Variable, units: str, kind: Kind) -> xr.Variable:
    """Convert latitudes or longitudes to degrees north or east. Unknown units count as degrees.

    An angle beyond the globe, as a fill value is, becomes NaN.
    """
    # An angle of 1 is read as -1 if the units say south or west.
    sign, plain_units = read_position(1, units, kind) or (1, kind.si)
    scale = 1.0 if plain_units == kind.si else parse_unit(plain_units).scale
    degrees = scale * (angles.values if sign > 0 else -abs(angles.values))
    return xr.Variable(angles.dims, np.where(abs(degrees) <= kind.plausible[1], degrees, np.nan))


def _describe_step(step: RecipeStep) -> dict[str, Any]:
    """Describe a step by its call and its ``arguments`` with defaults, or by its ``periods``."""
    defaults = {
        name: parameter.default
        for name, parameter in parameters(step.call).items()
        if parameter.default not in (None, parameter.empty)
    }
    periods = [
        {"start": start, "arguments": None if arguments is None else defaults | arguments}
        for start, arguments in step.eras
    ]
    if len(periods) > 1:
        return {"call": step.call, "periods": periods}
    return {"call": step.call, "arguments": periods[0]["arguments"]}


def _to_json(value: Any) -> Any:
    """Convert a value to the types of JSON: a DataArray as in a recipe, and the unknown as text."""
    if isinstance(value, xr.DataArray):
        dim = {"dim": value.dims[0]} if value.dims else {}
        labels = {"labels": value[value.dims[0]].values} if value.indexes else {}
        value = {**dim, **labels, "values": value.values, **value.attrs}
    elif is_dataclass(value):
        entries = {entry.name: getattr(value, entry.name) for entry in fields(value)}
        value = {name: item for name, item in entries.items() if item is not None}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()

    if isinstance(value, Mapping):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    is_json = (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and np.isfinite(value))
    )
    return value if is_json else str(value)
