"""Keep Numba's machine code where only this user can write.

Numba's own ``cache=True`` writes beside the source, or wherever its global settings say. Loading
from there would run whatever another user had left, so the cache gets a folder of its own.

This is the only module that uses private names of Numba.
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
# Beside a function's own file, these decide what its machine code is.
_COMPILER_FILES = (__file__, Path(__file__).with_name("_jit.py"))


def use_private_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Make ``compiled``, which is Numba's wrapper of ``function``, cache in a private folder.

    Any fault of the cache, or a change in Numba's private names, only costs a compilation.
    """
    with contextlib.suppress(Exception):
        folder = _cache_folder(function)
        if folder is not None:
            compiled._cache = _make_cache(function, folder)


def _cache_folder(function: Callable[..., Any]) -> Path | None:
    """Make and return the folder that caches a function's machine code.

    The folder is named by a hash of the source files and of the installed versions. Return None if
    other users could tamper with it, or if the user's cache directory is not an absolute path.
    """
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    files = (inspect.getfile(function), *_COMPILER_FILES)
    sources = b"".join(Path(file).read_bytes() for file in files)
    key = hashlib.blake2b(repr(versions).encode() + sources, digest_size=12).hexdigest()
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if not base.is_absolute():
        return None
    for folder in (base, base / "xneon", base / "xneon" / key):
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_safe_from_others(folder.resolve(), private=folder != base):
            return None
    return folder.resolve()


def _is_safe_from_others(folder: Path, *, private: bool) -> bool:
    """Tell whether no other user can replace the folder or, if ``private``, add files to it.

    On Windows, permissions are not checked: a folder counts as safe if it is in the home folder.
    """
    if sys.platform == "win32":
        return folder.is_relative_to(Path.home())
    for path in (folder, *folder.parents):
        status = path.stat()
        # In a sticky folder such as /tmp, others cannot rename what is ours.
        is_sticky = bool(status.st_mode & stat.S_ISVTX)
        must_be_private = private and path == folder
        others_can_write = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
        if others_can_write and (must_be_private or not is_sticky):
            return False
        if status.st_uid not in (0, os.getuid()):  # 0 is root.
            return False
    return True


def _make_cache(function: Callable[..., Any], folder: Path) -> Any:
    """Make the object through which Numba loads and saves a function's machine code in a folder."""
    # This module is private to Numba. It is imported here, since the caller catches any error.
    from numba.core import caching

    class Locator:
        """Numba's guide to where the cache is. Numba prescribes the names of the methods."""

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return folder.name

        def ensure_cache_path(self) -> None:
            """Do nothing, since the folder has been made and checked already."""

    class Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
        """Numba's storage of compiled functions, with our folder in place of its own search."""

        def __init__(self, function: Callable[..., Any]) -> None:
            self._locator = Locator()
            self._filename_base = function.__name__

    class Cache(caching.FunctionCache):  # type: ignore[misc]
        """Numba's cache of one function, made to survive damaged files and parallel writers."""

        _impl_class = Storage

        def load_overload(self, signature: Any, context: Any) -> Any:
            """Load the code for a signature, or return None. Damaged files are deleted."""
            with contextlib.suppress(Exception):
                return super().load_overload(signature, context)
            with contextlib.suppress(Exception), self._lock():
                self._delete_files()
            return None

        def save_overload(self, signature: Any, result: Any) -> None:
            """Save the code for a signature, if that is possible."""
            with contextlib.suppress(Exception), self._lock():
                super().save_overload(signature, result)

        def _lock(self) -> filelock.BaseFileLock:
            """Return the lock that stops two writers from using one file for two signatures."""
            return filelock.FileLock(folder / "lock", timeout=_LOCK_SECONDS, mode=0o600)

        def _delete_files(self) -> None:
            """Delete all of this function's files in the cache."""
            for damaged in folder.glob(f"{function.__name__}.*"):
                damaged.unlink()

    return Cache(function)
