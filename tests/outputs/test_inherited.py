"""Which attributes a result keeps, what names its site, and what later calls go by."""

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import series
from xneon.catalog._attributes import Lineage
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

SOIL = {"depth": 0.08, "heat_capacity": "2e6 J m-3 K-1", "layer_mean": True}
SAME_QUANTITY = {
    "average": lambda ds: xneon.average(ds, "G", period="1h"),
    "process": lambda ds: xneon.process(ds, "G", period="1h"),
    "screen": lambda ds: xneon.screen(ds, "G"),
    "deflection": lambda ds: ds.shf.correct_deflection("G", conductivity=1, plate="HFT3", name="G"),
}


def soil():
    ds = series(96, G=(0, "W m-2"), TS=(12, "degC"))
    ds["G"] = ds.G.copy(data=-10 + np.sin(np.arange(96) / 7))
    ds.G.attrs |= {"positive": "up", "comment": "plate 3", "cell_methods": "time: median"}
    return ds


@pytest.mark.parametrize("call", SAME_QUANTITY)
def test_a_result_of_the_same_quantity_keeps_its_sign(call):
    result = SAME_QUANTITY[call](soil())
    assert (result.G.positive, result.G.comment) == ("up", "plate 3")
    assert result.G.cell_methods.startswith("time: median")
    result["TS"] = (0 * result.G + 12).drop_attrs(deep=False).assign_attrs(units="degC")
    surface = result.shf.surface_flux(flux="G", soil_temperature="TS", **SOIL)
    np.testing.assert_allclose(surface.surface_soil_heat_flux[1:-1], -result.G[1:-1])


def test_a_cell_method_goes_with_its_dimension():
    assert "cell_methods" not in xneon.average(soil(), "G", dim="time").G.attrs
    plates = xr.concat([soil(), soil()], "plate")
    assert xneon.average(plates, "G", dim="plate").G.cell_methods == "time: median"


@pytest.mark.parametrize("attribute", ["site", "station_name", "stid"])
@pytest.mark.parametrize("call", ["average", "altimeter"])
def test_results_of_two_sites_open_as_the_raw_files_do(tmp_path, attribute, call):
    def result(ds):
        if call == "average":
            return xneon.average(ds, "p", period="1h", uncertainty="budget")
        return ds.baro.altimeter(pressure="p", altitude=100, name="p", uncertainty="budget")

    for name, pressure in (("A", 99.0), ("B", 100.0)):
        ds = series(48, p=(pressure, "kPa")).assign_attrs({attribute: name})
        ds.to_netcdf(tmp_path / f"raw_{name}.nc")
        ds = xneon.set_uncertainty(ds, "p", 0.1, source="calibration")
        result(ds).to_netcdf(tmp_path / f"result_{name}.nc")
    raw, results = (xneon.open_dataset(tmp_path / f"{kind}_*.nc") for kind in ("raw", "result"))
    assert results.site.values.tolist() == raw.site.values.tolist() == ["A", "B"]
    mean = xneon.average(results, "p", dim="site")
    np.testing.assert_allclose(mean.p_uncertainty, 0.1 / np.sqrt(2), rtol=0.02)


def test_a_networks_name_tells_sites_apart_in_any_years(tmp_path):
    for year, name in enumerate(("US-Aaa", "US-Bbb"), 2020):
        rows = [f"{year}0101{hour:02}00,{year}0101{hour + 1:02}00,{hour}" for hour in range(9)]
        path = tmp_path / f"AMF_{name}_BASE_HR_1-5.csv"
        path.write_text("\n".join(["TIMESTAMP_START,TIMESTAMP_END,TA", *rows, ""]))
        xneon.average(xneon.open_dataset(path), "TA", period="3h").to_netcdf(
            path.with_suffix(".nc")
        )
    for files in ("*.csv", "*.nc"):
        assert xneon.open_dataset(tmp_path / files).site.values.tolist() == ["US-Aaa", "US-Bbb"]


def test_a_mean_over_sites_has_no_sites_name():
    ds = xr.concat([soil(), soil()], "site").assign_attrs(site="A")
    assert "site" not in xneon.average(ds, "G", dim="site").attrs
    assert xneon.average(ds.rename(site="plate"), "G", dim="plate").attrs["site"] == "A"


@pytest.mark.parametrize(
    ("dim", "labels", "attrs"),
    [
        *[(name, name, {}) for name in ("site", "stid", "Station", "wmo_id", "stations", "lat")],
        ("n", "station_name", {}),
        ("n", "call_sign", {"cf_role": "timeseries_id"}),
        ("platform", "platform", {"standard_name": "platform_id"}),
    ],
)
def test_stations_are_no_replicates(dim, labels, attrs):
    ds = xr.concat([series(48, TA=(t, "degC")) for t in (5, 12, 20)], dim)
    thresholds = {"consistency_max": 1}
    with pytest.raises(xneon.InputError, match="no dimension of sensors"):
        xneon.screen(ds.assign({labels: (dim, [1, 2, 3], attrs)}), "TA", thresholds=thresholds)
    probes = ds.rename({dim: "probe"}).assign_coords(station=("probe", ["A"] * 3))
    assert xneon.screen(probes, "TA", thresholds=thresholds).TA_consistency_flag.any()


def results():
    """One of each lineage, by the name of its variable."""
    ds = series(48, td=(-5, "degC"), TA=(2, "degC"), PA=(90, "kPa"), Tsonic=(3, "degC"))
    ds.td.attrs |= {"standard_name": "dew_point_temperature", "saturation_phase": "ice"}
    ds.Tsonic.attrs["quantity"] = "sonic_temperature"
    vapour = ds.tgas.convert("td", "vapor_pressure")
    pressure = ds.baro.screen(sample_period=None)
    plate = simulate_plate(0.3).shf.screen(FACTORY_PLATE)
    return [
        vapour.vapor_pressure,
        xneon.average(vapour, "vapor_pressure", period="1h").vapor_pressure,
        xneon.screen(vapour, "vapor_pressure").vapor_pressure,
        xneon.screen(ds, "TA").TA,
        xneon.average(ds, "TA", period="1h").TA,
        pressure.air_pressure,
        xneon.average(pressure, "air_pressure", period="1h").air_pressure,
        ds.tgas.temperature_from_sonic("Tsonic", name="t").t,
        ds.baro.altimeter(altitude=900, name="qnh").qnh,
        plate.soil_heat_flux,
        xneon.average(plate, "soil_heat_flux", period="1h").soil_heat_flux,
        SAME_QUANTITY["deflection"](soil()).G,
    ]


def test_the_lineage_outlasts_any_wording_and_is_read_from_earlier_releases_wording():
    lineages = set()
    for result in results():
        lineage = Lineage.of(result.attrs)
        assert Lineage.of(result.attrs | {"method": "Zhou et al.", "mean_of": "x"}) == lineage
        assert Lineage.of({k: v for k, v in result.attrs.items() if k != "lineage"}) == lineage
        lineages.add(lineage)
    assert len(lineages) == 8


def test_a_reworded_method_changes_no_choice():
    ds = series(48, PA=(90, "kPa"))
    ds["PA"] = ds.PA + np.arange(48) / 1000
    cleaned = ds.merge(ds.baro.screen(sample_period=None, name="clean"))
    cleaned["clean"].attrs["method"] = "bereinigt"
    assert cleaned.baro.altimeter(altitude=900).altimeter_setting.inputs.startswith("clean")
