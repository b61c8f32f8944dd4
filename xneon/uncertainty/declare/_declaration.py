"""One source as it is declared, and the variables that store it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xneon.inputs._operand import Operand
from xneon.meaning._attributes import stated
from xneon.outputs._describe import Description, companion_attrs
from xneon.outputs._parts import independent_dims, longer_dims
from xneon.sources._attributes import DECLARED_VALUE, RANDOM_STEP, SOURCE_NAME
from xneon.sources._broadcast import spread_over
from xneon.sources._component import DEFAULT_DEGREES_OF_FREEDOM, Component
from xneon.sources._obsarray import for_obsarray
from xneon.sources._partial import partial_attrs
from xneon.sources._source import COMPONENT, SAME_AS, TIME, Correlation
from xneon.timeaxis._dimensions import time_dims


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
