"""``xneon.screen`` and ``xneon.process``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal

import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._errors import InputError
from xneon.baro._possible_range import RANGE_ADVICE, pressure_defaults
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import PRESSURE, SOIL_WATER, SOIL_WATER_BY_MASS
from xneon.inputs._any_variable import known_kind, may_be_over_ice, read_any
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._located import LocatedVariable
from xneon.inputs._operand import Operand
from xneon.meaning._attributes import SOIL, is_by_mass, stated
from xneon.meaning._descriptions import is_direction
from xneon.meaning._gas_identity import held_gas
from xneon.meaning._lineage import Lineage
from xneon.meaning.companions._lookup import is_difference
from xneon.outputs._describe import Description, Level, result_unit
from xneon.outputs._inherited import inherited_attrs, long_name
from xneon.physics._gas import MOST_SATURATION_OVER_ICE
from xneon.quality._control import SCREENING, QualityControl
from xneon.quality._instrument import Instrument, Uncalibrated
from xneon.quality._reading_times import time_index
from xneon.quality._regular_grid import Timing
from xneon.quality._settings import Instant
from xneon.quality._thresholds import Thresholds, given_thresholds
from xneon.quality.checks._defaults import NO_DEFAULTS, Defaults, defaults_of
from xneon.quality.checks._limits import Rules
from xneon.uncertainty.means._angles import is_angle


@explains_query_planning
def screen(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    *,
    thresholds: Thresholds | Mapping[str, Any] | None = None,
    replicates: str | Sequence[str] | None = None,
    sample_period: str | timedelta | None = None,
    regularize: Literal["first_valid", "first"] = "first_valid",
    start: "Instant | None" = None,
    end: "Instant | None" = None,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """Test each reading of any variable, as ``ds.baro.screen`` does.

    Each reading stays at its own timestamp, so the result aligns with the input, and each stretch
    of a logger that changed its rate is tested at that rate. Any of ``sample_period``,
    ``regularize``, ``start`` and ``end`` asks for a regular grid instead.

    Temperatures, humidities, gases, pressure, wind speed and the soil's variables have default
    thresholds. Any other variable needs yours.

    Args:
        ds: The Dataset.
        variable: What to test.
        thresholds: The limits that are to differ from the defaults. Plain numbers are in the
            variable's units.
        replicates: For ``consistency_max``, a dimension of sensors or a list of the other
            variables. By default, the one dimension that is not of time, sites or heights.
        sample_period: The length of the grid's slots. By default it is told from the timestamps.
        regularize: A slot takes its first reading that is not missing, or else its ``"first"``.
        start: The grid's first time. By default, the slot of the first reading.
        end: The time before which the grid ends.
        uncertainty: ``"none"``, ``"standard"``, ``"expanded"`` or ``"budget"``.
        name: The name of the result. By default, the variable's own.
        units: The units of the result. By default, the variable's.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(1, "m")
        >>> raw = xr.Dataset({"TA": ("time", [9.1, 9.2, 9.1, 35], {"units": "degC"})})
        >>> xneon.screen(raw.assign_coords(time=time), "TA").TA.values
        array([9.1, 9.2, nan, nan])
    """
    timing = Timing(sample_period, regularize, start, end, may_keep_stamps=True)
    return _controlled(ds, variable, (thresholds, replicates), timing, uncertainty, name, units)


@explains_query_planning
def process(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    *,
    period: str | timedelta = "30min",
    origin: Literal["midnight", "first"] = "midnight",
    thresholds: Thresholds | Mapping[str, Any] | None = None,
    replicates: str | Sequence[str] | None = None,
    sample_period: str | timedelta | None = None,
    regularize: Literal["first_valid", "first"] = "first_valid",
    start: "Instant | None" = None,
    end: "Instant | None" = None,
    uncertainty: Level = "expanded",
    name: str | None = None,
    units: str | None = None,
) -> xr.Dataset:
    """Screen any variable, and sum it up over windows of time, as ``ds.baro.process`` does.

    Each reading counts for its duration. The other arguments are those of :func:`screen`.

    Args:
        period: The length of a window, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). If
            ``sample_period`` is given, it must be a multiple of that.
        origin: Windows count from midnight on the data's own clock, or from the minute of the
            ``"first"`` reading.

    Example:
        >>> import numpy as np, xarray as xr, xneon
        >>> time = np.datetime64("2024-05-01") + np.arange(4) * np.timedelta64(15, "m")
        >>> raw = xr.Dataset({"RH": ("time", [60, 62, 63, 67], {"units": "%"})}, {"time": time})
        >>> xneon.process(raw, "RH").RH.values
        array([61., 65.])
    """
    timing = Timing.windowed(sample_period, regularize, start, end, period, origin)
    return _controlled(ds, variable, (thresholds, replicates), timing, uncertainty, name, units)


def _controlled(
    ds: xr.Dataset,
    variable: str | xr.DataArray,
    tests: tuple[object, object],
    timing: Timing,
    uncertainty: Level,
    name: str | None,
    units: str | None,
) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"The first argument must be a Dataset, not a {type(ds).__name__}. For a DataArray, "
            "pass its .to_dataset() and its name."
        )
    inputs, windowed = Inputs(ds), timing.period is not None
    located = inputs.locate(variable, "variable")
    raw = read_any(inputs, located)
    time_index(raw)
    if windowed and is_angle(raw) and is_direction(raw.name, raw.attrs):
        raise InputError(
            f"{raw.name!r} is a direction, whose mean must go round the compass. Use xneon.screen, "
            "and then xneon.average."
        )
    difference = is_difference(raw.name, raw.attrs)
    kind = None if difference else known_kind(located, raw.unit)
    defaults = kind and _defaults(inputs, located, raw, kind)
    if defaults is None and not given_thresholds(tests[0]):
        lacking = "standard_name" if raw.unit.text else "units"
        raise InputError(
            f"xneon has no default thresholds for {raw.name!r}. Pass thresholds=, as in "
            "{'range_min': 0, 'range_max': 1500, 'step_max': 500}. If it is a temperature, a "
            f"humidity, a gas, a pressure or of the soil, give it its {lacking} instead."
        )
    unit, same_name = result_unit(units, raw.unit, raw.kind), name in (None, raw.name)
    own = stated(raw.attrs) if same_name else raw.attrs
    description = Description(
        raw.name if name is None else name,
        replace(unit, offset=0.0) if difference else unit,
        long_name(raw),
        SCREENING,
        own.get("standard_name"),
        inherited_attrs(raw, same_name=same_name, replaces=True),
        Lineage.of(raw.attrs).screened(),
    )
    rules = Rules(*tests, defaults or NO_DEFAULTS, raw.unit, raw.unit)
    control = QualityControl(inputs, raw, timing, rules, [])
    sensors = control.graph.given("sensors", control.sensors.each(lambda _: Uncalibrated(), {}))
    return control.result(
        Instrument(raw.unit),
        sensors,
        description,
        uncertainty,
        "process" if windowed else "screen",
        range_advice=RANGE_ADVICE if kind is PRESSURE else "its units",
    )


def _defaults(
    inputs: Inputs, located: LocatedVariable, raw: Operand, kind: Kind
) -> Defaults | None:
    here = inputs.placed(located, kind)
    open_air = not (here.enclosure or here.is_aloft or here.place == SOIL)
    if kind is PRESSURE and open_air:
        return pressure_defaults(inputs, raw, None)
    defaults = defaults_of(kind, held_gas(raw.attrs), open_air=open_air)
    if defaults and kind.key == "relative_humidity" and may_be_over_ice(raw, here):
        defaults = defaults._replace(high=100 * MOST_SATURATION_OVER_ICE)
    if defaults and here.is_aloft:
        # Up there, the air can be thinner, drier and steadier than any that a tower knows.
        return defaults._replace(low=0 if kind is PRESSURE else defaults.low, change=0)
    if defaults and kind is SOIL_WATER and is_by_mass(raw.attrs):
        return defaults._replace(high=SOIL_WATER_BY_MASS.plausible[1])
    return defaults
