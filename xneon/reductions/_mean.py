"""Take the mean of a variable, and of each of its errors, over the windows of an axis.

Everything follows from sums over each window, which ``take_mean`` makes in one pass over the data.
With the weights w and one source's contributions u, that source gives the mean::

    sum(w * u) / sum(w)                 if its error is shared along the axis
    sqrt(sum(w**2 * u**2)) / sum(w)     if its errors are independent

Windows are summed in *pieces*, which are cut wherever the weight or a calibration changes. So
weights are applied to the pieces' sums, and no array of them is made.

The file has, in this order: the axis; the mean and its sums; random errors of interpolated values;
angles; and errors that are shared only within periods, such as those between two calibrations.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask import read_now
from xneon._errors import Reporter, warn
from xneon._remedies import attribute
from xneon._typing import Array
from xneon.catalog._attributes import kind_of
from xneon.catalog._quantities import LATITUDE, LONGITUDE, WIND_DIRECTION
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
from xneon.uncertainty._engine import FlagOf, prepare_summands
from xneon.uncertainty._kernel import sum_pieces, sum_windows
from xneon.uncertainty._plan import ModelResult
from xneon.units._pint_arrays import plain_variable

# About this many labels of an axis identify the rows that a mean was taken over.
_SAMPLED_LABELS = 200
# Values count as interpolated if their time step is this many times shorter than it was when their
# random errors were declared.
_INTERPOLATED_RATIO = 1.25
# Below this length, the mean of unit vectors points nowhere.
_MIN_VECTOR_LENGTH = 1e-9
# The plain mean of an angle gets a warning if it is further than this from the mean direction.
_MAX_ANGLE_DISAGREEMENT = 10.0  # degrees
# The words in a source's name that mark the error of each window's last period.
_LAST_PERIOD = "last period"

# A source's degrees of freedom in a mean come from sum(u**power / freedom). For independent errors
# that is the Welch-Satterthwaite formula. A shared error's degrees of freedom are weighted by the
# variance, and need no sum if they are constant.
_INDEPENDENT_POWER = 4
_SHARED_POWER = 2
_NO_POWER = 0


@dataclass(frozen=True)
class MeanAxis:
    """The dimension along which one variable is averaged, with its windows and its weights.

    Without ``windows``, the whole dimension is one window, and is averaged away. The names of the
    variable and of its mean become part of the identity of the mean's errors.
    """

    ds: xr.Dataset
    dim: str
    windows: Windows | None
    variable_name: str
    mean_name: str

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that this axis may have in ``Source.separate``, a source's independent axes.

        A time axis is always called ``TIME``, and a stacked dimension goes by the names of its
        levels.
        """
        levels = getattr(self.ds.indexes.get(self.dim), "names", ())
        names = [str(level) for level in levels] if len(levels) > 1 else [self.dim]
        return frozenset(TIME if time_dims(self.ds, [name]) else name for name in names)

    @property
    def edges(self) -> Array:
        """The first row of each window, and then the end of the last one."""
        if self.windows is None:
            return np.array([0, self.ds.sizes[self.dim]])
        return self.windows.edges

    @property
    def order(self) -> Array | None:
        """The indices that sort the rows by time, or None if they are sorted or need no sorting."""
        if self._times is None or (self.windows is None and self.weights is None):
            return None
        return self._times.order

    @cached_property
    def weights(self) -> RunLengths | None:
        """Each row's duration as a fraction of the longest, or None if all rows weigh the same."""
        if self._times is None or len(self._times.durations.values) == 1:
            return None
        first_rows, durations = self._times.durations
        return RunLengths(first_rows, durations / durations.max())

    @cached_property
    def steps(self) -> Array:
        """The shortest time step within each window, in seconds, or NaN where it is not known."""
        if self._times is None:
            return np.full(len(self.edges) - 1, np.nan)
        steps = finest_steps(self._times, self.edges)
        return np.where(steps > 0, steps / SECOND, np.nan)

    @cached_property
    def _times(self) -> TimeAxis | None:
        """The time axis, or None if there are no rows or some rows have no timestamp."""
        if self.windows is not None:
            return self.windows.axis if len(self.windows.axis) else None
        index = self.ds.indexes.get(self.dim)
        if index is None or not has_dates(index) or not len(index):
            return None
        times = TimeAxis.of(self.ds, self.dim)
        return None if times.unstamped else times

    def full_weights(self) -> xr.Variable:
        """Return what each window would weigh if no row were absent and no value missing."""
        if self._times is None:
            row_counts = np.diff(self.edges).astype(float)
            return self.per_window(np.where(row_counts > 0, row_counts, np.nan))
        return self.per_window(full_durations(self._times, self.windows))

    def per_window(self, numbers: Any) -> xr.Variable:
        """Turn one number for each window into a variable that aligns with the mean."""
        return self.squeeze(xr.Variable(self.dim, numbers))

    def squeeze(self, by_window: xr.Variable) -> xr.Variable:
        """Drop the dimension from an array of windows, if the whole dimension is averaged away."""
        return by_window.squeeze(self.dim) if self.windows is None else by_window

    def is_independent(self, source: Source) -> bool:
        """Tell whether a source's errors are independent along the axis, so that they shrink."""
        return self.dim in source.separate or self.names.issubset(source.separate)

    def source_of_mean(self, source: Source) -> Source:
        """Return the source of uncertainty that ``source`` becomes in the mean.

        An error that is shared along the axis stays the same source. The mean of independent errors
        is a new source. A dimension that is averaged away is taken out of either.
        """
        # Drop the error's periods, such as calibrations, if their labels are gone or averaged over.
        period_labels = self.ds.variables.get(source.periods)
        if period_labels is None or self.dim in period_labels.dims:
            source = source.in_periods("")
        if not self.is_independent(source):
            return replace(source, dims=tuple(dim for dim in source.dims if dim != self.dim))
        if self.windows is not None:
            return self.new_source(source, f"mean over {self.windows.period}")
        source = self.new_source(source, f"mean over {self.dim}")
        averaged_away = {self.dim, *self.names}
        return replace(
            source,
            dims=tuple(dim for dim in source.dims if dim not in averaged_away),
            separate=tuple(dim for dim in source.separate if dim not in averaged_away),
        )

    def new_source(self, source: Source, words: str) -> Source:
        """Make the new source of uncertainty for a mean of independent errors.

        ``words`` are added to the label of ``source``. A mean of other rows must get a different
        source. So must a mean of the same variable under another name, since a daytime mean and a
        night-time mean have different errors even on the same axis.
        """
        marks = {f"{MARK}mean of {self.variable_name}": self.mean_name}
        if self.windows is None:
            index = self.ds.indexes.get(self.dim, pd.RangeIndex(self.ds.sizes[self.dim]))
            # A sample of the labels, the last label and their count identify the rows cheaply.
            sample = [*index[:: len(index) // _SAMPLED_LABELS + 1], *index[-1:], len(index)]
            marks[f"{MARK}{self.dim} averaged"] = digest(*map(str, sample))
        return source.branch(words).at(marks)


# The mean and its sums.


class Mean(NamedTuple):
    """The mean of a variable in each window.

    Attributes
    ----------
    operand : Operand
        The mean, with a component of uncertainty for each source. It has the scale of SI but keeps
        the zero of the variable's unit, so a mean of degC is still in degC.
    value_count : xarray.Variable
        The number of values that went into it.
    weight : xarray.Variable
        The sum of their weights.
    flagged : xarray.Variable
        Whether any of them is flagged.
    period_labels : dict
        For errors that are shared only within periods, such as calibrations: the coordinates that
        label each window's first and last period, by their names.
    """

    operand: Operand
    value_count: xr.Variable
    weight: xr.Variable
    flagged: xr.Variable
    period_labels: dict[str, xr.Variable]


class _SourceSums(NamedTuple):
    """The sums over windows of the standard uncertainties u that one source gives the values.

    ``signed`` is the sum of u, ``squares`` the sum of u**2, and ``per_freedom`` the sum of u**power
    / freedom. The last two are None for a shared error whose degrees of freedom are constant.
    """

    signed: xr.Variable
    squares: xr.Variable | None = None
    per_freedom: xr.Variable | None = None


class _Sums(NamedTuple):
    """The sums that a mean is made from, for each window or for each piece of a window.

    ``weight`` is the sum of the weights, and ``flag_count`` the number of flagged values.
    ``unit_vector`` has the sums to the east and to the north for an angle, and is empty otherwise.
    ``sources`` has the sums for each source of uncertainty.
    """

    value_count: xr.Variable
    weight: xr.Variable
    flag_count: xr.Variable
    value: xr.Variable
    unit_vector: list[xr.Variable]
    sources: list[_SourceSums]


class _TermLayout(NamedTuple):
    """The order of the terms that a mean sums, which the kernel knows only as a flat list.

    ``powers`` has the ``_freedom_power`` of each source of uncertainty, and ``is_angle`` tells
    whether a unit vector is summed too. The three methods make, weigh and name the terms in the
    same order.
    """

    is_angle: bool
    powers: tuple[int, ...]

    def terms(
        self, value: Any, flag: Any, contributions: list[Any], freedoms: list[Any]
    ) -> list[Any]:
        """Return what one value adds to each sum. This is the ``summands`` of a ``ModelResult``.

        The sums are the count of values, the count of flags, the value, an angle's unit vector, and
        then for each source of uncertainty the fields of ``_SourceSums``.
        """
        terms = [1.0, np.where(flag, 1.0, 0.0), value]
        if self.is_angle:
            terms += _unit_vector(value)
        for contribution, freedom, power in zip(contributions, freedoms, self.powers, strict=True):
            terms.append(contribution)
            if power != _NO_POWER:
                terms += [contribution**2, contribution**power / freedom]
        return terms

    def weigh(self, sums: list[xr.Variable], weights: xr.Variable) -> list[xr.Variable]:
        """Multiply the sums by their weights, and insert the sum of weights after the count.

        ``sums`` are in the order of ``terms``. Each has a value for every piece of a window, a run
        of rows with the same weight.
        """
        # The counts of values and of flags are not weighted. A sum of u**n is weighted by w**n.
        exponents = [0, 0, 1]
        if self.is_angle:
            exponents += [1, 1]
        for power in self.powers:
            exponents.append(1)
            if power != _NO_POWER:
                exponents += [2, power]
        count, *others = (
            total * weights**exponent for total, exponent in zip(sums, exponents, strict=True)
        )
        return [count, sums[0] * weights, *others]

    def name(self, sums: Sequence[xr.Variable], *, weighted: bool) -> _Sums:
        """Name the sums in a flat list. ``weighted`` tells whether they went through ``weigh``."""
        remaining = iter(sums)
        count = next(remaining)
        weight = next(remaining) if weighted else count
        flag_count = next(remaining)
        value = next(remaining)
        unit_vector = [next(remaining), next(remaining)] if self.is_angle else []
        sources = []
        for power in self.powers:
            if power == _NO_POWER:
                sources.append(_SourceSums(next(remaining)))
            else:
                sources.append(_SourceSums(next(remaining), next(remaining), next(remaining)))
        return _Sums(count, weight, flag_count, value, unit_vector, sources)


def take_mean(operand: Operand, axis: MeanAxis, *, skip_flagged: bool, uncertain: bool) -> Mean:
    """Average a variable in each window of an axis, and its uncertainty too if ``uncertain``.

    Missing values are left out, and with ``skip_flagged`` so are flagged values.
    """
    # The mean keeps the zero of the variable's unit: degC is not turned into kelvins.
    operand = replace(operand, unit=replace(operand.unit, offset=0.0))
    components = _first_of_each_source(operand.components) if uncertain else []
    layout = _TermLayout(
        is_angle(operand), tuple(_freedom_power(component, axis) for component in components)
    )
    summands = prepare_summands(
        _summand_model,
        {"value": operand, "flagged": FlagOf(operand)},
        uncertain=uncertain,
        skip_flagged=skip_flagged,
        layout=layout,
    )
    sources = [component.source for component in components]
    errors_with_periods = list(_find_errors_with_periods(axis, sources, operand.name))

    # Windows are summed in pieces where a calibration or the weight of a row changes.
    change_rows = [error.changes() for error in errors_with_periods]
    if axis.weights is not None:
        change_rows.append(axis.weights.firsts)
    piece_edges = (
        np.unique(np.concatenate([axis.edges, *change_rows])) if change_rows else axis.edges
    )
    by_piece = sum_windows(summands, axis.dim, piece_edges, axis.order)
    if axis.weights is not None:
        by_piece = layout.weigh(by_piece, xr.Variable(axis.dim, axis.weights.at(piece_edges[:-1])))
    by_window = by_piece
    if change_rows:
        by_window = sum_pieces(by_piece, axis.dim, piece_edges.searchsorted(axis.edges))
    weighted = axis.weights is not None
    sums = layout.name([axis.squeeze(total) for total in by_window], weighted=weighted)

    per_weight = 1 / sums.weight.where(sums.value_count > 0)
    value = sums.value * per_weight
    vector_length = None
    if layout.is_angle:
        east, north = (total * per_weight for total in sums.unit_vector)
        value, vector_length = _mean_angle(operand, value, east, north)
    values_per_error = _values_per_random_error(operand, sources, axis, sums.value_count)
    independent_factor = per_weight * values_per_error**0.5
    if vector_length is not None:
        # An upper bound: the more the directions scatter, the more each error turns their mean.
        independent_factor = independent_factor / vector_length

    by_source: list[list[Component]] = []
    for component, source_sums, power in zip(components, sums.sources, layout.powers, strict=True):
        amount, freedom = _contribution_to_sum(source_sums, power, component.degrees_of_freedom)
        factor = independent_factor if axis.is_independent(component.source) else per_weight
        source = axis.source_of_mean(component.source)
        by_source.append([Component(source, DeferredArray.of(amount * factor), freedom)])

    # The loop above took an error with periods, such as calibrations, as shared throughout. Replace
    # its components by those for each window's first period, last period and inner periods.
    period_labels: dict[str, xr.Variable] = {}
    piece_sums = layout.name(by_piece, weighted=weighted).sources
    for error in errors_with_periods:
        first_number = error.source_numbers[0]
        signed_sums = [piece_sums[number].signed for number in error.source_numbers]
        period_components, labels = error.split(
            signed_sums, piece_edges, by_source[first_number][0].degrees_of_freedom
        )
        for number in error.source_numbers:
            by_source[number] = []
        by_source[first_number] = [
            replace(
                period_component,
                amount=DeferredArray.of(period_component.amount.variable() * per_weight),
            )
            for period_component in period_components
        ]
        period_labels |= labels

    mean_components = tuple(component for group in by_source for component in group)
    mean = replace(parameter(operand.name, value), components=mean_components)
    count = sums.value_count.astype(np.int64)
    return Mean(mean, count, sums.weight, sums.flag_count > 0, period_labels)


def _first_of_each_source(components: Sequence[Component]) -> list[Component]:
    """Keep the first component of each source of uncertainty, in the order of first appearance.

    The engine numbers the sources in the same order, so the list lines up with its sums.
    """
    first_components: list[Component] = []
    for component in components:
        known_sources = [known.source for known in first_components]
        is_new_source = component.source.index_among(known_sources) == len(known_sources)
        if is_new_source:
            first_components.append(component)
    return first_components


def _freedom_power(component: Component, axis: MeanAxis) -> int:
    """Choose the power in sum(u**power / freedom), which gives a mean's degrees of freedom.

    Here u is the uncertainty that one source gives each value. The power is 4 for independent
    errors (Welch-Satterthwaite) and 2 for a shared error. It is 0, meaning that no sum is needed,
    for a shared error whose degrees of freedom are constant.
    """
    if axis.is_independent(component.source):
        return _INDEPENDENT_POWER
    arrays = component.degrees_of_freedom.arrays
    is_constant = all(array.ndim == 0 and array.chunks is None for array in arrays)
    return _NO_POWER if is_constant else _SHARED_POWER


def _summand_model(
    *, value: Any, flagged: Any, skip_flagged: bool, layout: _TermLayout
) -> ModelResult:
    """Tell the kernel what to sum for a mean. A flagged value is left out, or flags the mean."""
    if skip_flagged:
        return ModelResult(np.where(flagged, np.nan, value), summands=layout.terms)
    return ModelResult(value, flagged=flagged, summands=layout.terms)


def _contribution_to_sum(
    sums: _SourceSums, power: int, input_freedom: DeferredArray
) -> tuple[xr.Variable, DeferredArray]:
    """Return the uncertainty that a source gives a weighted sum, and its degrees of freedom.

    A shared error adds up linearly, and independent errors add in quadrature. ``power`` is the
    source's ``_freedom_power``, which tells the two apart. A shared error with constant degrees of
    freedom has no sums for them, and keeps ``input_freedom``.
    """
    if sums.squares is None or sums.per_freedom is None:
        return sums.signed, DeferredArray.constant(float(input_freedom.variable().values))
    reciprocal_freedom = sums.per_freedom / sums.squares.where(sums.squares > 0) ** (power // 2)
    freedom = DeferredArray.of(
        (1 / reciprocal_freedom.where(reciprocal_freedom > 0)).fillna(np.inf)
    )
    if power == _SHARED_POWER:
        return sums.signed, freedom
    # The root is given the sign of the plain sum, so that the errors of two means with this source
    # can still cancel in a later call.
    sign = 1 - 2 * (sums.signed < 0)
    return sums.squares**0.5 * sign, freedom


# Random errors of interpolated values.


def _values_per_random_error(
    operand: Operand, sources: Sequence[Source], axis: MeanAxis, count: xr.Variable
) -> Any:
    """Return how many values of each window have one random error in common.

    That is 1, unless the values are closer in time than when their errors were declared, as after
    interpolation. ``count`` is the number of values in each window.
    """
    has_random_error = any(TIME in source.separate for source in sources)
    if not has_random_error or not operand.random_step:
        return 1.0
    finest_step = np.min(axis.steps, initial=np.inf)
    # Written with "not", so that a step of NaN counts as no interpolation.
    if not operand.random_step > _INTERPOLATED_RATIO * finest_step:
        return 1.0
    warning = (
        f"{operand.name!r} has a value every {finest_step:g} s, but its random errors are those "
        f"of one every {operand.random_step:g} s, as after interp or ffill. They shrink only as "
        "that number of values does. Average before you interpolate; or if these values are "
        "measurements, declare their uncertainty again."
    )
    rows_per_measurement = operand.random_step / axis.steps
    max_measured_count = np.where(
        rows_per_measurement > _INTERPOLATED_RATIO,
        np.ceil(np.diff(axis.edges) / rows_per_measurement),
        np.inf,
    )
    return xr.apply_ufunc(
        partial(_count_repeats, warning, Reporter()),
        count,
        axis.per_window(max_measured_count),
        axis.per_window(rows_per_measurement),
        dask="parallelized",
        output_dtypes=[float],
    )


def _count_repeats(
    warning: str, report: Reporter, count: Array, max_measured: Array, ratio: Array
) -> Array:
    """Return how many values stem from one measurement in each window, and warn if more than 1.

    ``count`` is the number of values in a window, and ``max_measured`` is the most that can have
    been measured. ``ratio`` is the number of rows for each measurement. It applies only where
    ``count`` exceeds ``max_measured``, since a finer axis whose new rows are empty repeats nothing.
    """
    is_interpolated = count > max_measured
    if is_interpolated.any():
        report(warning)
    return np.where(is_interpolated, np.minimum(count, ratio), 1.0)


# Angles.


def is_angle(operand: Operand) -> bool:
    """Tell whether a variable is an angle that may wrap around at 360 degrees.

    A latitude or a longitude does not count. Nor does a difference of angles, such as the standard
    deviation or the uncertainty of a direction.
    """
    # "degrees_north" is parsed as an alias of degrees, so that unit has to be ruled out by name.
    # "degrees_east" is not parsed as an angle at all, and fails the test of units below.
    is_geographic = (
        kind_of(operand.attrs) in (LATITUDE, LONGITUDE) or operand.unit.text == LATITUDE.si
    )
    if is_geographic or not WIND_DIRECTION.accepts(operand.unit):
        return False
    return not is_difference(operand.name, operand.attrs)


def _unit_vector(degrees: Any) -> list[Any]:
    """Return the east and north components of the unit vector for a direction from north."""
    return [np.sin(angle * (np.pi / 180)) for angle in (degrees, 90 - degrees)]


def _mean_angle(
    operand: Operand, plain_mean: xr.Variable, east: xr.Variable, north: xr.Variable
) -> tuple[xr.Variable, xr.Variable | None]:
    """Return the mean of an angle in degrees, and for a direction the length of its mean vector.

    A direction is averaged as a unit vector, whose mean components are ``east`` and ``north``. The
    result is NaN where the vectors cancel. Any other angle keeps its ``plain_mean``, with a warning
    if that is far from the mean direction, and its length is None.
    """
    length = (east**2 + north**2) ** 0.5
    length = length.where(length > _MIN_VECTOR_LENGTH)
    angle = xr.apply_ufunc(np.arctan2, east, north, dask="allowed") * (180 / np.pi)
    # Rounded, or a hair west of north would be 360.
    direction = (angle.round(10) % 360).where(length.notnull())
    if is_direction(operand.name, operand.attrs):
        return direction, length
    check = partial(_warn_if_wrapped, operand.name, Reporter())
    mean = xr.apply_ufunc(check, plain_mean, direction, dask="parallelized", output_dtypes=[float])
    return mean, None


def _warn_if_wrapped(name: str, report: Reporter, plain_mean: Array, direction: Array) -> Array:
    """Return the plain mean of an angle, and warn if it is far from the mean direction."""
    if np.any(abs((plain_mean - direction + 180) % 360 - 180) > _MAX_ANGLE_DISAGREEMENT):
        report(
            f"{name!r} is an angle, and was averaged as a plain number. If it is a direction, in "
            "which 350 and 10 give 0, say so in its "
            + attribute("long_name")
            + " or its "
            + attribute("standard_name")
            + "."
        )
    return plain_mean


# Errors that are shared only within periods.


class _ErrorWithPeriods:
    """An error that is shared within each period, and independent from one period to the next.

    A coordinate along time labels the periods, with a calibration's number for example. A window's
    mean keeps three components of the error: from the first period, from the last period, and from
    all the inner periods in between. Only the first and the last period can reach into other
    windows. So a later mean of these means is exact, with three components however many periods
    there are.

    ``source_numbers`` are the positions of the error's sources in the variable's list of sources.
    There are two if the variable is a mean already: a source for the first periods, and a source
    for the last.
    """

    def __init__(
        self, source_numbers: Sequence[int], sources: Sequence[Source], axis: MeanAxis
    ) -> None:
        self.source_numbers = source_numbers
        self._source = sources[0]
        self._axis = axis
        coordinates = [
            read_now(plain_variable(axis.ds.variables[source.periods])) for source in sources
        ]
        sizes = {
            dim: size
            for coordinate in coordinates
            for dim, size in coordinate.sizes.items()
            if dim != axis.dim
        }
        sizes[axis.dim] = axis.ds.sizes[axis.dim]
        self._dims: tuple[Hashable, ...] = tuple(sizes)
        order = slice(None) if axis.order is None else axis.order
        # For each source: its labels, with the rows on the last axis and in the order of time.
        self._labels = [coordinate.set_dims(sizes).values[..., order] for coordinate in coordinates]

    def changes(self) -> Array:
        """Return the rows at which a new period begins at any site, since its label changes."""
        rows = []
        for labels in self._labels:
            codes = label_codes(labels)
            differs = codes[..., 1:] != codes[..., :-1]
            other_axes = tuple(range(labels.ndim - 1))
            rows.append(np.flatnonzero(differs.any(other_axes)) + 1)
        return np.concatenate(rows)

    def split(
        self, piece_sums: Sequence[xr.Variable], piece_edges: Array, freedom: DeferredArray
    ) -> tuple[list[Component], dict[str, xr.Variable]]:
        """Split the uncertainty of each window's sum among its first, last and inner periods.

        Windows were summed in pieces, each within one period. ``piece_sums`` has each source's
        signed uncertainties, summed between the ``piece_edges``. ``freedom`` is the degrees of
        freedom of one period.

        Return the three components of uncertainty, and the coordinates that label each window's
        first and last period. There is only one component, and no coordinate, if the whole
        dimension is averaged or if an inner period of one window comes back in another window.
        """
        axis = self._axis
        edges = axis.edges
        piece_starts = piece_edges[:-1]
        period_codes = label_codes(
            np.stack([labels[..., piece_starts] for labels in self._labels], -1)
        )
        piece_windows = edges.searchsorted(piece_starts, "right") - 1
        keep_ends = axis.windows is not None and not _inner_period_recurs(
            period_codes, piece_windows
        )
        first, last, inner, period_count = self._sum_by_period(
            piece_sums, period_codes, piece_windows, keep_ends
        )
        inner_amount = DeferredArray.of(axis.squeeze(inner))
        inner_freedom = DeferredArray.of(axis.squeeze(period_count) * freedom.variable())
        without_periods = self._source.in_periods("")
        if not keep_ends:
            # All periods were summed as inner ones. Any windows count as sharing this whole error.
            source = axis.new_source(without_periods, "mean over its periods")
            return [Component(source, inner_amount, inner_freedom)], {}

        assert axis.windows is not None
        first_name = self._source.periods
        last_name = f"{first_name}_last"
        last_source = without_periods.branch(_LAST_PERIOD).in_periods(last_name)
        inner_source = replace(
            axis.new_source(without_periods, f"periods within {axis.windows.period}"),
            dims=tuple(dict.fromkeys([*without_periods.dims, axis.dim])),
            correlation="random",
            separate=(*without_periods.separate, TIME),
        )
        components = [
            Component(self._source, DeferredArray.of(first), freedom),
            Component(last_source, DeferredArray.of(last), freedom),
            Component(inner_source, inner_amount, inner_freedom),
        ]
        return components, {first_name: self._labels_at("start"), last_name: self._labels_at("end")}

    def _labels_at(self, side: Literal["start", "end"]) -> xr.Variable:
        """Make the coordinate that has the period's label at one side of each window."""
        edges = self._axis.edges
        last_row = edges[-1] - 1
        # The rows are clipped, since an empty window at either end has an edge outside the data.
        if side == "start":
            labels = self._labels[0][..., np.minimum(edges[:-1], last_row)]
        else:
            labels = self._labels[-1][..., np.clip(edges[1:] - 1, 0, last_row)]
        attrs = {"long_name": f"{self._source.periods} at the {side} of each window"}
        return xr.Variable(self._dims, labels, attrs)

    def _sum_by_period(
        self, piece_sums: Sequence[xr.Variable], codes: Array, piece_windows: Array, keep_ends: bool
    ) -> Sequence[xr.Variable]:
        """Apply ``_combine_periods`` to variables, which may be lazy, and return its four results.

        These are, for each window, the uncertainties from the first period, the last period and the
        inner periods, and the effective number of inner periods. ``codes`` are the periods' labels
        as integers.
        """
        dim = self._axis.dim
        window_count = len(self._axis.edges) - 1
        in_one_chunk = [
            sums if sums.chunks is None else sums.chunk({dim: -1}) for sums in piece_sums
        ]
        source_codes = [xr.Variable(self._dims, codes[..., n]) for n in range(len(piece_sums))]
        arguments = [*in_one_chunk, *source_codes]
        results: Sequence[xr.Variable] = xr.apply_ufunc(
            partial(_combine_periods, piece_windows, window_count, keep_ends),
            *arguments,
            input_core_dims=[[dim]] * len(arguments),
            output_core_dims=[[dim]] * 4,
            exclude_dims={dim},
            dask="parallelized",
            output_dtypes=[float] * 4,
            dask_gufunc_kwargs={"output_sizes": {dim: window_count}},
        )
        return [result.transpose(*piece_sums[0].dims) for result in results]


def _find_errors_with_periods(
    axis: MeanAxis, sources: Sequence[Source], variable_name: str
) -> Iterator[_ErrorWithPeriods]:
    """Find the errors that are shared only within periods along the axis, such as calibrations.

    If the coordinate that labels an error's periods is gone from the Dataset, warn and skip the
    error.
    """
    # The first and the last period of an earlier mean are two sources, but one error. They differ
    # only by the words _LAST_PERIOD in `source.part`, so they are grouped without those words.
    numbers_by_error = defaultdict(list)
    for number, source in enumerate(sources):
        if source.periods and axis.names == {TIME} and not axis.is_independent(source):
            part_words = tuple(
                words for words in source.part.split(", ") if words not in ("", _LAST_PERIOD)
            )
            numbers_by_error[source.origin, source.name, source.fixed, part_words].append(number)
    for source_numbers in numbers_by_error.values():
        # The source for the first periods goes before the source for the last.
        source_numbers.sort(key=lambda number: _LAST_PERIOD in sources[number].part.split(", "))
        error_sources = [sources[number] for number in source_numbers]
        names = [source.periods for source in error_sources]
        if any(name not in axis.ds.variables for name in names):
            warn(
                f"An error of {variable_name!r} is shared only within each {names[0]!r}, but that "
                "coordinate is gone, so it is taken as shared throughout. Keep it with the data."
            )
            continue
        coordinates = [axis.ds.variables[name] for name in names]
        if all(axis.dim in coordinate.dims and coordinate.size for coordinate in coordinates):
            yield _ErrorWithPeriods(source_numbers, error_sources, axis)


class _PeriodGroups(NamedTuple):
    """The pieces that windows were summed in, grouped by their period, such as a calibration.

    A *cell* is one window of one series, such as a site's, and is numbered
    ``series * window_count + window``. A *group* is all the pieces in a cell that belong to the
    same period.

    Attributes
    ----------
    group_of_piece : array
        The number of the group for each piece and source, flattened.
    cells, codes : array
        For each group, the number of its cell and the integer code of its period.
    is_first, is_last : array
        Whether each group begins its cell, and whether it ends it. A group that does both counts
        only as the first.
    """

    group_of_piece: Array
    cells: Array
    codes: Array
    is_first: Array
    is_last: Array


def _group_by_period(codes: Array, piece_windows: Array, window_count: int) -> _PeriodGroups:
    """Group the pieces of windows by their series (such as a site), window and period.

    ``codes`` has the label of each piece's period as an integer, with the pieces and the error's
    sources on the last two axes. ``piece_windows`` has the index of the window that each piece is
    in.
    """
    codes = codes.reshape(-1, *codes.shape[-2:])
    series = np.arange(len(codes))[:, None, None]
    # A cell is one window of one series.
    cells = np.broadcast_to(series * window_count + piece_windows[:, None], codes.shape).ravel()
    code_count = codes.max() + 1
    # Cell and code are packed into one integer, so that np.unique finds their distinct pairs.
    keys, group_of_piece = np.unique(cells * code_count + codes.ravel(), return_inverse=True)
    group_cells, group_codes = np.divmod(keys, code_count)

    cell_starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
    cell_ends = np.r_[cell_starts[1:], len(cells)] - 1
    is_first = np.zeros(len(keys), bool)
    is_first[group_of_piece[cell_starts]] = True
    is_last = np.zeros(len(keys), bool)
    is_last[group_of_piece[cell_ends]] = True
    return _PeriodGroups(group_of_piece, group_cells, group_codes, is_first, is_last & ~is_first)


def _inner_period_recurs(codes: Array, piece_windows: Array) -> bool:
    """Tell whether a period that is neither first nor last in a window is in another window too.

    That happens when two sensors take turns. The arguments are the same as for
    ``_group_by_period``.
    """
    window_count = int(piece_windows.max()) + 1
    groups = _group_by_period(codes, piece_windows, window_count)
    series = groups.cells // window_count
    # Series and period are packed into one integer, so that each series is counted by itself.
    _, period_of_group, windows_per_period = np.unique(
        series * (groups.codes.max() + 1) + groups.codes, return_inverse=True, return_counts=True
    )
    recurs = windows_per_period[period_of_group] > 1
    return bool(recurs[~groups.is_first & ~groups.is_last].any())


def _combine_periods(
    piece_windows: Array, window_count: int, keep_ends: bool, *arrays: Array
) -> tuple[Array, ...]:
    """Sum an uncertainty linearly within each period, then a window's inner periods in quadrature.

    The first half of ``arrays`` has each source's signed uncertainties, summed over pieces of
    windows. The second half has the period of each piece, as an integer. The pieces are on the last
    axis, and ``piece_windows`` tells which window each is in. Unless ``keep_ends``, a window's
    first and last period count as inner periods too.

    Return four arrays by window: the uncertainties from the first period, the last period and the
    inner periods, and the effective number of inner periods (Welch-Satterthwaite).
    """
    stacked = np.stack(np.broadcast_arrays(*arrays), -1)
    piece_sums, codes = np.split(stacked, 2, -1)
    shape = (*stacked.shape[:-2], window_count)
    if not stacked.size:
        return tuple(np.zeros((4, *shape)))
    groups = _group_by_period(codes.astype(np.int64), piece_windows, window_count)
    period_sums = np.bincount(groups.group_of_piece, piece_sums.ravel())
    is_inner = ~(keep_ends & (groups.is_first | groups.is_last))

    def total_by_window(terms: Array, is_chosen: Array) -> Any:
        """Sum the terms of the chosen periods by window, as floats even if nothing is chosen."""
        totals = np.bincount(groups.cells[is_chosen], terms[is_chosen], np.prod(shape))
        return totals.reshape(shape).astype(float)

    variance = total_by_window(period_sums**2, is_inner)
    fourth_powers = total_by_window(period_sums**4, is_inner)
    inner = np.copysign(np.sqrt(variance), total_by_window(period_sums, is_inner))
    period_count = np.divide(
        variance**2, fourth_powers, out=np.ones(shape), where=fourth_powers > 0
    )
    first = total_by_window(period_sums, groups.is_first)
    last = total_by_window(period_sums, groups.is_last)
    return first, last, inner, period_count
