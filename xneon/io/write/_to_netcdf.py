"""Writes compressed CF netCDF block by block, one thread at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends import NetCDF4DataStore

from xneon._internals import is_unread, name_of, stored_but_for_chunks
from xneon._typing import Array
from xneon.io.netcdf._library import library, open_file
from xneon.io.write._atomic import flush_to_disk
from xneon.io.write._storable import (
    Targets,
    encodings_of,
    storable,
    store_all,
    stored_chunks,
)

_NETCDF_CHUNK = 2**16


class _NetcdfTarget:
    def __init__(self, variable: "netCDF4.Variable[Any]") -> None:
        self._variable = variable
        variable.set_auto_maskandscale(False)
        # The default keeps tens of megabytes of every variable until the file is closed.
        variable.set_var_chunk_cache(size=4 * 8 * _NETCDF_CHUNK)

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        with library():
            self._variable[region or ...] = block


@contextmanager
def netcdf_targets(ds: xr.Dataset, path: Path) -> Iterator[Targets]:
    """Create a file with all that is in memory. The caller stores each lazy array in its target."""
    ds = storable(ds)
    # What is still in a file is read first, since reading needs the lock that is held below.
    for variable in ds.variables.values():
        if is_unread(variable):
            variable.load()
    encodings = encodings_of(ds, _netcdf_encoding)
    with library():
        file = open_file(path, "w")
    try:
        with library():
            left = stored_but_for_chunks(
                ds, NetCDF4DataStore(file, mode="w", lock=False), encodings
            )
            targets: Targets = [
                (array, _NetcdfTarget(file[name_of(target)])) for array, target in left
            ]
        yield targets
    except BaseException:
        with library(), suppress(RuntimeError, OSError):
            file.close()
        raise
    with library():
        file.close()
    flush_to_disk(path)


def write_netcdf(ds: xr.Dataset, path: Path) -> None:
    with netcdf_targets(ds, path) as targets:
        store_all(targets, "threads")


def _netcdf_encoding(variable: xr.Variable) -> dict[str, Any]:
    sizes = stored_chunks(variable, _NETCDF_CHUNK)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": sizes}
