"""NEON.DOC.000852, Tables 3 to 5, written out one equation at a time for GTC's numbers."""

import GTC

R, DRY, WATER, AVOGADRO = 8.314462618, 0.0289645, 0.01801528, 6.02214076e23
EPSILON = WATER / DRY
ICE = (611.15, 22.452, 272.55, 3e-4, 4.18e-8)
LIQUID = (611.21, 17.368, 238.88, 7e-4, 3.46e-8)

UNITS = {
    "partial_pressure": "Pa",
    "molar_density": "mol m-3",
    "mass_density": "kg m-3",
    "number_density": "m-3",
    "dry_mole_fraction": "mol mol-1",
    "wet_mole_fraction": "mol mol-1",
    "dry_mass_fraction": "kg kg-1",
    "wet_mass_fraction": "kg kg-1",
}
WATER_UNITS = UNITS | {
    "dew_point": "K",
    "relative_humidity": "percent",
    "vapor_pressure_deficit": "Pa",
}


def saturation(t, p):
    """Return the saturation vapour pressure (Eq. 5 and 6), over ice below 273.15 K."""
    c1, c2, c3, c4, c5 = ICE if GTC.value(t) < 273.15 else LIQUID
    return (1 + c4 + c5 * p) * c1 * GTC.exp(c2 * (t - 273.15) / (c3 + t - 273.15))


def dew_point(e, p):
    """Return the dew point or frost point (Eq. 17), in K."""
    c1, c2, c3, c4, c5 = ICE if GTC.value(e) < GTC.value(saturation(273.15, p)) else LIQUID
    logarithm = GTC.log(e / ((1 + c4 + c5 * p) * c1))
    return c3 * logarithm / (c2 - logarithm) + 273.15


def vapor_pressure(quantity, x, p, t):
    """Return the vapour pressure by Table 4, with Eq. 15 corrected."""
    equations = {
        "dew_point": lambda: saturation(x, p),
        "relative_humidity": lambda: saturation(t, p) * x / 100,
        "vapor_pressure_deficit": lambda: saturation(t, p) - x,
        "dry_mole_fraction": lambda: p * x / (1 + x),
        "dry_mass_fraction": lambda: p * x / (EPSILON + x),
        "wet_mass_fraction": lambda: p / (1 + EPSILON / x - EPSILON),
    }
    return equations.get(quantity, lambda: partial_pressure(quantity, x, WATER, p, t, 0))()


def partial_pressure(quantity, x, mass, p, t, e):
    """Return the partial pressure of a gas other than water, by Table 4."""
    return {
        "partial_pressure": x,
        "molar_density": x * R * t,
        "mass_density": x / mass * R * t,
        "number_density": x / AVOGADRO * R * t,
        "dry_mole_fraction": x * (p - e),
        "wet_mole_fraction": x * p,
        "dry_mass_fraction": DRY / mass * x * (p - e),
        "wet_mass_fraction": x * (e * WATER + (p - e) * DRY) / mass,
    }[quantity]


def amount(quantity, partial, mass, p, t, e):
    """Convert a partial pressure to a quantity by Table 5, with Eq. 27 corrected."""
    if quantity == "dew_point":
        return dew_point(partial, p)
    return {
        "partial_pressure": partial,
        "relative_humidity": partial / saturation(t, p) * 100,
        "vapor_pressure_deficit": saturation(t, p) - partial,
        "molar_density": partial / (R * t),
        "mass_density": partial * mass / (R * t),
        "number_density": partial * AVOGADRO / (R * t),
        "dry_mole_fraction": partial / (p - e),
        "wet_mole_fraction": partial / p,
        "dry_mass_fraction": mass / DRY * partial / (p - e),
        "wet_mass_fraction": mass * partial / (DRY * (p - e) + WATER * e),
    }[quantity]
