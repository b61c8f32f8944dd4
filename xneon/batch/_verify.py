"""Checks the outputs of a run against the checksums in its manifest."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from xneon._errors import InputError
from xneon.batch._folder import CannotWrite, claimed
from xneon.batch._manifest import Manifest, RunStopped
from xneon.batch._ownership import Occupant, occupant_of
from xneon.batch._report import progress_bar
from xneon.io._output_folder import CHECKSUM, MANIFEST, Entry, checksum, is_in_place

_NOT_MARKED = "xneon could not mark it to be redone, because it cannot write to the folder."


class Verification(NamedTuple):
    """The manifest's entries, each input's status, and lines for the summary."""

    entries: dict[str, Entry]
    statuses: dict[str, str]
    notes: list[str]


def verify(folder: Path, progress: bool) -> Verification:
    """Check every output that is done. A damaged one stays, but its input has failed."""
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so there is nothing to verify. Reprocess first."
        )
    with ExitStack() as stack:
        scratch = None
        with suppress(CannotWrite):
            scratch = stack.enter_context(claimed(folder))
        manifest = Manifest(folder)
        statuses, faults = _check(folder, manifest.entries, progress)
        for name, fault in faults.items():
            manifest.record(name, manifest.entries[name] | {"status": "failed"})
            manifest.entries[name]["error"] = f"{fault} {_remedy(folder, name, manifest)}"
        if scratch is not None:
            with suppress(RunStopped):
                manifest.save(scratch)
    for name in manifest.unsaved:
        manifest.entries[name]["error"] = f"{faults[name]} {_NOT_MARKED}"
    notes = []
    if scratch is None:
        notes.append("xneon cannot write to the folder, so it could not mark anything there.")
    return Verification(manifest.entries, statuses, notes)


def _check(
    folder: Path, entries: dict[str, Entry], progress: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """Return each input's status, and a sentence on each output that is damaged."""
    statuses = {name: entry.get("status", "pending") for name, entry in entries.items()}
    done = [name for name, status in statuses.items() if status == "done"]
    faults = {}
    with progress_bar(len(done), progress) as bar:
        for name in done:
            entry = entries[name]
            statuses[name] = "verified" if CHECKSUM in entry else "unverified"
            if fault := _fault(folder, entry):
                faults[name] = f"{folder / entry['output']} is damaged: {fault}."
                statuses[name] = "failed"
            bar.update()
    return statuses, faults


def _fault(folder: Path, entry: Entry) -> str:
    output = folder / entry["output"]
    try:
        if not is_in_place(folder, entry):
            return "its size has changed" if output.exists() else "it is gone"
        differs = CHECKSUM in entry and checksum(output) != entry[CHECKSUM]
    except OSError as error:
        return f"it cannot be read ({error.strerror})"
    return "its checksum has changed" if differs else ""


def _remedy(folder: Path, name: str, manifest: Manifest) -> str:
    output = folder / manifest.entries[name]["output"]
    if occupant_of(output, manifest.entries) is Occupant.FOREIGN:
        return "Someone may have edited or replaced it, so move it away before the next run."
    return "The next run redoes it."
