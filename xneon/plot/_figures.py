"""Draw uncertainties, the health of instruments, and the availability of data.

The six public figures come first, each with its own helpers. The rest of the file serves them all:
choosing and reading the data, thinning a long series, and labelling. matplotlib is optional, so it
is imported only within functions.
"""

import itertools
import math
import re
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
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
from xneon.units._pint_arrays import plain_variable, units_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than a figure has pixels across.
_MAX_LINE_POINTS = 2000
_MAX_MARKERS = 10 * _MAX_LINE_POINTS
_MAX_QUALITY_COLUMNS = 600
_MAX_SERIES = 60
_MAX_SERIES_IN_LEGEND = 12
_MAX_MONTH_TICKS = 9

_BAND_STYLE: dict[str, Any] = {"alpha": 0.22, "linewidth": 0}
_AVAILABILITY_COLOURS = {"unflagged": "#2a6f97", "flagged": "#f0a030", "missing": "#e4e4e4"}
# The fraction of a row's height that its bars fill.
_ROW_HEIGHT = 0.8

_UNIT_SYMBOLS = {"degC": "°C", "degF": "°F", "percent": "%"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_DOCS = {
    "ax": """
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        """,
    "axes": """
        matplotlib.axes.Axes
            The axes that were drawn on.
        """,
}


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def series(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a line for each site, with its 95 % band and crosses on the flagged values.

    A series of more than 2000 values is cut into up to 2000 bins, and the minimum and maximum of
    each bin are drawn, so that no extreme is lost. Very many crosses are thinned too. More than 60
    series are refused, and up to 12 are named in the legend.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset that holds the variable, with its uncertainty and flags. Lazy data are computed.
    variable : str, optional
        The name of the variable. It is needed only if the Dataset has several with a flag.
    {ax}

    Returns
    -------
    {axes}

    Warns
    -----
    InputWarning
        If the uncertainty is relative, or its units do not fit. No band is drawn then.

    See Also
    --------
    budget : Draw what each source adds to the uncertainty.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xarray as xr, xneon
    >>> ds = xr.Dataset({"t": ("time", [11.0, 12.5, 12.0], {"units": "degC"})})
    >>> ax = xneon.plot.series(xneon.set_uncertainty(ds, "t", 0.2), "t")
    >>> ax.get_ylabel()
    't (°C)'
    >>> plt.close(ax.figure)
    """
    name = _choose_variable(ds, variable)
    # The annotated copy only tells which variables hold the uncertainty and the flags.
    annotated = annotate(ds)
    by_role, flag_names = companion_names(annotated, name)
    band_name = by_role.get("expanded_uncertainty") or by_role.get("uncertainty")
    band_factor = None
    names_to_load = [name]
    if band_name:
        is_expanded = "expanded_uncertainty" in by_role
        band_factor = _half_width_factor(annotated, band_name, name, is_expanded=is_expanded)
        names_to_load.append(band_name)
    data = _load(ds, [*names_to_load, *flag_names])
    x_dim = _x_dimension(data, data[name].dims)
    if x_dim in data.indexes and not data.indexes[x_dim].is_monotonic_increasing:
        data = data.sortby(x_dim)

    ax = _axes(ax)
    x = _set_up_x_axis(ax, data[x_dim])
    # In a dense series, thick and opaque lines would let the last site paint over the others.
    is_dense = len(x) > _MAX_LINE_POINTS
    linewidth = 0.6 if is_dense else 1.2
    alpha = 0.6 if is_dense else 1.0
    lines: list[tuple[Any, str]] = []
    legend_symbols: dict[str, Any] = {}
    for label, selection in _each_series(data, [dim for dim in data[name].dims if dim != x_dim]):
        y = selection[name].values
        (line,) = ax.plot(*_thin_line(x, y), linewidth=linewidth, alpha=alpha)
        lines.append((line, label))
        if band_factor is not None:
            half_width = selection[band_name].values * band_factor
            band = _draw_band(ax, x, y, half_width, line.get_color())
            legend_symbols[_noting_omitted_inputs("95 % interval", ds, name)] = band
        is_flagged = np.zeros(y.shape, bool)
        for flag_name in flag_names:
            is_flagged |= flagged(flag_name, selection.variables[flag_name]).values != 0
        marked_indices = np.flatnonzero(is_flagged & np.isfinite(y))
        if marked_indices.size:
            # If there are too many crosses to draw, take an even sample of them.
            marked_indices = marked_indices[_bin_starts(marked_indices.size, _MAX_MARKERS)]
            (legend_symbols["flagged"],) = ax.plot(
                x[marked_indices],
                y[marked_indices],
                "x",
                color="black",
                markersize=3.5,
                markeredgewidth=0.7,
            )
    ax.set_ylabel(_axis_label(data[name]))
    _draw_legend(ax, lines, legend_symbols)
    return ax


def _half_width_factor(
    annotated: xr.Dataset, uncertainty_name: str, name: str, *, is_expanded: bool
) -> float | None:
    """Return the factor from a variable's uncertainty to half the width of its 95 % band.

    Return None, with a warning, if the uncertainty cannot be converted to the variable's units.
    """
    uncertainty = annotated.variables[uncertainty_name]
    uncertainty_unit = try_unit(units_text(uncertainty))
    unit = try_unit(units_text(annotated.variables[name]))
    scale = 1.0
    if uncertainty_unit and unit and uncertainty_unit.text != unit.text:
        if uncertainty_unit.may_be_fraction_of(unit) or not uncertainty_unit.fits(unit):
            warn(
                f"{uncertainty_name!r} is in {uncertainty_unit.text!r} and {name!r} in "
                f"{unit.text!r}, so no band is drawn. For a relative uncertainty use "
                "xneon.set_uncertainty(..., relative=True)."
            )
            return None
        scale = uncertainty_unit.scale / unit.scale
    # Divide by the stated coverage factor to get a standard uncertainty, and expand that to 95 %.
    stated_factor = uncertainty.attrs.get("coverage_factor", COVERAGE_FACTOR) if is_expanded else 1
    return scale * COVERAGE_FACTOR / coverage_factor(uncertainty_name, stated_factor)


def _draw_band(ax: "Axes", x: Array, y: Array, half_width: Array, color: Any) -> Any:
    """Shade the band around a line, and return a grey patch that stands for it in the legend."""
    from matplotlib.patches import Patch

    low = _extreme_per_bin(np.fmin, y - half_width)
    high = _extreme_per_bin(np.fmax, y + half_width)
    ax.fill_between(x[_bin_starts(len(x))], low, high, color=color, **_BAND_STYLE)
    return Patch(color="black", **_BAND_STYLE)


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def budget(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw what each source adds to a result's uncertainty, with a bar for each source and site.

    A bar is the root mean square of the source's contribution over time, in the result's units.
    The largest source is at the top.

    Parameters
    ----------
    ds : xarray.Dataset
        A result that was made with ``uncertainty="budget"``. Lazy data are computed.
    variable : str, optional
        The name of the result. It is needed only if several have a budget.
    {ax}

    Returns
    -------
    {axes}

    See Also
    --------
    series : Draw the result with its total uncertainty.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xarray as xr, xneon
    >>> ds = xr.Dataset({"a": ((), 12.0, {"units": "m"}), "b": ((), 3.0, {"units": "m"})})
    >>> ds = xneon.set_uncertainty(xneon.set_uncertainty(ds, "a", 0.3), "b", 0.4)
    >>> total = xneon.derive(ds, lambda a, b: a + b, name="c", units="m", uncertainty="budget")
    >>> ax = xneon.plot.budget(total)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['b', 'a']
    >>> plt.close(ax.figure)
    """
    remedy = "Make the result with " + option("uncertainty") + '"budget".'
    name = _choose_variable(ds, variable, "budget", remedy)
    contributions = _load(ds, [f"{name}_budget"])[f"{name}_budget"]
    (source_dim,) = (dim for dim in contributions.dims if dim not in ds[name].dims)
    averaged_dims = [_x_dimension(ds, ds[name].dims)] if ds[name].dims else []
    count = contributions.count(averaged_dims)
    rms = ((contributions**2).sum(averaged_dims) / count.where(count > 0)) ** 0.5
    series_dims = [dim for dim in rms.dims if dim != source_dim]
    largest_first = np.argsort(-rms.fillna(0).sum(series_dims).values, kind="stable")
    rms = rms.isel({source_dim: largest_first})

    all_series = list(_each_series(rms.to_dataset(name="size"), series_dims))
    rows = np.arange(rms.sizes[source_dim])
    inches_per_row = 0.25 + 0.1 * len(all_series)
    ax = _axes(ax, height=min(10, max(2.5, 1 + len(rows) * inches_per_row)))
    bar_height = _ROW_HEIGHT / len(all_series)
    bars = []
    for number, (label, selection) in enumerate(all_series):
        centres = rows - _ROW_HEIGHT / 2 + (number + 0.5) * bar_height
        bars.append((ax.barh(centres, selection["size"].values, bar_height), label))
    ax.set_yticks(rows, [_escape(str(source)) for source in rms[source_dim].values])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(_axis_label(contributions, "contribution to the uncertainty"))
    ax.set_title(_escape(_long_name(ds[name])), loc="left")
    symbols = {}
    note = _noting_omitted_inputs("", ds, name)
    if note:
        # A line that shows nothing carries the note into the legend.
        (symbols[note],) = ax.plot([], [], " ")
    _draw_legend(ax, bars, symbols)
    return ax


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def quality(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the percentage of readings that failed each quality test over time.

    Each site has a block of rows: a row for each test, and then the final flag. Where there are
    more windows than pixels, each cell shows the worst of its windows.

    Parameters
    ----------
    ds : xarray.Dataset
        The result of a ``process``, which has ``<variable>_quality_metrics``. Lazy data are
        computed.
    variable : str, optional
        The name of the result. It is needed only if several have quality metrics.
    {ax}

    Returns
    -------
    {axes}

    See Also
    --------
    xneon.process : Test raw readings, and average those that pass.
    availability : Draw how much of each month is usable.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, xneon
    >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(15, "m")
    >>> raw = xr.Dataset({"RH": ("time", [60, 62, 63, 67], {"units": "%"})}, {"time": time})
    >>> ax = xneon.plot.quality(xneon.process(raw, "RH"))
    >>> ax.get_yticklabels()[-1].get_text()
    'final flag'
    >>> plt.close(ax.figure)
    """
    name = _choose_variable(ds, variable, "quality_metrics", "Pass the result of process().")
    data = _load(ds, [f"{name}_quality_metrics", f"{name}_flag"])
    x_dim = _x_dimension(ds, ds[name].dims)
    rows, row_labels, block_ends = [], [], []
    for site, selection in _each_series(data, [dim for dim in ds[name].dims if dim != x_dim]):
        failed = selection[f"{name}_quality_metrics"].sel(outcome="fail").transpose(..., x_dim)
        tests = [str(test).replace("_", " ") for test in selection[f"{name}_test"].values]
        rows += [*failed.values, 100.0 * selection[f"{name}_flag"].values]
        row_labels += [f"{site}: {test}" if site else test for test in (*tests, "final flag")]
        block_ends.append(len(rows))

    ax = _axes(ax, height=min(12, max(3, 1 + 0.19 * len(rows))))
    from matplotlib.colors import PowerNorm

    x = _set_up_x_axis(ax, data[x_dim])
    column_starts = _bin_starts(len(x), _MAX_QUALITY_COLUMNS)
    worst = np.fmax.reduceat(np.array(rows), column_starts, axis=1)
    x_edges = np.append(x[column_starts], x[-1] + _window_width(x))
    # A root scale, so that a single failed reading still shows.
    norm = PowerNorm(0.4, 0, 100)
    mesh = ax.pcolormesh(
        x_edges, np.arange(len(rows) + 1), worst, cmap="OrRd", norm=norm, rasterized=True
    )
    for boundary in block_ends[:-1]:
        ax.axhline(boundary, color="black", linewidth=0.8)
    ax.set_yticks(np.arange(len(rows)) + 0.5, row_labels, fontsize="small")
    ax.set_ylim(len(rows), 0)
    ax.set_title(_escape(_long_name(ds[name])), loc="left")
    ax.figure.colorbar(mesh, ax=ax, label="readings that failed (%)", ticks=[0, 1, 5, 20, 50, 100])
    return ax


def _window_width(x: Array) -> Any:
    """Return the step between the windows at ``x``.

    A single window is given 30 minutes on an axis of datetimes, and 1 on any other axis.
    """
    if len(x) > 1:
        return x[1] - x[0]
    return np.timedelta64(30, "m") if x.dtype.kind == "M" else 1


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def calibrations(table: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the in-situ sensitivity of each heat flux plate over time.

    A dotted line is the plate's factory sensitivity. A failed calibration is a cross, which lies on
    the lower edge if the calibration gave no sensitivity at all.

    Parameters
    ----------
    table : xarray.Dataset
        The result of ``ds.shf.calibrations``, under its default name ``sensitivity``.
    {ax}

    Returns
    -------
    {axes}

    See Also
    --------
    xneon.ShfAccessor.calibrations : Work out the calibrations from a plate's raw voltages.

    Examples
    --------
    This small table has the variables of ``ds.shf.calibrations(plate)`` that the figure needs.

    >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, xneon
    >>> start = np.datetime64("2024-06-01") + np.arange(3) * np.timedelta64(13, "h")
    >>> table = xr.Dataset(
    ...     {
    ...         "start": ("calibration", start),
    ...         "sensitivity": ("calibration", [51.0, 51.4, 20.0], {"units": "uV/(W m-2)"}),
    ...         "failed": ("calibration", [0, 0, 1]),
    ...     }
    ... )
    >>> ax = xneon.plot.calibrations(table)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['failed']
    >>> plt.close(ax.figure)
    """
    required = ["start", "sensitivity", "failed"]
    if not isinstance(table, xr.Dataset) or any(name not in table.variables for name in required):
        raise InputError("Pass the result of ds.shf.calibrations(plate).")
    data = _load(table.reset_coords(), [*required, "factory_sensitivity"])
    to_microvolts = parse_unit(data.sensitivity.attrs["units"]).scale * 1e6
    ax = _axes(ax)
    lines: list[tuple[Any, str]] = []
    symbols = {}
    plate_dims = [dim for dim in data.sensitivity.dims if dim != "calibration"]
    for label, plate in _each_series(data, plate_dims):
        # A plate with fewer calibrations than another has empty rows.
        plate = plate.isel(calibration=plate.start.notnull().values)
        x = _set_up_x_axis(ax, plate.start)
        y = plate.sensitivity.values * to_microvolts
        failed = plate.failed.values == 1
        (line,) = ax.plot(x[~failed], y[~failed], "o-", markersize=3.5, linewidth=0.8)
        lines.append((line, label))
        _draw_failures(ax, x[failed], y[failed], line.get_color())
        if "factory_sensitivity" in plate:
            factory = plate["factory_sensitivity"].item() * to_microvolts
            ax.axhline(factory, color=line.get_color(), linestyle=":")
            # An empty line draws nothing, but gives the legend a black symbol for all plates.
            (symbols["factory"],) = ax.plot([], [], ":", color="black")
        if failed.any():
            (symbols["failed"],) = ax.plot([], [], "x", color="black")
    ax.set_ylabel("in-situ sensitivity (µV per W m⁻²)")
    _draw_legend(ax, lines, symbols)
    return ax


def _draw_failures(ax: "Axes", x: Array, y: Array, color: Any) -> None:
    """Draw a cross for each failed calibration: at ``y``, or on the lower edge if ``y`` is NaN."""
    has_value = np.isfinite(y)
    style: dict[str, Any] = {"color": color, "markersize": 6}
    ax.plot(x[has_value], y[has_value], "x", **style)
    x_without_value = x[~has_value]
    on_edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    ax.plot(x_without_value, np.zeros(len(x_without_value)), "x", **on_edge, **style)


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def accuracy(ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a gas analyser's accuracy against the air temperature.

    For a single series, the separate error terms that make up the accuracy are drawn too.

    Parameters
    ----------
    ds : xarray.Dataset
        The result of ``ds.tgas.accuracy``. Lazy data are computed.
    variable : str, optional
        The name of the result. It is needed only if several have the terms of an accuracy.
    {ax}

    Returns
    -------
    {axes}

    See Also
    --------
    xneon.TgasAccessor.accuracy : Work out the accuracy from an analyser's specifications.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xarray as xr, xneon
    >>> ds = xr.Dataset(
    ...     {
    ...         "air_temperature": ("time", [-10.0, 5.0, 20.0], {"units": "degC"}),
    ...         "co2": ("time", [415.0, 415.0, 415.0], {"units": "umol mol-1"}),
    ...     }
    ... )
    >>> ax = xneon.plot.accuracy(ds.tgas.accuracy("co2"))
    >>> ax.get_xlabel()
    'air temperature (°C)'
    >>> plt.close(ax.figure)
    """
    name = _choose_variable(ds, variable, "accuracy_terms", "Pass the result of tgas.accuracy().")
    total_name = f"{name}_accuracy"
    terms_name = f"{name}_accuracy_terms"
    temperature_name = f"{name}_temperature"
    data = _load(ds, [total_name, terms_name, temperature_name])
    time_dim = _x_dimension(ds, ds[name].dims)
    # If there are too many points to draw, take an even sample of them.
    data = data.isel({time_dim: _bin_starts(data.sizes[time_dim], _MAX_MARKERS)})
    all_series = list(_each_series(data, [dim for dim in ds[name].dims if dim != time_dim]))
    ax = _axes(ax)
    dots = []
    for label, selection in all_series:
        curves = [(label, selection[total_name])]
        if len(all_series) == 1:
            curves = [("total", selection[total_name])]
            for term in selection[f"{name}_term"].values:
                curves.append(
                    (str(term).replace("_", " "), selection[terms_name].sel({f"{name}_term": term}))
                )
        x = selection[temperature_name]
        for text, y in curves:
            (points,) = ax.plot(x.values, y.values, ".", markersize=3, rasterized=x.size > 5000)
            dots.append((points, text))
    ax.set_xlabel(_axis_label(data[temperature_name], "air temperature"))
    ax.set_ylabel(
        _axis_label(data[total_name], f"accuracy of {ds[name].attrs.get('gas', name)}, ±")
    )
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    _draw_legend(ax, dots, {}, marker_scale=3)
    return ax


@explains_unsupported_dask_mode
@fill_docstring(_DOCS)
def availability(
    ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the fractions of each month with unflagged, flagged and missing values, for each site.

    A time without a row is missing. The first and the last month count only from the Dataset's
    first time and until its last. A site's sensors are taken together.

    Parameters
    ----------
    ds : xarray.Dataset
        Any Dataset with dates, such as ``xneon.open_dataset("out")``. Lazy data are read piece by
        piece.
    variable : str, optional
        The name of the variable. By default it is a result that no other result was made from.
    {ax}

    Returns
    -------
    {axes}

    Raises
    ------
    InputError
        If the variable has no times in the standard calendar.

    See Also
    --------
    quality : Draw which tests the readings failed.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, numpy as np, pandas as pd, xarray as xr, xneon
    >>> time = pd.date_range("2024-01-01", periods=60, freq="D")
    >>> ds = xr.Dataset({"p": ("time", np.where(time.day > 25, np.nan, 83.5))}, {"time": time})
    >>> ax = xneon.plot.availability(ds)
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['2024-01', '2024-02']
    >>> plt.close(ax.figure)
    """
    name = _choose_variable(ds, variable or _final_result(ds))
    site_dim = next((dim for dim in ds[name].dims if is_site_dim(ds, dim)), None)
    seconds = _availability.availability(ds, name, site_dim)
    if np.isnat(seconds.months).any():
        raise InputError(f"{name!r} has no times in the standard calendar, and so no months.")
    site_count = len(seconds.present)
    ax = _axes(ax, height=min(1.4 + 0.4 * site_count, 14))

    flagged_fraction = seconds.flagged / seconds.lengths
    present_fraction = seconds.present / seconds.lengths
    fractions = (present_fraction - flagged_fraction, flagged_fraction, 1 - present_fraction)
    rows, columns = np.indices(present_fraction.shape)
    # The y axis points down, so the bars are stacked up from the row's lower edge by subtracting.
    base = np.asarray(rows + _ROW_HEIGHT / 2)
    symbols = {}
    for (state, colour), fraction in zip(_AVAILABILITY_COLOURS.items(), fractions, strict=True):
        heights = -_ROW_HEIGHT * fraction.ravel()
        symbols[state] = ax.bar(
            columns.ravel(), heights, 0.92, base.ravel(), color=colour, label=state
        )
        base = base - _ROW_HEIGHT * fraction

    site_variable = site_dim or site_coordinate(ds)
    sites = ds[site_variable].values.ravel() if site_variable else [""]
    ax.set_yticks(range(site_count), [_escape(label_text(site)) for site in sites[:site_count]])
    ticks = _month_ticks(seconds.months)
    ax.set_xticks(ticks, [str(month) for month in seconds.months[ticks]])
    ax.set(xlim=(-0.5, len(seconds.months) - 0.5), ylim=(site_count - 0.5, -0.5), xlabel="month")
    ax.set_title(_escape(f"Availability of {_long_name(ds[name])}"), loc="left")
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "top", "right"]].set_visible(False)
    _draw_legend(ax, [], dict(reversed(symbols.items())))
    return ax


def _final_result(ds: xr.Dataset) -> str | None:
    """Name a result of xneon's that is not an input of another result, or return None.

    If there are several, the last in alphabetical order is taken.
    """
    results = _availability.results_in(ds) if isinstance(ds, xr.Dataset) else []
    input_names = {
        input_name
        for name in results
        for input_name in ds[name].inputs.split()
        if input_name != name
    }
    return max(set(results) - input_names, default=None)


def _month_ticks(months: Array) -> NDArray[np.intp]:
    """Choose the positions of a few months to label, at a round interval such as a quarter."""
    intervals = (1, 2, 3, 6, 12, 24, 60)
    interval = next((n for n in intervals if len(months) <= n * _MAX_MONTH_TICKS), 120)
    # As integers, the months count from January 1970, so the ticks fall in line with the years.
    return np.flatnonzero(months.view(np.int64) % interval == 0)


# Choosing and reading the data.


def _choose_variable(
    ds: xr.Dataset, variable: str | None, companion: str = "", remedy: str = ""
) -> str:
    """Name the variable to draw: ``variable``, or else the Dataset's only result or only variable.

    A result is a variable that has a ``<name>_flag``. With a ``companion`` suffix such as "budget",
    only a variable that has ``<name>_budget`` counts. If no variable qualifies, ``remedy`` is added
    to the error message.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            "Pass the whole Dataset, which has the companions, and the variable's name."
        )
    names = [str(name) for name in ds.data_vars]
    if variable is not None and variable not in names:
        raise InputError(f"There is no variable {variable!r}. {suggestion(variable, names)}")
    if variable:
        candidates = [variable]
    else:
        not_companions = [name for name in names if ROLE not in ds[name].attrs]
        results = [name for name in not_companions if f"{name}_flag" in ds]
        candidates = results or not_companions
    if companion:
        candidates = [name for name in candidates if f"{name}_{companion}" in ds]
    if not candidates:
        message = f"There is no {variable or 'X'}_{companion} to draw."
        raise InputError(message + " " + remedy if remedy else message)
    if len(candidates) > 1:
        raise InputError(f"Name the variable to draw: {', '.join(map(repr, candidates[:8]))}.")
    return candidates[0]


def _load(ds: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Compute the named variables in one go, as plain arrays without pint. Skip absent names."""
    subset = ds[[name for name in names if name in ds]]
    without_pint = {name: plain_variable(subset.variables[name]) for name in subset.data_vars}
    return subset.assign(without_pint).compute()


def _x_dimension(ds: xr.Dataset, dims: Sequence[Hashable]) -> Hashable:
    """Choose the dimension that a series runs along: time, or else the longest of ``dims``."""
    if not dims:
        raise InputError("A single number makes no series. Pass data with a time dimension.")
    times = time_dims(ds, dims)
    return times[0] if times else max(dims, key=lambda dim: ds.sizes[dim])


def _each_series(ds: xr.Dataset, dims: Sequence[Hashable]) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield a label and a selection for each combination of sites, heights or other ``dims``."""
    sizes = [ds.sizes[dim] for dim in dims]
    count = math.prod(sizes)
    if count > _MAX_SERIES:
        raise InputError(f"{count} series are too many to draw. Select along {list(dims)}.")
    for position in itertools.product(*map(range, sizes)):
        indexers = dict(zip(dims, position, strict=True))
        words = []
        for dim, index in indexers.items():
            value = ds[dim].values[index]
            text = label_text(value)
            # A name speaks for itself, but a number needs its dimension, as in "height 2".
            is_name = isinstance(value, str) and not text[:1].isdigit()
            words.append(text if is_name else f"{dim} {text}")
        yield _escape(", ".join(words)), ds.isel(indexers)


# Thinning a long series.


def _bin_starts(size: int, max_bins: int = _MAX_LINE_POINTS) -> NDArray[np.intp]:
    """Divide ``size`` values evenly into up to ``max_bins`` bins, and return where each begins."""
    return np.arange(0, size, max(1, math.ceil(size / max_bins)))


def _extreme_per_bin(extreme: np.ufunc, y: Array) -> Array:
    """Reduce each bin of a series with ``np.fmin`` or ``np.fmax``, which skip missing values."""
    return np.asarray(extreme.reduceat(y, _bin_starts(len(y)))) if len(y) else y


def _thin_line(x: Array, y: Array) -> tuple[Array, Array]:
    """Thin a long line to the least and the greatest value of each bin, which looks the same."""
    if len(x) <= _MAX_LINE_POINTS:
        return x, y
    extremes = np.stack([_extreme_per_bin(np.fmin, y), _extreme_per_bin(np.fmax, y)], axis=1)
    return np.repeat(x[_bin_starts(len(x))], 2), extremes.ravel()


# Axes, labels and legends.


def _axes(ax: "Axes | None", height: float = 3.8) -> "Axes":
    """Return the caller's axes, or else those of a new figure that is ``height`` inches tall."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("xneon.plot needs matplotlib: pip install matplotlib") from error
    new_axes: Axes = pyplot.subplots(figsize=(9, height), layout="constrained")[1]
    new_axes.spines[["top", "right"]].set_visible(False)
    return new_axes


def _set_up_x_axis(ax: "Axes", coordinate: xr.DataArray) -> Array:
    """Label the x axis for a coordinate, and return its values in a form that matplotlib draws."""
    from matplotlib import dates

    if not holds_times(coordinate.variable):
        ax.set_xlabel(_axis_label(coordinate))
        return np.asarray(plain_variable(coordinate.variable).values)
    if coordinate.dtype == object:
        # matplotlib cannot draw the dates of other calendars.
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


def _long_name(array: xr.DataArray) -> str:
    """Return an array's ``long_name``, or else its name."""
    return str(array.attrs.get("long_name", array.name))


def _axis_label(array: xr.DataArray, title: str | None = None) -> str:
    """Write the label of an axis: the ``title`` or the array's description, and its units."""
    title = title or _long_name(array)
    units = _pretty_units(units_text(array.variable) or "")
    return _escape(textwrap.fill(f"{title} ({units})" if units else title, 42))


def _pretty_units(units: str) -> str:
    """Write units for print, as "µmol m⁻²" for "umol m-2"."""
    units = _UNIT_SYMBOLS.get(units, units)
    units = re.sub(r"\bu(?=mol|V|g|m)", "µ", units)
    # A number that follows a letter is an exponent, except in a factor such as 1e-6.
    exponent = r"(?<=[A-Za-z])(?<!\de)-?\d+\b"
    return re.sub(exponent, lambda match: match[0].translate(_SUPERSCRIPTS), units)


def _noting_omitted_inputs(text: str, ds: xr.Dataset, name: str) -> str:
    """Add a note to a legend's ``text`` if the uncertainty of ``name`` leaves out some inputs."""
    total = ds.variables.get(f"{name}_uncertainty")
    note = partial_note(omitted_from({} if total is None else total.attrs))
    lines = [text, textwrap.fill(note, 26)]
    return _escape("\n".join(line for line in lines if line))


def _escape(text: str) -> str:
    """Escape dollar signs, so that matplotlib does not take a text for a formula."""
    return text.replace("$", r"\$")


def _draw_legend(
    ax: "Axes",
    labelled_series: Sequence[tuple[Any, str]],
    symbols: dict[str, Any],
    marker_scale: float = 1,
) -> None:
    """Draw a legend beside the axes: the series, if few enough to tell apart, then the symbols.

    ``labelled_series`` pairs the matplotlib artist of each series with its label. A series with an
    empty label is left out. ``symbols`` maps the meaning of each symbol to an artist that shows it.
    """
    entries = []
    if len(labelled_series) <= _MAX_SERIES_IN_LEGEND:
        entries = [(artist, label) for artist, label in labelled_series if label]
    entries += [(artist, meaning) for meaning, artist in symbols.items()]
    if entries:
        artists, texts = zip(*entries, strict=True)
        ax.legend(
            artists,
            texts,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            markerscale=marker_scale,
        )
