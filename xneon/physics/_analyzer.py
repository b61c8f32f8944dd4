"""The error terms and the working equation of an infrared gas analyser.

Equation numbers are those of Zhou et al. (2021), doi:10.1029/2021EA001763, which gives each
equation for H2O (Eq. 10 to 23) and again for CO2 (Eq. 24 to 31).
"""

from collections.abc import Sequence

import numpy as np

from xneon.physics._constants import Values
from xneon.physics._solve import solve

# Eq. 11 and 25: the precision term is a 95 % bound, of this many standard deviations.
PRECISION_FACTOR = 1.96
# A polynomial of the fifth order needs this many steps for a span gas at the top of its range.
_SPAN_ITERATIONS = 12


def drift(
    max_drift: Values, temperature: Values, adjusted_at: Values, operating_span: float
) -> Values:
    """Return the bound on the drift of the zero or the gain (Eq. 14, 20, 27 and 28).

    It is ``|d| |T_g - T_c| / (T_rh - T_rl)``, in the units of ``max_drift``, which is the drift
    ``d`` over the whole operating range. ``temperature`` is ``T_g``, ``adjusted_at`` is the
    temperature ``T_c`` at the last adjustment, and ``operating_span`` the range's width, all in K.
    """
    return abs(max_drift) * abs(temperature - adjusted_at) / operating_span


def cross_sensitivity(sensitivity: float, other_gas: Values, reference: float) -> Values:
    """Return the bound on the error that the other gas causes (Eq. 21 and 29), in mol mol-1.

    It is ``|s (x - x_ref)|``, where ``x`` is the other gas's mole fraction, and ``x_ref`` is that
    gas's mole fraction during the calibration. Eq. 22 and 30 are its worst case over the other
    gas's range.
    """
    return abs(sensitivity * (other_gas - reference))


def transmittance(
    absorptance: Values, other_absorptance: Values = 0.0, sensitivity: Values = 0.0
) -> Values:
    """Return the fraction of the light that would be left if the other gas had absorbed none.

    This is the square bracket of Eq. 12 and 26: ``1 - alpha + S alpha_other``. An absorptance
    ``alpha`` is 1 minus the ratio of the sample beam's power to the reference beam's power. ``S``
    is the cross-sensitivity.
    """
    return 1 - absorptance + sensitivity * other_absorptance


def zero_coefficient(zero_gas_transmittance: Values) -> Values:
    """Return the zero adjustment (Eq. 13): ``Z = 1 / transmittance`` in the zero gas."""
    return 1 / zero_gas_transmittance


def molar_density(
    transmitted: Values, zero: Values, span: Values, pressure: Values, coefficients: Sequence[float]
) -> Values:
    """Return the gas's molar density by the working equation (Eq. 12 and 26), in mol m-3.

    ``rho = P sum(a_i x^i)``, with ``x = (1 - t Z) G / P``. ``transmitted`` is the transmittance
    ``t``, ``zero`` is ``Z`` and ``span`` is ``G``. The ``coefficients`` begin with ``a_1``, and are
    for a pressure ``P`` in Pa.
    """
    # The polynomial has no constant term.
    highest_first = [*coefficients[::-1], 0.0]
    return pressure * np.polyval(highest_first, (1 - transmitted * zero) * span / pressure)


def span_coefficient(
    transmitted: Values,
    zero: Values,
    known_density: Values,
    pressure: Values,
    coefficients: Sequence[float],
) -> Values:
    """Find the span ``G`` with which ``molar_density`` gives the span gas's known density (Eq. 15).

    Eq. 15 minimises the difference between the two densities, and that minimum is 0. The result is
    NaN where the search finds no positive ``G`` that makes the two densities equal.
    """

    def relative_error(span: Values) -> Values:
        return molar_density(transmitted, zero, span, pressure, coefficients) / known_density - 1

    span = solve(relative_error, 1.0, _SPAN_ITERATIONS)
    return np.where((abs(relative_error(span)) < 1e-9) & (span > 0), span, np.nan)
