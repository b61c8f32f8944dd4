"""What every result has in common."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.cf.util import StandardNameTable

import xneon
from tests.datasets import network, through_netcdf
from xneon.catalog._gases import GAS_NAMES, standard_name
from xneon.catalog._quantities import GAS_KINDS as KINDS
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

CALLS = {
    "sea_level": lambda ds, **k: ds.baro.sea_level(**k),
    "at_altitude": lambda ds, **k: ds.baro.at_altitude(ds.altitude - 10, **k),
    "from_sea_level": lambda ds, **k: ds.baro.from_sea_level(pressure="101 kPa", **k),
    "altimeter": lambda ds, **k: ds.baro.altimeter(**k),
    "dynamic_pressure": lambda ds, **k: ds.baro.dynamic_pressure(wind_speed="5 m/s", **k),
    "dew_point": lambda ds, **k: ds.tgas.convert("rh", "dew_point", units="deg C", **k),
    "co2": lambda ds, **k: ds.tgas.convert("co2", "mass_density", **k),
    "saturation_pressure": lambda ds, **k: ds.tgas.saturation_vapor_pressure(over="ice", **k),
    "saturation_temperature": lambda ds, **k: ds.tgas.saturation_temperature("1 kPa", **k),
    "air_density": lambda ds, **k: ds.tgas.air_density(**k),
    "cloud": lambda ds, **k: ds.tgas.cloud_water_content("1 g/kg", **k),
    "aerosol": lambda ds, **k: ds.tgas.aerosol_number_concentration("1e-9 kg/kg", "SOOT", **k),
    "accuracy": lambda ds, **k: ds.tgas.accuracy("co2", **k),
    "sonic": lambda ds, **k: ds.tgas.temperature_from_sonic("t", **k),
    "average": lambda ds, **k: xneon.average(ds, "t", period="6h", **k),
    "average_of_sites": lambda ds, **k: xneon.average(ds, "t", dim="site", **k),
}


@pytest.fixture
def ds():
    ds = network()
    attrs = {"units": "ppm", "standard_name": "mole_fraction_of_carbon_dioxide_in_dry_air"}
    return ds.assign(co2=(ds.t.dims, 420 + ds.t.values, attrs))


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_a_result_is_cf_and_survives_a_file(ds, call, cf_errors, tmp_path):
    before = ds.copy(deep=True)
    result = CALLS[call](ds, uncertainty="budget", name="x")
    xr.testing.assert_identical(ds, before)
    assert result.attrs["xneon_format"] == 1
    assert result.x.dtype == result.x_uncertainty.dtype == np.float64
    assert result.x_flag.dtype == np.int8
    assert all(name == "x" or name.startswith("x_") for name in result.data_vars)
    assert set(result.x.ancillary_variables.split()) == set(result.data_vars) - {"x"}
    np.testing.assert_allclose((result.x_budget**2).sum("x_source"), result.x_uncertainty**2)
    assert cf_errors(result) == []
    xr.testing.assert_equal(through_netcdf(result, tmp_path / "result.nc"), result)
    if call != "average":
        assert "x" in ds.merge(result, compat="no_conflicts", join="exact")


MORE_CALLS = {
    "screen": lambda ds, **k: xneon.screen(ds, "t", **k),
    "process": lambda ds, **k: xneon.process(ds, "t", period="2h", **k),
    "12h": lambda ds, **k: ds.baro.sea_level(column_temperature="12h", **k),
    "to_rttov": lambda ds, **k: ds.tgas.to_rttov(**k),
    "derive": lambda ds, **k: xneon.derive(ds, lambda t: 2 * t, name="x", units="K", **k),
    "surface_flux": lambda ds, **k: ds.shf.surface_flux(
        flux="9 W m-2",
        soil_temperature=ds.t.drop_attrs().assign_attrs(units="degC").rename("ts"),
        depth=0.01,
        heat_capacity=1e6,
        **k,
    ),
    "plate": lambda _, **k: simulate_plate(days=1).chunk(3001).shf.process(FACTORY_PLATE, **k),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", [*CALLS, *MORE_CALLS])
def test_a_lazy_result_goes_to_zarr_as_it_is(ds, call, tmp_path):
    uneven = ds.chunk(time=(5, 50, 41), site=(1, 2))
    result = (CALLS | MORE_CALLS)[call](uneven, uncertainty="budget")
    assert any(variable.chunks for variable in result.data_vars.values())
    result.to_zarr(tmp_path / "result.zarr", zarr_format=2)
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "result.zarr", engine="zarr"), result.compute()
    )


def test_files_of_any_lengths_open_in_chunks_that_zarr_takes(tmp_path):
    rows = pd.DataFrame(
        {"PA (kPa)": 83.0}, pd.date_range("2024", periods=2000, freq="1min", name="time")
    )
    for number, (start, end) in enumerate(itertools.pairwise([0, 130, 700, 950, 2000])):
        rows[start:end].to_csv(tmp_path / f"{number}.csv")
    ds = xneon.open_dataset(tmp_path)
    assert len(ds.PA.chunks[0]) > 2
    ds.to_zarr(tmp_path / "all.zarr", zarr_format=2)
    assert xr.load_dataset(tmp_path / "all.zarr", engine="zarr").PA.count() == 2000


def test_each_level_adds_to_the_one_before(ds):
    names = [
        set(ds.tgas.convert("rh", "dew_point", name="x", uncertainty=level).data_vars)
        for level in ("none", "standard", "expanded", "budget")
    ]
    assert names[0] == {"x", "x_flag"}
    assert [later - earlier for earlier, later in itertools.pairwise(names)] == [
        {"x_uncertainty"},
        {"x_expanded_uncertainty", "x_degrees_of_freedom", "x_coverage_factor"},
        {"x_budget"},
    ]


def test_attributes_and_packing_are_not_inherited(ds):
    ds.co2.attrs.update(valid_max=500, comment="of the input")
    ds.co2.encoding.update(dtype="int16", scale_factor=0.1)
    result = ds.tgas.convert("co2", "dry_mass_fraction", name="co2").co2
    assert result.encoding == {}
    assert not {"valid_max", "comment", "standard_name"} & set(result.attrs)
    assert (result.quantity, result.gas) == ("dry_mass_fraction", "CO2")


def test_only_standard_names_that_cf_has_are_written():
    table = StandardNameTable()
    written = {standard_name(gas, quantity) for gas in GAS_NAMES.values() for quantity in KINDS}
    assert len(written) > 50
    assert [name for name in written - {None} if name not in table] == []


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-01", periods=96, freq="30min", tz="Europe/Oslo"),
        pd.date_range("2024-01-01", periods=96, freq="30min", unit="us"),
        np.arange(96),
    ],
)
def test_any_time_axis_is_kept(ds, times):
    ds = ds.assign_coords(time=times)
    assert ds.baro.sea_level().indexes["time"].equals(ds.indexes["time"])


def test_an_empty_record_gives_an_empty_result(ds):
    assert ds.isel(time=slice(0)).baro.sea_level().sea_level_pressure.shape == (3, 0)
