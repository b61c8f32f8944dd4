"""Reads an uncertainty that is given as an argument."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._warn import warn
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.units._parsing import parse_unit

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
