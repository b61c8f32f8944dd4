"""What a recipe may say, and what is refused before any work."""

import codecs
import glob
import os
import pickle
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import pytest
import xarray as xr

import xneon
from xneon import InputError
from xneon.batch import _step_arguments
from xneon.batch._recipe import load_recipe
from xneon.batch._step_arguments import ACCESSORS, CALLS

STEP = '[[steps]]\ncall = "baro.sea_level"\n'
PROCESS = '[[steps]]\ncall = "baro.process"\n'
XML = """<CalVal><ValidTimeRange><StartTime>2024-01-01T00:00:00</StartTime>
<EndTime>2025-01-01T00:00:00</EndTime></ValidTimeRange><StreamCalVal>
<CertificateNumber>7</CertificateNumber>
<CalibrationCoefficient><Name>CVALA1</Name><Value>{}</Value></CalibrationCoefficient>
</StreamCalVal></CalVal>"""


@pytest.fixture(autouse=True)
def archive(tmp_path, recipe):
    for name in ("NIWO.nc", "Ås.nc"):
        (tmp_path / "archive" / name).write_text("only listed, never opened")
    return tmp_path / "archive"


def jobs(path):
    return {job.name: job for job in load_recipe(path).jobs}


def test_every_accessor_method_is_a_call():
    methods = {
        f"{accessor}.{name}"
        for accessor in ACCESSORS
        for name in dir(getattr(xr.Dataset(), accessor))
        if not name.startswith("_")
    }
    assert set(CALLS) == methods | {"average", "set_uncertainty", "screen", "process"}


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"steps": STEP.replace("sea_level", "sealevel")}, "Did you mean 'baro.sea_level'"),
        ({"steps": STEP.replace("baro.sea_level", "to_netcdf")}, "is no call"),
        ({"steps": STEP + "altitud = 3"}, "step 1: 'altitud'.*Did you mean 'altitude'"),
        ({"steps": "[[steps]]\naltitude = 3"}, "has no call"),
        ({"steps": STEP.replace("[[steps]]", "[steps]")}, r"Begin each with \[\[steps\]\]"),
        ({"steps": STEP.replace("steps", "step")}, "Did you mean 'steps'"),
        ({"steps": '[[steps]]\ncall = "tgas.convert"\nvariable = "rh"'}, "to is missing"),
        ({"steps": PROCESS + "thresholds = { stepmax = 1 }"}, "Did you mean 'step_max'"),
        ({"steps": PROCESS + "thresholds = 5"}, "must be a table"),
        ({"steps": PROCESS + 'calibration = "absent.xml"'}, "matches nothing"),
        ({"steps": '[[steps]]\ncall = "shf.process"\nplate = {}'}, "sensitivity"),
        ({"steps": STEP + "altitude = { values = [1, 2] }"}, "need a dimension"),
        ({"steps": STEP + "altitude = 3490,5"}, "line 5.*decimal point"),
        ({"steps": "format = 2\n" + STEP}, "needs a later xneon"),
        ({"more": '[sites.NIWA."baro.sea_level"]\naltitude = 1'}, "Did you mean 'NIWO'"),
        ({"more": '[sites.NIWO."baro.altimeter"]\naltitude = 1'}, "sites.NIWO: 'baro.altimeter'"),
        ({"more": '[sites.NIWO."baro.sea_level"]\nalt = 1'}, "no argument of baro.sea_level"),
        ({"more": "[read]\nunit = {}"}, "Did you mean 'units'"),
        ({"inputs": '["archive/*.nc", "archive/*.cdf"]'}, r"'archive/\*.cdf' matches nothing"),
        ({"inputs": r'"archive\*.nc"'}, "in place of each backslash"),
        ({"inputs": r'"archive\new"'}, "control character"),
        ({"output": r'"\results"'}, "Write / for each backslash"),
        ({"output": r'"out\t"'}, "Write / for each backslash"),
        ({"output": '"archive"'}, "would overwrite the input"),
        ({"inputs": '"archive"', "output": '"archive/out"'}, "within the input"),
        ({"output": '"recipe.toml"'}, "must be a folder"),
    ],
)
def test_a_wrong_recipe_is_refused_before_any_work(tmp_path, recipe, written, message):
    path = recipe(**written)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        xneon.reprocess(path)
    assert sorted(tmp_path.rglob("*")) == before


def test_two_inputs_with_one_stem_are_refused(recipe, archive):
    (archive / "niwo").mkdir()
    with pytest.raises(InputError, match="same stem"):
        load_recipe(recipe())


def test_an_output_that_is_a_link_to_an_input_is_refused(tmp_path, recipe, archive):
    (tmp_path / "out").symlink_to(archive)
    with pytest.raises(InputError, match="would overwrite the input"):
        load_recipe(recipe())


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace("Å", "A\u030a").encode(),
        lambda text: text.replace(" = ", "\xa0= ").replace('"out"', "\u201cout\u201d").encode(),
        lambda text: text.replace('"archive/*"', r"'archive\*'").encode(),
        lambda text: text.replace("false", "False").encode(),
        lambda text: text.replace('call = "baro', 'Call = " BARO').replace("Ås", "ås").encode(),
        lambda text: text.replace('."baro.sea_level"]', ".baro.sea_level]").encode(),
        lambda text: f"```toml\n# A note.\n{text}\n```".encode(),
    ],
)
def test_a_recipe_is_the_same_however_it_was_saved(recipe, save):
    path = recipe(STEP + "humidity = false", '[sites."Ås"."baro.sea_level"]\naltitude = 92.5')
    original = jobs(path)
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    assert jobs(path) == original
    assert original["Ås"].steps[0].arguments == {"humidity": False, "altitude": 92.5}


def test_overrides_change_one_site_entry_by_entry(recipe):
    steps = PROCESS + "thresholds = { step_max = 0.1, range_min = 70 }\n" + STEP + 'id = "second"'
    sites = '[sites.NIWO]\n"baro.process".thresholds.range_min = 60\nsecond.altitude = 3490'
    before, after = jobs(recipe(steps)), jobs(recipe(steps, sites))
    assert [step.arguments for step in after["NIWO"].steps] == [
        {"thresholds": xneon.Thresholds(step_max=0.1, range_min=60)},
        {"altitude": 3490},
    ]
    assert after["Ås"] == before["Ås"]
    assert after["NIWO"].recipe_hash != before["NIWO"].recipe_hash


def test_calibrations_are_tables_or_files_whose_content_counts(tmp_path, recipe):
    path = recipe(PROCESS + 'calibration = ["*.xml", { c0 = 0.5, end = 2024-01-01T00:00:00Z }]')
    hashes = set()
    for gain in (1.01, 1.02):
        (tmp_path / "barometer.xml").write_text(XML.format(gain))
        job = pickle.loads(pickle.dumps(jobs(path)["NIWO"]))
        from_file, from_table = job.steps[0].arguments["calibration"]
        assert (from_file.c1, from_table.c0) == (gain, 0.5)
        hashes.add(job.recipe_hash)
    assert len(hashes) == 2


def test_tables_become_the_objects_that_the_calls_take(recipe):
    steps = """
[[steps]]
call = "shf.process"
plate.sensitivity = { dim = "plate", labels = ["a", "b"], values = [60, 61], units = "uV m2 W-1" }
[[steps]]
call = "tgas.convert"
variable = "x"
to = "mass_density"
gas = { name = "NH3", molar_mass = 17.031 }
[[steps]]
call = "tgas.aerosol_number_concentration"
variable = "ash"
aerosol = [
    { weight = 0.5, distribution = "log_normal", mode_radius = 0.610482, sigma = 1.85, density = 2.6 },
    { weight = 0.5, type = "VAPO" },
]
"""  # noqa: E501
    heat, gas, ash = (step.arguments for step in jobs(recipe(steps))["NIWO"].steps)
    assert heat["plate"].sensitivity.sel(plate="b") == 61
    assert gas["gas"] == xneon.Gas("NH3", 17.031)
    assert ash["aerosol"].factor == pytest.approx(1.3431e-5, rel=1e-3)


def test_files_are_in_one_order_whatever_the_separator(tmp_path, monkeypatch):
    """A slash sorts before the digits, and a backslash after them."""
    monkeypatch.setattr("xneon._user_files.os", SimpleNamespace(sep="\\", path=os.path))
    monkeypatch.setattr(glob, "glob", lambda *_, **__: ["p10\\a.xml", "p1\\a.xml"])
    found = _step_arguments.matching_paths("*/a.xml", tmp_path, "calibration")
    assert found == [tmp_path / "p1\\a.xml", tmp_path / "p10\\a.xml"]


def test_a_path_object_has_one_hash_on_every_system(tmp_path, archive):
    def hashed(path):
        content = {"inputs": archive / "*", "output": tmp_path / "out", "read": {"exclude": path}}
        return jobs(content | {"steps": [{"call": "baro.sea_level"}]})["NIWO"].recipe_hash

    assert hashed(PureWindowsPath("old/a.dat")) == hashed(PurePosixPath("old/a.dat"))


def test_an_output_within_an_input_is_refused_in_any_letter_case(tmp_path, recipe, monkeypatch):
    """As on macOS, where both spellings are one folder, and neither resolves to the other."""
    if not (tmp_path / "ARCHIVE").exists():
        (tmp_path / "ARCHIVE").symlink_to("archive")
    monkeypatch.setattr(Path, "resolve", Path.absolute)
    with pytest.raises(InputError, match="within the input"):
        load_recipe(recipe(inputs='"archive"', output='"ARCHIVE/out"'))
