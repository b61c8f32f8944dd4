"""Lays the rows of a NEON table out as a window product, with its companions."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xneon.io.join._timeline import rises
from xneon.io.neon._products import NeonProduct, NeonStream
from xneon.io.neon._stacking import labels_in
from xneon.io.text._cells import fold
from xneon.meaning.companions._roles import UNCERTAINTIES
from xneon.outputs._describe import COVERAGE_FACTOR, Description, companion_attrs, unit_attrs
from xneon.outputs._flags import OUTCOMES, TESTS, flag_attrs, metric_coordinates
from xneon.sources._attributes import RANDOM_STEP
from xneon.sources._source import ORIGIN, ROLE, digest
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
