"""Outputs that hold their own checksum, as stored. Simulated, and never rewritten."""

from pathlib import Path

import pytest

from xneon.io._checksum import read_marks


@pytest.mark.parametrize("name", ["low.nc", "low.zarr"])
def test_a_stored_output_still_shows_that_xneon_wrote_it(name):
    assert read_marks(Path(__file__).parent / "checksum-1/out" / name).checksum_fits
