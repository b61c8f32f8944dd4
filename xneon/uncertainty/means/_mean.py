"""Sums a variable and each of its errors over the windows of an axis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon._warn import Reporter
from xneon.inputs._operand import Operand, parameter
from xneon.sources._component import Component, DeferredArray
from xneon.sources._source import TIME, Source
from xneon.uncertainty._engine import FlagOf, summands
from xneon.uncertainty._plan import ModelResult
from xneon.uncertainty._window_sums import sum_again, sum_windows
from xneon.uncertainty.means._angles import is_angle, mean_angle, unit_vector
from xneon.uncertainty.means._axis import MeanAxis
from xneon.uncertainty.means._periods import periods_along

# Degrees of freedom are weighed by these powers: Welch-Satterthwaite's, and the variance.
_INDEPENDENT, _SHARED = 4, 2
# Values that are this much closer than their random errors were have been interpolated.
_REFINED = 1.25


class Mean(NamedTuple):
    """``value`` is in SI, but from its own zero. ``labels`` are those of its sources' periods.

    ``number`` counts the values that went into it, and ``weight`` is the sum of their weights.
    """

    value: Operand
    number: xr.Variable
    weight: xr.Variable
    flagged: xr.Variable
    labels: dict[str, xr.Variable]


def mean_of(operand: Operand, axis: MeanAxis, *, skip_flagged: bool, uncertain: bool) -> Mean:
    operand = replace(operand, unit=replace(operand.unit, offset=0.0))
    distinct: list[Component] = []
    for component in operand.components if uncertain else ():
        if component.source.among([known.source for known in distinct]) == len(distinct):
            distinct.append(component)
    powers = tuple(_power(component, axis) for component in distinct)
    terms = summands(
        _usable,
        {"value": operand, "flagged": FlagOf(operand)},
        uncertain=uncertain,
        skip_flagged=skip_flagged,
        angle=is_angle(operand),
        powers=powers,
    )
    periods = list(periods_along(axis, [c.source for c in distinct], operand.name))
    # Windows are summed in pieces where a calibration or the weight of a row changes.
    changes = [each.changes() for each in periods]
    if axis.weights is not None:
        changes.append(axis.weights.firsts)
    cuts = np.unique(np.concatenate([axis.edges, *changes])) if changes else axis.edges
    pieces = sum_windows(terms, axis.dim, cuts, axis.order)
    if axis.weights is not None:
        weights = xr.Variable(axis.dim, axis.weights.at(cuts[:-1]))
        pieces = _weighted(pieces, weights, powers, angle=is_angle(operand))
    totals = sum_again(pieces, axis.dim, cuts.searchsorted(axis.edges)) if changes else pieces
    sums = map(axis.finished, totals)

    count = weight = next(sums)
    if axis.weights is not None:
        weight = next(sums)
    flags = next(sums)
    per_value = 1 / weight.where(count > 0)
    value, length = next(sums) * per_value, None
    if is_angle(operand):
        value, length = mean_angle(operand, value, next(sums) * per_value, next(sums) * per_value)
    per_independent = per_value * _repeats(operand, distinct, axis, count) ** 0.5
    if length is not None:
        # An upper bound: the more the directions scatter, the more each error turns their mean.
        per_independent = per_independent / length

    summed: list[list[Component]] = []
    labels: dict[str, xr.Variable] = {}
    for component, power in zip(distinct, powers, strict=True):
        amount, degrees = _summed(sums, power, component.degrees_of_freedom)
        amount = amount * (per_independent if axis.separates(component.source) else per_value)
        summed.append(
            [Component(_averaged(component.source, axis), DeferredArray.of(amount), degrees)]
        )
    # Where each source's signed sum is among the terms, counted from their end.
    firsts = np.cumsum([3 if power else 1 for power in powers[::-1]], dtype=int)[::-1]
    for each in periods:
        own = [pieces[-firsts[number]] for number in each.members]
        parts, coordinates = each.components(
            own, cuts, summed[each.members[0]][0].degrees_of_freedom
        )
        for number in each.members:
            summed[number] = []
        summed[each.members[0]] = [
            replace(part, amount=DeferredArray.of(part.amount.variable() * per_value))
            for part in parts
        ]
        labels |= coordinates
    components = tuple(component for parts in summed for component in parts)
    mean = replace(parameter(operand.name, value), components=components)
    return Mean(mean, count.astype(np.int64), weight, flags > 0, labels)


def _weighted(
    sums: list[xr.Variable], weights: xr.Variable, powers: tuple[int, ...], *, angle: bool
) -> list[xr.Variable]:
    """Weigh the sums of ``_usable``'s terms over rows of one weight, and add that of the weights.

    The new sum follows the count.
    """
    exponents = [0, 0, 1, *([1, 1] if angle else [])]
    for power in powers:
        exponents += [1, 2, power] if power else [1]
    weighted = [each * weights**exponent for each, exponent in zip(sums, exponents, strict=True)]
    return [weighted[0], sums[0] * weights, *weighted[1:]]


def _usable(
    *, value: Any, flagged: Any, skip_flagged: bool, angle: bool, powers: tuple[int, ...]
) -> ModelResult:
    def terms(value: Any, flag: Any, contributions: list[Any], freedoms: list[Any]) -> list[Any]:
        found = [1.0, np.where(flag, 1.0, 0.0), value, *(unit_vector(value) if angle else ())]
        for amount, freedom, power in zip(contributions, freedoms, powers, strict=True):
            found += [amount, amount**2, amount**power / freedom] if power else [amount]
        return found

    if skip_flagged:
        return ModelResult(np.where(flagged, np.nan, value), summands=terms)
    return ModelResult(value, flagged=flagged, summands=terms)


def _power(component: Component, axis: MeanAxis) -> int:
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


def _repeats(operand: Operand, used: list[Component], axis: MeanAxis, count: xr.Variable) -> Any:
    """How many values have each random error in common: 1, unless they are interpolated."""
    is_random = any(TIME in component.source.separate for component in used)
    if not is_random or not operand.random_step:
        return 1.0
    finest = np.min(axis.steps, initial=np.inf)
    if not operand.random_step > _REFINED * finest:
        return 1.0
    ratios = operand.random_step / axis.steps
    text = (
        f"{operand.name!r} has a value every {finest:g} s, but its random errors are those "
        f"of one every {operand.random_step:g} s, as after interp or ffill. They shrink only as "
        "that number of values does. Average before you interpolate; or if these values are "
        "measurements, declare their uncertainty again."
    )
    measured = np.where(ratios > _REFINED, np.ceil(np.diff(axis.edges) / ratios), np.inf)
    by_window = map(axis.of_windows, (measured, ratios))
    repeats = partial(_where_filled, text, Reporter())
    return xr.apply_ufunc(repeats, count, *by_window, dask="parallelized", output_dtypes=[float])


def _where_filled(text: str, report: Reporter, count: Array, most: Array, ratio: Array) -> Array:
    """A finer axis whose new rows are empty has no more values than before."""
    if (filled := count > most).any():
        report(text)
    return np.where(filled, np.minimum(count, ratio), 1.0)


def _averaged(source: Source, axis: MeanAxis) -> Source:
    """The mean of independent errors is a new error; a shared one stays what it was."""
    dim, windows = axis.dim, axis.windows
    labels = axis.ds.variables.get(source.periods)
    if labels is None or dim in labels.dims:
        source = source.in_periods("")
    if not axis.separates(source):
        return replace(source, dims=tuple(other for other in source.dims if other != dim))
    source = axis.averaged(source, f"mean over {dim if windows is None else windows.period}")
    if windows is not None:
        return source
    gone = {dim, *axis.names}
    dims, separate = (
        tuple(d for d in held if d not in gone) for held in (source.dims, source.separate)
    )
    return replace(source, dims=dims, separate=separate)
