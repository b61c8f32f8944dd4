"""Read the inputs of one call, and check that they belong together.

A method makes one ``Inputs`` for its Dataset, and asks it for each argument in turn. An argument
goes through three steps:

1. ``find`` searches for a variable, if the caller has given none.
2. ``locate`` turns the name, array or text into a ``LocatedVariable``.
3. ``read`` interprets that variable's attributes, once, and returns an ``Operand``.

``get`` does all three. The operand holds the unit, place, limits, uncertainty and flags as plain
objects, and the layers above work with those.
"""

import copy
import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pint
import xarray as xr

from xneon._errors import InputError, Reporter, suggestion, warn
from xneon._internals import registry_of, wrapped_array
from xneon._remedies import attribute, option
from xneon.catalog._attributes import EVIDENCE, SOIL, kind_of
from xneon.catalog._limits import gas_amount_kind, kind_aloft, kind_for_unit
from xneon.catalog._quantities import (
    ALTITUDES,
    DEPTH,
    HEIGHT,
    LATITUDE,
    LONGITUDE,
    SEA_LEVEL_PRESSURE,
    STATION_PRESSURE,
    TEMPERATURE,
    WIND_DIRECTION,
    Kind,
)
from xneon.companions._links import is_difference, keep_links_within
from xneon.inputs._netcdf3_length import check_source
from xneon.inputs._operand import LocatedVariable, Operand, with_companions, written_constant
from xneon.inputs._search import Anchors, PlacedVariable, Search, placed
from xneon.inputs._value_checks import ValueLimits
from xneon.meaning._annotate import annotate
from xneon.meaning._axes import Levels, is_vertical
from xneon.meaning._descriptions import reason_against
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import MAX_SATURATION_RATIO
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._steps import round_float_times
from xneon.units._parsing import Unit, parse_unit, parse_unit_leniently
from xneon.units._pint_arrays import pint_quantity_in, plain_variable, units_text

# A variable's name, a DataArray, a pint quantity, a string such as "83.5 kPa" or
# "83.5 +/- 0.03 kPa", or a plain number.
Argument: TypeAlias = "str | xr.DataArray | pint.Quantity[Any] | float"

Distribution = Literal["normal", "rectangular", "triangular"]
# What a half-width is divided by for the standard uncertainty (JCGM 100:2008, 4.3.7 and 4.3.9).
DIVISORS = {"normal": 1.0, "rectangular": math.sqrt(3), "triangular": math.sqrt(6)}

# The limits of these kinds suit the position of a barometer or a heat flux plate, but not any
# variable that is called a height or a depth.
_KINDS_WITHOUT_LIMITS = (*ALTITUDES, HEIGHT, DEPTH, LONGITUDE)


class Inputs:
    """The inputs of one call on one Dataset.

    Attributes
    ----------
    ds
        The caller's Dataset, annotated.
    operands
        The inputs that have been read so far. The first is the subject of the call.
    anchors
        Where those inputs were measured. Further inputs are sought at the same place.
    report
        Gives a warning, but only once in this call.
    registry
        The caller's pint registry, once an input has been a pint quantity. Else None.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds = annotate(ds)
        self.search = Search(self.ds)
        self.report = Reporter()
        self.registry: Any = None
        self.operands: list[Operand] = []
        self.anchors = Anchors()
        self._ds_as_given = ds
        # The Dataset, and the selections from it that the caller's DataArrays were found in.
        self._own_datasets = [self.ds]

    def get(
        self,
        given: "Argument | None",
        kind: Kind,
        argument: str,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand:
        """Read the input that is ``given``, or else search for one. Finding none is an error.

        ``argument`` is the keyword under which users give it, for messages.
        """
        operand = self.optional(given, kind, argument, skip_metadata_check=skip_metadata_check)
        if operand is None:
            raise self.search.missing_error(kind, argument)
        return operand

    def optional(
        self,
        given: "Argument | None",
        kind: Kind,
        argument: str,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand | None:
        """Do as ``get`` does, but return None if no input is given or found."""
        if given is None:
            given = self.find(kind, argument)
            if given is None:
                return None
            # The search chose the variable by its metadata, so they need no second check.
            skip_metadata_check = True
        located = self.locate(given, argument)
        return self.read(located, kind, skip_metadata_check=skip_metadata_check)

    def find(
        self, kind: Kind, argument: str, fits: Callable[[str], bool] | None = None
    ) -> str | None:
        """Return the name of the variable of a kind that belongs with the inputs so far, if any.

        ``fits`` is a further test that the name must pass. In a call about a station or sea-level
        pressure, variables near the ground are preferred.
        """
        kinds = (kind, *(operand.kind for operand in self.operands))
        at_a_station = any(each is STATION_PRESSURE or each is SEA_LEVEL_PRESSURE for each in kinds)
        return self.search.find(
            kind, argument, self.dims, list(self.anchors), fits, near_ground=at_a_station
        )

    def locate(self, given: object, argument: str) -> LocatedVariable:
        """Return the variable or the constant that an argument stands for."""
        if isinstance(given, str):
            if given in self.ds.variables:
                return self._locate_in(self.ds, given, named=True)
            if constant := written_constant(given, argument):
                return constant
            raise InputError(
                option(argument, given)
                + " is neither a variable of the Dataset nor a number with units. "
                + suggestion(given, self.ds.variables)
            )
        if isinstance(given, xr.DataArray):
            return self._locate_array(given, argument)
        if isinstance(given, pint.Quantity) and np.ndim(given.magnitude) == 0:
            self.registry = self.registry or registry_of(given)
            attrs = {"units": format(given.units, "D")}
            return LocatedVariable(argument, xr.Variable((), float(given.magnitude), attrs), None)
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, Real) and not isinstance(given, bool):
            return LocatedVariable(argument, xr.Variable((), float(given)), None)
        raise InputError(
            option(argument) + f" cannot be a {type(given).__name__}. Pass a variable's name, a "
            "string such as '83.5 kPa', or, for several values, a DataArray with named dimensions."
        )

    def _locate_in(self, dataset: xr.Dataset, name: str, *, named: bool = False) -> LocatedVariable:
        """Take a variable of an annotated Dataset, and note its pint registry if it has one."""
        variable = dataset.variables[name]
        if (quantity := pint_quantity_in(variable)) is not None:
            self.registry = self.registry or registry_of(quantity)
        return LocatedVariable(name, variable, dataset, named=named)

    def _locate_array(self, array: xr.DataArray, argument: str) -> LocatedVariable:
        """Find or make the Dataset that a DataArray is in.

        If the array is a variable of the call's Dataset, or a selection from such a variable, it is
        located there, and so keeps its uncertainty and flags. Any other array gets a Dataset of its
        own, made from its coordinates.
        """
        name = array.name
        if isinstance(name, str) and name in self.ds.variables:
            selected = _selected_like(self._ds_as_given, array)
            if selected is not None and _same_data(selected.variables[name], array.variable):
                if not _same_attrs(selected.variables[name], array.variable):
                    selected = selected.assign({name: array.variable})
                dataset = self.ds if selected is self._ds_as_given else annotate(selected)
                self._own_datasets.append(dataset)
                return self._locate_in(dataset, name)

        name = argument if name is None else str(name)
        dataset = array.coords.to_dataset()
        if name not in array.indexes:
            dataset = dataset.drop_vars(name, errors="ignore").assign({name: array.variable})
        dataset = annotate(dataset)
        # A DataArray cannot bring its ancillary variables, except as coordinates. Drop the links to
        # the absent ones, so that there is no warning that they were lost.
        keep_links_within(dataset.variables[name].attrs, dataset.variables)
        return self._locate_in(dataset, name)

    def read(
        self,
        located: LocatedVariable,
        kind: Kind,
        unit: Unit | None = None,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand:
        """Read a variable or a constant as an input of some kind, and add it to the call.

        A variable that serves for two arguments gives the same operand twice. There is a warning
        if its metadata say that it is of another kind, unless ``skip_metadata_check`` is set.
        ``unit`` replaces the variable's own.
        """
        unit = unit or located.unit_as(kind)
        if located.dataset is not None:
            for known in self.operands:
                if known.dataset is located.dataset and known.name == located.name:
                    return known
        if located.variable.dtype.kind not in "iuf":
            raise InputError(
                f"{located.name!r} holds {located.variable.dtype} values, but the {kind.label} "
                "must be numbers. Convert it, for example with pandas.to_numeric."
            )
        check_source(located.variable.encoding)
        if located.dataset is None:
            operand = _read_constant(located, kind, unit)
        else:
            operand = self._read_variable(located, kind, unit, skip_metadata_check)
        self.add(operand)
        return operand

    def _read_variable(
        self, located: LocatedVariable, kind: Kind, unit: Unit, skip_metadata_check: bool
    ) -> Operand:
        """Make the operand of a Dataset's variable, with place, limits, uncertainty and flags."""
        kind_for_limits = kind
        if not skip_metadata_check and self._warn_if_mistaken(located, kind):
            # The variable is another quantity, so a warning about its values must not propose other
            # units.
            kind_for_limits = replace(kind, usual_units=())
        place = self.placed(located, kind)
        if mismatch := self.anchors.add(place):
            self.report(f"{mismatch}. They are used together, as asked; check that this is meant.")
        operand = Operand(
            located.name,
            located.variable,
            unit,
            kind,
            dataset=located.dataset,
            place=place,
            limits=self.limits_of(located, kind_for_limits, unit, place),
        )
        return with_companions(operand, self.report)

    def _warn_if_mistaken(self, located: LocatedVariable, kind: Kind) -> bool:
        """Warn, and return True, if a variable's metadata contradict the ``kind`` it is used as."""
        first_input = next(iter(self.anchors), None)
        if kind is TEMPERATURE and first_input is not None and first_input.place == SOIL:
            # A gas in the soil has the soil's temperature.
            return False
        why = reason_against(located.variable.attrs, kind)
        if why:
            self.report(
                (f"{located.name!r} is taken as the {kind.label}, as asked, but " + why)
                + ". Pass another variable; or if it is one, give it the right "
                + attribute("standard_name")
                + "."
            )
        return bool(why)

    def placed(self, located: LocatedVariable, kind: Kind) -> PlacedVariable:
        """Work out where a variable was measured. It must not be a constant."""
        assert located.dataset is not None
        return placed(located.name, located.variable, kind, self.levels_of(located.dataset))

    def limits_of(
        self, located: LocatedVariable, kind: Kind, unit: Unit, place: PlacedVariable
    ) -> ValueLimits:
        """Return the limits of a variable's values, which are wider if it may be aloft."""
        assert located.dataset is not None
        may_be_aloft = not place.place and self.levels_of(located.dataset).reach_aloft
        if place.is_aloft or may_be_aloft:
            kind = kind_aloft(kind)
        return ValueLimits.of(located.name, located.variable, unit, kind)

    def levels_of(self, dataset: xr.Dataset) -> Levels:
        """Return the vertical axes of a Dataset. For the call's own Dataset they are cached."""
        return self.search.levels if dataset is self.ds else Levels(dataset)

    def add(self, operand: Operand) -> None:
        """Count an operand among the call's inputs, so that the result gets its coordinates."""
        self.check_aligned(operand)
        self.operands.append(operand)

    def check_aligned(self, operand: Operand) -> None:
        """Refuse an operand whose indexes disagree with those of the other inputs."""
        for other in self.operands:
            if other.dataset is not operand.dataset:
                _check_pair_aligned(other, operand)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the operands so far."""
        return tuple(dict.fromkeys(dim for operand in self.operands for dim in operand.dims))

    def fork(self) -> "Inputs":
        """Return a copy with no operands and no anchors, to read inputs apart from the call's.

        What the copy reads does not steer this call's search, nor add coordinates to its result.
        The copy shares the Dataset and the reporter of warnings.
        """
        forked = copy.copy(self)
        forked.operands = []
        forked.anchors = Anchors()
        forked._own_datasets = [self.ds]
        return forked

    def owns(self, operand: Operand) -> bool:
        """Tell whether an operand is in the call's Dataset, or in a selection from that Dataset."""
        return any(operand.dataset is dataset for dataset in self._own_datasets)

    def expect(self, given: object, kind: Kind, argument: str) -> None:
        """Note the place of an input that may be read later, so that others are sought there.

        Only a variable's name or a DataArray has a place. Anything else that is ``given`` is
        ignored.
        """
        is_name = isinstance(given, str) and given in self.ds.variables
        if is_name or isinstance(given, xr.DataArray):
            self.anchors.expect(self.placed(self.fork().locate(given, argument), kind))

    def peek(self, name: str) -> LocatedVariable:
        """Look at a variable that may not be used. Unlike ``locate``, note no pint registry."""
        return LocatedVariable(name, self.ds.variables[name], self.ds, named=True)

    def along(self, operand: Operand, dim: Hashable) -> list[Operand]:
        """Split an operand into slices along a dimension, each with its uncertainty and flags."""
        assert operand.dataset is not None
        slices = []
        for index in range(operand.values.sizes[dim]):
            dataset = operand.dataset.isel({dim: index})
            if dim not in dataset.coords:
                # A scalar coordinate tells the slices' sources of error apart.
                dataset = dataset.assign_coords({dim: index})
            values = plain_variable(dataset.variables[operand.name])
            sliced = replace(operand, values=values, dataset=dataset)
            slices.append(with_companions(sliced, self.report))
        return slices


def _read_constant(located: LocatedVariable, kind: Kind, unit: Unit) -> Operand:
    """Make the operand of a number that the caller wrote, with any uncertainty beside it."""
    limits = ValueLimits.of_constant(located.name, unit, kind)
    operand = Operand(located.name, located.variable, unit, kind, limits=limits)
    if located.uncertainty is None:
        return operand
    return operand.with_given(located.name, xr.Variable((), located.uncertainty))


def _selected_like(ds: xr.Dataset, array: xr.DataArray) -> xr.Dataset | None:
    """Select an array's labels from a Dataset. Return None if the Dataset lacks some of them.

    If the array has all of the Dataset's labels, the very same Dataset comes back.
    """
    ds_indexes = ds.xindexes
    labels = {}
    for name, coordinate in array.coords.items():
        array_index = array.xindexes.get(name)
        if name not in ds_indexes:
            if array_index is not None:
                return None
        elif array_index is None or not array_index.equals(ds_indexes[name]):
            labels[name] = coordinate.values
    try:
        return ds.sel(labels) if labels else ds
    except (KeyError, ValueError, TypeError, pd.errors.InvalidIndexError):
        return None


def _same_data(first: xr.Variable, second: xr.Variable) -> bool:
    """Tell whether two variables have the same units and values, without computing lazy ones."""
    if units_text(first) != units_text(second):
        return False
    if wrapped_array(first) is wrapped_array(second):
        return True
    first, second = plain_variable(first), plain_variable(second)
    if first.chunks is None and second.chunks is None:
        return bool(first.equals(second))
    if first.chunks is None or second.chunks is None:
        return False
    # A dask array's name is a hash of how it is computed.
    return bool(first.data.name == second.data.name)


def _same_attrs(first: xr.Variable, second: xr.Variable) -> bool:
    """Tell whether two variables have the same attributes."""
    # Some attributes are arrays, on which == gives no single answer.
    return first is second or repr(first.attrs) == repr(second.attrs)


# Inputs on one grid


def check_one_grid(operands: Iterable[Operand]) -> None:
    """Refuse inputs on two vertical grids or two time axes.

    Broadcasting would pair every level or time of one input with every level or time of the other.
    """
    arrays = [
        (operand, operand.dataset)
        for operand in operands
        if operand.dataset is not None and operand.dims
    ]
    if len({operand.dims for operand, _ in arrays}) < 2:
        return
    names = [operand.name for operand, _ in arrays]
    vertical_dims = [
        {str(dim) for dim in operand.dims if is_vertical(dataset, dim)}
        for operand, dataset in arrays
    ]
    temporal_dims = [set(time_dims(dataset, operand.dims)) for operand, dataset in arrays]
    _refuse_crossed_dims(names, vertical_dims, "vertical grids")
    _refuse_crossed_dims(names, temporal_dims, "time axes")


def _refuse_crossed_dims(names: list[str], dims: list[set[str]], what: str) -> None:
    """Refuse two inputs if each has a dimension that the other lacks.

    ``names`` and ``dims`` have an item for each input. ``what`` names the dimensions in the error.
    """
    for first, second in combinations(range(len(names)), 2):
        if dims[first] - dims[second] and dims[second] - dims[first]:
            raise InputError(
                f"{names[first]!r} is on {sorted(dims[first])} but {names[second]!r} on "
                f"{sorted(dims[second])}: these are different {what}. Interpolate or average one "
                "onto the other, and pass that."
            )


def is_aligned(first: xr.Dataset, second: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether two Datasets agree in a dimension's length and labels, where both have them."""
    if first is second:
        return True
    if dim in first.dims and dim in second.dims and first.sizes[dim] != second.sizes[dim]:
        return False
    first_index = first.indexes.get(dim)
    second_index = second.indexes.get(dim)
    if first_index is None or second_index is None or first_index.equals(second_index):
        return True
    # Times that a file stored as floats may differ by their rounding alone.
    first_index = round_float_times(first_index, first.variables[dim].encoding)
    second_index = round_float_times(second_index, second.variables[dim].encoding)
    return bool(first_index.equals(second_index))


def _check_pair_aligned(first: Operand, second: Operand) -> None:
    """Refuse two inputs that differ in the length or the labels of a dimension that they share."""
    for dim in set(first.dims) & set(second.dims):
        agree = first.values.sizes[dim] == second.values.sizes[dim]
        if agree and first.dataset is not None and second.dataset is not None:
            agree = is_aligned(first.dataset, second.dataset, dim)
        if not agree:
            raise InputError(
                f"{first.name!r} and {second.name!r} disagree along {dim!r}, in their labels or "
                "their order. Put them on one index first, with reindex_like, sel or interp."
            )


# Inputs of any kind


def read_any(inputs: Inputs, located: LocatedVariable) -> Operand:
    """Read a variable of any kind, or of none that xneon knows, and add it to the call.

    If its kind is known, it gets that kind's limits. A difference, such as a standard deviation in
    degC, gets a unit with no offset.
    """
    attrs = located.variable.attrs
    unit = parse_unit_leniently(attrs.get("units"))
    # A latitude in plain "degrees" has been parsed as a direction.
    if kind_of(attrs) is LATITUDE and unit == WIND_DIRECTION.unit:
        unit = LATITUDE.unit
    holds_differences = is_difference(located.name, attrs)
    if holds_differences:
        unit = replace(unit, offset=0.0)
    operand = inputs.read(located, kind_for_unit(unit), unit)
    if holds_differences or located.dataset is None:
        return operand
    kind = known_kind(located, unit)
    if kind is None:
        return operand

    place = inputs.placed(located, kind)
    if kind.key == "relative_humidity" and not may_be_over_ice(operand, place):
        kind = replace(kind, plausible=(kind.plausible[0], MAX_SATURATION_RATIO))
    # It may be an anomaly that has kept its variable's attributes, so negative values are kept.
    kind = replace(kind, positive=False)
    return replace(operand, limits=inputs.limits_of(located, kind, unit, place))


def may_be_over_ice(humidity: Operand, place: PlacedVariable) -> bool:
    """Tell whether a relative humidity may be over ice, and so can be far above 100 %."""
    return place.is_aloft or humidity.attrs.get("saturation_phase", "water") != "water"


def known_kind(located: LocatedVariable, unit: Unit) -> Kind | None:
    """Return the kind whose limits hold for a variable in ``unit``, or None if none is known."""
    attrs = located.variable.attrs
    kind = kind_of(attrs)
    if EVIDENCE in attrs and "units" in attrs and (gas := held_gas(attrs)):
        with suppress(InputError):
            # Take any of the possible quantities, since wet and dry fractions have the same limits.
            kind = gas_amount_kind(gas, max(located.quantities()))
            # Prefer the exact quantity. If `identify` cannot tell it and raises, the kind above
            # stays.
            kind = gas_amount_kind(gas, located.identify(gas=gas).quantity)
    if kind is None or kind in _KINDS_WITHOUT_LIMITS or not kind.accepts(unit):
        return None
    return kind


# Uncertainties that are given as arguments


def with_uncertainty(
    inputs: Inputs, operand: Operand, value: "Argument | None", argument: str
) -> Operand:
    """Replace an operand's uncertainty by the ``value`` of an argument, unless that is None."""
    if value is None:
        return operand
    located = inputs.locate(value, argument)
    return operand.with_given(argument, given_amount(inputs, operand, located, argument))


def given_amount(
    inputs: Inputs,
    operand: Operand,
    located: LocatedVariable,
    argument: str,
    *,
    relative: bool = False,
) -> xr.Variable:
    """Check the uncertainty that an argument gives an operand, and return it in the operand's unit.

    ``located`` holds the uncertainty, and ``argument`` is its keyword. A ``relative`` uncertainty
    is given as a fraction of the operand's values, and is returned as an absolute one.
    """
    if located.uncertainty is not None:
        raise InputError(
            option(argument) + " is an uncertainty itself. Give only its size, as in '0.2 K'."
        )
    # "value" is the argument of `set_uncertainty`, which may only have its variable's dimensions.
    amount = numbers_along(inputs, operand, located, broadcast=argument != "value")
    if amount.chunks is None and (amount.values < 0).any():
        raise InputError(
            (f"The uncertainty of {operand.name!r} is negative (" + option(argument))
            + "). Give its size, and NaN where it is not known."
        )

    units = amount.attrs.get("units")
    # A fraction that was computed from the variable still has the variable's units. Ignore them.
    if relative and operand.unit.dimension and units == operand.attrs.get("units"):
        units = None
    if units is None and operand.kind.plain_units:
        units = operand.kind.plain_units
    expected = parse_unit("1") if relative else operand.unit
    unit = expected if units in (None, expected.text) else parse_unit(units, option(argument))
    # "2 %" of a mole fraction could be either a relative or an absolute uncertainty.
    is_unclear = unit.may_be_fraction_of(expected) and not relative and not expected.has("percent")
    if is_unclear or not unit.fits(expected):
        raise InputError(
            f"An uncertainty in {units!r} does not fit {operand.name!r}, which is in "
            f"{operand.unit.text!r}. Give it in such units, or as a fraction with relative=True."
        )

    if relative and units is None and amount.chunks is None and (amount.values >= 1).any():
        size = float(np.nanmax(amount.values))
        warn(
            f"With relative=True, {size:g} is {100 * size:g} % of {operand.name!r}. For {size:g} % "
            f"write {size / 100:g}; if it is meant, write '{100 * size:g} %'."
        )
    amount = amount * (unit.scale / expected.scale)
    return amount * abs(operand.values.astype(np.float64)) if relative else amount


def numbers_along(
    inputs: Inputs, operand: Operand, located: LocatedVariable, *, broadcast: bool = False
) -> xr.Variable:
    """Return an argument's values as floats, after checking that they fit an operand's dimensions.

    With ``broadcast``, the values may also have the dimensions of the call's other inputs.
    """
    values = located.variable
    allowed_dims = inputs.dims if broadcast else operand.dims
    if not set(values.dims) <= set(allowed_dims) or values.dtype.kind not in "iuf":
        raise InputError(
            f"{located.name!r} ({values.dtype}, along {list(values.dims)}) does not fit "
            f"{operand.name!r}. Give numbers along some of {list(operand.dims)}."
        )
    if located.dataset is not None:
        inputs.check_aligned(
            replace(operand, name=located.name, values=values, dataset=located.dataset)
        )
    return values.astype(np.float64, copy=False)
