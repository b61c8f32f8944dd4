"""Reads a time axis' bounds, and knows which end of its span a timestamp marks.

Bounds say that best, but ``ds[[name]]`` drops them and a shifted clock leaves them behind. So the
label is also an attribute of the time axis. The label "end" is one of the Dataset too, since new
values for ``time`` lose the first.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._dask import read_now
from xneon._errors import warn
from xneon._remedies import set_attribute
from xneon._typing import Array
from xneon.timeaxis._clock import (
    FARTHEST_FROM_UTC,
    HOUR,
    SECOND,
    holds_times,
    in_microseconds,
    time_text,
)
from xneon.timeaxis._steps import NEAR, ROWS_AT_ONCE

Label: TypeAlias = Literal["start", "end", ""]

LABEL = "timestamp_label"
# The seconds of the longest span when the label was written. xarray's resample keeps attributes,
# but labels its longer windows by their start, so the label does not hold for a coarser series.
LABELLED_SPAN = "timestamp_label_span"
# The first and the last timestamp when the label "end" was written. Users move such timestamps back
# by one step in order to label rows by their start, and without bounds only this shows that.
LABELLED_TIMES = "timestamp_label_times"
_MAIN_AXIS = "time"
# A timestamp that is within this share of its span from one end marks that end.
_AT_AN_END = 0.01
# If more than this share of the timestamps are outside their bounds, the clock has been shifted.
_LEFT_BEHIND = 0.1


class RunLengths(NamedTuple):
    """A number for each row, as the first row of each run of equal numbers and its number."""

    firsts: Array
    values: Array

    @classmethod
    def of(cls, values: Array, first_row: int = 0) -> "RunLengths":
        """Pack the numbers of the rows from ``first_row`` on."""
        firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
        return cls(firsts + first_row, values[firsts])

    @classmethod
    def joined(cls, parts: list["RunLengths"]) -> "RunLengths":
        """Join the runs of successive rows."""
        firsts, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        distinct = cls.of(values)
        return cls(firsts[distinct.firsts], distinct.values)

    def at(self, rows: Array) -> Array:
        """Return the numbers of some rows."""
        found: Array = self.values[self.firsts.searchsorted(rows, "right") - 1]
        return found

    def within(self, rows: range) -> "RunLengths":
        """Return the runs of a range of rows, which are then counted from its start."""
        low = int(self.firsts.searchsorted(rows.start, "right")) - 1
        high = max(int(self.firsts.searchsorted(rows.stop)), low + 1)
        return RunLengths(
            np.maximum(self.firsts[low:high] - rows.start, 0), self.values[low:high].copy()
        )

    def sums_before(self, rows: Array) -> Array:
        """Return the sum of the numbers of all rows before each of some rows."""
        before_runs = np.append(0, np.cumsum(np.diff(self.firsts) * self.values[:-1]))
        run = self.firsts.searchsorted(rows, "right") - 1
        sums: Array = before_runs[run] + (rows - self.firsts[run]) * self.values[run]
        return sums

    def unpacked(self, length: int) -> Array:
        """Return the number of each of so many rows."""
        return np.repeat(self.values, np.diff(self.firsts, append=length))


class Bounds(NamedTuple):
    """What bounds say of the rows, in the order in which those are stored.

    ``lengths`` are in microseconds. ``ends`` marks the rows that are labelled by their end, but
    only where others are not, as after joining two producers' files.
    """

    label: Label
    lengths: RunLengths
    ends: Array | None = None


def bounds_name(coordinate: xr.Variable) -> Any:
    """Return the name of a coordinate's bounds, which xarray may have moved to the encoding."""
    return coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")


def bounds_of(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of a time axis' bounds, if the Dataset has them."""
    if dim not in ds.variables:
        return None
    name: Hashable = bounds_name(ds.variables[dim])
    bounds = ds.variables.get(name)
    if bounds is None or dim not in bounds.dims or bounds.size != 2 * ds.sizes[dim]:
        return None
    return name


def label_attrs(label: str, longest: float = 0) -> dict[str, Any]:
    """Return the attributes that state a label, for spans of up to so many microseconds."""
    if not label:
        return {}
    if not longest:
        return {LABEL: label}
    return {LABEL: label, LABELLED_SPAN: longest / SECOND}


def labelled_times(first: int, last: int) -> str:
    """Write the first and the last timestamp as their attribute has them."""
    return f"{time_text(first)}/{time_text(last)}"


def end_label_in(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return those of some attributes that state the label "end", which a Dataset repeats."""
    if str(attrs.get(LABEL)) != "end":
        return {}
    return {key: attrs[key] for key in (LABEL, LABELLED_SPAN, LABELLED_TIMES) if key in attrs}


def _stating(ds: xr.Dataset, dim: Hashable) -> Mapping[Any, Any]:
    """Return the attributes that speak of an axis' label: its own, or else the Dataset's."""
    attrs = ds.variables[dim].attrs if dim in ds.variables else {}
    if LABEL in attrs or attrs.get("bounds") or dim != _MAIN_AXIS:
        return attrs
    return ds.attrs


def stated_label(ds: xr.Dataset, dim: Hashable) -> Label:
    """Return the label that attributes state."""
    label = str(_stating(ds, dim).get(LABEL))
    if label == "end":
        return "end"
    return "start" if label == "start" else ""


def write_label_attrs(ds: xr.Dataset, dim: Hashable, attrs: dict[str, Any]) -> None:
    """Put the attributes of a label where they belong, in place."""
    ds.variables[dim].attrs.update(attrs)
    if dim == _MAIN_AXIS:
        for key in end_label_in(ds.attrs):
            del ds.attrs[key]
        ds.attrs.update(end_label_in(attrs))


def label_without_bounds(ds: xr.Dataset, dim: Hashable, ends: list[int], step: int) -> Label:
    """Return the stated label, unless the axis shows that it no longer holds.

    ``ends`` are its first and its last timestamp, and ``step`` is its finest.
    """
    label, attrs = stated_label(ds, dim), _stating(ds, dim)
    try:
        longest = float(attrs.get(LABELLED_SPAN, np.inf)) * SECOND
        written = str(attrs.get(LABELLED_TIMES, "NaT/NaT")).split("/")
        first_shift, last_shift = (np.array(ends, "M8[us]") - np.array(written, "M8[us]")).tolist()
    except (ValueError, TypeError):
        return label
    if step > NEAR * longest:
        return ""
    if label != "end" or first_shift is None or first_shift != last_shift:
        return label
    shift = round(first_shift.total_seconds() * SECOND)
    if _is_shift_of_clock(shift):
        return _in_doubt(dim, label, None) if shift == -step else label
    return "start" if -longest <= shift < 0 else label


def read_bounds(ds: xr.Dataset, dim: Hashable, times: Any) -> Bounds | None:
    """Read the bounds of an axis, lazy ones too, a piece at a time.

    ``times`` is its index, or the first rows of that if those are to speak for all.
    """
    name, stated = bounds_of(ds, dim), stated_label(ds, dim)
    if name is None and stated and f"{dim}_bounds" in ds.variables:
        # New values for the time axis have lost the attribute that names its bounds.
        name = f"{dim}_bounds"
    if name is None or dim not in ds.variables[name].dims:
        return None
    if not len(times) or ds.variables[name].size != 2 * ds.sizes[dim]:
        return None
    lengths, ends = [], []
    starts = outside = 0
    first_row = None
    for rows, edges in _in_pieces(ds.variables[name].transpose(dim, ...)[: len(times)]):
        if not holds_times(edges) or edges.dtype.kind != times.values.dtype.kind:
            return None
        stamps = in_microseconds(times[rows])
        one, other = in_microseconds(edges.values.reshape(-1, 2)).T
        start, end = np.minimum(one, other), np.maximum(one, other)
        # A missing bound is the least integer.
        length = np.where(start > np.iinfo(np.int64).min // 1000, end - start, 0)
        leeway = _AT_AN_END * length
        lengths.append(RunLengths.of(length, rows.start))
        ends.append(RunLengths.of(abs(stamps - end) < leeway, rows.start))
        starts += int(np.count_nonzero(abs(stamps - start) < leeway))
        is_outside = (stamps < start - leeway) | (stamps > end + leeway)
        outside += int(np.count_nonzero(is_outside & (length > 0)))
        if first_row is None and length.any():
            row = int(np.argmax(length > 0))
            first_row = int(stamps[row] - start[row]), int(stamps[row] - end[row])
    if first_row is None:
        return None
    spans, at_end = RunLengths.joined(lengths), RunLengths.joined(ends)
    if outside > _LEFT_BEHIND * len(times):
        return Bounds(stated or _label_before_shift(*first_row), spans)
    label: Label = "start" if 2 * starts > len(times) else ""
    if at_end.values.any():
        if starts:
            return Bounds("", spans, at_end.unpacked(len(times)))
        label = "end"
    if stated and stated != label and _is_shift_of_clock(first_row[stated == "end"]):
        label = _in_doubt(dim, stated, name) if label else stated
    return Bounds(label, spans)


def _in_pieces(bounds: xr.Variable) -> Iterator[tuple[slice, xr.Variable]]:
    """Read whole chunks, so that none is computed twice."""
    edges = [0]
    sizes = [] if bounds.chunks is None else bounds.chunks[0]
    for edge in np.cumsum(sizes).tolist() or range(ROWS_AT_ONCE, len(bounds), ROWS_AT_ONCE):
        if edges[-1] + ROWS_AT_ONCE <= edge < len(bounds):
            edges.append(edge)
    for first, stop in zip(edges, [*edges[1:], len(bounds)], strict=True):
        yield slice(first, stop), read_now(bounds[first:stop])


def _is_shift_of_clock(shift: int) -> bool:
    return 0 < abs(shift) <= FARTHEST_FROM_UTC and shift % HOUR == 0


def _label_before_shift(from_start: int, from_end: int) -> Label:
    """Tell the label of timestamps that have left their bounds by whole hours."""
    if _is_shift_of_clock(from_start) == _is_shift_of_clock(from_end):
        return ""
    return "end" if _is_shift_of_clock(from_end) else "start"


def _in_doubt(dim: Hashable, stated: Label, bounds: Hashable | None) -> Label:
    """Warn of timestamps that moved to the other end of their spans by whole hours.

    Ends that moved back are most often meant as starts, and starts that moved on as local time.
    """
    other, attrs = "start" if stated == "end" else "end", f"ds[{dim!r}].attrs"
    to_keep = f"shift {bounds!r} too" if bounds else f"delete {attrs}[{LABELLED_TIMES!r}]"
    warn(
        f"{dim!r} marked the {stated} of each row's span, and has moved to where the {other} was. "
        "That may be another clock or another label, and it is taken to mark the start. For "
        f"another clock, {to_keep}. For another label, set "
        + set_attribute(str(dim), LABEL, other)
        + "."
    )
    return "start"
