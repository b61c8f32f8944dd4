"""The user's own equations."""

import math
from functools import partial

import numpy as np
import pint
import pytest
import scipy.special
import xarray as xr

import xneon
from tests.datasets import dataset, network, series, through_netcdf
from xneon.uncertainty import _engine, _kernel, _plan


def derive(ds, function, units="1", **options):
    return xneon.derive(ds, function, name="y", units=units, **options)


def soil_and_air():
    return dataset(ta=([12, 14], "degC", 0.3), ts=([290.15, 285.15], "K", 0.4))


def test_the_result_is_like_any_other(cf_errors, no_compute, tmp_path):
    ds = network().assign(t_flag=lambda ds: (ds.t > 20).astype("int8"))

    def theta(t, p):
        return t * (1e5 / p) ** 0.2857

    options = {"standard_name": "air_potential_temperature", "uncertainty": "budget"}
    result = derive(ds, theta, "K", **options)
    np.testing.assert_allclose(result.y, (ds.t + 273.15) * (100 / ds.p) ** 0.2857)
    np.testing.assert_array_equal(result.y_flag, ds.t > 20)
    assert result.y_source.values.tolist() == ["t", "p"]
    assert {"y_degrees_of_freedom", "y_coverage_factor", "y_expanded_uncertainty"} < set(result)
    assert (result.y.inputs, cf_errors(result)) == ("t p", [])
    with no_compute():
        lazy = derive(ds.chunk(time=10), theta, "K", **options)
    xr.testing.assert_identical(through_netcdf(lazy, tmp_path / "y.nc").y_budget, result.y_budget)
    quantified = derive(xneon.quantify(ds), theta, "K")
    np.testing.assert_allclose(quantified.y.data.m_as("K"), result.y)


def test_inputs_and_results_are_in_si():
    ds = dataset(rh=(60, "%", 2), co2=(420, "ppm"), direction=(30, "degree", 2), speed=(36, "km/h"))
    assert derive(ds, lambda rh, co2: rh * co2, "ppb").y == pytest.approx(252_000)
    east = derive(ds, lambda direction, speed: speed * np.sin(direction), "m s-1")
    assert east.y == pytest.approx(5)
    assert east.y_uncertainty == pytest.approx(10 * math.cos(math.radians(30)) * math.radians(2))
    turned = derive(ds, lambda direction: (direction - np.pi) % (2 * np.pi), "degree")
    assert (turned.y, turned.y_uncertainty) == (pytest.approx(210), pytest.approx(2))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda ta, ts: ts - ta, [5, -2]),
        (lambda ta, ts: abs(ts - ta) / 2, [2.5, 1]),
        (lambda ta, ts: (ts + ta) / 2, [14.5, 13]),
        (lambda ta, ts: np.maximum(ta, ts), [17, 14]),
        (lambda ta, ts: np.where(ta > 100, ts - ta, 0), [5, -2]),
        (lambda ta, ts: np.where(ta < 289, ta, ts - ta), [12, 14]),
        (lambda ta: (ta**4) ** 0.25, [12, 14]),
    ],
)
def test_a_difference_of_temperatures_has_no_zero_point(function, expected):
    np.testing.assert_allclose(derive(soil_and_air(), function, "degC").y, expected)
    in_kelvin = derive(soil_and_air(), function, "K")
    mean = xneon.average(in_kelvin, "y", dim="time", units="degC")
    assert mean.y == pytest.approx(np.mean(expected))


def test_a_difference_as_an_input():
    ds = derive(soil_and_air(), lambda ta, ts: ts - ta, "degC")
    np.testing.assert_allclose(derive(ds, lambda y: 2 * y, "degF").y, [18, -7.2])
    np.testing.assert_allclose(derive(ds, lambda y: y + 273.15, "degC").y, [5, -2])


def test_a_correction_is_written_in_kelvins():
    def corrected(text):
        return derive(soil_and_air(), lambda ta, by: ta + by, "degC", inputs={"by": text}).y

    np.testing.assert_allclose(corrected("0.5 K"), [12.5, 14.5])
    with pytest.warns(xneon.InputWarning, match="adds up temperatures.*write it in K"):
        corrected("0.5 degC")
    found = derive(soil_and_air(), lambda ta, ts, by: ts - ta - by, "degC", inputs={"by": "1 K"})
    np.testing.assert_allclose(found.y, [4, -3])


def test_a_percentage_after_a_pure_number_is_not_guessed():
    assert derive(xr.Dataset(), lambda rh: rh, 1, inputs={"rh": "60 +/- 2 %"}).y == 0.6
    with pytest.raises(xneon.InputError, match="the units of both numbers"):
        derive(xr.Dataset(), lambda gain: gain, inputs={"gain": "0.98 +/- 2 %"})


def test_a_mask_as_an_input_and_a_print_in_the_function():
    def masked(ta, sound):
        assert f"{ta:.2f}"
        return np.where(sound, ta, np.nan)

    found = derive(soil_and_air().assign(sound=("time", [True, False])), masked, "degC")
    np.testing.assert_allclose(found.y_uncertainty, [0.3, np.nan])


def test_celsius_that_is_worked_out_by_hand_is_flagged():
    with pytest.warns(xneon.InputWarning, match="gets kelvins and must return them"):
        assert derive(soil_and_air(), lambda ta: ta - 273.15, "degC").y_flag.all()


def test_parameters_stand_for_variables_selections_constants_and_defaults():
    ds = series(2, q=(8, "g/kg")).assign(t=("height", [20.0, 19], {"units": "degC"}))
    ds = xneon.set_uncertainty(ds.assign_coords(height=[2, 12]), "t", 0.1)

    def function(low, high, p, dz, scale=2, *, q=0):
        return (high - low) / dz * scale * p * q

    inputs = {"low": ds.t.sel(height=2), "high": ds.t.sel(height=12), "dz": 10}
    found = derive(ds, function, inputs=inputs | {"p": "835 +/- 0.3 hPa"}, uncertainty="budget")
    np.testing.assert_allclose(found.y, -133.6)
    np.testing.assert_allclose(found.y_budget[:, 0], [-13.36, 13.36, -133.6 * 0.3 / 835])
    assert "partial_without" in found.y_uncertainty.attrs
    fixed = derive(ds, partial(function, q=1, scale=1), inputs=inputs | {"p": 1})
    assert fixed.y == pytest.approx(-0.1)
    assert "partial_without" not in fixed.y_uncertainty.attrs


@pytest.mark.parametrize(
    "function", [np.hypot, lambda *both: np.hypot(*both), lambda **k: np.hypot(k["a"], k["b"])]
)
def test_functions_that_do_not_name_their_parameters(function):
    ds = dataset(**{"u wind": (3, "m/s", 1), "v wind": (4, "m/s", 1)})
    found = derive(ds, function, "m/s", inputs={"a": "u wind", "b": "v wind"})
    assert (found.y, found.y_uncertainty) == (pytest.approx(5), pytest.approx(1))


def test_two_constants_that_look_alike_are_two_errors():
    found = derive(xr.Dataset(), lambda a, b: a - b, inputs=dict.fromkeys("ab", "1 +/- 0.3"))
    assert found.y_uncertainty == pytest.approx(0.3 * 2**0.5)


def test_fill_values_are_screened_and_missing_values_are_flagged():
    ds = dataset(ta=([12, -9999, np.nan], "degC"), ts=([13, 13, 13], "degC"))
    with pytest.warns(xneon.InputWarning, match="fill value"):
        assert derive(ds, lambda ta: ta * 1, "K").y_flag.values.tolist() == [0, 1, 1]
    ds = ds.isel(time=[0, 2])
    assert derive(ds, lambda ta: np.where(ta > 280, 1, 0)).y_flag.values.tolist() == [0, 1]
    filled = derive(ds, lambda ta, ts: np.where(np.isnan(ta), ts, ta), "degC")
    assert (filled.y.values.round(9).tolist(), filled.y_flag.any()) == ([12, 13], False)


def test_a_branch_that_is_not_taken_does_not_spoil_the_uncertainty(both_paths):
    ds = dataset(x=([-4, 0, 4], "1", 0.1))
    for found in both_paths(lambda: derive(ds, lambda x: np.where(x > 0, np.sqrt(x), 2 * x))):
        np.testing.assert_allclose(found.y_uncertainty, [0.2, 0.2, 0.025])
    for found in both_paths(lambda: derive(ds, lambda x: (x > 0) * x + abs(x) ** 1.5)):
        np.testing.assert_allclose(found.y_uncertainty, [0.3, 0, 0.4])


def test_units_that_cannot_be_converted_are_pointed_out():
    ds = xr.Dataset({"salinity": ((), 35.0, {"units": "PSU"}), "air_temperature": 12.0, "n": 3})
    with pytest.warns(xneon.InputWarning, match="'PSU', which xneon cannot convert"):
        assert derive(ds, lambda salinity, n: salinity * n, "PSU").y == 105
    with pytest.warns(xneon.InputWarning, match="has no units"):
        derive(ds, lambda air_temperature: air_temperature + 1)


def test_a_standard_name_is_checked_and_used():
    with pytest.raises(xneon.InputError, match="does not suit the air temperature"):
        derive(soil_and_air(), lambda ta: ta, "Pa", standard_name="air_temperature")
    with pytest.warns(xneon.InputWarning, match="not in CF's table"):
        derive(soil_and_air(), lambda ta: ta, "K", standard_name="my temperature")
    with pytest.warns(xneon.InputWarning, match="not plausible"):
        hot = derive(soil_and_air(), lambda ta: ta * 2, "K", standard_name="air_temperature")
    assert hot.y_flag.all()


def test_an_edited_function_is_traced_again_and_an_equal_one_is_not(both_paths):
    ds, notebook = dataset(x=([1, 2], "1", 0.1)), {}

    def run(cell):
        exec(cell, notebook)
        return [each.y.values.tolist() for each in both_paths(lambda: derive(ds, notebook["f"]))]

    assert run("k = 2\ndef f(x): return k * x") == [[2, 4]] * 2
    lazy = derive(ds.chunk(), notebook["f"])
    assert run("k = 3") == [[3, 6]] * 2
    assert run("def f(x): return k + x") == [[4, 5]] * 2
    assert lazy.y.values.tolist() == [2, 4]
    misses = [
        cache.cache_info().misses for cache in (_plan.build_program, _kernel._compiled_runner)
    ]
    run("def f(x): return 3 + x")
    assert [
        cache.cache_info().misses for cache in (_plan.build_program, _kernel._compiled_runner)
    ] == misses


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda ta: ta if ta > 0 else 0, "np.where"),
        (lambda ta, ts: max(ta, ts), "np.maximum"),
        (lambda ta: 0 < ta < 300, "join tests with &"),
        (lambda ta: math.exp(ta), r"np.exp\(x\) for math.exp"),
        (lambda ta: ta - np.mean(ta), "xneon.average"),
        (lambda ta: ta - ta.mean(), "xneon.average"),
        (lambda ta: sum(ta), "xneon.average"),
        (lambda ta: np.add.reduce(ta), "xneon.average"),
        (lambda ta, ts: np.mean([ta, ts]), r"\(a \+ b\) / 2"),
        (lambda ta: ta[0], "Select with inputs="),
        (lambda ta: {1: 2}[ta], "np.select"),
        (lambda ta: np.zeros(2).__setitem__(ta > 1, 1), "np.where"),
        (lambda ta: xr.where(ta > 1, ta, 0), "np.where"),
        (lambda ta: ta.fillna(0), "np.where, np.isnan"),
        (lambda ta: ta.values, "Leave out .values"),
        (lambda ta: ta.clip(0, 1), "np.clip"),
        (lambda ta: np.round(ta), "no derivative"),
        (lambda ta: np.floor(ta), "no derivative"),
        (lambda ta: ta // 2, "no derivative"),
        (lambda ta: ta ^ 2, r"x\*\*2"),
        (lambda ta: scipy.special.erf(ta), "erf cannot be used.*arithmetic"),
        (lambda ta: np.sqrt(ta, where=True), "no keywords"),
        (lambda ta: ta * np.ones(2), "pass it in inputs="),
        (lambda ta: xr.DataArray([1.0, 2]) * ta, "inputs="),
        (lambda ta: xr.DataArray(2.0) * ta, "inputs="),
        (lambda ta: ta * pint.Quantity(2, "m"), "pass it in inputs="),
        (lambda ta: pint.Quantity(2, "m") * ta, "inputs="),
        (lambda ta: (ta, ta), "returns tuple"),
        (lambda ta: None, "returns NoneType"),
        (lambda tair: tair, "no variable.*Did you mean 'ta'.*inputs="),
        (lambda: 1, "has no input"),
        ("ta + ts", "is no function"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(function, advice):
    with pytest.raises(xneon.InputError, match=advice):
        derive(soil_and_air(), function)


def test_inputs_names_only_parameters():
    with pytest.raises(xneon.InputError, match="'tb', which is no parameter"):
        derive(soil_and_air(), lambda ta: ta, inputs={"tb": "ts"})


def relaxed(x, steps):
    y = x
    for _ in range(steps):
        y = y + 0.001 * (np.exp(-y) - x * y)
    return y


def test_a_long_function_is_right_and_is_not_compiled(monkeypatch):
    monkeypatch.setattr(_kernel, "_compiled_runner", lambda *_: pytest.fail("it was compiled"))
    monkeypatch.setattr(_engine, "COMPILE_FROM", 0)
    x = np.linspace(0.1, 1, 5000)
    found = derive(dataset(x=(x, "1", 0.01)), partial(relaxed, steps=1500))
    # The imaginary part of a complex step gives the derivative to full precision.
    expected = relaxed(x + 1e-20j, 1500)
    np.testing.assert_allclose(found.y, expected.real)
    np.testing.assert_allclose(found.y_uncertainty, 0.01 * abs(expected.imag) / 1e-20)


def test_the_length_of_a_function_has_a_limit():
    def chain(x, operations):
        for _ in range(operations):
            x = np.sin(x)
        return x

    ds = dataset(x=([1.0], "1"))
    assert derive(ds, partial(chain, operations=20_000)).y.item() == pytest.approx(chain(1, 20_000))
    for operations in (20_001, 10**12):
        with pytest.raises(xneon.InputError, match="more than 20,000 operations"):
            derive(ds, partial(chain, operations=operations))


def test_a_choice_between_two_long_branches():
    def either(x):
        low, high = x, 2 * x
        for _ in range(2000):
            low, high = np.sin(low), np.sin(high)
        return np.where(x < 0.5, low, high)

    x = np.array([0.2, 0.8])
    np.testing.assert_allclose(derive(dataset(x=(x, "1", 0.01)), either).y, either(x))
