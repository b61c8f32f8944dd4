"""Evaluate a plan's program on NumPy arrays, and sum its results over windows.

A ``Kernel`` gets the arrays of a whole call, or of one dask chunk. It cuts them into *blocks* that
fit the processor's cache, and has a *runner* work out the program for each block: NumPy calls for a
small result, and machine code for a large one. Then it acts on the alarms that went off.

The second half of the file adds up terms over windows, for means. Windows are given by *edges*:
window ``i`` has the positions from ``edges[i]`` up to, but not including, ``edges[i + 1]``.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xneon._dask import as_dask_array, map_along_axis, refuse_query_planning
from xneon._errors import Reporter
from xneon._typing import Array
from xneon.compiler._jit import machine_code_runs
from xneon.compiler._program import Runner, interpret
from xneon.inputs._value_checks import likely_units
from xneon.uncertainty._plan import KernelPlan, OperandSlots, StateAlarm, ValueAlarm, build_program
from xneon.units._parsing import parse_unit

# Elements in a block: few enough that converted copies of the inputs stay in the processor's cache.
_NUMPY_BLOCK = 8192
_COMPILED_BLOCK = 32_768
_FLOATS_PER_CACHE_LINE = 8
# Other units are tried on a sample of this many elements.
_SAMPLE_SIZE = 1000
# If a smaller fraction of the elements is flagged, a faulty sensor is likelier than wrong units.
_MIN_FLAGGED_FRACTION = 0.1


class _Block(NamedTuple):
    """Some consecutive elements of a result, which ``run(inputs, outputs)`` computes in one go.

    The ``inputs`` are flat float64 arrays. ``region`` tells where the block lies in the result, and
    ``span`` where it lies in the flattened result.
    """

    run: Runner
    inputs: list[Array]
    region: tuple[slice, ...]
    span: slice


@dataclass(frozen=True, eq=False)
class Kernel:
    """The function that evaluates a plan on arrays. With dask, it is the task for one chunk.

    It takes one array for each of the plan's argument slots, and these arrays broadcast against
    each other. ``compiled`` tells whether to use machine code, and ``report`` gives the warnings.
    """

    plan: KernelPlan
    compiled: bool
    report: Reporter

    def __dask_tokenize__(self) -> object:
        return _plan_token(self.plan), self.compiled, tokenize(self.report)

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        """Evaluate the program on the input arrays, give any warnings, and return the outputs.

        First come the float outputs (the value and its uncertainties), and then the int8 outputs
        (the flag first). Any uncertainty budget is last, as one array with a row for each source.
        """
        program = build_program(self.plan)
        arrays = tuple(np.asarray(array) for array in arrays)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        floats = [np.empty(shape) for _ in program.floats]
        codes = [np.empty(shape, np.int8) for _ in program.codes]
        budget = np.empty((len(program.rows), *shape))
        # With the ellipsis, the row of a scalar result is still a view that can be written to.
        rows = [budget[row, ...] for row in range(len(budget))]
        outputs: list[Array] = [*floats, *codes, *rows]
        flat_outputs = [output.reshape(-1) for output in outputs]

        def evaluate(inputs: Sequence[Array]) -> int:
            """Fill the outputs, and return a bit mask of the alarms (checks) that went off."""
            raised = 0
            for block in self._blocks(inputs, shape, self._block_size, may_exceed=True):
                raised |= block.run(block.inputs, [output[block.span] for output in flat_outputs])
            return raised

        self._evaluate_and_warn(evaluate, arrays, flag=codes[0])
        return (*floats, *codes, budget) if program.rows else (*floats, *codes)

    def sum_rows(self, axis: int, edges: Array, *arrays: Array) -> Array:
        """Compute the program's ``rows``, the quantities that a mean needs, and sum them by window.

        ``edges`` has the position along ``axis`` where each window begins, and then the end of the
        last. The result has the quantities on a new first axis, and the windows in place of
        ``axis``.
        """
        plan = self.plan
        has_unlisted_sources = len(plan.listed_sources) != len(plan.source_freedoms)
        if not has_unlisted_sources:
            return self._sum_blocks(axis, edges, arrays)[0]
        # An unlisted source is the excess of an edited total uncertainty over its components. It is
        # 0 unless a deferred warning goes off, so try without it, and start again if one does.
        without_unlisted = replace(self, plan=plan._replace(skip_unlisted=True))
        sums, alarms = without_unlisted._sum_blocks(axis, edges, arrays)
        if any(text in alarms for text, _ in plan.deferred_warnings):
            return self._sum_blocks(axis, edges, arrays)[0]
        skipped_row_count = len(build_program(plan).rows) - len(sums)
        return np.concatenate([sums, np.zeros((skipped_row_count, *sums.shape[1:]))])

    @property
    def _block_size(self) -> int:
        return _COMPILED_BLOCK if self.compiled else _NUMPY_BLOCK

    def _sum_blocks(
        self, axis: int, edges: Array, arrays: Sequence[Array]
    ) -> tuple[Array, list[Any]]:
        """Do the work of ``sum_rows``, in blocks of elements that fit the processor's cache.

        Return the sums, and the reasons of the alarms (checks on the data) that went off.
        """
        arrays = tuple(np.asarray(array) for array in arrays)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        row_count = len(build_program(self.plan).rows)
        edges = edges - edges[0]
        sums = np.empty((row_count, *shape[:axis], len(edges) - 1, *shape[axis + 1 :]))
        block_size = 2 * self._block_size
        # Each scratch row is a whole number of cache lines. The 9 spare lines keep the rows from
        # lying a power of two apart, where they would evict each other from the cache.
        cache_line_count = min(math.prod(shape), block_size) // _FLOATS_PER_CACHE_LINE + 9
        scratch = _empty_aligned((row_count, cache_line_count * _FLOATS_PER_CACHE_LINE))

        def evaluate(inputs: Sequence[Array]) -> int:
            """Fill the sums, and return a bit mask of the alarms that went off."""
            raised = 0
            sums[...] = 0.0
            for run, block_inputs, region, span in self._blocks(inputs, shape, block_size):
                rows = scratch[:, : span.stop - span.start]
                raised |= run(block_inputs, list(rows))
                shaped_rows = rows.reshape(row_count, *(side.stop - side.start for side in region))
                window_slice, block_edges = _windows_within(
                    edges, region[axis].start, region[axis].stop
                )
                target = (slice(None), *region[:axis], window_slice, *region[axis + 1 :])
                sums[target] += _sums_between(axis + 1, block_edges, shaped_rows)
            return raised

        alarms = self._evaluate_and_warn(evaluate, arrays)
        return sums, alarms

    def _evaluate_and_warn(
        self,
        evaluate: Callable[[Sequence[Array]], int],
        arrays: Sequence[Array],
        flag: Array | None = None,
    ) -> list[Any]:
        """Call ``evaluate`` on the arrays, act on the alarms that go off, and return their reasons.

        An alarm is a check on the data that held for at least one element. ``evaluate`` fills the
        caller's outputs and returns a bit mask of such alarms. ``flag`` is the output array that
        holds the result's flag. If it is given, a warning may also suggest other units for an
        input.
        """
        program = build_program(self.plan)
        alarms = program.raised_alarms(evaluate(arrays))
        if not alarms:
            return []
        # Fill values such as -9999 are rare, so they are looked for only after an alarm. If there
        # are any, the evaluation is repeated with NaN in their place.
        cleaned = list(arrays)
        for alarm in alarms:
            if isinstance(alarm, ValueAlarm):
                cleaned[alarm.slot] = alarm.limits.without_fills(cleaned[alarm.slot], self.report)
        if any(new is not old for new, old in zip(cleaned, arrays, strict=True)):
            alarms = program.raised_alarms(evaluate(cleaned))
        for alarm in alarms:
            if isinstance(alarm, ValueAlarm):
                alarm.limits.report_suspect_values(cleaned[alarm.slot], self.report)
            elif isinstance(alarm, StateAlarm):
                advice = "" if flag is None else self._units_advice(alarm.suspect, cleaned, flag)
                self.report(alarm.text + " Such results are flagged." + advice, about=alarm.text)
            else:  # The reason is the text of a warning.
                self.report(alarm)
        return alarms

    def _units_advice(self, suspect: OperandSlots | None, arrays: list[Array], flag: Array) -> str:
        """Look for other units of the input ``suspect`` that would make the inputs plausible.

        The usual units of that quantity are tried on a sample of the elements, the nearest in scale
        first. Return a sentence that suggests the first units that help, with a leading space.
        Return "" if no units help, or if too few results are flagged for the units to be the cause.
        """
        if suspect is None or suspect.limits is None or flag.mean() < _MIN_FLAGGED_FRACTION:
            return ""
        program = build_program(self.plan)
        positions = np.linspace(0, flag.size - 1, min(flag.size, _SAMPLE_SIZE)).astype(int)
        sample = [_flat(np.broadcast_to(array, flag.shape).flat[positions]) for array in arrays]
        values = sample[suspect.slot]
        present_values = values[~np.isnan(values)]
        if not present_values.size:
            return ""

        def distance(units: str) -> float:
            return abs(math.log(parse_unit(units).scale / suspect.unit.scale))

        for units in sorted(likely_units(suspect.limits.kind, present_values), key=distance):
            trial = list(sample)
            # Read the numbers as if in `units`, and convert them to the units the plan expects.
            trial[suspect.slot] = suspect.unit.from_si(parse_unit(units).to_si(values))
            unused_outputs = [np.empty(len(positions)) for _ in program.outputs]
            alarms = program.raised_alarms(_numpy_runner(self.plan)(trial, unused_outputs))
            if not any(isinstance(alarm, StateAlarm) for alarm in alarms):
                return " " + suspect.limits.units_advice([units])
        return ""

    def _blocks(
        self,
        arrays: Sequence[Array],
        shape: tuple[int, ...],
        block_size: int,
        *,
        may_exceed: bool = False,
    ) -> Iterator[_Block]:
        """Cut the work on a result of ``shape`` into blocks of up to ``block_size`` elements.

        Each block comes with its flat inputs and the function that computes it. With ``may_exceed``
        the limit is lifted for machine code, which takes a single block if no input needs a copy.
        """
        size = math.prod(shape)
        if size == 0:
            return
        is_single = tuple(array.size == 1 for array in arrays)
        # A dask worker may be unable to run machine code, even if the graph's author could.
        compiled = self.compiled and machine_code_runs()
        run = _compiled_runner(self.plan, is_single) if compiled else _numpy_runner(self.plan)
        # A ready array can be read as it is. The others are broadcast or converted block by block.
        is_ready = [
            array.size == 1
            or (array.shape == shape and array.dtype == np.float64 and array.flags.c_contiguous)
            for array in arrays
        ]
        if all(is_ready) and ((may_exceed and compiled) or size <= _NUMPY_BLOCK):
            everything = tuple([slice(0, length) for length in shape])
            yield _Block(run, [_flat(array) for array in arrays], everything, slice(0, size))
            return
        whole_arrays = [
            _flat(array) if ready else np.broadcast_to(array, shape)
            for array, ready in zip(arrays, is_ready, strict=True)
        ]
        for region, span in _contiguous_pieces(shape, block_size):
            inputs = []
            for array, single, ready in zip(whole_arrays, is_single, is_ready, strict=True):
                if single:
                    inputs.append(array)
                elif ready:
                    inputs.append(array[span])
                else:
                    inputs.append(_flat(array[region]))
            yield _Block(run, inputs, region, span)


@lru_cache(maxsize=512)
def _numpy_runner(plan: KernelPlan) -> Runner:
    """Return the function that evaluates a plan's program with NumPy calls."""
    return interpret(build_program(plan))


@lru_cache(maxsize=512)
def _compiled_runner(plan: KernelPlan, is_single: tuple[bool, ...]) -> Runner:
    """Compile a plan's program. ``is_single`` tells for each input whether it is one number."""
    # llvmlite is loaded only once it is needed, and known to work.
    from xneon.compiler._machine_code import compile_program

    return compile_program(build_program(plan), is_single)


@lru_cache(maxsize=512)
def _plan_token(plan: KernelPlan) -> str:
    """Return dask's hash of a plan, which goes into the keys of its tasks."""
    return tokenize(plan)


def _contiguous_pieces(
    shape: tuple[int, ...], max_size: int
) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Cut an array of a shape into pieces of up to ``max_size`` that are contiguous in C order.

    Yield each piece's index into the array, and its slice of the flattened array.
    """
    # The axes after this one are taken whole, and those before it one position at a time.
    cut_axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= max_size)
    inner_shape = shape[cut_axis + 1 :]
    inner_size = math.prod(inner_shape)
    inner_index = [slice(0, length) for length in inner_shape]
    step = max_size // inner_size
    flat_start = 0
    for outer_position in itertools.product(*map(range, shape[:cut_axis])):
        outer_index = [slice(n, n + 1) for n in outer_position]
        for start in range(0, shape[cut_axis], step):
            stop = min(start + step, shape[cut_axis])
            flat_stop = flat_start + (stop - start) * inner_size
            yield (*outer_index, slice(start, stop), *inner_index), slice(flat_start, flat_stop)
            flat_start = flat_stop


def _flat(array: Array) -> Array:
    """Return an array as one contiguous row of float64, with no copy if it is that already."""
    return np.ascontiguousarray(array, np.float64).reshape(-1)


def _empty_aligned(shape: tuple[int, ...]) -> Array:
    """Allocate a float64 array that begins at a line of the processor's cache."""
    size = math.prod(shape)
    buffer = np.empty(size + _FLOATS_PER_CACHE_LINE - 1)
    bytes_to_next_line = -buffer.ctypes.data % (_FLOATS_PER_CACHE_LINE * buffer.itemsize)
    start = bytes_to_next_line // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


# Sums over windows.


class Summands(NamedTuple):
    """Several quantities, or terms, that are to be summed over windows but are not yet computed.

    Attributes
    ----------
    sum_terms : callable
        ``sum_terms(axis, edges, *arrays)`` gives the sums for NumPy arrays, with the terms on a new
        first axis.
    term_count : int
        The number of terms.
    dims : tuple
        The dimensions of each term.
    arrays : sequence
        The NumPy or dask arrays that the terms are made from. They broadcast to ``dims``.
    """

    sum_terms: Callable[..., Array]
    term_count: int
    dims: tuple[Hashable, ...]
    arrays: Sequence[Any]


def sum_windows(
    summands: Summands, dim: str, edges: Array, order: Array | None = None
) -> list[xr.Variable]:
    """Sum each of the ``summands`` over windows along ``dim``. Lazy arrays give lazy sums.

    ``edges`` has the first row of each window, and then the end of the last window. If the rows are
    not stored in order, ``order`` lists them in the order that ``edges`` refers to.
    """
    axis = summands.dims.index(dim)
    arrays = summands.arrays
    row_count = np.broadcast_shapes(*(array.shape for array in arrays))[axis]
    if order is not None:
        index = _index_along(axis, order)
        # An array that is only broadcast along the axis has no rows to reorder.
        arrays = [
            array[index] if array.ndim and array.shape[axis] == row_count else array
            for array in arrays
        ]
    if row_count and any(hasattr(array, "chunks") for array in arrays):
        sums = _sum_lazily(summands._replace(arrays=arrays), edges, axis)
    else:
        # A lazy array gets here only if there are no rows, so any values can stand in for it.
        arrays = [
            np.full(array.shape, np.nan) if hasattr(array, "chunks") else array for array in arrays
        ]
        sums = summands.sum_terms(axis, edges, *arrays)
    return [
        xr.Variable(summands.dims, sums[term_index, ...])
        for term_index in range(summands.term_count)
    ]


def sum_pieces(piece_sums: Sequence[xr.Variable], dim: str, edges: Array) -> list[xr.Variable]:
    """Add up sums over pieces of windows, to give the sums over the whole windows.

    ``piece_sums`` has one variable for each summed quantity. ``edges`` has the index of each
    window's first piece, and then the number of all pieces.
    """
    arrays = [variable.data for variable in piece_sums]
    return sum_windows(
        Summands(_stack_and_sum, len(arrays), piece_sums[0].dims, arrays), dim, edges
    )


def _stack_and_sum(axis: int, edges: Array, *arrays: Array) -> Array:
    """Sum each array between ``edges`` along an axis, and stack the sums on a new first axis."""
    return _sums_between(axis + 1, edges, np.stack(arrays))


def _sums_between(axis: int, edges: Array, data: Array) -> Array:
    """Sum an array over windows along an axis. An empty window gives 0, and NaN is not skipped.

    ``edges`` has the start of each window, and then the end of the last window. The windows must
    cover the whole array, but ``edges`` need not count from 0: its first entry is subtracted.
    """
    has_values = edges[1:] > edges[:-1]
    starts = edges[:-1] - edges[0]
    if has_values.all():
        return np.add.reduceat(data, starts, axis)
    # For an empty window, reduceat would give the next value.
    sums = np.zeros((*data.shape[:axis], len(has_values), *data.shape[axis + 1 :]))
    if has_values.any():
        sums[_index_along(axis, has_values)] = np.add.reduceat(data, starts[has_values], axis)
    return sums


def _index_along(axis: int, selection: Array) -> tuple[Any, ...]:
    """Return the index that applies a selection to one axis, and leaves the others whole."""
    return (*[slice(None)] * axis, selection)


def _windows_within(edges: Array, start: int, stop: int) -> tuple[slice, Array]:
    """Find the windows between ``edges`` that overlap the positions from ``start`` to ``stop``.

    Return the slice that selects these windows from all windows, and their own edges, clipped to
    that range and counted from ``start``.
    """
    first = int(edges.searchsorted(start, "right")) - 1
    last = int(edges.searchsorted(stop))
    local_edges = edges[first : last + 1] - start
    local_edges[0] = 0
    local_edges[-1] = stop - start
    return slice(first, last), local_edges


def _sum_lazily(summands: Summands, edges: Array, axis: int) -> Any:
    """Build the dask array of the sums over windows, with the summands on a new first axis.

    ``edges`` are the windows' borders along ``axis``. A window that spans several chunks is cut
    into pieces at the chunks' borders. Each chunk first sums its own pieces, and then the pieces of
    each window are added.
    """
    refuse_query_planning()
    axes = tuple(range(len(summands.dims)))
    arrays_and_axes: list[Any] = []
    for array in map(as_dask_array, summands.arrays):
        arrays_and_axes += [array, axes[: array.ndim]]
    chunks_by_axis, arrays = da.unify_chunks(*arrays_and_axes)
    term_chunks = ((summands.term_count,), *(chunks_by_axis[n] for n in axes))
    sum_axis = axis + 1

    chunk_edges = np.cumsum([0, *chunks_by_axis[axis]])
    piece_edges = np.union1d(edges, chunk_edges)
    first_pieces = np.searchsorted(piece_edges, chunk_edges)
    sum_terms = partial(summands.sum_terms, axis)
    piece_sums = _sum_each_chunk(
        sum_terms, arrays, term_chunks, sum_axis, piece_edges, first_pieces
    )
    is_single_window = len(edges) == 2
    if is_single_window:
        return piece_sums.sum(sum_axis, keepdims=True)

    # The pieces are rechunked to end where windows do, so that each window is within one chunk.
    edges_in_pieces = np.searchsorted(piece_edges, edges)
    first_windows = _chunk_the_windows(edges_in_pieces, len(chunk_edges) - 1)
    pieces_per_chunk = tuple(np.diff(edges_in_pieces[first_windows]).tolist())
    piece_sums = piece_sums.rechunk({sum_axis: pieces_per_chunk})
    add_pieces = partial(_sums_between, sum_axis)
    return _sum_each_chunk(
        add_pieces, [piece_sums], term_chunks, sum_axis, edges_in_pieces, first_windows
    )


def _chunk_the_windows(edges: Array, chunk_count: int) -> Array:
    """Divide the windows between ``edges`` evenly among up to ``chunk_count`` chunks.

    Return the index of each chunk's first window, and then the count of all windows. A chunk whose
    windows would all be empty is joined to a neighbour.
    """
    window_count = len(edges) - 1
    windows_per_chunk = math.ceil(window_count / chunk_count)
    first_windows: Array = np.append(np.arange(0, window_count, windows_per_chunk), window_count)
    # Keep only the borders that end a chunk with some data. The last chunk takes any empty rest.
    first_windows = first_windows[np.r_[True, np.diff(edges[first_windows]) > 0]]
    first_windows[-1] = window_count
    return first_windows


def _sum_each_chunk(
    sum_chunk: Callable[..., Array],
    arrays: Sequence[Any],
    chunks: tuple[tuple[int, ...], ...],
    axis: int,
    edges: Array,
    first_windows: Array,
) -> Any:
    """Build a dask array of sums over windows, with one call of ``sum_chunk`` for each chunk.

    ``sum_chunk`` gets the edges of the chunk's windows, and then that chunk of each of the
    ``arrays``. Chunk ``i`` along ``axis`` must hold exactly the windows from ``first_windows[i]``
    to ``first_windows[i + 1]``. ``chunks`` gives the result's chunk sizes along the other axes.
    """
    name = f"xneon-sums-{tokenize(sum_chunk, arrays, chunks, axis, edges, first_windows)}"
    result_chunks = (*chunks[:axis], tuple(np.diff(first_windows).tolist()), *chunks[axis + 1 :])
    # A chunk's edges are bound into its task. If they were a task of their own, the chunk's data
    # would have to wait for that task.
    functions = [
        partial(sum_chunk, edges[first : last + 1].copy())
        for first, last in itertools.pairwise(first_windows)
    ]
    return map_along_axis(name, functions, arrays, result_chunks, axis)
