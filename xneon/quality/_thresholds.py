"""Read the caller's thresholds, and complete them with the defaults of each kind of variable.

The thresholds take three forms on their way to the tests. ``Thresholds`` holds what the caller
wrote. ``Rules.settings`` adds the ``Defaults`` and converts all to the data's unit, as DataArrays
that may differ between sensors. ``Limits`` holds the plain numbers of one sensor.

The file begins with the readers of a *setting*: a number, a quantity or a time that may differ
between sensors. Calibrations and heat flux plates use those readers too.
"""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import wraps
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
from xneon.units._pint_arrays import plain_variable

T = TypeVar("T")

# A plain number, a string with units, a pint quantity, or a DataArray along sites or sensors.
Amount: TypeAlias = "float | str | pint.Quantity[Any] | xr.DataArray"
Duration: TypeAlias = "Amount | datetime.timedelta | np.timedelta64"
Instant: TypeAlias = "str | datetime.date | np.datetime64"


# Reading settings

# Resistance is no unit of any variable, so the parser of units does not know it.
_OHM = re.compile("(k|kilo)?(?:[Oo]hms?|[\N{OHM SIGN}\N{GREEK CAPITAL LETTER OMEGA}])")
_RESISTANCE = re.compile(rf"\s*(\d+\.?\d*)\s*({_OHM.pattern})")


def refusing_unknown_names(cls: type[T]) -> type[T]:
    """Decorate a dataclass so that a misspelt field gives an InputError with the nearest name."""
    initialise = cls.__init__

    @wraps(initialise)
    def checked(self: T, *values: Any, **named: Any) -> None:
        _check_field_names(cls, named)
        initialise(self, *values, **named)

    cls.__init__ = checked  # type: ignore[method-assign, assignment]
    return cls


def _check_field_names(cls: type, names: Iterable[object]) -> None:
    """Refuse a name that is no field of a dataclass."""
    known = [field.name for field in fields(cls)]
    for name in names:
        if name not in known:
            raise InputError(f"{cls.__name__} has no field {name!r}. {suggestion(name, known)}")


def read_amount_setting(value: object, name: str, units: str) -> xr.DataArray:
    """Read the setting ``name`` as floats in ``units``. A plain number is taken to be in them."""
    if units == "ohm":
        # The parser of units does not know resistance.
        numbers, written_units = _numbers_and_units(value, name)
        return numbers * _size_in_ohms(written_units, name)
    unit = parse_unit(units)
    return _in_unit(value, name, unit, unit)


def _in_unit(
    value: object, name: str, plain_unit: Unit, wanted: Unit, *, on_scale: bool = False
) -> xr.DataArray:
    """Read the setting ``name`` as floats in the unit ``wanted``.

    Plain numbers are in ``plain_unit``. With ``on_scale`` the value is a point on a scale, so that
    1 degC is 274.15 K. Without it, the value is a difference, and 1 degC is 1 K.
    """
    numbers, units = _numbers_and_units(value, name)
    unit = plain_unit if units in (None, plain_unit.text) else parse_unit(units, name)
    if not unit.fits(wanted):
        raise InputError(
            f"{name} is in {units!r}. Give it in {plain_unit.text!r}, or in a multiple of that."
        )
    offset = (unit.offset - wanted.offset) / wanted.scale if on_scale else 0.0
    if unit.scale == wanted.scale and not offset:
        return numbers
    # Round the result: 0.29 kPa must be 290 Pa to the last bit, since a reading on a limit passes.
    scaled = numbers.values * unit.scale / wanted.scale
    if offset:
        return numbers.copy(data=np.round(scaled + offset, 10))
    to_15_digits = np.vectorize(lambda number: float(f"{number:.15g}"), otypes=[float])
    return numbers.copy(data=to_15_digits(scaled))


def _size_in_ohms(units: str | None, name: str) -> float:
    """Return the size in ohms of a unit of resistance, such as "kohm". None stands for the ohm."""
    match = _OHM.fullmatch((units or "ohm").strip())
    if not match:
        raise InputError(f"{name} is in {units!r}. Give it in 'ohm'.")
    has_kilo_prefix = bool(match[1])
    return 1e3 if has_kilo_prefix else 1.0


def _numbers_and_units(value: object, name: str) -> tuple[xr.DataArray, str | None]:
    """Split the setting ``name`` into its floats and its units. A plain number has the units None.

    The setting is a number, a string, a pint quantity or a numeric DataArray. Refuse anything else.
    """
    if isinstance(value, xr.DataArray):
        variable = plain_variable(value.variable).compute(scheduler="synchronous")
        if variable.dtype.kind in "biuf":
            numbers = xr.DataArray(variable.values.astype(float), value.coords, value.dims)
            return numbers, variable.attrs.get("units")
    elif isinstance(value, pint.Quantity) and np.ndim(value.magnitude) == 0:
        return xr.DataArray(float(value.magnitude)), format(value.units, "D")
    elif isinstance(value, str):
        if resistance := _RESISTANCE.fullmatch(value):
            return xr.DataArray(float(resistance[1])), resistance[2]
        if parsed := parse_amount(value, name):
            number, unit = parsed
            return xr.DataArray(number), None if unit.text == "1" else unit.text
    elif isinstance(value, Real | np.bool_):
        return xr.DataArray(float(value)), None
    raise InputError(
        Message(Option(name, f"{value!r:.60}"))
        + " cannot be read. Give a number, a string with units or, for several sensors, a "
        "DataArray of numbers with named dimensions."
    )


def read_duration_setting(value: object, name: str) -> xr.DataArray:
    """Read the setting ``name`` as a length of time in seconds. Plain numbers are seconds."""
    if isinstance(value, xr.DataArray) and value.dtype.kind in "mOU":
        items = _loaded(value).values
        if items.dtype.kind == "m":
            seconds = items / np.timedelta64(1, "s")
        else:
            seconds = np.vectorize(lambda item: _seconds(item, name), otypes=[float])(items)
        return xr.DataArray(seconds, value.coords, value.dims)
    if isinstance(value, str | datetime.timedelta | np.timedelta64):
        return xr.DataArray(_seconds(value, name))
    return read_amount_setting(value, name, "s")


def _seconds(value: Any, name: str) -> float:
    """Convert one timedelta, or text such as "2h" or "600", to seconds."""
    if isinstance(value, str) and is_plain_number(value):
        return float(value)
    return read_duration(value, name) / SECOND


def read_time_setting(value: object, name: str, default: int, clock: Clock) -> xr.DataArray:
    """Read the setting ``name`` as times on a clock, in microseconds since 1970.

    A time that is left blank becomes ``default``.
    """
    if not isinstance(value, xr.DataArray):
        return xr.DataArray(clock.microseconds(value, name, default))
    items = values_with_zone(_loaded(value))
    times = np.array([clock.microseconds(item, name, default) for item in items.flat], np.int64)
    return xr.DataArray(times.reshape(items.shape), value.coords, value.dims)


def _loaded(setting: xr.DataArray) -> xr.DataArray:
    """Load a setting's few values into memory, even from a file that was opened with chunks."""
    return setting.compute(scheduler="synchronous")


def check_setting(setting: xr.DataArray, name: str, test: Callable[[Any], Any], rule: str) -> None:
    """Refuse a setting unless all its values pass a test. ``rule`` says what they must be."""
    wrong_values = setting.values[~np.asarray(test(setting.values), bool)]
    if wrong_values.size:
        raise InputError(f"{name} is {wrong_values[0]}, but must be {rule}.")


# The caller's thresholds


@refusing_unknown_names
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Set the limits of the quality tests in ``screen`` and ``process``.

    A field left unset takes the default for the kind of variable. Plain numbers are in kPa for
    ``.baro``, in W m-2 for ``.shf``, and else in the variable's units. Strings such as ``"2 hPa"``
    have their own units. Any field may be a DataArray along site or sensor dimensions.

    Parameters
    ----------
    range_min : float, str, pint.Quantity or xarray.DataArray, optional
        The lowest value that passes the range test.
    range_max : float, str, pint.Quantity or xarray.DataArray, optional
        The highest value that passes the range test.
    step_max : float, str, pint.Quantity or xarray.DataArray, optional
        The largest change between neighbouring readings that passes the step test.
    persistence_change : float, str, pint.Quantity or xarray.DataArray, optional
        A sensor whose readings move by less than this may be stuck. 0 turns the test off.
    persistence_seconds : float, str, datetime.timedelta or xarray.DataArray, optional
        The sensor is stuck if its readings move so little for this long. The default is 2 hours,
        but at least 6 readings, and a spell that the logger's resolution explains may be longer.
    gap_points : int or xarray.DataArray, optional
        This many missing readings in a row are a gap. The default is 4.
    spike_method : {"A", "B"} or xarray.DataArray, optional
        ``"A"``, the default, judges a reading by the window centred on it. ``"B"`` judges it by the
        votes of all the windows that hold it.
    spike_mad : float or xarray.DataArray, optional
        A spike is more than this many scaled median absolute deviations from the median of its
        window. The default is 7.
    spike_window : int or xarray.DataArray, optional
        The length of the despiking window in readings, in place of ``spike_seconds``. An even
        length is raised by 1. Setting it gives NEON's test, which uses ``resolution`` and
        ``spike_min`` only if you set them.
    spike_step : int or xarray.DataArray, optional
        The readings from one window of method B to the next, at most half a window. The default
        is 1.
    spike_run : int or xarray.DataArray, optional
        This many outliers in a row are a real feature, and pass. The default is 4, and 1 turns this
        rule off.
    spike_max_missing_percent : float or xarray.DataArray, optional
        A despiking window with more missing readings is not used. The default is 50, or 10 with
        ``spike_window``.
    spike_vote_fraction : float or xarray.DataArray, optional
        The fraction of method B's votes that makes a spike. The default is 0.1.
    spike_seconds : float, str, datetime.timedelta or xarray.DataArray, optional
        The length of the despiking window in time. The default is an hour, but 9 to 361 readings.
    spike_min : float, str, pint.Quantity or xarray.DataArray, optional
        No smaller distance from the median is a spike.
    resolution : float, str, pint.Quantity or xarray.DataArray, optional
        The step in which the logger records. By default it is found from the readings. 0 says that
        the readings are not rounded.
    consistency_max : float, str, pint.Quantity or xarray.DataArray, optional
        The largest difference from the median of the replicates that passes. Without it,
        replicates are not compared.

    Raises
    ------
    InputError
        If a field is unknown or its value is impossible, or if both ``spike_window`` and
        ``spike_seconds`` are set.

    See Also
    --------
    screen : Test each reading of any variable.
    process : Test the readings, and take their means over windows of time.

    Examples
    --------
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
        """Refuse the values that are wrong for any variable."""
        for name, value in _fields_that_are_set(self).items():
            # A value that is written with units of the data can only be checked once the variable
            # is known.
            if name not in _IN_DATA_UNITS or isinstance(value, Real):
                _read_threshold(name, value, parse_unit("1"), parse_unit("1"))
        if self.spike_window is not None and self.spike_seconds is not None:
            raise InputError("spike_window and spike_seconds both set the window. Give only one.")
        if isinstance(self.range_min, Real) and isinstance(self.range_max, Real):
            _check_range(float(self.range_min), float(self.range_max), "")

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in _fields_that_are_set(self).items())
        return f"Thresholds({', '.join(arguments)})"


class _Requirement(NamedTuple):
    """A ``test`` that a threshold's values must pass, and ``words`` that state it in a message."""

    test: Callable[[Any], Any]
    words: str


def _whole_number(least: int) -> _Requirement:
    """Make the requirement that a threshold is a whole number of ``least`` or more."""
    return _Requirement(
        lambda x: (x >= least) & (x < 2**31) & (x == np.floor(x)),
        f"a whole number of {least} or more",
    )


_RANGE_ENDS = ("range_min", "range_max")
_DIFFERENCES = ("step_max", "spike_min", "resolution", "consistency_max")
_IN_DATA_UNITS = (*_RANGE_ENDS, *_DIFFERENCES, "persistence_change")
_REQUIREMENTS = {
    "range_min": _Requirement(lambda x: x < math.inf, "a number"),
    "range_max": _Requirement(lambda x: x > -math.inf, "a number"),
    **dict.fromkeys(_DIFFERENCES, _Requirement(lambda x: x >= 0, "0 or more")),
    "persistence_change": _Requirement(np.isfinite, "a finite number"),
    "persistence_seconds": _Requirement(lambda x: x > 0, "above 0"),
    "spike_seconds": _Requirement(lambda x: (x > 0) & (x < math.inf), "a time above 0"),
    "gap_points": _whole_number(1),
    "spike_method": _Requirement(lambda x: np.isin(x, ["A", "B"]), "'A' or 'B'"),
    "spike_mad": _Requirement(lambda x: x > 0, "above 0"),
    "spike_window": _whole_number(4),
    "spike_step": _whole_number(1),
    "spike_run": _whole_number(1),
    "spike_max_missing_percent": _Requirement(lambda x: (x >= 0) & (x <= 100), "from 0 to 100"),
    "spike_vote_fraction": _Requirement(lambda x: (x > 0) & (x <= 1), "above 0 and at most 1"),
}


def given_thresholds(argument: object) -> dict[str, Any]:
    """Return the thresholds that the argument ``thresholds`` sets, by name and as written."""
    if argument is None or isinstance(argument, Mapping):
        _check_field_names(Thresholds, argument or ())
        argument = Thresholds(**(argument or {}))
    if not isinstance(argument, Thresholds):
        raise InputError(
            f"thresholds= cannot be a {type(argument).__name__}. Pass an xneon.Thresholds, or a "
            "mapping such as {'step_max': 0.1}."
        )
    return _fields_that_are_set(argument)


def _fields_that_are_set(thresholds: Thresholds) -> dict[str, Any]:
    """Return the fields that are not None, by name."""
    values = {field.name: getattr(thresholds, field.name) for field in fields(thresholds)}
    return {name: value for name, value in values.items() if value is not None}


def _read_threshold(name: str, value: Any, plain_unit: Unit, data_unit: Unit) -> xr.DataArray:
    """Read one threshold, and refuse an impossible value. Lengths of time come back in seconds.

    A limit for the readings is converted to ``data_unit``, so that no reading is rounded by a
    conversion before it is tested. As a plain number, such a limit is in ``plain_unit``.
    """
    if name in _IN_DATA_UNITS:
        setting = _in_unit(value, name, plain_unit, data_unit, on_scale=name in _RANGE_ENDS)
    elif name.endswith("seconds"):
        setting = read_duration_setting(value, name)
    elif name == "spike_method":
        setting = _loaded(xr.DataArray(value)).astype(str).str.upper()
    else:
        setting = read_amount_setting(value, name, "percent" if name.endswith("percent") else "1")
    requirement = _REQUIREMENTS[name]
    check_setting(setting, name, requirement.test, requirement.words)
    return setting


def _check_range(low: float, high: float, units: str) -> None:
    """Refuse a range whose ends are swapped. The message puts ``units`` after each number."""
    if low > high:
        raise InputError(
            f"range_min ({low:g}{units}) is above range_max ({high:g}{units}). Swap them, or give "
            "both with their units."
        )


# The defaults of each kind of variable

_HOUR, _DAY = 3600.0, 86_400.0  # s
# The times between readings for which a default that depends on the rate is listed.
_TABLE_SECONDS = (10.0, 60.0, _HOUR, _DAY)
_ANY_VALUE = (-math.inf, math.inf)
_NO_VALUE = (math.inf, math.inf)
_NO_STEP_TEST = (math.inf,) * len(_TABLE_SECONDS)


class Defaults(NamedTuple):
    """The default thresholds of one kind of variable, and how long it may stay unchanged.

    Attributes
    ----------
    units : str
        The units of all numbers but ``longest_still``. If empty, they are the data's own.
    range_min, range_max : float or xarray.DataArray
        The range of values that pass. Either end may differ between sensors.
    step_max : tuple of float
        The largest change between two readings, for each rate of ``_TABLE_SECONDS``.
    spike_min : tuple of float
        The least distance from the median that is a spike, for each of those rates.
    persistence_change : float
        A sensor that moves by less may be stuck.
    coarsest_resolution : float
        No logger rounds the variable to larger steps.
    longest_still : float
        The seconds for which a sound sensor may stay unchanged, if its readings are rounded to a
        tenth of ``coarsest_resolution`` or finer.
    rests_between : tuple of float
        Between these two values the variable can stay unchanged for weeks, as soil is under snow.
    saturates_between : tuple of float
        Between these two values, at the end of its scale, the variable can also jump after a spell
        without change.
    jumps_from_any_value : bool
        Whether the variable can jump after a spell without change at any value, provided that its
        readings are rounded.
    """

    units: str
    range_min: Any
    range_max: Any
    step_max: tuple[float, ...]
    spike_min: tuple[float, ...]
    persistence_change: float
    coarsest_resolution: float
    longest_still: float = 6 * _HOUR
    rests_between: tuple[float, ...] = _NO_VALUE
    saturates_between: tuple[float, ...] = _NO_VALUE
    jumps_from_any_value: bool = False

    def scaled(self, factor: float, units: str) -> "Defaults":
        """Return the defaults in other ``units``, in which a value is ``factor`` times as large."""

        def times_factor(values: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(factor * value for value in values)

        return self._replace(
            units=units,
            range_min=self.range_min * factor,
            range_max=self.range_max * factor,
            step_max=times_factor(self.step_max),
            spike_min=times_factor(self.spike_min),
            persistence_change=self.persistence_change * factor,
            coarsest_resolution=self.coarsest_resolution * factor,
            rests_between=times_factor(self.rests_between),
            saturates_between=times_factor(self.saturates_between),
        )


# For a variable of no known kind, the caller's thresholds are the only ones.
NO_DEFAULTS = Defaults(
    units="",
    range_min=-math.inf,
    range_max=math.inf,
    step_max=_NO_STEP_TEST,
    spike_min=(0, 0, 0, 0),
    persistence_change=0,
    coarsest_resolution=math.inf,
)
# The range covers stations from below sea level to 5000 m.
_PRESSURE = Defaults(
    units="kPa",
    range_min=48,
    range_max=110,
    step_max=(0.3, 0.3, 1, 5),
    spike_min=(0, 0.02, 0.3, 4),
    persistence_change=0.001,
    coarsest_resolution=0.14,
)
_REDUCED_PRESSURE = _PRESSURE._replace(range_min=85, range_max=110)
_TEMPERATURE = Defaults(
    units="degC",
    range_min=-90,
    range_max=60,
    step_max=(3, 4, 12, 30),
    spike_min=(1, 1.5, 5, 20),
    persistence_change=0.005,
    coarsest_resolution=1,
    longest_still=8 * _HOUR,
    rests_between=(-1, 1),
)
HEAT_FLUX_DEFAULTS = Defaults(
    units="W m-2",
    range_min=-500,
    range_max=500,
    step_max=(50, 50, 300, 300),
    spike_min=(0, 5, 100, 100),
    persistence_change=0.002,
    coarsest_resolution=1,
    rests_between=(-10, 10),
)
_BY_KIND = {
    "air_pressure": _PRESSURE,
    "sea_level_pressure": _REDUCED_PRESSURE,
    "altimeter_setting": _REDUCED_PRESSURE,
    "air_temperature": _TEMPERATURE,
    "wet_bulb_temperature": _TEMPERATURE._replace(range_max=40),
    "sonic_temperature": _TEMPERATURE._replace(step_max=(6, 6, 15, 30), spike_min=(3, 3, 5, 20)),
    "dew_point": _TEMPERATURE._replace(
        range_min=-100, range_max=40, step_max=(5, 6, 18, 35), spike_min=(2, 3, 7, 25)
    ),
    "relative_humidity": Defaults(
        units="percent",
        range_min=0,
        range_max=105,
        step_max=(20, 25, 50, 90),
        spike_min=(8, 10, 30, 70),
        persistence_change=0.01,
        coarsest_resolution=1,
        longest_still=8 * _HOUR,
        rests_between=(93, 105),
        saturates_between=(99, 105),
    ),
    "vapor_pressure_deficit": Defaults(
        units="kPa",
        range_min=-0.3,
        range_max=15,
        step_max=(1, 1.5, 4, 8),
        spike_min=(0.4, 0.5, 1.5, 6),
        persistence_change=1e-4,
        coarsest_resolution=0.1,
        longest_still=8 * _HOUR,
        rests_between=(-0.3, 0.1),
        saturates_between=(-0.3, 0.01),
    ),
    "wind_speed": Defaults(
        units="m s-1",
        range_min=0,
        range_max=100,
        step_max=(20, 20, 25, 40),
        spike_min=(8, 8, 10, 25),
        persistence_change=0.01,
        coarsest_resolution=1,
        longest_still=8 * _HOUR,
        rests_between=(0, 1),
        saturates_between=(0, 0.5),
    ),
    "soil_temperature": Defaults(
        units="degC",
        range_min=-50,
        range_max=80,
        step_max=(1, 2, 15, 20),
        spike_min=(0.2, 0.3, 4, 10),
        persistence_change=0.002,
        coarsest_resolution=1,
        longest_still=2 * _DAY,
        rests_between=(-2, 2),
    ),
    "soil_water_content": Defaults(
        units="m3 m-3",
        range_min=-0.02,
        range_max=1,
        step_max=(0.2, 0.3, 0.5, 0.5),
        spike_min=(0.02, 0.02, 0.05, 0.2),
        persistence_change=1e-5,
        coarsest_resolution=0.01,
        longest_still=_DAY,
        rests_between=_ANY_VALUE,
        jumps_from_any_value=True,
    ),
    "soil_heat_flux": HEAT_FLUX_DEFAULTS,
    "surface_soil_heat_flux": HEAT_FLUX_DEFAULTS._replace(
        range_min=-800, range_max=800, step_max=(200, 200, 500, 500)
    ),
}

# The gases in the open air. But for H2O and CO2, a plume may bring a step of any size.
_PPM = 1e-6
_BY_GAS = {
    H2O.name: Defaults(
        units="ppm",
        range_min=-500,
        range_max=80_000,
        step_max=(6e3, 8e3, 15e3, 25e3),
        spike_min=(2e3, 3e3, 6e3, 20e3),
        persistence_change=0.1,
        coarsest_resolution=1000,
    ),
    "CO2": Defaults(
        units="ppm",
        range_min=200,
        range_max=3000,
        step_max=(100, 150, 400, 400),
        spike_min=(20, 30, 100, 200),
        persistence_change=0.001,
        coarsest_resolution=1,
    ),
    "CH4": Defaults(
        units="ppm",
        range_min=1,
        range_max=1000,
        step_max=_NO_STEP_TEST,
        spike_min=(0.2, 0.3, 1, 1),
        persistence_change=1e-5,
        coarsest_resolution=0.01,
    ),
    "N2O": Defaults(
        units="ppm",
        range_min=0.2,
        range_max=100,
        step_max=_NO_STEP_TEST,
        spike_min=(0.01, 0.01, 0.02, 0.05),
        persistence_change=1e-6,
        coarsest_resolution=0.001,
    ),
}
_OTHER_GAS = Defaults(
    units="ppm",
    range_min=-0.02,
    range_max=1000,
    step_max=_NO_STEP_TEST,
    spike_min=(0.02, 0.03, 0.1, 0.1),
    persistence_change=1e-9,
    coarsest_resolution=0.001,
    rests_between=(-1, 0.002),
)
# The air on a high mountain has this fraction of the density of standard air.
_THINNEST_AIR = 0.45

# What to check if most readings of a pressure are out of range.
PRESSURE_RANGE_ADVICE = (
    "its units, its calibration and the altitude, and that it is not reduced already"
)
# A balloon bursts below this altitude.
_HIGHEST_ALTITUDE = 40_000.0  # m


def defaults_of(kind: Kind, gas: Gas | None, *, open_air: bool) -> Defaults | None:
    """Return the default thresholds of a kind of variable, or None if there are none.

    ``gas`` is the gas whose concentration the variable holds, if any. ``open_air`` is false in the
    soil, in an analyser's cell or a hut, and aloft. There, pressure, air temperature and all gases
    but H2O get a wider range, and those gases get no step test.
    """
    if kind.key in _BY_KIND:
        defaults = _BY_KIND[kind.key]
        if open_air or kind.key not in ("air_pressure", "air_temperature"):
            return defaults
        low, high = (parse_unit(defaults.units).from_si(limit) for limit in kind.plausible)
        return defaults._replace(range_min=low, range_max=high)
    if kind.key not in GAS_KINDS or gas is None or gas not in MOLE_FRACTIONS:
        return None
    in_ppm = _BY_GAS.get(gas.name, _OTHER_GAS)
    if not open_air and gas != H2O:
        in_ppm = in_ppm._replace(
            range_min=_OTHER_GAS.range_min,
            range_max=MOLE_FRACTIONS[gas][-1] / _PPM,
            step_max=_NO_STEP_TEST,
        )
    # Convert from ppm to the variable's measure of concentration, as it would be in standard air.
    defaults = in_ppm.scaled(in_standard_air(gas, kind.key, _PPM), kind.si)
    if kind.key.endswith("fraction"):
        return defaults
    # Unlike a fraction, a density or a partial pressure is lower in the thin air of a mountain.
    return defaults._replace(range_min=defaults.range_min * _THINNEST_AIR)


def pressure_defaults(
    inputs: Inputs, pressure: Operand, altitude_argument: "Argument | None"
) -> Defaults:
    """Return the defaults of a station's pressure, with the range that its altitude allows.

    ``altitude_argument`` is the caller's ``altitude``, or None to look for one in the Dataset.
    A barometer whose altitude is not known gets the range from below sea level to 5000 m.
    """
    assert pressure.dataset is not None
    parts, may_be_in_feet = _altitude_parts(inputs, pressure, altitude_argument)
    altitude: Any = sum(map(_in_metres, parts))
    if not parts or not altitude.size:
        return _PRESSURE
    altitude = altitude.where((altitude > ALTITUDE.plausible[0]) & (altitude < _HIGHEST_ALTITUDE))
    # A barometer that has been moved may read what any of its altitudes allow.
    pressure_time_dims = time_dims(pressure.dataset, pressure.dims)
    non_sensor_dims = [
        dim for dim in altitude.dims if dim in pressure_time_dims or dim not in pressure.dims
    ]
    highest = altitude.reduce(np.fmax.reduce, dim=non_sensor_dims or ())
    lowest = altitude.reduce(np.fmin.reduce, dim=non_sensor_dims or ())
    if may_be_in_feet:
        # An altitude without units may be in metres or in feet, so the range allows for both.
        lowest = np.fmin(lowest, lowest * parse_unit("ft").scale)
    pascals_per_unit = parse_unit(_PRESSURE.units).scale
    low = xr.DataArray(possible_pressures(highest)[0] / pascals_per_unit)
    high = xr.DataArray(possible_pressures(lowest)[1] / pascals_per_unit)
    return _PRESSURE._replace(
        range_min=low.fillna(_PRESSURE.range_min), range_max=high.fillna(_PRESSURE.range_max)
    )


def _altitude_parts(
    inputs: Inputs, pressure: Operand, given: "Argument | None"
) -> tuple[tuple[Operand, ...], bool]:
    """Find the inputs whose sum is a barometer's altitude, such as ground altitude and height.

    ``given`` is the caller's ``altitude``, or None to search the Dataset. If the search fails, but
    exactly one variable looks like an altitude and has no units, that variable is used. The second
    result is then true, since the values may be in feet. If no altitude is found, the tuple of
    inputs is empty.
    """
    # Read through a fork, so that the altitude does not become one of the call's inputs.
    reader = inputs.fork()
    reader.add(pressure)
    if given is not None:
        return find_altitude(reader, pressure, given, None), False
    try:
        # The caller did not ask for an altitude, so the search's warnings are discarded.
        with held_warnings():
            return find_altitude(reader, pressure, None, None), False
    except InputError:
        candidate_names = [
            *inputs.search.near_misses(ALTITUDE),
            *inputs.search.near_misses(GROUND_ALTITUDE),
        ]
    unitless = [
        inputs.peek(name) for name in candidate_names if "units" not in inputs.ds[name].attrs
    ]
    if len(unitless) != 1 or unitless[0].variable.dtype.kind not in "iuf":
        return (), False
    return (reader.read(unitless[0], ALTITUDE, ALTITUDE.unit, skip_metadata_check=True),), True


def _in_metres(part: Operand) -> Any:
    """Load an altitude or a height into memory, and return it in metres without any warning."""
    assert part.limits is not None
    return quietly_in_si(read_now(part.values), part.limits)


# The thresholds of one call, and of one sensor

# The despiking window is an hour long, but within these numbers of readings.
_SPIKE_SECONDS, _FEWEST_IN_WINDOW, _MOST_IN_WINDOW = 3600.0, 8, 360
# A sensor may be stuck after two hours, but not before six readings.
_STUCK_SECONDS, _FEWEST_STUCK = 7200.0, 6


class Rules(NamedTuple):
    """All that decides the tests of one call.

    ``thresholds`` and ``replicates`` are the caller's arguments, as they were given. ``defaults``
    fill in the thresholds that are not set. ``plain_unit`` is the unit of plain numbers among the
    thresholds, and ``data_unit`` is the unit of the readings that are tested.
    """

    thresholds: object
    replicates: object
    defaults: Defaults
    plain_unit: Unit
    data_unit: Unit

    def settings(self, sample_seconds: float) -> dict[str, xr.DataArray]:
        """Return all that ``Limits`` is made from, for readings ``sample_seconds`` apart.

        The dict has the thresholds by their public names, in the data's unit. It also has the facts
        that can excuse a stuck spell (a run of readings that hardly change), and ``as_neon``.
        """
        given = given_thresholds(self.thresholds)
        defaults = self.defaults
        # NEON gives the despiking window in readings. A caller who does so gets NEON's exact test.
        as_neon = "spike_window" in given
        fallbacks = _default_thresholds(defaults, sample_seconds, as_neon=as_neon)
        if not as_neon and "spike_seconds" not in given:
            readings_per_window = _SPIKE_SECONDS // sample_seconds
            fallbacks["spike_window"] = min(
                max(readings_per_window, _FEWEST_IN_WINDOW), _MOST_IN_WINDOW
            )
        defaults_unit = parse_unit(defaults.units) if defaults.units else self.data_unit
        # Whether a ratio is by mass or by mole was settled when the defaults were chosen.
        defaults_unit = replace(defaults_unit, basis=None)

        settings = {}
        for name, value in (fallbacks | given).items():
            if name in given:
                settings[name] = _read_threshold(name, value, self.plain_unit, self.data_unit)
            elif name in _IN_DATA_UNITS:
                settings[name] = _read_threshold(name, value, defaults_unit, self.data_unit)
            else:
                settings[name] = xr.DataArray(value)

        def converted(value: float, *, on_scale: bool) -> xr.DataArray:
            return _in_unit(value, "", defaults_unit, self.data_unit, on_scale=on_scale)

        # 0 says that no stuck spell is excused.
        longest_still = 0.0 if "persistence_seconds" in given else defaults.longest_still
        return settings | {
            "coarsest_resolution": converted(defaults.coarsest_resolution, on_scale=False),
            "longest_still": xr.DataArray(longest_still),
            "rests_from": converted(defaults.rests_between[0], on_scale=True),
            "rests_to": converted(defaults.rests_between[1], on_scale=True),
            "saturates_from": converted(defaults.saturates_between[0], on_scale=True),
            "saturates_to": converted(defaults.saturates_between[1], on_scale=True),
            "change_given": xr.DataArray("persistence_change" in given),
            "jumps_from_any_value": xr.DataArray(defaults.jumps_from_any_value),
            "as_neon": xr.DataArray(as_neon),
        }


def _default_thresholds(
    defaults: Defaults, sample_seconds: float, *, as_neon: bool
) -> dict[str, Any]:
    """Return the default thresholds at one rate, by name, except for the despiking window."""
    return {
        "gap_points": 4,
        "spike_method": "A",
        "spike_mad": 7,
        "spike_step": 1,
        "spike_run": 4,
        "range_min": defaults.range_min,
        "range_max": defaults.range_max,
        "step_max": _at_rate(defaults.step_max, sample_seconds),
        "persistence_change": defaults.persistence_change,
        "persistence_seconds": max(_STUCK_SECONDS, _FEWEST_STUCK * sample_seconds),
        "spike_min": 0 if as_neon else _at_rate(defaults.spike_min, sample_seconds),
        "spike_max_missing_percent": 10 if as_neon else 50,
        "spike_vote_fraction": 0.1,
    }


def _at_rate(table: tuple[float, ...], sample_seconds: float) -> float:
    """Return a default threshold for readings that are ``sample_seconds`` apart.

    ``table`` lists the threshold for each step in ``_TABLE_SECONDS``. The interpolation is linear
    in the square root of the step. An infinite threshold, which turns a test off, stays infinite.
    """
    if math.inf in table:
        return math.inf
    return float(np.interp(math.sqrt(sample_seconds), np.sqrt(_TABLE_SECONDS), table))


class Stillness(NamedTuple):
    """The facts that can excuse a run of unchanging readings from failing the persistence test.

    ``longest`` is how many readings a sound sensor may stay unchanged for. The next three fields
    are as in ``Defaults``. ``change_given`` says that the caller set ``persistence_change``. A run
    is then excused only if the logger's resolution is too coarse to show a smaller change.
    """

    longest: float
    rests_between: tuple[float, float]
    saturates_between: tuple[float, float]
    jumps_from_any_value: bool
    change_given: bool


class Limits(NamedTuple):
    """One sensor's thresholds at one rate: in the data's unit, with lengths of time in readings.

    A field that is not listed here means the same as in ``Thresholds``.

    Attributes
    ----------
    stuck_after : int
        ``persistence_seconds`` in readings.
    stillness : Stillness or None
        What can excuse a stuck spell, a run of readings that hardly change. With None, every spell
        of ``stuck_after`` readings fails.
    spike_by_vote : bool
        Whether despiking is by method B.
    spike_half_window : int
        The readings on each side of a despiking window's centre.
    spike_missing_fraction : float
        ``spike_max_missing_percent`` as a fraction.
    spike_heeds_resolution : bool
        Whether a spike must be larger than rounding can explain.
    resolution : float or None
        The step to which the logger rounds. Unless the caller gave it, it is None until it has been
        estimated from the readings.
    coarsest_resolution : float
        No logger rounds the variable to larger steps.
    as_neon : bool
        Whether the caller asked for NEON's own rules, by setting ``spike_window``.
    """

    range_min: float
    range_max: float
    step_max: float
    gap_points: int
    persistence_change: float
    stuck_after: int
    stillness: Stillness | None
    spike_by_vote: bool
    spike_mad: float
    spike_half_window: int
    spike_step: int
    spike_run: int
    spike_missing_fraction: float
    spike_vote_fraction: float
    spike_min: float
    spike_heeds_resolution: bool
    resolution: float | None
    coarsest_resolution: float
    consistency_max: float
    as_neon: bool

    @classmethod
    def of(cls, values: Mapping[str, Any], sample_seconds: float, units: str) -> Self:
        """Make the limits from one sensor's values of ``Rules.settings``.

        Refuse values that do not fit together. ``units`` is only for the message.
        """
        _check_range(values["range_min"], values["range_max"], f" {units}")
        # Rounding to 9 decimals keeps floating-point error from changing a count of readings.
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
        stuck_readings = round(values["persistence_seconds"] / sample_seconds, 9)
        stillness = None
        if values["longest_still"]:
            stillness = Stillness(
                longest=max(values["longest_still"] / sample_seconds, 2 * stuck_readings),
                rests_between=(values["rests_from"], values["rests_to"]),
                saturates_between=(values["saturates_from"], values["saturates_to"]),
                jumps_from_any_value=values["jumps_from_any_value"],
                change_given=values["change_given"],
            )
        return cls(
            range_min=values["range_min"],
            range_max=values["range_max"],
            step_max=values["step_max"],
            gap_points=int(values["gap_points"]),
            persistence_change=values["persistence_change"],
            stuck_after=max(1, math.ceil(min(stuck_readings, 2.0**60))),
            stillness=stillness,
            spike_by_vote=values["spike_method"] == "B",
            spike_mad=values["spike_mad"],
            spike_half_window=half_window,
            spike_step=int(values["spike_step"]),
            spike_run=int(values["spike_run"]),
            spike_missing_fraction=values["spike_max_missing_percent"] / 100,
            spike_vote_fraction=values["spike_vote_fraction"],
            spike_min=values["spike_min"],
            spike_heeds_resolution="resolution" in values or not values["as_neon"],
            resolution=values.get("resolution"),
            coarsest_resolution=values["coarsest_resolution"],
            consistency_max=values.get("consistency_max", math.inf),
            as_neon=values["as_neon"],
        )

    @property
    def reach(self) -> int:
        """Return how many readings on each side of a reading can affect its flags.

        The persistence test is not counted, since its reach has no limit.
        """
        # Under method B, a reading at the edge of a window gets that window's vote.
        window_reach = 2 * self.spike_half_window if self.spike_by_vote else self.spike_half_window
        return max(self.gap_points, window_reach + self.spike_run)
