"""Give an output a checksum of its own content, by which it is known without a manifest.

The checksum is a global attribute. A copy keeps it, but it no longer fits once someone has changed
a value or an attribute, or added anything. Stored files carry these checksums, so what goes into
one must never change.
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
from xneon.io._netcdf import netcdf_lock, open_netcdf_file
from xneon.io._output_folder import checksum, stored_files
from xneon.io._write import ROOT_METADATA, flush_to_disk, set_store_attribute

_CHECKSUM_ATTR = "xneon_checksum"
_VALUES_AT_ONCE = 2**18


class WriterMarks(NamedTuple):
    """The evidence in a netCDF file or a Zarr store of whether xneon wrote it."""

    # The global attributes.
    attrs: Mapping[str, Any]
    # The file has xneon's checksum attribute, and the checksum still matches the content.
    checksum_fits: bool
    # xarray compresses nothing unless it is asked to, and xneon's writer always does.
    is_compressed: bool


def add_content_checksum(output: Path) -> None:
    """Store a checksum of a finished netCDF file's or Zarr store's content in its attributes."""
    if output.is_dir():
        set_store_attribute(output, _CHECKSUM_ATTR, _store_checksum(output, _store_attrs(output)))
        return
    with netcdf_lock(), open_netcdf_file(output, "r+") as file:
        file.setncattr(_CHECKSUM_ATTR, _netcdf_checksum(file))
    flush_to_disk(output)


def read_marks(output: Path) -> WriterMarks | None:
    """Read the evidence of whether xneon wrote a netCDF file or a Zarr store.

    Return None if ``output`` cannot be read as either.
    """
    with suppress(OSError, RuntimeError, ValueError, AttributeError, TypeError, InputError):
        return _store_marks(output) if output.is_dir() else _netcdf_marks(output)
    return None


def _store_marks(store: Path) -> WriterMarks:
    """Read the evidence of who wrote a Zarr store. Any store counts as compressed."""
    attrs = _store_attrs(store)
    fits = _CHECKSUM_ATTR in attrs and attrs[_CHECKSUM_ATTR] == _store_checksum(store, attrs)
    return WriterMarks(attrs, checksum_fits=fits, is_compressed=True)


def _netcdf_marks(path: Path) -> WriterMarks:
    """Read the evidence of who wrote a netCDF file. One compressed variable makes it compressed."""
    with netcdf_lock(), open_netcdf_file(path, "r") as file:
        attrs = dict(file.__dict__)
        fits = _CHECKSUM_ATTR in attrs and str(attrs[_CHECKSUM_ATTR]) == _netcdf_checksum(file)
        all_filters = [variable.filters() or {} for variable in file.variables.values()]
        is_compressed = any(filters.get("zlib") for filters in all_filters)
        return WriterMarks(attrs, checksum_fits=fits, is_compressed=is_compressed)


def _store_attrs(store: Path) -> dict[str, Any]:
    """Read the global attributes of a store in Zarr's format 2."""
    return dict(json.loads((store / ".zattrs").read_bytes()))


def _store_checksum(store: Path, attrs: Mapping[str, Any]) -> str:
    """Hash a Zarr store's attributes and files, leaving out the files that hold the checksum."""
    root_files = [store / name for name in ROOT_METADATA]
    files = [file for file in stored_files(store) if file not in root_files]
    return hashlib.sha256(_as_json(_without_checksum(attrs), checksum(store, files))).hexdigest()


def _netcdf_checksum(file: netCDF4.Dataset) -> str:
    """Hash an open file's attributes, layout and values.

    The values are taken as stored, so that no later way of decoding changes the result.
    """
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    digest = hashlib.sha256(_as_json(_without_checksum(file.__dict__), sorted(file.groups)))
    for name, variable in sorted(file.variables.items()):
        digest.update(_as_json(name, variable.dimensions, variable.shape, variable.__dict__))
        for block in _read_in_blocks(variable):
            if block.dtype.kind in "OU":
                digest.update(_as_json(block))
            else:
                digest.update(block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _read_in_blocks(variable: "netCDF4.Variable[Any]") -> Iterator[Array]:
    """Read a variable piece by piece along its longest dimension."""
    if variable.size <= _VALUES_AT_ONCE:
        yield np.asarray(variable[...])
        return
    # The default cache keeps tens of megabytes of every variable until the file is closed.
    variable.set_var_chunk_cache(size=8 * _VALUES_AT_ONCE)
    length = max(variable.shape)
    leading_axes = [slice(None)] * variable.shape.index(length)
    step = max(_VALUES_AT_ONCE * length // int(variable.size), 1)
    for start in range(0, length, step):
        yield np.asarray(variable[(*leading_axes, slice(start, start + step))])


def _without_checksum(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return global attributes without the checksum itself."""
    return {key: value for key, value in attrs.items() if key != _CHECKSUM_ATTR}


def _as_json(*values: object) -> bytes:
    """Encode values, NumPy's included, as a JSON list with its keys in a fixed order."""
    return json.dumps(values, sort_keys=True, default=lambda array: array.tolist()).encode()
