"""A dialect of format 1, and a Dataset annotated with it. Simulated, and never rewritten."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xneon
from tests.datasets import PLACE

STORED = Path(__file__).parent / "dialect-1"


@pytest.mark.parametrize("stored", [False, True])
def test_a_stored_dialect_and_stored_annotations_are_still_read(stored):
    if stored:
        ds = xr.load_dataset(STORED / "annotated.nc").rename(PA="v1")
    else:
        ds = xneon.open_table(STORED / "simulated.csv", dialect=STORED / "hilltop.toml")
    ds = xneon.annotate(ds, STORED / "hilltop.toml")
    result = ds.baro.sea_level(**PLACE)
    np.testing.assert_allclose(result.sea_level_pressure, [1013.75, 1013.75, np.nan], atol=0.02)
    assert result.sea_level_pressure_flag.values.tolist() == [0, 1, 1]
    assert (ds.station, ds.G.positive, ds.U.cell_methods) == ("hilltop", "up", "time: mean")
    argon = ds.tgas.convert("Ar1", "mass_density").argon_mass_density
    np.testing.assert_allclose([argon[0], ds.dT[0]], [0.3 * 0.03995, 0.2])
