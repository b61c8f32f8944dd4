"""Gives every wait for a cluster a time limit. Only the work itself may take as long as it will."""

import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Future

from xneon.batch._manifest import RunStopped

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
