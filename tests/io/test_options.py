"""An option that applies to nothing says so, and every path is expanded alike."""

import warnings
from pathlib import Path

import pytest
import xarray as xr

import xneon
from tests.io.neon.downloads import save, table
from xneon import InputError, InputWarning
from xneon.cli._main import main

TABLE = "time,PA (kPa)\n2024-06-01 00:00,83.5\n2024-06-01 00:30,83.6\n"
ALTIMETER = [{"call": "baro.altimeter", "altitude": 1656}]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Work in a home folder that has a table, its copy in netCDF, and a file without times."""
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("w.csv").write_text(TABLE)
    xneon.open_table("w.csv").to_netcdf("n.nc")
    xr.Dataset({"a": 1.0}).to_netcdf("timeless.nc")


@pytest.mark.parametrize(
    ("path", "option", "value"),
    [
        ("w.csv", "period", "banana"),
        ("w.csv", "period", "30min"),
        ("w.csv", "reference_gases", True),
        ("w.csv", "exclude", "*Status*"),
        ("n.nc", "time", "time"),
        ("n.nc", "time_format", "%Y"),
        ("n.nc", "header_line", 2),
        ("n.nc", "names", ["a", "b"]),
        ("n.nc", "missing", 83.5),
        ("n.nc", "missing", 0),
        ("n.nc", "dayfirst", False),
        ("n.nc", "decimal", ","),
        ("n.nc", "encoding", "cp1251"),
        ("n.nc", "dialect", {"table": {"missing": 83.5}}),
        ("timeless.nc", "utc_offset", -5),
    ],
)
def test_an_option_that_applies_to_nothing(path, option, value):
    with pytest.warns(InputWarning, match=f"^{option}= applies to nothing here") as warned:
        ds = xneon.open_dataset(path, **{option: value})
    assert len(warned) == 1
    xr.testing.assert_equal(ds, xneon.open_dataset(path))


def test_options_that_one_of_the_files_takes_are_silent(tmp_path):
    (folder := tmp_path / "neon").mkdir()
    with warnings.catch_warnings(action="error", category=InputWarning):
        xneon.open_dataset("w.csv", "n.nc", "timeless.nc", decimal=".", exclude="timeless*")
        xneon.open_dataset(save(folder, table()), period="30min", dayfirst=True)


def test_a_binary_table_has_no_decimal_mark(data):
    for call in (xneon.open_table, xneon.open_dataset):
        with pytest.warns(InputWarning, match="^decimal= applies to nothing") as warned:
            call(data / "field/text/TOB1_full9.dat", decimal=",", missing=-999)
        assert not any("missing=" in str(each.message) for each in warned)


def test_a_command_names_its_option(capsys):
    air = ["--temperature", "12 degC", "--humidity", "false", "--latitude", "40"]
    assert main(["sea-level", "w.csv", "--altitude", "1656", *air, "--period", "1D"]) == 0
    assert "warning: --period applies to nothing here" in capsys.readouterr().err


def test_a_recipes_option_may_be_for_some_of_its_inputs():
    recipe = {"inputs": ["w.csv", "n.nc"], "output": "out", "steps": ALTIMETER}
    recipe["read"] = {"decimal": ".", "period": "1D"}
    with pytest.warns(InputWarning, match=r"^w, n: read\.period= applies to nothing") as warned:
        xneon.reprocess(recipe, dry_run=True, progress=False)
    assert len(warned) == 1


def test_a_name_that_begins_with_a_tilde_is_a_name():
    Path("w.csv").rename("~$book.csv")
    Path("~d.toml").write_text('variables.PA.long_name = "mine"')
    step = '[[steps]]\ncall = "baro.altimeter"\naltitude = 1656'
    Path("~r.toml").write_text(f'inputs = "~$book.csv"\noutput = "~out"\n{step}')
    for call in (xneon.open_table, xneon.open_dataset):
        assert call("~$book.csv", dialect="~d.toml").PA.long_name == "mine"
    assert xneon.reprocess("~r.toml", progress=False).status.item() == "done"
    assert Path("~out/manifest.json").exists()


@pytest.mark.parametrize("home", ["~nobody", "~no-such-user"])
def test_an_unknown_home_is_an_input_error_everywhere(home):
    ds = xneon.open_table("~/w.csv")
    recipe = {"inputs": f"{home}/*.csv", "output": "out", "steps": ALTIMETER}
    for call in (
        lambda: xneon.reprocess(recipe),
        lambda: xneon.reprocess(f"{home}/recipe.toml"),
        lambda: xneon.open_table(f"{home}/a.csv"),
        lambda: xneon.open_dataset(f"{home}/*.csv"),
        lambda: xneon.open_neon(f"{home}/a.zip"),
        lambda: xneon.read_calibration(f"{home}/a.xml"),
        lambda: xneon.annotate(ds, f"{home}/a.toml"),
        lambda: xneon.set_uncertainty(ds, "PA", sensor=f"{home}/a.toml"),
    ):
        with pytest.raises(InputError):
            call()


def test_an_input_that_cannot_be_opened_keeps_its_warnings():
    Path("w.csv").write_text(TABLE + "2024-06-01 01:00,oops\n")
    recipe = {"inputs": "w.csv", "output": "out", "steps": ALTIMETER, "read": {"start": "2030"}}
    with pytest.warns(InputWarning, match="'oops' is not a number"):
        report = xneon.reprocess(recipe, dry_run=True, progress=False)
    assert "leave nothing" in report.error.item()
