"""Run a dask scheduler and its workers until this script's standard input closes.

The script takes the number of workers, and prints the scheduler's address. In a process of its own,
the cluster ends however its parent ends, and its workers do not import the user's script again.
It imports nothing of xneon, which keeps its start quick.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
import threading

_LOOPBACK = "127.0.0.1"
# By default every process watches itself up to a hundred times a second, on the workers' cores.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


def main(workers: int) -> None:
    """Start a cluster of single-threaded workers, and replace lost ones until the parent ends."""
    from_parent, to_parent = _take_pipes()
    folder = tempfile.mkdtemp(prefix="xneon-")
    watcher = threading.Thread(target=_exit_with_parent, args=[from_parent, folder], daemon=True)
    watcher.start()

    # These imports are slow, so they come after the start of the thread that watches the parent.
    import dask
    from distributed import LocalCluster
    from distributed.core import Status

    dask.config.set({"temporary-directory": folder, **_LESS_MONITORING})
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        protocol="tcp://",
        dashboard_address=None,
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
    )
    os.write(to_parent, f"{cluster.scheduler_address}\n".encode())
    while watcher.is_alive():
        watcher.join(1)
        # dask does not restart a worker that dies while it is starting. With no worker left, a run
        # would hang.
        lost_names = [
            name
            for name, nanny in list(cluster.workers.items())
            if nanny.status in (Status.closed, Status.failed)
        ]
        for name in lost_names:
            cluster.workers.pop(name, None)
            cluster.worker_spec.pop(name, None)
        if lost_names:
            cluster.scale(workers)


def _take_pipes() -> tuple[int, int]:
    """Move this script's standard input and output to file descriptors that no worker inherits.

    Both are pipes to the parent process. Return the new descriptors, for reading and for writing.

    A thread of this script is always reading the input pipe. On Windows, a worker that inherited
    that pipe as its own standard input would hang at its start (CPython issue 78961). A worker that
    inherited the output pipe and printed would fill it, since the parent reads only one line.
    """
    from_parent = os.dup(0)
    to_parent = os.dup(1)
    devnull = os.open(os.devnull, os.O_RDONLY)
    os.dup2(devnull, 0)
    os.close(devnull)
    # What is printed from here on goes to standard error.
    os.dup2(2, 1)
    return from_parent, to_parent


def _exit_with_parent(from_parent: int, folder: str) -> None:
    """Wait until the parent's pipe closes. Then kill the workers, delete ``folder``, and exit."""
    while os.read(from_parent, 1024):
        pass
    for worker in multiprocessing.active_children():
        worker.kill()
        worker.join(5)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]))
