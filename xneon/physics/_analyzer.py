"""Infrared gas analysers (Zhou et al. 2021, doi:10.1029/2021EA001763)."""

from collections.abc import Sequence

import numpy as np

from xneon.physics._constants import Values
from xneon.physics._solve import solve

# Eq. 11 and 25: the precision term is a 95 % bound.
PRECISION_FACTOR = 1.96
# A polynomial of the fifth order needs them for a span gas at the top of its range.
_SPAN_ROUNDS = 12


def drift(limit: Values, temperature: Values, adjusted_at: Values, operating_span: float) -> Values:
    """Eq. 14, 20, 27 and 28: drift grows with the distance from the temperature of adjustment."""
    return abs(limit) * abs(temperature - adjusted_at) / operating_span


def cross_sensitivity(sensitivity: float, other: Values, reference: float) -> Values:
    """Eq. 21 and 29. Eq. 22 and 30 are their worst case over the other gas's range."""
    return abs(sensitivity * (other - reference))


def transmitted(absorptance: Values, other: Values = 0.0, sensitivity: Values = 0.0) -> Values:
    """The square bracket of Eq. 12 and 26: the light that is left, had the other gas taken none."""
    return 1 - absorptance + sensitivity * other


def zero_coefficient(of_zero_gas: Values) -> Values:
    """Eq. 13."""
    return 1 / of_zero_gas


def density(
    light: Values, zero: Values, span: Values, pressure: Values, coefficients: Sequence[float]
) -> Values:
    """Eq. 12 and 26, for the ``transmitted`` light."""
    return pressure * np.polyval([*coefficients[::-1], 0.0], (1 - light * zero) * span / pressure)


def span_coefficient(
    light: Values, zero: Values, known: Values, pressure: Values, coefficients: Sequence[float]
) -> Values:
    """Eq. 15, whose minimum is 0. It is NaN where the search does not get there."""

    def miss(span: Values) -> Values:
        return density(light, zero, span, pressure, coefficients) / known - 1

    span = solve(miss, 1.0, _SPAN_ROUNDS)
    return np.where((abs(miss(span)) < 1e-9) & (span > 0), span, np.nan)
