"""Record in an output folder what became of each input, report that, and lock the folder.

The manifest has an *entry* for each input, which is a dict with the keys that the manual lists.
The file has the manifest, then the table and the summary that a run ends with, and then the lock.
"""

import json
import os
import re
import shutil
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd
from tqdm import tqdm

from xneon._console import text_table
from xneon._errors import InputError, first_few, warn
from xneon._version import __version__
from xneon.companions._sources import partial_sentence
from xneon.io._open import FILES_READ, LEFT_OUT
from xneon.io._output_folder import (
    FRACTION_KEYS,
    MANIFEST,
    MANIFEST_FORMAT,
    OUTPUT_BYTES,
    OUTPUT_CHECKSUM,
    ManifestEntry,
    is_in_place,
    read_manifest,
)
from xneon.io._write import flush_to_disk, put_in_place

# The key of an entry that lists, for each result, the inputs whose uncertainty the result omits.
PARTIAL_UNCERTAINTY = "partial_uncertainty"
# Saving the manifest may take this fraction of a run's time, however many inputs there are.
_SAVING_FRACTION = 0.05

# How the summary's last line counts the inputs of each status, in this order.
_STATUS_WORDS = {
    "done": "done",
    "ready": "to do",
    "skipped": "already current",
    "verified": "verified",
    "unverified": "of the right size, but without a checksum",
    "pending": "not finished",
    "failed": "failed",
}
# The summary's limit on the input names in one line, and on the notes about partial uncertainty.
_MOST_LISTED = 20
# The summary's limit on the rows of its table, and on the causes of failure.
_MOST_ROWS = 100

_LOCK_FILE = ".xneon.lock"
_SCRATCH_FOLDER = ".xneon-partial"
# Within the scratch folder, each run of any release makes a folder with such a name.
_RUN_FOLDER_NAME = re.compile("[0-9a-f]{12}")


class RunStopped(OSError):
    """A fault that ends a run for all the inputs that are not done, such as a lost cluster."""


class CannotWrite(InputError):
    """The output folder is read-only or full, or a name that xneon needs in it is taken."""


def deciding_fields(output: str, input_hash: str | None, recipe_hash: str) -> ManifestEntry:
    """Return the items of a manifest entry that determine the content of an output.

    If any of them differs from the recorded entry, the output is stale. ``output`` is the output's
    file name. ``input_hash`` is None if the input cannot be read.
    """
    return {
        "output": output,
        "input_hash": input_hash,
        "recipe_hash": recipe_hash,
        "xneon_version": __version__,
    }


class Manifest:
    """The manifest of one output folder, in memory. It is empty if its file is absent or damaged.

    Attributes
    ----------
    entries : dict
        The entry of each input, by its name.
    unsaved : set of str
        The names of the inputs whose latest entries are not yet in the file.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / MANIFEST
        entries = read_manifest(self._path)
        if entries is None:
            warn(f"{self._path} is damaged, so every input counts as not done.")
        self.entries = entries or {}
        self.unsaved: set[str] = set()
        self._next_save_time = 0.0

    def is_current(self, name: str, wanted: ManifestEntry) -> bool:
        """Tell whether an input is done, its output is still there, and its entry is up to date.

        ``wanted`` has the hashes and the version that the entry must have, from
        ``deciding_fields``.
        """
        entry = self.entries.get(name, {})
        return (
            entry.get("status") == "done"
            and all(entry.get(key) == value for key, value in wanted.items())
            and is_in_place(self._path.parent, entry)
        )

    def record(self, name: str, entry: ManifestEntry) -> None:
        """Replace an input's entry, in memory.

        If the new entry has no output size, as after a failure, the earlier output is still on
        disk. Its size and checksum are then carried over, since a later run needs them to know that
        it may replace that file.
        """
        earlier = self.entries.get(name, {})
        if OUTPUT_BYTES not in entry and earlier.get("output") == entry.get("output"):
            entry = entry | {
                key: earlier[key] for key in (OUTPUT_BYTES, OUTPUT_CHECKSUM) if key in earlier
            }
        self.entries[name] = entry
        self.unsaved.add(name)

    def save_if_due(self, scratch: Path) -> None:
        """Save, unless the last save is too recent. A failure, as on a full disk, is ignored."""
        start = time.monotonic()
        if start >= self._next_save_time:
            with suppress(RunStopped):
                self.save(scratch)
            # The longer this save took, the longer the wait until the next.
            self._next_save_time = start + (time.monotonic() - start) / _SAVING_FRACTION

    def save(self, scratch: Path) -> None:
        """Write any changes, by way of a file in ``scratch``. Raise RunStopped if that fails."""
        if not self.unsaved:
            return
        content = {"xneon_manifest": MANIFEST_FORMAT, "inputs": dict(sorted(self.entries.items()))}
        temporary = scratch / f"{MANIFEST}.partial"
        try:
            temporary.write_text(json.dumps(content, indent=2) + "\n", encoding="ascii")
            flush_to_disk(temporary)
            put_in_place(temporary, self._path)
        except InputError as error:
            raise RunStopped(str(error)) from error
        except OSError as error:
            raise RunStopped(
                f"Cannot write {self._path}: {error.strerror}. Make room, and run again."
            ) from error
        self.unsaved.clear()


def progress_bar(total: int, wanted: bool) -> "tqdm[Any]":
    """Make a bar that counts inputs. It is drawn only if ``wanted``, on a terminal or a notebook.

    In a log file, each update would be a new line.
    """
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_interactive = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit="input", disable=not (wanted and is_interactive))


def report_table(
    entries: Mapping[str, ManifestEntry], statuses: Mapping[str, str], folder: Path
) -> pd.DataFrame:
    """Build the table that ``reprocess`` returns, with a row for each input in ``statuses``."""
    rows = {name: _report_row(entries[name], status, folder) for name, status in statuses.items()}
    # A table with no rows has the columns too.
    columns = list(_report_row({}, "", folder))
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("input")


def _report_row(entry: ManifestEntry, status: str, folder: Path) -> dict[str, Any]:
    """Return an input's row of the report, from its entry in the manifest.

    ``missing`` and ``flagged`` are fractions of the values. Each is the largest among the input's
    results, or NaN if the entry has no results.
    """
    row = {
        "status": status,
        "output": str(folder / entry.get("output", "")),
        "error": entry.get("error") or "",
        "warnings": list(entry.get("warnings", [])),
        FILES_READ: list(entry.get(FILES_READ, [])),
        LEFT_OUT: list(entry.get(LEFT_OUT, [])),
        "start": entry.get("start", ""),
        "end": entry.get("end", ""),
    }
    fractions_by_result = entry.get("shares", {})
    for key in FRACTION_KEYS:
        row[key] = max(
            (fractions[key] for fractions in fractions_by_result.values()), default=np.nan
        )
    return row


def closing_summary(
    report: pd.DataFrame, entries: Mapping[str, ManifestEntry], notes: list[str], last_sentence: str
) -> str:
    """Write what a run prints at its end: outputs, failures, notes, and a count of the statuses."""
    has_output = report["status"].isin(["done", "verified"]) & report["missing"].notna()
    lines = _summary_of_outputs(report[has_output])
    lines += _failure_lines(report[report["status"] == "failed"])
    lines += _partial_uncertainty_lines({str(name): entries[name] for name in report.index})
    counts = report["status"].value_counts()
    tally = ", ".join(
        f"{counts[status]} {words}" for status, words in _STATUS_WORDS.items() if status in counts
    )
    input_count_text = "1 input" if len(report) == 1 else f"{len(report)} inputs"
    return "\n".join([*lines, *notes, f"{input_count_text}: {tally}. {last_sentence}"])


def _summary_of_outputs(report: pd.DataFrame) -> list[str]:
    """Write the part of a run's summary that has a row for each input with an output.

    The columns are the file counts, the time span, and the percent missing and flagged. The result
    is a list of texts to print one below the other. It is empty if the report has no rows.
    """
    if report.empty:
        return []
    rows = [["input", "files", "left out", "from", "to", *FRACTION_KEYS]]
    for name, row in report.iloc[:_MOST_ROWS].iterrows():
        file_counts = [str(len(row[key])) for key in (FILES_READ, LEFT_OUT)]
        span_to_the_minute = [row[key][:16].replace("T", " ") for key in ("start", "end")]
        percentages = [f"{100 * row[key]:.1f} %" for key in FRACTION_KEYS]
        rows.append([str(name), *file_counts, *span_to_the_minute, *percentages])
    lines = [text_table(rows, numeric_from=1)]
    if len(report) > _MOST_ROWS:
        lines.append(f"... and {len(report) - _MOST_ROWS} more.")
    return lines


def _failure_lines(failed: pd.DataFrame) -> list[str]:
    """Return a line for each distinct error, with the names of the inputs that failed with it."""
    names_by_error = defaultdict(list)
    for name, error in failed["error"].items():
        names_by_error[error].append(str(name))
    return [
        f"{first_few(names, most=_MOST_LISTED)} failed: {error}"
        for error, names in list(names_by_error.items())[:_MOST_ROWS]
    ]


def _partial_uncertainty_lines(entries: Mapping[str, ManifestEntry]) -> list[str]:
    """Return a line for each result whose uncertainty omits the uncertainty of some variable.

    Each line begins with the names of the run's inputs to which it applies.
    """
    sentences = {}
    for name, entry in entries.items():
        omitted_by_result = entry.get(PARTIAL_UNCERTAINTY)
        if isinstance(omitted_by_result, dict):
            sentences[name] = [
                partial_sentence(result, map(str, np.ravel(omitted)))
                for result, omitted in omitted_by_result.items()
            ]
    return _group_by_message(sentences.items())[:_MOST_LISTED]


def pass_on_warnings(report: pd.DataFrame) -> None:
    """Issue each distinct warning of the report once, except the warnings of skipped inputs."""
    for line in _group_by_message(report.loc[report["status"] != "skipped", "warnings"].items()):
        warn(line)


def _group_by_message(messages_by_input: Iterable[tuple[object, Iterable[str]]]) -> list[str]:
    """Return each distinct message once, after the names of the first few inputs that gave it."""
    names_by_message = defaultdict(list)
    for name, messages in messages_by_input:
        for message in messages:
            names_by_message[message].append(str(name))
    return [f"{first_few(names)}: {message}" for message, names in names_by_message.items()]


@contextmanager
def claim_folder(folder: Path) -> Iterator[Path]:
    """Lock an output folder, clear what a killed run left, and yield a folder for unfinished files.

    That scratch folder lies two levels below the output folder, and is deleted at the end. The
    operating system holds the lock, and releases it even if this process is killed.
    """
    with ExitStack() as stack:
        try:
            _refuse_foreign_run_files(folder)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / _LOCK_FILE).acquire(blocking=False))
            _clear_scratch(folder / _SCRATCH_FOLDER)
            stack.callback(_clear_scratch, folder / _SCRATCH_FOLDER)
            # Each run has its own folder, since the tasks of a killed run may still be writing on a
            # shared cluster.
            scratch = folder / _SCRATCH_FOLDER / uuid.uuid4().hex[:12]
            scratch.mkdir(parents=True)
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another output folder."
            ) from None
        except OSError as error:
            raise CannotWrite(
                f"Cannot write to {folder}: {error.strerror}. Choose another output folder."
            ) from error
        yield scratch


def _refuse_foreign_run_files(folder: Path) -> None:
    """Refuse an output folder in which a foreign file has a name that xneon needs for itself.

    These are the names of the lock file, the scratch folder and the manifest.
    """
    lock = folder / _LOCK_FILE
    scratch = folder / _SCRATCH_FOLDER
    manifest = folder / MANIFEST
    looks_like_ours_by_path = {
        # xneon's lock is empty, and some versions of filelock empty any file that they lock.
        lock: lock.is_file() and lock.stat().st_size == 0,
        scratch: scratch.is_dir(),
        manifest: manifest.is_file(),
    }
    for path, looks_like_ours in looks_like_ours_by_path.items():
        if os.path.lexists(path) and (path.is_symlink() or not looks_like_ours):
            raise CannotWrite(
                f"xneon needs the name {path} for itself, but did not write what is there. Move "
                "that away, or choose another output folder."
            )


def _clear_scratch(scratch_root: Path) -> None:
    """Delete the folders that runs have made in ``scratch_root``, and then the root if empty."""
    with suppress(OSError):
        for path in scratch_root.iterdir():
            if _RUN_FOLDER_NAME.fullmatch(path.name):
                # If the path is a link or a file rather than a folder, this leaves it alone.
                shutil.rmtree(path, ignore_errors=True)
        scratch_root.rmdir()
