"""The fixed list of what a recipe can call."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import xarray as xr

from xneon.quality._regular_grid import Timing
from xneon.screening._any_variable import process, screen
from xneon.uncertainty.declare._set_uncertainty import set_uncertainty
from xneon.uncertainty.means._average import average

_FUNCTIONS: dict[str, Callable[..., xr.Dataset]] = {
    "average": average,
    "process": process,
    "screen": screen,
    "set_uncertainty": set_uncertainty,
}
_METHODS = {
    "baro": "sea_level at_altitude from_sea_level altimeter from_altimeter dynamic_pressure "
    "screen process",
    "tgas": "convert saturation_vapor_pressure saturation_temperature air_density to_rttov "
    "cloud_water_content cloud_mass_fraction aerosol_number_concentration aerosol_mass_fraction "
    "accuracy temperature_from_sonic from_absorptance zero_and_span",
    "shf": "calibrations screen process correct_deflection surface_flux",
}
ACCESSORS = tuple(_METHODS)
CALLS = (
    *(f"{accessor}.{name}" for accessor, names in _METHODS.items() for name in names.split()),
    *_FUNCTIONS,
)


def call(name: str, ds: xr.Dataset, arguments: dict[str, Any]) -> xr.Dataset:
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](ds, **arguments)
    return _method(name, ds)(**arguments)


def keeps_stamps(name: str, arguments: dict[str, Any]) -> bool:
    """Tell whether a step screens readings and leaves each at its own timestamp."""
    if name != "screen":
        return False
    given = {key: each.default for key, each in parameters(name).items()} | arguments
    options = {key: given[key] for key in ("sample_period", "regularize", "start", "end")}
    return Timing(**options, may_keep_stamps=True).follows_readings


@cache
def parameters(name: str) -> dict[str, inspect.Parameter]:
    function = _FUNCTIONS.get(name) or _method(name, xr.Dataset())
    return {key: p for key, p in inspect.signature(function).parameters.items() if key != "ds"}


def _method(name: str, ds: xr.Dataset) -> Callable[..., xr.Dataset]:
    accessor, method = name.split(".")
    return getattr(getattr(ds, accessor), method)  # type: ignore[no-any-return]
