"""How a budget's sources are stored: as coordinates, which selections and netCDF files keep."""

import json
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask_arrays import read_now
from xneon.sources._source import NAMED, ROLE, Source, digest, labels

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
