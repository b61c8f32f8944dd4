"""Name a result and its companions, and give them fresh CF attributes.

A method says in a ``Description`` what its result is, and gets the numbers from the engine as an
``Estimate``. ``describe`` turns the two into xarray variables.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import xarray as xr

from xneon._errors import InputError, check_choice
from xneon._remedies import option
from xneon.catalog._attributes import CONVERTED, LINEAGE, Lineage
from xneon.catalog._quantities import Kind
from xneon.companions._budgets import SEAL, budget_seal, source_coordinates
from xneon.companions._flags import flag_attrs
from xneon.companions._sources import (
    COMPONENT,
    ORIGIN,
    RANDOM_STEP,
    ROLE,
    Source,
    digest,
    partial_attrs,
    partial_note,
    unique_labels,
)
from xneon.units._parsing import Unit, parse_unit

# The choices of the argument ``uncertainty``.
Level = Literal["none", "standard", "expanded", "budget"]
LEVELS: tuple[Level, ...] = ("none", "standard", "expanded", "budget")
COVERAGE_FACTOR = 2.0
# The budget's dimension, until the result has a name.
SOURCE_DIM = "_source"

# CF (3.1.1) forbids these beside a standard name, which says itself that it is by volume.
_BY_VOLUME = {"ppmv": "ppm", "ppbv": "ppb"}
# The long name of the companion in each role. The result's long name goes into the braces.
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
_UNITLESS_ROLES = ("degrees_of_freedom", "coverage_factor", "count", "coverage")


def check_level(uncertainty: Level) -> Level:
    """Return the argument ``uncertainty`` as it is, or refuse it if it is not one of ``LEVELS``."""
    check_choice("uncertainty", uncertainty, LEVELS)
    return uncertainty


def result_unit(units: str | None, default: Unit, kind: Kind) -> Unit:
    """Return the unit that the argument ``units`` asks for, which must suit the result's kind."""
    if units is None:
        return default
    text = units if isinstance(units, str) else format(units, "D")
    unit = parse_unit(text, option("units"))
    if not kind.accepts(unit):
        basis = f", which is by {kind.unit.basis}" if unit.basis and kind.unit.basis else ""
        raise InputError(
            option("units", units) + f" does not suit the {kind.label}{basis}. "
            f"Use units such as {kind.example_units!r}."
        )
    return unit


@dataclass(frozen=True)
class Description:
    """The name, the unit and the attributes of a result.

    ``attrs`` adds to the attributes that every result has. ``method`` says for people how the
    result was computed. ``lineage`` says so for later calls, such as that the result is a mean.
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
                (option("name", self.name) + " cannot name a variable. ")
                + ("Pass " + option("name") + " a text with no slash.")
            )
        if self.standard_name and self.unit.text in _BY_VOLUME:
            object.__setattr__(self, "unit", replace(self.unit, text=_BY_VOLUME[self.unit.text]))


@dataclass
class Estimate:
    """A result's arrays, in its unit, and what went into it.

    Attributes
    ----------
    companions
        Arrays by role: uncertainty, expanded_uncertainty, flag and so on.
    extras
        Further arrays that the model returned, by name.
    sources, source_freedom
        The source of error of each row of the uncertainty budget, and its degrees of freedom.
    inputs
        The names of all inputs.
    exact
        The inputs that have no uncertainty.
    independent
        The inputs that were taken as independent, although they may share a source of error.
    ancestors
        Short hashes of the sources of error that went into the inputs in earlier calls, but whose
        separate contributions were not kept.
    omitted
        The inputs whose errors the uncertainty lacks, in this call or an earlier one.
    random_step
        The seconds between values whose random errors are independent, or 0 if not known.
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


def describe(
    description: Description, estimate: Estimate, more: Mapping[str, xr.Variable] | None = None
) -> dict[str, xr.Variable]:
    """Make the variables of one result, by name.

    They are its value, its companions (such as its uncertainty and flag), and the coordinates of
    any budget. ``more`` has further companions, with their attributes, by the suffix of their name.
    """
    name = description.name
    source_dim = f"{name}_source"
    companions: dict[str, xr.Variable] = {}
    for role, array in estimate.companions.items():
        attrs = _estimated_companion_attrs(role, description, estimate)
        dims = [source_dim if dim == SOURCE_DIM else dim for dim in array.dims]
        companions[f"{name}_{role}"] = xr.Variable(dims, array.data, attrs, fastpath=True)
    for suffix, variable in (more or {}).items():
        variable.attrs.setdefault(ROLE, suffix)
        companions[f"{name}_{suffix}"] = variable

    attrs = _value_attrs(description, estimate, list(companions))
    variables = {name: xr.Variable(estimate.value.dims, estimate.value.data, attrs), **companions}
    if "budget" in estimate.companions:
        variables |= source_coordinates(
            source_dim, estimate.sources, estimate.source_freedom, estimate.value.dims
        )
    return variables


def _value_attrs(
    description: Description, estimate: Estimate, companions: list[str]
) -> dict[str, Any]:
    """Return the attributes of a result's value. ``companions`` names its ancillary variables."""
    attrs = {**unit_attrs(description.unit, difference=False), "long_name": description.long_name}
    if description.standard_name:
        attrs["standard_name"] = description.standard_name
    unless_empty = {
        "ancillary_variables": " ".join(companions),
        "method": description.method,
        "inputs": " ".join(estimate.inputs),
        LINEAGE: description.lineage.as_text(),
        "assumed_exact": " ".join(estimate.exact),
    }
    attrs.update({key: text for key, text in unless_empty.items() if text})
    if estimate.independent:
        attrs["assumed_independent"] = " ".join(estimate.independent)
        attrs["comment"] = (
            f"Independence was assumed between {', '.join(estimate.independent)}, although they "
            'share a source of uncertainty. Make the earlier results with uncertainty="budget".'
        )
    return {**attrs, **description.attrs}


def _estimated_companion_attrs(
    role: str, description: Description, estimate: Estimate
) -> dict[str, Any]:
    """Return the attributes of a result's ancillary variable in a ``role``, such as "budget".

    Beyond ``companion_attrs``, they record facts about the ``estimate``, such as its sources of
    error.
    """
    if role == "uncertainty":
        return total_attrs(description, estimate, itemised="budget" in estimate.companions)
    attrs = companion_attrs(role, description)
    if role in ("expanded_uncertainty", "budget"):
        attrs["long_name"] += _remark_if_partial(estimate)
    if role == "budget":
        attrs[SEAL] = budget_seal(unique_labels(estimate.sources))
    elif role == "expanded_uncertainty" and "coverage_factor" not in estimate.companions:
        attrs["coverage_factor"] = COVERAGE_FACTOR
    return attrs


def total_attrs(description: Description, estimate: Estimate, *, itemised: bool) -> dict[str, Any]:
    """Return the attributes of a result's total standard uncertainty.

    For later calls, they say how the error is correlated, and which sources of error are in it.
    ``itemised`` says that the result also keeps each source's contribution, as in a budget.
    """
    attrs = companion_attrs("uncertainty", description)
    attrs["long_name"] += _remark_if_partial(estimate)
    sources = estimate.sources
    if not sources:
        return attrs
    is_random = [source.correlation == "random" for source in sources]
    # The total is independent along a dimension only if all its sources are.
    separate = [
        dim for dim in sources[0].separate if all(dim in source.separate for source in sources)
    ]
    ancestors = estimate.ancestors | {source.ancestor for source in sources}
    attrs["correlation"] = "random" if all(is_random) else "systematic"
    attrs["separate_along"] = json.dumps(separate)
    attrs["ancestors"] = " ".join(sorted(ancestors))
    attrs |= partial_attrs(estimate.omitted)
    if estimate.random_step and any(is_random):
        attrs[RANDOM_STEP] = estimate.random_step
    if itemised and estimate.ancestors:
        attrs["unresolved_ancestors"] = " ".join(sorted(estimate.ancestors))
    # A source that is known only by its place in memory has no lasting identity to hash.
    if not any(source.in_memory for source in sources):
        attrs[ORIGIN] = digest(description.method, [source.identity for source in sources])
    return attrs


def _remark_if_partial(estimate: Estimate) -> str:
    """Return the words to add to an uncertainty's long name if it lacks some inputs' errors."""
    note = partial_note(estimate.omitted)
    return f" ({note})" if note else ""


def companion_attrs(role: str, of: Description) -> dict[str, Any]:
    """Return the CF attributes of ``<name>_<role>``, such as the flag of the result ``of``."""
    if role == "flag":
        attrs = flag_attrs(f"final quality flag of {of.long_name}", "aggregate_quality_flag")
        return {**attrs, ROLE: role}
    attrs = {"long_name": _LONG_NAMES[role].format(of.long_name), ROLE: role}
    if role in _UNITLESS_ROLES:
        return {**attrs, "units": "1"}
    if role == "uncertainty" and of.standard_name:
        attrs["standard_name"] = f"{of.standard_name} standard_error"
    return {**attrs, **unit_attrs(of.unit, difference=role not in ("minimum", "maximum"))}


def unit_attrs(unit: Unit, *, difference: bool) -> dict[str, Any]:
    """Return the attribute ``units`` and, for a temperature, whether it is a difference of two."""
    attrs = {"units": unit.text} if unit.text else {}
    if unit.is_temperature:
        attrs["units_metadata"] = f"temperature: {'difference' if difference else 'on_scale'}"
    return attrs
