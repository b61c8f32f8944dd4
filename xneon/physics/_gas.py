"""Each measure of the amount of a gas, defined once: to and from the gas's partial pressure.

Any conversion is one measure's ``to_partial`` followed by another's ``from_partial``. The table
``QUANTITIES`` holds the measures by name. Other properties of moist air follow it.

Equation numbers are those of NEON.DOC.000852, revision B. The symbols are ``p`` for the air
pressure, ``e`` for the vapour pressure, ``e_s`` for the saturation vapour pressure and ``p_X`` for
the gas's partial pressure, all in Pa; ``T`` for the air temperature in K; and ``M_X``, ``M_dry``
and ``M_H2O`` for molar masses in kg mol-1.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xneon.physics._constants import (
    AVOGADRO,
    DRY_AIR_MOLAR_MASS,
    GAS_CONSTANT,
    WATER_MOLAR_MASS,
    ZERO_CELSIUS,
    Values,
)
from xneon.physics._saturation import (
    FORMULAS,
    FREEZING,
    is_ice,
    saturation_pressure,
    saturation_temperature,
)
from xneon.physics._solve import solve

WET_BULB = "wet_bulb_temperature"
# These humidities are themselves the temperature at which saturation is taken.
SATURATION_TEMPERATURES = ("dew_point", WET_BULB)
# These exist for water alone, and depend on the phase that saturation is taken over.
SATURATION_QUANTITIES = (*SATURATION_TEMPERATURES, "relative_humidity", "vapor_pressure_deficit")

# The highest credible relative humidities, as fractions. Real air hardly exceeds saturation over
# water. But an open-path analyser that is wet, or a sonic temperature that is a little off, gives
# up to 143 % in ordinary files.
MAX_SATURATION_RATIO = 1.45
MAX_SATURATION_RATIO_OVER_ICE = 2.2


@dataclass(frozen=True, eq=False)
class Air:
    """The state of the air around a gas, and how saturation is computed in it.

    Attributes
    ----------
    pressure, temperature
        The air pressure in Pa, and the air temperature in K.
    vapor
        The vapour pressure in Pa, or None while the vapour pressure is what is being computed.
    enhancing_pressure
        The air pressure in the enhancement factor of the saturation formulas. It is kept apart
        from ``pressure`` so that one can tell whether a result needs the pressure only there.
    formula, over
        The saturation formula, and the phase that saturation is taken over.
    saturation
        A known saturation vapour pressure at ``temperature``, which replaces the formula's.
    """

    pressure: Values
    temperature: Values
    vapor: Values
    enhancing_pressure: Values
    formula: str = "buck1981"
    over: str = "auto"
    saturation: Values = None

    def saturated_at(self, temperature: Values) -> Values:
        """Return the formula's saturation vapour pressure at any temperature, in Pa."""
        return saturation_pressure(temperature, self.enhancing_pressure, self.formula, self.over)

    @property
    def saturated(self) -> Values:
        """Return the saturation vapour pressure at the air's own temperature, in Pa."""
        return self.saturated_at(self.temperature) if self.saturation is None else self.saturation


class Quantity(Protocol):
    """A measure of the amount of a gas. Amounts are in SI, and ``molar_mass`` is in kg mol-1."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return the partial pressure, in Pa, of an amount in this measure."""

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Convert a partial pressure, in Pa, to an amount in this measure."""


class _PartialPressure:
    """The partial pressure itself, in Pa."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return the amount unchanged."""
        return amount

    from_partial = to_partial


@dataclass(frozen=True)
class _Density:
    """An amount per cubic metre, by the ideal gas law: ``rho = k p_X / (R T)``.

    ``k`` converts moles to what the density counts. It is ``per_mole``: 1 for mol m-3, and
    Avogadro's number for m-3. If ``per_mole`` is None, ``k`` is the molar mass, and the density is
    in kg m-3.
    """

    per_mole: float | None = None

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``p_X = rho R T / k`` (Eq. 8 and 9)."""
        return amount / self._per_pascal(molar_mass, air)

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Return ``rho = k p_X / (R T)`` (Eq. 20 and 21)."""
        return partial * self._per_pascal(molar_mass, air)

    def _per_pascal(self, molar_mass: float, air: Air) -> Values:
        """Return ``k / (R T)``, the density for a partial pressure of 1 Pa."""
        return (self.per_mole or molar_mass) / (GAS_CONSTANT * air.temperature)


@dataclass(frozen=True)
class Fraction:
    """A fraction of dry or moist air, in mol mol-1 or kg kg-1: ``x = w p_X / (p - d e)``.

    Eq. 10 to 16 and 22 to 27 all have this form, with these weights ``w`` and discounts ``d``:

    ==================  ===========  =================
    Fraction            w            d
    ==================  ===========  =================
    dry mole fraction   1            1
    wet mole fraction   1            0
    dry mass fraction   M_X / M_dry  1
    wet mass fraction   M_X / M_dry  1 - M_H2O / M_dry
    ==================  ===========  =================

    Eq. 15 and 27 are misprinted in the document, and this form corrects both.
    """

    by_mass: bool
    dry: bool

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``p_X = x (p - d e) / w`` (Eq. 11, 12, 14 and 16).

        If the air has no vapour pressure yet, the gas is the water vapour itself. Setting
        ``p_X = e`` then gives ``e = x p / (w + d x)`` (Eq. 10, 13 and 15).
        """
        weight, discount = self._weight(molar_mass), self._discount()
        # Where d is 0, the general form does not need e, so it serves for the water vapour too.
        if air.vapor is None and discount:
            return amount * air.pressure / (weight + discount * amount)
        return amount * self.reference_pressure(air) / weight

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Return ``x = w p_X / (p - d e)`` (Eq. 22 to 27)."""
        return self._weight(molar_mass) * partial / self.reference_pressure(air)

    def reference_pressure(self, air: Air) -> Values:
        """Return ``p - d e``, the denominator of the fraction, in Pa.

        It is the pressure of dry air that has the same moles (or mass) as the dry or moist air that
        the gas is a fraction of.
        """
        discount = self._discount()
        return air.pressure - discount * air.vapor if discount else air.pressure

    def _weight(self, molar_mass: float) -> float:
        """Return ``w``: ``M_X / M_dry`` for a mass fraction, and 1 for a mole fraction."""
        return molar_mass / DRY_AIR_MOLAR_MASS if self.by_mass else 1.0

    def _discount(self) -> float:
        """Return ``d``, the part of the vapour pressure that the denominator ``p - d e`` omits."""
        if self.dry:
            return 1.0
        return 1 - WATER_MOLAR_MASS / DRY_AIR_MOLAR_MASS if self.by_mass else 0.0


class _DewPoint:
    """The dew point ``T_d``, in K. Over ice it is the frost point."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``e = e_s(T_d)`` (Eq. 5)."""
        return air.saturated_at(amount)

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Return the ``T_d`` at which ``e_s(T_d) = e`` (Eq. 17)."""
        return saturation_temperature(partial, air.enhancing_pressure, air.formula, air.over)


class _RelativeHumidity:
    """The relative humidity, as a fraction rather than in percent."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``e = RH e_s(T)`` (Eq. 7)."""
        return amount * air.saturated

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Return ``RH = e / e_s(T)`` (Eq. 19)."""
        return partial / air.saturated


class _Deficit:
    """The vapour pressure deficit ``D = e_s(T) - e``, in Pa."""

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``e = e_s(T) - D``. The same subtraction also gives ``D`` from ``e``."""
        return air.saturated - amount

    from_partial = to_partial


class _WetBulb:
    """The wet-bulb temperature ``T_w`` of an aspirated psychrometer (WMO-No. 8, Annex 4.B), in K.

    ``e = e_s(T_w) - A p (T - T_w)``. For a wet bulb, ``A = 6.53e-4 (1 + 0.000944 t_w)`` K-1, with
    ``t_w`` in degC. Over ice the bulb is frozen, and ``A = 5.75e-4`` K-1.
    """

    # The search starts from the air's temperature. Dry desert air at 100 hPa takes the most steps.
    _ITERATIONS = 9

    def to_partial(self, amount: Values, molar_mass: float, air: Air) -> Values:
        """Return ``e`` for a wet-bulb temperature."""
        return self._vapor_pressure(amount, air, is_ice(amount, air.over))

    def from_partial(self, partial: Values, molar_mass: float, air: Air) -> Values:
        """Solve the psychrometer equation for the wet-bulb temperature ``T_w``, in K.

        With the phase ``"auto"``, the bulb is taken as frozen where a wet bulb would be below 0
        degC.
        """
        ice: Values = air.over == "ice"
        if air.over == "auto":
            ice = partial < self._vapor_pressure(FREEZING, air, False)

        def residual(bulb: Values) -> Values:
            return self._vapor_pressure(bulb, air, ice) - partial

        return solve(residual, air.temperature, self._ITERATIONS)

    def _vapor_pressure(self, bulb: Values, air: Air, ice: Values) -> Values:
        """Evaluate the psychrometer equation, for a bulb that is frozen where ``ice`` is true."""
        saturated = FORMULAS[air.formula].vapor_pressure(bulb, air.enhancing_pressure, ice)
        coefficient = np.where(ice, 5.75e-4, 6.53e-4 * (1 + 0.000944 * (bulb - ZERO_CELSIUS)))
        return saturated - coefficient * air.pressure * (air.temperature - bulb)


_WET_MASS_FRACTION = Fraction(by_mass=True, dry=False)
_MASS_DENSITY = _Density()

# Where a Dataset has several humidities, the one that comes first here is preferred.
QUANTITIES: dict[str, Quantity] = {
    "dry_mole_fraction": Fraction(by_mass=False, dry=True),
    "wet_mole_fraction": Fraction(by_mass=False, dry=False),
    "wet_mass_fraction": _WET_MASS_FRACTION,
    "dry_mass_fraction": Fraction(by_mass=True, dry=True),
    "partial_pressure": _PartialPressure(),
    "molar_density": _Density(per_mole=1.0),
    "mass_density": _MASS_DENSITY,
    "number_density": _Density(per_mole=AVOGADRO),
    "dew_point": _DewPoint(),
    "relative_humidity": _RelativeHumidity(),
    "vapor_pressure_deficit": _Deficit(),
    WET_BULB: _WetBulb(),
}


def air_density(air: Air) -> Values:
    """Return the density of moist air, in kg m-3: ``(M_dry (p - e) + M_H2O e) / (R T)``.

    This equals ``p / (R_moist T)`` in Eq. 15 and 16 of Vidot and Hocking (2022).
    """
    # This is the pressure at which dry air would have the same density as the moist air.
    as_dry_air = _WET_MASS_FRACTION.reference_pressure(air)
    return _MASS_DENSITY.from_partial(as_dry_air, DRY_AIR_MOLAR_MASS, air)


def sonic_factor(air: Air) -> Values:
    """Return the ratio of the sonic to the air temperature: ``T_s / T = 1 + 0.32 e / p``.

    Eq. 32 of Zhou et al. (2021) relates the two temperatures by a function that it does not
    specify. xneon uses this one.
    """
    return 1 + 0.32 * air.vapor / air.pressure


def temperature_of_saturation_formula(quantity: str, amount: Values, air: Air) -> Values:
    """Return the temperature, in K, at which converting a humidity evaluates the formula for e_s.

    That is the amount itself for a dew point or a wet bulb, and the air temperature for a relative
    humidity or a deficit. It is None if the conversion does not use the formula.
    """
    if quantity in SATURATION_TEMPERATURES:
        return amount
    if quantity in SATURATION_QUANTITIES and air.saturation is None:
        return air.temperature
    return None


def mask_impossible_vapor(vapor: Values, pressure: Values) -> Values:
    """Return a vapour pressure, with NaN where it exceeds the pressure of the whole air."""
    return np.where(vapor <= pressure, vapor, np.nan)


def is_impossible_saturation(ratio: Values, temperature: Values, over: str) -> Values:
    """Tell where a relative humidity, given as the fraction ``ratio``, is physically impossible.

    That is below -0.1 or above ``MAX_SATURATION_RATIO``. If the phase ``over`` may be ice, air at
    or below 0 degC is allowed up to ``MAX_SATURATION_RATIO_OVER_ICE``.
    """
    too_high = ratio > MAX_SATURATION_RATIO
    if over != "water":
        too_high = too_high & (
            (ratio > MAX_SATURATION_RATIO_OVER_ICE) | (temperature > ZERO_CELSIUS)
        )
    return too_high | (ratio < -0.1)


def is_impossibly_warm(pressure: Values, temperature: Values) -> Values:
    """Tell where air between 12 and 250 hPa is above 268 K.

    The tropopause and the lower stratosphere are never that near to thawing.
    """
    return (pressure > 1200) & (pressure < 25_000) & (temperature > 268)
