"""The companions of one operand, checked to fit it, and what each says of itself."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.inputs._operand import Operand
from xneon.meaning._axes import is_profile_axis
from xneon.meaning.companions._lookup import companion_names, part_names
from xneon.meaning.companions._roles import UNCERTAINTIES
from xneon.sources._attributes import DECLARED_ALONG, SHARED_BY, SOURCE_NAME
from xneon.sources._broadcast import compact
from xneon.sources._component import DeferredArray
from xneon.sources._labels import scalar_coordinates
from xneon.sources._origin import file_origin, origin_of
from xneon.sources._source import IN_FILE, ROLE, SAME_AS, Source
from xneon.sources._stored_budget import stored_sources
from xneon.timeaxis._dimensions import time_dims
from xneon.units._parsing import parse_unit
from xneon.units._pint_arrays import plain


class Companions:
    """``roles``, ``parts`` and ``flags`` hold their names. ``total`` is the role of the total."""

    def __init__(self, operand: Operand) -> None:
        assert operand.dataset is not None
        self.operand, self.ds = operand, operand.dataset
        self.roles, self.flags = companion_names(self.ds, operand.name)
        self.parts = part_names(self.ds, operand.name)
        self.total = next((role for role in UNCERTAINTIES if role in self.roles), None)
        self.total_name = self.roles[self.total] if self.total else None
        self.total_attrs = self.ds.variables[self.total_name].attrs if self.total_name else {}
        self._fitted: dict[str, xr.Variable] = {}

    def fitting(self, name: str, *own_dims: object) -> xr.Variable:
        """Always the same object, so that a kernel reads it once."""
        if name not in self._fitted:
            variable = plain(self.ds.variables[name])
            if extra := [d for d in variable.dims if d not in (*self.operand.dims, *own_dims)]:
                raise InputError(
                    f"{name!r} has the dimensions {extra}, which {self.operand.name!r} lacks, so "
                    "it cannot be its companion. Select along them, or drop it."
                )
            self._fitted[name] = compact(variable) if name in self.parts else variable
        return self._fitted[name]

    def difference(self, name: str, *own_dims: object) -> tuple[xr.Variable, float]:
        """A companion in its variable's units, and its factor to SI: a difference has no offset."""
        variable, own = self.fitting(name, *own_dims), self.operand.unit
        text = variable.attrs.get("units")
        unit = own if text in (None, own.text) else parse_unit(text, repr(name))
        if unit.may_be_share_of(own) or not unit.fits(own) or variable.dtype.kind not in "iuf":
            raise InputError(
                f"{name!r} ({variable.dtype}, in {text!r}) does not fit {self.operand.name!r}, "
                f"which is in {own.text!r}. Give it as numbers in those units; for a relative "
                "uncertainty use xneon.set_uncertainty(..., relative=True)."
            )
        return variable, unit.scale

    def stated_freedom(self, attrs: dict[Any, Any], companion: str | None) -> DeferredArray | None:
        """The degrees of freedom in a companion, or else in an uncertainty's attributes."""
        stated = attrs.get("degrees_of_freedom")
        if companion is not None:
            variable = self.fitting(companion)
            if variable.dims or variable.chunks is not None:
                return DeferredArray.of(variable)
            stated = variable.values
        if stated is None:
            return None
        what = f"degrees of freedom of {self.operand.name!r}"
        return DeferredArray.constant(at_least(stated, 1, what))

    def source(
        self,
        name: str,
        *,
        part: str = "",
        random: bool | None = None,
        separate: Sequence[str] | None = None,
    ) -> Source:
        """That of an uncertainty. What is not given is read from its attributes."""
        stored = self.fitting(name)
        attrs, operand = stored.attrs, self.operand
        is_random = attrs.get("correlation") == "random" if random is None else random
        if SAME_AS in attrs:
            along = attrs.get("separate_along", "[]")
            known = Source.from_identity(
                attrs[SAME_AS], "random" if is_random else "systematic", along
            )
            return known.after_selection(scalar_coordinates(self.ds), operand.dims)
        if separate is None and not random and "separate_along" in attrs:
            separate = json.loads(attrs["separate_along"])
        source = operand.source(
            origin_of(stored, operand.values),
            random=is_random,
            separate=separate,
            part=part or str(attrs.get(SOURCE_NAME, "")),
        )
        source = source.apart_along(self.gained_dims(attrs))
        if SHARED_BY in attrs:
            return replace(source, name=str(attrs[SHARED_BY]))
        return self._as_stored(source) if source.origin.startswith(IN_FILE) else source

    def gained_dims(self, attrs: dict[Any, Any]) -> list[str]:
        """Those along which sites may have been joined. A name is one error only within a site."""
        if DECLARED_ALONG not in attrs:
            return []
        before, now = (
            [str(dim) for dim in dims if not time_dims(self.ds, [dim])]
            for dims in (json.loads(attrs[DECLARED_ALONG]), self.operand.dims)
        )
        gained = [dim for dim in now if dim not in before] if len(now) > len(before) else []
        return [dim for dim in gained if not is_profile_axis(self.ds, dim)]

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
            if not source.part or stored.part == source.part
        }
        return replace(source, origin=origins.pop()) if len(origins) == 1 else source


def at_least(value: Any, least: float, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= least:
        bound = "above 0" if least < 1 else f"of {least:g} or more"
        raise InputError(f"The {what} is {value!r}. Give a number {bound}.")
    return number


def coverage_factor(name: str, value: Any) -> float:
    return at_least(value, 1e-9, f"coverage_factor of {name!r}")
