"""Compile a traced program into one vectorised loop of machine code, with LLVM.

``compile_program`` is the entry. ``_LoopWriter`` writes the loop in LLVM's intermediate
representation (IR), and ``_VectorMath`` writes each operation within it. Their methods compute
nothing: they append instructions, and return handles to the values that those will have. Each
value is a vector, whose *lanes* hold consecutive elements.

The C library's elementary functions take one number at a time, so they are written here as series
on a reduced range, good to the last one or two bits.

Compiling takes about a tenth of a second, so the code is kept in memory only. Arithmetic is IEEE
and is not reordered: only elementary functions and polynomials round differently from NumPy.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numpy.polynomial import Chebyshev, Polynomial

from xneon._typing import Array
from xneon.compiler._program import Program, Runner, alarm_bit
from xneon.compiler._trace import Expr, required_nodes

try:
    _CPU_FEATURES: str = binding.get_host_cpu_features().flatten()
except RuntimeError:
    _CPU_FEATURES = ""

# An iteration of the loop does WIDTH elements, in vectors of _LANES. That fills four registers:
# with fewer, the processor waits on each long chain of operations. With AVX-512 they are four
# separate vectors, since the boolean masks of one wider vector would be repacked.
if "+avx512f" in _CPU_FEATURES.split(","):
    WIDTH, _LANES = 32, 8
else:
    WIDTH, _LANES = 16, 16

_LONG = ir.IntType(64)
_POINTER = ir.PointerType()
_FLOATS = ir.VectorType(ir.DoubleType(), _LANES)
_LONGS = ir.VectorType(_LONG, _LANES)
_BYTES = ir.VectorType(ir.IntType(8), _LANES)

# LLVM's names for the operations that it has itself.
_INSTRUCTIONS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
    "logical_and": "and_",
    "logical_or": "or_",
    "logical_not": "not_",
}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}

_compile_lock = threading.Lock()


def compile_program(program: Program, uniform: tuple[bool, ...]) -> Runner:
    """Compile a program, and return the function that runs its machine code.

    ``uniform`` tells for each input whether it is one number that stands for all elements.
    """
    width = WIDTH
    if len(program.outputs) <= 2:
        # With only a value and its flag to compute, there are registers to spare. So an iteration
        # does up to half as many elements again, rounded down to whole vectors.
        width += WIDTH // 2 // _LANES * _LANES
    with _compile_lock:
        module = binding.parse_assembly(str(_LoopWriter(program, uniform, width).module))
        engine = binding.create_mcjit_compiler(module, _target_machine_factory()())
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    # ctypes releases the GIL for the call.
    kernel = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_int64, ctypes.c_void_p)(address)

    def run(inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        """Fill the outputs, and return the bits of the alarms that went off."""
        size = len(outputs[0])
        if size < width:
            # The loop needs one whole iteration, so the elements are repeated until they fill it.
            padded_outputs = [np.resize(output, width) for output in outputs]
            raised = run([np.resize(array, width) for array in inputs], padded_outputs)
            for output, padded in zip(outputs, padded_outputs, strict=True):
                output[:] = padded[:size]
            return raised
        pointers = [array.ctypes.data for array in (*inputs, *outputs)]
        return int(kernel(size, (ctypes.c_void_p * len(pointers))(*pointers)))

    # The engine owns the machine code, so it must live as long as `run` does.
    run.engine = engine  # type: ignore[attr-defined]
    return run


@cache
def _target_machine_factory() -> Callable[[], Any]:
    """Set LLVM up, and return a function that makes its description of this processor.

    An LLVM execution engine takes ownership of that description, so each engine needs a new one.
    """
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    cpu = binding.get_host_cpu_name()
    return lambda: target.create_target_machine(cpu=cpu, features=_CPU_FEATURES, opt=2, jit=True)


class _IterationVector(NamedTuple):
    """One of the vectors that an iteration of the loop computes side by side.

    ``start`` is the position of its first element, and ``values`` maps each node's index to its
    value.
    """

    start: Any
    values: dict[int, Any]


class _LoopWriter:
    """The writer of one program's LLVM IR, which is complete in ``module`` after ``__init__``.

    The module has the function ``kernel(size, pointers)``. ``size`` must be at least ``width``, the
    number of elements in one iteration of the loop. ``pointers`` has the address of each input and
    then of each output. The function returns a bit mask of the alarms (checks on the data) that
    went off. ``uniform`` tells for each input whether it is one number for all elements.

    Alarms are rare. So a first, fast loop takes the shortcuts that are valid while no alarm goes
    off, and does not tell the alarms apart. From the first alarm on, a second loop does everything
    in full.
    """

    def __init__(self, program: Program, uniform: tuple[bool, ...], width: int) -> None:
        self._program = program
        self._uniform = uniform
        self._width = width
        self._alarm_tests = [alarm.test for alarm in program.alarms]
        self._nodes = required_nodes([*program.outputs, *self._alarm_tests])

        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(_LONG, [_LONG, _POINTER]), "kernel")
        self._size, pointer_table = function.args
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        self._math = _VectorMath(builder)
        self._pointers = [
            builder.load(
                builder.gep(pointer_table, [_LONG(slot)], source_etype=_POINTER), typ=_POINTER
            )
            for slot in range(len(uniform) + len(program.outputs))
        ]
        self._invariants = self._write_invariants()
        position_of_first_alarm = self._write_fast_loop()
        self._write_full_loop(position_of_first_alarm)

    def _write_invariants(self) -> dict[int, Any]:
        """Write, ahead of the loop, the nodes that are the same for all elements.

        Return their values by the nodes' indices.
        """
        values: dict[int, Any] = {}
        for node in self._nodes:
            is_array = node.op == "input" and not self._uniform[node.value]
            if not is_array and all(arg.index in values for arg in node.args):
                values[node.index] = self._write_node(node, values, None)
        return values

    def _write_fast_loop(self) -> Any:
        """Write the loop that runs until an alarm goes off, and return its position at that time.

        The full loop goes on from that position. If no alarm goes off, the kernel returns 0 at the
        end of this loop.
        """
        builder = self._builder
        position, alarm_masks = self._write_iteration(_LONG(0), take_shortcuts=True)
        body = builder.block
        no_alarm = builder.append_basic_block()
        finished = builder.append_basic_block()
        alarmed = builder.append_basic_block()
        any_alarm = self._math.any(reduce(builder.or_, alarm_masks, self._math.constant(False)))
        builder.cbranch(any_alarm, alarmed, no_alarm)
        with builder.goto_block(no_alarm):
            self._write_advance(position, body, finished)
        with builder.goto_block(finished):
            builder.ret(_LONG(0))
        builder.position_at_end(alarmed)
        return position

    def _write_full_loop(self, first_position: Any) -> None:
        """Write the loop that takes no shortcuts, and returns a bit mask of the raised alarms.

        It begins at the element ``first_position``, where the fast loop met the first alarm.
        """
        builder = self._builder
        before_loop = builder.block
        position, alarm_masks = self._write_iteration(first_position, take_shortcuts=False)
        body = builder.block
        finished = builder.append_basic_block()
        # A phi is a value that is carried from one iteration to the next. It must begin its block.
        builder.position_at_start(body)
        earlier_bits = builder.phi(_LONG)
        builder.position_at_end(body)
        bits = earlier_bits
        for number, mask in enumerate(alarm_masks):
            bit = builder.select(self._math.any(mask), _LONG(alarm_bit(number)), _LONG(0))
            bits = builder.or_(bits, bit)
        earlier_bits.add_incoming(_LONG(0), before_loop)
        earlier_bits.add_incoming(bits, body)
        self._write_advance(position, body, finished)
        builder.position_at_end(finished)
        builder.ret(bits)

    def _write_iteration(
        self, first_position: Any, *, take_shortcuts: bool
    ) -> tuple[Any, list[Any]]:
        """Begin a loop's body, which computes the elements of one iteration and stores them.

        Return the loop's position, and a mask for each alarm, which has a true lane if the alarm
        goes off in this iteration. With ``take_shortcuts``, a "shortcut" node uses its cheap
        formula, which is valid only while no alarm goes off.
        """
        builder = self._builder
        before_loop = builder.block
        last_start = builder.sub(self._size, _LONG(self._width))
        body = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        position = builder.phi(_LONG)
        position.add_incoming(first_position, before_loop)
        # The last iteration overlaps the one before it, so that no remainder is left.
        start = builder.select(builder.icmp_signed("<", position, last_start), position, last_start)
        vectors = [
            _IterationVector(builder.add(start, _LONG(offset)), dict(self._invariants))
            for offset in range(0, self._width, _LANES)
        ]
        for node in self._nodes:
            for vector in vectors:
                if node.op == "shortcut" and take_shortcuts:
                    _, cheap = node.args
                    vector.values[node.index] = vector.values[cheap.index]
                elif node.index not in vector.values:
                    vector.values[node.index] = self._write_node(node, vector.values, vector.start)
        self._write_stores(vectors)
        alarm_masks = [
            reduce(builder.or_, [vector.values[test.index] for vector in vectors])
            for test in self._alarm_tests
        ]
        return position, alarm_masks

    def _write_stores(self, vectors: Sequence[_IterationVector]) -> None:
        """Store one iteration's outputs: the program's ``codes`` as bytes, the others as floats."""
        program = self._program
        code_indices = range(len(program.floats), len(program.floats) + len(program.codes))
        for output_index, output in enumerate(program.outputs):
            vector_type = _BYTES if output_index in code_indices else _FLOATS
            for vector in vectors:
                address = self._address(
                    len(self._uniform) + output_index, vector_type, vector.start
                )
                value = self._math.convert(vector.values[output.index], vector_type)
                self._builder.store(value, address, align=1)

    def _write_advance(self, position: Any, body: Any, finished: Any) -> None:
        """End an iteration: go back to ``body`` if elements are left, else on to ``finished``."""
        builder = self._builder
        next_position = builder.add(position, _LONG(self._width))
        position.add_incoming(next_position, builder.block)
        builder.cbranch(builder.icmp_signed("<", next_position, self._size), body, finished)

    def _write_node(self, node: Expr, values: dict[int, Any], start: Any) -> Any:
        """Write one node for the vector of elements that begins at ``start``, and return it.

        ``values`` maps the index of each node that is written already to its value.
        """
        if node.op == "constant":
            return self._math.constant(node.value)
        if node.op != "input":
            return self._math.apply(node.op, [values[arg.index] for arg in node.args])
        slot = node.value
        if self._uniform[slot]:
            number = self._builder.load(self._pointers[slot], typ=_FLOATS.element)
            return self._math.broadcast(number)
        return self._builder.load(self._address(slot, _FLOATS, start), align=1, typ=_FLOATS)

    def _address(self, slot: int, vector_type: Any, start: Any) -> Any:
        """Return the address of element ``start`` in the array at an argument slot.

        The slots count the kernel's inputs, and then its outputs.
        """
        return self._builder.gep(self._pointers[slot], [start], source_etype=vector_type.element)


# The operations on vectors, and the constants of the elementary functions.


class _SplitConstant(NamedTuple):
    """A constant as the sum of a ``head``, whose small multiples are exact, and a ``tail``."""

    head: float
    tail: float

    @classmethod
    def of(cls, exact: Decimal) -> "_SplitConstant":
        """Split a constant after its 30th binary place."""
        head = math.floor(float(exact) * 2**30) / 2**30
        return cls(head, float(exact - Decimal(head)))


def _economised(series: Sequence[float], span: tuple[float, float], term_count: int) -> list[float]:
    """Shorten a power series to ``term_count`` terms, by Chebyshev economisation over ``span``.

    ``series`` begins with the lowest power, and the result with the highest.
    """
    shorter = Polynomial(series).convert(span, Chebyshev).truncate(term_count)
    return [float(term) for term in shorter.convert(kind=Polynomial).coef[::-1]]


_LN2 = _SplitConstant.of(Decimal(2).ln())
_PI = _SplitConstant.of(Decimal("3.141592653589793238462643383279"))
_TAN_22_5_DEGREES = math.tan(math.pi / 8)
# A float64 has a sign bit, an exponent that is stored plus this bias, and the mantissa.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
# Adding this rounds a number to a whole one, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52

# Power series, with the highest power first. The lowest terms stay exact, so that exp(0) is 1.
# exp(x) in powers of x, up to |x| = ln(2) / 2:
_EXP_SPAN = 0.347
_EXP = [
    *_economised([1 / math.factorial(n) for n in range(2, 18)], (-_EXP_SPAN, _EXP_SPAN), 10),
    1.0,
    1.0,
]
# sin(x) / x, atan(x) / x and 2 atanh(x) / x, in powers of x**2:
_SIN = [(-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2)]
_ATAN = [*_economised([(-1) ** (k // 2) / k for k in range(3, 53, 2)], (0.0, 0.1716), 11), 1.0]
_ATANH = [*_economised([2 / k for k in range(3, 33, 2)], (0.0, 0.0295), 7), 2.0]


def _floats(value: Any) -> Any:
    """Return a Python number as a constant vector of floats. A vector comes back as it is."""
    if isinstance(value, float | int):
        return ir.Constant(_FLOATS, [float(value)] * _LANES)
    return value


def _longs(value: int) -> Any:
    """Return a constant vector with one 64-bit integer in every lane."""
    return ir.Constant(_LONGS, [value] * _LANES)


def _lane_numbers(numbers: Sequence[int]) -> Any:
    """Return the constant that tells a shuffle which lanes to take, and in which order."""
    return ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), list(numbers))


class _VectorMath:
    """The writer of LLVM operations on vectors, at the current position of ``builder``.

    A lane is one element of a vector. A *test* is a vector of booleans. It has 64 equal bits in
    each lane, as in the processor's own registers, since single bits would have to be repacked.
    """

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        """Write one operation of a traced graph on vectors, and return its result."""
        builder = self._builder
        if op in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[op])(*args)
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], *args)
        if op in _COMPARISONS:
            return builder.sext(builder.fcmp_ordered(_COMPARISONS[op], *args), _LONGS)
        if op == "not_equal":
            # "Unordered" makes it true for NaN, as in NumPy.
            return builder.sext(builder.fcmp_unordered("!=", *args), _LONGS)
        if op in ("variable", "shortcut"):
            return args[0]
        # Every other operation has a method of its name below, such as _exp.
        return getattr(self, f"_{op}")(*args)

    def broadcast(self, scalar: Any) -> Any:
        """Copy a float that is known only at run time into every lane of a vector."""
        in_first_lane = self._builder.insert_element(_floats(0.0), scalar, ir.IntType(32)(0))
        return self._builder.shuffle_vector(
            in_first_lane, in_first_lane, _lane_numbers([0] * _LANES)
        )

    def constant(self, value: float | bool) -> Any:
        """Return a constant vector: floats for a number, or lanes of 64 equal bits for a bool."""
        if isinstance(value, bool):
            return _longs(-1 if value else 0)
        return _floats(value)

    def any(self, test: Any) -> Any:
        """Return one bit that tells whether a boolean vector is true in any lane."""
        builder = self._builder
        # Folding the vector in halves, down to four lanes, spares packing all of them into bits.
        while test.type.count >= 8:
            half = test.type.count // 2
            lower = builder.shuffle_vector(test, test, _lane_numbers(range(half)))
            upper = builder.shuffle_vector(test, test, _lane_numbers(range(half, 2 * half)))
            test = builder.or_(lower, upper)
        packed = ir.IntType(test.type.count)
        return builder.icmp_unsigned("!=", builder.bitcast(self._as_bits(test), packed), packed(0))

    def convert(self, value: Any, vector_type: Any) -> Any:
        """Convert a vector to the floats or bytes of an output array. Booleans give 0 or 1."""
        builder = self._builder
        is_boolean = value.type == _LONGS
        if is_boolean:
            widen = builder.zext if vector_type == _BYTES else builder.uitofp
            return widen(self._as_bits(value), vector_type)
        return value if value.type == vector_type else builder.fptosi(value, vector_type)

    def _as_bits(self, test: Any) -> Any:
        """Narrow a boolean vector from 64 bits a lane to the one bit that LLVM's select takes."""
        # A true lane is -1, and Constant(..., None) is a vector of zeros.
        return self._builder.icmp_signed("<", test, ir.Constant(test.type, None))

    def _intrinsic(self, name: str, *args: Any) -> Any:
        """Call one of LLVM's built-in functions of floats, and declare it on its first use."""
        module = self._builder.module
        full_name = f"llvm.{name}.v{_LANES}f64"
        function = module.globals.get(full_name)
        if function is None:
            signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
            function = ir.Function(module, signature, full_name)
        return self._builder.call(function, [_floats(arg) for arg in args])

    def _multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        """Return ``a * b + c``, with one rounding if the processor can do that."""
        return self._intrinsic("fmuladd", a, b, c)

    def _if(self, x: Any, comparison: str, limit: Any, then: Any, otherwise: Any) -> Any:
        """Return ``then`` where ``x <comparison> limit``, else (also for NaN) ``otherwise``."""
        test = self._builder.fcmp_ordered(comparison, x, _floats(limit))
        return self._builder.select(test, _floats(then), _floats(otherwise))

    def _reduce_range(self, x: Any, period: _SplitConstant, shift: float = 0.0) -> tuple[Any, Any]:
        """Split ``x`` into ``(count - shift) * period + rest``, with a rest within half a period.

        Return integers that have the whole number ``count`` in their low bits, and the rest.
        """
        builder = self._builder
        per_period = 1 / (period.head + period.tail)
        # Adding _ROUNDER rounds to a whole number, which then stands in the low bits of the sum.
        if shift:
            rounded = builder.fadd(self._multiply_add(x, per_period, shift), _floats(_ROUNDER))
        else:
            rounded = self._multiply_add(x, per_period, _ROUNDER)
        periods = builder.fsub(rounded, _floats(_ROUNDER))
        if shift:
            periods = builder.fsub(periods, _floats(shift))
        # The period is subtracted in two parts, since the product with its head is exact.
        rest = self._multiply_add(periods, -period.head, x)
        rest = self._multiply_add(periods, -period.tail, rest)
        return builder.bitcast(rounded, _LONGS), rest

    def _where(self, test: Any, then: Any, otherwise: Any) -> Any:
        """Return ``then`` in the lanes where a test holds, and ``otherwise`` in the others."""
        return self._builder.select(self._as_bits(test), then, otherwise)

    def _polynomial(self, x: Any, *coefficients: Any) -> Any:
        """Evaluate a polynomial, whose highest power comes first, by Estrin's scheme.

        That joins terms in pairs, and its short chains of operations keep the processor busy.
        """
        terms = [_floats(coefficient) for coefficient in reversed(coefficients)]
        while len(terms) > 1:
            paired = [
                self._multiply_add(terms[n + 1], x, terms[n]) for n in range(0, len(terms) - 1, 2)
            ]
            if len(terms) % 2:
                paired.append(terms[-1])
            terms = paired
            x = self._builder.fmul(x, x)
        return terms[0]

    def _exp(self, x: Any) -> Any:
        """Return ``exp(x)`` as ``2**count * exp(rest)``, where ``x = count * ln(2) + rest``."""
        builder = self._builder
        # Beyond these the result is infinite, or 0, anyway.
        x = self._if(x, ">", 710.0, 710.0, x)
        x = self._if(x, "<", -746.0, -746.0, x)
        count, rest = self._reduce_range(x, _LN2)
        result = self._polynomial(rest, *_EXP)
        # 2**count is applied as two factors, each built from the bits of its exponent. A single
        # factor would overflow before the result does, and could not give a subnormal result.
        both_exponents = builder.add(count, _longs(2 * _EXPONENT_BIAS))
        half = builder.lshr(both_exponents, _longs(1))
        for exponent in (half, builder.sub(both_exponents, half)):
            power_of_two = builder.bitcast(builder.shl(exponent, _longs(_MANTISSA_BITS)), _FLOATS)
            result = builder.fmul(result, power_of_two)
        return result

    def _expm1(self, x: Any) -> Any:
        """Return ``exp(x) - 1``. Near 0 it is the series of exp without its first term."""
        near_zero = self._builder.fmul(x, self._polynomial(x, *_EXP[:-1]))
        elsewhere = self._builder.fsub(self._exp(x), _floats(1.0))
        return self._if(self._intrinsic("fabs", x), "<", _EXP_SPAN, near_zero, elsewhere)

    def _log(self, x: Any) -> Any:
        """Return the natural logarithm, which is -inf at 0 and NaN below.

        With ``x = m * 2**n`` and m between sqrt(1/2) and sqrt(2), it is
        ``n * ln(2) + 2 * atanh(s)``, where ``s = (m - 1) / (m + 1)``.
        """
        builder = self._builder
        # A subnormal number is first scaled up by 2**54, which is taken off n again below.
        is_subnormal = builder.fcmp_ordered("<", x, _floats(2.0**-1022))
        normal = builder.select(is_subnormal, builder.fmul(x, _floats(2.0**54)), x)
        bits = builder.bitcast(normal, _LONGS)
        # After this shift, the stored exponent steps at sqrt(1/2) and not at 1.
        bits_of_one = builder.bitcast(_floats(1.0), _LONGS)
        bits_of_root = builder.bitcast(_floats(math.sqrt(0.5)), _LONGS)
        shifted = builder.add(bits, builder.sub(bits_of_one, bits_of_root))
        mantissa = builder.and_(shifted, _longs(2**_MANTISSA_BITS - 1))
        m = builder.bitcast(builder.add(mantissa, bits_of_root), _FLOATS)
        # An integer in the low bits of 2**52 gives the float 2**52 plus that integer.
        exponent = builder.lshr(shifted, _longs(_MANTISSA_BITS))
        bits_of_offset = builder.bitcast(_floats(2.0**52), _LONGS)
        offset_n = builder.bitcast(builder.or_(exponent, bits_of_offset), _FLOATS)
        offset = 2.0**52 + _EXPONENT_BIAS
        offsets = builder.select(is_subnormal, _floats(offset + 54), _floats(offset))
        n = builder.fsub(offset_n, offsets)

        s = builder.fdiv(builder.fsub(m, _floats(1.0)), builder.fadd(m, _floats(1.0)))
        series = self._polynomial(builder.fmul(s, s), *_ATANH)
        result = self._multiply_add(n, math.log(2), builder.fmul(s, series))
        result = self._if(x, "<", math.inf, result, x)  # The logarithm of infinity is infinity.
        if_not_positive = self._if(x, "==", 0.0, -math.inf, math.nan)
        return self._if(x, ">", 0.0, result, if_not_positive)

    def _log1p(self, x: Any) -> Any:
        """Return ``log(1 + x)``, precisely also for a small x."""
        builder = self._builder
        total = builder.fadd(x, _floats(1.0))
        logarithm = self._log(total)
        # This quotient makes up for what the sum has lost by rounding.
        correction = builder.fdiv(x, builder.fsub(total, _floats(1.0)))
        result = self._if(x, "==", math.inf, x, builder.fmul(logarithm, correction))
        # If x is too small to change the sum at all, log(1 + x) is x.
        return self._if(total, "==", 1.0, x, result)

    def _power(self, base: Any, exponent: Any) -> Any:
        """Raise a base that is not negative to a power. ``1**y`` and ``x**0`` are always 1."""
        result = self._exp(self._builder.fmul(self._log(base), exponent))
        result = self._if(base, "==", 1.0, 1.0, result)
        return self._if(exponent, "==", 0.0, 1.0, result)

    def _floor(self, x: Any) -> Any:
        """Round down, by arithmetic, since older processors have no instruction for it."""
        builder = self._builder
        # From this size on every float is whole, so adding it and taking it off again rounds.
        all_whole = 2.0**_MANTISSA_BITS
        rounder = self._intrinsic("copysign", all_whole, x)
        nearest = builder.fsub(builder.fadd(x, rounder), rounder)
        below = builder.fsub(nearest, self._if(nearest, ">", x, 1.0, 0.0))
        return self._if(self._intrinsic("fabs", x), "<", all_whole, below, x)

    def _sin(self, x: Any, half_turns: float = 0.0) -> Any:
        """Return ``sin(x + half_turns * pi)``.

        It may lose precision for an ``x`` beyond a million. From 2**50 on it is NaN, since floats
        are then too far apart to tell where in a period ``x`` lies.
        """
        builder = self._builder
        count, rest = self._reduce_range(x, _PI, half_turns)
        result = builder.fmul(rest, self._polynomial(builder.fmul(rest, rest), *_SIN))
        # An odd number of half turns flips the sign.
        sign_bit = builder.shl(count, _longs(63))
        result = builder.bitcast(builder.xor(builder.bitcast(result, _LONGS), sign_bit), _FLOATS)
        return self._if(self._intrinsic("fabs", x), "<", 2.0**50, result, math.nan)

    def _cos(self, x: Any) -> Any:
        """Return the cosine, as the sine a quarter of a turn further."""
        return self._sin(x, half_turns=0.5)

    def _arctan2(self, y: Any, x: Any) -> Any:
        """Return the angle of the point (x, y). It is found in the first octant, then mirrored."""
        builder = self._builder
        abs_y = self._intrinsic("fabs", y)
        abs_x = self._intrinsic("fabs", x)
        smaller = self._if(abs_y, ">", abs_x, abs_x, abs_y)
        larger = self._if(abs_y, ">", abs_x, abs_y, abs_x)
        # The quotient of two zeros or two infinities would be NaN.
        slope_if_equal = self._if(smaller, "==", 0.0, 0.0, 1.0)
        slope = self._if(smaller, "==", larger, slope_if_equal, builder.fdiv(smaller, larger))

        # Above 22.5 degrees the angle is measured from 45 degrees, to keep the series short.
        slope_from_45 = builder.fdiv(
            builder.fsub(slope, _floats(1.0)), builder.fadd(slope, _floats(1.0))
        )
        rest = self._if(slope, ">", _TAN_22_5_DEGREES, slope_from_45, slope)
        start = self._if(slope, ">", _TAN_22_5_DEGREES, math.pi / 4, 0.0)
        angle = self._multiply_add(rest, self._polynomial(builder.fmul(rest, rest), *_ATAN), start)

        angle = self._if(abs_y, ">", abs_x, builder.fsub(_floats(math.pi / 2), angle), angle)
        sign_of_x = self._intrinsic("copysign", 1.0, x)
        angle = self._if(sign_of_x, "<", 0.0, builder.fsub(_floats(math.pi), angle), angle)
        return self._intrinsic("copysign", angle, y)
