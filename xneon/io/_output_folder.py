"""Reads the manifest of a folder that `reprocess` has written, and says which outputs are whole."""

import codecs
import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xneon._errors import InputError, first_few, warn
from xneon._user_files import read_bytes
from xneon.io._archive import is_hidden

MANIFEST = "manifest.json"
MANIFEST_FORMAT = 1
_MANIFEST_START = b'{"xneon_manifest"'
SHARES = ("missing", "flagged")
# The fields that describe the output which xneon last wrote for an input.
SIZE, CHECKSUM = "output_bytes", "output_sha256"
Entry = dict[str, Any]
_KINDS = {
    "output": str,
    "status": str,
    "warnings": list,
    "left_out": list,
    "files_read": list,
    "unused_options": list,
    "start": str,
    "end": str,
}


def read_manifest(path: Path) -> dict[str, Entry] | None:
    """The entries, or None if the file is damaged."""
    if not path.exists():
        return {}
    data = read_bytes(path)
    try:
        content = json.loads(data)
    except ValueError:
        if _begins_as_a_manifest(data):
            return None
        content = None
    except RecursionError:
        raise _altered(path, "is nested too deeply") from None
    if not isinstance(content, dict) or "xneon_manifest" not in content:
        raise InputError(f"{path} is another program's. Move it, or choose another output folder.")
    if content["xneon_manifest"] != MANIFEST_FORMAT:
        raise InputError(
            f"{path} has the format {content['xneon_manifest']!r}, from a later xneon. Upgrade "
            "xneon, or choose another output folder."
        )
    entries = content.get("inputs")
    if not isinstance(entries, dict) or not all(isinstance(e, dict) for e in entries.values()):
        return None
    for name, entry in entries.items():
        for key, kind in _KINDS.items():
            value = entry.get(key, kind())
            texts = value if isinstance(value, list) else [value]
            if (
                not isinstance(value, kind)
                or not all(isinstance(t, str) for t in texts)
                or "\0" in value
            ):
                raise _altered(path, f"has {value!r:.40} as the {key} of {name!r}")
        if not _are_shares(entry.get("shares", {})):
            raise _altered(path, f"has shares of {name!r} that are no numbers")
    return entries


def _begins_as_a_manifest(data: bytes) -> bool:
    """A manifest that was cut short, or zeroed by a power cut, still does."""
    start = re.sub(rb"[\s\0]", b"", data).removeprefix(codecs.BOM_UTF8)
    return start.startswith(_MANIFEST_START) or _MANIFEST_START.startswith(start)


def _are_shares(by_result: object) -> bool:
    return isinstance(by_result, dict) and all(
        isinstance(own, dict) and all(isinstance(own.get(key), int | float) for key in SHARES)
        for own in by_result.values()
    )


def _altered(path: Path, how: str) -> InputError:
    return InputError(
        f"{path} {how}, so it has been edited. Restore it, or remove it to redo every input."
    )


def stored_files(output: Path) -> list[Path]:
    """A file, or all the files of a store, in one order on every system."""
    if not output.is_dir():
        return [output]
    # A file browser leaves its own hidden files beside Zarr's.
    own = (
        file for file in output.rglob("*") if file.name.startswith(".z") or not is_hidden(file.name)
    )
    return sorted((file for file in own if file.is_file()), key=Path.as_posix)


def stored_bytes(output: Path) -> int | None:
    return sum(file.stat().st_size for file in stored_files(output)) if output.exists() else None


def checksum(output: Path, files: Sequence[Path] | None = None) -> str:
    """A file's SHA-256. For a store, that of what `sha256sum` prints for its files, in order."""

    def of(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    if not output.is_dir():
        return of(output)
    files = stored_files(output) if files is None else files
    lines = (f"{of(file)}  {file.relative_to(output).as_posix()}\n" for file in files)
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def is_in_place(folder: Path, entry: Entry) -> bool:
    """Whether an entry's output is there, with the size that it was written with."""
    name = entry.get("output", "")
    return name == Path(name).name != "" and stored_bytes(folder / name) == entry.get(SIZE, -1)


def done_outputs(folder: Path) -> dict[Path, str] | None:
    """The outputs to trust, each with its input's name. None for a folder of any other files."""
    path = folder / MANIFEST
    if not path.is_file() or b"xneon_manif" not in read_bytes(path):
        return None
    if (entries := read_manifest(path)) is None:
        raise InputError(f"{path} is damaged, so no output is known to be whole. Reprocess again.")
    done, others = {}, []
    for name, entry in entries.items():
        status = entry.get("status", "pending")
        if status == "done" and is_in_place(folder, entry):
            done[folder / entry["output"]] = name
        else:
            others.append(f"{name} ({'changed or gone' if status == 'done' else status})")
    listed = first_few(others) or "it lists none"
    if not done:
        raise InputError(f"No input is done in {folder}: {listed}. Reprocess again.")
    if others:
        warn(f"{folder} is opened without {listed}. {MANIFEST} has the causes. Reprocess again.")
    return done
