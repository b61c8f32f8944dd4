"""Tells what a companion holds."""

from typing import Any

from xneon.catalog._gases import slug
from xneon.catalog._kind import names
from xneon.meaning._attributes import Attrs
from xneon.meaning._flags import is_flag
from xneon.sources._source import COMPONENT, PARTS, ROLE, ROLES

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
