"""Find where a barometer is, and the altitude that its pressure is to be reduced to.

An altitude is a tuple of operands that are to be added: either one altitude above sea level, or
that of the ground and a height above it.
"""

from xneon._errors import InputError
from xneon._remedies import option
from xneon.catalog._attributes import ALOFT, MEASURED_AT, SURFACE
from xneon.catalog._quantities import ALTITUDE, ALTITUDES, GROUND_ALTITUDE, HEIGHT, LATITUDE, Kind
from xneon.inputs._call import Argument, Inputs, with_uncertainty
from xneon.inputs._operand import Operand
from xneon.inputs._search import PlacedVariable, placed
from xneon.meaning._axes import coordinate_applies_to
from xneon.meaning._site import site_dims, stated_position


def find_altitude(
    inputs: Inputs, pressure: Operand, given: "Argument | None", uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """Read the barometer's altitude: the one that is ``given``, or else the Dataset's.

    An ``uncertainty`` that the caller gives is that of the whole sum.
    """
    if given is None:
        parts = _search_altitude(inputs, pressure)
    else:
        parts = (inputs.get(given, ALTITUDE, "altitude"),)
    if uncertainty is None:
        return parts
    first = with_uncertainty(inputs, parts[0], uncertainty, "altitude_uncertainty")
    return (first, *(part.exact() for part in parts[1:]))


def _search_altitude(inputs: Inputs, pressure: Operand) -> tuple[Operand, ...]:
    """Find a pressure's altitude: its own companion, else a variable, else a global attribute."""
    dataset = inputs.ds if pressure.dataset is None else pressure.dataset
    if name := pressure.attrs.get(MEASURED_AT):
        given = name if dataset is inputs.ds else dataset[name]
        return (inputs.get(given, ALTITUDE, "altitude"),)

    barometer = pressure.place
    if barometer is None:
        # A constant is wherever the Dataset is, which may be on one of a model's levels.
        barometer = placed(pressure.name, pressure.values, pressure.kind, inputs.search.levels)
    passed_over: list[PlacedVariable] = []
    for kind in ALTITUDES:
        if parts := _altitude_of_kind(inputs, pressure, barometer, kind, passed_over):
            return parts
    if passed_over:
        other = passed_over[0]
        raise InputError(
            f"{other.name!r} is {other.words or 'at the surface'} and {pressure.name!r} is "
            f"{barometer.words or 'not'}, so it is not the barometer's altitude. Pass "
            + option("altitude")
            + "."
        )

    # A variable that may be the altitude, but lacks units, goes before any global attribute.
    for kind in (ALTITUDE, GROUND_ALTITUDE):
        if inputs.search.near_misses(kind):
            raise inputs.search.missing(kind, "altitude")
    if stated := _from_global_attributes(inputs, "altitude", ALTITUDE, GROUND_ALTITUDE):
        return (stated,)
    raise inputs.search.missing(ALTITUDE, "altitude")


def _altitude_of_kind(
    inputs: Inputs,
    pressure: Operand,
    barometer: PlacedVariable,
    kind: Kind,
    passed_over: list[PlacedVariable],
) -> tuple[Operand, ...]:
    """Read the barometer's altitude from a variable of one kind. The tuple is empty if none serves.

    Candidates that are at another place than the ``barometer`` are appended to ``passed_over``.
    """
    height = _height_above_ground(inputs, pressure, barometer) if kind is GROUND_ALTITUDE else None

    def is_elsewhere(candidate: PlacedVariable) -> bool:
        # Heights that the pressure does not vary along are those of other instruments.
        if not (candidate.levels | candidate.heights) <= barometer.dims:
            return True
        if kind is GROUND_ALTITUDE:
            return barometer.is_aloft and height is None
        if barometer.levels:
            return not candidate.levels
        return {barometer.place, candidate.place} == {SURFACE, ALOFT}

    def fits(name: str) -> bool:
        candidate = inputs.search.placed(name, kind)
        if is_elsewhere(candidate):
            passed_over.append(candidate)
            return False
        return True

    altitude = inputs.find(kind, "altitude", fits)
    if altitude is None:
        return ()
    names = [altitude, height] if height else [altitude]
    return tuple(inputs.get(name, ALTITUDE, "altitude", skip_metadata_check=True) for name in names)


def _height_above_ground(
    inputs: Inputs, pressure: Operand, barometer: PlacedVariable
) -> str | None:
    """Return the name of the variable with the barometer's height above the ground, if any."""

    def fits(name: str) -> bool:
        height = inputs.ds.variables[name]
        # A scalar height is often that of a model's 2 m temperature, and not of its pressure.
        if height.size == 1 and barometer.place == SURFACE:
            return False
        follows_pressure = barometer.levels <= set(height.dims) <= barometer.dims
        return follows_pressure and coordinate_applies_to(inputs.ds, name, pressure.values)

    return inputs.find(HEIGHT, "altitude", fits)


def _from_global_attributes(inputs: Inputs, argument: str, *kinds: Kind) -> Operand | None:
    """Read an altitude or a latitude that only the Dataset's attributes state, if they do.

    The ``kinds`` are tried in order, and what is found is read as the first of them.
    """
    for kind in kinds:
        stated = stated_position(inputs.ds.attrs, kind)
        if not stated:
            continue
        # Joining sites keeps the attributes of the first.
        subject_dims = inputs.operands[0].dims if inputs.operands else ()
        if of_sites := site_dims(inputs.ds, subject_dims):
            raise InputError(
                f"No {kind.label} was found. The attribute {stated.attribute!r} gives one, but "
                f"the data run along {of_sites[0]!r}, and it may be that of one site only. Pass "
                + option(argument)
                + ", or add it as a coordinate."
            )
        located = inputs.locate(f"{stated.value!r} {stated.units}", stated.attribute)
        return inputs.read(located, kinds[0])
    return None


def find_target(
    inputs: Inputs, given: Argument, uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """Read the altitude to reduce to. A CF ``height`` of the Dataset counts from the ground."""
    target = inputs.get(given, ALTITUDE, "target", skip_metadata_check=True)
    parts = [with_uncertainty(inputs, target, uncertainty, "target_uncertainty")]
    if inputs.owns(target) and target.attrs.get("standard_name") == "height":
        ground = inputs.optional(None, GROUND_ALTITUDE, "target")
        if ground is None:
            ground = _from_global_attributes(inputs, "target", GROUND_ALTITUDE)
        if ground is None:
            raise InputError(
                f"{target.name!r} is a height above the ground, whose altitude is not known. Add "
                "a surface_altitude to the Dataset, or pass a target in metres above sea level."
            )
        parts.append(ground)
    # A target is chosen, not measured, so it is no omission if it has no uncertainty.
    return tuple(part if part.components else part.exact() for part in parts)


def find_latitude(inputs: Inputs, given: "Argument | None") -> Operand:
    """Read the latitude: the one that is ``given``, else a variable, else a global attribute."""
    latitude = inputs.optional(given, LATITUDE, "latitude")
    if latitude is None:
        latitude = _from_global_attributes(inputs, "latitude", LATITUDE)
    if latitude is None:
        raise inputs.search.missing(LATITUDE, "latitude")
    if latitude.dataset is None and not abs(latitude.values.values * latitude.unit.scale) <= 90:
        raise InputError(
            option("latitude", given) + " is not between -90 and 90. Is it the longitude?"
        )
    # NEON.DOC.000653, 6.1.2.2.3: the uncertainty of gravity is negligible.
    return latitude.exact()
