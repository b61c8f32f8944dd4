"""Find the humidity of the air, and its pressure on a model's levels."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

from xneon._errors import InputError, check_choice, message_of
from xneon._remedies import Message, Option, attribute, option, set_attribute
from xneon.catalog._gases import H2O, Gas
from xneon.catalog._limits import gas_amount_kind, kind_aloft
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, STATION_PRESSURE
from xneon.companions._sources import DeferredArray
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import LocatedVariable, Operand
from xneon.inputs._search import prefer
from xneon.inputs._value_checks import ValueLimits, checked_values
from xneon.meaning._axes import in_pressure_units
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES, SATURATION_TEMPERATURES, WET_BULB
from xneon.physics._saturation import PHASES
from xneon.units._parsing import parse_unit
from xneon.units._pint_arrays import plain_variable

HumidityArgument: TypeAlias = "Argument | Literal[False] | None"

_NO_PHASE_WARNING = (
    "There are values below freezing, and nothing says whether saturation is over water or ice. "
    + ("Ice was taken there (" + Message(Option("over", '"auto"')) + "), ")
    + ("but most instruments and models mean " + Message(Option("over", '"water"')) + ". ")
    + ("Pass " + option("over") + ", or set the " + attribute("attribute saturation_phase") + ".")
)
# The standard names of the vertical coordinates whose formula gives a pressure.
_PRESSURE_COORDINATES = (
    "atmosphere_hybrid_sigma_pressure_coordinate",
    "atmosphere_sigma_coordinate",
    "atmosphere_ln_pressure_coordinate",
)
# The terms of those formulas that are pressures, apart from the surface pressure "ps".
_PRESSURE_TERMS = ("ap", "p0", "ptop")


class Humidity(NamedTuple):
    """A humidity that has been read, and which quantity it is, such as ``"dew_point"``."""

    operand: Operand
    quantity: str


class PhaseChoice(NamedTuple):
    """Whether saturation is over water or ice.

    If ``over`` is only a guess, ``doubt`` is the warning to give for values below freezing.
    """

    over: str = "auto"
    doubt: str = ""


def phase_of(operand: Operand | None, quantity: str, over: str | None) -> PhaseChoice:
    """Choose whether a humidity refers to saturation over water or over ice.

    The variable's attribute ``saturation_phase`` comes first, then the argument ``over``. With
    neither, the phase is "auto", which is ice below freezing. A ``quantity`` that does not depend
    on saturation ignores the attribute, and never gets a warning.
    """
    if over is not None:
        check_choice("over", over, PHASES)
    if quantity not in SATURATION_QUANTITIES:
        return PhaseChoice(over or "auto")
    phase = over
    if operand is not None and operand.attrs.get("saturation_phase") is not None:
        phase = operand.attrs["saturation_phase"]
        check_choice(f"The attribute of {operand.name!r} saturation_phase", phase, PHASES)
    if phase == "mixed" and quantity in SATURATION_TEMPERATURES:
        raise InputError(
            f"A {GAS_KINDS[quantity].label} cannot be over the mixed phase. Use "
            + option("over", "water")
            + ", 'ice' or 'auto', and give a mixed relative humidity the "
            + attribute("attribute saturation_phase")
            + "='mixed'."
        )
    return PhaseChoice(phase) if phase else PhaseChoice("auto", _NO_PHASE_WARNING)


def find_humidity(
    inputs: Inputs, given: HumidityArgument, *, first: str | None = None, or_dry: bool = False
) -> Humidity | None:
    """Read the humidity that the caller has ``given``, or else search for one. None is dry air.

    The air is dry if ``given`` is False or, with ``or_dry``, if the Dataset has no humidity.
    ``first`` is the quantity that the search prefers, such as "dew_point".
    """
    if given is False:
        return None
    if given is not None:
        located = inputs.locate(given, "humidity")
        quantity = located.identify(gas=H2O, as_humidity=True).quantity
    elif found := search_humidity(inputs, first):
        name, quantity = found
        located = inputs.locate(name, "humidity")
    elif or_dry:
        return None
    else:
        raise _no_humidity_error(inputs)
    operand = inputs.read(
        located, gas_amount_kind(H2O, quantity), skip_metadata_check=given is None
    )
    return Humidity(operand, quantity)


def expect_humidity(inputs: Inputs, given: HumidityArgument) -> None:
    """Note where a ``given`` humidity was measured, so that the temperature is sought there."""
    # The place does not depend on which measure of humidity it is, so any will do.
    inputs.expect(given, gas_amount_kind(H2O, "partial_pressure"), "humidity")


def search_humidity(inputs: Inputs, first: str | None = None) -> tuple[str, str] | None:
    """Return the name and the quantity of the Dataset's best humidity, or None if there is none.

    ``first`` is the quantity to prefer, such as "dew_point".
    """
    variables = gas_variables(inputs)[H2O]
    return best_gas_variable(
        inputs, H2O, variables, lambda name, _: option("humidity", name), first
    )


def gas_variables(inputs: Inputs) -> dict[Gas, list[LocatedVariable]]:
    """List the variables that hold each gas, beginning with those with the strongest evidence."""
    variables: dict[Gas, list[LocatedVariable]] = defaultdict(list)
    for group in inputs.search.by_rank(inputs.search.candidates):
        for name in group:
            if gas := held_gas(inputs.search.candidates[name].attrs):
                variables[gas].append(inputs.peek(name))
    return variables


def best_gas_variable(
    inputs: Inputs,
    gas: Gas,
    variables: list[LocatedVariable],
    remedy: Callable[[str, str], str],
    first: str | None = None,
    *,
    profile: bool = False,
) -> tuple[str, str] | None:
    """Choose the best of the variables that hold a gas, and return its name and its quantity.

    The quantity is the measure of the gas, such as "dew_point". Variables whose quantity cannot be
    told are passed over, and the result is None if no variable is left.

    Parameters
    ----------
    remedy
        Takes a variable's name and quantity, and writes the argument that would select that
        variable, for messages.
    first
        The quantity to prefer. After it, the order is that of ``QUANTITIES``.
    profile
        Whether a variable aloft is preferred.
    """
    quantities = {}
    for located in variables:
        if "units" in located.variable.attrs:
            with suppress(InputError):
                quantities[located.name] = located.identify(gas=gas).quantity
    if not quantities:
        return None
    # A wet bulb is mostly worked out from another humidity, and a wick dries or freezes.
    if any(quantity != WET_BULB for quantity in quantities.values()):
        quantities = {name: held for name, held in quantities.items() if held != WET_BULB}

    search = inputs.search
    anchors = list(inputs.anchors)
    kinds = {name: gas_amount_kind(gas, quantity) for name, quantity in quantities.items()}
    places = search.nearest(kinds, anchors, "humidity", "humidity")
    if profile:
        places = prefer(places, lambda candidate: candidate.is_aloft)
    best_names = search.by_rank(places)[0]
    quantity_order = (first, *QUANTITIES)
    quantity = min((quantities[name] for name in best_names), key=quantity_order.index)
    tied = {name: places[name] for name in best_names if quantities[name] == quantity}
    label = f"{gas.name} {GAS_KINDS[quantity].label}"
    chosen = search.choose(tied, label, lambda name: remedy(name, quantity), inputs.dims, anchors)
    return chosen, quantity


def _no_humidity_error(inputs: Inputs) -> InputError:
    """Make the error for a Dataset with no usable humidity.

    If the Dataset has a variable of water vapour that could not be used, the error says why.
    """
    message = (
        ("No humidity was found. Pass " + option("humidity"))
        + " (a variable's name, or a constant such as '5 degC' or '60 percent'), or "
        + (option("humidity", False) + " for dry air.")
    )
    for located in gas_variables(inputs)[H2O]:
        try:
            located.identify(gas=H2O, as_humidity=True)
        except InputError as error:
            return InputError(message + f" {located.name!r} was passed over: " + message_of(error))
    return InputError(message)


def level_pressure(inputs: Inputs) -> Operand | None:
    """Compute the pressure on the model levels that the inputs are on, and add it to ``inputs``.

    This needs a vertical coordinate with CF's attribute ``formula_terms``, or else the result is
    None. The pressure has the flags and the uncertainty of the surface pressure.
    """
    datasets = [operand.dataset for operand in inputs.operands if operand.dataset is not None]
    dataset = datasets[0] if datasets else inputs.ds
    levels_in_use = [anchor.levels for anchor in inputs.anchors if anchor.is_aloft]
    for name, coordinate in dataset.coords.variables.items():
        formula = coordinate.attrs.get("formula_terms") or coordinate.encoding.get("formula_terms")
        standard_name = str(coordinate.attrs.get("standard_name"))
        in_use = frozenset(coordinate.dims) in levels_in_use
        if formula and standard_name in _PRESSURE_COORDINATES and in_use:
            terms = dict(re.findall(r"(\w+):\s*(\S+)", str(formula)))
            operand = _pressure_from_formula(inputs, dataset, str(name), standard_name, terms)
            inputs.add(operand)
            return operand
    return None


def _pressure_from_formula(
    inputs: Inputs, ds: xr.Dataset, name: str, standard_name: str, terms: dict[str, str]
) -> Operand:
    """Compute the pressure in Pa on a model's levels, by the CF formula of the coordinate ``name``.

    ``standard_name`` selects the formula: hybrid sigma-pressure, sigma or log-pressure. ``terms``
    is CF's ``formula_terms``, which maps each term to a variable of ``ds``. If there is a term
    "ps", the surface pressure, the result takes over its flags and its uncertainty.
    """
    _check_terms(ds, name, terms)
    coefficients = {
        term: _term_in_si(ds, term, variable) for term, variable in terms.items() if term != "ps"
    }
    if "a" in terms and in_pressure_units(ds.variables[terms["a"]].attrs):
        # CF's term "a" is a fraction of p0, and "ap" is a pressure. Some models write "a" for "ap".
        coefficients["ap"] = coefficients.pop("a")
    # Each formula has the form offset + slope * ps, so evaluating it at 0 and 1 Pa gives both.
    offset = _evaluate_formula(name, standard_name, coefficients, surface_pressure=0.0)
    at_one_pascal = _evaluate_formula(name, standard_name, coefficients, surface_pressure=1.0)
    kind = kind_aloft(PRESSURE)
    limits = ValueLimits(name, kind, PRESSURE.unit)
    operand = Operand(name, offset, PRESSURE.unit, kind, dataset=ds, limits=limits)
    if "ps" not in terms:
        return operand

    # Read with separate inputs, so that the surface pressure does not join the call's operands, and
    # its place is not compared with the levels.
    separate_inputs = inputs.fork()
    name_or_array = terms["ps"] if ds is inputs.ds else ds[terms["ps"]]
    surface_operand = separate_inputs.read(
        separate_inputs.locate(name_or_array, "pressure"), STATION_PRESSURE
    )
    assert surface_operand.limits is not None
    readings = checked_values(surface_operand.values, surface_operand.limits, inputs.report)
    slope = at_one_pascal - offset
    # Scale each component of the uncertainty. The scaled one is a single array, so it keeps only
    # the first of the variable names in `read_from`.
    components = tuple(
        replace(
            component,
            amount=DeferredArray.of(component.amount.variable() * slope),
            read_from=component.read_from[:1],
        )
        for component in surface_operand.components
    )
    return replace(
        operand,
        values=readings * surface_operand.unit.scale * slope + offset,
        components=components,
        flags=(*surface_operand.flags, surface_operand.limits.implausible(readings)),
        deferred_warnings=surface_operand.deferred_warnings,
        omitted=surface_operand.omitted,
    )


def _check_terms(ds: xr.Dataset, name: str, terms: dict[str, str]) -> None:
    """Refuse a CF formula whose variables are absent, or do not lie along the coordinate ``name``.

    ``terms`` maps each term to its variable. The surface pressure, "ps", may have any dimensions.
    """
    level_dims = set(ds.variables[name].dims)
    for term, variable in terms.items():
        if variable not in ds.variables:
            fault = "is not in the Dataset"
        elif term != "ps" and not set(ds.variables[variable].dims) <= level_dims:
            fault = f"does not lie along {name!r}"
        else:
            continue
        raise InputError(
            f"The pressure on {name!r} needs {variable!r}, its formula's {term}, which {fault}. "
            "Add it, or pass " + option("pressure") + " one on these levels."
        )


def _term_in_si(ds: xr.Dataset, term: str, name: str) -> xr.DataArray:
    """Return the variable ``name``, the ``term`` of a CF formula, in Pa if it is a pressure."""
    variable = plain_variable(ds.variables[name])
    scale = 1.0
    # The term "a" has no units in CF, but some models give it as a pressure.
    if in_pressure_units(variable.attrs) and term in (*_PRESSURE_TERMS, "a"):
        scale = parse_unit(variable.attrs["units"]).scale
    elif term in _PRESSURE_TERMS:
        raise InputError(
            f"{name!r}, the {term} of the levels' formula, has no units of pressure. Set "
            + set_attribute(name, "units")
            + ", such as 'Pa' or 'hPa'."
        )
    return xr.DataArray(variable.data.astype(np.float64) * scale, dims=variable.dims)


def _evaluate_formula(
    name: str, standard_name: str, coefficients: dict[str, Any], *, surface_pressure: float
) -> xr.Variable:
    """Have cf-xarray compute the pressure on each level, for one surface pressure in Pa."""
    # The pressure at the model's top is 0 unless the coefficients give it.
    terms = {"ptop": xr.DataArray(0.0), **coefficients, "ps": xr.DataArray(surface_pressure)}
    try:
        pressure = TRANSFORM_FROM_STDNAME[standard_name].from_terms(terms).decode().variable
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The formula_terms of {name!r} do not fit its standard name ({error}). Correct them, "
            "or pass " + option("pressure") + " one on these levels."
        ) from None
    return xr.Variable(pressure.dims, pressure.data)
