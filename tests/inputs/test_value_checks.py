"""Fill values, valid ranges and implausible values, on every path."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.advice import message_of
from tests.datasets import dataset, flag_of, labelled, main_variable, tower
from xneon import open_dataset


def one_warning(call, match):
    with pytest.warns(xneon.InputWarning, match=match) as caught:
        result = call().compute()
    assert len(caught) == 1
    return result


def mean_of(ds, name):
    return xneon.average(ds, name, dim="time")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "reading", "units", "fill"),
    [
        *(("co2", 420, "ppm", fill) for fill in (-999.99, -99.99, -9.99, 999_999)),
        *(("TA", 20, "degC", fill) for fill in (-999.9, -6999, -7999, 9999, -99.9, 999.9, 1e15)),
        *(("x", 20, "degC", fill) for fill in (-999.9, -7999, 9999)),
        *(("x", 20, "furlong", fill) for fill in (-999, -99_999, -32_768, -2_147_483_648)),
        ("RH", 20, "%", -99),
        ("RH", 20, "%", 999),
        ("G", 20, "W m-2", -999),
        ("PA", 900, "hPa", 9999.9),
        ("ws", 2, "m/s", 99),
    ],
)
def test_a_code_that_cannot_be_a_reading_is_missing(name, reading, units, fill, dtype):
    ds = dataset(**{name: ([reading, fill, reading + 1] * 2, units)}).astype(dtype).chunk(time=3)
    mean = one_warning(lambda: mean_of(ds, name), f"'{name}' holds a fill value")
    assert (mean[name].item(), mean[f"{name}_count"].item(), flag_of(mean)) == (reading + 0.5, 4, 0)


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [
        ("G", -99, "W m-2"),
        ("x", -99.9, "W m-2"),
        ("x", 999, "W m-2"),
        ("PA", 999.9, "hPa"),
        ("PA", 99_999, "Pa"),
        ("RH", 99.9, "%"),
        ("TA", 99.9, "degF"),
        ("co2", 999, "ppm"),
        ("co2", 9999, "ppm"),
        ("x", 9999, "m"),
        ("lon", -99, "degrees_east"),
    ],
)
def test_a_code_that_can_be_a_reading_is_one(name, value, units):
    mean = mean_of(dataset(**{name: ([value], units)}), name)
    assert (mean[name].item(), flag_of(mean)) == (pytest.approx(value), 0)


@given(st.lists(st.floats(-30, 50), min_size=1, max_size=20), st.data())
def test_a_fill_value_is_as_a_gap_in_the_compiled_kernel_too(values, data):
    row = data.draw(st.integers(0, len(values) - 1))
    values = np.resize(values, data.draw(st.sampled_from([len(values), 100_001])))

    def saturation(fill):
        ds = dataset(t=(np.where(np.arange(len(values)) == row, fill, values), "degC", 0.1))
        return ds.tgas.saturation_vapor_pressure(over="water")

    xr.testing.assert_equal(one_warning(lambda: saturation(-7999), "'t'"), saturation(np.nan))


def test_a_fill_value_in_an_uncertainty():
    ds = dataset(co2_dry=([400, 410], "ppm")).assign(co2_dry_uncertainty=("time", [0.1, -9.99]))
    result = one_warning(lambda: ds.tgas.convert("co2_dry", "dry_mass_fraction", name="x"), "fill")
    assert result.x_uncertainty.isnull().values.tolist() == [False, True]


def pressures(values=(950, 1150, 300), **attrs):
    time = pd.date_range("2024-01-01", periods=len(values), freq="1min")
    return xr.Dataset({"p": labelled(values, "hPa", **attrs)}, {"time": time})


def written(path, stored, start=0, **attrs):
    """A packed pressure, with no _FillValue. None is never written."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", len(stored))
        time = file.createVariable("time", "i4", "time")
        time[:], time.units = start + np.arange(len(stored)), "minutes since 2024-01-01"
        variable = file.createVariable("p", "i2", "time")
        variable.setncatts({"units": "hPa", "scale_factor": 0.01, "add_offset": 1000.0} | attrs)
        variable.set_auto_maskandscale(False)
        for row, value in enumerate(stored):
            if value is not None:
                variable[row] = value
    return path


PATHS = {
    "altimeter": lambda ds: ds.baro.altimeter(altitude=500),
    "average": lambda ds: xneon.average(ds, "p", period="1min"),
    "screen": lambda ds: ds.baro.screen(sample_period="1min"),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": [800, 1100]},
        {"valid_min": 800.0, "valid_max": 1100.0},
        {"valid_range": "800, 1100"},
    ],
)
def test_outside_the_valid_range_is_missing(path, attrs):
    result = one_warning(
        lambda: PATHS[path](pressures(**attrs)), "'p' has values outside its valid"
    )
    assert main_variable(result).isnull().values.tolist() == [False, True, True]


OPENERS = {
    "xarray": xr.open_dataset,
    "lazily": lambda path: xr.open_dataset(path, chunks={}),
    "packed": lambda path: xr.open_dataset(path, mask_and_scale=False),
    "command": lambda path: open_dataset([path]),
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        ([-5000, None, -4000], {}),
        ([-5000, -5001, -4000], {"valid_range": np.array([-5000, -4000], "i2")}),
        ([-5000, -5001, -4000], {"valid_range": np.array([950, 960], "f4")}),
    ],
)
def test_packed_ranges_and_the_default_fill(opener, stored, attrs, tmp_path):
    with OPENERS[opener](written(tmp_path / "p.nc", stored, **attrs)) as ds:
        mean = one_warning(lambda: mean_of(ds, "p"), "'p'.*fill value")
    assert mean.p.item() == pytest.approx(955)


def test_joined_files_are_each_held_to_their_own_packing(tmp_path):
    written(tmp_path / "a.nc", [-5000, None])
    written(tmp_path / "b.nc", [None, 6000], start=2, add_offset=900.0)
    assert one_warning(lambda: mean_of(open_dataset([tmp_path]), "p"), "fill").p == pytest.approx(
        955
    )


def test_a_range_that_an_edit_has_left_behind_is_not_used(tmp_path):
    ds = pressures([950, 960], valid_range=[800, 1100])
    ds["p"] = ds.p.copy(data=ds.p.values * 100).assign_attrs(units="Pa")
    assert mean_of(ds, "p").p == 95_500
    path = written(tmp_path / "p.nc", [-5000, -4000], valid_range=np.array([-6000, 900], "i2"))
    unpacked = xr.load_dataset(path).drop_encoding()
    assert mean_of(unpacked, "p").p == pytest.approx(955)


@pytest.mark.parametrize("method", ["sea_level", "altimeter"])
@pytest.mark.parametrize(("altitude", "cause"), [(930, "looks reduced"), (-400, "too low")])
def test_a_pressure_that_cannot_be_at_its_altitude(method, altitude, cause):
    ds = tower().assign(PA=labelled([1016, 890], "hPa"), alt=labelled(altitude, "m"))
    result = one_warning(getattr(ds.baro, method), f"'PA'.*{cause}")
    assert flag_of(result) == ([1, 0] if altitude > 0 else [0, 1])
    assert main_variable(result).notnull().all()


@pytest.mark.parametrize(
    ("hectopascals", "altitude"),
    # The extremes at sea level; the Dead Sea; a winter's low at Vostok; summer on Everest.
    [(870, 0), (1084, 0), (1075, -430), (595, 3488), (340, 8849)],
)
def test_extreme_weather_is_not_flagged(hectopascals, altitude):
    assert flag_of(dataset(p=(hectopascals, "hPa")).baro.altimeter(altitude=altitude)) == 0


@pytest.mark.parametrize(
    ("variable", "value", "units", "to", "flag", "cause"),
    [
        ("vpd", 12, "kPa", "relative_humidity", 1, "look like 'hPa'"),
        ("RH", [0.45, 0.6, 0.8], "%", "dew_point", [0, 0, 0], "look like '1'"),
        ("RH", [60, 104, 160], "%", "dew_point", [0, 0, 1], "far outside 0 to 100 %"),
        ("q", 2, "%", "relative_humidity", 1, "look like 'g kg-1'"),
        ("co2_dry", 39, "% vol", "mass_density", 1, "far outside"),
        ("co2_dry", 420, "mmol/mol", "mass_density", 1, "look like 'umol mol-1'"),
        ("co2", 16, "mol m-3", "wet_mole_fraction", 1, "look like 'mmol m-3'"),
        ("co2", 8.5, "mol m-3", "wet_mole_fraction", 1, "result that is not plausible"),
    ],
)
def test_implausible_values_are_kept_and_flagged(variable, value, units, to, flag, cause):
    ds = tower().assign({variable: labelled(value, units)})
    result = one_warning(lambda: ds.tgas.convert(variable, to, over="water"), cause)
    assert flag_of(result) == flag
    assert main_variable(result).notnull().all()


def test_supersaturation_over_ice_is_ordinary():
    ds = dataset(rh=(165, "%"), t=(-60, "degC"), p=(250, "hPa"))
    assert flag_of(ds.tgas.convert("rh", "specific_humidity", over="ice")) == 0
    assert "far outside" in message_of(lambda: ds.tgas.convert("rh", "dew_point", over="water"))


def test_a_mean_and_a_reduction_flag_what_is_implausible():
    ds = tower().assign(RH=labelled([60, 160], "%"), td=labelled([5, 25], "degC"))
    assert flag_of(one_warning(lambda: mean_of(ds, "RH"), "'RH'")) == 1
    for name in ("RH", "td"):
        result = one_warning(lambda name=name: ds.baro.sea_level(humidity=name), f"'{name}'")
        assert flag_of(result) == [0, 1]


def test_a_spike_gets_no_advice_on_units():
    ds = dataset(t=([20, 21, 22, 110], "degC"))
    assert "look like" not in message_of(lambda: mean_of(ds, "t"))


def test_a_valid_range_vouches_for_a_code_that_is_plausible():
    ds = xr.Dataset({"td": labelled([-99, -9999], "degC", valid_min=-1e15)})
    assert one_warning(lambda: mean_of(ds, "td"), "'td'").td == -99
