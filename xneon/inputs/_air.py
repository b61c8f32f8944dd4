"""Find the humidity of the air, and its pressure on a model's levels."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

from xneon._errors import InputError, check_choice
from xneon.catalog._gases import H2O, Gas
from xneon.catalog._limits import aloft, amount_of
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, STATION_PRESSURE
from xneon.companions._sources import DeferredArray
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import LocatedVariable, Operand
from xneon.inputs._search import prefer
from xneon.inputs._value_checks import ValueLimits, checked_in_si
from xneon.meaning._axes import in_pressure_units
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES, SATURATION_TEMPERATURES, WET_BULB
from xneon.physics._saturation import PHASES
from xneon.units._parsing import parse_unit
from xneon.units._pint_arrays import plain

HumidityArgument: TypeAlias = "Argument | Literal[False] | None"


class Humidity(NamedTuple):
    operand: Operand
    quantity: str


class PhaseChoice(NamedTuple):
    """The phase of saturation. A guess has a ``doubt``, which is told if there is frost."""

    over: str = "auto"
    doubt: str = ""


_NO_PHASE = (
    "There are values below freezing, and nothing says whether saturation is over water or ice. "
    'Ice was taken there (over="auto"), but most instruments and models mean over="water". '
    "Pass over=, or set the attribute saturation_phase."
)


def phase_of(operand: Operand | None, quantity: str, over: str | None) -> PhaseChoice:
    """A variable's own phase, else ``over``, else auto."""
    if over is not None:
        check_choice("over", over, PHASES)
    if quantity not in SATURATION_QUANTITIES:
        return PhaseChoice(over or "auto")
    own = None if operand is None else operand.attrs.get("saturation_phase")
    if operand is not None and own is not None:
        check_choice(f"The attribute of {operand.name!r} saturation_phase", own, PHASES)
    phase = own or over
    if phase == "mixed" and quantity in SATURATION_TEMPERATURES:
        raise InputError(
            f"A {GAS_KINDS[quantity].label} cannot be over the mixed phase. Use over='water', "
            "'ice' or 'auto', and give a mixed relative humidity the attribute "
            "saturation_phase='mixed'."
        )
    return PhaseChoice(phase) if phase else PhaseChoice("auto", _NO_PHASE)


def gas_variables(inputs: Inputs) -> dict[Gas, list[LocatedVariable]]:
    """The variables that hold each gas, those with the strongest evidence first."""
    found: dict[Gas, list[LocatedVariable]] = defaultdict(list)
    for group in inputs.search.by_rank(inputs.search.candidates):
        for name in group:
            if gas := held_gas(inputs.search.candidates[name].attrs):
                found[gas].append(inputs.peek(name))
    return found


def best_of(
    inputs: Inputs,
    gas: Gas,
    variables: list[LocatedVariable],
    remedy: str,
    first: str | None = None,
    *,
    profile: bool = False,
) -> tuple[str, str] | None:
    """The name and quantity of the preferred variable. Undecidable ones are passed over.

    ``remedy`` settles a tie, once a name and the QUANTITY are put into it. With ``profile``, one
    that is aloft is preferred.
    """
    quantities = {}
    for located in variables:
        if "units" in located.variable.attrs:
            with suppress(InputError):
                quantities[located.name] = located.identify(gas=gas).quantity
    if not quantities:
        return None
    # A wet bulb is mostly worked out from another humidity, and a wick dries or freezes.
    quantities = {name: q for name, q in quantities.items() if q != WET_BULB} or quantities
    search, anchors = inputs.search, list(inputs.anchors)
    kinds = {name: amount_of(gas, quantity) for name, quantity in quantities.items()}
    places = search.at_one_place(kinds, anchors, "humidity", "humidity")
    if profile:
        places = prefer(places, lambda each: each.is_aloft)
    best = search.by_rank(places)[0]
    order = (first, *QUANTITIES)
    quantity = min((quantities[name] for name in best), key=order.index)
    equals = {name: places[name] for name in best if quantities[name] == quantity}
    label = f"{gas.name} {GAS_KINDS[quantity].label}"
    remedy = remedy.replace("QUANTITY", repr(quantity))
    return search.choose(equals, label, remedy, inputs.dims, anchors), quantity


def search_humidity(inputs: Inputs, first: str | None = None) -> tuple[str, str] | None:
    """The name and quantity of the Dataset's best humidity; ``first`` is the kind to prefer."""
    return best_of(inputs, H2O, gas_variables(inputs)[H2O], "humidity={!r}", first)


def find_humidity(
    inputs: Inputs, given: HumidityArgument, *, first: str | None = None, or_dry: bool = False
) -> Humidity | None:
    """The humidity as given, else as found. None stands for dry air, which must be asked for."""
    if given is False:
        return None
    if given is not None:
        located = inputs.locate(given, "humidity")
        quantity = located.identify(gas=H2O, as_humidity=True).quantity
    elif found := search_humidity(inputs, first):
        located, quantity = inputs.locate(found[0], "humidity"), found[1]
    elif or_dry:
        return None
    else:
        raise _no_humidity(inputs)
    operand = inputs.read(located, amount_of(H2O, quantity), skip_metadata_check=given is None)
    return Humidity(operand, quantity)


def expect_humidity(inputs: Inputs, given: HumidityArgument) -> None:
    inputs.expect(given, amount_of(H2O, "partial_pressure"), "humidity")


def _no_humidity(inputs: Inputs) -> InputError:
    unclear = ""
    for located in gas_variables(inputs)[H2O]:
        try:
            located.identify(gas=H2O, as_humidity=True)
        except InputError as error:
            unclear = f" {located.name!r} was passed over: {error}"
            break
    return InputError(
        "No humidity was found. Pass humidity= (a variable's name, or a constant such as "
        f"'5 degC' or '60 percent'), or humidity=False for dry air.{unclear}"
    )


_GIVE_A_PRESSURE = (
    "atmosphere_hybrid_sigma_pressure_coordinate",
    "atmosphere_sigma_coordinate",
    "atmosphere_ln_pressure_coordinate",
)
_PRESSURES = ("ap", "p0", "ptop")


def level_pressure(inputs: Inputs) -> Operand | None:
    """That of the levels that the inputs so far are on, if their coordinate has a formula.

    It has the flags and the uncertainty of the surface pressure.
    """
    dataset = next((o.dataset for o in inputs.operands if o.dataset is not None), inputs.ds)
    aloft_inputs = [one for one in inputs.anchors if one.is_aloft]
    for name, coordinate in dataset.coords.variables.items():
        formula = coordinate.attrs.get("formula_terms") or coordinate.encoding.get("formula_terms")
        standard_name = str(coordinate.attrs.get("standard_name"))
        on_them = any(one.levels == set(coordinate.dims) for one in aloft_inputs)
        if formula and standard_name in _GIVE_A_PRESSURE and on_them:
            terms = dict(re.findall(r"(\w+):\s*(\S+)", str(formula)))
            return _from_terms(inputs, dataset, str(name), standard_name, terms)
    return None


def _from_terms(
    inputs: Inputs, ds: xr.Dataset, name: str, standard_name: str, terms: dict[str, str]
) -> Operand:
    levels = set(ds.variables[name].dims)
    for term, variable in terms.items():
        absent = variable not in ds.variables
        if absent or (term != "ps" and not set(ds.variables[variable].dims) <= levels):
            cause = "is not in the Dataset" if absent else f"does not lie along {name!r}"
            raise InputError(
                f"The pressure on {name!r} needs {variable!r}, its formula's {term}, which "
                f"{cause}. Add it, or pass pressure= one on these levels."
            )
    numbers = {term: _in_si(ds, term, variable) for term, variable in terms.items() if term != "ps"}
    if "a" in terms and in_pressure_units(ds.variables[terms["a"]].attrs):
        # Some models call it a, although it is a pressure already.
        numbers["ap"] = numbers.pop("a")
    # All three formulas are linear in the surface pressure.
    at_zero, at_one = (_decoded(name, standard_name, numbers, ps) for ps in (0.0, 1.0))
    unit, kind = PRESSURE.unit, aloft(PRESSURE)
    operand = Operand(name, at_zero, unit, kind, dataset=ds)
    if "ps" in terms:
        own = inputs.fork()
        surface = own.read(
            own.locate(terms["ps"] if ds is inputs.ds else ds[terms["ps"]], "pressure"),
            STATION_PRESSURE,
        )
        assert surface.limits is not None
        ground = checked_in_si(surface.values, surface.limits, inputs.report)
        share = at_one - at_zero
        components = [
            replace(
                c, amount=DeferredArray.of(c.amount.variable() * share), read_from=c.read_from[:1]
            )
            for c in surface.components
        ]
        values = ground * surface.unit.scale * share + at_zero
        flags = (*surface.flags, surface.limits.implausible(ground))
        operand = replace(operand, values=values, components=tuple(components), flags=flags)
        operand = replace(
            operand, deferred_warnings=surface.deferred_warnings, omitted=surface.omitted
        )
    operand = replace(operand, limits=ValueLimits(name, kind, unit))
    inputs.add(operand)
    return operand


def _in_si(ds: xr.Dataset, term: str, name: str) -> xr.DataArray:
    variable = plain(ds.variables[name])
    scale = 1.0
    if in_pressure_units(variable.attrs) and term in (*_PRESSURES, "a"):
        scale = parse_unit(variable.attrs["units"]).scale
    elif term in _PRESSURES:
        raise InputError(
            f"{name!r}, the {term} of the levels' formula, has no units of pressure. Set "
            f"ds[{name!r}].attrs['units'] to its own, such as 'Pa' or 'hPa'."
        )
    return xr.DataArray(variable.data.astype(np.float64) * scale, dims=variable.dims)


def _decoded(name: str, standard_name: str, numbers: dict[str, Any], surface: float) -> xr.Variable:
    terms = {"ptop": xr.DataArray(0.0), **numbers, "ps": xr.DataArray(surface)}
    try:
        pressure: xr.Variable = (
            TRANSFORM_FROM_STDNAME[standard_name].from_terms(terms).decode().variable
        )
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The formula_terms of {name!r} do not fit its standard name ({error}). Correct them, "
            "or pass pressure= one on these levels."
        ) from None
    return xr.Variable(pressure.dims, pressure.data)
