"""Sum a variable and each of its errors over the windows of an axis.

A window keeps three parts of it: that of its first period, that of its last, and that of those in
between. Only the first two can reach into other windows, so a later mean of these means is exact,
and there are three parts however many periods there are.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask import read_now
from xneon._errors import Reporter, warn
from xneon._remedies import attribute
from xneon._typing import Array
from xneon.catalog._attributes import kind_of
from xneon.catalog._quantities import DIRECTION, LATITUDE, LONGITUDE
from xneon.companions._links import is_difference
from xneon.companions._sources import (
    MARK,
    TIME,
    Component,
    DeferredArray,
    Source,
    digest,
    label_codes,
)
from xneon.inputs._operand import Operand, parameter
from xneon.meaning._descriptions import is_direction
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND, has_dates, time_dims
from xneon.timeaxis._labels import RunLengths
from xneon.timeaxis._windows import Windows, finest_steps, full_durations
from xneon.uncertainty._engine import FlagOf, summands
from xneon.uncertainty._kernel import sum_again, sum_windows
from xneon.uncertainty._plan import ModelResult
from xneon.units._pint_arrays import plain

_SAMPLED_LABELS = 200


@dataclass(frozen=True)
class MeanAxis:
    """Without ``windows``, the whole dimension is one, and is averaged away.

    ``subject`` has the names of the variable and of its mean.
    """

    ds: xr.Dataset
    dim: str
    windows: Windows | None
    subject: tuple[str, str]

    @cached_property
    def names(self) -> frozenset[str]:
        """What a source's ``separate`` may call it. A stacked dimension goes by its levels."""
        levels = getattr(self.ds.indexes.get(self.dim), "names", ())
        names = [str(level) for level in levels] if len(levels) > 1 else [self.dim]
        return frozenset(TIME if time_dims(self.ds, [name]) else name for name in names)

    def separates(self, source: Source) -> bool:
        return self.dim in source.separate or self.names.issubset(source.separate)

    def averaged(self, source: Source, words: str) -> Source:
        """A mean of independent errors is a new one, which a mean of other values does not share.

        Those of one variable under two names differ, as do day and night, even on the same rows.
        """
        marks = {f"{MARK}mean of {self.subject[0]}": self.subject[1]}
        if self.windows is None:
            index = self.ds.indexes.get(self.dim, pd.RangeIndex(self.ds.sizes[self.dim]))
            sample = [*index[:: len(index) // _SAMPLED_LABELS + 1], *index[-1:], len(index)]
            marks[f"{MARK}{self.dim} averaged"] = digest(*map(str, sample))
        return source.branch(words).at(marks)

    @property
    def edges(self) -> Array:
        return (
            np.array([0, self.ds.sizes[self.dim]]) if self.windows is None else self.windows.edges
        )

    @property
    def order(self) -> Array | None:
        """Return the stored rows in the order of time, where that matters."""
        if self._times is None or (self.windows is None and self.weights is None):
            return None
        return self._times.order

    def finished(self, by_window: xr.Variable) -> xr.Variable:
        return by_window.squeeze(self.dim) if self.windows is None else by_window

    def of_windows(self, numbers: Any) -> xr.Variable:
        return self.finished(xr.Variable(self.dim, numbers))

    @cached_property
    def _times(self) -> TimeAxis | None:
        """Return the time axis, or None unless all rows have dates."""
        if self.windows is not None:
            return self.windows.axis if len(self.windows.axis) else None
        index = self.ds.indexes.get(self.dim)
        if index is None or not has_dates(index) or not len(index):
            return None
        times = TimeAxis.of(self.ds, self.dim)
        return None if times.unstamped else times

    @cached_property
    def weights(self) -> RunLengths | None:
        """Return each row's duration as a share of the longest, or None if all are equal."""
        if self._times is None or len(self._times.durations.values) == 1:
            return None
        firsts, durations = self._times.durations
        return RunLengths(firsts, durations / durations.max())

    @cached_property
    def steps(self) -> Array:
        """Return the seconds between the rows of each window. NaN says that nothing tells."""
        if self._times is None:
            return np.full(len(self.edges) - 1, np.nan)
        steps = finest_steps(self._times, self.edges)
        return np.where(steps > 0, steps / SECOND, np.nan)

    def full_weights(self) -> xr.Variable:
        """Return what each window would weigh if no row were absent and no value missing."""
        if self._times is None:
            rows = np.diff(self.edges).astype(float)
            return self.of_windows(np.where(rows > 0, rows, np.nan))
        return self.of_windows(full_durations(self._times, self.windows))


# Below this length, the mean of unit vectors points nowhere.
_NO_DIRECTION = 1e-9
_FAR_APART = 10.0  # degrees


def is_angle(operand: Operand) -> bool:
    position = kind_of(operand.attrs) in (LATITUDE, LONGITUDE) or operand.unit.text == LATITUDE.si
    angle = DIRECTION.accepts(operand.unit) and not position
    return angle and not is_difference(operand.name, operand.attrs)


def unit_vector(degrees: Any) -> list[Any]:
    """Its parts to the east and to the north."""
    return [np.sin(angle * (np.pi / 180)) for angle in (degrees, 90 - degrees)]


def mean_angle(
    operand: Operand, plain: xr.Variable, east: xr.Variable, north: xr.Variable
) -> tuple[xr.Variable, xr.Variable | None]:
    """From the means of the numbers and of their unit vectors. A direction's has a length too."""
    length = (east**2 + north**2) ** 0.5
    length = length.where(length > _NO_DIRECTION)
    angle = xr.apply_ufunc(np.arctan2, east, north, dask="allowed") * (180 / np.pi)
    # Rounded, or a hair west of north would be 360.
    direction = (angle.round(10) % 360).where(length.notnull())
    if is_direction(operand.name, operand.attrs):
        return direction, length
    watch = partial(_watch, operand.name, Reporter())
    return xr.apply_ufunc(watch, plain, direction, dask="parallelized", output_dtypes=[float]), None


def _watch(name: str, report: Reporter, plain: Array, direction: Array) -> Array:
    if np.any(abs((plain - direction + 180) % 360 - 180) > _FAR_APART):
        report(
            f"{name!r} is an angle, and was averaged as a plain number. If it is a direction, in "
            "which 350 and 10 give 0, say so in its "
            + attribute("long_name")
            + " or its "
            + attribute("standard_name")
            + "."
        )
    return plain


_LAST = "last period"


class Periods:
    """The labels of one error. It has two ``members`` if it is that of a mean already."""

    def __init__(self, members: Sequence[int], sources: Sequence[Source], axis: MeanAxis) -> None:
        self.members, self._source, self._axis = members, sources[0], axis
        labels = [read_now(plain(axis.ds.variables[source.periods])) for source in sources]
        sizes = {dim: n for each in labels for dim, n in each.sizes.items() if dim != axis.dim}
        self._dims: tuple[Hashable, ...] = (*sizes, axis.dim)
        whole = sizes | {axis.dim: axis.ds.sizes[axis.dim]}
        order = slice(None) if axis.order is None else axis.order
        self._labels = [each.set_dims(whole).values[..., order] for each in labels]

    def changes(self) -> Array:
        """The rows at which a label differs from the one before."""
        found = []
        for labels in self._labels:
            codes = label_codes(labels)
            differs = codes[..., 1:] != codes[..., :-1]
            found.append(np.flatnonzero(differs.any(tuple(range(labels.ndim - 1)))) + 1)
        return np.concatenate(found)

    def components(
        self, pieces: Sequence[xr.Variable], cuts: Array, freedom: DeferredArray
    ) -> tuple[list[Component], dict[str, xr.Variable]]:
        """Those of the windows' sums, and their labels. ``pieces`` are sums between ``cuts``."""
        axis, source, edges = self._axis, self._source, self._axis.edges
        stacked = np.stack([labels[..., cuts[:-1]] for labels in self._labels], -1)
        codes = label_codes(stacked)
        windows = edges.searchsorted(cuts[:-1], "right") - 1
        ends = axis.windows is not None and not _recurs(codes, windows)
        first, last, inner, number = self._by_label(pieces, codes, windows, ends)
        degrees = DeferredArray.of(axis.finished(number) * freedom.variable())
        between = Component(source, DeferredArray.of(axis.finished(inner)), degrees)
        source = source.in_periods("")
        if not ends:
            # Windows that share a label in no simple way count as sharing the whole error.
            return [replace(between, source=axis.averaged(source, "mean over its periods"))], {}
        assert axis.windows is not None
        within = replace(
            axis.averaged(source, f"periods within {axis.windows.period}"),
            dims=tuple(dict.fromkeys([*source.dims, axis.dim])),
            correlation="random",
            separate=(*source.separate, TIME),
        )
        name = self._source.periods
        parts = [
            Component(self._source, DeferredArray.of(first), freedom),
            Component(
                source.branch(_LAST).in_periods(f"{name}_last"), DeferredArray.of(last), freedom
            ),
            replace(between, source=within),
        ]
        most = edges[-1] - 1
        return parts, {
            name: self._label(0, np.minimum(edges[:-1], most), "start"),
            f"{name}_last": self._label(-1, np.clip(edges[1:] - 1, 0, most), "end"),
        }

    def _label(self, member: int, rows: Array, where: str) -> xr.Variable:
        attrs = {"long_name": f"{self._source.periods} at the {where} of each window"}
        return xr.Variable(self._dims, self._labels[member][..., rows], attrs)

    def _by_label(
        self, pieces: Sequence[xr.Variable], codes: Array, windows: Array, ends: bool
    ) -> Sequence[xr.Variable]:
        dim, count = self._axis.dim, len(self._axis.edges) - 1
        whole = [piece if piece.chunks is None else piece.chunk({dim: -1}) for piece in pieces]
        labels = [xr.Variable(self._dims, codes[..., n]) for n in range(len(pieces))]
        parts: Sequence[xr.Variable] = xr.apply_ufunc(
            partial(_regrouped, windows, count, ends),
            *whole,
            *labels,
            input_core_dims=[[dim]] * 2 * len(pieces),
            output_core_dims=[[dim]] * 4,
            exclude_dims={dim},
            dask="parallelized",
            output_dtypes=[float] * 4,
            dask_gufunc_kwargs={"output_sizes": {dim: count}},
        )
        return [part.transpose(*pieces[0].dims) for part in parts]


def periods_along(axis: MeanAxis, sources: Sequence[Source], name: str) -> Iterator[Periods]:
    """The errors whose labels run along the axis. Each has the numbers of its sources."""
    families = defaultdict(list)
    for number, source in enumerate(sources):
        if source.periods and axis.names == {TIME} and not axis.separates(source):
            part = tuple(words for words in source.part.split(", ") if words not in ("", _LAST))
            families[source.origin, source.name, source.fixed, part].append(number)
    for numbers in families.values():
        numbers.sort(key=lambda number: _LAST in sources[number].part.split(", "))
        members = [sources[number] for number in numbers]
        labels = [axis.ds.variables.get(member.periods) for member in members]
        if any(each is None for each in labels):
            warn(
                f"An error of {name!r} is shared only within each {members[0].periods!r}, but that "
                "coordinate is gone, so it is taken as shared throughout. Keep it with the data."
            )
        elif all(each is not None and axis.dim in each.dims and each.size for each in labels):
            yield Periods(numbers, members, axis)


def _groups(codes: Array, windows: Array, count: int) -> tuple[Array, ...]:
    """Each piece's group; and each group's cell, label, and whether it is first or last there.

    ``codes`` end in pieces and members. A cell is a window of one series, a group a label in it.
    """
    codes = codes.reshape(-1, *codes.shape[-2:])
    cells = np.arange(len(codes))[:, None, None] * count + windows[:, None] + 0 * codes
    cells, codes = cells.ravel(), codes.ravel()
    keys, group = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)
    starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
    is_first, is_last = np.zeros((2, len(keys)), bool)
    is_first[group[starts]] = is_last[group[np.r_[starts[1:], len(cells)] - 1]] = True
    return group, *np.divmod(keys, codes.max() + 1), is_first, is_last & ~is_first


def _recurs(codes: Array, windows: Array) -> bool:
    """Whether a label from the middle of a window is in another too, as when sensors take turns."""
    count = int(windows.max()) + 1
    _, cells, labels, is_first, is_last = _groups(codes, windows, count)
    _, of_group, times = np.unique(
        cells // count * (labels.max() + 1) + labels, return_inverse=True, return_counts=True
    )
    return bool((times[of_group] > 1)[~is_first & ~is_last].any())


def _regrouped(windows: Array, count: int, ends: bool, *arrays: Array) -> tuple[Array, ...]:
    """By window: the first part, the last, that in between, and how many periods that is worth."""
    both = np.stack(np.broadcast_arrays(*arrays), -1)
    amounts, codes = np.split(both, 2, -1)
    shape = (*both.shape[:-2], count)
    if not both.size:
        return tuple(np.zeros((4, *shape)))
    group, cells, _, is_first, is_last = _groups(codes.astype(np.int64), windows, count)
    sums, inner = np.bincount(group, amounts.ravel()), ~(ends & (is_first | is_last))

    def total(terms: Array, chosen: Array) -> Any:
        return np.bincount(cells[chosen], terms[chosen], np.prod(shape)).reshape(shape) * 1.0

    variance, squared = total(sums**2, inner), total(sums**4, inner)
    between = np.copysign(np.sqrt(variance), total(sums, inner))
    number = np.divide(variance**2, squared, out=np.ones(shape), where=squared > 0)
    return total(sums, is_first), total(sums, is_last), between, number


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
