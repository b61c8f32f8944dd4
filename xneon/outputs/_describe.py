"""Names a result and its companions, and gives them fresh CF attributes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import xarray as xr

from xneon._errors import InputError, check_choice
from xneon.catalog._attributes import CONVERTED, LINEAGE, Lineage
from xneon.catalog._quantities import Kind
from xneon.companions._budgets import SEAL, seal, source_coordinates
from xneon.companions._flags import flag_attrs
from xneon.companions._sources import (
    COMPONENT,
    ORIGIN,
    RANDOM_STEP,
    ROLE,
    Source,
    digest,
    labels,
    partial_attrs,
    partial_note,
)
from xneon.units._parsing import Unit, parse_unit

Level = Literal["none", "standard", "expanded", "budget"]
LEVELS: tuple[Level, ...] = ("none", "standard", "expanded", "budget")
COVERAGE_FACTOR = 2.0
# CF (3.1.1) forbids these beside a standard name, which says itself that it is by volume.
_BY_VOLUME = {"ppmv": "ppm", "ppbv": "ppb"}


def check_level(uncertainty: Level) -> Level:
    check_choice("uncertainty", uncertainty, LEVELS)
    return uncertainty


def result_unit(units: str | None, default: Unit, kind: Kind) -> Unit:
    """The unit that ``units=`` asks for, if it suits the result."""
    if units is None:
        return default
    unit = parse_unit(units if isinstance(units, str) else format(units, "D"), "units=")
    if not kind.accepts(unit):
        by = f", which is by {kind.unit.basis}" if unit.basis and kind.unit.basis else ""
        raise InputError(
            f"units={units!r} does not suit the {kind.label}{by}. "
            f"Use units such as {kind.example_units!r}."
        )
    return unit


@dataclass(frozen=True)
class Description:
    """What a result is. ``attrs`` adds to the attributes that every result has.

    ``method`` is for people to read. Later calls go by the ``lineage``.
    """

    name: str
    unit: Unit
    long_name: str
    method: str
    standard_name: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    lineage: Lineage = CONVERTED

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "/" in self.name:
            raise InputError(
                f"name={self.name!r} cannot name a variable. Pass name= a text with no slash."
            )
        if self.standard_name and self.unit.text in _BY_VOLUME:
            object.__setattr__(self, "unit", replace(self.unit, text=_BY_VOLUME[self.unit.text]))


@dataclass
class Estimate:
    """A result's arrays, in its unit, and what went into it.

    ``companions`` holds arrays by role: uncertainty, expanded_uncertainty, flag and so on. The
    budget's first dimension runs over ``sources``, as does ``source_freedom``. ``exact`` names the
    inputs with no uncertainty, and ``omitted`` those whose errors are missed, earlier too.
    """

    value: xr.Variable
    companions: dict[str, xr.Variable] = field(default_factory=dict)
    extras: dict[str, xr.Variable] = field(default_factory=dict)
    sources: Sequence[Source] = ()
    source_freedom: Sequence[xr.Variable] = ()
    inputs: Sequence[str] = ()
    exact: Sequence[str] = ()
    independent: Sequence[str] = ()
    ancestors: frozenset[str] = frozenset()
    omitted: Sequence[str] = ()
    random_step: float = 0.0


# The budget's dimension, until the result has a name.
SOURCE_DIM = "_source"

_LONG_NAMES = {
    "uncertainty": "combined standard uncertainty of {}",
    "expanded_uncertainty": "expanded uncertainty (95 %) of {}",
    "standard_error": "standard error of the mean of {}",
    "budget": "signed contribution of each source to the standard uncertainty of {}",
    "accuracy": "worst-case half-width of the error of {}",
    "minimum": "minimum of {}",
    "maximum": "maximum of {}",
    "degrees_of_freedom": "effective degrees of freedom of {}",
    "coverage_factor": "coverage factor (95 %) of {}",
    "count": "number of values in {}",
    "coverage": "share of each window of {} that has values",
    COMPONENT: "standard uncertainty of {}",
}
_UNITLESS = ("degrees_of_freedom", "coverage_factor", "count", "coverage")


def unit_attrs(unit: Unit, *, difference: bool) -> dict[str, Any]:
    attrs = {"units": unit.text} if unit.text else {}
    if unit.is_temperature:
        attrs["units_metadata"] = f"temperature: {'difference' if difference else 'on_scale'}"
    return attrs


def companion_attrs(role: str, of: Description) -> dict[str, Any]:
    """The attributes of the companion ``<name>_<role>``."""
    if role == "flag":
        attrs = flag_attrs(f"final quality flag of {of.long_name}", "aggregate_quality_flag")
        return {**attrs, ROLE: role}
    attrs = {"long_name": _LONG_NAMES[role].format(of.long_name), ROLE: role}
    if role in _UNITLESS:
        return {**attrs, "units": "1"}
    if role == "uncertainty" and of.standard_name:
        attrs["standard_name"] = f"{of.standard_name} standard_error"
    return {**attrs, **unit_attrs(of.unit, difference=role not in ("minimum", "maximum"))}


def describe(
    description: Description, estimate: Estimate, more: Mapping[str, xr.Variable] | None = None
) -> dict[str, xr.Variable]:
    """The variables of one result, by name. ``more`` are described companions, by suffix."""
    name = description.name
    variables: dict[str, xr.Variable] = {}
    for role, array in estimate.companions.items():
        if role == "uncertainty":
            attrs = total_attrs(description, estimate, itemised="budget" in estimate.companions)
        else:
            attrs = companion_attrs(role, description)
        if role in ("expanded_uncertainty", "budget"):
            attrs["long_name"] += _if_partial(estimate)
        if role == "budget":
            attrs[SEAL] = seal(labels(estimate.sources))
        elif role == "expanded_uncertainty" and "coverage_factor" not in estimate.companions:
            attrs["coverage_factor"] = COVERAGE_FACTOR
        dims = [f"{name}_source" if dim == SOURCE_DIM else dim for dim in array.dims]
        variables[f"{name}_{role}"] = xr.Variable(dims, array.data, attrs, fastpath=True)
    for suffix, variable in (more or {}).items():
        variable.attrs.setdefault(ROLE, suffix)
        variables[f"{name}_{suffix}"] = variable

    attrs = {**unit_attrs(description.unit, difference=False), "long_name": description.long_name}
    if description.standard_name:
        attrs["standard_name"] = description.standard_name
    optional = {
        "ancillary_variables": " ".join(variables),
        "method": description.method,
        "inputs": " ".join(estimate.inputs),
        LINEAGE: description.lineage.as_text(),
        "assumed_exact": " ".join(estimate.exact),
    }
    attrs.update({key: text for key, text in optional.items() if text})
    if estimate.independent:
        attrs["assumed_independent"] = " ".join(estimate.independent)
        attrs["comment"] = (
            f"Independence was assumed between {', '.join(estimate.independent)}, although they "
            'share a source of uncertainty. Make the earlier results with uncertainty="budget".'
        )
    value = xr.Variable(estimate.value.dims, estimate.value.data, {**attrs, **description.attrs})
    if "budget" in estimate.companions:
        along = (f"{name}_source", estimate.sources, estimate.source_freedom)
        variables.update(source_coordinates(*along, estimate.value.dims))
    return {name: value, **variables}


def _if_partial(estimate: Estimate) -> str:
    return f" ({note})" if (note := partial_note(estimate.omitted)) else ""


def total_attrs(description: Description, estimate: Estimate, *, itemised: bool) -> dict[str, Any]:
    """With what a later call needs to know of it. It is ``itemised`` if its parts are kept too."""
    attrs, sources = companion_attrs("uncertainty", description), estimate.sources
    attrs["long_name"] += _if_partial(estimate)
    if not sources:
        return attrs
    random = all(source.correlation == "random" for source in sources)
    separate = [dim for dim in sources[0].separate if all(dim in s.separate for s in sources)]
    attrs |= {
        "correlation": "random" if random else "systematic",
        "separate_along": json.dumps(separate),
        "ancestors": " ".join(sorted(estimate.ancestors | {s.ancestor for s in sources})),
    }
    attrs |= partial_attrs(estimate.omitted)
    if estimate.random_step and any(source.correlation == "random" for source in sources):
        attrs[RANDOM_STEP] = estimate.random_step
    if itemised and estimate.ancestors:
        attrs["unresolved_ancestors"] = " ".join(sorted(estimate.ancestors))
    if not any(source.in_memory for source in sources):
        attrs[ORIGIN] = digest(description.method, [source.identity for source in sources])
    return attrs
