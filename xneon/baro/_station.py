"""Finds what a reduction needs: where the barometer is, and the air around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from xneon._errors import InputError, suggestion
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE, HEIGHT, LATITUDE, TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import HumidityArgument, PhaseChoice, find_humidity, phase_of
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import MEASURED_AT
from xneon.meaning._axes import is_vertical
from xneon.uncertainty._declare import with_uncertainty
from xneon.uncertainty._engine import FlagOf

TemperatureArgument: TypeAlias = "Argument | Sequence[Argument] | None"


def find_altitude(
    inputs: Inputs, pressure: Operand, given: "Argument | None", uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """The barometer's altitude, as one operand or as the ground's and a height to add to it."""
    if given is None:
        parts = _search_altitude(inputs, pressure)
    else:
        parts = (inputs.get(given, ALTITUDE, "altitude"),)
    first = with_uncertainty(inputs, parts[0], uncertainty, "altitude_uncertainty")
    return (first, *(part if uncertainty is None else part.exact() for part in parts[1:]))


def _search_altitude(inputs: Inputs, pressure: Operand) -> tuple[Operand, ...]:
    if pressure.holder is not None and (own := pressure.attrs.get(MEASURED_AT)):
        given = own if pressure.holder is inputs.ds else pressure.holder[own]
        return (inputs.get(given, ALTITUDE, "altitude"),)
    if (altitude := inputs.optional(None, ALTITUDE, "altitude")) is not None:
        levels = [d for d in altitude.dims if d not in pressure.dims and is_vertical(inputs.ds, d)]
        if levels:
            raise InputError(
                f"{altitude.name!r} varies along {levels} and {pressure.name!r} does not, so it is "
                "not the barometer's altitude. Pass altitude=."
            )
        return (altitude,)
    ground = inputs.optional(None, GROUND_ALTITUDE, "altitude")
    if ground is None:
        near_miss = inputs.search.near_misses(GROUND_ALTITUDE)
        raise inputs.search.missing(GROUND_ALTITUDE if near_miss else ALTITUDE, "altitude")
    height = inputs.search.find(HEIGHT, "altitude", pressure.dims)
    # Heights that the pressure does not vary along are those of other instruments.
    if height is None or not set(inputs.ds.variables[height].dims) <= set(pressure.dims):
        return (ground,)
    return ground, inputs.get(height, HEIGHT, "altitude")


def find_target(
    inputs: Inputs, given: Argument, uncertainty: "Argument | None"
) -> tuple[Operand, ...]:
    """The altitude to reduce to. A CF height of the Dataset is counted from the ground."""
    target = inputs.get(given, ALTITUDE, "target")
    parts = [with_uncertainty(inputs, target, uncertainty, "target_uncertainty")]
    if inputs.owns(target) and target.attrs.get("standard_name") == "height":
        ground = inputs.optional(None, GROUND_ALTITUDE, "target")
        if ground is None:
            raise InputError(
                f"{target.name!r} is a height above the ground, whose altitude is not known. Add "
                "a surface_altitude to the Dataset, or pass a target in metres above sea level."
            )
        parts.append(ground)
    return tuple(parts)


def find_latitude(inputs: Inputs, given: "Argument | None") -> Operand:
    latitude = inputs.get(given, LATITUDE, "latitude")
    if latitude.holder is None and not abs(latitude.values.values * latitude.unit.scale) <= 90:
        raise InputError(f"latitude={given!r} is not between -90 and 90. Is it the longitude?")
    # NEON.DOC.000653, 6.1.2.2.3: the uncertainty of gravity is negligible.
    return latitude.exact()


@dataclass(frozen=True)
class Weather:
    """Temperature and humidity, laid out as the arguments and options of a model."""

    arguments: dict[str, Any]
    options: dict[str, Any]
    sensor_dim: str | None

    @property
    def dry(self) -> bool:
        return self.options["quantity"] is None


def find_weather(
    inputs: Inputs,
    temperature: TemperatureArgument,
    humidity: HumidityArgument,
    sensor_dim: str | None,
    over: str | None,
) -> Weather:
    """The temperatures and humidity of each sensor, in order of preference."""
    choices: Sequence[Any] = temperature if isinstance(temperature, list | tuple) else [temperature]
    if not choices:
        raise InputError("temperature= is an empty list. Name at least one variable.")
    temperatures = [inputs.get(choice, TEMPERATURE, "temperature") for choice in choices]
    found = find_humidity(inputs, humidity, first="dew_point")
    operands = [*temperatures, *([found.operand] if found else [])]
    check_one_grid(inputs.operands)

    dims = {dim for operand in operands for dim in operand.dims}
    if sensor_dim is not None and sensor_dim not in dims:
        raise InputError(
            f"sensor_dim={sensor_dim!r} is no dimension of the temperature or the humidity. "
            f"{suggestion(sensor_dim, dims)}"
        )
    dim = sensor_dim or ("hygrometer" if "hygrometer" in dims else None)
    count = max((operand.values.sizes.get(dim, 1) for operand in operands), default=1)
    if not 0 < count <= np.iinfo(np.int8).max:
        raise InputError(f"{dim!r} has {count} sensors. Select between 1 and 127 of them.")
    columns = [inputs.along(o, dim) if dim in o.dims else [o] * count for o in operands]
    sensors = tuple(
        (
            tuple((operand, FlagOf(operand)) for operand in row[: len(temperatures)]),
            tuple((operand, FlagOf(operand)) for operand in row[len(temperatures) :]),
        )
        for row in zip(*columns, strict=True)
    )
    # A dew point goes through Eq. 10, which knows no phase.
    phase = phase_of(None, "", over)
    if found and found.quantity != "dew_point":
        phase = phase_of(found.operand, found.quantity, over)
    options: dict[str, str | PhaseChoice | bool | None] = {
        "quantity": found.quantity if found else None,
        "phase": phase,
        "redundant": dim is not None,
    }
    return Weather({"sensors": sensors}, options, dim)
