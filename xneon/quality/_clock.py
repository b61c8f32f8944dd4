"""The time stamps of a raw series: sorted, in microseconds, and small enough to put in tasks."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import warn
from xneon.inputs._operand import Operand
from xneon.meaning._axes import holds_times, time_dims
from xneon.uncertainty.means._calendar_windows import lengths_before

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_SAMPLE = 1000
_MINUTES = (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 360, 720, 1440)
_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30)
_USUAL_STEPS = np.round(1e6 * np.array([*_SECONDS, *(60 * each for each in _MINUTES)]))


class Stamps(NamedTuple):
    """Sorted time stamps as runs of equal steps. A regular series of any length is one run."""

    first: Array
    unit: int
    steps: Array
    repeats: Array

    @classmethod
    def pack(cls, stamps: Array) -> Self:
        steps = np.diff(stamps)
        starts = np.flatnonzero(np.concatenate([[True], steps[1:] != steps[:-1]])[: len(steps)])
        unit = max(1, int(np.gcd.reduce(steps[starts])))
        repeats = np.diff(starts, append=len(steps))
        return cls(stamps[:1].copy(), unit, _narrow(steps[starts] // unit), _narrow(repeats))

    def unpack(self) -> Array:
        steps = np.repeat(self.steps.astype(np.int64) * self.unit, self.repeats.astype(np.int64))
        return np.concatenate([self.first, steps]).cumsum()


def _narrow(counts: Array) -> Array:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


class Clock:
    """The time axis of one input. Rows count in time order; ``order`` maps them to stored rows."""

    def __init__(
        self, operand: Operand, like: "Clock | None" = None, *, by_bounds: bool = False
    ) -> None:
        """If ``like`` has the same stamps, its work is used again.

        With ``by_bounds``, an average that is labelled by its end is at its start.
        """
        self.name = operand.name
        self.dim, index = time_index(operand)
        if by_bounds and operand.holder is not None and len(index):
            lengths = lengths_before(operand.holder, self.dim, index)
            index = index - np.broadcast_to(lengths, len(index)) if lengths.any() else index
        self.index, self.zone = index, index.tz
        self._unit: str = index.unit
        self._ticks: Array = in_utc(index).view(np.int64)
        self._packed: dict[tuple[int, int], Stamps] = {}
        self.order: Array | None = None
        if like is not None and self.shares_axis(like):
            self._unit, self._ticks = like._unit, like._ticks
            self._packed, self.order = like._packed, like.order
        elif not index.is_monotonic_increasing or np.isnat(in_utc(index[:1])).any():
            unstamped = np.count_nonzero(np.isnat(in_utc(index)))
            if unstamped:
                warn(f"{unstamped} readings of {self.name!r} have no time stamp and are left out.")
            self.order = np.argsort(self._ticks, kind="stable")[unstamped:]
            self._ticks = self._ticks[self.order]

    @property
    def _tick(self) -> int:
        return _NANOSECONDS[self._unit]

    def shares_axis(self, other: "Clock") -> bool:
        return self.index.equals(other.index)

    def __len__(self) -> int:
        return len(self._ticks)

    def stamps(self, rows: slice | Array) -> Array:
        ticks = self._ticks[rows]
        if self._tick == 1:
            ticks = (ticks + 500) // 1000
        return ticks if self._tick <= 1000 else ticks * (self._tick // 1000)

    def stamp(self, row: int) -> int:
        return int(self.stamps(np.array([row]))[0])

    def row_from(self, time: int) -> int:
        """The first row at or after a time."""
        tick = -((500 - time * 1000) // self._tick)
        return int(np.searchsorted(self._ticks, min(max(tick, -(2**63) + 1), 2**63 - 1)))

    def stored_rows_from(self, times: Array) -> Array:
        """Where the first reading at or after each date is stored, or else the last reading."""
        rows = np.searchsorted(self._ticks, times.astype(f"M8[{self._unit}]").view(np.int64))
        rows = np.minimum(rows, len(self) - 1)
        return rows if self.order is None else self.order[rows]

    def packed(self, rows: range) -> Stamps:
        key = (rows.start, rows.stop)
        if key not in self._packed:
            self._packed[key] = Stamps.pack(self.stamps(slice(*key)))
        return self._packed[key]

    def steps(self, rows: range) -> list[Array]:
        """Samples, from all over the rows, of the steps between distinct time stamps."""
        pieces = min(64, max(1, len(rows) // _SAMPLE))
        starts = np.linspace(rows.start, max(rows.start, rows.stop - _SAMPLE), pieces).astype(int)
        samples = [np.diff(self.stamps(slice(s, min(s + _SAMPLE, rows.stop)))) for s in starts]
        return [steps[steps > 0] for steps in samples if steps.any()]

    def usual_step(self) -> int:
        """The logger's rate: the round time that most steps are near, or else their median."""
        samples = self.steps(range(len(self)))
        if not samples:
            raise InputError(
                f"{self.name!r} has fewer than two times, which tell no rate. Pass sample_period=."
            )
        steps = np.concatenate(samples)
        usual = int(np.quantile(steps, 0.5, method="lower"))
        # Special reports between the routine ones would move a median.
        near = abs(steps[:, None] / _USUAL_STEPS - 1) <= 0.08
        best = int(np.argmax(near.sum(axis=0)))
        return int(_USUAL_STEPS[best]) if near[:, best].mean() >= 0.25 else usual

    def before_gap(self, rows: range, longest: int) -> int | None:
        """The first row after which there is no reading for longer than ``longest``."""
        if len(rows) < 2:
            return None
        coarse = np.append(np.arange(rows.start, rows.stop - 1, _SAMPLE), rows.stop - 1)
        for piece in np.flatnonzero(np.diff(self.stamps(coarse)) > longest):
            steps = np.diff(self.stamps(slice(coarse[piece], coarse[piece + 1] + 1)))
            if (steps > longest).any():
                return int(coarse[piece] + np.argmax(steps > longest))
        return None


def in_utc(index: pd.DatetimeIndex) -> Array:
    return index.to_numpy(f"M8[{index.unit}]")


def time_index(operand: Operand) -> tuple[str, pd.DatetimeIndex]:
    """An input's time dimension, and its stamps as they are stored."""
    holder = operand.holder if operand.holder is not None else xr.Dataset()
    dims = time_dims(holder, operand.dims)
    if len(dims) != 1:
        found = f"the time dimensions {dims}" if dims else "no time dimension"
        raise InputError(
            f"{operand.name!r} has {found}, but needs exactly one, with dates as its coordinate. "
            "If the dates are in another variable, use ds.swap_dims."
        )
    dim = dims[0]
    if operand.values.sizes[dim] == 0:
        return dim, pd.DatetimeIndex(np.empty(0, "M8[us]"))
    index = holder.indexes.get(dim)
    if isinstance(index, pd.DatetimeIndex):
        return dim, index
    if isinstance(index, xr.CFTimeIndex):
        if index.calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise InputError(
                f"{dim!r} is in the calendar {index.calendar!r}, but readings need the real one. "
                "Use ds.convert_calendar('standard')."
            )
        return dim, index.to_datetimeindex(unsafe=True, time_unit="us")
    if index is not None and holds_times(holder.variables[dim]):
        return dim, pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    raise InputError(
        f"{dim!r} holds no dates, which {operand.name!r} needs. Decode it with xarray.decode_cf, "
        "or assign a coordinate from pandas.to_datetime."
    )
