"""Turn a model into one program for its value, sensitivities, uncertainty and flag.

A ``KernelPlan`` holds the structure of a call and none of its data, so it is the key under which
the kernel is kept, and all that is sent to a dask worker.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from xneon.catalog._limits import any_quantity
from xneon.catalog._quantities import Kind
from xneon.compiler._program import Program, gradient
from xneon.compiler._trace import Expr, Trace, needed
from xneon.inputs._value_checks import ValueLimits
from xneon.outputs._describe import COVERAGE_FACTOR, LEVELS, Level
from xneon.physics._constants import Values
from xneon.physics._gas import Air, impossible_saturation, impossibly_warm
from xneon.physics._pressure import possible_pressures
from xneon.units._parsing import Unit

_TOLERANCE = 2e-9


def reciprocal_freedom(contributions: Sequence[Any], freedoms: Sequence[Any], variance: Any) -> Any:
    """One over the effective degrees of freedom (Welch-Satterthwaite; NEON.DOC.000852, Eq. 51)."""
    per_variance = 1 / variance
    shares = [contribution**2 * per_variance for contribution in contributions]
    total = sum(share**2 / freedom for share, freedom in zip(shares, freedoms, strict=True))
    return np.where(variance == 0, 0.0, total)


def coverage_factor(reciprocal: Any, least_freedom: float = 1.0) -> Any:
    """Student's t for 95 % at ``1 / reciprocal`` degrees of freedom, not rounded.

    No source has fewer than ``least_freedom``, so neither has their sum.
    """
    reach = 2.0 ** -min(int(np.log2(min(least_freedom, 64))), 6)
    factor = np.polyval(_expansion(reach), reciprocal * (2 / reach) - 1)
    return np.where(reciprocal <= 1 + 1e-9, factor, np.nan)


@cache
def _expansion(reach: float) -> tuple[float, ...]:
    """The shortest polynomial that matches SciPy's quantile, which is too slow to call."""
    from scipy.special import stdtrit

    def exact(x: Any) -> Any:
        return stdtrit(2 / reach / (x + 1), 0.975)

    probes = np.linspace(-1 + 1e-9, 1, 201)
    for degree in range(2, 40):
        series = np.polynomial.Chebyshev.interpolate(exact, degree)
        if np.abs(series(probes) - exact(probes)).max() < _TOLERANCE:
            break
    return tuple(map(float, np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]))


# About as far above the temperature as a saturation of 145 % puts it.
_MOST_DEW_POINT_EXCESS = 6.0  # K
_HUMIDITY = (
    "{} and {} give a relative humidity far outside 0 to 100 %. Check their units and sensors."
)


class Implausible(NamedTuple):
    """A state that inputs give together, though each is plausible. It is flagged, with a warning.

    ``text`` has a place for the name of each of the ``suspects``, which are arguments of the model.
    The warning adds the units, if there are any, in which the first would give a plausible state.
    """

    test: Any
    text: str
    suspects: tuple[Any, ...] = ()


def of_result(result: Values, kind: Kind, subject: Values) -> Implausible:
    low, high = kind.plausible
    text = f"{{}} and the other inputs give a result that is not plausible for the {kind.label}."
    return Implausible((result < low) | (result > high), text, (subject,))


def of_humidity(humidity: Values, quantity: str, air: Air) -> Implausible:
    ratio = humidity if quantity == "relative_humidity" else air.vapor / air.saturated
    test = impossible_saturation(ratio, air.temperature, air.over)
    return Implausible(test, _HUMIDITY, (humidity, air.temperature))


def of_dew_point(dew_point: Values, temperature: Values) -> Implausible:
    """For a model that has no saturation pressure at hand."""
    test = dew_point > temperature + _MOST_DEW_POINT_EXCESS
    return Implausible(test, _HUMIDITY, (dew_point, temperature))


def of_thin_air(pressure: Values, temperature: Values) -> Implausible:
    text = "{} is below 250 hPa where {} is as warm as near the ground."
    return Implausible(impossibly_warm(pressure, temperature), text, (pressure, temperature))


def of_station(pressure: Values, altitude: Values) -> list[Implausible]:
    low, high = possible_pressures(altitude)
    too_high = (
        "{} is too high for the altitude that {} gives. It looks reduced to sea level already; or "
        "else that altitude is too high, or in feet."
    )
    too_low = "{} is too low for the altitude that {} gives. Check the altitude, and the sensor."
    return [
        Implausible(pressure > high, too_high, (pressure, altitude)),
        Implausible(pressure < low, too_low, (pressure, altitude)),
    ]


@dataclass
class ModelResult:
    """What a model returns if it has more to say than its value (SI).

    ``error`` is a term whose best estimate is 0: it is left out of the value, but not out of the
    uncertainty. ``flagged`` raises the result's flag. Each key of ``deferred_warnings`` is a
    warning, given
    if its test holds anywhere. ``extras`` become float64 arrays as they are, ``codes`` int8 ones.

    With ``summands`` the results are only the terms of sums, which are 0 where the value is
    missing. It gets the value, the flag, and each source's contribution and degrees of freedom.
    """

    value: Any
    error: Any = 0.0
    flagged: Any = False
    deferred_warnings: Mapping[str, Any] = field(default_factory=dict)
    implausible: Sequence[Implausible] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    codes: Mapping[str, Any] = field(default_factory=dict)
    summands: Callable[[Any, Any, list[Any], list[Any]], Sequence[Any]] | None = None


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
    limits: ValueLimits | None
    flags: tuple[int, ...]
    terms: tuple[tuple[int, DeferredSlots], ...]
    accuracy: DeferredSlots | None


class ArgumentRole(NamedTuple):
    """An argument of the model: an operand's value, or else whether it is flagged."""

    operand: int
    flag: bool = False


class KernelPlan(NamedTuple):
    """``listed`` numbers the sources with a row in the budget.

    ``deferred_warnings`` are the inputs'.
    A ``trusting`` plan leaves out the other sources, and the last rows if only they fill those.
    """

    model: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    roles: tuple[tuple[str, Any], ...]
    operands: tuple[OperandSlots, ...]
    freedoms: tuple[DeferredSlots, ...]
    unit: Unit
    level: Level
    student: bool
    accuracy: bool
    kind: Kind | None
    listed: tuple[int, ...]
    deferred_warnings: tuple[tuple[str, DeferredSlots], ...]
    trusting: bool = False


class ValueAlarm(NamedTuple):
    """The array in a slot is worth a closer look."""

    slot: int
    limits: ValueLimits


class StateAlarm(NamedTuple):
    """An ``Implausible`` state, with the input that may be in other units."""

    text: str
    suspect: OperandSlots | None


def _any(tests: Any) -> Any:
    return reduce(operator.or_, tests, False)


class _Tracer:
    def __init__(self, plan: KernelPlan) -> None:
        self.plan, self.graph = plan, Trace()
        self.alarms: dict[ValueAlarm | StateAlarm | str, Any] = {}
        self.values: list[Expr] = []
        self.flags: list[Any] = []
        self.flags_in_model: set[int] = set()
        self._explained: Any = False
        for operand in plan.operands:
            value, implausible = self._checked_value(operand.slot, operand.limits)
            self.values.append(self.graph.variable(operand.unit.to_si(value)))
            self.flags.append(_any(self.graph.input(s) != 0 for s in operand.flags) | implausible)
            self._explained = self._explained | self.flags[-1]

    def _checked_value(self, slot: int, limits: ValueLimits | None) -> tuple[Any, Any]:
        if limits is None:
            return self.graph.input(slot), False
        raw = self.graph.input(slot)
        value, implausible, alarm = limits.in_kernel(raw)
        self.alarms[ValueAlarm(slot, limits)] = alarm
        if limits.alarms_if_impossible:
            value = self.graph.apply("shortcut", value, raw)
        return value, self.graph.apply("shortcut", implausible, False)

    def implausible(self, states: Sequence[Implausible]) -> Any:
        """Where any of them holds. Of an element that is flagged already, nothing is said."""
        for test, text, suspects in states:
            behind = [self._operand_behind(suspect) for suspect in suspects]
            if behind:
                text = text.format(*(repr(r.name) if r else "an input" for r in behind))
            alarm = StateAlarm(text, next(iter(behind), None))
            unexplained = self.graph.lift(test) & ~self.graph.lift(self._explained)
            self.alarms[alarm] = unexplained | self.alarms.get(alarm, False)
            self._explained = self._explained | test
        return _any(state.test for state in states)

    def _operand_behind(self, value: Any) -> OperandSlots | None:
        behind = {node.index for node in needed([self.graph.lift(value)])}
        pairs = zip(self.plan.operands, self.values, strict=True)
        return next((operand for operand, own in pairs if own.index in behind), None)

    def argument(self, role: Any) -> Any:
        if not isinstance(role, ArgumentRole):
            return tuple(self.argument(part) for part in role)
        if role.flag:
            self.flags_in_model.add(role.operand)
        return self.graph.lift((self.flags if role.flag else self.values)[role.operand])

    def evaluate(self, deferred: DeferredSlots, of: OperandSlots | None = None) -> Any:
        for slot, name in zip(deferred.slots, deferred.checked if of else (), strict=False):
            assert of is not None
            kind = of.limits.kind if of.limits else any_quantity(of.unit)
            self._checked_value(slot, ValueLimits(name, kind, of.unit, spread=True))
        return deferred.function(*map(self.graph.input, deferred.slots), *deferred.constants)

    def contributions(self, sensitivities: list[Expr | None]) -> list[Any]:
        """Signed, by source: a source that reaches the result by several inputs adds up first."""
        totals: list[Any] = [0.0] * len(self.plan.freedoms)
        for operand, sensitivity in zip(self.plan.operands, sensitivities, strict=True):
            for source, amount in operand.terms if sensitivity is not None else ():
                term = _scaled_by(sensitivity, self.evaluate(amount, operand))
                if source in self.plan.listed or not self.plan.trusting:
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
    if not isinstance(outcome, ModelResult):
        outcome = ModelResult(outcome)
    value = plan.unit.from_si(lift(outcome.value))
    missing: Any = ~(abs(value) < np.inf)

    def where_present(array: Any) -> Expr:
        return lift(np.where(missing, np.nan, array))

    floats = {"value": where_present(value)}
    budget: list[Expr] = []
    contributions: list[Expr] = []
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
            freedoms = [tracer.evaluate(freedom) for freedom in plan.freedoms]
            reciprocal = reciprocal_freedom(contributions, freedoms, variance)
            least = min(1.0 if isinstance(f, Expr) else f for f in freedoms)
            factor = coverage_factor(reciprocal, least)
            floats.update(degrees_of_freedom=lift(1 / reciprocal), coverage_factor=lift(factor))
        floats["expanded_uncertainty"] = floats["uncertainty"] * factor
    if level >= LEVELS.index("budget"):
        budget = [where_present(contributions[number]) for number in plan.listed]
    if plan.accuracy:
        floats["accuracy"] = where_present(
            sum(
                abs(_scaled_by(sensitivity, tracer.evaluate(operand.accuracy, operand)))
                for operand, sensitivity in zip(plan.operands, sensitivities, strict=True)
                if operand.accuracy and sensitivity is not None
            )
        )
    floats.update({f"+{name}": lift(extra) for name, extra in outcome.extras.items()})

    inherited = (f for index, f in enumerate(tracer.flags) if index not in tracer.flags_in_model)
    states = list(outcome.implausible)
    if plan.kind is not None:
        states.append(of_result(outcome.value, plan.kind, tracer.values[0]))
    codes = {"flag": lift(missing | outcome.flagged | _any(inherited) | tracer.implausible(states))}
    codes.update({f"+{name}": lift(code) for name, code in outcome.codes.items()})
    tracer.alarms.update(outcome.deferred_warnings.items())
    for text, test in plan.deferred_warnings:
        tracer.alarms[text] = tracer.evaluate(test) | tracer.alarms.get(text, False)
    alarms = [(lift(test), what) for what, test in tracer.alarms.items()]
    alarms = [alarm for alarm in alarms if alarm[0].value is not False]
    if outcome.summands:
        freedoms = [tracer.evaluate(freedom) for freedom in plan.freedoms]
        terms = outcome.summands(value, codes["flag"], contributions, freedoms)
        rows = [lift(np.where(missing, 0.0, term)) for term in terms]
        while plan.trusting and _is_zero(rows[-1]):
            rows.pop()
        return Program({}, {}, rows, alarms)
    return Program(floats, codes, budget, alarms)
