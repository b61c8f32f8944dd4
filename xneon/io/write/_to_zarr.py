"""Writes a Zarr store block by block."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import xarray as xr
from xarray.backends import ZarrStore

from xneon._internals import stored_but_for_chunks
from xneon.io._archive import is_litter
from xneon.io._backends import with_replaced
from xneon.io._output_folder import stored_files
from xneon.io.write._atomic import flush_to_disk
from xneon.io.write._storable import Targets, encodings_of, storable, stored_chunks
from xneon.timeaxis._dimensions import holds_times

# Each chunk is a file.
_ZARR_CHUNK = 2**18
# Unlike the third, it specifies text and consolidated metadata.
_ZARR_FORMAT: Final = 2
# The files that hold a store's own attributes.
ROOT_METADATA = (".zattrs", ".zmetadata")
_STORED_FILE = re.compile(r"\.z(attrs|group|metadata)|[^/]+/(\.z(array|attrs)|\d+(\.\d+)*)")


@contextmanager
def zarr_targets(ds: xr.Dataset, path: Path) -> Iterator[Targets]:
    """As `netcdf_targets`. Blocks may share a stored chunk, so only one thread may write."""
    import zarr

    ds = storable(ds)
    # Text of a fixed width needs no codec of Python's own.
    texts = {
        n: v.astype(str)
        for n, v in ds.variables.items()
        if v.dtype == object and not holds_times(v)
    }
    ds = with_replaced(ds, texts)
    store = ZarrStore.open_group(
        path, mode="w-", consolidated=False, zarr_format=_ZARR_FORMAT, safe_chunks=False
    )
    yield stored_but_for_chunks(ds, store, encodings_of(ds, _zarr_encoding))
    zarr.consolidate_metadata(path, zarr_format=_ZARR_FORMAT)
    for file in stored_files(path):
        flush_to_disk(file)


def set_store_attribute(store: Path, key: str, value: str) -> None:
    """Add a global attribute to a finished store."""
    import zarr

    group = zarr.open_group(store, mode="r+", zarr_format=_ZARR_FORMAT, use_consolidated=False)
    group.attrs[key] = value
    zarr.consolidate_metadata(store, zarr_format=_ZARR_FORMAT)
    for name in ROOT_METADATA:
        flush_to_disk(store / name)


def has_only_zarrs_files(store: Path) -> bool:
    """Tell whether a folder holds nothing but what this writer, or a file browser, puts there."""
    for path in store.rglob("*"):
        name = path.relative_to(store).as_posix()
        if path.is_symlink():
            return False
        if path.is_dir():
            if path.parent != store:
                return False
        elif not (_STORED_FILE.fullmatch(name) or is_litter(path.name)):
            return False
    return True


def _zarr_encoding(variable: xr.Variable) -> dict[str, Any]:
    return {"chunks": stored_chunks(variable, _ZARR_CHUNK)}
