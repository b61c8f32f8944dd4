"""Random faults, thresholds and chunks: the flags are those of the definitions, however cut."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xneon
from tests.quality import definitions
from tests.quality.series import barometer, weather

pytestmark = pytest.mark.filterwarnings("ignore::xneon.InputWarning")

LIMITS = st.fixed_dictionaries(
    {
        "range_min": st.just(79.0),
        "range_max": st.just(80.5),
        "step_max": st.sampled_from([0.02, 0.25]),
        "persistence_change": st.sampled_from([0.004, 0.01, 0.05]),
        "persistence_seconds": st.sampled_from([10, 45, 120, 400]),
        "gap_points": st.integers(1, 40),
        "spike_method": st.sampled_from("AB"),
        "spike_mad": st.sampled_from([1, 3]),
        "spike_window": st.integers(6, 45),
        "spike_step": st.integers(1, 3),
        "spike_run": st.integers(1, 5),
        "spike_max_missing_percent": st.sampled_from([0, 30, 90]),
    }
)
SEEDS = st.integers(0, 10**6)


def faulty(rng):
    """Stretches of noise, stuck values, slow drift, outages and spikes, rounded to give ties."""
    parts = []
    for kind in rng.integers(0, 6, rng.integers(1, 12)):
        n = rng.integers(1, 60)
        noise = rng.normal(0, 0.01, n)
        spiky = noise + rng.choice([0, 0.3, 0.7], n, p=[0.85, 0.1, 0.05])
        holed = np.where(rng.random(n) < 0.3, np.nan, noise / 5)
        drift = np.arange(n) * 0.001
        parts.append([noise, np.zeros(n), drift, np.full(n, np.nan), spiky, holed][kind])
    return np.round(80 + np.concatenate(parts), 3)


def some_chunks(rng, length):
    """Several tiny chunks side by side, and some long ones."""
    cuts = [*rng.integers(0, length, 6), *(rng.integers(0, length) + np.arange(0, 12, 3))]
    return tuple(np.diff(np.unique([0, length, *np.minimum(cuts, length)])).tolist())


@pytest.mark.slow
@settings(max_examples=120)
@given(SEEDS, LIMITS)
def test_flags_follow_the_definitions_for_any_chunks(seed, limits):
    rng = np.random.default_rng(seed)
    values = faulty(rng)
    raw = barometer(values).chunk(time=some_chunks(rng, len(values)))
    result = raw.baro.screen("p", thresholds=limits).compute(scheduler="synchronous")
    for test, expected in definitions.all_flags(values.tolist(), limits).items():
        np.testing.assert_array_equal(result[f"air_pressure_{test}_flag"], expected, test)


@pytest.mark.slow
@settings(max_examples=25)
@given(SEEDS, LIMITS, st.sampled_from(["first", "first_valid"]))
def test_untidy_stamps_give_the_same_bits_eager_and_chunked(seed, limits, rule):
    rng = np.random.default_rng(seed)
    values = faulty(rng)
    seconds = 10 * np.arange(len(values)) + rng.integers(-12, 12, len(values))
    seconds[len(values) // 2 :] += rng.choice([0, 700])
    raw = barometer(np.stack([values, values[::-1]]), seconds)
    calibration = [
        xneon.Calibration(0.01, measurement_uncertainty=0.02, start="2024-05-01T00:01"),
        xneon.Calibration(0.02, mean_uncertainty=0.03, start="2024-05-01T00:09", certificate=1),
    ]
    arguments = {"calibration": calibration, "thresholds": limits, "regularize": rule}
    lazy = raw.chunk(time=some_chunks(rng, len(values)), sensor=1)
    for method, more in (("screen", {}), ("process", {"period": "1min", "uncertainty": "budget"})):
        eager, chunked = (getattr(ds.baro, method)("p", **arguments, **more) for ds in (raw, lazy))
        xr.testing.assert_identical(eager, chunked.compute(scheduler="synchronous"))


@given(SEEDS)
def test_the_order_of_rows_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    raw = barometer(weather(90, seed), 10 * np.arange(90) + rng.uniform(0, 9, 90))
    shuffled = raw.isel(time=rng.permutation(90)).chunk(time=40)
    xr.testing.assert_identical(raw.baro.screen("p"), shuffled.baro.screen("p").compute())


@pytest.mark.parametrize("method", "AB")
def test_a_window_of_over_a_thousand_readings(method):
    values = weather(1250).round(3)
    values[[611, 640]] += 0.2
    values[100:1200:17] = np.nan
    limits = {"spike_window": 1100, "spike_mad": 1, "spike_method": method, "spike_step": 7}
    limits |= {"spike_run": 4, "spike_max_missing_percent": 10}
    flags = barometer(values).baro.screen("p", thresholds=limits).air_pressure_spike_flag
    assert flags[611] == flags[640] == 1
    np.testing.assert_array_equal(flags, definitions.spike(values.tolist(), limits))


@pytest.mark.parametrize(("returns", "flag"), [(True, 1), (False, -1)])
def test_readings_before_an_outage_wait_for_its_end_many_chunks_later(returns, flag):
    values = np.full(3000, np.nan)
    values[:4] = [83, 83.1, 83.2, 83.2]
    values[-1] = 83.4 if returns else np.nan
    result = barometer(values).chunk(time=100).baro.screen("p")
    assert result.air_pressure_persistence_flag[:4].values.tolist() == [0, 0, flag, flag]
