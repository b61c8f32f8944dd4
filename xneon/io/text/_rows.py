"""Find the time of each row of a table, and collect the rows with what the header says of them.

``read_text_rows`` turns an open sheet into ``TableRows``, a Dataset along the dimension ``row``.
The second half of the file finds the time: in the columns that the caller or a dialect names, in a
column with a usual name, in columns for the year, month and so on, or in the first that has dates.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, suggestion, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon._user_files import Table
from xneon.io._options import Options
from xneon.io._parts import EARLIEST, LATEST
from xneon.io.text._cells import DATE, MISSING_MARKERS, fold_name
from xneon.io.text._columns import ColumnReader, is_label_name, names_and_units
from xneon.io.text._layout import TextHeader
from xneon.io.text._open_sheet import OpenSheet
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._stored import StoredColumn
from xneon.io.text._times import TimeHints, Times, is_unix_time, parse_times
from xneon.meaning.dialects._apply import TableDialect
from xneon.meaning.dialects._schema import fill_placeholders
from xneon.timeaxis._clock import UTC, offset_in_name, offset_text, read_offset

# The usual names of columns of time, as `_bare_name` spells them, each in order of preference.
_START_NAMES = ("timestampstart", "startdatetime", "starttime", "timestart")
_END_NAMES = ("timeend", "timestampend", "enddatetime", "endtime")
_DATE_NAMES = ("date", "datum")
_TIMESTAMP_NAMES = (
    *("time", "timestamp", "datetime", *_START_NAMES, "tmstamp", *_DATE_NAMES),
    *_END_NAMES,
)
_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "hour", "hhmm")
_CALENDAR_NAMES = {
    "year": ("year", "yyyy", "yr"),
    "month": ("month", "mo"),
    "day": ("day", "dd"),
    "day_of_year": ("doy", "dayofyear", "jday"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "min"),
    "second": ("second", "sec", "ss"),
}

# What a cell looks like if it is a time with a zone; a time of day or a part of a date, such as
# 13:30, 31 or 2024.5; and a time that has its time of day, such as 31.01.24 13:30 or 2401311330.
ZONED_TIME = r"(?i).*\d:\d\d.*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)|\d{8}[T ]?\d{2,6}Z"
_PART_OF_A_TIME = r"\d\d?:\d\d.{0,12}|\d{1,4}|\d{4}\.\d+"
_WITH_TIME_OF_DAY = r".*\d:\d\d.*|\d{10,}.*"
_LONGEST_LOOKED_AT = 100

_TIME_COORDINATES = ("time", "time_start", "time_end", "time_bounds")
_LEGEND_ATTRS = ("units", "long_name")
_NUMPY_TIMES = xr.coders.CFDatetimeCoder(use_cftime=False)
_UNIX_EPOCH = np.datetime64("1970", "us")


@dataclass
class TableRows:
    """A table along the dimension ``row``, with the coordinate ``time`` if it has one.

    Attributes
    ----------
    lines
        The line of each row in its file, from 1. A binary table has None.
    leading
        The variables whose columns are to the left of the time.
    by_header
        The name of the variable that each header became, or "" for a header that gave the time.
    offset
        The clock's offset from UTC, such as "+01:00", or "" if it is not known.
    zoned
        Whether the times state their own zone, so that no option can change it.
    is_lazy
        Whether ``open_dataset`` is to give the numbers as dask arrays.
    ends
        The end of each row's averaging window, if it comes from the dialect's ``end_column``.
    """

    ds: xr.Dataset
    dialect: TableDialect
    header: TextHeader
    lines: Array | None = None
    leading: list[str] = field(default_factory=list)
    by_header: dict[str, str] = field(default_factory=dict)
    offset: str = ""
    zoned: bool = False
    is_lazy: bool = False
    ends: Times | None = None


@dataclass(frozen=True)
class _RowTimes:
    """Each row's time, the columns that gave it, and the edges of its averaging window, if any."""

    times: Times
    columns: list[int]
    starts: Times | None = None
    ends: Times | None = None


def read_text_rows(opened: OpenSheet, options: Options) -> TableRows:
    """Read the times and all other columns of an open text table, as a Dataset along ``row``."""
    sheet = opened.sheet
    if sheet.cut_line:
        warn(f"{sheet.name} ends in the middle of line {sheet.cut_line}, which was left out.")
    return _RowReader(opened, options).read()


def stays_text(name: str) -> bool:
    """Tell whether a column's name marks it as times or labels, whose cells must stay text."""
    return _is_time_name(name) or is_label_name(name)


def column_variable(
    values: Values, units: str, processing: str, table: Table, legend: Mapping[str, str] = {}
) -> xr.Variable:
    """Make a column's variable along ``row``, with the attributes that the header gives it.

    ``processing`` is a logger's word such as ``Avg``, which the dialect's ``table`` translates into
    ``cell_methods``. ``legend`` is what a legend says of the column; ``units`` overrules it.
    """
    attrs = {key: legend[key] for key in _LEGEND_ATTRS if key in legend}
    if units and values.dtype.kind != "M":
        attrs["units"] = units
    for word, method in table.get("cell_methods", {}).items():
        if word.lower() == processing.lower():
            attrs["cell_methods"] = f"time: {method}"
    data = values.as_data() if isinstance(values, StoredColumn) else values
    return xr.Variable(("row",), data, attrs, fastpath=True)


def table_attrs(logger: Sequence[str], dialect: TableDialect, header: TextHeader) -> dict[str, str]:
    """Return a table's global attributes, from its header and the row that names the logger.

    The first cell of ``logger`` is a marker such as TOA5. The dialect names the cells after it.
    """
    attr_names = dialect.table.get("logger_fields", ())
    return dict(zip(attr_names, logger[1:], strict=False)) | header.attrs


def name_beside_time(name: str) -> str:
    """Return a column's name, with ``_column`` added if a time coordinate may need that name."""
    return f"{name}_column" if name in _TIME_COORDINATES else name


def outside_years(times: Times) -> Array:
    """Return a mask of the times that are not in the years 1678 to 2261, which nanoseconds span."""
    return np.asarray((times < EARLIEST) | (times >= LATEST))


class _RowReader:
    """The state that is needed while one open text table is read into ``TableRows``."""

    def __init__(self, opened: OpenSheet, options: Options) -> None:
        self._sheet, self._dialect, self._header = opened
        self._options = options
        self._names, self._units = names_and_units(self._sheet, self._dialect.table)
        hints = TimeHints.of(options.dayfirst, self._dialect.time.get("format", ()))
        self._hints = hints._replace(first_day=self._header.first_day)
        # The units in which each column is read as a time, which the dialect or an option may set.
        self._time_units = list(self._units)

    def read(self) -> TableRows:
        """Find the time, read the other columns, and drop the rows that have no time."""
        sheet, dialect = self._sheet, self._dialect
        chosen_columns = self._choose_time_columns()
        timing = _find_times(sheet, self._time_units, chosen_columns, self._hints)
        # The time columns do not become variables. The exception is a column with an unusual name
        # that only a built-in dialect knows as the time: it also stays a variable.
        headers = [sheet.names[column] for column in chosen_columns]
        have_usual_names = all(
            _is_time_name(header) or _is_calendar_name(header) for header in headers
        )
        consumed_columns = (
            timing.columns if timing and (have_usual_names or self._options.chooses_time) else []
        )
        variables, by_header = self._read_variables(consumed_columns, has_time=timing is not None)
        coords = _time_coordinates(timing, sheet) if timing else {}
        attrs = table_attrs(sheet.layout.logger, dialect, self._header)
        ds = xr.Dataset(variables | coords, attrs=attrs).set_coords(coords)
        rows = TableRows(ds, dialect, self._header, sheet.lines, by_header=by_header)
        rows.is_lazy = sheet.layout.may_be_lazy
        if timing:
            left_of_time = self._names[: min(timing.columns)]
            rows.leading = [name for name in left_of_time if name in variables]
            rows.zoned = self._is_zoned(timing)
            rows.offset = UTC if rows.zoned else self._utc_offset(timing)
            rows.ends = self._read_end_column(timing)
            _drop_rows_without_time(rows, timing, sheet)
        return rows

    def _read_variables(
        self, consumed: list[int], *, has_time: bool
    ) -> tuple[dict[str, xr.Variable], dict[str, str]]:
        """Read all columns as variables, except the columns ``consumed`` for the time.

        Return the variables, and the name of the variable that each header became. That name is ""
        for a consumed column.
        """
        sheet, table = self._sheet, self._dialect.table
        reader = ColumnReader(sheet, table, self._header)
        legend = self._header.legend(table["legend"]) if "legend" in table else {}
        processing_row = dict(enumerate(sheet.layout.notes.get("processing", [])))
        variables, by_header = {}, {}
        for column, name in enumerate(self._names):
            main_name = name_beside_time(name) if has_time else name
            if column in consumed:
                main_name = ""
            by_header[sheet.names[column]] = by_header[name] = main_name
            if not main_name:
                continue
            for variable_name, values in reader.read(column, main_name):
                # A cell may be split into several variables, such as a value and its flag. Only the
                # main variable gets the column's units.
                units = self._units[column] if variable_name == main_name else ""
                processing = processing_row.get(column, "") if variable_name == main_name else ""
                variables[variable_name] = column_variable(
                    values, units, processing, table, legend.get(variable_name, {})
                )
        reader.warn_of_stray_words()
        return variables, by_header

    def _find_column(self, name: str) -> int | None:
        """Return the index of the column with this name or whole header, or else None.

        Failing an exact match, case and punctuation are ignored, if just one column then matches.
        """
        for names in (self._names, self._sheet.names):
            if name in names:
                return names.index(name)
        alike = [
            column
            for column, other in enumerate(self._names)
            if fold_name(other) == fold_name(name)
        ]
        return alike[0] if len(alike) == 1 else None

    def _find_first_complete_list(self, name_lists: Sequence[Sequence[str]]) -> list[int]:
        """Return the columns for the first list of names that the table has in full, or ``[]``.

        Each name of the list must match a different column.
        """
        for names in name_lists:
            columns = [column for column in map(self._find_column, names) if column is not None]
            if names and len(set(columns)) == len(names):
                return columns
        return []

    def _choose_time_columns(self) -> list[int]:
        """Return the time columns that the options or the dialect name, or ``[]``.

        This also settles the units and the formats in which the times are read.
        """
        time, options = self._dialect.time, self._options
        name_lists = time.get("columns", [])
        chosen = self._find_first_complete_list(name_lists)
        if name_lists and not chosen:
            if options.chooses_time:
                raise self._no_such_column_error(name_lists[0])
            # Someone has renamed the columns of a producer's file, so the dialect's time formats
            # are dropped too.
            self._hints = TimeHints.of(options.dayfirst, options.time_formats)
        elif units := time.get("units"):
            # If the dialect gives units but no columns, the time is in the first column.
            chosen = chosen or [0]
            for column, unit in zip(chosen, units, strict=False):
                self._time_units[column] = (
                    fill_placeholders(unit, {"date": self._header_date()}) or ""
                )
        for name, unit in options.units.items():
            if (named_column := self._find_column(name)) is not None:
                self._time_units[named_column] = unit
        return chosen

    def _no_such_column_error(self, names: Sequence[str]) -> InputError:
        """Make the error for columns of time that the caller has named, and the table lacks."""
        absent = next((name for name in names if self._find_column(name) is None), names[0])
        chooser = option("time") if self._options.time else "The dialect"
        return InputError(
            chooser + f" names {absent!r} for the time, which is not a column of "
            f"{self._sheet.name}. {suggestion(absent, self._names)}"
        )

    def _header_date(self) -> str:
        """Return the header's first day, for units such as ``seconds since {date}``.

        Refuse the file if the dialect expects a date in the header and there is no valid date. If
        the dialect expects no date, return the text "None".
        """
        if self._header.first_day is None and "date" in self._dialect.header:
            raise InputError(
                f"{self._sheet.name} counts its times from a date, but its header has none where "
                "the format puts it. Mend the header."
            )
        return str(self._header.first_day)

    def _is_zoned(self, timing: _RowTimes) -> bool:
        """Tell whether the times are in UTC because their cells say so."""
        # A column with its own units, such as "seconds since 2000-01-01", may hold numbers that
        # only look like Unix times. This doubt does not apply if the dialect gives the units.
        is_count = _counts_from_a_date(self._time_units[timing.columns[0]])
        has_own_origin = is_count and not self._dialect.time.get("units")
        return _cells_state_zone(self._sheet, timing, self._hints.formats) and not has_own_origin

    def _utc_offset(self, timing: _RowTimes) -> str:
        """Find the clock's offset from UTC, such as "+01:00", or return "" if nothing states it.

        The first of these that gives an offset is used: the header, a column of Unix times beside
        the local times, the dialect, and the name or the units of a time column.
        """
        sheet, time = self._sheet, self._dialect.time
        if written := self._header.find("utc_offset"):
            return read_offset(written, f"{sheet.name}: in its header, ")
        utc_column = self._find_column(time["utc_column"]) if "utc_column" in time else None
        if utc_column is not None:
            local_seconds = (timing.times - _UNIX_EPOCH) / np.timedelta64(1, "s")
            unix_seconds, _ = sheet.numbers(utc_column)
            # Offsets are whole quarters of an hour, and at most 14 hours.
            quarter_hours = np.unique(np.round((local_seconds - unix_seconds) / 900))
            possible = quarter_hours[abs(quarter_hours) <= 14 * 4]
            if len(possible) == 1:
                return offset_text(15 * int(possible[0]))
        headers = " ".join(f"{sheet.names[n]} {self._units[n]}" for n in timing.columns)
        return str(time.get("utc_offset") or offset_in_name(headers))

    def _read_end_column(self, timing: _RowTimes) -> Times | None:
        """Read the end of each row's averaging window from the dialect's ``end_column``.

        Return None if ``timing`` has the ends already, or if the table has no such column.
        """
        if timing.ends is not None:
            return None
        for name in self._dialect.time.get("end_column", ()):
            if (column := self._find_column(name)) is not None:
                self._time_units[column] = self._time_units[timing.columns[0]]
                ends = _read_times(self._sheet, self._time_units, [column], self._hints)
                _check_years(ends, timing, self._sheet)
                return ends
        return None


def _time_coordinates(timing: _RowTimes, sheet: Sheet) -> dict[str, xr.Variable]:
    """Make ``time``, and for windows ``time_start`` and ``time_end``, in nanoseconds."""
    if np.isnat(timing.times).all():
        raise InputError(
            f"{sheet.where(0, timing.columns[0])} has no times. Pass " + option("time") + "."
        )
    coords = {"time": timing.times}
    if timing.ends is not None:
        coords["time_start"] = timing.times if timing.starts is None else timing.starts
        coords["time_end"] = timing.ends
    for times in coords.values():
        _check_years(times, timing, sheet)
    return {
        name: xr.Variable(("row",), times.astype("M8[ns]"), fastpath=True)
        for name, times in coords.items()
    }


def _check_years(times: Times, timing: _RowTimes, sheet: Sheet) -> None:
    """Refuse times that nanoseconds cannot hold. The error names the first column of ``timing``."""
    outside = outside_years(times)
    if outside.any():
        place = sheet.where(int(outside.argmax()), timing.columns[0])
        raise InputError(f"{place}: the year is not between 1678 and 2261. Mend that line.")


def _drop_rows_without_time(rows: TableRows, timing: _RowTimes, sheet: Sheet) -> None:
    """Remove the rows whose time is missing from ``rows``, in place, with a warning."""
    lacks_time = np.isnat(timing.times)
    if not lacks_time.any():
        return
    warn(
        f"{sheet.where(int(lacks_time.argmax()), timing.columns[0])} is empty. "
        f"The {lacks_time.sum()} row(s) without a time were left out."
    )
    rows.ds = rows.ds.isel(row=~lacks_time)
    rows.lines = sheet.lines[~lacks_time]
    if rows.ends is not None:
        rows.ends = rows.ends[~lacks_time]


@lru_cache(maxsize=4096)
def _bare_name(header: str) -> str:
    """Reduce a header to lower-case letters and digits, without a format or a time zone.

    ``Time UTC`` becomes ``time``, and ``date [ymd]`` becomes ``date``.
    """
    return re.sub(r"(utc|gmt)\d*$", "", fold_name(re.split(r"[(\[]", header)[0]))


def _is_time_name(header: str) -> bool:
    """Tell whether a header is one of the usual names of a date or a time."""
    return _bare_name(header) in (*_TIMESTAMP_NAMES, *_CLOCK_NAMES)


def _is_calendar_name(header: str) -> bool:
    """Tell whether a header is one of the usual names of a year, a month, an hour and so on."""
    return any(_bare_name(header) in names for names in _CALENDAR_NAMES.values())


def _columns_named(sheet: Sheet, names: Sequence[str]) -> list[int]:
    """Return the first column for each of the ``names`` that the table has, in their order.

    Headers are compared without case, punctuation, a format or a time zone.
    """
    bare_names = [_bare_name(header) for header in sheet.names]
    return [bare_names.index(name) for name in names if name in bare_names]


def _first_cell_matches(sheet: Sheet, column: int, pattern: str) -> bool:
    """Tell whether the first cell of a column that is not empty has the form ``pattern``."""
    return re.fullmatch(pattern, sheet.first_cell(column)[:_LONGEST_LOOKED_AT]) is not None


def _counts_from_a_date(units: str) -> bool:
    """Tell whether units are like ``hours since 2024-01-01``."""
    return " since " in units


def _find_times(
    sheet: Sheet, units: list[str], chosen: list[int], hints: TimeHints
) -> _RowTimes | None:
    """Find and read the time of each row, or return None if the table has no time.

    ``chosen`` are the columns that the caller or a dialect names. Unless a format is given, two
    chosen columns are a date and a time of day, and more are the year, month, day and so on. If no
    columns are chosen, the time is in a column with a usual name, else in columns for the year,
    month and so on, else in the first column of dates. ``units`` has the units of all columns.
    """
    if len(chosen) == 2 or (chosen and hints.formats):
        return _RowTimes(_read_times(sheet, units, chosen, hints), chosen)
    if len(chosen) > 2:
        parts = [part for part in _CALENDAR_NAMES if part != "day_of_year"]
        return _read_calendar_columns(sheet, dict(zip(parts, chosen, strict=False)))
    named_columns = chosen or _columns_named(sheet, _TIMESTAMP_NAMES)
    count_columns = [column for column in named_columns if _counts_from_a_date(units[column])]
    # A column named `time` may hold only the time of day, or only a part of the date.
    date_columns = count_columns or [
        n for n in named_columns if not _first_cell_matches(sheet, n, _PART_OF_A_TIME)
    ]
    if not date_columns and not chosen:
        if timing := _read_calendar_columns(sheet, _find_calendar_columns(sheet)):
            return _add_unnamed_clock(sheet, timing)
        date_pattern = f"(?:{DATE.pattern}).*"
        date_columns = [
            n for n in range(len(sheet.names)) if _first_cell_matches(sheet, n, date_pattern)
        ]
    if candidates := date_columns or named_columns:
        return _read_first_candidate(sheet, units, candidates, hints)
    if hints.formats:
        raise InputError(
            f"No column of {sheet.name} is named like a time. Pass " + option("time") + " too."
        )
    return None


def _read_first_candidate(
    sheet: Sheet, units: list[str], candidates: list[int], hints: TimeHints
) -> _RowTimes:
    """Read the times in the first of the ``candidates``, with the columns that belong to it.

    If that column holds only dates, a column with the time of day is added to it. Otherwise, if
    another candidate has a name such as ``time_end``, it gives the ends of the averaging windows. A
    column with a name such as ``time_start`` then gives their starts.
    """
    column = candidates[0]
    clock_columns = [n for n in _columns_named(sheet, _CLOCK_NAMES) if n != column]
    if (
        clock_columns
        and not _counts_from_a_date(units[column])
        and _lacks_time_of_day(sheet, column)
    ):
        columns = [column, clock_columns[0]]
        return _RowTimes(_read_times(sheet, units, columns, hints), columns)
    times = _read_times(sheet, units, [column], hints)
    end_columns = [n for n in _columns_named(sheet, _END_NAMES) if n != column and n in candidates]
    if not end_columns:
        return _RowTimes(times, [column])
    # These two are lists of at most one column, as `_read_times` takes lists.
    start_column = [n for n in _columns_named(sheet, _START_NAMES) if n != column][:1]
    end_column = end_columns[:1]
    starts = _read_times(sheet, units, start_column, hints) if start_column else None
    ends = _read_times(sheet, units, end_column, hints)
    return _RowTimes(times, [column, *start_column, *end_column], starts, ends)


def _lacks_time_of_day(sheet: Sheet, column: int) -> bool:
    """Tell whether a column holds dates without a time of day.

    It must be named like a date, or have no time of day in its first cell. Also, no cell may have a
    colon.
    """
    named_as_date = _bare_name(sheet.names[column]) in _DATE_NAMES
    if not named_as_date and _first_cell_matches(sheet, column, _WITH_TIME_OF_DAY):
        return False
    return not sheet.text(column).str.contains(":").any()


def _read_times(sheet: Sheet, units: Sequence[str], columns: list[int], hints: TimeHints) -> Times:
    """Read the times that some columns give together.

    The columns are one of these: a single column of timestamps; a count since a date, perhaps with
    a second count such as nanoseconds; a date and a time of day; or pieces that, joined by spaces,
    have a given format. A missing value in any column gives NaT.
    """
    first, *others = columns
    if _counts_from_a_date(units[first]):
        return _read_counts(sheet, columns, units)
    if not others:
        return sheet.times(first, hints)
    cells = sheet.text(first)
    for other in others:
        other_cells = sheet.text(other) if hints.formats else _clock_cells(sheet, other)
        cells = (cells + " " + other_cells).where(
            ~cells.isin(MISSING_MARKERS) & ~other_cells.isin(MISSING_MARKERS), ""
        )
    return parse_times(cells, lambda row: sheet.where(row, first), hints)


def _clock_cells(sheet: Sheet, column: int) -> "pd.Series[str]":
    """Return a column's times of day as text like 13:30, even if written as hours or as HHMM."""
    cells = sheet.text(column)
    if not cells.str.fullmatch(r"\d{0,4}").all():
        return cells
    # Up to 00:59, an unpadded HHMM has at most two digits, just as an hour does. So the column's
    # name decides: under a name such as `time` or `hhmm`, the digits are HHMM.
    named_as_hhmm = _bare_name(sheet.names[column]) in set(_CLOCK_NAMES) - {"hour"}
    are_hours = not named_as_hhmm and cells.str.len().max() <= 2
    hhmm = (cells + "00" if are_hours else cells).str.zfill(4)
    return (hhmm.str[:2] + ":" + hhmm.str[2:]).where(cells != "", "")


def _read_counts(sheet: Sheet, columns: list[int], units: Sequence[str]) -> Times:
    """Read times from a column with units such as ``seconds since 2024-01-01``.

    Any further columns are durations, such as nanoseconds, and are added to the first.
    """
    since_epoch = np.zeros(len(sheet), "timedelta64[us]")
    for column in columns:
        # A duration is decoded as a time since 1970, and 1970 is subtracted again below.
        cf_units = units[column] if column == columns[0] else f"{units[column]} since 1970-01-01"
        counts = xr.Dataset({"t": ("row", sheet.numbers(column)[0], {"units": cf_units})})
        try:
            times = xr.decode_cf(counts, decode_times=_NUMPY_TIMES)["t"].to_numpy()
            # Rounding to microseconds removes the floating-point noise.
            rounded = pd.DatetimeIndex(times).round("us").to_numpy("datetime64[us]")
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"{sheet.name}: column {sheet.names[column]!r} cannot be read as "
                f"{units[column]!r}. Write its units like 'seconds since 2024-01-31 00:00'."
            ) from error
        since_epoch += rounded - _UNIX_EPOCH
    return _UNIX_EPOCH + since_epoch


def _find_calendar_columns(sheet: Sheet) -> dict[str, int]:
    """Return the column for each part of a time, such as "year", that the table has."""
    found = {part: _columns_named(sheet, names) for part, names in _CALENDAR_NAMES.items()}
    return {part: columns[0] for part, columns in found.items() if columns}


def _read_calendar_columns(sheet: Sheet, columns: dict[str, int]) -> _RowTimes | None:
    """Put times together from the columns of their parts, such as "year" and "hour".

    Return None unless there is a year, and either a month and a day or a day of the year. The hour
    may have a fraction, or be HHMM. A row whose parts are not a valid time is refused.
    """
    has_month_and_day = {"month", "day"} <= columns.keys()
    if "year" not in columns or not (has_month_and_day or "day_of_year" in columns):
        return None
    if "hour" not in columns:  # then `min` and `sec` are something else
        columns = {part: n for part, n in columns.items() if part not in ("minute", "second")}
    parts = {part: sheet.numbers(column)[0] for part, column in columns.items()}
    hours = parts.get("hour", np.zeros(len(sheet)))
    if np.any(hours > 24):  # They are HHMM.
        hours = hours // 100 + hours % 100 / 60
    if has_month_and_day:
        dates = _dates_of(parts["year"], parts["month"], parts["day"])
    else:
        dates = _dates_of(parts["year"], np.ones(len(sheet)), np.ones(len(sheet)))
        elapsed_days = parts["day_of_year"] - 1
        is_day_zero = (elapsed_days >= -1) & (elapsed_days < 0)
        if is_day_zero.any():
            raise InputError(
                f"{sheet.where(int(is_day_zero.argmax()), columns['day_of_year'])}: the day of the "
                "year is below 1. If 1 January is day 0 there, add 1 to that column; else mend the "
                "line."
            )
        # If there is a column for the hour, the fraction of the day would count it twice.
        hours = hours + 24 * (np.floor(elapsed_days) if "hour" in parts else elapsed_days)
    seconds = 3600 * hours + 60 * parts.get("minute", 0) + parts.get("second", 0)
    within_a_year = abs(seconds) < 400 * 86_400  # False for NaN
    is_invalid = np.isnat(dates) | ~within_a_year | _is_off_the_clock(parts)
    if is_invalid.any():
        raise InputError(
            f"{sheet.where(int(is_invalid.argmax()), columns['year'])}: the columns "
            f"{', '.join(sheet.names[n] for n in columns.values())} make no time. Mend that line."
        )
    times = dates + np.round(seconds * 1000).astype("timedelta64[ms]")
    return _RowTimes(times, list(columns.values()))


def _dates_of(year: Array, month: Array, day: Array) -> Times:
    """Build dates from years, months and days, with NaT where there is no such date.

    Years below 100 are taken as 1969 to 2068.
    """
    century = np.select([year < 69, year < 100], [2000, 1900], 0)
    frame = pd.DataFrame({"year": year + century, "month": month, "day": day})
    possible = frame.where((frame % 1 == 0) & (frame > 0) & (frame <= [9999, 12, 31]))
    return pd.to_datetime(possible, errors="coerce").to_numpy("datetime64[us]")


def _is_off_the_clock(parts: Mapping[str, Array]) -> Array:
    """Return a mask of the rows whose hour, minute or second is too large for a time of day.

    An hour above 24 must be a valid HHMM, whose MM is 00 if the minutes have their own column.
    Without this check, a single missing-value code such as 99 would make the caller read the whole
    column as HHMM.
    """
    hour, minute, second = (parts.get(part, np.zeros(1)) for part in ("hour", "minute", "second"))
    is_hhmm = (hour < 2500) & (hour % 100 < (1 if "minute" in parts else 60))
    return ((hour > 24) & ~is_hhmm) | (minute > 60) | (second >= 61)


def _add_unnamed_clock(sheet: Sheet, timing: _RowTimes) -> _RowTimes:
    """Add the time of day to dates that lack it, if the next column looks like HHMM.

    The column's name is ignored. The resulting times must increase, over 90 % of their steps must
    be equal, and the hour must change at least once. Otherwise ``timing`` is returned unchanged.
    """
    column = max(timing.columns) + 1
    are_midnights = timing.times.astype("datetime64[D]") == timing.times
    if column == len(sheet.names) or len(sheet) < 3 or not are_midnights.all():
        return timing
    hours, minutes = np.divmod(sheet.numbers(column)[0], 100)
    if not np.all((hours >= 0) & (hours <= 24) & (minutes < 60) & (minutes % 1 == 0)):
        return timing
    times = timing.times + (60 * hours + minutes).astype("timedelta64[m]")
    steps = np.diff(times)
    are_evenly_spaced = (
        np.mean(steps == np.median(steps)) > 0.9 and (steps > np.timedelta64(0, "s")).all()
    )
    return replace(timing, times=times) if are_evenly_spaced and np.ptp(hours) > 0 else timing


def _cells_state_zone(sheet: Sheet, timing: _RowTimes, formats: Sequence[str]) -> bool:
    """Tell whether the timestamps state a zone or are Unix times, and so were converted to UTC."""
    looks_zoned = any(_first_cell_matches(sheet, column, ZONED_TIME) for column in timing.columns)
    if not formats:
        return looks_zoned or any(is_unix_time(sheet.first_cell(n)) for n in timing.columns)
    # With a given format, digits such as 2401311330 are not a Unix time. And if the format ends
    # with the date, the -2024 in 13:30 31-01-2024 is not an offset.
    if all("%z" in form.lower() for form in formats):
        return True
    return looks_zoned and not all(form.endswith(("%Y", "%y", "%m", "%d")) for form in formats)
