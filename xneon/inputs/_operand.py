"""Hold one input of a call: first as its argument names it, then as it has been read."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._attributes import Attrs, hints_of, standard_name_of
from xneon.catalog._gases import H2O, WATER_ONLY, Gas, find_gas, find_quantity, read_standard_name
from xneon.catalog._limits import amount_of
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
from xneon.inputs._value_checks import (
    ValueLimits,
    constant_without_units,
    fitting_units,
    how_to_set_units,
)
from xneon.meaning._axes import is_profile_axis
from xneon.meaning._gas_identity import Identity, gas_of, held_gas, identify, possible_quantities
from xneon.meaning._site import is_site_dim
from xneon.physics._constants import STANDARD_GRAVITY
from xneon.units._parsing import Unit, parse_amount, parse_unit
from xneon.units._pint_arrays import plain

# What a number with no units may be, the likeliest first.
_HUMIDITIES = ("relative_humidity", "wet_mass_fraction", "dew_point")
_TRACE_AMOUNTS = ("wet_mole_fraction", "dry_mole_fraction")
_PLUS_MINUS = re.compile(r"\+/?-|±")
_BRACKETED = re.compile(r"\s*\(([^()]*)\)(.*)")


class LocatedVariable:
    """A constant has no ``dataset``, but may have a standard ``uncertainty`` in its own units."""

    def __init__(
        self,
        name: str,
        variable: xr.Variable,
        dataset: xr.Dataset | None,
        *,
        named: bool = False,
        uncertainty: float | None = None,
    ) -> None:
        self.name, self.dataset, self.named, self.uncertainty = name, dataset, named, uncertainty
        self.variable = plain(variable)

    def in_other(self, dataset: xr.Dataset) -> "LocatedVariable":
        """The variable of the same name in a selection from its Dataset."""
        return LocatedVariable(self.name, dataset.variables[self.name], dataset, named=self.named)

    def unit(self) -> Unit:
        """That of an amount of a gas."""
        return parse_unit(self._attrs_with_units(None, None)["units"], repr(self.name))

    def unit_as(self, kind: Kind) -> Unit:
        text = self.variable.attrs.get("units")
        if text is None or (not str(text).strip() and kind.unit.dimension):
            # A stored altitude could as well be in feet; a latitude is in nothing but degrees.
            if kind.plain_units and (not self.named or kind.plain_units == "degrees_north"):
                return parse_unit(kind.plain_units)
            raise self._without_units(kind)
        unit = parse_unit(text, repr(self.name))
        if GEOPOTENTIAL.accepts(unit) and kind in ALTITUDES:
            # Models make their geopotential from the height of the ground with this one gravity.
            scale = unit.scale / STANDARD_GRAVITY
            return replace(unit, scale=scale, dimension=ALTITUDE.unit.dimension)
        if not kind.accepts(unit):
            raise InputError(
                f"{self.name!r} is in {text!r}, which is no unit of {kind.label}. Pass another "
                f"variable, or if the units are wrong, {self._how_to_set_units(kind)}."
            )
        return unit

    def gas(self) -> Gas:
        return gas_of(self.name, self._attrs_with_units(None, None))

    def quantities(self) -> frozenset[str]:
        """The amounts of a gas that this could be."""
        return possible_quantities(self.name, self._attrs_with_units(None, None))

    def identify(
        self,
        source: str | None = None,
        gas: "str | Gas | None" = None,
        *,
        as_humidity: bool = False,
        dry_air: bool = False,
    ) -> Identity:
        """The gas and the quantity: as given, else by the attributes."""
        attrs = self._attrs_with_units(H2O if source in WATER_ONLY else gas, source)
        return identify(
            self.name,
            attrs,
            source,
            gas,
            as_humidity=as_humidity,
            constant=self.dataset is None,
            dry_air=dry_air,
        )

    def _attrs_with_units(self, gas: "str | Gas | None", source: str | None) -> Attrs:
        attrs = self.variable.attrs
        if attrs.get("units") is not None:
            return attrs
        likely = find_gas(gas) if gas else held_gas(attrs)
        known = read_standard_name(standard_name_of(attrs))
        said = [find_quantity(source, "source")] if source else known[1:] if known else []
        possible = said or [hint for hint in hints_of(attrs) if hint in GAS_KINDS] or GAS_KINDS
        usual = [q for q in (_HUMIDITIES if likely == H2O else _TRACE_AMOUNTS) if q in possible]
        kinds = [amount_of(likely, q) if likely else GAS_KINDS[q] for q in usual or possible]
        raise self._without_units(*kinds)

    def _without_units(self, *kinds: Kind) -> InputError:
        if self.dataset is None:
            return constant_without_units(self.name, float(self.variable.values), *kinds)
        kind = next((kind for kind in kinds if fitting_units(kind, self.variable)), kinds[0])
        return InputError(f"{self.name!r} has no units: {self._how_to_set_units(kind)}.")

    def _how_to_set_units(self, kind: Kind) -> str:
        if self.dataset is None:
            return f"write it with others, such as {kind.example_units!r}"
        return how_to_set_units(self.name, self.variable, kind)


def written_constant(text: str, argument: str) -> LocatedVariable | None:
    """Reads "83.5 kPa" or "83.5 +/- 0.03 kPa"; None if the text does not begin with a number."""
    bracketed = _BRACKETED.fullmatch(text) if _PLUS_MINUS.search(text) else None
    written, *spread = _PLUS_MINUS.split(" ".join(bracketed.groups()) if bracketed else text, 1)
    if (value := _number_and_unit(written, argument)) is None:
        return None
    (number, unit), uncertainty = value, None
    if spread:
        uncertainty, own = _number_and_unit(spread[0], argument) or (-1.0, None)
        if unit is None and own and own.has("percent") and uncertainty >= abs(number) > 0:
            raise InputError(
                f"In {argument}={text!r}, the % would be the units of both numbers. Give the "
                "uncertainty of a pure number as a number, or write % after each."
            )
        unit, own = unit or own, own or unit
        if unit and own and own.has("percent") and not unit.has("percent"):
            uncertainty *= own.scale * abs(number)
        elif unit and own:
            uncertainty = uncertainty * own.scale / unit.scale if own.fits(unit) else -1.0
        if uncertainty < 0:
            raise InputError(
                f"The uncertainty in {argument}={text!r} is not understood. Give its size in the "
                "value's units, as in '835 +/- 0.3 hPa'."
            )
    variable = xr.Variable((), number, {"units": unit.text} if unit else {})
    return LocatedVariable(argument, variable, None, uncertainty=uncertainty)


def _number_and_unit(text: str, argument: str) -> tuple[float, Unit | None] | None:
    if (amount := parse_amount(text, f"{argument}=")) is None:
        return None
    plain_number = text.strip()[-1] in "0123456789." and len(text.split()) == 1
    return amount[0], None if plain_number and amount[1].text == "1" else amount[1]


@dataclass(frozen=True, eq=False)
class Operand(Measurement):
    """One input. It is flagged wherever one of ``flags`` is not zero.

    ``dataset`` is the Dataset that it is a variable of; constants have none. ``ancestors`` marks
    the sources that went into it but can no longer be told apart, as it has no budget. The
    model's own numbers have no ``screen``. ``omitted`` names the inputs whose errors its
    uncertainty lacks; it is None if the operand is meant to be exact. Random errors are
    independent only ``random_step`` seconds apart, where that is known.
    """

    kind: Kind
    components: tuple[Component, ...] = ()
    flags: tuple[xr.Variable, ...] = ()
    accuracy: DeferredArray | None = None
    ancestors: frozenset[str] = frozenset()
    limits: ValueLimits | None = None
    deferred_warnings: tuple[DeferredWarning, ...] = ()
    omitted: tuple[str, ...] | None = ()
    random_step: float = 0.0

    def flagged(self) -> xr.Variable:
        """Where any of its flags is set. It must have one."""
        return reduce(operator.or_, (flag != 0 for flag in self.flags))

    def exact(self) -> "Operand":
        """The same values and flags, with no uncertainty, nor any that is missed."""
        return replace(self.with_only(), accuracy=None, omitted=None)

    def with_only(self, *components: Component) -> "Operand":
        """The same values and flags, with these in place of all that was known of its error."""
        return replace(
            self,
            components=components,
            ancestors=frozenset(),
            deferred_warnings=(),
            omitted=(),
            random_step=0,
        )

    def with_given(self, argument: str, amount: xr.Variable) -> "Operand":
        """With only the systematic uncertainty that an argument gives it, in its own units."""
        # The same number at the same place is the same survey, in whichever call it is given.
        constants = (amount,) if self.dataset is not None else (self.values, amount)
        numbers = [
            float(each.values) for each in constants if not each.dims and each.chunks is None
        ]
        source = self.source(digest(argument, numbers))
        in_si = DeferredArray.of(amount, self.unit.scale)
        return self.with_only(Component(source, in_si, read_from=(argument,)))

    @property
    def lacking(self) -> tuple[str, ...]:
        """The inputs whose errors a result of this operand lacks."""
        if self.omitted is None or self.kind is PARAMETER:
            return self.omitted or ()
        return self.omitted if self.components else (self.name,)


def companions_of(operand: Operand) -> Companions:
    """Look up the companions of an operand that is a variable of a Dataset."""
    return Companions(operand, DimensionTests(is_profile_axis, is_site_dim))


def with_companions(operand: Operand, report: Callable[[str], None]) -> Operand:
    """Return an operand with the uncertainty and the flags that its companions give it."""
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
    """A number of the model itself, in SI. By default its error is the same in every call."""
    components: tuple[Component, ...] = ()
    if uncertainty is not None:
        components = (
            Component(source or Source("xneon", name), DeferredArray.constant(uncertainty)),
        )
    values = value if isinstance(value, xr.Variable) else xr.Variable((), float(value))
    return Operand(name, values, parse_unit("1"), PARAMETER, components)


PARAMETER = Kind("parameter", "1")
