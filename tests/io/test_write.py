"""Writing results: whole or not at all, and readable again."""

import csv
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xneon
from xneon import InputError
from xneon.io._write import write_result
from xneon.io.text._cells import protect, unprotect

SITES = ["=1+1", "007", "Ås; east"]


@pytest.fixture(scope="module")
def result():
    """Give a result with bounds, a budget, a gap, and site names that trouble a spreadsheet."""
    times = pd.date_range("2024-01-01", periods=5, freq="30min")
    pressure = np.linspace(80, 90, 15).reshape(3, 5)
    pressure[1, 2] = np.nan
    ds = xr.Dataset(
        {"p": (("site", "time"), pressure, {"units": "kPa", "standard_name": "air_pressure"})},
        {
            "site": SITES,
            "time": ("time", times, {"bounds": "time_bounds"}),
            "time_bounds": (("time", "bounds"), np.stack([times - times.freq, times], axis=1)),
            "altitude": ("site", [1000.0, 1100, 1200], {"units": "m"}),
        },
    )
    return xneon.set_uncertainty(ds, "p", 0.02).baro.altimeter(uncertainty="budget")


def test_netcdf_is_compressed_cf_and_equal(tmp_path, result, cf_errors):
    path = tmp_path / "out.NC"
    write_result(result.chunk(time=2, site=2), path)
    back = xr.load_dataset(path)
    xr.testing.assert_equal(back.reset_coords(), result.reset_coords())
    assert back.altimeter_setting.encoding["zlib"]
    assert back.altimeter_setting_flag.dtype == np.int8
    assert cf_errors(path.rename(tmp_path / "out.nc")) == []


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-01 00:00:00.000001", periods=2, freq="50ms"),
        xr.date_range("2024-02-29", periods=2, calendar="360_day", use_cftime=True),
    ],
)
def test_stale_packing_and_odd_names_lose_nothing(tmp_path, times):
    ds = xr.Dataset({"w/co2": ("time", [420.0, 421.5])}, {"time": times})
    ds["w/co2"].encoding.update(dtype="int16", scale_factor=1e-8)
    ds.time.encoding.update(units="days since 2024-01-01", dtype="int32")
    write_result(ds, tmp_path / "out.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), ds.rename({"w/co2": "w_co2"}))


def test_csv_reads_back_with_units_labels_and_bounds(tmp_path, result):
    write_result(result.chunk(time=2), tmp_path / "out.csv")
    back = xneon.open_table(tmp_path / "out.csv")
    assert back.site.values.tolist() == SITES
    assert_array_equal(back.time_bounds, result.time_bounds)
    for name in ("altimeter_setting", "altimeter_setting_uncertainty"):
        assert_array_equal(back[name], result[name])
        assert back[name].attrs["units"] == "kPa"
    assert_allclose(back.altimeter_setting_budget_p, result.altimeter_setting_budget[0])


def test_csv_keeps_text_as_text_in_a_spreadsheet(tmp_path, result):
    write_result(result.rename(altimeter_setting="@qnh"), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert [row[0] for row in rows[:3]] == ["'=1+1", "'007", "Ås; east"]
    assert "'@qnh (kPa)" in header
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@given(st.text("'=+-@ 1a.\t", max_size=5))
def test_protection_is_reversible_and_leaves_no_formula(text):
    assert unprotect(protect(text)) == text
    assert not protect(text).lstrip(" ").startswith(tuple("=+-@\t"))


def test_csv_of_a_single_value(tmp_path):
    write_result(xr.Dataset({"p": ((), 1.5, {"units": "kPa"})}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "p (kPa)\n1.5\n"
    assert xneon.open_table(tmp_path / "out.csv").p.item() == 1.5


@pytest.mark.parametrize("name", ["out.nc", "out.csv"])
def test_a_failure_leaves_the_old_file_whole(tmp_path, name):
    def fail(block):
        raise ZeroDivisionError

    (tmp_path / name).write_text("old")
    ds = xr.Dataset({"x": ("n", da.ones(4).map_blocks(fail, meta=np.array([])))})
    with pytest.raises(ZeroDivisionError):
        write_result(ds, tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_refused_write_names_its_cause(tmp_path):
    script = """
import resource, numpy as np, xarray as xr, xneon
from xneon.io._write import write_result
ds = xr.Dataset({"x": ("n", np.random.default_rng(0).random(200_000))})
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
for data, name in ((ds, "a.nc"), (ds.chunk(n=1000), "b.nc"), (ds, "c.csv")):
    try:
        write_result(data, name)
    except xneon.InputError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.count("File too large") == 3
    assert list(tmp_path.iterdir()) == []


def test_an_input_is_never_overwritten(tmp_path, result):
    source = tmp_path / "in.nc"
    write_result(result, source)
    # On Windows, a symbolic link takes a privilege.
    (Path.hardlink_to if sys.platform == "win32" else Path.symlink_to)(tmp_path / "link.nc", source)
    for output, inputs in ((source, source), (tmp_path / "link.nc", source), (source, tmp_path)):
        with pytest.raises(InputError, match="also an input"):
            write_result(result, output, inputs=[inputs])


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.xlsx", "must end in"), (".", "is a folder"), ("a/b.nc", "not exist")],
)
def test_an_unusable_output_is_refused(tmp_path, result, name, message):
    with pytest.raises(InputError, match=message):
        write_result(result, tmp_path / name)


def test_a_renamed_variable_with_a_space_still_lists_its_companions(tmp_path):
    result = xr.Dataset().baro.altimeter(pressure="83.5 kPa", altitude=1656, name="(p) QNH")
    write_result(result, tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc")["_p) QNH"].ancillary_variables == "_p) QNH_flag"
