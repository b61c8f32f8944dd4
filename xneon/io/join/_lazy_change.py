"""Rearranges a variable or converts its units, without reading one that is still in its file."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xneon._internals import ReadLater, is_unread
from xneon._typing import Array

_CHUNK_BYTES = 2**24


def taken(variable: xr.Variable, axis: int, picks: Array, blank: Any) -> xr.Variable:
    """`picks` has the old place of each new one along an axis, and -1 for a blank."""
    taking = _Taking(axis, picks, blank)
    if variable.chunks is None:
        return _changed(variable, taking)
    # dask's own `take` makes a task for each pick, which is the square of a site's history.
    widest = max(_CHUNK_BYTES * variable.shape[axis] // len(picks), 8)
    data = variable.data.rechunk({axis: -1})
    if data.itemsize * math.prod(data.chunksize) > widest:
        others = dict.fromkeys(range(data.ndim), "auto")
        data = data.rechunk(others | {axis: -1}, block_size_limit=widest)
    chunks = (*data.chunks[:axis], (len(picks),), *data.chunks[axis + 1 :])
    dtype = np.where(True, np.empty(0, data.dtype), blank).dtype
    data = data.map_blocks(taking, chunks=chunks, meta=np.empty((0,) * data.ndim, dtype))
    return _like(variable, data)


def rescaled(variable: xr.Variable, scale: float, shift: float) -> xr.Variable:
    return _changed(variable, _Scaling(scale, shift))


@dataclass(frozen=True)
class _Taking:
    axis: int
    picks: Array
    blank: Any

    def __call__(self, values: Any) -> Any:
        present = (self.picks >= 0).reshape(-1, *[1] * (values.ndim - self.axis - 1))
        return np.where(present, np.take(values, self.picks, self.axis), self.blank)


@dataclass(frozen=True)
class _Scaling:
    scale: float
    shift: float
    axis: None = None

    def __call__(self, values: Any) -> Any:
        return values * self.scale + self.shift


def _changed(variable: xr.Variable, change: _Taking | _Scaling) -> xr.Variable:
    data = _Later(variable, change).as_data() if is_unread(variable) else change(variable.data)
    return _like(variable, data)


def _like(variable: xr.Variable, data: Any) -> xr.Variable:
    source = {key: value for key, value in variable.encoding.items() if key == "source"}
    return xr.Variable(variable.dims, data, variable.attrs, source, fastpath=True)


class _Later(ReadLater):
    def __init__(self, variable: xr.Variable, change: _Taking | _Scaling) -> None:
        self._variable, self._change = variable, change
        sizes = list(enumerate(variable.shape))
        sample = change(
            np.zeros([n if axis == change.axis else 1 for axis, n in sizes], variable.dtype)
        )
        self.dtype = sample.dtype
        self.shape = tuple(sample.shape[axis] if axis == change.axis else n for axis, n in sizes)

    def read(self, key: tuple[Any, ...]) -> Array:
        before, after = [], []
        for axis, each in enumerate(key):
            if axis == self._change.axis:
                before.append(slice(None))
                after.append(each)
            else:
                before.append(each if isinstance(each, slice) else slice(each, each + 1))
                after.append(slice(None) if isinstance(each, slice) else 0)
        return np.asarray(self._change(self._variable[tuple(before)].values)[tuple(after)])
