"""Run a recipe's steps on one Dataset, and record in the output how it was made.

Steps such as ``process`` and ``average`` move their results to another time grid. So a run keeps
the variables of each grid in a *layer*, and one layer is current. Any other step works on the
current layer, and the variables that it needs from finer grids are averaged onto the current grid.
The output is the results in the last layer. The end of the file adds the site's name and position,
and the list of steps, to the output.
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
from xneon.batch._eras import era_indices, run_step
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
        The time grid. In the input's layer it is None until a step's result has the input's times.
    results : xarray.Dataset
        The results alone, which become the output if this layer is the last.
    """

    ds: xr.Dataset
    grid: ResultGrid | None = None
    results: xr.Dataset = field(default_factory=xr.Dataset)


def run_steps(ds: xr.Dataset, steps: Iterable[RecipeStep], input_name: str) -> xr.Dataset:
    """Run a recipe's steps on one input, and return the results on the last time grid.

    Results that have no time axis are returned too. ``input_name`` goes into the identity of each
    uncertainty that a step declares, so that two inputs do not seem to have the same errors.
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
    # Only an output with a variable for each row of an uncertainty budget needs the later format.
    version = FORMAT_WITH_PARTS if any(role in PARTS for role in roles) else FORMAT_VERSION
    return results.assign_attrs(runner.attrs | {"xneon_format": version})


class _StepRunner:
    """The runner of one input's steps, which keeps the variables of each time grid in a layer.

    ``current`` is the layer of the latest result, and ``attrs`` are that result's global
    attributes. ``has_fixed_grid`` says that the recipe has an accessor's ``screen``, such as
    ``baro.screen``, which puts its readings on NEON's regular grid.
    """

    def __init__(self, ds: xr.Dataset, *, has_fixed_grid: bool) -> None:
        self._has_fixed_grid = has_fixed_grid
        self._input = _GridLayer(ds)
        self.current = self._input
        self.attrs: dict[Any, Any] = {}
        # The layers, in the order in which they were last current.
        self._layers = [self._input]
        # The layer that has the newest variable of each name.
        self._layer_of = dict.fromkeys(ds.variables, self._input)

    def declare_uncertainty(self, step: RecipeStep, origin: str) -> None:
        """Run a ``set_uncertainty`` step in the layer (the time grid) that has its variables.

        ``set_uncertainty`` identifies a new source of error by a random text. ``origin`` replaces
        that text, so that a rerun writes the same file.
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
            # If the variable is a result, the output gets its new uncertainty too.
            if name in layer.results:
                listed = ancillary_names(layer.ds.variables[name].attrs, layer.ds.variables)
                companions = [other for other in listed if other in layer.ds.variables]
                layer.results = _merge_result(layer.results, layer.ds[[name, *companions]])

    def apply(self, step: RecipeStep) -> None:
        """Run any step but ``set_uncertainty``, and store its result in its time grid's layer.

        A step that makes a time grid, such as ``process``, also makes that grid's layer current.
        """
        arguments = with_defaults(step.call, step.arguments)
        method = step.call.rpartition(".")[2]
        source_layer = self._layer_to_resample(method, arguments)
        if source_layer is None:
            uncertainty_level: Level = (
                "budget" if arguments.get("uncertainty") == "budget" else "expanded"
            )
            result = self._run_on_current_grid(step, uncertainty_level)
        else:
            if self._has_fixed_grid and keeps_timestamps(step.call, step.arguments):
                step = _with_sample_period(step, source_layer.ds)
            result = run_step(step, source_layer.ds.assign_attrs(self.attrs))
            # Plate calibrations are a list of events, which is no grid for later steps.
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
        """Return the layer that a step reads if the step makes a new time axis, and else None.

        A layer holds the variables of one time grid. An average over time reads the newest version
        of its variable. Quality control and plate calibrations read the newest version that still
        consists of readings rather than means, or else the input.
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
                # Only a barometer's step can leave its variable to be searched for.
                name = variable or Inputs(layer.ds).find(STATION_PRESSURE, "variable")
                if name in layer.ds.variables:
                    return layer
        return self._input

    def _switch_to_grid(self, result: xr.Dataset, grid: ResultGrid) -> xr.Dataset:
        """Make the layer of a result's time grid current, and return the result on its times.

        If that grid has no layer yet, a new layer is made. Otherwise the layer and the result are
        both widened to the union of their times. Variables with no time axis are copied from the
        previous layer.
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

    def _run_on_current_grid(self, step: RecipeStep, uncertainty_level: Level) -> xr.Dataset:
        """Run a step on the current time grid, with the means of what it needs from other grids.

        The step first runs as a trial, with lazy placeholders for all means that it might need.
        Only the placeholders that appear in the trial's dask graph are replaced by real means.
        ``uncertainty_level`` says how much detail of their uncertainty those means get.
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
        used_names = [
            name for name in placeholders if graph and placeholders[name].data.name in graph.layers
        ]
        if not used_names:
            return trial
        for name in used_names:
            mean = mean_on_grid(
                self._layer_of[name].ds, name, time_dim_of[name], grid, ds, uncertainty_level
            )
            ds = _merge_result(ds, mean)
            del placeholders[name]
        return run_step(step, ds.assign(placeholders))

    def _possible_inputs(self, step: RecipeStep) -> dict[str, str]:
        """Find the numeric time series that a step may use, and map each to its time dimension.

        These are the variables, on any time grid, that the step's arguments name or that xneon's
        automatic search for inputs could choose. Only the newest variable of each name counts.
        """
        names_in_arguments = _strings_in_arguments(step)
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
                if name in names_in_arguments or (
                    name in candidates and not self._is_superseded(name, variable)
                ):
                    time_dim_of[str(name)] = dims[0]
        return time_dim_of

    def _is_superseded(self, name: Hashable, variable: xr.Variable) -> bool:
        """Tell whether a current result was made from a variable, and is the same quantity.

        In a search for a step's input, the raw readings would compete with such a result.
        """
        # The attribute `inputs` has names between spaces. The added spaces match a whole name.
        return any(
            f" {name} " in f" {result.attrs.get('inputs', '')} "
            and result.attrs.get("standard_name") == variable.attrs.get("standard_name", "")
            for result in self.current.results.data_vars.variables.values()
        )


def _strings_in_arguments(step: RecipeStep) -> set[str]:
    """Collect the strings that could name variables: arguments, items of lists, keys of tables."""
    strings: set[str] = set()
    for arguments in era_contents(step.eras):
        for value in arguments.values():
            items = value if isinstance(value, list | dict) else [value]
            strings.update(item for item in items if isinstance(item, str))
    return strings


def _with_declared_uncertainty(ds: xr.Dataset, step: RecipeStep) -> xr.Dataset:
    """Run a ``set_uncertainty`` step, and return the whole Dataset with the new uncertainty."""
    declared = run_step(step, ds)
    # If the arguments change with the date, only the declared variables come back, with their
    # uncertainties and flags.
    is_whole = declared.variables.keys() >= ds.data_vars.keys() or len(step.eras) == 1
    return declared if is_whole else _merge_result(ds, declared)


def _with_sample_period(step: RecipeStep, ds: xr.Dataset) -> RecipeStep:
    """Give a plain ``screen`` step a ``sample_period``, so that it puts its readings on a grid.

    They can then share a time axis with the result of an accessor's ``screen``. The step is
    returned unchanged unless its variable has one sampling rate throughout.
    """
    variable = ds.variables.get(step.arguments["variable"])
    dims = [] if variable is None else [dim for dim in dated_dims(ds) if dim in variable.dims]
    # A stretch is a run of rows with one sampling rate.
    stretches = TimeAxis(ds.indexes[dims[0]]).stretches if dims else []
    if len(stretches) != 1 or not stretches[0].step:
        return step
    sample_period = {"sample_period": duration_text(stretches[0].step)}
    history = map_eras(step.history, lambda arguments: arguments | sample_period)
    return RecipeStep(step.call, step.arguments | sample_period, history)


def _lies_on_layer(result: xr.Dataset, grid: ResultGrid, layer: _GridLayer) -> bool:
    """Tell whether a result, whose own time grid is ``grid``, fits the time axis of a layer."""
    if layer.grid is not None:
        return layer.grid.lines_up_with(layer.ds, grid, result)
    # Only the input's layer has no grid. It must have exactly the result's times.
    times = layer.ds.indexes.get(grid.dim)
    if times is None or not times.equals(result.indexes[grid.dim]):
        return False
    # If both have time bounds, the bounds must be equal too. Otherwise only screened readings fit,
    # and means over windows do not.
    input_bounds = find_bounds_name(layer.ds, grid.dim)
    result_bounds = find_bounds_name(result, grid.dim)
    if input_bounds is None or result_bounds is None:
        return not grid.windowed
    return bool((layer.ds[input_bounds].values == result[result_bounds].values).all())


def _without_time(ds: xr.Dataset) -> xr.Dataset:
    """Drop the variables that have a time axis, together with their uncertainties and flags."""
    timeless = ds.drop_dims(time_dims(ds, ds.dims))
    dropped_names = [name for name in ds.data_vars if name not in timeless.variables]
    return timeless.drop_vars(_companion_names(ds, dropped_names), errors="ignore")


def _companion_names(ds: xr.Dataset, names: Iterable[Hashable]) -> list[Hashable]:
    """List the names that the uncertainties, flags and budgets of some variables have or may have.

    Some of the names may not be in ``ds``. Callers drop these companions together with their
    variable, since they would be wrong for a new variable of the same name.
    """
    companions: list[Hashable] = []
    for name in names:
        listed = ancillary_names(ds.variables[name].attrs, ds.variables)
        companions += [other for other in listed if other.startswith(f"{name}_")]
        companions += [f"{name}_{role}" for role in ROLES]
        # Whatever lies along one of these dimensions describes this variable alone.
        private_dims = {f"{name}_source", f"{name}_test", f"{name}_term"}
        companions += [
            other
            for other, variable in ds.variables.items()
            if private_dims.intersection(variable.dims)
        ]
    return companions


def _merge_result(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Add a result to a Dataset, replacing any variables of the same names.

    The uncertainties and flags of the replaced variables are dropped.
    """
    # A result may repeat a variable of `ds`, such as a station's position, without its uncertainty
    # and flags. The version in `ds` is kept, since it has them.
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
    # Put the earlier variables before the new ones.
    merged = merged[[*rest.data_vars, *result.data_vars, *merged.coords]]
    merged.attrs = dict(ds.attrs)
    return merged


def _is_only_carried_along(name: Hashable, result: xr.Dataset, ds: xr.Dataset) -> bool:
    """Tell whether a result's variable was not computed, but is the same array as in ``ds``."""
    variable = result.variables[name]
    if is_result(variable.attrs) or ROLE in variable.attrs:
        return False
    return name in ds.variables and wrapped_array(variable) is wrapped_array(ds.variables[name])


def with_provenance(results: xr.Dataset, ds: xr.Dataset, job: Job) -> xr.Dataset:
    """Add the site's position and name to the results, and the list of steps as an attribute.

    Each coordinate of the position, such as ``altitude``, comes from the first of these that has
    it: the recipe, the results, the input ``ds``. A coordinate is silently not added if it cannot
    be read, or if its dimensions do not fit the results. Results that already have a ``site`` keep
    it.
    """
    inputs = Inputs(ds)
    coords = {}
    for name, kind in POSITIONS.items():
        history_in_recipe = _coordinate_history(job, name)
        # The recipe's value replaces a variable of the results, but never one of their dimensions.
        if name in results.dims or (name in results.variables and not history_in_recipe):
            continue
        # The warnings are collected only to be discarded.
        with suppress(InputError), held_warnings():
            if history_in_recipe:
                coordinate = _coordinate_over_time(history_in_recipe, kind, inputs, results)
            else:
                coordinate = _coordinate_in_input(kind, inputs)
            # `<=` tests for a subset: the results must have each of the coordinate's dimensions,
            # with the same length.
            if coordinate is not None and coordinate.sizes.items() <= results.sizes.items():
                attrs = {"standard_name": name, "units": kind.si}
                variable = xr.Variable(coordinate.dims, coordinate.data, attrs)
                coords[name] = described_coordinate(name, variable)
    if "site" not in results.variables and "site" not in results.dims:
        coords["site"] = xr.Variable((), np.array(job.name, object), {"long_name": "site"})
    steps_json = json.dumps(
        _to_json([_describe_step(step) for step in job.steps]), ensure_ascii=False
    )
    return (
        results.drop_vars(coords, errors="ignore")
        .assign_coords(coords)
        .assign_attrs({STEPS_ATTRIBUTE: steps_json})
    )


def _coordinate_history(job: Job, name: str) -> list[Era[Any]]:
    """Return the recipe's value of a coordinate such as ``altitude`` in each period (era).

    The value comes from the first step that has it as an argument, or else from the site table. The
    list is empty if neither has it.
    """
    # Steps of quality control, which take `thresholds`, come last, since their range test needs no
    # exact position.
    steps = sorted(job.steps, key=lambda step: "thresholds" in parameters(step.call))
    # Skip a barometer's step that has the altitudes of all eras in one array, without their dates.
    histories = [
        step.eras for step in steps if ERA_DIM not in getattr(step.arguments.get(name), "dims", ())
    ]
    for history in (*histories, job.position):
        eras = map_eras(history, lambda values: values.get(name))
        if era_contents(eras):
            return eras
    return []


def _coordinate_over_time(
    eras: Sequence[Era[Any]], kind: Kind, inputs: Inputs, results: xr.Dataset
) -> xr.Variable | None:
    """Turn a coordinate's value in each period (era) into one variable for the results.

    The variable runs along time only if the results span several eras. It is then NaN in an era
    that has no single value. Return None if there are several eras but the results have no dates,
    or if the only era that matters has no value.
    """
    value_by_era = [
        None if era.content is None else _read_coordinate(era.content, kind, inputs) for era in eras
    ]
    if len(eras) == 1:
        return value_by_era[0]
    dims = dated_dims(results)
    if not dims:
        return None
    era_of_row = era_indices(eras, results, dims[0])
    if era_of_row.size and (era_of_row == era_of_row[0]).all():
        return value_by_era[int(era_of_row[0])]
    scalars = [
        np.nan if value is None or value.dims else float(value.values) for value in value_by_era
    ]
    return xr.Variable(dims[0], np.array(scalars)[era_of_row])


def _coordinate_in_input(kind: Kind, inputs: Inputs) -> xr.Variable | None:
    """Return the input's altitude, latitude or the like, from a variable or a global attribute.

    ``kind`` is the quantity to look for. Return None if the input does not have it.
    """
    if name := inputs.find(kind, kind.key):
        return _read_coordinate(name, kind, inputs)
    stated = stated_position(inputs.ds.attrs, kind)
    return _read_coordinate(f"{stated.value!r} {stated.units}", kind, inputs) if stated else None


def _read_coordinate(argument: Any, kind: Kind, inputs: Inputs) -> xr.Variable | None:
    """Read an altitude in metres or an angle in degrees, from a value or a variable's name.

    Fill values become NaN. Return None for a variable that has several values along any dimension
    but the site's, such as time or level, since that is not a site's position.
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

    An impossible angle, such as the fill value -9999, becomes NaN.
    """
    # Read a trial angle of 1, which comes back as -1 if the units say south or west.
    sign, plain_units = read_position(1, units, kind) or (1, kind.si)
    scale = 1.0 if plain_units == kind.si else parse_unit(plain_units).scale
    degrees = scale * (angles.values if sign > 0 else -abs(angles.values))
    return xr.Variable(angles.dims, np.where(abs(degrees) <= kind.plausible[1], degrees, np.nan))


def _describe_step(step: RecipeStep) -> dict[str, Any]:
    """Describe a step for the output's attribute: its call, and its arguments with their defaults.

    If the arguments change with the date, the key ``periods`` lists each start with its arguments.
    """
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
    """Convert a value, and all that it contains, to the types of JSON.

    A DataArray becomes the table that a recipe would write for it, and a dataclass or a named tuple
    becomes a dict. Whatever else JSON lacks, such as a date or NaN, becomes text.
    """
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
