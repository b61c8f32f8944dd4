"""Gives a component its variable's shape, as other tools need, at no cost in memory or time."""

import numpy as np
import xarray as xr

from xneon._internals import held_by

# A lazy constant has its value in its name, which any operation on it changes.
_CONSTANT = "xneon-constant-"


def spread_over(amount: xr.Variable, variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None or set(amount.dims) == set(variable.dims):
        return xr.Variable(variable.dims, amount.set_dims(variable.sizes).data)
    import dask.array as da
    from dask.base import tokenize

    if amount.ndim == 0 and amount.chunks is None:
        name = f"{_CONSTANT}{float(amount.values).hex()}@{tokenize(variable.chunks)}"
        data = da.full(variable.shape, amount.values.item(), chunks=variable.chunks, name=name)
    else:
        own = {dim: variable.chunksizes[dim] for dim in amount.dims}
        thin = amount.chunk(own).set_dims(variable.dims).data
        data = da.broadcast_to(thin, variable.shape, variable.chunks)
    return xr.Variable(variable.dims, data)


def compact(variable: xr.Variable) -> xr.Variable:
    """The inverse, as far as it can be seen without looking at the values."""
    data = held_by(variable)
    if isinstance(data, np.ndarray) and data.size and 0 in data.strides:
        return variable.isel(
            {d: 0 for d, n in zip(variable.dims, data.strides, strict=True) if not n}
        )
    if (name := str(getattr(data, "name", ""))).startswith(_CONSTANT):
        value = float.fromhex(name.removeprefix(_CONSTANT).partition("@")[0])
        return xr.Variable((), value, variable.attrs, variable.encoding)
    return variable
