"""A table's rows, with their times and what its header says of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._toml_files import Table
from xneon._typing import Array
from xneon._warn import warn
from xneon.io._options import Options
from xneon.io.join._timeline import EARLIEST, LATEST
from xneon.io.text._cells import fold
from xneon.io.text._columns import Columns, names_and_units
from xneon.io.text._header import TextHeader
from xneon.io.text._long_table import is_label_name
from xneon.io.text._sheet import Sheet, Values
from xneon.io.text._sheets import OpenSheet
from xneon.io.text._stored import StoredColumn
from xneon.io.text._time_columns import (
    TimeColumns,
    find_times,
    has_zone,
    is_calendar_name,
    is_time_name,
    read_columns,
)
from xneon.io.text._times import TimeHints, Times
from xneon.meaning.dialects._choice import TableDialect
from xneon.meaning.dialects._schema import filled_in
from xneon.timeaxis._clock import UTC, in_words, offset_in_name, read_offset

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
            raise InputError(
                f"{'time=' if options.time else 'The dialect'} names {name!r} for the time, which "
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
        raise InputError(f"{sheet.where(0, timing.used[0])} has no times. Pass time=.")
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
