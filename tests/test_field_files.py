"""Other people's netCDF, opened with plain xarray. A mean that no file gives is xneon's own."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.advice import in_the_cold
from tests.datasets import flag_of, main_variable
from xneon import open_dataset
from xneon.cli._main import main

WATER = {"over": "water"}


@pytest.fixture(params=["in memory", "lazy"])
def field(request, data):
    def opened(pattern):
        (path,) = data.glob(f"field/netcdf/{pattern}")
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            ds = xr.load_dataset(path)
        return ds.chunk() if request.param == "lazy" else ds

    return opened


def mean(result):
    return float(main_variable(result).mean())


def flagged(result):
    return np.sum(flag_of(result))


def test_hybrid_levels_with_no_formula_are_refused(field):
    with pytest.raises(xneon.InputError, match=r"'PS' is at the surface\. Pass pressure="):
        field("ccm*").tgas.air_density(humidity=False)


def test_cloudnet(field):
    ds = field("cloudnet*")
    for named in ({}, {"pressure": "sfc_pressure", "altitude": "sfc_height_amsl"}):
        result = ds.baro.sea_level(**named)
        assert (result.sizes, mean(result)) == ({"time": 25}, pytest.approx(102_617, abs=0.5))
    ours = ds.tgas.convert("q", "relative_humidity", over="auto", formula="ifs", units="1")
    assert abs(ours.relative_humidity - ds.rh).mean() < 0.01


@pytest.mark.parametrize("with_attrs", [True, False])
def test_wrf(field, with_attrs):
    ds = field("wrfout.nc") if with_attrs else field("wrfout.nc").drop_attrs(deep=False)
    assert mean(ds.tgas.convert("Q2", "relative_humidity", **WATER)) == pytest.approx(
        84.98, abs=0.005
    )
    assert ds.baro.sea_level().sea_level_pressure.inputs == "PSFC HGT XLAT T2 Q2"
    np.testing.assert_allclose(ds.tgas.to_rttov().h2o, ds.QVAPOR * 28.9645 / 18.01528 * 1e6, 1e-6)
    with pytest.raises(xneon.InputError, match="Pass temperature=") as refusal:
        ds.tgas.convert("QVAPOR", "relative_humidity", **WATER)
    assert "'T'" not in str(refusal.value)
    with pytest.raises(xneon.InputError, match=r"'P' is none: .*perturbation"):
        ds[["P", "QVAPOR"]].tgas.convert("QVAPOR", "vapor_pressure")


def test_era5(field):
    screen, levels = field("era5_new_cds_2m*"), field("era5_old*")
    assert mean(screen.tgas.convert("d2m", "relative_humidity")) == pytest.approx(86.04, abs=0.005)
    ours = levels.tgas.convert("q", "relative_humidity", over="mixed", formula="ifs")
    assert abs(ours.relative_humidity - levels.r).compute().median() < 0.5
    back = levels.tgas.convert("r", "specific_humidity", formula="ifs").specific_humidity
    assert (back / levels.q).sel(level=slice(200, None)).compute().median() == pytest.approx(
        1, 0.01
    )
    ground = field("era5_new_cds_geo*").isel(latitude=0, longitude=0)
    found = ground.baro.altimeter(pressure="900 hPa").altimeter_setting
    expected = ground.baro.altimeter(pressure="900 hPa", altitude=float(ground.z[0]) / 9.80665)
    np.testing.assert_allclose(found, expected.altimeter_setting)


def test_nam(field):
    ds = field("nam_surface_from_cfgrib.nc")
    difference = abs(ds.baro.sea_level(**WATER).sea_level_pressure - ds.prmsl)
    assert difference.where(ds.orog < 500).compute().median() < 1


def test_geos_chem(field):
    result = field("geoschem*").tgas.convert("SpeciesConc_CH4", "dry_mass_fraction")
    assert mean(result) == pytest.approx(1.09468e-7, rel=1e-5)


@in_the_cold
@pytest.mark.parametrize("name", ["wvpp", "wvmr_mass", "wvmr_vol", "rh"])
def test_gruan(field, name):
    ds = field("gruan*")
    result = ds.tgas.convert(name, "vapor_pressure", units="hPa").isel(time=0).compute()
    assert result.vapor_pressure.item() == pytest.approx(float(ds.wvpp[0]), rel=0.005)
    assert result.vapor_pressure_uncertainty.item() == pytest.approx(0.152, abs=0.001)


def test_obspack(field):
    ds = field("noaa_obspack*")
    with pytest.warns(xneon.InputWarning, match="'value' holds a fill value"):
        result = ds.tgas.convert("value", "dry_mole_fraction", units="ppb").compute()
    assert (result.ch4_dry_mole_fraction.count(), flagged(result)) == (409, 13)
    assert result.ch4_dry_mole_fraction_uncertainty[0] == pytest.approx(2.71)
    assert ds.compute().merge(result, compat="equals").time.equals(result.time)
    assert result.dataset_fair_use == ds.dataset_fair_use


def test_promice(field):
    ds = field("promice*")
    with pytest.warns(xneon.InputWarning, match="'qh_u'.*look like 'g kg-1'"):
        result = ds.tgas.convert("qh_u", "relative_humidity", **WATER).compute()
    assert np.all(flag_of(result))
    assert mean(ds.baro.sea_level(humidity="rh_u", **WATER)) == pytest.approx(1009.70, abs=0.01)


def test_imos(field):
    for ds in (field("imos_ship_co2*"), field("imos_ship_co2*").drop_attrs(deep=False)):
        with pytest.raises(xneon.InputError, match="No air temperature was found"):
            ds.tgas.saturation_vapor_pressure()
    ship = field("imos_ship_met*")
    result = ship.baro.sea_level(altitude=8.3, **WATER)
    assert (mean(result), flagged(result)) == (pytest.approx(1011.76, abs=0.005), 0)
    assert ship.tgas.convert("RELH_2", "dew_point").dew_point.inputs == "RELH_2 ATMP AIRT_2"


def test_camps(field):
    ds = field("camps*")
    result = ds.tgas.convert("DewPt_instant_2_", "relative_humidity", **WATER)
    assert flagged(result) == ds.DewPt_instant_2_.isnull().sum() == 645
    names = ["Temp_instant_2_", "DewPt_instant_2_"]
    mended = ds.assign({name: (ds[name] / 10).assign_attrs(ds[name].attrs) for name in names})
    again = mended.tgas.convert("DewPt_instant_2_", "relative_humidity", **WATER)
    np.testing.assert_allclose(again.relative_humidity, result.relative_humidity, rtol=1e-5)


def test_ozflux(field):
    ds = field("ozflux*")
    assert flagged(ds.tgas.convert("AH", "molar_density")) == 0
    filled = ds.assign(AH_QCFlag=ds.AH_QCFlag.copy(data=ds.AH_QCFlag.data + 10))
    assert flagged(filled.tgas.convert("AH", "molar_density")) == 192
    with pytest.warns(xneon.InputWarning, match="'CO2'"):
        assert flagged(ds.tgas.convert("CO2", "wet_mole_fraction").compute()) == 1
    air = {"pressure": "930 hPa", "temperature": "10 degC", "altitude": 720}
    result = ds.drop_vars("latitude").baro.sea_level(**air)
    assert mean(result) == pytest.approx(mean(ds.baro.sea_level(**air)))
    assert (result.license, result.featureType) == (ds.license, "timeSeries")


def test_a_plate_that_is_positive_upward(field):
    ds = field("sgpsebs*")
    plate = {"flux": "corr_soil_heat_flow_1", "depth": "5 cm"}
    with pytest.warns(xneon.InputWarning, match="positive='up'"):
        ds.shf.surface_flux(**plate).compute()
    flux = ds.shf.surface_flux(**plate, positive="up").surface_soil_heat_flux
    assert float(flux.sel(time="2019-06-01T19:00")) == pytest.approx(29.6, abs=0.05)


def test_cabauw(field, data):
    heat, water = field("cesar_soil_heat*"), field("cesar_soil_water*")
    assert (xneon.average(heat, "G05", period="10min").G05_count == 1).all()
    soil = {"soil_temperature": "TS02", "depth": "5 cm", "bulk_density": "1.1 g cm-3"}
    both = open_dataset(sorted(data.glob("field/netcdf/cesar_soil*")))
    for ds, content in ((heat, water.TH03), (both, "TH03")):
        flux = ds.shf.surface_flux(flux="G05", water_content=content, **soil)
        assert float(xr.corr(flux.surface_soil_heat_flux, ds.FG0)) == pytest.approx(0.975, abs=5e-4)
    with pytest.warns(xneon.InputWarning, match="'FG0'.*at the surface"):
        both.shf.surface_flux(flux="FG0", water_content="TH03", **soil)


@in_the_cold
def test_reports_and_buoys(field):
    reports = field("airways*")
    with pytest.warns(xneon.InputWarning, match="'TD'"):
        result = reports.tgas.convert("TD", "relative_humidity", **WATER).compute()
    assert result.relative_humidity.where(reports.TD == 9999).isnull().all()
    assert result.relative_humidity.where(result.relative_humidity_flag == 0).max() <= 145
    assert {"id", "time", "lat", "lon"} <= set(result)
    buoy = field("ndbc*")
    with pytest.warns(xneon.InputWarning, match="sea-level pressure"):
        buoy.baro.sea_level(pressure="air_pressure", altitude=4)


@pytest.mark.parametrize("suffix", ["nc", "csv"])
@pytest.mark.parametrize(
    ("pattern", "arguments"),
    [
        ("noaa_obspack*", ["value", "dry_mass_fraction"]),
        ("airways*", ["TD", "relative_humidity"]),
        ("wrfout.nc", ["Q2", "relative_humidity"]),
        ("camps*", ["DewPt_instant_2_", "relative_humidity"]),
    ],
)
def test_the_command_writes_their_times(data, tmp_path, pattern, arguments, suffix):
    (path,), output = data.glob(f"field/netcdf/{pattern}"), tmp_path / f"out.{suffix}"
    assert main(["convert", str(path), *arguments, "--over", "water", "-o", str(output)]) == 0
    names = (
        output.read_text().partition("\n")[0] if suffix == "csv" else str(xr.load_dataset(output))
    )
    assert "time" in names.lower()


@pytest.mark.slow
def test_every_file_can_be_inspected(data, no_compute):
    paths = [path for path in data.glob("field/netcdf/*") if path.suffix != ".grib2"]
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        files = [xr.open_dataset(path, chunks={}) for path in paths]
    with no_compute():
        reports = [str(xneon.inspect(ds)) for ds in files]
    dialects = {
        line.split()[1] for text in reports for line in text.splitlines() if "Dialect:" in line
    }
    assert dialects == {
        "ARM",
        "CAMPS",
        "ECMWF",
        "GRIB",
        "GRUAN",
        "IMOS",
        "ObsPack",
        "OzFlux",
        "WRF",
    }
