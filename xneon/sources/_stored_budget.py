"""How a budget's sources are stored: as coordinates, which selections and netCDF files keep."""

import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xneon.sources._source import ROLE, Source, digest, labels

# The coordinates of a budget's dimension, each named <dimension>_<field>.
SOURCE_FIELDS = {
    "identity": "identity of the source",
    "correlation": "correlation along time",
    "separate_along": "dimensions along which the errors are independent",
    "degrees_of_freedom": "degrees of freedom of the source",
}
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


def stored_sources(ds: xr.Dataset, dim: str) -> list[Source]:
    """The sources along a dimension; none unless each is fully and singly described."""
    columns = [ds.variables.get(f"{dim}_{field}") for field in list(SOURCE_FIELDS)[:3]]
    texts = [
        label_strings(column) for column in columns if column is not None and column.dims == (dim,)
    ]
    if len(texts) < len(columns) or not all(text.startswith("[") for text in texts[0]):
        return []
    return [Source.from_identity(*row) for row in zip(*texts, strict=True)]


def label_strings(variable: xr.Variable) -> list[Any]:
    # Chunking a Dataset chunks these few labels too, and no graph can be built without them.
    if variable.chunks is not None:
        variable = variable.compute(scheduler="synchronous")
    return [str(text) for text in variable.values]
