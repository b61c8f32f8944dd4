"""Inputs share a place: levels, the surface, replicates, a cell; and xneon's own results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.advice import in_the_cold
from tests.datasets import dataset, labelled, main_variable, through_netcdf, tower

RH_ON_LEVELS = [75.47, 54.69, 26.33]
R_DRY = 8.314462618 / 28.9645e-3


def inputs_of(result):
    return set(main_variable(result).inputs.split())


def humidity_of(ds, name="q", **arguments):
    return ds.tgas.convert(name, "relative_humidity", over="water", **arguments).relative_humidity


def model(dim="level", units="hPa", scale=1):
    return xr.Dataset(
        {
            "t": labelled([288, 255, 225], "K", dims=dim),
            "q": labelled([8e-3, 1e-3, 5e-5], "kg kg-1", dims=dim),
            "sp": labelled(101_000, "Pa"),
        },
        {dim: labelled(np.array([1000, 500, 250]) * scale, units, dims=dim)},
    )


@in_the_cold
@pytest.mark.parametrize(
    "axis", [("level", "hPa", 1), ("plev", "Pa", 100), ("k", "millibars", 1), ("p", "kPa", 0.1)]
)
def test_a_coordinate_in_units_of_pressure_is_the_pressure_of_its_levels(axis):
    ds = model(*axis)
    for beside in (ds, ds.assign(sp=ds.sp.assign_attrs(standard_name="surface_air_pressure"))):
        np.testing.assert_allclose(humidity_of(beside), RH_ON_LEVELS, atol=0.005)


def test_one_selected_level_keeps_its_pressure():
    ds = model().assign(t2m=labelled(290, "K"), d2m=labelled(280, "K"))
    assert humidity_of(ds.sel(level=500)).item() == pytest.approx(54.69, abs=0.005)
    assert humidity_of(ds.sel(level=500), "d2m").inputs == "d2m t2m"


@in_the_cold
def test_the_surface_and_the_levels_each_take_their_own():
    ds = model().assign(t2m=labelled(290, "K"), d2m=labelled(280, "K"), orog=labelled(20, "m"))
    assert humidity_of(ds).inputs == "q level t"
    assert humidity_of(ds, "d2m").inputs == "d2m t2m"
    assert inputs_of(ds.baro.sea_level(latitude=40)) == {"sp", "t2m", "d2m", "orog", "latitude"}
    assert inputs_of(ds.tgas.air_density(pressure="sp", over="water")) == {"sp", "t2m", "d2m"}
    assert inputs_of(ds.tgas.to_rttov()) == {"q"}


@in_the_cold
def test_xneon_does_not_cross_places_by_itself_and_warns_if_asked_to():
    ds = model().drop_vars("t").assign(t2m=labelled(288, "K"))
    with pytest.raises(xneon.InputError, match=r"'q' is along level, but 't2m'.*temperature="):
        humidity_of(ds)
    with pytest.warns(xneon.InputWarning, match="'q' is along level, but 'sp' is at the surface"):
        assert humidity_of(model(), pressure="sp")[1] == pytest.approx(110, abs=3)
    with pytest.raises(xneon.InputError, match="temperature="):
        model().baro.sea_level(altitude=20, latitude=40, humidity=False)


@pytest.mark.parametrize(
    "levels",
    [
        ("level", [60, 90, 137], {"long_name": "model_level_number"}),
        ("level", [1000, 500, 250], {}),
        ("height", [10, 5500, 10_000], {"units": "m"}),
        ("bottom_top", None, {}),
    ],
)
def test_a_surface_pressure_serves_no_profile(levels):
    dim, values, attrs = levels
    ds = model(dim).drop_vars(dim)
    ds = ds if values is None else ds.assign_coords({dim: (dim, values, attrs)})
    with pytest.raises(xneon.InputError, match="Pass pressure="):
        humidity_of(ds)


@in_the_cold
def test_a_sounding_with_no_vertical_axis_does_not_take_the_surface_pressure():
    ds = (
        model("time")
        .rename(time="pres")
        .rename_dims(pres="time")
        .reset_index("pres")
        .reset_coords()
    )
    ds.sp.attrs["standard_name"] = "surface_air_pressure"
    np.testing.assert_allclose(humidity_of(ds), RH_ON_LEVELS, atol=0.005)


FORMULAS = {
    "ap: A b: B ps: sp": ("hybrid_sigma_pressure", {"A": ([0, 197, 149], "hPa")}),
    "a: A b: B p0: P0 ps: sp": (
        "hybrid_sigma_pressure",
        {"A": ([0, 0.197, 0.149], "1"), "P0": (1000, "hPa")},
    ),
    "sigma: lev ps: sp ptop: TOP": ("sigma", {"TOP": (1000, "Pa")}),
}


def on_formula_levels(terms):
    name, numbers = FORMULAS[terms]
    attrs = {"standard_name": f"atmosphere_{name}_coordinate", "formula_terms": terms}
    ds = model("lev").assign_coords(lev=("lev", [0.99, 0.49, 0.24], attrs))
    numbers = {"B": ([1000 / 1010, 0.3, 0.1], "1"), **numbers}
    return ds.assign({k: labelled(*v, dims=("lev",)[: np.ndim(v[0])]) for k, v in numbers.items()})


@in_the_cold
@pytest.mark.parametrize("terms", FORMULAS)
def test_hybrid_and_sigma_levels_give_their_pressure(terms, no_compute, tmp_path):
    ds = on_formula_levels(terms)
    with no_compute():
        lazy = humidity_of(ds.chunk())
    decoded = through_netcdf(ds, tmp_path / "a.nc", decode_coords="all")
    for found in (humidity_of(ds), lazy, humidity_of(decoded)):
        np.testing.assert_allclose(found, RH_ON_LEVELS, atol=0.005)
    assert humidity_of(ds.isel(lev=1)).item() == pytest.approx(54.69, abs=0.005)


def test_levels_have_the_uncertainty_and_the_gaps_of_the_surface_pressure():
    ds = on_formula_levels("ap: A b: B ps: sp").assign(sp=labelled([101_000, -9999], "Pa"))
    with pytest.warns(xneon.InputWarning, match="'sp' holds a fill value"):
        result = xneon.set_uncertainty(ds, "sp", 100).tgas.air_density(humidity=False)
    expected = 100 * ds.B / (R_DRY * ds.t)
    np.testing.assert_allclose(result.air_density_uncertainty.isel(time=0), expected)
    assert result.air_density.isel(time=1).isnull().all()
    with pytest.raises(xneon.InputError, match="needs 'sp'"):
        humidity_of(ds.drop_vars("sp"))


@pytest.mark.parametrize(
    "axis",
    [
        ("height", [2, 10, 50], {"units": "m"}),
        ("z", [2, 10, 200], {"units": "m", "positive": "up", "axis": "Z"}),
        ("level", [1, 2, 3], {}),
        ("level", ["low", "middle", "top"], {}),
        ("replicate", [1, 2, 3], {}),
    ],
)
def test_one_barometer_serves_a_whole_tower(axis):
    dim = axis[0]
    ds = tower().assign({name: tower()[name].expand_dims({dim: 3}) for name in ("TA", "RH")})
    ds = ds.assign_coords({dim: axis})
    for call in (lambda d: d.tgas.convert("RH", "specific_humidity"), lambda d: d.baro.sea_level()):
        np.testing.assert_allclose(main_variable(call(ds)), [main_variable(call(tower()))] * 3)


def test_one_thermometer_for_a_profile_of_humidity_needs_the_callers_word():
    ds = tower().assign(RH=labelled([60, 70], "%", dims="height"))
    with pytest.warns(xneon.InputWarning, match="To confirm that.*temperature='TA'"):
        found = ds.tgas.convert("RH", "dew_point")
    xr.testing.assert_identical(ds.tgas.convert("RH", "dew_point", temperature="TA"), found)


@pytest.mark.parametrize(
    "names",
    [
        ("RH_1_3_1", "TA_1_3_1", "TA_1_1_1"),
        ("RH_10", "TA_10", "TA_1"),
        ("RH_10m", "T_10m", "T_2m"),
        ("rh_top", "t_top", "TA_bottom"),
    ],
)
def test_a_humidity_takes_the_temperature_of_its_own_position(names):
    rh, own, other = names
    ds = dataset(**{rh: (60, "%"), own: (15, "degC"), other: (25, "degC"), "PA_2_1_1": (90, "kPa")})
    assert inputs_of(ds.tgas.convert(rh, "dew_point")) == {rh, own, "PA_2_1_1"}
    assert own in inputs_of(ds.baro.sea_level(humidity=rh, altitude=1000, latitude=40))
    with pytest.raises(xneon.InputError, match=f"'{other}' is at .*Pass temperature="):
        ds.drop_vars(own).tgas.convert(rh, "dew_point")
    with pytest.warns(xneon.InputWarning, match="used together, as asked"):
        ds.tgas.convert(rh, "dew_point", temperature=other)


@pytest.mark.parametrize(
    "names", [("RH_1_1_2", "TA_1_1_1"), ("RH_2", "TA"), ("RH_155", "TA_107"), ("RH_3m", "TA_2m")]
)
def test_numbers_that_are_no_other_position(names):
    ds = dataset(**{names[0]: (60, "%"), names[1]: (15, "degC")})
    assert inputs_of(ds.tgas.convert(names[0], "dew_point")) == set(names)


def test_a_cell_and_the_open_air_each_take_their_own():
    ds = tower().assign(
        co2_cell=labelled(14, "mmol m-3"),
        CellTemp=labelled(30, "degC"),
        x=labelled(85, "kPa", "air_pressure", long_name="pressure in the analyser's cell"),
    )
    found = ds.tgas.convert("co2_cell", "wet_mole_fraction", units="ppm", name="y").y
    assert found.item() == pytest.approx(14e3 * 8.314462618 * 303.15 / 85e3)
    xr.testing.assert_identical(ds.baro.sea_level(), tower().baro.sea_level())
    with pytest.raises(xneon.InputError, match=r"in an analyser's cell.*temperature="):
        ds.drop_vars("CellTemp").tgas.convert("co2_cell", "wet_mole_fraction")
    with pytest.raises(xneon.InputError, match="'x' is in an analyser's cell"):
        ds.drop_vars("PA").baro.altimeter()


def test_a_barometer_may_be_indoors_but_no_thermometer():
    ds = tower()
    ds.PA.attrs["long_name"] = ds.TA.attrs["long_name"] = "measured in the hut"
    ds.baro.altimeter()
    with pytest.raises(xneon.InputError, match="'TA' is in a hut"):
        ds.baro.sea_level()


def co2_density(ds):
    return ds.tgas.convert("co2_dry", "mass_density", units="mg m-3", name="x").x.item()


def test_a_result_never_displaces_the_measurement(tmp_path):
    ds = tower()
    lower = ds.merge(ds.baro.at_altitude(500))
    for merged in (lower, through_netcdf(lower, tmp_path / "a.nc")):
        assert co2_density(merged) == pytest.approx(686.44, abs=0.005)
    drier = ds.merge(ds.tgas.convert("RH", "dew_point"))
    drier["RH"] = drier.RH.copy(data=30.0)
    assert co2_density(drier) == pytest.approx(690.40, abs=0.005)


def test_nor_does_its_mean():
    ds = tower().expand_dims(time=2)
    lower = ds.baro.at_altitude(500, name="low")
    means = xr.merge([xneon.average(lower, "low", dim="time"), tower()])
    assert co2_density(means) == pytest.approx(686.44, abs=0.005)


def test_a_cleaned_series_displaces_its_source():
    time = pd.date_range("2024-01-01", periods=600, freq="10s")
    noise = np.random.default_rng(0).normal(0, 0.005, 600)
    ds = tower().assign(air_pressure=labelled(90 + noise, "kPa", "air_pressure"), time=time)
    both = ds.merge(ds.baro.screen(name="clean"))
    assert "clean" in inputs_of(both.baro.altimeter())
    ds = ds.merge(ds.tgas.accuracy("co2_dry", name="checked"))
    assert "checked" in ds.tgas.to_rttov().co2.inputs


def test_a_cleaned_series_displaces_a_source_with_spaces_in_its_name():
    time = pd.date_range("2024-01-01", periods=600, freq="10s")
    noise = np.random.default_rng(0).normal(0, 0.005, 600)
    raw = labelled(83.5 + noise, "kPa", "air_pressure")
    ds = xr.Dataset({"Total Pressure": raw}, {"time": time})
    both = ds.merge(ds.baro.screen(name="clean"))
    assert "clean" in inputs_of(both.baro.altimeter(altitude=1656))


def test_a_cleaned_series_in_wrong_units_is_refused_by_name():
    ds = dataset(p=([83.5] * 3, "kPa"))
    ds["time"] = pd.date_range("2024-01-01", periods=3, freq="10s")
    both = ds.merge(ds.baro.screen(name="clean"))
    both.clean.attrs["units"] = "m"
    with pytest.raises(xneon.InputError, match=r"'clean'.*'m'"):
        both.baro.altimeter(altitude=1656)


def test_a_screen_height_is_not_the_surface_pressures(tmp_path):
    ds = xr.Dataset(
        {
            "ps": labelled(950, "hPa", "surface_air_pressure"),
            "tas": labelled(288, "K"),
            "orog": labelled(500, "m"),
        }
    )
    expected = ds.baro.sea_level(latitude=40, humidity=False).sea_level_pressure.item()
    ds = ds.assign_coords(height=labelled(2, "m", "height"))
    assert ds.baro.sea_level(latitude=40, humidity=False).sea_level_pressure == expected

    mast = ds.rename(ps="p").assign(p=labelled(950, "hPa"))
    assert "height" in inputs_of(mast.baro.altimeter())
    mast.p.encoding["coordinates"] = None
    assert "height" not in inputs_of(through_netcdf(mast, tmp_path / "a.nc").baro.altimeter())


@pytest.mark.parametrize(
    "altitude",
    [
        {"z": labelled(9806.65, "m**2 s**-2")},
        {"x": labelled(9806.65, "J kg-1", "surface_geopotential")},
        {"x": labelled(1000, "gpm", "geopotential_height")},
    ],
)
def test_geopotential_serves_as_altitude(altitude):
    expected = tower().baro.sea_level().sea_level_pressure.item()
    ds = tower().drop_vars("alt").assign(altitude)
    for named in (None, *altitude):
        assert ds.baro.sea_level(altitude=named).sea_level_pressure == pytest.approx(expected)


@pytest.mark.parametrize(
    "attrs",
    [
        {"latitude": "-40.0", "altitude": "1000m"},
        {"Latitude": "40 °S", "site_elevation": 3280.84, "site_elevation_unit": "ft"},
        {"geospatial_lat_min": -40.0, "geospatial_lat_max": -40.0, "elevation": np.float32(1000)},
    ],
)
def test_a_position_in_global_attributes(attrs):
    ds = tower().drop_vars(["alt", "lat"]).expand_dims(time=2).assign_attrs(attrs)
    expected = tower().baro.sea_level().sea_level_pressure.item()
    np.testing.assert_allclose(ds.baro.sea_level().sea_level_pressure, expected, rtol=1e-8)
    mean = xneon.average(ds, "PA", dim="time")
    assert mean.baro.altimeter().altimeter_setting == pytest.approx(
        tower().baro.altimeter().altimeter_setting.item()
    )
    with pytest.raises(xneon.InputError, match="may be that of one site only"):
        xr.concat([ds, ds], "site").baro.sea_level()


@pytest.mark.parametrize(
    "attrs",
    [{"altitude": -9999}, {"altitude": "not defined"}, {"geospatial_vertical_min": 0}, {"alt": []}],
)
def test_attributes_that_give_no_altitude(attrs):
    with pytest.raises(xneon.InputError, match="No altitude was found"):
        tower().drop_vars("alt").assign_attrs(attrs).baro.altimeter()


def test_the_thermometers_depths_are_not_the_plates(tmp_path):
    ds = xr.Dataset(
        {
            "G": labelled([10] * 3, "W m-2"),
            "ts": labelled([[9, 8]] * 3, "degC", dims=("time", "depth")),
        },
        {
            "time": pd.date_range("2024", periods=3, freq="h"),
            "depth": labelled([0.02, 0.06], "m", dims="depth"),
        },
    )
    for each in (ds, through_netcdf(ds, tmp_path / "a.nc").isel(depth=0)):
        with pytest.raises(xneon.InputError, match="Pass depth="):
            each.shf.surface_flux(heat_capacity=2e6)


UNRELATED = {
    "sst": labelled(280, "K", "sea_surface_temperature"),
    "temp": labelled(4, "degC", long_name="water temperature"),
    "P": labelled(0.2, "mm"),
    "pressure": labelled(1013, "hPa", long_name="pressure at sea level"),
    "panel_temp": labelled(30, "degC"),
    "T_cell": labelled(31, "degC"),
    "cell_pressure": labelled(80, "kPa"),
    "height": labelled(25, "m", long_name="canopy height"),
    "battery": labelled(12.5, "V"),
    "level": labelled([850, 500], "hPa", dims="level"),
    "t": labelled([280, 255], "K", "air_temperature", dims="level"),
    "z": labelled([14e3, 55e3], "m2 s-2", "geopotential", dims="level"),
    "e": labelled(1.7, "kPa", long_name="saturation vapour pressure"),
}
CALLS = [
    lambda ds: ds.baro.sea_level(),
    lambda ds: ds.baro.at_altitude(500),
    lambda ds: ds.baro.altimeter(),
    lambda ds: ds.baro.from_sea_level(pressure="1020 hPa"),
    lambda ds: ds.tgas.convert("RH", "dew_point"),
    lambda ds: ds.tgas.convert("RH", "specific_humidity"),
    lambda ds: ds.tgas.convert("co2_dry", "mass_density"),
    lambda ds: ds.tgas.temperature_from_sonic("17 degC"),
    lambda ds: ds.tgas.air_density(),
    lambda ds: ds.tgas.to_rttov(),
]


@pytest.mark.slow
@given(
    st.sets(st.sampled_from(sorted(UNRELATED))),
    st.sets(st.sampled_from(range(len(CALLS))), max_size=4),
    st.randoms(),
)
def test_other_variables_own_results_and_order_change_nothing(others, merged, random):
    others |= {"level"} if others & {"t", "z"} else set()
    results = [CALLS[number](tower()) for number in sorted(merged)]
    ds = xr.merge(
        [tower(), *results, {name: UNRELATED[name] for name in others}], compat="override"
    )
    ds = ds[random.sample(list(ds.variables), len(ds.variables))]
    for call in CALLS:
        found, expected = call(ds), call(tower())
        xr.testing.assert_equal(found.reset_coords(drop=True), expected.reset_coords(drop=True))


def test_pressures_that_nothing_was_measured_at_are_cases_to_work_out():
    ds = tower().drop_vars("PA").assign_coords(p=labelled([900, 450], "hPa", dims="p"))
    fraction = ds.tgas.convert("RH", "wet_mole_fraction", name="x", formula="ifs").x
    assert fraction[1] == pytest.approx(2 * fraction[0].item())


def test_descriptions_tell_heights_and_levels_apart():
    described = {
        "QV10M": (0.006, "kg kg-1", "10-meter_specific_humidity"),
        "T2M": (288, "K", "2-meter_air_temperature"),
        "T10M": (287, "K", "10-meter_air_temperature"),
        "Q850": (0.004, "kg kg-1", "specific_humidity_at_850_hPa"),
        "T850": (280, "K", "air_temperature_at_850_hPa"),
        "PS": (95_000, "Pa", "surface_pressure"),
    }
    ds = xr.Dataset({k: labelled(v, u, long_name=text) for k, (v, u, text) in described.items()})
    assert humidity_of(ds, "QV10M").inputs == "QV10M PS T10M"
    assert humidity_of(ds, "Q850", pressure="850 hPa").inputs == "Q850 pressure T850"
    with pytest.raises(xneon.InputError, match="Pass pressure="):
        humidity_of(ds, "Q850")


def test_a_named_input_that_is_not_needed_crosses_nothing():
    assert inputs_of(model().tgas.convert("q", "mixing_ratio", pressure="sp")) == {"q"}


def test_a_mean_does_not_displace_its_source():
    ds = tower().assign(TA=labelled([10, 20], "degC", "air_temperature"))
    both = ds.merge(xneon.average(ds, "TA", dim="time", name="usual"))
    assert "TA" in inputs_of(both.tgas.saturation_vapor_pressure())


def test_a_scalar_level_that_came_with_another_variable_is_not_taken_in_silence():
    level = labelled(850, "hPa", "air_pressure", positive="down")
    ds = tower().assign_coords(isobaricInhPa=level)
    with pytest.raises(xneon.InputError, match="'PA', 'isobaricInhPa'"):
        co2_density(ds)
