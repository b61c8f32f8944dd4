"""Figures of how an instrument is doing: quality metrics, plate calibrations, analyser accuracy."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._errors import InputError
from xneon.plot import _common
from xneon.units._parsing import parse_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 600
_FACTORY = "factory_sensitivity"


@explains_query_planning
def quality(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The share of readings that failed each test, over time, with a block of rows for each site.

    Where there are more windows than pixels, each cell shows the worst of its windows.
    """
    name = _common.choose(ds, variable, "quality_metrics", "Pass the result of process().")
    data = _common.loaded(ds, [f"{name}_quality_metrics", f"{name}_flag"])
    along = _common.main_dim(ds, ds[name].dims)
    starts = _common.bin_starts(data.sizes[along], _MOST_COLUMNS)
    rows, labels, blocks = [], [], []
    for site, one in _common.each_series(data, [dim for dim in ds[name].dims if dim != along]):
        failed = one[f"{name}_quality_metrics"].sel(outcome="fail").transpose(..., along)
        tests = [str(test).replace("_", " ") for test in one[f"{name}_test"].values]
        rows += [*failed.values, 100.0 * one[f"{name}_flag"].values]
        labels += [f"{site}: {test}" if site else test for test in (*tests, "final flag")]
        blocks.append(len(rows))

    ax = _common.axes(ax, min(12, max(3, 1 + 0.19 * len(rows))))
    x = _common.abscissa(ax, data[along])
    step = x[1] - x[0] if len(x) > 1 else np.timedelta64(30, "m") if x.dtype.kind == "M" else 1
    worst = np.fmax.reduceat(np.array(rows), starts, axis=1)
    from matplotlib.colors import PowerNorm

    # A root scale, so that a single failed reading still shows.
    shading = {"cmap": "OrRd", "norm": PowerNorm(0.4, 0, 100), "rasterized": True}
    edges = np.append(x[starts], x[-1] + step)
    mesh = ax.pcolormesh(edges, np.arange(len(rows) + 1), worst, **shading)  # type: ignore[arg-type]
    for boundary in blocks[:-1]:
        ax.axhline(boundary, color="black", linewidth=0.8)
    ax.set_yticks(np.arange(len(rows)) + 0.5, labels, fontsize="small")
    ax.set_ylim(len(rows), 0)
    ax.set_title(_common.literal(str(ds[name].attrs.get("long_name", name))), loc="left")
    ax.figure.colorbar(mesh, ax=ax, label="readings that failed (%)", ticks=[0, 1, 5, 20, 50, 100])
    return ax


@explains_query_planning
def calibrations(table: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """The in-situ sensitivity of each plate beside the factory's, from ``ds.shf.calibrations``.

    A failed calibration is a cross, on the lower edge if it gave no sensitivity at all.
    """
    if not isinstance(table, xr.Dataset) or not {"start", "sensitivity", "failed"} <= set(
        table.variables
    ):
        raise InputError("Pass the result of ds.shf.calibrations(plate).")
    data = _common.loaded(table.reset_coords(), ["start", "sensitivity", "failed", _FACTORY])
    to_microvolts = parse_unit(data.sensitivity.attrs["units"]).scale * 1e6
    ax = _common.axes(ax)
    lines: list[tuple[Any, str]] = []
    keys = {}
    plates = [dim for dim in data.sensitivity.dims if dim != "calibration"]
    for name, one in _common.each_series(data, plates):
        one = one.isel(calibration=one.start.notnull().values)
        x = _common.abscissa(ax, one.start)
        y, failed = one.sensitivity.values * to_microvolts, one.failed.values == 1
        (line,) = ax.plot(x[~failed], y[~failed], "o-", markersize=3.5, linewidth=0.8)
        lines.append((line, name))
        known, style = np.isfinite(y), {"color": line.get_color(), "markersize": 6}
        ax.plot(x[failed & known], y[failed & known], "x", **style)  # type: ignore[arg-type]
        edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, **style}
        ax.plot(x[failed & ~known], np.zeros((failed & ~known).sum()), "x", **edge)  # type: ignore[arg-type]
        if _FACTORY in one:
            ax.axhline(one[_FACTORY].item() * to_microvolts, color=line.get_color(), linestyle=":")
            keys["factory"] = ax.plot([], [], ":", color="black")[0]
        if failed.any():
            keys["failed"] = ax.plot([], [], "x", color="black")[0]
    ax.set_ylabel("in-situ sensitivity (µV per W m⁻²)")
    _common.legend(ax, lines, [(handle, text) for text, handle in keys.items()])
    return ax


@explains_query_planning
def accuracy(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """An analyser's accuracy against the air temperature; for a single series, its terms too."""
    name = _common.choose(ds, variable, "accuracy_terms", "Pass the result of tgas.accuracy().")
    total, terms, around = (
        f"{name}_{end}" for end in ("accuracy", "accuracy_terms", "temperature")
    )
    data = _common.loaded(ds, [total, terms, around])
    along = _common.main_dim(ds, ds[name].dims)
    data = data.isel({along: _common.bin_starts(data.sizes[along], 10 * _common.MOST_POINTS)})
    groups = list(_common.each_series(data, [dim for dim in ds[name].dims if dim != along]))
    ax = _common.axes(ax)
    curves = [(text, one[around], one[total]) for text, one in groups]
    if len(groups) == 1:
        one = groups[0][1]
        curves = [("total", one[around], one[total])] + [
            (str(term).replace("_", " "), one[around], one[terms].sel({f"{name}_term": term}))
            for term in one[f"{name}_term"].values
        ]
    dots = [
        (ax.plot(x.values, y.values, ".", markersize=3, rasterized=x.size > 5000)[0], text)
        for text, x, y in curves
    ]
    ax.set_xlabel(_common.label(data[around], "air temperature"))
    ax.set_ylabel(_common.label(data[total], f"accuracy of {ds[name].attrs.get('gas', name)}, ±"))
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    _common.legend(ax, dots, scale=3)
    return ax
