"""Other people's tables, opened with no options. A mean that no file gives is xneon's own."""

import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.datasets import flag_of, main_variable
from xneon import InputError, InputWarning
from xneon.cli._main import main

WATER = {"over": "water"}
CELSIUS = {"units": "degC", **WATER}
approx = pytest.approx


@pytest.fixture
def path(data):
    """Give a function that finds the one real table whose name fits a pattern."""

    def only(pattern):
        (found,) = data.glob(f"field/text/{pattern}")
        return found

    return only


@pytest.fixture
def field(path):
    """Give a function that opens the one real table whose name fits a pattern."""
    return lambda pattern, **options: xneon.open_dataset(path(pattern), **options)


def timestamp(ds, row=0):
    """Return the timestamp of a row as text."""
    return str(ds.indexes["time"][row])


def test_ameriflux(field):
    result = field("AMF*").baro.sea_level(altitude=180, latitude=41.628495, **WATER)
    pressure = result.sea_level_pressure
    assert (pressure.count(), pressure.mean()) == (53, approx(102.055, abs=5e-4))
    assert pressure.inputs.split()[0] == "PA"


def test_ameriflux_positions_go_together(field):
    ds = field("micromet*")
    dew_point = ds.tgas.convert("RH_1_3_1", "dew_point", **CELSIUS).dew_point
    assert (dew_point.count(), dew_point.mean()) == (90, approx(2.925, abs=5e-4))
    deficit = ds.tgas.convert("RH_1_2_1", "vapor_pressure_deficit", units="hPa", **WATER)
    assert abs(main_variable(deficit) - ds.VPD_1_1_1).quantile(0.95) == approx(0.3, abs=0.005)
    first = field("FI-Hyy*").tgas.convert("RH_10", "dew_point", **CELSIUS).dew_point[0]
    assert first == approx(6.335, abs=5e-4)


def test_fluxnet_is_read_from_its_filled_series(field):
    result = field("FLX*").baro.sea_level(altitude=393, latitude=47.21, **WATER)
    assert {"PA_F", "TA_F", "VPD_F"} <= set(result.sea_level_pressure.inputs.split())
    assert (sum(flag_of(result)), result.sea_level_pressure[0]) == (48, approx(103.0937, abs=5e-5))


def test_eddypros_fluxnet_output(field):
    ds = field("eddypro_CH*")
    for humidity in ("RH_EP", "H2O", "VPD_EP", "VAPOR_PARTIAL_PRESSURE", "SPECIFIC_HUMIDITY"):
        found = ds.tgas.convert(humidity, "dew_point", **CELSIUS).dew_point
        # EddyPro's saturation pressure is a little low, and its dew point a little high.
        assert_allclose(found, ds.TDEW, atol=0.04 if humidity == "RH_EP" else 0.08)
    wet = ds.tgas.convert("CO2_MOLAR_DENSITY", "wet_mole_fraction", units="ppm")
    assert_allclose(main_variable(wet), ds.CO2, rtol=2e-4)
    assert "BADM_LOCATION_ELEV" in ds.baro.sea_level().sea_level_pressure.inputs


def test_a_closed_paths_density_is_not_converted_with_the_open_air(field, data):
    ds = field("eddypro_DE*")
    with pytest.raises(InputError, match=r"analyser's cell.*Pass (pressure|temperature)="):
        ds.tgas.convert("co2_molar_density", "wet_mole_fraction")
    dry = ds.tgas.convert("co2_mole_fraction", "dry_mole_fraction", units="ppm")
    assert_allclose(main_variable(dry), ds.co2_mixing_ratio, rtol=1e-5)
    ds = xneon.open_dataset(data / "tables/eddypro_CH-FRU_full_output.csv")
    assert "xneon_place" not in ds.co2_molar_density.attrs


def test_easyflux(field):
    ds = field("TOB1_23861*")
    assert (ds.sizes["time"], timestamp(ds), ds.PA[0]) == (
        402,
        "2022-04-13 00:30:00",
        approx(83.26377),
    )
    found = ds.tgas.convert("RH_3_1_1", "dew_point", **CELSIUS).dew_point
    assert abs(found - ds.T_DP_3_1_1).max() < 0.2
    soil = {"depth": 0.08, "bulk_density": 1300}
    with pytest.raises(InputError, match="'G_plate_1_1_1', 'G_plate_2_1_1'\\. "):
        ds.shf.surface_flux(**soil)
    with pytest.warns(InputWarning, match=r"'G'.*at the surface"):
        ds.shf.surface_flux(
            flux="G", soil_temperature="TS_1_1_1", water_content="SWC_1_1_1", **soil
        )
    assert ds.baro.sea_level(altitude=1600, latitude=40, **WATER).sea_level_pressure.count() > 390


@pytest.mark.parametrize("stem", ["TOB1_full9", "TOB3_long19", "TOB3_partial3"])
def test_a_binary_table_is_its_conversion(field, stem):
    binary, text = field(f"{stem}.dat"), field(f"{stem}_as_TOA5.dat")
    assert_array_equal(binary.time, text.time)
    assert list(binary) == list(text)
    # The converter took these in the wrong byte order: test_campbell.py shows it.
    wrong = {"temp_Avg(3)", "temp(3)"} if stem == "TOB1_full9" else set()
    for name in binary.keys() - wrong:
        if binary[name].dtype.kind == "f":
            assert_allclose(binary[name], text[name].astype(float), rtol=5e-7)
        elif binary[name].dtype.kind == "O":
            assert binary[name].astype(str).values.tolist() == [
                f"{cell:.0f}" if isinstance(cell, float) else cell for cell in text[name].values
            ]
        if binary[name].dtype.kind != "M":
            assert binary[name].attrs.get("units") == text[name].attrs.get("units")


@pytest.mark.parametrize(
    ("pattern", "inputs"),
    [
        ("CH-OE2*", {"PA_CF1_1_1_Avg", "TA_T1_2_1_Avg", "RH_T1_2_1_Avg"}),
        ("promice*", {"AirPressure_Avg", "Temperature_Avg", "RelativeHumidity_Avg"}),
    ],
)
def test_a_loggers_own_names_are_found(field, pattern, inputs):
    ds = field(pattern)
    result = ds.baro.sea_level(altitude=452 if "CH" in pattern else 870, latitude=60, **WATER)
    assert inputs <= set(result.sea_level_pressure.inputs.split())
    assert not any(np.isin(v, [-7999, -2147483648]).any() for v in ds.values() if v.dtype == float)


def test_millimoles_that_are_labelled_moles_are_doubted(field):
    with pytest.warns(InputWarning, match=r"'CO2_Avg'.*'mmol m-3'"):
        field("TOA5_Feud*").tgas.convert(
            "CO2_Avg", "wet_mole_fraction", temperature="15 degC"
        ).compute()


def test_li_cor(field):
    ds = field("*.ghg")
    assert (timestamp(ds), ds.time.utc_offset) == ("2020-02-19 21:00:00", "+00:00")
    assert (np.diff(ds.time) == np.timedelta64(100, "ms")).all()
    assert (ds.altitude, ds.latitude, ds.longitude) == (59, 52.7621994, 16.30940056)
    for density in ("CO2 (mmol/m^3)", "CO2 (mg/m^3)"):
        found = ds.tgas.convert(density, "wet_mole_fraction", units="ppm")
        assert main_variable(found)[0] == approx(351.196, abs=0.1)
    ds = field("LI7810*")
    assert (timestamp(ds), ds.time.utc_offset) == ("2022-12-05 09:38:30", "+01:00")
    wet = ds.tgas.convert("CO2", "wet_mole_fraction", units="ppm")
    assert_allclose(main_variable(wet), ds.CO2 * (1 - ds.H2O / 1e6))


def test_lgr_and_picarro(field):
    ds = field("LGR*")
    dry = ds.tgas.convert("[CO2]_ppm", "dry_mole_fraction", units="ppm")
    assert_allclose(main_variable(dry), ds["[CO2]d_ppm"], atol=0.0011)
    ds = field("Picarro*")
    dry = ds.tgas.convert("CO2", "dry_mole_fraction", units="ppm")
    assert_allclose(main_variable(dry), ds.CO2 / (1 - ds.H2O / 100))
    assert (ds.CO2_dry.quantity, ds.time.utc_offset) == ("dry_mole_fraction", "+01:00")


def test_icos(field):
    lin = field("ICOS_lin*").tgas.convert("sf6", "dry_mole_fraction", units="ppt")
    assert (len(flag_of(lin)), sum(flag_of(lin))) == (80, 2)
    assert lin.sf6_dry_mole_fraction_uncertainty[0] == approx(0.022)
    gat = field("ICOS_ATC*")
    assert main_variable(gat.tgas.convert("co2", "dry_mole_fraction", units="ppm"))[0] == approx(
        420.828
    )
    assert (timestamp(gat), gat.time.utc_offset) == ("2018-04-12 00:00:00", "+00:00")
    assert (gat.altitude, gat.latitude, gat.time_bounds[0, 1].dt.hour) == (70, 53.0657, 1)
    tta = field("tta*")
    assert (timestamp(tta), tta.co2.size, tta.co2.count()) == ("2011-03-29 23:59:00", 56, 52)
    assert xneon.average(tta, "co2", dim="time").co2 == approx(400.34, abs=0.005)


def test_icartt(field):
    ds = field("*.ict")
    co2 = xneon.average(ds, "CO2_MixingRatio_PICARRO", dim="time")
    assert (main_variable(co2), co2.CO2_MixingRatio_PICARRO_count) == (
        approx(407.174, abs=5e-4),
        46,
    )
    assert ds.time[0] == np.datetime64("2017-01-21") + np.timedelta64(62_297, "s")
    assert (ds.PRESSURE.units, ds.time.utc_offset) == ("hPa", "+00:00")
    assert min(v.min() for v in ds.values() if v.count()) > -777_777


def test_hobo(field):
    ds = field("HOBO*")
    assert ds.indexes["time"].equals(pd.date_range("2021-04-08 23:00", periods=200, freq="15min"))
    assert (ds.time.utc_offset, ds["Temp, °C"].units) == ("+02:00", "°C")
    assert ds.tgas.convert("RH, %", "dew_point", **CELSIUS).dew_point[0] == approx(6.2, abs=0.02)


def test_isd(field):
    ds = field("ISD*")
    assert (ds.TMP[0], ds.DEW[0], ds.MA1[0], ds.SLP.count()) == (2, -8, approx(1031.8), 0)
    humidity = ds.tgas.convert("DEW", "relative_humidity", **WATER)
    assert (humidity.relative_humidity[0], flag_of(humidity)[0]) == (approx(47.4, abs=0.05), 0)


@pytest.mark.parametrize("pattern", ["LCD*2023.csv", "LCD*rows.csv"])
def test_lcd(field, pattern):
    ds = field(pattern)
    assert not ds.REPORT_TYPE.isin(["SOD", "SOM"]).any()
    ours = ds.baro.altimeter(units="hPa").altimeter_setting
    assert abs(ours - ds.HourlyAltimeterSetting).quantile(0.95) < 0.15


def test_dwd(field):
    ds = field("produkt*")
    assert (timestamp(ds), timestamp(ds, 1), ds.time.utc_offset) == (
        "2018-09-15 00:00:00",
        "2018-09-15 01:00:00",
        "+00:00",
    )
    result = ds.baro.sea_level(temperature="12 degC", humidity=False, altitude=340, latitude=50)
    assert result.sea_level_pressure.inputs.startswith("P0")
    assert_allclose(result.sea_level_pressure[:4], ds.P[:4], atol=1)


def test_knmi(field):
    ds = field("KNMI*")
    assert (timestamp(ds), ds["T"][0], ds.U[0]) == ("2000-01-01 01:00:00", approx(4.9), 96)
    dew_point = ds.tgas.convert("U", "dew_point", **CELSIUS).dew_point
    assert_allclose(dew_point, ds.TD, atol=0.25)
    day = xneon.average(ds, "T", period="1D")
    assert (day.T_count[0], day["T"][0]) == (24, approx(float(ds["T"][:24].mean())))
    with pytest.raises(InputError, match="No air pressure"):
        ds.baro.sea_level(altitude=2, latitude=52)


def test_ndbc(field):
    ds = field("ndbc*")
    midnight = ds.sel(time=slice("2018-07-09 00:00", "2018-07-09 00:00"))
    assert (midnight.ATMP.values.item(), midnight.DEWP.values.item()) == (27.1, 24.2)
    with pytest.raises(InputError, match="No air pressure"):
        ds.baro.sea_level(altitude=4, latitude=32)


def test_smet(field):
    ds = field("DAV*")
    assert (timestamp(ds), ds.time.utc_offset, ds.altitude) == (
        "2014-10-01 00:00:00",
        "+01:00",
        1594,
    )
    assert (ds.TA[0], ds.RH[0]) == (282.12, 0.98)
    dew_point = ds.tgas.convert("RH", "dew_point", units="K", **WATER).dew_point
    assert dew_point[0] == approx(281.82, abs=0.01)


def test_the_manuals_dialects(field, request):
    examples = request.config.rootpath / "docs/dialects"
    ds = field("surfrad*", dialect=examples / "surfrad.toml")
    assert (ds.temp[0], ds.rh[0], ds.pressure[0], ds.altitude) == (-7.6, 52.7, 773.5, 2317)
    assert (timestamp(ds, 1), ds.uvb.count()) == ("2016-01-01 00:01:00", 0)
    assert not any(flag_of(ds.baro.sea_level(**WATER)))
    for options in ({}, {"dialect": examples / "midc.toml"}):
        assert timestamp(field("midc*", **options), 60) == "2018-10-18 01:00:00"
    ds = field("midc*", dialect=examples)
    assert ds.baro.sea_level(altitude=786, latitude=32.2).sea_level_pressure.count() == 200


def test_a_line_with_zeroed_sectors_is_dropped(field, data):
    with pytest.warns(InputWarning, match=r"zero bytes in 1 line.*line 6"):
        ds = field("TOA5_zeroed*")
    whole = xneon.open_dataset(data / "tables/finse_HFData_2025-06-10.dat")
    xr.testing.assert_equal(ds, whole.sel(time=ds.time))


def test_grib(data, tmp_path):
    pytest.importorskip("cfgrib")
    ds = xneon.open_dataset(shutil.copy(data / "field/netcdf/nam_surface.grib2", tmp_path / "nam"))
    assert [file.name for file in tmp_path.iterdir()] == ["nam"]
    difference = abs(
        pickle.loads(pickle.dumps(ds)).baro.sea_level(**WATER).sea_level_pressure - ds.prmsl
    )
    assert difference.where(ds.orog < 500).median() < 1


def test_grib_is_named_where_cfgrib_is_absent(data, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"is a GRIB file.*cfgrib"):
        xneon.open_dataset(data / "field/netcdf/nam_surface.grib2")


def test_sister_files_with_float_times_lie_side_by_side(data):
    ds = xneon.open_dataset(data / "field/netcdf/cesar_s*")
    assert (np.diff(ds.time) == np.timedelta64(10, "m")).all()
    assert {"G05", "TH03"} <= set(ds)
    assert_array_equal(ds[ds.time.bounds][1:, 0], ds[ds.time.bounds][:-1, 1])


@pytest.mark.parametrize("folder", ["minus7999", "backup", "wider", "y2099"])
def test_a_loggers_folder_through_a_recipe(data, tmp_path, folder):
    path = data / "field/folders" / folder
    read = {}
    if folder == "y2099":
        with pytest.warns(InputWarning, match=r"1\.dat, line 724.*end='2024-06-02'"):
            assert xneon.open_dataset(path).sizes["time"] == 2160
        read = {"end": "2024-06-02"}
    assert xneon.open_dataset(path, **read).BP.count() == 2160 - len(read)
    steps = [
        {"call": "baro.process", "sample_period": "10s"},
        {"call": "baro.sea_level", "altitude": 1656, "latitude": 40, **WATER},
    ]
    recipe = {"inputs": str(path), "output": str(tmp_path), "read": read, "steps": steps}
    report = xneon.reprocess(recipe, workers=1, progress=False)
    result = xr.load_dataset(report.output[folder])
    assert result.sea_level_pressure.sel(time="2024-06-01 01:00") == approx(100.299, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "words", "mean"),
    [
        ("AMF*", "sea-level --altitude 180 --latitude 41.628495", 102.055),
        ("FLX*", "sea-level --altitude 393 --latitude 47.21", None),
        ("micromet*", "convert RH_1_3_1 dew_point --units degC", 2.925),
        ("FI-Hyy*", "convert RH_10 dew_point", None),
        ("eddypro_CH*", "sea-level", None),
        ("TOB1_23861*", "convert RH_3_1_1 dew_point", None),
        ("CH-OE2*", "sea-level --altitude 452 --latitude 47.3", None),
        ("promice*", "sea-level --altitude 870 --latitude 79.8", None),
        ("*.ghg", "convert CO2_(mg/m^3) wet_mole_fraction", None),
        ("LI7810*", "convert CH4 wet_mole_fraction", None),
        ("LGR*", "convert [CO2]_ppm dry_mole_fraction", None),
        ("Picarro*", "convert CO2 dry_mole_fraction", None),
        ("ICOS_lin*", "convert sf6 dry_mass_fraction", None),
        ("tta*", "convert co2 dry_mole_fraction --units ppm", 400.34),
        ("*.ict", "convert Dewpoint relative_humidity --formula murphy2005", None),
        ("HOBO*", "convert RH,_% dew_point", None),
        ("ISD*", "convert DEW relative_humidity", None),
        ("LCD*rows.csv", "sea-level", None),
        (
            "produkt*",
            "sea-level --temperature 285K --humidity false --altitude 340 --latitude 50",
            None,
        ),
        ("KNMI*", "convert U dew_point", None),
        ("ndbc*", "convert DEWP relative_humidity", None),
        ("DAV*", "convert RH dew_point", None),
    ],
)
def test_the_commands_read_them_without_a_word(path, tmp_path, capsys, pattern, words, mean):
    command, *rest = (word.replace(",_", ", ").replace("_(", " (") for word in words.split())
    for output in (tmp_path / "out.nc", tmp_path / "out.csv"):
        assert main([command, str(path(pattern)), *rest, "--over", "water", "-o", str(output)]) == 0
    assert main(["inspect", str(path(pattern))]) == 0
    assert capsys.readouterr().err == ""
    stored = xneon.open_dataset(tmp_path / "out.nc")
    name = main_variable(stored).name
    assert_array_equal(stored.time, xneon.open_dataset(path(pattern)).time)
    assert stored[name].count() > 0
    assert mean is None or stored[name].mean().values == approx(mean, abs=5e-3)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        assert_allclose(
            xneon.open_table(tmp_path / "out.csv")[name].squeeze(), stored[name], rtol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        *(("AMF*", "ameriflux"), ("FLX*", "AmeriFlux"), ("TOB1_23861*", "EasyFlux")),
        *(("LCD*rows.csv", "LCD"), ("ICOS_ATC*", "ICOS"), ("ICOS_lin*", "ICOS"), ("KNMI*", "KNMI")),
        *(("LI7810*", "LI-COR"), ("ISD*", "ISD"), ("*.ict", "ICARTT"), ("produkt*", "DWD")),
    ],
)
def test_naming_the_producer_changes_nothing(field, pattern, name):
    named, recognised = field(pattern, dialect=name), field(pattern)
    xr.testing.assert_equal(named, recognised)
    assert [v.attrs.get("units") for v in named.values()] == [
        v.attrs.get("units") for v in recognised.values()
    ]
