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
from xneon.compiler._program import Program, Runner, interpret
from xneon.inputs._likely_units import likely_units
from xneon.uncertainty._plan import KernelPlan, OperandSlots, StateAlarm, ValueAlarm, trace
from xneon.units._parsing import parse_unit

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
        alarms = _raised(program, self._fill(arrays, flat, shape))
        if alarms:
            # Fill values are rare, so a chunk that has some is done again without them.
            cleaned = list(arrays)
            for slot, screen in (alarm for alarm in alarms if isinstance(alarm, ValueAlarm)):
                cleaned[slot] = screen.without_fills(cleaned[slot], self.report)
            if any(new is not old for new, old in zip(cleaned, arrays, strict=True)):
                alarms = _raised(program, self._fill(cleaned, flat, shape))
            self._warn(alarms, cleaned, results[len(program.floats)])
        return (*results, budget) if program.rows else tuple(results)

    def _warn(self, alarms: list[Any], arrays: list[Array], flag: Array) -> None:
        for alarm in alarms:
            if isinstance(alarm, ValueAlarm):
                alarm.screen.report_doubts(arrays[alarm.slot], self.report)
            elif isinstance(alarm, StateAlarm):
                advice = self._units_advice(alarm.suspect, arrays, flag)
                self.report(f"{alarm.text} Such results are flagged.{advice}", about=alarm.text)
            else:
                self.report(alarm)

    def _units_advice(self, suspect: OperandSlots | None, arrays: list[Array], flag: Array) -> str:
        """Tries the suspect's usual units, the nearest first, on a sample of the elements."""
        if suspect is None or suspect.screen is None or flag.mean() < _LEAST_SHARE:
            return ""
        program, own, kind = trace(self.plan), suspect.unit, suspect.screen.kind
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
                return f" {suspect.screen.units_advice([text])}"
        return ""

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


def _raised(program: Program, bits: int) -> list[Any]:
    if not bits:
        return []
    return [alarm for bit, (_, alarm) in enumerate(program.alarms) if bits >> min(bit, 63) & 1]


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
