"""What users stored in format 1 opens whole. The samples are simulated, and are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xneon
from xneon.batch._manifest import Manifest

STORED = Path(__file__).parent / "format-1"


def test_a_stored_budget_still_cancels():
    chain = xr.load_dataset(STORED / "chain.nc")
    back = chain.tgas.convert("specific_humidity", "relative_humidity", name="x")
    found = [back[name].item() for name in ("x", "x_uncertainty", "x_degrees_of_freedom")]
    assert found == pytest.approx([60, 1.5, 9], rel=1e-9)


def test_a_stored_product_is_still_an_input():
    product = xr.load_dataset(STORED / "out/simulated.nc")
    assert product.attrs["xneon_format"] == 1
    mean = xneon.average(product, "air_pressure", dim="time")
    # Two windows of six readings that alternate by 0.01 kPa, under one calibration.
    scatter = 0.01 / np.sqrt(5) / np.sqrt(2)
    assert mean.air_pressure_uncertainty.item() == pytest.approx(np.hypot(scatter, 0.024))
    air = {"temperature": "12 degC", "humidity": "2 degC", "altitude": 1656, "latitude": 40.8}
    back = product.baro.from_sea_level(**air)
    np.testing.assert_allclose(back.air_pressure_uncertainty, product.air_pressure_uncertainty)


def test_a_stored_recipe_and_manifest_are_still_read(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    report = xneon.reprocess(folder / "recipe.toml", dry_run=True, force=True, progress=False)
    assert report.status.to_dict() == {"simulated": "ready"}
    written = json.loads((STORED / "out/manifest.json").read_text())["inputs"]["simulated"]
    assert written.items() <= Manifest(folder / "out").entries["simulated"].items()


def test_a_stored_folder_opens_and_its_recipe_gives_the_same_again(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    before = xneon.open_dataset(folder / "out").load()
    assert before.site.item() == "simulated"
    assert xneon.reprocess(folder / "recipe.toml", progress=False).status.item() == "done"
    after = xneon.open_dataset(folder / "out")
    for name in ("sea_level_pressure", "sea_level_pressure_uncertainty"):
        np.testing.assert_allclose(after[name], before[name])
