"""A table's rows as parts to be joined: one for each site that it holds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xneon._typing import Array
from xneon.io._table_file import label_of
from xneon.io.join._part import FilePart
from xneon.io.join._timeline import compact, rises
from xneon.io.text._long_table import along_time, to_grid
from xneon.io.text._rows import TableRows
from xneon.io.text._stored import loaded
from xneon.meaning._site import SITE, SiteNames
from xneon.sources._labels import label_text


def table_parts(rows: TableRows, name: str) -> Iterator[FilePart]:
    ds, time = rows.ds, rows.dialect.time
    if rows.ends is not None:
        ends = ("row", rows.ends.astype(ds["time"].dtype))
        ds = ds.assign_coords(time_start=ds["time"].variable, time_end=ends)
    table = ds.attrs.get("logger_table") or getattr(rows.dialect.recognised, "name", "")
    facts = {"label": label_of(rows), "offset": rows.offset, "zoned": rows.zoned}
    facts |= {"station": SiteNames.of(ds.attrs).station, "table": table, "is_lazy": rows.is_lazy}
    for site, own, chosen in _sites(ds, rows.dialect.table.get("site_column")):
        if "time" in own.coords:
            kept = ~_copies(own)
            own, chosen = (own, chosen) if kept.all() else (own.isel(row=kept), chosen[kept])
        leading = [column for column in rows.leading if column in own]
        repeats = time.get("repeats") and "time" in own.coords
        own = along_time(own) if repeats else to_grid(own, leading, name)
        own = rows.header.with_position(own, site)
        own.encoding = ds.encoding
        plain = all(v.ndim < 2 for n, v in own.variables.items() if n not in own.coords)
        lines = compact(rows.lines[chosen]) if plain and rows.lines is not None else None
        yield FilePart.of(
            own, name, is_table=True, site=site, repeats=bool(repeats), lines=lines, **facts
        )


def _sites(ds: xr.Dataset, column: str | None) -> Iterator[tuple[str, xr.Dataset, Array]]:
    """Each site's name, its rows, and which of the table's those are."""
    if column not in ds or "time" not in ds.coords:
        yield SiteNames.of(ds.attrs).site, ds, np.arange(ds.sizes.get("row", 0))
        return
    ds = loaded(ds)
    values = ds[column].to_numpy()
    for label, chosen in pd.Series(values).groupby(values, dropna=False).indices.items():
        site = f"{label:.0f}" if isinstance(label, float) else label_text(label)
        own = ds.drop_vars([column]).isel(row=chosen)
        yield site, own.assign_coords({SITE: site}), np.asarray(chosen)


def _copies(ds: xr.Dataset) -> Array:
    """The rows that only repeat an earlier one, as where two downloads were appended.

    Where times repeat with other values too, the seconds may be lost, and all rows count.
    """
    copies = np.zeros(ds.sizes["row"], bool)
    if rises(ds.variables["time"].values):
        return copies
    times = pd.Index(ds.variables["time"].values)
    if (doubled := times.duplicated(keep=False)).any():
        rows = loaded(ds.isel(row=doubled)).variables
        frame = pd.DataFrame({name: v.values for name, v in rows.items() if v.dims})
        copies[doubled] = frame.duplicated().to_numpy()
    return copies if times[~copies].is_unique else np.zeros_like(copies)
