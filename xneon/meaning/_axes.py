"""Tells vertical axes from the others, by cf-xarray's criteria and else by name.

A dimension need not have a variable to write attributes on, so these are asked for when needed.
"""

from collections.abc import Hashable

import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xneon.catalog._kind import names
from xneon.catalog._quantities import PRESSURE
from xneon.meaning._attributes import Attrs, stated
from xneon.units._parsing import try_unit

_VERTICAL_WORDS = frozenset(
    names(
        "lev levs level levels plev plevs plevel plevels ilev nlev lay lays layer layers nlay"
        " height heights altitude alt z hybrid"
    )
)
_VERTICAL_NAMES = names("bottom_top bottom_top_stag phalf pfull")


def _meets(attrs: Attrs, axis: str) -> bool:
    criteria = coordinate_criteria[axis].items()
    return any(str(attrs[key]) in values for key, values in criteria if key in attrs)


def stated_of(ds: xr.Dataset, name: Hashable) -> Attrs:
    """A scalar that is merely called ``p`` is no vertical coordinate."""
    return stated(ds.variables[name].attrs) if name in ds.variables else {}


def is_vertical(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a dimension or coordinate runs up or down."""
    attrs = stated_of(ds, name)
    return looks_vertical(str(name), attrs) or (name in ds.dims and in_pressure_units(attrs))


def in_pressure_units(attrs: Attrs) -> bool:
    unit = try_unit(attrs.get("units"))
    return unit is not None and PRESSURE.accepts(unit)


def looks_vertical(name: str, attrs: Attrs) -> bool:
    text = name.lower()
    return (
        "positive" in attrs
        or _meets(attrs, "Z")
        or _meets(attrs, "vertical")
        or not _VERTICAL_WORDS.isdisjoint(text.rstrip("0123456789").split("_"))
        or text in _VERTICAL_NAMES
        or text.startswith("isobaric")
    )


def is_profile_axis(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a dimension runs up through the air or down through the soil."""
    return "depth" in str(name).lower() or is_vertical(ds, name)


def bounded_by(ds: xr.Dataset) -> dict[Hashable, Hashable]:
    """The coordinates that have bounds, by the name of those."""
    # Called on the class, since an accessor on the Dataset would tie its arrays into a cycle.
    found: dict[Hashable, list[Hashable]] = xr.Dataset.cf(ds).bounds  # type: ignore[attr-defined]
    return {bounds: name for name in ds.variables for bounds in found.get(name, ())}


def belongs_to(ds: xr.Dataset, name: str, variable: xr.Variable) -> bool:
    """False for a scalar coordinate that a file gave to other variables only.

    xarray shares it among all, as it does one that is left after a selection.
    """
    coordinate = ds.variables[name]
    from_file = "source" in coordinate.encoding and "source" in variable.encoding
    if coordinate.dims or name not in ds.coords or not from_file:
        return True
    return name in str(variable.encoding.get("coordinates", "")).split()
