"""Particle size distributions, and the mean mass of a particle.

Equation numbers are those of the note on RTTOV unit conversions (Vidot and Hocking, 2022).
"""

from collections.abc import Callable

import numpy as np

from xneon.physics._constants import Values

# Table 1, in g m-3 for one particle per cm3, in the order of RTTOV's type numbers from 1.
RTTOV_FACTORS = {
    "INSO": 2.37e-5,
    "WASO": 1.34e-9,
    "SOOT": 5.99e-11,
    "SSAM": 8.02e-7,
    "SSCM": 2.24e-4,
    "MINM": 2.78e-8,
    "MIAM": 5.53e-6,
    "MICM": 3.24e-4,
    "MITR": 1.59e-5,
    "SUSO": 2.28e-8,
    "VOLA": 3.9258e-5,
    "VAPO": 1.3431e-5,
    "ASDU": 1.473e-6,
}
KILOGRAMS_PER_FACTOR = 1e-9


def modified_gamma(radius: Values, a: float, alpha: float, gamma: float, mode: float) -> Values:
    """Eq. 21, for one particle. The radii are in the unit that ``a`` was made for."""
    return a * radius**alpha * np.exp(-alpha / gamma * (radius / mode) ** gamma)


def log_normal(radius: Values, mode: float, sigma: float) -> Values:
    """Eq. 22, for one particle, with natural logarithms."""
    width = np.log(sigma)
    return np.exp(-((np.log(radius / mode) / width) ** 2) / 2) / (
        np.sqrt(2 * np.pi) * radius * width
    )


def mean_volume(
    distribution: Callable[[Values], Values], smallest: float, largest: float, peak: float
) -> float:
    """The integral of Eq. 20 without the density. A narrow mode is sought at ``peak``."""
    from scipy.integrate import quad

    def per_log_radius(log_radius: float) -> float:
        radius = np.exp(log_radius)
        return float(4 / 3 * np.pi * radius**4 * distribution(radius))

    low, high = np.log(smallest), np.log(largest)
    steps = np.geomspace(1e-4, 10, 11)
    breaks = [x for x in np.log(peak) + np.r_[-steps, steps] if low < x < high]
    return float(quad(per_log_radius, low, high, points=breaks, limit=400, epsabs=0)[0])
