"""Reads the data tables and sensor positions of a NEON download into rows."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._text_files import skim
from xneon._warn import warn
from xneon.io._archive import Member, walk
from xneon.io.neon._products import PRODUCTS, FileName, Product, product_with_columns
from xneon.io.text._cells import GAPS, fold, plain
from xneon.io.text._sheets import Sheets
from xneon.io.text._times import TimeHints, Times

KEYS = ["site", "position", "time"]
UNKNOWN_SITE = "unknown"
_TEXT_COLUMN = re.compile(r".*(datetime|date|position|start|end)|siteid|horver")
_NUMBER_COLUMN = re.compile(
    r".*(mean|minimum|maximum|variance|numpts|expuncert|qf|qm|qfscirvw|flag)|corpres"
)
# A column of the sensor positions, and its names in older and newer files.
_POSITION_TIMES = {
    "start": ("start", "positionStartDateTime"),
    "end": ("end", "positionEndDateTime"),
    "reference_start": ("referenceStart", "referenceLocationIDStartDateTime"),
    "reference_end": ("referenceEnd", "referenceLocationIDEndDateTime"),
}
_POSITION_NUMBERS = {
    "latitude": ("referenceLatitude", "locationReferenceLatitude"),
    "longitude": ("referenceLongitude", "locationReferenceLongitude"),
    "elevation": ("referenceElevation", "locationReferenceElevation"),
    "offset": ("zOffset",),
}


@dataclass
class Download:
    """The rows of the tables of one averaging period, and what else was seen."""

    minutes: int
    sheets: Sheets
    tables: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    positions: list[pd.DataFrame] = field(default_factory=list)
    other_periods: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    other_products: set[str] = field(default_factory=set)

    def read(self, paths: Iterable[Path]) -> None:
        for path in paths:
            for member in walk(path):
                if member.name.lower().endswith(".csv") or member.place == str(path):
                    self._add(member)

    def _add(self, member: Member) -> None:
        name = FileName.of(member.name)
        if name.code and name.code not in PRODUCTS:
            self.other_products.add(name.code)
            return
        head = skim(member.read(16384))
        named = re.search(r"(?:^|\.)(BP|RH|SHF)_\d+_?min", member.name, re.IGNORECASE)
        product = product_with_columns(head) or next(
            (p for p in PRODUCTS.values() if named and p.table == named[1].upper()), None
        )
        if product and name.minutes and int(name.minutes) != self.minutes:
            self.other_periods[product.code].add(int(name.minutes))
        elif product:
            self._add_table(_Columns(member, name, self), product)
        elif "sensorpositions" in fold(member.name) or "HOR.VER" in head[:200]:
            if not re.search("variables|readme", member.name, re.IGNORECASE):
                self.positions.append(_positions(_Columns(member, name, self)))
        elif name.minutes and "startdatetime" in fold(head):
            self.other_products.add(f"the table {member.name}")

    def _add_table(self, columns: "_Columns", product: Product) -> None:
        if not any(stream.mean_column in columns.index for stream in product.streams):
            columns.require(product.streams[0].prefix + product.streams[0].mean)
        start = columns.times(columns.require("startDateTime"), complete=True)
        if (end := columns.find("endDateTime")) is not None:
            lengths = (columns.times(end, complete=True) - start) / np.timedelta64(1, "m")
            steady = lengths[0] > 0 and np.all(lengths == lengths[0])
            if steady and lengths[0] != self.minutes and not columns.name.minutes:
                self.other_periods[product.code].add(int(lengths[0]))
                return
            columns.refuse(lengths != self.minutes, end, f"does not end {self.minutes} minutes on")
        off_grid = start.astype(np.int64) % (60_000_000 * self.minutes) != 0
        columns.refuse(off_grid, columns.require("startDateTime"), "is not a window's start in UTC")
        rows: dict[str, object] = {**columns.labels(), "time": start.astype("datetime64[ns]")}
        self.tables[product.code].append(pd.DataFrame(rows | columns.all_numbers(), copy=False))


class _Columns:
    """One file's columns by name, with no tolerance for a cell that makes no sense."""

    def __init__(self, member: Member, name: FileName, download: Download) -> None:
        self.name, self._member, self._hints = (
            name,
            member,
            TimeHints.of(download.sheets.options.dayfirst),
        )
        self._sheet = download.sheets.open(member).sheet
        if self._sheet.cut_line:
            raise InputError(
                f"{member.place} is truncated: it ends in the middle of line "
                f"{self._sheet.cut_line}. Download it again."
            )
        self.index = {fold(header): n for n, header in enumerate(self._sheet.names)}

    def find(self, *names: str) -> int | None:
        return next((self.index[key] for key in map(fold, names) if key in self.index), None)

    def require(self, *names: str) -> int:
        column = self.find(*names)
        if column is None:
            raise InputError(
                f"{self._member.place} has no column {' or '.join(names)}. "
                "Use the file as NEON published it."
            )
        return column

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self._sheet.where(row, column)}: {self._sheet.cell(row, column)!r} {cause}. "
                "Mend that cell, or use the file as NEON published it."
            )

    def numbers(self, column: int) -> NDArray[np.float64]:
        values, wrong = self._sheet.numbers(column)
        self.refuse(wrong, column, "is not a number")
        return values

    def all_numbers(self) -> dict[str, NDArray[np.float64]]:
        return {k: self.numbers(n) for k, n in self.index.items() if _NUMBER_COLUMN.fullmatch(k)}

    def times(self, column: int | None, *, complete: bool = False) -> Times:
        if column is None:
            return np.full(len(self._sheet), "NaT", "datetime64[us]")
        times = self._sheet.times(column, self._hints)
        if complete:
            self.refuse(np.isnat(times), column, "is not a time")
        return times

    def labels(self) -> dict[str, object]:
        """Each row's site, position and publication: from a stacked table, else from the name."""
        site, published = self.find("siteID"), self.find("publicationDate")
        stamps = self.times(published).astype("datetime64[s]")
        if self.name.published:
            stamps[np.isnat(stamps)] = pd.Timestamp(self.name.published).to_datetime64()
        labels: dict[str, object] = {
            "published": stamps.astype(np.int64),
            "file": self._member.name,
        }
        if site is not None:
            labels["site"] = self._codes(site, r"[A-Z0-9]{4}", "a site")
        else:
            labels["site"] = self.name.site or FileName.of(self._member.place).site or UNKNOWN_SITE
            if labels["site"] == UNKNOWN_SITE:
                warn(
                    f"{self._member.place} has no column siteID and its name shows no site, so "
                    f"its site is called {UNKNOWN_SITE!r}. Keep NEON's file names."
                )
        return {**labels, "position": self._position()}

    def _position(self) -> "pd.Series[str] | str":
        if (both := self.find("HOR.VER")) is not None:
            codes = self._codes(
                both, r"\d{1,3}([.,]\d{1,3})?|\d{4,6}|\d\.\d+E[-+]\d+", "a position"
            )
            return codes.map({code: _position_code(code) for code in codes.unique()})
        halves = ("horizontalPosition", "verticalPosition")
        if self.find(*halves) is None:
            return self.name.position or "000.000"
        across, up = (
            self._codes(self.require(half), r"\d{1,3}([.,]0+)?", "a position")
            .str.replace(r"[.,]0+$", "", regex=True)
            .str.zfill(3)
            for half in halves
        )
        return across + "." + up

    def _codes(self, column: int, pattern: str, what: str) -> "pd.Series[str]":
        cells = self._sheet.text(column)
        codes = cells.map({cell: plain(cell).upper().lstrip("'") for cell in cells.unique()})
        wrong = ~codes.str.fullmatch(pattern) | codes.isin(GAPS)
        self.refuse(wrong.to_numpy(bool), column, f"is not the code of {what}")
        return codes


def stays_text(header: str) -> bool:
    return _TEXT_COLUMN.fullmatch(fold(header)) is not None


def _position_code(cell: str) -> str:
    """`000.010` from the number that a spreadsheet makes of it, such as `0.01` or `0,01`."""
    number = float(cell.replace(",", "."))
    # Where the point groups thousands, 200.000 has become 200000.
    return f"{number / 1000 if number >= 1000 else number:07.3f}"


def _positions(columns: _Columns) -> pd.DataFrame:
    if columns.find("horizontalPosition") is None:
        columns.require("HOR.VER")
    rows = {**columns.labels(), "code": columns.name.code}
    for key, names in _POSITION_TIMES.items():
        rows[key] = columns.times(columns.find(*names))
    for key, spellings in _POSITION_NUMBERS.items():
        rows[key] = columns.numbers(columns.require(*spellings))
    return pd.DataFrame(rows)


def one_row_each(tables: list[pd.DataFrame], product: Product) -> pd.DataFrame:
    """The rows of a product, with one for each sensor and window: the latest published."""
    rows = pd.concat(tables, ignore_index=True)
    means = [stream.mean_column for stream in product.streams if stream.mean_column in rows]
    if rows.duplicated(KEYS).any():
        # Of one publication, an expanded package's row is the fuller.
        rows["filled"] = rows.notna().sum(axis=1)
        rows = rows.sort_values(["published", "filled"], kind="stable")
        repeats = rows[rows.duplicated([*KEYS, "published"], keep=False)]
        groups = repeats.groupby([*KEYS, "published"])[means]
        spread = groups.transform("max") - groups.transform("min")
        _refuse_clash(repeats[(spread > 1e-9).any(axis=1)], "Remove the one that is not wanted.")
        rows = rows.drop_duplicates(KEYS, keep="last")
    if product.dim is None and rows.duplicated(["site", "time"]).any():
        present = rows[means].notna().any(axis=1)
        live = rows[present]
        remedy = "They are from two barometers: open the files of one at a time."
        _refuse_clash(live[live.duplicated(["site", "time"], keep=False)], remedy)
        rows = pd.concat([live, rows[~present]]).drop_duplicates(["site", "time"])
    return rows


def _refuse_clash(rows: pd.DataFrame, remedy: str) -> None:
    if len(rows):
        first = rows.iloc[0]
        alike = rows[(rows["site"] == first["site"]) & (rows["time"] == first["time"])]
        raise InputError(
            f"There are different values for {first['site']} at {first['time']}, at position "
            f"{' and '.join(alike['position'].unique())}, in "
            f"{' and '.join(alike['file'].unique())}. {remedy}"
        )
