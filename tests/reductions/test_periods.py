"""An error that is shared only within each calibration period."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import mean_uncertainty, series, with_two_sources

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def calibrated(labels, size=0.02, **options):
    ds = series(len(labels), t=(12, "degC"), **options).assign_coords(calibration=("time", labels))
    return xneon.set_uncertainty(ds, "t", size, source="calibration", separate_along="calibration")


def by_covariance(labels, weights):
    """The uncertainty of a weighted sum, from the whole matrix."""
    labels = np.asarray(labels)
    return np.sqrt(weights @ (labels[:, None] == labels) @ weights)


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2],
        ["May", "June"],
        [np.nan, 1.5],
        pd.array(["a", None], "string"),
        pd.to_datetime(["2023", "2024"]),
    ],
)
@pytest.mark.parametrize("source", [None, "calibration"])
def test_two_calibrations_in_one_day(labels, source):
    ds = series(48, p=(90, "kPa")).assign(calibration=("time", np.repeat(labels, 24)))
    ds = xneon.set_uncertainty(ds, "p", 0.02, source=source, separate_along="calibration")
    assert mean_uncertainty(ds, "p", period="1D") == pytest.approx(0.01414, abs=5e-6)
    assert mean_uncertainty(ds, "p") == pytest.approx(0.01414, abs=5e-6)
    altimeter = ds.baro.altimeter(altitude=1000)
    found = mean_uncertainty(altimeter, "altimeter_setting")
    assert found == pytest.approx(altimeter.altimeter_setting_uncertainty.values[0] / 2**0.5)


@pytest.mark.slow
@given(seed=st.integers(0, 999), turns=st.booleans(), chunk=st.sampled_from([None, 5, 61]))
def test_means_and_means_of_means_agree_with_the_covariance_matrix(seed, turns, chunk):
    rng = np.random.default_rng(seed)
    labels = np.cumsum(rng.random(192) < rng.choice([0.01, 0.1, 0.6]))
    labels = labels % 3 if turns else labels
    sizes, present = rng.uniform(0.1, 1, 192), rng.random(192) < 0.8
    ds = calibrated(labels, xr.DataArray(sizes, dims="time"))
    ds["t"] = ds.t.where(present)
    ds = ds.isel(time=rng.permutation(192)) if seed % 4 == 0 else ds
    ds = ds.chunk(time=chunk) if chunk else ds

    windows = np.kron(np.eye(16), np.ones(12)) * present
    weights = windows / windows.sum(1, keepdims=True) * sizes
    means = xneon.average(ds, "t", period="6h", uncertainty="budget")
    np.testing.assert_allclose(means.t_uncertainty, [by_covariance(labels, w) for w in weights])
    daily = xneon.average(means, "t", period="1D", uncertainty="budget")
    expected = [by_covariance(labels, w) for w in weights.reshape(4, 4, -1).mean(1)]
    found = [*daily.t_uncertainty.values, mean_uncertainty(daily)]
    expected.append(by_covariance(labels, weights.mean(0)))
    if turns:
        assert (np.array(found) > np.array(expected) * (1 - 1e-9)).all()
    else:
        np.testing.assert_allclose(found, expected)


def test_each_site_has_periods_of_its_own():
    labels = np.array([[0] * 48, [0] * 24 + [1] * 24, np.arange(48) // 12])
    ds = series(48, t=(12, "degC")).expand_dims(site=3)
    ds = ds.assign_coords(calibration=(("site", "time"), labels))
    ds = xneon.set_uncertainty(ds, "t", 1, source="c", separate_along=["site", "calibration"])
    for data in (ds, ds.chunk(site=2, time=10), ds.transpose()):
        hourly = xneon.average(data, "t", period="8h", uncertainty="budget")
        np.testing.assert_allclose(mean_uncertainty(hourly), [1, 0.5**0.5, 0.5])
    np.testing.assert_allclose(mean_uncertainty(ds, dim="site"), 3**-0.5)


def test_daily_files_of_means_join_across_a_period(tmp_path):
    labels = np.arange(192) // 70
    for day in range(4):
        piece = calibrated(labels[48 * day :][:48], start=f"2024-01-0{day + 1}")
        means = xneon.average(piece, "t", period="1D", uncertainty="budget")
        means.to_netcdf(tmp_path / f"{day}.nc")
    with xr.open_mfdataset(tmp_path.glob("*.nc")) as joined:
        found = mean_uncertainty(joined)
    assert found == pytest.approx(by_covariance(labels, np.full(192, 0.02 / 192)))


def test_a_shared_error_in_periods_still_cancels_between_means():
    ds = series(96, ta=(12, "degC"), ts=(15, "degC")).assign(logger=("time", np.arange(96) // 20))
    ds = xneon.set_uncertainty(ds, ["ta", "ts"], 0.3, source="logger", separate_along="logger")
    means = [xneon.average(ds, name, period="1D", uncertainty="budget") for name in ("ta", "ts")]
    found = xneon.derive(xr.merge(means), lambda ta, ts: ts - ta, name="d", units="K")
    np.testing.assert_allclose(found.d_uncertainty, 0, atol=1e-15)


def test_without_its_labels_the_error_is_shared_and_says_so():
    ds = calibrated(np.arange(48) // 24).drop_vars("calibration")
    with pytest.warns(xneon.InputWarning, match="that coordinate is gone"):
        assert mean_uncertainty(ds) == pytest.approx(0.02)


def test_the_soils_storage_sees_the_step_between_two_calibrations():
    ds = calibrated(np.arange(8) // 4, 0.1).rename(t="soil_temperature")
    ds["soil_heat_flux"] = ("time", np.zeros(8), {"units": "W m-2"})
    found = ds.shf.surface_flux(depth=0.1, heat_capacity="1.8 MJ m-3 K-1", positive="down")
    step = 1.8e6 * 0.1 * np.hypot(0.1, 0.1) / 3600
    np.testing.assert_allclose(found.soil_heat_storage_uncertainty[1:-1], [0, 0, step, step, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("period", ["1D", "MS"])
def test_the_interval_covers_the_truth_of_simulated_sensors(period):
    rng = np.random.default_rng(0)
    sensors, size = 3000, 4 * 121
    labels = np.cumsum(rng.random((sensors, size)) < 1 / 40, axis=1)
    errors = np.take_along_axis(rng.normal(0, 0.3, (sensors, size)), labels, 1)
    readings = 12 + errors + rng.normal(0, 0.4, labels.shape)
    ds = series(size, "6h").assign(t=(("sensor", "time"), readings, {"units": "degC"}))
    ds = ds.assign_coords(calibration=(("sensor", "time"), labels))
    ds = with_two_sources(ds, separate_along=["sensor", "calibration"])
    daily = xneon.average(ds, "t", period="1D", uncertainty="budget")
    for mean in (xneon.average(data, "t", period=period) for data in (ds, daily)):
        assert 0.94 < (abs(mean.t - 12) <= mean.t_expanded_uncertainty).mean() < 0.96


def test_memory_does_not_grow_with_the_number_of_periods():
    def peak(periods):
        ds = calibrated(np.arange(200_000) * periods // 200_000, step="1min")
        xneon.average(ds, "t", period="1D", uncertainty="budget")
        tracemalloc.start()
        means = xneon.average(ds, "t", period="1D", uncertainty="budget")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert means.t_source.size == 3
        return used

    assert peak(1000) < 1.2 * peak(2)


def less(ds, one, other):
    found = xneon.derive(ds, lambda a, b: a - b, inputs={"a": one, "b": other}, name="d", units="K")
    return found.d_uncertainty.values


@pytest.mark.parametrize("stage", ["declared", "means"])
def test_selected_times_share_the_error_only_within_a_period(stage):
    ds = calibrated(np.arange(96) // 48, 0.3)
    ds = xneon.average(ds, "t", period="12h", uncertainty="budget") if stage == "means" else ds
    first, second, last = (ds.t.isel(time=row) for row in (0, 1, -1))
    assert less(ds, first, second) == pytest.approx(0, abs=1e-15)
    assert less(ds, first, last) == pytest.approx(0.3 * 2**0.5)
    assert less(ds, "t", first)[-1] == pytest.approx(0.3 * 2**0.5)


def test_means_of_other_values_have_other_errors():
    def difference(pieces, **options):
        means = [
            xneon.average(ds, "t", name=name, uncertainty="budget", **options)
            for name, ds in zip("ab", pieces, strict=True)
        ]
        return less(xr.merge(means, compat="override"), "a", "b")

    ds = with_two_sources(series(96, t=(12, "degC")))
    noon = ds.time.dt.hour >= 12
    found = difference([ds.where(noon), ds.where(~noon)], period="1D")
    np.testing.assert_allclose(found, 0.4 * (2 / 24) ** 0.5)
    days = [slice(48), slice(48, None)]
    found = difference([ds.isel(time=day) for day in days], dim="time")
    assert found == pytest.approx(0.4 * (2 / 48) ** 0.5)
    ds = calibrated(np.arange(96) // 48, 0.3)
    assert difference([ds.isel(time=day) for day in days], dim="time") == pytest.approx(
        0.3 * 2**0.5
    )
    means = [
        xneon.average(ds.isel(time=day), "t", dim="time", uncertainty="budget") for day in days
    ]
    both = xr.concat(means, pd.Index(["before", "after"], name="when"))
    assert less(both, both.t.sel(when="before"), both.t.sel(when="after")) == pytest.approx(
        0.3 * 2**0.5
    )
