"""Compose the models of ``.tgas`` from the equations, and find which inputs each depends on.

Specific humidity to mixing ratio passes through the partial pressure, but the air pressure cancels
out on the way, and so is never asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xneon._remedies import joined, option
from xneon.catalog._quantities import GAS_KINDS
from xneon.compiler._program import gradient
from xneon.compiler._trace import Expr
from xneon.inputs._air import PhaseChoice
from xneon.physics._constants import STANDARD_PRESSURE, WATER, ZERO_CELSIUS, Values
from xneon.physics._gas import (
    QUANTITIES,
    SATURATION_QUANTITIES,
    WET_BULB,
    Air,
    Fraction,
    air_density,
    possible_vapor,
    sonic_factor,
    where_saturated,
)
from xneon.physics._saturation import is_frozen, range_of, saturation_temperature
from xneon.physics._solve import solve
from xneon.uncertainty._plan import ModelResult, of_humidity, of_thin_air

# Stands in for a temperature that cancels out.
_ANY_TEMPERATURE = 300.0
# Newton's method, started from the sonic temperature, has converged by then in saturated hot air.
_SONIC_ROUNDS = 6
_HUMIDITY = GAS_KINDS["relative_humidity"]


class Moisture(NamedTuple):
    """How a humidity is to be read. With no ``quantity`` the air is dry."""

    quantity: str | None = None
    phase: PhaseChoice = PhaseChoice()
    formula: str = "buck1981"


class AmbientAir:
    """The air, from those of its inputs that a result depends on."""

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
        self.moisture, self.humidity, self.near_ground = moisture, humidity, near_ground
        self._doubts: dict[str, Values] = {}
        self._saturated: list[tuple[Values, Air]] = []
        known = pressure is not None
        pressure = pressure if known else STANDARD_PRESSURE
        enhancing = pressure if enhancing_pressure is None else enhancing_pressure
        air = Air(pressure, temperature, None, enhancing, moisture.formula)
        air = replace(air, over=moisture.phase.over, saturation=saturation_pressure)
        vapor = humidity
        if moisture.quantity is not None:
            quantity = QUANTITIES[moisture.quantity]
            vapor = quantity.to_partial(humidity, WATER, air)
            self.note_saturation(air, moisture.phase, moisture.quantity, humidity)
            if known or isinstance(quantity, Fraction):
                vapor = possible_vapor(vapor, pressure)
        self.air = replace(air, vapor=vapor)

    def note_saturation(self, air: Air, phase: PhaseChoice, quantity: str, amount: Values) -> None:
        """Remember where the formula was used, and where a guess at the phase made a difference."""
        if (temperature := where_saturated(quantity, amount, air)) is not None:
            self._saturated.append((temperature, air))
            if phase.doubt:
                self._doubt(phase.doubt, is_frozen(temperature))

    def check_formula(self, value: Values) -> None:
        """For a result that is as wrong as the saturation, unlike a gas's or the air's density."""
        present = ~np.isnan(value)
        if self.moisture.quantity == _HUMIDITY.key:
            # A probe errs by far more there, and its units are doubted already.
            present = present & (self.humidity >= _HUMIDITY.doubted_below)
        for temperature, air in self._saturated:
            low, high = range_of(air.formula, air.over)
            over = "water" if air.over == "water" else "ice"
            cold, warm = temperature < low + ZERO_CELSIUS, temperature > high + ZERO_CELSIUS
            self._doubt(_beyond(air.formula, "below", low, over), _rarely(cold, present))
            if high < np.inf:
                self._doubt(_beyond(air.formula, "above", high, "water"), _rarely(warm, present))

    def _doubt(self, text: str, test: Values) -> None:
        self._doubts[text] = test | self._doubts.get(text, False)

    def outcome(self, value: Values, over: str | None = None) -> ModelResult:
        """``over`` is the result's phase, if its saturation pressure is at hand anyway."""
        air, quantity = self.air, self.moisture.quantity
        states = [of_thin_air(air.pressure, air.temperature)] if self.near_ground else []
        if quantity is not None and air.temperature is not _ANY_TEMPERATURE:
            own_phase = quantity == "relative_humidity" or over is None
            at = air if own_phase else replace(air, over=str(over))
            states.append(of_humidity(self.humidity, quantity, at))
        return ModelResult(value, deferred_warnings=self._doubts, implausible=states)


def _rarely(test: Values, also: Values) -> Values:
    """Both. Until the first holds somewhere, the compiled loop does not look at the second."""
    both = test & also
    return both.graph.apply("shortcut", both, test) if isinstance(both, Expr) else both


def _beyond(formula: str, side: str, limit: float, over: str) -> str:
    better = [
        option("formula", name)
        for name in ("murphy2005", "hardy1998")
        if range_of(name, over)[0] < limit < range_of(name, over)[1]
    ]
    advice = (
        "Pass " + joined(" or ", better) + "." if better else "Check the values and their units."
    )
    return (
        f"Saturation over {over} is taken {side} {limit:g} degC, which is outside the range of "
        f"{formula}: it may be off by more than 1 % there. " + advice
    )


def conversion(
    *,
    amount: Values,
    source: str,
    target: str,
    molar_mass: float | None,
    phase: PhaseChoice,
    moisture: Moisture,
    surface_temperature: Values = None,
    **air: Any,
) -> ModelResult:
    """Any quantity to any other, through the partial pressure. Water has no ``molar_mass``."""
    same_phase = molar_mass is not None or phase.over == moisture.phase.over
    if source == target and same_phase and surface_temperature is None:
        return ModelResult(amount)
    if molar_mass is None:
        surroundings = AmbientAir(moisture, amount, **air)
        partial = surroundings.air.vapor
    else:
        surroundings = AmbientAir(moisture, **air)
        partial = QUANTITIES[source].to_partial(amount, molar_mass, surroundings.air)
    target_air = replace(surroundings.air, over=phase.over)
    if surface_temperature is not None:
        target_air = replace(target_air, temperature=surface_temperature, saturation=None)
    result = QUANTITIES[target].from_partial(partial, molar_mass or WATER, target_air)
    surroundings.note_saturation(target_air, phase, target, result)
    # In the cold, a wet bulb is the air's temperature but for hundredths of a kelvin.
    if molar_mass is None and target != WET_BULB:
        surroundings.check_formula(result)
    return surroundings.outcome(result, phase.over if target in SATURATION_QUANTITIES else None)


def saturation_vapor_pressure(*, moisture: Moisture, **air: Any) -> ModelResult:
    surroundings = AmbientAir(moisture, **air)
    surroundings.note_saturation(surroundings.air, moisture.phase, "relative_humidity", None)
    surroundings.check_formula(surroundings.air.saturated)
    return surroundings.outcome(surroundings.air.saturated)


def temperature_of_saturation(*, amount: Values, moisture: Moisture, **air: Any) -> ModelResult:
    surroundings = AmbientAir(moisture, **air)
    state = surroundings.air
    result = saturation_temperature(amount, state.enhancing_pressure, state.formula, state.over)
    surroundings.note_saturation(state, moisture.phase, "dew_point", result)
    surroundings.check_formula(result)
    return surroundings.outcome(result)


def density(*, moisture: Moisture, **air: Any) -> ModelResult:
    surroundings = AmbientAir(moisture, **air)
    return surroundings.outcome(air_density(surroundings.air))


def per_volume(
    *, amount: Values, particle_mass: Values = 1.0, inverse: bool, moisture: Moisture, **air: Any
) -> ModelResult:
    """RTTOV's Eq. 15 and 19: mass, or particles, per volume of air from a mass fraction."""
    surroundings = AmbientAir(moisture, **air)
    factor = air_density(surroundings.air) / particle_mass
    return surroundings.outcome(amount / factor if inverse else amount * factor)


def temperature_from_sonic(*, amount: Values, moisture: Moisture, **air: Any) -> ModelResult:
    """Solves ``Ts = T (1 + 0.32 e / p)``, in which e may itself depend on T."""

    def around(temperature: Values) -> AmbientAir:
        # A temperature given with the humidity is that of the humidity's own probe.
        return AmbientAir(moisture, **{"temperature": temperature, **air})

    first = amount.graph.variable(amount) if isinstance(amount, Expr) else amount
    factor = sonic_factor(around(first).air)
    if not isinstance(factor, Expr) or gradient(factor, [first])[0] is None:
        return around(first).outcome(amount / factor)
    found = solve(lambda t: t * sonic_factor(around(t).air) - amount, amount, _SONIC_ROUNDS)
    return around(found).outcome(np.where(found > 0, found, np.nan))


# Warm air, cold air, and warm air whose dew point is below freezing.
_TRIAL = Air(
    pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
    temperature=np.array([295.0, 260.0, 277.0]),
    vapor=np.array([1500.0, 120.0, 400.0]),
    enhancing_pressure=np.array([95_000.0, 70_000.0, 85_000.0]),
)
_TRIAL_PARTIAL_PRESSURE = 40.0


@lru_cache(maxsize=1024)
def needs(
    model: Callable[..., Any],
    options: tuple[tuple[str, Any], ...],
    moisture: Moisture,
    given: frozenset[str],
) -> frozenset[str]:
    """Those of the air's inputs that change the result.

    ``given`` names the model's arguments, but for the pressure. ``enhancing_pressure`` is the
    pressure within saturation formulas.
    """
    settings = dict(options)
    air = replace(_TRIAL, formula=moisture.formula, over=moisture.phase.over)
    trial = {
        "pressure": air.pressure,
        "enhancing_pressure": air.enhancing_pressure,
        "temperature": air.temperature,
        "saturation_pressure": air.saturated,
        "humidity": QUANTITIES[moisture.quantity or "partial_pressure"].from_partial(
            air.vapor, WATER, air
        ),
        "amount": air.temperature,
        "surface_temperature": air.temperature + 2,
    }
    if "source" in settings:
        molar_mass = settings["molar_mass"]
        partial = _TRIAL_PARTIAL_PRESSURE if molar_mass else air.vapor
        source = QUANTITIES[settings["source"]]
        trial["amount"] = source.from_partial(partial, molar_mass or WATER, air)
    trial = {key: value for key, value in trial.items() if key in given or key.endswith("pressure")}
    if "saturation_pressure" not in given:
        del trial["saturation_pressure"]

    def result(changed: str) -> Any:
        values = {key: value * (1.01 if key == changed else 1) for key, value in trial.items()}
        return model(**values, **settings, moisture=moisture).value

    usual = result("")
    return frozenset(key for key in trial if not np.allclose(result(key), usual, 1e-12, 0))
