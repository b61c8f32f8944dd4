"""Files of an archive that differ only in their rows.

One is read in full, and is the model for the others. Those that follow one another then become one
part, so that thousands of files cost little more than their bytes.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.io._formats import with_source
from xneon.io._parts import File, FilePart, compact, rises
from xneon.io.text._columns import may_be_padding
from xneon.io.text._open_sheet import OpenSheet
from xneon.io.text._rows import outside_years
from xneon.io.text._sheet import PlainRows
from xneon.io.text._stored import Body, Chain, StoredColumn, stored_in
from xneon.timeaxis._steps import PackedStamps

# With these keys of a dialect, a file's values or its name decide how it is read.
_OF_EACH_FILE = {
    "ambient_if",
    "parts",
    "site_column",
    "utc_column",
    "end_column",
    "format",
    "units",
}
# No clock is further than this from UTC.
_ANY_ZONE = np.timedelta64(15, "h")


class Alike(NamedTuple):
    """A file that is like its `model`, but for its rows."""

    model: FilePart
    file: File
    body: Body
    stamps: PackedStamps
    span: tuple[np.datetime64, np.datetime64]


class Models:
    """The files that have been read in full, by what makes others like them."""

    def __init__(self) -> None:
        self._models: dict[Hashable, FilePart] = {}

    def read(
        self, opened: OpenSheet, found: bool, in_full: Callable[[], list[FilePart]]
    ) -> Sequence[FilePart | Alike]:
        """The file as the like of a model, which it may become itself; else its parts."""
        if (rows := _plain_rows(opened)) is None:
            return in_full()
        if (key := (rows.kind, found)) not in self._models:
            parts = in_full()
            if len(parts) != 1 or not _is_as_stored(parts[0], rows, len(opened.sheet.names)):
                return parts
            self._models[key] = parts[0]
        file = File(opened.sheet.name, compact(opened.sheet.lines))
        stamps, (first, last) = PackedStamps.pack(rows.times.view(np.int64)), rows.times[[0, -1]]
        return [Alike(self._models[key], file, rows.body, stamps, (first, last))]


def _is_as_stored(part: FilePart, rows: PlainRows, columns: int) -> bool:
    """Whether a part holds all its file's columns, and its times, as they are."""
    variables = part.ds.variables
    return (
        list(part.ds.coords) == ["time"]
        and len(variables) == columns
        and all(stored_in(variable) for name, variable in variables.items() if name != "time")
        and np.array_equal(part.stamps, rows.times)
    )


def _plain_rows(opened: OpenSheet) -> PlainRows | None:
    sheet, dialect, _ = opened
    names = sheet.names
    if dialect.header or _OF_EACH_FILE & {*dialect.table, *dialect.time} or sheet.cut_line:
        return None
    if len(set(names)) < len(names) or any(map(may_be_padding, names)):
        return None
    rows = sheet.plain_rows()
    if rows is None or np.isnat(rows.times[0]) or not rises(rows.times):
        return None
    return None if outside_years(rows.times[[0, -1]]).any() else rows


def as_parts(items: Sequence[FilePart | Alike], limits: Sequence[pd.Timestamp]) -> list[FilePart]:
    """Files that anything else comes near, as do the `limits` of time, stay apart.

    So do the first and the last of a series. Those are the ones that a message may have to name.
    """
    series = _series(items, limits) if any(isinstance(item, Alike) for item in items) else {}
    # All their times lie in one array, which can then be the time axis too.
    times = np.empty(sum(len(item.body) for item in items if isinstance(item, Alike)), "M8[ns]")
    parts: list[FilePart] = []
    for _, group in groupby(enumerate(items), lambda pair: series.get(pair[0], -1 - pair[0])):
        own: list[Any] = [item for _, item in group]
        if isinstance(own[0], FilePart):
            parts += own
            continue
        for files in [own[:1], own[1:-1], own[-1:]] if own[3:] else [[one] for one in own]:
            parts.append(_joined(files, times))
            times = times[len(parts[-1].stamps) :]
    return parts


def _series(items: Sequence[FilePart | Alike], limits: Sequence[pd.Timestamp]) -> dict[int, int]:
    """For each file that nothing comes near, the number of the first in its series."""
    if len({(item.model if isinstance(item, Alike) else item).offset for item in items}) > 1:
        return {}
    spans = sorted(_spans(items, limits))
    reached = np.maximum.accumulate([end for _, end, _ in spans])
    series: dict[int, int] = {}
    for n, (start, end, number) in enumerate(spans):
        clear = (not n or reached[n - 1] < start) and (n + 1 == len(spans) or end < spans[n + 1][0])
        if clear and number >= 0 and isinstance(item := items[number], Alike):
            follows = n and spans[n - 1][2] == number - 1 and number - 1 in series
            same = follows and getattr(items[number - 1], "model", None) is item.model
            series[number] = series[number - 1] if same else number
    return series


def _spans(
    items: Sequence[FilePart | Alike], limits: Sequence[pd.Timestamp]
) -> Iterator[tuple[Any, Any, int]]:
    for number, item in enumerate(items):
        if isinstance(item, Alike):
            yield *item.span, number
        elif item.times and item.stamps.dtype.kind == "M" and not np.isnat(item.stamps).all():
            ends = np.array([np.nanmin(item.stamps), np.nanmax(item.stamps)], "datetime64[us]")
            yield ends[0], ends[1], number
    for limit in limits:
        time = limit.to_datetime64().astype("datetime64[us]")
        yield time - _ANY_ZONE, time + _ANY_ZONE, -1


def _joined(files: Sequence[Alike], room: Array) -> FilePart:
    """Their times go to the start of `room`."""
    model = files[0].model
    body = Chain([each.body for each in files]) if files[1:] else files[0].body
    times, start = room[: len(body)], 0
    for each in files:
        times.view(np.int64)[start : start + len(each.body)] = each.stamps.unpack() * 1000
        start += len(each.body)
    variables = {}
    for name, variable in model.ds.variables.items():
        if stored := stored_in(variable):
            data = StoredColumn(body, stored.column.number, stored.column.finish).as_data()
            variables[name] = xr.Variable(variable.dims, data, variable.attrs, fastpath=True)
        else:
            variables[name] = xr.IndexVariable(
                name, pd.DatetimeIndex(times, copy=False), variable.attrs
            )
    name, lines = files[0].file
    ds = with_source(xr.Dataset(variables, attrs=model.ds.attrs), str(Path(name).absolute()))
    others = [each.file for each in files[1:]]
    return replace(model, ds=ds, name=name, times={"time": times}, lines=lines, later_files=others)
