"""Link each variable to its companions, and look those up.

A companion is a variable that describes another: its uncertainty, flag, count or budget. Producers
tie the two together by a list in an attribute, by a suffix, or by a standard name. ``annotate``
calls ``link_companions`` to turn all of those into one form: the variable lists its companions in
``ancillary_variables``, and each companion has its role in the attribute ``ROLE``. The rest of
xneon only looks that form up, with ``companion_names`` and ``part_names``.
"""

import re
from collections import defaultdict
from collections.abc import Container, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._internals import wrapped_array
from xneon.catalog._attributes import (
    DESCRIPTIONS,
    FINAL_FLAG,
    MEASURED_AT,
    NAME_READ,
    Attrs,
    Lineage,
    attribute_as_text,
    attrs_as_stated,
    is_result,
    standard_name_of,
)
from xneon.catalog._gases import slug
from xneon.catalog._quantities import word_list
from xneon.companions._budgets import COMPONENTS, listed_components
from xneon.companions._flags import is_flag
from xneon.companions._sources import COMPONENT, ORIGIN, PARTS, ROLE, ROLES

# The roles in which a companion can hold a variable's whole uncertainty, the preferred one first.
UNCERTAINTIES = ("uncertainty", "expanded_uncertainty", "standard_error")
# The roles whose values are differences in their variable's units.
DIFFERENCES = (*UNCERTAINTIES, *PARTS, "budget", "accuracy")
# HARP's suffixes of components, with their correlation.
CORRELATED = {"uncertainty_random": "random", "uncertainty_systematic": "systematic"}
# How the name of a standard deviation ends.
SPREADS = word_list("std stddev sd")

# How the attributes end that hold a coverage factor.
_FACTOR_ATTRIBUTES = ("coverage_factor", "standard_error_multiplier")
_FACTOR_IN_TEXT = re.compile(r"(?:\bk|coverage factor(?: of)?) ?=? ?([1-3](?:\.\d+)?)\b")
# The modifier that CF puts after a standard name for any uncertainty.
_STANDARD_ERROR = " standard_error"
_ROLES_OF_MODIFIERS = {"standard_error": "uncertainty", "number_of_observations": "count"}
_UNCERTAINTY_WORDS = frozenset(word_list("unc sigma stderr err error"))
_EXPANDED_MARKS = word_list("expanded 95 expunc exp_unc")
_ALTITUDE = "altitude"
_SUFFIXES = tuple(f"_{suffix}" for suffix in (*ROLES, *CORRELATED, _ALTITUDE))
# How producers name the flag of a variable, in any letter case. The longest ending comes first.
_FLAG_ENDINGS = word_list("_quality_control _quality_flag _qc_flag _qcflag _flags _flag _qc _qf")
_FLAG_BEGINNINGS = word_list("qc_")
_MOST_WORDS_IN_A_NAME = 12


# Looking companions up


def companion_names(ds: xr.Dataset, name: str) -> tuple[dict[str, str], list[str]]:
    """Return the names of the variables that describe ``name`` in an annotated Dataset.

    The first result maps each role, such as "uncertainty" or "count", to a name. The second lists
    the flags. If a final flag sums up the others, only the final flag is listed.
    """
    variables = ds.variables
    attrs = variables[name].attrs
    roles: dict[str, str] = {}
    flags = []
    for other in ancillary_names(attrs, variables):
        if other not in variables or other == name:
            continue
        role = str(variables[other].attrs.get(ROLE))
        if role == "flag":
            flags.append(other)
        elif role in ROLES and (role not in roles or _is_total_of(variables, other, roles[role])):
            roles[role] = other
    final_flags = [
        flag
        for flag in flags
        if flag == attrs.get(FINAL_FLAG)
        or variables[flag].attrs.get("standard_name") == "aggregate_quality_flag"
    ]
    return roles, final_flags or flags


def _is_total_of(variables: Mapping[Any, xr.Variable], name: str, other: str) -> bool:
    """Tell whether ``name`` is a total uncertainty, and ``other`` only one of its components.

    Only a total has a standard name that ends in "standard_error".
    """
    is_total = standard_name_of(variables[name].attrs).endswith(_STANDARD_ERROR)
    return is_total and not standard_name_of(variables[other].attrs).endswith(_STANDARD_ERROR)


def part_names(ds: xr.Dataset, name: str, roles: Container[str] = (COMPONENT,)) -> list[str]:
    """List a variable's ancillary variables in ``roles``, by default its uncertainty components."""
    variables = ds.variables
    return [
        other
        for other in dict.fromkeys(ancillary_names(variables[name].attrs, variables))
        if other != name and other in variables and str(variables[other].attrs.get(ROLE)) in roles
    ]


def ancillary_names(attrs: Attrs, known: Container[object]) -> list[str]:
    """Split ``ancillary_variables`` into names. A ``known`` name with spaces in it stays whole."""
    if "ancillary_variables" not in attrs:
        return []
    text = attribute_as_text(attrs["ancillary_variables"])
    words = text.split()
    if all(map(known.__contains__, words)):
        return words

    # From each word on, take the longest run of words that is a known name, or else the one word.
    spans = [word.span() for word in re.finditer(r"[^\s,]+", text)]
    names = []
    first_index = 0
    while first_index < len(spans):
        start = spans[first_index][0]
        last_index = first_index
        for index in range(first_index, min(first_index + _MOST_WORDS_IN_A_NAME, len(spans))):
            if text[start : spans[index][1]] in known:
                last_index = index
        names.append(text[start : spans[last_index][1]])
        first_index = last_index + 1
    return names


def rename_links(attrs: dict[Any, Any], names: Mapping[Any, str], known: Container[object]) -> None:
    """Rename the ancillary variables that a variable's attributes list, in place.

    ``names`` maps old names to new ones. ``known`` has the Dataset's names, which may contain
    spaces.
    """
    if listed := ancillary_names(attrs, known):
        attrs["ancillary_variables"] = " ".join(names.get(name, name) for name in listed)
    if listed := listed_components(attrs):
        attrs[COMPONENTS] = [names.get(name, name) for name in listed]


def keep_links_within(attrs: dict[Any, Any], known: Container[object]) -> None:
    """Remove from a variable's attributes, in place, any ancillary variable not in ``known``."""
    if listed := ancillary_names(attrs, known):
        attrs["ancillary_variables"] = " ".join(name for name in listed if name in known)
    if listed := listed_components(attrs):
        attrs[COMPONENTS] = [name for name in listed if name in known]


# Telling what a companion holds


def _role_of(name: str, attrs: Attrs, dtype: Any) -> str | None:
    """Tell an ancillary variable's role, such as "uncertainty" or "flag", or None if it is unclear.

    Its attributes and its name decide.
    """
    if ROLE in attrs:
        return str(attrs[ROLE])
    if any(str(key).endswith(_FACTOR_ATTRIBUTES) for key in attrs):
        return "expanded_uncertainty"
    if name.endswith(tuple(f"_{suffix}" for suffix in CORRELATED)):
        return COMPONENT
    for role in ROLES:
        # The suffix "_flag" is not enough: is_flag looks at the units too.
        if role != "flag" and name.endswith(f"_{role}"):
            return role
    modifier = str(attrs.get("standard_name", "")).rpartition(" ")[2]
    if modifier in _ROLES_OF_MODIFIERS:
        return _ROLES_OF_MODIFIERS[modifier]
    if is_flag(name, attrs, dtype):
        return "flag"

    long_name = str(attrs.get("long_name", "")).lower()
    has_uncertainty_name = name.lower().startswith("u_") or any(
        word in _UNCERTAINTY_WORDS or word.startswith("uncert") for word in slug(name).split("_")
    )
    if has_uncertainty_name or "uncertainty" in long_name or "standard error" in long_name:
        is_expanded = any(mark in f"{name.lower()} {long_name}" for mark in _EXPANDED_MARKS)
        return "expanded_uncertainty" if is_expanded else "uncertainty"
    return None


def is_difference(name: str, attrs: Attrs) -> bool:
    """Tell whether an annotated variable holds differences, as an uncertainty does.

    So do a standard deviation and a range. Such values are converted without a unit's offset: 1
    degC is 1 K.
    """
    name_read = str(attrs.get(NAME_READ, name))
    cell_methods = str(attrs.get("cell_methods", ""))
    # Leave out the long name, since an ordinary reading's long name may mention its uncertainty.
    without_long_name = {key: value for key, value in attrs.items() if key != "long_name"}
    return (
        _role_of(name_read, without_long_name, np.dtype(float)) in DIFFERENCES
        or attrs.get("units_metadata") == "temperature: difference"
        or name_read.lower().rpartition("_")[2] in SPREADS
        or any(f": {method}" in cell_methods for method in ("standard_deviation", "range"))
    )


# Linking companions to their variables


def link_companions(
    variables: Mapping[str, xr.Variable],
    attrs: Mapping[str, Attrs],
    names_read: Mapping[str, str],
    by_name: Mapping[str, str],
) -> dict[str, dict[str, str]]:
    """Work out the attributes that link each variable to its uncertainties, flags and counts.

    The result has the attributes to add, by variable: the list of these companions for the variable
    that they describe, and a role for each companion.

    Parameters
    ----------
    variables, attrs
        The Dataset's variables, and each variable's attributes as they stand so far, by name.
    names_read
        The name by which each variable is judged. After a rename, that is its earlier name.
    by_name
        Maps each present or earlier name to the variable's present name.
    """
    suffixed = _named_by_suffix(attrs, by_name)
    implied = _implied_companions(variables, attrs, by_name)
    links: dict[str, dict[str, str]] = defaultdict(dict)
    for name, own_attrs in attrs.items():
        lists_companions = "ancillary_variables" in own_attrs or COMPONENTS in own_attrs
        if name not in suffixed and name not in implied and not lists_companions:
            continue
        by_suffix = suffixed.get(name, {})
        as_written = ancillary_names(own_attrs, by_name)
        listed = [by_name.get(word, word) for word in as_written]

        # The role of each companion, beginning with the strongest evidence.
        roles = {
            other: _role_of(names_read[other], attrs[other], variables[other].dtype)
            for other in listed
            if other in attrs and other != name
        }
        roles |= _foreign_components(own_attrs, by_suffix, attrs)
        roles |= _roles_by_suffix(by_suffix, roles, attrs, of_result="method" in own_attrs)
        filled_roles = {_general_role(role) for role in roles.values()}
        roles |= {
            other: role for role, other in implied.get(name, {}).items() if role not in filled_roles
        }
        roles |= _components_of_totals(roles, attrs)

        has_one_uncertainty = len([role for role in roles.values() if role in UNCERTAINTIES]) == 1
        for other, role in roles.items():
            lacking = _lacking_attrs(names_read[other], attrs[other], role, has_one_uncertainty)
            if lacking:
                links[other] |= lacking
        added = [other for other in roles if other not in listed]
        if added or listed != as_written:
            links[name]["ancillary_variables"] = " ".join([*listed, *added])
        flags = [other for other, role in roles.items() if role == "flag"]
        if len(flags) > 1 and by_suffix.get("flag") in flags:
            links[name][FINAL_FLAG] = by_suffix["flag"]
        if _ALTITUDE in by_suffix:
            links[name][MEASURED_AT] = by_suffix[_ALTITUDE]
    return links


def _named_by_suffix(
    attrs: Mapping[str, Attrs], by_name: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Find the variables that are called ``<variable>_<suffix>``, such as ``p_uncertainty``.

    The result maps each ``<variable>`` to a dict from suffix to name. ``by_name`` maps each present
    or earlier name to the variable's present name.
    """
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, companion in by_name.items():
        # Skip uncertainty components. Their names end with their source, which may happen to be
        # called "accuracy" or "altitude".
        if not name.endswith(_SUFFIXES) or str(attrs[companion].get(ROLE)) in PARTS:
            continue
        for suffix in _SUFFIXES:
            stem = name.removesuffix(suffix)
            if stem != name and stem in by_name:
                found[by_name[stem]][suffix.removeprefix("_")] = companion
    return found


def _roles_by_suffix(
    by_suffix: Mapping[str, str],
    listed: Mapping[str, str | None],
    attrs: Mapping[str, Attrs],
    *,
    of_result: bool,
) -> dict[str, str]:
    """Give roles to the companions that a variable does not list, but that are named after it.

    ``by_suffix`` has their names by suffix, and the result has their roles by name. ``listed`` has
    the roles of the listed companions, and a role that is filled there is not given again.
    ``of_result`` says that xneon computed the variable.
    """
    filled_roles = set(listed.values())
    if "expanded_uncertainty" in filled_roles:
        filled_roles.add("uncertainty")
    # A result that still lists its flag lists all its companions. So an unlisted companion that
    # xneon wrote is left over from an earlier result of the same name.
    lists_all = of_result and by_suffix.get("flag") in listed
    roles = {}
    for role in ROLES:
        companion = by_suffix.get(role)
        if companion is None or companion in listed or role in filled_roles:
            continue
        if not (lists_all and ROLE in attrs[companion]):
            roles[companion] = role
    return roles


def _foreign_components(
    own_attrs: Attrs, by_suffix: Mapping[str, str], attrs: Mapping[str, Attrs]
) -> dict[str, str]:
    """Find the uncertainty components that obsarray lists for a variable, or that HARP names.

    HARP's names end in ``_uncertainty_random`` or ``_uncertainty_systematic``. The result maps each
    name to the role ``COMPONENT``. Components that have such a role already are left out.
    """
    if COMPONENTS not in own_attrs and CORRELATED.keys().isdisjoint(by_suffix):
        return {}
    found = listed_components(own_attrs)
    found += [by_suffix[suffix] for suffix in CORRELATED if suffix in by_suffix]
    return {
        name: COMPONENT
        for name in found
        if name in attrs and str(attrs[name].get(ROLE)) not in PARTS
    }


def _components_of_totals(
    roles: Mapping[str, str | None], attrs: Mapping[str, Attrs]
) -> dict[str, str]:
    """Find the uncertainty components that a variable's total uncertainty lists.

    This recovers them if the variable has lost its own list. ``roles`` has the role of each of the
    variable's companions by name, and the result has the same form.
    """
    components = {}
    for total, role in roles.items():
        if role != "uncertainty":
            continue
        for name in ancillary_names(attrs[total], attrs):
            if name in attrs and str(attrs[name].get(ROLE)) == COMPONENT:
                components[name] = COMPONENT
    return components


def _general_role(role: str | None) -> str | None:
    """Return "uncertainty" for any role that holds an uncertainty, and other roles as they are."""
    return "uncertainty" if role in (*UNCERTAINTIES, "budget") else role


def _lacking_attrs(
    name: str, attrs: Attrs, role: str | None, is_only_uncertainty: bool
) -> dict[str, str]:
    """Return the attributes to add to an ancillary variable: role, coverage factor and correlation.

    An uncertainty that states a coverage factor gets the role "expanded_uncertainty".
    ``is_only_uncertainty`` says that the variable which it describes has no other uncertainty.
    """
    has_only_modifier = standard_name_of(attrs).endswith(_STANDARD_ERROR) and ROLE not in attrs
    if role == "standard_error" and has_only_modifier and is_only_uncertainty:
        # In a standard name, CF's "standard_error" means any uncertainty, and not only the standard
        # error of a mean.
        role = "uncertainty"
    found = {}
    if role in (*UNCERTAINTIES, COMPONENT) and (factor := _stated_coverage_factor(attrs)):
        found["coverage_factor"] = factor
        if role != COMPONENT:
            role = "expanded_uncertainty"
    if role == COMPONENT:
        for ending, correlation in CORRELATED.items():
            if name.endswith(ending):
                found["correlation"] = correlation
    lacking = {key: value for key, value in found.items() if key not in attrs}
    if role and role != attrs.get(ROLE):
        lacking[ROLE] = role
    return lacking


def _stated_coverage_factor(attrs: Attrs) -> str:
    """Return the coverage factor that an attribute or a description states, as text, or else ""."""
    for key, value in attrs.items():
        if isinstance(key, str) and key.endswith(_FACTOR_ATTRIBUTES):
            return attribute_as_text(value)
    if ORIGIN in attrs:
        # xneon wrote it as a standard uncertainty, whatever its description quotes.
        return ""
    description = " ".join(str(attrs.get(key, "")) for key in (*DESCRIPTIONS, "comment"))
    stated_factor = _FACTOR_IN_TEXT.search(description)
    return stated_factor[1] if stated_factor and float(stated_factor[1]) != 1 else ""


class _Link(NamedTuple):
    """A variable, and a companion that describes it in a ``role`` such as "flag"."""

    variable: str
    role: str
    companion: str


def _implied_companions(
    variables: Mapping[str, xr.Variable], attrs: Mapping[str, Attrs], by_name: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Find the flags and uncertainties that producers name or describe, but do not list.

    The result maps each variable to a dict from role to name. xneon's own results are left out.
    """
    links = []
    for name, companion in by_name.items():
        stem = _flagged_by(name)
        if stem and stem in by_name and is_flag(name, attrs[companion], variables[companion].dtype):
            links.append(_Link(by_name[stem], "flag", companion))
    links += _unlisted_standard_errors(attrs)

    found: dict[str, dict[str, str]] = defaultdict(dict)
    for variable, role, companion in links:
        dims_fit = set(variables[companion].dims) <= set(variables[variable].dims)
        if dims_fit and companion != variable and not is_result(attrs[variable]):
            found[variable].setdefault(role, companion)
    return found


@lru_cache(maxsize=16_384)
def _flagged_by(name: str) -> str | None:
    """Return the name of the variable that a flag is named after: "TA" for "TA_QC" or "qc_TA"."""
    folded = name.lower()
    for ending in _FLAG_ENDINGS:
        if folded.endswith(ending):
            return name[: -len(ending)]
    for beginning in _FLAG_BEGINNINGS:
        if folded.startswith(beginning):
            return name[len(beginning) :]
    return None


def _unlisted_standard_errors(attrs: Mapping[str, Attrs]) -> list[_Link]:
    """Link the variables that only their standard name marks as uncertainties.

    Such an uncertainty belongs to a variable with the same standard name: the variable whose name
    is part of the uncertainty's name, or else the only such variable. The links are sorted so that
    the uncertainties with the shortest names come first.
    """
    uncertainties = [
        name
        for name, own_attrs in attrs.items()
        if ROLE not in own_attrs
        and str(own_attrs.get("standard_name", "")).endswith(_STANDARD_ERROR)
    ]
    if not uncertainties:
        return []
    listed = {name for own_attrs in attrs.values() for name in ancillary_names(own_attrs, attrs)}
    by_standard_name = defaultdict(list)
    for name, own_attrs in attrs.items():
        by_standard_name[" ".join(str(own_attrs.get("standard_name", "")).split())].append(name)

    links = []
    for uncertainty in uncertainties:
        if uncertainty in listed:
            continue
        standard_name = str(attrs[uncertainty]["standard_name"]).split()[0]
        candidates = by_standard_name[standard_name]
        namesakes = [name for name in candidates if f"_{name}_" in f"_{uncertainty}_"]
        if namesakes:
            links.append(_Link(max(namesakes, key=len), "uncertainty", uncertainty))
        elif len(candidates) == 1 and len(by_standard_name[standard_name + _STANDARD_ERROR]) == 1:
            links.append(_Link(candidates[0], "uncertainty", uncertainty))
    return sorted(links, key=lambda link: (len(link.companion), link.companion))


# Companions that are gone, or that belong to another variable


def missing_companion_names(ds: xr.Dataset, name: str) -> tuple[list[str], list[str]]:
    """List the uncertainties, and the flags, that a variable names but its Dataset lacks."""
    variables = ds.variables
    attrs = variables[name].attrs
    components = [other for other in listed_components(attrs) if other not in variables]
    # The variables are gone, so only their names can tell their roles.
    roles = {
        other: _role_of(other, {}, np.dtype(int))
        for other in ancillary_names(attrs, variables)
        if other not in variables
    }
    uncertainties = [other for other, role in roles.items() if role in (*UNCERTAINTIES, COMPONENT)]
    flags = [other for other, role in roles.items() if role == "flag" and other not in components]
    # Some producers also list the raw readings and their flags. Those flags are not this
    # variable's.
    flags = [flag for flag in flags if _flagged_by(flag) not in roles]
    if Lineage.of(attrs).converted and f"{name}_flag" not in flags:
        # The user has stored a converted result under a new name. Its lost flag only repeated the
        # flags of its inputs, so the loss is not reported.
        flags = []
    return list(dict.fromkeys([*uncertainties, *components])), flags


def owner_of(ds: xr.Dataset, name: str, uncertainty: str) -> str | None:
    """Return the other variable that an uncertainty really belongs to, if there is one.

    After ``ds["b"] = ds.a * 2``, the variable ``b`` lists ``a_uncertainty``, whose owner is ``a``.
    """
    variables = ds.variables
    attrs = variables[uncertainty].attrs
    owner = uncertainty.removesuffix(f"_{attrs.get(ROLE)}")
    if owner in (name, uncertainty) or owner not in variables:
        return None
    if uncertainty not in ancillary_names(attrs_as_stated(variables[owner].attrs), variables):
        return None
    # A producer may well give two variables one uncertainty, so trust a variable that is as it was
    # read from its file. Arithmetic would have dropped the file's path from the encoding.
    is_as_stored = "source" in variables[name].encoding and ORIGIN not in attrs
    is_same_array = wrapped_array(variables[name]) is wrapped_array(variables[owner])
    return None if is_as_stored or is_same_array else owner
