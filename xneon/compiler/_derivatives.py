"""Differentiates a traced graph, by the chain rule in reverse."""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xneon.compiler._trace import Expr, needed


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
