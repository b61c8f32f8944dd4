"""Runs a model of ``.tgas``, with no more of the air's state than it depends on."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xneon._errors import check_choice
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import GAS_KINDS, PRESSURE, PRESSURE_ALOFT, TEMPERATURE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._humidity import HumidityArgument, find_humidity, phase_of, search_humidity
from xneon.inputs._one_grid import check_one_grid
from xneon.inputs._operand import Operand
from xneon.inputs._search import Ambiguous
from xneon.meaning._axes import has_model_levels
from xneon.outputs._describe import Description, Level, describe
from xneon.physics._constants import STANDARD_PRESSURE
from xneon.physics._gas import SATURATION_QUANTITIES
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
) -> dict[str, xr.Variable]:
    """The variables of one result. Without ``moisture``, a humidity is sought if it matters."""
    arguments, settings = dict(arguments or {}), tuple((options or {}).items())
    offered = {"amount"}.intersection(arguments)
    if find_temperature or air.temperature is not None:
        offered.add("temperature")
    if air.saturation_pressure is not None:
        offered.add("saturation_pressure")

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

    notes = {}
    if not needed.isdisjoint({"pressure", "enhancing_pressure"}):
        pressure = _find(inputs, air.pressure, PRESSURE, "pressure", "pressure" in needed)
        if pressure is None:
            notes["assumed_pressure"] = f"{STANDARD_PRESSURE:g} Pa"
        else:
            arguments["pressure"] = pressure
    if "temperature" in needed:
        temperature = _find(inputs, air.temperature, TEMPERATURE, "temperature", True)
        assert temperature is not None
        arguments["temperature"] = temperature
    if "saturation_pressure" in needed:
        kind = GAS_KINDS["partial_pressure"]
        arguments["saturation_pressure"] = inputs.get(
            air.saturation_pressure, kind, "saturation_pressure"
        )
    check_one_grid(arguments.values())

    estimate = propagate(
        model,
        arguments,
        description.unit,
        level,
        options={**dict(settings), "moisture": moisture},
        student=True,
        accuracy=accuracy,
        report=inputs.report,
    )
    method = description.method
    if moisture.quantity in SATURATION_QUANTITIES or "saturation_phase" in description.attrs:
        method += f"; saturation by {air.formula}"
    if "humidity" in arguments and moisture.quantity in SATURATION_QUANTITIES:
        method += f", humidity over {moisture.phase.over}"
    description = replace(description, method=method, attrs={**description.attrs, **notes})
    return describe(description, estimate)


def _find(
    inputs: Inputs, given: "Argument | None", kind: Kind, argument: str, required: bool
) -> Operand | None:
    if given is None:
        given = _search(inputs, kind, argument)
    if given is None:
        if required:
            raise inputs.search.missing(kind, argument)
        return None
    located = inputs.locate(given, argument)
    if kind is PRESSURE and located.holder is not None and has_model_levels(located.holder):
        kind = PRESSURE_ALOFT
    return inputs.read(located, kind)


def _search(inputs: Inputs, kind: Kind, argument: str) -> str | None:
    try:
        return inputs.search.find(kind, argument, inputs.dims)
    except Ambiguous:
        # A well-mixed gas has no grid of its own. It belongs where the other gases are.
        humidity = search_humidity(inputs)
        if humidity is None:
            raise
        dims = (*inputs.dims, *inputs.ds.variables[humidity[0]].dims)
        return inputs.search.find(kind, argument, dims)
