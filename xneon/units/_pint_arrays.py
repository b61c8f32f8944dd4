"""Take pint's units off the inputs, and put them back on the results in the caller's registry.

xneon computes with plain arrays, whose units are in an attribute.
"""

import math
import operator
from typing import Any

import pint
import xarray as xr

from xneon._internals import chunk_template, registry_of, wrapped_array
from xneon.units._parsing import Unit, parse_unit, try_unit

# The attributes of a variable whose values are not yet masked and scaled.
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# pint cancels kg kg-1 and knows no dry air, so this attribute keeps such a spelling.
UNITS_AS_WRITTEN = "xneon_units"
# The value of that attribute for a variable that had no units before it was quantified.
NO_UNITS = "not given"


def pint_quantity_in(variable: xr.Variable) -> Any:
    """Return the pint quantity that a variable wraps, or None. Nothing is read from its file."""
    data = wrapped_array(variable)
    # Chunking a quantity gives a dask array whose chunks are quantities, which only the array's
    # template (dask's "meta") shows. Turn that inside out, into a quantity around a dask array.
    template = chunk_template(data)
    if isinstance(template, pint.Quantity):
        magnitudes = data.map_blocks(operator.attrgetter("magnitude"), meta=template.magnitude)
        return registry_of(template).Quantity(magnitudes, template.units)
    return data if isinstance(data, pint.Quantity) else None


def units_text(variable: xr.Variable) -> str | None:
    """Return a variable's units, whether pint or an attribute holds them. None if it has none."""
    quantity = pint_quantity_in(variable)
    if quantity is not None:
        return _original_spelling(format(quantity.units, "D"), variable.attrs.get(UNITS_AS_WRITTEN))
    units = variable.attrs.get("units")
    return None if units is None else str(units)


def _original_spelling(pint_text: str, written: object) -> str | None:
    """Return the units that a variable had as ``written`` before pint wrapped its values.

    The written units say more, since pint cancels kg kg-1 and knows no dry air. But ``pint_text``,
    pint's spelling of the present units, is returned if pint has since converted the values, or if
    no written units were kept. None means that the variable never had units.
    """
    if written is None:
        return pint_text
    written_unit, pint_unit = try_unit(written), try_unit(pint_text)
    if written_unit and pint_unit:
        is_same_unit = written_unit.fits(pint_unit) and math.isclose(
            written_unit.scale, pint_unit.scale
        )
        return str(written) if is_same_unit else pint_text
    # A variable whose units are unknown or absent is quantified as dimensionless.
    if pint_text != "dimensionless":
        return pint_text
    return None if written == NO_UNITS else str(written)


def plain_variable(variable: xr.Variable) -> xr.Variable:
    """Return a variable as plain, masked and scaled numbers, not as a pint quantity or an index.

    The result's units are in its attribute ``units``.
    """
    quantity = pint_quantity_in(variable)
    if quantity is not None:
        attrs = {key: value for key, value in variable.attrs.items() if key != UNITS_AS_WRITTEN}
        if (text := units_text(variable)) is not None:
            attrs["units"] = text
        variable = xr.Variable(variable.dims, quantity.magnitude, attrs, variable.encoding)
    if any(key in variable.attrs for key in PACKING):
        decoded = unpacked(xr.Variable(variable.dims, variable.data, variable.attrs))
        decoded.encoding = {**variable.encoding, **decoded.encoding}
        return decoded
    return variable.to_base_variable() if isinstance(variable, xr.IndexVariable) else variable


def unpacked(stored: xr.Variable) -> xr.Variable:
    """Mask and scale a variable with xarray's decoder, which reads no file until it must."""
    wrapper = xr.Dataset({"_": stored})
    return xr.decode_cf(wrapper, decode_times=False, decode_timedelta=False).variables["_"]


def as_quantity(variable: xr.Variable, registry: Any) -> xr.Variable:
    """Wrap a result in a pint quantity of the given registry.

    Flags and counts stay as they are, unless they are lazy: xarray cannot compute a Dataset in
    which only some of the dask arrays are quantities.
    """
    attrs = dict(variable.attrs)
    if (quantity := pint_quantity_in(variable)) is not None:
        return xr.Variable(variable.dims, quantity, attrs, variable.encoding)
    is_measurement = "units" in attrs and variable.dtype.kind == "f"
    is_lazy_number = variable.chunks is not None and variable.dtype.kind in "biuf"
    if not (is_measurement or is_lazy_number):
        return variable
    is_difference = attrs.get("units_metadata") == "temperature: difference"
    factor, units = in_registry(parse_unit(attrs.pop("units", "1")), registry, is_difference)
    data = variable.data if factor == 1 else variable.data * factor
    return xr.Variable(variable.dims, registry.Quantity(data, units), attrs, variable.encoding)


def in_registry(unit: Unit, registry: Any, difference: bool) -> tuple[float, Any]:
    """Translate a unit into a pint registry. Return a factor for the values, and pint's unit.

    The factor stands for the parts that pint has no name for, such as 1e-6 or ppb. A temperature
    scale becomes its ``delta_`` unit if the values are a ``difference``, or if it is in a product.
    """
    factor = 1.0
    units = registry.Unit("dimensionless")
    for name, power in unit.factors:
        if not isinstance(name, str):
            factor *= name**power
        elif name.startswith("degree_") and (difference or not unit.is_temperature):
            units *= registry.Unit(f"delta_{name}") ** power
        elif name in registry:
            units *= registry.Unit(name) ** power
        else:
            factor *= parse_unit(name).scale ** power
    return factor, units
