"""Records a plain NumPy function as a graph of operations, and differentiates the graph.

A model is called once, with ``Expr`` objects in place of arrays. Equal operations on equal
arguments are one node, and operations on constants are done on the spot.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np


def _polynomial(x: Any, *coefficients: float) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)


# Every operation, with its meaning in NumPy.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negative": np.negative,
    "absolute": np.absolute,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "not_equal": np.not_equal,
    "logical_and": np.logical_and,
    "logical_or": np.logical_or,
    "logical_not": np.logical_not,
    "where": np.where,
    "polynomial": _polynomial,
    # The second is cheaper, and equals the first wherever none of a program's alarms goes off.
    "shortcut": lambda full, _: full,
}
_TESTS = frozenset(name for name in OPERATIONS if name.startswith(("l", "eq", "not"))) - {"log"}
_COMMUTE = frozenset({"add", "multiply", "logical_and", "logical_or"})


class Graph:
    """The nodes of one traced function, each after its arguments."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Expr] = {}

    def _node(self, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        key = (op, repr(value), *(arg.index for arg in args))
        if key not in self._nodes:
            self._nodes[key] = Expr(self, len(self._nodes), op, args, value)
        return self._nodes[key]

    def input(self, slot: int) -> "Expr":
        return self._node("input", value=slot)

    def lift(self, value: Any) -> "Expr":
        """A node for a number, or the node itself."""
        if isinstance(value, Expr):
            return value
        is_test = np.asarray(value).dtype == bool
        return self._node("constant", value=bool(value) if is_test else float(value))

    def variable(self, of: Any) -> "Expr":
        """A node equal to ``of`` that no simplification looks through, to differentiate by."""
        return self._node("variable", (self.lift(of),), len(self._nodes))

    def apply(self, op: str, *arguments: Any) -> "Expr":
        args = tuple(self.lift(argument) for argument in arguments)
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.lift(OPERATIONS[op](*(arg.value for arg in args)))
        if op in _COMMUTE:
            args = tuple(sorted(args, key=lambda arg: (arg.op == "constant", arg.index)))
        simpler = _simplified(op, args)
        return self._node(op, args) if simpler is None else self.lift(simpler)


def _simplified(op: str, args: tuple["Expr", ...]) -> Any:
    first, last = args[0], args[-1]
    if op == "where":
        if first.op == "constant":
            return args[1] if first.value else last
        return last if args[1] is last else _chosen_first(*args)
    if op == "add" and "negative" in (first.op, last.op):
        return first - last.args[0] if last.op == "negative" else last - first.args[0]
    if op == "shortcut":
        return first if first is last else None
    if op == "negative" and first.op == "negative":
        return first.args[0]
    if last.op != "constant":
        return None
    if op in ("logical_and", "logical_or"):
        return first if last.value == (op == "logical_and") else last
    if op == "divide" and last.value != 0:
        return first * (1 / last.value)
    if (op in ("add", "subtract") and last.value == 0) or (op == "multiply" and last.value == 1):
        return first
    if op == "multiply" and first.op == "multiply" and first.args[1].op == "constant":
        return first.args[0] * (first.args[1].value * last.value)
    return None


def _chosen_first(test: "Expr", then: "Expr", otherwise: "Expr") -> Any:
    """Where both branches do the same with two constants, it is done once, with the chosen one."""
    if then.op != otherwise.op or then.op not in ("add", "multiply"):
        return None
    (one, mine), (other, theirs) = then.args, otherwise.args
    if mine.op != "constant" or theirs.op != "constant":
        return None
    choose = partial(test.graph.apply, "where", test)
    return test.graph.apply(then.op, choose(one, other), choose(mine, theirs))


def _binary(op: str, *, swap: bool = False) -> Callable[["Expr", Any], "Expr"]:
    def method(self: "Expr", other: Any) -> "Expr":
        return self.graph.apply(op, *((other, self) if swap else (self, other)))

    return method


class Expr:
    """Stands in for an array: arithmetic, comparisons and NumPy's functions give new nodes."""

    __slots__ = ("args", "graph", "index", "op", "value")

    def __init__(
        self, graph: Graph, index: int, op: str, args: tuple["Expr", ...], value: Any
    ) -> None:
        self.graph, self.index, self.op, self.args, self.value = graph, index, op, args, value

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("multiply")
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", swap=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", swap=True)
    __lt__, __gt__ = _binary("less"), _binary("less", swap=True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", swap=True)
    __and__ = __rand__ = _binary("logical_and")
    __or__ = __ror__ = _binary("logical_or")
    __eq__ = _binary("equal")  # type: ignore[assignment]
    __ne__ = _binary("not_equal")  # type: ignore[assignment]

    def __neg__(self) -> "Expr":
        return self.graph.apply("negative", self)

    def __abs__(self) -> "Expr":
        return self.graph.apply("absolute", self)

    def __invert__(self) -> "Expr":
        return self.graph.apply("logical_not", self)

    def __pow__(self, power: Any) -> "Expr":
        if isinstance(power, int) and power > 0:
            return reduce(operator.mul, [self] * power)
        return self.graph.apply("exp", self.graph.apply("log", self) * power)

    def __rpow__(self, base: float) -> "Expr":
        return self.graph.apply("exp", self * math.log(base))

    def __bool__(self) -> bool:
        raise TypeError("A model cannot branch on its inputs; use np.where.")

    @property
    def is_test(self) -> bool:
        """Whether the node is true or false rather than a number."""
        if self.op == "where":
            return self.args[1].is_test
        if self.op == "shortcut":
            return self.args[0].is_test
        return self.op in _TESTS or isinstance(self.value, bool)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or kwargs or not (name in OPERATIONS or name in _COMPOSED):
            return NotImplemented
        if name in OPERATIONS:
            return self.graph.apply(name, *args)
        return _COMPOSED[name](*(self.graph.lift(arg) for arg in args))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where:
            return self.graph.apply("where", *args)
        if function is np.polyval:
            return self.graph.apply("polynomial", args[1], *args[0])
        return NotImplemented


_COMPOSED: dict[str, Callable[..., Any]] = {
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "square": lambda x: x * x,
    "isnan": lambda x: x != x,
    "isfinite": lambda x: abs(x) < math.inf,
    "maximum": lambda a, b: np.where((a < b) | (b != b), b, a),
    "minimum": lambda a, b: np.where((b < a) | (b != b), b, a),
}


def needed(outputs: Iterable[Expr]) -> list[Expr]:
    """The nodes that the outputs depend on, each after its arguments."""
    found: dict[int, Expr] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.index not in found:
            found[node.index] = node
            pending.extend(node.args)
    return [found[index] for index in sorted(found)]


def gradient(output: Expr, variables: Sequence[Expr]) -> list[Expr | None]:
    """The derivative of ``output`` by each variable; None where it does not depend on it."""
    nodes = needed([output])
    varying = {variable.index for variable in variables}
    for node in nodes:
        if not node.is_test and any(arg.index in varying for arg in node.args):
            varying.add(node.index)
    adjoints = {output.index: output.graph.lift(1.0)}
    for node in reversed(nodes):
        if node.index not in adjoints:
            continue
        for position, arg in enumerate(node.args):
            if arg.index in varying:
                term = _chain_rule(node, position, adjoints[node.index])
                adjoints[arg.index] = adjoints[arg.index] + term if arg.index in adjoints else term
    return [adjoints.get(variable.index) for variable in variables]


def _chain_rule(node: Expr, position: int, outer: Expr) -> Any:
    """``outer`` times the derivative of a node by one of its arguments."""
    args = node.args
    match node.op, position:
        case ("add" | "variable", _) | ("subtract", 0):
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
            return node.graph.apply("where", args[0] < 0, -outer, outer)
        case "sqrt", _:
            return outer * 0.5 / node
        case "exp", _:
            return outer * node
        case "log", _:
            return outer / args[0]
        case "sin", _:
            return outer * node.graph.apply("sin", args[0] + math.pi / 2)
        case "where", _:
            other = args[3 - position]
            # Where the other branch is NaN there is no result, so its derivative does not matter.
            if other.op == "constant" and math.isnan(other.value):
                return outer
            branches = (outer, 0.0) if position == 1 else (0.0, outer)
            return node.graph.apply("where", args[0], *branches)
    raise NotImplementedError(f"The derivative of {node.op} is not defined.")
