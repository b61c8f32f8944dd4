"""Reads an uncertainty that is kept in parts: as a budget, or as a variable for each component."""

from typing import Any

import numpy as np
import xarray as xr

from xneon._warn import warn
from xneon.inputs.companions._companions import Companions, coverage_factor
from xneon.meaning._site import is_site_dim
from xneon.meaning.companions._lookup import companion_names
from xneon.sources import _obsarray
from xneon.sources._attributes import SOURCE_NAME
from xneon.sources._component import DEFAULT_FREEDOM, Component, DeferredArray
from xneon.sources._labels import scalar_coordinates
from xneon.sources._source import NAMED, ORIGIN, SAME_AS, Source
from xneon.sources._stored_budget import SEAL, label_strings, seal, stored_sources
from xneon.timeaxis._dimensions import time_dims
from xneon.units._pint_arrays import plain


def read_budget(companions: Companions) -> tuple[Component, ...]:
    """The components that a budget holds; none if it is not whole."""
    if (name := companions.roles.get("budget")) is None:
        return ()
    ds, operand = companions.ds, companions.operand
    along = [dim for dim in ds.variables[name].dims if dim not in operand.dims]
    budget, scale = companions.difference(name, *along)
    dim = str(along[0]) if len(along) == 1 else ""
    sources = stored_sources(ds, dim, time_dims(ds, operand.dims))
    described = sources and {dim, f"{dim}_degrees_of_freedom"} <= ds.variables.keys()
    if not described or seal(label_strings(ds.variables[dim])) != budget.attrs.get(SEAL):
        warn(
            f"{name!r} is no longer the whole budget of {operand.name!r}, so it is not used. "
            "Select, join or assign a budget only with all its sources and their coordinates; drop "
            "an older one's dimension before assigning a new one. Files that are to be joined "
            "need the same named sources: set_uncertainty(..., source='calibration')."
        )
        return ()
    freedom = plain(ds.variables[f"{dim}_degrees_of_freedom"])
    scalars = scalar_coordinates(ds)
    # A join may have kept only the first site's identities.
    sites = [each for each in companions.gained_dims(budget.attrs) if is_site_dim(ds, each)]
    sources = [s.apart_along(sites) if s.origin.startswith(NAMED) else s for s in sources]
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


def is_own(attrs: dict[Any, Any]) -> bool:
    """Whether xneon wrote a component, and so a total that is the sum of them all."""
    return SAME_AS in attrs or (SOURCE_NAME in attrs and ORIGIN in attrs)


def read_component(companions: Companions, name: str) -> Component:
    """One that was declared, or that is HARP's or obsarray's."""
    stored = companions.fitting(name)
    attrs, own = stored.attrs, is_own(stored.attrs)
    freedom = companions.stated_freedom(
        attrs, companion_names(companions.ds, name)[0].get("degrees_of_freedom")
    )
    if freedom is None and not own:
        freedom = companions.stated_freedom({}, companions.roles.get("degrees_of_freedom"))
    return Component(
        companions.source(name) if own else _foreign_source(companions, name),
        _declared(companions, name) if own else _foreign_amount(companions, name, stored),
        freedom or DEFAULT_FREEDOM,
        () if SAME_AS in attrs else (name,),
    )


def _declared(companions: Companions, name: str) -> DeferredArray:
    amount = DeferredArray.of(*companions.difference(name))
    if amount.number is not None or companions.total != "uncertainty":
        return amount
    total = DeferredArray.of(companions.fitting(companions.roles["uncertainty"]))
    return DeferredArray.combined(_where_declared, amount, total)


def _where_declared(amount: Any, total: Any) -> Any:
    """A join leaves NaN in the files that did not declare the source."""
    return np.where(np.isnan(amount) & ~np.isnan(total), 0.0, amount)


def _foreign_amount(companions: Companions, name: str, stored: xr.Variable) -> DeferredArray:
    operand = companions.operand
    factor = coverage_factor(name, stored.attrs.get("coverage_factor", 1))
    listed = name in _obsarray.listed_components(operand.attrs)
    if listed and stored.attrs.get("units") == _obsarray.RELATIVE:
        return DeferredArray(_share, (stored, operand.values), (operand.unit.scale / 100 / factor,))
    return DeferredArray.of(stored, companions.difference(name)[1] / factor)


def _share(percentage: Any, value: Any, scale: float) -> Any:
    return percentage * abs(value) * scale


def _foreign_source(companions: Companions, name: str) -> Source:
    operand, stored = companions.operand, companions.ds.variables[name]
    part = name.removeprefix(f"{operand.name}_uncertainty_")
    forms = _obsarray.correlation_forms(stored.attrs, stored.dims)
    if not forms:
        return companions.source(name, part=part)
    if others := {dim: form for dim, form in forms.items() if form not in _obsarray.FORMS}:
        warn(
            f"The correlation of {name!r} is {others}, which xneon cannot follow. It is taken as "
            "shared there, which is an upper bound for a mean. To choose, declare it with "
            "xneon.set_uncertainty."
        )
    separate = [dim for dim, form in forms.items() if form == _obsarray.RANDOM]
    random = bool(time_dims(companions.ds, separate))
    return companions.source(name, part=part, random=random, separate=separate)
