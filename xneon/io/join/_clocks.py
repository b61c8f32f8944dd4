"""Put the files' times on one clock and in order, and give averages their bounds."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon.io._parts import EARLIEST, LATEST, FilePart, as_index, listed, rises
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._clock import UTC, Clock, as_duration, read_offset
from xneon.timeaxis._labels import Label

# So few stamps, and so far from all the others, are strays.
_MOST_STRAYS = 3
_FEWEST_OTHERS = 10
_DAY = np.timedelta64(1, "D")
_FAR = 366 * _DAY
# Loggers keep their clocks right by steps that are shorter than this.
_CORRECTION = np.timedelta64(1, "s")


def on_one_clock(parts: list[FilePart], given: str) -> list[FilePart]:
    """`given` is the offset of the files that state none or, if all do, of all that allow it."""
    timed = [part for part in parts if part.times]
    if given:
        for part in [p for p in timed if not p.offset] or [p for p in timed if not p.zoned]:
            part.offset = given
    offsets = {read_offset(p.offset, f"{p.name}: utc_offset = ") for p in timed if p.offset}
    return [_on_utc(part) if part.offset else part for part in parts] if len(offsets) > 1 else parts


def warn_of_unknown_offsets(parts: Sequence[FilePart]) -> None:
    known = next((part for part in parts if part.offset), None)
    if known and (unknown := [part for part in parts if part.is_table and not part.offset]):
        warn(
            f"The times of {known.name} are at UTC{known.offset}, but {listed(unknown)} state no "
            "offset. They were joined as they are written. Give theirs with "
            + option("utc_offset")
            + "."
        )


def _on_utc(part: FilePart) -> FilePart:
    shift: Any = as_duration(read_offset(part.offset))
    shift = shift if part.stamps.dtype.kind == "M" else shift.item()
    ds = part.ds
    if (bounds := part.bounds) is not None:
        ds = ds.assign_coords({bounds: ds.variables[bounds].copy(data=ds[bounds].values - shift)})
    times = {axis: stamps - shift for axis, stamps in part.times.items()}
    return replace(part, ds=ds, times=times, offset=UTC)


def between(part: FilePart, start: pd.Timestamp | None, end: pd.Timestamp | None) -> FilePart:
    """The rows from `start` on, and before `end`."""
    for axis, times in part.times.items():
        inside = np.ones(len(times), bool)
        if start and len(times):
            inside &= times >= _on_its_clock(start, times, part, "start")
        if end and len(times):
            inside &= times < _on_its_clock(end, times, part, "end")
        part = part.rows(axis, as_index(np.flatnonzero(inside)))
    return part


def _on_its_clock(limit: pd.Timestamp, times: Array, part: FilePart, argument: str) -> Any:
    """A limit on a file's own clock, and in its calendar."""
    if limit.tz is not None:
        if part.is_table and not part.offset:
            raise InputError(
                option(argument)
                + f" has a zone, but {part.name} does not state its own. Leave the zone "
                "out, or pass " + option("utc_offset") + "."
            )
        limit = Clock(part.offset).shows(limit)
    if times.dtype.kind == "M":
        return np.clip(limit.to_datetime64().astype("M8[us]"), EARLIEST, LATEST)
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    try:
        return times[0].replace(**{key: getattr(limit, key) for key in fields})
    except ValueError as error:
        raise InputError(
            option(argument) + f" is no date in the calendar of {part.name}."
        ) from error


def in_order(part: FilePart) -> FilePart:
    for axis in part.times:
        part = _sorted(part, axis)
    return part


def _sorted(part: FilePart, axis: Hashable) -> FilePart:
    times = part.times[axis]
    if np.all(times[1:] >= times[:-1]) and not pd.isna(times[:1]).any():
        return part
    stamped = np.flatnonzero(~pd.isna(times))
    if len(stamped) < len(times):
        warn(
            f"{part.name} has {len(times) - len(stamped)} step(s) with no time. They are left out."
        )
    return part.rows(axis, stamped[np.argsort(times[stamped], kind="stable")])


def follows_its_clock(part: FilePart) -> bool:
    """Whether a table's rows are in the order of their making, though its clock was set back.

    It warns of that. Other tables run backwards, or are sorted by a value.
    """
    times = part.stamps
    if rises(times):
        return False
    steps = np.diff(times)
    back, forth = (np.flatnonzero(sign * steps > np.timedelta64(0, "s")) + 1 for sign in (-1, 1))
    odd, usual = sorted((back, forth), key=len)
    # A lone stray is named later, for what it is.
    far = np.r_[False, abs(steps) > _FAR, False]
    odd = odd[~(far[odd] & (far[odd - 1] | far[odd + 1] | np.isin(odd, (1, len(times) - 1))))]
    jumps = bool(len(odd) and len(odd) <= max(1, len(usual) / 20) < len(usual))
    if jumps and len(odd := odd[abs(steps[odd - 1]) >= _CORRECTION]):
        what = f"jumps from {_text(times[odd[0] - 1])} to {_text(times[odd[0]])}"
    elif not jumps and len(odd := np.flatnonzero(pd.Index(times).duplicated())):
        what = f"{_text(times[odd[0]])} is repeated with other values"
    if len(odd):
        warn(
            f"{part.place(odd[0])}: the time {what} ({len(odd)} such place(s)), as when a clock "
            "is set back. All rows were kept. Correct those times, or leave them out with "
            + option("start")
            + " or "
            + option("end")
            + "."
        )
    return jumps and len(forth) > len(back)


def look_for_strays(
    parts: Sequence[FilePart], all_times: Array, *, drop: bool
) -> slice | Array | None:
    """It warns of them. If there are some to `drop`, it gives the other rows of `all_times`."""
    if len(all_times) < _FEWEST_OTHERS + _MOST_STRAYS or all_times.dtype.kind != "M":
        return None
    times = all_times if rises(all_times) else np.sort(all_times, kind="stable")
    kept: Any = None
    seconds = times[np.r_[: _MOST_STRAYS + 1, -_MOST_STRAYS - 1 : 0]].astype("M8[s]")
    gaps = np.diff(seconds)
    far = np.flatnonzero((gaps > max(_FAR, gaps[_MOST_STRAYS])) & (gaps > 10 * np.median(gaps)))
    for gap in far[far != _MOST_STRAYS]:
        early = gap < _MOST_STRAYS
        stray = times[gap] if early else times[gap - 2 * _MOST_STRAYS - 1]
        if not (part := next((part for part in parts if np.any(part.stamps == stray)), None)):
            continue
        near = seconds[gap + 1] if early else seconds[gap]
        if early:
            limit = option("start", _text(near)[:10])
        else:
            limit = option("end", str(near.astype("M8[D]") + _DAY))
        outcome = "If it is a stray, leave it out with " + limit + "."
        if drop:
            outcome = (
                "It was left out as a stray. To keep it, pass " + option("drop_strays", False) + "."
            )
            others = all_times > stray if early else all_times < stray
            kept = others if kept is None else kept & others
        warn(
            f"{part.place(int(np.argmax(part.stamps == stray)))}: the time {_text(stray)} is far "
            f"from all the others, which {'begin' if early else 'end'} at {_text(near)}. " + outcome
        )
    return None if kept is None else as_index(np.flatnonzero(kept))


def _text(time: np.datetime64) -> str:
    return str(pd.Timestamp(time))


class SiteBounds:
    """The bounds of a site's averages, from the `times` of all its files."""

    def __init__(self, times: Array, label: Label) -> None:
        self._stamps, self._label = np.unique(times), label
        self._lengths = TimeAxis(date_index(self._stamps), label).exact_lengths()

    def add_to(self, ds: xr.Dataset, own: Array) -> xr.Dataset:
        """A Dataset with `time_bounds`, if it had none and the times show how long a window is.

        `own` are its times.
        """
        if "time" not in ds.dims or "bounds" in ds.variables["time"].attrs or "time_bounds" in ds:
            return ds
        if self._lengths is None:
            return ds
        lengths = self._lengths.at(np.searchsorted(self._stamps, own)).astype("m8[us]")
        edges = (own - lengths, own) if self._label == "end" else (own, own + lengths)
        ds = ds.assign_coords(
            time_bounds=(("time", "bounds"), np.stack(edges, axis=1, dtype=own.dtype))
        )
        ds.variables["time"].attrs["bounds"] = "time_bounds"
        return ds


def with_bounds(parts: list[FilePart], label: Label) -> list[FilePart]:
    """One site's parts. A short file takes its step from the others."""
    if not label or all(part.bounds for part in parts) or parts[0].stamps.dtype.kind != "M":
        return parts
    bounds = SiteBounds(np.concatenate([part.stamps for part in parts]), label)
    return [replace(part, ds=bounds.add_to(part.ds, part.stamps)) for part in parts]
