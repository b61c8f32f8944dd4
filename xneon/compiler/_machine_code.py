"""The fast path: turns a traced program into one vectorised loop of machine code, with LLVM.

Compiling takes about a tenth of a second, so the code is kept in memory only. Arithmetic is IEEE
and is not reordered: only ``exp``, ``log``, ``sin`` and polynomials round otherwise than NumPy.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir

from xneon._typing import Array
from xneon.compiler._program import Program, Runner
from xneon.compiler._trace import Expr, needed
from xneon.compiler._vector_math import BYTES, CPU_FEATURES, FLOATS, WIDTH, VectorMath

_LONG = ir.IntType(64)
_compiling = threading.Lock()


def compile_program(program: Program, uniform: tuple[bool, ...]) -> Runner:
    """A runner for the program. A ``uniform`` input is one number for all elements."""
    with _compiling:
        module = binding.parse_assembly(str(_loop(program, uniform)))
        engine = binding.create_mcjit_compiler(module, _target()())
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    # ctypes releases the GIL for the call.
    kernel = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_int64, ctypes.c_void_p)(address)

    def run(inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        size = len(outputs[0])
        if size < WIDTH:
            padded = [np.resize(output, WIDTH) for output in outputs]
            raised = run([np.resize(array, WIDTH) for array in inputs], padded)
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


def _loop(program: Program, uniform: tuple[bool, ...]) -> Any:
    """``kernel(size, pointers)``, for at least one vector. It returns the alarms' bits."""
    module = ir.Module()
    address = ir.IntType(8).as_pointer()
    function = ir.Function(module, ir.FunctionType(_LONG, [_LONG, address.as_pointer()]), "kernel")
    size, table = function.args
    entry, body, done = (function.append_basic_block() for _ in range(3))
    builder = ir.IRBuilder(entry)
    math = VectorMath(builder)
    count = len(uniform) + len(program.outputs)
    pointers = [builder.load(builder.gep(table, [_LONG(slot)])) for slot in range(count)]
    values: dict[int, Any] = {}

    def element(slot: int, vector: Any, start: Any) -> Any:
        first = builder.bitcast(pointers[slot], vector.element.as_pointer())
        return builder.bitcast(builder.gep(first, [start]), vector.as_pointer())

    def emit(node: Expr, start: Any) -> None:
        if node.op == "constant":
            value = math.constant(node.value)
        elif node.op != "input":
            value = math.apply(node.op, [values[arg.index] for arg in node.args])
        elif uniform[node.value]:
            first = builder.bitcast(pointers[node.value], FLOATS.element.as_pointer())
            value = math.broadcast(builder.load(first))
        else:
            value = builder.load(element(node.value, FLOATS, start), align=1)
        values[node.index] = value

    tests = [test for test, _ in program.alarms]
    nodes = needed([*program.outputs, *tests])
    for node in nodes:
        varies = node.op == "input" and not uniform[node.value]
        if not varies and all(arg.index in values for arg in node.args):
            emit(node, None)
    last = builder.sub(size, _LONG(WIDTH))
    builder.branch(body)

    builder.position_at_end(body)
    position, raised = builder.phi(_LONG), builder.phi(_LONG)
    # The last vector overlaps the one before it, so that no remainder is left.
    start = builder.select(builder.icmp_signed("<", position, last), position, last)
    for node in nodes:
        if node.index not in values:
            emit(node, start)
    codes = range(len(program.floats), len(program.floats) + len(program.codes))
    for number, output in enumerate(program.outputs):
        vector = BYTES if number in codes else FLOATS
        target = element(len(uniform) + number, vector, start)
        builder.store(math.convert(values[output.index], vector), target, align=1)
    now_raised = raised
    for bit, test in enumerate(tests):
        mark = builder.select(math.any(values[test.index]), _LONG(1 << min(bit, 63)), _LONG(0))
        now_raised = builder.or_(now_raised, mark)
    following = builder.add(position, _LONG(WIDTH))
    for phi, first, later in ((position, _LONG(0), following), (raised, _LONG(0), now_raised)):
        phi.add_incoming(first, entry)
        phi.add_incoming(later, body)
    builder.cbranch(builder.icmp_signed("<", following, size), body, done)

    builder.position_at_end(done)
    builder.ret(now_raised)
    return module
