"""Tells which files are of which site."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._warn import warn
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.io.join._part import FilePart
from xneon.io.join._results import is_result_file, of_sites
from xneon.io.join._series import series_of
from xneon.io.text._cells import fold
from xneon.meaning._site import SITE, site_coordinate, stated_position
from xneon.sources._labels import label_text

_POSITION = (
    *(("latitude", LATITUDE), ("longitude", LONGITUDE)),
    *(("altitude", ALTITUDE), ("altitude", GROUND_ALTITUDE)),
)


class Sites(NamedTuple):
    """Each site's files. A lone site may have no name, and then has no dimension."""

    parts: dict[str, list[FilePart]]
    dim: Hashable = SITE


def by_site(parts: list[FilePart], counters: Collection[str]) -> Sites:
    parts, dim = _split(parts)
    if not _are_several(parts, {fold(part.site) for part in parts} - {""}):
        if not _stations_side_by_side(parts, counters):
            return Sites({"": parts})
        parts = [replace(part, site=part.station or part.site) for part in parts]
    names: dict[str, str] = {}
    sites = defaultdict(list)
    for part in parts:
        if not (site := part.site or part.station):
            raise InputError(
                f"The files are of several sites, and {part.name} does not say of which it is. "
                "Open each site separately, or leave it out with exclude=."
            )
        sites[names.setdefault(fold(site), site)].append(_located(part, dim))
    return Sites(_fitted(dict(sorted(sites.items()))), dim)


def _are_several(parts: Sequence[FilePart], names: Collection[object]) -> bool:
    """The outputs of a run lie along the sites, however few are done."""
    return len(names) > 1 or any(part.of_a_run for part in parts)


def _fitted(sites: dict[str, list[FilePart]]) -> dict[str, list[FilePart]]:
    owned = [(site, part) for site, own in sites.items() for part in own]
    if all(is_result_file(part.ds) for _, part in owned):
        _check_windows([part for _, part in owned])
        fitted = of_sites([part.ds for _, part in owned], [site for site, _ in owned])
        for (_, part), ds in zip(owned, fitted, strict=True):
            part.ds = ds
    return sites


def _check_windows(parts: Sequence[FilePart]) -> None:
    """All sites share one time axis, and its bounds. Months differ by a tenth."""
    windowed = [part for part in parts if part.bounds and part.stamps.dtype.kind == "M"]
    lengths = [np.ptp(p.ds.variables[p.bounds].isel({p.axis: 0}).values) for p in windowed]
    if lengths and max(lengths) > 1.2 * min(lengths):
        short, long = (windowed[int(find(lengths))] for find in (np.argmin, np.argmax))
        raise InputError(
            f"{short.name} has windows of {pd.Timedelta(min(lengths))} and {long.name} of "
            f"{pd.Timedelta(max(lengths))}, so they cannot share a time axis. Give all sites one "
            "period, or leave some out with exclude=."
        )


def _split(parts: list[FilePart]) -> tuple[list[FilePart], Hashable]:
    """Files that have their sites as a coordinate, and differ in it, give a part for each site."""
    dims = {id(part): site_coordinate(part.ds) for part in parts}
    labels = {
        id(part): tuple(map(label_text, part.ds[dim].values.ravel()))
        for part in parts
        if (dim := dims[id(part)])
    }
    # A coordinate says more than an attribute, which may have another name for the same site.
    named = {labels.get(id(part), (part.site,)) for part in parts} - {("",)}
    if not _are_several(parts, named):
        return [replace(p, site="") if id(p) in labels else p for p in parts], SITE
    split = []
    for part in parts:
        dim = dims[id(part)]
        for number, label in enumerate(labels.get(id(part), ())):
            one = part.ds.isel({dim: number}, missing_dims="ignore").drop_vars([dim])
            split.append(replace(part, ds=one, site=label))
        split += [] if dim else [part]
    return split, next(filter(None, dims.values()), SITE)


def _stations_side_by_side(parts: Sequence[FilePart], counters: Collection[str]) -> bool:
    """Whether stations measure the same things at the same time. Else one has followed another."""
    changes = []
    for series in series_of([replace(part, table="") for part in parts], counters):
        named = [part for part in series.parts if part.station]
        for one, other in pairwise(named):
            if fold(one.station) != fold(other.station):
                overlap = min(one.stamps[-1], other.stamps[-1]) - other.stamps[0]
                shortest = min(part.stamps[-1] - part.stamps[0] for part in (one, other))
                if overlap >= shortest / 2:
                    return True
                changes.append((one, other))
    for one, other in changes[:1]:
        warn(
            f"{other.name} is from the station {other.station!r}, but {one.name} from "
            f"{one.station!r}. They were joined as one site's. If it is another's, leave it out "
            "with exclude=."
        )
    return False


def _located(part: FilePart, dim: Hashable) -> FilePart:
    """Global attributes cannot differ by site, so a position in them becomes coordinates."""
    coords: dict[str, xr.Variable] = {}
    for name, kind in _POSITION:
        is_known = not part.ds.variables.keys().isdisjoint([name, kind.standard_names[0]])
        if not is_known and (stated := stated_position(part.ds.attrs, kind)):
            attrs = {"standard_name": kind.standard_names[0], "units": stated.units}
            coords.setdefault(name, xr.Variable((), stated.value, attrs))
    return replace(part, ds=part.ds.drop_vars([dim], errors="ignore").assign_coords(coords))
