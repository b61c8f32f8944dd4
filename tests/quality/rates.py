"""How often the default thresholds flag sound data, and how often they catch a fault.

``python -m tests.quality.rates`` prints the figures of the manual.
"""

import itertools
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xneon

# The series of the real stations, but those that are known to be faulty.
REAL = {
    "stations/gucmet*": "atmos_pressure temp_mean rh_mean vapor_pressure_mean wspd_arith_mean",
    "field/netcdf/sgpmet*": "atmos_pressure temp_mean rh_mean vapor_pressure_mean",
    "field/netcdf/ozflux*": "AH CO2",
    "field/netcdf/promice*": "p_u t_u rh_u",
    "field/text/LCD*2023.csv": "HourlyStationPressure HourlyDryBulbTemperature "
    "HourlyDewPointTemperature HourlyRelativeHumidity",
    "field/text/AMF*": "PA TA RH CO2 H2O G_1_1_1 TS_1_1_1 SWC",
    "field/text/micromet*": "PA_1_1_1 TA_1_1_1 RH_1_1_1 CO2_1_1_1 G_1_1_1 TS_1_1_1 SWC_1_1_1",
    "field/text/DAV.smet": "TA RH",
    "tables/eddypro*": "co2_mixing_ratio h2o_mixing_ratio air_temperature RH",
    "neon/blde": "air_pressure",
    "neon/cper": "air_pressure",
    "neon/harv": "air_temperature relative_humidity dew_point",
    "neon/puum": "air_temperature relative_humidity dew_point",
}


FAULTS = ("spike", "stuck", "offset within the range", "offset beyond the range")
# The size of each but the stuck spell, in hPa, K and percent.
SIZES = {
    "air_pressure": (-10, 0, -30, -200),
    "air_temperature": (10, 0, 12, 100),
    "relative_humidity": (-40, 0, -45, 110),
}


def real_series(data):
    for pattern, names in REAL.items():
        ds = xneon.open_dataset(next(data.glob(pattern))).load()
        for name in names.split():
            yield ds, name


def rounded_series():
    """Simulated days: a barometer in steps of 0.1 hPa, and a plate under snow in steps of 1 uV."""
    rng = np.random.default_rng(0)
    for seconds, size, noise in itertools.product((10, 60), (0.3, 1, 3), (0, 0.1, 0.5)):
        time = pd.date_range("2024-01-01", periods=2 * 86_400 // seconds, freq=f"{seconds}s")
        turns = 2 * np.pi * np.arange(len(time)) * seconds / 86_400
        wave = size * (np.sin(turns / 3 + rng.uniform(0, 6)) + 0.8 * np.sin(2 * turns))
        for name, units, mean, step, scale in (
            ("p", "hPa", 835, 0.1, 1),
            ("G", "W m-2", -2, 1 / 60, 0.05),
        ):
            steps = (mean + scale * wave) / step + rng.normal(0, noise, len(time))
            values = ("time", np.round(steps) * step, {"units": units})
            yield (
                xr.Dataset({name: values}, {"time": time, "altitude": ((), 1656, {"units": "m"})}),
                name,
            )


def _rate(ds, name):
    times = xneon.screen(ds, name, regularize="first").time.values
    return times[1] - times[0]


def flagged_and_sound(ds, name):
    """Of the windows that are whole and have no flag of the producer's, the two ends aside."""
    period = max(_rate(ds, name), np.timedelta64(30, "m"))
    result = xneon.process(ds, name, period=period).isel(time=slice(1, -1))
    failed = result[f"{name}_quality_metrics"].sel(outcome="fail")
    unsound = failed.where(failed[f"{name}_test"].isin(["null", "input"])).sum(f"{name}_test") > 0
    return np.array([((result[f"{name}_flag"] == 1) & ~unsound).sum(), (~unsound).sum()])


def caught_and_injected(ds, name, trials=5):
    """By fault: one reading, 4 hours but at least 8 readings, or 8 hours.

    It is caught if most of its readings are flagged; but an offset within the range, if any is.
    """
    sound = xneon.screen(ds, name, uncertainty="none")[name]
    sound = sound.isel({dim: 0 for dim in sound.dims if dim != "time"}).reset_coords(drop=True)
    kind = xneon.annotate(ds)[name].attrs.get("standard_name", "").removeprefix("surface_")
    hour, rng, counts = np.timedelta64(1, "h") / _rate(ds, name), np.random.default_rng(0), {}
    if kind not in SIZES or hour < 1:
        return counts
    scale = {"kPa": 0.1, "Pa": 100, "1": 0.01}.get(sound.units, 1)
    # The station lies where the standard atmosphere has its usual pressure.
    hectopascals = float(sound.median()) / scale if kind == "air_pressure" else 1013.25
    altitude = (), 44_330 * (1 - (hectopascals / 1013.25) ** 0.1903), {"units": "m"}
    attrs, margin = {"units": sound.units, "standard_name": kind}, int(max(hour, 5))
    lengths = map(int, (1, max(4 * hour, 8), 8 * hour, 8 * hour))
    for fault, length, size in zip(FAULTS, lengths, SIZES[kind], strict=True):
        holes = np.convolve(sound.isnull(), np.ones(length + 2 * margin), "valid")
        if sound.size < length + 2 * margin or holes.all():
            continue
        counts[fault] = np.zeros(2, int)
        for start in rng.choice(np.flatnonzero(holes == 0), trials) + margin:
            values, span = sound.values.copy(), slice(start, start + length)
            values[span] = values[span] + size * scale if size else values[start]
            faulty = xr.Dataset({"x": ("time", values, attrs), "altitude": altitude}, sound.coords)
            flags = xneon.screen(faulty, "x").x_flag.values[span]
            counts[fault] += [flags.any() if "within" in fault else flags.mean() > 0.5, 1]
    return counts


def rates(series):
    """The counts of false flags, and those of each fault."""
    counts = Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xneon.InputWarning)
        for ds, name in series:
            found = {"sound": flagged_and_sound(ds, name), **caught_and_injected(ds, name)}
            for key, pair in found.items():
                counts[key] = counts[key] + pair
    return counts


if __name__ == "__main__":
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    for title, each in (("real", real_series(folder)), ("rounded", rounded_series())):
        for key, (hits, total) in rates(each).items():
            print(f"{title} {key}: {hits} of {total} flagged, {hits / total:.2%}")
