"""Link each variable to its companions, and look those up."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xneon._internals import held_by
from xneon.catalog._attributes import (
    DESCRIPTIONS,
    FINAL_FLAG,
    MEASURED_AT,
    NAME_READ,
    Attrs,
    Lineage,
    as_text,
    is_result,
    standard_name_of,
    stated,
)
from xneon.catalog._gases import slug
from xneon.catalog._quantities import names
from xneon.companions._budgets import COMPONENTS, listed_components
from xneon.companions._flags import is_flag
from xneon.companions._sources import COMPONENT, ORIGIN, PARTS, ROLE, ROLES

UNCERTAINTIES = ("uncertainty", "expanded_uncertainty", "standard_error")
# The roles whose values are differences in their variable's units.
DIFFERENCES = (*UNCERTAINTIES, *PARTS, "budget", "accuracy")
# HARP's suffixes of components, with their correlation.
CORRELATED = {"uncertainty_random": "random", "uncertainty_systematic": "systematic"}
# How the attributes end that hold a coverage factor.
FACTORS = ("coverage_factor", "standard_error_multiplier")
STANDARD_ERROR = " standard_error"
# How the name of a standard deviation ends.
SPREADS = names("std stddev sd")

_UNCERTAINTY_WORDS = frozenset(names("unc sigma stderr err error"))
_EXPANDED_MARKS = names("expanded 95 expunc exp_unc")
_MODIFIERS = {"standard_error": "uncertainty", "number_of_observations": "count"}


def role_of(name: str, attrs: Attrs, dtype: Any) -> str | None:
    """What a variable that is listed as ancillary holds."""
    if ROLE in attrs:
        return str(attrs[ROLE])
    if any(str(key).endswith(FACTORS) for key in attrs):
        return "expanded_uncertainty"
    if name.endswith(tuple(f"_{suffix}" for suffix in CORRELATED)):
        return COMPONENT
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


_ALTITUDE = "altitude"
_SUFFIXES = tuple(f"_{suffix}" for suffix in (*ROLES, *CORRELATED, _ALTITUDE))
# How producers name the flag of a variable, in any letter case. The longest ending comes first.
_FLAG_ENDINGS = names("_quality_control _quality_flag _qc_flag _qcflag _flags _flag _qc _qf")
_FLAG_BEGINNINGS = names("qc_")
_STATED_FACTOR = re.compile(r"(?:\bk|coverage factor(?: of)?) ?=? ?([1-3](?:\.\d+)?)\b")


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
        # A source may well be called "accuracy" or "altitude".
        named = word.endswith(_SUFFIXES) and str(attrs[other].get(ROLE)) not in PARTS
        for suffix in _SUFFIXES if named else ():
            if word.endswith(suffix) and (stem := word.removesuffix(suffix)) in by_name:
                suffixed[by_name[stem]][suffix[1:]] = other
    unlinked = _producers(variables, attrs, by_name)
    links: dict[str, dict[str, str]] = defaultdict(dict)
    for name, own in attrs.items():
        lists = "ancillary_variables" in own or COMPONENTS in own
        if name not in suffixed and name not in unlinked and not lists:
            continue
        written = ancillary_names(own, by_name)
        listed = [by_name.get(word, word) for word in written]
        roles = {
            other: role_of(names_read[other], attrs[other], variables[other].dtype)
            for other in listed
            if other in attrs and other != name
        }
        by_suffix = suffixed.get(name, {})
        roles |= _foreign_components(own, by_suffix, attrs)
        roles |= _unlisted(by_suffix, roles, attrs, of_result="method" in own)
        taken = {_family(role) for role in roles.values()}
        roles |= {o: role for role, o in unlinked.get(name, {}).items() if role not in taken}
        roles |= _of_totals(roles, attrs)
        alone = sum(role in UNCERTAINTIES for role in roles.values()) == 1
        for other, role in roles.items():
            if said := _said_of(names_read[other], attrs[other], role, alone=alone):
                links[other] |= said
        if (added := [other for other in roles if other not in listed]) or listed != written:
            links[name]["ancillary_variables"] = " ".join([*listed, *added])
        flags = [other for other, role in roles.items() if role == "flag"]
        if len(flags) > 1 and by_suffix.get("flag") in flags:
            links[name][FINAL_FLAG] = by_suffix["flag"]
        if _ALTITUDE in by_suffix:
            links[name][MEASURED_AT] = by_suffix[_ALTITUDE]
    return links


def _foreign_components(
    own: Attrs, by_suffix: Mapping[str, str], attrs: Mapping[str, Attrs]
) -> dict[str, str]:
    """obsarray lists its components, and HARP names them."""
    if COMPONENTS not in own and CORRELATED.keys().isdisjoint(by_suffix):
        return {}
    found = [*listed_components(own), *(by_suffix[s] for s in CORRELATED if s in by_suffix)]
    return {o: COMPONENT for o in found if o in attrs and str(attrs[o].get(ROLE)) not in PARTS}


def _of_totals(roles: Mapping[str, str | None], attrs: Mapping[str, Attrs]) -> dict[str, str]:
    """A total lists its components too, since its variable may have lost its attributes."""
    return {
        other: COMPONENT
        for total, role in roles.items()
        if role == "uncertainty"
        for other in ancillary_names(attrs[total], attrs)
        if other in attrs and str(attrs[other].get(ROLE)) == COMPONENT
    }


def _said_of(name: str, attrs: Attrs, role: str | None, *, alone: bool) -> dict[str, str]:
    """What a companion's attributes lack. It is ``alone`` if it is the only uncertainty."""
    said = {}
    by_modifier = standard_name_of(attrs).endswith(STANDARD_ERROR) and ROLE not in attrs
    if role == "standard_error" and by_modifier and alone:
        # CF means any uncertainty by it, and not the scatter of a mean.
        role = "uncertainty"
    if role in (*UNCERTAINTIES, COMPONENT) and (factor := _coverage_factor(attrs)):
        role = role if role == COMPONENT else "expanded_uncertainty"
        said["coverage_factor"] = factor
    for ending, correlation in CORRELATED.items() if role == COMPONENT else ():
        if name.endswith(ending):
            said["correlation"] = correlation
    said = {key: value for key, value in said.items() if key not in attrs}
    return said | {ROLE: role} if role and role != attrs.get(ROLE) else said


def _family(role: str | None) -> str | None:
    return "uncertainty" if role in (*UNCERTAINTIES, "budget") else role


def _producers(
    variables: Mapping[str, xr.Variable], attrs: Mapping[str, Attrs], by_name: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """The flags and uncertainties that producers name or describe but do not list, by role."""
    pairs = [
        (by_name[stem], "flag", other)
        for word, other in by_name.items()
        if (stem := flagged_by(word))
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
def flagged_by(name: str) -> str | None:
    folded = name.lower()
    stems = [name[: -len(end)] for end in _FLAG_ENDINGS if folded.endswith(end)]
    stems += [name[len(start) :] for start in _FLAG_BEGINNINGS if folded.startswith(start)]
    return stems[0] if stems else None


def _standard_errors(attrs: Mapping[str, Attrs]) -> list[tuple[str, str, str]]:
    """Each belongs to the one variable of its standard name, or else to that named like it."""
    errors = [
        name
        for name, own in attrs.items()
        if ROLE not in own and str(own.get("standard_name", "")).endswith(STANDARD_ERROR)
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
        alone = len(holders[of]) == 1 == len(holders[of + STANDARD_ERROR])
        if owners := alike or (holders[of] if alone else []):
            pairs.append((max(owners, key=len), "uncertainty", error))
    return sorted(pairs, key=lambda pair: (len(pair[2]), pair[2]))


def _coverage_factor(attrs: Attrs) -> str:
    """As it is stated: in an attribute of any producer's, or in the description."""
    for key, value in attrs.items():
        if isinstance(key, str) and key.endswith(FACTORS):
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
