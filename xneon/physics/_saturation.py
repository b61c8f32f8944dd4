"""Saturation vapour pressure over water and ice, and its exact inverse."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from xneon.physics._constants import ZERO_CELSIUS, Values
from xneon.physics._solve import solve

Phase = Literal["water", "ice", "auto", "mixed"]
PHASES = ("water", "ice", "auto", "mixed")

_TRIPLE_POINT = 273.16
_ALL_ICE = 250.16
# 0 degC must stay water after a change of units has rounded it.
FREEZING = ZERO_CELSIUS - 1e-10
_INVERSE_ROUNDS = 4


class Magnus(NamedTuple):
    """``a`` (Pa), ``b``, ``c`` (K), and the enhancement factor ``f`` as a function of pressure."""

    a: float
    b: float
    c: float
    f: Callable[[Values], Values] = lambda pressure: 1.0


class Range(NamedTuple):
    """Where a formula holds, in degC: its authors' range, and beyond while it errs by under 1 %."""

    coldest_water: float
    warmest_water: float
    coldest_ice: float


class MagnusFormula(NamedTuple):
    """NEON.DOC.000852, Eq. 4: ``e = f a exp(b t / (c + t))``, with ``t`` counted from ``zero``."""

    water: Magnus
    ice: Magnus
    holds: Range
    zero: float = ZERO_CELSIUS

    def _coefficients(self, pressure: Values, ice: Values) -> list[Values]:
        """``f a``, ``b`` and ``c``. Choosing them first leaves one exponential for both phases."""
        over_ice, over_water = ((m.a * m.f(pressure), m.b, m.c) for m in (self.ice, self.water))
        return [np.where(ice, *pair) for pair in zip(over_ice, over_water, strict=True)]

    def vapor(self, temperature: Values, pressure: Values, ice: Values) -> Values:
        scale, b, c = self._coefficients(pressure, ice)
        t = temperature - self.zero
        return scale * np.exp(b * t / (c + t))

    def temperature(self, vapor: Values, pressure: Values, ice: Values) -> Values:
        scale, b, c = self._coefficients(pressure, ice)
        exponent = np.log(vapor / scale)
        return c * exponent / (b - exponent) + self.zero


class ReferenceFormula(NamedTuple):
    """``ln e`` of pure vapour as a function of the temperature, which has no closed inverse."""

    water: Callable[[Values], Values]
    ice: Callable[[Values], Values]
    holds: Range

    def _logarithm(self, temperature: Values, ice: Values) -> Values:
        return np.where(ice, self.ice(temperature), self.water(temperature))

    def vapor(self, temperature: Values, pressure: Values, ice: Values) -> Values:
        return np.exp(self._logarithm(temperature, ice))

    def temperature(self, vapor: Values, pressure: Values, ice: Values) -> Values:
        start = FORMULAS["alduchov1996"].temperature(vapor, pressure, ice)
        return solve(lambda t: self._logarithm(t, ice) - np.log(vapor), start, _INVERSE_ROUNDS)


def _sonntag_enhancement(pressure: Values) -> Values:
    """Zhou et al. (2021), Eq. A1, with the pressure in Pa."""
    return 1.0016 + 3.15e-8 * pressure - 7.4 / pressure


def _murphy_water(t: Values) -> Values:
    """Murphy and Koop (2005), Eq. 10."""
    blended = 53.878 - 1331.22 / t - 9.44523 * np.log(t) + 0.014025 * t
    rest = 54.842763 - 6763.22 / t - 4.210 * np.log(t) + 0.000367 * t
    return rest + np.tanh(0.0415 * (t - 218.8)) * blended


def _murphy_ice(t: Values) -> Values:
    """Murphy and Koop (2005), Eq. 7."""
    return 9.550426 - 5723.265 / t + 3.53068 * np.log(t) - 0.00728332 * t


def _hardy_water(t: Values) -> Values:
    """Hardy (1998): Wexler's formula on the ITS-90."""
    powers = [-1.8680009e-13, 7.0229056e-10, 1.6261698e-5, -2.737830188e-2, 1.954263612e1]
    return (-2.8365744e3 / t - 6.028076559e3) / t + np.polyval(powers, t) + 2.7150305 * np.log(t)


def _hardy_ice(t: Values) -> Values:
    powers = [2.7040955e-8, -3.4262402e-5, 1.39387003e-2, 2.232870244e1]
    return -5.8666426e3 / t + np.polyval(powers, t) + 6.7063522e-1 * np.log(t)


FORMULAS: dict[str, MagnusFormula | ReferenceFormula] = {
    "buck1981": MagnusFormula(
        Magnus(611.21, 17.368, 238.88, lambda pressure: 1.0007 + 3.46e-8 * pressure),
        Magnus(611.15, 22.452, 272.55, lambda pressure: 1.0003 + 4.18e-8 * pressure),
        Range(-30.7, 91.3, -81.6),
    ),
    "sonntag1990": MagnusFormula(
        Magnus(611.2, 17.62, 243.12, _sonntag_enhancement),
        Magnus(611.2, 22.46, 272.62, _sonntag_enhancement),
        Range(-49.5, 77.7, -81.8),
    ),
    "alduchov1996": MagnusFormula(
        Magnus(610.94, 17.625, 243.04), Magnus(611.21, 22.587, 273.86), Range(-54.4, 74.1, -101.2)
    ),
    "ifs": MagnusFormula(
        Magnus(611.21, 17.502, _TRIPLE_POINT - 32.19),
        Magnus(611.21, 22.587, _TRIPLE_POINT + 0.7),
        Range(-43.3, 78.5, -98.0),
        zero=_TRIPLE_POINT,
    ),
    "murphy2005": ReferenceFormula(_murphy_water, _murphy_ice, Range(-150.15, 114.5, -163.15)),
    "hardy1998": ReferenceFormula(_hardy_water, _hardy_ice, Range(-100.0, 100.0, -156.5)),
}


def is_frozen(temperature: Values) -> Values:
    return temperature < FREEZING


def is_ice(temperature: Values, over: str) -> Values:
    return is_frozen(temperature) if over == "auto" else over == "ice"


def saturation_pressure(temperature: Values, pressure: Values, formula: str, over: str) -> Values:
    """Eq. 5 and 6."""
    if over == "mixed":
        thaw = (temperature - _ALL_ICE) / (_TRIPLE_POINT - _ALL_ICE)
        weight = np.minimum(np.maximum(thaw, 0.0), 1.0) ** 2
        water, ice = (saturation_pressure(temperature, pressure, formula, p) for p in PHASES[:2])
        return weight * water + (1 - weight) * ice
    return FORMULAS[formula].vapor(temperature, pressure, is_ice(temperature, over))


def saturation_temperature(vapor: Values, pressure: Values, formula: str, over: str) -> Values:
    """Eq. 17 and 18. Dry air has none."""
    ice: Values = over == "ice"
    if over == "auto":
        ice = vapor < saturation_pressure(FREEZING, pressure, formula, "water")
    return FORMULAS[formula].temperature(vapor, pressure, ice)


def range_of(formula: str, over: str) -> tuple[float, float]:
    """In degC. Ice above its melting point is a convention, which has no error."""
    holds = FORMULAS[formula].holds
    low = holds.coldest_water if over == "water" else holds.coldest_ice
    return low, math.inf if over == "ice" else holds.warmest_water
