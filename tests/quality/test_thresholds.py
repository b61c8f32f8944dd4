import pickle

import numpy as np
import pint
import pytest
import xarray as xr

import xneon
from tests.quality.series import barometer, weather


@pytest.mark.parametrize("pressure", [54.0, 70.0, 83.5, 101.3, 106.5])
def test_defaults_suit_stations_from_5000_m_to_below_sea_level(pressure):
    result = barometer(weather(8640) - 83.5 + pressure).baro.process("p")
    assert (result.air_pressure_count == 180).all()
    assert not result.air_pressure_flag[1:-1].any()


def test_defaults_keep_a_real_mountain_station(data):
    with xr.open_dataset(data / "stations" / "gucmetM1.b1.20230301.000000.cdf") as station:
        result = station.baro.screen("atmos_pressure", sample_period="1min")
        np.testing.assert_array_equal(result.air_pressure, station.atmos_pressure)
    assert result.air_pressure_flag.mean() < 0.01


@pytest.mark.parametrize("units", ["kPa", "hPa", "Pa"])
@pytest.mark.parametrize("limit", [83.57, "835.7 hPa", pint.Quantity(83570, "Pa")])
def test_a_reading_on_a_limit_passes_in_any_unit(limit, units):
    values = {"kPa": [83.57, 83.571], "hPa": [835.7, 835.71], "Pa": [83570, 83571]}[units]
    raw = barometer(values, units=units)
    result = raw.baro.screen("p", thresholds=xneon.Thresholds(range_max=limit))
    assert result.air_pressure_range_flag.values.tolist() == [0, 1]
    assert result.air_pressure[0] == values[0]


@pytest.mark.parametrize("time", [60, "1min", "60 s", np.timedelta64(60, "s")])
def test_the_persistence_time_in_any_form(time):
    raw = barometer([80.1, *[80.0] * 6, 80.1, *[80.2] * 5, 80.3])
    flags = raw.baro.screen("p", thresholds={"persistence_seconds": time})
    assert flags.air_pressure_persistence_flag.values.tolist() == [0, *[1] * 6, *[0] * 7]


def test_limits_for_each_site():
    raw = barometer(np.array([[[70.0, 70.1, 70.2]], [[70.0, 70.1, 70.2]]]))
    raw = raw.assign_coords(site=["a", "b"])
    high = xr.DataArray([701.5, 710], {"site": ["a", "b"]}, attrs={"units": "hPa"})
    result = raw.baro.screen("p", thresholds={"range_max": high})
    assert result.air_pressure_range_flag[:, 0].values.tolist() == [[0, 0, 1], [0, 0, 0]]
    with pytest.raises(xneon.InputError, match="disagree along 'site'"):
        raw.baro.screen("p", thresholds={"range_max": high[::-1]})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"step_mx": 1}, "'step_mx'. Did you mean 'step_max'"),
        ({"range_min": 90, "range_max": 80}, "range_min .* is above range_max"),
        ({"range_min": 800}, r"range_min \(800 kPa\) is above range_max"),
        ({"range_min": "900 hPa", "range_max": 80}, "range_min .* is above range_max"),
        ({"step_max": "2 K"}, "step_max is in 'K'"),
        ({"step_max": -1}, "step_max is -1.0"),
        ({"step_max": [1, 2]}, "DataArray"),
        ({"range_max": np.nan}, "range_max is nan"),
        ({"gap_points": 2.5}, "whole number"),
        ({"spike_method": "C"}, "'A' or 'B'"),
        ({"spike_window": 9, "spike_step": 5}, "at most half"),
        ({"persistence_seconds": "a while"}, "no fixed length of time"),
        ({"step_max": xr.DataArray([1.0, 2.0], dims="time")}, "varies along 'time'"),
        (0.1, "thresholds= cannot be a float"),
    ],
)
def test_bad_thresholds_are_named(given, message):
    with pytest.raises(xneon.InputError, match=message):
        barometer([80.0, 80.1]).baro.screen("p", thresholds=given)


def test_the_object_checks_itself_and_can_be_pickled():
    with pytest.raises(xneon.InputError, match="Did you mean 'range_min'"):
        xneon.Thresholds(range_minimum=1)
    with pytest.raises(xneon.InputError, match="above range_max"):
        xneon.Thresholds(range_min=2, range_max=1)
    limits = xneon.Thresholds(step_max="1 hPa")
    assert pickle.loads(pickle.dumps(limits)) == limits
