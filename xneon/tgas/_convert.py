"""Convert a gas from one measure to another, with only as much of the air's state as is needed."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import xarray as xr

from xneon._errors import InputError, check_choice, suggestion, warn
from xneon._remedies import Message, Option, option, set_attribute
from xneon.catalog._attributes import Lineage, Rank, rank_of, stated
from xneon.catalog._gases import (
    GAS_NAMES,
    H2O,
    SYNONYMS,
    WATER_ONLY,
    Gas,
    find_quantity,
    slug,
    standard_name,
)
from xneon.catalog._limits import amount_of
from xneon.catalog._quantities import (
    GAS_KINDS,
    PRESSURE,
    SURFACE_DEFICIT,
    SURFACE_TEMPERATURE,
    TEMPERATURE,
    Kind,
)
from xneon.inputs._air import (
    HumidityArgument,
    PhaseChoice,
    best_of,
    find_humidity,
    gas_variables,
    level_pressure,
    phase_of,
    search_humidity,
)
from xneon.inputs._call import Argument, Inputs, check_one_grid
from xneon.inputs._operand import LocatedVariable, Operand
from xneon.inputs._search import Ambiguous, Elsewhere
from xneon.meaning._gas_identity import Identity, UnclearGas
from xneon.outputs._describe import Description, Level, describe, result_unit
from xneon.physics._constants import STANDARD_PRESSURE
from xneon.physics._gas import SATURATION_QUANTITIES, SATURATION_TEMPERATURES, WET_BULB
from xneon.physics._saturation import FORMULAS
from xneon.tgas import _models
from xneon.tgas._models import Moisture, needs
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import parse_unit, try_unit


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


def _frost_warning(label: str) -> str:
    """Write the warning that a frost point leaves the phase of another humidity open."""
    auto = Option("over", '"auto"')
    return Message(
        "There are values below freezing, and a frost point or an ice bulb does not say whether "
        f"the {label} is wanted over water or ice. Ice was taken there (",
        auto,
        "), but NEON and most instruments give it over water. Pass ",
        Option("over", '"water"'),
        ", or ",
        auto,
        " to confirm.",
    )


def gas_attrs(gas: Gas, quantity: str | None) -> dict[str, object]:
    """The attributes by which a later call knows what a result is."""
    attrs: dict[str, object] = {"gas": gas.name}
    if quantity:
        attrs["quantity"] = quantity
    if GAS_NAMES.get(slug(gas.name)) != gas:
        attrs["molar_mass"] = float(gas.molar_mass)
    return attrs


def convert(
    inputs: Inputs,
    located: LocatedVariable,
    identity: Identity,
    to: str,
    air: AirArguments,
    level: Level,
    name: str | None,
    units: str | None,
    *,
    skip_metadata_check: bool = True,
    surface_temperature: "Argument | None" = None,
) -> dict[str, xr.Variable]:
    """The variables of one conversion.

    ``skip_metadata_check`` is whether ``identity`` is the caller's word.
    """
    gas, source = identity
    target = find_quantity(to, "to")
    of_water = to in WATER_ONLY
    if of_water and gas != H2O:
        instead = f"Use {target!r}" if to in SYNONYMS else "Choose a fraction or a density"
        raise InputError(
            option("to", to) + f" is for water, but {located.name!r} is {gas.name}. {instead}."
        )
    amount = inputs.read(located, amount_of(gas, source), skip_metadata_check=skip_metadata_check)
    kind = GAS_KINDS[target]
    unit = result_unit(units, parse_unit(kind.usual_units[0]), kind)
    if unit.air and not target.startswith(unit.air):
        raise InputError(option("units", units) + f" are per {unit.air} air, which {to!r} is not.")
    if gas == H2O and unit.has("ppt"):
        raise InputError(
            option("units", "ppt") + " is unclear for water. Use 'mmol mol-1' or 'pmol mol-1'."
        )

    attrs = gas_attrs(gas, target)
    moisture, phase = None, PhaseChoice()
    if gas == H2O:
        moisture = _models.Moisture(source, phase_of(amount, source, air.over), air.formula)
        phase = _result_phase(amount, source, target, air.over)
        # A guess is recorded where the result depends on it, but not handed down as a fact.
        if target in SATURATION_QUANTITIES:
            attrs["saturation_phase"] = phase.over
        elif source in SATURATION_QUANTITIES and not moisture.phase.doubt:
            attrs["saturation_phase"] = moisture.phase.over
    description = Description(
        name if name is not None else to if of_water else f"{slug(gas.name)}_{to}",
        unit,
        to.replace("_", " ").replace("vapor", "vapour") if of_water else f"{gas.name} {kind.label}",
        f"NEON.DOC.000852 B, from {source}",
        standard_name(gas, target),
        attrs,
        Lineage(converted=True, converted_from=source),
    )
    arguments = {"amount": amount}
    if surface_temperature is not None:
        description = _at_a_surface(description, to)
        arguments["surface_temperature"] = inputs.get(
            surface_temperature, SURFACE_TEMPERATURE, "surface_temperature"
        )
    options = {
        "source": source,
        "target": target,
        "molar_mass": None if gas == H2O else gas.molar_mass / 1000,
        "phase": phase,
    }
    return evaluate(
        inputs,
        _models.conversion,
        description,
        level,
        air,
        arguments=arguments,
        options=options,
        moisture=moisture,
        # A humidity is held against its saturation instead.
        kind=None if {source, target} & set(SATURATION_QUANTITIES) else amount_of(gas, target),
    )


def _result_phase(amount: Operand, source: str, target: str, over: str | None) -> PhaseChoice:
    """``over``, else the input's own phase, so that there and back is the same both ways."""
    own = amount.attrs.get("saturation_phase")
    if over is not None or (own == "mixed" and target in SATURATION_TEMPERATURES):
        return phase_of(None, target, over)
    phase = phase_of(amount, target, None)
    if source not in SATURATION_QUANTITIES:
        # It has the phase of what it was converted from.
        earlier = Lineage.of(amount.attrs).converted_from
        source = earlier if earlier in SATURATION_TEMPERATURES else source
    from_frost = own in ("ice", "auto") and source in SATURATION_TEMPERATURES
    if from_frost and target in SATURATION_QUANTITIES and target != source:
        return PhaseChoice("auto", _frost_warning(GAS_KINDS[target].label))
    return phase


def _at_a_surface(deficit: Description, to: str) -> Description:
    """It is no humidity of the air, and must not be taken for one later."""
    if to != "vapor_pressure_deficit":
        raise InputError(
            option("surface_temperature")
            + " is for "
            + option("to", "vapor_pressure_deficit")
            + ", and not for "
            + option("to", to)
            + "."
        )
    attrs = {"quantity": SURFACE_DEFICIT.key, "saturation_phase": deficit.attrs["saturation_phase"]}
    return replace(deficit, long_name=SURFACE_DEFICIT.label, standard_name=None, attrs=attrs)


GAS_UNITS = "gas_units"
# In the order of the numbers that RTTOV gives them, from 0.
_UNITS = {
    "ppmv_dry": ("dry_mole_fraction", "ppmv"),
    "kg_per_kg": ("wet_mass_fraction", "kg kg-1"),
    "ppmv_moist": ("wet_mole_fraction", "ppmv"),
}


def number_of(gas_units: object) -> int:
    """RTTOV's number for units that are given by it, or by name."""
    if isinstance(gas_units, str):
        check_choice(GAS_UNITS, gas_units, _UNITS)
        return list(_UNITS).index(gas_units)
    if (
        isinstance(gas_units, Integral)
        and not isinstance(gas_units, bool)
        and 0 <= int(gas_units) < len(_UNITS)
    ):
        return int(gas_units)
    known = ", ".join(f"{number} or {name!r}" for number, name in enumerate(_UNITS))
    raise InputError(f"gas_units={gas_units!r} is none of RTTOV's. Choose from: {known}.")


def to_rttov(
    inputs: Inputs,
    gas_units: int,
    sources: Mapping[str, str],
    prefix: str,
    air: AirArguments,
    level: Level,
) -> dict[str, xr.Variable]:
    """The variables of every gas that the Dataset holds."""
    to, units = list(_UNITS.values())[gas_units]
    gases = _every_gas(inputs, sources)
    if air.humidity is None and H2O in gases:
        located, identity = gases[H2O]
        if located.name in sources:
            labelled = inputs.ds[located.name].copy(deep=False)
            labelled.attrs = {**stated(labelled.attrs), "quantity": identity.quantity}
            labelled.attrs.pop("standard_name", None)
            air = replace(air, humidity=labelled)
    variables: dict[str, xr.Variable] = {}
    for gas, (located, identity) in gases.items():
        # Each gas finds the pressure and temperature that fit its own dimensions.
        own = inputs.fork()
        located = own.locate(located.name, "sources")
        name = f"{prefix}{slug(gas.name)}"
        variables |= convert(own, located, identity, to, air, level, name, units)
        variables[name].attrs[GAS_UNITS] = gas_units
        inputs.operands += own.operands
        inputs.registry = inputs.registry or own.registry
    return variables


def _every_gas(
    inputs: Inputs, sources: Mapping[str, str]
) -> dict[Gas, tuple[LocatedVariable, Identity]]:
    gases: dict[Gas, tuple[LocatedVariable, Identity]] = {}
    if not isinstance(sources, Mapping):
        raise InputError("sources= maps a variable to its quantity: {'o3': 'wet_mass_fraction'}.")
    for name, source in sources.items():
        if name not in inputs.ds.variables:
            raise InputError(f"sources= names {name!r}. {suggestion(name, inputs.ds.variables)}")
        try:
            identity = inputs.peek(name).identify(source)
        except UnclearGas:
            raise InputError(
                f"The gas in {name!r} is not clear. Set " + set_attribute(name, "gas", "CO2") + "."
            ) from None
        if identity.gas in gases:
            raise InputError(f"sources= has two variables of {identity.gas.name}. Keep one.")
        gases[identity.gas] = inputs.peek(name), identity
    unclear: dict[Gas, str] = {}
    for gas, variables in gas_variables(inputs).items():
        if gas in gases:
            continue
        found = best_of(
            inputs,
            gas,
            variables,
            lambda name, quantity: option("sources", {name: quantity}),
            profile=True,
        )
        if found:
            gases[gas] = inputs.peek(found[0]), Identity(gas, found[1])
        elif amounts := [located.name for located in variables if _could_be_gas(located)]:
            unclear[gas] = amounts[0]
    if names := list(unclear.values()):
        message = (
            f"The quantity of {', '.join(map(repr, names))} is not clear (mass or mole, wet or "
            f"dry). Give the source of each, as in sources={{{names[0]!r}: 'dry_mole_fraction'}}."
        )
        certain = any(rank_of(inputs.ds[name].attrs) <= Rank.NAME_ONLY for name in names)
        if certain and not sources:
            raise InputError(message)
        warn(f"{message} Until then they are left out.")
    if not gases:
        raise InputError("No gas was found. Name the variables and their quantities in sources=.")
    return gases


def _could_be_gas(located: LocatedVariable) -> bool:
    unit = try_unit(located.variable.attrs.get("units"))
    return unit is None or any(unit.fits(kind.unit) for kind in GAS_KINDS.values())
