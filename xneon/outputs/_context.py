"""The variables that a result keeps beside the coordinates, since they say when and where it is."""

import re
from collections.abc import Hashable, Mapping

import xarray as xr

from xneon._internals import share_data
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.meaning._attributes import ASIDE, LABEL, kind_of, standard_name_of
from xneon.meaning._site import labels_sites
from xneon.outputs._coordinates import described_coordinate
from xneon.sources._source import ROLE
from xneon.timeaxis._dimensions import holds_times

_POSITIONS = (LATITUDE, LONGITUDE, ALTITUDE, GROUND_ALTITUDE)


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
        name
        for name, each in variables.items()
        if labels_sites(name, each) or "cf_role" in each.attrs or _is_time(each, coords)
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


def grid_mapping(ds: xr.Dataset, of: xr.Variable) -> tuple[str, dict[Hashable, xr.Variable]]:
    """A variable's ``grid_mapping`` and the variables that it names, if they are all there."""
    text = str(of.attrs.get("grid_mapping") or of.encoding.get("grid_mapping") or "")
    # In its long form it is "crs: x y other_crs: lat lon".
    named = re.findall(r"(\S+):", text) or text.split()
    if not all(name in ds.variables for name in named):
        return "", {}
    found = {name: ds.variables[name] for name in named}
    return text, {name: share_data(v.copy(deep=False), v) for name, v in found.items()}
