"""The 12-hour temperature, the altimeter's inverse, and how far the services' reports lie."""

import GTC
import metpy.calc
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from metpy.units import units

import xneon
from tests.baro.test_reduction import reference
from tests.datasets import PLACE, dataset, network, series

SLP, HALF_DAY = "sea_level_pressure", {"column_temperature": "12h"}


def day(size=36, step="1h"):
    t = 12 + 8 * np.sin(np.arange(size) * 0.26)
    return series(size, step, p=(83.5, "kPa"), t=(t, "degC"), td=(2, "degC"))


@pytest.mark.parametrize("error", ["systematic", "random", "same period", "new period"])
def test_the_two_temperatures_against_gtc(error):
    ds = day().assign_coords(probe=("time", np.arange(36) >= (20 if "new" in error else 5)))
    options = {"separate_along": "probe"} if "period" in error else {"correlation": error}
    ds = xneon.set_uncertainty(ds, "t", 3.0, source="probe", **options)
    result = ds.baro.sea_level(**PLACE, **HALF_DAY).isel(time=25)
    now = GTC.ureal(0, 3.0)
    then = GTC.ureal(0, 3.0) if error in ("random", "new period") else now
    column = (ds.t.values[25] + now + ds.t.values[13] + then) / 2
    expected = reference(83.5, column, 2, 1656, 40.8)
    assert result[SLP].item() == pytest.approx(expected.x, rel=1e-12)
    assert result[f"{SLP}_uncertainty"].item() == pytest.approx(expected.u, rel=1e-9)


def test_a_relative_humidity_stays_with_its_own_temperature():
    ds = day().drop_vars("td").assign(rh=((), 60.0, {"units": "%"}))
    ds = ds.merge(ds.tgas.convert("rh", "vapor_pressure"))
    column = ((ds.t + ds.t.shift(time=12)) / 2).assign_attrs(units="degC")
    expected = ds.baro.sea_level(**PLACE, temperature=column, humidity="vapor_pressure")
    found = ds.baro.sea_level(**PLACE, humidity="rh", **HALF_DAY)
    np.testing.assert_allclose(found[SLP], expected[SLP], rtol=1e-12)


@pytest.mark.parametrize("untidy", ["not", "shuffled", "jittered", "noleap"])
def test_a_missing_or_flagged_earlier_reading(untidy, no_compute):
    ds = day().assign(t_flag=("time", np.arange(36) == 4))
    ds.t[2] = np.nan
    expected = ds.baro.sea_level(**PLACE, **HALF_DAY)[SLP].values
    expected[18], kept, rng = np.nan, np.delete(np.arange(36), 6), np.random.default_rng(0)
    if untidy == "jittered":
        ds["time"] = ds.time + rng.integers(-90, 90, 36).astype("m8[s]")
    ds = ds.convert_calendar("noleap") if untidy == "noleap" else ds
    kept = rng.permutation(kept) if untidy == "shuffled" else kept
    with no_compute():
        result = ds.isel(time=kept).chunk(time=7).baro.sea_level(**PLACE, **HALF_DAY)
    assert result.chunksizes["time"] == (7,) * 5
    np.testing.assert_array_equal(result[SLP], expected[kept])
    flagged = (kept < 12) | np.isin(kept, [14, 16, 18])
    for name in ("flag", "temperature_flag"):
        np.testing.assert_array_equal(result[f"{SLP}_{name}"][kept >= 12], flagged[kept >= 12])
    assert result[SLP][kept < 12].isnull().all() and result[f"{SLP}_flag"][kept < 12].all()


def test_chunks_change_no_bit_and_the_inverse_is_exact():
    ds = network()
    eager = ds.baro.sea_level(**HALF_DAY, uncertainty="budget")
    lazy = ds.chunk(time=10, site=2).baro.sea_level(**HALF_DAY, uncertainty="budget")
    xr.testing.assert_equal(
        lazy[list(eager)].reset_coords(drop=True), eager.reset_coords(drop=True)
    )
    back = ds.merge(eager).baro.from_sea_level(**HALF_DAY)
    np.testing.assert_allclose(back.air_pressure[:, 24:], ds.p[:, 24:], rtol=1e-12)
    np.testing.assert_allclose(back.air_pressure_uncertainty[:, 24:], 0.024, rtol=1e-9)


def test_another_sensor_may_stand_in_at_either_time():
    ds = day()
    expected = ds.baro.sea_level(**PLACE, **HALF_DAY)[SLP]
    ds = ds.assign(spare=ds.t, t=ds.t.where(ds.time.dt.hour % 5 != 0))
    listed = ds.baro.sea_level(**PLACE, temperature=["t", "spare"], **HALF_DAY)
    both = ds.assign(t=xr.concat([ds.t, ds.spare], "hygrometer")).drop_vars("spare")
    for result in (listed, both.baro.sea_level(**PLACE, **HALF_DAY)):
        np.testing.assert_array_equal(result[SLP], expected)


def test_a_series_that_has_no_earlier_temperatures():
    for ds in (day(6), day(6, "1D")):
        with pytest.warns(xneon.InputWarning, match="has another 12 hours before"):
            assert ds.baro.sea_level(**PLACE, **HALF_DAY)[SLP].isnull().all()
    with pytest.raises(xneon.InputError, match="select afterwards"):
        day().isel(time=20).baro.sea_level(**PLACE, **HALF_DAY)
    with pytest.raises(xneon.InputError, match="column_temperature='24h'"):
        day().baro.sea_level(**PLACE, column_temperature="24h")


@pytest.mark.parametrize(
    ("column", "spread", "cycle"), [("current", 0.73, 1.26), ("12h", 0.4, 0.2)]
)
def test_noaas_sea_level_pressures(data, column, spread, cycle):
    ds = xneon.open_dataset(data / "field/text/LCD_USW00014939_2023.csv").load()
    hourly = ds.isel(time=(ds.REPORT_TYPE == "FM-15").values)
    assert hourly.sizes["time"] == 1357
    ours = hourly.baro.sea_level(column_temperature=column, units="hPa")[SLP]
    difference = (ours - hourly.HourlySeaLevelPressure).to_series()
    assert difference.std() == pytest.approx(spread, abs=0.006)
    assert np.ptp(difference.groupby(difference.index.hour).mean()) == pytest.approx(
        cycle, abs=0.01
    )
    assert abs(difference.mean()) == pytest.approx(1.0, abs=0.1)


def test_the_worlds_reports_by_altitude(data):
    table = pd.read_csv(data / "stations/synop_20181102T12.csv")
    ds = dataset(
        **{
            name.partition(" ")[0]: (column, name.partition("(")[2][:-1])
            for name, column in table.items()
            if "(" in name
        }
    )
    with pytest.warns(xneon.InputWarning, match="altitude|relative humidity"):
        ours = ds.baro.sea_level()[SLP]
    size = abs(ours - ds.reported_sea_level_pressure).to_series() / 100
    bands = size.groupby(
        pd.cut(ds.altitude.values, [-500, 200, 500, 1000, 1500, 2000, 5000], right=False)
    )
    np.testing.assert_allclose(bands.median()[:5], [0.07, 0.18, 0.33, 2.2, 3.3], rtol=0.05)


@given(st.floats(95, 105), st.floats(-400, 5000))
def test_from_altimeter_is_the_exact_inverse(setting, altitude):
    ds = dataset(qnh=(setting, "kPa", 0.02), altitude=(altitude, "m", 1.0))
    station = ds.baro.from_altimeter(uncertainty="budget")
    back = ds.drop_vars(["qnh", "qnh_uncertainty"]).merge(station).baro.altimeter()
    assert back.altimeter_setting.item() == pytest.approx(setting, rel=1e-13)
    assert back.altimeter_setting_uncertainty.item() == pytest.approx(0.02, rel=1e-9)


def test_from_altimeter_against_gtc_and_metpy(cf_errors):
    result = dataset(altimeter=(1013, "hPa", 0.3)).baro.from_altimeter(altitude="1656 +/- 2 m")
    n = 287.05287 * 0.0065 / 9.80665
    top = (GTC.ureal(1013, 0.3) / 1013.25) ** n - 0.0065 * GTC.ureal(1656, 2) / 288.15
    assert result.air_pressure_uncertainty.item() == pytest.approx((1013.25 * top ** (1 / n)).u)
    theirs = metpy.calc.altimeter_to_station_pressure(1013 * units.hPa, 1656 * units.m)
    # MetPy adds the 0.3 hPa by which a cockpit is above the runway.
    assert result.air_pressure.item() == pytest.approx(theirs.m_as("hPa") - 0.3, abs=0.1)
    assert cf_errors(result) == []


def test_from_altimeter_finds_xneons_own_and_doubts_a_sea_level_pressure():
    ds = day(1).assign(altitude=((), 1656.0, {"units": "m"}))
    ds = ds.merge(ds.baro.altimeter()).merge(ds.baro.sea_level(latitude=40))
    assert ds.baro.from_altimeter().air_pressure.item() == pytest.approx(83.5)
    with pytest.warns(xneon.InputWarning, match="taken as the altimeter setting"):
        ds.baro.from_altimeter(pressure=SLP)
