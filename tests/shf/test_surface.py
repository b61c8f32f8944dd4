import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from GTC import ureal

import xneon
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

CAPACITY, CONDUCTIVITY, DEPTH, OMEGA = 2.1e6, 1.1, 0.08, 2 * np.pi / 86_400


def wave(minutes=30):
    """Simulate T = 15 + 8 exp(-z / d) cos(wt - z / d), the exact wave in a uniform soil."""
    time = pd.date_range("2024-06-01", "2024-06-02", freq=f"{minutes}min")
    surface = 8 * np.exp(1j * OMEGA * (time - time[0]).total_seconds().to_numpy())
    k = (1 + 1j) * np.sqrt(OMEGA * CAPACITY / (2 * CONDUCTIVITY))
    layer = surface * (1 - np.exp(-k * DEPTH)) / (k * DEPTH)
    flux = CONDUCTIVITY * k * surface
    return xr.Dataset(
        {
            "soil_temperature": ("time", 15 + layer.real, {"units": "degC"}),
            "soil_heat_flux": ("time", (flux * np.exp(-k * DEPTH)).real, {"units": "W m-2"}),
            "truth": ("time", flux.real),
        },
        {"time": time, "depth": ((), DEPTH, {"units": "m"})},
    )


def surface(ds, **arguments):
    """Return the flux at the surface of the simulated soil."""
    return ds.shf.surface_flux(heat_capacity=CAPACITY, **arguments).surface_soil_heat_flux


@pytest.mark.parametrize("minutes", [1, 30])
def test_the_analytic_wave_within_the_error_of_a_centred_difference(minutes):
    ds = wave(minutes)
    bound = (OMEGA * 60 * minutes) ** 2 / 6 * abs(ds.truth - ds.soil_heat_flux).max()
    result = surface(ds)
    assert np.flatnonzero(result.isnull()).tolist() == [0, ds.sizes["time"] - 1]
    assert abs(result - ds.truth).max() <= 1.01 * bound


def test_signs_of_flux_and_depth():
    ds = wave()
    expected, upward = surface(ds).values, -ds.soil_heat_flux
    named = upward.assign_attrs(
        units="W m-2", standard_name="upward_heat_flux_at_ground_level_in_soil"
    )
    for result in (
        surface(ds, depth=-0.08),
        surface(ds, depth="-8 cm"),
        surface(ds.assign(plate=named).drop_vars("soil_heat_flux")),
        surface(ds, flux=upward.assign_attrs(units="W m-2", positive="up")),
        surface(ds, flux=upward.assign_attrs(units="W m-2"), positive="up"),
    ):
        np.testing.assert_allclose(result, expected, rtol=1e-12)
    with pytest.warns(xneon.InputWarning, match="positive='up'"):
        surface(ds, flux=upward.assign_attrs(units="W m-2", long_name="flux, positive upward"))


@pytest.mark.parametrize("chunks", [None, -1])
def test_a_real_plate_that_is_positive_upward_but_does_not_say_so(data, chunks):
    names = {"flux": "soil_heat_flow_1", "soil_temperature": "soil_temp_1", "depth": "5 cm"}
    names["heat_capacity"] = "soil_heat_capacity_1"
    path = data / "stations" / "sgp30ebbrE13.b1.20190601.000000.nc"
    with xr.open_dataset(path, chunks=chunks) as ds:
        with pytest.warns(xneon.InputWarning, match="falls as the soil warms"):
            ds.shf.surface_flux(**names).compute()
        result = ds.shf.surface_flux(**names, positive="up")
        plate = result.surface_soil_heat_flux - result.soil_heat_storage
        np.testing.assert_allclose(plate[1:-1], -ds.soil_heat_flow_1[1:-1], atol=1e-9)


@pytest.mark.parametrize("chunked", [False, True])
def test_nothing_is_bridged_across_a_gap(chunked, no_compute):
    ds = wave()
    ds.soil_temperature[30] = np.nan
    ds = ds.drop_isel(time=[10])
    with no_compute():
        result = surface(ds.chunk(time=10) if chunked else ds)
    assert np.flatnonzero(result.isnull()).tolist() == [0, 9, 10, 28, 29, 30, 47]
    xr.testing.assert_equal(
        result.dropna("time"), surface(wave()).sel(time=result.dropna("time").time)
    )


@pytest.mark.parametrize(
    "water",
    [
        0.26,
        "26 %",
        "0.26 m3 m-3",
        "0.2 kg/kg",
        xr.DataArray(20, attrs={"units": "%", "long_name": "Gravimetric moisture"}),
    ],
)
def test_heat_capacity_from_bulk_density_and_water(water):
    ds = wave()
    result = ds.shf.surface_flux(bulk_density="1.3 g cm-3", water_content=water)
    expected = ds.shf.surface_flux(heat_capacity=1300 * 840 + 260 * 4180)
    np.testing.assert_allclose(result.soil_heat_storage, expected.soil_heat_storage, rtol=1e-12)


@pytest.mark.parametrize("correlation", ["random", "systematic"])
def test_uncertainty_against_gtc(correlation):
    ds = wave().assign(
        bulk_density=((), 1300.0, {"units": "kg m-3"}), swc=((), 0.26, {"units": "1"})
    )
    ds = xneon.set_uncertainty(ds, "soil_temperature", 0.05, correlation=correlation)
    for name, value in {"soil_heat_flux": 1.5, "bulk_density": 60, "swc": 0.02}.items():
        ds = xneon.set_uncertainty(ds, name, value)
    result = ds.shf.surface_flux(depth_uncertainty="5 mm", layer_mean=True).isel(time=40)
    shared = ureal(0, 0.05)
    before, after = (
        t + (ureal(0, 0.05) if correlation == "random" else shared)
        for t in ds.soil_temperature.values[[39, 41]]
    )
    capacity = ureal(1300, 60) * ureal(840, 84) + ureal(0.26, 0.02) * ureal(4.18e6, 2.09e4)
    storage = capacity * ureal(DEPTH, 0.005) * (after - before) / 3600
    total = storage + ureal(ds.soil_heat_flux.values[40], 1.5)
    np.testing.assert_allclose(result.soil_heat_storage_uncertainty, storage.u, rtol=1e-9)
    np.testing.assert_allclose(result.surface_soil_heat_flux_uncertainty, total.u, rtol=1e-9)
    assert "assumed_exact" not in result.surface_soil_heat_flux.attrs


def test_a_flagged_temperature_flags_the_times_that_use_it():
    ds = wave().assign(soil_temperature_flag=("time", np.arange(49) == 20))
    result = ds.shf.surface_flux(heat_capacity=CAPACITY)
    assert np.flatnonzero(result.surface_soil_heat_flux_flag).tolist() == [0, 19, 20, 21, 48]


def test_a_window_product_goes_straight_in(cf_errors):
    product = simulate_plate(1).shf.process(FACTORY_PLATE, uncertainty="budget")
    ds = product.assign(soil_temperature=wave().soil_temperature[:-1])
    result = ds.shf.surface_flux(
        heat_capacity="2.1 MJ m-3 K-1", layer_mean=True, uncertainty="budget"
    )
    np.testing.assert_allclose(
        result.surface_soil_heat_flux_uncertainty[1:-1], product.soil_heat_flux_uncertainty[1:-1]
    )
    assert cf_errors(result) == []


def test_quantified_input_names_and_units():
    ds = wave()
    ds.soil_heat_flux.attrs["units"] = "W/m^2"
    result = ds.pint.quantify().shf.surface_flux(heat_capacity=CAPACITY, name="g", units="kW m-2")
    suffixes = ("", "_uncertainty", "_expanded_uncertainty", "_flag")
    assert set(result) == {name + suffix for name in ("g", "g_storage") for suffix in suffixes}
    np.testing.assert_allclose(result.g.data.m_as("W/m**2"), surface(ds))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"heat_capacity": 2.1}, "MJ m-3 K-1"),
        ({"heat_capacity": CAPACITY, "depth": 8}, "'cm'"),
        ({"bulk_density": 1.3, "water_content": 0.2}, "g cm-3"),
        ({"bulk_density": 1300, "water_content": 20}, "percent"),
    ],
)
def test_numbers_in_another_unit_give_one_warning(arguments, message):
    with pytest.warns(xneon.InputWarning, match=message) as caught:
        wave().shf.surface_flux(**arguments)
    assert len(caught) == 1


def test_bad_input_is_named():
    ds = wave()
    profile = ds.soil_temperature.expand_dims(soil_depth=2)
    calls = {
        "heat capacity is needed": lambda: ds.shf.surface_flux(bulk_density=1300),
        "not both": lambda: surface(ds, bulk_density=1300),
        "out of order": lambda: surface(ds.isel(time=[0, 2, 1])),
        "along 'soil_depth'.*thermometer_depth=": lambda: surface(ds, soil_temperature=profile),
        "disagree along 'time'": lambda: surface(ds, soil_temperature=ds.soil_temperature[1:]),
        "positive='north'": lambda: surface(ds, positive="north"),
    }
    for message, call in calls.items():
        with pytest.raises(xneon.InputError, match=message):
            call()
