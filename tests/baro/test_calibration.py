import numpy as np
import pytest
import xarray as xr
from GTC import ureal

import xneon
from tests.quality.series import barometer, weather
from xneon import Calibration

LENIENT = {"step_max": 10}


def at(seconds):
    return np.datetime64("2024-05-01") + np.timedelta64(seconds, "s")


@pytest.mark.parametrize(("units", "factor"), [("kPa", 1), ("hPa", 10), ("Pa", 1000)])
def test_the_polynomial_is_in_kilopascals_whatever_the_readings_are_in(units, factor):
    calibration = Calibration(0.5, 0.99, 1e-4, measurement_uncertainty=0.024)
    result = barometer([80.0 * factor], units=units).baro.screen("p", calibration=calibration)
    assert result.air_pressure.item() == pytest.approx((0.5 + 79.2 + 0.64) * factor, rel=1e-14)
    assert result.air_pressure_expanded_uncertainty.item() == pytest.approx(0.048 * factor)


@pytest.mark.parametrize("rule", ["first", "first_valid"])
def test_which_calibration_holds_when(rule):
    calibrations = [
        Calibration(2, start=at(30), end=at(50), certificate=9, suspect=True),
        Calibration(1, start=at(10), end=at(60), certificate=5),
        Calibration(3, start=at(90), certificate=1),
    ]
    raw = barometer(np.full(10, 80.0), [0, 10, 20, 30, 40, 50, 60, 70, 90, 100])
    result = raw.baro.screen("p", calibration=calibrations, thresholds=LENIENT, regularize=rule)
    np.testing.assert_array_equal(
        result.air_pressure - 80, [np.nan, 1, 1, 2, 2, 1, 1, 1, np.nan, 3, 3]
    )
    expired, suspect = (
        result[f"air_pressure_{n}_calibration_flag"] for n in ("expired", "suspect")
    )
    assert expired.values.tolist() == [1, 0, 0, 0, 0, 0, 1, 1, -1, 0, 0]
    assert suspect.values.tolist() == [-1, 0, 0, 1, 1, 0, 0, 0, -1, 0, 0]


def test_a_reading_is_calibrated_at_its_own_time_and_not_at_its_slots():
    calibrations = [Calibration(1, end=at(5)), Calibration(2, start=at(5))]
    assert barometer([80.0], [7]).baro.screen("p", calibration=calibrations).air_pressure == 82


def test_of_two_that_expired_together_the_newer_certificate_is_used():
    old = [Calibration(c0, end="2020", certificate=number) for c0, number in ((1, 10), (2, 9))]
    assert barometer([80.0]).baro.screen("p", calibration=old).air_pressure == 81


def test_suspect_raises_the_final_flag_and_expired_does_not():
    raw = barometer(weather(540))
    for calibration, flag in ((Calibration(suspect=True), 1), (Calibration(end="2020"), 0)):
        window = raw.baro.process("p", calibration=calibration).isel(time=1)
        assert window.air_pressure_flag == flag
        failed = window.air_pressure_quality_metrics.sel(outcome="fail")
        names = ["suspect_calibration", "expired_calibration"]
        assert failed.sel(air_pressure_test=names).values.tolist() == [100 * flag, 100 - 100 * flag]


def test_a_window_takes_the_largest_uncertainty_of_its_calibrations():
    calibrations = [
        Calibration(mean_uncertainty=0.03, end=at(80)),
        Calibration(measurement_uncertainty=0.02, start=at(80), end=at(180)),
        Calibration(start=at(180)),
    ]
    raw = barometer(np.full(24, 80.0))
    result = raw.baro.process("p", period="1min", calibration=calibrations)
    np.testing.assert_allclose(result.air_pressure_uncertainty, [0.03, 0.03, 0.02, np.nan])


def test_calibrations_for_each_site():
    def by_site(*values):
        return xr.DataArray(list(values), {"site": ["a", "b"]})

    calibrations = [
        Calibration(by_site(1, 2), measurement_uncertainty=by_site(0.01, 0.02)),
        Calibration(by_site(np.nan, 3), start=by_site(at(0), at(10)), certificate=2),
    ]
    result = barometer([80.0, 80.0]).baro.screen("p", calibration=calibrations, thresholds=LENIENT)
    assert result.air_pressure.sel(site=["a", "b"]).values.tolist() == [[81, 81], [82, 83]]
    mean = xneon.average(result.isel(time=[0]), "air_pressure", dim="site")
    assert mean.air_pressure_uncertainty.item() == pytest.approx(np.hypot(0.01, 0.02) / 2)


def test_a_calibration_that_starts_too_late_is_pointed_out():
    with pytest.warns(xneon.InputWarning, match="no calibration that starts before"):
        result = barometer([80.0]).baro.screen("p", calibration=Calibration(start="2030"))
    assert result.air_pressure.isnull().all()


def test_rival_calibrations_are_refused_but_copies_are_not():
    raw = barometer([80.0])
    assert raw.baro.screen("p", calibration=[Calibration(1), {"c0": 1}]).air_pressure == 81
    with pytest.raises(xneon.InputError, match="Two different calibrations"):
        raw.baro.screen("p", calibration=[Calibration(1), Calibration(2)])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"c3": 1}, "no field 'c3'"),
        ({"c1": np.nan}, "c1 is nan"),
        ({"c0": "1 K"}, "c0 is in 'K'"),
        ({"mean_uncertainty": -0.1}, "mean_uncertainty is -0.1"),
        ({"start": "2025", "end": "2024"}, "not after its start"),
        ({"start": "last year"}, "start='last year'"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(xneon.InputError, match=message):
        Calibration(**fields)


def test_drift_grows_from_each_calibrations_start():
    raw = barometer(1000 * weather(12), units="Pa")
    year_before = np.datetime64("2024-05-01") - np.timedelta64(8766, "h")
    history = [
        xneon.Calibration(measurement_uncertainty=0.02, drift="0.3 hPa", start=year_before),
        xneon.Calibration(measurement_uncertainty=0.02, start="2024-05-01T00:01", certificate=1),
    ]
    points = raw.baro.screen("p", calibration=history).air_pressure_uncertainty
    assert points[0] == pytest.approx((ureal(0, 20) + ureal(0, 30)).u, rel=1e-12)
    assert points[5] == pytest.approx((ureal(0, 20) + ureal(0, 30) * (1 + 50 / 31_557_600)).u)
    assert (points[6:] == 20).all()
    means = raw.baro.process("p", calibration=history, period="1min", uncertainty="budget")
    drift = means.air_pressure_budget.sel(air_pressure_source="p (drift)")
    np.testing.assert_allclose(drift, [30 * (1 + 25 / 31_557_600), 0], rtol=1e-12)
    # It is systematic, so a later mean does not shrink it.
    both = xneon.average(means, "air_pressure", dim="time", uncertainty="budget")
    assert both.air_pressure_budget.sel(air_pressure_source="p (drift)") == pytest.approx(15)


def test_a_drift_needs_a_start_and_a_size():
    with pytest.raises(xneon.InputError, match="Give that as start="):
        xneon.Calibration(drift=0.01)
    with pytest.raises(xneon.InputError, match="drift is -1"):
        xneon.Calibration(drift=-1, start="2024-01-01")
