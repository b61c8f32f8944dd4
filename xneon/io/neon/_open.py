"""Open NEON's downloads as one Dataset."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import joined, option
from xneon._user_files import skim
from xneon.catalog._attributes import BY_PLOT
from xneon.companions._sources import text_labels
from xneon.io._archive import Member, walk, without_litter
from xneon.io._formats import PathArgument, expanded
from xneon.io._options import Options
from xneon.io._parts import rises
from xneon.io.neon._bundle import BUNDLE, GROUPS, REFERENCE, Bundles, is_bundle
from xneon.io.neon._products import (
    BY_CODE,
    PRODUCTS,
    FileName,
    NeonProduct,
    code_of_folder,
    product_with_columns,
    product_with_table,
    side_table,
)
from xneon.io.neon._tables import (
    Columns,
    FileColumns,
    Labels,
    as_rows,
    labels_in,
    one_row_each,
    releases,
    stays_text,
)
from xneon.io.neon._variables import (
    Places,
    RowPlaces,
    name_lone_sensors,
    positions_of,
    window_product,
)
from xneon.io.text._cells import fold
from xneon.io.text._open_sheet import Sheets
from xneon.outputs._assemble import dataset_attrs, window_coordinates
from xneon.outputs._inherited import RELEASES
from xneon.timeaxis._clock import SECOND
from xneon.timeaxis._windows import read_duration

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


USUAL_PERIOD = "30min"
_READS = ", ".join([*(f"{p.codes} ({p.title})" for p in PRODUCTS), f"{BUNDLE} (trace gases)"])


def open_neon(
    *paths: PathArgument,
    period: str = USUAL_PERIOD,
    reference_gases: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read NEON's products of the air, the soil and trace gases, for any number of sites.

    They are pressure (DP1.00004), humidity (DP1.00098), aspirated air temperature (DP1.00002 and
    DP1.00003), the soil's heat flux, temperature, water and CO2 (DP1.00040, DP1.00041, DP1.00094
    and DP1.00095), and the ``dp01`` tables of the eddy covariance bundle (DP4.00200). Where two
    files cover one window, the later publication wins.

    Args:
        *paths: Portal zips (read in place), folders, monthly files or stacked tables; also lists
            of them, and patterns such as ``"downloads/*.zip"``.
        period: The averaging period of the tables to read: ``"30min"`` or ``"1min"``, and for the
            bundle also ``"9min"``, ``"2min"`` and others.
        reference_gases: Read the bundle's reference gases, in place of its levels.
        dayfirst: As in :func:`open_table`, for files that a spreadsheet has saved.
        decimal: As in :func:`open_table`.
        encoding: As in :func:`open_table`.

    Returns:
        The products' variables with their companions, along ``site``, ``time`` (the window's
        start, in UTC) and each product's sensors. The attribute ``neon_releases`` has the release
        of each month.
    """
    if not (files := without_litter(expanded(paths))):
        raise InputError("open_neon needs a path: a zip, a folder or a table from NEON's portal.")
    options = Options.of(False, dayfirst=dayfirst, decimal=decimal, encoding=encoding)
    download = Download(_minutes(period), options, reference_gases)
    download.read(files)
    _check_contents(download, files, reference_gases)
    order = dict.fromkeys([*PRODUCTS, *download.tables])
    rows = {each: as_rows(download.tables.pop(each)) for each in order if each in download.tables}
    listed = _sensor_positions(download, rows)
    rows = {product: one_row_each(rows.pop(product), product) for product in list(rows)}
    axes = _axes(rows)
    places, depths = Places(axes), as_rows(download.depths) if download.depths else None
    products = []
    for product, table in rows.items():
        grid = RowPlaces(table, product, axes)
        if product.levels:
            places.add_sensors(product, grid, listed.get(product), depths)
        streams = [stream for stream in product.streams if stream.mean_column in table]
        products += [window_product(grid, stream, download.minutes) for stream in streams]
    if download.bundles.towers:
        places.add_towers(download.bundles.towers)
    coords = _coordinates(axes, rows, download.minutes) | places.coordinates()
    ds = xr.merge(products, join="exact", compat="override").assign_coords(coords)
    titles = {product.codes: product.title for product in rows}
    about = {
        "title": f"NEON {', '.join(titles.values())}",
        "source": f"National Ecological Observatory Network, {', '.join(titles)}",
    }
    if tags := releases(rows):
        about[RELEASES] = tags
    ds.attrs = dataset_attrs("open_neon", about)
    ds.encoding["source"] = str(files[0].absolute())
    return ds


def _minutes(period: str) -> int:
    try:
        minutes = read_duration(period, "period") / (60 * SECOND)
    except InputError:
        minutes = np.nan
    if not minutes >= 1 or minutes % 1:
        raise InputError(
            option("period", period) + " is not one of NEON's. Pass '30min', '9min' or '1min'."
        )
    return int(minutes)


def _preference(position: str) -> tuple[bool, str]:
    """Soil plots are 001 to 099, the tower is 000, and aquatic stations are beyond."""
    return re.match(r"0(?!00)", position) is None, position


def _check_contents(download: Download, files: list[Path], reference_gases: bool) -> None:
    where = ", ".join(map(str, files[:3])) + (", ..." if len(files) > 3 else "")
    lacking = {
        p.title: own for p, own in download.other_periods.items() if p not in download.tables
    }
    bundles = download.bundles
    if reference_gases and not bundles.periods:
        raise InputError(f"{where} has no reference gases. They are in the files of {BUNDLE}.")
    if bundles.periods and not bundles.towers:
        lacking["reference gases" if reference_gases else "the eddy covariance bundle"] = (
            bundles.periods
        )
    remedies: list[str] = [
        f"{where} has no {download.minutes}-minute table of {title}. To read it, pass "
        + joined(" or ", (option("period", f"{minutes}min") for minutes in sorted(periods)))
        + "."
        for title, periods in lacking.items()
    ]
    if bundles.files and not bundles.periods:
        remedies.append(f"Of {BUNDLE}, {where} has no table in the groups {', '.join(GROUPS)}.")
    if others := ", ".join(sorted(download.other_products)):
        remedies.append(f"{where} holds {others}, which xneon does not read. It reads {_READS}.")
    if not download.tables:
        raise InputError(
            joined(" ", remedies)
            or f"{where} holds no NEON data table. Pass a download of {_READS}."
        )
    if remedies:
        warn(joined(" ", ["Some files were left out.", *remedies]))


def _sensor_positions(
    download: Download, rows: dict[NeonProduct, pd.DataFrame]
) -> dict[NeonProduct, pd.DataFrame]:
    if not download.positions:
        return {}
    positions = as_rows(download.positions)
    placed = {product: table for product, table in rows.items() if product.levels}
    found = {product: positions_of(product, positions, placed) for product in placed}
    listed = {product: own for product, own in found.items() if own is not None}
    for product, own in listed.items():
        name_lone_sensors(rows[product], own)
    return listed


def _axes(rows: dict[NeonProduct, pd.DataFrame]) -> dict[str, "pd.Index[Any]"]:
    ticks = np.concatenate([table["time"].to_numpy().view(np.int64) for table in rows.values()])
    if not rises(ticks):
        ticks.sort()
        ticks = ticks[np.r_[True, ticks[1:] > ticks[:-1]]]
    sites = {site for table in rows.values() for site in labels_in(table["site"])}
    sensors: dict[str, set[str]] = defaultdict(set)
    for product, table in rows.items():
        if product.dim:
            sensors[product.dim].update(labels_in(table["position"]))
    return {
        "site": pd.Index(sorted(sites)),
        "time": pd.DatetimeIndex(ticks.view("datetime64[ns]"), copy=False),
        **{dim: pd.Index(sorted(labels, key=_preference)) for dim, labels in sensors.items()},
    }


def _coordinates(
    axes: dict[str, "pd.Index[Any]"], rows: dict[NeonProduct, pd.DataFrame], minutes: int
) -> dict[str, xr.Variable]:
    starts = axes["time"].to_numpy()
    ticks = np.repeat(starts.view(np.int64), 2).reshape(-1, 2)
    if all("end" in table for table in rows.values()):
        for table in rows.values():
            np.maximum.at(ticks[:, 1], np.searchsorted(starts, table["time"]), table["end"])
    else:
        ticks[:, 1] += minutes * 60_000_000_000
    coords = window_coordinates(
        "time", ticks.view(starts.dtype), long_name="start of the window, UTC", axis="T"
    )
    coords["site"] = text_labels("site", axes["site"], "NEON site")
    for product in rows:
        if dim := product.dim:
            title = f"position of the {product.sensor} (horizontal.vertical)"
            labels = text_labels(dim, axes[dim], product.sensor if dim == REFERENCE else title)
            labels.attrs |= {BY_PLOT: product.by_plot} if product.by_plot else {}
            coords[dim] = labels
    return coords
