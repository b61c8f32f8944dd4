"""Times a site's history and a `derive` function at ten and a hundred times their size."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xneon
from tests.benchmarks.timing import agree, seconds

HISTORY_ROWS, HALF_HOURS = 15, 18_000
LOOP_STEPS, VALUES = 10, 200_000
# Half as much again as growth in proportion.
TARGETS = {10: 15, 100: 150}


def history_seconds(rows, uncertainty):
    """A simulated barometer that is surveyed anew `rows` times in a year of half hours."""
    time = pd.date_range("2020-01-01", periods=HALF_HOURS, freq="30min")
    ds = xr.Dataset({"PA": ("time", np.full(len(time), 83.5), {"units": "kPa"})}, {"time": time})
    altitudes = 1650 + np.arange(rows) / 100
    table = pd.DataFrame({"site": "a", "start": time[:: HALF_HOURS // rows], "altitude": altitudes})
    step = {"call": "baro.altimeter", "altitude_uncertainty": 0.5, "uncertainty": uncertainty}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ds.to_netcdf(folder / "a.nc")
        table.to_csv(folder / "sites.csv", index=False)
        recipe = {"inputs": folder / "a.nc", "output": folder / "out", "steps": [step]}
        recipe["site_table"] = folder / "sites.csv"
        best = seconds(lambda: xneon.reprocess(recipe, force=True, progress=False), repeats=2)
        found = xr.load_dataset(folder / "out/a.nc").altimeter_setting
    direct = ds.baro.altimeter(
        altitude=xr.DataArray(altitudes.repeat(HALF_HOURS // rows), ds.coords, attrs={"units": "m"})
    )
    agree("the direct call", found, direct.altimeter_setting, rtol=1e-12)
    return best


def derive_seconds(steps):
    """Each call has another constant, so that it is traced and compiled anew."""
    x = np.linspace(0.1, 1, VALUES)
    ds = xneon.set_uncertainty(xr.Dataset({"x": ("n", x, {"units": "1"})}), "x", 0.01)
    rates = itertools.count(0.001, 0.0001)
    results = {}

    def relaxed(x, rate):
        y = x
        for _ in range(steps):
            y = y + rate * (np.exp(-y) - x * y)
        return y

    def call():
        rate = next(rates)
        results[rate] = xneon.derive(ds, lambda x: relaxed(x, rate), name="y", units="1").y

    best = seconds(call, repeats=2)
    for rate, found in results.items():
        agree("NumPy", found, relaxed(x, rate), rtol=1e-9)
    return best


def run() -> list[tuple[str, float, str, float]]:
    """Rows of (job, measured ratio, comparison, target)."""
    jobs = {
        "a site's history": lambda times: history_seconds(times * HISTORY_ROWS, "expanded"),
        "the same with a budget": lambda times: history_seconds(times * HISTORY_ROWS, "budget"),
        "a loop in derive": lambda times: derive_seconds(times * LOOP_STEPS),
    }
    rows = []
    for job, timed in jobs.items():
        base = timed(1)
        for times, target in TARGETS.items():
            rows.append((f"{job}, at {times} times the size", timed(times) / base, "<=", target))
    return rows
