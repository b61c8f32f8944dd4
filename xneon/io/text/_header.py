"""The facts that a table's header states, found by the patterns of its dialect."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._toml_files import Table
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.io.text._cells import number
from xneon.io.text._layout import HEAD_LINES
from xneon.meaning.dialects._choice import TableDialect, line_with
from xneon.meaning.dialects._patterns import compiled_for

_POSITION = {
    "latitude": ("latitude", LATITUDE),
    "longitude": ("longitude", LONGITUDE),
    "altitude": ("altitude", ALTITUDE),
    "ground_altitude": ("altitude", GROUND_ALTITUDE),
}
_BY_COLUMN = ("column_missing", "column_scales", "column_offsets")
_FOR_THE_READER = (*_POSITION, *_BY_COLUMN, "names", "missing", "utc_offset", "date")
_AMOUNT = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))\W*([SW]\b)?")
_LONGEST_SEARCHED = 2000


class TextHeader:
    """`beside` is the text of a file that holds more of the header."""

    def __init__(
        self, lines: Sequence[str], file_name: str, dialect: TableDialect, beside: str = ""
    ) -> None:
        # macOS may store an accent apart from its letter.
        file_name = unicodedata.normalize("NFC", file_name)
        self._name, self._patterns = file_name, dialect.header
        self.line = _stated_header_line(dialect.table.get("header_line"), lines)
        # A spreadsheet quotes these lines, and pads them with separators.
        self._lines = [
            line.replace('"', "").strip().rstrip(",;\t ")
            for line in (*lines[: self.line or HEAD_LINES], *beside.split("\n"), file_name)
        ]

    def all(self, key: str, site: str = "") -> list[str]:
        pattern = self._patterns.get(key)
        if not isinstance(pattern, str):
            return self._lines[pattern - 1 : pattern] if pattern else []
        longest = None if key in (*_BY_COLUMN, "names") else _LONGEST_SEARCHED
        lines = [line[:longest] for line in self._lines]
        expression = pattern.replace("{site}", re.escape(site))
        found = filter(None, map(compiled_for(pattern, lines, expression=expression).search, lines))
        return [" ".join(filter(None, match.groups())).strip() for match in found]

    def first(self, key: str, site: str = "") -> str:
        return next(iter(self.all(key, site)), "")

    @property
    def attrs(self) -> dict[str, str]:
        """The facts that become global attributes."""
        keys = (key for key in self._patterns if key not in _FOR_THE_READER)
        return {key: value for key in keys if (value := self.first(key))}

    def table_keys(self, table: Table) -> Table:
        """A dialect's `[table]`, with what this file says for itself."""
        keys = {key: value for key, value in table.items() if key != "header_line"}
        keys["missing"] = [*table.get("missing", ()), *self.all("missing")]
        if "names" not in table and (names := _items(self.first("names"))):
            keys["names"] = names
        return keys if self.line is None else keys | {"header_line": self.line}

    @property
    def day(self) -> np.datetime64 | None:
        """The day on which the table begins."""
        digits = re.findall(r"\d{1,4}", self.first("date"))
        try:
            year, month, day = map(int, digits[:3])
            return np.datetime64(f"{year:04}-{month:02}-{day:02}")
        except ValueError:
            return None

    def by_column(self, key: str, count: int) -> dict[int, float]:
        """A list with a number for each column. It may leave out the first, which is the time."""
        items = _items(self.first(key))
        values = [number(item.replace(",", "."), ".") for item in items]
        if items and (len(items) not in (count, count - 1) or None in values):
            raise InputError(
                f"{self._name}: its header should list a number for each of its {count} columns "
                f"({key}), but has {' '.join(items)!r:.80}. Mend that line."
            )
        return {n: v for n, v in enumerate(values, count - len(items)) if v is not None and v == v}

    def legend(self, pattern: str) -> dict[str, dict[str, Any]]:
        """What the lines above the header say of each column, by its name."""
        lines = [line[:_LONGEST_SEARCHED] for line in self._lines]
        found = filter(None, map(compiled_for(pattern, lines).search, lines))
        return {
            match["name"].strip(): {k: v.strip() for k, v in match.groupdict().items() if v}
            for match in found
            if match["name"]
        }

    def with_position(self, ds: xr.Dataset, site: str = "") -> xr.Dataset:
        """With the stated position as coordinates, but for those that the table has as columns."""
        coords: dict[str, xr.Variable] = {}
        for key, (name, kind) in _POSITION.items():
            if name not in ds.variables and (found := _AMOUNT.match(self.first(key, site))):
                value = float(found[1].replace(",", "."))
                value = -abs(value) if found[2] else value
                # Loggers write -999 or -9999 where they have not been told.
                if kind.plausible[0] <= value <= kind.plausible[1] and value != -999:
                    attrs = {"standard_name": kind.standard_names[0], "units": kind.si}
                    coords[name] = xr.Variable((), value, attrs)
        return ds.assign_coords(coords) if coords else ds


def _stated_header_line(stated: int | str | None, lines: Sequence[str]) -> int | None:
    """From 1. A pattern finds the line itself or, with a group, its number."""
    if not isinstance(stated, str):
        return stated
    if (line := line_with(stated, lines)) is None:
        return None
    found = compiled_for(stated, [lines[line]]).search(lines[line])
    digits = (found[1] or "") if found and found.groups() else ""
    return int(digits[:9]) if digits.isdecimal() else line + 1


def _items(text: str) -> list[str]:
    return [item for item in re.split(r"[;\s]+" if ";" in text else r"[,\s]+", text) if item]
