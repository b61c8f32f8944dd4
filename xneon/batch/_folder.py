"""Gives one run at a time the use of an output folder."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from xneon._errors import InputError

_LOCK = ".xneon.lock"
_SCRATCH = ".xneon-partial"


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Lock the folder, clear what a killed run left, and give a place for unfinished files.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    lock = filelock.FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another output folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another output folder."
        ) from error
    try:
        shutil.rmtree(folder / _SCRATCH, ignore_errors=True)
        # A folder of its own, which the tasks of a killed run on a shared cluster cannot reach.
        scratch = folder / _SCRATCH / uuid.uuid4().hex[:12]
        scratch.mkdir(parents=True)
        yield scratch
    finally:
        shutil.rmtree(folder / _SCRATCH, ignore_errors=True)
        lock.release()
