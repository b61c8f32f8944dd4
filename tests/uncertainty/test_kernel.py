"""The traced derivatives, and the compiled path against the plain one."""

import pickle
import tracemalloc

import dask
import GTC
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import xneon
from tests.datasets import dataset, network
from xneon.compiler._machine_code import WIDTH
from xneon.inputs._operand import parameter
from xneon.uncertainty import _engine, _kernel, _plan
from xneon.units._parsing import parse_unit

pytestmark = pytest.mark.filterwarnings("ignore::xneon.InputWarning")
EXTREMES = [
    0.0,
    -0.0,
    np.nan,
    np.inf,
    -np.inf,
    5e-324,
    1e-310,
    1e-300,
    1e300,
    709.7,
    710,
    -745,
    -746,
]


def every_operation(*, a, b, module=np):
    chosen = a * b if module is GTC else np.where(a > 0, a * b, -a)
    return (
        module.exp(-a / b) * module.sin(b)
        + module.log(a) ** 2
        - module.sqrt(chosen)
        + 2**a / b**1.5
    )


@given(a=st.floats(0.1, 5), b=st.floats(0.1, 5))
def test_derivatives_agree_with_gtc(a, b):
    arguments = {"a": parameter("a", a, 0.1), "b": parameter("b", b, 0.2)}
    estimate = _engine.propagate(every_operation, arguments, parse_unit("1"), "budget")
    x, y = GTC.ureal(a, 0.1), GTC.ureal(b, 0.2)
    expected = every_operation(a=x, b=y, module=GTC)
    components = [GTC.reporting.u_component(expected, of) for of in (x, y)]
    np.testing.assert_allclose(estimate.companions["budget"], components, rtol=1e-11, atol=1e-14)


def elementary(*, x):
    return _plan.ModelResult(x, extras={"exp": np.exp(x), "log": np.log(x), "sin": np.sin(x)})


def test_compiled_functions_agree_with_numpy(both_paths):
    rng = np.random.default_rng(0)
    spread = [rng.uniform(-750, 750, 20_000), 10 ** rng.uniform(-323, 308, 20_000)]
    x = np.concatenate([EXTREMES, *spread, 1 + rng.normal(0, 1e-9, 99), rng.uniform(-4, 4, 999)])
    arguments = {"x": parameter("x", xr.Variable("n", x))}
    _, fast = both_paths(lambda: _engine.propagate(elementary, arguments, parse_unit("1"), "none"))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(fast.extras["exp"], np.exp(x), rtol=1e-15, atol=1e-323)
        np.testing.assert_allclose(fast.extras["log"], np.log(x), rtol=1e-15)
    angles = abs(x) < 1000
    np.testing.assert_allclose(fast.extras["sin"].values[angles], np.sin(x[angles]), atol=1e-15)


def values(low, high):
    elements = (
        st.floats(low, high) | st.floats(low, high) | st.sampled_from(EXTREMES) | st.floats(low)
    )
    return npst.arrays(float, WIDTH + 5, elements=elements, fill=st.nothing())


@pytest.mark.slow
@given(t=values(200, 330), rh=values(-5, 110), p=values(3e4, 1.1e5), u=values(0, 2))
def test_the_fast_path_gives_the_plain_paths_results(both_paths, t, rh, p, u):
    ds = dataset(t=(t, "K", 0.1), rh=(rh, "%"), p=(p, "Pa", 20)).assign(
        rh_uncertainty=("time", abs(u))
    )
    for call in (
        lambda: ds.tgas.convert("rh", "specific_humidity"),
        lambda: ds.tgas.convert("rh", "dew_point", uncertainty="standard"),
        lambda: ds.baro.sea_level(altitude=1656, latitude=40.8),
    ):
        plain, fast = both_paths(call)
        name = next(iter(plain))
        for key in (name, f"{name}_flag"):
            xr.testing.assert_allclose(fast[key], plain[key], rtol=1e-12, atol=1e-300)
        # In states that no air has, a derivative can be the difference of two equal numbers.
        sound = plain[f"{name}_flag"] == 0
        xr.testing.assert_allclose(fast.where(sound), plain.where(sound), rtol=1e-12, atol=1e-300)
        xr.testing.assert_equal(fast.isnull(), plain.isnull())


@pytest.mark.parametrize("shape", [(3, 1), (1, 7), (5, 9), (2, 40_001), (11_000, 3)])
def test_strided_broadcast_and_float32_input(both_paths, shape):
    rng = np.random.default_rng(0)
    ds = xr.Dataset(
        {
            "p": (
                ("site", "time"),
                rng.uniform(80, 90, (shape[0], 2 * shape[1]))[:, ::2],
                {"units": "kPa"},
            ),
            "t": (
                ("time", "site"),
                rng.uniform(0, 30, shape[::-1]).astype("f4"),
                {"units": "degC"},
            ),
            "td": ("time", rng.integers(-20, 0, shape[1]), {"units": "degC"}),
            "altitude": ("site", rng.uniform(900, 2000, shape[0]), {"units": "m"}),
            "latitude": ("site", rng.uniform(-90, 90, shape[0])),
        }
    )
    (full,) = xr.broadcast(ds.astype(float))
    expected = full.transpose("site", "time").copy(deep=True).baro.sea_level(uncertainty="budget")
    for result in both_paths(lambda: ds.baro.sea_level(uncertainty="budget")):
        xr.testing.assert_allclose(result, expected, rtol=1e-12)


def test_the_fast_path_checks_every_element(both_paths):
    ds = dataset(q=(np.full(1003, 0.01), "kg/kg"))
    for position in (0, 500, 1002):
        spoilt = ds.copy(deep=True)
        spoilt["q"][position] = -9999
        with pytest.warns(xneon.InputWarning, match="fill value") as caught:
            both_paths(lambda spoilt=spoilt: spoilt.tgas.convert("q", "mixing_ratio"))
        assert len(caught) == 2


def test_large_input_is_compiled_and_not_copied():
    ds = network(times=1_000_000).astype("float32")
    compiled = _kernel._compiled_runner.cache_info()
    ds.baro.sea_level()
    assert sum(_kernel._compiled_runner.cache_info()[:2]) > sum(compiled[:2])
    tracemalloc.start()
    result = ds.baro.sea_level()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * sum(variable.nbytes for variable in result.data_vars.values())


def test_a_repeated_call_neither_traces_nor_compiles():
    network(seed=1).baro.sea_level(altitude=5, altitude_uncertainty=1)
    caches = (_plan.build_program, _kernel._compiled_runner, _kernel._numpy_runner)
    before = [cache.cache_info().misses for cache in caches]
    network(times=48, seed=2).baro.sea_level(altitude=6, altitude_uncertainty=2)
    assert [cache.cache_info().misses for cache in caches] == before


def test_one_kernel_task_for_each_chunk_and_no_copied_constant():
    def graph(times):
        ds = network(times).drop_vars("altitude")
        lazy = ds.assign({name: ds[name].chunk(time=10) for name in ("p", "t", "rh")})
        altitude = xr.DataArray(np.linspace(0, 100, 5000), dims="plot")
        result = lazy.baro.sea_level(altitude=altitude)
        return dict(dask.base.collections_to_expr(result).__dask_graph__())

    small, large = graph(100), graph(1000)
    kernels = [
        task
        for key, task in large.items()
        if key[0].startswith("xneon-") and "result" not in key[0]
    ]
    assert len(kernels) == 100
    assert len(large) <= 10 * len(small)
    assert len(pickle.dumps(kernels[0])) < 5000 * 8
