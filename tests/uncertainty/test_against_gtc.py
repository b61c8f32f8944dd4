"""`derive` against the GUM, and against GTC."""

import math
import operator
from types import SimpleNamespace

import GTC
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xneon
from tests.datasets import dataset
from tests.tgas import reference

ROLES = ("", "_uncertainty", "_degrees_of_freedom")


def figures(result):
    return [result[f"y{role}"].item() for role in ROLES]


def test_example_h1_of_the_gum():
    ds = dataset(
        standard=(50_000_623, "nm"),
        d=(215, "nm"),
        alpha=(11.5e-6, "K-1"),
        d_alpha=(0, "K-1"),
        warming=(-0.1, "K"),
        d_theta=(0, "K"),
    )
    for name, value, freedom, options in [
        ("standard", 75, 18, {"coverage_factor": 3}),
        ("d", 5.8, 24, {"source": "repeated observations"}),
        ("d", 3.9, 5, {"source": "comparator, random"}),
        ("d", 6.7, 8, {"source": "comparator, systematic"}),
        ("alpha", 2e-6, np.inf, {"distribution": "rectangular"}),
        ("d_alpha", 1e-6, 50, {"distribution": "rectangular"}),
        ("warming", 0.2, np.inf, {"source": "mean"}),
        ("warming", 0.5 / 2**0.5, np.inf, {"source": "cycle"}),
        ("d_theta", 0.05, 2, {"distribution": "rectangular"}),
    ]:
        ds = xneon.set_uncertainty(ds, name, value, degrees_of_freedom=freedom, **options)

    def length(standard, d, alpha, d_alpha, warming, d_theta):
        return standard + d - standard * (d_alpha * warming + alpha * d_theta)

    found = figures(xneon.derive(ds, length, name="y", units="nm"))
    assert found == pytest.approx([50_000_838, 31.66, 16.75], abs=0.005)


IN_GTC = SimpleNamespace(
    **{
        name: getattr(GTC, name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt"]
    },
    **{
        f"arc{name}": getattr(GTC, f"a{name}")
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2"]
    },
    hypot=lambda a, b: GTC.sqrt(a * a + b * b),
    polyval=lambda c, x: (c[0] * x + c[1]) * x + c[2],
    log1p=lambda x: GTC.log(1 + x),
    expm1=lambda x: GTC.exp(x) - 1,
    clip=lambda x, low, high: 0 * x + (low if x < low else high) if not low < x < high else x,
    maximum=max,
    where=lambda test, a, b: a if test else b,
)


def within_1(x):
    return x / (1.5 + x * x)


# Each keeps its arguments within its domain, and away from where it is flat.
FORMS = [
    *(lambda m, a, b, f=f: f(a, b) for f in (operator.add, operator.sub, operator.mul)),
    lambda m, a, b: a / (1 + b * b),
    lambda m, a, b: (1 + a * a) ** within_1(b),
    lambda m, a, b: (1 + a * a) ** -1.7 + 2 ** within_1(b),
    lambda m, a, b: within_1(a) ** 3 + (2 + within_1(b)) ** -2,
    lambda m, a, b: m.arctan2(a, b + 0.1),
    lambda m, a, b: m.polyval([0.5, -3, 1], a) + b,
    lambda m, a, b: m.hypot(a, b + 0.1),
    lambda m, a, b: m.maximum(a, b + 0.1),
    lambda m, a, b: m.where(a > 0.1, a * b, b - a),
    lambda m, a, b: m.clip(a, -0.7, 0.9) + b,
    lambda m, a, b: m.arccosh(1.5 + a * a) + b,
    *(
        lambda m, a, b, name=name: getattr(m, name)(0.5 + a * a) * b
        for name in ("log", "log10", "sqrt")
    ),
    *(lambda m, a, b, n=n: getattr(m, n)(a) - b for n in ("sin", "cos", "arctan", "arcsinh")),
    *(
        lambda m, a, b, name=name: getattr(m, name)(2 * within_1(a)) + b
        for name in [
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "exp",
            "expm1",
            "log1p",
            "arcsin",
            "arccos",
            "arctanh",
        ]
    ),
]


def expression(rng, depth):
    if not depth:
        which = rng.integers(3)
        return lambda m, inputs: inputs[which]
    form, left, right = rng.choice(FORMS), *(expression(rng, rng.integers(depth)) for _ in "ab")
    return lambda m, inputs: form(m, left(m, inputs), right(m, inputs))


def check(both_paths, tree, rng):
    ds, known = xr.Dataset(), []
    for name in "abc":
        value, size, freedom = rng.uniform(-2, 2), rng.uniform(0.01, 0.2), rng.uniform(2, 50)
        ds[name] = ((), value, {"units": "1"})
        ds = xneon.set_uncertainty(ds, name, size, degrees_of_freedom=freedom)
        known.append(GTC.ureal(value, size, freedom))
    ds = xneon.set_uncertainty(ds, ["a", "b"], 0.05, source="shared", degrees_of_freedom=9)
    shared = GTC.ureal(0, 0.05, 9)
    expected = tree(IN_GTC, [known[0] + shared, known[1] + shared, known[2]]) + known[2] / 7

    def function(a, b, c):
        return tree(np, [a, b, c]) + c / 7

    for result in both_paths(lambda: xneon.derive(ds, function, name="y", units="1")):
        assert figures(result) == pytest.approx([expected.x, expected.u, expected.df], rel=1e-9)


@pytest.mark.parametrize("number", range(len(FORMS)))
def test_each_function(both_paths, number):
    check(both_paths, lambda m, x: FORMS[number](m, *x[:2]), np.random.default_rng(number))


@pytest.mark.slow
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_random_expressions(both_paths, seed):
    rng = np.random.default_rng(seed)
    check(both_paths, expression(rng, 5), rng)


def test_a_chain_of_built_in_calls_and_derive():
    ds = dataset(p=(90, "kPa", 0.03), rh=(60, "%"), t=(20, "degC"))
    ds = xneon.set_uncertainty(ds, "rh", 1.5, degrees_of_freedom=9)
    ds = xneon.set_uncertainty(ds, "t", 0.2, source="calibration", degrees_of_freedom=30)
    ds = xneon.set_uncertainty(ds, "t", 0.1, source="noise", correlation="random")
    ds = ds.merge(ds.tgas.convert("rh", "specific_humidity", name="q", uncertainty="budget"))
    options = {"units": "K", "uncertainty": "budget"}
    ds = ds.merge(xneon.derive(ds, lambda t, q: t * (1 + 0.61 * q), name="tv", **options))
    inputs = {"temperature": "tv", "name": "e", "over": "water", "uncertainty": "budget"}
    ds = ds.merge(ds.tgas.convert("rh", "vapor_pressure", **inputs))
    found = xneon.derive(ds, lambda e, p, tv, t: e / p * (tv - t), name="y", units="K")

    p, rh = GTC.ureal(9e4, 30, 100), GTC.ureal(60, 1.5, 9)
    t = GTC.ureal(293.15, 0.2, 30) + GTC.ureal(0, 0.1, 100)
    e = reference.vapor_pressure("relative_humidity", rh, p, t)
    epsilon = 18.01528 / 28.9645
    tv = t * (1 + 0.61 * epsilon * e / (p - (1 - epsilon) * e))
    y = reference.vapor_pressure("relative_humidity", rh, p, tv) / p * (tv - t)
    assert figures(found) == pytest.approx([y.x, y.u, y.df], rel=1e-9)
    assert "assumed_independent" not in found.y.attrs
    assert math.isclose(found.y_coverage_factor, GTC.reporting.k_factor(y.df), rel_tol=1e-7)
