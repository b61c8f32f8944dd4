"""A series with its uncertainty, and where that uncertainty comes from."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._typing import Array
from xneon._warn import warn
from xneon.inputs._flags import flagged
from xneon.inputs.companions._companions import coverage_factor
from xneon.meaning._annotate import annotate
from xneon.meaning.companions._lookup import companion_names
from xneon.outputs._describe import COVERAGE_FACTOR
from xneon.plot import _common
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import units_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@explains_query_planning
def series(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A line for each site, with its 95 % band and a cross on each flagged value.

    A long series is thinned to the range within each pixel, so that no extreme is lost.
    """
    shown = _common.choose(ds, variable)
    annotated = annotate(ds)
    roles, flags = companion_names(annotated, shown)
    band = roles.get("expanded_uncertainty") or roles.get("uncertainty")
    expanded = "expanded_uncertainty" in roles
    factor = _to_half_width(annotated, band, shown, expanded=expanded) if band else None
    data = _common.loaded(ds, [shown, *([band] if band else []), *flags])
    along = _common.main_dim(data, data[shown].dims)
    if along in data.indexes and not data.indexes[along].is_monotonic_increasing:
        data = data.sortby(along)
    ax = _common.axes(ax)
    x = _common.abscissa(ax, data[along])
    lines: list[tuple[Any, str]] = []
    keys: dict[str, Any] = {}
    for name, one in _common.each_series(data, [d for d in data[shown].dims if d != along]):
        y = one[shown].values
        # In a dense series the last site would paint over the others.
        dense = len(x) > _common.MOST_POINTS
        (line,) = ax.plot(*_envelope(x, y), linewidth=0.6 if dense else 1.2, alpha=1 - 0.4 * dense)
        lines.append((line, name))
        if factor is not None:
            half = one[band].values * factor
            low, high = (_per_bin(np.fmin, y - half), _per_bin(np.fmax, y + half))
            ax.fill_between(x[_common.bin_starts(len(x))], low, high, **_band(line.get_color()))
            keys[_common.with_note("95 % interval", ds, shown)] = _band_key()
        bad = np.zeros(y.shape, bool)
        for flag in flags:
            bad |= flagged(flag, one.variables[flag]).values != 0
        marked = np.flatnonzero(bad & np.isfinite(y))
        if marked.size:
            marked = marked[_common.bin_starts(marked.size, 10 * _common.MOST_POINTS)]
            style = {"color": "black", "markersize": 3.5, "markeredgewidth": 0.7}
            keys["flagged"] = ax.plot(x[marked], y[marked], "x", **style)[0]  # type: ignore[arg-type]
    ax.set_ylabel(_common.label(data[shown]))
    _common.legend(ax, lines, [(handle, text) for text, handle in keys.items()])
    return ax


def _band(color: Any) -> dict[str, Any]:
    return {"color": color, "alpha": 0.22, "linewidth": 0}


def _band_key() -> Any:
    from matplotlib.patches import Patch

    return Patch(**_band("black"))


def _to_half_width(ds: xr.Dataset, band: str, of: str, *, expanded: bool) -> float | None:
    """The factor from an uncertainty in an annotated Dataset to half of the 95 % band."""
    own, theirs = (try_unit(units_text(ds.variables[name])) for name in (band, of))
    scale = 1.0
    if own and theirs and own.text != theirs.text:
        if own.may_be_share_of(theirs) or not own.fits(theirs):
            warn(
                f"{band!r} is in {own.text!r} and {of!r} in {theirs.text!r}, so no band is drawn. "
                "For a relative uncertainty use xneon.set_uncertainty(..., relative=True)."
            )
            return None
        scale = own.scale / theirs.scale
    stated = ds.variables[band].attrs.get("coverage_factor", COVERAGE_FACTOR) if expanded else 1
    return scale * COVERAGE_FACTOR / coverage_factor(band, stated)


def _per_bin(extreme: np.ufunc, y: Array) -> Array:
    return np.asarray(extreme.reduceat(y, _common.bin_starts(len(y)))) if len(y) else y


def _envelope(x: Array, y: Array) -> tuple[Array, Array]:
    if len(x) <= _common.MOST_POINTS:
        return x, y
    extremes = np.stack([_per_bin(np.fmin, y), _per_bin(np.fmax, y)], axis=1)
    return np.repeat(x[_common.bin_starts(len(x))], 2), extremes.ravel()


@explains_query_planning
def budget(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A bar for each source and site: its contribution's root mean square over time."""
    name = _common.choose(ds, variable, "budget", 'Make the result with uncertainty="budget".')
    contributions = _common.loaded(ds, [f"{name}_budget"])[f"{name}_budget"]
    (source,) = (dim for dim in contributions.dims if dim not in ds[name].dims)
    over = [_common.main_dim(ds, ds[name].dims)] if ds[name].dims else []
    count = contributions.count(over)
    sizes = ((contributions**2).sum(over) / count.where(count > 0)) ** 0.5
    others = [dim for dim in sizes.dims if dim != source]
    sizes = sizes.isel({source: np.argsort(-sizes.fillna(0).sum(others).values, kind="stable")})

    groups = list(_common.each_series(sizes.to_dataset(name="size"), others))
    rows = np.arange(sizes.sizes[source])
    ax = _common.axes(ax, min(10, max(2.5, 1 + len(rows) * (0.25 + 0.1 * len(groups)))))
    height = 0.8 / len(groups)
    bars = [
        (ax.barh(rows - 0.4 + (index + 0.5) * height, one["size"].values, height), text)
        for index, (text, one) in enumerate(groups)
    ]
    ax.set_yticks(rows, [_common.literal(str(label)) for label in sizes[source].values])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(_common.label(contributions, "contribution to the uncertainty"))
    ax.set_title(_common.literal(str(ds[name].attrs.get("long_name", name))), loc="left")
    note = _common.with_note("", ds, name)
    _common.legend(ax, bars, [(ax.plot([], [], " ")[0], note)] if note else [])
    return ax
