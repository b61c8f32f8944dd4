"""Offer ``open_neon`` as xarray's engine ``neon``.

Every ``xarray.open_dataset`` imports this module, so it stays light.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class NeonBackend(BackendEntrypoint):
    """The engine by which ``xr.open_dataset(path, engine="neon")`` calls ``xneon.open_neon``."""

    description = "Open NEON downloads of the air, the soil and trace gases"
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "decode_times", "use_cftime", "decode_coords"),
        *("mask_and_scale", "concat_characters", "decode_timedelta"),
        *("period", "reference_gases", "dayfirst", "decimal", "encoding"),
    )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        decode_times: Any = True,
        use_cftime: bool | None = None,
        decode_coords: Any = True,
        # NEON's files have nothing that these would decode.
        mask_and_scale: Any = True,
        concat_characters: Any = True,
        decode_timedelta: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """Open a download with the ``options`` of ``open_neon``, and apply xarray's own options."""
        from xneon.io.neon._open import open_neon

        ds = open_neon(filename_or_obj, **options)
        if use_cftime:
            decode_times = xr.coders.CFDatetimeCoder(use_cftime=True)
        if decode_times is not True:
            ds = _decode_times_again(ds, decode_times)
        if not decode_coords:
            ds = ds.reset_coords()
        return ds.drop_vars(drop_variables or [], errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Tell whether a path names a zip or a CSV file that begins with ``NEON.`` or ``NEON_``."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = Path(filename_or_obj)
        return path.name.startswith(("NEON.", "NEON_")) and path.suffix.lower() in (".zip", ".csv")


def _decode_times_again(ds: xr.Dataset, decode_times: Any) -> xr.Dataset:
    """Encode the times and decode them again, as ``decode_times`` would for a netCDF file."""
    encode = xr.coders.CFDatetimeCoder().encode
    encoded = {name: encode(ds.variables[name], name) for name in ("time", "time_bounds")}
    times = xr.decode_cf(xr.Dataset(coords=encoded), decode_times=decode_times)
    return ds.assign_coords(times.variables)
