"""CF's, HARP's and obsarray's ways to store an uncertainty."""

import numpy as np
import obsarray  # noqa: F401  (it registers .unc)
import pytest
import xarray as xr

import xneon
from tests.datasets import mean_uncertainty, network, series, through_netcdf, with_two_sources

# obsarray names both sides of a matrix alike.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Duplicate dimension")
OF_100 = np.hypot(0.3, 0.04)


def harp(**parts):
    ds = series(100, t=(285, "K"))
    for ending, size in parts.items():
        name = "t_uncertainty" + ("" if ending == "total" else f"_{ending}")
        ds[name] = ("time", np.full(100, size), {"units": "K"})
    return ds


@pytest.mark.parametrize(
    "parts",
    [
        {"random": 0.4, "systematic": 0.3},
        {"random": 0.4, "systematic": 0.3, "total": 0.5},
        {"random": 0.4, "total": 0.5},
    ],
)
def test_harps_components(parts, tmp_path):
    ds = through_netcdf(harp(**parts), tmp_path / "harp.nc")
    for data in (ds, xneon.annotate(ds), xneon.open_dataset(tmp_path / "harp.nc")):
        assert mean_uncertainty(data) == pytest.approx(OF_100)
    means = xneon.average(ds, "t", period="2h", uncertainty="budget")
    assert mean_uncertainty(means) == pytest.approx(OF_100)
    assert mean_uncertainty(xneon.set_uncertainty(ds, "t", 0.1)) == pytest.approx(0.1)


def by_obsarray(units="K"):
    rng = np.random.default_rng(0)
    ds = series(6).assign(t=(("site", "time"), rng.uniform(40, 60, (3, 6)), {"units": units}))
    forms = {"u_noise": ("random",) * 2, "gain": ("systematic",) * 2}
    forms |= {"u_sensor": ("random", "systematic"), "u_logger": ("systematic", "random")}
    for name, pair in forms.items():
        correlation = [
            {"dim": dim, "form": form, "params": [], "units": []}
            for dim, form in zip(ds.t.dims, pair, strict=True)
        ]
        attrs = {"err_corr": correlation, "units": "%" if name == "gain" else units}
        ds.unc["t"][name] = (list(ds.t.dims), rng.uniform(0.1, 1, (3, 6)), attrs)
    return ds


def of_means(ds, name, dim):
    """The uncertainties of the means along a dimension, from obsarray's covariance matrix."""
    shape, axis = ds[name].shape, ds[name].get_axis_num(dim)
    factors = [np.full((1, n), 1 / n) if a == axis else np.eye(n) for a, n in enumerate(shape)]
    weights = np.kron(*factors)
    return np.sqrt(np.diag(weights @ ds.unc[name].total_err_cov_matrix().values @ weights.T))


@pytest.mark.parametrize("units", ["W m-2", "%"])
@pytest.mark.parametrize("dim", ["site", "time"])
def test_obsarrays_components(units, dim, tmp_path):
    ds = by_obsarray(units)
    for data in (ds, through_netcdf(ds, tmp_path / "x.nc", chunks={"time": 4})):
        np.testing.assert_allclose(mean_uncertainty(data, dim=dim), of_means(ds, "t", dim))


def test_a_correlation_matrix_is_taken_as_shared():
    ds = by_obsarray("W m-2")
    ds.u_sensor.attrs["err_corr_2_form"] = "err_corr_matrix"
    with pytest.warns(xneon.InputWarning, match="cannot follow"):
        found = mean_uncertainty(ds)
    np.testing.assert_allclose(found, of_means(by_obsarray("W m-2"), "t", "time"))


def test_a_component_that_is_gone():
    with pytest.warns(xneon.InputWarning, match="without its companions 'gain'"):
        mean_uncertainty(by_obsarray("W m-2").drop_vars("gain"))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("what", ["declared", "percent", "budget", "signs", "mean"])
def test_obsarray_reads_ours(what, stored, tmp_path):
    ds = with_two_sources(network(times=8), separate_along="site")
    ds = with_two_sources(ds, "rh", 1, 2)
    budget = {"name": "x", "uncertainty": "budget"}
    result, name = {
        "declared": lambda: (ds, "t"),
        "percent": lambda: (ds, "rh"),
        "budget": lambda: (ds.baro.sea_level(**budget), "x"),
        "signs": lambda: (xneon.derive(ds, lambda t: np.sin(t), units="%", **budget), "x"),
        "mean": lambda: (xneon.average(ds, "t", period="1h", **budget), "x"),
    }[what]()
    result = through_netcdf(result, tmp_path / "x.nc") if stored else result
    np.testing.assert_allclose(
        result.unc[name].total_unc(), result[f"{name}_uncertainty"] + 0 * result[name]
    )
    for dim in ("site", "time"):
        np.testing.assert_allclose(
            of_means(result, name, dim), mean_uncertainty(result, name, dim=dim)
        )


def test_cfs_modifier_outranks_the_suffix():
    ds = series(100, p=(900, "hPa")).assign(p_count=("time", np.full(100, 10)))
    ds.p.attrs["standard_name"] = "air_pressure"
    ds["p_standard_error"] = ("time", np.full(100, 0.3), {"units": "hPa"})
    assert mean_uncertainty(ds, "p") == pytest.approx(0.03)
    ds.p_standard_error.attrs["standard_name"] = "air_pressure standard_error"
    for data in (ds, xneon.annotate(ds)):
        assert mean_uncertainty(data, "p") == pytest.approx(0.3)
    product = ds.assign(p_uncertainty=xr.full_like(ds.p, 0.5).drop_attrs())
    assert mean_uncertainty(product, "p") == pytest.approx(np.hypot(0.4, 0.03))
