"""The accuracy of a gas analyser's readings, and the standard uncertainty that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.catalog._gases import Gas, find_gas, standard_name
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand, parameter
from xneon.inputs._places import Anchors
from xneon.inputs._search import Ambiguous, Elsewhere
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._lineage import CLEANED
from xneon.outputs._describe import Description, Level, describe, result_unit, unit_attrs
from xneon.physics._analyzer import PRECISION_FACTOR, cross_sensitivity, drift
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.sources._origin import origin_of
from xneon.sources._source import IN_MEMORY, ROLE, digest
from xneon.tgas._analyzer import Analyzer, Channel, channel_of
from xneon.tgas._convert import gas_attrs
from xneon.uncertainty._engine import FlagOf, propagate
from xneon.uncertainty._plan import ModelResult
from xneon.uncertainty.declare._amounts import DIVISORS
from xneon.units._parsing import parse_unit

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
