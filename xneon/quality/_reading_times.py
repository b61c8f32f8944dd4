"""The time axis of a raw input, in the form that the tasks of quality control take it."""

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import warn
from xneon.inputs._operand import Operand
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import Clock
from xneon.timeaxis._dimensions import holds_times, time_dims
from xneon.timeaxis._stored import PackedStamps


class ReadingTimes:
    """The times of one input's readings, in microseconds. Rows count in the order of time."""

    def __init__(self, name: str, dim: str, axis: TimeAxis, *, within_spans: bool = False) -> None:
        """With ``within_spans``, a reading that is labelled by its end is timed just before it."""
        self.name, self.dim, self.axis = name, dim, axis
        self._earlier = 1 if within_spans and axis.label == "end" else 0
        self._packed: dict[tuple[int, int], PackedStamps] = {}
        if axis.unstamped:
            warn(f"{axis.unstamped} readings of {name!r} have no time stamp and are left out.")

    @classmethod
    def of_stream(cls, operand: Operand, like: "ReadingTimes | None" = None) -> "ReadingTimes":
        """Take readings that are timed against others, as a heater's are, at their timestamps.

        If ``like`` has the same timestamps, its work is used again.
        """
        dim, index = time_index(operand)
        if like is not None and dim == like.dim and index.equals(like.axis.index):
            return like
        return cls(operand.name, *time_axis(operand, instants=True))

    def __len__(self) -> int:
        return len(self.axis)

    def stamps(self, rows: slice | Array) -> Array:
        """Return the times of some rows."""
        stamps = self.axis.stamps(rows)
        return stamps - self._earlier if self._earlier else stamps

    def stamp(self, row: int) -> int:
        """Return the time of one row."""
        return self.axis.stamp(row) - self._earlier

    def row_from(self, time: int) -> int:
        """Return the first row at or after a time."""
        return self.axis.row_from(time + self._earlier)

    def window_starts(self, limits: Array) -> Array:
        """Return the earliest time that belongs to the window from each of some limits on."""
        return self.axis.first_stamps(limits) - self._earlier

    def packed(self, rows: range) -> PackedStamps:
        """Return the times of some rows, small enough to be put in a task."""
        key = (rows.start, rows.stop)
        if key not in self._packed:
            self._packed[key] = PackedStamps.pack(self.stamps(slice(*key)))
        return self._packed[key]


def time_axis(operand: Operand, *, instants: bool = False) -> tuple[str, TimeAxis]:
    """Return an input's time dimension and its axis. With ``instants``, labels are ignored."""
    dim, index = time_index(operand)
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    return dim, TimeAxis.of(dataset, dim, index, instants=instants)


def on_same_times(one: Operand, other: Operand) -> bool:
    """Tell whether two inputs have the same timestamps, as those are stored."""
    return time_index(one)[1].equals(time_index(other)[1])


def clock_of(operand: Operand) -> Clock:
    """Return the clock that an input's times are on."""
    dim, _ = time_index(operand)
    if operand.dataset is None or dim not in operand.dataset.variables:
        return Clock()
    return Clock.of(operand.dataset.variables[dim])


def time_index(operand: Operand) -> tuple[str, pd.DatetimeIndex]:
    """An input's time dimension, and its stamps as they are stored."""
    dataset = operand.dataset if operand.dataset is not None else xr.Dataset()
    dims = time_dims(dataset, operand.dims)
    if len(dims) != 1:
        found = f"the time dimensions {dims}" if dims else "no time dimension"
        raise InputError(
            f"{operand.name!r} has {found}, but needs exactly one, with dates as its coordinate. "
            "If the dates are in another variable, use ds.swap_dims."
        )
    dim = dims[0]
    if operand.values.sizes[dim] == 0:
        return dim, pd.DatetimeIndex(np.empty(0, "M8[us]"))
    index = dataset.indexes.get(dim)
    if isinstance(index, pd.DatetimeIndex):
        return dim, index
    if isinstance(index, xr.CFTimeIndex):
        if index.calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise InputError(
                f"{dim!r} is in the calendar {index.calendar!r}, but readings need the real one. "
                "Use ds.convert_calendar('standard')."
            )
        return dim, index.to_datetimeindex(unsafe=True, time_unit="us")
    if index is not None and holds_times(dataset.variables[dim]):
        return dim, pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    raise InputError(
        f"{dim!r} holds no dates, which {operand.name!r} needs. Decode it with xarray.decode_cf, "
        "or assign a coordinate from pandas.to_datetime."
    )
