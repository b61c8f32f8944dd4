"""Effective degrees of freedom, and Student's coverage factor for 95 %."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

_TOLERANCE = 2e-9


def reciprocal_freedom(contributions: Sequence[Any], freedoms: Sequence[Any], variance: Any) -> Any:
    """One over the effective degrees of freedom (Welch-Satterthwaite; NEON.DOC.000852, Eq. 51)."""
    per_variance = 1 / variance
    shares = [contribution**2 * per_variance for contribution in contributions]
    total = sum(share**2 / freedom for share, freedom in zip(shares, freedoms, strict=True))
    return np.where(variance == 0, 0.0, total)


def coverage_factor(reciprocal: Any, least_freedom: float = 1.0) -> Any:
    """Student's t for 95 % at ``1 / reciprocal`` degrees of freedom, not rounded.

    No source has fewer than ``least_freedom``, so neither has their sum.
    """
    reach = 2.0 ** -min(int(np.log2(min(least_freedom, 64))), 6)
    factor = np.polyval(_expansion(reach), reciprocal * (2 / reach) - 1)
    return np.where(reciprocal <= 1 + 1e-9, factor, np.nan)


@cache
def _expansion(reach: float) -> tuple[float, ...]:
    """The shortest polynomial that matches SciPy's quantile, which is too slow to call."""
    from scipy.special import stdtrit

    def exact(x: Any) -> Any:
        return stdtrit(2 / reach / (x + 1), 0.975)

    probes = np.linspace(-1 + 1e-9, 1, 201)
    for degree in range(2, 40):
        series = np.polynomial.Chebyshev.interpolate(exact, degree)
        if np.abs(series(probes) - exact(probes)).max() < _TOLERANCE:
            break
    return tuple(map(float, np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]))
