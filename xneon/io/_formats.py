"""Tells netCDF files, NEON downloads and tables apart, and lists the files of an input."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from xneon._errors import InputError
from xneon._text_files import read_bytes, skim
from xneon.io._archive import files_under, is_zip
from xneon.io.neon._products import product_with_columns

Format = Literal["neon", "netcdf", "table"]

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_TABLE_SUFFIXES = (".csv", ".dat", ".tsv")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NEON_NAME = re.compile(
    r"NEON\.D\d\d\.|sensor_positions|(variables|readme|issueLog|citation|\w+_flags)_\d{5}",
    re.IGNORECASE,
)


def format_of(file: Path) -> Format:
    """A file's format, by its first bytes and its name."""
    head = read_bytes(file, 16384)
    if head.startswith(_NETCDF_STARTS) or file.suffix.lower() in NETCDF_SUFFIXES:
        return "netcdf"
    if is_zip(file) or _NEON_NAME.match(file.name) or product_with_columns(skim(head)):
        return "neon"
    return "table"


def input_files(paths: Sequence[Path]) -> dict[Path, Format]:
    """The files that are read for these paths, with their formats."""
    files: dict[Path, Format] = {}
    for path in paths:
        files |= _in_folder(path) if path.is_dir() else {path: format_of(path)}
    return files


def _in_folder(folder: Path) -> dict[Path, Format]:
    """A folder's files of one format. Notes, backups and results often lie beside them."""
    files = files_under(folder)

    def ending(*suffixes: str) -> list[Path]:
        return [file for file in files if file.suffix.lower() in suffixes]

    zips = ending(".zip")
    neon = [file for file in ending(".csv") if format_of(file) == "neon"]
    if neon or any(file.name.startswith("NEON") for file in zips):
        return dict.fromkeys(sorted(neon + zips), "neon")
    choices: list[tuple[list[Path], Format]] = [
        (ending(*NETCDF_SUFFIXES), "netcdf"),
        (ending(*_TABLE_SUFFIXES), "table"),
        (zips, "neon"),
        (ending(".txt"), "table"),
    ]
    for found, kind in choices:
        if found:
            return dict.fromkeys(found, kind)
    raise InputError(f"{folder} holds no netCDF file, NEON download or table. Check the path.")
