"""Finds the companions of a variable, once they are linked."""

import re
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xneon.meaning._attributes import FINAL_FLAG, NAME_READ, Attrs, as_text, standard_name_of
from xneon.meaning.companions._roles import DIFFERENCES, SPREADS, STANDARD_ERROR, role_of
from xneon.sources._obsarray import COMPONENTS, listed_components
from xneon.sources._source import COMPONENT, ROLE, ROLES

_MOST_WORDS_IN_A_NAME = 12


def ancillary_names(attrs: Attrs, known: Container[object]) -> list[str]:
    """The names in ``ancillary_variables``. A ``known`` name with spaces in it stays whole."""
    if "ancillary_variables" not in attrs:
        return []
    text = as_text(attrs["ancillary_variables"])
    if all(map(known.__contains__, words := text.split())):
        return words
    spans = [word.span() for word in re.finditer(r"[^\s,]+", text)]
    found, first = [], 0
    while first < len(spans):
        ends = range(first, min(first + _MOST_WORDS_IN_A_NAME, len(spans)))
        start = spans[first][0]
        last = max((n for n in ends if text[start : spans[n][1]] in known), default=first)
        found.append(text[start : spans[last][1]])
        first = last + 1
    return found


def rename_links(attrs: dict[Any, Any], names: Mapping[Any, str], known: Container[object]) -> None:
    """Let a variable's lists of its companions follow their new names."""
    if listed := ancillary_names(attrs, known):
        attrs["ancillary_variables"] = " ".join(names.get(name, name) for name in listed)
    if listed := listed_components(attrs):
        attrs[COMPONENTS] = [names.get(name, name) for name in listed]


def keep_links_within(attrs: dict[Any, Any], known: Container[object]) -> None:
    """Take the companions that are not ``known`` off a variable's lists."""
    if listed := ancillary_names(attrs, known):
        attrs["ancillary_variables"] = " ".join(name for name in listed if name in known)
    if listed := listed_components(attrs):
        attrs[COMPONENTS] = [name for name in listed if name in known]


def companion_names(ds: xr.Dataset, name: str) -> tuple[dict[str, str], list[str]]:
    """In an annotated Dataset: a variable's companions by role, and the flags that count for it."""
    variables = ds.variables
    attrs = variables[name].attrs
    roles: dict[str, str] = {}
    flags = []
    for other in ancillary_names(attrs, variables):
        role = str(variables[other].attrs.get(ROLE)) if other in variables and other != name else ""
        if role == "flag":
            flags.append(other)
        elif role in ROLES and (role not in roles or _is_total(variables, other, roles[role])):
            roles[role] = other
    final = [
        flag
        for flag in flags
        if flag == attrs.get(FINAL_FLAG)
        or variables[flag].attrs.get("standard_name") == "aggregate_quality_flag"
    ]
    return roles, final or flags


def part_names(ds: xr.Dataset, name: str, roles: Container[str] = (COMPONENT,)) -> list[str]:
    """In an annotated Dataset: the companions in those roles of which there can be several."""
    variables = ds.variables
    return [
        other
        for other in dict.fromkeys(ancillary_names(variables[name].attrs, variables))
        if other != name and other in variables and str(variables[other].attrs.get(ROLE)) in roles
    ]


def _is_total(variables: Mapping[Any, xr.Variable], one: str, other: str) -> bool:
    """Of a total and its parts, only the total has CF's standard name."""
    mine, theirs = (standard_name_of(variables[name].attrs) for name in (one, other))
    return mine.endswith(STANDARD_ERROR) and not theirs.endswith(STANDARD_ERROR)


def is_difference(name: str, attrs: Attrs) -> bool:
    """Whether an annotated variable's values have no zero point: an uncertainty, or a spread."""
    read, methods = str(attrs.get(NAME_READ, name)), str(attrs.get("cell_methods", ""))
    # A reading's own description may mention its uncertainty.
    undescribed = {key: value for key, value in attrs.items() if key != "long_name"}
    return (
        role_of(read, undescribed, np.dtype(float)) in DIFFERENCES
        or attrs.get("units_metadata") == "temperature: difference"
        or read.lower().rpartition("_")[2] in SPREADS
        or any(f": {method}" in methods for method in ("standard_deviation", "range"))
    )
