"""Check outputs against their checksums, to decide which a run may replace and to verify them.

A run replaces only what xneon can show that it wrote. The evidence is the manifest's record of an
output or, where a killed run left no record, the checksum and attributes within the output itself.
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
from xneon.batch._manifest import CannotWrite, Manifest, RunStopped, claim_folder, progress_bar
from xneon.batch._steps import STEPS_ATTRIBUTE
from xneon.io._checksum import WriterMarks, read_marks
from xneon.io._output_folder import (
    MANIFEST,
    OUTPUT_BYTES,
    OUTPUT_CHECKSUM,
    ManifestEntry,
    checksum,
    is_in_place,
    stored_bytes,
)
from xneon.io._write import ROOT_METADATA, has_only_zarr_files, put_in_place, temporary_name_beside

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Within this many bytes, an HDF5 file states how long it is.
_HDF5_HEADER_BYTES = 48
# The last line of the attribute `history`, if xneon wrote that line. The group is the release.
_LAST_HISTORY_LINE = re.compile(r"^xneon (\S+): .*\Z", re.MULTILINE)
_MOST_NAMED = 10
_NOT_MARKED = "xneon could not mark it to be redone, because it cannot write to the folder."


class _Occupant(Enum):
    """What is found under an output's name."""

    NOTHING = auto()
    OWN_OUTPUT = auto()
    # Damage cannot always be told from a user's edit, so such a file is set aside, not deleted.
    DAMAGED_OUTPUT = auto()
    # Something that xneon did not write, or that someone has changed since.
    FOREIGN = auto()


class OutputGuard:
    """The guard that moves a run's outputs into their folder, but never over someone else's files.

    It judges by the manifest's ``entries`` as they were before the run. Its ``notes`` are lines for
    the run's summary, about the damaged outputs that it has set aside.
    """

    def __init__(self, folder: Path, entries: Mapping[str, ManifestEntry]) -> None:
        self._folder = folder
        self._entries = dict(entries)
        # By output name: what was found there, and the files' sizes and times at that moment.
        self._occupants: dict[str, _Occupant] = {}
        self._states: dict[str, object] = {}
        self.notes: list[str] = []

    def refuse_foreign(self, outputs: Iterable[str]) -> None:
        """Raise an error if something that xneon did not write has one of these file names."""
        taken = [name for name in outputs if self._occupant(name) is _Occupant.FOREIGN]
        if taken:
            raise InputError(
                f"The output folder {self._folder} already has "
                f"{first_few(taken, most=_MOST_NAMED)}, which xneon did not write, or which "
                "someone has changed since. xneon will not overwrite such a file, even when "
                "forced. Choose another output folder, or move that away."
            )

    def replace(self, output: str, finished: Path) -> None:
        """Move a finished file to the name ``output``, unless someone else's file has that name.

        An intact earlier output is replaced. A damaged output is first moved aside, with a note.
        """
        self.refuse_foreign([output])
        path = self._folder / output
        if self._occupant(output) is _Occupant.DAMAGED_OUTPUT:
            backup = temporary_name_beside(path).with_suffix(".damaged")
            put_in_place(path, backup)
            self.notes.append(
                f"The earlier {output} was damaged. It is kept as {backup.name}, which you may "
                "delete."
            )
        put_in_place(finished, path)

    def _occupant(self, output: str) -> _Occupant:
        """Tell what lies under an output's name: nothing, xneon's output, or someone else's file.

        Finding that out reads the whole file, so the answer is reused until the file changes.
        """
        path = self._folder / output
        state = _sizes_and_times(path)
        if output not in self._states or self._states[output] != state:
            self._occupants[output] = _occupant_of(path, self._entries)
            self._states[output] = state
        return self._occupants[output]


def _sizes_and_times(path: Path) -> object:
    """List the path, size and modification time of a file, or of a folder and all within it.

    Return None if the path is absent or cannot be read.
    """
    try:
        contents = sorted(path.rglob("*")) if path.is_dir() and not path.is_symlink() else []
        statuses = {file: file.lstat() for file in (path, *contents)}
    except OSError:
        return None
    return [(file, status.st_size, status.st_mtime_ns) for file, status in statuses.items()]


def _occupant_of(path: Path, entries: Mapping[str, ManifestEntry]) -> _Occupant:
    """Tell what is at an output's path: nothing, xneon's output (perhaps damaged) or another file.

    ``entries`` are from the manifest of the output folder.
    """
    if not os.path.lexists(path):
        return _Occupant.NOTHING
    entry = entries.get(path.stem, {})
    if entry.get("output") != path.name:
        entry = {}
    try:
        return _weigh_evidence(path, entry)
    except (InputError, OSError):
        return _Occupant.FOREIGN  # What cannot be read cannot be shown to be xneon's.


def _weigh_evidence(path: Path, entry: ManifestEntry) -> _Occupant:
    """Tell whether an existing file or store is xneon's output, a damaged output, or foreign.

    It is xneon's if it matches the checksum in the manifest or the checksum stored within it, or if
    it is from an early release that stored no checksum. ``entry`` is the output's entry in the
    manifest, and is empty if the manifest does not list the output.
    """
    if not _has_the_form_of_an_output(path):
        return _Occupant.FOREIGN
    has_recorded_size = OUTPUT_BYTES in entry and stored_bytes(path) == entry[OUTPUT_BYTES]
    if has_recorded_size and OUTPUT_CHECKSUM in entry and checksum(path) == entry[OUTPUT_CHECKSUM]:
        return _Occupant.OWN_OUTPUT
    marks = read_marks(path)
    if marks is not None:
        if marks.checksum_fits:
            return _Occupant.OWN_OUTPUT
        # Release 0.1.0 recorded an output's size, but no checksum.
        fits_the_record = OUTPUT_BYTES not in entry or (
            has_recorded_size and OUTPUT_CHECKSUM not in entry
        )
        if fits_the_record and _is_of_an_earlier_release(marks, is_in_manifest=bool(entry)):
            return _Occupant.OWN_OUTPUT
    if isinstance(entry.get(OUTPUT_BYTES), int) and _is_damaged(path, entry, marks):
        return _Occupant.DAMAGED_OUTPUT
    return _Occupant.FOREIGN


def _has_the_form_of_an_output(path: Path) -> bool:
    """Tell whether a path is a plain file, or a Zarr store with no other files, and is no link."""
    if path.is_symlink():
        return False
    if path.suffix == ".zarr":
        return path.is_dir() and has_only_zarr_files(path)
    return path.is_file()


def _is_of_an_earlier_release(marks: WriterMarks, *, is_in_manifest: bool) -> bool:
    """Tell whether a file is an output of release 0.1.0 or 0.2.0, rather than saved by a user.

    ``marks`` has the file's global attributes, and says whether its data are compressed.
    """
    last_line = _LAST_HISTORY_LINE.search(str(marks.attrs.get("history", "")))
    if last_line is None:
        return False
    release = last_line[1]
    if release == "0.1.0":
        # xneon's writer always compresses, and xarray by default does not.
        return is_in_manifest or marks.is_compressed
    # Only a recipe's output has the list of steps.
    return release == "0.2.0" and STEPS_ATTRIBUTE in marks.attrs


def _is_damaged(path: Path, entry: ManifestEntry, marks: WriterMarks | None) -> bool:
    """Tell whether a path holds a damaged copy of the output in ``entry``, not some other file.

    ``marks`` is what was read from within the file, or None if the file cannot be opened.
    """
    size = stored_bytes(path) or 0
    if path.is_dir():
        # A damaged Zarr store has not grown, and still has the attribute that lists the steps. It
        # has two copies of its attributes, and either may be the damaged part.
        copies = [read_bytes(path / name) for name in ROOT_METADATA if (path / name).is_file()]
        return size <= entry[OUTPUT_BYTES] and any(
            STEPS_ATTRIBUTE.encode() in copy for copy in copies
        )
    if size == entry[OUTPUT_BYTES] and entry.get("status") != "done":
        # A run with `verify` has found a changed checksum, and has marked the input as failed.
        return True
    if marks is not None:
        return False  # The file opens, so it was edited or replaced rather than cut short.
    # An output that was cut short still begins with HDF5's signature. Its header states the
    # original size, unless the header itself is cut.
    header = read_bytes(path, _HDF5_HEADER_BYTES)
    if not _HDF5_SIGNATURE.startswith(header[: len(_HDF5_SIGNATURE)]):
        return False
    return (
        len(header) < _HDF5_HEADER_BYTES or abs(entry[OUTPUT_BYTES]).to_bytes(8, "little") in header
    )


class Verification(NamedTuple):
    """The outcome of verifying: the manifest's entries, each input's status, and summary lines."""

    entries: dict[str, ManifestEntry]
    statuses: dict[str, str]
    notes: list[str]


def verify_outputs(folder: Path, progress: bool) -> Verification:
    """Check every output that is done against the manifest's size and checksum.

    A damaged output stays where it is, but its input is recorded as failed, so that the next run
    redoes it. A folder that cannot be written to is checked too, but nothing is recorded there.
    """
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} has no {MANIFEST}, so there is nothing to verify. Reprocess first."
        )
    with ExitStack() as stack:
        scratch = None
        with suppress(CannotWrite):
            scratch = stack.enter_context(claim_folder(folder))
        manifest = Manifest(folder)
        statuses = {name: _status_if_intact(entry) for name, entry in manifest.entries.items()}
        damage = _find_damage(folder, manifest.entries, progress)
        for name, sentence in damage.items():
            statuses[name] = "failed"
            # The status is recorded first, since what the next run will do depends on it.
            manifest.record(name, manifest.entries[name] | {"status": "failed"})
            manifest.entries[name]["error"] = f"{sentence} {_what_next(folder, name, manifest)}"
        if scratch is not None:
            with suppress(RunStopped):
                manifest.save(scratch)
    # Names are left here only if the manifest could not be saved.
    for name in manifest.unsaved:
        manifest.entries[name]["error"] = f"{damage[name]} {_NOT_MARKED}"
    notes = []
    if scratch is None:
        notes.append("xneon cannot write to the folder, so it could not mark anything there.")
    return Verification(manifest.entries, statuses, notes)


def _status_if_intact(entry: ManifestEntry) -> str:
    """Return the status that verifying gives an input if it finds no damage."""
    status: str = entry.get("status", "pending")
    if status != "done":
        return status
    return "verified" if OUTPUT_CHECKSUM in entry else "unverified"


def _find_damage(folder: Path, entries: dict[str, ManifestEntry], progress: bool) -> dict[str, str]:
    """Check each output that is done, and map the input of each damaged output to a message."""
    done = {name: entry for name, entry in entries.items() if entry.get("status") == "done"}
    damage = {}
    with progress_bar(len(done), progress) as bar:
        for name, entry in done.items():
            if fault := _describe_fault(folder, entry):
                damage[name] = f"{folder / entry['output']} is damaged: {fault}."
            bar.update()
    return damage


def _describe_fault(folder: Path, entry: ManifestEntry) -> str | None:
    """Say how an output differs from its entry in the manifest, or return None if it matches."""
    output = folder / entry["output"]
    try:
        if not is_in_place(folder, entry):
            return "its size has changed" if output.exists() else "it is gone"
        differs = OUTPUT_CHECKSUM in entry and checksum(output) != entry[OUTPUT_CHECKSUM]
    except OSError as error:
        return f"it cannot be read ({error.strerror})"
    return "its checksum has changed" if differs else None


def _what_next(folder: Path, name: str, manifest: Manifest) -> str:
    """Say whether the next run redoes an input's damaged output, or the user must move it away."""
    output = folder / manifest.entries[name]["output"]
    if _occupant_of(output, manifest.entries) is _Occupant.FOREIGN:
        return "Someone may have edited or replaced it, so move it away before the next run."
    return "The next run redoes it."
