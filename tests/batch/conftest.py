"""Simulated sites, recipes, and a real cluster."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xneon.batch._cluster import local_client

RAW_TO_SEA_LEVEL = """
[[steps]]
call = "baro.process"
calibration = { c0 = 0.01, measurement_uncertainty = 0.024 }

[[steps]]
call = "baro.sea_level"
"""


@pytest.fixture(scope="session")
def simulate():
    """A site's readings every 10 s, with a spike, and a sensor that is stuck across a midnight."""

    def simulate(days=2, seed=0):
        random = np.random.default_rng(seed)
        count = round(days * 8640)
        wave = np.sin(np.arange(count) * 2 * np.pi / 8640)
        pressure = 83.5 + 0.2 * wave + random.normal(0, 0.005, count)
        pressure[8200:9100] = 83.5
        pressure[500:501] += 0.2

        def stream(values, units):
            return "time", values, {"units": units}

        return xr.Dataset(
            {
                "PA": stream(pressure, "kPa"),
                "TA": stream(15 + 6 * wave + random.normal(0, 0.05, count), "degC"),
                "RH": stream(50 - 20 * wave, "%"),
                "altitude": ((), 1650.0 + seed, {"units": "m"}),
                "latitude": ((), 40.0, {"units": "degrees_north"}),
            },
            {"time": pd.date_range("2024-06-01", periods=count, freq="10s", unit="ns")},
        )

    return simulate


@pytest.fixture(scope="session")
def by_hand():
    """What the default recipe stands for, from the accessors called directly."""

    def by_hand(ds):
        import xneon

        windows = ds.baro.process(calibration=xneon.Calibration(0.01, 1, 0, 0.024))
        weather = [xneon.average(ds, name, period="30min") for name in ("TA", "RH")]
        air = xr.merge([windows, *weather, ds[["altitude", "latitude"]]], compat="override")
        return xr.merge([windows, air.baro.sea_level()], compat="override")

    return by_hand


@pytest.fixture(scope="session")
def assert_same():
    def assert_same(found, expected):
        if not isinstance(found, xr.Dataset):
            found = xr.load_dataset(found, engine="zarr" if str(found).endswith(".zarr") else None)
        assert set(found.data_vars) - {"time_bounds"} == set(expected.data_vars)
        for name in expected.data_vars:
            xr.testing.assert_allclose(found[name].variable, expected[name].variable, 1e-12, 1e-12)
        xr.testing.assert_equal(found.time.variable, expected.time.variable)

    return assert_same


@pytest.fixture
def recipe(tmp_path):
    """Writes a recipe, and makes the folder `archive` beside it."""
    (tmp_path / "archive").mkdir()

    def write(steps=RAW_TO_SEA_LEVEL, more="", inputs='"archive/*"', output='"out"'):
        path = tmp_path / "recipe.toml"
        path.write_text(f"inputs = {inputs}\noutput = {output}\n{steps}\n{more}", encoding="utf-8")
        return path

    return write


@pytest.fixture(scope="package")
def client():
    with local_client(2) as client:
        yield client
