"""Read the companions of an input as its sources of uncertainty and its flags."""

import json
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, first_few, warn
from xneon.companions import _budgets
from xneon.companions._budgets import (
    SEAL,
    label_strings,
    listed_components,
    seal,
    stored_sources,
)
from xneon.companions._flags import flagged
from xneon.companions._links import UNCERTAINTIES, companion_names, gone, owner_of, part_names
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
from xneon.units._pint_arrays import plain


@dataclass(frozen=True, eq=False)
class Measurement:
    """A variable with its unit, and the annotated Dataset that it is in. A constant has none."""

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
        """Make a source of this variable's error. ``separate`` has periods and dimensions."""
        dims = [str(dim) for dim in self.dims]
        dataset = xr.Dataset() if self.dataset is None else self.dataset
        scalars = scalar_coordinates(dataset)
        scalars.pop(self.name, None)
        times = time_dims(dataset, [*dims, *scalars])
        if separate is None:
            separate = dims if random else []
        # A systematic error is the same one at whichever time is selected.
        shared = [] if random else times
        independent = [dim for dim in dims if (random if dim in times else dim in separate)]
        periods = (entry for entry in separate if entry.startswith(PERIODS))
        independent += [entry for entry in periods if entry.removeprefix(PERIODS) not in scalars]
        return Source(
            origin,
            self.name,
            part,
            fixed=tuple(sorted(item for item in scalars.items() if item[0] not in shared)),
            dims=tuple(dim for dim in dims if dim not in shared),
            correlation="random" if random else "systematic",
            separate=tuple(TIME if dim in times else dim for dim in independent),
        )


class DimensionTests(NamedTuple):
    """Functions that tell what a Dataset's dimension runs over. The layer ``meaning`` has them."""

    is_profile: Callable[[xr.Dataset, str], bool]
    is_site: Callable[[xr.Dataset, str], bool]


class Companions:
    """``roles``, ``parts`` and ``flags`` hold their names. ``total`` is the role of the total."""

    def __init__(self, measurement: Measurement, dimension_tests: DimensionTests) -> None:
        assert measurement.dataset is not None
        self.dimension_tests = dimension_tests
        self.measurement, self.ds = measurement, measurement.dataset
        self.roles, self.flags = companion_names(self.ds, measurement.name)
        self.parts = part_names(self.ds, measurement.name)
        self.total = next((role for role in UNCERTAINTIES if role in self.roles), None)
        self.total_name = self.roles[self.total] if self.total else None
        self.total_attrs = self.ds.variables[self.total_name].attrs if self.total_name else {}
        self._fitted: dict[str, xr.Variable] = {}

    def fitting(self, name: str, *own_dims: object) -> xr.Variable:
        """Always the same object, so that a kernel reads it once."""
        if name not in self._fitted:
            variable = plain(self.ds.variables[name])
            if extra := [d for d in variable.dims if d not in (*self.measurement.dims, *own_dims)]:
                raise InputError(
                    f"{name!r} has the dimensions {extra}, which {self.measurement.name!r} lacks, "
                    "so "
                    "it cannot be its companion. Select along them, or drop it."
                )
            self._fitted[name] = compact(variable) if name in self.parts else variable
        return self._fitted[name]

    def difference(self, name: str, *own_dims: object) -> tuple[xr.Variable, float]:
        """A companion in its variable's units, and its factor to SI: a difference has no offset."""
        variable, own = self.fitting(name, *own_dims), self.measurement.unit
        text = variable.attrs.get("units")
        unit = own if text in (None, own.text) else parse_unit(text, repr(name))
        if unit.may_be_share_of(own) or not unit.fits(own) or variable.dtype.kind not in "iuf":
            raise InputError(
                f"{name!r} ({variable.dtype}, in {text!r}) does not fit {self.measurement.name!r}, "
                f"which is in {own.text!r}. Give it as numbers in those units; for a relative "
                "uncertainty use xneon.set_uncertainty(..., relative=True)."
            )
        return variable, unit.scale

    def stated_freedom(self, attrs: dict[Any, Any], companion: str | None) -> DeferredArray | None:
        """The degrees of freedom in a companion, or else in an uncertainty's attributes."""
        stated = attrs.get("degrees_of_freedom")
        if companion is not None:
            variable = self.fitting(companion)
            if variable.dims or variable.chunks is not None:
                return DeferredArray.of(variable)
            stated = variable.values
        if stated is None:
            return None
        what = f"degrees of freedom of {self.measurement.name!r}"
        return DeferredArray.constant(at_least(stated, 1, what))

    def source(
        self,
        name: str,
        *,
        part: str = "",
        random: bool | None = None,
        separate: Sequence[str] | None = None,
    ) -> Source:
        """That of an uncertainty. What is not given is read from its attributes."""
        stored = self.fitting(name)
        attrs, measurement = stored.attrs, self.measurement
        is_random = attrs.get("correlation") == "random" if random is None else random
        if SAME_AS in attrs:
            along = attrs.get("separate_along", "[]")
            known = Source.from_identity(
                attrs[SAME_AS], "random" if is_random else "systematic", along
            )
            return known.after_selection(scalar_coordinates(self.ds), measurement.dims)
        if separate is None and not random and "separate_along" in attrs:
            separate = json.loads(attrs["separate_along"])
        source = measurement.source(
            origin_of(stored, measurement.values),
            random=is_random,
            separate=separate,
            part=part or str(attrs.get(SOURCE_NAME, "")),
        )
        source = source.apart_along(self.gained_dims(attrs))
        if SHARED_BY in attrs:
            return replace(source, name=str(attrs[SHARED_BY]))
        return self._as_stored(source) if source.origin.startswith(IN_FILE) else source

    def gained_dims(self, attrs: dict[Any, Any]) -> list[str]:
        """Those along which sites may have been joined. A name is one error only within a site."""
        if DECLARED_ALONG not in attrs:
            return []
        before, now = (
            [str(dim) for dim in dims if not time_dims(self.ds, [dim])]
            for dims in (json.loads(attrs[DECLARED_ALONG]), self.measurement.dims)
        )
        gained = [dim for dim in now if dim not in before] if len(now) > len(before) else []
        return [dim for dim in gained if not self.dimension_tests.is_profile(self.ds, dim)]

    def _as_stored(self, source: Source) -> Source:
        """A variable saved together with a budget that names it is that budget's source."""
        origins = {
            stored.origin
            for budget in self.ds.variables.values()
            if budget.attrs.get(ROLE) == "budget"
            and file_origin(budget.encoding.get("source", "")) == source.origin
            for dim in budget.dims
            for stored in stored_sources(self.ds, str(dim))
            if stored.undeclared and stored.name == source.name
            if not source.part or stored.part == source.part
        }
        return replace(source, origin=origins.pop()) if len(origins) == 1 else source


def at_least(value: Any, least: float, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= least:
        bound = "above 0" if least < 1 else f"of {least:g} or more"
        raise InputError(f"The {what} is {value!r}. Give a number {bound}.")
    return number


def coverage_factor(name: str, value: Any) -> float:
    return at_least(value, 1e-9, f"coverage_factor of {name!r}")


def standard_total(companions: Companions) -> tuple[DeferredArray, tuple[str, ...]]:
    """The total as a standard uncertainty in SI, and the names of the variables behind it."""
    roles, name = companions.roles, companions.total_name
    assert name is not None
    total, scale = companions.difference(name)
    if companions.total != "expanded_uncertainty":
        return DeferredArray.of(total, scale), (name,)
    factor = total.attrs.get("coverage_factor")
    if factor is None and "coverage_factor" in roles:
        factors = companions.fitting(roles["coverage_factor"])
        return DeferredArray(_divided, (total, factors), (scale,)), (name, roles["coverage_factor"])
    if factor is None:
        warn(f"{name!r} has no attribute coverage_factor, so 2 is assumed. Set it to confirm.")
        factor = 2.0
    return DeferredArray.of(total, scale / coverage_factor(name, factor)), (name,)


def read_total(companions: Companions) -> tuple[Component, ...]:
    roles, attrs = companions.roles, companions.total_attrs
    amount, read_from = standard_total(companions)
    name = read_from[0]
    stated = companions.stated_freedom(attrs, roles.get("degrees_of_freedom"))
    counted = DEFAULT_FREEDOM
    if "count" in roles:
        counted = DeferredArray(_from_count, (companions.fitting(roles["count"]),))
    mean = "standard_error" in roles and companions.total != "standard_error"
    if stated or not mean or len(amount.arrays) > 1:
        only_scatter = companions.total == "standard_error" and "count" in roles
        source = companions.source(name, random=only_scatter or None)
        # What is declared does not come from the values that were counted.
        unstated = DEFAULT_FREEDOM if source.origin.startswith(DECLARED) else counted
        return (Component(source, amount, stated or unstated, read_from),)
    error_name = roles["standard_error"]
    error, error_scale = companions.difference(error_name)
    return (
        Component(
            replace(companions.source(name, random=True), part="standard error"),
            DeferredArray(_spread, (error,), (error_scale,)),
            counted,
            (error_name,),
        ),
        Component(
            companions.source(name, random=False),
            DeferredArray(
                _beyond_spread, (*amount.arrays, error), (*amount.constants, error_scale)
            ),
            read_from=(name, error_name),
        ),
    )


def _divided(expanded: Any, factor: Any, scale: float) -> Any:
    return expanded * scale / factor


def _spread(error: Any, scale: float) -> Any:
    """A window with one reading has no standard error."""
    return np.where(np.isnan(error), 0.0, error) * scale


def _beyond_spread(total: Any, error: Any, total_scale: float, error_scale: float) -> Any:
    excess = (total * total_scale) ** 2 - _spread(error, error_scale) ** 2
    return np.sqrt(np.where(excess < 0, 0.0, excess))


def _from_count(count: Any) -> Any:
    return np.where(count >= 2, count - 1, DEFAULT_DEGREES_OF_FREEDOM)


def read_budget(companions: Companions) -> tuple[Component, ...]:
    """The components that a budget holds; none if it is not whole."""
    if (name := companions.roles.get("budget")) is None:
        return ()
    ds, measurement = companions.ds, companions.measurement
    along = [dim for dim in ds.variables[name].dims if dim not in measurement.dims]
    budget, scale = companions.difference(name, *along)
    dim = str(along[0]) if len(along) == 1 else ""
    sources = stored_sources(ds, dim, time_dims(ds, measurement.dims))
    described = sources and {dim, f"{dim}_degrees_of_freedom"} <= ds.variables.keys()
    if not described or seal(label_strings(ds.variables[dim])) != budget.attrs.get(SEAL):
        warn(
            f"{name!r} is no longer the whole budget of {measurement.name!r}, so it is not used. "
            "Select, join or assign a budget only with all its sources and their coordinates; drop "
            "an older one's dimension before assigning a new one. Files that are to be joined "
            "need the same named sources: set_uncertainty(..., source='calibration')."
        )
        return ()
    freedom = plain(ds.variables[f"{dim}_degrees_of_freedom"])
    scalars = scalar_coordinates(ds)
    # A join may have kept only the first site's identities.
    sites = [
        each
        for each in companions.gained_dims(budget.attrs)
        if companions.dimension_tests.is_site(ds, each)
    ]
    sources = [s.apart_along(sites) if s.origin.startswith(NAMED) else s for s in sources]
    return tuple(
        Component(
            source.after_selection(scalars, measurement.dims),
            DeferredArray.of(budget.isel({dim: index}), scale),
            DeferredArray.constant(freedom.values[index])
            if freedom.ndim == 1 and freedom.chunks is None
            else DeferredArray.of(freedom.isel({dim: index})),
        )
        for index, source in enumerate(sources)
    )


def is_own(attrs: dict[Any, Any]) -> bool:
    """Whether xneon wrote a component, and so a total that is the sum of them all."""
    return SAME_AS in attrs or (SOURCE_NAME in attrs and ORIGIN in attrs)


def read_component(companions: Companions, name: str) -> Component:
    """One that was declared, or that is HARP's or obsarray's."""
    stored = companions.fitting(name)
    attrs, own = stored.attrs, is_own(stored.attrs)
    freedom = companions.stated_freedom(
        attrs, companion_names(companions.ds, name)[0].get("degrees_of_freedom")
    )
    if freedom is None and not own:
        freedom = companions.stated_freedom({}, companions.roles.get("degrees_of_freedom"))
    return Component(
        companions.source(name) if own else _foreign_source(companions, name),
        _declared(companions, name) if own else _foreign_amount(companions, name, stored),
        freedom or DEFAULT_FREEDOM,
        () if SAME_AS in attrs else (name,),
    )


def _declared(companions: Companions, name: str) -> DeferredArray:
    amount = DeferredArray.of(*companions.difference(name))
    if amount.number is not None or companions.total != "uncertainty":
        return amount
    total = DeferredArray.of(companions.fitting(companions.roles["uncertainty"]))
    return DeferredArray.combined(_where_declared, amount, total)


def _where_declared(amount: Any, total: Any) -> Any:
    """A join leaves NaN in the files that did not declare the source."""
    return np.where(np.isnan(amount) & ~np.isnan(total), 0.0, amount)


def _foreign_amount(companions: Companions, name: str, stored: xr.Variable) -> DeferredArray:
    measurement = companions.measurement
    factor = coverage_factor(name, stored.attrs.get("coverage_factor", 1))
    listed = name in _budgets.listed_components(measurement.attrs)
    if listed and stored.attrs.get("units") == _budgets.RELATIVE:
        return DeferredArray(
            _share, (stored, measurement.values), (measurement.unit.scale / 100 / factor,)
        )
    return DeferredArray.of(stored, companions.difference(name)[1] / factor)


def _share(percentage: Any, value: Any, scale: float) -> Any:
    return percentage * abs(value) * scale


def _foreign_source(companions: Companions, name: str) -> Source:
    measurement, stored = companions.measurement, companions.ds.variables[name]
    part = name.removeprefix(f"{measurement.name}_uncertainty_")
    forms = _budgets.correlation_forms(stored.attrs, stored.dims)
    if not forms:
        return companions.source(name, part=part)
    if others := {dim: form for dim, form in forms.items() if form not in _budgets.FORMS}:
        warn(
            f"The correlation of {name!r} is {others}, which xneon cannot follow. It is taken as "
            "shared there, which is an upper bound for a mean. To choose, declare it with "
            "xneon.set_uncertainty."
        )
    separate = [dim for dim, form in forms.items() if form == _budgets.RANDOM]
    random = bool(time_dims(companions.ds, separate))
    return companions.source(name, part=part, random=random, separate=separate)


# A total and its parts may differ by this share, as after packing or rounding.
_TOLERANCE = 0.01
# Nobody edits an uncertainty by this factor. In kelvin, one this large holds a zero point.
_MOST_CHANGE, _MOST_KELVIN = 20.0, 200.0
_KEEP = (
    "Select a variable together with those in its ancillary_variables, and compute with "
    "xneon.derive, which keeps them right. If this is meant, delete that attribute."
)


def what_is_gone(companions: Companions) -> tuple[str, bool]:
    """A warning if a loss matters, and whether it does so even where no uncertainty is wanted."""
    name = companions.measurement.name
    uncertainties, flags = gone(companions.ds, name)
    if not uncertainties and not flags and "ancillary_variables" not in companions.total_attrs:
        return "", False
    flags = [] if companions.flags else flags
    if "budget" in companions.roles:
        uncertainties = []
    elif companions.total is None and companions.parts:
        uncertainties = [
            o for o in uncertainties if o in listed_components(companions.measurement.attrs)
        ]
    elif (total := companions.total_name) is not None:
        # With a budget's rows or an expanded uncertainty, nothing is lost that the total lacks.
        uncertainties = [] if companions.parts else gone(companions.ds, total)[0]
    if not uncertainties and not flags:
        return "", False
    effects = ["it counts as unflagged"] if flags else []
    if uncertainties:
        how = "has only its total, as one source" if companions.total else "lacks that uncertainty"
        effects.append(f"it {how}")
    lost = first_few([repr(other) for other in (*uncertainties[:1], *flags, *uncertainties[1:])])
    text = f"{name!r} comes without its companions {lost}, so {' and '.join(effects)}. {_KEEP}"
    return text, bool(flags)


def staleness_warnings(companions: Companions) -> Iterator[DeferredWarning]:
    name, total = companions.measurement.name, companions.total_name
    if total is not None and (owner := owner_of(companions.ds, name, total)):
        yield DeferredWarning(
            f"{name!r} has the uncertainty of {owner!r}, as happens when arithmetic keeps the "
            "attributes. It is used, but is right only for a copy. Compute with xneon.derive, "
            "which propagates it, or declare another with xneon.set_uncertainty."
        )
    for companion in (*filter(None, [total]), *companions.parts):
        yield from _of_units(companions, companion)
        has_zero = companion == total and companions.measurement.unit.is_temperature
        if has_zero or DECLARED_VALUE in companions.ds.variables[companion].attrs:
            yield from _of_size(companions, companion)


def _of_units(companions: Companions, name: str) -> Iterator[DeferredWarning]:
    measurement, attrs = companions.measurement, companions.ds.variables[name].attrs
    # If its units have been touched since, by hand or by pint, somebody has thought of it.
    if (assumed := attrs.get(UNITS_ASSUMED)) is None or assumed != attrs.get("units"):
        return
    if (unit := try_unit(assumed)) and not math.isclose(unit.scale, measurement.unit.scale):
        yield DeferredWarning(
            f"The uncertainty of {measurement.name!r} was declared while that was in {assumed!r}, "
            "and "
            f"is still read so, but now it is in {measurement.unit.text!r}. If the units were "
            "corrected, and not the values converted, it is wrong. Declare it again."
        )


def _of_size(companions: Companions, name: str) -> Iterator[DeferredWarning]:
    amount, scale = companions.difference(name)
    number, _, units = str(amount.attrs.get(DECLARED_VALUE)).partition(" ")
    if units == amount.attrs.get("units", units) and NUMBER.fullmatch(number) and float(number):
        limits = (float(number) / _MOST_CHANGE, float(number) * _MOST_CHANGE)
    elif companions.measurement.unit.is_temperature:
        limits = (0.0, _MOST_KELVIN / scale)
    else:
        return
    yield DeferredWarning(
        f"An uncertainty of {companions.measurement.name!r} is far from what was declared, or over "
        f"{_MOST_KELVIN:g} K. Arithmetic on a whole Dataset, as in ds + 273.15, and pint's change "
        "of a temperature scale, move the uncertainties too. Convert with xneon.derive or "
        "xneon.quantify, or declare it again.",
        DeferredArray(_outside, (amount,), limits),
    )


def _outside(total: Any, low: float, high: float) -> Any:
    # A negative one is refused.
    return ((total >= 0) & (total < low) if low else False) | (total > high)


def held_to_total(
    companions: Companions, parts: Sequence[Component]
) -> tuple[tuple[Component, ...], tuple[DeferredWarning, ...]]:
    """The parts, and whatever the total has beyond them as one more source, which is shared."""
    if companions.total in (None, "standard_error"):
        return tuple(parts), ()
    total, read_from = standard_total(companions)
    amounts = [part.amount for part in parts]
    rest = Component(
        replace(companions.source(read_from[0], random=False, separate=()), part="the rest"),
        DeferredArray.combined(excess, total, *amounts),
        read_from=read_from,
    )
    if "budget" not in companions.roles and not any(
        is_own(companions.ds.variables[name].attrs) for name in companions.parts
    ):
        # A producer need not give every component.
        return (*parts, rest), ()
    if (differ := DeferredArray.combined(_differ, total, *amounts)).number == 0:
        return tuple(parts), ()
    doubt = DeferredWarning(
        f"{read_from[0]!r} is no longer the sum of its sources, so one of them was changed or "
        "dropped. The larger is used, and what the sources lack counts as systematic. To add a "
        "source, use xneon.set_uncertainty(..., source=); without source= it replaces them all.",
        differ
        if differ.number
        else DeferredArray.combined(
            _where_present, differ, DeferredArray.of(companions.measurement.values)
        ),
    )
    return (*parts, replace(rest, source=replace(rest.source, unlisted=True))), (doubt,)


def excess(total: Any, *parts: Any) -> Any:
    variance = sum(part * part for part in parts)
    beyond = total * total - variance
    return np.sqrt(np.where(beyond > 2 * _TOLERANCE * variance, beyond, 0.0))


def _differ(total: Any, *parts: Any) -> Any:
    variance = sum(part * part for part in parts)
    return abs(total * total - variance) > 2 * _TOLERANCE * variance


def _where_present(test: Any, value: Any) -> Any:
    return test & ~np.isnan(value)


class CompanionFacts(NamedTuple):
    """All that a variable's companions say of it. ``Operand`` explains the fields."""

    components: tuple[Component, ...]
    flags: tuple[xr.Variable, ...]
    accuracy: DeferredArray | None
    ancestors: frozenset[str]
    deferred_warnings: tuple[DeferredWarning, ...]
    omitted: tuple[str, ...]
    random_step: float


def read_companions(companions: Companions, report: Callable[[str], None]) -> CompanionFacts:
    doubts = list(staleness_warnings(companions))
    loss, of_flags = what_is_gone(companions)
    if of_flags:
        report(loss)
    elif loss:
        doubts.append(DeferredWarning(loss))
    parts = (*read_budget(companions), *(read_component(companions, n) for n in companions.parts))
    components: tuple[Component, ...] = ()
    if parts:
        components, more = held_to_total(companions, parts)
        doubts += more
    elif companions.total is not None:
        components = read_total(companions)
    attrs, bound = companions.total_attrs, companions.roles.get("accuracy")
    step = attrs.get(RANDOM_STEP)
    return CompanionFacts(
        components=components,
        flags=tuple(flagged(name, companions.fitting(name)) for name in companions.flags),
        accuracy=DeferredArray.of(*companions.difference(bound)) if bound else None,
        ancestors=frozenset(
            str(attrs.get("unresolved_ancestors" if parts else "ancestors", "")).split()
        ),
        deferred_warnings=tuple(doubt for doubt in doubts if doubt.test.number != 0),
        omitted=omitted_from(attrs),
        random_step=float(step) if isinstance(step, Real) else 0.0,
    )
