"""How much of each month a result covers, and how much of that is flagged."""

from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.catalog._attributes import is_result
from xneon.companions._sources import ROLE
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._clock import SECOND, in_microseconds, time_dims
from xneon.timeaxis._steps import times_of
from xneon.units._pint_arrays import plain

_VALUES_AT_ONCE = 2**21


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
    """A window lasts as its bounds say, and a reading as long as the step of its own series."""

    def __init__(self, ds: xr.Dataset, dim: str) -> None:
        index = ds.indexes[dim] if dim in ds.indexes else date_index(times_of(ds.variables[dim]))
        self._axis = axis = TimeAxis.of(ds, dim, index)
        self._rows = None if axis.order is None else axis.as_stored(np.arange(len(axis)), -1)
        first = int(axis.spans(range(1))[0][0])
        last = max(int(axis.spans(range(len(axis) - 1, len(axis)))[1][0]), axis.stamp(-1))
        last = first + SECOND if last == first else last
        months = np.array([first, last - 1], "M8[us]").astype("M8[M]")
        edges = np.arange(months[0], months[1] + np.timedelta64(2, "M"))
        self.months, self._starts = edges[:-1], in_microseconds(edges)
        self.lengths: Array = np.maximum(np.diff(self._starts.clip(first, last)) / SECOND, 1e-9)

    def seconds(self, masks: Array, rows: slice) -> Array:
        """The time in each month for which each mask is true. The first are those of presence."""
        axis = self._axis
        if self._rows is None:
            starts, ends = axis.spans(range(len(axis))[rows])
        else:
            in_time = self._rows[rows]
            kept = np.argsort(in_time)[np.count_nonzero(in_time < 0) :]
            masks = masks[..., kept]
            starts, ends = (edges[in_time[kept]] for edges in axis.spans())
        totals = np.zeros((*masks.shape[:-1], len(self.months)))
        for number, (low, high) in enumerate(pairwise(self._starts)):
            inside = (starts < high) & (ends > low if axis.has_spans else starts >= low)
            if not inside.any():
                continue
            own = masks[..., inside]
            if axis.has_spans:
                totals[..., number] = own @ (ends[inside].clip(max=high) - starts[inside].clip(low))
                continue
            # Sites that log at different rates share one axis, with gaps for the slower.
            for series in np.ndindex(*own.shape[1:-1]):
                present, flagged = own[0][series], own[1][series]
                lasting = _durations(starts[inside][present], (ends - starts)[inside][present])
                totals[:, *series, number] = lasting.sum(), lasting[flagged[present]].sum()
        return totals / SECOND


def _durations(times: Array, on_the_axis: Array) -> Array:
    """Return how long each reading of one series lasts. A lone one lasts as its row does."""
    if len(times) < 2 or times[0] == times[-1]:
        return np.where(on_the_axis > 0, on_the_axis, SECOND)
    return TimeAxis(date_index(times.view("M8[us]"))).durations.unpacked(len(times))
