"""Read the caller's thresholds, and complete them with the defaults of each kind of variable."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial, wraps
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pint
import xarray as xr

from xneon._dask import read_now
from xneon._errors import InputError, held_warnings, suggestion
from xneon._remedies import Message, Option
from xneon.catalog._gases import H2O, MOLE_FRACTIONS, Gas
from xneon.catalog._limits import in_standard_air
from xneon.catalog._quantities import ALTITUDE, GAS_KINDS, GROUND_ALTITUDE, Kind
from xneon.inputs._altitude import find_altitude
from xneon.inputs._call import Argument, Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import quietly_in_si
from xneon.physics._pressure import possible_pressures
from xneon.timeaxis._clock import SECOND, Clock, time_dims, values_with_zone
from xneon.timeaxis._windows import is_plain_number, read_duration
from xneon.units._parsing import Unit, parse_amount, parse_unit
from xneon.units._pint_arrays import plain

T = TypeVar("T")

# A plain number, a string with units, a pint quantity, or a DataArray along sites or sensors.
Amount: TypeAlias = "float | str | pint.Quantity[Any] | xr.DataArray"
Duration: TypeAlias = "Amount | datetime.timedelta | np.timedelta64"
Instant: TypeAlias = "str | datetime.date | np.datetime64"

_OHM = re.compile("(k|kilo)?(?:[Oo]hms?|[\N{OHM SIGN}\N{GREEK CAPITAL LETTER OMEGA}])")


def check_names(of: type, names: Iterable[object]) -> None:
    """Refuse a name that is no field of a dataclass."""
    known = [field.name for field in fields(of)]
    for name in names:
        if name not in known:
            raise InputError(f"{of.__name__} has no field {name!r}. {suggestion(name, known)}")


def refusing_unknown_names(cls: type[T]) -> type[T]:
    """A dataclass whose misspelt fields give an InputError, with the nearest name."""
    initialise = cls.__init__

    @wraps(initialise)
    def checked(self: T, *values: Any, **named: Any) -> None:
        check_names(cls, named)
        initialise(self, *values, **named)

    cls.__init__ = checked  # type: ignore[method-assign, assignment]
    return cls


def amount(value: object, name: str, units: str) -> xr.DataArray:
    """A setting as floats in some units, which are those of plain numbers too."""
    if units == "ohm":
        array, text = _numbers(value, name)
        return array * _ohms(text, name)
    return in_unit(value, name, parse_unit(units), parse_unit(units))


def in_unit(
    value: object, name: str, of_plain: Unit, wanted: Unit, *, on_scale: bool = False
) -> xr.DataArray:
    """A setting as floats in a unit. Unless it is ``on_scale``, it is a difference."""
    array, text = _numbers(value, name)
    unit = of_plain if text in (None, of_plain.text) else parse_unit(text, name)
    if not unit.fits(wanted):
        raise InputError(
            f"{name} is in {text!r}. Give it in {of_plain.text!r}, or in a multiple of that."
        )
    zero = (unit.offset - wanted.offset) / wanted.scale if on_scale else 0.0
    if unit.scale == wanted.scale and not zero:
        return array
    # 0.29 kPa must be 290 Pa to the last bit, since a reading on a limit passes.
    rounded = np.vectorize(lambda number: float(f"{number:.15g}"), otypes=[float])
    values = array.values * unit.scale / wanted.scale
    return array.copy(data=np.round(values + zero, 10) if zero else rounded(values))


def _ohms(text: str | None, name: str) -> float:
    """Resistance is no unit of any variable, so the parser of units does not know it."""
    if not (match := _OHM.fullmatch((text or "ohm").strip())):
        raise InputError(f"{name} is in {text!r}. Give it in 'ohm'.")
    return 1e3 if match[1] else 1.0


def _numbers(value: object, name: str) -> tuple[xr.DataArray, str | None]:
    if isinstance(value, xr.DataArray):
        variable = plain(value.variable).compute(scheduler="synchronous")
        if variable.dtype.kind in "biuf":
            array = xr.DataArray(variable.values.astype(float), value.coords, value.dims)
            return array, variable.attrs.get("units")
    elif isinstance(value, pint.Quantity) and np.ndim(value.magnitude) == 0:
        return xr.DataArray(float(value.magnitude)), format(value.units, "D")
    elif isinstance(value, str) and (
        ohms := re.fullmatch(rf"\s*(\d+\.?\d*)\s*({_OHM.pattern})", value)
    ):
        return xr.DataArray(float(ohms[1])), ohms[2]
    elif isinstance(value, str) and (parsed := parse_amount(value, name)):
        return xr.DataArray(parsed[0]), None if parsed[1].text == "1" else parsed[1].text
    elif isinstance(value, Real | np.bool_):
        return xr.DataArray(float(value)), None
    raise InputError(
        Message(Option(name, f"{value!r:.60}"))
        + " cannot be read. Give a number, a string with units or, for several sensors, a "
        "DataArray of numbers with named dimensions."
    )


def duration(value: object, name: str) -> xr.DataArray:
    """A length of time in seconds, which is also the unit of plain numbers."""
    if isinstance(value, xr.DataArray) and value.dtype.kind in "mOU":
        seconds = np.vectorize(lambda item: _seconds(item, name), otypes=[float])
        items = loaded(value).values
        data = items / np.timedelta64(1, "s") if items.dtype.kind == "m" else seconds(items)
        return xr.DataArray(data, value.coords, value.dims)
    if isinstance(value, str | datetime.timedelta | np.timedelta64):
        return xr.DataArray(_seconds(value, name))
    return amount(value, name, "s")


def _seconds(value: Any, name: str) -> float:
    if isinstance(value, str) and is_plain_number(value):
        return float(value)
    return read_duration(value, name) / SECOND


def instants(value: object, name: str, default: int, clock: Clock) -> xr.DataArray:
    """Return what a clock shows at a time that is given for each sensor, in microseconds."""
    if not isinstance(value, xr.DataArray):
        return xr.DataArray(clock.microseconds(value, name, default))
    items = values_with_zone(loaded(value))
    times = np.array([clock.microseconds(item, name, default) for item in items.flat], np.int64)
    return xr.DataArray(times.reshape(items.shape), value.coords, value.dims)


def loaded(setting: xr.DataArray) -> xr.DataArray:
    """A setting's few values are read at once, even from a file that was opened with chunks."""
    return setting.compute(scheduler="synchronous")


def require(setting: xr.DataArray, name: str, test: Callable[[Any], Any], rule: str) -> None:
    """Refuse a setting unless all its values pass a test."""
    wrong = setting.values[~np.asarray(test(setting.values), bool)]
    if wrong.size:
        raise InputError(f"{name} is {wrong[0]}, but must be {rule}.")


@refusing_unknown_names
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Limits for the quality tests of ``screen`` and ``process``.

    A field left unset takes the default for the kind of variable. Plain numbers are in kPa for
    ``.baro``, in W m-2 for ``.shf``, and else in the variable's units; strings such as ``"2 hPa"``
    have their own. Any field may be a DataArray along site or sensor dimensions.

    Attributes:
        range_min: The lowest value that passes.
        range_max: The highest value that passes.
        step_max: The largest change between neighbouring readings that passes.
        persistence_change: A sensor that moves by less may be stuck. 0 turns the test off.
        persistence_seconds: It is stuck if it does so for this long. By default, a spell that
            the logger's resolution explains may be longer.
        gap_points: So many missing readings in a row are a gap.
        spike_method: ``"A"`` judges a reading by the window centred on it, ``"B"`` by the votes of
            all the windows that hold it.
        spike_mad: A spike is more than so many scaled median absolute deviations from the median.
        spike_seconds: The window's length in time. By default an hour, but 9 to 361 readings.
        spike_window: Its length in readings instead; an even one is raised by 1. This gives NEON's
            test, with no ``resolution`` or ``spike_min`` but those that you set.
        spike_min: No smaller distance from the median is a spike.
        spike_step: The readings between method B's windows; at most half a window.
        spike_run: So many outliers in a row are a real feature, and pass. 1 turns this rule off.
        spike_max_missing_percent: A window with more missing readings is not used.
        spike_vote_fraction: The share of method B's votes that makes a spike.
        resolution: The step in which the logger records. By default it is told from the readings;
            0 says that there is none.
        consistency_max: The largest difference from the median of the replicates that passes.

    Example:
        >>> import xneon
        >>> xneon.Thresholds(range_min=76, step_max="1 hPa")
        Thresholds(range_min=76, step_max='1 hPa')
    """

    __module__ = "xneon"

    range_min: "Amount | None" = None
    range_max: "Amount | None" = None
    step_max: "Amount | None" = None
    persistence_change: "Amount | None" = None
    persistence_seconds: "Duration | None" = None
    gap_points: "int | xr.DataArray | None" = None
    spike_method: "str | xr.DataArray | None" = None
    spike_mad: "float | xr.DataArray | None" = None
    spike_window: "int | xr.DataArray | None" = None
    spike_step: "int | xr.DataArray | None" = None
    spike_run: "int | xr.DataArray | None" = None
    spike_max_missing_percent: "float | xr.DataArray | None" = None
    spike_vote_fraction: "float | xr.DataArray | None" = None
    spike_seconds: "Duration | None" = None
    spike_min: "Amount | None" = None
    resolution: "Amount | None" = None
    consistency_max: "Amount | None" = None

    def __post_init__(self) -> None:
        for name, value in _given(self).items():
            # Only the accessor knows what the others measure.
            if name not in IN_DATA_UNITS or isinstance(value, Real):
                read_threshold(name, value, parse_unit("1"), parse_unit("1"))
        if self.spike_window is not None and self.spike_seconds is not None:
            raise InputError("spike_window and spike_seconds both set the window. Give only one.")
        if isinstance(self.range_min, Real) and isinstance(self.range_max, Real):
            check_range(float(self.range_min), float(self.range_max), "")

    def __repr__(self) -> str:
        return f"Thresholds({', '.join(f'{k}={v!r}' for k, v in _given(self).items())})"


_RANGE = ("range_min", "range_max")
_SIZES = ("step_max", "spike_min", "resolution", "consistency_max")
IN_DATA_UNITS = (*_RANGE, *_SIZES, "persistence_change")


def _whole(least: int) -> tuple[Any, str]:
    return (
        lambda x: (x >= least) & (x < 2**31) & (x == np.floor(x)),
        f"a whole number of {least} or more",
    )


_RULES: dict[str, tuple[Any, str]] = {
    "range_min": (lambda x: x < math.inf, "a number"),
    "range_max": (lambda x: x > -math.inf, "a number"),
    **dict.fromkeys(_SIZES, (lambda x: x >= 0, "0 or more")),
    "persistence_change": (np.isfinite, "a finite number"),
    "persistence_seconds": (lambda x: x > 0, "above 0"),
    "spike_seconds": (lambda x: (x > 0) & (x < math.inf), "a time above 0"),
    "gap_points": _whole(1),
    "spike_method": (lambda x: np.isin(x, ["A", "B"]), "'A' or 'B'"),
    "spike_mad": (lambda x: x > 0, "above 0"),
    "spike_window": _whole(4),
    "spike_step": _whole(1),
    "spike_run": _whole(1),
    "spike_max_missing_percent": (lambda x: (x >= 0) & (x <= 100), "from 0 to 100"),
    "spike_vote_fraction": (lambda x: (x > 0) & (x <= 1), "above 0 and at most 1"),
}


def _given(thresholds: Thresholds) -> dict[str, Any]:
    values = {field.name: getattr(thresholds, field.name) for field in fields(thresholds)}
    return {name: value for name, value in values.items() if value is not None}


def check_range(low: float, high: float, units: str) -> None:
    if low > high:
        raise InputError(
            f"range_min ({low:g}{units}) is above range_max ({high:g}{units}). Swap them, or give "
            "both with their units."
        )


def read_threshold(name: str, value: Any, of_plain: Unit, of_data: Unit) -> xr.DataArray:
    """In the data's unit, so that no reading is rounded before it is tested."""
    if name in IN_DATA_UNITS:
        setting = in_unit(value, name, of_plain, of_data, on_scale=name in _RANGE)
    elif name.endswith("seconds"):
        setting = duration(value, name)
    elif name == "spike_method":
        setting = loaded(xr.DataArray(value)).astype(str).str.upper()
    else:
        setting = amount(value, name, "percent" if name.endswith("percent") else "1")
    require(setting, name, *_RULES[name])
    return setting


def given_thresholds(given: object) -> dict[str, Any]:
    """Those that the argument ``thresholds=`` sets."""
    if given is None or isinstance(given, Mapping):
        check_names(Thresholds, given or ())
        given = Thresholds(**(given or {}))
    if not isinstance(given, Thresholds):
        raise InputError(
            f"thresholds= cannot be a {type(given).__name__}. Pass an xneon.Thresholds, or a "
            "mapping such as {'step_max': 0.1}."
        )
    return _given(given)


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


# The defaults that do not depend on what is measured.
_COMMON = {"gap_points": 4, "spike_method": "A", "spike_mad": 7, "spike_step": 1, "spike_run": 4}
_SPIKE_SECONDS, _FEWEST_IN_WINDOW, _MOST_IN_WINDOW = 3600.0, 8, 360
_STUCK_SECONDS, _FEWEST_STUCK = 7200.0, 6
_LEVELS = ("rests_from", "rests_to", "saturates_from", "saturates_to")


class Rules(NamedTuple):
    """What a call says of its tests. Plain numbers among the ``thresholds`` are ``of_plain``."""

    thresholds: object
    replicates: object
    defaults: Defaults
    of_plain: Unit
    of_data: Unit

    def settings(self, sample_seconds: float) -> dict[str, xr.DataArray]:
        """All that ``Limits`` is made from, in the data's unit."""
        given, defaults = given_thresholds(self.thresholds), self.defaults
        # NEON's own way to give the window asks for NEON's own test.
        as_neon = "spike_window" in given
        chosen: dict[str, Any] = _COMMON | {
            "range_min": defaults.low,
            "range_max": defaults.high,
            "step_max": _at_rate(defaults.steps, sample_seconds),
            "persistence_change": defaults.change,
            "persistence_seconds": max(_STUCK_SECONDS, _FEWEST_STUCK * sample_seconds),
            "spike_min": 0 if as_neon else _at_rate(defaults.spikes, sample_seconds),
            "spike_max_missing_percent": 10 if as_neon else 50,
            "spike_vote_fraction": 0.1,
        }
        if not as_neon and "spike_seconds" not in given:
            readings = _SPIKE_SECONDS // sample_seconds
            chosen["spike_window"] = min(max(readings, _FEWEST_IN_WINDOW), _MOST_IN_WINDOW)
        own = parse_unit(defaults.units) if defaults.units else self.of_data
        # Whether a ratio is by mass or by mole has been settled with its defaults.
        own = replace(own, basis=None)
        settings = {
            name: read_threshold(name, value, self.of_plain if name in given else own, self.of_data)
            for name, value in (chosen | given).items()
            if name in given or name in IN_DATA_UNITS
        }
        settings = {k: xr.DataArray(v) for k, v in chosen.items() if k not in settings} | settings
        longest = 0.0 if "persistence_seconds" in given else defaults.longest
        ends = (*defaults.rests, *defaults.saturates)
        levels = (in_unit(end, "", own, self.of_data, on_scale=True) for end in ends)
        return settings | {
            "coarsest": in_unit(defaults.coarsest, "", own, self.of_data),
            "longest": xr.DataArray(longest),
            **dict(zip(_LEVELS, levels, strict=True)),
            "change_given": xr.DataArray("persistence_change" in given),
            "sudden": xr.DataArray(defaults.sudden),
            "as_neon": xr.DataArray(as_neon),
        }


def _at_rate(sizes: tuple[float, ...], sample_seconds: float) -> float:
    """Between the rates of a table, a size grows with the root of the time."""
    if math.inf in sizes:
        return math.inf
    return float(np.interp(math.sqrt(sample_seconds), np.sqrt(SAMPLE_SECONDS), sizes))


class Stillness(NamedTuple):
    """How long a sound sensor may be still, as ``Defaults`` has it; ``longest`` is in readings."""

    longest: float
    rests: tuple[float, float]
    saturates: tuple[float, float]
    sudden: bool
    # The caller's limit is then waived only for a logger that cannot show so small a change.
    change_given: bool


class Limits(NamedTuple):
    """One sensor's thresholds, with lengths of time in readings.

    The ``resolution`` is None until the readings have shown it. Without ``stillness``, every spell
    of ``stuck_after`` fails.
    """

    low: float
    high: float
    step: float
    change: float
    stuck_after: int
    gap: int
    by_vote: bool
    mad: float
    half_window: int
    stride: int
    run: int
    missing_share: float
    vote_share: float
    least_spike: float
    resolution: float | None
    coarsest: float
    as_neon: bool
    rounded_spikes: bool
    stillness: Stillness | None
    consistency: float

    @classmethod
    def of(cls, values: Mapping[str, Any], sample_seconds: float, units: str) -> Self:
        check_range(values["range_min"], values["range_max"], f" {units}")
        window = values.get("spike_window") or round(values["spike_seconds"] / sample_seconds, 9)
        half_window = int(min(window, 2**31)) // 2
        if half_window < 2:
            raise InputError(
                f"spike_seconds is {values['spike_seconds']:g}, but must span at least 4 readings, "
                f"which are {sample_seconds:g} s apart."
            )
        if values["spike_step"] > half_window:
            raise InputError(
                f"spike_step is {values['spike_step']:g}, but must be at most half of "
                f"spike_window, which is {window:g}."
            )
        readings = round(values["persistence_seconds"] / sample_seconds, 9)
        longest = max(values["longest"] / sample_seconds, 2 * readings)
        levels = tuple(values[name] for name in _LEVELS)
        stillness = Stillness(
            longest, levels[:2], levels[2:], values["sudden"], values["change_given"]
        )
        return cls(
            values["range_min"],
            values["range_max"],
            values["step_max"],
            values["persistence_change"],
            max(1, math.ceil(min(readings, 2.0**60))),
            int(values["gap_points"]),
            values["spike_method"] == "B",
            values["spike_mad"],
            half_window,
            int(values["spike_step"]),
            int(values["spike_run"]),
            values["spike_max_missing_percent"] / 100,
            values["spike_vote_fraction"],
            values["spike_min"],
            values.get("resolution"),
            values["coarsest"],
            values["as_neon"],
            "resolution" in values or not values["as_neon"],
            stillness if values["longest"] else None,
            values.get("consistency_max", math.inf),
        )

    @property
    def reach(self) -> int:
        """How many readings on each side can sway a flag, the persistence test aside."""
        return max(self.gap, (1 + self.by_vote) * self.half_window + self.run)


RANGE_ADVICE = "its units, its calibration and the altitude, and that it is not reduced already"
# A balloon bursts below it.
_HIGHEST = 40_000.0  # m


def pressure_defaults(inputs: Inputs, pressure: Operand, given: "Argument | None") -> Defaults:
    """With the range that each barometer's altitude allows, where that is known."""
    assert pressure.dataset is not None
    parts, unsure = _altitude(inputs, pressure, given)
    altitude: Any = sum(map(_metres, parts))
    if not parts or not altitude.size:
        return PRESSURE
    altitude = altitude.where((altitude > ALTITUDE.plausible[0]) & (altitude < _HIGHEST))
    # A barometer that has been moved may read what any of its altitudes allow.
    times = time_dims(pressure.dataset, pressure.dims)
    others = [dim for dim in altitude.dims if dim in times or dim not in pressure.dims]
    highest, lowest = (
        altitude.reduce(each.reduce, dim=others or ()) for each in (np.fmax, np.fmin)
    )
    lowest = np.fmin(lowest, lowest * parse_unit("ft").scale) if unsure else lowest
    low, high = (
        xr.DataArray(limit / parse_unit(PRESSURE.units).scale)
        for limit in (possible_pressures(highest)[0], possible_pressures(lowest)[1])
    )
    return PRESSURE._replace(low=low.fillna(PRESSURE.low), high=high.fillna(PRESSURE.high))


def _altitude(
    inputs: Inputs, pressure: Operand, given: "Argument | None"
) -> tuple[tuple[Operand, ...], bool]:
    """Its parts, if any; and whether it has no units, and so may as well be in feet."""
    reader = inputs.fork()
    reader.add(pressure)
    if given is not None:
        return find_altitude(reader, pressure, given, None), False
    try:
        with held_warnings():
            return find_altitude(reader, pressure, None, None), False
    except InputError:
        names = [n for kind in (ALTITUDE, GROUND_ALTITUDE) for n in inputs.search.near_misses(kind)]
    bare = [inputs.peek(name) for name in names if "units" not in inputs.ds[name].attrs]
    if len(bare) != 1 or bare[0].variable.dtype.kind not in "iuf":
        return (), False
    return (reader.read(bare[0], ALTITUDE, ALTITUDE.unit, skip_metadata_check=True),), True


def _metres(part: Operand) -> Any:
    assert part.limits is not None
    return quietly_in_si(read_now(part.values), part.limits)
