"""The heat stored in the soil above a plate (the calorimetric method)."""

from xneon.physics._constants import Values

WATER_DENSITY = 1000.0  # kg m-3
WATER_SPECIFIC_HEAT = 4180.0  # J kg-1 K-1
MINERAL_SPECIFIC_HEAT = 840.0  # J kg-1 K-1


def soil_heat_capacity(
    bulk_density: Values, specific_heat: Values, water_density: Values
) -> Values:
    """J m-3 K-1, from the mass of dry soil and of water in a cubic metre. Air adds next to none."""
    return bulk_density * specific_heat + water_density * WATER_SPECIFIC_HEAT


def heat_storage(heat_capacity: Values, depth: Values, warming: Values, seconds: Values) -> Values:
    """W m-2 taken up by a layer whose mean temperature rises by ``warming`` in ``seconds``."""
    return heat_capacity * abs(depth) * warming / seconds
