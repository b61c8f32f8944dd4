"""The work on one input, spread over all of a cluster's workers."""

import importlib
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks

from xneon._typing import Array
from xneon.batch._watch import POLL_SECONDS, Watch, in_time
from xneon.batch._work import JobOutcome, attempt, output_targets, results_of, topic_of
from xneon.batch.recipe._load import Job
from xneon.io._gather import MAP_FILES
from xneon.io.write._storable import Targets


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
