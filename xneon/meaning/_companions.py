"""Finds the companions of a variable: its uncertainties, count, budget and flags."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xneon.inputs._flags import is_flag
from xneon.sources._source import ROLE

# Each is also the companion's suffix. A suffix stands before any that it ends with.
ROLES = (
    "expanded_uncertainty",
    "uncertainty",
    "standard_error",
    "degrees_of_freedom",
    "coverage_factor",
    "count",
    "budget",
    "accuracy",
    "flag",
)
_UNCERTAINTY_NAME = re.compile(r"(?i)^u_|(^|_)(unc|uncert\w*|sigma|stderr|err|error)(_|$)")
_MODIFIERS = {"standard_error": "uncertainty", "number_of_observations": "count"}


def ancillary_names(ds: xr.Dataset, name: str) -> list[str]:
    """The names in ``ancillary_variables``. Those built on a name with spaces stay whole."""
    given = ds.variables[name].attrs.get("ancillary_variables", "")
    if not isinstance(given, str):
        return [str(other) for other in np.atleast_1d(given)]
    text = given.replace(",", " ")
    return re.findall(rf"{re.escape(name)}_\S+|\S+", text) if " " in name else text.split()


def companion_names(ds: xr.Dataset, name: str) -> tuple[dict[str, str], list[str]]:
    """A variable's companions by role, and the flags that count for it."""
    variables = ds.variables
    listed = ancillary_names(ds, name)
    roles: dict[str, str] = {}
    flags = []
    for other in listed:
        if other in variables and other != name:
            role = _role(other, variables[other].attrs)
            if role == "flag":
                flags.append(other)
            elif role:
                roles.setdefault(role, other)
    is_result = "method" in variables[name].attrs and f"{name}_flag" in listed
    declared = "uncertainty" in roles or "expanded_uncertainty" in roles
    for role in ROLES:
        other = f"{name}_{role}"
        if other not in variables or other in listed or role in roles:
            continue
        # One that xneon wrote for an earlier variable of this name is out of date.
        if (is_result and ROLE in variables[other].attrs) or (declared and role == "uncertainty"):
            continue
        if role != "flag":
            roles[role] = other
        elif not flags:
            flags.append(other)
    final = [
        flag
        for flag in flags
        if flag == f"{name}_flag"
        or variables[flag].attrs.get("standard_name") == "aggregate_quality_flag"
    ]
    return roles, final or flags


def _role(name: str, attrs: Mapping[Any, Any]) -> str | None:
    if ROLE in attrs:
        return str(attrs[ROLE]) if attrs[ROLE] in ROLES else None
    if "coverage_factor" in attrs or "standard_error_multiplier" in attrs:
        return "expanded_uncertainty"
    for role in ROLES[:-1]:
        if name.endswith(f"_{role}"):
            return role
    modifier = str(attrs.get("standard_name", "")).rpartition(" ")[2]
    if modifier in _MODIFIERS:
        return _MODIFIERS[modifier]
    if is_flag(name, attrs):
        return "flag"
    title = str(attrs.get("long_name", "")).lower()
    if _UNCERTAINTY_NAME.search(name) or "uncertainty" in title or "standard error" in title:
        expanded = re.search(r"expanded|95|exp_?unc", f"{name.lower()} {title}")
        return "expanded_uncertainty" if expanded else "uncertainty"
    return None
