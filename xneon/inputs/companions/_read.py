"""Gives an operand what its companions say of its uncertainty and its quality."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real

from xneon.inputs._flags import flagged
from xneon.inputs._operand import Operand
from xneon.inputs.companions._companions import Companions
from xneon.inputs.companions._parts import read_budget, read_component
from xneon.inputs.companions._stale import held_to_total, staleness_warnings, what_is_gone
from xneon.inputs.companions._total import read_total
from xneon.sources._attributes import RANDOM_STEP
from xneon.sources._component import Component, DeferredArray, DeferredWarning
from xneon.sources._obsarray import COMPONENTS
from xneon.sources._partial import omitted_from


def with_companions(operand: Operand, report: Callable[[str], None]) -> Operand:
    if "ancillary_variables" not in operand.attrs and COMPONENTS not in operand.attrs:
        return operand
    companions = Companions(operand)
    doubts = list(staleness_warnings(companions))
    loss, of_flags = what_is_gone(companions)
    if of_flags:
        report(loss)
    elif loss:
        doubts.append(DeferredWarning(loss))
    parts = (*read_budget(companions), *(read_component(companions, n) for n in companions.parts))
    components: tuple[Component, ...] = ()
    if parts:
        components, more = held_to_total(companions, parts)
        doubts += more
    elif companions.total is not None:
        components = read_total(companions)
    attrs, bound = companions.total_attrs, companions.roles.get("accuracy")
    step = attrs.get(RANDOM_STEP)
    return replace(
        operand,
        components=components,
        flags=tuple(flagged(name, companions.fitting(name)) for name in companions.flags),
        accuracy=DeferredArray.of(*companions.difference(bound)) if bound else None,
        ancestors=frozenset(
            str(attrs.get("unresolved_ancestors" if parts else "ancestors", "")).split()
        ),
        deferred_warnings=tuple(doubt for doubt in doubts if doubt.test.number != 0),
        omitted=omitted_from(attrs),
        random_step=float(step) if isinstance(step, Real) else 0.0,
    )
