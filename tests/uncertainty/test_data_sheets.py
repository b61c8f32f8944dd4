"""The built-in data sheets, at points worked out by hand from their sources, and users' own."""

import os

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset, labelled, mean_uncertainty, series, through_netcdf
from xneon.uncertainty import _data_sheets
from xneon.uncertainty._data_sheets import built_in_sheets, find_sheet

ROOT3 = 3**0.5
SHEET = """
format = 1
name = "Hilltop"

[[sources]]
name = "accuracy"
quantities = ["air_temperature"]
units = "degC"
distribution = "rectangular"
rows = [{ reading = [0, 40], value = 0.3 }, { value = 0.6 }]

[[sources]]
name = "noise"
units = "K"
correlation = "random"
value = 0.4
"""


def declared(name, sensor, **variables):
    ds = xneon.set_uncertainty(dataset(**variables), name, sensor=sensor)
    return ds[f"{name}_uncertainty"].values


@pytest.mark.parametrize(
    ("sensor", "name", "values", "units", "bounds"),
    [
        ("PTB330", "p", [83.5], "kPa", [0.015]),
        ("ptb330 class B", "p", [835], "hPa", [0.25]),
        ("CS106", "p", [83_500], "Pa", [30]),
        ("107", "t", [-35, -24, 48, 49], "degC", [0.9, 0.4, 0.4, 0.9]),
        (109, "soil_temperature", [253.15, 263.15], "K", [0.6, 0.25]),
        ("Campbell 109", "t", [50], "degF", [0.45]),
        ("HMP155", "t", [-50, 0, 20], "degC", [0.185, 0.1, 0.134]),
    ],
)
def test_bounds(sensor, name, values, units, bounds):
    found = declared(name, sensor, **{name: (values, units)})
    np.testing.assert_allclose(found * ROOT3, bounds)


def test_humidity_depends_on_the_reading_and_the_temperature():
    t, rh = [20, 20, 0, -30, 50, -50, 20], np.array([30, 95, 50, 50, 50, 50, 101])
    bounds, calibration = [1, 1.7, 1.4, 1.8, 1.8, 3, 1.7], [0.3, *[0.5] * 6]
    expected = np.hypot(np.divide(bounds, ROOT3), calibration)
    np.testing.assert_allclose(declared("rh", "HMP155", t=(t, "degC"), rh=(rh, "%")), expected)
    as_fraction = declared("rh", "HMP155A", t=(t, "degC"), rh=(rh / 100, "1"))
    np.testing.assert_allclose(as_fraction * 100, expected)
    found = declared("rh", "HMP45C", t=([20, -10], "degC"), rh=([50, 95], "%"))
    np.testing.assert_allclose(found * ROOT3, [2, np.hypot(3, 1.5)])


def test_a_plate():
    found = declared("soil_heat_flux", "HFP01", soil_heat_flux=([-100], "W m-2"))
    np.testing.assert_allclose(found, np.sqrt(1.5**2 + (16**2 + 5**2) / 3))


def test_every_built_in_figure_has_its_source_and_confidence():
    sources = [source for sheet in built_in_sheets() for source in sheet.sources]
    assert sources
    assert all(source.reference and source.confidence for source in sources)


def test_without_a_temperature_the_largest_figure_is_taken():
    worst = np.hypot(3 / ROOT3, 0.5)
    with pytest.warns(xneon.InputWarning, match="largest figure.*temperature="):
        assert declared("rh", "HMP155", rh=(50, "%")) == pytest.approx(worst)
    assert declared("rh", "HMP155", rh=(50, "%"), t=(np.nan, "degC")) == pytest.approx(worst)
    ds = xneon.set_uncertainty(dataset(rh=(50, "%")), "rh", sensor="HMP155", temperature="20 degC")
    assert ds.rh_uncertainty == pytest.approx(np.hypot(1 / ROOT3, 0.5))


def test_the_temperature_is_that_of_the_same_place():
    found = declared("RH_2", "HMP45C", TA_1=(20, "degC"), TA_2=(0, "degC"), RH_2=(50, "%"))
    assert found * ROOT3 == pytest.approx(np.hypot(2, 1))


def test_outside_the_sheet_there_is_no_figure_and_a_fill_value_is_no_reading():
    with pytest.warns(xneon.InputWarning, match="outside the ranges of 107's"):
        np.testing.assert_allclose(
            declared("t", "107", t=([-40, 0], "degC")), [np.nan, 0.4 / ROOT3]
        )
    assert np.isnan(declared("t", "107", t=([-9999, np.nan], "degC"))).all()


def test_one_probe_for_two_quantities_is_two_errors(no_compute, tmp_path):
    ds = series(48, t=(20, "degC"), rh=(50, "%"))
    with no_compute():
        lazy = xneon.set_uncertainty(ds.chunk(time=10), ["t", "rh"], sensor="HMP155")
    result = through_netcdf(lazy, tmp_path / "x.nc").tgas.convert(
        "rh", "dew_point", uncertainty="budget"
    )
    assert result.dew_point_source.values.tolist() == [
        *("rh (HMP155 accuracy)", "rh (HMP155 calibration)", "t (HMP155 element)")
    ]
    assert result.dew_point_uncertainty.partial_without == "HMP155's output stage"


def test_a_sheet_replaces_all_but_named_sources():
    ds = xneon.set_uncertainty(series(100, t=(12, "degC")), "t", 5)
    ds = xneon.set_uncertainty(ds, "t", sensor="107")
    ds = xneon.set_uncertainty(ds, "t", 0.4, source="noise", correlation="random")
    ds = xneon.set_uncertainty(ds, "t", sensor="109")
    assert mean_uncertainty(ds) == pytest.approx(np.hypot(0.25 / ROOT3, 0.04))
    for sensor in ("109", "107"):
        ds = xneon.set_uncertainty(ds, "t", sensor=sensor, source="reference")
    assert mean_uncertainty(ds) == pytest.approx(np.sqrt((0.25**2 + 0.4**2) / 3 + 0.04**2))


def test_a_users_sheet(tmp_path):
    path = tmp_path / "hilltop.toml"
    path.write_text(SHEET)
    ds = series(100, t=(12, "degC"))
    for sensor in (path, str(path)):
        found = mean_uncertainty(xneon.set_uncertainty(ds, "t", sensor=sensor))
        assert found == pytest.approx(np.hypot(0.3 / ROOT3, 0.04))
    radiation = xr.Dataset({"sw": labelled(500, "W m-2")})
    sensor = {
        "sources": [{"units": "W m-2", "value": 5, "per_reading": 0.02, "coverage_factor": 2}]
    }
    assert xneon.set_uncertainty(radiation, "sw", sensor=sensor).sw_uncertainty == 7.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "needs a later xneon"),
        ('units = "K"', "", "source 2: It has no units"),
        ("value = 0.4", "", "source 2: It has no figure"),
        ("value = 0.4", 'value = "0.4 K"', "must be a number"),
        ("value = 0.4", "value = -0.4", "is negative"),
        ("value = 0.4", "valeu = 0.4", "Did you mean 'value'"),
        ("[0, 40]", "[40, 0]", "the lower first"),
        ('["air_temperature"]', '["temperature"]', "is no quantity"),
        ('"rectangular"', '"rectangular"\ncoverage_factor = 2', "only for a normal"),
        ('"noise"', '"accuracy"', "two sources called 'Hilltop accuracy'"),
    ],
)
def test_a_fault_in_a_sheet_is_named(old, new, message, tmp_path):
    (tmp_path / "x.toml").write_text(SHEET.replace(old, new))
    with pytest.raises(xneon.InputError, match=message):
        xneon.set_uncertainty(dataset(t=(12, "degC")), "t", sensor=tmp_path / "x.toml")


@pytest.mark.parametrize(
    ("name", "units", "sensor", "message"),
    [
        ("t", "degC", "HMP60", "no built-in data sheet.*HMP155"),
        ("t", "degC", "PTB330", "only for air_pressure"),
        ("t", "degC", "HMP45C", "only for relative_humidity"),
        ("dew_point", "degC", "HMP155", "is the dew point"),
    ],
)
def test_a_sheet_that_does_not_fit_is_refused(name, units, sensor, message):
    with pytest.raises(xneon.InputError, match=message):
        xneon.set_uncertainty(dataset(**{name: (12, units)}), name, sensor=sensor)


def test_what_macos_puts_beside_a_sheet_is_none(tmp_path, monkeypatch):
    (tmp_path / "hilltop.toml").write_text(SHEET, encoding="utf-8")
    (tmp_path / "._hilltop.toml").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X")
    monkeypatch.setattr(_data_sheets, "_BUILT_IN", tmp_path)
    assert [sheet.name for sheet in built_in_sheets.__wrapped__()] == ["Hilltop"]


def test_a_sheet_may_be_any_path_object(tmp_path):
    (tmp_path / "hilltop.toml").write_text(SHEET, encoding="utf-8")
    (entry,) = os.scandir(tmp_path)
    assert find_sheet(entry).name == "Hilltop"
