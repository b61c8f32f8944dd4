"""The catalogue's rows, and that one edit to one file adds a kind or a producer."""

import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from compliance_checker.cf.util import StandardNameTable

import xneon
from xneon.catalog._quantities import CATALOG, GAS_KINDS, OTHER_KINDS
from xneon.physics._gas import QUANTITIES
from xneon.units._parsing import parse_unit

CONTRIBUTING = (Path(__file__).parents[2] / "docs/contributing.md").read_text("utf-8")


@pytest.mark.parametrize("kind", CATALOG.values(), ids=CATALOG)
def test_a_row_agrees_with_itself(kind):
    assert all(kind.accepts(parse_unit(text)) for text in kind.usual_units)
    assert kind.plausible[0] < kind.plausible[1]
    assert all(name == name.lower() for name in (*kind.names, *kind.name_parts))


def test_standard_names_are_cfs_and_no_name_has_two_rows():
    table = StandardNameTable()
    standard = [name for kind in CATALOG.values() for name in kind.standard_names]
    written = [name for kind in CATALOG.values() for name in kind.standard_names[:1]]
    assert [name for name in written if name not in table] == []
    words = Counter(name for kind in CATALOG.values() for name in (*kind.names, *kind.name_parts))
    # By mass or by mole: the units tell.
    assert {name for name, count in words.items() if count > 1} == {"mixing_ratio", "mr"}
    assert (set(GAS_KINDS), len(set(standard))) == (set(QUANTITIES), len(standard))
    assert not set(OTHER_KINDS) & set(GAS_KINDS)


def example(heading):
    """The first block of code under a heading of the page for contributors."""
    return CONTRIBUTING.split(heading)[1].split("```")[1].partition("\n")[2]


@pytest.mark.slow
def test_the_manuals_new_producer_and_new_kind(tmp_path):
    copy = tmp_path / "xneon"
    shutil.copytree(Path(xneon.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "meaning/dialects/acme.toml").write_text(example("### A producer"))
    rows = copy / "catalog/_quantities.py"
    row = example("### A kind of quantity")
    rows.write_text(rows.read_text().replace("# Position\n", f"{row}\n# Position\n"))
    script = """
import xarray as xr, xneon
ds = xr.Dataset({"ch1": ((), 835.0), "NETRAD_1": ((), 9.0, {"units": "W/m2"})})
print(xneon.inspect(ds.assign_attrs(institution="ACME Weather")))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert "pressure ch1 hPa air pressure in hPa not stated none none ACME" in lines, done.stderr
    assert "NETRAD_1 W/m2 net radiation at position 1 none none name only" in lines
