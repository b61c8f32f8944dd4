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
from xneon.io.neon._stacking import Columns, Labels
from xneon.io.text._cells import GAPS, fold, plain
from xneon.io.text._sheets import Sheets
from xneon.io.text._times import TimeHints, Times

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
    tables: dict[str, list[Columns]] = field(default_factory=lambda: defaultdict(list))
    positions: list[Columns] = field(default_factory=list)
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
            self._add_table(_File(member, name, self), product)
        elif "sensorpositions" in fold(member.name) or "HOR.VER" in head[:200]:
            if not re.search("variables|readme", member.name, re.IGNORECASE):
                self.positions.append(_positions(_File(member, name, self)))
        elif name.minutes and "startdatetime" in fold(head):
            self.other_products.add(f"the table {member.name}")

    def _add_table(self, columns: "_File", product: Product) -> None:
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
        rows = {**columns.labels(), "time": start.astype("datetime64[ns]"), **columns.all_numbers()}
        self.tables[product.code].append(rows)


class _File:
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

    def __len__(self) -> int:
        return len(self._sheet)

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

    def labels(self) -> Columns:
        """Each row's site, position and publication: from a stacked table, else from the name."""
        site, published = self.find("siteID"), self.find("publicationDate")
        named = np.datetime64(pd.Timestamp(self.name.published or "1970"), "s")
        stamps = np.broadcast_to(named, len(self))
        if published is not None:
            own = self.times(published).astype("datetime64[s]")
            stamps = np.where(np.isnat(own), named, own)
        labels: Columns = {
            "published": stamps.view(np.int64),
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
        labels["position"] = self._position()
        return {
            k: Labels.alike(v, len(self)) if isinstance(v, str) else v for k, v in labels.items()
        }

    def _position(self) -> Labels | str:
        if (both := self.find("HOR.VER")) is not None:
            pattern = r"\d{1,3}([.,]\d{1,3})?|\d{4,6}|\d\.\d+E[-+]\d+"
            return self._codes(both, pattern, "a position").respelt(_position_code)
        halves = ("horizontalPosition", "verticalPosition")
        if self.find(*halves) is None:
            return self.name.position or "000.000"
        across, up = (
            self._codes(self.require(half), r"\d{1,3}([.,]0+)?", "a position").respelt(_half_code)
            for half in halves
        )
        count = len(up.names)
        numbers, pairs = pd.factorize(across.numbers * count + up.numbers)
        return Labels(numbers, [f"{across.names[n // count]}.{up.names[n % count]}" for n in pairs])

    def _codes(self, column: int, pattern: str, what: str) -> Labels:
        rows, cells = pd.factorize(self._sheet.text(column))
        codes = [plain(cell).upper().lstrip("'") for cell in cells]
        wrong = np.array([code in GAPS or not re.fullmatch(pattern, code) for code in codes])
        self.refuse(wrong[rows], column, f"is not the code of {what}")
        return Labels(rows, codes)


def stays_text(header: str) -> bool:
    return _TEXT_COLUMN.fullmatch(fold(header)) is not None


def _half_code(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", cell).zfill(3)


def _position_code(cell: str) -> str:
    """`000.010` from the number that a spreadsheet makes of it, such as `0.01` or `0,01`."""
    number = float(cell.replace(",", "."))
    # Where the point groups thousands, 200.000 has become 200000.
    return f"{number / 1000 if number >= 1000 else number:07.3f}"


def _positions(columns: _File) -> Columns:
    if columns.find("horizontalPosition") is None:
        columns.require("HOR.VER")
    rows = {**columns.labels(), "code": Labels.alike(columns.name.code, len(columns))}
    for key, names in _POSITION_TIMES.items():
        rows[key] = columns.times(columns.find(*names))
    for key, spellings in _POSITION_NUMBERS.items():
        rows[key] = columns.numbers(columns.require(*spellings))
    return rows
