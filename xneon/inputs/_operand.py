"""Hold one input of a call: as its argument names it, and as it is once it has been read.

A ``LocatedVariable`` is the first: a variable or a constant whose attributes are not yet
interpreted. An ``Operand`` is the second, and is what the uncertainty engine takes.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import xarray as xr

from xneon._errors import InputError
from xneon._remedies import option
from xneon.catalog._attributes import Attrs, hints_of, standard_name_of
from xneon.catalog._gases import H2O, WATER_ONLY, Gas, find_gas, find_quantity, read_standard_name
from xneon.catalog._limits import gas_amount_kind
from xneon.catalog._quantities import ALTITUDE, ALTITUDES, GAS_KINDS, GEOPOTENTIAL, Kind
from xneon.companions._budgets import COMPONENTS
from xneon.companions._read import Companions, DimensionTests, Measurement, read_companions
from xneon.companions._sources import (
    Component,
    DeferredArray,
    DeferredWarning,
    Source,
    digest,
)
from xneon.inputs._search import PlacedVariable
from xneon.inputs._value_checks import (
    ValueLimits,
    bare_number_error,
    fitting_units,
    how_to_set_units,
)
from xneon.meaning._axes import is_profile_axis
from xneon.meaning._gas_identity import Identity, gas_of, held_gas, identify, possible_quantities
from xneon.meaning._site import is_site_dim
from xneon.physics._constants import STANDARD_GRAVITY
from xneon.units._parsing import Unit, parse_amount, parse_unit
from xneon.units._pint_arrays import plain_variable

# The kind of the numbers that belong to a model itself, such as a lapse rate.
PARAMETER = Kind("parameter", "1")

# What a number with no units may be, the likeliest first.
_USUAL_HUMIDITIES = ("relative_humidity", "wet_mass_fraction", "dew_point")
_USUAL_TRACE_AMOUNTS = ("wet_mole_fraction", "dry_mole_fraction")
_PLUS_MINUS = re.compile(r"\+/?-|±")
# As in "(83.5 +/- 0.03) kPa".
_BRACKETED = re.compile(r"\s*\(([^()]*)\)(.*)")


@dataclass(frozen=True, eq=False)
class Operand(Measurement):
    """One input of a call, with its unit, its place, its uncertainty and its flags.

    Attributes
    ----------
    kind
        The kind of quantity that it is taken for.
    components
        The standard uncertainty that each source of error gives it.
    flags
        It is flagged wherever one of these is not zero.
    accuracy
        The half-width of its worst-case error, if it has one.
    ancestors
        Short hashes of the sources of error that went into it in earlier calls, but whose separate
        contributions were not kept in a budget.
    place
        Where it was measured. None for a constant or a computed operand.
    limits
        The checks for missing and implausible values. None for a model's parameter.
    deferred_warnings
        Warnings to be given only if the call uses the operand's uncertainty.
    omitted
        The names of earlier inputs that had no uncertainty, so that the operand's uncertainty is
        only partial. None if the operand is meant to be exact.
    random_step
        Its random errors are independent only this many seconds apart. 0 if that is not known.
    """

    kind: Kind
    components: tuple[Component, ...] = ()
    flags: tuple[xr.Variable, ...] = ()
    accuracy: DeferredArray | None = None
    ancestors: frozenset[str] = frozenset()
    place: PlacedVariable | None = None
    limits: ValueLimits | None = None
    deferred_warnings: tuple[DeferredWarning, ...] = ()
    omitted: tuple[str, ...] | None = ()
    random_step: float = 0.0

    def flagged(self) -> xr.Variable:
        """Return a mask of where any of the operand's flags is set. It must have a flag."""
        return reduce(operator.or_, (flag != 0 for flag in self.flags))

    def exact(self) -> "Operand":
        """Return the operand as exact, so that it does not make a result's uncertainty partial."""
        return replace(self.with_only(), accuracy=None, omitted=None)

    def with_only(self, *components: Component) -> "Operand":
        """Return the operand with these uncertainty components in place of its earlier ones."""
        return replace(
            self,
            components=components,
            ancestors=frozenset(),
            deferred_warnings=(),
            omitted=(),
            random_step=0,
        )

    def with_given(self, argument: str, amount: xr.Variable) -> "Operand":
        """Return the operand with only the systematic uncertainty given as ``argument``.

        ``amount`` is that standard uncertainty, in the operand's unit.
        """
        # The source of error is identified by the numbers given, so that two calls with the same
        # uncertainty, such as that of one altitude's survey, share one error. A constant has no
        # variable to identify it, so its value counts too.
        identifying = (amount,) if self.dataset is not None else (self.values, amount)
        numbers = [
            float(array.values) for array in identifying if not array.dims and array.chunks is None
        ]
        source = self.source(digest(argument, numbers))
        in_si = DeferredArray.of(amount, self.unit.scale)
        return self.with_only(Component(source, in_si, read_from=(argument,)))

    @property
    def lacking(self) -> tuple[str, ...]:
        """The names of the inputs whose uncertainty a result of this operand will lack.

        That is the operand's own name if it has no uncertainty, unless it is exact or a model's
        parameter. Otherwise it is the inputs that the operand itself lacks.
        """
        if self.omitted is None:
            return ()
        if self.components or self.kind is PARAMETER:
            return self.omitted
        return (self.name,)


def companions_of(operand: Operand) -> Companions:
    """Look up the variables of an operand's Dataset that hold its uncertainty and flags."""
    return Companions(operand, DimensionTests(is_profile_axis, is_site_dim))


def with_companions(operand: Operand, report: Callable[[str], None]) -> Operand:
    """Return an operand with the uncertainty and the flags that its ancillary variables hold."""
    if "ancillary_variables" not in operand.attrs and COMPONENTS not in operand.attrs:
        return operand
    facts = read_companions(companions_of(operand), report)
    return replace(operand, **facts._asdict())


def parameter(
    name: str,
    value: float | xr.Variable,
    uncertainty: float | None = None,
    source: Source | None = None,
) -> Operand:
    """Make an operand of a number that belongs to a model, such as a lapse rate, in SI.

    Unless a ``source`` of error is given, all calls share one error for this ``name``.
    """
    components: tuple[Component, ...] = ()
    if uncertainty is not None:
        amount = DeferredArray.constant(uncertainty)
        components = (Component(source or Source("xneon", name), amount),)
    values = value if isinstance(value, xr.Variable) else xr.Variable((), float(value))
    return Operand(name, values, parse_unit("1"), PARAMETER, components)


class LocatedVariable:
    """The variable or the constant that an argument stands for, before it is read as an input.

    Attributes
    ----------
    name
        The variable's name. A constant is named after its argument.
    variable
        Its values and attributes, with any pint units moved to the attribute ``units``.
    dataset
        The annotated Dataset that it is in, or None for a constant.
    named
        Whether it was given or found by its name, and not passed as an array or a number.
    uncertainty
        The standard uncertainty that was written beside a constant, in the constant's units.
    """

    def __init__(
        self,
        name: str,
        variable: xr.Variable,
        dataset: xr.Dataset | None,
        *,
        named: bool = False,
        uncertainty: float | None = None,
    ) -> None:
        self.name = name
        self.variable = plain_variable(variable)
        self.dataset = dataset
        self.named = named
        self.uncertainty = uncertainty

    def in_other(self, dataset: xr.Dataset) -> "LocatedVariable":
        """Return the variable of the same name in another Dataset, such as a selection."""
        return LocatedVariable(self.name, dataset.variables[self.name], dataset, named=self.named)

    def unit_as(self, kind: Kind) -> Unit:
        """Read the variable's unit, and refuse it if it does not suit a kind of quantity.

        With no units, a plain number or an array takes the kind's ``plain_units``, if the kind has
        any. A geopotential that serves as an altitude gets a unit that converts it to metres.
        """
        text = self.variable.attrs.get("units")
        if text is None or (not str(text).strip() and kind.unit.dimension):
            # Of the Dataset's own variables, only a latitude may lack units. An altitude could as
            # well be in feet.
            if kind.plain_units and (not self.named or kind.plain_units == "degrees_north"):
                return parse_unit(kind.plain_units)
            raise self._no_units_error(kind)
        unit = parse_unit(text, repr(self.name))
        if GEOPOTENTIAL.accepts(unit) and kind in ALTITUDES:
            # Models make their geopotential from the height of the ground with this one gravity.
            scale = unit.scale / STANDARD_GRAVITY
            return replace(unit, scale=scale, dimension=ALTITUDE.unit.dimension)
        if not kind.accepts(unit):
            raise InputError(
                f"{self.name!r} is in {text!r}, which is no unit of {kind.label}. Pass another "
                "variable, or if the units are wrong, " + self._how_to_set_units(kind) + "."
            )
        return unit

    def unit(self) -> Unit:
        """Read the unit of a variable that holds an amount of a gas."""
        self._require_gas_units()
        return parse_unit(self.variable.attrs["units"], repr(self.name))

    def gas(self) -> Gas:
        """Return the gas that the variable holds, by its attributes."""
        self._require_gas_units()
        return gas_of(self.name, self.variable.attrs)

    def quantities(self) -> frozenset[str]:
        """Return the measures of a gas that the variable could be, such as a wet mole fraction."""
        self._require_gas_units()
        return possible_quantities(self.name, self.variable.attrs)

    def identify(
        self,
        source: str | None = None,
        gas: "str | Gas | None" = None,
        *,
        as_humidity: bool = False,
        dry_air: bool = False,
    ) -> Identity:
        """Settle which gas the variable holds, and as which quantity.

        ``gas`` and ``source``, the quantity to convert from, are the user's arguments. Whichever is
        None is read from the attributes.
        """
        self._require_gas_units(H2O if source in WATER_ONLY else gas, source)
        return identify(
            self.name,
            self.variable.attrs,
            source,
            gas,
            as_humidity=as_humidity,
            constant=self.dataset is None,
            dry_air=dry_air,
        )

    def _require_gas_units(self, gas: "str | Gas | None" = None, source: str | None = None) -> None:
        """Refuse an amount of a gas that has no units, with an error that proposes likely units.

        ``gas`` and ``source``, the quantity to convert from, are the user's arguments, if given.
        """
        attrs = self.variable.attrs
        if attrs.get("units") is not None:
            return
        likely_gas = find_gas(gas) if gas else held_gas(attrs)
        possible = _stated_quantities(attrs, source) or list(GAS_KINDS)
        usual = _USUAL_HUMIDITIES if likely_gas == H2O else _USUAL_TRACE_AMOUNTS
        likely = [quantity for quantity in usual if quantity in possible] or possible
        if likely_gas:
            raise self._no_units_error(
                *(gas_amount_kind(likely_gas, quantity) for quantity in likely)
            )
        raise self._no_units_error(*(GAS_KINDS[quantity] for quantity in likely))

    def _no_units_error(self, *kinds: Kind) -> InputError:
        """Make the error for a variable or a number with no units. It may be of any of ``kinds``.

        For a variable, the advice is for the first kind whose usual units fit the values.
        """
        if self.dataset is None:
            return bare_number_error(self.name, float(self.variable.values), *kinds)
        kind = next((kind for kind in kinds if fitting_units(kind, self.variable)), kinds[0])
        return InputError(f"{self.name!r} has no units: " + self._how_to_set_units(kind) + ".")

    def _how_to_set_units(self, kind: Kind) -> str:
        """Write the advice on how to give this variable or constant the units of a kind."""
        if self.dataset is None:
            return f"write it with others, such as {kind.example_units!r}"
        return how_to_set_units(self.name, self.variable, kind)


def _stated_quantities(attrs: Attrs, source: str | None) -> list[str]:
    """List the measures of a gas, such as "dew_point", that a variable is said to hold.

    The user's argument ``source`` comes first, then the standard name, then whatever the variable's
    name or description suggests.
    """
    if source:
        return [find_quantity(source, "source")]
    if gas_and_quantity := read_standard_name(standard_name_of(attrs)):
        return [gas_and_quantity[1]]
    return [hint for hint in hints_of(attrs) if hint in GAS_KINDS]


class _WrittenNumber(NamedTuple):
    """A number in a text, and the unit after it. ``unit`` is None for a bare number."""

    number: float
    unit: Unit | None


def written_constant(text: str, argument: str) -> LocatedVariable | None:
    """Read a constant such as "83.5 kPa" or "83.5 +/- 0.03 kPa".

    The result is None if the text does not begin with a number.
    """
    unbracketed = text
    if _PLUS_MINUS.search(text) and (bracketed := _BRACKETED.fullmatch(text)):
        unbracketed = " ".join(bracketed.groups())
    texts = _PLUS_MINUS.split(unbracketed, 1)
    value = _read_number(texts[0], argument)
    if value is None:
        return None

    unit = value.unit
    uncertainty = None
    if len(texts) == 2:
        plus_minus = _read_number(texts[1], argument)
        uncertainty = _uncertainty_in_unit_of(value, plus_minus, option(argument, text))
        # In "83.5 +/- 0.03 kPa", the last unit applies to both numbers.
        if unit is None and plus_minus is not None:
            unit = plus_minus.unit
    variable = xr.Variable((), value.number, {"units": unit.text} if unit else {})
    return LocatedVariable(argument, variable, None, uncertainty=uncertainty)


def _uncertainty_in_unit_of(
    value: _WrittenNumber, plus_minus: _WrittenNumber | None, written: str
) -> float:
    """Convert ``plus_minus``, the number after a "+/-", to the unit of the ``value`` before it.

    A percentage is relative to the value, unless the value is in percent too. ``plus_minus`` is
    None if no number follows the sign. ``written`` quotes the user's argument, for errors.
    """
    not_understood = InputError(
        "The uncertainty in " + written + " is not understood. Give its size in the value's "
        "units, as in '835 +/- 0.3 hPa'."
    )
    if plus_minus is None:
        raise not_understood
    in_percent = plus_minus.unit is not None and plus_minus.unit.has("percent")
    # "60 +/- 2 %" is in percent throughout, but "0.5 +/- 2 %" would then be mostly uncertainty.
    if value.unit is None and in_percent and plus_minus.number >= abs(value.number) > 0:
        raise InputError(
            "In " + written + ", the % would be the units of both numbers. Give the uncertainty "
            "of a pure number as a number, or write % after each."
        )
    value_unit = value.unit or plus_minus.unit
    plus_minus_unit = plus_minus.unit or value.unit
    if value_unit is None or plus_minus_unit is None:
        uncertainty = plus_minus.number
    elif in_percent and not value_unit.has("percent"):
        uncertainty = plus_minus.number * (plus_minus_unit.scale * abs(value.number))
    elif plus_minus_unit.fits(value_unit):
        uncertainty = plus_minus.number * plus_minus_unit.scale / value_unit.scale
    else:
        raise not_understood
    if uncertainty < 0:
        raise not_understood
    return uncertainty


def _read_number(text: str, argument: str) -> _WrittenNumber | None:
    """Read a number and the unit after it. Return None if the text does not begin with a number."""
    amount = parse_amount(text, option(argument))
    if amount is None:
        return None
    number, unit = amount
    # "0.5 1" has the unit 1, but "0.5" has no unit.
    is_bare = text.strip()[-1] in "0123456789." and len(text.split()) == 1 and unit.text == "1"
    return _WrittenNumber(number, None if is_bare else unit)
