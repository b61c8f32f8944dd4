"""What a traced function computes, and the plain way to run it."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler._trace import OPERATIONS, Expr, needed

# Takes flat float64 inputs and flat outputs. Returns a bit for each alarm that went off.
Runner = Callable[[Sequence[Array], Sequence[Array]], int]
# A derivative needs most of a long function's values until its end, so those are kept short.
_MANY_ARRAYS, _PIECE = 4096, 2048


class Program(NamedTuple):
    """Outputs by name, and unnamed ``rows`` of floats.

    Each alarm is a test, with whatever its caller wants to know when the test holds.
    """

    floats: dict[str, Expr]
    codes: dict[str, Expr]
    rows: list[Expr]
    alarms: list[tuple[Expr, Any]]

    @property
    def outputs(self) -> list[Expr]:
        return [*self.floats.values(), *self.codes.values(), *self.rows]


def interpret(program: Program) -> Runner:
    """The plain path: one NumPy call for each node."""
    kept = [*program.outputs, *(test for test, _ in program.alarms)]
    nodes = needed(kept)
    places = _places(nodes, kept)
    alarms = [places[test.index] for test, _ in program.alarms]
    results = [places[output.index] for output in program.outputs]
    known: list[Any] = [None] * (max(places.values()) + 1)
    slots = []
    steps: list[tuple[int, Callable[..., Any], Any]] = []
    for node in nodes:
        if node.op == "constant":
            known[places[node.index]] = np.asarray(node.value)
        elif node.op == "input":
            slots.append((places[node.index], node.value))
        else:
            function = OPERATIONS.get(node.op, np.asarray)
            first, *rest = (places[arg.index] for arg in node.args)
            pick = itemgetter(first, *rest) if rest else itemgetter(slice(first, first + 1))
            steps.append((places[node.index], function, pick))

    def run(inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        values = known.copy()
        for place, slot in slots:
            values[place] = inputs[slot]
        with np.errstate(all="ignore"):
            for place, function, pick in steps:
                values[place] = function(*pick(values))
        for output, place in zip(outputs, results, strict=True):
            output[...] = values[place]
        raised = 0
        for bit, place in enumerate(alarms):
            raised |= bool(np.count_nonzero(values[place])) << min(bit, 63)
        return raised

    if len(known) <= _MANY_ARRAYS:
        return run
    return partial(_in_pieces, run)


def _places(nodes: Sequence[Expr], kept: Sequence[Expr]) -> dict[int, int]:
    """Give each node a place in a list of values, reusing those that no later node reads."""
    last_reader = {arg.index: node.index for node in nodes for arg in node.args}
    given = {node.index for node in nodes if node.op in ("constant", "input")}
    lasting = given | {node.index for node in kept}
    places: dict[int, int] = {}
    free: list[int] = []
    unused = count()
    for node in nodes:
        for index in {arg.index for arg in node.args}:
            if last_reader[index] == node.index and index not in lasting:
                free.append(places[index])
        places[node.index] = free.pop() if free and node.index not in given else next(unused)
    return places


def _in_pieces(run: Runner, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
    """Run a program on a few elements at a time. An input of one element stands for all."""
    raised = 0
    for start in range(0, len(outputs[0]), _PIECE):
        piece = slice(start, start + _PIECE)
        own = [array if np.size(array) == 1 else array[piece] for array in inputs]
        raised |= run(own, [output[piece] for output in outputs])
    return raised
