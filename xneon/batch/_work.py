"""Check or process one input of a run, and collect its warnings."""

import gc
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from xneon._errors import EVENT_TOPIC, InputError, InputWarning, message_of
from xneon._version import FORMAT_VERSION
from xneon.batch._manifest import PARTIAL
from xneon.batch._recipe import Job
from xneon.batch._steps import run_steps, with_provenance
from xneon.companions._sources import label_text, partial_results
from xneon.io._checksum import add_content_checksum
from xneon.io._formats import open_zarr
from xneon.io._netcdf import open_netcdf
from xneon.io._open import FILES_READ, LEFT_OUT, UNUSED_OPTIONS, WARN_OF_UNUSED, open_dataset
from xneon.io._output_folder import CHECKSUM, SIZE, Entry, checksum, stored_bytes
from xneon.io._write import Targets, netcdf_targets, partial_name, store_all, writing, zarr_targets
from xneon.io.join._blocks import CHUNK_VALUES
from xneon.quality._availability import availability, results_in
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._labels import bounds_of

_heard: ContextVar[list[str] | None] = ContextVar("xneon_heard", default=None)
_lock = threading.Lock()
_listeners: list[object] = []
_installed = ExitStack()


@contextmanager
def listening(topic: str | None = None) -> Iterator[list[str]]:
    """A list that gets this thread's InputWarnings. Those of its tasks become events of `topic`."""
    messages: list[str] = []
    heard, events = _heard.set(messages), EVENT_TOPIC.set(topic)
    # The warnings module has one state for all threads: the first in sets it, the last resets it.
    with _lock:
        if not _listeners:
            _install()
        _listeners.append(messages)
    try:
        yield messages
    finally:
        with _lock:
            _listeners.pop()
            if not _listeners:
                _installed.close()
        _heard.reset(heard)
        EVENT_TOPIC.reset(events)


def _install() -> None:
    _installed.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", InputWarning)
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        messages = _heard.get()
        if messages is not None and issubclass(category, InputWarning):
            messages.append(message_of(message))
        else:
            show(message, category, *rest)

    warnings.showwarning = collect  # type: ignore[assignment]


@dataclass
class JobOutcome:
    """An input's finished file, still under its temporary name, or else why there is none.

    The manifest gets what is known `of_input` in any case, and `of_output` if there is no error.
    """

    file: Path | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    of_input: Entry = field(default_factory=dict)
    of_output: Entry = field(default_factory=dict)
    format: int = FORMAT_VERSION


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def topic_of(job: Job, scratch: Path) -> str:
    """Where the tasks of an input log their warnings."""
    return f"xneon-{scratch.name}-{job.name}"


@contextmanager
def attempt(topic: str | None = None) -> Iterator[JobOutcome]:
    """Whatever goes wrong with one input is its outcome, and leaves the others alone."""
    with listening(topic) as messages:
        outcome = JobOutcome(warnings=messages)
        try:
            yield outcome
        except Exception as error:
            outcome.file, outcome.error = None, cause_of(error)


@contextmanager
def output_targets(
    results: xr.Dataset, job: Job, scratch: Path, outcome: JobOutcome
) -> Iterator[Targets]:
    """Create the output under a temporary name. The caller stores each lazy array in its target."""
    # A name for each attempt, as a worker that was taken for dead may still be writing.
    outcome.file = file = partial_name(scratch / job.name)
    is_zarr = job.output.endswith(".zarr")
    with writing(file, scratch.parents[1] / job.output):
        with (zarr_targets if is_zarr else netcdf_targets)(results, file) as targets:
            del results
            yield targets
        add_content_checksum(file)
        outcome.of_output |= _summary(open_zarr(file) if is_zarr else open_netcdf(file))
        outcome.of_output |= {SIZE: stored_bytes(file), CHECKSUM: checksum(file)}


def _summary(written: xr.Dataset) -> Entry:
    """From the file, so that it tells of what is there, and nothing is computed twice."""
    summary: Entry = {}
    for dim in time_dims(written, written.dims)[:1]:
        times = written[bounds_of(written, dim) or dim].variable
        if ends := sorted(times.isel({dim: [0, -1]}).values.flat if times.size else ()):
            summary = {"start": label_text(ends[0]), "end": label_text(ends[-1])}
    shares = {name: availability(written, name).shares() for name in results_in(written)}
    return summary | {"shares": shares}


def results_of(job: Job, outcome: JobOutcome, *, lazy: bool = False) -> xr.Dataset:
    # One stray stamp would stretch the grid over decades.
    options: dict[str, Any] = {"drop_strays": True} | job.read
    earlier = WARN_OF_UNUSED.set(False)
    try:
        ds = open_dataset(job.path, **options)
    finally:
        WARN_OF_UNUSED.reset(earlier)
    files = [_within(job.path, place) for place in ds.encoding[FILES_READ]]
    left_out = {LEFT_OUT: ds.encoding[LEFT_OUT]} if ds.encoding[LEFT_OUT] else {}
    outcome.of_input = {FILES_READ: files, **left_out}
    if unused := ds.encoding[UNUSED_OPTIONS]:
        outcome.of_input[UNUSED_OPTIONS] = unused
    if lazy and not any(variable.chunks for variable in ds.variables.values()):
        ds = ds.assign({name: array.variable.chunk() for name, array in ds.data_vars.items()})
    results = with_provenance(run_steps(ds, job.steps, job.name), ds, job)
    outcome.of_output = {PARTIAL: partial} if (partial := partial_results(results)) else {}
    outcome.format = results.attrs["xneon_format"]
    if max(ds.sizes.values(), default=0) > CHUNK_VALUES:
        # Accessors tie a Dataset into reference cycles, which would keep its long time axis.
        del ds
        gc.collect()
    return results


def _within(path: Path, place: str) -> str:
    """A file's name from the input's on."""
    return place.removeprefix(str(path)).lstrip("/\\").replace("\\", "/") or path.name


def check(job: Job) -> JobOutcome:
    """Build an input's results without computing them."""
    with attempt() as outcome:
        results_of(job, outcome, lazy=True)
    return outcome


def do_whole(job: Job, scratch: Path) -> JobOutcome:
    """One task, which streams the input's chunks in its own thread."""
    with (
        attempt(topic_of(job, scratch)) as outcome,
        output_targets(results_of(job, outcome), job, scratch, outcome) as targets,
    ):
        store_all(targets, "synchronous")
    return outcome
