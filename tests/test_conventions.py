"""Results keep to the CF version that they declare, and CF's own names are read."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset
from xneon.catalog._attributes import kind_of
from xneon.io._write import write_result

TIME = pd.date_range("2024-06-01", periods=120, freq="1min")


def gas(units):
    attrs = {"units": units, "standard_name": "mole_fraction_of_carbon_dioxide_in_dry_air"}
    scale = 1000 if units == "ppbv" else 1
    ds = xr.Dataset(
        {"co2": ("time", scale * (420 + np.sin(np.arange(120))), attrs)}, {"time": TIME}
    )
    return xneon.set_uncertainty(ds.assign(q=((), 8.0, {"units": "g/kg"})), "co2", 0.2 * scale)


@pytest.mark.parametrize("units", ["ppmv", "ppbv"])
@pytest.mark.parametrize(
    "call",
    [
        lambda ds: ds.tgas.to_rttov("ppmv_moist"),
        lambda ds: ds.tgas.convert("co2", "wet_mole_fraction", units=ds.co2.units),
        lambda ds: xneon.average(ds, "co2", period="1h"),
        lambda ds: xneon.process(ds, "co2"),
        lambda ds: xneon.screen(ds, "co2"),
        lambda ds: ds[["co2_uncertainty"]],
    ],
)
def test_no_unit_by_volume_stands_beside_a_standard_name(units, call):
    """CF 1.11, section 3.1.1."""
    result = call(gas(units))
    named = {v.attrs.get("units") for v in result.data_vars.values() if "standard_name" in v.attrs}
    assert named & {"ppm", "ppb"} and not named & {"ppmv", "ppbv"}


def test_only_a_temperature_has_units_metadata(tmp_path):
    """CF 1.11, section 3.1.2. Leap seconds came with 1.12."""
    ds = gas("ppm")
    ds.time.attrs["units_metadata"] = "leap_seconds: none"
    write_result(ds.tgas.convert("co2", "wet_mole_fraction"), tmp_path / "out.nc")
    stored = xr.load_dataset(tmp_path / "out.nc")
    assert stored.Conventions == "CF-1.11"
    assert not [name for name, v in stored.variables.items() if "units_metadata" in v.attrs]
    np.testing.assert_array_equal(stored.time, TIME)


def sounding(name, values, **attrs):
    ds = dataset(p=([850.0, 840], "hPa"), ta=([280.0, 279], "K"), rh=([50.0, 50], "%"))
    ds = ds.rename({next(iter(ds.p.dims)): "level"}).drop_vars("level", errors="ignore")
    ds = ds.assign_coords(latitude=40.0, **{name: ("level", values, {"units": "m"} | attrs)})
    return ds.swap_dims(level=name).assign(elevation=((), 1490.0, {"units": "m"}))


ABOVE_THE_SEA = [
    {"long_name": "height above sea level"},
    {"long_name": "Height above the mean sea level"},
    {"long_name": "height (a.s.l.)"},
    {"description": "Height MSL"},
    {"units": "m asl"},
]


@pytest.mark.parametrize("attrs", ABOVE_THE_SEA)
def test_a_height_above_the_sea_is_an_altitude_and_is_not_added_to_the_ground(attrs):
    result = sounding("height", [1500.0, 1600], **attrs).baro.sea_level()
    assert result.height.standard_name == "altitude"
    expected = sounding("altitude", [1500.0, 1600]).drop_vars("elevation").baro.sea_level()
    np.testing.assert_array_equal(result.sea_level_pressure, expected.sea_level_pressure)


@pytest.mark.parametrize("name", ["height", "altitude", "alt"])
@pytest.mark.parametrize("attrs", [{"long_name": "above ground level"}, {"units": "m AGL"}])
def test_what_is_above_the_ground_is_a_height(name, attrs):
    result = sounding(name, [10.0, 110], **attrs).baro.sea_level()
    assert result[name].standard_name == "height"
    expected = sounding("altitude", [1500.0, 1600]).drop_vars("elevation").baro.sea_level()
    np.testing.assert_allclose(result.sea_level_pressure, expected.sea_level_pressure, 1e-12)


@pytest.mark.parametrize(
    ("values", "name"), [([2.0, 30], "height"), ([1500.0, 1600], None), ([310.0, 350], None)]
)
def test_a_bare_height_gets_the_standard_name_only_if_it_is_a_towers(values, name):
    result = sounding("height", values).tgas.convert("rh", "specific_humidity")
    assert result.height.attrs.get("standard_name") == name


def test_the_grounds_altitude_serves_unless_there_is_the_surfaces():
    def of(name, metres):
        return (), metres, {"units": "m", "standard_name": name}

    air = dataset(p=(850.0, "hPa"), ta=(280.0, "K"), rh=(50.0, "%")).assign_coords(latitude=40.0)
    expected = air.baro.sea_level(altitude=1500).sea_level_pressure
    ground = air.assign(b=of("ground_level_altitude", 1500.0))
    on_ice = air.assign(b=of("ground_level_altitude", 100.0), a=of("surface_altitude", 1500.0))
    assert ground.baro.sea_level().sea_level_pressure == expected
    assert on_ice.baro.sea_level().sea_level_pressure == expected


def test_each_alias_in_the_table_of_cf_is_read_as_its_entry():
    checker = pytest.importorskip("compliance_checker")
    table = next(Path(checker.__file__).parent.rglob("cf-standard-name-table.xml"))
    root = ElementTree.parse(table).getroot()
    units = {entry.get("id"): entry.findtext("canonical_units") for entry in root.iter("entry")}

    def read_as(name, unit):
        ds = xneon.annotate(xr.Dataset({"x": ((), 1.0, {"standard_name": name, "units": unit})}))
        attrs = ds.x.attrs
        return attrs.get("gas"), attrs.get("quantity"), kind_of(attrs)

    known = 0
    for alias in root.iter("alias"):
        entry = alias.findtext("entry_id")
        if entry in units and any(expected := read_as(entry, units[entry])):
            assert read_as(alias.get("id"), units[entry]) == expected, alias.get("id")
            known += 1
    assert known >= 6
