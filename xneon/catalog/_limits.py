"""Tell which values are plausible for a kind of quantity, and which stand for a missing value."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from xneon._typing import Array
from xneon.catalog._gases import H2O, MOLE_FRACTIONS, Gas
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, WIND_DIRECTION, Kind
from xneon.physics._constants import STANDARD_PRESSURE, ZERO_CELSIUS
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES, Air
from xneon.units._parsing import Unit, parse_unit

# The codes that loggers and models write for a missing value

_MOST_DIGITS = 10
# float32 cannot tell more digits from the next round number.
_MOST_DIGITS_WITH_DECIMALS = 6
# 99, 99.9, 999, 999.9 and so on.
_NINES = [
    float("9" * whole + "." + "9" * decimals)
    for whole in range(2, _MOST_DIGITS + 1)
    for decimals in range(max(_MOST_DIGITS_WITH_DECIMALS - whole, 0) + 1)
]
# Campbell's limits, the ends of 16 and 32 bits, and the round numbers of models.
_EITHER_SIGN = [*_NINES, 6999, 7999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 1e10, 1e15]
# ICOS's mark in an uncertainty, and ICARTT's for the limits of detection.
_NEGATIVE_ONLY = [9.99, 9.999, 7777, 8888, 77777, 88888, 777777, 888888]

FILL_CODES = np.unique([*_EITHER_SIGN, *(-code for code in (*_EITHER_SIGN, *_NEGATIVE_ONLY))])
# The relative tolerance for a code or a limit, which may have been through float32 or a scale.
FLOAT32_TOLERANCE = 2e-7
# From here down, a code is a fill value in almost any quantity and unit.
LARGE_NEGATIVE = -999.0

# The range, in SI, that any reading of a dimension stays within. It only serves to tell fill values
# from readings where nothing but the unit is known.
_READINGS_BY_DIMENSION = {
    parse_unit("Pa").dimension: (-math.inf, 900_000),
    parse_unit("W m-2").dimension: (-math.inf, 5000),
    parse_unit("m s-1").dimension: (-math.inf, 900),
    parse_unit(WIND_DIRECTION.si).dimension: WIND_DIRECTION.plausible,
}
_ANY_TEMPERATURE = (-math.inf, 1200.0)
_ANY_PERCENTAGE = (-math.inf, 9.0)

_STANDARD_AIR = Air(STANDARD_PRESSURE, ZERO_CELSIUS, 0.0, STANDARD_PRESSURE)


def is_among(values: Array, codes: Array) -> Array:
    """Tell for each value whether it equals any of the ``codes``, within ``FLOAT32_TOLERANCE``."""
    margins = abs(codes) * FLOAT32_TOLERANCE
    # The intervals of neighbours such as 2**31 - 1 and 2**31 overlap, so starts and ends are
    # counted apart: a value is within an interval if more of them have begun than have ended.
    begun_count = np.searchsorted(np.sort(codes - margins), values)
    ended_count = np.searchsorted(np.sort(codes + margins), values)
    among: Array = begun_count > ended_count
    return among


def in_standard_air(gas: Gas, quantity: str, mole_fraction: float) -> float:
    """Convert a gas's mole fraction to another quantity, in SI, in dry air at 0 degC and 1 atm."""
    partial_pressure = mole_fraction * STANDARD_PRESSURE
    molar_mass = gas.molar_mass / 1000
    return float(QUANTITIES[quantity].from_partial(partial_pressure, molar_mass, _STANDARD_AIR))


@lru_cache(maxsize=512)
def gas_amount_kind(gas: Gas, quantity: str) -> Kind:
    """Return the ``Kind``, with its units and limits, for one measure of one gas.

    ``quantity`` is the measure, such as "dry_mole_fraction". The limits come from the gas's typical
    mole fractions. A gas that is not built in, or a measure that depends on saturation, such as the
    dew point, keeps the catalogue's general limits.
    """
    is_water = gas == H2O
    kind = replace(GAS_KINDS[quantity], of_water=is_water)
    if quantity in SATURATION_QUANTITIES or gas not in MOLE_FRACTIONS:
        return kind
    low, high, most = (in_standard_air(gas, quantity, limit) for limit in MOLE_FRACTIONS[gas])
    if is_water and not quantity.endswith("fraction"):
        # The plausible range stays wide, since saturation is worked out up to the boiling point.
        return replace(kind, ordinary=(low, high), readings=(0, most))
    return replace(
        kind,
        # Water keeps only the two largest units, such as mol mol-1 and mmol mol-1.
        usual_units=kind.usual_units[:2] if is_water else kind.usual_units,
        label=f"{kind.label} of {gas.name}",
        # Noise around zero gives small negative readings.
        plausible=(-most / (200 if is_water else 5000), most),
        ordinary=(low, high),
        readings=(0, most),
    )


@lru_cache(maxsize=512)
def kind_aloft(kind: Kind) -> Kind:
    """Return a kind of quantity with wider limits, for the thinner, drier and windier upper air.

    Kinds other than pressure, wind speed and the humidities that depend on saturation are returned
    unchanged.
    """
    if kind.key in (*SATURATION_QUANTITIES, "wind_speed"):
        return replace(kind, readings=None, doubted_below=-math.inf)
    # STATION_PRESSURE has the same key as PRESSURE but a narrower range, which it keeps.
    if kind.key == PRESSURE.key and kind.plausible == PRESSURE.plausible:
        return replace(kind, plausible=(0.0, kind.plausible[1]), doubted_below=-math.inf)
    return kind


def kind_for_unit(unit: Unit) -> Kind:
    """Make a ``Kind`` with very wide limits, for a variable of which only the unit is known."""
    is_number_density = unit.dimension == (("[length]", -3),)
    readings = _READINGS_BY_DIMENSION.get(unit.dimension, (-math.inf, math.inf))
    if unit.is_temperature:
        readings = _ANY_TEMPERATURE
    elif unit.has("percent"):
        readings = _ANY_PERCENTAGE
    return Kind(
        "variable",
        unit.text,
        # Only degC and degF, the units with an offset, are limited to above absolute zero. A
        # negative value in K may be a temperature difference that is not marked as such, but a
        # difference in degC or degF is seldom as low as absolute zero.
        plausible=(0.0 if unit.offset else -math.inf, math.inf),
        readings=readings,
        # A number density, in molecules per cubic metre, can be well above 1e20.
        fill_from=1e30 if is_number_density else 1e20,
    )
