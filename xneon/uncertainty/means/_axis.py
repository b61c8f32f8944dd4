"""What a mean is taken along, and how many values each of its windows should hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.meaning._axes import time_dims
from xneon.sources._source import MARK, TIME, Source, digest
from xneon.uncertainty._time_steps import (
    commonest_step,
    has_dates,
    in_order,
    in_seconds,
    steps_in_windows,
)
from xneon.uncertainty.means._calendar_windows import Windows, time_bounds

# Fewer times than this may as well be what is left of a record.
_FEWEST_TO_SHOW_A_STEP = 4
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
        return None if self.windows is None else self.windows.order

    def finished(self, by_window: xr.Variable) -> xr.Variable:
        return by_window.squeeze(self.dim) if self.windows is None else by_window

    def of_windows(self, numbers: Any) -> xr.Variable:
        return self.finished(xr.Variable(self.dim, numbers))

    @cached_property
    def _times(self) -> Any:
        """In order; None unless they are all dates."""
        if self.windows is not None:
            return self.windows.times
        times: Any = self.ds.indexes.get(self.dim)
        if not has_dates(times) or not len(times) or getattr(times, "hasnans", False):
            return None
        return in_order(times)

    @cached_property
    def step(self) -> float:
        """The usual seconds between two values; NaN if the times do not tell."""
        return np.nan if self._times is None else commonest_step(self._times.values)

    @cached_property
    def steps(self) -> Array | float:
        """The same for each window, where a logger has changed its rate."""
        if np.isnan(self.step):
            return np.nan
        return steps_in_windows(self._times.values, self.edges, self.step)

    def expected_rows(self) -> xr.Variable:
        """Those that are there and those that are absent; NaN if nothing tells the step."""
        rows = np.diff(self.edges).astype(float)
        if self._times is None or not len(self._times):
            return self.of_windows(np.where(rows > 0, rows, np.nan))
        times, steps = self._times.values, self.steps
        if self.windows is None:
            seconds = in_seconds(times[-1:] - times[:1]) + self.step
            if np.isnan(self.step):
                return self.of_windows(rows)
        else:
            seconds = self.windows.seconds
            if len(times) < _FEWEST_TO_SHOW_A_STEP or not self.step < seconds.min():
                steps = np.fmin(steps, self._stated_step())
        fitting = seconds / steps
        return self.of_windows(np.maximum(np.floor(fitting + 0.1), np.maximum(rows, 1)))

    def _stated_step(self) -> float:
        index = self.ds.indexes[self.dim]
        if (bounds := time_bounds(self.ds, self.dim, index)) is not None:
            length = float(np.median(in_seconds(bounds[:, 1] - bounds[:, 0])))
            return length if length > 0 else np.nan
        if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
            return float((index[0] + index.freq - index[0]).total_seconds())
        return np.nan
