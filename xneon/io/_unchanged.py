"""Makes lazy reads through xarray's backends fail once their file or store has changed.

Zarr would give the new values under the old attributes, and NaN for a chunk that is gone.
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
_DESCRIBING = ("", ".zarray", ".zattrs", "zarr.json")


def _changed(path: Path) -> InputError:
    return InputError(f"{path} has changed, or is gone, since it was opened. Open it again.")


def _state_if_there(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return file_state(path)
    return None


def while_unchanged(ds: xr.Dataset, path: Path, state: tuple[int, int]) -> dict[Any, xr.Variable]:
    """Return a Dataset's unread variables, which now check that their file has this state."""
    return {
        name: xr.Variable(v.dims, _Checked(v, path, state).as_data(), v.attrs, v.encoding)
        for name, v in ds.variables.items()
        if is_unread(v)
    }


class _Checked(ReadLater):
    def __init__(self, variable: xr.Variable, path: Path, state: tuple[int, int]) -> None:
        self._variable, self._path, self._state = variable, path, state
        self.shape, self.dtype = variable.shape, variable.dtype

    def read(self, key: tuple[Any, ...]) -> Array:
        try:
            return np.asarray(self._variable[key].values)
        finally:
            # Afterwards, so that it also explains an error, and sees a change during the read.
            if _state_if_there(self._path) != self._state:
                raise _changed(self._path)


class _ArrayState(NamedTuple):
    """Every task carries this, so it has one time for all the chunks rather than one for each."""

    described: list[tuple[int, int] | None]
    last_change: int


class UnchangedStore(WrapperStore[LocalStore]):
    """A store in a folder, whose arrays can be read only as long as they stay as they are now.

    Each array is checked apart, so results can still be added to the store that they come from.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(LocalStore(folder, read_only=True))
        self._folder = folder
        self.arrays = {
            array.name: _ArrayState(_described(array), _last_change([array, *array.rglob("*")]))
            for array in folder.iterdir()
            if array.is_dir()
        }

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await super().get(key, prototype, byte_range)
        finally:
            self._check(key)

    def _check(self, key: str) -> None:
        name, *inner = key.split("/")
        if name not in self.arrays:
            return
        array, then = self._folder / name, self.arrays[name]
        # A chunk that has been removed shows in the time of the folder that held it.
        chunk_and_folders = [array.joinpath(*inner[: n + 1]) for n in range(len(inner))]
        if _described(array) != then.described or (
            _last_change(chunk_and_folders) > then.last_change
        ):
            raise _changed(self._folder)


def _described(array: Path) -> list[tuple[int, int] | None]:
    return [_state_if_there(array / name) for name in _DESCRIBING]


def _last_change(paths: Iterable[Path]) -> int:
    states = filter(None, map(_state_if_there, paths))
    return max((time for _, time in states), default=0)
