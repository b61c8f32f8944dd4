"""List the gases that xneon knows, with their names, molar masses and CF standard names.

A "quantity" here is the key of a measure of a gas in the catalogue, such as "dry_mole_fraction".
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

from xneon._errors import InputError, suggestion
from xneon._remedies import Message, OwnGas, attribute, option
from xneon.catalog._quantities import GAS_KINDS
from xneon.physics._constants import WATER_MOLAR_MASS
from xneon.physics._gas import SATURATION_QUANTITIES

_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


@dataclass(frozen=True)
class Gas:
    """Describe a gas that is not built in, by its name and molar mass.

    Pass it as ``gas=`` to a method of ``ds.tgas``. A built-in gas needs only its formula or name:
    H2O, CO2, CH4, N2O, CO, O3, SO2, NO, NO2, NH3, H2, COS and SF6.

    Parameters
    ----------
    name : str
        The name of the gas, which also begins the names of results.
    molar_mass : float
        The molar mass in g mol-1.

    Raises
    ------
    InputError
        If the name is empty, or the molar mass is not a finite number of at least 1.

    See Also
    --------
    TgasAccessor.convert : Convert an amount of a gas to another measure.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> isoprene = xneon.Gas("isoprene", 68.117)
    >>> isoprene
    Gas(name='isoprene', molar_mass=68.117)
    >>> ds = xr.Dataset({"c": ((), 2.0, {"units": "umol m-3"})})
    >>> result = ds.tgas.convert("c", "mass_density", gas=isoprene, units="ug m-3")
    >>> round(result.isoprene_mass_density.item(), 3)
    136.234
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


class _MoleFractions(NamedTuple):
    """The typical mole fractions of a gas, in mol mol-1.

    In open air the fraction is ordinarily between ``low`` and ``high``. ``most`` is the highest
    fraction that is plausible anywhere, even in soil or a chamber.
    """

    low: float
    high: float
    most: float


@dataclass(frozen=True)
class _BuiltInGas:
    """A gas that xneon knows by name.

    ``cf_name`` is how CF's standard names spell it, and ``cf_quantities`` are the quantities for
    which CF has a standard name. ``ordinary`` is the range of its mole fraction in open air, and
    ``most`` is the highest plausible mole fraction.
    """

    gas: Gas
    cf_name: str
    cf_quantities: tuple[str, ...]
    aliases: tuple[str, ...] = ()
    ordinary: tuple[float, float] = (1e-12, 5e-7)
    most: float = 0.05


# The quantities that CF names for most gases.
_IN_AIR = ("wet_mole_fraction", "wet_mass_fraction", "molar_density", "mass_density")
_IN_DRY_AIR_TOO = (*_IN_AIR, "dry_mole_fraction")

H2O = Gas("H2O", WATER_MOLAR_MASS * 1000)
_BUILT_IN = (
    _BuiltInGas(
        H2O,
        "water_vapor",
        ("wet_mole_fraction", "molar_density", "mass_density"),
        ("water", "water_vapour"),
        ordinary=(1e-4, 0.06),
        most=0.4,
    ),
    _BuiltInGas(
        Gas("CO2", 44.0095), "carbon_dioxide", _IN_DRY_AIR_TOO, ordinary=(1e-4, 5e-3), most=0.2
    ),
    _BuiltInGas(Gas("CH4", 16.04246), "methane", _IN_DRY_AIR_TOO, ordinary=(1e-6, 1e-4), most=0.15),
    _BuiltInGas(Gas("N2O", 44.0128), "nitrous_oxide", _IN_DRY_AIR_TOO, ordinary=(2e-7, 1e-5)),
    _BuiltInGas(Gas("CO", 28.0101), "carbon_monoxide", _IN_DRY_AIR_TOO, ordinary=(2e-8, 1e-5)),
    _BuiltInGas(Gas("O3", 47.9982), "ozone", (*_IN_AIR, "number_density")),
    _BuiltInGas(Gas("SO2", 64.064), "sulfur_dioxide", _IN_AIR, ("sulphur_dioxide",)),
    _BuiltInGas(Gas("NO", 30.0061), "nitrogen_monoxide", _IN_AIR, ("nitric_oxide",)),
    _BuiltInGas(Gas("NO2", 46.0055), "nitrogen_dioxide", _IN_AIR),
    _BuiltInGas(Gas("NH3", 17.03052), "ammonia", _IN_AIR),
    _BuiltInGas(Gas("H2", 2.01588), "molecular_hydrogen", _IN_AIR, ("hydrogen",)),
    _BuiltInGas(
        Gas("COS", 60.0751),
        "carbonyl_sulfide",
        ("wet_mole_fraction",),
        ("ocs", "carbonyl_sulphide"),
    ),
    _BuiltInGas(
        Gas("SF6", 146.0554),
        "sulfur_hexafluoride",
        ("wet_mole_fraction",),
        ("sulphur_hexafluoride",),
    ),
)
# Each built-in gas by every name that it has, as ``slug`` writes those.
GAS_NAMES = {
    name: entry.gas
    for entry in _BUILT_IN
    for name in (entry.gas.name.lower(), entry.cf_name, *entry.aliases)
}
MOLE_FRACTIONS = {entry.gas: _MoleFractions(*entry.ordinary, entry.most) for entry in _BUILT_IN}
# Water's own names for quantities, such as "specific_humidity", with the keys that they stand for.
SYNONYMS = {kind.synonym: key for key, kind in GAS_KINDS.items() if kind.synonym}
# The names of quantities that imply that the gas is water.
WATER_ONLY = (*SYNONYMS, *SATURATION_QUANTITIES)


def find_gas(gas: "str | Gas") -> Gas:
    """Return the built-in gas of this formula or name, in any letter case, or raise an error.

    A ``Gas`` object is returned as it is, unless it is named as water: then the built-in H2O is
    returned.
    """
    if isinstance(gas, Gas):
        return H2O if GAS_NAMES.get(slug(gas.name)) == H2O else gas
    if not isinstance(gas, str) or slug(gas) not in GAS_NAMES:
        raise InputError(not_built_in(gas) + " For another gas pass " + Message(OwnGas()) + ".")
    return GAS_NAMES[slug(gas)]


def not_built_in(gas: object) -> str:
    """Write the message that a gas is not built in, with the nearest built-in name or a list."""
    known = [*(entry.gas.name for entry in _BUILT_IN), *(entry.cf_name for entry in _BUILT_IN)]
    return f"The gas {gas!r} is not built in. {suggestion(gas, known, len(_BUILT_IN))}"


def find_quantity(name: str, argument: str | None) -> str:
    """Return the catalogue's key for a measure of a gas, or raise an InputError.

    ``name`` is that key, such as "wet_mass_fraction", or its synonym for water, such as
    "specific_humidity". ``argument`` is the keyword by which the name was passed, for the error.
    None means that the name is the value of a variable's attribute ``quantity``.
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
    """Write a quantity for a message, as ``argument='dew_point'``.

    If ``argument`` is None, the quantity is written as the value of the attribute ``quantity``.
    """
    if argument is None:
        return attribute("the attribute quantity") + f"={quantity!r}"
    return option(argument, quantity)


@lru_cache(maxsize=4096)
def slug(name: str) -> str:
    """Return a name in lower case, with plain digits and with underscores between its words."""
    return re.sub(r"[\W_]+", "_", name.translate(_SUBSCRIPTS).lower()).strip("_")


@lru_cache(maxsize=256)
def standard_name(gas: Gas, quantity: str) -> str | None:
    """Return CF's standard name for a quantity of a gas, or None if CF has none."""
    kind = GAS_KINDS[quantity]
    if gas == H2O and kind.standard_names:
        return kind.standard_names[0]
    for entry in _BUILT_IN:
        if entry.gas == gas and quantity in entry.cf_quantities:
            return kind.gas_pattern.format(entry.cf_name)
    return None


class StandardAmount(NamedTuple):
    """What a standard name stands for: a gas as CF spells it, built in or not, and a quantity."""

    gas: str
    quantity: str


@lru_cache(maxsize=1024)
def read_standard_name(name: str) -> StandardAmount | None:
    """Return the gas and the quantity in a standard name, or None if it is no amount of a gas."""
    for quantity, kind in GAS_KINDS.items():
        if name in kind.standard_names:
            return StandardAmount("water_vapor", quantity)
        # The group captures the gas. CF's prefix "surface_" on a partial pressure is optional.
        pattern = kind.gas_pattern.format("(.+)").replace("surface_", "(?:surface_)?")
        if pattern and (match := re.fullmatch(pattern, name)):
            return StandardAmount(match[1], quantity)
    return None
