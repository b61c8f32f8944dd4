"""Each row counts for its duration, and each stretch is tested at its own rate."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate
from xneon.timeaxis._axis import TimeAxis


def stamps(*stretches, start="2024-06-01"):
    """Each stretch is a step and a number of rows."""
    steps = np.concatenate(
        [np.full(rows, pd.Timedelta(step).to_numpy()) for step, rows in stretches]
    )
    return pd.DatetimeIndex(np.datetime64(start) + np.cumsum(steps) - steps)


def air(time, noise=0.05):
    hours = np.asarray((time - time[0].normalize()) / pd.Timedelta("1h"))
    values = 15 + 8 * np.sin(2 * np.pi * (hours - 9) / 24)
    values += np.random.default_rng(0).normal(0, noise, len(time))
    return xr.Dataset({"TA": ("time", values, {"units": "degC"})}, {"time": time})


@pytest.mark.parametrize("call", [xneon.average, xneon.process])
def test_a_day_on_which_the_rate_changes(call):
    ds = air(stamps(("10min", 72), ("1min", 720)))
    assert ds.TA.mean() > 17.8
    assert call(ds, "TA", period="1D").TA.item() == pytest.approx(15, abs=0.1)


def test_a_real_logger_that_changed_its_rate(data):
    ds, name = xneon.open_dataset(data / "more/TOA5_rate_change.dat"), "air_temperature_Avg"
    for each in (ds, ds[[name]]):
        day = xneon.average(each, name, period="1D").sel(time="2022-03-01").compute()
        assert day[name].item() == pytest.approx(12.204, abs=5e-4)
        assert day[f"{name}_coverage"].item() == 0.9375
    days = xneon.process(ds, name, period="1D").compute()
    assert days[name].sel(time="2022-03-01").item() == pytest.approx(12.204, abs=5e-4)
    assert days[f"{name}_count"].sum() == ds.time.size
    assert not days[f"{name}_flag"].sel(time=slice("2022-02-23", "2022-02-28")).any()
    # Half of the half hours lie between two hourly readings.
    halves = xneon.process(ds, name).sel(time="2022-02-25").compute()
    assert halves[f"{name}_count"].values.ravel().tolist() == [0, 1] * 24
    assert halves[f"{name}_flag"].values.ravel()[::2].all()


@pytest.mark.parametrize("form", ["bounds", "no bounds", "no attributes", "noleap", "month ends"])
def test_months_weigh_as_long_as_they_are(form):
    time = pd.date_range("2023-01-01", "2023-12-31")
    ds = xr.Dataset({"t": ("time", np.where(time.month == 2, -20.0, 10))}, {"time": time})
    ds.t.attrs["units"] = "degC"
    ds = ds.convert_calendar("noleap") if form == "noleap" else ds
    months = xneon.average(ds, "t", period="MS")
    if form in ("no attributes", "month ends"):
        months = ds.resample(time="MS" if form == "no attributes" else "ME").mean()
    elif form != "bounds":
        months = months.drop_vars("time_bounds")
    for year in ({"period": "YS"}, {"dim": "time"}):
        mean = xneon.average(months, "t", **year)
        assert mean.t.item() == pytest.approx((337 * 10 - 28 * 20) / 365)
        assert mean.t_coverage.item() == 1


def test_special_reports_share_the_hour_of_the_routine_one():
    routine = pd.date_range("2024-06-01", periods=24, freq="1h")
    storm = routine[12] + pd.to_timedelta([7, 11, 20, 26, 41, 50], "min")
    time = routine.union(storm)
    ds = xr.Dataset({"TA": ("time", np.where(time.hour == 12, 8.0, 20))}, {"time": time})
    ds.TA.attrs["units"] = "degC"
    assert xneon.average(ds, "TA", period="1D").TA.item() == pytest.approx(19.5)
    lenient = {"step_max": 50, "persistence_change": 0}
    assert xneon.process(ds, "TA", period="1D", thresholds=lenient).TA.item() == pytest.approx(19.5)


@pytest.mark.parametrize("kept", [0.05, 0.3, 0.5, 0.7, 0.9])
def test_rows_that_are_lost_at_random_are_no_change_of_rate(kept):
    time = stamps(("1min", 100_000))
    axis = TimeAxis(time[np.random.default_rng(0).random(len(time)) < kept])
    assert [stretch.step for stretch in axis.stretches] == [60_000_000]


@pytest.mark.parametrize("steps", [(600, 60), (60, 600), (900, 1200), (10, 3600)])
@pytest.mark.parametrize(("jitter", "lost"), [(0, 0), (0.02, 0), (0, 0.2), (0.03, 0.1)])
def test_a_change_of_rate_is_found_among_jitter_and_gaps(steps, jitter, lost):
    rng = np.random.default_rng(1)
    own = np.repeat(steps, 300)
    seconds = np.cumsum(own) - own + rng.uniform(-jitter, jitter, 600) * min(steps)
    kept = rng.random(600) >= lost
    axis = TimeAxis(pd.to_datetime(seconds[kept], unit="s"))
    assert [stretch.step / 1e6 for stretch in axis.stretches] == list(steps)
    assert abs(axis.stretches[1].rows.start - kept[:300].sum()) <= 1


@pytest.mark.parametrize("chunk", [None, 100, 481])
def test_each_stretch_is_tested_as_if_it_were_alone(chunk):
    ds = air(stamps(("30min", 480), ("10min", 1440)))
    # This jump is usual in half an hour, but not in ten minutes.
    ds.TA[[200, 1200]] += 7.5
    parts = [ds.isel(time=rows) for rows in (slice(480), slice(480, None))]
    ds = ds.chunk(time=chunk) if chunk else ds
    screened, means = xneon.screen(ds, "TA"), xneon.process(ds, "TA", period="1h")
    assert screened.TA_step_flag[[200, 1200]].values.tolist() == [0, 1]
    assert means.TA_flag.sum() <= 5
    for whole, call in ((screened, xneon.screen), (means, xneon.process)):
        options = {"period": "1h"} if call is xneon.process else {}
        apart = xr.concat([call(part, "TA", **options) for part in parts], "time")
        xr.testing.assert_allclose(whole.compute(), apart)


def test_the_accessors_keep_a_grid_for_each_rate():
    time = stamps(("1min", 600), ("10s", 3600)) + pd.Timedelta("3s")
    ds = air(time).rename(TA="p")
    ds["p"] = (83 + ds.p / 100).assign_attrs(units="kPa")
    screened = ds.baro.screen("p", sample_period=None)
    np.testing.assert_array_equal(screened.time, time - pd.Timedelta("3s"))
    np.testing.assert_array_equal(screened.air_pressure, ds.p)
    with pytest.warns(xneon.InputWarning, match="with sample_period=None, each stretch"):
        assert ds.baro.screen("p").time.size == 7200


def test_a_plate_gives_the_same_means_with_its_rate_told_or_given():
    ds = simulate_plate(0.6)
    told = ds.shf.process(FACTORY_PLATE, sample_period=None)
    step = ds.indexes["time"][1] - ds.indexes["time"][0]
    xr.testing.assert_equal(told, ds.shf.process(FACTORY_PLATE, sample_period=step))


@pytest.mark.parametrize("step", ["56s", "14min", "588s", "0.9946s", "7min", "31min"])
def test_no_reading_of_a_regular_series_is_dropped(step):
    ds = air(stamps((step, 3000), start="2024-06-01T03:17:05"))
    means = xneon.process(ds, "TA", period="1h")
    expected = ds.TA.to_series().resample("1h")
    np.testing.assert_array_equal(means.TA_count, expected.count())
    np.testing.assert_allclose(means.TA, expected.mean())
    assert not means.TA_flag[2:-2].any()
    assert xneon.screen(ds, "TA", start="2024-06-01").TA.count() == 3000


@pytest.mark.parametrize(
    "form", ["plain", "gap", "lazy", "shuffled", "repeated", "zone", "cftime", "no time"]
)
def test_a_screened_series_aligns_with_its_input(form):
    ds = air(stamps(("30min", 200), start="2024-06-01T00:07")).assign_coords(height=2.0)
    ds.TA[50] = 70
    shuffled = np.random.default_rng(0).permutation(200)
    ds = {
        "plain": lambda: ds,
        "gap": lambda: ds.drop_isel(time=range(90, 120)),
        "lazy": lambda: ds.drop_isel(time=range(90, 120)).chunk(time=33),
        "shuffled": lambda: ds.isel(time=shuffled).chunk(time=33),
        "repeated": lambda: ds.isel(time=np.r_[:100, 90:200]),
        "zone": lambda: ds.assign_coords(time=ds.indexes["time"].tz_localize("Asia/Tokyo")),
        "cftime": lambda: ds.convert_calendar("standard", use_cftime=True),
        "no time": lambda: ds.assign_coords(time=ds.indexes["time"].where(np.arange(200) != 150)),
    }[form]()
    if form == "no time":
        with pytest.warns(xneon.InputWarning, match="no time stamp"):
            screened = xneon.screen(ds, "TA")
        ds = ds.drop_isel(time=150)
    else:
        screened = xneon.screen(ds, "TA")
    assert screened.indexes["time"].equals(ds.indexes["time"])
    cleaned = ds.assign(screened).compute()
    # Both sides of the jump fail with it.
    assert cleaned.TA.isnull().sum() == 3
    xr.testing.assert_equal(cleaned.TA, ds.TA.where(cleaned.TA.notnull()))


def test_a_real_analyser_that_drifts_off_the_second_is_screened_in_place(data):
    ds = xneon.open_dataset(data / "field/text/LGR_UGGA.txt")
    name = next(name for name in ds if "CO2" in name and "sd" not in name)
    np.testing.assert_array_equal(ds.assign(xneon.screen(ds, name))[name], ds[name])


@pytest.mark.parametrize("route", ["xneon", "xarray", "no encoding"])
@pytest.mark.parametrize("cut", [np.round, lambda days, n: np.floor(days * 10**n) / 10**n])
def test_days_with_five_decimals(route, cut, tmp_path):
    days = cut(150 + np.arange(480) / 48, 5)
    ds = air(stamps(("30min", 480)))
    ds["time"] = ("time", days, {"units": "days since 2024-01-01"})
    ds.to_netcdf(tmp_path / "days.nc")
    ds = (xneon.open_dataset if route == "xneon" else xr.load_dataset)(tmp_path / "days.nc")
    ds = ds.drop_encoding() if route == "no encoding" else ds
    for call in (xneon.average, xneon.process):
        assert call(ds, "TA", period="1h").TA_count.values.tolist() == [2] * 240


def test_the_soil_stores_heat_at_either_rate():
    time = stamps(("30min", 48), ("5min", 300))
    warming = 10 + 1e-5 * np.asarray((time - time[0]).total_seconds())
    ds = xr.Dataset({"TS": ("time", warming, {"units": "degC"})}, {"time": time})
    ds = ds.assign(G=(0 * ds.TS).assign_attrs(units="W m-2", positive="down")).drop_isel(time=200)
    options = {"depth": 0.08, "heat_capacity": "2e6 J m-3 K-1", "layer_mean": True}
    stored = ds.shf.surface_flux(flux="G", soil_temperature="TS", **options).soil_heat_storage
    assert np.flatnonzero(stored.isnull()).tolist() == [0, 199, 200, 346]
    np.testing.assert_allclose(stored.dropna("time"), 2e6 * 0.08 * 1e-5)


@pytest.mark.parametrize(
    ("period", "like"),
    [
        ("MS", "MS"),
        ("ME", "MS"),
        ("W", "W"),
        ("120m", "2h"),
        ("2 hours", "2h"),
        (np.timedelta64(2, "h"), "2h"),
        (pd.Timedelta("36h"), "36h"),
        (pd.offsets.Day(2), "2D"),
    ],
)
def test_a_period_means_the_same_in_every_call(period, like):
    ds = air(stamps(("30min", 48 * 70), start="2024-01-10T05:00"))
    expected = ds.TA.to_series().resample(like, closed="left", label="left").mean()
    for call in (xneon.average, xneon.process):
        mean = call(ds, "TA", period=period).TA
        np.testing.assert_array_equal(mean.time, expected.index)
        np.testing.assert_allclose(mean, expected)


@pytest.mark.slow
@pytest.mark.parametrize("stretches", [[("1s", 8_000_000)], [("2s", 4_000_000), ("1s", 4_000_000)]])
@pytest.mark.parametrize("call", [xneon.average, xneon.process, xneon.screen])
def test_a_long_axis_is_not_copied(stretches, call):
    time = stamps(*stretches).as_unit("ns")
    values = np.broadcast_to(12.0, len(time))
    ds = xr.Dataset({"TA": ("time", values, {"units": "degC"})}, {"time": time}).chunk(time=500_000)
    options = {} if call is xneon.screen else {"period": "1D"}
    call(ds.isel(time=slice(100)), "TA", **options)
    tracemalloc.start()
    try:
        call(ds, "TA", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * time.nbytes
