"""Gives a table's rows their dimensions: time, and labels such as site or height."""

import math
import re

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import warn
from xneon.io.join._blanks import blank_for
from xneon.io.join._timeline import rises
from xneon.io.text._cells import fold, plain
from xneon.io.text._stored import loaded
from xneon.meaning._site import SPELT_OUT, is_site_name, is_spelt_out

_LABEL = re.compile(rf"{SPELT_OUT.pattern}|plot|plate|hygrometer|sensor|location")
_LEVEL = re.compile(r"height|depth|level")
_EDGES = ("time_start", "time_end")
MOST_CELLS = 200_000_000
_MOST_KEYS_TRIED = 30


def is_label_name(header: str) -> bool:
    """Whether a column of this name holds labels, which are text even if written in digits."""
    return _LABEL.fullmatch(fold(header)) is not None


def to_grid(ds: xr.Dataset, leading: list[str], name: str) -> xr.Dataset:
    """Replace the dimension `row`. `leading` names the columns to the left of the time."""
    if "time" not in ds.coords:
        return _without_time(loaded(ds))
    keys = _keys(ds, leading)
    return along_time(ds) if keys == ["time"] else _described(_unstack(loaded(ds), keys, name))


def along_time(ds: xr.Dataset) -> xr.Dataset:
    """Each row as a step of time, even if some share theirs."""
    return _described(ds.swap_dims(row="time"))


def _described(ds: xr.Dataset) -> xr.Dataset:
    ds.variables["time"].attrs.update(standard_name="time", long_name="time", axis="T")
    if "time_end" in ds.coords:
        edges = [ds[edge].to_numpy().reshape(-1, ds.sizes["time"]) for edge in _EDGES]
        bounds = np.stack([np.fmax.reduce(edge) for edge in edges], axis=1)
        ds = ds.drop_vars(_EDGES).assign_coords(time_bounds=(("time", "bounds"), bounds))
        ds["time"].attrs["bounds"] = "time_bounds"
    return ds


def _without_time(ds: xr.Dataset) -> xr.Dataset:
    for name in map(str, ds.data_vars):
        if is_label_name(name) and pd.Index(ds.variables[name].values).is_unique:
            return ds.set_coords(name).swap_dims(row=name)
    return ds


def _is_named_key(name: str) -> bool:
    return is_label_name(name) or is_site_name(name) or _LEVEL.fullmatch(fold(name)) is not None


def _keys(ds: xr.Dataset, leading: list[str]) -> list[str]:
    """The columns that tell the rows apart, with time last."""
    names = list(map(str, ds.data_vars))
    # A column with a mere abbreviation becomes a dimension only where it tells rows apart.
    sites = [name for name in names if is_spelt_out(name)][:1]
    keys = [*sites, "time"]
    if not sites and rises(ds.variables["time"].values):
        return keys
    others = [
        name
        for name in names
        if name not in sites
        and (name in leading or ds.variables[name].dtype == object or _is_named_key(name))
    ]
    others = sorted(others, key=lambda name: not _is_named_key(name))[:_MOST_KEYS_TRIED]
    others.sort(key=names.index)
    frame = pd.DataFrame({name: ds.variables[name].values for name in (*keys, *others)})
    distinct = len(frame.drop_duplicates(keys))
    for name in others:
        if distinct == len(frame):
            break
        more = len(frame.drop_duplicates([name, *keys]))
        # A dimension multiplies the rows; a record number or a remark only sets a few apart.
        named = _is_named_key(name)
        dense = 2 * more > distinct * frame[name].nunique()
        if (
            more > distinct
            and (named or dense)
            and (frame[name].notna() & (frame[name] != "")).all()
        ):
            keys.insert(-1, name)
            distinct = more
    guessed = [key for key in keys[:-1] if not _is_named_key(key)]
    if guessed and len(guessed) == len(keys) - 1 and 4 * distinct < 3 * len(frame):
        return ["time"]
    if frame[keys[:-1]].nunique().prod() == 1 and distinct < len(frame):
        return ["time"]
    return keys


def _unstack(ds: xr.Dataset, keys: list[str], name: str) -> xr.Dataset:
    factors = [pd.factorize(ds.variables[key].values, sort=key == "time") for key in keys]
    for key, (_, labels) in zip(keys, factors, strict=True):
        if labels.dtype == object:
            _warn_of_lookalikes(key, labels.tolist(), name)
    shape = tuple(len(labels) for _, labels in factors)
    if math.prod(shape) * len(ds.data_vars) > MOST_CELLS + 10 * ds.sizes["row"] * len(ds):
        raise InputError(
            f"{name} would be a nearly empty grid of {' by '.join(map(str, shape))} along "
            f"{', '.join(keys)}. Split it into one file for each {keys[0]}."
        )
    cells = np.ravel_multi_index([codes for codes, _ in factors], shape)
    rows = pd.DataFrame({str(key): ds.variables[key].values for key in ds.variables})
    clashes = pd.Index(cells).duplicated() & ~rows.duplicated().to_numpy()
    if clashes.any():
        place = ", ".join(f"{key} {rows[key][int(clashes.argmax())]}" for key in keys)
        raise InputError(f"{name} has different rows for {place}. Remove one of them.")
    variables = {}
    for column, variable in ds.variables.items():
        if column not in keys:
            grid = np.full(shape, blank_for(variable.dtype), variable.dtype)
            grid.reshape(-1)[cells] = variable.to_numpy()
            variables[column] = xr.Variable(keys, grid, variable.attrs)
    coords = {key: (key, factors[n][1], ds[key].attrs) for n, key in enumerate(keys)}
    return xr.Dataset(variables, coords, ds.attrs).set_coords([*ds.coords])


def _warn_of_lookalikes(key: str, labels: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(plain(label).casefold().rstrip("."), label)
        if first != label:
            warn(
                f"{name} has both {first!r} and {label!r} in the column {key!r}, and they are kept "
                "apart. If they are one, spell them alike."
            )
            return


def warn_of_repeats(times: Array, name: str) -> bool:
    """Whether so many rows share their time that it has warned."""
    if rises(times):
        return False
    repeats = pd.Index(times).duplicated()
    if many := bool(4 * repeats.sum() > len(repeats)):
        warn(
            f"{name}: {repeats.sum()} of {len(repeats)} rows repeat a time, the first "
            f"{pd.Timestamp(times[repeats][0])}. If a spreadsheet has dropped the seconds, use "
            "the original file; if the rows are from several places, add a column 'site'."
        )
    return many
