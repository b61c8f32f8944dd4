"""The limits that a caller sets for the quality tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.quality._settings import (
    Amount,
    Duration,
    amount,
    check_names,
    duration,
    in_unit,
    loaded,
    refusing_unknown_names,
    require,
)
from xneon.units._parsing import Unit, parse_unit


@refusing_unknown_names
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Limits for the quality tests of ``screen`` and ``process``.

    A field left unset takes the default for the kind of variable. Plain numbers are in kPa for
    ``.baro``, in W m-2 for ``.shf``, and else in the variable's units; strings such as ``"2 hPa"``
    have their own. Any field may be a DataArray along site or sensor dimensions.

    Attributes:
        range_min: The lowest value that passes.
        range_max: The highest value that passes.
        step_max: The largest change between neighbouring readings that passes.
        persistence_change: A sensor that moves by less may be stuck. 0 turns the test off.
        persistence_seconds: It is stuck if it does so for this long. By default, a spell that
            the logger's resolution explains may be longer.
        gap_points: So many missing readings in a row are a gap.
        spike_method: ``"A"`` judges a reading by the window centred on it, ``"B"`` by the votes of
            all the windows that hold it.
        spike_mad: A spike is more than so many scaled median absolute deviations from the median.
        spike_seconds: The window's length in time. By default an hour, but 9 to 361 readings.
        spike_window: Its length in readings instead; an even one is raised by 1. This gives NEON's
            test, with no ``resolution`` or ``spike_min`` but those that you set.
        spike_min: No smaller distance from the median is a spike.
        spike_step: The readings between method B's windows; at most half a window.
        spike_run: So many outliers in a row are a real feature, and pass. 1 turns this rule off.
        spike_max_missing_percent: A window with more missing readings is not used.
        spike_vote_fraction: The share of method B's votes that makes a spike.
        resolution: The step in which the logger records. By default it is told from the readings;
            0 says that there is none.
        consistency_max: The largest difference from the median of the replicates that passes.

    Example:
        >>> import xneon
        >>> xneon.Thresholds(range_min=76, step_max="1 hPa")
        Thresholds(range_min=76, step_max='1 hPa')
    """

    __module__ = "xneon"

    range_min: "Amount | None" = None
    range_max: "Amount | None" = None
    step_max: "Amount | None" = None
    persistence_change: "Amount | None" = None
    persistence_seconds: "Duration | None" = None
    gap_points: "int | xr.DataArray | None" = None
    spike_method: "str | xr.DataArray | None" = None
    spike_mad: "float | xr.DataArray | None" = None
    spike_window: "int | xr.DataArray | None" = None
    spike_step: "int | xr.DataArray | None" = None
    spike_run: "int | xr.DataArray | None" = None
    spike_max_missing_percent: "float | xr.DataArray | None" = None
    spike_vote_fraction: "float | xr.DataArray | None" = None
    spike_seconds: "Duration | None" = None
    spike_min: "Amount | None" = None
    resolution: "Amount | None" = None
    consistency_max: "Amount | None" = None

    def __post_init__(self) -> None:
        for name, value in _given(self).items():
            # Only the accessor knows what the others measure.
            if name not in IN_DATA_UNITS or isinstance(value, Real):
                read_threshold(name, value, parse_unit("1"), parse_unit("1"))
        if self.spike_window is not None and self.spike_seconds is not None:
            raise InputError("spike_window and spike_seconds both set the window. Give only one.")
        if isinstance(self.range_min, Real) and isinstance(self.range_max, Real):
            check_range(float(self.range_min), float(self.range_max), "")

    def __repr__(self) -> str:
        return f"Thresholds({', '.join(f'{k}={v!r}' for k, v in _given(self).items())})"


_RANGE = ("range_min", "range_max")
_SIZES = ("step_max", "spike_min", "resolution", "consistency_max")
IN_DATA_UNITS = (*_RANGE, *_SIZES, "persistence_change")


def _whole(least: int) -> tuple[Any, str]:
    return (
        lambda x: (x >= least) & (x < 2**31) & (x == np.floor(x)),
        f"a whole number of {least} or more",
    )


_RULES: dict[str, tuple[Any, str]] = {
    "range_min": (lambda x: x < math.inf, "a number"),
    "range_max": (lambda x: x > -math.inf, "a number"),
    **dict.fromkeys(_SIZES, (lambda x: x >= 0, "0 or more")),
    "persistence_change": (np.isfinite, "a finite number"),
    "persistence_seconds": (lambda x: x > 0, "above 0"),
    "spike_seconds": (lambda x: (x > 0) & (x < math.inf), "a time above 0"),
    "gap_points": _whole(1),
    "spike_method": (lambda x: np.isin(x, ["A", "B"]), "'A' or 'B'"),
    "spike_mad": (lambda x: x > 0, "above 0"),
    "spike_window": _whole(4),
    "spike_step": _whole(1),
    "spike_run": _whole(1),
    "spike_max_missing_percent": (lambda x: (x >= 0) & (x <= 100), "from 0 to 100"),
    "spike_vote_fraction": (lambda x: (x > 0) & (x <= 1), "above 0 and at most 1"),
}


def _given(thresholds: Thresholds) -> dict[str, Any]:
    values = {field.name: getattr(thresholds, field.name) for field in fields(thresholds)}
    return {name: value for name, value in values.items() if value is not None}


def check_range(low: float, high: float, units: str) -> None:
    if low > high:
        raise InputError(
            f"range_min ({low:g}{units}) is above range_max ({high:g}{units}). Swap them, or give "
            "both with their units."
        )


def read_threshold(name: str, value: Any, of_plain: Unit, of_data: Unit) -> xr.DataArray:
    """In the data's unit, so that no reading is rounded before it is tested."""
    if name in IN_DATA_UNITS:
        setting = in_unit(value, name, of_plain, of_data, on_scale=name in _RANGE)
    elif name.endswith("seconds"):
        setting = duration(value, name)
    elif name == "spike_method":
        setting = loaded(xr.DataArray(value)).astype(str).str.upper()
    else:
        setting = amount(value, name, "percent" if name.endswith("percent") else "1")
    require(setting, name, *_RULES[name])
    return setting


def given_thresholds(given: object) -> dict[str, Any]:
    """Those that the argument ``thresholds=`` sets."""
    if given is None or isinstance(given, Mapping):
        check_names(Thresholds, given or ())
        given = Thresholds(**(given or {}))
    if not isinstance(given, Thresholds):
        raise InputError(
            f"thresholds= cannot be a {type(given).__name__}. Pass an xneon.Thresholds, or a "
            "mapping such as {'step_max': 0.1}."
        )
    return _given(given)
