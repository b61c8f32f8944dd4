"""What importing xneon does, and what it offers."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import xneon

IMPORT = """
import sys, warnings
import cf_xarray, dask.array, numpy, pandas, pint, xarray

def state():
    registry = pint.get_application_registry().get()
    return registry, registry.force_ndarray_like, list(warnings.filters), numpy.geterr()

before = state()
import xneon
ds = xarray.Dataset({"q": ((), 8.0, {"units": "g/kg"})})
ds.tgas.convert("q", "mixing_ratio"), ds.baro, ds.shf
assert state() == before
assert not {"numba", "llvmlite", "distributed", "matplotlib.pyplot"} & set(sys.modules)
xneon.inspect(xneon.annotate(ds))
assert not {"pint_xarray", "cf_xarray.units"} & set(sys.modules)
"""


def test_importing_changes_no_global_state_and_loads_no_compiler():
    done = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_public_names():
    assert dir(xneon) == [
        *("Aerosol", "Analyzer", "BaroAccessor", "Calibration", "Gas", "InputError"),
        *("InputWarning", "Plate", "ShfAccessor", "TgasAccessor", "Thresholds", "__version__"),
        *("annotate", "average", "derive", "inspect", "open_dataset", "open_neon", "open_table"),
        *("plot", "process", "quantify", "read_calibration", "reprocess", "screen"),
        "set_uncertainty",
    ]
    assert all(getattr(xneon, name).__doc__ for name in dir(xneon))
    assert issubclass(xneon.InputError, ValueError)
    with pytest.raises(AttributeError):
        xneon.sea_level  # noqa: B018


def test_the_accessors_classes_are_the_registered_ones():
    for name, cls in (("baro", "BaroAccessor"), ("tgas", "TgasAccessor"), ("shf", "ShfAccessor")):
        assert type(getattr(xr.Dataset(), name)) is getattr(xneon, cls)


def test_no_folder_outgrows_its_job():
    modules = Counter(path.parent for path in Path(xneon.__file__).parent.rglob("*.py"))
    assert max(modules.values()) <= 15
