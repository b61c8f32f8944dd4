"""The saturation vapour pressure over water and ice, and its exact inverse.

Equation and table numbers are those of NEON.DOC.000852, revision B, unless another source is named.
Temperatures are in K, and pressures in Pa.

Throughout, ``formula`` is a key of ``FORMULAS``, and ``over`` is the phase that saturation is taken
over: ``"water"``, ``"ice"``, ``"auto"`` (ice below 0 degC) or ``"mixed"`` (a blend of the two). The
air pressure enters only the enhancement factor, by which moist air holds more than pure vapour.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.physics._solve import solve

Phase = Literal["water", "ice", "auto", "mixed"]
PHASES = ("water", "ice", "auto", "mixed")

# The mixed phase is all water above the first of these temperatures, and all ice below the second.
_TRIPLE_POINT = 273.16
_ALL_ICE = 250.16
# 0 degC must stay water after a change of units has rounded it.
FREEZING = ZERO_CELSIUS - 1e-10
_INVERSE_ITERATIONS = 4


def saturation_pressure(temperature: Values, pressure: Values, formula: str, over: str) -> Values:
    """Return the saturation vapour pressure at a temperature (Eq. 5 and 6), in Pa.

    Over the mixed phase it is ``w e_water + (1 - w) e_ice``, as in ECMWF's model, with
    ``w = ((T - 250.16) / 23)^2`` between 250.16 and 273.16 K.
    """
    if over == "mixed":
        thawed = (temperature - _ALL_ICE) / (_TRIPLE_POINT - _ALL_ICE)
        weight = np.minimum(np.maximum(thawed, 0.0), 1.0) ** 2
        over_water = saturation_pressure(temperature, pressure, formula, "water")
        over_ice = saturation_pressure(temperature, pressure, formula, "ice")
        return weight * over_water + (1 - weight) * over_ice
    return FORMULAS[formula].vapor_pressure(temperature, pressure, is_ice(temperature, over))


def saturation_temperature(vapor: Values, pressure: Values, formula: str, over: str) -> Values:
    """Return the temperature at which a vapour pressure saturates the air (Eq. 17 and 18), in K.

    Dry air has no such temperature, and gives NaN. ``"auto"`` takes ice where the vapour pressure
    is below saturation over water at 0 degC. The mixed phase has no inverse here.
    """
    ice: Values = over == "ice"
    if over == "auto":
        ice = vapor < saturation_pressure(FREEZING, pressure, formula, "water")
    return FORMULAS[formula].temperature(vapor, pressure, ice)


def is_frozen(temperature: Values) -> Values:
    """Tell where a temperature, in K, is below 0 degC."""
    return temperature < FREEZING


def is_ice(temperature: Values, over: str) -> Values:
    """Tell where saturation at a temperature is taken over ice, given the phase ``over``."""
    return is_frozen(temperature) if over == "auto" else over == "ice"


def valid_range(formula: str, over: str) -> tuple[float, float]:
    """Return the lowest and the highest temperature at which a formula holds, in degC.

    With ``over="ice"`` there is no upper limit. Saturation over ice above the melting point is only
    a convention, so there is no true value to err from.
    """
    valid = FORMULAS[formula].valid
    low = valid.coldest_water if over == "water" else valid.coldest_ice
    high = math.inf if over == "ice" else valid.warmest_water
    return low, high


class _ValidRange(NamedTuple):
    """The temperatures between which a saturation formula holds, in degC.

    They span the range that its authors give, extended as far as the formula errs by under 1 %.
    """

    coldest_water: float
    warmest_water: float
    coldest_ice: float


class _Magnus(NamedTuple):
    """The coefficients of a Magnus formula for one phase: ``a`` in Pa, ``b``, and ``c`` in K.

    ``enhancement`` gives the enhancement factor ``f`` for an air pressure in Pa.
    """

    a: float
    b: float
    c: float
    enhancement: Callable[[Values], Values] = lambda pressure: 1.0


class _MagnusFormula(NamedTuple):
    """A formula ``e = f a exp(b t / (c + t))`` (Eq. 4), where ``t`` is ``T - zero``."""

    water: _Magnus
    ice: _Magnus
    valid: _ValidRange
    zero: float = ZERO_CELSIUS

    def vapor_pressure(self, temperature: Values, pressure: Values, ice: Values) -> Values:
        """Return the saturation vapour pressure: over ice where ``ice`` is true, else water."""
        scale, b, c = self._coefficients(pressure, ice)
        t = temperature - self.zero
        return scale * np.exp(b * t / (c + t))

    def temperature(self, vapor: Values, pressure: Values, ice: Values) -> Values:
        """Invert the formula (Eq. 17): ``t = c x / (b - x)``, with ``x = ln(e / (f a))``."""
        scale, b, c = self._coefficients(pressure, ice)
        exponent = np.log(vapor / scale)
        return c * exponent / (b - exponent) + self.zero

    def _coefficients(self, pressure: Values, ice: Values) -> tuple[Values, Values, Values]:
        """Return ``f a``, ``b`` and ``c``: for ice where ``ice`` is true, and elsewhere for water.

        Choosing among the coefficients, rather than the results, needs only one exponential.
        """
        ice_scale = self.ice.a * self.ice.enhancement(pressure)
        water_scale = self.water.a * self.water.enhancement(pressure)
        return (
            np.where(ice, ice_scale, water_scale),
            np.where(ice, self.ice.b, self.water.b),
            np.where(ice, self.ice.c, self.water.c),
        )


class _ReferenceFormula(NamedTuple):
    """A formula for pure vapour, which has no enhancement factor and no closed inverse.

    ``water`` and ``ice`` each give ``ln(e / Pa)`` for a temperature in K.
    """

    water: Callable[[Values], Values]
    ice: Callable[[Values], Values]
    valid: _ValidRange

    def vapor_pressure(self, temperature: Values, pressure: Values, ice: Values) -> Values:
        """Return the saturation vapour pressure: over ice where ``ice`` is true, else water."""
        return np.exp(self._logarithm(temperature, ice))

    def temperature(self, vapor: Values, pressure: Values, ice: Values) -> Values:
        """Invert the formula by Newton's method, starting from a Magnus formula's answer."""
        start = FORMULAS["alduchov1996"].temperature(vapor, pressure, ice)
        return solve(lambda t: self._logarithm(t, ice) - np.log(vapor), start, _INVERSE_ITERATIONS)

    def _logarithm(self, temperature: Values, ice: Values) -> Values:
        """Return ``ln(e / Pa)`` at saturation."""
        return np.where(ice, self.ice(temperature), self.water(temperature))


def _sonntag_enhancement(pressure: Values) -> Values:
    """Return the enhancement factor of Zhou et al. (2021), Eq. A1, for a pressure in Pa."""
    return 1.0016 + 3.15e-8 * pressure - 7.4 / pressure


def _murphy_water(t: Values) -> Values:
    """Return ``ln(e / Pa)`` over water at ``t`` K, by Murphy and Koop (2005), Eq. 10."""
    blended = 53.878 - 1331.22 / t - 9.44523 * np.log(t) + 0.014025 * t
    base = 54.842763 - 6763.22 / t - 4.210 * np.log(t) + 0.000367 * t
    return base + np.tanh(0.0415 * (t - 218.8)) * blended


def _murphy_ice(t: Values) -> Values:
    """Return ``ln(e / Pa)`` over ice at ``t`` K, by Murphy and Koop (2005), Eq. 7."""
    return 9.550426 - 5723.265 / t + 3.53068 * np.log(t) - 0.00728332 * t


def _hardy_water(t: Values) -> Values:
    """Return ``ln(e / Pa)`` over water at ``t`` K, by Hardy (1998): Wexler's formula on the ITS-90.

    It is ``sum(g_i t^(i - 2)) + g_7 ln t``, for ``i`` from 0 to 6.
    """
    g6_to_g2 = [-1.8680009e-13, 7.0229056e-10, 1.6261698e-5, -2.737830188e-2, 1.954263612e1]
    return (-2.8365744e3 / t - 6.028076559e3) / t + np.polyval(g6_to_g2, t) + 2.7150305 * np.log(t)


def _hardy_ice(t: Values) -> Values:
    """Return ``ln(e / Pa)`` over ice at ``t`` K, by Hardy (1998).

    It is ``sum(k_i t^(i - 1)) + k_5 ln t``, for ``i`` from 0 to 4.
    """
    k4_to_k1 = [2.7040955e-8, -3.4262402e-5, 1.39387003e-2, 2.232870244e1]
    return -5.8666426e3 / t + np.polyval(k4_to_k1, t) + 6.7063522e-1 * np.log(t)


FORMULAS: dict[str, _MagnusFormula | _ReferenceFormula] = {
    # Table 3, after Buck (1981).
    "buck1981": _MagnusFormula(
        water=_Magnus(611.21, 17.368, 238.88, lambda pressure: 1.0007 + 3.46e-8 * pressure),
        ice=_Magnus(611.15, 22.452, 272.55, lambda pressure: 1.0003 + 4.18e-8 * pressure),
        valid=_ValidRange(-30.7, 91.3, -81.6),
    ),
    # Zhou et al. (2021), Eq. A1, after Sonntag (1990).
    "sonntag1990": _MagnusFormula(
        water=_Magnus(611.2, 17.62, 243.12, _sonntag_enhancement),
        ice=_Magnus(611.2, 22.46, 272.62, _sonntag_enhancement),
        valid=_ValidRange(-49.5, 77.7, -81.8),
    ),
    "alduchov1996": _MagnusFormula(
        water=_Magnus(610.94, 17.625, 243.04),
        ice=_Magnus(611.21, 22.587, 273.86),
        valid=_ValidRange(-54.4, 74.1, -101.2),
    ),
    # ECMWF's model, which writes the denominators as T - 32.19 and T + 0.7.
    "ifs": _MagnusFormula(
        water=_Magnus(611.21, 17.502, _TRIPLE_POINT - 32.19),
        ice=_Magnus(611.21, 22.587, _TRIPLE_POINT + 0.7),
        valid=_ValidRange(-43.3, 78.5, -98.0),
        zero=_TRIPLE_POINT,
    ),
    "murphy2005": _ReferenceFormula(
        _murphy_water, _murphy_ice, _ValidRange(-150.15, 114.5, -163.15)
    ),
    "hardy1998": _ReferenceFormula(_hardy_water, _hardy_ice, _ValidRange(-100.0, 100.0, -156.5)),
}
