"""What importing xneon does, and what it offers."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr
from packaging.requirements import Requirement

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


@pytest.mark.slow
def test_importing_changes_no_global_state_and_loads_no_compiler():
    done = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_public_names():
    assert dir(xneon) == [
        *("Aerosol", "Analyzer", "BaroAccessor", "Calibration", "Gas", "InputError"),
        *("InputWarning", "Plate", "Report", "ShfAccessor", "TgasAccessor", "Thresholds"),
        "__version__",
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


@pytest.mark.slow
def test_private_names_of_dependencies_are_used_in_two_modules_only():
    """Any other private attribute is one that xneon defines, or one of a named tuple's."""
    root = Path(xneon.__file__).parent
    trees = {path: ast.parse(path.read_text("utf-8")) for path in root.rglob("*.py")}
    allowed = {root / "_internals.py", root / "compiler/_private_cache.py"}
    nodes = [node for path in trees.keys() - allowed for node in ast.walk(trees[path])]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    on_self = [a for a in attributes if getattr(a.value, "id", "") in ("self", "cls")]
    ours = {a.attr for a in on_self} - {"_data", "_meta", "_in_memory"}
    ours |= {"_replace", "_fields", "_asdict", "_make", "_exit"}
    used = {a.attr for a in set(attributes) - set(on_self) if re.fullmatch("_[^_].*", a.attr)}
    assert not used - ours
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    hidden = r"(?!xneon).*\._.*|xarray\.(core|coding|conventions|backends\.).*|numba\.core.*"
    assert not [name for name in imported if re.fullmatch(hidden, name)]


@pytest.mark.parametrize(
    ("platform", "machine", "python", "newest"),
    [
        ("darwin", "x86_64", "3.13", {"llvmlite": False, "numba": False}),
        ("darwin", "x86_64", "3.14", {}),
        ("darwin", "arm64", "3.13", {"llvmlite": True, "numba": True}),
        ("win32", "AMD64", "3.14", {"llvmlite": True, "numba": True}),
        ("linux", "x86_64", "3.11", {"llvmlite": True, "numba": True}),
    ],
)
def test_an_intel_mac_is_held_to_the_last_wheels(platform, machine, python, newest):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    system = {"sys_platform": platform, "platform_machine": machine, "python_version": python}
    last, following = (
        {"llvmlite": "0.45.1", "numba": "0.62.1"},
        {"llvmlite": "0.46", "numba": "0.63"},
    )
    needed = [
        each
        for each in map(Requirement, project["project"]["dependencies"])
        if each.name in last and each.marker.evaluate(system)
    ]
    assert all(last[each.name] in each.specifier for each in needed)
    assert {each.name: following[each.name] in each.specifier for each in needed} == newest
