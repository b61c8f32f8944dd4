"""Decide which attributes of a variable, and of its Dataset, still hold for a result.

A result of another quantity inherits no attribute of a variable. A result of the same quantity (a
mean, a screened or a corrected series) inherits the attributes that say what it is, where it was
measured and what its sign means. Attributes of its storage or its range are left behind.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from xneon.catalog._attributes import (
    DESCRIPTIONS,
    DIALECT,
    GIVEN_DIALECT,
    MEAN_OF,
    NAME_READ,
    PLACE,
    POSITION,
    PREFERRED,
    Lineage,
    attrs_as_stated,
)
from xneon.companions._links import is_difference
from xneon.companions._sources import DEFLECTION_SHARE
from xneon.inputs._operand import Operand
from xneon.meaning._site import is_site_dim, position_attr_keys, site_attr_keys, site_dims
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._labels import end_label_in

RELEASES = "neon_releases"
# The attributes that say whose the data are, and how they may be used.
_TERMS = re.compile(
    r"licen[sc]e(_\w+)?|source|institution|references|(\w+_)?citation|acknowledge?ments?"
    rf"|(\w+_)?fair_use|distribution_statement|{RELEASES}",
    re.IGNORECASE,
)
_OF_THE_QUANTITY = (
    "quantity",
    "gas",
    "molar_mass",
    "saturation_phase",
    "positive",
    "comment",
    "cell_methods",
    DIALECT,
    GIVEN_DIALECT,
    PLACE,
    POSITION,
    PREFERRED,
)
_OF_ITS_ERRORS = ("assumed_exact", "assumed_independent", DEFLECTION_SHARE)


def long_name(operand: Operand) -> str:
    """Return an input's description, or else its name."""
    for key in DESCRIPTIONS:
        if key in operand.attrs:
            return str(operand.attrs[key])
    return operand.name


def inherited_attrs(
    operand: Operand,
    *,
    same_name: bool = False,
    replaces: bool = False,
    same_errors: bool = True,
    lost_dim: str | None = None,
) -> dict[str, Any]:
    """Return the attributes of an input that hold for a result of the same quantity.

    Attributes that ``annotate`` only inferred are normally left out. A result with the input's name
    keeps the name that they were inferred from, so that they can be inferred again.

    Parameters
    ----------
    same_name
        Whether the result has the input's name.
    replaces
        Whether later calls are to take the result in place of the input. If the result also has
        another name, it keeps the inferred attributes.
    same_errors
        Whether the result has the input's sources of error, and no others.
    lost_dim
        A dimension that the result does not have. ``cell_methods`` is dropped if it names it.
    """
    original = operand.attrs if replaces and not same_name else attrs_as_stated(operand.attrs)
    keys = (*_OF_THE_QUANTITY, *_OF_ITS_ERRORS) if same_errors else _OF_THE_QUANTITY
    attrs = {key: original[key] for key in keys if key in original}
    if lost_dim is not None and f"{lost_dim}:" in str(attrs.get("cell_methods", "")).split():
        del attrs["cell_methods"]
    name_read = operand.attrs.get(NAME_READ, operand.name)
    if same_name and name_read != operand.name:
        attrs[NAME_READ] = name_read
    if operand.unit.air and operand.unit.basis:
        # The input's units say whether the air is wet or dry, but the result's units may not.
        attrs.setdefault("quantity", f"{operand.unit.air}_{operand.unit.basis}_fraction")
    if operand.unit.is_temperature and is_difference(operand.name, operand.attrs):
        attrs["units_metadata"] = "temperature: difference"
    # If the input is itself a result, `MEAN_OF` tells a reader the method by which it was made.
    lineage = Lineage.of(operand.attrs)
    if same_errors and (lineage.converted or (lineage.supersedes and not replaces)):
        attrs[MEAN_OF] = original.get(MEAN_OF, original["method"])
    elif MEAN_OF in original and not replaces:
        attrs[MEAN_OF] = original[MEAN_OF]
    return attrs


def with_cell_method(attrs: Mapping[str, Any], method: str) -> dict[str, Any]:
    """Return attributes with ``method`` appended to CF's ``cell_methods``.

    The earlier methods stay, so that a mean of maxima still says that it was taken of maxima.
    """
    return {**attrs, "cell_methods": f"{attrs.get('cell_methods', '')} {method}".strip()}


def terms_of_use(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that say whose the data are, and how they may be used."""
    return {key: value for key, value in attrs.items() if _TERMS.fullmatch(str(key))}


def joint_terms(all_attrs: Iterable[Mapping[Any, Any]]) -> dict[str, str]:
    """Merge the terms of use, such as licence and citation, in several Datasets' attributes.

    A line of text that occurs in several Datasets is kept once.
    """
    lines: dict[str, dict[str, None]] = {}
    for attrs in all_attrs:
        for key, text in terms_of_use(attrs).items():
            lines.setdefault(key, {}).update(dict.fromkeys(str(text).split("\n")))
    return {key: "\n".join(found) for key, found in lines.items()}


def inherited_global_attrs(
    ds: xr.Dataset, replaced: Collection[Hashable], lost: Collection[Hashable]
) -> dict[str, Any]:
    """Return the global attributes of a Dataset that still hold for a result.

    They are the site's name and position, CF's ``featureType``, and the note that timestamps mark
    the ends of intervals. The result has new labels along the ``replaced`` dimensions, and lacks
    the ``lost`` dimensions. ``terms_of_use`` handles the licence and the like.
    """
    attrs: dict[str, Any] = {}
    # A mean over a dimension of sites loses the position. It loses the site's name only if there
    # was more than one site.
    keys: list[Any] = [] if site_dims(ds, lost) else position_attr_keys(ds.attrs)
    if not any(is_site_dim(ds, dim) and ds.sizes[dim] > 1 for dim in lost if dim in ds.dims):
        keys += site_attr_keys(ds.attrs)
    if not lost and "featureType" in ds.attrs:
        keys.append("featureType")
    if not time_dims(ds, replaced):
        attrs |= end_label_in(ds.attrs)
    return attrs | {key: ds.attrs[key] for key in keys}
