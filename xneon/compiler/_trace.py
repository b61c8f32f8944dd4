"""Record a plain NumPy function as a graph of operations, which is called tracing it.

The function is called once, with ``Expr`` objects in place of arrays. Arithmetic on them computes
nothing. It adds a node to a ``Trace``, so that ``a * b + 1`` leaves a "multiply" and an "add".
Equal operations on equal arguments are one node, and operations on constants are done on the spot.

A node is either a number or a *test*, which is true or false for each element.

The file has, in this order: the basic ``OPERATIONS``; ``Trace`` and its simplifications; NumPy's
other functions, written with the basic operations; the errors for what cannot be traced; ``Expr``.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from xneon._errors import InputError


def _polynomial(x: Any, *coefficients: float) -> Any:
    """Evaluate a polynomial by Horner's rule. The highest power's coefficient comes first."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)


# Every operation that a graph can hold, with its meaning in NumPy.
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
    "expm1": np.expm1,
    "log1p": np.log1p,
    "power": np.power,  # of a base that is not negative
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "arctan2": np.arctan2,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "not_equal": np.not_equal,
    "logical_and": np.logical_and,
    "logical_or": np.logical_or,
    "logical_not": np.logical_not,
    "where": np.where,
    "polynomial": _polynomial,
    # The cheap formula equals the full formula as long as no alarm of the program goes off. Machine
    # code uses the cheap formula until the first alarm.
    "shortcut": lambda full, cheap: full,
}
COMPARISONS = frozenset({"less", "less_equal", "equal", "not_equal"})
_LOGIC = frozenset({"logical_and", "logical_or", "logical_not"})
_TESTS = _LOGIC | COMPARISONS
# These pass on one of their last two arguments, which may be numbers or tests.
_CHOOSING = frozenset({"where", "shortcut"})
_ARITHMETIC = frozenset({"add", "subtract", "multiply", "negative"})
_COSTLY = frozenset({"divide", "sqrt", "exp", "log", "power", "sin", "cos"})
_COMMUTATIVE = frozenset({"add", "multiply", "logical_and", "logical_or"})

# _choose_arguments_first is recursive. This limit keeps two long branches from taking it too deep.
_MAX_NESTED_CHOICES = 40
# Beyond this exponent, a power is cheaper as one operation than as products.
_MAX_EXPONENT_AS_PRODUCTS = 64
# Beyond this x, 1 + x**2 rounds to x**2.
_SQUARE_SWAMPS_ONE = 1e9


class Trace:
    """The graph of one traced function. Its nodes are numbered, each after its arguments.

    A function that does more than ``max_operations`` is refused. ``nested_choices`` is the current
    depth of ``_choose_arguments_first``.
    """

    def __init__(self, max_operations: float = math.inf) -> None:
        self._nodes: dict[tuple[Any, ...], Expr] = {}
        self._operation_count = 0
        self._max_operations = max_operations
        self.nested_choices = 0

    def input(self, slot: int) -> "Expr":
        """Return the node for the input array at position ``slot`` among the program's inputs."""
        return self._node("input", value=slot)

    def lift(self, value: Any) -> "Expr":
        """Return a number or a bool as a constant node. A node comes back as it is."""
        if isinstance(value, Expr):
            return value
        if isinstance(value, np.ndarray | np.generic) and not value.ndim:
            value = value.item()
        if not isinstance(value, Real):
            raise _outside_value_error(value)
        return self._node("constant", value=value if isinstance(value, bool) else float(value))

    def variable(self, value: Any) -> "Expr":
        """Return a new node that equals ``value``, as something to differentiate by.

        No simplification looks through such a node, and no two of them are merged.
        """
        # The count of nodes is a serial number, which makes this node differ from all others.
        return self._node("variable", (self.lift(value),), len(self._nodes))

    def apply(self, op: str, *arguments: Any) -> "Expr":
        """Return the node for one of the ``OPERATIONS`` on nodes or numbers, simplified."""
        args = _cast_arguments(op, [self.lift(argument) for argument in arguments])
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.lift(OPERATIONS[op](*(arg.value for arg in args)))
        if op in _COMMUTATIVE:
            # One order makes a + b and b + a the same node, and puts a constant last.
            args = tuple(sorted(args, key=lambda arg: (arg.op == "constant", arg.index)))
        simpler = _simplify(op, args)
        return self._node(op, args) if simpler is None else self.lift(simpler)

    def _node(self, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        """Return the node with exactly these contents, and add it if the graph lacks it."""
        key = (op, repr(value), *(arg.index for arg in args))
        if key not in self._nodes:
            if args:
                self._operation_count += 1
            if self._operation_count > self._max_operations:
                raise _too_long_error(int(self._max_operations))
            self._nodes[key] = Expr(self, len(self._nodes), op, args, value)
        return self._nodes[key]


def required_nodes(outputs: Iterable["Expr"]) -> list["Expr"]:
    """List the outputs and all the nodes that they depend on, each after its arguments."""
    by_index: dict[int, Expr] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.index not in by_index:
            by_index[node.index] = node
            pending.extend(node.args)
    return [by_index[index] for index in sorted(by_index)]


def _cast_arguments(op: str, args: list["Expr"]) -> tuple["Expr", ...]:
    """Cast the arguments of ``op`` as NumPy would: to booleans (tests) or to numbers.

    Logic takes only booleans. The first argument of "where" is a boolean. The two alternatives of a
    "where" or a "shortcut" stay booleans if both are booleans. All other arguments become numbers.
    """
    if op in _LOGIC:
        leading_test_count = len(args)
    elif op in _CHOOSING:
        chooses_between_tests = all(arg.is_test for arg in args[-2:])
        leading_test_count = len(args) if chooses_between_tests else len(args) - 2
    else:
        leading_test_count = 0
    tests = [arg if arg.is_test else arg != 0 for arg in args[:leading_test_count]]
    numbers = [arg.as_number() for arg in args[leading_test_count:]]
    return (*tests, *numbers)


def _simplify(op: str, args: tuple["Expr", ...]) -> Any:
    """Return a cheaper node or a constant that equals ``op(*args)``, or None if none is known."""
    first, last = args[0], args[-1]
    if op == "where":
        test, then, otherwise = args
        if test.op == "constant":
            return then if test.value else otherwise
        if then is otherwise:
            return then
        return _choose_arguments_first(test, then, otherwise)
    if op == "shortcut":
        return first if first is last else None
    if op == "add" and last.op == "negative":
        return first - last.args[0]
    if op == "add" and first.op == "negative":
        return last - first.args[0]
    if op == "negative" and first.op == "negative":
        return first.args[0]
    if op == "logical_or" and last.op == "logical_not" and last.args[0] is first:
        return True  # x | ~x
    if last.op == "constant":
        return _simplify_with_constant(op, first, last.value)
    return None


def _simplify_with_constant(op: str, node: "Expr", constant: float | bool) -> Any:
    """Simplify ``op(node, constant)``, as ``x * 1`` to ``x``. None means that nothing is saved."""
    if op == "logical_and":
        return node if constant else False
    if op == "logical_or":
        return True if constant else node
    if op == "divide" and constant != 0:
        return node * (1 / constant)
    if op in ("add", "subtract") and constant == 0:
        return node
    if op == "multiply" and constant == 1:
        return node
    if op == "multiply" and node.op == "multiply" and node.args[1].op == "constant":
        # (x * a) * b is x * (a * b).
        return node.args[0] * (node.args[1].value * constant)
    return None


def _choose_arguments_first(test: "Expr", then: "Expr", otherwise: "Expr") -> Any:
    """Turn ``where(test, f(a), f(b))`` into ``f(where(test, a, b))``, so that f is done once.

    Return None if the branches are not alike, or if that would save no work.
    """
    both_shift_or_scale = (
        then.op == otherwise.op
        and then.op in ("add", "multiply")
        and then.args[1].op == otherwise.args[1].op == "constant"
    )
    if not both_shift_or_scale and not _share_costly_operation(then, otherwise):
        return None
    graph = test.graph
    if graph.nested_choices >= _MAX_NESTED_CHOICES:
        return None
    graph.nested_choices += 1
    chosen_arguments = list(map(partial(graph.apply, "where", test), then.args, otherwise.args))
    graph.nested_choices -= 1
    return graph.apply(then.op, *chosen_arguments)


def _share_costly_operation(first: "Expr", second: "Expr", depth: int = 6) -> bool:
    """Tell whether two nodes do the same costly operation, such as ``exp``, at the same point.

    Only the same cheap arithmetic may lie between each node and that operation, and the search goes
    no more than ``depth`` levels down.
    """
    if first is second or first.op != second.op or not depth:
        return False
    if first.op in _COSTLY:
        return True
    if first.op not in _ARITHMETIC:
        return False
    pairs = zip(first.args, second.args, strict=True)
    return any(_share_costly_operation(*pair, depth - 1) for pair in pairs)


# NumPy's other functions, written with the basic operations. Their arguments are nodes, and each
# formula keeps its precision near 0.


def _power(base: Any, exponent: Any) -> Any:
    """Raise a node to a power. A negative base gives NaN, unless the exponent is whole."""
    if exponent.op == "constant":
        return _fixed_power(base, float(exponent.value))
    if base.op == "constant" and base.value > 0:
        return np.exp(exponent * math.log(base.value))
    is_odd = _floor(exponent / 2) != exponent / 2
    # The sign of the result if the base is negative.
    sign = np.where(_floor(exponent) == exponent, np.where(is_odd, -1.0, 1.0), np.nan)
    magnitude = base.graph.apply("power", abs(base), exponent)
    return magnitude * np.where(base < 0, sign, 1.0)


def _fixed_power(base: Any, exponent: float) -> Any:
    """Raise a node to a constant power, by repeated squaring if that is a small whole number."""
    if exponent == 0.5:
        return np.sqrt(base)
    if not exponent.is_integer():
        return base.graph.apply("power", base, exponent)
    if abs(exponent) > _MAX_EXPONENT_AS_PRODUCTS:
        magnitude = base.graph.apply("power", abs(base), exponent)
        return _with_sign_of(base, magnitude) if exponent % 2 else magnitude
    if exponent < 0:
        return 1 / _fixed_power(base, -exponent)
    if exponent == 0:
        return base.graph.lift(1.0)
    if exponent == 1:
        return base
    half_power = _fixed_power(base, exponent // 2)
    return half_power * half_power * base if exponent % 2 else half_power * half_power


def _floor(x: Any) -> Any:
    """Round a node down, for xneon's own formulas.

    A user's equation may not call ``np.floor``, since rounding would lose the uncertainty.
    """
    return x.graph.apply("floor", x)


def _remainder(x: Any, period: Any) -> Any:
    """Return ``x % period``, which has the sign of the period."""
    rest = x - _floor(x / period) * period
    # The quotient is rounded, so at a multiple of the period it may be one off, either way.
    below_period = np.where(abs(rest) >= abs(period), rest - period, rest)
    return np.where(rest * period < 0, rest + period, below_period)


def _with_sign_of(x: Any, magnitude: Any) -> Any:
    """Return ``magnitude``, negated where ``x`` is negative."""
    return magnitude * np.where(x < 0, -1.0, 1.0)


def _sinh(x: Any) -> Any:
    """Return the hyperbolic sine."""
    return (np.expm1(x) - np.expm1(-x)) / 2


def _tanh(x: Any) -> Any:
    """Return the hyperbolic tangent, from an exponential that cannot overflow."""
    decay = np.expm1(-2 * abs(x))
    return _with_sign_of(x, -decay / (decay + 2))


def _cosine_from_sine(sine: Any) -> Any:
    """Return ``sqrt(1 - sine**2)``, in a form that is precise near 1."""
    return np.sqrt((1 - sine) * (1 + sine))


def _arcsinh(x: Any) -> Any:
    """Return the inverse hyperbolic sine. It is ``log(2 x)`` for an x whose square may overflow."""
    moderate = np.log1p(abs(x) + x * x / (1 + np.sqrt(1 + x * x)))
    magnitude = np.where(abs(x) > _SQUARE_SWAMPS_ONE, np.log(abs(x)) + math.log(2), moderate)
    return _with_sign_of(x, magnitude)


def _arccosh(x: Any) -> Any:
    """Return the inverse hyperbolic cosine."""
    return np.log1p(x - 1 + np.sqrt(x - 1) * np.sqrt(x + 1))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """Trace ``np.clip``. Its limits are called ``a_min`` and ``a_max``, or ``min`` and ``max``."""
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    if low is not None:
        a = np.maximum(a, low)
    if high is not None:
        a = np.minimum(a, high)
    return a


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0.0) -> Any:
    """Trace ``np.select``: take the choice that goes with the first condition that holds."""
    result = default
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = np.where(test, choice, result)
    return result


# Here x != x is the test for NaN.
UFUNCS: dict[str, Callable[..., Any]] = {
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": operator.invert,
    "positive": operator.pos,
    "fabs": abs,
    "sign": lambda x: np.where(x < 0, -1.0, np.where(x > 0, 1.0, np.where(x == 0, 0.0, np.nan))),
    "isnan": lambda x: x != x,
    "isfinite": lambda x: abs(x) < math.inf,
    "maximum": lambda a, b: np.where((a < b) | (b != b), b, a),
    "minimum": lambda a, b: np.where((b < a) | (b != b), b, a),
    "fmax": lambda a, b: np.where((a < b) | (a != a), b, a),
    "fmin": lambda a, b: np.where((b < a) | (a != a), b, a),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "power": _power,
    "float_power": _power,
    "cbrt": lambda x: _with_sign_of(x, abs(x) ** (1 / 3)),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda x: 2**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arcsin": lambda x: np.arctan2(x, _cosine_from_sine(x)),
    "arccos": lambda x: np.arctan2(_cosine_from_sine(x), x),
    "arctan": lambda x: np.arctan2(x, 1.0),
    "sinh": _sinh,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "tanh": _tanh,
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
}
_ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {"clip": _clip, "select": _select}


# What cannot be traced. Each error tells the author of an equation what to write instead.

_ROUNDING_NAMES = ("floor", "ceil", "rint", "round", "around", "trunc", "fix", "floor_divide")
_WHOLE_ARRAY_NAMES = (
    *("mean", "average", "sum", "prod", "median", "std", "var", "min", "max", "amin", "amax"),
    *("percentile", "quantile", "cumsum", "diff", "gradient", "any", "all"),
    *("resample", "rolling", "shift", "sel", "isel", "shape", "size"),
)
_CONVERSION_NAMES = ("values", "data", "magnitude", "m", "to", "units", "astype")


def _branch_error() -> InputError:
    """Make the error for an equation that asks whether an input is true, as ``if`` does."""
    return InputError(
        "An equation gets all values at once, so it cannot use if, while, and, or, not, min() or "
        "max() on an input. Write np.where(test, a, b), join tests with & and |, and use "
        "np.minimum, np.maximum or np.clip."
    )


def _scalar_function_error() -> InputError:
    """Make the error for an equation that turns an input into one Python number."""
    return InputError(
        "float() and the functions of the module math take one number, not an input. Write "
        "NumPy's instead, as in np.exp(x) for math.exp(x)."
    )


def _rounding_error() -> InputError:
    """Make the error for an equation that rounds an input."""
    return InputError(
        "Rounding has no derivative, so it would lose the uncertainty. Leave it out of the "
        "equation, and round the result when you show it."
    )


def _whole_array_error(
    what: str = "A reduction, an index, a list, np.asarray or xr.where",
) -> InputError:
    """Make the error for an equation that needs an input as a whole, and not value by value."""
    return InputError(
        f"{what} cannot be used: an equation works value by value. For a mean use xneon.average, "
        "before or after, and (a + b) / 2 for that of two inputs. Select with inputs=, as in "
        "inputs={'low': ds.t.sel(height=2)}, and choose with np.where."
    )


def _as_index_error() -> InputError:
    """Make the error for an equation that looks something up by an input, or assigns into one."""
    return InputError(
        "An input cannot be an index or a key, nor be assigned to in part. Choose with "
        "np.where(test, a, b) or np.select."
    )


def _caret_error() -> InputError:
    """Make the error for an equation that writes a power as ``x^2``."""
    return InputError("^ is no power in Python. Write x**2.")


def _keywords_error(name: str) -> InputError:
    """Make the error for a keyword, such as ``where=``, in a call of the ufunc ``name``."""
    return InputError(f"np.{name} takes no keywords in an equation. Choose with np.where.")


def _outside_value_error(value: object) -> InputError:
    """Make the error for an equation that uses an array or other object that is not an input."""
    return InputError(
        f"An equation can hold only plain numbers of its own, not a {type(value).__name__}. Make "
        "that a parameter, and pass it in inputs=."
    )


def no_result_error(value: object) -> InputError:
    """Make the error for an equation that returns ``value``, and not one result of its inputs."""
    return InputError(
        f"The equation returns {type(value).__name__}, not one value that is worked out from its "
        "inputs. Return that. For several results call xneon.derive for each, and pass an array or "
        "a constant with units in inputs=."
    )


def unknown_function_error(name: str) -> InputError:
    """Make the error for a function that is not traced, or for an array's method or attribute."""
    if name in _ROUNDING_NAMES:
        return _rounding_error()
    if name.removeprefix("nan") in _WHOLE_ARRAY_NAMES:
        return _whole_array_error(f"{name}()")
    if name in _CONVERSION_NAMES:
        return InputError(f"An equation gets plain numbers in SI units. Leave out .{name}.")
    return InputError(
        f"{name} cannot be used in an equation as it is. Write it with arithmetic, np.where, "
        "np.isnan, np.clip and the other functions that help(xneon.derive) lists. An array from "
        "outside goes into inputs=."
    )


def _too_long_error(limit: int) -> InputError:
    """Make the error for an equation with more operations than ``limit``."""
    return InputError(
        f"The function does more than {limit:,} operations on each value, which is beyond xneon's "
        "limit. Let its loop take fewer steps, or split it into several calls of derive."
    )


# The stand-in for an array.


def _basic_operator(op: str, *, swap: bool = False) -> Callable[["Expr", Any], "Expr"]:
    """Make an operator method that records ``op(self, other)``, or with ``swap`` the reverse."""

    def method(self: "Expr", other: Any) -> "Expr":
        if swap:
            return self.graph.apply(op, other, self)
        return self.graph.apply(op, self, other)

    return method


def _composed_operator(function: Callable[..., Any], *, swap: bool = False) -> Callable[..., Any]:
    """Make an operator method that calls ``function(self, other)``, reversed if ``swap``."""

    def method(self: "Expr", other: Any) -> Any:
        other = self.graph.lift(other)
        return function(other, self) if swap else function(self, other)

    return method


def _refused(make_error: Callable[[], Exception]) -> Callable[..., NoReturn]:
    """Make a method that raises an error, whatever it is called with."""

    def method(*_: Any, **__: Any) -> NoReturn:
        raise make_error()

    return method


class Expr:
    """One node of a graph. It stands in for an array: arithmetic on it gives further nodes.

    ``==`` gives a node too, so compare nodes with ``is`` or by their ``index``.

    Attributes
    ----------
    graph : Trace
        The graph that the node belongs to.
    index : int
        The node's number in the graph, which is higher than the numbers of its arguments.
    op : str
        One of the ``OPERATIONS``, or "input", "constant" or "variable".
    args : tuple of Expr
        The arguments of the operation.
    value : object
        A constant's value, an input's argument slot, or a variable's serial number. Otherwise None.
    is_test : bool
        Whether the node is true or false, rather than a number.
    """

    __slots__ = ("args", "graph", "index", "is_test", "op", "value")

    def __init__(
        self, graph: Trace, index: int, op: str, args: tuple["Expr", ...], value: Any
    ) -> None:
        self.graph = graph
        self.index = index
        self.op = op
        self.args = args
        self.value = value
        passes_on_a_test = op in _CHOOSING and args[-1].is_test
        self.is_test: bool = passes_on_a_test or op in _TESTS or isinstance(value, bool)

    __add__ = __radd__ = _basic_operator("add")
    __mul__ = __rmul__ = _basic_operator("multiply")
    __sub__ = _basic_operator("subtract")
    __rsub__ = _basic_operator("subtract", swap=True)
    __truediv__ = _basic_operator("divide")
    __rtruediv__ = _basic_operator("divide", swap=True)
    __lt__ = _basic_operator("less")
    __gt__ = _basic_operator("less", swap=True)
    __le__ = _basic_operator("less_equal")
    __ge__ = _basic_operator("less_equal", swap=True)
    __and__ = __rand__ = _basic_operator("logical_and")
    __or__ = __ror__ = _basic_operator("logical_or")
    __eq__ = _basic_operator("equal")  # type: ignore[assignment]
    __ne__ = _basic_operator("not_equal")  # type: ignore[assignment]
    __pow__ = _composed_operator(_power)
    __rpow__ = _composed_operator(_power, swap=True)
    __mod__ = _composed_operator(_remainder)
    __rmod__ = _composed_operator(_remainder, swap=True)

    __bool__ = _refused(_branch_error)
    __float__ = __complex__ = _refused(_scalar_function_error)
    __int__ = __round__ = __trunc__ = _refused(_rounding_error)
    __floor__ = __ceil__ = __floordiv__ = __rfloordiv__ = _refused(_rounding_error)
    __len__ = __iter__ = __getitem__ = __array__ = _refused(_whole_array_error)
    __index__ = __hash__ = __setitem__ = _refused(_as_index_error)
    __xor__ = __rxor__ = _refused(_caret_error)

    def __format__(self, _: str) -> str:
        return "<stand-in for all values>"

    def __pos__(self) -> "Expr":
        return self

    def __neg__(self) -> "Expr":
        return self.graph.apply("negative", self)

    def __abs__(self) -> "Expr":
        return self.graph.apply("absolute", self)

    def __invert__(self) -> "Expr":
        return self.graph.apply("logical_not", self)

    def as_number(self) -> "Expr":
        """Return a boolean node as 1.0 where true and 0.0 elsewhere. A number stays as it is."""
        return self.graph.apply("where", self, 1.0, 0.0) if self.is_test else self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        """Record a call such as ``np.exp(node)``, which NumPy hands over to this method."""
        name = ufunc.__name__
        if method != "__call__":  # Such as np.add.reduce, which needs the whole array.
            raise _whole_array_error()
        if kwargs:
            raise _keywords_error(name)
        if name in UFUNCS:
            return UFUNCS[name](*map(self.graph.lift, args))
        # "floor" is an operation only for xneon's own use: rounding would lose the uncertainty.
        if name not in OPERATIONS or name == "floor":
            raise unknown_function_error(name)
        return self.graph.apply(name, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Record a call of a NumPy function that is no ufunc, such as ``np.where``."""
        if function is np.where and len(args) == 3:
            return self.graph.apply("where", *args)
        if function is np.polyval:
            coefficients, x = args[0], args[1]
            return self.graph.apply("polynomial", x, *coefficients)
        if function.__name__ not in _ARRAY_FUNCTIONS:
            raise unknown_function_error(function.__name__)
        return _ARRAY_FUNCTIONS[function.__name__](*args, **kwargs)
