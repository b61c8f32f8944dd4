"""Describe a declared source of uncertainty, and store it in a Dataset."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from xneon._errors import warn
from xneon._internals import registry_of
from xneon.catalog._attributes import stated
from xneon.companions._budgets import (
    COMPONENTS,
    SOURCE_FIELDS,
    for_obsarray,
    independent_dims,
    longer_dims,
    part_name,
)
from xneon.companions._links import (
    UNCERTAINTIES,
    ancillary_names,
    companion_names,
    gone,
    part_names,
)
from xneon.companions._read import is_own, read_component
from xneon.companions._sources import (
    COMPONENT,
    DECLARED_VALUE,
    DEFAULT_DEGREES_OF_FREEDOM,
    PARTS,
    RANDOM_STEP,
    SAME_AS,
    SOURCE_NAME,
    TIME,
    Component,
    Correlation,
    omitted_from,
    partial_attrs,
    spread_over,
)
from xneon.inputs._operand import Operand, companions_of, with_companions
from xneon.meaning._annotate import annotate
from xneon.outputs._describe import Description, Estimate, companion_attrs, total_attrs
from xneon.timeaxis._clock import time_dims
from xneon.units._pint_arrays import as_quantity, quantity_in


@dataclass(frozen=True)
class Declaration:
    """A standard uncertainty in its variable's units. Without a ``name`` it is the whole of it.

    ``separate`` is None for the default. ``attrs`` say which error it is. Variables that are
    declared together share those of their errors that have one ``key``. If the amount is
    ``taken_from`` one of the variable's uncertainties, that one is being named, and not doubled.
    """

    name: str | None
    amount: xr.Variable
    correlation: Correlation = "systematic"
    separate: Sequence[str] | None = None
    freedom: xr.Variable | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    key: int = 0
    taken_from: str = ""

    @classmethod
    def of_earlier(cls, component: Component, operand: Operand) -> "Declaration":
        """What a variable has already, in whatever form, as a component that is the same error."""
        source, freedom = component.source, component.degrees_of_freedom
        own = source.name == operand.name
        attrs: dict[str, Any] = {SAME_AS: source.identity, **partial_attrs(operand.omitted or ())}
        if source.correlation == "random" and operand.random_step:
            attrs[RANDOM_STEP] = operand.random_step
        return cls(
            source.part or "unnamed" if own else source.label(),
            component.amount.variable() / operand.unit.scale,
            source.correlation,
            source.separate,
            None if freedom.number == DEFAULT_DEGREES_OF_FREEDOM else freedom.variable(),
            attrs,
        )

    def as_total(self, operand: Operand) -> dict[str, xr.Variable]:
        of = described(operand)
        attrs = companion_attrs("uncertainty", of) | self.stored_attrs | self._number(operand)
        total = xr.Variable(self.amount.dims, self.amount.data, attrs)
        return {f"{of.name}_uncertainty": total} | self._freedom(of.name, of)

    def as_component(self, name: str, operand: Operand) -> dict[str, xr.Variable]:
        assert operand.dataset is not None
        of, times = described(operand), time_dims(operand.dataset, operand.dims)
        attrs = companion_attrs(COMPONENT, of) | self.stored_attrs
        attrs["long_name"] += f" from the source {self.name}"
        if SAME_AS not in attrs:
            attrs |= longer_dims(operand.values) | self._number(operand)
        separate = [str(dim) for dim in self.separate or () if dim not in (*times, TIME)]
        if self.correlation == "random":
            separate = [TIME, *(map(str, operand.dims) if self.separate is None else separate)]
        attrs = for_obsarray(attrs, operand.dims, independent_dims(separate, operand.dims, times))
        more = self._freedom(name, of)
        if self.freedom is not None and not self.freedom.ndim and self.freedom.chunks is None:
            more, attrs["degrees_of_freedom"] = {}, float(self.freedom.values)
        attrs |= {"ancillary_variables": " ".join(more)} if more else {}
        data = spread_over(self.amount, operand.values).data
        return {name: xr.Variable(operand.dims, data, attrs)} | more

    @property
    def stored_attrs(self) -> dict[str, Any]:
        named = {} if self.name is None else {SOURCE_NAME: self.name}
        along = {} if self.separate is None else {"separate_along": json.dumps(self.separate)}
        return {**named, "correlation": self.correlation, **along, **self.attrs}

    def _number(self, operand: Operand) -> dict[str, str]:
        if self.amount.ndim or self.amount.chunks is not None:
            return {}
        return {DECLARED_VALUE: f"{self.amount.values:.6g} {operand.unit.text}".strip()}

    def _freedom(self, stem: str, of: Description) -> dict[str, xr.Variable]:
        if self.freedom is None:
            return {}
        attrs = companion_attrs("degrees_of_freedom", of)
        return {
            f"{stem}_degrees_of_freedom": xr.Variable(self.freedom.dims, self.freedom.data, attrs)
        }


def described(operand: Operand) -> Description:
    title = str(operand.attrs.get("long_name", operand.name))
    return Description(
        operand.name, operand.unit, title, "", stated(operand.attrs).get("standard_name")
    )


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
    name, companions = operand.name, companions_of(operand)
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
    companions = companions_of(operand)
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
