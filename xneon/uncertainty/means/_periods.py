"""Sums an error that is shared within each label of a coordinate, such as a calibration's number.

A window keeps three parts of it: that of its first period, that of its last, and that of those in
between. Only the first two can reach into other windows, so a later mean of these means is exact,
and there are three parts however many periods there are.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._typing import Array
from xneon._warn import warn
from xneon.sources._component import Component, DeferredArray
from xneon.sources._labels import label_codes
from xneon.sources._source import TIME, Source
from xneon.uncertainty.means._axis import MeanAxis
from xneon.units._pint_arrays import plain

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
