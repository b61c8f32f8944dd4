"""Put the files' timestamps on one clock and in order, and give averages their bounds.

The sections are in the order in which ``open_dataset`` uses them: offsets from UTC, the cut to
``start`` and ``end``, the order of rows, bounds, and stray timestamps.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon.io._parts import EARLIEST, LATEST, FilePart, as_index, is_strictly_increasing, name_files
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._clock import UTC, Clock, offset_as_duration, read_offset
from xneon.timeaxis._labels import Label

_DAY = np.timedelta64(1, "D")
# Strays are a few timestamps at either end of a time axis that are far from many others.
_MOST_STRAYS = 3
_STRAY_DISTANCE = 366 * _DAY
_FEWEST_OTHERS = 10
# Loggers keep their clocks right by steps that are shorter than this, which get no warning.
_SMALLEST_JUMP = np.timedelta64(1, "s")


# Offsets from UTC


def put_on_one_clock(parts: list[FilePart], given_offset: str) -> list[FilePart]:
    """Give the files the caller's UTC offset in place, and shift them to UTC if offsets differ.

    ``given_offset`` is for the files that state no offset. If every file states an offset, it
    replaces their offsets, except where the timestamps themselves have a zone. It is "" if the
    caller gave no offset. A file whose offset is still unknown is never shifted.
    """
    timed = [part for part in parts if part.times]
    if given_offset:
        without_offset = [part for part in timed if not part.utc_offset]
        without_zone = [part for part in timed if not part.times_state_zone]
        for part in without_offset or without_zone:
            part.utc_offset = given_offset
    offsets = {
        read_offset(part.utc_offset, f"{part.name}: utc_offset = ")
        for part in timed
        if part.utc_offset
    }
    if len(offsets) <= 1:
        return parts
    return [_shift_to_utc(part) if part.utc_offset else part for part in parts]


def _shift_to_utc(part: FilePart) -> FilePart:
    """Return a file's data with its timestamps and bounds moved from its own clock to UTC."""
    shift: Any = offset_as_duration(read_offset(part.utc_offset))
    if part.timestamps.dtype.kind != "M":
        shift = shift.item()  # cftime's dates take a datetime.timedelta.
    ds = part.ds
    bounds = part.bounds_name
    if bounds is not None:
        ds = ds.assign_coords({bounds: ds.variables[bounds].copy(data=ds[bounds].values - shift)})
    times = {dim: timestamps - shift for dim, timestamps in part.times.items()}
    return replace(part, ds=ds, times=times, utc_offset=UTC)


def warn_of_unknown_offsets(parts: Sequence[FilePart]) -> None:
    """Warn if tables that state no UTC offset are joined to a file that does state an offset."""
    known = next((part for part in parts if part.utc_offset), None)
    unknown = [part for part in parts if part.is_table and not part.utc_offset]
    if known and unknown:
        warn(
            f"The times of {known.name} are at UTC{known.utc_offset}, but {name_files(unknown)} "
            "state no offset. They were joined as they are written. Give theirs with "
            + option("utc_offset")
            + "."
        )


# The cut to a time range


def cut_to_time_range(
    part: FilePart, start: pd.Timestamp | None, end: pd.Timestamp | None
) -> FilePart:
    """Return a file's rows from ``start`` on and before ``end``. None is no limit."""
    for dim, times in part.times.items():
        inside = np.ones(len(times), bool)
        if start and len(times):
            inside &= times >= _limit_on_file_clock(start, times, part, "start")
        if end and len(times):
            inside &= times < _limit_on_file_clock(end, times, part, "end")
        part = part.select_rows(dim, as_index(np.flatnonzero(inside)))
    return part


def _limit_on_file_clock(limit: pd.Timestamp, times: Array, part: FilePart, argument: str) -> Any:
    """Convert ``start`` or ``end`` to a file's clock and calendar, to compare it with ``times``.

    ``argument`` says which of the two options ``limit`` is, for messages.
    """
    if limit.tz is not None:
        if part.is_table and not part.utc_offset:
            raise InputError(
                option(argument)
                + f" has a zone, but {part.name} does not state its own. Leave the zone out, or "
                "pass " + option("utc_offset") + "."
            )
        limit = Clock(part.utc_offset).time_shown(limit)
    if times.dtype.kind == "M":
        return np.clip(limit.to_datetime64().astype("M8[us]"), EARLIEST, LATEST)
    # Make a cftime date in the file's calendar, by replacing every field of one of its dates.
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        return times[0].replace(**{field: getattr(limit, field) for field in fields})
    except ValueError as error:
        raise InputError(
            option(argument) + f" is no date in the calendar of {part.name}."
        ) from error


# The order of rows


def check_clock_jumps(part: FilePart) -> bool:
    """Warn if a table's clock jumps or repeats a time, and tell whether it was set back.

    True means that the rows are in the order in which they were measured, although a few steps go
    backwards. It is False for a table in order, one that runs backwards, and one that is sorted by
    some value.
    """
    times = part.timestamps
    if is_strictly_increasing(times):
        return False
    steps = np.diff(times)
    # The rows that are earlier than the row before them, and the rows that are later.
    backward = np.flatnonzero(steps < np.timedelta64(0, "s")) + 1
    forward = np.flatnonzero(steps > np.timedelta64(0, "s")) + 1
    against_trend, with_trend = sorted((backward, forward), key=len)
    jumps = _without_strays(against_trend, steps)
    # Few means a single jump, or up to one for every 20 steps in the table's main direction.
    has_few_jumps = 0 < len(jumps) <= max(1, len(with_trend) / 20) < len(with_trend)
    if has_few_jumps:
        rows = jumps[abs(steps[jumps - 1]) >= _SMALLEST_JUMP]
        if len(rows):
            before, after = _as_text(times[rows[0] - 1]), _as_text(times[rows[0]])
            _warn_of_clock(part, rows, f"jumps from {before} to {after}")
    else:
        rows = np.flatnonzero(pd.Index(times).duplicated())
        if len(rows):
            _warn_of_clock(part, rows, f"{_as_text(times[rows[0]])} is repeated with other values")
    return has_few_jumps and len(forward) > len(backward)


def _without_strays(rows: Array, steps: Array) -> Array:
    """Return ``rows`` without the rows where the time jumps only because of a stray timestamp.

    ``steps`` are the differences between the table's timestamps. A stray is a lone timestamp with a
    huge step on both sides, or on its only side in the first or last row. ``check_for_strays``
    warns of it later.
    """
    # For each row, whether the step that arrives at it is huge.
    is_far = np.r_[False, abs(steps) > _STRAY_DISTANCE, False]
    at_an_end = np.isin(rows, (1, len(steps)))
    is_stray = is_far[rows] & (is_far[rows - 1] | is_far[rows + 1] | at_an_end)
    kept_rows: Array = rows[~is_stray]
    return kept_rows


def _warn_of_clock(part: FilePart, rows: Array, what_happens: str) -> None:
    """Warn that a table's time misbehaves at some rows, and say what happens at the first."""
    warn(
        f"{part.place_of(rows[0])}: the time {what_happens} ({len(rows)} such place(s)), as when a "
        "clock is set back. All rows were kept. Correct those times, or leave them out with "
        + option("start")
        + " or "
        + option("end")
        + "."
    )


def sort_by_time(part: FilePart) -> FilePart:
    """Return a file's data sorted by time. Rows without a time are dropped, with a warning."""
    for dim in part.times:
        part = _sort_along(part, dim)
    return part


def _sort_along(part: FilePart, dim: Hashable) -> FilePart:
    """Sort a file's data along one time dimension, stably, and drop the rows without a time."""
    times = part.times[dim]
    # A missing time fails any comparison, so only a lone first row needs a check of its own.
    if np.all(times[1:] >= times[:-1]) and not pd.isna(times[:1]).any():
        return part
    timed_rows = np.flatnonzero(~pd.isna(times))
    if timeless_count := len(times) - len(timed_rows):
        warn(f"{part.name} has {timeless_count} step(s) with no time. They are left out.")
    return part.select_rows(dim, timed_rows[np.argsort(times[timed_rows], kind="stable")])


# Bounds


def add_time_bounds(parts: list[FilePart], label: Label) -> list[FilePart]:
    """Return the data of one site's files with ``time_bounds`` for their averages.

    ``label`` says whether a timestamp marks the start or the end of its window. The windows'
    lengths come from all the files together, since a file may be too short to show its step.
    Without a label, or in another calendar than NumPy's, nothing is added.
    """
    if not label or all(part.bounds_name for part in parts):
        return parts
    if parts[0].timestamps.dtype.kind != "M":
        return parts
    bounds = SiteBounds(np.concatenate([part.timestamps for part in parts]), label)
    return [replace(part, ds=bounds.add_to(part.ds, part.timestamps)) for part in parts]


class SiteBounds:
    """The averaging windows of a site, inferred from the timestamps of all its files."""

    def __init__(self, times: Array, label: Label) -> None:
        self._times = np.unique(times)
        self._label = label
        self._lengths = TimeAxis(date_index(self._times), label).lengths_for_bounds()

    def add_to(self, ds: xr.Dataset, times: Array) -> xr.Dataset:
        """Return one file's Dataset, whose timestamps are ``times``, with ``time_bounds``.

        It comes back unchanged if it has bounds already, or if the windows' length is not known.
        """
        if "time" not in ds.dims or "bounds" in ds.variables["time"].attrs or "time_bounds" in ds:
            return ds
        if self._lengths is None:
            return ds
        lengths = self._lengths.at(np.searchsorted(self._times, times)).astype("m8[us]")
        edges = (times - lengths, times) if self._label == "end" else (times, times + lengths)
        bounds = np.stack(edges, axis=1, dtype=times.dtype)
        ds = ds.assign_coords(time_bounds=(("time", "bounds"), bounds))
        ds.variables["time"].attrs["bounds"] = "time_bounds"
        return ds


# Stray timestamps


def check_for_strays(
    parts: Sequence[FilePart], all_times: Array, *, drop: bool
) -> slice | Array | None:
    """Warn of strays: a few timestamps at either end of the joined axis, far from all the others.

    Only a stray that comes from one of the files in ``parts`` counts. If there are strays and
    ``drop`` is set, return the rows of ``all_times`` to keep. Otherwise return None.
    """
    if len(all_times) < _FEWEST_OTHERS + _MOST_STRAYS or all_times.dtype.kind != "M":
        return None
    times = all_times if is_strictly_increasing(all_times) else np.sort(all_times, kind="stable")
    # The first few and the last few timestamps. The middle gap between them spans all the rest.
    end_rows = np.r_[: _MOST_STRAYS + 1, -_MOST_STRAYS - 1 : 0]
    ends = times[end_rows].astype("M8[s]")
    gaps = np.diff(ends)
    middle_index = _MOST_STRAYS
    # A wide gap is over a year, longer than the rest of the data, and ten times the usual gap.
    wide_indices = np.flatnonzero(
        (gaps > max(_STRAY_DISTANCE, gaps[middle_index])) & (gaps > 10 * np.median(gaps))
    )
    is_kept = None
    for gap_index in wide_indices[wide_indices != middle_index]:
        is_early = gap_index < middle_index
        if is_early:
            stray, nearest = times[end_rows[gap_index]], ends[gap_index + 1]
        else:
            stray, nearest = times[end_rows[gap_index + 1]], ends[gap_index]
        part = next((part for part in parts if np.any(part.timestamps == stray)), None)
        if part is None:
            continue
        if drop:
            is_beyond_stray = all_times > stray if is_early else all_times < stray
            is_kept = is_beyond_stray if is_kept is None else is_kept & is_beyond_stray
        _warn_of_stray(part, stray, nearest, is_early=is_early, is_dropped=drop)
    return None if is_kept is None else as_index(np.flatnonzero(is_kept))


def _warn_of_stray(
    part: FilePart,
    stray: np.datetime64,
    nearest: np.datetime64,
    *,
    is_early: bool,
    is_dropped: bool,
) -> None:
    """Warn of a stray timestamp, which is far before (``is_early``) or after all the others.

    ``nearest`` is the closest timestamp on the side of the others.
    """
    if is_dropped:
        advice = "It was left out as a stray. To keep it, pass " + option("drop_strays", False)
    else:
        if is_early:
            limit = option("start", _as_text(nearest)[:10])
        else:
            limit = option("end", str(nearest.astype("M8[D]") + _DAY))
        advice = "If it is a stray, leave it out with " + limit
    place = part.place_of(int(np.argmax(part.timestamps == stray)))
    warn(
        f"{place}: the time {_as_text(stray)} is far from all the others, which "
        f"{'begin' if is_early else 'end'} at {_as_text(nearest)}. " + advice + "."
    )


def _as_text(time: np.datetime64) -> str:
    """Write a timestamp as in ``2024-06-01 12:00:00``."""
    return str(pd.Timestamp(time))
