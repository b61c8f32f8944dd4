"""Lay the rows of a NEON table out as variables, with the position of each sensor.

The file has three parts. ``ProductGrid`` and ``stream_dataset`` make a variable with its companions
of each stream. ``_locate`` matches the rows of data with NEON's sensor positions, by date.
``PositionCoordinates`` makes coordinates such as ``altitude`` and ``depth`` of what that finds.
"""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneon._errors import InputError, first_few, warn
from xneon.companions._flags import OUTCOMES, TESTS, flag_attrs, metric_coordinates
from xneon.companions._links import UNCERTAINTIES
from xneon.companions._sources import ORIGIN, RANDOM_STEP, ROLE, digest, text_labels
from xneon.io._parts import as_index, is_strictly_increasing
from xneon.io.neon._bundle import LEVEL_DIM, Tower
from xneon.io.neon._products import NeonProduct, NeonStream, Vertical
from xneon.io.neon._tables import UNKNOWN_POSITION, labels_in
from xneon.io.text._cells import fold_name
from xneon.outputs._describe import COVERAGE_FACTOR, Description, companion_attrs, unit_attrs
from xneon.units._parsing import parse_unit, parse_unit_leniently

# The labels along each dimension of the result: site, time and the sensors.
Axes: TypeAlias = Mapping[str, "pd.Index[Any]"]

# NEON's suffix for each companion that has the mean's own units.
_STATISTICS = {
    "minimum": "Minimum",
    "maximum": "Maximum",
    "standard_error": "StdErMean",
    "expanded_uncertainty": "ExpUncert",
}
# Unlike a test that xneon could not run, NEON's -1 does not let a value pass.
_FLAG_CODES = {"flag_values": np.array([-1, 0, 1], np.int8), "flag_meanings": "unknown pass fail"}
# xneon's name for each of NEON's tests whose name differs.
_TEST_NAMES = {
    "validcal": "expired_calibration",
    "suspectcal": "suspect_calibration",
    "sensorerror": "sensor_error",
    "shfcalheater": "heater_quality",
    "shfinsitucor": "in_situ",
}

# The numbers that place a sensor, and by how much two rows may differ in each and still agree.
# They are its z offset from a reference point, and the place of that point, in m and degrees.
_PLACE_TOLERANCES = {"offset": 1e-6, "elevation": 1e-6, "latitude": 1e-4, "longitude": 1e-4}
_PLACE_COLUMNS = list(_PLACE_TOLERANCES)
_PLOT_DIM = "soil_plot"
# Only these have a standard name, so that no other is taken for the barometer's or the plate's.
_CF_COORDINATES = {
    "altitude": {"positive": "up"},
    "height": {"positive": "up"},
    "depth": {"positive": "down"},
    "surface_altitude": {},
    "latitude": {"units": "degrees_north"},
    "longitude": {"units": "degrees_east"},
}
_WRONG_DEPTHS_WARNING = (
    "NEON says that the depths of the soil water probes in its sensor positions are wrong. Add "
    "its table of their true depths (swc_depthsV2.csv, in the documentation of DP1.00094) to the "
    "paths."
)


class ProductGrid:
    """The ``rows`` of one product, and where each lies on the grid of site, sensor and time."""

    def __init__(self, rows: pd.DataFrame, product: NeonProduct, axes: Axes) -> None:
        self.rows = rows
        label_columns = {"site": "site"}
        if product.dim:
            label_columns[product.dim] = "position"
        self.dims = (*label_columns, "time")
        self._shape = tuple(len(axes[dim]) for dim in self.dims)
        # Each row's index in the flattened grid.
        flat_indices = _indices_along(axes["time"], rows["time"])
        for axis, (dim, column) in enumerate(label_columns.items()):
            if self._shape[axis] > 1:
                stride = math.prod(self._shape[axis + 1 :])
                flat_indices += _indices_along(axes[dim], rows[column]) * stride
        # None means that the rows already fill the grid in order, as in one sensor's download.
        self._flat_indices = (
            None
            if len(flat_indices) == math.prod(self._shape) and is_strictly_increasing(flat_indices)
            else flat_indices
        )

    def column_values(self, key: str) -> NDArray[np.float64]:
        """Return a column of the rows as floats, all NaN if there is no such column."""
        if key not in self.rows:
            return np.broadcast_to(np.nan, len(self.rows))
        return self.rows[key].to_numpy(np.float64)

    def on_grid(self, values: ArrayLike, blank: Any = np.nan) -> xr.Variable:
        """Put a value for each row on the grid, with ``blank`` where there is no row.

        The result has the type of ``blank``, and may share its memory with ``values``.
        """
        # If the rows already fill the grid in order, the values need no copy.
        if self._flat_indices is None and np.asarray(values).flags.c_contiguous:
            grid = np.asarray(values, np.result_type(blank)).view()
            # pandas lends its columns read-only, but the rows are not needed after this.
            grid.flags.writeable = True
        else:
            grid = np.full(math.prod(self._shape), blank)
            grid[slice(None) if self._flat_indices is None else self._flat_indices] = values
        return xr.Variable(self.dims, grid.reshape(self._shape))


def _indices_along(axis: "pd.Index[Any]", column: "pd.Series[Any]") -> NDArray[np.intp]:
    """Return the index on an axis of each item of a column, which holds categories or times."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return axis.get_indexer(column.cat.categories)[column.cat.codes.to_numpy()]
    all_times = axis.to_numpy().view(np.int64)
    times = column.to_numpy().view(np.int64)
    if np.array_equal(all_times, times):
        return np.arange(len(times))
    return np.searchsorted(all_times, times)


def stream_dataset(grid: ProductGrid, stream: NeonStream, minutes: int) -> xr.Dataset:
    """Make a Dataset of one measured quantity (``stream``), averaged over ``minutes``.

    Beside the mean, it has the companion variables that the tables hold: statistics, uncertainties,
    flags and quality metrics. Each is named ``<name>_<role>``, as in ``air_pressure_flag``.
    """
    unit = parse_unit_leniently(stream.units)
    description = Description(stream.name, unit, stream.long_name, "", stream.standard_name)
    by_role = _statistics(grid, stream, description) | _flags(grid, stream, description)
    tests = _tests_with_metrics(grid, stream)
    by_role |= _quality_metrics(grid, stream, list(tests.values()))
    coords = metric_coordinates(stream.name, tests) if tests else {}
    # `origin` identifies the source of the uncertainty. It depends only on the rows and the file
    # names, so it is the same whether they are read from a zip or from a folder.
    rows = grid.rows
    origin = digest(
        sorted({*labels_in(rows["file"]), *labels_in(rows["site"])}),
        str(rows["time"].min()),
        len(rows),
    )
    companions = {}
    for role, variable in by_role.items():
        variable.attrs = {ROLE: role, **variable.attrs}
        if role in UNCERTAINTIES:
            variable.attrs |= {ORIGIN: origin, RANDOM_STEP: 60.0 * minutes}
        companions[f"{stream.name}_{role}"] = variable

    mean = grid.on_grid(grid.column_values(stream.mean_column))
    mean.attrs = unit_attrs(unit, difference=False)
    if stream.standard_name:
        mean.attrs["standard_name"] = stream.standard_name
    mean.attrs |= {"long_name": stream.long_name, "cell_methods": "time: mean", **stream.attrs}
    if companions:
        mean.attrs["ancillary_variables"] = " ".join(companions)
    return xr.Dataset({stream.name: mean, **companions}, coords)


def _statistics(
    grid: ProductGrid, stream: NeonStream, description: Description
) -> dict[str, xr.Variable]:
    """Make the extremes, uncertainties, variance and count that the tables have for a quantity.

    They are returned by xneon's word for each, such as "minimum", which ends the variable's name.
    """
    by_role = {}
    for role, neon_statistic in _STATISTICS.items():
        column = stream.column_name(neon_statistic)
        if column in grid.rows.columns:
            by_role[role] = grid.on_grid(grid.column_values(column))
            by_role[role].attrs = companion_attrs(role, description)
    if "expanded_uncertainty" in by_role:
        by_role["uncertainty"] = by_role["expanded_uncertainty"] / COVERAGE_FACTOR
        by_role["uncertainty"].attrs = companion_attrs("uncertainty", description)
        by_role["expanded_uncertainty"].attrs["coverage_factor"] = COVERAGE_FACTOR
    if stream.column_name("Variance") in grid.rows:
        unit = description.unit
        by_role["variance"] = grid.on_grid(grid.column_values(stream.column_name("Variance")))
        by_role["variance"].attrs = {
            "long_name": f"variance of {stream.long_name}",
            # This marks a temperature as a difference. Its units are then replaced by their square.
            **unit_attrs(unit, difference=True),
            "units": "K2" if unit.is_temperature else parse_unit(f"({unit.text})^2").text,
        }
    if stream.column_name("NumPts") in grid.rows:
        counts = np.nan_to_num(grid.column_values(stream.column_name("NumPts"))).round()
        by_role["count"] = grid.on_grid(counts, blank=np.int32(0))
        by_role["count"].attrs = companion_attrs("count", description)
    return by_role


def _flags(
    grid: ProductGrid, stream: NeonStream, description: Description
) -> dict[str, xr.Variable]:
    """Make the final flag and further flags of a quantity, by the suffix of each flag's name.

    Where the grid has no row, each flag is 1, which means failed.
    """
    by_role = {}
    if stream.quality_column("FinalQF") in grid.rows:
        by_role["flag"] = grid.on_grid(_final_flag(grid, stream), blank=np.int8(1))
        by_role["flag"].attrs = companion_attrs("flag", description) | _FLAG_CODES
    for role, header in stream.flags.items():
        if fold_name(header) in grid.rows:
            by_role[role] = grid.on_grid(
                _flag_codes(grid.column_values(fold_name(header))), blank=np.int8(1)
            )
            by_role[role].attrs = flag_attrs(f"NEON's {header} of {stream.long_name}") | _FLAG_CODES
    return by_role


def _flag_codes(flags: NDArray[np.float64]) -> NDArray[np.int8]:
    """Convert NEON's flags to -1 (unknown), 0 (pass) and 1 (fail). A missing flag becomes 1."""
    return np.where(flags == -1, np.int8(-1), flags != 0)


def _final_flag(grid: ProductGrid, stream: NeonStream) -> NDArray[np.int8]:
    """Return each row's final quality flag: -1 (unknown), 0 (pass) or 1 (fail).

    A row also fails if its mean is missing, or if NEON's science review flagged it. A missing
    review flag has no effect.
    """
    codes = _flag_codes(grid.column_values(stream.quality_column("FinalQF")))
    failed_review = grid.column_values(stream.quality_column("FinalQFSciRvw")) >= 1
    codes[failed_review | np.isnan(grid.column_values(stream.mean_column))] = 1
    return codes


def _tests_with_metrics(grid: ProductGrid, stream: NeonStream) -> dict[str, str]:
    """Find the quality tests that have metrics, and map xneon's name for each to NEON's name.

    NEON's names are in lower case. The tests that xneon also runs come first, in xneon's order, and
    the others follow alphabetically.
    """
    pattern = re.compile(rf"{stream.quality_column('')}(\w+)passqm")
    matches = [pattern.fullmatch(str(key)) for key in grid.rows]
    tests = [match[1] for match in matches if match]
    # A test that is listed twice keeps its first place in the dict.
    ordered = [test for test in TESTS if test in tests] + sorted(tests)
    return {_TEST_NAMES.get(test, test): test for test in ordered}


def _quality_metrics(
    grid: ProductGrid, stream: NeonStream, tests: list[str]
) -> dict[str, xr.Variable]:
    """Make a quantity's quality metrics, in percent, as far as the tables have them.

    The result may have NEON's summaries ``alpha`` and ``beta``, and ``quality_metrics``, which is
    the percentage of readings with each outcome of each test. ``tests`` has NEON's names.
    """

    def metric(name: str) -> xr.Variable:
        return grid.on_grid(grid.column_values(stream.quality_column(f"{name}QM")))

    by_role = {}
    for role in ("alpha", "beta"):
        if stream.quality_column(f"{role}QM") in grid.rows:
            long_name = f"{role} quality metric of {stream.long_name}"
            by_role[role] = metric(role)
            by_role[role].attrs = {"long_name": long_name, "units": "percent"}
    if tests:
        percentages = [[metric(test + outcome).data for outcome in OUTCOMES] for test in tests]
        dims = (f"{stream.name}_test", "outcome", *grid.dims)
        attrs = {"long_name": f"quality metrics of {stream.long_name}", "units": "percent"}
        by_role["quality_metrics"] = xr.Variable(dims, np.array(percentages), attrs)
    return by_role


def positions_of(
    product: NeonProduct, positions: pd.DataFrame, rows: Mapping[NeonProduct, pd.DataFrame]
) -> pd.DataFrame | None:
    """Select a product's sensor positions from all that were read. Return None if it has none.

    A file of positions may have lost its product code, for example by being renamed. Its rows are
    then used only for sensors that no other product could claim. Another product in ``rows`` claims
    its sensors if it has no file of positions under its own code.
    """
    has_its_code = positions["code"].isin(list(product.tables))
    has_no_code = positions["code"] == ""
    if not (has_its_code | has_no_code).any():
        return None
    contested_sensors = []
    for other, table in rows.items():
        if other is not product and not positions["code"].isin(list(other.tables)).any():
            contested_sensors += labels_in(table["position"])
    return positions[has_its_code | (has_no_code & ~positions["position"].isin(contested_sensors))]


def name_lone_sensors(rows: pd.DataFrame, positions: pd.DataFrame) -> None:
    """Fill in unknown sensor positions in ``rows``, in place, at sites with just one sensor.

    A monthly file states its position code, such as 000.025, only in its name, and so loses the
    code if it is renamed. ``positions`` lists each site's sensors.
    """
    if UNKNOWN_POSITION not in rows["position"].cat.categories:
        return
    labels = rows["position"].astype(str)
    for site, entries in positions.groupby("site"):
        listed = labels_in(entries["position"])
        if len(listed) == 1:
            labels[(rows["site"] == site) & (labels == UNKNOWN_POSITION)] = listed[0]
    rows["position"] = labels.astype("category")


def _locate(rows: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """Look up where the sensor of each row of data was at the row's time.

    The result has the index of ``rows``, and the columns ``offset``, ``elevation``, ``latitude``
    and ``longitude``. They are NaN where the sensor ``positions`` do not cover a row.
    """
    located = np.full((len(_PLACE_COLUMNS), len(rows)), np.nan)
    positions = positions[positions["site"].isin(labels_in(rows["site"]))]
    positions = positions.sort_values(["published", "start"], kind="stable", na_position="first")
    # Every month of a download repeats the same rows.
    content_columns = positions.columns.difference(["published", "file", "release"])
    positions = positions.drop_duplicates(content_columns, keep="last")
    for (site, position), entries in positions.groupby(["site", "position"]):
        is_sensor = (rows["site"] == site) & (rows["position"] == position)
        sensor_rows = as_index(np.flatnonzero(is_sensor))
        microseconds = rows["time"].to_numpy()[sensor_rows].view(np.int64) // 1000
        entry_indices = _entry_at_each_time(entries, microseconds)
        if np.all(entry_indices == entry_indices[:1]):
            # One entry holds at all times. It is broadcast, which spares a large array.
            entry_indices = entry_indices[:1]
        # The index -1 picks the row of NaN.
        nowhere = np.full(len(_PLACE_COLUMNS), np.nan)
        places = np.vstack([entries[_PLACE_COLUMNS].to_numpy(float), nowhere])
        located[:, sensor_rows] = places.T[:, entry_indices]
    return pd.DataFrame(located.T, rows.index, _PLACE_COLUMNS, copy=False)


def _entry_at_each_time(entries: pd.DataFrame, times: NDArray[np.int64]) -> NDArray[np.int32]:
    """Return the index of the entry that applies at each time, or -1 where no entry does.

    ``entries`` are the rows of one sensor in the sensor positions, sorted by publication and start.
    ``times`` are in microseconds. The latest publication wins. Entries of one publication that
    apply at the same time must agree.
    """
    entry_indices = np.full(len(times), -1, np.int32)
    records = entries.to_dict("records")
    # Start with the latest publication, so that a contradiction in an older publication raises no
    # error once NEON has corrected it.
    for published in entries["published"].unique()[::-1]:
        latest_first = np.flatnonzero(entries["published"] == published)[::-1]
        is_undecided = entry_indices < 0
        # A re-surveyed reference point gives one position a row for each survey. So the dates of
        # the survey count at first, and are ignored only for the times that no survey covers.
        for within_survey in (True, False):
            for entry_index in latest_first:
                entry = records[entry_index]
                applies = is_undecided & _is_between(times, entry["start"], entry["end"])
                if within_survey:
                    applies &= _is_between(times, entry["reference_start"], entry["reference_end"])
                    for rival_index in np.unique(entry_indices[applies & (entry_indices >= 0)]):
                        _check_agreement(
                            entry,
                            records[rival_index],
                            times[applies & (entry_indices == rival_index)],
                        )
                entry_indices[applies & (entry_indices < 0)] = entry_index
    return entry_indices


def _check_agreement(
    entry: Mapping[Hashable, Any], rival: Mapping[Hashable, Any], times: NDArray[np.int64]
) -> None:
    """Refuse two rows of the sensor positions that put one sensor in different places.

    ``times``, in microseconds, are the times at which both rows apply.
    """
    for column, tolerance in _PLACE_TOLERANCES.items():
        if abs(entry[column] - rival[column]) > tolerance:
            start = pd.Timestamp(times.min(), unit="us")
            end = pd.Timestamp(times.max(), unit="us")
            files = " and ".join(dict.fromkeys([entry["file"], rival["file"]]))
            raise InputError(
                f"In {files}, two rows for {entry['site']} {entry['position']} overlap from "
                f"{start} to {end}, and disagree: the {column} is {entry[column]} or "
                f"{rival[column]}. End the earlier one where the later begins, or remove the wrong "
                "one. Files of two products need NEON's names."
            )


def _is_between(times: NDArray[np.int64], start: Any, end: Any) -> NDArray[np.bool_]:
    """Tell which times, in microseconds, are from ``start`` to before ``end``. NaT is no limit."""
    between = np.ones(len(times), bool)
    if not pd.isna(start):
        between &= times >= start.as_unit("us").asm8.view(np.int64)
    if not pd.isna(end):
        between &= times < end.as_unit("us").asm8.view(np.int64)
    return between


class PositionCoordinates:
    """The coordinates that say where the sites and their sensors are, collected product by product.

    If products disagree on a site's latitude or longitude, the product that was added first wins. A
    coordinate has a time axis only if it changes with time, or is unknown for some of the data.
    """

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._coords: dict[str, xr.Variable] = {}
        self._plot_altitudes: dict[str, xr.Variable] = {}
        # A description of each sensor that has data at times that the sensor positions do not
        # cover.
        self._unplaced: list[str] = []

    def add_sensors(
        self,
        product: NeonProduct,
        grid: ProductGrid,
        positions: pd.DataFrame | None,
        depths: pd.DataFrame | None,
    ) -> None:
        """Add the altitudes, heights or depths of a product's sensors, and the places of its sites.

        ``positions`` is the product's table of sensor positions. ``depths`` is the separate table
        that NEON publishes for the soil water probes. Either is None if the download lacks it.
        """
        rows = grid.rows
        if positions is None:
            places = pd.DataFrame(index=rows.index)
        else:
            places = _locate(rows, positions)
            self._add_site_places(product, grid, places)
            self._add_plot_altitudes(product, grid, places)
        if not product.depths_apart:
            depths = None
        if depths is not None:
            places["offset"] = _locate(rows, depths)["offset"]
        elif "zoffset" in rows:
            # Tables that other tools have exported carry the z offset in each row.
            places["offset"] = places.get("offset", rows["zoffset"]).fillna(rows["zoffset"])
        if product.depths_apart and depths is None:
            warn(_WRONG_DEPTHS_WARNING)
        for name, vertical in product.verticals.items():
            metres = _vertical_position(places, vertical)
            if metres is None:
                continue
            lacks_position = _measured_but_unplaced(product, rows, metres)
            if positions is not None or depths is not None:
                self._note_unplaced(product, rows[lacks_position])
            values = _drop_time_if_steady(
                grid.on_grid(metres), grid.on_grid(lacks_position, np.False_)
            )
            self._add(name, values, f"{vertical} of the {product.sensor}")

    def add_towers(self, towers: Mapping[str, Mapping[np.datetime64, Tower]]) -> None:
        """Add each tower's place and the heights of its levels, as the bundle's files state them.

        ``towers`` is keyed by site, and then by the first time in each file. A file's values apply
        from that time until the next file begins. The first file's values also apply before it.
        """
        sites, times = self._axes["site"], self._axes["time"].to_numpy()
        levels = self._axes.get(LEVEL_DIM, pd.Index([]))
        long_names = {
            "latitude": "latitude",
            "longitude": "longitude",
            "surface_altitude": "altitude of the tower's foot",
        }
        # The second axis has the three coordinates above, and then the height of each level.
        values = np.full((len(sites), len(long_names) + len(levels), len(times)), np.nan)
        for site, by_start in towers.items():
            starts = sorted(by_start)
            by_file = []
            for start in starts:
                tower = by_start[start]
                place = [tower.latitude, tower.longitude, tower.elevation]
                by_file.append(place + [tower.height_of(level) for level in levels])
            file_at_time = np.maximum(np.searchsorted(np.array(starts), times, "right") - 1, 0)
            values[sites.get_loc(site)] = np.transpose(by_file)[:, file_at_time]
        for index, (name, long_name) in enumerate(long_names.items()):
            by_site = xr.Variable(("site", "time"), values[:, index])
            self._add(name, _drop_time_if_steady(by_site), long_name)
        if len(levels):
            heights = xr.Variable(("site", LEVEL_DIM, "time"), values[:, len(long_names) :])
            long_name = "height of the level above the ground"
            self._add("height", _drop_time_if_steady(heights), long_name)

    def finish(self) -> dict[str, xr.Variable]:
        """Add the soil plots' altitudes, warn of unknown positions, and return all coordinates."""
        if self._unplaced:
            unplaced = first_few(list(dict.fromkeys(self._unplaced)), "; ")
            warn(
                f"The sensor positions do not cover {unplaced}, so the altitude or depth is "
                "missing there. Add the sensor_positions file of that download, under NEON's name."
            )
        by_plot = self._plot_altitudes
        if plots := sorted(plot for plot in by_plot if by_plot[plot].notnull().any()):
            arrays = xr.broadcast(*(xr.DataArray(by_plot[plot]) for plot in plots))
            altitudes = xr.concat(arrays, _PLOT_DIM).variable.transpose("site", _PLOT_DIM, ...)
            long_name = "altitude of the soil plot's reference point"
            self._add(f"{_PLOT_DIM}_altitude", altitudes, long_name)
            self._coords[_PLOT_DIM] = text_labels(_PLOT_DIM, plots, "soil plot")
        return self._coords

    def _add_site_places(
        self, product: NeonProduct, grid: ProductGrid, places: pd.DataFrame
    ) -> None:
        """Add each site's latitude and longitude, from the ``places`` of a product's rows."""
        for name in ("latitude", "longitude"):
            # A site gets one latitude and longitude. If the product has several sensors, the first
            # known value at the site is used for all of them.
            if product.dim:
                by_sensor = grid.on_grid(places[name].groupby(grid.rows["site"]).transform("first"))
                values = xr.Variable(("site", "time"), np.fmax.reduce(by_sensor.data, axis=1))
            else:
                values = grid.on_grid(places[name])
            self._add(name, _drop_time_if_steady(values), name)

    def _add_plot_altitudes(
        self, product: NeonProduct, grid: ProductGrid, places: pd.DataFrame
    ) -> None:
        """Note each soil plot's reference elevation, if the product's sensors stand in plots."""
        if not (product.by_plot and product.dim):
            return
        elevations = grid.on_grid(places["elevation"]).data
        # A sensor's horizontal position, its first three digits, is its plot.
        plot_of_sensor = self._axes[product.dim].str[:3]
        for plot in plot_of_sensor.unique():
            highest = np.fmax.reduce(elevations[:, plot_of_sensor == plot], axis=1)
            altitude = _drop_time_if_steady(xr.Variable(("site", "time"), highest))
            self._plot_altitudes[plot] = _fill_missing(self._plot_altitudes.get(plot), altitude)

    def _note_unplaced(self, product: NeonProduct, rows: pd.DataFrame) -> None:
        """Remember the sensors and times of some rows that have no position, for the warning."""
        self._unplaced += [
            f"{site} {position} ({product.title}) from {times.min()} to {times.max()}"
            for (site, position), times in rows.groupby(["site", "position"])["time"]
        ]

    def _add(self, name: str, values: xr.Variable, long_name: str) -> None:
        """Add a coordinate. If it exists already, only fill in its missing values."""
        values = _fill_missing(self._coords.get(name), values)
        attrs = {"long_name": long_name, "units": "m"}
        if name in _CF_COORDINATES:
            attrs |= {"standard_name": name, **_CF_COORDINATES[name]}
        self._coords[name] = xr.Variable(values.dims, values.data, attrs)


def _vertical_position(places: pd.DataFrame, vertical: Vertical) -> "pd.Series[float] | None":
    """Return each row's altitude, height or depth in m, or None if ``places`` cannot give it."""
    if "offset" not in places:
        return None
    if vertical == "height":
        return places["offset"]
    if vertical == "depth":
        return -places["offset"]
    if "elevation" not in places:
        return None
    return (places["elevation"] + places["offset"]).round(6)


def _measured_but_unplaced(
    product: NeonProduct, rows: pd.DataFrame, metres: "pd.Series[float]"
) -> "pd.Series[bool]":
    """Return a mask of the rows that hold a measurement, but whose sensor's position is unknown.

    ``metres`` has each row's altitude, height or depth, or NaN. A row holds a measurement if at
    least one of the product's columns of means is not NaN.
    """
    lacks_position = metres.isna()
    if not lacks_position.any():
        return lacks_position
    means = rows.filter([stream.mean_column for stream in product.streams])
    return lacks_position & means.notna().any(axis=1)


def _fill_missing(earlier: xr.Variable | None, new: xr.Variable) -> xr.Variable:
    """Fill the missing values of ``earlier`` from ``new``. If it is None, return ``new``."""
    return new if earlier is None else xr.DataArray(earlier).fillna(xr.DataArray(new)).variable


def _drop_time_if_steady(values: xr.Variable, unplaced: xr.Variable | None = None) -> xr.Variable:
    """Remove the time axis from a coordinate that does not change with time, ignoring NaN.

    ``unplaced`` is a mask of the measurements whose sensor's position is unknown. The axis stays if
    a sensor has such measurements, and a known position at other times.
    """
    axis = values.get_axis_num("time")
    lowest, highest = np.fmin.reduce(values.data, axis), np.fmax.reduce(values.data, axis)
    changes = lowest < highest
    if unplaced is not None:
        changes |= unplaced.data.any(axis) & ~np.isnan(lowest)
    if np.any(changes):
        return values
    return xr.Variable([dim for dim in values.dims if dim != "time"], lowest)
