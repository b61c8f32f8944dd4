"""Propagate uncertainty through a model, over labelled NumPy or dask arrays.

A model is a plain function of SI numbers. It may use arithmetic, comparisons and the NumPy
functions that ``compiler`` traces, and returns its value or an ``Outcome``.
"""

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xneon._dask import Output, map_with_outputs, read_now
from xneon._errors import Reporter
from xneon._typing import Array
from xneon.catalog._quantities import Kind
from xneon.companions._sources import DeferredArray, Source, label_codes
from xneon.compiler._jit import machine_code_runs
from xneon.compiler._trace import needed
from xneon.inputs._operand import PARAMETER, Operand
from xneon.outputs._describe import SOURCE_DIM, Estimate, Level, check_level
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.uncertainty._kernel import COMPILE_FROM, Kernel, Summands
from xneon.uncertainty._plan import ArgumentRole, DeferredSlots, KernelPlan, OperandSlots, trace
from xneon.units._parsing import Unit, parse_unit
from xneon.units._pint_arrays import plain

# In operations, those of the uncertainty included.
_SHORT_PROGRAM, _LONGEST_COMPILED = 600, 5000


@dataclass(frozen=True)
class FlagOf:
    """Passes the model whether an operand is flagged. The model then decides what follows."""

    operand: Operand


def propagate(
    model: Callable[..., Any],
    arguments: Mapping[str, Any],
    unit: Unit,
    level: Level,
    *,
    options: Mapping[str, Hashable] | None = None,
    student: bool = False,
    accuracy: bool = False,
    kind: Kind | None = None,
    report: Reporter | None = None,
) -> Estimate:
    """Evaluate ``model(**arguments, **options)`` in ``unit``, with one task for each chunk.

    Args:
        model: A module-level function. It is traced once for each structure of its arguments.
        arguments: Operands, ``FlagOf`` them, or tuples of these. Those that are None are left out.
        unit: The unit of the result.
        level: How much uncertainty to derive.
        options: Hashable arguments that are passed as they are.
        student: Whether the coverage factor is Student's rather than 2.
        accuracy: Whether to propagate the operands' accuracy bounds too.
        kind: What the result is, if it is to be flagged outside that kind's plausible range.
        report: Shared by several evaluations that should give each warning once between them.
    """
    report = report or Reporter()
    layout = _KernelArguments(check_level(level), report, student=student, accuracy=accuracy)
    plan = layout.plan(model, arguments, options or {}, unit, kind)
    program = trace(plan)
    kernel, dims, data = _laid_out(plan, layout.arrays, report)
    # Variable.chunks is slow enough to show in a small call.
    lazy = any(hasattr(array, "chunks") for array in data)
    results = _run_lazily(kernel, data, len(dims)) if lazy else kernel(*data)
    named = {
        name: xr.Variable(dims, array, fastpath=True)
        for name, array in zip([*program.floats, *program.codes], results, strict=False)
    }
    operands = [operand for operand in layout.operands if operand.kind is not PARAMETER]
    estimate = Estimate(
        named.pop("value"),
        companions={role: array for role, array in named.items() if role[0] != "+"},
        extras={name[1:]: array for name, array in named.items() if name[0] == "+"},
        sources=[layout.sources[number] for number in plan.listed],
        inputs=list(dict.fromkeys(operand.name for operand in operands)),
    )
    if level != "none":
        estimate.exact = list(dict.fromkeys(o.name for o in operands if not o.components))
        estimate.independent = _assumed_independent(operands)
        estimate.ancestors = frozenset().union(*(operand.ancestors for operand in operands))
        estimate.omitted = [name for operand in layout.operands for name in operand.lacking]
        estimate.random_step = max(operand.random_step for operand in layout.operands)
    if program.rows:
        estimate.companions["budget"] = xr.Variable((SOURCE_DIM, *dims), results[-1])
        estimate.source_freedom = [layout.freedoms[number].variable() for number in plan.listed]
    return estimate


def summands(
    model: Callable[..., Any], arguments: Mapping[str, Any], *, uncertain: bool, **options: Hashable
) -> Summands:
    """The terms, in SI, of a model whose ``Outcome`` has ``summands``. They are never all held."""
    report = Reporter()
    layout = _KernelArguments(
        "budget" if uncertain else "none", report, student=True, accuracy=False
    )
    plan = layout.plan(model, arguments, options, parse_unit("1"), None)
    kernel, dims, data = _laid_out(plan, layout.arrays, report)
    return Summands(kernel.sums, len(trace(plan).rows), dims, data)


class _KernelArguments:
    """Gives each array a slot, and each source a number."""

    def __init__(self, level: Level, report: Reporter, *, student: bool, accuracy: bool) -> None:
        self.level, self.report, self.student, self.accuracy = level, report, student, accuracy
        self.deferred_warnings: list[tuple[str, DeferredSlots]] = []
        self.arrays: list[xr.Variable] = []
        self.operands: list[Operand] = []
        self.readings: list[OperandSlots] = []
        self.sources: list[Source] = []
        self.freedoms: list[DeferredArray] = []

    def plan(
        self,
        model: Callable[..., Any],
        arguments: Mapping[str, Any],
        options: Mapping[str, Hashable],
        unit: Unit,
        kind: Kind | None,
    ) -> KernelPlan:
        roles = tuple(
            (key, self.role(value)) for key, value in arguments.items() if value is not None
        )
        return KernelPlan(
            model,
            tuple(options.items()),
            roles,
            tuple(self.readings),
            tuple(self.freedom_slots()),
            unit,
            self.level,
            self.student,
            any(reading.accuracy for reading in self.readings),
            kind,
            tuple(number for number, source in enumerate(self.sources) if not source.unlisted),
            tuple(self.deferred_warnings),
        )

    def role(self, argument: Any) -> Any:
        if isinstance(argument, FlagOf):
            return ArgumentRole(self._operand_number(argument.operand), flag=True)
        if isinstance(argument, Operand):
            return ArgumentRole(self._operand_number(argument))
        return tuple(self.role(part) for part in argument)

    def freedom_slots(self) -> list[DeferredSlots]:
        used = self.student and self.level != "standard"
        return [
            self._in_slots(f if used else DeferredArray.constant(math.inf)) for f in self.freedoms
        ]

    def _slot(self, array: xr.Variable) -> int:
        for slot, known in enumerate(self.arrays):
            if known is array:
                return slot
        self.arrays.append(array)
        return len(self.arrays) - 1

    def _in_slots(self, deferred: DeferredArray, checked: tuple[str, ...] = ()) -> DeferredSlots:
        slots = tuple(map(self._slot, deferred.arrays))
        return DeferredSlots(deferred.function, slots, deferred.constants, checked)

    def _source(self, source: Source, freedom: DeferredArray) -> int:
        if (number := source.among(self.sources)) == len(self.sources):
            self.sources.append(source)
            self.freedoms.append(freedom)
        return number

    def _operand_number(self, operand: Operand) -> int:
        if operand not in self.operands:
            slot = self._slot(operand.values)
            terms = tuple(
                (
                    self._source(c.source, c.degrees_of_freedom),
                    self._in_slots(c.amount, c.read_from),
                )
                for c in (operand.components if self.level != "none" else ())
            )
            for text, test in operand.deferred_warnings if self.level != "none" else ():
                self.deferred_warnings += [(text, self._in_slots(test))] if test.arrays else []
                if test.number:
                    self.report(text)
            bound = operand.accuracy if self.accuracy else None
            flags = tuple(map(self._slot, operand.flags))
            accuracy = self._in_slots(bound, (f"{operand.name}_accuracy",)) if bound else None
            self.operands.append(operand)
            self.readings.append(
                OperandSlots(
                    operand.name, slot, operand.unit, operand.limits, flags, terms, accuracy
                )
            )
        return self.operands.index(operand)


def _assumed_independent(operands: Sequence[Operand]) -> list[str]:
    """The inputs that share a source, or may, in a way that no budget lets us follow."""
    names: dict[str, None] = {}
    for one, other in combinations(operands, 2):
        mine, theirs = ([c.source for c in o.components] for o in (one, other))
        lost_track = any(a.may_be(b) for a in mine for b in theirs)
        hidden = any(
            o.ancestors and not o.ancestors.isdisjoint([*p.ancestors, *(s.ancestor for s in held)])
            for o, p, held in ((one, other, theirs), (other, one, mine))
        )
        if (lost_track or hidden) and one.name != other.name:
            names.update({one.name: None, other.name: None})
    return list(names)


def _laid_out(
    plan: KernelPlan, arrays: list[xr.Variable], report: Reporter
) -> tuple[Kernel, tuple[Hashable, ...], list[Any]]:
    # The array with the most dimensions sets their order, so that it is read as it lies in memory.
    sizes: dict[Hashable, int] = {}
    for array in (max(arrays, key=lambda array: array.ndim), *arrays):
        sizes.update(zip(array.dims, array.shape, strict=True))
    dims = tuple(sizes)
    # The whole result decides, not the chunk, so that chunking does not change a single bit.
    compiled = _is_worth_compiling(plan, math.prod(sizes.values())) and machine_code_runs()
    kernel = Kernel(plan, compiled, report)
    return kernel, dims, [_broadcastable(array, dims) for array in arrays]


def _is_worth_compiling(plan: KernelPlan, elements: int) -> bool:
    """LLVM's time grows with the square of a program's length, and NumPy's only in proportion."""
    if elements <= COMPILE_FROM:
        return False
    length = len(needed(trace(plan).outputs))
    return length <= _LONGEST_COMPILED and elements > COMPILE_FROM * (length / _SHORT_PROGRAM) ** 2


def _broadcastable(array: xr.Variable, dims: tuple[Hashable, ...]) -> Any:
    """The data with its axes in the order of ``dims``, and length 1 where it has none."""
    if array.dims == dims or not array.dims:
        return array.data
    data = array.data.transpose([array.dims.index(dim) for dim in dims if dim in array.dims])
    return data[tuple(slice(None) if dim in array.dims else None for dim in dims)]


def _run_lazily(kernel: Kernel, data: list[Any], ndim: int) -> list[Any]:
    """Run a kernel on each chunk. The dask arrays come in the order of the kernel's results."""
    program = trace(kernel.plan)
    outputs = [Output(np.float64) for _ in program.floats]
    outputs += [Output(np.int8) for _ in program.codes]
    if program.rows:
        outputs.append(Output(np.float64, rows=len(program.rows)))
    return map_with_outputs(kernel, data, ndim, outputs)


# A report may be some minutes off its hour.
_MOST_MISS = 600 * SECOND
HALF_A_DAY = 43_200.0  # s


class OtherTime(NamedTuple):
    """For each place along ``dim``, the row to take: a fixed step back, or else -1 for none."""

    label: str
    dim: str
    rows: int | Array

    @classmethod
    def before(cls, axis: TimeAxis, dim: str, seconds: float, label: str) -> Self:
        """The nearest time to so long before each, unless that is half a usual step away.

        With negative ``seconds`` it is later.
        """
        return cls(label, dim, axis.rows_before(round(seconds * SECOND), _MOST_MISS))

    def finds_any(self, size: int) -> bool:
        return abs(self.rows) < size if isinstance(self.rows, int) else bool((self.rows >= 0).any())

    def take(self, array: xr.Variable, empty: float = np.nan) -> xr.Variable:
        if self.dim not in array.dims:
            return array
        array = array.astype(np.float64)
        if not self.finds_any(array.sizes[self.dim]):
            nothing: xr.Variable = array.where(False, empty)
            return nothing
        if isinstance(self.rows, int):
            shifted: xr.Variable = array.shift({self.dim: self.rows}, fill_value=empty)
            return shifted
        found = self.rows >= 0
        # A row nearby stands in for none, so that a chunk reads no distant one.
        rows = pd.Series(self.rows).where(found).ffill().bfill().fillna(0).to_numpy(int)
        taken: xr.Variable = array.isel({self.dim: rows}).where(xr.Variable(self.dim, found), empty)
        return taken if array.chunks is None else taken.chunk(array.chunksizes)

    def of(self, operand: Operand) -> Operand:
        """A systematic error is one source at both times, unless a new period of it has begun.

        A random one is another.
        """
        if operand.dataset is None or self.dim not in operand.dims:
            return operand

        def moved(deferred: DeferredArray) -> DeferredArray:
            return replace(deferred, arrays=tuple(map(self.take, deferred.arrays)))

        components = []
        for component in operand.components:
            amount, freedom = moved(component.amount), moved(component.degrees_of_freedom)
            same = replace(component, amount=amount, degrees_of_freedom=freedom)
            other = replace(same, source=same.source.branch(self.label))
            labels = operand.dataset.variables.get(same.source.periods)
            if labels is None or self.dim not in labels.dims:
                components.append(other if same.source.correlation == "random" else same)
                continue
            codes = xr.Variable(labels.dims, label_codes(read_now(plain(labels)).values))
            changed = codes != self.take(codes)
            for each, where in ((same, ~changed), (other, changed)):
                share = DeferredArray.combined(operator.mul, amount, DeferredArray.of(where))
                components.append(replace(each, amount=share))
        flags = tuple(self.take(flag, 0) for flag in operand.flags)
        return replace(
            operand, values=self.take(operand.values), components=tuple(components), flags=flags
        )
