"""List what a recipe's steps can call, and turn their values and overrides into arguments."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from xneon._errors import InputError, within
from xneon._user_files import Table, comparable, from_home, known_keys, known_name, matching
from xneon.baro._calibration import Calibration
from xneon.catalog._gases import Gas
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.io._open import open_dataset
from xneon.io.neon._calibration_xml import read_calibration
from xneon.quality._control import process, screen
from xneon.quality._grid import Timing
from xneon.quality._thresholds import Thresholds
from xneon.reductions._average import average
from xneon.shf._plate import Plate
from xneon.tgas._analyzer import Analyzer
from xneon.tgas._particles import Aerosol
from xneon.uncertainty._data_sheets import find_sheet
from xneon.uncertainty._set_uncertainty import set_uncertainty


def path_text(given: object, key: str) -> str:
    """A path as a recipe gives it, whichever system that was written on."""
    text = str(given).strip() if isinstance(given, str | Path) else ""
    if not text:
        raise InputError(f"{key} = {given!r} must be a path in quotes.")
    # Not the stripped text, since TOML reads "\results" as a carriage return and "esults".
    if re.search(r"[\x00-\x1f]", str(given).removesuffix("\n")):
        raise InputError(
            f"{key} = {str(given)!r} holds a control character. Write / for each backslash."
        )
    return str(from_home(text.replace("\\", "/")))


def matches(given: object, folder: Path, key: str) -> list[Path]:
    """The paths that a pattern matches, relative to the recipe's folder. There must be some."""
    if found := matching(path_text(given, key), folder):
        return found
    raise InputError(
        f"{key} = {str(given)!r} matches nothing. Check the pattern; it is relative to {folder}."
    )


_FUNCTIONS: dict[str, Callable[..., xr.Dataset]] = {
    "average": average,
    "process": process,
    "screen": screen,
    "set_uncertainty": set_uncertainty,
}
_METHODS = {
    "baro": "sea_level at_altitude from_sea_level altimeter from_altimeter dynamic_pressure "
    "screen process",
    "tgas": "convert saturation_vapor_pressure saturation_temperature air_density to_rttov "
    "cloud_water_content cloud_mass_fraction aerosol_number_concentration aerosol_mass_fraction "
    "accuracy temperature_from_sonic from_absorptance zero_and_span",
    "shf": "calibrations screen process correct_deflection surface_flux",
}
ACCESSORS = tuple(_METHODS)
CALLS = (
    *(f"{accessor}.{name}" for accessor, names in _METHODS.items() for name in names.split()),
    *_FUNCTIONS,
)


def call(name: str, ds: xr.Dataset, arguments: dict[str, Any]) -> xr.Dataset:
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](ds, **arguments)
    return _method(name, ds)(**arguments)


def keeps_stamps(name: str, arguments: dict[str, Any]) -> bool:
    """Tell whether a step screens readings and leaves each at its own timestamp."""
    if name != "screen":
        return False
    given = {key: each.default for key, each in parameters(name).items()} | arguments
    options = {key: given[key] for key in ("sample_period", "regularize", "start", "end")}
    return Timing(**options, may_keep_stamps=True).follows_readings


@cache
def parameters(name: str) -> dict[str, inspect.Parameter]:
    function = _FUNCTIONS.get(name) or _method(name, xr.Dataset())
    return {key: p for key, p in inspect.signature(function).parameters.items() if key != "ds"}


def _method(name: str, ds: xr.Dataset) -> Callable[..., xr.Dataset]:
    accessor, method = name.split(".")
    return getattr(getattr(ds, accessor), method)  # type: ignore[no-any-return]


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


READ_OPTIONS = tuple(inspect.signature(open_dataset).parameters)[1:]
# What a value is for: one of these, a call or a step's id; then an argument, and its entries.
Address: TypeAlias = tuple[str, ...]
READ, EVERY_STEP, POSITION = "read", "every step", "the position"
POSITIONS = {
    "altitude": ALTITUDE,
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "surface_altitude": GROUND_ALTITUDE,
}


class WrittenStep(NamedTuple):
    """A step as the recipe has it, before a site's overrides."""

    call: str
    id: str | None
    values: Table


def merged(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Table:
    """Tables, such as thresholds, are overridden entry by entry; anything else whole."""
    merged = dict(values)
    for key, value in overrides.items():
        pair = (merged.get(key), value)
        tables = all(isinstance(side, Mapping) and not is_array(side) for side in pair)
        merged[key] = {**merged[key], **value} if tables else value
    return merged


def _dotted(table: Any) -> Any:
    """Without quotes, TOML takes `baro.sea_level` for a table within a table."""
    if not isinstance(table, Mapping):
        return table
    flat = {}
    for key, value in table.items():
        if comparable(key) in ACCESSORS and isinstance(value, Mapping):
            flat.update({f"{key}.{method}": values for method, values in value.items()})
        else:
            flat[key] = value
    return flat


def site_overrides(tables: object, names: list[str], steps: list[WrittenStep]) -> dict[str, Table]:
    """Each site's overrides, by `read`, a call or a step's id."""
    calls = calls_by_target(steps)
    sites = {}
    for name, table in known_keys(tables, names, "input's name").items():
        with within(f"sites.{name}"):
            overrides = known_keys(_dotted(table), [READ, *calls], "entry of this recipe's steps")
            sites[name] = {
                key: known_keys(values, READ_OPTIONS, "option for reading")
                if key == READ
                else known_keys(values, parameters(calls[key]), f"argument of {calls[key]}")
                for key, values in overrides.items()
            }
    return sites


def calls_by_target(steps: Sequence[WrittenStep]) -> dict[str, str]:
    """The call behind each name that an override can be for: its own, or a step's id."""
    return {step.call: step.call for step in steps} | {s.id: s.call for s in steps if s.id}


def as_tables(cells: Mapping[Address, Any]) -> dict[str, Table]:
    """A row's cells, laid out as a site's overrides are."""
    tables: dict[str, Any] = {}
    for (*path, key), value in sorted(cells.items(), key=lambda cell: len(cell[0])):
        table = tables
        for part in path:
            if not isinstance(table.get(part), dict):
                table[part] = {}
            table = table[part]
        table[key] = value
    return tables


def overridden(step: WrittenStep, *layers: Mapping[str, Table]) -> Table:
    """Each layer overrides the one before. Within one, the more particular counts."""
    values = step.values
    for layer in layers:
        taken = {k: v for k, v in layer.get(EVERY_STEP, {}).items() if k in parameters(step.call)}
        for overrides in (taken, layer.get(step.call, {}), layer.get(step.id or "", {})):
            values = merged(values, overrides)
    return values
