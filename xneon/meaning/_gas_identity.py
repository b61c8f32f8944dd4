"""Decides from a variable's attributes which gas it holds, and as which quantity."""

from functools import lru_cache
from typing import NamedTuple

from xneon._errors import InputError
from xneon._remedies import attribute, option, set_attribute
from xneon.catalog._attributes import (
    DESCRIBED,
    EVIDENCE,
    GUESSES,
    Attrs,
    hints_of,
    kind_of,
    standard_name_of,
    stated,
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
    gas: Gas
    quantity: str


class UnclearGas(InputError):
    """Nothing says which gas a variable holds, or two things disagree."""


class _Evidence(NamedTuple):
    """What one piece of metadata says. None is "nothing"."""

    what: str
    gas: str | None = None
    quantities: frozenset[str] | None = None


@lru_cache(maxsize=1024)
def quantities_in(unit: Unit) -> frozenset[str]:
    """The amounts of a gas that can be in a unit."""
    fitting = (quantity for quantity, kind in GAS_KINDS.items() if kind.accepts(unit))
    return frozenset(q for q in fitting if not unit.air or q.startswith(unit.air))


def declared_gas(attrs: Attrs) -> Gas | None:
    """The gas that a variable's attributes name, if it is built in or has its molar mass."""
    if "gas" in attrs and "molar_mass" in attrs:
        return Gas(str(attrs["gas"]), float(attrs["molar_mass"]))
    if str(attrs.get("quantity")) in WATER_ONLY:
        return H2O
    known = read_standard_name(standard_name_of(attrs))
    name = attrs.get("gas", known[0] if known else None)
    return None if name is None else GAS_NAMES.get(slug(str(name)))


def hinted_gas(attrs: Attrs) -> Gas | None:
    return next((GAS_NAMES[h.lower()] for h in hints_of(attrs) if h.lower() in GAS_NAMES), None)


def held_gas(attrs: Attrs) -> Gas | None:
    """The gas that an annotated variable is taken to hold, whether or not its quantity is clear."""
    return None if kind_of(attrs) else declared_gas(attrs) or hinted_gas(attrs)


def _evidence(attrs: Attrs) -> list[_Evidence]:
    if kind_of(attrs) and attrs.get(EVIDENCE) in GUESSES:
        # The caller has named it as a gas, which counts for more than that it is called p or t.
        attrs = stated(attrs)
    evidence = []
    gas, quantity = attrs.get("gas"), attrs.get("quantity")
    if quantity is not None:
        key = str(quantity)
        known = [] if key in OTHER_KINDS else [find_quantity(key, argument=None)]
        water = "h2o" if key in WATER_ONLY else None
        evidence.append(_Evidence(f"its quantity {key!r}", water, frozenset(known)))
    if gas is not None:
        evidence.append(_Evidence(f"its gas {gas!r}", str(gas)))
    if name := standard_name_of(attrs):
        gas, quantity = read_standard_name(name) or (None, None)
        quantities = frozenset([quantity] if quantity else [])
        evidence.append(_Evidence(f"its standard name {name!r}", gas, quantities))
    if hints := hints_of(attrs):
        gas, hinted = hinted_gas(attrs), frozenset(hints).intersection(GAS_KINDS)
        evidence.append(_Evidence("its name", gas.name if gas else None, hinted or None))
    if DESCRIBED in attrs:
        evidence.append(_Evidence("its description", None, frozenset(attrs[DESCRIBED].split())))
    return evidence


def _by_units(name: str, attrs: Attrs) -> frozenset[str]:
    if allowed := quantities_in(parse_unit(attrs["units"], repr(name))):
        return allowed
    raise InputError(
        f"{name!r} is no amount of a gas, by its units {attrs['units']!r}. Pass another variable, "
        "or if they are wrong, set " + set_attribute(name, "units") + ", such as 'umol mol-1'."
    )


def possible_quantities(name: str, attrs: Attrs, *, as_humidity: bool = False) -> frozenset[str]:
    """The quantities that agree with all that a variable says of itself. A conflict is an error."""
    allowed, said = _by_units(name, attrs), f"its units {attrs['units']!r}"
    for evidence in _evidence(attrs):
        if evidence.quantities is None or (as_humidity and not evidence.quantities):
            continue
        if not allowed & evidence.quantities:
            raise InputError(
                f"For {name!r}, {evidence.what} contradicts {said}. "
                + _remedy(as_humidity)
                + f" By {said} it is {' or '.join(sorted(allowed))}."
            )
        if not allowed <= evidence.quantities:
            allowed, said = allowed & evidence.quantities, f"{said} with {evidence.what}"
    return allowed


def _remedy(as_humidity: bool) -> str:
    if as_humidity:
        return (
            "Say which it is in its "
            + attribute("attribute quantity")
            + ", or convert it first with "
            + option("source")
            + "."
        )
    return "Say which it is with " + option("source") + "."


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
    """The gas and the quantity of a variable that has units: as given, else by its attributes.

    In ``dry_air``, a wet and a dry fraction are the same.
    """
    quantity = None if source is None else find_quantity(source, "source")
    water_only = source in WATER_ONLY
    found = find_gas(gas) if gas is not None else H2O if water_only else gas_of(name, attrs)
    unit = parse_unit(attrs["units"], repr(name))
    if found == H2O and unit.has("ppt"):
        raise InputError(
            f"{name!r} is water in 'ppt', which is 1e-12 to UDUNITS but 1e-3 to most "
            "loggers. Set its units to 'mmol mol-1' or 'pmol mol-1'."
        )
    if water_only and found != H2O:
        raise InputError(
            option("source", source) + f" is for water only, but the gas is {found.name}."
        )
    if quantity is not None:
        return Identity(found, quantity)
    allowed = possible_quantities(name, attrs, as_humidity=as_humidity)
    if found != H2O:
        allowed = allowed.difference(SATURATION_QUANTITIES) or allowed
    # Where nothing says otherwise, water in Pa is its partial pressure, in K its dew point, and in
    # percent its RH.
    if "partial_pressure" in allowed:
        allowed = frozenset({"partial_pressure"})
    elif "dew_point" in allowed:
        allowed = frozenset({"dew_point"})
    elif "relative_humidity" in allowed and unit.has("percent"):
        allowed = frozenset({"relative_humidity"})
    elif constant and unit.basis and found == H2O:
        allowed = frozenset(q for q in allowed if q.startswith(unit.air or "wet"))
    elif dry_air and found != H2O:
        allowed = frozenset(q for q in allowed if not q.startswith("wet")) or allowed
    if len(allowed) > 1:
        open_points = [
            f"{one} or {other}"
            for one, other in (("mass", "mole"), ("wet", "dry"))
            if all(any(word in quantity for quantity in allowed) for word in (one, other))
        ]
        raise InputError(
            f"{name!r} could be {' or '.join(sorted(allowed))}: nothing in its units, "
            f"name or attributes says {', '.join(open_points) or 'which'}. " + _remedy(as_humidity)
        )
    (quantity,) = allowed
    if quantity in SATURATION_QUANTITIES and found != H2O:
        raise InputError(f"{name!r} is a {quantity}, which {found.name} does not have.")
    return Identity(found, quantity)


def gas_of(name: str, attrs: Attrs) -> Gas:
    """The gas that all of a variable's attributes agree on."""
    if "gas" in attrs and (gas := declared_gas(attrs)):
        return gas
    said = {find_gas(e.gas): e.what for e in _evidence(attrs) if e.gas is not None}
    if len(said) == 1:
        return next(iter(said))
    _by_units(name, attrs)
    cause = (
        " but ".join(f"{what} says {gas.name}" for gas, what in said.items())
        or "neither its name nor its attributes tell"
    )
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
