"""Replaces a file all at once, so that a failure leaves the old one whole."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xneon._errors import InputError

PARTIAL = ".partial"
_PAUSES = (0.05, 0.15, 0.3, 0.5)


def partial_name(path: Path) -> Path:
    """A hidden name beside `path` that nobody else uses."""
    # In ASCII, since the netCDF library on Windows would give any other name to another file.
    stem = path.name[:60].encode("ascii", "ignore").decode()
    return path.with_name(f".{stem}.{uuid.uuid4().hex[:12]}{PARTIAL}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if no error occurs."""
    target = path.resolve()
    temporary = partial_name(target)
    with writing(temporary, path):
        yield temporary
        with suppress(FileNotFoundError):
            temporary.chmod(target.stat().st_mode)
        put_in_place(temporary, target)


@contextmanager
def writing(temporary: Path, path: Path) -> Iterator[None]:
    """Removes `temporary` after an error, and names the cause if the disk is at fault."""
    try:
        yield
    except BaseException as error:
        cause = _disk_fault(temporary, error)
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.chmod(0o600)  # Windows deletes no read-only file.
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
    try:
        if not (temporary.is_dir() and path.exists()):
            _rename(temporary, path)
            return
        _rename(path, earlier := partial_name(temporary))
        try:
            _rename(temporary, path)
        except OSError:
            _rename(earlier, path)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
    except PermissionError as error:
        raise InputError(
            f"Cannot replace {path}: it is open in another program, such as Excel or a notebook, "
            "or it is read-only. Close it there and run again, or choose another name; it is "
            "unchanged."
        ) from error


def _rename(old: Path, new: Path) -> None:
    """Windows renames no open file, and virus scanners open each new one for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(pause)
    old.replace(new)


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
