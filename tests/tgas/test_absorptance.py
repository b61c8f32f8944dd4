"""The working equations of Zhou et al. (2021), by their own conditions. The numbers are made up."""

import GTC
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import dataset

COEFFICIENTS = {"CO2": [150, 5e3, 4.5e7, -1.3e10, 1.7e12], "H2O": [5600, 4.2e6, -2e8]}


def printed(gas, own, other, zero, span, sensitivity, kilopascals):
    """Evaluate Eq. 12 and 26 in mmol m-3, from each gas's sample power over its reference."""
    brace = 1 - (own + sensitivity * (1 - other)) * zero
    terms = enumerate(COEFFICIENTS[gas], 1)
    return kilopascals * sum(a * brace**i * (span / kilopascals) ** i for i, a in terms)


@pytest.mark.parametrize("gas", COEFFICIENTS)
def test_the_density_against_gtc(gas, cf_errors):
    own, other, p = GTC.ureal(0.08, 1e-4), GTC.ureal(0.05, 2e-4), GTC.ureal(98, 0.1)
    expected = printed(gas, 1 - own, 1 - other, 1.01, GTC.ureal(0.99, 0.002), -0.003, p)
    ds = dataset(a=(own.x, "1", own.u), b=(other.x, "1", other.u), p=(980, "hPa", 1))
    del ds.a.attrs["units"]
    ds = xneon.set_uncertainty(ds, "a", own.u)
    settings = {"zero": 1.01, "span": "0.99 +/- 0.002", "cross_sensitivity": -0.003, "other": "b"}
    result = ds.tgas.from_absorptance(
        "a", gas=gas, coefficients=COEFFICIENTS[gas], **settings, units="mmol m-3", name="x"
    )
    assert result.x.item() == pytest.approx(expected.x, rel=1e-12)
    assert result.x_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)
    assert "partial" not in result.x_uncertainty.long_name
    assert cf_errors(result) == []


def test_the_mixing_ratio_follows_by_convert_with_the_pressure_counted_once():
    ds = dataset(c=(0.08, "1"), w=(0.05, "1"), p=(98, "kPa", 0.5), t=(25, "degC", 0.2))
    for gas, name in (("CO2", "c"), ("H2O", "w")):
        options = {"gas": gas, "coefficients": COEFFICIENTS[gas], "uncertainty": "budget"}
        ds = ds.merge(ds.tgas.from_absorptance(name, **options))
    result = ds.tgas.convert("co2_molar_density", "dry_mole_fraction", name="x")
    p, t = GTC.ureal(98, 0.5), GTC.ureal(298.15, 0.2)
    co2, h2o = (printed(gas, 1 - a, 1, 1, 1, 0, p) for gas, a in (("CO2", 0.08), ("H2O", 0.05)))
    expected = co2 / 1000 / (1000 * p / (8.314462618 * t) - h2o / 1000)
    assert result.x.item() == pytest.approx(expected.x, rel=1e-12)
    assert result.x_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)


@given(
    st.sampled_from(list(COEFFICIENTS)),
    st.floats(-0.05, 0.05),
    st.floats(0.02, 0.09),
    st.floats(0.7, 1.4),
    st.floats(60, 105),
)
def test_after_the_adjustments_zero_gas_reads_0_and_span_gas_its_density(gas, dirt, more, off, p):
    ds = dataset(p=(p, "kPa"))
    known = printed(gas, 1 - more, 1, 1, off, 0, p)
    common = {"gas": gas, "coefficients": COEFFICIENTS[gas], "cross_sensitivity": 0.004}
    others = {"other_at_zero": 0.01, "other_at_span": 0.03}
    ds = ds.merge(
        ds.tgas.zero_and_span(
            dirt, dirt + more, density=f"{known} mmol m-3", **common, **others, name="k"
        )
    )
    common |= {"zero": "k_zero", "span": "k_span", "units": "mmol m-3", "name": "x"}
    assert abs(ds.tgas.from_absorptance(dirt, other=0.01, **common).x) < 1e-11
    assert ds.tgas.from_absorptance(dirt + more, other=0.03, **common).x == pytest.approx(known)


def test_the_span_gas_is_known_as_well_as_its_certificate_says(no_compute):
    ds = dataset(a0=([0.01] * 3, "1", 1e-4), a1=([0.09] * 3, "1", 1e-4), p=(98, "kPa", 0.1))
    common = {"gas": "CO2", "coefficients": COEFFICIENTS["CO2"], "uncertainty": "budget"}
    with no_compute():
        both = ds.chunk(time=2).tgas.zero_and_span(
            "a0", "a1", density="16.5 +/- 0.165 mmol m-3", **common
        )
    a0, a1, p = GTC.ureal(0.01, 1e-4), GTC.ureal(0.09, 1e-4), GTC.ureal(98, 0.1)
    zero, known = 1 / (1 - a0), GTC.ureal(16.5, 0.165)
    span = GTC.function.implicit(
        lambda g: printed("CO2", 1 - a1, 1, zero, g, 0, p) - known, 0.5, 2, 1e-14
    )
    np.testing.assert_allclose(both.co2_zero_uncertainty, zero.u, rtol=1e-9)
    np.testing.assert_allclose(both.co2_span_uncertainty, span.u, rtol=1e-9)
    reading = ds.merge(both).tgas.from_absorptance("a1", zero="co2_zero", span="co2_span", **common)
    np.testing.assert_allclose(reading.co2_molar_density_uncertainty, 0.165e-3, rtol=1e-8)


def test_a_zero_alone_and_a_span_that_cannot_be_met():
    tgas, co2 = xr.Dataset().tgas, {"gas": "CO2", "coefficients": COEFFICIENTS["CO2"]}
    assert set(tgas.zero_and_span(0.2, gas="CO2")) == {"co2_zero", "co2_zero_flag"}
    hopeless = tgas.zero_and_span(0.1, 0.1, density="16 mmol m-3", pressure="98 kPa", **co2)
    assert hopeless.co2_span.isnull() and hopeless.co2_span_flag == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coefficients": []}, "list of numbers"),
        ({"coefficients": 150}, "list of numbers"),
        ({"coefficients": [150, np.nan]}, "list of numbers"),
        ({"cross_sensitivity": 0.01}, "Pass other="),
        ({"coefficient_units": "ppm"}, "no molar density"),
        ({"pressure": None}, "No air pressure"),
    ],
)
def test_bad_input(arguments, message):
    usual = {"gas": "CO2", "coefficients": [150], "pressure": "98 kPa"}
    with pytest.raises(xneon.InputError, match=message):
        xr.Dataset().tgas.from_absorptance(0.1, **usual | arguments)
