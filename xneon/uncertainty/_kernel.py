"""Run a plan over NumPy arrays block by block, and sum its results over windows."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xneon._dask import as_dask_array, map_along_axis, refuse_query_planning
from xneon._errors import Reporter
from xneon._typing import Array
from xneon.compiler._jit import machine_code_runs
from xneon.compiler._program import Program, Runner, interpret
from xneon.inputs._value_checks import likely_units
from xneon.uncertainty._plan import KernelPlan, OperandSlots, StateAlarm, ValueAlarm, trace
from xneon.units._parsing import parse_unit


class Summands(NamedTuple):
    """``sums(axis, edges, *arrays)`` has the ``terms`` first. The arrays broadcast to ``dims``."""

    sums: Callable[..., Array]
    terms: int
    dims: tuple[Hashable, ...]
    arrays: Sequence[Any]


def sum_windows(
    summands: Summands, dim: str, edges: Array, order: Array | None = None
) -> list[xr.Variable]:
    """Each term's sum between each two edges, once the values are put in ``order``."""
    dims, arrays, axis = summands.dims, summands.arrays, summands.dims.index(dim)
    length = np.broadcast_shapes(*(array.shape for array in arrays))[axis]
    if order is not None:
        index = (*[slice(None)] * axis, order)
        arrays = [a[index] if a.ndim and a.shape[axis] == length else a for a in arrays]
    if length and any(hasattr(array, "chunks") for array in arrays):
        sums = _lazy_sums(summands._replace(arrays=arrays), edges, axis)
    else:
        # An array with no values has nothing to compute.
        sums = summands.sums(axis, edges, *(_unless_lazy(array) for array in arrays))
    return [xr.Variable(dims, sums[term, ...]) for term in range(summands.terms)]


def sum_again(sums: Sequence[xr.Variable], dim: str, edges: Array) -> list[xr.Variable]:
    """The sums over longer windows, from those over their pieces."""
    arrays = [variable.data for variable in sums]
    return sum_windows(Summands(_stacked_sums, len(sums), sums[0].dims, arrays), dim, edges)


def _stacked_sums(axis: int, edges: Array, *arrays: Array) -> Array:
    return sums_between(axis + 1, edges, np.stack(arrays))


def _unless_lazy(array: Any) -> Array:
    return np.full(array.shape, np.nan) if hasattr(array, "chunks") else array


def windows_within(edges: Array, start: int, stop: int) -> tuple[slice, Array]:
    """The windows that reach into some positions, and their edges among those."""
    first, last = int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop))
    own = edges[first : last + 1] - start
    own[0], own[-1] = 0, stop - start
    return slice(first, last), own


def sums_between(axis: int, edges: Array, data: Array) -> Array:
    """The edges run from the first value to the last. NaN is not skipped."""
    filled = edges[1:] > edges[:-1]
    starts = edges[:-1] - edges[0]
    if filled.all():
        return np.add.reduceat(data, starts, axis)
    sums = np.zeros((*data.shape[:axis], len(filled), *data.shape[axis + 1 :]))
    if filled.any():
        into: tuple[Any, ...] = (*[slice(None)] * axis, filled)
        sums[into] = np.add.reduceat(data, starts[filled], axis)
    return sums


def _lazy_sums(summands: Summands, edges: Array, axis: int) -> Any:
    """Each chunk sums its own part of every window; then the parts of split windows are added."""
    refuse_query_planning()
    index = tuple(range(len(summands.dims)))
    lazy = [as_dask_array(array) for array in summands.arrays]
    chunks, lazy = da.unify_chunks(*(x for array in lazy for x in (array, index[: array.ndim])))
    cuts = np.cumsum([0, *chunks[axis]])
    pieces = np.union1d(edges, cuts)
    like = ((summands.terms,), *(chunks[n] for n in index))
    firsts = np.searchsorted(pieces, cuts)
    parts = _by_chunk(partial(summands.sums, axis), lazy, like, axis + 1, pieces, firsts)
    if len(edges) == 2:
        return parts.sum(axis + 1, keepdims=True)
    # Chunks of parts now end where windows do, so that each window is within one of them.
    part_edges = np.searchsorted(pieces, edges)
    # As many chunks as the input has, and all of one size.
    count = len(edges) - 1
    firsts = np.append(np.arange(0, count, -(-count // (len(cuts) - 1))), count)
    firsts = firsts[np.r_[True, np.diff(part_edges[firsts]) > 0]]
    firsts[-1] = len(edges) - 1
    parts = parts.rechunk({axis + 1: tuple(np.diff(part_edges[firsts]).tolist())})
    return _by_chunk(partial(sums_between, axis + 1), [parts], like, axis + 1, part_edges, firsts)


def _by_chunk(
    sums: Callable[..., Array],
    arrays: Sequence[Any],
    like: tuple[tuple[int, ...], ...],
    axis: int,
    edges: Array,
    firsts: Array,
) -> Any:
    """Chunk ``i`` along the axis holds exactly the groups from ``firsts[i]`` to ``firsts[i + 1]``.

    Its edges are part of its task. As tasks of their own, they would keep the values waiting.
    """
    name = f"xneon-sums-{tokenize(sums, arrays, like, axis, edges, firsts)}"
    chunks = (*like[:axis], tuple(np.diff(firsts).tolist()), *like[axis + 1 :])
    own = [partial(sums, edges[start : stop + 1].copy()) for start, stop in pairwise(firsts)]
    return map_along_axis(name, own, arrays, chunks, axis)


# A result with more elements than this is worth the tenth of a second that compiling takes.
COMPILE_FROM = 100_000
# Small enough that converted copies of the inputs stay in the processor's cache.
_BLOCK = {False: 8192, True: 32_768}
_SAMPLE = 1000
# Fewer flagged elements than this are a sensor's fault rather than that of the units.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Kernel:
    """The task for one chunk. Its arguments broadcast against each other."""

    plan: KernelPlan
    compiled: bool
    report: Reporter

    def __dask_tokenize__(self) -> object:
        return _token(self.plan), self.compiled, tokenize(self.report)

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        """The program's floats, then its codes, then the budget as one array."""
        program = trace(self.plan)
        arrays = tuple(np.asarray(array) for array in arrays)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        results = [np.empty(shape) for _ in program.floats]
        results += [np.empty(shape, np.int8) for _ in program.codes]
        budget = np.empty((len(program.rows), *shape))
        outputs = [*results, *(budget[row, ...] for row in range(len(budget)))]
        flat = [output.reshape(-1) for output in outputs]

        def fill(arrays: Sequence[Array]) -> int:
            raised = 0
            for run, inputs, _, span in self._in_blocks(
                arrays, shape, most=_BLOCK[self.compiled], whole=True
            ):
                raised |= run(inputs, [output[span] for output in flat])
            return raised

        self._checked_value(arrays, fill, results[len(program.floats)])
        return (*results, budget) if program.rows else tuple(results)

    def sums(self, axis: int, edges: Array, *arrays: Array) -> Array:
        """The program's rows, summed between each two edges along an axis."""
        if len(self.plan.listed) == len(self.plan.freedoms):
            return self._sums(axis, edges, arrays)[0]
        # A source that is not listed is 0 unless there is a doubt, so it is summed only then.
        sums, alarms = replace(self, plan=self.plan._replace(trusting=True))._sums(
            axis, edges, arrays
        )
        if any(text in alarms for text, _ in self.plan.deferred_warnings):
            return self._sums(axis, edges, arrays)[0]
        spared = len(trace(self.plan).rows) - len(sums)
        return np.concatenate([sums, np.zeros((spared, *sums.shape[1:]))])

    def _sums(self, axis: int, edges: Array, arrays: Sequence[Array]) -> tuple[Array, list[Any]]:
        arrays = tuple(np.asarray(array) for array in arrays)
        shape, count = np.broadcast_shapes(*(a.shape for a in arrays)), len(trace(self.plan).rows)
        edges = edges - edges[0]
        sums = np.empty((count, *shape[:axis], len(edges) - 1, *shape[axis + 1 :]))
        most = 2 * _BLOCK[self.compiled]
        # Rows of whole cache lines, no power of two apart, so that none evicts another.
        scratch = _aligned((count, min(math.prod(shape), most) // 8 * 8 + 72))

        def fill(arrays: Sequence[Array]) -> int:
            raised, sums[...] = 0, 0.0
            for run, inputs, index, span in self._in_blocks(arrays, shape, most=most):
                rows = scratch[:, : span.stop - span.start]
                raised |= run(inputs, list(rows))
                block = rows.reshape(count, *(side.stop - side.start for side in index))
                windows, own = windows_within(edges, index[axis].start, index[axis].stop)
                into = (slice(None), *index[:axis], windows, *index[axis + 1 :])
                sums[into] += sums_between(axis + 1, own, block)
            return raised

        return sums, self._checked_value(arrays, fill)

    def _checked_value(
        self,
        arrays: Sequence[Array],
        fill: Callable[[Sequence[Array]], int],
        flag: Array | None = None,
    ) -> list[Any]:
        """Run `fill`, which returns the alarms' bits. Act on the alarms, and return them."""
        program = trace(self.plan)
        if not (alarms := _raised(program, fill(arrays))):
            return []
        # Fill values are rare, so a chunk that has some is done again without them.
        cleaned = list(arrays)
        for slot, screen in (alarm for alarm in alarms if isinstance(alarm, ValueAlarm)):
            cleaned[slot] = screen.without_fills(cleaned[slot], self.report)
        if any(new is not old for new, old in zip(cleaned, arrays, strict=True)):
            alarms = _raised(program, fill(cleaned))
        for alarm in alarms:
            if isinstance(alarm, ValueAlarm):
                alarm.limits.report_suspect_values(cleaned[alarm.slot], self.report)
            elif isinstance(alarm, StateAlarm):
                advice = "" if flag is None else self._units_advice(alarm.suspect, cleaned, flag)
                self.report(alarm.text + " Such results are flagged." + advice, about=alarm.text)
            else:
                self.report(alarm)
        return alarms

    def _units_advice(self, suspect: OperandSlots | None, arrays: list[Array], flag: Array) -> str:
        """Tries the suspect's usual units, the nearest first, on a sample of the elements."""
        if suspect is None or suspect.limits is None or flag.mean() < _LEAST_SHARE:
            return ""
        program, own, kind = trace(self.plan), suspect.unit, suspect.limits.kind
        rows = np.linspace(0, flag.size - 1, min(flag.size, _SAMPLE)).astype(int)
        sample = [_flat(np.broadcast_to(array, flag.shape).flat[rows]) for array in arrays]
        values = sample[suspect.slot]
        values = values[~np.isnan(values)]
        likely = likely_units(kind, values) if values.size else []
        for text in sorted(likely, key=lambda t: abs(math.log(parse_unit(t).scale / own.scale))):
            unit, trial = parse_unit(text), list(sample)
            trial[suspect.slot] = own.from_si(unit.to_si(sample[suspect.slot]))
            unused = [np.empty(len(rows)) for _ in program.outputs]
            left = _raised(program, _interpreted(self.plan)(trial, unused))
            if not any(isinstance(alarm, StateAlarm) for alarm in left):
                return " " + suspect.limits.units_advice([text])
        return ""

    def _in_blocks(
        self, arrays: Sequence[Array], shape: tuple[int, ...], *, most: int, whole: bool = False
    ) -> Iterator[tuple[Runner, list[Array], tuple[slice, ...], slice]]:
        """Flat inputs, and where they lie. With `whole`, machine code may take all in one block."""
        size = math.prod(shape)
        if size == 0:
            return
        uniform = tuple(array.size == 1 for array in arrays)
        # A worker's machine may not allow what the one that built the graph did.
        compiled = self.compiled and machine_code_runs()
        run = _compiled(self.plan, uniform) if compiled else _interpreted(self.plan)
        ready = [
            array.size == 1
            or (array.shape == shape and array.dtype == np.float64 and array.flags.c_contiguous)
            for array in arrays
        ]
        if all(ready) and ((whole and compiled) or size <= _BLOCK[False]):
            index = tuple([slice(0, length) for length in shape])
            yield run, [_flat(array) for array in arrays], index, slice(0, size)
            return
        full = [
            _flat(array) if is_ready else np.broadcast_to(array, shape)
            for array, is_ready in zip(arrays, ready, strict=True)
        ]
        for index, span in _blocks(shape, most):
            block = [
                array if same else array[span] if is_ready else _flat(array[index])
                for array, same, is_ready in zip(full, uniform, ready, strict=True)
            ]
            yield run, block, index, span


def _raised(program: Program, bits: int) -> list[Any]:
    if not bits:
        return []
    return [alarm for bit, (_, alarm) in enumerate(program.alarms) if bits >> min(bit, 63) & 1]


def _aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that begins at a line of the processor's cache."""
    spare = np.empty(math.prod(shape) + 7)
    return spare[-spare.ctypes.data % 64 // 8 :][: len(spare) - 7].reshape(shape)


def _flat(array: Array) -> Array:
    return np.ascontiguousarray(array, np.float64).reshape(-1)


def _blocks(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Pieces that are contiguous in C order: an index into the array, and into it flattened."""
    axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= most)
    inner = math.prod(shape[axis + 1 :])
    step, start, rest = most // inner, 0, [slice(0, length) for length in shape[axis + 1 :]]
    for outer in itertools.product(*map(range, shape[:axis])):
        for first in range(0, shape[axis], step):
            last = min(first + step, shape[axis])
            stop = start + (last - first) * inner
            yield (*(slice(n, n + 1) for n in outer), slice(first, last), *rest), slice(start, stop)
            start = stop


@lru_cache(maxsize=512)
def _token(plan: KernelPlan) -> str:
    return tokenize(plan)


@lru_cache(maxsize=512)
def _compiled(plan: KernelPlan, uniform: tuple[bool, ...]) -> Runner:
    from xneon.compiler._machine_code import compile_program

    return compile_program(trace(plan), uniform)


@lru_cache(maxsize=512)
def _interpreted(plan: KernelPlan) -> Runner:
    return interpret(trace(plan))
