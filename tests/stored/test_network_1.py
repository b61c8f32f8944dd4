"""A site table, Zarr outputs and their checksums, as stored. Simulated, and never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xneon

STORED = Path(__file__).parent


def test_the_outputs_open_as_one_dataset_with_its_budget():
    ds = xneon.open_dataset(STORED / "network-1/out").sel(site=["low", "high"])
    assert_array_equal(ds.altitude, [[100, 100, 100], [np.nan, 1650, 1660]])
    assert_array_equal(ds.altimeter_setting_flag, [[0, 0, 0], [1, 0, 0]])
    high = ds.sel(site="high").isel(time=[1, 2])
    mean = xneon.average(high, "altimeter_setting", dim="time")
    # Two surveys are two errors.
    assert_allclose(
        mean.altimeter_setting_uncertainty, np.hypot(*high.altimeter_setting_uncertainty.values) / 2
    )
    steps = json.loads(xneon.open_dataset(STORED / "network-1/out/low.zarr").xneon_steps)
    assert steps[0]["arguments"]["altitude"] == "100.0 m"


@pytest.mark.parametrize(
    ("sample", "status"), [("network-1", "verified"), ("format-1", "unverified")]
)
def test_stored_outputs_are_verified_as_far_as_they_can_be(tmp_path, sample, status):
    recipe = shutil.copytree(STORED / sample, tmp_path / "copy") / "recipe.toml"
    assert set(xneon.reprocess(recipe, verify=True, progress=False).status) == {status}
    assert set(xneon.reprocess(recipe, dry_run=True, force=True, progress=False).status) == {
        "ready"
    }
