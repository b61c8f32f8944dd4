"""With the default thresholds, sound data pass and faults do not."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import series
from tests.quality import rates
from tests.quality.series import barometer, weather
from tests.quality.test_properties import SEEDS, faulty, some_chunks

SECONDS = np.arange(0, 86_400, 10)
TIDE = 83.503 + 0.05 * np.sin(2 * np.pi * SECONDS / 43_200)


def inner_flags(result, name="air_pressure"):
    return int(result[f"{name}_flag"][..., 1:-1].sum())


@pytest.mark.slow
@pytest.mark.parametrize("which", ["real", "rounded"])
def test_both_rates(which, request):
    real = which == "real"
    each = rates.real_series(request.getfixturevalue("data")) if real else rates.rounded_series()
    shares = {key: hits / total for key, (hits, total) in rates.rates(each).items()}
    assert shares.pop("sound") <= 0.001
    assert shares.pop("offset beyond the range") == 1
    assert len(shares) == 3 and min(shares.values()) >= (0.75 if real else 0.9)


@pytest.mark.parametrize("noise", [0, 0.0005, 0.002, 0.005])
def test_a_barometer_in_steps_of_a_tenth_of_a_hectopascal(noise):
    values = (TIDE + np.random.default_rng(0).normal(0, noise, len(TIDE))).round(2)
    assert inner_flags(barometer(values).baro.process()) == 0
    if noise in (0, 0.002):
        assert inner_flags(barometer(values).baro.process(thresholds={"resolution": 0})) > 5
    values[1080] += 0.05
    values[5400:6500] = values[5400]
    points = barometer(values).baro.screen()
    assert np.flatnonzero(points.air_pressure_spike_flag == 1).tolist() == [1080]
    assert points.air_pressure_persistence_flag[5400:6500].all()


def test_a_stated_resolution_lets_one_value_stand_for_longer():
    raw = barometer(np.full(8640, 83.5))
    assert inner_flags(raw.baro.process()) == 46
    assert inner_flags(raw.baro.process(thresholds={"resolution": "1 hPa"})) == 0
    limits = {"resolution": "1 hPa", "persistence_seconds": "3h"}
    assert inner_flags(raw.baro.process(thresholds=limits)) == 46


@pytest.mark.parametrize("step", [0.33, 1])
def test_a_plate_under_snow(step):
    microvolts = 60 * (-2 + 0.03 * np.sin(2 * np.pi * SECONDS / 86_400))
    raw = series(8640, "10s", voltage=(np.round(microvolts / step) * step, "uV"))
    assert inner_flags(raw.shf.process(xneon.Plate(60e-6), heater=False), "soil_heat_flux") == 0


@pytest.mark.parametrize(
    ("name", "units", "moving", "still", "passes"),
    [
        ("RH", "%", 80, 100, True),
        ("RH", "%", 60, 80, False),
        ("soil_temperature", "degC", 0.02, 0, True),
        ("SWC", "%", 20, 25, True),
        ("TA", "degC", 5, 7, False),
    ],
)
def test_fog_and_soil_that_thaws_or_waits_for_rain_are_not_stuck(
    name, units, moving, still, passes
):
    values = (moving + np.random.default_rng(0).normal(0, 0.01, 4320)).round(2)
    values[1000:3000] = still
    ds = series(4320, "1min", **{name: (values, units)})
    flags = xneon.screen(ds, name)[f"{name}_persistence_flag"]
    assert flags[1000:3000].all() != passes


def test_the_window_is_one_of_time():
    raw = barometer(weather(8640)[::6], 60 * np.arange(1440))
    for limits, unjudged in ((None, 30), ({"spike_seconds": "20min"}, 10)):
        flags = raw.baro.screen(sample_period="1min", thresholds=limits).air_pressure_spike_flag
        assert (flags == -1).sum() == 2 * unjudged
    assert inner_flags(raw.baro.process(sample_period=None)) == 0
    with pytest.raises(xneon.InputError, match="at least 4 readings"):
        raw.baro.screen(sample_period="1min", thresholds={"spike_seconds": 120})
    with pytest.raises(xneon.InputError, match="Give only one"):
        xneon.Thresholds(spike_seconds=600, spike_window=60)


def test_an_outage_does_not_flag_its_neighbours():
    values = weather(8640)
    values[3600:3960] = np.nan
    flags = barometer(values).baro.process().air_pressure_flag
    assert np.flatnonzero(flags).tolist() == [0, 20, 21, 47]


def test_the_range_follows_from_each_sites_altitude(no_compute):
    values = np.stack([weather(8640), weather(8640) + 17, weather(8640) - 20])
    values[:2, 2880:5760] -= 20
    raw = barometer(values).assign_coords(altitude=("sensor", [1656, 50, np.nan], {"units": "m"}))
    with no_compute():
        lazy = raw.chunk(time=5000).baro.screen()
    assert (lazy.air_pressure_range_flag == 1).sum("time").values.tolist() == [2880, 2880, 0]
    xr.testing.assert_equal(xneon.screen(raw, "p").p, lazy.air_pressure.rename("p"))
    one = raw.isel(sensor=0, drop=True)
    assert one.baro.screen(altitude="1656 m").air_pressure_range_flag.sum() == 2880
    assert not one.baro.screen(
        altitude=1656, thresholds={"range_min": 60}
    ).air_pressure_range_flag.any()


def test_a_moved_barometer_and_one_that_is_reduced_already():
    moved = barometer(np.r_[weather(500), weather(500) - 22])
    altitude = ("time", np.repeat([1656.0, 4000], 500), {"units": "m"})
    assert not moved.assign_coords(altitude=altitude).baro.screen().air_pressure_range_flag.any()
    with pytest.warns(xneon.InputWarning, match="altitude, and that it is not reduced already"):
        barometer(weather(500) + 18).baro.screen(altitude=1656)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xneon.InputWarning")
@given(SEEDS, st.sampled_from([2, 3]), st.sampled_from(["1min", "10min"]))
def test_what_is_told_from_the_readings_does_not_depend_on_the_chunks(seed, digits, step):
    rng = np.random.default_rng(seed)
    values = np.repeat(faulty(rng).round(digits), rng.integers(1, 5))
    raw = series(len(values) + 1, step, p=(np.append(values, 80), "kPa"))
    lazy = xneon.screen(raw.chunk(time=some_chunks(rng, len(values) + 1)), "p")
    xr.testing.assert_identical(lazy.compute(scheduler="synchronous"), xneon.screen(raw, "p"))


def test_an_altitude_with_no_units_may_be_in_metres_or_in_feet():
    values = weather(500)
    values[100:200] -= 20
    for raw in (barometer(values), barometer(values + 12)):
        flags = raw.assign_coords(altitude=1656).baro.screen().air_pressure_range_flag
        assert flags.sum() == 100 * (raw.p.min() < 69)


def test_your_own_persistence_change_holds_for_a_sensor_that_could_show_it():
    creeping = series(48, p=(83.5 + np.arange(48) * 0.0008, "kPa"))
    assert not xneon.screen(creeping, "p").p_flag.any()
    strict = xneon.screen(creeping, "p", thresholds={"persistence_change": 0.007})
    assert strict.p_persistence_flag[:45].all()
