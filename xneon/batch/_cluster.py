"""A client of the user's cluster, or of a local one that lasts as long as the run."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dask.system import CPU_COUNT
from distributed import Client
from distributed.system import MEMORY_LIMIT

from xneon._errors import InputError
from xneon._version import __version__
from xneon.batch._watch import Watch, in_time
from xneon.compiler._availability import machine_code_runs

_WORKER_BYTES = 2**30
_CLIENT_SECONDS, _ENDING_SECONDS = 30, 30
_SCRIPT = Path(__file__).with_name("_local_cluster.py")
# By dask's default, glibc returns each freed chunk to the system, and a quarter of a worker's
# time goes into getting it back.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**24)}


def most_workers() -> int:
    """One for each core, as far as memory allows."""
    return max(1, min(int(CPU_COUNT), int(MEMORY_LIMIT) // _WORKER_BYTES - 1))


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    with tempfile.TemporaryFile() as log, _cluster_process(workers, log) as cluster:
        assert cluster.stdout is not None
        # A cluster warns on its workers, where nobody would see it.
        machine_code_runs()
        try:
            address = in_time(cluster.stdout.readline).decode().strip()
        except TimeoutError:
            address = ""
        if not address:
            log.seek(0)
            said = log.read().decode(errors="replace")[-2000:].strip() or "It gave no sign in time."
            raise OSError(
                "The local cluster did not start. Let Python listen on 127.0.0.1 if a firewall "
                f"forbids it, or pass a cluster of your own.\n{said}"
            )
        with _own_client(address, timeout=_CLIENT_SECONDS) as client:
            yield client


@contextmanager
def _cluster_process(workers: int, log: IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
    paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    # Ctrl-C is for this process, which then ends the cluster.
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    cluster = subprocess.Popen(
        [sys.executable, "-P", str(_SCRIPT), str(workers)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env={**_KEEP_MEMORY, **os.environ, "PYTHONPATH": paths},
        **apart,
    )
    assert cluster.stdin is not None and cluster.stdout is not None
    try:
        yield cluster
    finally:
        cluster.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            cluster.wait(_ENDING_SECONDS)
        # Its workers end with it.
        cluster.kill()
        with suppress(subprocess.TimeoutExpired):
            cluster.wait(_ENDING_SECONDS)
        cluster.stdout.close()


@contextmanager
def _own_client(cluster: object, **options: Any) -> Iterator[Client]:
    """Without dask's tracebacks for a lost connection, which the run reports itself."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return not record.exc_info and "Failed to reconnect" not in str(record.msg)

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    for logger in loggers:
        logger.addFilter(is_wanted)
    try:
        with Client(cluster, set_as_default=False, **options) as client:
            yield client
    finally:
        for logger in loggers:
            logger.removeFilter(is_wanted)


@contextmanager
def given_client(cluster: object, scratch: Path) -> Iterator[Client]:
    """The user's client, which stays open, or a new one for an address or a cluster object."""
    with ExitStack() as stack:
        client = cluster
        if not isinstance(client, Client):
            try:
                client = stack.enter_context(_own_client(cluster))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"No dask scheduler answers at {cluster!r} ({error}). Check its address, such "
                    "as tcp://HOST:8786."
                ) from error
        _check_a_worker(client, scratch)
        yield client


def _check_a_worker(client: Client, scratch: Path) -> None:
    folder = str(scratch)

    # Defined here so that it travels whole, to a worker that may lack xneon.
    def probe() -> tuple[str, bool]:
        import importlib.util
        import pathlib

        found = importlib.util.find_spec("xneon")
        version = importlib.import_module("xneon").__version__ if found else "none"
        return version, pathlib.Path(folder).is_dir()

    version, shared = Watch(client, queued=True).result(client.submit(probe, pure=False))
    if version != __version__:
        raise InputError(
            f"The workers have xneon {version}, but this is {__version__}. Install the same there."
        )
    if not shared:
        raise InputError(
            f"The workers cannot see {scratch.parents[1]}. They need the inputs and the output "
            "folder on a shared file system, under the same paths."
        )
