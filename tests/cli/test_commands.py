"""The commands, as a user calls them."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import network
from xneon.cli._main import main

GUCMET = "stations/gucmetM1.b1.20230301.000000.cdf"


@pytest.fixture
def xneon_command(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def station(tmp_path):
    network().to_netcdf(tmp_path / "station.nc")
    return tmp_path / "station.nc"


@pytest.mark.slow
def test_demo_says_that_it_is_simulated_and_leaves_nothing_behind(tmp_path):
    command = [sys.executable, "-m", "xneon", "demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "SIMULATED" in done.stdout.splitlines()[0]
    rows = [line.split() for line in done.stdout.splitlines() if line.startswith("  alpine")]
    assert float(rows[0][4]) == pytest.approx(101.4, abs=0.2)
    assert "soil_heat_flux" in done.stdout
    assert (done.stderr, list(tmp_path.iterdir())) == ("", [])


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_stops_early_is_no_error(station, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "xneon", "inspect", station]
    environment = {**os.environ, "PYTHONUNBUFFERED": unbuffered}
    with os.fdopen(writing, "w") as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=environment)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_demos_files_are_cf(xneon_command, tmp_path, cf_errors):
    assert xneon_command("demo", "--keep", tmp_path / "demo")[0] == 0
    paths = sorted((tmp_path / "demo").iterdir())
    assert [path.name for path in paths] == ["simulated_plate.nc", "simulated_weather.nc"]
    assert cf_errors(paths[1]) == []


def test_sea_level_on_an_arm_file_writes_cf(xneon_command, data, tmp_path, cf_errors):
    assert xneon_command("sea-level", data / GUCMET, "-o", tmp_path / "out.nc")[0] == 0
    assert cf_errors(tmp_path / "out.nc") == []
    result = xr.load_dataset(tmp_path / "out.nc")
    assert result.sea_level_pressure.mean().item() == pytest.approx(101.2, abs=0.05)


def test_sea_level_of_a_neon_download(xneon_command, data):
    place = ["--altitude", "1694.61", "--altitude-uncertainty", "0.1", "--latitude", "19.55309"]
    status, out, _ = xneon_command("sea-level", data / "neon/puum", *place, "--units", "hPa")
    assert status == 0
    assert out.startswith("sea_level_pressure (hPa)")
    assert out.splitlines()[-1].split()[:3] == ["PUUM", "2908", "20"]


def test_options_are_the_keywords(xneon_command, station, tmp_path):
    options = ["--humidity", "false", "--temperature", "-3 degC", "--latitude", "-33.5"]
    options += ["--uncertainty", "standard", "--name", "slp", "--units", "Pa"]
    assert xneon_command("sea-level", station, "-o", tmp_path / "out.nc", *options)[0] == 0
    expected = network().baro.sea_level(
        humidity=False,
        temperature="-3 degC",
        latitude=-33.5,
        uncertainty="standard",
        name="slp",
        units="Pa",
    )
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected, rtol=1e-12)


def test_convert_from_a_table_to_a_table(xneon_command, tmp_path):
    table = tmp_path / "logger.csv"
    table.write_text("time,TA,RH (%)\n2024-01-01 00:00,35,100\n2024-01-01 00:30,NAN,50\n")
    units = ["--units", "TA=degC", "--units", "degC"]
    status, _, _ = xneon_command(
        "convert", table, "RH", "dew_point", "-o", tmp_path / "o.csv", *units
    )
    assert status == 0
    result = xneon.open_table(tmp_path / "o.csv")
    np.testing.assert_allclose(result.dew_point, [35, np.nan])
    assert result.dew_point.units == "degC"


def test_a_table_whose_dates_are_unclear(xneon_command, tmp_path):
    table = tmp_path / "logger.csv"
    table.write_text("time;q (g/kg)\n01/02/2024 00:00;8,5\n01/02/2024 00:30;8,25\n")
    command = ["convert", table, "q", "mixing_ratio", "-o", tmp_path / "o.nc"]
    status, _, err = xneon_command(*command)
    assert (status, "dayfirst" in err) == (2, True)
    for option, month in (("--dayfirst", 2), ("--no-dayfirst", 1)):
        assert xneon_command(*command, option)[0] == 0
        assert xr.load_dataset(tmp_path / "o.nc").time.dt.month[0] == month


def test_convert_a_gas_that_is_not_built_in(xneon_command, tmp_path):
    xr.Dataset({"x": ((), 2.0, {"units": "mol m-3"})}).to_netcdf(tmp_path / "x.nc")
    gas = ["--gas", "argon", "--molar-mass", "39.95"]
    status, out, _ = xneon_command("convert", tmp_path / "x.nc", "x", "mass_density", *gas)
    assert (status, out.split()[0], out.split()[-1]) == (0, "argon_mass_density", "0.0799")


def test_a_warning_is_one_line(xneon_command, station):
    status, _, err = xneon_command("sea-level", station, "--units", "t=K")
    assert status == 0
    (line,) = err.splitlines()
    assert line.startswith("xneon: warning: 't' has values far outside")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sea-level", "absent.nc"], "absent.nc"),
        (["sea-level", "station.nc", "--pressure", "pp"], "Did you mean 'p'"),
        (["sea-level", "station.nc", "-o", "station.nc"], "input"),
        (["sea-level", "half.nc"], "half.nc"),
        (["sea-level", "station.nc", "--temperature", "3"], "as in --temperature '3 degC'"),
        (["convert", "station.nc", "p", "mass_density"], "Pass --gas, as in --gas 'CO2'"),
        (["convert", "station.nc", "rh", "dewpoint"], "Did you mean 'dew_point'"),
        (["convert", "station.nc", "rh", "dew_point", "--molar-mass", "3"], "--gas"),
        (["inspect", "station.nc", "--units", "K"], "TA=degC"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(
    xneon_command, station, monkeypatch, arguments, message
):
    monkeypatch.chdir(station.parent)
    whole = station.read_bytes()
    station.with_name("half.nc").write_bytes(whole[: len(whole) // 2])
    status, out, err = xneon_command(*arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in (err.replace('"', "'") if sys.platform == "win32" else err)
    assert station.read_bytes() == whole


def test_an_error_found_while_computing_leaves_the_old_file_whole(xneon_command, station, tmp_path):
    old = shutil.copy(station, tmp_path / "out.nc").read_bytes()
    network().assign(t_uncertainty=("time", np.full(96, -0.1))).to_netcdf(tmp_path / "negative.nc")
    status, _, err = xneon_command("sea-level", tmp_path / "negative.nc", "-o", tmp_path / "out.nc")
    assert (status, "negative values" in err) == (2, True)
    assert (tmp_path / "out.nc").read_bytes() == old
    assert {path.name for path in tmp_path.iterdir()} == {"station.nc", "out.nc", "negative.nc"}


def test_inspect_tells_what_serves_and_what_is_missing(xneon_command, data):
    status, out, _ = xneon_command("inspect", data / GUCMET)
    rows = {line.split()[0]: line.split()[1:3] for line in out.splitlines() if line.strip()}
    assert (status, rows["pressure"], rows["altitude"]) == (
        0,
        ["atmos_pressure", "kPa"],
        ["alt", "m"],
    )
    assert out.endswith("can run.\n")
    _, out, _ = xneon_command("inspect", data / "tables/finse_Biomet_2019-08-23.dat")
    assert "'TA_2_1_1_1_1' has a likely name, but has no units" in out
    assert out.endswith("needs --temperature, --altitude, --latitude.\n")
