"""Find the time of each row of a table, and collect the rows with what the header says of them."""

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
from xneon.io.text._cells import DATE, GAPS, fold
from xneon.io.text._columns import Columns, is_label_name, names_and_units
from xneon.io.text._layout import TextHeader
from xneon.io.text._open_sheet import OpenSheet
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._stored import StoredColumn
from xneon.io.text._times import TimeHints, Times, is_unix_time, parse_times
from xneon.meaning.dialects._apply import TableDialect
from xneon.meaning.dialects._schema import filled_in
from xneon.timeaxis._clock import UTC, in_words, offset_in_name, read_offset

_STARTS = ("timestampstart", "startdatetime", "starttime", "timestart")
_ENDS = ("timeend", "timestampend", "enddatetime", "endtime")
_STAMPS = ("time", "timestamp", "datetime", *_STARTS, "tmstamp", "date", "datum", *_ENDS)
_DATES = ("date", "datum")
_CLOCKS = ("time", "zeit", "uhrzeit", "hour", "hhmm")
_PARTS = {
    "year": ("year", "yyyy", "yr"),
    "month": ("month", "mo"),
    "day": ("day", "dd"),
    "day_of_year": ("doy", "dayofyear", "jday"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "min"),
    "second": ("second", "sec", "ss"),
}
ZONED = r"(?i).*\d:\d\d.*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)|\d{8}[T ]?\d{2,6}Z"
_LONGEST_LOOKED_AT = 100
_NUMPY_TIMES = xr.coders.CFDatetimeCoder(use_cftime=False)


@dataclass(frozen=True)
class TimeColumns:
    """Each row's time, its window if the table has one, and the columns that gave them."""

    times: Times
    used: list[int]
    starts: Times | None = None
    ends: Times | None = None


@lru_cache(maxsize=4096)
def time_key(header: str) -> str:
    """A header without its format or zone, as in `Time (UTC)` or `date [yyyy-mm-dd]`."""
    return re.sub(r"(utc|gmt)\d*$", "", fold(re.split(r"[(\[]", header)[0]))


def is_time_name(header: str) -> bool:
    """Whether a header is one of the usual names of a date or a time."""
    return time_key(header) in (*_STAMPS, *_CLOCKS)


def is_calendar_name(header: str) -> bool:
    return any(time_key(header) in names for names in _PARTS.values())


def find_times(
    sheet: Sheet, units: list[str], chosen: list[int], hints: TimeHints
) -> TimeColumns | None:
    """The table's time: the chosen columns, a known name, calendar parts, or the first dates.

    Without a format, two chosen columns are a date and a time of day, and more are the year,
    month, day and so on.
    """
    keys = [time_key(name) for name in sheet.names]

    def named(names: tuple[str, ...]) -> list[int]:
        return [keys.index(name) for name in names if name in keys]

    def read(column: int, *others: int) -> TimeColumns:
        times = read_columns(sheet, units, [column, *others], hints)
        return TimeColumns(times, [column, *others])

    if len(chosen) == 2 or (chosen and hints.formats):
        return read(*chosen)
    if len(chosen) > 2:
        calendar = [part for part in _PARTS if part != "day_of_year"]
        return _from_parts(sheet, {part: [n] for part, n in zip(calendar, chosen, strict=False)})
    stamps = chosen or named(_STAMPS)
    whole = [n for n in stamps if not _holds(sheet, n, r"\d\d?:\d\d.{0,12}|\d{1,4}|\d{4}\.\d+")]
    whole = [n for n in stamps if " since " in units[n]] or whole
    if not whole and not chosen:
        if parts := _from_parts(sheet, {part: named(names) for part, names in _PARTS.items()}):
            return _with_unnamed_clock(sheet, parts)
        whole = [n for n in range(len(keys)) if _holds(sheet, n, f"(?:{DATE.pattern}).*")]
    if not (candidates := whole or stamps):
        if hints.formats:
            raise InputError(
                f"No column of {sheet.name} is named like a time. Pass " + option("time") + " too."
            )
        return None
    column = candidates[0]
    clocks = [n for n in named(_CLOCKS) if n != column and " since " not in units[column]]
    beside_a_clock = clocks and (
        keys[column] in _DATES or not _holds(sheet, column, r".*\d:\d\d.*|\d{10,}.*")
    )
    if beside_a_clock and not sheet.text(column).str.contains(":").any():
        return read(column, clocks[0])
    ends = [n for n in named(_ENDS) if n != column and n in candidates][:1]
    starts = [n for n in named(_STARTS) if n != column and ends][:1]
    edges = (read(found[0]).times if found else None for found in (starts, ends))
    return TimeColumns(read(column).times, [column, *starts, *ends], *edges)


def read_columns(sheet: Sheet, units: Sequence[str], columns: list[int], hints: TimeHints) -> Times:
    """The times that some columns give together: a count and its fraction, or a date and more."""
    first, *others = columns
    if " since " in units[first]:
        return _from_counts(sheet, columns, units)
    if not others:
        return sheet.times(first, hints)
    cells = sheet.text(first)
    for other in others:
        more = sheet.text(other) if hints.formats else _clock(sheet, other)
        cells = (cells + " " + more).where(~cells.isin(GAPS) & ~more.isin(GAPS), "")
    return parse_times(cells, lambda row: sheet.where(row, first), hints)


def has_zone(sheet: Sheet, timing: TimeColumns, formats: Sequence[str]) -> bool:
    """Whether the times themselves state their zone, and so have been put on UTC."""
    looks_zoned = any(_holds(sheet, n, ZONED) for n in timing.used)
    if not formats:
        return looks_zoned or any(is_unix_time(sheet.first_cell(n)) for n in timing.used)
    # In a format, 2401311330 is no Unix time, and 13:30 31-01-2024 ends in no offset.
    if all("%z" in form.lower() for form in formats):
        return True
    return looks_zoned and not all(form.endswith(("%Y", "%y", "%m", "%d")) for form in formats)


def _holds(sheet: Sheet, column: int, pattern: str) -> bool:
    """Whether a column's first cell has this form."""
    return re.fullmatch(pattern, sheet.first_cell(column)[:_LONGEST_LOOKED_AT]) is not None


def _clock(sheet: Sheet, column: int) -> "pd.Series[str]":
    """Times of day, which loggers also write as whole hours or as HHMM."""
    cells = sheet.text(column)
    if not cells.str.fullmatch(r"\d{0,4}").all():
        return cells
    # Within its first hour, an HHMM that is not padded has two digits too.
    in_minutes = time_key(sheet.names[column]) in set(_CLOCKS) - {"hour"}
    hours = not in_minutes and cells.str.len().max() <= 2
    digits = (cells + "00" if hours else cells).str.zfill(4)
    return (digits.str[:2] + ":" + digits.str[2:]).where(cells != "", "")


def _from_parts(sheet: Sheet, found: dict[str, list[int]]) -> TimeColumns | None:
    columns = {part: numbers[0] for part, numbers in found.items() if numbers}
    calendar = {"month", "day"} <= columns.keys()
    if "year" not in columns or not (calendar or "day_of_year" in columns):
        return None
    if "hour" not in columns:  # then `min` and `sec` are something else
        columns = {part: n for part, n in columns.items() if part not in ("minute", "second")}
    parts = {part: sheet.numbers(column)[0] for part, column in columns.items()}
    ones = np.ones(len(sheet))
    month, day = (parts["month"], parts["day"]) if calendar else (ones, ones)
    year = parts["year"] + np.select([parts["year"] < 69, parts["year"] < 100], [2000, 1900], 0)
    frame = pd.DataFrame({"year": year, "month": month, "day": day})
    whole = frame.where((frame % 1 == 0) & (frame > 0) & (frame <= [9999, 12, 31]))
    days = pd.to_datetime(whole, errors="coerce").to_numpy("datetime64[us]")
    hours = parts.get("hour", 0 * ones)
    if np.any(hours > 24):
        hours = hours // 100 + hours % 100 / 60
    if not calendar:
        elapsed = parts["day_of_year"] - 1
        if (early := (elapsed >= -1) & (elapsed < 0)).any():
            raise InputError(
                f"{sheet.where(int(early.argmax()), columns['day_of_year'])}: the day of the year "
                "is below 1. If 1 January is day 0 there, add 1 to that column; else mend the line."
            )
        hours = hours + 24 * (np.floor(elapsed) if "hour" in parts else elapsed)
    seconds = 3600 * hours + 60 * parts.get("minute", 0) + parts.get("second", 0)
    wrong = np.isnat(days) | ~(abs(seconds) < 400 * 86_400) | _is_off_the_clock(parts)
    if wrong.any():
        raise InputError(
            f"{sheet.where(int(wrong.argmax()), columns['year'])}: the columns "
            f"{', '.join(sheet.names[n] for n in columns.values())} make no time. Mend that line."
        )
    times = days + np.round(seconds * 1000).astype("timedelta64[ms]")
    return TimeColumns(times, list(columns.values()))


def _is_off_the_clock(parts: Mapping[str, Array]) -> Array:
    """One hour of 99, as a code for a gap, would make HHMM of all the others."""
    hour, minute, second = (parts.get(part, np.zeros(1)) for part in ("hour", "minute", "second"))
    is_hhmm = (hour < 2500) & (hour % 100 < (1 if "minute" in parts else 60))
    return ((hour > 24) & ~is_hhmm) | (minute > 60) | (second >= 61)


def _with_unnamed_clock(sheet: Sheet, timing: TimeColumns) -> TimeColumns:
    """Where days repeat, the next column is HHMM if it then runs evenly across a full hour."""
    column = max(timing.used) + 1
    midnights = timing.times.astype("datetime64[D]") == timing.times
    if column == len(sheet.names) or len(sheet) < 3 or not midnights.all():
        return timing
    hours, minutes = np.divmod(sheet.numbers(column)[0], 100)
    if not np.all((hours >= 0) & (hours <= 24) & (minutes < 60) & (minutes % 1 == 0)):
        return timing
    times = timing.times + (60 * hours + minutes).astype("timedelta64[m]")
    steps = np.diff(times)
    even = np.mean(steps == np.median(steps)) > 0.9 and (steps > np.timedelta64(0, "s")).all()
    return replace(timing, times=times) if even and np.ptp(hours) else timing


def _from_counts(sheet: Sheet, columns: list[int], units: Sequence[str]) -> Times:
    """The first column counts from a date. Any other, such as nanoseconds, is added."""
    total = np.zeros(len(sheet), "timedelta64[us]")
    for column in columns:
        since = units[column] if column == columns[0] else f"{units[column]} since 1970-01-01"
        counts = xr.Dataset({"t": ("row", sheet.numbers(column)[0], {"units": since})})
        try:
            times = xr.decode_cf(counts, decode_times=_NUMPY_TIMES)["t"].to_numpy()
            # A float's last bits are not meant.
            rounded = pd.DatetimeIndex(times).round("us").to_numpy("datetime64[us]")
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"{sheet.name}: column {sheet.names[column]!r} cannot be read as "
                f"{units[column]!r}. Write its units like 'seconds since 2024-01-31 00:00'."
            ) from error
        total += rounded - np.datetime64("1970", "us")
    return np.datetime64("1970", "us") + total


_TIME_NAMES = ("time", "time_start", "time_end", "time_bounds")
_LEGEND_KEYS = ("units", "long_name")


@dataclass
class TableRows:
    """A table along the dimension `row`, with the coordinate `time` if it has one."""

    ds: xr.Dataset
    dialect: TableDialect
    header: TextHeader
    lines: Array | None = None
    # The columns to the left of the time.
    leading: list[str] = field(default_factory=list)
    # Each variable by its header, and "" for a header that gave the time.
    by_header: dict[str, str] = field(default_factory=dict)
    offset: str = ""
    # The times state their own zone, so no option can change it.
    zoned: bool = False
    # `open_dataset` is to give its numbers as dask arrays.
    is_lazy: bool = False
    # Where each row's window ends, if only the dialect says so.
    ends: Times | None = None


def stays_text(name: str) -> bool:
    """Whether a column's cells must be kept as they are written."""
    return is_time_name(name) or is_label_name(name)


def text_rows(opened: OpenSheet, options: Options) -> TableRows:
    sheet, dialect, header = opened
    if sheet.cut_line:
        warn(f"{sheet.name} ends in the middle of line {sheet.cut_line}, which was left out.")
    return _RowReader(sheet, dialect, header, options).rows()


def described(
    values: Values, units: str, processing: str, table: Table, legend: Mapping[str, str] = {}
) -> xr.Variable:
    """A column, with the attributes that its rows of units and of processing give it."""
    attrs = {key: legend[key] for key in _LEGEND_KEYS if key in legend}
    attrs |= {"units": units} if units and values.dtype.kind != "M" else {}
    for word, method in table.get("cell_methods", {}).items():
        if word.lower() == processing.lower():
            attrs["cell_methods"] = f"time: {method}"
    data = values.as_data() if isinstance(values, StoredColumn) else values
    return xr.Variable(("row",), data, attrs, fastpath=True)


def table_attrs(logger: Sequence[str], dialect: TableDialect, header: TextHeader) -> dict[str, str]:
    fields = dialect.table.get("logger_fields", ())
    return dict(zip(fields, logger[1:], strict=False)) | header.attrs


def free_name(name: str) -> str:
    """A column's name beside the time."""
    return f"{name}_column" if name in _TIME_NAMES else name


class _RowReader:
    def __init__(
        self, sheet: Sheet, dialect: TableDialect, header: TextHeader, options: Options
    ) -> None:
        self._sheet, self._dialect, self._header, self._options = sheet, dialect, header, options
        self._names, self._units = names_and_units(sheet, dialect.table)
        self._hints = TimeHints.of(options.dayfirst, dialect.time.get("format", ()))
        self._hints = self._hints._replace(day=header.day)
        self._time_units = list(self._units)

    def rows(self) -> TableRows:
        sheet, dialect = self._sheet, self._dialect
        chosen = self._time_columns()
        timing = find_times(sheet, self._time_units, chosen, self._hints)
        used = set(timing.used if timing else ())
        usual = all(is_time_name(h := sheet.names[n]) or is_calendar_name(h) for n in chosen)
        # What only a producer's dialect knows for a time is a column like any other too.
        used = used if usual or self._options.chooses_time else set()
        variables, by_header = self._variables(used, timed=timing is not None)
        coords = _time_coordinates(timing, sheet) if timing else {}
        attrs = table_attrs(sheet.layout.logger, dialect, self._header)
        ds = xr.Dataset(variables | coords, attrs=attrs).set_coords(coords)
        rows = TableRows(ds, dialect, self._header, sheet.lines, by_header=by_header)
        rows.is_lazy = sheet.layout.may_be_lazy
        if timing:
            rows.leading = [name for name in self._names[: min(timing.used)] if name in variables]
            zoned = has_zone(sheet, timing, self._hints.formats)
            rows.zoned = zoned and not self._counts_from_a_date(timing)
            rows.offset = UTC if rows.zoned else self._offset(timing)
            ends = [n for name in dialect.time.get("end_column", ()) for n in self._columns([name])]
            if ends and timing.ends is None:
                self._time_units[ends[0]] = self._time_units[timing.used[0]]
                rows.ends = read_columns(sheet, self._time_units, ends[:1], self._hints)
                _check_years(rows.ends, timing, sheet)
            _drop_timeless(rows, timing, sheet)
        return rows

    def _counts_from_a_date(self, timing: TimeColumns) -> bool:
        units = self._time_units[timing.used[0]]
        return " since " in units and not self._dialect.time.get("units")

    def _variables(
        self, used: set[int], *, timed: bool
    ) -> tuple[dict[str, xr.Variable], dict[str, str]]:
        sheet, table = self._sheet, self._dialect.table
        columns = Columns(sheet, table, self._header)
        legend = self._header.legend(table["legend"]) if "legend" in table else {}
        processing = dict(enumerate(sheet.layout.notes.get("processing", [])))
        variables, by_header = {}, {}
        for column, name in enumerate(self._names):
            own = "" if column in used else free_name(name) if timed else name
            by_header[sheet.names[column]] = by_header[name] = own
            for part, values in columns.read(column, own) if own else ():
                notes = (
                    (self._units[column], processing.get(column, "")) if part == own else ("", "")
                )
                variables[part] = described(values, *notes, table, legend.get(part, {}))
        columns.warn_of_doubts()
        return variables, by_header

    def _columns(self, wanted: Sequence[str]) -> list[int]:
        """Where some columns are, if they are all there. Letter case counts only if it must."""
        found = []
        for name in wanted:
            exact = [
                known.index(name) for known in (self._names, self._sheet.names) if name in known
            ]
            alike = exact[:1] or [n for n, own in enumerate(self._names) if fold(own) == fold(name)]
            found += alike if len(alike) == 1 else []
        return found if len(set(found)) == len(wanted) else []

    def _time_columns(self) -> list[int]:
        """Those that the options or the dialect name. Their units and formats are settled too."""
        time, options = self._dialect.time, self._options
        sets = time.get("columns", [])
        chosen = next(filter(None, map(self._columns, sets)), [])
        if sets and not chosen and options.chooses_time:
            name = next((name for name in sets[0] if not self._columns([name])), sets[0][0])
            chooser = option("time") if options.time else "The dialect"
            raise InputError(
                chooser + f" names {name!r} for the time, which "
                f"is not a column of {self._sheet.name}. {suggestion(name, self._names)}"
            )
        if sets and not chosen:
            # A producer's file whose columns someone has renamed.
            self._hints = TimeHints.of(options.dayfirst, options.time_formats)
        elif units := time.get("units"):
            chosen = chosen or [0]
            for column, unit in zip(chosen, units, strict=False):
                self._time_units[column] = filled_in(unit, {"date": self._day()}) or ""
        for name, unit in options.units.items():
            for column in self._columns([name]):
                self._time_units[column] = unit
        return chosen

    def _day(self) -> str:
        if self._header.day is None and "date" in self._dialect.header:
            raise InputError(
                f"{self._sheet.name} counts its times from a date, but its header has none where "
                "the format puts it. Mend the header."
            )
        return str(self._header.day)

    def _offset(self, timing: TimeColumns) -> str:
        sheet, time = self._sheet, self._dialect.time
        if written := self._header.first("utc_offset"):
            return read_offset(written, f"{sheet.name}: in its header, ")
        for column in self._columns([time["utc_column"]]) if "utc_column" in time else ():
            local = (timing.times - np.datetime64("1970", "us")) / np.timedelta64(1, "s")
            quarters = np.unique(np.round((local - sheet.numbers(column)[0]) / 900))
            if len(known := quarters[abs(quarters) <= 14 * 4]) == 1:
                return in_words(15 * int(known[0]))
        said = " ".join(f"{sheet.names[n]} {self._units[n]}" for n in timing.used)
        return str(time.get("utc_offset") or offset_in_name(said))


def _time_coordinates(timing: TimeColumns, sheet: Sheet) -> dict[str, xr.Variable]:
    if np.isnat(timing.times).all():
        raise InputError(
            f"{sheet.where(0, timing.used[0])} has no times. Pass " + option("time") + "."
        )
    coords = {"time": timing.times}
    if timing.ends is not None:
        starts = timing.times if timing.starts is None else timing.starts
        coords |= {"time_start": starts, "time_end": timing.ends}
    for times in coords.values():
        _check_years(times, timing, sheet)
    return {
        name: xr.Variable(("row",), v.astype("M8[ns]"), fastpath=True) for name, v in coords.items()
    }


def outside_years(times: Times) -> Array:
    return np.asarray((times < EARLIEST) | (times >= LATEST))


def _check_years(times: Times, timing: TimeColumns, sheet: Sheet) -> None:
    if (outside := outside_years(times)).any():
        place = sheet.where(int(outside.argmax()), timing.used[0])
        raise InputError(f"{place}: the year is not between 1678 and 2261. Mend that line.")


def _drop_timeless(rows: TableRows, timing: TimeColumns, sheet: Sheet) -> None:
    if (timeless := np.isnat(timing.times)).any():
        warn(
            f"{sheet.where(int(timeless.argmax()), timing.used[0])} is empty. "
            f"The {timeless.sum()} row(s) without a time were left out."
        )
        rows.ds, rows.lines = rows.ds.isel(row=~timeless), sheet.lines[~timeless]
        rows.ends = None if rows.ends is None else rows.ends[~timeless]
