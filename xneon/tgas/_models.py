"""Compose the models of ``.tgas`` from the equations, and find which inputs each depends on.

A model is a function of SI numbers that the uncertainty engine traces. Each model here takes its
own arguments and a ``Moisture``. Its ``**air_inputs``, such as the pressure and the temperature,
are passed on to ``_AmbientAir``.

``needed_inputs`` finds by trial which inputs a model needs. Specific humidity to mixing ratio
passes through the partial pressure, for example, but the air pressure cancels out on the way, and
so is never asked for.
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
# Started from the sonic temperature, Newton's method converges in this many steps even in saturated
# hot air.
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
    """How a model interprets its humidity input.

    ``quantity`` is the measure of humidity, or None for dry air. ``phase`` is what saturation is
    taken over, and ``formula`` names the saturation formula.
    """

    quantity: str | None = None
    phase: PhaseChoice = PhaseChoice()
    formula: str = "buck1981"


class _AmbientAir:
    """The state of the air within one model, and the warnings that its use gives rise to.

    The attribute ``air`` is that state, with the vapour pressure that follows from ``humidity``.
    The caller leaves out any input that the result does not depend on, and an arbitrary ordinary
    value takes its place. ``near_ground`` is whether the pressure and the temperature can be
    checked against each other.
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
            # A vapour pressure can be compared only with a real air pressure. The exception is a
            # humidity given as a fraction: its vapour pressure is proportional to the air pressure,
            # so any will do.
            if has_pressure or isinstance(quantity, Fraction):
                vapor = mask_impossible_vapor(vapor, pressure)
        self.air = replace(air, vapor=vapor)

    def note_saturation(self, air: Air, phase: PhaseChoice, quantity: str, amount: Values) -> None:
        """Record the temperature at which a humidity uses the saturation formula, if it does.

        The humidity is an ``amount`` of the measure ``quantity``. If the phase is only a guess,
        also add the warning ``phase.doubt``, which applies where that temperature is below
        freezing.
        """
        temperature = temperature_of_saturation_formula(quantity, amount, air)
        if temperature is None:
            return
        self._formula_uses.append((temperature, air))
        if phase.doubt:
            self._warn_where(phase.doubt, is_frozen(temperature))

    def check_formula_range(self, value: Values) -> None:
        """Warn where the result ``value`` is not NaN, and used the saturation formula out of range.

        Call this only for a result that errs as much as the saturation pressure does. That error
        hardly affects the amount of another gas, or the air's density.
        """
        has_value = ~np.isnan(value)
        if self._moisture.quantity == _RELATIVE_HUMIDITY.key:
            # Skip very dry air. A probe's own error is far larger there than the formula's, and
            # such values get a separate warning about their units.
            has_value = has_value & (self._humidity >= _RELATIVE_HUMIDITY.doubted_below)
        for temperature, air in self._formula_uses:
            low, high = valid_range(air.formula, air.over)
            too_cold = temperature < low + ZERO_CELSIUS
            too_warm = temperature > high + ZERO_CELSIUS
            cold_phase = "water" if air.over == "water" else "ice"
            text = _range_warning(air.formula, "below", low, cold_phase)
            self._warn_where(text, _both(too_cold, has_value))
            if high < np.inf:
                text = _range_warning(air.formula, "above", high, "water")
                self._warn_where(text, _both(too_warm, has_value))

    def result(self, value: Values, result_phase: str | None = None) -> ModelResult:
        """Return a model's value with the warnings, and with tests for implausible states of air.

        ``result_phase`` is given if the result needed a saturation pressure, and is the phase of
        that pressure. The test of the humidity then uses the same phase, to save computing a second
        saturation pressure.
        """
        air, quantity = self.air, self._moisture.quantity
        implausible = []
        if self._near_ground:
            implausible.append(implausible_thin_air(air.pressure, air.temperature))
        # The humidity can be tested only against a real temperature, not against the stand-in.
        if quantity is not None and air.temperature is not _ANY_TEMPERATURE:
            if result_phase is not None and quantity != "relative_humidity":
                air = replace(air, over=str(result_phase))
            implausible.append(implausible_humidity(self._humidity, quantity, air))
        return ModelResult(value, deferred_warnings=self._warnings, implausible=implausible)

    def _warn_where(self, text: str, test: Values) -> None:
        """Add a warning, which is given if its test holds anywhere once the values are computed."""
        self._warnings[text] = test | self._warnings.get(text, False)


def _both(rare: Values, other: Values) -> Values:
    """Return ``rare & other``, for a condition ``rare`` that is seldom true.

    When the model is being traced, the result is marked as a shortcut. The compiled loop then does
    not evaluate ``other`` until ``rare`` is true somewhere.
    """
    both = rare & other
    return both.graph.apply("shortcut", both, rare) if isinstance(both, Expr) else both


def _range_warning(formula: str, side: str, limit: float, over: str) -> str:
    """Write the warning that a saturation formula is used outside its range.

    ``side`` is ``"below"`` or ``"above"``, and ``limit`` is in degC. The warning recommends any
    reference formula that holds beyond that limit.
    """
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
    ``phase`` is what the result's saturation is taken over. With a ``surface_temperature``, that
    saturation is taken at the surface temperature rather than at the air temperature.
    """
    is_water = molar_mass is None
    changes_phase = is_water and phase.over != moisture.phase.over
    if source == target and not changes_phase and surface_temperature is None:
        return ModelResult(amount)
    if molar_mass is None:
        ambient = _AmbientAir(moisture, amount, **air_inputs)
        partial_pressure = ambient.air.vapor
    else:
        ambient = _AmbientAir(moisture, **air_inputs)
        partial_pressure = QUANTITIES[source].to_partial(amount, molar_mass, ambient.air)
    target_air = replace(ambient.air, over=phase.over)
    if surface_temperature is not None:
        target_air = replace(target_air, temperature=surface_temperature, saturation=None)
    converted = QUANTITIES[target].from_partial(
        partial_pressure, molar_mass or WATER_MOLAR_MASS, target_air
    )
    ambient.note_saturation(target_air, phase, target, converted)
    # In air too cold for the formula, the wet bulb is within hundredths of a kelvin of the air
    # temperature, so the formula's error does not matter.
    if is_water and target != WET_BULB:
        ambient.check_formula_range(converted)
    return ambient.result(converted, phase.over if target in SATURATION_QUANTITIES else None)


def saturation_vapor_pressure(*, moisture: Moisture, **air_inputs: Any) -> ModelResult:
    """Compute the saturation vapour pressure at the air temperature, in Pa."""
    ambient = _AmbientAir(moisture, **air_inputs)
    # This model evaluates the formula at the air temperature, just as a relative humidity does.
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
        # A temperature in ``air_inputs`` overrides this one, since it was measured at the humidity
        # probe.
        return _AmbientAir(moisture, **{"temperature": temperature, **air_inputs})

    def residual(temperature: Values) -> Values:
        return temperature * sonic_factor(ambient_at(temperature).air) - amount

    # Make the guess a separate variable of the trace, so that the factor can be differentiated by
    # it. If the factor does not depend on the guess, one division solves the equation. Plain
    # numbers, which come from the trials of ``needed_inputs``, take that way too.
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

    def result_with(raised_key: str | None) -> Any:
        values = {key: value * (1.01 if key == raised_key else 1) for key, value in trial.items()}
        return model(**values, **settings, moisture=moisture).value

    unchanged = result_with(None)
    return frozenset(
        key for key in trial if not np.allclose(result_with(key), unchanged, rtol=1e-12, atol=0)
    )


def _trial_inputs(settings: Mapping[str, Any], moisture: Moisture) -> dict[str, Values]:
    """Return trial values of every input that a model may take, consistent with ``_TRIAL_AIR``.

    ``settings`` are the model's options. If they are the options of ``conversion``, the ``amount``
    is in the quantity that is converted from.
    """
    air = replace(_TRIAL_AIR, formula=moisture.formula, over=moisture.phase.over)
    humidity_measure = QUANTITIES[moisture.quantity or "partial_pressure"]
    trial = {
        "pressure": air.pressure,
        "enhancing_pressure": air.enhancing_pressure,
        "temperature": air.temperature,
        "saturation_pressure": air.saturated,
        "humidity": humidity_measure.from_partial(air.vapor, WATER_MOLAR_MASS, air),
        # This suits a sonic temperature, and any positive number serves the other models.
        "amount": air.temperature,
        "surface_temperature": air.temperature + 2,
    }
    is_conversion = "source" in settings
    if is_conversion:
        molar_mass = settings["molar_mass"]
        partial_pressure = _TRIAL_PARTIAL_PRESSURE if molar_mass else air.vapor
        source_measure = QUANTITIES[settings["source"]]
        trial["amount"] = source_measure.from_partial(
            partial_pressure, molar_mass or WATER_MOLAR_MASS, air
        )
    return trial
