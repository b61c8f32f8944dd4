"""Make lazy reads through xarray's backends fail once their file or store has changed.

Otherwise Zarr would give the new values under the old attributes, and NaN for a chunk that is gone.
A change is seen from the sizes and times of the files. This module imports zarr, so it is itself
imported only when it is needed.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from zarr.storage import LocalStore, WrapperStore

from xneon._errors import InputError
from xneon._internals import ReadLater, is_unread
from xneon._typing import Array
from xneon.io._netcdf import file_state

# An array's own folder, and the files that describe it in Zarr's formats 2 and 3.
_METADATA_NAMES = ("", ".zarray", ".zattrs", "zarr.json")


def guarded_variables(ds: xr.Dataset, path: Path, state: tuple[int, int]) -> dict[Any, xr.Variable]:
    """Return a Dataset's lazy variables, wrapped so that a read fails if their file has changed.

    ``state`` is the file's size and modification time when it was opened.
    """
    guarded = {}
    for name, variable in ds.variables.items():
        if is_unread(variable):
            data = _GuardedVariable(variable, path, state).as_data()
            guarded[name] = xr.Variable(variable.dims, data, variable.attrs, variable.encoding)
    return guarded


class _GuardedVariable(ReadLater):
    """A lazy variable that can be read only while its file keeps its size and modification time."""

    def __init__(self, variable: xr.Variable, path: Path, state: tuple[int, int]) -> None:
        self._variable = variable
        self._path = path
        self._state = state
        self.shape = variable.shape
        self.dtype = variable.dtype

    def read(self, key: tuple[Any, ...]) -> Array:
        """Read the values at a key, and refuse if the file has changed."""
        try:
            return np.asarray(self._variable[key].values)
        finally:
            # Checking afterwards also explains a failed read, and sees a change during the read.
            if _state_if_there(self._path) != self._state:
                raise _changed_error(self._path)


class _ArrayState(NamedTuple):
    """The evidence of whether one array in a Zarr store has changed.

    ``metadata`` has the size and modification time of the array's folder and of each metadata file.
    ``last_change`` is the latest modification time of any of its files. Every dask task carries
    this object, so it holds one time for all the chunks rather than a time for each.
    """

    metadata: list[tuple[int, int] | None]
    last_change: int


class UnchangedStore(WrapperStore[LocalStore]):
    """A Zarr store in a folder, whose arrays can be read only while they stay as when opened.

    Each array is checked separately, so results can still be added to the store of their inputs.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(LocalStore(folder, read_only=True))
        self._folder = folder
        self.array_states = {
            array.name: _ArrayState(
                _metadata_states(array), _last_change([array, *array.rglob("*")])
            )
            for array in folder.iterdir()
            if array.is_dir()
        }

    def with_read_only(self, read_only: bool = False) -> Self:
        """Return this store itself, which is always read-only."""
        return self

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Read a chunk or a metadata file as zarr asks, and refuse if its array has changed."""
        try:
            return await super().get(key, prototype, byte_range)
        finally:
            self._check_unchanged(key)

    def _check_unchanged(self, key: str) -> None:
        """Refuse a key such as ``"TA/c/0"`` if its file, or its array's metadata, has changed."""
        name, *inner = key.split("/")
        if name not in self.array_states:
            return
        array_folder = self._folder / name
        at_opening = self.array_states[name]
        # A chunk that has been removed shows in the time of the folder that held it.
        chunk_and_folders = [
            array_folder.joinpath(*inner[: depth + 1]) for depth in range(len(inner))
        ]
        if (
            _metadata_states(array_folder) != at_opening.metadata
            or _last_change(chunk_and_folders) > at_opening.last_change
        ):
            raise _changed_error(self._folder)


def _metadata_states(array_folder: Path) -> list[tuple[int, int] | None]:
    """Return the size and modification time of a Zarr array's folder and its metadata files."""
    return [_state_if_there(array_folder / name) for name in _METADATA_NAMES]


def _last_change(paths: Iterable[Path]) -> int:
    """Return the latest modification time among the paths that exist, in nanoseconds, or 0."""
    states = filter(None, map(_state_if_there, paths))
    return max((time for _, time in states), default=0)


def _state_if_there(path: Path) -> tuple[int, int] | None:
    """Return a file's size and modification time, or None if it cannot be found."""
    with suppress(OSError):
        return file_state(path)
    return None


def _changed_error(path: Path) -> InputError:
    """Make the error for a file or store that is no longer as it was when it was opened."""
    return InputError(f"{path} has changed, or is gone, since it was opened. Open it again.")
