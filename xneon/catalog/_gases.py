"""The gases: their names, molar masses and CF standard names."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

from xneon._errors import InputError, suggestion
from xneon._remedies import Message, OwnGas, attribute, option
from xneon.catalog._quantities import GAS_KINDS
from xneon.physics._constants import WATER
from xneon.physics._gas import SATURATION_QUANTITIES


@dataclass(frozen=True)
class Gas:
    """A gas that is not built in.

    Args:
        name: Its name, which also begins the names of results.
        molar_mass: In g mol-1.

    Example:
        >>> import xneon
        >>> xneon.Gas("isoprene", 68.117)
        Gas(name='isoprene', molar_mass=68.117)
    """

    __module__ = "xneon"

    name: str
    molar_mass: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A gas needs a name, not {self.name!r}.")
        if not isinstance(self.molar_mass, Real) or not 1 <= self.molar_mass < math.inf:
            raise InputError(
                f"The molar mass of {self.name!r} is {self.molar_mass!r}. Give a number in "
                "g mol-1, such as 44.0095 for CO2."
            )


@dataclass(frozen=True)
class _BuiltIn:
    """``cf_quantities`` are those for which CF has a standard name.

    ``ordinary`` is the range of its mole fraction in open air, and ``most`` the highest that is
    plausible, in soil or a chamber too.
    """

    gas: Gas
    cf_name: str
    cf_quantities: tuple[str, ...]
    aliases: tuple[str, ...] = ()
    ordinary: tuple[float, float] = (1e-12, 5e-7)
    most: float = 0.05


_IN_AIR = ("wet_mole_fraction", "wet_mass_fraction", "molar_density", "mass_density")
_IN_DRY_AIR_TOO = (*_IN_AIR, "dry_mole_fraction")

H2O = Gas("H2O", WATER * 1000)
_BUILT_IN = (
    _BuiltIn(
        H2O,
        "water_vapor",
        ("wet_mole_fraction", "molar_density", "mass_density"),
        ("water", "water_vapour"),
        ordinary=(1e-4, 0.06),
        most=0.4,
    ),
    _BuiltIn(
        Gas("CO2", 44.0095), "carbon_dioxide", _IN_DRY_AIR_TOO, ordinary=(1e-4, 5e-3), most=0.2
    ),
    _BuiltIn(Gas("CH4", 16.04246), "methane", _IN_DRY_AIR_TOO, ordinary=(1e-6, 1e-4), most=0.15),
    _BuiltIn(Gas("N2O", 44.0128), "nitrous_oxide", _IN_DRY_AIR_TOO, ordinary=(2e-7, 1e-5)),
    _BuiltIn(Gas("CO", 28.0101), "carbon_monoxide", _IN_DRY_AIR_TOO, ordinary=(2e-8, 1e-5)),
    _BuiltIn(Gas("O3", 47.9982), "ozone", (*_IN_AIR, "number_density")),
    _BuiltIn(Gas("SO2", 64.064), "sulfur_dioxide", _IN_AIR, ("sulphur_dioxide",)),
    _BuiltIn(Gas("NO", 30.0061), "nitrogen_monoxide", _IN_AIR, ("nitric_oxide",)),
    _BuiltIn(Gas("NO2", 46.0055), "nitrogen_dioxide", _IN_AIR),
    _BuiltIn(Gas("NH3", 17.03052), "ammonia", _IN_AIR),
    _BuiltIn(Gas("H2", 2.01588), "molecular_hydrogen", _IN_AIR, ("hydrogen",)),
    _BuiltIn(Gas("COS", 60.0751), "carbonyl_sulfide", _IN_AIR[:1], ("ocs", "carbonyl_sulphide")),
    _BuiltIn(Gas("SF6", 146.0554), "sulfur_hexafluoride", _IN_AIR[:1], ("sulphur_hexafluoride",)),
)
GAS_NAMES = {
    name: entry.gas
    for entry in _BUILT_IN
    for name in (entry.gas.name.lower(), entry.cf_name, *entry.aliases)
}
MOLE_FRACTIONS = {entry.gas: (*entry.ordinary, entry.most) for entry in _BUILT_IN}
SYNONYMS = {kind.synonym: key for key, kind in GAS_KINDS.items() if kind.synonym}
WATER_ONLY = (*SYNONYMS, *SATURATION_QUANTITIES)


def find_gas(gas: "str | Gas") -> Gas:
    """A built-in gas by its formula or name, in any letter case."""
    if isinstance(gas, Gas):
        return H2O if GAS_NAMES.get(slug(gas.name)) == H2O else gas
    if not isinstance(gas, str) or slug(gas) not in GAS_NAMES:
        known = [*(entry.gas.name for entry in _BUILT_IN), *(entry.cf_name for entry in _BUILT_IN)]
        raise InputError(
            f"The gas {gas!r} is not built in. {suggestion(gas, known, len(_BUILT_IN))} "
            "For another gas pass " + Message(OwnGas()) + "."
        )
    return GAS_NAMES[slug(gas)]


def find_quantity(name: str, argument: str | None) -> str:
    """Return the catalogue's key for a quantity of a gas, given that key or water's synonym for it.

    ``argument`` is the keyword by which the name was passed, for the error. None means that the
    name is the value of a variable's attribute ``quantity``.
    """
    known = [*GAS_KINDS, *SYNONYMS]
    if name not in known:
        advice = suggestion(name, known)
        if "frost" in str(name).lower():
            advice = (
                "A frost point is "
                + _given_as(argument, "dew_point")
                + " with "
                + option("over", "ice")
                + "."
            )
        raise InputError(_given_as(argument, name) + " is no quantity. " + advice)
    return SYNONYMS.get(name, name)


def _given_as(argument: str | None, quantity: str) -> str:
    """Write a quantity for a message: as a keyword argument or, if that is None, an attribute."""
    if argument is None:
        return attribute("the attribute quantity") + f"={quantity!r}"
    return option(argument, quantity)


@lru_cache(maxsize=4096)
def slug(name: str) -> str:
    """A name in lower case, fit to be part of a variable's name."""
    digits = name.translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789"))
    return re.sub(r"[\W_]+", "_", digits.lower()).strip("_")


@lru_cache(maxsize=256)
def standard_name(gas: Gas, quantity: str) -> str | None:
    kind = GAS_KINDS[quantity]
    if gas == H2O and kind.standard_names:
        return kind.standard_names[0]
    for entry in _BUILT_IN:
        if entry.gas == gas and quantity in entry.cf_quantities:
            return kind.gas_pattern.format(entry.cf_name)
    return None


@lru_cache(maxsize=1024)
def read_standard_name(name: str) -> tuple[str, str] | None:
    """The gas, as CF spells it, and the quantity that a standard name stands for."""
    for quantity, kind in GAS_KINDS.items():
        if name in kind.standard_names:
            return "water_vapor", quantity
        pattern = kind.gas_pattern.format("(.+)").replace("surface_", "(?:surface_)?")
        if pattern and (found := re.fullmatch(pattern, name)):
            return found[1], quantity
    return None
