"""The fast path: turns a traced program into one vectorised loop of machine code, with LLVM.

Compiling takes about a tenth of a second, so the code is kept in memory only. Arithmetic is IEEE
and is not reordered: only elementary functions and polynomials round otherwise than NumPy.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
from llvmlite import binding, ir

from xneon._typing import Array
from xneon.compiler._program import Program, Runner
from xneon.compiler._trace import Expr, needed
from xneon.compiler._vector_math import BYTES, CPU_FEATURES, FLOATS, LANES, WIDTH, VectorMath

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
