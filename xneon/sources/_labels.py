"""Labels along a dimension, and the scalar coordinates that tell two sources apart."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.sources._source import ROLE
from xneon.units._pint_arrays import plain


def scalar_coordinates(ds: xr.Dataset) -> dict[str, str]:
    """The scalar coordinates as text that a trip through netCDF leaves alone. None is computed."""
    return {
        str(name): label_text(plain(variable).values[()])
        for name, variable in ds.variables.items()
        if not variable.dims and name in ds.coords
        if variable.chunks is None and ROLE not in variable.attrs
    }


def label_text(value: object) -> str:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value).isoformat()
    if isinstance(value, float | np.floating):
        return f"{value:.7g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def text_labels(dim: str, names: Iterable[str], long_name: str) -> xr.Variable:
    return xr.Variable(dim, np.array(list(names), object), {"long_name": long_name})


def label_codes(labels: Array) -> Array:
    """A number from 0 for each distinct label. All that are missing are one."""
    codes: Array = pd.factorize(labels.ravel(), use_na_sentinel=False)[0]
    return codes.reshape(labels.shape)
