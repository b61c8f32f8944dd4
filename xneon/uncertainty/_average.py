"""Means over time windows or a dimension, in which only random errors shrink."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.meaning._attributes import MEASURED_AT, stated
from xneon.meaning._axes import time_dims
from xneon.meaning._companions import companion_names, is_difference
from xneon.meaning._lineage import MEAN
from xneon.outputs._assemble import assemble
from xneon.outputs._coordinates import described_coordinate, window_coordinates
from xneon.outputs._describe import (
    Description,
    Estimate,
    Level,
    check_level,
    describe,
    result_unit,
)
from xneon.sources._component import DEFAULT_DEGREES_OF_FREEDOM, Component, DeferredArray
from xneon.sources._source import TIME, Source
from xneon.uncertainty._angles import is_angle, mean_angle, unit_vector
from xneon.uncertainty._averaged import inherited_attrs, long_name, read_averaged
from xneon.uncertainty._calendar_windows import Windows, calendar_windows
from xneon.uncertainty._engine import FlagOf, propagate, summands
from xneon.uncertainty._plan import Outcome
from xneon.uncertainty._window_sums import sum_windows
from xneon.units._pint_arrays import plain

# Degrees of freedom are weighed by these powers: Welch-Satterthwaite's, and the variance.
_INDEPENDENT, _SHARED = 4, 2


def average(
    ds: xr.Dataset,
    variable: Argument,
    *,
    period: str | None = None,
    dim: str | None = None,
    skip_flagged: bool = False,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """The mean of a variable over time windows or a dimension, with its uncertainty and count.

    Errors that are independent along the dimension shrink with the count; shared ones stay whole.
    A direction's mean is that of unit vectors.
    Missing values are skipped. The uncertainty is that of the mean of the values present: it does
    not cover the gaps. Without a budget, a result of several sources counts as systematic.

    Args:
        ds: The Dataset.
        variable: What to average.
        period: The length of the windows, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). They
            are labelled by their start and have ``time_bounds``. A value that is labelled by the
            end of its bounds counts in the window before that time.
        dim: The dimension; by default time. Without ``period`` it is averaged away.
        skip_flagged: Leave out flagged values. If they stay in, they flag the mean.
        uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
        name: The name of the result; by default the variable's.
        units: The units of the result; by default the variable's.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> ds = xr.Dataset({"t": ("time", np.full(100, 12.0), {"units": "degC"})})
        >>> ds = xneon.set_uncertainty(ds, "t", 0.5, correlation="random")
        >>> round(float(xneon.average(ds, "t", dim="time").t_uncertainty), 6)
        0.05
    """
    check_level(uncertainty)
    inputs = Inputs(ds)
    operand = read_averaged(inputs, variable)
    holder = inputs.ds if operand.holder is None else operand.holder
    along = _dimension(holder, operand, dim, period)
    windows = None if period is None else calendar_windows(holder, along, period)
    unit = result_unit(units, operand.unit, operand.kind)

    axis = _Axis(along, windows, _names_in_sources(holder, along))
    mean, count, flag = _mean(operand, axis, skip_flagged, uncertainty != "none")
    roles = companion_names(holder, operand.name)[0] if operand.holder is not None else {}
    student = "coverage_factor" in roles or "degrees_of_freedom" in roles
    # Only the difference between the two zeros is applied, so 0.1 degC is not rounded in kelvin.
    zero = 0.0 if is_difference(operand.name, operand.attrs) else unit.offset
    shifted = replace(mean.unit, offset=operand.unit.offset - zero)
    arguments = {"value": replace(mean, unit=shifted, flags=(flag,))}
    estimate = propagate(
        _identity, arguments, replace(unit, offset=0.0), uncertainty, student=student
    )
    estimate.companions["count"] = count
    _note_inputs(estimate, operand, uncertainty)

    earlier = (
        f"{operand.attrs.get('cell_methods', '')} " if operand.attrs.get("cell_methods") else ""
    )
    attrs = inherited_attrs(operand, same_name=name is None)
    if windows is not None:
        attrs["cell_methods"] = f"{earlier}{along}: mean"
    description = Description(
        name or operand.name,
        unit,
        long_name(operand),
        f"{MEAN}{along}" + (f" in windows of {period}" if period else ""),
        stated(operand.attrs).get("standard_name"),
        attrs,
    )
    coords = {} if windows is None else window_coordinates(along, windows.starts, windows.bounds)
    coords |= _altitude_of_mean(holder, operand, description.name, axis)
    variables = describe(description, estimate)
    if "uncertainty" in estimate.companions and "degrees_of_freedom" not in estimate.companions:
        # Or else a later call would take them from the count, which is right only for a scatter.
        variables[f"{description.name}_uncertainty"].attrs["degrees_of_freedom"] = _freedom(mean)
    return assemble(inputs, variables, "average", coords=coords, replaced=[along])


def _note_inputs(estimate: Estimate, operand: Operand, level: Level) -> None:
    estimate.inputs = [operand.name]
    if level != "none":
        estimate.exact = [] if operand.components else [operand.name]
        estimate.ancestors = operand.ancestors


def _dimension(ds: xr.Dataset, operand: Operand, dim: str | None, period: str | None) -> str:
    if dim is None and period is None:
        raise InputError("Say what to average over: period='1D' for windows, or dim='time'.")
    if dim is None:
        times = time_dims(ds, operand.dims)
        if len(times) != 1:
            raise InputError(f"{operand.name!r} has {len(times)} time axes. Name one in dim=.")
        return times[0]
    if dim not in operand.dims:
        raise InputError(
            f"dim={dim!r} is no dimension of {operand.name!r}. {suggestion(dim, operand.dims)}"
        )
    return dim


class _Axis(NamedTuple):
    """What is averaged over. ``names`` are what a source's ``separate`` may call it."""

    dim: str
    windows: Windows | None
    names: frozenset[str]

    def separates(self, source: Source) -> bool:
        return self.dim in source.separate or self.names.issubset(source.separate)


def _names_in_sources(ds: xr.Dataset, dim: str) -> frozenset[str]:
    """A stacked dimension goes by its levels."""
    levels = getattr(ds.indexes.get(dim), "names", ())
    names = [str(level) for level in levels] if len(levels) > 1 else [dim]
    return frozenset(TIME if time_dims(ds, [name]) else name for name in names)


def _freedom(mean: Operand) -> float:
    """A lower bound on the effective degrees of freedom: those of the shared errors."""
    fixed = (c.degrees_of_freedom for c in mean.components if not c.degrees_of_freedom.arrays)
    return min((formula.constants[0] for formula in fixed), default=DEFAULT_DEGREES_OF_FREEDOM)


def _altitude_of_mean(
    ds: xr.Dataset, operand: Operand, new: str, axis: _Axis
) -> dict[str, xr.Variable]:
    """``X_altitude`` follows X: without it a pressure would be put at the station's altitude."""
    if (old := operand.attrs.get(MEASURED_AT)) not in ds.coords:
        return {}
    altitude = plain(ds.variables[old])
    if axis.dim in altitude.dims:
        bare = parameter(str(old), xr.Variable(altitude.dims, altitude.data))
        mean = _mean(bare, axis, skip_flagged=False, uncertain=False)[0].values
        altitude = xr.Variable(mean.dims, mean.data, altitude.attrs)
    return {f"{new}_altitude": described_coordinate(f"{new}_altitude", altitude)}


def _identity(*, value: Any) -> Any:
    return value


def _usable(
    *, value: Any, flagged: Any, skip_flagged: bool, angle: bool, powers: tuple[int, ...]
) -> Outcome:
    def terms(value: Any, flag: Any, contributions: list[Any], freedoms: list[Any]) -> list[Any]:
        found = [1.0, np.where(flag, 1.0, 0.0), value, *(unit_vector(value) if angle else ())]
        for amount, freedom, power in zip(contributions, freedoms, powers, strict=True):
            found += [amount, amount**2, amount**power / freedom] if power else [amount]
        return found

    if skip_flagged:
        return Outcome(np.where(flagged, np.nan, value), summands=terms)
    return Outcome(value, flagged=flagged, summands=terms)


def _mean(
    operand: Operand, axis: _Axis, skip_flagged: bool, uncertain: bool
) -> tuple[Operand, xr.Variable, xr.Variable]:
    """The mean, in SI but from its own zero, with a component for each source; count; flag."""
    operand = replace(operand, unit=replace(operand.unit, offset=0.0))
    distinct: list[Component] = []
    for component in operand.components if uncertain else ():
        distinct += [] if any(component.source.same_as(c.source) for c in distinct) else [component]
    powers = tuple(_power(component, axis) for component in distinct)
    terms = summands(
        _usable,
        {"value": operand, "flagged": FlagOf(operand)},
        uncertain=uncertain,
        skip_flagged=skip_flagged,
        angle=is_angle(operand),
        powers=powers,
    )
    sums = iter(sum_windows(terms, axis.dim, axis.windows))
    count, flags = next(sums), next(sums)
    per_value = 1 / count.where(count > 0)
    value, length = next(sums) * per_value, None
    if is_angle(operand):
        value, length = mean_angle(operand, value, next(sums) * per_value, next(sums) * per_value)
    components = []
    for component, power in zip(distinct, powers, strict=True):
        amount, degrees = _summed(sums, power, component.degrees_of_freedom)
        if length is not None and axis.separates(component.source):
            # An upper bound: the more the directions scatter, the more each error turns their mean.
            amount = amount / length
        source = _averaged(component.source, axis)
        components.append(Component(source, DeferredArray.of(amount * per_value), degrees))
    mean = replace(parameter(operand.name, value), components=tuple(components))
    return mean, count.astype(np.int64), flags > 0


def _power(component: Component, axis: _Axis) -> int:
    """The power of its contributions that weighs their degrees of freedom; 0 if none is needed."""
    if axis.separates(component.source):
        return _INDEPENDENT
    fixed = all(a.ndim == 0 and a.chunks is None for a in component.degrees_of_freedom.arrays)
    return 0 if fixed else _SHARED


def _summed(
    sums: Iterator[xr.Variable], power: int, freedom: DeferredArray
) -> tuple[xr.Variable, DeferredArray]:
    """A source's contribution to a sum, and its degrees of freedom."""
    signed = next(sums)
    if not power:
        return signed, DeferredArray.constant(float(freedom.variable().values))
    variance, weighed = next(sums), next(sums)
    reciprocal = weighed / variance.where(variance > 0) ** (power // 2)
    if power == _INDEPENDENT:
        # The sign lets two means of one source still cancel in a chain.
        signed = variance**0.5 * (1 - 2 * (signed < 0))
    return signed, DeferredArray.of((1 / reciprocal.where(reciprocal > 0)).fillna(np.inf))


def _averaged(source: Source, axis: _Axis) -> Source:
    """The mean of independent errors is a new error; a shared one stays what it was."""
    dim, windows, names = axis
    if not axis.separates(source):
        dims = tuple(other for other in source.dims if other != dim)
        return replace(source, dims=dims)
    part = f"mean over {dim if windows is None else windows.period}"
    source = replace(source, part=f"{source.part}, {part}" if source.part else part)
    if windows is not None:
        return source
    dims, separate = (
        tuple(d for d in held if d not in {dim, *names}) for held in (source.dims, source.separate)
    )
    return replace(source, dims=dims, separate=separate)
