"""Aerosol types: RTTOV's thirteen, and any other from its size distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real

from xneon._errors import InputError, suggestion
from xneon.physics import _aerosol
from xneon.physics._aerosol import RTTOV_FACTORS

# From g cm-3 times um3 to g m-3 for one particle per cm3.
_TO_FACTOR = 1e-6


@dataclass(frozen=True)
class Aerosol:
    """A type of aerosol, of spherical particles. Radii are in um and densities in g cm-3.

    Build one with :meth:`log_normal`, :meth:`modified_gamma` or :meth:`mixture`.

    Args:
        factor: RTTOV's M*: the mass, in g m-3, of one particle per cm3.

    Example:
        >>> import xneon
        >>> ash = xneon.Aerosol.log_normal(mode_radius=0.610482, sigma=1.85, density=2.6)
        >>> f"{ash.factor:.3e}"
        '1.343e-05'
    """

    __module__ = "xneon"

    factor: float

    def __post_init__(self) -> None:
        _check_positive(factor=self.factor)

    @classmethod
    def log_normal(
        cls,
        mode_radius: float,
        sigma: float,
        density: float,
        *,
        min_radius: float = 0.005,
        max_radius: float = 7.5,
    ) -> "Aerosol":
        """A log-normal mode (Eq. 22), with ``sigma`` its geometric standard deviation."""
        _check_positive(mode_radius=mode_radius, sigma=sigma)
        if sigma <= 1:
            raise InputError(f"sigma={sigma!r} must be above 1: it is a geometric deviation.")
        distribution = partial(_aerosol.log_normal, mode=mode_radius, sigma=sigma)
        return cls(_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    def modified_gamma(
        cls,
        mode_radius: float,
        alpha: float,
        gamma: float,
        density: float,
        *,
        a: float | None = None,
        min_radius: float = 0.005,
        max_radius: float = 20.0,
    ) -> "Aerosol":
        """A modified gamma mode (Eq. 21). By default ``a`` normalises it to one particle."""
        _check_positive(mode_radius=mode_radius, alpha=alpha, gamma=gamma, a=1 if a is None else a)
        if a is None:
            shape, rate = (alpha + 1) / gamma, alpha / gamma / mode_radius**gamma
            a = gamma * math.exp(shape * math.log(rate) - math.lgamma(shape))
        distribution = partial(
            _aerosol.modified_gamma, a=a, alpha=alpha, gamma=gamma, mode=mode_radius
        )
        return cls(_factor(distribution, density, min_radius, max_radius, mode_radius))

    @classmethod
    def mixture(cls, modes: Sequence[tuple[float, "Aerosol | str | int"]]) -> "Aerosol":
        """Pairs of a share of the particles and a mode or RTTOV type. The shares add up to 1."""
        total = sum(weight for weight, _ in modes)
        if not abs(total - 1) <= 0.01 or any(weight < 0 for weight, _ in modes):
            raise InputError(f"The weights add up to {total:g}. Give shares that add up to 1.")
        return cls(sum(weight * factor_of(mode) for weight, mode in modes))


def factor_of(aerosol: object) -> float:
    """M* of an Aerosol, or of an RTTOV type by its name or number."""
    if isinstance(aerosol, Aerosol):
        return aerosol.factor
    if isinstance(aerosol, bytes):
        aerosol = aerosol.decode(errors="replace")
    if isinstance(aerosol, str) and aerosol.strip().upper() in RTTOV_FACTORS:
        return RTTOV_FACTORS[aerosol.strip().upper()]
    numbered = dict(enumerate(RTTOV_FACTORS.values(), start=1))
    if isinstance(aerosol, Real) and not isinstance(aerosol, bool) and aerosol in numbered:
        return numbered[int(float(aerosol))]
    raise InputError(
        f"{aerosol!r} is none of RTTOV's aerosol types, which are numbered 1 to {len(numbered)}. "
        f"{suggestion(aerosol, RTTOV_FACTORS)} For another type pass an xneon.Aerosol."
    )


def _factor(
    distribution: "partial[object]", density: float, smallest: float, largest: float, peak: float
) -> float:
    _check_positive(density=density, min_radius=smallest, max_radius=largest)
    if density > 25:
        raise InputError(f"density={density!r} is denser than any solid. Give it in g cm-3.")
    if not smallest <= peak < largest:
        raise InputError(
            f"mode_radius={peak!r} is not between min_radius={smallest!r} and "
            f"max_radius={largest!r}. Give all three in um."
        )
    return density * _aerosol.mean_volume(distribution, smallest, largest, peak) * _TO_FACTOR


def _check_positive(**numbers: object) -> None:
    for name, number in numbers.items():
        if not isinstance(number, Real) or not 0 < float(number) < math.inf:
            raise InputError(f"{name}={number!r} must be a number above 0.")
