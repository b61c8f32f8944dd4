import GTC
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import dataset, network, through_netcdf
from tests.tgas import reference


def window_product(size=48):
    """Each value has a random 1.0 and a systematic 0.5."""
    ds = dataset(x=(np.arange(size), "W m-2"))
    return ds.assign(
        x_uncertainty=("time", np.full(size, np.hypot(1, 0.5))),
        x_standard_error=("time", np.ones(size)),
        x_count=("time", np.full(size, 180)),
    )


def test_random_parts_shrink_and_systematic_ones_do_not():
    mean = xneon.average(window_product(), "x", dim="time")
    assert (mean.x.item(), mean.x_count.item()) == (23.5, 48)
    assert mean.x_uncertainty.item() == pytest.approx(np.sqrt(1 / 48 + 0.25), rel=1e-12)
    assert mean.x_expanded_uncertainty.item() == 2 * mean.x_uncertainty.item()


def test_an_undeclared_uncertainty_is_systematic():
    ds = dataset(x=(np.arange(48), "K")).assign(x_uncertainty=0.5)
    assert xneon.average(ds, "x", dim="time").x_uncertainty.item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("declaration", "over_sites", "over_time"),
    [
        ({}, 1, 1),
        ({"separate_along": "site"}, 3**-0.5, 1),
        ({"correlation": "random"}, 3**-0.5, 96**-0.5),
        ({"correlation": "random", "separate_along": []}, 1, 96**-0.5),
    ],
)
def test_shared_and_separate(declaration, over_sites, over_time):
    ds = xneon.set_uncertainty(network(), "t", 1.0, **declaration)
    np.testing.assert_allclose(xneon.average(ds, "t", dim="site").t_uncertainty, over_sites)
    np.testing.assert_allclose(xneon.average(ds, "t", dim="time").t_uncertainty, over_time)


def test_one_barometer_is_shared_by_all_heights():
    ds = dataset(p=([90, 91], "kPa")).assign(q=("height", [8.0, 8.0, 8.0], {"units": "g/kg"}))
    result = xneon.set_uncertainty(ds, "p", 0.1, correlation="random").tgas.convert(
        "q", "vapor_pressure", name="e"
    )
    np.testing.assert_allclose(
        xneon.average(result, "e", dim="height").e_uncertainty, result.e_uncertainty[0]
    )
    assert (
        xneon.average(result, "e", dim="time").e_uncertainty < 0.71 * result.e_uncertainty
    ).all()


def test_a_mean_of_a_chain_agrees_with_gtc():
    t, rh = [285.0, 290.0, 299.0, 281.0], [80.0, 60.0, np.nan, 95.0]
    ds = dataset(t=(t, "K"), rh=(rh, "%"), p=(9e4, "Pa"))
    ds = xneon.set_uncertainty(ds, "t", 0.3, degrees_of_freedom=9)
    ds = xneon.set_uncertainty(ds, "rh", 2, degrees_of_freedom=4, correlation="random")
    result = ds.tgas.convert("rh", "vapor_pressure", uncertainty="budget", name="e")
    mean = xneon.average(result, "e", dim="time")

    bias = GTC.ureal(0, 0.3, 9)
    terms = [
        reference.vapor_pressure("relative_humidity", GTC.ureal(rh[i], 2, 4), 9e4, t[i] + bias)
        for i in (0, 1, 3)
    ]
    expected = sum(terms) / 3
    assert mean.e.item() == pytest.approx(expected.x, rel=1e-12)
    assert mean.e_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)
    assert mean.e_degrees_of_freedom.item() == pytest.approx(expected.df, rel=1e-9)
    assert mean.e_coverage_factor.item() == pytest.approx(
        GTC.reporting.k_factor(expected.df), abs=1e-6
    )
    assert mean.e.quantity == "partial_pressure"


def test_means_keep_their_sources_for_a_later_call():
    ds = network().assign(t=lambda ds: ds.t * 0 + 15)
    ds["t"].attrs = network().t.attrs
    ds = ds.merge(ds.tgas.convert("rh", "vapor_pressure", uncertainty="budget"), compat="override")
    names = ("vapor_pressure", "t", "rh")
    means = [xneon.average(ds, name, period="1D", uncertainty="budget") for name in names]
    back = xr.merge(means, compat="override").tgas.convert(
        "vapor_pressure", "relative_humidity", pressure="90 kPa", uncertainty="budget"
    )
    np.testing.assert_allclose(
        back.relative_humidity_budget.sel(relative_humidity_source="t"), 0, atol=2e-3
    )
    np.testing.assert_allclose(back.relative_humidity_uncertainty, 1.5, rtol=2e-3)


def test_a_mean_of_means_is_the_mean():
    ds = window_product().assign_coords(time=pd.date_range("2024-01-01", periods=48, freq="30min"))
    hourly = xneon.average(ds, "x", period="1h", uncertainty="budget")
    twice, once = (xneon.average(data, "x", period="1D") for data in (hourly, ds))
    xr.testing.assert_allclose(twice.drop_vars("x_count"), once.drop_vars("x_count"), rtol=1e-12)


def test_the_interval_covers_a_known_truth():
    rng = np.random.default_rng(3)
    trials, shape = 20_000, (20_000, 12)
    t, rh = np.linspace(280, 300, 12), np.linspace(90, 40, 12)
    truth = (
        dataset(t=(t, "K"), rh=(rh, "%"), p=(9e4, "Pa"))
        .tgas.convert("rh", "specific_humidity", name="q")
        .q
    )
    ds = xr.Dataset(
        {
            "t": (("trial", "time"), t + rng.normal(0, 0.2, (trials, 1)), {"units": "K"}),
            "rh": (("trial", "time"), rh + rng.normal(0, 3, shape), {"units": "%"}),
            "p": ("trial", 9e4 + rng.normal(0, 300, trials), {"units": "Pa"}),
        }
    )
    ds = xneon.set_uncertainty(xneon.set_uncertainty(ds, "t", 0.2), "p", 300)
    ds = xneon.set_uncertainty(ds, "rh", 3, correlation="random")
    result = ds.tgas.convert("rh", "specific_humidity", name="q", uncertainty="budget")
    mean = xneon.average(result, "q", dim="time")
    for estimate, true in ((result, truth), (mean, truth.mean())):
        assert 0.94 < (abs(estimate.q - true) <= estimate.q_expanded_uncertainty).mean() < 0.96


def test_missing_and_flagged_values():
    ds = dataset(x=([1, 3, np.nan, 100, np.nan, np.nan], "K", 0.5)).assign_coords(
        time=pd.date_range("2024-01-01", periods=6, freq="12h")
    )
    ds["x_flag"] = ("time", [0, 1, 1, 0, 1, 1])
    kept = xneon.average(ds, "x", period="1D", min_coverage=0)
    np.testing.assert_array_equal(kept.x, [2, 100, np.nan])
    np.testing.assert_array_equal(kept.x_uncertainty, [0.5, 0.5, np.nan])
    assert (kept.x_count.values.tolist(), kept.x_flag.values.tolist()) == ([2, 1, 0], [1, 0, 1])
    sound = xneon.average(ds, "x", period="1D", skip_flagged=True, min_coverage=0)
    np.testing.assert_array_equal(sound.x, [1, 100, np.nan])
    assert (sound.x_count.values.tolist(), sound.x_flag.values.tolist()) == ([1, 1, 0], [0, 0, 1])
    ds["x_uncertainty"] = ("time", [0.5, np.nan, np.nan, 0.5, 0.5, 0.5])
    np.testing.assert_array_equal(
        xneon.average(ds, "x", period="1D").x_uncertainty, [np.nan, 0.5, np.nan]
    )


@given(
    minutes=st.lists(st.integers(0, 6000), min_size=1, max_size=40),
    chunk=st.integers(1, 20),
    period=st.sampled_from(["7min", "1h", "1D", "2D", "MS"]),
    ordered=st.booleans(),
)
def test_windows_are_those_of_pandas_however_the_data_are_chunked(
    no_compute, minutes, chunk, period, ordered
):
    times = pd.Timestamp("2024-01-30 05:00") + pd.to_timedelta(
        sorted(minutes) if ordered else minutes, "min"
    )
    series = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
    ds = dataset(x=(series.values, "m")).assign_coords(time=times)
    ds = xneon.set_uncertainty(ds, "x", 1, correlation="random")
    with no_compute():
        lazy = xneon.average(ds.chunk(time=chunk), "x", period=period)
    windows = series.sort_index().resample(period)
    for result in (lazy.compute(), xneon.average(ds, "x", period=period)):
        np.testing.assert_array_equal(result.time, windows.mean().index)
        np.testing.assert_allclose(result.x, windows.mean(), atol=1e-14)
        np.testing.assert_allclose(result.x_uncertainty, windows.count().replace(0, np.nan) ** -0.5)
        np.testing.assert_array_equal(result.time_bounds[1:, 0], result.time_bounds[:-1, 1])


@pytest.mark.parametrize("dims", [("site", "time"), ("time", "site")])
@pytest.mark.parametrize("period", ["10min", "30D"])
def test_windows_that_span_the_blocks_of_a_long_series(dims, period):
    rng = np.random.default_rng(0)
    steps = rng.choice([10, 3, 5000], 150_000, p=[0.999, 0.0007, 0.0003])
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(steps.cumsum(), "s")
    values = pd.DataFrame(rng.normal(15, 3, (len(time), 2)), time).mask(
        rng.random((len(time), 2)) < 0.1
    )
    errors = values * 0 + rng.uniform(0.1, 0.3, values.shape)
    ds = xr.Dataset({"t": (("time", "site"), values, {"units": "degC"})}, {"time": time})
    ds = xneon.set_uncertainty(ds, "t", ds.t.copy(data=errors.to_numpy()), correlation="random")
    mean = xneon.average(ds.transpose(*dims).copy(deep=True), "t", period=period).transpose(
        "time", ...
    )
    count, squares = (each.resample(period).sum() for each in (values.notna(), errors**2))
    np.testing.assert_array_equal(mean.t_count, count)
    np.testing.assert_allclose(mean.t, values.resample(period).mean(), rtol=1e-13)
    np.testing.assert_allclose(mean.t_uncertainty, np.sqrt(squares) / count, rtol=1e-13)


def test_tasks_follow_chunks_not_windows():
    ds = network(times=4000).chunk(time=1000)
    many, few = (len(xneon.average(ds, "t", period=p).__dask_graph__()) for p in ("1h", "10D"))
    assert many < 1.2 * few


def test_other_calendars_zones_and_month_ends():
    ds = network(times=48 * 70)
    monthly = xneon.average(ds, "t", period="ME")
    assert monthly.time.dt.day.values.tolist() == [1, 1, 1]
    noleap = xneon.average(ds.convert_calendar("noleap"), "t", period="MS")
    assert noleap.t_count.isel(site=0).values.tolist() == [48 * 31, 48 * 28, 48 * 10]
    renamed = xneon.average(ds.rename(time="minute"), "t", period="MS")
    np.testing.assert_array_equal(renamed.t, monthly.t)
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))
    xr.testing.assert_equal(xneon.average(zoned, "t", period="MS"), monthly)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say what to average over"),
        ({"dim": "sites"}, "Did you mean 'site'"),
        ({"period": "daily"}, "no length of time"),
        ({"period": "0min"}, "no length of time"),
        ({"period": "1ms"}, "stray time stamp"),
        ({"period": "1D", "dim": "site"}, "needs dates along 'site'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        xneon.average(network(), "t", **arguments)


@pytest.mark.parametrize("attrs", [{}, {"units": "W m-2 sr-1"}, {"units": "degC"}])
def test_units_need_not_be_known_and_round_nothing(attrs):
    ds = xneon.set_uncertainty(xr.Dataset({"x": ("time", [0.1, 0.1], attrs)}), "x", 0.5)
    mean = xneon.average(ds, "x", dim="time")
    assert (mean.x.item(), mean.x_uncertainty.item()) == (0.1, 0.5)
    assert mean.x.attrs.get("units") == attrs.get("units")


def test_a_mean_in_other_units():
    mean = xneon.average(dataset(t=([5, 15], "degC", 1)), "t", dim="time", units="degF")
    assert (mean.t.item(), mean.t_uncertainty.item()) == pytest.approx((50, 1.8))


def test_random_errors_stay_random_when_time_is_renamed_or_stacked():
    ds = xneon.set_uncertainty(network(), "rh", 2, correlation="random")
    result = ds.tgas.convert("rh", "vapor_pressure", name="e", uncertainty="budget")
    renamed = xneon.average(result.rename(time="Time"), "e", dim="Time")
    np.testing.assert_allclose(
        renamed.e_uncertainty, xneon.average(result, "e", dim="time").e_uncertainty
    )
    stacked = xneon.average(ds.stack(obs=["site", "time"]), "rh", dim="obs")
    assert stacked.rh_uncertainty.item() == pytest.approx(2 / np.sqrt(3 * 96))
    stacked = xneon.average(
        result.stack(obs=["site", "time"]), "e", dim="obs", uncertainty="budget"
    )
    expected = np.sqrt((result.e_budget.sel(e_source="rh") ** 2).sum()) / (3 * 96)
    assert stacked.e_budget[0].item() == pytest.approx(expected)


def test_the_count_of_a_mean_does_not_set_its_degrees_of_freedom():
    mean = xneon.average(dataset(t=([12, 13], "degC", 0.5)), "t", dim="time")
    assert mean.tgas.saturation_vapor_pressure(name="e").e_degrees_of_freedom == pytest.approx(100)


def test_a_standard_error_with_a_count_is_random():
    mean = xneon.average(window_product().drop_vars("x_uncertainty"), "x", dim="time")
    assert mean.x_uncertainty.item() == pytest.approx(48**-0.5)


@pytest.mark.parametrize(
    "named",
    [{"wd": {}}, {"x": {"standard_name": "wind_from_direction"}}, {"x": {"long_name": "azimuth"}}],
)
def test_a_direction_is_averaged_round_the_compass(named, no_compute):
    ((name, attrs),) = named.items()
    angles = np.random.default_rng(0).vonmises(0.2, 2, (3, 50)) * 180 / np.pi % 360
    ds = xr.Dataset({name: (("site", "time"), angles, {"units": "degree", **attrs})})
    with no_compute():
        mean = xneon.average(xneon.set_uncertainty(ds, name, 3).chunk(time=7), name, dim="time")
    np.testing.assert_allclose(mean[name], scipy.stats.circmean(angles, 360, axis=1))
    np.testing.assert_allclose(mean[f"{name}_uncertainty"], 3)
    north = xneon.average(
        ds.isel(site=0, time=[0, 1]).copy(data={name: [350.0, 10]}), name, dim="time"
    )
    assert (north[name].item(), north[name].units) == (0, "degree")


def test_another_angle_is_averaged_plainly_and_warns_if_that_matters():
    assert xneon.average(dataset(x=([20, 40, 66], "deg")), "x", dim="time").x == 42
    mean = xneon.average(dataset(lat=([-80, 60], "deg")), "lat", dim="time").lat
    assert (mean.item(), mean.units) == (-10, "degrees_north")
    with pytest.warns(xneon.InputWarning, match="If it is a direction"):
        assert xneon.average(dataset(x=([350, 10], "deg")), "x", dim="time").x == 180


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("label", [0, 1])
def test_a_value_counts_where_its_bounds_are(calendar, label, no_compute):
    days = [1, 2]
    edges = xr.date_range("2024-01-01", periods=49, freq="h", calendar=calendar).values
    bounds = np.stack([edges[:-1], edges[1:]], axis=1)
    ds = dataset(x=(np.repeat(days, 24), "m")).assign(time_bnds=(("time", "nv"), bounds))
    ds["time"] = ("time", bounds[:, label], {"bounds": "time_bnds"})
    with no_compute():
        lazy = xneon.average(ds.chunk(time=10), "x", period="1D")
    for mean in (xneon.average(ds, "x", period="1D"), lazy):
        assert (mean.x.values.tolist(), mean.time.dt.day.values.tolist()) == (days, days)


def test_a_difference_has_no_zero_point():
    ds = dataset(dt=([1, 3], "degC"))
    ds["dt"].attrs["units_metadata"] = "temperature: difference"
    mean = xneon.average(ds, "dt", dim="time", units="K")["dt"]
    assert (mean.item(), mean.units_metadata) == (2, "temperature: difference")


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_empty_selection_gives_an_empty_result(chunks):
    ds = network().sel(time=slice("2030", None))
    mean = xneon.average(ds if chunks is None else ds.chunk(chunks), "t", period="1D").compute()
    assert mean.t.sizes == mean.t_uncertainty.sizes == {"site": 3, "time": 0}
    with pytest.raises(xneon.InputError, match="no length of time"):
        xneon.average(ds, "t", period="daily")


@pytest.mark.parametrize(
    ("units", "dtype"), [("hours since 2023-12-01", "f4"), ("days since 1800-01-01", "f8")]
)
def test_times_stored_as_floats_fall_into_their_own_windows(units, dtype, tmp_path):
    ds = network()
    ds["time"] = pd.date_range("2024-01-01", periods=96, freq="10min")
    ds.time.encoding.update(units=units, dtype=dtype)
    stored = through_netcdf(ds, tmp_path / "a.nc")
    assert not stored.time.equals(ds.time)
    assert (xneon.average(stored, "t", period="10min").t_count == 1).all()


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("label", [slice(None, -1), slice(1, None)], ids=["start", "end"])
def test_bounds_of_decades_place_their_values(unit, label):
    """A hundred decades are more nanoseconds than an integer holds."""
    edges = pd.date_range("1980", periods=5, freq="10YS", unit=unit)
    ds = dataset(t=([1, 2, 3, 4], "degC"))
    ds["bounds"] = ("time", "side"), np.stack([edges[:-1], edges[1:]], 1)
    ds["time"] = "time", edges[label], {"bounds": "bounds"}
    mean = xneon.average(ds, "t", period="YS").t.dropna("time")
    years = [1989, 1999, 2009, 2019] if label.start else [1980, 1990, 2000, 2010]
    assert mean.time.dt.year.values.tolist() == years


def test_a_period_that_is_finer_than_the_times_resolution():
    time = pd.date_range("2024-06-01", periods=6, freq="1s", unit="s")
    ds = xr.Dataset({"a": ("time", np.arange(6.0), {"units": "m"})}, {"time": time})
    assert xneon.average(ds, "a", period="1500ms").a.values.tolist() == [0.5, 2, 3.5, 5]
