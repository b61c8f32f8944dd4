"""How much of each month a result covers, and how much of that is flagged."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.meaning._attributes import is_result
from xneon.meaning._axes import bounds_name, time_dims
from xneon.quality._clock import in_utc
from xneon.sources._source import ROLE
from xneon.units._pint_arrays import plain

_VALUES_AT_ONCE = 2**21
_STEPS_LOOKED_AT = 2000


class Availability(NamedTuple):
    """In seconds, by site and month: those with a value, and those of them that are flagged.

    `lengths` are the months' own, as far as they lie between the first time and the last. Without
    dates there is one month, and values are counted.
    """

    months: Array
    lengths: Array
    present: Array
    flagged: Array

    def shares(self) -> dict[str, float]:
        """Of all the time, at all sites."""
        whole = float(self.lengths.sum() * len(self.present))
        missing, flagged = 1 - self.present.sum() / whole, self.flagged.sum() / whole
        return {"missing": round(float(missing), 6) + 0.0, "flagged": round(float(flagged), 6)}


def results_in(ds: xr.Dataset) -> list[str]:
    return [str(n) for n, v in ds.data_vars.items() if is_result(v.attrs) and ROLE not in v.attrs]


def availability(ds: xr.Dataset, name: str, site: Hashable | None = None) -> Availability:
    """A time that has no row is missing too. A sensor that a site does not have is not."""
    values, flags = plain(ds.variables[name]), ds.variables.get(f"{name}_flag")
    dim: Hashable = next(iter(time_dims(ds, values.dims)), None)
    timed = dim in ds.variables and ds.variables[dim].dtype.kind == "M" and values.size > 0
    dim = dim or next(iter(d for d in values.dims if d != site), None)
    count, sites = values.sizes.get(dim, 1), values.sizes.get(site, 1)
    calendar = _Calendar(ds, str(dim)) if timed else None
    series = max(values.size // max(count * sites, 1), 1)
    totals = np.zeros((2, sites, series, len(calendar.months) if calendar else 1))
    step = max(_VALUES_AT_ONCE // (sites * series), 1)
    for start in range(0, count if values.size else 0, step):
        rows = slice(start, start + step)
        own = [
            each.isel({dim: rows}, missing_dims="ignore")
            for each in (values, flags)
            if each is not None
        ]
        block = xr.Dataset(dict(enumerate(own))).compute()
        present = block[0].notnull()
        both = present, present & (block[1] != 0 if flags is not None else False)
        order = [d for d in (site, ..., dim) if d is ... or d in values.dims]
        masks = np.stack([m.transpose(*order).values.reshape(sites, series, -1) for m in both])
        totals += calendar.seconds(masks, rows) if calendar else masks.sum(axis=-1, keepdims=True)
    lengths = calendar.lengths if calendar else np.array([max(count, 1)])
    # Rows that overlap, or a step that was misjudged, cannot fill more than the month.
    totals *= np.minimum(1, lengths / np.maximum(totals[0], 1e-9))
    sensors = np.maximum(totals[0].any(axis=-1).sum(axis=1), 1)[:, None]
    months = calendar.months if calendar else np.array(["NaT"], "datetime64[M]")
    return Availability(months, lengths, *(totals.sum(axis=2) / sensors))


class _Calendar:
    """A window lasts as its bounds say, and a reading as long as its series' usual step."""

    def __init__(self, ds: xr.Dataset, dim: str) -> None:
        self._times = ds.variables[dim]
        self._bounds = ds.variables.get(bounds_name(self._times))
        spans, self._step = [], math.nan
        for start in range(0, self._times.size, _VALUES_AT_ONCE):
            starts, ends = self._edges(slice(start, start + _VALUES_AT_ONCE))
            self._step = np.fmin(self._step, _usual_step(starts))
            spans += [np.nanmin(starts), np.nanmax(starts if ends is None else ends)]
        self._step = 1.0 if math.isnan(self._step) else self._step
        first, last = min(spans), max(spans) + (self._step if self._bounds is None else 0)
        months = (
            np.array([first, max(last - 1e-3, first)])
            .astype("datetime64[s]")
            .astype("datetime64[M]")
        )
        edges = np.arange(months[0], months[1] + np.timedelta64(2, "M"))
        self.months, self._starts = edges[:-1], _seconds(edges)
        self.lengths: Array = np.maximum(np.diff(self._starts.clip(first, last)), 1e-9)

    def _edges(self, rows: slice) -> tuple[Array, Array | None]:
        if self._bounds is None:
            # Through pandas, which gives zone-aware times in UTC rather than as objects.
            return _seconds(in_utc(pd.DatetimeIndex(self._times[rows].data))), None
        edges = _seconds(
            self._bounds.isel({self._times.dims[0]: rows}).transpose(*self._times.dims, ...).values
        )
        return edges.min(axis=1), edges.max(axis=1)

    def seconds(self, masks: Array, rows: slice) -> Array:
        """The time in each month for which each mask is true. The first are those of presence."""
        starts, ends = self._edges(rows)
        totals = np.zeros((*masks.shape[:-1], len(self.months)))
        for number, (low, high) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            inside: Any = (starts < high) & (starts >= low if ends is None else ends > low)
            if not inside.any():
                continue
            own = masks[..., inside]
            if ends is not None:
                totals[..., number] = own @ (ends[inside].clip(max=high) - starts[inside].clip(low))
                continue
            times = starts[inside]
            steps = [[_usual_step(times[there]) for there in site] for site in own[0]]
            totals[..., number] = own.sum(axis=-1) * np.nan_to_num(steps, nan=self._step)
        return totals


def _seconds(times: Array) -> Array:
    seconds: Array = (times - np.datetime64("1970-01-01", "s")) / np.timedelta64(1, "s")
    return seconds


def _usual_step(seconds: Array) -> float:
    """A low quantile, since gaps make steps longer and nothing makes many shorter."""
    steps = np.diff(seconds[: _STEPS_LOOKED_AT + 1])
    steps = steps[steps > 0]
    return float(np.quantile(steps, 0.25, method="lower")) if len(steps) else math.nan
