"""A lazy result on worker processes."""

import threading

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xneon
from tests.datasets import network

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.mark.slow
def test_workers_compute_the_same_and_their_warning_reaches_the_client():
    ds = network(times=50_000)
    ds["t"][:, ::100] = -9999
    with pytest.warns(xneon.InputWarning):
        expected = ds.baro.sea_level(uncertainty="budget")
    lazy = ds.chunk(time=10_000).baro.sea_level(uncertainty="budget")
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster),
        pytest.warns(xneon.InputWarning, match="'t' holds a fill value") as caught,
    ):
        result = lazy.compute()
    assert [warning.category for warning in caught].count(xneon.InputWarning) == 1
    xr.testing.assert_identical(result, expected)


@pytest.mark.slow
def test_a_mean_of_values_whose_bounds_are_persisted_on_a_cluster():
    hourly = xneon.average(network(), "t", period="1h")
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster):
        daily = xneon.average(hourly.chunk(time=10).persist(), "t", period="1D").compute()
    xr.testing.assert_allclose(daily, xneon.average(hourly, "t", period="1D"))


@pytest.mark.slow
def test_a_mean_of_a_result_whose_budget_is_persisted_on_a_cluster():
    result = network().baro.sea_level(uncertainty="budget")
    mean = {"variable": "sea_level_pressure", "period": "1D", "uncertainty": "budget"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster):
        daily = xneon.average(result.chunk(time=10).persist(), **mean).compute()
    # Lazy degrees of freedom are not known to be constant, so they come broadcast.
    for name, expected in xneon.average(result, **mean).variables.items():
        found = daily.variables[name]
        spread = expected if expected.dims == found.dims else expected.set_dims(found.sizes)
        xr.testing.assert_allclose(found, spread)


@pytest.mark.slow
def test_a_function_that_no_worker_could_unpickle():
    notebook = {"__name__": "__main__", "lock": threading.Lock()}
    exec("def f(t, p):\n    with lock:\n        return t * (1e5 / p) ** 0.2857", notebook)
    ds = network(times=50_000)
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster):
        for function in (notebook["f"], lambda t, p: t / p):
            lazy = xneon.derive(ds.chunk(time=10_000), function, name="y", units="K")
            xr.testing.assert_identical(
                lazy.compute(), xneon.derive(ds, function, name="y", units="K")
            )
