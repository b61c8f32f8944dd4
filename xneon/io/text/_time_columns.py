"""Finds the columns of a table that hold its time."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon.io.text._cells import DATE, GAPS, fold
from xneon.io.text._sheet import Sheet
from xneon.io.text._times import Times, parse_times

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


@dataclass(frozen=True)
class TimeColumns:
    """Each row's time, its window if the table has one, and the columns that gave them."""

    times: Times
    used: list[int]
    starts: Times | None = None
    ends: Times | None = None


def time_key(header: str) -> str:
    """A header without its format or zone, as in `Time (UTC)` or `date [yyyy-mm-dd]`."""
    return fold(re.split(r"[(\[]", header)[0]).removesuffix("utc")


def is_time_name(header: str) -> bool:
    """Whether a header is one of the usual names of a date or a time."""
    return time_key(header) in (*_STAMPS, *_CLOCKS)


def find_times(
    sheet: Sheet, units: list[str], chosen: list[int], dayfirst: bool | None
) -> TimeColumns | None:
    """The table's time: the chosen columns, a known name, calendar parts, or the first dates.

    Two chosen columns are a date and a time of day. More are the year, month, day and so on.
    """
    keys = [time_key(name) for name in sheet.names]

    def named(names: tuple[str, ...]) -> list[int]:
        return [keys.index(name) for name in names if name in keys]

    def read(column: int, cells: "pd.Series[str] | None" = None) -> Times:
        if " since " in units[column]:
            return _decode_offsets(sheet, column, units[column])
        cells = sheet.text(column) if cells is None else cells
        return parse_times(cells, lambda row: sheet.where(row, column), dayfirst)

    def with_clock(column: int, clock_column: int) -> TimeColumns:
        dates, clock = sheet.text(column), _clock(sheet, clock_column)
        joined = (dates + " " + clock).where(~dates.isin(GAPS) & ~clock.isin(GAPS), "")
        return TimeColumns(read(column, joined), [column, clock_column])

    if len(chosen) == 2:
        return with_clock(*chosen)
    if len(chosen) > 2:
        calendar = [part for part in _PARTS if part != "day_of_year"]
        return _from_parts(sheet, {part: [n] for part, n in zip(calendar, chosen, strict=False)})
    stamps = chosen or named(_STAMPS)
    whole = [n for n in stamps if not _holds(sheet, n, r"\d\d?:\d\d.{0,12}|\d{1,4}")]
    whole = [n for n in stamps if " since " in units[n]] or whole
    if not whole and not chosen:
        if parts := _from_parts(sheet, {part: named(names) for part, names in _PARTS.items()}):
            return parts
        whole = [n for n in range(len(keys)) if _holds(sheet, n, f"(?:{DATE.pattern}).*")]
    if not (candidates := whole or stamps):
        return None
    column = candidates[0]
    clocks = [n for n in named(_CLOCKS) if n != column]
    beside_a_clock = clocks and (
        keys[column] in _DATES or not _holds(sheet, column, r".*\d:\d\d.*|\d{10,}.*")
    )
    if beside_a_clock and not sheet.text(column).str.contains(":").any():
        return with_clock(column, clocks[0])
    ends = [n for n in named(_ENDS) if n != column and n in candidates][:1]
    starts = [n for n in named(_STARTS) if n != column and ends][:1]
    edges = (read(found[0]) if found else None for found in (starts, ends))
    return TimeColumns(read(column), [column, *starts, *ends], *edges)


def with_windows(timing: TimeColumns, label: str) -> TimeColumns:
    """Each row as an average over the table's usual step, labelled by its "start" or its "end"."""
    if timing.ends is not None:
        return timing
    steps = np.diff(np.unique(timing.times[~np.isnat(timing.times)]))
    if not len(steps):
        return timing
    lengths, counts = np.unique(steps, return_counts=True)
    step = lengths[counts.argmax()]
    starts = timing.times - step if label == "end" else timing.times
    return replace(timing, starts=starts, ends=starts + step)


def has_zone(sheet: Sheet, timing: TimeColumns) -> bool:
    """Whether the times state their zone, and so have been put on UTC."""
    return any(_holds(sheet, n, r".*\d:\d\d.*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)") for n in timing.used)


def _holds(sheet: Sheet, column: int, pattern: str) -> bool:
    """Whether a column's first cell has this form."""
    return re.fullmatch(pattern, sheet.first_cell(column)) is not None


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
    frame = pd.DataFrame({"year": parts["year"], "month": month, "day": day})
    days = pd.to_datetime(frame, errors="coerce").to_numpy("datetime64[us]")
    hours = parts.get("hour", 0 * ones)
    if np.any(hours > 24):
        hours = hours // 100 + hours % 100 / 60
    if not calendar:
        elapsed = parts["day_of_year"] - 1
        hours = hours + 24 * (np.floor(elapsed) if "hour" in parts else elapsed)
    seconds = 3600 * hours + 60 * parts.get("minute", 0) + parts.get("second", 0)
    wrong = np.isnat(days) | np.isnan(seconds)
    if wrong.any():
        raise InputError(
            f"{sheet.where(int(wrong.argmax()), columns['year'])}: the columns "
            f"{', '.join(sheet.names[n] for n in columns.values())} make no time. Mend that line."
        )
    times = days + np.round(seconds * 1000).astype("timedelta64[ms]")
    return TimeColumns(times, list(columns.values()))


def _decode_offsets(sheet: Sheet, column: int, units: str) -> Times:
    offsets = xr.Dataset({"t": ("row", sheet.numbers(column)[0], {"units": units})})
    try:
        return xr.decode_cf(offsets)["t"].to_numpy().astype("datetime64[us]")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{sheet.name}: column {sheet.names[column]!r} cannot be read as {units!r}. "
            "Write its units like 'seconds since 2024-01-31 00:00'."
        ) from error
