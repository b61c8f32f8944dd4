"""Finds the replicates that the consistency test holds a sensor against."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xneon._errors import InputError, suggestion
from xneon.inputs._any_variable import read_any
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import checked_in_si
from xneon.meaning._site import lie_far_apart, site_dims
from xneon.timeaxis._dimensions import time_dims
from xneon.units._parsing import Unit


class Replicates(NamedTuple):
    """They lie along ``dim``, or else are ``others``: NaN where flagged, in the tested unit."""

    dim: Hashable | None = None
    others: tuple[xr.Variable, ...] = ()

    def __bool__(self) -> bool:
        return self.dim is not None or bool(self.others)


def find_replicates(
    inputs: Inputs, raw: Operand, given: object, unit: Unit, *, wanted: bool
) -> Replicates:
    """``wanted`` is whether there is a threshold for them."""
    if not wanted:
        if given is not None:
            raise InputError("replicates= needs a limit. Set consistency_max in thresholds=.")
        return Replicates()
    assert raw.dataset is not None
    if given is None:
        sensors = site_dims(raw.dataset, raw.dims)
        near = [dim for dim in sensors if not lie_far_apart(raw.dataset, dim)]
        if len(near) != 1:
            raise InputError(
                f"consistency_max needs replicates of {raw.name!r}, and it has "
                f"{f'the dimensions {near}' if near else 'no dimension of sensors'}. Pass "
                "replicates= the name of a dimension, or a list of the other variables."
            )
        return Replicates(near[0])
    if isinstance(given, str) and given in raw.dims:
        if time_dims(raw.dataset, [given]):
            raise InputError(f"replicates={given!r} is the time. Name a dimension of sensors.")
        return Replicates(given)
    if isinstance(given, str) and given not in inputs.ds.variables:
        known = [*raw.dims, *inputs.ds.data_vars]
        raise InputError(
            f"replicates={given!r} is no dimension of {raw.name!r}, nor a variable. "
            f"{suggestion(given, known)}"
        )
    listed = given if isinstance(given, list | tuple) else [given]
    names = [each for each in listed if not (isinstance(each, str) and each == raw.name)]
    if not names:
        raise InputError(f"replicates= names no variable other than {raw.name!r}. Add one.")
    return Replicates(others=tuple(_other(inputs, raw, each, unit) for each in names))


def _other(inputs: Inputs, raw: Operand, given: object, unit: Unit) -> xr.Variable:
    reader = inputs.fork()
    other = read_any(reader, reader.locate(given, "replicates"))
    if not other.unit.fits(unit) or not set(other.dims) <= set(raw.dims):
        raise InputError(
            f"{other.name!r} ({other.unit.text!r}, along {list(other.dims)}) is no replicate of "
            f"{raw.name!r}. Pass variables in units such as {unit.text!r}, along its dimensions."
        )
    inputs.add(other)
    assert other.limits is not None
    values = checked_in_si(other.values, other.limits, inputs.report)
    values = values if other.unit == unit else unit.from_si(other.unit.to_si(values))
    if not other.flags:
        return values
    unflagged: xr.Variable = values.where(~other.flagged())
    return unflagged
