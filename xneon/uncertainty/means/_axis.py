"""What a mean is taken along: its windows, and how much each row weighs in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.sources._source import MARK, TIME, Source, digest
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.timeaxis._dimensions import has_dates, time_dims
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._windows import Windows, finest_steps, full_durations

_SAMPLED_LABELS = 200


@dataclass(frozen=True)
class MeanAxis:
    """Without ``windows``, the whole dimension is one, and is averaged away.

    ``subject`` has the names of the variable and of its mean.
    """

    ds: xr.Dataset
    dim: str
    windows: Windows | None
    subject: tuple[str, str]

    @cached_property
    def names(self) -> frozenset[str]:
        """What a source's ``separate`` may call it. A stacked dimension goes by its levels."""
        levels = getattr(self.ds.indexes.get(self.dim), "names", ())
        names = [str(level) for level in levels] if len(levels) > 1 else [self.dim]
        return frozenset(TIME if time_dims(self.ds, [name]) else name for name in names)

    def separates(self, source: Source) -> bool:
        return self.dim in source.separate or self.names.issubset(source.separate)

    def averaged(self, source: Source, words: str) -> Source:
        """A mean of independent errors is a new one, which a mean of other values does not share.

        Those of one variable under two names differ, as do day and night, even on the same rows.
        """
        marks = {f"{MARK}mean of {self.subject[0]}": self.subject[1]}
        if self.windows is None:
            index = self.ds.indexes.get(self.dim, pd.RangeIndex(self.ds.sizes[self.dim]))
            sample = [*index[:: len(index) // _SAMPLED_LABELS + 1], *index[-1:], len(index)]
            marks[f"{MARK}{self.dim} averaged"] = digest(*map(str, sample))
        return source.branch(words).at(marks)

    @property
    def edges(self) -> Array:
        return (
            np.array([0, self.ds.sizes[self.dim]]) if self.windows is None else self.windows.edges
        )

    @property
    def order(self) -> Array | None:
        """Return the stored rows in the order of time, where that matters."""
        if self._times is None or (self.windows is None and self.weights is None):
            return None
        return self._times.order

    def finished(self, by_window: xr.Variable) -> xr.Variable:
        return by_window.squeeze(self.dim) if self.windows is None else by_window

    def of_windows(self, numbers: Any) -> xr.Variable:
        return self.finished(xr.Variable(self.dim, numbers))

    @cached_property
    def _times(self) -> TimeAxis | None:
        """Return the time axis, or None unless all rows have dates."""
        if self.windows is not None:
            return self.windows.axis if len(self.windows.axis) else None
        index = self.ds.indexes.get(self.dim)
        if index is None or not has_dates(index) or not len(index):
            return None
        times = TimeAxis.of(self.ds, self.dim)
        return None if times.unstamped else times

    @cached_property
    def weights(self) -> RunLengths | None:
        """Return each row's duration as a share of the longest, or None if all are equal."""
        if self._times is None or len(self._times.durations.values) == 1:
            return None
        firsts, durations = self._times.durations
        return RunLengths(firsts, durations / durations.max())

    @cached_property
    def steps(self) -> Array:
        """Return the seconds between the rows of each window. NaN says that nothing tells."""
        if self._times is None:
            return np.full(len(self.edges) - 1, np.nan)
        steps = finest_steps(self._times, self.edges)
        return np.where(steps > 0, steps / SECOND, np.nan)

    def full_weights(self) -> xr.Variable:
        """Return what each window would weigh if no row were absent and no value missing."""
        if self._times is None:
            rows = np.diff(self.edges).astype(float)
            return self.of_windows(np.where(rows > 0, rows, np.nan))
        return self.of_windows(full_durations(self._times, self.windows))
