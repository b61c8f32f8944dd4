"""Runs a traced plan over NumPy arrays, block by block, with no full-size temporary."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xneon._typing import Array
from xneon._warn import Reporter
from xneon.compiler._program import Runner, interpret
from xneon.uncertainty._plan import KernelPlan, trace

# A result with more elements than this is worth the tenth of a second that compiling takes.
COMPILE_FROM = 100_000
# Small enough that converted copies of the inputs stay in the processor's cache.
_BLOCK = {False: 8192, True: 32_768}


@dataclass(frozen=True, eq=False)
class Kernel:
    """The task for one chunk. Its arguments broadcast against each other."""

    plan: KernelPlan
    compiled: bool
    report: Reporter

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        """The program's floats, then its codes, then the budget as one array."""
        program = trace(self.plan)
        arrays = tuple(np.asarray(array) for array in arrays)
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        results = [np.empty(shape) for _ in program.floats]
        results += [np.empty(shape, np.int8) for _ in program.codes]
        budget = np.empty((len(program.rows), *shape))
        outputs = [*results, *(budget[row, ...] for row in range(len(budget)))]
        raised = self._fill(arrays, [output.reshape(-1) for output in outputs], shape)
        for bit, (_, alarm) in enumerate(program.alarms):
            if raised >> min(bit, 63) & 1:
                found = [alarm] if isinstance(alarm, str) else alarm.messages(arrays[alarm.slot])
                for message in found:
                    self.report(message)
        return (*results, budget) if program.rows else tuple(results)

    def _fill(self, arrays: Sequence[Array], outputs: list[Array], shape: tuple[int, ...]) -> int:
        size = math.prod(shape)
        if size == 0:
            return 0
        uniform = tuple(array.size == 1 for array in arrays)
        run = _compiled(self.plan, uniform) if self.compiled else _interpreted(self.plan)
        ready = [
            array.size == 1
            or (array.shape == shape and array.dtype == np.float64 and array.flags.c_contiguous)
            for array in arrays
        ]
        if all(ready) and (self.compiled or size <= _BLOCK[False]):
            return run([_flat(array) for array in arrays], outputs)
        whole = [
            _flat(array) if is_ready else np.broadcast_to(array, shape)
            for array, is_ready in zip(arrays, ready, strict=True)
        ]
        raised = 0
        for index, span in _blocks(shape, _BLOCK[self.compiled]):
            block = [
                array if same else array[span] if is_ready else _flat(array[index])
                for array, same, is_ready in zip(whole, uniform, ready, strict=True)
            ]
            raised |= run(block, [output[span] for output in outputs])
        return raised


def _flat(array: Array) -> Array:
    return np.ascontiguousarray(array, np.float64).reshape(-1)


def _blocks(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """Pieces that are contiguous in C order: an index into the array, and into it flattened."""
    axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= most)
    inner = math.prod(shape[axis + 1 :])
    step, start = most // inner, 0
    for outer in itertools.product(*map(range, shape[:axis])):
        for first in range(0, shape[axis], step):
            stop = start + min(step, shape[axis] - first) * inner
            yield (*outer, slice(first, first + step)), slice(start, stop)
            start = stop


@lru_cache(maxsize=512)
def _compiled(plan: KernelPlan, uniform: tuple[bool, ...]) -> Runner:
    from xneon.compiler._machine_code import compile_program

    return compile_program(trace(plan), uniform)


@lru_cache(maxsize=512)
def _interpreted(plan: KernelPlan) -> Runner:
    return interpret(trace(plan))
