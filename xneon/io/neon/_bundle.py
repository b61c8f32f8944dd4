"""Reads the `dp01` tables of the eddy covariance bundle's HDF5 files into rows."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io._archive import Member
from xneon.io.neon._bundle_terms import BUNDLE, GROUPS, product_of, unit_text, variable_name
from xneon.io.neon._file_columns import file_labels
from xneon.io.neon._products import NeonProduct
from xneon.io.neon._stacking import Columns, Labels
from xneon.sources._labels import label_text

_SUBGROUP = re.compile(r"(?:(\d{3})_(\d{3})|([A-Za-z]\w*))_(\d+)m")
# The fields of each kind of table, with their names in NEON's other products.
_FIELDS = {
    "data": {
        "mean": "mean",
        "min": "minimum",
        "max": "maximum",
        "vari": "variance",
        "numSamp": "numpts",
    },
    "ucrt": {"se": "stdermean"},
    "qfqm": {"qfFinl": "finalqf", "qfSci": "finalqfscirvw", "qfSciRevw": "finalqfscirvw"},
}
_SECOND = 10**9
_MINUTE = 60 * _SECOND


class Tower(NamedTuple):
    """A site's attributes: `heights` above the ground, from the lowest level."""

    latitude: float
    longitude: float
    elevation: float
    heights: tuple[float, ...]

    def height_of(self, position: str) -> float:
        number, between = divmod(int(position[-3:]), 10)
        on_it = position.startswith("000") and not between and 0 < number <= len(self.heights)
        return self.heights[number - 1] if on_it else np.nan


class Bundles:
    """The files of one call. `towers` has each site's, by the first time of each file."""

    def __init__(self, minutes: int, reference_gases: bool) -> None:
        self._minutes, self._references = minutes, reference_gases
        self._products: dict[str, NeonProduct] = {}
        self.files = 0
        self.towers: dict[str, dict[np.datetime64, Tower]] = {}
        self.periods: set[int] = set()

    def read(self, member: Member) -> list[tuple[NeonProduct, Columns]]:
        try:
            import h5py
        except ImportError:
            raise InputError(
                f"{member.place} is of NEON's eddy covariance bundle, which xneon reads through "
                "h5py. Install that, as with pip install 'xneon[hdf5]'."
            ) from None
        try:
            # Without a lock, which some network file systems refuse.
            with h5py.File(member.path or io.BytesIO(member.read(-1)), "r", locking=False) as file:
                sites = [name for name in file if f"{name}/dp01/data" in file]
                found = [each for site in sites for each in self._site(file[site], site, member)]
        except InputError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{member.place} is truncated, damaged or not as NEON published it ({error}). "
                "Download it again."
            ) from error
        if not sites:
            raise InputError(
                f"{member.place} has no group SITE/dp01/data, so it is not of {BUNDLE}. Open "
                "netCDF files with xneon.open_dataset."
            )
        self.files += 1
        return found

    def _site(self, root: Any, site: str, member: Member) -> list[tuple[NeonProduct, Columns]]:
        found = []
        for group, subgroup, label in self._wanted(root["dp01/data"]):
            for term, table in root["dp01/data"][group][subgroup].items():
                rows = _rows(root["dp01"], f"{group}/{subgroup}/{term}", self._minutes)
                if count := len(rows["time"]):
                    labels = {"site": site, "position": label}
                    rows |= {key: Labels.alike(text, count) for key, text in labels.items()}
                    product = self._product(group, term, _units(table), member)
                    found.append((product, rows | file_labels(member, count)))
        if found:
            first = min(rows["time"].min() for _, rows in found)
            self.towers.setdefault(site, {})[first] = _tower(root.attrs)
        return found

    def _wanted(self, data: Any) -> Iterator[tuple[str, str, str]]:
        for group in (name for name in GROUPS if name in data):
            for subgroup, terms in data[group].items():
                named = _SUBGROUP.fullmatch(subgroup)
                if named and len(terms) and bool(named[3]) == self._references:
                    self.periods.add(int(named[4]))
                    if int(named[4]) == self._minutes:
                        yield group, subgroup, named[3] or f"{named[1]}.{named[2]}"

    def _product(self, group: str, term: str, units: str, member: Member) -> NeonProduct:
        name = variable_name(group, term)
        if name not in self._products:
            self._products[name] = product_of(group, term, units, of_references=self._references)
        if (earlier := self._products[name].streams[0].units) != units:
            raise InputError(
                f"{group}/{term} is in {units!r} in {member.place}, but elsewhere in {earlier!r}. "
                "Open the files separately."
            )
        return self._products[name]


def _units(table: Any) -> str:
    """The attribute has a unit for each field, in their order; or one for all."""
    units = [label_text(unit) for unit in np.ravel(table.attrs.get("unit", []))]
    if len(units) not in (1, len(table.dtype.names)):
        raise ValueError(f"{table.name} has {len(units)} units for its fields")
    return unit_text(units[0 if len(units) == 1 else table.dtype.names.index("mean")].strip())


def _rows(dp01: Any, path: str, minutes: int) -> Columns:
    """A term's statistics, with the standard errors and flags of the same windows."""
    data = dp01["data"][path][()]
    start, end = _ticks(data["timeBgn"]), _ticks(data["timeEnd"])
    # Some groups give the time of a window's last sample as its end.
    short = -(end - start) % _MINUTE
    end += short[short <= _SECOND].max(initial=0)
    rows: Columns = {"time": start.view("datetime64[ns]"), "end": end}
    for kind, fields in _FIELDS.items():
        if f"{kind}/{path}" in dp01:
            table = data if kind == "data" else dp01[kind][path][()]
            at = np.arange(len(data)) if table is data else _matching(table, data)
            for field in fields.keys() & table.dtype.names:
                rows[fields[field]] = np.append(table[field].astype(float), np.nan)[at]
    if "stdermean" not in rows and {"variance", "numpts"} <= rows.keys():
        # Which is how NEON has it.
        rows["stdermean"] = np.sqrt(
            rows["variance"] / np.where(rows["numpts"], rows["numpts"], np.nan)
        )
    # A day without a measurement has one blank row from midnight to midnight.
    kept = ~(np.isnan(rows["mean"]) & (end - start > 2 * minutes * _MINUTE))
    return {key: values[kept] for key, values in rows.items()}


def _matching(table: Array, data: Array) -> Array:
    """The row of `table` for each row of `data`; -1 for none."""
    rows = {stamp: row for row, stamp in enumerate(table["timeBgn"].tolist())}
    return np.array([rows.get(stamp, -1) for stamp in data["timeBgn"].tolist()], np.intp)


def _ticks(stamps: Array) -> Array:
    times = pd.to_datetime(stamps.astype("S").astype(str), format="ISO8601", utc=True)
    if times.hasnans:
        raise ValueError("a row has no time")
    return times.tz_convert(None).as_unit("ns").to_numpy(copy=True).view(np.int64)


def _tower(attrs: Any) -> Tower:
    def numbers(key: str) -> list[float]:
        with suppress(KeyError, ValueError):
            texts = [v.decode() if isinstance(v, bytes) else str(v) for v in np.ravel(attrs[key])]
            return [float(text) for text in " ".join(texts).replace(",", " ").split()]
        return []

    north, east, up = ([*numbers(key), np.nan][0] for key in ("LatTow", "LonTow", "ElevRefeTow"))
    return Tower(north, east, up, tuple(numbers("DistZaxsLvlMeasTow")))
