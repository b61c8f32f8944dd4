"""The psychrometer, and the deficit between a leaf and the air."""

import GTC
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import dataset, labelled, tower
from tests.tgas.reference import saturation

WET_BULB, DEFICIT = "wet_bulb_temperature", "vapor_pressure_deficit"


def psychrometer(bulb, t, p):
    """Return the vapour pressure by WMO-No. 8, Annex 4.B, for GTC's numbers in SI."""
    celsius = bulb - 273.15
    coefficient = 5.75e-4 if GTC.value(celsius) < 0 else 6.53e-4 * (1 + 0.000944 * celsius)
    return saturation(bulb, p) - coefficient * p * (t - bulb)


@pytest.mark.slow
@pytest.mark.parametrize(("kelvin", "depression"), [(303.0, 9.0), (262.0, 1.0), (275.0, 4.0)])
def test_both_ways_against_gtc(kelvin, depression, both_paths):
    t, p, bulb = GTC.ureal(kelvin, 0.2), GTC.ureal(9e4, 100), GTC.ureal(kelvin - depression, 0.1)
    air = {"t": ([t.x] * 9, "K", t.u), "p": (p.x, "Pa", p.u)}
    expected = psychrometer(bulb, t, p)
    ds = dataset(**air, twet=(bulb.x, "K", bulb.u))
    result = ds.tgas.convert("twet", "vapor_pressure", over="auto")
    np.testing.assert_allclose(result.vapor_pressure, expected.x, rtol=1e-12)
    np.testing.assert_allclose(result.vapor_pressure_uncertainty, expected.u, rtol=1e-9)

    e, ds = GTC.ureal(expected.x, 5), dataset(**air, e=(expected.x, "Pa", 5))
    root = GTC.function.implicit(lambda x: psychrometer(x, t, p) - e, bulb.x - 1, bulb.x + 1, 1e-13)
    for result in both_paths(lambda: ds.tgas.convert("e", WET_BULB, over="auto")):
        np.testing.assert_allclose(result[WET_BULB], bulb.x, rtol=1e-12)
        np.testing.assert_allclose(result[f"{WET_BULB}_uncertainty"], root.u, rtol=1e-9)


@given(
    st.floats(-30, 60),
    st.floats(0.5, 100),
    st.floats(30, 108),
    st.sampled_from(["buck1981", "murphy2005"]),
)
def test_there_and_back_in_any_air(t, rh, p, formula):
    ds, options = dataset(t=(t + 1, "degC"), p=(p, "kPa")), {"over": "water", "formula": formula}
    ds = ds.merge(ds.tgas.convert(f"{rh} %", WET_BULB, **options))
    assert ds[WET_BULB] <= t + 274.15 + 1e-9
    if ds[WET_BULB] > 243:
        back = ds.tgas.convert(WET_BULB, "relative_humidity", **options).relative_humidity
        assert back.item() == pytest.approx(rh, abs=1e-9)


def test_noaas_wet_bulbs(data):
    ds = xneon.open_dataset(data / "field/text/LCD_USW00014939_2023.csv")
    ours = ds.tgas.convert("HourlyDewPointTemperature", WET_BULB, over="water", units="degC")
    difference = (ours[WET_BULB] - ds.HourlyWetBulbTemperature).compute()
    assert difference.count() == 1940
    assert abs(difference).max() < 0.3
    assert ds.HourlyWetBulbTemperature.saturation_phase == "water"


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("x", {"standard_name": WET_BULB}),
        ("x", {"long_name": "Wet bulb temperature"}),
        *((name, {}) for name in ("wet_bulb", "Twet_Avg", "WetBulb_C", "T_wb_2m")),
    ],
)
def test_a_wet_bulb_is_read_as_one_but_never_displaces_another_humidity(name, attrs):
    ds = tower().assign({name: labelled(10, "degC", **attrs)})
    vapor = f"{psychrometer(283.15, 288.15, 9e4)} Pa"
    expected = ds.baro.sea_level(humidity=vapor).sea_level_pressure.item()
    assert ds.baro.sea_level(humidity=name).sea_level_pressure.item() == pytest.approx(expected)
    assert "RH" in ds.baro.sea_level().sea_level_pressure.inputs
    assert "RH" in ds.tgas.air_density().air_density.inputs
    if name != "WetBulb_C":
        assert name in ds.drop_vars("RH").baro.sea_level().sea_level_pressure.inputs


def test_an_impossible_or_frozen_bulb():
    ds = dataset(t=([20, 20, 2], "degC"), twet=([30, 15, -1], "degC"), p=(100, "kPa"))
    with pytest.warns(xneon.InputWarning, match="far outside 0 to 100"):
        result = ds.tgas.convert("twet", "relative_humidity", over="water")
    assert result.relative_humidity_flag.values.tolist() == [1, 0, 0]
    with pytest.warns(xneon.InputWarning, match="water or ice"):
        ds.isel(time=2).tgas.convert("twet", "vapor_pressure")
    with pytest.raises(xneon.InputError, match="wet-bulb temperature cannot be over the mixed"):
        ds.tgas.convert("twet", "dew_point", over="mixed")


def test_the_leaf_to_air_deficit_against_gtc(cf_errors):
    t, leaf, rh = GTC.ureal(293.15, 0.2), GTC.ureal(296.15, 0.5), GTC.ureal(0.6, 0.02)
    ds = dataset(t=(20, "degC", 0.2), t_leaf=(23, "degC", 0.5), rh=(60, "%", 2), p=(90, "kPa"))
    expected = saturation(leaf, 9e4) - rh * saturation(t, 9e4)
    result = ds.tgas.convert("rh", DEFICIT, surface_temperature="t_leaf")
    assert result[DEFICIT].item() == pytest.approx(expected.x, rel=1e-12)
    assert result[f"{DEFICIT}_uncertainty"].item() == pytest.approx(expected.u, rel=1e-9)
    assert cf_errors(result) == []
    of_air = ds.merge(ds.tgas.convert("rh", DEFICIT, name="vpd"))
    again = of_air.tgas.convert("vpd", DEFICIT, surface_temperature="t_leaf")
    assert again[DEFICIT].item() == pytest.approx(expected.x, rel=1e-12)


def test_a_leafs_deficit_needs_no_air_temperature_and_may_be_negative():
    ds = dataset(td=(15, "degC"), p=(90, "kPa"))
    result = ds.tgas.convert("td", DEFICIT, surface_temperature="10 degC")
    assert result[DEFICIT].item() == pytest.approx(
        saturation(283.15, 9e4) - saturation(288.15, 9e4)
    )
    assert result[f"{DEFICIT}_flag"] == 0
    with pytest.raises(xneon.InputError, match="surface_temperature= is for"):
        ds.tgas.convert("td", "vapor_pressure", surface_temperature="10 degC")


def test_a_leafs_deficit_is_never_taken_for_the_airs():
    ds = tower().merge(tower().tgas.convert("RH", DEFICIT, surface_temperature="25 degC"))
    with pytest.raises(xneon.InputError, match="No humidity was found"):
        ds.drop_vars("RH").tgas.air_density()
    with pytest.raises(xneon.InputError):
        ds.tgas.convert(DEFICIT, "relative_humidity")
    with pytest.warns(xneon.InputWarning, match="surface-to-air"):
        ds.tgas.air_density(humidity=DEFICIT)
