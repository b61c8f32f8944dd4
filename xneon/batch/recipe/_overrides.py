"""Says what an override is for, and lays it over the values of a recipe."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from xneon._errors import within
from xneon._toml_files import Table, comparable, known_keys
from xneon.batch.recipe._arguments import is_array
from xneon.batch.recipe._calls import ACCESSORS, parameters
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, LATITUDE, LONGITUDE
from xneon.io._open import open_dataset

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
