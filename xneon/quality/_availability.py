"""Measure how much of each month a result has values for, and how much of that is flagged."""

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
from xneon.timeaxis._steps import load_times
from xneon.units._pint_arrays import plain_variable

_VALUES_AT_ONCE = 2**21
# Replaces a duration of 0 in a divisor.
_NEARLY_NO_TIME = 1e-9  # s


class Availability(NamedTuple):
    """The time for which a variable has values, by site and month.

    A variable without dates has a single month, NaT, and its values are counted instead of seconds.

    Attributes
    ----------
    months : numpy.ndarray
        The months, as ``datetime64[M]``.
    lengths : numpy.ndarray
        The seconds of each month that lie between the variable's first and last time.
    present, flagged : numpy.ndarray
        Along (site, month), the seconds that have a value, and the seconds that have a flagged
        value. Both are means over a site's sensors.
    """

    months: Array
    lengths: Array
    present: Array
    flagged: Array

    def shares(self) -> dict[str, float]:
        """Return the fractions of time with a "missing" and a "flagged" value, over all sites."""
        total = float(self.lengths.sum() * len(self.present))
        missing = 1 - self.present.sum() / total
        flagged = self.flagged.sum() / total
        # Adding 0.0 turns -0.0 into 0.0.
        return {"missing": round(float(missing), 6) + 0.0, "flagged": round(float(flagged), 6)}


def results_in(ds: xr.Dataset) -> list[str]:
    """Return the names of xneon's results, without companions such as flags and uncertainties."""
    return [
        str(name)
        for name, variable in ds.data_vars.items()
        if is_result(variable.attrs) and ROLE not in variable.attrs
    ]


def availability(ds: xr.Dataset, name: str, site_dim: Hashable | None = None) -> Availability:
    """Measure for how long the variable ``name`` has values, and flagged values, in each month.

    The variable is loaded a few rows at a time. ``site_dim`` is the dimension of the sites, or None
    to treat all data as one site. A time that has no row counts as missing. A sensor that has no
    value at all is ignored, since the site may not have that sensor.
    """
    values = plain_variable(ds.variables[name])
    flags = ds.variables.get(f"{name}_flag")
    dim: Hashable = next(iter(time_dims(ds, values.dims)), None)
    months = None
    if dim in ds.variables and ds.variables[dim].dtype.kind == "M" and values.size > 0:
        months = _MonthsOfAxis(ds, str(dim))
    # Without a time axis, the variable is read along any dimension other than the sites.
    dim = dim or next((other for other in values.dims if other != site_dim), None)
    row_count = values.sizes.get(dim, 1)
    site_count = values.sizes.get(site_dim, 1)
    sensor_count = max(values.size // max(row_count * site_count, 1), 1)

    # ``totals[0]`` sums up the values that are present, and ``totals[1]`` the flagged values.
    totals = np.zeros((2, site_count, sensor_count, len(months.months) if months else 1))
    rows_at_once = max(_VALUES_AT_ONCE // (site_count * sensor_count), 1)
    dim_order = [other for other in (site_dim, ..., dim) if other is ... or other in values.dims]
    for start in range(0, row_count if values.size else 0, rows_at_once):
        rows = slice(start, start + rows_at_once)
        masks = np.stack(
            [
                mask.transpose(*dim_order).values.reshape(site_count, sensor_count, -1)
                for mask in _present_and_flagged(values, flags, {dim: rows})
            ]
        )
        totals += months.seconds(masks, rows) if months else masks.sum(axis=-1, keepdims=True)

    lengths = months.lengths if months else np.array([max(row_count, 1)])
    # Scale down totals that exceed the month, as from rows that overlap or a misjudged step.
    totals *= np.minimum(1, lengths / np.maximum(totals[0], _NEARLY_NO_TIME))
    used_sensor_counts = np.maximum(totals[0].any(axis=-1).sum(axis=1), 1)[:, None]
    present, flagged = totals.sum(axis=2) / used_sensor_counts
    dates = months.months if months else np.array(["NaT"], "datetime64[M]")
    return Availability(dates, lengths, present, flagged)


def _present_and_flagged(
    values: xr.Variable, flags: xr.Variable | None, selection: dict[Hashable, slice]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Load a selection of a variable. Return masks of its values and of its flagged values.

    A missing value is false in both masks.
    """
    # Values and flags are computed in one Dataset, as they may share dask tasks. Their names in it
    # are integers, which cannot clash with the name of a dimension.
    parts = {0: values.isel(selection, missing_dims="ignore")}
    if flags is not None:
        parts[1] = flags.isel(selection, missing_dims="ignore")
    loaded = xr.Dataset(parts).compute()
    is_present = loaded[0].notnull()
    is_flagged = False if flags is None else loaded[1] != 0
    return is_present, is_present & is_flagged


class _MonthsOfAxis:
    """The ``months`` that a time axis reaches into, and their ``lengths`` in seconds.

    The first and the last month count only as far as the axis covers them.
    """

    def __init__(self, ds: xr.Dataset, dim: str) -> None:
        index = ds.indexes[dim] if dim in ds.indexes else date_index(load_times(ds.variables[dim]))
        self._axis = axis = TimeAxis.of(ds, dim, index)
        # For an unsorted axis, each stored row's position in time order, or -1 if it has no time.
        self._ranks = None if axis.order is None else axis.as_stored(np.arange(len(axis)), -1)
        starts, _ = axis.spans(range(1))
        _, ends = axis.spans(range(len(axis) - 1, len(axis)))
        first = int(starts[0])
        last = max(int(ends[0]), axis.stamp(-1))
        if last == first:
            last += SECOND
        first_month, last_month = np.array([first, last - 1], "M8[us]").astype("M8[M]")
        limits = np.arange(first_month, last_month + np.timedelta64(2, "M"))
        self.months = limits[:-1]
        self._limits = in_microseconds(limits)
        seconds = np.diff(self._limits.clip(first, last)) / SECOND
        self.lengths: Array = np.maximum(seconds, _NEARLY_NO_TIME)

    def seconds(self, masks: Array, rows: slice) -> Array:
        """Return the seconds in each month for which ``masks`` are true, in the stored ``rows``.

        ``masks`` lie along (present or flagged, site, sensor, row), and the result has months in
        place of rows. If the axis has bounds or says which end its timestamps mark, a row lasts for
        its span. Otherwise a reading lasts for the step between the readings of its own sensor.
        """
        axis = self._axis
        if self._ranks is None:
            starts, ends = axis.spans(range(len(axis))[rows])
        else:
            ranks = self._ranks[rows]
            # Rows without a timestamp have the rank -1. They sort first, and are dropped.
            in_order = np.argsort(ranks)[np.count_nonzero(ranks < 0) :]
            masks = masks[..., in_order]
            starts, ends = (times[ranks[in_order]] for times in axis.spans())
        totals = np.zeros((*masks.shape[:-1], len(self.months)))
        for month, (since, until) in enumerate(pairwise(self._limits)):
            is_in_month = (starts < until) & (ends > since if axis.has_spans else starts >= since)
            if not is_in_month.any():
                continue
            if axis.has_spans:
                overlaps = ends[is_in_month].clip(max=until) - starts[is_in_month].clip(since)
                totals[..., month] = masks[..., is_in_month] @ overlaps
                continue
            # Sites that log at different rates share one axis, on which the slower sites have
            # missing values.
            present, flagged = masks[..., is_in_month]
            times, row_durations = starts[is_in_month], (ends - starts)[is_in_month]
            for sensor in np.ndindex(*present.shape[:-1]):
                has_value = present[sensor]
                durations = _reading_durations(times[has_value], row_durations[has_value])
                flagged_time = durations[flagged[sensor][has_value]].sum()
                totals[:, *sensor, month] = durations.sum(), flagged_time
        return totals / SECOND


def _reading_durations(times: Array, row_durations: Array) -> Array:
    """Return how long each reading of one sensor lasts, from the steps between its ``times``.

    If the sensor has only one timestamp, ``row_durations`` is used instead: the durations on the
    axis that all sensors share. Where such a duration is 0 (unknown), the reading lasts a second.
    """
    if len(times) < 2 or times[0] == times[-1]:
        return np.where(row_durations > 0, row_durations, SECOND)
    return TimeAxis(date_index(times.view("M8[us]"))).durations.unpacked(len(times))
