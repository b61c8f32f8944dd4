"""Run a recipe over an archive."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import pandas as pd

from xneon._console import forgiving_console
from xneon._dask import refuse_query_planning
from xneon._errors import InputError
from xneon.batch._advice import in_a_recipe
from xneon.batch._manifest import (
    Manifest,
    RunStopped,
    basis,
    claimed,
    pass_on_warnings,
    progress_bar,
    summary,
    table,
)
from xneon.batch._ownership import Replacer
from xneon.batch._ownership import verify as verify_outputs
from xneon.batch._recipe import Job, Recipe, load_recipe, output_folder, sha256
from xneon.batch._work import JobOutcome, cause_of, check, do_whole
from xneon.io._archive import walk
from xneon.io._campbell import is_tob
from xneon.io._formats import files_and_stores, format_of, input_files, open_zarr
from xneon.io._netcdf import file_state, open_netcdf
from xneon.io._open import FILES_READ, UNUSED_OPTIONS
from xneon.io._options import unused_option_warning
from xneon.io._output_folder import MANIFEST, Entry
from xneon.io.join import _blocks

if TYPE_CHECKING:
    from distributed import Client

# From this many inputs on, one for each worker is quicker than spreading them in turn.
_ENOUGH_INPUTS = 8
_ALWAYS_SPREAD_BYTES = 2**28
# About what a row of a table takes, and how many times more than it would in netCDF.
_ROW_BYTES, _BULKIER = 128, 8
# Less than this is done before a cluster has started.
_SMALL_BYTES = 2**25


def needs_no_cluster(jobs: list[Job], sizes: Mapping[str, int]) -> bool:
    """Among several inputs, one that crashes its process must not take the others with it."""
    small = len(jobs) == 1 and sizes[jobs[0].name] < _SMALL_BYTES
    return small and not worth_spreading(jobs[0], sizes, 2)


def worth_spreading(job: Job, sizes: Mapping[str, int], threads: int) -> bool:
    """Whether an input would keep one worker busy while the others idle."""
    size = sizes[job.name]
    share = size * min(2 * threads, _ENOUGH_INPUTS) > sum(sizes.values())
    if not share and size < _ALWAYS_SPREAD_BYTES:
        return False
    values = 0
    for path in files_and_stores(job.path):
        # A damaged input is left to a worker, which reports it.
        with suppress(InputError, OSError):
            if _is_text(path):
                if not share and size < _BULKIER * _ALWAYS_SPREAD_BYTES:
                    return False
                values += path.stat().st_size // _ROW_BYTES
            else:
                ds = open_zarr(path) if path.is_dir() else open_netcdf(path)
                values += max(variable.size for variable in ds.variables.values())
        if values > _blocks.CHUNK_VALUES:
            return True
    return False


def _is_text(path: Path) -> bool:
    """Tables that are binary, or in an archive, are read whole."""
    member = None if path.is_dir() else next(walk(path), None)
    return bool(
        member and member.path and format_of(member) == "table" and not is_tob(member.read(8))
    )


_DRY = "Dry run: nothing was written."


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

    Inputs whose outputs are current are skipped. An input that fails does so alone: it raises
    nothing here, but has its cause in the result and in the manifest.

    Args:
        recipe: A TOML file, or a mapping of the same content with paths relative to the working
            directory.
        client: A dask client, or a scheduler's address. By default a local cluster is started,
            and shut down afterwards; one small input is done without.
        workers: The number of processes of that local cluster. By default, one for each core.
        dry_run: Only check the recipe against every input's metadata, and write nothing.
        force: Also redo the inputs that are current. It replaces xneon's own outputs only.
        verify: Only check the outputs against their checksums. The inputs of damaged ones count
            as failed, so that the next run redoes them. A read-only folder is checked too.
        progress: Print a closing summary, and on a terminal or in a notebook a progress bar.

    Returns:
        A row for each input, with its ``output``, ``error``, ``warnings`` and ``status``:
        ``"done"``, ``"skipped"``, ``"failed"``; in a dry run ``"ready"``; and with ``verify``,
        ``"verified"``. ``files_read``, ``left_out``, ``start`` and ``end`` summarise it, with the
        largest shares ``missing`` and ``flagged`` among its results.

    Raises:
        InputError: Before any work, if the recipe is wrong, another run has the output folder, or
            an output would replace something that xneon did not write.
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
        report, end = table(entries, statuses, folder), f"They are in {folder}."
    else:
        refuse_query_planning()
        plan = load_recipe(recipe)
        if dry_run:
            run = _ArchiveRun(plan, force, progress)
            run.check()
        else:
            if not (plan.output / MANIFEST).exists():
                # Before the folder is claimed, so that someone else's does not even get a lock.
                outputs = [job.output for job in plan.jobs if not job.error]
                Replacer(plan.output, {}).refuse_foreign(outputs)
            with claimed(plan.output) as scratch:
                run = _ArchiveRun(plan, force, progress)
                run.work(scratch, client, workers)
        entries = _with_unused_options(run.manifest.entries, plan.jobs)
        notes = [*plan.notes, *run.replacer.notes]
        report = table(entries, run.statuses, plan.output)
        end = _DRY if dry_run else f"Outputs and manifest are in {plan.output}."
        pass_on_warnings(report)
    if progress:
        with forgiving_console():
            print(summary(report, entries, notes, end))
    return report


class _ArchiveRun:
    def __init__(self, recipe: Recipe, force: bool, progress: bool) -> None:
        self._recipe, self._progress = recipe, progress
        self.manifest = Manifest(recipe.output)
        self.replacer = Replacer(recipe.output, self.manifest.entries)
        self.statuses: dict[str, str] = {}
        self._sizes: dict[str, int] = {}
        self._bases: dict[str, Entry] = {}
        for job in recipe.jobs:
            input_hash, size = _fingerprint(job.path)
            wanted = self._bases[job.name] = basis(job.output, input_hash, job.recipe_hash)
            current = not force and self.manifest.is_current(job.name, wanted)
            self.statuses[job.name] = "skipped" if current else "pending"
            if job.error:
                self._record(job, "failed", JobOutcome(error=job.error))
            elif not current:
                self._sizes[job.name] = size
        self.replacer.refuse_foreign(job.output for job in recipe.jobs if job.name in self._sizes)

    def check(self) -> None:
        jobs = [job for job in self._recipe.jobs if not job.error]
        with progress_bar(len(jobs), self._progress) as bar:
            for job in jobs:
                outcome = check(job)
                if outcome.error or job.name in self._sizes:
                    self._record(job, "failed" if outcome.error else "ready", outcome)
                bar.update()

    def work(self, scratch: Path, cluster: "Client | str | None", workers: int | None) -> None:
        jobs = [job for job in self._recipe.jobs if job.name in self._sizes]
        try:
            if cluster is None and needs_no_cluster(jobs, self._sizes):
                self._begin(jobs, scratch)
                # The input's warnings are heard in this thread only.
                with dask.config.set(scheduler="synchronous"):
                    self._finish(jobs[0], do_whole(jobs[0], scratch))
            elif jobs:
                self._on_a_cluster(jobs, scratch, cluster, workers)
        except RunStopped as error:
            self._give_up([job for job in jobs if self.statuses[job.name] == "pending"], error)
        finally:
            try:
                self.manifest.save(scratch)
            except RunStopped as error:
                # The next run would not know that these are done.
                unsaved = [job for job in jobs if job.name in self.manifest.unsaved]
                self._give_up([job for job in unsaved if self.statuses[job.name] == "done"], error)

    def _give_up(self, jobs: list[Job], cause: RunStopped) -> None:
        for job in jobs:
            self._record(job, "failed", JobOutcome(error=str(cause)))

    def _begin(self, jobs: list[Job], scratch: Path) -> None:
        """Saved before any output changes, so that no crash leaves a new one under an old entry."""
        for job in jobs:
            self._record(job, "pending", JobOutcome())
        self.manifest.save(scratch)

    def _on_a_cluster(
        self, jobs: list[Job], scratch: Path, cluster: "Client | str | None", workers: int | None
    ) -> None:
        # These take a third of a second to import, which a run without a cluster is spared.
        from xneon.batch._cluster import Dispatcher, Watch, given_client, local_client, most_workers

        # The largest first, so that none is left to run alone at the end.
        jobs.sort(key=lambda job: -self._sizes[job.name])
        if cluster is None:
            spread = self._to_spread(jobs, workers or most_workers())
            needed = most_workers() if spread else min(most_workers(), len(jobs))
            connection = local_client(workers or needed)
        else:
            connection = given_client(cluster, scratch)
        with connection as client, progress_bar(len(jobs), self._progress) as bar:
            watch = Watch(client, queued=cluster is not None)
            if cluster is not None:
                spread = self._to_spread(jobs, max(2, watch.threads()))
            self._begin(jobs, scratch)

            def finish(job: Job, outcome: JobOutcome) -> None:
                self._finish(job, outcome)
                bar.update()

            schedule = Dispatcher(
                watch, scratch, finish, lambda: self.manifest.save_if_due(scratch)
            )
            whole = [job for job in jobs if job.name not in spread]
            schedule.run(whole, [job for job in jobs if job.name in spread])

    def _to_spread(self, jobs: list[Job], threads: int) -> set[str]:
        return {job.name for job in jobs if worth_spreading(job, self._sizes, threads)}

    def _finish(self, job: Job, outcome: JobOutcome) -> None:
        """Only the holder of the folder's lock gives a file its final name."""
        if outcome.file is not None:
            try:
                self.replacer.replace(job.output, outcome.file)
            except (InputError, OSError) as error:
                outcome.error = cause_of(error)
        self._record(job, "failed" if outcome.error else "done", outcome)

    def _record(self, job: Job, status: str, outcome: JobOutcome) -> None:
        self.statuses[job.name] = status
        error = outcome.error and in_a_recipe(outcome.error)
        error = error and error + job.if_it_fails * error.startswith("step ")
        entry: Entry = {"status": status, "error": error, "input": str(job.path)}
        entry |= self._bases[job.name] | {"xneon_format": outcome.format}
        entry |= {} if error else outcome.of_output
        warnings = list(dict.fromkeys(map(in_a_recipe, outcome.warnings)))
        self.manifest.record(job.name, entry | outcome.of_input | {"warnings": warnings})


def _with_unused_options(entries: Mapping[str, Entry], jobs: list[Job]) -> dict[str, Entry]:
    """Return the entries with a warning of each option for reading that no input had a use for."""
    unused = {job.name: entries[job.name].get(UNUSED_OPTIONS, []) for job in jobs}
    opened = [job for job in jobs if FILES_READ in entries[job.name]]
    used = {option for job in opened for option in job.read if option not in unused[job.name]}
    completed = dict(entries)
    for name, options in unused.items():
        more = [f"read.{unused_option_warning(each)}" for each in options if each not in used]
        completed[name] = entries[name] | {"warnings": [*entries[name].get("warnings", []), *more]}
    return completed


def _fingerprint(path: Path) -> tuple[str | None, int]:
    """A hash of the names, sizes and times of an input's files, and their total size."""
    try:
        states = {str(file.relative_to(path)): file_state(file) for file in input_files([path])}
    except (InputError, OSError):
        return None, 0  # the attempt to read it will say why
    return sha256(ascii(states).encode()), sum(size for size, _ in states.values())
