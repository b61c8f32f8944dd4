"""Simulated weather at three made-up sites."""

import numpy as np
import pandas as pd
import xarray as xr

from xneon.outputs._assemble import dataset_attrs
from xneon.outputs._coordinates import described_coordinate
from xneon.sources._source import DECLARED, ORIGIN, digest
from xneon.uncertainty.declare._set_uncertainty import set_uncertainty

WEATHER_FILE = "simulated_weather.nc"
_SITES = {"coast": (12.0, 44.6), "plains": (1656.0, 40.8), "alpine": (3490.0, 40.1)}


def simulate_weather(days: int = 14, seed: int = 0) -> xr.Dataset:
    """Half-hourly pressure, temperature, humidity and CO2, with one gap and one flagged spell."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2024-07-01", periods=48 * days, freq="30min")
    day = np.arange(time.size) / 48
    altitude, latitude = np.array(list(_SITES.values())).T
    shape = (len(_SITES), time.size)

    daily = np.sin(2 * np.pi * (day - 0.375))
    sea_level = 101.4 + 0.9 * np.sin(2 * np.pi * day / 6) + 0.3 * np.sin(2 * np.pi * day / 2.3)
    mean_temperature = 30 - 0.0065 * altitude[:, None]
    temperature = mean_temperature + 4 * daily + rng.normal(0, 0.3, shape)
    scale_height = 29.35 * (mean_temperature + 273.15 + 0.0065 * altitude[:, None] / 2)
    pressure = sea_level * np.exp(-altitude[:, None] / scale_height) + rng.normal(0, 0.004, shape)
    humidity = 60 - 18 * daily + rng.normal(0, 2, shape)
    co2 = 424 - 14 * daily + rng.normal(0, 1, shape)
    pressure[1, 200:230] = np.nan
    flag = np.zeros(shape, np.int8)
    flag[2, 400:420] = 1

    def series(values: object, units: str, standard_name: str) -> xr.Variable:
        return xr.Variable(
            ("site", "time"), values, {"units": units, "standard_name": standard_name}
        )

    coordinates = {
        "site": xr.Variable("site", np.array(list(_SITES), object)),
        "time": xr.Variable("time", time),
        "altitude": xr.Variable("site", altitude, {"units": "m"}),
        "latitude": xr.Variable("site", latitude),
    }
    ds = xr.Dataset(
        {
            "pressure": series(pressure, "kPa", "air_pressure"),
            "pressure_flag": (("site", "time"), flag, {"long_name": "1 for doubtful pressure"}),
            "temperature": series(temperature, "degC", "air_temperature"),
            "rh": series(humidity, "percent", "relative_humidity"),
            "co2": series(co2, "umol mol-1", "mole_fraction_of_carbon_dioxide_in_dry_air"),
        },
        {name: described_coordinate(name, values) for name, values in coordinates.items()},
        dataset_attrs("demo", {"title": "Simulated weather", "source": "simulated"}),
    )
    ds["rh"].attrs["saturation_phase"] = "water"
    for name, uncertainty in {"pressure": 0.024, "temperature": 0.1, "rh": 1.1}.items():
        ds = set_uncertainty(ds, name, uncertainty, separate_along="site")
        # In place of a random origin, so that the same command writes the same bytes.
        ds[f"{name}_uncertainty"].attrs[ORIGIN] = DECLARED + digest("simulated", name, days, seed)
    return ds
