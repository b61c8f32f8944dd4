"""Writes a Zarr store block by block."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import xarray as xr
from xarray.backends import ZarrStore

from xneon._internals import stored_but_for_chunks
from xneon.io._backends import with_replaced
from xneon.io._output_folder import stored_files
from xneon.io.write._atomic import flush_to_disk
from xneon.io.write._storable import Targets, encodings_of, storable, stored_chunks
from xneon.meaning._axes import holds_times

# Each chunk is a file.
_STORED_CHUNK = 2**18
# Unlike the third, it specifies text and consolidated metadata.
_ZARR_FORMAT: Final = 2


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
    yield stored_but_for_chunks(ds, store, encodings_of(ds, _packed))
    zarr.consolidate_metadata(path, zarr_format=_ZARR_FORMAT)
    for file in stored_files(path):
        flush_to_disk(file)


def _packed(variable: xr.Variable) -> dict[str, Any]:
    return {"chunks": stored_chunks(variable, _STORED_CHUNK)}
