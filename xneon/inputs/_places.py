"""Whether the inputs of a call were measured at one place."""

from collections.abc import Hashable, Iterable, Iterator
from enum import Enum
from typing import NamedTuple

import xarray as xr

from xneon.catalog._kind import Kind
from xneon.catalog._quantities import (
    ALTIMETER_SETTING,
    GAS_KINDS,
    GEOPOTENTIAL,
    GEOPOTENTIAL_HEIGHT,
    PRESSURE,
    SEA_LEVEL_PRESSURE,
    TEMPERATURE,
)
from xneon.meaning._attributes import ALOFT, CELL, HUT, PLACE, PLACES, POSITION, SOIL, SURFACE
from xneon.meaning._levels import Axis, Levels
from xneon.meaning._place import apart


class AirRole(Enum):
    """What an input is to the state of the air. The place of any other only settles ties."""

    PRESSURE = "pressure"
    TEMPERATURE = "temperature"
    HUMIDITY = "humidity"
    GAS = "gas"
    OTHER = "other"


_PARTS = {
    PRESSURE.key: AirRole.PRESSURE,
    SEA_LEVEL_PRESSURE.key: AirRole.PRESSURE,
    ALTIMETER_SETTING.key: AirRole.PRESSURE,
    TEMPERATURE.key: AirRole.TEMPERATURE,
}
_REDUCED = (SEA_LEVEL_PRESSURE, ALTIMETER_SETTING)
_OF_A_LEVEL = (GEOPOTENTIAL.key, GEOPOTENTIAL_HEIGHT.key)
_ONE_PROBE = {AirRole.TEMPERATURE, AirRole.HUMIDITY}
_WHERE = {
    SURFACE: "at the surface",
    ALOFT: "aloft",
    SOIL: "in the soil",
    CELL: "in an analyser's cell",
    HUT: "in a hut or an enclosure",
}


class Placed(NamedTuple):
    """A variable with its place: one of ``PLACES`` or none, a position, and its vertical axes."""

    name: str
    part: AirRole
    place: str
    position: str
    dims: frozenset[Hashable]
    levels: frozenset[Hashable] = frozenset()
    heights: frozenset[Hashable] = frozenset()
    # Its heights may be a model's levels.
    unclear: bool = False

    @property
    def is_stated(self) -> bool:
        return bool(self.place or self.position or self.levels or self.heights)

    @property
    def is_aloft(self) -> bool:
        return bool(self.levels) or self.place == ALOFT

    @property
    def enclosure(self) -> str:
        # A barometer in a hut reads the pressure outside.
        indoors = self.place == HUT and self.part is not AirRole.PRESSURE
        return self.place if indoors or self.place == CELL else ""

    @property
    def words(self) -> str:
        """As messages and ``inspect`` put it; nothing if it is not known."""
        if axes := sorted(map(str, self.levels | self.heights)):
            within = f"{_WHERE[self.place]}, " if self.place in (CELL, HUT) else ""
            return f"{within}along {', '.join(axes)}"
        position = f"at position {self.position}" if self.position else ""
        if self.position[-1:] == "m" and self.position[:1].isdecimal():
            return f"at {self.position}" + (" in the soil" if self.place == SOIL else "")
        return ", ".join(filter(None, (_WHERE.get(self.place), position)))


def placed(name: str, variable: xr.Variable, kind: Kind, levels: Levels) -> Placed:
    part = _PARTS.get(kind.key, AirRole.OTHER)
    if kind.key in GAS_KINDS:
        part = AirRole.HUMIDITY if kind.of_water else AirRole.GAS
    place = str(variable.attrs.get(PLACE, ""))
    place = place if place in PLACES else SURFACE if kind in _REDUCED else ""
    if not place and (part is not AirRole.OTHER or kind.key in _OF_A_LEVEL) and levels.selected:
        place = ALOFT
    position, dims = str(variable.attrs.get(POSITION, "")), frozenset(variable.dims)
    if not levels.axes:
        return Placed(name, part, place, position, dims)
    axes = {dim: axis for dim, axis in levels.axes.items() if dim in variable.dims}
    model = frozenset(dim for dim, axis in axes.items() if axis is Axis.MODEL)
    return Placed(
        name,
        part,
        "" if model else place,
        position,
        dims,
        model,
        frozenset(axes) - model,
        Axis.UNCLEAR in axes.values(),
    )


class PlaceMismatch(NamedTuple):
    """Two inputs at different places. Unless it is ``is_error``, one can serve for the other."""

    one: Placed
    other: Placed
    is_error: bool

    def __str__(self) -> str:
        one, other = self.one, self.other
        if not one.words:
            one, other = other, one
        return f"{one.name!r} is {one.words}, but {other.name!r} is {other.words or 'not'}"


def find_mismatch(
    anchors: Iterable[Placed], other: Placed, *, named: bool = False
) -> PlaceMismatch | None:
    """The gravest crossing between an input and the earlier ones, whose first is the subject."""
    found = None
    for number, one in enumerate(one for one in anchors if one.part is not AirRole.OTHER):
        if other.part in (AirRole.OTHER, one.part) or not (one.is_stated or other.is_stated):
            continue
        if _at_other_levels(one, other) or _in_other_air(one, other, number == 0, named):
            return PlaceMismatch(one, other, True)
        if AirRole.PRESSURE not in (one.part, other.part) and apart(one.position, other.position):
            if {one.part, other.part} == _ONE_PROBE:
                return PlaceMismatch(one, other, True)
            found = found or PlaceMismatch(one, other, False)
        if _at_other_heights(one, other):
            found = found or PlaceMismatch(one, other, False)
    return found


def _at_other_levels(one: Placed, other: Placed) -> bool:
    high, low = (
        (one, other)
        if (bool(one.levels), one.is_aloft) > (bool(other.levels), other.is_aloft)
        else (other, one)
    )
    # A well-mixed gas has no place of its own.
    if low.levels or (low.part is AirRole.GAS and low.place in ("", ALOFT) and not low.position):
        return False
    return bool(high.levels) or (high.place == ALOFT and low.place == SURFACE)


def _in_other_air(one: Placed, other: Placed, is_subject: bool, named: bool) -> bool:
    if is_subject and (one.place, one.part) == (SOIL, AirRole.GAS) and other.part in _ONE_PROBE:
        # The soil's air has the pressure of the air above, but not its warmth or its humidity.
        return other.place != SOIL and (bool(other.place) or not named)
    if one.enclosure == other.enclosure:
        return False
    if other.enclosure:
        # A closed-path analyser's gas seldom says that it is in the cell. The caller knows.
        vouched = named and one.part in (AirRole.GAS, AirRole.HUMIDITY) and not one.place
        return is_subject and not vouched and (not named or other.part is not AirRole.GAS)
    # Outside air has the cell's mole fractions, and a hut's pressure.
    state = (AirRole.TEMPERATURE, *([AirRole.PRESSURE] if one.enclosure == CELL else []))
    return is_subject and other.part in state and one.part is not AirRole.PRESSURE


def _at_other_heights(one: Placed, other: Placed) -> bool:
    """One barometer serves a whole tower, but a model's surface pressure does not."""
    profile, single = (one, other) if one.heights else (other, one)
    if not profile.heights or single.heights or single.levels:
        return False
    if single.part is AirRole.PRESSURE:
        return profile is one and profile.unclear and single.place == SURFACE
    if profile.part is AirRole.PRESSURE or AirRole.TEMPERATURE not in (one.part, other.part):
        return False
    # A humidity needs its own temperature. For a gas, one is doubted only if it says where it is.
    return profile.part is AirRole.HUMIDITY or bool(single.place or single.position)


class Anchors:
    """Where the inputs of a call are so far, the subject first.

    Only the first input of each part counts: later ones are fallbacks or settings.
    """

    def __init__(self) -> None:
        self._places: dict[AirRole, Placed] = {}
        self._read: set[AirRole] = set()

    def __iter__(self) -> Iterator[Placed]:
        return iter(self._places.values())

    def expect(self, here: Placed) -> None:
        if here.part not in self._places and not self._crossed_by(here):
            self._places[here.part] = here

    def add(self, here: Placed) -> PlaceMismatch | None:
        """One that crosses the others does not count: the rest are still sought beside those."""
        if here.part in self._read:
            return None
        self._read.add(here.part)
        if crossed := self._crossed_by(here):
            self._places.pop(here.part, None)
        else:
            self._places[here.part] = here
        return crossed

    def _crossed_by(self, here: Placed) -> PlaceMismatch | None:
        found = find_mismatch(self, here, named=True)
        return found if found and found.is_error else None
