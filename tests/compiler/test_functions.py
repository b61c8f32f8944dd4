"""Each traced function against NumPy's own, on both paths and at the edges of its domain."""

import numpy as np
import pytest

from xneon.compiler._machine_code import compile_program
from xneon.compiler._program import Program, interpret
from xneon.compiler._trace import UFUNCS, Trace

RNG = np.random.default_rng(0)
EDGES = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 360, -720, np.nan]
SIZES = RNG.choice([-1, 1], 3000) * 10 ** RNG.uniform(-20, 2.5, 3000)
X = np.concatenate([np.repeat(EDGES, len(EDGES)), SIZES, RNG.uniform(-4, 4, 3000)])
Y = np.concatenate([np.tile(EDGES, len(EDGES)), RNG.uniform(-4, 4, 6000)])
LOGICAL = {"bitwise_and", "bitwise_or", "invert"}


def on_both_paths(function, *arrays):
    graph = Trace()
    result = graph.lift(function(*map(graph.input, range(len(arrays))))).as_number()
    program = Program({"y": result}, {}, [], [])
    for run in (interpret(program), compile_program(program, (False,) * len(arrays))):
        found = np.empty(len(arrays[0]))
        run(arrays, [found])
        yield found


@pytest.mark.parametrize("name", sorted({*UFUNCS, "cos", "arctan2", "expm1", "log1p"} - LOGICAL))
def test_functions(name):
    function = getattr(np, name)
    arrays = (X, Y)[: function.nin]
    with np.errstate(all="ignore"):
        expected = function(*arrays).astype(float)
    # Only the sign of an infinity that comes from -0 may differ.
    kept = ~np.isinf(expected) | (X != 0)
    for found in on_both_paths(function, *arrays):
        absolute = 1e-13 if name == "remainder" else 0
        if name == "remainder":
            # A rest that rounds to the period is 0.
            found = np.where(abs(expected) == abs(Y), expected, found)
        np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-13, atol=absolute)


@pytest.mark.parametrize("exponent", [0, 1, 2, 2.0, 5, -1, -3, 0.5, -0.5, 1.5, 65, -66, True])
def test_fixed_powers(exponent):
    with np.errstate(all="ignore"):
        expected = X**exponent
    kept = (abs(X) > 1e-3) | (exponent >= 0) & ((X == 0) | np.isnan(X))
    for found in on_both_paths(lambda x: x**exponent, X):
        np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.clip(x, -1, y),
        lambda x, y: np.clip(x, None, 1) + np.clip(y, min=0),
        lambda x, y: np.select([x < 0, y < 0], [x, y], 7),
        lambda x, y: np.where(x, y, x > 1) + (x > y) * 2,
        lambda x, y: np.logical_and(x, ~(y > 0)) | (x == y),
        lambda x, y: np.polyval([2, -3, 1], x),
    ],
)
def test_tests_and_numbers_mix_as_in_numpy(function):
    for found in on_both_paths(function, X, Y):
        np.testing.assert_allclose(found, function(X, Y), rtol=1e-12)
