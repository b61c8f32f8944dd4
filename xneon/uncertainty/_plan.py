"""Turn a model into one program for its value, uncertainty and flag. The GUM's equations are here.

For a model y = f(x_1, ..., x_n), whose input x_i has the standard uncertainty u_is from source s::

    sensitivity coefficient         c_i = df/dx_i
    contribution of a source        u_s = sum over i of c_i * u_is
    combined standard uncertainty   u_c = sqrt(sum over s of u_s**2)
    effective degrees of freedom    nu = u_c**4 / (sum over s of u_s**4 / nu_s)
    expanded uncertainty            U = k * u_c, with k = 2 or Student's t at nu

Sources are independent of each other. Inputs are correlated by having a source in common.

The code reads as if it worked on arrays, but it is run only once, on stand-ins (``Expr``) that
record the arithmetic. The record is the *program*, which a kernel then evaluates on the real
arrays. As a program cannot warn, it has *alarms*: tests that the kernel acts on if they hold for
any element.

The file has, in this order: what a model may return; the plan; ``build_program``; and the
coverage factor.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from xneon.catalog._limits import kind_for_unit
from xneon.catalog._quantities import Kind
from xneon.compiler._program import Alarm, Program, gradient
from xneon.compiler._trace import Expr, Trace, required_nodes
from xneon.inputs._value_checks import ValueLimits
from xneon.outputs._describe import COVERAGE_FACTOR, Level
from xneon.physics._constants import Values
from xneon.physics._gas import Air, is_impossible_saturation, is_impossibly_warm
from xneon.physics._pressure import possible_pressures
from xneon.units._parsing import Unit

# Among a program's outputs, this begins the names of a model's own extras and codes.
EXTRA_PREFIX = "+"

# How closely the polynomial for Student's t must match SciPy's quantile.
_STUDENT_TOLERANCE = 2e-9
# About as far above the temperature as a saturation of 145 % puts the dew point.
_MAX_DEW_POINT_EXCESS = 6.0  # K
_HUMIDITY_WARNING = (
    "{} and {} give a relative humidity far outside 0 to 100 %. Check their units and sensors."
)


# What a model may return.


class Implausible(NamedTuple):
    """A combination of inputs that is implausible, though each input alone is plausible.

    Where it occurs the result is flagged, and a warning is given.

    Attributes
    ----------
    test : Expr or bool
        True where the inputs are in that state.
    text : str
        The warning. It has one ``{}`` for each suspect, where the name of that variable goes.
    suspects : tuple
        The arguments of the model that may be at fault. If other units of the first suspect would
        make the state plausible, the warning suggests those units.
    """

    test: Any
    text: str
    suspects: tuple[Any, ...] = ()


@dataclass
class ModelResult:
    """What a model returns if it has more to say than its value.

    Attributes
    ----------
    value : Expr
        The result, in SI.
    error : Expr or float
        An additive error whose best estimate is 0. It adds to the uncertainty, not to the value.
    flagged : Expr or bool
        True where the result's flag is to be raised.
    deferred_warnings : mapping
        A test for each text of a warning. The warning is given if its test holds anywhere.
    implausible : sequence of Implausible
        States that raise the flag and give a warning.
    extras, codes : mapping
        Further results by name, with no conversion of units: float64 and int8 arrays.
    summands : callable, optional
        For means. It gets the value, the flag, a list of each source's contribution to the
        uncertainty, and a list of each source's degrees of freedom. It returns the quantities to
        sum. These are then the program's only outputs, and are 0 where the value is missing.
    """

    value: Any
    error: Any = 0.0
    flagged: Any = False
    deferred_warnings: Mapping[str, Any] = field(default_factory=dict)
    implausible: Sequence[Implausible] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)
    codes: Mapping[str, Any] = field(default_factory=dict)
    summands: Callable[[Any, Any, list[Any], list[Any]], Sequence[Any]] | None = None


def implausible_humidity(humidity: Values, quantity: str, air: Air) -> Implausible:
    """Test for a humidity that is far outside 0 to 100 % of saturation.

    ``humidity`` is the model's input, and ``quantity`` says which measure of humidity it is, such
    as "relative_humidity". ``air`` is the state of the air that was computed from that input.
    """
    ratio = humidity if quantity == "relative_humidity" else air.vapor / air.saturated
    test = is_impossible_saturation(ratio, air.temperature, air.over)
    return Implausible(test, _HUMIDITY_WARNING, (humidity, air.temperature))


def implausible_dew_point(dew_point: Values, temperature: Values) -> Implausible:
    """Test for a dew point far above the temperature (both in K), by comparing them directly."""
    test = dew_point > temperature + _MAX_DEW_POINT_EXCESS
    return Implausible(test, _HUMIDITY_WARNING, (dew_point, temperature))


def implausible_thin_air(pressure: Values, temperature: Values) -> Implausible:
    """Test for air whose pressure (Pa) is too low for its temperature (K)."""
    text = "{} is below 250 hPa where {} is as warm as near the ground."
    return Implausible(is_impossibly_warm(pressure, temperature), text, (pressure, temperature))


def implausible_station_pressure(pressure: Values, altitude: Values) -> list[Implausible]:
    """Test for a station pressure (Pa) that is too high, or too low, for the altitude (m)."""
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


def _implausible_result(result: Values, kind: Kind, suspect: Values) -> Implausible:
    """Test for a result (SI) outside the plausible range for its kind of quantity.

    ``suspect`` is the input that the warning names.
    """
    low, high = kind.plausible
    text = f"{{}} and the other inputs give a result that is not plausible for the {kind.label}."
    return Implausible((result < low) | (result > high), text, (suspect,))


# The plan. An argument slot is the position of an array among the kernel's arguments.


class DeferredSlots(NamedTuple):
    """A ``DeferredArray`` without its data, which stands for ``function(*arrays, *constants)``.

    ``slots`` has the position of each array among the kernel's arguments. If the first arrays are
    uncertainties, ``uncertainty_names`` has their names, and those arrays are checked for fill
    values and negative values.
    """

    function: Callable[..., Any]
    slots: tuple[int, ...]
    constants: tuple[float, ...]
    uncertainty_names: tuple[str, ...] = ()


class ComponentSlots(NamedTuple):
    """One component of an input's uncertainty, without its data.

    ``source`` is the index of its source among the plan's sources of uncertainty. ``amount`` is the
    standard uncertainty, in SI, that this source gives the input.
    """

    source: int
    amount: DeferredSlots


class OperandSlots(NamedTuple):
    """An ``Operand``, one input of a model, with argument slots in place of its arrays.

    An argument slot is a position among the kernel's arguments. The values are at ``slot``, and are
    in ``unit``. ``limits`` is None for a parameter of the model itself, such as a lapse rate.
    ``components`` make up the uncertainty. ``accuracy`` is the worst-case error in SI, or None if
    it is not propagated.
    """

    name: str
    slot: int
    unit: Unit
    limits: ValueLimits | None
    flag_slots: tuple[int, ...]
    components: tuple[ComponentSlots, ...]
    accuracy: DeferredSlots | None


class ArgumentRole(NamedTuple):
    """What a model gets as one argument: the value of an input, or with ``is_flag`` its flag.

    ``operand`` is the index of that input in ``KernelPlan.operands``.
    """

    operand: int
    is_flag: bool = False


class KernelPlan(NamedTuple):
    """The structure of one call of ``propagate``, with none of its data.

    It is the key under which programs and machine code are cached, so every field is hashable. It
    is also all that a dask worker needs in order to build the program for itself.

    Attributes
    ----------
    model, options, unit, level, student, kind
        The arguments of ``propagate``.
    roles : tuple
        The name of each argument of the model, with its ``ArgumentRole`` or a tuple of roles.
    operands : tuple of OperandSlots
        The distinct inputs. ``ArgumentRole.operand`` is an index into this tuple.
    source_freedoms : tuple of DeferredSlots
        The degrees of freedom of every source of uncertainty, in the order of the sources' numbers.
    accuracy : bool
        Whether any operand has a worst-case bound to propagate.
    listed_sources : tuple of int
        The numbers of the sources that have a row in the budget. An unlisted source is the excess
        of an edited total uncertainty over its components, and is 0 in sound data.
    deferred_warnings : tuple
        The text and the test of each warning about an input's uncertainty.
    skip_unlisted : bool
        Whether to take the unlisted sources as 0. A mean's summands that become 0 by this are
        dropped, if they are the last in the list.
    """

    model: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    roles: tuple[tuple[str, Any], ...]
    operands: tuple[OperandSlots, ...]
    source_freedoms: tuple[DeferredSlots, ...]
    unit: Unit
    level: Level
    student: bool
    accuracy: bool
    kind: Kind | None
    listed_sources: tuple[int, ...]
    deferred_warnings: tuple[tuple[str, DeferredSlots], ...]
    skip_unlisted: bool = False


# The reason for an alarm is one of the next two classes, or else the text of a warning.


class ValueAlarm(NamedTuple):
    """The finding that an input has values beyond its ``limits``, perhaps fill values like -9999.

    ``slot`` is the position of the input's array among the kernel's arguments.
    """

    slot: int
    limits: ValueLimits


class StateAlarm(NamedTuple):
    """The finding of an ``Implausible`` state: a warning, and the input that may be at fault."""

    text: str
    suspect: OperandSlots | None


# From the plan to the program.


@lru_cache(maxsize=512)
def build_program(plan: KernelPlan) -> Program:
    """Trace a plan's model, and derive the formulas for its value, uncertainty and flag.

    The model is called once, on stand-ins that record its arithmetic. The program's ``floats`` are
    the value and its uncertainties in the plan's unit, with any degrees of freedom and coverage
    factor. The first of its ``codes`` is the flag, and its ``rows`` are the uncertainty budget. For
    a model with ``summands`` the program has only ``rows``, which are then the quantities that a
    mean sums.
    """
    tracer = _Tracer(plan)
    lift = tracer.graph.lift  # It turns a plain number into a node of the traced graph.
    result = tracer.call_model()
    value = plan.unit.from_si(lift(result.value))
    missing: Any = ~(abs(value) < np.inf)  # NaN or infinite

    def where_present(array: Any) -> Expr:
        return lift(np.where(missing, np.nan, array))

    floats = {"value": where_present(value)}

    # With no source at all, the result has no uncertainty, rather than an uncertainty of 0.
    level = plan.level if plan.source_freedoms else "none"
    # `result.error` has the best estimate 0, so it enters only the derivatives and not the value.
    measurand = value + lift(result.error) / plan.unit.scale
    sensitivities: list[Expr | None] = []
    if level != "none" or plan.accuracy:
        sensitivities = gradient(measurand, tracer.values)

    contributions: list[Expr] = []
    if level != "none":
        contributions = tracer.contributions(sensitivities)
        variance = where_present(sum(contribution**2 for contribution in contributions))
        floats["uncertainty"] = lift(np.sqrt(variance))
    if level in ("expanded", "budget"):
        factor: Any = COVERAGE_FACTOR
        if plan.student:
            freedoms = tracer.source_freedoms()
            reciprocal_freedom = _reciprocal_effective_freedom(contributions, freedoms, variance)
            factor = _student_factor(reciprocal_freedom, freedoms)
            floats["degrees_of_freedom"] = lift(1 / reciprocal_freedom)
            floats["coverage_factor"] = lift(factor)
        floats["expanded_uncertainty"] = floats["uncertainty"] * factor
    budget = []
    if level == "budget":
        budget = [where_present(contributions[number]) for number in plan.listed_sources]
    if plan.accuracy:
        floats["accuracy"] = where_present(tracer.worst_case_error(sensitivities))
    floats |= {EXTRA_PREFIX + name: lift(extra) for name, extra in result.extras.items()}

    flag = tracer.result_flag(result, missing)
    codes = {"flag": flag}
    codes |= {EXTRA_PREFIX + name: lift(code) for name, code in result.codes.items()}
    alarms = tracer.collect_alarms(result)
    if result.summands is None:
        return Program(floats, codes, budget, alarms)

    summands = result.summands(value, flag, contributions, tracer.source_freedoms())
    rows = [lift(np.where(missing, 0.0, summand)) for summand in summands]
    # The summands of skipped sources are constant zeros. `Kernel.sum_rows` puts their sums back.
    while plan.skip_unlisted and _is_zero(rows[-1]):
        rows.pop()
    return Program(floats={}, codes={}, rows=rows, alarms=alarms)


class _Tracer:
    """The stand-ins for one plan's inputs, and the steps of ``build_program`` that work on them.

    A stand-in records the arithmetic that is done on it. ``values`` has the stand-in for each
    input's value in SI. The sensitivity coefficients are the derivatives with respect to these.
    """

    def __init__(self, plan: KernelPlan) -> None:
        self._plan = plan
        self.graph = Trace()
        self.values: list[Expr] = []
        # Where each operand is flagged, by its own flags or for an implausible value.
        self._flags: list[Any] = []
        # The numbers of the operands whose flags the model takes as arguments.
        self._flags_left_to_model: set[int] = set()
        # Where a flag has a known cause already, so that no further warning is due.
        self._already_flagged: Any = False
        self._alarm_tests: dict[ValueAlarm | StateAlarm | str, Any] = {}
        for operand in plan.operands:
            value, implausible = self._read_checked(operand.slot, operand.limits)
            self.values.append(self.graph.variable(operand.unit.to_si(value)))
            flag = _any(self.graph.input(slot) != 0 for slot in operand.flag_slots) | implausible
            self._flags.append(flag)
            self._already_flagged = self._already_flagged | flag

    def call_model(self) -> ModelResult:
        """Call the model with the stand-ins, and return its result as a ``ModelResult``."""
        arguments = {name: self._argument(role) for name, role in self._plan.roles}
        result = self._plan.model(**arguments, **dict(self._plan.options))
        return result if isinstance(result, ModelResult) else ModelResult(result)

    def contributions(self, sensitivities: list[Expr | None]) -> list[Expr]:
        """Return each source's signed contribution to the result's standard uncertainty.

        If a source reaches the result through several inputs, its effects add up with their signs,
        and so may cancel. ``sensitivities`` has the derivative of the result with respect to each
        input, or None for an input that has no effect.
        """
        plan = self._plan
        totals: list[Any] = [0.0] * len(plan.source_freedoms)
        for operand, sensitivity in zip(plan.operands, sensitivities, strict=True):
            if sensitivity is None:
                continue
            for source_index, amount in operand.components:
                contribution = _times_sensitivity(
                    sensitivity, self._read_uncertainty(amount, operand)
                )
                if source_index in plan.listed_sources or not plan.skip_unlisted:
                    totals[source_index] = totals[source_index] + contribution
        return [self.graph.lift(total) for total in totals]

    def source_freedoms(self) -> list[Any]:
        """Return each source's degrees of freedom: a number if constant, and else a traced node."""
        return [self._evaluate(freedom) for freedom in self._plan.source_freedoms]

    def worst_case_error(self, sensitivities: list[Expr | None]) -> Any:
        """Return the result's accuracy: the sum over the inputs of ``|sensitivity * bound|``."""
        total: Any = 0
        for operand, sensitivity in zip(self._plan.operands, sensitivities, strict=True):
            if operand.accuracy is not None and sensitivity is not None:
                bound = self._read_uncertainty(operand.accuracy, operand)
                total = total + abs(_times_sensitivity(sensitivity, bound))
        return total

    def result_flag(self, result: ModelResult, missing: Any) -> Expr:
        """Return the test for where the result is flagged, and set alarms for implausible states.

        The result is flagged where it is missing, the model flags it, an input is flagged, or the
        inputs or the result are implausible. An input's flag does not count if the model takes that
        flag as an argument.
        """
        states = list(result.implausible)
        if self._plan.kind is not None:
            states.append(_implausible_result(result.value, self._plan.kind, self.values[0]))
        input_flags = [
            flag
            for number, flag in enumerate(self._flags)
            if number not in self._flags_left_to_model
        ]
        flagged = missing | result.flagged | _any(input_flags)
        for state in states:
            self._add_state_alarm(state)
        return self.graph.lift(flagged | _any(state.test for state in states))

    def collect_alarms(self, result: ModelResult) -> list[Alarm]:
        """List the program's alarms, the tests that the kernel acts on if they hold anywhere.

        The deferred warnings of the model and of the inputs join the alarms that are set already.
        An alarm whose test has been simplified to the constant False is left out.
        """
        tests = self._alarm_tests
        tests.update(result.deferred_warnings.items())
        for text, test in self._plan.deferred_warnings:
            tests[text] = self._evaluate(test) | tests.get(text, False)
        alarms = [Alarm(self.graph.lift(test), reason) for reason, test in tests.items()]
        return [alarm for alarm in alarms if alarm.test.value is not False]

    def _argument(self, role: Any) -> Any:
        """Return the stand-in for an ``ArgumentRole``, or a tuple of them for a tuple of roles."""
        if not isinstance(role, ArgumentRole):
            return tuple(self._argument(part) for part in role)
        if role.is_flag:
            self._flags_left_to_model.add(role.operand)
            return self.graph.lift(self._flags[role.operand])
        return self.values[role.operand]

    def _read_checked(self, slot: int, limits: ValueLimits | None) -> tuple[Any, Any]:
        """Read the input array at an argument slot, and set an alarm for values beyond ``limits``.

        Return two traced nodes. The first is the value in the input's own units, with NaN for an
        impossible value such as a negative pressure. The second tests where the value is
        implausible.
        """
        raw = self.graph.input(slot)
        if limits is None:
            return raw, False
        value, implausible, alarm_test = limits.in_kernel(raw)
        self._alarm_tests[ValueAlarm(slot, limits)] = alarm_test
        # A "shortcut" holds a full formula and a cheap one, which are equal while the alarm is
        # silent. Machine code uses the cheap formula until the alarm goes off.
        if limits.alarms_if_impossible:
            value = self.graph.apply("shortcut", value, raw)
        return value, self.graph.apply("shortcut", implausible, False)

    def _read_uncertainty(self, amount: DeferredSlots, operand: OperandSlots) -> Any:
        """Return an input's uncertainty in SI, and set alarms for fill or negative values in it."""
        # Only the leading arrays are uncertainties and have names. Any others are not checked.
        for slot, name in zip(amount.slots, amount.uncertainty_names, strict=False):
            kind = operand.limits.kind if operand.limits else kind_for_unit(operand.unit)
            self._read_checked(slot, ValueLimits(name, kind, operand.unit, spread=True))
        return self._evaluate(amount)

    def _evaluate(self, deferred: DeferredSlots) -> Any:
        """Trace a deferred array, by applying its function to the stand-ins for its arrays."""
        return deferred.function(*map(self.graph.input, deferred.slots), *deferred.constants)

    def _add_state_alarm(self, state: Implausible) -> None:
        """Set the alarm for an implausible state, but not on elements that are flagged already."""
        suspects = [self._operand_behind(suspect) for suspect in state.suspects]
        if suspects:
            names = ["an input" if operand is None else repr(operand.name) for operand in suspects]
            alarm = StateAlarm(state.text.format(*names), suspects[0])
        else:
            # The text may be a subclass of str with remedies attached, which format() would lose.
            alarm = StateAlarm(state.text, None)
        unexplained = self.graph.lift(state.test) & ~self.graph.lift(self._already_flagged)
        self._alarm_tests[alarm] = unexplained | self._alarm_tests.get(alarm, False)
        self._already_flagged = self._already_flagged | state.test

    def _operand_behind(self, value: Any) -> OperandSlots | None:
        """Find the first input that a traced value depends on. Return None if there is none."""
        used_node_indices = {node.index for node in required_nodes([self.graph.lift(value)])}
        for operand, operand_value in zip(self._plan.operands, self.values, strict=True):
            if operand_value.index in used_node_indices:
                return operand
        return None


def _times_sensitivity(sensitivity: Any, uncertainty: Any) -> Any:
    """Multiply an input's uncertainty by its sensitivity coefficient.

    A model may choose between sensors with ``np.where``. If the sensor that is not in use has a
    missing uncertainty, the result's uncertainty must not become missing too. So in such a model a
    sensitivity of 0 gives 0, even times NaN.
    """
    # The derivative of np.where shows as a "where" node that has 0 in one branch.
    may_be_unused = any(
        node.op == "where" and any(map(_is_zero, node.args))
        for node in required_nodes([sensitivity])
    )
    if may_be_unused:
        return np.where(sensitivity == 0, 0.0, sensitivity * uncertainty)
    return sensitivity * uncertainty


def _any(tests: Iterable[Any]) -> Any:
    """Join tests with "or". The result is False if there are no tests."""
    return reduce(operator.or_, tests, False)


def _is_zero(node: Expr) -> bool:
    """Tell whether a node is the constant 0."""
    return node.op == "constant" and node.value == 0


# The coverage factor.


def _reciprocal_effective_freedom(
    contributions: Sequence[Any], freedoms: Sequence[Any], variance: Any
) -> Any:
    """Return one over the effective degrees of freedom, or 0 where the variance is 0.

    This is the Welch-Satterthwaite formula (NEON.DOC.000852, Eq. 51), written with the fraction of
    the combined ``variance`` that each source of uncertainty contributes.
    """
    per_variance = 1 / variance
    fractions = [contribution**2 * per_variance for contribution in contributions]
    total = sum(
        fraction**2 / freedom for fraction, freedom in zip(fractions, freedoms, strict=True)
    )
    return np.where(variance == 0, 0.0, total)


def _student_factor(reciprocal: Any, freedoms: Sequence[Any]) -> Any:
    """Return Student's t for 95 % at ``1 / reciprocal`` degrees of freedom, which are not rounded.

    It comes from a fitted polynomial, and is NaN below one degree of freedom. ``freedoms`` has the
    degrees of freedom of each source of uncertainty. The effective number is never below the least
    of them, so they tell which range the polynomial must cover. A narrower range needs a shorter
    polynomial.
    """
    # Degrees of freedom that are in an array may be as few as 1.
    least_freedom = min(1.0 if isinstance(freedom, Expr) else freedom for freedom in freedoms)
    # A power of two from 1/64 to 1, so that there are only seven polynomials.
    max_reciprocal = 2.0 ** -int(np.log2(min(least_freedom, 64)))
    # The polynomial takes the range from 0 to max_reciprocal as -1 to 1.
    factor = np.polyval(_student_polynomial(max_reciprocal), reciprocal * (2 / max_reciprocal) - 1)
    return np.where(reciprocal <= 1 + 1e-9, factor, np.nan)


@cache
def _student_polynomial(max_reciprocal: float) -> tuple[float, ...]:
    """Fit the shortest polynomial that matches SciPy's quantile of t, which is too slow to call.

    Its argument runs from -1 to 1 as one over the degrees of freedom runs from 0 to
    ``max_reciprocal``. The coefficient of the highest power comes first.
    """
    from scipy.special import stdtrit

    def exact(x: Any) -> Any:
        return stdtrit(2 / max_reciprocal / (x + 1), 0.975)

    probes = np.linspace(-1 + 1e-9, 1, 201)
    for degree in range(2, 40):
        series = np.polynomial.Chebyshev.interpolate(exact, degree)
        if np.abs(series(probes) - exact(probes)).max() < _STUDENT_TOLERANCE:
            break
    return tuple(map(float, np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]))
