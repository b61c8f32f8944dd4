"""The data sheets of infrared gas analysers."""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import NamedTuple

from xneon._errors import InputError, suggestion
from xneon.catalog._gases import Gas


@dataclass(frozen=True, kw_only=True)
class Analyzer:
    """The data sheet of a CO2/H2O analyser, in umol mol-1 of CO2 and mmol mol-1 of H2O.

    Leave out the numbers of a gas that it does not measure.

    Args:
        name: What the result's attributes call it.
        co2_precision: The standard deviation of repeated readings.
        co2_zero_drift: The largest drift of the zero over the whole temperature range.
        co2_gain_drift: The same for the gain, as a fraction of the reading.
        co2_cross_sensitivity: The error for each mmol mol-1 of H2O.
        co2_range: The calibration range.
        h2o_precision: As for CO2, and so are the other ``h2o_`` numbers.
        h2o_cross_sensitivity: The error for each umol mol-1 of CO2 away from ``co2_reference``.
        co2_reference: The CO2 at which the H2O channel is calibrated.
        temperature_range: The operating range, in degC.
        pressure_range: The operating range, in kPa.
        drift_per_degree: Whether the four drifts are for each degC instead, as LI-COR states them.
    """

    __module__ = "xneon"

    name: str = "analyser"
    co2_precision: float | None = None
    co2_zero_drift: float | None = None
    co2_gain_drift: float | None = None
    co2_cross_sensitivity: float = 0.0
    co2_range: tuple[float, float] = (0.0, 1000.0)
    h2o_precision: float | None = None
    h2o_zero_drift: float | None = None
    h2o_gain_drift: float | None = None
    h2o_cross_sensitivity: float = 0.0
    h2o_range: tuple[float, float] = (0.0, 79.0)
    co2_reference: float = 415.0
    temperature_range: tuple[float, float] = (-30.0, 50.0)
    pressure_range: tuple[float, float] = (70.0, 106.0)
    # It is not shown, since stored budgets know an analyser by its text.
    drift_per_degree: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        for key in (each.name for each in fields(self) if each.name != "name"):
            value = getattr(self, key)
            if key.endswith("_range"):
                pair = tuple(value) if isinstance(value, list | tuple) else ()
                if len(pair) != 2 or not all(map(_is_number, pair)) or not pair[0] < pair[1]:
                    raise InputError(f"{key}={value!r} must be two numbers, the lower first.")
                object.__setattr__(self, key, pair)
            elif value is not None and not (_is_number(value) and value >= 0):
                raise InputError(f"{key}={value!r} must be a number of 0 or more.")
            elif key.endswith("gain_drift") and (value or 0) >= 0.1:
                raise InputError(f"{key}={value!r} is a fraction: write 0.1 % as 0.001.")
        if self.temperature_range[0] > 150:
            raise InputError(f"temperature_range={self.temperature_range} must be in degC.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


# Zhou et al. (2021), Table 1 and section 2.
_BUILT_IN = {
    "EC155": Analyzer(
        name="EC155",
        co2_precision=0.15,
        co2_zero_drift=0.30,
        co2_gain_drift=0.001,
        co2_cross_sensitivity=5.6e-8,
        h2o_precision=6.0e-3,
        h2o_zero_drift=0.05,
        h2o_gain_drift=0.003,
        h2o_cross_sensitivity=5.0e-5,
    )
}


def find_analyzer(analyzer: "str | Analyzer") -> Analyzer:
    if isinstance(analyzer, Analyzer):
        return analyzer
    if str(analyzer).upper() not in _BUILT_IN:
        raise InputError(
            f"analyzer={analyzer!r} is not built in. {suggestion(analyzer, _BUILT_IN)} "
            "For another data sheet pass an xneon.Analyzer."
        )
    return _BUILT_IN[analyzer.upper()]


class Channel(NamedTuple):
    """What a data sheet says of one gas, and of the ``other`` that it is sensitive to, in SI."""

    precision: float
    zero_drift: float
    gain_drift: float
    limits: tuple[float, float]
    other: str
    cross_sensitivity: float
    other_reference: float
    other_limits: tuple[float, float]


# The size of each gas's unit in a data sheet.
_SCALES = {"co2": 1e-6, "h2o": 1e-3}


def channel_of(analyzer: Analyzer, gas: Gas) -> Channel:
    key = gas.name.lower()
    numbers = [
        getattr(analyzer, f"{key}_{n}", None) for n in ("precision", "zero_drift", "gain_drift")
    ]
    precision, zero_drift, gain_drift = numbers
    if precision is None or zero_drift is None or gain_drift is None:
        raise InputError(
            f"The data sheet of {analyzer.name!r} lacks the precision, zero drift or gain drift of "
            f"{gas.name}. The model covers CO2 and H2O; give their numbers in an xneon.Analyzer."
        )
    other = "h2o" if key == "co2" else "co2"

    def limits(of: str) -> tuple[float, float]:
        low, high = getattr(analyzer, f"{of}_range")
        return low * _SCALES[of], high * _SCALES[of]

    coldest, warmest = analyzer.temperature_range
    scale, span = _SCALES[key], warmest - coldest if analyzer.drift_per_degree else 1.0
    return Channel(
        precision * scale,
        zero_drift * span * scale,
        gain_drift * span,
        limits(key),
        other,
        getattr(analyzer, f"{key}_cross_sensitivity") * scale / _SCALES[other],
        analyzer.co2_reference * _SCALES[other] if other == "co2" else 0.0,
        limits(other),
    )
