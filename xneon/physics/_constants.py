"""Physical constants, in SI units."""

from typing import Any, TypeAlias

# A number, a NumPy array, or the uncertainty engine's stand-in for one.
Values: TypeAlias = Any

GAS_CONSTANT = 8.314462618  # J mol-1 K-1
AVOGADRO = 6.02214076e23  # mol-1
# The molar masses of dry air and of water.
DRY_AIR_MOLAR_MASS = 28.9645e-3  # kg mol-1
WATER_MOLAR_MASS = 18.01528e-3  # kg mol-1
ZERO_CELSIUS = 273.15  # K
STANDARD_GRAVITY = 9.80665  # m s-2
STANDARD_PRESSURE = 101_325.0  # Pa
