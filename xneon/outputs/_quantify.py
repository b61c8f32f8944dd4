"""Hands a Dataset to pint-xarray, in units that pint reads as xneon does."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xneon._dask import explains_query_planning
from xneon._errors import warn
from xneon._internals import registry_of
from xneon.catalog._gases import H2O
from xneon.companions._links import DIFFERENCES, companion_names, is_difference, part_names
from xneon.companions._sources import PARTS
from xneon.meaning._annotate import annotate
from xneon.meaning._gas_identity import held_gas
from xneon.units._parsing import Unit, parse_unit, try_unit
from xneon.units._pint_arrays import (
    NO_UNITS,
    UNITS_AS_WRITTEN,
    in_registry,
    plain,
    quantity_in,
    units_text,
)

# pint has no name for these, and would have to scale the values.
_RESPELT = {"ppb": "nmol mol-1", "ppt": "pmol mol-1"}


@explains_query_planning
def quantify(ds: xr.Dataset) -> xr.Dataset:
    """The annotated Dataset as pint quantities, through pint-xarray and in its registry.

    Any spelling that xneon reads will do. Uncertainties and spreads are differences, so that
    ``.pint.to("K")`` leaves 0.2 degC of uncertainty at 0.2 K. Indexes stay as they are, and so do
    variables whose units xneon does not know, unless they are lazy: those become dimensionless,
    with their units in ``xneon_units``. This is the only call that imports pint-xarray.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xneon.set_uncertainty(xr.Dataset({"t": ((), 20.0, {"units": "deg C"})}), "t", 0.2)
        >>> kelvin = xneon.quantify(ds).pint.to("K").pint.dequantify()
        >>> float(kelvin.t), float(kelvin.t_uncertainty)
        (293.15, 0.2)
    """
    import pint_xarray

    ds = annotate(ds)
    held = (q for variable in ds.variables.values() if (q := quantity_in(variable)) is not None)
    registry = next((registry_of(q) for q in held), pint_xarray.unit_registry.get())
    owners = {
        other: name
        for name in ds.variables
        if isinstance(name, str)
        for role, other in companion_names(ds, name)[0].items()
        if role in DIFFERENCES
    }
    owners |= {o: n for n in ds.variables if isinstance(n, str) for o in part_names(ds, n, PARTS)}
    units: dict[Hashable, Any] = dict.fromkeys(ds.variables)
    ready: dict[Hashable, xr.Variable] = {}
    indexes = ds.xindexes
    for name, variable in ds.variables.items():
        owner = ds.variables[owners.get(str(name), name)]
        if (quantity := quantity_in(variable)) is not None:
            units[name] = quantity.units
        elif name in indexes or variable.dtype.kind not in "iuf":
            continue
        elif unit := _unit(name, variable, owner):
            difference = is_difference(str(name), variable.attrs)
            ready[name], units[name] = _for_pint(plain(variable), unit, registry, difference)
    if any(ds.variables[name].chunks is not None for name in ready):
        # xarray cannot compute a Dataset in which only some of the dask arrays are quantities.
        for name in (name for name in units if units[name] is None):
            if (variable := ds.variables[name]).chunks is not None:
                ready[name], units[name] = _unitless(variable), registry.dimensionless
    quantified: xr.Dataset = ds.assign(ready).pint.quantify(units)
    # pint-xarray drops the attribute also where it was told to leave the variable alone.
    for name in (name for name in units if units[name] is None):
        quantified.variables[name].attrs = dict(ds.variables[name].attrs)
    return quantified


def _unit(name: Hashable, variable: xr.Variable, owner: xr.Variable) -> Unit | None:
    """An uncertainty with no units is in its variable's."""
    unit = try_unit(variable.attrs.get("units", units_text(owner)))
    if unit and unit.has("ppt") and held_gas(owner.attrs) == H2O:
        warn(
            f"{name!r} is water in 'ppt', which may be 1e-3 or 1e-12, so it is not quantified. Set "
            "its units to 'mmol mol-1' or 'pmol mol-1'."
        )
        return None
    return unit


def _for_pint(
    variable: xr.Variable, unit: Unit, registry: Any, difference: bool
) -> tuple[xr.Variable, Any]:
    attrs = dict(variable.attrs)
    written = attrs.pop("units", unit.text)
    respelt = next((text for name, text in _RESPELT.items() if unit.factors == ((name, 1),)), None)
    factor, units = in_registry(parse_unit(respelt) if respelt else unit, registry, difference)
    if difference and units == registry.kelvin:
        # Or else .pint.to("degC") would take 273.15 off it.
        units = registry.delta_degC
    if unit.basis:
        whole = "kg kg-1" if unit.basis == "mass" else "mol mol-1"
        attrs[UNITS_AS_WRITTEN] = written if factor == 1 else whole
    data = variable.data if factor == 1 else variable.data.astype(float) * factor
    return xr.Variable(
        variable.dims, data, attrs, variable.encoding if factor == 1 else None
    ), units


def _unitless(variable: xr.Variable) -> xr.Variable:
    attrs = dict(variable.attrs)
    attrs[UNITS_AS_WRITTEN] = attrs.pop("units", NO_UNITS)
    return xr.Variable(variable.dims, variable.data, attrs, variable.encoding)
