"""Finding inputs, and reading their companions and their values."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xneon
from tests.datasets import PLACE, dataset, labelled, network, worked_example

SLP = "sea_level_pressure"


def used(ds, **arguments):
    return ds.baro.sea_level(**PLACE, **arguments)[SLP].inputs.split()


def test_a_standard_name_beats_a_well_known_name():
    ds = worked_example().assign(x=labelled(83.0, "kPa", "surface_air_pressure"))
    assert "x" in used(ds)
    ds["air_pressure"] = labelled(83.0, "kPa", "air_pressure")
    assert "air_pressure" in used(ds)


@pytest.mark.parametrize("name", ["TA", "Tair", "t2m", "TA_1_1_1", "AirTC_Avg", "Air Temperature"])
def test_well_known_names_in_any_case(name):
    ds = dataset(PA=(83.5, "kPa"), RH=(50, "%"), **{name: (12, "degC")})
    assert ds.baro.sea_level(**PLACE)[SLP].item() == pytest.approx(101.375, abs=0.002)


def test_statistics_companions_and_unfit_units_are_passed_over():
    ds = (
        worked_example()
        .rename(t="tas")
        .assign(
            tasmax=labelled(20.0, "degC", "air_temperature", cell_methods="time: maximum"),
            tas_minimum=labelled(2.0, "degC", "air_temperature"),
            t=labelled(3.0, "s"),
        )
    )
    assert "tas" in used(ds)


def test_the_order_of_humidities():
    ds = dataset(p=(90, "kPa"), t=(20, "degC"), co2=(16, "mmol m-3"), vpd=(1, "kPa"))
    order = {
        "rh": (50.0, "%"),
        "td": (9.0, "degC"),
        "absolute_humidity": (9.0, "g m-3"),
        "e": (1.2, "kPa"),
        "q": (8.0, "g/kg"),
        "h2o_dry": (13.0, "mmol/mol"),
        "standard": (50.0, "%", "relative_humidity"),
    }
    ds["h2o"] = labelled(13.0, "mmol/mol")
    for name, definition in {"vpd": (1.0, "kPa"), **order}.items():
        ds[name] = labelled(*definition)
        result = ds.tgas.convert("co2", "dry_mole_fraction", name="x").x
        assert result.inputs.split()[1] == name
    assert "td" in used(ds.drop_vars("standard"))


@pytest.mark.parametrize(
    "constant", ["2 degC", "0.7056 kPa", "50.15 %", "8.45 mmol/mol", "5.273 g/kg"]
)
def test_a_constant_humidity_is_known_by_its_units(constant):
    result = worked_example().baro.sea_level(**PLACE, humidity=constant)
    assert result[SLP].item() == pytest.approx(101.374702, abs=1e-4)


def test_a_data_array_brings_its_companions_only_if_it_is_the_datasets():
    ds = network()
    expected = ds.baro.sea_level()
    xr.testing.assert_identical(ds.baro.sea_level(temperature=ds.t), expected)
    assert "t" in ds.baro.sea_level(temperature=ds.t + 1)[SLP].assumed_exact.split()
    for data in (ds, ds.chunk(time=50)):
        one = data.baro.sea_level(temperature=data.t.sel(site="low"), uncertainty="budget")
        assert "t[site=low]" in one[f"{SLP}_source"]
        assert one.site.size == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.isel(time=slice(1, None)),
        lambda t: t.sortby("site"),
        lambda t: t.assign_coords(time=t.time + pd.Timedelta("1s")),
    ],
)
def test_indexes_that_disagree_are_refused(change):
    ds = network()
    with pytest.raises(xneon.InputError, match="disagree along"):
        ds.baro.sea_level(temperature=change(ds.t))
    with pytest.raises(xneon.InputError, match="disagree along"):
        xneon.set_uncertainty(ds, "t", abs(change(ds.t)))


def flags_for(values, **attrs):
    ds = dataset(p=([83.5] * len(values), "kPa")).assign(status=("time", values, attrs))
    ds.p.attrs["ancillary_variables"] = "status"
    return ds.baro.altimeter(altitude=1656).altimeter_setting_flag.values.tolist()


def test_flags_follow_their_meanings():
    assert flags_for([0, 4, np.nan], flag_method="bit") == [0, 1, 1]
    qartod = {"flag_values": [1, 2, 3, 4], "flag_meanings": "pass not_evaluated suspect fail"}
    assert flags_for([1, 2, 3, 4, 0], **qartod) == [0, 0, 1, 1, 1]
    ranges = {
        "flag_values": [0, 1, 2],
        "flag_meanings": "quality_good outside_valid_range not_good",
    }
    assert flags_for([0, 1, 2], **ranges) == [0, 1, 1]
    masks = {"flag_masks": [1, 2], "flag_meanings": "calibration_ok iced"}
    assert flags_for([0, 1, 2, 3], **masks) == [0, 0, 1, 1]
    assert flags_for([0, 1], flag_values=[0, 1], flag_meanings="measured gap_filled") == [0, 1]
    with pytest.raises(xneon.InputError, match="1 flag_meanings for 2 codes"):
        flags_for([0], flag_values=[0, 1], flag_meanings="good")


def test_uncertainty_by_ancillary_variable_by_suffix_and_expanded():
    bare = dataset(t=(12, "degC"))
    expected = xneon.set_uncertainty(bare, "t", 0.2).tgas.saturation_vapor_pressure()
    error = labelled(0.36, "degF", "air_temperature standard_error")
    for ds in (
        bare.assign(t_uncertainty=0.2),
        bare.assign(t_expanded_uncertainty=labelled(0.6, "K", coverage_factor=3)),
        bare.assign(t_expanded_uncertainty=0.5, t_coverage_factor=2.5),
        bare.assign(sigma=error, t=bare.t.assign_attrs(ancillary_variables="sigma")),
        xneon.set_uncertainty(bare, "t", "400 mK", coverage_factor=2),
        xneon.set_uncertainty(bare, "t", 0.2 / 12, relative=True),
        xneon.set_uncertainty(xneon.set_uncertainty(bare, "t", 9, degrees_of_freedom=2), "t", 0.2),
    ):
        xr.testing.assert_allclose(ds.tgas.saturation_vapor_pressure(), expected, rtol=1e-12)
    with pytest.warns(xneon.InputWarning, match="no attribute coverage_factor"):
        bare.assign(t_expanded_uncertainty=0.4).tgas.saturation_vapor_pressure()


def test_no_uncertainty_is_invented():
    ds = dataset(q=(8, "g/kg"), p=(90, "kPa"))
    result = ds.tgas.convert("q", "vapor_pressure", uncertainty="budget")
    assert set(result.variables) == {"vapor_pressure", "vapor_pressure_flag"}
    assert result.vapor_pressure.assumed_exact == "q p"


def test_the_companions_of_a_replaced_variable_are_out_of_date():
    ds = dataset(q=(8, "g/kg", 0.5))
    ds = ds.assign(ds.tgas.convert("q", "specific_humidity", name="q", uncertainty="budget"))
    ds = ds.assign(dataset(q=(4, "g/kg")).tgas.convert("q", "specific_humidity", name="q"))
    assert "q_uncertainty" in ds
    assert "mixing_ratio_uncertainty" not in ds.tgas.convert("q", "mixing_ratio")


@pytest.mark.parametrize(
    ("companion", "message"),
    [
        (("time", [0.1, -0.1]), "'co2_dry_uncertainty' has negative values"),
        (("site", [0.1, 0.1]), r"'co2_dry_uncertainty' has the dimensions \['site'\]"),
        (labelled(0.1, "K"), "'co2_dry_uncertainty'.*does not fit"),
        (labelled(0.1, "mg/kg"), "does not fit"),
        (labelled(0.1, "%"), "relative=True"),
    ],
)
def test_a_companion_that_does_not_fit(companion, message):
    ds = dataset(co2_dry=([400, 410], "ppm")).assign(co2_dry_uncertainty=companion)
    with pytest.raises(xneon.InputError, match=message):
        ds.tgas.convert("co2_dry", "dry_mass_fraction")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "tt", "value": 1}, "Did you mean"),
        ({"value": -0.1}, "uncertainty of 't' is negative"),
        ({"value": "1 kPa"}, "does not fit 't'"),
        ({"value": xr.DataArray([1, 2], dims="plot")}, "does not fit 't'"),
        ({"value": 1, "correlation": "randm"}, "Did you mean 'random'"),
        ({"value": 1, "degrees_of_freedom": 0}, "1 or more"),
        ({"value": 1, "coverage_factor": 0}, "above 0"),
        ({"value": 1, "separate_along": "sites"}, "Did you mean 'site'"),
    ],
)
def test_bad_declarations(arguments, message):
    with pytest.raises(xneon.InputError, match=message):
        xneon.set_uncertainty(network(), **{"variable": "t"} | arguments)


@pytest.mark.parametrize("fill", [-9999, 9.969209968386869e36, np.inf])
@pytest.mark.parametrize("name", ["p", "t", "rh"])
def test_an_undeclared_fill_value_is_missing(name, fill):
    ds = network()
    ds[name][1, 3] = fill
    with pytest.warns(xneon.InputWarning, match=f"'{name}' holds a fill value") as caught:
        result = ds.baro.sea_level()
    assert len(caught) == 1
    assert np.argwhere(result[SLP].isnull().values).tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("wrong", "likely"),
    [
        ({"p": (98, "Pa")}, "kPa"),
        ({"p": (980, "Pa")}, "hPa"),
        ({"p": (98000, "hPa")}, "Pa"),
        ({"t": (290, "degC")}, "K"),
        ({"t": (17, "K")}, "degC"),
        ({"rh": (50, "1")}, "percent"),
    ],
)
def test_implausible_values_name_the_likely_unit(wrong, likely):
    ds = dataset(**{"p": (98, "kPa"), "t": (17, "degC"), "rh": (50, "%")} | wrong)
    for call in (
        lambda: ds.baro.sea_level(**PLACE, over="water"),
        lambda: ds.tgas.convert("rh", "specific_humidity", over="water"),
    ):
        with pytest.warns(xneon.InputWarning, match=f"'{next(iter(wrong))}'.*look like '{likely}'"):
            call()


def test_checks_wait_for_the_computation_and_warn_once(no_compute):
    ds = network()
    ds["t"][:] = -9999
    with no_compute():
        result = ds.chunk(time=10).baro.sea_level()
    with pytest.warns(xneon.InputWarning) as caught:
        result.compute()
    assert len(caught) == 1


def test_quantities_in_and_out():
    registry = pint.UnitRegistry(force_ndarray_like=True)
    ds = network()
    quantified = ds.copy()
    for name in ds.data_vars:
        attrs = dict(ds[name].attrs)
        quantity = registry.Quantity(ds[name].values, attrs.pop("units"))
        quantified[name] = (ds[name].dims, quantity, attrs)

    result = quantified.tgas.convert("rh", "dew_point", units="degC")
    expected = ds.tgas.convert("rh", "dew_point", units="degC")
    assert result.dew_point.data.units == registry.degC
    np.testing.assert_array_equal(result.dew_point.data.magnitude, expected.dew_point)
    np.testing.assert_allclose(
        result.dew_point_uncertainty.data.m_as("K"), expected.dew_point_uncertainty
    )
    fraction = quantified.tgas.convert("rh", "wet_mole_fraction", units="ppb", name="x").x
    np.testing.assert_allclose(
        fraction.data.m_as(""), ds.tgas.convert("rh", "wet_mole_fraction", name="x").x
    )

    constant = worked_example().baro.sea_level(
        altitude=registry.Quantity(1.656, "km"), latitude=40.8
    )
    assert constant[SLP].data.m_as("hPa") == pytest.approx(1013.74702)
    declared = xneon.set_uncertainty(quantified, "t", registry.Quantity(0.9, "delta_degF"))
    assert declared.t_uncertainty.data.m_as("K") == pytest.approx(0.5)


@pytest.mark.parametrize(
    "prepare",
    [lambda ds: ds.chunk(time=50).pint.quantify(), lambda ds: ds.pint.quantify().chunk(time=50)],
)
def test_pint_xarray_round_trip_stays_lazy(no_compute, prepare):
    import pint_xarray  # noqa: F401

    ds = network().drop_vars("latitude")
    with no_compute():
        result = prepare(ds).baro.sea_level(latitude=40, uncertainty="budget")
    expected = ds.baro.sea_level(latitude=40, uncertainty="budget")
    xr.testing.assert_allclose(result.compute().pint.dequantify(), expected, rtol=1e-12)
    one_quantity = ds.chunk(time=50).baro.at_altitude(
        ds.altitude.chunk(), latitude=pint.Quantity(40, "deg")
    )
    assert one_quantity.compute().air_pressure_at_altitude.pint.units == "kilopascal"


def test_names_with_spaces_keep_their_companions():
    ds = dataset(**{"Dew point": (2, "degC", 9)})
    ds = xneon.set_uncertainty(ds, "Dew point", 0.15)
    there = ds.tgas.convert("Dew point", "vapor_pressure", name="my e", uncertainty="budget")
    back = there.tgas.convert("my e", "dew_point")
    assert back.dew_point_uncertainty.item() == pytest.approx(0.15)


@pytest.mark.parametrize("plots", [["c", "b", "a"], ["a", "b"]])
def test_a_data_array_keeps_its_own_labels(plots):
    z = xr.DataArray([1600.0, 1620, 1640], coords={"plot": ["a", "b", "c"]}, attrs={"units": "m"})
    ds = worked_example().assign(z=z).assign_coords(area=("plot", [1, 2, 3]))
    whole = ds.baro.at_altitude("z", **PLACE, name="x").x.sel(plot=plots)
    for target in (ds.z.sel(plot=plots), z.sel(plot=plots)):
        result = ds.baro.at_altitude(target, **PLACE, name="x").x
        assert result.to_series().equals(whole.to_series())
        assert "area" not in result.coords or result.area.equals(whole.area)


def test_a_selection_by_label_keeps_its_companions():
    ds = network()
    mean = xneon.average(ds, ds.t.isel(time=slice(0, 2)), dim="time")
    np.testing.assert_allclose(mean.t_uncertainty, 0.1)


def test_companions_renamed_with_their_variable_are_found_by_suffix():
    result = network().baro.sea_level()
    renamed = result.rename({name: name.replace(SLP, "slp") for name in result.data_vars})
    np.testing.assert_array_equal(
        xneon.average(renamed, "slp", dim="time").slp_uncertainty,
        xneon.average(result, SLP, dim="time")[f"{SLP}_uncertainty"],
    )


@pytest.mark.parametrize("name", ["u_t", "t_unc", "t_err", "dt"])
@pytest.mark.parametrize("flag", ["tQF", "t_quality", "status"])
def test_ancillary_variables_as_people_name_them(name, flag):
    ds = dataset(t=(12, "degC")).assign({name: 0.2, flag: 1})
    ds[name].attrs["long_name"] = "standard uncertainty" if name == "dt" else ""
    ds.t.attrs["ancillary_variables"] = [name, flag]
    mean = xneon.average(ds.expand_dims(time=1), "t", dim="time")
    assert (mean.t_uncertainty.item(), mean.t_flag.item()) == (0.2, 1)


@pytest.mark.parametrize("meanings", ["rejected accepted", "bad used"])
def test_zero_can_be_the_bad_value(meanings):
    assert flags_for([0, 1], flag_values=[0, 1], flag_meanings=meanings) == [1, 0]


@pytest.mark.parametrize(
    ("value", "message"), [(-9999.9, "fill value"), (-6999, "fill value"), (-5000, "far outside")]
)
def test_other_codes_for_a_missing_concentration(value, message):
    with pytest.warns(xneon.InputWarning, match=message):
        dataset(co2_dry=(value, "ppm")).tgas.convert("co2_dry", "dry_mass_fraction")


def test_two_time_axes_are_refused():
    ds = network()
    with pytest.raises(xneon.InputError, match="different time axes"):
        ds.baro.sea_level(temperature=ds.t.rename(time="minute"))


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_truncated_file_that_xarray_opened_is_refused(data, tmp_path, chunks):
    whole = next(data.glob("stations/gucmet*")).read_bytes()
    (tmp_path / "half.nc").write_bytes(whole[: len(whole) // 2])
    with xr.open_dataset(tmp_path / "half.nc", chunks=chunks) as ds:
        for call in (ds.baro.sea_level, ds.baro.process, ds.tgas.air_density):
            with pytest.raises(xneon.InputError, match=r"half\.nc is truncated"):
                call()
