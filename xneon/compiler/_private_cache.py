"""Keeps Numba's machine code where only this user can write.

Numba's own ``cache=True`` writes beside the source, or wherever its global settings say. Loading
from there would run whatever another user had left, so the cache gets a folder of its own.
"""

import contextlib
import hashlib
import inspect
import os
import stat
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np

_LOCK_SECONDS = 30
# What else decides the machine code.
_OWN = (__file__, Path(__file__).with_name("_jit.py"))


def keep_privately(compiled: Any, function: Callable[..., Any]) -> None:
    """Any fault of the cache, or a change in Numba's private names, only costs a compilation."""
    with contextlib.suppress(Exception):
        if (folder := _cache_folder(function)) is not None:
            compiled._cache = _private_cache(function, folder)


def _cache_folder(function: Callable[..., Any]) -> Path | None:
    """A folder for this source text and these versions, unless others could tamper with it."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    sources = b"".join(Path(name).read_bytes() for name in (inspect.getfile(function), *_OWN))
    key = hashlib.blake2b(repr(versions).encode() + sources, digest_size=12).hexdigest()
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if not base.is_absolute():
        return None
    for folder in (base, base / "xneon", base / "xneon" / key):
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_guarded(folder.resolve(), private=folder != base):
            return None
    return folder.resolve()


def _is_guarded(folder: Path, *, private: bool) -> bool:
    """Whether no other user can replace the folder or, if ``private``, add files to it."""
    if sys.platform == "win32":
        return folder.is_relative_to(Path.home())
    for path in (folder, *folder.parents):
        status = path.stat()
        # In a sticky folder such as /tmp, others cannot rename what is ours.
        sticky = status.st_mode & stat.S_ISVTX and not (private and path == folder)
        shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not sticky
        if shared or status.st_uid not in (0, os.getuid()):
            return False
    return True


def _private_cache(function: Callable[..., Any], folder: Path) -> Any:
    from numba.core import caching

    class Locator:
        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return folder.name

        def ensure_cache_path(self) -> None:
            """It was made, and checked, before."""

    class Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
        def __init__(self, function: Callable[..., Any]) -> None:
            self._locator, self._filename_base = Locator(), function.__name__

    class Cache(caching.FunctionCache):  # type: ignore[misc]
        _impl_class = Storage

        def load_overload(self, signature: Any, context: Any) -> Any:
            with contextlib.suppress(Exception):
                return super().load_overload(signature, context)
            with contextlib.suppress(Exception), self._lock():
                self._forget()
            return None

        def save_overload(self, signature: Any, result: Any) -> None:
            with contextlib.suppress(Exception), self._lock():
                super().save_overload(signature, result)

        def _lock(self) -> filelock.BaseFileLock:
            # Two writers would give one file name to two signatures.
            return filelock.FileLock(folder / "lock", timeout=_LOCK_SECONDS, mode=0o600)

        def _forget(self) -> None:
            for damaged in folder.glob(f"{function.__name__}.*"):
                damaged.unlink()

    return Cache(function)
