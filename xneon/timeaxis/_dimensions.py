"""Tells the time axes of a Dataset from its other dimensions."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
import xarray as xr
from cf_xarray.criteria import coordinate_criteria


def holds_times(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates: NumPy's, zone-aware ones or cftime's."""
    if variable.dtype == object and variable.chunks is None and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return isinstance(variable.dtype, pd.DatetimeTZDtype) or variable.dtype.kind == "M"


def has_dates(index: Any) -> bool:
    """Tell whether an index is one of dates, in any calendar."""
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def time_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[str]:
    """Return those of ``dims`` that are time axes, by their values, attributes or name."""
    return [str(dim) for dim in dims if _is_time(dim, ds.variables.get(dim))]


def dated_dims(ds: xr.Dataset) -> list[str]:
    """Return the time axes that have dates in the standard calendar."""
    dims = time_dims(ds, ds.dims)
    return [dim for dim in dims if dim in ds.variables and ds.variables[dim].dtype.kind == "M"]


def _is_time(name: Hashable, coordinate: xr.Variable | None) -> bool:
    if str(name).lower() == "time":
        return True
    if coordinate is None:
        return False
    if holds_times(coordinate):
        return True
    attrs, criteria = coordinate.attrs, coordinate_criteria["T"].items()
    return any(str(attrs[key]) in values for key, values in criteria if key in attrs)
