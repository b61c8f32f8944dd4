"""Where an input is worked on: in this process, by one worker, or spread over all."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from xneon._errors import InputError
from xneon.batch.recipe._load import Job
from xneon.io._archive import walk
from xneon.io._backends import open_zarr
from xneon.io._formats import files_and_stores, format_of
from xneon.io.campbell._tob import is_tob
from xneon.io.join import _blocks
from xneon.io.netcdf._read import open_netcdf

# From this many inputs on, one for each worker is quicker than spreading them in turn.
_ENOUGH_INPUTS = 8
_ALWAYS_SPREAD_BYTES = 2**28
# About what a row of a table takes, and how many times more than it would in netCDF.
_ROW_BYTES, _BULKIER = 128, 8
# Less than this is done before a cluster has started.
_SMALL_BYTES = 2**25


def needs_no_cluster(jobs: list[Job], sizes: Mapping[str, int]) -> bool:
    """Among several inputs, one that crashes its process must not take the others with it."""
    small = len(jobs) == 1 and sizes[jobs[0].name] < _SMALL_BYTES
    return small and not worth_spreading(jobs[0], sizes, 2)


def worth_spreading(job: Job, sizes: Mapping[str, int], threads: int) -> bool:
    """Whether an input would keep one worker busy while the others idle."""
    size = sizes[job.name]
    share = size * min(2 * threads, _ENOUGH_INPUTS) > sum(sizes.values())
    if not share and size < _ALWAYS_SPREAD_BYTES:
        return False
    values = 0
    for path in files_and_stores(job.path):
        # A damaged input is left to a worker, which reports it.
        with suppress(InputError, OSError):
            if _is_text(path):
                if not share and size < _BULKIER * _ALWAYS_SPREAD_BYTES:
                    return False
                values += path.stat().st_size // _ROW_BYTES
            else:
                ds = open_zarr(path) if path.is_dir() else open_netcdf(path)
                values += max(variable.size for variable in ds.variables.values())
        if values > _blocks.CHUNK_VALUES:
            return True
    return False


def _is_text(path: Path) -> bool:
    """Tables that are binary, or in an archive, are read whole."""
    member = None if path.is_dir() else next(walk(path), None)
    return bool(
        member and member.path and format_of(member) == "table" and not is_tob(member.read(8))
    )
