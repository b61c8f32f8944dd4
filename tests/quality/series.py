"""Simulated pressure series for the tests and the benchmark."""

import numpy as np
import pandas as pd
import xarray as xr

TESTS = ["null", "gap", "range", "step", "persistence", "spike"]


def weather(count, seed=0):
    """Station pressure in kPa, every 10 s: weather, a tide and noise."""
    rng = np.random.default_rng(seed)
    days = np.arange(count) / 8640
    waves = 0.6 * np.sin(2 * np.pi * days / 4.3) + 0.08 * np.sin(4 * np.pi * days)
    return 83.5 + waves + rng.normal(0, 0.002, count)


def barometer(values, time=None, units="kPa"):
    """A Dataset with the raw pressure ``p``. Times may be seconds since 2024-05-01."""
    time = 10 * np.arange(np.shape(values)[-1]) if time is None else time
    if np.asarray(time).dtype.kind in "if":
        time = pd.Timestamp("2024-05-01") + pd.to_timedelta(time, unit="s")
    dims = ("site", "sensor", "time")[-np.ndim(values) :]
    return xr.Dataset({"p": (dims, values, {"units": units})}, {"time": time})
