"""Writes a result to the file that a user names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import xarray as xr

from xneon._errors import InputError
from xneon._text_files import read_bytes, skim
from xneon.io._formats import NETCDF_SUFFIXES, expanded, input_files
from xneon.io.netcdf._read import open_netcdf
from xneon.io.write._atomic import replacing
from xneon.io.write._to_csv import write_csv
from xneon.io.write._to_netcdf import write_netcdf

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
