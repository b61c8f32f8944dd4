"""How steps see each other's results, and move between time grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from xneon import InputError, open_dataset
from xneon.batch._recipe import RecipeStep
from xneon.batch._site_table import Era
from xneon.batch._steps import run_steps
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate


def step(call, **arguments):
    return RecipeStep(call, arguments)


def run(ds, *steps):
    return run_steps(ds, steps, "site")


@pytest.fixture(scope="module")
def site(simulate):
    return simulate(days=0.25)


def test_one_step_is_the_call_itself(site):
    xr.testing.assert_identical(run(site, step("baro.sea_level")), site.baro.sea_level())


def test_finer_variables_are_averaged_lazily(site, by_hand, assert_same, no_compute):
    calibration = xneon.Calibration(0.01, 1, 0, 0.024)
    steps = step("baro.process", calibration=calibration), step("baro.sea_level")
    with no_compute():
        lazy = run(site.chunk(time=700), *steps)
    assert_same(lazy.compute(), by_hand(site))
    assert_same(run(site, *steps), by_hand(site))
    assert [line.split(": ")[1] for line in lazy.history.splitlines()] == [s.call for s in steps]


def test_variables_that_no_step_uses_are_no_obstacle(site):
    odd = site.assign(
        code=("time", np.full(site.sizes["time"], -9999.0), {"units": "arb"}),
        note=("time", np.full(site.sizes["time"], "ok")),
    )
    steps = step("baro.process"), step("baro.sea_level")
    xr.testing.assert_identical(run(odd, *steps), run(site, *steps))


def test_a_result_replaces_its_namesake_and_that_ones_companions(site):
    ds = xneon.set_uncertainty(site, "RH", 2)
    dew = step("tgas.convert", variable="RH", to="dew_point", over="water", uncertainty="budget")
    again = step("tgas.convert", variable="dew_point", to="dew_point", uncertainty="none")
    result = run(ds, dew, again)
    assert set(result.variables) == {"time", "dew_point", "dew_point_flag"}


def test_a_budget_stays_on_its_own_grid(site):
    ds = xneon.set_uncertainty(site, "PA", 0.02, correlation="random")
    ds = xneon.set_uncertainty(ds, "TA", 0.1)
    hourly = {"variable": "sea_level_pressure", "period": "1h", "uncertainty": "budget"}
    result = run(ds, step("baro.sea_level", uncertainty="budget"), step("average", **hourly))
    expected = xneon.average(ds.baro.sea_level(uncertainty="budget"), **hourly)
    xr.testing.assert_equal(result, expected)


def test_only_results_on_the_last_grid_are_kept(site):
    hourly = {"variable": "sea_level_pressure", "period": "1h"}
    result = run(site, step("baro.sea_level"), step("baro.altimeter"), step("average", **hourly))
    assert not any(name.startswith("altimeter") for name in result)
    expected = site.baro.sea_level().sea_level_pressure.resample(time="1h").mean()
    assert_allclose(result.sea_level_pressure, expected)


def test_steps_of_one_period_share_a_grid_and_read_the_raw_readings(site):
    result = run(
        site,
        step("average", variable="TA", period="1h"),
        step("baro.process", period="60min", start="2024-06-01T02:00"),
        step("average", variable="RH", period="1h"),
    )
    assert_array_equal(result.air_pressure_count, [0, 0, 360, 360, 360, 360])
    assert_array_equal(result.air_pressure_flag[:2], [1, 1])
    assert_array_equal(result.RH_count, [360] * 6)
    assert_array_equal(result.time_bounds[:, 0], pd.date_range("2024-06-01", periods=6, freq="h"))
    assert result.time.attrs["bounds"] == "time_bounds"


@pytest.mark.parametrize(("period", "windows"), [("1D", 1), ("D", 1), ("W", 1), ("7min", 52)])
def test_any_period_of_average_is_a_grid(site, period, windows):
    result = run(site, step("average", variable="PA", period=period), step("baro.sea_level"))
    assert result.sea_level_pressure.count() == windows


def test_windows_from_the_first_reading_get_means_over_the_same_windows(site):
    late = site.isel(time=slice(42, None))
    result = run(late, step("baro.process", origin="first"), step("tgas.saturation_vapor_pressure"))
    assert result.time[0] == np.datetime64("2024-06-01T00:07")
    first = late.isel(time=slice(180)).mean(keep_attrs=True).tgas.saturation_vapor_pressure()
    assert_allclose(result.saturation_vapor_pressure[0], first.saturation_vapor_pressure)


def test_weather_on_a_time_axis_of_its_own(site):
    weather = site[["TA", "RH"]].isel(time=slice(None, None, 6)).rename(time="minute")
    ds = site.drop_vars(["TA", "RH"]).merge(weather)
    result = run(ds, step("baro.process"), step("baro.sea_level", humidity=False))
    means = weather.TA.values.reshape(-1, 30).mean(axis=1)
    air = site.baro.process().assign(TA=("time", means, {"units": "degC"}))
    expected = air.baro.sea_level(humidity=False, altitude=1650, latitude=40)
    assert_allclose(result.sea_level_pressure, expected.sea_level_pressure)
    with pytest.raises(InputError, match=r"step 2 .*'TA' has a value every 60 s.*coarser"):
        run(ds, step("baro.screen"), step("baro.sea_level"))


def test_screening_irregular_readings_brings_the_weather_onto_its_slots(site):
    late = site.assign_coords(time=site.time + np.timedelta64(3, "s"))
    steps = step("baro.screen"), step("baro.sea_level")
    assert_allclose(run(late, *steps).sea_level_pressure, run(site, *steps).sea_level_pressure)


def test_averaging_time_away_moves_the_run_too(site):
    steps = step("average", variable="PA", dim="time"), step("baro.sea_level")
    expected = site.mean(keep_attrs=True).baro.sea_level()
    assert_allclose(run(site, *steps).sea_level_pressure, expected.sea_level_pressure)


def test_calendar_months_and_other_dimensions(site):
    ds = site.assign(TA=site.TA + xr.DataArray([-1, 1], dims="height"))
    ds.TA.attrs["units"] = "degC"
    result = run(
        ds,
        step("average", variable="PA", period="MS"),
        step("average", variable="TA", dim="height"),
    )
    assert_allclose(result.TA, [site.TA.mean()])


def test_declared_uncertainties_reach_the_means_and_leave_no_random_mark(site):
    steps = (
        step("set_uncertainty", variable="TA", value=0.6, correlation="random"),
        step("average", variable="TA", period="6min", uncertainty="budget"),
    )
    assert_allclose(run(site, *steps).TA_uncertainty, 0.1)
    xr.testing.assert_identical(run(site, *steps), run(site, *steps))


def test_pressure_and_heat_flux_end_in_one_output(simulate):
    plate = simulate_plate(days=1)
    ds = plate.merge(simulate(days=1), join="exact")
    result = run(
        ds,
        step("shf.calibrations", plate=FACTORY_PLATE),
        step("baro.process"),
        step("shf.process", plate=FACTORY_PLATE),
    )
    assert_array_equal(result.soil_heat_flux, plate.shf.process(FACTORY_PLATE).soil_heat_flux)
    assert_array_equal(result.air_pressure, ds.baro.process().air_pressure)
    assert_array_equal(result.sensitivity, plate.shf.calibrations(FACTORY_PLATE).sensitivity)


def test_a_result_named_with_a_space_takes_a_new_uncertainty(site):
    result = run(
        site,
        step("baro.sea_level", name="sea level"),
        step("set_uncertainty", variable="sea level", value=0.1),
    )
    assert result["sea level_uncertainty"] == 0.1
    assert "sea level_flag" in result


def test_a_result_named_with_a_space_is_replaced_with_all_its_companions(site):
    second = step("baro.altimeter", name="sea level")
    result = run(site, step("baro.sea_level", name="sea level"), second)
    assert set(result) == set(site.baro.altimeter(name="sea level"))


def test_a_fill_value_stays_out_of_the_recipes_own_means(data):
    steps = [
        RecipeStep("baro.process", {"sample_period": "10s"}),
        RecipeStep("baro.sea_level", {"altitude": 1656, "latitude": 40, "over": "water"}),
    ]
    ds = open_dataset(data / "field/folders/minus7999")
    undeclared = ds.assign(AirTC=ds.AirTC.fillna(-7999))
    with pytest.warns(xneon.InputWarning, match="holds a fill value") as caught:
        result = run_steps(undeclared, steps, "site").compute()
    assert len(caught) == 1
    at_one = result.sea_level_pressure.sel(time=result.time.dt.hour == 1)[0]
    assert at_one.item() == pytest.approx(100.299, abs=0.002)


def test_the_context_of_a_result_does_not_replace_the_inputs_own(simulate):
    ds = simulate(days=0.1).assign(station="hilltop").assign_attrs(featureType="timeSeries")
    ds = xneon.set_uncertainty(ds, "altitude", 2)
    result = run(ds, step("baro.process"), step("baro.sea_level", uncertainty="budget"))
    assert "altitude" in result.sea_level_pressure_source
    assert (result.station, result.latitude, result.featureType) == ("hilltop", 40, "timeSeries")


def changing_rate():
    """A simulated station that logs every 10 minutes, then every minute, 7 s off the minute."""
    seconds = np.r_[7:172_807:600, 172_807:259_207:60]
    wave = np.sin(seconds / 13_751) + np.random.default_rng(0).normal(0, 0.01, len(seconds))
    return xr.Dataset(
        {
            "TA": ("time", 15 + 5 * wave, {"units": "degC"}),
            "PA": ("time", 90 + 0.1 * wave, {"units": "kPa"}),
        },
        {"time": np.datetime64("2024-06-01", "ns") + seconds.astype("m8[s]"), "latitude": 40},
    )


REDUCE = {"altitude": 900, "humidity": "50 %", "over": "water"}


def test_screened_readings_of_any_rate_stay_beside_the_others():
    ds = changing_rate()
    screens = [step("screen", variable=name) for name in ("TA", "PA")]
    result = run(ds, *screens, step("baro.sea_level", **REDUCE))
    assert_array_equal(result.time, ds.time)
    assert_allclose(result.sea_level_pressure, ds.baro.sea_level(**REDUCE).sea_level_pressure)
    assert not result.TA_flag.any()


def test_a_recipes_own_means_weigh_each_row_by_its_duration():
    ds = changing_rate().isel(time=slice(72, None))
    result = run(ds, step("process", variable="PA", period="2D"), step("baro.sea_level", **REDUCE))
    means = xr.merge([xneon.average(ds, n, period="2D") for n in ds], compat="override")
    assert_allclose(result.sea_level_pressure, means.baro.sea_level(**REDUCE).sea_level_pressure)


@pytest.mark.parametrize("order", [1, -1])
def test_readings_off_the_grid_can_be_screened_beside_a_barometers(order):
    ds = changing_rate().isel(time=slice(288, None))
    steps = [step("screen", variable="TA"), step("baro.screen", sample_period="1min")]
    result = run(ds, *steps[::order])
    assert_array_equal(result.TA, ds.TA)
    assert_array_equal(result.air_pressure, ds.PA)


@pytest.mark.parametrize("call", ["screen", "process"])
def test_a_sites_history_moves_no_reading(call):
    ds = changing_rate()
    ds.time.attrs["utc_offset"] = "-05:00"
    arguments = [{"variable": "TA", "thresholds": {"range_max": most}} for most in (50, 60)]
    change = pd.Timestamp("2024-06-02T05:00Z")
    history = [Era(None, arguments[0]), Era(change, arguments[1])]
    result = run(ds, RecipeStep(call, arguments[0], history))
    xr.testing.assert_allclose(result.TA, getattr(xneon, call)(ds, "TA").TA)


def test_a_recipe_can_have_a_barometers_rate_told(tmp_path):
    ds = changing_rate()
    ds.to_netcdf(tmp_path / "tower.nc")
    lines = ['inputs = "tower.nc"', 'output = "out"', "[[steps]]", 'call = "baro.process"']
    (tmp_path / "recipe.toml").write_text("\n".join([*lines, 'sample_period = "auto"']))
    xneon.reprocess(tmp_path / "recipe.toml", workers=1, progress=False)
    result = open_dataset(tmp_path / "out/tower.nc")
    assert_allclose(result.air_pressure, xneon.average(ds, "PA", period="30min").PA)
