"""A plain plate's own errors, and Philip's correction."""

import math

import numpy as np
import pytest
import xarray as xr
from GTC import ureal

import xneon
from tests.datasets import dataset, series
from tests.shf.test_surface import CAPACITY, wave
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

FLUX, ROOT_3 = "soil_heat_flux", math.sqrt(3)
HFT3 = {"thickness": "3.93 mm", "diameter": "38.56 mm", "conductivity": 1.22}
HFT3["calibration_conductivity"] = 0.906


def philip(conductivity):
    """Return Philip's factor for the HFT3 in a medium of some conductivity."""
    return 1 / (1 - 1.92 * 3.93 / 38.56 * (1 - conductivity / 1.22))


def plain(method="screen", uncertainty="expanded", **fields):
    """Screen or process two minutes of a plain plate that reads -50 W m-2."""
    raw = series(12, "10s", voltage=(-3.0, "mV"))
    options = {"period": "1min"} if method == "process" else {}
    plate = xneon.Plate(60e-6, **fields)
    return getattr(raw.shf, method)(plate, heater=False, uncertainty=uncertainty, **options)


@pytest.mark.parametrize("method", ["screen", "process"])
def test_a_plain_plate_has_the_documents_two_bounds(method):
    expected = -50 * (1 + ureal(0, 0.015) + ureal(0, 0.16 / ROOT_3) + ureal(0, 0.05 / ROOT_3))
    np.testing.assert_allclose(plain(method)[f"{FLUX}_uncertainty"], expected.u, rtol=1e-9)
    without = plain(method, deflection_error=0, temperature_error="0 %")
    np.testing.assert_allclose(without[f"{FLUX}_uncertainty"], 50 * 0.015)


@pytest.mark.parametrize("plate", ["HFT3", "hft-3", HFT3, xneon.Plate(**HFT3)])
def test_the_hft3s_factors(plate):
    ds = dataset(G=(100 * np.array([1.0935, 0.9844, 0.8440]), "W m-2"), k=([0.4, 1, 2], "W/m/K"))
    result = ds.shf.correct_deflection("G", conductivity="k", plate=plate)
    np.testing.assert_allclose(result[FLUX], 100, atol=0.006)


@pytest.mark.parametrize("made", ["total", "budget", "mean of totals", "data sheet"])
def test_the_conductivitys_uncertainty_replaces_the_bound(made, cf_errors, no_compute):
    ds = plain(uncertainty="budget" if made == "budget" else "expanded")
    if made == "mean of totals":
        ds = xneon.average(ds, FLUX, period="1min")
    elif made == "data sheet":
        ds = xneon.set_uncertainty(series(3, G=(-50, "W m-2")), "G", sensor="HFP01")
    with no_compute():
        result = ds.chunk(time=2).shf.correct_deflection(
            conductivity="1.5 +/- 0.2 W m-1 K-1", plate="HFT3"
        )
    reading = -50 * (1 + ureal(0, 0.015) + ureal(0, 0.05 / ROOT_3))
    expected = reading * philip(0.906) / philip(ureal(1.5, 0.2))
    np.testing.assert_allclose(result[FLUX], expected.x, rtol=1e-12)
    np.testing.assert_allclose(result[f"{FLUX}_uncertainty"], expected.u, rtol=1e-9)
    assert cf_errors(result) == []


@pytest.mark.parametrize(
    "attrs", [{"positive": "up"}, {"standard_name": "upward_heat_flux_in_soil"}, {}]
)
def test_the_result_keeps_its_sign_and_is_preferred_to_its_source(attrs):
    ds = wave()
    expected = ds.shf.surface_flux(heat_capacity=CAPACITY).surface_soil_heat_flux
    read = ds[FLUX] * philip(2) / philip(0.906) * (-1 if attrs else 1)
    ds = ds.drop_vars(FLUX).assign(G=read.assign_attrs(units="W m-2", **attrs))
    ds = ds.merge(ds.shf.correct_deflection(conductivity=2, plate="HFT3", name="corrected"))
    found = ds.shf.surface_flux(heat_capacity=CAPACITY).surface_soil_heat_flux
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_plates_of_two_shapes():
    thickness = xr.DataArray([3.93e-3, 1e-4], {"plate": ["thick", "foil"]})
    ds = dataset(G=(100, "W m-2"))
    result = ds.shf.correct_deflection(conductivity=2, plate=HFT3 | {"thickness": thickness})
    assert result[FLUX].sel(plate="thick") == pytest.approx(100 / 0.844, rel=1e-4)
    assert result[FLUX].sel(plate="foil") == pytest.approx(100, rel=0.005)


def test_a_second_correction_gets_a_warning():
    once = plain().shf.correct_deflection(conductivity=2, plate="HFT3")
    for ds in (once, simulate_plate(1).shf.process(FACTORY_PLATE)):
        with pytest.warns(xneon.InputWarning, match="taken out twice"):
            ds.shf.correct_deflection(conductivity=2, plate="HFT3")


def test_bad_input():
    for plate in (None, "HFP02", xneon.Plate(60e-6)):
        with pytest.raises(xneon.InputError, match=r"thickness, diameter.*'HFT3'"):
            plain().shf.correct_deflection(conductivity=1, plate=plate)
    with pytest.raises(xneon.InputError, match="No thermal conductivity"):
        plain().shf.correct_deflection(plate="HFT3")
    with pytest.raises(xneon.InputError, match=r"Write 3\.93 mm"):
        xneon.Plate(thickness=3.93)
    with pytest.raises(xneon.InputError, match="with a sensitivity"):
        series(3, voltage=(1, "mV")).shf.screen(xneon.Plate(**HFT3), heater=False)
