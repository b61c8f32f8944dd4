"""Run a recipe over an archive.

``reprocess`` loads the recipe, locks the output folder and skips the inputs that are current. It
hands the others to a cluster, and records each outcome in the manifest. The end of the file decides
whether a cluster is needed, and which inputs are spread over all its workers.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import pandas as pd

from xneon._console import forgiving_console
from xneon._dask import refuse_query_planning
from xneon._errors import InputError
from xneon.batch._advice import in_a_recipe
from xneon.batch._manifest import (
    Manifest,
    RunStopped,
    claim_folder,
    closing_summary,
    deciding_fields,
    pass_on_warnings,
    progress_bar,
    report_table,
)
from xneon.batch._ownership import OutputGuard, verify_outputs
from xneon.batch._recipe import Job, Recipe, load_recipe, output_folder, sha256
from xneon.batch._work import JobOutcome, check_job, failure_message, process_whole
from xneon.io._archive import walk
from xneon.io._campbell import is_tob
from xneon.io._formats import files_and_stores, format_of, input_files, open_zarr
from xneon.io._netcdf import file_state, open_netcdf
from xneon.io._open import FILES_READ, UNUSED_OPTIONS
from xneon.io._options import unused_option_warning
from xneon.io._output_folder import MANIFEST, ManifestEntry
from xneon.io.join import _blocks

if TYPE_CHECKING:
    from distributed import Client

# An input of fewer bytes is processed in less time than a cluster takes to start.
_SMALL_BYTES = 2**25
# From this many inputs on, giving each worker whole inputs is quicker than spreading the chunks of
# each input over all workers.
_ENOUGH_INPUTS = 8
_ALWAYS_SPREAD_BYTES = 2**28
# About how many bytes a row of a text table takes.
_TEXT_ROW_BYTES = 128
# About how many times larger a text table is than the same data in netCDF.
_TEXT_BULK_FACTOR = 8


def reprocess(
    recipe: str | os.PathLike[str] | Mapping[str, Any],
    *,
    client: "Client | str | None" = None,
    workers: int | None = None,
    dry_run: bool = False,
    force: bool = False,
    verify: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a recipe's steps on each of its inputs, on a dask cluster.

    Each input gets one netCDF file or Zarr store in the recipe's output folder, and an entry in
    ``manifest.json`` there. Inputs whose outputs are current are skipped. An input that fails does
    not stop the others, and raises nothing. Its error is in the returned table and in the manifest.

    Parameters
    ----------
    recipe : str, os.PathLike or mapping
        A TOML file, or a mapping of the same content. It needs ``inputs`` (a pattern or a list of
        them), ``output`` (a folder) and ``steps`` (each a ``call`` and its arguments). It may have
        ``output_format``, ``read``, ``sites`` and ``site_table``. Paths are relative to the file,
        or for a mapping to the working directory.
    client : distributed.Client or str, optional
        A dask client, or a scheduler's address. Its workers need this version of xneon, and the
        inputs and the output folder under the same paths. By default a local cluster is started,
        and shut down afterwards; a single small input needs no cluster.
    workers : int, optional
        The number of processes of that local cluster. By default there is one for each core, as
        far as memory allows. It cannot be combined with ``client``.
    dry_run : bool, default False
        Only check the recipe against every input's metadata, and write nothing.
    force : bool, default False
        Also redo the inputs that are current. It replaces xneon's own outputs only.
    verify : bool, default False
        Only check the outputs against their checksums. An input whose output is damaged counts as
        failed, so that the next run redoes it. A read-only folder is checked too. It cannot be
        combined with ``dry_run`` or ``force``.
    progress : bool, default True
        Print a closing summary, and on a terminal or in a notebook a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each input, by its name, with these columns.

        - ``status``: ``"done"``, ``"skipped"`` or ``"failed"``. A dry run has ``"ready"`` for an
          input that is to be done. Verifying gives ``"verified"``, ``"unverified"`` for an old
          output with no checksum, or ``"pending"`` for an input that no run has finished.
        - ``output``: the path of the output.
        - ``error``, ``warnings``: the cause of a failure or else ``""``, and a list of messages.
        - ``files_read``, ``left_out``: the input's files that gave data, and its other files.
        - ``start``, ``end``: the output's first and last time, as text.
        - ``missing``, ``flagged``: the fraction of values that are missing or flagged, from 0 to 1.
          With several results, each column has the largest fraction.

    Raises
    ------
    InputError
        Before any work, if the recipe is wrong, another run has the output folder, an output would
        replace something that xneon did not write, or the given cluster cannot be used.
    OSError
        If the local cluster does not start.

    Warns
    -----
    InputWarning
        At the end, once for each distinct warning of the inputs that were not skipped.

    See Also
    --------
    open_dataset : Open an input, or the whole output folder along ``site``.

    Notes
    -----
    An output is current if it is there with its recorded size, and none of these has changed: the
    names, sizes and modification times of the input's files; the recipe as it applies to that
    input; its calibration files, data sheets and dialect; and the version of xneon.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd, xarray as xr, xneon
    >>> time = pd.date_range("2024-06-01", periods=3, freq="30min")
    >>> ds = xr.Dataset({"PA": ("time", [83.5, 83.6, 83.4], {"units": "kPa"})}, {"time": time})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.to_netcdf(pathlib.Path(folder, "tower.nc"))
    ...     recipe = {
    ...         "inputs": f"{folder}/*.nc",
    ...         "output": f"{folder}/out",
    ...         "steps": [{"call": "baro.altimeter", "altitude": 1656}],
    ...     }
    ...     first = xneon.reprocess(recipe, progress=False)
    ...     second = xneon.reprocess(recipe, progress=False)
    >>> first.status["tower"], second.status["tower"]
    ('done', 'skipped')
    """
    if workers is not None and (client is not None or workers < 1):
        raise InputError(
            "The number of workers must be 1 or more, and is for a local cluster only."
        )
    if verify:
        if dry_run or force:
            raise InputError("Verifying is a run of its own, neither a dry nor a forced one.")
        folder = output_folder(recipe)
        entries, statuses, notes = verify_outputs(folder, progress)
        report = report_table(entries, statuses, folder)
        last_sentence = f"They are in {folder}."
    else:
        refuse_query_planning()
        plan = load_recipe(recipe)
        if dry_run:
            run = _ArchiveRun(plan, force=force, progress=progress)
            run.check()
            last_sentence = "Dry run: nothing was written."
        else:
            _refuse_foreign_folder(plan)
            with claim_folder(plan.output) as scratch:
                run = _ArchiveRun(plan, force=force, progress=progress)
                run.process(scratch, client, workers)
            last_sentence = f"Outputs and manifest are in {plan.output}."
        entries = _with_unused_option_warnings(run.manifest.entries, plan.jobs)
        notes = [*plan.notes, *run.guard.notes]
        report = report_table(entries, run.statuses, plan.output)
        pass_on_warnings(report)
    if progress:
        with forgiving_console():
            print(closing_summary(report, entries, notes, last_sentence))
    return report


def _refuse_foreign_folder(recipe: Recipe) -> None:
    """Refuse an output folder with no manifest if others' files there have the outputs' names.

    This check comes before the folder is locked, so that no lock file is left in someone else's
    folder.
    """
    if not (recipe.output / MANIFEST).exists():
        outputs = [job.output for job in recipe.jobs if not job.error]
        OutputGuard(recipe.output, {}).refuse_foreign(outputs)


class _ArchiveRun:
    """One run of a recipe over its inputs.

    The constructor finds the inputs that need processing. It raises an InputError if an output
    would replace a file that xneon did not write.

    Attributes
    ----------
    manifest : Manifest
        The output folder's manifest, with the outcomes so far.
    guard : OutputGuard
        The object that moves finished outputs into the output folder.
    statuses : dict
        Each input's status in this run. Unlike a status in the manifest, it may be "skipped".
    """

    def __init__(self, recipe: Recipe, *, force: bool, progress: bool) -> None:
        self._recipe = recipe
        self._progress = progress
        self.manifest = Manifest(recipe.output)
        self.guard = OutputGuard(recipe.output, self.manifest.entries)
        self.statuses: dict[str, str] = {}
        # For each input, the hashes and the version by which an output counts as up to date.
        self._deciding_fields: dict[str, ManifestEntry] = {}
        # The inputs that are to be done, each with its size in bytes.
        self._sizes_to_do: dict[str, int] = {}
        for job in recipe.jobs:
            fingerprint = _fingerprint(job.path)
            wanted = deciding_fields(job.output, fingerprint.hash, job.recipe_hash)
            self._deciding_fields[job.name] = wanted
            is_current = not force and self.manifest.is_current(job.name, wanted)
            self.statuses[job.name] = "skipped" if is_current else "pending"
            if job.error:
                self._record(job, "failed", JobOutcome(error=job.error))
            elif not is_current:
                self._sizes_to_do[job.name] = fingerprint.size
        self.guard.refuse_foreign(job.output for job in self._jobs_to_do())

    def check(self) -> None:
        """Do a dry run: try the steps on every input, even an up-to-date one, without computing."""
        jobs = [job for job in self._recipe.jobs if not job.error]
        with progress_bar(len(jobs), self._progress) as bar:
            for job in jobs:
                outcome = check_job(job)
                if outcome.error:
                    self._record(job, "failed", outcome)
                elif job.name in self._sizes_to_do:
                    self._record(job, "ready", outcome)
                bar.update()

    def process(self, scratch: Path, cluster: "Client | str | None", workers: int | None) -> None:
        """Process the inputs that are to be done, and save the manifest.

        If the cluster is lost or the manifest cannot be written, the inputs that are left fail.
        """
        jobs = self._jobs_to_do()
        try:
            if cluster is None and _needs_no_cluster(jobs, self._sizes_to_do):
                self._mark_pending(jobs, scratch)
                # Compute in this thread, since the warnings of other threads are not collected.
                with dask.config.set(scheduler="synchronous"):
                    self._finish(jobs[0], process_whole(jobs[0], scratch))
            elif jobs:
                self._process_on_cluster(jobs, scratch, cluster, workers)
        except RunStopped as error:
            self._fail([job for job in jobs if self.statuses[job.name] == "pending"], error)
        finally:
            try:
                self.manifest.save(scratch)
            except RunStopped as error:
                # The next run would not know that these are done.
                unsaved = [job for job in jobs if job.name in self.manifest.unsaved]
                self._fail([job for job in unsaved if self.statuses[job.name] == "done"], error)

    def _jobs_to_do(self) -> list[Job]:
        """Return the jobs whose outputs are not up to date, except jobs with faulty settings."""
        return [job for job in self._recipe.jobs if job.name in self._sizes_to_do]

    def _process_on_cluster(
        self, jobs: list[Job], scratch: Path, cluster: "Client | str | None", workers: int | None
    ) -> None:
        """Process jobs on the user's cluster, or on a local cluster if ``cluster`` is None.

        A large input is spread: all workers compute its chunks. Any other input is one task.
        """
        # This takes a third of a second to import, which a run without a cluster is spared.
        from xneon.batch import _cluster

        # Start with the largest inputs, so that no large input is left to run alone at the end.
        jobs.sort(key=lambda job: -self._sizes_to_do[job.name])
        if cluster is None:
            most_workers = _cluster.most_workers()
            spread_names = self._names_to_spread(jobs, threads=workers or most_workers)
            workers_needed = most_workers if spread_names else min(most_workers, len(jobs))
            connection = _cluster.local_client(workers or workers_needed)
        else:
            connection = _cluster.given_client(cluster, scratch)
        with connection as client, progress_bar(len(jobs), self._progress) as bar:
            watchdog = _cluster.Watchdog(client, may_be_queued=cluster is not None)
            if cluster is not None:
                spread_names = self._names_to_spread(jobs, threads=max(2, watchdog.count_threads()))
            self._mark_pending(jobs, scratch)

            def finish(job: Job, outcome: JobOutcome) -> None:
                self._finish(job, outcome)
                bar.update()

            dispatcher = _cluster.Dispatcher(
                watchdog, scratch, finish, on_tick=lambda: self.manifest.save_if_due(scratch)
            )
            dispatcher.run(
                whole=[job for job in jobs if job.name not in spread_names],
                spread=[job for job in jobs if job.name in spread_names],
            )

    def _names_to_spread(self, jobs: list[Job], threads: int) -> set[str]:
        """Return the names of the inputs whose chunks are to be spread over all workers."""
        return {job.name for job in jobs if _is_worth_spreading(job, self._sizes_to_do, threads)}

    def _mark_pending(self, jobs: list[Job], scratch: Path) -> None:
        """Save the jobs as pending, so that no crash leaves a new output under an old entry."""
        for job in jobs:
            self._record(job, "pending", JobOutcome())
        self.manifest.save(scratch)

    def _finish(self, job: Job, outcome: JobOutcome) -> None:
        """Move a job's finished file, if any, into the output folder, and record the outcome.

        Workers do not move files, since only the holder of the folder's lock may replace an output.
        """
        if outcome.file is not None:
            try:
                self.guard.replace(job.output, outcome.file)
            except (InputError, OSError) as error:
                outcome.error = failure_message(error)
        self._record(job, "failed" if outcome.error else "done", outcome)

    def _fail(self, jobs: list[Job], cause: RunStopped) -> None:
        """Record that jobs have failed because the run has stopped."""
        for job in jobs:
            self._record(job, "failed", JobOutcome(error=str(cause)))

    def _record(self, job: Job, status: str, outcome: JobOutcome) -> None:
        """Set a job's status and its entry in the manifest, with advice in a recipe's syntax."""
        self.statuses[job.name] = status
        error = outcome.error
        if error:
            error = in_a_recipe(error)
            # Only a step's error gets the hint, which says that the site table lacks this input.
            if error.startswith("step "):
                error += job.failure_hint
        entry: ManifestEntry = {
            "status": status,
            "error": error,
            "input": str(job.path),
            **self._deciding_fields[job.name],
            "xneon_format": outcome.format_version,
        }
        if not error:
            entry |= outcome.output_facts
        entry |= outcome.input_facts
        entry["warnings"] = list(dict.fromkeys(map(in_a_recipe, outcome.warnings)))
        self.manifest.record(job.name, entry)


class _InputFingerprint(NamedTuple):
    """A hash of the names, sizes and times of an input's files, and their total size in bytes."""

    hash: str | None
    size: int


def _fingerprint(path: Path) -> _InputFingerprint:
    """Take an input's fingerprint without reading its data. The hash is None if that fails."""
    try:
        states = {str(file.relative_to(path)): file_state(file) for file in input_files([path])}
    except (InputError, OSError):
        return _InputFingerprint(None, 0)  # The attempt to read it will say why.
    total_size = sum(size for size, _ in states.values())
    return _InputFingerprint(sha256(ascii(states).encode()), total_size)


def _with_unused_option_warnings(
    entries: Mapping[str, ManifestEntry], jobs: list[Job]
) -> dict[str, ManifestEntry]:
    """Return a copy of the manifest's entries, with warnings about unused reading options.

    An option gets a warning only if no input of the run used it.
    """
    unused_by_input = {job.name: entries[job.name].get(UNUSED_OPTIONS, []) for job in jobs}
    used_options = set()
    for job in jobs:
        was_opened = FILES_READ in entries[job.name]
        if was_opened:
            used_options |= {
                option for option in job.read if option not in unused_by_input[job.name]
            }
    updated_entries = dict(entries)
    for name, unused_options in unused_by_input.items():
        # Each warning begins with its option, which a recipe has in its table [read].
        new_warnings = [
            "read." + str(unused_option_warning(option))
            for option in unused_options
            if option not in used_options
        ]
        updated_entries[name] = entries[name] | {
            "warnings": [*entries[name].get("warnings", []), *new_warnings]
        }
    return updated_entries


def _needs_no_cluster(jobs: list[Job], sizes: Mapping[str, int]) -> bool:
    """Tell whether the work is one small input, which this process does quicker by itself.

    Several inputs always get a cluster, so that an input that crashes its process does not stop the
    others. ``sizes`` has each input's size in bytes.
    """
    if len(jobs) != 1 or sizes[jobs[0].name] >= _SMALL_BYTES:
        return False
    return not _is_worth_spreading(jobs[0], sizes, threads=2)


def _is_worth_spreading(job: Job, sizes: Mapping[str, int], threads: int) -> bool:
    """Tell whether an input's chunks should be spread over all workers, rather than be one task.

    As one task, a large input would keep one worker busy while the others idle. To be spread, it
    must be very large or a large fraction of the work, and have more than one chunk of values.
    ``sizes`` has the bytes of all inputs that are to be done, and ``threads`` counts the cluster's
    threads.
    """
    size = sizes[job.name]
    # True if the input has over half of one thread's part of all the bytes. With many threads, it
    # must still have over 1 / _ENOUGH_INPUTS of the bytes.
    is_large_fraction = size * min(2 * threads, _ENOUGH_INPUTS) > sum(sizes.values())
    if not is_large_fraction and size < _ALWAYS_SPREAD_BYTES:
        return False
    value_count = 0
    for path in files_and_stores(job.path):
        # A damaged input is left to a worker, which reports it.
        with suppress(InputError, OSError):
            if _is_plain_text_table(path):
                # Text is bulkier than netCDF, so it needs more bytes to count as very large.
                if not is_large_fraction and size < _TEXT_BULK_FACTOR * _ALWAYS_SPREAD_BYTES:
                    return False
                value_count += path.stat().st_size // _TEXT_ROW_BYTES
            else:
                ds = open_zarr(path) if path.is_dir() else open_netcdf(path)
                value_count += max(variable.size for variable in ds.variables.values())
        if value_count > _blocks.CHUNK_VALUES:
            return True
    return False


def _is_plain_text_table(path: Path) -> bool:
    """Tell whether a file is a table that is read in chunks: not binary, and not in an archive."""
    first_file = None if path.is_dir() else next(walk(path), None)
    # A file within an archive has no path of its own.
    if first_file is None or not first_file.path:
        return False
    return format_of(first_file) == "table" and not is_tob(first_file.read(8))
