"""Each sensor against the median of its replicates."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given

import xneon
from tests.datasets import series
from tests.quality.series import barometer, weather
from tests.quality.test_properties import SEEDS

LIMIT = {"consistency_max": 0.05}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:All-NaN")
@given(SEEDS)
def test_the_flag_follows_its_definition_for_any_chunks(seed):
    rng = np.random.default_rng(seed)
    values = 83.5 + rng.normal(0, 0.03, (2, rng.integers(1, 6), 30))
    values[rng.random(values.shape) < 0.3] = np.nan
    raw = barometer(values)
    options = {"thresholds": LIMIT | {"step_max": 9}, "replicates": "sensor"}
    lazy = raw.chunk(site=1, sensor=2, time=7).transpose("sensor", "time", "site")
    flags = lazy.baro.screen(**options).air_pressure_consistency_flag.transpose(*raw.p.dims)
    alone = np.isfinite(values).sum(1, keepdims=True) < 2
    beyond = abs(values - np.nanmedian(values, 1, keepdims=True)) > 0.05
    np.testing.assert_array_equal(flags, np.where(np.isnan(values) | alone, -1, beyond))


def test_a_drifting_sensor_is_flagged_and_kept_after_its_calibration(cf_errors):
    values = np.stack([weather(1080, seed) for seed in range(3)])[None]
    values[0, 1] += 1
    values[0, 2, 360:720] += 0.1
    offsets = xneon.Calibration(c0=xr.DataArray([0, -1, 0], dims="sensor"))
    result = barometer(values).baro.process(calibration=offsets, thresholds=LIMIT)
    inner = result.isel(site=0, time=slice(1, -1))
    for name in ("air_pressure_flag", "air_pressure_consistency_flag"):
        assert inner[name].values.tolist() == [[0] * 4, [0] * 4, [0, 1, 1, 0]]
    assert (inner.air_pressure_count == 180).all()
    assert cf_errors(result) == []


def test_replicates_that_are_variables():
    t = 10 + np.arange(8) / 10
    ds = series(8, "1min", TA_1_1_1=(t + (t > 10.45), "degC"), TA_1_1_2=(t + 273.15, "K"))
    third = np.where(t > 10.65, -9999, t)
    ds = ds.assign(TA_1_1_3=("time", third, {"units": "degC"}), TA_1_1_2_flag=("time", t > 10.55))
    with pytest.warns(xneon.InputWarning, match="fill value"):
        result = xneon.screen(
            ds.chunk(time=3),
            "TA_1_1_1",
            thresholds={"consistency_max": "0.6 K"},
            replicates=["TA_1_1_1", "TA_1_1_2", "TA_1_1_3"],
        ).compute()
    assert result.TA_1_1_1_consistency_flag.values.tolist() == [0, 0, 0, 0, 0, 1, 0, -1]


def test_plates_are_compared_as_fluxes():
    raw = series(4, "10s").assign(voltage=(("plate", "time"), np.ones((3, 4)), {"units": "mV"}))
    plates = xneon.Plate(xr.DataArray([50e-6, 51e-6, 100e-6], dims="plate"))
    result = raw.shf.screen(plates, heater=False, thresholds={"consistency_max": 5})
    assert result.soil_heat_flux_consistency_flag[:, 0].values.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"thresholds": LIMIT}, "no dimension of sensors"),
        ({"replicates": "site"}, "needs a limit"),
        ({"thresholds": LIMIT, "replicates": "sites"}, "Did you mean 'site'"),
        ({"thresholds": LIMIT, "replicates": "time"}, "is the time"),
        ({"thresholds": LIMIT, "replicates": ["p"]}, "no variable other than"),
        ({"thresholds": LIMIT, "replicates": ["t"]}, "is no replicate"),
    ],
)
def test_bad_input(arguments, message):
    raw = barometer(np.stack([weather(9)] * 2)).rename(sensor="site")
    with pytest.raises(xneon.InputError, match=message):
        raw.assign(t=raw.p.assign_attrs(units="degC")).baro.screen("p", **arguments)


def test_the_time_is_no_dimension_of_replicates_with_cftime_either():
    raw = barometer(weather(9)).convert_calendar("standard", use_cftime=True)
    with pytest.raises(xneon.InputError, match="is the time"):
        raw.baro.screen("p", thresholds=LIMIT, replicates="time")
