"""Producers' flags, and cf-xarray's decoder as far as it reads them."""

import cf_xarray  # noqa: F401
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xneon
from tests.datasets import dataset, flag_of
from xneon import open_dataset
from xneon.companions._flags import flagged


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


@pytest.mark.parametrize(
    ("stored", "read"), [("i1", "u1"), ("i1", "f4"), ("i1", "i1"), ("i2", "u2"), ("u8", "u8")]
)
def test_the_highest_bit_counts_whatever_its_sign(stored, read):
    """netCDF-3 has only signed attributes, also for a variable that is _Unsigned."""
    size = np.dtype(stored).itemsize
    codes = np.array([0, 1, 2, 2 ** (8 * size - 1)], f"u{size}")
    masks = codes[2:].astype(stored)
    attrs = {"flag_masks": masks, "flag_values": masks, "flag_meanings": "iced broken"}
    flag = xr.Variable("time", codes.astype(read), attrs)
    assert flagged("qc", flag).values.tolist() == [False, False, True, True]


def flags_beside(flag, name="status", link=True):
    """Those of a result whose input has this flag."""
    ds = dataset(p=([83.5] * flag.size, "kPa")).assign({name: flag})
    ds.p.attrs.update({"ancillary_variables": name} if link else {})
    return flag_of(ds.chunk().baro.altimeter(altitude=1656))


def along_time(values, **attrs):
    return xr.Variable("time", values, attrs)


@pytest.mark.parametrize(
    "name", ["qc_p", "p_QC", "p_qc", "p_QCFlag", "p_quality_control", "p_Flag"]
)
def test_a_flag_that_is_only_named_after_its_variable(name):
    assert flags_beside(along_time([0, 2]), name, link=False) == [0, 1]
    assert flags_beside(along_time([83.0, 84.0], units="kPa"), name, link=False) == [0, 0]


@pytest.mark.parametrize(
    ("meaning", "flag"),
    [
        ("failed_valid_range_check", 1),
        ("valid_delta_exceeded", 1),
        ("good_but_suspect", 1),
        ("not_good", 1),
        ("probably_good_data", 0),
        ("passed_with_no_errors", 0),
        ("within_valid_range", 0),
    ],
)
def test_failed_overrules_valid(meaning, flag):
    codes = along_time([0, 1], flag_values=[0, 1], flag_meanings=f"ok {meaning}")
    assert flags_beside(codes) == [0, flag]


SENTENCES = ["Value is equal to missing_value.", "Value is less than the valid_min."]


@pytest.mark.parametrize("meanings", [SENTENCES, np.array(SENTENCES), ", ".join(SENTENCES)])
def test_meanings_as_sentences(meanings):
    assert flags_beside(along_time([0, 1, 2], flag_masks=[1, 2], flag_meanings=meanings)) == [
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("dtype", ["S1", "U1", object])
@pytest.mark.parametrize("prefix", ["", "quality_control_"])
def test_letters(dtype, prefix):
    attrs = {"flag_values": "B, S, Z", "flag_meanings": "out_of_bounds spike passed_all_tests"}
    letters = along_time(np.array(list("ZBZS"), dtype), **{prefix + k: v for k, v in attrs.items()})
    assert flags_beside(letters) == [0, 1, 0, 1]


def test_text_of_unknown_sense_says_so_until_a_dialect_tells():
    ds = dataset(p=([83.5] * 4, "kPa")).assign(p_flag=("time", ["", "ok", "O", "K"]))
    with pytest.warns(xneon.InputWarning, match="as good in a dialect"):
        assert flag_of(ds.baro.altimeter(altitude=1656)) == [0, 0, 1, 1]
    told = xneon.annotate(ds, {"variables": {"p_flag": {"good": ["O", "U"]}}})
    assert flag_of(told.baro.altimeter(altitude=1656)) == [1, 1, 0, 1]


def test_a_fill_value_of_zero_is_a_clear_flag(tmp_path):
    ds = dataset(p=([83.5] * 3, "kPa"))
    ds["qc_p"] = along_time(np.array([0, 0, 2], "i1"), flag_masks=[1, 2], flag_meanings="iced wet")
    ds["time"] = pd.date_range("2024-01-01", periods=3, freq="h")
    ds.to_netcdf(tmp_path / "a.nc", encoding={"qc_p": {"_FillValue": 0}})
    for opened in (xr.load_dataset(tmp_path / "a.nc"), open_dataset([tmp_path / "a.nc"])):
        assert flag_of(opened.baro.altimeter(altitude=1656)) == [0, 0, 1]


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [1, 2, 3], "flag_meanings": "good not_evaluated suspect"},
        {"flag_masks": [1, 2], "flag_meanings": "ok iced"},
    ],
)
def test_a_flag_that_has_been_averaged(attrs):
    with pytest.warns(xneon.InputWarning, match="'status' holds fractions") as caught:
        assert flags_beside(along_time([1, 5 / 3], **attrs)) == [0, 1]
    assert len(caught) == 1
    assert flags_beside(along_time([1, np.nan], **attrs)) == [0, 1]


@pytest.mark.parametrize(
    "other",
    [
        xr.Variable((), 7, {"long_name": "Marine Quality Control", "standard_name": "source"}),
        along_time([3.0, 3.0], long_name="source index"),
        along_time([88.0, 91.0], long_name="signal quality", units="%"),
        along_time(pd.date_range("2024", periods=2), long_name="time of the quality check"),
    ],
)
def test_an_ancillary_variable_that_is_no_flag(other):
    ds = dataset(p=([83.5] * 2, "kPa")).assign(other=other)
    ds.p.attrs["ancillary_variables"] = "other"
    assert flag_of(ds.baro.altimeter(altitude=1656)) == [0, 0]
