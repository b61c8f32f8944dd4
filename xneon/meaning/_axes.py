"""Tells time and vertical axes from the others, and reads scalar coordinates."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd
import xarray as xr

_VERTICAL = re.compile(
    r"(.*_)?(p?lev(el)?s?|ilev|lay(er)?s?|heights?|altitude|alt|z|hybrid|nlev|nlay)(_.*|\d+)?"
    r"|isobaric.*|bottom_top(_stag)?|p(half|full)"
)
_LENGTHS = re.compile(r"height|alt|depth|^z")


def holds_times(variable: xr.Variable) -> bool:
    """Whether a coordinate holds dates: NumPy's, zone-aware ones or cftime's."""
    if variable.dtype == object and variable.chunks is None and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return isinstance(variable.dtype, pd.DatetimeTZDtype) or variable.dtype.kind == "M"


def time_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[str]:
    """Those of ``dims`` that are time axes, by their values, attributes or name."""
    return [str(dim) for dim in dims if _is_time(dim, ds.variables.get(dim))]


def _is_time(name: Hashable, coordinate: xr.Variable | None) -> bool:
    if str(name).lower() == "time":
        return True
    return coordinate is not None and (
        holds_times(coordinate)
        or coordinate.attrs.get("axis") == "T"
        or coordinate.attrs.get("standard_name") == "time"
    )


def is_vertical(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a dimension or coordinate runs up or down."""
    attrs = ds.variables[name].attrs if name in ds.variables else {}
    return (
        attrs.get("axis") == "Z"
        or "positive" in attrs
        or attrs.get("standard_name") in ("air_pressure", "model_level_number")
        or _VERTICAL.fullmatch(str(name).lower()) is not None
    )


def has_model_levels(ds: xr.Dataset) -> bool:
    """Whether a Dataset has levels or layers, as opposed to the heights of a tower."""
    return any(
        is_vertical(ds, name) and not _LENGTHS.search(str(name).lower())
        for name in {*ds.dims, *ds.coords}
    )


def bounded_by(ds: xr.Dataset) -> dict[Hashable, Hashable]:
    """The coordinates that have bounds, by the name of those."""
    return {v.attrs["bounds"]: name for name, v in ds.variables.items() if "bounds" in v.attrs}
