"""Gives NEON's rows the place of their sensor on their date, and makes coordinates of it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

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
    found = np.full((len(rows), 3), np.nan)
    times = rows["time"].to_numpy("datetime64[us]")
    listed = positions[positions["code"].isin([product.code, ""])]
    listed = listed.sort_values(["published", "start"], kind="stable", na_position="first")
    # Every month of a download repeats the same rows.
    listed = listed.drop_duplicates(listed.columns.difference(["published", "file"]), keep="last")
    sensors = rows.groupby(["site", "position"]).indices
    for sensor, entries in listed.groupby(["site", "position"]):
        index = np.asarray(sensors.get(sensor, []), np.intp)
        for _, publication in entries.groupby("published"):
            # A re-surveyed reference point gives one position a row for each survey.
            for surveyed in (False, True):
                for entry in publication.to_dict("records"):
                    valid = _within(times[index], entry["start"], entry["end"])
                    if surveyed:
                        survey = entry["reference_start"], entry["reference_end"]
                        valid &= _within(times[index], *survey)
                    up = entry["elevation"] + entry["offset"]
                    level = -entry["offset"] if vertical == "depth" else round(up, 6)
                    found[index[valid]] = level, entry["latitude"], entry["longitude"]
    return pd.DataFrame(found, rows.index, [vertical, "latitude", "longitude"])


def _within(times: NDArray[np.datetime64], start: Any, end: Any) -> NDArray[np.bool_]:
    """Which times lie between two limits, of which NaT is no limit."""
    valid = np.ones(len(times), bool)
    if not pd.isna(start):
        valid &= times >= start.to_datetime64()
    if not pd.isna(end):
        valid &= times < end.to_datetime64()
    return valid


def coordinate(name: str, values: xr.Variable, unplaced: xr.Variable) -> xr.Variable:
    """A coordinate, which has a time axis only if a sensor moved or some data have no place."""
    axis = values.get_axis_num("time")
    low, high = np.fmin.reduce(values.data, axis), np.fmax.reduce(values.data, axis)
    if not np.any((low < high) | (unplaced.data.any(axis) & ~np.isnan(low))):
        values = xr.Variable([dim for dim in values.dims if dim != "time"], low)
    described = zip(("standard_name", "long_name", "units", "positive"), _ATTRS[name], strict=True)
    return xr.Variable(values.dims, values.data, {key: text for key, text in described if text})
