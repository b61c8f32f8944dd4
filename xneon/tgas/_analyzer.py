"""Describe infrared gas analysers: data sheets, accuracy, working equations, zero and span."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._remedies import option
from xneon.catalog._attributes import CLEANED, PLACE, POSITION, stated
from xneon.catalog._gases import Gas, find_gas, slug, standard_name
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import (
    ABSORPTANCE,
    ADJUSTMENT,
    CROSS_SENSITIVITY,
    GAS_KINDS,
    PRESSURE,
    TEMPERATURE,
)
from xneon.companions._sources import IN_MEMORY, ROLE, digest, origin_of
from xneon.inputs._call import DIVISORS, Argument, Inputs, check_one_grid
from xneon.inputs._operand import LocatedVariable, Operand, parameter
from xneon.inputs._search import Ambiguous, Anchors, Elsewhere
from xneon.meaning._gas_identity import held_gas
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit, unit_attrs
from xneon.physics import _analyzer
from xneon.physics._analyzer import PRECISION_FACTOR, cross_sensitivity, drift
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.tgas._convert import gas_attrs
from xneon.uncertainty._engine import FlagOf, propagate
from xneon.uncertainty._plan import ModelResult
from xneon.units._parsing import parse_unit


@dataclass(frozen=True, kw_only=True)
class Analyzer:
    """The data sheet of a CO2/H2O analyser, in umol mol-1 of CO2 and mmol mol-1 of H2O.

    Leave out the numbers of a gas that it does not measure.

    Args:
        name: What the result's attributes call it.
        co2_precision: The standard deviation of repeated readings.
        co2_zero_drift: The largest drift of the zero over the whole temperature range.
        co2_gain_drift: The same for the gain, as a fraction of the reading.
        co2_cross_sensitivity: The error for each mmol mol-1 of H2O.
        co2_range: The calibration range.
        h2o_precision: As for CO2, and so are the other ``h2o_`` numbers.
        h2o_cross_sensitivity: The error for each umol mol-1 of CO2 away from ``co2_reference``.
        co2_reference: The CO2 at which the H2O channel is calibrated.
        temperature_range: The operating range, in degC.
        pressure_range: The operating range, in kPa.
        drift_per_degree: Whether the four drifts are for each degC instead, as LI-COR states them.
    """

    __module__ = "xneon"

    name: str = "analyser"
    co2_precision: float | None = None
    co2_zero_drift: float | None = None
    co2_gain_drift: float | None = None
    co2_cross_sensitivity: float = 0.0
    co2_range: tuple[float, float] = (0.0, 1000.0)
    h2o_precision: float | None = None
    h2o_zero_drift: float | None = None
    h2o_gain_drift: float | None = None
    h2o_cross_sensitivity: float = 0.0
    h2o_range: tuple[float, float] = (0.0, 79.0)
    co2_reference: float = 415.0
    temperature_range: tuple[float, float] = (-30.0, 50.0)
    pressure_range: tuple[float, float] = (70.0, 106.0)
    # It is not shown, since stored budgets know an analyser by its text.
    drift_per_degree: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        for key in (each.name for each in fields(self) if each.name != "name"):
            value = getattr(self, key)
            if key.endswith("_range"):
                pair = tuple(value) if isinstance(value, list | tuple) else ()
                if len(pair) != 2 or not all(map(_is_number, pair)) or not pair[0] < pair[1]:
                    raise InputError(option(key, value) + " must be two numbers, the lower first.")
                object.__setattr__(self, key, pair)
            elif value is not None and not (_is_number(value) and value >= 0):
                raise InputError(option(key, value) + " must be a number of 0 or more.")
            elif key.endswith("gain_drift") and (value or 0) >= 0.1:
                raise InputError(option(key, value) + " is a fraction: write 0.1 % as 0.001.")
        if self.temperature_range[0] > 150:
            raise InputError(f"temperature_range={self.temperature_range} must be in degC.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


# Zhou et al. (2021), Table 1 and section 2.
_BUILT_IN = {
    "EC155": Analyzer(
        name="EC155",
        co2_precision=0.15,
        co2_zero_drift=0.30,
        co2_gain_drift=0.001,
        co2_cross_sensitivity=5.6e-8,
        h2o_precision=6.0e-3,
        h2o_zero_drift=0.05,
        h2o_gain_drift=0.003,
        h2o_cross_sensitivity=5.0e-5,
    )
}


def find_analyzer(analyzer: "str | Analyzer") -> Analyzer:
    if isinstance(analyzer, Analyzer):
        return analyzer
    if str(analyzer).upper() not in _BUILT_IN:
        raise InputError(
            f"analyzer={analyzer!r} is not built in. {suggestion(analyzer, _BUILT_IN)} "
            "For another data sheet pass an xneon.Analyzer."
        )
    return _BUILT_IN[analyzer.upper()]


class Channel(NamedTuple):
    """What a data sheet says of one gas, and of the ``other`` that it is sensitive to, in SI."""

    precision: float
    zero_drift: float
    gain_drift: float
    limits: tuple[float, float]
    other: str
    cross_sensitivity: float
    other_reference: float
    other_limits: tuple[float, float]


# The size of each gas's unit in a data sheet.
_SCALES = {"co2": 1e-6, "h2o": 1e-3}


def channel_of(analyzer: Analyzer, gas: Gas) -> Channel:
    key = gas.name.lower()
    numbers = [
        getattr(analyzer, f"{key}_{n}", None) for n in ("precision", "zero_drift", "gain_drift")
    ]
    precision, zero_drift, gain_drift = numbers
    if precision is None or zero_drift is None or gain_drift is None:
        raise InputError(
            f"The data sheet of {analyzer.name!r} lacks the precision, zero drift or gain drift of "
            f"{gas.name}. The model covers CO2 and H2O; give their numbers in an xneon.Analyzer."
        )
    other = "h2o" if key == "co2" else "co2"

    def limits(of: str) -> tuple[float, float]:
        low, high = getattr(analyzer, f"{of}_range")
        return low * _SCALES[of], high * _SCALES[of]

    coldest, warmest = analyzer.temperature_range
    scale, span = _SCALES[key], warmest - coldest if analyzer.drift_per_degree else 1.0
    return Channel(
        precision * scale,
        zero_drift * span * scale,
        gain_drift * span,
        limits(key),
        other,
        getattr(analyzer, f"{key}_cross_sensitivity") * scale / _SCALES[other],
        analyzer.co2_reference * _SCALES[other] if other == "co2" else 0.0,
        limits(other),
    )


TERMS = ("precision", "zero_drift", "gain_drift", "cross_sensitivity")
# The standard deviation of an error whose bound is 1: normal for precision, else rectangular.
_DEVIATIONS = (1 / PRECISION_FACTOR, *[1 / DIVISORS["rectangular"]] * 3)
_FACTORY_TEMPERATURE = "20 degC"
_MOLE_FRACTIONS = ("dry_mole_fraction", "wet_mole_fraction")


def _outside(value: Values, low: float, high: float) -> Values:
    margin = 1e-12 * (high - low)
    return (value < low - margin) | (value > high + margin)


def _cross_term(channel: Channel, other: Sequence[Values]) -> Values:
    """From the other gas and its flag; the worst case where that is not known, or is flagged."""
    term = partial(cross_sensitivity, channel.cross_sensitivity, reference=channel.other_reference)
    worst = max(map(term, channel.other_limits))
    return np.where(np.isnan(other[0]) | other[1], worst, term(other[0])) if other else worst


def _model(
    *,
    amount: Values,
    errors: Sequence[Values],
    temperature: Values,
    zero_temperature: Values,
    span_temperature: Values,
    pressure: Values = None,
    other_gas: Sequence[Values] = (),
    channel: Channel,
    analyzer: Analyzer,
    scale: float,
) -> ModelResult:
    """Eq. 6, in which each of the ``errors`` is 0 with the uncertainty of a bound of 1."""
    coldest, warmest = (limit + ZERO_CELSIUS for limit in analyzer.temperature_range)
    bounds = (
        PRECISION_FACTOR * channel.precision,
        drift(channel.zero_drift, temperature, zero_temperature, warmest - coldest),
        drift(channel.gain_drift * amount, temperature, span_temperature, warmest - coldest),
        _cross_term(channel, other_gas),
    )
    # A missing temperature leaves the reading as it is, with no uncertainty.
    terms = [np.where(np.isnan(amount), np.nan, bound / scale) for bound in bounds]
    total: Values = sum(terms)
    error = sum(bound * unit_error for bound, unit_error in zip(bounds, errors, strict=True))
    flagged = np.isnan(total) | _outside(amount, *channel.limits)
    for value in (temperature, zero_temperature, span_temperature):
        flagged |= _outside(value, coldest, warmest)
    if pressure is not None:
        flagged |= _outside(pressure / 1000, *analyzer.pressure_range)
    extras = dict(zip(TERMS, terms, strict=True))
    extras.update(accuracy=total, temperature=temperature - ZERO_CELSIUS)
    extras["relative_accuracy"] = np.where(amount == 0, np.nan, 100 * total * scale / abs(amount))
    return ModelResult(amount, error=error, flagged=flagged, extras=extras)


def accuracy(
    inputs: Inputs,
    located: LocatedVariable,
    source: str | None,
    gas: "str | Gas | None",
    analyzer: Analyzer,
    conditions: Mapping[str, "Argument | None"],
    level: Level,
    name: str | None,
    units: str | None,
) -> dict[str, xr.Variable]:
    """The variables of a reading with its accuracy. ``conditions`` holds the model's arguments."""
    found = located.gas() if gas is None else find_gas(gas)
    channel = channel_of(analyzer, found)
    quantity = _mole_fraction(located, source, found)
    kind = GAS_KINDS[quantity or _MOLE_FRACTIONS[0]]
    amount = inputs.read(
        located, amount_of(found, kind.key), skip_metadata_check=source is not None
    )
    other = _other_gas(inputs, conditions["other_gas"], find_gas(channel.other))
    # An analyser drifts with the air around it, wherever its gas is drawn from.
    inputs.anchors = Anchors()
    arguments: dict[str, object] = {
        "amount": _with_own_errors(amount),
        "errors": _errors(amount, analyzer),
        "other_gas": other and (other, FlagOf(other)),
    }
    arguments["temperature"] = inputs.get(
        conditions["temperature"], TEMPERATURE, "temperature", skip_metadata_check=True
    ).exact()
    adjusted = {}
    for key in ("zero_temperature", "span_temperature"):
        argument = "calibration_temperature" if conditions[key] is None else key
        given = _FACTORY_TEMPERATURE if conditions[argument] is None else conditions[argument]
        arguments[key] = inputs.get(given, TEMPERATURE, argument, skip_metadata_check=True).exact()
        if isinstance(given, str):
            adjusted[key] = given
    try:
        pressure = inputs.optional(conditions["pressure"], PRESSURE, "pressure")
    except (Ambiguous, Elsewhere):
        pressure = None
    arguments["pressure"] = pressure and replace(pressure.exact(), flags=())
    check_one_grid(inputs.operands)

    unit = result_unit(units, amount.unit, kind)
    options = {"channel": channel, "analyzer": analyzer, "scale": unit.scale}
    estimate = propagate(_model, arguments, unit, level, options=options, student=True)
    estimate.exact = ()
    estimate.companions["accuracy"] = estimate.extras["accuracy"]
    equations = "23 and 31 with 21 and 29" if other else "23 and 31"
    description = Description(
        name or amount.name,
        unit,
        f"{found.name} {kind.label if quantity else 'mole fraction'}",
        f"Zhou et al. (2021), Eq. {equations}, for {analyzer.name}",
        standard_name(found, quantity) if quantity else None,
        gas_attrs(found, quantity) | adjusted,
        CLEANED,
    )
    dim = f"{description.name}_term"
    terms = xr.Variable.concat([estimate.extras[term] for term in TERMS], dim)
    terms.attrs = unit_attrs(unit, difference=True)
    terms.attrs["long_name"] = f"terms of the accuracy of {description.long_name}"
    labels = xr.Variable(dim, np.array(TERMS, object), {"long_name": "term", ROLE: "source"})
    around = estimate.extras["temperature"]
    around.attrs = unit_attrs(parse_unit("degC"), difference=False)
    around.attrs["long_name"] = "air temperature at the analyser"
    relative = estimate.extras["relative_accuracy"]
    relative.attrs = {
        "units": "percent",
        "long_name": f"relative accuracy of {description.long_name}",
    }
    more = {"accuracy_terms": terms, "relative_accuracy": relative, "temperature": around}
    return {**describe(description, estimate, more), dim: labels}


def _other_gas(inputs: Inputs, given: "Argument | None", gas: Gas) -> Operand | None:
    """It only sizes a bound, so its own error does not count."""
    if given is None:
        return None
    located = inputs.locate(given, "other_gas")
    if (held := held_gas(located.variable.attrs)) not in (None, gas):
        assert held is not None
        raise InputError(f"other_gas={located.name!r} is {held.name}. Pass the {gas.name}.")
    quantity = _mole_fraction(located, None, gas) or _MOLE_FRACTIONS[0]
    return inputs.read(located, amount_of(gas, quantity), skip_metadata_check=True).exact()


def _mole_fraction(located: LocatedVariable, source: str | None, gas: Gas) -> str | None:
    """Wet or dry, or None where the variable leaves that open: the model serves for both."""
    undecided = source is None and not located.unit().has("ppt")
    if undecided and located.quantities() == set(_MOLE_FRACTIONS):
        return None
    quantity = located.identify(source, gas).quantity
    if quantity not in _MOLE_FRACTIONS:
        raise InputError(
            f"{located.name!r} is a {quantity}, but a data sheet is in mole fractions. "
            "Convert it to 'dry_mole_fraction' first."
        )
    return quantity


def _with_own_errors(amount: Operand) -> Operand:
    """The reading with its systematic errors, as a span gas's. The sheet gives its noise."""
    terms = tuple(term.replace("_", " ") for term in TERMS)
    kept = [
        component
        for component in amount.components
        if component.source.correlation != "random"
        and not (amount.accuracy and component.source.part.startswith(terms))
    ]
    # The total of an earlier call, unless that had other sources too, is replaced.
    if not kept or (amount.accuracy and len(amount.ancestors) == 1 and len(amount.components) == 1):
        return amount.exact()
    return replace(amount, components=tuple(kept))


def _errors(amount: Operand, analyzer: Analyzer) -> tuple[Operand, ...]:
    """The four sources, which belong to this variable: another analyser has its own."""
    place = origin_of(amount.values, amount.values)
    origin = place if place.startswith(IN_MEMORY) else digest(place, analyzer)
    sources = (
        amount.source(origin, random=term == "precision", part=term.replace("_", " "))
        for term in TERMS
    )
    return tuple(map(parameter, TERMS, [0.0] * len(TERMS), _DEVIATIONS, sources))


_DENSITY = GAS_KINDS["molar_density"]
_KILOPASCAL = 1000.0


class Absorptances:
    """The methods of ``ds.tgas`` that start from the light that an analyser receives."""

    _ds: xr.Dataset

    def from_absorptance(
        self,
        variable: Argument,
        *,
        gas: "str | Gas",
        coefficients: Sequence[float],
        zero: Argument = 1,
        span: Argument = 1,
        cross_sensitivity: Argument = 0,
        other: "Argument | None" = None,
        pressure: "Argument | None" = None,
        coefficient_units: str = "mmol m-3",
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        """The molar density that an analyser works out (Zhou et al. 2021, Eq. 12 and 26).

        It is ``P sum(a_i x**i)``, with ``x = (1 - (1 - variable + S other) Z) G / P``.

        Args:
            variable: The gas's absorptance: 1 - the sample's power over the reference's.
            gas: Which gas it is.
            coefficients: The analyser's own ``a_1``, ``a_2`` and so on, for ``P`` in kPa.
            zero: ``Z``.
            span: ``G``.
            cross_sensitivity: ``S``.
            other: The absorptance of the other gas, which ``S`` needs.
            pressure: ``P``, in the cell or the open path.
            coefficient_units: Those of the density that the coefficients give.
            name: By default as in ``co2_molar_density``.
            units: By default mol m-3.

        Example:
            >>> import xarray as xr, xneon
            >>> result = xr.Dataset().tgas.from_absorptance(
            ...     0.1, gas="CO2", coefficients=[150, 5000], pressure="100 kPa", units="mmol m-3"
            ... )
            >>> round(float(result.co2_molar_density), 9)
            15.5
        """
        inputs, found = Inputs(self._ds), find_gas(gas)
        polynomial = _in_si(coefficients, coefficient_units)
        light = _light(inputs, (variable, "variable"), (other, "other"), cross_sensitivity)
        arguments = {
            "light": light,
            "zero": _setting(inputs.get(zero, ADJUSTMENT, "zero")),
            "span": _setting(inputs.get(span, ADJUSTMENT, "span")),
            "pressure": inputs.get(pressure, PRESSURE, "pressure"),
        }
        check_one_grid(inputs.operands)
        description = Description(
            f"{slug(found.name)}_{_DENSITY.key}" if name is None else name,
            result_unit(units, _DENSITY.unit, _DENSITY),
            f"{found.name} {_DENSITY.label}",
            "working equation of Zhou et al. (2021), Eq. 12 and 26",
            standard_name(found, _DENSITY.key),
            gas_attrs(found, _DENSITY.key) | _place_of(light[0]),
        )
        estimate = propagate(
            _density,
            arguments,
            description.unit,
            uncertainty,
            options={"coefficients": polynomial},
            student=True,
            kind=amount_of(found, _DENSITY.key),
        )
        return assemble(inputs, describe(description, estimate), "tgas.from_absorptance")

    def zero_and_span(
        self,
        zero_gas: Argument,
        span_gas: "Argument | None" = None,
        *,
        gas: "str | Gas",
        density: "Argument | None" = None,
        coefficients: Sequence[float] | None = None,
        cross_sensitivity: Argument = 0,
        other_at_zero: "Argument | None" = None,
        other_at_span: "Argument | None" = None,
        pressure: "Argument | None" = None,
        coefficient_units: str = "mmol m-3",
        uncertainty: Level = "expanded",
        name: str | None = None,
    ) -> xr.Dataset:
        """The two adjustments of an analyser (Zhou et al. 2021, Eq. 13 and 15).

        With them, :meth:`from_absorptance` gives 0 for the zero gas and ``density`` for the span
        gas. The other arguments are that method's.

        Args:
            zero_gas: The absorptance that is read in the zero gas.
            span_gas: That in the span gas. Without it, there is only the zero.
            density: The span gas's known molar density.
            other_at_zero: The other gas's absorptance in the zero gas.
            other_at_span: That in the span gas.
            pressure: That of the span gas.
            name: What the results' names begin with; by default the gas, as in ``co2``.

        Returns:
            ``co2_zero`` and ``co2_span``. They share errors, which ``uncertainty="budget"`` keeps.
        """
        inputs, found = Inputs(self._ds), find_gas(gas)
        stem = slug(found.name) if name is None else name
        at_zero = (zero_gas, "zero_gas"), (other_at_zero, "other_at_zero")
        arguments: dict[str, object] = {"at_zero": _light(inputs, *at_zero, cross_sensitivity)}

        def adjustment(
            what: str, model: Callable[..., Any], equation: int, **options: object
        ) -> dict[str, xr.Variable]:
            check_one_grid(inputs.operands)
            estimate = propagate(
                model,
                arguments,
                ADJUSTMENT.unit,
                uncertainty,
                options=options,
                student=True,
                kind=ADJUSTMENT,
                report=inputs.report,
            )
            title, method = (
                f"{what} coefficient",
                f"adjustment of Zhou et al. (2021), Eq. {equation}",
            )
            return describe(Description(f"{stem}_{what}", ADJUSTMENT.unit, title, method), estimate)

        variables = adjustment("zero", _zero, 13)
        if span_gas is not None or density is not None:
            if span_gas is None or density is None or coefficients is None:
                raise InputError("A span needs span_gas, its known density= and coefficients=.")
            at_span = (span_gas, "span_gas"), (other_at_span, "other_at_span")
            arguments |= {
                "at_span": _light(inputs, *at_span, cross_sensitivity),
                "known": inputs.get(density, amount_of(found, _DENSITY.key), "density"),
                "pressure": inputs.get(pressure, PRESSURE, "pressure"),
            }
            variables |= adjustment(
                "span", _span, 15, coefficients=_in_si(coefficients, coefficient_units)
            )
        return assemble(inputs, variables, "tgas.zero_and_span")


def _light(
    inputs: Inputs,
    own: tuple[Argument, str],
    other: "tuple[Argument | None, str]",
    cross_sensitivity: Argument,
) -> tuple[Operand, ...]:
    """What ``transmitted`` takes. Each absorptance comes with its argument's name."""
    absorptance = _absorptance(inputs, *own)
    given, argument = other
    if given is None and not (isinstance(cross_sensitivity, Real) and cross_sensitivity == 0):
        raise InputError(
            "cross_sensitivity= needs the other gas's absorptance. Pass " + option(argument) + "."
        )
    if given is None:
        return (absorptance,)
    sensitivity = inputs.get(cross_sensitivity, CROSS_SENSITIVITY, "cross_sensitivity")
    return absorptance, _absorptance(inputs, given, argument), _setting(sensitivity)


def _absorptance(inputs: Inputs, given: Argument, argument: str) -> Operand:
    """Analysers write it with no units, and it can be in no others."""
    located = inputs.locate(given, argument)
    unit = None if "units" in located.variable.attrs else ABSORPTANCE.unit
    return inputs.read(located, ABSORPTANCE, unit)


def _setting(operand: Operand) -> Operand:
    """A number that is typed into an analyser is exact, unless it is said not to be."""
    return operand if operand.components or operand.dataset is not None else operand.exact()


def _place_of(operand: Operand) -> dict[str, object]:
    own = stated(operand.attrs)
    return {key: own[key] for key in (PLACE, POSITION) if key in own}


def _in_si(coefficients: Sequence[float], units: str) -> tuple[float, ...]:
    """For a pressure in Pa and a density in mol m-3."""
    unit = parse_unit(units, "coefficient_units=")
    if not _DENSITY.accepts(unit):
        raise InputError(f"coefficient_units={units!r} is no molar density, such as 'mmol m-3'.")
    try:
        numbers = [] if isinstance(coefficients, str) else [float(each) for each in coefficients]
    except (TypeError, ValueError):
        numbers = []
    if not any(numbers) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"coefficients={coefficients!r:.60} must be a list of numbers, a_1 first, from the "
            "analyser's certificate."
        )
    return tuple(a * unit.scale * _KILOPASCAL**order for order, a in enumerate(numbers))


def _density(*, light: Sequence[Values], **others: Values) -> Values:
    return _analyzer.density(_analyzer.transmitted(*light), **others)


def _zero(*, at_zero: Sequence[Values]) -> Values:
    return _analyzer.zero_coefficient(_analyzer.transmitted(*at_zero))


def _span(*, at_zero: Sequence[Values], at_span: Sequence[Values], **others: Values) -> Values:
    return _analyzer.span_coefficient(
        _analyzer.transmitted(*at_span), _zero(at_zero=at_zero), **others
    )
