"""The figure of which sites have data in which months."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._errors import InputError
from xneon.meaning._site import is_site_dim, site_coordinate
from xneon.plot._common import axes, choose, legend, literal
from xneon.quality import _availability
from xneon.sources._labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"unflagged": "#2a6f97", "flagged": "#f0a030", "missing": "#e4e4e4"}
_ROW = 0.8
_MOST_TICKS = 9


@explains_query_planning
def availability(
    ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The shares of each month that are unflagged, flagged and missing, in a row for each site.

    A time without a row is missing. The first and the last month count only from the Dataset's
    first time and until its last. A site's sensors are taken together.

    Args:
        ds: Such as ``xneon.open_dataset("out")``. Lazy data are read piece by piece.
        variable: By default a result that no other was made from.
        ax: The axes to draw on.
    """
    name = choose(ds, variable or _final_result(ds))
    dims = ds[name].dims
    site = next((dim for dim in dims if is_site_dim(ds, dim)), None)
    found = _availability.availability(ds, name, site)
    if np.isnat(found.months).any():
        raise InputError(f"{name!r} has no times in the standard calendar, and so no months.")
    count = len(found.present)
    ax = axes(ax, min(1.4 + 0.4 * count, 14))
    flagged, present = found.flagged / found.lengths, found.present / found.lengths
    shares = (present - flagged, flagged, 1 - present)
    rows, columns = (np.asarray(each) for each in np.indices(present.shape))
    foot, keys = rows + _ROW / 2, []
    for (words, colour), share in zip(_COLOURS.items(), shares, strict=True):
        heights = -_ROW * share.ravel()
        bars = ax.bar(columns.ravel(), heights, 0.92, foot.ravel(), color=colour, label=words)
        foot = foot - _ROW * share
        keys.append((bars, words))
    named_by = site or site_coordinate(ds)
    names = ds[named_by].values.ravel() if named_by else [""]
    ax.set_yticks(range(count), [literal(label_text(each)) for each in names[:count]])
    numbers = found.months.view(np.int64)
    every = next((n for n in (1, 2, 3, 6, 12, 24, 60) if len(numbers) <= n * _MOST_TICKS), 120)
    ticks = np.flatnonzero(numbers % every == 0)
    ax.set_xticks(ticks, [str(month) for month in found.months[ticks]])
    ax.set(xlim=(-0.5, len(numbers) - 0.5), ylim=(count - 0.5, -0.5), xlabel="month")
    ax.set_title(literal(f"Availability of {ds[name].attrs.get('long_name', name)}"), loc="left")
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "top", "right"]].set_visible(False)
    legend(ax, [], keys[::-1])
    return ax


def _final_result(ds: xr.Dataset) -> str | None:
    results = _availability.results_in(ds) if isinstance(ds, xr.Dataset) else []
    used = {word for name in results for word in ds[name].inputs.split() if word != name}
    return max(set(results) - used, default=None)
