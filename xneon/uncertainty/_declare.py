"""Declares the uncertainty of a variable."""

import json
import uuid
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from xneon._errors import InputError, check_choice, suggestion
from xneon.catalog._limits import any_quantity
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import stated
from xneon.meaning._companions import ancillary_names, companion_names
from xneon.outputs._describe import Description, companion_attrs
from xneon.sources._component import Component, DeferredArray
from xneon.sources._source import ORIGIN, Correlation, digest
from xneon.sources._stored_budget import SOURCE_FIELDS
from xneon.units._parsing import parse_unit, unit_as_found
from xneon.units._pint_arrays import as_quantity, quantity_in

_SUPERSEDED = (
    "uncertainty",
    "expanded_uncertainty",
    "standard_error",
    "degrees_of_freedom",
    "coverage_factor",
    "budget",
)


def set_uncertainty(
    ds: xr.Dataset,
    variable: str,
    value: Argument,
    *,
    relative: bool = False,
    coverage_factor: float = 1,
    degrees_of_freedom: "float | xr.DataArray | None" = None,
    correlation: Correlation = "systematic",
    separate_along: Sequence[str] | str | None = None,
) -> xr.Dataset:
    """Return the Dataset with ``<variable>_uncertainty`` attached, in place of any earlier one.

    Each call declares a new source of uncertainty.

    Args:
        ds: The Dataset, which is not changed.
        variable: The name of a data variable or coordinate.
        value: A number in the variable's units, a string such as ``"0.2 K"``, a pint quantity,
            a DataArray, or the name of another variable.
        relative: Whether ``value`` is a fraction of the variable's value.
        coverage_factor: What ``value`` is divided by, if it is an expanded uncertainty.
        degrees_of_freedom: 1 or more; 100 is assumed if there is neither this nor a count.
        correlation: ``"random"`` if the errors are independent from one time to the next.
        separate_along: The dimensions other than time along which the errors are independent, such
            as ``"site"``. By default that is all of them if random, and none if systematic.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xr.Dataset({"t": ("time", [11.0, 12.0], {"units": "degC"})})
        >>> float(xneon.set_uncertainty(ds, "t", "0.4 K", coverage_factor=2).t_uncertainty)
        0.2
    """
    inputs = Inputs(ds)
    if not isinstance(variable, str) or variable not in ds.variables:
        raise InputError(f"There is no variable {variable!r}. {suggestion(variable, ds.variables)}")
    check_choice("correlation", correlation, ("random", "systematic"))
    if not isinstance(coverage_factor, Real) or not coverage_factor > 0:
        raise InputError(f"coverage_factor={coverage_factor!r} must be one number above 0.")
    located = inputs.locate(variable, "variable")
    unit = unit_as_found(located.variable.attrs.get("units"))
    operand = Operand(variable, located.variable, unit, any_quantity(unit), holder=inputs.ds)
    inputs.add(operand)
    amount = _amount(inputs, operand, value, "value", relative=relative) / coverage_factor

    of = Description(
        variable,
        unit,
        str(operand.attrs.get("long_name", variable)),
        "",
        stated(operand.attrs).get("standard_name"),
    )
    attrs = companion_attrs("uncertainty", of) | {"correlation": correlation}
    attrs[ORIGIN] = f"declared:{uuid.uuid4().hex[:16]}"
    if separate_along is not None:
        dims = [separate_along] if isinstance(separate_along, str) else list(separate_along)
        for dim in dims:
            check_choice("separate_along", dim, map(str, operand.dims))
        attrs["separate_along"] = json.dumps(dims)
    added = {f"{variable}_uncertainty": xr.Variable(amount.dims, amount.data, attrs)}
    if degrees_of_freedom is not None:
        freedom = _within(inputs, operand, inputs.locate(degrees_of_freedom, "degrees_of_freedom"))
        if freedom.chunks is None and (freedom.values < 1).any():
            raise InputError(f"degrees_of_freedom= of {variable!r} must be 1 or more.")
        attrs = companion_attrs("degrees_of_freedom", of)
        added[f"{variable}_degrees_of_freedom"] = xr.Variable(freedom.dims, freedom.data, attrs)
    if (quantity := quantity_in(ds.variables[variable])) is not None:
        added = {name: as_quantity(array, quantity._REGISTRY) for name, array in added.items()}
    return _attached(ds, inputs.ds, variable, added)


def _attached(
    ds: xr.Dataset, annotated: xr.Dataset, variable: str, added: dict[str, xr.Variable]
) -> xr.Dataset:
    roles, _ = companion_names(annotated, variable)
    old = [roles[role] for role in _SUPERSEDED if role in roles]
    # Only companions named after the variable go: one of another name may serve other variables.
    dropped = [name for name in old if name.startswith(f"{variable}_")]
    if "budget" in roles:
        dim = f"{variable}_source"
        dropped += [dim, *(f"{dim}_{field}" for field in SOURCE_FIELDS)]
    result = ds.drop_vars([*dropped, *added], errors="ignore").assign(added).copy()
    attrs = result.variables[variable].attrs
    listed = ancillary_names(annotated.variables[variable].attrs, ds.variables)
    names = [name for name in listed if name not in old]
    attrs["ancillary_variables"] = " ".join(dict.fromkeys([*added, *names]))
    return result


def with_uncertainty(
    inputs: Inputs, operand: Operand, value: "Argument | None", argument: str
) -> Operand:
    """The operand with the systematic uncertainty that an argument gives it, if one does."""
    if value is None:
        return operand
    amount = _amount(inputs, operand, value, argument)
    # The same number at the same place is the same survey, in whichever call it is given.
    constants = (amount,) if operand.holder is not None else (operand.values, amount)
    numbers = [
        float(array.values) for array in constants if not array.dims and array.chunks is None
    ]
    source = operand.source(digest(argument, numbers))
    component = Component(
        source, DeferredArray.of(amount, operand.unit.scale), read_from=(argument,)
    )
    return replace(operand, components=(component,), ancestors=frozenset())


def _amount(
    inputs: Inputs, operand: Operand, value: Argument, argument: str, *, relative: bool = False
) -> xr.Variable:
    """An uncertainty in its variable's units."""
    located = inputs.locate(value, argument)
    amount = _within(inputs, operand, located, broadcast=argument != "value")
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
    amount = amount * (unit.scale / expected.scale)
    return amount * abs(operand.values.astype(np.float64)) if relative else amount


def _within(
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
    if located.holder is not None:
        inputs.check_aligned(
            replace(operand, name=located.name, values=values, holder=located.holder)
        )
    return values.astype(np.float64, copy=False)
