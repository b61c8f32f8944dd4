"""What ``annotate`` writes, and that nothing above it needs a name."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xneon
from tests.datasets import PLACE, dataset, network, through_netcdf
from xneon.inputs import _call

CO2_DRY = "mole_fraction_of_carbon_dioxide_in_dry_air"


def attrs_of(name, units, **attrs):
    return xneon.annotate(xr.Dataset({name: ((), 1.0, {"units": units, **attrs})}))[name].attrs


def tower():
    return dataset(PA=(90, "kPa"), TA=(15, "degC"), RH=(60, "%"), co2_dry=(420, "ppm"))


@pytest.mark.parametrize(
    ("name", "units", "expected"),
    [
        ("BP_kPa_Avg", "kPa", {"standard_name": "air_pressure"}),
        ("TA_1_1_1", "deg C", {"standard_name": "air_temperature"}),
        ("Tdew", "K", {"standard_name": "dew_point_temperature", "quantity": "dew_point"}),
        ("CO2_dry", "ppm", {"standard_name": CO2_DRY, "gas": "CO2"}),
        ("co2", "ppm", {"gas": "CO2", "quantity": None, "standard_name": None}),
        ("bulk_density", "g cm-3", {"quantity": "bulk_density", "gas": None}),
        # A name tells neither the direction of a flux nor what a height is counted from.
        ("G", "W m-2", {"quantity": "soil_heat_flux", "standard_name": None}),
        ("height", "m", {"quantity": "height", "standard_name": None}),
        ("t", "s", {"standard_name": None, "xneon_hints": "air_temperature"}),
    ],
)
def test_what_a_name_settles(name, units, expected):
    attrs = attrs_of(name, units)
    assert {key: attrs.get(key) for key in expected} == expected
    assert attrs["xneon_evidence"] == "name only"


@pytest.mark.parametrize(
    ("name", "units"), [("co2_flux", "umol m-2 s-1"), ("TA_max", "degC"), ("battery", "V")]
)
def test_other_variables_are_left_as_they_are(name, units):
    assert attrs_of(name, units) == {"units": units}


def test_a_part_of_a_name_is_only_a_hint():
    attrs = attrs_of("vapor_pressure_saturated", "kPa")
    assert not {"standard_name", "quantity", "xneon_evidence"} & set(attrs)


def test_a_standard_name_stands_unless_it_is_unknown():
    attrs = attrs_of("t", "K", standard_name="soil_temperature")
    assert (attrs["standard_name"], attrs["xneon_evidence"]) == (
        "soil_temperature",
        "standard name",
    )
    assert attrs_of("d2m", "K", standard_name="unknown")["standard_name"] == "dew_point_temperature"


def test_the_caller_overrules_a_name():
    ds = dataset(p=(40, "Pa"), t=(300, "K"))
    density = ds.tgas.convert("p", "molar_density", gas="CO2", name="x").x
    assert density.item() == pytest.approx(40 / (8.314462618 * 300))


def test_companions_are_linked():
    ds = xneon.annotate(tower().assign(TA_flag=1, TA_uncertainty=0.2))
    assert ds.TA.ancillary_variables == "TA_uncertainty TA_flag"
    assert (ds.TA_flag.companion, ds.TA_uncertainty.companion) == ("flag", "uncertainty")


def test_nothing_is_computed_or_read(no_compute, tmp_path):
    lazy = network().chunk(time=10)
    with no_compute():
        assert xneon.annotate(lazy).p.data is lazy.p.data
    with through_netcdf(network(), tmp_path / "a.nc", cache=True) as opened:
        rule = {"variables": {"t": {"units": "0.1 degC", "missing": 3}}}
        result = xneon.annotate(opened, rule)
        assert not any(v.variable._in_memory for ds in (opened, result) for v in ds.values())


def test_an_edit_after_annotating_counts():
    ds = xneon.annotate(tower().assign(T2=((), 20.0)))
    ds.TA.attrs["standard_name"] = "soil_temperature"
    ds.T2.attrs["units"] = "degC"
    assert "T2" in ds.baro.sea_level(**PLACE).sea_level_pressure.inputs.split()


def test_a_name_that_says_something_replaces_the_earlier_one():
    again = xneon.annotate(xneon.annotate(tower()).rename(TA="tsoil", co2_dry="co2_wet"))
    assert again.tsoil.standard_name == "soil_temperature"
    assert again.co2_wet.quantity == "wet_mole_fraction"


def test_what_is_derived_from_a_variable_does_not_inherit_a_guess():
    ds = xneon.annotate(tower().assign(TA_flag=1))
    ds["anomaly"] = (ds.TA - 10).assign_attrs(ds.TA.attrs)
    assert xneon.annotate(ds).anomaly.attrs == {"units": "degC"}


def test_results_do_not_state_a_guess_as_a_fact():
    mean = xneon.average(xneon.annotate(network()), "t", dim="time")
    assert "standard_name" not in mean.t.attrs
    assert not [key for v in mean.variables.values() for key in v.attrs if "xneon" in key]


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": np.array([1, 2]), "units": 5, "long_name": b"\xff"},
        {"quantity": np.array(["a", "b"]), "gas": 3, "ancillary_variables": 7},
        {"gas": "x", "molar_mass": "heavy", "units": "ppm"},
        {"xneon_name": "t", "xneon_inferred": "[[", "units": "K"},
    ],
)
def test_odd_attributes_on_another_variable_do_no_harm(attrs):
    odd = tower().assign({"rh_odd": ((), 1.0, attrs), 5: ((), 1.0)})
    xr.testing.assert_identical(odd.baro.sea_level(**PLACE), tower().baro.sea_level(**PLACE))


def test_a_data_array_is_refused():
    with pytest.raises(xneon.InputError, match="A Dataset is needed"):
        xneon.annotate(tower().TA)


CALLS = {
    "sea_level": lambda ds: ds.baro.sea_level(over="water"),
    "placed": lambda ds: ds.baro.sea_level(**PLACE, over="water", uncertainty="budget", name="x"),
    "from_sea_level": lambda ds: ds.baro.from_sea_level(**PLACE, over="water"),
    "altimeter": lambda ds: ds.baro.altimeter(),
    "dynamic_pressure": lambda ds: ds.baro.dynamic_pressure(over="water"),
    "air_density": lambda ds: ds.tgas.air_density(over="water"),
    "saturation": lambda ds: ds.tgas.saturation_vapor_pressure(over="water"),
    "to_rttov": lambda ds: ds.tgas.to_rttov(over="water"),
    "surface_flux": lambda ds: ds.shf.surface_flux(depth=0.05, heat_capacity=2e6),
}


def outcomes(ds, names, renamed=None):
    """Each call's numbers, or None for a refusal. Those on one variable go by its first name."""
    calls = dict(CALLS)
    for name in names:
        now = (renamed or {}).get(name, name)
        calls[f"convert {name}"] = lambda ds, now=now: ds.tgas.convert(
            now, "partial_pressure", over="water", name="x"
        )
        if ds[now].dims:
            calls[f"average {name}"] = lambda ds, now=now: xneon.average(
                ds, now, dim=ds[now].dims[0], name="x"
            )
    found = {}
    for key, call in calls.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xneon.InputWarning)
            try:
                result = call(ds)
            except xneon.InputError:
                found[key] = None
                continue
        first_names = {now: name for name, now in (renamed or {}).items()}
        found[key] = {first_names.get(name, name): v.values for name, v in result.data_vars.items()}
        found[key]["warnings"] = sum(w.category is xneon.InputWarning for w in caught)
    return found


def check_that_names_do_not_matter(ds, monkeypatch):
    before = ds.copy(deep=True)
    annotated = xneon.annotate(ds)
    xr.testing.assert_identical(ds, before)
    xr.testing.assert_equal(annotated, ds)
    xr.testing.assert_identical(xneon.annotate(annotated), annotated)

    bounds = {v.attrs.get("bounds") for v in ds.variables.values()}
    measured = [n for n, v in annotated.items() if "companion" not in v.attrs and n not in bounds]
    known = [name for name in measured if "xneon_name" in annotated[name].attrs]
    meaningless = {name: f"v{number}" for number, name in enumerate(measured)}
    renamed = annotated.rename(meaningless)
    expected = outcomes(ds, known)
    np.testing.assert_equal(outcomes(annotated, known), expected)
    np.testing.assert_equal(outcomes(renamed, known, meaningless), expected)
    with monkeypatch.context() as patch:
        # With no second look at any name, the attributes alone must do.
        patch.setattr(_call, "annotate", lambda ds: ds)
        np.testing.assert_equal(outcomes(renamed, known, meaningless), expected)
    return expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern",
    [
        *("stations/gucmet*", "stations/sgpecorsf*", "stations/sgp30ebbr*", "stations/bnfsonde*"),
        *("stations/dwd*", "models/era5*", "models/cams*", "models/rfmip*", "models/ecrad*"),
        *("tables/finse_HF*", "tables/finse_Biomet*", "tables/eddypro*"),
        *("neon/puum", "neon/blde", "neon/cper", "neon/harv"),
    ],
)
def test_real_files_give_the_same_results_under_any_names(data, pattern, monkeypatch):
    (path,) = data.glob(pattern)
    if pattern.startswith("neon"):
        ds = xneon.open_neon(path)
    else:
        ds = xneon.open_table(path) if path.suffix in (".csv", ".dat") else xr.load_dataset(path)
    ds = ds.isel({dim: slice(40) for dim in ds.dims})
    assert any(check_that_names_do_not_matter(ds, monkeypatch).values())


VARIABLES = st.tuples(
    st.sampled_from(
        [
            *[("PA", 90, "kPa"), ("air_pressure", 91, "kPa"), ("TA", 15, "degC"), ("t", 290, "K")],
            *[("RH", 60, "%"), ("td", 5, "degC"), ("q", 6, "g/kg"), ("h2o", 9, "mmol/mol")],
            *[("co2_dry", 420, "ppm"), ("ch4", 0.08, "mmol m-3"), ("alt", 900, "m")],
            *[("elevation", 890, "m"), ("height", 2, "m"), ("lat", 40, "deg"), ("ws", 3, "m/s")],
            *[("G", 20, "W m-2"), ("ts", 12, "degC"), ("dew point", 4, "degC"), ("e", 1, "m")],
        ]
    ),
    st.sampled_from(["", "", "", "_1_1_1", "_Avg", "_top", "_max"]),
    st.sampled_from([None] * 6 + ["unknown", "air_temperature", "air_pressure"]),
    st.sets(st.sampled_from(["flag", "uncertainty", "count"])),
)


@pytest.mark.slow
@given(st.lists(VARIABLES, min_size=4, max_size=12, unique_by=lambda each: each[0][0]))
def test_any_mix_gives_the_same_results_under_any_names(variables):
    ds = xr.Dataset(coords={"time": pd.date_range("2024-01-01", periods=3, freq="h")})
    for (stem, value, units), ending, standard_name, companions in variables:
        attrs = {"units": units} | ({"standard_name": standard_name} if standard_name else {})
        ds[stem + ending] = ("time", value * np.array([1, 1.01, 1.03]), attrs)
        for role in companions:
            ds[f"{stem}{ending}_{role}"] = ("time", [0, 2, 0])
    check_that_names_do_not_matter(ds, pytest.MonkeyPatch())


def test_a_pressure_keeps_its_altitude_and_final_flag_under_another_name():
    ds = tower().assign(PA_altitude=((), 0.0, {"units": "m"}), PA_flag=0, spike_flag=1)
    ds.PA.attrs["ancillary_variables"] = "spike_flag PA_flag"
    ds = xneon.annotate(ds.assign(alt=((), 1000.0, {"units": "m"}))).rename(
        PA="v1", PA_altitude="v2"
    )
    result = ds.baro.altimeter()
    assert result.altimeter_setting.item() == pytest.approx(90)
    assert result.altimeter_setting_flag.item() == 0
