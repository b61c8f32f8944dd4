"""What Windows does otherwise, imitated: its shells, its consoles, and its files in use."""

import errno
import io
import os
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from xneon.cli._main import main
from xneon.io import _write
from xneon.io._write import write_result

CONVERT = ["q", "mixing_ratio"]
RECIPE = """inputs = "{}"
output = "out"
[[steps]]
call = "tgas.convert"
variable = "q"
to = "mixing_ratio"
"""


def day(number):
    time = pd.date_range(f"2024-06-0{number}", periods=24, freq="1h")
    return xr.Dataset({"q": ("time", np.full(24, 8.0), {"units": "g/kg"})}, {"time": time})


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    for number in (1, 2):
        day(number).to_netcdf(f"day{number}.nc")
    Path("recipe.toml").write_text(RECIPE.format("day1.nc"))


@pytest.mark.parametrize("inputs", [["day*.nc"], ["~/day?.nc"], ["day1.nc", "day2.nc"]])
def test_a_pattern_is_the_same_whoever_expands_it(inputs):
    assert main(["convert", *inputs, *CONVERT, "-o", "~/out.nc"]) == 0
    assert xr.load_dataset("out.nc").sizes["time"] == 48


def test_a_pattern_for_a_recipe(capsys):
    assert main(["reprocess", "~/*.toml", "--dry-run"]) == 0
    Path("other.toml").touch()
    with pytest.raises(SystemExit):
        main(["reprocess", "*.toml"])
    assert "matches other.toml, recipe.toml. Name one" in capsys.readouterr().err


def test_a_name_that_begins_with_a_tilde_and_is_no_home():
    Path("day1.nc").rename("~day1.nc")
    assert main(["convert", "~day1.nc", *CONVERT, "-o", "~out.nc"]) == 0
    assert Path("~out.nc").exists()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_a_console_that_lacks_a_character(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    Path("CO₂.csv").write_text("time,q (g/kg),CO₂ (µmol/mol)\n2024-06-01 00:00,8,420\n", "utf-8")
    Path("recipe.toml").write_text(RECIPE.format("CO₂.csv"), "utf-8")
    assert main(["inspect", "CO₂.csv"]) == 0
    assert main(["convert", "CO₂.csv", *CONVERT, "--name", "r₂", "-o", "r₂.csv"]) == 0
    assert list(xneon.reprocess("recipe.toml").status) == ["done"]
    console.flush()
    assert console.buffer.getvalue().count(rb"CO\u2082") >= 2 and console.errors == "strict"


def test_advice_has_the_quotes_of_cmd(monkeypatch, capsys):
    Path("bare.csv").write_text("time,q\n2024-06-01 00:00,8\n")
    monkeypatch.setattr("xneon.cli._advice.sys", type("sys", (), {"platform": "win32"}))
    assert main(["convert", "bare.csv", *CONVERT]) == 2
    assert '--units "q=' in capsys.readouterr().err


@pytest.fixture
def in_use(monkeypatch):
    """By name, how often the replacing of a file is yet to be refused."""
    refusals, replace = {}, os.replace

    def refusing(self, target):
        if refusals.get(Path(target).name, 0) > 0:
            refusals[Path(target).name] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(_write, "_PAUSES", (0, 0))
    return refusals


@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_an_output_that_is_open_in_another_program(in_use, capsys, name):
    Path(name).write_text("earlier")
    in_use[name] = 100
    assert main(["convert", "day1.nc", *CONVERT, "-o", name]) == 2
    said = capsys.readouterr().err
    assert "open in another program" in said and "Make room" not in said
    assert Path(name).read_text() == "earlier" and not list(Path().glob(".*partial"))
    in_use[name] = 2  # as a virus scanner does
    assert main(["convert", "day1.nc", *CONVERT, "-o", name]) == 0


@pytest.mark.parametrize("name", ["day1.nc", "manifest.json"])
def test_the_same_in_a_recipe(in_use, name):
    in_use[name] = 100
    error = xneon.reprocess("recipe.toml", progress=False).error["day1"]
    assert f"{name}: it is open in another program" in error and "Make room" not in error


@pytest.fixture
def ascii_only(monkeypatch):
    """As on Windows, where the drive has no short names and the code page no such letter."""
    real = netCDF4.Dataset

    def opening(path, mode="r", **options):
        if not str(Path(path).resolve()).isascii():
            raise (PermissionError if mode == "w" else FileNotFoundError)(2, "No such file")
        return real(path, mode, **options)

    monkeypatch.setattr("xneon.io._netcdf.netCDF4", type("netCDF4", (), {"Dataset": opening}))


def test_a_path_with_an_accent():
    Path("José").mkdir()
    assert main(["convert", "day1.nc", *CONVERT, "-o", "José/é.nc"]) == 0
    assert [path.name for path in Path("José").iterdir()] == ["é.nc"]
    assert xneon.open_dataset("José/é.nc").mixing_ratio.size == 24


def test_a_path_that_the_library_cannot_open(ascii_only, capsys):
    Path("José").mkdir()
    Path("day2.nc").rename("José/day2.nc")
    assert main(["convert", "day1.nc", *CONVERT, "-o", "José/out.nc"]) == 2
    assert main(["inspect", "José/day2.nc"]) == 2
    assert capsys.readouterr().err.count("because of the 'é' in that path") == 2
    assert [path.name for path in Path("José").iterdir()] == ["day2.nc"]
    assert main(["convert", "day1.nc", *CONVERT, "-o", "é.nc"]) == 0


def test_netcdf_is_written_under_the_lock_that_xarray_reads_with(monkeypatch):
    from xarray.backends import NetCDF4DataStore

    from xneon._internals import XARRAY_NETCDF_LOCK

    held, prepare = [], NetCDF4DataStore.prepare_variable

    def watched(*arguments, **options):
        held.append(XARRAY_NETCDF_LOCK.locked())
        return prepare(*arguments, **options)

    monkeypatch.setattr(NetCDF4DataStore, "prepare_variable", watched)
    # What is still in a file needs that lock too.
    with xr.open_dataset("day1.nc") as unread:
        write_result(unread.assign(lazy=unread.q.chunk(5)), Path("out.nc"))
    assert held == [True] * 3
    assert (xr.load_dataset("out.nc").to_dataarray() == 8).all()


def test_a_pattern_excludes_a_name_whose_accent_is_stored_apart():
    Path("day2.nc").rename("de\N{COMBINING ACUTE ACCENT}faut.nc")
    assert xneon.open_dataset("*.nc", exclude="d\N{LATIN SMALL LETTER E WITH ACUTE}f*").q.size == 24
