"""Check or process one input of a run, and collect its warnings.

This code runs on a worker, or in the calling process. Errors and warnings leave here with their
suggested fixes (remedies), so that the run can write those fixes in a recipe's syntax.
"""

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
from xneon.batch._manifest import PARTIAL_UNCERTAINTY
from xneon.batch._recipe import Job
from xneon.batch._steps import run_steps, with_provenance
from xneon.companions._sources import label_text, partial_results
from xneon.io._checksum import add_content_checksum
from xneon.io._formats import open_zarr
from xneon.io._netcdf import open_netcdf
from xneon.io._open import FILES_READ, LEFT_OUT, UNUSED_OPTIONS, WARN_OF_UNUSED, open_dataset
from xneon.io._output_folder import (
    OUTPUT_BYTES,
    OUTPUT_CHECKSUM,
    ManifestEntry,
    checksum,
    stored_bytes,
)
from xneon.io._write import (
    WriteTargets,
    netcdf_targets,
    removed_on_error,
    store_all,
    temporary_name_beside,
    zarr_targets,
)
from xneon.io.join._blocks import CHUNK_VALUES
from xneon.quality._availability import availability, results_in
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._labels import find_bounds_name

# The list that gets this thread's InputWarnings, while it works on an input.
_COLLECTED: ContextVar[list[str] | None] = ContextVar("xneon_collected_warnings", default=None)
# The warnings module has one state for all threads. So the first thread that collects installs a
# hook there, and the last one removes it.
_hook_lock = threading.Lock()
_hook_user_count = 0
_hook_removal = ExitStack()


@dataclass
class JobOutcome:
    """What became of one input.

    Attributes
    ----------
    file : pathlib.Path or None
        The finished output, still under its temporary name. None if no output was made.
    error : str or None
        Why the input failed, or None.
    warnings : list of str
        The messages of its warnings.
    input_facts : dict
        Items that the input's entry in the manifest always gets, such as the files that were read.
    output_facts : dict
        Items that the entry gets only if there is no error, such as the output's checksum.
    format_version : int
        The version of the output's format.
    """

    file: Path | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    input_facts: ManifestEntry = field(default_factory=dict)
    output_facts: ManifestEntry = field(default_factory=dict)
    format_version: int = FORMAT_VERSION


def check_job(job: Job) -> JobOutcome:
    """Build an input's results without computing or writing them, as a dry run does."""
    with attempt() as outcome:
        build_results(job, outcome, force_lazy=True)
    return outcome


def process_whole(job: Job, scratch: Path) -> JobOutcome:
    """Process an input as one task, which streams its chunks into a file in ``scratch``."""
    with (
        attempt(event_topic(job, scratch)) as outcome,
        output_targets(build_results(job, outcome), job, scratch, outcome) as targets,
    ):
        store_all(targets, "synchronous")
    return outcome


@contextmanager
def attempt(topic: str | None = None) -> Iterator[JobOutcome]:
    """Yield a ``JobOutcome`` that records the warnings and any error of the ``with`` block.

    The error is not raised, so a faulty input does not stop the others. Dask tasks that are built
    within the block log their warnings as dask events of ``topic``.
    """
    with _collecting_warnings(topic) as messages:
        outcome = JobOutcome(warnings=messages)
        try:
            yield outcome
        except Exception as error:
            outcome.file = None
            outcome.error = failure_message(error)


def failure_message(error: BaseException) -> str:
    """Return the message to report for an error.

    An InputError's message keeps its suggested fixes, so that they can be reworded. Any other
    error's message is prefixed with the name of its type.
    """
    if isinstance(error, InputError):
        return message_of(error)
    return f"{type(error).__name__}: {error}"


def event_topic(job: Job, scratch: Path) -> str:
    """Return the topic of the dask events by which an input's tasks log warnings in this run."""
    return f"xneon-{scratch.name}-{job.name}"


def build_results(job: Job, outcome: JobOutcome, *, force_lazy: bool = False) -> xr.Dataset:
    """Open an input, run its steps and return the results. Note facts for the manifest on the way.

    The facts go into ``outcome``. The results are lazy if the input is. With ``force_lazy``, an
    input that is in memory is made lazy first.
    """
    ds = _open_input(job)
    outcome.input_facts = _input_facts(ds, job.path)
    if force_lazy and not any(variable.chunks for variable in ds.variables.values()):
        ds = ds.assign({name: array.variable.chunk() for name, array in ds.data_vars.items()})
    results = with_provenance(run_steps(ds, job.steps, job.name), ds, job)
    if omitted_by_result := partial_results(results):
        outcome.output_facts[PARTIAL_UNCERTAINTY] = omitted_by_result
    outcome.format_version = results.attrs["xneon_format"]
    if max(ds.sizes.values(), default=0) > CHUNK_VALUES:
        # Accessors tie a Dataset into reference cycles, which would keep its long time axis in
        # memory.
        del ds
        gc.collect()
    return results


def _open_input(job: Job) -> xr.Dataset:
    """Open an input. Unused options get no warning here, since another input may need them."""
    # By default drop stray timestamps, since one of them could stretch the time grid over decades.
    options: dict[str, Any] = {"drop_strays": True} | job.read
    token = WARN_OF_UNUSED.set(False)
    try:
        return open_dataset(job.path, **options)
    finally:
        WARN_OF_UNUSED.reset(token)


def _input_facts(ds: xr.Dataset, path: Path) -> ManifestEntry:
    """Return what the manifest says of an input: files read, files left out and unused options."""
    facts: ManifestEntry = {
        FILES_READ: [_name_within(path, file) for file in ds.encoding[FILES_READ]]
    }
    for key in (LEFT_OUT, UNUSED_OPTIONS):
        if ds.encoding[key]:
            facts[key] = ds.encoding[key]
    return facts


def _name_within(input_path: Path, file: str) -> str:
    """Return a file's path relative to an input folder, with forward slashes.

    If the input is that file itself, return the file's name.
    """
    return file.removeprefix(str(input_path)).lstrip("/\\").replace("\\", "/") or input_path.name


@contextmanager
def output_targets(
    results: xr.Dataset, job: Job, scratch: Path, outcome: JobOutcome
) -> Iterator[WriteTargets]:
    """Create an output in ``scratch``, and yield each lazy array with its target in that file.

    ``scratch`` is the run's folder for unfinished files, two levels below the output folder. The
    caller stores the arrays. Afterwards a checksum is written into the file, and the file's time
    span, size and so on are added to ``outcome``.
    """
    # Each attempt gets a new name, as a worker that was taken for dead may still be writing.
    file = temporary_name_beside(scratch / job.name)
    outcome.file = file
    is_zarr = job.output.endswith(".zarr")
    create = zarr_targets if is_zarr else netcdf_targets
    output_folder = scratch.parents[1]
    with removed_on_error(file, output_folder / job.output):
        with create(results, file) as targets:
            # Free the memory of what is written already, such as a long time axis.
            del results
            yield targets
        add_content_checksum(file)
        outcome.output_facts |= _time_span_and_fractions(
            open_zarr(file) if is_zarr else open_netcdf(file)
        )
        outcome.output_facts |= {OUTPUT_BYTES: stored_bytes(file), OUTPUT_CHECKSUM: checksum(file)}


def _time_span_and_fractions(written: xr.Dataset) -> ManifestEntry:
    """Return an output's first and last time, and the fractions of missing and flagged values.

    The times are under the keys ``start`` and ``end``, which an output with no times lacks. The
    fractions of each result are under ``shares``. All are read from the written file, so that they
    describe what was stored, and no result is computed twice.
    """
    facts: ManifestEntry = {}
    # Pick out the time axes among all the output's dimensions, and use the first.
    if dims := time_dims(written, written.dims):
        # With time bounds, the span runs from the first window's start to the last window's end.
        times = written[find_bounds_name(written, dims[0]) or dims[0]].variable
        if times.size:
            ends = sorted(times.isel({dims[0]: [0, -1]}).values.flat)
            facts = {"start": label_text(ends[0]), "end": label_text(ends[-1])}
    facts["shares"] = {name: availability(written, name).shares() for name in results_in(written)}
    return facts


@contextmanager
def _collecting_warnings(topic: str | None) -> Iterator[list[str]]:
    """Yield a list that gets the messages of this thread's InputWarnings, which are not shown.

    Tasks that are built meanwhile log their warnings as dask events of ``topic``.
    """
    global _hook_user_count
    messages: list[str] = []
    collected_token = _COLLECTED.set(messages)
    topic_token = EVENT_TOPIC.set(topic)
    with _hook_lock:
        if _hook_user_count == 0:
            _install_warning_hook()
        _hook_user_count += 1
    try:
        yield messages
    finally:
        with _hook_lock:
            _hook_user_count -= 1
            if _hook_user_count == 0:
                _hook_removal.close()
        _COLLECTED.reset(collected_token)
        EVENT_TOPIC.reset(topic_token)


def _install_warning_hook() -> None:
    """Send each InputWarning to the list in its thread's ``_COLLECTED``, if that thread has a list.

    Other warnings are shown as usual. Closing ``_hook_removal`` undoes this.
    """
    _hook_removal.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", InputWarning)
    show = warnings.showwarning

    def collect_or_show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        messages = _COLLECTED.get()
        if messages is not None and issubclass(category, InputWarning):
            messages.append(message_of(message))
        else:
            show(message, category, *rest)

    warnings.showwarning = collect_or_show  # type: ignore[assignment]
