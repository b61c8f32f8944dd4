"""Declares the uncertainty of a variable."""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import InputError, check_choice, suggestion
from xneon._remedies import option
from xneon.catalog._limits import any_quantity
from xneon.companions._sources import (
    CORRELATIONS,
    DECLARED,
    NAMED,
    ORIGIN,
    PERIODS,
    RANDOM_STEP,
    SENSOR,
    SHARED_BY,
    SOURCE_NAME,
    UNITS_ASSUMED,
    Correlation,
    digest,
)
from xneon.inputs._call import DIVISORS, Argument, Distribution, Inputs, given_amount, numbers_along
from xneon.inputs._operand import Operand
from xneon.meaning._site import SiteNames
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND, has_dates, time_dims
from xneon.uncertainty._data_sheets import SensorArgument, find_sheet, from_sheet
from xneon.uncertainty._declaration import Declaration, added_to, replaced_by
from xneon.units._parsing import unit_as_found


@explains_query_planning
def set_uncertainty(
    ds: xr.Dataset,
    variable: str | Sequence[str],
    value: "Argument | None" = None,
    *,
    source: str | None = None,
    sensor: SensorArgument = None,
    distribution: Distribution = "normal",
    relative: bool = False,
    coverage_factor: float = 1,
    degrees_of_freedom: "float | xr.DataArray | None" = None,
    correlation: Correlation = "systematic",
    separate_along: Sequence[str] | str | None = None,
    temperature: "Argument | None" = None,
) -> xr.Dataset:
    """Return the Dataset with a source of uncertainty, and the total ``<variable>_uncertainty``.

    Args:
        ds: The Dataset, which is not changed.
        variable: The name of a data variable or coordinate. Those in a list have one error in
            common, such as their logger's.
        value: A number in the variable's units, a string such as ``"0.2 K"``, a pint quantity,
            a DataArray, or the name of another variable.
        source: A name, under which this is added to the variable's other sources, in place of
            any of that name. It is the same error in every file of a site that declares it.
            Without one, this replaces them all.
        sensor: In place of ``value``, a data sheet: a built-in one's name such as ``"HMP155"``,
            a TOML file, or a mapping. It replaces all sources but those that you have named.
        distribution: With ``"rectangular"`` or ``"triangular"``, ``value`` is a half-width.
        relative: Whether ``value`` is a fraction of the variable's value.
        coverage_factor: What ``value`` is divided by, if it is an expanded uncertainty.
        degrees_of_freedom: 1 or more; by default 100.
        correlation: ``"random"`` if the errors are independent from one time to the next.
        separate_along: The dimensions other than time along which the errors are independent, such
            as ``"site"``. By default that is all of them if random, and none if systematic. It may
            also name a coordinate along time, such as a calibration's number: the error is then
            shared within each of its labels.
        temperature: That of the sensor, if its sheet depends on it; by default the air's.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"t": ("time", [11.0, 12.0], {"units": "degC"})})
        >>> ds = xneon.set_uncertainty(ds, "t", "0.6 K", coverage_factor=2, source="calibration")
        >>> ds = xneon.set_uncertainty(ds, "t", 0.4, correlation="random", source="noise")
        >>> float(ds.t_uncertainty)
        0.5
    """
    names = _names(Inputs(ds).ds, variable)
    check_choice("correlation", correlation, CORRELATIONS)
    if source is not None and not (isinstance(source, str) and source.strip()):
        raise InputError(option("source", source) + " must be a name, such as 'calibration'.")
    divisor = _divisor(distribution, coverage_factor)
    if (sensor is None) == (value is None):
        raise InputError(
            "Give either value, as in '0.2 K', or a data sheet, as in sensor='HMP155'."
        )
    if sensor is not None and (divisor != 1 or relative or correlation == "random"):
        raise InputError(
            "A data sheet has its own distribution, coverage factor and correlation. Leave those "
            "out, and add another source with a call of its own."
        )
    if sensor is None and temperature is not None:
        raise InputError(
            option("temperature") + " is for a data sheet. Give sensor=, or leave it out."
        )
    sheet = None if sensor is None else find_sheet(sensor)
    ds, separate = _with_periods(ds, names, separate_along)

    declared: dict[str, list[Declaration]] = {}
    for name in names:
        inputs, operand = _operand(ds, name)
        if sheet is None:
            found = [_given(inputs, operand, value, relative, source, correlation)]
        else:
            found = from_sheet(sheet, inputs, operand, temperature, source)
        freedom = _freedom(inputs, operand, degrees_of_freedom)
        declared[name] = [replace(d, amount=d.amount / divisor, freedom=freedom) for d in found]

    unnamed = f"{DECLARED}{uuid.uuid4().hex[:16]}"
    for name, own in declared.items():
        operand = _operand(ds, name)[1]
        own = [_identified(ds, each, operand, declared, separate, unnamed) for each in own]
        if own[0].name is None:
            ds = replaced_by(ds, operand, own[0])
        else:
            ds = added_to(ds, operand, own, partial(_stays, source, [each.name for each in own]))
    return ds


def _names(ds: xr.Dataset, variable: object) -> list[str]:
    names = list(variable) if isinstance(variable, list | tuple) and variable else [variable]
    for name in names:
        if not isinstance(name, str) or name not in ds.variables:
            raise InputError(f"There is no variable {name!r}. {suggestion(name, ds.variables)}")
    return list(dict.fromkeys(map(str, names)))


def _divisor(distribution: Distribution, coverage_factor: float) -> float:
    check_choice("distribution", distribution, DIVISORS)
    if not isinstance(coverage_factor, Real) or not 0 < coverage_factor < math.inf:
        raise InputError(f"coverage_factor={coverage_factor!r} must be one number above 0.")
    if distribution != "normal" and coverage_factor != 1:
        raise InputError(
            f"The half-width of a {distribution} distribution has no coverage factor. Give one of "
            "the two."
        )
    return DIVISORS[distribution] * coverage_factor


def _with_periods(
    ds: xr.Dataset, names: Sequence[str], given: Sequence[str] | str | None
) -> tuple[xr.Dataset, list[str] | None]:
    """``separate_along`` as sources have it. Labels become a coordinate, which results keep."""
    if given is None:
        return ds, None
    dims = [d for d in ds.variables[names[0]].dims if all(d in ds.variables[n].dims for n in names)]
    times = time_dims(ds, dims)
    labels = [
        name
        for name, each in ds.variables.items()
        if name not in (*ds.dims, *names) and {*dims} >= {*each.dims} > {*each.dims} - {*times}
    ]
    separate = list(given) if isinstance(given, list | tuple) else [given]
    for entry in separate:
        check_choice("separate_along", entry, map(str, (*dims, *labels)))
    if len(periods := [entry for entry in separate if entry in labels]) > 1:
        raise InputError(
            f"separate_along={given!r} has two coordinates along time. Make one whose label "
            "changes whenever either does."
        )
    return ds.set_coords(periods), [PERIODS * (each in periods) + str(each) for each in separate]


def _operand(ds: xr.Dataset, name: str) -> tuple[Inputs, Operand]:
    inputs = Inputs(ds)
    located = inputs.locate(name, "variable")
    unit = unit_as_found(located.variable.attrs.get("units"))
    operand = Operand(name, located.variable, unit, any_quantity(unit), dataset=inputs.ds)
    inputs.add(operand)
    return inputs, operand


def _given(
    inputs: Inputs,
    operand: Operand,
    value: object,
    relative: bool,
    source: str | None,
    correlation: Correlation,
) -> Declaration:
    located = inputs.locate(value, "value")
    amount = given_amount(inputs, operand, located, "value", relative=relative)
    assumed = (relative or "units" not in located.variable.attrs) and operand.unit.text
    attrs = {UNITS_ASSUMED: operand.unit.text} if assumed else {}
    origin = located.name if located.dataset is inputs.ds else ""
    return Declaration(
        source and source.strip(), amount, correlation, attrs=attrs, taken_from=origin
    )


def _freedom(inputs: Inputs, operand: Operand, given: object) -> xr.Variable | None:
    if given is None:
        return None
    freedom = numbers_along(inputs, operand, inputs.locate(given, "degrees_of_freedom"))
    if freedom.chunks is None and (freedom.values < 1).any():
        raise InputError(f"degrees_of_freedom= of {operand.name!r} must be 1 or more.")
    return freedom


def _identified(
    ds: xr.Dataset,
    declaration: Declaration,
    operand: Operand,
    declared: Mapping[str, Sequence[Declaration]],
    separate: Sequence[str] | None,
    unnamed: str,
) -> Declaration:
    """With the attributes that say which error it is, and how it is correlated."""
    sharing = sorted(n for n, own in declared.items() if any(d.key == declaration.key for d in own))
    named = NAMED + digest(SiteNames.of(ds.attrs).station, declaration.name, sharing)
    attrs = {**declaration.attrs, ORIGIN: unnamed if declaration.name is None else named}
    attrs |= {SHARED_BY: "+".join(sharing)} if sharing[1:] else {}
    if declaration.correlation == "systematic":
        return replace(declaration, separate=separate, attrs=attrs)
    indexes: list[Any] = [ds.indexes.get(dim) for dim in time_dims(ds, operand.dims)]
    if step := next((TimeAxis(index).finest_step() for index in indexes if has_dates(index)), 0):
        attrs[RANDOM_STEP] = step / SECOND
    # Random errors have no periods, and are shared along a dimension that one variable lacks.
    along = [entry for entry in separate or () if not entry.startswith(PERIODS)]
    if not along and separate != []:
        along = [str(d) for d in operand.dims if all(d in ds.variables[n].dims for n in sharing)]
        if len(along) == len(operand.dims):
            return replace(declaration, attrs=attrs)
    return replace(declaration, separate=along, attrs=attrs)


def _stays(source: str | None, new: Sequence[str | None], attrs: Mapping[Any, Any]) -> bool:
    """Whether an earlier source outlasts a declaration of these names."""
    name = str(attrs.get(SOURCE_NAME))
    if source is None:
        return ORIGIN in attrs and SENSOR not in attrs and name not in new
    return name != source.strip() and not (
        SENSOR in attrs and name.startswith(f"{source.strip()}: ")
    )
