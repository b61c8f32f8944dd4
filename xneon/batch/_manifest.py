"""The record, in an output folder, of what became of each input."""

import json
import time
from contextlib import suppress
from pathlib import Path

from xneon._errors import InputError
from xneon._version import __version__
from xneon._warn import warn
from xneon.io._output_folder import (
    CHECKSUM,
    MANIFEST,
    MANIFEST_FORMAT,
    SIZE,
    Entry,
    is_in_place,
    read_manifest,
)
from xneon.io.write._atomic import flush_to_disk, put_in_place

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
