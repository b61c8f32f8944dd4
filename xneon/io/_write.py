"""Write a Dataset as netCDF, Zarr or CSV, either whole or not at all."""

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
from xneon._internals import is_unread, name_of, stored_but_for_chunks
from xneon._typing import Array
from xneon._user_files import read_bytes, skim
from xneon.companions._links import rename_links
from xneon.companions._sources import CONTRIBUTION, ROLE, label_text
from xneon.io._archive import is_litter
from xneon.io._formats import NETCDF_SUFFIXES, expanded, input_files, with_replaced
from xneon.io._netcdf import library, open_file, open_netcdf
from xneon.io._output_folder import stored_files
from xneon.io.text._cells import protect
from xneon.meaning._axes import bounded_by
from xneon.timeaxis._clock import holds_times, time_dims
from xneon.timeaxis._steps import exact_step

PARTIAL = ".partial"
_PAUSES = (0.05, 0.15, 0.3, 0.5)


def partial_name(path: Path) -> Path:
    """A hidden name beside `path` that nobody else uses."""
    # In ASCII, since the netCDF library on Windows would give any other name to another file.
    stem = path.name[:60].encode("ascii", "ignore").decode()
    return path.with_name(f".{stem}.{uuid.uuid4().hex[:12]}{PARTIAL}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if no error occurs."""
    target = path.resolve()
    temporary = partial_name(target)
    with writing(temporary, path):
        yield temporary
        with suppress(FileNotFoundError):
            temporary.chmod(target.stat().st_mode)
        put_in_place(temporary, target)


@contextmanager
def writing(temporary: Path, path: Path) -> Iterator[None]:
    """Removes `temporary` after an error, and names the cause if the disk is at fault."""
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


def put_in_place(temporary: Path, path: Path) -> None:
    """A store cannot replace another at once, so for a moment there is none."""
    try:
        if not (temporary.is_dir() and path.exists()):
            _rename(temporary, path)
            return
        _rename(path, earlier := partial_name(temporary))
        try:
            _rename(temporary, path)
        except OSError:
            _rename(earlier, path)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
    except PermissionError as error:
        raise InputError(
            f"Cannot replace {path}: it is open in another program, such as Excel or a notebook, "
            "or it is read-only. Close it there and run again, or choose another name; it is "
            "unchanged."
        ) from error


def _rename(old: Path, new: Path) -> None:
    """Windows renames no open file, and virus scanners open each new one for a moment."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(pause)
    old.replace(new)


def flush_to_disk(path: Path) -> None:
    """Without this, a power cut after a rename can leave an empty file under the final name."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _disk_fault(temporary: Path, error: BaseException) -> str | None:
    if not isinstance(error, OSError | RuntimeError):
        return None
    # The netCDF library reports a full disk as "HDF error" or "Permission denied", so ask again.
    try:
        with (temporary / PARTIAL if temporary.is_dir() else temporary).open("ab") as file:
            file.write(bytes(2**22))
    except OSError as fault:
        return fault.strerror
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return str(error) if str(error).startswith("NetCDF") else None


_STEP_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class WriteTarget(Protocol):
    """A variable of a file that is being written."""

    def __setitem__(self, region: tuple[slice, ...], block: Array, /) -> None: ...


Targets: TypeAlias = list[tuple[da.Array, WriteTarget]]


def store_all(targets: Targets, scheduler: str) -> None:
    """Compute the arrays in this process, a few chunks at a time."""
    if targets:
        refuse_query_planning()
        arrays, variables = zip(*targets, strict=True)
        da.store(list(arrays), list(variables), lock=False, scheduler=scheduler)


def storable(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.chunks is not None and variable.dtype.kind in "MOSU":
            variable.load(scheduler="synchronous")
    ds = _with_counted_times(ds)
    # A table's column may be called `w/ts_cov` or `(z-d)/L`; a netCDF variable may not.
    names = {
        name: proper
        for name in ds.variables
        if (proper := re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(name))) != name
    }
    for variable in ds.variables.values() if names else ():
        rename_links(variable.attrs, names, ds.variables)
    return ds.rename(names)


def _with_counted_times(ds: xr.Dataset) -> xr.Dataset:
    """Times as whole steps since 1970. xarray's encoder needs several copies of a long axis."""
    bounded = bounded_by(ds)
    counted = {}
    for name, variable in ds.variables.items():
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "M":
            owner = bounded.get(name, name)
            edges = [key for key in bounded if bounded[key] == owner and key in ds.variables]
            step = exact_step(*(ds.variables[key] for key in (owner, *edges)))
            attrs = dict(variable.attrs)
            if name == owner:
                units = f"{_STEP_NAMES[step]} since 1970-01-01"
                attrs |= {"units": units, "calendar": "proleptic_gregorian"}
            if np.isnat(variable.values).any():
                attrs["_FillValue"] = np.iinfo(np.int64).min
            counts = variable.values.astype(f"datetime64[{step}]", copy=False).view(np.int64)
            counted[name] = xr.Variable(variable.dims, counts, attrs)
    return with_replaced(ds, counted)


def encodings_of(
    ds: xr.Dataset, packed: Callable[[xr.Variable], dict[str, Any]]
) -> dict[Hashable, dict[str, Any]]:
    """Built afresh, because packing that suited an input ruins a result.

    `packed` gives the chunks and the compression of an array of numbers.
    """
    bounded = bounded_by(ds)
    encodings: dict[Hashable, dict[str, Any]] = {}
    for name, variable in ds.variables.items():
        encoding = encodings[name] = {}
        if variable.dtype == object and holds_times(variable):
            encoding.update(units="seconds since 1970-01-01", dtype="float64")
        if (name in ds.dims or name in bounded) and "_FillValue" not in variable.attrs:
            encoding["_FillValue"] = None
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            encoding.update(packed(variable))
    return encodings


def stored_chunks(variable: xr.Variable, most: int) -> tuple[int, ...]:
    """Stored chunks no larger than the computed ones, halved along their longest side to fit."""
    sizes = [max(max(c), 1) for c in variable.chunks] if variable.chunks else list(variable.shape)
    while math.prod(sizes) > most:
        longest = sizes.index(max(sizes))
        sizes[longest] = math.ceil(sizes[longest] / 2)
    return tuple(sizes)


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


_CELLS_AT_ONCE = 2**19
_VALUES_AT_ONCE = 2**24


def write_csv(ds: xr.Dataset, path: Path) -> None:
    """One row for each time and label, and one column for each variable, with its units."""
    dims = _row_dims(ds)
    table = xr.Dataset({f"#{n}": column for n, column in enumerate(_columns(ds, dims))})
    header = [protect(column.attrs["header"]) for column in table.variables.values()]
    texts = [v.values.ravel() for v in table.variables.values() if v.dtype.kind in "OU"]
    plain = all(str(text).isascii() for text in chain(header, *texts))
    formats = [_time_unit(variable) for variable in table.variables.values()]
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        file.write(",".join(map(_quoted, header)) + "\n")
        for batch in _slices(table, dims, _VALUES_AT_ONCE):
            for piece in _slices(batch.compute(), dims, _CELLS_AT_ONCE):
                sizes = {dim: piece.sizes[dim] for dim in dims}
                columns = [
                    _cells(variable.set_dims(sizes).values.ravel(), unit)
                    for variable, unit in zip(piece.variables.values(), formats, strict=True)
                ]
                file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))
    flush_to_disk(path)


def _row_dims(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions of the results, time first. Those that only companions have make columns."""
    bounds = bounded_by(ds)
    main = [v for name, v in ds.data_vars.items() if ROLE not in v.attrs and name not in bounds]
    dims = list(dict.fromkeys(dim for v in main or ds.data_vars.values() for dim in v.dims))
    times = time_dims(ds, dims)
    return sorted(dims, key=lambda dim: dim not in times)


def _columns(ds: xr.Dataset, dims: list[Hashable]) -> Iterator[xr.Variable]:
    def column(name: str, values: xr.Variable, units: object = None) -> xr.Variable:
        header = f"{name} ({units})" if units else name
        return xr.Variable(values.dims, values.data, {"header": header})

    times = time_dims(ds, dims)
    bounds = bounded_by(ds)
    for dim in sorted(dims, key=lambda dim: dim in times):
        if dim in ds.variables or dim != "row":
            yield column(str(dim), ds[dim].variable.to_base_variable(), ds[dim].attrs.get("units"))
    for name, variable in {**ds.coords.variables, **ds.data_vars.variables}.items():
        extra = [dim for dim in variable.dims if dim not in dims]
        if name in bounds:
            if bounds[name] in times and len(extra) == 1:
                start, end = (variable.isel({extra[0]: side}).compute() for side in (0, -1))
                if not np.array_equal(start.values, ds[bounds[name]].values):
                    yield column(f"{bounds[name]}_start", start)
                yield column(f"{bounds[name]}_end", end)
        elif variable.attrs.get(ROLE) == CONTRIBUTION:
            continue  # The budget has its column.
        elif name not in dims and not (extra and name in ds.coords):
            for index in product(*(range(ds.sizes[dim]) for dim in extra)):
                chosen = dict(zip(extra, index, strict=True))
                words = [str(name), *(label_text(ds[d].values[n]) for d, n in chosen.items())]
                yield column("_".join(words), variable.isel(chosen), variable.attrs.get("units"))


def _slices(table: xr.Dataset, dims: list[Hashable], cells: int) -> Iterator[xr.Dataset]:
    if not dims:
        yield table
        return
    width = len(table) * math.prod(table.sizes[dim] for dim in dims[1:])
    step = max(cells // max(width, 1), 1)
    for start in range(0, table.sizes[dims[0]], step):
        yield table.isel({dims[0]: slice(start, start + step)})


def _time_unit(variable: xr.Variable) -> str:
    return exact_step(variable) if variable.dtype.kind == "M" else ""


def _cells(values: Array, time_unit: Any) -> list[str]:
    if values.dtype.kind == "M":
        # Excel takes a space between date and time for a time, and a T for text.
        stamps = np.datetime_as_string(values, time_unit).tolist()
        return ["" if stamp == "NaT" else stamp.replace("T", " ") for stamp in stamps]
    if values.dtype.kind in "biu":
        return list(map(str, values.astype(np.int64).tolist()))
    if values.dtype.kind == "f":
        numbers = values.tolist() if values.dtype == np.float64 else values
        return [str(number) if number == number else "" for number in numbers]
    cells = {value: _text_cell(value) for value in set(values.tolist())}
    return [cells[value] if value == value else "" for value in values.tolist()]


def _text_cell(value: object) -> str:
    if hasattr(value, "timetuple"):
        return str(value)
    return "" if value is None else _quoted(protect(label_text(value)))


def _quoted(text: str) -> str:
    """Some spreadsheets split at semicolons or tabs, so those need quotes as commas do."""
    if any(mark in text for mark in ',;"\t\r\n|') or text != text.strip():
        return '"' + text.replace('"', '""') + '"'
    return text


# A variable with its units, and further on its flag, as `write_csv` puts them.
_RESULT_HEADER = re.compile(r",(\w+) \([^,]*\),(?:\1_[^,]*,)*\1_flag\b")


def check_output(path: Path, inputs: Sequence[Path] = ()) -> list[Path]:
    """Refuse an output that cannot be written, or that is one of the inputs under any name.

    Returns the names under which an earlier result lies in an input folder, and is no input.
    """
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file's name, such as out.nc.")
    named = expanded(inputs) if path.exists() else []
    files = [file for file in input_files(named) if file.exists()]
    same = [file for file in files if path.samefile(file)]
    others = [file for file in files if file.suffix != path.suffix and file not in same]
    if same and not (others and set(same).isdisjoint(named) and _is_result(path)):
        raise InputError(
            f"The output {path} is also an input, which it would overwrite. Choose another name."
        )
    if path.suffix.lower() not in (*NETCDF_SUFFIXES, ".csv"):
        raise InputError(f"The output {path} must end in .nc for netCDF, or in .csv.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"The output's folder {path.parent} does not exist. Create it first.")
    return same


def _is_result(path: Path) -> bool:
    if path.suffix.lower() == ".csv":
        return _RESULT_HEADER.search(skim(read_bytes(path, 4096)).partition("\n")[0]) is not None
    with suppress(InputError):
        return "xneon_format" in open_netcdf(path).attrs
    return False


def write_result(ds: xr.Dataset, path: Path, *, inputs: Sequence[Path] = ()) -> None:
    """Write compressed CF netCDF or CSV, by the suffix. A failure leaves the old file whole."""
    path = Path(path)
    check_output(path, inputs)
    write = write_csv if path.suffix.lower() == ".csv" else write_netcdf
    with replacing(path) as temporary:
        write(ds, temporary)
