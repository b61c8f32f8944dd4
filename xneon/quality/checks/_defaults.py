"""The default thresholds for each kind of variable. They are xneon's own: NEON's are not public."""

import math
from functools import partial
from typing import Any, NamedTuple

from xneon.catalog._gases import H2O, MOLE_FRACTIONS, Gas
from xneon.catalog._kind import Kind
from xneon.catalog._limits import in_standard_air
from xneon.catalog._quantities import GAS_KINDS
from xneon.units._parsing import parse_unit

_HOUR, _DAY = 3600.0, 86_400.0
# The times between readings for which ``steps`` and ``spikes`` are given.
SAMPLE_SECONDS = (10.0, 60.0, _HOUR, _DAY)


class Defaults(NamedTuple):
    """The numbers are in ``units``, but for times, which are in seconds.

    Attributes:
        low, high: The range; either may be a DataArray along sensors.
        steps: The largest change between two readings.
        spikes: The least distance from the median that is a spike.
        change: A sensor that moves by less may be stuck.
        coarsest: No logger rounds it to larger steps.
        longest: A sound sensor is never still for longer, if rounded to a tenth of ``coarsest``.
        rests: Between these values, it can be still for weeks.
        saturates: Between these, at the end of its scale, it can also set off with a jump.
        sudden: Whether it can do so from any value, unless its readings are too fine to be still.
    """

    units: str
    low: Any
    high: Any
    steps: tuple[float, ...]
    spikes: tuple[float, ...]
    change: float
    coarsest: float
    longest: float = 6 * _HOUR
    rests: tuple[float, float] = (math.inf, math.inf)
    saturates: tuple[float, float] = (math.inf, math.inf)
    sudden: bool = False

    def scaled(self, factor: float, units: str) -> "Defaults":
        """For another measure of the same thing, which is so many times this one."""
        sizes = {
            name: getattr(self, name) * factor for name in ("low", "high", "change", "coarsest")
        }
        tables: dict[str, Any] = {
            name: tuple(factor * each for each in getattr(self, name))
            for name in ("steps", "spikes", "rests", "saturates")
        }
        return self._replace(units=units, **sizes, **tables)


_ANY = (-math.inf, math.inf)
_NO_STEP = (math.inf,) * 4
# For a variable of no known kind, the caller's thresholds are the only ones.
NO_DEFAULTS = Defaults("", *_ANY, _NO_STEP, (0,) * 4, 0, math.inf)

# From below sea level to 5000 m.
PRESSURE = Defaults("kPa", 48, 110, (0.3, 0.3, 1, 5), (0, 0.02, 0.3, 4), 0.001, 0.14)
HEAT_FLUX = Defaults(
    "W m-2", -500, 500, (50, 50, 300, 300), (0, 5, 100, 100), 0.002, 1, rests=(-10, 10)
)
_OF_AIR = partial(Defaults, longest=8 * _HOUR)
_TEMPERATURE = _OF_AIR("degC", -90, 60, (3, 4, 12, 30), (1, 1.5, 5, 20), 0.005, 1, rests=(-1, 1))
_DEW_POINT = _TEMPERATURE._replace(high=40, steps=(5, 6, 18, 35), spikes=(2, 3, 7, 25))
_REDUCED = PRESSURE._replace(low=85, high=110)
_BY_KIND = {
    "air_pressure": PRESSURE,
    "sea_level_pressure": _REDUCED,
    "altimeter_setting": _REDUCED,
    "air_temperature": _TEMPERATURE,
    "wet_bulb_temperature": _TEMPERATURE._replace(high=40),
    "sonic_temperature": _TEMPERATURE._replace(steps=(6, 6, 15, 30), spikes=(3, 3, 5, 20)),
    "dew_point": _DEW_POINT._replace(low=-100),
    "relative_humidity": _OF_AIR(
        "percent", 0, 105, (20, 25, 50, 90), (8, 10, 30, 70), 0.01, 1
    )._replace(rests=(93, 105), saturates=(99, 105)),
    "vapor_pressure_deficit": _OF_AIR(
        "kPa", -0.3, 15, (1, 1.5, 4, 8), (0.4, 0.5, 1.5, 6), 1e-4, 0.1
    )._replace(rests=(-0.3, 0.1), saturates=(-0.3, 0.01)),
    "wind_speed": _OF_AIR(
        "m s-1", 0, 100, (20, 20, 25, 40), (8, 8, 10, 25), 0.01, 1, rests=(0, 1), saturates=(0, 0.5)
    ),
    "soil_temperature": Defaults(
        "degC", -50, 80, (1, 2, 15, 20), (0.2, 0.3, 4, 10), 0.002, 1, 2 * _DAY, rests=(-2, 2)
    ),
    "soil_water_content": Defaults(
        "m3 m-3", -0.02, 1, (0.2, 0.3, 0.5, 0.5), (0.02, 0.02, 0.05, 0.2), 1e-5, 0.01, _DAY
    )._replace(rests=_ANY, sudden=True),
    "soil_heat_flux": HEAT_FLUX,
    "surface_soil_heat_flux": HEAT_FLUX._replace(low=-800, high=800, steps=(200, 200, 500, 500)),
}
# In the open air, in ppm. A plume of any other gas may be of any size.
_PPM = 1e-6
_BY_GAS = {
    H2O.name: Defaults("", -500, 80_000, (6e3, 8e3, 15e3, 25e3), (2e3, 3e3, 6e3, 20e3), 0.1, 1000),
    "CO2": Defaults("", 200, 3000, (100, 150, 400, 400), (20, 30, 100, 200), 0.001, 1),
    "CH4": Defaults("", 1, 1000, _NO_STEP, (0.2, 0.3, 1, 1), 1e-5, 0.01),
    "N2O": Defaults("", 0.2, 100, _NO_STEP, (0.01, 0.01, 0.02, 0.05), 1e-6, 0.001),
}
_TRACE = Defaults("", -0.02, 1000, _NO_STEP, (0.02, 0.03, 0.1, 0.1), 1e-9, 0.001, rests=(-1, 0.002))


def defaults_of(kind: Kind, gas: Gas | None, *, open_air: bool) -> Defaults | None:
    """``open_air`` is false in the soil, a cell or a hut, and aloft."""
    if kind.key in _BY_KIND:
        found = _BY_KIND[kind.key]
        wider = not open_air and kind.key in ("air_pressure", "air_temperature")
        low, high = (parse_unit(found.units).from_si(limit) for limit in kind.plausible)
        return found._replace(low=low, high=high) if wider else found
    if kind.key not in GAS_KINDS or gas not in MOLE_FRACTIONS:
        return None
    assert gas is not None
    found = _BY_GAS.get(gas.name, _TRACE)
    if not open_air and gas != H2O:
        found = found._replace(low=_TRACE.low, high=MOLE_FRACTIONS[gas][-1] / _PPM, steps=_NO_STEP)
    found = found.scaled(in_standard_air(gas, kind.key, _PPM), kind.si)
    # A mountain's air is thinner.
    thinnest = 1.0 if kind.key.endswith("fraction") else 0.45
    return found._replace(low=found.low * thinnest)
