"""Keeps what a function does as plain data, so that the function itself need go nowhere.

A recording can be compared, hashed and sent to a worker, which a lambda or a function in a notebook
cannot. It holds the values that the function's globals had when it was made.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xneon.compiler import _untraceable
from xneon.compiler._derivatives import gradient
from xneon.compiler._program import Program, interpret
from xneon.compiler._trace import COMPARISONS, Expr, Trace, needed

MOST_OPERATIONS = 20_000


class RecordedOperation(NamedTuple):
    """``args`` number earlier steps. ``value`` is an input's number, or a constant as text."""

    op: str
    args: tuple[int, ...]
    value: str


class Recording(NamedTuple):
    """The last step is the result."""

    steps: tuple[RecordedOperation, ...]

    @classmethod
    def of(cls, function: Callable[[Sequence[Expr]], Any], inputs: int) -> "Recording":
        graph = Trace(MOST_OPERATIONS)
        try:
            result = function([graph.input(slot) for slot in range(inputs)])
        except AttributeError as error:
            if not isinstance(error.obj, Expr):
                raise
            raise _untraceable.unknown_function_error(str(error.name)) from error
        if not isinstance(result, Expr):
            raise _untraceable.no_result_error(result)
        nodes = needed([result.as_number()])
        places = {node.index: place for place, node in enumerate(nodes)}
        return cls(
            tuple(
                RecordedOperation(n.op, tuple(places[a.index] for a in n.args), repr(n.value))
                for n in nodes
            )
        )

    def replay(self, inputs: Sequence[Expr], outcomes: Iterator[Expr] | None = None) -> Expr:
        """The result. With ``outcomes``, those stand for the comparisons."""
        graph, nodes = inputs[0].graph, list[Expr]()
        for op, args, value in self.steps:
            if op == "input":
                nodes.append(inputs[int(value)])
            elif op == "constant":
                nodes.append(
                    graph.lift(value == "True" if value in ("True", "False") else float(value))
                )
            elif outcomes is not None and op in COMPARISONS:
                nodes.append(next(outcomes))
            else:
                nodes.append(graph.apply(op, *(nodes[place] for place in args)))
        return nodes[-1]

    def blind_inputs(self) -> set[int]:
        """Those that a comparison reads, though nothing asks whether they are missing."""
        behind: list[set[int]] = []
        compared, asked = set[int](), set[int]()
        for op, args, value in self.steps:
            behind.append(
                {int(value)} if op == "input" else set().union(*(behind[a] for a in args))
            )
            is_finite = op == "less" and self.steps[args[1]].value == "inf"
            if is_finite or (op == "not_equal" and args[0] == args[1]):
                asked |= behind[-1]
            elif op in COMPARISONS:
                compared |= behind[-1]
        return compared - asked

    def at(self, points: Sequence[Any]) -> tuple[Any, list[Any]]:
        """The values and the derivatives at some points, in branches that are taken at random."""
        tests = sum(step.op in COMPARISONS for step in self.steps)
        coins = np.random.default_rng(0).integers(2, size=(tests, len(points[0])))
        graph = Trace()
        inputs = [graph.variable(graph.input(slot)) for slot in range(len(points))]
        result = self.replay(inputs, (graph.input(len(points) + n) != 0 for n in range(tests)))
        rows = [result, *(graph.lift(0.0) if d is None else d for d in gradient(result, inputs))]
        found = list(np.empty((len(rows), len(points[0]))))
        interpret(Program({}, {}, rows, []))([*points, *coins], found)
        return found[0], found[1:]
