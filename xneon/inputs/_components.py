"""Reads the companions of a variable as its sources of uncertainty and its flags."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._warn import warn
from xneon.inputs._flags import flagged
from xneon.inputs._operand import Operand
from xneon.meaning._companions import UNCERTAINTIES, companion_names
from xneon.sources._component import DEFAULT_DEGREES_OF_FREEDOM, Component, DeferredArray
from xneon.sources._labels import scalar_coordinates
from xneon.sources._origin import file_origin, origin_of
from xneon.sources._source import ROLE, SAME_AS, Correlation, Source
from xneon.sources._stored_budget import SEAL, label_strings, seal, stored_sources
from xneon.units._parsing import parse_unit
from xneon.units._pint_arrays import plain


def with_companions(operand: Operand) -> Operand:
    """The operand with whatever its Dataset says of its uncertainty and quality."""
    assert operand.holder is not None
    roles, flags = companion_names(operand.holder, operand.name)
    if not roles and not flags:
        return operand
    reader = _Reader(operand, operand.holder, roles)
    return replace(
        operand,
        components=reader.components(),
        flags=tuple(flagged(name, reader.fitting(name)) for name in flags),
        accuracy=DeferredArray.of(*reader.difference("accuracy")) if "accuracy" in roles else None,
        ancestors=reader.ancestors(),
    )


def _divided(expanded: Any, factor: Any, scale: float) -> Any:
    return expanded * scale / factor


def _spread(error: Any, scale: float) -> Any:
    """A window with one reading has no standard error."""
    return np.where(np.isnan(error), 0.0, error) * scale


def _beyond_spread(total: Any, error: Any, total_scale: float, error_scale: float) -> Any:
    excess = (total * total_scale) ** 2 - _spread(error, error_scale) ** 2
    return np.sqrt(np.where(excess < 0, 0.0, excess))


def _from_count(count: Any) -> Any:
    return np.where(count >= 2, count - 1, DEFAULT_DEGREES_OF_FREEDOM)


class _Reader:
    def __init__(self, operand: Operand, ds: xr.Dataset, roles: dict[str, str]) -> None:
        self.operand, self.ds, self.roles = operand, ds, roles
        self.total = next((role for role in UNCERTAINTIES if role in roles), None)

    def fitting(self, name: str, *own_dims: object) -> xr.Variable:
        variable = plain(self.ds.variables[name])
        if extra := [dim for dim in variable.dims if dim not in (*self.operand.dims, *own_dims)]:
            raise InputError(
                f"{name!r} has the dimensions {extra}, which {self.operand.name!r} lacks, so it "
                "cannot be its companion. Select along them, or drop it."
            )
        return variable

    def difference(self, role: str, *own_dims: object) -> tuple[xr.Variable, float]:
        """A companion in its variable's units, and its factor to SI: a difference has no offset."""
        name, own = self.roles[role], self.operand.unit
        variable = self.fitting(name, *own_dims)
        text = variable.attrs.get("units")
        unit = own if text in (None, own.text) else parse_unit(text, repr(name))
        if unit.may_be_share_of(own) or not unit.fits(own) or variable.dtype.kind not in "iuf":
            raise InputError(
                f"{name!r} ({variable.dtype}, in {text!r}) does not fit {self.operand.name!r}, "
                f"which is in {own.text!r}. Give it as numbers in those units; for a relative "
                "uncertainty use xneon.set_uncertainty(..., relative=True)."
            )
        return variable, unit.scale

    def ancestors(self) -> frozenset[str]:
        if self.total is None:
            return frozenset()
        attrs = self.ds.variables[self.roles[self.total]].attrs
        key = "unresolved_ancestors" if self._budget else "ancestors"
        return frozenset(str(attrs.get(key, "")).split())

    def components(self) -> tuple[Component, ...]:
        if self._budget or self.total is None:
            return self._budget
        name = self.roles[self.total]
        total, scale = self.difference(self.total)
        only_scatter = self.total == "standard_error" and "count" in self.roles
        source = self._source(total, "random" if only_scatter else None)
        amount = DeferredArray.of(total, scale)
        read_from: tuple[str, ...] = (name,)
        if self.total == "expanded_uncertainty":
            amount = self._unexpanded(name, total, scale)
            read_from = (name, self.roles.get("coverage_factor", ""))[: len(amount.arrays)]
        stated = self._stated_degrees_of_freedom(total)
        counted = DeferredArray.constant(DEFAULT_DEGREES_OF_FREEDOM)
        if "count" in self.roles:
            counted = DeferredArray(_from_count, (self.fitting(self.roles["count"]),))
        mean = "standard_error" in self.roles and self.total != "standard_error"
        if stated or not mean or len(amount.arrays) > 1:
            return (Component(source, amount, stated or counted, read_from),)
        error, error_scale = self.difference("standard_error")
        error_name = self.roles["standard_error"]
        scatter = self._source(total, "random")
        return (
            Component(
                replace(scatter, part="standard error"),
                DeferredArray(_spread, (error,), (error_scale,)),
                counted,
                (error_name,),
            ),
            Component(
                self._source(total, "systematic"),
                DeferredArray(_beyond_spread, (total, error), (amount.constants[0], error_scale)),
                read_from=(name, error_name),
            ),
        )

    def _unexpanded(self, name: str, expanded: xr.Variable, scale: float) -> DeferredArray:
        factor = expanded.attrs.get("coverage_factor")
        if factor is None and "coverage_factor" in self.roles:
            factors = self.fitting(self.roles["coverage_factor"])
            return DeferredArray(_divided, (expanded, factors), (scale,))
        if factor is None:
            warn(f"{name!r} has no attribute coverage_factor, so 2 is assumed. Set it to confirm.")
            factor = 2.0
        return DeferredArray.of(
            expanded, scale / _at_least(factor, 1e-9, f"coverage_factor of {name!r}")
        )

    def _stated_degrees_of_freedom(self, total: xr.Variable) -> DeferredArray | None:
        stated = total.attrs.get("degrees_of_freedom")
        if "degrees_of_freedom" in self.roles:
            variable = self.fitting(self.roles["degrees_of_freedom"])
            if variable.dims or variable.chunks is not None:
                return DeferredArray.of(variable)
            stated = variable.values
        if stated is None:
            return None
        return DeferredArray.constant(
            _at_least(stated, 1, f"degrees of freedom of {self.operand.name!r}")
        )

    def _source(self, total: xr.Variable, correlation: Correlation | None = None) -> Source:
        if SAME_AS in total.attrs:
            known = Source.from_identity(total.attrs[SAME_AS], "systematic", "[]")
            return known.after_selection(scalar_coordinates(self.ds), self.operand.dims)
        declared = None if correlation == "random" else total.attrs.get("separate_along")
        source = self.operand.source(
            origin_of(total, self.operand.values),
            random=(correlation or total.attrs.get("correlation")) == "random",
            separate=None if declared is None else json.loads(declared),
        )
        return self._as_stored(source) if source.origin.startswith("file:") else source

    def _as_stored(self, source: Source) -> Source:
        """A variable saved together with a budget that names it is that budget's source."""
        origins = {
            stored.origin
            for budget in self.ds.variables.values()
            if budget.attrs.get(ROLE) == "budget"
            and file_origin(budget.encoding.get("source", "")) == source.origin
            for dim in budget.dims
            for stored in stored_sources(self.ds, str(dim))
            if stored.undeclared and stored.name == source.name
        }
        return replace(source, origin=origins.pop()) if len(origins) == 1 else source

    @cached_property
    def _budget(self) -> tuple[Component, ...]:
        if "budget" not in self.roles:
            return ()
        name = self.roles["budget"]
        along = [dim for dim in self.ds.variables[name].dims if dim not in self.operand.dims]
        components = _read_budget(self.operand, along, *self.difference("budget", *along))
        if not components:
            warn(
                f"{name!r} is no longer the whole budget of {self.operand.name!r}, so it is not "
                "used. Select, join or assign a budget only with all its sources and their "
                "coordinates; drop an older one's dimension before assigning a new one."
            )
        return components


def _at_least(value: Any, least: float, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= least:
        bound = "above 0" if least < 1 else f"of {least:g} or more"
        raise InputError(f"The {what} is {value!r}. Give a number {bound}.")
    return number


def _read_budget(
    operand: Operand, along: Sequence[Hashable], budget: xr.Variable, scale: float
) -> tuple[Component, ...]:
    """The components that a budget holds; none if it is not whole."""
    ds = operand.holder
    assert ds is not None
    dim = str(along[0]) if len(along) == 1 else ""
    sources = stored_sources(ds, dim)
    if not sources or not {dim, f"{dim}_degrees_of_freedom"} <= ds.variables.keys():
        return ()
    if seal(label_strings(ds.variables[dim])) != budget.attrs.get(SEAL):
        return ()
    freedom = plain(ds.variables[f"{dim}_degrees_of_freedom"])
    scalars = scalar_coordinates(ds)
    return tuple(
        Component(
            source.after_selection(scalars, operand.dims),
            DeferredArray.of(budget.isel({dim: index}), scale),
            DeferredArray.constant(freedom.values[index])
            if freedom.ndim == 1 and freedom.chunks is None
            else DeferredArray.of(freedom.isel({dim: index})),
        )
        for index, source in enumerate(sources)
    )
