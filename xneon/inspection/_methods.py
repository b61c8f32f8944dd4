"""Finds which methods can run, by building each on a few lazy values of the Dataset."""

from collections.abc import Callable, Iterator
from functools import partial

import xarray as xr

from xneon._dask_arrays import plans_queries
from xneon._errors import InputError
from xneon.baro._accessor import BaroAccessor
from xneon.catalog._quantities import PLATE_VOLTAGE, STATION_PRESSURE
from xneon.inputs._call_inputs import Inputs
from xneon.meaning._attributes import NAME_READ
from xneon.quality._reading_times import time_index
from xneon.shf._accessor import ShfAccessor
from xneon.sources._source import ROLE
from xneon.tgas._accessor import TgasAccessor

_FEW = 3
# What the caller chooses, and so no Dataset can be said to have or lack.
_NEED_ARGUMENTS = {
    "tgas.saturation_temperature": "a vapour pressure",
    "tgas.temperature_from_sonic": "a sonic temperature",
    "tgas.from_absorptance, tgas.zero_and_span": "an analyser's absorptances and coefficients",
    "tgas.cloud_*, tgas.aerosol_*": "a variable of cloud or aerosol",
    "shf.correct_deflection": "a plate and the soil's conductivity",
    "shf.calibrations, shf.screen, shf.process": f"a Plate and the {PLATE_VOLTAGE.label}",
}


def method_rows(ds: xr.Dataset, gases: list[str]) -> Iterator[list[str]]:
    """Each method, whether it can run, and why not. ``gases`` are the variables to convert."""
    few = _few_values(ds)
    baro, tgas = BaroAccessor(few), TgasAccessor(few)
    trials: dict[str, Callable[[], object]] = {
        "baro.sea_level": baro.sea_level,
        "baro.at_altitude": partial(baro.at_altitude, 0.0),
        "baro.from_sea_level": baro.from_sea_level,
        "baro.altimeter": baro.altimeter,
        "baro.from_altimeter": baro.from_altimeter,
        "baro.dynamic_pressure": baro.dynamic_pressure,
        "baro.screen, baro.process": partial(_raw_pressure, few),
        "tgas.convert": partial(_with_any, gases, partial(_convert, tgas)),
        "tgas.accuracy": partial(_with_any, gases, tgas.accuracy),
        "tgas.to_rttov": tgas.to_rttov,
        "tgas.saturation_vapor_pressure": tgas.saturation_vapor_pressure,
        "tgas.air_density": tgas.air_density,
        "shf.surface_flux": ShfAccessor(few).surface_flux,
    }
    for method, trial in trials.items():
        try:
            outcome = trial()
            yield [method, "yes", outcome if isinstance(outcome, str) else ""]
        except InputError as error:
            yield [method, "no", str(error)]
    for method, needed in _NEED_ARGUMENTS.items():
        yield [method, "not tried", f"You name {needed}."]


def _few_values(ds: xr.Dataset) -> xr.Dataset:
    """Of the variables that mean something, so that the trials take no time and read nothing."""
    idle = [n for n, v in ds.data_vars.variables.items() if not {NAME_READ, ROLE} & set(v.attrs)]
    ds = ds.drop_vars(idle)
    few = ds.isel(dict.fromkeys(ds.dims, slice(_FEW)))
    if plans_queries():
        return few.compute()
    # Not Dataset.chunk, which computes lazy text to see whether it is dates.
    return few.assign({n: v.chunk() for n, v in few.data_vars.variables.items() if not v.chunks})


def _raw_pressure(ds: xr.Dataset) -> None:
    """Only the inputs, since building the quality tests would load their compiler."""
    time_index(Inputs(ds).get(None, STATION_PRESSURE, "variable"))


def _convert(tgas: TgasAccessor, name: str) -> None:
    tgas.convert(name, "partial_pressure")


def _with_any(names: list[str], trial: Callable[[str], object]) -> str:
    """The first of some variables that a method takes, else the first one's error."""
    errors = []
    for name in names:
        try:
            trial(name)
            return f"As with {name!r}."
        except InputError as error:
            errors.append(error)
    raise errors[0] if errors else InputError("No gas or humidity was found. Name its variable.")
