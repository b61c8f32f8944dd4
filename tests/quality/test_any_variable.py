"""``xneon.screen`` and ``xneon.process``."""

import numpy as np
import pytest
import xarray as xr
from GTC import ureal

import xneon
from tests.datasets import PLACE, series
from tests.quality.series import barometer, weather
from xneon.batch._recipe import RecipeStep
from xneon.batch._steps import run_steps

MINUTES = np.arange(720)
WAVE = np.sin(2 * np.pi * MINUTES / 1440) + np.random.default_rng(0).normal(0, 0.02, 720)


def minutely(**variables):
    return series(720, "1min", **variables)


def test_a_barometer_is_treated_as_by_its_accessor():
    raw = barometer(weather(2000))
    ours, theirs = xneon.process(raw, "p", name="air_pressure"), raw.baro.process()
    xr.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize(
    ("name", "units", "mean", "size", "spike", "impossible"),
    [
        ("TA", "degC", 10, 5, 3, 75),
        ("TA", "K", 283, 5, 3, 348),
        ("TA", "degF", 50, 9, 6, 165),
        ("RH", "%", 60, 15, 15, 120),
        ("RH", "1", 0.6, 0.15, 0.15, 1.2),
        ("dew_point", "degC", 2, 2, 4, 55),
        ("twet", "degC", 5, 2, 3, 55),
        ("VPD", "hPa", 8, 4, 8, 250),
        ("q", "g/kg", 6, 1, 3, 80),
        ("e", "kPa", 1.2, 0.1, 0.5, 12),
        ("co2", "ppm", 420, 20, 60, 50),
        ("co2", "mg m-3", 700, 30, 120, 50),
        ("ch4", "ppb", 2000, 50, 900, 300),
        ("o3", "ppb", 30, 10, 90, -80),
        ("soil_temperature", "degC", 12, 2, 1.5, 95),
        ("SWC", "%", 25, 0.5, 10, -4),
        ("G", "W m-2", 10, 30, 30, 800),
        ("wind_speed", "m s-1", 4, 1, 12, 120),
    ],
)
def test_each_kind_has_its_defaults(name, units, mean, size, spike, impossible):
    values = mean + size * WAVE
    values[300] += spike
    values[400:420] = impossible
    values[500:650] = values[500]
    values[650:] += size / 2
    result = xneon.screen(minutely(**{name: (values, units)}), name)
    failed = {
        t: np.flatnonzero(result[f"{name}_{t}_flag"] == 1).tolist() for t in ("spike", "range")
    }
    assert 300 in failed["spike"] and failed["range"] == list(range(400, 420))
    assert result[f"{name}_persistence_flag"][500:650].all()
    assert result[f"{name}_flag"][np.r_[:300, 301:399, 421:499]].sum() == 0
    np.testing.assert_array_equal(result[name][:399], values[:399])


def test_a_gas_in_the_soil_and_a_pressure_in_a_cell_have_wider_ranges():
    ds = minutely(x=(20_000 + 900 * WAVE, "ppm"), cell_pressure=(20 + WAVE / 50, "kPa"))
    ds.x.attrs.update(long_name="soil CO2", gas="CO2")
    for name in ds:
        assert not xneon.screen(ds.assign(altitude=0.0), name)[f"{name}_flag"].any()


@pytest.mark.parametrize("units", ["W m-2", "counts per furlong", None])
def test_any_other_variable_needs_thresholds(units):
    ds = minutely(sw=(500 * WAVE, "W m-2"))
    ds.sw.attrs = {"units": units} if units else {}
    with pytest.raises(xneon.InputError, match="no default thresholds for 'sw'"):
        xneon.screen(ds, "sw")
    result = xneon.process(ds, "sw", thresholds={"range_max": 400}, period="12h")
    assert result.sw.item() == pytest.approx(ds.sw.where(ds.sw <= 400).mean())
    assert result.sw.attrs.get("units") == units


def test_limits_and_results_on_another_temperature_scale(cf_errors):
    ds = xneon.set_uncertainty(minutely(TA=((50 + 9 * WAVE).round(1), "degF")), "TA", 0.36)
    limits = {"range_max": "15 degC", "step_max": "1 K"}
    result = xneon.process(ds, "TA", thresholds=limits, period="12h", units="K")
    kept = (ds.TA.values[ds.TA.values <= 59] - 32) / 1.8 + 273.15
    assert result.TA_count == kept.size < 720
    for name, expected in {"": np.mean, "_minimum": np.min, "_maximum": np.max}.items():
        assert result[f"TA{name}"].item() == pytest.approx(expected(kept), rel=1e-12)
    assert result.TA_variance.item() == pytest.approx(kept.var(ddof=1))
    expected = ureal(0, 0.2) + ureal(0, kept.std(ddof=1) / np.sqrt(kept.size))
    assert result.TA_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)
    assert cf_errors(result) == []
    for units in ("degC", "degF"):
        assert cf_errors(xneon.process(ds, "TA", units=units)) == []


@pytest.mark.parametrize("suffix", ["", "_clean"])
def test_a_cleaned_series_keeps_its_meaning_and_is_preferred(suffix, no_compute):
    ds = minutely(PA=(83.5 + WAVE / 20, "kPa"), TA=(WAVE - 5, "degC"), RH=(70 + WAVE, "%"))
    ds.RH.attrs["saturation_phase"] = "water"
    ds.TA[100] = 30
    ds.RH[200] = 5
    with no_compute():
        for name in ("TA", "RH"):
            ds = ds.assign(xneon.screen(ds.chunk(time=300), name, name=name + suffix))
        result = ds.baro.sea_level(**PLACE)
    assert {f"TA{suffix}", f"RH{suffix}"} < set(result.sea_level_pressure.inputs.split())
    missing = np.flatnonzero(result.sea_level_pressure.isnull())
    assert missing.tolist() == [99, 100, 101, 199, 200, 201]


def test_averages_keep_their_windows(data):
    ds = xneon.open_dataset(data / "field/text/CH-OE2_TOA5.dat").isel(time=slice(1, None))
    name = next(str(name) for name in ds if str(name).startswith("TA_"))
    through = xneon.average(xneon.screen(ds, name), name, period="30min")
    direct = xneon.average(ds, name, period="30min")
    xr.testing.assert_allclose(through[name], direct[name])


def test_a_direction_has_no_plain_mean():
    ds = minutely(wd=((360 + 20 * WAVE) % 360, "degree"))
    with pytest.raises(xneon.InputError, match=r"xneon\.average"):
        xneon.process(ds, "wd", thresholds={"range_max": 360})


def test_bad_input():
    ds = minutely(TA=(WAVE, "degC"))
    calls = {
        "must be a Dataset": lambda: xneon.screen(ds.TA, "TA"),
        "fewer than two times": lambda: xneon.screen(ds.isel(time=[0]), "TA"),
        "no time dimension": lambda: xneon.screen(ds.isel(time=0), "TA"),
        "step_max is in 'kPa'": lambda: xneon.screen(ds, "TA", thresholds={"step_max": "1 kPa"}),
        "units='kPa' does not suit": lambda: xneon.screen(ds, "TA", units="kPa"),
    }
    for message, call in calls.items():
        with pytest.raises(xneon.InputError, match=message):
            call()


@pytest.mark.parametrize("first", ["screen", "process"])
def test_as_steps_of_a_recipe(first):
    ds = minutely(PA=(83.5 + WAVE / 20, "kPa"), TA=(WAVE + 9, "degC"), RH=(70 + WAVE, "%"))
    ds.TA[100] = 45
    steps = [
        RecipeStep(first, {"variable": "TA"}),
        RecipeStep("baro.process", {"sample_period": "1min"}),
        RecipeStep("baro.sea_level", PLACE),
    ]
    result = run_steps(ds.chunk(time=500), steps, "site")
    means = [xneon.process(ds, "TA"), xneon.average(ds, "RH", period="30min")]
    by_hand = xr.merge([ds.baro.process(sample_period="1min"), *means], compat="override")
    expected = by_hand.baro.sea_level(**PLACE).sea_level_pressure
    np.testing.assert_allclose(result.sea_level_pressure, expected, rtol=1e-12)


def test_a_screened_conversion_still_gives_way_to_the_measurement():
    ds = minutely(PA=(83.5, "kPa"), TA=(WAVE + 9, "degC"), RH=(70 + WAVE, "%"))
    ds = ds.assign(xneon.screen(ds.tgas.convert("RH", "dew_point"), "dew_point"))
    assert "RH" in ds.baro.sea_level(**PLACE).sea_level_pressure.inputs.split()


def test_air_can_be_supersaturated_over_ice():
    ds = minutely(RH=(130 + WAVE, "%"))
    with pytest.warns(xneon.InputWarning, match="outside the range 0 to 105"):
        xneon.screen(ds, "RH")
    assert not xneon.screen(
        ds.assign(RH=ds.RH.assign_attrs(saturation_phase="ice")), "RH"
    ).RH_flag.any()


@pytest.mark.parametrize(
    ("units", "scale", "long_name", "failed"),
    [
        ("m3 m-3", 1, "soil water content, calibrated against gravimetric samples", 20),
        ("%", 100, "gravimetric soil water content", 0),
        ("kg kg-1", 1, "soil water content", 0),
    ],
)
def test_only_soil_water_by_mass_may_exceed_one(units, scale, long_name, failed):
    values = 0.8 + WAVE / 100
    values[400:420] += 0.7
    ds = minutely(SWC=(scale * values, units))
    ds.SWC.attrs["long_name"] = long_name
    assert xneon.screen(ds, "SWC").SWC_range_flag.sum() == failed
