"""Opening netCDF files, and joining files of any kind along time."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xneon import InputError, InputWarning, annotate, open_dataset
from xneon.inputs._netcdf3_length import check_length
from xneon.io import _netcdf
from xneon.io.join import _blocks


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Make even these small files lazy, and several chunks long."""
    monkeypatch.setattr(_blocks, "CHUNK_VALUES", 16)
    monkeypatch.setattr(_netcdf, "_READ_AT_ONCE", 2)


@pytest.fixture
def site():
    """Give 50 steps of one site, with a profile and a constant."""
    return xr.Dataset(
        {
            "p": ("time", 80 + np.arange(50) / 8, {"units": "kPa"}),
            "t": (("height", "time"), np.arange(100.0).reshape(2, 50), {"units": "degC"}),
            "altitude": ((), 1500.0, {"units": "m"}),
        },
        {"time": pd.date_range("2024-01-01", periods=50, freq="10s"), "height": [2, 10]},
    )


def saved(folder, *parts):
    """Save Datasets under names that sort against their order, and return a list of the folder."""
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(parts):
        part.to_netcdf(folder / f"{9 - number}.nc")
    return [folder]


def halves(site):
    """Cut the site's Dataset into its first and second half."""
    return site.isel(time=slice(25)), site.isel(time=slice(25, None))


@pytest.mark.parametrize("name", ["models/cams_co2_ch4.nc", "stations/gucmetM1*"])
def test_real_files_decode_as_in_xarray(data, name, monkeypatch):
    monkeypatch.setattr(_blocks, "CHUNK_VALUES", 2**11)
    path = next(data.glob(name))
    found = open_dataset([path]).compute()
    xr.testing.assert_identical(
        found.reset_coords(), annotate(xr.load_dataset(path)).reset_coords()
    )


def test_a_file_is_opened_lazily_in_time_chunks(tmp_path, site, no_compute):
    paths = saved(tmp_path, site)
    with no_compute():
        ds = open_dataset(paths)
    assert ds.p.chunks == ((16, 16, 16, 2),)
    assert ds.p.encoding["source"] == str(tmp_path / "9.nc")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)).compute(), annotate(site))


@given(cuts=st.sets(st.integers(1, 49), max_size=3), repeat=st.booleans())
def test_a_site_cut_anywhere_is_the_site(tmp_path_factory, site, cuts, repeat):
    edges = [0, *sorted(cuts), 50]
    site = site[["p"]]
    parts = [site.isel(time=slice(a, b + repeat)) for a, b in pairwise(edges)]
    ds = open_dataset(saved(tmp_path_factory.mktemp("cut"), *parts))
    assert ds.p.chunks == ((16, 16, 16, 2),)
    xr.testing.assert_identical(ds.compute(scheduler="synchronous"), annotate(site))


def test_each_file_has_its_own_packing_constants_and_variables(tmp_path, site):
    first, second = halves(site)
    first.p.encoding.update(dtype="int16", scale_factor=0.125, add_offset=80, _FillValue=-1)
    second = second.drop_vars("t").assign(altitude=second.altitude.copy(data=1502.0))
    ds = open_dataset(saved(tmp_path, first, second))
    assert_array_equal(ds.p, site.p)
    assert_array_equal(ds.altitude, [1500] * 25 + [1502] * 25)
    assert_array_equal(ds.t, site.t.where(site.time < site.time[25]))


def test_two_time_axes_are_each_joined(tmp_path, site):
    site["heater"] = ("fast", np.arange(100))
    site["fast"] = pd.date_range("2024-01-01", periods=100, freq="5s")
    first, second = halves(site)
    parts = first.isel(fast=slice(50)), second.isel(fast=slice(50, None))
    xr.testing.assert_identical(open_dataset(saved(tmp_path, *parts)).compute(), annotate(site))


def test_units_that_differ_between_files_are_refused_until_given(tmp_path, site):
    first, second = halves(site)
    second.p.attrs["units"] = "hPa"
    second.t.attrs["units"] = "deg C"
    paths = saved(tmp_path, first, second)
    with pytest.raises(InputError, match=r"'p' has the units 'kPa' in .*9\.nc but 'hPa'"):
        open_dataset(paths)
    assert open_dataset(paths, units={"p": "kPa"}).p.attrs["units"] == "kPa"
    with pytest.raises(InputError, match="Did you mean 'altitude'"):
        open_dataset(paths, units={"altitud": "m"})


def test_files_that_are_not_one_series_are_refused(tmp_path, site):
    first, second = halves(site)
    with pytest.raises(InputError, match="cover the same times"):
        open_dataset(saved(tmp_path, site, site.assign(p=site.p + 1)))
    with pytest.raises(InputError, match="disagree along 'height'"):
        open_dataset(saved(tmp_path, first, second.assign_coords(height=[2, 20])))
    saved(tmp_path, first, second.isel(time=0, drop=True))
    with pytest.raises(InputError, match="no time axis"):
        open_dataset(tmp_path / "*.nc")
    saved(tmp_path, site[["p"]], site[["t"]].isel(time=slice(None, None, 6)))
    with pytest.raises(InputError, match=r"8\.nc cannot lie on one time axis.*1 min.*10 s"):
        open_dataset(tmp_path / "*.nc")


def test_a_small_overlap_with_other_values_warns(tmp_path, site):
    later = site.isel(time=slice(24, None)).assign(p=lambda ds: ds.p.copy(data=np.zeros(26)))
    with pytest.warns(InputWarning, match="repeats 1 time"):
        ds = open_dataset(saved(tmp_path, halves(site)[0], later))
    assert_array_equal(ds.p[23:26], [82.875, 83, 0])


def test_tables_join_and_merge_with_netcdf(tmp_path, site):
    for number, half in enumerate(halves(site)):
        half.p.to_series().to_csv(tmp_path / f"{number}.csv")
    site[["t"]].to_netcdf(tmp_path / "t.nc")
    ds = open_dataset(sorted(tmp_path.iterdir()), units={"p": "kPa"})
    xr.testing.assert_equal(ds.compute(), site[["p", "t"]])
    assert ds.p.attrs["units"] == "kPa"


def test_a_neon_folder_may_hold_earlier_results(data, tmp_path, site):
    source = next((data / "neon/harv").iterdir())
    (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / source.name)
    with pytest.warns(InputWarning, match=r"9\.nc has a step of 10 s"):
        assert open_dataset(saved(tmp_path, site)).site.item() == "HARV"


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(("length", "types"), [(None, "i2"), (None, "i1 i2 f8"), (7, "i1 f4")])
def test_netcdf3_cut_at_any_byte_is_refused(tmp_path, kind, length, types):
    path = tmp_path / "classic.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd length"
        file.createDimension("time", length)
        for name in types.split():
            file.createVariable(name, name, "time")[:] = np.arange(1, 8)
    whole = path.read_bytes()
    assert_array_equal(open_dataset([path])[name], np.arange(1, 8))
    # The last value ends in a byte that is not 0, but for floats; padding may follow it.
    last = len(whole) if name[0] == "f" else whole.rindex(7) + 1
    for size in range(4, last):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            check_length(path)


@pytest.mark.parametrize("name", ["stations/gucmetM1*", "models/era5*"])
def test_half_of_a_real_file_is_refused(data, tmp_path, name):
    whole = next(data.glob(name)).read_bytes()
    (tmp_path / "half.nc").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=r"half\.nc is truncated"):
        open_dataset([tmp_path / "half.nc"])


def test_other_unreadable_inputs_are_named(tmp_path, site):
    with pytest.raises(InputError, match="holds no netCDF"):
        open_dataset([tmp_path])
    with pytest.raises(InputError, match=r"Cannot read .*absent\.nc"):
        open_dataset([tmp_path / "absent.nc"])
    months = site.assign_coords(time=("time", np.arange(50), {"units": "moons since then"}))
    with pytest.raises(InputError, match="moons since then"):
        open_dataset(saved(tmp_path, months))


def test_a_file_that_changes_after_it_was_opened_is_not_mixed_up(tmp_path, site):
    ds = open_dataset(saved(tmp_path, site))
    saved(tmp_path, site.isel(time=slice(40)))
    with pytest.raises(InputError, match="changed while it was being read"):
        ds.p.compute()


def test_threads_can_open_and_read_side_by_side(tmp_path, site):
    paths = saved(tmp_path, *halves(site))
    with ThreadPoolExecutor(4) as pool:
        sums = pool.map(lambda _: open_dataset(paths).t.sum().compute().item(), range(12))
    assert set(sums) == {4950}


def test_files_in_a_models_calendar_join_and_are_cut(tmp_path, site):
    days = xr.date_range("2024-02-01", periods=50, freq="D", calendar="360_day", use_cftime=True)
    site = site.assign_coords(time=days)
    paths = saved(tmp_path, site.isel(time=slice(30)), site.isel(time=slice(20, None)))
    xr.testing.assert_equal(open_dataset(paths).compute(), site)
    assert open_dataset(paths, start="2024-02-29", end="2024-03-02").sizes["time"] == 3
