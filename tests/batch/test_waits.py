"""No wait for a cluster is endless, and its workers share no pipe with it."""

import os
import threading

import psutil
import pytest
from distributed import Client, LocalCluster

import xneon
from xneon.batch import _cluster
from xneon.io.join import _blocks

ALTIMETER = '[[steps]]\ncall = "baro.altimeter"'


@pytest.fixture
def two_sites(tmp_path, recipe, simulate):
    for name in "ab":
        simulate(days=0.25).to_netcdf(tmp_path / f"archive/{name}.nc")
    return recipe(ALTIMETER)


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_PATIENCE_SECONDS", "_QUEUE_SECONDS"):
        monkeypatch.setattr(_cluster, name, 1.0)
    monkeypatch.setattr(_cluster, "_ASK_EVERY_SECONDS", 0.1)
    monkeypatch.setattr(_cluster, "_ENDING_SECONDS", 0.5)


@pytest.fixture
def empty():
    """A scheduler with no worker."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


def test_workers_inherit_neither_pipe(client):
    """On Windows, they would hang at their start while the cluster's process reads its own."""

    def probe():
        import stat

        os.write(1, b"x" * 2**17)  # more than a pipe holds
        return [stat.S_ISFIFO(os.fstat(number).st_mode) for number in (0, 1)], os.read(0, 1)

    assert client.submit(probe, pure=False).result(60) == ([False, False], b"")


def test_a_cluster_that_never_starts_and_never_ends(tmp_path, two_sites, impatient, monkeypatch):
    (tmp_path / "stuck.py").write_text("import time; time.sleep(200)")
    monkeypatch.setattr(_cluster, "_SCRIPT", tmp_path / "stuck.py")
    with pytest.raises(OSError, match=r"(?s)did not start.*no sign in time"):
        xneon.reprocess(two_sites, progress=False)
    assert not [p for p in psutil.Process().children() if "stuck.py" in " ".join(p.cmdline())]


def test_a_cluster_that_never_gets_a_worker(two_sites, impatient, empty):
    report = xneon.reprocess(two_sites, client=empty, progress=False)
    assert report.error.str.contains("no worker for 1 seconds").all()


@pytest.mark.slow
@pytest.mark.parametrize("spread", [False, True])
def test_a_cluster_whose_workers_are_gone_for_good(
    two_sites, impatient, empty, monkeypatch, spread
):
    monkeypatch.setattr(_cluster, "_check_a_worker", lambda *_: None)
    if spread:
        monkeypatch.setattr(_blocks, "CHUNK_VALUES", 2**8)
    report = xneon.reprocess(two_sites, client=empty, progress=False)
    assert report.error.str.contains("no worker").all()


def test_a_scheduler_that_stops_answering(two_sites, impatient, empty, monkeypatch):
    monkeypatch.setattr(_cluster, "_check_a_worker", lambda *_: None)
    over = threading.Event()
    monkeypatch.setattr(empty, "nthreads", lambda: over.wait(200))
    report = xneon.reprocess(two_sites, client=empty, progress=False)
    over.set()
    assert report.error.str.contains("gave no answer").all()
