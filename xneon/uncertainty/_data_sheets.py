"""Read a sensor's data sheet, and work out its sources for the readings of one variable."""

import math
import os
from collections.abc import Mapping
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xneon._errors import InputError, Reporter, warn, within
from xneon._remedies import option, set_attribute
from xneon._typing import Array
from xneon._user_files import Table, from_home, known_keys, known_name, read_toml
from xneon.catalog._gases import slug
from xneon.catalog._quantities import CATALOG, TEMPERATURE
from xneon.companions._sources import CORRELATIONS, SENSOR, Correlation, partial_attrs
from xneon.inputs._call import DIVISORS, Argument, Inputs, known_kind
from xneon.inputs._operand import Operand
from xneon.inputs._search import Ambiguous, Elsewhere
from xneon.inputs._value_checks import ValueLimits, quietly_in_si
from xneon.physics._constants import ZERO_CELSIUS
from xneon.uncertainty._declaration import Declaration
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
        "file and pass that, or declare each with value and "
        + option("source")
        + ". For a gas analyser use ds.tgas.accuracy."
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


# A reading at the end of a range must stay within it after a change of units has rounded it.
_MARGIN = 1e-9


def from_sheet(
    sheet: DataSheet,
    inputs: Inputs,
    operand: Operand,
    temperature: "Argument | None",
    source: str | None,
) -> list[Declaration]:
    """With ``source``, they go by that name and not by the sheet's."""
    chosen = _for_quantity(sheet, inputs, operand)
    screen = ValueLimits.of(operand.name, operand.values, operand.unit, operand.kind)
    reading = quietly_in_si(operand.values, screen)
    celsius: Any = np.nan
    if any(row.needs_temperature for each in chosen.values() for row in each.rows):
        celsius = _temperature(sheet, inputs, operand, reading, temperature) - ZERO_CELSIUS
    outside = (
        f"{operand.name!r} has readings, or temperatures, outside the ranges of {sheet.name}'s "
        "data sheet. Their uncertainty is missing. Check the units and the sensor."
    )
    declarations = []
    for key, each in chosen.items():
        amount = xr.Variable((), each.rows[0].value)
        if each.rows[0] != DataSheetRow(value=each.rows[0].value):
            amount = xr.apply_ufunc(
                partial(_figures, each.rows, inputs.report, outside),
                each.unit.from_si(reading),
                celsius,
                dask="parallelized",
                output_dtypes=[float],
            )
        name = f"{sheet.name} {each.name}" if source is None else f"{source.strip()}: {each.name}"
        texts = {SENSOR: sheet.name, "references": each.reference, "comment": each.confidence}
        attrs = {attribute: text for attribute, text in texts.items() if text}
        attrs |= partial_attrs([f"{sheet.name}'s {each.omits}"] if each.omits else [])
        scale = each.unit.scale / operand.unit.scale / each.divisor
        declarations.append(
            Declaration(name, amount * scale, each.correlation, attrs=attrs, key=key)
        )
    names = [each.name for each in declarations]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"The data sheet has two sources called {twice!r}. Name each differently.")
    return declarations


def _for_quantity(sheet: DataSheet, inputs: Inputs, operand: Operand) -> dict[int, SheetSource]:
    """By what the variable is; by its units alone if that is not known."""
    located = inputs.peek(operand.name)
    if "units" not in operand.attrs:
        raise InputError(
            f"{operand.name!r} has no units, which a data sheet needs. Set "
            + set_attribute(operand.name, "units")
            + "."
        )
    kind = known_kind(located, operand.unit)
    chosen = {
        number: each
        for number, each in enumerate(sheet.sources)
        if each.unit.fits(operand.unit)
        and (not kind or kind.key in (each.quantities or [kind.key]))
    }
    if not chosen:
        covered = (" or ".join(each.quantities) or repr(each.unit.text) for each in sheet.sources)
        what = f"the {kind.label}" if kind else f"in {operand.unit.text!r}"
        raise InputError(
            f"{operand.name!r} is {what}, but xneon's sheet of {sheet.name} has figures only for "
            f"{', '.join(dict.fromkeys(covered))}. Declare it on the variable that the sensor "
            "measures, or give your own figure as value."
        )
    return chosen


def _temperature(
    sheet: DataSheet,
    inputs: Inputs,
    operand: Operand,
    reading: xr.Variable,
    given: "Argument | None",
) -> Any:
    """In kelvin; NaN where it is not known."""
    if given is None and operand.unit.is_temperature:
        return reading
    kind = known_kind(inputs.peek(operand.name), operand.unit) or operand.kind
    inputs.expect(operand.name, kind, "variable")
    try:
        found = inputs.optional(given, TEMPERATURE, "temperature", skip_metadata_check=True)
    except (Ambiguous, Elsewhere):
        found = None
    if found is not None and found.limits is not None and set(found.dims) <= set(operand.dims):
        return quietly_in_si(found.values, found.limits)
    if given is not None:
        raise InputError(
            option("temperature") + f" has dimensions that {operand.name!r} lacks. Select one."
        )
    warn(
        f"{sheet.name}'s accuracy depends on its temperature, and no one variable is that of "
        f"{operand.name!r}. The sheet's largest figure is taken. Pass "
        + option("temperature")
        + "."
    )
    return np.nan


def _figures(
    rows: tuple[DataSheetRow, ...], report: Reporter, outside: str, reading: Array, celsius: Array
) -> Array:
    """The first row that holds; where the temperature is not known, the largest that may."""
    reading, celsius = np.broadcast_arrays(reading, celsius)
    found, unknown = np.full(reading.shape, np.nan), np.isnan(celsius)
    for row in rows:
        ends = [end for end in row.temperature if np.isfinite(end)] or [row.at]
        away = np.where(unknown, max(abs(end - row.at) for end in ends), abs(celsius - row.at))
        figure = abs(row.value + row.per_reading * abs(reading) + row.per_degree * away)
        holds = _within(reading, row.reading) & (unknown | _within(celsius, row.temperature))
        replaces = np.isnan(found) | (unknown & row.needs_temperature & (figure > found))
        found = np.where(holds & replaces, figure, found)
    if (np.isnan(found) & ~np.isnan(reading)).any():
        report(outside)
    return found


def _within(values: Array, limits: tuple[float, float]) -> Array:
    return (values >= limits[0] - _MARGIN) & (values <= limits[1] + _MARGIN)
