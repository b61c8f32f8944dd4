"""Reads times in their many spellings, and refuses those that could mean two things."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon.io.text._cells import GAPS, plain

Times = NDArray[np.datetime64]

_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)?"
_STAMP = re.compile(
    r"(?P<date>.+?)"
    r"(?:(?:T|,? +|[:_-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?(Z)?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_NAMED_DATES = (
    re.compile(r"(?P<day>\d\d?)[-. ]*(?P<month>[a-z]{3,9})[-., ]*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[- ](?P<month>[a-z]{3,9})[- ](?P<day>\d\d?)"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Origin, seconds per step and plausible range of spreadsheet days, Unix seconds and milliseconds.
_COUNTS = (("1899-12-30", 86400, 2e4, 8e4), ("1970", 1, 3e8, 5e9), ("1970", 1e-3, 3e11, 5e12))


def parse_times(
    cells: "pd.Series[str]", where: Callable[[int], str], dayfirst: bool | None = None
) -> Times:
    """Naive times, in UTC where the cells give a zone, and NaT where they are empty.

    `where` describes the place of a row, for messages.
    """
    present = ~cells.isin(GAPS).to_numpy()
    rows = np.flatnonzero(present)
    times = np.full(len(cells), "NaT", "datetime64[us]")
    if len(rows):
        column = _Column(cells[present], lambda n: where(int(rows[n])), dayfirst)
        times[present] = column.read()
    return times


def exact_step(*variables: xr.Variable) -> str:
    """The longest of s, ms, us and ns in which these times can be written without loss."""
    if any(variable.chunks is not None for variable in variables):
        return "ns"
    arrays = [variable.values.ravel() for variable in variables]
    pieces = [a[start : start + 2**20] for a in arrays for start in range(0, len(a), 2**20)]
    for step in ("s", "ms", "us"):
        if all(np.all((p.astype(f"datetime64[{step}]") == p) | np.isnat(p)) for p in pieces):
            return step
    return "ns"


@dataclass
class _Column:
    cells: "pd.Series[str]"
    where: Callable[[int], str]
    dayfirst: bool | None

    def read(self) -> Times:
        if self.cells.str.fullmatch(_ISO).all():
            parsed = pd.to_datetime(self.cells, format="ISO8601", utc=True, errors="coerce")
            zoned = self.cells.str.endswith("Z")
            if parsed.notna().all() and (zoned.all() or not zoned.any()):
                return parsed.dt.tz_localize(None).to_numpy("datetime64[us]")
        cells = [plain(cell) for cell in self.cells]
        if all(map(_is_compact, cells)):
            cells = [_COMPACT.sub(_spell_out, cell) for cell in cells]
        elif re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cells[0]):
            return self._counts(cells)
        return self._stamps(cells)

    def _refuse(self, row: int, cause: str = "is not a date and time") -> NoReturn:
        raise InputError(
            f"{self.where(row)}: {self.cells.iloc[row]!r} {cause}. Write times in full, like "
            "2024-01-31 13:30:00, and remove any line that is not data."
        )

    def _counts(self, cells: list[str]) -> Times:
        """Spreadsheet serial numbers and Unix times, which their size tells apart."""
        for row, cell in enumerate(cells):
            if not re.fullmatch(r"\d+([.,]\d*)?", cell):
                self._refuse(row, "is not a time, or has lost digits in a spreadsheet")
        counts = np.array([float(cell.replace(",", ".")) for cell in cells])
        for origin, step, low, high in _COUNTS:
            if low < counts.min() and counts.max() < high and not _is_compact(cells[0]):
                decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in cells)
                error = step * max(10.0**-decimals / 2, 1e-15 * high) if step > 1 else 0
                return np.datetime64(origin, "us") + _undo_rounding(counts * step, error)
        compact = [_is_compact(cell) for cell in cells]
        return self._refuse(compact.index(False) if compact[0] else 0)

    def _stamps(self, cells: list[str]) -> Times:
        matches = [_STAMP.fullmatch(cell) or self._refuse(n) for n, cell in enumerate(cells)]
        first_rows = {match["date"]: n for n, match in reversed(list(enumerate(matches)))}
        dates = self._dates(dict(sorted(first_rows.items(), key=lambda item: item[1])))
        clocked = [n for n, match in enumerate(matches) if match["hour"]]
        for row in clocked:
            if bool(matches[row]["zone"]) != bool(matches[clocked[0]]["zone"]):
                self._refuse(row, "and the rows above do not all have a time zone")
        micros = [self._microseconds(match, n) for n, match in enumerate(matches)]
        days = np.array([dates[match["date"]] for match in matches], "datetime64[us]")
        return np.asarray(days + np.array(micros, "timedelta64[us]"))

    def _microseconds(self, match: re.Match[str], row: int) -> int:
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        second = float((match["second"] or "0").replace(",", "."))
        if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
            self._refuse(row)
        if match["half"]:
            if hour > 12:
                self._refuse(row)
            hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
        if zone := re.search(r"([-+]\d\d):?(\d\d)?", match["zone"] or ""):
            hour -= int(zone[1])
            minute -= int(zone[1][0] + (zone[2] or "0"))
        return round((3600 * hour + 60 * minute + second) * 1e6)

    def _dates(self, first_rows: dict[str, int]) -> dict[str, np.datetime64]:
        orders = ["ymd", "dmy", "mdy"]
        if self.dayfirst is not None:
            orders = ["dmy" if self.dayfirst else "mdy"]
        readings: dict[str, dict[str, np.datetime64]] = {order: {} for order in orders}
        for text, row in first_rows.items():
            for order in list(readings):
                if day := _date(text, order, chosen=self.dayfirst is not None):
                    readings[order][text] = np.datetime64(day)
                else:
                    del readings[order]
            if not readings:
                self._refuse(row)
        first, *others = readings.values()
        for text, row in first_rows.items():
            for other in others:
                if other[text] != first[text]:
                    raise InputError(
                        f"{self.where(row)}: day and month cannot be told apart. {text!r} could "
                        f"be {first[text]} or {other[text]}. Pass dayfirst=True or "
                        "dayfirst=False, or write dates like 2024-01-31."
                    )
        return first


def _date(text: str, order: str, *, chosen: bool) -> date | None:
    """The date that a text is when its year, month and day come in this order, if any."""
    if re.fullmatch(r"[2-7]\d{4}", text):
        return date(1899, 12, 30) + timedelta(int(text))
    if _is_compact(text) and len(text) == 8:
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if match := _NUMERIC_DATE.fullmatch(text):
        if len(match[1]) == 4:
            order = "ymd"
        elif match[2] == "." and not chosen and order != "dmy":
            return None  # dots are written by those who put the day first
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        year, month, day = parts["y"], int(parts["m"]), int(parts["d"])
    else:
        named = next(filter(None, (form.fullmatch(text.lower()) for form in _NAMED_DATES)), None)
        if not named or named["month"][:3] not in _MONTHS:
            return None
        year, month, day = named["year"], _MONTHS.index(named["month"][:3]) + 1, int(named["day"])
    century = {4: 0, 2: 2000 if int(year) < 69 else 1900}.get(len(year))
    try:
        return None if century is None else date(century + int(year), month, day)
    except ValueError:
        return None


def _is_compact(cell: str) -> bool:
    match = _COMPACT.fullmatch(cell)
    return match is not None and 1 <= int(match[2]) <= 12 and 1 <= int(match[3]) <= 31


def _spell_out(match: re.Match[str]) -> str:
    year, month, day, hour, minute, second = (part or "00" for part in match.groups()[:6])
    return f"{year}-{month}-{day} {hour}:{minute}:{second}{match[7] or ''}"


def _undo_rounding(seconds: NDArray[np.float64], error: float) -> NDArray[np.timedelta64]:
    """The roundest times that lie within `error` seconds of these."""
    for micros in (1800_000_000, 60_000_000, 1_000_000, 10_000, 1000, 1):
        steps = np.round(seconds * (1e6 / micros))
        if np.abs(steps * (micros / 1e6) - seconds).max() <= 1.01 * error + 1e-6:
            break
    return (steps.astype(np.int64) * micros).astype("timedelta64[us]")
