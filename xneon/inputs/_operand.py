"""An input once it is found: its values, units, uncertainty and flags."""

import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import xarray as xr

from xneon.catalog._kind import Kind
from xneon.inputs._value_checks import ValueLimits
from xneon.sources._component import Component, DeferredArray, DeferredWarning
from xneon.sources._labels import scalar_coordinates
from xneon.sources._source import PERIODS, TIME, Source, digest
from xneon.timeaxis._dimensions import time_dims
from xneon.units._parsing import Unit, parse_unit


@dataclass(frozen=True, eq=False)
class Operand:
    """One input. It is flagged wherever one of ``flags`` is not zero.

    ``dataset`` is the Dataset that it is a variable of; constants have none. ``ancestors`` marks
    the sources that went into it but can no longer be told apart, as it has no budget. The
    model's own numbers have no ``screen``. ``omitted`` names the inputs whose errors its
    uncertainty lacks; it is None if the operand is meant to be exact. Random errors are
    independent only ``random_step`` seconds apart, where that is known.
    """

    name: str
    values: xr.Variable
    unit: Unit
    kind: Kind
    components: tuple[Component, ...] = ()
    flags: tuple[xr.Variable, ...] = ()
    accuracy: DeferredArray | None = None
    ancestors: frozenset[str] = frozenset()
    dataset: xr.Dataset | None = None
    limits: ValueLimits | None = None
    deferred_warnings: tuple[DeferredWarning, ...] = ()
    omitted: tuple[str, ...] | None = ()
    random_step: float = 0.0

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.values.dims

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return self.values.attrs

    def flagged(self) -> xr.Variable:
        """Where any of its flags is set. It must have one."""
        return reduce(operator.or_, (flag != 0 for flag in self.flags))

    def source(
        self,
        origin: str,
        *,
        random: bool = False,
        separate: Sequence[str] | None = None,
        part: str = "",
    ) -> Source:
        """A source of this operand's error. ``separate`` has periods, and dimensions but time."""
        dims = [str(dim) for dim in self.dims]
        dataset = xr.Dataset() if self.dataset is None else self.dataset
        scalars = scalar_coordinates(dataset)
        scalars.pop(self.name, None)
        times = time_dims(dataset, [*dims, *scalars])
        if separate is None:
            separate = dims if random else []
        # A systematic error is the same one at whichever time is selected.
        shared = [] if random else times
        independent = [dim for dim in dims if (random if dim in times else dim in separate)]
        periods = (entry for entry in separate if entry.startswith(PERIODS))
        independent += [entry for entry in periods if entry.removeprefix(PERIODS) not in scalars]
        return Source(
            origin,
            self.name,
            part,
            fixed=tuple(sorted(item for item in scalars.items() if item[0] not in shared)),
            dims=tuple(dim for dim in dims if dim not in shared),
            correlation="random" if random else "systematic",
            separate=tuple(TIME if dim in times else dim for dim in independent),
        )

    def exact(self) -> "Operand":
        """The same values and flags, with no uncertainty, nor any that is missed."""
        return replace(self.with_only(), accuracy=None, omitted=None)

    def with_only(self, *components: Component) -> "Operand":
        """The same values and flags, with these in place of all that was known of its error."""
        return replace(
            self,
            components=components,
            ancestors=frozenset(),
            deferred_warnings=(),
            omitted=(),
            random_step=0,
        )

    def with_given(self, argument: str, amount: xr.Variable) -> "Operand":
        """With only the systematic uncertainty that an argument gives it, in its own units."""
        # The same number at the same place is the same survey, in whichever call it is given.
        constants = (amount,) if self.dataset is not None else (self.values, amount)
        numbers = [
            float(each.values) for each in constants if not each.dims and each.chunks is None
        ]
        source = self.source(digest(argument, numbers))
        in_si = DeferredArray.of(amount, self.unit.scale)
        return self.with_only(Component(source, in_si, read_from=(argument,)))

    @property
    def lacking(self) -> tuple[str, ...]:
        """The inputs whose errors a result of this operand lacks."""
        if self.omitted is None or self.kind is PARAMETER:
            return self.omitted or ()
        return self.omitted if self.components else (self.name,)


def parameter(
    name: str,
    value: float | xr.Variable,
    uncertainty: float | None = None,
    source: Source | None = None,
) -> Operand:
    """A number of the model itself, in SI. By default its error is the same in every call."""
    components: tuple[Component, ...] = ()
    if uncertainty is not None:
        components = (
            Component(source or Source("xneon", name), DeferredArray.constant(uncertainty)),
        )
    values = value if isinstance(value, xr.Variable) else xr.Variable((), float(value))
    return Operand(name, values, parse_unit("1"), PARAMETER, components)


PARAMETER = Kind("parameter", "1")
