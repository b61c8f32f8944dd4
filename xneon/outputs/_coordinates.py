"""Gives the coordinates of a result what CF asks of them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xneon._typing import Array
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import HEIGHT, LATITUDE, LONGITUDE
from xneon.meaning._attributes import kind_of, standard_name_of, stated
from xneon.meaning._levels import TALLEST_TOWER
from xneon.timeaxis._clock import in_microseconds
from xneon.timeaxis._dimensions import holds_times
from xneon.timeaxis._labels import label_attrs
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import quantity_in

_TIME_KEYS = ("units", "calendar", "dtype")
_REFERENCES = ("bounds", "ancillary_variables", "formula_terms", "climatology")
_DEGREES = {kind.key: kind.si for kind in (LATITUDE, LONGITUDE)}
_DIRECTIONS = {"altitude": "up", "height": "up", "depth": "down"}
_FOOT_OF_A_TOWER = 100.0  # m


def described_coordinate(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """A copy with what CF asks of a coordinate, and no references to variables left behind."""
    described = coordinate.copy(deep=False)
    attrs = {
        key: value for key, value in stated(coordinate.attrs).items() if key not in _REFERENCES
    }
    is_index = coordinate.dims == (name,)
    described.encoding = {"_FillValue": None} if is_index else {}
    if holds_times(coordinate):
        if "units" in coordinate.encoding:
            described.encoding |= {k: v for k, v in coordinate.encoding.items() if k in _TIME_KEYS}
        if is_index:
            attrs.setdefault("standard_name", "time")
        # Its leap_seconds came after the version of CF that results declare.
        attrs.pop("units_metadata", None)
    elif coordinate.dtype.kind in "iuf" and quantity_in(coordinate) is None:
        kind = kind_of(coordinate.attrs)
        unproven = kind is HEIGHT and not standard_name_of(coordinate.attrs)
        if not unproven or (is_index and _begins_at_the_ground(coordinate)):
            _describe_position(kind, attrs)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", str(name))
    described.attrs = attrs
    return described


def _begins_at_the_ground(heights: xr.Variable) -> bool:
    """CF's height is above the ground, and one that is merely called so may be above the sea."""
    unit = try_unit(heights.attrs.get("units"))
    if unit is None or heights.chunks is not None or not heights.size:
        return False
    metres = heights.values * unit.scale
    return bool(0 <= metres.min() < _FOOT_OF_A_TOWER and metres.max() <= TALLEST_TOWER)


def _describe_position(kind: Kind | None, attrs: dict[Hashable, Any]) -> None:
    if kind is not None and kind.key in (*_DEGREES, *_DIRECTIONS):
        attrs.setdefault("standard_name", kind.standard_names[0])
    standard_name = attrs.get("standard_name")
    if standard_name in _DIRECTIONS:
        attrs.setdefault("positive", _DIRECTIONS[standard_name])
        if unit := try_unit(attrs.get("units")):
            attrs["units"] = unit.text
    elif standard_name in _DEGREES and str(attrs.get("units", "deg")).lower().startswith("deg"):
        attrs["units"] = _DEGREES[standard_name]


def described_bounds(bounds: xr.Variable, of: xr.Variable) -> xr.Variable:
    """Cell bounds, which take their attributes and their units from their coordinate."""
    described = bounds.copy(deep=False)
    described.attrs = {}
    if holds_times(of) and "units" not in of.encoding:
        of.encoding.update(units="seconds since 1970-01-01", dtype="float64")
    described.encoding = {**of.encoding, "_FillValue": None}
    return described


def window_coordinates(dim: str, edges: Array, **attrs: str) -> dict[str, xr.Variable]:
    """A time axis of the windows' starts, and its bounds. ``edges`` has a row for each window."""
    time = described_coordinate(dim, xr.IndexVariable(dim, edges[:, 0]))
    time.attrs.update(attrs, bounds=f"{dim}_bounds")
    if len(edges):
        # Of windows that differ in length, a dozen show the longest well enough.
        time.attrs.update(label_attrs("start", np.diff(in_microseconds(edges[:12])).max()))
    return {dim: time, f"{dim}_bounds": described_bounds(xr.Variable((dim, "bounds"), edges), time)}
