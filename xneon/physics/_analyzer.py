"""The accuracy model of infrared gas analysers (Zhou et al. 2021, doi:10.1029/2021EA001763)."""

from xneon.physics._constants import Values

# Eq. 11 and 25: the precision term is a 95 % bound.
PRECISION_FACTOR = 1.96


def drift(limit: Values, temperature: Values, adjusted_at: Values, operating_span: float) -> Values:
    """Eq. 14, 20, 27 and 28: drift grows with the distance from the temperature of adjustment."""
    return abs(limit) * abs(temperature - adjusted_at) / operating_span


def cross_sensitivity(sensitivity: float, reference: float, low: float, high: float) -> float:
    """Eq. 22 and 30: the worst case over the other gas's whole range."""
    return abs(sensitivity) * max(high - reference, reference - low)
