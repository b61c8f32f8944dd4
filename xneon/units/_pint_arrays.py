"""Takes pint off the inputs and puts it back on the results, in the caller's registry."""

import math
import operator
from typing import Any

import pint
import xarray as xr

from xneon._internals import chunk_template, held_by, registry_of
from xneon.units._parsing import Unit, parse_unit, try_unit

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# pint cancels kg kg-1 and knows no dry air, so such a spelling is kept beside its units.
UNITS_AS_WRITTEN = "xneon_units"
NO_UNITS = "not given"


def quantity_in(variable: xr.Variable) -> Any:
    """The pint quantity that a variable wraps, or None. Nothing is read from its file."""
    data = held_by(variable)
    # Chunking a quantity puts pint inside the chunks, which only the graph's template shows.
    meta = chunk_template(data)
    if isinstance(meta, pint.Quantity):
        magnitudes = data.map_blocks(operator.attrgetter("magnitude"), meta=meta.magnitude)
        return registry_of(meta).Quantity(magnitudes, meta.units)
    return data if isinstance(data, pint.Quantity) else None


def units_text(variable: xr.Variable) -> str | None:
    """A variable's units, whether pint or an attribute holds them."""
    quantity = quantity_in(variable)
    if quantity is not None:
        return _as_written(format(quantity.units, "D"), variable.attrs.get(UNITS_AS_WRITTEN))
    units = variable.attrs.get("units")
    return None if units is None else str(units)


def _as_written(text: str, written: object) -> str | None:
    """What pint could not hold, unless it has since converted the values."""
    if written is None:
        return text
    own, theirs = try_unit(written), try_unit(text)
    if own and theirs:
        return str(written) if own.fits(theirs) and math.isclose(own.scale, theirs.scale) else text
    if text != "dimensionless":
        return text
    return None if written == NO_UNITS else str(written)


def plain(variable: xr.Variable) -> xr.Variable:
    """The variable as unpacked numbers, with its units in an attribute."""
    quantity = quantity_in(variable)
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
    """Masked and scaled by xarray's decoder, which reads nothing from a file until it must."""
    alone = xr.Dataset({"_": stored})
    return xr.decode_cf(alone, decode_times=False, decode_timedelta=False).variables["_"]


def as_quantity(variable: xr.Variable, registry: Any) -> xr.Variable:
    """A result as a pint quantity. Flags and counts stay as they are, unless they are lazy.

    xarray cannot compute a Dataset in which only some of the dask arrays are quantities.
    """
    attrs = dict(variable.attrs)
    measured = "units" in attrs and variable.dtype.kind == "f"
    lazy = variable.chunks is not None and variable.dtype.kind in "biuf"
    if (quantity := quantity_in(variable)) is not None:
        return xr.Variable(variable.dims, quantity, attrs, variable.encoding)
    if not (measured or lazy):
        return variable
    difference = attrs.get("units_metadata") == "temperature: difference"
    factor, units = in_registry(parse_unit(attrs.pop("units", "1")), registry, difference)
    data = variable.data if factor == 1 else variable.data * factor
    return xr.Variable(variable.dims, registry.Quantity(data, units), attrs, variable.encoding)


def in_registry(unit: Unit, registry: Any, difference: bool) -> tuple[float, Any]:
    """pint's unit, and a factor for the parts that it has no name for, such as 1e-6 or ppb."""
    factor, units = 1.0, registry.Unit("dimensionless")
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
