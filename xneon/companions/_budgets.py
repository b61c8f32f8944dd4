"""Store the sources of an uncertainty in a Dataset, and read them back.

There are two forms. A budget is one variable with an extra dimension of sources, whose coordinates
say what each source is; selections and netCDF files keep those. The other form has one variable for
each source, with the attributes by which obsarray and punpy list components and their correlation.
"""

import json
import re
from collections.abc import Collection, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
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
    text_labels,
    unique_labels,
)

# The coordinates of a budget's dimension, each named <dimension>_<field>, with their long names.
SOURCE_FIELDS = {
    "identity": "identity of the source",
    "correlation": "correlation along time",
    "separate_along": "dimensions along which the errors are independent",
    "degrees_of_freedom": "degrees of freedom of the source",
}
# The fields from which a Source is rebuilt.
IDENTIFYING_FIELDS = ("identity", "correlation", "separate_along")
# The attribute by which a budget tells whether it still has all its sources.
SEAL = "sources_digest"

# The attribute in which obsarray lists a variable's components.
COMPONENTS = "unc_comps"
# obsarray takes a component in these units as relative, even if its variable is in them too.
RELATIVE = "%"
# The forms of correlation in obsarray that xneon can follow.
RANDOM = "random"
SYSTEMATIC = "systematic"
FORMS = (RANDOM, SYSTEMATIC)
_FORM_ATTRIBUTE = re.compile(r"err_corr_(\d+)_form")


# Budgets


def budget_seal(source_labels: Iterable[str]) -> str:
    """Hash the labels of a budget's sources of uncertainty, in any order.

    A budget stores the hash in its attribute ``SEAL``, so that a lost row can be noticed.
    """
    return digest(sorted(source_labels))


def source_coordinates(
    dim: str, sources: Sequence[Source], freedoms: Sequence[xr.Variable], dims: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    """Make the coordinates that describe each source of uncertainty along a budget's ``dim``.

    ``freedoms`` has each source's degrees of freedom, which may vary along the result's ``dims``.
    """
    freedom_sizes = {key: size for freedom in freedoms for key, size in freedom.sizes.items()}
    sizes = {key: freedom_sizes[key] for key in dims if key in freedom_sizes}
    all_freedoms = xr.Variable.concat([freedom.set_dims(sizes) for freedom in freedoms], dim)
    all_freedoms.attrs = {"units": "1", "long_name": SOURCE_FIELDS["degrees_of_freedom"]}
    texts = {
        "identity": [source.identity for source in sources],
        "correlation": [str(source.correlation) for source in sources],
        "separate_along": [json.dumps(source.separate) for source in sources],
    }
    coordinates = {dim: text_labels(dim, unique_labels(sources), "source of uncertainty")}
    for field, column in texts.items():
        coordinates[f"{dim}_{field}"] = text_labels(dim, column, SOURCE_FIELDS[field])
    coordinates[f"{dim}_degrees_of_freedom"] = all_freedoms
    for coordinate in coordinates.values():
        coordinate.attrs[ROLE] = "source"
    return coordinates


def stored_sources(ds: xr.Dataset, dim: str, times: Collection[Hashable] = ()) -> list[Source]:
    """Rebuild the sources of uncertainty from the coordinates along a budget's dimension ``dim``.

    The list is empty unless every source can be rebuilt. After Datasets were joined, those
    coordinates may vary along other dimensions too. ``times`` names the time dimensions among them.
    """
    columns = []
    for field in IDENTIFYING_FIELDS:
        column = ds.variables.get(f"{dim}_{field}")
        if column is None or dim not in column.dims:
            return []
        # Chunking a Dataset chunks these few labels too, and no graph can be built without them.
        columns.append(read_now(column))
    sources = []
    for row in range(ds.sizes[dim]):
        identity, correlation, separate = (column.isel({dim: row}) for column in columns)
        source = _source_of_row(identity, correlation, separate, times)
        if source is None:
            return []
        sources.append(source)
    return sources


def _source_of_row(
    identity: xr.Variable,
    correlation: xr.Variable,
    separate: xr.Variable,
    times: Collection[Hashable],
) -> Source | None:
    """Rebuild the source of uncertainty of one row of a budget, or return None if no source fits.

    The arguments are the row's coordinates, and the names of the time dimensions. If the budgets of
    several Datasets were joined, the row has an identity from each Dataset. One source then stands
    for them all. Its error is independent along the joined dimensions other than time.
    """
    identities = _distinct_texts(identity)
    correlations = _distinct_texts(correlation)
    separates = _distinct_texts(separate)
    # An identity is a JSON list. A join puts NaN in its place where a Dataset had no such row.
    all_described = bool(identities) and all(text.startswith("[") for text in identities)
    if not all_described or len(correlations) != 1 or len(separates) != 1:
        return None
    joined_sources = [
        Source.from_identity(text, correlations[0], separates[0]) for text in identities
    ]
    first = joined_sources[0]
    if len(joined_sources) == 1:
        return first

    joined_dims = [str(dim) for dim in identity.dims if (identity != identity.isel({dim: 0})).any()]
    all_named = all(source.origin.startswith(NAMED) for source in joined_sources)
    if first.correlation != "random" and not all_named and any(dim in times for dim in joined_dims):
        # Systematic uncertainties were joined along time. Without names, nothing says whether they
        # are one error or several.
        return None
    return replace(
        first.apart_along([dim for dim in joined_dims if dim not in times]),
        origin=digest(sorted(identities)),
        fixed=tuple(
            item for item in first.fixed if all(item in source.fixed for source in joined_sources)
        ),
    )


def _distinct_texts(variable: xr.Variable) -> list[Any]:
    """List the distinct values of a variable as strings, in the order in which they appear."""
    values = variable.values.ravel()
    if values.size > 1:
        values = pd.unique(values.astype(object))
    return [str(value) for value in values]


def label_strings(variable: xr.Variable) -> list[str]:
    """Read a coordinate of one dimension as strings, even if it is lazy."""
    return [str(text) for text in read_now(variable).values]


# A variable for each source, as obsarray has them


def listed_components(attrs: Mapping[Any, Any]) -> list[str]:
    """Return the names of the uncertainty components in a variable's obsarray attribute, if any."""
    return _as_strings(attrs[COMPONENTS]) if COMPONENTS in attrs else []


def correlation_forms(attrs: Mapping[Any, Any], dims: Iterable[Hashable]) -> dict[str, str]:
    """Read from obsarray's attributes how an uncertainty is correlated along each of ``dims``.

    Each dimension maps to a form, such as "random" or "systematic". The result is empty if no form
    is stated at all. Otherwise a dimension with no stated form is random.
    """
    stated = {}
    for key, form in attrs.items():
        if match := _FORM_ATTRIBUTE.fullmatch(str(key)):
            for dim in _as_strings(attrs.get(f"err_corr_{match[1]}_dim", ())):
                stated[dim] = str(form)
    return {str(dim): stated.get(str(dim), RANDOM) for dim in dims} if stated else {}


def _as_strings(value: Any) -> list[str]:
    """Return an attribute as a list of strings. netCDF turns a list of one into a plain string."""
    return [str(word) for word in np.ravel(value)]


def for_obsarray(
    attrs: Mapping[str, Any], dims: Iterable[Hashable], independent: Collection[Hashable]
) -> dict[str, Any]:
    """Return the attributes of an uncertainty component, with obsarray's attributes added.

    The error is marked as random along the ``independent`` dimensions, and as systematic along the
    rest of ``dims``.
    """
    # obsarray would take a component in "%" as relative. Without units, it is taken as absolute.
    written = {key: value for key, value in attrs.items() if (key, value) != ("units", RELATIVE)}
    for number, dim in enumerate(dims, 1):
        form = RANDOM if dim in independent else SYSTEMATIC
        correlation = {"dim": str(dim), "form": form, "params": [], "units": []}
        written |= {f"err_corr_{number}_{key}": value for key, value in correlation.items()}
    return written | {"pdf_shape": "gaussian"}


def part_name(of: str, label: str, taken: Container[object]) -> str:
    """Name the variable that holds the uncertainty which the source ``label`` gives ``of``.

    ``of`` is a variable's name. A number is appended if the name is ``taken``.
    """
    stem = f"{of}_uncertainty_{slug(label) or 'source'}"
    name = stem
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def independent_dims(
    separate: Sequence[str], dims: Iterable[Hashable], times: Container[Hashable]
) -> list[Hashable]:
    """List the dimensions among ``dims`` along which a source's error is independent.

    ``separate`` is the source's own list, in which ``TIME`` stands for any of the time dimensions,
    ``times``.
    """
    return [dim for dim in dims if dim in separate or (dim in times and TIME in separate)]


def declared_along_attrs(variable: xr.Variable) -> dict[str, str]:
    """Return the attribute that records which of a variable's dimensions are longer than 1.

    It is stored with an uncertainty, so that a later call can tell which dimensions a join added.
    """
    dims = [str(dim) for dim, size in variable.sizes.items() if size > 1]
    return {DECLARED_ALONG: json.dumps(dims)}


def with_contributions(
    variables: Mapping[str, xr.Variable], times: Container[Hashable]
) -> dict[str, xr.Variable]:
    """Add to a result's variables a view of each row of their uncertainty budgets, for obsarray.

    The rows keep their signs, so that the covariance of two results comes out right. The attributes
    of the value and of its budget are updated in place. ``times`` names the time dimensions.
    """
    extended = dict(variables)
    for budget_name, budget in variables.items():
        if budget.attrs.get(ROLE) != "budget":
            continue
        name = budget_name.removesuffix("_budget")
        value = extended[name]
        source_dim = str(budget.dims[0])
        separate_along = variables[f"{source_dim}_separate_along"].values
        row_names = []
        for row, label in enumerate(variables[source_dim].values):
            attrs = {key: text for key, text in budget.attrs.items() if key.startswith("units")}
            attrs |= {"long_name": f"row {label} of {budget_name}", ROLE: CONTRIBUTION}
            independent = independent_dims(json.loads(separate_along[row]), value.dims, times)
            attrs = for_obsarray(attrs, value.dims, independent)
            row_name = part_name(name, label, extended)
            extended[row_name] = xr.Variable(value.dims, budget.data[row, ...], attrs)
            row_names.append(row_name)
        value.attrs["ancillary_variables"] += f" {' '.join(row_names)}"
        value.attrs[COMPONENTS] = row_names
        budget.attrs |= declared_along_attrs(value)
    return extended
