"""The report of ``inspect``, in text and in HTML."""

import re
from html.parser import HTMLParser

import pytest
import xarray as xr

import xneon
from tests.datasets import dataset, network
from xneon._remedies import reworded
from xneon.cli._main import main
from xneon.inspection._inspect import report_text


def rows(report):
    lines = (re.split(r" {2,}", line.strip()) for line in str(report).splitlines())
    return {cells[0]: cells[1:] for cells in lines}


def test_each_input_has_its_flags_uncertainty_and_evidence(no_compute):
    ds = network().assign(t_flag=0, ws=((), 3.0, {"units": "m/s"}))
    ds.p.attrs["standard_name"] = "air_pressure"
    ds["t"] = ds.t.expand_dims(height=[2, 10])
    dialect = {"name": "Hilltop", "variables": {"ws": {"standard_name": "wind_speed"}}}
    with no_compute():
        found = rows(xneon.inspect(ds.chunk(), dialect))
    assert found["pressure"][-3:] == ["none", "p_uncertainty", "standard name"]
    flag = "t_flag (sense not known: 0 is taken as good)"
    assert found["temperature"][-4:] == ["along height", flag, "t_uncertainty", "name only"]
    assert found["wind_speed"][-1] == "Hilltop"


@pytest.mark.parametrize("lacking", [[], ["p"], ["t"], ["rh"], ["altitude"], ["latitude"]])
def test_a_method_is_said_to_run_if_it_does(lacking):
    ds = network().drop_vars(lacking)
    found = rows(xneon.inspect(ds))
    for method in ("baro.sea_level", "baro.altimeter", "baro.dynamic_pressure", "tgas.air_density"):
        accessor, name = method.split(".")
        try:
            getattr(getattr(ds, accessor), name)()
            runs = "yes"
        except xneon.InputError:
            runs = "no"
        assert found[method][0] == runs
    assert str(xneon.inspect(ds)).endswith("can run.") == (not lacking)


def test_the_command_prints_the_same_report(tmp_path, capsys):
    network().to_netcdf(tmp_path / "a.nc")
    assert main(["inspect", str(tmp_path / "a.nc")]) == 0
    printed, report = rows(capsys.readouterr().out), rows(xneon.inspect(network()))
    assert printed.keys() == report.keys()
    assert all(printed[key] == report[key] for key in ("pressure", "humidity", "baro.sea_level"))


def test_an_unclear_gas_says_why():
    found = rows(xneon.inspect(dataset(co2=(420, "ppm"))))
    assert found["co2"][2] == "not clear"
    assert "wet or dry" in found["co2:"][0]


def test_the_remedies_in_a_report_can_be_reworded():
    report = xneon.inspect(dataset(co2=(420, "ppm")))
    assert isinstance(report, xneon.Report)
    assert report_text(report, str) == str(report)
    found = rows(report_text(report, lambda text: reworded(text, lambda remedy: f"<{remedy}>")))
    assert found["co2:"][0].endswith("Say which it is with <source=>.")
    assert found["baro.altimeter"] == ["no", "Needs <pressure=>."]


def test_an_empty_dataset():
    assert rows(xneon.inspect(xr.Dataset()))["pressure"] == ["missing"]


def test_names_and_attributes_stay_text():
    name, units = "<img src=x onerror=alert(1)>\x1b[2J", "</td><script>alert(2)</script>"
    ds = xr.Dataset({name: ("<b>", [1.0], {"units": units, "standard_name": "air_pressure"})})
    report = xneon.inspect(ds.assign_attrs(xneon_dialect="<i>"))
    tags, text = set(), []

    class Page(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)

        def handle_data(self, data):
            text.append(data)

    Page().feed(report._repr_html_())
    assert tags == {"div", "h4", "table", "thead", "tbody", "tr", "th", "td", "p"}
    assert units in text
    assert "\x1b" not in str(report)
