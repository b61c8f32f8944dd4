"""Describe a declared source of uncertainty, and store it in a Dataset.

An uncertainty is stored in one of two forms. A source without a name is the variable
``X_uncertainty`` itself. Named sources are *components*, ``X_uncertainty_<name>``, and
``X_uncertainty`` is then the root of the sum of their squares.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import xarray as xr

from xneon._errors import warn
from xneon._internals import registry_of
from xneon.catalog._attributes import attrs_as_stated
from xneon.companions._budgets import (
    COMPONENTS,
    SOURCE_FIELDS,
    declared_along_attrs,
    for_obsarray,
    independent_dims,
    part_name,
)
from xneon.companions._links import (
    UNCERTAINTIES,
    ancillary_names,
    companion_names,
    missing_companion_names,
    part_names,
)
from xneon.companions._read import is_written_by_xneon, read_component
from xneon.companions._sources import (
    COMPONENT,
    DECLARED_VALUE,
    DEFAULT_DEGREES_OF_FREEDOM,
    PARTS,
    RANDOM_STEP,
    SAME_AS,
    SOURCE_NAME,
    TIME,
    Component,
    Correlation,
    omitted_from,
    partial_attrs,
    spread_over,
)
from xneon.inputs._operand import Operand, companions_of, with_companions
from xneon.meaning._annotate import annotate
from xneon.outputs._describe import Description, Estimate, companion_attrs, total_attrs
from xneon.timeaxis._clock import time_dims
from xneon.units._pint_arrays import as_quantity, pint_quantity_in

# The roles of the companions that a new declaration makes out of date.
_SUPERSEDED_ROLES = (*UNCERTAINTIES, "degrees_of_freedom", "coverage_factor", "budget")


@dataclass(frozen=True)
class Declaration:
    """One source of uncertainty of one variable, ready to be stored.

    Attributes
    ----------
    name : str or None
        The name of the source. With None it is the variable's whole uncertainty.
    amount : xarray.Variable
        The standard uncertainty, in the variable's units.
    correlation : {"systematic", "random"}
        Whether the error is shared along time.
    separate : sequence of str or None
        The dimensions other than time along which the errors are independent. None is the default:
        all dimensions for a random error, and no dimension for a systematic error.
    degrees_of_freedom : xarray.Variable or None
        None is the default of 100.
    attrs : mapping
        Further attributes, which say which error it is and where its size was taken from.
    sheet_position : int
        The source's position in its data sheet, and 0 without one. If several variables are
        declared in one call, their declarations with the same position are one common error.
    taken_from : str
        The name of the array that ``amount`` was read from, if any. If that array is already an
        uncertainty of the variable, it is only being given a name, and must not be counted twice.
    """

    name: str | None
    amount: xr.Variable
    correlation: Correlation = "systematic"
    separate: Sequence[str] | None = None
    degrees_of_freedom: xr.Variable | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    sheet_position: int = 0
    taken_from: str = ""

    @classmethod
    def from_component(cls, component: Component, operand: Operand) -> "Declaration":
        """Turn a component of a variable's present uncertainty into a declaration.

        The declaration keeps the identity of the source, so later calls know it as the same error.
        """
        source = component.source
        # A source that an earlier result passed on is named after the variable that it came from.
        name = (source.part or "unnamed") if source.name == operand.name else source.label()
        attrs: dict[str, Any] = {SAME_AS: source.identity, **partial_attrs(operand.omitted or ())}
        if source.correlation == "random" and operand.random_step:
            attrs[RANDOM_STEP] = operand.random_step
        amount = component.amount.variable() / operand.unit.scale
        freedom = None
        if component.degrees_of_freedom.number != DEFAULT_DEGREES_OF_FREEDOM:
            freedom = component.degrees_of_freedom.variable()
        return cls(name, amount, source.correlation, source.separate, freedom, attrs)

    @property
    def stored_attrs(self) -> dict[str, Any]:
        """The attributes that describe the source, whether stored as a total or as a component."""
        attrs: dict[str, Any] = {}
        if self.name is not None:
            attrs[SOURCE_NAME] = self.name
        attrs["correlation"] = self.correlation
        if self.separate is not None:
            attrs["separate_along"] = json.dumps(self.separate)
        return {**attrs, **self.attrs}

    def as_total(self, operand: Operand) -> dict[str, xr.Variable]:
        """Make the variables that store this declaration as a variable's whole uncertainty.

        They are ``<name>_uncertainty`` and, if any were declared, the degrees of freedom.
        """
        description = _description(operand)
        attrs = companion_attrs("uncertainty", description) | self.stored_attrs
        attrs |= self._declared_value_attrs(operand)
        total = xr.Variable(self.amount.dims, self.amount.data, attrs)
        freedom = self._freedom_variables(operand.name, description)
        return {f"{operand.name}_uncertainty": total, **freedom}

    def as_component(self, name: str, operand: Operand) -> dict[str, xr.Variable]:
        """Make the variables that store this declaration as one component of an uncertainty.

        The component is called ``name``, and is broadcast to the shape of ``operand``. Its degrees
        of freedom become an attribute if they are one number, and a second variable if an array.
        """
        assert operand.dataset is not None
        description = _description(operand)
        time_dim_names = time_dims(operand.dataset, operand.dims)
        attrs = companion_attrs(COMPONENT, description) | self.stored_attrs
        attrs["long_name"] += f" from the source {self.name}"
        is_new_source = SAME_AS not in attrs
        if is_new_source:
            attrs |= declared_along_attrs(operand.values) | self._declared_value_attrs(operand)

        # The package obsarray needs to know the dimensions along which the errors are independent.
        # Time is among them exactly if the error is random.
        separate = [str(dim) for dim in self.separate or () if dim not in (*time_dim_names, TIME)]
        if self.correlation == "random":
            if self.separate is None:
                separate = [str(dim) for dim in operand.dims]
            separate = [TIME, *separate]
        attrs = for_obsarray(
            attrs, operand.dims, independent_dims(separate, operand.dims, time_dim_names)
        )

        freedom = self.degrees_of_freedom
        freedom_variables = {}
        if freedom is not None and _is_one_number(freedom):
            attrs["degrees_of_freedom"] = float(freedom.values)
        elif freedom is not None:
            freedom_variables = self._freedom_variables(name, description)
            attrs["ancillary_variables"] = " ".join(freedom_variables)
        data = spread_over(self.amount, operand.values).data
        return {name: xr.Variable(operand.dims, data, attrs), **freedom_variables}

    def _declared_value_attrs(self, operand: Operand) -> dict[str, str]:
        """Repeat the uncertainty in an attribute, if it is a single number.

        A later call can then tell whether arithmetic on the Dataset has changed the uncertainty.
        """
        if not _is_one_number(self.amount):
            return {}
        return {DECLARED_VALUE: f"{self.amount.values:.6g} {operand.unit.text}".strip()}

    def _freedom_variables(self, stem: str, description: Description) -> dict[str, xr.Variable]:
        """Make the variable ``<stem>_degrees_of_freedom``, if degrees of freedom were declared."""
        freedom = self.degrees_of_freedom
        if freedom is None:
            return {}
        attrs = companion_attrs("degrees_of_freedom", description)
        return {f"{stem}_degrees_of_freedom": xr.Variable(freedom.dims, freedom.data, attrs)}


def store_as_total(ds: xr.Dataset, operand: Operand, declaration: Declaration) -> xr.Dataset:
    """Return the Dataset with a declaration as the only source of uncertainty of a variable."""
    variables = declaration.as_total(operand)
    ds = _drop_uncertainty(ds, operand, keep=())
    return _add_companions(ds, operand.name, variables, list_first=list(variables))


def store_as_components(
    ds: xr.Dataset,
    operand: Operand,
    declarations: Sequence[Declaration],
    survives: Callable[[Mapping[Any, Any]], bool],
) -> xr.Dataset:
    """Return the Dataset with declarations stored as components of a variable's uncertainty.

    The total, ``<name>_uncertainty``, is worked out again. ``survives`` gets the attributes of each
    source of uncertainty that the variable had before, and tells whether to keep that source.
    """
    name = operand.name
    earlier = _surviving_sources(operand, declarations, survives)
    ds = _drop_uncertainty(ds, operand, keep=[*earlier.component_names, *earlier.statistics])
    component_names = list(earlier.component_names)
    for declaration in (*earlier.redeclared, *declarations):
        component_name = part_name(name, str(declaration.name), ds.variables)
        component_names.append(component_name)
        variables = declaration.as_component(component_name, operand)
        ds = _add_companions(ds, name, variables, list_first=component_names)
    updated = replace(operand, dataset=annotate(ds), ancestors=earlier.ancestors)
    total = {f"{name}_uncertainty": _combine(updated, component_names, earlier.unlisted)}
    ds = _add_companions(ds, name, total, list_first=list(total))
    ds.variables[name].attrs[COMPONENTS] = component_names
    return ds


class _SurvivingSources(NamedTuple):
    """What is kept of a variable's earlier uncertainty when components are added.

    Attributes
    ----------
    component_names : list of str
        The components that xneon has stored, which stay as they are.
    redeclared : list of Declaration
        The sources that are in any other form, such as a plain total, and become components.
    unlisted : list of Component
        The excess of a total that the user edited over the sum of its sources. The excess stays in
        the total, but gets no variable of its own.
    statistics : list of str
        The name of a window mean's standard error. That variable is a statistic as well as an
        uncertainty, so it is kept even after it has been copied into a component.
    ancestors : frozenset of str
        Short hashes of the earlier sources that were merged into the surviving sources.
    """

    component_names: list[str]
    redeclared: list[Declaration]
    unlisted: list[Component]
    statistics: list[str]
    ancestors: frozenset[str]


def _surviving_sources(
    operand: Operand,
    declarations: Sequence[Declaration],
    survives: Callable[[Mapping[Any, Any]], bool],
) -> _SurvivingSources:
    """Find which of a variable's present sources of uncertainty stay beside new declarations.

    ``survives`` gets the attributes of each source, and tells whether to keep that source.
    """
    companions = companions_of(operand)
    variables = companions.ds.variables
    stored_names = [
        name
        for name in companions.parts
        if is_written_by_xneon(variables[name].attrs) and name.startswith(f"{operand.name}_")
    ]
    earlier = with_companions(operand, report=lambda _: None)
    stored_sources = [read_component(companions, name).source for name in stored_names]
    # The components in any other form, such as a plain total or the rows of a budget.
    other_components = [
        component
        for component in earlier.components
        if component.source.index_among(stored_sources) == len(stored_sources)
    ]

    # If a declaration copies an existing uncertainty, the original goes, or it would count twice.
    renamed_uncertainties = {declaration.taken_from for declaration in declarations}
    if companions.total_name in renamed_uncertainties:
        stored_names = []
        other_components = []
    # The first name in `read_from`, if there is any, is the component's own variable. Further
    # names only helped to work it out, such as a standard error that was taken off a total.
    other_components = [
        component
        for component in other_components
        if renamed_uncertainties.isdisjoint(component.read_from[:1])
    ]

    redeclared = [
        Declaration.from_component(component, earlier)
        for component in other_components
        if not component.source.unlisted
    ]
    redeclared = [declaration for declaration in redeclared if survives(declaration.stored_attrs)]
    if redeclared:
        for warning in earlier.deferred_warnings:
            # `number` is None for a test that needs whole arrays, and such a test is skipped.
            if warning.test.number:
                warn(warning.text)

    component_names = [
        name
        for name in stored_names
        if survives(variables[name].attrs) and name not in renamed_uncertainties
    ]
    # An unlisted source, the excess of an edited total, has no variable and so no attributes.
    unlisted = [
        component for component in other_components if component.source.unlisted and survives({})
    ]
    if not component_names and not redeclared:
        return _SurvivingSources([], [], unlisted, statistics=[], ancestors=frozenset())
    statistics = [companions.roles.get("standard_error", "")]
    return _SurvivingSources(component_names, redeclared, unlisted, statistics, earlier.ancestors)


def _combine(
    operand: Operand, component_names: Sequence[str], unlisted: Sequence[Component]
) -> xr.Variable:
    """Make a variable's total uncertainty, by adding its components in quadrature.

    ``component_names`` are the components that are stored in the Dataset. ``unlisted`` are further
    components, which count in the total but have no variable of their own.
    """
    companions = companions_of(operand)
    components = [read_component(companions, name) for name in component_names]
    squares = (component.amount.variable() ** 2 for component in (*components, *unlisted))
    total = sum(squares, xr.Variable((), 0.0)) ** 0.5 / operand.unit.scale
    total = total.transpose(*operand.dims, missing_dims="ignore")
    component_attrs = [companions.ds.variables[name].attrs for name in component_names]
    estimate = Estimate(
        total,
        sources=[component.source for component in components],
        ancestors=operand.ancestors,
        omitted=[name for attrs in component_attrs for name in omitted_from(attrs)],
        random_step=max(float(attrs.get(RANDOM_STEP, 0)) for attrs in component_attrs),
    )
    attrs = total_attrs(_description(operand), estimate, itemised=True)
    attrs = attrs | {"ancillary_variables": " ".join(component_names)}
    return xr.Variable(total.dims, total.data, attrs)


def _drop_uncertainty(ds: xr.Dataset, operand: Operand, keep: Sequence[str]) -> xr.Dataset:
    """Return the Dataset without the variables that hold the uncertainty of ``operand``.

    They are also taken out of its ``ancillary_variables``. The variables named in ``keep`` stay.
    """
    name = operand.name
    annotated = operand.dataset
    assert annotated is not None
    by_role, _ = companion_names(annotated, name)
    outdated = [
        by_role[role] for role in _SUPERSEDED_ROLES if role in by_role and by_role[role] not in keep
    ]
    for part in part_names(annotated, name, PARTS):
        if part not in keep:
            companions_of_part, _ = companion_names(annotated, part)
            outdated += [part, *companions_of_part.values()]
    # A companion that is not named after the variable may serve others too, so it is only unlinked.
    dropped = [other for other in outdated if other.startswith(f"{name}_")]
    if "budget" in by_role:
        dim = f"{name}_source"
        dropped += [dim, *(f"{dim}_{suffix}" for suffix in SOURCE_FIELDS)]
    result = ds.drop_vars(dropped, errors="ignore").copy()

    absent_uncertainties, _ = missing_companion_names(annotated, name)
    unlinked = (*outdated, *absent_uncertainties)
    linked = ancillary_names(annotated.variables[name].attrs, ds.variables)
    attrs = result.variables[name].attrs
    attrs["ancillary_variables"] = " ".join(other for other in linked if other not in unlinked)
    attrs.pop(COMPONENTS, None)
    return result


def _add_companions(
    ds: xr.Dataset, name: str, companions: Mapping[str, xr.Variable], list_first: Sequence[str]
) -> xr.Dataset:
    """Return the Dataset with new companions, such as an uncertainty, of the variable ``name``.

    The companions become pint quantities if the variable is a pint quantity. The names in
    ``list_first`` go to the front of the variable's ``ancillary_variables``.
    """
    quantity = pint_quantity_in(ds.variables[name])
    if quantity is not None:
        registry = registry_of(quantity)
        companions = {key: as_quantity(array, registry) for key, array in companions.items()}
    result = ds.drop_vars(companions, errors="ignore").assign(companions).copy()
    attrs = result.variables[name].attrs
    linked = ancillary_names(attrs, result.variables)
    attrs["ancillary_variables"] = " ".join(dict.fromkeys([*list_first, *linked]))
    return result


def _description(operand: Operand) -> Description:
    """Describe a variable as if it were a result, to give its uncertainty the usual attributes."""
    long_name = str(operand.attrs.get("long_name", operand.name))
    standard_name = attrs_as_stated(operand.attrs).get("standard_name")
    return Description(operand.name, operand.unit, long_name, "", standard_name)


def _is_one_number(variable: xr.Variable) -> bool:
    """Tell whether a variable is a single number that can be read without computing."""
    return not variable.ndim and variable.chunks is None
