"""Run the inputs of a recipe on a dask cluster, with a time limit on every wait for it.

An input is processed either *whole*, as one task on one worker, or *spread*: its chunks are then
computed by all workers, and written by this process. The file has the time limits, then the
connection to a local or a given cluster, the dispatch of the inputs, and the work on a spread
input.
"""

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
from typing import IO, Any, NamedTuple, TypeVar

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
    build_results,
    event_topic,
    failure_message,
    output_targets,
    process_whole,
)
from xneon.compiler._jit import machine_code_runs
from xneon.io._gather import MAP_FILES
from xneon.io._write import WriteTargets

T = TypeVar("T")

_POLL_SECONDS = 0.1
_ASK_EVERY_SECONDS = 2.0
# A first start under a virus scanner takes minutes, and so may a scheduler with a large graph.
_PATIENCE_SECONDS = 300.0
# The workers of a batch system wait in its queue.
_QUEUE_SECONDS = 24 * 3600.0
_CONNECTING_SECONDS = 30
_ENDING_SECONDS = 30
_HOW_TO_RESUME = (
    "What was done is kept: start the cluster again if it is your own, and run the recipe again "
    "for the rest."
)

# The memory that a local worker is taken to need.
_WORKER_BYTES = 2**30
_SCRIPT = Path(__file__).with_name("_local_cluster.py")
# By dask's default, glibc returns each freed chunk to the system, and a quarter of a worker's
# time goes into getting it back.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**24)}


def _call_with_timeout(call: Callable[[], T]) -> T:
    """Return what a call returns, or raise a TimeoutError after ``_PATIENCE_SECONDS``.

    This is for calls that take no timeout themselves, such as some of dask's, or reading a pipe.
    The call runs in a thread, which is abandoned if the time runs out.
    """
    answer: futures.Future[T] = futures.Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    # Wait in short steps, since Windows lets Ctrl-C through only between two waits.
    while not answer.done() and time.monotonic() < deadline:
        futures.wait([answer], _POLL_SECONDS)
    return answer.result(timeout=0)


def _fetch_result(future: "Future[T]") -> T:
    """Fetch the result of a task that has ended.

    If the task's worker has died since, dask runs the task again, and the future is no longer done.
    This function then raises a TimeoutError after a short wait.
    """
    return future.result(timeout=_PATIENCE_SECONDS if future.done() else _POLL_SECONDS)


class Watchdog:
    """A client's guard, which raises RunStopped rather than wait for a cluster that is gone.

    A cluster counts as gone if its scheduler is lost or silent, or has long been without a worker.
    With ``may_be_queued``, the workers may be in a batch system's queue, and get a day to come.
    """

    def __init__(self, client: Client, *, may_be_queued: bool) -> None:
        self.client = client
        self._seconds_for_workers = _QUEUE_SECONDS if may_be_queued else _PATIENCE_SECONDS
        self._last_asked = time.monotonic()
        self._last_had_workers = self._last_asked
        self._why_stopped = ""

    def ask(self, question: Callable[[], T]) -> T:
        """Make a call to the scheduler and return its answer, or raise RunStopped if it fails.

        After one failure, every later call raises RunStopped at once.
        """
        if not self._why_stopped:
            try:
                if self.client.status == "running":
                    return _call_with_timeout(question)
                self._why_stopped = "The connection to the cluster was lost."
            except TimeoutError:
                waited = _seconds_text(_PATIENCE_SECONDS)
                self._why_stopped = f"The cluster gave no answer in {waited}."
            except Exception:
                self._why_stopped = "The connection to the cluster was lost."
        raise RunStopped(f"{self._why_stopped} {_HOW_TO_RESUME}") from None

    def count_threads(self) -> int:
        """Return the number of threads of all workers, or raise RunStopped if the cluster is gone.

        The scheduler is asked, since a client is slow to notice its loss.
        """
        thread_count = sum(self.ask(self.client.nthreads).values())
        self._last_asked = time.monotonic()
        if thread_count:
            self._last_had_workers = self._last_asked
        elif self._last_asked - self._last_had_workers > self._seconds_for_workers:
            waited = _seconds_text(self._seconds_for_workers)
            self._why_stopped = f"The cluster has had no worker for {waited}."
            raise RunStopped(f"{self._why_stopped} {_HOW_TO_RESUME}")
        return int(thread_count)

    def check_if_due(self) -> None:
        """Check that the cluster is still there, unless that was just done."""
        if time.monotonic() - self._last_asked > _ASK_EVERY_SECONDS:
            self.count_threads()

    def wait_for(self, future: "Future[T]") -> T:
        """Return a task's result or raise its error, waiting as long as the cluster is there."""
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(_POLL_SECONDS):
            self.check_if_due()
        while True:
            try:
                return _fetch_result(future)
            except TimeoutError:
                if future.status == "error":
                    raise  # The task itself has timed out.
                # The result was lost with its worker, and dask computes it again.
                self.check_if_due()

    def cancel(self, tasks: list["Future[Any]"]) -> None:
        """Cancel tasks, if the cluster can still be reached."""
        if tasks:
            with suppress(RunStopped):
                self.ask(lambda: self.client.cancel(tasks))


def _seconds_text(seconds: float) -> str:
    """Write a duration for a message: in hours if it is over an hour, and else in seconds."""
    return f"{seconds / 3600:g} hours" if seconds > 3600 else f"{seconds:g} seconds"


def most_workers() -> int:
    """Return how many local workers this machine can take: one for each core, as memory allows."""
    # One worker's worth of memory is left over.
    return max(1, min(int(CPU_COUNT), int(MEMORY_LIMIT) // _WORKER_BYTES - 1))


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Start a cluster on this machine and yield its client. Raise OSError if it does not start."""
    with tempfile.TemporaryFile() as log, _cluster_process(workers, log) as process:
        assert process.stdout is not None
        # If the system forbids running compiled code, this call warns of that. On a worker, nobody
        # would see the warning.
        machine_code_runs()
        try:
            # The script prints the scheduler's address once the cluster has started.
            address = _call_with_timeout(process.stdout.readline).decode().strip()
        except TimeoutError:
            address = ""
        if not address:
            log.seek(0)
            end_of_log = log.read().decode(errors="replace")[-2000:].strip()
            cause = end_of_log or "It gave no sign in time."
            raise OSError(
                "The local cluster did not start. Let Python listen on 127.0.0.1 if a firewall "
                f"forbids it, or pass a cluster of your own.\n{cause}"
            )
        with _quiet_client(address, timeout=_CONNECTING_SECONDS) as client:
            yield client


@contextmanager
def _cluster_process(workers: int, log: IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
    """Run the local cluster's script, with its errors going to ``log``, and end it afterwards."""
    import_paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    # Detach the script, so that Ctrl-C reaches only this process, which then ends the cluster.
    detach_options: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        detach_options = {"creationflags": flags}
    process = subprocess.Popen(
        [sys.executable, "-P", str(_SCRIPT), str(workers)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env={**_KEEP_MEMORY, **os.environ, "PYTHONPATH": import_paths},
        **detach_options,
    )
    assert process.stdin is not None and process.stdout is not None
    try:
        yield process
    finally:
        # The script exits when its standard input closes.
        process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_ENDING_SECONDS)
        # Kill the script in case it is stuck. Its workers end with it.
        process.kill()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_ENDING_SECONDS)
        process.stdout.close()


@contextmanager
def given_client(cluster: object, scratch: Path) -> Iterator[Client]:
    """Yield a client of the user's cluster, after checking that a worker can do the work.

    ``cluster`` is a client, which stays open, or else an address or a cluster object. ``scratch``
    is the run's folder for unfinished files, which the workers must be able to see.
    """
    with ExitStack() as stack:
        client = cluster
        if not isinstance(client, Client):
            try:
                client = stack.enter_context(_quiet_client(cluster))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"No dask scheduler answers at {cluster!r} ({error}). Check its address, such "
                    "as tcp://HOST:8786."
                ) from error
        _check_a_worker(client, scratch)
        yield client


@contextmanager
def _quiet_client(cluster: object, **options: Any) -> Iterator[Client]:
    """Open a client that logs no tracebacks for a lost connection, which the run reports itself."""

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


def _check_a_worker(client: Client, scratch: Path) -> None:
    """Ask one worker, and refuse the cluster if its xneon differs or it cannot see ``scratch``.

    ``scratch`` is the run's folder for unfinished files, two levels below the output folder.
    """
    folder = str(scratch)

    # A nested function is pickled with its code, so it also runs on a worker that lacks xneon.
    def probe() -> tuple[str, bool]:
        import importlib.util
        import pathlib

        has_xneon = importlib.util.find_spec("xneon")
        version = importlib.import_module("xneon").__version__ if has_xneon else "none"
        return version, pathlib.Path(folder).is_dir()

    watchdog = Watchdog(client, may_be_queued=True)
    version, sees_folder = watchdog.wait_for(client.submit(probe, pure=False))
    if version != __version__:
        raise InputError(
            f"The workers have xneon {version}, but this is {__version__}. Install the same there."
        )
    if not sees_folder:
        raise InputError(
            f"The workers cannot see {scratch.parents[1]}. They need the inputs and the output "
            "folder on a shared file system, under the same paths."
        )


class Dispatcher:
    """The part of a run that hands the inputs to a cluster, and collects their outcomes.

    ``on_finish`` is called with each input's outcome, and ``on_tick`` several times a second. Both
    are called in the thread that calls ``run``.
    """

    def __init__(
        self,
        watchdog: Watchdog,
        scratch: Path,
        on_finish: Callable[[Job, JobOutcome], None],
        on_tick: Callable[[], None],
    ) -> None:
        self._client = watchdog.client
        self._watchdog = watchdog
        self._scratch = scratch
        self._on_finish = on_finish
        self._on_tick = on_tick
        self._running: dict[Future[JobOutcome], Job] = {}
        self._ended: queue.SimpleQueue[Future[JobOutcome]] = queue.SimpleQueue()
        # The jobs whose workers kept dying, and whether their second try has begun.
        self._crashed_jobs: list[Job] = []
        self._is_retrying = False

    def run(self, whole: list[Job], spread: list[Job]) -> None:
        """Process all jobs on the cluster, and return when each has been reported.

        Each job in ``whole`` is one task on one worker. Meanwhile the jobs in ``spread`` are done
        one after another, each with its chunks spread over all workers.
        """
        try:
            for rank, job in enumerate(whole):
                self._submit(job, priority=-rank)
            for job in spread:
                outcome = _process_spread(job, self._scratch, self._watchdog, self._collect)
                self._report(job, outcome)
            self._wait_for_all()
            # An input that crashes its worker also fails the other inputs that are queued on that
            # worker. So each of the crashed jobs gets a second try by itself.
            self._is_retrying = True
            for job in self._crashed_jobs:
                self._submit(job, priority=0)
                self._wait_for_all()
        except Exception:
            self._watchdog.count_threads()  # This raises RunStopped if the cluster is gone.
            raise
        finally:
            self._watchdog.cancel(list(self._running))

    def _submit(self, job: Job, priority: int) -> None:
        """Submit a job as one task. A second try gets another key, or dask would not run it."""
        suffix = "again" if self._is_retrying else ""
        key = f"reprocess-{self._scratch.name}-{job.name}-{suffix}"
        future = self._client.submit(process_whole, job, self._scratch, key=key, priority=priority)
        self._running[future] = job
        future.add_done_callback(self._ended.put)

    def _wait_for_all(self) -> None:
        """Collect outcomes until no submitted job is left."""
        while self._running:
            self._collect(timeout=_POLL_SECONDS)

    def _collect(self, timeout: float = 0) -> None:
        """Handle all tasks that have ended, waiting up to ``timeout`` seconds for the first.

        Then call ``on_tick``, and check that the cluster is still there.
        """
        with suppress(queue.Empty):
            while True:
                self._handle_ended(self._ended.get(timeout=timeout))
                timeout = 0
        self._on_tick()
        self._watchdog.check_if_due()

    def _handle_ended(self, future: "Future[JobOutcome]") -> None:
        """Report the outcome of a task that has ended, unless its job is to be run again."""
        try:
            outcome = _fetch_result(future)
        except TimeoutError:
            # The result was lost with its worker, and dask computes it again.
            future.add_done_callback(self._ended.put)
            return
        except KilledWorker:
            if not self._is_retrying:
                self._crashed_jobs.append(self._running.pop(future))
                return
            outcome = JobOutcome(
                error="Its worker died each time: out of memory, or a damaged file."
            )
        except Exception as error:
            outcome = JobOutcome(error=failure_message(error))
        self._report(self._running.pop(future), outcome)
        future.release()

    def _report(self, job: Job, outcome: JobOutcome) -> None:
        """Add the warnings that a job's tasks logged to its outcome, and call ``on_finish``."""
        if outcome.error:
            self._watchdog.count_threads()  # This raises RunStopped if the cluster is gone.
        topic = event_topic(job, self._scratch)
        events = self._watchdog.ask(lambda: self._client.get_events(topic))
        # The messages were pickled, so that their suggested fixes can still be reworded.
        outcome.warnings += [pickle.loads(message) for _, message in events]
        self._on_finish(job, outcome)


def _process_spread(
    job: Job, scratch: Path, watchdog: Watchdog, while_waiting: Callable[[], None]
) -> JobOutcome:
    """Process a large input: the cluster computes its chunks, and this process alone writes them.

    ``while_waiting`` is called now and then, so that other inputs can be finished meanwhile.
    """
    with attempt(event_topic(job, scratch)) as outcome:
        # While the input is opened, the workers also do the first scan of each of its files.
        token = MAP_FILES.set(partial(_map_on_cluster, watchdog, while_waiting))
        try:
            with watchdog.client.as_current():
                results = build_results(job, outcome)
        finally:
            MAP_FILES.reset(token)
        _import_on_workers(watchdog.client)
        with output_targets(results, job, scratch, outcome) as targets:
            # Free the memory of what is written already, such as a long time axis.
            del results
            _compute_and_write(targets, scratch, watchdog, while_waiting)
    return outcome


def _map_on_cluster(
    watchdog: Watchdog,
    while_waiting: Callable[[], None],
    function: Callable[[Any], Any],
    items: Sequence[Any],
) -> Iterator[Any]:
    """Apply a function to items on the workers, and yield the results in order.

    Each result is dropped from the cluster once it has been fetched. ``while_waiting`` is called
    after each result.
    """
    name = f"survey-{uuid.uuid4().hex}"
    tasks = deque(
        watchdog.client.submit(function, item, key=(name, index), priority=-index)
        for index, item in enumerate(items)
    )
    while tasks:
        yield watchdog.wait_for(tasks.popleft())
        while_waiting()


def _import_on_workers(client: Client) -> None:
    """Have the workers import the modules that the tasks need, before any task is submitted.

    A worker that is busy importing does not answer the other workers, which meanwhile pile up the
    chunks that are meant for it.
    """
    packages = ("xneon.baro.", "xneon.shf.", "xneon.quality.")
    modules = [name for name in sys.modules if name.startswith(packages)]
    # A worker that is busy with another input may not answer in time, which costs only speed.
    with suppress(TimeoutError):
        _call_with_timeout(lambda: client.run(_import_modules, modules, on_error="ignore"))


def _import_modules(modules: list[str]) -> None:
    """Import modules by their names. This runs on each worker."""
    for name in modules:
        importlib.import_module(name)


class _Spool:
    """A target for ``dask.array.store`` that puts each chunk of one array into a file of raw bytes.

    On their way from the workers to the writer the chunks wait on disk, so that a slow writer fills
    no memory and a dead worker damages no output. The files' paths begin with ``stem``.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def file(self, region: tuple[slice, ...]) -> Path:
        """Return the path of the file for the chunk that covers a region of the array."""
        return Path("-".join([str(self._stem), *(str(axis_slice.start) for axis_slice in region)]))

    def __setitem__(self, region: tuple[slice, ...], chunk: Array) -> None:
        """Write a chunk under a temporary name and rename it, so no reader sees half a file."""
        temporary = self._stem.with_name(uuid.uuid4().hex)
        try:
            temporary.write_bytes(np.ascontiguousarray(chunk).data)
            temporary.replace(self.file(region))
        finally:
            temporary.unlink(missing_ok=True)


class _AwaitedChunk(NamedTuple):
    """Where a chunk that waits on disk belongs: the output's variable, the region, and the type."""

    target: Any
    region: tuple[slice, ...]
    dtype: np.dtype[Any]


def _compute_and_write(
    targets: WriteTargets, scratch: Path, watchdog: Watchdog, while_waiting: Callable[[], None]
) -> None:
    """Compute lazy arrays on the cluster, and write each chunk into its target as it arrives.

    ``targets`` pairs each lazy array with its variable in the output. The workers save each chunk
    as a file in ``scratch``, and this process copies those files into the output and deletes them.
    ``while_waiting`` is called after each look for new files.
    """
    stem = uuid.uuid4().hex
    spools = [_Spool(scratch / f"{stem}.{index}") for index in range(len(targets))]
    awaited: dict[Path, _AwaitedChunk] = {}
    for (array, target), spool in zip(targets, spools, strict=True):
        if array.size:
            for region in slices_from_chunks(array.chunks):
                awaited[spool.file(region)] = _AwaitedChunk(target, region, array.dtype)
    if not awaited:
        return
    arrays = [array for array, _ in targets]
    stores = da.store(arrays, spools, lock=False, compute=False)  # type: ignore[arg-type]
    tasks = watchdog.client.compute(list(stores) if isinstance(stores, tuple) else [stores])

    def move_into_output(files: list[Path]) -> None:
        for file in files:
            chunk = awaited[file]
            shape = [axis_slice.stop - axis_slice.start for axis_slice in chunk.region]
            chunk.target[chunk.region] = np.fromfile(file, chunk.dtype).reshape(shape)
            file.unlink()
            del awaited[file]

    try:
        while not all(task.done() for task in tasks):
            time.sleep(_POLL_SECONDS)
            for task in tasks:
                if task.done() and task.status != "finished":
                    watchdog.wait_for(task)  # This raises the task's error.
            move_into_output(sorted(file for file in scratch.iterdir() if file in awaited))
            while_waiting()
        for task in tasks:
            watchdog.wait_for(task)
        move_into_output(list(awaited))
    finally:
        watchdog.cancel(tasks)
        for file in awaited:
            file.unlink(missing_ok=True)
