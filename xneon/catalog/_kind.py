"""What the catalogue knows of one kind of quantity."""

import math
from dataclasses import dataclass

from xneon.units._parsing import Unit, unit_as_found


@dataclass(frozen=True)
class Kind:
    """What an input measures.

    Attributes:
        label: What messages call it.
        si: The unit in which the equations take it.
        key: Its name in the catalogue, and in the attribute ``quantity``.
        standard_names: CF's. The first is written and all are read. For an amount of a gas, these
            are water's own.
        names: Well-known variable names, in lower case.
        described_as: Descriptions that settle it, beside its names. Their words are in any order.
        unless: Words by which a description says that a variable is something else.
        usual_units: The first is the default. A message names the one in which the values would
            be ``ordinary``.
        plausible: The range, in SI, outside which a value is flagged.
        ordinary: That of most values near the ground; by default ``plausible``.
        readings: That outside which a code such as -99 is a fill value; by default ``plausible``.
        large_negatives: Whether even -999 can be a reading.
        doubted_below: Lower values get a warning, but only if there are no others.
        positive: It is impossible, so NaN, at zero and below.
        plain_units: Those of a number that comes without any.
        fill_from: Values of this size are fill values.
        by_mass_or_mole: Whether a ratio can be in units such as g/kg.
        vague: Its names are used so loosely that they do not contradict a caller.
        name_proves_less: Its standard name claims more than a name can tell, such as a direction.
        telling_word: A word in a description that changes how it is read.
        gas_pattern: For an amount of a gas, CF's standard name with a place for the gas.
        name_parts: For an amount of a gas, water's names that tell even within a longer name.
        synonym: For an amount of a gas, what it is called for water.
        of_water: For an amount of a gas, that the gas is water vapour.
    """

    label: str
    si: str
    key: str = ""
    standard_names: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    described_as: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()
    usual_units: tuple[str, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    ordinary: tuple[float, float] | None = None
    readings: tuple[float, float] | None = None
    large_negatives: bool = False
    doubted_below: float = -math.inf
    positive: bool = False
    plain_units: str | None = None
    fill_from: float = 1e20
    by_mass_or_mole: bool = True
    vague: bool = False
    name_proves_less: bool = False
    telling_word: str = ""
    gas_pattern: str = ""
    name_parts: tuple[str, ...] = ()
    synonym: str = ""
    of_water: bool = False

    @property
    def unit(self) -> Unit:
        return unit_as_found(self.si or None)

    @property
    def ordinary_range(self) -> tuple[float, float]:
        return self.ordinary or self.plausible

    @property
    def example_units(self) -> str:
        return self.usual_units[0] if self.usual_units else self.si

    def accepts(self, unit: Unit) -> bool:
        return unit.fits(self.unit) and (self.by_mass_or_mole or unit.basis is None)

    def __hash__(self) -> int:
        return hash((self.label, self.si))


def names(text: str) -> tuple[str, ...]:
    """A list of words, written with spaces between them."""
    return tuple(text.split())
