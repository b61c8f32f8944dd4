"""Works out a data sheet's sources for the readings of one variable."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import Reporter, warn
from xneon.catalog._quantities import TEMPERATURE
from xneon.inputs._any_variable import known_kind
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._search import Ambiguous, Elsewhere
from xneon.inputs._value_checks import ValueLimits, quietly_in_si
from xneon.physics._constants import ZERO_CELSIUS
from xneon.sources._attributes import SENSOR
from xneon.sources._partial import partial_attrs
from xneon.uncertainty.declare._data_sheet import DataSheet, DataSheetRow, SheetSource
from xneon.uncertainty.declare._declaration import Declaration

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
            f"ds[{operand.name!r}].attrs['units'] to its own."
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
        raise InputError(f"temperature= has dimensions that {operand.name!r} lacks. Select one.")
    warn(
        f"{sheet.name}'s accuracy depends on its temperature, and no one variable is that of "
        f"{operand.name!r}. The sheet's largest figure is taken. Pass temperature=."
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
