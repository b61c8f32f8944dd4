"""The order of the evidence: standard names, descriptions, names; and what the caller names."""

from importlib.resources import files

import pytest
import xarray as xr
from defusedxml import ElementTree

import xneon
from tests.datasets import dataset, labelled, main_variable, tower
from xneon.catalog._attributes import cf_names


def read_as(name, units, **attrs):
    found = xneon.annotate(xr.Dataset({name: labelled(1, units, **attrs)}))[name].attrs
    if "xneon_evidence" not in found:
        return None
    return found.get("quantity") or found.get("standard_name") or found.get("gas")


def test_the_standard_names_are_cfs():
    table = ElementTree.parse(files("compliance_checker") / "data/cf-standard-name-table.xml")
    theirs = {entry.get("id", "").strip() for entry in table.getroot()}
    assert len(cf_names()) > 5000
    assert cf_names() <= theirs


@pytest.mark.parametrize(
    ("name", "units", "standard_name", "expected"),
    [
        ("d2m", "K", "unknown", "dew_point"),
        ("lat", "degrees", "gps_latitude", "latitude"),
        ("TA", "degC", "air_temprature", "air_temperature"),
        ("x", "degC", "Air Temperature", "air_temperature"),
        ("temp", "degC", "water temperature", None),
        ("temp", "degC", "sea_water_temperature", None),
    ],
)
def test_a_standard_name_outside_the_table_is_a_description(name, units, standard_name, expected):
    assert read_as(name, units, standard_name=standard_name) == expected


@pytest.mark.parametrize(
    ("name", "units", "description", "expected"),
    [
        ("x", "K", "Temperature at 2m", "air_temperature"),
        ("x", "K", "2 metre dewpoint temperature", "dew_point"),
        ("x", "hPa", "Barometric pressure (upper boom)", "air_pressure"),
        ("x", "Pa", "Pressure reduced to MSL", "air_pressure_at_mean_sea_level"),
        ("x", "m", "Surface height above mean sea level", "surface_altitude"),
        ("x", "1e-3", "MERGED Specific humidity at 2 m", "wet_mass_fraction"),
        ("x", "mol mol-1", "Dry mixing ratio of species CH4", "dry_mole_fraction"),
        ("x", "K", "Temperature", None),
        ("x", "K", "Air temperature at cloud base", None),
        ("x", "K", "Maximum air temperature", None),
        ("x", "kPa", "Saturation vapour pressure", None),
        # It overrules a name.
        ("T", "K", "perturbation potential temperature", None),
        ("TEMP_2", "degC", "equilibrator water temperature", None),
        ("temp", "degC", "Temperature of the soil", "soil_temperature"),
        ("Ts", "degC", "sonic temperature", "sonic_temperature"),
        ("pres", "hPa", "Pressure at mean sea level", "air_pressure_at_mean_sea_level"),
        ("q", "g/kg", "water vapour mixing ratio", "dry_mass_fraction"),
        ("q", "g/kg", "cloud liquid water", None),
        ("co2", "ppm", "CO2 dry air mole fraction on the WMO scale", "dry_mole_fraction"),
        # It is vaguer than the name, or was left by arithmetic.
        ("slp", "hPa", "Barometric pressure", "air_pressure_at_mean_sea_level"),
        ("td", "degC", "Air temperature", "dew_point"),
        ("tsoil", "degC", "Air temperature", "soil_temperature"),
        ("ch4", "ppm", "CO2 mole fraction", "CH4"),
        ("elevation", "m", "Altitude", "surface_altitude"),
        # It only mentions something else.
        ("TA", "degC", "Air temperature 2 m above the soil", "air_temperature"),
        ("T", "degC", "Temperature at Sea Lion Island", "air_temperature"),
        ("p", "hPa", "Station pressure (not reduced to sea level)", "air_pressure"),
        ("rh", "%", "Relative humidity with respect to liquid water", "relative_humidity"),
        (
            "vpd",
            "hPa",
            "difference between saturation and vapour pressure",
            "vapor_pressure_deficit",
        ),
        ("G", "W m-2", "Soil heat flux 5 cm below the surface", "soil_heat_flux"),
        ("o3_mmr", "1", "Ozone mass mixing ratio", "O3"),
    ],
)
@pytest.mark.parametrize("attribute", ["long_name", "description"])
def test_a_description_counts(name, units, description, expected, attribute):
    assert read_as(name, units, **{attribute: description}) == expected


def test_a_description_makes_no_tie_with_a_name():
    ds = tower().assign(spare=labelled(25, "degC", long_name="air temperature"))
    xr.testing.assert_identical(ds.baro.sea_level(), tower().baro.sea_level())
    assert "spare" in ds.drop_vars("TA").baro.sea_level().sea_level_pressure.inputs


def test_a_standard_name_whose_units_do_not_fit_makes_no_tie():
    ds = tower().assign(
        x=labelled(15, "degC", "air_temperature"), y=labelled(60, "%", "air_temperature")
    )
    assert "x" in ds.baro.sea_level().sea_level_pressure.inputs.split()


@pytest.mark.parametrize(
    "attrs", [None, {"standard_name": "specific_humidity"}, {"long_name": "specific humidity"}]
)
def test_stale_attributes_under_a_telling_name_are_a_conflict(attrs):
    q = tower().tgas.convert("RH", "specific_humidity").specific_humidity
    ds = tower().assign(mixing_ratio=(q / (1 - q)).drop_attrs())
    ds.mixing_ratio.attrs = {"units": "kg kg-1", **(attrs or q.attrs)}
    with pytest.raises(xneon.InputError, match=r"contradicts.*source="):
        ds.tgas.convert("mixing_ratio", "relative_humidity")
    found = ds.tgas.convert("mixing_ratio", "relative_humidity", source="mixing_ratio")
    assert found.relative_humidity.item() == pytest.approx(60)


@pytest.mark.parametrize(
    ("method", "argument", "name", "variable"),
    [
        ("sea_level", "humidity", "x", labelled(10, "degC", "wet_bulb_potential_temperature")),
        ("sea_level", "temperature", "x", labelled(10, "degC", "wet_bulb_temperature")),
        ("sea_level", "temperature", "wet_bulb", labelled(10, "degC")),
        ("sea_level", "pressure", "x", labelled(90, "kPa", "air_pressure_at_mean_sea_level")),
        ("sea_level", "pressure", "slp", labelled(90, "kPa")),
        ("sea_level", "temperature", "x", labelled(288, "K", "air_potential_temperature")),
        ("sea_level", "temperature", "x", labelled(288, "K", long_name="skin temperature")),
        ("sea_level", "temperature", "Tdew", labelled(288, "K")),
        ("sea_level", "altitude", "x", labelled(1000, "m", "height_above_reference_ellipsoid")),
        ("from_sea_level", "pressure", "x", labelled(1013, "hPa", long_name="altimeter setting")),
        ("from_sea_level", "pressure", "QNH", labelled(1013, "hPa")),
    ],
)
def test_a_named_variable_that_says_it_is_something_else(method, argument, name, variable):
    with pytest.warns(xneon.InputWarning, match=f"'{name}' is taken as the .*, as asked, but"):
        result = getattr(tower().assign({name: variable}).baro, method)(**{argument: name})
    assert name in main_variable(result).inputs


def test_xneons_own_altimeter_setting_is_no_sea_level_pressure():
    ds = tower().merge(tower().baro.altimeter(name="x"))
    with pytest.warns(xneon.InputWarning, match="altimeter setting"):
        ds.baro.from_sea_level(pressure="x")


def test_what_may_be_named_without_a_warning():
    ds = tower().assign(
        p=labelled(1013, "hPa"), tsoil=labelled(12, "degC"), soil_co2=labelled(5000, "ppm")
    )
    assert ds.baro.from_sea_level(pressure="p").air_pressure < 1013
    assert ds.tgas.saturation_vapor_pressure(temperature="tsoil", pressure="PA").sizes == {}
    air = {"gas": "CO2", "source": "wet_mole_fraction", "pressure": "PA"}
    assert ds.tgas.convert("soil_co2", "molar_density", temperature="tsoil", **air).sizes == {}


@pytest.mark.parametrize(
    ("companion", "attrs"),
    [
        ("err", {"standard_name": "air_temperature standard_error", "coverage_factor": 2}),
        ("err", {"standard_name": "air_temperature standard_error", "g_coverage_factor": 2.0}),
        ("t_uncertainty", {"coverage_factor": 2}),
        ("t_uncertainty", {"standard_error_multiplier": 2}),
        ("t_uncertainty", {"long_name": "uncertainty (k = 2)"}),
    ],
)
def test_an_unlisted_uncertainty_and_its_stated_coverage_factor(companion, attrs):
    ds = xr.Dataset({"t": labelled([12], "degC", "air_temperature"), companion: ((), 0.4, attrs)})
    told = xneon.annotate(ds, {"variables": {"t": {"uncertainty": companion}}})
    for each in (ds, told):
        assert xneon.average(each, "t", dim="time").t_uncertainty == pytest.approx(0.2)


def test_a_standard_error_goes_to_the_variable_that_it_is_named_after():
    t, error = labelled([12], "degC", "air_temperature"), "air_temperature standard_error"
    ds = xr.Dataset({"a": t, "b": t, "b_err": labelled(0.3, "K", error)})
    assert "a_uncertainty" not in xneon.average(ds, "a", dim="time")
    assert xneon.average(ds, "b", dim="time").b_uncertainty == 0.3


def test_in_dry_air_a_fraction_need_not_say_wet_or_dry():
    ds = dataset(o3=(40, "ppb"), p=(1000, "hPa"), t=(20, "degC"))
    found = ds.tgas.convert("o3", "mass_density", humidity=False, units="ug m-3", name="x").x
    assert found.item() == pytest.approx(40e-9 * 1e5 / (8.314462618 * 293.15) * 47.9982e6)
    with pytest.raises(xneon.InputError, match="wet or dry"):
        ds.tgas.convert("o3", "mass_density")


@pytest.mark.parametrize(
    ("units", "to", "factor"),
    [
        ("molec/cm3", "m-3", 1e6),
        ("molecules cm-3", "m-3", 1e6),
        ("gpm", "m", 1),
        ("kts", "m s-1", 1852 / 3600),
        ("% vol", "mmol mol-1", 10),
        ("mol mol-1 dry", "ppm", 1e6),
        ("degrees_true", "degree", 1),
    ],
)
def test_more_spellings_of_units(units, to, factor):
    mean = xneon.average(dataset(x=([2], units)), "x", dim="time", units=to)
    assert mean.x.item() == pytest.approx(2 * factor)


def test_a_description_that_arithmetic_has_left_does_no_harm():
    ds = tower()
    ds.TA.attrs["long_name"] = "Air temperature"
    ds["td"] = (ds.TA - 15).assign_attrs(ds.TA.attrs)
    assert ds.tgas.convert("td", "vapor_pressure").vapor_pressure == pytest.approx(614, abs=1)
    assert ds.baro.sea_level(humidity="td").sea_level_pressure.inputs.endswith("TA td")
