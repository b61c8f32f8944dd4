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
# A timestamp that is within this fraction of its span from one end marks that end.
_LEEWAY_FRACTION = 0.01
# If more than this fraction of the timestamps are outside their bounds, the clock has been shifted.
_MOST_OUTSIDE_FRACTION = 0.1


class RunLengths(NamedTuple):
    """A run-length encoding of one value for each row.

    Run ``k`` begins at the row ``firsts[k]``, and all its rows have the value ``values[k]``.
    """

    firsts: Array
    values: Array

    @classmethod
    def of(cls, values: Array, first_row: int = 0) -> "RunLengths":
        """Encode an array with a value for each row. Its first item is the row ``first_row``."""
        # The slice leaves an empty array without any run.
        firsts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
        return cls(firsts + first_row, values[firsts])

    @classmethod
    def joined(cls, parts: list["RunLengths"]) -> "RunLengths":
        """Join the runs of successive ranges of rows, and merge neighbours with equal values."""
        firsts = np.concatenate([part.firsts for part in parts])
        merged = cls.of(np.concatenate([part.values for part in parts]))
        return cls(firsts[merged.firsts], merged.values)

    def at(self, rows: Array) -> Array:
        """Return the values of some rows."""
        row_values: Array = self.values[self.firsts.searchsorted(rows, "right") - 1]
        return row_values

    def within(self, rows: range) -> "RunLengths":
        """Return the runs of a range of rows, with the rows counted from the range's start.

        An empty range still gets one run.
        """
        first_run = int(self.firsts.searchsorted(rows.start, "right")) - 1
        stop_run = max(int(self.firsts.searchsorted(rows.stop)), first_run + 1)
        return RunLengths(
            np.maximum(self.firsts[first_run:stop_run] - rows.start, 0),
            self.values[first_run:stop_run].copy(),
        )

    def sums_before(self, rows: Array) -> Array:
        """Return, for each of some rows, the sum of the values of all rows before it."""
        sums_before_runs = np.append(0, np.cumsum(np.diff(self.firsts) * self.values[:-1]))
        run_indices = self.firsts.searchsorted(rows, "right") - 1
        sums: Array = (
            sums_before_runs[run_indices]
            + (rows - self.firsts[run_indices]) * self.values[run_indices]
        )
        return sums

    def unpacked(self, length: int) -> Array:
        """Return an array with the value of each row. ``length`` is the number of rows."""
        return np.repeat(self.values, np.diff(self.firsts, append=length))


# The label in attributes


def label_attrs(label: str, longest: float = 0) -> dict[str, Any]:
    """Return the attributes that state a ``label``: which end of its span a timestamp marks.

    The label holds for spans of up to ``longest`` microseconds, or of any length if that is 0. An
    empty label gives no attributes.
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
    """Pick out the attributes that say that timestamps mark the ends of their spans.

    A Dataset repeats these attributes of its time axis. For any other label the dict is empty.
    """
    if str(attrs.get(_LABEL)) != "end":
        return {}
    return {key: attrs[key] for key in (_LABEL, _LABELLED_SPAN, LABELLED_TIMES) if key in attrs}


def write_label_attrs(ds: xr.Dataset, dim: Hashable, attrs: dict[str, Any]) -> None:
    """Put the attributes that say which end of its span a timestamp marks on an axis, in place.

    For the axis named "time", the label "end" is copied to the Dataset's attributes too, since an
    axis loses its attributes when it is given new values. An earlier copy is removed.
    """
    ds.variables[dim].attrs.update(attrs)
    if dim == _MAIN_AXIS:
        for key in end_label_in(ds.attrs):
            del ds.attrs[key]
        ds.attrs.update(end_label_in(attrs))


def stated_label(ds: xr.Dataset, dim: Hashable) -> Label:
    """Return which end of its span a timestamp marks according to attributes, or "" if unsaid."""
    label = str(_attrs_with_label(ds, dim).get(_LABEL))
    if label == "end":
        return "end"
    return "start" if label == "start" else ""


def _attrs_with_label(ds: xr.Dataset, dim: Hashable) -> Mapping[Any, Any]:
    """Return the attributes that may say which end of its span a timestamp of ``dim`` marks.

    These are the axis' own attributes. The Dataset's attributes stand in only for the axis named
    "time", and only if that axis states no label and names no bounds.
    """
    attrs = ds.variables[dim].attrs if dim in ds.variables else {}
    if _LABEL in attrs or attrs.get("bounds") or dim != _MAIN_AXIS:
        return attrs
    return ds.attrs


def label_without_bounds(
    ds: xr.Dataset, dim: Hashable, first_and_last: list[int], step: int
) -> Label:
    """Return which end of its span a timestamp marks, for an axis that has no bounds.

    This is the label that the attributes state, unless the timestamps have changed since it was
    written. After resampling to longer steps, the label is "" (unknown). If timestamps that marked
    ends were moved back by up to one span, they mark starts. A shift by whole hours counts as a
    change of time zone and keeps the label, unless it is exactly one step back. That case gives
    "start", with a warning.

    ``first_and_last`` are the axis' first and last timestamp, and ``step`` is its shortest step.
    """
    label = stated_label(ds, dim)
    attrs = _attrs_with_label(ds, dim)
    try:
        longest_span = float(attrs.get(_LABELLED_SPAN, np.inf)) * SECOND
        times_when_labelled = str(attrs.get(LABELLED_TIMES, "NaT/NaT")).split("/")
        shifts = np.array(first_and_last, "M8[us]") - np.array(times_when_labelled, "M8[us]")
        first_shift, last_shift = shifts.tolist()
    except (ValueError, TypeError):
        return label
    if step > SIMILAR_STEP_FACTOR * longest_span:
        return ""
    # The shift is None if no times were recorded. Unequal shifts mean that the axis was not simply
    # moved.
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
    """What the bounds of a time axis say of its rows, in the stored order of the rows.

    ``label`` says which end of its span a timestamp marks, and ``lengths`` are the spans' lengths
    in microseconds. ``labelled_by_end`` is None unless some timestamps mark ends and others starts,
    as after joining two producers' files. It is then a mask of the rows whose timestamps mark ends.
    """

    label: Label
    lengths: RunLengths
    labelled_by_end: Array | None = None


def bounds_name(coordinate: xr.Variable) -> Any:
    """Return the name of a coordinate's bounds, which xarray may have moved to the encoding."""
    return coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")


def find_bounds_name(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of a time axis' bounds, or None if they are absent or of the wrong shape."""
    if dim not in ds.variables:
        return None
    name: Hashable = bounds_name(ds.variables[dim])
    bounds = ds.variables.get(name)
    if bounds is None or dim not in bounds.dims or bounds.size != 2 * ds.sizes[dim]:
        return None
    return name


def read_bounds(ds: xr.Dataset, dim: Hashable, times: Any) -> Bounds | None:
    """Read from an axis' bounds how long each row's span is, and which end its timestamp marks.

    Return None if the axis has no usable bounds. ``times`` is the axis' index, or its first rows if
    only those are to be read. Lazy bounds are computed, some rows at a time.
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

    if survey.outside_count > _MOST_OUTSIDE_FRACTION * len(times):
        # The timestamps were shifted to another clock, and the bounds were left behind.
        return Bounds(stated or _label_before_shift(survey.first_row), survey.lengths)
    label: Label = "start" if 2 * survey.at_start_count > len(times) else ""
    if survey.is_at_end.values.any():
        if survey.at_start_count:
            # Some timestamps mark starts and others mark ends.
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

    ``lengths`` and ``is_at_end`` have a value for each row. ``at_start_count`` and
    ``outside_count`` count the timestamps at the start of their bounds, and outside their bounds.
    ``first_row`` places the timestamp of the first row whose span is longer than 0.
    """

    lengths: RunLengths
    is_at_end: RunLengths
    at_start_count: int
    outside_count: int
    first_row: _PlaceInSpan


def _survey_bounds(bounds: xr.Variable, times: Any) -> _BoundsSurvey | None:
    """Compare each timestamp with its bounds, which have time as their first dimension.

    Return None if the bounds are not dates of the same type as the timestamps, or if no span is
    longer than 0.
    """
    lengths, is_at_end = [], []
    at_start_count = outside_count = 0
    first_row = None
    for rows, loaded_bounds in _read_in_slices(bounds):
        if not holds_times(loaded_bounds) or loaded_bounds.dtype.kind != times.values.dtype.kind:
            return None
        timestamps = in_microseconds(times[rows])
        left, right = in_microseconds(loaded_bounds.values.reshape(-1, 2)).T
        start, end = np.minimum(left, right), np.maximum(left, right)
        # A missing bound (NaT) is a huge negative integer. Its row gets the length 0.
        length = np.where(start > np.iinfo(np.int64).min // 1000, end - start, 0)
        leeway = _LEEWAY_FRACTION * length
        lengths.append(RunLengths.of(length, rows.start))
        is_at_end.append(RunLengths.of(abs(timestamps - end) < leeway, rows.start))
        at_start_count += int(np.count_nonzero(abs(timestamps - start) < leeway))
        is_outside = (timestamps < start - leeway) | (timestamps > end + leeway)
        outside_count += int(np.count_nonzero(is_outside & (length > 0)))
        if first_row is None and length.any():
            row = int(np.argmax(length > 0))
            first_row = _PlaceInSpan(
                int(timestamps[row] - start[row]), int(timestamps[row] - end[row])
            )
    if first_row is None:
        return None
    return _BoundsSurvey(
        lengths=RunLengths.joined(lengths),
        is_at_end=RunLengths.joined(is_at_end),
        at_start_count=at_start_count,
        outside_count=outside_count,
        first_row=first_row,
    )


def _read_in_slices(bounds: xr.Variable) -> Iterator[tuple[slice, xr.Variable]]:
    """Yield successive slices of rows, each with its bounds in memory.

    A slice of lazy bounds is made of whole chunks, so that no chunk is computed twice.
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
    """Return which end of its span a timestamp marked before a change of time zone moved it.

    This is the end, "start" or "end", that lies a whole number of hours from the timestamp. The
    answer is "" if both ends do, or if neither does.
    """
    if _is_shift_of_clock(place.from_start) == _is_shift_of_clock(place.from_end):
        return ""
    return "end" if _is_shift_of_clock(place.from_end) else "start"


def _warn_of_ambiguous_shift(dim: Hashable, stated: Label, bounds: Hashable | None) -> None:
    """Warn of timestamps that moved to the other end of their spans by whole hours.

    ``stated`` is the end that the attributes say the timestamps mark. They are taken as starts in
    either case. Users most often move ends back in order to get starts, and move starts forward in
    order to get local time. ``bounds`` names the axis' bounds, if it has any.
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
