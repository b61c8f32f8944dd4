"""Check outputs against their checksums, to verify them and to decide which a run may replace.

The evidence is the manifest's record of an output or, where a killed run left none, the marks
within the output itself.
"""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from xneon._errors import InputError, first_few
from xneon._user_files import read_bytes
from xneon.batch._manifest import CannotWrite, Manifest, RunStopped, claimed, progress_bar
from xneon.batch._steps import STEPS
from xneon.io._checksum import Marks, read_marks
from xneon.io._output_folder import (
    CHECKSUM,
    MANIFEST,
    SIZE,
    Entry,
    checksum,
    is_in_place,
    stored_bytes,
)
from xneon.io._write import ROOT_METADATA, has_only_zarrs_files, partial_name, put_in_place

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Within this many bytes, an HDF5 file states how long it is.
_HDF5_HEADER_BYTES = 48
_LAST_RELEASE = re.compile(r"^xneon (\S+): .*\Z", re.MULTILINE)
_MOST_NAMED = 10


class Occupant(Enum):
    """What has an output's name."""

    NOTHING = auto()
    OWN_OUTPUT = auto()
    # Damage cannot always be told from an edit, so this is set aside rather than deleted.
    DAMAGED_OUTPUT = auto()
    FOREIGN = auto()


def occupant_of(path: Path, entries: Mapping[str, Entry]) -> Occupant:
    """Tell what is at an output's path, given the entries of its folder's manifest."""
    if not os.path.lexists(path):
        return Occupant.NOTHING
    entry = entries.get(path.stem, {})
    if entry.get("output") != path.name:
        entry = {}
    try:
        return _judged(path, entry)
    except (InputError, OSError):
        return Occupant.FOREIGN  # What cannot be read cannot be shown to be xneon's.


def _judged(path: Path, entry: Entry) -> Occupant:
    if not _has_the_form_of_an_output(path):
        return Occupant.FOREIGN
    has_its_size = SIZE in entry and stored_bytes(path) == entry[SIZE]
    if has_its_size and CHECKSUM in entry and checksum(path) == entry[CHECKSUM]:
        return Occupant.OWN_OUTPUT
    marks = read_marks(path)
    if marks is not None and marks.checksum_fits:
        return Occupant.OWN_OUTPUT
    # Release 0.1.0 recorded an output's size, but no checksum.
    fits_the_record = SIZE not in entry or (has_its_size and CHECKSUM not in entry)
    if fits_the_record and marks is not None and _is_of_an_earlier_release(marks, bool(entry)):
        return Occupant.OWN_OUTPUT
    if isinstance(entry.get(SIZE), int) and _is_damaged(path, entry, marks):
        return Occupant.DAMAGED_OUTPUT
    return Occupant.FOREIGN


def _has_the_form_of_an_output(path: Path) -> bool:
    if path.is_symlink():
        return False
    if path.suffix == ".zarr":
        return path.is_dir() and has_only_zarrs_files(path)
    return path.is_file()


def _is_of_an_earlier_release(marks: Marks, is_in_manifest: bool) -> bool:
    """Tell an output of release 0.1.0 or 0.2.0 from a result that a user saved with xarray."""
    release = _LAST_RELEASE.search(str(marks.attrs.get("history", "")))
    if release is None:
        return False
    if release[1] == "0.1.0":
        return is_in_manifest or marks.is_compressed
    return release[1] == "0.2.0" and STEPS in marks.attrs


def _is_damaged(path: Path, entry: Entry, marks: Marks | None) -> bool:
    """Tell whether this is what is left of the recorded output, rather than another file."""
    size = stored_bytes(path) or 0
    if path.is_dir():
        # Either copy of the attributes may be what is damaged.
        copies = [read_bytes(path / name) for name in ROOT_METADATA if (path / name).is_file()]
        return size <= entry[SIZE] and any(STEPS.encode() in copy for copy in copies)
    if size == entry[SIZE] and entry.get("status") != "done":
        return True  # Verifying has found it changed.
    if marks is not None:
        return False
    header = read_bytes(path, _HDF5_HEADER_BYTES)
    if not _HDF5_SIGNATURE.startswith(header[: len(_HDF5_SIGNATURE)]):
        return False
    return len(header) < _HDF5_HEADER_BYTES or abs(entry[SIZE]).to_bytes(8, "little") in header


class Replacer:
    """Puts a run's outputs in their places. `notes` tell of the damaged ones that it has kept."""

    def __init__(self, folder: Path, entries: Mapping[str, Entry]) -> None:
        self._folder, self._entries = folder, dict(entries)
        self._judged: dict[str, tuple[object, Occupant]] = {}
        self.notes: list[str] = []

    def refuse_foreign(self, outputs: Iterable[str]) -> None:
        """Raise an error if something that xneon did not write has one of these names."""
        taken = [name for name in outputs if self._occupant(name) is Occupant.FOREIGN]
        if taken:
            raise InputError(
                f"The output folder {self._folder} already has "
                f"{first_few(taken, most=_MOST_NAMED)}, which xneon did not write, or which "
                "someone has changed since. xneon will not overwrite such a file, even when "
                "forced. Choose another output folder, or move that away."
            )

    def replace(self, output: str, finished: Path) -> None:
        """Give a finished file its name, unless something foreign has taken that meanwhile."""
        self.refuse_foreign([output])
        path = self._folder / output
        if self._occupant(output) is Occupant.DAMAGED_OUTPUT:
            kept = partial_name(path).with_suffix(".damaged")
            put_in_place(path, kept)
            self.notes.append(
                f"The earlier {output} was damaged. It is kept as {kept.name}, which you may "
                "delete."
            )
        put_in_place(finished, path)

    def _occupant(self, output: str) -> Occupant:
        """Judge a path again only if it has changed, since that reads all of it."""
        path = self._folder / output
        state = _state_of(path)
        if output not in self._judged or self._judged[output][0] != state:
            self._judged[output] = state, occupant_of(path, self._entries)
        return self._judged[output][1]


def _state_of(path: Path) -> object:
    """Return the names, sizes and times of all that is at a path."""
    try:
        inner = sorted(path.rglob("*")) if path.is_dir() and not path.is_symlink() else []
        statuses = {each: each.lstat() for each in (path, *inner)}
    except OSError:
        return None
    return [(each, status.st_size, status.st_mtime_ns) for each, status in statuses.items()]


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
