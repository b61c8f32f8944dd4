"""The figures draw the numbers that they are given."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xneon
from tests.datasets import dataset, network
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_series(ax):
    ds = network().assign_coords(site=["a", "_b", "$c^$"])
    ds["p_flag"] = (ds.time == ds.time[5]).astype("int8")
    result = ds.chunk(time=50).baro.sea_level()
    assert xneon.plot.series(result, ax=ax) is ax
    band = "95 % interval\npartial: without altitude"
    assert legend(ax) == ["a", "_b", r"\$c^\$", band, "flagged"]
    assert ax.get_ylabel().endswith("(kPa)")
    first = result.isel(site=0).compute()
    line, crosses = ax.lines[:2]
    np.testing.assert_array_equal(line.get_ydata(), first.sea_level_pressure)
    assert list(crosses.get_ydata()) == [first.sea_level_pressure[5]]
    top = (first.sea_level_pressure + first.sea_level_pressure_expanded_uncertainty).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == top


def test_a_long_series_is_thinned_and_keeps_its_extremes(ax):
    values = np.zeros(500_000)
    values[[1234, 400_001]] = 5, -7
    ds = dataset(x=(values, "W m-2")).assign_coords(
        time=pd.date_range("2024", periods=500_000, freq="min")
    )
    y = xneon.plot.series(ds, "x", ax=ax).lines[0].get_ydata()
    assert (len(y) <= 4000, y.min(), y.max()) == (True, -7, 5)
    assert ax.get_ylabel() == "x (W m⁻²)"


def test_other_time_axes(ax):
    result = network().convert_calendar("noleap").baro.sea_level()
    assert "noleap" in xneon.plot.series(result, ax=ax).get_xlabel()


def test_budget(ax):
    result = network().baro.sea_level(uncertainty="budget").sel(site=["high"])
    xneon.plot.budget(result, ax=ax)
    assert ax.get_yticklabels()[0].get_text() == "temperature_lapse_rate"
    total = np.sqrt((result.sea_level_pressure_uncertainty**2).mean())
    assert np.hypot.reduce([bar.get_width() for bar in ax.patches]) == pytest.approx(total)
    assert ax.get_xlabel().endswith("(kPa)")


@pytest.fixture(scope="module")
def plates():
    both = [simulate_plate(2, faults=faults) for faults in ({}, {1: "zero_current"})]
    return xr.concat(both, pd.Index(["north", "south"], name="plate"))


def test_quality(ax, plates):
    product = plates.shf.process(FACTORY_PLATE)
    xneon.plot.quality(product, ax=ax)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    drawn = ax.collections[0].get_array()[labels.index("south: in situ")]
    metrics = product.soil_heat_flux_quality_metrics
    np.testing.assert_array_equal(
        drawn, metrics.sel(plate="south", soil_heat_flux_test="in_situ", outcome="fail")
    )


def test_calibrations(ax, plates):
    xneon.plot.calibrations(plates.shf.calibrations(FACTORY_PLATE), ax=ax)
    assert legend(ax) == ["north", "south", "factory", "failed"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.85 * 60] * 4, rtol=0.005)
    assert "µV" in ax.get_ylabel()


def test_accuracy(ax):
    ds = dataset(t=([243.15, 293.15], "K"), co2=([415, 415], "umol mol-1"))
    xneon.plot.accuracy(ds.tgas.accuracy("co2"), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[-30, 0.7409], [20, 0.2940]], atol=5e-5)
    assert (ax.get_xlabel(), legend(ax)[0]) == ("air temperature (°C)", "total")
    assert "µmol mol⁻¹" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ds: xneon.plot.budget(ds.baro.sea_level()), 'uncertainty="budget"'),
        (lambda ds: xneon.plot.quality(ds.baro.sea_level()), "process"),
        (lambda ds: xneon.plot.accuracy(ds), "tgas.accuracy"),
        (lambda ds: xneon.plot.calibrations(ds), "shf.calibrations"),
        (lambda ds: xneon.plot.series(ds), "Name the variable"),
        (lambda ds: xneon.plot.series(ds, "rhh"), "Did you mean 'rh'"),
        (lambda ds: xneon.plot.series(ds.t), "whole Dataset"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(xneon.InputError, match=message):
        draw(network())


def test_availability_by_site_and_month(ax):
    """Site b logs every second hour, and has no rows for the second half of January."""
    time = pd.date_range("2024-01-01", "2024-02-29 23:00", freq="1h")
    pressure = np.full((2, len(time)), 83.0)
    pressure[1, 1::2] = pressure[1, 372:744] = np.nan
    flag = np.broadcast_to(time >= "2024-02-15 12:00", pressure.shape).astype("i1")
    ds = xr.Dataset(
        {"p": (("site", "time"), pressure, {"units": "kPa"}), "p_flag": (("site", "time"), flag)},
        {"site": ["a", "$b"], "time": time},
    )
    assert xneon.plot.availability(ds.chunk(time=500).baro.altimeter(altitude=1650), ax=ax) is ax
    shares = [[-bar.get_height() / 0.8 for bar in bars] for bars in ax.containers]
    expected = [[1, 0.5, 0.5, 0.5], [0, 0.5, 0, 0.5], [0, 0, 0.5, 0]]
    np.testing.assert_allclose(shares, expected, atol=1e-9)
    assert legend(ax) == ["missing", "flagged", "unflagged"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["2024-01", "2024-02"]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["a", r"\$b"]
    with pytest.raises(xneon.InputError, match="no months"):
        xneon.plot.availability(ds.isel(time=0), "p")


def with_uncertainty(**attrs):
    ds = dataset(p=([80.0, 80.0], "kPa"), p_unc=([1.0, 1.0], "kPa"))
    ds.p.attrs["ancillary_variables"] = "p_unc"
    ds.p_unc.attrs.update(attrs)
    return ds


@pytest.mark.parametrize(
    ("attrs", "half"),
    [
        ({}, 2),
        ({"units": "hPa"}, 0.2),
        ({"coverage_factor": 1}, 2),
        ({"coverage_factor": 2}, 1),
        ({"standard_error_multiplier": 4}, 0.5),
    ],
)
def test_the_band_is_of_95_percent_whatever_the_coverage_factor(ax, attrs, half):
    xneon.plot.series(with_uncertainty(**attrs), "p", ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(80 + half)


def test_a_relative_uncertainty_is_no_band(ax):
    with pytest.warns(xneon.InputWarning, match="no band is drawn"):
        xneon.plot.series(with_uncertainty(units="%"), "p", ax=ax)
    assert not ax.collections


def test_availability_of_zone_aware_times(ax):
    time = pd.date_range("2024-01-10", periods=4, freq="1h", tz="Europe/Oslo")
    xneon.plot.availability(xr.Dataset({"p": ("time", [1, 2, np.nan, 4])}, {"time": time}), ax=ax)
    shares = [-bars[0].get_height() / 0.8 for bars in ax.containers]
    np.testing.assert_allclose(shares, [0.75, 0, 0.25], atol=1e-9)
