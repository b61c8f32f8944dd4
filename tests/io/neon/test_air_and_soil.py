"""Aspirated temperature and the soil products. No real sample has the portal's soil water, soil
CO2, or an aquatic site's temperature: those files are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from tests.datasets import through_netcdf
from tests.io.neon.downloads import bare, save, save_positions, table
from xneon import InputError, InputWarning

SINCE = "2010-01-01T00:00:00Z,"
DEPTHS = (
    "siteID,horizontalPosition.HOR,verticalPosition.VER,sensorDepth,startDateTime,endDateTime\n"
)


def figures(ds, name, digits):
    values = ds[name]
    return int(values.count()), round(float(values.mean()), digits), int(ds[f"{name}_flag"].sum())


@pytest.mark.parametrize("opener", [xneon.open_neon, xneon.open_dataset])
def test_serc_renamed_by_its_user(data, opener):
    with pytest.warns(InputWarning, match="shows no site"):
        ds = opener(data / "neon/air/SERC_DP1.00003").sel(thermometer="000.060")
    assert figures(ds, "aspirated_air_temperature", 3) == (1488, 8.942, 4)
    assert ds.thermometer_height.item() == 61.09
    assert ds.thermometer_altitude.item() == pytest.approx(61.09 + 32.53)


def test_scbi_has_two_levels(data, cf_errors):
    ds = xneon.open_neon(data / "neon/air/SCBI_DP1.00002")
    low, high = (ds.sel(thermometer=label) for label in ("000.010", "000.050"))
    assert figures(low, "aspirated_air_temperature", 4) == (1430, -0.1643, 60)
    assert figures(high, "aspirated_air_temperature", 4) == (1429, 0.1767, 61)
    assert_array_equal(ds.thermometer_height, [[0.15, 37.4]])
    assert cf_errors(ds.isel(time=slice(4))) == []


def test_neons_own_fixtures_of_soil_temperature(data):
    files = sorted((data / "neon/soil").glob("*DP1.00041*"))
    assert xneon.open_neon(files, period="1min").soil_temperature.shape == (1, 1, 1440)
    ds = xneon.open_neon(files).sel(site="CPER", soil_thermometer="002.506").isel(time=0)
    assert (ds.soil_temperature, ds.soil_temperature_flag) == (2.95, 0)
    assert ds.soil_temperature_quality_metrics.sel(soil_temperature_test="range")[0] == 100


@pytest.mark.slow
def test_sjer_from_an_r_package(data, cf_errors):
    whole = xneon.open_neon(data / "neon/soil")
    ds = whole.sel(site="SJER", time="2022-06")
    ds = ds.sel(
        dict.fromkeys(["soil_thermometer", "soil_water_probe", "soil_co2_probe"], "003.501")
    )
    assert figures(ds, "soil_temperature", 3) == (1429, 31.583, 13)
    assert figures(ds, "soil_water_content", 5)[1:] == (0.00539, 488)
    assert figures(ds, "soil_co2", 2)[1:] == (1409.83, 69)
    depths = ds.soil_thermometer_depth, ds.soil_water_probe_depth, ds.soil_co2_probe_depth
    assert_array_equal(depths, [0.02, 0.0625, 0.03])
    assert cf_errors(whole.isel(time=slice(4))) == []


def test_the_water_probes_depths_come_from_their_own_table(tmp_path, data):
    for month in ("2019-09", "2019-10"):
        starts = pd.date_range(month, periods=4, freq="30min")
        frame = table("VSWC", 0.2, starts, VSICMean=1500, VSICFinalQF=1)
        save(tmp_path, frame, "BART", "005.508", "00094 SWS", stamp=month.replace("-", "") + "28")
    save_positions(tmp_path, f"005.508,{SINCE},-0.5,300", number="00094", site="BART")
    with pytest.warns(InputWarning, match="swc_depthsV2.csv"):
        assert xneon.open_neon(tmp_path).soil_water_probe_depth.item() == 0.5
    published = data / "neon/soil/swc_depthsV2.csv"
    listed = pd.read_csv(published).iloc[[40, 39]]
    ds = xneon.open_dataset(tmp_path, published)
    assert_array_equal(ds.soil_water_probe_depth[0, 0, [0, -1]], -listed.sensorDepth)
    assert not ds.soil_water_content_flag.any()


def test_the_soils_co2_does_not_take_the_temperature_of_the_air(tmp_path):
    save(tmp_path, bare(table("soilCO2concentration", 2000)), "ABCD", "001.501", "00095 SCO2C")
    save(tmp_path, bare(table("soilTemp", 10)), "ABCD", "001.501", "00041 ST")
    save(tmp_path, table("tempRH", 25), "ABCD", "000.040", "00098 RH")
    save(tmp_path, table())
    ds = xneon.open_neon(tmp_path).squeeze()
    with pytest.raises(InputError, match=r"in the soil.*Pass temperature="):
        ds.tgas.convert("soil_co2", "molar_density")
    found = ds.tgas.convert("soil_co2", "molar_density", temperature="soil_temperature")
    assert_allclose(found.co2_molar_density, 2000e-6 * ds.air_pressure * 1e3 / 8.314462618 / 283.15)


def test_only_an_aquatic_sites_pressure_is_reduced_with_the_aspirated_temperature(tmp_path):
    aspirated = [5, np.nan, 5, 5]
    for site, position, stem in (("LAKE", "200.000", "Single"), ("LAND", "000.060", "Triple")):
        save(tmp_path, table(), site, position)
        save_positions(tmp_path, f"{position},{SINCE},2,1900", site=site)
        humidity = table("tempRH", 15, dewTempMean=1, dewTempFinalQF=0)
        save(tmp_path, humidity, site, position, "00098 RH")
        frame = bare(table(f"temp{stem}", aspirated)).assign(finalQF=[0, 1, 1, 0])
        save(tmp_path, frame, site, position, "00002 SAAT" if site == "LAKE" else "00003 TAAT")
    ds = xneon.open_neon(tmp_path)
    assert ds.thermometer.values.tolist() == ["000.060", "200.000"]

    def reduced(temperatures):
        given = xr.DataArray(temperatures, dims="time", attrs={"units": "degC"})
        bare_ds = ds[["air_pressure"]].drop_attrs(deep=False).sel(site="LAKE")
        bare_ds.air_pressure.attrs.pop("ancillary_variables", None)
        return bare_ds.baro.sea_level(temperature=given, humidity="1 degC").sea_level_pressure

    for form in (ds, through_netcdf(ds, tmp_path / "ds.nc").chunk(time=2)):
        found = form.baro.sea_level()
        assert found.sea_level_pressure.dims == ("site", "time")
        assert_allclose(found.sea_level_pressure, [reduced([5, 15, 5, 5]), reduced([15] * 4)])
        assert_array_equal(found.sea_level_pressure_flag, [[0, 0, 1, 0], [0] * 4])
    named = ds.baro.sea_level(temperature="air_temperature").sea_level_pressure
    assert_allclose(named, [reduced([15] * 4)] * 2)


def warming(plot, level):
    """In K for each half hour."""
    return 0.2 * plot / level


@pytest.fixture
def soil(tmp_path):
    """Plates at 8 cm in two of three plots. Each has thermometers at 2, 6, 16 and 200 cm."""
    rows = {"00040": [], "00041": [], "00094": []}
    depths = DEPTHS
    for plot in (1, 2, 3):
        ground = 1890 + 3 * plot
        if plot != 2:
            save(tmp_path, bare(table("SHF", 10.0)), "ABCD", f"00{plot}.501", "00040 SHF")
            rows["00040"].append(f"00{plot}.501,{SINCE},-0.08,{ground}")
        for level, depth in enumerate((0.02, 0.06, 0.16, 2.0)[: 5 - plot // 2], 1):
            position, values = f"00{plot}.50{level}", 10 + warming(plot, level) * np.arange(4)
            save(tmp_path, bare(table("soilTemp", values)), "ABCD", position, "00041 ST")
            rows["00041"].append(f"{position},{SINCE},{-depth},{ground}")
        # In the third plot, the top probe has come out of the ground.
        for level, depth in enumerate((-0.04, 0.06) if plot == 3 else (0.06, 0.16), 1):
            position, water = f"00{plot}.50{level}", 0.1 * plot + 0.01 * level
            frame = table("VSWC", water, VSWCExpUncert=0.02, VSWCStdErMean=0.0)
            save(tmp_path, frame, "ABCD", position, "00094 SWS")
            rows["00094"].append(f"{position},{SINCE},-0.5,{ground}")
            depths += f"ABCD,00{plot},50{level},{-depth},{SINCE}NA\n"
    for number, listed in rows.items():
        save_positions(tmp_path, *listed, number=number)
    (tmp_path / "swc_depthsV2.csv").write_text(depths)
    return tmp_path


def surface(plot, water):
    """Two layers of 4 cm, with 840 J kg-1 K-1 for the minerals and 4180 for water."""
    capacity = 1300 * 840 + water * 1000 * 4180
    return 10 + capacity * 0.04 * (warming(plot, 1) + warming(plot, 2)) / 1800


def test_surface_flux_needs_only_the_bulk_density(soil):
    ds = xneon.open_neon(soil)
    expected = [surface(1, 0.11), surface(3, 0.32)]
    found = ds.shf.surface_flux(bulk_density=1300, uncertainty="budget")
    assert found.surface_soil_heat_flux.dims == ("site", "plate", "time")
    assert_allclose(found.surface_soil_heat_flux[0, :, 1], expected)
    assert_array_equal(found.surface_soil_heat_flux_flag[0], [[1, 0, 0, 1]] * 2)
    assert any("soil_water" in str(s) for s in found.surface_soil_heat_flux_source.values)
    alone = ds.sel(site="ABCD", plate="003.501").shf.surface_flux(bulk_density=1300)
    given = ds.shf.surface_flux(flux=ds.soil_heat_flux.sel(plate="003.501"), bulk_density=1300)
    stored = through_netcdf(ds, soil / "ds.nc").chunk(time=2)
    lazy = stored.shf.surface_flux(bulk_density=1300)
    assert lazy.surface_soil_heat_flux.chunks
    for name in ("surface_soil_heat_flux", "surface_soil_heat_flux_uncertainty"):
        assert_allclose(lazy[name], found[name])
        assert_allclose(alone[name], found[name][0, 1])
        assert_allclose(given[name], found[name][:, 1])


def test_a_plate_never_gets_the_sensors_of_another_plot_in_silence(soil):
    ds = xneon.open_neon(soil)
    with pytest.warns(InputWarning, match=r"002\.501 is used for the plate 001\.501, 003\.501"):
        found = ds.sel(soil_thermometer="002.501").shf.surface_flux(heat_capacity=1.8e6)
    assert_allclose(found.surface_soil_heat_flux[..., 1], 10 + 80 * warming(2, 1))
    with pytest.warns(InputWarning, match=r"plate 003\.501 has no soil temperature"):
        found = ds.isel(soil_thermometer=slice(4)).shf.surface_flux(bulk_density=1300)
    assert_array_equal(found.surface_soil_heat_flux[0, :, 1].isnull(), [False, True])
    assert_array_equal(found.surface_soil_heat_flux_flag[0, :, 1], [0, 1])
    with pytest.raises(InputError, match="No soil temperature is from the plot"):
        ds.isel(soil_thermometer=[4, 5]).shf.surface_flux(bulk_density=1300)
    with pytest.raises(InputError, match="several soil plots"):
        ds.shf.surface_flux(flux="10 W m-2", depth=0.08, bulk_density=1300)


def test_the_pressure_at_each_soil_plot(soil):
    save(soil, table())
    save_positions(soil, f"000.025,{SINCE},10,1900")
    save(soil, table("tempRH", 15, dewTempMean=1), "ABCD", "002.000", "00098 RH")
    ds = xneon.open_neon(soil)
    assert ds.soil_plot.values.tolist() == ["001", "002", "003"]
    found = ds.baro.at_altitude("soil_plot_altitude").air_pressure_at_altitude
    for plot, ground in zip(ds.soil_plot.values, (1893, 1896, 1899), strict=True):
        expected = ds.baro.at_altitude(ground, altitude=1910).air_pressure_at_altitude
        assert_allclose(found.sel(soil_plot=plot), expected)


def test_renamed_positions_are_not_given_to_two_products(tmp_path):
    save(tmp_path, bare(table("SHF")), "ABCD", "001.501", "00040 SHF")
    save(tmp_path, bare(table("soilTemp", 10)), "ABCD", "001.501", "00041 ST")
    header = "siteID,HOR.VER,zOffset,referenceLatitude,referenceLongitude,referenceElevation\n"
    (tmp_path / "where.csv").write_text(header + "ABCD,001.501,-0.08,40,-105,1900\n")
    with pytest.warns(InputWarning, match="under NEON's name"):
        assert xneon.open_neon(tmp_path).soil_thermometer_depth.isnull().all()
