"""Lay the rows of a NEON table out as variables, with the position of each sensor."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneon._errors import InputError, first_few, warn
from xneon.companions._flags import OUTCOMES, TESTS, flag_attrs, metric_coordinates
from xneon.companions._links import UNCERTAINTIES
from xneon.companions._sources import ORIGIN, RANDOM_STEP, ROLE, digest, text_labels
from xneon.io._parts import as_index, rises
from xneon.io.neon._bundle import LEVEL, Tower
from xneon.io.neon._products import NeonProduct, NeonStream, Vertical
from xneon.io.neon._tables import UNKNOWN_POSITION, labels_in
from xneon.io.text._cells import fold
from xneon.outputs._describe import COVERAGE_FACTOR, Description, companion_attrs, unit_attrs
from xneon.units._parsing import parse_unit, unit_as_found

_STATISTICS = {
    "minimum": "Minimum",
    "maximum": "Maximum",
    "standard_error": "StdErMean",
    "expanded_uncertainty": "ExpUncert",
}
# Unlike a test that xneon could not run, NEON's -1 does not let a value pass.
_CODES = {"flag_values": np.array([-1, 0, 1], np.int8), "flag_meanings": "unknown pass fail"}
_TEST_NAMES = {
    "validcal": "expired_calibration",
    "suspectcal": "suspect_calibration",
    "sensorerror": "sensor_error",
    "shfcalheater": "heater_quality",
    "shfinsitucor": "in_situ",
}


class RowPlaces:
    """Where each row of a product lies along site, time and sensor."""

    def __init__(
        self, rows: pd.DataFrame, product: NeonProduct, axes: Mapping[str, "pd.Index[Any]"]
    ) -> None:
        self.rows = rows
        sensor = {product.dim: "position"} if product.dim else {}
        keys = {"site": "site", **sensor, "time": "time"}
        self.dims = tuple(keys)
        self._shape = tuple(len(axes[dim]) for dim in keys)
        cells = _places_along(axes["time"], rows["time"])
        for n, (dim, key) in enumerate(list(keys.items())[:-1]):
            if self._shape[n] > 1:
                cells += _places_along(axes[dim], rows[key]) * math.prod(self._shape[n + 1 :])
        # The rows of one sensor's download are the grid already.
        self._cells = None if len(cells) == math.prod(self._shape) and rises(cells) else cells

    def spread(self, values: ArrayLike, blank: Any = np.nan) -> xr.Variable:
        """One value for each row, and `blank` where there is no row."""
        if self._cells is None and np.asarray(values).flags.c_contiguous:
            grid = np.asarray(values, np.result_type(blank)).view()
            # pandas lends its columns read-only, but the rows are not needed after this.
            grid.flags.writeable = True
        else:
            grid = np.full(math.prod(self._shape), blank)
            grid[slice(None) if self._cells is None else self._cells] = values
        return xr.Variable(self.dims, grid.reshape(self._shape))

    def column(self, key: str) -> NDArray[np.float64]:
        if key not in self.rows:
            return np.broadcast_to(np.nan, len(self.rows))
        return self.rows[key].to_numpy(np.float64)


def _places_along(axis: "pd.Index[Any]", labels: "pd.Series[Any]") -> NDArray[np.intp]:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return axis.get_indexer(labels.cat.categories)[labels.cat.codes.to_numpy()]
    known, own = (times.to_numpy().view(np.int64) for times in (axis, labels))
    return np.arange(len(own)) if np.array_equal(known, own) else np.searchsorted(known, own)


def window_product(grid: RowPlaces, stream: NeonStream, minutes: int) -> xr.Dataset:
    """A stream's mean, with whatever companions its tables have."""
    unit = unit_as_found(stream.units)
    of = Description(stream.name, unit, stream.long_name, "", stream.standard_name)
    parts: dict[str, xr.Variable] = {}

    def add(role: str, variable: xr.Variable, attrs: Mapping[str, Any] | None = None) -> None:
        variable.attrs = {ROLE: role, **(attrs or companion_attrs(role, of))}
        parts[role] = variable

    for role, statistic in _STATISTICS.items():
        if (key := stream.column(statistic)) in grid.rows:
            add(role, grid.spread(grid.column(key)))
    if "expanded_uncertainty" in parts:
        add("uncertainty", parts["expanded_uncertainty"] / COVERAGE_FACTOR)
        parts["expanded_uncertainty"].attrs["coverage_factor"] = COVERAGE_FACTOR
    if (key := stream.column("Variance")) in grid.rows:
        attrs = {"long_name": f"variance of {of.long_name}", **unit_attrs(unit, difference=True)}
        attrs["units"] = "K2" if unit.is_temperature else parse_unit(f"({unit.text})^2").text
        add("variance", grid.spread(grid.column(key)), attrs)
    if (key := stream.column("NumPts")) in grid.rows:
        add("count", grid.spread(np.nan_to_num(grid.column(key)).round(), np.int32(0)))
    if stream.quality_column("FinalQF") in grid.rows:
        attrs = companion_attrs("flag", of) | _CODES
        add("flag", grid.spread(_final_flag(grid, stream), np.int8(1)), attrs)
    for role, column in stream.flags.items():
        if (key := fold(column)) in grid.rows:
            attrs = flag_attrs(f"NEON's {column} of {of.long_name}")
            add(role, grid.spread(_codes(grid.column(key)), np.int8(1)), attrs | _CODES)
    for role in ("alpha", "beta"):
        if (key := stream.quality_column(f"{role}QM")) in grid.rows:
            attrs = {"long_name": f"{role} quality metric of {of.long_name}", "units": "percent"}
            add(role, grid.spread(grid.column(key)), attrs)
    coords = {}
    if tests := _tests(grid, stream):
        dim = f"{stream.name}_test"
        attrs = {"long_name": f"quality metrics of {of.long_name}", "units": "percent"}
        add("quality_metrics", _quality_metrics(grid, stream, dim, list(tests.values())), attrs)
        coords = metric_coordinates(stream.name, tests)
    # The same rows are the same source of uncertainty, from a zip or from a folder.
    rows = grid.rows
    origin = digest(
        sorted({*labels_in(rows["file"]), *labels_in(rows["site"])}),
        str(rows["time"].min()),
        len(rows),
    )
    for role in parts.keys() & set(UNCERTAINTIES):
        parts[role].attrs |= {ORIGIN: origin, RANDOM_STEP: 60.0 * minutes}

    companions = {f"{stream.name}_{role}": variable for role, variable in parts.items()}
    mean = grid.spread(grid.column(stream.mean_column))
    mean.attrs = {
        **unit_attrs(unit, difference=False),
        **({"standard_name": stream.standard_name} if stream.standard_name else {}),
        "long_name": stream.long_name,
        "cell_methods": "time: mean",
        **stream.attrs,
        **({"ancillary_variables": " ".join(companions)} if companions else {}),
    }
    return xr.Dataset({stream.name: mean, **companions}, coords)


def _codes(flags: NDArray[np.float64]) -> NDArray[np.int8]:
    """A blank flag vouches for nothing."""
    return np.where(flags == -1, np.int8(-1), flags != 0)


def _final_flag(grid: RowPlaces, stream: NeonStream) -> NDArray[np.int8]:
    """A blank science review objects to nothing."""
    codes = _codes(grid.column(stream.quality_column("FinalQF")))
    reviewed = grid.column(stream.quality_column("FinalQFSciRvw")) >= 1
    codes[reviewed | np.isnan(grid.column(stream.mean_column))] = 1
    return codes


def _tests(grid: RowPlaces, stream: NeonStream) -> dict[str, str]:
    """NEON's names of the tests that have metrics, by xneon's."""
    pattern = re.compile(rf"{stream.quality_column('')}(\w+)passqm")
    found = [match[1] for key in grid.rows if (match := pattern.fullmatch(str(key)))]
    ordered = [*(test for test in TESTS if test in found), *sorted(found)]
    return {_TEST_NAMES.get(test, test): test for test in ordered}


def _quality_metrics(
    grid: RowPlaces, stream: NeonStream, dim: str, tests: list[str]
) -> xr.Variable:
    shares = [
        [grid.spread(grid.column(stream.quality_column(f"{test}{end}QM"))).data for end in OUTCOMES]
        for test in tests
    ]
    return xr.Variable((dim, "outcome", *grid.dims), np.array(shares))


# Each figure of a place, and by how much two rows may differ in it and still agree.
_FIGURES = {"offset": 1e-6, "elevation": 1e-6, "latitude": 1e-4, "longitude": 1e-4}


def positions_of(
    product: NeonProduct, positions: pd.DataFrame, rows: Mapping[NeonProduct, pd.DataFrame]
) -> pd.DataFrame | None:
    """None if there is no file of positions for this product.

    One that has lost its product's code counts only for sensors that no other product has.
    """
    own, unnamed = positions["code"].isin(list(product.tables)), positions["code"] == ""
    if not (own | unnamed).any():
        return None
    rivals = [
        label
        for other, table in rows.items()
        if other is not product and not positions["code"].isin(list(other.tables)).any()
        for label in labels_in(table["position"])
    ]
    unnamed &= ~positions["position"].isin(rivals)
    return positions[own | unnamed]


def name_lone_sensors(rows: pd.DataFrame, listed: pd.DataFrame) -> None:
    """A file that has lost its position with its name is of the only sensor that is listed."""
    if UNKNOWN_POSITION not in rows["position"].cat.categories:
        return
    labels = rows["position"].astype(str)
    for site, entries in listed.groupby("site"):
        if len(known := labels_in(entries["position"])) == 1:
            labels[(rows["site"] == site) & (labels == UNKNOWN_POSITION)] = known[0]
    rows["position"] = labels.astype("category")


def locate(rows: pd.DataFrame, listed: pd.DataFrame) -> pd.DataFrame:
    """Each row's z offset and its reference point's place; NaN where none is listed."""
    found = np.full((len(_FIGURES), len(rows)), np.nan)
    listed = listed[listed["site"].isin(labels_in(rows["site"]))]
    listed = listed.sort_values(["published", "start"], kind="stable", na_position="first")
    # Every month of a download repeats the same rows.
    stated = listed.columns.difference(["published", "file", "release"])
    listed = listed.drop_duplicates(stated, keep="last")
    for (site, position), entries in listed.groupby(["site", "position"]):
        index = np.flatnonzero((rows["site"] == site) & (rows["position"] == position))
        own = as_index(index)
        times = rows["time"].to_numpy()[own].view(np.int64) // 1000
        places, chosen = _places_in_time(entries, times)
        unmoved = np.all(chosen == chosen[:1])
        found[:, own] = places.T[:, chosen[:1] if unmoved else chosen]
    return pd.DataFrame(found.T, rows.index, list(_FIGURES), copy=False)


def _places_in_time(
    entries: pd.DataFrame, times: NDArray[np.int64]
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """One sensor's places, of which the last is nowhere, and the one that holds at each time."""
    places = np.vstack([entries[list(_FIGURES)].to_numpy(float), np.full(len(_FIGURES), np.nan)])
    chosen = np.full(len(times), -1, np.int32)
    records = entries.to_dict("records")
    # From the latest publication back, so that one which has been corrected raises no error.
    for published in entries["published"].unique()[::-1]:
        numbers = np.flatnonzero(entries["published"] == published)
        open_times = chosen < 0
        # A re-surveyed reference point gives one position a row for each survey.
        for surveyed in (True, False):
            for number in numbers[::-1]:
                entry = records[number]
                valid = open_times & _within(times, entry["start"], entry["end"])
                if surveyed:
                    valid &= _within(times, entry["reference_start"], entry["reference_end"])
                    for other in np.unique(chosen[valid & (chosen >= 0)]):
                        _check_agreement(entry, records[other], times[valid & (chosen == other)])
                chosen[valid & (chosen < 0)] = number
    return places, chosen


def _check_agreement(
    one: Mapping[Hashable, Any], other: Mapping[Hashable, Any], times: NDArray[np.int64]
) -> None:
    for figure, tolerance in _FIGURES.items():
        if abs(one[figure] - other[figure]) > tolerance:
            start, end = (pd.Timestamp(tick, unit="us") for tick in (times.min(), times.max()))
            files = " and ".join(dict.fromkeys([one["file"], other["file"]]))
            raise InputError(
                f"In {files}, two rows for {one['site']} {one['position']} overlap from {start} "
                f"to {end}, and disagree: the {figure} is {one[figure]} or {other[figure]}. End "
                "the earlier one where the later begins, or remove the wrong one. Files of two "
                "products need NEON's names."
            )


def _within(times: NDArray[np.int64], start: Any, end: Any) -> NDArray[np.bool_]:
    """Which times, in microseconds, lie between two limits, of which NaT is no limit."""
    valid = np.ones(len(times), bool)
    if not pd.isna(start):
        valid &= times >= start.as_unit("us").asm8.view(np.int64)
    if not pd.isna(end):
        valid &= times < end.as_unit("us").asm8.view(np.int64)
    return valid


_PLOT = "soil_plot"
# Only these have a standard name, so that no other is taken for the barometer's or the plate's.
_CF = {
    "altitude": {"positive": "up"},
    "height": {"positive": "up"},
    "depth": {"positive": "down"},
    "surface_altitude": {},
    "latitude": {"units": "degrees_north"},
    "longitude": {"units": "degrees_east"},
}
_DEPTHS_APART = (
    "NEON says that the depths of the soil water probes in its sensor positions are wrong. Add "
    "its table of their true depths (swc_depthsV2.csv, in the documentation of DP1.00094) to the "
    "paths."
)


class Places:
    """Collects the coordinates. Where products differ on a site's place, the first counts."""

    def __init__(self, axes: Mapping[str, "pd.Index[Any]"]) -> None:
        self._axes = axes
        self._coords: dict[str, xr.Variable] = {}
        self._plots: dict[str, xr.Variable] = {}
        self._unplaced: list[str] = []

    def add_sensors(
        self,
        product: NeonProduct,
        grid: RowPlaces,
        listed: pd.DataFrame | None,
        depths: pd.DataFrame | None,
    ) -> None:
        """`listed` are the product's positions, and `depths` those published apart."""
        rows = grid.rows
        places = pd.DataFrame(index=rows.index) if listed is None else locate(rows, listed)
        if listed is not None:
            self._add_ground(product, grid, places)
        depths = depths if product.depths_apart else None
        if depths is not None:
            places["offset"] = locate(rows, depths)["offset"]
        elif "zoffset" in rows:
            # Tables that other tools have exported carry it in each row.
            places["offset"] = places.get("offset", rows["zoffset"]).fillna(rows["zoffset"])
        if product.depths_apart and depths is None:
            warn(_DEPTHS_APART)
        for name, vertical in product.levels.items():
            if (level := _level(places, vertical)) is not None:
                lost = _lost(product, rows, level)
                if listed is not None or depths is not None:
                    self._note(product, rows[lost])
                values = _steady(grid.spread(level), grid.spread(lost, np.False_))
                self._add(name, values, f"{vertical} of the {product.sensor}")

    def _note(self, product: NeonProduct, lost: pd.DataFrame) -> None:
        self._unplaced += [
            f"{site} {position} ({product.title}) from {times.min()} to {times.max()}"
            for (site, position), times in lost.groupby(["site", "position"])["time"]
        ]

    def _add_ground(self, product: NeonProduct, grid: RowPlaces, places: pd.DataFrame) -> None:
        for name in ("latitude", "longitude"):
            # A site has one place on the map: the barometer's, else its first other sensor's.
            if product.dim:
                by_site = grid.spread(places[name].groupby(grid.rows["site"]).transform("first"))
                values = xr.Variable(("site", "time"), np.fmax.reduce(by_site.data, axis=1))
            else:
                values = grid.spread(places[name])
            self._add(name, _steady(values), name)
        if product.by_plot and product.dim:
            ground = grid.spread(places["elevation"]).data
            plots = self._axes[product.dim].str[:3]
            for plot in plots.unique():
                own = xr.Variable(
                    ("site", "time"), np.fmax.reduce(ground[:, plots == plot], axis=1)
                )
                self._plots[plot] = _filled(self._plots.get(plot), _steady(own))

    def add_towers(self, towers: Mapping[str, Mapping[np.datetime64, Tower]]) -> None:
        """Each file's holds from its first time until the next file's."""
        times, levels = self._axes["time"].to_numpy(), self._axes.get(LEVEL, pd.Index([]))
        found = np.full((len(self._axes["site"]), 3 + len(levels), len(times)), np.nan)
        for site, by_start in towers.items():
            starts = sorted(by_start)
            figures = [
                [*t[:3], *map(t.height_of, levels)] for t in map(by_start.__getitem__, starts)
            ]
            latest = np.maximum(np.searchsorted(np.array(starts), times, "right") - 1, 0)
            found[self._axes["site"].get_loc(site)] = np.transpose(figures)[:, latest]
        titles = {
            "latitude": "",
            "longitude": "",
            "surface_altitude": "altitude of the tower's foot",
        }
        for number, (name, title) in enumerate(titles.items()):
            self._add(name, _steady(xr.Variable(("site", "time"), found[:, number])), title or name)
        if len(levels):
            heights = xr.Variable(("site", LEVEL, "time"), found[:, 3:])
            self._add("height", _steady(heights), "height of the level above the ground")

    def _add(self, name: str, values: xr.Variable, long_name: str) -> None:
        values = _filled(self._coords.get(name), values)
        cf = {"standard_name": name, **_CF[name]} if name in _CF else {}
        attrs = {"long_name": long_name, "units": "m", **cf}
        self._coords[name] = xr.Variable(values.dims, values.data, attrs)

    def coordinates(self) -> dict[str, xr.Variable]:
        if self._unplaced:
            unplaced = first_few(list(dict.fromkeys(self._unplaced)), "; ")
            warn(
                f"The sensor positions do not cover {unplaced}, so the altitude or depth is "
                "missing there. Add the sensor_positions file of that download, under NEON's name."
            )
        if plots := sorted(p for p, ground in self._plots.items() if ground.notnull().any()):
            arrays = xr.broadcast(*(xr.DataArray(self._plots[plot]) for plot in plots))
            grounds = xr.concat(arrays, _PLOT).variable.transpose("site", _PLOT, ...)
            self._add(f"{_PLOT}_altitude", grounds, "altitude of the soil plot's reference point")
            self._coords[_PLOT] = text_labels(_PLOT, plots, "soil plot")
        return self._coords


def _lost(product: NeonProduct, rows: pd.DataFrame, level: "pd.Series[float]") -> "pd.Series[bool]":
    """The rows that have values, but no place."""
    lost, measured = level.isna(), rows.filter([stream.mean_column for stream in product.streams])
    return lost & measured.notna().any(axis=1) if lost.any() else lost


def _level(places: pd.DataFrame, vertical: Vertical) -> "pd.Series[float] | None":
    if "offset" not in places or (vertical == "altitude" and "elevation" not in places):
        return None
    if vertical == "altitude":
        return (places["elevation"] + places["offset"]).round(6)
    return -places["offset"] if vertical == "depth" else places["offset"]


def _filled(known: xr.Variable | None, found: xr.Variable) -> xr.Variable:
    return found if known is None else xr.DataArray(known).fillna(xr.DataArray(found)).variable


def _steady(values: xr.Variable, unplaced: xr.Variable | None = None) -> xr.Variable:
    """Without the time axis, unless a sensor moved or some data have no place."""
    axis = values.get_axis_num("time")
    low, high = np.fmin.reduce(values.data, axis), np.fmax.reduce(values.data, axis)
    partly = False if unplaced is None else unplaced.data.any(axis) & ~np.isnan(low)
    if np.any((low < high) | partly):
        return values
    return xr.Variable([dim for dim in values.dims if dim != "time"], low)
