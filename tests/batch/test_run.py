"""Whole runs, on real scheduler and worker processes."""

import json
import os

import psutil
import pytest
import xarray as xr
from distributed import get_task_stream
from numpy.testing import assert_allclose

import xneon
from xneon import InputError, InputWarning
from xneon.batch import _cluster
from xneon.cli._main import main
from xneon.io import _gather
from xneon.io.join import _blocks
from xneon.shf._simulate import FACTORY_PLATE, simulate_plate

ALTIMETER = '[[steps]]\ncall = "baro.altimeter"\n'


@pytest.fixture
def run(client):
    def run(path, **options):
        return xneon.reprocess(path, client=client, progress=False, **options)

    return run


@pytest.fixture
def spread(monkeypatch):
    """Makes a day of readings a large input."""
    monkeypatch.setattr(_blocks, "CHUNK_VALUES", 2**11)


def manifest(tmp_path):
    return json.loads((tmp_path / "out/manifest.json").read_text())["inputs"]


def daily_files(ds, folder):
    folder.mkdir()
    axes = [dim for dim in ds.dims if ds[dim].dtype.kind == "M"]
    for day in sorted(set(ds.time.dt.strftime("%Y-%m-%d").values)):
        ds.sel(dict.fromkeys(axes, day)).to_netcdf(folder / f"{day}.nc")


def test_outputs_equal_the_direct_calls_from_one_file_or_from_daily_files(
    tmp_path, recipe, run, simulate, by_hand, assert_same, cf_errors
):
    site = simulate()
    site.to_netcdf(tmp_path / "archive/whole.nc")
    daily_files(site, tmp_path / "archive/daily")
    assert run(recipe()).status.to_dict() == {"daily": "done", "whole": "done"}
    expected = by_hand(site)
    # Neither day alone shows the sensor to be stuck for long enough.
    assert expected.air_pressure_count.sel(time="2024-06-02T00:00") == 0
    for name in ("whole", "daily"):
        assert_same(tmp_path / f"out/{name}.nc", expected)
    assert cf_errors(tmp_path / "out/daily.nc") == []
    assert xr.load_dataset(tmp_path / "out/daily.nc").air_pressure.encoding["zlib"]
    entry = manifest(tmp_path)["daily"]
    assert (entry["xneon_version"], entry["xneon_format"]) == (xneon.__version__, 1)
    assert len(entry["recipe_hash"]) == 64


def test_a_plates_calibration_reaches_into_the_next_file(tmp_path, recipe, run, assert_same):
    plate = simulate_plate(days=2)
    daily_files(plate, tmp_path / "archive/plot")
    table = "plate = { sensitivity = 60e-6, film_resistance = 100 }\n"
    steps = "".join(f'[[steps]]\ncall = "shf.{c}"\n{table}' for c in ("calibrations", "process"))
    assert run(recipe(steps)).error.item() == ""
    parts = plate.shf.calibrations(FACTORY_PLATE), plate.shf.process(FACTORY_PLATE)
    found = xr.load_dataset(tmp_path / "out/plot.nc")
    assert found.soil_heat_flux_in_situ_flag.sel(time="2024-06-02T00:00") == 0
    assert_same(found[list(parts[1])], parts[1])
    assert_allclose(found.sensitivity, parts[0].sensitivity)


@pytest.mark.usefixtures("spread")
def test_one_large_input_uses_every_worker(
    tmp_path, recipe, run, client, simulate, by_hand, assert_same
):
    site = simulate()
    site.to_netcdf(tmp_path / "archive/long.nc")
    with get_task_stream(client) as stream:
        run(recipe())
    readers = {task["worker"] for task in stream.data if "read-" in str(task["key"])}
    assert readers == set(client.nthreads())
    assert_same(tmp_path / "out/long.nc", by_hand(site))
    assert not (tmp_path / "out/.xneon-partial").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("spread")
def test_every_worker_looks_through_and_reads_a_long_text_input(
    tmp_path, recipe, run, client, simulate, by_hand, assert_same, monkeypatch
):
    monkeypatch.setattr(_gather, "_FILES_IN_A_TASK", 5)
    site, folder = simulate(), tmp_path / "archive/long"
    folder.mkdir()
    table = site[["PA", "TA", "RH"]].to_dataframe()
    table.columns = ["PA (kPa)", "TA (degC)", "RH (%)"]
    for hour, rows in table.groupby(table.index.floor("h")):
        rows.to_csv(folder / f"{hour:%d%H}.csv")
    with (folder / "0205.csv").open("a") as file:
        file.write("2024-06-02 05:59:55,83")
    position = '[sites.long."baro.sea_level"]\naltitude = 1650\nlatitude = 40'
    with (
        get_task_stream(client) as stream,
        pytest.warns(InputWarning, match=r"0205\.csv.*line 362"),
    ):
        run(recipe(more=position))
    for kind in ("survey-", "parse-"):
        workers = {task["worker"] for task in stream.data if str(task["key"])[2:].startswith(kind)}
        assert workers == set(client.nthreads())
    assert_same(tmp_path / "out/long.nc", by_hand(site))


@pytest.mark.parametrize("chunk_values", [2**11, 2**20], ids=["spread", "whole"])
def test_advice_from_the_workers_is_in_a_recipes_words(
    tmp_path, recipe, run, simulate, monkeypatch, chunk_values
):
    monkeypatch.setattr(_blocks, "CHUNK_VALUES", chunk_values)
    site = simulate(days=1)
    site.assign(PA=site.PA.assign_attrs(units="hPa")).to_netcdf(tmp_path / "archive/wrong.nc")
    site.assign(PA=site.PA.drop_attrs()).to_netcdf(tmp_path / "archive/none.nc")
    with pytest.warns(InputWarning):
        run(recipe('[[steps]]\ncall = "baro.altimeter"'))
    entries = manifest(tmp_path)
    assert 'read.units.PA = "kPa"' in entries["wrong"]["warnings"][0]
    assert "read.units.PA" in entries["none"]["error"]


def test_one_small_input_or_none_starts_no_cluster(
    tmp_path, recipe, simulate, by_hand, assert_same, monkeypatch
):
    monkeypatch.setattr(_cluster, "local_client", lambda _: pytest.fail("a cluster was started"))
    site = simulate(days=0.25)
    for name in "ab":
        site.to_netcdf(tmp_path / f"archive/{name}.nc")
        assert xneon.reprocess(recipe(), progress=False).status[name] == "done"
    assert_same(tmp_path / "out/b.nc", by_hand(site))
    assert set(xneon.reprocess(recipe(), workers=2, progress=False).status) == {"skipped"}
    (tmp_path / "archive/c.nc").write_bytes(bytes(range(256)))
    assert "not netCDF" in xneon.reprocess(recipe(), progress=False).error["c"]
    assert manifest(tmp_path)["c"]["status"] == "failed"


def test_neon_downloads_and_tables_are_inputs(tmp_path, recipe, run, data):
    (tmp_path / "archive/logger.csv").write_text("time;PA\n01/02/2024 10:00;995,5\n")
    sites = """
[sites.logger]
read = { units = { PA = "hPa" }, dayfirst = true }
"baro.altimeter".altitude = 0
"""
    run(recipe(ALTIMETER, sites, inputs=json.dumps(["archive/*", str(data / "neon/blde")])))
    expected = xneon.open_neon(data / "neon/blde").baro.altimeter().altimeter_setting
    assert_allclose(xr.load_dataset(tmp_path / "out/blde.nc").altimeter_setting, expected)
    logger = xr.load_dataset(tmp_path / "out/logger.nc")
    assert logger.time.dt.month == 2
    assert_allclose(logger.altimeter_setting, 995.5, atol=0.5)


def test_a_second_run_redoes_only_what_is_not_current(tmp_path, recipe, run, simulate):
    def redone(path, **options):
        report = run(path, **options)
        assert set(report.status) <= {"done", "skipped"}
        return "".join(report.index[report.status == "done"])

    for name in "abc":
        simulate(days=0.01).to_netcdf(tmp_path / f"archive/{name}.nc")
    # The pattern also matches the outputs, which must not be taken for inputs.
    options = {"steps": ALTIMETER, "inputs": '"**/*.nc"'}
    assert redone(recipe(**options)) == "abc"
    assert redone(recipe(**options, more="# only a comment")) == ""
    simulate(days=0.01, seed=1).to_netcdf(tmp_path / "archive/a.nc")
    assert redone(recipe(**options)) == "a"
    (tmp_path / "out/b.nc").unlink()
    os.truncate(tmp_path / "out/c.nc", 100)
    assert redone(recipe(**options)) == "bc"
    assert redone(recipe(**options, more='[sites.b."baro.altimeter"]\naltitude = 1600')) == "b"
    assert redone(recipe(ALTIMETER + 'units = "hPa"')) == "abc"
    assert redone(tmp_path / "recipe.toml", force=True) == "abc"
    (tmp_path / "out/manifest.json").write_text('{"xneon_manif')
    with pytest.warns(InputWarning, match="damaged"):
        assert redone(tmp_path / "recipe.toml") == "abc"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"name": "app"}', "another program"),
        ("my notes, which are no JSON", "another program"),
        ('{"xneon_manifest": 2}', "later"),
    ],
)
def test_a_manifest_that_is_not_ours_is_left_alone(tmp_path, recipe, content, message):
    (tmp_path / "archive/a.nc").touch()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/manifest.json").write_text(content)
    with pytest.raises(InputError, match=message):
        xneon.reprocess(recipe())


@pytest.fixture
def mixed_archive(tmp_path, recipe, simulate):
    site, archive = simulate(days=0.1), tmp_path / "archive"
    site.to_netcdf(archive / "good.nc")
    site.drop_vars("TA").to_netcdf(archive / "lacking.nc")
    whole = bytes(site.to_netcdf(format="NETCDF3_64BIT", engine="scipy"))
    (archive / "cut.nc").write_bytes(whole[: len(whole) // 2])
    (archive / "noise.nc").write_bytes(bytes(range(256)))
    return recipe()


def test_bad_inputs_fail_alone_with_their_cause(tmp_path, mixed_archive, client, capsys):
    assert main(["reprocess", str(mixed_archive), "--scheduler", client.scheduler.address]) == 1
    assert "4 inputs: 1 done, 3 failed" in capsys.readouterr().out
    errors = {name: entry["error"] for name, entry in manifest(tmp_path).items()}
    assert errors["good"] is None
    assert "step 2 (baro.sea_level): No air temperature" in errors["lacking"]
    assert "truncated" in errors["cut"]
    assert "not netCDF" in errors["noise"]
    assert [path.name for path in (tmp_path / "out").glob("*.nc")] == ["good.nc"]


def test_a_dry_run_finds_the_same_faults_and_touches_nothing(
    tmp_path, mixed_archive, capsys, no_compute
):
    with no_compute():
        assert main(["reprocess", str(mixed_archive), "--dry-run"]) == 1
    printed = capsys.readouterr().out
    assert "lacking failed: step 2" in printed
    assert "1 to do, 3 failed" in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("large", [False, True])
def test_warnings_reach_the_caller_and_the_right_entry(
    tmp_path, recipe, run, simulate, request, large
):
    if large:
        request.getfixturevalue("spread")
    site = simulate(days=0.5)
    site.to_netcdf(tmp_path / "archive/clean.nc")
    site.PA[::100] = -9999
    site["PA_expanded_uncertainty"] = (), 0.05
    site.to_netcdf(tmp_path / "archive/doubtful.nc")
    with pytest.warns(InputWarning, match="^doubtful: ") as warned:
        run(recipe(ALTIMETER))
    entries = manifest(tmp_path)
    assert entries["clean"]["warnings"] == []
    while_built, while_computed = entries["doubtful"]["warnings"]
    assert "coverage_factor" in while_built
    assert "-9999" in while_computed
    assert len([w for w in warned if w.category is InputWarning]) == 2


def test_the_local_cluster_has_single_threads_and_listens_on_loopback_only(client):
    assert list(client.nthreads().values()) == [1, 1]
    pids = {client.run_on_scheduler(os.getpid), *client.run(os.getpid).values()}
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    listening = [socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert 8787 not in {address.port for address in listening}
