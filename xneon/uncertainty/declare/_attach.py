"""Puts declarations into a Dataset, in place of a variable's uncertainty or beside it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xneon._internals import registry_of
from xneon._warn import warn
from xneon.inputs._operand import Operand
from xneon.inputs.companions._companions import Companions
from xneon.inputs.companions._parts import is_own, read_component
from xneon.inputs.companions._read import with_companions
from xneon.meaning._annotate import annotate
from xneon.meaning.companions._lookup import ancillary_names, companion_names, part_names
from xneon.meaning.companions._roles import UNCERTAINTIES
from xneon.meaning.companions._strays import gone
from xneon.outputs._describe import Estimate, total_attrs
from xneon.outputs._parts import part_name
from xneon.sources._attributes import RANDOM_STEP
from xneon.sources._component import Component
from xneon.sources._obsarray import COMPONENTS
from xneon.sources._partial import omitted_from
from xneon.sources._source import PARTS
from xneon.sources._stored_budget import SOURCE_FIELDS
from xneon.uncertainty.declare._declaration import Declaration, described
from xneon.units._pint_arrays import as_quantity, quantity_in

_SUPERSEDED = (*UNCERTAINTIES, "degrees_of_freedom", "coverage_factor", "budget")


def replaced_by(ds: xr.Dataset, operand: Operand, declaration: Declaration) -> xr.Dataset:
    """``ds`` with this as the operand's only source."""
    added = declaration.as_total(operand)
    return _with(_without(ds, operand, kept=()), operand.name, added, list(added))


def added_to(
    ds: xr.Dataset,
    operand: Operand,
    declarations: Sequence[Declaration],
    stays: Callable[[Mapping[Any, Any]], bool],
) -> xr.Dataset:
    """``ds`` with these as components, beside each earlier one that ``stays`` by its attributes."""
    name, companions = operand.name, Companions(operand)
    attrs = {part: companions.ds.variables[part].attrs for part in companions.parts}
    own = [part for part in attrs if is_own(attrs[part]) and part.startswith(f"{name}_")]
    earlier = with_companions(operand, report=lambda _: None)
    known = [read_component(companions, part).source for part in own]
    unknown = [c for c in earlier.components if c.source.among(known) == len(known)]
    taken = {each.taken_from for each in declarations}
    if companions.total_name in taken:
        own, unknown = [], []
    unknown = [c for c in unknown if taken.isdisjoint(c.read_from[:1])]
    others = [Declaration.of_earlier(c, earlier) for c in unknown if not c.source.unlisted]
    others = [other for other in others if stays(other.stored_attrs)]
    for doubt in earlier.deferred_warnings if others else ():
        if doubt.test.number:
            warn(doubt.text)

    parts = [part for part in own if stays(attrs[part]) and part not in taken]
    rest = [c for c in unknown if c.source.unlisted and stays({})]
    ancestors = earlier.ancestors if parts or others else frozenset()
    # A window's standard error is a statistic too, which stays beside its component.
    statistics = [companions.roles.get("standard_error", "")] if parts or others else []
    ds = _without(ds, operand, kept=[*parts, *statistics])
    for declaration in (*others, *declarations):
        parts.append(part_name(name, str(declaration.name), ds.variables))
        ds = _with(ds, name, declaration.as_component(parts[-1], operand), parts)
    total = _total(replace(operand, dataset=annotate(ds), ancestors=ancestors), parts, rest)
    ds = _with(ds, name, {f"{name}_uncertainty": total}, [f"{name}_uncertainty"])
    ds.variables[name].attrs[COMPONENTS] = parts
    return ds


def _total(operand: Operand, parts: Sequence[str], rest: Sequence[Component]) -> xr.Variable:
    """What an edited total had beyond its sources, the ``rest``, stays in it."""
    companions = Companions(operand)
    components = [read_component(companions, part) for part in parts]
    squares = (each.amount.variable() ** 2 for each in (*components, *rest))
    total = sum(squares, xr.Variable((), 0.0)) ** 0.5 / operand.unit.scale
    total = total.transpose(*operand.dims, missing_dims="ignore")
    stored = [companions.ds.variables[part].attrs for part in parts]
    estimate = Estimate(
        total,
        sources=[component.source for component in components],
        ancestors=operand.ancestors,
        omitted=[name for attrs in stored for name in omitted_from(attrs)],
        random_step=max(float(attrs.get(RANDOM_STEP, 0)) for attrs in stored),
    )
    attrs = total_attrs(described(operand), estimate, itemised=True)
    return xr.Variable(total.dims, total.data, attrs | {"ancillary_variables": " ".join(parts)})


def _without(ds: xr.Dataset, operand: Operand, kept: Sequence[str]) -> xr.Dataset:
    """Without the operand's uncertainty, but for the variables that are ``kept``."""
    name, annotated = operand.name, operand.dataset
    assert annotated is not None
    roles, _ = companion_names(annotated, name)
    old = [roles[role] for role in _SUPERSEDED if role in roles and roles[role] not in kept]
    for part in (part for part in part_names(annotated, name, PARTS) if part not in kept):
        old += [part, *companion_names(annotated, part)[0].values()]
    # Only companions named after the variable go: one of another name may serve other variables.
    dropped = [other for other in old if other.startswith(f"{name}_")]
    if "budget" in roles:
        dim = f"{name}_source"
        dropped += [dim, *(f"{dim}_{field}" for field in SOURCE_FIELDS)]
    result = ds.drop_vars(dropped, errors="ignore").copy()
    attrs, stale = result.variables[name].attrs, (*old, *gone(annotated, name)[0])
    listed = ancillary_names(annotated.variables[name].attrs, ds.variables)
    attrs["ancillary_variables"] = " ".join(other for other in listed if other not in stale)
    attrs.pop(COMPONENTS, None)
    return result


def _with(
    ds: xr.Dataset, name: str, added: Mapping[str, xr.Variable], first: Sequence[str]
) -> xr.Dataset:
    """With more companions, which are quantified if their variable is. It lists these ``first``."""
    if (quantity := quantity_in(ds.variables[name])) is not None:
        added = {key: as_quantity(array, registry_of(quantity)) for key, array in added.items()}
    result = ds.drop_vars(added, errors="ignore").assign(added).copy()
    attrs = result.variables[name].attrs
    listed = ancillary_names(attrs, result.variables)
    attrs["ancillary_variables"] = " ".join(dict.fromkeys([*first, *listed]))
    return result
