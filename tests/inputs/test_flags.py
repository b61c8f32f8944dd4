"""Flags against cf-xarray's decoder, and where that falls short."""

import cf_xarray  # noqa: F401
import numpy as np
import pytest
import xarray as xr

from xneon.inputs._flags import flagged


@pytest.mark.parametrize(
    "codes",
    [
        {"flag_values": [1, 2, 4]},
        {"flag_masks": [1, 2, 4]},
        {"flag_masks": [3, 3, 4], "flag_values": [1, 2, 4]},
    ],
)
def test_ordinary_flags_are_read_as_cf_xarray_reads_them(codes):
    values = np.arange(8) if "flag_masks" in codes else np.array([1, 2, 4])
    flag = xr.DataArray(values, attrs={"flag_meanings": "good iced spike", **codes})
    theirs = flag.cf.isin(["iced", "spike"])
    np.testing.assert_array_equal(flagged("qc", flag.variable) != 0, theirs)


def test_wide_masks_and_repeated_meanings():
    wide = xr.Variable("time", [0, 2**40], {"flag_masks": [2**40], "flag_meanings": "iced"})
    assert flagged("qc", wide).values.tolist() == [False, True]
    attrs = {"flag_values": [1, 2, 3], "flag_meanings": "good good bad"}
    assert flagged("qc", xr.Variable("time", [1, 2, 3], attrs)).values.tolist() == [0, 0, 1]
