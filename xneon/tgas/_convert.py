"""Convert a gas from one measure to another, with only as much of the air's state as is needed.

The first part reads the air's pressure, temperature and humidity for any model of ``_models``. The
second converts one gas, and the third converts all of a Dataset's gases for RTTOV.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import xarray as xr

from xneon._errors import InputError, Reporter, check_choice, suggestion, warn
from xneon._remedies import Message, Option, option, set_attribute
from xneon.catalog._attributes import Lineage, Rank, attrs_as_stated, rank_of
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
from xneon.catalog._limits import gas_amount_kind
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
    best_gas_variable,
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
from xneon.outputs._describe import Description, Estimate, Level, describe, result_unit
from xneon.physics._constants import STANDARD_PRESSURE
from xneon.physics._gas import SATURATION_QUANTITIES, SATURATION_TEMPERATURES, WET_BULB
from xneon.physics._saturation import FORMULAS, PHASES
from xneon.tgas._models import Moisture, conversion, needed_inputs
from xneon.uncertainty._engine import propagate
from xneon.units._parsing import Unit, parse_unit, try_unit

# The air around the gas


@dataclass(frozen=True, kw_only=True)
class AirArguments:
    """The arguments of a call that describe the air, as they were given."""

    pressure: "Argument | None" = None
    temperature: "Argument | None" = None
    humidity: HumidityArgument = None
    saturation_pressure: "Argument | None" = None
    over: str | None = None
    formula: str = "buck1981"

    def __post_init__(self) -> None:
        check_choice("formula", self.formula, FORMULAS)
        if self.over is not None:
            check_choice("over", self.over, PHASES)


@dataclass(frozen=True, kw_only=True)
class ModelInAir:
    """A model of ``_models`` with all the inputs that it depends on, as ``read_air`` found them.

    ``arguments`` are the inputs, and ``options`` the model's settings. ``near_ground`` is whether
    the pressure and the temperature can be checked against each other. ``assumes_pressure`` is
    whether the standard pressure stands in for a missing pressure that only the enhancement factor
    of the saturation formula needs.
    """

    function: Callable[..., Any]
    arguments: Mapping[str, Operand]
    options: Mapping[str, Hashable]
    moisture: Moisture
    near_ground: bool
    assumes_pressure: bool
    report: Reporter

    def propagate(
        self, unit: Unit, level: Level, *, accuracy: bool = False, kind: Kind | None = None
    ) -> Estimate:
        """Evaluate the model in ``unit``, with its uncertainty.

        With ``accuracy``, the inputs' accuracy bounds are propagated too. With a ``kind`` of
        quantity, the result is flagged outside that kind's plausible range.
        """
        return propagate(
            self.function,
            self.arguments,
            unit,
            level,
            options={**self.options, "moisture": self.moisture, "near_ground": self.near_ground},
            student=True,
            accuracy=accuracy,
            kind=kind,
            report=self.report,
        )

    def describe(self, description: Description, estimate: Estimate) -> dict[str, xr.Variable]:
        """Return the result's variables, with attributes that also say how the air was treated."""
        humidity_quantity = self.moisture.quantity
        method = description.method
        if humidity_quantity in SATURATION_QUANTITIES or "saturation_phase" in description.attrs:
            method += f"; saturation by {self.moisture.formula}"
        if WET_BULB in (humidity_quantity, description.attrs.get("quantity")):
            method += ", psychrometer of WMO-No. 8"
        if "humidity" in self.arguments and humidity_quantity in SATURATION_QUANTITIES:
            method += f", humidity over {self.moisture.phase.over}"
        attrs = dict(description.attrs)
        if self.assumes_pressure:
            attrs["assumed_pressure"] = f"{STANDARD_PRESSURE:g} Pa"
        return describe(replace(description, method=method, attrs=attrs), estimate)


def read_air(
    inputs: Inputs,
    model: Callable[..., Any],
    air: AirArguments,
    *,
    arguments: Mapping[str, Operand] | None = None,
    options: Mapping[str, Hashable] | None = None,
    moisture: Moisture | None = None,
    find_temperature: bool = True,
) -> ModelInAir:
    """Read the air's humidity, temperature and pressure, each only if a model depends on it.

    Parameters
    ----------
    arguments
        The model's own inputs, which have been read already.
    options
        The model's settings.
    moisture
        How the model is to interpret humidity. Pass it if the model takes no separate humidity
        input, as when it converts water itself. With None, a humidity is searched for if it changes
        the result.
    find_temperature
        Whether to search for a temperature if the call gives none.
    """
    arguments = dict(arguments or {})
    options = dict(options or {})
    hashable_options = tuple(options.items())
    # The names of the inputs that the model could be given. ``needed_inputs`` tries each of them.
    available = {"amount", "surface_temperature"}.intersection(arguments)
    if find_temperature or air.temperature is not None:
        available.add("temperature")
    if air.saturation_pressure is not None:
        available.add("saturation_pressure")

    # Note where a given temperature and pressure were measured, so that the humidity is searched
    # for at the same place.
    inputs.expect(air.temperature, TEMPERATURE, "temperature")
    inputs.expect(air.pressure, PRESSURE, "pressure")
    if moisture is None:
        moisture = Moisture(formula=air.formula)
        # Try whether a humidity changes the result. Any measure of humidity will do for that.
        moist = Moisture("partial_pressure", formula=air.formula)
        needed_if_moist = needed_inputs(
            model, hashable_options, moist, frozenset({*available, "humidity"})
        )
        if "humidity" in needed_if_moist and (humidity := find_humidity(inputs, air.humidity)):
            phase = phase_of(humidity.operand, humidity.quantity, air.over)
            moisture = Moisture(humidity.quantity, phase, air.formula)
            arguments["humidity"] = humidity.operand
            available.add("humidity")

    needed = needed_inputs(model, hashable_options, moisture, frozenset(available))
    arguments |= _read_state(inputs, air, needed)
    check_one_grid(arguments.values())
    return ModelInAir(
        function=model,
        arguments=arguments,
        options=options,
        moisture=moisture,
        near_ground=_is_near_ground(inputs, arguments),
        assumes_pressure="enhancing_pressure" in needed and "pressure" not in arguments,
        report=inputs.report,
    )


def _read_state(inputs: Inputs, air: AirArguments, needed: frozenset[str]) -> dict[str, Operand]:
    """Read the pressure, the temperature and the saturation pressure, each if it is ``needed``.

    If only the enhancement factor of the saturation formula needs the pressure, and no pressure is
    found, the result leaves the pressure out.
    """
    # The temperature is read first. If the gas has no vertical levels, the pressure is then found
    # for the temperature's levels.
    temperature = None
    if "temperature" in needed:
        temperature = _find_input(inputs, air.temperature, TEMPERATURE, "temperature")
        if temperature is None:
            raise inputs.search.missing_error(TEMPERATURE, "temperature")
    # The order of these entries sets the order of the rows in the result's uncertainty budget.
    state = {}
    if "pressure" in needed or "enhancing_pressure" in needed:
        pressure = _find_pressure(inputs, air.pressure, required="pressure" in needed)
        if pressure is not None:
            state["pressure"] = pressure
    if temperature is not None:
        state["temperature"] = temperature
    if "saturation_pressure" in needed:
        state["saturation_pressure"] = inputs.get(
            air.saturation_pressure,
            GAS_KINDS["partial_pressure"],
            "saturation_pressure",
            skip_metadata_check=True,
        )
    return state


def _find_pressure(inputs: Inputs, given: "Argument | None", *, required: bool) -> Operand | None:
    """Read the air pressure as given or found, or else compute it for a weather model's levels.

    If neither works, return None. If the pressure is ``required``, raise an error instead: the last
    one that these attempts gave, or else the error that no pressure was found.
    """
    failure: InputError | None = None
    try:
        if pressure := _find_input(inputs, given, PRESSURE, "pressure"):
            return pressure
    except Elsewhere as error:
        failure = error
    try:
        if pressure := level_pressure(inputs):
            return pressure
    except InputError as error:
        failure = error
    if required:
        raise failure or inputs.search.missing_error(PRESSURE, "pressure")
    return None


def _find_input(
    inputs: Inputs, given: "Argument | None", kind: Kind, argument: str
) -> Operand | None:
    """Read an input as given or found, or return None if there is none.

    If several variables fit equally well, prefer the variable on the humidity's dimensions.
    """
    try:
        return inputs.optional(given, kind, argument)
    except Ambiguous:
        # A well-mixed gas has no dimensions of its own to choose by, so assume that it is where the
        # water vapour is. The fork keeps this search from affecting the call's inputs.
        humidity = None
        with suppress(InputError):
            humidity = search_humidity(inputs.fork())
        if humidity is None:
            raise
        humidity_name, _ = humidity
        dims = (*inputs.dims, *inputs.ds.variables[humidity_name].dims)
        name = inputs.search.find(kind, argument, dims, list(inputs.anchors))
        return inputs.optional(name, kind, argument, skip_metadata_check=True)


def _is_near_ground(inputs: Inputs, arguments: Mapping[str, Operand]) -> bool:
    """Tell whether there is a measured pressure and a temperature, both of open air at the ground.

    Only then can the two be checked against each other. A constant pressure does not count as
    measured. An anchor is the place at which one of the call's inputs was measured.
    """
    pressure = arguments.get("pressure")
    if pressure is None or pressure.dataset is None or "temperature" not in arguments:
        return False
    if any(anchor.enclosure or anchor.is_aloft for anchor in inputs.anchors):
        return False
    return not inputs.levels_of(pressure.dataset).reach_aloft


# One gas


class GasVariable(NamedTuple):
    """A variable or a constant that has not been read yet, with the gas and quantity it holds."""

    located: LocatedVariable
    identity: Identity


def convert_gas(
    inputs: Inputs,
    variable: GasVariable,
    to: str,
    air: AirArguments,
    *,
    level: Level,
    name: str | None,
    units: str | None,
    skip_metadata_check: bool = True,
    surface_temperature: "Argument | None" = None,
) -> dict[str, xr.Variable]:
    """Convert a gas to the quantity ``to``, and return the result's variables by name.

    ``to`` may be a synonym that only water has, such as ``"mixing_ratio"``. With
    ``skip_metadata_check``, the gas and quantity in ``variable.identity`` are trusted even if the
    variable's metadata contradict them.
    """
    gas, source = variable.identity
    target = find_quantity(to, "to")
    if to in WATER_ONLY and gas != H2O:
        instead = f"Use {target!r}" if to in SYNONYMS else "Choose a fraction or a density"
        raise InputError(
            option("to", to)
            + f" is for water, but {variable.located.name!r} is {gas.name}. {instead}."
        )
    amount = inputs.read(
        variable.located, gas_amount_kind(gas, source), skip_metadata_check=skip_metadata_check
    )
    unit = _conversion_unit(gas, to, units)

    attrs = gas_attrs(gas, target)
    moisture = None
    result_phase = PhaseChoice()
    if gas == H2O:
        moisture = Moisture(source, phase_of(amount, source, air.over), air.formula)
        result_phase = _result_phase(amount, source, target, air.over)
        # A result that depends on the phase records it, even if it is a guess. Any other result
        # records the input's phase only if that is known, so that no later call takes a guess for a
        # fact.
        if target in SATURATION_QUANTITIES:
            attrs["saturation_phase"] = result_phase.over
        elif source in SATURATION_QUANTITIES and not moisture.phase.doubt:
            attrs["saturation_phase"] = moisture.phase.over
    description = _conversion_description(variable.identity, to, name, unit, attrs)
    arguments = {"amount": amount}
    if surface_temperature is not None:
        description = _as_surface_deficit(description, to)
        arguments["surface_temperature"] = inputs.get(
            surface_temperature, SURFACE_TEMPERATURE, "surface_temperature"
        )
    options = {
        "source": source,
        "target": target,
        # In kg mol-1. None tells the model that the gas is water.
        "molar_mass": None if gas == H2O else gas.molar_mass / 1000,
        "phase": result_phase,
    }
    model = read_air(
        inputs, conversion, air, arguments=arguments, options=options, moisture=moisture
    )

    # A humidity is checked against its saturation, rather than against a fixed range.
    uses_saturation = source in SATURATION_QUANTITIES or target in SATURATION_QUANTITIES
    kind = None if uses_saturation else gas_amount_kind(gas, target)
    estimate = model.propagate(description.unit, level, kind=kind)
    return model.describe(description, estimate)


def gas_attrs(gas: Gas, quantity: str | None) -> dict[str, object]:
    """Return the attributes from which a later call knows a result's gas and quantity.

    A gas that is not built in cannot be looked up by name, so its molar mass is included.
    """
    attrs: dict[str, object] = {"gas": gas.name}
    if quantity:
        attrs["quantity"] = quantity
    is_built_in = GAS_NAMES.get(slug(gas.name)) == gas
    if not is_built_in:
        attrs["molar_mass"] = float(gas.molar_mass)
    return attrs


def _conversion_unit(gas: Gas, to: str, units: str | None) -> Unit:
    """Return the unit of a conversion's result. Refuse ``units`` that contradict the quantity."""
    target = find_quantity(to, "to")
    kind = GAS_KINDS[target]
    unit = result_unit(units, parse_unit(kind.usual_units[0]), kind)
    # Some units say whether they are per dry or per wet air. The quantity's name must then begin
    # with the same word.
    if unit.air and not target.startswith(unit.air):
        raise InputError(option("units", units) + f" are per {unit.air} air, which {to!r} is not.")
    if gas == H2O and unit.has("ppt"):
        raise InputError(
            option("units", "ppt") + " is unclear for water. Use 'mmol mol-1' or 'pmol mol-1'."
        )
    return unit


def _conversion_description(
    identity: Identity, to: str, name: str | None, unit: Unit, attrs: Mapping[str, object]
) -> Description:
    """Describe the result of converting a gas to the quantity ``to``.

    The default name begins with the gas, unless ``to`` is only for water, as ``"dew_point"`` is.
    """
    gas, source = identity
    target = find_quantity(to, "to")
    if to in WATER_ONLY:
        default_name = to
        long_name = to.replace("_", " ").replace("vapor", "vapour")
    else:
        default_name = f"{slug(gas.name)}_{to}"
        long_name = f"{gas.name} {GAS_KINDS[target].label}"
    return Description(
        name=default_name if name is None else name,
        unit=unit,
        long_name=long_name,
        method=f"NEON.DOC.000852 B, from {source}",
        standard_name=standard_name(gas, target),
        attrs=attrs,
        lineage=Lineage(converted=True, converted_from=source),
    )


def _result_phase(amount: Operand, source: str, target: str, over: str | None) -> PhaseChoice:
    """Choose the phase, such as water or ice, that a converted humidity's saturation is over.

    It is ``over`` if that is given. Otherwise it is the phase of the input ``amount``, so that a
    conversion there and back uses one phase. But a frost point or an ice bulb does not settle the
    phase of another measure of humidity, which then gets ``"auto"`` and a warning below freezing.
    """
    input_phase = amount.attrs.get("saturation_phase")
    # A dew point or a wet bulb cannot inherit the mixed phase from the input.
    if over is not None or (input_phase == "mixed" and target in SATURATION_TEMPERATURES):
        return phase_of(None, target, over)
    phase = phase_of(amount, target, None)
    if source not in SATURATION_QUANTITIES:
        # An input such as a vapour pressure has a phase only from the humidity that it was
        # converted from, so judge by that humidity.
        converted_from = Lineage.of(amount.attrs).converted_from
        if converted_from in SATURATION_TEMPERATURES:
            source = converted_from
    from_frost = input_phase in ("ice", "auto") and source in SATURATION_TEMPERATURES
    if from_frost and target in SATURATION_QUANTITIES and target != source:
        return PhaseChoice("auto", _frost_warning(GAS_KINDS[target].label))
    return phase


def _frost_warning(label: str) -> str:
    """Write the warning that a frost point does not tell the phase of the humidity ``label``."""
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


def _as_surface_deficit(deficit: Description, to: str) -> Description:
    """Describe a vapour pressure deficit as being between a wet surface and the air.

    Such a deficit is not a humidity of the air, so it loses the attributes by which a later call
    would take it for a humidity. Any ``to`` other than the deficit is refused.
    """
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


# Every gas, for RTTOV


class _RttovUnit(NamedTuple):
    """One of RTTOV's choices of gas units, as a quantity and its units."""

    quantity: str
    units: str


# In the order of the numbers that RTTOV gives them, from 0.
_RTTOV_UNITS = {
    "ppmv_dry": _RttovUnit("dry_mole_fraction", "ppmv"),
    "kg_per_kg": _RttovUnit("wet_mass_fraction", "kg kg-1"),
    "ppmv_moist": _RttovUnit("wet_mole_fraction", "ppmv"),
}


def rttov_number(gas_units: object) -> int:
    """Return RTTOV's number for gas units that are given by that number or by name."""
    if isinstance(gas_units, str):
        check_choice("gas_units", gas_units, _RTTOV_UNITS)
        return list(_RTTOV_UNITS).index(gas_units)
    if (
        isinstance(gas_units, Integral)
        and not isinstance(gas_units, bool)
        and 0 <= int(gas_units) < len(_RTTOV_UNITS)
    ):
        return int(gas_units)
    known = ", ".join(f"{number} or {name!r}" for number, name in enumerate(_RTTOV_UNITS))
    raise InputError(f"gas_units={gas_units!r} is none of RTTOV's. Choose from: {known}.")


def convert_every_gas(
    inputs: Inputs,
    air: AirArguments,
    *,
    gas_units: int,
    sources: Mapping[str, str],
    prefix: str,
    level: Level,
) -> dict[str, xr.Variable]:
    """Convert each gas of the Dataset to RTTOV's ``gas_units``, and return all their variables.

    ``sources`` maps the names of variables to their quantities, as far as the caller has given
    them.
    """
    to, units = list(_RTTOV_UNITS.values())[gas_units]
    gases = _find_gases(inputs, sources)
    water = gases.get(H2O)
    # If ``sources`` names the water variable, that variable is the humidity for the other gases
    # too.
    if air.humidity is None and water is not None and water.located.name in sources:
        air = replace(air, humidity=_with_quantity(inputs.ds, water))
    variables: dict[str, xr.Variable] = {}
    for gas, (located, identity) in gases.items():
        # Each gas finds the pressure and temperature that fit its own dimensions.
        gas_inputs = inputs.fork()
        variable = GasVariable(gas_inputs.locate(located.name, "sources"), identity)
        name = f"{prefix}{slug(gas.name)}"
        variables |= convert_gas(gas_inputs, variable, to, air, level=level, name=name, units=units)
        variables[name].attrs["gas_units"] = gas_units
        # The result as a whole needs every gas's inputs, and their pint registry if they had one.
        inputs.operands += gas_inputs.operands
        inputs.registry = inputs.registry or gas_inputs.registry
    return variables


def _with_quantity(ds: xr.Dataset, water: GasVariable) -> xr.DataArray:
    """Return the water variable with the caller's quantity as an attribute, for use as a humidity.

    The standard name is dropped, since it could contradict that quantity.
    """
    labelled = ds[water.located.name].copy(deep=False)
    labelled.attrs = {**attrs_as_stated(labelled.attrs), "quantity": water.identity.quantity}
    labelled.attrs.pop("standard_name", None)
    return labelled


def _find_gases(inputs: Inputs, sources: Mapping[str, str]) -> dict[Gas, GasVariable]:
    """Choose one variable for each gas: the variable named in ``sources``, or else the best found.

    If a gas has variables, but the quantity of none of them is clear, that is an error or a
    warning.
    """
    gases = _named_gases(inputs, sources)
    unclear_names = []
    for gas, candidates in gas_variables(inputs).items():
        if gas in gases:
            continue
        best = best_gas_variable(inputs, gas, candidates, _sources_remedy, profile=True)
        if best is not None:
            name, quantity = best
            gases[gas] = GasVariable(inputs.peek(name), Identity(gas, quantity))
        elif amount_names := [located.name for located in candidates if _could_be_amount(located)]:
            unclear_names.append(amount_names[0])
    if unclear_names:
        _report_unclear(inputs.ds, unclear_names, has_sources=bool(sources))
    if not gases:
        raise InputError("No gas was found. Name the variables and their quantities in sources=.")
    return gases


def _sources_remedy(name: str, quantity: str) -> str:
    """Write the argument that settles a tie between several variables of one gas."""
    return option("sources", {name: quantity})


def _named_gases(inputs: Inputs, sources: Mapping[str, str]) -> dict[Gas, GasVariable]:
    """Identify the gas of each variable that ``sources`` names. No two may hold the same gas."""
    if not isinstance(sources, Mapping):
        raise InputError("sources= maps a variable to its quantity: {'o3': 'wet_mass_fraction'}.")
    gases: dict[Gas, GasVariable] = {}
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
        gases[identity.gas] = GasVariable(inputs.peek(name), identity)
    return gases


def _report_unclear(ds: xr.Dataset, names: list[str], *, has_sources: bool) -> None:
    """Refuse variables of gases whose quantity is not clear, or warn that they are left out.

    It is only a warning if the caller has given ``sources``, or if only weak evidence, such as a
    description or the units, suggests that the variables are gases.
    """
    message = (
        f"The quantity of {', '.join(map(repr, names))} is not clear (mass or mole, wet or "
        f"dry). Give the source of each, as in sources={{{names[0]!r}: 'dry_mole_fraction'}}."
    )
    # A lower rank is stronger evidence.
    surely_a_gas = any(rank_of(ds[name].attrs) <= Rank.NAME_ONLY for name in names)
    if surely_a_gas and not has_sources:
        raise InputError(message)
    warn(f"{message} Until then they are left out.")


def _could_be_amount(located: LocatedVariable) -> bool:
    """Tell whether a variable's units are unknown, or fit some measure of a gas."""
    unit = try_unit(located.variable.attrs.get("units"))
    return unit is None or any(unit.fits(kind.unit) for kind in GAS_KINDS.values())
