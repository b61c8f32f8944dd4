"""Gives an output a checksum of its own content, by which it is known without a manifest.

The checksum is a global attribute. A copy keeps it, but it no longer fits once someone has changed
a value or an attribute, or added anything.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from xneon._errors import InputError
from xneon._typing import Array
from xneon.io._netcdf import library, open_file
from xneon.io._output_folder import checksum, stored_files
from xneon.io._write import ROOT_METADATA, flush_to_disk, set_store_attribute

CONTENT_CHECKSUM = "xneon_checksum"
_VALUES_AT_ONCE = 2**18


class Marks(NamedTuple):
    """What a netCDF file or a Zarr store shows of who wrote it."""

    attrs: Mapping[str, Any]
    checksum_fits: bool
    # xarray compresses nothing unless it is asked to, and xneon's writer always does.
    is_compressed: bool


def add_content_checksum(output: Path) -> None:
    """Add the checksum to a finished netCDF file or Zarr store."""
    if output.is_dir():
        set_store_attribute(output, CONTENT_CHECKSUM, _store_checksum(output, _store_attrs(output)))
        return
    with library(), open_file(output, "r+") as file:
        file.setncattr(CONTENT_CHECKSUM, _netcdf_checksum(file))
    flush_to_disk(output)


def read_marks(output: Path) -> Marks | None:
    """Return the marks of a netCDF file or a Zarr store, or None if it cannot be read as one."""
    with suppress(OSError, RuntimeError, ValueError, AttributeError, TypeError, InputError):
        if output.is_dir():
            attrs = _store_attrs(output)
            fits = CONTENT_CHECKSUM in attrs and attrs[CONTENT_CHECKSUM] == _store_checksum(
                output, attrs
            )
            return Marks(attrs, fits, is_compressed=True)
        with library(), open_file(output, "r") as file:
            attrs = dict(file.__dict__)
            fits = CONTENT_CHECKSUM in attrs and str(attrs[CONTENT_CHECKSUM]) == _netcdf_checksum(
                file
            )
            filters = [variable.filters() or {} for variable in file.variables.values()]
            return Marks(attrs, fits, any(each.get("zlib") for each in filters))
    return None


def _store_attrs(store: Path) -> dict[str, Any]:
    return dict(json.loads((store / ".zattrs").read_bytes()))


def _store_checksum(store: Path, attrs: Mapping[str, Any]) -> str:
    with_the_checksum = [store / name for name in ROOT_METADATA]
    files = [file for file in stored_files(store) if file not in with_the_checksum]
    return hashlib.sha256(_encoded(_other_attrs(attrs), checksum(store, files))).hexdigest()


def _netcdf_checksum(file: netCDF4.Dataset) -> str:
    """Hash the values as they are stored, so that no later way of decoding changes the result."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    digest = hashlib.sha256(_encoded(_other_attrs(file.__dict__), sorted(file.groups)))
    for name, variable in sorted(file.variables.items()):
        digest.update(_encoded(name, variable.dimensions, variable.shape, variable.__dict__))
        for block in _blocks(variable):
            if block.dtype.kind in "OU":
                digest.update(_encoded(block))
            else:
                digest.update(block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _blocks(variable: "netCDF4.Variable[Any]") -> Iterator[Array]:
    """Read a variable piece by piece along its longest dimension."""
    if variable.size <= _VALUES_AT_ONCE:
        yield np.asarray(variable[...])
        return
    # The default keeps tens of megabytes of every variable until the file is closed.
    variable.set_var_chunk_cache(size=8 * _VALUES_AT_ONCE)
    length = max(variable.shape)
    before = [slice(None)] * variable.shape.index(length)
    step = max(_VALUES_AT_ONCE * length // int(variable.size), 1)
    for start in range(0, length, step):
        yield np.asarray(variable[(*before, slice(start, start + step))])


def _other_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key != CONTENT_CHECKSUM}


def _encoded(*parts: object) -> bytes:
    return json.dumps(parts, sort_keys=True, default=lambda array: array.tolist()).encode()
