import itertools
import warnings

import GTC
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xneon
from tests.advice import in_the_cold
from tests.datasets import dataset, network
from tests.tgas import reference
from tests.tgas.reference import DRY, EPSILON, UNITS, WATER, WATER_UNITS, R

CO2 = 0.0440095
FORMULAS = ["buck1981", "sonntag1990", "alduchov1996", "ifs"]


def convert(ds, source, to, gas="H2O", **options):
    """Convert the variable ``x`` into ``y``."""
    return ds.tgas.convert("x", to, source=source, gas=gas, name="y", **{"over": "auto"} | options)


def declared(**numbers):
    """Make a Dataset from GTC's numbers, each given as (number, units)."""
    ds = dataset(**{name: (number.x, units) for name, (number, units) in numbers.items()})
    for name, (number, _) in numbers.items():
        ds = xneon.set_uncertainty(ds, name, number.u, degrees_of_freedom=number.df)
    return ds


def assert_matches(result, expected):
    """Compare ``y`` and all its uncertainties with one of GTC's numbers."""
    assert result.y.item() == pytest.approx(expected.x, rel=1e-11)
    assert result.y_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)
    assert result.y_degrees_of_freedom.item() == pytest.approx(expected.df, rel=1e-9)
    factor = GTC.reporting.k_factor(expected.df)
    assert result.y_coverage_factor.item() == pytest.approx(factor, abs=1e-6)
    assert result.y_expanded_uncertainty.item() == pytest.approx(factor * expected.u, rel=1e-6)


@pytest.mark.parametrize("source", WATER_UNITS)
@pytest.mark.parametrize(("t", "e"), [(295.0, 1500.0), (258.0, 120.0), (277.0, 400.0)])
def test_every_pair_for_water_agrees_with_gtc(source, t, e):
    value = reference.amount(source, e, WATER, 9e4, t, e)
    x = GTC.ureal(value, 0.2 if source == "dew_point" else 0.01 * value, 7)
    p, t = GTC.ureal(9e4, 300, 4), GTC.ureal(t, 0.3, 12)
    ds = declared(x=(x, WATER_UNITS[source]), p=(p, "Pa"), t=(t, "K"))
    vapor = reference.vapor_pressure(source, x, p, t)
    for to in WATER_UNITS:
        assert_matches(convert(ds, source, to), reference.amount(to, vapor, WATER, p, t, vapor))


@pytest.mark.parametrize("source", UNITS)
@pytest.mark.parametrize("humidity", ["relative_humidity", "wet_mass_fraction", "mass_density"])
def test_every_pair_for_another_gas_agrees_with_gtc(source, humidity):
    value = reference.amount(source, 38.0, CO2, 9e4, 295.0, 1500.0)
    moisture = reference.amount(humidity, 1500.0, WATER, 9e4, 295.0, 1500.0)
    x, h = GTC.ureal(value, 0.001 * value, 7), GTC.ureal(moisture, 0.05 * moisture, 3)
    p, t = GTC.ureal(9e4, 100, 4), GTC.ureal(295.0, 0.3, 12)
    ds = declared(x=(x, UNITS[source]), h=(h, WATER_UNITS[humidity]), p=(p, "Pa"), t=(t, "K"))
    ds.h.attrs.update(quantity=humidity, gas="H2O")
    e = reference.vapor_pressure(humidity, h, p, t)
    partial = reference.partial_pressure(source, x, CO2, p, t, e)
    for to in UNITS:
        assert_matches(convert(ds, source, to, "CO2"), reference.amount(to, partial, CO2, p, t, e))


@pytest.mark.slow
@pytest.mark.parametrize("source", WATER_UNITS)
def test_every_pair_agrees_with_monte_carlo(source):
    rng, draws = np.random.default_rng(1), 40_000
    value = reference.amount(source, 1500.0, WATER, 9e4, 295.0, 1500.0)
    spread = 0.1 if source == "dew_point" else 0.005 * value
    given_ = {
        "x": (value, WATER_UNITS[source], spread),
        "p": (9e4, "Pa", 200),
        "t": (295, "K", 0.1),
    }
    drawn = dataset(**{k: (rng.normal(x, u, draws), units) for k, (x, units, u) in given_.items()})
    for to in WATER_UNITS:
        simulated = convert(drawn, source, to).y.std().item()
        propagated = convert(dataset(**given_), source, to).y_uncertainty.item()
        assert propagated == pytest.approx(simulated, rel=4 / np.sqrt(2 * draws))


@pytest.mark.slow
@in_the_cold
@pytest.mark.parametrize("gas", ["H2O", "CH4"])
@pytest.mark.parametrize(
    ("formula", "over"),
    list(zip([*FORMULAS, "murphy2005"], ["auto", "water", "ice", "auto", "auto"], strict=True)),
)
def test_every_pair_round_trips_and_a_third_quantity_changes_nothing(gas, formula, over):
    rng = np.random.default_rng(2)
    t = rng.uniform(225, 320, 200)
    air = dataset(
        p=(rng.uniform(5e4, 1.05e5, 200), "Pa"), t=(t, "K"), rh=(rng.uniform(1, 99, 200), "%")
    )
    options = {"formula": formula, "over": over, "uncertainty": "none"}
    outside_seam = abs(air.tgas.convert("rh", "dew_point", **options).dew_point - 273.15) > 0.01
    air = air.isel(time=outside_seam.values)
    start = air.assign(x=air.rh if gas == "H2O" else (air.rh * 1e-7).assign_attrs(units="mol/mol"))
    first = "relative_humidity" if gas == "H2O" else "dry_mole_fraction"
    quantities = WATER_UNITS if gas == "H2O" else UNITS
    direct = {to: convert(start, first, to, gas, **options).y for to in quantities}
    for source, to in itertools.product(quantities, repeat=2):
        result = air.assign(x=direct[source]).tgas.convert("x", to, name="y", **options)
        np.testing.assert_allclose(result.y, direct[to], rtol=1e-10, err_msg=f"{source} to {to}")


@in_the_cold
@given(
    t=st.floats(-60, 55), formula=st.sampled_from(FORMULAS), over=st.sampled_from(["water", "ice"])
)
def test_saturation_has_an_exact_inverse(t, formula, over):
    ds = dataset(t=(t, "degC"), p=(80, "kPa"), rh=(100, "%"))
    options = {"formula": formula, "over": over}
    ds = ds.merge(ds.tgas.saturation_vapor_pressure(**options))
    back = ds.tgas.saturation_temperature("saturation_vapor_pressure", units="degC", **options)
    assert back.saturation_temperature.item() == pytest.approx(t, abs=1e-10)
    dew_point = ds.tgas.convert("rh", "dew_point", units="degC", **options).dew_point
    assert dew_point.item() == pytest.approx(t, abs=1e-10)


def test_saturated_air_at_35_degrees():
    ds = dataset(t=(35, "degC"), rh=(100, "%"))
    result = ds.tgas.convert("rh", "dew_point", units="degC").dew_point
    assert result.item() == pytest.approx(35, abs=1e-12)
    assert result.assumed_pressure == "101325 Pa"


def test_the_seam_at_freezing_costs_at_most_a_hundredth_of_a_kelvin():
    ds = dataset(td=(np.linspace(-0.05, 0.05, 1001), "degC"), p=(105, "kPa"))
    ds = ds.merge(ds.tgas.convert("td", "vapor_pressure", over="auto"))
    back = ds.tgas.convert("vapor_pressure", "dew_point", units="degC").dew_point
    assert 1e-4 < abs(back - ds.td).max() < 0.01


P, T, E, X = 9e4, 295.0, 1500.0, 38.0
C1, C2, C3, C4, C5 = reference.LIQUID
GROWTH = np.exp(C2 * (T - 273.15) / (C3 + T - 273.15))
SLOPE = C1 * C2 * C3 * (1 + C4 + C5 * P) / (C3 + T - 273.15) ** 2 * GROWTH
MOIST = DRY * (P - E) + WATER * E
REST = P - (1 - EPSILON) * E
# Equation: source, target, gas, value, and the printed derivatives by each input.
PRINTED = {
    28: ("dew_point", "partial_pressure", "H2O", T, {"x": SLOPE, "p": C1 * C5 * GROWTH}),
    30: ("relative_humidity", "partial_pressure", "H2O", 60, {"es": 0.6, "x": 26}),
    31: ("molar_density", "partial_pressure", "CO2", 0.016, {"x": R * T, "t": R * 0.016}),
    32: ("mass_density", "partial_pressure", "CO2", 7e-4, {"x": R / CO2 * T, "t": R / CO2 * 7e-4}),
    33: (
        "dry_mole_fraction",
        "partial_pressure",
        "H2O",
        0.02,
        {"p": 0.02 / 1.02, "x": P / 1.02**2},
    ),
    34: ("dry_mole_fraction", "partial_pressure", "CO2", 4e-4, {"x": P - E, "p": 4e-4, "e": -4e-4}),
    35: ("wet_mole_fraction", "partial_pressure", "CO2", 4e-4, {"x": P, "p": 4e-4}),
    36: (
        *("dry_mass_fraction", "partial_pressure", "H2O", 0.01),
        {"p": 0.01 / (EPSILON + 0.01), "x": P * EPSILON / (EPSILON + 0.01) ** 2},
    ),
    42: (
        "partial_pressure",
        "relative_humidity",
        "H2O",
        E,
        {"x": 100 / 2600, "es": -100 * E / 2600**2},
    ),
    43: ("partial_pressure", "molar_density", "CO2", X, {"x": 1 / (R * T), "t": -X / (R * T**2)}),
    44: (
        "partial_pressure",
        "mass_density",
        "CO2",
        X,
        {"x": CO2 / (R * T), "t": -X * CO2 / (R * T**2)},
    ),
    45: (
        *("partial_pressure", "dry_mole_fraction", "CO2", X),
        {"x": 1 / (P - E), "p": -X / (P - E) ** 2, "e": X / (P - E) ** 2},
    ),
    46: ("partial_pressure", "wet_mole_fraction", "CO2", X, {"x": 1 / P, "p": -X / P**2}),
    47: (
        *("partial_pressure", "dry_mass_fraction", "H2O", E),
        {"x": EPSILON * P / (P - E) ** 2, "p": -EPSILON * E / (P - E) ** 2},
    ),
    48: (
        *("partial_pressure", "dry_mass_fraction", "CO2", X),
        {
            "x": CO2 / (DRY * (P - E)),
            "p": -DRY * CO2 * X / (DRY * (P - E)) ** 2,
            "e": DRY * CO2 * X / (DRY * (P - E)) ** 2,
        },
    ),
    # The second term is printed without its minus sign, which the square hides.
    49: (
        "partial_pressure",
        "wet_mass_fraction",
        "H2O",
        E,
        {"x": EPSILON * P / REST**2, "p": -EPSILON * E / REST**2},
    ),
    50: (
        *("partial_pressure", "wet_mass_fraction", "CO2", X),
        {"x": CO2 / MOIST, "p": -DRY * CO2 * X / MOIST**2, "e": (DRY - WATER) * CO2 * X / MOIST**2},
    ),
}


def sensitivities(source, to, gas, value, p=P):
    """Return a result and its derivatives, which a budget holds if every uncertainty is 1."""
    ds = dataset(
        x=(value, WATER_UNITS[source], 1),
        p=(p, "Pa", 1),
        t=(T, "K", 1),
        e=(E, "Pa", 1),
        es=(2600, "Pa", 1),
    )
    result = convert(ds, source, to, gas, saturation_pressure="es", uncertainty="budget")
    return result.y.item(), result.y_budget.to_series().to_dict()


@pytest.mark.parametrize("equation", PRINTED)
def test_printed_derivatives(equation):
    *call, expected = PRINTED[equation]
    assert sensitivities(*call)[1] == pytest.approx(expected, rel=1e-11)


def test_printed_derivatives_of_saturation():
    ds = dataset(t=(T, "K", 1), p=(P, "Pa", 1))
    budget = ds.tgas.saturation_vapor_pressure(uncertainty="budget", name="y").y_budget
    assert budget.to_series().to_dict() == pytest.approx({"t": SLOPE, "p": C1 * C5 * GROWTH})


def test_corrections_to_the_document():
    value, _ = sensitivities("wet_mass_fraction", "partial_pressure", "H2O", 0.01, 101325)
    assert value == pytest.approx(1619.2, abs=0.05)
    _, found = sensitivities("partial_pressure", "dew_point", "H2O", 1500, 101325)
    assert found == pytest.approx({"x": 0.010191, "p": -5.267e-7}, rel=1e-4)
    _, found = sensitivities("dry_mass_fraction", "partial_pressure", "CO2", 6e-4)
    assert found["x"] == pytest.approx(28.9645 / 44.0095 * (P - E))
    value, _ = sensitivities("dry_mole_fraction", "dry_mass_fraction", "H2O", 0.01)
    assert value == pytest.approx(0.0062198, abs=5e-8)


def test_only_the_inputs_that_matter_are_asked_for():
    q = dataset(q=(0.01, "kg/kg"))
    assert q.tgas.convert("q", "mixing_ratio").mixing_ratio.item() == pytest.approx(0.01 / 0.99)
    gases = dataset(co2_wet=(400, "ppm"), h2o_wet=(20, "mmol/mol"))
    dry = gases.tgas.convert("co2_wet", "dry_mole_fraction", units="ppm")
    assert dry.co2_dry_mole_fraction.item() == pytest.approx(400 / 0.98)
    by_mass = dry.tgas.convert("co2_dry_mole_fraction", "dry_mass_fraction").co2_dry_mass_fraction
    assert by_mass.inputs == "co2_dry_mole_fraction"
    with pytest.raises(xneon.InputError, match="No air pressure"):
        q.tgas.convert("q", "dew_point")
    # An input that cancels out neither spoils nor flags the result.
    spoilt = q.assign(p=((), np.nan, {"units": "Pa"})).tgas.convert("q", "mixing_ratio")
    assert spoilt.mixing_ratio_flag.item() == 0


def test_one_variable_in_two_roles_is_one_source():
    ds = dataset(t=(20, "degC", 0.5))
    result = ds.tgas.convert("t", "relative_humidity", source="dew_point", temperature="t")
    assert result.relative_humidity.item() == pytest.approx(100)
    assert result.relative_humidity_uncertainty.item() < 1e-12


@given(st.floats(1, 3) | st.floats(3, 1e6) | st.just(np.inf))
def test_the_coverage_factor_is_students(freedom):
    ds = xneon.set_uncertainty(dataset(q=([0.01], "kg/kg")), "q", 1e-4, degrees_of_freedom=freedom)
    for data in (ds, ds.assign(q_degrees_of_freedom=("time", [freedom]))):
        factor = data.tgas.convert("q", "mixing_ratio").mixing_ratio_coverage_factor.item()
        assert factor == pytest.approx(stats.t.ppf(0.975, freedom), abs=1e-8)


def test_degrees_of_freedom_by_default_by_count_and_of_a_window_mean():
    def freedom(ds):
        return ds.tgas.convert("q", "specific_humidity", name="y").y_degrees_of_freedom.values

    ds = dataset(q=([10, 10], "g/kg", 0.5))
    np.testing.assert_allclose(freedom(ds), [100, 100])
    ds["q_count"] = ("time", [6, 1])
    np.testing.assert_allclose(freedom(ds), [100, 100])
    from_a_producer = ds.assign(q_uncertainty=0.5)
    np.testing.assert_allclose(freedom(from_a_producer), [5, 100])
    ds["q_standard_error"] = ("time", [0.3, np.nan], {"units": "g/kg"})
    mean = GTC.ureal(0, 0.3, 5) + GTC.ureal(0, 0.4, 100)
    np.testing.assert_allclose(freedom(ds), [mean.df, 100])


def test_the_phase_belongs_to_the_variable():
    ds = dataset(t=(-20, "degC"), rh=(100, "%"))

    def vapor(data, **options):
        return data.tgas.convert("rh", "vapor_pressure", **options).vapor_pressure.item()

    assert vapor(ds, over="ice") / vapor(ds, over="water") == pytest.approx(0.83, abs=0.005)
    with pytest.warns(xneon.InputWarning, match='mean over="water"') as caught:
        assert vapor(ds) == vapor(ds, over="ice")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    labelled = ds.assign(rh=ds.rh.assign_attrs(saturation_phase="water"))
    assert vapor(labelled, over="ice") == vapor(ds, over="water")
    assert labelled.tgas.convert("rh", "dew_point").dew_point.item() == pytest.approx(253.15)
    frost = labelled.tgas.convert("rh", "dew_point", over="ice").dew_point
    assert frost.saturation_phase == "ice"
    assert frost.item() == pytest.approx(255.1, abs=0.1)
    with pytest.raises(xneon.InputError, match="mixed phase"):
        ds.tgas.convert("rh", "dew_point", over="mixed")


def test_impossible_elements_are_nan_without_numpy_warnings():
    ds = dataset(rh=([0, -5, np.nan, 50, 103], "%", 1), t=(20, "degC"), p=(90, "kPa"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ds.tgas.convert("rh", "dew_point", units="degC", over="water")
        negative = ds.tgas.convert("rh", "vapor_pressure").vapor_pressure[1]
        boiling = dataset(e=(95, "kPa"), p=(90, "kPa")).tgas.convert("e", "mixing_ratio")
    for name in result.drop_vars("dew_point_flag").data_vars:
        assert result[name].isnull().values.tolist() == [True, True, True, False, False]
    assert result.dew_point_flag.values.tolist() == [1, 1, 1, 0, 0]
    assert result.dew_point[4] > 20
    assert negative < 0
    assert boiling.mixing_ratio.isnull()


@pytest.mark.parametrize(
    ("gas", "grams"),
    [
        *[("h2o", 18.015), ("Carbon dioxide", 44.01), ("methane", 16.04), ("N2O", 44.01)],
        *[("CO", 28.01), ("ozone", 48.00), ("so2", 64.06), ("NO", 30.01), ("NO2", 46.01)],
        *[("NH3", 17.03), ("H2", 2.016), ("COS", 60.08), ("SF6", 146.06)],
        (xneon.Gas("CFC-11", 137.37), 137.37),
    ],
)
def test_gases(gas, grams):
    result = convert(dataset(x=(1, "mol m-3")), "molar_density", "mass_density", gas, units="kg/m3")
    assert result.y.item() * 1000 == pytest.approx(grams, rel=3e-4)
    back = result.tgas.convert("y", "molar_density", name="z")
    assert back.z.item() == pytest.approx(1)


def test_air_density():
    ds = dataset(p=(101.325, "kPa"), t=(15, "degC"))
    assert ds.tgas.air_density(humidity=False).air_density.item() == pytest.approx(1.225, abs=1e-4)
    moist = ds.tgas.air_density(humidity="1000 Pa").air_density.item()
    assert moist == pytest.approx((100325 * DRY + 1000 * WATER) / (R * 288.15), rel=1e-12)


def test_lazy_over_site_height_and_time(no_compute):
    ds = network()
    profile = xr.DataArray([0.0, 1.0], coords={"height": ("height", [2.0, 10.0], {"units": "m"})})
    ds["co2"] = (ds.t * 0 + 16 + profile).drop_attrs(deep=False).assign_attrs(units="mmol m-3")
    with no_compute():
        lazy = ds.chunk(time=30, site=1).tgas.convert(
            "co2", "dry_mole_fraction", uncertainty="budget"
        )
    assert lazy.co2_dry_mole_fraction.chunks
    assert lazy.co2_dry_mole_fraction.dims == ("site", "time", "height")
    eager = ds.tgas.convert("co2", "dry_mole_fraction", uncertainty="budget")
    xr.testing.assert_identical(lazy.compute(), eager)


@pytest.mark.parametrize(
    ("name", "attrs", "arguments", "message"),
    [
        (
            "co2",
            {"units": "umol/mol", "standard_name": "mass_fraction_of_carbon_dioxide_in_air"},
            {},
            "standard name .* contradicts its units 'umol/mol'.*source=",
        ),
        ("co2", {"units": "ppm"}, {}, "wet or dry. Say which it is with source="),
        ("co2_dry", {"units": "1e-6"}, {}, "mass or mole"),
        ("ch4", {"units": "ppm", "standard_name": "mole_fraction_of_ozone_in_air"}, {}, "gas="),
        ("x", {"units": "mmol m-3"}, {}, "Pass gas="),
        ("x", {"units": "mmol m-3"}, {"gas": "methan"}, "Did you mean 'methane'"),
        ("co2", {"units": "mmol m-3"}, {"to": "dry_mol_fraction"}, "mean 'dry_mole_fraction'"),
        ("co2", {"units": "mmol m-3"}, {"to": "wet_mass_fraction", "units": "ppm"}, "by mass"),
        ("co2", {"units": "mmol m-3"}, {"to": "dew_point"}, "is for water"),
        ("co2", {"units": "g/kg"}, {"source": "dry_mole_fraction"}, "no unit of dry mole"),
        ("co2", {"units": "m/s"}, {}, "no amount of a gas"),
        ("co2", {}, {}, "has no units"),
        ("h2o_dry", {"units": "ppt"}, {}, "1e-3 to most loggers"),
        ("q", {"units": "g/kg"}, {"to": "relative_humidity", "units": "g/kg"}, "does not suit"),
        ("q", {"units": "g/kg"}, {"formula": "buck"}, "Did you mean 'buck1981'"),
        ("ta", {"units": "K", "standard_name": "air_temperature"}, {"gas": "H2O"}, "contradicts"),
    ],
)
def test_bad_input(name, attrs, arguments, message):
    ds = dataset(p=(90, "kPa"), t=(20, "degC"), rh=(50, "%")).assign({name: ((), 0.4, attrs)})
    with pytest.raises(xneon.InputError, match=message):
        ds.tgas.convert(name, **{"to": "partial_pressure"} | arguments)


def test_a_molar_mass_in_kilograms_is_refused():
    with pytest.raises(xneon.InputError, match="g mol-1"):
        xneon.Gas("argon", 0.03995)


def test_water_in_percent_is_not_always_relative_humidity():
    ds = dataset(h2o_wet_mole_fraction=(1, "%"), h2o=(1, "%"), humidity=(2, "%"), p=(90, "kPa"))
    assert ds.tgas.convert(
        "h2o_wet_mole_fraction", "vapor_pressure"
    ).vapor_pressure == pytest.approx(900)
    assert ds.tgas.convert("humidity", "relative_humidity").relative_humidity == pytest.approx(2)
    with pytest.raises(xneon.InputError, match="mass or mole, wet or dry"):
        ds.tgas.convert("h2o", "vapor_pressure")


def test_only_a_constant_humidity_is_taken_to_be_wet():
    with pytest.raises(xneon.InputError, match="wet or dry"):
        xr.Dataset().tgas.convert("400 ppm", "dry_mass_fraction", gas="CO2")


def test_a_guessed_phase_is_not_handed_down():
    q = dataset(t=(12, "degC"), rh=(10, "%"), p=(90, "kPa")).tgas.convert("rh", "vapor_pressure")
    with pytest.warns(xneon.InputWarning, match="below freezing"):
        q.tgas.convert("vapor_pressure", "dew_point")
