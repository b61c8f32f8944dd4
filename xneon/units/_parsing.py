"""Read unit strings: UDUNITS products, and the spellings that loggers and people use.

The list is short on purpose: a name that is not here is refused, so it cannot be misread as
some unit of another field. Long names are pint's; the other spellings are those of UDUNITS.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal

import pint

from xneon._errors import InputError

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


Basis = Literal["mass", "mole"]
Air = Literal["dry", "wet"]
_Factors = list[tuple[str | float, int]]

# This also bounds how deep brackets nest, and how long a number is.
LONGEST_UNIT = 200

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺\N{MINUS SIGN}", "0123456789-+-")
NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_NAME = re.compile(r"%|(?:[^\W\d]|[°℃])+")
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*(?:\(([-+]?\d+)\)|([-+]?\d+)(?:\.0(?!\d))?)(?!\.?\d)")
_BARE_POWER = re.compile(r"([-+]?\d+)(?!\.?\d|[eE][-+]?\d)")
_DIVIDE = re.compile(r"\s*/\s*|\s+per\s+", re.IGNORECASE)
_MULTIPLY = re.compile(r"\s*[*·]\s*|[.-](?=[^\W\d]|\()|\s+|(?=[^\W\d]|\()")
# The gas's name within its unit, as in "umolCO2 mol-1".
_GAS = re.compile(r"(?<=mol|..g)[ _]?(?:CO2|H2O|CH4|N2O)(?![^\W\d])")
# EddyPro marks a mole of dry air as mol_d, and one of ambient air as mol_a.
_AIR = re.compile(r"(?<=mol)_([ad])(?![^\W\d])")
# Others say it in words, as in "mol mol-1 dry".
_AIR_IN_WORDS = re.compile(r"[ _]\(?(dry|wet|moist)(?:[ _]air)?\)?$", re.IGNORECASE)
_BASES: dict[str, Basis] = {"gram": "mass", "mole": "mole", "liter": "mole", "pascal": "mole"}


@dataclass(frozen=True)
class Unit:
    """A unit, as ``SI value = scale * value + offset``.

    ``text`` is valid in UDUNITS. ``basis`` and ``air`` keep what a ratio's spelling says and its
    dimension does not: g/kg is by mass, mmol/mol by mole.
    """

    text: str
    scale: float
    offset: float
    dimension: tuple[tuple[str, int], ...]
    factors: tuple[tuple[str | float, int], ...]
    basis: Basis | None = None
    air: Air | None = None

    def to_si(self, value: Any) -> Any:
        return value * self.scale + self.offset

    def from_si(self, value: Any) -> Any:
        return (value - self.offset) / self.scale

    def fits(self, other: "Unit") -> bool:
        """Whether the two measure the same thing."""
        bases = {self.basis, other.basis} - {None}
        return self.dimension == other.dimension and len(bases) < 2

    def has(self, name: str) -> bool:
        """Whether the unit of this long name is one of the factors."""
        return any(factor == name for factor, _ in self.factors)

    def may_be_share_of(self, other: "Unit") -> bool:
        """Whether an uncertainty in this unit may be a relative one, as 1 % of a value in ppm."""
        return self.has("percent") and (other.basis is not None or other.scale < self.scale)

    @property
    def is_temperature(self) -> bool:
        return self.dimension == (("[temperature]", 1),)


def parse_unit(text: object, owner: str = "") -> Unit:
    """Read a unit, or refuse it by name. ``owner`` is the variable or argument that has it."""
    try:
        return _parse(str(text).strip())
    except _Unreadable as cause:
        of_owner = " of " + owner if owner else ""
        raise InputError(
            f"The units {str(text)!r:.300}" + of_owner + f" cannot be read: {cause}. "
            "Write them as UDUNITS does, for example 'kPa', 'degC' or 'umol mol-1'."
        ) from None


def try_unit(text: object) -> Unit | None:
    """The unit, or None where there is none or it cannot be read."""
    try:
        return None if text is None else _parse(str(text).strip())
    except _Unreadable:
        return None


def unit_as_found(text: object) -> Unit:
    """For work that needs no conversion: a unit that is absent or unknown fits only itself."""
    name = "" if text is None else str(text)
    return try_unit(text) or Unit(name, 1.0, 0.0, ((name, 1),), ())


def parse_amount(text: str, owner: str = "") -> tuple[float, Unit] | None:
    """Read a constant such as ``"83.5 kPa"``; None if the text does not begin with a number."""
    match = re.fullmatch(rf"\s*([-+]?{NUMBER.pattern})(?![\d,_])\s*(.*)", text)
    return (float(match[1]), parse_unit(match[2], owner)) if match else None


def split_scale(text: str) -> tuple[float, str]:
    """``"0.1 degC"`` as its factor and its unit. Any other text has the factor 1."""
    match = re.fullmatch(rf"\s*({NUMBER.pattern})\s*((?:[^\W\deE]|[%°℃]).*)", text)
    if match and 0 < float(match[1]) < math.inf and not _DIVIDE.match(f" {match[2]}"):
        return float(match[1]), match[2]
    return 1.0, text


class _Unreadable(Exception):
    pass


@lru_cache(maxsize=1024)
def _parse(written: str) -> Unit:
    if len(written) > LONGEST_UNIT:
        raise _Unreadable(f"they are longer than {LONGEST_UNIT} characters")
    plain = written[1:-1].strip() if written[:1] + written[-1:] == "[]" else written
    words = _AIR_IN_WORDS.search(plain)
    plain = plain[: words.start()].rstrip() if words else plain
    plain = respell(_GAS.sub("", plain.translate(_SUPERSCRIPTS)))
    marks = set(_AIR.findall(plain))
    if words:
        marks.add("d" if words[1].lower() == "dry" else "a")
    plain = _AIR.sub("", plain)
    spelt, end = _product(plain, 0)
    if end < len(plain):
        raise _Unreadable(f"{plain[end:]!r} is not understood")
    factors = [(_long_name(f) if isinstance(f, str) else f, power) for f, power in spelt]

    scale, dimension = 1.0, Counter[str]()
    for factor, power in factors:
        size, base = _in_si(factor) if isinstance(factor, str) else (factor, {})
        try:
            scale *= size**power
        except (OverflowError, ZeroDivisionError):
            scale = math.inf
        dimension.update({name: count * power for name, count in base.items()})
    if not 0 < scale < math.inf:
        raise _Unreadable("their size is zero or infinite")
    dims = tuple(sorted((name, power) for name, power in dimension.items() if power))
    if words and dims:
        raise _Unreadable(f"only a fraction can be of {words[1]} air")
    return Unit(
        text=next((t for t in (written, plain) if t in _KEPT_AS_WRITTEN), _udunits_text(factors)),
        scale=scale,
        offset=_offset(factors) if dims == (("[temperature]", 1),) else 0.0,
        dimension=dims,
        factors=tuple(factors),
        basis=None if dims else _basis(factors),
        air=None if len(marks) != 1 else "dry" if marks == {"d"} else "wet",
    )


# Valid in UDUNITS and common, so a result keeps the user's own spelling.
_KEPT_AS_WRITTEN = frozenset(
    {
        *(
            "%",
            "degrees_north",
            "degree_Celsius",
            "degrees_C",
            "celsius",
            "Celsius",
            "kelvin",
            "millibar",
        ),
        *("hectopascal", "ppmv", "ppbv", "1e-6", "1e-9", "1e-12", "W/m2", "W/m^2", "m/s"),
        *("kg/kg", "g/kg", "mol/mol", "mmol/mol", "umol/mol", "nmol/mol"),
    }
)


def _product(text: str, at: int) -> tuple[_Factors, int]:
    """Factors from left to right, as UDUNITS takes them: a slash divides by one factor only."""
    factors, at = _power(text, at)
    while at < len(text) and text[at] != ")":
        divide = _DIVIDE.match(text, at)
        if not (joint := divide or _MULTIPLY.match(text, at)):
            break
        more, at = _power(text, joint.end())
        factors += [(factor, -power if divide else power) for factor, power in more]
    return factors, at


def _power(text: str, at: int) -> tuple[_Factors, int]:
    factors: _Factors
    bare = True
    if text.startswith("(", at):
        factors, at = _product(text, at + 1)
        if not text.startswith(")", at):
            raise _Unreadable("a bracket is not closed")
        at += 1
    elif found := NUMBER.match(text, at):
        factors, at, bare = [(float(found[0]), 1)], found.end(), False
    elif found := _NAME.match(text, at):
        factors, at = [(found[0], 1)], found.end()
    else:
        raise _Unreadable(f"a unit is expected at {text[at:]!r}")
    if found := _POWER.match(text, at) or (_BARE_POWER.match(text, at) if bare else None):
        power = int(found[found.lastindex or 0])
        return [(factor, own * power) for factor, own in factors], found.end()
    return factors, at


def _long_name(name: str) -> str:
    for spelling in (name, name.lower()):
        for prefix, unit, _ in sorted(registry().parse_unit_name(spelling)):
            if (not prefix or unit in TAKE_PREFIXES) and _is_plain(name, spelling, prefix, unit):
                return prefix + unit
    raise _Unreadable(f"{name!r} is no unit that xneon knows")


def _is_plain(name: str, spelling: str, prefix: str, unit: str) -> bool:
    """pint also reads symbols with a plural s or a long prefix, which mean others to UDUNITS."""
    if len(spelling) > 3 and spelling.startswith(prefix + unit[:3]):
        return True
    plural = spelling.endswith("s") and unit != "second" and not unit.startswith("degree")
    return spelling == name and not plural and not (prefix and spelling.startswith(prefix))


def _in_si(name: str) -> tuple[float, dict[str, int]]:
    try:
        size, _ = registry().get_root_units(name)
        dimension = registry().get_dimensionality(name)
    except pint.PintError as error:
        raise _Unreadable(f"{name!r} is no unit that xneon knows") from error
    return float(size), {base: round(dimension[base]) for base in dimension}  # type: ignore[arg-type]


def _offset(factors: _Factors) -> float:
    if not any(factor in ZERO_POINTS for factor, _ in factors):
        return 0.0
    if len(factors) > 1:
        raise _Unreadable("a multiple of a temperature scale has no certain zero")
    return ZERO_POINTS[str(factors[0][0])]


def _basis(factors: _Factors) -> Basis | None:
    names = [factor for factor, _ in factors if isinstance(factor, str)]
    bases = {basis for name in names for stem, basis in _BASES.items() if name.endswith(stem)}
    cubes = any(str(factor).endswith("meter") and abs(power) == 3 for factor, power in factors)
    if cubes or PARTS_BY_VOLUME.intersection(names):
        bases.add("mole")
    return bases.pop() if len(bases) == 1 else None


def _udunits_text(factors: _Factors) -> str:
    """The factors in the form ``kg m-3``."""
    words = []
    for name, power in factors:
        if isinstance(name, str):
            word = UDUNITS_NAMES.get(name) or registry().get_symbol(name)
            words.append(word if power == 1 else f"{word}{power}")
        elif name != 1:
            words.append(f"{name**power:.15g}")
    return " ".join(words) or "1"
