"""Notices companions that are gone, and those that are another variable's."""

import numpy as np
import xarray as xr

from xneon._internals import held_by
from xneon.meaning._attributes import stated
from xneon.meaning._lineage import Lineage
from xneon.meaning.companions._links import flagged_by
from xneon.meaning.companions._lookup import ancillary_names
from xneon.meaning.companions._roles import UNCERTAINTIES, role_of
from xneon.sources._obsarray import listed_components
from xneon.sources._source import COMPONENT, ORIGIN, ROLE


def gone(ds: xr.Dataset, name: str) -> tuple[list[str], list[str]]:
    """The uncertainties and the flags that a variable lists, but its Dataset lacks."""
    variables = ds.variables
    attrs = variables[name].attrs
    components = [other for other in listed_components(attrs) if other not in variables]
    roles = {
        other: role_of(other, {}, np.dtype(int))
        for other in ancillary_names(attrs, variables)
        if other not in variables
    }
    uncertainties = [o for o, role in roles.items() if role in (*UNCERTAINTIES, COMPONENT)]
    flags = [other for other, role in roles.items() if role == "flag" and other not in components]
    # Some list the raw readings too, and the flags of those.
    flags = [flag for flag in flags if flagged_by(flag) not in roles]
    if Lineage.of(attrs).converted and f"{name}_flag" not in flags:
        # Stored under a new name, it is the user's own. Its flag only repeated its inputs'.
        flags = []
    return list(dict.fromkeys([*uncertainties, *components])), flags


def owner_of(ds: xr.Dataset, name: str, uncertainty: str) -> str | None:
    """The other variable that an uncertainty is named after, if ``name`` was computed from that."""
    variables, attrs = ds.variables, ds.variables[uncertainty].attrs
    owner = uncertainty.removesuffix(f"_{attrs.get(ROLE)}")
    if owner in (name, uncertainty) or owner not in variables:
        return None
    if uncertainty not in ancillary_names(stated(variables[owner].attrs), variables):
        return None
    # A producer may well give two variables one uncertainty. Arithmetic drops the encoding.
    as_stored = "source" in variables[name].encoding and ORIGIN not in attrs
    return None if as_stored or held_by(variables[name]) is held_by(variables[owner]) else owner
