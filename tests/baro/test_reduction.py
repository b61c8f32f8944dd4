import math

import GTC
import metpy.calc
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st
from metpy.units import units

import xneon
from tests.datasets import PLACE, dataset, network, through_netcdf, worked_example

SLP = "sea_level_pressure"


def reference(p, t, td, z, latitude, c=0.0, neon=False):
    """Eq. 6, 10 and 11 as printed, in kPa and degC, on GTC's uncertain numbers."""
    alpha, ch = GTC.ureal(0.0065, 0.0013), GTC.ureal(1.2, 0.24)
    theta = math.radians(latitude)
    g = 9.780356 * (1 + 0.0052885 * math.sin(theta) ** 2 - 0.0000059 * math.sin(2 * theta) ** 2)
    g = g - 0.003086 * z / 1000
    e = 10 ** (7.5 / (237.3 / td + 1) - 0.21411)
    virtual = t + 273.15 + alpha * (z if neon else z - c) / 2 + e * ch
    return p * GTC.exp((z - c) * g / (287.05 * virtual))


def test_worked_value():
    result = worked_example().baro.sea_level(**PLACE, altitude_uncertainty=0.1)
    assert result[SLP].item() == pytest.approx(101.374702, abs=5e-7)
    assert result[f"{SLP}_uncertainty"].item() == pytest.approx(0.079397, abs=5e-7)
    assert result[f"{SLP}_expanded_uncertainty"].item() == pytest.approx(2 * 0.079397, abs=1e-6)
    assert result[f"{SLP}_expanded_uncertainty"].coverage_factor == 2


@pytest.mark.parametrize(("method", "expected"), [("wmo", 70.25739), ("neon", 70.24862)])
def test_worked_values_at_another_altitude(method, expected):
    ds = dataset(p=(70, "kPa"), t=(5, "degC"), td=(-3, "degC"))
    result = ds.baro.at_altitude(3020, altitude=3050, latitude=40, method=method)
    assert result.air_pressure_at_altitude.item() == pytest.approx(expected, abs=5e-6)
    assert result.air_pressure_at_altitude_altitude.item() == 3020


@given(
    z=st.floats(-400, 5000),
    drop=st.floats(-80, 80),
    t=st.floats(-40, 45),
    td=st.floats(-45, -0.1) | st.floats(0.1, 30),
    latitude=st.floats(-90, 90),
    method=st.sampled_from(["wmo", "neon"]),
)
def test_agrees_with_gtc(z, drop, t, td, latitude, method):
    assume(td <= t)
    p = 101.3 * math.exp(-z / 8400)
    ds = dataset(p=(p, "kPa", 0.024), t=(t, "degC", 0.1), td=(td, "degC", 0.15))
    place = {"altitude": z, "altitude_uncertainty": 0.5, "latitude": latitude}
    inputs = (*map(GTC.ureal, (p, t, td, z), (0.024, 0.1, 0.15, 0.5)), latitude)
    cases = [
        (ds.baro.sea_level(**place, name="x"), reference(*inputs)),
        (
            ds.baro.at_altitude(z - drop, target_uncertainty=0.2, method=method, name="x", **place),
            reference(*inputs, GTC.ureal(z - drop, 0.2), method == "neon"),
        ),
    ]
    for result, expected in cases:
        assert result.x.item() == pytest.approx(expected.x, rel=1e-12)
        assert result.x_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)


def test_budget_has_the_six_sources_with_their_signs():
    result = worked_example().baro.sea_level(
        **PLACE, altitude_uncertainty=0.1, uncertainty="budget"
    )
    budget = result[f"{SLP}_budget"].to_series()
    assert np.sign(budget).to_dict() == {
        "p": 1,
        "altitude": 1,
        "t": -1,
        "td": -1,
        "temperature_lapse_rate": -1,
        "vapor_pressure_lapse_rate": -1,
    }
    assert math.hypot(*budget) == pytest.approx(0.079397, abs=5e-7)


def test_a_dew_point_of_zero_is_safe():
    ds = dataset(p=([83.5] * 3, "kPa"), t=([12] * 3, "degC"), td=([-1e-6, 0, 1e-6], "degC", 0.1))
    result = ds.baro.sea_level(**PLACE)
    np.testing.assert_allclose(result[SLP], result[SLP][0], rtol=1e-9)
    np.testing.assert_allclose(result[f"{SLP}_uncertainty"], result[f"{SLP}_uncertainty"][0], 1e-6)


@pytest.mark.parametrize(
    ("unit", "per_kpa"),
    [("hPa", 10), ("mb", 10), ("Pa", 1000), ("inHg", 1 / 3.386388640341)],
)
@pytest.mark.parametrize(("scale", "size", "zero"), [("K", 1, 273.15), ("degF", 1.8, 32)])
def test_units_do_not_matter(unit, per_kpa, scale, size, zero):
    ds = dataset(
        p=(83.5 * per_kpa, unit, 0.024 * per_kpa),
        t=(12 * size + zero, scale, 0.1 * size),
        td=(2 * size + zero, scale, 0.15 * size),
    )
    expected = worked_example().baro.sea_level(**PLACE)
    xr.testing.assert_allclose(ds.baro.sea_level(**PLACE, units="kPa"), expected, rtol=1e-12)
    own = ds.baro.sea_level(**PLACE)
    assert own[SLP].item() == pytest.approx(expected[SLP].item() * per_kpa, rel=1e-12)
    assert own[SLP].units == unit.replace("mb", "hPa")


def test_float32_packing_and_calendars_do_not_matter(tmp_path):
    ds = network()
    ds = ds.assign({name: (ds[name] * 64).round() / 64 for name in ("p", "t", "rh")})
    expected = ds.baro.sea_level()
    single = ds.assign({name: ds[name].astype("float32") for name in ("p", "t", "rh")})
    xr.testing.assert_equal(single.baro.sea_level(), expected)

    for name in ("p", "t", "rh"):
        ds[name].encoding = {"dtype": "int16", "scale_factor": 1 / 64, "_FillValue": -32767}
    packed = through_netcdf(ds, tmp_path / "packed.nc")
    xr.testing.assert_allclose(packed.baro.sea_level(), expected, rtol=1e-14)
    with xr.open_dataset(tmp_path / "packed.nc", mask_and_scale=False) as stored:
        xr.testing.assert_allclose(stored.baro.sea_level(), expected, rtol=1e-14)

    result = ds.convert_calendar("noleap").baro.sea_level()
    np.testing.assert_array_equal(result[SLP], expected[SLP])
    assert through_netcdf(result, tmp_path / "noleap.nc").time.dt.calendar == "noleap"


HUMIDITIES = [
    "vapor_pressure",
    "absolute_humidity",
    "specific_humidity",
    "mixing_ratio",
    "dry_mole_fraction",
    "molar_density",
    "vapor_pressure_deficit",
]


@pytest.mark.parametrize("kind", HUMIDITIES)
def test_any_humidity_serves_and_the_inverse_is_exact(kind):
    ds = network()
    expected = ds.baro.sea_level()
    other = ds.drop_vars("rh").merge(
        ds.tgas.convert("rh", kind, uncertainty="budget"), compat="override"
    )
    result = other.baro.sea_level(uncertainty="budget")
    for name in (SLP, f"{SLP}_uncertainty"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-11)

    back = other.merge(result, compat="override").baro.from_sea_level()
    np.testing.assert_allclose(back.air_pressure, ds.p, rtol=1e-13)
    np.testing.assert_allclose(back.air_pressure_uncertainty, 0.024, rtol=1e-9)


def test_dry_air_gives_a_higher_pressure_and_has_no_vapour_term():
    ds = worked_example()
    dry = ds.baro.sea_level(**PLACE, humidity=False, uncertainty="budget")
    expected = reference(83.5, 12, -237.29, z=1656, latitude=40.8)
    assert dry[SLP].item() == pytest.approx(expected.x, rel=1e-12)
    assert list(dry[f"{SLP}_source"].values) == ["p", "t", "temperature_lapse_rate"]


def test_altimeter_setting():
    ds = dataset(p=([898.746, 800.0, 850.0], "hPa", 0.2))
    result = ds.baro.altimeter(altitude=1000)
    # The ICAO standard atmosphere has 898.746 hPa at 1000 m.
    assert result.altimeter_setting[0].item() == pytest.approx(1013.25, abs=2e-3)
    theirs = metpy.calc.altimeter_to_station_pressure(
        result.altimeter_setting.values * units.hPa, 1000 * units.m
    )
    # MetPy adds 0.3 hPa for a barometer that is above the runway, and has 288 K for 288.15 K.
    np.testing.assert_allclose(theirs.m_as("hPa") - 0.3, ds.p, atol=0.07)
    slope = (
        ds.assign(p=ds.p + 1e-4).baro.altimeter(altitude=1000) - result
    ).altimeter_setting / 1e-4
    np.testing.assert_allclose(result.altimeter_setting_uncertainty, 0.2 * slope, rtol=1e-6)


def test_dynamic_pressure():
    ds = dataset(p=(101.325, "kPa"), t=(15, "degC"), ws=(36, "km/h", 3.6))
    result = ds.baro.dynamic_pressure()
    assert result.dynamic_pressure.units == "Pa"
    assert result.dynamic_pressure.item() == pytest.approx(1.225 * 10**2 / 2, rel=1e-4)
    assert result.dynamic_pressure_uncertainty.item() == pytest.approx(1.225 * 10, rel=1e-4)
    assert ds.baro.dynamic_pressure(humidity="14 degC").dynamic_pressure < result.dynamic_pressure


def two_hygrometers(rows):
    """Each row is T, its flag, Td and its flag, for the soil plot and then for the tower."""
    columns = np.array(rows, dtype=float).reshape(len(rows), 2, 4)
    names = ("t", "t_flag", "td", "td_flag")
    ds = xr.Dataset(
        {name: (("time", "hygrometer"), columns[..., k]) for k, name in enumerate(names)},
        {"hygrometer": ["003.000", "000.060"]},
    )
    ds.t.attrs["units"] = ds.td.attrs["units"] = "degC"
    return ds.assign(p=((), 83.5, {"units": "kPa"}))


def test_table_4_2():
    n = np.nan
    ds = two_hygrometers(
        [
            [10, 0, 1, 0, 20, 0, 2, 0],
            [10, 1, 1, 0, 20, 0, 2, 0],
            [10, 0, n, 0, 20, 0, 2, 0],
            [10, 0, 1, 1, 20, 1, 2, 0],
            [n, 0, 1, 0, 20, 1, 2, 0],
            [10, 0, n, 0, n, 0, 2, 0],
        ]
    )
    result = ds.baro.sea_level(**PLACE)
    soil, tower = (reference(83.5, t, td, 1656, 40.8).x for t, td in ((10, 1), (20, 2)))
    np.testing.assert_allclose(result[SLP], [soil, tower, tower, soil, tower, n], rtol=1e-12)
    assert result[f"{SLP}_sensor"].values.tolist() == [0, 1, 1, 0, 1, -1]
    assert result[f"{SLP}_temperature_flag"].values.tolist() == [0, 0, 0, 0, 1, 1]
    assert result[f"{SLP}_humidity_flag"].values.tolist() == [0, 0, 0, 1, 0, 1]
    assert result[f"{SLP}_flag"].values.tolist() == [0, 0, 0, 1, 1, 1]
    assert "hygrometer" not in result.coords


def test_only_the_sensor_in_use_adds_its_uncertainty():
    ds = two_hygrometers([[10, 0, 1, 0, 20, 0, 2, 0], [10, 1, 1, 0, 20, 0, 2, 0]])
    uncertainty = xr.DataArray([[0.1, np.nan], [np.nan, 0.7]], dims=ds.t.dims)
    result = xneon.set_uncertainty(ds, "t", uncertainty).baro.sea_level(**PLACE)
    expected = [
        reference(83.5, GTC.ureal(*t), td, 1656, 40.8).u
        for t, td in (((10, 0.1), 1), ((20, 0.7), 2))
    ]
    np.testing.assert_allclose(result[f"{SLP}_uncertainty"], expected, rtol=1e-9)


def test_the_first_temperature_present_wins():
    ds = dataset(
        p=(83.5, "kPa"),
        td=(2, "degC"),
        a=([5, np.nan, np.nan], "degC"),
        b=([280, 290, np.nan], "K"),
    )
    result = ds.baro.sea_level(**PLACE, temperature=["a", "b"])
    expected = [reference(83.5, t, 2, 1656, 40.8).x for t in (5, 16.85)]
    np.testing.assert_allclose(result[SLP], [*expected, np.nan], rtol=1e-12)
    assert result[f"{SLP}_temperature_flag"].values.tolist() == [0, 0, 1]


@pytest.mark.parametrize("dim", ["height", "plot"])
def test_chunked_equals_eager_and_nothing_is_computed(dim, no_compute):
    ds = network()
    target = ds.altitude + xr.DataArray([-30.0, -2.0, 15.0, 40.0], coords={dim: [1, 2, 3, 4]})
    lazy = ds.chunk(site=2, time=40)
    assert lazy.altitude.chunks
    with no_compute():
        result = lazy.baro.at_altitude(target.chunk(), uncertainty="budget")
        others = [
            lazy.baro.sea_level(),
            lazy.baro.altimeter(),
            lazy.baro.from_sea_level(pressure="p"),
        ]
    assert all(v.chunks for r in (result, *others) for v in r.data_vars.values())
    eager = ds.baro.at_altitude(target, uncertainty="budget")
    xr.testing.assert_allclose(result.compute(), eager, rtol=1e-12)
    one = ds.sel(site="middle").baro.at_altitude(1626)
    np.testing.assert_allclose(
        eager.air_pressure_at_altitude.sel({"site": "middle", dim: 1}), one.air_pressure_at_altitude
    )


def test_where_the_altitude_comes_from():
    ds = worked_example().assign_coords(latitude=40.8)
    expected = ds.baro.sea_level(altitude=1656)[SLP].item()

    def metres(value, **attrs):
        return ((), value, {"units": "m", **attrs})

    for coords in (
        {"p_altitude": metres(1656), "altitude": metres(1.0)},
        {"altitude": metres(1656), "surface_altitude": metres(1.0)},
        {"surface_altitude": metres(1650), "height": metres(6.0)},
        {"elevation": metres(1656)},
        {"elevation": metres(1656), "height": ("height", [2.0, 10.0], {"units": "m"})},
        {"z": ((), 1656 / 0.3048, {"units": "ft", "standard_name": "altitude"})},
    ):
        assert ds.assign_coords(coords).baro.sea_level()[SLP].item() == pytest.approx(expected)


def test_a_result_at_altitude_knows_where_it_is():
    ds = network()
    lower = ds.merge(ds.baro.at_altitude(ds.altitude - 5), compat="override")
    again = lower.baro.at_altitude(ds.altitude, pressure="air_pressure_at_altitude", name="back")
    np.testing.assert_allclose(again.back, ds.p, rtol=2e-7)


def test_tower_heights_count_from_the_ground():
    height = ("height", [2.0, 30.0], {"units": "m", "standard_name": "height"})
    ds = worked_example().assign_coords(height=height)
    with pytest.raises(xneon.InputError, match="height above the ground"):
        ds.baro.at_altitude("height", **PLACE)
    with pytest.warns(xneon.InputWarning, match="taken as an altitude above sea level"):
        ds.baro.at_altitude(xr.DataArray([2.0, 30.0], dims="level", name="height"), **PLACE)
    ds = ds.assign_coords(surface_altitude=((), 1654.0, {"units": "m"}))
    result = ds.baro.at_altitude("height", **PLACE)
    assert result.air_pressure_at_altitude_altitude.values.tolist() == [1656, 1684]
    assert result.air_pressure_at_altitude[0].item() == pytest.approx(83.5)
    top = ds.baro.at_altitude(ds.height.sel(height=30), **PLACE).air_pressure_at_altitude
    assert top.item() == result.air_pressure_at_altitude[1].item()


def test_the_targets_error_cancels_in_a_chain():
    def altimeter(**arguments):
        lower = worked_example().baro.at_altitude(1600, **PLACE, uncertainty="budget", **arguments)
        return lower.baro.altimeter().altimeter_setting_uncertainty.item()

    assert altimeter(target_uncertainty=5) == pytest.approx(altimeter(), rel=0.01)


def test_a_mean_stays_at_its_altitude():
    lower = network().baro.at_altitude(xr.DataArray([0.0, 1000, 2000], dims="site"))
    for arguments, altitude in (({"period": "1D"}, [0, 1000, 2000]), ({"dim": "site"}, 1000)):
        mean = xneon.average(lower, "air_pressure_at_altitude", name="pm", **arguments)
        expected = mean.baro.altimeter(altitude=xr.DataArray(altitude, dims=mean.pm_altitude.dims))
        np.testing.assert_array_equal(
            mean.baro.altimeter().altimeter_setting, expected.altimeter_setting
        )


def test_missing_values_leave_their_neighbours_alone():
    ds = network()
    expected = ds.baro.sea_level()
    ds["t"][0, 5] = np.nan
    ds["p_uncertainty"] = ds.p_uncertainty.where(ds.time != ds.time[7])
    result = ds.baro.sea_level()
    assert result[SLP].isnull().sum() == 1
    assert result[f"{SLP}_flag"].sum() == 1
    assert result[f"{SLP}_uncertainty"].isnull().sum() == 4
    xr.testing.assert_equal(result.drop_isel(time=[5, 7]), expected.drop_isel(time=[5, 7]))


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda ds: ds, {"latitude": 40}, "No altitude was found. Pass altitude="),
        (lambda ds: ds, {"altitude": 5}, "No latitude was found. Pass latitude="),
        (lambda ds: ds, {"altitude": 5, "latitude": -105}, "longitude"),
        (lambda ds: ds.drop_vars("td"), PLACE, "humidity=False"),
        (lambda ds: ds.drop_vars("p"), PLACE, "No air pressure"),
        (lambda ds: ds.assign(ta=ds.t), PLACE, "'t', 'ta'.*temperature='t'"),
        (
            lambda ds: ds.assign(p=ds.p.drop_attrs()),
            PLACE,
            "'p' has a likely name, but has no units",
        ),
        (lambda ds: ds, {**PLACE, "pressure": "t"}, "'degC', which is no unit of air pressure"),
        (lambda ds: ds, {**PLACE, "pressure": 83.5}, "needs units.*'83.5 kPa'"),
        (lambda ds: ds, {**PLACE, "temperature": "tt"}, "Did you mean"),
        (lambda ds: ds, {**PLACE, "sensor_dim": "probe"}, "no dimension"),
        (lambda ds: ds, {**PLACE, "uncertainty": "full"}, "uncertainty='full' is not known"),
        (lambda ds: ds, {**PLACE, "units": "K"}, "does not suit"),
        (lambda ds: ds, {**PLACE, "altitude_uncertainty": -1}, "negative"),
        (lambda ds: ds, {"altitude": [1, 2], "latitude": 3}, "DataArray"),
    ],
)
def test_bad_input(change, arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        change(worked_example()).baro.sea_level(**arguments)
