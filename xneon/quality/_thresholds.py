"""The limits of the quality tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.quality._settings import (
    Amount,
    Duration,
    amount,
    check_names,
    duration,
    loaded,
    refusing_unknown_names,
    require,
)


@refusing_unknown_names
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Limits for the quality tests of ``screen`` and ``process``.

    A field left unset takes the accessor's default. Plain numbers are in kPa for ``.baro`` and in
    W m-2 for ``.shf``; strings such as ``"2 hPa"`` have their own units. Any field may be a
    DataArray along site or sensor dimensions.

    Attributes:
        range_min: The lowest value that passes.
        range_max: The highest value that passes.
        step_max: The largest change between neighbouring readings that passes.
        persistence_change: A sensor that moves by less may be stuck. 0 turns the test off.
        persistence_seconds: It is stuck if it does so for this long.
        gap_points: So many missing readings in a row are a gap.
        spike_method: ``"A"`` judges a reading by the window centred on it, ``"B"`` by the votes of
            all the windows that hold it.
        spike_mad: A spike is more than so many scaled median absolute deviations from the median.
        spike_window: The window's length in readings. An even one is raised by 1.
        spike_step: The readings between method B's windows; at most half a window.
        spike_run: So many outliers in a row are a real feature, and pass. 1 turns this rule off.
        spike_max_missing_percent: A window with more missing readings is not used.
        spike_vote_fraction: The share of method B's votes that makes a spike.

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

    def __post_init__(self) -> None:
        for name, value in _given(self).items():
            # Only the accessor knows what the others measure.
            if name not in _IN_DATA_UNITS or isinstance(value, Real):
                _read(name, value, "1", "1")
        if isinstance(self.range_min, Real) and isinstance(self.range_max, Real):
            _check_range(float(self.range_min), float(self.range_max), "")

    def __repr__(self) -> str:
        return f"Thresholds({', '.join(f'{k}={v!r}' for k, v in _given(self).items())})"


_IN_DATA_UNITS = ("range_min", "range_max", "step_max", "persistence_change")


# The defaults that do not depend on what is measured.
_COMMON = {
    "persistence_seconds": 7200,
    "gap_points": 4,
    "spike_method": "A",
    "spike_mad": 7,
    "spike_window": 360,
    "spike_step": 1,
    "spike_run": 4,
    "spike_max_missing_percent": 10,
    "spike_vote_fraction": 0.1,
}


def _whole(least: int) -> tuple[Any, str]:
    return (
        lambda x: (x >= least) & (x < 2**31) & (x == np.floor(x)),
        f"a whole number of {least} or more",
    )


_RULES: dict[str, tuple[Any, str]] = {
    "range_min": (lambda x: x < math.inf, "a number"),
    "range_max": (lambda x: x > -math.inf, "a number"),
    "step_max": (lambda x: x >= 0, "0 or more"),
    "persistence_change": (np.isfinite, "a finite number"),
    "persistence_seconds": (lambda x: x > 0, "above 0"),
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


def _read(name: str, value: Any, plain_units: str, data_units: str) -> xr.DataArray:
    if name in _IN_DATA_UNITS:
        setting = amount(value, name, plain_units, data_units)
    elif name == "persistence_seconds":
        setting = duration(value, name)
    elif name == "spike_method":
        setting = loaded(xr.DataArray(value)).astype(str).str.upper()
    else:
        setting = amount(value, name, "percent" if name.endswith("percent") else "1")
    require(setting, name, *_RULES[name])
    return setting


def _check_range(low: float, high: float, units: str) -> None:
    if low > high:
        raise InputError(
            f"range_min ({low:g}{units}) is above range_max ({high:g}{units}). Swap them, or give "
            "both with their units."
        )


def read_thresholds(
    given: Thresholds | Mapping[str, Any] | None,
    defaults: Thresholds,
    plain_units: str,
    data_units: str,
) -> dict[str, xr.DataArray]:
    """Every threshold, in the data's units, so that no reading is rounded before it is tested."""
    if given is None or isinstance(given, Mapping):
        check_names(Thresholds, given or ())
        given = Thresholds(**(given or {}))
    if not isinstance(given, Thresholds):
        raise InputError(
            f"thresholds= cannot be a {type(given).__name__}. Pass an xneon.Thresholds, or a "
            "mapping such as {'step_max': 0.1}."
        )
    chosen = _COMMON | _given(defaults) | _given(given)
    return {name: _read(name, value, plain_units, data_units) for name, value in chosen.items()}


class Limits(NamedTuple):
    """One sensor's thresholds, with lengths of time in readings."""

    low: float
    high: float
    step: float
    change: float
    stuck_after: int
    gap: int
    by_vote: bool
    mad: float
    half_window: int
    stride: int
    run: int
    missing_share: float
    vote_share: float

    @classmethod
    def of(cls, values: Mapping[str, Any], sample_seconds: float, units: str) -> Self:
        _check_range(values["range_min"], values["range_max"], f" {units}")
        half_window = int(values["spike_window"]) // 2
        if values["spike_step"] > half_window:
            raise InputError(
                f"spike_step is {values['spike_step']:g}, but must be at most half of "
                f"spike_window, which is {values['spike_window']:g}."
            )
        readings = round(values["persistence_seconds"] / sample_seconds, 9)
        return cls(
            values["range_min"],
            values["range_max"],
            values["step_max"],
            values["persistence_change"],
            max(1, math.ceil(min(readings, 2.0**60))),
            int(values["gap_points"]),
            values["spike_method"] == "B",
            values["spike_mad"],
            half_window,
            int(values["spike_step"]),
            int(values["spike_run"]),
            values["spike_max_missing_percent"] / 100,
            values["spike_vote_fraction"],
        )

    @property
    def reach(self) -> int:
        """How many readings on each side can sway a flag, the persistence test aside."""
        return max(self.gap, (1 + self.by_vote) * self.half_window + self.run)
