"""The `neon` engine of xarray. Every `open_dataset` imports this module, so it stays light."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class NeonBackend(BackendEntrypoint):
    """``xr.open_dataset(path, engine="neon")`` is :func:`xneon.open_neon`."""

    description = "Open NEON downloads of pressure, humidity and soil heat flux"
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables"),
        *("period", "dayfirst", "decimal", "encoding"),
    )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        from xneon.io.neon._open_neon import open_neon

        return open_neon(filename_or_obj, **options).drop_vars(
            drop_variables or [], errors="ignore"
        )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = Path(filename_or_obj)
        return path.name.startswith(("NEON.", "NEON_")) and path.suffix.lower() in (".zip", ".csv")
