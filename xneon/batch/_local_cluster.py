"""A script that runs a scheduler and its workers until its standard input closes.

In a process of its own, the cluster ends however its starter ends, and its workers do not import
the starter's script again. It imports nothing of xneon, which keeps its start quick.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
import threading

LOOPBACK = "127.0.0.1"
# By default every process watches itself up to a hundred times a second, on the workers' cores.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


def _take_pipes() -> tuple[int, int]:
    """The pipes from and to the starter, under numbers that no worker inherits.

    On Windows, Python hangs at its start if another process is reading its standard input
    (CPython issue 78961). And a worker that prints would fill a pipe that nobody empties.
    """
    pipes = os.dup(0), os.dup(1)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)
    return pipes


def _end_with_starter(from_starter: int, folder: str) -> None:
    while os.read(from_starter, 1024):
        pass
    for worker in multiprocessing.active_children():
        worker.kill()
        worker.join(5)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def main(workers: int) -> None:
    from_starter, to_starter = _take_pipes()
    folder = tempfile.mkdtemp(prefix="xneon-")
    watcher = threading.Thread(target=_end_with_starter, args=[from_starter, folder], daemon=True)
    watcher.start()

    import dask
    from distributed import LocalCluster
    from distributed.core import Status

    ended = (Status.closed, Status.failed)
    dask.config.set({"temporary-directory": folder, **_QUIET})
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=LOOPBACK,
        protocol="tcp://",
        dashboard_address=None,
        worker_dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    )
    os.write(to_starter, f"{cluster.scheduler_address}\n".encode())
    while watcher.is_alive():
        watcher.join(1)
        # dask gives up a worker that dies while it is starting. With none left, a run would hang.
        if lost := [name for name, nanny in list(cluster.workers.items()) if nanny.status in ended]:
            for name in lost:
                cluster.workers.pop(name, None)
                cluster.worker_spec.pop(name, None)
            cluster.scale(workers)


if __name__ == "__main__":
    main(int(sys.argv[1]))
