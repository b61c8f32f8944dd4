"""Hand a Dataset to pint-xarray, in units that pint reads as xneon does."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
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
    pint_quantity_in,
    plain_variable,
    units_text,
)

# pint has no name for these, and would have to scale the values.
_RESPELT = {"ppb": "nmol mol-1", "ppt": "pmol mol-1"}


@explains_unsupported_dask_mode
def quantify(ds: xr.Dataset) -> xr.Dataset:
    """Turn a Dataset's variables into pint quantities, whichever way their units are spelt.

    This annotates the Dataset, and hands it to pint-xarray in that package's registry.
    Uncertainties and standard deviations become differences, so that ``.pint.to("K")`` leaves an
    uncertainty of 0.2 degC at 0.2 K. It is the only call that imports pint-xarray.

    Parameters
    ----------
    ds : xarray.Dataset
        The data, with units in any spelling that xneon reads.

    Returns
    -------
    xarray.Dataset
        The same variables as pint quantities. Indexes stay as they are, and so do variables whose
        units xneon does not know. But if any quantified variable is lazy, all other lazy variables
        become dimensionless quantities, and keep their units in the attribute ``xneon_units``.

    See Also
    --------
    annotate : Settle what each variable is, without pint.
    derive : Compute with units and uncertainty, without pint.

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xneon.set_uncertainty(xr.Dataset({"t": ((), 20.0, {"units": "deg C"})}), "t", 0.2)
    >>> kelvin = xneon.quantify(ds).pint.to("K").pint.dequantify()
    >>> float(kelvin.t), float(kelvin.t_uncertainty)
    (293.15, 0.2)
    """
    import pint_xarray

    ds = annotate(ds)
    registry = _registry_in(ds)
    if registry is None:
        registry = pint_xarray.unit_registry.get()
    owners = _owners_of_uncertainties(ds)
    # pint-xarray leaves a variable alone if its units are None.
    units: dict[Hashable, Any] = dict.fromkeys(ds.variables)
    prepared: dict[Hashable, xr.Variable] = {}
    indexes = ds.xindexes
    for name, variable in ds.variables.items():
        owner = ds.variables[owners.get(str(name), name)]
        if (quantity := pint_quantity_in(variable)) is not None:
            units[name] = quantity.units
        elif name in indexes or variable.dtype.kind not in "iuf":
            continue
        elif unit := _readable_unit(name, variable, owner):
            difference = is_difference(str(name), variable.attrs)
            prepared[name], units[name] = _for_pint(
                plain_variable(variable), unit, registry, difference
            )

    if any(ds.variables[name].chunks is not None for name in prepared):
        # xarray cannot compute a Dataset in which only some of the dask arrays are quantities.
        for name, variable in ds.variables.items():
            if units[name] is None and variable.chunks is not None:
                prepared[name] = _unitless(variable)
                units[name] = registry.dimensionless
    quantified: xr.Dataset = ds.assign(prepared).pint.quantify(units)
    # pint-xarray drops the attribute `units` also where it was told to leave the variable alone.
    for name, variable in ds.variables.items():
        if units[name] is None:
            quantified.variables[name].attrs = dict(variable.attrs)
    return quantified


def _registry_in(ds: xr.Dataset) -> Any:
    """Return the registry of the first pint quantity in a Dataset, or None if it has none."""
    for variable in ds.variables.values():
        if (quantity := pint_quantity_in(variable)) is not None:
            return registry_of(quantity)
    return None


def _owners_of_uncertainties(ds: xr.Dataset) -> dict[str, str]:
    """Map the name of each uncertainty in an annotated Dataset to the name of its variable."""
    names = [name for name in ds.variables if isinstance(name, str)]
    owners: dict[str, str] = {}
    for name in names:
        roles, _ = companion_names(ds, name)
        owners |= {companion: name for role, companion in roles.items() if role in DIFFERENCES}
    for name in names:
        owners |= dict.fromkeys(part_names(ds, name, PARTS), name)
    return owners


def _readable_unit(name: Hashable, variable: xr.Variable, owner: xr.Variable) -> Unit | None:
    """Read a variable's unit, or return None if it is not known or is ambiguous.

    For an uncertainty, ``owner`` is the variable that it describes, whose units are the default.
    For any other variable, ``owner`` is the variable itself.
    """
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
    """Return a variable without its attribute ``units``, and the pint unit that it is then in.

    The values are scaled if the registry has no such unit. ``difference`` says that the values are
    differences, as uncertainties are, to which no temperature offset applies.
    """
    attrs = dict(variable.attrs)
    written = attrs.pop("units", unit.text)
    respelt = unit
    for name, text in _RESPELT.items():
        if unit.factors == ((name, 1),):
            respelt = parse_unit(text)
    factor, units = in_registry(respelt, registry, difference)
    if difference and units == registry.kelvin:
        # Or else .pint.to("degC") would take 273.15 off it.
        units = registry.delta_degC
    if unit.basis:
        # pint cannot tell g/kg from mmol/mol, so an attribute remembers which it is.
        unscaled_units = "kg kg-1" if unit.basis == "mass" else "mol mol-1"
        attrs[UNITS_AS_WRITTEN] = written if factor == 1 else unscaled_units
    if factor == 1:
        return xr.Variable(variable.dims, variable.data, attrs, variable.encoding), units
    return xr.Variable(variable.dims, variable.data.astype(float) * factor, attrs), units


def _unitless(variable: xr.Variable) -> xr.Variable:
    """Copy a variable, with its units moved to an attribute that pint does not read."""
    attrs = dict(variable.attrs)
    attrs[UNITS_AS_WRITTEN] = attrs.pop("units", NO_UNITS)
    return xr.Variable(variable.dims, variable.data, attrs, variable.encoding)
