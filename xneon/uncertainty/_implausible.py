"""States that inputs give together and the air does not have, for models to report."""

from typing import Any, NamedTuple

from xneon.catalog._kind import Kind
from xneon.physics._constants import Values
from xneon.physics._gas import Air, impossible_saturation, impossibly_warm
from xneon.physics._pressure import possible_pressures

# About as far above the temperature as a saturation of 145 % puts it.
_MOST_DEW_POINT_EXCESS = 6.0  # K
_HUMIDITY = (
    "{} and {} give a relative humidity far outside 0 to 100 %. Check their units and sensors."
)


class Implausible(NamedTuple):
    """A state that inputs give together, though each is plausible. It is flagged, with a warning.

    ``text`` has a place for the name of each of the ``suspects``, which are arguments of the model.
    The warning adds the units, if there are any, in which the first would give a plausible state.
    """

    test: Any
    text: str
    suspects: tuple[Any, ...] = ()


def of_result(result: Values, kind: Kind, subject: Values) -> Implausible:
    low, high = kind.plausible
    text = f"{{}} and the other inputs give a result that is not plausible for the {kind.label}."
    return Implausible((result < low) | (result > high), text, (subject,))


def of_humidity(humidity: Values, quantity: str, air: Air) -> Implausible:
    ratio = humidity if quantity == "relative_humidity" else air.vapor / air.saturated
    test = impossible_saturation(ratio, air.temperature, air.over)
    return Implausible(test, _HUMIDITY, (humidity, air.temperature))


def of_dew_point(dew_point: Values, temperature: Values) -> Implausible:
    """For a model that has no saturation pressure at hand."""
    test = dew_point > temperature + _MOST_DEW_POINT_EXCESS
    return Implausible(test, _HUMIDITY, (dew_point, temperature))


def of_thin_air(pressure: Values, temperature: Values) -> Implausible:
    text = "{} is below 250 hPa where {} is as warm as near the ground."
    return Implausible(impossibly_warm(pressure, temperature), text, (pressure, temperature))


def of_station(pressure: Values, altitude: Values) -> list[Implausible]:
    low, high = possible_pressures(altitude)
    too_high = (
        "{} is too high for the altitude that {} gives. It looks reduced to sea level already; or "
        "else that altitude is too high, or in feet."
    )
    too_low = "{} is too low for the altitude that {} gives. Check the altitude, and the sensor."
    return [
        Implausible(pressure > high, too_high, (pressure, altitude)),
        Implausible(pressure < low, too_low, (pressure, altitude)),
    ]
