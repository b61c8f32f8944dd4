"""Turns the values of a recipe's step into the arguments of its call."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import xarray as xr

from xneon._errors import InputError
from xneon._toml_files import known_keys, known_name
from xneon.baro._certificate import Calibration
from xneon.batch.recipe._paths import matches, path_text
from xneon.catalog._gases import Gas
from xneon.io.neon._calibration_xml import read_calibration
from xneon.quality._thresholds import Thresholds
from xneon.shf._plate import Plate
from xneon.tgas._aerosol import Aerosol
from xneon.tgas._analyzer import Analyzer
from xneon.uncertainty.declare._data_sheet import find_sheet

_CLASSES: dict[str, Any] = {
    "thresholds": Thresholds,
    "plate": Plate,
    "gas": Gas,
    "analyzer": Analyzer,
}
_DISTRIBUTIONS: dict[str, Callable[..., Aerosol]] = {
    "log_normal": Aerosol.log_normal,
    "modified_gamma": Aerosol.modified_gamma,
}


def is_array(value: object) -> bool:
    """Whether a table stands for a DataArray."""
    return isinstance(value, Mapping) and "values" in value


def fields_of(name: str) -> list[str]:
    """The entries of an argument that is a table, if they are fixed."""
    make = (_CLASSES | {"calibration": Calibration}).get(name)
    return [each.name for each in fields(make)] if make else []


def argument(name: str, value: Any, folder: Path) -> Any:
    """What the call takes for a recipe's value. Paths are relative to `folder`."""
    try:
        if name == "calibration":
            return _calibrations(value, folder)
        if name == "sample_period" and value == "auto":
            # TOML has no None.
            return None
        if name == "sensor":
            return find_sheet(path_text(value, name) if isinstance(value, str) else value, folder)
        if name == "aerosol" and not is_array(value):
            return _aerosol(value)
        needs_table = name == "thresholds" or (name == "plate" and not isinstance(value, str))
        if name in _CLASSES and (isinstance(value, Mapping) or needs_table):
            return _built(_CLASSES[name], value, name)
        return _plain(value)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} = {value!r:.80} cannot be used: {error}.") from error


def calibration_files(value: object, folder: Path) -> list[Path]:
    """The XML files that a `calibration` names."""
    items = value if isinstance(value, list) else [value]
    patterns = [item for item in items if isinstance(item, str | Path)]
    return [file for pattern in patterns for file in matches(pattern, folder, "calibration")]


def _calibrations(value: object, folder: Path) -> list[Calibration] | None:
    if value is False:
        return None
    items = value if isinstance(value, list) else [value]
    tables = [item for item in items if not isinstance(item, str | Path)]
    return [
        *map(read_calibration, calibration_files(value, folder)),
        *(_built(Calibration, table, "calibration") for table in tables),
    ]


def _aerosol(value: Any) -> Any:
    if isinstance(value, list):
        modes = [dict(mode) for mode in value]
        if not all("weight" in mode for mode in modes):
            raise InputError("Each mode of an aerosol needs a weight, its share of the particles.")
        weights = [mode.pop("weight") for mode in modes]
        parts = [mode.get("type") or _aerosol(mode) for mode in modes]
        return Aerosol.mixture(list(zip(weights, parts, strict=True)))
    if not isinstance(value, Mapping):
        return value
    numbers = dict(value)
    if "distribution" not in numbers:
        return _built(Aerosol, numbers, "aerosol")
    shape = known_name(numbers.pop("distribution"), _DISTRIBUTIONS, "distribution")
    return _built(_DISTRIBUTIONS[shape], numbers, "aerosol")


def _built(make: Any, table: object, name: str) -> Any:
    is_class = inspect.isclass(make)
    known = [f.name for f in fields(make)] if is_class else inspect.signature(make).parameters
    given = known_keys(table, known, f"entry of {name}")
    return make(**{key: _plain(value) for key, value in given.items()})


def _plain(value: Any) -> Any:
    if not is_array(value):
        return value.strip() if isinstance(value, str) else value
    array = known_keys(value, ("dim", "values", "labels", "units"), "entry of an array")
    if not isinstance(dim := array.get("dim"), str):
        raise InputError(f'The values {array["values"]} need a dimension, as in dim = "plate".')
    coords = {dim: array["labels"]} if "labels" in array else None
    attrs = {"units": array["units"]} if "units" in array else None
    return xr.DataArray(array["values"], coords, [dim], attrs=attrs)
