"""Finds the columns of a table that hold its time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io.text._cells import DATE, GAPS, fold
from xneon.io.text._sheet import Sheet
from xneon.io.text._times import TimeHints, Times, is_unix_time, parse_times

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
            raise InputError(f"No column of {sheet.name} is named like a time. Pass time= too.")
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
