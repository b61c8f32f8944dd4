"""An input at another time, with the part of its error that is the same at both."""

import operator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._typing import Array
from xneon.inputs._operand import Operand
from xneon.sources._component import DeferredArray
from xneon.sources._labels import label_codes
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.units._pint_arrays import plain

# A report may be some minutes off its hour.
_MOST_MISS = 600 * SECOND
HALF_A_DAY = 43_200.0  # s


class OtherTime(NamedTuple):
    """For each place along ``dim``, the row to take: a fixed step back, or else -1 for none."""

    label: str
    dim: str
    rows: int | Array

    @classmethod
    def before(cls, axis: TimeAxis, dim: str, seconds: float, label: str) -> Self:
        """The nearest time to so long before each, unless that is half a usual step away.

        With negative ``seconds`` it is later.
        """
        return cls(label, dim, axis.rows_before(round(seconds * SECOND), _MOST_MISS))

    def finds_any(self, size: int) -> bool:
        return abs(self.rows) < size if isinstance(self.rows, int) else bool((self.rows >= 0).any())

    def take(self, array: xr.Variable, empty: float = np.nan) -> xr.Variable:
        if self.dim not in array.dims:
            return array
        array = array.astype(np.float64)
        if not self.finds_any(array.sizes[self.dim]):
            nothing: xr.Variable = array.where(False, empty)
            return nothing
        if isinstance(self.rows, int):
            shifted: xr.Variable = array.shift({self.dim: self.rows}, fill_value=empty)
            return shifted
        found = self.rows >= 0
        # A row nearby stands in for none, so that a chunk reads no distant one.
        rows = pd.Series(self.rows).where(found).ffill().bfill().fillna(0).to_numpy(int)
        taken: xr.Variable = array.isel({self.dim: rows}).where(xr.Variable(self.dim, found), empty)
        return taken if array.chunks is None else taken.chunk(array.chunksizes)

    def of(self, operand: Operand) -> Operand:
        """A systematic error is one source at both times, unless a new period of it has begun.

        A random one is another.
        """
        if operand.dataset is None or self.dim not in operand.dims:
            return operand

        def moved(deferred: DeferredArray) -> DeferredArray:
            return replace(deferred, arrays=tuple(map(self.take, deferred.arrays)))

        components = []
        for component in operand.components:
            amount, freedom = moved(component.amount), moved(component.degrees_of_freedom)
            same = replace(component, amount=amount, degrees_of_freedom=freedom)
            other = replace(same, source=same.source.branch(self.label))
            labels = operand.dataset.variables.get(same.source.periods)
            if labels is None or self.dim not in labels.dims:
                components.append(other if same.source.correlation == "random" else same)
                continue
            codes = xr.Variable(labels.dims, label_codes(read_now(plain(labels)).values))
            changed = codes != self.take(codes)
            for each, where in ((same, ~changed), (other, changed)):
                share = DeferredArray.combined(operator.mul, amount, DeferredArray.of(where))
                components.append(replace(each, amount=share))
        flags = tuple(self.take(flag, 0) for flag in operand.flags)
        return replace(
            operand, values=self.take(operand.values), components=tuple(components), flags=flags
        )
