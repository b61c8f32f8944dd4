"""What the figures share: axes, labels, the split into sites, and thinning of long series."""

import itertools
import re
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xneon._errors import InputError, suggestion
from xneon._typing import Array
from xneon.sources._labels import label_text
from xneon.sources._partial import omitted_from, partial_note
from xneon.sources._source import ROLE
from xneon.timeaxis._clock import Clock
from xneon.timeaxis._dimensions import holds_times, time_dims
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
        raise InputError(f"There is no {variable or 'X'}_{companion} to draw. {remedy}".strip())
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
