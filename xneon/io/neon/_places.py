"""The coordinates that say where NEON's sensors are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import first_few
from xneon._warn import warn
from xneon.io.neon._bundle import Tower
from xneon.io.neon._bundle_terms import LEVEL
from xneon.io.neon._positions import locate
from xneon.io.neon._products import NeonProduct, Vertical
from xneon.io.neon._variables import RowPlaces
from xneon.sources._labels import text_labels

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
