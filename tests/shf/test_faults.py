"""Each fault gives the factory sensitivity and the right flags. The records are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

# Pulses at rows 390, 1470 and 2550; a calibration period has 103 rows.
PLATE = replace(FACTORY_PLATE, calibration_interval="3h")
SECOND_PULSE, THIRD_END = 1470, 2550 + 102


def simulated(fault=None):
    """Simulate a plate whose second calibration has a fault."""
    return simulate_plate(0.34, plate=PLATE, faults={1: fault} if fault else None)


def flag(result, name):
    return result[f"soil_heat_flux_{name}_flag"].values


def assert_factory(result, rows):
    """Expect the factory sensitivity, the in-situ flag and no logger terms in just these rows."""
    expected = np.zeros(result.sizes["time"], bool)
    expected[rows] = True
    np.testing.assert_array_equal(flag(result, "in_situ"), expected)
    assert (result.sensitivity[expected] == 60e-6).all()
    np.testing.assert_allclose(result.sensitivity[~expected], 51e-6, rtol=0.005)
    flux, uncertainty = (result[f"soil_heat_flux{s}"][expected] for s in ("", "_uncertainty"))
    np.testing.assert_allclose(uncertainty, 0.015 * abs(flux))
    assert not np.isinf(result).to_dataarray().any()


@pytest.mark.parametrize(
    ("fault", "cause", "heater_quality"),
    [
        ("dead_heater", "heater did not heat", 1),
        ("short_pulse", "pulse too short", 0),
        ("long_pulse", "pulse too long", 0),
        ("stuck_heater", "pulse too long", 1),
        ("missing_start", "voltage missing", -1),
        ("missing_peak", "voltage missing", -1),
        ("missing_end", "voltage missing", -1),
        ("missing_current", "current missing", 0),
        ("missing_heater", "heater data missing", 0),
        ("zero_current", "no current", 0),
        ("drift", "drift over the limit", 0),
    ],
)
def test_a_failed_calibration(fault, cause, heater_quality):
    raw = simulated(fault)
    table = raw.shf.calibrations(PLATE)
    assert table.cause.values.tolist() == ["", cause, ""]
    assert table.failed.values.tolist() == [False, True, False]
    assert not np.isinf(table.sensitivity).any()
    result = raw.shf.screen(PLATE)
    assert_factory(result, np.r_[:493, SECOND_PULSE + 103 : THIRD_END + 1])
    assert flag(result, "heater_quality")[[1000, 2400, 2800]].tolist() == [0, heater_quality, 0]
    product = raw.shf.process(PLATE)
    assert product.soil_heat_flux_flag[9:15].all()
    assert product.soil_heat_flux_heater_quality_flag[13] == heater_quality


def test_overlapping_calibrations_both_fail_and_both_periods_are_dropped():
    raw = simulated("overlap")
    causes = raw.shf.calibrations(PLATE).cause.values.tolist()
    assert causes == ["", *["overlaps another calibration"] * 2, ""]
    result = raw.shf.screen(PLATE)
    assert_factory(result, np.r_[:493, SECOND_PULSE + 103 : THIRD_END + 1])
    assert flag(result, "calibration")[1000:2000].sum() == 103 + 30


def test_readings_are_dropped_for_as_long_as_a_heater_is_stuck():
    result = simulated("stuck_heater").shf.screen(PLATE)
    stuck = slice(SECOND_PULSE, SECOND_PULSE + 720)
    assert (flag(result, "heater")[stuck] == 1).all()
    assert result.soil_heat_flux[stuck].isnull().all()


def test_a_sensitivity_expires():
    result = simulated("skipped").shf.screen(PLATE)
    assert_factory(result, np.r_[:493, 492 + 1080 + 1 : THIRD_END + 1])


@pytest.mark.parametrize("as_rows", [True, False])
def test_flags_are_unknown_where_heater_data_are_missing(as_rows):
    raw = simulated()
    raw.heater[1800:2000] = np.nan
    raw = raw if as_rows else raw.dropna("heater_time")
    result = raw.shf.screen(PLATE)
    for name in ("heater", "calibration"):
        assert np.flatnonzero(flag(result, name) == -1).tolist() == list(range(900, 1000))
    assert result.soil_heat_flux[900:1000].notnull().all()
    window = raw.shf.process(PLATE).isel(time=5)
    assert window.soil_heat_flux_beta == pytest.approx(100 / 1.8)
    assert window.soil_heat_flux_flag == 1


def test_no_heater_data_at_all():
    raw = simulated()
    for without in (raw.assign(heater=raw.heater * np.nan), raw.isel(heater_time=slice(0))):
        assert without.shf.calibrations(PLATE).sizes["calibration"] == 0
        assert_factory(without.shf.screen(PLATE), slice(None))
        assert (without.shf.process(PLATE).soil_heat_flux_heater_flag == -1).all()


@pytest.mark.parametrize("seconds", [0, 5, 90])
def test_a_record_that_starts_inside_a_pulse(seconds):
    raw = simulated()
    start = raw.time.values[390] + np.timedelta64(seconds, "s")
    raw = raw.sel(time=slice(start, None), heater_time=slice(start, None))
    assert raw.shf.calibrations(PLATE).cause[0] == "record starts or ends inside it"
    result = raw.shf.screen(PLATE)
    assert_factory(result, slice(SECOND_PULSE + 103 - (2938 - result.sizes["time"])))
    assert result.soil_heat_flux[:100].isnull().all()


@pytest.mark.parametrize("rows", [9, 60])
def test_a_record_that_ends_inside_a_calibration(rows):
    raw = simulated().isel(time=slice(390 + rows), heater_time=slice(2 * (390 + rows)))
    assert raw.shf.calibrations(PLATE).cause.item() == "record starts or ends inside it"
    result = raw.shf.screen(PLATE)
    assert_factory(result, slice(None))
    assert flag(result, "calibration").sum() == result.soil_heat_flux.isnull().sum() == rows


@pytest.mark.parametrize(("ratio", "cause"), [(1.25, "too high"), (0.45, "too low")])
def test_a_sensitivity_far_from_the_factorys(ratio, cause):
    raw = simulate_plate(0.1, sensitivity_ratio=ratio)
    assert raw.shf.calibrations(PLATE).cause.item() == f"sensitivity {cause}"
    assert not raw.shf.calibrations(replace(PLATE, a=1.3, b=0.4)).failed.any()


@pytest.mark.parametrize(("seconds", "failed"), [(170, 1), (175, 0), (185, 0), (190, 1)])
def test_a_pulse_may_be_off_by_five_seconds(seconds, failed):
    raw = simulate_plate(0.1, plate=replace(PLATE, pulse_duration=seconds))
    assert raw.shf.calibrations(PLATE).failed.item() == failed


def test_one_lost_heater_sample_does_not_spoil_a_pulse():
    raw = simulated()
    raw.heater[2 * SECOND_PULSE + 10] = np.nan
    assert raw.shf.calibrations(PLATE).failed.values.tolist() == [False] * 3


def test_a_logger_that_measures_the_current_just_after_switching_off():
    raw = simulated()
    expected = raw.shf.calibrations(PLATE).sensitivity
    early = raw.assign(current_voltage=raw.current_voltage.shift(time=-1))
    np.testing.assert_array_equal(early.shf.calibrations(PLATE).sensitivity, expected)
