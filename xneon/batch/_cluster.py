"""Run the inputs of a recipe on a dask cluster, with a time limit on every wait for it."""

import importlib
import logging
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker
from distributed.system import MEMORY_LIMIT

from xneon._errors import InputError
from xneon._typing import Array
from xneon._version import __version__
from xneon.batch._manifest import RunStopped
from xneon.batch._recipe import Job
from xneon.batch._work import (
    JobOutcome,
    attempt,
    cause_of,
    do_whole,
    output_targets,
    results_of,
    topic_of,
)
from xneon.compiler._jit import machine_code_runs
from xneon.io._gather import MAP_FILES
from xneon.io._write import Targets

Answer = TypeVar("Answer")

POLL_SECONDS = 0.1
# A first start under a virus scanner takes minutes, and so may a scheduler with a large graph.
PATIENCE_SECONDS = 300.0
# The workers of a batch system wait in its queue.
QUEUE_SECONDS = 24 * 3600.0
_ASK_EVERY_SECONDS = 2.0
_AGAIN = (
    "What was done is kept: start the cluster again if it is your own, and run the recipe again "
    "for the rest."
)


def in_time(call: Callable[[], Answer]) -> Answer:
    """What a call returns, or a TimeoutError. dask's calls and a pipe's have no limit to set."""
    answer: futures.Future[Answer] = futures.Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    deadline = time.monotonic() + PATIENCE_SECONDS
    # In short waits, since Windows lets Ctrl-C through only between two.
    while not answer.done() and time.monotonic() < deadline:
        futures.wait([answer], POLL_SECONDS)
    return answer.result(timeout=0)


def fetched(future: "Future[Answer]") -> Answer:
    """An ended task's result. A TimeoutError if its worker has died since, and it is run again."""
    return future.result(timeout=PATIENCE_SECONDS if future.done() else POLL_SECONDS)


class Watch:
    """Stops a run whose scheduler is gone or silent, or that has been too long without a worker."""

    def __init__(self, client: Client, *, queued: bool) -> None:
        self.client = client
        self._without_workers = QUEUE_SECONDS if queued else PATIENCE_SECONDS
        self._last_asked = self._last_manned = time.monotonic()
        self._why_stopped = ""

    def ask(self, question: Callable[[], Answer]) -> Answer:
        """The scheduler's answer."""
        if not self._why_stopped:
            try:
                if self.client.status == "running":
                    return in_time(question)
                self._why_stopped = "The connection to the cluster was lost."
            except TimeoutError:
                self._why_stopped = f"The cluster gave no answer in {_span(PATIENCE_SECONDS)}."
            except Exception:
                self._why_stopped = "The connection to the cluster was lost."
        raise RunStopped(f"{self._why_stopped} {_AGAIN}") from None

    def threads(self) -> int:
        """Of all the workers. The scheduler is asked, since a client is slow to notice its loss."""
        count = sum(self.ask(self.client.nthreads).values())
        self._last_asked = time.monotonic()
        if count:
            self._last_manned = self._last_asked
        elif self._last_asked - self._last_manned > self._without_workers:
            self._why_stopped = f"The cluster has had no worker for {_span(self._without_workers)}."
            raise RunStopped(f"{self._why_stopped} {_AGAIN}")
        return int(count)

    def check_if_due(self) -> None:
        if time.monotonic() - self._last_asked > _ASK_EVERY_SECONDS:
            self.threads()

    def result(self, future: "Future[Answer]") -> Answer:
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(POLL_SECONDS):
            self.check_if_due()
        while True:
            try:
                return fetched(future)
            except TimeoutError:
                if future.status == "error":
                    raise
                self.check_if_due()

    def cancel(self, unwanted: list["Future[Any]"]) -> None:
        if unwanted:
            with suppress(RunStopped):
                self.ask(lambda: self.client.cancel(unwanted))


def _span(seconds: float) -> str:
    return f"{seconds / 3600:g} hours" if seconds > 3600 else f"{seconds:g} seconds"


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


def do_spread(job: Job, scratch: Path, watch: Watch, meanwhile: Callable[[], None]) -> JobOutcome:
    """The cluster computes the chunks, and this process alone writes them into the file."""
    with attempt(topic_of(job, scratch)) as outcome:
        earlier = MAP_FILES.set(partial(_mapped, watch, meanwhile))
        try:
            with watch.client.as_current():
                results = results_of(job, outcome)
        finally:
            MAP_FILES.reset(earlier)
        _warm_up(watch)
        with output_targets(results, job, scratch, outcome) as targets:
            del results
            stem = uuid.uuid4().hex
            spools = [_Spool(scratch / f"{stem}.{n}") for n in range(len(targets))]
            _gather(targets, spools, watch, meanwhile)
    return outcome


def _mapped(
    watch: Watch,
    meanwhile: Callable[[], None],
    function: Callable[[Any], Any],
    items: Sequence[Any],
) -> Iterator[Any]:
    """The results in order. Each is dropped from the cluster once it is here."""
    name = uuid.uuid4().hex
    futures = deque(
        watch.client.submit(function, item, key=(f"survey-{name}", n), priority=-n)
        for n, item in enumerate(items)
    )
    while futures:
        yield watch.result(futures.popleft())
        meanwhile()


def _warm_up(watch: Watch) -> None:
    """Have the workers import what the tasks need.

    One that is importing answers no other, and meanwhile those pile up chunks that wait for it.
    """
    needed = ("xneon.baro.", "xneon.shf.", "xneon.quality.")
    modules = [name for name in sys.modules if name.startswith(needed)]
    # A worker that is busy with a whole input may be slow to answer, which costs only speed.
    with suppress(TimeoutError):
        in_time(lambda: watch.client.run(_import, modules, on_error="ignore"))


def _import(modules: list[str]) -> None:
    for name in modules:
        importlib.import_module(name)


class _Spool:
    """Blocks on their way from the workers to the writer.

    They wait on disk, so that a slow writer fills no memory and a dead worker damages no file.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def file(self, region: tuple[slice, ...]) -> Path:
        return Path("-".join([str(self._stem), *(str(side.start) for side in region)]))

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        temporary = self._stem.with_name(uuid.uuid4().hex)
        try:
            temporary.write_bytes(np.ascontiguousarray(block).data)
            temporary.replace(self.file(region))
        finally:
            temporary.unlink(missing_ok=True)


def _gather(
    targets: Targets,
    spools: list[_Spool],
    watch: Watch,
    meanwhile: Callable[[], None],
) -> None:
    awaited = {
        spool.file(region): (target, region, array.dtype)
        for (array, target), spool in zip(targets, spools, strict=True)
        for region in slices_from_chunks(array.chunks)
        if array.size
    }
    if not awaited:
        return
    arrays = [array for array, _ in targets]
    stores = da.store(arrays, spools, lock=False, compute=False)  # type: ignore[arg-type]
    futures = watch.client.compute(list(stores) if isinstance(stores, tuple) else [stores])
    folder = next(iter(awaited)).parent

    def write(files: list[Path]) -> None:
        for file in files:
            target, region, dtype = awaited[file]
            target[region] = np.fromfile(file, dtype).reshape([s.stop - s.start for s in region])
            file.unlink()
            del awaited[file]

    try:
        while not all(future.done() for future in futures):
            time.sleep(POLL_SECONDS)
            for future in futures:
                if future.done() and future.status != "finished":
                    watch.result(future)
            write(sorted(file for file in folder.iterdir() if file in awaited))
            meanwhile()
        for future in futures:
            watch.result(future)
        write(list(awaited))
    finally:
        watch.cancel(futures)
        for file in awaited:
            file.unlink(missing_ok=True)


class Dispatcher:
    """`finish` gets each input's outcome, and `tick` is called several times a second."""

    def __init__(
        self,
        watch: Watch,
        scratch: Path,
        finish: Callable[[Job, JobOutcome], None],
        tick: Callable[[], None],
    ) -> None:
        self._client = watch.client
        self._watch, self._scratch, self._finish, self._tick = watch, scratch, finish, tick
        self._running: dict[Future[JobOutcome], Job] = {}
        self._ended: queue.SimpleQueue[Future[JobOutcome]] = queue.SimpleQueue()
        self._suspects: list[Job] | None = []

    def run(self, whole: list[Job], spread: list[Job]) -> None:
        try:
            for rank, job in enumerate(whole):
                self._submit(job, -rank)
            for job in spread:
                self._report(job, do_spread(job, self._scratch, self._watch, self._collect))
            self._wait()
            # An input that crashes its worker takes those queued there with it, so try each alone.
            suspects, self._suspects = self._suspects or [], None
            for job in suspects:
                self._submit(job, 0)
                self._wait()
        except Exception:
            self._watch.threads()  # If the cluster is at fault, this says so.
            raise
        finally:
            self._watch.cancel(list(self._running))

    def _submit(self, job: Job, priority: int) -> None:
        key = f"reprocess-{self._scratch.name}-{job.name}-{'again' * (self._suspects is None)}"
        future = self._client.submit(do_whole, job, self._scratch, key=key, priority=priority)
        self._running[future] = job
        future.add_done_callback(self._ended.put)

    def _wait(self) -> None:
        while self._running:
            self._collect(POLL_SECONDS)

    def _collect(self, patience: float = 0) -> None:
        with suppress(queue.Empty):
            while True:
                self._conclude(self._ended.get(timeout=patience))
                patience = 0
        self._tick()
        self._watch.check_if_due()

    def _conclude(self, future: "Future[JobOutcome]") -> None:
        try:
            outcome = fetched(future)
        except TimeoutError:
            future.add_done_callback(self._ended.put)
            return
        except KilledWorker:
            outcome = JobOutcome(
                error="Its worker died each time: out of memory, or a damaged file."
            )
            if self._suspects is not None:
                self._suspects.append(self._running.pop(future))
                return
        except Exception as error:
            outcome = JobOutcome(error=cause_of(error))
        self._report(self._running.pop(future), outcome)
        future.release()

    def _report(self, job: Job, outcome: JobOutcome) -> None:
        if outcome.error:
            self._watch.threads()
        events = self._watch.ask(lambda: self._client.get_events(topic_of(job, self._scratch)))
        outcome.warnings += [pickle.loads(message) for _, message in events]
        self._finish(job, outcome)
