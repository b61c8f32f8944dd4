"""Read unit strings: UDUNITS products, and the spellings that loggers and people use.

The list of units is short on purpose: a name that is not here is refused, so it cannot be misread
as some unit of another field. Long names are pint's; the other spellings are those of UDUNITS.

A string is read in three steps. Its remarks on the gas and the air are taken off, and a common
spelling is replaced by that of UDUNITS. A small recursive parser then splits it into factors with
their powers. Last, a private pint registry gives the size and the dimension of each single factor.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import pint

from xneon._errors import InputError

# What a ratio compares: masses, or amounts of substance (which volumes and pressures stand for).
Basis = Literal["mass", "mole"]
# Whether a fraction is one of dry air, or of air with its water vapour.
AirMoisture = Literal["dry", "wet"]
# The factors of a product, each a unit's name or a number, with their powers.
_Factors = list[tuple[str | float, int]]

# The most characters in a unit. This also bounds how deep brackets nest, and how long a number is.
LONGEST_UNIT = 200

# The known units and their spellings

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
_ZERO_POINTS = {"degree_Celsius": 273.15, "degree_Fahrenheit": 459.67 * 5 / 9}
_TEMPERATURE_DIMENSION = (("[temperature]", 1),)
_PARTS_BY_VOLUME = frozenset({"ppm", "ppb", "ppt"})
_BASIS_OF_UNIT: dict[str, Basis] = {
    "gram": "mass",
    "mole": "mole",
    "liter": "mole",
    "pascal": "mole",
}
_UNITS_WITH_PREFIXES = frozenset(
    {"meter", "second", "gram", "mole", "kelvin", "volt", "liter", "newton", "joule", "watt"}
    | {"pascal", "bar"}
)
# Valid in UDUNITS and common, so a result keeps the user's own spelling.
_KEPT_AS_WRITTEN = frozenset(
    {"degree_Celsius", "degrees_C", "celsius", "Celsius", "kelvin", "millibar", "hectopascal"}
    | {"%", "ppmv", "ppbv", "1e-6", "1e-9", "1e-12", "degrees_north", "W/m2", "W/m^2", "m/s"}
    | {"kg/kg", "g/kg", "mol/mol", "mmol/mol", "umol/mol", "nmol/mol"}
)
# How a unit is written, where that is not its symbol above.
_UDUNITS_NAMES = {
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
# What people write for a whole unit, in any letter case, and its spelling in UDUNITS.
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

# The grammar

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺\N{MINUS SIGN}", "0123456789-+-")
NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_NAME = re.compile(r"%|(?:[^\W\d]|[°℃])+")
# A power as in "m^2" or "s**(-1)", and one with no operator, as in "m2" or "s-1".
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*(?:\(([-+]?\d+)\)|([-+]?\d+)(?:\.0(?!\d))?)(?!\.?\d)")
_BARE_POWER = re.compile(r"([-+]?\d+)(?!\.?\d|[eE][-+]?\d)")
_DIVIDE = re.compile(r"\s*/\s*|\s+per\s+", re.IGNORECASE)
_MULTIPLY = re.compile(r"\s*[*·]\s*|[.-](?=[^\W\d]|\()|\s+|(?=[^\W\d]|\()")
# The gas's name within its unit, as in "umolCO2 mol-1".
_GAS = re.compile(r"(?<=mol|..g)[ _]?(?:CO2|H2O|CH4|N2O)(?![^\W\d])")
# EddyPro marks a mole of dry air as mol_d, and one of ambient air as mol_a.
_AIR_MARK = re.compile(r"(?<=mol)_([ad])(?![^\W\d])")
# Others say it in words, as in "mol mol-1 dry".
_AIR_IN_WORDS = re.compile(r"[ _]\(?(dry|wet|moist)(?:[ _]air)?\)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Unit:
    """A unit that has been read, with ``SI value = scale * value + offset``.

    Attributes
    ----------
    text : str
        Its spelling in results, which is valid in UDUNITS.
    dimension : tuple
        The base dimensions with their powers, sorted, such as ``(("[length]", 1),)``.
    factors : tuple
        The unit names (such as "kilopascal") and numbers that it is a product of, with powers.
    basis, air : str or None
        What a ratio's spelling says and its dimension does not: g/kg is by "mass", and
        mmol/mol_d is by "mole" of "dry" air. None if the spelling does not say.
    """

    text: str
    scale: float
    offset: float
    dimension: tuple[tuple[str, int], ...]
    factors: tuple[tuple[str | float, int], ...]
    basis: Basis | None = None
    air: AirMoisture | None = None

    def to_si(self, value: Any) -> Any:
        """Convert a number or an array from this unit to SI."""
        return value * self.scale + self.offset

    def from_si(self, value: Any) -> Any:
        """Convert a number or an array from SI to this unit."""
        return (value - self.offset) / self.scale

    def fits(self, other: "Unit") -> bool:
        """Tell whether two units measure the same thing. A mass ratio does not fit a mole ratio."""
        bases = {self.basis, other.basis} - {None}
        return self.dimension == other.dimension and len(bases) < 2

    def has(self, name: str) -> bool:
        """Tell whether a unit, given by its full name such as "percent", is one of the factors."""
        return any(factor == name for factor, _ in self.factors)

    def may_be_fraction_of(self, other: "Unit") -> bool:
        """Tell whether an uncertainty in this unit could be a fraction of a value in ``other``.

        An uncertainty of 1 % beside a value in ppm could be relative or absolute. The same holds
        for a percentage beside any ratio by mass or by mole, or any unit smaller than a percent.
        """
        return self.has("percent") and (other.basis is not None or other.scale < self.scale)

    @property
    def is_temperature(self) -> bool:
        return self.dimension == _TEMPERATURE_DIMENSION


def parse_unit(text: object, owner: str = "") -> Unit:
    """Read a unit, or raise an InputError that says what is wrong with it.

    ``owner`` is how the error names the variable or argument that has the unit.
    """
    try:
        return _parse(str(text).strip())
    except _Unreadable as cause:
        subject = f"The units {str(text)!r:.300}"
        if owner:
            subject = subject + " of " + owner
        raise InputError(
            subject + f" cannot be read: {cause}. "
            "Write them as UDUNITS does, for example 'kPa', 'degC' or 'umol mol-1'."
        ) from None


def try_unit(text: object) -> Unit | None:
    """Read a unit. Return None if the text is None or cannot be read."""
    try:
        return None if text is None else _parse(str(text).strip())
    except _Unreadable:
        return None


def parse_unit_leniently(text: object) -> Unit:
    """Read a unit without ever raising an error, for work that needs no conversion.

    A unit that is absent or unknown gets a dimension of its own, so that it fits only itself.
    """
    name = "" if text is None else str(text)
    return try_unit(text) or Unit(name, scale=1.0, offset=0.0, dimension=((name, 1),), factors=())


def parse_amount(text: str, owner: str = "") -> tuple[float, Unit] | None:
    """Read a constant such as "83.5 kPa", and return its number and its unit.

    Return None if the text does not begin with a number. ``owner`` is how an error names the
    argument, if the unit after the number cannot be read.
    """
    match = re.fullmatch(rf"\s*([-+]?{NUMBER.pattern})(?![\d,_])\s*(.*)", text)
    return (float(match[1]), parse_unit(match[2], owner)) if match else None


def split_scale(text: str) -> tuple[float, str]:
    """Split a text such as "0.1 degC" into its factor and its unit.

    Any other text, such as "degC", "1e-6" or "1 per s", comes back whole, with the factor 1.
    """
    match = re.fullmatch(rf"\s*({NUMBER.pattern})\s*((?:[^\W\deE]|[%°℃]).*)", text)
    if match and 0 < float(match[1]) < math.inf and not _DIVIDE.match(f" {match[2]}"):
        return float(match[1]), match[2]
    return 1.0, text


class _Unreadable(Exception):
    """A unit that cannot be read. The message is the cause alone, for ``parse_unit`` to quote."""


@lru_cache(maxsize=1024)
def _parse(written: str) -> Unit:
    """Read a unit string that has no spaces around it, or raise ``_Unreadable``."""
    if len(written) > LONGEST_UNIT:
        raise _Unreadable(f"they are longer than {LONGEST_UNIT} characters")
    tidied = _tidy(written)
    factors = _read_factors(tidied.product)
    scale, dimension = _scale_and_dimension(factors)
    if tidied.air_word and dimension:
        raise _Unreadable(f"only a fraction can be of {tidied.air_word} air")
    text = _udunits_text(factors)
    if written in _KEPT_AS_WRITTEN:
        text = written
    elif tidied.product in _KEPT_AS_WRITTEN:
        text = tidied.product
    return Unit(
        text=text,
        scale=scale,
        offset=_zero_point(factors) if dimension == _TEMPERATURE_DIMENSION else 0.0,
        dimension=dimension,
        factors=tuple(factors),
        basis=None if dimension else _basis_of_ratio(factors),
        air=tidied.air,
    )


class _TidiedUnit(NamedTuple):
    """A unit string, split into the ``product`` of units and its remark on wet or dry air.

    ``air`` is None if the string says neither wet nor dry, or says both. ``air_word`` is the word
    "dry", "wet" or "moist" at the string's end, or is empty.
    """

    product: str
    air: AirMoisture | None
    air_word: str


def _tidy(written: str) -> _TidiedUnit:
    """Prepare a unit string for parsing, and mend common misspellings.

    Square brackets around it are dropped, as is a gas's name, as in "umolCO2". A remark on wet or
    dry air, as in "mol_d" or "mol mol-1 dry", is taken off and returned separately.
    """
    text = written
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1].strip()
    air_word = ""
    moistures: set[AirMoisture] = set()
    if in_words := _AIR_IN_WORDS.search(text):
        air_word = in_words[1]
        moistures.add("dry" if air_word.lower() == "dry" else "wet")
        text = text[: in_words.start()].rstrip()
    text = _respell(_GAS.sub("", text.translate(_SUPERSCRIPTS)))
    for mark in _AIR_MARK.findall(text):
        moistures.add("dry" if mark == "d" else "wet")
    air = moistures.pop() if len(moistures) == 1 else None
    return _TidiedUnit(_AIR_MARK.sub("", text), air, air_word)


def _respell(text: str) -> str:
    """Return the UDUNITS form of a unit that is commonly written another way, or else the text."""
    for pattern, proper in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return proper
    return text


def _read_factors(text: str) -> _Factors:
    """Split a product such as "kg m-3" into pairs of a factor and its power.

    A factor is a number, or a unit's full name such as "kilogram".
    """
    factors, end = _read_product(text, 0)
    if end < len(text):
        raise _Unreadable(f"{text[end:]!r} is not understood")
    return [
        (_long_name(factor) if isinstance(factor, str) else factor, power)
        for factor, power in factors
    ]


def _read_product(text: str, position: int) -> tuple[_Factors, int]:
    """Read a product of units that begins at index ``position`` of the text.

    Return its factors with their powers, and the index at which it ends. The product is read from
    left to right, as UDUNITS does: a slash divides by the next factor only.
    """
    factors, position = _read_power(text, position)
    while position < len(text) and text[position] != ")":
        division = _DIVIDE.match(text, position)
        operator = division or _MULTIPLY.match(text, position)
        if not operator:
            break
        next_factors, position = _read_power(text, operator.end())
        factors += [(factor, -power if division else power) for factor, power in next_factors]
    return factors, position


def _read_power(text: str, position: int) -> tuple[_Factors, int]:
    """Read one unit name, number or bracket at index ``position``, and any power after it.

    Return its factors with their powers, and the index at which it ends. A bare power, as in "m2"
    or "s-1", may follow a name or a bracket, but not a number.
    """
    factors: _Factors
    takes_bare_power = True
    if text.startswith("(", position):
        factors, position = _read_product(text, position + 1)
        if not text.startswith(")", position):
            raise _Unreadable("a bracket is not closed")
        position += 1
    elif number := NUMBER.match(text, position):
        factors = [(float(number[0]), 1)]
        position = number.end()
        takes_bare_power = False
    elif name := _NAME.match(text, position):
        factors = [(name[0], 1)]
        position = name.end()
    else:
        raise _Unreadable(f"a unit is expected at {text[position:]!r}")

    exponent = _POWER.match(text, position)
    if not exponent and takes_bare_power:
        exponent = _BARE_POWER.match(text, position)
    if not exponent:
        return factors, position
    # The patterns have the digits in different groups, and `lastindex` is the group that matched.
    outer_power = int(exponent[exponent.lastindex or 0])
    return [(factor, power * outer_power) for factor, power in factors], exponent.end()


@cache
def _registry() -> "pint.UnitRegistry[Any]":
    """Return xneon's private pint registry. The user's own registry is never read or changed."""
    units: pint.UnitRegistry[Any] = pint.UnitRegistry(None)
    units.load_definitions(_DEFINITIONS.strip().splitlines())
    units.define("@alias degree = degrees_north")
    return units


def _long_name(name: str) -> str:
    """Return pint's long name for one unit, such as "kilopascal" for "kPa"."""
    for spelling in (name, name.lower()):
        for prefix, unit, _ in sorted(_registry().parse_unit_name(spelling)):
            prefix_is_allowed = not prefix or unit in _UNITS_WITH_PREFIXES
            if prefix_is_allowed and _is_safe_reading(name, spelling, prefix, unit):
                return prefix + unit
    raise _Unreadable(f"{name!r} is no unit that xneon knows")


def _is_safe_reading(name: str, spelling: str, prefix: str, unit: str) -> bool:
    """Tell whether pint's reading of a ``name`` as ``prefix`` plus ``unit`` can be trusted.

    ``prefix`` and ``unit`` are full names, such as "kilo" and "pascal". ``spelling`` is what pint
    was given: the name as written, or in lower case. A unit that is spelt out is safe in any letter
    case and in the plural. A symbol must be exact: pint also accepts a symbol with a plural s or a
    spelt-out prefix, but UDUNITS reads such spellings as other units.
    """
    is_spelt_out = len(spelling) > 3 and spelling.startswith(prefix + unit[:3])
    if is_spelt_out:
        return True
    is_plural = spelling.endswith("s") and unit != "second" and not unit.startswith("degree")
    has_long_prefix = bool(prefix) and spelling.startswith(prefix)
    return spelling == name and not is_plural and not has_long_prefix


def _scale_and_dimension(factors: _Factors) -> tuple[float, tuple[tuple[str, int], ...]]:
    """Multiply factors out. Return the product's size in SI, and its sorted base dimensions."""
    scale = 1.0
    powers = Counter[str]()
    for factor, power in factors:
        size, dimension = _size_and_dimension(factor)
        try:
            scale *= size**power
        except (OverflowError, ZeroDivisionError):
            scale = math.inf
        powers.update({base: base_power * power for base, base_power in dimension.items()})
    if not 0 < scale < math.inf:
        raise _Unreadable("their size is zero or infinite")
    return scale, tuple(sorted((base, power) for base, power in powers.items() if power))


def _size_and_dimension(factor: str | float) -> tuple[float, dict[str, int]]:
    """Return the size in SI of one unit or number, and the power of each of its base dimensions."""
    if not isinstance(factor, str):
        return factor, {}
    try:
        size, _ = _registry().get_root_units(factor)
        dimension = _registry().get_dimensionality(factor)
    except pint.PintError as error:
        raise _Unreadable(f"{factor!r} is no unit that xneon knows") from error
    return float(size), {base: round(dimension[base]) for base in dimension}  # type: ignore[arg-type]


def _zero_point(factors: _Factors) -> float:
    """Return the kelvins at the zero of a temperature unit, such as 273.15 for degC.

    Refuse a multiple of such a scale, as in "0.1 degC".
    """
    if not any(factor in _ZERO_POINTS for factor, _ in factors):
        return 0.0
    if len(factors) > 1:
        raise _Unreadable("a multiple of a temperature scale has no certain zero")
    ((temperature_scale, _),) = factors
    return _ZERO_POINTS[str(temperature_scale)]


def _basis_of_ratio(factors: _Factors) -> Basis | None:
    """Find whether a ratio is by mass or by mole. None means that it says neither, or both."""
    names = [factor for factor, _ in factors if isinstance(factor, str)]
    bases = {
        basis for unit, basis in _BASIS_OF_UNIT.items() for name in names if name.endswith(unit)
    }
    has_volume = any(str(factor).endswith("meter") and abs(power) == 3 for factor, power in factors)
    # For a gas, a ratio of volumes is a ratio of moles.
    if has_volume or _PARTS_BY_VOLUME.intersection(names):
        bases.add("mole")
    return bases.pop() if len(bases) == 1 else None


def _udunits_text(factors: _Factors) -> str:
    """Write factors in the form "kg m-3"."""
    words = []
    for factor, power in factors:
        if isinstance(factor, str):
            symbol = _UDUNITS_NAMES.get(factor) or _registry().get_symbol(factor)
            words.append(symbol if power == 1 else f"{symbol}{power}")
        elif factor != 1:
            words.append(f"{factor**power:.15g}")
    return " ".join(words) or "1"
