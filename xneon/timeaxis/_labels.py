"""Read a time axis' bounds, and tell which end of its span a timestamp marks.

A row that holds an average stands for a *span* of time. The axis' *label* says whether its
timestamps mark the "start" or the "end" of their spans, and is "" if neither is known.

Bounds say that best, but ``ds[[name]]`` drops them and a shifted clock leaves them behind. So the
label is also an attribute of the time axis. The label "end" is an attribute of the Dataset too,
since an axis loses its attributes when it is given new values.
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
from xneon.timeaxis._steps import ROWS_AT_ONCE, SIMILAR_STEP_FACTOR

Label: TypeAlias = Literal["start", "end", ""]

_LABEL = "timestamp_label"
# The seconds of the longest span when the label was written. xarray's resample keeps attributes,
# but labels its longer windows by their start, so the label does not hold for a coarser series.
_LABELLED_SPAN = "timestamp_label_span"
# The first and the last timestamp when the label "end" was written. Users move such timestamps back
# by one step in order to label rows by their start, and without bounds only this shows that.
LABELLED_TIMES = "timestamp_label_times"
# The axis whose label the Dataset's attributes repeat.
_MAIN_AXIS = "time"
# A timestamp that is within this share of its span from one end marks that end.
_LEEWAY_SHARE = 0.01
# If more than this share of the timestamps are outside their bounds, the clock has been shifted.
_MOST_OUTSIDE_SHARE = 0.1


class RunLengths(NamedTuple):
    """A number for each row, stored once for each run of rows that have the same number.

    Run ``k`` begins at the row ``firsts[k]``, and its rows have the number ``values[k]``.
    """

    firsts: Array
    values: Array

    @classmethod
    def of(cls, values: Array, first_row: int = 0) -> "RunLengths":
        """Pack the numbers of the rows from ``first_row`` on."""
        firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
        return cls(firsts + first_row, values[firsts])

    @classmethod
    def joined(cls, parts: list["RunLengths"]) -> "RunLengths":
        """Join the runs of successive ranges of rows. Neighbours with one number become one run."""
        firsts = np.concatenate([part.firsts for part in parts])
        distinct = cls.of(np.concatenate([part.values for part in parts]))
        return cls(firsts[distinct.firsts], distinct.values)

    def at(self, rows: Array) -> Array:
        """Return the numbers of some rows."""
        numbers: Array = self.values[self.firsts.searchsorted(rows, "right") - 1]
        return numbers

    def within(self, rows: range) -> "RunLengths":
        """Return the runs of a range of rows, which are then counted from its start."""
        low = int(self.firsts.searchsorted(rows.start, "right")) - 1
        high = max(int(self.firsts.searchsorted(rows.stop)), low + 1)
        return RunLengths(
            np.maximum(self.firsts[low:high] - rows.start, 0), self.values[low:high].copy()
        )

    def sums_before(self, rows: Array) -> Array:
        """Return, for each of some rows, the sum of the numbers of all rows before it."""
        before_runs = np.append(0, np.cumsum(np.diff(self.firsts) * self.values[:-1]))
        run = self.firsts.searchsorted(rows, "right") - 1
        sums: Array = before_runs[run] + (rows - self.firsts[run]) * self.values[run]
        return sums

    def unpacked(self, length: int) -> Array:
        """Return the number of each row, if there are ``length`` rows in all."""
        return np.repeat(self.values, np.diff(self.firsts, append=length))


# The label in attributes


def label_attrs(label: str, longest: float = 0) -> dict[str, Any]:
    """Return the attributes that state a label, for spans of up to ``longest`` microseconds.

    With 0 for ``longest``, the label is stated for spans of any length.
    """
    if not label:
        return {}
    if not longest:
        return {_LABEL: label}
    return {_LABEL: label, _LABELLED_SPAN: longest / SECOND}


def labelled_times(first: int, last: int) -> str:
    """Write an axis' first and last timestamp as the attribute ``LABELLED_TIMES`` holds them."""
    return f"{time_text(first)}/{time_text(last)}"


def end_label_in(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Pick out the attributes that state the label "end", which a Dataset repeats for its axis."""
    if str(attrs.get(_LABEL)) != "end":
        return {}
    return {key: attrs[key] for key in (_LABEL, _LABELLED_SPAN, LABELLED_TIMES) if key in attrs}


def write_label_attrs(ds: xr.Dataset, dim: Hashable, attrs: dict[str, Any]) -> None:
    """Put a label's attributes on a time axis, and those of "end" on the Dataset too, in place."""
    ds.variables[dim].attrs.update(attrs)
    if dim == _MAIN_AXIS:
        for key in end_label_in(ds.attrs):
            del ds.attrs[key]
        ds.attrs.update(end_label_in(attrs))


def stated_label(ds: xr.Dataset, dim: Hashable) -> Label:
    """Return the label that attributes state for a time axis, or "" if they state none."""
    label = str(_attrs_with_label(ds, dim).get(_LABEL))
    if label == "end":
        return "end"
    return "start" if label == "start" else ""


def _attrs_with_label(ds: xr.Dataset, dim: Hashable) -> Mapping[Any, Any]:
    """Return the attributes in which to look for an axis' label: its own, or else the Dataset's."""
    attrs = ds.variables[dim].attrs if dim in ds.variables else {}
    if _LABEL in attrs or attrs.get("bounds") or dim != _MAIN_AXIS:
        return attrs
    return ds.attrs


def label_without_bounds(ds: xr.Dataset, dim: Hashable, ends: list[int], step: int) -> Label:
    """Return the stated label of an axis, unless its timestamps show that it no longer holds.

    After resampling to longer steps the label is "", and ends that were moved back by up to one
    span are starts. ``ends`` are the axis' first and last timestamp, and ``step`` is its finest.
    """
    label = stated_label(ds, dim)
    attrs = _attrs_with_label(ds, dim)
    try:
        longest_span = float(attrs.get(_LABELLED_SPAN, np.inf)) * SECOND
        ends_when_labelled = str(attrs.get(LABELLED_TIMES, "NaT/NaT")).split("/")
        shifts = np.array(ends, "M8[us]") - np.array(ends_when_labelled, "M8[us]")
        first_shift, last_shift = shifts.tolist()
    except (ValueError, TypeError):
        return label
    if step > SIMILAR_STEP_FACTOR * longest_span:
        return ""
    if label != "end" or first_shift is None or first_shift != last_shift:
        return label
    shift = round(first_shift.total_seconds() * SECOND)
    if not _is_shift_of_clock(shift):
        return "start" if -longest_span <= shift < 0 else label
    if shift == -step:
        _warn_of_ambiguous_shift(dim, label, bounds=None)
        return "start"
    return label


# The label and the spans in bounds


class Bounds(NamedTuple):
    """What an axis' bounds say of its rows, in the order in which those are stored.

    ``lengths`` are those of the spans, in microseconds. ``labelled_by_end`` is None unless some
    rows are labelled by their end and others by their start, as after joining two producers' files.
    It then marks the former.
    """

    label: Label
    lengths: RunLengths
    labelled_by_end: Array | None = None


def bounds_name(coordinate: xr.Variable) -> Any:
    """Return the name of a coordinate's bounds, which xarray may have moved to the encoding."""
    return coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")


def find_bounds_name(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of a time axis' bounds, or None if the Dataset has none that fit it."""
    if dim not in ds.variables:
        return None
    name: Hashable = bounds_name(ds.variables[dim])
    bounds = ds.variables.get(name)
    if bounds is None or dim not in bounds.dims or bounds.size != 2 * ds.sizes[dim]:
        return None
    return name


def read_bounds(ds: xr.Dataset, dim: Hashable, times: Any) -> Bounds | None:
    """Read the label and the spans of an axis from its bounds. Return None if none can be used.

    ``times`` is the axis' index, or its first rows if only those are to be read. Lazy bounds are
    computed, a piece at a time.
    """
    name = find_bounds_name(ds, dim)
    stated = stated_label(ds, dim)
    if name is None and stated and f"{dim}_bounds" in ds.variables:
        # New values for the time axis have lost the attribute that names its bounds.
        name = f"{dim}_bounds"
    if name is None or dim not in ds.variables[name].dims:
        return None
    if not len(times) or ds.variables[name].size != 2 * ds.sizes[dim]:
        return None
    survey = _survey_bounds(ds.variables[name].transpose(dim, ...)[: len(times)], times)
    if survey is None:
        return None

    if survey.rows_outside > _MOST_OUTSIDE_SHARE * len(times):
        return Bounds(stated or _label_before_shift(survey.first_row), survey.lengths)
    label: Label = "start" if 2 * survey.rows_at_start > len(times) else ""
    if survey.is_at_end.values.any():
        if survey.rows_at_start:
            return Bounds("", survey.lengths, survey.is_at_end.unpacked(len(times)))
        label = "end"
    shift = survey.first_row.from_end if stated == "end" else survey.first_row.from_start
    if stated and stated != label and _is_shift_of_clock(shift):
        # The timestamps are whole hours from the stated end, and still within their bounds.
        if not label:
            return Bounds(stated, survey.lengths)
        _warn_of_ambiguous_shift(dim, stated, name)
        return Bounds("start", survey.lengths)
    return Bounds(label, survey.lengths)


class _PlaceInSpan(NamedTuple):
    """How many microseconds a timestamp is after the start and after the end of its span."""

    from_start: int
    from_end: int


class _BoundsSurvey(NamedTuple):
    """Where the timestamps of an axis lie within their bounds.

    ``lengths`` and ``is_at_end`` have a value for each row. ``rows_at_start`` and ``rows_outside``
    are counts. ``first_row`` is of the first row whose span is longer than 0.
    """

    lengths: RunLengths
    is_at_end: RunLengths
    rows_at_start: int
    rows_outside: int
    first_row: _PlaceInSpan


def _survey_bounds(bounds: xr.Variable, times: Any) -> _BoundsSurvey | None:
    """Compare each timestamp with its bounds, which have time as their first dimension.

    Return None if the bounds are no dates like the timestamps, or if no span is longer than 0.
    """
    lengths, is_at_end = [], []
    rows_at_start = rows_outside = 0
    first_row = None
    for rows, piece in _read_in_pieces(bounds):
        if not holds_times(piece) or piece.dtype.kind != times.values.dtype.kind:
            return None
        stamps = in_microseconds(times[rows])
        left, right = in_microseconds(piece.values.reshape(-1, 2)).T
        start, end = np.minimum(left, right), np.maximum(left, right)
        # A missing bound is the least integer.
        length = np.where(start > np.iinfo(np.int64).min // 1000, end - start, 0)
        leeway = _LEEWAY_SHARE * length
        lengths.append(RunLengths.of(length, rows.start))
        is_at_end.append(RunLengths.of(abs(stamps - end) < leeway, rows.start))
        rows_at_start += int(np.count_nonzero(abs(stamps - start) < leeway))
        is_outside = (stamps < start - leeway) | (stamps > end + leeway)
        rows_outside += int(np.count_nonzero(is_outside & (length > 0)))
        if first_row is None and length.any():
            row = int(np.argmax(length > 0))
            first_row = _PlaceInSpan(int(stamps[row] - start[row]), int(stamps[row] - end[row]))
    if first_row is None:
        return None
    return _BoundsSurvey(
        lengths=RunLengths.joined(lengths),
        is_at_end=RunLengths.joined(is_at_end),
        rows_at_start=rows_at_start,
        rows_outside=rows_outside,
        first_row=first_row,
    )


def _read_in_pieces(bounds: xr.Variable) -> Iterator[tuple[slice, xr.Variable]]:
    """Yield successive slices of rows, each with its bounds in memory.

    A piece of lazy bounds is made of whole chunks, so that no chunk is computed twice.
    """
    if bounds.chunks is None:
        possible_starts = list(range(ROWS_AT_ONCE, len(bounds), ROWS_AT_ONCE))
    else:
        possible_starts = np.cumsum(bounds.chunks[0]).tolist()
    starts = [0]
    for start in possible_starts:
        if starts[-1] + ROWS_AT_ONCE <= start < len(bounds):
            starts.append(start)
    for start, stop in zip(starts, [*starts[1:], len(bounds)], strict=True):
        yield slice(start, stop), read_now(bounds[start:stop])


def _is_shift_of_clock(shift: int) -> bool:
    """Tell whether a shift in microseconds may be to another time zone: 1 to 14 whole hours."""
    return 0 < abs(shift) <= FARTHEST_FROM_UTC and shift % HOUR == 0


def _label_before_shift(place: _PlaceInSpan) -> Label:
    """Return the label of a timestamp that a change of clock has moved out of its bounds.

    That is the end of the span which it is whole hours from, or "" if both or neither are.
    """
    if _is_shift_of_clock(place.from_start) == _is_shift_of_clock(place.from_end):
        return ""
    return "end" if _is_shift_of_clock(place.from_end) else "start"


def _warn_of_ambiguous_shift(dim: Hashable, stated: Label, bounds: Hashable | None) -> None:
    """Warn of timestamps that moved to the other end of their spans by whole hours.

    They are taken as starts in either case: ends that moved back are most often meant as starts,
    and starts that moved on as local time. ``bounds`` names the axis' bounds, if it has any.
    """
    other = "start" if stated == "end" else "end"
    if bounds:
        for_another_clock = f"shift {bounds!r} too"
    else:
        for_another_clock = f"delete ds[{dim!r}].attrs[{LABELLED_TIMES!r}]"
    warn(
        f"{dim!r} marked the {stated} of each row's span, and has moved to where the {other} was. "
        "That may be another clock or another label, and it is taken to mark the start. For "
        f"another clock, {for_another_clock}. For another label, set "
        + set_attribute(str(dim), _LABEL, other)
        + "."
    )
