"""Each measure of a gas, defined once: to and from its partial pressure.

Equation numbers are those of NEON.DOC.000852, revision B.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xneon.physics._constants import AVOGADRO, DRY_AIR, GAS_CONSTANT, WATER, ZERO_CELSIUS, Values
from xneon.physics._saturation import (
    FORMULAS,
    FREEZING,
    is_ice,
    saturation_pressure,
    saturation_temperature,
)
from xneon.physics._solve import solve


@dataclass(frozen=True, eq=False)
class Air:
    """The air around a gas. ``vapor`` is None while that is what is being sought.

    ``enhancing_pressure`` is the pressure as the saturation formulas see it, and ``saturation`` a
    known saturation vapour pressure that takes the place of theirs.
    """

    pressure: Values
    temperature: Values
    vapor: Values
    enhancing_pressure: Values
    formula: str = "buck1981"
    over: str = "auto"
    saturation: Values = None

    def saturated_at(self, temperature: Values) -> Values:
        return saturation_pressure(temperature, self.enhancing_pressure, self.formula, self.over)

    @property
    def saturated(self) -> Values:
        return self.saturated_at(self.temperature) if self.saturation is None else self.saturation


class Quantity(Protocol):
    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values: ...

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values: ...


class PartialPressure:
    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return amount

    from_partial = to_partial


@dataclass(frozen=True)
class Density:
    """Eq. 8, 9, 20 and 21. A mole counts ``per_mole``, or else its mass."""

    per_mole: float | None = None

    def _per_pascal(self, molar_mass: float, air: Air) -> Values:
        return (self.per_mole or molar_mass) / (GAS_CONSTANT * air.temperature)

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return amount / self._per_pascal(molar_mass, air)

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        return partial * self._per_pascal(molar_mass, air)


@dataclass(frozen=True)
class Fraction:
    """Eq. 10 to 16 and 22 to 27, which all read ``x = weight p_X / (p - discount e)``."""

    by_mass: bool
    dry: bool

    def _terms(self, molar_mass: float) -> tuple[float, float]:
        weight = molar_mass / DRY_AIR if self.by_mass else 1.0
        return weight, 1.0 if self.dry else 1 - WATER / DRY_AIR if self.by_mass else 0.0

    def reference(self, air: Air) -> Values:
        """The air that the gas is a fraction of, as a pressure of dry air."""
        _, discount = self._terms(DRY_AIR)
        return air.pressure - discount * air.vapor if discount else air.pressure

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        weight, discount = self._terms(molar_mass)
        if air.vapor is None and discount:
            return amount * air.pressure / (weight + discount * amount)
        return amount * self.reference(air) / weight

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        return self._terms(molar_mass)[0] * partial / self.reference(air)


class DewPoint:
    """Eq. 5 and 17."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return air.saturated_at(amount)

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        return saturation_temperature(partial, air.enhancing_pressure, air.formula, air.over)


class RelativeHumidity:
    """Eq. 7 and 19, as a fraction."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return amount * air.saturated

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        return partial / air.saturated


class Deficit:
    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return air.saturated - amount

    from_partial = to_partial


class WetBulb:
    """The aspirated psychrometer of WMO-No. 8, Annex 4.B. Over ice, the bulb is frozen."""

    # From the air's temperature; dry desert air at 100 hPa takes the most.
    _ROUNDS = 9

    def _vapor(self, bulb: Values, air: Air, ice: Values) -> Values:
        saturated = FORMULAS[air.formula].vapor(bulb, air.enhancing_pressure, ice)
        coefficient = np.where(ice, 5.75e-4, 6.53e-4 * (1 + 0.000944 * (bulb - ZERO_CELSIUS)))
        return saturated - coefficient * air.pressure * (air.temperature - bulb)

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        return self._vapor(amount, air, is_ice(amount, air.over))

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        ice: Values = air.over == "ice"
        if air.over == "auto":
            ice = partial < self._vapor(FREEZING, air, False)
        start = air.temperature
        return solve(lambda bulb: self._vapor(bulb, air, ice) - partial, start, self._ROUNDS)


WET_BULB = "wet_bulb_temperature"
_WET_MASS_FRACTION = Fraction(by_mass=True, dry=False)

# In the order in which a humidity is preferred.
QUANTITIES: dict[str, Quantity] = {
    "dry_mole_fraction": Fraction(by_mass=False, dry=True),
    "wet_mole_fraction": Fraction(by_mass=False, dry=False),
    "wet_mass_fraction": _WET_MASS_FRACTION,
    "dry_mass_fraction": Fraction(by_mass=True, dry=True),
    "partial_pressure": PartialPressure(),
    "molar_density": Density(1.0),
    "mass_density": Density(),
    "number_density": Density(AVOGADRO),
    "dew_point": DewPoint(),
    "relative_humidity": RelativeHumidity(),
    "vapor_pressure_deficit": Deficit(),
    WET_BULB: WetBulb(),
}
# These are the temperature at which saturation is taken. For the others, that is the air's.
SATURATION_TEMPERATURES = ("dew_point", WET_BULB)
# These depend on the phase that saturation is taken over, and exist for water alone.
SATURATION_QUANTITIES = (*SATURATION_TEMPERATURES, "relative_humidity", "vapor_pressure_deficit")


def where_saturated(quantity: str, amount: Values, air: Air) -> Values:
    """The temperature at which a humidity takes the formula's saturation; None if it takes none."""
    if quantity in SATURATION_TEMPERATURES:
        return amount
    by_formula = quantity in SATURATION_QUANTITIES and air.saturation is None
    return air.temperature if by_formula else None


def possible_vapor(vapor: Values, pressure: Values) -> Values:
    """NaN where the vapour alone would weigh more than the air."""
    return np.where(vapor <= pressure, vapor, np.nan)


# Air holds little more than saturates it over water. But an open-path analyser that is wet, or a
# sonic temperature that is a little off, gives up to 143 % in ordinary files.
MOST_SATURATION = 1.45
MOST_SATURATION_OVER_ICE = 2.2


def impossible_saturation(ratio: Values, temperature: Values, over: str) -> Values:
    """Whether a relative humidity, as a fraction, is one that air does not have."""
    too_high = ratio > MOST_SATURATION
    if over != "water":
        too_high = too_high & ((ratio > MOST_SATURATION_OVER_ICE) | (temperature > ZERO_CELSIUS))
    return too_high | (ratio < -0.1)


def impossibly_warm(pressure: Values, temperature: Values) -> Values:
    """Whether air at the pressure of the tropopause or the lower stratosphere is near thawing."""
    return (pressure > 1200) & (pressure < 25_000) & (temperature > 268)


def air_density(air: Air) -> Values:
    """Moist air; the same as p / (R_moist T) in RTTOV's Eq. 15 and 16."""
    return Density().from_partial(_WET_MASS_FRACTION.reference(air), DRY_AIR, air)


def sonic_factor(air: Air) -> Values:
    """The sonic temperature over the air temperature."""
    return 1 + 0.32 * air.vapor / air.pressure
