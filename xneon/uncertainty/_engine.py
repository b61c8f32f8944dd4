"""Propagate uncertainty through a model, over labelled NumPy or dask arrays.

A *model* is the GUM's measurement function: a plain Python function of SI numbers. It may use
arithmetic, comparisons and the NumPy functions that ``compiler`` traces, and returns its value or a
``ModelResult``. Its inputs are *operands*: variables or constants with their units, flags and
sources of uncertainty. ``propagate`` takes four steps:

1. It separates the data of the call from its structure. Each array gets an *argument slot*,
   which is its position among the kernel's arguments, and each distinct source gets a number. The
   structure that remains is a ``KernelPlan``.
2. ``_plan.build_program`` turns the plan into a *program*: the formulas for the value, uncertainty
   and flag of one element. That is where the GUM's equations are.
3. A ``_kernel.Kernel`` evaluates the program for all elements: at once, or for each dask chunk.
4. The arrays that come back are labelled, and gathered in an ``Estimate``.

The file ends with the shift along time, which gives a model an operand's value at another time.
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
from xneon.companions._sources import Component, DeferredArray, Source, label_codes
from xneon.compiler._jit import machine_code_runs
from xneon.compiler._program import Program
from xneon.compiler._trace import required_nodes
from xneon.inputs._operand import PARAMETER, Operand
from xneon.outputs._describe import SOURCE_DIM, Estimate, Level, check_level
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND
from xneon.uncertainty._kernel import Kernel, Summands
from xneon.uncertainty._plan import (
    EXTRA_PREFIX,
    ArgumentRole,
    ComponentSlots,
    DeferredSlots,
    KernelPlan,
    OperandSlots,
    build_program,
)
from xneon.units._parsing import Unit, parse_unit
from xneon.units._pint_arrays import plain_variable

# A result with more elements than this is worth the tenth of a second that compiling takes.
COMPILE_FROM = 100_000
# Lengths of programs in operations, those of the uncertainty included.
_SHORT_PROGRAM = 600
_LONGEST_COMPILED_PROGRAM = 5000

HALF_A_DAY = 43_200.0  # s
# A weather report may be some minutes off its hour.
_MAX_TIME_MISMATCH = 600 * SECOND


@dataclass(frozen=True)
class FlagOf:
    """An argument that passes a model whether an operand is flagged, in place of its value.

    A flagged operand then does not flag the result by itself: the model decides what follows.
    """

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
    """Evaluate ``model(**arguments, **options)`` with its uncertainty and its flag.

    Parameters
    ----------
    model : callable
        A module-level function. It is traced once for each structure of its arguments.
    arguments : mapping
        The model's inputs. Each is an ``Operand`` (a variable or constant with its uncertainty), a
        ``FlagOf``, or a tuple of these, nested to any depth. A NamedTuple reaches the model as a
        plain tuple. An argument that is None is left out.
    unit : Unit
        The unit of the result.
    level : {"none", "standard", "expanded", "budget"}
        How much of the uncertainty to work out.
    options : mapping, optional
        Hashable arguments that are passed to the model as they are.
    student : bool
        Whether the coverage factor is Student's t rather than 2.
    accuracy : bool
        Whether to propagate the operands' worst-case bounds too.
    kind : Kind, optional
        The result's kind of quantity. If given, a result outside its plausible range is flagged.
    report : Reporter, optional
        What gives the warnings. Evaluations that share a reporter give each warning only once.

    Returns
    -------
    Estimate
        The value, with its uncertainty and flag. They are lazy if an input is lazy, with one task
        for each chunk.
    """
    report = report or Reporter()
    planner = _Planner(check_level(level), report, student=student, accuracy=accuracy)
    plan = planner.make_plan(model, arguments, options or {}, unit, kind)
    program = build_program(plan)

    kernel, dims, arrays = _prepare_kernel(plan, planner.arrays, report)
    # Look for dask on the bare arrays, since Variable.chunks would slow a small call down.
    if any(hasattr(array, "chunks") for array in arrays):
        results: Sequence[Any] = map_with_outputs(kernel, arrays, len(dims), _outputs(program))
    else:
        results = kernel(*arrays)

    return _gather_estimate(planner, plan, program, dims, results)


def prepare_summands(
    model: Callable[..., Any], arguments: Mapping[str, Any], *, uncertain: bool, **options: Hashable
) -> Summands:
    """Prepare the quantities, in SI, that a mean has to sum over windows.

    The model must return a ``ModelResult`` with ``summands``, the function that defines these
    quantities. Nothing is computed here: ``sum_windows`` works them out as it adds them up.
    ``arguments`` and ``options`` are as in ``propagate``. Unless ``uncertain`` is true, the
    uncertainties of the inputs are ignored.
    """
    report = Reporter()
    planner = _Planner("budget" if uncertain else "none", report, student=True, accuracy=False)
    plan = planner.make_plan(model, arguments, options, parse_unit("1"), None)
    kernel, dims, arrays = _prepare_kernel(plan, planner.arrays, report)
    return Summands(kernel.sum_rows, len(build_program(plan).rows), dims, arrays)


class _Planner:
    """The bookkeeping of one call, which takes the data out of its arguments and leaves a plan.

    Attributes
    ----------
    arrays : list of xarray.Variable
        Every array that the kernel reads, once. Its position here is its argument slot.
    operands : list of Operand
        Every operand, once, however many arguments it is passed as.
    sources : list of Source
        Every distinct source of uncertainty, once, even if several operands have it in common.
    source_freedoms : list of DeferredArray
        The degrees of freedom of each source.
    """

    def __init__(self, level: Level, report: Reporter, *, student: bool, accuracy: bool) -> None:
        self._level = level
        self._report = report
        self._student = student
        self._accuracy = accuracy
        self.arrays: list[xr.Variable] = []
        self.operands: list[Operand] = []
        self.sources: list[Source] = []
        self.source_freedoms: list[DeferredArray] = []
        self._operand_slots: list[OperandSlots] = []
        self._deferred_warnings: list[tuple[str, DeferredSlots]] = []

    def make_plan(
        self,
        model: Callable[..., Any],
        arguments: Mapping[str, Any],
        options: Mapping[str, Hashable],
        unit: Unit,
        kind: Kind | None,
    ) -> KernelPlan:
        """Register the arguments' arrays and sources of uncertainty, and return the call's plan.

        The parameters are those of ``propagate``. The plan holds no data: it refers to each array
        by its position in ``self.arrays``.
        """
        roles = tuple(
            (name, self._role(argument))
            for name, argument in arguments.items()
            if argument is not None
        )
        return KernelPlan(
            model=model,
            options=tuple(options.items()),
            roles=roles,
            operands=tuple(self._operand_slots),
            source_freedoms=self._freedom_slots(),
            unit=unit,
            level=self._level,
            student=self._student,
            accuracy=any(operand.accuracy for operand in self._operand_slots),
            kind=kind,
            listed_sources=tuple(
                number for number, source in enumerate(self.sources) if not source.unlisted
            ),
            deferred_warnings=tuple(self._deferred_warnings),
        )

    def _role(self, argument: Any) -> Any:
        """Say which operand an argument stands for, and whether for its value or its flag.

        Return an ``ArgumentRole``, or for a tuple of arguments a tuple of roles.
        """
        if isinstance(argument, FlagOf):
            return ArgumentRole(self._operand_number(argument.operand), is_flag=True)
        if isinstance(argument, Operand):
            return ArgumentRole(self._operand_number(argument))
        return tuple(self._role(part) for part in argument)

    def _operand_number(self, operand: Operand) -> int:
        """Return an operand's position in ``operands``, and register it if it is new."""
        if operand not in self.operands:
            self._operand_slots.append(self._register_operand(operand))
            self.operands.append(operand)
        return self.operands.index(operand)

    def _register_operand(self, operand: Operand) -> OperandSlots:
        """Register an input's values, flags and uncertainty, as far as the call needs them.

        Return the input with argument slots, positions in ``self.arrays``, in place of its arrays.
        """
        value_slot = self._slot(operand.values)
        components: tuple[ComponentSlots, ...] = ()
        if self._level != "none":
            components = tuple(map(self._register_component, operand.components))
            self._register_warnings(operand)
        flag_slots = tuple(map(self._slot, operand.flags))
        accuracy = None
        if self._accuracy and operand.accuracy is not None:
            accuracy = self._deferred_slots(operand.accuracy, (f"{operand.name}_accuracy",))
        return OperandSlots(
            operand.name, value_slot, operand.unit, operand.limits, flag_slots, components, accuracy
        )

    def _register_component(self, component: Component) -> ComponentSlots:
        """Register one component of an uncertainty: its arrays, and its source if that is new."""
        source_index = component.source.index_among(self.sources)
        is_new_source = source_index == len(self.sources)
        if is_new_source:
            self.sources.append(component.source)
            self.source_freedoms.append(component.degrees_of_freedom)
        return ComponentSlots(
            source_index, self._deferred_slots(component.amount, component.read_from)
        )

    def _register_warnings(self, operand: Operand) -> None:
        """Register the warnings about an input's uncertainty, each of which has a test.

        A test that reads arrays is left to the kernel. If a test comes to a single number without
        computing, and is true, its warning is given at once.
        """
        for text, test in operand.deferred_warnings:
            if test.arrays:
                self._deferred_warnings.append((text, self._deferred_slots(test)))
            if test.number:
                self._report(text)

    def _freedom_slots(self) -> tuple[DeferredSlots, ...]:
        """Register the degrees of freedom of each source of uncertainty, and return them.

        Only Student's t needs them. Without it they are taken as infinite, so no array is read.
        """
        if self._student and self._level != "standard":
            return tuple(map(self._deferred_slots, self.source_freedoms))
        infinite = self._deferred_slots(DeferredArray.constant(math.inf))
        return (infinite,) * len(self.sources)

    def _deferred_slots(
        self, deferred: DeferredArray, uncertainty_names: tuple[str, ...] = ()
    ) -> DeferredSlots:
        """Register the arrays that a deferred array is computed from, and return it without them.

        Each array is replaced by its argument slot, its position in ``self.arrays``. If the first
        arrays are uncertainties, ``uncertainty_names`` has their names for use in messages.
        """
        slots = tuple(map(self._slot, deferred.arrays))
        return DeferredSlots(deferred.function, slots, deferred.constants, uncertainty_names)

    def _slot(self, array: xr.Variable) -> int:
        """Return an array's argument slot, its position in ``self.arrays``. Append it if new."""
        for slot, known in enumerate(self.arrays):
            if known is array:
                return slot
        self.arrays.append(array)
        return len(self.arrays) - 1


def _prepare_kernel(
    plan: KernelPlan, arrays: list[xr.Variable], report: Reporter
) -> tuple[Kernel, tuple[Hashable, ...], list[Any]]:
    """Make the kernel that evaluates a plan, and lay out its input arrays.

    Return the kernel, the result's dimensions, and the NumPy or dask data of ``arrays``, with their
    axes arranged to broadcast to those dimensions.
    """
    # The array with the most dimensions sets their order, so that it is read as it lies in memory.
    sizes: dict[Hashable, int] = {}
    for array in (max(arrays, key=lambda array: array.ndim), *arrays):
        sizes.update(zip(array.dims, array.shape, strict=True))
    dims = tuple(sizes)
    # Machine code rounds a little differently from NumPy. The size of the whole result decides
    # between them, not the size of a chunk, so that chunking does not change a single bit.
    use_machine_code = _is_worth_compiling(plan, math.prod(sizes.values())) and machine_code_runs()
    return (
        Kernel(plan, use_machine_code, report),
        dims,
        [_broadcastable(array, dims) for array in arrays],
    )


def _is_worth_compiling(plan: KernelPlan, element_count: int) -> bool:
    """Tell whether compiling to machine code saves time, for a result of ``element_count`` values.

    The time to compile grows with the square of a program's length, and NumPy's time to run it only
    in proportion. So a long program needs a larger result, and a very long program is never
    compiled.
    """
    if element_count <= COMPILE_FROM:
        return False
    operation_count = len(required_nodes(build_program(plan).outputs))
    if operation_count > _LONGEST_COMPILED_PROGRAM:
        return False
    return element_count > COMPILE_FROM * (operation_count / _SHORT_PROGRAM) ** 2


def _broadcastable(array: xr.Variable, dims: tuple[Hashable, ...]) -> Any:
    """Return an array's data with an axis for each of ``dims``, in that order.

    A dimension that the array lacks gets an axis of length 1. A scalar stays a scalar.
    """
    if array.dims == dims or not array.dims:
        return array.data
    data = array.data.transpose([array.dims.index(dim) for dim in dims if dim in array.dims])
    return data[tuple(slice(None) if dim in array.dims else None for dim in dims)]


def _outputs(program: Program) -> list[Output]:
    """Describe to dask the arrays that a kernel returns, in their order."""
    outputs = [Output(np.float64) for _ in program.floats]
    outputs += [Output(np.int8) for _ in program.codes]
    if program.rows:  # The uncertainty budget, as one array with a row for each source.
        outputs.append(Output(np.float64, rows=len(program.rows)))
    return outputs


def _gather_estimate(
    planner: _Planner,
    plan: KernelPlan,
    program: Program,
    dims: tuple[Hashable, ...],
    results: Sequence[Any],
) -> Estimate:
    """Label the arrays that a kernel returned, and gather them in an ``Estimate``.

    The estimate also records which inputs and sources of uncertainty went into it, which inputs
    were taken as exact or as independent, and whose uncertainty is missing from it.
    """
    companions, extras = {}, {}
    # The results may have one more array than there are names, which is the budget.
    for name, array in zip([*program.floats, *program.codes], results, strict=False):
        variable = xr.Variable(dims, array, fastpath=True)
        if name.startswith(EXTRA_PREFIX):
            extras[name.removeprefix(EXTRA_PREFIX)] = variable
        else:
            companions[name] = variable
    value = companions.pop("value")

    # The model's own numbers, such as a lapse rate, are not listed as inputs.
    inputs = [operand for operand in planner.operands if operand.kind is not PARAMETER]
    estimate = Estimate(
        value,
        companions=companions,
        extras=extras,
        sources=[planner.sources[number] for number in plan.listed_sources],
        inputs=list(dict.fromkeys(operand.name for operand in inputs)),
    )
    if plan.level != "none":
        exact_names = [operand.name for operand in inputs if not operand.components]
        estimate.exact = list(dict.fromkeys(exact_names))
        estimate.independent = _assumed_independent(inputs)
        estimate.ancestors = frozenset().union(*(operand.ancestors for operand in inputs))
        estimate.omitted = [name for operand in planner.operands for name in operand.lacking]
        estimate.random_step = max(operand.random_step for operand in planner.operands)
    if program.rows:
        estimate.companions["budget"] = xr.Variable((SOURCE_DIM, *dims), results[-1])
        estimate.source_freedom = [
            planner.source_freedoms[number].variable() for number in plan.listed_sources
        ]
    return estimate


def _assumed_independent(operands: Sequence[Operand]) -> list[str]:
    """Name the inputs whose errors were treated as independent, but may in truth be correlated.

    That is so if two inputs have sources of uncertainty that may be the same, or if a common source
    is hidden in the total uncertainty of an earlier result.
    """
    names = []
    for first, second in combinations(operands, 2):
        may_share = any(
            a.source.may_be(b.source) for a in first.components for b in second.components
        )
        is_hidden = _hides_source_of(first, second) or _hides_source_of(second, first)
        if (may_share or is_hidden) and first.name != second.name:
            names += [first.name, second.name]
    return list(dict.fromkeys(names))


def _hides_source_of(result: Operand, other: Operand) -> bool:
    """Tell whether the total uncertainty of ``result`` hides a source that ``other`` has too.

    An earlier result without a budget has merged its sources of uncertainty into one. Only short
    hashes of them remain, in its ``ancestors``.
    """
    if not result.ancestors:
        return False
    visible_source_hashes = [component.source.ancestor for component in other.components]
    return not result.ancestors.isdisjoint([*other.ancestors, *visible_source_hashes])


class TimeShift(NamedTuple):
    """A shift along time, which gives each row the value of another row.

    Attributes
    ----------
    label : str
        The words that mark a shifted error in the source labels of an uncertainty budget.
    dim : str
        The dimension of time.
    rows : int or array
        One number says how many rows back the other row is, or forward if it is negative. An array
        has the position of the other row for each row, and -1 where there is none.
    """

    label: str
    dim: str
    rows: int | Array

    @classmethod
    def before(cls, axis: TimeAxis, dim: str, seconds: float, label: str) -> Self:
        """Make the shift to the row that is ``seconds`` earlier, or later if ``seconds`` < 0.

        The nearest row is taken, unless it is off by over ten minutes or by half a usual step.
        """
        return cls(label, dim, axis.rows_before(round(seconds * SECOND), _MAX_TIME_MISMATCH))

    def finds_any_row(self, size: int) -> bool:
        """Tell whether the shift lands on a row at least once, on an axis of ``size`` rows."""
        if isinstance(self.rows, int):
            return abs(self.rows) < size
        return bool((self.rows >= 0).any())

    def of(self, operand: Operand) -> Operand:
        """Return an input with its values, uncertainty and flags shifted along time.

        A constant, or a variable that lacks the time dimension, comes back as it is.
        """
        if operand.dataset is None or self.dim not in operand.dims:
            return operand
        components = []
        for component in operand.components:
            components += self._shift_component(component, operand.dataset)
        flags = tuple(self._shift(flag, fill=0) for flag in operand.flags)
        return replace(
            operand, values=self._shift(operand.values), components=tuple(components), flags=flags
        )

    def _shift_component(self, component: Component, ds: xr.Dataset) -> list[Component]:
        """Shift one component of an uncertainty, and settle whether it is still the same error.

        A random error at another time is an independent source of uncertainty. A systematic error
        stays the same source, unless the two times lie in different periods, such as before and
        after a calibration. So an error with periods gives two components, the same source and an
        independent source, and each is 0 where the other applies.
        """
        amount = self._shift_deferred(component.amount)
        freedom = self._shift_deferred(component.degrees_of_freedom)
        source = component.source
        same_error = replace(component, amount=amount, degrees_of_freedom=freedom)
        other_error = replace(same_error, source=source.branch(self.label))
        period_labels = ds.variables.get(source.periods)
        if period_labels is None or self.dim not in period_labels.dims:
            return [other_error if source.correlation == "random" else same_error]

        def amount_where(applies: xr.Variable) -> DeferredArray:
            return DeferredArray.combined(operator.mul, amount, DeferredArray.of(applies))

        period_codes = xr.Variable(
            period_labels.dims, label_codes(read_now(plain_variable(period_labels)).values)
        )
        in_other_period = period_codes != self._shift(period_codes)
        return [
            replace(same_error, amount=amount_where(~in_other_period)),
            replace(other_error, amount=amount_where(in_other_period)),
        ]

    def _shift_deferred(self, deferred: DeferredArray) -> DeferredArray:
        """Shift each of the arrays that a deferred array is computed from."""
        return replace(deferred, arrays=tuple(map(self._shift, deferred.arrays)))

    def _shift(self, array: xr.Variable, fill: float = np.nan) -> xr.Variable:
        """Shift an array along time, as floats, with ``fill`` where there is no row to take."""
        if self.dim not in array.dims:
            return array
        array = array.astype(np.float64)
        shifted: xr.Variable
        if not self.finds_any_row(array.sizes[self.dim]):
            shifted = array.where(False, fill)
        elif isinstance(self.rows, int):
            shifted = array.shift({self.dim: self.rows}, fill_value=fill)
        else:
            has_row = self.rows >= 0
            # An index of -1 would make a chunk read the last chunk. So use a neighbour's index
            # there, and mask the value afterwards.
            rows = pd.Series(self.rows).where(has_row).ffill().bfill().fillna(0).to_numpy(int)
            shifted = array.isel({self.dim: rows}).where(xr.Variable(self.dim, has_row), fill)
            if array.chunks is not None:
                shifted = shifted.chunk(array.chunksizes)
        return shifted
