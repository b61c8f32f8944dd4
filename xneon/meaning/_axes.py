"""Recognise vertical axes, and tell the levels of a model from the heights of a tower.

A dimension need not have a variable to write attributes on, so ``annotate`` does not record these
facts. They are worked out when they are needed.
"""

from collections.abc import Hashable
from enum import Enum
from functools import cached_property

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xneon.catalog._attributes import Attrs, attrs_as_stated
from xneon.catalog._quantities import HEIGHT, PRESSURE, word_list
from xneon.units._parsing import try_unit

TALLEST_TOWER = 500.0  # m
_MOST_LEVELS_ON_A_TOWER = 16
# Levels with higher numbers and no units are pressures.
_HIGHEST_LEVEL_NUMBER = 200

# The words, and the whole names, that make an axis vertical.
_VERTICAL_WORDS = frozenset(
    word_list(
        "lev levs level levels plev plevs plevel plevels ilev nlev lay lays layer layers nlay"
        " height heights altitude alt z hybrid"
    )
)
_VERTICAL_NAMES = word_list("bottom_top bottom_top_stag phalf pfull")
# The pieces of a name or a description that make a vertical axis a length, or a model's.
_LENGTH_WORDS = word_list("height alt depth")
_MODEL_WORDS = word_list(
    "plev isobaric hybrid sigma bottom_top half_level phalf pfull ilev metgrid model_level"
    " atmosphere_ pressure"
)


def is_profile_axis(ds: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a dimension runs up through the air or down through the soil."""
    return "depth" in str(name).lower() or is_vertical(ds, name)


def is_vertical(ds: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a dimension or a coordinate is vertical, by its name or CF's attributes.

    A dimension in units of pressure counts as vertical too.
    """
    attrs = _stated_attrs(ds, name)
    return looks_vertical(str(name), attrs) or (name in ds.dims and in_pressure_units(attrs))


def looks_vertical(name: str, attrs: Attrs) -> bool:
    """Tell whether a coordinate is vertical by its name or by CF's attributes."""
    lower = name.lower()
    return (
        "positive" in attrs
        or _meets_cf_criteria(attrs, "Z")
        or _meets_cf_criteria(attrs, "vertical")
        or not _VERTICAL_WORDS.isdisjoint(lower.rstrip("0123456789").split("_"))
        or lower in _VERTICAL_NAMES
        or lower.startswith("isobaric")
    )


def in_pressure_units(attrs: Attrs) -> bool:
    """Tell whether a variable's attribute ``units`` is a unit of pressure."""
    unit = try_unit(attrs.get("units"))
    return unit is not None and PRESSURE.accepts(unit)


def _meets_cf_criteria(attrs: Attrs, axis: str) -> bool:
    """Tell whether any attribute has a value by which cf-xarray recognises this type of axis."""
    criteria = coordinate_criteria[axis].items()
    return any(str(attrs[key]) in values for key, values in criteria if key in attrs)


def _stated_attrs(ds: xr.Dataset, name: Hashable) -> Attrs:
    """Return a variable's attributes without those that ``annotate`` inferred.

    With the inferred attributes, a scalar that is merely called ``p`` would count as a vertical
    coordinate. The result is empty for a dimension that has no variable.
    """
    return attrs_as_stated(ds.variables[name].attrs) if name in ds.variables else {}


def coordinates_by_bounds(ds: xr.Dataset) -> dict[Hashable, Hashable]:
    """Map the name of each variable of bounds to the name of the coordinate that it bounds."""
    # cf-xarray's accessor is called on the class, since `ds.cf` would be cached on the Dataset, and
    # that reference cycle would keep its arrays in memory.
    bounds_of: dict[Hashable, list[Hashable]] = xr.Dataset.cf(ds).bounds  # type: ignore[attr-defined]
    return {bounds: name for name in ds.variables for bounds in bounds_of.get(name, ())}


def coordinate_applies_to(ds: xr.Dataset, name: str, variable: xr.Variable) -> bool:
    """Tell whether the coordinate or variable called ``name`` applies to ``variable``.

    xarray attaches a scalar coordinate to all variables of a Dataset, even if the file listed it
    for only some. So a scalar coordinate from a file applies only if the variable's CF attribute
    ``coordinates`` lists it. In every other case the answer is True.
    """
    coordinate = ds.variables[name]
    from_file = "source" in coordinate.encoding and "source" in variable.encoding
    if coordinate.dims or name not in ds.coords or not from_file:
        return True
    return name in str(variable.encoding.get("coordinates", "")).split()


class Axis(Enum):
    """What a vertical dimension runs along.

    ``MODEL`` stands for a model's levels, or any other profile that reaches far above the ground.
    ``TOWER`` stands for heights near the ground. ``UNCLEAR`` stands for a few levels that nothing
    describes further.
    """

    MODEL = "model"
    TOWER = "tower"
    UNCLEAR = "unclear"


class Levels:
    """The vertical dimensions and coordinates of one Dataset. Each fact is worked out only once."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @cached_property
    def axes(self) -> dict[Hashable, Axis]:
        """The vertical dimensions, each classified as a model's levels, a tower's, or unclear."""
        classified = {dim: self._classify(dim) for dim in self._ds.dims if dim != "time"}
        return {dim: axis for dim, axis in classified.items() if axis}

    @cached_property
    def selected(self) -> Hashable | None:
        """The name of the scalar coordinate left by selecting one of a model's levels, or None."""
        return next(iter(self._model_coordinates(dims=())), None)

    @cached_property
    def reach_aloft(self) -> bool:
        """Whether the Dataset may hold values from far above the ground.

        It may if it has a vertical dimension other than a tower's heights, or a scalar vertical
        coordinate that is not a height, an altitude or a depth.
        """
        if any(axis is not Axis.TOWER for axis in self.axes.values()):
            return True
        return any(
            looks_vertical(str(name), attrs) and not _is_length(name, attrs)
            for name, attrs in self._coordinates_with(dims=()).items()
        )

    @cached_property
    def _coordinate_dims(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The dimensions of each coordinate."""
        variables = self._ds.variables
        return {name: variables[name].dims for name in self._ds.coords}

    def _coordinates_with(self, dims: tuple[Hashable, ...]) -> dict[Hashable, Attrs]:
        """Map each coordinate with exactly these dimensions to its original attributes."""
        return {
            name: _stated_attrs(self._ds, name)
            for name, coordinate_dims in self._coordinate_dims.items()
            if coordinate_dims == dims
        }

    def _model_coordinates(self, dims: tuple[Hashable, ...]) -> list[Hashable]:
        """List the coordinates that hold a model's levels and have exactly these dimensions."""
        return [
            name
            for name, attrs in self._coordinates_with(dims).items()
            if looks_vertical(str(name), attrs) and _is_model_level(name, attrs)
        ]

    def _has_data_along(self, dim: Hashable) -> bool:
        """Tell whether any data variable has this dimension."""
        return any(dim in variable.dims for variable in self._ds.data_vars.variables.values())

    def _classify(self, dim: Hashable) -> Axis | None:
        """Classify a dimension as a model's levels, a tower's heights, or unclear.

        Return None if the dimension is not vertical, or if it has only one level and is not a
        model's.
        """
        attrs = _stated_attrs(self._ds, dim)
        dim_is_vertical = is_vertical(self._ds, dim)
        if (
            dim_is_vertical
            and not looks_vertical(str(dim), attrs)
            and not self._has_data_along(dim)
        ):
            # Only its pressure units make it look vertical, and no data lie along it. So these
            # are pressures to compute results for, and not levels.
            return None
        if self._model_coordinates((dim,)) or (dim_is_vertical and _is_model_level(dim, attrs)):
            return Axis.MODEL
        if not dim_is_vertical or self._ds.sizes[dim] < 2:
            return None
        return self._classify_by_metres(dim) or self._classify_by_labels(dim, attrs)

    def _classify_by_metres(self, dim: Hashable) -> Axis | None:
        """Classify a dimension as a tower's or a model's by the range of heights along it.

        Return None if the dimension has no coordinate in units of length whose values are at hand.
        """
        for name, attrs in self._coordinates_with((dim,)).items():
            unit = try_unit(attrs.get("units"))
            if unit and HEIGHT.accepts(unit):
                span = _span(self._ds.variables[name])
                if span is not None:
                    return Axis.TOWER if span * unit.scale <= TALLEST_TOWER else Axis.MODEL
        return None

    def _classify_by_labels(self, dim: Hashable, attrs: Attrs) -> Axis:
        """Classify a vertical dimension by its name, its size and the numbers that label it."""
        variables = self._ds.variables
        span = _span(variables[dim]) if dim in variables else None
        has_many_levels = self._ds.sizes[dim] > _MOST_LEVELS_ON_A_TOWER
        if _is_length(dim, attrs):
            is_tall = span is not None and span > TALLEST_TOWER
            return Axis.MODEL if has_many_levels or is_tall else Axis.TOWER
        has_high_numbers = span is not None and variables[dim].values.max() > _HIGHEST_LEVEL_NUMBER
        if has_many_levels or attrs.get("positive") == "down" or has_high_numbers:
            return Axis.MODEL
        return Axis.UNCLEAR


def _is_model_level(name: Hashable, attrs: Attrs) -> bool:
    """Tell whether a vertical coordinate holds a model's levels: pressure, sigma, hybrid, etc."""
    if in_pressure_units(attrs) or "formula_terms" in attrs:
        return True
    described = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name", "units"))
    text = f"{name} {described}".lower().replace(" level", "_level")
    return not _is_length(name, attrs) and any(word in text for word in _MODEL_WORDS)


def _is_length(name: Hashable, attrs: Attrs) -> bool:
    """Tell whether a vertical coordinate is named or described as a height, altitude or depth."""
    lower = str(name).lower()
    if lower.startswith("z") or any(word in lower for word in _LENGTH_WORDS):
        return True
    descriptions = (str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
    return any(text.startswith(_LENGTH_WORDS) for text in descriptions)


def _span(coordinate: xr.Variable) -> float | None:
    """Return a coordinate's highest finite value minus its lowest.

    Return None if the coordinate is lazy, is not numeric, or has no finite value.
    """
    if coordinate.dtype.kind not in "iuf" or coordinate.chunks is not None:
        return None
    values = np.asarray(getattr(coordinate.data, "magnitude", coordinate.data), float)
    values = values[np.isfinite(values)]
    return float(np.ptp(values)) if values.size else None
