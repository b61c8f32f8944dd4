"""The reference formulas, each formula's range, and the phase that follows from a frost point."""

import warnings

import GTC
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import dataset

REFERENCES = ["murphy2005", "hardy1998"]
# Murphy and Koop (2005), Table C1, in K and Pa.
TABLE_C1 = {
    "ice": {150: "6.106e-06", 180: "0.0053975", 210: "0.70202", 240: "27.272"}
    | {273.15: "611.154", 273.16: "611.657"},
    "water": {150: "1.562e-05", 180: "0.011239", 210: "1.2335", 240: "37.667"}
    | {273.15: "611.213", 273.16: "611.657", 300: "3536.8"},
}
HARDY = (-2.8365744e3, -6.028076559e3, 1.954263612e1, -2.737830188e-2, 1.6261698e-5)
HARDY += (7.0229056e-10, -1.8680009e-13)


def over_water(formula, t):
    """Evaluate a reference formula over water as it is printed, for GTC's numbers."""
    if formula == "hardy1998":
        return GTC.exp(sum(g * t ** (i - 2) for i, g in enumerate(HARDY)) + 2.7150305 * GTC.log(t))
    blended = 53.878 - 1331.22 / t - 9.44523 * GTC.log(t) + 0.014025 * t
    plain = 54.842763 - 6763.22 / t - 4.210 * GTC.log(t) + 0.000367 * t
    return GTC.exp(plain + GTC.tanh(0.0415 * (t - 218.8)) * blended)


def saturation(kelvin, formula, over):
    """Return xneon's saturation vapour pressure, in Pa."""
    ds = dataset(t=(kelvin, "K"))
    return ds.tgas.saturation_vapor_pressure(formula=formula, over=over).saturation_vapor_pressure


@pytest.mark.parametrize("over", TABLE_C1)
def test_murphy_and_koops_table(over):
    for kelvin, printed in TABLE_C1[over].items():
        digits = len(printed.partition("e")[0].replace(".", "").lstrip("0"))
        assert f"{saturation(kelvin, 'murphy2005', over).item():.{digits}g}" == printed


def test_hardy_meets_the_triple_point_the_boiling_point_and_murphys_ice():
    for over in ("water", "ice"):
        assert saturation(273.16, "hardy1998", over).item() == pytest.approx(611.657, abs=1e-3)
    boiling = dataset(e=(101_325, "Pa")).tgas.saturation_temperature("e", formula="hardy1998")
    assert boiling.saturation_temperature.item() == pytest.approx(373.124, abs=2e-3)
    cold = np.arange(180.0, 273)
    np.testing.assert_allclose(*(saturation(cold, name, "ice") for name in REFERENCES), rtol=3e-3)


@given(st.floats(175, 340), st.sampled_from(REFERENCES), st.sampled_from(["water", "ice", "auto"]))
def test_the_inverse_is_exact(kelvin, formula, over):
    kelvin += abs(kelvin - 273.15) < 0.02
    ds = saturation(kelvin, formula, over).to_dataset(name="e")
    back = ds.tgas.saturation_temperature("e", formula=formula, over=over)
    assert back.saturation_temperature.item() == pytest.approx(kelvin, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("formula", REFERENCES)
@pytest.mark.parametrize("kelvin", [200.0, 300.0])
def test_a_dew_points_uncertainty_against_gtc(formula, kelvin, both_paths):
    ds = dataset(t=([kelvin] * 9, "K", 0.3), rh=([40.0] * 9, "%", 2))
    vapor = GTC.ureal(0.4, 0.02) * over_water(formula, GTC.ureal(kelvin, 0.3))
    dew = GTC.function.implicit(
        lambda t: GTC.log(over_water(formula, t) / vapor), kelvin - 30, kelvin, 1e-13
    )
    options = {"formula": formula, "over": "water"}
    for result in both_paths(lambda: ds.tgas.convert("rh", "dew_point", **options)):
        np.testing.assert_allclose(result.dew_point, dew.x, rtol=1e-12)
        np.testing.assert_allclose(result.dew_point_uncertainty, dew.u, rtol=1e-9)
        assert "assumed_pressure" not in result.dew_point.attrs


def warns(call):
    """Tell whether a call warns that a formula is used outside its range."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return any("outside the range of" in str(each.message) for each in caught)


@pytest.mark.parametrize("formula", ["buck1981", "sonntag1990", "alduchov1996", "ifs"])
@pytest.mark.parametrize("over", ["water", "ice"])
def test_a_formula_warns_just_where_its_error_passes_one_percent(formula, over):
    kelvin = np.arange(-110.25, 0 if over == "ice" else 77, 3) + 273.15
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ratio = saturation(kelvin, formula, over) / saturation(kelvin, "murphy2005", over)
    # The enhancement factor is no error: both formulas are right at 0 degC.
    ratio = ratio * saturation(273.15, "murphy2005", over) / saturation(273.15, formula, over)
    # Far out, an error can change its sign and so pass through 0.
    errors, cold = abs(ratio.values - 1), kelvin < 273
    errors[cold] = np.maximum.accumulate(errors[cold][::-1])[::-1]
    for t, error in zip(kelvin, errors, strict=True):
        if abs(error - 0.01) > 6e-4:
            assert warns(lambda t=t: saturation(t, formula, over)) == (error > 0.01), t


def test_only_a_result_that_the_error_reaches_gets_the_warning():
    ds = dataset(t=(-45, "degC"), rh=(70, "%"), p=(70, "kPa"), co2_dry=(420, "ppm"))
    tgas, water = ds.tgas, {"over": "water"}
    with pytest.warns(xneon.InputWarning, match="below -30.7 degC.*buck1981.*'murphy2005'"):
        tgas.convert("rh", "specific_humidity", **water)
    tgas.convert("rh", "specific_humidity", saturation_pressure="11 Pa", **water)
    tgas.convert("rh", "wet_bulb_temperature", **water)
    tgas.convert("co2_dry", "mass_density", **water)
    tgas.air_density(**water)
    ds.baro.sea_level(altitude=3000, latitude=-80, **water)
    assert not warns(lambda: ds.assign(rh=ds.rh * np.nan).tgas.convert("rh", "dew_point", **water))
    with pytest.warns(xneon.InputWarning, match="below -100 degC.*Pass formula='murphy2005'\\."):
        saturation(160, "hardy1998", "water")


def test_the_sonde_below_minus_40(data):
    ds = xr.load_dataset(next((data / "stations").glob("bnfsonde*")))
    options = {"over": "water", "units": "degC"}
    cold = ds.dp < -40
    hardy = ds.tgas.convert("rh", "dew_point", formula="hardy1998", **options).dew_point
    assert abs(hardy - ds.dp)[cold].max() < 0.15
    with pytest.warns(xneon.InputWarning, match="hardy1998"):
        default = ds.tgas.convert("rh", "dew_point", **options).dew_point
    assert (default - ds.dp)[cold].median() == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("phase", ["auto", "ice"])
@pytest.mark.parametrize("to", ["relative_humidity", "vapor_pressure_deficit"])
def test_a_frost_point_does_not_settle_the_phase_of_a_relative_humidity(phase, to):
    ds = dataset(t=(-20, "degC"), td=(-22, "degC"))
    ds.td.attrs["saturation_phase"] = phase
    vapor = ds.drop_vars("td").merge(ds.tgas.convert("td", "vapor_pressure"))
    for held, name in ((ds, "td"), (vapor, "vapor_pressure")):
        with pytest.warns(xneon.InputWarning, match='frost point.*over="water"'):
            over_ice = held.tgas.convert(name, to)[to]
        assert over_ice.item() == held.tgas.convert(name, to, over="auto")[to].item()
        humidity = held.tgas.convert(name, "relative_humidity", over="water").relative_humidity
        assert humidity.item() == pytest.approx(68, abs=0.5)
    thawed = ds.assign(t=ds.t.copy(data=10.0))
    assert thawed.tgas.convert("td", to)[to] == thawed.tgas.convert("td", to, over="water")[to]
    assert vapor.tgas.convert("vapor_pressure", "dew_point").dew_point.saturation_phase == phase
