"""A barometer's calibration (NEON.DOC.000653)."""

from xneon.physics._constants import Values


def calibrated_pressure(reading: Values, c0: Values, c1: Values, c2: Values) -> Values:
    """Eq. 1, in the unit that the coefficients are made for."""
    return c2 * reading**2 + c1 * reading + c0
