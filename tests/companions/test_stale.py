"""What everyday operations do to companions is noticed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.datasets import mean_uncertainty, network, series, through_netcdf, with_two_sources

SLP = "sea_level_pressure"


def warns_once(pattern, call):
    with pytest.warns(xneon.InputWarning, match=pattern) as caught:
        result = call()
    assert [each.category for each in caught].count(xneon.InputWarning) == 1
    return result


def thermometer(**options):
    return xneon.set_uncertainty(series(96, t=(12, "degC")), "t", 0.2, **options)


def test_a_subset_that_has_lost_its_companions():
    ds = thermometer().assign(t_flag=("time", np.ones(96, "int8")))
    ds.t.attrs["ancillary_variables"] += " t_flag"

    def mean(names, **options):
        return lambda: xneon.average(ds[names], "t", dim="time", **options)

    warns_once("'t_uncertainty', 't_flag', so it counts as unflagged and it lacks", mean(["t"]))
    warns_once("without its companions 't_flag'", mean(["t", "t_uncertainty"], uncertainty="none"))
    warns_once("without its companions 't_uncertainty'", mean(["t", "t_flag"]))
    assert mean(["t", "t_flag"], uncertainty="none")().t_flag == 1


def test_what_a_result_can_do_without_gives_no_warning():
    result = with_two_sources(network()).baro.sea_level(uncertainty="budget")
    needed = result[[SLP, f"{SLP}_uncertainty", f"{SLP}_flag"]]
    expected = result[f"{SLP}_uncertainty"].mean("time")
    np.testing.assert_allclose(mean_uncertainty(needed, SLP), expected)
    for ds, name in ((result, SLP), (with_two_sources(network()), "t")):
        totals = [f"{name}_uncertainty", f"{name}_expanded_uncertainty"]
        found = mean_uncertainty(ds.drop_vars(totals, errors="ignore"), name)
        np.testing.assert_allclose(found, mean_uncertainty(ds, name))


def test_a_producers_file_that_lists_raw_readings_which_it_lacks(data):
    ds = xneon.open_dataset(data / "field/netcdf/gruan_rs41_lindenberg.nc")
    assert "alt_raw_flags" in ds.alt_wgs84.ancillary_variables
    assert xneon.average(ds, "alt_wgs84", dim="time").alt_wgs84_flag == 0


def test_named_sources_that_are_dropped():
    ds = with_two_sources(series(100, t=(12, "degC")))
    found = warns_once("only its total", lambda: mean_uncertainty(ds[["t", "t_uncertainty"]]))
    assert found == pytest.approx(0.5)
    without_noise = ds.drop_vars("t_uncertainty_noise")
    found = warns_once("no longer the sum", lambda: mean_uncertainty(without_noise))
    assert found == pytest.approx(0.5)
    ds["t"].attrs = {"units": "degC"}
    assert mean_uncertainty(ds) == pytest.approx(np.hypot(0.3, 0.04))


@pytest.mark.parametrize("chunks", [None, 30])
@pytest.mark.parametrize("keep_attrs", [False, True])
def test_a_total_that_is_enlarged_beside_its_budget(chunks, keep_attrs):
    result = network().baro.sea_level(uncertainty="budget")
    before = mean_uncertainty(result, SLP)
    total = np.hypot(result[f"{SLP}_uncertainty"], 0.1)
    result[f"{SLP}_uncertainty"] = total if keep_attrs else total.drop_attrs()
    result = result.chunk(time=chunks) if chunks else result
    found = warns_once("no longer the sum", lambda: mean_uncertainty(result, SLP))
    np.testing.assert_allclose(found, np.hypot(before, 0.1))


def test_an_enlarged_total_reaches_quality_control_and_the_soils_storage():
    ds = series(
        360, "10s", p=(83.5 + np.sin(np.arange(360)) / 100, "kPa"), soil_heat_flux=(0, "W m-2")
    )
    ds = with_two_sources(ds, "p", 0.03, 0).assign(p_uncertainty=("time", np.full(360, 0.05)))
    found = warns_once("no longer the sum", lambda: ds.baro.screen().compute())
    np.testing.assert_allclose(found.air_pressure_uncertainty.dropna("time"), 0.05)
    ds = ds.assign(
        soil_temperature=("time", np.arange(360) / 100, {"units": "degC"}),
        c=((), 2e6, {"units": "J m-3 K-1"}),
    )
    ds = with_two_sources(ds, "c", 1e5, 0).assign(c_uncertainty=2e5)
    options = {"depth": 0.1, "heat_capacity": "c", "positive": "down", "layer_mean": True}
    found = warns_once("no longer the sum", lambda: ds.shf.surface_flux(**options))
    np.testing.assert_allclose(found.surface_soil_heat_flux_uncertainty[1:-1], 20)


@pytest.mark.parametrize("stage", ["declared", "named", "result", "window means"])
@pytest.mark.parametrize("fill", ["interp", "ffill"])
def test_interpolated_noise_does_not_shrink_further(stage, fill):
    ds = thermometer(correlation="random", source="noise" if stage == "named" else None)
    if stage == "result":
        ds = xneon.derive(ds, lambda t: t + 1, name="t", units="K", uncertainty="budget")
    elif stage == "window means":
        raw = series(96 * 4, "450s", t=(12, "degC"))
        raw = xneon.set_uncertainty(raw, "t", 0.4, correlation="random")
        ds = xneon.average(raw, "t", period="30min").drop_vars("time_bounds")
    time = pd.date_range(ds.time.values[0], ds.time.values[-1], freq="1min")
    fine = ds.interp(time=time) if fill == "interp" else ds.reindex(time=time, method="ffill")
    fine = xneon.derive(fine, lambda t: t * 1, name="t", units="K")
    assert 0.0204 <= warns_once("as after interp", lambda: mean_uncertainty(fine)) < 0.021


def test_a_finer_axis_with_empty_rows_and_a_new_declaration_are_no_interpolation():
    time = pd.date_range("2024-01-01", periods=2880, freq="1min")
    ds = thermometer(correlation="random", source="noise")
    assert mean_uncertainty(ds.reindex(time=time)) == pytest.approx(0.2 / 96**0.5)
    fine = ds.reindex(time=time, method="ffill")
    xneon.average(fine, "t", dim="time", uncertainty="none")
    fine = xneon.set_uncertainty(fine, "t", 0.2, correlation="random", source="noise")
    assert mean_uncertainty(fine) == pytest.approx(0.2 / 2880**0.5)


@pytest.mark.parametrize("options", [{}, {"source": "sheet"}, {"relative": True}])
def test_units_that_are_corrected_after_a_declaration(options):
    ds = xneon.set_uncertainty(series(4, p=(90, "hPa")), "p", 0.03, **options)
    ds.p.attrs["units"] = "kPa"
    warns_once("declared while that was in 'hPa'", lambda: mean_uncertainty(ds, "p"))
    assert mean_uncertainty(xneon.set_uncertainty(ds, "p", 0.03, **options), "p") >= 0.03
    for variable in ds.data_vars.values():
        variable.attrs["units"] = "kPa"
    assert mean_uncertainty(ds, "p") >= 0.03


def test_units_that_change_rightly_give_no_warning():
    ds = series(4, p=(900, "hPa"))
    with_units = xneon.set_uncertainty(ds, "p", "0.3 hPa")
    with_units["p"] = (with_units.p / 10).assign_attrs(units="kPa")
    assert mean_uncertainty(with_units, "p") == pytest.approx(0.03)
    by_pint = xneon.quantify(xneon.set_uncertainty(ds, "p", 0.3)).pint.to(p="kPa")
    assert xneon.average(by_pint, "p", dim="time").p_uncertainty.data.m == pytest.approx(0.03)
    fahrenheit = xneon.quantify(thermometer()).pint.to(t="degF").pint.dequantify()
    assert mean_uncertainty(fahrenheit) == pytest.approx(0.36)
    ds = thermometer()
    ds["t"] = (ds.t + 273.15).assign_attrs(units="K")
    ds["t_uncertainty"] *= 2
    assert mean_uncertainty(ds) == pytest.approx(0.4)


@pytest.mark.parametrize("stage", ["declared", "named", "result", "foreign"])
@pytest.mark.parametrize("change", ["add", "pint"])
def test_a_zero_point_in_an_uncertainty(stage, change):
    ds = thermometer(source="sheet" if stage == "named" else None)
    if stage == "result":
        ds = xneon.average(ds, "t", period="1h")[["t", "t_uncertainty", "t_flag"]].reset_coords(
            drop=True
        )
    elif stage == "foreign":
        ds["t_uncertainty"] = ("time", np.full(96, 0.2), {"units": "degC"})
    if change == "add":
        ds = ds + 273.15
        ds.t.attrs["units"] = "K"
    else:
        xneon.quantify(ds)
        ds = ds.pint.quantify().pint.to({name: "K" for name in ds if "flag" not in name})
    with pytest.warns(xneon.InputWarning) as caught:
        xneon.average(ds, "t", dim="time")
    assert any("ds + 273.15" in str(each.message) for each in caught)


@pytest.mark.parametrize("change", [lambda ds: ds + 5, lambda ds: ds - ds])
@pytest.mark.parametrize("source", [None, "sheet"])
def test_other_arithmetic_on_a_whole_dataset(change, source):
    warns_once(
        "far from what was declared", lambda: mean_uncertainty(change(thermometer(source=source)))
    )


def test_a_sum_that_inherits_the_attributes_of_a_term(tmp_path):
    ds = thermometer().assign(b=("time", np.full(96, 14.0), {"units": "degC"}))
    for data in (ds, through_netcdf(ds, tmp_path / "x.nc")):
        data = data.assign(m=((data.t + data.b) / 2).assign_attrs(data.t.attrs), copy=data.t)
        warns_once("uncertainty of 't'.*xneon.derive", lambda d=data: mean_uncertainty(d, "m"))
        assert mean_uncertainty(data, "copy") == pytest.approx(0.2)


def test_a_producer_may_give_two_variables_one_uncertainty(tmp_path):
    attrs = {"units": "degC", "ancillary_variables": "t_uncertainty"}
    ds = xr.Dataset({"t": ("time", [1.0], attrs), "t_adjusted": ("time", [2.0], attrs)})
    ds = through_netcdf(ds.assign(t_uncertainty=0.2), tmp_path / "x.nc")
    assert mean_uncertainty(ds, "t_adjusted") == pytest.approx(0.2)


@pytest.mark.parametrize(
    "operation",
    [
        lambda ds: ds.isel(time=slice(0, None, 2)),
        lambda ds: ds.sortby("time", ascending=False),
        lambda ds: ds.where(ds.time.dt.hour > 5),
        lambda ds: ds.astype("float32"),
        lambda ds: ds.rename(t="tair").rename(tair="t").copy(deep=True),
        lambda ds: ds.chunk(time=10),
        lambda ds: ds.resample(time="1h").mean(),
        lambda ds: ds.rolling(time=3).mean(),
    ],
)
def test_harmless_operations_give_no_warning_and_keep_the_calibration(operation):
    ds = operation(with_two_sources(series(96, t=(12, "degC"))))
    assert 0.3 < mean_uncertainty(ds) < 0.31


def test_files_whose_logging_rate_changes(tmp_path):
    parts = [series(480, t=(12, "degC")), series(2880, "1min", "2024-01-11", t=(12, "degC"))]
    parts = [
        xneon.set_uncertainty(ds, "t", 0.2, source="noise", correlation="random") for ds in parts
    ]
    expected = 0.2 / np.sqrt([48] * 10 + [1440] * 2)
    for number, ds in enumerate(parts):
        ds.to_netcdf(tmp_path / f"{number}.nc")
    np.testing.assert_allclose(
        mean_uncertainty(xneon.open_dataset(tmp_path), period="1D"), expected
    )
    # concat keeps the first file's attributes, by which the later values look interpolated.
    joined = xr.concat(parts, "time", data_vars="all")
    found = warns_once("as after interp", lambda: mean_uncertainty(joined, period="1D"))
    np.testing.assert_allclose(found[:10], expected[:10])


@pytest.mark.parametrize("change", [{"correlation": "random"}, {"degrees_of_freedom": 2}])
def test_files_that_declare_one_source_in_two_ways(change, tmp_path):
    for day, options in enumerate(({}, change), 1):
        ds = series(48, start=f"2024-01-0{day}", t=(12, "degC"))
        xneon.set_uncertainty(ds, "t", 0.2, source="c", **options).to_netcdf(tmp_path / f"{day}.nc")
    with pytest.warns(xneon.InputWarning, match=f"{next(iter(change))} .* The first is taken"):
        xneon.open_dataset(tmp_path)
