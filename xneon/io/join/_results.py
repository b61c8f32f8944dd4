"""Make xneon's own results fit one another in their units, labels and budgets."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask import read_now
from xneon._internals import ReadLater, is_unread
from xneon._typing import Array
from xneon.companions._budgets import (
    COMPONENTS,
    DESCRIBING,
    SEAL,
    label_strings,
    listed_components,
    seal,
)
from xneon.companions._flags import blank_of
from xneon.companions._links import ancillary_names, is_difference
from xneon.companions._sources import (
    DECLARED_VALUE,
    MARK,
    PARTIAL,
    ROLE,
    Source,
    label_text,
    omitted_from,
    partial_attrs,
)
from xneon.io._parts import blank_for
from xneon.timeaxis._clock import time_dims
from xneon.units._parsing import try_unit

_CHUNK_BYTES = 2**24


def taken(variable: xr.Variable, axis: int, picks: Array, blank: Any) -> xr.Variable:
    """`picks` has the old place of each new one along an axis, and -1 for a blank."""
    taking = _Taking(axis, picks, blank)
    if variable.chunks is None:
        return _changed(variable, taking)
    # dask's own `take` makes a task for each pick, which is the square of a site's history.
    widest = max(_CHUNK_BYTES * variable.shape[axis] // len(picks), 8)
    data = variable.data.rechunk({axis: -1})
    if data.itemsize * math.prod(data.chunksize) > widest:
        others = dict.fromkeys(range(data.ndim), "auto")
        data = data.rechunk(others | {axis: -1}, block_size_limit=widest)
    chunks = (*data.chunks[:axis], (len(picks),), *data.chunks[axis + 1 :])
    dtype = np.where(True, np.empty(0, data.dtype), blank).dtype
    data = data.map_blocks(taking, chunks=chunks, meta=np.empty((0,) * data.ndim, dtype))
    return _like(variable, data)


def rescaled(variable: xr.Variable, scale: float, shift: float) -> xr.Variable:
    return _changed(variable, _Scaling(scale, shift))


@dataclass(frozen=True)
class _Taking:
    axis: int
    picks: Array
    blank: Any

    def __call__(self, values: Any) -> Any:
        present = (self.picks >= 0).reshape(-1, *[1] * (values.ndim - self.axis - 1))
        return np.where(present, np.take(values, self.picks, self.axis), self.blank)


@dataclass(frozen=True)
class _Scaling:
    scale: float
    shift: float
    axis: None = None

    def __call__(self, values: Any) -> Any:
        return values * self.scale + self.shift


def _changed(variable: xr.Variable, change: _Taking | _Scaling) -> xr.Variable:
    data = _Later(variable, change).as_data() if is_unread(variable) else change(variable.data)
    return _like(variable, data)


def _like(variable: xr.Variable, data: Any) -> xr.Variable:
    source = {key: value for key, value in variable.encoding.items() if key == "source"}
    return xr.Variable(variable.dims, data, variable.attrs, source, fastpath=True)


class _Later(ReadLater):
    def __init__(self, variable: xr.Variable, change: _Taking | _Scaling) -> None:
        self._variable, self._change = variable, change
        sizes = list(enumerate(variable.shape))
        sample = change(
            np.zeros([n if axis == change.axis else 1 for axis, n in sizes], variable.dtype)
        )
        self.dtype = sample.dtype
        self.shape = tuple(sample.shape[axis] if axis == change.axis else n for axis, n in sizes)

    def read(self, key: tuple[Any, ...]) -> Array:
        before, after = [], []
        for axis, each in enumerate(key):
            if axis == self._change.axis:
                before.append(slice(None))
                after.append(each)
            else:
                before.append(each if isinstance(each, slice) else slice(each, each + 1))
                after.append(slice(None) if isinstance(each, slice) else 0)
        return np.asarray(self._change(self._variable[tuple(before)].values)[tuple(after)])


_NUMBER = re.compile(r" #\d+$")


def is_result_file(ds: xr.Dataset) -> bool:
    return "xneon_format" in ds.attrs


def of_sites(results: Sequence[xr.Dataset], sites: Sequence[str]) -> list[xr.Dataset]:
    """Sources with one label share a row. Only a model's constant is one error at all sites."""
    return _fitted([_at_site(*pair) for pair in zip(results, sites, strict=True)], by_label=True)


def of_periods(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """A source that is another in each period has a row for each."""
    return _fitted(results, by_label=False)


def budget_dims(ds: xr.Dataset) -> list[Hashable]:
    """Those whose sources are the same all along the other dimensions."""
    dims = [dim for dim in ds.dims if dim in ds.variables and ds[dim].attrs.get(ROLE) == "source"]
    variables = ds.variables
    return [
        dim
        for dim in dims
        if all(getattr(variables.get(f"{dim}_{key}"), "dims", ()) == (dim,) for key in DESCRIBING)
    ]


def _at_site(ds: xr.Dataset, site: str) -> xr.Dataset:
    def marked(identity: str) -> str:
        source = Source.from_identity(identity, "systematic", "[]")
        is_constant = source.origin == "xneon" and not source.part
        return identity if is_constant else source.at({f"{MARK}site": site}).identity

    for dim in budget_dims(ds):
        old = ds.variables[f"{dim}_identity"]
        new = np.array([marked(str(text)) for text in old.values], object)
        ds = ds.assign_coords({f"{dim}_identity": old.copy(data=new)})
    return ds


def _fitted(results: Sequence[xr.Dataset], *, by_label: bool) -> list[xr.Dataset]:
    fitted = [ds.copy() for ds in results]
    for dim in dict.fromkeys(dim for ds in results for dim in ds.dims):
        holders = [n for n, ds in enumerate(fitted) if dim in ds.dims and dim in ds.variables]
        group = [fitted[n] for n in holders]
        if len(group) > 1 and not time_dims(group[0], [dim]):
            is_budget = all(dim in budget_dims(ds) for ds in group)
            group = (
                _on_all_sources(group, dim, by_label) if is_budget else _on_all_labels(group, dim)
            )
            for number, ds in zip(holders, group, strict=True):
                fitted[number] = ds
    for name in dict.fromkeys(name for ds in fitted for name in ds.variables):
        owners = [ds for ds in fitted if name in ds.variables and name not in ds.dims]
        for ds in owners[1:]:
            _into_units(ds, name, owners[0].variables[name].attrs.get("units"))
        _share_attrs(
            [ds.variables[name].attrs for ds in owners], {n for ds in owners for n in ds.variables}
        )
    return fitted


def _on_all_labels(group: list[xr.Dataset], dim: Hashable) -> list[xr.Dataset]:
    """Plates, hygrometers or tests that a site lacks are blank there. Numbers may be a grid."""
    own = [pd.Index(ds.variables[dim].values) for ds in group]
    is_grid = any(labels.dtype.kind == "f" or not labels.is_unique for labels in own)
    if is_grid or all(labels.equals(own[0]) for labels in own):
        return group
    labels = own[0].append(own[1:]).unique().to_numpy()
    return [
        _rearranged(ds, dim, index.get_indexer(pd.Index(labels)), labels, {})
        for ds, index in zip(group, own, strict=True)
    ]


def _on_all_sources(group: list[xr.Dataset], dim: Hashable, by_label: bool) -> list[xr.Dataset]:
    """A source adds 0 where it is absent, and there it is described as where it first occurs."""
    descriptions = [f"{dim}_{key}" for key in DESCRIBING]
    columns = (dim, *descriptions[1:]) if by_label else descriptions
    keys = [
        list(zip(*(map(label_text, ds[c].values) for c in columns), strict=True)) for ds in group
    ]
    firsts: dict[tuple[str, ...], list[Any]] = {}
    for ds, own in zip(group, keys, strict=True):
        for key, *texts in zip(own, *(ds[n].values for n in (dim, *descriptions)), strict=True):
            firsts.setdefault(key, texts)
    all_keys = list(firsts)
    if all(own == all_keys for own in keys):
        return group
    new_rows = {key: row for row, key in enumerate(all_keys)}
    first_labels, *elsewhere = np.array(list(firsts.values()), object).T
    if not by_label:
        # Each period has numbered its own repeats.
        first_labels = [_NUMBER.sub("", label) for label in first_labels]
    labels = _with_repeats_numbered(map(label_text, first_labels))
    new_seal = seal(labels)
    fitted = []
    for ds, own in zip(group, keys, strict=True):
        budgets = [name for name, v in ds.data_vars.variables.items() if dim in v.dims]
        picks = np.full(len(labels), -1)
        for row, key in reversed(list(enumerate(own))):
            picks[new_rows[key]] = row
        # The degrees of freedom of nothing do not matter, but must be a number.
        blanks: dict[Hashable, Any] = dict.fromkeys(budgets, 0.0)
        blanks[f"{dim}_degrees_of_freedom"] = 100.0
        blanks.update(zip(descriptions, elsewhere, strict=True))
        read = {name: read_now(ds.variables[name]) for name in descriptions}
        new = _rearranged(ds.assign_coords(read), dim, picks, labels, blanks)
        for budget in budgets:
            if new.variables[budget].attrs.get(SEAL) == seal(label_strings(ds.variables[dim])):
                new.variables[budget].attrs[SEAL] = new_seal
        fitted.append(new)
    return fitted


def _with_repeats_numbered(labels: Iterable[str]) -> Array:
    found: dict[str, None] = {}
    numbers = Counter[str]()
    for label in labels:
        numbered = label
        while numbered in found:
            numbers[label] += 1
            numbered = f"{label} #{numbers[label] + 1}"
        found[numbered] = None
    return np.array(list(found), object)


def _rearranged(
    ds: xr.Dataset, dim: Hashable, picks: Array, labels: Array, blanks: Mapping[Hashable, Any]
) -> xr.Dataset:
    """`picks` has the old place of each new label, and -1 for none."""
    along = {}
    for name, variable in ds.variables.items():
        if dim in variable.dims and name != dim:
            blank = blanks.get(name, blank_of(variable))
            if blank is None:
                blank = blank_for(variable.dtype)
            along[name] = taken(variable, variable.get_axis_num(dim), picks, blank)
    new = ds.drop_dims([dim]).assign_coords({dim: (dim, labels, ds[dim].attrs)}).assign(along)
    return new.set_coords([name for name in along if name in ds.coords])[
        [*ds.data_vars, *ds.coords]
    ]


def _into_units(ds: xr.Dataset, name: Hashable, units: object) -> None:
    variable = ds.variables[name]
    if variable.attrs.get("units") == units:
        return
    own, wanted = try_unit(variable.attrs.get("units")), try_unit(units)
    if own and wanted and own.fits(wanted):
        zero = 0.0 if is_difference(str(name), variable.attrs) else own.offset - wanted.offset
        converted = rescaled(variable, own.scale / wanted.scale, zero / wanted.scale)
        converted.attrs["units"] = units
        ds[name] = converted


def _share_attrs(all_attrs: Sequence[dict[Any, Any]], known: set[Hashable]) -> None:
    """The joined variable has the first one's attributes, which must then speak for all."""

    def union(lists: Iterable[Iterable[str]]) -> list[str]:
        return list(dict.fromkeys(word for words in lists for word in words))

    lists = {
        "ancillary_variables": " ".join(union(ancillary_names(a, known) for a in all_attrs)),
        COMPONENTS: union(map(listed_components, all_attrs)),
        PARTIAL: partial_attrs(union(map(omitted_from, all_attrs))).get(PARTIAL),
    }
    for key in ("ancestors", "unresolved_ancestors"):
        lists[key] = " ".join(union(str(attrs.get(key, "")).split() for attrs in all_attrs))
    declared = {attrs.get(DECLARED_VALUE) for attrs in all_attrs}
    for attrs in all_attrs:
        attrs.update({key: value for key, value in lists.items() if value})
        if len(declared) > 1:
            attrs.pop(DECLARED_VALUE, None)
