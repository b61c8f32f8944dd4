"""Saturation vapour pressure over water and ice, and its exact inverse.

Every formula has the Magnus form of NEON.DOC.000852, Eq. 4: ``e = f a exp(b t / (c + t))``.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from xneon.physics._constants import ZERO_CELSIUS, Values

Phase = Literal["water", "ice", "auto", "mixed"]
PHASES = ("water", "ice", "auto", "mixed")

_TRIPLE_POINT = 273.16
_ALL_ICE = 250.16
# 0 degC must stay water after a change of units has rounded it.
_FREEZING = ZERO_CELSIUS - 1e-10


class Magnus(NamedTuple):
    """``a`` (Pa), ``b``, ``c`` (K), and the enhancement factor ``f`` as a function of pressure."""

    a: float
    b: float
    c: float
    f: Callable[[Values], Values] = lambda pressure: 1.0


class SaturationFormula(NamedTuple):
    """Coefficients for both phases; ``t`` is counted from ``zero``."""

    water: Magnus
    ice: Magnus
    zero: float = ZERO_CELSIUS


def _sonntag_enhancement(pressure: Values) -> Values:
    """Zhou et al. (2021), Eq. A1, with the pressure in Pa."""
    return 1.0016 + 3.15e-8 * pressure - 7.4 / pressure


FORMULAS = {
    "buck1981": SaturationFormula(
        Magnus(611.21, 17.368, 238.88, lambda pressure: 1.0007 + 3.46e-8 * pressure),
        Magnus(611.15, 22.452, 272.55, lambda pressure: 1.0003 + 4.18e-8 * pressure),
    ),
    "sonntag1990": SaturationFormula(
        Magnus(611.2, 17.62, 243.12, _sonntag_enhancement),
        Magnus(611.2, 22.46, 272.62, _sonntag_enhancement),
    ),
    "alduchov1996": SaturationFormula(
        Magnus(610.94, 17.625, 243.04), Magnus(611.21, 22.587, 273.86)
    ),
    "ifs": SaturationFormula(
        Magnus(611.21, 17.502, _TRIPLE_POINT - 32.19),
        Magnus(611.21, 22.587, _TRIPLE_POINT + 0.7),
        zero=_TRIPLE_POINT,
    ),
}


def is_frozen(temperature: Values) -> Values:
    return temperature < _FREEZING


def _coefficients(formula: SaturationFormula, pressure: Values, ice: Values) -> list[Values]:
    """``f a``, ``b`` and ``c``. Choosing them first leaves one exponential for both phases."""
    over_ice, over_water = ((m.a * m.f(pressure), m.b, m.c) for m in (formula.ice, formula.water))
    return [np.where(ice, *pair) for pair in zip(over_ice, over_water, strict=True)]


def saturation_pressure(temperature: Values, pressure: Values, formula: str, over: str) -> Values:
    """Eq. 5 and 6."""
    if over == "mixed":
        thaw = (temperature - _ALL_ICE) / (_TRIPLE_POINT - _ALL_ICE)
        weight = np.minimum(np.maximum(thaw, 0.0), 1.0) ** 2
        water, ice = (saturation_pressure(temperature, pressure, formula, p) for p in PHASES[:2])
        return weight * water + (1 - weight) * ice
    ice = is_frozen(temperature) if over == "auto" else over == "ice"
    scale, b, c = _coefficients(FORMULAS[formula], pressure, ice)
    t = temperature - FORMULAS[formula].zero
    return scale * np.exp(b * t / (c + t))


def saturation_temperature(vapor: Values, pressure: Values, formula: str, over: str) -> Values:
    """Eq. 17 and 18. Dry air has none."""
    ice: Values = over == "ice"
    if over == "auto":
        ice = vapor < saturation_pressure(_FREEZING, pressure, formula, "water")
    scale, b, c = _coefficients(FORMULAS[formula], pressure, ice)
    exponent = np.log(vapor / scale)
    return c * exponent / (b - exponent) + FORMULAS[formula].zero
