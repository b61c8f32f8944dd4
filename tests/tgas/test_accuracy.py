"""Analyser accuracy against Zhou et al. (2021), doi:10.1029/2021EA001763."""

import math

import GTC
import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset

_ = np.nan
# Table 2: degC, then the accuracy and the relative accuracy (%) for CO2 at 415 and at 1000
# umol/mol, and for H2O at 60 % and at 100 % relative humidity.
TABLE_2 = np.array(
    [
        [-30, 0.7409, 0.18, _, _, 0.0727, 32.12, 0.0730, 19.34],
        [-25, 0.6962, 0.17, _, _, 0.0698, 18.52, 0.0702, 11.18],
        [-22, 0.6694, 0.16, _, _, 0.0681, 13.44, 0.0686, 8.12],
        [-20, 0.6515, 0.16, _, _, 0.0669, 10.89, 0.0675, 6.59],
        [-18, 0.6336, 0.15, _, _, 0.0658, 8.85, 0.0665, 5.36],
        [-15, 0.6068, 0.15, _, _, 0.0642, 6.52, 0.0650, 3.96],
        [-10, 0.5621, 0.14, _, _, 0.0615, 3.97, 0.0627, 2.43],
        [-6, 0.5264, 0.13, _, _, 0.0594, 2.70, 0.0608, 1.66],
        [-5, 0.5174, 0.12, _, _, 0.0589, 2.46, 0.0604, 1.51],
        [-2, 0.4906, 0.12, _, _, 0.0573, 1.85, 0.0590, 1.14],
        [0, 0.4728, 0.11, _, _, 0.0562, 1.54, 0.0581, 0.95],
        [2, 0.4549, 0.11, _, _, 0.0551, 1.31, 0.0570, 0.81],
        [5, 0.4281, 0.10, 0.5378, 0.05, 0.0533, 1.02, 0.0553, 0.63],
        [6, 0.4191, 0.10, 0.5215, 0.05, 0.0527, 0.94, 0.0547, 0.58],
        [10, 0.3834, 0.09, 0.4565, 0.05, 0.0500, 0.68, 0.0519, 0.42],
        [15, 0.3387, 0.08, 0.3753, 0.04, 0.0461, 0.45, 0.0474, 0.28],
        [18, 0.3119, 0.08, 0.3265, 0.03, 0.0432, 0.35, 0.0438, 0.21],
        [20, 0.2940, 0.07, 0.2940, 0.03, 0.0410, 0.29, 0.0410, 0.17],
        [22, 0.3119, 0.08, 0.3265, 0.03, 0.0435, 0.27, 0.0443, 0.16],
        [25, 0.3387, 0.08, 0.3753, 0.04, 0.0477, 0.25, 0.0502, 0.16],
        [30, 0.3834, 0.09, 0.4565, 0.05, 0.0569, 0.22, 0.0637, 0.15],
        [35, 0.4281, 0.10, 0.5378, 0.05, 0.0698, 0.20, 0.0835, 0.14],
        [38, 0.4549, 0.11, 0.5865, 0.06, 0.0799, 0.20, 0.0996, 0.14],
        [40, 0.4728, 0.11, 0.6190, 0.06, 0.0879, 0.19, 0.1126, 0.14],
        [42, 0.4906, 0.12, 0.6515, 0.07, 0.0970, 0.19, _, _],
        [45, 0.5174, 0.12, 0.7003, 0.07, 0.1133, 0.19, _, _],
        [50, 0.5621, 0.14, 0.7815, 0.08, 0.1489, 0.19, _, _],
    ]
)


def with_co2(t, co2=415.0):
    """Make a Dataset of temperatures in degC, with a constant CO2 in umol/mol."""
    return dataset(t=(t, "degC"), co2=(np.full(np.shape(t), co2), "umol/mol"))


def with_h2o(t, rh):
    """Make a Dataset whose ``h2o`` follows from a relative humidity as in Appendix A."""
    ds = dataset(t=(t, "degC"), rh=(rh, "%"), p=(101.325, "kPa"))
    options = {"formula": "sonntag1990", "over": "auto", "units": "mmol/mol", "name": "h2o"}
    return ds.merge(ds.tgas.convert("rh", "dry_mole_fraction", **options))


@pytest.mark.parametrize(
    ("column", "gas", "level"), [(1, "co2", 415), (3, "co2", 1000), (5, "h2o", 60), (7, "h2o", 100)]
)
def test_table_2(column, gas, level):
    t, absolute, relative = TABLE_2[np.isfinite(TABLE_2[:, column])][:, [0, column, column + 1]].T
    ds = (with_co2 if gas == "co2" else with_h2o)(t, level)
    result = ds.tgas.accuracy(gas, calibration_temperature="20 degC")
    accuracy = result[f"{gas}_accuracy"]
    np.testing.assert_array_equal(accuracy.round(4), absolute)
    np.testing.assert_array_equal(result[f"{gas}_relative_accuracy"].round(2), relative)
    np.testing.assert_allclose(result[f"{gas}_accuracy_terms"].sum(f"{gas}_term"), accuracy)
    np.testing.assert_allclose(result[gas], ds[gas], rtol=1e-15)


def test_maintenance_results():
    t = np.arange(-30.0, 51)
    ds = with_co2(t)
    assert ds.tgas.accuracy("co2").co2_accuracy.max().round(2) == 0.74
    # Zeroed and spanned daily, the analyser is never more than 20 K from its last adjustment.
    adjusted = (ds.t + 20 * np.where(t < 10, 1, -1)).rename("adjusted")
    assert (
        ds.tgas.accuracy("co2", calibration_temperature=adjusted).co2_accuracy.max().round(2)
        == 0.47
    )
    ds = with_h2o(t, 60)
    assert ds.tgas.accuracy("h2o").h2o_accuracy.max().round(2) == 0.15
    hot = ds.isel(time=-1).tgas.accuracy("h2o", calibration_temperature="30 degC")
    assert hot.h2o_accuracy.round(2) == 0.11


def test_section_6_3_does_not_follow_from_equation_23():
    result = with_h2o(-30, 100).tgas.accuracy("h2o", calibration_temperature="-10 degC")
    assert result.h2o_accuracy.round(3) == 0.054


def test_terms_and_standard_uncertainty():
    result = with_co2(0.0).tgas.accuracy(
        "co2", zero_temperature="8 degC", span_temperature="40 degC"
    )
    terms = {
        "precision": 1.96 * 0.15,
        "zero_drift": 0.3 * 8 / 80,
        "gain_drift": 0.415 * 40 / 80,
        "cross_sensitivity": 79 * 5.6e-8,
    }
    assert result.co2_accuracy_terms.to_series().to_dict() == pytest.approx(terms)
    rectangular = [terms[term] / math.sqrt(3) for term in list(terms)[1:]]
    assert result.co2_uncertainty.item() == pytest.approx(math.hypot(0.15, *rectangular))


def test_the_uncertainty_feeds_convert_and_only_precision_averages_away():
    ds = with_co2(np.zeros(100)).assign(p=((), 90.0, {"units": "kPa"}))
    ds = ds.assign(ds.tgas.accuracy("co2", source="wet_mole_fraction", uncertainty="budget"))
    partial = ds.tgas.convert("co2", "partial_pressure").co2_partial_pressure_uncertainty
    np.testing.assert_allclose(partial, ds.co2_uncertainty * 0.09)
    mean = xneon.average(ds, "co2", dim="time").co2_uncertainty.item()
    assert mean**2 == pytest.approx(ds.co2_uncertainty[0].item() ** 2 - 0.15**2 * 0.99)


def test_outside_the_ranges_is_flagged():
    ds = dataset(
        t=([-30, 50, -31, 51, 20, 20, 20, np.nan], "degC"),
        co2=([0, 1000, 400, 400, 1001, -1, 400, 400], "ppm"),
        p=([70, 106, 90, 90, 90, 90, 69, 90], "kPa"),
    )
    result = ds.tgas.accuracy("co2")
    assert result.co2_flag.values.tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    assert result.co2[-1] == pytest.approx(400)
    assert result.co2_accuracy.isnull().values.tolist() == [False] * 7 + [True]
    assert result.co2_uncertainty[-1].isnull()


def test_another_data_sheet(no_compute):
    sheet = xneon.Analyzer(
        co2_precision=0.1, co2_zero_drift=5, co2_gain_drift=0.01, temperature_range=(-25, 25)
    )
    with no_compute():
        result = with_co2([10.0]).chunk().tgas.accuracy("co2", analyzer=sheet)
    assert result.co2_accuracy.values == pytest.approx(0.196 + (5 + 4.15) * 10 / 50)
    with pytest.raises(xneon.InputError, match="lacks the precision"):
        with_h2o(10, 50).tgas.accuracy("h2o", analyzer=sheet)


def test_sonic_temperature_with_uncertainty_and_accuracy():
    ds = with_h2o(25, 70).drop_vars(["rh", "p"])
    ds = ds.assign(ds.tgas.accuracy("h2o")).assign(ts=((), 28.0, {"units": "degC"}))
    ds = xneon.set_uncertainty(ds, "ts", 0.2).assign(ts_accuracy=((), 1.0, {"units": "K"}))
    result = ds.tgas.temperature_from_sonic("ts")

    ts, x = GTC.ureal(301.15, 0.2), GTC.ureal(ds.h2o.item(), ds.h2o_uncertainty.item())
    expected = ts / (1 + 0.32 * x / (1000 + x))
    assert result.air_temperature.item() == pytest.approx(expected.x - 273.15, rel=1e-12)
    assert result.air_temperature_uncertainty.item() == pytest.approx(expected.u, rel=1e-9)
    bounds = ((ts, 1.0), (x, ds.h2o_accuracy.item()))
    total = sum(abs(GTC.reporting.sensitivity(expected, of)) * bound for of, bound in bounds)
    assert result.air_temperature_accuracy.item() == pytest.approx(total, rel=1e-9)
    plain = ds.drop_vars(["ts_accuracy", "h2o_accuracy"]).tgas.temperature_from_sonic("ts")
    assert "air_temperature_accuracy" not in plain


@pytest.mark.parametrize("kind", ["relative_humidity", "molar_density", "dew_point"])
def test_sonic_temperature_where_the_humidity_depends_on_the_answer(kind):
    truth = dataset(t=([-15, 10, 45], "degC"), p=(70, "kPa"), e=([100, 900, 9000], "Pa"))
    ds = truth.tgas.convert("e", kind, over="water").assign(p=truth.p)
    sonic = (truth.t + 273.15) * (1 + 0.32 * truth.e / 70e3)
    ds["ts"] = xr.DataArray(sonic.values, dims="time", attrs={"units": "K"})
    result = ds.tgas.temperature_from_sonic("ts", units="degC")
    np.testing.assert_allclose(result.air_temperature, truth.t, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.tgas.accuracy("co2", analyzer="EC150"), "Did you mean 'EC155'"),
        (
            lambda ds: ds.tgas.accuracy("co2", calibration_temperature=20),
            "calibration_temperature='20 degC'",
        ),
        (lambda ds: ds.rename(co2="ch4").tgas.accuracy("ch4"), "covers CO2 and H2O"),
        (
            lambda ds: ds.assign(co2=ds.co2.assign_attrs(units="mmol m-3")).tgas.accuracy("co2"),
            "Convert it",
        ),
        (lambda ds: xneon.Analyzer(co2_gain_drift=0.1), "write 0.1 % as 0.001"),
        (lambda ds: xneon.Analyzer(co2_range=(1000, 0)), "lower first"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xneon.InputError, match=message):
        call(with_co2(10.0, 16))


def test_drifts_that_are_stated_for_each_degree():
    sheet = {"h2o_precision": 0, "h2o_zero_drift": 0.05, "h2o_gain_drift": 0.003}
    analyzer = xneon.Analyzer(**sheet, drift_per_degree=True)
    ds = dataset(h2o=(20, "mmol/mol"), t=(30, "degC"))
    result = ds.tgas.accuracy("h2o", analyzer=analyzer, calibration_temperature="20 degC")
    assert result.h2o_accuracy.item() == pytest.approx(10 * (0.05 + 0.003 * 20))


def test_cross_sensitivity_from_the_other_gas():
    ds = dataset(t=(20, "degC"), h2o=([10] * 4, "mmol/mol"), co2=([420, 315, _, 420], "ppm"))
    ds = ds.assign(co2_flag=("time", [0, 0, 0, 1]))
    water = ds.tgas.accuracy("h2o", other_gas="co2")
    term = water.h2o_accuracy_terms.sel(h2o_term="cross_sensitivity")
    np.testing.assert_allclose(term, [0.00025, 0.005, 0.02925, 0.02925])
    expected = [(GTC.ureal(0, 0.006) + GTC.ureal(0, a / math.sqrt(3))).u for a in term.values]
    np.testing.assert_allclose(water.h2o_uncertainty, expected, rtol=1e-9)
    assert not water.h2o_flag.any()
    carbon = ds.tgas.accuracy("co2", other_gas="10 mmol/mol").co2_accuracy_terms
    assert carbon.sel(co2_term="cross_sensitivity")[0] == pytest.approx(5.6e-7)
    with pytest.raises(xneon.InputError, match=r"is H2O\. Pass the CO2"):
        ds.tgas.accuracy("h2o", other_gas="h2o")


def test_the_relative_accuracy_is_not_read_as_an_accuracy_or_a_gas():
    ds = with_h2o([25.0], 60).drop_vars("rh").assign(ts=((), 27.0, {"units": "degC"}))
    ds = ds.assign(ds.tgas.accuracy("h2o"))
    bare = ds.drop_vars("h2o_relative_accuracy").copy()
    listed = bare.h2o.ancillary_variables.replace(" h2o_relative_accuracy", "")
    bare.h2o.attrs["ancillary_variables"] = listed
    xr.testing.assert_equal(*(each.tgas.temperature_from_sonic("ts") for each in (ds, bare)))
