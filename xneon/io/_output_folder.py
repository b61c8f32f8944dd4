"""Read the manifest of a folder that ``reprocess`` has written, and say which outputs are whole.

The manifest is a JSON file with an entry for each input. ``batch`` writes it. Reading it is here,
because ``open_dataset`` takes such a folder too.
"""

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

# What the manifest records of one input.
ManifestEntry = dict[str, Any]
# The fields of an entry that describe the output which xneon last wrote for the input.
OUTPUT_BYTES = "output_bytes"
OUTPUT_CHECKSUM = "output_sha256"
# For each result, an entry's "shares" holds the fraction of values that are missing, and flagged.
FRACTION_KEYS = ("missing", "flagged")
# The fields of an entry that hold a text, or a list of texts.
_TEXT_FIELD_TYPES = {
    "output": str,
    "status": str,
    "warnings": list,
    "left_out": list,
    "files_read": list,
    "unused_options": list,
    "start": str,
    "end": str,
}


def done_outputs(folder: Path) -> dict[Path, str] | None:
    """Return the finished outputs in a folder of ``reprocess``, each with the name of its input.

    A warning names the inputs that are not done, or whose output has changed size or is gone. It is
    an error if no input is done. Return None for a folder that has no manifest of xneon's.
    """
    path = folder / MANIFEST
    # Only the start of the key "xneon_manifest" is sought, to recognise a file that is cut short.
    if not path.is_file() or b"xneon_manif" not in read_bytes(path):
        return None
    entries = read_manifest(path)
    if entries is None:
        raise InputError(f"{path} is damaged, so no output is known to be whole. Reprocess again.")
    done = {}
    not_done = []
    for name, entry in entries.items():
        status = entry.get("status", "pending")
        if status != "done":
            not_done.append(f"{name} ({status})")
        elif is_in_place(folder, entry):
            done[folder / entry["output"]] = name
        else:
            not_done.append(f"{name} (changed or gone)")
    listed = first_few(not_done) or "it lists none"
    if not done:
        raise InputError(f"No input is done in {folder}: {listed}. Reprocess again.")
    if not_done:
        warn(f"{folder} is opened without {listed}. {MANIFEST} has the causes. Reprocess again.")
    return done


def read_manifest(path: Path) -> dict[str, ManifestEntry] | None:
    """Return a manifest's entries by the name of their input, or None if the file is damaged.

    A file that does not exist has no entries. A file is refused if it is another program's, is from
    a later xneon, or has been edited into nonsense.
    """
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
        raise _edited_error(path, "is nested too deeply") from None
    if not isinstance(content, dict) or "xneon_manifest" not in content:
        raise InputError(f"{path} is another program's. Move it, or choose another output folder.")
    if content["xneon_manifest"] != MANIFEST_FORMAT:
        raise InputError(
            f"{path} has the format {content['xneon_manifest']!r}, from a later xneon. Upgrade "
            "xneon, or choose another output folder."
        )
    entries = content.get("inputs")
    if not isinstance(entries, dict):
        return None
    if not all(isinstance(entry, dict) for entry in entries.values()):
        return None
    for name, entry in entries.items():
        _check_entry(path, name, entry)
    return entries


def _begins_as_a_manifest(data: bytes) -> bool:
    """Tell whether bytes that are no JSON may be a manifest, cut short or zeroed by a power cut."""
    start = re.sub(rb"[\s\0]", b"", data).removeprefix(codecs.BOM_UTF8)
    return start.startswith(_MANIFEST_START) or _MANIFEST_START.startswith(start)


def _check_entry(path: Path, name: str, entry: ManifestEntry) -> None:
    """Refuse the entry for the input ``name`` if a field has a type that xneon never writes."""
    for key, field_type in _TEXT_FIELD_TYPES.items():
        value = entry.get(key, field_type())
        texts = value if isinstance(value, list) else [value]
        is_text = isinstance(value, field_type) and all(isinstance(text, str) for text in texts)
        if not is_text or "\0" in value:
            raise _edited_error(path, f"has {value!r:.40} as the {key} of {name!r}")
    if not _are_valid_fractions(entry.get("shares", {})):
        raise _edited_error(path, f"has shares of {name!r} that are no numbers")


def _are_valid_fractions(by_result: object) -> bool:
    """Tell whether each result has numbers for its fractions of missing and of flagged values."""
    return isinstance(by_result, dict) and all(
        isinstance(fractions, dict)
        and all(isinstance(fractions.get(key), int | float) for key in FRACTION_KEYS)
        for fractions in by_result.values()
    )


def _edited_error(path: Path, evidence: str) -> InputError:
    """Make the error for a manifest that someone has edited. ``evidence`` follows its path."""
    return InputError(
        f"{path} {evidence}, so it has been edited. Restore it, or remove it to redo every input."
    )


# The outputs on disk


def is_in_place(folder: Path, entry: ManifestEntry) -> bool:
    """Tell whether the output of a manifest's entry is in the folder, with its recorded size."""
    name: str = entry.get("output", "")
    is_plain_name = name != "" and name == Path(name).name
    size: int = entry.get(OUTPUT_BYTES, -1)
    return is_plain_name and stored_bytes(folder / name) == size


def stored_files(output: Path) -> list[Path]:
    """List a Zarr store's files in the same order on every system. A plain file lists itself."""
    if not output.is_dir():
        return [output]
    # A file browser leaves its own hidden files beside Zarr's.
    files = [
        path
        for path in output.rglob("*")
        if (path.name.startswith(".z") or not is_hidden(path.name)) and path.is_file()
    ]
    return sorted(files, key=Path.as_posix)


def stored_bytes(output: Path) -> int | None:
    """Return the size in bytes of a file or a Zarr store, or None if it does not exist."""
    return sum(file.stat().st_size for file in stored_files(output)) if output.exists() else None


def checksum(output: Path, files: Sequence[Path] | None = None) -> str:
    """Return the SHA-256 of a file, or of a Zarr store.

    For a store, the text that ``sha256sum`` would print for its files is hashed. ``files`` chooses
    among those files, and by default all count.
    """
    if not output.is_dir():
        return _file_sha256(output)
    if files is None:
        files = stored_files(output)
    lines = (f"{_file_sha256(file)}  {file.relative_to(output).as_posix()}\n" for file in files)
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def _file_sha256(path: Path) -> str:
    """Return the SHA-256 of a file's bytes, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
