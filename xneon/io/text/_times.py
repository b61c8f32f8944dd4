"""Read dates and times in their many spellings, and refuse those that could mean two things."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._remedies import joined, option
from xneon.io.text._cells import GAPS, MONTHS, plain

USUAL = ("ymd", "dmy", "mdy")
ORDERS = (*USUAL, "ydm", "myd", "dym")

_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d{4}|\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_NAMED_DATES = (
    re.compile(r"(?P<day>\d\d?)[-. ]*(?P<month>[a-z]{3,9})[-., ]*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[- ](?P<month>[a-z]{3,9})[- ](?P<day>\d\d?)"),
)
_DOTTED_IN_FULL = re.compile(r"\d\d?\. ?\d\d?\. ?\d{4}\.?")
# Fewer dates than this can be in order, or evenly spaced, by chance.
_FEWEST_DATES = 5
# Months are evenly spaced too.
_LEEWAY = 0.12
_DAY, _YEAR = np.timedelta64(1, "D"), np.timedelta64(365, "D")

_OPTIONS = {"dmy": option("dayfirst", True), "mdy": option("dayfirst", False)}

_Days = NDArray[np.datetime64]


def read_date(text: str, order: str) -> date | None:
    """The date that a text is when its year, month and day come in this order, if any."""
    if re.fullmatch(r"[2-7]\d{4}", text):
        return date(1899, 12, 30) + timedelta(int(text))
    if match := _COMPACT_DATE.fullmatch(text):
        year, month, day = match[1], int(match[2]), int(match[3])
    elif match := _NUMERIC_DATE.fullmatch(text):
        # A year in full needs no order, so one option serves files of several kinds.
        order = "ymd" if len(match[1]) == 4 and order in USUAL else order
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        year, month, day = parts["y"], int(parts["m"]), int(parts["d"])
    else:
        named = next(filter(None, (form.fullmatch(text.lower()) for form in _NAMED_DATES)), None)
        if not named or named["month"][:3] not in MONTHS:
            return None
        year, month, day = named["year"], MONTHS.index(named["month"][:3]) + 1, int(named["day"])
    century = {4: 0, 2: 2000 if int(year) < 69 else 1900}.get(len(year))
    try:
        return None if century is None else date(century + int(year), month, day)
    except ValueError:
        return None


def evident_orders(
    days: Mapping[str, _Days],
    codes: NDArray[np.intp],
    clock: NDArray[np.timedelta64],
    first_text: str,
    first_day: np.datetime64 | None,
) -> list[str]:
    """The orders that nothing speaks against.

    `days` has the distinct dates as each order reads them, `codes` which of them each row has, and
    `clock` its time of day.
    """
    crossed = {order: _smooth_midnights(found, codes, clock) for order, found in days.items()}
    most = max(crossed.values())
    orders = [order for order in days if crossed[order] == most]
    # The unusual orders need proof.
    orders = [order for order in orders if order in USUAL] or (orders if most else [])
    for test in (_is_even, _is_in_order) if codes.max() + 1 >= _FEWEST_DATES else ():
        orders = [order for order in orders if test(np.diff(days[order]))] or orders
    orders = [order for order in orders if days[order][0] == first_day] or orders
    # Dots before a year in full are written by those who put the day first.
    return ["dmy"] if "dmy" in orders and _DOTTED_IN_FULL.fullmatch(first_text) else orders


def _smooth_midnights(days: _Days, codes: NDArray[np.intp], clock: NDArray[np.timedelta64]) -> int:
    """How often the date changes with a step like those within a day."""
    changes, steps = np.diff(codes) != 0, np.diff(clock).astype(np.int64)
    within = steps[~changes & (steps != 0)]
    if not len(within):
        return 0
    across = np.diff(days[codes] + clock).astype(np.int64)[changes]
    usual = np.sort(within)[len(within) // 2]
    return int(np.sum((across / usual > 0) & (across / usual <= 1.5)))


def gains_a_year_each_day(
    days: _Days, codes: NDArray[np.intp], clock: NDArray[np.timedelta64]
) -> bool:
    """Whether the times run evenly only if the years are days, as a spreadsheet may leave them."""
    years = days.astype("datetime64[Y]").astype(np.int64)
    if len(days) < 2 or np.any(np.diff(years) != 1) or np.any(abs(np.diff(days) - _YEAR) > _DAY):
        return False
    return _smooth_midnights(days[0] + (years - years[0]) * _DAY, codes, clock) == len(days) - 1


def _is_even(steps: NDArray[np.timedelta64]) -> bool:
    return bool(np.all(abs(steps / steps[0] - 1) <= _LEEWAY)) if steps[0] else False


def _is_in_order(steps: NDArray[np.timedelta64]) -> bool:
    signs = set(np.sign(steps.astype(np.int64)).tolist())
    return not {-1, 1} <= signs


def undecided(text: str, readings: Mapping[str, date]) -> str:
    """The refusal of a date that can be read in several orders."""
    could_be = " or ".join(dict.fromkeys(map(str, readings.values())))
    parts = "day and month" if readings.keys() == {"dmy", "mdy"} else "year, month and day"
    options = joined(
        " or ", (_OPTIONS.get(order, option("time_format", order)) for order in readings)
    )
    return (
        f"{parts} cannot be told apart. {text!r} could be {could_be}. Pass "
        + options
        + ", or write dates like 2024-01-31."
    )


Times = NDArray[np.datetime64]

_OFFSET = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_ISO = rf"\d{{4}}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?{_OFFSET}?)?"
ENDS_IN_OFFSET = rf":[\d.,]+{_OFFSET}$"
_STAMP = re.compile(
    r"(?P<date>.+?)"
    r"(?:(?:T|,? +|[:_-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+|:\d{3})?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?(Z)?)?")
_TO_THE_MINUTE = r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)"
# Origin, seconds per step and plausible range of spreadsheet days, Unix seconds and milliseconds.
_COUNTS = (("1899-12-30", 86400, 2e4, 8e4), ("1970", 1, 3e8, 5e9), ("1970", 1e-3, 3e11, 5e12))
_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), 2)
_LONGEST_TIME = 80
# What pandas makes of 202401311330 in a column that has a gap.
_AS_A_FLOAT = re.compile(r"^((?:19|20)\d{6,12})[.,]0+$")


class TimeHints(NamedTuple):
    """What is known beside the cells: the order of a date, strptime's formats, or the first day."""

    order: str = ""
    formats: Sequence[str] = ()
    day: np.datetime64 | None = None

    @classmethod
    def of(cls, dayfirst: bool | None, formats: Sequence[str] = ()) -> "TimeHints":
        """A format may also be an order, such as "ymd"."""
        orders = [form.lower() for form in formats if form.lower() in ORDERS]
        orders += [] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
        return cls(next(iter(orders), ""), [form for form in formats if form.lower() not in ORDERS])


def parse_times(cells: "pd.Series[str]", where: Callable[[int], str], hints: TimeHints) -> Times:
    """Naive times, in UTC where the cells give a zone, and NaT where they are empty.

    `where` describes the place of a row, for messages.
    """
    present = ~cells.isin(GAPS).to_numpy()
    rows = np.flatnonzero(present)
    times = np.full(len(cells), "NaT", "datetime64[us]")
    if len(rows):
        column = _TimeCells(cells[present], lambda n: where(int(rows[n])), hints)
        times[present] = column.read()
    return times


def is_unix_time(cell: str) -> bool:
    cell = _AS_A_FLOAT.sub(r"\1", cell)
    return re.fullmatch(r"\d{9,13}([.,]\d*)?", cell) is not None and not _is_compact(cell)


@dataclass
class _TimeCells:
    cells: "pd.Series[str]"
    where: Callable[[int], str]
    hints: TimeHints

    def read(self) -> Times:
        if (endless := (self.cells.str.len() > _LONGEST_TIME).to_numpy()).any():
            self._refuse(int(endless.argmax()))
        if _AS_A_FLOAT.fullmatch(self.cells.iloc[0]):
            self.cells = self.cells.str.replace(_AS_A_FLOAT, r"\1", regex=True)
        if self.hints.formats:
            return self._in_a_format(self.cells)
        iso = self.cells
        if self.hints.order in ("", *USUAL) and iso.str.fullmatch(_TO_THE_MINUTE).all():
            iso = iso.str.replace(_TO_THE_MINUTE, r"\1-\2-\3 \4:\5", regex=True)
        if iso.str.fullmatch(_ISO).all():
            pointed = iso.str.replace(",", ".", regex=False)
            parsed = pd.to_datetime(pointed, format="ISO8601", utc=True, errors="coerce")
            zoned = iso.str.contains(ENDS_IN_OFFSET)
            if parsed.notna().all() and (zoned.all() or not zoned.any()):
                return parsed.dt.tz_localize(None).to_numpy("datetime64[us]")
        cells = [plain(cell) for cell in self.cells]
        if self.hints.order and all(re.fullmatch(r"\d{6}( .*)?", cell) for cell in cells):
            cells = [f"{cell[:2]}-{cell[2:4]}-{cell[4:]}" for cell in cells]
        elif all(map(_is_compact, cells)):
            cells = [_COMPACT.sub(_spell_out, cell) for cell in cells]
        elif re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cells[0]):
            return self._counts(cells)
        return self._stamps(cells)

    def _refuse(self, row: int, cause: str = "is not a date and time") -> NoReturn:
        raise InputError(
            f"{self.where(row)}: {self.cells.iloc[row]!r} {cause}. Write times in full, like "
            "2024-01-31 13:30:00, or pass "
            + option("time_format")
            + "; and remove any line that is not data."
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
        clocked = [n for n, match in enumerate(matches) if match["hour"]]
        for row in clocked:
            if bool(matches[row]["zone"]) != bool(matches[clocked[0]]["zone"]):
                self._refuse(row, "and the rows above do not all have a time zone")
        micros = [self._microseconds(match, n) for n, match in enumerate(matches)]
        clock = np.array(micros, "timedelta64[us]")
        return np.asarray(self._dates([match["date"] for match in matches], clock) + clock)

    def _microseconds(self, match: re.Match[str], row: int) -> int:
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        second = float(re.sub("[,:]", ".", match["second"] or "0"))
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

    def _dates(self, texts: list[str], clock: NDArray[np.timedelta64]) -> Times:
        codes, distinct = pd.factorize(np.array(texts, object))
        first_rows = np.unique(codes, return_index=True)[1]
        chosen = self.hints.order
        readings: dict[str, list[date]] = {order: [] for order in ([chosen] if chosen else ORDERS)}
        unread = 0
        for text, row in zip(distinct, first_rows, strict=True):
            unread = row if chosen or not readings.keys().isdisjoint(USUAL) else unread
            for order in list(readings):
                if day := read_date(text, order):
                    readings[order].append(day)
                else:
                    del readings[order]
            if not readings:
                self._refuse(unread)
        days = {order: np.array(found, "datetime64[us]") for order, found in readings.items()}
        orders = (
            [chosen] if chosen else evident_orders(days, codes, clock, texts[0], self.hints.day)
        )
        if not orders:
            self._refuse(unread)
        first = days[orders[0]]
        if rivals := [order for order in orders if (days[order] != first).any()]:
            at = int(np.argmax(days[rivals[0]] != first))
            choices = {order: readings[order][at] for order in orders}
            raise InputError(f"{self.where(first_rows[at])}: " + undecided(distinct[at], choices))
        if not chosen and gains_a_year_each_day(first, codes, clock):
            raise InputError(
                f"{self.where(first_rows[1])}: each midnight adds a year, as when a spreadsheet "
                "has taken the days for years. Use the original file. If the dates are right, "
                "pass " + option("time_format", orders[0]) + "."
            )
        return first[codes]

    def _in_a_format(self, cells: "pd.Series[str]") -> Times:
        """In the first of the formats that the first cell has."""
        for form in self.hints.formats:
            if not np.isnat(_formatted(cells[:1], form))[0]:
                times = _formatted(cells, form)
                break
        else:
            times = np.full(len(cells), "NaT", "datetime64[us]")
        if (wrong := np.isnat(times)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.where(row)}: {cells.iloc[row]!r} is not a time in the format "
                f"{' or '.join(map(repr, self.hints.formats))}. Mend that line, or the format."
            )
        return times


def _formatted(cells: "pd.Series[str]", form: str) -> Times:
    """NaT where a cell does not have the format. Unlike strptime, this reads 100 as 01:00."""
    words = form.split()
    parts = cells.str.split(expand=True)
    if parts.shape[1] == len(words):
        for n, word in enumerate(words):
            codes = re.findall("%.", word)
            if len(codes) > 1 and "".join(codes) == word and _DIGITS.keys() >= set(codes):
                width = sum(_DIGITS[code] for code in codes)
                padded = parts[n] if "%Y" in codes else parts[n].str.zfill(width)
                parts[n] = padded.where(padded.str.len() == width, "?")
        cells = reduce(lambda left, n: left + " " + parts[n], parts.columns[1:], parts[0])

    def parsed(texts: "pd.Series[str]") -> Times:
        try:
            times = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(
                option("time_format", form)
                + f" cannot be used ({error}). Write it like '%d.%m.%y %H:%M'."
            ) from error
        return times.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)

    times = parsed(cells)
    if (wrong := np.isnat(times)).any():
        midnights = cells[wrong].str.replace(r"24((?::?00){0,2})$", r"00\1", regex=True)
        times[wrong] = parsed(midnights) + np.timedelta64(1, "D")
    return times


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
