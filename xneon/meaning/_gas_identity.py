"""Decide from a variable's attributes which gas it holds, and as which quantity.

Its units allow some quantities. Each other piece of metadata (the attributes ``quantity`` and
``gas``, the standard name, and the hints from its name and description) may narrow those down, and
may name a gas. It is an error if two pieces disagree, or if more than one answer is left.
"""

from functools import lru_cache
from typing import NamedTuple

from xneon._errors import InputError
from xneon._remedies import attribute, option, set_attribute
from xneon.catalog._attributes import (
    DESCRIBED_QUANTITIES,
    EVIDENCE,
    GUESSES,
    Attrs,
    attrs_as_stated,
    hints_of,
    kind_of,
    standard_name_of,
)
from xneon.catalog._gases import (
    GAS_NAMES,
    H2O,
    WATER_ONLY,
    Gas,
    find_gas,
    find_quantity,
    read_standard_name,
    slug,
)
from xneon.catalog._quantities import GAS_KINDS, OTHER_KINDS
from xneon.physics._gas import SATURATION_QUANTITIES
from xneon.units._parsing import Unit, parse_unit


class Identity(NamedTuple):
    """The gas that a variable holds, and the key of its quantity, such as "dry_mole_fraction"."""

    gas: Gas
    quantity: str


class UnclearGas(InputError):
    """Nothing says which gas a variable holds, or two pieces of its metadata disagree."""


class _Evidence(NamedTuple):
    """What one piece of metadata says of a variable. ``label`` is what messages call the piece.

    ``gas`` is the gas that it names, and ``quantities`` are the measures of a gas that it allows.
    Each is None if the metadata does not say. An empty set of quantities means that the variable is
    something other than an amount of a gas.
    """

    label: str
    gas: str | None = None
    quantities: frozenset[str] | None = None


def identify(
    name: str,
    attrs: Attrs,
    source: str | None = None,
    gas: "str | Gas | None" = None,
    *,
    as_humidity: bool = False,
    constant: bool = False,
    dry_air: bool = False,
) -> Identity:
    """Decide which gas a variable holds, and as which quantity, such as "dry_mole_fraction".

    Raise an InputError that says what is unclear if the metadata conflict or leave a choice.

    Parameters
    ----------
    name : str
        The variable's name, for messages only.
    attrs : mapping
        Its attributes, which must include ``units``.
    source, gas : optional
        The quantity and the gas, if the caller has given them. They overrule the attributes.
    as_humidity : bool
        Whether the variable serves as a method's humidity, rather than as the variable to convert.
    constant : bool
        Whether it is a value such as "8 g/kg", which has no attribute to say wet or dry.
    dry_air : bool
        Whether the air has no water, so that a trace gas's wet and dry fractions are the same.
    """
    quantity = None if source is None else find_quantity(source, "source")
    implies_water = source in WATER_ONLY
    if gas is not None:
        gas = find_gas(gas)
    elif implies_water:
        gas = H2O
    else:
        gas = gas_of(name, attrs)
    unit = parse_unit(attrs["units"], repr(name))
    if gas == H2O and unit.has("ppt"):
        raise InputError(
            f"{name!r} is water in 'ppt', which is 1e-12 to UDUNITS but 1e-3 to most "
            "loggers. Set its units to 'mmol mol-1' or 'pmol mol-1'."
        )
    if implies_water and gas != H2O:
        raise InputError(
            option("source", source) + f" is for water only, but the gas is {gas.name}."
        )
    if quantity is not None:
        return Identity(gas, quantity)

    possible = possible_quantities(name, attrs, as_humidity=as_humidity)
    likely = _likely_quantities(possible, gas, unit, constant=constant, dry_air=dry_air)
    if len(likely) > 1:
        raise _unclear_quantity_error(name, likely, as_humidity)
    (quantity,) = likely
    if quantity in SATURATION_QUANTITIES and gas != H2O:
        raise InputError(f"{name!r} is a {quantity}, which {gas.name} does not have.")
    return Identity(gas, quantity)


def _likely_quantities(
    possible: frozenset[str], gas: Gas, unit: Unit, *, constant: bool, dry_air: bool
) -> frozenset[str]:
    """Narrow the possible quantities of a gas down by what a unit is commonly taken to mean.

    Where nothing says otherwise, water in Pa is its partial pressure, in K its dew point, and in
    percent its relative humidity. A ``constant`` such as "8 g/kg" of water is per wet air, unless
    its unit says dry. In ``dry_air`` a trace gas's fraction is taken as dry, since its wet fraction
    is the same.
    """
    if gas != H2O:
        # Only water has quantities such as a dew point. If nothing else is possible, they are kept
        # for the caller to refuse.
        possible = possible.difference(SATURATION_QUANTITIES) or possible
    if "partial_pressure" in possible:
        return frozenset({"partial_pressure"})
    if "dew_point" in possible:
        return frozenset({"dew_point"})
    if "relative_humidity" in possible and unit.has("percent"):
        return frozenset({"relative_humidity"})
    if constant and unit.basis and gas == H2O:
        return frozenset(key for key in possible if key.startswith(unit.air or "wet"))
    if dry_air and gas != H2O:
        return frozenset(key for key in possible if not key.startswith("wet")) or possible
    return possible


def _unclear_quantity_error(name: str, quantities: frozenset[str], as_humidity: bool) -> InputError:
    """Make the error for a variable that could be any of several quantities."""
    words = {word for quantity in quantities for word in quantity.split("_")}
    open_points = [
        f"{first} or {second}"
        for first, second in (("mass", "mole"), ("wet", "dry"))
        if first in words and second in words
    ]
    return InputError(
        f"{name!r} could be {' or '.join(sorted(quantities))}: nothing in its units, "
        f"name or attributes says {', '.join(open_points) or 'which'}. "
        + _how_to_state_quantity(as_humidity)
    )


def _how_to_state_quantity(as_humidity: bool) -> str:
    """Write the advice on how to state a variable's quantity.

    ``source=`` describes the variable to convert, so a method's humidity gets different advice.
    """
    if as_humidity:
        return (
            "Say which it is in its "
            + attribute("attribute quantity")
            + ", or convert it first with "
            + option("source")
            + "."
        )
    return "Say which it is with " + option("source") + "."


def possible_quantities(name: str, attrs: Attrs, *, as_humidity: bool = False) -> frozenset[str]:
    """Return the quantities of a gas that agree with a variable's units and all its metadata.

    A conflict raises an InputError. With ``as_humidity``, metadata which says that the variable is
    no amount of a gas at all is ignored, since the variable was chosen as the humidity.
    """
    possible = _quantities_by_units(name, attrs)
    grounds = f"its units {attrs['units']!r}"
    for evidence in _gather_evidence(attrs):
        if evidence.quantities is None or (as_humidity and not evidence.quantities):
            continue
        if not possible & evidence.quantities:
            raise InputError(
                f"For {name!r}, {evidence.label} contradicts {grounds}. "
                + _how_to_state_quantity(as_humidity)
                + f" By {grounds} it is {' or '.join(sorted(possible))}."
            )
        # Only evidence that rules something out is named in a later error.
        if not possible <= evidence.quantities:
            possible &= evidence.quantities
            grounds += f" with {evidence.label}"
    return possible


def _quantities_by_units(name: str, attrs: Attrs) -> frozenset[str]:
    """Return the quantities of a gas that a variable's units allow. If there are none, raise."""
    if quantities := quantities_in(parse_unit(attrs["units"], repr(name))):
        return quantities
    raise InputError(
        f"{name!r} is no amount of a gas, by its units {attrs['units']!r}. Pass another variable, "
        "or if they are wrong, set " + set_attribute(name, "units") + ", such as 'umol mol-1'."
    )


@lru_cache(maxsize=1024)
def quantities_in(unit: Unit) -> frozenset[str]:
    """Return the quantities of a gas that can be in a unit, which may itself say wet or dry."""
    return frozenset(
        quantity
        for quantity, kind in GAS_KINDS.items()
        if kind.accepts(unit) and (not unit.air or quantity.startswith(unit.air))
    )


def gas_of(name: str, attrs: Attrs) -> Gas:
    """Return the gas in a variable's attribute ``gas``, or else the gas that its metadata name.

    Raise ``UnclearGas`` if the metadata name no gas, or several gases. ``name`` is only for
    messages.
    """
    if "gas" in attrs and (declared := declared_gas(attrs)):
        return declared
    label_by_gas = {
        find_gas(evidence.gas): evidence.label
        for evidence in _gather_evidence(attrs)
        if evidence.gas is not None
    }
    if len(label_by_gas) == 1:
        return next(iter(label_by_gas))
    # This raises if the units fit no gas at all, which is the more useful error.
    _quantities_by_units(name, attrs)
    conflict = " but ".join(f"{label} says {gas.name}" for gas, label in label_by_gas.items())
    cause = conflict or "neither its name nor its attributes tell"
    raise UnclearGas(
        f"The gas in {name!r} is not clear: {cause}. Pass "
        + option("gas")
        + ", as in "
        + option("gas", "CO2")
        + ", or for a humidity "
        + option("source")
        + ", as in "
        + option("source", "relative_humidity")
        + "."
    )


def held_gas(attrs: Attrs) -> Gas | None:
    """Return the gas that an annotated variable is taken to hold, or None if it is no gas.

    The gas is returned even if it is unclear which measure of it the variable holds.
    """
    if kind_of(attrs):
        return None
    return declared_gas(attrs) or _hinted_gas(attrs)


def declared_gas(attrs: Attrs) -> Gas | None:
    """Return the gas that a variable's ``gas``, ``quantity`` or ``standard_name`` names, or None.

    A gas that is not built in counts only if the attribute ``molar_mass`` is there too. Raise a
    ValueError if that attribute is not a valid molar mass.
    """
    if "gas" in attrs and "molar_mass" in attrs:
        return Gas(str(attrs["gas"]), float(attrs["molar_mass"]))
    if str(attrs.get("quantity")) in WATER_ONLY:
        return H2O
    amount = read_standard_name(standard_name_of(attrs))
    name = attrs.get("gas", amount.gas if amount else None)
    return None if name is None else GAS_NAMES.get(slug(str(name)))


def _hinted_gas(attrs: Attrs) -> Gas | None:
    """Return the first gas among the hints from a variable's name or description, or None."""
    for hint in hints_of(attrs):
        if hint.lower() in GAS_NAMES:
            return GAS_NAMES[hint.lower()]
    return None


def _gather_evidence(attrs: Attrs) -> list[_Evidence]:
    """List what each piece of a variable's metadata, other than its units, says of its gas."""
    if kind_of(attrs) and attrs.get(EVIDENCE) in GUESSES:
        # The caller uses this variable as a gas. That outweighs annotate's guess, from a name such
        # as p or t, that it is something else.
        attrs = attrs_as_stated(attrs)
    evidence = []
    if attrs.get("quantity") is not None:
        key = str(attrs["quantity"])
        quantities = [] if key in OTHER_KINDS else [find_quantity(key, argument=None)]
        water = "h2o" if key in WATER_ONLY else None
        evidence.append(_Evidence(f"its quantity {key!r}", water, frozenset(quantities)))
    if attrs.get("gas") is not None:
        evidence.append(_Evidence(f"its gas {attrs['gas']!r}", str(attrs["gas"])))
    if standard_name := standard_name_of(attrs):
        label = f"its standard name {standard_name!r}"
        if amount := read_standard_name(standard_name):
            evidence.append(_Evidence(label, amount.gas, frozenset({amount.quantity})))
        else:
            evidence.append(_Evidence(label, quantities=frozenset()))
    if hints := hints_of(attrs):
        gas = _hinted_gas(attrs)
        hinted_quantities = frozenset(hints).intersection(GAS_KINDS)
        evidence.append(_Evidence("its name", gas.name if gas else None, hinted_quantities or None))
    if DESCRIBED_QUANTITIES in attrs:
        described = frozenset(attrs[DESCRIBED_QUANTITIES].split())
        evidence.append(_Evidence("its description", quantities=described))
    return evidence
