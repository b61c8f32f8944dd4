"""Checks the outputs of a run against the checksums in its manifest."""

from pathlib import Path

from xneon._errors import InputError
from xneon.batch._folder import claimed
from xneon.batch._manifest import CHECKSUM, Manifest, checksum
from xneon.batch._report import progress_bar
from xneon.io._output_folder import MANIFEST, Entry, is_in_place


def verify(folder: Path, progress: bool) -> tuple[dict[str, Entry], dict[str, str]]:
    """The entries, and each input's status. A damaged output stays, but its input has failed."""
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so there is nothing to verify. Reprocess first."
        )
    with claimed(folder) as scratch:
        manifest = Manifest(folder)
        statuses = {
            name: entry.get("status", "pending") for name, entry in manifest.entries.items()
        }
        done = [name for name, status in statuses.items() if status == "done"]
        with progress_bar(len(done), progress) as bar:
            for name in done:
                entry = manifest.entries[name]
                statuses[name] = "verified" if CHECKSUM in entry else "unverified"
                if fault := _fault(folder, entry):
                    error = (
                        f"{folder / entry['output']} is damaged: {fault}. The next run redoes it."
                    )
                    manifest.record(name, entry | {"status": "failed", "error": error})
                    statuses[name] = "failed"
                bar.update()
        manifest.save(scratch)
    return manifest.entries, statuses


def _fault(folder: Path, entry: Entry) -> str:
    output = folder / entry["output"]
    try:
        if not is_in_place(folder, entry):
            return "its size has changed" if output.exists() else "it is gone"
        differs = CHECKSUM in entry and checksum(output) != entry[CHECKSUM]
    except OSError as error:
        return f"it cannot be read ({error.strerror})"
    return "its checksum has changed" if differs else ""
