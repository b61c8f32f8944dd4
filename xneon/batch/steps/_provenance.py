"""Gives an output its site, its position and the steps that made it."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._errors import InputError
from xneon._warn import held_warnings
from xneon.batch.recipe._calls import parameters
from xneon.batch.recipe._history import ERA, Era, contents, mapped
from xneon.batch.recipe._load import Job, RecipeStep
from xneon.batch.recipe._overrides import POSITIONS
from xneon.batch.steps._eras import era_numbers
from xneon.catalog._fill_values import CODES, LARGE_NEGATIVE, is_among
from xneon.catalog._kind import Kind
from xneon.inputs._call_inputs import Inputs
from xneon.meaning._site import is_site_dim, read_position, stated_position
from xneon.outputs._coordinates import described_coordinate
from xneon.timeaxis._dimensions import dated_dims
from xneon.units._parsing import parse_unit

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
