"""Reads the data tables and sensor positions of a NEON download into rows."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from xneon._text_files import skim
from xneon.io._archive import Member, walk
from xneon.io._options import Options
from xneon.io.neon._bundle import Bundles
from xneon.io.neon._bundle_terms import BUNDLE, is_bundle
from xneon.io.neon._file_columns import FileColumns, stays_text
from xneon.io.neon._file_names import FileName, code_of_folder
from xneon.io.neon._products import (
    BY_CODE,
    NeonProduct,
    product_with_columns,
    product_with_table,
    side_table,
)
from xneon.io.neon._stacking import Columns, Labels
from xneon.io.text._cells import fold
from xneon.io.text._sheets import Sheets

# A column of the sensor positions, and its names in older and newer files.
_POSITION_TIMES = {
    "start": ("start", "positionStartDateTime", "startDateTime"),
    "end": ("end", "positionEndDateTime", "endDateTime"),
    "reference_start": ("referenceStart", "referenceLocationIDStartDateTime"),
    "reference_end": ("referenceEnd", "referenceLocationIDEndDateTime"),
}
_POSITION_NUMBERS = {
    "latitude": ("referenceLatitude", "locationReferenceLatitude"),
    "longitude": ("referenceLongitude", "locationReferenceLongitude"),
    "elevation": ("referenceElevation", "locationReferenceElevation"),
    "offset": ("zOffset",),
}


class Download:
    """The rows of the tables of one averaging period, and what else was seen.

    `depths` are those of the soil water probes, laid out as `positions` are.
    """

    def __init__(self, minutes: int, options: Options, reference_gases: bool) -> None:
        self.minutes, self._sheets = minutes, Sheets(options, stays_text)
        self.bundles = Bundles(minutes, reference_gases)
        self.tables: dict[NeonProduct, list[Columns]] = defaultdict(list)
        self.positions: list[Columns] = []
        self.depths: list[Columns] = []
        self.other_periods: dict[NeonProduct, set[int]] = defaultdict(set)
        self.other_products: set[str] = set()

    def read(self, paths: Iterable[Path]) -> None:
        for path in paths:
            for member in walk(path):
                named = member.place == str(path)
                if is_bundle(member, named=named):
                    for product, rows in self.bundles.read(member):
                        self.tables[product].append(rows)
                elif named or member.name.lower().endswith(".csv"):
                    self._add(member)

    def _add(self, member: Member) -> None:
        name = FileName.of(member.name)
        if name.code and name.code not in BY_CODE:
            self.other_products |= {name.code} - {BUNDLE}
            return
        head = skim(member.read(16384))
        product = product_with_columns(head) or product_with_table(member.name)
        if product and name.minutes and int(name.minutes) != self.minutes:
            self.other_periods[product].add(int(name.minutes))
        elif product:
            self._add_table(FileColumns(member, self._sheets), product)
        elif (side := side_table(head)) == "depths":
            self.depths.append(_depths(FileColumns(member, self._sheets)))
        elif "sensorpositions" in fold(member.name) or side == "positions":
            if not re.search("variables|readme", member.name, re.IGNORECASE):
                code = name.code or code_of_folder(member.place)
                self.positions.append(_position_rows(FileColumns(member, self._sheets), code))
        elif name.minutes and "startdatetime" in fold(head):
            self.other_products.add(f"the table {member.name}")

    def _add_table(self, columns: FileColumns, product: NeonProduct) -> None:
        present = set(map(product.column, columns.index))
        if not any(stream.mean_column in present for stream in product.streams):
            columns.require(product.streams[0].prefix + product.streams[0].mean)
        start = columns.times(columns.require("startDateTime"), complete=True)
        if (end := columns.find("endDateTime")) is not None:
            lengths = (columns.times(end, complete=True) - start) / np.timedelta64(1, "m")
            steady = lengths[0] > 0 and np.all(lengths == lengths[0])
            if steady and lengths[0] != self.minutes and not columns.name.minutes:
                self.other_periods[product].add(int(lengths[0]))
                return
            columns.refuse(lengths != self.minutes, end, f"does not end {self.minutes} minutes on")
        off_grid = start.astype(np.int64) % (60_000_000 * self.minutes) != 0
        columns.refuse(off_grid, columns.require("startDateTime"), "is not a window's start in UTC")
        rows = columns.labels() | {"time": start.astype("datetime64[ns]")}
        self.tables[product].append(rows | columns.all_numbers(product))


def _dated(columns: FileColumns, code: str) -> Columns:
    rows = {**columns.labels(), "code": Labels.alike(code, len(columns))}
    return rows | {k: columns.times(columns.find(*names)) for k, names in _POSITION_TIMES.items()}


def _position_rows(columns: FileColumns, code: str) -> Columns:
    if columns.find("horizontalPosition") is None:
        columns.require("HOR.VER")
    numbers = {k: columns.numbers(columns.require(*n)) for k, n in _POSITION_NUMBERS.items()}
    return _dated(columns, code) | numbers


def _depths(columns: FileColumns) -> Columns:
    unknown = dict.fromkeys(_POSITION_NUMBERS, np.full(len(columns), np.nan))
    depths = columns.numbers(columns.require("sensorDepth"))
    return _dated(columns, "") | unknown | {"offset": depths}
