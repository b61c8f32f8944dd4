"""The pressures that a barometer can read at its altitude."""

from typing import Any

import numpy as np
import xarray as xr

from xneon._dask_arrays import read_now
from xneon._errors import InputError
from xneon._warn import held_warnings
from xneon.baro._altitude import find_altitude
from xneon.catalog._quantities import ALTITUDE, GROUND_ALTITUDE
from xneon.inputs._call_inputs import Argument, Inputs
from xneon.inputs._operand import Operand
from xneon.inputs._value_checks import quietly_in_si
from xneon.physics._pressure import possible_pressures
from xneon.quality.checks._defaults import PRESSURE, Defaults
from xneon.timeaxis._dimensions import time_dims
from xneon.units._parsing import parse_unit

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
