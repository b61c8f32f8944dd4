"""Read the inputs of one call, and check that they belong together."""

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
from xneon._internals import held_by, registry_of
from xneon.catalog._attributes import EVIDENCE, SOIL, kind_of
from xneon.catalog._limits import aloft, amount_of, any_quantity
from xneon.catalog._quantities import (
    ALTITUDES,
    DEPTH,
    DIRECTION,
    HEIGHT,
    LATITUDE,
    LONGITUDE,
    SEA_LEVEL_PRESSURE,
    STATION_PRESSURE,
    TEMPERATURE,
    Kind,
)
from xneon.companions._links import is_difference, keep_links_within
from xneon.inputs._netcdf3_length import check_source
from xneon.inputs._operand import LocatedVariable, Operand, with_companions, written_constant
from xneon.inputs._search import Anchors, Placed, Search, placed
from xneon.inputs._value_checks import ValueLimits
from xneon.meaning._annotate import annotate
from xneon.meaning._axes import Levels, is_vertical
from xneon.meaning._descriptions import speaks_against
from xneon.meaning._gas_identity import held_gas
from xneon.physics._gas import MOST_SATURATION
from xneon.timeaxis._clock import time_dims
from xneon.timeaxis._steps import evident_times
from xneon.units._parsing import Unit, parse_unit, unit_as_found
from xneon.units._pint_arrays import plain, quantity_in, units_text


def check_one_grid(operands: Iterable[Operand]) -> None:
    """The inputs may not be on levels and on half levels, or on two time axes."""
    shaped = [(o, o.dataset) for o in operands if o.dataset is not None and o.dims]
    if len({operand.dims for operand, _ in shaped}) < 2:
        return
    kinds = {
        "vertical grids": [{str(d) for d in o.dims if is_vertical(ds, d)} for o, ds in shaped],
        "time axes": [set(time_dims(ds, o.dims)) for o, ds in shaped],
    }
    for kind, grids in kinds.items():
        named = zip((operand.name for operand, _ in shaped), grids, strict=True)
        for (one, own), (other, theirs) in combinations(named, 2):
            if own - theirs and theirs - own:
                raise InputError(
                    f"{one!r} is on {sorted(own)} but {other!r} on {sorted(theirs)}: these are "
                    f"different {kind}. Interpolate or average one onto the other, and pass that."
                )


def aligned(one: xr.Dataset, other: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has the same length and the same labels, as far as both have them."""
    if one is other:
        return True
    if len({ds.sizes[dim] for ds in (one, other) if dim in ds.dims}) > 1:
        return False
    mine, theirs = one.indexes.get(dim), other.indexes.get(dim)
    if mine is None or theirs is None or mine.equals(theirs):
        return True
    mine, theirs = (
        evident_times(ds.indexes[dim], ds.variables[dim].encoding) for ds in (one, other)
    )
    return bool(mine.equals(theirs))


def check_aligned(one: Operand, other: Operand) -> None:
    """Refuse two inputs whose indexes disagree."""
    for dim in set(one.dims) & set(other.dims):
        same = one.values.sizes[dim] == other.values.sizes[dim]
        if same and one.dataset is not None and other.dataset is not None:
            same = aligned(one.dataset, other.dataset, dim)
        if not same:
            raise InputError(
                f"{one.name!r} and {other.name!r} disagree along {dim!r}, in their labels or "
                "their order. Put them on one index first, with reindex_like, sel or interp."
            )


# A variable's name, a DataArray, a pint quantity, a string such as "83.5 kPa" or
# "83.5 +/- 0.03 kPa", or a plain number.
Argument: TypeAlias = "str | xr.DataArray | pint.Quantity[Any] | float"


class Inputs:
    """The inputs of one call on one Dataset.

    ``ds`` is annotated, as is every operand's dataset. ``registry`` is the caller's pint registry
    once a quantified input has been read.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds = annotate(ds)
        self.search = Search(self.ds)
        self.report = Reporter()
        self.registry: Any = None
        self.operands: list[Operand] = []
        self.anchors = Anchors()
        self._as_given = ds
        self._views = [self.ds]

    def fork(self) -> "Inputs":
        """The same Dataset, for a part of the call that chooses inputs of its own."""
        other = copy.copy(self)
        other.operands, other.anchors, other._views = [], Anchors(), [self.ds]
        return other

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the operands so far."""
        return tuple(dict.fromkeys(dim for operand in self.operands for dim in operand.dims))

    def owns(self, operand: Operand) -> bool:
        """Whether an operand is a variable of the Dataset, or a selection from one."""
        return any(operand.dataset is view for view in self._views)

    def get(
        self,
        given: "Argument | None",
        kind: Kind,
        argument: str,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand:
        """The input as given, else as found. It is an error if there is none."""
        operand = self.optional(given, kind, argument, skip_metadata_check=skip_metadata_check)
        if operand is None:
            raise self.search.missing(kind, argument)
        return operand

    def optional(
        self,
        given: "Argument | None",
        kind: Kind,
        argument: str,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand | None:
        if given is None:
            given, skip_metadata_check = self.find(kind, argument), True
        if given is None:
            return None
        return self.read(
            self.locate(given, argument), kind, skip_metadata_check=skip_metadata_check
        )

    def find(
        self, kind: Kind, argument: str, fits: Callable[[str], bool] | None = None
    ) -> str | None:
        """The variable of a kind that belongs with the inputs so far."""
        kinds = (kind, *(operand.kind for operand in self.operands))
        of_a_station = any(each is STATION_PRESSURE or each is SEA_LEVEL_PRESSURE for each in kinds)
        return self.search.find(
            kind, argument, self.dims, list(self.anchors), fits, near_ground=of_a_station
        )

    def expect(self, given: object, kind: Kind, argument: str) -> None:
        """Note the place of an input that may be read later, so that others are sought there."""
        is_name = isinstance(given, str) and given in self.ds.variables
        if is_name or isinstance(given, xr.DataArray):
            self.anchors.expect(self.placed(self.fork().locate(given, argument), kind))

    def levels_of(self, dataset: xr.Dataset) -> Levels:
        return self.search.levels if dataset is self.ds else Levels(dataset)

    def placed(self, located: LocatedVariable, kind: Kind) -> Placed:
        assert located.dataset is not None
        return placed(located.name, located.variable, kind, self.levels_of(located.dataset))

    def locate(self, given: object, argument: str) -> LocatedVariable:
        """The variable or constant that an argument stands for."""
        if isinstance(given, str):
            if given in self.ds.variables:
                return self._located(given, self.ds.variables[given], self.ds, named=True)
            if constant := written_constant(given, argument):
                return constant
            raise InputError(
                f"{argument}={given!r} is neither a variable of the Dataset nor a number with "
                f"units. {suggestion(given, self.ds.variables)}"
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
            f"{argument}= cannot be a {type(given).__name__}. Pass a variable's name, a string "
            "such as '83.5 kPa', or, for several values, a DataArray with named dimensions."
        )

    def peek(self, name: str) -> LocatedVariable:
        """A variable of the Dataset that may not be used, and so leaves no trace."""
        return LocatedVariable(name, self.ds.variables[name], self.ds, named=True)

    def _located(
        self, name: str, variable: xr.Variable, dataset: xr.Dataset, *, named: bool = False
    ) -> LocatedVariable:
        if (quantity := quantity_in(variable)) is not None:
            self.registry = self.registry or registry_of(quantity)
        return LocatedVariable(name, variable, dataset, named=named)

    def _locate_array(self, array: xr.DataArray, argument: str) -> LocatedVariable:
        """One of the Dataset's own variables, or a selection from one, keeps its companions."""
        name = array.name
        if isinstance(name, str) and name in self.ds.variables:
            selected = _selected_like(self._as_given, array)
            if selected is not None and _same_data(selected.variables[name], array.variable):
                if not _same_attrs(selected.variables[name], array.variable):
                    selected = selected.assign({name: array.variable})
                dataset = self.ds if selected is self._as_given else annotate(selected)
                self._views.append(dataset)
                return self._located(name, dataset.variables[name], dataset)
        name = argument if name is None else str(name)
        dataset = array.coords.to_dataset()
        if name not in array.indexes:
            dataset = dataset.drop_vars(name, errors="ignore").assign({name: array.variable})
        dataset = annotate(dataset)
        # A DataArray holds no companions but its coordinates, as the caller knows.
        keep_links_within(dataset.variables[name].attrs, dataset.variables)
        return self._located(name, dataset.variables[name], dataset)

    def read(
        self,
        located: LocatedVariable,
        kind: Kind,
        unit: Unit | None = None,
        *,
        skip_metadata_check: bool = False,
    ) -> Operand:
        """The operand, with its companions. One variable in two roles is one operand.

        If the caller has ``skip_metadata_check`` for what it is, its own metadata are not asked.
        """
        unit = unit or located.unit_as(kind)
        for known in self.operands if located.dataset is not None else ():
            if known.dataset is located.dataset and known.name == located.name:
                return known
        if located.variable.dtype.kind not in "iuf":
            raise InputError(
                f"{located.name!r} holds {located.variable.dtype} values, but the {kind.label} "
                "must be numbers. Convert it, for example with pandas.to_numeric."
            )
        check_source(located.variable.encoding)
        name, values, dataset = located.name, located.variable, located.dataset
        if dataset is None:
            operand = Operand(
                name, values, unit, kind, limits=ValueLimits.of_constant(name, unit, kind)
            )
            if located.uncertainty is not None:
                operand = operand.with_given(name, xr.Variable((), located.uncertainty))
        else:
            # Other units would not make it what it is not, so none are proposed.
            mistaken = not skip_metadata_check and self._is_mistaken(located, kind)
            limits = replace(kind, usual_units=()) if mistaken else kind
            here = self.placed(located, kind)
            if crossed := self.anchors.add(here):
                self.report(
                    f"{crossed}. They are used together, as asked; check that this is meant."
                )
            value_limits = self.limits_of(located, limits, unit, here)
            operand = with_companions(
                Operand(name, values, unit, kind, dataset=dataset, limits=value_limits), self.report
            )
        self.add(operand)
        return operand

    def limits_of(
        self, located: LocatedVariable, kind: Kind, unit: Unit, here: Placed
    ) -> ValueLimits:
        """The limits of a variable of the Dataset, which are wider if it may be aloft."""
        assert located.dataset is not None
        unplaced = not here.place and self.levels_of(located.dataset).reach_aloft
        limits = aloft(kind) if here.is_aloft or unplaced else kind
        return ValueLimits.of(located.name, located.variable, unit, limits)

    def _is_mistaken(self, located: LocatedVariable, kind: Kind) -> bool:
        # A gas in the soil has the soil's temperature.
        in_soil = kind is TEMPERATURE and any(one.place == SOIL for one in list(self.anchors)[:1])
        if why := "" if in_soil else speaks_against(located.variable.attrs, kind):
            self.report(
                f"{located.name!r} is taken as the {kind.label}, as asked, but {why}. Pass another "
                "variable; or if it is one, give it the right standard_name."
            )
        return bool(why)

    def add(self, operand: Operand) -> None:
        """Count an operand in, so that the result gets its coordinates."""
        self.check_aligned(operand)
        self.operands.append(operand)

    def check_aligned(self, operand: Operand) -> None:
        """Refuse an operand whose indexes disagree with those of the others."""
        for other in self.operands:
            if other.dataset is not operand.dataset:
                check_aligned(other, operand)

    def along(self, operand: Operand, dim: Hashable) -> list[Operand]:
        """An operand's slices along a dimension, each a source of its own."""
        assert operand.dataset is not None
        slices = []
        for index in range(operand.values.sizes[dim]):
            dataset = operand.dataset.isel({dim: index})
            if dim not in dataset.coords:
                dataset = dataset.assign_coords({dim: index})
            values = plain(dataset.variables[operand.name])
            piece = replace(operand, values=values, dataset=dataset)
            slices.append(with_companions(piece, self.report))
        return slices


def _selected_like(ds: xr.Dataset, array: xr.DataArray) -> xr.Dataset | None:
    """The Dataset at the array's labels, if it has them all."""
    theirs, chosen = ds.xindexes, {}
    for name, coordinate in array.coords.items():
        own = array.xindexes.get(name)
        if name in theirs and not (own is not None and own.equals(theirs[name])):
            chosen[name] = coordinate.values
        elif own is not None and name not in theirs:
            return None
    try:
        return ds.sel(chosen) if chosen else ds
    except (KeyError, ValueError, TypeError, pd.errors.InvalidIndexError):
        return None


def _same_data(one: xr.Variable, other: xr.Variable) -> bool:
    if units_text(one) != units_text(other):
        return False
    if held_by(one) is held_by(other):
        return True
    one, other = plain(one), plain(other)
    if one.chunks is None and other.chunks is None:
        return bool(one.equals(other))
    return bool(getattr(one.data, "name", 0) == getattr(other.data, "name", 1))


def _same_attrs(one: xr.Variable, other: xr.Variable) -> bool:
    return one is other or repr(one.attrs) == repr(other.attrs)


# Their limits are those of a barometer or a plate, and say nothing of other things of that name.
_ANY_VALUE = (*ALTITUDES, HEIGHT, DEPTH, LONGITUDE)


def read_any(inputs: Inputs, located: LocatedVariable) -> Operand:
    """It is screened as its kind, if that is known. A difference has no zero point."""
    unit = unit_as_found(located.variable.attrs.get("units"))
    if kind_of(located.variable.attrs) is LATITUDE and unit == DIRECTION.unit:
        unit = LATITUDE.unit
    if difference := is_difference(located.name, located.variable.attrs):
        unit = replace(unit, offset=0.0)
    operand = inputs.read(located, any_quantity(unit), unit)
    kind = None if difference or located.dataset is None else known_kind(located, unit)
    if kind is None:
        return operand
    here = inputs.placed(located, kind)
    if kind.key == "relative_humidity" and not may_be_over_ice(operand, here):
        kind = replace(kind, plausible=(kind.plausible[0], MOST_SATURATION))
    # It may be an anomaly that has kept its variable's attributes, so every value is kept.
    return replace(
        operand, limits=inputs.limits_of(located, replace(kind, positive=False), unit, here)
    )


def may_be_over_ice(humidity: Operand, here: Placed) -> bool:
    """If so, it can be far above saturation."""
    return here.is_aloft or humidity.attrs.get("saturation_phase", "water") != "water"


def known_kind(located: LocatedVariable, unit: Unit) -> Kind | None:
    attrs = located.variable.attrs
    kind = kind_of(attrs)
    if EVIDENCE in attrs and "units" in attrs and (gas := held_gas(attrs)):
        with suppress(InputError):
            # Wet or dry makes no difference to the limits.
            kind = amount_of(gas, max(located.quantities()))
            kind = amount_of(gas, located.identify(gas=gas).quantity)
    return kind if kind and kind not in _ANY_VALUE and kind.accepts(unit) else None


Distribution = Literal["normal", "rectangular", "triangular"]
# What a half-width is divided by for the standard uncertainty (JCGM 100:2008, 4.3.7 and 4.3.9).
DIVISORS = {"normal": 1.0, "rectangular": math.sqrt(3), "triangular": math.sqrt(6)}


def with_uncertainty(
    inputs: Inputs, operand: Operand, value: "Argument | None", argument: str
) -> Operand:
    """The operand with the systematic uncertainty that an argument gives it, if one does."""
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
    """An uncertainty in its variable's units."""
    if located.uncertainty is not None:
        raise InputError(
            f"{argument}= is an uncertainty itself. Give only its size, as in '0.2 K'."
        )
    amount = numbers_along(inputs, operand, located, broadcast=argument != "value")
    if amount.chunks is None and (amount.values < 0).any():
        raise InputError(
            f"The uncertainty of {operand.name!r} is negative ({argument}=). Give its size, "
            "and NaN where it is not known."
        )
    text = amount.attrs.get("units")
    expected = parse_unit("1") if relative else operand.unit
    # A fraction that was derived from the variable still has that one's attributes.
    if relative and operand.unit.dimension and text == operand.attrs.get("units"):
        text = None
    if text is None and operand.kind.plain_units:
        text = operand.kind.plain_units
    unit = expected if text in (None, expected.text) else parse_unit(text, f"{argument}=")
    share = unit.may_be_share_of(expected) and not relative and not expected.has("percent")
    if share or not unit.fits(expected):
        raise InputError(
            f"An uncertainty in {text!r} does not fit {operand.name!r}, which is in "
            f"{operand.unit.text!r}. Give it in such units, or as a fraction with relative=True."
        )
    if relative and text is None and amount.chunks is None and (amount.values >= 1).any():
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
    """A float array whose labels agree with the operand's."""
    values = located.variable
    extra = [dim for dim in values.dims if dim not in (inputs.dims if broadcast else operand.dims)]
    if extra or values.dtype.kind not in "iuf":
        raise InputError(
            f"{located.name!r} ({values.dtype}, along {list(values.dims)}) does not fit "
            f"{operand.name!r}. Give numbers along some of {list(operand.dims)}."
        )
    if located.dataset is not None:
        inputs.check_aligned(
            replace(operand, name=located.name, values=values, dataset=located.dataset)
        )
    return values.astype(np.float64, copy=False)
