"""An argument's variable, before it is read as an input of some kind."""

import re
from dataclasses import replace

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._gases import H2O, WATER_ONLY, Gas, find_gas, find_quantity, read_standard_name
from xneon.catalog._kind import Kind
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import ALTITUDE, ALTITUDES, GAS_KINDS, GEOPOTENTIAL
from xneon.inputs._likely_units import constant_without_units, fitting_units, how_to_set_units
from xneon.meaning._attributes import Attrs, hints_of, standard_name_of
from xneon.meaning._gas_identity import Identity, gas_of, held_gas, identify, possible_quantities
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
