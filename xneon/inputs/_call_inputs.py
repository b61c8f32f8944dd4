"""Turns the arguments of one call into operands, and checks that they belong together."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pint
import xarray as xr

from xneon._errors import InputError, suggestion
from xneon._internals import held_by, registry_of
from xneon._warn import Reporter
from xneon.catalog._kind import Kind
from xneon.catalog._limits import aloft
from xneon.catalog._quantities import SEA_LEVEL_PRESSURE, STATION_PRESSURE, TEMPERATURE
from xneon.inputs._located import LocatedVariable, written_constant
from xneon.inputs._netcdf3_length import check_source
from xneon.inputs._one_grid import check_aligned
from xneon.inputs._operand import Operand
from xneon.inputs._places import Anchors, Placed, placed
from xneon.inputs._search import Search
from xneon.inputs._value_checks import ValueLimits
from xneon.inputs.companions._read import with_companions
from xneon.meaning._annotate import annotate
from xneon.meaning._attributes import SOIL
from xneon.meaning._levels import Levels
from xneon.meaning._mistaken import speaks_against
from xneon.meaning.companions._lookup import keep_links_within
from xneon.units._parsing import Unit
from xneon.units._pint_arrays import plain, quantity_in, units_text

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
            kind, argument, self.dims, list(self.anchors), fits, low=of_a_station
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
