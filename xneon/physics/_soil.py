"""The heat flux through a plate in the soil, and the heat that is stored above the plate.

Equation numbers are those of NEON.DOC.000814, revision D. A plate calibrates itself with a pulse of
heat from a film on its top. The heater comes on at t0 and goes off at t180, and by tc the plate has
cooled again. Voltages are in V, and fluxes in W m-2, positive downward.
"""

import math
from typing import NamedTuple

from xneon.physics._constants import Values

WATER_DENSITY = 1000.0  # kg m-3
ICE_DENSITY = 917.0  # kg m-3
LATENT_HEAT_OF_FUSION = 3.34e5  # J kg-1

# The angular frequency of the daily wave of the soil's temperature.
DAILY_FREQUENCY = 2 * math.pi / 86_400  # s-1
# The daily wave falls to 1 / e over some 5 cm of peat, or 15 cm of wet sand.
_DAMPING_DEPTH = 0.085  # m


class SpecificHeat(NamedTuple):
    """A specific heat in J kg-1 K-1, and the relative standard uncertainty that xneon gives it."""

    value: float
    relative_uncertainty: float


SPECIFIC_HEATS = {
    "minerals": SpecificHeat(840.0, 0.1),
    "organic_matter": SpecificHeat(1920.0, 0.1),
    "water": SpecificHeat(4180.0, 0.005),
    "ice": SpecificHeat(1.9e6 / ICE_DENSITY, 0.05),
}


# The plate


def pulse_response(
    at_start: Values, at_peak: Values, at_end: Values, heated_fraction: Values
) -> Values:
    """Return the voltage that a heating pulse adds to a straight baseline from t0 to tc (Eq. 1).

    ``V_a = V(t180) - ((V(tc) - V(t0)) (t180 - t0) / (tc - t0) + V(t0))``. The heater comes on at t0
    and goes off at t180, and by tc the plate has cooled. The plate's voltages at these times are
    ``at_start``, ``at_peak`` and ``at_end``. ``heated_fraction`` is ``(t180 - t0) / (tc - t0)``.
    """
    return at_peak - ((at_end - at_start) * heated_fraction + at_start)


def in_situ_sensitivity(
    response: Values,
    current_voltage: Values,
    film_resistance: Values,
    shunt_resistance: Values,
    area: Values,
) -> Values:
    """Return the plate's sensitivity from its response to a pulse (Eq. 2), in V per W m-2.

    ``E_f = 2 V_a R_r^2 A_s / (V_cur^2 R_s)``. ``V_cur`` is the voltage over the shunt ``R_r``
    through which the heater's current flows, and ``R_s`` is the film's resistance, both in ohm.
    ``A_s`` is the heated area in m2. The 2 is because half of the heat passes through the plate.
    """
    return 2 * response * shunt_resistance**2 * area / (current_voltage**2 * film_resistance)


def heat_flux(voltage: Values, sensitivity: Values) -> Values:
    """Return the flux ``V_s / E_f`` (Eq. 3), in W m-2, for a sensitivity in V per W m-2."""
    return voltage / sensitivity


def heater_failed(at_start: Values, at_peak: Values, at_end: Values, d: Values) -> Values:
    """Tell where a pulse did not heat the plate (Eq. 6): ``V(t180) - V(t0) < d |V(tc) - V(t0)|``.

    The voltages are the plate's when the heater comes on, when it goes off, and when the plate has
    cooled. The rise must be at least ``d`` times the baseline's drift. No rise at all is a failure
    too, which the equation alone would miss where the drift is 0.
    """
    rise = at_peak - at_start
    return (rise < d * abs(at_end - at_start)) | (rise <= 0)


def logger_uncertainty(voltage: Values, relative: Values, offset: Values) -> Values:
    """Return the standard uncertainty of a logged voltage (Eq. 10, 27 and 31), in V.

    It is ``relative |V| + offset``. The document omits the absolute value, which the negative
    voltages of the night need.
    """
    return relative * abs(voltage) + offset


def deflection(
    medium_conductivity: Values, thickness: Values, diameter: Values, plate_conductivity: Values
) -> Values:
    """Return the ratio of the flux through a round plate to the flux around it (Philip 1961).

    ``f = 1 / (1 - 1.92 (thickness / diameter) (1 - lambda_medium / lambda_plate))``, with lengths
    in m and thermal conductivities in W m-1 K-1.
    """
    return 1 / (1 - 1.92 * thickness / diameter * (1 - medium_conductivity / plate_conductivity))


# The soil above the plate


def dry_specific_heat(organic_fraction: Values, minerals: Values, organic_matter: Values) -> Values:
    """Return the specific heat of dry soil, in J kg-1 K-1: ``(1 - f) c_minerals + f c_organic``.

    ``f`` is the organic matter's fraction of the dry mass.
    """
    return (1 - organic_fraction) * minerals + organic_fraction * organic_matter


def heat_storage(capacity: Values, thickness: Values, warming: Values, seconds: Values) -> Values:
    """Return the rate at which a layer takes up heat by warming, in W m-2: ``C dz dT / dt``.

    The layer has a heat ``capacity`` in J m-3 K-1 and a ``thickness`` in m. Its mean temperature
    rises by ``warming`` K in the given ``seconds``.
    """
    return capacity * thickness * warming / seconds


def latent_storage(thickness: Values, ice_gain: Values, seconds: Values) -> Values:
    """Return the rate at which a layer takes up heat by thawing, in W m-2: ``-L dz dm / dt``.

    The layer has a ``thickness`` in m, and gains ``ice_gain`` kg m-3 of ice in the given
    ``seconds``. Freezing gives off heat, so the result is then negative.
    """
    return -LATENT_HEAT_OF_FUSION * thickness * ice_gain / seconds


def sampling_errors(
    storage: Values, lagged_storage: Values, offset: Values, missed_spread: Values
) -> tuple[Values, Values]:
    """Estimate how much of a layer's heat storage a few thermometers miss, in W m-2.

    The estimate is xneon's own. It expands a daily wave with the damping depth ``D`` to the second
    order in depth.

    Parameters
    ----------
    storage, lagged_storage
        The storage ``S``, and the storage ``S'`` a quarter of a day earlier, in W m-2.
    offset
        The thermometers' mean distance from the layer's middle, in m.
    missed_spread
        The mean square distance from the middle over the whole layer, minus the thermometers' mean
        square distance from the middle, in m2.

    Returns
    -------
    tuple
        The error from the thermometers' place in the layer, ``offset (S - S') / D``, and the error
        from the curvature of the temperature profile, ``missed_spread S' / D^2``.
    """
    from_place = offset / _DAMPING_DEPTH * (storage - lagged_storage)
    from_curvature = missed_spread / _DAMPING_DEPTH**2 * lagged_storage
    return from_place, from_curvature
