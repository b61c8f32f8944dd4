"""The eddy covariance bundle. The real samples lack flags and the storage and turbulence
analysers, so those are simulated in the same layout."""

import gzip
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.io.neon.downloads import STARTS, save, table, zipped
from xneon import InputError

CO2 = "isoCo2_rtioMoleDryCo2"
NAME = "NEON.D01.ABCD.DP4.00200.001.nsae.2024-01.basic.20240301T000000Z.h5"


@pytest.fixture(scope="module")
def onaq(data):
    return data / "neon/hdf5/ONAQ_2019-06-05_NEON_sample_packed.h5"


@pytest.fixture(scope="module")
def profile(onaq):
    return xneon.open_neon(onaq, period="9min")


def test_the_lowest_level_of_a_real_day(profile):
    assert profile[CO2].dims == ("site", "level", "time")
    assert (profile[CO2].gas, profile[CO2].quantity) == ("CO2", "dry_mole_fraction")
    assert_array_equal(profile.height, [[0.57, 2.36, 4.57, 8.65]])
    assert profile.surface_altitude.item() == 1662.3947
    lowest = profile.sel(site="ONAQ", level="000.010").dropna("time", subset=[CO2])
    assert lowest.sizes["time"] == 35
    assert lowest[CO2][0] == pytest.approx(412.31235, abs=1e-5)
    assert lowest[CO2].mean() == pytest.approx(423.213, abs=1e-3)
    assert lowest[f"{CO2}_standard_error"][0] == pytest.approx(0.05426616)
    assert_array_equal(
        lowest.time_bounds[0], pd.to_datetime(["2019-06-05 00:29:30", "2019-06-05 00:38:30"])
    )


@pytest.mark.slow
def test_a_real_day_is_valid_cf(profile, cf_errors):
    # The checker's time grows with the square of the number of variables, so it gets few at once.
    few_rows = profile.isel(time=slice(4))
    streams = [
        [name, *variable.ancillary_variables.split()]
        for name, variable in profile.items()
        if "ancillary_variables" in variable.attrs
    ]
    in_streams = {name for stream in streams for name in stream}
    assert len(in_streams) > 80
    for stream in streams:
        assert cf_errors(few_rows.drop_vars(in_streams - set(stream))) == []


def test_wet_to_dry_water_gives_neons_own(profile):
    dry = profile.tgas.convert(
        "isoCo2_rtioMoleWetH2o", "dry_mole_fraction", name="x", units="mmol mol-1"
    )
    assert_allclose(dry.x[:, 0], profile.isoCo2_rtioMoleDryH2o[:, 0], 1e-4)
    assert (
        "isoCo2_rtioMole"
        in profile.tgas.convert(
            "isoCo2_rtioMoleWetCo2", "dry_mole_fraction", name="x"
        ).x.inputs.split()[1]
    )


def test_the_air_of_the_cell_and_the_hut_is_never_the_ambient(profile):
    with pytest.raises(InputError, match=r"in an analyser's cell.*Pass temperature="):
        profile.tgas.convert(CO2, "molar_density", pressure="83 kPa")
    with pytest.raises(InputError, match="Pass pressure="):
        profile.tgas.convert(CO2, "molar_density", temperature="20 degC")
    with pytest.raises(InputError, match="Pass pressure="):
        profile.baro.altimeter()
    water = [name for name in profile if "rtioMole" in name and "H2o" in name and "Hut" not in name]
    with pytest.raises(InputError, match=r"in a hut.*Pass humidity="):
        profile.drop_vars(water).tgas.convert("isoCo2_rtioMoleWetCo2", "dry_mole_fraction")


def test_reference_gases_are_kept_apart(onaq, profile):
    assert not [name for name in profile if "Refe" in name]
    ds = xneon.open_dataset(onaq, period="9min", reference_gases=True)
    assert "level" not in ds.dims
    assert ds.reference.values.tolist() == ["co2High", "co2Low", "co2Med"]
    assert_allclose(ds[CO2].max("time"), [[471.8706, 421.37557, 451.1377]])
    assert xneon.open_neon(onaq, period="3min", reference_gases=True).sizes["reference"] == 3


def test_two_days_whose_groups_order_their_fields_and_end_their_windows_differently(data):
    ds = xneon.open_dataset(data / "neon/hdf5")
    assert (ds.time_bounds.diff("bounds") == np.timedelta64(30, "m")).all()
    first = ds.sel(site="ONAQ", level="000.010", time="2020-06-01 00:00")
    assert (first.tower_air_temperature, first.tower_air_temperature_maximum) == (31.3799, 31.9797)
    assert first.tower_air_temperature.units == "degC"
    assert ds[CO2].sel(time="2019").count() > 140
    with pytest.raises(InputError, match="pass period='1min' or period='9min' or period='30min'"):
        xneon.open_neon(data / "neon/hdf5", period="5min")


def simulate(path):
    def stamps(offset):
        return (STARTS + pd.Timedelta(offset)).strftime("%Y-%m-%dT%H:%M:%S.%f").str[:-3] + "Z"

    def add(kind, name, unit, rows=slice(None), **fields):
        frame = pd.DataFrame({"timeBgn": stamps("0s"), "timeEnd": stamps("1799.95s"), **fields})
        types = [(field, "S25" if "time" in field else "f8") for field in frame]
        stored = site.create_dataset(
            f"dp01/{kind}/{name}", data=frame[rows].to_records(False).astype(types)
        )
        stored.attrs["unit"] = np.array(["NA", "NA", *[unit] * len(fields)], "S")

    with h5py.File(path, "w") as file:
        site = file.create_group("ABCD")
        site.attrs.update(DistZaxsLvlMeasTow=np.array(["1", "5"], "S"), ElevRefeTow=b"1900")
        for name, unit, mean in (
            ("co2Stor/000_010_30m/rtioMoleDryCo2", "umolCo2 mol-1", 430),
            ("co2Stor/000_020_30m/rtioMoleDryCo2", "umolCo2 mol-1", 420),
            ("co2Stor/co2Low_30m/rtioMoleDryCo2", "umolCo2 mol-1", 350),
            ("co2Stor/000_010_30m/temp", "C", 51),
            ("h2oStor/000_010_30m/rtioMoleDryH2o", "mmolH2o mol-1", 10),
            ("h2oStor/000_020_30m/rtioMoleDryH2o", "mmolH2o mol-1", 8),
            ("co2Turb/000_020_30m/densMoleCo2", "umolCo2 m-3", 13000),
            ("co2Turb/000_020_30m/presSum", "kPa", 78),
            ("co2Turb/000_020_30m/presAtm", "kPa", 79.9),
            ("co2Turb/000_020_30m/tempAve", "C", 24),
            ("co2Turb/000_020_30m/frt00Samp", "dm3 s-1", 0.2),
            ("h2oTurb/000_020_30m/presSum", "kPa", 78),
            ("h2oTurb/000_020_30m/tempAve", "C", 24),
            ("h2oTurb/000_020_30m/rtioMoleDryH2o", "mmolH2o mol-1", 7),
            ("tempAirLvl/000_010_30m/temp", "C", 20),
            ("tempAirTop/000_020_30m/temp", "C", 18),
            ("presBaro/000_015_30m/presAtm", "kPa", 80),
        ):
            add("data", name, unit, mean=mean, vari=0.04, numSamp=100)
        # Flags belong to their windows, whatever their order.
        add(
            "qfqm",
            "co2Stor/000_010_30m/rtioMoleDryCo2",
            "NA",
            slice(None, 0, -1),
            qfFinl=[0, 1, -1, 0],
        )
    return path


def test_each_gas_takes_the_air_that_it_was_measured_in(tmp_path):
    ds = xneon.open_neon(simulate(tmp_path / NAME)).sel(site="ABCD")
    assert_array_equal(ds.co2Stor_rtioMoleDryCo2_flag[0], [1, 1, -1, 0])
    assert_allclose(ds.co2Stor_rtioMoleDryCo2_standard_error, 0.02)
    ambient = ds.tgas.convert("co2Stor_rtioMoleDryCo2", "molar_density", name="x")
    dry_air = 80e3 / 8.314462618 / np.array([293.15, 291.15]) / [1.010, 1.008]
    assert_allclose(ambient.x[:, 3], [430e-6, 420e-6] * dry_air)
    assert_array_equal(ambient.x_flag[0], [1, 1, 1, 0])
    cell = ds.tgas.convert("co2Turb_densMoleCo2", "dry_mole_fraction", name="x", units="mol mol-1")
    assert_allclose(cell.x[1], 0.013 * 8.314462618 * 297.15 / 78e3 * 1.007)


def test_a_portal_zip_beside_another_product(tmp_path):
    packed = gzip.compress(simulate(tmp_path / "scratch").read_bytes())
    inner = {f"NEON.D01.ABCD.DP4.00200.001.2024-01.basic.PROVISIONAL/{NAME}.gz": packed}
    inner["NEON.D01.ABCD.DP4.00200.001.variables.20240301T000000Z.csv"] = "table,fieldName\n"
    (tmp_path / "NEON_eddy-flux.zip").write_bytes(zipped(inner))
    ds = xneon.open_dataset(tmp_path / "NEON_eddy-flux.zip", save(tmp_path, table()))
    assert ds.sizes["time"] == ds.air_pressure.count() == ds.co2Turb_presSum.count() == 4
    assert "DP4.00200 2024-01 to 2024-02: PROVISIONAL" in ds.neon_releases


def test_a_damaged_file_another_hdf5_file_and_no_h5py(tmp_path, onaq, monkeypatch):
    (tmp_path / NAME).write_bytes(onaq.read_bytes()[:100_000])
    with pytest.raises(InputError, match=r"truncated.*Download it again"):
        xneon.open_dataset(tmp_path)
    h5py.File(tmp_path / "other.nc", "w").close()
    with pytest.raises(InputError, match="no group SITE/dp01/data"):
        xneon.open_neon(tmp_path / "other.nc")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"xneon\[hdf5\]"):
        xneon.open_neon(onaq)
