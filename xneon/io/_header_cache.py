"""Read many text tables that have the same header at little more than the cost of their bytes.

A logger's archive may hold thousands of files that differ only in their rows. The first file with a
header is read in full, and its part becomes the template for the others. Of those, only the
timestamps are taken. ``combine_into_parts`` then makes a single part of each run of such files that
follow one another in time.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.io._formats import with_source
from xneon.io._parts import FileLines, FilePart, as_positions, is_strictly_increasing
from xneon.io.text._columns import may_be_padding
from xneon.io.text._open_sheet import OpenSheet
from xneon.io.text._rows import outside_years
from xneon.io.text._sheet import PlainRows
from xneon.io.text._stored import Body, BodyChain, StoredColumn, stored_slice_in
from xneon.timeaxis._steps import PackedStamps

# With these keys of a dialect, a file's values or its name decide how it is read.
_PER_FILE_KEYS = {
    "ambient_if",
    "parts",
    "site_column",
    "utc_column",
    "end_column",
    "format",
    "units",
}
# No clock is further than this from UTC.
_LARGEST_UTC_OFFSET = np.timedelta64(15, "h")


class TemplatedFile(NamedTuple):
    """A text table that reuses the metadata of ``template``, the first file with the same header.

    ``body`` reads this file's numbers when they are needed, and ``timestamps`` are in microseconds.
    """

    template: FilePart
    file: FileLines
    body: Body
    timestamps: PackedStamps
    first_time: np.datetime64
    last_time: np.datetime64


# What reading a file gives.
FileContent: TypeAlias = FilePart | TemplatedFile


def describing_part(content: FileContent) -> FilePart:
    """Return a file's own ``FilePart``, or else the template whose metadata the file reuses."""
    return content.template if isinstance(content, TemplatedFile) else content


class HeaderCache:
    """A cache of templates: for each header, the ``FilePart`` of the first file that had it."""

    def __init__(self) -> None:
        self._templates: dict[Hashable, FilePart] = {}

    def read(
        self, opened: OpenSheet, in_folder: bool, read_in_full: Callable[[], list[FilePart]]
    ) -> Sequence[FileContent]:
        """Read a text table, reusing the metadata of an earlier file with the same header.

        The first file with a header is read with ``read_in_full``, and kept as that header's
        template. If a table is not plain enough to use or to be a template, the result of
        ``read_in_full`` is returned instead of a ``TemplatedFile``.
        """
        rows = _rows_if_plain(opened)
        if rows is None:
            return read_in_full()
        sheet = opened.sheet
        key = (rows.kind, in_folder)
        if key not in self._templates:
            parts = read_in_full()
            if len(parts) != 1 or not _can_be_template(parts[0], rows, len(sheet.names)):
                return parts
            self._templates[key] = parts[0]
        templated = TemplatedFile(
            template=self._templates[key],
            file=FileLines(sheet.name, as_positions(sheet.lines)),
            body=rows.body,
            timestamps=PackedStamps.pack(rows.times.view(np.int64)),
            first_time=rows.times[0],
            last_time=rows.times[-1],
        )
        return [templated]


def _rows_if_plain(opened: OpenSheet) -> PlainRows | None:
    """Return a table's rows if nothing in them can change how the table is read, and else None.

    Such rows hold a timestamp and numbers only, and the timestamps increase.
    """
    sheet, dialect = opened.sheet, opened.dialect
    names = sheet.names
    if dialect.header or _PER_FILE_KEYS & {*dialect.table, *dialect.time} or sheet.cut_line:
        return None
    if len(set(names)) < len(names) or any(map(may_be_padding, names)):
        return None
    rows = sheet.plain_rows()
    if rows is None or np.isnat(rows.times[0]) or not is_strictly_increasing(rows.times):
        return None
    # The timestamps are sorted, so only the first and the last need checking.
    return None if outside_years(rows.times[[0, -1]]).any() else rows


def _can_be_template(part: FilePart, rows: PlainRows, column_count: int) -> bool:
    """Tell whether a file that was read in full can lend its metadata to files with its header.

    It can if reading changed nothing: ``part`` has the timestamps of ``rows`` as its only
    coordinate, and each other column is a variable whose values have not been parsed yet.
    """
    variables = part.ds.variables
    return (
        list(part.ds.coords) == ["time"]
        and len(variables) == column_count
        and all(stored_slice_in(variable) for name, variable in variables.items() if name != "time")
        and np.array_equal(part.timestamps, rows.times)
    )


def combine_into_parts(
    contents: Sequence[FileContent], cut_times: Sequence[pd.Timestamp]
) -> list[FilePart]:
    """Turn what was read into ``FilePart`` objects, merging consecutive files with one header.

    A file is not merged if it overlaps another file, or may hold one of the ``cut_times`` (the
    options ``start`` and ``end``). Nor are the first and the last file of a consecutive run,
    because a message may have to name them.
    """
    templated = [content for content in contents if isinstance(content, TemplatedFile)]
    continuing_indices = _find_continuing_files(contents, cut_times) if templated else set()
    # All their timestamps go into one array, which can then be the time axis without a copy.
    time_buffer = np.empty(sum(len(file.body) for file in templated), "M8[ns]")
    parts: list[FilePart] = []
    run: list[TemplatedFile] = []
    for index, content in enumerate(contents):
        if isinstance(content, FilePart):
            parts.append(content)
            continue
        run.append(content)
        if index + 1 in continuing_indices:
            continue
        groups = [run[:1], run[1:-1], run[-1:]] if len(run) > 3 else [[file] for file in run]
        for files in groups:
            parts.append(_joined(files, time_buffer))
            time_buffer = time_buffer[len(parts[-1].timestamps) :]
        run = []
    return parts


class _TimeExtent(NamedTuple):
    """The first and last timestamp of a file, and the file's index in the list of contents.

    The index is -1 for the span in which the option ``start`` or ``end`` may fall.
    """

    start: np.datetime64
    end: np.datetime64
    content_index: int


def _find_continuing_files(
    contents: Sequence[FileContent], cut_times: Sequence[pd.Timestamp]
) -> set[int]:
    """Return the indices of the files that can be merged with the file listed before them.

    The two files must have the same template (header) and be neighbours in time. Neither may
    overlap another file, or be near one of the ``cut_times`` (the options ``start`` and ``end``).
    If the files' UTC offsets differ, no files are merged.
    """
    if len({describing_part(content).utc_offset for content in contents}) > 1:
        return set()
    extents = sorted(_time_extents(contents, cut_times))
    latest_ends = np.maximum.accumulate([extent.end for extent in extents])
    # By index in `contents`, the template of each file so far that overlaps nothing.
    templates: dict[int, FilePart] = {}
    continuing = set()
    for rank, (start, end, index) in enumerate(extents):
        overlaps_earlier = rank > 0 and latest_ends[rank - 1] >= start
        overlaps_later = rank + 1 < len(extents) and end >= extents[rank + 1].start
        is_cut_time = index < 0
        if overlaps_earlier or overlaps_later or is_cut_time:
            continue
        content = contents[index]
        if isinstance(content, TemplatedFile):
            templates[index] = content.template
            is_next_in_time = rank > 0 and extents[rank - 1].content_index == index - 1
            if is_next_in_time and templates.get(index - 1) is content.template:
                continuing.add(index)
    return continuing


def _time_extents(
    contents: Sequence[FileContent], cut_times: Sequence[pd.Timestamp]
) -> Iterator[_TimeExtent]:
    """Yield the time span of each file with dates, and the span in which each cut time may fall."""
    for index, content in enumerate(contents):
        if isinstance(content, TemplatedFile):
            yield _TimeExtent(content.first_time, content.last_time, index)
        elif content.times:
            times = content.timestamps
            if times.dtype.kind == "M" and not np.isnat(times).all():
                start, end = np.array([np.nanmin(times), np.nanmax(times)], "datetime64[us]")
                yield _TimeExtent(start, end, index)
    for cut_time in cut_times:
        # `start` and `end` may be given in another time zone than the files use.
        time = cut_time.to_datetime64().astype("datetime64[us]")
        yield _TimeExtent(time - _LARGEST_UTC_OFFSET, time + _LARGEST_UTC_OFFSET, -1)


def _joined(files: Sequence[TemplatedFile], time_buffer: Array) -> FilePart:
    """Make one ``FilePart`` of consecutive files with one header, without reading their numbers.

    The files' timestamps are written to the start of ``time_buffer``, and the result keeps a view
    of that array.
    """
    first, template = files[0], files[0].template
    body = BodyChain([file.body for file in files]) if len(files) > 1 else first.body
    times = time_buffer[: len(body)]
    nanoseconds = times.view(np.int64)
    start = 0
    for file in files:
        nanoseconds[start : start + len(file.body)] = file.timestamps.unpack() * 1000
        start += len(file.body)
    variables = {}
    for name, variable in template.ds.variables.items():
        if stored := stored_slice_in(variable):
            data = StoredColumn(body, stored.column.number, stored.column.finish).as_data()
            variables[name] = xr.Variable(variable.dims, data, variable.attrs, fastpath=True)
        else:  # Only the time coordinate is not an unparsed column.
            index = pd.DatetimeIndex(times, copy=False)
            variables[name] = xr.IndexVariable(name, index, variable.attrs)
    source = str(Path(first.file.name).absolute())
    return replace(
        template,
        ds=with_source(xr.Dataset(variables, attrs=template.ds.attrs), source),
        name=first.file.name,
        times={"time": times},
        lines=first.file.lines,
        later_files=[later.file for later in files[1:]],
    )
