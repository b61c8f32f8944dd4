"""What a result keeps of its Dataset beside the coordinates: when, where, and on what terms."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from xneon._internals import share_data
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.meaning._attributes import ASIDE, LABEL, kind_of, standard_name_of
from xneon.meaning._axes import holds_times, site_dims
from xneon.meaning._position import position_attrs
from xneon.outputs._coordinates import described_coordinate
from xneon.sources._source import ROLE

RELEASES = "neon_releases"
# The attributes that say whose the data are, and how they may be used.
_TERMS = re.compile(
    r"licen[sc]e(_\w+)?|source|institution|references|(\w+_)?citation|acknowledge?ments?"
    rf"|(\w+_)?fair_use|distribution_statement|{RELEASES}",
    re.IGNORECASE,
)
_STATION_STANDARD_NAMES = ("platform_id", "platform_name")
_POSITIONS = (LATITUDE, LONGITUDE, ALTITUDE, GROUND_ALTITUDE)


def terms_of_use(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if _TERMS.fullmatch(str(key))}


def joint_terms(all_attrs: Iterable[Mapping[Any, Any]]) -> dict[str, str]:
    """Those of several results together, each line once."""
    lines: dict[str, dict[str, None]] = {}
    for key, text in (item for attrs in all_attrs for item in terms_of_use(attrs).items()):
        lines.setdefault(key, {}).update(dict.fromkeys(str(text).split("\n")))
    return {key: "\n".join(found) for key, found in lines.items()}


def kept_attrs(ds: xr.Dataset, lost: Collection[Hashable]) -> dict[str, Any]:
    """What still holds of where the data are, once the ``lost`` dimensions are averaged away."""
    keys = [] if site_dims(ds, lost) else position_attrs(ds.attrs)
    if not lost and "featureType" in ds.attrs:
        keys.append("featureType")
    return {key: ds.attrs[key] for key in keys}


def labelling_variables(
    ds: xr.Dataset, dims: set[Hashable], coords: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """The data variables that do a coordinate's work, as in a file of reports or of samples."""
    variables = {
        name: variable
        for name, variable in ds.variables.items()
        if name not in coords and ROLE not in variable.attrs and dims.issuperset(variable.dims)
    }
    labels = [
        name for name, each in variables.items() if _is_station(each) or _is_time(each, coords)
    ]
    # A position goes with them where it differs from one to the next, or where CF asks for it.
    along = {dim for name in labels for dim in variables[name].dims if dim not in ds.xindexes}
    if (is_feature := "featureType" in ds.attrs) or along:
        lacking = set(_POSITIONS).difference(kind_of(each.attrs) for each in coords.values())
        labels += [
            name
            for name, each in variables.items()
            if kind_of(each.attrs) in lacking and ASIDE not in each.attrs
            if is_feature or along.intersection(each.dims)
        ]
    return {
        name: share_data(described_coordinate(name, variables[name]), variables[name])
        for name in labels
    }


def _is_time(variable: xr.Variable, coords: Mapping[Hashable, xr.Variable]) -> bool:
    """Unless a coordinate has the times already."""
    said = "time" in (variable.attrs.get(LABEL), standard_name_of(variable.attrs))
    if variable.ndim > 1 or not (said or (variable.ndim and variable.dtype.kind == "M")):
        return False
    return not any(each.dims == variable.dims and holds_times(each) for each in coords.values())


def _is_station(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    by_name = attrs.get(LABEL) == "station" and variable.ndim < 2
    return by_name or "cf_role" in attrs or standard_name_of(attrs) in _STATION_STANDARD_NAMES


def grid_mapping(ds: xr.Dataset, of: xr.Variable) -> tuple[str, dict[Hashable, xr.Variable]]:
    """A variable's ``grid_mapping`` and the variables that it names, if they are all there."""
    text = str(of.attrs.get("grid_mapping") or of.encoding.get("grid_mapping") or "")
    # In its long form it is "crs: x y other_crs: lat lon".
    named = re.findall(r"(\S+):", text) or text.split()
    if not all(name in ds.variables for name in named):
        return "", {}
    found = {name: ds.variables[name] for name in named}
    return text, {name: share_data(v.copy(deep=False), v) for name, v in found.items()}
