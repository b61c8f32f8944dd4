"""Hold the constants of a heat flux plate, and correct a plain plate for deflection."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xneon._errors import InputError, warn
from xneon.catalog._attributes import Lineage
from xneon.catalog._quantities import CONDUCTIVITY, PLATE_SENSITIVITY, SOIL_HEAT_FLUX
from xneon.companions._sources import DEFLECTION_SHARE, DeferredArray
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.outputs._inherited import inherited_attrs, long_name
from xneon.physics._constants import Values
from xneon.physics._soil import deflection
from xneon.quality._thresholds import (
    Amount,
    Duration,
    amount,
    duration,
    refusing_unknown_names,
    require,
)
from xneon.uncertainty._engine import propagate

SENSITIVITY_UNITS = PLATE_SENSITIVITY.si
# The sources that self-calibration removes (section 6.1.1.1), each with the field of its bound.
PLAIN_ERRORS = {"deflection": "deflection_error", "temperature": "temperature_error"}


@refusing_unknown_names
@dataclass(frozen=True)
class Plate:
    """A heat flux plate and its logger. The defaults are those of NEON's Hukseflux HFP01SC.

    Plain numbers are in SI. Any field may be a string with units, or a DataArray along site or
    plate dimensions.

    Attributes:
        sensitivity: The factory's, in V per W m-2, such as ``60e-6`` or ``"60 uV/(W m-2)"``. Only
            ``correct_deflection`` does without.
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
        deflection_error: The bound, as a fraction, on a plain plate's error from the difference
            between its conductivity and the soil's.
        temperature_error: That on its error from the temperature.
        thickness: In m. Like the next three, it has no default, and only
            ``correct_deflection`` needs it.
        diameter: In m.
        conductivity: The plate's own, in W m-1 K-1.
        calibration_conductivity: That of the medium in which the factory calibrated it.

    Example:
        >>> import xneon
        >>> plate = xneon.Plate("61.8 uV/(W m-2)", 98.7, calibration_period="12min")
    """

    __module__ = "xneon"

    sensitivity: "Amount | None" = None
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
    deflection_error: Amount = 0.16
    temperature_error: Amount = 0.05
    thickness: "Amount | None" = None
    diameter: "Amount | None" = None
    conductivity: "Amount | None" = None
    calibration_conductivity: "Amount | None" = None

    def __post_init__(self) -> None:
        shape = _checked(self, [name for name in _SHAPE if getattr(self, name) is not None], _SHAPE)
        if self.sensitivity is not None or not shape:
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
    deflection_error: float
    temperature_error: float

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
    **dict.fromkeys(PLAIN_ERRORS.values(), _FRACTION),
}
_SHAPE = {
    "thickness": ("m", 1e-4, 0.03, "in m, from 0.0001 to 0.03. Write 3.93 mm as '3.93 mm'"),
    "diameter": ("m", 5e-3, 0.5, "in m, from 0.005 to 0.5. Write 38.56 mm as '38.56 mm'"),
    "conductivity": (CONDUCTIVITY.si, 0.01, 50, "in W m-1 K-1, from 0.01 to 50"),
    "calibration_conductivity": (CONDUCTIVITY.si, 0, 50, "in W m-1 K-1, from 0 to 50"),
}
# The REBS HFT3, as NCAR's ISFS software has it.
_BUILT_IN = {"HFT3": dict(zip(_SHAPE, (3.93e-3, 38.56e-3, 1.22, 0.906), strict=True))}
_DURATIONS = ("calibration_period", "calibration_interval", "pulse_duration")


def plate_settings(plate: object) -> dict[str, xr.DataArray]:
    """The fields of a Plate, or of a mapping that stands for one, in SI."""
    if isinstance(plate, Mapping) and "sensitivity" in plate:
        plate = Plate(**plate)
    if not isinstance(plate, Plate) or plate.sensitivity is None:
        fault = f"plate={plate!r:.60} is no xneon.Plate"
        fault = "This needs a plate" if isinstance(plate, Plate) else fault
        raise InputError(
            f"{fault} with a sensitivity. Make one from the plate's "
            "certificate, as in xneon.Plate(sensitivity=60e-6, film_resistance=100)."
        )
    settings = _checked(plate, _NUMBERS, _NUMBERS)
    for name in _DURATIONS:
        settings[name] = duration(getattr(plate, name), name)
        require(settings[name], name, lambda x: (x > 0) & (x < 1e11), "a time above 0")
    for low, high in (("b", "a"), ("pulse_duration", "calibration_period")):
        if np.any(settings[low] >= settings[high]):
            raise InputError(f"A plate's {low} must be less than its {high}. Correct one of them.")
    return settings


def plate_shape(plate: object) -> dict[str, xr.DataArray]:
    """What deflection depends on, in SI: of a Plate, a mapping, or a built-in by its name."""
    if isinstance(plate, str):
        plate = _BUILT_IN.get(plate.upper().replace("-", ""), plate)
    if isinstance(plate, Mapping):
        plate = Plate(**plate)
    if not isinstance(plate, Plate) or any(getattr(plate, name) is None for name in _SHAPE):
        raise InputError(
            f"The correction needs the plate's {', '.join(_SHAPE)}. Pass plate= an xneon.Plate "
            f"with all four, or a built-in's name: {', '.join(map(repr, _BUILT_IN))}."
        )
    return _checked(plate, _SHAPE, _SHAPE)


def _checked(
    plate: Plate, names: Iterable[str], rules: Mapping[str, tuple[str, float, float, str]]
) -> dict[str, xr.DataArray]:
    settings = {}
    for name in names:
        units, least, most, rule = rules[name]
        if name == "film_resistance" and plate.film_resistance is None:
            settings[name] = xr.DataArray(math.nan)
            continue
        settings[name] = setting = amount(getattr(plate, name), name, units)
        # In a table of sites and plates, NaN marks a position that has no plate.
        if setting.dims and name in ("sensitivity", "film_resistance"):
            setting = setting.fillna(least)
        require(setting, name, lambda x, low=least, high=most: (x >= low) & (x <= high), rule)  # type: ignore[misc]
    return settings


def _corrected(
    flux: Values, soil: Values, calibration_conductivity: Values, **plate: Values
) -> Values:
    return flux * deflection(calibration_conductivity, **plate) / deflection(soil, **plate)


def correct_deflection(
    ds: xr.Dataset,
    flux: "Argument | None",
    conductivity: "Argument | None",
    plate: object,
    uncertainty: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    inputs = Inputs(ds)
    reading = inputs.get(flux, SOIL_HEAT_FLUX, "flux")
    if Lineage.of(reading.attrs).deflection_removed:
        warn(
            f"{reading.name!r} is self-calibrated or corrected already, so its deflection is taken "
            "out twice. Correct only a plain plate's own flux."
        )
    arguments = {
        "flux": _without_deflection(reading),
        "soil": inputs.get(conductivity, CONDUCTIVITY, "conductivity"),
    }
    for key, setting in plate_shape(plate).items():
        arguments[key] = replace(
            parameter(key, setting.variable), dataset=setting.coords.to_dataset()
        )
        if setting.dims:
            inputs.add(arguments[key])
    attrs = inherited_attrs(reading, replaces=True, same_errors=False)
    attrs["quantity"] = SOIL_HEAT_FLUX.key
    known = reading.attrs.get("standard_name") in SOIL_HEAT_FLUX.standard_names
    description = Description(
        name,
        result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX),
        long_name(reading),
        "deflection corrected after Philip (1961)",
        reading.attrs["standard_name"] if known else None,
        attrs,
        Lineage(supersedes=True, deflection_removed=True),
    )
    estimate = propagate(_corrected, arguments, description.unit, uncertainty, report=inputs.report)
    return assemble(inputs, describe(description, estimate), "shf.correct_deflection")


def _without_deflection(flux: Operand) -> Operand:
    """By its source; or, where there is only a total, by the share that this is known to hold."""
    kept = [each for each in flux.components if "deflection" not in each.source.part]
    share = flux.attrs.get(DEFLECTION_SHARE)
    if share and len(flux.components) == len(kept) == 1:
        bound = DeferredArray.of(flux.values, flux.unit.scale * float(share))
        rest = DeferredArray.combined(_less_in_quadrature, kept[0].amount, bound)
        kept = [replace(kept[0], amount=rest, read_from=())]
    return replace(flux, components=tuple(kept))


def _less_in_quadrature(total: Values, part: Values) -> Values:
    return np.sqrt(np.maximum(total**2 - part**2, 0.0))
