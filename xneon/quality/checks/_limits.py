"""Each sensor's limits: the caller's thresholds, and defaults that suit the rate of readings."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.quality._settings import in_unit
from xneon.quality._thresholds import IN_DATA_UNITS, check_range, given_thresholds, read_threshold
from xneon.quality.checks._defaults import SAMPLE_SECONDS, Defaults
from xneon.units._parsing import Unit, parse_unit

# The defaults that do not depend on what is measured.
_COMMON = {"gap_points": 4, "spike_method": "A", "spike_mad": 7, "spike_step": 1, "spike_run": 4}
_SPIKE_SECONDS, _FEWEST_IN_WINDOW, _MOST_IN_WINDOW = 3600.0, 8, 360
_STUCK_SECONDS, _FEWEST_STUCK = 7200.0, 6
_LEVELS = ("rests_from", "rests_to", "saturates_from", "saturates_to")


class Rules(NamedTuple):
    """What a call says of its tests. Plain numbers among the ``thresholds`` are ``of_plain``."""

    thresholds: object
    replicates: object
    defaults: Defaults
    of_plain: Unit
    of_data: Unit

    def settings(self, sample_seconds: float) -> dict[str, xr.DataArray]:
        """All that ``Limits`` is made from, in the data's unit."""
        given, defaults = given_thresholds(self.thresholds), self.defaults
        # NEON's own way to give the window asks for NEON's own test.
        as_neon = "spike_window" in given
        chosen: dict[str, Any] = _COMMON | {
            "range_min": defaults.low,
            "range_max": defaults.high,
            "step_max": _at_rate(defaults.steps, sample_seconds),
            "persistence_change": defaults.change,
            "persistence_seconds": max(_STUCK_SECONDS, _FEWEST_STUCK * sample_seconds),
            "spike_min": 0 if as_neon else _at_rate(defaults.spikes, sample_seconds),
            "spike_max_missing_percent": 10 if as_neon else 50,
            "spike_vote_fraction": 0.1,
        }
        if not as_neon and "spike_seconds" not in given:
            readings = _SPIKE_SECONDS // sample_seconds
            chosen["spike_window"] = min(max(readings, _FEWEST_IN_WINDOW), _MOST_IN_WINDOW)
        own = parse_unit(defaults.units) if defaults.units else self.of_data
        # Whether a ratio is by mass or by mole has been settled with its defaults.
        own = replace(own, basis=None)
        settings = {
            name: read_threshold(name, value, self.of_plain if name in given else own, self.of_data)
            for name, value in (chosen | given).items()
            if name in given or name in IN_DATA_UNITS
        }
        settings = {k: xr.DataArray(v) for k, v in chosen.items() if k not in settings} | settings
        longest = 0.0 if "persistence_seconds" in given else defaults.longest
        ends = (*defaults.rests, *defaults.saturates)
        levels = (in_unit(end, "", own, self.of_data, on_scale=True) for end in ends)
        return settings | {
            "coarsest": in_unit(defaults.coarsest, "", own, self.of_data),
            "longest": xr.DataArray(longest),
            **dict(zip(_LEVELS, levels, strict=True)),
            "change_given": xr.DataArray("persistence_change" in given),
            "sudden": xr.DataArray(defaults.sudden),
            "as_neon": xr.DataArray(as_neon),
        }


def _at_rate(sizes: tuple[float, ...], sample_seconds: float) -> float:
    """Between the rates of a table, a size grows with the root of the time."""
    if math.inf in sizes:
        return math.inf
    return float(np.interp(math.sqrt(sample_seconds), np.sqrt(SAMPLE_SECONDS), sizes))


class Stillness(NamedTuple):
    """How long a sound sensor may be still, as ``Defaults`` has it; ``longest`` is in readings."""

    longest: float
    rests: tuple[float, float]
    saturates: tuple[float, float]
    sudden: bool
    # The caller's limit is then waived only for a logger that cannot show so small a change.
    change_given: bool


class Limits(NamedTuple):
    """One sensor's thresholds, with lengths of time in readings.

    The ``resolution`` is None until the readings have shown it. Without ``stillness``, every spell
    of ``stuck_after`` fails.
    """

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
    least_spike: float
    resolution: float | None
    coarsest: float
    as_neon: bool
    rounded_spikes: bool
    stillness: Stillness | None
    consistency: float

    @classmethod
    def of(cls, values: Mapping[str, Any], sample_seconds: float, units: str) -> Self:
        check_range(values["range_min"], values["range_max"], f" {units}")
        window = values.get("spike_window") or round(values["spike_seconds"] / sample_seconds, 9)
        half_window = int(min(window, 2**31)) // 2
        if half_window < 2:
            raise InputError(
                f"spike_seconds is {values['spike_seconds']:g}, but must span at least 4 readings, "
                f"which are {sample_seconds:g} s apart."
            )
        if values["spike_step"] > half_window:
            raise InputError(
                f"spike_step is {values['spike_step']:g}, but must be at most half of "
                f"spike_window, which is {window:g}."
            )
        readings = round(values["persistence_seconds"] / sample_seconds, 9)
        longest = max(values["longest"] / sample_seconds, 2 * readings)
        levels = tuple(values[name] for name in _LEVELS)
        stillness = Stillness(
            longest, levels[:2], levels[2:], values["sudden"], values["change_given"]
        )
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
            values["spike_min"],
            values.get("resolution"),
            values["coarsest"],
            values["as_neon"],
            "resolution" in values or not values["as_neon"],
            stillness if values["longest"] else None,
            values.get("consistency_max", math.inf),
        )

    @property
    def reach(self) -> int:
        """How many readings on each side can sway a flag, the persistence test aside."""
        return max(self.gap, (1 + self.by_vote) * self.half_window + self.run)
