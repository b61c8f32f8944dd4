"""Write a Dataset as netCDF, Zarr or CSV, either whole or not at all.

``write_result`` writes the output of a command. The sections below it replace a file safely,
prepare a Dataset for storage, and write each of the three formats.

netCDF and Zarr are written in two steps. ``netcdf_targets`` and ``zarr_targets`` create the file
with all that is in memory, and hand out a target for each dask array. The caller then fills those,
with ``store_all`` or from a cluster.
"""

import math
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, product
from pathlib import Path
from typing import Any, Final, Protocol, TypeAlias

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore, ZarrStore

from xneon._dask import refuse_query_planning
from xneon._errors import InputError
from xneon._internals import is_unread, store_all_but_dask_arrays, target_variable_name
from xneon._typing import Array
from xneon._user_files import ascii_in, read_bytes
from xneon.companions._links import rename_links
from xneon.companions._sources import CONTRIBUTION, ROLE, label_text
from xneon.io._archive import is_system_file
from xneon.io._formats import NETCDF_SUFFIXES, expand_paths, input_files, replace_variables
from xneon.io._netcdf import netcdf_lock, open_netcdf, open_netcdf_file
from xneon.io._output_folder import stored_files
from xneon.io.text._cells import protect
from xneon.meaning._axes import coordinates_by_bounds
from xneon.timeaxis._clock import holds_times, time_dims
from xneon.timeaxis._steps import lossless_time_unit

# The suffix of a file that is still being written.
_PARTIAL_SUFFIX = ".partial"
# The seconds to wait before each new try at a rename.
_PAUSES = (0.05, 0.15, 0.3, 0.5)

_TIME_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# What netCDF does not allow in a name. A table's column may be called `w/ts_cov` or `(z-d)/L`.
_ILLEGAL_IN_A_NAME = re.compile(r"^\W|[/\x00-\x1f]|\s$")

# The most values in a stored chunk. Zarr's are larger, since each is a file.
_NETCDF_CHUNK_VALUES = 2**16
_ZARR_CHUNK_VALUES = 2**18
# Unlike format 3, this one specifies text and consolidated metadata.
_ZARR_FORMAT: Final = 2
# The files that hold a store's own attributes.
ROOT_METADATA = (".zattrs", ".zmetadata")
# The path within a store of any file that this writer makes.
_ZARR_FILE = re.compile(r"\.z(attrs|group|metadata)|[^/]+/(\.z(array|attrs)|\d+(\.\d+)*)")

_CSV_CELLS_COMPUTED_AT_ONCE = 2**24
_CSV_CELLS_FORMATTED_AT_ONCE = 2**19
# A variable with its units, and further on its flag, as the header of a result in CSV has them.
_RESULT_HEADER = re.compile(r",(\w+) \([^,]*\),(?:\1_[^,]*,)*\1_flag\b")


def write_result(ds: xr.Dataset, path: Path, *, inputs: Sequence[Path] = ()) -> None:
    """Write compressed CF netCDF or CSV, by the suffix. A failure leaves the old file whole.

    A path that is one of the ``inputs`` is refused.
    """
    path = Path(path)
    check_output(path, inputs)
    write = _write_csv if path.suffix.lower() == ".csv" else _write_netcdf
    with replacing(path) as temporary:
        write(ds, temporary)


def check_output(path: Path, inputs: Sequence[Path] = ()) -> list[Path]:
    """Refuse an output path that cannot be written, or that is one of the inputs under any name.

    The exception is an earlier result of xneon's that merely lies in an input folder, among files
    with other suffixes. It may be replaced. Return its paths among the inputs, so that the caller
    does not read it. Otherwise the list is empty.
    """
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file's name, such as out.nc.")
    named_inputs = expand_paths(inputs) if path.exists() else []
    files = [file for file in input_files(named_inputs) if file.exists()]
    aliases = [file for file in files if path.samefile(file)]
    if aliases:
        has_other_suffixes = any(
            file.suffix != path.suffix and file not in aliases for file in files
        )
        is_only_in_folder = set(aliases).isdisjoint(named_inputs)
        if not (has_other_suffixes and is_only_in_folder and _is_earlier_result(path)):
            raise InputError(
                f"The output {path} is also an input, which it would overwrite. "
                "Choose another name."
            )
    if path.suffix.lower() not in (*NETCDF_SUFFIXES, ".csv"):
        raise InputError(f"The output {path} must end in .nc for netCDF, or in .csv.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"The output's folder {path.parent} does not exist. Create it first.")
    return aliases


def _is_earlier_result(path: Path) -> bool:
    """Tell whether a CSV or netCDF file is one of xneon's results, by its header or attributes."""
    if path.suffix.lower() == ".csv":
        first_line = ascii_in(read_bytes(path, 4096)).partition("\n")[0]
        return _RESULT_HEADER.search(first_line) is not None
    with suppress(InputError):
        return "xneon_format" in open_netcdf(path).attrs
    return False


# Replacing a file safely


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces ``path`` if no error occurs."""
    target = path.resolve()
    temporary = temporary_name_beside(target)
    with removed_on_error(temporary, path):
        yield temporary
        with suppress(FileNotFoundError):  # Keep the old file's permissions, if there is one.
            temporary.chmod(target.stat().st_mode)
        put_in_place(temporary, target)


def temporary_name_beside(path: Path) -> Path:
    """Make up a hidden name beside ``path`` that nobody else uses."""
    # In ASCII, since the netCDF library on Windows may misread other characters.
    stem = path.name[:60].encode("ascii", "ignore").decode()
    return path.with_name(f".{stem}.{uuid.uuid4().hex[:12]}{_PARTIAL_SUFFIX}")


@contextmanager
def removed_on_error(temporary: Path, path: Path) -> Iterator[None]:
    """Remove the ``temporary`` file or store if an error occurs while it is written.

    If the disk is at fault, the error becomes an InputError that names ``path`` and the cause.
    """
    try:
        yield
    except BaseException as error:
        cause = _disk_fault(temporary, error)
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.chmod(0o600)  # Windows deletes no read-only file.
            # The netCDF library may hold a failed file open, and its space with it.
            os.truncate(temporary, 0)
            temporary.unlink()
        if cause:
            raise InputError(
                f"Cannot write {path}: {cause}. Make room or choose another place; "
                "any earlier file there is unchanged."
            ) from error
        raise


def _disk_fault(temporary: Path, error: BaseException) -> str | None:
    """Say what is wrong with the disk after a failed write. None means the cause lies elsewhere."""
    if not isinstance(error, OSError | RuntimeError):
        return None
    # The netCDF library reports a full disk as "HDF error" or "Permission denied", so a trial
    # write of 4 MiB finds the true cause.
    try:
        probe = temporary / _PARTIAL_SUFFIX if temporary.is_dir() else temporary
        with probe.open("ab") as file:
            file.write(bytes(2**22))
    except OSError as fault:
        return fault.strerror
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return str(error) if str(error).startswith("NetCDF") else None


def put_in_place(temporary: Path, path: Path) -> None:
    """Rename a finished file or Zarr store to ``path``, replacing what is there.

    A folder cannot replace another in one step. So an old store is first set aside, and for a
    moment nothing is at ``path``.
    """
    try:
        if not (temporary.is_dir() and path.exists()):
            _rename_with_retries(temporary, path)
            return
        set_aside = temporary_name_beside(temporary)
        _rename_with_retries(path, set_aside)
        try:
            _rename_with_retries(temporary, path)
        except OSError:
            _rename_with_retries(set_aside, path)
            raise
        shutil.rmtree(set_aside, ignore_errors=True)
    except PermissionError as error:
        raise InputError(
            f"Cannot replace {path}: it is open in another program, such as Excel or a notebook, "
            "or it is read-only. Close it there and run again, or choose another name; it is "
            "unchanged."
        ) from error


def _rename_with_retries(old: Path, new: Path) -> None:
    """Rename a file, and try again for a second if that is not permitted.

    Windows renames no open file, and virus scanners open each new file for a moment.
    """
    for pause in _PAUSES:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(pause)
    old.replace(new)


def flush_to_disk(path: Path) -> None:
    """Make the system write a file's content to the disk now.

    Without this, a power cut after a rename can leave an empty file under the final name.
    """
    with path.open("r+b") as file:
        os.fsync(file.fileno())


# What netCDF and Zarr share


class WriteTarget(Protocol):
    """A variable of a file that is being written."""

    def __setitem__(self, region: tuple[slice, ...], block: Array, /) -> None: ...


# The dask arrays that are still to be written, each with the variable that it goes into.
WriteTargets: TypeAlias = list[tuple[da.Array, WriteTarget]]


def store_all(targets: WriteTargets, scheduler: str) -> None:
    """Compute each array into its target in this process, a few chunks at a time."""
    if targets:
        refuse_query_planning()
        arrays, variables = zip(*targets, strict=True)
        da.store(list(arrays), list(variables), lock=False, scheduler=scheduler)


def _prepare_for_storage(ds: xr.Dataset) -> xr.Dataset:
    """Return a copy with its times and text in memory, its times as integers, and legal names."""
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is not None and variable.dtype.kind in "MOSU":
            variable.load(scheduler="synchronous")
    ds = _with_times_as_integers(ds)
    renames = {}
    for name in ds.variables:
        legal_name = _ILLEGAL_IN_A_NAME.sub("_", str(name))
        if legal_name != name:
            renames[name] = legal_name
    if renames:
        for variable in ds.variables.values():
            rename_links(variable.attrs, renames, ds.variables)
    return ds.rename(renames)


def _with_times_as_integers(ds: xr.Dataset) -> xr.Dataset:
    """Encode each variable of times as integers since 1970, in the longest unit that loses nothing.

    xarray's own encoder needs several copies of a long axis. Bounds take the unit of their axis.
    """
    axis_by_bounds = coordinates_by_bounds(ds)
    encoded = {}
    for name, variable in ds.variables.items():
        if not (isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "M"):
            continue
        # For bounds, this names their time axis. Any other variable is its own axis.
        axis_name = axis_by_bounds.get(name, name)
        bounds = [
            ds.variables[bounds_name]
            for bounds_name, bounded in axis_by_bounds.items()
            if bounded == axis_name and bounds_name in ds.variables
        ]
        unit = lossless_time_unit(ds.variables[axis_name], *bounds)
        attrs = dict(variable.attrs)
        if name == axis_name:
            attrs["units"] = f"{_TIME_UNIT_NAMES[unit]} since 1970-01-01"
            attrs["calendar"] = "proleptic_gregorian"
        if np.isnat(variable.values).any():
            attrs["_FillValue"] = np.iinfo(np.int64).min
        counts = variable.values.astype(f"datetime64[{unit}]", copy=False).view(np.int64)
        encoded[name] = xr.Variable(variable.dims, counts, attrs)
    return replace_variables(ds, encoded)


def _fresh_encodings(
    ds: xr.Dataset, numeric_encoding: Callable[[xr.Variable], dict[str, Any]]
) -> dict[Hashable, dict[str, Any]]:
    """Build a new encoding for each variable, ignoring the encoding that it was read with.

    An input's packing into integers could ruin a result's values. ``numeric_encoding`` gives the
    format's chunks and compression for an array of numbers. Axes and bounds get no fill value.
    """
    bounds_names = coordinates_by_bounds(ds).keys()
    encodings = {}
    for name, variable in ds.variables.items():
        encoding: dict[str, Any] = {}
        if variable.dtype == object and holds_times(variable):  # These are cftime's dates.
            encoding.update(units="seconds since 1970-01-01", dtype="float64")
        if (name in ds.dims or name in bounds_names) and "_FillValue" not in variable.attrs:
            encoding["_FillValue"] = None
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            encoding.update(numeric_encoding(variable))
        encodings[name] = encoding
    return encodings


def _stored_chunk_shape(variable: xr.Variable, most_values: int) -> tuple[int, ...]:
    """Return the chunk shape in which to store a variable, with at most ``most_values`` values.

    The variable's largest dask chunk, or its whole shape, is halved along its longest side until it
    is small enough.
    """
    if variable.chunks:
        shape = [max(max(lengths), 1) for lengths in variable.chunks]
    else:
        shape = list(variable.shape)
    while math.prod(shape) > most_values:
        longest = shape.index(max(shape))
        shape[longest] = math.ceil(shape[longest] / 2)
    return tuple(shape)


# netCDF


def _write_netcdf(ds: xr.Dataset, path: Path) -> None:
    """Write a compressed netCDF file, computing any dask arrays in threads."""
    with netcdf_targets(ds, path) as targets:
        store_all(targets, "threads")


@contextmanager
def netcdf_targets(ds: xr.Dataset, path: Path) -> Iterator[WriteTargets]:
    """Create a netCDF file with all that is in memory, and give a target for each dask array.

    The caller stores the arrays in their targets. The file is closed when the ``with`` block ends.
    """
    ds = _prepare_for_storage(ds)
    # What is still in a file is read first, since reading needs the lock that is held below.
    for variable in ds.variables.values():
        if is_unread(variable):
            variable.load()
    encodings = _fresh_encodings(ds, _netcdf_encoding)
    with netcdf_lock():
        file = open_netcdf_file(path, "w")
    try:
        with netcdf_lock():
            store = NetCDF4DataStore(file, mode="w", lock=False)
            targets: WriteTargets = [
                (array, _NetcdfTarget(file[target_variable_name(target)]))
                for array, target in store_all_but_dask_arrays(ds, store, encodings)
            ]
        yield targets
    except BaseException:
        with netcdf_lock(), suppress(RuntimeError, OSError):
            file.close()
        raise
    with netcdf_lock():
        file.close()
    flush_to_disk(path)


def _netcdf_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Return the chunks and the light compression for an array of numbers in netCDF."""
    shape = _stored_chunk_shape(variable, _NETCDF_CHUNK_VALUES)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": shape}


class _NetcdfTarget:
    """A variable of an open netCDF file, which takes encoded blocks from any thread."""

    def __init__(self, variable: "netCDF4.Variable[Any]") -> None:
        self._variable = variable
        # xarray has already packed the values, and put in the fill value.
        variable.set_auto_maskandscale(False)
        # The default cache keeps tens of megabytes of every variable until the file is closed. This
        # one holds four stored chunks, at eight bytes for each value.
        variable.set_var_chunk_cache(size=4 * 8 * _NETCDF_CHUNK_VALUES)

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        with netcdf_lock():
            self._variable[region or ...] = block


# Zarr


@contextmanager
def zarr_targets(ds: xr.Dataset, path: Path) -> Iterator[WriteTargets]:
    """Create a Zarr store with all that is in memory, and give a target for each dask array.

    The caller stores the arrays in their targets. Two dask chunks may fall in one stored chunk, so
    only one thread may write. The store is finished when the ``with`` block ends.
    """
    import zarr

    ds = _prepare_for_storage(ds)
    # Text of a fixed width needs no codec of Python's own.
    texts = {
        name: variable.astype(str)
        for name, variable in ds.variables.items()
        if variable.dtype == object and not holds_times(variable)
    }
    ds = replace_variables(ds, texts)
    store = ZarrStore.open_group(
        path, mode="w-", consolidated=False, zarr_format=_ZARR_FORMAT, safe_chunks=False
    )
    yield store_all_but_dask_arrays(ds, store, _fresh_encodings(ds, _zarr_encoding))
    zarr.consolidate_metadata(path, zarr_format=_ZARR_FORMAT)
    for file in stored_files(path):
        flush_to_disk(file)


def _zarr_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Return the chunks for an array of numbers in Zarr."""
    return {"chunks": _stored_chunk_shape(variable, _ZARR_CHUNK_VALUES)}


def set_store_attribute(store: Path, key: str, value: str) -> None:
    """Add a global attribute to a finished store."""
    import zarr

    group = zarr.open_group(store, mode="r+", zarr_format=_ZARR_FORMAT, use_consolidated=False)
    group.attrs[key] = value
    zarr.consolidate_metadata(store, zarr_format=_ZARR_FORMAT)
    for name in ROOT_METADATA:
        flush_to_disk(store / name)


def has_only_zarr_files(store: Path) -> bool:
    """Tell whether a folder holds nothing but what this writer, or a file browser, puts there."""
    for path in store.rglob("*"):
        name = path.relative_to(store).as_posix()
        if path.is_symlink():
            return False
        if path.is_dir():
            if path.parent != store:
                return False
        elif not (_ZARR_FILE.fullmatch(name) or is_system_file(path.name)):
            return False
    return True


# CSV


def _write_csv(ds: xr.Dataset, path: Path) -> None:
    """Write a row for each time and label, and a column for each variable, with its units."""
    dims = _row_dims(ds)
    # Headers may repeat, so the columns go by their numbers.
    table = xr.Dataset({f"#{number}": column for number, column in enumerate(_columns(ds, dims))})
    columns = list(table.variables.values())
    headers = [protect(column.attrs["header"]) for column in columns]
    texts = [column.values.ravel() for column in columns if column.dtype.kind in "OU"]
    is_ascii = all(str(text).isascii() for text in chain(headers, *texts))
    time_units = [
        lossless_time_unit(column) if column.dtype.kind == "M" else "" for column in columns
    ]
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        file.write(",".join(map(_quote_if_needed, headers)) + "\n")
        for batch in _slices(table, dims, _CSV_CELLS_COMPUTED_AT_ONCE):
            for piece in _slices(batch.compute(), dims, _CSV_CELLS_FORMATTED_AT_ONCE):
                sizes = {dim: piece.sizes[dim] for dim in dims}
                cells = [
                    _format_cells(column.set_dims(sizes).values.ravel(), time_unit)
                    for column, time_unit in zip(piece.variables.values(), time_units, strict=True)
                ]
                file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))
    flush_to_disk(path)


def _row_dims(ds: xr.Dataset) -> list[Hashable]:
    """List the dimensions that make a CSV file's rows: the main results' dimensions, time first.

    A dimension that only uncertainties, flags and other ancillary variables have makes columns
    instead. An example is the sources of an uncertainty budget.
    """
    bounds_names = coordinates_by_bounds(ds).keys()
    main_results = [
        variable
        for name, variable in ds.data_vars.items()
        if ROLE not in variable.attrs and name not in bounds_names
    ]
    variables = main_results or list(ds.data_vars.values())
    dims = list(dict.fromkeys(dim for variable in variables for dim in variable.dims))
    time_names = time_dims(ds, dims)
    return sorted(dims, key=lambda dim: dim not in time_names)


def _columns(ds: xr.Dataset, row_dims: list[Hashable]) -> Iterator[xr.Variable]:
    """Yield the columns of a CSV file in order: labels, time, other coordinates, and then data.

    A data variable with dimensions beyond ``row_dims`` gives a column for each label along them,
    whereas such a coordinate is left out. Time bounds become columns of starts and ends.
    """
    time_names = time_dims(ds, row_dims)
    axis_by_bounds = coordinates_by_bounds(ds)
    for dim in sorted(row_dims, key=lambda dim: dim in time_names):
        if dim in ds.variables or dim != "row":  # Bare row numbers get no column.
            labels = ds[dim].variable.to_base_variable()
            yield _column(str(dim), labels, ds[dim].attrs.get("units"))
    for name, variable in {**ds.coords.variables, **ds.data_vars.variables}.items():
        extra_dims = [dim for dim in variable.dims if dim not in row_dims]
        if name in axis_by_bounds:
            if axis_by_bounds[name] in time_names and len(extra_dims) == 1:
                yield from _bounds_columns(ds, axis_by_bounds[name], variable, extra_dims[0])
        elif variable.attrs.get(ROLE) == CONTRIBUTION:
            continue  # The uncertainty budget gives a column for this source already.
        elif name not in row_dims and not (extra_dims and name in ds.coords):
            for indices in product(*(range(ds.sizes[dim]) for dim in extra_dims)):
                selection = dict(zip(extra_dims, indices, strict=True))
                suffixes = [label_text(ds[dim].values[index]) for dim, index in selection.items()]
                header = "_".join([str(name), *suffixes])
                yield _column(header, variable.isel(selection), variable.attrs.get("units"))


def _bounds_columns(
    ds: xr.Dataset, time_dim: Hashable, bounds: xr.Variable, side_dim: Hashable
) -> Iterator[xr.Variable]:
    """Yield columns for the averaging windows' starts, unless they equal the times, and ends."""
    start = bounds.isel({side_dim: 0}).compute()
    end = bounds.isel({side_dim: -1}).compute()
    if not np.array_equal(start.values, ds[time_dim].values):
        yield _column(f"{time_dim}_start", start)
    yield _column(f"{time_dim}_end", end)


def _column(name: str, variable: xr.Variable, units: object = None) -> xr.Variable:
    """Return a variable's values with the one attribute ``header``, such as ``"TA (degC)"``."""
    header = f"{name} ({units})" if units else name
    return xr.Variable(variable.dims, variable.data, {"header": header})


def _slices(table: xr.Dataset, row_dims: list[Hashable], most_cells: int) -> Iterator[xr.Dataset]:
    """Cut a table along the first of ``row_dims`` into slices of about ``most_cells`` cells."""
    if not row_dims:
        yield table
        return
    cells_per_step = len(table) * math.prod(table.sizes[dim] for dim in row_dims[1:])
    steps = max(most_cells // max(cells_per_step, 1), 1)
    for start in range(0, table.sizes[row_dims[0]], steps):
        yield table.isel({row_dims[0]: slice(start, start + steps)})


def _format_cells(values: Array, time_unit: Any) -> list[str]:
    """Write a column's values as cells, with times to ``time_unit``. A missing value is empty."""
    if values.dtype.kind == "M":
        # Excel takes a space between date and time for a time, and a T for text.
        texts = np.datetime_as_string(values, time_unit).tolist()
        return ["" if text == "NaT" else text.replace("T", " ") for text in texts]
    if values.dtype.kind in "biu":
        return list(map(str, values.astype(np.int64).tolist()))
    # Only NaN differs from itself.
    if values.dtype.kind == "f":
        # A float32 would gain spurious digits as one of Python's floats.
        numbers = values.tolist() if values.dtype == np.float64 else values
        return [str(number) if number == number else "" for number in numbers]
    cell_by_value = {value: _format_text(value) for value in set(values.tolist())}
    return [cell_by_value[value] if value == value else "" for value in values.tolist()]


def _format_text(value: object) -> str:
    """Write a text, or a date that is an object, as a cell that a spreadsheet will not change."""
    if hasattr(value, "timetuple"):
        return str(value)
    return "" if value is None else _quote_if_needed(protect(label_text(value)))


def _quote_if_needed(text: str) -> str:
    """Put a cell in quotes if it has a separator, a quote or a line break, or space at an end.

    Some spreadsheets split at semicolons or tabs, so those need quotes as commas do.
    """
    if any(mark in text for mark in ',;"\t\r\n|') or text != text.strip():
        return '"' + text.replace('"', '""') + '"'
    return text
