"""Where machine code cannot run, NumPy and plain Python give the same, with one warning."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

WORK = """
import pickle, sys, warnings
import numpy as np, xarray as xr, xneon
from xneon.io.text import _open_sheet

_open_sheet.BULK_FROM_BYTES = 0
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    rh = xr.Dataset({"rh": ("x", np.linspace(10, 90, 100_001), {"units": "%"})})
    rh = xneon.set_uncertainty(rh, "rh", 1.0)
    air = {"pressure": "85 kPa", "temperature": "20 degC"}
    logger = xneon.open_dataset("logger.csv")
    results = [
        rh.chunk(30_000).tgas.convert("rh", "specific_humidity", **air),
        rh.tgas.convert("rh", "mixing_ratio", **air),
        xneon.average(rh, "rh", dim="x"),
        logger.baro.screen(),
        logger.baro.process(),
    ]
    results = [result.compute() for result in results]
said = [str(each.message) for each in caught if "machine code" in str(each.message)]
with open(sys.argv[1], "wb") as file:
    pickle.dump((results, said), file)
"""
CONDITIONS = {
    # Linux's own switch, which services and sandboxes set. Unchecked, it is a segmentation fault.
    "memory that was written may not be executed": """
import ctypes, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
    sys.exit(77)
""",
    "the library of llvmlite does not load": """
import ctypes
class Refusing(ctypes.CDLL):
    def __init__(self, name, *rest, **more):
        if "llvmlite" in str(name):
            raise OSError("The specified module could not be found")
        super().__init__(name, *rest, **more)
ctypes.CDLL = Refusing
""",
    "numba cannot be imported": "import sys; sys.modules['numba'] = None",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    pressure = 83.5 + np.random.default_rng(3).normal(0, 0.005, 3000)
    pressure[500], pressure[900:1000], pressure[1500:2600] = 83.7, np.nan, 83.5
    time = pd.date_range("2024-06-01", periods=3000, freq="10s")
    pd.DataFrame({"time": time, "PA (kPa)": pressure}).to_csv(folder / "logger.csv", index=False)

    def run(condition):
        command = [sys.executable, "-c", condition + WORK, "found.pickle"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode == 77:
            pytest.skip("this system has no such switch")
        assert done.returncode == 0, done.stderr
        return pickle.loads((folder / "found.pickle").read_bytes())

    return run


@pytest.fixture(scope="module")
def compiled(run):
    results, said = run("")
    assert not said
    assert results[3].air_pressure_spike_flag.max() == 1
    return results


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_same_results_and_one_warning(run, compiled, condition):
    results, said = run(CONDITIONS[condition])
    assert len(said) == 1
    for plain, expected in zip(results, compiled, strict=True):
        xr.testing.assert_allclose(plain, expected, rtol=1e-11, atol=0)
