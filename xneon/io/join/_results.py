"""Make xneon's own results fit one another in their units, labels and budgets.

Results that are laid along sites, or spliced along time, must have the same shape in every other
dimension. So each gets the labels of all (plates, hygrometers, tests), the sources of all the
uncertainty budgets, and the units of the first. The last section does that to a variable without
reading its values.
"""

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
    IDENTIFYING_FIELDS,
    SEAL,
    budget_seal,
    label_strings,
    listed_components,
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
# The suffix that tells a repeated label of a source from the first, as in "calibration #2".
_REPEAT_SUFFIX = re.compile(r" #\d+$")


def is_result_file(ds: xr.Dataset) -> bool:
    """Tell whether a Dataset is one of xneon's own results."""
    return "xneon_format" in ds.attrs


def fit_results_of_sites(results: Sequence[xr.Dataset], sites: Sequence[str]) -> list[xr.Dataset]:
    """Give several sites' results the same units, labels and uncertainty sources, to stack them.

    ``sites`` names the site of each result. Sources of uncertainty with the same label share a row
    of the budget, but stay independent errors. Only the error of a model's constant is the same
    error at all sites.
    """
    marked = [_mark_sources_with_site(ds, site) for ds, site in zip(results, sites, strict=True)]
    return _fit_results(marked, match_by_label=True)


def fit_results_of_periods(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Give consecutive periods' results the same units, labels and uncertainty sources.

    They can then be spliced along time. A source of uncertainty that is a different error in each
    period, such as a calibration, gets a row of the budget for each period.
    """
    return _fit_results(results, match_by_label=False)


def budget_dims(ds: xr.Dataset) -> list[Hashable]:
    """List the dimensions along which a Dataset's uncertainty budgets list their sources.

    A dimension counts only if the coordinates that describe its sources lie along it alone.
    """
    return [
        dim
        for dim in ds.dims
        if dim in ds.variables
        and ds[dim].attrs.get(ROLE) == "source"
        and all(
            name in ds.variables and ds.variables[name].dims == (dim,)
            for name in _description_names(dim)
        )
    ]


def _description_names(dim: Hashable) -> list[str]:
    """Name the coordinates that identify each source of an uncertainty budget, identity first."""
    return [f"{dim}_{key}" for key in IDENTIFYING_FIELDS]


def _mark_sources_with_site(ds: xr.Dataset, site: str) -> xr.Dataset:
    """Return a result with the site added to the identity of each source of uncertainty.

    The sources of different sites then count as independent errors. A model's constant is left as
    it is, because its error is the same at all sites.
    """

    def marked(identity: str) -> str:
        # The last two arguments are placeholders, since they are not part of the identity.
        source = Source.from_identity(identity, "systematic", "[]")
        is_constant = source.origin == "xneon" and not source.part
        return identity if is_constant else source.at({f"{MARK}site": site}).identity

    for dim in budget_dims(ds):
        identities = ds.variables[f"{dim}_identity"]
        new_identities = np.array([marked(str(identity)) for identity in identities.values], object)
        ds = ds.assign_coords({f"{dim}_identity": identities.copy(data=new_identities)})
    return ds


def _fit_results(results: Sequence[xr.Dataset], *, match_by_label: bool) -> list[xr.Dataset]:
    """Return copies of the results that agree in all but time, so that they can be joined.

    They get the same labels along each other dimension, the same sources in their uncertainty
    budgets, the first result's units, and the same lists of ancillary variables. With
    ``match_by_label``, sources share a row of a budget if their labels agree, and otherwise only if
    their identities agree.
    """
    fitted = [ds.copy() for ds in results]
    for dim in dict.fromkeys(dim for ds in results for dim in ds.dims):
        indices = [
            index for index, ds in enumerate(fitted) if dim in ds.dims and dim in ds.variables
        ]
        group = [fitted[index] for index in indices]
        if len(group) < 2 or time_dims(group[0], [dim]):
            continue
        if all(dim in budget_dims(ds) for ds in group):
            group = _on_all_sources(group, dim, match_by_label)
        else:
            group = _on_all_labels(group, dim)
        for index, ds in zip(indices, group, strict=True):
            fitted[index] = ds
    for name in dict.fromkeys(name for ds in fitted for name in ds.variables):
        group = [ds for ds in fitted if name in ds.variables and name not in ds.dims]
        for ds in group[1:]:
            _convert_units(ds, name, group[0].variables[name].attrs.get("units"))
        all_names = {other for ds in group for other in ds.variables}
        _unite_list_attrs([ds.variables[name].attrs for ds in group], all_names)
    return fitted


def _on_all_labels(group: list[xr.Dataset], dim: Hashable) -> list[xr.Dataset]:
    """Reindex the results to the union of their labels along ``dim``, adding missing values.

    This is for dimensions such as plates, hygrometers or tests. Labels that are floats, or that
    repeat, may be a grid, and then the results are left alone.
    """
    indexes = [pd.Index(ds.variables[dim].values) for ds in group]
    is_grid = any(index.dtype.kind == "f" or not index.is_unique for index in indexes)
    if is_grid or all(index.equals(indexes[0]) for index in indexes):
        return group
    labels = indexes[0].append(indexes[1:]).unique().to_numpy()
    return [
        _reindex(ds, dim, index.get_indexer(pd.Index(labels)), labels, {})
        for ds, index in zip(group, indexes, strict=True)
    ]


def _on_all_sources(
    group: list[xr.Dataset], dim: Hashable, match_by_label: bool
) -> list[xr.Dataset]:
    """Reindex the results' uncertainty budgets to the union of their sources along ``dim``.

    A source contributes 0 to a result that lacks it, and is described there as in the first result
    that has it. With ``match_by_label``, sources are matched by label rather than by identity.
    """
    descriptions = _description_names(dim)
    # Sources with equal values of these coordinates share a row. The first description is the
    # identity, for which the label may stand in.
    key_names = [dim, *descriptions[1:]] if match_by_label else descriptions
    keys_by_result = [
        list(zip(*(map(label_text, ds[name].values) for name in key_names), strict=True))
        for ds in group
    ]
    # Each source's label and descriptions, where it first occurs.
    first_texts: dict[tuple[str, ...], list[Any]] = {}
    for ds, keys in zip(group, keys_by_result, strict=True):
        columns = [ds[name].values for name in (dim, *descriptions)]
        for key, *texts in zip(keys, *columns, strict=True):
            first_texts.setdefault(key, texts)
    all_keys = list(first_texts)
    if all(keys == all_keys for keys in keys_by_result):
        return group

    first_labels, *first_descriptions = np.array(list(first_texts.values()), object).T
    if not match_by_label:
        # Each period has numbered its own repeated labels, so remove that " #2" and number afresh.
        first_labels = [_REPEAT_SUFFIX.sub("", label) for label in first_labels]
    labels = _with_repeats_numbered(map(label_text, first_labels))
    new_seal = budget_seal(labels)
    new_rows = {key: row for row, key in enumerate(all_keys)}
    fitted = []
    for ds, keys in zip(group, keys_by_result, strict=True):
        old_rows = np.full(len(labels), -1)
        # In reverse, so that the first of equal keys counts.
        for row, key in reversed(list(enumerate(keys))):
            old_rows[new_rows[key]] = row
        budget_names = [
            name for name, budget in ds.data_vars.variables.items() if dim in budget.dims
        ]
        blanks: dict[Hashable, Any] = dict.fromkeys(budget_names, 0.0)
        # The degrees of freedom of a zero contribution do not matter, but must be a number.
        blanks[f"{dim}_degrees_of_freedom"] = 100.0
        blanks.update(zip(descriptions, first_descriptions, strict=True))
        in_memory = {name: read_now(ds.variables[name]) for name in descriptions}
        reindexed = _reindex(ds.assign_coords(in_memory), dim, old_rows, labels, blanks)
        for budget in budget_names:
            # The seal is a hash of the sources' labels, which shows that a budget is complete. A
            # budget that was complete still is, so it gets the seal of the new labels.
            if reindexed.variables[budget].attrs.get(SEAL) == budget_seal(
                label_strings(ds.variables[dim])
            ):
                reindexed.variables[budget].attrs[SEAL] = new_seal
        fitted.append(reindexed)
    return fitted


def _with_repeats_numbered(labels: Iterable[str]) -> Array:
    """Make labels unique, by adding " #2", " #3" and so on to those that repeat."""
    unique: dict[str, None] = {}
    repeats = Counter[str]()
    for label in labels:
        numbered = label
        while numbered in unique:
            repeats[label] += 1
            numbered = f"{label} #{repeats[label] + 1}"
        unique[numbered] = None
    return np.array(list(unique), object)


def _reindex(
    ds: xr.Dataset, dim: Hashable, old_rows: Array, labels: Array, blanks: Mapping[Hashable, Any]
) -> xr.Dataset:
    """Put a Dataset on new ``labels`` along ``dim``, without reading its lazy variables.

    ``old_rows`` has the old position of each new label, or -1 if it had none. A variable is filled
    there with its entry in ``blanks``, or else with its usual missing-value marker.
    """
    reindexed = {}
    for name, variable in ds.variables.items():
        if dim in variable.dims and name != dim:
            blank = blanks.get(name, blank_of(variable))
            if blank is None:
                blank = blank_for(variable.dtype)
            reindexed[name] = _take(variable, variable.get_axis_num(dim), old_rows, blank)
    new = ds.drop_dims([dim]).assign_coords({dim: (dim, labels, ds[dim].attrs)}).assign(reindexed)
    new = new.set_coords([name for name in reindexed if name in ds.coords])
    return new[[*ds.data_vars, *ds.coords]]


def _convert_units(ds: xr.Dataset, name: Hashable, units: object) -> None:
    """Convert a Dataset's variable to ``units`` in place. Units that do not fit are left alone."""
    variable = ds.variables[name]
    if variable.attrs.get("units") == units:
        return
    old_unit, new_unit = try_unit(variable.attrs.get("units")), try_unit(units)
    if old_unit and new_unit and old_unit.fits(new_unit):
        # A difference, such as the uncertainty of a temperature, is scaled but not shifted.
        offset = (
            0.0 if is_difference(str(name), variable.attrs) else old_unit.offset - new_unit.offset
        )
        converted = _apply_lazily(
            variable, _Rescale(old_unit.scale / new_unit.scale, offset / new_unit.scale)
        )
        converted.attrs["units"] = units
        ds[name] = converted


def _unite_list_attrs(all_attrs: Sequence[dict[Any, Any]], all_names: set[Hashable]) -> None:
    """Merge, in place, the attributes of one variable that hold lists, across several results.

    ``all_attrs`` has the variable's attributes in each result. The lists are its ancillary
    variables, uncertainty components, inputs whose uncertainty is omitted, and ancestors. The
    joined variable gets the first result's attributes, which must then be true of all results. So a
    declared value on which the results differ is removed. ``all_names`` are the names of the
    results' variables.
    """

    def union(lists: Iterable[Iterable[str]]) -> list[str]:
        return list(dict.fromkeys(word for words in lists for word in words))

    ancillaries = union(ancillary_names(attrs, all_names) for attrs in all_attrs)
    united = {
        "ancillary_variables": " ".join(ancillaries),
        COMPONENTS: union(map(listed_components, all_attrs)),
        PARTIAL: partial_attrs(union(map(omitted_from, all_attrs))).get(PARTIAL),
    }
    for key in ("ancestors", "unresolved_ancestors"):
        united[key] = " ".join(union(str(attrs.get(key, "")).split() for attrs in all_attrs))
    declared_values = {attrs.get(DECLARED_VALUE) for attrs in all_attrs}
    for attrs in all_attrs:
        attrs.update({key: value for key, value in united.items() if value})
        if len(declared_values) > 1:
            attrs.pop(DECLARED_VALUE, None)


# Changing a variable without reading it


@dataclass(frozen=True)
class _TakeRows:
    """A function that takes these rows along an axis, and puts ``blank`` where a row is -1."""

    axis: int
    rows: Array
    blank: Any

    def __call__(self, values: Any) -> Any:
        is_present = (self.rows >= 0).reshape(-1, *[1] * (values.ndim - self.axis - 1))
        return np.where(is_present, np.take(values, self.rows, self.axis), self.blank)


@dataclass(frozen=True)
class _Rescale:
    """A function that scales and shifts each value. Unlike ``_TakeRows``, it changes no axis."""

    scale: float
    shift: float
    axis: None = None

    def __call__(self, values: Any) -> Any:
        return values * self.scale + self.shift


def _take(variable: xr.Variable, axis: int, rows: Array, blank: Any) -> xr.Variable:
    """Take these rows of a variable along an axis, with ``blank`` where a row is -1."""
    take_rows = _TakeRows(axis, rows, blank)
    if variable.chunks is None:
        return _apply_lazily(variable, take_rows)
    # dask's own `take` makes a task for each row. Rows and chunks both grow with a site's history,
    # so the number of tasks would grow with its square.
    data = variable.data.rechunk({axis: -1})
    # A chunk grows as it gains rows, so it must start this small to end within `_CHUNK_BYTES`.
    most_bytes = max(_CHUNK_BYTES * variable.shape[axis] // len(rows), 8)
    if data.itemsize * math.prod(data.chunksize) > most_bytes:
        automatic = dict.fromkeys(range(data.ndim), "auto")
        data = data.rechunk(automatic | {axis: -1}, block_size_limit=most_bytes)
    chunks = (*data.chunks[:axis], (len(rows),), *data.chunks[axis + 1 :])
    dtype = np.where(True, np.empty(0, data.dtype), blank).dtype
    data = data.map_blocks(take_rows, chunks=chunks, meta=np.empty((0,) * data.ndim, dtype))
    return _with_new_data(variable, data)


def _apply_lazily(variable: xr.Variable, change: _TakeRows | _Rescale) -> xr.Variable:
    """Apply a change to a variable's values, or if they are still in a file, when they are read."""
    if is_unread(variable):
        return _with_new_data(variable, _ChangedOnRead(variable, change).as_data())
    return _with_new_data(variable, change(variable.data))


def _with_new_data(variable: xr.Variable, data: Any) -> xr.Variable:
    """Return a variable with other data. Its encoding keeps only the name of its file."""
    encoding = {key: value for key, value in variable.encoding.items() if key == "source"}
    return xr.Variable(variable.dims, data, variable.attrs, encoding, fastpath=True)


class _ChangedOnRead(ReadLater):
    """A variable that is still in its file, with a change that is applied to whatever is read."""

    def __init__(self, variable: xr.Variable, change: _TakeRows | _Rescale) -> None:
        self._variable = variable
        self._change = change
        # A trial on a small array shows the type, and the new length of the changed axis.
        sizes = list(enumerate(variable.shape))
        trial_shape = [size if axis == change.axis else 1 for axis, size in sizes]
        trial = change(np.zeros(trial_shape, variable.dtype))
        self.dtype = trial.dtype
        self.shape = tuple(
            trial.shape[axis] if axis == change.axis else size for axis, size in sizes
        )

    def read(self, key: tuple[Any, ...]) -> Array:
        """Read and change the values at a key of slices and integers."""
        # The change needs the whole of its own axis, and every other axis to be still there.
        key_before: list[Any] = []
        key_after: list[Any] = []
        for axis, index in enumerate(key):
            if axis == self._change.axis:
                key_before.append(slice(None))
                key_after.append(index)
            elif isinstance(index, slice):
                key_before.append(index)
                key_after.append(slice(None))
            else:
                key_before.append(slice(index, index + 1))
                key_after.append(0)
        changed = self._change(self._variable[tuple(key_before)].values)
        return np.asarray(changed[tuple(key_after)])
