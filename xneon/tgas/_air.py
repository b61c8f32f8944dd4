"""Runs a model of ``.tgas``, with no more of the air's state than it depends on."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xneon._errors import InputError, check_choice
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import HumidityArgument, find_humidity, phase_of, search_humidity
from xneon.inputs._level_pressure import level_pressure
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.inputs._search import Ambiguous, Elsewhere
from xneon.outputs._describe import Description, Level, describe
from xneon.physics._constants import STANDARD_PRESSURE
from xneon.physics._gas import SATURATION_QUANTITIES, WET_BULB
from xneon.physics._saturation import FORMULAS
from xneon.tgas._models import Moisture
from xneon.tgas._needs import needs
from xneon.uncertainty._engine import propagate


@dataclass(frozen=True)
class AirArguments:
    """What the caller said of the air."""

    pressure: "Argument | None" = None
    temperature: "Argument | None" = None
    humidity: HumidityArgument = None
    saturation_pressure: "Argument | None" = None
    over: str | None = None
    formula: str = "buck1981"

    def __post_init__(self) -> None:
        check_choice("formula", self.formula, FORMULAS)
        phase_of(None, "", self.over)


def evaluate(
    inputs: Inputs,
    model: Callable[..., Any],
    description: Description,
    level: Level,
    air: AirArguments,
    *,
    arguments: Mapping[str, Operand] | None = None,
    options: Mapping[str, Hashable] | None = None,
    moisture: Moisture | None = None,
    find_temperature: bool = True,
    accuracy: bool = False,
    kind: Kind | None = None,
) -> dict[str, xr.Variable]:
    """The variables of one result. Without ``moisture``, a humidity is sought if it matters.

    The result is flagged outside the plausible range of ``kind``.
    """
    arguments, settings = dict(arguments or {}), tuple((options or {}).items())
    offered = {"amount", "surface_temperature"}.intersection(arguments)
    if find_temperature or air.temperature is not None:
        offered.add("temperature")
    if air.saturation_pressure is not None:
        offered.add("saturation_pressure")

    inputs.expect(air.temperature, TEMPERATURE, "temperature")
    inputs.expect(air.pressure, PRESSURE, "pressure")
    if moisture is None:
        moisture = Moisture(formula=air.formula)
        moist = moisture._replace(quantity="partial_pressure")
        matters = "humidity" in needs(model, settings, moist, frozenset({*offered, "humidity"}))
        if matters and (found := find_humidity(inputs, air.humidity)):
            phase = phase_of(found.operand, found.quantity, air.over)
            moisture = Moisture(found.quantity, phase, air.formula)
            arguments["humidity"] = found.operand
            offered.add("humidity")
    needed = needs(model, settings, moisture, frozenset(offered))

    # The temperature first, since a gas that has no levels of its own takes that one's.
    temperature = None
    if "temperature" in needed:
        temperature = _find(inputs, air.temperature, TEMPERATURE, "temperature")
        if temperature is None:
            raise inputs.search.missing(TEMPERATURE, "temperature")
    notes = {}
    if not needed.isdisjoint({"pressure", "enhancing_pressure"}):
        if pressure := _find_pressure(inputs, air.pressure, required="pressure" in needed):
            arguments["pressure"] = pressure
        else:
            notes["assumed_pressure"] = f"{STANDARD_PRESSURE:g} Pa"
    if temperature is not None:
        arguments["temperature"] = temperature
    if "saturation_pressure" in needed:
        arguments["saturation_pressure"] = inputs.get(
            air.saturation_pressure,
            GAS_KINDS["partial_pressure"],
            "saturation_pressure",
            skip_metadata_check=True,
        )
    check_one_grid(arguments.values())

    estimate = propagate(
        model,
        arguments,
        description.unit,
        level,
        options={
            **dict(settings),
            "moisture": moisture,
            "near_ground": _near_ground(inputs, arguments),
        },
        student=True,
        accuracy=accuracy,
        kind=kind,
        report=inputs.report,
    )
    method = description.method
    if moisture.quantity in SATURATION_QUANTITIES or "saturation_phase" in description.attrs:
        method += f"; saturation by {air.formula}"
    if WET_BULB in (moisture.quantity, description.attrs.get("quantity")):
        method += ", psychrometer of WMO-No. 8"
    if "humidity" in arguments and moisture.quantity in SATURATION_QUANTITIES:
        method += f", humidity over {moisture.phase.over}"
    description = replace(description, method=method, attrs={**description.attrs, **notes})
    return describe(description, estimate)


def _find_pressure(inputs: Inputs, given: "Argument | None", *, required: bool) -> Operand | None:
    refusal: InputError | None = None
    try:
        if pressure := _find(inputs, given, PRESSURE, "pressure"):
            return pressure
    except Elsewhere as error:
        refusal = error
    try:
        if pressure := level_pressure(inputs):
            return pressure
    except InputError as error:
        refusal = error
    if required:
        raise refusal or inputs.search.missing(PRESSURE, "pressure")
    return None


def _find(inputs: Inputs, given: "Argument | None", kind: Kind, argument: str) -> Operand | None:
    try:
        return inputs.optional(given, kind, argument)
    except Ambiguous:
        # A well-mixed gas has no grid of its own. It belongs where the other gases are.
        humidity = None
        with suppress(InputError):
            humidity = search_humidity(inputs.fork())
        if humidity is None:
            raise
        dims = (*inputs.dims, *inputs.ds.variables[humidity[0]].dims)
        name = inputs.search.find(kind, argument, dims, list(inputs.anchors))
        return inputs.optional(name, kind, argument, skip_metadata_check=True)


def _near_ground(inputs: Inputs, arguments: Mapping[str, Operand]) -> bool:
    """Whether a measured pressure and temperature may be held against each other."""
    pressure = arguments.get("pressure")
    if pressure is None or pressure.dataset is None or "temperature" not in arguments:
        return False
    special = any(one.enclosure or one.is_aloft for one in inputs.anchors)
    return not special and not inputs.levels_of(pressure.dataset).reach_aloft
