"""Find what names a site, and read where it lies if only global attributes say so.

The first section tells which attribute, variable or dimension says what site the data are from. The
second reads the site's position, which here means its latitude, longitude and altitude.
"""

import re
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon.catalog._attributes import LABEL_KIND, Attrs, kind_of, standard_name_of
from xneon.catalog._gases import slug
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE, Kind
from xneon.meaning._axes import is_profile_axis
from xneon.timeaxis._clock import time_dims
from xneon.units._parsing import try_unit

# What xneon itself calls the attribute, coordinate or dimension that names a site.
SITE = "site"
# The names for a site that are spelt out.
SPELT_OUT_SITE_NAME = re.compile(r"(site|station)(id|name|code)?")
# All names for a site, with the abbreviations that producers also use.
_SITE_NAME = re.compile(
    r"(site|station|stn)s?(id|name|code|no|nr|num|number|index)?s?|stid|staid|wmoid|icao"
)
_SITE_STANDARD_NAMES = ("platform_id", "platform_name")

_POSITION_WORDS = {
    "latitude": LATITUDE,
    "lat": LATITUDE,
    "longitude": LONGITUDE,
    "lon": LONGITUDE,
    "altitude": ALTITUDE,
    "alt": ALTITUDE,
    "elevation": GROUND_ALTITUDE,
    "elev": GROUND_ALTITUDE,
}
_POSITION_KINDS = {
    prefix + word: kind
    for word, kind in _POSITION_WORDS.items()
    for prefix in ("", "site_", "station_", "tower_")
}
# ACDD's extent is a position if it is a point. Its vertical one is too often a mere 0.
_LATITUDE_EXTENT = ("geospatial_lat_min", "geospatial_lat_max")
_HEMISPHERES = {LATITUDE: "n|s|north|south", LONGITUDE: "e|w|east|west"}
_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?\d{1,6}(?:\.\d*)?)\s*(\D{0,30})")


# What names a site


class SiteNames(NamedTuple):
    """What a file's attributes call the place where it was measured. Either name may be empty.

    ``site`` is the attribute "site", a network's name for the place, which tells two sites apart.
    ``station`` comes from any attribute that names a site or a station. That name may change over a
    site's life, as a logger's station name does.
    """

    site: str
    station: str

    @classmethod
    def of(cls, attrs: Attrs) -> "SiteNames":
        """Read the names in a Dataset's attributes."""
        keys = site_attr_keys(attrs)
        return cls(site=str(attrs.get(SITE, "")), station=str(attrs[keys[0]]) if keys else "")


def _without_separators(name: Hashable) -> str:
    """Return a name's letters and digits in lower case, so that "Site ID" becomes "siteid"."""
    return slug(str(name)).replace("_", "")


def is_site_name(name: Hashable) -> bool:
    """Tell whether an attribute, a column or a dimension of this name says which site it is."""
    return _SITE_NAME.fullmatch(_without_separators(name)) is not None


def may_label_sites(name: str) -> bool:
    """Tell whether a variable of this name may say which site a row is from."""
    return is_site_name(name) or name.lower() == "id"


def is_spelt_out(name: Hashable) -> bool:
    """Tell whether a name such as "station_id" is spelt out, unlike the abbreviation "stid"."""
    return SPELT_OUT_SITE_NAME.fullmatch(_without_separators(name)) is not None


def site_attr_keys(attrs: Attrs) -> list[str]:
    """Return the keys of the attributes that name a site, with abbreviations such as "stn" last."""
    return sorted(filter(is_site_name, attrs), key=lambda key: not is_spelt_out(key))


def labels_sites(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable holds the names of sites, by its own name or by CF's attributes."""
    attrs = variable.attrs
    if attrs.get("cf_role") == "timeseries_id" or standard_name_of(attrs) in _SITE_STANDARD_NAMES:
        return True
    return variable.ndim < 2 and (attrs.get(LABEL_KIND) == "station" or is_site_name(name))


def site_coordinate(ds: xr.Dataset) -> Hashable | None:
    """Return the name of the coordinate that says which site a Dataset is from, or None.

    The coordinate is a scalar, or the index of a dimension of sites. If there are several, ``site``
    comes first, and a name that is spelt out comes before an abbreviation.
    """
    candidates = [
        name
        for name, coordinate in ds.coords.variables.items()
        if is_site_name(name) and coordinate.dims in ((), (name,))
    ]
    return min(candidates, key=lambda name: (name != SITE, not is_spelt_out(name)), default=None)


def is_site_dim(ds: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether a dimension runs over sites, by its name or by a variable of site names."""
    if is_site_name(dim) or _without_separators(dim).startswith(("site", "station")):
        return True
    if time_dims(ds, [dim]):
        return False
    return any(
        labels_sites(name, variable) and not _repeats_one_label(variable)
        for name, variable in ds.variables.items()
        # A mere "id" may as well be a sensor's.
        if variable.dims == (dim,) and str(name).lower() != "id"
    )


def _repeats_one_label(labels: xr.Variable) -> bool:
    """Tell whether there are several labels, and all are the same. False if they are lazy."""
    return labels.chunks is None and labels.size > 1 and len(set(labels.values.tolist())) == 1


def lie_far_apart(ds: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether a dimension runs over distant places: sites, latitudes or longitudes."""
    if is_site_dim(ds, dim) or _without_separators(dim).startswith(("lat", "lon")):
        return True
    return dim in ds.variables and kind_of(ds.variables[dim].attrs) in (LATITUDE, LONGITUDE)


def site_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """Return the dimensions among ``dims`` along which the geographic position may change.

    These are the dimensions that have more than one element, and are not time, height or depth.
    """
    candidates = [dim for dim in dims if ds.sizes.get(dim, 0) > 1 and not is_profile_axis(ds, dim)]
    dims_with_dates = {
        variable.dims[0]
        for variable in ds.variables.values()
        if variable.ndim == 1 and variable.dtype.kind == "M"
    }
    return [dim for dim in candidates if dim not in (*dims_with_dates, *time_dims(ds, candidates))]


# Where a site lies


class StatedPosition(NamedTuple):
    """A latitude, a longitude or an altitude, and the name of the attribute that gives it."""

    attribute: str
    value: float
    units: str


def _normalised(attribute: object) -> str:
    """Return an attribute's name in lower case, with underscores for spaces, dots and hyphens."""
    return re.sub(r"[\s.-]+", "_", str(attribute).lower())


def position_kind_named(name: str) -> Kind | None:
    """Return the part of a site's geographic position that a name such as "lat" stands for.

    That is LATITUDE, LONGITUDE, ALTITUDE or GROUND_ALTITUDE, or None for any other name.
    """
    return _POSITION_KINDS.get(_normalised(name))


def position_attr_keys(attrs: Attrs) -> list[str]:
    """Return the keys of the attributes that may give a geographic position, or its units."""
    wanted = (*_POSITION_KINDS, *_LATITUDE_EXTENT)
    return [name for name in attrs if re.sub(r"_units?$", "", _normalised(name)) in wanted]


def stated_position(attrs: Attrs, kind: Kind) -> StatedPosition | None:
    """Find a site's latitude, longitude or altitude, as ``kind`` asks, in the global attributes.

    The first attribute with an ordinary value is taken, and the result is None if there is none.
    Its units may be in a second attribute, such as ``altitude_units``. For a latitude, the last
    resort is ``geospatial_lat_min``, if it equals ``geospatial_lat_max``.
    """
    spellings = {_normalised(name): name for name in attrs}
    keys = [key for key in spellings if _POSITION_KINDS.get(key) is kind]
    if kind is LATITUDE and _extent_is_a_point(attrs):
        keys.append(_LATITUDE_EXTENT[0])
    for key in keys:
        units_name = spellings.get(f"{key}_unit") or spellings.get(f"{key}_units")
        units = str(attrs[units_name]) if units_name else ""
        if position := read_position(attrs[spellings[key]], units, kind):
            return StatedPosition(str(spellings[key]), *position)
    return None


def _extent_is_a_point(attrs: Attrs) -> bool:
    """Tell whether ``geospatial_lat_min`` and ``geospatial_lat_max`` are both there, and equal.

    They are compared as text.
    """
    lowest, highest = _LATITUDE_EXTENT
    if lowest not in attrs or highest not in attrs:
        return False
    return str(attrs[lowest]).strip() == str(attrs[highest]).strip()


def read_position(value: Any, units: str, kind: Kind) -> tuple[float, str] | None:
    """Read a latitude, a longitude or an altitude, such as 1656, "5433 ft" or "37.4 S".

    Return the number and its units. Return None if they cannot be read, or if the number is outside
    the ordinary range of ``kind``. Units within ``value`` come before ``units``. Without either,
    degrees or metres are meant.
    """
    text = str(np.ravel(value)[0]) if np.size(value) == 1 else ""
    match = _NUMBER_AND_UNITS.fullmatch(text)
    if match is None:
        return None
    number = float(match[1])
    units = match[2].strip() or units or kind.si
    is_angle = kind in _HEMISPHERES
    if is_angle:
        number, units = _apply_hemisphere(number, units, kind)
    unit = try_unit(units)
    # The parser does not know a longitude's unit, degrees_east, so a longitude is checked against
    # the unit of a latitude.
    if unit is None or not (LATITUDE if kind is LONGITUDE else kind).accepts(unit):
        return None
    low, high = kind.ordinary_range
    if not low <= number * unit.scale <= high:
        return None
    # An angle in plain degrees gets CF's spelling, degrees_north or degrees_east.
    return number, kind.si if is_angle and unit.scale == 1 else unit.text


def _apply_hemisphere(angle: float, units: str, kind: Kind) -> tuple[float, str]:
    """Take a hemisphere, as in "deg S", off an angle's units. South and west make it negative."""
    match = re.fullmatch(rf"(?i)(.*?)[ _]?(?<![a-z])({_HEMISPHERES[kind]})", units)
    if match is None:
        return angle, units
    bare_units, hemisphere = match.groups()
    if hemisphere.lower().startswith(("s", "w")):
        # "-37 S" says south twice, and must stay negative.
        angle = -abs(angle)
    return angle, bare_units or "degree"
