"""Finds which inputs a model really depends on, by trying it.

Specific humidity to mixing ratio passes through the partial pressure, but the air pressure cancels
out on the way, and so is never asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from xneon.physics._constants import WATER
from xneon.physics._gas import QUANTITIES, Air
from xneon.tgas._models import Moisture

# Warm air, cold air, and warm air whose dew point is below freezing.
_TRIAL = Air(
    pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
    temperature=np.array([295.0, 260.0, 277.0]),
    vapor=np.array([1500.0, 120.0, 400.0]),
    enhancing_pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
)
_TRIAL_PARTIAL_PRESSURE = 40.0


@lru_cache(maxsize=1024)
def needs(
    model: Callable[..., Any],
    options: tuple[tuple[str, Any], ...],
    moisture: Moisture,
    given: frozenset[str],
) -> frozenset[str]:
    """Those of the air's inputs that change the result.

    ``given`` names the model's arguments, but for the pressure. ``enhancing_pressure`` is the
    pressure within saturation formulas.
    """
    settings = dict(options)
    air = replace(_TRIAL, formula=moisture.formula, over=moisture.phase.over)
    trial = {
        "pressure": air.pressure,
        "enhancing_pressure": air.enhancing_pressure,
        "temperature": air.temperature,
        "saturation_pressure": air.saturated,
        "humidity": QUANTITIES[moisture.quantity or "partial_pressure"].from_partial(
            air.vapor, WATER, air
        ),
        "amount": air.temperature,
        "surface_temperature": air.temperature + 2,
    }
    if "source" in settings:
        molar_mass = settings["molar_mass"]
        partial = _TRIAL_PARTIAL_PRESSURE if molar_mass else air.vapor
        source = QUANTITIES[settings["source"]]
        trial["amount"] = source.from_partial(partial, molar_mass or WATER, air)
    trial = {key: value for key, value in trial.items() if key in given or key.endswith("pressure")}
    if "saturation_pressure" not in given:
        del trial["saturation_pressure"]

    def result(changed: str) -> Any:
        values = {key: value * (1.01 if key == changed else 1) for key, value in trial.items()}
        return model(**values, **settings, moisture=moisture).value

    usual = result("")
    return frozenset(key for key in trial if not np.allclose(result(key), usual, 1e-12, 0))
