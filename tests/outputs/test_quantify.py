"""``quantify``: what pint makes of the result, and that xneon still reads it the same."""

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset, network


@pytest.mark.parametrize(
    ("text", "target", "expected"),
    [
        ("deg C", "K", 293.15),
        ("C", "K", 293.15),
        ("F", "degC", -20 / 3),
        ("mb", "Pa", 2000),
        ("1.e-6", "ppm", 20),
        ("ppb", "ppm", 0.02),
        ("[µmol+1mol_d-1]", "ppm", 20),
        ("m/S", "km/h", 72),
        ("MJ/m^3/degC", "J/m**3/K", 2e7),
    ],
)
def test_spellings(text, target, expected):
    assert xneon.quantify(dataset(x=(20, text))).x.data.m_as(target) == pytest.approx(expected)


@pytest.mark.parametrize("units", ["degC", "K"])
def test_uncertainties_and_spreads_are_differences(units):
    ds = dataset(t=(20, units, 0.2), t_std=(0.2, units), sigma=(0.2, units), t_min=(0.2, "degC"))
    ds.t_min.attrs["long_name"] = "lowest temperature, with an uncertainty of 0.2 K"
    ds["u"] = ds.t.assign_attrs(ancillary_variables="sigma")
    kelvin = xneon.quantify(ds.assign(t_accuracy=0.2)).pint.to("K").pint.dequantify()
    for name in ("t_uncertainty", "t_std", "sigma", "t_accuracy"):
        assert kelvin[name].item() == pytest.approx(0.2)
    assert kelvin.t_min.item() == pytest.approx(273.35)


def test_what_it_cannot_read_stays_as_it_is():
    ds = (
        network().assign(ec=((), 1.0, {"units": "arb"})).assign_coords(z=("z", [2], {"units": "m"}))
    )
    before = ds.copy(deep=True)
    result = xneon.quantify(ds)
    xr.testing.assert_identical(ds, before)
    assert (result.ec.attrs, result.sel(z=2).z.units) == ({"units": "arb"}, "m")
    with pytest.warns(xneon.InputWarning, match="water in 'ppt'"):
        assert xneon.quantify(dataset(h2o=(9, "ppt"))).h2o.units == "ppt"


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [("co2", 400, "umol mol_d-1"), ("co2_dry", 6e-4, "kg/kg"), ("co2_dry", 4e5, "ppb")],
)
def test_a_ratio_still_knows_its_basis(name, value, units):
    ds = dataset(**{name: (value, units)})
    expected = ds.tgas.convert(name, "dry_mole_fraction", name="x").x.item()
    ours = xneon.quantify(ds).tgas.convert(name, "dry_mole_fraction", name="x").x
    assert ours.data.m_as("") == pytest.approx(expected)


def test_a_lazy_variable_without_units_does_not_gain_any():
    ds = xneon.quantify(dataset(t=([20], "degC")).assign(rh=("time", [0.5])).chunk())
    with pytest.raises(xneon.InputError, match="'rh' has no units"):
        ds.tgas.convert("rh", "dew_point")


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_real_file_gives_the_same_result(data, chunks, no_compute):
    with xr.open_dataset(next(data.glob("stations/gucmet*")), chunks=chunks) as ds:
        with no_compute():
            result = xneon.quantify(xneon.quantify(ds)).baro.sea_level().sea_level_pressure
        expected = ds.baro.sea_level().sea_level_pressure
        np.testing.assert_allclose(result.compute().data.m_as("kPa"), expected, rtol=1e-12)
