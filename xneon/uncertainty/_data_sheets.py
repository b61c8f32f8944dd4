"""Read a sensor's data sheet, and work out the uncertainties that it gives a variable's readings.

A sheet is a TOML file, or a mapping of the same form, which ``docs/sensors.md`` describes. It has
one or more sources of uncertainty. Each source has one or more rows, which give its *figure* (the
number as the maker states it) for a range of readings and temperatures.
"""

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
from xneon._user_files import Table, expand_home, known_keys, known_name, read_toml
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

_SHEET_FORMAT = 1
_BUILT_IN = Path(__file__).parent / "sensors"
_SHEET_KEYS = ("format", "name", "aliases", "sources")
# A source may also have the keys of a row, which then hold for all of its rows.
_SOURCE_KEYS = (
    *("name", "quantities", "units", "distribution", "coverage_factor", "correlation"),
    *("reference", "confidence", "omits", "rows"),
)
_UNLIMITED = (-math.inf, math.inf)
# A reading at the end of a range must stay within it after a change of units has rounded it.
_RANGE_MARGIN = 1e-9


# The repr of a sheet is part of a recipe's hash, which manifests store. So the names in the reprs
# of the next three classes must stay.


class DataSheetRow(NamedTuple):
    """One row of a data sheet: a stated uncertainty for a range of readings and temperatures.

    The stated uncertainty, or *figure*, is
    ``value + per_reading * |reading| + per_degree * |temperature - at|``. Readings and figures are
    in the unit of the row's ``SheetSource``, and temperatures in degC. The fields are keys of the
    TOML file.
    """

    reading: tuple[float, float] = _UNLIMITED
    temperature: tuple[float, float] = _UNLIMITED
    value: float = 0.0
    per_reading: float = 0.0
    per_degree: float = 0.0
    at: float = 20.0

    def __repr__(self) -> str:
        return _repr_under_name("Row", self._asdict())

    @property
    def needs_temperature(self) -> bool:
        return self.temperature != _UNLIMITED or self.per_degree != 0


class SheetSource(NamedTuple):
    """One source of uncertainty in a data sheet.

    Attributes
    ----------
    name : str
        What the source is called, such as "accuracy".
    quantities : tuple of str
        The kinds of quantity that it applies to. If empty, it applies to any whose units fit.
    unit : Unit
        The unit of the readings and of the figures, which are the uncertainties as stated.
    divisor : float
        What a figure is divided by to give a standard uncertainty.
    correlation : {"systematic", "random"}
        Whether the error is shared along time.
    rows : tuple of DataSheetRow
        Its figures. A reading takes the first row whose ranges include it.
    reference, confidence, omits : str
        Where the figures are from, how their level of confidence was read, and what they leave
        out. Each may be empty.
    """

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
    """The sources of uncertainty of one model of sensor. ``aliases`` are its other names."""

    name: str
    aliases: tuple[str, ...]
    sources: tuple[SheetSource, ...]

    def __repr__(self) -> str:
        return _repr_under_name("Sheet", self._asdict())


def _repr_under_name(name: str, fields: Mapping[str, object]) -> str:
    """Write the repr that a NamedTuple of this name would have."""
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in fields.items())})"


# Finding and reading a sheet.


def find_sheet(sensor: "SensorArgument | DataSheet", folder: Path = Path()) -> DataSheet:
    """Return the data sheet that ``sensor=`` stands for: a built-in name, a file or a mapping.

    The path of a file is relative to ``folder``. A ``DataSheet`` is returned as it is.
    """
    if isinstance(sensor, DataSheet):
        return sensor
    if isinstance(sensor, Mapping):
        with within("sensor="):
            return _parse_sheet(sensor, "sensor")
    text = (os.fspath(sensor) if isinstance(sensor, os.PathLike) else str(sensor)).strip()
    if isinstance(sensor, os.PathLike) or text.lower().endswith(".toml"):
        return _read_sheet(folder / expand_home(text))
    for sheet in built_in_sheets():
        if _comparable(text) in map(_comparable, (sheet.name, *sheet.aliases)):
            return sheet
    # The error suggests no similar name, since that would be a different sensor.
    raise InputError(
        f"sensor={sensor!r} has no built-in data sheet. Those are "
        f"{', '.join(sheet.name for sheet in built_in_sheets())}. Write its figures into a .toml "
        "file and pass that, or declare each with value and "
        + option("source")
        + ". For a gas analyser use ds.tgas.accuracy."
    )


@cache
def built_in_sheets() -> tuple[DataSheet, ...]:
    """Read the data sheets that come with xneon."""
    # On some disks macOS puts a hidden ._ file beside each file, which the pattern skips.
    return tuple(map(_read_sheet, sorted(_BUILT_IN.glob("[!.]*.toml"))))


def _comparable(name: str) -> str:
    """Reduce a sensor's name, so that case, spaces and punctuation make no difference."""
    return slug(name).replace("_", "")


def _read_sheet(path: Path) -> DataSheet:
    """Read a data sheet from a TOML file. A sheet that states no name is named after the file."""
    content = read_toml(path)
    with within(str(path)):
        return _parse_sheet(content, path.stem)


def _parse_sheet(content: object, default_name: str) -> DataSheet:
    """Check the content of a data sheet, as TOML gives it, and return the sheet."""
    table = known_keys(content, _SHEET_KEYS, "entry of a data sheet")
    if table.get("format", _SHEET_FORMAT) != _SHEET_FORMAT:
        raise InputError(
            f"format = {table['format']!r} needs a later xneon; this one reads {_SHEET_FORMAT}."
        )
    source_tables = table.get("sources")
    if not isinstance(source_tables, list) or not source_tables:
        raise InputError("There are no sources. Begin each with [[sources]].")
    sources: list[SheetSource] = []
    for number, source_table in enumerate(source_tables, 1):
        with within(f"source {number}"):
            sources.append(_parse_source(source_table))
    name = str(table.get("name", default_name))
    return DataSheet(name, _parse_words(table, "aliases"), tuple(sources))


def _parse_source(content: object) -> SheetSource:
    """Check one ``[[sources]]`` table of a data sheet, and return that source of uncertainty.

    A row's keys, such as ``value``, may also stand in the table itself, as defaults for all rows.
    """
    row_keys = DataSheetRow._fields
    table = known_keys(content, (*_SOURCE_KEYS, *row_keys), "entry of a source")
    if "units" not in table:
        raise InputError('It has no units. Add a line like units = "hPa".')
    distribution = known_name(table.get("distribution", "normal"), DIVISORS, "distribution")
    coverage_factor = _parse_number(table.get("coverage_factor", 1), "coverage_factor")
    if coverage_factor <= 0 or (distribution != "normal" and coverage_factor != 1):
        raise InputError("coverage_factor must be above 0, and is only for a normal distribution.")
    row_defaults = {key: table[key] for key in row_keys if key in table}
    rows = table.get("rows", [{}])  # Without "rows", the defaults make the only row.
    if not isinstance(rows, list) or not rows:
        raise InputError("rows must be a list, as in rows = [{ reading = [0, 90], value = 2 }].")
    correlation: Any = known_name(
        table.get("correlation", "systematic"), CORRELATIONS, "correlation"
    )
    quantities = _parse_words(table, "quantities")
    return SheetSource(
        name=str(table.get("name", "accuracy")),
        quantities=tuple(known_name(word, CATALOG, "quantity") for word in quantities),
        unit=parse_unit(table["units"]),
        divisor=DIVISORS[distribution] * coverage_factor,
        correlation=correlation,
        rows=tuple(
            _parse_row(row_defaults | known_keys(row, row_keys, "entry of a row")) for row in rows
        ),
        reference=str(table.get("reference", "")),
        confidence=str(table.get("confidence", "")),
        omits=str(table.get("omits", "")),
    )


def _parse_row(table: Table) -> DataSheetRow:
    """Check the stated uncertainty and the ranges in a row of a data sheet, and return the row."""
    if table.keys().isdisjoint(("value", "per_reading", "per_degree")):
        raise InputError("It has no figure. Add a line like value = 0.2.")
    fields: dict[str, Any] = {}
    for key, value in table.items():
        is_range = key in ("reading", "temperature")
        fields[key] = _parse_range(value, key) if is_range else _parse_number(value, key)
    row = DataSheetRow(**fields)
    if row.value < 0:
        raise InputError(f"value = {row.value:g} is negative. Give its size.")
    return row


def _parse_number(value: Any, key: str, *, allow_infinite: bool = False) -> float:
    """Check that the entry ``key`` is a number, and return it. Bools, NaN and huge numbers fail."""
    if isinstance(value, Real) and not isinstance(value, bool):
        size: Any = abs(value)
        if size < 1e300 or (allow_infinite and size == math.inf):
            return float(value)
    raise InputError(f"{key} = {value!r:.40} must be a number, with no quotes and no units.")


def _parse_range(value: object, key: str) -> tuple[float, float]:
    """Check that the entry ``key`` is a range, and return its two ends, which may be infinite."""
    if isinstance(value, list | tuple):
        ends = [_parse_number(end, key, allow_infinite=True) for end in value]
        if len(ends) == 2 and ends[0] < ends[1]:
            return ends[0], ends[1]
    raise InputError(f"{key} = {value!r:.40} must be two numbers, the lower first.")


def _parse_words(table: Table, key: str) -> tuple[str, ...]:
    """Return an entry that may be one word, a list of words or absent, as a tuple of words."""
    value = table.get(key, [])
    return tuple(map(str, value if isinstance(value, list | tuple) else [value]))


# Applying a sheet to a variable.


def declare_from_sheet(
    sheet: DataSheet,
    inputs: Inputs,
    operand: Operand,
    temperature: "Argument | None",
    source_name: str | None,
) -> list[Declaration]:
    """Work out the standard uncertainties that a data sheet gives a variable's readings.

    Return one declaration for each source of uncertainty in the sheet that applies to ``operand``,
    the variable. ``temperature`` is the sensor's temperature, if the user gave it. The declarations
    are named as in "HMP155 accuracy", or with a ``source_name`` as in "probe: accuracy".
    """
    sources = _sources_for(sheet, inputs, operand)
    limits = ValueLimits.of(operand.name, operand.values, operand.unit, operand.kind)
    readings = quietly_in_si(operand.values, limits)
    celsius: Any = np.nan
    if any(row.needs_temperature for source in sources.values() for row in source.rows):
        celsius = _sensor_temperature(sheet, inputs, operand, readings, temperature) - ZERO_CELSIUS
    range_warning = (
        f"{operand.name!r} has readings, or temperatures, outside the ranges of {sheet.name}'s "
        "data sheet. Their uncertainty is missing. Check the units and the sensor."
    )
    prefix = sheet.name if source_name is None else f"{source_name}:"
    declarations = []
    for position, source in sources.items():
        first_row = source.rows[0]
        # A first row with a value alone has no limits on its range, so it covers every reading.
        is_constant = first_row == DataSheetRow(value=first_row.value)
        if is_constant:
            figures = xr.Variable((), first_row.value)
        else:
            figures = xr.apply_ufunc(
                partial(_look_up_figures, source.rows, inputs.report, range_warning),
                source.unit.from_si(readings),
                celsius,
                dask="parallelized",
                output_dtypes=[float],
            )
        # From the uncertainty as the sheet states it to a standard one, in the variable's units.
        amount = figures * (source.unit.scale / operand.unit.scale / source.divisor)
        declarations.append(
            Declaration(
                f"{prefix} {source.name}",
                amount,
                source.correlation,
                attrs=_source_attrs(sheet, source),
                sheet_position=position,
            )
        )
    names = [declaration.name for declaration in declarations]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"The data sheet has two sources called {name!r}. Name each differently."
            )
    return declarations


def _sources_for(sheet: DataSheet, inputs: Inputs, operand: Operand) -> dict[int, SheetSource]:
    """Choose the sources of uncertainty in a data sheet that apply to a variable.

    A source must suit the variable's units, and also its kind of quantity if that is known. The
    keys of the result are the sources' positions in the sheet. It is an error if no source applies.
    """
    located = inputs.peek(operand.name)
    if "units" not in operand.attrs:
        raise InputError(
            f"{operand.name!r} has no units, which a data sheet needs. Set "
            + set_attribute(operand.name, "units")
            + "."
        )
    kind = known_kind(located, operand.unit)
    chosen = {}
    for position, source in enumerate(sheet.sources):
        suits_kind = not kind or not source.quantities or kind.key in source.quantities
        if suits_kind and source.unit.fits(operand.unit):
            chosen[position] = source
    if not chosen:
        covered = [
            " or ".join(source.quantities) or repr(source.unit.text) for source in sheet.sources
        ]
        what = f"the {kind.label}" if kind else f"in {operand.unit.text!r}"
        raise InputError(
            f"{operand.name!r} is {what}, but xneon's sheet of {sheet.name} has figures only for "
            f"{', '.join(dict.fromkeys(covered))}. Declare it on the variable that the sensor "
            "measures, or give your own figure as value."
        )
    return chosen


def _source_attrs(sheet: DataSheet, source: SheetSource) -> dict[str, str]:
    """Make the attributes that tell where a data sheet's uncertainty is from, and what it omits."""
    texts = {SENSOR: sheet.name, "references": source.reference, "comment": source.confidence}
    attrs = {key: text for key, text in texts.items() if text}
    if source.omits:
        attrs |= partial_attrs([f"{sheet.name}'s {source.omits}"])
    return attrs


def _sensor_temperature(
    sheet: DataSheet,
    inputs: Inputs,
    operand: Operand,
    readings: xr.Variable,
    argument: "Argument | None",
) -> Any:
    """Return the temperature of the sensor in kelvins, or NaN with a warning if it is not found.

    ``argument`` is the temperature that the user gave, if any. Without it, a thermometer's
    temperature is its own ``readings`` (in SI), and any other sensor's is the air temperature at
    the place where ``operand`` was measured. A temperature cannot be used if it has dimensions that
    ``operand`` lacks, which is an error if the user gave it.
    """
    if argument is None and operand.unit.is_temperature:
        return readings
    kind = known_kind(inputs.peek(operand.name), operand.unit) or operand.kind
    # This makes the search below look for a temperature at the variable's place.
    inputs.expect(operand.name, kind, "variable")
    try:
        found = inputs.optional(argument, TEMPERATURE, "temperature", skip_metadata_check=True)
    except (Ambiguous, Elsewhere):
        found = None
    if found is not None and found.limits is not None and set(found.dims) <= set(operand.dims):
        return quietly_in_si(found.values, found.limits)
    if argument is not None:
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


def _look_up_figures(
    rows: tuple[DataSheetRow, ...],
    report: Reporter,
    range_warning: str,
    readings: Array,
    celsius: Array,
) -> Array:
    """Look up the figure, the uncertainty as a data sheet states it, for each reading.

    It comes from the first row whose ranges include the reading and the temperature. Where the
    temperature is NaN, the largest figure that could apply is taken. Where no row applies, the
    figure is NaN, and ``range_warning`` is reported.
    """
    readings, celsius = np.broadcast_arrays(readings, celsius)
    unknown_temperature = np.isnan(celsius)
    figures = np.full(readings.shape, np.nan)
    for row in rows:
        max_degrees_off = max(
            (abs(end - row.at) for end in row.temperature if np.isfinite(end)), default=0.0
        )
        degrees_off = np.where(unknown_temperature, max_degrees_off, abs(celsius - row.at))
        figure = abs(row.value + row.per_reading * abs(readings) + row.per_degree * degrees_off)
        temperature_may_fit = unknown_temperature | _in_range(celsius, row.temperature)
        row_applies = _in_range(readings, row.reading) & temperature_may_fit
        is_worse_case = unknown_temperature & row.needs_temperature & (figure > figures)
        figures = np.where(row_applies & (np.isnan(figures) | is_worse_case), figure, figures)
    if (np.isnan(figures) & ~np.isnan(readings)).any():
        report(range_warning)
    return figures


def _in_range(values: Array, limits: tuple[float, float]) -> Array:
    """Tell for each value whether it is within a range, the ends included."""
    low, high = limits
    return (values >= low - _RANGE_MARGIN) & (values <= high + _RANGE_MARGIN)
