"""Calibrate a barometer, and reduce its pressure. Equation numbers are NEON.DOC.000653 B's."""

import numpy as np

from xneon.physics._constants import STANDARD_GRAVITY, STANDARD_PRESSURE, ZERO_CELSIUS, Values


def calibrated_pressure(reading: Values, c0: Values, c1: Values, c2: Values) -> Values:
    """Eq. 1, in the unit that the coefficients are made for."""
    return c2 * reading**2 + c1 * reading + c0


# The reduction keeps the WMO's conventional value, which R / M would miss in the fifth digit.
DRY_AIR_CONSTANT = 287.05  # J kg-1 K-1
LAPSE_RATE = 0.0065  # K m-1
VAPOR_LAPSE_RATE = 1.2e-3  # K Pa-1
LAPSE_RELATIVE_UNCERTAINTY = 0.2  # Eq. 31 and 39

_STANDARD_TEMPERATURE = 288.15  # K
_ICAO_EXPONENT = 287.05287 * LAPSE_RATE / STANDARD_GRAVITY


def gravity(latitude: Values, altitude: Values) -> Values:
    """Eq. 6, with the latitude in degrees."""
    sin2 = np.sin(latitude * (np.pi / 180)) ** 2
    sin2_doubled = 4 * sin2 * (1 - sin2)
    return 9.780356 * (1 + 0.0052885 * sin2 - 0.0000059 * sin2_doubled) - 3.086e-6 * altitude


def vapor_pressure_from_dew_point(dew_point: Values) -> Values:
    """Eq. 10, in a form that is safe at 0 degC."""
    celsius = dew_point - ZERO_CELSIUS
    return 1000 * 10 ** (7.5 * celsius / (237.3 + celsius) - 0.21411)


def mean_virtual_temperature(
    temperature: Values,
    vapor_pressure: Values,
    depth: Values,
    lapse_rate: Values,
    vapor_lapse_rate: Values,
) -> Values:
    """The denominator of Eq. 4, for a layer that reaches ``depth`` below the station."""
    return temperature + lapse_rate * depth / 2 + vapor_pressure * vapor_lapse_rate


def pressure_ratio(thickness: Values, local_gravity: Values, virtual_temperature: Values) -> Values:
    """Eq. 11: the pressure at the bottom of a layer over that at its top."""
    return np.exp(thickness * local_gravity / (DRY_AIR_CONSTANT * virtual_temperature))


def altimeter_setting(pressure: Values, altitude: Values) -> Values:
    """QNH: the ICAO standard atmosphere, followed down from the station's pressure altitude.

    With the altitude's sign changed, it is its own inverse.
    """
    top = (pressure / STANDARD_PRESSURE) ** _ICAO_EXPONENT
    bottom = top + LAPSE_RATE * altitude / _STANDARD_TEMPERATURE
    return STANDARD_PRESSURE * bottom ** (1 / _ICAO_EXPONENT)


def possible_pressures(altitude: Values) -> tuple[Values, Values]:
    """As far from the ICAO standard atmosphere's as weather takes the pressure.

    At sea level that is 861 to 1089 hPa. Cold and warm columns widen the range with altitude.
    """
    top = 1 - LAPSE_RATE * altitude / _STANDARD_TEMPERATURE
    standard, margin = STANDARD_PRESSURE * top ** (1 / _ICAO_EXPONENT), 1e-5 * altitude
    return standard * (0.85 - margin), standard * (1.075 + margin)


def dynamic_pressure(density: Values, wind_speed: Values) -> Values:
    """Eq. 15."""
    return density * wind_speed**2 / 2
