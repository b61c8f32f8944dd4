"""Read dates and times in their many spellings, and refuse those that could mean two things.

``parse_times`` reads a column of cells. The file then has the parsing of timestamps and of single
dates, and last the evidence that tells in which order a date has its year, month and day. An order
is written as three letters, such as ``"dmy"``.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._remedies import joined, option
from xneon.io.text._cells import MISSING_MARKERS, MONTHS, normalize_cell

Times = NDArray[np.datetime64]
_Durations = NDArray[np.timedelta64]

_USUAL_ORDERS = ("ymd", "dmy", "mdy")
_ORDERS = (*_USUAL_ORDERS, "ydm", "myd", "dym")
_OPTION_FOR_ORDER = {"dmy": option("dayfirst", True), "mdy": option("dayfirst", False)}

_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d{4}|\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_DATES_WITH_MONTH_NAME = (
    re.compile(r"(?P<day>\d\d?)[-. ]*(?P<month>[a-z]{3,9})[-., ]*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[- ](?P<month>[a-z]{3,9})[- ](?P<day>\d\d?)"),
)
_DOTTED_WITH_FULL_YEAR = re.compile(r"\d\d?\. ?\d\d?\. ?\d{4}\.?")

_OFFSET = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
ENDS_IN_OFFSET = rf":[\d.,]+{_OFFSET}$"
_ISO = rf"\d{{4}}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?{_OFFSET}?)?"
# Any text as the date, and then perhaps a time of day, AM or PM, and a zone.
_TIMESTAMP = re.compile(
    r"(?P<date>.+?)"
    r"(?:(?:T|,? +|[:_-])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+|:\d{3})?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
# As in 20240131, 202401311330 or 20240131T133000Z.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?(Z)?)?")
_COMPACT_TO_THE_MINUTE = r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)"
# What pandas makes of 202401311330 in a column that has a missing value.
_COMPACT_AS_FLOAT = re.compile(r"^((?:19|20)\d{6,12})[.,]0+$")
_LONGEST_TIME = 80
_DIGITS_OF_CODE = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), 2)

# Fewer dates than this can be in order, or evenly spaced, by chance.
_FEWEST_DATES = 5
# Even steps may differ by this fraction, so that months are evenly spaced too.
_STEP_TOLERANCE = 0.12
_DAY, _YEAR = np.timedelta64(1, "D"), np.timedelta64(365, "D")


class _TimeCount(NamedTuple):
    """A way to write a time as a number of steps from an origin, and its plausible range."""

    origin: str
    seconds_per_step: float
    lowest: float
    highest: float


_COUNTS = (
    _TimeCount("1899-12-30", 86400, 2e4, 8e4),  # a spreadsheet's serial days
    _TimeCount("1970", 1, 3e8, 5e9),  # Unix seconds
    _TimeCount("1970", 1e-3, 3e11, 5e12),  # Unix milliseconds
)


class TimeHints(NamedTuple):
    """What the caller, the dialect or the header says of a table's times."""

    order: str = ""  # of year, month and day, such as "dmy"; empty if it is to be found
    formats: Sequence[str] = ()  # in strptime's codes; the first that fits is used
    first_day: np.datetime64 | None = None  # the day on which the table begins

    @classmethod
    def of(cls, dayfirst: bool | None, formats: Sequence[str] = ()) -> "TimeHints":
        """Make hints from the options ``dayfirst`` and ``time_format``.

        Each of the ``formats`` is in strptime's codes, or is an order of year, month and day such
        as "ymd". Such an order overrules ``dayfirst``.
        """
        orders = [form.lower() for form in formats if form.lower() in _ORDERS]
        if dayfirst is not None:
            orders.append("dmy" if dayfirst else "mdy")
        strptime_formats = [form for form in formats if form.lower() not in _ORDERS]
        return cls(orders[0] if orders else "", strptime_formats)


def parse_times(cells: "pd.Series[str]", where: Callable[[int], str], hints: TimeHints) -> Times:
    """Read a column of cells as naive times, in microseconds.

    Times that state a zone are converted to UTC, and missing-value markers become NaT. Any other
    cell that is not a time is refused. ``where`` gives the file, line and column of a row, for
    messages.
    """
    is_present = ~cells.isin(MISSING_MARKERS).to_numpy()
    rows = np.flatnonzero(is_present)
    times = np.full(len(cells), "NaT", "datetime64[us]")
    if len(rows):
        column = _TimeCells(cells[is_present], lambda n: where(int(rows[n])), hints)
        times[is_present] = column.read()
    return times


def is_unix_time(cell: str) -> bool:
    """Tell whether a cell looks like Unix seconds or milliseconds, and not like 202401311330."""
    cell = _COMPACT_AS_FLOAT.sub(r"\1", cell)
    return re.fullmatch(r"\d{9,13}([.,]\d*)?", cell) is not None and not _is_compact(cell)


@dataclass
class _TimeCells:
    """The cells of a time column, without missing values. ``where`` locates a row for messages."""

    cells: "pd.Series[str]"
    where: Callable[[int], str]
    hints: TimeHints

    def read(self) -> Times:
        """Find out how the times are written, and read them all."""
        too_long = (self.cells.str.len() > _LONGEST_TIME).to_numpy()
        if too_long.any():
            self._refuse(int(too_long.argmax()))
        if _COMPACT_AS_FLOAT.fullmatch(self.cells.iloc[0]):
            self.cells = self.cells.str.replace(_COMPACT_AS_FLOAT, r"\1", regex=True)
        if self.hints.formats:
            return self._read_in_given_format()
        if (times := self._read_iso()) is not None:
            return times
        cells = [normalize_cell(cell) for cell in self.cells]
        if self.hints.order and all(re.fullmatch(r"\d{6}( .*)?", cell) for cell in cells):
            # With a given order, 240131 is a date.
            cells = [f"{cell[:2]}-{cell[2:4]}-{cell[4:]}" for cell in cells]
        elif all(map(_is_compact, cells)):
            cells = [_COMPACT.sub(_compact_as_iso, cell) for cell in cells]
        elif re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cells[0]):
            return self._read_counts(cells)
        return self._read_timestamps(cells)

    def _refuse(self, row: int, cause: str = "is not a date and time") -> NoReturn:
        """Raise the error for a row's cell. In the message, ``cause`` follows the quoted cell."""
        raise InputError(
            f"{self.where(row)}: {self.cells.iloc[row]!r} {cause}. Write times in full, like "
            "2024-01-31 13:30:00, or pass "
            + option("time_format")
            + "; and remove any line that is not data."
        )

    def _read_in_given_format(self) -> Times:
        """Read all cells in the first given format that fits the first cell, or refuse them."""
        cells = self.cells
        for form in self.hints.formats:
            if not np.isnat(_parse_in_format(cells[:1], form))[0]:
                times = _parse_in_format(cells, form)
                break
        else:
            times = np.full(len(cells), "NaT", "datetime64[us]")
        is_unread = np.isnat(times)
        if is_unread.any():
            row = int(is_unread.argmax())
            raise InputError(
                f"{self.where(row)}: {cells.iloc[row]!r} is not a time in the format "
                f"{' or '.join(map(repr, self.hints.formats))}. Mend that line, or the format."
            )
        return times

    def _read_iso(self) -> Times | None:
        """Read all cells at once if they are in ISO 8601 or like 202401311330, which is quick.

        Return None if they are not, if a time is impossible, or if only some cells state a zone.
        """
        cells = self.cells
        # With an unusual given order such as "ydm", 202401311330 is left to the slower path.
        order_allows_it = self.hints.order in ("", *_USUAL_ORDERS)
        if order_allows_it and cells.str.fullmatch(_COMPACT_TO_THE_MINUTE).all():
            cells = cells.str.replace(_COMPACT_TO_THE_MINUTE, r"\1-\2-\3 \4:\5", regex=True)
        if not cells.str.fullmatch(_ISO).all():
            return None
        with_points = cells.str.replace(",", ".", regex=False)
        parsed = pd.to_datetime(with_points, format="ISO8601", utc=True, errors="coerce")
        has_zone = cells.str.contains(ENDS_IN_OFFSET)
        if parsed.notna().all() and (has_zone.all() or not has_zone.any()):
            return parsed.dt.tz_localize(None).to_numpy("datetime64[us]")
        return None

    def _read_counts(self, cells: list[str]) -> Times:
        """Read a spreadsheet's serial days, or Unix seconds or milliseconds.

        The size of the numbers shows which of these they are. Numbers that fit no range are
        refused.
        """
        for row, cell in enumerate(cells):
            if not re.fullmatch(r"\d+([.,]\d*)?", cell):
                self._refuse(row, "is not a time, or has lost digits in a spreadsheet")
        counts = np.array([float(cell.replace(",", ".")) for cell in cells])
        if _is_compact(cells[0]):
            # The column holds times such as 202401311330, so refuse the first cell that differs.
            self._refuse([_is_compact(cell) for cell in cells].index(False))
        for origin, seconds_per_step, lowest, highest in _COUNTS:
            if lowest < counts.min() and counts.max() < highest:
                decimal_count = max(len(re.split("[.,]", cell + ".")[1]) for cell in cells)
                # Serial days are off by up to half their last decimal, or by a float's precision.
                # Unix times are taken as exact.
                error_seconds = (
                    seconds_per_step * max(10.0**-decimal_count / 2, 1e-15 * highest)
                    if seconds_per_step > 1
                    else 0
                )
                return np.datetime64(origin, "us") + _undo_rounding(
                    counts * seconds_per_step, error_seconds
                )
        return self._refuse(0)

    def _read_timestamps(self, cells: list[str]) -> Times:
        """Read cells that each hold a date in any spelling, and perhaps a time of day."""
        matches = []
        for row, cell in enumerate(cells):
            match = _TIMESTAMP.fullmatch(cell)
            if match is None:
                self._refuse(row)
            matches.append(match)
        rows_with_clock = [row for row, match in enumerate(matches) if match["hour"]]
        for row in rows_with_clock:
            if bool(matches[row]["zone"]) != bool(matches[rows_with_clock[0]]["zone"]):
                self._refuse(row, "and the rows above do not all have a time zone")
        microseconds = [self._time_of_day(match, row) for row, match in enumerate(matches)]
        times_of_day = np.array(microseconds, "timedelta64[us]")
        return np.asarray(
            self._read_dates([match["date"] for match in matches], times_of_day) + times_of_day
        )

    def _time_of_day(self, timestamp: re.Match[str], row: int) -> int:
        """Return a timestamp's microseconds since midnight, less the offset of its zone."""
        hour, minute = int(timestamp["hour"] or 0), int(timestamp["minute"] or 0)
        second = float(re.sub("[,:]", ".", timestamp["second"] or "0"))
        if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
            self._refuse(row)
        # The group `half` is AM or PM.
        if timestamp["half"]:
            if hour > 12:
                self._refuse(row)
            hour = hour % 12 + (12 if timestamp["half"].upper() == "PM" else 0)
        if offset := re.search(r"([-+])(\d\d):?(\d\d)?", timestamp["zone"] or ""):
            sign, hours, minutes = offset.groups("0")
            hour -= int(sign + hours)
            minute -= int(sign + minutes)
        return round((3600 * hour + 60 * minute + second) * 1e6)

    def _read_dates(self, texts: list[str], times_of_day: _Durations) -> Times:
        """Parse each row's date, with year, month and day in the given or the evident order.

        ``texts`` has each row's date as it is written. The dates are refused if no order fits, if
        two orders fit equally well but give different dates, or if each day seems to add a year.
        """
        date_of_row, distinct_texts = pd.factorize(np.array(texts, object))
        first_rows = np.unique(date_of_row, return_index=True)[1]
        given_order = self.hints.order
        dates, row_to_blame = self._dates_by_order(distinct_texts.tolist(), first_rows.tolist())
        days = {order: np.array(found, "datetime64[us]") for order, found in dates.items()}
        if given_order:
            orders = [given_order]
        else:
            orders = _evident_orders(
                days, date_of_row, times_of_day, texts[0], self.hints.first_day
            )
        if not orders:
            self._refuse(row_to_blame)
        chosen_days = days[orders[0]]
        if rival_orders := [order for order in orders if (days[order] != chosen_days).any()]:
            disputed_index = int(np.argmax(days[rival_orders[0]] != chosen_days))
            choices = {order: dates[order][disputed_index] for order in orders}
            raise InputError(
                f"{self.where(first_rows[disputed_index])}: "
                + _ambiguous_date_message(distinct_texts[disputed_index], choices)
            )
        if not given_order and _gains_a_year_each_day(chosen_days, date_of_row, times_of_day):
            raise InputError(
                f"{self.where(first_rows[1])}: each midnight adds a year, as when a spreadsheet "
                "has taken the days for years. Use the original file. If the dates are right, "
                "pass " + option("time_format", orders[0]) + "."
            )
        return chosen_days[date_of_row]

    def _dates_by_order(
        self, texts: list[str], first_rows: list[int]
    ) -> tuple[dict[str, list[date]], int]:
        """Parse the distinct dates in each order of year, month and day that fits them all.

        The dates are refused if no order fits. ``first_rows`` has the first row of each text.
        Return the dates by order, and the row that an error should name. That is the row at which
        the given order, or the last of the usual orders, stopped fitting, or else the row of the
        last text.
        """
        given_order = self.hints.order
        dates: dict[str, list[date]] = {
            order: [] for order in ([given_order] if given_order else _ORDERS)
        }
        row_to_blame = 0
        for text, row in zip(texts, first_rows, strict=True):
            if given_order or not dates.keys().isdisjoint(_USUAL_ORDERS):
                row_to_blame = row
            for order in list(dates):
                if day := _parse_date(text, order):
                    dates[order].append(day)
                else:
                    del dates[order]
            if not dates:
                self._refuse(row_to_blame)
        return dates, row_to_blame


def _parse_in_format(cells: "pd.Series[str]", form: str) -> Times:
    """Read cells in a format of strptime's codes, with NaT for cells that do not match it.

    Unlike strptime, this reads 100 in the format ``%H%M`` as 01:00, and 24:00 as the next midnight.
    """

    def parse(texts: "pd.Series[str]") -> Times:
        try:
            times = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(
                option("time_format", form)
                + f" cannot be used ({error}). Write it like '%d.%m.%y %H:%M'."
            ) from error
        return times.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)

    cells = _restore_leading_zeros(cells, form)
    times = parse(cells)
    is_unread = np.isnat(times)
    if is_unread.any():
        midnights = cells[is_unread].str.replace(r"24((?::?00){0,2})$", r"00\1", regex=True)
        times[is_unread] = parse(midnights) + np.timedelta64(1, "D")
    return times


def _restore_leading_zeros(cells: "pd.Series[str]", form: str) -> "pd.Series[str]":
    """Restore the leading zeros of times in an all-digit format: 130 for ``%H%M`` becomes 0130.

    The cells and the format are split at spaces, and each piece is padded by itself. A piece with a
    four-digit year is never padded. A piece that still has the wrong width becomes "?", so that it
    is refused rather than misread.
    """
    form_words = form.split()
    words = cells.str.split(expand=True)
    if words.shape[1] != len(form_words):
        return cells
    for n, form_word in enumerate(form_words):
        codes = re.findall("%.", form_word)
        if len(codes) > 1 and "".join(codes) == form_word and _DIGITS_OF_CODE.keys() >= set(codes):
            width = sum(_DIGITS_OF_CODE[code] for code in codes)
            padded = words[n] if "%Y" in codes else words[n].str.zfill(width)
            words[n] = padded.where(padded.str.len() == width, "?")
    cells = words[0]
    for n in range(1, len(form_words)):
        cells = cells + " " + words[n]
    return cells


def _is_compact(cell: str) -> bool:
    """Tell whether a cell is a time such as 202401311330, with a possible month and day."""
    match = _COMPACT.fullmatch(cell)
    return match is not None and 1 <= int(match[2]) <= 12 and 1 <= int(match[3]) <= 31


def _compact_as_iso(match: re.Match[str]) -> str:
    """Respell a match of ``_COMPACT``: 202401311330 becomes 2024-01-31 13:30:00."""
    year, month, day, hour, minute, second = match.groups("00")[:6]
    return f"{year}-{month}-{day} {hour}:{minute}:{second}{match[7] or ''}"


def _undo_rounding(seconds: NDArray[np.float64], error: float) -> _Durations:
    """Round times to the coarsest step that moves none of them by more than ``error`` seconds.

    The steps go from half an hour down to a microsecond. So 0.97917 days become 23:30 exactly.
    """
    for microseconds in (1800_000_000, 60_000_000, 1_000_000, 10_000, 1000, 1):
        steps = np.round(seconds * (1e6 / microseconds))
        if np.abs(steps * (microseconds / 1e6) - seconds).max() <= 1.01 * error + 1e-6:
            break
    return (steps.astype(np.int64) * microseconds).astype("timedelta64[us]")


def _parse_date(text: str, order: str) -> date | None:
    """Read one date, or return None if the text is not a date.

    ``order``, such as "dmy", matters only for three numbers with separators between them. The text
    may also be a spreadsheet's serial day, be like 20240131, or have the name of its month.
    """
    if re.fullmatch(r"[2-7]\d{4}", text):
        return date(1899, 12, 30) + timedelta(int(text))
    if match := _COMPACT_DATE.fullmatch(text):
        return _possible_date(match[1], int(match[2]), int(match[3]))
    if match := _NUMERIC_DATE.fullmatch(text):
        # A four-digit year in front means year, month, day. So one `dayfirst` option serves a mix
        # of files with and without such dates.
        if len(match[1]) == 4 and order in _USUAL_ORDERS:
            order = "ymd"
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        return _possible_date(parts["y"], int(parts["m"]), int(parts["d"]))
    for pattern in _DATES_WITH_MONTH_NAME:
        if match := pattern.fullmatch(text.lower()):
            month = match["month"][:3]
            if month not in MONTHS:
                return None
            return _possible_date(match["year"], MONTHS.index(month) + 1, int(match["day"]))
    return None


def _possible_date(year: str, month: int, day: int) -> date | None:
    """Return a date, or None if there is no such day. Years of two digits are 1969 to 2068."""
    if len(year) == 4:
        century = 0
    elif len(year) == 2:
        century = 2000 if int(year) < 69 else 1900
    else:
        return None
    try:
        return date(century + int(year), month, day)
    except ValueError:
        return None


def _evident_orders(
    days: Mapping[str, Times],
    date_of_row: NDArray[np.intp],
    times_of_day: _Durations,
    first_text: str,
    first_day: np.datetime64 | None,
) -> list[str]:
    """Return the orders of year, month and day that fit a table's times best.

    The evidence is, in this order: smooth steps across midnight, evenly spaced dates, sorted dates,
    and the first day that the header states. A test that no order passes is ignored. The result is
    empty if only unusual orders such as "ydm" are possible, and no smooth midnight supports them.

    Parameters
    ----------
    days
        The distinct dates of the table, as each possible order reads them.
    date_of_row, times_of_day
        For each row, which of the distinct dates it has, and its time of day.
    first_text
        The first date as it is written.
    first_day
        The first day according to the header, if it says.
    """
    smooth_counts = {
        order: _count_smooth_midnights(days[order], date_of_row, times_of_day) for order in days
    }
    highest_count = max(smooth_counts.values())
    orders = [order for order in days if smooth_counts[order] == highest_count]
    usual_orders = [order for order in orders if order in _USUAL_ORDERS]
    # An unusual order is kept only if it has more smooth midnights than every usual order.
    if usual_orders or not highest_count:
        orders = usual_orders
    if date_of_row.max() + 1 >= _FEWEST_DATES:
        for test in (_are_even, _go_one_way):
            orders = [order for order in orders if test(np.diff(days[order]))] or orders
    orders = [order for order in orders if days[order][0] == first_day] or orders
    # By convention, a date such as 01.02.2024 has its day first.
    if "dmy" in orders and _DOTTED_WITH_FULL_YEAR.fullmatch(first_text):
        return ["dmy"]
    return orders


def _count_smooth_midnights(
    days: Times, date_of_row: NDArray[np.intp], times_of_day: _Durations
) -> int:
    """Count the changes of date at which time moves on by at most 1.5 usual steps.

    The usual step is the median step within a day. Each row has the date
    ``days[date_of_row]`` and the time of day ``times_of_day``.
    """
    date_changes = np.diff(date_of_row) != 0
    steps = np.diff(times_of_day).astype(np.int64)
    within_days = steps[~date_changes & (steps != 0)]
    if not len(within_days):
        return 0
    across_midnights = np.diff(days[date_of_row] + times_of_day).astype(np.int64)[date_changes]
    usual_step = np.sort(within_days)[len(within_days) // 2]
    ratios = across_midnights / usual_step
    return int(np.sum((ratios > 0) & (ratios <= 1.5)))


def _gains_a_year_each_day(
    days: Times, date_of_row: NDArray[np.intp], times_of_day: _Durations
) -> bool:
    """Tell whether each date is a year after the last, while the time of day runs on smoothly.

    A spreadsheet that has taken the days for years leaves such times. Each row has the date
    ``days[date_of_row]``, and its time of day in ``times_of_day``.
    """
    years = days.astype("datetime64[Y]").astype(np.int64)
    if len(days) < 2 or np.any(np.diff(years) != 1) or np.any(abs(np.diff(days) - _YEAR) > _DAY):
        return False
    years_as_days = days[0] + (years - years[0]) * _DAY
    return _count_smooth_midnights(years_as_days, date_of_row, times_of_day) == len(days) - 1


def _are_even(steps: _Durations) -> bool:
    """Tell whether all steps are about as long as the first, which must not be zero."""
    return bool(steps[0] and np.all(abs(steps / steps[0] - 1) <= _STEP_TOLERANCE))


def _go_one_way(steps: _Durations) -> bool:
    """Tell whether time steps all go in one direction. Steps of zero are ignored."""
    signs = set(np.sign(steps.astype(np.int64)).tolist())
    return not {-1, 1} <= signs


def _ambiguous_date_message(text: str, dates: Mapping[str, date]) -> str:
    """Say which dates a text could mean, and name the option that selects each.

    ``dates`` has the date for each order of year, month and day, such as "dmy".
    """
    could_be = " or ".join(dict.fromkeys(map(str, dates.values())))
    parts = "day and month" if dates.keys() == {"dmy", "mdy"} else "year, month and day"
    options = [_OPTION_FOR_ORDER.get(order, option("time_format", order)) for order in dates]
    return (
        f"{parts} cannot be told apart. {text!r} could be {could_be}. Pass "
        + joined(" or ", options)
        + ", or write dates like 2024-01-31."
    )
