"""Tells a file's format by its content, and lists the files and stores of an input."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePath
from typing import Literal, TypeAlias

from xneon._paths import from_home, matching
from xneon._text_files import is_binary, skim
from xneon.io._archive import Member, files_under, is_hidden
from xneon.io._options import as_list
from xneon.io.campbell._tob import is_tob
from xneon.io.neon._bundle_terms import is_bundle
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
