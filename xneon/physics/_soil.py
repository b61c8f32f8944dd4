"""Compute the heat flux through a plate (NEON.DOC.000814), and the heat stored above it."""

import math

from xneon.physics._constants import Values


def response(at_start: Values, at_peak: Values, at_end: Values, heated_share: Values) -> Values:
    """Eq. 1: the voltage that the pulse adds to a straight baseline from t0 to tc.

    ``heated_share`` is (t180 - t0) / (tc - t0).
    """
    return at_peak - ((at_end - at_start) * heated_share + at_start)


def in_situ_sensitivity(
    response: Values, current_voltage: Values, film: Values, shunt: Values, area: Values
) -> Values:
    """Eq. 2, in V per W m-2: half of the film's heat passes through the plate."""
    return 2 * response * shunt**2 * area / (current_voltage**2 * film)


def heat_flux(voltage: Values, sensitivity: Values) -> Values:
    """Eq. 3."""
    return voltage / sensitivity


def heater_failed(at_start: Values, at_peak: Values, at_end: Values, d: Values) -> Values:
    """Eq. 6. No rise at all is a failure too, which the equation misses where nothing drifts."""
    rise = at_peak - at_start
    return (rise < d * abs(at_end - at_start)) | (rise <= 0)


def logger_uncertainty(voltage: Values, relative: Values, offset: Values) -> Values:
    """Eq. 10, 27 and 31, for voltages of either sign."""
    return relative * abs(voltage) + offset


def deflection(soil: Values, thickness: Values, diameter: Values, conductivity: Values) -> Values:
    """Philip (1961): the flux through a round plate over that in soil of some conductivity."""
    return 1 / (1 - 1.92 * thickness / diameter * (1 - soil / conductivity))


WATER_DENSITY = 1000.0  # kg m-3
ICE_DENSITY = 917.0  # kg m-3
LATENT_HEAT_OF_FUSION = 3.34e5  # J kg-1
# In J kg-1 K-1, each with the relative standard uncertainty that xneon gives it.
SPECIFIC_HEATS = {
    "minerals": (840.0, 0.1),
    "organic_matter": (1920.0, 0.1),
    "water": (4180.0, 0.005),
    "ice": (1.9e6 / ICE_DENSITY, 0.05),
}

DAILY_FREQUENCY = 2 * math.pi / 86_400  # s-1
# The daily wave falls to 1 / e over some 5 cm of peat, or 15 cm of wet sand.
_DAMPING_DEPTH = 0.085  # m


def dry_specific_heat(organic_fraction: Values, minerals: Values, organic_matter: Values) -> Values:
    return (1 - organic_fraction) * minerals + organic_fraction * organic_matter


def heat_storage(capacity: Values, thickness: Values, warming: Values, seconds: Values) -> Values:
    """W m-2 taken up by a layer whose mean temperature rises by ``warming`` in ``seconds``."""
    return capacity * thickness * warming / seconds


def latent_storage(thickness: Values, more_ice: Values, seconds: Values) -> Values:
    """W m-2 taken up by a layer in which ``more_ice``, in kg m-3, freezes."""
    return -LATENT_HEAT_OF_FUSION * thickness * more_ice / seconds


def sampling_errors(
    storage: Values, lagging: Values, offset: Values, missed_spread: Values
) -> tuple[Values, Values]:
    """What thermometers miss of a layer's storage, to the second order in a daily wave's depth.

    ``lagging`` is the storage a quarter of a day earlier. ``offset`` is the thermometers' mean
    distance from the layer's middle, and ``missed_spread`` how much less its mean square is than
    the layer's.
    """
    of_place = offset / _DAMPING_DEPTH * (storage - lagging)
    return of_place, missed_spread / _DAMPING_DEPTH**2 * lagging
