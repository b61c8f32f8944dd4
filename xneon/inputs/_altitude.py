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
    """Read the barometer's altitude: the argument ``given``, or else the Dataset's altitude.

    The result is a tuple of operands to be added: one altitude, or the ground's altitude and a
    height. An ``uncertainty`` from the caller is for the whole sum, so the first operand carries it
    and the second becomes exact.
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
    """Find the altitude at which a pressure was measured, as operands that are to be added.

    The variable ``<pressure>_altitude`` comes first, then any other variable at the barometer's
    place, then a global attribute. Finding no altitude is an error.
    """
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

    # If a variable may be the altitude but lacks units, ask the user to mend that variable rather
    # than fall back on a global attribute.
    for kind in (ALTITUDE, GROUND_ALTITUDE):
        if inputs.search.near_misses(kind):
            raise inputs.search.missing_error(kind, "altitude")
    if stated := _from_global_attributes(inputs, "altitude", ALTITUDE, GROUND_ALTITUDE):
        return (stated,)
    raise inputs.search.missing_error(ALTITUDE, "altitude")


def _altitude_of_kind(
    inputs: Inputs,
    pressure: Operand,
    barometer: PlacedVariable,
    kind: Kind,
    passed_over: list[PlacedVariable],
) -> tuple[Operand, ...]:
    """Read the barometer's altitude from a variable of one kind, as operands that are to be added.

    The ground's altitude comes with the barometer's height above the ground, if that is known. The
    tuple is empty if no variable serves. Candidates at another place than the ``barometer`` are
    appended to ``passed_over``.
    """
    height_name = (
        _height_above_ground(inputs, pressure, barometer) if kind is GROUND_ALTITUDE else None
    )

    def is_elsewhere(candidate: PlacedVariable) -> bool:
        # A candidate along a vertical dimension that the pressure lacks is for other instruments.
        if not (candidate.levels | candidate.heights) <= barometer.dims:
            return True
        if kind is GROUND_ALTITUDE:
            return barometer.is_aloft and height_name is None
        if barometer.levels:
            return not candidate.levels
        return {barometer.place, candidate.place} == {SURFACE, ALOFT}

    def fits(name: str) -> bool:
        candidate = inputs.search.placed(name, kind)
        if is_elsewhere(candidate):
            passed_over.append(candidate)
            return False
        return True

    altitude_name = inputs.find(kind, "altitude", fits)
    if altitude_name is None:
        return ()
    names = [altitude_name, height_name] if height_name else [altitude_name]
    return tuple(inputs.get(name, ALTITUDE, "altitude", skip_metadata_check=True) for name in names)


def _height_above_ground(
    inputs: Inputs, pressure: Operand, barometer: PlacedVariable
) -> str | None:
    """Return the name of the variable with the barometer's height above the ground, if any."""

    def fits(name: str) -> bool:
        height = inputs.ds.variables[name]
        # A scalar height often belongs to a model's 2 m temperature, and not to its pressure.
        if height.size == 1 and barometer.place == SURFACE:
            return False
        # The height must vary along the pressure's levels, and have no dimension that the pressure
        # lacks.
        follows_pressure = barometer.levels <= set(height.dims) <= barometer.dims
        return follows_pressure and coordinate_applies_to(inputs.ds, name, pressure.values)

    return inputs.find(HEIGHT, "altitude", fits)


def _from_global_attributes(inputs: Inputs, argument: str, *kinds: Kind) -> Operand | None:
    """Read an altitude or a latitude from the Dataset's global attributes, or return None.

    The ``kinds`` are tried in order, and the value found is read as ``kinds[0]``. ``argument`` is
    the keyword by which the user could pass the value instead, for messages.
    """
    for kind in kinds:
        stated = stated_position(inputs.ds.attrs, kind)
        if not stated:
            continue
        # A Dataset that was joined from several sites has only the first site's attributes.
        first_input_dims = inputs.operands[0].dims if inputs.operands else ()
        if dims_of_sites := site_dims(inputs.ds, first_input_dims):
            raise InputError(
                f"No {kind.label} was found. The attribute {stated.attribute!r} gives one, but "
                f"the data run along {dims_of_sites[0]!r}, and it may be that of one site only. "
                "Pass " + option(argument) + ", or add it as a coordinate."
            )
        located = inputs.locate(f"{stated.value!r} {stated.units}", stated.attribute)
        return inputs.read(located, kinds[0])
    return None


def find_target(
    inputs: Inputs, given: Argument, uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """Read the altitude to reduce a pressure to, as operands that are to be added.

    A variable of the Dataset with the standard name ``height`` counts from the ground, so the
    ground's altitude follows it as a second operand.
    """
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
    # A target is chosen, not measured. If it has no uncertainty it is exact, and the result's
    # uncertainty is not marked as partial.
    return tuple(part if part.components else part.exact() for part in parts)


def find_latitude(inputs: Inputs, given: "Argument | None") -> Operand:
    """Read the latitude: the argument ``given``, else a variable, else a global attribute."""
    latitude = inputs.optional(given, LATITUDE, "latitude")
    if latitude is None:
        latitude = _from_global_attributes(inputs, "latitude", LATITUDE)
    if latitude is None:
        raise inputs.search.missing_error(LATITUDE, "latitude")
    # Only a constant, which has no Dataset, is checked here.
    if latitude.dataset is None and not abs(latitude.values.values * latitude.unit.scale) <= 90:
        raise InputError(
            option("latitude", given) + " is not between -90 and 90. Is it the longitude?"
        )
    # NEON.DOC.000653, 6.1.2.2.3: the uncertainty of gravity is negligible.
    return latitude.exact()
