"""Gas and humidity conversions against what other people's software wrote."""

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.advice import in_the_cold
from tests.datasets import through_netcdf


def load(data, pattern):
    """Load the one file that matches a pattern."""
    (path,) = data.glob(pattern)
    return xr.load_dataset(path)


def worst(ours, theirs):
    """Return the largest relative difference, of more than 20 pairs."""
    assert np.isfinite(ours - theirs).sum() > 20
    return float(abs(ours / theirs - 1).max())


def test_harv_frost_point(data):
    ds = xneon.open_neon(data / "neon/harv")
    ours = ds.tgas.convert("relative_humidity", "dew_point", over="auto", units="degC").dew_point
    error = abs(ours - ds.dew_point).where(ds.dew_point < -1)
    assert error.count() > 100
    assert error.quantile(0.95) < 0.1


def test_arm_vapor_pressure(data):
    ds = load(data, "stations/gucmet*")
    ours = ds.tgas.convert("rh_mean", "vapor_pressure", over="auto", units="kPa").vapor_pressure
    assert worst(ours, ds.vapor_pressure_mean) < 0.03


def test_arm_eddy_covariance(data):
    ds = load(data, "stations/sgpecorsf*")
    co2 = ds.tgas.convert("co2_molar_density", "dry_mole_fraction", units="umol/mol", name="x").x
    assert worst(co2, ds.co2_mixing_ratio) < 1e-4
    q = ds.tgas.convert("water_vapor_partial_pressure", "specific_humidity").specific_humidity
    assert worst(q, ds.specific_humidity) < 3e-4
    with pytest.raises(xneon.InputError, match=r"co2_molar_fraction.*contradicts"):
        ds.tgas.convert("co2_molar_fraction", "dry_mole_fraction")
    told = ds.tgas.convert(
        "co2_molar_fraction", "dry_mole_fraction", source="wet_mole_fraction", name="x"
    )
    assert worst(told.x * 1e6, ds.co2_mixing_ratio) < 1e-4


def test_arm_bowen_ratio_station_works_with_named_variables(data):
    ds = load(data, "stations/sgp30ebbr*")
    ours = ds.tgas.convert(
        "rh_top_fraction", "vapor_pressure", temperature="temp_trh_top", units="kPa"
    )
    assert worst(ours.vapor_pressure, ds.vapor_pressure_top) < 0.02
    reduced = ds.baro.sea_level(temperature="temp_air_top", humidity="rh_top_fraction")
    assert 100 < reduced.sea_level_pressure.mean() < 102


@in_the_cold
def test_radiosonde(data):
    ds = load(data, "stations/bnfsonde*")
    error = abs(ds.tgas.convert("rh", "dew_point", over="water", units="degC").dew_point - ds.dp)
    assert error.where(ds.dp > 0).max() < 0.05
    assert error.where(ds.dp > -40).max() < 0.25


@in_the_cold
def test_era5(data):
    ds = load(data, "models/era5*")
    ours = ds.tgas.convert("tdps", "relative_humidity", over="water").relative_humidity
    assert ours.inputs == "tdps tas"
    assert abs(ours - 100 * ds.hurs).max() < 0.5
    back = ds.tgas.convert("hurs", "dew_point", over="water").dew_point
    assert abs(back - ds.tdps).max() < 0.2


def test_cams_survives_a_file(data, tmp_path):
    ds = load(data, "models/cams*")
    result = ds.tgas.convert(
        "co2", "dry_mole_fraction", humidity="0 kg/kg", units="ppm", name="co2"
    )
    for held in (result, through_netcdf(ds.assign(result), tmp_path / "cams.nc")):
        assert held.co2.isel(level=-1).mean().item() == pytest.approx(419.5, abs=0.05)


def test_rfmip_gases_pick_the_layers(data):
    ds = load(data, "models/rfmip.nc")
    for name in ("ozone", "carbon_dioxide_GM"):
        result = ds.tgas.convert(name, "molar_density", name="x").x
        assert result.inputs == f"{name} pres_layer temp_layer"
        scale = float(ds[name].units)
        expected = (
            ds[name].astype(float)
            * scale
            * ds.pres_layer
            / (8.314462618 * ds.temp_layer.astype(float))
        )
        assert worst(result, expected) < 1e-12
    gases = ds.tgas.to_rttov(uncertainty="none")
    assert {"h2o", "o3", "co2", "ch4", "n2o", "co", "sf6"} < set(gases.data_vars)
    assert worst(gases.co2, ds.carbon_dioxide_GM / (1 - ds.water_vapor.astype(float))) < 1e-12


def test_ecrad_needs_one_vertical_grid(data):
    ds = load(data, "models/ecrad*")
    with pytest.raises(xneon.InputError, match="different vertical grids"):
        ds.tgas.cloud_water_content("q_liquid")
    for name in ("pressure", "temperature"):
        half = ds[f"{name}_hl"].astype(float)
        ds[name] = (("column", "level"), (half.values[:, 1:] + half.values[:, :-1]) / 2, half.attrs)
    content = ds.tgas.cloud_water_content("q_liquid").q_liquid_content
    expected = ds.q_liquid * 1000 * ds.pressure / (287.058 * ds.temperature * (1 + 0.6078 * ds.q))
    np.testing.assert_allclose(content, expected, rtol=1e-5)
    types = xr.DataArray(np.arange(1, 13), dims="aerosol_type")
    number = ds.tgas.aerosol_number_concentration("aerosol_mmr", types, name="n").n
    assert number.sizes == ds.aerosol_mmr.sizes
    with pytest.raises(xneon.InputError, match=r"'o3_mmr'.*sources="):
        ds.tgas.to_rttov()
    with pytest.warns(xneon.InputWarning, match=r"'co2_vmr'.*left out"):
        gases = ds.tgas.to_rttov(sources={"o3_mmr": "wet_mass_fraction"})
    assert set(gases.data_vars) == {"h2o", "h2o_flag", "o3", "o3_flag"}


def test_finse_high_frequency(data):
    ds = xneon.open_table(next(data.glob("tables/finse_HFData*")))
    ours = ds.tgas.convert(
        "CO2", "dry_mole_fraction", temperature="T_out", humidity="H2O", units="ppm", name="x"
    )
    assert worst(ours.x, ds.CO2_dry) < 6e-4


def test_eddypro(data):
    ds = xneon.open_table(next(data.glob("tables/eddypro*")))
    ours = ds.tgas.convert("co2_mole_fraction", "dry_mole_fraction", units="ppm", name="x")
    assert worst(ours.x, ds.co2_mixing_ratio) < 1e-5


@in_the_cold
@pytest.mark.parametrize(
    ("pattern", "variable", "to"),
    [
        ("stations/gucmet*", "rh_mean", "dew_point"),
        ("stations/sgp30ebbr*", "vapor_pressure_top", "mixing_ratio"),
        ("stations/bnfsonde*", "rh", "specific_humidity"),
        ("models/era5*", "tdps", "relative_humidity"),
        ("models/cams*", "ch4", "wet_mass_fraction"),
        ("models/rfmip.nc", "ozone", "number_density"),
    ],
)
def test_results_pass_the_cf_checker(data, cf_errors, pattern, variable, to):
    # A result keeps its input's order, and the times of the CAMS file are not in order.
    ds = xneon.set_uncertainty(load(data, pattern).sortby("time"), variable, 0.01, relative=True)
    assert cf_errors(ds.tgas.convert(variable, to, over="water", uncertainty="budget")) == []
