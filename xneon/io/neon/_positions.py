"""Gives NEON's rows the place of their sensor on their date, and makes coordinates of it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon.io.join._timeline import as_index
from xneon.io.neon._products import HEAT_FLUX, HUMIDITY, PRESSURE, Product

_ATTRS = {
    "altitude": ("altitude", "altitude of the barometer", "m", "up"),
    "hygrometer_altitude": (None, "altitude of the hygrometer", "m", None),
    "depth": ("depth", "depth of the plate", "m", "down"),
    "latitude": ("latitude", "latitude", "degrees_north", None),
    "longitude": ("longitude", "longitude", "degrees_east", None),
}
VERTICAL = {
    PRESSURE.code: "altitude",
    HUMIDITY.code: "hygrometer_altitude",
    HEAT_FLUX.code: "depth",
}


def locate(rows: pd.DataFrame, positions: pd.DataFrame, product: Product) -> pd.DataFrame:
    """The vertical coordinate, latitude and longitude of each row; NaN where none is listed."""
    vertical = VERTICAL[product.code]
    found = np.full((3, len(rows)), np.nan)
    listed = positions[positions["code"].isin([product.code, ""])]
    listed = listed.sort_values(["published", "start"], kind="stable", na_position="first")
    # Every month of a download repeats the same rows.
    listed = listed.drop_duplicates(listed.columns.difference(["published", "file"]), keep="last")
    for (site, position), entries in listed.groupby(["site", "position"]):
        index = np.flatnonzero((rows["site"] == site) & (rows["position"] == position))
        own = as_index(index)
        times = rows["time"].to_numpy()[own].view(np.int64) // 1000
        places: list[tuple[float, ...]] = [(np.nan,) * 3]
        chosen = np.zeros(len(index), np.int32)
        for _, publication in entries.groupby("published"):
            # A re-surveyed reference point gives one position a row for each survey.
            for surveyed in (False, True):
                for entry in publication.to_dict("records"):
                    valid = _within(times, entry["start"], entry["end"])
                    if surveyed:
                        survey = entry["reference_start"], entry["reference_end"]
                        valid &= _within(times, *survey)
                    up = entry["elevation"] + entry["offset"]
                    level = -entry["offset"] if vertical == "depth" else round(up, 6)
                    chosen[valid] = len(places)
                    places.append((level, entry["latitude"], entry["longitude"]))
        unmoved = np.all(chosen == chosen[:1])
        found[:, own] = np.transpose(places)[:, chosen[:1] if unmoved else chosen]
    return pd.DataFrame(found.T, rows.index, [vertical, "latitude", "longitude"], copy=False)


def _within(times: NDArray[np.int64], start: Any, end: Any) -> NDArray[np.bool_]:
    """Which times, in microseconds, lie between two limits, of which NaT is no limit."""
    valid = np.ones(len(times), bool)
    if not pd.isna(start):
        valid &= times >= start.as_unit("us").asm8.view(np.int64)
    if not pd.isna(end):
        valid &= times < end.as_unit("us").asm8.view(np.int64)
    return valid


def coordinate(name: str, values: xr.Variable, unplaced: xr.Variable) -> xr.Variable:
    """A coordinate, which has a time axis only if a sensor moved or some data have no place."""
    axis = values.get_axis_num("time")
    low, high = np.fmin.reduce(values.data, axis), np.fmax.reduce(values.data, axis)
    if not np.any((low < high) | (unplaced.data.any(axis) & ~np.isnan(low))):
        values = xr.Variable([dim for dim in values.dims if dim != "time"], low)
    described = zip(("standard_name", "long_name", "units", "positive"), _ATTRS[name], strict=True)
    return xr.Variable(values.dims, values.data, {key: text for key, text in described if text})
