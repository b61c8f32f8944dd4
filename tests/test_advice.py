"""Advice is right if it is followed: in Python, on the command line and in a recipe."""

import re
import shlex
import tomllib
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.advice import arguments_advised, message_of, with_units_advised
from tests.datasets import dataset, labelled, main_variable, tower
from xneon import _errors
from xneon._remedies import Message, OwnGas, Rename, attribute, option, set_attribute
from xneon.batch._advice import in_a_recipe
from xneon.cli._advice import KEYWORDS_WITH_OPTIONS, on_the_command_line
from xneon.cli._main import main

DEW_POINT = 280.46


def density(ds, **arguments):
    return ds.tgas.convert("co2_dry", "mass_density", units="mg m-3", over="water", **arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("PA", value) for value in (90, 900, 90_000, 26.577)),
        *(("TA", value) for value in (15, 288.15, 59)),
        *(("RH", value) for value in (60, 0.6)),
        ("co2_dry", 420),
    ],
)
def test_a_variable_with_no_units_is_offered_those_that_fit(name, value):
    ds = tower().assign({name: value})
    followed = with_units_advised(ds, message_of(lambda: density(ds)))
    assert main_variable(density(followed)).item() == pytest.approx(686.44, abs=0.02)


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [
        ("PA", 900, "Pa"),
        ("PA", 90, "hPa"),
        ("PA", 900, "kPa"),
        ("TA", 288.15, "degC"),
        ("TA", 15, "K"),
        ("RH", 0.6, "%"),
        ("RH", 60, "1"),
        ("co2_dry", 420, "mol/mol"),
        ("vpd", 6.845, "kPa"),
        ("q", 7.128, "kg/kg"),
    ],
)
def test_a_variable_in_other_units_is_offered_those(name, value, units):
    ds = (
        tower()
        .drop_vars("RH" if name in ("vpd", "q") else [])
        .assign({name: labelled(value, units)})
    )
    followed = with_units_advised(ds, message_of(lambda: density(ds)))
    assert main_variable(density(followed)).item() == pytest.approx(686.44, abs=0.02)


@pytest.mark.parametrize(
    ("argument", "number"),
    [
        *(("pressure", number) for number in (90, 900, 90_000)),
        *(("temperature", number) for number in (15, 288.15)),
        *(("humidity", number) for number in (60, 0.6, 0.007128, DEW_POINT)),
    ],
)
def test_a_plain_number_is_offered_the_units_that_fit(argument, number):
    message = message_of(lambda: density(tower(), **{argument: number}))
    found = density(tower(), **arguments_advised(message, argument))
    assert main_variable(found).item() == pytest.approx(686.44, abs=0.02)


def test_no_unit_and_no_variable_is_offered_against_the_values():
    rain = tower().drop_vars("PA").assign(P=("time", [0.0, 0.2]))
    assert "'P'" not in message_of(rain.baro.altimeter)
    lazy = tower().assign(PA=("time", [900.0])).chunk()
    assert "] = " not in message_of(lazy.baro.altimeter)
    seconds = tower().drop_vars("TA").assign(t=labelled(15, "s"))
    assert "'t'" not in message_of(seconds.baro.sea_level)


def test_a_constant_in_percent_is_a_relative_humidity():
    found = xr.Dataset().tgas.convert("60 %", "dew_point", temperature="15 degC")
    assert found.dew_point.item() == pytest.approx(DEW_POINT, abs=0.01)


def test_the_frost_point_is_a_dew_point_over_ice():
    ds = dataset(e=(103.26, "Pa"))
    message = message_of(lambda: ds.tgas.convert("e", "frost_point"))
    advised = arguments_advised(message.partition(". ")[2], "to", "over")
    # Murphy and Koop (2005) give that vapour pressure over ice at -20 degC.
    found = ds.tgas.convert("e", **advised, units="degC", formula="alduchov1996")
    assert found.dew_point.item() == pytest.approx(-20, abs=0.03)


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.assign(Tair=ds.TA),
        lambda ds: ds.rename(TA="T_top"),
        lambda ds: ds.rename(TA="TA_1_2_1", co2_dry="co2_dry_1_1_1"),
    ],
)
def test_a_variable_that_is_offered_serves(change):
    ds = change(tower())
    name = next(name for name in ds if name.startswith("co2"))

    def call(**more):
        return ds.tgas.convert(name, "mass_density", units="mg m-3", humidity="60 %", **more)

    found = call(**arguments_advised(message_of(call), "temperature"))
    assert main_variable(found).item() == pytest.approx(686.44, abs=0.005)


def saved(ds, path):
    ds.expand_dims(time=pd.date_range("2024-01-01", periods=2, freq="h")).to_netcdf(path)
    return str(path)


def test_units_on_the_command_line(tmp_path, capsys):
    path = saved(
        tower().rename(TA="Air Temp").assign({"Air Temp": labelled(15, "K")}), tmp_path / "a.nc"
    )
    command = ["convert", path, "RH", "dew_point", "--over", "water", "-o", str(tmp_path / "b.nc")]
    main(command)
    advised = shlex.split(re.search(r"--units (.).+?\1", capsys.readouterr().err)[0])
    assert main([*command, *advised]) == 0
    assert not capsys.readouterr().err
    assert xr.load_dataset(tmp_path / "b.nc").dew_point[0] == pytest.approx(DEW_POINT, abs=0.01)


def test_an_attribute_on_the_command_line(tmp_path, capsys):
    path = saved(tower().rename(TA="x"), tmp_path / "a.nc")
    assert main(["sea-level", path]) == 2
    advice = re.search(r"the (standard_name) ('\w+').*--dialect", capsys.readouterr().err)
    (tmp_path / "d.toml").write_text(f"variables.x.{advice[1]} = {advice[2]}")
    assert main(["sea-level", path, "--dialect", str(tmp_path / "d.toml")]) == 0


def test_units_and_attributes_in_a_recipe(tmp_path):
    ds = tower().rename(co2_dry="x").assign(PA=labelled(900, "kPa"))
    step = {"call": "tgas.to_rttov", "sources": {"x": "dry_mole_fraction"}, "over": "water"}
    recipe = {
        "inputs": saved(ds, tmp_path / "a.nc"),
        "output": str(tmp_path / "out"),
        "steps": [step],
    }
    error = xneon.reprocess(recipe, workers=1, progress=False).error.item()
    dialect = tomllib.loads(re.search(r'variables\.\S+ = ".+?"', error)[0])
    with pytest.warns(xneon.InputWarning) as caught:
        xneon.reprocess(recipe | {"read": {"dialect": dialect}}, workers=1, progress=False)
    read = tomllib.loads(re.search(r'read\.units\.\S+ = ".+?"', str(caught[0].message))[0])["read"]
    xneon.reprocess(recipe | {"read": read | {"dialect": dialect}}, workers=1, progress=False)
    result = xr.load_dataset(tmp_path / "out/a.nc")
    xr.testing.assert_allclose(result.h2o[0].variable, tower().tgas.to_rttov().h2o.variable)


@pytest.mark.parametrize("name", ["Air Temp", "it's", 'a "b"', "T.1"])
def test_any_name_stays_one_key_in_a_recipe(name):
    with pytest.raises(xneon.InputError) as refusal:
        tower().assign({name: 15.0}).baro.sea_level(temperature=name)
    message = _errors.message_of(refusal.value)
    line = re.search(r'read\.units\..+ = ".+?"', in_a_recipe(message))[0]
    assert tomllib.loads(line) == {"read": {"units": {name: "degC"}}}


@pytest.mark.parametrize(
    ("remedy", "in_command", "in_recipe"),
    [
        (option("sensor_dim"), "--sensor-dim", "sensor_dim="),
        (option("over", "ice"), "--over 'ice'", "over='ice'"),
        (option("header_line", 3), "--header-line 3", "read.header_line=3"),
        (option("to", "dew_point"), "'dew_point'", "to='dew_point'"),
        (option("dayfirst", True), "--dayfirst", "dayfirst=True"),
        (option("dayfirst", False), "--no-dayfirst", "dayfirst=False"),
        (option("drop_strays", False), "drop_strays=False", "read.drop_strays=false"),
        (set_attribute("T 1", "units", "K"), "--units 'T 1=K'", 'read.units."T 1" = "K"'),
        (set_attribute("T", "units"), "--units 'T=UNIT' with its own", "read.units.T to its own"),
        (Message(Rename("T", "T2")), "--rename 'T=T2'", 'read.rename.T = "T2"'),
        (Message(OwnGas()), "--molar-mass too", "xneon.Gas(name, molar_mass)"),
        ("a column named over='ice'", "a column named over='ice'", "a column named over='ice'"),
    ],
)
def test_each_remedy_has_its_words(remedy, in_command, in_recipe, monkeypatch):
    message = "Pass " + remedy + "."
    assert in_a_recipe(message) == f"Pass {in_recipe}."
    monkeypatch.setattr("xneon.cli._advice.sys", SimpleNamespace(platform="linux"))
    assert on_the_command_line(message) == f"Pass {in_command}."


@pytest.mark.parametrize(
    ("remedy", "words"),
    [
        (option("over", "ice"), '--over "ice"'),
        (option("name", "$x"), "--name '$x'"),
        (set_attribute("T 1", "units", "K"), '--units "T 1=K"'),
    ],
)
def test_windows_gets_double_quotes_where_they_are_safe(remedy, words, monkeypatch):
    monkeypatch.setattr("xneon.cli._advice.sys", SimpleNamespace(platform="win32"))
    assert on_the_command_line(remedy) == words


def test_dialects_are_explained_once():
    message = "Set " + set_attribute("x", "gas", "CO2") + ", or a " + attribute("long_name") + "."
    assert on_the_command_line(message) == (
        'Set variables.x.gas = "CO2" in a dialect, or a long_name. A dialect sets such '
        "attributes: give its file with --dialect."
    )


def test_each_option_that_is_advised_exists(capsys):
    for command in ("sea-level", "convert"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = re.findall(r"(?m)^  --([a-z-]+)", capsys.readouterr().out)
    worded_otherwise = {"dayfirst", "molar_mass"}
    assert {flag.replace("-", "_") for flag in flags} - worded_otherwise == KEYWORDS_WITH_OPTIONS
