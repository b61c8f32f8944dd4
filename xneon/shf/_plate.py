"""The constants of a heat flux plate."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.catalog._quantities import PLATE_SENSITIVITY
from xneon.quality._settings import (
    Amount,
    Duration,
    amount,
    duration,
    refusing_unknown_names,
    require,
)

SENSITIVITY_UNITS = PLATE_SENSITIVITY.si


@refusing_unknown_names
@dataclass(frozen=True)
class Plate:
    """A heat flux plate and its logger. The defaults are those of NEON's Hukseflux HFP01SC.

    Plain numbers are in SI. Any field may be a string with units, or a DataArray along site or
    plate dimensions.

    Attributes:
        sensitivity: The factory's, in V per W m-2, such as ``60e-6`` or ``"60 uV/(W m-2)"``.
        film_resistance: Of the heater, in ohm. A plate with no heater needs none.
        shunt_resistance: Of the resistor over which the heater's current is measured, in ohm.
        area: The heated area, in m2.
        calibration_period: From the start of a pulse until the plate has cooled.
        calibration_interval: How long an in-situ sensitivity holds after its calibration's end.
        pulse_duration: How long the heater should be on. A pulse may be off by 5 s.
        u_a1: The relative standard uncertainty of the calibration, for one reading.
        u_a3: The same for a mean.
        u_v1: The logger's relative standard uncertainty, for one voltage.
        u_v3: The same for a mean.
        voltage_offset: What the logger adds to the uncertainty of any voltage, in V.
        a: A calibration fails above ``a`` times the factory's sensitivity,
        b: or below ``b`` times it,
        c: or if the baseline drifts by more than ``c`` times the response,
        d: or if the pulse raises the voltage by less than ``d`` times that drift.

    Example:
        >>> import xneon
        >>> plate = xneon.Plate("61.8 uV/(W m-2)", 98.7, calibration_period="12min")
    """

    __module__ = "xneon"

    sensitivity: Amount
    film_resistance: "Amount | None" = None
    shunt_resistance: Amount = 5
    area: Amount = 0.003885
    calibration_period: Duration = "1020s"
    calibration_interval: Duration = "13h"
    _: KW_ONLY
    pulse_duration: Duration = "180s"
    u_a1: Amount = 0.015
    u_a3: Amount = 0.015
    u_v1: Amount = 0.000387
    u_v3: Amount = 0.000374
    voltage_offset: Amount = 2e-7
    a: "float | xr.DataArray" = 1.2
    b: "float | xr.DataArray" = 0.5
    c: "float | xr.DataArray" = 0.1
    d: "float | xr.DataArray" = 5

    def __post_init__(self) -> None:
        plate_settings(self)


class Constants(NamedTuple):
    """One plate's numbers in SI."""

    sensitivity: float
    film_resistance: float
    shunt_resistance: float
    area: float
    calibration_period: float
    calibration_interval: float
    pulse_duration: float
    u_a1: float
    u_a3: float
    u_v1: float
    u_v3: float
    voltage_offset: float
    a: float
    b: float
    c: float
    d: float

    @classmethod
    def of(cls, values: Mapping[str, float]) -> Self:
        return cls(**values)


_FRACTION = ("1", 0, 0.5, "a fraction from 0 to 0.5: write 1.5 % as 0.015 or '1.5 %'")
_OHMS = ("ohm", 1e-3, 1e5, "a resistance in ohm")
_LIMIT = ("1", 0, math.inf, "0 or more")
# Each number's units, the least and the most that it can be, and what to say if it is not.
_NUMBERS = {
    "sensitivity": (
        SENSITIVITY_UNITS,
        1e-6,
        2e-3,
        "in V per W m-2, from 1e-6 to 2e-3. Write 60 uV per W m-2 as 60e-6 or '60 uV/(W m-2)'",
    ),
    "film_resistance": _OHMS,
    "shunt_resistance": _OHMS,
    "area": ("m2", 1e-5, 0.25, "in m2, from 1e-5 to 0.25. Write 38.85 cm2 as '38.85 cm2'"),
    **dict.fromkeys(("u_a1", "u_a3", "u_v1", "u_v3"), _FRACTION),
    "voltage_offset": ("V", 0, 1e-3, "in V, from 0 to 1e-3. Write 0.2 uV as 2e-7 or '0.2 uV'"),
    **dict.fromkeys("abcd", _LIMIT),
}
_DURATIONS = ("calibration_period", "calibration_interval", "pulse_duration")


def plate_settings(plate: object) -> dict[str, xr.DataArray]:
    """The fields of a Plate, or of a mapping that stands for one, in SI."""
    if isinstance(plate, Mapping) and "sensitivity" in plate:
        plate = Plate(**plate)
    if not isinstance(plate, Plate):
        raise InputError(
            f"plate={plate!r:.60} is no xneon.Plate. Make one from the plate's certificate, as in "
            "xneon.Plate(sensitivity=60e-6, film_resistance=100)."
        )
    settings = {}
    for name, (units, least, most, rule) in _NUMBERS.items():
        if name == "film_resistance" and plate.film_resistance is None:
            settings[name] = xr.DataArray(math.nan)
            continue
        settings[name] = setting = amount(getattr(plate, name), name, units)
        # In a table of sites and plates, NaN marks a position that has no plate.
        if setting.dims and name in ("sensitivity", "film_resistance"):
            setting = setting.fillna(least)
        require(setting, name, lambda x, low=least, high=most: (x >= low) & (x <= high), rule)  # type: ignore[misc]
    for name in _DURATIONS:
        settings[name] = duration(getattr(plate, name), name)
        require(settings[name], name, lambda x: (x > 0) & (x < 1e11), "a time above 0")
    for low, high in (("b", "a"), ("pulse_duration", "calibration_period")):
        if np.any(settings[low] >= settings[high]):
            raise InputError(f"A plate's {low} must be less than its {high}. Correct one of them.")
    return settings
