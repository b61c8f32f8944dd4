"""Hands the inputs to a cluster, and reports each as it ends."""

import queue
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from distributed import Future, KilledWorker

from xneon.batch._spread import do_spread
from xneon.batch._watch import POLL_SECONDS, Watch, fetched
from xneon.batch._work import JobOutcome, cause_of, do_whole, topic_of
from xneon.batch.recipe._load import Job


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
        outcome.warnings += [str(message) for _, message in events]
        self._finish(job, outcome)
