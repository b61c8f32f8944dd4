"""Calibrate a barometer, and reduce its pressure to another altitude.

Equation numbers are those of NEON.DOC.000653, revision B. Pressures are in Pa, temperatures in K,
and altitudes in m above sea level.
"""

import numpy as np

from xneon.physics._constants import STANDARD_GRAVITY, STANDARD_PRESSURE, ZERO_CELSIUS, Values

# R_d. The reduction keeps the WMO's conventional value, which R / M would miss in the fifth digit.
DRY_AIR_GAS_CONSTANT = 287.05  # J kg-1 K-1
LAPSE_RATE = 0.0065  # alpha, in K m-1
VAPOR_LAPSE_RATE = 1.2e-3  # C_h, in K Pa-1
LAPSE_RELATIVE_UNCERTAINTY = 0.2  # of both lapse rates: Eq. 31 and 39

# In the ICAO standard atmosphere, T / T_0 = (p / p_0)^n, with n = R_d alpha / g_0.
_STANDARD_TEMPERATURE = 288.15  # T_0, in K
_ICAO_EXPONENT = 287.05287 * LAPSE_RATE / STANDARD_GRAVITY


def calibrated_pressure(reading: Values, c0: Values, c1: Values, c2: Values) -> Values:
    """Return ``C_2 p^2 + C_1 p + C_0`` (Eq. 1), in the units that the coefficients are made for."""
    return c2 * reading**2 + c1 * reading + c0


def gravity(latitude: Values, altitude: Values) -> Values:
    """Return the local gravity (Eq. 6), in m s-2, for a latitude in degrees.

    ``g = 9.780356 (1 + 0.0052885 sin^2(lat) - 0.0000059 sin^2(2 lat)) - 3.086e-6 z``
    """
    sin_squared = np.sin(latitude * (np.pi / 180)) ** 2
    sin_squared_of_double = 4 * sin_squared * (1 - sin_squared)
    at_sea_level = 9.780356 * (1 + 0.0052885 * sin_squared - 0.0000059 * sin_squared_of_double)
    return at_sea_level - 3.086e-6 * altitude


def vapor_pressure_from_dew_point(dew_point: Values) -> Values:
    """Return the vapour pressure (Eq. 10), in Pa, for a dew point in K.

    ``e = 10^(7.5 t / (237.3 + t) - 0.21411)`` kPa, with the dew point ``t`` in degC. The document
    writes the exponent in a form that divides by zero at 0 degC.
    """
    celsius = dew_point - ZERO_CELSIUS
    return 1000 * 10 ** (7.5 * celsius / (237.3 + celsius) - 0.21411)


def mean_virtual_temperature(
    temperature: Values,
    vapor_pressure: Values,
    depth: Values,
    lapse_rate: Values,
    vapor_lapse_rate: Values,
) -> Values:
    """Return the mean virtual temperature, in K, of a layer ``depth`` m deep below a station.

    This is the denominator of Eq. 4: ``T_v = T + alpha depth / 2 + e C_h``, with the station's
    temperature ``T`` and vapour pressure ``e``.
    """
    return temperature + lapse_rate * depth / 2 + vapor_pressure * vapor_lapse_rate


def pressure_ratio(thickness: Values, local_gravity: Values, virtual_temperature: Values) -> Values:
    """Return the ratio of the pressure at a layer's bottom to the pressure at its top (Eq. 11).

    It is ``exp(h g / (R_d T_v))``, for a layer that is ``h`` m thick.
    """
    return np.exp(thickness * local_gravity / (DRY_AIR_GAS_CONSTANT * virtual_temperature))


def altimeter_setting(pressure: Values, altitude: Values) -> Values:
    """Return the altimeter setting (QNH) for a station's pressure and altitude, in Pa.

    ``QNH = p_0 ((p / p_0)^n + alpha z / T_0)^(1 / n)``. This finds the level of the ICAO standard
    atmosphere that has the station's pressure ``p``, and gives the pressure ``z`` m below that
    level. With the sign of the altitude changed, the function is its own inverse.
    """
    # Both are temperatures of the standard atmosphere, as fractions of T_0.
    at_station = (pressure / STANDARD_PRESSURE) ** _ICAO_EXPONENT
    at_sea_level = at_station + LAPSE_RATE * altitude / _STANDARD_TEMPERATURE
    return STANDARD_PRESSURE * at_sea_level ** (1 / _ICAO_EXPONENT)


def possible_pressures(altitude: Values) -> tuple[Values, Values]:
    """Return the lowest and the highest pressure that weather gives at an altitude, in Pa.

    They are 0.85 and 1.075 times the ICAO standard atmosphere's pressure
    ``p_0 (1 - alpha z / T_0)^(1 / n)``, which at sea level is 861 to 1089 hPa. Cold and warm
    columns of air widen the range with altitude, here by 0.01 on each side for each km. These
    limits are xneon's own.
    """
    temperature_ratio = 1 - LAPSE_RATE * altitude / _STANDARD_TEMPERATURE
    standard = STANDARD_PRESSURE * temperature_ratio ** (1 / _ICAO_EXPONENT)
    margin = 1e-5 * altitude
    return standard * (0.85 - margin), standard * (1.075 + margin)


def dynamic_pressure(density: Values, wind_speed: Values) -> Values:
    """Return ``rho u^2 / 2`` (Eq. 15), in Pa, for a density in kg m-3 and a wind speed in m s-1."""
    return density * wind_speed**2 / 2
