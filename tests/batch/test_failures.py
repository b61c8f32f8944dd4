"""Workers, commands and disks that fail. Every process here is real, and started by the test."""

import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
import xarray as xr
from distributed import Client, WorkerPlugin

import xneon
from tests.batch.conftest import RAW_TO_SEA_LEVEL
from xneon.batch import _manifest
from xneon.batch._cluster import local_client
from xneon.cli._main import main
from xneon.io.join import _blocks

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

SITES = "abcdefgh"
ALTIMETER = '[[steps]]\ncall = "baro.altimeter"'


@pytest.fixture(params=["nc", "zarr"])
def suffix(request):
    return request.param


@pytest.fixture
def recipe(recipe, suffix):
    """For Zarr it is one that needs no compiled tests, which each new worker is slow to load."""

    def write(steps=RAW_TO_SEA_LEVEL if suffix == "nc" else ALTIMETER, **options):
        return recipe('output_format = "zarr"\n' * (suffix == "zarr") + steps, **options)

    return write


NETCDF_ONLY, ZARR_ONLY = (pytest.mark.parametrize("suffix", [each]) for each in ("nc", "zarr"))


@pytest.fixture
def archive(tmp_path, recipe, simulate):
    for seed, name in enumerate(SITES):
        simulate(days=0.25, seed=seed).to_netcdf(tmp_path / f"archive/{name}.nc")
    return recipe()


@pytest.fixture
def doomed():
    """A cluster for one test, which may damage it."""
    with local_client(2) as client:
        yield client


@pytest.fixture(scope="module")
def check_outputs(simulate, by_hand, assert_same):
    sites = {name: simulate(days=0.25, seed=n) for n, name in enumerate(SITES)}
    expected = {f"{name}.nc": by_hand(site) for name, site in sites.items()}
    expected |= {f"{name}.zarr": site.baro.altimeter() for name, site in sites.items()}

    def check(folder):
        paths = sorted([*folder.glob("*.nc"), *folder.glob("*.zarr")])
        for path in paths:
            assert_same(path, expected[path.name])
        return "".join(path.stem for path in paths)

    return check


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def started(*arguments, **options):
    with psutil.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


@contextmanager
def dying(client, marker, when, *, once=True):
    """A worker kills itself when it starts a task whose key holds `when`."""

    class Death(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and when in str(key):
                with suppress(FileExistsError):
                    marker.touch(exist_ok=not once)
                    os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(Death(), name="death")
    yield
    assert marker.exists()


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_a_killed_worker_changes_no_output(
    tmp_path, archive, recipe, doomed, check_outputs, monkeypatch, large
):
    if large:
        monkeypatch.setattr(_blocks, "CHUNK_VALUES", 2**8)
        recipe(inputs='"archive/a.nc"')
    with dying(doomed, tmp_path / "died", "store" if large else "-e-"):
        report = xneon.reprocess(archive, client=doomed, progress=False)
    assert set(report.status) == {"done"}
    assert check_outputs(tmp_path / "out") == ("a" if large else SITES)


@pytest.mark.slow
def test_an_input_that_always_kills_its_worker_fails_alone(
    tmp_path, archive, recipe, doomed, check_outputs
):
    doomed.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with dying(doomed, tmp_path / "died", "-a-", once=False):
        report = xneon.reprocess(
            recipe(inputs='"archive/[abcd].nc"'), client=doomed, progress=False
        )
    assert "worker died" in report.error["a"]
    assert check_outputs(tmp_path / "out") == "bcd"


@pytest.mark.slow
def test_the_local_cluster_replaces_a_worker_that_dask_has_given_up(doomed):
    before = set(doomed.nthreads())
    doomed.retire_workers(list(before), close_workers=True)
    wait_for(lambda: len(set(doomed.nthreads()) - before) == 2)
    assert doomed.submit(sum, [1, 2]).result(60) == 3


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_command_leaves_nothing_broken_and_the_next_run_finishes(
    tmp_path, archive, client, check_outputs, blow, capsys, suffix
):
    out = tmp_path / "out"

    def statuses():
        with suppress(FileNotFoundError):
            entries = json.loads((out / "manifest.json").read_text())["inputs"]
            return {name: entry["status"] for name, entry in entries.items()}
        return {}

    blocked = holding_script(tmp_path)
    environment = {**os.environ, "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(blocked)])}
    with started(
        *("-m", "xneon", "reprocess", archive, "--workers", 1 if suffix == "nc" else 2),
        env=environment,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as command:
        wait_for(lambda: "done" in statuses().values() and (tmp_path / "holding").exists())
        assert main(["reprocess", str(archive)]) == 2
        assert "Another run is writing" in capsys.readouterr().err
        family = command.children(recursive=True)
        os.killpg(command.pid, blow)
        assert command.wait(60) == (130 if blow == signal.SIGINT else -blow)
        assert b"Traceback" not in command.stderr.read()
    assert len(family) >= 2
    wait_for(lambda: not any(map(is_alive, family)))
    assert 0 < len(check_outputs(out)) < len(SITES)
    assert bool(list(out.rglob("*.partial"))) == (blow == signal.SIGKILL)

    done = {name for name, status in statuses().items() if status == "done"}
    report = xneon.reprocess(archive, client=client, progress=False)
    assert set(report.index[report.status == "skipped"]) == done
    assert check_outputs(out) == SITES
    leftovers = {path.name for path in out.iterdir() if path.suffix != f".{suffix}"}
    assert leftovers - {".xneon.lock"} == {"manifest.json"}


# Makes a worker stop for good in the middle of writing its third file.
HOLD = """
import itertools, pathlib, threading

def dask_setup(worker):
    from xneon.batch import _work
    files = itertools.count()
    store = _work.store_all

    def hold(targets, scheduler):
        store(targets[:2], scheduler)
        if next(files) == 2:
            pathlib.Path(MARKER).touch()
            threading.Event().wait()
        store(targets, scheduler)

    _work.store_all = hold
"""


def holding_script(folder):
    (path := folder / "hold.py").write_text(f"MARKER = {str(folder / 'holding')!r}{HOLD}")
    return path


@pytest.mark.slow
def test_a_write_that_the_disk_refuses_fails_alone(tmp_path, recipe, simulate, suffix):
    """A limit on the size of files stands in for a full disk. The script has no main guard."""
    for name, days in (("small", 0.1), ("big", 5), ("spread", 62)):
        simulate(days=days).to_netcdf(tmp_path / f"archive/{name}.nc")
    xneon.reprocess(recipe(ALTIMETER + '\nunits = "Pa"', inputs='"archive/big.nc"'), progress=False)
    earlier = xr.load_dataset(tmp_path / f"out/big.{suffix}")
    script = tmp_path / "script.py"
    script.write_text(
        "import resource, sys\nfrom xneon.cli._main import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    path = recipe(ALTIMETER)
    with started(script, "reprocess", path, "--workers", 2, stdout=subprocess.PIPE) as command:
        printed = command.communicate(timeout=240)[0].decode()
    assert command.returncode == 1
    assert printed.count("File too large") == 2
    assert "1 done, 2 failed" in printed
    xr.testing.assert_identical(xr.load_dataset(tmp_path / f"out/big.{suffix}"), earlier)
    assert xr.load_dataset(tmp_path / f"out/small.{suffix}").altimeter_setting.notnull().all()
    assert not list((tmp_path / "out").rglob("*partial"))


@NETCDF_ONLY
@pytest.mark.parametrize("room", [0, 1])
def test_a_disk_too_full_for_the_manifest_still_gives_the_summary(
    tmp_path, archive, client, monkeypatch, capsys, room
):
    saves = itertools.count()

    def flush(path):
        if next(saves) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_manifest, "flush_to_disk", flush)
        assert main(["reprocess", str(archive), "--scheduler", client.scheduler.address]) == 1
    printed = capsys.readouterr().out
    assert printed.count("manifest.json: No space left on device. Make room") == 1
    assert "8 inputs: 8 failed" in printed
    assert len(list((tmp_path / "out").glob("*.nc"))) == 8 * room


@pytest.mark.slow
@ZARR_ONLY
def test_a_lost_cluster_gives_one_message(tmp_path, archive, check_outputs):
    blocked = holding_script(tmp_path)
    environment = {**os.environ, "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(blocked)])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with started(
        "-m", "xneon", "reprocess", archive, "--workers", 1, env=environment, **pipes
    ) as command:
        wait_for(
            lambda: (tmp_path / "holding").exists() and len([*tmp_path.glob("out/*.zarr")]) == 2
        )
        for process in command.children(recursive=True):
            process.kill()
        printed, errors = command.communicate(timeout=120)
    assert (command.returncode, errors) == (1, "")
    assert (
        printed.count("The connection to the cluster was lost") == printed.count(" failed: ") == 1
    )
    assert f"{len(check_outputs(tmp_path / 'out'))} done" in printed


@pytest.mark.slow
@ZARR_ONLY
def test_dask_jobqueue_with_a_worker_that_joins_late_and_one_that_leaves(
    tmp_path, archive, check_outputs
):
    """The first job stops in its third input, and is then cancelled. Only a second can finish."""
    from dask_jobqueue.local import LocalCluster

    blocked = holding_script(tmp_path)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"cores": 1, "memory": "2GiB", "local_directory": str(tmp_path), "nanny": False}
    options["worker_extra_args"] = [
        *("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *("--preload", str(blocked)),
    ]
    with (
        LocalCluster(scheduler_options=loopback, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        run = pool.submit(xneon.reprocess, archive, client=client, progress=False)
        wait_for((tmp_path / "out/.xneon-partial").exists)
        cluster.scale(jobs=1)
        wait_for((tmp_path / "holding").exists)
        (first,) = (int(job.job_id) for job in cluster.workers.values())
        blocked.write_text("")
        cluster.scale(jobs=2)
        client.wait_for_workers(2)
        os.kill(first, signal.SIGKILL)
        assert set(run.result(120).status) == {"done"}
    assert check_outputs(tmp_path / "out") == SITES


@pytest.mark.slow
@NETCDF_ONLY
def test_dask_scheduler_and_a_worker_with_four_threads(tmp_path, archive, check_outputs):
    file = tmp_path / "scheduler.json"
    common = ("--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard")
    common += ("--dashboard-address", "127.0.0.1:0")
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    with (
        started("-m", "dask", "scheduler", "--port", 0, *common, **quiet),
        started("-m", "dask", "worker", "--nthreads", 4, "--no-nanny", *common, **quiet) as worker,
        Client(scheduler_file=str(file), set_as_default=False, timeout=120) as client,
    ):
        command = ["reprocess", str(archive), "--force", "--scheduler", client.scheduler.address]
        assert [main(command) for _ in range(2)] == [0, 0]
        assert is_alive(worker)
    assert check_outputs(tmp_path / "out") == SITES
