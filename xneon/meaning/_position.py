"""A site's name and position, where a Dataset has them only in its global attributes."""

import re
from typing import NamedTuple

import numpy as np

from xneon.catalog._gases import slug
from xneon.catalog._kind import Kind, names
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.meaning._attributes import Attrs
from xneon.units._parsing import try_unit

SITE_NAME = re.compile(r"(site|station)(id|name|code)?")
_OWNERS = ("", "site_", "station_", "tower_")
_KINDS = {
    f"{owner}{name}": kind
    for kind, words in (
        (LATITUDE, "latitude lat"),
        (LONGITUDE, "longitude lon"),
        (ALTITUDE, "altitude alt"),
        (GROUND_ALTITUDE, "elevation elev"),
    )
    for name in names(words)
    for owner in _OWNERS
}
# ACDD's extent is a position if it is a point. Its vertical one is too often a mere 0.
_EXTENT = ("geospatial_lat_min", "geospatial_lat_max")
_SIDES = {LATITUDE: "n|s|north|south", LONGITUDE: "e|w|east|west"}
_UNITS = ("_unit", "_units")
_WRITTEN = re.compile(r"\s*([-+]?\d{1,6}(?:\.\d*)?)\s*(\D{0,30})")


class Stated(NamedTuple):
    attribute: str
    value: float
    units: str


def _key(attribute: object) -> str:
    return re.sub(r"[\s.-]+", "_", str(attribute).lower())


def is_site_name(name: str) -> bool:
    return SITE_NAME.fullmatch(slug(name).replace("_", "")) is not None


def station_in(attrs: Attrs) -> str:
    """The name that a Dataset's attributes give to the place where it was measured."""
    return next((str(value) for key, value in attrs.items() if is_site_name(str(key))), "")


def position_named(name: str) -> Kind | None:
    """What an attribute or a column of this name says of a site's position."""
    return _KINDS.get(_key(name))


def position_attrs(attrs: Attrs) -> list[str]:
    """The attributes that a position may be read from."""
    wanted = (*_KINDS, *_EXTENT)
    return [name for name in attrs if re.sub(r"_units?$", "", _key(name)) in wanted]


def stated_position(attrs: Attrs, kind: Kind) -> Stated | None:
    """The first attribute that gives a plausible value of this kind, in units that are clear."""
    by_key = {_key(name): name for name in attrs}
    keys = [key for key in by_key if _KINDS.get(key) is kind]
    low, high = (str(attrs.get(key, key)).strip() for key in _EXTENT)
    if kind is LATITUDE and low == high:
        keys.append(_EXTENT[0])
    for key in keys:
        units = next((attrs[by_key[key + end]] for end in _UNITS if key + end in by_key), "")
        if found := read_position(attrs[by_key[key]], str(units), kind):
            return Stated(str(by_key[key]), *found)
    return None


def read_position(value: object, units: str, kind: Kind) -> tuple[float, str] | None:
    """A number and its units, if they are plausible. The value may have its own."""
    written = _WRITTEN.fullmatch(str(np.ravel(value)[0]) if np.size(value) == 1 else "")  # type: ignore[call-overload,arg-type]
    if written is None:
        return None
    number, units = float(written[1]), written[2].strip() or units or kind.si
    if kind in _SIDES and (
        side := re.fullmatch(rf"(?i)(.*?)[ _]?(?<![a-z])({_SIDES[kind]})", units)
    ):
        # "-37 S" says south twice.
        number = -abs(number) if side[2].lower().startswith(("s", "w")) else number
        units = side[1] or "degree"
    unit = try_unit(units)
    if unit is None or not (LATITUDE if kind is LONGITUDE else kind).accepts(unit):
        return None
    low, high = kind.ordinary_range
    units = kind.si if kind in _SIDES and unit.scale == 1 else unit.text
    return (number, units) if low <= number * unit.scale <= high else None
