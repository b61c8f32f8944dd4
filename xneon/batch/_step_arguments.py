"""List what a recipe's steps can call, and turn their values and overrides into arguments.

A *value* is what a recipe holds: text, a number, a list or a table. An *argument* is what the call
takes for it, such as a ``Plate`` or a DataArray. The file has the calls, then paths, the conversion
of values to arguments, and the overrides by which a site changes a step's values.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from xneon._errors import InputError, within
from xneon._user_files import (
    Table,
    comparable_name,
    expand_home,
    glob_paths,
    known_keys,
    known_name,
)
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
# All that a step's `call` can be. A recipe can run no other code.
CALLS = (
    *(f"{accessor}.{name}" for accessor, names in _METHODS.items() for name in names.split()),
    *_FUNCTIONS,
)
# The keys of a recipe's table [read]: the parameters of open_dataset, but for the path.
READ_OPTIONS = tuple(inspect.signature(open_dataset).parameters)[1:]

# The arguments that a recipe can give as a table of a class's fields.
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

# What a cell of a site table is for: a target, then an argument, then entries within that, as in
# ("shf.process", "plate", "sensitivity"). A target is a call, a step's id, or one of these three.
Address: TypeAlias = tuple[str, ...]
READ = "read"
EVERY_STEP = "every step"
POSITION = "the position"
# The coordinates that make up a site's position, each with its kind of quantity.
POSITIONS = {
    "altitude": ALTITUDE,
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "surface_altitude": GROUND_ALTITUDE,
}


class WrittenStep(NamedTuple):
    """A step as the recipe has it, before a site's overrides. ``id`` is its optional name."""

    call: str
    id: str | None
    values: Table


def run_call(call: str, ds: xr.Dataset, arguments: dict[str, Any]) -> xr.Dataset:
    """Apply one of the ``CALLS``, such as ``"baro.sea_level"``, to a Dataset."""
    if call in _FUNCTIONS:
        return _FUNCTIONS[call](ds, **arguments)
    return _accessor_method(call, ds)(**arguments)


@cache
def parameters(call: str) -> dict[str, inspect.Parameter]:
    """Return the parameters of one of the ``CALLS`` by name, except the Dataset ``ds``."""
    function = _FUNCTIONS.get(call) or _accessor_method(call, xr.Dataset())
    signature = inspect.signature(function)
    return {name: parameter for name, parameter in signature.parameters.items() if name != "ds"}


def with_defaults(call: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Add a call's defaults to its arguments. A missing required argument is Parameter.empty."""
    return {name: parameter.default for name, parameter in parameters(call).items()} | arguments


def keeps_timestamps(call: str, arguments: dict[str, Any]) -> bool:
    """Tell whether a step is a plain ``screen`` that leaves each reading at its own timestamp.

    Other steps that screen readings move them onto a regular time grid.
    """
    if call != "screen":
        return False
    completed = with_defaults(call, arguments)
    options = {key: completed[key] for key in ("sample_period", "regularize", "start", "end")}
    return Timing(**options, may_keep_stamps=True).follows_readings


def _accessor_method(call: str, ds: xr.Dataset) -> Callable[..., xr.Dataset]:
    """Return the method of a Dataset's accessor that a call such as ``"shf.process"`` names."""
    accessor, method = call.split(".")
    return getattr(getattr(ds, accessor), method)  # type: ignore[no-any-return]


def path_text(value: object, key: str) -> str:
    """Check the path that a recipe gives for ``key``, and return it with ``~`` expanded.

    Backslashes count as slashes, so that a recipe from Windows works anywhere.
    """
    text = str(value).strip() if isinstance(value, str | Path) else ""
    if not text:
        raise InputError(f"{key} = {value!r} must be a path in quotes.")
    # Search the unstripped value: TOML reads "\results" as a carriage return and "esults", and
    # stripping would hide that mistake.
    if re.search(r"[\x00-\x1f]", str(value).removesuffix("\n")):
        raise InputError(
            f"{key} = {str(value)!r} holds a control character. Write / for each backslash."
        )
    return str(expand_home(text.replace("\\", "/")))


def matching_paths(pattern: object, folder: Path, key: str) -> list[Path]:
    """Return the paths that a recipe's pattern matches, and refuse a pattern with no match.

    A relative pattern starts from ``folder``. ``key`` names the recipe's entry, for messages.
    """
    if paths := glob_paths(path_text(pattern, key), folder):
        return paths
    raise InputError(
        f"{key} = {str(pattern)!r} matches nothing. Check the pattern; it is relative to {folder}."
    )


def to_argument(name: str, value: Any, folder: Path) -> Any:
    """Convert a recipe's value to the argument ``name`` of a call. Paths start from ``folder``."""
    try:
        if name == "calibration":
            return _to_calibrations(value, folder)
        if name == "sample_period" and value == "auto":
            # TOML has no None.
            return None
        if name == "sensor":
            return find_sheet(path_text(value, name) if isinstance(value, str) else value, folder)
        if name == "aerosol" and not is_array(value):
            return _to_aerosol(value)
        needs_table = name == "thresholds" or (name == "plate" and not isinstance(value, str))
        if name in _CLASSES and (isinstance(value, Mapping) or needs_table):
            # If the value must be a table but is not, this raises the error that says so.
            return _build_from_table(_CLASSES[name], value, name)
        return _to_array_or_scalar(value)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} = {value!r:.80} cannot be used: {error}.") from error


def is_array(value: object) -> bool:
    """Tell whether a recipe's value is a table that stands for a DataArray."""
    return isinstance(value, Mapping) and "values" in value


def table_entries(argument: str) -> list[str]:
    """List the keys that a recipe's table for an argument such as ``plate`` may have.

    The list is empty for an argument that has no fixed set of keys.
    """
    dataclass = Calibration if argument == "calibration" else _CLASSES.get(argument)
    return [field.name for field in fields(dataclass)] if dataclass else []


def calibration_files(value: object, folder: Path) -> list[Path]:
    """Return the XML files that the paths and patterns in a value for ``calibration`` match."""
    items = value if isinstance(value, list) else [value]
    files = []
    for item in items:
        if isinstance(item, str | Path):
            files += matching_paths(item, folder, "calibration")
    return files


def _to_calibrations(value: object, folder: Path) -> list[Calibration] | None:
    """Convert a path, a table, or a list of paths and tables, to a list of calibrations.

    The calibrations from files come first. The value False, for no calibration, gives None.
    """
    if value is False:
        return None
    items = value if isinstance(value, list) else [value]
    tables = [item for item in items if not isinstance(item, str | Path)]
    from_files = [read_calibration(file) for file in calibration_files(value, folder)]
    return from_files + [_build_from_table(Calibration, table, "calibration") for table in tables]


def _to_aerosol(value: Any) -> Any:
    """Convert a table, or a list of weighted modes, to an Aerosol. A name stays as it is."""
    if isinstance(value, list):
        modes = [dict(mode) for mode in value]
        if not all("weight" in mode for mode in modes):
            raise InputError("Each mode of an aerosol needs a weight, its share of the particles.")
        weights = [mode.pop("weight") for mode in modes]
        # A mode either names a built-in type, or is the table of an aerosol.
        aerosols = [mode.get("type") or _to_aerosol(mode) for mode in modes]
        return Aerosol.mixture(list(zip(weights, aerosols, strict=True)))
    if not isinstance(value, Mapping):
        return value
    table = dict(value)
    if "distribution" not in table:
        return _build_from_table(Aerosol, table, "aerosol")
    distribution = known_name(table.pop("distribution"), _DISTRIBUTIONS, "distribution")
    return _build_from_table(_DISTRIBUTIONS[distribution], table, "aerosol")


def _build_from_table(constructor: Callable[..., Any], table: object, argument: str) -> Any:
    """Call a dataclass or a function with a table's entries as keywords. Refuse unknown keys.

    ``argument`` names the step's argument that the table is for, in messages.
    """
    if is_dataclass(constructor):
        keys = [field.name for field in fields(constructor)]
    else:
        keys = list(inspect.signature(constructor).parameters)
    entries = known_keys(table, keys, f"entry of {argument}")
    return constructor(**{key: _to_array_or_scalar(value) for key, value in entries.items()})


def _to_array_or_scalar(value: Any) -> Any:
    """Convert a table with the key ``values`` to a DataArray, and strip the spaces around text.

    Any other value is returned as it is.
    """
    if not is_array(value):
        return value.strip() if isinstance(value, str) else value
    table = known_keys(value, ("dim", "values", "labels", "units"), "entry of an array")
    dim = table.get("dim")
    if not isinstance(dim, str):
        raise InputError(f'The values {table["values"]} need a dimension, as in dim = "plate".')
    coords = {dim: table["labels"]} if "labels" in table else None
    attrs = {"units": table["units"]} if "units" in table else None
    return xr.DataArray(table["values"], coords, [dim], attrs=attrs)


def site_overrides(
    sites: object, input_names: list[str], steps: list[WrittenStep]
) -> dict[str, Table]:
    """Check a recipe's table [sites], and return each input's overrides.

    An input's overrides are a table of values for each target: ``read``, a call or a step's id.
    """
    calls = calls_by_target(steps)
    overrides: dict[str, Table] = {}
    for name, table in known_keys(sites, input_names, "input's name").items():
        with within(f"sites.{name}"):
            by_target = known_keys(
                _with_dotted_calls(table), [READ, *calls], "entry of this recipe's steps"
            )
            for target, values in by_target.items():
                if target == READ:
                    by_target[target] = known_keys(values, READ_OPTIONS, "option for reading")
                else:
                    call = calls[target]
                    by_target[target] = known_keys(values, parameters(call), f"argument of {call}")
        overrides[name] = by_target
    return overrides


def _with_dotted_calls(table: Any) -> Any:
    """Flatten ``{"baro": {"sea_level": ...}}`` to ``{"baro.sea_level": ...}``.

    Without quotes, TOML takes the key ``baro.sea_level`` for a table within a table.
    """
    if not isinstance(table, Mapping):
        return table
    flat = {}
    for key, value in table.items():
        if comparable_name(key) in ACCESSORS and isinstance(value, Mapping):
            flat.update({f"{key}.{method}": values for method, values in value.items()})
        else:
            flat[key] = value
    return flat


def calls_by_target(steps: Sequence[WrittenStep]) -> dict[str, str]:
    """Map each name by which an override can refer to a step, its call or its id, to the call."""
    by_call = {step.call: step.call for step in steps}
    by_id = {step.id: step.call for step in steps if step.id}
    return by_call | by_id


def cells_as_overrides(cells: Mapping[Address, Any]) -> dict[str, Table]:
    """Turn the cells of a site table's row into nested dicts, like the overrides in [sites].

    Each cell's key is its path in those dicts, as in ``("shf.process", "plate", "sensitivity")``.
    """
    overrides: dict[str, Any] = {}
    # Short paths come first, so that a cell for `plate.sensitivity` replaces a cell for `plate`.
    for address in sorted(cells, key=len):
        table = overrides
        for part in address[:-1]:
            if not isinstance(table.get(part), dict):
                table[part] = {}
            table = table[part]
        table[address[-1]] = cells[address]
    return overrides


def overridden(step: WrittenStep, *layers: Mapping[str, Table]) -> Table:
    """Return a step's values after applying some layers of overrides. A later layer wins.

    Within a layer, an override for the step's id wins over an override for its call, which wins
    over an override for every step.
    """
    values = step.values
    for layer in layers:
        for_every_step = {
            name: value
            for name, value in layer.get(EVERY_STEP, {}).items()
            if name in parameters(step.call)
        }
        for overrides in (for_every_step, layer.get(step.call, {}), layer.get(step.id or "", {})):
            values = merge_values(values, overrides)
    return values


def merge_values(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Table:
    """Return ``values`` with ``overrides`` applied.

    Two tables under the same key, such as ``thresholds``, are merged entry by entry. Any other
    value, including a table that stands for an array, is replaced whole.
    """

    def is_table(value: object) -> bool:
        return isinstance(value, Mapping) and not is_array(value)

    merged = dict(values)
    for key, value in overrides.items():
        if is_table(merged.get(key)) and is_table(value):
            merged[key] = {**merged[key], **value}
        else:
            merged[key] = value
    return merged
