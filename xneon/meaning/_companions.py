"""Links a variable to its companions: its uncertainties, count, budget, flags and altitude."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xneon.catalog._gases import slug
from xneon.catalog._kind import names
from xneon.meaning._attributes import (
    DESCRIPTIONS,
    FINAL_FLAG,
    MEASURED_AT,
    NAME_READ,
    Attrs,
    as_text,
    is_result,
    standard_name_of,
)
from xneon.meaning._flags import is_flag
from xneon.meaning._names import SPREADS
from xneon.sources._source import ORIGIN, ROLE, ROLES

UNCERTAINTIES = ("uncertainty", "expanded_uncertainty", "standard_error")
# The roles whose values are differences in their variable's units.
DIFFERENCES = (*UNCERTAINTIES, "budget", "accuracy")

_ALTITUDE = "altitude"
_SUFFIXES = tuple(f"_{suffix}" for suffix in (*ROLES, _ALTITUDE))
_UNCERTAINTY_WORDS = frozenset(names("unc sigma stderr err error"))
_EXPANDED_MARKS = names("expanded 95 expunc exp_unc")
_MODIFIERS = {"standard_error": "uncertainty", "number_of_observations": "count"}
_MOST_WORDS_IN_A_NAME = 12
# How producers name the flag of a variable, in any letter case. The longest ending comes first.
_FLAG_ENDINGS = names("_quality_control _quality_flag _qc_flag _qcflag _flags _flag _qc _qf")
_FLAG_BEGINNINGS = names("qc_")
_FACTORS = ("coverage_factor", "standard_error_multiplier")
_STANDARD_ERROR = " standard_error"
_STATED_FACTOR = re.compile(r"(?:\bk|coverage factor(?: of)?) ?=? ?([1-3](?:\.\d+)?)\b")


def ancillary_names(attrs: Attrs, known: Container[object]) -> list[str]:
    """The names in ``ancillary_variables``. A ``known`` name with spaces in it stays whole."""
    if "ancillary_variables" not in attrs:
        return []
    text = as_text(attrs["ancillary_variables"])
    if all(word in known for word in text.split()):
        return text.split()
    spans = [word.span() for word in re.finditer(r"[^\s,]+", text)]
    found, first = [], 0
    while first < len(spans):
        ends = range(first, min(first + _MOST_WORDS_IN_A_NAME, len(spans)))
        start = spans[first][0]
        last = max((n for n in ends if text[start : spans[n][1]] in known), default=first)
        found.append(text[start : spans[last][1]])
        first = last + 1
    return found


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


def _is_total(variables: Mapping[Any, xr.Variable], one: str, other: str) -> bool:
    """Of a total and its parts, only the total has CF's standard name."""
    mine, theirs = (standard_name_of(variables[name].attrs) for name in (one, other))
    return mine.endswith(_STANDARD_ERROR) and not theirs.endswith(_STANDARD_ERROR)


def is_difference(name: str, attrs: Attrs) -> bool:
    """Whether an annotated variable's values have no zero point: an uncertainty, or a spread."""
    read, methods = str(attrs.get(NAME_READ, name)), str(attrs.get("cell_methods", ""))
    # A reading's own description may mention its uncertainty.
    undescribed = {key: value for key, value in attrs.items() if key != "long_name"}
    return (
        _role(read, undescribed, np.dtype(float)) in DIFFERENCES
        or attrs.get("units_metadata") == "temperature: difference"
        or read.lower().rpartition("_")[2] in SPREADS
        or any(f": {method}" in methods for method in ("standard_deviation", "range"))
    )


def link_companions(
    variables: Mapping[str, xr.Variable],
    attrs: Mapping[str, Attrs],
    names_read: Mapping[str, str],
    by_name: Mapping[str, str],
) -> dict[str, dict[str, str]]:
    """The attributes that link each variable to its companions, and say what those are.

    ``names_read`` has the name to read for each variable, and ``by_name`` the variable for each
    name, earlier ones included.
    """
    suffixed: dict[str, dict[str, str]] = defaultdict(dict)
    for word, other in by_name.items():
        for suffix in _SUFFIXES if word.endswith(_SUFFIXES) else ():
            if word.endswith(suffix) and (stem := word.removesuffix(suffix)) in by_name:
                suffixed[by_name[stem]][suffix[1:]] = other
    unlinked = _producers(variables, attrs, by_name)
    links: dict[str, dict[str, str]] = defaultdict(dict)
    for name, own in attrs.items():
        if name not in suffixed and name not in unlinked and "ancillary_variables" not in own:
            continue
        written = ancillary_names(own, by_name)
        listed = [by_name.get(word, word) for word in written]
        roles = {
            other: _role(names_read[other], attrs[other], variables[other].dtype)
            for other in listed
            if other in attrs and other != name
        }
        by_suffix = suffixed.get(name, {})
        added = _unlisted(by_suffix, roles, attrs, of_result="method" in own)
        taken = {_family(role) for role in (roles | added).values()}
        added |= {o: role for role, o in unlinked.get(name, {}).items() if role not in taken}
        roles |= added
        for other, role in roles.items():
            if role in UNCERTAINTIES and (factor := _coverage_factor(attrs[other])):
                role = "expanded_uncertainty"
                if "coverage_factor" not in attrs[other]:
                    links[other]["coverage_factor"] = factor
            if role and role != attrs[other].get(ROLE):
                links[other][ROLE] = role
        if added or listed != written:
            links[name]["ancillary_variables"] = " ".join([*listed, *added])
        flags = [other for other, role in roles.items() if role == "flag"]
        if len(flags) > 1 and by_suffix.get("flag") in flags:
            links[name][FINAL_FLAG] = by_suffix["flag"]
        if _ALTITUDE in by_suffix:
            links[name][MEASURED_AT] = by_suffix[_ALTITUDE]
    return links


def _family(role: str | None) -> str | None:
    return "uncertainty" if role in (*UNCERTAINTIES, "budget") else role


def _producers(
    variables: Mapping[str, xr.Variable], attrs: Mapping[str, Attrs], by_name: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """The flags and uncertainties that producers name or describe but do not list, by role."""
    pairs = [
        (by_name[stem], "flag", other)
        for word, other in by_name.items()
        if (stem := _flagged_by(word))
        and stem in by_name
        and is_flag(word, attrs[other], variables[other].dtype)
    ]
    pairs += _standard_errors(attrs)
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, role, other in pairs:
        fits = set(variables[other].dims) <= set(variables[name].dims)
        if fits and other != name and not is_result(attrs[name]):
            found[name].setdefault(role, other)
    return found


@lru_cache(maxsize=16_384)
def _flagged_by(name: str) -> str | None:
    folded = name.lower()
    stems = [name[: -len(end)] for end in _FLAG_ENDINGS if folded.endswith(end)]
    stems += [name[len(start) :] for start in _FLAG_BEGINNINGS if folded.startswith(start)]
    return stems[0] if stems else None


def _standard_errors(attrs: Mapping[str, Attrs]) -> list[tuple[str, str, str]]:
    """Each belongs to the one variable of its standard name, or else to that named like it."""
    errors = [
        name
        for name, own in attrs.items()
        if ROLE not in own and str(own.get("standard_name", "")).endswith(_STANDARD_ERROR)
    ]
    if not errors:
        return []
    listed = {other for own in attrs.values() for other in ancillary_names(own, attrs)}
    holders = defaultdict(list)
    for name, own in attrs.items():
        holders[" ".join(str(own.get("standard_name", "")).split())].append(name)
    pairs = []
    for error in (error for error in errors if error not in listed):
        of = str(attrs[error]["standard_name"]).split()[0]
        alike = [name for name in holders[of] if f"_{name}_" in f"_{error}_"]
        alone = len(holders[of]) == 1 == len(holders[of + _STANDARD_ERROR])
        if owners := alike or (holders[of] if alone else []):
            pairs.append((max(owners, key=len), "uncertainty", error))
    return sorted(pairs, key=lambda pair: (len(pair[2]), pair[2]))


def _coverage_factor(attrs: Attrs) -> str:
    """As it is stated: in an attribute of any producer's, or in the description."""
    for key, value in attrs.items():
        if isinstance(key, str) and key.endswith(_FACTORS):
            return as_text(value)
    if ORIGIN in attrs:
        return ""
    said = _STATED_FACTOR.search(
        " ".join(str(attrs.get(k, "")) for k in (*DESCRIPTIONS, "comment"))
    )
    return said[1] if said and float(said[1]) != 1 else ""


def _unlisted(
    by_suffix: Mapping[str, str],
    listed: Mapping[str, str | None],
    attrs: Mapping[str, Attrs],
    *,
    of_result: bool,
) -> dict[str, str]:
    """The roles of those that are named as companions, where none that is listed has the role."""
    taken = set(listed.values())
    if "expanded_uncertainty" in taken:
        taken.add("uncertainty")
    # One that xneon wrote for an earlier variable of this name is out of date.
    rewritten = of_result and by_suffix.get("flag") in listed
    return {
        other: role
        for role in ROLES
        if (other := by_suffix.get(role)) is not None
        and other not in listed
        and role not in taken
        and not (rewritten and ROLE in attrs[other])
    }


def _role(name: str, attrs: Attrs, dtype: Any) -> str | None:
    """What a variable that is listed as ancillary holds."""
    if ROLE in attrs:
        return str(attrs[ROLE])
    if any(str(key).endswith(_FACTORS) for key in attrs):
        return "expanded_uncertainty"
    for role in ROLES[:-1]:
        if name.endswith(f"_{role}"):
            return role
    modifier = str(attrs.get("standard_name", "")).rpartition(" ")[2]
    if modifier in _MODIFIERS:
        return _MODIFIERS[modifier]
    if is_flag(name, attrs, dtype):
        return "flag"
    title, words = str(attrs.get("long_name", "")).lower(), slug(name).split("_")
    by_name = name.lower().startswith("u_") or any(
        word in _UNCERTAINTY_WORDS or word.startswith("uncert") for word in words
    )
    if by_name or "uncertainty" in title or "standard error" in title:
        expanded = any(mark in f"{name.lower()} {title}" for mark in _EXPANDED_MARKS)
        return "expanded_uncertainty" if expanded else "uncertainty"
    return None
