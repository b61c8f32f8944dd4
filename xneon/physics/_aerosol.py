"""Size distributions of aerosol particles, and the mean volume of a particle.

Equation and table numbers are those of Vidot and Hocking (2022), "Note on RTTOV unit conversions
for gases, clouds and aerosols". As in that note, radii are in um rather than in m.
"""

from collections.abc import Callable

import numpy as np

from xneon.physics._constants import Values

# Table 1: M*, the mass in g m-3 of one particle per cm3, in the order of RTTOV's numbers from 1.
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
# The mean mass, in kg, of a particle whose M* is 1.
KILOGRAMS_PER_FACTOR = 1e-9


def modified_gamma(
    radius: Values, a: float, alpha: float, gamma: float, mode_radius: float
) -> Values:
    """Return the modified gamma size distribution for one particle (Eq. 21), in um-1.

    ``n(r) = a r^alpha exp(-(alpha / gamma) (r / r_mode)^gamma)``, where the coefficient ``a`` is
    for radii in um.
    """
    return a * radius**alpha * np.exp(-alpha / gamma * (radius / mode_radius) ** gamma)


def log_normal(radius: Values, mode_radius: float, sigma: float) -> Values:
    """Return the log-normal size distribution for one particle (Eq. 22), in um-1.

    ``n(r) = exp(-(ln(r / r_mode) / ln sigma)^2 / 2) / (sqrt(2 pi) r ln sigma)``, where ``sigma`` is
    the geometric standard deviation. The note writes the same with logarithms to base 10.
    """
    width = np.log(sigma)
    bell = np.exp(-((np.log(radius / mode_radius) / width) ** 2) / 2)
    return bell / (np.sqrt(2 * np.pi) * radius * width)


def mean_volume(
    distribution: Callable[[Values], Values],
    min_radius: float,
    max_radius: float,
    mode_radius: float,
) -> float:
    """Return the mean volume of a spherical particle, in um3: Eq. 20 without the density.

    It is the integral of ``4/3 pi r^3 n(r) dr`` from ``min_radius`` to ``max_radius``, where ``n``
    is the ``distribution``, which peaks near ``mode_radius``.
    """
    from scipy.integrate import quad

    def volume_per_log_radius(log_radius: float) -> float:
        # The integral is over ln r, and dr = r d(ln r) gives the fourth power of the radius.
        radius = np.exp(log_radius)
        return float(4 / 3 * np.pi * radius**4 * distribution(radius))

    low, high = np.log(min_radius), np.log(max_radius)
    # Break points crowd around the mode, or the quadrature could step over a narrow distribution.
    distances = np.geomspace(1e-4, 10, 11)
    around_mode = np.log(mode_radius) + np.r_[-distances, distances]
    breaks = [point for point in around_mode if low < point < high]
    return float(quad(volume_per_log_radius, low, high, points=breaks, limit=400, epsabs=0)[0])
