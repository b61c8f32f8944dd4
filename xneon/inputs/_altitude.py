"""Finds where a barometer is, and where its pressure is to be reduced to."""

from xneon._errors import InputError
from xneon.catalog._attributes import ALOFT, MEASURED_AT, SURFACE
from xneon.catalog._quantities import ALTITUDE, ALTITUDES, GROUND_ALTITUDE, HEIGHT, LATITUDE, Kind
from xneon.inputs._call import Argument, Inputs, with_uncertainty
from xneon.inputs._operand import Operand
from xneon.inputs._search import Placed, placed
from xneon.meaning._axes import belongs_to
from xneon.meaning._site import site_dims, stated_position


def find_altitude(
    inputs: Inputs, pressure: Operand, given: "Argument | None", uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """The barometer's altitude, as one operand or as the ground's and a height to add to it."""
    if given is None:
        parts = _search_altitude(inputs, pressure)
    else:
        parts = (inputs.get(given, ALTITUDE, "altitude"),)
    first = with_uncertainty(inputs, parts[0], uncertainty, "altitude_uncertainty")
    return (first, *(part if uncertainty is None else part.exact() for part in parts[1:]))


def _search_altitude(inputs: Inputs, pressure: Operand) -> tuple[Operand, ...]:
    dataset = inputs.ds if pressure.dataset is None else pressure.dataset
    if own := pressure.attrs.get(MEASURED_AT):
        given = own if dataset is inputs.ds else dataset[own]
        return (inputs.get(given, ALTITUDE, "altitude"),)
    here = placed(pressure.name, pressure.values, pressure.kind, inputs.levels_of(dataset))
    passed_over: list[Placed] = []
    for kind in ALTITUDES:
        if parts := _of_kind(inputs, pressure, here, kind, passed_over):
            return parts
    if passed_over:
        other = passed_over[0]
        raise InputError(
            f"{other.name!r} is {other.words or 'at the surface'} and {pressure.name!r} is "
            f"{here.words or 'not'}, so it is not the barometer's altitude. Pass altitude=."
        )
    kinds = (ALTITUDE, GROUND_ALTITUDE)
    near_miss = next((kind for kind in kinds if inputs.search.near_misses(kind)), None)
    if near_miss is None and (stated := _from_attributes(inputs, "altitude", *kinds)):
        return (stated,)
    raise inputs.search.missing(near_miss or ALTITUDE, "altitude")


def _of_kind(
    inputs: Inputs, pressure: Operand, here: Placed, kind: Kind, passed_over: list[Placed]
) -> tuple[Operand, ...]:
    height = _own_height(inputs, pressure, here) if kind is GROUND_ALTITUDE else None

    def fits(name: str) -> bool:
        there = inputs.search.placed(name, kind)
        # Heights that the pressure does not vary along are those of other instruments.
        elsewhere = not there.levels | there.heights <= here.dims
        if kind is GROUND_ALTITUDE:
            elsewhere |= here.is_aloft and height is None
        elif here.levels:
            elsewhere |= not there.levels
        else:
            elsewhere |= {here.place, there.place} == {SURFACE, ALOFT}
        passed_over.extend([there] if elsewhere else [])
        return not elsewhere

    if (name := inputs.find(kind, "altitude", fits)) is None:
        return ()
    return tuple(
        inputs.get(n, ALTITUDE, "altitude", skip_metadata_check=True) for n in (name, height) if n
    )


def _own_height(inputs: Inputs, pressure: Operand, here: Placed) -> str | None:
    """A scalar height is often that of a model's 2 m temperature, and not of its pressure."""

    def fits(name: str) -> bool:
        height = inputs.ds.variables[name]
        if height.size == 1 and here.place == SURFACE:
            return False
        along = here.levels <= set(height.dims) <= here.dims
        return along and belongs_to(inputs.ds, name, pressure.values)

    return inputs.find(HEIGHT, "altitude", fits)


def _from_attributes(inputs: Inputs, argument: str, *kinds: Kind) -> Operand | None:
    for kind in kinds:
        if stated := stated_position(inputs.ds.attrs, kind):
            # Joining sites keeps the attributes of the first.
            if several := site_dims(inputs.ds, inputs.operands[0].dims if inputs.operands else ()):
                raise InputError(
                    f"No {kind.label} was found. The attribute {stated.attribute!r} gives one, but "
                    f"the data run along {several[0]!r}, and it may be that of one site only. Pass "
                    f"{argument}=, or add it as a coordinate."
                )
            located = inputs.locate(f"{stated.value!r} {stated.units}", stated.attribute)
            return inputs.read(located, kinds[0])
    return None


def find_target(
    inputs: Inputs, given: Argument, uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """The altitude to reduce to. A CF height of the Dataset is counted from the ground."""
    target = inputs.get(given, ALTITUDE, "target", skip_metadata_check=True)
    parts = [with_uncertainty(inputs, target, uncertainty, "target_uncertainty")]
    if inputs.owns(target) and target.attrs.get("standard_name") == "height":
        ground = inputs.optional(None, GROUND_ALTITUDE, "target")
        ground = ground or _from_attributes(inputs, "target", GROUND_ALTITUDE)
        if ground is None:
            raise InputError(
                f"{target.name!r} is a height above the ground, whose altitude is not known. Add "
                "a surface_altitude to the Dataset, or pass a target in metres above sea level."
            )
        parts.append(ground)
    # A target is chosen, not measured.
    return tuple(part if part.components else part.exact() for part in parts)


def find_latitude(inputs: Inputs, given: "Argument | None") -> Operand:
    latitude = inputs.optional(given, LATITUDE, "latitude")
    latitude = latitude or _from_attributes(inputs, "latitude", LATITUDE)
    if latitude is None:
        raise inputs.search.missing(LATITUDE, "latitude")
    if latitude.dataset is None and not abs(latitude.values.values * latitude.unit.scale) <= 90:
        raise InputError(f"latitude={given!r} is not between -90 and 90. Is it the longitude?")
    # NEON.DOC.000653, 6.1.2.2.3: the uncertainty of gravity is negligible.
    return latitude.exact()
