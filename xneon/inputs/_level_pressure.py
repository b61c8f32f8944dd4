"""The pressure on hybrid and sigma levels, from CF's formula_terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

from xneon._errors import InputError
from xneon.catalog._limits import aloft
from xneon.catalog._quantities import PRESSURE, STATION_PRESSURE
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import ValueLimits, checked_in_si
from xneon.meaning._axes import in_pressure_units
from xneon.sources._component import DeferredArray
from xneon.units._parsing import parse_unit
from xneon.units._pint_arrays import plain

_GIVE_A_PRESSURE = (
    "atmosphere_hybrid_sigma_pressure_coordinate",
    "atmosphere_sigma_coordinate",
    "atmosphere_ln_pressure_coordinate",
)
_PRESSURES = ("ap", "p0", "ptop")


def level_pressure(inputs: Inputs) -> Operand | None:
    """That of the levels that the inputs so far are on, if their coordinate has a formula.

    It has the flags and the uncertainty of the surface pressure.
    """
    dataset = next((o.dataset for o in inputs.operands if o.dataset is not None), inputs.ds)
    aloft_inputs = [one for one in inputs.anchors if one.is_aloft]
    for name, coordinate in dataset.coords.variables.items():
        formula = coordinate.attrs.get("formula_terms") or coordinate.encoding.get("formula_terms")
        standard_name = str(coordinate.attrs.get("standard_name"))
        on_them = any(one.levels == set(coordinate.dims) for one in aloft_inputs)
        if formula and standard_name in _GIVE_A_PRESSURE and on_them:
            terms = dict(re.findall(r"(\w+):\s*(\S+)", str(formula)))
            return _from_terms(inputs, dataset, str(name), standard_name, terms)
    return None


def _from_terms(
    inputs: Inputs, ds: xr.Dataset, name: str, standard_name: str, terms: dict[str, str]
) -> Operand:
    levels = set(ds.variables[name].dims)
    for term, variable in terms.items():
        absent = variable not in ds.variables
        if absent or (term != "ps" and not set(ds.variables[variable].dims) <= levels):
            cause = "is not in the Dataset" if absent else f"does not lie along {name!r}"
            raise InputError(
                f"The pressure on {name!r} needs {variable!r}, its formula's {term}, which "
                f"{cause}. Add it, or pass pressure= one on these levels."
            )
    numbers = {term: _in_si(ds, term, variable) for term, variable in terms.items() if term != "ps"}
    if "a" in terms and in_pressure_units(ds.variables[terms["a"]].attrs):
        # Some models call it a, although it is a pressure already.
        numbers["ap"] = numbers.pop("a")
    # All three formulas are linear in the surface pressure.
    at_zero, at_one = (_decoded(name, standard_name, numbers, ps) for ps in (0.0, 1.0))
    unit, kind = PRESSURE.unit, aloft(PRESSURE)
    operand = Operand(name, at_zero, unit, kind, dataset=ds)
    if "ps" in terms:
        own = inputs.fork()
        surface = own.read(
            own.locate(terms["ps"] if ds is inputs.ds else ds[terms["ps"]], "pressure"),
            STATION_PRESSURE,
        )
        assert surface.limits is not None
        ground = checked_in_si(surface.values, surface.limits, inputs.report)
        share = at_one - at_zero
        components = [
            replace(
                c, amount=DeferredArray.of(c.amount.variable() * share), read_from=c.read_from[:1]
            )
            for c in surface.components
        ]
        values = ground * surface.unit.scale * share + at_zero
        flags = (*surface.flags, surface.limits.implausible(ground))
        operand = replace(operand, values=values, components=tuple(components), flags=flags)
        operand = replace(
            operand, deferred_warnings=surface.deferred_warnings, omitted=surface.omitted
        )
    operand = replace(operand, limits=ValueLimits(name, kind, unit))
    inputs.add(operand)
    return operand


def _in_si(ds: xr.Dataset, term: str, name: str) -> xr.DataArray:
    variable = plain(ds.variables[name])
    scale = 1.0
    if in_pressure_units(variable.attrs) and term in (*_PRESSURES, "a"):
        scale = parse_unit(variable.attrs["units"]).scale
    elif term in _PRESSURES:
        raise InputError(
            f"{name!r}, the {term} of the levels' formula, has no units of pressure. Set "
            f"ds[{name!r}].attrs['units'] to its own, such as 'Pa' or 'hPa'."
        )
    return xr.DataArray(variable.data.astype(np.float64) * scale, dims=variable.dims)


def _decoded(name: str, standard_name: str, numbers: dict[str, Any], surface: float) -> xr.Variable:
    terms = {"ptop": xr.DataArray(0.0), **numbers, "ps": xr.DataArray(surface)}
    try:
        pressure: xr.Variable = (
            TRANSFORM_FROM_STDNAME[standard_name].from_terms(terms).decode().variable
        )
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The formula_terms of {name!r} do not fit its standard name ({error}). Correct them, "
            "or pass pressure= one on these levels."
        ) from None
    return xr.Variable(pressure.dims, pressure.data)
