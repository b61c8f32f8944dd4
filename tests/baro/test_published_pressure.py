"""The reduction against the numbers that NEON, the DWD and ARM publish."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon

PUUM = {"altitude": 1694.61, "altitude_uncertainty": 0.1, "latitude": 19.55309}


def test_puum(data):
    published = pd.read_csv(data / "neon/puum/BP_30min.csv")
    published.index = pd.to_datetime(published.startDateTime).dt.tz_localize(None)
    result = xneon.open_neon(data / "neon/puum").baro.sea_level(**PUUM)
    ours = result.sel(site="PUUM", time=published.index.values)
    known = published.corPres.notna().values
    assert known.sum() == 2908
    difference = ours.sea_level_pressure.values - published.corPres.values
    assert np.abs(difference[known]).max() < 1e-4
    difference = (
        ours.sea_level_pressure_expanded_uncertainty.values - published.corPresExpUncert.values
    )
    assert np.abs(difference[known]).max() < 5e-5
    # Three rows with no pressure have a blank flag, which counts as raised.
    np.testing.assert_array_equal(ours.sea_level_pressure_flag, published.corPresFinalQF.fillna(1))


def test_a_monthly_mean_keeps_the_lapse_rate_term_whole(data):
    result = xneon.open_neon(data / "neon/puum").baro.sea_level(**PUUM, uncertainty="budget")
    monthly = xneon.average(result, "sea_level_pressure", period="MS", uncertainty="budget")
    budget, source = "sea_level_pressure_budget", "sea_level_pressure_source"
    lapse = {source: "temperature_lapse_rate"}
    expected = result[budget].sel(lapse).resample(time="MS").mean()
    np.testing.assert_allclose(monthly[budget].sel(lapse), expected, rtol=1e-12)
    assert (monthly.sea_level_pressure_uncertainty >= abs(expected.values)).all()
    scatter = result[budget].sel({source: "air_pressure (standard error)"}).resample(time="MS")
    expected = scatter.map(lambda month: np.sqrt((month**2).sum("time")) / month.count("time"))
    shrunk = monthly[budget].sel({source: "air_pressure (standard error, mean over MS)"})
    np.testing.assert_allclose(shrunk.transpose(*expected.dims), expected, rtol=1e-12)


def test_dwd(data):
    ds = pd.read_csv(data / "stations/dwd_synop_20210516.csv").to_xarray()
    for name in ds.data_vars:
        if (unit := name.rpartition("_")[2]) in ("m", "Pa", "K"):
            ds[name].attrs["units"] = unit
    result = ds.baro.sea_level()
    close = abs(result.sea_level_pressure - ds.reported_sea_level_pressure_Pa) <= 10
    assert close.size == 184
    assert close.sum() >= 180


def test_arm_station_needs_no_arguments(data):
    with xr.open_dataset(data / "stations/gucmetM1.b1.20230301.000000.cdf") as ds:
        result = ds.baro.sea_level()
        assert result.sea_level_pressure.mean().item() == pytest.approx(101.2, abs=0.05)
        assert "time_bounds" in ds.merge(result, compat="no_conflicts")
