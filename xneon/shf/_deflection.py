"""Corrects a plain plate for the heat that it draws in or turns away."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xneon._warn import warn
from xneon.catalog._quantities import CONDUCTIVITY, SOIL_HEAT_FLUX
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.meaning._lineage import Lineage
from xneon.outputs._assemble import assemble
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.outputs._inherited import inherited_attrs, long_name
from xneon.physics._constants import Values
from xneon.physics._plate import deflection
from xneon.shf._plate import plate_shape
from xneon.sources._attributes import DEFLECTION_SHARE
from xneon.sources._component import DeferredArray
from xneon.uncertainty._engine import propagate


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
