"""Writes a result to the file that a user names."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xneon._errors import InputError
from xneon.io._formats import NETCDF_SUFFIXES, input_files
from xneon.io.write._atomic import replacing
from xneon.io.write._to_csv import write_csv
from xneon.io.write._to_netcdf import write_netcdf


def check_output(path: Path, inputs: Sequence[Path] = ()) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs under any name."""
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give a file's name, such as out.nc.")
    if path.exists():
        for file in input_files([Path(given) for given in inputs if Path(given).exists()]):
            if path.samefile(file):
                raise InputError(
                    f"The output {path} is also an input, which it would overwrite. "
                    "Choose another name."
                )
    if path.suffix.lower() not in (*NETCDF_SUFFIXES, ".csv"):
        raise InputError(f"The output {path} must end in .nc for netCDF, or in .csv.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"The output's folder {path.parent} does not exist. Create it first.")


def write_result(ds: xr.Dataset, path: Path, *, inputs: Sequence[Path] = ()) -> None:
    """Write compressed CF netCDF or CSV, by the suffix. A failure leaves the old file whole."""
    path = Path(path)
    check_output(path, inputs)
    write = write_csv if path.suffix.lower() == ".csv" else write_netcdf
    with replacing(path) as temporary:
        write(ds, temporary)
