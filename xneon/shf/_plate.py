"""Hold and check the constants of a heat flux plate, and correct a plain plate for deflection."""

import math
from collections.abc import Mapping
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
    check_setting,
    read_amount_setting,
    read_duration_setting,
    refusing_unknown_names,
)
from xneon.uncertainty._engine import propagate

SENSITIVITY_UNITS = PLATE_SENSITIVITY.si
# The errors that self-calibration removes (NEON.DOC.000814, section 6.1.1.1). Each key is the
# error's name in an uncertainty budget, and each value is the field of a Plate that bounds it.
PLAIN_ERRORS = {"deflection": "deflection_error", "temperature": "temperature_error"}


class _FieldRule(NamedTuple):
    """The units and the allowed range of one field of a ``Plate``.

    ``requirement`` states both in words, for the error message.
    """

    units: str
    least: float
    most: float
    requirement: str

    def allows(self, values: Values) -> Values:
        """Tell which values lie in the range."""
        return (values >= self.least) & (values <= self.most)


_FRACTION = _FieldRule("1", 0, 0.5, "a fraction from 0 to 0.5: write 1.5 % as 0.015 or '1.5 %'")
_RESISTANCE = _FieldRule("ohm", 1e-3, 1e5, "a resistance in ohm")
_NOT_NEGATIVE = _FieldRule("1", 0, math.inf, "0 or more")
# The fields that turn a voltage into a flux. Stored budgets hold a digest of them in this order.
_FLUX_FIELDS = {
    "sensitivity": _FieldRule(
        SENSITIVITY_UNITS,
        1e-6,
        2e-3,
        "in V per W m-2, from 1e-6 to 2e-3. Write 60 uV per W m-2 as 60e-6 or '60 uV/(W m-2)'",
    ),
    "film_resistance": _RESISTANCE,
    "shunt_resistance": _RESISTANCE,
    "area": _FieldRule(
        "m2", 1e-5, 0.25, "in m2, from 1e-5 to 0.25. Write 38.85 cm2 as '38.85 cm2'"
    ),
    **dict.fromkeys(("u_a1", "u_a3", "u_v1", "u_v3"), _FRACTION),
    "voltage_offset": _FieldRule(
        "V", 0, 1e-3, "in V, from 0 to 1e-3. Write 0.2 uV as 2e-7 or '0.2 uV'"
    ),
    **dict.fromkeys(("a", "b", "c", "d"), _NOT_NEGATIVE),
    **dict.fromkeys(PLAIN_ERRORS.values(), _FRACTION),
}
_DURATION_FIELDS = ("calibration_period", "calibration_interval", "pulse_duration")
# The fields that only the correction for deflection needs.
_DEFLECTION_FIELDS = {
    "thickness": _FieldRule(
        "m", 1e-4, 0.03, "in m, from 0.0001 to 0.03. Write 3.93 mm as '3.93 mm'"
    ),
    "diameter": _FieldRule("m", 5e-3, 0.5, "in m, from 0.005 to 0.5. Write 38.56 mm as '38.56 mm'"),
    "conductivity": _FieldRule(CONDUCTIVITY.si, 0.01, 50, "in W m-1 K-1, from 0.01 to 50"),
    "calibration_conductivity": _FieldRule(CONDUCTIVITY.si, 0, 50, "in W m-1 K-1, from 0 to 50"),
}
_BUILT_IN = {
    # The REBS HFT3, as NCAR's ISFS software has it.
    "HFT3": {
        "thickness": 3.93e-3,
        "diameter": 38.56e-3,
        "conductivity": 1.22,
        "calibration_conductivity": 0.906,
    }
}


@refusing_unknown_names
@dataclass(frozen=True)
class Plate:
    """Hold the constants of a heat flux plate and its logger.

    The defaults are those of NEON's Hukseflux HFP01SC. Plain numbers are in SI units. A field may
    also be a string with units, or a DataArray along dimensions of sites or plates.

    Parameters
    ----------
    sensitivity : float, str or xarray.DataArray, optional
        The factory's sensitivity in V per W m-2, such as ``60e-6`` or ``"60 uV/(W m-2)"``. Every
        method that takes a plate needs it, except ``correct_deflection``.
    film_resistance : float, str or xarray.DataArray, optional
        The resistance of the heater, in ohm. A plate with no heater needs none.
    shunt_resistance : float, str or xarray.DataArray, default 5
        The resistance over which the heater's current is measured, in ohm.
    area : float, str or xarray.DataArray, default 0.003885
        The heated area, in m2.
    calibration_period : str, datetime.timedelta, float or xarray.DataArray, default "1020s"
        The time from the start of a pulse until the plate has cooled.
    calibration_interval : str, datetime.timedelta, float or xarray.DataArray, default "13h"
        How long an in-situ sensitivity holds after the end of its calibration.
    pulse_duration : str, datetime.timedelta, float or xarray.DataArray, default "180s"
        How long the heater should be on. A pulse may be up to 5 s longer or shorter.
    u_a1 : float, str or xarray.DataArray, default 0.015
        The relative standard uncertainty of the calibration, for one reading.
    u_a3 : float, str or xarray.DataArray, default 0.015
        The relative standard uncertainty of the calibration, for a mean.
    u_v1 : float, str or xarray.DataArray, default 0.000387
        The logger's relative standard uncertainty, for one voltage.
    u_v3 : float, str or xarray.DataArray, default 0.000374
        The logger's relative standard uncertainty, for a mean.
    voltage_offset : float, str or xarray.DataArray, default 2e-7
        What the logger adds to the uncertainty of any voltage, in V.
    a : float or xarray.DataArray, default 1.2
        A calibration fails if it gives more than ``a`` times the factory's sensitivity.
    b : float or xarray.DataArray, default 0.5
        A calibration fails if it gives less than ``b`` times the factory's sensitivity.
    c : float or xarray.DataArray, default 0.1
        A calibration fails if the baseline drifts by more than ``c`` times the response.
    d : float or xarray.DataArray, default 5
        A calibration fails if the pulse raises the voltage by less than ``d`` times that drift.
    deflection_error : float, str or xarray.DataArray, default 0.16
        The bound, as a fraction, on a plain plate's error from the difference between its
        conductivity and the soil's.
    temperature_error : float, str or xarray.DataArray, default 0.05
        The bound, as a fraction, on a plain plate's error from its temperature.
    thickness : float, str or xarray.DataArray, optional
        The plate's thickness, in m. Only ``correct_deflection`` needs this and the next three.
    diameter : float, str or xarray.DataArray, optional
        The plate's diameter, in m.
    conductivity : float, str or xarray.DataArray, optional
        The plate's own thermal conductivity, in W m-1 K-1.
    calibration_conductivity : float, str or xarray.DataArray, optional
        The thermal conductivity of the medium in which the factory calibrated the plate.

    Raises
    ------
    xneon.InputError
        If a number is plainly in other units, such as 60 for ``60e-6``.

    See Also
    --------
    xneon.ShfAccessor.process : Turn a plate's voltages into mean fluxes.
    xneon.ShfAccessor.calibrations : List a plate's self-calibrations.
    xneon.ShfAccessor.correct_deflection : Correct a plain plate for the soil's conductivity.

    References
    ----------
    NEON Algorithm Theoretical Basis Document: TIS Soil Heat Flux. NEON.DOC.000814, revision D.

    Examples
    --------
    >>> import xneon
    >>> plate = xneon.Plate("61.8 uV/(W m-2)", 98.7, calibration_period="12min")
    >>> plate.shunt_resistance
    5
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
        """Check the fields. Only a plate that is meant for deflection may lack a sensitivity."""
        given_deflection_rules = {
            name: rule
            for name, rule in _DEFLECTION_FIELDS.items()
            if getattr(self, name) is not None
        }
        # Both calls are made only for the errors that they raise.
        _fields_in_si(self, given_deflection_rules)
        if self.sensitivity is not None or not given_deflection_rules:
            plate_settings(self)


class PlateConstants(NamedTuple):
    """The fields of a ``Plate`` for a single sensor, as plain numbers in SI. Times are in s."""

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
    def from_settings(cls, settings: Mapping[str, float]) -> Self:
        """Build the constants from one sensor's values of ``plate_settings``."""
        return cls(**settings)


def plate_settings(plate: object) -> dict[str, xr.DataArray]:
    """Return the plate's constants that turn a voltage into a flux, by name, checked and in SI.

    ``plate`` is a ``Plate``, or a mapping of its fields. Each value is a scalar, or an array along
    dimensions of sites or plates.
    """
    if isinstance(plate, Mapping) and "sensitivity" in plate:
        plate = Plate(**plate)
    if not isinstance(plate, Plate) or plate.sensitivity is None:
        if isinstance(plate, Plate):
            message_start = "This needs a plate"
        else:
            message_start = f"plate={plate!r:.60} is no xneon.Plate"
        raise InputError(
            f"{message_start} with a sensitivity. Make one from the plate's "
            "certificate, as in xneon.Plate(sensitivity=60e-6, film_resistance=100)."
        )
    settings = _fields_in_si(plate, _FLUX_FIELDS)
    for name in _DURATION_FIELDS:
        settings[name] = read_duration_setting(getattr(plate, name), name)
        check_setting(settings[name], name, lambda x: (x > 0) & (x < 1e11), "a time above 0")
    for smaller, larger in (("b", "a"), ("pulse_duration", "calibration_period")):
        if np.any(settings[smaller] >= settings[larger]):
            raise InputError(
                f"A plate's {smaller} must be less than its {larger}. Correct one of them."
            )
    return settings


def _deflection_settings(plate: object) -> dict[str, xr.DataArray]:
    """Return the plate's four constants that deflection depends on, by name, checked and in SI.

    ``plate`` is a ``Plate``, a mapping of its fields, or the name of a built-in plate.
    """
    if isinstance(plate, str):
        plate = _BUILT_IN.get(plate.upper().replace("-", ""), plate)
    if isinstance(plate, Mapping):
        plate = Plate(**plate)
    if not isinstance(plate, Plate) or any(
        getattr(plate, name) is None for name in _DEFLECTION_FIELDS
    ):
        raise InputError(
            f"The correction needs the plate's {', '.join(_DEFLECTION_FIELDS)}. Pass plate= an "
            f"xneon.Plate with all four, or a built-in's name: {', '.join(map(repr, _BUILT_IN))}."
        )
    return _fields_in_si(plate, _DEFLECTION_FIELDS)


def _fields_in_si(plate: Plate, rules: Mapping[str, _FieldRule]) -> dict[str, xr.DataArray]:
    """Convert the fields of a plate that ``rules`` names to SI, and refuse any out of its range.

    The film's resistance is NaN if the plate has no heater.
    """
    settings = {}
    for name, rule in rules.items():
        if name == "film_resistance" and plate.film_resistance is None:
            settings[name] = xr.DataArray(math.nan)
            continue
        settings[name] = read_amount_setting(getattr(plate, name), name, rule.units)
        to_check = settings[name]
        # In a table of sites and plates, NaN marks a position that has no plate, and must pass the
        # check.
        if to_check.dims and name in ("sensitivity", "film_resistance"):
            to_check = to_check.fillna(rule.least)
        check_setting(to_check, name, rule.allows, rule.requirement)
    return settings


# The correction for deflection


def correct_deflection(
    ds: xr.Dataset,
    flux: "Argument | None",
    conductivity: "Argument | None",
    plate: object,
    *,
    level: Level,
    name: str,
    units: str | None,
) -> xr.Dataset:
    """Compute the result of ``ds.shf.correct_deflection``.

    ``conductivity`` is the thermal conductivity of the soil.
    """
    inputs = Inputs(ds)
    reading = inputs.get(flux, SOIL_HEAT_FLUX, "flux")
    if Lineage.of(reading.attrs).deflection_removed:
        warn(
            f"{reading.name!r} is self-calibrated or corrected already, so its deflection is taken "
            "out twice. Correct only a plain plate's own flux."
        )
    arguments = {
        "flux": _without_deflection_error(reading),
        "soil_conductivity": inputs.get(conductivity, CONDUCTIVITY, "conductivity"),
    }
    for key, setting in _deflection_settings(plate).items():
        arguments[key] = replace(
            parameter(key, setting.variable), dataset=setting.coords.to_dataset()
        )
        # A setting for each plate is aligned with the other inputs, and brings its coordinates.
        if setting.dims:
            inputs.add(arguments[key])

    description = _corrected_description(reading, name, units)
    estimate = propagate(_corrected_flux, arguments, description.unit, level, report=inputs.report)
    return assemble(inputs, describe(description, estimate), "shf.correct_deflection")


def _corrected_description(reading: Operand, name: str, units: str | None) -> Description:
    """Describe a flux that is corrected for deflection.

    The correction keeps the input's sign convention, so the input's standard name still applies.
    """
    attrs = inherited_attrs(reading, replaces=True, same_errors=False)
    attrs["quantity"] = SOIL_HEAT_FLUX.key
    standard_name = reading.attrs.get("standard_name")
    return Description(
        name=name,
        unit=result_unit(units, SOIL_HEAT_FLUX.unit, SOIL_HEAT_FLUX),
        long_name=long_name(reading),
        method="deflection corrected after Philip (1961)",
        standard_name=standard_name if standard_name in SOIL_HEAT_FLUX.standard_names else None,
        attrs=attrs,
        lineage=Lineage(supersedes=True, deflection_removed=True),
    )


def _corrected_flux(
    flux: Values,
    soil_conductivity: Values,
    thickness: Values,
    diameter: Values,
    conductivity: Values,
    calibration_conductivity: Values,
) -> Values:
    """Return the soil's flux, from a plate's flux that the factory calibrated in another medium.

    ``thickness``, ``diameter`` and ``conductivity`` describe the plate.
    ``calibration_conductivity`` is the thermal conductivity of the factory's medium.
    """

    def deflection_in(medium_conductivity: Values) -> Values:
        return deflection(medium_conductivity, thickness, diameter, conductivity)

    return flux * deflection_in(calibration_conductivity) / deflection_in(soil_conductivity)


def _without_deflection_error(flux: Operand) -> Operand:
    """Take the error from deflection out of a flux's uncertainty.

    If the uncertainty is itemised by source, the source for deflection is dropped. If there is only
    a total, deflection's part is subtracted in quadrature. The flux's attribute
    ``DEFLECTION_SHARE`` gives that part as a fraction of the flux. Without the attribute, the total
    stays as it is.
    """
    kept_components = [
        component for component in flux.components if "deflection" not in component.source.part
    ]
    deflection_fraction = flux.attrs.get(DEFLECTION_SHARE)
    has_only_a_total = len(flux.components) == len(kept_components) == 1
    if deflection_fraction and has_only_a_total:
        total = kept_components[0]
        from_deflection = DeferredArray.of(
            flux.values, flux.unit.scale * float(deflection_fraction)
        )
        remainder = DeferredArray.combined(_subtract_in_quadrature, total.amount, from_deflection)
        kept_components = [replace(total, amount=remainder, read_from=())]
    return replace(flux, components=tuple(kept_components))


def _subtract_in_quadrature(total: Values, part: Values) -> Values:
    """Remove an independent ``part`` from a standard uncertainty. Give 0 if the part is larger."""
    return np.sqrt(np.maximum(total**2 - part**2, 0.0))
