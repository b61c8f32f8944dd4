"""Read a variable's companions as its sources of uncertainty and its flags.

``read_companions`` is the way in. A variable's uncertainty may be stored in three forms: as one
total, as a budget with a row for each source, or as a variable for each component. All three
become a tuple of ``Component``. Nothing is computed here: each amount is a ``DeferredArray``,
which the kernel evaluates together with the model.

xarray keeps attributes through arithmetic and drops variables in a selection, so companions can go
stale. The last section of this module notices that.
"""

import json
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, first_few, warn
from xneon._remedies import attribute
from xneon.companions._budgets import (
    FORMS,
    RANDOM,
    RELATIVE,
    SEAL,
    budget_seal,
    correlation_forms,
    label_strings,
    listed_components,
    stored_sources,
)
from xneon.companions._flags import flagged
from xneon.companions._links import (
    UNCERTAINTIES,
    companion_names,
    missing_companion_names,
    owner_of,
    part_names,
)
from xneon.companions._sources import (
    DECLARED,
    DECLARED_ALONG,
    DECLARED_VALUE,
    DEFAULT_DEGREES_OF_FREEDOM,
    DEFAULT_FREEDOM,
    IN_FILE,
    NAMED,
    ORIGIN,
    PERIODS,
    RANDOM_STEP,
    ROLE,
    SAME_AS,
    SHARED_BY,
    SOURCE_NAME,
    TIME,
    UNITS_ASSUMED,
    Component,
    Correlation,
    DeferredArray,
    DeferredWarning,
    Source,
    compact,
    file_origin,
    omitted_from,
    origin_of,
    scalar_coordinates,
)
from xneon.timeaxis._clock import time_dims
from xneon.units._parsing import NUMBER, Unit, parse_unit, try_unit
from xneon.units._pint_arrays import plain_variable

# A total and its parts may differ by this fraction, as after packing or rounding.
_TOLERANCE = 0.01
# Nobody edits an uncertainty by this factor, so arithmetic on the Dataset must have changed it.
_MOST_CHANGE = 20.0
# An uncertainty of more kelvins than this has had the 273.15 of a temperature scale added to it.
_MOST_KELVIN = 200.0
_HOW_TO_KEEP_COMPANIONS = (
    "Select a variable together with those in its ancillary_variables, and compute with "
    "xneon.derive, which keeps them right. If this is meant, delete that attribute."
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A variable with its unit, and the annotated Dataset that it is in (None for a constant)."""

    name: str
    values: xr.Variable
    unit: Unit
    dataset: xr.Dataset | None = field(default=None, kw_only=True)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.values.dims

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return self.values.attrs

    def source(
        self,
        origin: str,
        *,
        random: bool = False,
        separate: Sequence[str] | None = None,
        part: str = "",
    ) -> Source:
        """Make the ``Source`` that identifies one error of this variable, declared at ``origin``.

        A ``random`` error is independent along time, and a systematic error is shared along time.
        ``separate`` lists the other dimensions along which the error is independent, and any
        coordinate of calibration periods. By default a random error is independent along all
        dimensions, and a systematic error along no dimension. ``part`` tells this error from the
        variable's other errors.
        """
        dims = [str(dim) for dim in self.dims]
        dataset = xr.Dataset() if self.dataset is None else self.dataset
        scalars = scalar_coordinates(dataset)
        scalars.pop(self.name, None)
        time_names = time_dims(dataset, [*dims, *scalars])
        if separate is None:
            separate = dims if random else []

        independent = []
        for dim in dims:
            if dim in time_names and random:
                independent.append(TIME)
            elif dim not in time_names and dim in separate:
                independent.append(dim)
        for entry in separate:
            # Once a single period has been selected, the error is shared throughout.
            if entry.startswith(PERIODS) and entry.removeprefix(PERIODS) not in scalars:
                independent.append(entry)
        # A systematic error is the same one at whichever time is selected.
        ignored_dims = [] if random else time_names
        return Source(
            origin,
            self.name,
            part,
            fixed=tuple(sorted(item for item in scalars.items() if item[0] not in ignored_dims)),
            dims=tuple(dim for dim in dims if dim not in ignored_dims),
            correlation="random" if random else "systematic",
            separate=tuple(independent),
        )


class DimensionTests(NamedTuple):
    """Functions that tell whether a Dataset's dimension runs over heights, or over sites.

    They are passed in because they belong to ``xneon.meaning``, which this layer cannot import.
    """

    is_profile: Callable[[xr.Dataset, str], bool]
    is_site: Callable[[xr.Dataset, str], bool]


class Companions:
    """The variables that describe one variable of a Dataset: its uncertainties, flags and counts.

    Attributes
    ----------
    roles
        The name of the companion in each role, such as ``"uncertainty"`` or ``"count"``.
    flags, parts
        The names of its flags, and of the variables that each hold one component of its
        uncertainty.
    total, total_name, total_attrs
        The role, name and attributes of the companion that holds the total uncertainty. Without
        such a companion, ``total`` and ``total_name`` are None.
    """

    def __init__(self, measurement: Measurement, dimension_tests: DimensionTests) -> None:
        assert measurement.dataset is not None
        self.measurement = measurement
        self.ds = measurement.dataset
        self.dimension_tests = dimension_tests
        self.roles, self.flags = companion_names(self.ds, measurement.name)
        self.parts = part_names(self.ds, measurement.name)
        self.total = next((role for role in UNCERTAINTIES if role in self.roles), None)
        self.total_name = self.roles[self.total] if self.total else None
        self.total_attrs = self.ds.variables[self.total_name].attrs if self.total_name else {}
        self._checked: dict[str, xr.Variable] = {}

    def variable(self, name: str, *extra_dims: object) -> xr.Variable:
        """Return the companion ``name``, such as an uncertainty or a flag, as a plain variable.

        It may only have the dimensions of the variable that it describes, and ``extra_dims``. The
        same object comes back each time, so that a kernel reads it once.
        """
        if name not in self._checked:
            variable = plain_variable(self.ds.variables[name])
            allowed = (*self.measurement.dims, *extra_dims)
            if others := [dim for dim in variable.dims if dim not in allowed]:
                raise InputError(
                    f"{name!r} has the dimensions {others}, which {self.measurement.name!r} lacks, "
                    "so it cannot be its companion. Select along them, or drop it."
                )
            self._checked[name] = compact(variable) if name in self.parts else variable
        return self._checked[name]

    def with_scale(self, name: str, *extra_dims: object) -> tuple[xr.Variable, float]:
        """Return the uncertainty ``name``, and the factor that converts it to SI, with no offset.

        The uncertainty's units must suit its variable's units, and default to them.
        """
        variable = self.variable(name, *extra_dims)
        expected = self.measurement.unit
        text = variable.attrs.get("units")
        unit = expected if text in (None, expected.text) else parse_unit(text, repr(name))
        fits = unit.fits(expected) and not unit.may_be_fraction_of(expected)
        if not fits or variable.dtype.kind not in "iuf":
            raise InputError(
                f"{name!r} ({variable.dtype}, in {text!r}) does not fit {self.measurement.name!r}, "
                f"which is in {expected.text!r}. Give it as numbers in those units; for a relative "
                "uncertainty use xneon.set_uncertainty(..., relative=True)."
            )
        return variable, unit.scale

    def stated_freedom(self, attrs: dict[Any, Any], companion: str | None) -> DeferredArray | None:
        """Read degrees of freedom from the variable named ``companion``, else from ``attrs``.

        ``attrs`` are an uncertainty's attributes. The result is None if neither states any.
        """
        stated = attrs.get("degrees_of_freedom")
        if companion is not None:
            variable = self.variable(companion)
            if variable.dims or variable.chunks is not None:
                return DeferredArray.of(variable)
            stated = variable.values
        if stated is None:
            return None
        what = f"degrees of freedom of {self.measurement.name!r}"
        return DeferredArray.constant(_number_of_at_least(stated, 1, what))

    def source(
        self,
        name: str,
        *,
        part: str = "",
        random: bool | None = None,
        separate: Sequence[str] | None = None,
    ) -> Source:
        """Identify the source of error behind the uncertainty variable ``name``.

        The keywords are as in ``Measurement.source``, and default to what the uncertainty's
        attributes say. If the attributes refer to another variable's source, that source is
        returned.
        """
        stored = self.variable(name)
        attrs = stored.attrs
        is_random = attrs.get("correlation") == "random" if random is None else random
        if SAME_AS in attrs:
            correlation: Correlation = "random" if is_random else "systematic"
            along = attrs.get("separate_along", "[]")
            known = Source.from_identity(attrs[SAME_AS], correlation, along)
            return known.after_selection(scalar_coordinates(self.ds), self.measurement.dims)

        if separate is None and not random and "separate_along" in attrs:
            separate = json.loads(attrs["separate_along"])
        source = self.measurement.source(
            origin_of(stored, self.measurement.values),
            random=is_random,
            separate=separate,
            part=part or str(attrs.get(SOURCE_NAME, "")),
        )
        source = source.apart_along(self.gained_dims(attrs))
        if SHARED_BY in attrs:
            return replace(source, name=str(attrs[SHARED_BY]))
        if source.origin.startswith(IN_FILE):
            return self._as_in_budgets(source)
        return source

    def gained_dims(self, attrs: dict[Any, Any]) -> list[str]:
        """List the dimensions that the variable has gained since an uncertainty was declared.

        ``attrs`` are the uncertainty's attributes. Sites may have been joined along the new
        dimensions, and a named source of error is shared only within a site. Time and vertical axes
        do not count.
        """
        if DECLARED_ALONG not in attrs:
            return []
        before = self._without_time(json.loads(attrs[DECLARED_ALONG]))
        now = self._without_time(self.measurement.dims)
        if len(now) <= len(before):
            # At most, a dimension has been renamed.
            return []
        gained = [dim for dim in now if dim not in before]
        return [dim for dim in gained if not self.dimension_tests.is_profile(self.ds, dim)]

    def _without_time(self, dims: Sequence[Hashable]) -> list[str]:
        """Return the names of the dimensions in ``dims`` that are not time axes."""
        return [str(dim) for dim in dims if not time_dims(self.ds, [dim])]

    def _as_in_budgets(self, source: Source) -> Source:
        """Give a source of error from a file the origin under which a budget in that file lists it.

        If a variable was saved together with a result computed from it, the variable's error and
        its row in the result's budget must still count as one error. The source comes back
        unchanged unless exactly one origin matches.
        """
        origins = set()
        for budget in self.ds.variables.values():
            if budget.attrs.get(ROLE) != "budget":
                continue
            if file_origin(budget.encoding.get("source", "")) != source.origin:
                continue
            for dim in budget.dims:
                for listed in stored_sources(self.ds, str(dim)):
                    same_part = not source.part or listed.part == source.part
                    if listed.undeclared and listed.name == source.name and same_part:
                        origins.add(listed.origin)
        return replace(source, origin=origins.pop()) if len(origins) == 1 else source


class CompanionFacts(NamedTuple):
    """The uncertainty and flags that were read for a variable. ``Operand`` explains each field."""

    components: tuple[Component, ...]
    flags: tuple[xr.Variable, ...]
    accuracy: DeferredArray | None
    ancestors: frozenset[str]
    deferred_warnings: tuple[DeferredWarning, ...]
    omitted: tuple[str, ...]
    random_step: float


def read_companions(companions: Companions, report: Callable[[str], None]) -> CompanionFacts:
    """Read a variable's uncertainty, in whichever form it is stored, and its flags.

    The loss of a flag is reported at once. Warnings about the uncertainty are deferred, since the
    call may not use the uncertainty.
    """
    warnings = list(_staleness_warnings(companions))
    lost = _lost_companions(companions)
    if lost.flags:
        report(_loss_warning(companions, lost))
    elif lost.uncertainties:
        warnings.append(DeferredWarning(_loss_warning(companions, lost)))

    stored_components = _read_budget(companions)
    stored_components += tuple(read_component(companions, name) for name in companions.parts)
    components: tuple[Component, ...] = ()
    if stored_components:
        components, mismatch_warning = _reconciled_with_total(companions, stored_components)
        if mismatch_warning is not None:
            warnings.append(mismatch_warning)
    elif companions.total is not None:
        components = _read_total(companions)

    flags = tuple(flagged(name, companions.variable(name)) for name in companions.flags)
    accuracy = None
    if "accuracy" in companions.roles:
        accuracy = DeferredArray.of(*companions.with_scale(companions.roles["accuracy"]))
    attrs = companions.total_attrs
    # Ancestors are hashes of the sources of error in earlier calls. Where the components are kept,
    # only the sources that have no component of their own are needed.
    ancestors = attrs.get("unresolved_ancestors" if stored_components else "ancestors", "")
    step = attrs.get(RANDOM_STEP)
    return CompanionFacts(
        components=components,
        flags=flags,
        accuracy=accuracy,
        ancestors=frozenset(str(ancestors).split()),
        deferred_warnings=tuple(warning for warning in warnings if warning.test.number != 0),
        omitted=omitted_from(attrs),
        random_step=float(step) if isinstance(step, Real) else 0.0,
    )


def coverage_factor(name: str, value: Any) -> float:
    """Return the coverage factor that the uncertainty ``name`` states, which must be positive."""
    return _number_of_at_least(value, 1e-9, f"coverage_factor of {name!r}")


def _number_of_at_least(value: Any, least: float, what: str) -> float:
    """Return an attribute's value as a number, and refuse it unless it is ``least`` or more.

    ``what`` names the attribute in the error. A ``least`` below 1 is worded as "above 0".
    """
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= least:
        bound = "above 0" if least < 1 else f"of {least:g} or more"
        raise InputError(f"The {what} is {value!r}. Give a number {bound}.")
    return number


# An uncertainty that is all in one variable


def _read_total(companions: Companions) -> tuple[Component, ...]:
    """Read an uncertainty that is stored as one total, and return it as one or two components.

    A mean that also has a standard error gives two: the standard error, which is random, and the
    rest of the total, which is systematic. The total stays one component if it states its own
    degrees of freedom, or if its coverage factor is a variable.
    """
    roles = companions.roles
    standard_total, read_from = _standard_total(companions)
    name = read_from[0]
    stated_freedom = companions.stated_freedom(
        companions.total_attrs, roles.get("degrees_of_freedom")
    )
    counted_freedom = DEFAULT_FREEDOM
    if "count" in roles:
        counted_freedom = DeferredArray(_freedom_of_count, (companions.variable(roles["count"]),))

    has_standard_error = "standard_error" in roles and companions.total != "standard_error"
    has_factor_variable = len(standard_total.arrays) > 1
    if stated_freedom or not has_standard_error or has_factor_variable:
        is_only_scatter = companions.total == "standard_error" and "count" in roles
        source = companions.source(name, random=True if is_only_scatter else None)
        # An uncertainty that the user declared was not estimated from the counted values, so the
        # count does not give its degrees of freedom.
        usual_freedom = DEFAULT_FREEDOM if source.origin.startswith(DECLARED) else counted_freedom
        return (Component(source, standard_total, stated_freedom or usual_freedom, read_from),)

    error_name = roles["standard_error"]
    error, error_scale = companions.with_scale(error_name)
    scatter = Component(
        replace(companions.source(name, random=True), part="standard error"),
        DeferredArray(_scatter, (error,), (error_scale,)),
        counted_freedom,
        read_from=(error_name,),
    )
    rest = Component(
        companions.source(name, random=False),
        DeferredArray(
            _beyond_scatter,
            (*standard_total.arrays, error),
            (*standard_total.constants, error_scale),
        ),
        read_from=(name, error_name),
    )
    return scatter, rest


def _standard_total(companions: Companions) -> tuple[DeferredArray, tuple[str, ...]]:
    """Return the total as a standard uncertainty in SI, and the names of the variables behind it.

    An expanded uncertainty is divided by its coverage factor.
    """
    name = companions.total_name
    assert name is not None
    total, scale = companions.with_scale(name)
    if companions.total != "expanded_uncertainty":
        return DeferredArray.of(total, scale), (name,)
    factor = total.attrs.get("coverage_factor")
    if factor is None and "coverage_factor" in companions.roles:
        factors_name = companions.roles["coverage_factor"]
        factors = companions.variable(factors_name)
        return DeferredArray(_unexpanded, (total, factors), (scale,)), (name, factors_name)
    if factor is None:
        warn(
            (f"{name!r} has no " + attribute("attribute coverage_factor"))
            + ", so 2 is assumed. Set it to confirm."
        )
        factor = 2.0
    return DeferredArray.of(total, scale / coverage_factor(name, factor)), (name,)


def _unexpanded(expanded: Any, factor: Any, scale: float) -> Any:
    """Divide an expanded uncertainty by its coverage factor, and scale it to SI."""
    return expanded * scale / factor


def _scatter(standard_error: Any, scale: float) -> Any:
    """Scale a standard error to SI. Its NaN for a window with one reading counts as 0."""
    return np.where(np.isnan(standard_error), 0.0, standard_error) * scale


def _beyond_scatter(total: Any, standard_error: Any, total_scale: float, error_scale: float) -> Any:
    """Return what is left of a total, in SI, once its standard error is taken out in quadrature."""
    variance = (total * total_scale) ** 2 - _scatter(standard_error, error_scale) ** 2
    return np.sqrt(np.where(variance < 0, 0.0, variance))


def _freedom_of_count(count: Any) -> Any:
    """Return the degrees of freedom of a mean of ``count`` values, or the default for 0 or 1."""
    return np.where(count >= 2, count - 1, DEFAULT_DEGREES_OF_FREEDOM)


# An uncertainty that is kept in parts


def _read_budget(companions: Companions) -> tuple[Component, ...]:
    """Read an uncertainty component from each row of the variable's budget, if it has a budget.

    A budget that has lost some of its rows or coordinates gives a warning, and no component.
    """
    name = companions.roles.get("budget")
    if name is None:
        return ()
    ds, measurement = companions.ds, companions.measurement
    extra_dims = [dim for dim in ds.variables[name].dims if dim not in measurement.dims]
    budget, scale = companions.with_scale(name, *extra_dims)
    dim = str(extra_dims[0]) if len(extra_dims) == 1 else ""
    sources = stored_sources(ds, dim, time_dims(ds, measurement.dims))
    has_coordinates = bool(sources) and {dim, f"{dim}_degrees_of_freedom"} <= ds.variables.keys()
    # The seal is a hash of the rows' labels at the time when the budget was made.
    if not has_coordinates or budget_seal(label_strings(ds.variables[dim])) != budget.attrs.get(
        SEAL
    ):
        warn(
            f"{name!r} is no longer the whole budget of {measurement.name!r}, so it is not used. "
            "Select, join or assign a budget only with all its sources and their coordinates; drop "
            "an older one's dimension before assigning a new one. Files that are to be joined "
            "need the same named sources: set_uncertainty(..., source='calibration')."
        )
        return ()

    freedoms = plain_variable(ds.variables[f"{dim}_degrees_of_freedom"])
    scalars = scalar_coordinates(ds)
    site_dims = [
        gained_dim
        for gained_dim in companions.gained_dims(budget.attrs)
        if companions.dimension_tests.is_site(ds, gained_dim)
    ]
    components = []
    for row, source in enumerate(sources):
        if source.origin.startswith(NAMED):
            # A join of sites may have kept only the first site's description of the sources, but
            # each site has an error of its own.
            source = source.apart_along(site_dims)
        if freedoms.ndim == 1 and freedoms.chunks is None:
            freedom = DeferredArray.constant(freedoms.values[row])
        else:
            freedom = DeferredArray.of(freedoms.isel({dim: row}))
        amount = DeferredArray.of(budget.isel({dim: row}), scale)
        components.append(
            Component(source.after_selection(scalars, measurement.dims), amount, freedom)
        )
    return tuple(components)


def is_written_by_xneon(attrs: dict[Any, Any]) -> bool:
    """Tell from its attributes whether xneon wrote an uncertainty component.

    If so, the variable's total uncertainty should equal the quadrature sum of its components.
    """
    return SAME_AS in attrs or (SOURCE_NAME in attrs and ORIGIN in attrs)


def read_component(companions: Companions, name: str) -> Component:
    """Read the variable ``name``, an uncertainty component written by xneon, HARP or obsarray."""
    attrs = companions.variable(name).attrs
    its_companions, _ = companion_names(companions.ds, name)
    freedom = companions.stated_freedom(attrs, its_companions.get("degrees_of_freedom"))
    if is_written_by_xneon(attrs):
        source = companions.source(name)
        amount = _declared_amount(companions, name)
    else:
        if freedom is None:
            freedom = companions.stated_freedom({}, companions.roles.get("degrees_of_freedom"))
        source = _foreign_source(companions, name)
        amount = _foreign_amount(companions, name)
    # Another variable's source contributes with a sign, so negative values are not refused.
    read_from = () if SAME_AS in attrs else (name,)
    return Component(source, amount, freedom or DEFAULT_FREEDOM, read_from)


def _declared_amount(companions: Companions, name: str) -> DeferredArray:
    """Return the standard uncertainty, in SI, of a component that xneon wrote.

    Where the component is NaN but the total is not, the component counts as 0.
    """
    amount = DeferredArray.of(*companions.with_scale(name))
    if amount.number is not None or companions.total != "uncertainty":
        return amount
    total = DeferredArray.of(companions.variable(companions.roles["uncertainty"]))
    return DeferredArray.combined(_zero_where_undeclared, amount, total)


def _zero_where_undeclared(amount: Any, total: Any) -> Any:
    """Replace NaN in an uncertainty component by 0 wherever the total is known.

    Joining files leaves such NaN for the files in which that component was not declared.
    """
    return np.where(np.isnan(amount) & ~np.isnan(total), 0.0, amount)


def _foreign_amount(companions: Companions, name: str) -> DeferredArray:
    """Return the standard uncertainty, in SI, of a component that HARP or obsarray wrote.

    An obsarray component in "%" is relative to the variable's values.
    """
    measurement = companions.measurement
    stored = companions.variable(name)
    factor = coverage_factor(name, stored.attrs.get("coverage_factor", 1))
    is_obsarrays = name in listed_components(measurement.attrs)
    if is_obsarrays and stored.attrs.get("units") == RELATIVE:
        scale = measurement.unit.scale / 100 / factor
        return DeferredArray(_share_of_value, (stored, measurement.values), (scale,))
    _, scale = companions.with_scale(name)
    return DeferredArray.of(stored, scale / factor)


def _share_of_value(percentage: Any, value: Any, scale: float) -> Any:
    """Turn a relative uncertainty into an absolute one."""
    return percentage * abs(value) * scale


def _foreign_source(companions: Companions, name: str) -> Source:
    """Identify the source of an uncertainty component that HARP or obsarray wrote.

    obsarray's attributes, if there are any, say along which dimensions the error is independent.
    """
    stored = companions.ds.variables[name]
    part = name.removeprefix(f"{companions.measurement.name}_uncertainty_")
    forms = correlation_forms(stored.attrs, stored.dims)
    if not forms:
        return companions.source(name, part=part)
    if unknown := {dim: form for dim, form in forms.items() if form not in FORMS}:
        warn(
            f"The correlation of {name!r} is {unknown}, which xneon cannot follow. It is taken as "
            "shared there, which is an upper bound for a mean. To choose, declare it with "
            "xneon.set_uncertainty."
        )
    separate = [dim for dim, form in forms.items() if form == RANDOM]
    random = bool(time_dims(companions.ds, separate))
    return companions.source(name, part=part, random=random, separate=separate)


def _reconciled_with_total(
    companions: Companions, parts: tuple[Component, ...]
) -> tuple[tuple[Component, ...], DeferredWarning | None]:
    """Compare a variable's total uncertainty with its components, ``parts``.

    Return the components, with any excess of the total as one more, systematic component, and a
    warning or None. Components that xneon wrote should add up to the total, so only they get the
    warning, which is given if they do not. A standard error is not a total, and is not compared.
    """
    if companions.total in (None, "standard_error"):
        return parts, None
    total, read_from = _standard_total(companions)
    amounts = [part.amount for part in parts]
    rest = Component(
        replace(companions.source(read_from[0], random=False, separate=()), part="the rest"),
        DeferredArray.combined(excess_over_parts, total, *amounts),
        read_from=read_from,
    )
    has_own_parts = any(
        is_written_by_xneon(companions.ds.variables[name].attrs) for name in companions.parts
    )
    if "budget" not in companions.roles and not has_own_parts:
        # A producer need not give every component.
        return (*parts, rest), None

    differs = DeferredArray.combined(_differs_from_parts, total, *amounts)
    # `number` is None for arrays, whose comparison is left until the result is computed.
    if differs.number == 0:
        return parts, None
    if differs.number is None:
        values = DeferredArray.of(companions.measurement.values)
        differs = DeferredArray.combined(_where_present, differs, values)
    warning = DeferredWarning(
        f"{read_from[0]!r} is no longer the sum of its sources, so one of them was changed or "
        "dropped. The larger is used, and what the sources lack counts as systematic. To add a "
        "source, use xneon.set_uncertainty(..., source=); without source= it replaces them all.",
        differs,
    )
    # The excess is 0 in sound data, so it gets no row in a budget.
    unlisted_rest = replace(rest, source=replace(rest.source, unlisted=True))
    return (*parts, unlisted_rest), warning


def excess_over_parts(total: Any, *parts: Any) -> Any:
    """Return what a total uncertainty has beyond the quadrature sum of its components, ``parts``.

    An excess that rounding could explain counts as 0.
    """
    variance = sum(part * part for part in parts)
    beyond = total * total - variance
    # A relative difference in an uncertainty is twice as large in its variance.
    return np.sqrt(np.where(beyond > 2 * _TOLERANCE * variance, beyond, 0.0))


def _differs_from_parts(total: Any, *parts: Any) -> Any:
    """Return a mask of where a total uncertainty is not the quadrature sum of its components."""
    variance = sum(part * part for part in parts)
    return abs(total * total - variance) > 2 * _TOLERANCE * variance


def _where_present(mask: Any, value: Any) -> Any:
    """Clear a mask wherever the value is missing."""
    return mask & ~np.isnan(value)


# Companions that are lost or stale


class _Lost(NamedTuple):
    """The names of the uncertainties and flags that a variable lists, but its Dataset lacks."""

    uncertainties: list[str]
    flags: list[str]


def _lost_companions(companions: Companions) -> _Lost:
    """Find the uncertainties and flags that a variable lists, but that its Dataset has lost.

    A loss counts only if no remaining variable holds the same information. For example, a lost
    total does not matter while the budget is there.
    """
    measurement = companions.measurement
    uncertainties, flags = missing_companion_names(companions.ds, measurement.name)
    if not uncertainties and not flags and "ancillary_variables" not in companions.total_attrs:
        return _Lost([], [])
    if companions.flags:
        flags = []
    if "budget" in companions.roles:
        uncertainties = []
    elif companions.total_name is not None and companions.parts:
        # The parts are checked against the total instead.
        uncertainties = []
    elif companions.total_name is not None:
        # A lost expanded uncertainty says no more than the total does. Only the components that the
        # total itself lists count as lost.
        uncertainties, _ = missing_companion_names(companions.ds, companions.total_name)
    elif companions.parts:
        listed = listed_components(measurement.attrs)
        uncertainties = [name for name in uncertainties if name in listed]
    return _Lost(uncertainties, flags)


def _loss_warning(companions: Companions, lost: _Lost) -> str:
    """Write the warning that a variable has lost some of its uncertainties or flags."""
    effects = []
    if lost.flags:
        effects.append("it counts as unflagged")
    if lost.uncertainties and companions.total:
        effects.append("it has only its total, as one source")
    elif lost.uncertainties:
        effects.append("it lacks that uncertainty")
    # Only the first few names are shown, so put one uncertainty first and the flags next.
    names = (*lost.uncertainties[:1], *lost.flags, *lost.uncertainties[1:])
    listing = first_few([repr(name) for name in names])
    return (
        f"{companions.measurement.name!r} comes without its companions {listing}, "
        f"so {' and '.join(effects)}. {_HOW_TO_KEEP_COMPANIONS}"
    )


def _staleness_warnings(companions: Companions) -> Iterator[DeferredWarning]:
    """Yield a warning for each sign that an uncertainty no longer fits its variable."""
    name = companions.measurement.name
    uncertainties = companions.parts
    if companions.total_name is not None:
        uncertainties = [companions.total_name, *uncertainties]
        if owner := owner_of(companions.ds, name, companions.total_name):
            yield DeferredWarning(
                f"{name!r} has the uncertainty of {owner!r}, as happens when arithmetic keeps the "
                "attributes. It is used, but is right only for a copy. Compute with xneon.derive, "
                "which propagates it, or declare another with xneon.set_uncertainty."
            )
    for uncertainty in uncertainties:
        if warning := _changed_units_warning(companions, uncertainty):
            yield warning
        if warning := _changed_size_warning(companions, uncertainty):
            yield warning


def _changed_units_warning(companions: Companions, name: str) -> DeferredWarning | None:
    """Make the warning for an uncertainty whose variable has changed its units, or return None.

    This concerns an uncertainty that was declared with no units, and so took the variable's units.
    """
    measurement = companions.measurement
    attrs = companions.ds.variables[name].attrs
    assumed = attrs.get(UNITS_ASSUMED)
    # If the uncertainty's own units were changed too, by hand or by pint, it is taken as up to
    # date.
    if assumed is None or assumed != attrs.get("units"):
        return None
    unit = try_unit(assumed)
    if unit is None or math.isclose(unit.scale, measurement.unit.scale):
        return None
    return DeferredWarning(
        f"The uncertainty of {measurement.name!r} was declared while that was in {assumed!r}, and "
        f"is still read so, but now it is in {measurement.unit.text!r}. If the units were "
        "corrected, and not the values converted, it is wrong. Declare it again."
    )


def _changed_size_warning(companions: Companions, name: str) -> DeferredWarning | None:
    """Make the warning that arithmetic on the Dataset has changed the uncertainty ``name``.

    The warning is deferred, and is given if a value is far from the number that was declared, or if
    a temperature's uncertainty is over 200 K. Return None if neither test applies.
    """
    is_temperature = companions.measurement.unit.is_temperature
    is_total_of_temperature = name == companions.total_name and is_temperature
    if not is_total_of_temperature and DECLARED_VALUE not in companions.ds.variables[name].attrs:
        return None
    uncertainty, scale = companions.with_scale(name)
    declared_text, _, declared_units = str(uncertainty.attrs.get(DECLARED_VALUE)).partition(" ")
    if (
        declared_units == uncertainty.attrs.get("units", declared_units)
        and NUMBER.fullmatch(declared_text)
        and float(declared_text)
    ):
        limits = (float(declared_text) / _MOST_CHANGE, float(declared_text) * _MOST_CHANGE)
    elif is_temperature:
        limits = (0.0, _MOST_KELVIN / scale)
    else:
        return None
    return DeferredWarning(
        f"An uncertainty of {companions.measurement.name!r} is far from what was declared, or over "
        f"{_MOST_KELVIN:g} K. Arithmetic on a whole Dataset, as in ds + 273.15, and pint's change "
        "of a temperature scale, move the uncertainties too. Convert with xneon.derive or "
        "xneon.quantify, or declare it again.",
        DeferredArray(_outside, (uncertainty,), limits),
    )


def _outside(uncertainty: Any, low: float, high: float) -> Any:
    """Return a mask of the uncertainties outside a range. Negative ones are refused elsewhere."""
    too_low = (uncertainty >= 0) & (uncertainty < low) if low else False
    return too_low | (uncertainty > high)
