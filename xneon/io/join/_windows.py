"""Gives averages their bounds, where a file only labels each by its start or its end."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.io.join._part import FilePart
from xneon.timeaxis._axis import TimeAxis, date_index
from xneon.timeaxis._labels import Label


class SiteBounds:
    """The bounds of a site's averages, from the `times` of all its files."""

    def __init__(self, times: Array, label: Label) -> None:
        self._stamps, self._label = np.unique(times), label
        self._lengths = TimeAxis(date_index(self._stamps), label).exact_lengths()

    def add_to(self, ds: xr.Dataset, own: Array) -> xr.Dataset:
        """A Dataset with `time_bounds`, if it had none and the times show how long a window is.

        `own` are its times.
        """
        if "time" not in ds.dims or "bounds" in ds.variables["time"].attrs or "time_bounds" in ds:
            return ds
        if self._lengths is None:
            return ds
        lengths = self._lengths.at(np.searchsorted(self._stamps, own)).astype("m8[us]")
        edges = (own - lengths, own) if self._label == "end" else (own, own + lengths)
        ds = ds.assign_coords(
            time_bounds=(("time", "bounds"), np.stack(edges, axis=1, dtype=own.dtype))
        )
        ds.variables["time"].attrs["bounds"] = "time_bounds"
        return ds


def with_bounds(parts: list[FilePart], label: Label) -> list[FilePart]:
    """One site's parts. A short file takes its step from the others."""
    if not label or all(part.bounds for part in parts) or parts[0].stamps.dtype.kind != "M":
        return parts
    bounds = SiteBounds(np.concatenate([part.stamps for part in parts]), label)
    return [replace(part, ds=bounds.add_to(part.ds, part.stamps)) for part in parts]
