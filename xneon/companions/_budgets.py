"""Store the sources of an uncertainty: as a budget, or as a variable each, as obsarray does."""

import json
import re
from collections.abc import Collection, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask import read_now
from xneon.catalog._gases import slug
from xneon.companions._sources import (
    CONTRIBUTION,
    DECLARED_ALONG,
    NAMED,
    ROLE,
    TIME,
    Source,
    digest,
    labels,
)

COMPONENTS = "unc_comps"
# obsarray takes a component in these units as relative, even if its variable is in them too.
RELATIVE = "%"
FORMS = RANDOM, SYSTEMATIC = ("random", "systematic")

_FORM = re.compile(r"err_corr_(\d+)_form")


def _words(value: Any) -> list[str]:
    return [str(word) for word in np.ravel(value)]


def listed_components(attrs: Mapping[Any, Any]) -> list[str]:
    return _words(attrs[COMPONENTS]) if COMPONENTS in attrs else []


def correlation_forms(attrs: Mapping[Any, Any], dims: Iterable[Hashable]) -> dict[str, str]:
    """The form along each dimension, or nothing if none is stated. The default is random."""
    stated = {
        dim: str(form)
        for key, form in attrs.items()
        if (match := _FORM.fullmatch(str(key)))
        for dim in _words(attrs.get(f"err_corr_{match[1]}_dim", ()))
    }
    return {str(dim): stated.get(str(dim), RANDOM) for dim in dims} if stated else {}


def for_obsarray(
    attrs: Mapping[str, Any], dims: Iterable[Hashable], independent: Collection[Hashable]
) -> dict[str, Any]:
    """A component's attributes with those that obsarray needs."""
    written = {key: value for key, value in attrs.items() if (key, value) != ("units", RELATIVE)}
    for number, dim in enumerate(dims, 1):
        form = RANDOM if dim in independent else SYSTEMATIC
        fields = {"dim": str(dim), "form": form, "params": [], "units": []}
        written |= {f"err_corr_{number}_{key}": value for key, value in fields.items()}
    return written | {"pdf_shape": "gaussian"}


# The coordinates of a budget's dimension, each named <dimension>_<field>.
SOURCE_FIELDS = {
    "identity": "identity of the source",
    "correlation": "correlation along time",
    "separate_along": "dimensions along which the errors are independent",
    "degrees_of_freedom": "degrees of freedom of the source",
}
# Those that say which source it is.
DESCRIBING = tuple(SOURCE_FIELDS)[:3]
# The attribute by which a budget tells whether it still has all its sources.
SEAL = "sources_digest"


def seal(source_labels: Iterable[str]) -> str:
    return digest(sorted(source_labels))


def source_coordinates(
    dim: str, sources: Sequence[Source], freedoms: Sequence[xr.Variable], dims: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    """The coordinates of ``dim``. Degrees of freedom may vary along the result's ``dims``."""
    sizes = {key: size for freedom in freedoms for key, size in freedom.sizes.items()}
    sizes = {key: sizes[key] for key in dims if key in sizes}
    freedom = xr.Variable.concat([part.set_dims(sizes) for part in freedoms], dim)
    freedom.attrs = {"units": "1"}
    fields = (
        _text(dim, [source.identity for source in sources]),
        _text(dim, [source.correlation for source in sources]),
        _text(dim, [json.dumps(source.separate) for source in sources]),
        freedom,
    )
    names = (dim, *(f"{dim}_{field}" for field in SOURCE_FIELDS))
    coordinates = dict(zip(names, (_text(dim, labels(sources)), *fields), strict=True))
    titles = ("source of uncertainty", *SOURCE_FIELDS.values())
    for coordinate, title in zip(coordinates.values(), titles, strict=True):
        coordinate.attrs.update({"long_name": title, ROLE: "source"})
    return coordinates


def _text(dim: str, words: Sequence[str]) -> xr.Variable:
    return xr.Variable(dim, np.array(words, dtype=object))


def stored_sources(ds: xr.Dataset, dim: str, times: Collection[Hashable] = ()) -> list[Source]:
    """The sources along a dimension; none unless each is fully described.

    After a join, a description may vary along other dimensions, of which ``times`` are the time.
    """
    columns = [ds.variables.get(f"{dim}_{field}") for field in DESCRIBING]
    # Chunking a Dataset chunks these few labels too, and no graph can be built without them.
    loaded = [read_now(column) for column in columns if column is not None and dim in column.dims]
    if len(loaded) < len(columns):
        return []
    rows = ([column.isel({dim: row}) for column in loaded] for row in range(ds.sizes[dim]))
    sources = [_joined(*row, times=times) for row in rows]
    return [] if None in sources else [source for source in sources if source]


def _joined(
    identity: xr.Variable, *others: xr.Variable, times: Collection[Hashable]
) -> Source | None:
    """The one source that stands for those of all the pieces, if there is one."""
    identities, correlations, separates = map(_distinct, (identity, *others))
    described = bool(identities) and all(text.startswith("[") for text in identities)
    if not described or len(correlations) != 1 or len(separates) != 1:
        return None
    first, *rest = (Source.from_identity(text, *correlations, *separates) for text in identities)
    if not rest:
        return first
    along = [str(dim) for dim in identity.dims if (identity != identity.isel({dim: 0})).any()]
    pieces = (first, *rest)
    # Whether two unnamed declarations at one site are one error, nobody has said.
    known = first.correlation == "random" or all(s.origin.startswith(NAMED) for s in pieces)
    if not known and any(dim in times for dim in along):
        return None
    return replace(
        first.apart_along([dim for dim in along if dim not in times]),
        origin=digest(sorted(identities)),
        fixed=tuple(item for item in first.fixed if all(item in s.fixed for s in rest)),
    )


def _distinct(texts: xr.Variable) -> list[Any]:
    found = texts.values.ravel()
    return [str(text) for text in (pd.unique(found.astype(object)) if found.size > 1 else found)]


def label_strings(variable: xr.Variable) -> list[str]:
    return [str(text) for text in read_now(variable).values]


def part_name(of: str, label: str, taken: Container[object]) -> str:
    stem = f"{of}_uncertainty_{slug(label) or 'source'}"
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def independent_dims(
    separate: Sequence[str], dims: Iterable[Hashable], times: Container[Hashable]
) -> list[Hashable]:
    return [dim for dim in dims if dim in separate or (dim in times and TIME in separate)]


def longer_dims(variable: xr.Variable) -> dict[str, str]:
    return {DECLARED_ALONG: json.dumps([str(dim) for dim, n in variable.sizes.items() if n > 1])}


def with_contributions(
    variables: Mapping[str, xr.Variable], times: Container[Hashable]
) -> dict[str, xr.Variable]:
    """The variables, and the rows of their budgets as views. A sign keeps a covariance right."""
    found = dict(variables)
    for key, budget in variables.items():
        if budget.attrs.get(ROLE) != "budget":
            continue
        name, along = key.removesuffix("_budget"), budget.dims[0]
        value, parts = found[name], []
        separates = variables[f"{along}_separate_along"].values
        for row, label in enumerate(variables[str(along)].values):
            attrs = {k: v for k, v in budget.attrs.items() if k.startswith("units")}
            attrs |= {"long_name": f"row {label} of {key}", ROLE: CONTRIBUTION}
            independent = independent_dims(json.loads(separates[row]), value.dims, times)
            parts.append(part_name(name, label, found))
            attrs = for_obsarray(attrs, value.dims, independent)
            found[parts[-1]] = xr.Variable(value.dims, budget.data[row, ...], attrs)
        value.attrs["ancillary_variables"] += f" {' '.join(parts)}"
        value.attrs[COMPONENTS] = parts
        budget.attrs |= longer_dims(value)
    return found
