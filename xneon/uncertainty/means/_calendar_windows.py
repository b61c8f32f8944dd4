"""Which values of a time axis fall into which window of the calendar."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._typing import Array
from xneon.meaning._axes import bounds_name, holds_times
from xneon.sources._labels import read_now
from xneon.uncertainty._time_steps import in_seconds
from xneon.units._stored_times import evident_times

# More windows than this, and than values, mean a stray time stamp rather than a record with gaps.
_MOST_WINDOWS = 5_000_000


@dataclass(frozen=True)
class Windows:
    """Window ``k`` holds the positions ``edges[k]`` to ``edges[k + 1]``, once put in ``order``.

    ``times`` are those of the values, in that order.
    """

    period: str
    starts: pd.Index
    bounds: Array
    edges: NDArray[np.intp]
    order: NDArray[np.intp] | None
    times: pd.Index

    @property
    def seconds(self) -> Array:
        """How long each window is."""
        return in_seconds(self.bounds[:, 1] - self.bounds[:, 0])


def calendar_windows(ds: xr.Dataset, dim: str, period: Any) -> Windows:
    """Windows from midnight, or from the first of the month or year, labelled by their start."""
    times = ds.indexes.get(dim)
    if not isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        raise InputError(
            f"period= needs dates along {dim!r}. Give it a time coordinate, or use dim=."
        )
    if not len(times):
        _offset(period)
        none = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
        bounds, edges = none.values.reshape(0, 2), np.zeros(1, np.intp)
        return Windows(str(period), none, bounds, edges, None, none)
    times = _within_bounds(ds, dim, evident_times(times, ds.variables[dim].encoding))
    if isinstance(times, pd.DatetimeIndex):
        if times.hasnans:
            raise InputError(f"{dim!r} has missing time stamps. Drop them first.")
        times = times.tz_convert("UTC").tz_localize(None) if times.tz else times
    order = None if times.is_monotonic_increasing else np.argsort(times.values, kind="stable")
    times = times if order is None else times[order]
    limits = _limits(times, period)
    edges = _first_from(times.values, limits.values)
    bounds = np.stack([limits.values[:-1], limits.values[1:]], axis=1)
    return Windows(str(period), limits[:-1], bounds, edges, order, times)


def _first_from(times: Array, limits: Array) -> NDArray[np.intp]:
    """As `searchsorted`. Evenly spaced times let it guess, and spare it the trips to memory."""
    if times.dtype.kind != "M" or times.dtype != limits.dtype or len(times) < len(limits):
        return np.searchsorted(times, limits)
    rows = np.r_[0 : len(times) : 1024, len(times) - 1]
    known, wanted = ((each - times[0]).astype(float) for each in (times[rows], limits))
    guesses: NDArray[np.intp] = np.ceil(np.interp(wanted, known, rows) - 1e-3).astype(np.intp)
    wrong = (times[guesses] < limits) | (times[guesses - 1] >= limits)
    guesses[wrong] = np.searchsorted(times, limits[wrong])
    return guesses


def _within_bounds(ds: xr.Dataset, dim: str, times: Any) -> Any:
    """A value that is labelled by the end of its bounds belongs to the time just before."""
    at_end = lengths_before(ds, dim, times).astype(bool)
    if not at_end.any():
        return times
    if not isinstance(times, pd.DatetimeIndex):
        return xr.CFTimeIndex(np.where(at_end, times.values - timedelta(seconds=1), times.values))
    return times.where(~np.broadcast_to(at_end, len(times)), times - pd.Timedelta(1, times.unit))


def lengths_before(ds: xr.Dataset, dim: str, times: Any) -> Array:
    """How long the window is that each time labels the end of, else 0. One may stand for all."""
    none = np.zeros(1, "m8[s]")
    if (pairs := time_bounds(ds, dim, times)) is None:
        return none
    start, end = pairs.T
    lengths = end - start
    # In seconds, since a hundred times three years overflow in nanoseconds.
    at_end = in_seconds(abs(times.values[: len(pairs)] - end)) * 100 < in_seconds(lengths)
    return np.where(at_end, lengths.astype("m8[ns]"), none)


def time_bounds(ds: xr.Dataset, dim: str, times: Any) -> Array | None:
    """A row for each time. Bounds shape the result, so of lazy ones the first speaks for all."""
    bounds = ds.variables.get(bounds_name(ds.variables[dim]))
    if bounds is None or dim not in bounds.dims or bounds.size != 2 * len(times):
        return None
    edges = read_now(bounds.transpose(dim, ...)[: None if bounds.chunks is None else 1])
    if not holds_times(edges) or edges.dtype.kind != times.values.dtype.kind:
        return None
    return edges.values.reshape(-1, 2)


def _offset(period: Any) -> tuple[Any, pd.Timedelta]:
    """A period as pandas has it, and about how long it is."""
    # A window is labelled by its start, whichever end of the month or year the period names.
    text = str(period).strip()
    for ending, start in (("ME", "MS"), ("QE", "QS"), ("YE", "YS"), ("M", "MS"), ("Y", "YS")):
        if text.lstrip("0123456789") == ending:
            period = text.removesuffix(ending) + start
    try:
        offset = pd.tseries.frequencies.to_offset(period)
        step = pd.Timestamp(2001, 1, 1) + offset * 2 - (pd.Timestamp(2001, 1, 1) + offset)
        if step <= pd.Timedelta(0):
            raise ValueError("it is not positive")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"period={period!r} is no length of time. Write it as '30min', '1h', '1D' or 'MS'."
        ) from error
    return offset, step


def _limits(times: Any, period: Any) -> Any:
    """The starts of all windows, and the end of the last."""
    offset, step = _offset(period)
    cftime = not isinstance(times, pd.DatetimeIndex)
    if (times[-1] - times[0]) / step > max(_MOST_WINDOWS, 2 * len(times)):
        raise InputError(
            f"The times run from {times[0]} to {times[-1]}, which makes millions of empty windows "
            f"of {period}. Drop the stray time stamp, or choose a longer period."
        )
    frequency = offset.freqstr
    if not cftime and isinstance(offset, pd.offsets.Tick):
        # Resampling takes milliseconds to say the same.
        start = times[0] - (times[0] - times[0].normalize()) % step
        count = (times[-1] - start) // step + 2
        whole = not step % pd.Timedelta(1, times.unit)
        return pd.date_range(
            start, periods=count, freq=frequency, unit=times.unit if whole else "ns"
        )
    first = xr.DataArray([0], {"time": times[:1].rename("time")}).resample(
        time=frequency, closed="left", label="left"
    )
    start = first.count().indexes["time"][0]
    count = len(xr.date_range(start, times[-1], freq=frequency, **_calendar(times, cftime))) + 1
    return xr.date_range(start, periods=count, freq=frequency, **_calendar(times, cftime))


def _calendar(times: Any, cftime: bool) -> dict[str, Any]:
    return {"calendar": times.calendar, "use_cftime": True} if cftime else {"unit": times.unit}
