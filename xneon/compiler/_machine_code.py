"""Compile a traced program into one vectorised loop of machine code, with LLVM.

The C library's elementary functions take one number at a time, so they are written here as series
on a reduced range, good to the last one or two bits.

Compiling takes about a tenth of a second, so the code is kept in memory only. Arithmetic is IEEE
and is not reordered: only elementary functions and polynomials round otherwise than NumPy.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numpy.polynomial import Chebyshev, Polynomial

from xneon._typing import Array
from xneon.compiler._program import Program, Runner
from xneon.compiler._trace import Expr, needed

try:
    CPU_FEATURES: str = binding.get_host_cpu_features().flatten()
except RuntimeError:
    CPU_FEATURES = ""
# A turn of the loop fills four registers: with fewer, the processor waits on each long chain of
# operations. With AVX-512 they are four values, since the tests of a wider one would be repacked.
WIDTH, LANES = (32, 8) if "+avx512f" in CPU_FEATURES.split(",") else (16, 16)
FLOATS = ir.VectorType(ir.DoubleType(), LANES)
LONGS = ir.VectorType(ir.IntType(64), LANES)
BYTES = ir.VectorType(ir.IntType(8), LANES)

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
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
# Adding this rounds a number to a whole one, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS = 52


def _split(exact: Decimal) -> tuple[float, float]:
    """A constant as a head, whose small multiples are exact, and the remainder."""
    head = math.floor(float(exact) * 2**30) / 2**30
    return head, float(exact - Decimal(head))


_LN2 = _split(Decimal(2).ln())
_PI = _split(Decimal("3.141592653589793238462643383279"))


def _economised(series: Sequence[float], span: tuple[float, float], terms: int) -> list[float]:
    """Fewer terms that are as good within a span, by way of Chebyshev's. Highest power first."""
    fewer = Polynomial(series).convert(span, Chebyshev).truncate(terms)
    return [float(term) for term in fewer.convert(kind=Polynomial).coef[::-1]]


# The leading terms stay exact, so that exp(0) is 1.
_EXP = [*_economised([1 / math.factorial(n) for n in range(2, 18)], (-0.347, 0.347), 10), 1.0, 1.0]
_SIN = [(-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2)]
_TAN_EIGHTH = math.tan(math.pi / 8)
_ATAN = [*_economised([(-1) ** (k // 2) / k for k in range(3, 53, 2)], (0.0, 0.1716), 11), 1.0]
_ATANH = [*_economised([2 / k for k in range(3, 33, 2)], (0.0, 0.0295), 7), 2.0]


def splat(vector: Any, value: float) -> Any:
    return ir.Constant(vector, [value] * LANES)


class VectorMath:
    """Emits operations on vectors into one function.

    A test is a lane of 64 equal bits, as the processor has it; single bits would be repacked.
    """

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        if op in _INSTRUCTIONS:
            return getattr(self.b, _INSTRUCTIONS[op])(*args)
        if op in _COMPARISONS:
            return self.b.sext(self.b.fcmp_ordered(_COMPARISONS[op], *args), LONGS)
        if op == "not_equal":
            return self.b.sext(self.b.fcmp_unordered("!=", *args), LONGS)
        if op in ("sqrt", "absolute"):
            return self._intrinsic("sqrt" if op == "sqrt" else "fabs", *args)
        return args[0] if op in ("variable", "shortcut") else getattr(self, f"_{op}")(*args)

    def broadcast(self, scalar: Any) -> Any:
        first = self.b.insert_element(splat(FLOATS, 0.0), scalar, ir.IntType(32)(0))
        return self.b.shuffle_vector(first, first, _lanes([0] * LANES))

    def constant(self, value: float | bool) -> Any:
        return splat(LONGS, -value) if isinstance(value, bool) else splat(FLOATS, value)

    def any(self, tests: Any) -> Any:
        """Whether a test holds in any lane. Folding in halves spares packing the lanes."""
        while (lanes := tests.type.count // 2) >= 4:
            halves = (_lanes(range(first, first + lanes)) for first in (0, lanes))
            tests = self.b.or_(*(self.b.shuffle_vector(tests, tests, half) for half in halves))
        packed = ir.IntType(tests.type.count)
        return self.b.icmp_unsigned("!=", self.b.bitcast(self._holds(tests), packed), packed(0))

    def convert(self, value: Any, vector: Any) -> Any:
        if value.type == LONGS:
            return (self.b.zext if vector == BYTES else self.b.uitofp)(self._holds(value), vector)
        return value if value.type == vector else self.b.fptosi(value, vector)

    def _holds(self, tests: Any) -> Any:
        return self.b.icmp_signed("<", tests, ir.Constant(tests.type, None))

    def _where(self, tests: Any, then: Any, otherwise: Any) -> Any:
        return self.b.select(self._holds(tests), then, otherwise)

    def _intrinsic(self, name: str, *args: Any) -> Any:
        full = f"llvm.{name}.v{LANES}f64"
        function = self.b.module.globals.get(full) or ir.Function(
            self.b.module, ir.FunctionType(FLOATS, [FLOATS] * len(args)), full
        )
        return self.b.call(function, [_floats(arg) for arg in args])

    def _fma(self, a: Any, b: Any, c: Any) -> Any:
        return self._intrinsic("fmuladd", a, b, c)

    def _unless(self, x: Any, comparison: str, limit: Any, then: Any, otherwise: Any) -> Any:
        test = self.b.fcmp_ordered(comparison, x, _floats(limit))
        return self.b.select(test, _floats(then), _floats(otherwise))

    def _polynomial(self, x: Any, *coefficients: Any) -> Any:
        """Estrin's scheme, whose short chains keep the processor busy. Highest power first."""
        terms = [_floats(coefficient) for coefficient in reversed(coefficients)]
        while len(terms) > 1:
            pairs = [terms[first : first + 2] for first in range(0, len(terms), 2)]
            terms = [self._fma(pair[1], x, pair[0]) if pair[1:] else pair[0] for pair in pairs]
            x = self.b.fmul(x, x)
        return terms[0]

    def _reduced(self, x: Any, period: tuple[float, float], shift: float = 0.0) -> tuple[Any, Any]:
        """``x`` as ``count - shift`` periods and a rest. The count is in the low bits."""
        if shift:
            rounded = self.b.fadd(self._fma(x, 1 / sum(period), shift), _floats(_ROUNDER))
        else:
            rounded = self._fma(x, 1 / sum(period), _ROUNDER)
        count = self.b.fsub(rounded, _floats(_ROUNDER))
        count = self.b.fsub(count, _floats(shift)) if shift else count
        rest = self._fma(count, -period[1], self._fma(count, -period[0], x))
        return self.b.bitcast(rounded, LONGS), rest

    def _exp(self, x: Any) -> Any:
        b = self.b
        x = self._unless(x, ">", 710.0, 710.0, x)
        x = self._unless(x, "<", -746.0, -746.0, x)
        count, rest = self._reduced(x, _LN2)
        result = self._polynomial(rest, *_EXP)
        # Two powers of two, as one would overflow before the result does, and miss subnormals.
        biased = b.add(count, splat(LONGS, 2 * 1023))
        half = b.lshr(biased, splat(LONGS, 1))
        for exponent in (half, b.sub(biased, half)):
            power = b.bitcast(b.shl(exponent, splat(LONGS, _MANTISSA_BITS)), FLOATS)
            result = b.fmul(result, power)
        return result

    def _expm1(self, x: Any) -> Any:
        near_zero = self.b.fmul(x, self._polynomial(x, *_EXP[:-1]))
        far = self.b.fsub(self._exp(x), _floats(1.0))
        return self._unless(self._intrinsic("fabs", x), "<", 0.347, near_zero, far)

    def _log1p(self, x: Any) -> Any:
        """The quotient makes up for what the sum has lost by rounding."""
        total = self.b.fadd(x, _floats(1.0))
        result = self.b.fmul(self._log(total), self.b.fdiv(x, self.b.fsub(total, _floats(1.0))))
        return self._unless(total, "==", 1.0, x, self._unless(x, "==", math.inf, x, result))

    def _power(self, base: Any, exponent: Any) -> Any:
        result = self._exp(self.b.fmul(self._log(base), exponent))
        return self._unless(exponent, "==", 0.0, 1.0, self._unless(base, "==", 1.0, 1.0, result))

    def _floor(self, x: Any) -> Any:
        """Older processors have no instruction for it."""
        rounder = self._intrinsic("copysign", 2.0**_MANTISSA_BITS, x)
        nearest = self.b.fsub(self.b.fadd(x, rounder), rounder)
        below = self.b.fsub(nearest, self._unless(nearest, ">", x, 1.0, 0.0))
        return self._unless(self._intrinsic("fabs", x), "<", 2.0**_MANTISSA_BITS, below, x)

    def _log(self, x: Any) -> Any:
        b = self.b
        subnormal = b.fcmp_ordered("<", x, _floats(2.0**-1022))
        bits = b.bitcast(b.select(subnormal, b.fmul(x, _floats(2.0**54)), x), LONGS)
        # x = m 2^n with m between sqrt(1/2) and sqrt(2); then log(m) = 2 atanh((m - 1) / (m + 1)).
        one, root = (b.bitcast(_floats(value), LONGS) for value in (1.0, math.sqrt(0.5)))
        shifted = b.add(bits, b.sub(one, root))
        m = b.bitcast(b.add(b.and_(shifted, splat(LONGS, 2**_MANTISSA_BITS - 1)), root), FLOATS)
        exponent = b.lshr(shifted, splat(LONGS, _MANTISSA_BITS))
        n = b.bitcast(b.or_(exponent, b.bitcast(_floats(2.0**52), LONGS)), FLOATS)
        n = b.fsub(n, b.select(subnormal, _floats(2.0**52 + 1077), _floats(2.0**52 + 1023)))
        s = b.fdiv(b.fsub(m, _floats(1.0)), b.fadd(m, _floats(1.0)))
        series = self._polynomial(b.fmul(s, s), *_ATANH)
        result = self._fma(n, math.log(2), b.fmul(s, series))
        result = self._unless(x, "<", math.inf, result, x)
        return self._unless(x, ">", 0.0, result, self._unless(x, "==", 0.0, -math.inf, math.nan))

    def _sin(self, x: Any, half_turns: float = 0.0) -> Any:
        """It may lose precision beyond a million, and is NaN where a float cannot tell the turn."""
        count, rest = self._reduced(x, _PI, half_turns)
        result = self.b.fmul(rest, self._polynomial(self.b.fmul(rest, rest), *_SIN))
        sign = self.b.shl(count, splat(LONGS, 63))
        result = self.b.bitcast(self.b.xor(self.b.bitcast(result, LONGS), sign), FLOATS)
        return self._unless(self._intrinsic("fabs", x), "<", 2.0**50, result, math.nan)

    def _cos(self, x: Any) -> Any:
        return self._sin(x, half_turns=0.5)

    def _arctan2(self, y: Any, x: Any) -> Any:
        """The angle within the first octant, which is then mirrored into its own."""
        b, up, across = self.b, self._intrinsic("fabs", y), self._intrinsic("fabs", x)
        low, high = (self._unless(up, ">", across, *pair) for pair in ((across, up), (up, across)))
        slope = self._unless(
            low, "==", high, self._unless(low, "==", 0.0, 0.0, 1.0), b.fdiv(low, high)
        )
        turned = b.fdiv(b.fsub(slope, _floats(1.0)), b.fadd(slope, _floats(1.0)))
        rest = self._unless(slope, ">", _TAN_EIGHTH, turned, slope)
        start = self._unless(slope, ">", _TAN_EIGHTH, math.pi / 4, 0.0)
        angle = self._fma(rest, self._polynomial(b.fmul(rest, rest), *_ATAN), start)
        angle = self._unless(up, ">", across, b.fsub(_floats(math.pi / 2), angle), angle)
        side = self._intrinsic("copysign", 1.0, x)
        angle = self._unless(side, "<", 0.0, b.fsub(_floats(math.pi), angle), angle)
        return self._intrinsic("copysign", angle, y)


def _lanes(numbers: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), list(numbers))


def _floats(value: Any) -> Any:
    return splat(FLOATS, float(value)) if isinstance(value, float | int) else value


_LONG, _POINTER = ir.IntType(64), ir.PointerType()
_compiling = threading.Lock()


def compile_program(program: Program, uniform: tuple[bool, ...]) -> Runner:
    """A runner for the program. A ``uniform`` input is one number for all elements."""
    # A value and its flag alone leave registers free for more chains of operations.
    width = WIDTH + (WIDTH // 2 // LANES * LANES if len(program.outputs) <= 2 else 0)
    with _compiling:
        module = binding.parse_assembly(str(_Emitter(program, uniform, width).module))
        engine = binding.create_mcjit_compiler(module, _target()())
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    # ctypes releases the GIL for the call.
    kernel = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_int64, ctypes.c_void_p)(address)

    def run(inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        size = len(outputs[0])
        if size < width:
            padded = [np.resize(output, width) for output in outputs]
            raised = run([np.resize(array, width) for array in inputs], padded)
            for output, full in zip(outputs, padded, strict=True):
                output[:] = full[:size]
            return raised
        pointers = [array.ctypes.data for array in (*inputs, *outputs)]
        return int(kernel(size, (ctypes.c_void_p * len(pointers))(*pointers)))

    run.engine = engine  # type: ignore[attr-defined]  # It owns the machine code.
    return run


@cache
def _target() -> Callable[[], Any]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    cpu = binding.get_host_cpu_name()
    return lambda: target.create_target_machine(cpu=cpu, features=CPU_FEATURES, opt=2, jit=True)


class _Emitter:
    """``kernel(size, pointers)``, for at least `width` elements. It returns the alarms' bits.

    Alarms are rare. So a first loop takes the shortcuts that hold while none goes off, and does not
    tell them apart. From the first alarm on, a second loop does all.
    """

    def __init__(self, program: Program, uniform: tuple[bool, ...], width: int) -> None:
        self._program, self._uniform, self._width = program, uniform, width
        self._tests = [test for test, _ in program.alarms]
        self.module = ir.Module()
        signature = ir.FunctionType(_LONG, [_LONG, _POINTER])
        function = ir.Function(self.module, signature, "kernel")
        self._size, table = function.args
        self._b = b = ir.IRBuilder(function.append_basic_block())
        self._math = VectorMath(b)
        slots = range(len(uniform) + len(program.outputs))
        self._pointers = [
            b.load(b.gep(table, [_LONG(slot)], source_etype=_POINTER), typ=_POINTER)
            for slot in slots
        ]
        self._fixed: dict[int, Any] = {}
        for node in needed([*program.outputs, *self._tests]):
            varies = node.op == "input" and not uniform[node.value]
            if not varies and all(arg.index in self._fixed for arg in node.args):
                self._fixed[node.index] = self._emit(node, self._fixed, None)
        self._full_loop(self._calm_loop())

    def _calm_loop(self) -> Any:
        """The position at which it gives up."""
        b = self._b
        position, tests = self._begin_loop(_LONG(0), calm=True)
        body = b.block
        going_on, done, alarmed = (b.append_basic_block() for _ in range(3))
        b.cbranch(
            self._math.any(reduce(b.or_, tests, self._math.constant(False))), alarmed, going_on
        )
        with b.goto_block(going_on):
            self._end_loop(position, body, done)
        with b.goto_block(done):
            b.ret(_LONG(0))
        b.position_at_end(alarmed)
        return position

    def _full_loop(self, first: Any) -> None:
        b, before = self._b, self._b.block
        position, tests = self._begin_loop(first, calm=False)
        body, done = b.block, b.append_basic_block()
        b.position_at_start(body)
        raised = now_raised = b.phi(_LONG)
        b.position_at_end(body)
        for bit, test in enumerate(tests):
            mark = b.select(self._math.any(test), _LONG(1 << min(bit, 63)), _LONG(0))
            now_raised = b.or_(now_raised, mark)
        raised.add_incoming(_LONG(0), before)
        raised.add_incoming(now_raised, body)
        self._end_loop(position, body, done)
        b.position_at_end(done)
        b.ret(now_raised)

    def _begin_loop(self, first: Any, *, calm: bool) -> tuple[Any, list[Any]]:
        """Work out and store one turn's elements. Returns their position, and the alarms' tests."""
        b, program, before = self._b, self._program, self._b.block
        last, body = b.sub(self._size, _LONG(self._width)), b.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        position = b.phi(_LONG)
        position.add_incoming(first, before)
        # The last vector overlaps the one before it, so that no remainder is left.
        start = b.select(b.icmp_signed("<", position, last), position, last)
        parts = [(b.add(start, _LONG(n)), dict(self._fixed)) for n in range(0, self._width, LANES)]
        for node, (start, values) in product(needed([*program.outputs, *self._tests]), parts):
            if node.op == "shortcut" and calm:
                values[node.index] = values[node.args[1].index]
            elif node.index not in values:
                values[node.index] = self._emit(node, values, start)
        codes = range(len(program.floats), len(program.floats) + len(program.codes))
        for (number, output), (start, values) in product(enumerate(program.outputs), parts):
            vector = BYTES if number in codes else FLOATS
            target = self._element(len(self._uniform) + number, vector, start)
            b.store(self._math.convert(values[output.index], vector), target, align=1)
        held = [[values[test.index] for _, values in parts] for test in self._tests]
        return position, [reduce(b.or_, each) for each in held]

    def _end_loop(self, position: Any, body: Any, done: Any) -> None:
        following = self._b.add(position, _LONG(self._width))
        position.add_incoming(following, self._b.block)
        self._b.cbranch(self._b.icmp_signed("<", following, self._size), body, done)

    def _element(self, slot: int, vector: Any, start: Any) -> Any:
        return self._b.gep(self._pointers[slot], [start], source_etype=vector.element)

    def _emit(self, node: Expr, values: dict[int, Any], start: Any) -> Any:
        if node.op == "constant":
            return self._math.constant(node.value)
        if node.op != "input":
            return self._math.apply(node.op, [values[arg.index] for arg in node.args])
        if self._uniform[node.value]:
            return self._math.broadcast(
                self._b.load(self._pointers[node.value], typ=FLOATS.element)
            )
        return self._b.load(self._element(node.value, FLOATS, start), align=1, typ=FLOATS)
