"""Run a recipe's steps on one Dataset, and record in the output how it was made."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from xneon._dask import read_now
from xneon._errors import InputError, held_warnings
from xneon._internals import held_by
from xneon._version import FORMAT_VERSION, FORMAT_WITH_PARTS
from xneon.batch._eras import era_numbers, run_step
from xneon.batch._recipe import Job, RecipeStep
from xneon.batch._site_table import ERA, Era, contents, mapped
from xneon.batch._step_arguments import POSITIONS, keeps_stamps, parameters
from xneon.batch._time_grids import (
    ResultGrid,
    mean_on,
    on_time_dim,
    stand_in,
    stretched,
    union,
)
from xneon.catalog._attributes import is_result
from xneon.catalog._limits import CODES, LARGE_NEGATIVE, is_among
from xneon.catalog._quantities import STATION_PRESSURE, Kind
from xneon.companions._links import ancillary_names
from xneon.companions._sources import DECLARED, ORIGIN, PARTS, ROLE, ROLES, digest
from xneon.inputs._call import Inputs
from xneon.inputs._search import Search
from xneon.meaning._annotate import annotate
from xneon.meaning._site import is_site_dim, read_position, stated_position
from xneon.outputs._assemble import described_coordinate
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import dated_dims, duration_text, time_dims
from xneon.timeaxis._labels import bounds_of
from xneon.units._parsing import parse_unit


@dataclass(eq=False)
class _GridVariables:
    """The variables on one grid, and which of them are results.

    The input's layer has no `grid` until a step makes one that the input is on already.
    """

    view: xr.Dataset
    grid: ResultGrid | None = None
    results: xr.Dataset = field(default_factory=xr.Dataset)


def run_steps(ds: xr.Dataset, steps: Iterable[RecipeStep], name: str) -> xr.Dataset:
    """The results on the last grid. `name` tells this input's uncertainties from another's."""
    steps = list(steps)
    run = _StepRunner(ds, has_fixed_grid=any(step.call.endswith(".screen") for step in steps))
    for number, step in enumerate(steps, 1):
        try:
            if step.call == "set_uncertainty":
                run.declare(step, digest(name, number, step.arguments["variable"]))
            else:
                run.apply(step)
        except InputError as error:
            raise InputError(f"step {number} ({step.call}): {error}") from error
    results = run.current.results
    in_parts = any(str(each.attrs.get(ROLE)) in PARTS for each in results.variables.values())
    version = FORMAT_WITH_PARTS if in_parts else FORMAT_VERSION
    return results.assign_attrs(run.attrs | {"xneon_format": version})


class _StepRunner:
    def __init__(self, ds: xr.Dataset, *, has_fixed_grid: bool) -> None:
        """With `has_fixed_grid`, a step puts its readings on NEON's grid."""
        self._has_fixed_grid = has_fixed_grid
        self.current = self._input = _GridVariables(ds)
        self.attrs: dict[Any, Any] = {}
        self._layers = [self.current]
        # Where the newest variable of each name is.
        self._homes = dict.fromkeys(ds.variables, self.current)

    def declare(self, step: RecipeStep, origin: str) -> None:
        given = step.arguments["variable"]
        names = [str(name) for name in given] if isinstance(given, list) else [str(given)]
        layer = next((self._homes[name] for name in names if name in self._homes), self.current)
        layer.view = _with_declared(layer.view, step)
        for name in names:
            attrs = layer.view.variables[f"{name}_uncertainty"].attrs
            if str(attrs.get(ORIGIN)).startswith(DECLARED):
                # In place of a random one, so that a rerun writes the same file.
                attrs[ORIGIN] = DECLARED + origin
            if name in layer.results:
                listed = ancillary_names(layer.view.variables[name].attrs, layer.view.variables)
                present = [other for other in listed if other in layer.view.variables]
                layer.results = _replaced(layer.results, layer.view[[name, *present]])

    def apply(self, step: RecipeStep) -> None:
        given = {key: p.default for key, p in parameters(step.call).items()} | step.arguments
        method = step.call.rpartition(".")[2]
        source = self._own_source(method, given)
        if source is None:
            result = self._on_current_grid(step, given.get("uncertainty") == "budget")
        else:
            if self._has_fixed_grid and keeps_stamps(step.call, step.arguments):
                step = _on_a_grid(step, source.view)
            result = run_step(step, source.view.assign_attrs(self.attrs))
            if method != "calibrations":
                period = given["sample_period" if method == "screen" else "period"]
                result = self._move(result, ResultGrid.of(result, period, method))
        layer, self.attrs = self.current, result.attrs
        layer.results = _replaced(layer.results, result)
        layer.view = _replaced(layer.view, result).assign_attrs(result.attrs)
        self._homes |= dict.fromkeys(result.data_vars, layer)

    def _own_source(self, method: str, given: dict[str, Any]) -> _GridVariables | None:
        """Where a step that makes a grid of its own reads. It never gets means for readings."""
        variable = given.get("variable") or given.get("voltage")
        if method == "average":
            home = self._homes.get(variable, self.current)
            over_time = given["dim"] is None or time_dims(home.view, [given["dim"]])
            return home if over_time else None
        if method not in ("screen", "process", "calibrations"):
            return None
        for layer in reversed(self._layers):
            if layer is self._input or (layer.grid and not layer.grid.windowed):
                found = variable or Inputs(layer.view).find(STATION_PRESSURE, "variable")
                if found in layer.view.variables:
                    return layer
        return self._input

    def _move(self, result: xr.Dataset, grid: ResultGrid) -> xr.Dataset:
        """Make the result's grid the current one, and return the result as it lies there."""
        left = self.current
        layer = next((old for old in self._layers if _holds(old, grid, result)), None)
        if layer is None:
            layer = _GridVariables(xr.Dataset(attrs=left.view.attrs), grid)
        else:
            self._layers.remove(layer)
        layer.grid = layer.grid or grid
        if layer.grid.dim in layer.view.dims:
            dim = str(layer.grid.dim)
            result = on_time_dim(result, grid.dim, dim)
            if not result.indexes[dim].equals(layer.view.indexes[dim]):
                both = union(layer.view, result, dim)
                layer.view, layer.results, result = (
                    stretched(part, dim, both) for part in (layer.view, layer.results, result)
                )
        if layer is not left:
            constants, lasting = _timeless(left.view), _timeless(left.results)
            layer.view = _replaced(layer.view, constants)
            if lasting:
                layer.results = _replaced(layer.results, lasting[list(lasting.data_vars)])
            self._homes |= dict.fromkeys(constants.variables, layer)
        self._layers.append(layer)
        self.current = layer
        return result

    def _on_current_grid(self, step: RecipeStep, budget: bool) -> xr.Dataset:
        """Call once with stand-ins for the finer variables, to learn which are worth averaging."""
        view, grid = self.current.view, self.current.grid
        if grid is None:
            return run_step(step, view)
        view = view.drop_dims([dim for dim in time_dims(view, view.dims) if dim != grid.dim])
        finer = {name: along for name, along in self._finer(step) if name not in view.variables}
        stand_ins = {
            name: stand_in(self._homes[name].view.variables[name], along, grid, view)
            for name, along in finer.items()
        }
        trial = run_step(step, view.assign(stand_ins))
        graph = trial.__dask_graph__()
        used = [n for n, v in stand_ins.items() if graph and v.data.name in graph.layers]
        if not used:
            return trial
        for name in used:
            level: Any = "budget" if budget else "expanded"
            mean = mean_on(self._homes[name].view, name, finer[name], grid, view, level)
            view = _replaced(view, mean)
        unused = {name: variable for name, variable in stand_ins.items() if name not in used}
        return run_step(step, view.assign(unused))

    def _finer(self, step: RecipeStep) -> Iterator[tuple[str, str]]:
        """The numeric variables that vary in time, each with its time dimension."""
        named = {
            word
            for arguments in contents(step.eras)
            for value in arguments.values()
            for word in (value if isinstance(value, list | dict) else [value])
            if isinstance(word, str)
        }
        # Raw readings would compete with what was made of them.
        made = [result.attrs for result in self.current.results.data_vars.values()]
        for layer in self._layers:
            candidates = Search(annotate(layer.view)).candidates
            for name, variable in layer.view.variables.items():
                along = time_dims(layer.view, variable.dims)
                spent = any(
                    f" {name} " in f" {attrs.get('inputs', '')} "
                    and attrs.get("standard_name") == variable.attrs.get("standard_name", "")
                    for attrs in made
                )
                if (
                    self._homes.get(name) is layer
                    and (name in named or (name in candidates and not spent))
                    and len(along) == 1
                    and variable.dtype.kind in "iuf"
                    and name not in layer.view.dims
                ):
                    yield str(name), along[0]


def _with_declared(view: xr.Dataset, step: RecipeStep) -> xr.Dataset:
    declared = run_step(step, view)
    is_whole = declared.variables.keys() >= view.data_vars.keys() or len(step.eras) == 1
    return declared if is_whole else _replaced(view, declared)


def _on_a_grid(step: RecipeStep, ds: xr.Dataset) -> RecipeStep:
    """Make a step put its readings on a grid, so that they can lie beside an accessor's."""
    variable = ds.variables.get(step.arguments["variable"])
    dims = [] if variable is None else [dim for dim in dated_dims(ds) if dim in variable.dims]
    stretches = TimeAxis(ds.indexes[dims[0]]).stretches if dims else []
    if len(stretches) != 1 or not stretches[0].step:
        return step
    grid = {"sample_period": duration_text(stretches[0].step)}
    history = mapped(step.history, lambda arguments: arguments | grid)
    return RecipeStep(step.call, step.arguments | grid, history)


def _holds(layer: _GridVariables, grid: ResultGrid, result: xr.Dataset) -> bool:
    """Whether a result lies on a layer's grid."""
    if layer.grid is not None:
        return layer.grid.continues(layer.view, grid, result)
    times = layer.view.indexes.get(grid.dim)
    if times is None or not times.equals(result.indexes[grid.dim]):
        return False
    # Readings that were regular already, or windows that were of this length already.
    bounds = [bounds_of(ds, grid.dim) for ds in (layer.view, result)]
    if None in bounds:
        return not grid.windowed
    return bool((layer.view[bounds[0]].values == result[bounds[1]].values).all())


def _timeless(ds: xr.Dataset) -> xr.Dataset:
    """The variables with no time axis, but for the companions of those that have one."""
    kept = ds.drop_dims(time_dims(ds, ds.dims))
    gone = [name for name in ds.data_vars if name not in kept.variables]
    return kept.drop_vars(_companions(ds, gone), errors="ignore")


def _companions(ds: xr.Dataset, names: Iterable[Any]) -> list[Any]:
    """What belongs to these variables and would be stale beside others of the same name."""
    stale: list[Any] = []
    for name in names:
        listed = ancillary_names(ds.variables[name].attrs, ds.variables)
        stale += [other for other in listed if other.startswith(f"{name}_")]
        stale += [f"{name}_{role}" for role in ROLES]
        own_dims = {f"{name}_source", f"{name}_test", f"{name}_term"}
        stale += [other for other, v in ds.variables.items() if own_dims.intersection(v.dims)]
    return stale


def _carried(name: Any, result: xr.Dataset, ds: xr.Dataset) -> bool:
    own = result.variables[name]
    is_context = not (is_result(own.attrs) or ROLE in own.attrs)
    return is_context and name in ds.variables and held_by(own) is held_by(ds.variables[name])


def _replaced(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """A Dataset with a result in place of whatever had its names."""
    # A station or a position that a result only carries along has lost its companions there.
    result = result.drop_vars([name for name in result.data_vars if _carried(name, result, ds)])
    clashing = [name for name in result.data_vars if name in ds.variables]
    rest = ds.drop_vars([*clashing, *_companions(ds, clashing)], errors="ignore")
    rest = rest.drop_vars(
        [name for name in result.coords if name not in rest.dims], errors="ignore"
    )
    try:
        merged = xr.merge([result, rest], compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"Its result does not fit the earlier variables ({str(error).split('. ')[0]}). "
            "Give a dimension of another length another name."
        ) from error
    merged = merged[[*rest.data_vars, *result.data_vars, *merged.coords]]
    merged.attrs = dict(ds.attrs)
    return merged


STEPS = "xneon_steps"


def with_provenance(results: xr.Dataset, ds: xr.Dataset, job: Job) -> xr.Dataset:
    """`ds` is the input. One that names its own sites keeps them."""
    inputs, coords = Inputs(ds), {}
    for name, kind in POSITIONS.items():
        given = _given(job, name)
        if name in results.dims or (name in results.variables and not given):
            continue
        with suppress(InputError), held_warnings():
            found = _in_time(given, kind, inputs, results) if given else _own(kind, inputs)
            if found is not None and all(results.sizes.get(d) == n for d, n in found.sizes.items()):
                attrs = {"standard_name": name, "units": kind.si}
                coords[name] = described_coordinate(
                    name, xr.Variable(found.dims, found.data, attrs)
                )
    if "site" not in results.variables and "site" not in results.dims:
        coords["site"] = xr.Variable((), np.array(job.name, object), {"long_name": "site"})
    steps = json.dumps(_plain([_described(step) for step in job.steps]), ensure_ascii=False)
    return (
        results.drop_vars(coords, errors="ignore")
        .assign_coords(coords)
        .assign_attrs({STEPS: steps})
    )


def _given(job: Job, name: str) -> list[Era[Any]]:
    """As a step takes it, or else as the site table has it. The tests' range needs no exact one."""
    steps = sorted(job.steps, key=lambda step: "thresholds" in parameters(step.call))
    tables = [
        step.eras for step in steps if ERA not in getattr(step.arguments.get(name), "dims", ())
    ]
    for eras in (*tables, job.position):
        if contents(found := mapped(eras, lambda values: values.get(name))):
            return found
    return []


def _in_time(
    eras: Sequence[Era[Any]], kind: Kind, inputs: Inputs, results: xr.Dataset
) -> xr.Variable | None:
    values: list[xr.Variable | None] = [
        None if era.content is None else _value(era.content, kind, inputs) for era in eras
    ]
    if len(eras) == 1 or not (dims := dated_dims(results)):
        return values[0] if len(eras) == 1 else None
    numbers = era_numbers(eras, results, dims[0])
    if numbers.size and (numbers == numbers[0]).all():
        return values[int(numbers[0])]
    scalars = np.array(
        [np.nan if each is None or each.dims else float(each.values) for each in values]
    )
    return xr.Variable(dims[0], scalars[numbers])


def _own(kind: Kind, inputs: Inputs) -> xr.Variable | None:
    if name := inputs.find(kind, kind.key):
        return _value(name, kind, inputs)
    stated = stated_position(inputs.ds.attrs, kind)
    return _value(f"{stated.value!r} {stated.units}", kind, inputs) if stated else None


def _value(given: Any, kind: Kind, inputs: Inputs) -> xr.Variable | None:
    """In metres or degrees. What runs along times, levels or a grid is no site's position."""
    is_angle = kind.si != "m"
    if is_angle and isinstance(given, str) and (angle := read_position(given, "", kind)):
        return _degrees(xr.Variable((), angle[0]), angle[1], kind)
    located = inputs.locate(given, kind.key)
    others = {
        dim: size for dim, size in located.variable.sizes.items() if not is_site_dim(inputs.ds, dim)
    }
    if any(size != 1 for size in others.values()):
        return None
    values: xr.Variable = read_now(located.variable.isel(dict.fromkeys(others, 0))).astype(float)
    if is_angle:
        return _degrees(values, str(values.attrs.get("units", "")), kind)
    is_fill = is_among(values.values, CODES[CODES <= LARGE_NEGATIVE])
    return xr.Variable(values.dims, np.where(is_fill, np.nan, values)) * located.unit_as(kind).scale


def _degrees(angles: xr.Variable, units: str, kind: Kind) -> xr.Variable:
    """North or east; NaN beyond the globe, as a fill value is. Unknown units count as degrees."""
    sign, read_as = read_position(1, units, kind) or (1, kind.si)
    scale = 1.0 if read_as == kind.si else parse_unit(read_as).scale
    degrees = scale * (angles.values if sign > 0 else -abs(angles.values))
    return xr.Variable(angles.dims, np.where(abs(degrees) <= kind.plausible[1], degrees, np.nan))


def _described(step: RecipeStep) -> dict[str, Any]:
    usual = {
        key: p.default
        for key, p in parameters(step.call).items()
        if p.default not in (None, p.empty)
    }
    periods = [
        {"start": start, "arguments": None if own is None else usual | own}
        for start, own in step.eras
    ]
    return {"call": step.call} | (
        {"periods": periods} if periods[1:] else {"arguments": periods[0]["arguments"]}
    )


def _plain(value: Any) -> Any:
    """As JSON has it. An array is written as in a recipe."""
    if isinstance(value, xr.DataArray):
        dims = {"dim": value.dims[0]} if value.dims else {}
        labels = {"labels": value[value.dims[0]].values} if value.indexes else {}
        value = {**dims, **labels, "values": value.values, **value.attrs}
    elif is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
        value = {name: each for name, each in value.items() if each is not None}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    is_json = (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and np.isfinite(value))
    )
    return value if is_json else str(value)
