"""screen and process as a user meets them."""

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xneon
from tests.quality.series import TESTS, barometer, weather

CALIBRATION = xneon.Calibration(measurement_uncertainty=0.024, mean_uncertainty=0.02)


def test_window_statistics_are_those_of_pandas_and_the_uncertainty_is_eq_18():
    raw = barometer(weather(2000))
    raw.p[100:400:3] = np.nan
    result = raw.baro.process("p", period="7min", calibration=CALIBRATION)
    groups = raw.p.to_series().resample("7min")
    figures = {"": "mean", "_minimum": "min", "_maximum": "max", "_variance": "var"}
    for suffix, figure in (figures | {"_count": "count", "_standard_error": "sem"}).items():
        np.testing.assert_allclose(result[f"air_pressure{suffix}"], groups.agg(figure), rtol=1e-9)
    expanded = 2 * np.hypot(groups.sem(), 0.02)
    np.testing.assert_allclose(result.air_pressure_expanded_uncertainty, expanded, rtol=1e-12)
    np.testing.assert_array_equal(result.time, groups.mean().index)


def test_float32_gives_the_float64_variance():
    single = weather(360).astype(np.float32)
    variance = barometer(single).baro.process("p").air_pressure_variance
    expected = single.astype(float).reshape(2, 180).var(axis=1, ddof=1)
    np.testing.assert_allclose(variance, expected, rtol=1e-12)


@pytest.mark.parametrize(("missing", "flag"), [(17, 0), (18, 1)])
def test_a_tenth_of_alpha_points_raises_the_final_flag(missing, flag):
    values = weather(900)
    values[400 : 400 + missing] = np.nan
    result = barometer(values).baro.process("p").isel(time=2)
    assert result.air_pressure_alpha == pytest.approx(missing / 1.8)
    assert (result.air_pressure_beta, result.air_pressure_flag) == (0, flag)


def test_the_origin_of_the_windows():
    raw = barometer(weather(400), 10 * np.arange(400) + 755)
    assert raw.baro.process("p").time[0] == np.datetime64("2024-05-01T00:00")
    assert raw.baro.process("p", origin="first").time[0] == np.datetime64("2024-05-01T00:12")
    clipped = raw.baro.process("p", start="2024-05-01T00:20", end="2024-05-01T00:35")
    assert clipped.air_pressure_count.values.tolist() == [60, 30]
    assert clipped.time[0] == np.datetime64("2024-05-01T00:00")


def test_each_site_and_sensor_is_a_series_of_its_own():
    values = weather(6 * 500).reshape(2, 3, 500)
    values[1, 2, 200] += 0.1
    raw = barometer(values).transpose("sensor", "time", "site").chunk(site=1, sensor=2, time=170)
    raw = raw.assign_coords(site=["a", "b"], altitude=("site", [1600.0, 1700.0], {"units": "m"}))
    result = raw.baro.screen("p").compute()
    assert result.air_pressure.dims == raw.p.dims
    assert result.altitude.values.tolist() == [1600, 1700]
    assert result.air_pressure_spike_flag.sel(site="b")[2, 200] == 1
    for site, sensor in np.ndindex(2, 3):
        alone = barometer(values[site, sensor]).baro.screen("p")
        part = result.isel(site=site, sensor=sensor).reset_coords(drop=True)
        xr.testing.assert_equal(part, alone)


def test_a_coordinate_along_time_is_kept():
    altitude = ("time", np.repeat([1600.0, 1610.0], 12), {"units": "m"})
    raw = barometer(weather(24)).assign_coords(altitude=altitude).isel(time=slice(None, None, -1))
    assert raw.baro.process("p", period="1min").altitude.values.tolist() == [1600, 1600, 1610, 1610]
    assert raw.chunk(time=5).baro.screen("p").altitude.values.tolist() == altitude[1].tolist()


@pytest.mark.parametrize("level", ["expanded", "budget"])
def test_the_product_feeds_sea_level_also_through_netcdf(level, tmp_path):
    raw = barometer(weather(900)).assign_coords(altitude=((), 1656, {"units": "m"}), latitude=40.8)
    raw.p[400:420] = np.nan
    product = raw.baro.process(calibration=CALIBRATION, uncertainty=level)
    product.to_netcdf(tmp_path / "product.nc")
    stored = xr.load_dataset(tmp_path / "product.nc")
    result = stored.baro.sea_level(temperature="12 degC", humidity=False, uncertainty="budget")
    np.testing.assert_array_equal(result.sea_level_pressure_flag, product.air_pressure_flag)
    gain = result.sea_level_pressure / product.air_pressure
    scatter, calibration = result.sea_level_pressure_budget[:2]
    np.testing.assert_allclose(scatter, gain * product.air_pressure_standard_error)
    np.testing.assert_allclose(calibration, gain * 0.02)
    assert result.sea_level_pressure_source_correlation[:2].values.tolist() == [
        "random",
        "systematic",
    ]


@pytest.mark.parametrize("method", ["screen", "process"])
def test_results_are_cf(method, cf_errors):
    raw = barometer(weather(800).reshape(2, 400)).assign_coords(sensor=[1, 2])
    result = getattr(raw.baro, method)("p", calibration=CALIBRATION, uncertainty="budget")
    assert cf_errors(result) == []


def test_names_units_and_levels():
    raw = barometer(weather(360))
    plain = raw.baro.process("p", calibration=CALIBRATION)
    other = raw.baro.process("p", calibration=CALIBRATION, name="q", units="hPa")
    assert all(name.startswith("q") for name in other.data_vars)
    for suffix, factor in {"": 10, "_uncertainty": 10, "_minimum": 10, "_variance": 100}.items():
        np.testing.assert_allclose(other[f"q{suffix}"], factor * plain[f"air_pressure{suffix}"])
    assert other.q_variance.units == "hPa2"
    bare = raw.baro.process("p", calibration=CALIBRATION, uncertainty="none")
    assert set(plain) - set(bare) == {
        "air_pressure_uncertainty",
        "air_pressure_expanded_uncertainty",
    }


def test_no_uncertainty_is_invented():
    raw = barometer(weather(7))
    assert "air_pressure_uncertainty" not in raw.baro.screen("p")
    product = raw.baro.process("p", period="1min")
    assert product.air_pressure.assumed_exact == "p"
    np.testing.assert_allclose(
        product.air_pressure_uncertainty, [raw.p[:6].std(ddof=1) / 6**0.5, np.nan]
    )


def test_a_quantified_input_gives_quantified_results():
    raw = barometer(10 * weather(12), units="hPa").pint.quantify()
    result = raw.baro.process("p", period="1min", calibration=CALIBRATION)
    assert result.air_pressure.data._REGISTRY is raw.p.data._REGISTRY
    assert result.air_pressure_variance.pint.units == raw.p.pint.units**2
    assert result.air_pressure_uncertainty.data.m_as("kPa") == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(("correlation", "in_mean"), [("systematic", 0.1), ("random", 0)])
def test_the_inputs_own_uncertainty_passes_through_the_calibration(correlation, in_mean):
    raw = barometer(weather(7) / 2)
    raw = xneon.set_uncertainty(raw, "p", 0.05, correlation=correlation)
    doubled = xneon.Calibration(c1=2)
    np.testing.assert_allclose(raw.baro.screen(calibration=doubled).air_pressure_uncertainty, 0.1)
    product = raw.baro.process(period="1min", calibration=doubled)
    expected = [np.hypot(in_mean, product.air_pressure_standard_error[0]), 0.1]
    np.testing.assert_allclose(product.air_pressure_uncertainty, expected)


def test_a_negative_uncertainty_is_refused():
    raw = barometer(weather(3)).assign(p_uncertainty=("time", [0.1, -0.1, 0.1]))
    with pytest.raises(xneon.InputError, match="'p_uncertainty' has negative"):
        raw.baro.screen("p")


def test_the_inputs_own_flags_count_as_alpha():
    raw = barometer(weather(900)).assign(p_flag=("time", np.arange(900) // 30 == 13))
    assert raw.baro.screen("p").air_pressure_flag.values.tolist() == raw.p_flag.values.tolist()
    assert raw.baro.process("p").air_pressure_flag[1:-1].values.tolist() == [0, 1, 0]


@pytest.mark.parametrize("chunked", [False, True])
def test_empty_missing_and_single_readings(chunked):
    def prepared(values):
        raw = barometer(np.array(values, float))
        return (raw.chunk() if chunked else raw).baro

    assert prepared([]).screen("p").compute().sizes == {"time": 0}
    assert prepared([]).process("p", calibration=CALIBRATION).compute().sizes["time"] == 0
    bounded = prepared([]).process("p", start="2024-05-01", end="2024-05-01T01:00")
    assert bounded.air_pressure_flag.values.tolist() == [1, 1]
    missing = prepared([np.nan] * 400).process("p", calibration=CALIBRATION)
    assert missing.air_pressure_count.values.tolist() == [0, 0, 0]
    assert missing.air_pressure_uncertainty.isnull().all()
    one = prepared([83.5]).screen("p")
    assert [one[f"air_pressure_{t}_flag"].values[0] for t in TESTS] == [0, 0, 0, -1, -1, -1]
    one = prepared([83.5]).process("p", calibration=CALIBRATION).compute().squeeze("time")
    assert (one.air_pressure, one.air_pressure_uncertainty) == (83.5, 0.024)
    assert np.isnan(one.air_pressure_variance)


def test_every_kind_of_time_gives_the_same_product_in_utc():
    raw = barometer(weather(500))
    index, expected = raw.indexes["time"], raw.baro.process("p")
    nepal = index.tz_localize("UTC").tz_convert("Asia/Kathmandu")
    others = [nepal, index.as_unit("s"), index.as_unit("ns") - pd.Timedelta(400, "ns")]
    others.append(raw.convert_calendar("standard", use_cftime=True).indexes["time"])
    for time in others:
        xr.testing.assert_equal(raw.assign_coords(time=time).baro.process("p"), expected)
    local = raw.assign_coords(time=nepal).baro.screen("p", start="2024-05-01T06:00")
    assert local.time[0] == np.datetime64("2024-05-01T00:15")


@pytest.mark.parametrize("stray", ["1970-01-01T00:00:00", "2099-12-31T00:00:00"])
def test_a_stray_time_stamp_is_refused_at_once(stray, no_compute):
    time = barometer(weather(5000)).time.values.copy()
    time[1234] = np.datetime64(stray)
    raw = barometer(weather(5000), time).chunk(time=900)
    with no_compute(), pytest.raises(xneon.InputError, match=f"{stray}.*366 days.*start= or end="):
        raw.baro.process("p")
    result = raw.baro.process("p", start="2024-05-01", end="2024-05-02")
    assert result.air_pressure_count.sum() == 4999
    with pytest.raises(xneon.InputError, match="3660 days"):
        raw.baro.process("p", start="1970", end="2100")


def test_a_long_outage_is_allowed_between_start_and_end():
    raw = barometer(83 + np.arange(40) / 100, 3600 * np.r_[0:20, 20_000:20_020])
    hourly = {"sample_period": "1h", "start": "2024-05-01", "end": "2027"}
    assert raw.baro.screen("p", **hourly).air_pressure.count() == 40


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (barometer(weather(600), 60 * np.arange(600)), "60s apart.*sample_period='60s'"),
        (barometer(weather(600), np.arange(600)), "1s apart.*left out"),
        (barometer(weather(9000), np.r_[0:70_000:10, 70_000:190_000:60]), "60s apart"),
        (barometer(weather(600), 10 * np.arange(600) + np.tile([0.1, -0.1, 0.1], 200)), "jitter"),
        (barometer(10 * weather(600)), "outside the range 48 to 110 kPa"),
        (barometer([83.5, -9999, np.inf, 83.5]), "fill value"),
        (barometer([83.5, 83.6], pd.to_datetime([None, "2024-05-01"])), "no time stamp"),
    ],
)
def test_doubtful_input_gives_one_warning(raw, message):
    with pytest.warns(xneon.InputWarning, match=message) as caught:
        raw.chunk(time=max(2, raw.sizes["time"] // 3)).baro.process("p").compute()
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"period": "25s"}, "no multiple of sample_period"),
        ({"period": 30}, "period=30 must be a length of time"),
        ({"period": None}, "period=None"),
        ({"sample_period": "MS"}, "no fixed length"),
        ({"sample_period": "0s"}, "sample_period='0s'"),
        ({"regularize": "nearest"}, "regularize='nearest'"),
        ({"origin": "noon"}, "origin='noon'"),
        ({"start": "soon"}, "start='soon'"),
        ({"start": 2024}, "start=2024"),
        ({"start": "2025", "end": "2024"}, "must be later"),
        ({"uncertainty": "all"}, "uncertainty='all'"),
        ({"units": "K"}, "units='K'"),
        ({"calibration": "file.xml"}, "read_calibration"),
        ({"calibration": []}, "one or more"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        barometer(weather(10)).baro.process("p", **arguments)


def test_a_series_needs_dates():
    raw = barometer(weather(3))
    with pytest.raises(xneon.InputError, match="holds no dates"):
        raw.assign_coords(time=[0, 10, 20]).baro.screen("p")
    with pytest.raises(xneon.InputError, match="no time dimension"):
        raw.isel(time=0).baro.screen("p")
