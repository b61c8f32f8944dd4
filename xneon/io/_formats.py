"""List the files of an input, tell each one's format by its content, and open Zarr and GRIB.

netCDF, tables and NEON's files have modules of their own.
"""

import importlib.util
import os
import re
import tempfile
import unicodedata
import warnings
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path, PurePath
from typing import Any, Literal, TypeAlias

import xarray as xr

from xneon._errors import InputError, NoData
from xneon._user_files import ascii_in, expand_home, glob_paths, is_binary
from xneon.io._archive import InputFile, files_under, is_hidden
from xneon.io._campbell import is_tob
from xneon.io._netcdf import check_declared_sizes, file_state
from xneon.io._options import as_list
from xneon.io.neon._bundle import is_bundle
from xneon.io.neon._products import product_with_columns, side_table_kind

Format = Literal["neon", "netcdf", "grib", "table", "other"]
PathArgument: TypeAlias = "str | os.PathLike[str] | Iterable[str | os.PathLike[str]]"

# The key in a Dataset's encoding for its files' sizes and modification times, which identify the
# files' content.
STATE = "state"

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# A folder or a zip with one of these files at its top is a Zarr store.
_ZARR_ROOT_FILES = ("zarr.json", ".zgroup", ".zmetadata")
# A GRIB message may follow the few lines of a bulletin's heading.
_GRIB_START = re.compile(rb"[\s\S]{0,100}?GRIB[\s\S]{3}[\x01\x02]")
_NEON_FILE_NAME = re.compile(
    r"NEON\.D\d\d\.|sensor_positions|(variables|readme|issueLog|citation|\w+_flags)_\d{5}",
    re.IGNORECASE,
)


# Listing files


def expand_paths(paths: Iterable[PathArgument]) -> list[Path]:
    """Turn paths, lists of them and patterns into one list of paths.

    A pattern that matches nothing stays as it is, so that a later error can name it.
    """
    found: list[Path] = []
    for path in paths:
        if isinstance(path, str | os.PathLike):
            found += glob_paths(path) or [expand_home(path)]
        else:
            found += expand_paths(path)
    return found


def is_folder(path: Path) -> bool:
    """Tell whether a path is a folder of separate files. A Zarr store counts as one file."""
    return path.is_dir() and not any((path / name).is_file() for name in _ZARR_ROOT_FILES)


def files_and_stores(root: Path) -> Iterator[Path]:
    """Yield the files and Zarr stores at or below a path, in the order of their names.

    Hidden files and links to folders are passed over.
    """
    if not is_folder(root):
        yield root
        return
    for path in sorted(root.iterdir()):
        if not is_hidden(path.name) and not (path.is_symlink() and is_folder(path)):
            yield from files_and_stores(path)


def input_files(paths: Iterable[Path]) -> list[Path]:
    """List these paths, with each folder replaced by the files below it that are not hidden."""
    files = []
    for path in paths:
        files += files_under(path) if path.is_dir() else [path]
    return files


def exclusion_patterns(exclude: object) -> list[str]:
    """Turn the argument ``exclude`` into a list of patterns, without any that are empty."""
    patterns = [] if exclude is None else [str(pattern) for pattern in as_list(exclude)]
    return [pattern for pattern in patterns if PurePath(pattern).parts]


def is_excluded(place: str | Path, patterns: Sequence[str], root: Path | None = None) -> bool:
    """Tell whether any of the glob ``patterns`` matches the file at the path ``place``.

    A pattern may match the whole path, the end of the path, or the name of any folder between
    ``root`` and the file.
    """
    path = PurePath(place)
    below_root = path.relative_to(root).parts if root and path.is_relative_to(root) else ()
    names = [_with_composed_accents(name) for name in below_root]
    path = PurePath(_with_composed_accents(str(path)))
    return any(
        fnmatch(str(path), pattern)
        or path.match(pattern)
        or any(fnmatch(name, pattern.rstrip("/")) for name in names)
        for pattern in map(_with_composed_accents, patterns)
    )


def _with_composed_accents(name: str) -> str:
    """Join each accent to its letter, since macOS may store the two apart."""
    return unicodedata.normalize("NFC", name)


# Telling formats


def format_of(member: InputFile) -> Format:
    """Tell a file's format by its first bytes.

    Only NEON's files, and a netCDF file that is damaged, may also be told by their name.
    """
    head = member.read(16384)
    if is_bundle(member):
        return "neon"
    if head.startswith(_NETCDF_SIGNATURES):
        return "netcdf"
    if _GRIB_START.match(head):
        return "grib"
    if _NEON_FILE_NAME.match(member.name):
        return "neon"
    text = ascii_in(head)
    if product_with_columns(text) or side_table_kind(text):
        return "neon"
    if is_tob(head) or not is_binary(head):
        return "table"
    return "netcdf" if member.name.lower().endswith(NETCDF_SUFFIXES) else "other"


def is_zipped_zarr(path: Path) -> bool:
    """Tell whether a file is a zip that has a Zarr store at its top."""
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        return not set(_ZARR_ROOT_FILES).isdisjoint(archive.namelist())
    return False


# Zarr and GRIB


def open_zarr(path: Path) -> xr.Dataset:
    """Open a Zarr store, or a zip of one, with its variables decoded but not yet read.

    Reading them fails if the store has changed by then.
    """
    import zarr.storage

    from xneon.io._unchanged import UnchangedStore

    path = path.absolute()
    state = file_state(path)
    store: Any = UnchangedStore(path) if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
    try:
        with warnings.catch_warnings():
            # zarr warns of each file that a file browser has left in the store.
            warnings.filterwarnings("ignore", r"(?i)Object at (\.|Thumbs\.db |desktop\.ini )")
            ds = xr.open_dataset(
                store,
                engine="zarr",
                consolidated=False,
                cache=False,
                create_default_indexes=False,
                decode_timedelta=False,
            )
    except Exception as error:  # zarr and its codecs share no base class
        raise InputError(
            f"{path} is a Zarr store that is damaged, or that xarray did not write "
            f"({type(error).__name__}: {error}). Copy or write it again."
        ) from error
    if not ds.variables:
        raise NoData(f"{path} has no variables outside its groups. Pass the folder of one group.")
    stored_bytes = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    check_declared_sizes({name: ds.sizes[name] for name in ds.dims}, stored_bytes, str(path))
    # Text becomes an array of objects, as it is when read from a netCDF file.
    texts = {
        name: variable.astype(object)
        for name, variable in ds.variables.items()
        if variable.dtype.kind in "TU"
    }
    ds = replace_variables(ds, texts)
    if path.is_dir():
        ds.encoding[STATE] = store.array_states  # This store checks for changes itself.
    else:
        ds = _guard_against_change(ds, path, state)
    # Sort the variables, because a store lists its arrays in no fixed order.
    ds = ds[[*sorted(ds.data_vars, key=str), *ds.coords]]
    bounds_names = [
        variable.attrs["bounds"]
        for variable in ds.variables.values()
        if variable.attrs.get("bounds") in ds
    ]
    return with_source(ds.set_coords(bounds_names), str(path))


def open_grib(member: InputFile) -> xr.Dataset:
    """Open all the variables of a GRIB file as one Dataset: lazily, unless it is in an archive."""
    if importlib.util.find_spec("cfgrib") is None:
        raise InputError(
            f"{member.place} is a GRIB file, which xneon reads through cfgrib. Install that, as "
            "with pip install 'xneon[grib]', or convert the file to netCDF."
        )
    if member.path is not None:
        path = member.path.absolute()
        state = file_state(path)
        return _guard_against_change(_open_grib_fields(path, member.place), path, state)
    # cfgrib reads only from disk.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fields.grib"
        path.write_bytes(member.read(-1))
        return _open_grib_fields(path, member.place).load()


def _open_grib_fields(path: Path, place: str) -> xr.Dataset:
    """Open a GRIB file with cfgrib, and merge the Datasets it gives. ``place`` is for messages."""
    try:
        import cfgrib

        # cfgrib's own use of xarray is nothing that a user could mend.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            # With an empty `indexpath`, cfgrib writes no index beside the file.
            settings = {"indexpath": "", "errors": "raise"}
            groups = cfgrib.open_datasets(str(path), backend_kwargs=settings, cache=False)
    except Exception as error:  # cfgrib and ecCodes share no base class
        raise InputError(
            f"{place} is a GRIB file that cfgrib cannot read ({type(error).__name__}: {error}). "
            "Download it again, or convert it to netCDF."
        ) from error
    if not groups:
        raise NoData(f"{place} is a GRIB file without a whole message. Download it again.")
    ds = groups[0]
    for group in groups[1:]:
        ds = ds.merge(_number_taken_names(group, ds), compat="override", join="exact")
    return with_source(ds, place)


def _number_taken_names(group: xr.Dataset, others: xr.Dataset) -> xr.Dataset:
    """Add a number to each variable of ``group`` whose name ``others`` uses for something else.

    So ``t`` on other levels becomes ``t_2``. A coordinate that is equal in both keeps its name.
    """
    renames = {}
    for name, variable in group.variables.items():
        if name not in others.variables:
            continue
        if name in group.data_vars or not variable.equals(others[name]):
            number = 2
            while f"{name}_{number}" in others.variables:
                number += 1
            renames[name] = f"{name}_{number}"
    return group.rename(renames)


def _guard_against_change(ds: xr.Dataset, path: Path, state: tuple[int, int]) -> xr.Dataset:
    """Return the Dataset of a file, changed so that a lazy read fails once the file has changed.

    ``state`` is the file's size and modification time at opening. It also goes into the encoding.
    """
    from xneon.io._unchanged import guarded_variables

    ds = replace_variables(ds, guarded_variables(ds, path, state))
    ds.encoding[STATE] = state
    return ds


# Helpers for the Datasets that readers give


def with_source(ds: xr.Dataset, source: str) -> xr.Dataset:
    """Note the file in the encoding of a Dataset and its variables, in place, as xarray does."""
    ds.encoding["source"] = source
    for variable in ds.variables.values():
        variable.encoding["source"] = source
    return ds


def replace_variables(ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Return a Dataset in which these variables replace the variables of the same names.

    A coordinate stays a coordinate, but gets no index, since building an index would read it.
    """
    coords = {name: variable for name, variable in variables.items() if name in ds.coords}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    return ds.assign(data).assign_coords(xr.Coordinates(coords, indexes={}))
