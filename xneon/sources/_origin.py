"""Where an uncertainty was declared, which is part of its source's identity."""

import os
import uuid
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xneon.sources._source import IN_FILE, IN_MEMORY, ORIGIN, digest


def file_origin(path: str | Path) -> str:
    """The same for any letter case on Windows, or one file's error would count as two."""
    return IN_FILE + digest(os.path.normcase(Path(path).absolute()))


def origin_of(companion: xr.Variable, values: xr.Variable) -> str:
    """Where an uncertainty was declared: by its own word, in a file, or else in memory."""
    if ORIGIN in companion.attrs:
        return str(companion.attrs[ORIGIN])
    if "source" in companion.encoding:
        return file_origin(companion.encoding["source"])
    return IN_MEMORY + digest(_storage(companion.data), _storage(values.data))


_buffers: dict[int, str] = {}


def _storage(data: Any) -> str:
    """A name for an array's memory, which its views share."""
    data = getattr(data, "magnitude", data)
    if not isinstance(data, np.ndarray):
        return str(getattr(data, "name", None) or uuid.uuid4().hex)
    while isinstance(data.base, np.ndarray):
        data = data.base
    if id(data) not in _buffers:
        _buffers[id(data)] = uuid.uuid4().hex
        weakref.finalize(data, _buffers.pop, id(data), None)
    return _buffers[id(data)]
