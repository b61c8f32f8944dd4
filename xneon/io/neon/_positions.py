"""Gives NEON's rows the place of their sensor on their date."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon.io.join._timeline import as_index
from xneon.io.neon._file_columns import UNKNOWN_POSITION
from xneon.io.neon._products import NeonProduct
from xneon.io.neon._stacking import labels_in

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
