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
        usual_units: The first is the default. A warning names the one that would explain values
            outside ``plausible``.
        plausible: The range of its values, in SI.
        low_if_all: Low values are doubted only if there are no others.
        positive: It is impossible, so NaN, at zero and below.
        plain_units: Those of a number that comes without any.
        fill_from: Values of this size are fill values.
        by_mass_or_mole: Whether a ratio can be in units such as g/kg.
        name_proves_less: Its standard name claims more than a name can tell, such as a direction.
        telling_word: A word in a description that changes how it is read.
        gas_pattern: For an amount of a gas, CF's standard name with a place for the gas.
        name_parts: For an amount of a gas, water's names that tell even within a longer name.
        synonym: For an amount of a gas, what it is called for water.
    """

    label: str
    si: str
    key: str = ""
    standard_names: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    usual_units: tuple[str, ...] = ()
    plausible: tuple[float, float] = (-math.inf, math.inf)
    low_if_all: bool = False
    positive: bool = False
    plain_units: str | None = None
    fill_from: float = 1e20
    by_mass_or_mole: bool = True
    name_proves_less: bool = False
    telling_word: str = ""
    gas_pattern: str = ""
    name_parts: tuple[str, ...] = ()
    synonym: str = ""

    @property
    def unit(self) -> Unit:
        return unit_as_found(self.si or None)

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


def any_quantity(unit: Unit) -> Kind:
    """The kind of a variable of which only the unit is known."""
    per_volume = unit.dimension == (("[length]", -3),)
    return Kind("variable", unit.text, fill_from=1e30 if per_volume else 1e20)
