"""Compose the models of ``.tgas`` from the equations, and find which inputs each depends on.

A model is a function of SI numbers that the uncertainty engine traces. Each one here takes its own
arguments, a ``Moisture``, and as further keywords those inputs of ``_AmbientAir`` that it needs.

``needed_inputs`` finds these by trial. Specific humidity to mixing ratio passes through the partial
pressure, for example, but the air pressure cancels out on the way, and so is never asked for.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xneon._remedies import joined, option
from xneon.catalog._quantities import GAS_KINDS
from xneon.compiler._program import gradient
from xneon.compiler._trace import Expr
from xneon.inputs._air import PhaseChoice
from xneon.physics._constants import STANDARD_PRESSURE, WATER_MOLAR_MASS, ZERO_CELSIUS, Values
from xneon.physics._gas import (
    QUANTITIES,
    SATURATION_QUANTITIES,
    WET_BULB,
    Air,
    Fraction,
    air_density,
    mask_impossible_vapor,
    sonic_factor,
    temperature_of_saturation_formula,
)
from xneon.physics._saturation import is_frozen, saturation_temperature, valid_range
from xneon.physics._solve import solve
from xneon.uncertainty._plan import ModelResult, implausible_humidity, implausible_thin_air

# Stands in for a temperature that cancels out, in K.
_ANY_TEMPERATURE = 300.0
# Newton's method, started from the sonic temperature, has converged by then in saturated hot air.
_SONIC_ITERATIONS = 6
_RELATIVE_HUMIDITY = GAS_KINDS["relative_humidity"]

# The states at which a model is tried: warm air, cold air, and warm air with a frost point.
_TRIAL_AIR = Air(
    pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
    temperature=np.array([295.0, 260.0, 277.0]),
    vapor=np.array([1500.0, 120.0, 400.0]),
    enhancing_pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
)
_TRIAL_PARTIAL_PRESSURE = 40.0  # Pa, of a gas other than water


class Moisture(NamedTuple):
    """How a model reads its humidity: as which quantity, over which phase, by which formula.

    If ``quantity`` is None, the air is dry.
    """

    quantity: str | None = None
    phase: PhaseChoice = PhaseChoice()
    formula: str = "buck1981"


class _AmbientAir:
    """The state of the air within one model, and the warnings that its use gives rise to.

    The attribute ``air`` is that state, with the vapour pressure that follows from ``humidity``.
    An input that the result does not depend on is left out, and a stand-in takes its place.
    ``near_ground`` is whether the pressure and the temperature can be checked against each other.
    """

    def __init__(
        self,
        moisture: Moisture,
        humidity: Values = 0.0,
        pressure: Values = None,
        temperature: Values = _ANY_TEMPERATURE,
        saturation_pressure: Values = None,
        enhancing_pressure: Values = None,
        near_ground: bool = False,
    ) -> None:
        self._moisture = moisture
        self._humidity = humidity
        self._near_ground = near_ground
        # Each warning's text, with the test of where it applies.
        self._warnings: dict[str, Values] = {}
        # Each temperature at which the saturation formula was evaluated, with the air it was for.
        self._formula_uses: list[tuple[Values, Air]] = []

        has_pressure = pressure is not None
        if not has_pressure:
            pressure = STANDARD_PRESSURE
        air = Air(
            pressure,
            temperature,
            vapor=None,
            enhancing_pressure=pressure if enhancing_pressure is None else enhancing_pressure,
            formula=moisture.formula,
            over=moisture.phase.over,
            saturation=saturation_pressure,
        )
        vapor = humidity
        if moisture.quantity is not None:
            quantity = QUANTITIES[moisture.quantity]
            vapor = quantity.to_partial(humidity, WATER_MOLAR_MASS, air)
            self.note_saturation(air, moisture.phase, moisture.quantity, humidity)
            # A fraction's vapour pressure is in proportion to the pressure, even to a stand-in.
            if has_pressure or isinstance(quantity, Fraction):
                vapor = mask_impossible_vapor(vapor, pressure)
        self.air = replace(air, vapor=vapor)

    def note_saturation(self, air: Air, phase: PhaseChoice, quantity: str, amount: Values) -> None:
        """Record the temperature at which a humidity uses the saturation formula, if it does.

        If the phase is only a guess, its warning applies where that temperature is below freezing.
        """
        temperature = temperature_of_saturation_formula(quantity, amount, air)
        if temperature is None:
            return
        self._formula_uses.append((temperature, air))
        if phase.doubt:
            self._warn_where(phase.doubt, is_frozen(temperature))

    def check_formula_range(self, value: Values) -> None:
        """Warn where a value exists, but took its saturation from outside the formula's range.

        This is for a result that is as wrong as the saturation. The error hardly reaches the amount
        of another gas, or the air's density.
        """
        present = ~np.isnan(value)
        if self._moisture.quantity == _RELATIVE_HUMIDITY.key:
            # In air this dry a probe errs by far more, and a warning about its units is given.
            present = present & (self._humidity >= _RELATIVE_HUMIDITY.doubted_below)
        for temperature, air in self._formula_uses:
            low, high = valid_range(air.formula, air.over)
            too_cold = temperature < low + ZERO_CELSIUS
            too_warm = temperature > high + ZERO_CELSIUS
            cold_phase = "water" if air.over == "water" else "ice"
            text = _range_warning(air.formula, "below", low, cold_phase)
            self._warn_where(text, _both(too_cold, present))
            if high < np.inf:
                text = _range_warning(air.formula, "above", high, "water")
                self._warn_where(text, _both(too_warm, present))

    def result(self, value: Values, result_phase: str | None = None) -> ModelResult:
        """Return a model's value with the warnings, and with tests for implausible states of air.

        ``result_phase`` is the phase of a result that has computed a saturation pressure. The test
        of the humidity then takes the same phase, so that it need not compute another.
        """
        air, quantity = self.air, self._moisture.quantity
        implausible = []
        if self._near_ground:
            implausible.append(implausible_thin_air(air.pressure, air.temperature))
        if quantity is not None and air.temperature is not _ANY_TEMPERATURE:
            if result_phase is not None and quantity != "relative_humidity":
                air = replace(air, over=str(result_phase))
            implausible.append(implausible_humidity(self._humidity, quantity, air))
        return ModelResult(value, deferred_warnings=self._warnings, implausible=implausible)

    def _warn_where(self, text: str, test: Values) -> None:
        """Add a warning, which is given if its test holds anywhere once the values are computed."""
        self._warnings[text] = test | self._warnings.get(text, False)


def _both(rare: Values, other: Values) -> Values:
    """Return ``rare & other``. A compiled loop skips ``other`` until ``rare`` holds somewhere."""
    both = rare & other
    return both.graph.apply("shortcut", both, rare) if isinstance(both, Expr) else both


def _range_warning(formula: str, side: str, limit: float, over: str) -> str:
    """Write the warning that a formula is used on the wrong ``side`` of its ``limit`` in degC."""
    better_formulas = []
    for name in ("murphy2005", "hardy1998"):
        low, high = valid_range(name, over)
        if low < limit < high:
            better_formulas.append(option("formula", name))
    advice = "Check the values and their units."
    if better_formulas:
        advice = "Pass " + joined(" or ", better_formulas) + "."
    return (
        f"Saturation over {over} is taken {side} {limit:g} degC, which is outside the range of "
        f"{formula}: it may be off by more than 1 % there. " + advice
    )


# The models


def conversion(
    *,
    amount: Values,
    source: str,
    target: str,
    molar_mass: float | None,
    phase: PhaseChoice,
    moisture: Moisture,
    surface_temperature: Values = None,
    **air_inputs: Any,
) -> ModelResult:
    """Convert an amount from the quantity ``source`` to ``target``, through the partial pressure.

    ``molar_mass`` is in kg mol-1. It is None for water, whose amount is itself the air's humidity.
    ``phase`` is that of the result. With a ``surface_temperature``, the result's saturation is
    taken at that temperature rather than at the air's.
    """
    is_water = molar_mass is None
    changes_phase = is_water and phase.over != moisture.phase.over
    if source == target and not changes_phase and surface_temperature is None:
        return ModelResult(amount)
    if molar_mass is None:
        ambient = _AmbientAir(moisture, amount, **air_inputs)
        partial = ambient.air.vapor
    else:
        ambient = _AmbientAir(moisture, **air_inputs)
        partial = QUANTITIES[source].to_partial(amount, molar_mass, ambient.air)
    target_air = replace(ambient.air, over=phase.over)
    if surface_temperature is not None:
        target_air = replace(target_air, temperature=surface_temperature, saturation=None)
    converted = QUANTITIES[target].from_partial(partial, molar_mass or WATER_MOLAR_MASS, target_air)
    ambient.note_saturation(target_air, phase, target, converted)
    # In the cold, a wet bulb is the air's temperature but for hundredths of a kelvin.
    if is_water and target != WET_BULB:
        ambient.check_formula_range(converted)
    return ambient.result(converted, phase.over if target in SATURATION_QUANTITIES else None)


def saturation_vapor_pressure(*, moisture: Moisture, **air_inputs: Any) -> ModelResult:
    """Compute the saturation vapour pressure at the air temperature, in Pa."""
    ambient = _AmbientAir(moisture, **air_inputs)
    # It uses the formula as a relative humidity does: at the air temperature.
    ambient.note_saturation(ambient.air, moisture.phase, "relative_humidity", None)
    ambient.check_formula_range(ambient.air.saturated)
    return ambient.result(ambient.air.saturated)


def temperature_of_saturation(
    *, amount: Values, moisture: Moisture, **air_inputs: Any
) -> ModelResult:
    """Compute the temperature, in K, at which the vapour pressure ``amount`` saturates the air."""
    ambient = _AmbientAir(moisture, **air_inputs)
    air = ambient.air
    temperature = saturation_temperature(amount, air.enhancing_pressure, air.formula, air.over)
    ambient.note_saturation(air, moisture.phase, "dew_point", temperature)
    ambient.check_formula_range(temperature)
    return ambient.result(temperature)


def density_of_air(*, moisture: Moisture, **air_inputs: Any) -> ModelResult:
    """Compute the density of moist air, in kg m-3."""
    ambient = _AmbientAir(moisture, **air_inputs)
    return ambient.result(air_density(ambient.air))


def per_volume(
    *,
    amount: Values,
    particle_mass: Values = 1.0,
    inverse: bool,
    moisture: Moisture,
    **air_inputs: Any,
) -> ModelResult:
    """Convert a mass fraction of moist air to an amount per m3, or back if ``inverse``.

    The amount is a number of particles if their ``particle_mass`` is given in kg, and else a mass.
    These are Eq. 19 and 15 of Vidot and Hocking (2022).
    """
    ambient = _AmbientAir(moisture, **air_inputs)
    factor = air_density(ambient.air) / particle_mass
    return ambient.result(amount / factor if inverse else amount * factor)


def temperature_from_sonic(*, amount: Values, moisture: Moisture, **air_inputs: Any) -> ModelResult:
    """Solve ``Ts = T (1 + 0.32 e / p)`` for ``T``, where ``amount`` is the sonic temperature in K.

    For a relative humidity or a density, ``e`` itself depends on ``T``, and the solution is found
    by iteration.
    """

    def ambient_at(temperature: Values) -> _AmbientAir:
        # A temperature among the inputs wins, since it is that of the humidity's own probe.
        return _AmbientAir(moisture, **{"temperature": temperature, **air_inputs})

    def residual(temperature: Values) -> Values:
        return temperature * sonic_factor(ambient_at(temperature).air) - amount

    # As a variable of its own, the guess shows whether the factor depends on the temperature.
    guess = amount.graph.variable(amount) if isinstance(amount, Expr) else amount
    factor = sonic_factor(ambient_at(guess).air)
    if not isinstance(factor, Expr) or gradient(factor, [guess])[0] is None:
        return ambient_at(guess).result(amount / factor)
    solution = solve(residual, amount, _SONIC_ITERATIONS)
    return ambient_at(solution).result(np.where(solution > 0, solution, np.nan))


# Which inputs a model depends on


@lru_cache(maxsize=1024)
def needed_inputs(
    model: Callable[..., Any],
    options: tuple[tuple[str, Any], ...],
    moisture: Moisture,
    available: frozenset[str],
) -> frozenset[str]:
    """Return the names of the inputs that change a model's result, by raising each by 1 % in turn.

    ``options`` are the model's settings, as pairs so that they can be hashed. ``available`` names
    the inputs to try. Two more are always tried: ``pressure``, and ``enhancing_pressure``, which is
    the pressure as it enters the saturation formulas alone.
    """
    settings = dict(options)
    tried = available | {"pressure", "enhancing_pressure"}
    trial = {key: value for key, value in _trial_inputs(settings, moisture).items() if key in tried}

    def result_with(raised: str | None) -> Any:
        values = {key: value * (1.01 if key == raised else 1) for key, value in trial.items()}
        return model(**values, **settings, moisture=moisture).value

    unchanged = result_with(None)
    return frozenset(
        key for key in trial if not np.allclose(result_with(key), unchanged, rtol=1e-12, atol=0)
    )


def _trial_inputs(settings: Mapping[str, Any], moisture: Moisture) -> dict[str, Values]:
    """Return values of every input that a model may take, all consistent with ``_TRIAL_AIR``."""
    air = replace(_TRIAL_AIR, formula=moisture.formula, over=moisture.phase.over)
    humidity = QUANTITIES[moisture.quantity or "partial_pressure"]
    trial = {
        "pressure": air.pressure,
        "enhancing_pressure": air.enhancing_pressure,
        "temperature": air.temperature,
        "saturation_pressure": air.saturated,
        "humidity": humidity.from_partial(air.vapor, WATER_MOLAR_MASS, air),
        # This suits a sonic temperature, and any positive number serves the other models.
        "amount": air.temperature,
        "surface_temperature": air.temperature + 2,
    }
    is_conversion = "source" in settings
    if is_conversion:
        molar_mass = settings["molar_mass"]
        partial = _TRIAL_PARTIAL_PRESSURE if molar_mass else air.vapor
        source = QUANTITIES[settings["source"]]
        trial["amount"] = source.from_partial(partial, molar_mass or WATER_MOLAR_MASS, air)
    return trial
