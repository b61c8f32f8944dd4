"""Several sources on one variable, and one source on several."""

import GTC
import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import (
    dataset,
    mean_uncertainty,
    network,
    series,
    through_netcdf,
    with_two_sources,
)

OF_100 = np.hypot(0.3, 0.04)
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Consolidated metadata")


def thermometer(size=100, start="2024-01-01"):
    return with_two_sources(series(size, start=start, t=(12, "degC")))


def difference(ds, **options):
    return xneon.derive(ds, lambda ta, ts: ts - ta, name="d", units="K", **options)


def test_a_calibration_and_noise():
    ds = thermometer()
    assert ds.t_uncertainty.item() == pytest.approx(0.5)
    assert mean_uncertainty(ds) == pytest.approx(0.3027, abs=5e-5)
    budget = xneon.average(ds, "t", dim="time", uncertainty="budget")
    assert budget.t_source.values.tolist() == ["t (calibration)", "t (noise, mean over time)"]


def test_a_name_replaces_only_its_own_and_none_replaces_all():
    original = thermometer()
    before = original.copy(deep=True)
    ds = xneon.set_uncertainty(original, "t", 0.1, source="calibration")
    assert mean_uncertainty(ds) == pytest.approx(np.hypot(0.1, 0.04))
    ds = xneon.set_uncertainty(ds, "t", 0.2)
    assert list(ds) == ["t", "t_uncertainty"]
    assert ds.t.attrs == {"units": "degC", "ancillary_variables": "t_uncertainty"}
    xr.testing.assert_identical(original, before)


@pytest.mark.parametrize("name", ["accuracy", "altitude", "flag", "count", "random", "a/b c", "µ"])
def test_any_name_will_do(name, tmp_path):
    ds = xneon.set_uncertainty(series(100, t=(12, "degC")), "t", 0.3, source=name)
    ds = xneon.set_uncertainty(ds, "t", 0.4, source=name.upper() + "!", correlation="random")
    assert mean_uncertainty(through_netcdf(ds, tmp_path / "x.nc")) == pytest.approx(OF_100)


@pytest.mark.parametrize("earlier", ["declared", "by hand", "expanded", "window", "budget", "HARP"])
def test_a_source_is_added_to_whatever_is_there(earlier):
    ds = series(100, t=(12, "degC"))
    ds = {
        "declared": lambda: xneon.set_uncertainty(ds, "t", 0.4, correlation="random"),
        "by hand": lambda: ds.assign(t_uncertainty=0.04),
        "expanded": lambda: ds.assign(t_expanded_uncertainty=((), 0.12, {"coverage_factor": 3})),
        "window": lambda: ds.assign(t_standard_error=ds.t.drop_attrs() * 0 + 0.4, t_count=9),
        "budget": lambda: xneon.average(
            xneon.set_uncertainty(ds, "t", 0.4, correlation="random"),
            "t",
            period="30min",
            uncertainty="budget",
        ),
        "HARP": lambda: ds.assign(t_uncertainty_random=0.4),
    }[earlier]()
    for value in (9, 0.3):
        ds = xneon.set_uncertainty(ds, "t", value, source="calibration")
    assert mean_uncertainty(ds) == pytest.approx(OF_100)


def test_an_uncertainty_that_is_given_a_name_is_not_doubled():
    ds = series(100, t=(12, "degC")).assign(t_uncertainty=0.3)
    for value in ("t_uncertainty", ds.t_uncertainty):
        assert xneon.set_uncertainty(ds, "t", value, source="sheet").t_uncertainty == 0.3
    ds = ds.drop_vars("t_uncertainty").assign(
        t_uncertainty_systematic=0.3, t_uncertainty_random=0.4
    )
    ds = xneon.set_uncertainty(ds, "t", "t_uncertainty_systematic", source="sheet")
    assert mean_uncertainty(ds) == pytest.approx(OF_100)


def test_a_windows_standard_error_stays_beside_an_added_source():
    ds = series(100, t=(12, "degC")).assign(t_standard_error=0.4, t_count=9)
    ds = xneon.set_uncertainty(ds, "t", 0.3, source="calibration")
    assert (ds.t_standard_error, mean_uncertainty(ds)) == (0.4, pytest.approx(OF_100))


def test_a_source_that_is_added_to_a_result_leaves_its_chain_whole():
    ds = network()
    q = ds.tgas.convert("rh", "specific_humidity", name="q", uncertainty="budget")
    both = xneon.set_uncertainty(ds.merge(q, compat="no_conflicts"), "q", 0, source="model")
    back = both.tgas.convert("q", "relative_humidity")
    np.testing.assert_allclose(back.relative_humidity_uncertainty, 1.5, rtol=1e-9)


@pytest.mark.parametrize("source", [None, "logger"])
def test_the_variables_of_a_list_share_the_error(source):
    ds = series(4, ta=(12, "degC"), ts=(290, "K"))
    shared = xneon.set_uncertainty(ds, ["ta", "ts"], "0.3 K", source=source)
    np.testing.assert_allclose(difference(shared).d_uncertainty, 0, atol=1e-15)
    renamed = difference(shared.rename(ts="soil"), inputs={"ts": "soil"})
    np.testing.assert_allclose(renamed.d_uncertainty, 0, atol=1e-15)
    for name in ("ta", "ts"):
        ds = xneon.set_uncertainty(ds, name, 0.3, source=source)
    np.testing.assert_allclose(difference(ds).d_uncertainty, np.hypot(0.3, 0.3))


def test_shared_and_own_sources_with_degrees_of_freedom_agree_with_gtc():
    ds = dataset(ta=(12, "degC"), ts=(17, "degC"))
    ds = xneon.set_uncertainty(ds, ["ta", "ts"], 0.01, relative=True, source="gain")
    ds = xneon.set_uncertainty(ds, "ta", 0.1, source="own", degrees_of_freedom=4)
    ds = xneon.set_uncertainty(ds, "ts", 0.2, source="own", distribution="rectangular")
    ds = xneon.set_uncertainty(ds, "ts", 0.3, source="site", distribution="triangular")
    gain = 1 + GTC.ureal(0, 0.01, 100)
    own = GTC.ureal(0, GTC.type_b.uniform(0.2), 100) + GTC.ureal(0, GTC.type_b.triangular(0.3), 100)
    expected = 17 * gain + own - (12 * gain + GTC.ureal(0, 0.1, 4))
    found = difference(ds)
    assert found.d_uncertainty.item() == pytest.approx(expected.u, rel=1e-12)
    assert found.d_degrees_of_freedom.item() == pytest.approx(expected.df, rel=1e-9)


def test_a_shared_random_error_is_shared_along_what_one_variable_lacks():
    ds = series(4, ta=(12, "degC"))
    ds["ts"] = ds.ta.expand_dims(depth=9)
    ds = xneon.set_uncertainty(ds, ["ta", "ts"], 0.3, source="logger", correlation="random")
    np.testing.assert_allclose(mean_uncertainty(ds, "ts", dim="depth"), 0.3)
    np.testing.assert_allclose(mean_uncertainty(ds, "ts"), 0.15)


@pytest.mark.parametrize(
    "how", ["netcdf", "chunks", "zarr", "concat", "open_mfdataset", "open_dataset", "quantify"]
)
@pytest.mark.parametrize("stage", ["declared", "result"])
def test_sources_survive_storage_and_joins(how, stage, tmp_path):
    days = [thermometer(48, f"2024-01-0{day}") for day in (1, 2, 3)]
    if stage == "result":
        options = {"name": "t", "units": "K", "uncertainty": "budget"}
        days = [xneon.derive(day, lambda t: t * 1, **options) for day in days]
    paths = [tmp_path / f"{number}.nc" for number in range(3)]
    for day, path in zip(days, paths, strict=True):
        day.to_netcdf(path)
    whole = xr.concat(days, "time")
    ds = {
        "netcdf": lambda: through_netcdf(whole, tmp_path / "whole.nc"),
        "chunks": lambda: through_netcdf(whole, tmp_path / "whole.nc", chunks={"time": 7}),
        "zarr": lambda: whole.to_zarr(tmp_path / "z") and xr.open_zarr(tmp_path / "z"),
        "concat": lambda: xr.concat(days, "time", coords="all"),
        "open_mfdataset": lambda: xr.open_mfdataset(paths),
        "open_dataset": lambda: xneon.open_dataset(*paths),
        "quantify": lambda: xneon.quantify(whole),
    }[how]()
    found = xneon.average(ds, "t", dim="time").t_uncertainty.compute()
    assert getattr(found.data, "magnitude", found.data) == pytest.approx(np.hypot(0.3, 0.4 / 12))


def test_daily_sea_level_files_join_as_one_piece(tmp_path):
    def reduced(ds):
        ds = with_two_sources(with_two_sources(ds), "p", 0.008, 0.02)
        return ds.baro.sea_level(altitude_uncertainty=0.5, uncertainty="budget")

    ds = network(144).sel(site="middle")
    for number in range(3):
        piece = ds.isel(time=slice(48 * number, 48 * (number + 1)))
        reduced(piece).to_netcdf(tmp_path / f"{number}.nc")
    with xr.open_mfdataset(tmp_path.glob("*.nc")) as joined:
        found = mean_uncertainty(joined, "sea_level_pressure")
    assert found == pytest.approx(mean_uncertainty(reduced(ds), "sea_level_pressure"), rel=1e-12)


def test_unnamed_declarations_in_several_files_are_not_taken_for_one():
    days = [series(48, start=f"2024-01-0{day}", t=(12, "degC")) for day in (1, 2)]
    options = {"period": "1h", "uncertainty": "budget"}
    days = [xneon.average(xneon.set_uncertainty(day, "t", 0.3), "t", **options) for day in days]
    with pytest.warns(xneon.InputWarning, match="need the same named sources"):
        assert mean_uncertainty(xr.concat(days, "time")) == pytest.approx(0.3)


def test_a_file_that_lacks_a_source_has_none_of_it():
    later = series(50, start="2024-02-01", t=(12, "degC"))
    later = xneon.set_uncertainty(later, "t", 0.3, source="calibration")
    found = mean_uncertainty(xr.concat([thermometer(50), later], "time"))
    assert found == pytest.approx(np.hypot(0.3, 0.4 * 50**0.5 / 100))


@pytest.mark.parametrize("stage", ["declared", "result"])
@pytest.mark.parametrize("told_by", ["attribute", "scalar", "dimension", "nothing"])
@pytest.mark.parametrize("options", [{}, {"coords": "minimal", "compat": "override"}])
def test_a_name_is_another_error_at_another_site(stage, told_by, options):
    ds = series(4, t=(12, "degC"))
    site = {
        "attribute": lambda name: ds.assign_attrs(site_id=name),
        "scalar": lambda name: ds.assign_coords(site=name),
        "dimension": lambda name: ds.expand_dims(site=[name]),
        "nothing": lambda name: ds,
    }[told_by]
    sites = [with_two_sources(site(name)) for name in "ABCD"]
    if stage == "result":
        sites = [xneon.average(ds, "t", period="30min", uncertainty="budget") for ds in sites]
    np.testing.assert_allclose(
        mean_uncertainty(xr.concat(sites, "site", **options), dim="site"), 0.25
    )


def test_a_declaration_is_lazy_and_takes_no_memory(no_compute):
    ds = network(times=1000)
    by_site = xr.DataArray([0.1, 0.2, 0.3], coords=[ds.site])
    with no_compute():
        lazy = with_two_sources(ds.chunk(time=300), systematic=by_site)
        result = lazy.tgas.convert("rh", "dew_point", uncertainty="budget")
    eager = with_two_sources(ds, systematic=by_site)
    assert eager.t_uncertainty_noise.values.strides == (0, 0)
    expected = eager.tgas.convert("rh", "dew_point", uncertainty="budget")
    xr.testing.assert_allclose(result.compute(), expected, rtol=1e-12)


def test_declarations_and_their_results_are_cf(cf_errors):
    ds = with_two_sources(network(), "rh", 1, 1)
    assert (
        cf_errors(ds.tgas.convert("rh", "relative_humidity", units="%", uncertainty="budget")) == []
    )
    assert (
        cf_errors(xneon.average(with_two_sources(ds), "t", period="1D", uncertainty="budget")) == []
    )


def test_only_a_budget_with_named_sources_is_format_2(tmp_path):
    def convert(ds, level):
        return ds.tgas.convert("rh", "dew_point", uncertainty=level)

    named = with_two_sources(network())
    assert convert(named, "expanded").xneon_format == 1
    assert convert(named, "budget").xneon_format == 2
    unnamed = convert(network(), "budget")
    assert unnamed.xneon_format == 1
    unnamed.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_64BIT")


def test_what_is_declared_has_100_degrees_of_freedom_beside_a_count():
    ds = dataset(rh=(60, "%"), t=(20, "degC")).assign(rh_count=2)
    for options in ({}, {"source": "sheet"}):
        result = xneon.set_uncertainty(ds, "rh", 1, **options).tgas.convert("rh", "dew_point")
        assert result.dew_point_degrees_of_freedom.item() == pytest.approx(100)


def test_a_relative_uncertainty_of_2_is_doubted():
    ds = dataset(rh=(60, "%"))
    with pytest.warns(xneon.InputWarning, match=r"2 is 200 %.*write 0\.02"):
        xneon.set_uncertainty(ds, "rh", 2, relative=True)
    assert xneon.set_uncertainty(ds, "rh", "200 %", relative=True).rh_uncertainty == 120


@pytest.mark.parametrize(
    "text", ["835 +/- 0.3 hPa", "835±0.3 hPa", "(835 +- 0.3) hPa", "83.5 kPa +/- 30 Pa"]
)
def test_a_constant_may_carry_an_uncertainty(text):
    ds = dataset(q=(8, "g/kg"))
    found = ds.tgas.convert("q", "vapor_pressure", pressure=text)
    assert found.vapor_pressure_uncertainty == pytest.approx(found.vapor_pressure * 0.3 / 835)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give either value"),
        ({"value": 1, "sensor": "109"}, "Give either value"),
        ({"value": 1, "source": 3}, "must be a name"),
        ({"value": 1, "distribution": "uniform"}, "distribution='uniform' is not known"),
        ({"value": 1, "distribution": "rectangular", "coverage_factor": 2}, "no coverage factor"),
        ({"value": 1, "separate_along": "calibration"}, "separate_along='calibration' is not"),
        ({"value": 1, "temperature": "t"}, "is for a data sheet"),
        ({"value": "1 +/- 0.1 K"}, "an uncertainty itself"),
        ({"value": "1 K +/- 0.1 Pa"}, "is not understood"),
        ({"sensor": "109", "relative": True}, "has its own distribution"),
        ({"value": 1, "variable": ["t", "u"]}, "There is no variable 'u'"),
        ({"value": 1, "variable": []}, "There is no variable"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        xneon.set_uncertainty(series(4, t=(12, "degC")), **{"variable": "t", **arguments})


def test_an_analysers_accuracy_keeps_the_readings_calibration():
    ds = series(1800, "1s", co2_dry=(420, "ppm"), t=(20, "degC"))
    ds = xneon.set_uncertainty(ds, "co2_dry", 0.01, relative=True)
    for level in ("expanded", "budget"):
        result = ds.tgas.accuracy("co2_dry", uncertainty=level)
        assert mean_uncertainty(result, "co2_dry", period="30min") == pytest.approx(4.2, rel=1e-3)
    again = result.assign(t=ds.t).tgas.accuracy("co2_dry")
    xr.testing.assert_allclose(
        again.co2_dry_uncertainty.variable, result.co2_dry_uncertainty.variable
    )


def test_named_sources_pass_through_quality_control():
    rng = np.random.default_rng(0)
    ds = series(360, "10s", p=(83.5 + rng.normal(0, 0.005, 360), "kPa"))
    product = with_two_sources(ds, "p", 0.02, 0.005).baro.process(uncertainty="budget")
    expected = np.hypot(0.02, product.air_pressure_standard_error)
    np.testing.assert_allclose(product.air_pressure_uncertainty, expected)
