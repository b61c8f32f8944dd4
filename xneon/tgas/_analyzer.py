"""Describe an infrared gas analyser by its data sheet, and give its readings their accuracy.

The model is that of Zhou et al. (2021), doi:10.1029/2021EA001763. A reading's error is the sum of
four terms: precision, zero drift, gain drift and cross-sensitivity. The data sheet bounds each. The
accuracy is the sum of the bounds, and the uncertainty takes each term as a source of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from xneon._docstrings import fill_docstring
from xneon._errors import InputError, suggestion
from xneon._remedies import option
from xneon.catalog._attributes import CLEANED
from xneon.catalog._gases import Gas, find_gas, standard_name
from xneon.catalog._limits import gas_amount_kind
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, TEMPERATURE
from xneon.companions._sources import IN_MEMORY, ROLE, digest, origin_of
from xneon.inputs._call import DIVISORS, Argument, Inputs, check_one_grid
from xneon.inputs._operand import LocatedVariable, Operand, parameter
from xneon.inputs._search import Ambiguous, Anchors, Elsewhere
from xneon.meaning._gas_identity import held_gas
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Estimate, Level, describe, result_unit, unit_attrs
from xneon.physics._analyzer import PRECISION_FACTOR, cross_sensitivity, drift
from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.tgas._convert import gas_attrs
from xneon.tgas._docstring_entries import TGAS_ENTRIES
from xneon.uncertainty._engine import FlagOf, propagate
from xneon.uncertainty._plan import ModelResult
from xneon.units._parsing import Unit, parse_unit

# The four terms of a reading's error, each with its standard deviation if its bound is 1.
_TERMS = {
    "precision": 1 / PRECISION_FACTOR,
    "zero_drift": 1 / DIVISORS["rectangular"],
    "gain_drift": 1 / DIVISORS["rectangular"],
    "cross_sensitivity": 1 / DIVISORS["rectangular"],
}
# The size of each gas's unit in a data sheet, in mol mol-1.
_SHEET_UNITS = {"co2": 1e-6, "h2o": 1e-3}
_FACTORY_TEMPERATURE = "20 degC"
_MOLE_FRACTIONS = ("dry_mole_fraction", "wet_mole_fraction")


# The data sheet


@fill_docstring(TGAS_ENTRIES)
@dataclass(frozen=True, kw_only=True)
class Analyzer:
    """Hold the data sheet of an infrared analyser of CO2 and H2O.

    Amounts of CO2 are in umol mol-1, and amounts of H2O in mmol mol-1. Leave out the numbers of a
    gas that the analyser does not measure.

    Parameters
    ----------
    name : str, default "analyser"
        What the attributes of a result call the analyser.
    co2_precision : float, optional
        The standard deviation of repeated readings of CO2.
    co2_zero_drift : float, optional
        The largest drift of the CO2 zero over the whole ``temperature_range``.
    co2_gain_drift : float, optional
        The largest drift of the CO2 gain over that range, as a fraction of the reading.
    co2_cross_sensitivity : float, default 0
        The error in CO2 for each mmol mol-1 of H2O.
    co2_range : tuple of float, default (0, 1000)
        The range of CO2 for which the analyser is calibrated.
    h2o_precision : float, optional
        The standard deviation of repeated readings of H2O.
    h2o_zero_drift : float, optional
        The largest drift of the H2O zero over the whole ``temperature_range``.
    h2o_gain_drift : float, optional
        The largest drift of the H2O gain over that range, as a fraction of the reading.
    h2o_cross_sensitivity : float, default 0
        The error in H2O for each umol mol-1 by which the CO2 differs from ``co2_reference``.
    h2o_range : tuple of float, default (0, 79)
        The range of H2O for which the analyser is calibrated.
    co2_reference : float, default 415
        The CO2 at which the H2O channel is calibrated.
    temperature_range : tuple of float, default (-30, 50)
        The operating range of the temperature, in degC.
    pressure_range : tuple of float, default (70, 106)
        The operating range of the pressure, in kPa.
    drift_per_degree : bool, default False
        Whether the four drifts are for each degC instead, as LI-COR states them.

    Raises
    ------
    xneon.InputError
        If a number is negative or plainly in other units, or a range is not in order.

    See Also
    --------
    xneon.TgasAccessor.accuracy : Apply a data sheet to readings.

    References
    ----------
    {Zhou}

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> sheet = xneon.Analyzer(co2_precision=0.1, co2_zero_drift=5, co2_gain_drift=0.01)
    >>> ds = xr.Dataset({"co2": ((), 400.0, {"units": "ppm"})})
    >>> result = ds.tgas.accuracy("co2", analyzer=sheet, temperature="12 degC")
    >>> round(float(result.co2_accuracy), 3)
    1.096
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
    # Stored budgets know an analyser by a digest of its repr, which must not gain this field.
    drift_per_degree: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        """Check every number, and make each range a tuple, so that the sheet can be hashed."""
        for entry in fields(self):
            value = getattr(self, entry.name)
            if entry.name.endswith("_range"):
                object.__setattr__(self, entry.name, _checked_range(entry.name, value))
            elif entry.name != "name" and value is not None:
                _check_number(entry.name, value)
        if self.temperature_range[0] > 150:
            raise InputError(f"temperature_range={self.temperature_range} must be in degC.")


def _checked_range(key: str, value: object) -> tuple[float, ...]:
    """Return a data sheet's range as a tuple, or refuse it unless it is two numbers in order."""
    pair = tuple(value) if isinstance(value, list | tuple) else ()
    if len(pair) != 2 or not all(map(_is_finite_number, pair)) or not pair[0] < pair[1]:
        raise InputError(option(key, value) + " must be two numbers, the lower first.")
    return pair


def _check_number(key: str, value: float) -> None:
    """Refuse a data sheet's number unless it is finite and 0 or more.

    A gain drift of 0.1 or more is refused too, because it was probably given in percent.
    """
    if not (_is_finite_number(value) and value >= 0):
        raise InputError(option(key, value) + " must be a number of 0 or more.")
    if key.endswith("gain_drift") and value >= 0.1:
        raise InputError(option(key, value) + " is a fraction: write 0.1 % as 0.001.")


def _is_finite_number(value: object) -> bool:
    """Tell whether a value is a real number other than NaN and infinity."""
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


def _find_analyzer(analyzer: "str | Analyzer") -> Analyzer:
    """Return an ``Analyzer`` unchanged, or look up a built-in one by name, in any letter case."""
    if isinstance(analyzer, Analyzer):
        return analyzer
    if str(analyzer).upper() not in _BUILT_IN:
        raise InputError(
            f"analyzer={analyzer!r} is not built in. {suggestion(analyzer, _BUILT_IN)} "
            "For another data sheet pass an xneon.Analyzer."
        )
    return _BUILT_IN[analyzer.upper()]


class _Channel(NamedTuple):
    """What a data sheet says of one gas, with all amounts in mol mol-1.

    The drifts are over the whole operating range, and ``limits`` is the calibration range.
    ``other_gas`` names the gas that interferes. That gas causes no error when its amount is
    ``other_reference``, and ``other_limits`` is its calibration range.
    """

    precision: float
    zero_drift: float
    gain_drift: float
    limits: tuple[float, float]
    other_gas: str
    cross_sensitivity: float
    other_reference: float
    other_limits: tuple[float, float]


def _channel_of(analyzer: Analyzer, gas: Gas) -> _Channel:
    """Take one gas's numbers from a data sheet, in SI. Refuse a gas that the sheet lacks."""
    key = gas.name.lower()
    precision = getattr(analyzer, f"{key}_precision", None)
    zero_drift = getattr(analyzer, f"{key}_zero_drift", None)
    gain_drift = getattr(analyzer, f"{key}_gain_drift", None)
    if precision is None or zero_drift is None or gain_drift is None:
        raise InputError(
            f"The data sheet of {analyzer.name!r} lacks the precision, zero drift or gain drift of "
            f"{gas.name}. The model covers CO2 and H2O; give their numbers in an xneon.Analyzer."
        )

    def range_in_si(gas_key: str) -> tuple[float, float]:
        low, high = getattr(analyzer, f"{gas_key}_range")
        return low * _SHEET_UNITS[gas_key], high * _SHEET_UNITS[gas_key]

    other_key = "h2o" if key == "co2" else "co2"
    scale, other_scale = _SHEET_UNITS[key], _SHEET_UNITS[other_key]
    coldest, warmest = analyzer.temperature_range
    to_whole_range = warmest - coldest if analyzer.drift_per_degree else 1.0
    return _Channel(
        precision=precision * scale,
        zero_drift=zero_drift * to_whole_range * scale,
        gain_drift=gain_drift * to_whole_range,
        limits=range_in_si(key),
        other_gas=other_key,
        cross_sensitivity=getattr(analyzer, f"{key}_cross_sensitivity") * scale / other_scale,
        other_reference=analyzer.co2_reference * other_scale if other_key == "co2" else 0.0,
        other_limits=range_in_si(other_key),
    )


# The accuracy of a reading


class AccuracyMethods:
    """The method of ``ds.tgas`` that applies an analyser's data sheet."""

    _ds: xr.Dataset

    @fill_docstring(TGAS_ENTRIES)
    def accuracy(
        self,
        variable: Argument,
        *,
        calibration_temperature: "Argument | None" = None,
        zero_temperature: "Argument | None" = None,
        span_temperature: "Argument | None" = None,
        analyzer: "str | Analyzer" = "EC155",
        other_gas: "Argument | None" = None,
        temperature: "Argument | None" = None,
        pressure: "Argument | None" = None,
        source: str | None = None,
        gas: "str | Gas | None" = None,
        uncertainty: Level = "expanded",
        name: str | None = None,
        units: str | None = None,
    ) -> xr.Dataset:
        r"""Give a mole fraction of CO2 or H2O the accuracy and the uncertainty of its analyser.

        Parameters
        ----------
        variable : str, xarray.DataArray or pint.Quantity
            The reading, as a wet or a dry mole fraction: a variable's name, or a value such as
            ``"420 ppm"``.
        calibration_temperature : str, xarray.DataArray or pint.Quantity, optional
            The air temperature at the last calibration. It may vary in time. By default it is
            20 degC.
        zero_temperature : str, xarray.DataArray or pint.Quantity, optional
            The air temperature :math:`T_z` at the last zero. It may vary in time. By default it is
            ``calibration_temperature``.
        span_temperature : str, xarray.DataArray or pint.Quantity, optional
            The air temperature :math:`T_s` at the last span. It may vary in time. By default it is
            ``calibration_temperature``.
        analyzer : str or xneon.Analyzer, default "EC155"
            The analyser's data sheet. Only the EC155 is built in.
        other_gas : str, xarray.DataArray or pint.Quantity, optional
            The measured mole fraction :math:`\chi'` of the other gas: H2O for CO2, and CO2 for H2O.
            It is never searched for. Where it is left out, missing or flagged, the
            cross-sensitivity is the worst over that gas's range.
        temperature : str, xarray.DataArray or pint.Quantity, optional
            The air temperature :math:`T` around the analyser. By default it is found in the
            Dataset.
        pressure : str, xarray.DataArray or pint.Quantity, optional
            The air pressure, which only serves to flag readings outside the operating range. By
            default it is used if the Dataset clearly has one.
        {source}
        {gas}
        {uncertainty}
        name : str, optional
            The name of the result. By default it is the variable's own.
        units : str, optional
            The units of the result. By default they are the variable's own.

        Returns
        -------
        xarray.Dataset
            The reading ``<name>`` and these variables, in the reading's units unless noted.

            - ``<name>_accuracy``: the worst-case half-width of the error.
            - ``<name>_accuracy_terms``: the four bounds that add up to the accuracy, along
              ``<name>_term``.
            - ``<name>_relative_accuracy``: the accuracy in percent of the reading.
            - ``<name>_uncertainty``, and the other variables that ``uncertainty`` asks for.
            - ``<name>_temperature``: the air temperature, in degC.
            - ``<name>_flag``: also set outside the analyser's ranges.

        Raises
        ------
        xneon.InputError
            If the reading is no mole fraction, or the data sheet does not cover its gas.

        See Also
        --------
        xneon.Analyzer : Give the data sheet of another analyser.
        temperature_from_sonic : Carry the accuracy of the humidity into the air temperature.

        Notes
        -----
        The accuracy of a reading :math:`\chi` is the sum of the bounds on precision, zero drift,
        gain drift and cross-sensitivity (Eq. 23 and 31, with 21 and 29):

        .. math::

            \Delta\chi = 1.96 \sigma + d_z \frac{|T - T_z|}{\Delta T}
            + \delta_g |\chi| \frac{|T - T_s|}{\Delta T} + s |\chi' - \chi'_0|

        The data sheet gives :math:`\sigma`, :math:`d_z`, :math:`\delta_g`, :math:`s` and the width
        :math:`\Delta T` of the operating range. :math:`\chi'_0` is 0 if the other gas is H2O, and
        the data sheet's ``co2_reference`` if the other gas is CO2.

        The accuracy is no standard uncertainty. The uncertainty takes the precision as a random,
        normal error, and the other three bounds as rectangular. If the reading already has an
        uncertainty, its systematic sources are kept, and the precision replaces its random sources.

        References
        ----------
        {Zhou}

        Examples
        --------
        This is a row of the paper's Table 2.

        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"co2": ((), 415.0, {"units": "ppm"})})
        >>> result = ds.tgas.accuracy(
        ...     "co2", temperature="-30 degC", calibration_temperature="20 degC"
        ... )
        >>> round(float(result.co2_accuracy), 4), round(float(result.co2_relative_accuracy), 2)
        (0.7409, 0.18)
        """
        inputs = Inputs(self._ds)
        located = inputs.locate(variable, "variable")
        analyzer = _find_analyzer(analyzer)
        gas = located.gas() if gas is None else find_gas(gas)
        channel = _channel_of(analyzer, gas)
        quantity = _mole_fraction_of(located, source, gas)
        kind = GAS_KINDS[quantity or "dry_mole_fraction"]
        reading = inputs.read(
            located, gas_amount_kind(gas, kind.key), skip_metadata_check=source is not None
        )
        other = _read_other_gas(inputs, other_gas, find_gas(channel.other_gas))
        # An analyser drifts with the air around it, wherever its gas is drawn from. So forget where
        # the gas was measured before searching for the temperature and the pressure.
        inputs.anchors = Anchors()
        adjustments = {"zero_temperature": zero_temperature, "span_temperature": span_temperature}
        arguments: dict[str, object] = {
            "amount": _with_systematic_errors(reading),
            "unit_errors": _unit_errors(reading, analyzer),
            "other_gas": None if other is None else (other, FlagOf(other)),
            "temperature": _read_temperature(inputs, temperature, "temperature"),
        }
        attrs = gas_attrs(gas, quantity)
        for key, given in adjustments.items():
            given, argument = _adjustment_temperature(given, key, calibration_temperature)
            arguments[key] = _read_temperature(inputs, given, argument)
            if isinstance(given, str):
                attrs[key] = given
        arguments["pressure"] = _read_pressure(inputs, pressure)
        check_one_grid(inputs.operands)

        unit = result_unit(units, reading.unit, kind)
        options = {"channel": channel, "analyzer": analyzer, "unit_scale": unit.scale}
        estimate = propagate(
            _accuracy_model, arguments, unit, uncertainty, options=options, student=True
        )
        # List no input as assumed exact: the data sheet gives the reading's uncertainty, and the
        # other inputs only set the size of its bounds.
        estimate.exact = ()
        estimate.companions["accuracy"] = estimate.extras["accuracy"]

        equations = "23 and 31" if other is None else "23 and 31 with 21 and 29"
        description = Description(
            name=name or reading.name,
            unit=unit,
            long_name=f"{gas.name} {kind.label if quantity else 'mole fraction'}",
            method=f"Zhou et al. (2021), Eq. {equations}, for {analyzer.name}",
            standard_name=standard_name(gas, quantity) if quantity else None,
            attrs=attrs,
            lineage=CLEANED,
        )
        return assemble(inputs, _describe_accuracy(description, estimate, unit), "tgas.accuracy")


def _mole_fraction_of(located: LocatedVariable, source: str | None, gas: Gas) -> str | None:
    """Return which mole fraction a variable holds, and refuse any other quantity.

    The result is None if the variable does not say whether it is wet or dry, since the accuracy is
    computed in the same way for both.
    """
    # A variable in ppt must go through ``identify``, because for water ppt may mean parts per
    # thousand or per trillion.
    may_be_undecided = source is None and not located.unit().has("ppt")
    if may_be_undecided and located.quantities() == set(_MOLE_FRACTIONS):
        return None
    quantity = located.identify(source, gas).quantity
    if quantity not in _MOLE_FRACTIONS:
        raise InputError(
            f"{located.name!r} is a {quantity}, but a data sheet is in mole fractions. "
            "Convert it to 'dry_mole_fraction' first."
        )
    return quantity


def _read_other_gas(inputs: Inputs, given: "Argument | None", gas: Gas) -> Operand | None:
    """Read the mole fraction of the interfering ``gas``, or return None if it is not given.

    It only sets the size of an error bound, so its own uncertainty is dropped.
    """
    if given is None:
        return None
    located = inputs.locate(given, "other_gas")
    stated_gas = held_gas(located.variable.attrs)
    if stated_gas is not None and stated_gas != gas:
        raise InputError(f"other_gas={located.name!r} is {stated_gas.name}. Pass the {gas.name}.")
    quantity = _mole_fraction_of(located, None, gas) or "dry_mole_fraction"
    return inputs.read(located, gas_amount_kind(gas, quantity), skip_metadata_check=True).exact()


def _adjustment_temperature(
    given: "Argument | None", argument: str, calibration_temperature: "Argument | None"
) -> tuple[Argument, str]:
    """Return the temperature at the last zero or span, and the name of the argument that gave it.

    It is ``given``, or else ``calibration_temperature``, or else the factory's 20 degC.
    """
    if given is not None:
        return given, argument
    if calibration_temperature is None:
        calibration_temperature = _FACTORY_TEMPERATURE
    return calibration_temperature, "calibration_temperature"


def _read_temperature(inputs: Inputs, given: "Argument | None", argument: str) -> Operand:
    """Read a temperature as given or found, and drop its uncertainty.

    The temperature only sets the size of an error bound.
    """
    return inputs.get(given, TEMPERATURE, argument, skip_metadata_check=True).exact()


def _read_pressure(inputs: Inputs, given: "Argument | None") -> Operand | None:
    """Read the pressure without its flags and uncertainty, since only its range is checked.

    Return None if the Dataset has no pressure, several equally good ones, or one only elsewhere.
    """
    try:
        pressure = inputs.optional(given, PRESSURE, "pressure")
    except (Ambiguous, Elsewhere):
        return None
    return None if pressure is None else replace(pressure.exact(), flags=())


def _with_systematic_errors(reading: Operand) -> Operand:
    """Keep only the sources of a reading's uncertainty that the data sheet does not cover.

    An example is the error of a span gas. Random sources are dropped, because the data sheet's
    precision replaces them. If the reading is itself a result of ``accuracy``, the four error terms
    from that earlier call are dropped too.
    """
    term_labels = tuple(term.replace("_", " ") for term in _TERMS)
    from_earlier_call = reading.accuracy is not None
    kept_components = [
        component
        for component in reading.components
        if component.source.correlation != "random"
        and not (from_earlier_call and component.source.part.startswith(term_labels))
    ]
    # An earlier result without a budget has only a total uncertainty. If that total has a single
    # ancestor, it comes from the data sheet alone, and is dropped too.
    only_earlier_total = (
        from_earlier_call and len(reading.ancestors) == 1 and len(reading.components) == 1
    )
    if not kept_components or only_earlier_total:
        return reading.exact()
    return replace(reading, components=tuple(kept_components))


def _unit_errors(reading: Operand, analyzer: Analyzer) -> tuple[Operand, ...]:
    """Make an input for each of the four error terms, which the model multiplies by its bound.

    Each input has the value 0, and the standard uncertainty that the term has if its bound is 1.
    The sources of uncertainty are tied to this reading, since another analyser errs independently.
    """
    origin = origin_of(reading.values, reading.values)
    # An origin in memory is recognised by its prefix, which a digest would hide.
    if not origin.startswith(IN_MEMORY):
        origin = digest(origin, analyzer)
    errors = []
    for term, deviation in _TERMS.items():
        source = reading.source(origin, random=term == "precision", part=term.replace("_", " "))
        errors.append(parameter(term, 0.0, deviation, source))
    return tuple(errors)


def _describe_accuracy(
    description: Description, estimate: Estimate, unit: Unit
) -> dict[str, xr.Variable]:
    """Return all the variables of the result of ``accuracy``, by name and with their attributes.

    ``unit`` is the unit of the reading, and so of the four terms of its accuracy.
    """
    term_dim = f"{description.name}_term"
    terms = xr.Variable.concat([estimate.extras[term] for term in _TERMS], term_dim)
    terms.attrs = unit_attrs(unit, difference=True)
    terms.attrs["long_name"] = f"terms of the accuracy of {description.long_name}"
    labels = xr.Variable(
        term_dim, np.array(list(_TERMS), object), {"long_name": "term", ROLE: "source"}
    )

    temperature = estimate.extras["temperature"]
    temperature.attrs = unit_attrs(parse_unit("degC"), difference=False)
    temperature.attrs["long_name"] = "air temperature at the analyser"

    relative = estimate.extras["relative_accuracy"]
    relative.attrs = {
        "units": "percent",
        "long_name": f"relative accuracy of {description.long_name}",
    }
    companions = {
        "accuracy_terms": terms,
        "relative_accuracy": relative,
        "temperature": temperature,
    }
    return {**describe(description, estimate, companions), term_dim: labels}


def _accuracy_model(
    *,
    amount: Values,
    unit_errors: Sequence[Values],
    temperature: Values,
    zero_temperature: Values,
    span_temperature: Values,
    pressure: Values = None,
    other_gas: Sequence[Values] = (),
    channel: _Channel,
    analyzer: Analyzer,
    unit_scale: float,
) -> ModelResult:
    """Model a reading as its value plus four errors (Eq. 6), each a unit error times its bound.

    ``unit_errors`` are four zeros that carry the uncertainty of a bound of 1. ``other_gas`` holds
    the interfering gas's amount and its flag, or is empty. ``unit_scale`` is the size of the
    result's unit in mol mol-1.

    The extra outputs are the four bounds and their sum (the accuracy) in the result's unit, the
    relative accuracy in percent, and the temperature in degC. A reading is flagged where it has no
    accuracy, or where it, a temperature or the pressure is outside the analyser's range.
    """
    coldest, warmest = (limit + ZERO_CELSIUS for limit in analyzer.temperature_range)
    bounds = (
        PRECISION_FACTOR * channel.precision,
        drift(channel.zero_drift, temperature, zero_temperature, warmest - coldest),
        drift(channel.gain_drift * amount, temperature, span_temperature, warmest - coldest),
        _cross_sensitivity_bound(channel, other_gas),
    )
    # A missing reading has no bounds. A missing temperature makes the drifts, and so the
    # uncertainty, NaN, but leaves the reading as it is.
    terms = [np.where(np.isnan(amount), np.nan, bound / unit_scale) for bound in bounds]
    accuracy: Values = sum(terms)
    error = sum(bound * unit_error for bound, unit_error in zip(bounds, unit_errors, strict=True))

    flagged = np.isnan(accuracy) | _is_outside(amount, *channel.limits)
    for value in (temperature, zero_temperature, span_temperature):
        flagged |= _is_outside(value, coldest, warmest)
    if pressure is not None:
        flagged |= _is_outside(pressure / 1000, *analyzer.pressure_range)  # in kPa

    extras = dict(zip(_TERMS, terms, strict=True))
    extras["accuracy"] = accuracy
    extras["temperature"] = temperature - ZERO_CELSIUS
    extras["relative_accuracy"] = np.where(
        amount == 0, np.nan, 100 * accuracy * unit_scale / abs(amount)
    )
    return ModelResult(amount, error=error, flagged=flagged, extras=extras)


def _cross_sensitivity_bound(channel: _Channel, other_gas: Sequence[Values]) -> Values:
    """Return the bound on the error that the interfering gas causes, in mol mol-1.

    ``other_gas`` holds that gas's amount and its flag, or is empty. Where the amount is not given,
    missing or flagged, the bound is the worst over that gas's calibration range.
    """

    def bound_at(amount: Values) -> Values:
        return cross_sensitivity(channel.cross_sensitivity, amount, channel.other_reference)

    worst = max(bound_at(limit) for limit in channel.other_limits)
    if not other_gas:
        return worst
    amount, flagged = other_gas
    return np.where(np.isnan(amount) | flagged, worst, bound_at(amount))


def _is_outside(value: Values, low: float, high: float) -> Values:
    """Tell where a value is outside a range, allowing for the rounding of a change of units."""
    margin = 1e-12 * (high - low)
    return (value < low - margin) | (value > high + margin)
