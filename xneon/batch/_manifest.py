"""Record in an output folder what became of each input, report that, and lock the folder."""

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
    CHECKSUM,
    MANIFEST,
    MANIFEST_FORMAT,
    SHARES,
    SIZE,
    Entry,
    is_in_place,
    read_manifest,
)
from xneon.io._write import flush_to_disk, put_in_place

# The field that has, for each result whose uncertainty is partial, the inputs that it omits.
PARTIAL = "partial_uncertainty"
# Saving may take this share of a run's time, however many inputs there are.
_SAVING_SHARE = 0.05


class RunStopped(OSError):
    """What ends a run for all the inputs that are not done."""


def basis(output: str, input_hash: str | None, recipe_hash: str) -> Entry:
    """All that decides what an output holds."""
    return {
        "output": output,
        "input_hash": input_hash,
        "recipe_hash": recipe_hash,
        "xneon_version": __version__,
    }


class Manifest:
    def __init__(self, folder: Path) -> None:
        self._path = folder / MANIFEST
        entries = read_manifest(self._path)
        if entries is None:
            warn(f"{self._path} is damaged, so every input counts as not done.")
        self.entries = entries or {}
        self._rest_until = 0.0
        # The inputs whose entries the file does not have yet.
        self.unsaved: set[str] = set()

    @staticmethod
    def earlier(folder: Path) -> dict[str, Entry]:
        return read_manifest(folder / MANIFEST) or {}

    def is_current(self, name: str, wanted: Entry) -> bool:
        """Whether an input's output is there, and was made from the same as it would be now."""
        entry = self.entries.get(name, {})
        return (
            entry.get("status") == "done"
            and all(entry.get(key) == value for key, value in wanted.items())
            and is_in_place(self._path.parent, entry)
        )

    def record(self, name: str, entry: Entry) -> None:
        """Replace an input's entry, but keep the record of an output that is still the last."""
        earlier = self.entries.get(name, {})
        if SIZE not in entry and earlier.get("output") == entry.get("output"):
            entry = entry | {key: earlier[key] for key in (SIZE, CHECKSUM) if key in earlier}
        self.entries[name] = entry
        self.unsaved.add(name)

    def save_if_due(self, scratch: Path) -> None:
        """A save that fails here, as on a full disk, is tried again later."""
        if (start := time.monotonic()) >= self._rest_until:
            with suppress(RunStopped):
                self.save(scratch)
            self._rest_until = start + (time.monotonic() - start) / _SAVING_SHARE

    def save(self, scratch: Path) -> None:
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


_WORDS = {
    "done": "done",
    "ready": "to do",
    "skipped": "already current",
    "verified": "verified",
    "unverified": "of the right size, but without a checksum",
    "pending": "not finished",
    "failed": "failed",
}
_MOST_LISTED, _MOST_ROWS = 20, 100


def progress_bar(total: int, wanted: bool) -> "tqdm[Any]":
    """In a log file, each update would be a new line."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_seen = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit="input", disable=not (wanted and is_seen))


def table(entries: Mapping[str, Entry], statuses: Mapping[str, str], folder: Path) -> pd.DataFrame:
    rows = {name: _row(entries[name], status, folder) for name, status in statuses.items()}
    columns = list(_row({}, "", folder))
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("input")


def _row(entry: Entry, status: str, folder: Path) -> dict[str, Any]:
    shares = list(entry.get("shares", {}).values())
    return {
        "status": status,
        "output": str(folder / entry.get("output", "")),
        "error": entry.get("error") or "",
        "warnings": list(entry.get("warnings", [])),
        FILES_READ: list(entry.get(FILES_READ, [])),
        LEFT_OUT: list(entry.get(LEFT_OUT, [])),
        **{key: entry.get(key, "") for key in ("start", "end")},
        **{key: max((each[key] for each in shares), default=np.nan) for key in SHARES},
    }


def summary(report: pd.DataFrame, entries: Mapping[str, Entry], notes: list[str], end: str) -> str:
    lines = _overview(
        report[report["status"].isin(["done", "verified"]) & report["missing"].notna()]
    )
    by_cause = defaultdict(list)
    for name, error in report.loc[report["status"] == "failed", "error"].items():
        by_cause[error].append(str(name))
    for error, names in list(by_cause.items())[:_MOST_ROWS]:
        lines.append(f"{first_few(names, most=_MOST_LISTED)} failed: {error}")
    lines += _partial_notes({str(name): entries[name].get(PARTIAL) for name in report.index})
    counts = report["status"].value_counts()
    parts = ", ".join(f"{counts[key]} {words}" for key, words in _WORDS.items() if key in counts)
    return "\n".join(
        [*lines, *notes, f"{len(report)} input{'s' * (len(report) != 1)}: {parts}. {end}"]
    )


def _overview(report: pd.DataFrame) -> list[str]:
    rows = [
        (
            str(name),
            *(str(len(row[key])) for key in (FILES_READ, LEFT_OUT)),
            *(row[key][:16].replace("T", " ") for key in ("start", "end")),
            *(f"{100 * row[key]:.1f} %" for key in SHARES),
        )
        for name, row in report.iloc[:_MOST_ROWS].iterrows()
    ]
    more = [f"... and {len(report) - _MOST_ROWS} more."] if len(report) > _MOST_ROWS else []
    header = ("input", "files", "left out", "from", "to", *SHARES)
    return [text_table([header, *rows], numeric_from=1), *more] if rows else []


def _partial_notes(by_input: Mapping[str, object]) -> list[str]:
    notes = {
        name: [
            partial_sentence(result, map(str, np.ravel(omitted)))
            for result, omitted in results.items()
        ]
        for name, results in by_input.items()
        if isinstance(results, dict)
    }
    return _each_once(notes.items())[:_MOST_LISTED]


def pass_on_warnings(report: pd.DataFrame) -> None:
    for line in _each_once(report.loc[report["status"] != "skipped", "warnings"].items()):
        warn(line)


def _each_once(by_input: Iterable[tuple[object, Iterable[str]]]) -> list[str]:
    """Each message once, with the inputs that gave it."""
    inputs = defaultdict(list)
    for name, messages in by_input:
        for message in messages:
            inputs[message].append(str(name))
    return [f"{first_few(names)}: {message}" for message, names in inputs.items()]


_LOCK = ".xneon.lock"
_SCRATCH = ".xneon-partial"
# Within the scratch folder, each run of any release makes a folder with such a name.
_OF_A_RUN = re.compile("[0-9a-f]{12}")


class CannotWrite(InputError):
    """The output folder is read-only or full, or a name that xneon needs in it is taken."""


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Lock the folder, clear what a killed run left, and give a place for unfinished files.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    with ExitStack() as stack:
        try:
            _refuse_foreign_namesakes(folder)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(folder / _LOCK).acquire(blocking=False))
            _clear(folder / _SCRATCH)
            stack.callback(_clear, folder / _SCRATCH)
            # A folder of its own, which the tasks of a killed run on a shared cluster cannot reach.
            scratch = folder / _SCRATCH / uuid.uuid4().hex[:12]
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


def _refuse_foreign_namesakes(folder: Path) -> None:
    """Refuse a folder in which something else has the name of one of a run's own files."""
    lock, scratch = folder / _LOCK, folder / _SCRATCH
    is_as_expected = {
        # xneon's lock is empty, and some versions of filelock empty any file that they lock.
        lock: lock.is_file() and lock.stat().st_size == 0,
        scratch: scratch.is_dir(),
        folder / MANIFEST: (folder / MANIFEST).is_file(),
    }
    for path, expected in is_as_expected.items():
        if os.path.lexists(path) and (path.is_symlink() or not expected):
            raise CannotWrite(
                f"xneon needs the name {path} for itself, but did not write what is there. Move "
                "that away, or choose another output folder."
            )


def _clear(scratch: Path) -> None:
    """Delete the folders that runs have made, and the scratch folder if nothing else is in it."""
    with suppress(OSError):
        for path in scratch.iterdir():
            if _OF_A_RUN.fullmatch(path.name):
                # This leaves a link or a file alone.
                shutil.rmtree(path, ignore_errors=True)
        scratch.rmdir()
