"""Record a plain NumPy function as a graph of operations.

The arguments are nodes of a graph. Each form keeps its precision near 0.

A model is called once, with ``Expr`` objects in place of arrays. Equal operations on equal
arguments are one node, and operations on constants are done on the spot.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from xneon._errors import InputError

_ROUNDING = ("floor", "ceil", "rint", "round", "around", "trunc", "fix", "floor_divide")
_OF_WHOLE_ARRAYS = (
    *("mean", "average", "sum", "prod", "median", "std", "var", "min", "max", "amin", "amax"),
    *("percentile", "quantile", "cumsum", "diff", "gradient", "any", "all"),
    *("resample", "rolling", "shift", "sel", "isel", "shape", "size"),
)
_CONVERSIONS = ("values", "data", "magnitude", "m", "to", "units", "astype")


def branch_error() -> InputError:
    return InputError(
        "An equation gets all values at once, so it cannot use if, while, and, or, not, min() or "
        "max() on an input. Write np.where(test, a, b), join tests with & and |, and use "
        "np.minimum, np.maximum or np.clip."
    )


def scalar_function_error() -> InputError:
    return InputError(
        "float() and the functions of the module math take one number, not an input. Write "
        "NumPy's instead, as in np.exp(x) for math.exp(x)."
    )


def rounding_error() -> InputError:
    return InputError(
        "Rounding has no derivative, so it would lose the uncertainty. Leave it out of the "
        "equation, and round the result when you show it."
    )


def whole_array_error(
    what: str = "A reduction, an index, a list, np.asarray or xr.where",
) -> InputError:
    return InputError(
        f"{what} cannot be used: an equation works value by value. For a mean use xneon.average, "
        "before or after, and (a + b) / 2 for that of two inputs. Select with inputs=, as in "
        "inputs={'low': ds.t.sel(height=2)}, and choose with np.where."
    )


def as_index_error() -> InputError:
    return InputError(
        "An input cannot be an index or a key, nor be assigned to in part. Choose with "
        "np.where(test, a, b) or np.select."
    )


def caret_error() -> InputError:
    return InputError("^ is no power in Python. Write x**2.")


def keywords_error(name: str) -> InputError:
    return InputError(f"np.{name} takes no keywords in an equation. Choose with np.where.")


def outside_value_error(value: object) -> InputError:
    return InputError(
        f"An equation can hold only plain numbers of its own, not a {type(value).__name__}. Make "
        "that a parameter, and pass it in inputs=."
    )


def no_result_error(value: object) -> InputError:
    return InputError(
        f"The equation returns {type(value).__name__}, not one value that is worked out from its "
        "inputs. Return that. For several results call xneon.derive for each, and pass an array or "
        "a constant with units in inputs=."
    )


def unknown_function_error(name: str) -> InputError:
    """For a function that is not traced, or an array's method or attribute."""
    if name in _ROUNDING:
        return rounding_error()
    if name.removeprefix("nan") in _OF_WHOLE_ARRAYS:
        return whole_array_error(f"{name}()")
    if name in _CONVERSIONS:
        return InputError(f"An equation gets plain numbers in SI units. Leave out .{name}.")
    return InputError(
        f"{name} cannot be used in an equation as it is. Write it with arithmetic, np.where, "
        "np.isnan, np.clip and the other functions that help(xneon.derive) lists. An array from "
        "outside goes into inputs=."
    )


def too_long_error(most: int) -> InputError:
    return InputError(
        f"The function does more than {most:,} operations on each value, which is beyond xneon's "
        "limit. Let its loop take fewer steps, or split it into several calls of derive."
    )


# Beyond this, a power is cheaper as one operation than as products.
_MOST_PRODUCTS = 64
# Beyond this, 1 + x**2 is x**2.
_LARGE = 1e9


def power(base: Any, exponent: Any) -> Any:
    if exponent.op == "constant":
        return _fixed_power(base, float(exponent.value))
    if base.op == "constant" and base.value > 0:
        return np.exp(exponent * math.log(base.value))
    is_odd = _floor(exponent / 2) != exponent / 2
    sign = np.where(_floor(exponent) == exponent, np.where(is_odd, -1.0, 1.0), np.nan)
    size = base.graph.apply("power", abs(base), exponent)
    return size * np.where(base < 0, sign, 1.0)


def _fixed_power(base: Any, exponent: float) -> Any:
    if exponent == 0.5:
        return np.sqrt(base)
    if not exponent.is_integer():
        return base.graph.apply("power", base, exponent)
    if abs(exponent) > _MOST_PRODUCTS:
        size = base.graph.apply("power", abs(base), exponent)
        return _signed(size, base) if exponent % 2 else size
    if exponent <= 0:
        return 1 / _fixed_power(base, -exponent) if exponent else base.graph.lift(1.0)
    if exponent == 1:
        return base
    root = _fixed_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _floor(x: Any) -> Any:
    return x.graph.apply("floor", x)


def remainder(x: Any, period: Any) -> Any:
    rest = x - _floor(x / period) * period
    # The quotient is rounded, so at a multiple it may be one off.
    beyond = np.where(abs(rest) >= abs(period), rest - period, rest)
    return np.where(rest * period < 0, rest + period, beyond)


def _signed(size: Any, like: Any) -> Any:
    return size * np.where(like < 0, -1.0, 1.0)


def _sinh(x: Any) -> Any:
    return (np.expm1(x) - np.expm1(-x)) / 2


def _tanh(x: Any) -> Any:
    less = np.expm1(-2 * abs(x))
    return _signed(-less / (less + 2), x)


def _cosine_of(sine: Any) -> Any:
    return np.sqrt((1 - sine) * (1 + sine))


def _arcsinh(x: Any) -> Any:
    small = np.log1p(abs(x) + x * x / (1 + np.sqrt(1 + x * x)))
    return _signed(np.where(abs(x) > _LARGE, np.log(abs(x)) + math.log(2), small), x)


def _arccosh(x: Any) -> Any:
    return np.log1p(x - 1 + np.sqrt(x - 1) * np.sqrt(x + 1))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0.0) -> Any:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(test, choice, default)
    return default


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
    "remainder": remainder,
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "power": power,
    "float_power": power,
    "cbrt": lambda x: _signed(abs(x) ** (1 / 3), x),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda x: 2**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arcsin": lambda x: np.arctan2(x, _cosine_of(x)),
    "arccos": lambda x: np.arctan2(_cosine_of(x), x),
    "arctan": lambda x: np.arctan2(x, 1.0),
    "sinh": _sinh,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "tanh": _tanh,
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {"clip": _clip, "select": _select}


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
    # The second is cheaper, and equals the first wherever none of a program's alarms goes off.
    "shortcut": lambda full, _: full,
}
_LOGIC = frozenset({"logical_and", "logical_or", "logical_not"})
COMPARISONS = frozenset({"less", "less_equal", "equal", "not_equal"})
_TESTS = _LOGIC | COMPARISONS
_ARITHMETIC = frozenset({"add", "subtract", "multiply", "negative"})
_COSTLY = frozenset({"divide", "sqrt", "exp", "log", "power", "sin", "cos"})
_COMMUTE = frozenset({"add", "multiply", "logical_and", "logical_or"})
# A choice moves into its branches by recursion, which two long ones would take too deep.
_MOST_NESTED_CHOICES = 40


class Trace:
    """The nodes of one traced function, each after its arguments."""

    def __init__(self, most_operations: float = math.inf) -> None:
        self._nodes: dict[tuple[Any, ...], Expr] = {}
        self._operations, self._most_operations = 0, most_operations
        self.nested_choices = 0

    def _node(self, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        key = (op, repr(value), *(arg.index for arg in args))
        if key not in self._nodes:
            if args:
                self._operations += 1
            if self._operations > self._most_operations:
                raise too_long_error(int(self._most_operations))
            self._nodes[key] = Expr(self, len(self._nodes), op, args, value)
        return self._nodes[key]

    def input(self, slot: int) -> "Expr":
        return self._node("input", value=slot)

    def lift(self, value: Any) -> "Expr":
        """A node for a number, or the node itself."""
        if isinstance(value, Expr):
            return value
        if isinstance(value, np.ndarray | np.generic) and not value.ndim:
            value = value.item()
        if not isinstance(value, Real):
            raise outside_value_error(value)
        return self._node("constant", value=value if isinstance(value, bool) else float(value))

    def variable(self, of: Any) -> "Expr":
        """A node equal to ``of`` that no simplification looks through, to differentiate by."""
        return self._node("variable", (self.lift(of),), len(self._nodes))

    def apply(self, op: str, *arguments: Any) -> "Expr":
        args = _typed(op, [self.lift(argument) for argument in arguments])
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                return self.lift(OPERATIONS[op](*(arg.value for arg in args)))
        if op in _COMMUTE:
            args = tuple(sorted(args, key=lambda arg: (arg.op == "constant", arg.index)))
        simpler = _simplified(op, args)
        return self._node(op, args) if simpler is None else self.lift(simpler)


def _typed(op: str, args: list["Expr"]) -> tuple["Expr", ...]:
    """Tests where the operation takes tests, and numbers elsewhere, as NumPy would cast them."""
    tests = len(args) if op in _LOGIC else 0
    if op in ("where", "shortcut"):
        tests = len(args) if all(arg.is_test for arg in args[-2:]) else len(args) - 2
    return tuple(
        arg if arg.is_test == (n < tests) else arg != 0 if n < tests else arg.as_number()
        for n, arg in enumerate(args)
    )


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
    if op == "logical_or" and last.op == "logical_not" and last.args[0] is first:
        return True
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
    """What both branches do alike is done once, with the chosen arguments, if that saves work."""
    scaled = then.op == otherwise.op and then.op in ("add", "multiply")
    constants = scaled and then.args[1].op == otherwise.args[1].op == "constant"
    if not constants and not _both_costly(then, otherwise):
        return None
    graph = test.graph
    if graph.nested_choices >= _MOST_NESTED_CHOICES:
        return None
    graph.nested_choices += 1
    chosen = list(map(partial(graph.apply, "where", test), then.args, otherwise.args))
    graph.nested_choices -= 1
    return graph.apply(then.op, *chosen)


def _both_costly(one: "Expr", other: "Expr", depth: int = 6) -> bool:
    """Whether two nodes are alike down to a costly operation."""
    if one is other or one.op != other.op or one.op not in _ARITHMETIC | _COSTLY or not depth:
        return False
    pairs = zip(one.args, other.args, strict=True)
    return one.op in _COSTLY or any(_both_costly(*pair, depth - 1) for pair in pairs)


def _binary(op: str, *, swap: bool = False) -> Callable[["Expr", Any], "Expr"]:
    def method(self: "Expr", other: Any) -> "Expr":
        return self.graph.apply(op, *((other, self) if swap else (self, other)))

    return method


def _composed(function: Callable[..., Any], *, swap: bool = False) -> Callable[..., Any]:
    def method(self: "Expr", other: Any) -> Any:
        pair = (self, self.graph.lift(other))
        return function(*(reversed(pair) if swap else pair))

    return method


def _refused(error: Callable[[], Exception]) -> Callable[..., NoReturn]:
    def method(*_: Any, **__: Any) -> NoReturn:
        raise error()

    return method


class Expr:
    """Stands in for an array: arithmetic, comparisons and NumPy's functions give new nodes.

    It ``is_test`` if it is true or false rather than a number.
    """

    __slots__ = ("args", "graph", "index", "is_test", "op", "value")

    def __init__(
        self, graph: Trace, index: int, op: str, args: tuple["Expr", ...], value: Any
    ) -> None:
        self.graph, self.index, self.op, self.args, self.value = graph, index, op, args, value
        passed_on = op in ("where", "shortcut") and args[-1].is_test
        self.is_test: bool = passed_on or op in _TESTS or isinstance(value, bool)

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
    __pow__, __rpow__ = _composed(power), _composed(power, swap=True)
    __mod__, __rmod__ = _composed(remainder), _composed(remainder, swap=True)

    __bool__ = _refused(branch_error)
    __float__ = __complex__ = _refused(scalar_function_error)
    __int__ = __round__ = __trunc__ = _refused(rounding_error)
    __floor__ = __ceil__ = __floordiv__ = __rfloordiv__ = _refused(rounding_error)
    __len__ = __iter__ = __getitem__ = __array__ = _refused(whole_array_error)
    __index__ = __hash__ = __setitem__ = _refused(as_index_error)
    __xor__ = __rxor__ = _refused(caret_error)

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
        return self.graph.apply("where", self, 1.0, 0.0) if self.is_test else self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__":
            raise whole_array_error()
        if kwargs:
            raise keywords_error(name)
        if name in UFUNCS:
            return UFUNCS[name](*map(self.graph.lift, args))
        if name not in OPERATIONS or name == "floor":
            raise unknown_function_error(name)
        return self.graph.apply(name, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return self.graph.apply("where", *args)
        if function is np.polyval:
            return self.graph.apply("polynomial", args[1], *args[0])
        if function.__name__ not in FUNCTIONS:
            raise unknown_function_error(function.__name__)
        return FUNCTIONS[function.__name__](*args, **kwargs)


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
