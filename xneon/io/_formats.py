"""Tell a file's format by its content, and open the formats that xarray's backends read."""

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
from functools import partial
from pathlib import Path, PurePath
from typing import Any, Literal, TypeAlias

import xarray as xr

from xneon._errors import InputError, NoData
from xneon._user_files import from_home, is_binary, matching, skim
from xneon.io._archive import Member, files_under, is_hidden
from xneon.io._campbell import is_tob
from xneon.io._netcdf import check_declared, file_state
from xneon.io._options import as_list
from xneon.io.neon._bundle import is_bundle
from xneon.io.neon._products import product_with_columns, side_table

Format = Literal["neon", "netcdf", "grib", "table", "other"]
PathArgument: TypeAlias = "str | os.PathLike[str] | Iterable[str | os.PathLike[str]]"

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# A message may follow the few lines of a bulletin's heading.
_GRIB = re.compile(rb"[\s\S]{0,100}?GRIB[\s\S]{3}[\x01\x02]")
_NEON_NAME = re.compile(
    r"NEON\.D\d\d\.|sensor_positions|(variables|readme|issueLog|citation|\w+_flags)_\d{5}",
    re.IGNORECASE,
)


def format_of(member: Member) -> Format:
    """By its first bytes. Only NEON's notes, and a netCDF file that is damaged, go by the name."""
    head = member.read(16384)
    if is_bundle(member):
        return "neon"
    if head.startswith(_NETCDF_STARTS):
        return "netcdf"
    if _GRIB.match(head):
        return "grib"
    if (
        _NEON_NAME.match(member.name)
        or product_with_columns(text := skim(head))
        or side_table(text)
    ):
        return "neon"
    if is_tob(head) or not is_binary(head):
        return "table"
    return "netcdf" if member.name.lower().endswith(NETCDF_SUFFIXES) else "other"


def is_folder(path: Path) -> bool:
    """A Zarr store is no folder of files, but one thing."""
    return path.is_dir() and not any((path / mark).is_file() for mark in ZARR_MARKS)


def expanded(paths: Iterable[PathArgument]) -> list[Path]:
    """Paths, lists of them and patterns, as paths. What matches nothing stays as it is."""
    found: list[Path] = []
    for given in paths:
        if isinstance(given, str | os.PathLike):
            found += matching(given) or [from_home(given)]
        else:
            found += expanded(given)
    return found


def exclusions(exclude: object) -> list[str]:
    patterns = [] if exclude is None else [str(pattern) for pattern in as_list(exclude)]
    return [pattern for pattern in patterns if PurePath(pattern).parts]


def is_excluded(place: str | Path, patterns: Sequence[str], root: Path | None = None) -> bool:
    """Whether a pattern fits the end of a file's path, or a folder between `root` and the file."""
    path = PurePath(place)
    inner = path.relative_to(root).parts if root and path.is_relative_to(root) else ()
    # macOS may store an accent apart from its letter.
    composed = partial(unicodedata.normalize, "NFC")
    path, inner = PurePath(composed(str(path))), tuple(map(composed, inner))
    return any(
        fnmatch(str(path), pattern)
        or path.match(pattern)
        or any(fnmatch(folder, pattern.rstrip("/")) for folder in inner)
        for pattern in map(composed, patterns)
    )


def files_and_stores(root: Path) -> Iterator[Path]:
    """What a folder and its subfolders hold, in order. A file or a store stands for itself."""
    if not is_folder(root):
        yield root
        return
    for path in sorted(root.iterdir()):
        if not is_hidden(path.name) and not (path.is_symlink() and is_folder(path)):
            yield from files_and_stores(path)


def input_files(paths: Iterable[Path]) -> list[Path]:
    """Every file on disk that these paths stand for."""
    return [file for path in paths for file in (files_under(path) if path.is_dir() else [path])]


# In a Dataset's encoding: the sizes and times that tell its files' content from any other.
STATE = "state"


def is_zipped_zarr(path: Path) -> bool:
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        return not set(ZARR_MARKS).isdisjoint(archive.namelist())
    return False


def open_zarr(path: Path) -> xr.Dataset:
    """A store's decoded variables, none of which is read yet. It is a folder, or a zip of one."""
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
    stored = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    check_declared({name: ds.sizes[name] for name in ds.dims}, stored, str(path))
    # Text is then as a netCDF file gives it.
    texts = {name: v.astype(object) for name, v in ds.variables.items() if v.dtype.kind in "TU"}
    ds = with_replaced(ds, texts)
    if path.is_dir():
        ds.encoding[STATE] = store.arrays
    else:
        ds = _held_to(state, path, ds)
    # A store lists its arrays in any order.
    ds = ds[[*sorted(ds.data_vars, key=str), *ds.coords]]
    bounds = [v.attrs["bounds"] for v in ds.variables.values() if v.attrs.get("bounds") in ds]
    return with_source(ds.set_coords(bounds), str(path))


def open_grib(member: Member) -> xr.Dataset:
    """All the fields of a file, as far as they lie on one grid."""
    if importlib.util.find_spec("cfgrib") is None:
        raise InputError(
            f"{member.place} is a GRIB file, which xneon reads through cfgrib. Install that, as "
            "with pip install 'xneon[grib]', or convert the file to netCDF."
        )
    if member.path is not None:
        path = member.path.absolute()
        return _held_to(file_state(path), path, _fields(path, member.place))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "fields.grib").write_bytes(member.read(-1))
        return _fields(path, member.place).load()


def _held_to(state: tuple[int, int], path: Path, ds: xr.Dataset) -> xr.Dataset:
    """Return a single file's Dataset, whose values can be read only while it has this state."""
    from xneon.io._unchanged import while_unchanged

    ds = with_replaced(ds, while_unchanged(ds, path, state))
    ds.encoding[STATE] = state
    return ds


def _fields(path: Path, place: str) -> xr.Dataset:
    try:
        import cfgrib

        # cfgrib's own use of xarray is nothing that a user could mend.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            # With no indexpath it writes no index beside the file.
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
        ds = ds.merge(_set_apart(group, ds), compat="override", join="exact")
    return with_source(ds, place)


def _set_apart(group: xr.Dataset, others: xr.Dataset) -> xr.Dataset:
    """A name that others have for something else, such as `t` on other levels, gets a number."""
    names = {}
    for name, variable in group.variables.items():
        if name in others.variables and (
            name in group.data_vars or not variable.equals(others[name])
        ):
            free = (f"{name}_{n}" for n in range(2, len(others.variables) + 3))
            names[name] = next(new for new in free if new not in others.variables)
    return group.rename(names)


def with_source(ds: xr.Dataset, source: str) -> xr.Dataset:
    """Each variable says where it is from, as those that xarray reads do."""
    for stored in (ds.encoding, *(variable.encoding for variable in ds.variables.values())):
        stored["source"] = source
    return ds


def with_replaced(ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """With these in place of their namesakes. A coordinate stays one, and gets no index."""
    coords = {name: variable for name, variable in variables.items() if name in ds.coords}
    data = {name: variable for name, variable in variables.items() if name not in coords}
    return ds.assign(data).assign_coords(xr.Coordinates(coords, indexes={}))
