"""A run replaces only what xneon can show that it wrote."""

import errno
import json
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import netCDF4
import pytest
import xarray as xr

import xneon
from xneon import InputError
from xneon.batch import _run
from xneon.cli._main import main

STORED = Path(__file__).parents[1] / "stored"
FORMATS = {"nc": "netcdf", "zarr": "zarr"}


@pytest.fixture(params=FORMATS)
def suffix(request):
    return request.param


@pytest.fixture
def site(simulate):
    return simulate(days=0.01)


@pytest.fixture
def run(tmp_path, site, suffix):
    """Runs a recipe on the one input NIWO, which needs no cluster."""
    (tmp_path / "2024").mkdir()
    site.to_netcdf(tmp_path / "2024/NIWO.nc")

    def run(units="kPa", output="out", **options):
        recipe = {
            "inputs": tmp_path / "2024/*.nc",
            "output": tmp_path / output,
            "output_format": FORMATS[suffix],
            "steps": [{"call": "baro.altimeter", "units": units}],
        }
        return xneon.reprocess(recipe, **{"progress": False} | options)

    return run


@pytest.fixture
def output(tmp_path, suffix):
    return tmp_path / f"out/NIWO.{suffix}"


def contents(path):
    """Every name at or below a path, with a file's bytes or a link's target."""
    if path.is_symlink():
        return {path: path.readlink()}
    if path.is_dir():
        return {path: None} | {k: v for inner in path.iterdir() for k, v in contents(inner).items()}
    return {path: path.read_bytes()} if path.exists() else {}


def remove(path):
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def save(ds, path):
    remove(path)
    if path.suffix == ".zarr":
        ds.to_zarr(path, zarr_format=2)
    else:
        ds.to_netcdf(path)


def as_if_killed(folder):
    """Leaves the manifest as a run does that has replaced its outputs, but not recorded them."""
    manifest = json.loads((folder / "manifest.json").read_text())
    for entry in manifest["inputs"].values():
        entry["status"] = "pending"
        for key in ("output_bytes", "output_sha256"):
            entry.pop(key, None)
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("options", [{}, {"force": True}, {"dry_run": True}], ids=str)
def test_another_years_data_are_refused_before_any_work(tmp_path, run, site, suffix, options):
    (folder := tmp_path / "2023").mkdir()
    save(site, folder / f"NIWO.{suffix}")
    before = contents(folder)
    with pytest.raises(InputError, match=f"NIWO.{suffix}, which xneon did not write"):
        run(output="2023", **options)
    assert contents(folder) == before


def edited(output, site):
    ds = xr.load_dataset(output)
    ds.altimeter_setting_flag[3] = 1
    save(ds.assign(checked=ds.altimeter_setting.variable), output)


def annotated_in_place(output, site):
    if output.is_dir():
        (output / "notes.txt").write_text("The barometer was in the lab.")
    else:
        with netCDF4.Dataset(output, "r+") as file:
            file.title = "Checked"


def linked(output, site):
    output.rename(away := output.parents[1] / output.name)
    output.symlink_to(away)


def text(output, site):
    remove(output)
    output.write_text("notes")


USERS_CHANGES = [
    edited,
    annotated_in_place,
    linked,
    text,
    pytest.param(lambda output, site: save(site, output), id="raw data"),
    pytest.param(lambda output, site: save(site.baro.altimeter(), output), id="a saved result"),
]


@pytest.mark.slow
@pytest.mark.parametrize("change", USERS_CHANGES)
@pytest.mark.parametrize("manifest", ["done", "pending", "absent"])
def test_a_manifest_does_not_make_a_users_file_xneons(run, output, site, change, manifest):
    run()
    change(output, site)
    if manifest == "pending":
        as_if_killed(output.parent)
    elif manifest == "absent":
        (output.parent / "manifest.json").unlink()
    before = contents(output)
    with pytest.raises(InputError, match="did not write"):
        run(force=True)
    assert contents(output) == before


def test_verifying_does_not_give_a_users_file_away(run, output, site):
    run()
    save(site, output)
    assert "move it away" in run(verify=True).error.item()
    with pytest.raises(InputError, match="did not write"):
        run()


def test_a_file_that_appears_during_the_run_fails_its_input(run, output, monkeypatch):
    def process_whole(job, scratch, work=_run.process_whole):
        output.write_text("mine")
        return work(job, scratch)

    monkeypatch.setattr(_run, "process_whole", process_whole)
    assert "did not write" in run().error.item()
    assert output.read_text() == "mine"


@pytest.mark.parametrize("lose", [as_if_killed, lambda out: (out / "manifest.json").unlink()])
def test_an_output_that_was_never_recorded_is_replaced(run, output, lose):
    run()
    lose(output.parent)
    assert run("hPa").status.item() == "done"
    assert xr.load_dataset(output).altimeter_setting.units == "hPa"
    assert not list(output.parent.glob("*.damaged"))


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["format-1", "network-1", "checksum-1"])
@pytest.mark.parametrize("manifest", ["done", "pending", "absent"])
def test_the_folders_of_earlier_releases_are_updated(tmp_path, client, sample, manifest):
    folder = shutil.copytree(STORED / sample, tmp_path / "copy")
    if manifest == "pending":
        as_if_killed(folder / "out")
    elif manifest == "absent":
        (folder / "out/manifest.json").unlink()
    report = xneon.reprocess(folder / "recipe.toml", client=client, progress=False, force=True)
    assert set(report.status) == {"done"}
    assert all(xneon.__version__ in xr.load_dataset(path).history for path in report.output)
    assert not list(folder.glob("out/*.damaged"))


def test_a_result_that_a_user_saved_with_the_first_release_is_theirs(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "copy")
    (folder / "out/manifest.json").unlink()
    shutil.copy(folder / "chain.nc", folder / "out/simulated.nc")
    with pytest.raises(InputError, match="did not write"):
        xneon.reprocess(folder / "recipe.toml")


def test_a_damaged_output_is_redone_and_kept_also_after_a_failed_run(run, output, capsys):
    run()
    os.truncate(output / "altimeter_setting/0" if output.is_dir() else output, 100)
    damaged = sorted(filter(None, contents(output).values()))
    assert run("furlong").status.item() == "failed"
    assert run(progress=True).status.item() == "done"
    (kept,) = output.parent.glob("*.damaged")
    assert kept.name in capsys.readouterr().out
    assert sorted(filter(None, contents(kept).values())) == damaged


def test_what_a_file_browser_leaves_in_a_store_is_no_obstacle(run, output):
    run()
    ((output if output.is_dir() else output.parent) / ".DS_Store").write_bytes(b"\0")
    assert run(force=True).status.item() == "done"


def scatter(path, elsewhere, site, chance):
    """Puts something of a user's under a name, and returns all that is then theirs."""
    remove(path)
    kind = chance.choice(["file", "data", "folder", "link", "link to a folder", "broken link"])
    target = elsewhere / f"{chance.random()}"
    if kind == "file":
        path.write_bytes(chance.randbytes(chance.randint(1, 5000)))
    elif kind == "data":
        save(site, path)
    elif kind == "folder":
        (path / "inner").mkdir(parents=True)
        (path / "inner/0").write_bytes(chance.randbytes(9))
    else:
        path.symlink_to(target)
        if kind == "link":
            target.write_bytes(chance.randbytes(9))
        elif kind == "link to a folder":
            (target / "0123456789ab").mkdir(parents=True)
            (target / "0123456789ab/data").write_bytes(chance.randbytes(9))
    return contents(path) | contents(target)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_foreign_byte_changes(tmp_path, run, site, suffix, seed):
    chance = random.Random(f"{seed}{suffix}")
    out, elsewhere = tmp_path / "out", tmp_path / "elsewhere"
    out.mkdir()
    elsewhere.mkdir()
    if chance.random() < 0.6:
        run()
    names = ["NIWO.nc", "NIWO.zarr", "manifest.json", ".xneon.lock", ".xneon-partial", "other.nc"]
    names = chance.sample(names, chance.randint(1, 2))
    nested = [".xneon-partial/mine", "NIWO.zarr/mine", "NIWO.zarr/.mine"]
    if (inner := chance.choice(nested)).split("/")[0] not in names and chance.random() < 0.4:
        (out / inner).parent.mkdir(exist_ok=True)
        names.append(inner)
    foreign = {}
    for name in names:
        foreign |= scatter(out / name, elsewhere, site, chance)
    for options in chance.choices([{}, {"force": True}, {"verify": True}, {"units": "hPa"}], k=3):
        with suppress(InputError):
            run(**options)
        now = contents(out) | contents(elsewhere)
        assert foreign.items() <= now.items()

    # And once those are out of the way, nothing of xneon's own is.
    for name in names:
        remove(out / name)
    with suppress(OSError):
        (out / "NIWO.zarr").rmdir()
    assert run(force=True).status.item() == "done"


@pytest.fixture
def read_only(monkeypatch):
    """Imitated, since permissions do not bind an administrator."""

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    return lambda: monkeypatch.setattr(Path, "mkdir", refuse)


def test_a_read_only_folder_is_verified(tmp_path, read_only, capsys):
    folder = shutil.copytree(STORED / "network-1", tmp_path / "copy")
    os.truncate(folder / "out/low.zarr/.zattrs", 5)
    before = contents(folder)
    read_only()
    assert main(["reprocess", str(folder / "recipe.toml"), "--verify"]) == 1
    printed = capsys.readouterr().out
    assert "low.zarr is damaged: its size has changed. xneon could not mark it" in printed
    assert "1 verified, 1 failed" in printed
    assert contents(folder) == before
