"""Replaces a file all at once, so that a failure leaves the old one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xneon._errors import InputError

PARTIAL = ".partial"


def partial_name(path: Path) -> Path:
    """A hidden name beside `path` that nobody else uses."""
    return path.with_name(f".{path.name[:60]}.{uuid.uuid4().hex[:12]}{PARTIAL}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if no error occurs."""
    target = path.resolve()
    temporary = partial_name(target)
    with writing(temporary, path):
        yield temporary
        with suppress(FileNotFoundError):
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)


@contextmanager
def writing(temporary: Path, path: Path) -> Iterator[None]:
    """Removes `temporary` after an error, and names the cause if the disk is at fault."""
    try:
        yield
    except BaseException as error:
        cause = _disk_fault(temporary, error)
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            # The netCDF library may hold a failed file open, and its space with it.
            os.truncate(temporary, 0)
            temporary.unlink()
        if cause:
            raise InputError(
                f"Cannot write {path}: {cause}. Make room or choose another place; "
                "any earlier file there is unchanged."
            ) from error
        raise


def put_in_place(temporary: Path, path: Path) -> None:
    """A store cannot replace another at once, so for a moment there is none."""
    if not (temporary.is_dir() and path.exists()):
        temporary.replace(path)
        return
    earlier = path.replace(partial_name(temporary))
    try:
        temporary.replace(path)
    except OSError:
        earlier.replace(path)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def flush_to_disk(path: Path) -> None:
    """Without this, a power cut after a rename can leave an empty file under the final name."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _disk_fault(temporary: Path, error: BaseException) -> str | None:
    if not isinstance(error, OSError | RuntimeError):
        return None
    # The netCDF library reports a full disk as "HDF error" or "Permission denied", so ask again.
    try:
        with (temporary / PARTIAL if temporary.is_dir() else temporary).open("ab") as file:
            file.write(bytes(2**22))
    except OSError as fault:
        return fault.strerror
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return str(error) if str(error).startswith("NetCDF") else None
