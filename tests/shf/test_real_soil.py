"""Several thermometers, organic and freezing soil, and what the storage's uncertainty covers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from GTC import ureal

import xneon
from tests.datasets import series
from tests.shf.test_surface import CAPACITY, OMEGA

STORAGE, FLUX = "soil_heat_storage", "surface_soil_heat_flux"
SOIL = {"flux": "20 W m-2", "depth": 0.08}
WARMING = np.arange(5.0)


def profile(depths, units="m"):
    """Make thermometers that each warm by as many kelvins in an hour as they are cm deep."""
    rates = np.abs(depths) * (100 if units == "m" else 1)
    ds = series(5, "1h")
    ds["soil_temperature"] = (("z", "time"), 1 + np.outer(rates, WARMING), {"units": "degC"})
    return ds.assign_coords(z=("z", depths, {"units": units, "standard_name": "depth"}))


def stored(ds, **arguments):
    """Return the storage at the middle time, in kelvins per hour times centimetres."""
    result = ds.shf.surface_flux(**SOIL | {"heat_capacity": 3.6e5} | arguments)
    return result[STORAGE].isel(time=2).values


@pytest.mark.parametrize(
    ("depths", "units"),
    [([0.01, 0.03, 0.07], "m"), ([7, 1, 3], "cm"), (np.float32([-0.01, -0.03, -0.07]), "m")],
)
def test_each_thermometer_stands_for_the_soil_nearest_to_it(depths, units):
    assert stored(profile(depths, units)) == pytest.approx(2 * 1 + 3 * 3 + 3 * 7)


def test_separate_variables_with_their_depths():
    ds = profile([0.01, 0.03, 0.07])
    names = ["TS_1cm", "TS_3cm", "TS_7cm"]
    ds = ds.soil_temperature.assign_coords(z=names).to_dataset("z")
    for name in names:
        ds[name].attrs["units"] = "degC"
    assert stored(ds, soil_temperature=names) == pytest.approx(32)
    bare = ds.rename(dict(zip(names, "abc", strict=True))).drop_attrs(deep=False)
    listed = {"soil_temperature": list("abc")}
    assert stored(bare, **listed, thermometer_depth=[0.01, "3 cm", 0.07]) == pytest.approx(32)
    assert stored(bare, **listed, thermometer_depth=[0.02, 0.02, 0.06]) == pytest.approx(36)
    with pytest.raises(xneon.InputError, match=r"depths for 0\. Pass thermometer_depth="):
        stored(bare, **listed)


def test_one_at_or_below_the_plate():
    ds = profile(np.float32([0.02, 0.06, 0.08, 0.1]))
    ds.soil_temperature[3] = np.nan
    with pytest.warns(xneon.InputWarning, match=r"8 cm \(and 1 more\) is at or below.*Only those"):
        assert stored(ds) == pytest.approx(4 * 2 + 4 * 6)
    for deep in (ds.isel(z=[2, 3]), ds.drop_vars("soil_temperature")):
        with pytest.warns(xneon.InputWarning, match="the shallowest is used"):
            one = {} if deep.data_vars else {"soil_temperature": ds.soil_temperature.isel(z=2)}
            assert stored(deep, **one) == pytest.approx(8 * 8)
    with pytest.warns(xneon.InputWarning, match="at 8 cm is at or below"):
        stored(ds.isel(z=2), depth=0.05)


def test_each_plate_has_its_own_layers_and_each_layer_its_own_water(no_compute):
    ds = profile([0.02, 0.06]).assign(swc=("z", [0.1, 0.3], {"units": "m3 m-3"}))
    ds = ds.assign(plate_depth=("plate", [0.05, 0.1], {"units": "m"}))
    ds["soil_temperature"] = ds.soil_temperature.expand_dims(plate=2).copy()
    ds.soil_temperature[0, 1] = np.nan
    arguments = {"flux": "20 W m-2", "depth": "plate_depth", "bulk_density": 1000}
    with pytest.warns(xneon.InputWarning, match="Only those above"), no_compute():
        result = ds.chunk(time=2).shf.surface_flux(**arguments).isel(time=2)
    upper, lower = (840e3 + 4.18e6 * water for water in (0.1, 0.3))
    expected = np.array([upper * 0.05 * 2, upper * 0.04 * 2 + lower * 0.06 * 6]) / 3600
    np.testing.assert_allclose(result[STORAGE], expected)
    assert not result[f"{STORAGE}_flag"].any()


def test_organic_and_freezing_soil_against_gtc(cf_errors):
    ds = series(5, "1h", ts=(-0.1 * WARMING, "degC"), ice=(0.01 * WARMING, "m3 m-3"))
    ds = xneon.set_uncertainty(ds, "ice", 0.001, correlation="random")
    soil = {"bulk_density": "300 +/- 30 kg m-3", "water_content": "0.4 +/- 0.03"}
    soil |= {"organic_fraction": "0.8 +/- 0.05", "ice_content": "ice", "depth": "8 +/- 0.5 cm"}
    result = ds.shf.surface_flux(flux="-5 W m-2", **soil, layer_mean=True, uncertainty="budget")
    organic, depth = ureal(0.8, 0.05), ureal(0.08, 0.005)
    before, now, after = (ureal(ice, 0.001) for ice in (0.01, 0.02, 0.03))
    capacity = ureal(300, 30) * ((1 - organic) * ureal(840, 84) + organic * ureal(1920, 192))
    capacity += ureal(0.4, 0.03) * ureal(4.18e6, 2.09e4) + now * ureal(1.9e6, 9.5e4)
    expected = depth * (capacity * -0.2 - 3.34e5 * 917 * (after - before)) / 7200
    assert result[STORAGE][2].item() == pytest.approx(expected.x, rel=1e-12)
    assert result[f"{STORAGE}_uncertainty"][2].item() == pytest.approx(expected.u, rel=1e-9)
    assert result[f"{FLUX}_flag"].values.tolist() == [1, 0, 0, 0, 1]
    assert cf_errors(result) == []
    by_mass = ds[["ts"]].assign(ice=(ds.ice * 917 / 300).drop_attrs().assign_attrs(units="kg kg-1"))
    same = by_mass.shf.surface_flux(flux="-5 W m-2", **soil, uncertainty="none")
    np.testing.assert_allclose(same[FLUX], result[FLUX])


@pytest.mark.parametrize("units", ["degC", "K"])
def test_without_its_ice_a_frozen_layer_is_flagged(units):
    values = np.array([3, 2, 1, 0, -1, -2]) + (273.15 if units == "K" else 0)
    ds = series(6, "1h", ts=(values, units))
    result = ds.shf.surface_flux(**SOIL, heat_capacity=CAPACITY)
    for name in (STORAGE, FLUX):
        assert result[f"{name}_flag"].values.tolist() == [1, 0, 0, 1, 1, 1]
        assert result[name][1:-1].notnull().all()
    dry = ds.shf.surface_flux(**SOIL, heat_capacity=CAPACITY, ice_content=0)
    assert not dry[f"{FLUX}_flag"][1:-1].any()


@pytest.mark.parametrize("placed", [None, 0.02])
def test_the_thermometers_own_terms_against_gtc(placed):
    t = 15 + 5 * np.sin(OMEGA * 1800 * np.arange(49))
    result = series(49, ts=(t, "degC")).shf.surface_flux(
        **SOIL, heat_capacity=CAPACITY, thermometer_depth=placed
    )
    for now, opposite in ((5, 29), (40, 16)):
        storage = CAPACITY * 0.08 * (t[now + 1] - t[now - 1]) / 3600
        lagging = CAPACITY * 0.08 * OMEGA * (t[now] - t[opposite]) / 2
        offset, spread = (np.hypot(0.02, 0.005), 0.02**2) if placed else (0.01, 0)
        error = ureal(0, offset / 0.085) * (storage - lagging)
        error += ureal(0, abs(0.08**2 / 12 - spread) / 0.085**2) * lagging
        assert result[f"{STORAGE}_uncertainty"][now].item() == pytest.approx(error.u, rel=1e-9)


def simulated_sites(depths, conductivity, count=300):
    """Simulate an exact daily wave in soils that are off by their stated uncertainties.

    Return the Dataset, and the true flux at the surface.
    """
    rng, time = np.random.default_rng(0), pd.date_range("2024-06-01", periods=96, freq="30min")

    def drawn(value, uncertainty):
        return rng.normal(value, uncertainty, (count, 1))

    capacity = drawn(1300, 60) * drawn(840, 84) + drawn(0.2, 0.02) * drawn(4.18e6, 2.09e4)
    k = (1 + 1j) * np.sqrt(OMEGA * capacity / (2 * conductivity))
    wave = 8 * np.exp(1j * OMEGA * 1800 * np.arange(96))
    plate = (conductivity * k * wave * np.exp(-k * drawn(0.08, 0.005))).real * drawn(1, 0.03)
    temperatures = [15 + (wave * np.exp(-k * drawn(z, 0.005))).real for z in depths]
    noisy = temperatures + rng.normal(0, 0.01, np.shape(temperatures))
    ds = xr.Dataset(
        {
            "G": (("site", "time"), plate, {"units": "W m-2"}),
            "ts": (("z", "site", "time"), noisy, {"units": "degC"}),
        },
        {"time": time, "z": ("z", depths, {"units": "m", "standard_name": "depth"})},
    )
    ds = xneon.set_uncertainty(ds, "ts", 0.01, correlation="random")
    return xneon.set_uncertainty(ds, "G", 0.03, relative=True), (conductivity * k * wave).real


@pytest.mark.parametrize("conductivity", [0.4, 1.1, 2.0])
@pytest.mark.parametrize(
    ("depths", "stated"),
    [([0.04], False), ([0.025], False), ([0.04], True), ([0.01], True), ([0.02, 0.06], True)],
)
def test_the_interval_covers_the_truth(depths, stated, conductivity):
    ds, truth = simulated_sites(depths, conductivity)
    result = (ds if stated else ds.isel(z=0, drop=True)).shf.surface_flux(
        depth="8 +/- 0.5 cm", bulk_density="1300 +/- 60 kg m-3", water_content="0.2 +/- 0.02"
    )
    error, interval = abs(result[FLUX] - truth), result[f"{FLUX}_expanded_uncertainty"]
    covered = (error <= interval)[:, 1:-1].mean().item()
    assert covered >= 0.9
    assert interval.median() < 7 * error.median()


def test_chunks_change_no_bit():
    ds = simulated_sites([0.02, 0.06], 1.1, count=3)[0].drop_isel(time=[30, 31])
    arguments = {"depth": 0.08, "bulk_density": 1300, "water_content": 0.2}
    lazy = ds.chunk(time=13, site=2, z=1).shf.surface_flux(**arguments)
    xr.testing.assert_identical(lazy.compute(), ds.shf.surface_flux(**arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"heat_capacity": CAPACITY, "organic_fraction": 0.3}, "not both"),
        ({"heat_capacity": CAPACITY, "ice_content": "0.1 kg/kg"}, "needs bulk_density"),
        ({"heat_capacity": CAPACITY, "soil_temperature": []}, "empty list"),
        (
            {
                "bulk_density": 900,
                "water_content": 0.2,
                "specific_heat": 900,
                "organic_fraction": 0,
            },
            "Drop organic_fraction",
        ),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        profile([0.02]).shf.surface_flux(**SOIL, **arguments)


def test_a_percentage_that_is_given_as_a_fraction():
    soil = {"bulk_density": 300, "water_content": 0.5, "organic_fraction": 80}
    with pytest.warns(xneon.InputWarning, match="organic fraction.*percent"):
        assert profile([0.02]).shf.surface_flux(**SOIL, **soil)[f"{FLUX}_flag"].all()


def test_a_description_gives_a_depth_unless_it_is_a_span():
    ds = series(5, "1h", ts=(1 + WARMING, "degC"))
    for text in (
        "Soil temperature 0-8 cm",
        "soil temperature, 2 to 8 cm",
        "soil temp. 0 cm - 8 cm",
    ):
        assert stored(ds.assign(ts=ds.ts.assign_attrs(long_name=text))) == pytest.approx(8)
    with pytest.warns(xneon.InputWarning, match="at 12 cm is at or below"):
        stored(ds.assign(ts=ds.ts.assign_attrs(long_name="Soil temperature -12 cm")))


def test_cabauws_own_surface_flux(data):
    ds = xneon.open_dataset(*data.glob("field/netcdf/cesar_soil*")).load()
    soil = {"flux": "G05", "depth": "5 cm", "bulk_density": 1100, "water_content": "TH03"}
    one, three = (
        xr.corr(ds.shf.surface_flux(**soil, soil_temperature=names)[FLUX], ds.FG0)
        for names in ("TS02", ["TS00", "TS02", "TS04"])
    )
    assert 0.97 < one < three


def test_a_list_of_depths_along_any_dimension():
    ds = profile([0.01, 0.03, 0.07]).drop_vars("z").rename(z="probe")
    assert stored(ds, thermometer_depth=[0.01, 0.03, 0.07]) == pytest.approx(32)


@pytest.mark.parametrize(("separate", "factor"), [([], 2 + 6), (["z"], np.hypot(2, 6))])
def test_an_error_of_the_water_content_that_all_depths_share(separate, factor):
    ds = profile([0.02, 0.06]).assign(swc=("z", [0.1, 0.3], {"units": "m3 m-3"}))
    ds = xneon.set_uncertainty(ds, "swc", 0.03, separate_along=separate)
    result = ds.shf.surface_flux(**SOIL, bulk_density=1000, uncertainty="budget").isel(time=2)
    rows = result[f"{STORAGE}_budget"].to_series().filter(like="swc")
    assert np.linalg.norm(rows) == pytest.approx(0.03 * 4.18e6 * 0.04 * factor / 3600)
