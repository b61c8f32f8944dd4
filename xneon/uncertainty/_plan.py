"""Derives a kernel from a model: value, sensitivities, combined and expanded uncertainty, flag.

A ``KernelPlan`` holds the structure of a call and none of its data, so it is the key under which
the kernel is kept, and all that is sent to a dask worker.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from xneon.catalog._kind import Kind
from xneon.compiler._program import Program
from xneon.compiler._trace import Expr, Graph, gradient, needed
from xneon.inputs._value_checks import ValueCheck, screened, screened_uncertainty
from xneon.outputs._describe import COVERAGE_FACTOR, LEVELS, Level
from xneon.uncertainty._coverage import coverage_factor, reciprocal_freedom
from xneon.units._parsing import Unit


@dataclass
class Outcome:
    """What a model returns if it has more to say than its value (SI).

    ``error`` is a term whose best estimate is 0: it is left out of the value, but not out of the
    uncertainty. ``flagged`` raises the result's flag. Each key of ``doubts`` is a warning, given
    if its test holds anywhere. ``extras`` become float64 arrays as they are, ``codes`` int8 ones.
    """

    value: Any
    error: Any = 0.0
    flagged: Any = False
    doubts: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Any] = field(default_factory=dict)
    codes: Mapping[str, Any] = field(default_factory=dict)


class DeferredSlots(NamedTuple):
    """A ``DeferredArray`` with slots for its arrays; ``checked`` names the uncertainties."""

    function: Callable[..., Any]
    slots: tuple[int, ...]
    constants: tuple[float, ...]
    checked: tuple[str, ...] = ()


class OperandSlots(NamedTuple):
    """An operand with slots for its arrays; ``terms`` pairs a source's number with its amount."""

    name: str
    slot: int
    unit: Unit
    kind: Kind
    flags: tuple[int, ...]
    terms: tuple[tuple[int, DeferredSlots], ...]
    accuracy: DeferredSlots | None


class ArgumentRole(NamedTuple):
    """An argument of the model: a reading's value, or else whether it is flagged."""

    reading: int
    flag: bool = False


class KernelPlan(NamedTuple):
    model: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    roles: tuple[tuple[str, Any], ...]
    readings: tuple[OperandSlots, ...]
    freedoms: tuple[DeferredSlots, ...]
    unit: Unit
    level: Level
    student: bool
    accuracy: bool


def _any(tests: Any) -> Any:
    return reduce(operator.or_, tests, False)


class _Tracer:
    def __init__(self, plan: KernelPlan) -> None:
        self.plan, self.graph = plan, Graph()
        self.alarms: dict[ValueCheck | str, Any] = {}
        self.values = [self._value(reading) for reading in plan.readings]
        self.flags = [_any(self.graph.input(s) != 0 for s in r.flags) for r in plan.readings]
        self.flags_in_model: set[int] = set()

    def _value(self, reading: OperandSlots) -> Expr:
        si, alarm = screened(self.graph.input(reading.slot), reading.unit, reading.kind)
        self.alarms[ValueCheck(reading.slot, reading.name, reading.kind, reading.unit)] = alarm
        return self.graph.variable(si)

    def argument(self, role: Any) -> Any:
        if not isinstance(role, ArgumentRole):
            return tuple(self.argument(part) for part in role)
        if role.flag:
            self.flags_in_model.add(role.reading)
        return self.graph.lift((self.flags if role.flag else self.values)[role.reading])

    def call(self, call: DeferredSlots, kind: Kind | None = None) -> Any:
        arrays = [self.graph.input(slot) for slot in call.slots]
        for position, name in enumerate(call.checked if kind else ()):
            assert kind is not None
            arrays[position], alarm = screened_uncertainty(arrays[position], kind)
            self.alarms[ValueCheck(call.slots[position], name, kind, None)] = alarm
        return call.function(*arrays, *call.constants)

    def contributions(self, sensitivities: list[Expr | None]) -> list[Any]:
        """Signed, by source: a source that reaches the result by several inputs adds up first."""
        totals: list[Any] = [0.0] * len(self.plan.freedoms)
        for reading, sensitivity in zip(self.plan.readings, sensitivities, strict=True):
            for source, amount in reading.terms if sensitivity is not None else ():
                term = _scaled_by(sensitivity, self.call(amount, reading.kind))
                totals[source] = totals[source] + term
        return totals


def _is_zero(node: Expr) -> bool:
    return node.op == "constant" and node.value == 0


def _scaled_by(sensitivity: Any, amount: Any) -> Any:
    # The missing uncertainty of a sensor that is not in use must not spoil the result's.
    if any(node.op == "where" and any(map(_is_zero, node.args)) for node in needed([sensitivity])):
        return np.where(sensitivity == 0, 0.0, sensitivity * amount)
    return sensitivity * amount


@lru_cache(maxsize=512)
def trace(plan: KernelPlan) -> Program:
    """Call the model once, and derive everything that the plan asks for."""
    tracer = _Tracer(plan)
    lift = tracer.graph.lift
    arguments = {name: tracer.argument(role) for name, role in plan.roles}
    outcome = plan.model(**arguments, **dict(plan.options))
    if not isinstance(outcome, Outcome):
        outcome = Outcome(outcome)
    value = (lift(outcome.value) - plan.unit.offset) / plan.unit.scale
    missing: Any = ~(abs(value) < np.inf)

    def where_present(array: Any) -> Expr:
        return lift(np.where(missing, np.nan, array))

    floats = {"value": where_present(value)}
    budget: list[Expr] = []
    level = LEVELS.index(plan.level) if plan.freedoms else 0
    measured = value + lift(outcome.error) / plan.unit.scale
    sensitivities = gradient(measured, tracer.values) if level or plan.accuracy else []
    if level:
        contributions = [lift(total) for total in tracer.contributions(sensitivities)]
        variance = where_present(sum(contribution**2 for contribution in contributions))
        floats["uncertainty"] = lift(np.sqrt(variance))
    if level >= LEVELS.index("expanded"):
        factor: Any = COVERAGE_FACTOR
        if plan.student:
            freedoms = [tracer.call(freedom) for freedom in plan.freedoms]
            reciprocal = reciprocal_freedom(contributions, freedoms, variance)
            least = min(1.0 if isinstance(f, Expr) else f for f in freedoms)
            factor = coverage_factor(reciprocal, least)
            floats.update(degrees_of_freedom=lift(1 / reciprocal), coverage_factor=lift(factor))
        floats["expanded_uncertainty"] = floats["uncertainty"] * factor
    if level >= LEVELS.index("budget"):
        budget = [where_present(contribution) for contribution in contributions]
    if plan.accuracy:
        floats["accuracy"] = where_present(
            sum(
                abs(_scaled_by(sensitivity, tracer.call(reading.accuracy, reading.kind)))
                for reading, sensitivity in zip(plan.readings, sensitivities, strict=True)
                if reading.accuracy and sensitivity is not None
            )
        )
    floats.update({f"+{name}": lift(extra) for name, extra in outcome.extras.items()})

    inherited = (f for index, f in enumerate(tracer.flags) if index not in tracer.flags_in_model)
    codes = {"flag": lift(missing | outcome.flagged | _any(inherited))}
    codes.update({f"+{name}": lift(code) for name, code in outcome.codes.items()})
    tracer.alarms.update(outcome.doubts.items())
    alarms = [(lift(test), what) for what, test in tracer.alarms.items()]
    return Program(floats, codes, budget, [a for a in alarms if a[0].value is not False])
