"""Reads the data sheet of a sensor: a built-in one, or the user's own."""

import math
import os
from collections.abc import Mapping
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from xneon._errors import InputError, within
from xneon._paths import from_home
from xneon._toml_files import Table, known_keys, known_name, read_toml
from xneon.catalog._gases import slug
from xneon.catalog._quantities import CATALOG
from xneon.sources._source import CORRELATIONS, Correlation
from xneon.uncertainty.declare._amounts import DIVISORS
from xneon.units._parsing import Unit, parse_unit

SensorArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | None"

SHEET_FORMAT = 1
_BUILT_IN = Path(__file__).parent / "sensors"
_KEYS = ("format", "name", "aliases", "sources")
_TEXTS = ("reference", "confidence", "omits")
_OF_A_SOURCE = ("name", "quantities", "units", "distribution", "coverage_factor", "correlation")
_ANY = (-math.inf, math.inf)


class DataSheetRow(NamedTuple):
    """``value + per_reading * |reading| + per_degree * |temperature - at|``, within two ranges."""

    reading: tuple[float, float] = _ANY
    temperature: tuple[float, float] = _ANY
    value: float = 0.0
    per_reading: float = 0.0
    per_degree: float = 0.0
    at: float = 20.0

    @property
    def needs_temperature(self) -> bool:
        return self.temperature != _ANY or self.per_degree != 0


class SheetSource(NamedTuple):
    """The first row that holds gives ``divisor`` times it, in ``unit``. Temperatures are degC."""

    name: str
    quantities: tuple[str, ...]
    unit: Unit
    divisor: float
    correlation: Correlation
    rows: tuple[DataSheetRow, ...]
    reference: str
    confidence: str
    omits: str


class DataSheet(NamedTuple):
    name: str
    aliases: tuple[str, ...]
    sources: tuple[SheetSource, ...]


def find_sheet(sensor: "SensorArgument | DataSheet", folder: Path = Path()) -> DataSheet:
    """A path is relative to ``folder``."""
    if isinstance(sensor, DataSheet):
        return sensor
    if isinstance(sensor, Mapping):
        with within("sensor="):
            return _sheet(sensor, "sensor")
    text = (os.fspath(sensor) if isinstance(sensor, os.PathLike) else str(sensor)).strip()
    if isinstance(sensor, os.PathLike) or text.lower().endswith(".toml"):
        return _in_file(folder / from_home(text))
    for sheet in built_in_sheets():
        if _folded(text) in map(_folded, (sheet.name, *sheet.aliases)):
            return sheet
    # The nearest name would be another sensor's, so none is suggested.
    raise InputError(
        f"sensor={sensor!r} has no built-in data sheet. Those are "
        f"{', '.join(sheet.name for sheet in built_in_sheets())}. Write its figures into a .toml "
        "file and pass that, or declare each with value and source=. For a gas analyser use "
        "ds.tgas.accuracy."
    )


def _folded(name: str) -> str:
    return slug(name).replace("_", "")


@cache
def built_in_sheets() -> tuple[DataSheet, ...]:
    # On some disks macOS puts a hidden ._ file beside each.
    return tuple(map(_in_file, sorted(_BUILT_IN.glob("[!.]*.toml"))))


def _in_file(path: Path) -> DataSheet:
    content = read_toml(path)
    with within(str(path)):
        return _sheet(content, path.stem)


def _sheet(content: object, default_name: str) -> DataSheet:
    table = known_keys(content, _KEYS, "entry of a data sheet")
    if table.get("format", SHEET_FORMAT) != SHEET_FORMAT:
        raise InputError(
            f"format = {table['format']!r} needs a later xneon; this one reads {SHEET_FORMAT}."
        )
    if not isinstance(tables := table.get("sources"), list) or not tables:
        raise InputError("There are no sources. Begin each with [[sources]].")
    sources: list[SheetSource] = []
    for number, each in enumerate(tables, 1):
        with within(f"source {number}"):
            sources.append(_source(each))
    return DataSheet(str(table.get("name", default_name)), _words(table, "aliases"), tuple(sources))


def _source(content: object) -> SheetSource:
    keys = (*_OF_A_SOURCE, *_TEXTS, "rows", *DataSheetRow._fields)
    table = known_keys(content, keys, "entry of a source")
    if "units" not in table:
        raise InputError('It has no units. Add a line like units = "hPa".')
    shape = known_name(table.get("distribution", "normal"), DIVISORS, "distribution")
    factor = _number(table.get("coverage_factor", 1), "coverage_factor")
    if factor <= 0 or (shape != "normal" and factor != 1):
        raise InputError("coverage_factor must be above 0, and is only for a normal distribution.")
    common = {key: table[key] for key in DataSheetRow._fields if key in table}
    if not isinstance(rows := table.get("rows", [{}]), list) or not rows:
        raise InputError("rows must be a list, as in rows = [{ reading = [0, 90], value = 2 }].")
    correlation: Any = known_name(
        table.get("correlation", "systematic"), CORRELATIONS, "correlation"
    )
    return SheetSource(
        str(table.get("name", "accuracy")),
        tuple(known_name(word, CATALOG, "quantity") for word in _words(table, "quantities")),
        parse_unit(table["units"]),
        DIVISORS[shape] * factor,
        correlation,
        tuple(
            _row(common | known_keys(row, DataSheetRow._fields, "entry of a row")) for row in rows
        ),
        *(str(table.get(key, "")) for key in _TEXTS),
    )


def _row(table: Table) -> DataSheetRow:
    if not table.keys() & {"value", "per_reading", "per_degree"}:
        raise InputError("It has no figure. Add a line like value = 0.2.")
    fields: dict[str, Any] = {
        key: _range(given, key) if key in ("reading", "temperature") else _number(given, key)
        for key, given in table.items()
    }
    row = DataSheetRow(**fields)
    if row.value < 0:
        raise InputError(f"value = {row.value:g} is negative. Give its size.")
    return row


def _number(given: object, key: str, *, finite: bool = True) -> float:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not (abs(given) < 1e300 or (not finite and abs(given) == math.inf)):  # type: ignore[arg-type]
        raise InputError(f"{key} = {given!r:.40} must be a number, with no quotes and no units.")
    return float(given)  # type: ignore[arg-type]


def _range(given: object, key: str) -> tuple[float, float]:
    ends = (
        [_number(end, key, finite=False) for end in given]
        if isinstance(given, list | tuple)
        else []
    )
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{key} = {given!r:.40} must be two numbers, the lower first.")
    return ends[0], ends[1]


def _words(table: Table, key: str) -> tuple[str, ...]:
    given = table.get(key, [])
    return tuple(map(str, given if isinstance(given, list | tuple) else [given]))
