"""Differentiate a traced graph, keep it as plain data, and run it with NumPy.

A recording can be compared, hashed and sent to a worker, which a lambda or a function in a notebook
cannot. It holds the values that the function's globals had when it was made.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from xneon._typing import Array
from xneon.compiler import _trace
from xneon.compiler._trace import COMPARISONS, OPERATIONS, Expr, Trace, needed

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


class _DerivativeTerm(NamedTuple):
    """A part of a derivative that counts only where its branch is ``taken``.

    Elsewhere it may be NaN, as that of a root is below 0, so it is cut off and not multiplied by 0.
    """

    taken: Expr
    size: Expr

    def everywhere(self) -> Expr:
        return self.size.graph.apply("where", self.taken, self.size, 0.0)


def gradient(output: Expr, variables: Sequence[Expr]) -> list[Expr | None]:
    """The derivative of ``output`` by each variable; None where it does not depend on it."""
    nodes, lift = needed([output]), output.graph.lift
    varying = {variable.index for variable in variables}
    for node in nodes:
        is_step = node.is_test or node.op == "floor"
        if not is_step and any(arg.index in varying for arg in node.args):
            varying.add(node.index)
    terms = defaultdict(list, {output.index: [_DerivativeTerm(lift(True), lift(1.0))]})
    for node in (node for node in reversed(nodes) if node.index in terms):
        taken, outer = _total(terms[node.index])
        for position, arg in enumerate(node.args):
            if arg.index in varying:
                size = lift(_chain_rule(node, position, outer))
                terms[arg.index].append(_DerivativeTerm(taken & _branch(node, position), size))
    return [_total(terms[v.index]).everywhere() if v.index in terms else None for v in variables]


def _total(terms: Sequence[_DerivativeTerm]) -> _DerivativeTerm:
    by_branch: dict[int, _DerivativeTerm] = {}
    for term in terms:
        known = by_branch.get(term.taken.index)
        by_branch[term.taken.index] = (
            _DerivativeTerm(term.taken, known.size + term.size) if known else term
        )
    first, *others = by_branch.values()
    if not others:
        return first
    taken = reduce(operator.or_, (term.taken for term in others), first.taken)
    return _DerivativeTerm(taken, sum((term.everywhere() for term in others), first.everywhere()))


def _branch(node: Expr, position: int) -> Any:
    """Where a node depends on one of its arguments."""
    if node.op != "where":
        return True
    other = node.args[3 - position]
    # Where the other branch is NaN there is no result, so its derivative does not matter.
    if other.op == "constant" and math.isnan(other.value):
        return True
    return node.args[0] if position == 1 else ~node.args[0]


def _chain_rule(node: Expr, position: int, outer: Any) -> Any:
    """``outer`` times the derivative of a node by one of its arguments."""
    args: Sequence[Any] = node.args
    x, apply = args[0], node.graph.apply
    match node.op, position:
        case ("add" | "variable" | "where", _) | ("subtract", 0):
            return outer
        case "subtract" | "negative", _:
            return -outer
        case "multiply", _:
            return outer * args[1 - position]
        case "divide", 0:
            return outer / args[1]
        case "divide", _:
            return -(outer / args[1] * node)
        case "absolute", _:
            return np.where(x < 0, -outer, outer)
        case "sqrt", _:
            return outer * 0.5 / node
        case "exp" | "expm1", _:
            return outer * np.exp(x)
        case "log", _:
            return outer / x
        case "log1p", _:
            return outer / (1 + x)
        case "power", 0:
            at_zero = np.where(args[1] > 1, 0.0, np.where(args[1] == 1, 1.0, np.inf))
            return outer * args[1] * np.where(x == 0, at_zero, node / x)
        case "power", _:
            return outer * np.where(node == 0, 0.0, node * np.log(x))
        case "sin", _:
            return outer * np.cos(x)
        case "cos", _:
            return -outer * np.sin(x)
        case "arctan2", _:
            return outer * (-x if position else args[1]) / (x * x + args[1] * args[1])
        case "polynomial", 0:
            slopes = [c * (len(args) - 2 - n) for n, c in enumerate(args[1:-1])]
            return outer * apply("polynomial", x, *slopes or [0.0])
        case "polynomial", _:
            return outer * x ** (len(args) - 1 - position)
    raise NotImplementedError(f"The derivative of {node.op} is not defined.")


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
            raise _trace.unknown_function_error(str(error.name)) from error
        if not isinstance(result, Expr):
            raise _trace.no_result_error(result)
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
