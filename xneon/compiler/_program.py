"""Run a traced graph with NumPy, differentiate it, and keep it as plain data.

The three parts of the file are ``Program`` with ``interpret``, then ``gradient``, then
``Recording``.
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
from xneon.compiler._trace import (
    COMPARISONS,
    OPERATIONS,
    Expr,
    Trace,
    no_result_error,
    required_nodes,
    unknown_function_error,
)

# A function that runs a program. It takes flat float64 inputs, by their argument slots, and
# fills flat outputs, in the order of ``Program.outputs``. It returns an integer in which the
# ``alarm_bit`` of each alarm that went off is set.
Runner = Callable[[Sequence[Array], Sequence[Array]], int]

# A derivative needs most of a long function's values until its end. So a program that holds more
# arrays than this at once is run on short pieces of its inputs, to limit its memory.
_MANY_ARRAYS = 4096
_PIECE_LENGTH = 2048
# The limit on a user's own equation.
_MAX_RECORDED_OPERATIONS = 20_000


class Alarm(NamedTuple):
    """A test on each element, for which a program reports only whether it held anywhere.

    ``reason`` is any object, such as a warning's text. The caller gets it back if the test held.
    """

    test: Expr
    reason: Any


class Program(NamedTuple):
    """The formulas for all the outputs of one element, as nodes of one traced graph.

    ``floats`` are named float64 outputs, and ``codes`` are named int8 outputs. ``rows`` are further
    float64 outputs without names, such as the rows of an uncertainty budget. ``alarms`` are tests
    for which a run reports only whether they held for any element.
    """

    floats: dict[str, Expr]
    codes: dict[str, Expr]
    rows: list[Expr]
    alarms: list[Alarm]

    @property
    def outputs(self) -> list[Expr]:
        """The floats, codes and rows, in the order in which a runner fills them."""
        return [*self.floats.values(), *self.codes.values(), *self.rows]

    def raised_alarms(self, bits: int) -> list[Any]:
        """List the reasons of the alarms that went off, from the bit mask that a run returned."""
        if not bits:
            return []
        return [
            alarm.reason for number, alarm in enumerate(self.alarms) if bits & alarm_bit(number)
        ]


def alarm_bit(number: int) -> int:
    """Return the bit mask for a program's n-th alarm. All from the 64th on share the last bit."""
    return 1 << min(number, 63)


def interpret(program: Program) -> Runner:
    """Make a function that runs a program without a compiler, by one NumPy call for each node.

    The function takes flat input arrays, fills flat output arrays, and returns a bit mask of the
    alarms that went off.
    """
    final_nodes = [*program.outputs, *(alarm.test for alarm in program.alarms)]
    nodes = required_nodes(final_nodes)
    # A run keeps its arrays in one list. A node's "place" is its index in that list.
    places = _assign_places(nodes, final_nodes)
    output_places = [places[output.index] for output in program.outputs]
    alarm_places = [
        (alarm_bit(number), places[alarm.test.index]) for number, alarm in enumerate(program.alarms)
    ]
    initial_values: list[Any] = [None] * (max(places.values()) + 1)
    input_places = []
    steps: list[tuple[int, Callable[..., Any], Any]] = []
    for node in nodes:
        place = places[node.index]
        if node.op == "constant":
            initial_values[place] = np.asarray(node.value)
        elif node.op == "input":
            input_places.append((place, node.value))  # The value is its position among the inputs.
        else:
            # A "variable" is no operation, and passes its argument on.
            function = OPERATIONS.get(node.op, np.asarray)
            steps.append((place, function, _getter([places[arg.index] for arg in node.args])))

    def run(inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        """Fill the outputs, and return the bits of the alarms that went off."""
        values = initial_values.copy()
        for place, slot in input_places:
            values[place] = inputs[slot]
        with np.errstate(all="ignore"):
            for place, function, get_arguments in steps:
                values[place] = function(*get_arguments(values))
        for output, place in zip(outputs, output_places, strict=True):
            output[...] = values[place]
        raised = 0
        for bit, place in alarm_places:
            if np.count_nonzero(values[place]):
                raised |= bit
        return raised

    # A program that holds very many arrays at once is run on short pieces, to limit its memory.
    if len(initial_values) <= _MANY_ARRAYS:
        return run
    return partial(_run_in_pieces, run)


def _assign_places(nodes: Sequence[Expr], final_nodes: Sequence[Expr]) -> dict[int, int]:
    """Map each node's index to a place, the position of its array in the interpreter's list.

    A place is used again once no later node reads it, which frees the array that it held. The
    constants, the inputs and the ``final_nodes`` keep their places to the end.
    """
    last_reader = {arg.index: node.index for node in nodes for arg in node.args}
    set_at_start = {node.index for node in nodes if node.op in ("constant", "input")}
    kept_to_end = set_at_start | {node.index for node in final_nodes}
    places: dict[int, int] = {}
    free_places: list[int] = []
    new_places = count()
    for node in nodes:
        for index in {arg.index for arg in node.args}:
            if last_reader[index] == node.index and index not in kept_to_end:
                free_places.append(places[index])
        if free_places and node.index not in set_at_start:
            places[node.index] = free_places.pop()
        else:
            places[node.index] = next(new_places)
    return places


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Make a fast function that takes the items at these positions from a list, as a sequence."""
    if len(places) == 1:
        # With one number, itemgetter would return the bare item.
        return itemgetter(slice(places[0], places[0] + 1))
    return itemgetter(*places)


def _run_in_pieces(run: Runner, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
    """Run a program on a few elements at a time, and return the bit mask of the raised alarms.

    An input of one element stands for all elements, and so is passed whole to each piece.
    """
    raised = 0
    for start in range(0, len(outputs[0]), _PIECE_LENGTH):
        piece = slice(start, start + _PIECE_LENGTH)
        piece_inputs = [array if np.size(array) == 1 else array[piece] for array in inputs]
        raised |= run(piece_inputs, [output[piece] for output in outputs])
    return raised


class _DerivativeTerm(NamedTuple):
    """A term of a derivative that counts only where its branch of an ``np.where`` is ``taken``.

    Elsewhere its ``value`` may be NaN, like the derivative of a square root at a negative number.
    So there the term must be replaced by 0, since multiplying it by 0 would leave NaN.
    """

    taken: Expr
    value: Expr

    def zero_elsewhere(self) -> Expr:
        """Return the term's value where its branch is taken, and 0 elsewhere."""
        return self.value.graph.apply("where", self.taken, self.value, 0.0)


def gradient(output: Expr, variables: Sequence[Expr]) -> list[Expr | None]:
    """Return the derivative of ``output`` by each variable, or None if it does not depend on it.

    The derivatives are new nodes of the same graph. The chain rule is applied from the output
    backwards, so that one pass gives them all. Comparisons, logic and ``floor`` count as constant.
    """
    nodes = required_nodes([output])
    lift = output.graph.lift
    varying_indices = {variable.index for variable in variables}
    for node in nodes:
        is_stepwise = node.is_test or node.op == "floor"
        if not is_stepwise and any(arg.index in varying_indices for arg in node.args):
            varying_indices.add(node.index)

    # The terms of d(output)/d(node), by the node's index. Each use of a node adds a term.
    terms = defaultdict(list, {output.index: [_DerivativeTerm(lift(True), lift(1.0))]})
    for node in reversed(nodes):
        if node.index not in terms:
            continue
        outer = _add_terms(terms[node.index])
        for position, arg in enumerate(node.args):
            if arg.index in varying_indices:
                value = lift(_chain_rule(node, position, outer.value))
                taken = outer.taken & _where_argument_is_used(node, position)
                terms[arg.index].append(_DerivativeTerm(taken, value))
    return [
        _add_terms(terms[variable.index]).zero_elsewhere() if variable.index in terms else None
        for variable in variables
    ]


def _add_terms(terms: Sequence[_DerivativeTerm]) -> _DerivativeTerm:
    """Add the terms of a derivative, each of which counts only in its branch of an ``np.where``.

    Terms of the same branch are added directly. Terms of different branches are first set to 0
    outside their branch. The sum counts wherever any of the branches is taken.
    """
    by_branch: dict[int, _DerivativeTerm] = {}
    for term in terms:
        branch_index = term.taken.index
        if branch_index in by_branch:
            by_branch[branch_index] = _DerivativeTerm(
                term.taken, by_branch[branch_index].value + term.value
            )
        else:
            by_branch[branch_index] = term
    first, *others = by_branch.values()
    if not others:
        return first
    taken = reduce(operator.or_, (term.taken for term in others), first.taken)
    total = sum((term.zero_elsewhere() for term in others), first.zero_elsewhere())
    return _DerivativeTerm(taken, total)


def _where_argument_is_used(node: Expr, position: int) -> Any:
    """Return the test for where a node depends on its argument at ``position``.

    That is True everywhere, except for the two branches of a "where".
    """
    if node.op != "where":
        return True
    test, then, otherwise = node.args
    is_then = position == 1
    other_branch = otherwise if is_then else then
    # If the other branch is NaN, the result is missing wherever that branch is taken. The
    # derivative does not matter there, so the test can be saved.
    if other_branch.op == "constant" and math.isnan(other_branch.value):
        return True
    return test if is_then else ~test


def _chain_rule(node: Expr, position: int, outer: Any) -> Any:
    """Return ``outer`` times the derivative of a node by its argument at ``position``.

    ``outer`` is the derivative of the final output by this node.
    """
    args: Sequence[Any] = node.args
    x = args[0]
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
            exponent = args[1]
            at_zero = np.where(exponent > 1, 0.0, np.where(exponent == 1, 1.0, np.inf))
            return outer * exponent * np.where(x == 0, at_zero, node / x)
        case "power", _:
            return outer * np.where(node == 0, 0.0, node * np.log(x))
        case "sin", _:
            return outer * np.cos(x)
        case "cos", _:
            return -outer * np.sin(x)
        case "arctan2", _:
            rise, run = args
            return outer * (run if position == 0 else -rise) / (rise * rise + run * run)
        # A polynomial's arguments are x and then the coefficients, the highest power first.
        case "polynomial", 0:
            degree = len(args) - 2
            derivative_coefficients = [
                coefficient * (degree - n) for n, coefficient in enumerate(args[1:-1])
            ]
            return outer * node.graph.apply("polynomial", x, *(derivative_coefficients or [0.0]))
        case "polynomial", _:
            return outer * x ** (len(args) - 1 - position)
    raise NotImplementedError(f"The derivative of {node.op} is not defined.")


class RecordedOperation(NamedTuple):
    """One step of a ``Recording``, which is a node of a traced graph as plain data.

    ``args`` are the indices of the earlier steps that are its arguments. ``value`` is the repr of a
    constant, or of an input's position among the inputs. It is text because a NaN as a float would
    not equal itself, and recordings are compared.
    """

    op: str
    args: tuple[int, ...]
    value: str

    def __repr__(self) -> str:
        # This text is part of a recording's digest, which stored results hold.
        return f"Step(op={self.op!r}, args={self.args!r}, value={self.value!r})"


class Recording(NamedTuple):
    """What a function does to its inputs, step by step. The last step is its result.

    A recording can be compared, hashed and sent to a worker, which a lambda or a function in a
    notebook cannot. It holds the values that the function's globals had when it was made.

    The digest in the attribute ``method`` of ``derive``'s results is made from the repr, so the
    names of this class and of its field must stay.
    """

    steps: tuple[RecordedOperation, ...]

    @classmethod
    def of(cls, function: Callable[[Sequence[Expr]], Any], input_count: int) -> "Recording":
        """Record a function, by calling it once with a list of stand-ins for its inputs."""
        graph = Trace(_MAX_RECORDED_OPERATIONS)
        try:
            result = function([graph.input(slot) for slot in range(input_count)])
        except AttributeError as error:
            if not isinstance(error.obj, Expr):
                raise
            raise unknown_function_error(str(error.name)) from error
        if not isinstance(result, Expr):
            raise no_result_error(result)
        nodes = required_nodes([result.as_number()])
        step_numbers = {node.index: number for number, node in enumerate(nodes)}
        steps = []
        for node in nodes:
            args = tuple(step_numbers[arg.index] for arg in node.args)
            steps.append(RecordedOperation(node.op, args, repr(node.value)))
        return cls(tuple(steps))

    def replay(self, inputs: Sequence[Expr], comparisons: Iterator[Expr] | None = None) -> Expr:
        """Do the recorded steps on the nodes of another graph, and return the result's node.

        If ``comparisons`` are given, the next of these nodes is used in place of each recorded
        comparison. ``probe`` does this to try all branches.
        """
        graph = inputs[0].graph
        nodes: list[Expr] = []
        for op, args, value in self.steps:
            if op == "input":
                nodes.append(inputs[int(value)])
            elif op == "constant":
                is_bool = value in ("True", "False")
                nodes.append(graph.lift(value == "True" if is_bool else float(value)))
            elif comparisons is not None and op in COMPARISONS:
                nodes.append(next(comparisons))
            else:
                nodes.append(graph.apply(op, *(nodes[step] for step in args)))
        return nodes[-1]

    def inputs_compared_unguarded(self) -> set[int]:
        """Find the inputs that reach a comparison, but are never tested for missing values.

        ``np.isnan`` and ``np.isfinite`` count as such tests. Return the positions of the inputs.
        """
        inputs_of_step: list[set[int]] = []
        compared: set[int] = set()
        guarded: set[int] = set()
        for op, args, value in self.steps:
            if op == "input":
                inputs = {int(value)}
            else:
                inputs = {slot for step in args for slot in inputs_of_step[step]}
            inputs_of_step.append(inputs)
            # np.isfinite(x) is recorded as abs(x) < inf, and np.isnan(x) as x != x.
            is_isfinite = op == "less" and self.steps[args[1]].value == "inf"
            is_isnan = op == "not_equal" and args[0] == args[1]
            if is_isfinite or is_isnan:
                guarded |= inputs
            elif op in COMPARISONS:
                compared |= inputs
        return compared - guarded

    def probe(self, points: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Return the function's values at some points, and its derivatives by each input there.

        ``points`` has a 1-D array for each input. Every comparison is decided by the toss of a
        seeded coin, so that all branches are tried, wherever the points lie.
        """
        input_count, point_count = len(points), len(points[0])
        comparison_count = sum(step.op in COMPARISONS for step in self.steps)
        coins = np.random.default_rng(0).integers(2, size=(comparison_count, point_count))
        graph = Trace()
        inputs = [graph.variable(graph.input(slot)) for slot in range(input_count)]
        # The coins are passed to the program as further inputs, after the function's own.
        tosses = (graph.input(input_count + n) != 0 for n in range(comparison_count))
        result = self.replay(inputs, tosses)
        slopes = [graph.lift(0.0) if slope is None else slope for slope in gradient(result, inputs)]
        outputs = list(np.empty((1 + input_count, point_count)))
        run = interpret(Program(floats={}, codes={}, rows=[result, *slopes], alarms=[]))
        run([*points, *coins], outputs)
        return outputs[0], outputs[1:]
