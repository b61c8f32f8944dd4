"""What names a site, and where it lies if only a Dataset's global attributes say so."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xneon.catalog._attributes import LABEL, Attrs, kind_of, standard_name_of
from xneon.catalog._gases import slug
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE, Kind, names
from xneon.meaning._axes import is_profile_axis
from xneon.timeaxis._clock import time_dims
from xneon.units._parsing import try_unit

SITE = "site"
# The names for a site that are spelt out, and the abbreviations that producers also use.
SPELT_OUT = re.compile(r"(site|station)(id|name|code)?")
_SITE_NAME = re.compile(
    r"(site|station|stn)s?(id|name|code|no|nr|num|number|index)?s?|stid|staid|wmoid|icao"
)
_STANDARD_NAMES = ("platform_id", "platform_name")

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


class SiteNames(NamedTuple):
    """What a file's attributes call the place where it was measured.

    ``site`` is a network's name for it, which tells two sites apart. ``station`` is any name, and
    may change over a site's life, as a logger's does.
    """

    site: str
    station: str

    @classmethod
    def of(cls, attrs: Attrs) -> "SiteNames":
        """Read the names in a Dataset's attributes."""
        station = next((str(attrs[key]) for key in site_attrs(attrs)), "")
        return cls(str(attrs.get(SITE, "")), station)


def _letters(name: Hashable) -> str:
    return slug(str(name)).replace("_", "")


def is_site_name(name: Hashable) -> bool:
    """Tell whether an attribute, a column or a dimension of this name says which site it is."""
    return _SITE_NAME.fullmatch(_letters(name)) is not None


def may_label_sites(name: str) -> bool:
    """Tell whether a variable of this name may say which site a row is from."""
    return is_site_name(name) or name.lower() == "id"


def is_spelt_out(name: Hashable) -> bool:
    """Tell whether a name for a site is no abbreviation, and so comes before those that are."""
    return SPELT_OUT.fullmatch(_letters(name)) is not None


def site_attrs(attrs: Attrs) -> list[str]:
    """Return the attributes that name a site, the most telling first."""
    return sorted(filter(is_site_name, attrs), key=lambda key: not is_spelt_out(key))


def labels_sites(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable holds the names of sites, by its own name or by CF's attributes."""
    attrs = variable.attrs
    if attrs.get("cf_role") == "timeseries_id" or standard_name_of(attrs) in _STANDARD_NAMES:
        return True
    return variable.ndim < 2 and (attrs.get(LABEL) == "station" or is_site_name(name))


def site_coordinate(ds: xr.Dataset) -> Hashable | None:
    """Return the coordinate that names a Dataset's site, or that is its dimension of sites."""
    found = [n for n, v in ds.coords.variables.items() if is_site_name(n) and v.dims in ((), (n,))]
    return min(found, key=lambda name: (name != SITE, not is_spelt_out(name)), default=None)


def is_site_dim(ds: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether a dimension is one of sites, by its name or by a variable that names them."""
    if is_site_name(dim) or _letters(dim).startswith(("site", "station")):
        return True
    if time_dims(ds, [dim]):
        return False
    # A mere "id" may as well be a sensor's.
    along = {n: v for n, v in ds.variables.items() if v.dims == (dim,) and str(n).lower() != "id"}
    return any(labels_sites(name, each) and _varies(each) for name, each in along.items())


def lie_far_apart(ds: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether the places along a dimension are sites, or the points of a map."""
    if is_site_dim(ds, dim) or _letters(dim).startswith(("lat", "lon")):
        return True
    return dim in ds.variables and kind_of(ds.variables[dim].attrs) in (LATITUDE, LONGITUDE)


def _varies(labels: xr.Variable) -> bool:
    return labels.chunks is not None or labels.size < 2 or len(set(labels.values.tolist())) > 1


def site_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """Return those of ``dims`` along which the position may change: all but time and height."""
    longer = [dim for dim in dims if ds.sizes.get(dim, 0) > 1 and not is_profile_axis(ds, dim)]
    dated = {v.dims[0] for v in ds.variables.values() if v.ndim == 1 and v.dtype.kind == "M"}
    return [dim for dim in longer if dim not in (*dated, *time_dims(ds, longer))]


class Stated(NamedTuple):
    attribute: str
    value: float
    units: str


def _key(attribute: object) -> str:
    return re.sub(r"[\s.-]+", "_", str(attribute).lower())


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
