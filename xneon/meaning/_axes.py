"""Recognise vertical axes, and tell the levels of a model from the heights of a tower.

A dimension need not have a variable to write attributes on, so these are asked for when needed.
"""

from collections.abc import Hashable
from enum import Enum
from functools import cached_property

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xneon.catalog._attributes import Attrs, stated
from xneon.catalog._quantities import HEIGHT, PRESSURE, names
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


TALLEST_TOWER = 500.0  # m
_MOST_ON_A_TOWER = 16
# Levels with higher numbers and no units are pressures.
_HIGHEST_LABEL = 200
_LENGTHS = names("height alt depth")
_OF_A_MODEL = names(
    "plev isobaric hybrid sigma bottom_top half_level phalf pfull ilev metgrid model_level"
    " atmosphere_ pressure"
)


class Axis(Enum):
    """``UNCLEAR`` is a few levels of which nothing more is said."""

    MODEL = "model"
    TOWER = "tower"
    UNCLEAR = "unclear"


class Levels:
    """The vertical coordinates of one Dataset."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @cached_property
    def axes(self) -> dict[Hashable, Axis]:
        found = {dim: self._axis(dim) for dim in self._ds.dims if dim != "time"}
        return {dim: axis for dim, axis in found.items() if axis}

    @cached_property
    def selected(self) -> Hashable | None:
        """The scalar coordinate that is left of a model's levels after one has been selected."""
        return next(iter(self._of_a_model(())), None)

    @cached_property
    def reach_aloft(self) -> bool:
        """Whether the Dataset may hold values from far above the ground."""
        scalars = self._along(()).items()
        return any(axis is not Axis.TOWER for axis in self.axes.values()) or any(
            looks_vertical(str(name), attrs) and not _is_length(name, attrs)
            for name, attrs in scalars
        )

    @cached_property
    def _dims(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """Those of each coordinate."""
        variables = self._ds.variables
        return {name: variables[name].dims for name in self._ds.coords}

    def _along(self, dims: tuple[Hashable, ...]) -> dict[Hashable, Attrs]:
        return {name: stated_of(self._ds, name) for name, own in self._dims.items() if own == dims}

    def _of_a_model(self, dims: tuple[Hashable, ...]) -> list[Hashable]:
        return [
            name
            for name, attrs in self._along(dims).items()
            if looks_vertical(str(name), attrs) and _is_a_models(name, attrs)
        ]

    def _is_empty(self, dim: Hashable) -> bool:
        return not any(dim in variable.dims for variable in self._ds.data_vars.variables.values())

    def _axis(self, dim: Hashable) -> Axis | None:
        ds, size = self._ds, self._ds.sizes[dim]
        attrs, vertical = stated_of(ds, dim), is_vertical(ds, dim)
        if vertical and not looks_vertical(str(dim), attrs) and self._is_empty(dim):
            # Pressures that nothing was measured at are cases to work out.
            return None
        if self._of_a_model((dim,)) or (vertical and _is_a_models(dim, attrs)):
            return Axis.MODEL
        if not vertical or size < 2:
            return None
        for name, own in self._along((dim,)).items():
            unit, variable = try_unit(own.get("units")), ds.variables[name]
            if unit and HEIGHT.accepts(unit) and (span := _span(variable)) is not None:
                return Axis.TOWER if span * unit.scale <= TALLEST_TOWER else Axis.MODEL
        span = _span(ds.variables[dim]) if dim in ds.variables else None
        if _is_length(dim, attrs):
            short = size <= _MOST_ON_A_TOWER and (span or 0) <= TALLEST_TOWER
            return Axis.TOWER if short else Axis.MODEL
        high = span is not None and ds.variables[dim].values.max() > _HIGHEST_LABEL
        many = size > _MOST_ON_A_TOWER or attrs.get("positive") == "down"
        return Axis.MODEL if high or many else Axis.UNCLEAR


def _is_a_models(name: Hashable, attrs: Attrs) -> bool:
    if in_pressure_units(attrs) or "formula_terms" in attrs:
        return True
    said = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name", "units"))
    words = f"{name} {said}".lower().replace(" level", "_level")
    return not _is_length(name, attrs) and any(word in words for word in _OF_A_MODEL)


def _is_length(name: Hashable, attrs: Attrs) -> bool:
    text = str(name).lower()
    if text.startswith("z") or any(word in text for word in _LENGTHS):
        return True
    described = (str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
    return any(words.startswith(_LENGTHS) for words in described)


def _span(coordinate: xr.Variable) -> float | None:
    """None where it is not numbers, or is lazy."""
    if coordinate.dtype.kind not in "iuf" or coordinate.chunks is not None:
        return None
    values = np.asarray(getattr(coordinate.data, "magnitude", coordinate.data), float)
    values = values[np.isfinite(values)]
    return float(np.ptp(values)) if values.size else None
