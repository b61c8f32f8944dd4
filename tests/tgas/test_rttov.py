"""The RTTOV note's equations, computed here with its own constants."""

import math

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset

R, M_DRY, M_H2O, M_O3 = 8.3144598, 28.9644, 18.01528, 47.9982
Q, P_HPA, T = (
    np.array([0.015, 0.002, 3e-6]),
    np.array([1000.0, 600.0, 50.0]),
    np.array([298.0, 265.0, 215.0]),
)
X = np.array([5e-8, 1e-7, 4e-6])
DENSITY = 100 * P_HPA / (R / M_DRY * (1 + (M_DRY / M_H2O - 1) * Q) * T)  # g m-3
TABLE_1 = {
    "INSO": 2.37e-5,
    "WASO": 1.34e-9,
    "SOOT": 5.99e-11,
    "SSAM": 8.02e-7,
    "SSCM": 2.24e-4,
    "MINM": 2.78e-8,
    "MIAM": 5.53e-6,
    "MICM": 3.24e-4,
    "MITR": 1.59e-5,
    "SUSO": 2.28e-8,
    "VOLA": 3.9258e-5,
    "VAPO": 1.3431e-5,
    "ASDU": 1.473e-6,
}


def profile(name="x"):
    """Make a profile of air that holds a mass fraction called ``name``."""
    return dataset(q=(Q, "kg/kg"), p=(P_HPA, "hPa"), t=(T, "K"), **{name: (X, "kg/kg", 1e-9)})


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_equations_7_and_8():
    ds = profile("o3")
    dry = ds.tgas.convert("o3", "dry_mass_fraction", source="wet_mass_fraction", name="r").r
    assert_close(dry, X / (1 - Q))
    wet = ds.tgas.convert("o3", "wet_mass_fraction", source="dry_mass_fraction", name="r").r
    assert_close(wet, X / (1 + Q / (1 - Q)))


def test_equations_12_and_14_in_all_three_units():
    ds = profile("o3")
    sources = {"o3": "wet_mass_fraction"}
    dry = ds.tgas.to_rttov(sources=sources)
    assert_close(dry.o3, 1e6 * X / (1 - Q) * M_DRY / M_O3)
    assert_close(dry.h2o, 1e6 * Q / (1 - Q) * M_DRY / M_H2O)
    moist = ds.tgas.to_rttov("ppmv_moist", sources=sources, prefix="rttov_")
    assert_close(dry.o3, moist.rttov_o3 / (1 - 1e-6 * moist.rttov_h2o))
    back = moist.tgas.to_rttov("kg_per_kg")
    np.testing.assert_allclose([back.o3, back.h2o], [X, Q], rtol=1e-12)
    np.testing.assert_allclose(back.o3_uncertainty, 1e-9, rtol=1e-12)


def test_sources_also_say_what_the_humidity_is():
    ds = dataset(h2o_vmr=(0.02, "1", 0.001), co2_vmr=(4e-4, "1"))
    sources = dict.fromkeys(("h2o_vmr", "co2_vmr"), "wet_mole_fraction")
    result = ds.tgas.to_rttov(sources=sources)
    assert result.co2.item() == pytest.approx(400 / 0.98)
    assert result.co2_uncertainty.item() == pytest.approx(400 / 0.98**2 * 0.001)


def test_equation_15_and_its_inverse():
    ds = profile()
    content = ds.tgas.cloud_water_content("x")
    assert_close(content.x_content, X * DENSITY)
    assert_close(content.x_content_uncertainty, 1e-9 * DENSITY)
    back = ds.merge(content).tgas.cloud_mass_fraction("x_content")
    np.testing.assert_allclose(back.x_mass_fraction, X, rtol=1e-13)


@pytest.mark.parametrize(("number", "name"), list(enumerate(TABLE_1, start=1)))
def test_equation_19_and_its_inverse(number, name):
    ds = profile()
    result = ds.tgas.aerosol_number_concentration("x", name.lower())
    assert_close(result.x_number_concentration, X * DENSITY / TABLE_1[name])
    back = ds.merge(result).tgas.aerosol_mass_fraction("x_number_concentration", number)
    np.testing.assert_allclose(back.x_mass_fraction, X, rtol=1e-13)


def test_along_a_dimension_of_types(no_compute):
    ds = profile().assign_coords(kind=["SOOT", "VAPO"])
    with no_compute():
        result = ds.chunk(time=2).tgas.aerosol_number_concentration("x", "kind", name="n").n
    assert_close(result, np.outer(X * DENSITY, [1 / 5.99e-11, 1 / 1.3431e-5]))
    assert result.kind.values.tolist() == ["SOOT", "VAPO"]
    xr.testing.assert_equal(ds.tgas.aerosol_number_concentration("x", ds.kind, name="n").n, result)


def test_factors_from_size_distributions():
    vapo = xneon.Aerosol.log_normal(0.610482, 1.85, 2.6)
    assert vapo.factor == pytest.approx(1.3431e-5, rel=1e-3)
    # The table's VOLA is 1000 times what its distribution gives, and ASDU is 0.4 % off.
    vola = xneon.Aerosol.modified_gamma(0.0156, 1, 0.5, 2.6, a=5461)
    assert vola.factor == pytest.approx(3.9258e-8, rel=0.01)
    asdu = xneon.Aerosol.mixture([(0.862, "MINM"), (0.136, "MIAM"), (0.217e-2, 8)])
    assert asdu.factor == pytest.approx(1.479e-6, rel=1e-3)
    assert_close(
        profile().tgas.aerosol_number_concentration("x", vapo, name="n").n,
        X * DENSITY / vapo.factor,
    )


@pytest.mark.parametrize("sigma", [1.001, 1.2, 2.0])
def test_untruncated_distributions_have_their_analytic_moments(sigma):
    wide = {"min_radius": 1e-7, "max_radius": 1e4}
    sphere = 4 / 3 * math.pi * 1e-6
    mode = xneon.Aerosol.log_normal(0.1, sigma, 1.0, **wide)
    assert mode.factor == pytest.approx(
        sphere * 0.1**3 * math.exp(4.5 * math.log(sigma) ** 2), rel=1e-7
    )
    gamma = xneon.Aerosol.modified_gamma(0.1, sigma, 1, 1.0, **wide)
    moment = (sigma + 1) * (sigma + 2) * (sigma + 3) * (0.1 / sigma) ** 3
    assert gamma.factor == pytest.approx(sphere * moment, rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: profile().tgas.aerosol_number_concentration("x", "SOT"), "Did you mean 'SOOT'"),
        (lambda: profile().tgas.aerosol_number_concentration("x", 0), "numbered 1 to 13"),
        (lambda: profile().tgas.cloud_water_content("t"), "no unit of mass fraction"),
        (lambda: profile().tgas.to_rttov("ppmv"), "Did you mean"),
        (lambda: dataset(p=(9e4, "Pa")).tgas.to_rttov(), "No gas"),
        (lambda: xneon.Aerosol.log_normal(0.6, 1.85, 2600), "g cm-3"),
        (lambda: xneon.Aerosol.log_normal(6e-7, 1.85, 2.6), "in um"),
        (lambda: xneon.Aerosol.mixture([(86, "MINM"), (14, "MIAM")]), "add up to 100"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xneon.InputError, match=message):
        call()


def test_the_advice_on_a_tie_settles_it_and_a_warning_comes_once():
    ds = dataset(
        co2_dry=(400, "ppm"), co2_dry_2=(410, "ppm"), rh=(50, "%"), t=(-5, "degC"), p=(90, "kPa")
    )
    with pytest.raises(xneon.InputError, match=r"sources={'co2_dry': 'dry_mole_fraction'}"):
        ds.tgas.to_rttov()
    with pytest.warns(xneon.InputWarning, match="below freezing") as caught:
        result = ds.tgas.to_rttov("ppmv_moist", sources={"co2_dry": "dry_mole_fraction"})
    assert len(caught) == 1
    assert result.co2.item() == pytest.approx(400 * (1 - 1e-6 * result.h2o.item()))


@pytest.mark.parametrize(("number", "name"), [(0, "ppmv_dry"), (1, "kg_per_kg"), (2, "ppmv_moist")])
def test_rttovs_own_numbers_for_the_units(number, name, tmp_path):
    """As in its module rttov_const."""
    ds, sources = profile("o3"), {"o3": "wet_mass_fraction"}
    result = ds.tgas.to_rttov(np.int32(number), sources=sources)
    xr.testing.assert_identical(result, ds.tgas.to_rttov(name, sources=sources))
    result.to_netcdf(tmp_path / "profile.nc")
    stored = xr.load_dataset(tmp_path / "profile.nc")
    assert stored.gas_units == stored.o3.gas_units == stored.h2o.gas_units == number


@pytest.mark.parametrize("wrong", [3, -1, True, 1.5, None])
def test_another_number_is_refused(wrong):
    with pytest.raises(xneon.InputError, match="1 or 'kg_per_kg'"):
        profile().tgas.to_rttov(wrong)
