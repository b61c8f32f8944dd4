"""Draw uncertainties, the health of instruments, and the availability of data."""

import itertools
import re
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon._dask import explains_query_planning
from xneon._errors import InputError, suggestion, warn
from xneon._remedies import option
from xneon._typing import Array
from xneon.companions._flags import flagged
from xneon.companions._links import companion_names
from xneon.companions._read import coverage_factor
from xneon.companions._sources import ROLE, label_text, omitted_from, partial_note
from xneon.meaning._annotate import annotate
from xneon.meaning._site import is_site_dim, site_coordinate
from xneon.outputs._describe import COVERAGE_FACTOR
from xneon.quality import _availability
from xneon.timeaxis._clock import Clock, holds_times, time_dims
from xneon.units._parsing import parse_unit, try_unit
from xneon.units._pint_arrays import plain, units_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than a figure has pixels across.
MOST_POINTS = 2000
_MOST_SERIES = 60
_MOST_IN_LEGEND = 12


def axes(ax: "Axes | None", height: float = 3.8) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("xneon.plot needs matplotlib: pip install matplotlib") from error
    new: Axes = pyplot.subplots(figsize=(9, height), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def choose(ds: xr.Dataset, variable: str | None, companion: str = "", remedy: str = "") -> str:
    """The variable to draw: as given, or else the only result that has the companion."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            "Pass the whole Dataset, which has the companions, and the variable's name."
        )
    names = [str(name) for name in ds.data_vars]
    if variable is not None and variable not in names:
        raise InputError(f"There is no variable {variable!r}. {suggestion(variable, names)}")
    results = [name for name in names if ROLE not in ds[name].attrs and f"{name}_flag" in ds]
    plain_names = [name for name in names if ROLE not in ds[name].attrs]
    found = [variable] if variable else results or plain_names
    if companion:
        found = [name for name in found if f"{name}_{companion}" in ds]
    if not found:
        missing = f"There is no {variable or 'X'}_{companion} to draw."
        raise InputError(missing + " " + remedy if remedy else missing)
    if len(found) > 1:
        raise InputError(f"Name the variable to draw: {', '.join(map(repr, found[:8]))}.")
    return found[0]


def loaded(ds: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """The variables that are there, without pint, computed in one go."""
    subset = ds[[name for name in names if name in ds]]
    return subset.assign(
        {name: plain(subset.variables[name]) for name in subset.data_vars}
    ).compute()


def literal(text: str) -> str:
    """Text that matplotlib will not take for a formula."""
    return text.replace("$", r"\$")


def pretty_units(text: str | None) -> str:
    text = {"degC": "°C", "degF": "°F", "percent": "%"}.get(text or "", text or "")
    text = re.sub(r"\bu(?=mol|V|g|m)", "µ", text)
    raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    return re.sub(r"(?<=[A-Za-z])(?<!\de)-?\d+\b", lambda m: m[0].translate(raised), text)


def label(array: xr.DataArray, what: str | None = None) -> str:
    what = what or str(array.attrs.get("long_name", array.name))
    units = pretty_units(units_text(array.variable))
    return literal(textwrap.fill(f"{what} ({units})" if units else what, 42))


def with_note(text: str, ds: xr.Dataset, name: str) -> str:
    """A legend's entry for a variable's uncertainty, which says if that is partial."""
    total = ds.variables.get(f"{name}_uncertainty")
    note = partial_note(omitted_from({} if total is None else total.attrs))
    return literal("\n".join(filter(None, [text, textwrap.fill(note, 26)])))


def each_series(ds: xr.Dataset, dims: Sequence[Hashable]) -> Iterator[tuple[str, xr.Dataset]]:
    """The Dataset at each combination of sites, heights and the like, with a label."""
    sizes = [ds.sizes[dim] for dim in dims]
    if np.prod(sizes) > _MOST_SERIES:
        raise InputError(
            f"{np.prod(sizes)} series are too many to draw. Select along {list(dims)}."
        )
    for position in itertools.product(*map(range, sizes)):
        words = []
        for dim, index in zip(dims, position, strict=True):
            value = ds[dim].values[index]
            text = label_text(value)
            words.append(
                text if isinstance(value, str) and not text[:1].isdigit() else f"{dim} {text}"
            )
        yield literal(", ".join(words)), ds.isel(dict(zip(dims, position, strict=True)))


def main_dim(ds: xr.Dataset, dims: Sequence[Hashable]) -> Hashable:
    """Time, or else the longest dimension."""
    if not dims:
        raise InputError("A single number makes no series. Pass data with a time dimension.")
    return next(iter(time_dims(ds, dims)), None) or max(dims, key=ds.sizes.__getitem__)


def abscissa(ax: "Axes", coordinate: xr.DataArray) -> Array:
    """Values for the x axis, which is labelled to suit them."""
    from matplotlib import dates

    if not holds_times(coordinate.variable):
        ax.set_xlabel(label(coordinate))
        return np.asarray(plain(coordinate.variable).values)
    if coordinate.dtype == object:
        first = coordinate.values.ravel()[0]
        ax.set_xlabel(f"days since {first} ({first.calendar})")
        return np.array([(time - first).total_seconds() / 86400 for time in coordinate.values])
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    clock = Clock.of(coordinate.variable)
    ax.set_xlabel(f"time ({clock.name})" if clock.name else "time")
    if clock.zone is not None:
        return np.asarray(pd.DatetimeIndex(coordinate.variable.data).tz_convert(None))
    return np.asarray(coordinate.values)


def bin_starts(size: int, most: int = MOST_POINTS) -> NDArray[np.intp]:
    return np.arange(0, size, max(1, -(-size // most)))


def legend(
    ax: "Axes",
    entries: Sequence[tuple[Any, str]],
    keys: Sequence[tuple[Any, str]] = (),
    scale: float = 1,
) -> None:
    """The series, if they are few enough to tell apart, and then the keys to the symbols."""
    shown = [entry for entry in entries if entry[1]] if len(entries) <= _MOST_IN_LEGEND else []
    if shown or keys:
        handles, texts = zip(*shown, *keys, strict=True)
        ax.legend(
            handles,
            texts,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            markerscale=scale,
        )


@explains_query_planning
def series(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A line for each site, with its 95 % band and a cross on each flagged value.

    A long series is thinned to the range within each pixel, so that no extreme is lost.
    """
    shown = choose(ds, variable)
    annotated = annotate(ds)
    roles, flags = companion_names(annotated, shown)
    band = roles.get("expanded_uncertainty") or roles.get("uncertainty")
    expanded = "expanded_uncertainty" in roles
    factor = _to_half_width(annotated, band, shown, expanded=expanded) if band else None
    data = loaded(ds, [shown, *([band] if band else []), *flags])
    along = main_dim(data, data[shown].dims)
    if along in data.indexes and not data.indexes[along].is_monotonic_increasing:
        data = data.sortby(along)
    ax = axes(ax)
    x = abscissa(ax, data[along])
    lines: list[tuple[Any, str]] = []
    keys: dict[str, Any] = {}
    for name, one in each_series(data, [d for d in data[shown].dims if d != along]):
        y = one[shown].values
        # In a dense series the last site would paint over the others.
        dense = len(x) > MOST_POINTS
        (line,) = ax.plot(*_envelope(x, y), linewidth=0.6 if dense else 1.2, alpha=1 - 0.4 * dense)
        lines.append((line, name))
        if factor is not None:
            half = one[band].values * factor
            low, high = (_per_bin(np.fmin, y - half), _per_bin(np.fmax, y + half))
            ax.fill_between(x[bin_starts(len(x))], low, high, **_band(line.get_color()))
            keys[with_note("95 % interval", ds, shown)] = _band_key()
        bad = np.zeros(y.shape, bool)
        for flag in flags:
            bad |= flagged(flag, one.variables[flag]).values != 0
        marked = np.flatnonzero(bad & np.isfinite(y))
        if marked.size:
            marked = marked[bin_starts(marked.size, 10 * MOST_POINTS)]
            style = {"color": "black", "markersize": 3.5, "markeredgewidth": 0.7}
            keys["flagged"] = ax.plot(x[marked], y[marked], "x", **style)[0]  # type: ignore[arg-type]
    ax.set_ylabel(label(data[shown]))
    legend(ax, lines, [(handle, text) for text, handle in keys.items()])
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
    return np.asarray(extreme.reduceat(y, bin_starts(len(y)))) if len(y) else y


def _envelope(x: Array, y: Array) -> tuple[Array, Array]:
    if len(x) <= MOST_POINTS:
        return x, y
    extremes = np.stack([_per_bin(np.fmin, y), _per_bin(np.fmax, y)], axis=1)
    return np.repeat(x[bin_starts(len(x))], 2), extremes.ravel()


@explains_query_planning
def budget(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A bar for each source and site: its contribution's root mean square over time."""
    remedy = "Make the result with " + option("uncertainty") + '"budget".'
    name = choose(ds, variable, "budget", remedy)
    contributions = loaded(ds, [f"{name}_budget"])[f"{name}_budget"]
    (source,) = (dim for dim in contributions.dims if dim not in ds[name].dims)
    over = [main_dim(ds, ds[name].dims)] if ds[name].dims else []
    count = contributions.count(over)
    sizes = ((contributions**2).sum(over) / count.where(count > 0)) ** 0.5
    others = [dim for dim in sizes.dims if dim != source]
    sizes = sizes.isel({source: np.argsort(-sizes.fillna(0).sum(others).values, kind="stable")})

    groups = list(each_series(sizes.to_dataset(name="size"), others))
    rows = np.arange(sizes.sizes[source])
    ax = axes(ax, min(10, max(2.5, 1 + len(rows) * (0.25 + 0.1 * len(groups)))))
    height = 0.8 / len(groups)
    bars = [
        (ax.barh(rows - 0.4 + (index + 0.5) * height, one["size"].values, height), text)
        for index, (text, one) in enumerate(groups)
    ]
    ax.set_yticks(rows, [literal(str(label)) for label in sizes[source].values])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(label(contributions, "contribution to the uncertainty"))
    ax.set_title(literal(str(ds[name].attrs.get("long_name", name))), loc="left")
    note = with_note("", ds, name)
    legend(ax, bars, [(ax.plot([], [], " ")[0], note)] if note else [])
    return ax


_MOST_COLUMNS = 600
_FACTORY = "factory_sensitivity"


@explains_query_planning
def quality(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The share of readings that failed each test, over time, with a block of rows for each site.

    Where there are more windows than pixels, each cell shows the worst of its windows.
    """
    name = choose(ds, variable, "quality_metrics", "Pass the result of process().")
    data = loaded(ds, [f"{name}_quality_metrics", f"{name}_flag"])
    along = main_dim(ds, ds[name].dims)
    starts = bin_starts(data.sizes[along], _MOST_COLUMNS)
    rows, labels, blocks = [], [], []
    for site, one in each_series(data, [dim for dim in ds[name].dims if dim != along]):
        failed = one[f"{name}_quality_metrics"].sel(outcome="fail").transpose(..., along)
        tests = [str(test).replace("_", " ") for test in one[f"{name}_test"].values]
        rows += [*failed.values, 100.0 * one[f"{name}_flag"].values]
        labels += [f"{site}: {test}" if site else test for test in (*tests, "final flag")]
        blocks.append(len(rows))

    ax = axes(ax, min(12, max(3, 1 + 0.19 * len(rows))))
    x = abscissa(ax, data[along])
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
    ax.set_title(literal(str(ds[name].attrs.get("long_name", name))), loc="left")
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
    data = loaded(table.reset_coords(), ["start", "sensitivity", "failed", _FACTORY])
    to_microvolts = parse_unit(data.sensitivity.attrs["units"]).scale * 1e6
    ax = axes(ax)
    lines: list[tuple[Any, str]] = []
    keys = {}
    plates = [dim for dim in data.sensitivity.dims if dim != "calibration"]
    for name, one in each_series(data, plates):
        one = one.isel(calibration=one.start.notnull().values)
        x = abscissa(ax, one.start)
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
    legend(ax, lines, [(handle, text) for text, handle in keys.items()])
    return ax


@explains_query_planning
def accuracy(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """An analyser's accuracy against the air temperature; for a single series, its terms too."""
    name = choose(ds, variable, "accuracy_terms", "Pass the result of tgas.accuracy().")
    total, terms, around = (
        f"{name}_{end}" for end in ("accuracy", "accuracy_terms", "temperature")
    )
    data = loaded(ds, [total, terms, around])
    along = main_dim(ds, ds[name].dims)
    data = data.isel({along: bin_starts(data.sizes[along], 10 * MOST_POINTS)})
    groups = list(each_series(data, [dim for dim in ds[name].dims if dim != along]))
    ax = axes(ax)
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
    ax.set_xlabel(label(data[around], "air temperature"))
    ax.set_ylabel(label(data[total], f"accuracy of {ds[name].attrs.get('gas', name)}, ±"))
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    legend(ax, dots, scale=3)
    return ax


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
