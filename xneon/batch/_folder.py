"""Gives one run at a time the use of an output folder."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from xneon._errors import InputError
from xneon.io._output_folder import MANIFEST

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
