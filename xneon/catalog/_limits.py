"""Tell which values are plausible for a kind of quantity, and which stand for a missing value."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from xneon._typing import Array
from xneon.catalog._gases import H2O, MOLE_FRACTIONS, Gas
from xneon.catalog._quantities import DIRECTION, GAS_KINDS, PRESSURE, Kind
from xneon.physics._constants import STANDARD_PRESSURE, ZERO_CELSIUS
from xneon.physics._gas import QUANTITIES, SATURATION_QUANTITIES, Air
from xneon.units._parsing import Unit, parse_unit

_MOST_DIGITS = 10
# float32 cannot tell more digits from the next round number.
_MOST_WITH_DECIMALS = 6

_NINES = [
    float("9" * whole + "." + "9" * decimals)
    for whole in range(2, _MOST_DIGITS + 1)
    for decimals in range(max(_MOST_WITH_DECIMALS - whole, 0) + 1)
]
# Campbell's limits, the ends of 16 and 32 bits, and the round numbers of models.
_EITHER_SIGN = [*_NINES, 6999, 7999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 1e10, 1e15]
# ICOS's mark in an uncertainty, and ICARTT's for the limits of detection.
_NEGATIVE = [9.99, 9.999, 7777, 8888, 77777, 88888, 777777, 888888]

CODES = np.unique([*_EITHER_SIGN, *(-code for code in (*_EITHER_SIGN, *_NEGATIVE))])
# A code or a limit may have been through float32, or through a scale factor.
TOLERANCE = 2e-7
# From here down, a code is a fill value in almost any quantity and unit.
LARGE_NEGATIVE = -999.0


def is_among(values: Array, codes: Array) -> Array:
    """Whether each value is one of some sorted codes."""
    edges = np.stack([codes - abs(codes) * TOLERANCE, codes + abs(codes) * TOLERANCE], axis=1)
    # Neighbours such as 2**31 - 1 and 2**31 overlap, so starts and ends are counted apart.
    begun, ended = (np.searchsorted(np.sort(edge), values) for edge in edges.T)
    among: Array = begun > ended
    return among


_STANDARD_AIR = Air(STANDARD_PRESSURE, ZERO_CELSIUS, 0.0, STANDARD_PRESSURE)

# What anything in these units stays within, in SI. It only tells fill values from readings.
_READINGS = {
    parse_unit(units).dimension: limits
    for units, limits in {
        "Pa": (-math.inf, 900_000),
        "W m-2": (-math.inf, 5000),
        "m s-1": (-math.inf, 900),
        DIRECTION.si: DIRECTION.plausible,
    }.items()
}
_ANY_TEMPERATURE = (-math.inf, 1200.0)
_ANY_PERCENTAGE = (-math.inf, 9.0)


def in_standard_air(gas: Gas, quantity: str, mole_fraction: float) -> float:
    partial, molar_mass = mole_fraction * STANDARD_PRESSURE, gas.molar_mass / 1000
    return float(QUANTITIES[quantity].from_partial(partial, molar_mass, _STANDARD_AIR))


@lru_cache(maxsize=512)
def amount_of(gas: Gas, quantity: str) -> Kind:
    """A quantity of one gas, with the limits that follow from its mole fraction's."""
    kind = replace(GAS_KINDS[quantity], of_water=gas == H2O)
    if quantity in SATURATION_QUANTITIES or gas not in MOLE_FRACTIONS:
        return kind
    least, usual, most = (in_standard_air(gas, quantity, each) for each in MOLE_FRACTIONS[gas])
    if gas == H2O and not quantity.endswith("fraction"):
        # Saturation is worked out up to the boiling point.
        return replace(kind, ordinary=(least, usual), readings=(0, most))
    return replace(
        kind,
        usual_units=kind.usual_units[:2] if gas == H2O else kind.usual_units,
        label=f"{kind.label} of {gas.name}",
        plausible=(-most / (200 if gas == H2O else 5000), most),
        ordinary=(least, usual),
        readings=(0, most),
    )


@lru_cache(maxsize=512)
def aloft(kind: Kind) -> Kind:
    """The air can be far thinner and drier there, and the wind stronger."""
    if kind.key in (*SATURATION_QUANTITIES, "wind_speed"):
        return replace(kind, readings=None, doubted_below=-math.inf)
    if (kind.key, kind.plausible) == (PRESSURE.key, PRESSURE.plausible):
        return replace(kind, plausible=(0.0, kind.plausible[1]), doubted_below=-math.inf)
    return kind


def any_quantity(unit: Unit) -> Kind:
    """The kind of a variable of which only the unit is known."""
    per_volume = unit.dimension == (("[length]", -3),)
    readings = _READINGS.get(unit.dimension, (-math.inf, math.inf))
    if unit.is_temperature:
        readings = _ANY_TEMPERATURE
    elif unit.has("percent"):
        readings = _ANY_PERCENTAGE
    return Kind(
        "variable",
        unit.text,
        # Kelvins may be a difference that does not say so, but degrees are seldom so low.
        plausible=(0.0 if unit.offset else -math.inf, math.inf),
        readings=readings,
        fill_from=1e30 if per_volume else 1e20,
    )
