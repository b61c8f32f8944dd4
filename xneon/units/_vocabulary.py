"""The unit names that xneon knows, in a pint registry of its own.

The list is short on purpose: a name that is not here is refused, so it cannot be misread as
some unit of another field. Long names are pint's; the other spellings are those of UDUNITS.
"""

import re
from functools import cache
from typing import Any

import pint

_DEFINITIONS = """
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u- = µ- = μ-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
deci- = 1e-1 = d-
deka- = 1e1 = da- = deca-
hecto- = 1e2 = h-
kilo- = 1e3 = k-
mega- = 1e6 = M-
giga- = 1e9 = G-
meter = [length] = m = metre
second = [time] = s = sec
kilogram = [mass] = kg
gram = 1e-3 * kilogram = g
mole = [substance] = mol
kelvin = [temperature] = K = degK = deg_K = degree_K = degrees_K = degreeK = degree_kelvin
volt = [voltage] = V
degree = [angle] = deg
radian = 57.29577951308232 * degree = rad
minute = 60 * second = min
hour = 3600 * second = h = hr
day = 86400 * second = d
foot = 0.3048 * meter = ft = feet
inch = 0.0254 * meter = in = inches
mile = 1609.344 * meter = mi
knot = 1852 * meter / hour = kt
mile_per_hour = mile / hour
liter = 1e-3 * meter ** 3 = L = l = litre
newton = kilogram * meter / second ** 2 = N
joule = newton * meter = J
watt = joule / second = W
pascal = newton / meter ** 2 = Pa
bar = 1e5 * pascal
standard_atmosphere = 101325 * pascal = atm = atmosphere
torr = 133.322387415 * pascal = Torr
millimeter_Hg = 133.322387415 * pascal = mmHg = mm_Hg
inch_Hg = 25.4 * millimeter_Hg = inHg = in_Hg
pound_force_per_square_inch = 6894.757293168361 * pascal = psi
degree_Celsius = kelvin = degC = deg_C = degrees_C = degree_C = degreeC = celsius = °C = ℃
degree_Fahrenheit = 5 / 9 * kelvin = degF = deg_F = degrees_F = degree_F = degreeF = fahrenheit
delta_degree_Celsius = kelvin
delta_degree_Fahrenheit = 5 / 9 * kelvin
percent = 1e-2 = %
ppm = 1e-6 = _ = ppmv
ppb = 1e-9 = _ = ppbv
ppt = 1e-12 = _ = pptv
count = 1
"""

# Kelvin at the zero of each scale. Within a product the scales count as differences.
ZERO_POINTS = {"degree_Celsius": 273.15, "degree_Fahrenheit": 459.67 * 5 / 9}
PARTS_BY_VOLUME = frozenset({"ppm", "ppb", "ppt"})
TAKE_PREFIXES = frozenset(
    {"meter", "second", "gram", "mole", "kelvin", "volt", "liter", "newton", "joule", "watt"}
    | {"pascal", "bar"}
)
# How a unit is written, where that is not its symbol above.
UDUNITS_NAMES = {
    "degree": "degree",
    "percent": "percent",
    "torr": "Torr",
    "kilogram": "kg",
    "mile_per_hour": "(mile/hour)",
    "pound_force_per_square_inch": "psi",
    "delta_degree_Celsius": "K",
    "delta_degree_Fahrenheit": "degF",
}

_DEGREES = r"(?:deg(?:rees?|s)?\.?|[°º˚])[ _]?"
# What people write for a whole unit, in any letter case.
_SPELLINGS = {
    rf"(?:{_DEGREES})?c(?:elsius|entigrade)?|oc": "degC",
    rf"(?:{_DEGREES})?f(?:ahrenheit)?": "degF",
    rf"(?:{_DEGREES})?k(?:elvins?)?": "K",
    rf"(?:decimal[ _]?)?{_DEGREES}(?:n|north)": "degrees_north",
    rf"(?:decimal[ _]?)?{_DEGREES}(?:t|true)?": "degree",
    r"mbs?|hpa|hectopascals?|millibars?": "hPa",
    r"kpa": "kPa",
    r"(?-i:pa|PA)": "Pa",
    r"(?-i:MBAR|mBar)": "hPa",
    r"in(?:ch(?:es)?)?[ _]?hg": "inHg",
    r"mm[ _]?hg": "mmHg",
    r"(?:m|meters?|metres?)[ _]?\(?(?:a\.?s\.?l\.?|a?msl|a\.?g\.?l\.?)\)?": "m",
    r"gpm|geopotential[ _](?:meters?|metres?)": "m",
    r"(?:molec(?:ules?)?|#)\.? ?(?:/ ?cm\^?3|cm\^?-3)": "cm-3",
    r"(?:molec(?:ules?)?|#)\.? ?(?:/ ?m\^?3|m\^?-3)": "m-3",
    r"% ?\(?(?:by )?(?:vol|v/v)\.?\)?|vol\.?[ -]?%": "cL L-1",
    r"|unitless|dimensionless|fraction|none|-|\(?0 ?- ?1\)?": "1",
    r"%[ _]?rh|rh[ _]?%|pct|per ?cent": "percent",
    r"(?-i:m/S)": "m s-1",
    r"kts|(?-i:kn)": "knot",
    r"mph": "mile hour-1",
    r"(?-i:mv)": "mV",
    r"(?-i:[uµμ]v)": "uV",
    # As makers of heat flux plates write it.
    r"(?-i:[uµμ]V) ?/ ?w ?(?:/ ?m\^?[2²]|m-2)": "uV m2 W-1",
    r"wm-2|w/m\^?2": "W m-2",
    r"ppmv?": "ppm",
    r"ppbv?": "ppb",
}


def respell(text: str) -> str:
    """The UDUNITS form of a unit that is commonly written another way; any other text as it is."""
    for pattern, proper in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return proper
    return text


@cache
def registry() -> "pint.UnitRegistry[Any]":
    """A private registry: the application's own is never read or changed."""
    units: pint.UnitRegistry[Any] = pint.UnitRegistry(None)
    units.load_definitions(_DEFINITIONS.strip().splitlines())
    units.define("@alias degree = degrees_north")
    return units
