"""screen and process on simulated plates, and against published data where there are any."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pint
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xneon
from xneon.shf._simulate import FACTORY_PLATE as PLATE
from xneon.shf._simulate import FAULTS, simulate_plate


@pytest.fixture(scope="module")
def raw():
    return simulate_plate(0.25)


@pytest.mark.parametrize("drift", [0, -0.004])
def test_a_plate_15_percent_below_the_factory_is_recovered_within_half_a_percent(drift):
    raw = simulate_plate(drift=drift).isel(time=slice(380, None))
    result = raw.shf.process(PLATE)
    truth = raw.true_flux.resample(time="30min").mean()
    good = (result.soil_heat_flux_flag == 0) & (abs(truth) > 1)
    assert good.sum() > 125
    np.testing.assert_allclose(result.soil_heat_flux[good], truth[good], rtol=0.005)
    plain = raw.shf.process(PLATE, heater=False)
    np.testing.assert_allclose(plain.soil_heat_flux[good], 0.85 * truth[good], rtol=0.02)


@pytest.mark.parametrize(
    ("period", "first_pulse", "count"),
    [(1020, 7500, 77), (720, 7500, 107), (720, 8880, 168), (1020, 8930, 173)],
)
def test_a_half_hour_with_a_calibration_is_as_neon_publishes_it(data, period, first_pulse, count):
    published = pd.read_csv(data / "neon" / "puum" / "SHF_30min.csv")
    plate = replace(PLATE, calibration_period=period)
    # A first pulse two hours earlier, so that the factory sensitivity is no longer in use.
    raw = simulate_plate(
        0.16, plate=replace(plate, calibration_interval=7200), first_pulse=first_pulse - 7200
    )
    result = raw.shf.process(plate)
    window = result.isel(time=4)
    assert window.soil_heat_flux_count == count
    assert {window.soil_heat_flux_flag.item()} == set(
        published.finalQF[count == published.SHFNumPts]
    )
    assert window.soil_heat_flux_calibration_flag == window.soil_heat_flux_heater_flag == 1
    assert result.soil_heat_flux_flag[3] == 0
    assert result.soil_heat_flux_flag[5 if count < 120 else 6] == 0


def test_a_calibration_is_no_gap_and_no_step(raw):
    result = raw.shf.screen(PLATE, thresholds={"step_max": 1})
    period = result.isel(time=slice(390, 493))
    assert period.soil_heat_flux.isnull().all()
    expected = {"null": 0, "gap": 0, "range": -1, "step": -1, "persistence": -1, "spike": -1}
    for test, outcome in expected.items():
        flags = result[f"soil_heat_flux_{test}_flag"].values
        assert (flags[390:493] == outcome).all()
        assert not flags[np.r_[200:390, 493:1900]].any()
    assert np.flatnonzero(result.soil_heat_flux_heater_flag).tolist() == list(range(390, 408))
    metrics = raw.shf.process(PLATE).soil_heat_flux_quality_metrics.sel(outcome="fail")[:, 2]
    shares = metrics.sel(soil_heat_flux_test=["heater", "calibration", "heater_quality", "in_situ"])
    np.testing.assert_allclose(shares * 1.8, [18, 103, 0, 133])


def test_time_in_a_calibration_does_not_count_towards_persistence():
    raw = simulate_plate(0.1, sensitivity_ratio=1, amplitude=0, noise=0)
    kept_seconds = 10 * (864 - 103 - 1)
    for seconds, stuck in ((kept_seconds, True), (kept_seconds + 10, False)):
        result = raw.shf.screen(PLATE, thresholds={"persistence_seconds": seconds})
        assert (result.soil_heat_flux_persistence_flag == 1).any() == stuck


def test_a_reading_taken_after_the_heater_came_on_is_dropped_whatever_its_slot():
    raw = simulate_plate(0.1, first_pulse=3905)
    for late, first in ((3, 391), (7, 390)):
        result = raw.assign_coords(time=raw.time + np.timedelta64(late, "s")).shf.screen(PLATE)
        assert result.soil_heat_flux_calibration_flag.argmax("time") == first


def test_calibrations_before_start_still_count(raw):
    assert not raw.shf.screen(PLATE, start="2024-06-01T03:00").soil_heat_flux_in_situ_flag.any()


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_any_chunks_give_the_same_bits_for_plates_with_schedules_of_their_own(seed):
    rng = np.random.default_rng(seed)
    fields = {
        "sensitivity": rng.uniform(55e-6, 65e-6, 4),
        "film_resistance": rng.uniform(90, 110, 4),
        "calibration_period": rng.choice([720, 1020], 4),
        "calibration_interval": rng.choice([1500, 2400], 4),
    }
    plates = [xneon.Plate(**{name: row[n] for name, row in fields.items()}) for n in range(4)]
    records = [
        simulate_plate(
            0.07, plate=p, first_pulse=5 * rng.integers(200), faults={1: str(rng.choice(FAULTS))}
        )
        for p in plates
    ]
    raw = xr.combine_nested(
        [records[:2], records[2:]], ["site", "plate"], data_vars="all", combine_attrs="override"
    )
    table = xneon.Plate(
        **{n: xr.DataArray(row.reshape(2, 2), dims=("site", "plate")) for n, row in fields.items()}
    )
    lazy = raw.chunk(time=rng.integers(25, 200), heater_time=rng.integers(30, 400), site=1)
    site, number = rng.integers(2, size=2)
    for method, more in (("screen", {}), ("process", {"period": "1min"})):
        eager = getattr(raw.shf, method)(table, **more)
        chunked = getattr(lazy.shf, method)(table, **more).compute(scheduler="synchronous")
        xr.testing.assert_identical(eager, chunked)
        alone = getattr(records[2 * site + number].shf, method)(plates[2 * site + number], **more)
        xr.testing.assert_equal(eager.isel(site=site, plate=number), alone)
    xr.testing.assert_identical(raw.shf.calibrations(table), lazy.shf.calibrations(table))


def test_a_plate_with_fewer_pulses_has_empty_rows(raw):
    idle = raw.assign(heater=raw.heater * 0)
    table = xr.concat([raw, idle], pd.Index(["a", "b"], name="plate")).shf.calibrations(PLATE)
    assert table.start.notnull().values.tolist() == [[True], [False]]
    assert table.sensitivity.sel(plate="b").isnull().all()
    assert not table.failed.any()


@pytest.mark.parametrize(("units", "factor"), [("mV", 1e3), ("uV", 1e6), ("µV", 1e6)])
def test_any_unit_of_voltage(raw, units, factor):
    raw = raw.copy(deep=True)
    raw.voltage[1000] = -999e-6
    other = raw.assign(
        {
            n: (raw[n] * factor).round(12).assign_attrs(units=units)
            for n in ("voltage", "current_voltage")
        }
    )
    xr.testing.assert_allclose(other.shf.process(PLATE), raw.shf.process(PLATE), rtol=1e-9)


def test_every_form_of_heater_stream(raw):
    expected = raw.shf.screen(PLATE)
    own_axis = raw.heater.rename(heater_time="time")
    forms = [
        raw.assign(heater=raw.heater.astype(bool)).shf.screen(PLATE),
        raw.assign(heater=raw.heater.astype("i1")[::-1].rename(heater_time="back")).shf.screen(
            PLATE
        ),
        raw.drop_dims("heater_time").shf.screen(PLATE, heater=own_axis),
        raw.drop_dims("heater_time").assign(heater=own_axis[::2]).shf.screen(PLATE),
        xr.merge([raw.drop_dims("heater_time"), own_axis], join="outer").shf.screen(PLATE),
    ]
    for result in forms:
        xr.testing.assert_identical(result, expected)


@pytest.mark.parametrize(("number", "sensitivity"), [(1, 42.78e-6), (2, 44.23e-6)])
def test_a_plain_plate_reproduces_a_real_loggers_fluxes(data, number, sensitivity):
    path = data / "tables" / "finse_Biomet_2019-08-23.dat"
    table = pd.read_csv(path, skiprows=[0, 2, 3], index_col=0, parse_dates=True, na_values="NAN")
    voltage = xr.DataArray(table[f"SHF_99_37_{number}_1_2"], attrs={"units": "mV"})
    result = xr.Dataset({"voltage": voltage}).shf.screen(
        xneon.Plate(sensitivity), heater=False, sample_period="5s"
    )
    flux = result.soil_heat_flux.sel(TIMESTAMP=table.index)
    np.testing.assert_allclose(flux, table[f"SHF_6_37_{number}_1_1"], rtol=2e-4)
    assert "soil_heat_flux_in_situ_flag" not in result


def test_quantified_input_names_and_units(raw):
    result = (
        raw.drop_vars(["true_flux", "true_sensitivity"])
        .pint.quantify()
        .shf.screen(PLATE, name="g", units="kW m-2")
    )
    assert all(name.startswith("g") for name in result.data_vars)
    expected = raw.shf.screen(PLATE)
    np.testing.assert_allclose(result.g.data.m_as("W/m**2"), expected.soil_heat_flux)
    np.testing.assert_array_equal(result.g_sensitivity.data.m_as("V*m**2/W"), expected.sensitivity)
    table = raw.shf.calibrations(PLATE, units="uV/(W m-2)")
    assert table.sensitivity.item() == pytest.approx(51, rel=0.005)


@pytest.mark.parametrize("method", ["calibrations", "screen", "process"])
def test_results_are_cf(raw, method, cf_errors):
    assert cf_errors(getattr(raw.shf, method)(PLATE, uncertainty="budget")) == []


@pytest.mark.parametrize("length", [0, 1])
def test_next_to_no_readings(raw, length):
    short = raw.isel(time=slice(length), heater_time=slice(length))
    assert short.shf.process(PLATE).soil_heat_flux_count.values.tolist() == [1] * length
    assert short.shf.screen(PLATE).sizes["time"] == length


@pytest.mark.parametrize(
    "plate",
    [
        xneon.Plate("60 uV/(W m-2)", "100 ohm", "0.005 kΩ", "38.85 cm2", "17min", 46_800),
        xneon.Plate(pint.Quantity(0.06, "mV/(W/m**2)"), pint.Quantity(100, "ohm"), u_a1="1.5 %"),
        {"sensitivity": 60e-6, "film_resistance": 100},
    ],
)
def test_constants_in_any_units(raw, plate):
    xr.testing.assert_allclose(raw.shf.screen(plate), raw.shf.screen(PLATE), rtol=1e-12)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sensitivity": 60}, "sensitivity is 60.0.*60e-6"),
        ({"sensitivity": 0.06}, "60e-6"),
        ({"sensitivity": -60e-6}, "60e-6"),
        ({"sensitivity": xr.DataArray([60e-6, 60], dims="plate")}, "60e-6"),
        ({"sensitivity": "60 uV"}, "sensitivity is in 'uV'"),
        ({"film_resistance": 0}, "film_resistance is 0"),
        ({"film_resistance": "100 V"}, "Give it in 'ohm'"),
        ({"area": 38.85}, "cm2"),
        ({"u_a1": 1.5}, "0.015"),
        ({"calibration_period": 17}, "pulse_duration must be less than its calibration_period"),
        ({"b": 2}, "b must be less than its a"),
        ({"resistance": 100}, "no field 'resistance'"),
    ],
)
def test_bad_constants_are_refused_with_the_remedy(fields, message):
    with pytest.raises(xneon.InputError, match=message):
        replace(PLATE, **fields)


def test_bad_streams_are_named(raw):
    calls = {
        "no xneon.Plate": lambda: raw.shf.screen(60e-6),
        "film_resistance": lambda: raw.shf.screen(xneon.Plate(60e-6)),
        "heater=False": lambda: raw.drop_vars("heater").shf.screen(PLATE),
        "no variable None": lambda: raw.shf.screen(PLATE, heater=None),
        "holds 12": lambda: raw.assign(heater=raw.heater * 12).shf.screen(PLATE),
        "no unit of plate's voltage": lambda: raw.shf.screen(PLATE, voltage="true_flux"),
        "current_voltage='shunt'": lambda: raw.shf.screen(PLATE, current_voltage="shunt"),
        "no calibrations": lambda: raw.shf.calibrations(PLATE, heater=False),
    }
    for message, call in calls.items():
        with pytest.raises(xneon.InputError, match=message):
            call()


def test_doubtful_streams_give_a_warning(raw):
    with pytest.warns(xneon.InputWarning, match="outside the range -500 to 500"):
        raw.assign(voltage=(raw.voltage * 1000).assign_attrs(units="V")).shf.screen(PLATE)
    with pytest.warns(xneon.InputWarning, match="60s apart, too far to time a pulse"):
        raw.isel(heater_time=slice(None, None, 12)).shf.screen(PLATE)


def test_a_heaters_finer_axis_is_known_when_its_times_were_stored_as_floats():
    ds = simulate_plate(0.6)
    fine = ds[["voltage", "current_voltage"]].reindex(time=ds.heater_time.values)
    fine["heater"] = ("time", ds.heater.values)
    expected = fine.shf.process(PLATE).soil_heat_flux
    fine["time"] = fine.time.values + (np.arange(fine.time.size) % 3 * 20).astype("m8[us]")
    fine.time.encoding = {"units": "days since 2024-01-01", "dtype": "float64"}
    np.testing.assert_array_equal(fine.shf.process(PLATE).soil_heat_flux, expected)
